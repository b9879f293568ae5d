"""Effects from the data where labels have their own levels. Ratings have next to no noise."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp

pytestmark = pytest.mark.filterwarnings("ignore:The data cannot give")


def rated(air, bus, utility, factors=None):
    """Each of 1,500 respondents rates one of each label's profiles, which may be listed more than once."""
    rng = np.random.default_rng(0)
    labels = {"Air": air, "Bus": bus}
    parts = [
        pd.DataFrame(x).sample(1500, replace=True, random_state=rng).assign(mode=m) for m, x in labels.items()
    ]
    table = pd.concat([part.assign(task=range(1500)) for part in parts], ignore_index=True)
    table["y"] = 1.0 * utility(table) + rng.normal(0, 0.05, len(table))
    roles = {"outcome": "y", "task": "task", "labels": "mode"}
    with warnings.catch_warnings(action="ignore", category=bp.AnalysisWarning):
        return bp.read(table, factors=["mode", *(factors or air)], **roles)


def on_a_bus(factor, level):
    return lambda table: (table["mode"] == "Bus") & (table[factor] == level)


def test_a_level_that_one_label_has_is_compared_within_that_label():
    data = rated({"seat": list("ab")}, {"seat": list("abcd")}, on_a_bus("seat", "b"))
    np.testing.assert_allclose(bp.amce(data).loc["seat", "estimate"], [0, 0.5, 0, 0], atol=0.015)
    both = bp.contrast(data, {"b over c": {"seat": {"b": 1, "c": -1}}})
    assert both["estimate"].item() == pytest.approx(1, abs=0.015)


def test_labels_count_by_their_shares_however_rare_a_level_is_in_one():
    data = rated({"wifi": ["No", "Yes"]}, {"wifi": ["No"] * 9 + ["Yes"]}, on_a_bus("wifi", "Yes"))
    assert bp.amce(data).loc[("wifi", "Yes"), "estimate"] == pytest.approx(0.5, abs=0.015)


def test_a_labels_interaction_is_not_that_of_a_factor_that_goes_with_it():
    air, bus = ({"fare": [x, x, "Mid", "Mid"], "wifi": ["No", "Yes"] * 2} for x in ("High", "Low"))
    table = bp.amie(rated(air, bus, on_a_bus("wifi", "Yes")), pairs=[("fare", "wifi")])
    np.testing.assert_allclose(table["estimate"], 0, atol=0.015)


@pytest.mark.parametrize("factors", [["cabin", "colour"], ["colour", "cabin"]])
def test_a_restricted_pair_is_compared_where_both_factors_apply(factors):
    air = {"cabin": ["Eco"] * 3 + ["First"] * 2, "colour": list("bgrgr")}
    bus = {"cabin": [None] * 3, "colour": list("bgr")}
    data = rated(air, bus, lambda x: (x["colour"] == "g") & (x["cabin"] != "Eco"), factors)
    table = bp.amie(data, pairs=[("cabin", "colour")])["estimate"].droplevel(0)
    expected = {"Eco × b": np.nan, "Eco × g": -0.25, "Eco × r": 0.25, "First × g": 0.25, "First × r": -0.25}
    assert len(table) == 5
    assert table.to_dict() == pytest.approx(expected, abs=0.02, nan_ok=True)
    assert "(5 of 6 allowed)" in repr(data.design)
