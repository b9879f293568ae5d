"""Tell what an outcome column holds, where the user has not said. What fits two codings is refused."""

import math
from dataclasses import replace

import numpy as np

from bayespolicy._errors import InputError, listing
from bayespolicy.data.log import Log
from bayespolicy.readers.coding import AS_RATINGS, HALF, Outcome, OutcomeCoding, TaskAnswers
from bayespolicy.readers.inferring.repetition import row_keys
from bayespolicy.readers.inferring.tasks import CONVINCING_TASKS, Found, find_tasks, rank_within
from bayespolicy.readers.thresholds import MANY_TASKS, MOST, MOST_SEARCHED, NEARLY_ALL

_RECODE = "Code the chosen profile as 1 and the others as 0"
_LOOKS = {
    "position": "the number of the profile chosen",
    "rank": "ranks, with 1 for the best",
    "best-worst": "the codes for a best and a worst",
    "allocation": "points that were shared out, since every task has the same total",
}
_LEAST_TASKS = 3  # fewer show no pattern
_LEAST_UNGROUPED = 8  # where no column gives the tasks, or there are hardly any
_USUALLY = 0.8
_OFTEN_RANKED = 0.55  # of the tasks; ratings seldom run 1, 2, 3 by chance


def tasks_from_order(outcome: Outcome, coding: OutcomeCoding, log: Log) -> tuple[np.ndarray, np.ndarray]:
    """Number each respondent's tasks where there is no `task` column, and mark the rows that defeat that."""
    person = outcome.person
    nobody = np.zeros(len(person), dtype=bool)
    name = coding.name or ("choice" if coding.tie is not None else None)
    found = None if name == "rating" else find_tasks(name, outcome) if name else _choice_tasks(outcome)
    if found is None and name in (None, "rating"):
        return rank_within(person), nobody
    if found is None and name == "rank":  # the ranks' own errors will say what is wrong
        return np.zeros_like(person), nobody
    if found is None:
        raise InputError(
            f"The rows and the outcome {outcome.name!r} do not show which profiles were compared. Name the "
            "column that tells the tasks apart with `task`, and check `coding`."
        )
    width = found.grouping.width
    guessed = coding.name is None and outcome.side is None
    by_chance = guessed and width is not None and len(person) < CONVINCING_TASKS * width
    why = ", since each such group has exactly one winner. If that is chance, pass `task`" * guessed
    log.note_or_warn("tasks_from_order", f"Without `task`, {found.grouping.how}{why}.", warn=by_chance)
    return found.grouping.task, found.incomplete if name == "rank" else found.lost


def coding_of(outcome: Outcome, answers: TaskAnswers, coding: OutcomeCoding) -> str:
    """The coding that the user has stated, or else "choice" or "rating". It refuses to guess."""
    found = coding.name
    if found is None and coding.rated:
        _refuse_other_codings(outcome, answers)
        found = "rating"
    elif found is None:
        inferred = _choice_or_rating(outcome, answers)
        found = inferred if coding.tie is None else "choice"
    if found == "choice":
        _require_marks(outcome.name, answers.y)
    if answers.sizes.max() > 1 or found == "rating" or coding.none is not None:
        return found
    if found != "choice" or coding.tie is not None or (answers.y == HALF).any():
        what = "`tie`" if coding.tie is not None else f'`coding="{found}"`'
        raise InputError(
            f"{what} needs tasks with several profiles, but each task has one row. Give the profiles that "
            "were compared the same `task`, or leave `task` out."
        )
    return "rating"


def _choice_tasks(outcome: Outcome) -> Found | None:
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
        if _looks_forced(marks, person):
            raise InputError(
                f"The outcome {name!r} looks like choices or ranks. {_RECODE}, or say what it holds with "
                f"`coding`. {AS_RATINGS}"
            )
        return None
    if len(values) > 2 and (found := find_tasks("choice", replace(outcome, y=marks))):
        return found
    if np.bincount(person).max() > 1:
        raise _ungrouped_choices(name)
    return None


def _choice_or_rating(outcome: Outcome, answers: TaskAnswers) -> str:
    name, y = outcome.name, outcome.y
    values = set(np.unique(y[~np.isnan(y)]))
    if answers.sizes.max() == 1:
        if values <= {0, 1} and _looks_forced(y, outcome.person):
            raise _ungrouped_choices(name)
        if not values <= {0, 1} and len(values) <= MOST_SEARCHED:
            _refuse_other_codings(outcome, None)
        return "rating"
    marked = answers.has_one(1, 0)
    tied = values <= {0, HALF, 1} and answers.share(marked | answers.everywhere(y == HALF)) > _USUALLY
    if tied or values <= {0, 1}:
        return "choice"
    least, greatest = answers.extremes()
    alike = (least == greatest) & (answers.filled == answers.sizes)
    enough = answers.judged.sum() >= _LEAST_TASKS
    if enough and (answers.share(alike) == 1 or _look_like_positions(answers)):
        raise _looks_like("position", name)
    if answers.share(marked) > MOST:
        _require_marks(name, y)
    if enough and len(values) > 1:
        _refuse_two_codes(name, answers, alike)
    _refuse_other_codings(outcome, answers)
    return "rating"


def _require_marks(name: str, y: np.ndarray) -> None:
    """Refuse choices that hold anything but 1, 0 and a tie's 0.5."""
    if len(odd := np.setdiff1d(y[~np.isnan(y)], (0, HALF, 1))):
        raise InputError(
            f"The outcome {name!r} marks choices with 1 and 0, but also holds "
            f"{listing((f'{x:g}' for x in odd), 5)}. {_RECODE}, with no row of totals. A code for no "
            "answer goes in `missing`, one for no preference in `tie`, and `coding` takes other codes. "
            f"{AS_RATINGS}"
        )


