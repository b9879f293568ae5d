"""Laplace, HMC, NUTS and SVI on programs, against exact posteriors and one another."""

import gc
from dataclasses import replace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import log_expit, softmax

import bayespolicy as bp
from bayespolicy._arrays import MEMORY
from bayespolicy.inference.convergence import chain_warnings
from bayespolicy.inference.methods import hmc
from bayespolicy.inference.methods.ascent import newton
from bayespolicy.inference.methods.curvature import Curvature
from bayespolicy.inference.methods.hmc import sample_hmc
from bayespolicy.inference.methods.target import Preconditioner, Target
from bayespolicy.inference.posterior import Sampling
from bayespolicy.models import Hierarchical, Linear, Logit
from bayespolicy.programs.contract import inspect_program
from bayespolicy.programs.density import Density
from tests.inference.studies import (
    additive,
    assert_whitened_is_the_program,
    centred,
    contrasts,
    non_centred,
    observe,
    plain,
    quiet_fit,
    slow,
    study,
    vector,
    weighted,
)


def differing(tasks):
    """Respondents differ, so that their tasks are correlated."""
    own = np.random.default_rng(5).normal(0, 0.8, (tasks.n_respondents, 8))
    return additive(tasks) + np.einsum("tal,tl->ta", tasks.onehot, own[tasks.respondent])


def known_noise(tasks, outcome=None):
    """One-hot columns are collinear, so the posterior is a long thin ridge."""
    worth = numpyro.sample("worth", dist.Normal(0, 1).expand([8]).to_event(1))
    with numpyro.plate("task", tasks.size):
        numpyro.sample("outcome", dist.Normal(tasks.onehot[:, 0] @ worth, 0.5), obs=outcome)


@pytest.mark.parametrize("method", [slow("laplace"), "hmc", "svi"])
def test_a_weighted_gaussian_posterior_is_exact(method):
    data = weighted(study(alternatives=1))
    x = data.tasks.onehot[:, 0]
    precision = np.eye(8) + (x.T * data.weights) @ x / 0.25
    mean = np.linalg.solve(precision, (x.T * data.weights) @ data.outcome / 0.25)
    fit = quiet_fit(data, known_noise, method=method, draws=4000, robust=False)
    whitened = (fit.draws["worth"].reshape(-1, 8) - mean) @ np.linalg.cholesky(precision)
    np.testing.assert_allclose(whitened.mean(axis=0), 0, atol=0.08)
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(8), atol=0.1)


@pytest.mark.parametrize("method", ["hmc", "nuts"])
@pytest.mark.slow
def test_a_learned_scale_agrees_with_quadrature(method):
    def shrunk(tasks, outcome=None):
        scale = numpyro.sample("scale", dist.HalfNormal(1.0))
        observe(tasks, contrasts(tasks) @ vector("raw", tasks) * scale, outcome)

    data = study(lambda tasks: tasks.onehot[..., 0], 10, design=bp.Design({"a": ["x", "y"]}))
    x = np.diff(-contrasts(data.tasks)[..., 0])[:, 0] * (2 * data.outcome - 1)
    scale, raw = np.meshgrid(np.linspace(0.005, 5, 500), np.linspace(-5, 5, 301))
    mass = softmax(log_expit((scale * raw)[..., None] * x).sum(axis=-1) - (scale**2 + raw**2) / 2)
    draws = quiet_fit(data, shrunk, method=method, draws=4000).draws
    for exact, drawn in ((scale, draws["scale"]), (scale * raw, draws["scale"] * draws["raw"][..., 0])):
        mean = (mass * exact).sum()
        sd = np.sqrt((mass * (exact - mean) ** 2).sum())
        assert drawn.mean() == pytest.approx(mean, abs=0.1 * sd)
        assert drawn.std() == pytest.approx(sd, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [MEMORY, 0])
@pytest.mark.parametrize(("model", "alternatives"), [(Logit(groups="side"), 3), (Linear(stages="a"), 2)])
def test_the_whitened_regression_is_the_programs_own_posterior(model, alternatives, memory):
    assert_whitened_is_the_program(model, weighted(study(respondents=60, alternatives=alternatives)), memory)


