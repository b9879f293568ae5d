"""A table of estimates: a DataFrame that keeps the draws and the derivatives behind its rows."""

import html
import itertools
import textwrap
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayespolicy._errors import InputError, WarningRecord, warn_all
from bayespolicy._records import from_json, to_json
from bayespolicy.inference.basis import ParameterBasis
from bayespolicy.results.arviz import for_arviz
from bayespolicy.results.storage import header, own_basis, unique_names, write
from bayespolicy.uncertainty.agreement import DISAGREEMENTS
from bayespolicy.uncertainty.estimates import Estimates


class Rows(NamedTuple):
    """What a table was made from."""

    name: str  # of the variable that holds its draws
    index: pd.Index
    estimates: Estimates


class EstimateTable(pd.DataFrame):
    """A DataFrame that keeps its rows' posterior draws and Delta-method derivatives, for `derive`.

    Whatever pandas makes from it, such as a copy or a selection of its rows, has neither.
    """

    _rows: Rows | None = None

    @property
    def _constructor(self) -> type:
        return EstimateTable

    def to_arviz(self) -> Any:
        """The draws, labelled by the table's rows, as the installed ArviZ takes them."""
        return for_arviz(xr.DataTree.from_dict({"posterior": _posterior(rows_of(self))}))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the table, with its draws, to a netCDF file that `load` opens. The write is atomic."""
        rows = rows_of(self)
        estimates = rows.estimates
        covariance = xr.Dataset({"covariance": (("entry", "other_entry"), estimates.covariance)})
        attributes = {"covariance": estimates.basis.name, "table": to_json(frame_to_saved(self))}
        root = xr.Dataset(attrs=header("table") | attributes)
        write(xr.DataTree.from_dict({"/": root, "posterior": _posterior(rows), "delta": covariance}), path)

    def __reduce__(self) -> tuple[Any, ...]:
        return _with_rows, (pd.DataFrame(self), self.attrs, self._rows)

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}\n\n{textwrap.fill(self._note, 100)}" if self._note else super().__repr__()
        )

    def _repr_html_(self) -> str | None:
        table = pd.DataFrame(self)._repr_html_()
        return f"{table}<p>{html.escape(self._note)}</p>" if table and self._note else table

    @property
    def _note(self) -> str:
        """What is printed below the whole table."""
        return "" if self._rows is None else self.attrs.get("note", "")


def summary_of(
    estimates: Estimates,
    index: pd.Index,
    prob: float,
    whole: np.ndarray | bool = False,
    baseline: np.ndarray | None = None,
) -> pd.DataFrame:
    """The summary columns.

    Rows that are a share of a known `whole` get their Delta intervals on the logit scale. Those that are
    marked as a `baseline` are 0 by definition, and show no errors or intervals.
    """
    summary = pd.DataFrame(estimates.columns(prob, whole), index)
    if baseline is not None:
        summary.loc[baseline, summary.columns.drop(["estimate", "posterior_mean"])] = np.nan
    return summary


def described_columns(table: pd.DataFrame) -> list[str]:
    """Those that come before a table's figures, such as the levels of each of the best profiles."""
    return list(itertools.takewhile(lambda name: name not in ("debiased", "estimate"), table.columns))


def reported(
    summary: pd.DataFrame,
    estimates: Estimates,
    quantity: str,
    prob: float,
    warnings: Iterable[WarningRecord] = (),
    **facts: Any,
) -> EstimateTable:
    """A quantity's table, with its facts and warnings as attributes, once those warnings have been raised.

    That a mode's intervals differ from the draws' is routine in a small study, and is only recorded.
    """
    records = list(warnings)
    quiet = DISAGREEMENTS if isinstance(estimates.basis, ParameterBasis) else ()
    warn_all(record for record in records if record.code not in quiet)
    attrs = {"quantity": quantity, "prob": float(prob), "covariance": estimates.basis.name, **facts}
    if records:
        attrs["warnings"] = [str(record) for record in records]
    return keeping(summary, estimates, quantity, attrs)


def keeping(
    summary: pd.DataFrame, estimates: Estimates, name: str, attrs: Mapping[str, Any] | None = None
) -> EstimateTable:
    """A summary that keeps the estimates behind its rows."""
    return _with_rows(summary, attrs or {}, Rows(name, summary.index.copy(), estimates))


def _with_rows(frame: pd.DataFrame, attrs: Mapping[str, Any], rows: Rows | None) -> EstimateTable:
    table = EstimateTable(frame)
    table.attrs = dict(attrs)
    table._rows = rows
    return table


def rows_of(table: object) -> Rows:
    """What a table keeps. One that keeps nothing, or whose rows have since been changed, is refused."""
    if not isinstance(table, EstimateTable) or table._rows is None:
        raise InputError(
            "This table keeps no draws. Pass a whole table of a fit's estimates, as "
            "`shares` or `summary` returned it, and pick its rows inside the function. Effects from data and "
            "debiased values have no draws."
        )
    rows = table._rows
    if not table.index.equals(rows.index) or not np.array_equal(
        table.get("estimate", ()), rows.estimates.value, equal_nan=True
    ):
        raise InputError(
            "This table's rows or estimates were changed after it was made, so its draws no longer belong to "
            "it. Ask for the table again, and make any change to a copy."
        )
    return rows


def table_from_tree(tree: xr.DataTree) -> EstimateTable:
    """The inverse of `EstimateTable.save`."""
    frame = frame_from_saved(**from_json(tree.attrs["table"]))
    ((name, draws),) = tree["posterior"].data_vars.items()
    estimates = Estimates.of_entries(
        frame["estimate"].to_numpy(copy=True),
        tree["delta"]["covariance"].to_numpy(),
        draws.to_numpy().reshape(-1, len(frame)),
        own_basis(tree),
    )
    return keeping(frame, estimates, str(name), frame.attrs)


def frame_to_saved(frame: pd.DataFrame) -> dict[str, Any]:
    """Any DataFrame, as plain data."""
    return {**frame.to_dict("split"), "names": list(frame.index.names), "attrs": frame.attrs}


def frame_from_saved(
    index: list[Any], columns: list[Any], data: list[Any], attrs: dict[str, Any], names: list[Any] | None
) -> pd.DataFrame:
    """The inverse of `frame_to_saved`."""
    labels = pd.Index([tuple(key) if isinstance(key, list) else key for key in index])
    frame = pd.DataFrame(data, labels.set_names(names) if names else labels, columns)
    frame.attrs = attrs
    return frame


def _posterior(rows: Rows) -> xr.Dataset:
    """One variable, with one unique text for each row, as ArviZ needs."""
    chains, draws = rows.estimates.basis.shape
    labels = [": ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in rows.index]
    *_, dim = unique_names(["chain", "draw", rows.name, str(rows.index.name or "row").replace("/", "_")])
    values = rows.estimates.draws.reshape(chains, draws, len(labels))
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), dim: unique_names(labels)}
    return xr.Dataset({rows.name: (list(coords), values)}, coords)
