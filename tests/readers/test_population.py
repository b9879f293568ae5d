"""A population's file, as an office of statistics or a spreadsheet writes it."""

import pandas as pd
import pytest

import bayespolicy as bp
from bayespolicy.data.conjoint import sample_frame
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
