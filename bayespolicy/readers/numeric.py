"""Numeric factors in a table: each profile's exact value, and the levels over which policies range."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, unknown
from bayespolicy.data import limits
from bayespolicy.data.design import Design, revised, space_of
from bayespolicy.data.labels import NOT_SHOWN, find, label_of, number_of
from bayespolicy.data.log import Log
from bayespolicy.data.numeric import nearest, values_of
from bayespolicy.readers.column import Column, unit_of
from bayespolicy.readers.thresholds import HUGE, MANY_TASKS, MOST_SEARCHED

MOST_LEVELS = 20  # a factor with more values gets its levels from their quantiles
_SLACK = 0.05  # the share of the range shown by which a level may lie outside it
_QUANTILES = np.arange(5, 100, 10) / 100
_THREE_DECIMALS = re.compile(r"[1-9]\d{0,2}\.\d{3}")


class NumericFactor(NamedTuple):
    """A numeric factor as it was shown."""

    column: Column  # [task, alternative]: the nearest level
    grid: np.ndarray  # the levels' values
    exact: np.ndarray  # [task, alternative]; 0 where there is no value
    is_grouped: bool  # whether some values are not those of a level


def as_numeric(
    column: Column, given: Mapping[str, float], design: Design | None, log: Log, owners: Any = 0
) -> NumericFactor:
    """Read a column's labels as numbers, and give each the nearest level. `owners`: the profiles' labels."""
    unshown = column.spread(column.labels == NOT_SHOWN, False)
    column = column.blanked(unshown).sorted()
    values = _label_values(column, given, is_typed=design is None)
    guessed = column.values is None and not column.stored and not given
    if guessed and all(map(_THREE_DECIMALS.fullmatch, column.labels)):
        log.warn(
            "decimal_point",
            f"In {column.name!r}, read {column.labels[0]!r} as {values[0]:g}, and the others likewise. If "
            "the points mark thousands, take them out.",
        )
    counts = column.counts()
    shown = np.repeat(values, counts)
    distinct = np.unique(values)
    if design is not None:
        labels = list(design.levels[column.name])
        grid = np.array(design.numeric[column.name])
    elif len(distinct) > limits.LEVELS or _most_values(column.spread(values, np.nan), owners) > MOST_LEVELS:
        grid = np.unique(np.quantile(shown, _QUANTILES))
        labels = _spelled(grid)
    else:
        grid = distinct
        labels = [column.labels[np.argmax(counts * (values == value))] for value in grid]
    text = f"{column.name!r} is numeric, from {distinct[0]:g} to {distinct[-1]:g}."
    is_grouped = not np.isin(distinct, grid).all()
    if is_grouped:
        source = "the quantiles at 5%, 15%, ..., 95%" if design is None else "those of `design`"
        text += (
            f" Models use its {len(distinct):,} exact values. Its levels are {source}, and each stands for "
            "the values nearest to it."
        )
    log.note(text)
    allowance = _SLACK * np.ptp(distinct)
    beyond = (grid < distinct[0] - allowance) | (grid > distinct[-1] + allowance)
    if odd := [labels[i] for i in np.unique(nearest(grid, distinct)) if beyond[i]]:
        log.warn(
            "outside_range",
            f"`design` has {listing(odd)} for {column.name!r}, outside the range of {distinct[0]:g} to "
            f"{distinct[-1]:g} that respondents saw. What a model predicts there is an extrapolation.",
        )
    if unshown.any() and NOT_SHOWN not in labels:
        if design is not None:
            raise InputError(
                f"{column.name!r} is often empty. End its levels in `design` with {NOT_SHOWN!r}."
            )
        labels.append(NOT_SHOWN)
    codes = np.where(unshown, np.int32(len(grid)), column.spread(nearest(grid, values), np.int32(-1)))
    return NumericFactor(
        Column(column.name, codes, np.array(labels, dtype=object)),
        grid,
        column.spread(values, 0.0),
        is_grouped,
    )


def with_numeric(
    design: Design, factors: Mapping[str, NumericFactor], random: np.ndarray, log: Log
) -> Design:
    """The design with its levels' values. A level that stands for several values takes their share."""
    if not factors:
        return design
    values = {}
    shares = {}
    for name, factor in factors.items():
        labels = factor.column.labels
        values[name] = dict(zip(labels, factor.grid.tolist(), strict=False))
        f = design.factor_index(name)
        alone = len(space_of(design).block_of(f).factors) == 1
        counts = factor.column.take(random).counts()
        # In a small study a level may be absent by chance.
        unshown = not counts.all() and counts.sum() >= MANY_TASKS * len(counts)
        if (factor.is_grouped or unshown) and alone and f not in space_of(design).declared:
            shares[name] = dict(zip(labels, (counts / counts.sum()).tolist(), strict=True))
            if not counts.all():
                log.note_or_warn(
                    "level_not_shown",
                    f"No value of {name!r} is nearest to {listing(labels[counts == 0])} in a random task, so "
                    "it has probability 0 in the design, and no policy chooses it. `shares` takes any value.",
                    warn=not factor.column.counts().all(),  # a holdout may well have values of its own
                )
    return revised(design, values, shares)


