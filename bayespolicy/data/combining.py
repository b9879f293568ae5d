"""`combine`: a pilot and its later waves as one study."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import jax
import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing
from bayespolicy.data.conjoint import (
    Conjoint,
    as_shown,
    describe_tasks,
    randomised,
    repeats_of,
    require_conjoint,
    task_weights,
    wave_numbers,
)
from bayespolicy.data.contradiction import UNNOTICED, contradict
from bayespolicy.data.design import space_of
from bayespolicy.data.log import FILLED_IN, NONE_LEVELS, Note, Private, shared
from bayespolicy.data.recoding import translated, under_design
from bayespolicy.data.status_quos import require_same_status_quo
from bayespolicy.data.tasks import (
    STATUS_QUO,
    Tasks,
    is_between_levels,
    numeric_values,
    outcome_kind,
    status_quo,
)

_FIRST = "the first study"
_OF_DESIGN = ("distinct_tasks", "distinct_cards", "tiers_left_out")  # counts that say what type it is


def combine(pilot: Conjoint, wave: Conjoint, *waves: Conjoint) -> Conjoint:
    """One study from several, with the design of the first.

    Respondents are kept distinct: if two studies share an id, every id gets its study's number before it, as
    in ``"2/17"``. Each study's weights keep their mean of 1. A later study whose tasks were evidently not
    drawn from the first's design counts only for a model, as tasks that are not `randomised` do. So do all
    but a few copies of a fixed wave's tasks. Give the studies in the order in which they were fielded.
    All share one utility for "none", so studies whose fixed status quos differ are refused.

    Parameters
    ----------
    pilot, wave, *waves
        Studies with the same factors, covariates and kind of task. A response that one lacks is empty there.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> data = bp.datasets.candidates()
    >>> bp.combine(data, data.take(range(80))).n_respondents
    610
    """
    studies = [pilot, wave, *waves]
    for study in studies:
        require_conjoint(study)
        _require_alike(pilot, study)
    for one, other in combinations(studies, 2):
        require_same_status_quo(one, other, "Read them as one table, where each respondent keeps their own.")
    tasks = _joined(studies)
    random = [randomised(pilot)]
    notes = [f"Combined {len(studies)} studies, under the design of the first."]
    for number, study in enumerate(studies[1:], 2):
        start = sum(map(len, random))
        drawn = _is_drawn(study, tasks.take(np.arange(study.n_tasks) + start), pilot)
        random.append(randomised(study) & drawn)
        if not drawn:
            notes.append(f"Study {number} was not drawn from that design, so it counts only for a model.")
        elif _is_fixed(study) and not _is_fixed(pilot):
            random[-1] &= _few_copies(study)
            notes.append(
                f"Study {number} repeats its tasks, so all but {UNNOTICED} copies count only for a model."
            )
    for number, study in enumerate(studies, 1):
        if lacking := [name for name in tasks.responses if name not in study.tasks.responses]:
            notes.append(f"Study {number} has no response {listing(lacking)}, so that is empty in its tasks.")
    common = [note for note in pilot.notes if all(note in study.notes for study in studies)]
    common = [note for note in common if not getattr(note, "code", "")]  # each warning is about its own rows
    notes += common
    for number, study in enumerate(studies, 1):
        notes += [_of_study(note, number) for note in study.notes if note not in common]

    ids = [study.respondent_ids.astype(str) for study in studies]
    if len(np.unique(np.concatenate(ids))) < tasks.n_respondents:
        ids = [np.char.add(f"{number}/", own) for number, own in enumerate(ids, 1)]
    repeats = np.concatenate([_repeats(study) for study in studies])
    marks = np.concatenate(random)
    numbers = wave_numbers(pilot)
    for study in studies[1:]:
        numbers = np.append(numbers, numbers.max() + wave_numbers(study))
    return Conjoint(
        tasks,
        np.concatenate([study.outcome for study in studies]),
        np.concatenate(ids).astype(object),
        np.concatenate([study.task_ids for study in studies]),
        None if all(x.weights is None for x in studies) else np.concatenate(list(map(task_weights, studies))),
        pilot.columns,
        tuple(notes),
        _counts(studies) | {"tasks": tasks.size, "respondents": tasks.n_respondents},
        repeats if repeats.any() else None,
        None if marks.all() else marks,
        numbers,
    )


def _require_alike(pilot: Conjoint, study: Conjoint) -> None:
    kinds = [(outcome_kind(x.tasks).name, x.n_alternatives) for x in (pilot, study)]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"One study has {describe_tasks(pilot)}, and another {describe_tasks(study)}. Combine only "
            "studies with the same kind of answer and the same largest task."
        )
    one, other = (
        {
            "factors": x.design.factors,
            "covariates": x.tasks.covariates,
            "covariates that have categories": x.tasks.categories,
        }
        for x in (pilot, study)
    )
    for what, names in one.items():
        if odd := sorted(set(names) ^ set(other[what])):
            raise InputError(f"Only some studies have {listing(odd)} among their {what}. Read all alike.")


def _joined(studies: Sequence[Conjoint]) -> Tasks:
    first = studies[0].tasks
    categories = {
        name: tuple(dict.fromkeys(label for study in studies for label in study.tasks.categories[name]))
        for name in first.categories
    }
    own_levels = {STATUS_QUO.format(factor): first.design.levels[factor] for factor in status_quo(first)}
    categories |= {name: labels for name, labels in own_levels.items() if name in categories}
    common: dict[str, Any] = {
        "categories": categories,
        "n_respondents": sum(study.n_respondents for study in studies),
        "offers_none": any(study.tasks.offers_none for study in studies),
        "_declared_kind": outcome_kind(first),
        "_rating_unit": 1.0,  # the study sets it again
    }
    asked = dict.fromkeys(name for study in studies for name in study.tasks.responses)
    parts = []
    start = 0
    for study in studies:
        own = under_design(study.tasks, first.design, _FIRST)
        covariates = {name: own.covariates[name] for name in first.covariates}
        for name, labels in categories.items():
            covariates[name] = translated(name, covariates[name], own.categories[name], labels, _FIRST)
        arrays: dict[str, Any] = {
            "_available": own.available,
            "_shown": own.shown,
            "_exact": numeric_values(own),
        }
        responses = {name: own.responses.get(name, np.full(own.is_none.shape, np.nan)) for name in asked}
        respondent = own.respondent + start
        parts.append(
            replace(own, covariates=covariates, responses=responses, respondent=respondent, **arrays | common)
        )
        start += study.n_respondents
    tasks = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    between = any(is_between_levels(tasks, factor) for factor in first.design.numeric)
    return replace(
        tasks,
        _available=None if tasks.available.all() else tasks.available,
        _shown=None if tasks.shown.all() else tasks.shown,
        _exact=numeric_values(tasks) if between else None,
    )


def _is_fixed(study: Conjoint) -> bool:
    return bool(study.counts.keys() & {*_OF_DESIGN[:2]})


def _few_copies(study: Conjoint) -> np.ndarray:
    """``[task]``: a few showings of each, at random. More would pass one draw of profiles off as many."""
    rows = as_shown(study).rows
    keys = np.unique(study.tasks.levels[rows], axis=0, return_inverse=True)[1].ravel()
    turn = pd.Series(np.random.default_rng(0).random(len(rows))).groupby(keys).rank().to_numpy()
    return np.repeat(turn <= UNNOTICED, np.diff(rows, append=study.n_tasks))


def _is_drawn(study: Conjoint, recoded: Tasks, pilot: Conjoint) -> bool:
    """Whether a study's random tasks may be draws from the pilot's design."""
    is_fixed = _is_fixed(study)
    if is_fixed and not _is_fixed(pilot) and "randomised" not in study.columns:
        return False
    rows = as_shown(study).rows
    tasks = recoded.take(rows[randomised(study)[rows]])
    if not tasks.size:
        return True
    # Copies of a task are no new evidence, and the pilot's shares may be estimates too.
    copies = tasks.size / len(np.unique(tasks.levels, axis=0))
    inflation = (copies if is_fixed else min(copies, UNNOTICED)) + tasks.size / pilot.n_tasks
    design = pilot.design
    space = space_of(design)
    whole = tasks.available & ~tasks.is_none & tasks.shown.all(axis=1, keepdims=True)
    cells = space.cells_of(np.asarray(tasks.levels)[whole])
    if (cells < 0).any() or not space.cell_probabilities[cells].all():
        return False
    tied = {
        pair
        for own in (design, study.design)
        for block in space_of(own).blocks
        for pair in combinations(sorted(design.factor_index(own.factors[f]) for f in block.factors), 2)
    }
    return not contradict(tasks, design, inflation, tied)


def _repeats(study: Conjoint) -> np.ndarray:
    counts = repeats_of(study)
    return np.zeros((study.n_tasks, 2), dtype=int) if counts is None else counts


def _of_study(note: str, number: int) -> Note:
    return Note(getattr(note, "code", ""), Private(note, shared(note)), f" (Study {number}.)")


def _counts(studies: Sequence[Conjoint]) -> dict[str, float]:
    """What was dropped in all, what is known of a status quo, and the type of the first's design."""
    summed: Counter[str] = Counter()
    starts = ("dropped", NONE_LEVELS, FILLED_IN)
    for study in studies:
        summed.update({key: n for key, n in study.counts.items() if key.startswith(starts)})
    return {**summed, **{key: n for key, n in studies[0].counts.items() if key in _OF_DESIGN}}
