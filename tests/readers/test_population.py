"""A population's file, as an office of statistics or a spreadsheet writes it."""

import pandas as pd
import pytest

import bayespolicy as bp
from bayespolicy._records import from_json
from bayespolicy.data.conjoint import sample_frame
from bayespolicy.data.frame import Frame
from bayespolicy.readers.population import read_population
from tests import journeys

TABLE = journeys.table(8).assign(
    sex=lambda f: (f["id"] % 2).map({0: "Female", 1: "Male"}), region=lambda f: f["id"] // 4, age=40
)
SAMPLE = sample_frame(journeys.read(TABLE, covariates=["sex", "region", "age"]))


@pytest.mark.parametrize(
    ("name", "cells", "meant"),
    [("Gender", "male", "sex"), ("Gender", ["F", "M"], "sex"), ("Age in years", [30, 50], "age")],
)
def test_a_covariate_under_another_name_is_not_passed_over_in_silence(name, cells, meant):
    census = pd.DataFrame({"region": [0, 1], "village": ["Erie", "Huron"], "weight": [1, 3]})
    assert list(read_population(census, SAMPLE, []).covariates) == ["region"]
    with pytest.raises(bp.InputError, match=f"a column '{name}' but no '{meant}'"):
        read_population(census.assign(**{name: cells}), SAMPLE, [])


def shares_in(path, weights):
    path.write_text(f"region;weight\n0;{weights[0]}\n1;{weights[1]}\n")
    found = read_population(path, SAMPLE, []).weights
    return found / found.sum()


@pytest.mark.parametrize(
    "weights",
    [("20%", "80%"), ("5,5 %", "22 %"), ("250.000", "1.000.000"), ("500", "2 000"), ("0.250", "1")],
)
def test_weights_may_be_percentages_or_have_marks_of_thousands(weights, tmp_path):
    assert shares_in(tmp_path / "census.csv", weights) == pytest.approx([0.2, 0.8])


def test_a_point_that_may_mark_thousands_is_not_taken_for_decimals(tmp_path):
    with pytest.raises(bp.InputError, match=r"'3\.800' may hold decimals or thousands"):
        shares_in(tmp_path / "census.csv", ("950", "3.800"))


def test_cells_that_were_saved_before_a_field_was_added_get_its_default():
    saved = '{"__record__": "Frame", "covariates": {"age": [30]}, "categories": {}, "weights": [1.0]}'
    assert type(found := from_json(saved)) is Frame
    assert found.unread == {}
