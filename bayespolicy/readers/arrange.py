"""Group a table's rows into tasks, and drop those that have lost a row or gained one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError
from bayespolicy.data import limits
from bayespolicy.data.log import Log, counted
from bayespolicy.readers.answers import with_usable_answers
from bayespolicy.readers.coding import (
    HALF,
    Outcome,
    TaskAnswers,
    marks_from_positions,
    outcome_of,
    warn_if_unused,
)
from bayespolicy.readers.column import Column
from bayespolicy.readers.inferring.outcome import coding_of, tasks_from_order
from bayespolicy.readers.inferring.tasks import rank_within
from bayespolicy.readers.layout import IDS, Layout, Rows
from bayespolicy.readers.missing import refuse_codes
from bayespolicy.readers.table import cell_labels
from bayespolicy.readers.thresholds import NEARLY_ALL, RARE

_MOST_SIDE_BY_SIDE = 6  # rated profiles


class _Grouped(NamedTuple):
    """A table's rows, sorted by respondent, task and profile."""

    each: Layout  # with every row as a task of its own
    outcome: Outcome
    answers: TaskAnswers
    position: np.ndarray  # [row]: its place in its task, from 0
    lost: np.ndarray  # [task]: of the respondents whose rows could not be cut into tasks
    unclear: np.ndarray  # [task]: has the same `profile` twice, or a row without one


def arrange(table: Rows, log: Log) -> Layout:
    """Group rows into tasks, and drop those without a usable answer."""
    grouped = _grouped(table, log)
    answers = grouped.answers
    limits.enforce("Profiles in one task", int(np.median(answers.sizes)), limits.ALTERNATIVES, IDS)
    found = coding_of(grouped.outcome, answers, table.coding)
    if found != "rating":
        return _comparisons(grouped, table, found, log)
    refuse_codes(table.outcome, answers.y)
    return _ratings(grouped, table.offered, log)


def _grouped(table: Rows, log: Log) -> _Grouped:
    rows = rows_with_ids([table.respondent, table.task], table.table.size, log)
    who, which = (
        None if column is None else replace(column.take(rows), ordered=False).sorted()
        for column in (table.respondent, table.task)
    )
    person = np.zeros(len(rows), dtype=np.int32) if who is None else who.codes
    outcome = _outcome(table, rows, person, log)
    side = outcome.side
    lost = np.zeros(len(rows), dtype=bool)
    if which is None:
        task, lost = tasks_from_order(outcome, table.coding, log)
        which = Column.counting("", task)

    as_listed = np.lexsort([which.codes, person])
    order = as_listed if side is None else np.lexsort([side.codes, which.codes, person])
    if side and not table.profile and side.label_numbers() is not None and (order != as_listed).any():
        raise InputError(
            f"The numbers in {outcome.name!r} may be labels in {side.name!r}, or count a task's rows. If "
            f"they are labels, pass `profile={side.name!r}`. If not, give `profile` the rows' numbers."
        )
    rows = rows[order, None]
    outcome = outcome.take(order)
    which = which.take(order)
    shown = np.cumsum(np.r_[False, (np.diff(outcome.person) != 0) | (np.diff(which.codes) != 0)])
    who = Column.counting("", shown) if who is None else who.take(order)
    available = np.ones(rows.shape, dtype=bool)
    each = Layout(rows, outcome.y[:, None], available, table.is_none[rows], who, which, shown, "rating")
    answers = TaskAnswers(outcome.y, shown)
    position = rank_within(shown)
    sides = position if outcome.side is None or not position.any() else outcome.side.codes
    unclear = (sides < 0) | ((position > 0) & (sides == np.roll(sides, 1)))
    return _Grouped(each, outcome, answers, position, answers.any(lost[order]), answers.any(unclear))


def _outcome(table: Rows, rows: np.ndarray, person: np.ndarray, log: Log) -> Outcome:
    """Without `profile`, the labels are the sides if the outcome names one as the winner."""
    profile, label = (x and x.take(rows).merged(None).sorted() for x in (table.profile, table.label))
    side = profile or (label if table.coding.name in (None, "position") else None)
    outcome = outcome_of(table.outcome.take(rows), person, side, label, table.coding, log)
    if np.isnan(outcome.y).all():
        raise InputError(f"The outcome {outcome.name!r} is empty. Name the column that holds the answers.")
    return outcome if table.profile or outcome.named else replace(outcome, side=None)


def rows_with_ids(ids: Sequence[Column | None], size: int, log: Log) -> np.ndarray:
    """The rows that have something in all of some columns."""
    known = np.ones(size, dtype=bool)
    for column in filter(None, ids):
        missing = known & (column.codes < 0)
        known &= ~missing
        if not known.any():
            raise InputError(f"Column {column.name!r} is empty. Name the column that holds the ids.")
        if missing.any():
            code = "dropped_rows_without_id"
            log.counts[code] = int((~known).sum())
            log.warn(code, f"Dropped {counted(int(missing.sum()), 'row')} with nothing in {column.name!r}.")
    return np.flatnonzero(known)


def _ratings(grouped: _Grouped, offered: np.ndarray, log: Log) -> Layout:
    layout = grouped.each
    sizes = grouped.answers.sizes
    if not layout.respondent.name and np.median(sizes) > _MOST_SIDE_BY_SIDE:
        raise InputError(
            f"Each task has {np.median(sizes):.0f} ratings, as if the tasks were numbered anew for each "
            "respondent. Name their ids with `respondent`, or name the `task` column there too if each task "
            "is one person's."
        )
    log.note(f"Read {grouped.outcome.name!r} as ratings: each rated profile is a task of its own.")
    if sizes.max() > 1:
        ids = pd.Series(map("{}/{}".format, layout.task.cells(), grouped.position + 1))
        layout = replace(layout, task=Column.of(layout.task.name, ids))  # "3/2": task 3's second profile
    layout = layout.take(offered[layout.rows[:, 0]])
    unclear = grouped.unclear[layout.shown]
    layout = layout.drop(unclear, "repeated_profile", "a repeated or unnamed profile", log, IDS)
    return layout.drop(np.isnan(layout.outcome[:, 0]), "unanswered", "no answer", log)


