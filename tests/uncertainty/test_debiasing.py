"""The debiased value, against statsmodels, finite differences and a known truth."""

from dataclasses import replace
from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.special import expit, softmax

import bayespolicy as bp
from bayespolicy.inference.predictive import tangent
from bayespolicy.inference.predictive.one_step import one_step_estimator
from tests import literal

DESIGN = bp.Design({"a": ["x", "y", "z"], "b": ["p", "q"]})
CODED = [0, 1, 3]  # the one-hot columns that the programs use
STRENGTH = 0.3


def rated(prior_sd):
    def model(tasks, outcome=None):
        beta = numpyro.sample("beta", dist.Normal(0, prior_sd).expand([4]).to_event(1))
        numpyro.sample("outcome", dist.Normal(columns(tasks) @ beta[1:] + beta[0], 1), obs=outcome)

    return model


def columns(tasks):
    return tasks.onehot[:, 0][:, np.array(CODED)]


@pytest.fixture(scope="module")
def ratings():
    beta = [0.1, 0.3, -0.1, 0.2]
    return bp.simulate(DESIGN, rated(1.0), {"beta": beta}, respondents=100, tasks=3, alternatives=1)


def policy_at(beta):
    return np.append(softmax(np.append(beta[1:3], 0) / STRENGTH), softmax([beta[3] / STRENGTH, 0]))


def by_hand(data, prior_sd):
    """Ridge regression picks the policy and least squares values it. Stein's term is a sum of derivatives."""
    x = sm.add_constant(columns(data.tasks))
    ridge = np.linalg.solve(x.T @ x + np.eye(4) / prior_sd**2, x.T)
    least_squares = sm.OLS(data.outcome, x).fit()

    def weights(outcome):  # the value is these times the answers
        return np.append(1, policy_at(ridge @ outcome)[CODED]) @ np.linalg.pinv(x)

    nudges = 1e-5 * np.eye(data.n_tasks)
    slopes = np.array([weights(data.outcome + n) - weights(data.outcome - n) for n in nudges]) / 2e-5
    own = weights(data.outcome)
    even = np.array([1, 1 / 3, 1 / 3, 1 / 2]) @ least_squares.params
    value = own @ data.outcome - np.trace(slopes)
    return value, value - even, np.sqrt(own @ own + np.trace(slopes @ slopes)), np.trace(slopes)


def test_it_is_steins_estimate_of_the_unshrunk_value(ratings):
    fit = bp.fit(ratings, rated(0.1), method="laplace", covariance="model", draws=40)
    table = bp.optimize(fit, bp.KL(STRENGTH)).summary("debiased")
    value, gain, se, optimism = by_hand(ratings, 0.1)
    assert table["estimate"].tolist() == pytest.approx([value, gain], abs=2e-3)
    assert table.loc["value", ["se", "optimism"]].tolist() == pytest.approx([se, optimism], rel=0.01)


def posterior_draws(data, prior_sd, count=600):
    """``[1, draw, coefficient]``, from the closed form."""
    x = sm.add_constant(columns(data.tasks))
    covariance = np.linalg.inv(x.T @ x + np.eye(4) / prior_sd**2)
    return np.random.default_rng(0).multivariate_normal(
        covariance @ x.T @ data.outcome, covariance, (1, count)
    )


