"""A user's latent classes, whose labels switch between chains."""

from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.inference.posterior import Posterior
from bayespolicy.inference.predictive.relabel import relabelled
from bayespolicy.programs.contract import inspect_program
from tests.questions import voters


def camps(centres):
    def program(tasks, outcome=None):
        taste = numpyro.sample("taste", dist.Normal(np.array(centres), 2).expand([2, 3]).to_event(2))
        other = numpyro.sample("other", dist.Normal(0, 1).expand([3]).to_event(1))  # not by class
        share = numpyro.sample("share", dist.Dirichlet(np.ones(3)))
        with numpyro.plate("respondent", tasks.n_respondents):
            camp = numpyro.sample("camp", dist.Categorical(share))
        own = (taste[0] + taste[1] / 2)[camp][tasks.respondent, None]
        bp.models.observe(tasks, own * voters.hawk(tasks) + tasks.onehot[..., 1:] @ other, outcome)

    return program


@pytest.mark.parametrize(("centres", "is_symmetric"), [([0.0, 0.0, 0.0], True), ([-1.0, 0.0, 1.0], False)])
def test_the_chains_are_put_in_one_order_only_along_a_symmetry(centres, is_symmetric):
    rng = np.random.default_rng(0)
    steady = {
        "taste": rng.normal([-2, 0, 2], 0.1, (2, 5, 2, 3)),
        "other": rng.normal([0.1, 0.2, 0.5], 0.1, (2, 5, 3)),
        "share": rng.dirichlet([50, 30, 20], (2, 5)),
    }
    switched = {name: values.copy() for name, values in steady.items()}
    for name in ("taste", "share"):
        switched[name][1] = np.roll(steady[name][1], 1, axis=-1)
    program = inspect_program(camps(centres), voters.study())
    found = relabelled(program, Posterior(switched, markov=True), voters.study()).draws
    for name, values in (steady if is_symmetric else switched).items():
        np.testing.assert_array_equal(found[name], values)


def by_ideology(tasks, outcome=None):
    slope = numpyro.sample("slope", dist.Normal(0, 2).expand([2]).to_event(1))
    with numpyro.plate("respondent", tasks.n_respondents):
        camp = numpyro.sample("camp", dist.Categorical(logits=np.zeros(2)))
    taste = slope[camp][tasks.respondent] * tasks.covariates["ideology"]
    bp.models.observe(tasks, taste[:, None] * voters.hawk(tasks), outcome)


@pytest.mark.slow
def test_classes_are_told_apart_though_they_are_alike_for_the_first_respondent():
    data = voters.study()
    ideology = np.where(data.tasks.respondent == 0, 0.0, data.tasks.covariates["ideology"])
    data = replace(data, tasks=replace(data.tasks, covariates={"ideology": ideology}, categories={}))
    slopes = np.random.default_rng(0).normal([-1, 2], 0.05, (2, 12, 2))
    switched = np.stack([slopes[0], slopes[1, :, ::-1]])
    fit = bp.Fit.from_draws(by_ideology, data, {"slope": switched}, robust=False)
    table = bp.shares(fit, voters.DUEL, by="camp", among={"ideology": 1})
    np.testing.assert_allclose(voters.draws_of(table)[:, ::2], expit(slopes).reshape(-1, 2), atol=1e-9)


def attending(tasks, outcome=None):
    taste = numpyro.sample("taste", dist.Normal(0, 2).expand([2]).to_event(1))
    with numpyro.plate("respondent", tasks.n_respondents):
        heeds = numpyro.sample("heeds", dist.Categorical(np.array([0.5, 0.3, 0.2])))[tasks.respondent, None]
    young = bp.models.factor_columns(tasks, "age", "Young")
    utility = (heeds == 1) * taste[0] * voters.hawk(tasks) + (heeds == 2) * taste[1] * young
    bp.models.observe(tasks, utility, outcome)


@pytest.mark.slow
def test_classes_that_read_different_factors_keep_their_names_though_they_predict_alike():
    tastes = np.random.default_rng(0).normal(0.05, 0.3, (24, 2))
    fit = bp.Fit.from_draws(attending, voters.study(), {"taste": tastes[None]}, robust=False)
    hawk = voters.draws_of(bp.shares(fit, voters.DUEL, by="heeds"))[:, ::2]
    np.testing.assert_allclose(hawk, expit(tastes[:, :1] * [0, 1, 0]), atol=1e-9)


def by_item(tasks, outcome=None):
    taste = numpyro.sample("taste", dist.Normal(0, 2).expand([2]).to_event(1))
    with numpyro.plate("respondent", tasks.n_respondents):
        camp = numpyro.sample("camp", dist.Bernoulli(0.5))
        said = tasks.respondent_covariates["ideology"]
        numpyro.sample("said", dist.Normal(2 * camp - 1.0, 0.5), obs=said)
    bp.models.observe(tasks, taste[camp][tasks.respondent, None] * voters.hawk(tasks), outcome)


def by_spread(tasks, outcome=None):
    taste = numpyro.sample("taste", dist.Normal(0, 2).expand([2]).to_event(1))
    with numpyro.plate("respondent", tasks.n_respondents):
        camp = numpyro.sample("camp", dist.Bernoulli(0.5))
        own = taste[camp] + 4 * camp * numpyro.sample("own", dist.Normal(0, 1))
    bp.models.observe(tasks, own[tasks.respondent, None] * voters.hawk(tasks), outcome)


@pytest.mark.slow
@pytest.mark.parametrize("program", [by_item, by_spread])
def test_classes_that_differ_in_something_else_are_not_sorted_by_taste(program):
    tastes = np.random.default_rng(0).normal(1, 0.2, (24, 2))
    fit = bp.Fit.from_draws(program, voters.study(), {"taste": tastes[None]}, robust=False)
    hawk = voters.draws_of(bp.shares(fit, voters.DUEL, among={"camp": 1}))[:, 0]
    np.testing.assert_allclose(hawk, expit(tastes[:, 0]), atol=1e-9)


def by_scale(tasks, outcome=None):
    taste = numpyro.sample("taste", dist.Normal(0, 2))
    share = numpyro.sample("share", dist.Beta(1, 1))
    with numpyro.plate("respondent", tasks.n_respondents):
        scale = 0.3 + 0.7 * numpyro.sample("camp", dist.Bernoulli(share))
    bp.models.observe(tasks, taste * scale[tasks.respondent, None] * voters.hawk(tasks), outcome)


@pytest.mark.slow
def test_classes_are_not_sorted_by_a_size_that_is_uncertain():
    draws = {"taste": np.ones((1, 24)), "share": np.linspace(0.1, 0.8, 24)[None]}
    fit = bp.Fit.from_draws(by_scale, voters.study(), draws, robust=False)
    np.testing.assert_allclose(fit.membership("covariates").mean(), [0.55, 0.45])


@pytest.mark.slow
def test_the_classes_of_a_prior_are_not_sorted():
    prior = bp.fit(voters.study(), voters.in_classes, prior_only=True, draws=24)
    hawk = voters.draws_of(bp.shares(prior, voters.DUEL, by="segment"))[:, ::2]
    np.testing.assert_allclose(hawk, expit(prior.draws["taste"].reshape(-1, 2)), atol=1e-9)
