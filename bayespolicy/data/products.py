"""Profiles that a user describes, such as a market's products. Their numbers may lie between the levels."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, WarningRecord, listing, quoted, unknown, warn_all
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.labels import find, fold, label_of
from bayespolicy.data.numeric import is_number, nearest, values_of
from bayespolicy.data.tasks import Tasks, shows_factor

_NAMED = 5  # values in a warning


class Products(NamedTuple):
    """Whole profiles, whose numeric factors may lie between the levels."""

    levels: np.ndarray  # [..., factor]; for a numeric factor, the nearest
    exact: np.ndarray  # [..., numeric factor]

    @classmethod
    def at(cls, design: Design, levels: np.ndarray) -> "Products":
        """The profiles that have exactly these levels."""
        return cls(levels, np.asarray(space_of(design).values_of(levels)))

    def with_values(self, design: Design, factor: str, values: np.ndarray | float) -> "Products":
        """The same, with other values of one numeric factor."""
        levels = self.levels.copy()
        exact = self.exact.copy()
        exact[..., list(design.numeric).index(factor)] = values
        levels[..., design.factor_index(factor)] = nearest(design.numeric[factor], np.asarray(values))
        return Products(levels, exact)

    def table(self, design: Design) -> pd.DataFrame:
        """A table that `read_products` reads back: labels, and numbers for the numeric factors."""
        labels = {f: [design.levels[f][i] for i in self.levels[:, n]] for n, f in enumerate(design.factors)}
        return pd.DataFrame(labels | dict(zip(design.numeric, self.exact.T, strict=True)))


def read_products(tasks: Tasks, table: object, what: str = "products") -> Products:
    """Check a table of products against a study, and warn of any that lie beyond what it showed.

    `what` is the name of the user's argument.
    """
    products, warnings = checked_products(tasks, table, what)
    warn_all(warnings)
    return products


def checked_products(tasks: Tasks, table: object, what: str) -> tuple[Products, list[WarningRecord]]:
    """`read_products`, with its warnings returned and not raised."""
    design = tasks.design
    columns = _columns(design, table, what)
    levels = np.zeros((len(columns), len(design.factors)), dtype=np.int32)
    products = Products.at(design, levels)
    for f, factor in enumerate(design.factors):
        cells = columns[factor].tolist()
        if factor in design.numeric:
            products = products.with_values(design, factor, exact_values(design, factor, cells))
        else:
            products.levels[:, f] = [_level(design, factor, cell, what) for cell in cells]
    warnings = _unseen(design, products, columns.index, what)
    return products, warnings + range_warnings(
        tasks, dict(zip(design.numeric, products.exact.T, strict=True))
    )


def includes_none(offered: bool, with_none: object) -> bool:
    """Whether "none" competes in a market, from the user's `with_none`."""
    if with_none is None:
        return offered
    if not isinstance(with_none, bool | np.bool_):
        raise InputError(f"`with_none` must be True, False or None, not {quoted(with_none)}.")
    if with_none and not offered:
        raise InputError(
            "The study offered no 'none' option, so the model cannot say who would choose it. Leave "
            "`with_none` out."
        )
    return bool(with_none)


def exact_values(design: Design, factor: str, cells: Sequence[Any]) -> np.ndarray:
    """A numeric factor's values, from numbers, its levels' labels, or other labels such as ``$1.50``."""
    known = dict(zip(design.levels[factor], design.numeric[factor], strict=True))
    labels = [label_of(cell) for cell in cells]
    new = [x for x, cell in zip(labels, cells, strict=True) if x not in known and not is_number(cell)]
    if new:
        # The levels' own labels settle the unit and the decimal mark, where they spell their values.
        spelled = [label for label, value in known.items() if _spells(factor, label, value)]
        bare = {label: values_of(factor, [label], {})[0] for label in new if label.replace(".", "").isdigit()}
        known |= dict(zip(new, values_of(factor, [*new, *spelled], bare), strict=False))
    values = np.array([c if is_number(c) else known[x] for x, c in zip(labels, cells, strict=True)], float)
    if not np.isfinite(values).all():
        raise InputError(f"The numeric factor {factor!r} is missing or infinite. Give it a number.")
    return values


