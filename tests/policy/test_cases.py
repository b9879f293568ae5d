"""The problems with exact answers, run as users' own programs."""

import warnings

import numpy as np
import pytest

import bayespolicy as bp
from tests.support import case, case_names, solve_case


def solved(name, **options):
    if case(name)["penalty"]["kind"] == "L2" and 0 in case(name)["expected"]["policy"][2:]:
        with pytest.warns(bp.AnalysisWarning, match="Delta method does not hold"):
            return solve_case(name, **options)
    return solve_case(name, **options)


def slow_but(quick, names):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", case_names("average") + slow_but(["game_closed"], case_names("game")))
def test_case(name):
    expected, result = case(name)["expected"], solved(name)
    value = result.summary("value")
    for quantity in {"policy", "nominee"} & set(expected):
        table, se = result.summary(quantity), np.array(expected[f"{quantity}_se"])
        np.testing.assert_allclose(table["estimate"], expected[quantity], atol=1e-5)
        # A listed 0 stays 0 where `allow` fixes the level, and is NaN where L2 put it on the boundary.
        se[(se == 0) & ~table["reference"].isin([0, 1])] = np.nan
        np.testing.assert_allclose(table["delta_se"], se, rtol=0.01, atol=5e-10)  # they are listed to 1e-9
    for row in {"optimum", "gain", "objective"} & set(expected):
        assert value.loc[row, "estimate"] == pytest.approx(expected[row], abs=1e-5)
    assert value.loc["optimum", "delta_se"] == pytest.approx(expected["optimum_se"], rel=0.01)
    for key in {"mean_field_gap", "external_exploitability"} & set(expected):
        assert result.diagnostics[key] == pytest.approx(expected[key], abs=1e-5)
    assert result.diagnostics["converged"] == 1
    assert result.diagnostics["integration"] == "exact"
    if name.startswith("game"):
        assert result.diagnostics["restricted_exploitability"] < 1e-9
        assert result.diagnostics["equilibrium"]
        assert result.diagnostics["unrestricted_gap"] < 1e-9


_THROUGH_NODES = [
    *case_names("average"),
    pytest.param("game_matchup", marks=pytest.mark.exhaustive),
    "game_rivals_rounds",
]


@pytest.mark.parametrize("name", _THROUGH_NODES)
@pytest.mark.slow
def test_nodes_are_within_their_reported_error(name):
    expected = case(name)["expected"]
    with warnings.catch_warnings(action="ignore", category=bp.AnalysisWarning):
        result = solve_case(name, integration="nodes")
    value, diagnostics = result.summary("value")["estimate"], result.diagnostics
    assert diagnostics["integration"] == "nodes"
    assert abs(value["optimum"] - expected["optimum"]) <= diagnostics["integration_error"] < 5e-3
    error = np.abs(result.summary()["estimate"] - expected["policy"]).max()
    assert error <= diagnostics["policy_integration_error"] < 2e-2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["average_kl", "average_opponent", "game_semi_open"])
def test_moments_report_their_true_error(name):
    expected = case(name)["expected"]
    with warnings.catch_warnings(action="ignore", category=bp.AnalysisWarning):
        result = solve_case(name, integration="moments")
    error = np.abs(result.summary()["estimate"] - expected["policy"]).max()
    assert result.diagnostics["policy_integration_error"] == pytest.approx(error, rel=0.2)
    missed = abs(result.summary("value").loc["optimum", "estimate"] - expected["optimum"])
    assert 0.9 * missed <= result.diagnostics["integration_error"] < 5e-3
