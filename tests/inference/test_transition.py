"""What makes HMC fast leaves its answer alone: single precision, and the map of respondents' variables."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import softmax

from bayespolicy._compile import jit
from bayespolicy.inference.methods.curvature import Curvature
from bayespolicy.inference.methods.hmc import sample_hmc
from bayespolicy.inference.methods.precision import LARGE, in_single_precision
from bayespolicy.inference.methods.target import Preconditioner, Target, sampler_target
from bayespolicy.inference.methods.transition import LEAPFROG, TWO_STAGE, Transition
from bayespolicy.inference.posterior import Sampling
from bayespolicy.programs.contract import inspect_program
from bayespolicy.programs.density import Density
from bayespolicy.programs.distributions import log_prob
from tests.inference.studies import intercepts, quiet_fit, study


def test_single_precision_moves_a_gradient_only_by_rounding():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(LARGE, 3))
    group = rng.integers(4, size=LARGE)

    def function(beta):
        looped = jax.lax.fori_loop(0, 2, lambda _, u: jnp.sin(u), jnp.sum(x * beta[group], axis=1))
        return jax.nn.log_sigmoid(looped + x @ beta[0]).sum()

    beta = rng.normal(size=(4, 3))
    with jax.enable_x64():
        exact = np.asarray(jit(jax.grad(function))(beta))
        rounded = np.asarray(jit(in_single_precision(jax.grad(function)))(beta))
    assert rounded.dtype == np.float64
    assert 1e-9 < np.abs(rounded - exact).max() < 1e-5 * np.abs(exact).max()


def test_a_target_that_overflows_single_precision_is_still_sampled():
    def log_density(_, x):
        return -jnp.log(jnp.exp(x**2 / 2 + np.full(LARGE, 87.5))).sum() / LARGE

    identity = Preconditioner(np.zeros(1), np.ones(1), np.zeros((0, 0)))
    with jax.enable_x64():
        target = Target(log_density, None, identity, lambda x: {"x": x}, None, True)
        posterior = sample_hmc(target, Sampling(4, 400, None, 0, False))
    assert not posterior.stats["diverging"].any()
    assert posterior.draws["x"].std() == pytest.approx(1, abs=0.07)


def test_a_choices_log_probability_and_its_derivatives_are_numpyros():
    logits = np.random.default_rng(0).normal(0, 30, size=(6, 4))
    logits[0, 3] = -1e30
    chosen = np.arange(6) % 4

    def ours(logits):
        return log_prob({"fn": dist.Categorical(logits=logits), "value": chosen, "scale": None}).sum()

    def theirs(logits):
        return dist.Categorical(logits=logits).log_prob(chosen).sum()

    def derivatives(function):
        return jit(lambda x: (function(x), jax.grad(function)(x), jax.hessian(function)(x)), light=True)(
            logits
        )

    with jax.enable_x64():
        for one, other in zip(derivatives(ours), derivatives(theirs), strict=True):
            np.testing.assert_allclose(one, other, atol=1e-10)


def random_intercept(tasks, outcome=None):
    mean = numpyro.sample("mean", dist.Normal(0, 10))
    sd = numpyro.sample("sd", dist.HalfNormal(2))
    with numpyro.plate("respondent", tasks.n_respondents):
        z = numpyro.sample("z", dist.Normal())
    numpyro.sample("outcome", dist.Normal(mean + sd * z[tasks.respondent], 0.5), obs=outcome)


@pytest.mark.parametrize("sds", [(1, 1, 1, 1), (1e-6, 0.5, 1, 2.5)])
def test_the_map_has_a_respondents_exact_information_however_far_apart_the_chains_are(sds):
    data = study(intercepts, 15, 20, 1)
    with jax.enable_x64():
        density = Density(inspect_program(random_intercept, data), data)
        target = sampler_target(Curvature(density), Sampling(4, 1, None, 0, False))
        positions = np.random.default_rng(0).normal(size=(4, density.size))
        positions[:, density.spans["sd"][0]] = np.log(sds)

        @jit
        def gradients(preconditioner, points):
            def log_density(point):
                position, log_jacobian = preconditioner.place_one(point)
                return density(position) + log_jacobian

            return jax.vmap(jax.grad(log_density))(points)

        own = target.adapted(target.preconditioner, positions, lambda *at: np.asarray(gradients(*at))).own
    assert own.information.item() == pytest.approx(20 * np.mean(sds) ** 2 / 0.25, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "tasks", "integrator"), [(15, 20, LEAPFROG), (1200, 3, TWO_STAGE)])
def test_a_non_centred_random_intercept_agrees_with_quadrature(count, tasks, integrator):
    data = study(intercepts, count, tasks, 1)
    with mock.patch.object(Transition, "__call__", autospec=True, side_effect=Transition.__call__) as calls:
        fit = quiet_fit(data, random_intercept, draws=2000)
    assert (fit.method, calls.call_args.args[-1]) == ("hmc", integrator.b)
    around = np.linspace(-1, 1, 101) * 8 / np.sqrt(count)
    mean, sd = np.meshgrid(1 + around, np.exp(around))
    each = data.outcome.reshape(count, tasks).mean(axis=1)
    log_density = stats.norm.logpdf(each, mean[..., None], np.sqrt(sd**2 + 0.25 / tasks)[..., None]).sum(-1)
    mass = softmax(log_density - mean**2 / 200 - sd**2 / 8 + np.log(sd))
    for name, grid in (("mean", mean), ("sd", sd)):
        centre = (mass * grid).sum()
        spread = np.sqrt((mass * (grid - centre) ** 2).sum())
        assert fit.draws[name].mean() == pytest.approx(centre, abs=0.1 * spread)
        assert fit.draws[name].std() == pytest.approx(spread, rel=0.08)
    assert fit.summary().ess.min() > 1000
