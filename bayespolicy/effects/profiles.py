"""A study with one row for each profile."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespolicy._errors import InputError, quoted
from bayespolicy.data.conjoint import Conjoint, as_shown, randomised, task_weights
from bayespolicy.data.tasks import is_between_levels, outcome_kind, status_quo
from bayespolicy.readers.inferring.design_type import DesignType, design_type, shown_levels, status_quo_levels


@dataclass(frozen=True)
class ProfileRows:
    """A study with one entry per profile, "none" options aside."""

    levels: np.ndarray  # [profile, factor], with -1 for a hidden factor
    outcome: np.ndarray
    weight: np.ndarray
    respondent: np.ndarray
    task: np.ndarray
    side: np.ndarray
    rivals: np.ndarray  # the number of other profiles in its task
    with_none: np.ndarray
    controls: np.ndarray  # [profile, column]: what else bears on its choice, in standard deviations
    n_respondents: int
    design_type: DesignType
    ranked: bool

    @classmethod
    def of(cls, data: Conjoint, weighted: bool) -> "ProfileRows":
        """The profiles of all the tasks that were drawn at random."""
        if not isinstance(weighted, bool | np.bool_):
            raise InputError(
                f"`weighted` must be True or False, not {quoted(weighted)}. Give weights to the reader."
            )
        weights = task_weights(data) if weighted else np.ones(data.n_tasks)
        if not randomised(data).any():
            raise InputError("None of these tasks was drawn at random. Use a model: `bp.amce(bp.fit(data))`.")
        weights = weights * randomised(data)
        answers = as_shown(data)
        is_none = np.asarray(data.tasks.is_none)[answers.rows] & answers.available
        real = answers.available & ~is_none & (weights[answers.rows, None] > 0)
        answer, side = np.nonzero(real)
        task = answers.rows[answer]
        levels = shown_levels(data)[task, side]
        return cls(
            levels=levels,
            outcome=answers.outcomes[answer, side],
            weight=weights[task],
            respondent=np.asarray(data.tasks.respondent)[task],
            task=task,
            side=side,
            rivals=real.sum(axis=1)[answer] - 1,
            with_none=is_none.any(axis=1)[answer],
            controls=_controls(data, task, side, levels),
            n_respondents=data.n_respondents,
            design_type=design_type(data),
            ranked=outcome_kind(data.tasks).is_ranking,
        )

    def take(self, rows: np.ndarray) -> "ProfileRows":
        """Some of the profiles."""
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **{name: value[rows] for name, value in arrays.items()})

    def by_respondent(self, columns: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
        """``[respondent, column]``: the sums of a sparse matrix's rows, each times its value."""
        where = (self.respondent, np.arange(len(values)))
        return sparse.csr_array((values, where), shape=(self.n_respondents, len(values))) @ columns

    def choice_sets(self) -> np.ndarray:
        """Number the profiles' tasks by their size and whether they offer "none", from 0."""
        key = 2 * self.rivals + self.with_none
        return (np.cumsum(np.bincount(key) > 0) - 1)[key]


def _controls(data: Conjoint, task: np.ndarray, side: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """A status quo's own levels and values, and how far each number lies from the mean of its level."""
    design = data.design
    columns: list[Any] = [np.zeros((len(task), 0))]
    for factor, own in status_quo_levels(data).items():
        shown = data.tasks.shown[task, design.factor_index(factor), None]
        columns.append(shown * (own[task, None] == np.unique(own)))
        columns += [shown * status_quo(data.tasks)[factor][task, None]] * (factor in design.numeric)
    for factor in (factor for factor in design.numeric if is_between_levels(data.tasks, factor)):
        values = pd.Series(data.tasks.numeric[factor][task, side])
        level = levels[:, design.factor_index(factor)]
        values -= values.groupby(level).transform("min")  # so that equal ones leave no rounding error
        columns.append(values - values.groupby(level).transform("mean"))
    controls = np.column_stack(columns)
    controls = controls[:, np.ptp(controls, axis=0) > 0]
    return np.asarray(controls / controls.std(axis=0))


def indicators(codes: Sequence[np.ndarray], sizes: Sequence[int]) -> sparse.csr_array:
    """The sparse one-hot matrices of some arrays of codes, side by side. The code -1 gives zeros."""
    offsets = np.cumsum([0, *sizes], dtype=np.int32)
    stacked = np.stack(codes, axis=1, dtype=np.int32, casting="unsafe")
    columns = (stacked.clip(0) + offsets[:-1]).ravel()
    starts = np.arange(
        0, columns.size + 1, len(sizes), dtype=np.int32 if columns.size < np.iinfo(np.int32).max else int
    )
    values = (stacked >= 0).ravel().astype(float)
    return sparse.csr_array((values, columns, starts), shape=(len(stacked), offsets[-1]))
