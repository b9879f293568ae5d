"""Programs in the styles of NumPyro's own examples."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import threadpoolctl
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.contrib.module import eqx_module, flax_module, random_eqx_module, random_flax_module
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.programs.contract import inspect_program
from bayespolicy.programs.density import Density
from tests.programs.small import (
    DESIGN,
    certain,
    choose,
    lead,
    mixed_share,
    plain,
    predicted_share_of_a,
    share_of_a,
    study,
)

pytestmark = pytest.mark.slow

DATA = study()
SAMPLED = jax.jit(lambda x: numpyro.sample("mu", dist.Normal()) * x)
NETWORK = eqx.nn.Linear(4, "scalar", use_bias=False, key=jax.random.key(0))


def subsampled(tasks, outcome=None):
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    with numpyro.plate("task", tasks.size, subsample_size=10) as rows:
        choose(mu * lead(tasks)[rows], None if outcome is None else outcome[rows])


def lapse_as_mixture(tasks, outcome=None):
    logits = numpyro.sample("mu", dist.Normal()) * lead(tasks)
    parts = [dist.Bernoulli(logits=0 * logits), dist.Bernoulli(logits=logits)]
    numpyro.sample("outcome", dist.Mixture(dist.Categorical(jnp.array([0.3, 0.7])), parts), obs=outcome)


def any_plate(tasks, outcome=None):
    with handlers.scope(prefix="taste"), numpyro.plate("subject", tasks.n_respondents):
        z = numpyro.sample("z", dist.Normal())
    choose((numpyro.sample("mu", dist.Normal()) + 2 * z[tasks.respondent]) * lead(tasks), outcome)


def zero_sum_over_levels(tasks, outcome=None):
    with numpyro.plate("respondent", tasks.n_respondents):
        z = numpyro.sample("z", dist.ZeroSumNormal(1.5, (2,)))[tasks.respondent]
    choose((numpyro.sample("mu", dist.Normal()) + z[:, 0] - z[:, 1]) * lead(tasks), outcome)


def zero_sum_over_respondents(tasks, outcome=None):
    mu = numpyro.sample("mu", dist.Normal())
    z = numpyro.sample("z", dist.ZeroSumNormal(2 * jnp.exp(mu - 1), (tasks.n_respondents,)))
    choose((mu + z[tasks.respondent]) * lead(tasks), outcome)


@pytest.mark.parametrize(
    ("model", "right"),
    [
        (subsampled, expit(1)),
        (lapse_as_mixture, 0.15 + 0.7 * expit(1)),
        (any_plate, mixed_share(1, 2)),
        (zero_sum_over_levels, mixed_share(1, 1.5 * np.sqrt(2))),
        (zero_sum_over_respondents, mixed_share(1, 2 * np.sqrt(39 / 40))),
    ],
)
def test_new_respondents_choose_as_the_program_says(model, right):
    assert predicted_share_of_a(certain(model, DATA, mu=1.0)) == pytest.approx(right, abs=1e-3)


def log_density(model, position):
    with jax.enable_x64():
        density = Density(inspect_program(model, DATA, predicts=False), DATA)
        return density.value_and_gradient(np.asarray(position, dtype=float))[0]


def answers(logits):
    return stats.bernoulli.logpmf(DATA.outcome, expit(logits * lead(DATA.tasks)))


def test_a_subsampled_plate_is_fitted_on_all_tasks():
    assert log_density(subsampled, [0.7]) == pytest.approx(answers(0.7).sum() + stats.norm.logpdf(0.7, 0, 2))


def test_a_zero_sum_over_respondents_is_fitted_as_centred_normal_numbers():
    normal = np.random.default_rng(0).normal(size=40)
    z = 2 * np.exp(0.3 - 1) * (normal - normal.mean())
    right = stats.norm.logpdf([*normal, 0.3]).sum() + answers(0.3 + z[DATA.tasks.respondent]).sum()
    assert log_density(zero_sum_over_respondents, [*normal, 0.3]) == pytest.approx(right)


def test_scale_and_mask_shape_the_fit_but_no_score():
    def model(tasks, outcome=None):
        mu = numpyro.sample("mu", dist.Normal())
        with handlers.scale(scale=0.5), handlers.mask(mask=tasks.covariates["old"] == 0):
            choose(mu * lead(tasks), outcome)

    young = DATA.tasks.covariates["old"] == 0
    assert log_density(model, [1.0]) == pytest.approx(answers(1)[young].sum() / 2 + stats.norm.logpdf(1))
    fit = certain(model, DATA, mu=1.0)
    assert fit.log_loss(DATA) == pytest.approx(-answers(1).mean())
    with pytest.warns(bp.AnalysisWarning, match="masks 40 tasks"):
        found = fit.to_arviz(log_likelihood=True).log_likelihood["outcome"]
    np.testing.assert_allclose(found[0, 0], answers(1) * young, atol=1e-8)


def test_a_vector_of_bernoullis_is_summed_out():
    chances = np.array([0.8, 0.4])

    def model(tasks, outcome=None):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("respondent", tasks.n_respondents):
            attends = numpyro.sample("attends", dist.Bernoulli(chances).to_event(1))[tasks.respondent]
        choose(mu * (attends[:, 0] * lead(tasks) + 2 * attends[:, 1] * lead(tasks, 2)), outcome)

    patterns = np.array(list(itertools.product([0, 1], repeat=2)))
    shares = stats.bernoulli.pmf(patterns, chances).prod(axis=1)
    wins = expit(patterns @ np.array([lead(DATA.tasks), 2 * lead(DATA.tasks, 2)]))
    fit = certain(model, DATA, mu=1.0)
    np.testing.assert_allclose(fit.predict(DATA), shares @ wins)
    joint = shares[:, None] * stats.bernoulli.pmf(DATA.outcome, wins).reshape(4, 40, 4).prod(axis=-1)
    np.testing.assert_allclose(fit.membership(), (joint / joint.sum(axis=0)).T)
    assert share_of_a(fit) == pytest.approx(0.8 * expit(1) + 0.1)


def equinox_program(module):
    def model(tasks, outcome=None):
        utility = jax.vmap(jax.vmap(module()))(jnp.asarray(tasks.onehot))
        choose(utility[:, 0] - utility[:, 1], outcome)

    return model


def flax_program(module, **options):
    def model(tasks, outcome=None):
        from flax import linen

        network = module("net", linen.Dense(1, use_bias=False), input_shape=(4,), **options)
        utility = network(tasks.onehot)[..., 0]
        choose(utility[:, 0] - utility[:, 1], outcome)

    return model


def test_networks_are_fitted_as_the_regression_that_they_are():
    def regression(tasks, outcome=None):
        weights = numpyro.sample("weights", dist.Normal().expand([4]).to_event(1))
        choose((tasks.onehot[:, 0] - tasks.onehot[:, 1]) @ weights, outcome)

    networks = [
        equinox_program(lambda: random_eqx_module("net", NETWORK, prior=dist.Normal())),
        flax_program(random_flax_module, prior=dist.Normal()),
    ]
    right, *found = (bp.fit(DATA, model, method="laplace", draws=8) for model in (regression, *networks))
    for fit in found:
        np.testing.assert_allclose(fit.summary()["estimate"], right.summary()["estimate"], atol=1e-6)
        assert share_of_a(fit) == pytest.approx(share_of_a(right), abs=1e-6)


@pytest.mark.parametrize(
    "model", [equinox_program(lambda: eqx_module("net", NETWORK)), flax_program(flax_module)]
)
def test_a_network_without_a_prior_is_named(model):
    with pytest.raises(bp.InputError, match=r"'net\$params' have no prior"):
        bp.check_model(model, DATA)


def test_sites_may_be_sampled_in_a_scan():
    def step(last, _):
        value = numpyro.sample("walk", dist.Normal(last, 1))
        return value, value

    def model(tasks, outcome=None):
        choose(scan(step, 0.0, None, length=3)[1].sum() * lead(tasks), outcome)

    fit = certain(model, DATA, walk=np.array([0.5, 0.2, 0.3]))
    assert predicted_share_of_a(fit) == pytest.approx(expit(1))


def test_a_helper_under_jit_simulates_as_it_does_without():
    matrix = np.array([[1.0, 0.3, 0, 0], [0, 2, 0.1, 0], [0.2, 0, 3, 0], [0, 0, 0, 1]])

    @jax.jit
    def distance(profiles, scale):
        return jax.vmap(lambda profile: jnp.sum((scale * matrix @ profile) ** 2))(profiles)

    def model(tasks, outcome=None):
        mean = distance(tasks.onehot[:, 0], numpyro.sample("scale", dist.Normal()))
        numpyro.sample("outcome", dist.Normal(mean, 1e-6), obs=outcome)

    data = bp.simulate(DESIGN, model, {"scale": 1.0}, respondents=4000, tasks=10, alternatives=1)
    np.testing.assert_allclose(data.outcome, ((data.tasks.onehot[:, 0] @ matrix.T) ** 2).sum(1), atol=1e-4)


def silent(tasks, outcome=None):
    raise AssertionError


def categorical_pair(tasks, outcome=None):
    utility = numpyro.sample("mu", dist.Normal()) * tasks.onehot[..., 0]
    numpyro.sample("outcome", dist.Categorical(logits=utility), obs=outcome)


def looping(tasks, outcome=None):
    tastes = jnp.stack([numpyro.sample(f"taste {i}", dist.Normal()) for i in range(tasks.n_respondents)])
    choose(tastes[tasks.respondent] * lead(tasks), outcome)


def sampling_under_jit(tasks, outcome=None):
    choose(SAMPLED(lead(tasks)), outcome)


def own_key(tasks, outcome=None):
    choose(numpyro.sample("mu", dist.Normal()) * jax.random.normal(numpyro.prng_key()) * lead(tasks), outcome)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (silent, "AssertionError: `raise AssertionError`, in silent"),
        (categorical_pair, r"flip every sign. Write numpyro.sample\('outcome', dist.Bernoulli"),
        (looping, "'taste 40', 'taste 41' come and go"),
        (sampling_under_jit, "'mu' are missing .* outside the jitted function"),
        (own_key, "numpyro.prng_key"),
    ],
)
def test_a_refusal_says_where_why_and_what_to_write(model, message):
    with pytest.raises(bp.InputError, match=message):
        bp.check_model(model, DATA)


@pytest.mark.parametrize("ours_first", [False, True])
def test_numpyros_own_sampler_may_run_in_single_precision_on_the_same_arrays(ours_first):
    data = study()
    scale = np.array([0.5, 1.0])
    nested = {} if ours_first else {"scale": [np.array([1.0, 2.0])]}

    def model(tasks, outcome=None):
        mu = (
            numpyro.sample("mu", dist.Normal().expand([2]).to_event(1))
            * scale
            * nested.get("scale", [1.0])[0]
        )
        choose(mu.sum() * lead(tasks), outcome)

    if ours_first:
        bp.fit(data, model, method="laplace", draws=4).predict(data)
    mcmc = MCMC(NUTS(model), num_warmup=3, num_samples=3, progress_bar=False)
    mcmc.run(jax.random.key(0), data.tasks, data.outcome)
    draws = mcmc.get_samples(group_by_chain=True)
    fit = bp.Fit.from_draws(model, data, draws)
    logits = np.asarray(draws["mu"][0], dtype=float) @ (scale * nested.get("scale", [1.0])[0])
    assert predicted_share_of_a(fit) == pytest.approx(expit(logits).mean())
    assert fit.to_arviz(log_likelihood=True).log_likelihood["outcome"].shape == (1, 3, 160)


def test_fits_in_two_threads_equal_those_in_one():
    def estimate(data):
        return bp.fit(data, plain, method="laplace", draws=4).summary()["estimate"].item()

    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        before = threadpoolctl.threadpool_info()
        with ThreadPoolExecutor(2) as pool:
            together = list(pool.map(estimate, [DATA, replace(DATA, outcome=1 - DATA.outcome)]))
        assert threadpoolctl.threadpool_info() == before
    assert together == pytest.approx([estimate(DATA), -estimate(DATA)], abs=1e-6)


def written_as(form, scoped, plated, by_logits):
    """One hierarchical logit."""

    def tastes(tasks, mu):
        with numpyro.plate("respondent", tasks.n_respondents):
            if form == "non-centred":
                return mu + 1.5 * numpyro.sample("z", dist.Normal())
            with handlers.reparam(config={"z": LocScaleReparam(0)} if form == "reparam" else {}):
                return numpyro.sample("z", dist.Normal(mu, 1.5))

    def model(tasks, outcome=None):
        mu = numpyro.sample("mu", dist.Normal())
        taste = (handlers.scope(tastes, "own") if scoped else tastes)(tasks, mu)[tasks.respondent]
        logits = (taste - tasks.covariates["old"]) * lead(tasks) + 0.3 * lead(tasks, 2)
        choice = dist.Bernoulli(logits=logits) if by_logits else dist.Bernoulli(jax.nn.sigmoid(logits))
        with numpyro.plate("task", tasks.size) if plated else handlers.scale(scale=1.0):
            numpyro.sample("outcome", choice, obs=outcome)

    return model


@pytest.fixture(scope="module")
def policy_as_first_written():
    fit = certain(written_as("non-centred", False, False, True), DATA, mu=1.0)
    return bp.optimize(fit, bp.KL(0.2)).summary()["estimate"]


@settings(max_examples=4)
@given(st.sampled_from(["centred", "non-centred", "reparam"]), *[st.booleans()] * 3, st.integers(0, 2**16))
@example("reparam", True, True, False, 1)
def test_one_model_written_in_several_ways_has_one_policy(
    policy_as_first_written, form, scoped, plated, by_logits, seed
):
    rng = np.random.default_rng(seed)
    renumbered = replace(DATA.tasks, respondent=rng.permutation(40).astype(np.int32)[DATA.tasks.respondent])
    data = replace(DATA, tasks=renumbered).take(rng.permutation(DATA.n_tasks))
    fit = certain(written_as(form, scoped, plated, by_logits), data, mu=1.0)
    policy = bp.optimize(fit, bp.KL(0.2)).summary()["estimate"]
    np.testing.assert_allclose(policy, policy_as_first_written, atol=1e-7)
