"""Repeating a simulated study, to measure bias, error and coverage."""

import hashlib
import threading
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayespolicy import __version__
from bayespolicy._compile import is_out_of_memory
from bayespolicy._errors import (
    AnalysisWarning,
    InputError,
    listing,
    quoted,
    require_count,
    require_prob,
    unknown,
    warn,
)
from bayespolicy._progress import progress_bar
from bayespolicy._records import to_json
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.design import Design, design_to_json
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.inference.fitting import fit
from bayespolicy.inference.methods import METHODS
from bayespolicy.inference.posterior import Posterior
from bayespolicy.inference.predictive.relabel import members
from bayespolicy.models.builtin import as_outcome_model
from bayespolicy.models.protocol import Model
from bayespolicy.programs.contract import inspect_program
from bayespolicy.quantities.arguments import refusing
from bayespolicy.quantities.optimize import optimize
from bayespolicy.quantities.policies.rebuilding import request_of
from bayespolicy.quantities.policies.result import Result
from bayespolicy.questions.options import checked_penalty
from bayespolicy.questions.request import people_of
from bayespolicy.results.storage import as_json
from bayespolicy.validation.checkpoints import Checkpoint, Key, Store
from bayespolicy.validation.covariates import Covariates
from bayespolicy.validation.coverage import COLUMNS, coverage_table, every_row, has_one_interval
from bayespolicy.validation.cross_fitting import IN_FITTING, fit_options
from bayespolicy.validation.simulation import build_world
from bayespolicy.validation.world import World

Answer: TypeAlias = Result | pd.DataFrame
_POPULATION = 10_000  # respondents over whom the truth is averaged
_OF_ANALYSIS = ("penalty", "game", "population", "among", "by", "opponent", "margin")
_OF_CONSTRAINTS = ("allow", "forbid", "reference", "budget")
_TURN = threading.Lock()  # NumPyro has one stack of handlers for a whole process


