"""Programs that break the contract, and draws made elsewhere."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import expit

import bayespolicy as bp
from tests.inference.studies import contrasts, observe, plain, study, vector, weighted

DATA = study(respondents=30, tasks=3)


def utility(tasks):
    return contrasts(tasks) @ vector("beta", tasks)


def no_outcome(tasks, outcome=None):
    utility(tasks)


def wrong_shape(tasks, outcome=None):
    numpyro.sample("outcome", dist.Bernoulli(logits=utility(tasks)), obs=outcome)


def wrong_family(tasks, outcome=None):
    numpyro.sample("outcome", dist.Poisson(jnp.exp(utility(tasks)[:, 0])), obs=outcome)


def unobserved(tasks, outcome=None):
    observe(tasks, utility(tasks), None)


def flipped(tasks, outcome=None):
    observe(tasks, utility(tasks), None if outcome is None else 1 - outcome)


def false_utility(tasks, outcome=None):
    observe(tasks, 2 * numpyro.deterministic("utility", utility(tasks)), outcome)


def peeking(tasks, outcome=None):
    observe(tasks, utility(tasks) * (1 if outcome is None else 1 + outcome[:, None]), outcome)


def centring(tasks, outcome=None):
    age = tasks.covariates["age"]
    observe(tasks, utility(tasks) * (age - age.mean())[:, None] / 20, outcome)


def own_data(tasks, outcome=None):
    observe(tasks, contrasts(DATA.tasks) @ vector("beta", tasks), outcome)


def with_numpy(tasks, outcome=None):
    observe(tasks, np.asarray(contrasts(tasks)) @ vector("beta", tasks), outcome)


def unplated(tasks, outcome=None):
    care = numpyro.sample("care", dist.Normal(1, 1).expand([tasks.n_respondents]).to_event(1))
    observe(tasks, utility(tasks) * care[tasks.respondent, None], outcome)


def missing_covariate(tasks, outcome=None):
    observe(tasks, utility(tasks) * tasks.covariates["income"][:, None], outcome)


def counted(tasks, outcome=None):
    with numpyro.plate("respondent", tasks.n_respondents):
        count = numpyro.sample("count", dist.Poisson(1.0))
    observe(tasks, utility(tasks) * count[tasks.respondent, None], outcome)


def revealing(tasks, outcome=None):
    with numpyro.plate("respondent", tasks.n_respondents):
        kind = numpyro.sample("kind", dist.Bernoulli(0.5))[tasks.respondent]
    numpyro.factor("side", dist.Bernoulli(0.2 + 0.6 * kind).log_prob(tasks.covariates["side"]).sum())
    observe(tasks, utility(tasks) * kind[:, None], outcome)


def invalid(tasks, outcome=None):
    observe(tasks, jnp.log(-jnp.abs(utility(tasks)) - 1), outcome)


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (no_outcome, "no sample site named 'outcome'"),
        (wrong_shape, "one value per task"),
        (wrong_family, "must be Bernoulli"),
        (unobserved, "obs=outcome"),
        (flipped, "observe the outcome as it is"),
        (false_utility, "not the choice probability"),
        (peeking, "predictions change with `outcome`"),
        (centring, "depends on the other tasks"),
        (own_data, "taking all data and sizes from `tasks`"),
        (with_numpy, "use jax.numpy"),
        (unplated, "depends on the number of tasks or respondents"),
        (missing_covariate, "asks for 'income'"),
        (counted, "cannot be summed out"),
        (revealing, "'side' counts as part of the prior"),
        (invalid, "NaN"),
        (lambda tasks: None, r"model\(tasks, outcome=None\)"),
    ],
)
def test_a_breach_is_named(program, message):
    with pytest.raises(bp.InputError, match=message):
        bp.check_model(program, DATA)


def test_fit_checks_too():
    with pytest.raises(bp.InputError, match="not the choice probability"):
        bp.fit(DATA, false_utility)


def test_a_program_for_pairs_does_not_pass_on_single_profiles():
    def differenced(tasks, outcome=None):
        logits = (contrasts(tasks)[:, 0] - contrasts(tasks)[:, 1]) @ vector("beta", tasks)
        numpyro.sample("outcome", dist.Bernoulli(logits=logits), obs=outcome)

    data = replace(study(respondents=30, tasks=3, alternatives=1), outcome=DATA.outcome)
    with pytest.raises(bp.InputError, match="out of bounds"):
        bp.check_model(differenced, data)
    with pytest.warns(bp.AnalysisWarning, match="the same for every profile"):
        bp.check_model(plain, data)


@pytest.mark.slow
def test_log_loss_follows_the_whole_distribution_and_not_only_its_mean():
    data = study(respondents=30, alternatives=1)

    def log_loss(family, spread):
        def program(tasks, outcome=None):
            numpyro.sample("outcome", family(utility(tasks)[:, 0], spread(tasks)), obs=outcome)

        return bp.Fit.from_draws(program, data, {"beta": np.zeros((1, 2, 5))}).log_loss(data)

    for family, exact, spread in (
        (dist.Normal, stats.norm, lambda tasks: 1.0),
        (dist.Laplace, stats.laplace, lambda tasks: 1.0),
        (dist.Normal, stats.norm, lambda tasks: 1.0 + tasks.covariates["side"]),
        (dist.Normal, stats.norm, lambda tasks: 1.0 + tasks.respondent_covariates["side"][tasks.respondent]),
    ):
        expected = -exact.logpdf(data.outcome, 0, spread(data.tasks)).mean()
        assert log_loss(family, spread) == pytest.approx(expected)


def test_a_sound_program_is_described():
    def by_age(tasks, outcome=None):
        observe(tasks, utility(tasks) * tasks.covariates["age"][:, None] / 50 + np.array([0.2, 0]), outcome)

    found = bp.check_model(by_age, DATA)
    assert (found.sites, found.covariates, found.symmetric) == ({"beta": (5,)}, ("age",), False)
    assert "order of alternatives: matters" in repr(found)


def test_draws_made_elsewhere_predict_and_summarise():
    draws = np.random.default_rng(0).normal(size=(2, 30, 5))
    fit = bp.Fit.from_draws(plain, DATA, {"main_raw": draws, "unused": 1})
    x = contrasts(DATA.tasks)
    np.testing.assert_allclose(
        fit.predict(DATA), expit((x[:, 0] - x[:, 1]) @ np.vstack(draws).T).mean(axis=1)
    )
    np.testing.assert_allclose(fit.summary().posterior_mean, draws.mean(axis=(0, 1)))
    with pytest.warns(bp.AnalysisWarning, match="taken as given"):
        bp.Fit.from_draws(plain, weighted(DATA), {"main_raw": draws})


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({}, "lacks the sites 'main_raw'"),
        ({"main_raw": np.zeros((30, 5))}, "add an axis"),
        ({"main_raw": np.full((1, 3, 5), np.nan)}, "Every draw holds NaN"),
        ([1.0], "must be .* or {site"),
    ],
)
def test_bad_draws(draws, message):
    with pytest.raises(bp.InputError, match=message):
        bp.Fit.from_draws(plain, DATA, draws)
