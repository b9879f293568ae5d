"""What an empty cell in a factor means: a level of its own, a hidden factor, or a fault."""

from collections.abc import Sequence

import numpy as np

from bayespolicy._errors import InputError, listing
from bayespolicy.data.labels import NO_NUMBER, NOT_SHOWN, meaning
from bayespolicy.data.log import Log, counted
from bayespolicy.readers.column import Column
from bayespolicy.readers.inferring.labels import gaps_in
from bayespolicy.readers.layout import Layout
from bayespolicy.readers.numeric import MOST_LEVELS
from bayespolicy.readers.request import Request
from bayespolicy.readers.thresholds import (
    FEW_TASKS,
    HANDFUL,
    NEARLY_ALL,
    RARE,
    SPARSE,
)

_NONE_REMEDY = 'If those rows are a "none" option, mark them with `none={column: value}`.'
_PANDAS_REMEDY = (
    'If pandas took the level "None" or "NA" for missing, pass the path of the file, or read it with '
    "`keep_default_na=False`."
)
_HIDING_CODES = NO_NUMBER | {0, -1, -9, -99, 99, 999, "none", "hidden", "notshown"}
_AS_COMMON = (0.6, 1.7)  # a level's count, over that of the median level


def without_gaps(column: Column, layout: Layout, request: Request) -> Column:
    """A factor of numbers with the likes of "n/a" emptied, unless they occur as a randomised level would."""
    design, log = request.design, request.log
    given = request.numeric.get(column.name)  # None unless the factor is numeric
    is_gap = gaps_in(column, request)
    if not is_gap.any():
        return column
    shown = layout.of_profiles(column)
    counts = shown.counts()
    is_gap &= counts > 0
    others = ~is_gap & (counts > 0)
    of_numbers = given is not None or all(any(map(str.isdigit, x)) for x in column.labels[others])
    if not is_gap.any() or others.sum() < 2 or not of_numbers:
        return column
    gaps = counts[is_gap].sum()
    ratio = gaps / np.median(counts[others])
    like_a_level = (
        (given is None or others.sum() <= MOST_LEVELS)
        and gaps > 2
        and (_AS_COMMON[0] < ratio < _AS_COMMON[1] or (ratio > 1 and gaps > 0.15 * counts.sum()))
    )
    spelled = listing(column.labels[is_gap])
    if design is None and like_a_level and not _fills_tasks(shown.spread(is_gap, False), layout.real):
        log.note(f"In {column.name!r}, {spelled} is a level, since it is as common as one.")
        return column
    log.warn(
        "missing_number",
        f"In {column.name!r}, a factor of numbers, {spelled} is read as missing in "
        f"{counted(int(gaps), 'profile')}. If it is a level, list it in `design`.",
    )
    return column.emptied(is_gap)


def _fills_tasks(marked: np.ndarray, real: np.ndarray) -> bool:
    """Whether a mask of profiles holds many tasks whole, and no part of any other."""
    whole = (marked == real).all(axis=1) & real.any(axis=1)
    return bool((whole & (real.sum(axis=1) > 1)).sum() >= FEW_TASKS and (whole == marked.any(axis=1)).all())


def with_unshown(
    layout: Layout, factors: Sequence[Column], applies: np.ndarray, is_own: np.ndarray, log: Log
) -> list[Column]:
    """The factors, with a level for the empty cells of one that many profiles lack and their rivals have.

    A lone profile's rival is any status quo, in the factors that `is_own` marks.
    """
    expected = layout.real[..., None] & applies[layout.rows]
    blank = np.stack([column.codes[layout.rows] < 0 for column in factors], axis=-1)
    empty = expected & blank
    is_rival = layout.is_none & (layout.real.sum(axis=1, keepdims=True) == 1)
    held = is_rival[..., None] & is_own & ~blank
    empty &= (empty != expected).any(axis=-1, keepdims=True)  # a profile with no level at all is no profile
    screens = np.flatnonzero(np.diff(layout.shown, prepend=-1))
    gaps, cells, rivals = (np.add.reduceat(mask.sum(axis=1), screens) for mask in (empty, expected, held))
    # Gaps that fill a task count too, but not so as to turn a partial profile's stray gap into a level.
    counts = np.minimum(gaps.sum(axis=0), 2 * (gaps * (gaps < cells + rivals)).sum(axis=0))
    found = list(factors)
    for f in np.flatnonzero((counts >= SPARSE * cells.sum(axis=0)) & (counts >= HANDFUL)).tolist():
        found[f] = factors[f].filled_with(NOT_SHOWN, layout.rows[empty[..., f]])
        log.note(
            f"{factors[f].name!r} is empty in {counted(int(gaps[:, f].sum()), 'profile')}, which get the "
            f"level {NOT_SHOWN!r}. No policy uses it unless `allow` names it. {_PANDAS_REMEDY}"
        )
    return found


def with_whole_profiles(layout: Layout, factors: Sequence[Column], applies: np.ndarray, log: Log) -> Layout:
    """The tasks in which every factor is hidden, or has a level wherever it `applies`, by row."""
    layout = layout.drop(
        layout.real.sum(axis=1) == 0, "only_none", 'nothing but "none"', log, "Check `none`."
    )
    expected = layout.real[..., None] & applies[layout.rows]
    empty = (expected & np.stack([column.codes[layout.rows] < 0 for column in factors], axis=-1)).sum(axis=1)
    whole = empty == expected.sum(axis=1)
    hidden = whole & (empty > 0) & ~whole.all(axis=0) & ~whole.all(axis=1, keepdims=True)
    hiding = hidden.any(axis=1)
    if not layout.kind.compares and hiding.mean() < SPARSE:  # a lone profile's gap is no sign of a design
        hidden[:] = False
    missing = (empty > 0) & ~hidden
    names = np.array([column.name for column in factors], dtype=object)
    kept = ~missing.any(axis=1)
    why = f"an empty cell in {listing(names[missing.any(axis=0)], 4)}"
    layout = layout.drop(~kept, "missing_level", why, log, f"{_NONE_REMEDY} {_PANDAS_REMEDY}")
    if tasks := int(hidden[kept].any(axis=1).sum()):
        log.counts["partial_tasks"] = tasks
        usual = np.bincount(hidden[kept].sum(axis=1))
        regular = usual[1:].max() > NEARLY_ALL * kept.sum()
        ragged = ((empty > 0) & ~whole)[:, hidden.any(axis=0)].any(axis=1)
        by_design = regular or (layout.kind.compares and hiding.mean() >= RARE and ragged.mean() < RARE)
        advice = "" if by_design else f" {_PANDAS_REMEDY}"
        log.note_or_warn(
            "hidden_factors",
            f"Partial profiles: {listing(names[hidden[kept].any(axis=0)], 6)} count as hidden where they are "
            f"empty for a whole task, as in {counted(tasks, 'task')}.{advice}",
            warn=not by_design,
        )
    return layout


def refuse_hiding_codes(factors: Sequence[Column]) -> None:
    """Ask about a level such as 0 that only ever fills whole tasks. `factors` are ``[task, alternative]``."""
    found = {
        column.name: [label]
        for column in factors
        for level, label in enumerate(column.labels)
        if meaning(label) in _HIDING_CODES and not column.codes_stated
        if _fills_tasks(column.codes == level, column.codes >= 0)
        if ((column.codes != column.codes.max(axis=1, keepdims=True)) & (column.codes >= 0)).any()
    }
    if found:
        raise InputError(
            f"In {listing(found)}, one level only ever fills whole tasks. If it hides the factor, pass "
            f"`missing={found}`. If it is a real level, give each of them an empty list there."
        )
