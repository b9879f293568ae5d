"""Profiles that a user describes, such as a market's products. Their numbers may lie between the levels."""

import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, WarningRecord, listing, quoted, unknown, warn_all
from bayespolicy.data.blocks import ByLabel
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.labels import NOT_SHOWN, find, fold, label_of
from bayespolicy.data.numeric import is_number, nearest, values_of
from bayespolicy.data.tasks import STATUS_QUO, Tasks, shows_factor, status_quo

ProductTable: TypeAlias = pd.DataFrame | str | os.PathLike[str]
"""A table with a row for each product, or the path of one."""

WithNone: TypeAlias = bool | Mapping[str, Any] | None
"""Whether "none" competes, or the levels of a status quo that everybody meets."""

_NAMED = 5  # values in a warning


class Products(NamedTuple):
    """Whole profiles, whose numeric factors may lie between the levels."""

    levels: np.ndarray  # [..., factor]; for a numeric factor, the nearest
    exact: np.ndarray  # [..., numeric factor]

    @classmethod
    def at(cls, design: Design, levels: np.ndarray) -> "Products":
        """The profiles that have exactly these levels."""
        return cls(levels, np.asarray(space_of(design).values_of(levels)))

    @classmethod
    def no(cls, design: Design) -> "Products":
        """None at all."""
        return cls.at(design, np.zeros((0, len(design.factors)), dtype=np.int32))

    def values(self, design: Design, factor: str) -> np.ndarray:
        """Those of one numeric factor."""
        return self.exact[..., list(design.numeric).index(factor)]

    def have(self, design: Design, factor: str) -> np.ndarray:
        """Whether a factor applies to each one's label, and is shown."""
        applies = np.asarray(space_of(design).applying(self.levels))[..., design.factor_index(factor)]
        return applies & ~self.hide(design, factor)

    def hide(self, design: Design, factor: str) -> np.ndarray:
        """Whether each has the level `NOT_SHOWN` of a factor."""
        return np.take(design.levels[factor], self.levels[..., design.factor_index(factor)]) == NOT_SHOWN

    def onehot(self, design: Design) -> np.ndarray:
        """``[product, level]``: a mask of those that each has."""
        held = np.where(space_of(design).applying(self.levels), self.levels + design.offsets[:-1], -1)
        return np.asarray((held[..., None] == np.arange(len(design.labels))).any(axis=-2))

    def with_values(self, design: Design, factor: str, values: np.ndarray | float) -> "Products":
        """The same, with other values of one numeric factor."""
        levels = self.levels.copy()
        exact = self.exact.copy()
        exact[..., list(design.numeric).index(factor)] = values
        levels[..., design.factor_index(factor)] = nearest(design.numeric[factor], np.asarray(values))
        return Products(levels, exact)

    def table(self, design: Design) -> pd.DataFrame:
        """A table that `read_products` reads back: labels, and numbers for the numeric factors."""
        table = level_table(design, self.levels)
        for factor, values in zip(design.numeric, self.exact.T, strict=True):
            held = table[factor].notna() & (table[factor] != NOT_SHOWN)
            labels = table[factor].astype(object).where(table[factor].notna(), None)
            table[factor] = values if held.all() else pd.Series(values, dtype=object).where(held, labels)
        return table


def level_table(design: Design, levels: np.ndarray) -> pd.DataFrame:
    """The labels of ``[profile, factor]`` levels. A factor that does not apply is empty."""
    columns = zip(design.levels.items(), space_of(design).held(levels).T, strict=True)
    return pd.DataFrame({factor: [(*labels, None)[i] for i in own] for (factor, labels), own in columns})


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
    columns = factor_table(design, table, what)
    levels = np.zeros((len(columns), len(design.factors)), dtype=np.int32)
    products = Products.at(design, levels)
    space = space_of(design)
    asked = {}
    for f in sorted(range(len(design.factors)), key=lambda f: f != space.label):  # it says which others apply
        factor = design.factors[f]
        applies = np.asarray(space.applying(products.levels))[:, f]
        cells = _cells(columns[factor], applies, what)
        if factor in design.numeric:
            asked[factor] = np.full(len(columns), np.nan)
            valued = applies & ~(space.lacks_values(factor) & (columns[factor] == NOT_SHOWN).to_numpy())
            asked[factor][valued] = exact_values(design, factor, columns[factor][valued].tolist())
            products = products.with_values(
                design, factor, np.where(valued, asked[factor], design.numeric[factor][0])
            )
            products.levels[applies & ~valued, f] = design.sizes[f] - 1
            products.exact[applies & ~valued, list(design.numeric).index(factor)] = 0
        else:
            products.levels[applies, f] = [_level(design, factor, cell, what) for cell in cells]
    warnings = _unseen(design, products, columns.index, what)
    return products, warnings + range_warnings(tasks, asked, space.labels_of(products.levels))


