"""Tell the factors from a table's other columns."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayespolicy._errors import InputError, listing
from bayespolicy.data import limits
from bayespolicy.data.labels import are_names, is_position, mark_of, number_of
from bayespolicy.data.log import Log
from bayespolicy.readers.coding import TaskAnswers
from bayespolicy.readers.column import Column
from bayespolicy.readers.inferring.evidence import ALPHA, Evidence, Statistic
from bayespolicy.readers.inferring.labels import is_everywhere
from bayespolicy.readers.inferring.repetition import row_keys, seen_by_all
from bayespolicy.readers.inferring.status_quo import fixed_alternatives
from bayespolicy.readers.inferring.tasks import rank_within
from bayespolicy.readers.layout import Layout
from bayespolicy.readers.numeric import are_numbers
from bayespolicy.readers.request import Request, column_names
from bayespolicy.readers.table import Table
from bayespolicy.readers.thresholds import DECISIVE, MANY, MANY_TASKS, NEARLY_ALL, RARE, SPARSE

_ENOUGH_TASKS = 100_000  # a larger study is judged on some of its respondents
_LEAST_GROUPS = 12  # to show that a column is balanced
_LEAST_MARKED = 30  # groups, to show that a column marks the highest outcome
_LEAST_IDS = 6
_MOSTLY_EMPTY = 0.6
_EXPLAINED = 0.04  # of the outcome's variance: another answer explains more
_CLEAR = 1e-4  # the p-value at which two columns go together
_SHORTEST_SCALE = 3  # levels, up to which a column may as well be a factor as an answer
_POSITION_NAME = re.compile(
    r"alt(ernative)?s?|profiles?|concept|option|task|order|pos(ition)?|side|row|card|set|question|q|"
    r"scenario|round|trial|contest|screen|page|id|idx|index|rank(ing)?"
)


class _Candidate(NamedTuple):
    """A column that varies as a factor would."""

    column: Column  # [task, alternative]
    codes: np.ndarray  # [profile]
    counts: np.ndarray  # [group, level], where a group is a task, or a respondent's single ratings
    in_place: bool  # its level follows from a row's place in its group

    @property
    def balanced(self) -> bool:
        """Whether every group has its levels in the same proportions, or one of two levels exactly once."""
        if len(self.counts) < _LEAST_GROUPS:
            return False
        sizes = self.counts.sum(axis=1, keepdims=True)
        shares = self.counts / np.maximum(sizes, 1)
        alike = np.isclose(shares, np.median(shares, axis=0)).all(axis=1).mean()
        once = (self.counts == 1).mean(axis=0).max() if self.counts.shape[1] == 2 else 0
        return bool(max(alike, once) > NEARLY_ALL)

    @property
    def spread_out(self) -> bool:
        """Whether no group repeats a level more often than it must."""
        return bool(
            len(self.counts) >= _LEAST_GROUPS and (np.ptp(self.counts, axis=1) <= 1).mean() > NEARLY_ALL
        )

    @property
    def is_mark(self) -> bool:
        """Whether its labels are 1 and 0, or yes and no."""
        return all(mark_of(label) in (0, 1) for label in self.column.labels)

    @property
    def is_counter(self) -> bool:
        """Whether its labels are 1, 2, 3, ... or 0, 1, 2, ..., or words for a position."""
        labels = self.column.labels
        if all(label.isdecimal() for label in labels):
            numbers = np.sort([number_of(label) for label in labels])
            return bool(numbers[0] <= 1 and (np.diff(numbers) == 1).all())
        return all(map(is_position, labels))

    @property
    def has_names(self) -> bool:
        """Whether its labels are words that do not count, as those of brands are."""
        return are_names(self.column.labels)

    @property
    def has_position_name(self) -> bool:
        """Whether its name is one that tables give to the numbers of tasks and profiles."""
        words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", self.column.name)
        return any(_POSITION_NAME.fullmatch(word.lower()) for word in words)


def infer_factors(table: Table, layout: Layout, request: Request) -> list[str]:
    """The columns of `numeric` and `dummies`, and any that vary within tasks as if randomised."""
    log = request.log
    answers = [*column_names(request.given["responses"], "responses"), *request.dual_response]
    named = [*request.roles.values(), *request.covariates, *request.stated_factors, *answers]
    taken = {table.position(name) for name in named}
    stride = -(-len(layout.rows) // _ENOUGH_TASKS)
    layout = layout.take(layout.respondent.used().codes % stride == 0)
    if "randomised" in request.roles:
        layout = layout.take(layout.marked(table[request.roles["randomised"]], "randomised"))
    real = layout.real
    unit, ids = _unit(layout)
    group = np.unique(np.broadcast_to(ids[:, None], real.shape)[real], return_inverse=True)[1]
    candidates = []
    for position in (i for i in range(len(table.names)) if i not in taken):
        column = layout.of_profiles(table.at(position))
        if _varies(column.codes[real], group):
            column = column.used()
            column = column.merged(None) if len(column.labels) <= 2 * limits.LEVELS else column
            if _varies(column.codes[real], group) and _is_plausible(column, layout, log):
                candidates.append(_candidate(column, real, group))
    sides_known = "profile" in request.roles and unit == "tasks"
    sorting = Log()
    # Names that every task shows once are labels, although they follow a row's place as its number would.
    labels = [
        c.column
        for c in candidates
        if c.column.name == request.label or (c.in_place and c.has_names and is_everywhere(c.column))
    ]
    candidates = [c for c in candidates if c.column not in labels]
    columns = labels + _without_answers(
        _without_positions(candidates, sides_known, sorting), layout, group, sorting
    )
    names = [column.name for column in _randomised(columns, layout, sorting)] if columns else []
    if (
        len(names) <= len(labels) < len(columns) and layout.kind.compares
    ):  # purchases, say, among named brands
        sorting = Log()
        names = [column.name for column in columns]
        sorting.warn(
            "not_randomised",
            f"No column behaves as a randomised factor would, so {listing(names)} were taken as they are. "
            "Their effects may not be causal. Name the factors with `factors`.",
        )
    log.extend(sorting)
    names = sorted([*names, *request.stated_factors], key=table.position)
    if not names:
        left_out = "".join(f" {note}" for note in log.notes)
        raise InputError(f"No column varies as a factor would. Name the factors with `factors`.{left_out}")
    found = listing(names, limits.FACTORS)
    if not unit and len(names) > len(request.stated_factors):
        raise InputError(
            f"With one profile for each respondent, factors cannot be told from covariates. Name them with "
            f"`factors`. The columns that vary are {found}."
        )
    log.note(f"Factors, taken as the columns that vary within {unit or 'the table'}: {found}.")
    return names


def _unit(layout: Layout) -> tuple[str, np.ndarray]:
    """The smallest groups of profiles within which a factor could vary, and each task's group."""
    for unit, ids in (("tasks", layout.shown), ("respondents", layout.respondent.codes)):
        if layout.kind.compares or (np.diff(ids) == 0).sum() > MANY * len(ids):
            return unit, ids
    return "", np.zeros_like(layout.shown)