@pytest.mark.parametrize("method", ["hmc", "svi"])
@pytest.mark.slow
def test_a_regression_by_other_methods_agrees_with_laplace(method):
    data = bp.datasets.candidates(200, 5)
    table = quiet_fit(data, Logit(), method=method).summary()
    laplace = quiet_fit(data, Logit(), draws=4000).summary()
    np.testing.assert_array_equal(table.estimate, laplace.estimate)
    assert (np.abs(table.posterior_mean - laplace.posterior_mean) < 0.4 * laplace.posterior_sd).all()
    np.testing.assert_allclose(table.posterior_sd["main"], laplace.posterior_sd["main"], rtol=0.15)
    if method == "hmc":
        assert table.ess["interaction_scale"].item() > 400


@pytest.mark.parametrize("covariance", [slow("model"), slow("cluster"), "auto"])
def test_laplace_gives_a_users_logit_what_it_gives_the_built_in_one(covariance):
    data = weighted(study(differing, 60)).take(np.arange(300) % 7 > 0)
    ours, theirs = (
        quiet_fit(data, model, method="laplace", covariance=covariance)._fitted.posterior.gaussian
        for model in (plain, Logit("none"))
    )
    assert ours.name == theirs.name
    np.testing.assert_allclose(ours.estimate["main_raw"], theirs.estimate["main_raw"], atol=1e-6)
    np.testing.assert_allclose(ours.covariance, theirs.covariance, atol=3e-6)


@pytest.mark.parametrize(("program", "site"), [(centred, "scale"), slow(non_centred, "log_scale")])
def test_laplace_refuses_a_learned_scale(program, site):
    with pytest.raises(bp.InputError, match=f"learns a scale, '{site}'"):
        quiet_fit(study(), program, method="laplace")


@pytest.mark.slow
def test_a_learned_mean_a_spare_intercept_and_noise_are_not_scales():
    def program(tasks, outcome=None):
        mean, intercept = numpyro.sample("mean", dist.Normal()), numpyro.sample("intercept", dist.Normal())
        worth = numpyro.sample("worth", dist.Normal(mean, 1).expand([8]).to_event(1))
        noise = numpyro.sample("noise", dist.HalfNormal())
        numpyro.sample("outcome", dist.Normal(intercept + tasks.onehot[:, 0] @ worth, noise), obs=outcome)

    data = study(alternatives=1)
    noise = quiet_fit(data, program, method="laplace", covariance="model").summary().loc["noise"].iloc[0]
    assert noise.estimate == pytest.approx(0.5, abs=0.04)
    assert noise.delta_se == pytest.approx(noise.estimate / (2 * data.n_tasks) ** 0.5, rel=0.01)


@pytest.mark.slow
def test_laplace_says_when_it_is_poor_or_impossible():
    def vague(tasks, outcome=None):
        observe(tasks, contrasts(tasks) @ vector("beta", tasks, sd=10.0), outcome)

    with pytest.warns(bp.AnalysisWarning, match="'beta' is far from normal"):
        quiet_fit(study(lambda t: additive(t) + 50 * t.onehot[..., 0]), vague, method="laplace")
    with pytest.raises(bp.InputError, match="cannot integrate out respondents' own"):
        quiet_fit(study(), Hierarchical(), method="laplace")


@pytest.mark.parametrize(
    ("program", "method", "effects"),
    [
        (plain, "hmc", lambda draws: draws["main_raw"]),
        (non_centred, "hmc", lambda draws: draws["raw"] * np.exp(draws["log_scale"])[..., None]),
        (centred, "nuts", lambda draws: draws["beta"]),
        (plain, "svi", lambda draws: draws["main_raw"]),
    ],
)
@pytest.mark.slow
def test_robust_draws_of_any_program_have_the_sandwichs_spread(program, method, effects):
    data = weighted(study(differing, 400, 12))
    fit = quiet_fit(data, program, method=method, draws=2000)
    sandwich, naive = (
        np.sqrt(np.diag(quiet_fit(data, Logit("none"), covariance=c)._fitted.posterior.gaussian.covariance))
        for c in ("auto", "model")
    )
    assert fit.robust
    assert (sandwich > 1.3 * naive).all()
    np.testing.assert_allclose(effects(fit.draws).std(axis=(0, 1)), sandwich, rtol=0.1)


