"""Whole sets of tasks for simulated respondents: a questionnaire's, or those that a pilot's people saw."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayespolicy._arrays import Array
from bayespolicy.data.conjoint import Conjoint, as_shown, randomised
from bayespolicy.data.design import space_of
from bayespolicy.data.questionnaires import Questionnaire, in_layout
from bayespolicy.data.tasks import (
    STATUS_QUO,
    Tasks,
    is_between_levels,
    numeric_values,
    optional_arrays,
    rows_by_respondent,
    status_quo,
)
from bayespolicy.readers.inferring.design_type import design_type, pivoted, shown_levels
from bayespolicy.readers.inferring.repetition import correlation_within_tasks, distinct_if_fixed

VERSION = "bayespolicy.version"  # drawn as a covariate is, so that it stays with its respondent's others


@dataclass(frozen=True)
class Versions:
    """Tasks, whose `respondent` is their version."""

    tasks: Tasks
    randomised: np.ndarray  # [task]
    relabelled: tuple[int, ...] = ()  # factors of which only the ties within a task are kept
    cards: int = 0  # the distinct profiles, if they are a small set

    @classmethod
    def of_questionnaire(cls, questionnaire: Questionnaire, layout: tuple[bool, ...]) -> "Versions":
        """With any "none" that the layout has."""
        count, length = questionnaire.randomised.shape
        levels = np.concatenate(in_layout(questionnaire.levels, layout))
        is_none = np.tile(layout, (len(levels), 1))
        version = np.repeat(np.arange(count, dtype=np.int32), length)
        tasks = Tasks(questionnaire.design, levels, is_none, {}, {}, version, count)
        return cls(tasks, questionnaire.randomised.ravel())

    @classmethod
    def of_pilot(cls, data: Conjoint) -> "Versions | None":
        """A version for each respondent, unless the profiles were independent draws from the design."""
        rows = as_shown(data).rows
        tasks = replace(data.tasks.take(rows), covariates={}, categories={}, responses={})
        codes = np.moveaxis(shown_levels(data)[rows], -1, 0)
        marks = randomised(data)[rows]
        kind = design_type(data)
        by_factor = dict(zip(data.design.factors, codes[:, marks], strict=True))
        is_kept = (
            kind.fixed
            or any(_is_pivoted(each, tasks.take(marks)) for each in by_factor.values())
            or bool(pivoted(data, rows[marks], by_factor))
        )
        if kind.independent and marks.all() and not is_kept:
            return None
        if is_kept:
            return cls(replace(tasks, covariates=_changing_status_quo(data, rows)), marks, cards=kind.cards)
        free = [
            f
            for f, each in enumerate(codes)
            if _has_even_levels(tasks, f) and correlation_within_tasks(each[marks]) <= 0
        ]
        return cls(tasks, marks, tuple(free))

    def originals(self) -> np.ndarray:
        """``[version]``: the first that has the same tasks, so that a few blocks get their shares exactly."""
        tasks = self.tasks
        arrays = (tasks.levels, numeric_values(tasks), tasks.available, tasks.shown, self.randomised)
        columns = np.hstack([x.reshape(tasks.size, -1) for x in arrays])
        _, keys = np.unique(columns, axis=0, return_inverse=True)
        rows, _ = rows_by_respondent(tasks)
        _, first, same = np.unique(keys.ravel()[rows], axis=0, return_index=True, return_inverse=True)
        return np.asarray(first[same.ravel()])

    def handed_out(
        self, respondents: int, version: Array | None, length: int, rng: np.random.Generator
    ) -> tuple[Tasks, np.ndarray]:
        """The tasks of respondents who get some versions, or else each in turn; and which are random.

        A version of another length starts at a random task, and goes round.
        """
        version = np.arange(respondents) % self.tasks.n_respondents if version is None else version
        rows, real = (each[version] for each in rows_by_respondent(self.tasks))
        counts = real.sum(axis=1, keepdims=True)
        first = (counts != length) * rng.integers(counts)
        rows = np.take_along_axis(rows, (first + np.arange(length)) % counts, axis=1).ravel()
        tasks, marks = self.tasks.take(rows), self.randomised[rows]
        levels = np.array(tasks.levels)
        shown = marks[:, None] & tasks.available & ~tasks.is_none
        for f in self.relabelled:
            order = rng.random((tasks.size, tasks.design.sizes[f])).argsort(axis=1)
            moved = np.take_along_axis(order, levels[..., f], axis=1)
            levels[..., f] = np.where(shown & tasks.shown[:, f, None], moved, levels[..., f])
        respondent = np.repeat(np.arange(respondents, dtype=np.int32), length)
        tasks = replace(tasks, levels=levels, respondent=respondent, n_respondents=respondents)
        return _with_exact_values(tasks, self.relabelled), marks

    def counts(self, tasks: Tasks, marks: np.ndarray) -> Mapping[str, float]:
        """What a reader would count, if some tasks that were handed out make a fixed design."""
        if self.cards or not marks.any():
            return {"distinct_cards": self.cards} if self.cards else {}
        random = tasks.take(marks)
        codes = np.where((random.available & ~random.is_none)[..., None], random.levels, -1)
        distinct = distinct_if_fixed(list(np.moveaxis(codes, -1, 0)), np.asarray(random.respondent))
        return {} if distinct is None else {"distinct_tasks": len(distinct)}


def _changing_status_quo(data: Conjoint, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Its covariates that change between a respondent's tasks, and so belong to the tasks."""
    names = map(STATUS_QUO.format, status_quo(data.tasks))
    steady = data.tasks.respondent_covariates
    return {name: np.asarray(data.tasks.covariates[name])[rows] for name in names if name not in steady}


def _is_pivoted(codes: np.ndarray, tasks: Tasks) -> bool:
    """Whether a factor's ``[task, alternative]`` levels go together across one respondent's tasks."""
    if not tasks.size:
        return False
    rows, real = rows_by_respondent(tasks)
    by_respondent = np.where(real[..., None], codes[rows.clip(max=len(codes) - 1)], -1)
    return any(correlation_within_tasks(place) > 0 for place in np.moveaxis(by_respondent, -1, 0))


def _has_even_levels(tasks: Tasks, f: int) -> bool:
    """Whether a factor's levels can change places without changing the design."""
    space = space_of(tasks.design)
    block = space.block_of(f)
    shares = space.assigned.cells[:, block.span]
    is_even = len(block.factors) == 1 and f != space.label and np.allclose(shares, 1 / space.sizes[f])
    return is_even and not is_between_levels(tasks, space.factors[f])


def _with_exact_values(tasks: Tasks, relabelled: tuple[int, ...]) -> Tasks:
    """The numeric factors that were relabelled take their new levels' values."""
    exact = optional_arrays(tasks).exact
    if exact is None:
        return tasks
    moved = np.isin([tasks.design.factor_index(factor) for factor in tasks.design.numeric], relabelled)
    return replace(tasks, _exact=np.where(moved, space_of(tasks.design).values_of(tasks.levels), exact))