def includes_none(offered: bool, with_none: object) -> bool:
    """Whether "none" competes in a market, from the user's `with_none`."""
    if with_none is None:
        return offered
    if isinstance(with_none, Mapping):
        with_none = True
    if not isinstance(with_none, bool | np.bool_):
        raise InputError(
            f"`with_none` must be True, False or None, or {{factor: level}}, not {quoted(with_none)}."
        )
    if with_none and not offered:
        raise InputError(
            "The study offered no 'none' option, so the model cannot say who would choose it. Leave "
            "`with_none` out."
        )
    return bool(with_none)


def common_status_quo(
    tasks: Tasks, with_none: object
) -> tuple[tuple[tuple[str, float], ...], list[WarningRecord]]:
    """The covariates' values by which `with_none` gives everybody one status quo, and any warnings."""
    design = tasks.design
    held = status_quo(tasks)
    values: dict[str, Any] = {}
    for factor, cell in with_none.items() if isinstance(with_none, Mapping) else ():
        design.factor_index(factor)
        if factor not in held:
            raise InputError(
                f"The study's 'none' has no {factor!r} that differs between respondents, so its constant "
                "holds all that is known of it. Leave that out of `with_none`, or add another product."
            )
        if factor in design.numeric:
            values[factor] = float(exact_values(design, factor, [cell])[0])
        else:
            values[factor] = _level(design, factor, cell, "with_none")
    if design.labelled_by in values:
        _require_labels_factors(tasks, values)
    beyond = {
        f: x for f, x in values.items() if f in design.numeric and not held[f].min() <= x <= held[f].max()
    }
    covariates = tuple((STATUS_QUO.format(factor), value) for factor, value in values.items())
    return covariates, range_warnings(tasks, beyond)


def _require_labels_factors(tasks: Tasks, values: Mapping[str, Any]) -> None:
    """A status quo that is given a label must get the factors that only some labels have, if it has them."""
    label = str(tasks.design.labelled_by)
    held = status_quo(tasks)
    for factor in tasks.design.factors:
        without = space_of(tasks.design).labels_without(factor)
        applies = values[label] not in without
        if factor in held and without and applies != (factor in values):
            remedy = "Give it in `with_none` too." if applies else "Leave it out of `with_none`."
        elif factor not in held and applies and np.isin(held[label], without).all():
            remedy = "No status quo had it, so offer this one as another product."
        else:
            continue
        raise InputError(f"{factor!r} applies to only some labels. {remedy}")


def exact_values(design: Design, factor: str, cells: Sequence[Any]) -> np.ndarray:
    """A numeric factor's values, from numbers, its levels' labels, or other labels such as ``$1.50``."""
    known = dict(zip(design.levels[factor], design.numeric[factor], strict=False))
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


def shown_range(tasks: Tasks, factor: str, label: Any = 0) -> tuple[float, float]:
    """A numeric factor's least and greatest value among one label's profiles; NaN if they had none."""
    own = shows_factor(tasks, factor) & (space_of(tasks.design).labels_of(tasks.levels) == label)
    shown = tasks.numeric[factor][own]
    return (float(shown.min()), float(shown.max())) if shown.size else (np.nan, np.nan)


def shown_ranges(tasks: Tasks, products: Products, factor: str) -> np.ndarray:
    """``[2, product]``: the `shown_range` of each one's label, as far as its other levels allow it."""
    design = tasks.design
    space = space_of(design)
    ends = []
    for product in map(Products, *products):
        low, high = shown_range(tasks, factor, space.labels_of(product.levels))
        values = np.array([low, *design.numeric[factor], high]).clip(low, high)
        variants = Products(*(np.tile(part, (len(values), 1)) for part in product))
        allowed = (space.cells_of(variants.with_values(design, factor, values).levels) >= 0).all(axis=1)
        ends.append((values[allowed].min(), values[allowed].max()) if allowed.any() else (low, high))
    return np.transpose(ends)