@pytest.mark.slow
def test_covariance_is_never_ignored():
    for settings in ({"covariance": "cluster", "robust": False}, {"covariance": "model", "robust": True}):
        with pytest.raises(bp.InputError, match="contradicts"):
            quiet_fit(study(), plain, **settings)
    fit = quiet_fit(study(differing, 100, 30), plain, method="svi", covariance="cluster")
    assert (fit.robust, fit.covariance) == (True, "posterior draws, rescaled to cluster")
    naive = quiet_fit(fit.data, Logit("none"), robust=False).draws["main_raw"].std(axis=(0, 1))
    assert (fit.draws["main_raw"].std(axis=(0, 1)) > 1.3 * naive).all()


@pytest.mark.slow
def test_each_site_that_sets_a_spread_is_found():
    def program(tasks, outcome=None):
        overall = numpyro.sample("overall", dist.HalfNormal())
        local = numpyro.sample("local", dist.HalfCauchy(jnp.ones(5)).to_event(1))
        observe(tasks, contrasts(tasks) @ (overall * local * vector("raw", tasks)), outcome)

    data = study()
    with jax.enable_x64():
        assert Curvature(Density(inspect_program(program, data), data)).scales == ["overall", "local"]


@pytest.mark.slow
def test_the_classes_shares_are_no_scale_whatever_the_number_of_respondents():
    def program(tasks, outcome=None):
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(2)))
        slope = numpyro.sample("slope", dist.Normal().expand([2]).to_event(1))
        with numpyro.plate("respondent", tasks.n_respondents):
            camp = numpyro.sample("camp", dist.Categorical(shares))
        bp.models.observe(tasks, slope[camp][tasks.respondent, None] * tasks.onehot[..., 0], outcome)

    truth = {"shares": [0.3, 0.7], "slope": [-1, 1]}
    data = bp.simulate(study().design, program, truth, respondents=56, tasks=2)  # as many as there are sums
    with jax.enable_x64():
        assert Curvature(Density(inspect_program(program, data), data)).scales == []


def test_nuts_says_when_it_fails():
    with pytest.warns(bp.AnalysisWarning) as caught:
        fit = quiet_fit(study(), centred, method="nuts", warmup=0, draws=40)
    assert (fit.method, fit.method_reason) == ("nuts", None)
    assert caught[-1].message.code == fit.warnings[-1].code == "divergences"
    assert fit.warnings == tuple(str(warning.message) for warning in caught)


def test_a_rejected_proposal_leaves_the_energy_of_the_state_that_stayed():
    identity = Preconditioner(np.zeros(3), np.ones(3), np.zeros((0, 0)))
    narrow = Target(lambda _, x: -1e4 * x @ x, None, identity, lambda x: {"x": x}, None, True)
    with jax.enable_x64():
        stats = sample_hmc(narrow, Sampling(2, 5, 0, 0, False)).stats
    kinetic = stats["energy"] + stats["lp"]
    assert stats["diverging"].all()
    assert ((kinetic > 0) & (kinetic < 20)).all()


@pytest.mark.parametrize(("warmup", "runs"), [(None, 3), (80, 1)])
def test_a_run_that_diverges_is_made_again_with_half_the_step_unless_the_warm_up_was_set(warmup, runs):
    def pitted(_, x):
        """One trajectory in twenty ends in a pit, however short it is."""
        return jnp.where(x[0] * 1e13 % 20 < 1, -1e6, -x @ x / 2)

    identity = Preconditioner(np.zeros(1), np.ones(1), np.zeros((0, 0)))
    steps = []
    fill = hmc._Chains.fill

    def watched(chains, *arguments):
        steps.append(chains.step_size)
        return fill(chains, *arguments)

    with jax.enable_x64(), mock.patch.object(hmc._Chains, "fill", watched):
        target = Target(pitted, None, identity, lambda x: {"x": x}, None, True)
        posterior = sample_hmc(target, Sampling(4, 50, warmup, 0, False))
    assert steps == [steps[0] / 2**run for run in range(runs)]
    assert posterior.stats["diverging"].any()


