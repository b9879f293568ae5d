import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.special import rel_entr, softmax

import bayespolicy as bp
from bayespolicy.data.design import space_of
from bayespolicy.inference.fit import fitted_of
from bayespolicy.inference.predictive.relabel import members
from bayespolicy.validation.coverage import COLUMNS
from tests.validation import known

ANALYSIS = partial(bp.optimize, penalty=bp.KL(0.1), progress=False)
FITTING = {"model": bp.models.Logit("none", groups="group"), "draws": 100}


def run(parameters=None, **options):
    usual = {"respondents": [100, 400], "tasks": 5, "covariates": known.GROUPS, "replications": 3}
    options = {"fitting": FITTING, "analysis": ANALYSIS, **usual, **options}
    return bp.replicate(known.DESIGN, known.model, parameters or {"main": known.MAIN}, **options)


@pytest.fixture(scope="module")
def runs():
    return run()


@pytest.mark.slow
def test_the_truth_is_the_population_optimum(runs):
    def policy(logits):
        return np.concatenate([softmax(logits[:2]), softmax(logits[2:])])

    def value(logits):
        return known.joint(known.DESIGN, policy(logits)) @ values

    values, reference = known.values(np.full(6, 1 / 6)), space_of(known.DESIGN).cell_probabilities
    best = minimize(lambda x: 0.1 * rel_entr(policy(x), reference).sum() - value(x), np.zeros(5), tol=1e-10).x
    np.testing.assert_allclose(runs["truth"][:6], [*policy(best), value(best)], atol=1e-5)
    assert runs["entry"].to_numpy().tolist()[4:] == ["policy[b: 2]", "optimum", "gain", "objective"]


def test_the_figures_are_those_of_the_replications_made_singly(runs):
    tables = [
        ANALYSIS(bp.fit(known.study(400, seed=seed), seed=seed, **FITTING)).summary().iloc[1]
        for seed in runs["seed"].to_numpy()
    ]
    cell = runs.sel(respondents=400, entry="policy[a: 1]")
    truth, estimates = float(cell["truth"]), np.array([table["estimate"] for table in tables])
    assert cell["bias"] == pytest.approx(estimates.mean() - truth)
    assert cell["rmse"] == pytest.approx(np.sqrt(np.mean((estimates - truth) ** 2)))
    assert cell["spread"] == pytest.approx(estimates.std(ddof=1))
    for interval, se in (("delta", "delta_se"), ("posterior", "posterior_sd")):
        covered = [table[f"{interval}_low"] <= truth <= table[f"{interval}_high"] for table in tables]
        assert cell["coverage"].sel(interval=interval) == pytest.approx(np.mean(covered))
        assert cell["mean_se"].sel(interval=interval) == pytest.approx(np.mean([t[se] for t in tables]))
    assert len(bp.plot_replications(runs).axes) == 12


@pytest.mark.slow
def test_a_given_truth_is_the_one_scored():
    runs = run(truth={"optimum": 0.9}, respondents=100)
    assert runs["entry"].to_numpy().tolist() == ["optimum"]
    assert (runs["coverage"] == 0).all()


@pytest.mark.slow
def test_threads_change_nothing(runs):
    with ThreadPoolExecutor(3) as executor:
        xr.testing.assert_identical(run(executor=executor), runs)


@pytest.mark.slow
def test_a_dask_cluster_changes_nothing(runs):
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        xr.testing.assert_allclose(run(executor=client.get_executor()), runs, rtol=1e-9)


@pytest.mark.slow
def test_an_interrupted_run_resumes(runs, tmp_path):
    seen = []

    def analysis(fit, stop=None, error=KeyboardInterrupt):
        if len(seen) == stop:
            raise error
        seen.append(fit.data.n_respondents)
        return ANALYSIS(fit)

    with pytest.raises(KeyboardInterrupt):
        run(analysis=partial(analysis, stop=4), store=tmp_path)
    seen.clear()
    full = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes.")
    with pytest.raises(jax.errors.JaxRuntimeError):  # the machine's failure is not stored as the method's
        run(analysis=partial(analysis, stop=1, error=full), store=tmp_path)
    seen.clear()
    xr.testing.assert_identical(run(analysis=analysis, store=tmp_path), runs)
    assert seen[1:] == [400, 100, 400]  # after the truth, only those that were missing
    for other in (
        {"seed": 1},
        {"tasks": 4},
        {"parameters": {"main": 1.001 * known.MAIN}},
        {"covariates": {"group": {"x": 1, "y": 1}}},
        {"fitting": {**FITTING, "model": known.model}},
        {"analysis": partial(ANALYSIS, penalty=bp.KL(0.2))},
    ):
        with pytest.raises(bp.InputError, match="other settings"):
            run(store=tmp_path, **other)
    (tmp_path / "100-0.json").write_text("{")
    with pytest.raises(bp.InputError, match="damaged"):
        run(store=tmp_path)


def test_a_store_is_refused_when_only_the_weights_of_a_population_changed(tmp_path):
    for weights, message in (([9, 1], "magic"), ([9, 1], "magic"), ([1, 9], "other settings")):
        analysis = partial(ANALYSIS, population=pd.DataFrame({"group": ["x", "y"], "weight": weights}))
        with pytest.raises(bp.InputError, match=message):
            run(
                analysis=analysis, fitting={"method": "magic"}, respondents=10, replications=2, store=tmp_path
            )


