"""The plot that sets Delta intervals against posterior ones."""

import pandas as pd
from matplotlib.figure import Figure

from bayespolicy._errors import InputError
from bayespolicy.display.style import Series, plot_rows, row_inches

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
    figure = Figure(figsize=(7.5, min(sum(heights), 200)), layout="constrained")
    axes = figure.subplots(len(panels), squeeze=False, height_ratios=[height - 1 for height in heights])
    for ax, (name, part) in zip(axes[:, 0], panels.items(), strict=True):
        origin = part["estimate"] if name == "value" else 0
        series = [
            Series(label, *(part[column] - origin for column in (centre, f"{kind}_low", f"{kind}_high")))
            for label, centre, kind in (
                ("Delta", "estimate", "delta"),
                ("Posterior", "posterior_mean", "posterior"),
            )
        ]
        xlabel = _AXES[name] + (", less its estimate" if name == "value" else "")
        plot_rows(rows[name], series, ax=ax, xlabel=xlabel, legend=ax is axes[0, 0])
    return figure


def _rows(part: pd.DataFrame) -> list[tuple[str, str]]:
    return [
        (": ".join(name for name in key[1:-1] if name), f"{key[-1]}  [{cause}]" if cause else key[-1])
        for key, cause in zip(part.index.tolist(), part["cause"], strict=True)
    ]