def test_draws_alone_give_the_same(ratings):
    draws = posterior_draws(ratings, 0.1)
    fit = bp.Fit.from_draws(rated(0.1), ratings, {"beta": draws})
    table = bp.optimize(fit, bp.KL(STRENGTH)).summary("debiased")
    value, gain, se, optimism = by_hand(ratings, 0.1)
    assert table["estimate"].tolist() == pytest.approx([value, gain], abs=0.1 * se)
    assert table.loc["value", ["se", "optimism"]].tolist() == pytest.approx([se, optimism], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("has_mode", [True, False])
def test_each_wave_that_was_not_random_takes_a_step_of_its_own(ratings, has_mode, tmp_path):
    """The two later waves show opposite levels, so pooling them would give quite another error."""
    waves = [
        bp.simulate(
            bp.Design(DESIGN.levels, {"b": {"p": share, "q": 1 - share}}),
            rated(1.0),
            {"beta": [0.1, 0.3, -0.1, 0.2]},
            respondents=1000,
            alternatives=1,
            seed=seed,
        )
        for seed, share in enumerate((0.05, 0.95), 1)
    ]
    waves = [replace(wave, _randomised=np.zeros(1000, dtype=bool)) for wave in waves]
    data = bp.combine(bp.combine(ratings, waves[0]), waves[1])
    if has_mode:
        bp.fit(data, rated(0.1), method="laplace", draws=8).save(tmp_path / "fit.nc")
        fit = bp.load(tmp_path / "fit.nc", rated(0.1))
    else:
        fit = bp.Fit.from_draws(rated(0.1), data, {"beta": posterior_draws(data, 0.1)})
    value = bp.optimize(fit, allow={"a": "x"}, penalty=bp.KL(1e4)).summary("debiased").loc["value"]
    apart = [
        sm.OLS(each.outcome, sm.add_constant(columns(each.tasks))).fit().t_test([1, 1, 0, 0.5])
        for each in (ratings, *waves)
    ]
    estimates, errors = np.array([(test.effect.item(), test.sd.item()) for test in apart]).T
    assert value["se"] == pytest.approx(np.sum(errors**-2) ** -0.5, rel=0.1)
    assert value["estimate"] == pytest.approx(np.average(estimates, weights=errors**-2), abs=value["se"] / 8)


def stretched(draws, factor):
    return draws.mean(axis=1) + np.asarray(factor) * (draws - draws.mean(axis=1))


def mean_field(draws):
    """The best independent normals for a normal posterior have its conditional variances."""
    precision = np.linalg.inv(np.cov(draws[0].T))
    return np.random.default_rng(0).normal(draws.mean(axis=1), np.diag(precision) ** -0.5, draws.shape)


NOT_THE_POSTERIOR = {
    "the prior's": lambda data: np.random.default_rng(0).normal(0, 0.5, (1, 200, 4)),
    "another study's": lambda data: posterior_draws(replace(data, outcome=data.outcome[::-1]), 0.5),
    "another prior's": lambda data: posterior_draws(data, 0.1),
    "too wide": lambda data: stretched(posterior_draws(data, 0.5), 1.2),
    "too wide in one effect": lambda data: stretched(posterior_draws(data, 0.5), [1, 1, 1, 1.5]),
    "too narrow": lambda data: stretched(posterior_draws(data, 0.5), 0.8),
    "uncorrelated": lambda data: np.random.default_rng(0).permuted(posterior_draws(data, 0.5), axis=1),
    "mean-field": lambda data: mean_field(posterior_draws(data, 0.5)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayespolicy.AnalysisWarning")
@pytest.mark.parametrize("kind", NOT_THE_POSTERIOR)
def test_draws_that_are_not_the_posterior_have_none_and_are_not_rescaled(ratings, kind):
    alike = ratings.take(np.repeat(np.arange(ratings.n_tasks), 2))
    draws = NOT_THE_POSTERIOR[kind](alike)
    fit = bp.Fit.from_draws(rated(0.5), alike, {"beta": draws})
    np.testing.assert_array_equal(fit.draws["beta"], draws)
    result = bp.optimize(fit, bp.KL(STRENGTH))
    assert result.summary("debiased").isna().all(axis=None)
    assert any("not its posterior" in warning for warning in result.warnings)


@pytest.mark.slow
def test_draws_that_are_wide_because_answers_are_alike_keep_theirs(ratings):
    """Each answer counts twelve times, so the right variance is twelve times the model's."""
    repeated = ratings.take(np.repeat(np.arange(ratings.n_tasks), 12))
    result = bp.optimize(bp.fit(repeated, rated(10.0), robust=True), bp.KL(STRENGTH))
    value, _, se, _ = by_hand(ratings, 10.0)
    assert result.summary("debiased").loc["value", "estimate"] == pytest.approx(value, abs=0.2 * se)


@pytest.mark.slow
def test_tasks_that_recur_count_as_if_each_were_predicted():
    def model(tasks, outcome=None):
        beta = numpyro.sample("beta", dist.Normal().expand([2, 5]).to_event(2))
        utility = jnp.einsum("tal,tl->ta", tasks.onehot, beta[tasks.covariates["group"]])
        bp.models.observe(tasks, utility, outcome)

    people = {"group": {"g": 0.5, "h": 0.5}, "unused": {"u": 0.5, "v": 0.5}}
    truth = {"beta": np.eye(2, 5)}
    data = bp.simulate(DESIGN, model, truth, respondents=300, tasks=4, alternatives=3, covariates=people)
    draws = bp.fit(data, model, method="laplace", draws=200, robust=False).draws

    def debiased():
        return bp.optimize(bp.Fit.from_draws(model, data, draws), bp.KL(0.05)).summary("debiased")

    program = bp.Fit.from_draws(model, data, draws)._fitted.program
    assert 6**3 < len(tangent.distinct_tasks(program, data.tasks)[0]) <= 2 * 6**3
    with mock.patch.object(tangent, "distinct_tasks", return_value=(np.arange(data.n_tasks),) * 2):
        each = debiased()
    np.testing.assert_allclose(debiased(), each, rtol=1e-6, equal_nan=False)


@pytest.mark.slow
def test_it_says_why_when_a_draw_fails(ratings):
    def model(tasks, outcome=None):  # infinite for a level that the study does not show
        beta = numpyro.sample("beta", dist.Normal().expand([4]).to_event(1))
        unseen = jnp.where((tasks.levels[:, 0, 0] == 2) & (beta[0] > 4), jnp.inf, 0)
        numpyro.sample("outcome", dist.Normal(columns(tasks) @ beta[1:] + unseen, 1), obs=outcome)

    data = ratings.take(ratings.tasks.levels[:, 0, 0] != 2)
    draws = bp.fit(data, model, method="laplace", draws=200, robust=False).draws["beta"].reshape(1, 200, 4)
    draws[0, 50, 0] = 4.1
    fit = bp.Fit.from_draws(model, data, {"beta": draws})
    with pytest.warns(bp.AnalysisWarning, match="1 of 200 draws gave NaN"):
        result = bp.optimize(fit, bp.KL(STRENGTH))
    assert result.summary("debiased").isna().all(axis=None)
    assert any("no debiased value: some of the draws" in warning for warning in result.warnings)


def test_the_one_step_variance_is_the_clustered_one_with_weights(ratings):
    weights = np.repeat(np.random.default_rng(0).uniform(0.3, 1.7, 100), 3)
    data = replace(ratings, weights=weights / weights.mean())
    fit = bp.fit(data, rated(100.0), method="laplace", covariance="cluster", draws=8)
    found = one_step_estimator(fit._fitted.program, fit._fitted.posterior, data, fit.robust)(*[np.eye(4)] * 3)
    model = sm.WLS(data.outcome, sm.add_constant(columns(data.tasks)), data.weights)
    options = {"groups": data.tasks.respondent, "use_correction": False}
    right = model.fit(cov_type="cluster", cov_kwds=options).cov_params() * 100 / 99
    np.testing.assert_allclose(found.variance, np.diag(right), rtol=0.005)
    np.testing.assert_allclose(found.covariance, right, rtol=0.005)


def noise(seed, **options):
    def coin(tasks, outcome=None):
        numpyro.sample("outcome", dist.Bernoulli(logits=np.zeros(tasks.size)), obs=outcome)

    design = bp.Design({name: range(3) for name in "abcd"})
    return bp.simulate(design, coin, respondents=600, seed=seed, **options)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [bp.KL(0.05), bp.L2(0.1)])
@pytest.mark.filterwarnings("ignore::bayespolicy.AnalysisWarning")
def test_with_no_effects_it_finds_no_gain_where_the_plug_in_finds_one(penalty):
    results = [
        bp.optimize(bp.fit(noise(seed), bp.models.Logit("none"), draws=20), penalty) for seed in range(60)
    ]
    plug_in = np.array([result.summary("value").loc["gain", "estimate"] for result in results])
    gains = np.array([result.summary("debiased").loc["gain", "estimate"] for result in results])
    assert plug_in.mean() > 8 * plug_in.std() / np.sqrt(60)
    assert abs(gains.mean()) < 2.5 * gains.std() / np.sqrt(60)


@pytest.mark.slow
def test_in_a_game_the_players_optimism_pulls_both_ways():
    fit = bp.fit(noise(0), bp.models.Logit("none"), draws=40)
    free = bp.Player("free")
    bound = bp.Player("bound", allow={name: ["0"] for name in "abc"})
    first, second = (
        bp.minimax(fit, bp.Game(*players), bp.KL(0.05)).summary("debiased").loc["value"]
        for players in ((free, bound), (bound, free))
    )
    assert first["optimism"] == pytest.approx(-second["optimism"], abs=1e-6)
    assert first["optimism"] > 0.005
    assert first["estimate"] == pytest.approx(1 - second["estimate"], abs=1e-6)


@pytest.mark.slow
def test_it_is_withheld_where_the_policy_jumps():
    fit = bp.fit(noise(1), bp.models.Logit("full"), draws=100)
    with pytest.warns(bp.AnalysisWarning) as said:
        result = bp.optimize(fit, bp.KL(0.01))
    (reason,) = (warning.message for warning in said if warning.message.code == "debiased_untrusted")
    assert "cross_fit" in str(reason)
    assert result.summary("debiased").isna().all(axis=None)


@pytest.mark.slow
def test_respondents_own_variables_are_integrated_out():
    def model(tasks, outcome=None):
        mean = numpyro.sample("mean", dist.Normal(0, 0.1))  # far too tight, so the fit is shrunk
        with numpyro.plate("respondent", tasks.n_respondents):
            own = numpyro.sample("own", dist.Normal())
        lead = tasks.onehot[:, 0, 3] - tasks.onehot[:, 1, 3]
        numpyro.sample("outcome", dist.Bernoulli(logits=(mean + own[tasks.respondent]) * lead), obs=outcome)

    data = bp.simulate(DESIGN, model, {"mean": 0.8}, respondents=400, tasks=4)
    fit = bp.fit(data, model, method="hmc", draws=400)
    result = bp.optimize(fit, bp.KL(0.05), allow={"b": ["p"]})
    lead = data.tasks.onehot[:, 0, 3] - data.tasks.onehot[:, 1, 3]
    observed = 0.25 + np.mean((data.outcome == (lead > 0))[lead != 0]) / 2
    points, weights = np.polynomial.hermite_e.hermegauss(40)
    truth = 0.25 + weights @ expit(0.8 + points) / weights.sum() / 2
    row = result.summary("debiased").loc["value"]
    assert row["estimate"] == pytest.approx(observed, abs=0.003)
    assert result.summary("value").loc["recommended", "delta_high"] < row["low"] < truth < row["high"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayespolicy.AnalysisWarning")
def test_a_posterior_along_a_curve_gives_the_value_at_the_maximum_of_the_likelihood():
    """A higher lapse rate calls for larger part-worths, and each alone changes the value much more."""
    design = bp.Design({name: range(6) for name in "abcd"})

    def model(tasks, outcome=None):
        beta = numpyro.sample("beta", dist.Normal(0, 2.5).expand([24]).to_event(1))
        lapse = numpyro.sample("lapse", dist.Beta(1, 9))
        bp.models.observe(tasks, tasks.onehot @ beta, outcome, lapse=lapse)

    def wins(point, differences):
        return point[0] / 2 + (1 - point[0]) * expit(differences @ point[1:])

    truth = np.append(0.25, np.random.default_rng(0).normal(0, 0.7, 24))
    data = bp.simulate(design, model, {"lapse": truth[0], "beta": truth[1:]}, respondents=600, tasks=5)
    shown = (2 * data.outcome[:, None] - 1) * (data.tasks.onehot[:, 0] - data.tasks.onehot[:, 1])
    best = minimize(lambda point: -np.log(wins(point, shown)).sum(), truth, bounds=[(0, 1)] + [(-9, 9)] * 24)
    fit = bp.fit(data, model, method="hmc", draws=600)
    result = bp.optimize(fit, bp.KL(0.05))
    profiles = literal.profiles(design)
    chances = literal.joint(profiles, result.summary()["estimate"].to_numpy())
    value = chances @ wins(best.x, profiles[:, None] - profiles).mean(axis=1)
    row = result.summary("debiased").loc["value"]
    assert row["estimate"] + row["optimism"] == pytest.approx(value, abs=0.3 * row["se"])
    plain = result.summary("value").loc["recommended"]
    assert fit._fitted.structure.link.learned
    assert plain["estimate"] == pytest.approx(plain["posterior_mean"], abs=0.2 * plain["posterior_sd"])
    assert plain["delta_se"] == pytest.approx(row["se"], rel=0.15)