@pytest.mark.parametrize("draws", [10, 11])
def test_a_run_that_mixed_poorly_keeps_every_other_draw_and_goes_on(draws):
    judged = []

    def mixed_poorly(positions):
        judged.append(positions.copy())
        return len(judged) == 1

    identity = Preconditioner(np.zeros(1), np.ones(1), np.zeros((0, 0)))
    with jax.enable_x64():
        target = Target(lambda _, x: -x @ x / 2, None, identity, lambda x: {"x": x}, None, True)
        posterior = sample_hmc(target, Sampling(4, draws, 80, 0, False), mixed_poorly)
    x = posterior.draws["x"][..., 0]
    spared = judged[0][:, 1 - draws % 2 :: 2, 0]
    np.testing.assert_array_equal(x[:, : spared.shape[1]], spared)
    assert not np.isin(x[:, -1], judged[0]).any()
    np.testing.assert_allclose(posterior.stats["lp"], -(x**2) / 2)


def test_chain_warnings():
    draws, calm = np.random.default_rng(0).normal(size=(4, 250)), np.zeros((4, 250), dtype=bool)
    assert chain_warnings({"x": draws}, calm) == ()
    assert "R-hat" in chain_warnings({"x": draws + np.arange(4)[:, None]}, calm)[0]
    assert "effective sample size" in chain_warnings({"x": draws.cumsum(axis=1)}, calm)[-1]
    assert "never moved" in chain_warnings({"x": 0 * draws}, calm)[0]
    assert "1,000 of 1,000 draws were divergences" in chain_warnings({"x": draws}, ~calm)[0]


@pytest.mark.slow
def test_the_seed_fixes_a_samplers_draws():
    first, again = (quiet_fit(study(), Logit("none"), method="hmc", seed=2).draws for _ in range(2))
    assert np.array_equal(first["main_raw"], again["main_raw"])


@pytest.mark.slow
def test_a_fit_leaves_nothing_compiled_behind():
    def densities():
        gc.collect()
        return sum(type(thing) is Density for thing in gc.get_objects())

    before = densities()
    with pytest.warns(bp.AnalysisWarning, match="too short"):
        quiet_fit(study(), plain, method="hmc", draws=4, warmup=0)
    assert densities() <= before


def test_an_outcome_outside_the_support_is_refused():
    def positive(tasks, outcome=None):
        mean = contrasts(tasks)[:, 0] @ vector("beta", tasks)
        numpyro.sample("outcome", dist.LogNormal(mean, 1.0), obs=outcome)

    data = study(alternatives=1)
    with pytest.raises(bp.InputError, match="support"):
        quiet_fit(replace(data, outcome=-np.abs(data.outcome)), positive)


def test_newtons_method_backs_off_a_step_that_overshoots_and_gives_up_on_a_saddle():
    def value_and_gradient(x):
        return -np.hypot(1, x - 3).sum(), (3 - x) / np.hypot(1, x - 3)

    def expand(x):
        return *value_and_gradient(x), np.diag(np.hypot(1, x - 3) ** -3)

    def climb(expand):
        return newton(np.array([-5.0, 9.0]), expand, value_and_gradient, lambda s, _: abs(s).max(), 1e-9, 30)

    peak = climb(expand)
    np.testing.assert_allclose(peak.point, 3, atol=1e-9)
    np.testing.assert_allclose(peak.root, np.eye(2), atol=1e-9)
    assert climb(lambda x: (*value_and_gradient(x), np.diag([1.0, -1.0]))) is None
