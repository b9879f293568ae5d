import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import bayespolicy as bp
from bayespolicy.inference.fit import fitted_of
from bayespolicy.inference.predictive.pointwise import log_likelihood
from bayespolicy.models import Hierarchical
from tests.inference.studies import (
    WORTH,
    assert_recovers,
    best_policy,
    every_profile,
    intercepts,
    quiet_fit,
    shares_won,
    study,
    weighted,
)

# One taste that moves two factors together, and a little of everything else.
LOADINGS = np.vstack([[0.8, -0.8, 0.8, 0, -0.8, 0, 0, 0], 0.3 * np.eye(8)])


def worths(count):
    return 2 * WORTH + np.random.default_rng(count).normal(size=(count, 9)) @ LOADINGS


def differing(tasks):
    return np.einsum("tal,tl->ta", tasks.onehot, worths(tasks.n_respondents)[tasks.respondent])


def random_intercept(tasks, outcome=None):
    mean = numpyro.sample("mean", dist.Normal(0, 10))
    sd = numpyro.sample("sd", dist.HalfNormal(2))
    with numpyro.plate("respondent", tasks.n_respondents):
        own = numpyro.sample("own", dist.Normal(mean, sd))
    numpyro.sample("outcome", dist.Normal(own[tasks.respondent], 0.5), obs=outcome)


@pytest.mark.slow
def test_the_populations_policy_and_correlation_are_recovered():
    data = study(differing, 400, 12)
    late = data.task_ids.astype(int) >= 10
    fit = quiet_fit(data.take(~late), Hierarchical())
    truth = best_policy(shares_won(worths(20_000) @ every_profile().onehot[:, 0].T), 0.15)
    assert_recovers(bp.optimize(fit, bp.KL(0.15), progress=False).summary(), truth)
    table = fit.summary().estimate
    assert table["respondent_correlation", "a: x ~ b: 1"] > 0.6
    assert table["respondent_sd", "a: x"] == pytest.approx((0.8**2 + 0.3**2 / 2) ** 0.5, abs=0.15)
    assert fit.log_loss(data.take(late), "known") < fit.log_loss(data.take(late)) - 0.03
    with pytest.raises(bp.InputError, match="has not seen the respondents"):
        fit.predict(study(respondents=401), "known")


@pytest.mark.slow
def test_covariates_shift_the_mean_when_none_is_offered():
    def utility(tasks):
        return differing(tasks) + tasks.covariates["side"][:, None] * (
            tasks.onehot[..., 5] - tasks.onehot[..., 7]
        )

    fit = quiet_fit(study(utility, 150, 8, alternatives=4, none=True), Hierarchical(["side", "age"]))
    table = fit.summary().loc["covariate"]
    for term, truth in (("side: right | c: p", 0.5), ("side: left | c: p", -0.5), ("age (per sd) | c: p", 0)):
        assert abs(table.estimate[term] - truth) < 3 * table.delta_se[term] < 0.35


@pytest.mark.slow
def test_weights_count_people_and_not_tasks():
    """With many tasks each, the answer is the weighted mean of the respondents' means, with its sandwich."""
    data = study(intercepts, 300, 10, alternatives=1)
    means = data.outcome.reshape(300, 10).mean(axis=1)
    weights = weighted(data, 0.5).weights[::10] * np.where(means > 1, 2.0, 1.0)
    weights /= weights.mean()
    data = bp.Conjoint(data.tasks, data.outcome, data.respondent_ids, data.task_ids, np.repeat(weights, 10))
    draws = quiet_fit(data, random_intercept, method="hmc", draws=2000).draws
    expected = np.average(means, weights=weights)
    assert expected > means.mean() + 0.15
    assert draws["mean"].mean() == pytest.approx(expected, abs=0.015)
    assert draws["mean"].std() == pytest.approx(np.linalg.norm(weights * (means - expected)) / 300, rel=0.1)
    spread = np.average((means - expected) ** 2, weights=weights) - 0.5**2 / 10
    assert draws["sd"].mean() == pytest.approx(spread**0.5, abs=0.02)


@pytest.mark.slow
def test_weights_widen_a_spread_that_may_be_zero_by_kishs_factor():
    data = weighted(study(respondents=100, tasks=8))
    posterior = fitted_of(quiet_fit(data, Hierarchical(), draws=400)).posterior
    plain, rescaled = (x.draws["spread"].reshape(400, -1) for x in (posterior.before_rescaling(), posterior))
    assert (plain.min(axis=0) < 0.02 * plain.max(axis=0)).all()
    kish = np.sqrt(np.mean(data.weights**2))
    np.testing.assert_allclose(rescaled.std(axis=0) / plain.std(axis=0), kish, rtol=0.2)


@pytest.mark.slow
def test_a_respondents_likelihood_integrates_their_own_variables_out():
    data, rng = study(intercepts, 20, 4, alternatives=1), np.random.default_rng(0)
    answers = data.outcome.reshape(20, 4)
    draws = {"mean": rng.normal(1, 0.2, (1, 100)), "sd": rng.uniform(0.8, 1.2, (1, 100))}
    fit = bp.Fit.from_draws(
        random_intercept, data, draws | {"own": rng.normal(answers.mean(1), 0.25, (1, 100, 20))}
    )
    exact = [
        stats.multivariate_normal(np.full(4, mean), sd**2 + 0.25 * np.eye(4)).logpdf(answers)
        for mean, sd in zip(draws["mean"][0], draws["sd"][0], strict=True)
    ]
    np.testing.assert_allclose(
        log_likelihood(fitted_of(fit).program, fitted_of(fit).posterior, data, "respondent")[0],
        exact,
        atol=0.02,
    )
    without = bp.Fit.from_draws(random_intercept, data, draws)
    np.testing.assert_allclose(without.predict(data), draws["mean"].mean(), atol=1e-9)
    with pytest.raises(bp.InputError, match="no draws of 'own'"):
        without.predict(data, "known")
