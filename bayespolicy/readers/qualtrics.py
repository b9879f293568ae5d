"""Read a Qualtrics export, which has one row per respondent."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, quoted, unknown
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.design import Design
from bayespolicy.data.labels import find
from bayespolicy.data.log import Log, counted
from bayespolicy.data.space import Numeric
from bayespolicy.readers.assemble import checked_factors
from bayespolicy.readers.column import Column
from bayespolicy.readers.embedded import HEADER_NAMES
from bayespolicy.readers.export import AnswerColumn, Export, Shown
from bayespolicy.readers.missing import MissingCodes
from bayespolicy.readers.numeric import numeric_factors
from bayespolicy.readers.sides import TIE, Wide, lengthen, marks_of, winners
from bayespolicy.readers.table import Source, column_names, named_roles, open_table
from bayespolicy.readers.thresholds import NEARLY_ALL

_LOG_CHANCE = -20  # of a task's copying another by accident, below which it was meant


def read_qualtrics(
    source: Source,
    *,
    choices: Sequence[str] | None = None,
    answers: Sequence[Any] | None = None,
    ratings: Sequence[Sequence[str]] | None = None,
    repeated: Mapping[str, str] | None = None,
    flipped: Mapping[str, str] | None = None,
    respondent: str | None = None,
    factors: Iterable[str] | None = None,
    covariates: Iterable[str] = (),
    weights: str | None = None,
    where: Mapping[str, Any] | None = None,
    none: Any = None,
    design: Design | None = None,
    coding: str | None = None,
    tie: Any = None,
    encoding: str | None = None,
    numeric: Numeric | None = None,
    missing: Any = None,
) -> Conjoint:
    """Read a Qualtrics export, legacy or current, of a study whose profiles are in embedded data.

    ``F-t-r`` names the factor in row ``r`` of task ``t``, and ``F-t-p-r`` is profile ``p``'s level in
    that row. Any one prefix may stand for ``F``, with or without ``__js_`` before it. The columns of
    Qualtrics's own conjoint block, which end in ``_CBCONJOINT``, are read too. Previews, test responses and
    spam are dropped and counted, unless `where` selects by ``Status``.

    A repeated task never counts as a new one. It gives ``counts["reliability"]``, the share of
    respondents who chose the same profile again, which `amce` can correct for with ``reliability=True``.

    Parameters
    ----------
    source, covariates, weights, where, design, encoding, numeric, missing
        As in `read`.
    choices
        The answer columns, in task order.
    answers
        The answers that mean the first, second, ... profile. Not needed for 1, 2, ... or for labels
        that end in A, B, ...
    ratings
        In place of `choices`: for each task, the rating column of each profile.
    repeated, flipped
        ``{column: the column of choices that it repeats}``, with the profiles as before or in reverse
        order. Not needed where the export's question texts show it.
    respondent
        The column of ids. By default the export's response id.
    factors
        The factors to keep, in this order. By default all, in natural order.
    none
        The answer that means none of the profiles.
    coding
        As in `read_wide`. With `ratings`, ``"rank"`` says that they are ranks, of which 1 is the best.
    tie
        The answer that means no preference between a pair.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayespolicy as bp
    >>> export = pd.DataFrame(
    ...     {"Q1": [1, 2], "F-1-1": "job", "F-1-1-1": ["Cook", "Nurse"], "F-1-2-1": ["Nurse", "Cook"]}
    ... )
    >>> bp.read_qualtrics(export, choices=["Q1"]).design.levels
    {'job': ('Cook', 'Nurse')}
    """
    if (choices is None) == (ratings is None):
        raise InputError(
            "Give either `choices` or `ratings`: the columns that hold the answers, in task order."
        )
    if ratings is not None and any(x is not None for x in (answers, none, tie, repeated, flipped)):
        raise InputError(
            "`answers`, `none`, `tie`, `repeated` and `flipped` go with `choices`. Leave them out."
        )
    single = [[name] for name in column_names(choices, "choices", ordered=True)]
    groups = single if ratings is None else _groups(ratings)
    if not groups:
        raise InputError("No answer column is named. List them in `choices` or `ratings`, in task order.")
    roles = named_roles(respondent=respondent, weights=weights)
    described = column_names(covariates, "covariates")
    wanted = checked_factors(None if factors is None else column_names(factors, "factors"), design)
    numbers, design = numeric_factors(numeric, design)
    log = Log()
    export = Export(open_table(source, [*chain(*groups), *HEADER_NAMES], log, encoding), where, log)
    log.note_settings(coding=coding, tie=tie, none=none, encoding=encoding, missing=missing)
    table = export.table
    width = export.width
    table.require_distinct(roles, **{"choices" if ratings is None else "ratings": chain(*groups)})

    if ratings is None:
        named = _named_repeats(export, repeated, flipped)
        asked, repeats = _questions(export, [group[0] for group in groups], named, log)
    else:
        asked = _rated(export, groups, log)
    profiles = _kept(export.profiles([question.task for question in asked], log), wanted)
    asked, copies = _without_copies(asked, profiles)
    codes = MissingCodes(missing)
    codes.require_among([*chain(*groups), *profiles[asked[0].task], *described])
    rows = np.tile(np.arange(table.size), len(asked))

    if ratings is None:
        everything = [*asked, *repeats, *copies]
        picks = [codes.emptied_outcome(table[question.column], "position") for question in everything]
        stacked = Column.stack(_span(everything), picks)
        sides = winners(stacked, width, answers, none, log, tie=tie, coding=coding).reshape(
            len(everything), -1
        )
        # The negative codes, of a tie and of no answer, index from the end and so stay as they are.
        chosen = {q: np.append(q.order, [width, TIE, -1])[s] for q, s in zip(everything, sides, strict=True)}
        agreement = _agreement(asked, [*repeats, *copies], chosen, log)
        first = np.concatenate([chosen[question] for question in asked])
        outcomes = marks_of(_span(asked), first, width + (none is not None))
    else:
        if copies:
            log.note(f"Left out {listing(q.column for q in copies)}, which rate an earlier task again.")
        rated = {
            group[0]: [codes.emptied_outcome(table[name], "rating") for name in group] for group in groups
        }
        outcomes = [Column.stack(asked[0].column, [rated[q.column][j] for q in asked]) for j in range(width)]
        outcomes = [c.relabel(["" if label == "-99" else label for label in c.labels]) for c in outcomes]

    who = table[roles["respondent"]] if "respondent" in roles else export.respondents()
    wide = Wide(
        {
            f: [codes.emptied(Column.stack(f, [profiles[q.task][f][j] for q in asked])) for j in range(width)]
            for f in profiles[asked[0].task]
        },
        who.take(rows),
        Column.of("task", pd.Series(np.repeat([question.task for question in asked], table.size))),
        [codes.emptied(table[name]).take(rows) for name in described],
        table[roles["weights"]].take(rows) if "weights" in roles else None,
        numbers,
    )
    if ratings is not None:
        return lengthen(wide, outcomes, True, roles, design, log, coding=coding)
    data = lengthen(wide, outcomes, False, roles, design, log)
    return replace(data, _repeats=_by_task(agreement, who, wide.task, data)) if agreement.any() else data


def _groups(ratings: Any) -> list[list[str]]:
    if isinstance(ratings, str | Mapping | set) or not isinstance(ratings, Iterable):
        raise InputError(
            f"`ratings` must list, for each task, the column of each profile, not {quoted(ratings)}."
        )
    groups = [column_names(group, "ratings", ordered=True) for group in ratings]
    column_names([name for group in groups for name in group], "ratings")  # refuses a column named twice
    return groups


def _span(questions: Sequence[AnswerColumn]) -> str:
    return questions[0].column + (f" to {questions[-1].column}" if len(questions) > 1 else "")


def _named_repeats(export: Export, repeated: object, flipped: object) -> dict[str, tuple[str, bool]]:
    named = {}
    for what, given in (("repeated", repeated), ("flipped", flipped)):
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"`{what}` must be {{column: the column that it repeats}}, not {quoted(given)}.")
        for column, original in (given or {}).items():
            if export.name(str(column)) in named:
                raise InputError(f"{column!r} is in both `repeated` and `flipped`. Keep it in one.")
            named[export.name(str(column))] = (export.name(str(original)), what == "flipped")
    return named


def _questions(
    export: Export, choices: Sequence[str], named: Mapping[str, tuple[str, bool]], log: Log
) -> tuple[list[AnswerColumn], list[AnswerColumn]]:
    """The first question on each task, and those that repeat one."""
    asked: list[AnswerColumn] = []
    repeats: list[AnswerColumn] = []
    columns = [name for name in map(export.name, choices) if name not in named]
    shown = [export.question(name) for name in columns]
    for position, (name, question) in enumerate(zip(columns, shown, strict=True)):
        question = question or AnswerColumn(
            name, export.task_at(len(asked), name), tuple(range(export.width))
        )
        if any(question.task == other.task for other in asked):
            repeats.append(question)
            continue
        if shown[position] and question.task != export.tasks[len(asked)]:
            log.warn(
                "answer_order", f"Matched {name!r} with task {question.task}, whose profiles its text shows."
            )
        asked.append(question)
    if not all(shown):
        export.warn_if_fewer(len(asked), log)
    for name, (original, reverse) in named.items():
        first = next((question for question in asked if question.column == original), None)
        if first is None:
            raise unknown("column of `choices`", original, [question.column for question in asked])
        repeats.append(AnswerColumn(name, first.task, first.order[::-1] if reverse else first.order))
    wordings = {(question.task, export.wording(question.column)) for question in asked}
    for name in dict.fromkeys(export.texts):
        found = None if name in columns or name in named else export.question(name)
        if found and (found.task, export.wording(name)) in wordings:
            repeats.append(found)
    return asked, repeats


def _rated(export: Export, groups: Sequence[Sequence[str]], log: Log) -> list[AnswerColumn]:
    if any(len(group) != export.width for group in groups):
        raise InputError(
            f"Each task shows {export.width} profiles. Give `ratings` as one list of {export.width} columns "
            "for each task, in the profiles' order."
        )
    export.warn_if_fewer(len(groups), log)
    return [
        AnswerColumn(g[0], export.task_at(t, g[0]), tuple(range(export.width))) for t, g in enumerate(groups)
    ]


def _kept(profiles: dict[int, Shown], wanted: Sequence[str] | None) -> dict[int, Shown]:
    """The factors that the user asked for, under the user's spelling."""
    present = list(next(iter(profiles.values())))
    spelling = {}
    for name in wanted or present:
        found = find(name, present)
        if len(found) != 1:
            raise unknown("factor", name, present)
        spelling[name] = present[found[0]]
    return {task: {name: shown[own] for name, own in spelling.items()} for task, shown in profiles.items()}


