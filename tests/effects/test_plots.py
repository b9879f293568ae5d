import io
import warnings

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure

import bayespolicy as bp
from bayespolicy.display import fonts, style

DATA = bp.datasets.candidates(respondents=150, tasks=4)


def drawn(figure):
    """The points of each series."""
    return [line.get_xdata() for line in figure.axes[0].lines if line.get_linestyle() == "None"]


def test_points_intervals_and_labels_are_the_tables():
    table = bp.marginal_means(DATA, by="voter")
    figure = bp.plot_effects(table)
    ax = figure.axes[0]
    np.testing.assert_array_equal(np.concatenate(drawn(figure)), table["estimate"])
    ends = np.concatenate([np.array(lines.get_segments())[..., 0] for lines in ax.collections])
    np.testing.assert_array_equal(ends, table[["low", "high"]])
    assert [tick.get_text() for tick in ax.get_yticklabels()][:4] == ["party", "Blue", "Red", "gender"]
    assert ax.lines[-1].get_xdata()[0] == 0.5


def test_other_tables_and_given_axes():
    ax = Figure().add_subplot()
    assert bp.plot_effects(bp.amce(DATA, by="voter", versus="Red").loc["Blue"], ax) is ax.figure
    assert "difference from Red (95%" in ax.get_xlabel().replace("\n", " ")
    assert "of 21 pairs" in bp.plot_effects(bp.amie(DATA)).axes[0].get_title()
    contrasts = bp.contrast(DATA, {"gap": {"party": {"Red": 1, "Blue": -1}}}, by="voter")
    np.testing.assert_array_equal(np.concatenate(drawn(bp.plot_effects(contrasts))), contrasts["estimate"])
    with pytest.raises(bp.InputError, match="estimate"):
        bp.plot_effects(DATA.to_frame())


def test_wrapping():
    assert style.wrap("one two three<BR/>four", 8) == "one two\nthree\nfour"
    assert style.wrap("abcdefghij", 4) == "abcd\nefgh\nij"
    assert style.display_width("認めるe\u0301") == 7
    assert style.wrap("$5 to $10") == r"\$5 to \$10"


def test_any_text_is_drawn_as_text_without_touching_global_settings():
    before = dict(mpl.rcParams)
    rows = [(r"$\frac$ a\$", "安全基準に合格すれば<br>認める" * 4), ("b", "\x00\t_{")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.AnalysisWarning)  # on a machine without such a font
        figure = style.plot_rows(
            rows, [style.Series("$x^$", [0, 1]), style.Series("民", [1, np.nan])], title="$_$"
        )
    for kind in ("png", "pdf", "svg"):
        figure.savefig(io.BytesIO(), format=kind)  # a missing glyph would warn
    assert max(map(style.display_width, figure.axes[0].get_yticklabels()[1].get_text().split("\n"))) <= 40
    assert dict(mpl.rcParams) == before


def test_a_missing_font_is_reported_once(monkeypatch):
    monkeypatch.setattr(fonts, "_family_with", lambda char: None)
    monkeypatch.setattr(fonts, "_reported", [])
    with pytest.warns(bp.AnalysisWarning, match="No installed font") as caught:
        figures = [style.plot_rows([("認", text)], [style.Series("", [0])]) for text in ("める", "安全")]
    figures[1].savefig(io.BytesIO())
    assert len(caught) == 1


def test_more_groups_than_colours_get_a_row_each():
    table = bp.datasets.candidates().to_frame()
    table["region"] = "R" + (table["respondent"].astype(int) % 8).astype(str)
    roles = {"outcome": "chosen", "respondent": "respondent", "task": "task"}
    means = bp.marginal_means(bp.read(table, **roles, factors=["party"], covariates=["region"]), by="region")
    (ax,) = bp.plot_effects(means).axes
    regions = [f"R{number}" for number in range(8)]
    assert [text.get_text() for text in ax.get_yticklabels()] == [
        "party: Blue",
        *regions,
        "party: Red",
        *regions,
    ]
    expected = [
        means.loc[(region, "party", level), "estimate"] for level in ("Blue", "Red") for region in regions
    ]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), expected)
