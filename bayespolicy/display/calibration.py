"""Predictions against what was observed."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayespolicy._errors import require_count
from bayespolicy.data.conjoint import Conjoint, profile_outcomes, task_weights
from bayespolicy.data.tasks import outcome_kind
from bayespolicy.display.style import GREY, PALETTE, dress, finish, new_axes


def calibration_table(predicted: np.ndarray, data: Conjoint, bins: int) -> pd.DataFrame:
    """Weighted means in bins of equal size, with the standard error of their gap, clustered by respondent."""
    observed = data.outcome
    task = np.arange(data.n_tasks)
    if not outcome_kind(data.tasks).is_scalar:  # one point for each alternative that could be chosen
        available = np.asarray(data.tasks.available)
        task, _ = np.nonzero(available)
        observed = profile_outcomes(data)[available]
        predicted = predicted[available]
    gap = observed - predicted
    weights = task_weights(data)[task]
    respondent = np.asarray(data.tasks.respondent)[task]
    edges = np.quantile(predicted, np.linspace(0, 1, require_count("bins", bins) + 1)[1:-1])
    which = np.searchsorted(edges, predicted)
    rows = []
    for label in np.unique(which[weights > 0]):
        share = weights * (which == label) / weights[which == label].sum()
        influence = np.bincount(respondent, share * (gap - share @ gap))
        count = len(np.unique(respondent[share > 0]))
        se = np.sqrt(influence @ influence * count / (count - 1)) if count > 1 else np.nan
        rows.append((share @ predicted, share @ observed, se))
    return pd.DataFrame(rows, columns=["predicted", "observed", "se"])


def plot_calibration(
    predicted: np.ndarray, data: Conjoint, bins: int, held_out: bool, ax: Axes | None
) -> Figure:
    """The plot of `Fit.plot_calibration`."""
    table = calibration_table(predicted, data, bins)
    figure, ax = new_axes(ax, 4.8, 4.8)
    ax.errorbar(table.predicted, table.observed, 1.96 * table.se, fmt="o", color=PALETTE[0], markersize=4)
    ends = [*ax.get_xlim(), *ax.get_ylim()]
    span = (min(ends), max(ends))
    ax.plot(span, span, color=GREY, linewidth=0.8, zorder=1)
    ax.set(xlim=span, ylim=span, aspect="equal")
    kind = outcome_kind(data.tasks)
    chance = "chance that the first profile wins" if kind.is_pair else "chance of being chosen"
    x, y = (chance, "share") if kind.compares else ("mean outcome", "mean outcome")
    tasks = "choices within rankings" if kind.is_ranking else "tasks"
    fitted = "" if held_out else "fitted "
    title = f"Calibration on {data.n_tasks:,} {fitted}{tasks}"
    dress(ax, f"Predicted {x}", f"Observed {y}, with 95% interval", title=title)
    return finish(figure)
