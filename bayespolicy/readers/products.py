"""A file of products or rivals, which is opened as a study's own file is."""

import os
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, unknown
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.log import Log
from bayespolicy.readers.column import Column
from bayespolicy.readers.numeric import stored_values
from bayespolicy.readers.table import Source, open_table, without_repeated_headers


def opened(given: Any, design: Design, what: str = "products") -> Any:
    """The products in a file, if the argument `what` is the path of one, and otherwise that argument."""
    return product_table(given, design, what) if isinstance(given, str | os.PathLike) else given


def product_table(source: Source, design: Design, what: str) -> pd.DataFrame:
    """The products in a file, or in a table of cells as a file would hold them."""
    with Log.about(what) as log:
        return _table(source, design, log)


def _table(source: Source, design: Design, log: Log) -> pd.DataFrame:
    """The products as `shares` takes them. The first column that is no factor holds their names."""
    table = without_repeated_headers(open_table(source, design.factors, log), log)
    always = space_of(design).universal
    named = [factor for factor in design.factors if factor in always or factor in table]
    factors = {table.position(factor) for factor in named}
    others = [table.at(i) for i in range(len(table.names)) if i not in factors and table.at(i).counts().any()]
    others = [column for column in others if column.name] or others  # R and pandas add numbers with no header
    if len(others) > 1:
        log.warn(
            "column_left_out",
            f"Took the names from {others[0].name!r}, and left out {listing(x.name for x in others[1:])}: "
            "the study has no such factor.",
        )
    names = [(others[0].label(row) if others else "") or str(row + 1) for row in range(table.size)]
    cells = {}
    for factor in named:
        column = table[factor].used()
        column = column.emptied(column.gaps(design.levels[factor]))
        if factor in always and len(empty := np.flatnonzero(column.codes < 0)):
            raise InputError(
                f"{factor!r} is empty for {listing(names[i] for i in empty)}. Give each a level."
            )
        meanings = (_numbers if factor in design.numeric else _levels)(column, design.levels[factor])
        cells[factor] = [[*meanings, None][code] for code in column.codes]
    return pd.DataFrame(cells, index=pd.Index(names, name="product"), dtype=object)


def _levels(column: Column, levels: tuple[str, ...]) -> list[str]:
    """The level that each label names: as it is written, shown or stored."""
    found = column.places(levels)
    for label, matches in zip(column.labels, found, strict=True):
        if len(matches) != 1:
            raise unknown(f"level of {column.name!r}", label, levels)
    return [levels[index] for (index,) in found]


def _numbers(column: Column, levels: tuple[str, ...]) -> list[Any]:
    """Plain or stored numbers. A label with a unit stays, since the study's own labels help to read it."""
    known = {label: x for label, x in stored_values(column).items() if label in column.rounded}
    numbers = None if column.ordered or column.stored or column.rounded else column.label_numbers()
    if numbers is not None:
        known = {label: x for label, x in zip(column.labels, numbers, strict=True) if label not in levels}
    return [known.get(label, label) for label in column.labels]
