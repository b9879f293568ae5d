"""Tell what an outcome column holds, where the user has not said. Nothing is guessed in silence."""

import math
from dataclasses import replace

import numpy as np

from bayespolicy._errors import InputError, listing
from bayespolicy.data.log import Log
from bayespolicy.readers.coding import AS_POSITIONS, AS_RATINGS, HALF, Outcome, TaskAnswers
from bayespolicy.readers.inferring.repetition import row_keys
from bayespolicy.readers.inferring.tasks import Found, find_tasks
from bayespolicy.readers.thresholds import MANY_TASKS, MOST, MOST_SEARCHED, NEARLY_ALL

_RECODE = "Code the chosen profile as 1 and the others as 0"
_AS_RANKS = 'If they are ranks with 1 for the best, say so with `coding`: pass `coding="rank"`.'
_LEAST_TASKS = 3  # fewer show no pattern
_LEAST_UNGROUPED = 8  # where no column gives the tasks, or there are hardly any
_USUALLY = 0.8
_OFTEN_RANKED = 0.55  # of the tasks; ratings seldom run 1, 2, 3 by chance


def infer_tasks(outcome: Outcome, log: Log) -> Found | None:
    """The tasks of a table without a `task` column, if its outcome is a choice."""
    name, y, person = outcome.name, outcome.y, outcome.person
    values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    if set(values) <= {0, HALF, 1} and (found := find_tasks("choice", outcome)):
        return found
    if len(values) < 2 or np.sort(counts)[-2:].sum() < NEARLY_ALL * counts.sum():
        return None
    common = np.sort(values[np.argsort(-counts)[:2]])
    marks = np.where(np.isnan(y), np.nan, y == common[1])
    if set(common) != {0, 1}:
        if looks_forced(marks, person):
            raise InputError(
                f"The outcome {name!r} looks like choices or ranks. {_RECODE}. {_AS_RANKS} {AS_RATINGS}"
            )
        return None
    if len(values) > 2 and (found := find_tasks("choice", replace(outcome, y=marks))):
        return found
    if looks_forced(marks, person):
        raise InputError(
            f"The outcome {name!r} looks like forced choices, but the rows do not show which profiles were "
            f"compared. Name the column that tells the tasks apart with `task`. {AS_RATINGS}"
        )
    log.warn(
        "no_task",
        f"Without `task`, {name!r} was read as a 0/1 rating of each profile on its own. If respondents chose "
        f"between profiles, name the column that tells the tasks apart with `task`. {AS_RATINGS}",
    )
    return None


def infer_coding(outcome: Outcome, answers: TaskAnswers, log: Log) -> str:
    """Either "choice" or "rating". A choice that is coded in some other way is refused."""
    name, y = outcome.name, outcome.y
    values = set(np.unique(y[~np.isnan(y)]))
    if answers.sizes.max() == 1:
        if values <= {0, 1} and looks_forced(y, outcome.person):
            log.warn(
                "looks_like_choices",
                f"Read {name!r} as 0/1 ratings, since each task has one row, but every respondent has the "
                "same share of 1s, as in forced choices. If so, give the rows of a pair the same `task`.",
            )
        if not values <= {0, 1}:
            _check_single_ratings(outcome, log)
        log.note(f"Read {name!r} as ratings: each task has one profile.")
        return "rating"
    if values <= {0, 1}:
        return "choice"
    if (
        values <= {0, HALF, 1}
        and answers.share(answers.has_one(1, 0) | answers.everywhere(y == HALF)) > _USUALLY
    ):
        return "choice"
    _refuse_other_choices(name, answers)
    check_ratings(outcome, answers, log)
    return "rating"


def require_marks(name: str, y: np.ndarray) -> None:
    """Refuse choices that hold anything but 1, 0 and a tie's 0.5."""
    if len(odd := np.setdiff1d(y[~np.isnan(y)], (0, HALF, 1))):
        raise InputError(
            f"The outcome {name!r} marks choices with 1 and 0, but also holds "
            f"{listing((f'{x:g}' for x in odd), 5)}. {_RECODE}, with no row of totals. A code for no "
            "answer goes in `missing`, one for no preference in `tie`, and `coding` takes other codes. "
            f"{AS_RATINGS}"
        )


def check_ratings(outcome: Outcome, answers: TaskAnswers, log: Log) -> None:
    """Refuse ratings that look like ranks, whose order they would reverse, and warn of best-worst codes."""
    name = outcome.name
    if _look_ranked(answers):
        raise _ranks_error(name, "")
    elif answers.judged.sum() >= _LEAST_TASKS and answers.share(answers.are_best_and_worst()) > NEARLY_ALL:
        _warn_of_best_and_worst(name, log)
    elif _look_ranked(TaskAnswers(outcome.y, outcome.person)):
        raise _ranks_error(name, " They run over all of a respondent's rows, so leave `task` out too.")


