"""Hold each task's answer against its coding."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayespolicy._errors import InputError, listing, unknown
from bayespolicy.data.labels import NO_NUMBER, fold, number_of
from bayespolicy.data.log import Log, counted
from bayespolicy.data.rankings import with_unranked_last
from bayespolicy.readers.coding import (
    AS_RATINGS,
    HALF,
    TaskAnswers,
)
from bayespolicy.readers.column import Column
from bayespolicy.readers.inferring.repetition import equal_pairs, row_keys
from bayespolicy.readers.layout import IDS, Layout, Rows
from bayespolicy.readers.missing import refuse_codes
from bayespolicy.readers.thresholds import FEW_TASKS, MANY_TASKS, MOST, SOME

_DECLINED = 'If such a task means that "none" was chosen, pass `none={outcome column: ""}`.'


def with_usable_answers(layout: Layout, column: Column, unanswered: np.ndarray, log: Log) -> Layout:
    """The comparisons whose answers fit their coding. `column` is the table's outcome."""
    layout = layout.drop(unanswered, "unanswered", "no answer", log, _DECLINED)
    if layout.coding == "best-worst" or (layout.coding == "rank" and _are_first_and_last(layout)):
        return _with_best_and_worst(column.name, layout, log)
    if layout.coding == "allocation":
        return _with_shares(column, layout, log)
    return (_with_whole_rankings if layout.coding == "rank" else _with_winners)(column.name, layout, log)


def _with_winners(name: str, layout: Layout, log: Log) -> Layout:
    if np.isnan(layout.outcome).any() and not (layout.outcome[layout.real] == 0).any():
        log.note("Only the chosen profiles are marked: an empty outcome beside one is read as 0.")
        layout = replace(layout, outcome=np.nan_to_num(layout.outcome))
    blank = np.isnan(layout.outcome).any(axis=1)
    layout = layout.drop(blank, "unanswered", "an empty outcome for one profile", log)
    tied = (layout.outcome == HALF).sum(axis=1) > 1
    if tied.any() and layout.rows.shape[1] > 2:
        raise InputError(
            f"Ties can be kept only in a study of pairs, but {layout.name(int(tied.argmax()))} is tied and "
            f'tasks have up to {layout.rows.shape[1]} alternatives, counting any "none". Empty the outcome '
            f"of the tied tasks to leave them out. {AS_RATINGS}"
        )
    remedy = f"{_DECLINED} If it means no preference, name that answer in `tie`. {AS_RATINGS}"
    wins = layout.outcome.sum(axis=1)
    for bad, why, advice in (
        (wins < 1, "no winner", f"{remedy} If they were skipped, pass `missing={{{name!r}: [0]}}`."),
        (wins > 1, "two winners or more", f"{IDS} {AS_RATINGS}"),
    ):
        if bad.mean() > SOME and bad.sum() >= FEW_TASKS:  # dropping so many for their answers would mislead
            raise InputError(f"{bad.sum():,} of the {len(bad):,} tasks have {why}. {advice}")
    layout = layout.drop(wins < 1, "no_winner", "no winner", log, remedy)
    return layout.drop(wins[wins >= 1] > 1, "several_winners", "two winners or more", log, IDS)


def _are_first_and_last(layout: Layout) -> bool:
    """Whether tasks have two ranks, and often a gap between them, which the first two places never have."""
    ranks = np.nan_to_num(layout.outcome)[layout.available.sum(axis=1) > 2]
    two = (np.count_nonzero(ranks, axis=1) == 2) & (ranks == 1).any(axis=1)
    return bool(two.sum() > MOST * len(ranks) and (ranks[two] > 2).sum() > SOME * len(ranks))


def _refuse_marks(name: str, odd: np.ndarray) -> None:
    if len(odd):
        raise InputError(
            f"The outcome {name!r} holds {listing((f'{x:g}' for x in np.unique(odd)), 5)}. Code the best as "
            "1, the worst as -1 and the rest as 0, or rank only the first and the last of those on offer. A "
            "code for no answer goes in `missing`."
        )


def _with_best_and_worst(name: str, layout: Layout, log: Log) -> Layout:
    """A task's greatest rank is its worst. What was offered is not yet known, so `check_answers` tests it."""
    marks = np.nan_to_num(layout.outcome)
    if marks.min() >= 0:
        marks[(marks == marks.max(axis=1, keepdims=True)) & np.isin(marks, range(2, marks.shape[1] + 1))] = -1
    _refuse_marks(name, np.setdiff1d(marks, (-1, 0, 1)))
    log.note("The best is read as a choice from all, and the worst as one from the rest.")
    unclear = ((marks == 1).sum(axis=1) != 1) | ((marks == -1).sum(axis=1) > 1)
    layout = replace(layout, outcome=marks, coding="best-worst")
    return layout.drop(unclear, "no_winner", "no best, or two of the best or worst", log, IDS)