def test_a_store_is_refused_when_only_the_fitted_programs_prior_changed(tmp_path):
    def stored(sd):
        def model(tasks, outcome=None):
            utility = tasks.onehot @ numpyro.sample("beta", dist.Normal(0, sd).expand([5]).to_event(1))
            numpyro.sample("outcome", dist.Bernoulli(logits=utility[:, 0] - utility[:, 1]), obs=outcome)

        run(fitting={"model": model, "method": "magic"}, store=tmp_path)

    for sd, message in ((1.0, "magic"), (1.0, "magic"), (2.0, "other settings")):
        with pytest.raises(bp.InputError, match=message):
            stored(sd)
    settings = json.loads((tmp_path / "settings.json").read_text())
    del settings["format"]  # as the first release wrote it, whose fingerprints are not today's
    del settings["analysis"]["margin"]  # and which had fewer arguments
    (tmp_path / "settings.json").write_text(json.dumps(settings))
    with (
        pytest.warns(bp.AnalysisWarning, match="earlier release"),
        pytest.raises(bp.InputError, match="magic"),
    ):
        stored(2.0)


@pytest.mark.slow
def test_failures_are_counted(runs):
    def analysis(fit):
        if fit.seed == runs["seed"][1] and fit.data.n_respondents == 100:
            raise RuntimeError("no luck")
        return ANALYSIS(fit)

    with pytest.warns(bp.AnalysisWarning, match="1 of 6 replications failed.*no luck"):
        flawed = run(analysis=analysis)
    assert flawed["failed"].to_numpy().tolist() == [1, 0]
    others = runs.sel(respondents=100, replication=[0, 2])
    np.testing.assert_allclose(flawed["coverage"].sel(respondents=100), others["covered"].mean("replication"))


def test_a_figure_that_has_no_truth_has_no_coverage():
    def analysis(fit):
        true = fit.data.n_respondents > 100
        table = pd.DataFrame(0.5, ["defined", "undefined"], COLUMNS)
        return table.assign(estimate=[0.5, np.nan if true else 0.5])

    coverage = run(analysis=analysis, respondents=100, replications=2)["coverage"]
    np.testing.assert_array_equal(coverage.squeeze(), [[1, 1], [np.nan, np.nan]])


@pytest.mark.arviz
def test_the_dataset_can_be_saved(runs, tmp_path):
    runs.to_netcdf(tmp_path / "runs.nc", engine="h5netcdf")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "runs.nc", engine="h5netcdf"), runs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"respondents": []}, "empty"),
        ({"executor": 4}, "Executor"),
        ({"fitting": {"seed": 1}}, "argument in `fitting`"),
        ({"fitting": {"method": "magic"}}, "Every replication failed.*magic"),
        ({"truth": {"policy": [0.5]}}, "5 finite numbers"),
        ({"analysis": lambda fit: None}, "must take a Fit"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(bp.InputError, match=message):
        run(**options)


@pytest.mark.slow
def test_studies_from_a_fit_of_the_prior_are_fitted_to_their_answers():
    prior = bp.fit(bp.datasets.candidates(20), bp.models.Logit("none"), prior_only=True, draws=8)
    runs = bp.replicate(
        prior, respondents=200, replications=2, fitting={"draws": 40}, analysis=bp.Fit.summary
    )
    assert runs["rmse"].max() < 1  # the prior's own spread is about 2


def two_camps(by_axis):
    """Swapping the camps swaps the entries of a Dirichlet's shares, but turns a Beta's into 1 less it."""

    def program(tasks, outcome=None):
        taste = numpyro.sample("taste", dist.Normal(0, 2).expand([2]).to_event(1))
        share = numpyro.sample("share", dist.Dirichlet(np.full(2, 2.0)) if by_axis else dist.Beta(2, 2))
        with numpyro.plate("respondent", tasks.n_respondents):
            camp = numpyro.sample("camp", dist.Categorical(share) if by_axis else dist.Bernoulli(share))
        bp.models.observe(tasks, taste[camp][tasks.respondent, None] * tasks.onehot[..., 0], outcome)

    return program


@pytest.mark.slow
@pytest.mark.parametrize(("by_axis", "method"), [(False, "laplace"), (True, "hmc")])
def test_latent_classes_are_scored_against_the_true_ones_that_they_found(by_axis, method):
    def analysis(fit):
        table = bp.shares(fit, pd.DataFrame({"a": ["x", "y"]}), by="camp", progress=False)
        return fit.summary() if by_axis else table

    model = two_camps(by_axis)
    options = {"fitting": {"model": model, "method": method, "draws": 100}, "analysis": analysis}
    for taste in ([-2.0, 2.0], [2.0, -2.0]):
        truth = {"taste": taste, "share": [0.5, 0.5] if by_axis else 0.5}
        runs = bp.replicate(
            bp.Design({"a": ["x", "y"]}), model, truth, respondents=200, tasks=12, replications=2, **options
        )
        assert (runs["rmse"] < 4 * runs["mean_se"].min("interval")).all()
        assert (runs["mean_se"] < 0.2).all()


@pytest.mark.slow
def test_sites_that_cannot_be_put_in_the_true_order_are_not_scored():
    model = two_camps(by_axis=False)
    data = bp.simulate(bp.Design({"a": ["x", "y"]}), model, {"taste": [-2.0, 2.0], "share": 0.5}, tasks=8)
    draws = {"taste": np.tile([-2.0, 2.0], (1, 2, 1)), "share": np.full((1, 2), 0.4)}
    fitted = fitted_of(bp.Fit.from_draws(model, data, draws, robust=False))
    own = members(fitted.program, fitted.posterior, data)[0]
    assert len(bp.Fit(fitted.numbered_like(own)).summary()) == 3
    with pytest.raises(bp.InputError, match="another order than the truth's"):
        bp.Fit(fitted.numbered_like(own[::-1])).summary()