def _refuse_other_codings(outcome: Outcome, answers: TaskAnswers | None) -> None:
    """Refuse ratings that look like something else in their tasks or, without `answers`, in any tasks."""
    advice = "" if answers else ", and give the rows of a task the same `task`, or leave `task` out"
    tests = {"rank": _look_ranked, "best-worst": _look_like_ends, "allocation": _look_shared_out}
    for coding, looks in (tests if answers else {"position": _look_like_positions, **tests}).items():
        if (tasks := answers or _regrouped(coding, outcome)) and looks(tasks):
            raise _looks_like(coding, outcome.name, advice)
    if _look_ranked(TaskAnswers(outcome.y, outcome.person)):
        raise _looks_like(
            "rank", outcome.name, ", and leave `task` out, since they run over a respondent's rows"
        )


def _regrouped(coding: str, outcome: Outcome) -> TaskAnswers | None:
    """The answers in the tasks that the order of the rows would give under a coding, if there are enough."""
    from_one = outcome.y + (coding == "rank" and np.nanmin(outcome.y) == 0)
    found = find_tasks(coding, replace(outcome, y=from_one))
    if found is None:
        return None
    kept = ~found.lost
    answers = TaskAnswers(outcome.y[kept], row_keys([outcome.person[kept], found.grouping.task[kept]]))
    return answers if coding == "rank" or answers.judged.sum() >= _LEAST_UNGROUPED else None


def _looks_like(coding: str, name: str, advice: str = "") -> InputError:
    return InputError(
        f'The outcome {name!r} looks like {_LOOKS[coding]}. If so, pass `coding="{coding}"`{advice}. If '
        '`coding` should be ratings, in which higher is better, pass `coding="rating"`.'
    )


def _ungrouped_choices(name: str) -> InputError:
    return InputError(
        f"The outcome {name!r} may hold forced choices, but the rows do not show which profiles were "
        f"compared. Name a column that is the same for the profiles of a task with `task`. {AS_RATINGS}"
    )


def _looks_forced(y: np.ndarray, person: np.ndarray) -> bool:
    """Whether respondents have one 1 in every J rows too regularly for separate 0/1 ratings."""
    rows = np.bincount(person, ~np.isnan(y))
    wins = np.bincount(person, y == 1)
    width = round(rows.sum() / max(wins.sum(), 1))
    exact = (wins * width == rows) & (rows > 0)
    if width < 2 or exact.sum() < _USUALLY * np.count_nonzero(rows):
        return False
    log_chance = -0.5 * np.log(2 * np.pi * wins[exact] * (1 - 1 / width)).sum()
    return bool(log_chance < math.log(0.02))


def _refuse_two_codes(name: str, answers: TaskAnswers, alike: np.ndarray) -> None:
    """`alike` are the tasks with one outcome throughout, which may be a code for no answer."""
    values, counts = np.unique(answers.y[~np.isnan(answers.y)], return_counts=True)
    common = values[np.argsort(-counts)[:2]]
    marked = answers.has_one(*common) | answers.has_one(*common[::-1])
    skipped = alike & ~np.isin(answers.extremes()[0], common)
    if answers.share(marked | skipped) > NEARLY_ALL and answers.share(marked) > MOST:
        raise InputError(
            f"The outcome {name!r} looks like a choice coded {listing(f'{x:g}' for x in sorted(common))}, "
            f'which does not say who won. {_RECODE}, or pass `coding="rank"` if 1 is the best. {AS_RATINGS}'
        )


def _look_like_positions(answers: TaskAnswers) -> bool:
    fitting = answers.are_positions()
    winners = np.unique(answers.y[fitting[answers.task] & (answers.y >= 1)])
    return answers.share(fitting) > NEARLY_ALL and len(winners) > 1 and 2 in winners


def _look_like_ends(answers: TaskAnswers) -> bool:
    return answers.judged.sum() >= _LEAST_TASKS and answers.share(answers.are_best_and_worst()) > NEARLY_ALL


def _look_shared_out(answers: TaskAnswers) -> bool:
    return answers.judged.sum() >= _LEAST_UNGROUPED and answers.share(answers.have_one_total()) > NEARLY_ALL


def _look_ranked(answers: TaskAnswers) -> bool:
    """Whether tasks of three or more hold ranks: from 1 or from 0, with some ties, or the first few only."""
    tasks = answers.judged.sum()
    if not tasks or np.median(answers.sizes[answers.judged]) <= 2:
        return False
    y, task, filled = answers.y, answers.task, answers.filled
    exact = answers.are_ranks() & (filled > 1)
    if tasks < _LEAST_TASKS:
        return answers.share(exact & (filled >= _LEAST_UNGROUPED)) == 1
    from_zero = TaskAnswers(y + 1, task).are_ranks() & (filled > 1)
    first_few = TaskAnswers(np.where(y == 0, np.nan, y), task).are_ranks() & (answers.count(y > 2) > 0)
    least, greatest = answers.extremes()
    averaged = (answers.count(np.nan_to_num(y)) == filled * (filled + 1) / 2) & (least < greatest)
    often = tasks >= MANY_TASKS and answers.share(exact & (filled > 2)) > _OFTEN_RANKED
    return often or max(map(answers.share, (exact, from_zero, first_few, averaged))) > NEARLY_ALL
