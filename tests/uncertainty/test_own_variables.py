"""Respondents' own variables: the estimate keeps their spread, and the two kinds of interval agree."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.inference.fit import fitted_of
from bayespolicy.quantities.policies.diagnostics import solve
from bayespolicy.quantities.policies.solution import solve_estimate
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.options import Options
from bayespolicy.uncertainty.engine import computing
from tests import literal
from tests.support import observe, study
from tests.validation import known

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:There is no debiased value"),  # the answers are arbitrary
]

DATA = study(known.DESIGN)
MAIN = known.MAIN[0]
LOADINGS = np.array([[0, 1.5, 0, 0.5, 0], [0, 0, 0, 1.0, -1.2]])


def normal(name, *shape):
    return numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape)))


def choose(tasks, own, outcome):
    observe(tasks, ((tasks.onehot[:, 0] - tasks.onehot[:, 1]) * own[tasks.respondent]).sum(axis=-1), outcome)


def factors(tasks, outcome=None):
    main = normal("main", 5)
    loadings = normal("loadings", 2, 5)
    with numpyro.plate("respondent", tasks.n_respondents):
        scores = normal("scores", 2)
    choose(tasks, main + scores @ loadings, outcome)


def classes(tasks, outcome=None):
    main = normal("main", 2, 5)
    share = numpyro.sample("share", dist.Uniform())
    with numpyro.plate("respondent", tasks.n_respondents):
        member = numpyro.sample("member", dist.Categorical(jnp.stack([1 - share, share])))
    choose(tasks, main[member], outcome)


@pytest.mark.parametrize("turn", [0.6, np.pi])
def test_loadings_whose_rotation_is_not_identified_keep_their_spread(turn):
    angles = np.linspace(-turn, turn, 40, endpoint=False)
    rotations = np.moveaxis([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]], -1, 0)
    noise = np.random.default_rng(0).normal(0, 0.1, (20, 5))
    draws = {"main": MAIN + np.vstack([noise, -noise])[None], "loadings": (rotations @ LOADINGS)[None]}
    fit = bp.Fit.from_draws(factors, DATA, draws)
    differences = known.ONEHOT[:, None] - known.ONEHOT
    points, weights = np.polynomial.hermite_e.hermegauss(40)
    spread = np.linalg.norm(differences @ LOADINGS.T, axis=-1)
    wins = expit((differences @ MAIN)[..., None] + spread[..., None] * points) @ weights / weights.sum()
    policy, value = literal.best_policy(known.DESIGN, wins.mean(axis=1), 0.1, starts=2)
    result = bp.optimize(fit, bp.KL(0.1))
    np.testing.assert_allclose(result.summary()["estimate"], policy, atol=3e-3)
    row = result.summary("value").loc["recommended"]
    assert row["estimate"] == pytest.approx(value, abs=1e-3)
    np.testing.assert_allclose(bp.evaluate(fit, result.policy()).loc["value"], row, atol=1e-8)


def test_a_class_whose_share_and_effects_trade_off_moves_neither_estimate_nor_errors():
    """In each draw the second class is as large as makes the population's payoffs nearly the same."""
    rng = np.random.default_rng(0)
    size = np.exp(rng.uniform(-1, 1.5, 200))
    main = np.zeros((200, 2, 5))
    main[:, :, 3] = 1.0
    main[:, 1, 1] = size
    share = 0.05 * (1 + rng.normal(0, 0.1, 200)) / (expit(size) - 0.5)
    fit = bp.Fit.from_draws(classes, DATA, {"main": main[None], "share": share[None]})
    result = bp.optimize(fit, bp.KL(0.1))
    level = result.summary().loc[("a", "1")]
    value = result.summary("value").loc["recommended"]
    for row in (level, value):
        assert row["delta_se"] == pytest.approx(row["posterior_sd"], rel=0.05)
        assert abs(row["estimate"] - row["posterior_mean"]) < 0.1 * row["posterior_sd"]
    np.testing.assert_allclose(
        bp.evaluate(fit, result.policy()).loc["value"], value, atol=0.1 * value["delta_se"]
    )


def test_a_small_studys_disagreement_is_recorded_and_not_raised():
    result = bp.optimize(bp.fit(bp.datasets.candidates(100, 3)))
    row = result.summary("value").loc["recommended"]
    assert row["delta_se"] < 0.75 * row["posterior_sd"]
    assert "errors_disagree" in [warning.code for warning in result.warnings]


def test_errors_that_disagree_are_reported():
    """Under a weak penalty a level's probability is nearly a step in its effect, and no tangent fits."""

    def plain(tasks, outcome=None):
        choose(tasks, jnp.broadcast_to(normal("main", 5), (tasks.n_respondents, 5)), outcome)

    noise = np.random.default_rng(0).normal(0, 0.3, (200, 5)) * [0, 1, 0, 0, 0]
    fit = bp.Fit.from_draws(plain, DATA, {"main": np.vstack([noise, -noise])[None]})
    with warnings.catch_warnings(action="ignore", category=bp.AnalysisWarning):
        result = bp.optimize(fit, bp.KL(0.01))
    level = result.summary().loc[("a", "1")]
    (told,) = (warning for warning in result.warnings if warning.code == "errors_disagree")
    assert f"{level['delta_se'] / level['posterior_sd']:.2g} times" in told
    assert "errors_disagree" not in [warning.code for warning in bp.optimize(fit, bp.KL(0.5)).warnings]


def test_a_sample_of_respondents_is_reweighted_to_stand_for_all():
    def tastes(tasks, outcome=None):
        main = normal("main", 5)
        with numpyro.plate("respondent", tasks.n_respondents):
            scores = normal("scores", 12)
        choose(tasks, main + scores @ loadings, outcome)

    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 1.2, (12, 5))
    noise = rng.normal(0, 0.02, (20, 5))
    fit = bp.Fit.from_draws(tastes, DATA, {"main": 5 * MAIN + np.vstack([noise, -noise])[None]})
    differences = known.ONEHOT[:, None] - known.ONEHOT
    points, weights = np.polynomial.hermite_e.hermegauss(200)
    spread = np.linalg.norm(differences @ loadings.T, axis=-1)
    wins = expit((differences @ (5 * MAIN))[..., None] + spread[..., None] * points) @ weights / weights.sum()
    policy, value = literal.best_policy(known.DESIGN, wins.mean(axis=1), 0.1, starts=2)
    question = Goal().question(fitted_of(fit))
    answer, kept = solve(fitted_of(fit), question, Options(bp.KL(0.1)), "", progress=False)
    solved, diagnostics = answer.point, kept.diagnostics
    assert solved.point.setup.plan.multipliers is not None
    error = np.abs(solved.point.policies[0] - policy).max()
    assert error < diagnostics["policy_integration_error"]
    assert abs(solved.delta.outputs.values.optimum - value) < diagnostics["integration_error"]
    with computing(fitted_of(fit)):
        plain = solved.integrator.setup(solved.point.setup.plan.with_agents(1024), for_draws=True)
        larger = solve_estimate(plain, plain.predictor.estimate, Options(bp.KL(0.1)), None)
    assert error < np.abs(larger.policies[0] - policy).max()