def _without_copies(
    asked: Sequence[AnswerColumn], profiles: Mapping[int, Shown]
) -> tuple[list[AnswerColumn], list[AnswerColumn]]:
    """Set apart the tasks whose embedded data copy an earlier task's, in either order."""

    def is_copy(task: int, earlier: int, order: Sequence[int]) -> bool:
        same: Any = True
        chance: Any = 0.0  # of each respondent's agreeing by accident, as a logarithm
        for factor, sides in profiles[task].items():
            for column, j in zip(sides, order, strict=True):
                same = same & (column.codes == profiles[earlier][factor][j].codes)
                chance = chance - (column.codes >= 0) * math.log(int(np.count_nonzero(column.counts())) or 1)
        return bool(chance.sum() < _LOG_CHANCE and same[chance < 0].mean() > NEARLY_ALL)

    first: list[AnswerColumn] = []
    copies = []
    for question in asked:
        forward = tuple(range(len(question.order)))
        found = [(q, o) for q in first for o in (forward, forward[::-1]) if is_copy(question.task, q.task, o)]
        if found:
            original, order = found[0]
            copies.append(
                replace(question, task=original.task, order=tuple(order[j] for j in question.order))
            )
        else:
            first.append(question)
    return first, copies


def _agreement(
    asked: Sequence[AnswerColumn],
    repeats: Sequence[AnswerColumn],
    chosen: Mapping[AnswerColumn, np.ndarray],
    log: Log,
) -> np.ndarray:
    """``[task, respondent, 2]``: how often a task was answered again without a tie, and how often alike."""
    tasks = [question.task for question in asked]
    counts = np.zeros((len(asked), len(chosen[asked[0]]), 2), dtype=int)
    described = []
    for repeat in (question for question in repeats if question.task in tasks):
        original = asked[tasks.index(repeat.task)]
        both = (chosen[original] >= 0) & (chosen[repeat] >= 0)
        counts[tasks.index(repeat.task)] += np.column_stack(
            [both, both & (chosen[original] == chosen[repeat])]
        )
        how = "" if repeat.order == original.order else ", flipped"
        described.append(f"{repeat.column!r} repeats {original.column!r}{how}")
    if described:
        again, alike = counts.sum(axis=(0, 1)).tolist()
        share = alike / again if again else math.nan
        log.counts |= {"repeated_tasks": again, "reliability": share}
        log.note(
            f"{'; '.join(described)}. These are not counted as new tasks. Reliability: the same profile was "
            f"chosen again in {share:.1%} of {counted(again, 'repeated task')}."
        )
    return counts


def _by_task(counts: np.ndarray, who: Column, task: Column, data: Conjoint) -> np.ndarray:
    """The counts of `_agreement` for the tasks that the study kept, in its order."""
    keys = [np.tile(who.spread(who.labels, np.array("", object)), len(counts)), task.labels[task.codes]]
    totals = pd.DataFrame(counts.reshape(-1, 2)).groupby(keys).sum()
    kept = pd.MultiIndex.from_arrays([data.respondent_ids[data.tasks.respondent], data.task_ids])
    return totals.reindex(kept, fill_value=0).to_numpy()
