"""Rescaling by default when one respondent's answers are alike."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import bayespolicy as bp
from bayespolicy.inference.covariance.design_effect import design_effect
from bayespolicy.models import Linear, Logit, Mixture
from tests.inference.studies import additive, contrasts, observe, plain, quiet_fit, slow, study, vector
from tests.inference.test_methods import differing

ALIKE = study(differing, 150, 12)


def test_the_design_effect_is_one_plus_the_correlation_times_the_other_tasks():
    rng = np.random.default_rng(0)
    respondent = rng.permutation(np.repeat(np.arange(3000), 6))
    noise = rng.normal(size=(len(respondent), 20))
    own = rng.normal(size=(3000, 20))[respondent] / 3  # a correlation of 0.1
    assert design_effect(noise + own, respondent) == pytest.approx(1.5, abs=0.03)
    assert design_effect(noise + own * (np.arange(20) == 0), respondent) == pytest.approx(1.5, abs=0.1)
    assert design_effect(0 * noise, respondent) is None


def test_independent_answers_seldom_pass_for_alike():
    rng = np.random.default_rng(0)
    respondent = np.repeat(np.arange(100), 5)
    alarms = [design_effect(rng.standard_t(5, (500, 8)), respondent) for _ in range(400)]
    assert np.mean([alarm is not None for alarm in alarms]) < 0.05


def test_the_default_draws_have_the_clustered_spread_and_the_fit_says_why():
    fit = quiet_fit(ALIKE, Logit("none"), draws=4000)
    table = fit.summary()
    assert fit.robust
    assert "answers are alike" in repr(fit)
    np.testing.assert_allclose(table.posterior_sd, table.delta_se, rtol=0.05)
    for settings in ({"robust": False}, {"covariance": "model"}):
        own = quiet_fit(ALIKE, Logit("none"), **settings)
        assert not own.robust
        assert (own.summary().posterior_sd / table.posterior_sd).mean() < 0.9
    assert not quiet_fit(study(), Logit("none"), draws=8).robust


def test_raters_who_differ_only_in_generosity_are_alike_too():
    def generous(tasks):
        return additive(tasks) + np.random.default_rng(1).normal(size=100)[tasks.respondent, None]

    intercept = quiet_fit(study(generous, 100, alternatives=1), Linear()).summary().loc["main", "(intercept)"]
    assert intercept.posterior_sd == pytest.approx(0.1, rel=0.2)


@pytest.mark.arviz
@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (Logit("none"), {}),
        slow(plain, {"method": "laplace", "robust": True}),
        slow(plain, {"method": "svi", "robust": True}),
    ],
)
def test_log_likelihoods_are_those_of_the_draws_before_rescaling(model, settings, tmp_path):
    fit = quiet_fit(ALIKE, model, draws=20, **settings)
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc", model)
    own = quiet_fit(ALIKE, model, draws=20, **settings | {"robust": False})
    assert repr(loaded) == repr(fit)
    assert not np.allclose(loaded.draws["main_raw"], own.draws["main_raw"])
    np.testing.assert_allclose(
        *(f.to_arviz(log_likelihood=True)["log_likelihood"]["outcome"] for f in (loaded, own))
    )


@pytest.fixture(scope="module")
def own_posterior():
    return quiet_fit(ALIKE, plain, robust=False)


def spread(fit):
    return fit.draws["main_raw"].std(axis=(0, 1))


@pytest.mark.parametrize("method", [slow("auto"), "laplace", slow("hmc"), "from_draws"])
def test_a_program_is_widened_as_the_built_in_logit_is(method, own_posterior):
    if method == "from_draws":
        fit = bp.Fit.from_draws(plain, ALIKE, own_posterior.draws)
    else:
        fit = quiet_fit(ALIKE, plain, method=method)
    clustered = spread(quiet_fit(ALIKE, Logit("none"), draws=4000))
    assert fit.robust
    assert "answers are alike" in repr(fit)
    np.testing.assert_allclose(spread(fit), clustered, rtol=0.1)
    assert not own_posterior.robust
    assert (spread(own_posterior) / clustered).mean() < 0.9


@pytest.mark.slow
def test_draws_are_left_as_they_are_on_request_and_are_not_widened_twice(own_posterior):
    widened = bp.Fit.from_draws(plain, ALIKE, own_posterior.draws)
    for source, robust in ((own_posterior, False), (widened, None)):
        fit = bp.Fit.from_draws(plain, ALIKE, source.draws, robust=robust)
        assert not fit.robust
        np.testing.assert_array_equal(fit.draws["main_raw"], source.draws["main_raw"])
    with pytest.raises(bp.InputError, match="Only a posterior can be rescaled, and the draws vary more"):
        bp.Fit.from_draws(plain, ALIKE, widened.draws, robust=True)


def two_classes(tasks):
    return additive(tasks) * np.where(tasks.respondent % 2, 2, -2)[:, None]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayespolicy.AnalysisWarning")
@pytest.mark.parametrize(("clusters", "spread"), [(2, 0), (3, 0), (2, 1)])
def test_latent_classes_are_widened_only_if_their_members_differ(clusters, spread):
    data = study(lambda tasks: two_classes(tasks) + spread * differing(tasks), 200, 12)
    fit = quiet_fit(data, Mixture(clusters), draws=200)
    assert fit.robust == bool(spread)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayespolicy.AnalysisWarning")
@pytest.mark.parametrize("varying", [1, 5])
def test_own_variables_are_widened_only_if_they_leave_out_ways_in_which_people_differ(varying):
    def model(tasks, outcome=None):
        with numpyro.plate("respondent", tasks.n_respondents):
            own = numpyro.sample("own", dist.Normal().expand([varying]).to_event(1))
        own *= numpyro.sample("spread", dist.HalfNormal().expand([varying]).to_event(1))
        departures = jnp.einsum("tak,tk->ta", contrasts(tasks)[..., :varying], own[tasks.respondent])
        observe(tasks, contrasts(tasks) @ vector("mean", tasks) + departures, outcome)

    fit = quiet_fit(ALIKE, model, draws=200)
    assert fit.robust == (varying == 1)
    own = quiet_fit(ALIKE, model, draws=200, robust=False)
    np.testing.assert_array_equal(*(each.predict(ALIKE, "known") for each in (fit, own)))


@pytest.mark.filterwarnings("ignore:A covariance clustered on 6 respondents")
def test_few_respondents_get_the_interval_of_a_t_test_on_their_means():
    def generous(tasks):
        return np.array([-2, -1, 0, 0.5, 1, 3])[tasks.respondent, None]

    data = study(generous, 6, 400, alternatives=1)
    row = quiet_fit(data, Linear("none"), draws=4000).summary().loc["main", "(intercept)"]
    low, high = stats.ttest_1samp(data.outcome.reshape(6, -1).mean(axis=1), 0).confidence_interval()
    assert (row.delta_low, row.delta_high) == pytest.approx((low, high), abs=0.03)
    assert (row.posterior_low, row.posterior_high) == pytest.approx((low, high), abs=0.2)