def range_warnings(
    tasks: Tasks, values: Mapping[str, Any], labels: Any = 0, slack: float = 1e-9
) -> list[WarningRecord]:
    """A warning for each numeric factor with `values` outside the range that a study showed for their labels.

    They may exceed it by the share `slack` of its length. NaN stands for no value.
    """
    design = tasks.design
    records = []
    for (factor, asked), label in itertools.product(values.items(), np.unique(labels)):
        low, high = shown_range(tasks, factor, label)
        allowance = slack * (high - low)
        own = np.unique(np.where(np.equal(labels, label), asked, np.nan))
        if outside := [x for x in own if x < low - allowance or x > high + allowance]:
            whose = "" if design.labelled_by is None else f" for {design.levels[design.labelled_by][label]!r}"
            text = (
                f"{factor!r} is taken at {', '.join(f'{x:g}' for x in outside[:_NAMED])}"
                f"{' and more' * (len(outside) > _NAMED)}, outside the range of {low:g} to {high:g} that "
                f"respondents saw{whose}. What the model predicts there is an extrapolation."
            )
            records.append(WarningRecord("outside_range", text))
    return records


def unshown_warnings(tasks: Tasks, design: Design, given: ByLabel) -> list[WarningRecord]:
    """`range_warnings` for the levels of a distribution that the design never gives, or not to that label."""
    space = space_of(design)
    new = (given.shares[:, None] * given.cells @ space.cell_levels > 0) & (
        space.assigned.cells @ space.cell_levels == 0
    )
    by_factor = dict(zip(design.factors, np.split(new, design.offsets[1:-1], axis=1), strict=True))
    values = {
        factor: np.where(by_factor[factor][:, : len(grid)], grid, np.nan)
        for factor, grid in design.numeric.items()
    }
    return range_warnings(tasks, values, np.arange(len(new))[:, None])


def factor_table(design: Design, table: Any, what: str) -> pd.DataFrame:
    """The table, once it is known to have a column for each factor and no other."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"`{what}` must be a pandas DataFrame with one row for each product and one column for each "
            f"factor, or the path of such a file, not {type(table).__name__}."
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
    if missing := [factor for factor in space_of(design).universal if factor not in table.columns]:
        others = f" Its columns {listing(extra)} are not factors." if extra else ""
        raise InputError(
            f"`{what}` has no column for {listing(missing)}.{others} A product needs a level of every factor."
        )
    if extra:
        raise InputError(
            f"`{what}` has the columns {listing(extra)}, which are not factors of the study. Drop them, or "
            f"move the products' names to the index with `set_index({extra[0]!r})`."
        )
    return table.reindex(columns=list(design.factors))


def _cells(column: pd.Series, applies: np.ndarray, what: str) -> list[Any]:
    """Those of the products to which a factor applies. Only the others are empty."""
    empty = np.array([pd.isna(cell) is True or cell == "" for cell in column.tolist()])
    if (empty & applies).any():
        raise InputError(
            f"In `{what}`, {column.name!r} is empty for {listing(column.index[empty & applies])}. Give each "
            "product a level. pandas reads labels such as 'None' as empty unless keep_default_na=False."
        )
    if (~empty & ~applies).any():
        raise InputError(
            f"In `{what}`, {column.name!r} does not apply to the label of "
            f"{listing(column.index[~empty & ~applies])}. Leave it empty there."
        )
    return column[applies].tolist()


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
            tied = space.names(block) + ("" if space.label is None else f" with {design.labelled_by!r}")
            raise InputError(
                f"In `{what}`, the rows {listing(names[own < 0])} have a combination of "
                f"{tied} that the design forbids, so the study says nothing of them. Change "
                "one of these levels."
            )
        chances = space.assigned.cells[space.labels_of(products.levels), own]
        if len(block.factors) == 1:  # a number outside its label's range has a warning of its own
            chances = space.cell_probabilities[own]
        if (never := chances == 0).any():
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