def _varies(codes: np.ndarray, group: np.ndarray) -> bool:
    return bool(((np.diff(codes) != 0) & (np.diff(group) == 0)).any())


def _leave_out(column: Column, why: str, log: Log, *, sure: bool = False) -> bool:
    advice = "" if sure else " If it is a factor, name the factors with `factors`."
    log.note_or_warn("column_left_out", f"Left out the column {column.name!r}: {why}.{advice}", warn=not sure)
    return False


def _unsure(column: Column, why: str) -> InputError:
    return InputError(
        f"The column {column.name!r} may be a factor, but {why}. Name the factors with `factors`."
    )


def _is_plausible(column: Column, layout: Layout, log: Log) -> bool:
    """Whether a column has a factor's number of values."""
    size = len(column.labels)
    profiles = layout.real.sum()
    is_id = size == profiles >= _LEAST_IDS
    if not column.name or (
        is_id and (all(map(str.isdigit, column.labels)) or not are_numbers(column.labels))
    ):
        return _leave_out(column, "it looks like an id", log, sure=True)
    if is_id or size > min(limits.LEVELS, max(12, profiles / 4)):
        why = f"with {size:,} values it looks like an id or a measurement"
        if are_numbers(column.labels):
            why += f". A number such as a price is read with numeric=[{column.name!r}]"
            if _follows_outcome(column, layout, 0):
                raise _unsure(column, why)
        return _leave_out(column, why, log)
    # Partial profiles hide it in the other tasks.
    showing = (column.codes >= 0).any(axis=1) | (not layout.kind.compares)
    expected = layout.real & np.outer(showing, (column.codes >= 0).any(axis=0))  # some labels may lack it
    if size < 2 or (column.codes[expected] < 0).mean() > _MOSTLY_EMPTY or showing.mean() < SPARSE:
        return _leave_out(column, "it is mostly empty, or has one value only", log)
    return True


def _candidate(column: Column, real: np.ndarray, group: np.ndarray) -> _Candidate:
    codes = column.codes[real]
    span = len(column.labels) + 1
    rows = np.bincount(group)
    counts = np.bincount(group * span + codes + 1, minlength=len(rows) * span).reshape(len(rows), -1)
    enough = len(rows) >= (4 if all(label.isdigit() for label in column.labels) else _LEAST_GROUPS)
    in_place = enough and len(np.unique(rank_within(group) * span + codes)) == rows.max()
    return _Candidate(column, codes, counts[:, 1:], bool(in_place))


