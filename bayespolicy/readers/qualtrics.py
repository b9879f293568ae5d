"""Read a Qualtrics export, which has one row per respondent."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from itertools import chain, combinations, product
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, quoted, unknown
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.design import Design
from bayespolicy.data.labels import find, fold
from bayespolicy.data.log import Log, counted
from bayespolicy.data.numeric import Numeric
from bayespolicy.readers.column import Column
from bayespolicy.readers.embedded import HEADER_NAMES
from bayespolicy.readers.export import AnswerColumn, Export
from bayespolicy.readers.request import Request, column_grid, column_grids, column_groups, names_in
from bayespolicy.readers.sides import TIE, Wide, span_of, winners
from bayespolicy.readers.table import Source, open_table
from bayespolicy.readers.thresholds import FEW_TASKS, NEARLY_ALL, SOME

_LOG_CHANCE = -20  # of a task's copying another by accident, below which it was meant
_ALIKE = 0.75  # of two names' letters, which match if one misspells the other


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
    covariates: Iterable[str] | Mapping[str, Any] = (),
    responses: Mapping[str, Sequence[Sequence[str]]] | None = None,
    weights: str | None = None,
    where: Mapping[str, Any] | None = None,
    none: Any = None,
    design: Design | None = None,
    coding: str | None = None,
    tie: Any = None,
    encoding: str | None = None,
    numeric: Numeric | None = None,
    missing: Any = None,
    dual_response: Mapping[str, Any] | None = None,
    randomised: str | None = None,
    labels: Mapping[str, Sequence[Any]] | str | bool | None = None,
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
    source, covariates, weights, where, design, encoding, numeric, missing, randomised
        As in `read`.
    labels
        As in `read_wide`.
    choices
        The answer columns, in task order, with ``""`` for a task that has none.
    answers
        The answers that mean the first, second, ... profile. Not needed for 1, 2, ... or for labels
        that end in A, B, ...
    ratings
        In place of `choices`: for each task, the rating column of each profile.
    responses
        ``{name: columns}``, each laid out as `ratings` is: other answers about each profile, as in `read`.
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
        As in `read_wide`. With `ratings`, it may say that they are ranks, points or best and worst.
    tie
        The answer that means no preference between a pair.
    dual_response
        As in `read`, with one column for each of `choices`, in their order.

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
    request = Request.of(locals() | {"dummies": None})
    if (choices is None) == (ratings is None):
        raise InputError(
            "Give either `choices` or `ratings`: the columns that hold the answers, in task order."
        )
    if ratings is not None and any(x is not None for x in (answers, none, tie, repeated, flipped)):
        raise InputError(
            "`answers`, `none`, `tie`, `repeated` and `flipped` go with `choices`. Leave them out."
        )
    groups = column_groups(ratings, "ratings") if choices is None else column_groups(choices, "choices")
    if choices is not None and max(map(len, groups)) > 1:
        raise InputError("`choices` has one column for each task. Give one for each profile in `ratings`.")
    skipped = [place for place, group in enumerate(groups) if not group]
    groups = list(filter(None, groups))
    log = request.log
    export = Export(open_table(source, [*chain(*groups), *HEADER_NAMES], log, encoding), where, log)
    export.tasks = [task for place, task in enumerate(export.tasks) if place not in skipped]
    request.note_settings()
    table = export.table
    width = export.width
    table.require_distinct(request.roles, **{"choices" if ratings is None else "ratings": chain(*groups)})

    if ratings is None:
        named = _named_repeats(export, repeated, flipped)
        asked, repeats = _questions(export, [group[0] for group in groups], named, log)
    else:
        column_grid(groups, "ratings", len(groups), width)
        export.require_answers(len(groups))
        asked = [export.question_at(t, group[0]) for t, group in enumerate(groups)]
    profiles = _kept(export.profiles([question.task for question in asked], log), request.factors, log)
    new, copies = _without_copies(asked, profiles)
    others = column_grids(responses, "responses", len(asked), width)
    other_columns = names_in(others.values())
    table.require_distinct(request.roles, responses=other_columns)
    asked = [asked[t] for t in new]
    request.require_missing_among([*chain(*groups), *(x.name for x in profiles), *others, *other_columns])
    first_columns = [export.name(group[0]) for group in groups]
    second = request.second_answers(table, len(groups))
    who = table.get(request.roles.get("respondent")) or export.respondents()
    task = Column.of("task", pd.Series([question.task for question in asked]))
    wide = Wide(
        table,
        who,
        task.take(np.indices((len(asked), table.size))[0]),
        [request.missing.emptied(column.take(new)) for column in profiles],
        [_answered(request.described(table, *each).take(new)) for each in others.items()],
        second and second.take([first_columns.index(export.name(question.column)) for question in asked]),
    )

    if ratings is not None:
        if copies:
            log.note(f"Left out {listing(q.column for q in copies)}, which rate an earlier task again.")
        rated = request.answered(table, [groups[t] for t in new], coding or "rating")
        return wide.study(_answered(rated), replace(request.coding, rated=True), request)

    everything = [*asked, *repeats, *copies]
    names = [question.column for question in everything]
    picks = replace(request.answered(table, [names], "position"), name=span_of(names))
    (sides,) = winners(picks, width, answers, replace(request.coding, none=none), request)
    # The negative codes, of a tie and of no answer, index from the end and so stay as they are.
    chosen = {q: np.append(q.order, [width, TIE, -1])[s] for q, s in zip(everything, sides, strict=True)}
    agreement = _agreement(asked, [*repeats, *copies], chosen, log)
    first = np.stack([chosen[question] for question in asked])
    data = wide.choices(span_of(names[: len(asked)]), first, none, request)
    return replace(data, _repeats=_by_task(agreement, who, wide.task, data)) if agreement.any() else data


def _answered(column: Column) -> Column:
    """Qualtrics writes -99 for a question that was skipped."""
    return column.emptied(column.labels == "-99")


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
        question = question or export.question_at(len(asked), name)
        if any(question.task == other.task for other in asked):
            repeats.append(question)
            continue
        if shown[position] and question.task != export.tasks[len(asked)]:
            log.warn(
                "answer_order", f"Matched {name!r} with task {question.task}, whose profiles its text shows."
            )
        asked.append(question)
    if not all(shown):
        export.require_answers(len(asked) + len(repeats) + len(named))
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


def _kept(profiles: Mapping[str, Column], wanted: Sequence[str] | None, log: Log) -> list[Column]:
    """The factors that the user asked for, under the user's spelling."""
    profiles = _under_one_name(profiles, wanted, log)
    present = list(profiles)
    kept = []
    for name in wanted or present:
        found = find(name, present)
        if len(found) != 1:
            raise unknown("factor", name, present)
        kept.append(replace(profiles[present[found[0]]], name=name))
    return kept