@dataclass(frozen=True)
class _Experiment:
    """What a worker needs to run any one replication."""

    world: World
    fitting: Mapping[str, Any]
    analysis: Callable[[Fit], Answer]
    prob: float
    seed: int

    def run(self, respondents: int, number: int) -> Checkpoint:
        seed = int(np.random.SeedSequence([self.seed, number]).generate_state(1)[0] // 2)
        with _TURN, warnings.catch_warnings(action="ignore", category=AnalysisWarning):  # they are kept below
            try:
                data = self.world.study(respondents, seed)
                fitted = _in_true_order(
                    fit(data, seed=seed, progress=False, **self.fitting), self.world, data
                )
                result = self.analysis(fitted)
                rows = every_row(result, self.prob)
            except Exception as error:
                if is_out_of_memory(error):  # the machine's failure, not the method's
                    raise
                return {"seed": seed, "error": f"{type(error).__name__}: {error}", "warnings": [], "rows": {}}
        values = dict(zip(rows.index, rows[COLUMNS].to_numpy().tolist(), strict=True))
        said = result.warnings if isinstance(result, Result) else result.attrs.get("warnings", ())
        said = list(dict.fromkeys([*fitted.warnings, *said]))
        return {"seed": seed, "error": "", "warnings": said, "rows": values}


@refusing(
    {
        (*_OF_ANALYSIS, *_OF_CONSTRAINTS): (
            "Put it in `analysis`, as in analysis=functools.partial(optimize, penalty=KL(0.1)), or the "
            "same with `minimax` for a game."
        ),
        ("with_none",): (
            "`none` says whether the simulated tasks offer it. For the market, put `with_none` in `analysis`."
        ),
        **IN_FITTING,
    }
)
def replicate(
    design: Design | Fit | pd.DataFrame,
    model: Model | Fit | None = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    respondents: int | Sequence[int] | None = None,
    tasks: int | None = None,
    alternatives: int | None = None,
    none: bool | None = None,
    covariates: Covariates | None = None,
    fitting: Mapping[str, Any] | None = None,
    analysis: Callable[[Fit], Answer] | None = None,
    truth: Mapping[str, Any] | None = None,
    replications: int = 200,
    prob: float = 0.95,
    executor: Executor | None = None,
    store: str | PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> xr.Dataset:
    """Simulate, fit and solve a study many times, and compare the answers with the truth.

    Parameters
    ----------
    design, model, parameters, tasks, alternatives, none, covariates
        The truth, as in `simulate`.
    respondents
        One sample size, or several.
    fitting
        Arguments of `fit`, such as ``{"model": Logit("none"), "draws": 400}``. The default model is that of
        a `Fit` if one was given, else that of `fit`.
    analysis
        A function from a `Fit` to a `Result`, such as ``partial(optimize, penalty=L2(0.2))``, or to any
        table of estimates, such as ``partial(willingness_to_pay, price="price")``. The default is `optimize`.
        A fit with as many latent classes as the truth has them numbered as the truth's.
    truth
        ``{quantity: values}`` in the order of `Result.summary`, for any of ``"policy"``, ``"nominee"``,
        ``"optimum"``, ``"gain"`` and ``"objective"``; only these are then scored. A table's one quantity
        is its ``attrs["quantity"]``, or else ``"estimate"``. The default is what `analysis` gives at the
        true parameters, which effects from the data do not have.
    replications
        How many at each sample size.
    prob
        The probability of the intervals.
    executor
        Any `concurrent.futures.Executor`, such as Dask's ``client.get_executor()``. Results do not
        depend on it. Threads take turns, so use processes: a pool with the ``"spawn"`` context, or Dask's
        workers with one thread each.
    store
        A folder that gets each replication as it finishes. A later call runs only those that it lacks,
        and refuses a folder that was filled under other settings. Delete a failed one's file to run it again.
    seed
        A replication's ``seed`` follows from this and its number, and repeats it in `simulate` and `fit`.
    progress
        Show a progress bar.

    Returns
    -------
    xarray.Dataset
        By ``respondents`` and ``entry``: ``bias``, ``rmse`` and ``spread`` of the estimate and, for each
        ``interval``, ``coverage``, ``coverage_error``, ``mean_se``, ``width`` and ``undefined``. It also
        holds each replication, and counts those that ``failed`` or ``warned``. See `plot_replications`.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> pilot = bp.fit(bp.datasets.candidates(200), bp.models.Logit("none"), draws=200)
    >>> runs = bp.replicate(pilot, respondents=[100, 900], replications=2, fitting={"draws": 200})
    >>> small, large = runs["width"].sel(entry="optimum", interval="delta")
    >>> bool(large < small / 2)
    True
    """
    world = build_world(design, model, parameters, tasks, alternatives, none, covariates)
    sizes = sample_sizes(world.respondents if respondents is None else respondents)
    replications = require_count("replications", replications, 2)
    keys = [(size, number) for number in range(replications) for size in sizes]
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            "`executor` must be a concurrent.futures.Executor. For Dask, use client.get_executor()."
        )
    # Whole versions are handed out, since they set which labels meet and how far numbers range.
    length = 1 if world.versions is None else world.tasks
    population = replace(world, tasks=length, tastes=None).study(_POPULATION, 0)
    if analysis is None:
        analysis = partial(optimize, penalty=checked_penalty(None, population), progress=False)
    options = _options_for(fitting, design, model)
    experiment = _Experiment(world, options, analysis, require_prob(prob), require_count("seed", seed, 0))
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        known = _known_result(experiment, population)
    targets = _targets(known, truth, prob)
    settings = _settings(experiment, population, known)
    kept = Store(store, settings)
    checkpoints = kept.read(keys)
    missing = [key for key in keys if key not in checkpoints]
    with (
        progress_bar("Replicating", len(missing), progress, "replications") as bar,
        closing(_finished(experiment, missing, executor)) as finished,
    ):
        for key, checkpoint in finished:
            kept.write(key, checkpoint)
            checkpoints[key] = checkpoint
            bar.update()
    errors = [checkpoints[key]["error"] for key in keys if checkpoints[key]["error"]]
    if len(errors) == len(keys):
        raise InputError(f"Every replication failed. The first: {errors[0]}")
    if errors:
        warn(
            "replications_failed",
            f"{len(errors):,} of {len(keys):,} replications failed, and the figures describe the others. "
            f"The variable 'error' says why. The first: {errors[0]}",
        )
    found = {entry for checkpoint in checkpoints.values() for entry in checkpoint["rows"]}
    if found.isdisjoint(targets.index):
        raise InputError(
            f"At the truth, `analysis` gives {listing(targets.index, 3)}, but in the replications "
            f"{listing(sorted(found), 3)}. Let it give the same rows under the true model and the fitted one."
        )
    runs = coverage_table(checkpoints, targets, sizes, replications)
    if truth is None and isinstance(known, Result):
        _check_truth(known, runs)
    return runs.assign_attrs(prob=prob, settings=as_json(settings))


def sample_sizes(respondents: int | Sequence[int], least: int = 1) -> list[int]:
    """A user's one or several, in order."""
    sizes = sorted({require_count("respondents", size, least) for size in np.ravel(respondents).tolist()})
    if not sizes:
        raise InputError("`respondents` is empty. Give at least one sample size.")
    return sizes


def _check_truth(known: Result, runs: xr.Dataset) -> None:
    """Warn if the computed truth is too rough to score replications as precise as these."""
    diagnostics = known.diagnostics
    finest = runs["mean_se"].isel(respondents=-1).sel(interval="posterior")
    if diagnostics["converged"] < 1 or not diagnostics.get("equilibrium", True):
        warn(
            "truth_not_solved",
            "No solution was found at the true parameters, so the truth is not one. Raise the strength.",
        )
    for quantity, name in (("policy", "policy_integration_error"), ("optimum", "integration_error")):
        if diagnostics[name] > finest.where(finest["quantity"] == quantity).to_pandas().max() / 4:
            warn(
                "truth_imprecise",
                f"The true {quantity} has an integration error of up to {diagnostics[name]:.2g}, which is "
                "not negligible beside the standard errors. Give `truth` if you know it.",
            )


def _finished(
    experiment: _Experiment, keys: Sequence[Key], executor: Executor | None
) -> Generator[tuple[Key, Checkpoint], None, None]:
    """Each replication as it finishes. Closing this cancels those that have not started."""
    if executor is None:
        yield from ((key, experiment.run(*key)) for key in keys)
        return
    futures = {executor.submit(experiment.run, *key): key for key in keys}
    try:
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


def _options_for(fitting: Mapping[str, Any] | None, *sources: object) -> dict[str, Any]:
    """Unless they name a model, a fit's own, with the method that was asked for."""
    options = fit_options(fitting)
    for source in sources:
        if isinstance(source, Fit) and "model" not in options:
            options["model"] = source.model
            named = source.method in METHODS and source.method_reason is None
            options.setdefault("method", source.method if named else "auto")
    return options


def _certain(world: World, data: Conjoint) -> Fitted:
    """A fit that is certain of the true parameters."""
    draws = {name: np.stack([value, value])[None] for name, value in world.parameters.items()}
    posterior = Posterior(draws or {"bayespolicy.nothing": np.zeros((1, 2))})
    return Fitted(inspect_program(world.model, data), data, posterior, "from_draws", robust=False, seed=0)


def _in_true_order(found: Fit, world: World, data: Conjoint) -> Fit:
    """A fit's latent classes come in any order, so each gets the number of the true class that it found."""
    fitted = fitted_of(found)
    if not fitted.program.discrete:
        return found
    truth = _certain(world, data)
    if truth.program.n_classes != fitted.program.n_classes:
        return found
    return Fit(fitted.numbered_like(members(truth.program, truth.posterior, data)[0]))


def _known_result(experiment: _Experiment, population: Conjoint) -> Answer:
    """The analysis at the true parameters."""
    result = experiment.analysis(Fit(_certain(experiment.world, population)))
    is_table = isinstance(result, pd.DataFrame) and {*COLUMNS} <= {*result.columns}
    if not (isinstance(result, Result) or is_table or has_one_interval(result)):
        raise InputError(
            "`analysis` must take a Fit and return what `optimize` or `minimax` does, or a table of "
            "estimates with their errors and intervals."
        )
    return result


def _targets(known: Answer, truth: Mapping[str, Any] | None, prob: float) -> pd.DataFrame:
    """The entries to score, with their ``quantity`` and ``truth``. Baselines and fixed levels are not."""
    rows = every_row(known, prob)
    if truth is None and has_one_interval(known):
        raise InputError(
            "These estimates come from the answers, so the true parameters do not give their truth. Pass it "
            f"as truth={{{rows['quantity'].iloc[0]!r}: values}}, in the order of the rows."
        )
    rows = rows[rows["quantity"] != "recommended"].rename(columns={"estimate": "truth"})
    if truth is not None:
        if not isinstance(truth, Mapping) or not truth:
            raise InputError(f"`truth` must be {{quantity: values}}, not {quoted(truth)}.")
        for quantity, values in truth.items():
            chosen = rows["quantity"] == quantity
            values = np.ravel(values)
            if not chosen.any():
                raise unknown("quantity in `truth`", quantity, rows["quantity"].unique())
            if len(values) != chosen.sum() or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
                raise InputError(f"`truth` must give {chosen.sum()} finite numbers for {quantity!r}.")
            rows.loc[chosen, "truth"] = values
        rows = rows[rows["quantity"].isin(list(truth))]
    fixed = (
        rows["quantity"].isin(["policy", "nominee"]) & rows["truth"].isin([0, 1]) & (rows["delta_se"] == 0)
    )
    baseline = (rows["truth"] == 0) & rows[["delta_se", "posterior_sd"]].isna().all(axis=1)
    return rows.loc[~fixed & ~baseline, ["quantity", "truth"]]


def _settings(experiment: _Experiment, population: Conjoint, known: Answer) -> dict[str, Any]:
    """All that a replication depends on, beside its size and number. Programs count by what they compute."""
    world = experiment.world
    model = experiment.fitting.get("model")
    tasks = population.tasks
    arrays = [
        *world.parameters.values(),
        tasks.is_none,
        *tasks.covariates.values(),
        population.outcome.round(8),
    ]
    arrays += [] if world.versions is None else [world.versions.tasks.levels, world.versions.randomised]
    arrays += [] if world.tastes is None else [np.round(world.tastes @ world.tastes.T, 8)]
    digest = hashlib.sha256(b"".join(np.asarray(array, dtype=float).tobytes() for array in arrays))
    if model is not None and not as_outcome_model(model).keeps_contract:
        model = inspect_program(model, population).fingerprint
    return {
        "version": __version__,
        "design": design_to_json(world.design),
        "true model and population": [digest.hexdigest(), world.recruits.categories],
        "tasks": world.tasks,
        "fitting": {**experiment.fitting, "model": repr(model)},
        "analysis": _described(known),
        "prob": experiment.prob,
        "seed": experiment.seed,
    }


def _described(known: Answer) -> dict[str, Any]:
    """An analysis, by its settings. A table keeps none, and counts by what it gives at the truth."""
    if isinstance(known, Result):
        settings = {name: value for name, value in known.settings.items() if name != "model"}
        cells = people_of(request_of(known).aim).population  # of which the settings give only the size
        digest = None if cells is None else hashlib.sha256(to_json(cells).encode()).hexdigest()
        return settings | {"cells": digest}
    return {str(entry): f"{value:.6g}" for entry, value in every_row(known, None)["estimate"].items()}
