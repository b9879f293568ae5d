"""Work out the tasks from the order of the rows, where no column gives them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespolicy.data import limits
from bayespolicy.readers.coding import Outcome, TaskAnswers
from bayespolicy.readers.inferring.repetition import row_keys
from bayespolicy.readers.thresholds import MANY, MOST, MOST_SEARCHED, NEARLY_ALL, SPARSE

CONVINCING_TASKS = 12  # fewer may fit a grouping by chance
_WIDEST_ALLOCATION = 12  # alternatives, among which one is sought where no column gives the tasks


class Grouping(NamedTuple):
    """One way to cut each respondent's rows into tasks."""

    task: np.ndarray  # [row], numbered within each respondent
    how: str  # for a note
    width: int | None = None  # if all tasks have the same, so that a lost row shifts those after it


class Found(NamedTuple):
    """A grouping that the answers bear out."""

    grouping: Grouping
    lost: np.ndarray  # [row]: of the respondents for whom it does not hold
    incomplete: np.ndarray  # [row]: of those among them whose rows make no whole number of tasks
    share: float  # for how much of the table it holds


def rank_within(groups: np.ndarray) -> np.ndarray:
    """How many earlier rows each row's group has."""
    return np.asarray(pd.Series(groups).groupby(groups).cumcount())


def find_tasks(coding: str, outcome: Outcome) -> Found | None:
    """The grouping under which most tasks fit a coding; None if none will do."""
    fits = {
        "choice": TaskAnswers.are_choices,
        "position": TaskAnswers.are_positions,
        "rank": TaskAnswers.are_ranks,
        "best-worst": TaskAnswers.are_best_and_worst,
        "allocation": TaskAnswers.have_one_total,
    }[coding]
    found = filter(None, (_tried(grouping, fits, outcome) for grouping in _groupings(coding, outcome)))
    return max(found, key=lambda tried: tried.share, default=None)


def _groupings(coding: str, outcome: Outcome) -> Iterator[Grouping]:
    y, person, side = outcome.y, outcome.person, outcome.side
    order = np.argsort(person, kind="stable")
    rank = rank_within(person)

    def begun_by(begins: np.ndarray) -> np.ndarray:
        """Number the tasks from a mask, in `order`, of the rows that begin one."""
        count = np.cumsum(begins)
        task = np.empty_like(rank)
        task[order] = count - count[np.arange(len(y)) - rank[order]]
        return task

    if coding in ("rank", "best-worst"):
        yield Grouping(np.zeros_like(rank), "each respondent's rows were read as one task")
    if side is not None and 1 < len(side.labels) <= limits.ALTERNATIVES:
        width = len(side.labels)
        how = f"the tasks were worked out from {side.name!r} and the order of the rows"
        yield Grouping(rank_within(row_keys([person, side.codes])), how, width)
        yield Grouping(begun_by(np.diff(side.codes[order], prepend=0) <= 0), how)
    width = _width(coding, y[order], rank[order] == 0)
    if 1 < width <= limits.ALTERNATIVES:
        yield Grouping(rank // width, f"every {width} rows in a row were read as one task", width)
    marked = np.nan_to_num(y) != 0
    if coding == "position" and marked[rank == 0].mean() > NEARLY_ALL:
        yield Grouping(begun_by(marked[order]), "each row with a winner's number was taken to begin a task")


def _width(coding: str, y: np.ndarray, is_first: np.ndarray) -> int:
    """The rows that a task would have under a coding. `is_first` marks each respondent's first row."""
    blank = np.isnan(y)
    rows = len(y) if blank.mean() > MANY else (~blank).sum()
    if coding == "allocation":  # the fewest rows whose total is nearly always the same
        for width in range(2, min(_WIDEST_ALLOCATION, len(y) // 2) + 1):
            totals = np.nan_to_num(y[: min(len(y) // width, MOST_SEARCHED) * width]).reshape(-1, width).sum(1)
            if (totals == np.median(totals)).mean() > NEARLY_ALL:
                return width
        return 0
    if coding == "choice":
        tasks = np.nansum(y * (y <= 1) * (y > 0))
    elif coding == "rank":
        tasks = (y == 1).sum()
    elif coding == "best-worst":
        counts = np.sort(np.unique(y[~blank], return_counts=True)[1])[-3:]
        tasks = counts[0] if len(counts) else 0
    elif (np.nan_to_num(y) == 0).mean() > MANY:  # the winner's number is on one row
        tasks = np.count_nonzero(np.nan_to_num(y))
    else:  # it is on all, so that the commonest run of equal numbers is one task long
        begins = np.flatnonzero(is_first | (np.diff(y, prepend=np.nan) != 0))
        return int(np.bincount(np.diff(begins, append=len(y))).argmax())
    return round(rows / max(tasks, 1))


def _tried(grouping: Grouping, fits: Callable[[TaskAnswers], np.ndarray], outcome: Outcome) -> Found | None:
    person = outcome.person
    answers = TaskAnswers(outcome.y, row_keys([person, grouping.task]))
    if not answers.judged.any() or np.median(answers.sizes) > limits.ALTERNATIVES:
        return None
    good = fits(answers)
    if grouping.width is None:
        share = answers.share(good) * float((answers.sizes > 1).mean())
        nobody = np.zeros(len(person), dtype=bool)
        return Found(grouping, nobody, nobody, share) if share >= NEARLY_ALL else None

    incomplete = np.bincount(person, (answers.sizes != grouping.width)[answers.task]) > 0
    misfit = (np.bincount(person, (answers.judged & ~good)[answers.task]) > 0) & ~incomplete
    lost = (incomplete | misfit)[person]
    # Rows in no order would fit for some respondents by chance, but not for nearly all that are complete.
    convincing = (
        misfit.sum() <= max(1, SPARSE * len(misfit)) and (~lost).sum() >= CONVINCING_TASKS * grouping.width
    )
    if lost.any() and not (convincing and lost.mean() <= MOST):
        return None
    return Found(grouping, lost, incomplete[person], 1 - float(lost.mean()))
