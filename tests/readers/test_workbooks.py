"""A cell is what Excel shows."""

import datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

import bayespolicy as bp
from bayespolicy.readers.formats.number_formats import format_number, format_text
from tests.readers.studies import assert_same, read, read_fully, table, wide

ACCOUNTING = r'_("$"* #,##0.00_);_("$"* \(#,##0.00\);_("$"* "-"??_);_(@_)'


@pytest.fixture(params=["xlsx", "xls"])
def saved(request, tmp_path):
    """Save a table with a format, or a list of them, for some columns. Rows and columns count from 0."""

    def save(frame, merged=(), above=(), **formats):
        path = tmp_path / f"study.{request.param}"
        cells = {(i, 0): (text, "General") for i, text in enumerate(above)}
        for j, name in enumerate(frame):
            cells[len(above), j] = (name, "General")
            own = np.resize(formats.get(name, "General"), len(frame)).tolist()
            for i, cell in enumerate(zip(frame[name].tolist(), own, strict=True), len(above) + 1):
                cells[i, j] = cell
        for top, bottom, left, right in merged:
            inside = {(i, j) for i in range(top, bottom + 1) for j in range(left, right + 1)} - {(top, left)}
            cells = {place: cell for place, cell in cells.items() if place not in inside}
        if request.param == "xlsx":
            book = openpyxl.Workbook()
            for (i, j), (value, number_format) in cells.items():
                book.active.cell(i + 1, j + 1, value).number_format = number_format
            for top, bottom, left, right in merged:
                book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
        else:
            book = xlwt.Workbook()
            sheet = book.add_sheet("Data")
            styles = {own: xlwt.easyxf(num_format_str=own) for own in {own for _, own in cells.values()}}
            for (i, j), (value, number_format) in cells.items():
                sheet.write(i, j, value, styles[number_format])
            for span in merged:
                sheet.merge(*span)
        book.save(path)
        return path

    return save


@pytest.mark.parametrize(
    ("value", "number_format", "shown"),
    [
        (1234.59, "####.#", "1234.6"),
        (8.9, "#.000", "8.900"),
        (0.631, "0.#", "0.6"),
        (12, "#.0#", "12.0"),
        (0.5, "#.00", ".50"),
        (2.5, "0", "3"),
        (1.005, "0.00", "1.01"),
        (-0.004, "0.00", "0.00"),
        (12000, "#,###", "12,000"),
        (12000, "#,", "12"),
        (12_200_000, '0.0,,"M"', "12.2M"),
        (0.125, "0.0%", "12.5%"),
        (1250, "#,##0.00 [$€-407]", "1,250.00 €"),
        (-1250, '"$"#,##0', "-$1,250"),
        (-1250, ACCOUNTING, "$ (1,250.00)"),
        (0, ACCOUNTING, "$ -"),
        (3, "+0;-0;0", "+3"),
        (0, '"Yes";;"No"', "No"),
        (4, 'General" years"', "4 years"),
        (1 / 3, "General", "0.333333333"),
        (45352, "mm-dd-yy", "3/1/2024"),
        (45352, "dddd, mmmm d", "Friday, March 1"),
        (45352.76, "d-mmm-yy h:mm AM/PM", "1-Mar-24 6:14 PM"),
        (59, "yyyy-mm-dd", "1900-02-28"),
        (1.5, "[h]:mm", "36:00"),
    ],
)
def test_number_formats(value, number_format, shown):
    assert format_number(value, number_format).shown == shown


def test_text_and_the_other_calendar():
    assert (format_text("a", '0;0;0;@" kg"'), format_text("a", "0.00")) == ("a kg", "a")
    assert format_number(0, "yyyy-mm-dd", date1904=True).shown == "1904-01-01"


@given(st.integers(-(10**12), 10**12), st.integers(1, 3))
def test_a_decimal_format_agrees_with_pythons(thousandths, places):
    exact = Decimal(thousandths) / 1000
    expected = exact.quantize(Decimal(10) ** -places, "ROUND_HALF_UP")
    text = format_number(float(exact), "#,##0." + "0" * places)
    assert (text.shown, text.is_whole) == (f"{expected:z,f}", expected == exact)


@given(st.text('0#?.,%/E+-;"\\_*[]<=1hmsdy@ ', max_size=12), st.floats(-1e20, 1e20))
def test_any_format_keeps_the_stored_number(number_format, value):
    stored = format_number(value, number_format).stored
    assert ":" in stored or float(stored) == value


