"""What makes HMC fast leaves its answer alone: design matrices, single precision, and respondents' map."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import softmax

import bayespolicy as bp
from bayespolicy._compile import jit
from bayespolicy.inference.methods.curvature import Curvature
from bayespolicy.inference.methods.hmc import sample_hmc
from bayespolicy.inference.methods.linear import with_design_matrices
from bayespolicy.inference.methods.precision import LARGE, in_single_precision
from bayespolicy.inference.methods.target import Preconditioner, Target, sampler_target
from bayespolicy.inference.methods.transition import LEAPFROG, TWO_STAGE, Transition
from bayespolicy.inference.posterior import Sampling
from bayespolicy.programs.contract import inspect_program
from bayespolicy.programs.density import Density
from bayespolicy.programs.distributions import log_prob
from tests.inference.studies import intercepts, quiet_fit, study
from tests.support import study as pairs_study

X = np.random.default_rng(0).normal(size=(4 * LARGE, 2, 5))
GROUP = np.arange(len(X)) % 2
OFFERED = np.random.default_rng(1).random(X.shape[:2]) < [1, 0.8]


def by_group(beta):
    return jnp.einsum("tal,tl->ta", X, beta[:10].reshape(2, 5)[GROUP])


def difference(utility):
    return utility[:, 0] - utility[:, 1]


PREDICTORS = {
    "groups and a constant": (lambda b: difference(by_group(b)) / 2 + b[10] + 0.3, 1),
    "a curved coefficient": (lambda b: difference(by_group(jnp.exp(b) * b[0])), 1),
    "a learned scale": (lambda b: difference(by_group(b)) * b[10], 1),
    "a learned divisor": (lambda b: difference(by_group(b)) / b[10], 1),
    "two, multiplied": (lambda b: difference(by_group(b)) * difference(by_group(b[::-1])), 2),
    "one that is read twice": (lambda b: (d := difference(by_group(b))) + jnp.tanh(d), 1),
    "a curve in a call": (lambda b: jax.jit(lambda d: d * d)(difference(by_group(b))), 1),
    "a rounded one": (lambda b: difference(by_group(b)).astype(int) * b[0], 1),
    "an index that varies": (lambda b: difference(X @ b[:5])[(GROUP + b.argmax())], 0),
    "a mask": (lambda b: jax.nn.softmax(jnp.where(OFFERED, X @ b[:5] + b[5], -jnp.inf))[:, 0], 0),
}


@pytest.mark.parametrize("name", PREDICTORS)
def test_design_matrices_change_no_value_or_gradient(name):
    predictor, least = PREDICTORS[name]

    def function(_, beta):
        return jax.nn.log_sigmoid(predictor(beta)).mean() - beta @ beta

    points = np.random.default_rng(2).normal(size=(3, 11))
    with jax.enable_x64():
        faster = with_design_matrices(function, None, np.zeros(11))
        assert str(jax.make_jaxpr(faster)(None, points[0])).count("custom_vjp_call") >= least
        ours, theirs = (
            jit(jax.vmap(jax.value_and_grad(f, 1), (None, 0)))(None, points) for f in (faster, function)
        )
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-12)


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


@pytest.mark.parametrize("pair", [False, True])
def test_a_choices_log_probability_and_its_derivatives_are_numpyros(pair):
    logits = np.random.default_rng(0).normal(0, 30, size=(6, 4))
    logits[0, 3] = -1e30
    logits[2:4] /= 30
    logits[4:, :2] = 0  # where a mode's search starts
    chosen = np.arange(6) % (2 if pair else 4)

    def ours(logits):
        fn = dist.Bernoulli(logits=logits[:, 1] - logits[:, 0]) if pair else dist.Categorical(logits=logits)
        return log_prob({"fn": fn, "value": chosen, "scale": None}).sum()

    def theirs(logits):
        return dist.Categorical(logits=logits[:, :2] if pair else logits).log_prob(chosen).sum()

    def derivatives(function):
        return jit(lambda x: (function(x), jax.grad(function)(x), jax.hessian(function)(x)))(logits)

    with jax.enable_x64():
        for one, other in zip(derivatives(ours), derivatives(theirs), strict=True):
            np.testing.assert_allclose(one, other, atol=1e-10)


def random_intercept(tasks, outcome=None):
    mean = numpyro.sample("mean", dist.Normal(0, 10))
    sd = numpyro.sample("sd", dist.HalfNormal(2))
    with numpyro.plate("respondent", tasks.n_respondents):
        z = numpyro.sample("z", dist.Normal())
    numpyro.sample("outcome", dist.Normal(mean + sd * z[tasks.respondent], 0.5), obs=outcome)


def adapted_to(density, positions):
    """The preconditioner for some positions, and the gradient of the density under any."""

    @jit
    def gradients(preconditioner, points):
        def log_density(point):
            position, log_jacobian = preconditioner.place_one(point)
            return density(position) + log_jacobian

        return jax.vmap(jax.grad(log_density))(points)

    target = sampler_target(Curvature(density), Sampling(4, 1, None, 0, False))
    return target.adapted(target.preconditioner, positions, lambda *at: np.asarray(gradients(*at))), gradients


@pytest.mark.parametrize("sds", [(1, 1, 1, 1), (1e-6, 0.5, 1, 2.5)])
def test_the_map_is_exact_for_normal_answers_however_far_apart_the_chains_are(sds):
    data = study(intercepts, 15, 20, 1)
    with jax.enable_x64():
        density = Density(inspect_program(random_intercept, data), data)
        positions = np.random.default_rng(0).normal(size=(4, density.size))
        positions[:, density.spans["sd"][0]] = np.log(sds)
        preconditioner, gradients = adapted_to(density, positions)
        points = preconditioner.whitened(positions)
        slopes = np.asarray(gradients(preconditioner, points))
    assert preconditioner.own.information.item() == pytest.approx(20 * np.mean(sds) ** 2 / 0.25, rel=1e-6)
    # Whatever the shared parameters, respondents' entries are then standard normal.
    np.testing.assert_allclose(slopes[:, :15], -points[:, :15], atol=1e-3)


@pytest.mark.slow
def test_the_map_has_an_inverse_and_the_jacobian_that_it_claims():
    design = bp.Design({"a": list("xyz"), "b": list("xy")})
    data = pairs_study(design, respondents=6, alternatives=3)
    with jax.enable_x64():
        density = Density(inspect_program(bp.models.Hierarchical(), data), data)
        positions = np.random.default_rng(0).normal(0, 0.5, size=(4, density.size))
        preconditioner, _ = adapted_to(density, positions)
        points = preconditioner.whitened(positions)
        np.testing.assert_allclose(preconditioner.place(points), positions, atol=1e-9)
        jacobians, claimed = jit(jax.vmap(jax.jacfwd(preconditioner.place_one, has_aux=True)))(points)
    assert np.ptp(np.linalg.slogdet(np.asarray(jacobians))[1] - np.asarray(claimed)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("count", "tasks", "integrator"), [(15, 20, LEAPFROG), (1200, 3, TWO_STAGE)])
def test_a_non_centred_random_intercept_agrees_with_quadrature(count, tasks, integrator):
    data = study(intercepts, count, tasks, 1)
    with mock.patch.object(Transition, "__call__", autospec=True, side_effect=Transition.__call__) as calls:
        fit = quiet_fit(data, random_intercept, draws=2000)
    assert (fit.method, calls.call_args.args[3][-1].b) == ("hmc", integrator.b)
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
