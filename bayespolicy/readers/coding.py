"""The ways to write an outcome down, and the way from each to the winner of a task."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, require_choice
from bayespolicy.data import limits
from bayespolicy.data.labels import NO_NUMBER, YES_NO, find, fold, mark_of, number_of
from bayespolicy.data.log import Log
from bayespolicy.readers.column import Column
from bayespolicy.readers.table import cell_labels
from bayespolicy.readers.thresholds import SOME

CODINGS = ("choice", "position", "rank", "rating", "best-worst", "allocation")
HALF = 0.5  # a row's outcome in a tie, and for any other answer that names no winner
AS_RATINGS = 'If each profile was judged on its own, pass `coding="rating"`.'
AS_POSITIONS = 'Say so with `coding`: pass `coding="position"`.'


@dataclass(frozen=True)
class OutcomeCoding:
    """What the user has said about the outcome."""

    name: str | None = None  # one of CODINGS
    tie: Any = None  # the answers that mean no preference
    none: Any = None  # the answers that mean none of the profiles, where that option has no row
    rated: bool = False  # the outcome is a rating unless `name` says otherwise

    def __post_init__(self) -> None:
        if self.name is not None:
            require_choice("coding", self.name, CODINGS)
        if self.tie is not None and self.name not in (None, "choice", "position"):
            raise InputError(f'`tie` goes with choices, not with `coding="{self.name}"`. Leave it out.')
        if self.tie is not None and not cell_labels(self.tie):
            raise InputError("`tie` is empty. Give the answer that means no preference, or leave it out.")
        named = [set(cell_labels(answers)) for answers in (self.tie, self.none) if answers is not None]
        if len(named) == 2 and (both := named[0] & named[1]):
            raise InputError(f"{listing(both)} is in both `tie` and `none`. Give it one meaning.")

    def declining(self, none: Any) -> "OutcomeCoding":
        """The coding, with the answers that pick a "none" option that has no row."""
        if self.name not in (None, "choice", "position"):
            raise InputError(
                f'With `coding="{self.name}"`, "none" needs rows or a side of its own. Mark those.'
            )
        return replace(self, name=self.name or "choice", none=none)


@dataclass(frozen=True)
class TaskAnswers:
    """Each row's outcome and task. The masks say which tasks fit each coding."""

    y: np.ndarray  # [row], NaN where empty
    task: np.ndarray  # [row], numbered from 0 without gaps

    @cached_property
    def sizes(self) -> np.ndarray:
        """The rows of each task."""
        return np.bincount(self.task)

    @cached_property
    def filled(self) -> np.ndarray:
        """The rows of each task that have an outcome."""
        return self.count(~np.isnan(self.y))

    @cached_property
    def judged(self) -> np.ndarray:
        """The tasks that can show the coding: those filled in, unless empty cells are the rule."""
        answered = (self.filled > 0) & (self.sizes > 1)
        complete = answered & (self.filled == self.sizes)
        return complete if 2 * complete.sum() > answered.sum() else answered

    def count(self, rows: np.ndarray) -> np.ndarray:
        """The sum of some values over each task's rows."""
        return np.bincount(self.task, rows, len(self.sizes))

    def share(self, tasks: np.ndarray) -> float:
        """The share of the judged tasks that a mask holds."""
        return float(tasks[self.judged].mean()) if self.judged.any() else 0.0

    def extremes(self, rows: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Each task's least and greatest outcome, perhaps among some of its rows only, or NaN."""
        least, greatest = np.full((2, len(self.sizes)), np.nan)
        np.fmin.at(least, self.task[rows], self.y[rows])
        np.fmax.at(greatest, self.task[rows], self.y[rows])
        return least, greatest

    def has_one(self, value: float, rest: float) -> np.ndarray:
        """One row has `value`, and all the others have `rest`."""
        return (self.count(self.y == value) == 1) & (self.count(self.y == rest) == self.sizes - 1)

    def any(self, rows: np.ndarray) -> np.ndarray:
        """A row is among some."""
        return self.count(rows) > 0

    def everywhere(self, rows: np.ndarray) -> np.ndarray:
        """All rows are among some."""
        return self.count(rows) == self.sizes

    def are_choices(self) -> np.ndarray:
        """One row has 1, or a pair is tied."""
        winners = self.count(self.y == 1)
        return np.where(self.any(self.y == HALF), (self.sizes == 2) & (winners == 0), winners == 1)

    def are_positions(self) -> np.ndarray:
        """One row or all of them have the number of an alternative, which may be a "none" without a row."""
        marked = np.nan_to_num(self.y) != 0
        least, greatest = self.extremes(marked)
        rows = self.count(marked)
        possible = np.isin(least, [HALF, *range(1, int(self.sizes.max()) + 2)])
        return ((rows == 1) | (rows == self.sizes)) & (least == greatest) & possible

    def have_equals(self) -> np.ndarray:
        """Two rows have the same outcome."""
        return np.asarray(pd.Series(self.y).groupby(self.task).nunique()) < self.filled

    def are_ranks(self) -> np.ndarray:
        """The rows have 1, 2, ... once each. Those after the first few may be empty."""
        least, greatest = self.extremes()
        whole = self.count(self.y == np.round(self.y)) == self.filled
        spanned = whole & (least == 1) & (greatest == self.filled)
        return spanned & ~self.have_equals() if spanned.any() else spanned

    def have_one_total(self) -> np.ndarray:
        """The rows add up to what they do in the median task."""
        totals = self.count(np.nan_to_num(self.y))
        usual = np.median(totals[self.filled > 0])
        return np.isclose(totals, usual, rtol=0.015) & (usual > 0)

    def are_best_and_worst(self) -> np.ndarray:
        """The rows have three codes, of which two occur once each."""
        values, counts = np.unique(self.y[~np.isnan(self.y)], return_counts=True)
        if len(values) < 2:
            return np.zeros(len(self.sizes), dtype=bool)
        common = values[np.argsort(-counts, kind="stable")[:3]]
        once = [self.count(self.y == value) == 1 for value in common[-2:]]
        rest = self.y == common[0] if len(common) > 2 else np.isnan(self.y)
        return once[0] & once[1] & (self.count(rest) == self.sizes - 2) & (self.sizes > 2)


@dataclass(frozen=True)
class Outcome:
    """The outcome column as numbers, with what else is known of each row before tasks are."""

    name: str
    y: np.ndarray
    person: np.ndarray  # the respondent, numbered from 0 without gaps
    side: Column | None  # the `profile` column, or the labels that the outcome names
    tied: np.ndarray  # holds the answer for a tie
    declined: np.ndarray  # holds the answer for "none"
    named: Column | None  # `y` counts the labels of this column from 1, and not a task's rows

    def take(self, rows: np.ndarray) -> "Outcome":
        """Some rows, in that order."""
        arrays = {name: getattr(self, name)[rows] for name in ("y", "person", "tied", "declined")}
        side, named = (x and x.take(rows) for x in (self.side, self.named))
        return replace(self, side=side, named=named, **arrays)

    def tasks_with(self, rows: np.ndarray, task: np.ndarray) -> np.ndarray:
        """The tasks whose answer is the one in some rows. A 0, a 1 or an empty cell must fill its task."""
        answers = TaskAnswers(self.y, task)
        alone = answers.any(rows & (self.y == HALF)) & ~answers.any(~rows & (self.y > 0))
        return alone | answers.everywhere(rows)


def outcome_of(
    column: Column,
    person: np.ndarray,
    side: Column | None,
    label: Column | None,
    coding: OutcomeCoding,
    log: Log,
) -> Outcome:
    """Read the outcome column. A winner may be named by its `side` or, in words, by its `label`."""
    column = column.used()
    tied, declined = (column.holding([] if x is None else cell_labels(x)) for x in (coding.tie, coding.none))
    warn_if_unused("tie", coding.tie, column.name, tied, log)
    apart = tied | declined
    if apart.any():  # but for answers that other tasks hold too
        apart &= ~column.holding(["", "0"] if coding.name == "position" else ["", "0", "1"])
    column = column.blanked(apart).used().answered(log)
    named = _named_in_words(column, [side, label], coding) if _is_text(column) else side
    y = profiles_named(column, named) if named and coding.name == "position" else None
    if y is None:
        y, named = _numbers(column), None
    return Outcome(column.name, np.where(apart, HALF, y), person, side, tied, declined, named)


def _named_in_words(column: Column, namers: Sequence[Column | None], coding: OutcomeCoding) -> Column | None:
    """The first of some columns whose labels are the answers. Refuses answers that are so only in part."""
    if coding.name not in (None, "choice", "position"):
        return None
    for names in filter(None, namers):
        if profiles_named(column, names) is None:
            continue
        if coding.name != "position":
            raise InputError(f"The outcome {column.name!r} seems to name the profile chosen. {AS_POSITIONS}")
        return names
    words = [x for x in column.labels[: limits.ALTERNATIVES] if np.isnan(number_of(x))]
    words = [x for x in words if fold(x) not in NO_NUMBER]
    for names in filter(None, namers):
        if 0 < len(odd := [x for x in words if not names.find(x)]) < len(words):
            raise InputError(
                f"The outcome {column.name!r} names the profile chosen, but also holds {listing(odd, 5)}, "
                f"which {names.name!r} does not. If that answer means none of them, pass "
                f"`none={{{column.name!r}: {odd[-1]!r}}}`, and for no preference pass `tie`. A code for no "
                "answer goes in `missing`."
            )
    return None


def best_worst_marks(name: str, best: np.ndarray, worst: np.ndarray, side: np.ndarray) -> Column:
    """1 for the `side` that is best, -1 for the worst and 0 for the rest. A negative side is no answer."""
    codes = np.where(best >= 0, 1 + (side == best) - (side == worst), -1)
    return Column(name, codes.astype(np.int32), np.array(["-1", "0", "1"], dtype=object))


def warn_if_unused(what: str, answers: Any, name: str, given: np.ndarray, log: Log) -> None:
    """Say so if no row has `given` the answer that the argument `what` names."""
    if answers is not None and not given.any():
        effect = "there are no ties" if what == "tie" else 'every task has a "none" option that nobody takes'
        text = f"No answer in {name!r} is {listing(cell_labels(answers))}, so {effect}. Check `{what}`."
        log.warn(f"{what}_never_given", text)


def _is_text(column: Column) -> bool:
    return column.label_numbers() is None and not YES_NO.keys() & {fold(x) for x in column.labels}


def profiles_named(column: Column, side: Column) -> np.ndarray | None:
    """Each row's winner, counted from 1 among the labels of `side`; None unless all answers are those."""
    if len(column.labels) > len(side.labels) + 2:
        return None
    numbers = []
    for label in column.labels:
        if found := find(label, side.labels):
            numbers.append(found[0] + 1.0)
        elif number_of(label) == 0 or fold(label) in NO_NUMBER:
            numbers.append(number_of(label))
        else:
            return None
    return column.spread(numbers, np.nan)


def _numbers(column: Column) -> np.ndarray:
    """Each row's outcome as a number, or NaN."""
    words = [fold(label) for label in column.labels]
    spelled = list(map(mark_of, words))
    known = [x in (0, HALF, 1) or word in NO_NUMBER for x, word in zip(spelled, words, strict=True)]
    if all(known) and YES_NO.keys() & set(words):
        return column.spread(spelled, np.nan)
    if column.values is None and YES_NO.keys() & set(words):  # name the odd labels, not the good ones
        column = column.emptied(np.array(known))
        raise InputError(
            f"The outcome {column.name!r} holds {listing(column.labels, 5)} beside yes and no. List them "
            "in `missing` if they mean no answer, or in `tie` if they mean no preference."
        )
    return column.numbers(
        "Give the outcome as 1/0, TRUE/FALSE or Yes/No for a choice, or as a rating. An answer that means no "
        "preference goes in `tie`. If it names the winner, give the column of those names as `labels`."
    )


def marks_from_positions(name: str, answers: TaskAnswers, own: np.ndarray) -> np.ndarray:
    """1 for each row whose `own` number is its task's winner, else 0, or NaN in an unanswered task."""
    y = answers.y
    given = y[~np.isnan(y)]
    if len(odd := np.setdiff1d(given, np.arange(own.max() + 1))):
        raise InputError(
            f"The outcome {name!r} holds {listing((f'{x:g}' for x in odd), 5)}, which is not the number of a "
            f'profile, from 1 to {own.max()}. If that answer means none of them, pass `none={{"{name}": '
            f"{odd[-1]:g}}}`, and for no preference pass `tie`. A code for no answer goes in `missing`."
        )
    least, greatest = answers.extremes(y > 0)
    zeros = (answers.filled > 0) & np.isnan(least)
    if zeros.mean() > SOME and given.max() < own.max():
        raise InputError(
            f"The outcome {name!r} seems to count the profiles from 0. Add 1 to it, or if 0 means none of "
            f'them, pass `none={{"{name}": 0}}`.'
        )
    marks = (own == least[answers.task]) | (least < greatest)[answers.task]  # two numbers are two winners
    return np.where(answers.filled[answers.task] > 0, marks, np.nan)