def looks_forced(y: np.ndarray, person: np.ndarray) -> bool:
    """Whether respondents have one 1 in every J rows too regularly for separate 0/1 ratings."""
    rows = np.bincount(person, ~np.isnan(y))
    wins = np.bincount(person, y == 1)
    width = round(rows.sum() / max(wins.sum(), 1))
    exact = (wins * width == rows) & (rows > 0)
    if width < 2 or exact.sum() < _USUALLY * np.count_nonzero(rows):
        return False
    log_chance = -0.5 * np.log(2 * np.pi * wins[exact] * (1 - 1 / width)).sum()
    return bool(log_chance < math.log(0.02))


def _refuse_other_choices(name: str, answers: TaskAnswers) -> None:
    y = answers.y
    enough = answers.judged.sum() >= _LEAST_TASKS
    least, greatest = answers.extremes()
    alike = (least == greatest) & (answers.filled == answers.sizes)
    if enough and answers.share(alike) == 1:
        raise InputError(
            f"The outcome {name!r} is the same for all the profiles of each task, so it may be the number of "
            f"the profile chosen. {AS_POSITIONS} {AS_RATINGS}"
        )
    if enough and _look_like_positions(answers):
        raise _positions_error(name)
    if answers.share(answers.has_one(1, 0)) > MOST:
        require_marks(name, y)
    values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    common = values[np.argsort(-counts)[:2]]
    if enough and len(common) == 2:
        marked = answers.has_one(*common) | answers.has_one(*common[::-1])
        if (
            answers.share(marked | (alike & ~np.isin(least, common))) > NEARLY_ALL
            and answers.share(marked) > MOST
        ):
            spelled = listing(f"{value:g}" for value in sorted(common))
            ranks = f" {_AS_RANKS}" if set(common) == {1, 2} else ""
            raise InputError(
                f"The outcome {name!r} looks like a choice coded {spelled}, which does not say who won. "
                f"{_RECODE}.{ranks} {AS_RATINGS}"
            )


def _look_like_positions(answers: TaskAnswers) -> bool:
    fitting = answers.are_positions()
    winners = np.unique(answers.y[fitting[answers.task] & (answers.y >= 1)])
    return answers.share(fitting) > NEARLY_ALL and len(winners) > 1 and 2 in winners


def _positions_error(name: str) -> InputError:
    return InputError(
        f"The outcome {name!r} seems to hold the number of the profile chosen. {AS_POSITIONS} {AS_RATINGS}"
    )


def _look_ranked(answers: TaskAnswers) -> bool:
    """Whether tasks of three or more hold ranks: from 1 or from 0, with some ties, or the first few only."""
    tasks = answers.judged.sum()
    if not tasks or np.median(answers.sizes[answers.judged]) <= 2:
        return False
    y = answers.y
    filled = answers.filled
    several = filled > 1
    exact = answers.are_ranks() & several
    if tasks < _LEAST_TASKS:
        return answers.share(exact & (filled >= _LEAST_UNGROUPED)) == 1
    from_zero = TaskAnswers(y + 1, answers.task).are_ranks() & several
    first_few = TaskAnswers(np.where(y == 0, np.nan, y), answers.task).are_ranks() & (
        answers.count(y > 2) > 0
    )
    least, greatest = answers.extremes()
    averaged = (answers.count(np.nan_to_num(y)) == filled * (filled + 1) / 2) & (least < greatest)
    shares = [answers.share(fitting) for fitting in (exact, from_zero, first_few, averaged)]
    return max(shares) > NEARLY_ALL or (
        tasks >= MANY_TASKS and answers.share(exact & (filled > 2)) > _OFTEN_RANKED
    )


def _check_single_ratings(outcome: Outcome, log: Log) -> None:
    """Look for another coding in the order of rows that no column groups into tasks."""
    name, y, person = outcome.name, outcome.y, outcome.person
    values = np.unique(y[~np.isnan(y)])
    if len(values) > MOST_SEARCHED:
        return

    def regrouped(coding: str, numbers: np.ndarray) -> TaskAnswers | None:
        found = find_tasks(coding, replace(outcome, y=numbers))
        if found is None:
            return None
        return TaskAnswers(y[~found.lost], row_keys([person[~found.lost], found.grouping.task[~found.lost]]))

    positions = regrouped("position", y)
    if positions and positions.judged.sum() >= _LEAST_UNGROUPED and _look_like_positions(positions):
        raise _positions_error(name)
    if any(x and _look_ranked(x) for x in (TaskAnswers(y, person), regrouped("rank", y + (values[0] == 0)))):
        raise _ranks_error(name, " Then give a ranking's rows the same `task`, or leave `task` out.")
    if (codes := regrouped("best-worst", y)) and codes.judged.sum() >= _LEAST_UNGROUPED:
        _warn_of_best_and_worst(name, log)


def _ranks_error(name: str, advice: str) -> InputError:
    return InputError(
        f"The outcome {name!r} looks like ranks. {_AS_RANKS}{advice} If higher is better, pass "
        '`coding="rating"`.'
    )


def _warn_of_best_and_worst(name: str, log: Log) -> None:
    log.warn(
        "looks_like_best_worst",
        f"The outcome {name!r} looks like best-worst codes, and was read as ratings, in which higher is "
        'better. If that is meant, say so with `coding`: pass `coding="rating"`. To analyse the best '
        "choices, code them as 1 and the others as 0.",
    )
