"""A program's observed sites other than "outcome": which are answers, and which measure respondents.

One with an entry for each task or respondent holds answers of theirs, and any other is part of the prior. If
a respondent's depends on their own variables it is a *measure*, on which a new respondent is conditioned.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, evenly_spaced
from bayespolicy._errors import InputError, WarningRecord, listing
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.labels import MISSING
from bayespolicy.data.tasks import Tasks
from bayespolicy.programs.dependencies import (
    Dependencies,
    Inputs,
    covariates_in,
    find_dependencies,
    trial_densities,
)
from bayespolicy.programs.distributions import entry_log_probs, entry_values
from bayespolicy.programs.fingerprints import run_once
from bayespolicy.programs.program import Observed, Params, Program
from bayespolicy.programs.sites import SiteFacts
from bayespolicy.programs.tracing import Message

_OF_TASKS = {"levels", "_exact", "covariates"}  # inputs
_FILLINGS = 16  # values that are tried in a column's empty cells
_BY_ENTRY = (
    "Give it an entry for each task or each respondent, on an axis of their own: observe the values with "
    "numpyro.sample(..., obs=...), and do not sum or flatten them."
)


def with_measures(program: Program, tasks: Tasks, params: Params) -> Program:
    """The program with its measures, the variables that they bear on, and the covariates that those read."""
    candidates = [site.name for site in program.observed if not site.by_task]
    if not candidates or not (program.continuous or program.discrete):
        return program
    own = {site.name: np.full((2, *site.shape), 0.5) for site in program.continuous}
    inputs = find_dependencies(program, tasks, {**params, **own}).densities

    def parents(name: str) -> list[str]:
        return [site for site in own if ("params", site) in inputs[name]]

    measures = [name for name in candidates if parents(name) or ("class",) in inputs[name]]
    if not measures:
        return program
    bearing = [*measures, *(site.name for site in program.discrete)]
    for name in bearing:  # it grows
        bearing += [parent for parent in parents(name) if parent not in bearing]
    measured = tuple(name for name in own if name in bearing)
    read = covariates_in(set().union(*(inputs[name] for name in bearing)), tasks)
    others = covariates_in(set().union(*(inputs[name] for name in bearing[len(measures) :])), tasks)

    def with_read(covariates: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for name in tasks.covariates if name in (*covariates, *read))

    return replace(
        program,
        measures=tuple(measures),
        measured=measured,
        optional_covariates=tuple(name for name in read if name not in (*others, *program.read_covariates)),
        outcome_covariates=with_read(program.outcome_covariates) if measured else program.outcome_covariates,
        class_covariates=with_read(program.class_covariates) if program.discrete else (),
    )


def check_observed(
    program: Program, data: Conjoint, params: Params, found: Dependencies, sites: Mapping[str, SiteFacts]
) -> tuple[WarningRecord, ...]:
    """Refuse answers that would pass for the prior or a predictor, and warn of a site that ties people."""
    answers = {site.name: site for site in program.observed}
    tying = []
    for name, inputs in {**found.densities, "outcome": found.densities["outcome"] | found.mean}.items():
        _check_responses(name, inputs, sites[name], data.tasks)
        if name in answers:
            _check_answers(answers[name], inputs, program, data.tasks, params)
        if name in answers or not sites[name].is_observed:
            continue
        summed = ("noise",) in inputs and _is_sum_over_respondents(name, program, data.tasks, params)
        weighted = data.weights is not None and any(path[0] in _OF_TASKS for path in inputs)
        if summed or weighted or ("class",) in inputs:
            raise InputError(
                f"The site {name!r} counts as part of the prior, but it rests on tasks or on respondents, "
                f"so the weights and new respondents could not follow it. {_BY_ENTRY}"
            )
        tying += [name] * (("noise",) in inputs)
    text = (
        f"The site {listing(tying)} ties respondents' own variables together. It shapes the fit, but values "
        "and new respondents follow those variables' own distributions, without it. If it does more than "
        "centre them, write that into their numpyro.sample statements instead."
    )
    return (WarningRecord("factor_on_respondents", text),) if tying else ()


def _check_responses(name: str, inputs: Inputs, site: SiteFacts, tasks: Tasks) -> None:
    read = [response for response in tasks.responses if ("responses", response) in inputs]
    if read and site.owner != "task":
        remedy = _BY_ENTRY if site.is_observed else "What is known before a task belongs in `covariates`."
        raise InputError(
            f"The site {name!r} depends on the response {listing(read)}, which a program may only observe, "
            f"since new tasks have none. {remedy}"
        )


def _check_answers(site: Observed, inputs: Inputs, program: Program, tasks: Tasks, params: Params) -> None:
    """Refuse a site that would count a column too often, or count its empty cells."""
    columns = sorted(path for path in inputs if path[0] in ("covariates", "responses"))
    if site.by_task and program.study_outcome.is_ranking and {kind for kind, _ in columns} == {"covariates"}:
        raise InputError(
            f"The site {site.name!r} has an entry for each task, and each place of a ranking is a task, so "
            "it would count one answer several times. Read what it observes with `responses`, or take that "
            "from `tasks.respondent_covariates`."
        )
    for kind, name in columns:
        if _counts_empty(site, kind, name, program, tasks, params):
            raise InputError(
                f"The site {site.name!r} turns the empty cells of {name!r} into answers. Code that column as "
                "numbers, and give it to `obs` as it is, even under a Categorical: they are then left out. "
                "To count them on purpose, fill them in, or work out the score, before reading."
            )


def _counts_empty(
    site: Observed, kind: str, name: str, program: Program, tasks: Tasks, params: Params
) -> bool:
    """Whether an entry counts although its value would change with what was put in a column's empty cells."""
    column = getattr(tasks, kind)[name]
    labels = tasks.categories.get(name, ()) if kind == "covariates" else ()
    empty = column == labels.index(MISSING) if MISSING in labels else np.isnan(column)
    if not empty.any() or empty.all():
        return False
    others = np.unique(column[~empty])

    def counted(params: Params, tasks: Tasks, empty: Array, fillings: Array) -> Array:
        def observed(values: Array) -> Message:
            changed: dict[str, Any] = {kind: {**getattr(tasks, kind), name: values}}
            return program.run(params, replace(tasks, **changed), np.full(program.n_noise, 0.5))[site.name]

        column = getattr(tasks, kind)[name]
        found = jax.lax.map(
            lambda filling: entry_values(observed(jnp.where(empty, filling, column))), fillings
        )
        moves = (found != found[0]).any(axis=(0, -1), where=~jnp.isnan(found))
        as_read = observed(column)
        counts = entry_log_probs(as_read) != 0
        # Where empty cells stay empty, others move only through the likes of a mean by which all are centred.
        stay_empty = moves & ~counts & jnp.isnan(entry_values(as_read)).any(axis=-1)
        return jnp.any(moves & counts) & ~jnp.any(stay_empty)

    return bool(run_once(counted, dict(params), tasks, empty, others[evenly_spaced(len(others), _FILLINGS)]))


def _is_sum_over_respondents(name: str, program: Program, tasks: Tasks, params: Params) -> bool:
    """Whether changing one respondent's variables does the same to a density, whatever another's are."""
    first, second = np.random.default_rng(0).normal(size=(2, 2, program.n_noise))
    densities = [
        [trial_densities(program, tasks, params, np.stack([one, other]))[name] for one in first]
        for other in second
    ]
    return bool(np.isclose(*np.diff(densities)).all())
