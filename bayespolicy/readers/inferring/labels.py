"""Labelled alternatives: which column names them, and which of them each task offered."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bayespolicy._errors import InputError, listing
from bayespolicy.data.labels import are_names, meaning
from bayespolicy.data.log import Log, counted
from bayespolicy.readers.column import Column
from bayespolicy.readers.inferring.evidence import ALPHA, Evidence, associated
from bayespolicy.readers.inferring.repetition import copies_beyond_chance, never_ties, row_keys
from bayespolicy.readers.layout import Layout, Rows
from bayespolicy.readers.numeric import as_numeric
from bayespolicy.readers.request import Request
from bayespolicy.readers.thresholds import FEW_TASKS, LEAST_PROFILES, MANY_TASKS, NEARLY_ALL, RARE

_SURE = 1e-5  # a dependence less likely than this makes a study labelled
_ENOUGH_TASKS = 10_000  # a larger study is judged on some of them


def find_label(layout: Layout, rows: Rows, factors: Sequence[Column], request: Request) -> Column | None:
    """The factor, or else the `profile` column, that names the alternatives. Refuses to guess."""
    few = len(layout.rows) < FEW_TASKS or (request.design is not None and layout.real.sum() < LEAST_PROFILES)
    if few or not layout.kind.compares or request.given["labels"] is False:
        return None
    layout = layout.take(np.arange(len(layout.rows)) % -(-len(layout.rows) // _ENOUGH_TASKS) == 0)
    shown = [as_levels(layout.of_profiles(column), request) for column in factors]
    real = np.logical_or.reduce([column.codes >= 0 for column in shown])
    if not (real.sum(axis=1) > 1).any():
        return None
    evidence = Evidence([c.codes for c in shown], [len(c.labels) for c in shown], layout.respondent.codes)
    once = real & (evidence.tasks & ~copies_beyond_chance([c.codes for c in shown]))[:, None]

    def goes_with(codes: np.ndarray, other: np.ndarray) -> bool:
        return codes is not other and associated(codes[once], other[once], _SURE / len(shown))

    def dependents(codes: np.ndarray) -> list[str]:
        return [column.name for column in shown if goes_with(codes, column.codes)]

    places = np.broadcast_to(np.arange(real.shape[1]), real.shape)
    sides = places if rows.profile is None else rows.profile.merged(None).codes[layout.rows]
    steps = np.diff(layout.outcome, axis=1)[real[:, 1:] & real[:, :-1]]
    in_order = len(steps) > 0 and steps.min() * steps.max() >= 0
    sorted_by_answer = in_order or (layout.outcome == layout.outcome[0]).all()
    by_side = [] if sorted_by_answer else dependents(sides)
    found = [
        c
        for c in shown
        if c.name not in request.numeric and (c.codes[real] >= 0).all() and never_ties(c.codes)
        if c.name in by_side or (len(real) >= MANY_TASKS and is_everywhere(c)) or dependents(c.codes)
    ]
    coarser = [column.codes for column in found] + [sides] * bool(by_side)
    found = [c for c in found if not any(_subdivides(c.codes[real], other[real]) for other in coarser)]
    # A design may avoid ties in all its factors, as an efficient one does in many. That marks out none.
    if (len(shown) > 1 and all(map(_ties_least, shown))) or (evidence.fixed_tasks and len(found) > 1):
        clear = [
            c
            for c in found
            if c.name in by_side
            or row_keys([c.codes[real], sides[real]]).max() < len(c.labels) == real.shape[1]
            or any(goes_with(c.codes, other.codes < 0) for other in shown)
        ]
        leading = [column for column in found if dependents(column.codes)]
        found = clear or (leading if len(leading) == 1 else [])  # two are only restricted by each other
    if len(found) > 1:
        raise InputError(
            f"Each of {listing(column.name for column in found)} could name the alternatives, as no task has "
            "one of its levels twice. Say which does with `labels`, or pass `labels=False` if none does."
        )
    if found:
        return next(column for column in factors if column.name == found[0].name)
    if rows.profile is not None and "profile" in request.roles:
        named = layout.of_profiles(rows.profile).used()
        if by_side or (is_everywhere(named) and are_names(named.labels)):
            return rows.profile
    if by_side:
        form = '"column"' if "profile" in request.given else '{"mode": [a name for each side]}'
        raise InputError(
            f"The sides of a task differ in their levels of {listing(by_side)}. If each is an alternative of "
            f"its own, such as bus and rail, name them, as in `labels={form}`, or mark a status quo with "
            "`none`. If not, check that the sides spell their levels alike, or pass `labels=False`."
        )
    return None


def as_levels(column: Column, request: Request) -> Column:
    """A factor with about the levels that it will have."""
    column = column.used()
    if column.name in request.numeric and len(column.labels):
        with suppress(InputError):  # which is raised later, unless the cells belong to a "none" option
            return as_numeric(column, request.numeric[column.name], None, Log()).column
    return column.merged(None, meaning)


def is_everywhere(column: Column) -> bool:
    """Whether each of a factor's levels is in nearly every task, and never twice."""
    in_all = column.counts() >= NEARLY_ALL * len(column.codes)
    return bool(len(in_all) > 1 and in_all.all() and never_ties(column.codes))


def _subdivides(codes: np.ndarray, coarser: np.ndarray) -> bool:
    """Whether each level goes with one coarser level, as each mode's own times go with that mode."""
    return len(np.unique(codes)) == row_keys([codes, coarser]).max() + 1 > len(np.unique(coarser))