def _with_shares(column: Column, layout: Layout, log: Log) -> Layout:
    """An empty cell got no points, unless the others fall short of the usual total."""
    refuse_codes(column, layout.outcome.ravel())
    points = np.nan_to_num(layout.outcome)
    if (points < 0).any():
        raise InputError(
            f"An allocation has no negative points, but {column.name!r} holds {points.min():g}. A code for "
            "no answer goes in `missing`."
        )
    totals = points.sum(axis=1)
    short = np.isnan(layout.outcome).any(axis=1) & (totals < np.median(totals))
    short &= (layout.outcome[layout.real] == 0).any()  # if 0 is never written, an empty cell stands for it
    layout = replace(layout, outcome=points / np.where(totals > 0, totals, 1)[:, None])
    return layout.drop(short | (totals == 0), "unanswered", "no points, or some of them missing", log)


def _with_whole_rankings(name: str, layout: Layout, log: Log) -> Layout:
    answers = TaskAnswers(layout.outcome[layout.available], np.nonzero(layout.available)[0])
    if (tied := answers.have_equals()).any():
        raise InputError(
            f"The ranks in {name!r} are tied in {counted(int(tied.sum()), 'task')}, such as "
            f"{layout.name(int(tied.argmax()))}. Give each profile a rank of its own, or none if it was not "
            "ranked, and tell separate rankings apart with `task`. Scores that may tie need "
            '`coding="rating"`.'
        )
    broken = ~answers.are_ranks()
    remedy = "Ranks must run 1, 2, 3, ... from the best, with no gap."
    if broken.mean() > MOST:
        raise InputError(
            f"The outcome {name!r} does not hold ranks in {layout.name(int(broken.argmax()))}. {remedy}"
        )
    layout = layout.drop(broken, "missing_rank", "a gap in the ranks", log, remedy)
    if partial := int(np.isnan(layout.outcome).any(axis=1).sum()):
        log.note(
            f"In {counted(partial, 'ranking')}, profiles without a rank count as below all that have one."
        )
    return replace(layout, outcome=with_unranked_last(layout.outcome, layout.available))


def with_second_answers(layout: Layout, second: Column, declining: Sequence[str], log: Log) -> Layout:
    """A "none" option for each task whose forced choice could be declined."""
    if layout.coding != "choice" or layout.is_none.any() or (layout.outcome == HALF).any():
        raise InputError(
            '`dual_response` follows a forced choice among several profiles, with no tie, no "none" and no '
            "status quo. Leave it out, or check `task`, `coding` and `none`."
        )
    column = layout.of_tasks(second)
    for label in (label for label in declining if not column.find(label)):
        raise unknown(f"answer of {column.name!r} in `dual_response`", label, column.labels)
    declined = column.holding(declining)
    others = column.blanked(declined).used()
    others = others.emptied(np.isin([fold(label) for label in others.labels], list(NO_NUMBER)))
    refuse_codes(column, column.spread([number_of(label) for label in column.labels], np.nan))
    asked = declined | (others.codes >= 0)
    log.note(
        f"{declined.sum():,} of {counted(asked.sum(), 'forced choice')} with an answer in {column.name!r} "
        'were declined, which counts as choosing "none".'
    )
    return replace(
        layout,
        rows=np.column_stack([layout.rows, layout.rows[:, 0]]),
        outcome=np.column_stack([layout.outcome * (1 + declined[:, None]), declined]),
        available=np.column_stack([layout.available, asked]),
        is_none=np.column_stack([layout.is_none, asked]),
        coding="dual response",
    )


def check_answers(layout: Layout, factors: Sequence[Column], rows: Rows, log: Log) -> None:
    """Refuse a worst that is not ranked last, and warn of answers that look like an accident of the table."""
    answers = layout.outcome
    if layout.coding == "best-worst" and (worst := answers == -1).any():
        ranks = rows.outcome.take(layout.rows[worst]).used().numbers("")
        offered = layout.available.sum(axis=1)[worst.any(axis=1)]
        _refuse_marks(rows.outcome.name, ranks[(ranks > 0) & (ranks < offered)])
    if len(answers) >= MANY_TASKS and (answers == answers[0]).all():
        log.warn(
            "constant_outcome",
            "Every task has the same outcome. Check that `outcome` names the right column, and if the rows "
            "are sorted by it, give their true sides with `profile`.",
        )
    if not layout.task.name or not (layout.kind.compares or rows.profile):  # or the ids would show a copy
        shown = row_keys([side for column in factors for side in column.codes.T])
        patterns = row_keys([np.unique(side, return_inverse=True)[1] for side in answers.T])
        _refuse_copies(shown, patterns, layout.respondent.codes)


def _refuse_copies(shown: np.ndarray, outcome: np.ndarray, respondent: np.ndarray) -> None:
    """Ask when respondents have the same task and answer twice, far more often than chance allows."""
    within = equal_pairs(respondent)
    again = equal_pairs(respondent, shown)
    between = len(shown) * (len(shown) - 1) / 2 - within
    chance = within * (equal_pairs(shown) - again) / between if between else np.inf
    if again <= 10 + 3 * chance:
        return
    copies = equal_pairs(respondent, shown, outcome)
    if copies > 0.95 * again - 2 * chance:  # people who are asked again do not all answer alike
        raise InputError(
            f"In {counted(int(copies), 'case')}, a respondent has the same profiles and answer twice. If "
            "rows were copied, as when a table is joined to itself, remove the copies. If they were asked "
            "twice, tell them apart with `task` and `profile`."
        )
