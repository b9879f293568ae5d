"""Figures, and tables of them, as text."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespolicy.results.tables import ResultTables

_FIGURES = {  # each heading's column, or the two that end its interval
    "reference": ["reference"],
    "estimate": ["estimate"],
    "se": ["se"],
    "95% interval": ["low", "high"],
    "Delta 95%": ["delta_low", "delta_high"],
    "posterior mean": ["posterior_mean"],
    "posterior 95%": ["posterior_low", "posterior_high"],
    "chance best": ["probability_best"],
}


class Row(NamedTuple):
    """A row of text."""

    heading: str  # the factor, or the group of a value
    label: str
    cells: tuple[str, ...]


class TextTable(NamedTuple):
    """A table of text."""

    columns: Sequence[str]
    rows: list[Row]


def text_tables(table: pd.DataFrame, places: Any) -> dict[str, TextTable]:
    """A table's figures, to so many decimal places in all rows or in each.

    The last two levels of its index give each row's heading and label. A third splits it into several tables.
    """
    shown = {heading: names for heading, names in _FIGURES.items() if names[0] in table}
    found: dict[str, TextTable] = {}
    rows = zip(table.index, table.to_dict("records"), np.broadcast_to(places, len(table)), strict=True)
    for key, row, digits in rows:
        part, heading, label = ("", "", *(key if isinstance(key, tuple) else [key]))[-3:]
        cells = [_cell(row, names, int(digits)) for names in shown.values()]
        has_interval = any(not math.isnan(row[names[0]]) for names in shown.values() if len(names) == 2)
        if row["estimate"] == 0 and not has_interval and table.attrs.get("quantity") != "marginal_means":
            cells = ["baseline" if name == "estimate" else "" for name in shown]
        found.setdefault(part, TextTable(list(shown), [])).rows.append(Row(heading, str(label), tuple(cells)))
    return found


def summary_tables(result: ResultTables, quantity: str) -> dict[str, TextTable]:
    """A result's summary: one table for each policy, or one for all values, whose key is empty."""
    table = result.summary(quantity)
    return text_tables(table, 3 if "reference" in table else value_places(result, table["posterior_sd"]))


def value_places(result: ResultTables, errors: pd.Series) -> int:
    """The decimal places of a result's values."""
    return 3 if result._is_share else decimals(errors)


def decimals(errors: pd.Series) -> int:
    """The decimal places that figures with such standard errors deserve."""
    usable = errors[np.isfinite(errors) & (errors > 0)]
    return 3 if usable.empty else max(0, 1 - math.floor(math.log10(usable.median())))


def number(value: float, places: int) -> str:
    """A figure, or "n/a" where none was computed."""
    return "n/a" if math.isnan(value) else f"{value:z,.{places}f}"


def interval(low: float, high: float, places: int) -> str:
    """An interval, or "n/a" where none was computed."""
    return (
        "n/a" if math.isnan(low) or math.isnan(high) else f"{number(low, places)} to {number(high, places)}"
    )


def _cell(row: Any, names: Sequence[str], places: int) -> str:
    if len(names) == 2:
        return interval(row[names[0]], row[names[1]], places)
    return number(row[names[0]], 2 if names[0] == "probability_best" else places)