def _under_one_name(
    profiles: Mapping[str, Column], wanted: Sequence[str] | None, log: Log
) -> dict[str, Column]:
    """One factor under two names, misspelt or translated, would pass for two that are hidden in turn."""
    kept = dict(profiles)
    shown = {name: (column.codes >= 0).any(axis=1) for name, column in kept.items()}  # [task, respondent]
    doubtful = []
    for one, other in combinations(kept, 2):
        if (shown[one] & shown[other]).any():
            continue
        rarer, usual = sorted((one, other), key=lambda name: shown[name].sum())
        share_levels = np.intersect1d(profiles[one].codes, profiles[other].codes).max(initial=-1) >= 0
        is_rare = share_levels and shown[rarer].sum() < SOME * shown[usual].sum()
        is_alike = share_levels and _spelt_alike(one, other)
        saw, saw_other = shown[one].any(axis=0), shown[other].any(axis=0)
        expected = saw.sum() * saw_other.mean()
        if is_rare and is_alike and {one, other} <= kept.keys() and not find(rarer, wanted or []):
            kept[usual] = replace(kept[usual], codes=np.maximum(kept[usual].codes, kept.pop(rarer).codes))
            log.warn(
                "merged_labels",
                f"Read the factor {rarer!r}, of {counted(int(shown[rarer].sum()), 'task')}, as a misspelling "
                f"of {usual!r}. If they are two, list both in `factors`.",
            )
        elif expected and not (saw & saw_other).any() and (expected > FEW_TASKS or share_levels):
            doubtful.append(("respondent saw", one, other))
        elif is_rare or is_alike:
            doubtful.append(("task shows", one, other))
    for who, one, other in doubtful:
        if wanted is None and {one, other} <= kept.keys():
            raise InputError(
                f"No {who} both {one!r} and {other!r}. If they are one factor, as in a translation, give it "
                "one name, or read each version with `where`. If not, list `factors`."
            )
    return kept


def _spelt_alike(one: str, other: str) -> bool:
    """Whether two names differ by a few letters, and not as numbered ones do."""
    same_digits = re.findall(r"\d", one) == re.findall(r"\d", other)
    return same_digits and SequenceMatcher(None, fold(one), fold(other)).ratio() >= _ALIKE


def _without_copies(
    asked: Sequence[AnswerColumn], profiles: Sequence[Column]
) -> tuple[list[int], list[AnswerColumn]]:
    """The places of the new tasks, and the questions whose embedded data copy one, in either order."""
    codes = np.stack([column.codes for column in profiles], axis=1)  # [task, factor, side, respondent]
    forward = list(range(codes.shape[2]))
    new: list[int] = []
    copies = []
    for t, question in enumerate(asked):
        sizes = np.apply_along_axis(lambda side: len(np.unique(side[side >= 0])) or 1, -1, codes[t])
        chance = -np.tensordot(np.log(sizes), codes[t] >= 0)  # the log of each one's agreeing by accident
        for earlier, order in product(new, (forward, forward[::-1])):
            same = (codes[t] == codes[earlier][:, order]).all(axis=(0, 1))
            if chance.sum() < _LOG_CHANCE and same[chance < 0].mean() > NEARLY_ALL:
                sides = tuple(order[j] for j in question.order)
                copies.append(AnswerColumn(question.column, asked[earlier].task, sides))
                break
        else:
            new.append(t)
    return new, copies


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
    keys = [np.tile(who.cells(), len(counts)), task.cells().ravel()]
    totals = pd.DataFrame(counts.reshape(-1, 2)).groupby(keys).sum()
    kept = pd.MultiIndex.from_arrays([data.respondent_ids[data.tasks.respondent], data.task_ids])
    return totals.reindex(kept, fill_value=0).to_numpy()
