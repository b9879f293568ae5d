"""Read a study from two tables: the versions of its questionnaire, and each respondent's answers."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, unknown
from bayespolicy._text import as_written
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.labels import are_names, fold
from bayespolicy.data.log import Log
from bayespolicy.readers.arrange import rows_with_ids
from bayespolicy.readers.coding import best_worst_marks, profiles_named
from bayespolicy.readers.column import Column
from bayespolicy.readers.long import read
from bayespolicy.readers.missing import MissingCodes
from bayespolicy.readers.request import Grid, column_grids, column_groups, column_name, second_columns
from bayespolicy.readers.sides import side_names
from bayespolicy.readers.table import Joined, Source, Table, cell_labels, open_table, without_repeated_headers

_HEADER = ("version", "task", "concept", "profile", "set", "position")
_MARKS = ("randomised", "is_none")


def read_answers(
    answers: Source,
    questionnaire: Source,
    *,
    choices: Sequence[str | Sequence[str]],
    version: str,
    respondent: str | None = None,
    factors: Iterable[str] | None = None,
    responses: Mapping[str, Sequence[Sequence[str]]] | None = None,
    labels: Any = None,
    none: Any = None,
    coding: str | None = None,
    dual_response: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    **options: Any,
) -> Conjoint:
    """Read a study whose design and answers are in two tables, as Sawtooth exports them.

    Parameters
    ----------
    answers
        A table or a file with a row for each respondent.
    questionnaire
        One with a row for each profile. Its first three columns are the version, the task and the profile.
        Those named ``randomised`` and ``is_none`` mark such tasks and rows. Others that vary are factors.
    choices
        For each task of a version in order, the column with the chosen profile's number or its name in
        `labels`, or ``""`` to skip it. Any fixed tasks of version 0 may follow. With `coding`, give a list
        for each task: the column of the best and of the worst, or one for each profile.
    version
        The column of `answers` that says which version each respondent saw.
    responses
        ``{name: columns}``: other answers, with a list of each profile's column for each task of `choices`.
    labels
        As in `read`, or ``{factor: [names]}`` with a name for each of the profiles' numbers.
    none
        The answer that means none of the profiles, or ``{column: value}`` for the questionnaire's rows.
    dual_response
        As in `read`, with one column for each of `choices`, in their order.
    respondent, factors, coding, encoding, **options
        As in `read`. A column may be of either table. Without `respondent`, each row is one.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayespolicy as bp
    >>> shown = pd.DataFrame({"version": 1, "task": 1, "profile": [1, 2], "job": ["Cook", "Nurse"]})
    >>> answers = pd.DataFrame({"saw": [1, 1], "Q1": [2, 1]})
    >>> bp.read_answers(answers, shown, choices=["Q1"], version="saw").outcome.tolist()
    [0, 1]
    """
    if fixed := options.keys() & {"source", "outcome", "task", "profile"}:
        raise InputError(f"`read_answers` does not take {listing(sorted(fixed))}. Leave that out.")
    groups = column_groups(choices, "choices")
    log = Log()
    plan = _opened(questionnaire, _HEADER, encoding, log).mapped(_without_apostrophes)
    people = _opened(answers, [column_name(version, "version"), *chain(*groups)], encoding, log)
    named = [name for name in plan.names if name]  # R and pandas add row numbers with no header
    if len(named) < 4:
        raise InputError("`questionnaire` needs a version, a task, a profile and then at least one factor.")
    plan = plan.with_ids(named[:3])
    person, row, place = _joined(people[version], plan[named[0]], plan[named[1]], groups, log)
    sides = plan[named[2]].take(row).sorted()
    task = (np.cumsum(list(map(bool, groups))) - 1)[place]  # among those asked

    def by_profile(name: str, columns: Grid) -> Column:
        return people.grid(name, columns).take((task, sides.codes % len(columns[0]), person))

    asked = list(filter(None, groups))
    width = max(map(len, asked))
    are_ends = coding == "best-worst" and width == 2 < len(sides.labels)
    if min(map(len, asked)) < width or not (are_ends or width in (1, len(sides.labels))):
        raise InputError(
            f"Give every task in `choices` one column, or one for each of {len(sides.labels)} profiles."
        )
    if are_ends:
        ends = (by_profile(asked[0][end], [[names[end]] for names in asked]) for end in (0, 1))
        best, worst = (_side_named(column, sides, MissingCodes(options.get("missing"))) for column in ends)
        outcome = best_worst_marks(asked[0][0], best, worst, sides.codes)
    else:
        outcome = by_profile(asked[0][0], asked)
    if sides.label_numbers() is None and are_names(sides.labels) and outcome.label_numbers() is not None:
        raise InputError(
            f"The answers are numbers, but {named[2]!r} names the profiles, so their order is not known. "
            "Make the questionnaire's third column their numbers, and keep the names in another."
        )
    made = [outcome, Column.counting(named[1], place), *[Column.counting("row", person)] * (not respondent)]
    if isinstance(dual_response, Mapping) and dual_response:
        made.append(by_profile(next(iter(dual_response)), second_columns(dual_response, len(asked))))
        dual_response = {made[-1].name: sorted({*chain(*map(cell_labels, dual_response.values()))})}
    others = column_grids(responses, "responses", len(asked), len(sides.labels))
    made += [by_profile(*each) for each in others.items()]
    if isinstance(labels, Mapping) and len(labels) == 1:
        names = np.array(side_names(labels, len(sides.labels)), dtype=object)
        (labels,) = labels
        if labels in plan:
            raise InputError(
                f"The questionnaire has a column {labels!r}. Pass `labels={labels!r}` to use it."
            )
        made.append(Column(labels, sides.codes, names, ordered=True))
    if none is None and "is_none" in plan and plan["is_none"].holding(["1"]).any():
        none = {"is_none": 1}
    fixed_task = plan[named[0]].holding(["0"])[row] & ~people[version].holding(["0"])[person]
    if fixed_task.any() and "randomised" not in plan:
        made.append(Column.of("randomised", pd.Series(~fixed_task)))
    if fixed_task.any() or "randomised" in plan:
        options.setdefault("randomised", "randomised")
    if factors is None and options.get("design") is None:
        roles = [options.get("randomised"), options.get("available"), *_MARKS]
        taken = {fold(str(name)) for name in roles}
        described = [name for name in named[3:] if fold(name) not in taken]
        factors = [name for name in described if np.ptp(plan[name].codes)] or described
    table = Table([column.name for column in made], made.__getitem__)
    return read(
        Joined(table.beside(plan.take(row)).beside(people.take(person)), log),
        outcome=outcome.name,
        respondent=respondent or "row",
        task=named[1],
        profile=named[2],
        factors=factors,
        responses=list(others),
        labels=labels,
        none=none if isinstance(none, Mapping | None) else {outcome.name: none},
        coding=coding or ("position" if width == 1 < len(sides.labels) else None),
        dual_response=dual_response,
        **options,
    )


def _side_named(column: Column, sides: Column, missing: MissingCodes) -> np.ndarray:
    """The profile that each cell names, from 0, or -1 for no answer."""
    numbers = profiles_named(missing.emptied_outcome(column, "position").used(), sides)
    if numbers is None:
        raise InputError(
            f"{column.name!r} must hold one of the profiles {listing(sides.labels)}. A code for no answer "
            "goes in `missing`."
        )
    return np.nan_to_num(numbers) - 1


def _opened(source: Source, wanted: Sequence[str], encoding: str | None, log: Log) -> Table:
    if isinstance(source, pd.DataFrame):
        source, encoding = source.reset_index(drop=not any(source.index.names)), None
    return without_repeated_headers(open_table(source, wanted, log, encoding), log)


def _without_apostrophes(column: Column) -> Column:
    """Those that `bayespolicy questionnaire` puts before a label that looks like a formula."""
    labels = list(map(as_written, column.labels))
    return column if labels == list(column.labels) else column.relabel(labels)


def _joined(
    saw: Column, versions: Column, tasks: Column, groups: Sequence[Sequence[str]], log: Log
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each profile that somebody saw: their row, its own, and its task's place in `groups`."""
    saw = saw.used()
    found = [versions.find(label) for label in saw.labels]
    for label in (label for label, codes in zip(saw.labels, found, strict=True) if not codes):
        error = unknown(f"version in {saw.name!r}", label, versions.sorted().labels)
        raise InputError(f"{error} Those are in {versions.name!r}, the questionnaire's first column.")
    known = rows_with_ids([saw], len(saw.codes), log)
    rows = pd.DataFrame({"version": versions.codes, "task": tasks.sorted().codes}).reset_index(names="row")
    rows["place"] = rows.groupby("version")["task"].rank("dense").astype(int) - 1
    people = pd.DataFrame({"person": known, "version": saw.spread([codes[0] for codes in found], -1)[known]})
    pairs = people.merge(rows)
    count = pairs["place"].max() + 1
    fixed = rows[rows["version"].isin(versions.find("0")) & ~rows["version"].isin(people["version"])]
    if len(groups) > count:
        fixed = fixed.assign(place=fixed["place"] + count)
        pairs = pd.concat([pairs, people[["person"]].merge(fixed, "cross")])
    if pairs["place"].max() + 1 != len(groups):
        raise InputError(
            f"The questionnaire's versions have {count} tasks, and `choices` has {len(groups)}. Give one for "
            "each, in order, with an empty name, '', for a task that is not wanted."
        )
    pairs = pairs[np.array(list(map(bool, groups)))[pairs["place"]]]
    return pairs["person"].to_numpy(), pairs["row"].to_numpy(), pairs["place"].to_numpy()
