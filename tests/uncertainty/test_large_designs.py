"""Designs too large for the first choice of rule to be enumeration."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.data.design import space_of
from tests import literal
from tests.support import observe, study, utility_model

pytestmark = pytest.mark.slow

DESIGN = bp.Design({f"f{i}": ["a", "b", "c"] for i in range(9)} | {"last": ["no", "yes"]})
RNG = np.random.default_rng(0)
APART = 1 - space_of(DESIGN).cell_blocks @ space_of(DESIGN).cell_blocks.T
PAIR = (lambda half: (half + half.T) * APART)(RNG.normal(0, 0.03, APART.shape))
MAIN = RNG.normal(0, 0.15, (1, len(APART)))
X = literal.profiles(DESIGN)


def fit_of(model, main):
    mains = main + np.random.default_rng(1).normal(0, 0.03, (1, 20, *main.shape))
    mains += main - mains.mean(axis=1)
    draws = {"main": mains, "pair": np.broadcast_to(PAIR, (1, 20, *PAIR.shape))}
    return bp.Fit.from_draws(model, study(DESIGN), draws)


def payoff(utility, link=expit):
    """Each profile's share against the design, through a fine table of utilities."""
    grid = np.linspace(utility.min(), utility.max(), 400)
    return np.interp(utility, grid, [link(point - utility).mean() for point in grid])


def errors(result, payoffs, strength):
    policy, value = literal.best_policy(DESIGN, payoffs, strength, starts=1)
    found = result.summary("value").loc["optimum", "estimate"]
    return np.abs(result.summary()["estimate"] - policy).max(), abs(found - value)


def test_moments_serve_a_pairwise_model():
    result = bp.optimize(fit_of(utility_model, MAIN), bp.KL(0.05))
    policy_error, value_error = errors(result, payoff(literal.utility(X, MAIN, PAIR)[0]), 0.05)
    assert result.diagnostics["integration"] == "moments"
    assert policy_error < 1e-3
    assert value_error < 2e-4


def test_evaluate_leaves_a_rule_that_its_check_finds_too_coarse():
    main = MAIN.copy()
    main[0, -1] += 8
    table = bp.evaluate(fit_of(utility_model, main), {"last": "yes"})
    truth = payoff(literal.utility(X, main, PAIR)[0])[X[:, -1] == 1].mean()
    assert table.attrs["integration"] == "exact"
    assert table.loc["value", "estimate"] == pytest.approx(truth, abs=2e-5)


def test_the_check_catches_an_outcome_that_one_factor_decides():
    main = MAIN.copy()
    main[0, -1] += 8
    fit, truth = fit_of(utility_model, main), payoff(literal.utility(X, main, PAIR)[0])
    with pytest.warns(bp.AnalysisWarning, match="integration error"):
        forced = bp.optimize(fit, bp.KL(0.2), integration="moments")
    assert errors(forced, truth, 0.2)[1] > 2e-3
    result = bp.optimize(fit, bp.KL(0.2))
    assert result.diagnostics["integration"] == "exact"
    assert max(errors(result, truth, 0.2)) < 2e-5


def test_a_rare_interaction_of_many_factors_is_not_missed():
    """It holds in one profile of 6,561, so random trials take the utility for pairwise; the optimum is
    drawn to it.
    """
    best = MAIN[0, :24].reshape(8, 3).argmax(axis=1)

    def model(tasks, outcome=None):
        main = numpyro.sample("main", dist.Normal(0, 1).expand(MAIN.shape).to_event(2))
        utility = tasks.onehot @ main[0] + 3.0 * jnp.all(tasks.levels[..., :8] == best, axis=-1)
        observe(tasks, utility[:, 0] - utility[:, 1], outcome)

    with pytest.warns(bp.AnalysisWarning, match="boundary"):
        result = bp.optimize(fit_of(model, MAIN), bp.KL(0.01))
    utility = X @ MAIN[0] + 3.0 * X[:, 3 * np.arange(8) + best].all(axis=1)
    weights = literal.joint(X, result.summary()["estimate"])
    assert result.summary("value").loc["optimum", "estimate"] == pytest.approx(
        weights @ payoff(utility), abs=1e-4
    )


def test_nodes_serve_a_program_with_no_utility():
    def model(tasks, outcome=None):
        main = numpyro.sample("main", dist.Normal(0, 1).expand(MAIN.shape).to_event(2))
        difference = tasks.onehot[:, 0] - tasks.onehot[:, 1]
        observe(tasks, difference @ main[0] + jnp.tanh(difference @ MAIN[0]), outcome)

    result = bp.optimize(fit_of(model, MAIN), bp.KL(0.05))
    policy_error, value_error = errors(result, payoff(X @ MAIN[0], lambda m: expit(m + np.tanh(m))), 0.05)
    assert result.diagnostics["integration"] == "nodes"
    assert policy_error < 5e-3
    assert value_error < result.diagnostics["integration_error"] < 2e-3


def test_fresh_nodes_correct_a_game_whose_own_are_a_little_too_rough():
    design = bp.Design({f"f{i}": ["a", "b", "c"] for i in range(5)})
    worth, *style = np.random.default_rng(0).normal(0, 0.3, (3, 15))

    def model(tasks, outcome=None):
        main = numpyro.sample("main", dist.Normal(0, 1).expand([15]).to_event(1))
        a, b = jnp.tanh(tasks.onehot @ np.transpose(style)).swapaxes(0, 1)
        matchup = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
        observe(tasks, (tasks.onehot[:, 0] - tasks.onehot[:, 1]) @ main + matchup, outcome)

    data = study(design, {"x": 0.5, "y": 0.5})
    draws = {"main": worth + np.random.default_rng(1).normal(0, 0.01, (1, 32, 15))}
    fit = bp.Fit.from_draws(model, data, draws, robust=False)
    left = bp.Player("left", allow={"f0": ["a"]}, primary=bp.Primary({"x": 1}))
    (voters,) = data.tasks.covariates
    game = bp.Game(left, bp.Player("right", allow={"f0": ["b", "c"]}), voters=voters)
    with pytest.warns(bp.AnalysisWarning, match="cannot tell the groups"):
        nodes, exact = (bp.minimax(fit, game, bp.KL(0.1), integration=rule) for rule in ("nodes", "exact"))
    assert nodes.diagnostics["nodes"] == 4096
    in_values, in_levels = (nodes.diagnostics[f"{what}integration_error"] for what in ("", "policy_"))
    for quantity, error in {"value": in_values, "policy": in_levels, "nominee": in_levels}.items():
        missed = (nodes.summary(quantity) - exact.summary(quantity)).abs()
        assert (
            missed[["estimate", "posterior_mean", "delta_se", "posterior_sd"]].max(axis=None) < error < 2.5e-4
        )
