"""A file of products is read as a study's file is."""

from pathlib import Path

import pandas as pd
import pytest

import bayespolicy as bp
from tests.cli.conftest import READING
from tests.readers.studies import table

LEVELS = {"brand": ["None", "Bolt"], "wifi": ["No", "Yes"], "rate": ["5%", "20%"]}
PLAIN = "name,brand,wifi,rate\nours,None,Yes,12.5%\nrival,Bolt,No,20%\n"
EXPECTED = pd.DataFrame(
    {"brand": ["None", "Bolt"], "wifi": ["Yes", "No"], "rate": [12.5, 20]}, index=["ours", "rival"]
)


class Asked(Exception):
    pass


@pytest.fixture
def shares(run, monkeypatch):
    """The products that `shares` is asked about, or else how the command ended."""

    def asked(_, products, **options):
        raise Asked(products)

    monkeypatch.setattr(bp, "fit", lambda *arguments, **options: None)
    monkeypatch.setattr(bp, "shares", asked)
    table(levels=LEVELS).rename(columns={"id": "respondent"}).to_csv("study.csv", index=False)

    def call(file):
        try:
            return run("shares", "study.csv", *READING, "--numeric", "rate", "--products", file)
        except Asked as stopped:
            products = stopped.args[0].rename_axis(None)
            return products.assign(rate=[float(str(x).rstrip("%")) for x in products["rate"]])

    return call


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.upper().replace("OURS", "ours").replace("RIVAL", "rival"),
        PLAIN.replace("\n", ",\n"),
        PLAIN.replace("\nrival", "\n,,,\nrival"),
        PLAIN.replace("\nrival", "\nname,brand,wifi,rate\nrival"),
        PLAIN.removeprefix("name"),
        "Our market\n\n" + PLAIN.replace(",", ";"),
        PLAIN.replace("12.5%", '"12,5"').replace("20%", "20"),
        ",name,brand,wifi,rate\n1,ours,None,TRUE,12.5\n2,rival,Bolt,FALSE,20\n",
    ],
)
def test_text_as_people_save_it(shares, text):
    Path("products.csv").write_text(text)
    pd.testing.assert_frame_equal(shares("products.csv"), EXPECTED, check_dtype=False)


def test_a_column_that_is_no_factor_is_pointed_out(shares, run):
    Path("products.csv").write_text(PLAIN.replace("\n", ",remarks\n").replace("12.5%", "5%"))
    assert shares("products.csv").index.tolist() == ["ours", "rival"]
    ran = run("shares", "study.csv", *READING, "--products", "products.csv", "--price", "brand")
    assert "In `products`: Took the names from 'name', and left out 'remarks'" in ran.err


@pytest.mark.parametrize("rates", [[12.5, 20], [12.5, 7.5]])
def test_a_workbook_gives_the_numbers_behind_rounded_cells(shares, rates):
    expected = EXPECTED.assign(rate=rates)
    with pd.ExcelWriter("products.xlsx") as book:
        expected.eval("rate = rate / 100").to_excel(book)
        for cell in book.sheets["Sheet1"]["D"][1:]:
            cell.number_format = "0%"
    pd.testing.assert_frame_equal(shares("products.xlsx"), expected, check_dtype=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("No,", ","), "'wifi' is empty for 'rival'. Give each a level.\n"),
        (PLAIN.replace("wifi", "wi-fi"), "Unknown column: 'wifi'. Did you mean 'wi-fi'?"),
    ],
)
def test_a_mistake_is_named(shares, text, message):
    Path("products.csv").write_text(text)
    ran = shares("products.csv")
    assert ran.status == 2
    assert f"In `products`: {message}" in ran.err
