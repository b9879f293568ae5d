"""Before and after a fit: the prior, its density, the predictive check and the hit rate."""

from dataclasses import replace

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import bayespolicy as bp
from tests.inference.studies import quiet_fit
from tests.models.test_gallery import program
from tests.questions import voters
from tests.questions.voters import DOVE, DUEL, draws_of, ideology_fit, own_fit


def test_the_prior_owes_nothing_to_the_answers_and_takes_every_question(tmp_path):
    fit = bp.fit(voters.study(), voters.own_taste, prior_only=True, draws=400)
    slopes = fit.draws["slope"].ravel()
    assert stats.kstest(slopes, stats.norm(0, 2).cdf).pvalue > 0.01
    fit.save(tmp_path / "prior.nc")
    fit = bp.load(tmp_path / "prior.nc", model=voters.own_taste)
    people = voters.respondents(fit.data)
    wins = expit(np.outer(slopes, people["ideology"]) + fit.draws["own"].reshape(400, -1))
    table = bp.shares(fit, DUEL, among={"party": "Right"}, respondents="known")
    np.testing.assert_allclose(draws_of(table)[:, 0], wins[:, people["party"] == "Right"].mean(axis=1))


@pytest.mark.slow
def test_a_priors_optimum_is_each_draws_own_and_is_not_debiased():
    fit = bp.fit(voters.study(), voters.by_ideology, prior_only=True, draws=100)
    result = bp.optimize(fit, bp.KL(0.1), opponent=DOVE, among={"ideology": 1, "region": "North"})
    wins = expit(fit.draws["slope"].ravel())
    hawks = expit((wins - 0.5) / 0.1)
    np.testing.assert_allclose(draws_of(result.summary("value"))[:, 0], 0.5 + hawks * (wins - 0.5), atol=1e-6)
    assert result.summary("debiased")["estimate"].isna().all()
    assert "from the prior" in repr(result)


def constrained(tasks, outcome=None):
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    numpyro.factor("small", -(slope**4))
    bp.models.observe(tasks, slope * voters.hawk(tasks), outcome)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (bp.models.Logit("full"), {}, "flat prior"),
        (constrained, {}, "because of 'small'"),
        (None, {"method": "hmc"}, "Leave out `method`"),
    ],
)
def test_a_prior_that_cannot_be_drawn_is_refused(model, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.fit(voters.study(), model, prior_only=True, **options)


@pytest.mark.arviz
def test_the_log_prior_is_of_the_shared_sites():
    densities = own_fit().to_arviz(log_prior=True).log_prior
    assert list(densities.data_vars) == ["slope"]
    np.testing.assert_allclose(densities["slope"][0], stats.norm(0, 2).logpdf(voters.SLOPES))
    fit = bp.Fit.from_draws(constrained, voters.study(), {"slope": voters.SLOPES[None]})
    np.testing.assert_allclose(fit.to_arviz(log_likelihood=True).log_prior["small"][0], -(voters.SLOPES**4))


def tight(tasks, outcome=None):
    hawk = numpyro.sample("hawk", dist.Normal(1, 0.1))
    young = numpyro.sample("young", dist.Normal(0, 5))
    utility = hawk * voters.hawk(tasks) + young * bp.models.factor_columns(tasks, "age", "Young")
    bp.models.observe(tasks, utility, outcome)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(az, "psense_summary"), reason="it came with ArviZ 1")
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # ArviZ's own use of xarray
def test_arviz_finds_the_prior_that_fights_the_answers():
    fit = quiet_fit(voters.study(), tight, robust=False)
    table = az.psense_summary(fit.to_arviz(log_likelihood=True))
    assert table.loc["hawk", "prior"] > 0.2 > 0.05 > table.loc["young", "prior"]


def test_a_checks_statistics_are_those_of_the_table():
    table = ideology_fit().check(by="party")
    frame = voters.study().to_frame().query("party == 'Left' and stance == 'Hawk'")
    own = frame.groupby("respondent")["outcome"].mean()
    deciles = np.quantile(own, np.arange(1, 10) / 10, method="inverted_cdf")
    observed = table.xs(("Left", "Hawk"), level=["group", "level"])["observed"]
    np.testing.assert_allclose(observed, [frame["outcome"].mean(), own.std(ddof=0), *deciles])
    assert table.attrs["p_value"] > 0.05
    assert len(bp.plot_effects(table).axes) == 6


@pytest.mark.slow
def test_a_check_finds_people_who_differ_where_the_model_has_none():
    fit = bp.Fit.from_draws(constrained, voters.study(), {"slope": np.linspace(0.1, 0.3, 200)[None]})
    table = fit.check()
    assert table.loc[("sd", "stance", "Hawk"), "p_value"] < 0.02
    assert table.loc[("mean", "age", "Old"), "p_value"] > 0.05


def test_the_hit_rate_counts_the_likeliest_answer():
    data = voters.study()
    weights = np.random.default_rng(0).exponential(size=data.n_tasks)
    first = ideology_fit().predict(data)
    hits = np.where(np.isclose(first, 0.5), 0.5, (first > 0.5) == data.outcome)
    assert ideology_fit().hit_rate(replace(data, weights=weights)) == pytest.approx(
        np.average(hits, weights=weights)
    )


SEGMENTS = np.array([[3.0, 0, 0], [0, 3.0, 0], [0, 0, 3.0]])


def segmented(tasks, outcome=None):
    price = numpyro.sample("price", dist.Normal(0, 1))
    with numpyro.plate("respondent", tasks.n_respondents):
        segment = numpyro.sample("segment", dist.Categorical(np.array([0.5, 0.3, 0.2])))
    worth = jnp.asarray(SEGMENTS)[segment[tasks.respondent, None], tasks.levels[..., 0]]
    bp.models.observe(tasks, worth + price * tasks.levels[..., 1], outcome)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_three_segments_fail_one_normal_and_pass_a_mixture_of_them():
    design = bp.Design({"brand": list("ABC"), "price": ["low", "high"]})
    data = bp.simulate(design, segmented, {"price": -1.0}, respondents=300, tasks=14, alternatives=3)
    assert quiet_fit(data, bp.models.Hierarchical(), draws=400).check().attrs["p_value"] < 0.01
    fit = quiet_fit(data, program("normal_mixture"), draws=400)
    assert fit.check().attrs["p_value"] > 0.05
    shares = bp.shares(fit, pd.DataFrame({"brand": list("ABC"), "price": "low"}))
    truth = [0.5, 0.3, 0.2] @ softmax(SEGMENTS, axis=1)
    assert (np.abs(shares["estimate"] - truth) < 2.5 * shares["delta_se"]).all()
