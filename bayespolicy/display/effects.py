"""The plot of a table of effects."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayespolicy._errors import InputError
from bayespolicy.display.people import plot_check, plot_respondents
from bayespolicy.display.style import PALETTE, Series, plot_rows

_NAMES = {
    "amce": "Average marginal component effect",
    "marginal_means": "Marginal mean",
    "amie": "Average marginal interaction effect",
    "contrast": "Contrast",
    "utilities": "Utility",
    "importance": "Importance",
    "shares": "Share of choices",
    "value": "Value",
    "willingness_to_pay": "Willingness to pay",
}
_INTERVALS = {
    "Delta": ["estimate", "low", "high"],
    "Posterior": ["posterior_mean", "posterior_low", "posterior_high"],
}
_MOST_INTERACTIONS = 80  # rows


def plot_effects(table: pd.DataFrame, ax: Axes | None = None) -> Figure:
    """Plot a table of effects, utilities or importances, or that of `Fit.check`. Some of its rows will do.

    A few groups are told apart by colour and shape, and many get a row each. The vertical rule marks 0, or
    the overall mean for marginal means. A model's effects have both intervals. Of a long table of
    interactions it shows the strongest pairs, and says so in the title. Of a table by respondent it shows
    how their estimates are spread.

    Parameters
    ----------
    table
        The estimates.
    ax
        Axes to draw on. By default a new figure, which pyplot does not manage: use its ``savefig``.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> figure = bp.plot_effects(bp.marginal_means(bp.datasets.candidates(), by="voter"))
    >>> len(figure.axes[0].get_legend().get_texts())
    3
    """
    if isinstance(table, pd.DataFrame):
        if "observed" in table and "statistic" in table.index.names:
            return plot_check(table, ax)
        table = table.rename(columns={"delta_low": "low", "delta_high": "high"})
    if not isinstance(table, pd.DataFrame) or not {"estimate", "low", "high"} <= set(table.columns):
        raise InputError(
            "`table` needs the columns `estimate`, `low` and `high`. Pass a table such as `bp.amce` returns."
        )
    if not table.index.is_unique:
        raise InputError(
            "`table` has two rows with the same label. Give each group its own level in the index."
        )
    quantity = table.attrs.get("quantity")
    if "respondent" in table.index.names:
        return plot_respondents(table, _NAMES.get(str(quantity), "Estimate"), ax)
    versus = table.attrs.get("versus")
    keys = table.index.to_frame(index=False).astype(str)
    groups = keys.pop("group") if "group" in keys and keys.shape[1] > 1 else pd.Series("", keys.index)
    headings = keys.iloc[:, -2] if keys.shape[1] > 1 else pd.Series("", keys.index)
    places = list(zip(headings, keys.iloc[:, -1], strict=True))
    rows = list(dict.fromkeys(places))
    titles = []
    if quantity == "amie" and len(rows) > _MOST_INTERACTIONS and headings.nunique() > 1:
        kept = _strongest_pairs(table, headings, rows)
        rows = [row for row in rows if row[0] in kept]
        titles.append(f"The strongest {len(kept)} of {headings.nunique()} pairs of factors")

    intervals = _INTERVALS if {*_INTERVALS["Posterior"]} <= {*table.columns} else {"": _INTERVALS["Delta"]}
    if groups.nunique() * len(intervals) > len(PALETTE) or len(rows) == 1 < groups.nunique():
        named = {row: ": ".join(filter(None, row)) for row in places}
        rows = [(named[row], group) for row in rows for group in groups.unique()]
        places = [(named[row], group) for row, group in zip(places, groups, strict=True)]
        groups = pd.Series("", keys.index)
    position = {key: i for i, key in enumerate(zip(groups, places, strict=True))}
    series = []
    for group in groups.unique():
        wanted = [position.get((group, row), -1) for row in rows]
        for name, columns in intervals.items():
            values = np.vstack([table[columns].to_numpy(dtype=float), np.full(3, np.nan)])[wanted]
            parts = [name] if groups.nunique() == 1 else [group, name]
            series.append(Series(", ".join(filter(None, parts)), *values.T))
    if groups.nunique() == 1 and groups.iloc[0]:
        titles.append(groups.iloc[0])
    label = _NAMES.get(str(quantity), "Estimate")
    label += "" if versus is None else f", difference from {versus}"
    label += ", corrected for answers that flip" if "reliability" in table.attrs else ""
    label += f" ({100 * table.attrs['prob']:g}% intervals)" if "prob" in table.attrs else ""
    is_level = quantity in ("marginal_means", "value") and versus is None  # as opposed to a difference
    line = table.attrs.get("mean") if is_level else 0.0
    return plot_rows(rows, series, ax=ax, xlabel=label, title=": ".join(titles), line=line)


def _strongest_pairs(table: pd.DataFrame, headings: pd.Series, rows: list[tuple[str, str]]) -> pd.Index:
    """As many pairs of factors as there is room for, by their largest estimate over its interval's width."""
    strength = (table["estimate"] / (table["high"] - table["low"])).abs().groupby(headings.to_numpy()).max()
    ranked = strength.sort_values(ascending=False).index
    sizes = pd.Series([heading for heading, _ in rows]).value_counts()[ranked].cumsum()
    return ranked[: max(1, int((sizes <= _MOST_INTERACTIONS).sum()))]
