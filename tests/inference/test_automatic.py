"""`method="auto"` for a user's program, against quadrature and against its own promises."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import log_expit, softmax

import bayespolicy as bp
from bayespolicy.inference.automatic.importance import pareto_k, pareto_limit
from bayespolicy.inference.automatic.marginal import approximate
from bayespolicy.inference.automatic.probes import PosteriorProbes
from bayespolicy.inference.methods.curvature import Curvature
from bayespolicy.programs.contract import inspect_program
from bayespolicy.programs.density import Density
from tests.inference.studies import contrasts, observe, plain, quiet_fit, slow, study, vector

ONE_FACTOR = bp.Design({"a": ["x", "y"]})


def log_likelihood(data, effect):
    """That of a study of one factor, on a grid of its effect."""
    signed = np.diff(-contrasts(data.tasks)[..., 0])[:, 0] * (2 * data.outcome - 1)
    values, counts = np.unique(signed, return_counts=True)
    return log_expit(effect[..., None] * values) @ counts


def assert_matches(drawn, grid, log_density):
    mass = softmax(log_density)
    mean = (mass * grid).sum()
    sd = np.sqrt((mass * (grid - mean) ** 2).sum())
    assert drawn.mean() == pytest.approx(mean, abs=0.1 * sd)
    assert drawn.std() == pytest.approx(sd, rel=0.08)


@pytest.fixture(scope="module")
def by_laplace():
    return quiet_fit(study(), plain, covariance="cluster")


def test_a_plain_logit_is_fitted_by_laplace_and_the_fit_says_why(by_laplace, tmp_path):
    assert by_laplace.method == "laplace"
    assert "Pareto k is" in by_laplace.method_reason
    assert by_laplace.method_reason in repr(by_laplace)
    by_laplace.save(tmp_path / "fit.nc")
    assert bp.load(tmp_path / "fit.nc", model=plain).method_reason == by_laplace.method_reason
    built_in = quiet_fit(study(), bp.models.Logit("none"), robust=True, draws=4000)
    assert built_in.method_reason is None
    ours, theirs = (fit.draws["main_raw"].reshape(-1, 5) for fit in (by_laplace, built_in))
    assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.15 * theirs.std(axis=0)).all()
    np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.1)


@pytest.mark.slow
def test_a_warm_up_asks_for_a_sampler_and_the_covariance_means_the_same(by_laplace):
    sampled = quiet_fit(study(), plain, covariance="cluster", warmup=100)
    assert sampled.method == "hmc"
    assert "`warmup`" in sampled.method_reason
    for fit in (by_laplace, sampled):
        assert (fit.robust, fit.covariance) == (True, "posterior draws, rescaled to cluster")
    spreads = (fit.draws["main_raw"].std(axis=(0, 1)) for fit in (by_laplace, sampled))
    np.testing.assert_allclose(*spreads, rtol=0.12)


@pytest.mark.parametrize(("centred", "settings"), [(True, {}), slow(False, {}), slow(True, {"chains": 4})])
def test_a_funnel_agrees_with_quadrature(centred, settings):
    def shrunk(tasks, outcome=None):
        scale = numpyro.sample("scale", dist.HalfNormal(1.0))
        effect = vector("beta", tasks, sd=scale) if centred else scale * vector("beta", tasks)
        observe(tasks, contrasts(tasks) @ effect, outcome)

    data = study(lambda tasks: 0.15 * tasks.onehot[..., 0], 40, design=ONE_FACTOR)
    fit = quiet_fit(data, shrunk, draws=4000, robust=False, **settings)
    assert fit.method == ("hmc" if settings else "laplace")
    scale, raw = np.meshgrid(np.linspace(0.002, 5, 1250), np.linspace(-5, 5, 1001))
    log_density = log_likelihood(data, scale * raw) - (scale**2 + raw**2) / 2
    assert_matches(fit.draws["scale"], scale, log_density)
    assert_matches(
        fit.draws["beta"][..., 0] * (1 if centred else fit.draws["scale"]), scale * raw, log_density
    )


@pytest.mark.slow
def test_two_distant_modes_get_their_true_shares():
    centres = np.array([-0.2, 0.2])

    def either_way(tasks, outcome=None):
        prior = dist.MixtureSameFamily(dist.Categorical(jnp.ones(2) / 2), dist.Normal(centres, 0.02))
        observe(tasks, contrasts(tasks)[..., 0] * numpyro.sample("effect", prior), outcome)

    data = study(lambda tasks: 0 * tasks.onehot[..., 0], 4, design=ONE_FACTOR)
    fit = quiet_fit(data, either_way, draws=4000)
    grid = np.linspace(-1, 1, 4001)
    mass = softmax(log_likelihood(data, grid)) * stats.norm.pdf(grid[:, None], centres, 0.02).sum(axis=1)
    share = mass[grid > 0].sum() / mass.sum()
    assert 0.1 < share < 0.9
    assert "at least 2 modes" in fit.method_reason
    assert (fit.draws["effect"] > 0).mean() == pytest.approx(share, abs=0.02)


@pytest.mark.slow
def test_a_posterior_that_is_far_from_normal_is_sampled():
    def vague(tasks, outcome=None):
        observe(tasks, contrasts(tasks) @ vector("beta", tasks, sd=10.0), outcome)

    data = study(lambda tasks: 50 * tasks.onehot[..., 0], 40, design=ONE_FACTOR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*were divergences")  # the posterior ends in a cliff
        fit = quiet_fit(data, vague, draws=2000, robust=False)
    assert fit.method != "laplace"
    assert "failed its check" in fit.method_reason
    grid = np.linspace(-60, 60, 6001)
    assert_matches(fit.draws["beta"], grid, log_likelihood(data, grid) - grid**2 / 200)


@pytest.mark.slow
def test_the_map_has_the_jacobian_and_the_inverse_that_it_claims():
    def two_scales(tasks, outcome=None):
        mean = vector("mean", tasks, sd=numpyro.sample("first", dist.HalfNormal()))
        shift = numpyro.sample("second", dist.Uniform(0, 2)) * vector("raw", tasks)
        side = tasks.covariates["side"][:, None] - 0.5
        observe(tasks, contrasts(tasks) @ mean + side * (contrasts(tasks) @ shift), outcome)

    data = study(alternatives=2)
    with jax.enable_x64():
        density = Density(inspect_program(two_scales, data), data)
        probes = PosteriorProbes(Curvature(density))
        found = approximate(probes, np.full(density.size, -0.1))
    assert np.array_equal(probes.hyperparameters, density.columns(["first", "second"]))
    points = found.sample(3, np.random.default_rng(0))
    positions, log_jacobian = found.place(points)
    np.testing.assert_allclose(found.points(positions), points, atol=1e-8)
    steps = found.place(points[:, None] + 1e-7 * np.eye(density.size))[0] - positions[:, None]
    np.testing.assert_allclose(np.linalg.slogdet(steps / 1e-7)[1], log_jacobian, atol=1e-4)


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_pareto_k_finds_a_known_tail(k):
    weights = stats.genpareto.rvs(k, size=200_000, random_state=0)
    assert pareto_k(np.log(weights)) == pytest.approx(k, abs=0.1)
    assert pareto_k(np.zeros(1000)) == 0


def test_the_limit_for_pareto_k_falls_with_the_number_of_draws():
    assert [pareto_limit(count) for count in (100, 1000, 10_000)] == pytest.approx([0.5, 2 / 3, 0.7])


def test_weights_that_are_mostly_zero_or_far_apart_fail_the_check():
    assert all(pareto_k(np.random.default_rng(0).normal(0, sd, 250)) > 0.7 for sd in (5, 200, 2000))
    assert pareto_k(np.full(250, -np.inf)) == np.inf
    assert pareto_k(np.where(np.arange(250) < 5, np.arange(250.0), -np.inf)) == np.inf
