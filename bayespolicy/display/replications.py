"""The plot of a set of replications."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayespolicy._errors import InputError
from bayespolicy.display.style import FONT_SIZE, GREY, MARKERS, PALETTE, dress, finish, new_figure

_DIMS = {"respondents", "replication", "interval", "entry"}


def plot_replications(runs: xr.Dataset) -> Figure:
    """Plot what `replicate` returns against the sample size: error, standard errors and coverage.

    Each quantity has a row, averaged over its entries. Coverage has bars of two Monte Carlo errors.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> pilot = bp.fit(bp.datasets.candidates(200), bp.models.Logit("none"), draws=200)
    >>> runs = bp.replicate(pilot, respondents=[100, 900], replications=2, fitting={"draws": 200})
    >>> len(bp.plot_replications(runs).axes)
    12
    """
    if not isinstance(runs, xr.Dataset) or "covered" not in runs or {*runs["covered"].dims} != _DIMS:
        raise InputError("`runs` must be what `replicate` returns. To select from it, use lists of labels.")
    quantities = list(dict.fromkeys(runs["quantity"].to_numpy()))
    figure = new_figure(10, 0.8 + 2.2 * len(quantities))
    axes = figure.subplots(len(quantities), 3, sharex=True, squeeze=False)
    for ax in figure.axes:
        dress(ax, "Respondents" * (ax in axes[-1]))
    for row, quantity in zip(axes, quantities, strict=True):
        _plot_quantity(row, runs.isel(entry=(runs["quantity"] == quantity).to_numpy()))
        row[0].set_ylabel(quantity, fontsize=FONT_SIZE + 1, fontweight="bold")
    sizes = runs["respondents"].to_numpy()
    for ax, title in zip(axes[0], ("Error of the estimate", "Standard error", "Coverage"), strict=True):
        ax.set_title(title, fontsize=FONT_SIZE + 1)
        ax.legend(frameon=False, fontsize=FONT_SIZE - 1)
    for ax in axes[-1]:
        ax.set_xscale("log")
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
        ax.set_xticks([], minor=True)
    return finish(figure)


def _plot_quantity(row: list[Axes], runs: xr.Dataset) -> None:
    error, se, coverage = row
    sizes = runs["respondents"].to_numpy()
    error.plot(sizes, runs["rmse"].mean("entry"), color="black", marker="o", label="RMSE")
    error.plot(sizes, abs(runs["bias"]).mean("entry"), color=PALETTE[2], marker="D", label="Absolute bias")
    se.plot(sizes, runs["spread"].mean("entry"), "_--", color="black", label="True spread")
    covered = runs["covered"].mean("entry").where(runs["error"] == "")
    for i, interval in enumerate(runs["interval"].to_numpy()):
        look: dict[str, Any] = {"color": PALETTE[i], "marker": MARKERS[i], "label": interval.capitalize()}
        se.plot(sizes, runs["mean_se"].sel(interval=interval).mean("entry"), **look)
        each = covered.sel(interval=interval).transpose("replication", ...).to_pandas()
        coverage.errorbar(sizes * np.exp(0.03 * (i - 0.5)), each.mean(), 2 * each.sem(), **look)
    coverage.axhline(runs.attrs["prob"], color=GREY, linewidth=0.8)
    coverage.set_ylim(max(0, min(coverage.get_ylim()[0], runs.attrs["prob"] - 0.15)), 1.01)
    for ax in (error, se):
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