def _without_positions(candidates: Sequence[_Candidate], sides_known: bool, log: Log) -> list[_Candidate]:
    """Less the columns that number the tasks or the profiles."""
    placed = [c for c in candidates if c.in_place and not c.has_position_name]
    repeating = [c for c in placed if c.counts.max() > 1]
    # Where all are given the same cards in the same order, every factor follows from a row's place.
    free = [
        c
        for c in candidates
        if not c.in_place and (c.counts == np.median(c.counts, axis=0)).mean() < NEARLY_ALL
    ]
    same_cards = len(repeating) > len(free) + 1
    kept = []
    for candidate in candidates:
        column = candidate.column
        others = [other for other in candidates if other is not candidate and not other.in_place]
        if candidate.in_place:
            numbers = np.sort([number_of(label) for label in column.labels])
            if same_cards and any(candidate is other for other in repeating):
                kept.append(candidate)
            elif (
                (np.diff(numbers) > 0).all()
                and (np.diff(numbers) != 1).any()
                and not candidate.has_position_name
            ):
                raise _unsure(column, "it follows from a row's position")
            else:
                sure = candidate.is_counter or all(label.isdigit() for label in column.labels)
                _leave_out(column, "it only gives a row's position", log, sure=sure)
            continue
        by_design = sides_known or (bool(others) and all(x.spread_out for x in others))
        letters = all(label.isalpha() and len(label) == 1 for label in column.labels)
        counts_rows = candidate.balanced and candidate.is_counter and not (letters or candidate.is_mark)
        if counts_rows and (candidate.has_position_name or not by_design):
            _leave_out(column, "it seems to number the tasks or profiles", log)
        else:
            kept.append(candidate)
    return kept


def _without_answers(
    candidates: Sequence[_Candidate], layout: Layout, group: np.ndarray, log: Log
) -> list[Column]:
    """Less the columns that repeat the outcome, or hold another choice or ranking of the same profiles."""
    limits.enforce(
        "Columns that may be factors", len(candidates), limits.FACTORS, "Name them with `factors`."
    )
    y = layout.outcome[layout.real]
    kept = []
    for candidate in candidates:
        column = candidate.column
        others = [other for other in candidates if other is not candidate]
        explained = _explained(candidate.codes, y)
        repeats = layout.kind.compares and len(candidate.counts) >= MANY_TASKS and explained > 1 - 1e-9
        regular = candidate.balanced and not candidate.in_place
        highest = regular and _marks_the_highest(candidate, y, group)
        regular = regular and (repeats or highest or not _comes_with_the_task(candidate, others))
        depends = regular and any(_depends(candidate, other) for other in others)
        never_ties = bool(others) and all(other.spread_out for other in others)
        if regular and candidate.is_mark and (depends or highest or not never_ties):
            _leave_out(column, "it marks the same number of profiles each time, as a choice does", log)
        elif repeats or _numbers_the_winner(column, layout):
            _leave_out(column, "it repeats the outcome", log)
        elif explained > _EXPLAINED and (depends or highest):
            _leave_out(
                column, "it orders the profiles much as the outcome does, as another answer would", log
            )
        else:
            kept.append(column)
    return kept


def _numbers_the_winner(column: Column, layout: Layout) -> bool:
    """Whether one row of each task holds the number of the profile chosen."""
    numbers = column.label_numbers()
    if numbers is None or layout.coding != "choice" or len(layout.rows) < MANY_TASKS:
        return False
    totals = np.nansum(column.spread(numbers, np.nan), axis=1)
    winner = layout.outcome.argmax(axis=1) + 1
    return bool(np.ptp(winner) and (totals == winner).mean() > 1 - RARE)


def _comes_with_the_task(candidate: _Candidate, others: Sequence[_Candidate]) -> bool:
    """Whether a column is the same whenever a task is handed out again, as an answer would not be."""
    if not others:
        return False
    task = row_keys([side for other in others for side in other.column.codes.T])
    variant = row_keys([task, *candidate.column.codes.T])
    tasks = int(task.max()) + 1
    commonest = np.zeros(tasks)
    np.maximum.at(commonest, task, np.bincount(variant)[variant])
    return bool(3 * tasks <= len(task) and commonest.sum() > (1 - SPARSE) * len(task))


