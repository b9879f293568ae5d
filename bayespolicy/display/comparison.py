"""The plot that sets Delta intervals against posterior ones."""

import pandas as pd
from matplotlib.figure import Figure

from bayespolicy._errors import InputError
from bayespolicy.display.panels import both_intervals
from bayespolicy.display.style import new_figure, plot_rows, row_inches

_AXES = {"policy": "Probability in the policy", "nominee": "Probability among nominees", "value": "Value"}


def plot_intervals(table: pd.DataFrame) -> Figure:
    """Plot the table of `compare_intervals`, or some of its rows. One that disagrees shows its cause.

    Values are drawn as differences from their estimates, since they lie far apart beside their intervals.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> result = bp.optimize(bp.fit(bp.datasets.candidates(), draws=200))
    >>> len(bp.plot_intervals(bp.compare_intervals(result)).axes)
    2
    """
    if (
        not isinstance(table, pd.DataFrame)
        or "cause" not in table
        or "quantity" not in table.index.names
        or table.empty
    ):
        raise InputError(
            "`table` must hold rows of what `compare_intervals` returns, with their whole index."
        )
    panels = {str(name): part for name, part in table.groupby(level="quantity", observed=True, sort=False)}
    rows = {name: _rows(part) for name, part in panels.items()}
    heights = [row_inches(each, 2) for each in rows.values()]
    figure = new_figure(7.5, sum(heights))
    axes = figure.subplots(len(panels), squeeze=False, height_ratios=[height - 1 for height in heights])
    for ax, (name, part) in zip(axes[:, 0], panels.items(), strict=True):
        if name == "value":
            part = part.select_dtypes("number").sub(part["estimate"], axis=0)
        delta, posterior = both_intervals(part)
        series = [delta._replace(label="Delta"), posterior]
        xlabel = _AXES[name] + (", less its estimate" if name == "value" else "")
        plot_rows(rows[name], series, ax=ax, xlabel=xlabel, legend=ax is axes[0, 0])
    return figure


def _rows(part: pd.DataFrame) -> list[tuple[str, str]]:
    return [
        (": ".join(name for name in key[1:-1] if name), f"{key[-1]}  [{cause}]" if cause else key[-1])
        for key, cause in zip(part.index.tolist(), part["cause"], strict=True)
    ]