def are_numbers(labels: Sequence[str] | np.ndarray) -> bool:
    """Whether some labels, to go by the first of them, could be read as numeric."""
    try:
        values_of("", list(labels[: limits.LEVELS]), {})
    except InputError:
        return False
    return True


def _most_values(values: np.ndarray, owners: Any) -> int:
    return int(
        pd.Series(values.ravel()).groupby(np.broadcast_to(owners, values.shape).ravel()).nunique().max()
    )


def _label_values(column: Column, given: Mapping[str, float], *, is_typed: bool) -> np.ndarray:
    """Where `given` `is_typed`, a slip would leave a label to be read as the number that it spells."""
    known = stored_values(column)
    if column.values is not None:  # a number is its own label, and a code is not
        known |= {
            x: value for x, value in zip(column.labels, column.values, strict=True) if x == label_of(value)
        }
    shown = [column.rounded.get(label, label) for label in column.labels]
    for name, value in given.items() if len(shown) <= MOST_SEARCHED else ():
        found = find(name, column.labels) or find(name, shown)
        if not found and is_typed and not all(column.places(list(given))):
            raise unknown(f"level of {column.name!r} in `numeric`", name, column.labels)
        known |= dict.fromkeys(column.labels[found], value)
    known |= given
    try:
        values = values_of(column.name, list(column.labels), known)
    except InputError as error:
        raise InputError(f"{error} One that means an empty cell goes in `missing`.") from None
    if not len(values) or not (np.abs(values) < HUGE).all():
        held = listing(column.labels[~(np.abs(values) < HUGE)], 3) if len(values) else "nothing"
        raise InputError(
            f"The numeric factor {column.name!r} holds {held}. Give finite numbers of ordinary size."
        )
    return values


def stored_values(column: Column) -> dict[str, float]:
    """The numbers behind a spreadsheet's cells, if all cells have one and show it in the same unit."""
    numbers = [number_of(column.stored.get(label, label)) for label in column.labels]
    units = {unit_of(column.rounded.get(label, label)) for label in column.labels}
    is_percent = "%" in "".join(units)
    if (
        not (column.stored or column.rounded)
        or np.isnan(numbers).any()
        or len(units if is_percent else units - {""}) > 1
    ):
        return {}
    scale = 100 if is_percent else 1
    return {label: float(f"{scale * x:.15g}") for label, x in zip(column.labels, numbers, strict=True)}


def _spelled(grid: np.ndarray) -> list[str]:
    """Labels of six figures, or of as many as tell the values apart."""
    for figures in range(6, 18):
        labels = [np.format_float_positional(x, figures, fractional=False, trim="-") for x in grid]
        if len(set(labels)) == len(grid):
            break
    return labels