def range_warnings(tasks: Tasks, values: Mapping[str, Any], slack: float = 1e-9) -> list[WarningRecord]:
    """A warning for each numeric factor with `values` outside the range that a study's tasks showed.

    They may exceed it by the share `slack` of its length.
    """
    records = []
    for factor, asked in values.items():
        shown = tasks.numeric[factor][shows_factor(tasks, factor)]
        if not shown.size:
            continue
        low, high = shown.min(), shown.max()
        allowance = slack * (high - low)
        outside = [x for x in np.unique(asked) if not low - allowance <= x <= high + allowance]
        if outside:
            text = (
                f"{factor!r} is taken at {', '.join(f'{x:g}' for x in outside[:_NAMED])}"
                f"{' and more' * (len(outside) > _NAMED)}, outside the range of {low:g} to {high:g} that "
                "respondents saw. What the model predicts there is an extrapolation."
            )
            records.append(WarningRecord("outside_range", text))
    return records


def _columns(design: Design, table: Any, what: str) -> pd.DataFrame:
    """The table, once it is known to have a full column for each factor and no other."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"`{what}` must be a pandas DataFrame with one row for each product and one column for each "
            f"factor, not {type(table).__name__}."
        )
    if not len(table):
        raise InputError(f"`{what}` has no rows. Give it one for each product.")
    spelling = {fold(f): f for f in design.factors}
    names = [x if x in design.factors else spelling.get(fold(x), x) for x in map(str, table.columns)]
    table = table.set_axis(names, axis=1).loc[
        :, table.notna().any().to_numpy() | np.isin(names, design.factors)
    ]
    if len(twice := table.columns[table.columns.duplicated()]):
        raise InputError(f"`{what}` has the column {listing(twice.unique())} more than once. Keep one.")
    extra = [name for name in table.columns if name not in design.factors]
    if missing := [factor for factor in design.factors if factor not in table.columns]:
        others = f" Its columns {listing(extra)} are not factors." if extra else ""
        raise InputError(
            f"`{what}` has no column for {listing(missing)}.{others} A product needs a level of every factor."
        )
    if extra:
        raise InputError(
            f"`{what}` has the columns {listing(extra)}, which are not factors of the study. Drop them, or "
            f"move the products' names to the index with `set_index({extra[0]!r})`."
        )
    for factor in design.factors:
        empty = [pd.isna(cell) is True or cell == "" for cell in table[factor].tolist()]
        if any(empty):
            raise InputError(
                f"In `{what}`, {factor!r} is empty for {listing(table.index[empty])}. Give each product a "
                "level. pandas reads labels such as 'None' as empty unless keep_default_na=False."
            )
    return table


def _level(design: Design, factor: str, cell: object, what: str) -> int:
    labels = design.levels[factor]
    found = [labels.index(str(cell))] if str(cell) in labels else find(label_of(cell), labels)
    if len(found) != 1:
        raise unknown(f"level of {factor!r} in `{what}`", cell, labels)
    return found[0]


def _unseen(design: Design, products: Products, names: pd.Index, what: str) -> list[WarningRecord]:
    """Refuse a product that the design forbids, and warn of one that it allows but never draws."""
    space = space_of(design)
    cells = space.cells_of(products.levels)
    records = []
    for block, own in zip(space.blocks, cells.T, strict=True):
        if (own < 0).any():
            raise InputError(
                f"In `{what}`, the rows {listing(names[own < 0])} have a combination of "
                f"{space.names(block)} that the design forbids, so the study says nothing of them. Change "
                "one of these levels."
            )
        if (never := space.cell_probabilities[own] == 0).any():
            text = (
                f"In `{what}`, the rows {listing(names[never])} have a level of {space.names(block)} that "
                "the design never shows. What the model predicts for them is an extrapolation."
            )
            records.append(WarningRecord("level_not_shown", text))
    return records


def _spells(factor: str, label: str, value: float) -> bool:
    try:
        return bool(values_of(factor, [label], {})[0] == value)
    except InputError:
        return False
