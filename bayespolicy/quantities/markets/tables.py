"""What the tables of markets share: their notes, and what they record of the fit."""

import html
import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd

from bayespolicy._errors import WarningRecord, warn_all
from bayespolicy.inference.fit import Fit


class NotedTable(pd.DataFrame):
    """A DataFrame that prints ``attrs["note"]`` below itself. Whatever is made from it is a plain one."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{textwrap.fill(self.attrs.get('note', ''), 100)}".rstrip()

    def _repr_html_(self) -> str | None:
        table = pd.DataFrame(self)._repr_html_()
        return table and f"{table}<p>{html.escape(self.attrs.get('note', ''))}</p>"


def recorded(
    table: pd.DataFrame, fit: Fit, quantity: str, prob: float, warnings: Iterable[WarningRecord], **facts: Any
) -> pd.DataFrame:
    """A table with its attributes, once its warnings have been raised."""
    warn_all(warnings)
    table = NotedTable(table) if facts.get("note") else table
    table.attrs = {"quantity": quantity, "prob": float(prob), "covariance": fit.covariance, **facts}
    return table
