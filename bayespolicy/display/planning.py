"""The plot of the errors that are expected at each sample size."""

import pandas as pd
from matplotlib.figure import Figure

from bayespolicy._errors import InputError
from bayespolicy.display.panels import new_panels
from bayespolicy.display.style import MARKERS, PALETTE, add_legend, dress, finish, wrap

_ACROSS = 3  # panels


def plot_expected_errors(errors: pd.DataFrame) -> Figure:
    """Plot what `expected_errors` returns against the number of new respondents.

    Each quantity has a panel, with a line for each of its entries. Where those are too many to name, a
    thick line shows their mean.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> pilot = bp.fit(bp.datasets.candidates(100), bp.models.Logit("none"), draws=200)
    >>> wave = bp.questionnaire(pilot.data.design, tasks=8, versions=50)
    >>> len(bp.plot_expected_errors(bp.expected_errors(pilot, wave, respondents=[0, 100, 400])).axes)
    1
    """
    is_table = isinstance(errors, pd.DataFrame) and errors.columns.name == "respondents"
    if not is_table or "quantity" not in errors.index.names or errors.empty:
        raise InputError("`errors` must be what `expected_errors` returns, or some of its rows.")
    panels = errors.groupby(level="quantity", sort=False)
    across = min(len(panels), _ACROSS)
    figure, axes = new_panels(None, len(panels), 1.5 + 3.5 * across, 3.4 * -(-len(panels) // across), across)
    for ax, (quantity, rows) in zip(axes, panels, strict=True):
        rows = rows[(rows > 0).any(axis=1)]
        if 1 < len(rows) <= len(PALETTE):
            ax.set_prop_cycle(color=PALETTE, marker=MARKERS[: len(PALETTE)])
            names = (str(key[-1]).removeprefix(f"{quantity}[").removesuffix("]") for key in rows.index)
            lines = ax.plot(rows.columns, rows.T.to_numpy(), markersize=4)
            add_legend(ax, lines, [wrap(name) for name in names])
        else:
            ax.plot(rows.columns, rows.T.to_numpy(), color=PALETTE[0], linewidth=0.6, alpha=0.35)
            ax.plot(rows.columns, rows.mean(), color=PALETTE[0], linewidth=2, marker="o")
        ax.set_ylim(bottom=0)
        measure = "regret" if quantity == "regret" else "standard error"
        dress(ax, "New respondents", f"Expected {measure}", "both", str(quantity).replace("_", " "))
    return finish(figure)