def _comparisons(grouped: _Grouped, table: Rows, found: str, log: Log) -> Layout:
    """Choices or rankings, padded to the largest task."""
    outcome = grouped.outcome
    coding = table.coding
    task = grouped.each.shown
    tied = outcome.tasks_with(outcome.tied, task)
    declined = outcome.tasks_with(outcome.declined, task)
    y = outcome.y
    if coding.none is not None and "" in cell_labels(coding.none):
        declined |= ~grouped.answers.any(y > 0) & ~tied
    warn_if_unused("none", coding.none, outcome.name, declined, log)
    if found == "position":
        own = outcome.named.codes if outcome.named else grouped.position
        numbers = np.where((tied | declined)[task] | (y == HALF), np.nan, y)
        y = marks_from_positions(outcome.name, TaskAnswers(numbers, task), own + 1)
    y = np.where(tied[task], HALF, np.where(declined[task], 0, y))
    answers = TaskAnswers(y, task)
    rows = grouped.each.rows[:, 0]
    offered = table.offered[rows]
    present = offered & ~_absent(answers, table.is_blank[rows] & offered, log)
    sizes = answers.count(present).astype(int)
    choices = sizes + (coding.none is not None)

    layout = _offered(grouped, answers, offered, choices, log)
    layout = _well_formed(layout, grouped, answers, choices, is_ranked=found == "rank", log=log)
    starts = (np.cumsum(sizes) - sizes)[layout.shown, None]
    sizes = sizes[layout.shown, None]
    places = np.arange(sizes.max() + (coding.none is not None))
    available = places < sizes
    grid = np.flatnonzero(present)[starts + places * available]
    added = (places == sizes) & (coding.none is not None)
    layout = replace(
        layout,
        rows=rows[grid],
        outcome=np.where(available, y[grid], added & declined[layout.shown, None]),
        available=available | added,
        is_none=(table.is_none[rows[grid]] & available) | added,
        coding="choice" if found == "position" else found,
    )
    unanswered = (np.isnan(layout.outcome) | ~available).all(axis=1)
    return with_usable_answers(layout, table.outcome, unanswered, log)


def _absent(answers: TaskAnswers, blank: np.ndarray, log: Log) -> np.ndarray:
    """The rows of alternatives that were not offered: empty in every factor, and chosen by nobody."""
    chosen = answers.any(blank & (answers.y > 0))
    padded = answers.any(blank) & (answers.count(~blank) > 1)
    if not padded.any() or chosen[padded].mean() > (0 if padded.mean() > NEARLY_ALL else RARE):
        return np.zeros_like(blank)
    absent = blank & (padded & ~chosen)[answers.task]
    log.counts["absent_alternatives"] = int(absent.sum())
    log.note_or_warn(
        "absent_alternatives",
        f"Took {counted(int(absent.sum()), 'alternative')} with no level of any factor as not offered. If "
        'they are a "none" option that nobody chose, mark them with `none`.',
        warn=bool(padded.all() or padded.mean() < RARE),
    )
    return absent


def _offered(
    grouped: _Grouped, answers: TaskAnswers, offered: np.ndarray, sizes: np.ndarray, log: Log
) -> Layout:
    """The first row of each task, less the tasks that `available` contradicts or leaves without a choice."""
    layout = grouped.each.take(np.flatnonzero(grouped.position == 0))
    wrong = answers.any(~offered & (np.nan_to_num(answers.y) != 0))
    forced = (sizes < 2) & answers.any(~offered) & ~wrong
    if wrong.mean() > RARE or (wrong | forced).all():
        raise InputError(
            f"`available` rules out the answer, or all but one alternative, in {(wrong | forced).mean():.0%} "
            "of the tasks. Check that its columns follow the sides, and are 1 for what was offered."
        )
    if forced.any():
        log.note(f"Left out {counted(int(forced.sum()), 'task')} with only one alternative on offer.")
    layout = layout.take(~forced)
    return layout.drop(wrong[layout.shown], "unavailable", "an answer that was not on offer", log)


def _well_formed(
    layout: Layout, grouped: _Grouped, answers: TaskAnswers, sizes: np.ndarray, *, is_ranked: bool, log: Log
) -> Layout:
    """The layout without the tasks that have lost a row or gained one."""
    usual = int(np.bincount(sizes, minlength=3)[2:].argmax()) + 2
    unclear = grouped.unclear
    winners = answers.count(answers.y == 1)
    accident = (sizes != usual).mean() < RARE
    missing = (sizes < 2) | ((sizes < usual) & accident & (winners == 0) & (answers.filled > 0))
    tied_pairs = usual == 2 and accident and (answers.y == HALF).any()
    extra = (sizes > usual) & (unclear | (winners > 1) & (not is_ranked) | tied_pairs)
    extra |= sizes > limits.ALTERNATIVES
    for bad, reason, why, remedy in (
        (grouped.lost, "lost_row", "a respondent whose rows do not divide into tasks", IDS),
        (missing, "missing_profile", "a missing profile", f"A task needs two rows or more. {IDS}"),
        (extra, "extra_profile", f"more than {usual} profiles", IDS),
        (unclear, "repeated_profile", "a repeated or unnamed profile", IDS),
    ):
        layout = layout.drop(bad[layout.shown], reason, why, log, remedy)
    return layout