def test_levels_are_as_shown_and_in_the_order_of_their_values(saved):
    days = [datetime.date(2024, 3, 1), datetime.date(2024, 4, 1)]
    frame = table(
        levels={"price": [5, 1250, -20], "third": [1 / 3, 2 / 3], "start": days, "new": [True, False]}
    )
    path = saved(frame, price='"$"#,##0.00;("$"#,##0.00)', third="0.0%", start="mmm-yy")
    assert read(path).design.levels == {
        "price": ("($20.00)", "$5.00", "$1,250.00"),
        "third": ("33.3%", "66.7%"),
        "start": ("Mar-24", "Apr-24"),
        "new": ("FALSE", "TRUE"),
    }
    stored = bp.Design({"price": ["5", "1250", "-20"]})
    assert_same(read(path, design=stored), read(frame, design=stored))


def test_numbers_keep_their_precision(saved):
    rng = np.random.default_rng(0)
    frame = table().assign(chosen=rng.uniform(0, 10, 180), pay=np.repeat(rng.integers(1, 9, 30) * 500, 6))
    path = saved(frame, chosen="0", weight="0.0", pay='"$"#,##0', id="0.00")
    data = read_fully(path, covariates=["pay"], where={"pay": [1000, "$1,500", 2000]})
    expected = read_fully(frame, covariates=["pay"], where={"pay": [1000, 1500, 2000]})
    np.testing.assert_allclose(data.outcome, expected.outcome, rtol=1e-15)
    np.testing.assert_allclose(data.weights, expected.weights, rtol=1e-15)
    np.testing.assert_array_equal(data.tasks.covariates["pay"], expected.tasks.covariates["pay"])


def test_one_value_in_several_formats(saved):
    frame = table(levels={"price": [5, 10], "term": [1, 2]})
    path = saved(frame, price=['"$"0', '"$"0', "General"], term=['0" yr"', '0" mo"', '0" mo"'])
    levels = read(path).design.levels
    assert (levels["price"], set(levels["term"])) == (("$5", "$10"), {"1 mo", "1 yr", "2 mo", "2 yr"})
    path = saved(wide(frame, ["price"]), price_1="0.00")
    data = bp.read_wide(path, outcome="pick", factors={"price": ["price_1", "price_2"]})
    assert len(data.design.levels["price"]) == 2


def test_levels_that_are_shown_alike_merge_with_a_warning(saved):
    with pytest.warns(bp.AnalysisWarning, match="Excel shows alike"):
        assert read(saved(table(levels={"a": [9.9, 10, 20]}), a="0")).design.levels == {"a": ("10", "20")}


def test_merged_cells_hold_their_value_throughout(saved):
    frame = table()
    merged = [(0, 0, 0, 10)]  # the title
    for name in ("id", "member", "weight"):
        j = list(frame).index(name)
        merged += [(top, top + 5, j, j) for top in range(2, 182, 6)]
    row = int(np.flatnonzero(frame["union"] == frame["veteran"])[0]) + 2
    merged.append((row, row, 6, 7))
    assert_same(read_fully(saved(frame, merged, above=["A title"])), read_fully(frame))


def test_a_header_merged_over_two_rows(saved):
    frame = table().astype(object).reindex([-1, *range(180)], fill_value="")
    assert_same(read_fully(saved(frame, [(0, 1, j, j) for j in range(11)])), read_fully(table()))


@pytest.mark.parametrize("number_format", ["0.00E+00", "# ?/?", "?/8", '[=1]"One";0.0', "000-0000"])
def test_a_format_that_is_not_applied_is_named(saved, number_format):
    data = read(saved(table(levels={"a": [0.5, 1, 1250]}), a=number_format))
    assert data.design.levels == {"a": ("0.5", "1", "1250")}
    assert any(f"{number_format!r} are read as stored" in note for note in data.notes)


def test_characters_that_xlsx_escapes(tmp_path):
    frame = table(levels={"job": ["Cook", "Head\nnurse"]})
    escaped = frame["job"].str.replace("\n", "_x000D_\n") + "_x000D_"
    frame.assign(job=frame["job"].where(frame["id"] % 2 == 0, escaped)).to_excel(tmp_path / "a.xlsx")
    assert_same(read(tmp_path / "a.xlsx"), read(frame))