def _explained(codes: np.ndarray, y: np.ndarray) -> float:
    """The share of the outcome's variance that lies between a column's levels."""
    known = codes >= 0
    if not known.any() or not np.ptp(y[known]):
        return 0.0
    centred = y[known] - y[known].mean()
    centred /= np.abs(centred).max()
    sums = np.bincount(codes[known], centred)
    return float((sums**2 / np.maximum(np.bincount(codes[known]), 1)).sum() / (centred**2).sum())


def _depends(one: _Candidate, other: _Candidate) -> bool:
    """Whether two columns go together, in some other way than by combinations that never occur."""
    known = (one.codes >= 0) & (other.codes >= 0)
    counts = np.zeros((one.counts.shape[1], other.counts.shape[1]))
    np.add.at(counts, (one.codes[known], other.codes[known]), 1)
    if not counts.all():
        return False
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    pearson = ((counts - expected) ** 2 / expected).sum()
    # A task's profiles are not separate evidence, and a design that is handed out again is none at all.
    clear = Statistic(pearson / 2, (counts.shape[0] - 1) * (counts.shape[1] - 1)).p < _CLEAR
    return bool(clear and pearson > 0.005 * counts.sum())


def _marks_the_highest(candidate: _Candidate, y: np.ndarray, group: np.ndarray) -> bool:
    """Whether one of a column's two levels is always on a group's highest or lowest outcome."""
    if candidate.counts.shape[1] != 2 or len(candidate.counts) < _LEAST_MARKED:
        return False
    extremes = TaskAnswers(y, group).extremes()
    return any((y == x[group])[candidate.codes == level].all() for x in extremes for level in (0, 1))


def _randomised(columns: Sequence[Column], layout: Layout, log: Log) -> list[Column]:
    """The columns that behave as randomised, going by the respondents, the outcome and one another."""
    for mask in fixed_alternatives(columns, layout.real):  # it would make all factors seem to go together
        layout = replace(layout, is_none=layout.is_none | mask)
    columns = [column.blanked(~layout.real).used() for column in columns]
    if min(len(column.labels) for column in columns) < 2:
        return columns
    random = ~seen_by_all([column.codes for column in columns], layout.respondent.codes)
    columns = [column.take(np.ix_(random, layout.available[random].any(axis=0))) for column in columns]
    layout = layout.take(random)
    evidence = Evidence([c.codes for c in columns], [len(c.labels) for c in columns], layout.respondent.codes)
    threshold = ALPHA / max(len(evidence.pairs), 1)
    dependent = {pair for pair in evidence.pairs if evidence.dependence(pair).p < threshold}
    restricted = {f for rule in evidence.empty_rules([]) for f in rule} if dependent else set()
    kept = []
    for f, column in enumerate(columns):
        partners = sorted(g for pair in dependent if f in pair for g in pair if g != f)
        size = evidence.sizes[f]
        determined = [g for g in partners if _determines(column, columns[g])]
        uneven = evidence.fit([f], np.full(size, 1 / size)) < ALPHA
        # An answer depends on factors that do not depend on one another.
        downstream = any(pair not in dependent for pair in itertools.combinations(partners, 2))
        like_an_answer = (
            downstream and _explained(column.codes[layout.real], layout.outcome[layout.real]) > _EXPLAINED
        )
        if evidence.clustering[f] > 1:
            _leave_out(column, "it depends on the respondent, so it was not randomised", log)
        elif any(pair not in dependent for pair in itertools.combinations(determined, 2)):
            _leave_out(column, "it determines other columns, as the id of a profile would", log)
        elif like_an_answer and f not in restricted:
            _leave_out(
                column, "it moves with the outcome and with other columns, as another answer would", log
            )
        elif (
            (uneven or len(partners) > 1)
            and f not in restricted
            and _follows_outcome(column, layout, _EXPLAINED)
        ):
            why = "it is not assigned evenly, and rises or falls with the outcome, as another answer would"
            if size <= _SHORTEST_SCALE:
                raise _unsure(column, why)
            _leave_out(column, why, log)
        else:
            kept.append(column)
    return kept


def _determines(one: Column, other: Column) -> bool:
    known = (one.codes >= 0) & (other.codes >= 0)
    return bool(row_keys([one.codes[known], other.codes[known]]).max() < len(one.labels))


def _follows_outcome(column: Column, layout: Layout, explained: float) -> bool:
    """Whether the outcome clearly rises or falls with some numbers, which explain this much of it."""
    known = column.codes >= 0
    x = column.sorted().codes[known]
    y = layout.outcome[known]
    if not are_numbers(column.labels) or not x.std() or not y.std():
        return False
    squared = np.corrcoef(x, y)[0, 1] ** 2
    return bool(squared > explained and Statistic(len(x) * squared, 1).p < DECISIVE)