def _ties_least(column: Column) -> bool:
    """Whether no task repeats a level more often than it must."""
    ordered = np.sort(column.codes, axis=1)
    distinct = (np.diff(ordered, axis=1, prepend=-1) > 0).sum(axis=1)
    return bool((distinct >= np.minimum((ordered >= 0).sum(axis=1), len(column.labels))).mean() > NEARLY_ALL)


def gaps_in(column: Column, request: Request) -> np.ndarray:
    """The mask of a factor's labels that are the likes of "n/a", and that the user has not declared."""
    design = request.design
    declared = [
        *(design.levels.get(column.name, ()) if design else ()),
        *request.numeric.get(column.name, ()),
    ]
    return column.gaps(declared)


def with_label(factors: Sequence[Column], label: Column, request: Request) -> list[Column]:
    """The factors and the label, which comes first unless a design gives the order.

    Where a label has nothing but the likes of "NA" in a factor, that does not apply to it.
    """
    named = {label.name: label}
    for column in factors:
        if (is_gap := gaps_in(column, request)).any() and column.name != label.name:
            filled = np.unique(label.codes[column.spread(~is_gap, False)])
            column = column.blanked(~np.isin(label.codes, filled))
        named[column.name] = column
    order = request.design.factors if request.design else [column.name for column in factors]
    first = request.design is None and label.name not in order
    return [named[name] for name in dict.fromkeys([label.name] * first + [*order, label.name])]


def as_offered(
    layout: Layout, label: Column, factors: Sequence[Column], request: Request
) -> tuple[Layout, np.ndarray]:
    """The layout with what each task offered, and ``[row, factor]``: whether a factor applies to a row."""
    log = request.log
    label = label.merged(None)
    layout = layout.drop(
        (layout.real & (label.codes[layout.rows] < 0)).any(axis=1),
        "missing_level",
        f"an empty cell in {label.name!r}",
        log,
    )
    labels = layout.of_profiles(label).codes
    if not never_ties(labels):
        raise InputError(
            f"A task holds each label at most once, but some hold a level of {label.name!r} twice. Give each "
            "alternative a name of its own, or mark a status quo with `none` and leave `labels` out."
        )
    filled = np.stack([layout.of_profiles(column).codes >= 0 for column in factors], axis=-1)
    applies = np.array([filled[labels == code].any(axis=0) for code in range(len(label.labels))])
    applies |= ~applies.any(axis=0)
    others = [f for f, column in enumerate(factors) if column.name != label.name]
    described = layout.real & applies[labels][..., others].any(axis=-1)
    blank = described & ~filled[..., others].any(axis=-1)
    if layout.kind.compares and request.given.get("available") is None:
        passed_over = layout.outcome.max(axis=1, keepdims=True) if layout.coding == "rank" else 0
        picked = layout.outcome != passed_over
        absent = blank & ~picked & ((layout.available & ~blank).sum(axis=1, keepdims=True) > 1)
        if absent.any() and picked[blank].mean() < RARE:
            log.note(f"Took {counted(int(absent.sum()), 'alternative')} with only a label as not offered.")
            layout = replace(layout, available=layout.available & ~absent, outcome=layout.outcome * ~absent)
        numbers = [column for column in factors if column.name in request.numeric]
        _refuse_zeros(layout, picked, labels, described & ~blank, numbers or [factors[f] for f in others])
    log.note(f"The alternatives are labelled by {label.name!r}, so a profile meets the other labels.")
    return _in_own_places(layout, np.where(layout.is_none, len(label.labels), labels)), applies[label.codes]


def _refuse_zeros(
    layout: Layout, picked: np.ndarray, labels: np.ndarray, described: np.ndarray, factors: Sequence[Column]
) -> None:
    """Ask about profiles of zeros that nobody chose, although their label is chosen at other times."""
    zeros = described & np.logical_or.reduce([column.codes[layout.rows] >= 0 for column in factors])
    for column in factors:
        zeros &= column.spread([meaning(x) == 0 for x in column.labels], True)[layout.rows]
    for label in np.unique(labels[zeros]):
        own, rest = (picked[(labels == label) & mask] for mask in (zeros, described & ~zeros))
        if len(rest) and not own.any() and (1 - rest.mean()) ** len(own) < ALPHA:
            raise InputError(
                f"In {counted(len(own), 'task')}, such as {layout.name(int(zeros.any(axis=1).argmax()))}, an "
                "alternative has only zeros, and nobody chose it. If it was not offered, say which "
                "were with `available`. If all were, give `available` a column of ones."
            )


def _in_own_places(layout: Layout, labels: np.ndarray) -> Layout:
    """Where labels always come in one order, one that is not offered leaves its place empty."""
    full = labels[layout.available.all(axis=1).argmax()]
    task, place = np.nonzero(layout.available)
    matches = labels[task, place, None] == full
    own = matches.argmax(axis=1)
    if not (matches.sum(axis=1) == 1).all() or ((np.diff(own) < 0) & (np.diff(task) == 0)).any():
        return layout

    def moved(grid: np.ndarray, padding: np.ndarray) -> np.ndarray:
        padding[task, own] = grid[task, place]
        return padding

    rows = moved(layout.rows, layout.rows[:, :1].repeat(len(full), axis=1))
    outcome, available, is_none = (
        moved(grid, np.zeros_like(grid)) for grid in (layout.outcome, layout.available, layout.is_none)
    )
    return replace(layout, rows=rows, outcome=outcome, available=available, is_none=is_none)
