"""The closed form, and the three ways to its Jacobian."""

import itertools

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from bayespolicy.data.design import space_of
from bayespolicy.policy.sensitivity import Pullback
from bayespolicy.policy.solvers.closed_form import closed_form
from bayespolicy.uncertainty.predictions import MeanPredictor
from tests.support import case, rating_model, solve_case, spread_draws, study

pytestmark = pytest.mark.slow

SPEC = case("average_kl")
DESIGN = bp.Design(SPEC["levels"], SPEC["probabilities"])
MAIN, PAIR = np.array(SPEC["main"]), np.array(SPEC["pair"])


@pytest.fixture(scope="module")
def fit():
    return bp.Fit.from_draws(rating_model, study(DESIGN, alternatives=1), spread_draws(MAIN, 0.03, pair=PAIR))


def formula(main):
    return closed_form(
        main, PAIR[None], space_of(DESIGN).cell_probabilities, space_of(DESIGN).cell_blocks, 2.0
    )[0][0]


def test_the_closed_form_and_the_iterative_solver_agree(fit):
    closed, iterated = bp.optimize(fit, bp.L2(2.0)), bp.optimize(fit, bp.L2(2.0), integration="exact")
    assert (closed.diagnostics["solver"], iterated.diagnostics["solver"]) == ("closed form", "mirror ascent")
    assert closed.tree["sample_stats"]["closed_form"].all()
    assert closed.tree["sample_stats"]["steps"].max() == 0
    np.testing.assert_allclose(closed.summary(), iterated.summary(), atol=1e-8, rtol=0)
    np.testing.assert_allclose(closed.summary("value"), iterated.summary("value"), atol=1e-8, rtol=0)


def test_the_closed_form_is_not_used_where_only_the_opponent_ties_two_factors():
    design = bp.Design({"a": ["0", "1"], "b": ["0", "1"]})
    fit = bp.fit(study(design, respondents=60), bp.models.Linear("none"), draws=4, progress=False)
    result = bp.optimize(fit, bp.L2(2.0), opponent={("a", "b"): {("0", "0"): 0.5, ("1", "1"): 0.5}})
    assert result.diagnostics["solver"] == "mirror ascent"
    effects = fit.summary().loc["main", "estimate"]
    np.testing.assert_allclose(result.summary()["estimate"], 0.5 + effects / 4, atol=1e-8)


@pytest.mark.parametrize("delta", ["implicit", "unrolled"])
def test_jacobians_match_finite_differences_of_the_closed_form(fit, delta):
    jacobian = np.array([formula(MAIN + step) - formula(MAIN - step) for step in 1e-5 * np.eye(13)]) / 2e-5
    covariance = bp.optimize(fit, bp.L2(2.0), delta=delta).tree["delta"]["covariance"][:13, :13]
    np.testing.assert_allclose(covariance / 0.03**2, jacobian.T @ jacobian, atol=1e-8)


def test_outside_the_simplex_the_constrained_solver_answers(fit):
    with pytest.warns(bp.AnalysisWarning, match="boundary"):
        result = bp.optimize(fit, bp.L2(0.3))
    assert result.diagnostics["solver"] == "mirror ascent"
    assert result.summary()["estimate"].min() == 0


@pytest.mark.parametrize("name", ["average_two_optima", "game_closed"])
def test_unrolled_matches_implicit(name):
    unrolled, implicit = solve_case(name, delta="unrolled"), solve_case(name)
    for quantity in ("policy", "value"):
        np.testing.assert_allclose(
            unrolled.summary(quantity), implicit.summary(quantity), rtol=1e-5, atol=1e-10
        )


@pytest.mark.parametrize("name", ["average_kl", "game_closed"])
@pytest.mark.parametrize("most_rows", [0, 11])
def test_a_jacobian_taken_in_groups_gives_the_exact_standard_errors(monkeypatch, name, most_rows):
    whole, sizes = MeanPredictor.pullback, []

    def in_groups(*arguments):
        def influence(partials):
            sizes.append(len(partials["weights"]))
            return whole(*arguments).influence(partials)

        return Pullback(influence, most_rows)

    monkeypatch.setattr(MeanPredictor, "pullback", in_groups)
    expected, result = case(name)["expected"], solve_case(name)
    assert max(sizes) <= max(most_rows, 2)
    for quantity in {"policy", "nominee"} & set(expected):
        np.testing.assert_allclose(
            result.summary(quantity)["delta_se"], expected[f"{quantity}_se"], rtol=0.01
        )
    se = result.summary("value").loc["optimum", "delta_se"]
    assert se == pytest.approx(expected["optimum_se"], rel=0.01)


def test_unrolling_a_few_gradient_steps_differentiates_those_steps():
    with pytest.warns(bp.AnalysisWarning, match="did not converge"):
        result = solve_case("average_kl", delta="unrolled", solver=bp.AscentDescent(steps=5))
    table = result.summary()
    # The draws are small steps along each axis, so their spread is a finite difference.
    np.testing.assert_allclose(table["delta_se"], table["posterior_sd"], rtol=0.01)
    assert (table["delta_se"] < 0.6 * np.array(SPEC["expected"]["policy_se"])).all()


def test_an_interaction_can_overturn_both_main_effects():
    """The paper's Example 1: Outsider +5, Moderate +3, both together −6."""
    cells = list(itertools.product(["Insider", "Outsider"], ["Hardline", "Moderate"])) * 50
    frame = pd.DataFrame(cells, columns=["experience", "ideology"])
    outsider, moderate = frame["experience"] == "Outsider", frame["ideology"] == "Moderate"
    noise = np.random.default_rng(0).normal(0, 0.005, len(frame))
    frame["rating"] = 0.5 + 0.05 * outsider + 0.03 * moderate - 0.06 * (outsider & moderate) + noise
    data = bp.read(frame, outcome="rating", factors=["experience", "ideology"])
    with pytest.warns(bp.AnalysisWarning, match="boundary"):
        policy = bp.optimize(bp.fit(data, bp.models.Linear("full"), draws=20), bp.L2(0.001)).policy()
    assert policy["experience"]["Outsider"] == policy["ideology"]["Hardline"] == 1
