"""Factors that a table stores as a column of 0 and 1, or of effects codes, for each level."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from bayespolicy._errors import InputError, listing
from bayespolicy.data.blocks import components
from bayespolicy.data.labels import NO_NUMBER, common_stem, fold, mark_of
from bayespolicy.data.log import Log
from bayespolicy.readers.column import Column
from bayespolicy.readers.layout import Layout
from bayespolicy.readers.thresholds import DECISIVE

_BASE = "(base)"
_CODES = (-1, 0, 1)


def with_dummies(columns: Sequence[Column], layout: Layout, dummies: Mapping[str, list[str]]) -> list[Column]:
    """Some columns, with each factor of `dummies` in place of its own."""
    factor_of = {fold(name): factor for factor, names in dummies.items() for name in names}
    named = {fold(column.name): column for column in columns}
    return [
        _factor(name, [named[fold(x)] for x in dummies[name]], layout)
        if name in dummies
        else named[fold(name)]
        for name in dict.fromkeys(factor_of.get(fold(column.name), column.name) for column in columns)
    ]


def _factor(name: str, columns: Sequence[Column], layout: Layout) -> Column:
    values = np.column_stack([column.spread(_numbers(column), np.nan) for column in columns])
    shown = values[layout.rows[layout.real]]
    if not (shown == 0).any() and not (shown == -1).any():  # only the ones are written
        values = np.nan_to_num(values)
    ones, minus, zeros = ((values == code).sum(axis=1) for code in (1, -1, 0))
    valid = (np.isin(values, _CODES) | np.isnan(values)).all(axis=1) & (ones <= 1)
    valid &= (minus == 0) | (minus == len(columns))
    if (bad := (~valid[layout.rows] & layout.real).any(axis=1)).any():
        raise InputError(
            f"In {layout.name(int(bad.argmax()))}, the columns of {name!r} in `dummies` give no one level. A "
            "profile needs 1 in one of them at most, or else -1 in all. Check that they belong together."
        )
    # Among effects codes, zeros hide the factor.
    is_base = (minus if (shown == -1).any() else zeros) == len(columns)
    codes = np.where(ones == 1, (values == 1).argmax(axis=1) + 1, np.where(is_base, 0, -1))
    labels = np.array([_BASE, *(column.name for column in columns)], dtype=object)
    return Column(name, codes.astype(np.int32), labels, ordered=True)


def _numbers(column: Column) -> np.ndarray:
    """Each label as a code: NaN if it stands for an empty cell, and infinity if it is none."""
    if column.values is not None:
        return column.values
    numbers = np.nan_to_num(list(map(mark_of, column.labels)), nan=np.inf)
    return np.where([fold(label) in NO_NUMBER for label in column.labels], np.nan, numbers)


def exclusive_pairs(factors: Sequence[Column], log: Log) -> list[dict[str, str]]:
    """Ask about factors that look like one factor's dummies. A lone pair of marks is only kept apart.

    `factors` are ``[task, alternative]``. The answer holds the combinations to forbid.
    """
    marks = [c for c in factors if len(c.labels) <= len(_CODES) and np.isin(_numbers(c), _CODES).all()]
    values = [column.spread(_numbers(column), np.nan).ravel() for column in marks]
    pairs = [
        pair for pair in itertools.combinations(range(len(marks)), 2) if _apart(*(values[i] for i in pair))
    ]
    forbid = []
    for group in (group for group in components(len(marks), pairs) if len(group) > 1):
        names = [marks[i].name for i in group]
        stem = common_stem(names).strip("_.- ")
        always_one = not (np.sum([values[i] for i in group], axis=0) <= 0).any()
        if len(group) > 2 or len(stem) > 2 or always_one or (values[group[0]] < 0).any():
            raise InputError(
                f"{listing(names)} look like the levels of one factor, since they are not 1 together. If so, "
                f"pass `dummies={{{stem or 'name'!r}: {names}}}`. If each is a factor, pass `dummies={{}}`."
            )
        log.note(f"{listing(names)} are never 1 together, which the design now forbids.")
        forbid.append({marks[i].name: marks[i].labels[np.argmax(_numbers(marks[i]))] for i in group})
    return forbid


def _apart(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two columns are never 1 together, beyond chance, and are -1 only together."""
    one, other = (x[~np.isnan(one + other)] for x in (one, other))
    if ((one == 1) & (other == 1)).any() or ((one == -1) != (other == -1)).any():
        return False
    return bool((one == 1).sum() * (other == 1).sum() > -np.log(DECISIVE) * max(len(one), 1))
