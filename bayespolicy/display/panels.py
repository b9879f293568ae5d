"""Panels that share their rows, and the parts of a figure around them."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayespolicy._errors import InputError, unknown
from bayespolicy.data.labels import as_labels
from bayespolicy.display.style import (
    FONT_SIZE,
    GREY,
    Series,
    add_legend,
    new_axes,
    new_figure,
    plot_rows,
    row_inches,
    wrap,
)

_ACROSS = 4
_MOST_NOTES = 4
_COLUMNS_PER_INCH = 13


def chosen(what: str, wanted: Any, valid: Sequence[str]) -> list[str]:
    """The names that a user asked for, or all."""
    names = list(valid if wanted is None else dict.fromkeys(as_labels(wanted)))
    for name in names:
        if name not in valid:
            raise unknown(what, name, valid)
    if not names:
        raise InputError(f"There is nothing to plot. Name at least one {what}.")
    return names


def both_intervals(table: pd.DataFrame) -> list[Series]:
    """The Delta and the posterior columns of a summary."""
    delta = Series("Estimate, Delta", table["estimate"], table["delta_low"], table["delta_high"])
    return [delta, posterior_of(table, "Posterior")]


def posterior_of(table: pd.DataFrame, label: str) -> Series:
    """The posterior columns of a summary."""
    return Series(label, table["posterior_mean"], table["posterior_low"], table["posterior_high"])


def new_panels(
    ax: Axes | None, count: int, width: float, height: float, across: int = 1, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A new figure with `count` panels, in rows of `across`; or the user's one axes, and their figure."""
    if ax is not None:
        return new_axes(ax, width, height)[0], [ax]
    figure = new_figure(width, height)
    gaps = {"wspace": 0.06}
    axes = list(figure.subplots(-(-count // across), across, squeeze=False, gridspec_kw=gaps, **sharing).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def plot_panels(
    rows: Sequence[tuple[str, str]],
    panels: Mapping[str, Sequence[Series]],
    *,
    ax: Axes | None,
    xlabel: str,
    title: str,
    caption: str,
    from_zero: bool = False,
) -> Figure:
    """`plot_rows` for each of several named panels, side by side; on a user's axes, all in one."""
    (name, first), *rest = panels.items()
    if ax is not None or not rest:
        series = [s._replace(label=f"{n}: {s.label}") for n, each in panels.items() for s in each]
        title = f"{title} ({name})" if name and not rest else title
        figure = plot_rows(rows, series if rest else first, ax=ax, xlabel=xlabel, title=title)
        axes = [figure.axes[0] if ax is None else ax]
        axes[0].set_xlabel(wrap(f"{xlabel}\n{caption}".strip(), 65))
    else:
        lines = -(-len(panels) // _ACROSS)
        across = -(-len(panels) // lines)
        height = lines * row_inches(rows, sum(not one.backdrop for one in first)) + 0.6
        figure, axes = new_panels(None, len(panels), 3 + 2.6 * across, height, across, sharex=True)
        for i, (panel, (name, each)) in enumerate(zip(axes, panels.items(), strict=True)):
            plot_rows(rows, each, ax=panel, xlabel=xlabel, legend=False)
            panel.set_title(wrap(name, 26), fontsize=FONT_SIZE + 1, fontweight="bold")
            panel.tick_params(labelbottom=True)
            if i % across:
                panel.set_yticks([])
        heading(figure, title, caption, axes[0].lines[: len(first)], [one.label for one in first])
    if from_zero:
        axes[0].set_xlim(-0.02, min(axes[0].get_xlim()[1], 1.03))
    return figure


def heading(figure: Figure, title: str, caption: str, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """A title and a legend above all of a figure's panels."""
    width = int(_COLUMNS_PER_INCH * figure.get_figwidth())
    text = "\n".join(wrap(line, width) for line in (title, caption) if line)
    labels = [wrap(label, 28) for label in labels]
    legend = add_legend(figure, handles, labels, loc="outside upper center", ncols=len(labels), title=text)
    legend.get_title().set_multialignment("center")


def footnote(figure: Figure, notes: Sequence[str]) -> None:
    """Small print at the foot of a figure, which grows to make room."""
    if not notes:
        return
    more = [f"... and {len(notes) - _MOST_NOTES} more."] if len(notes) > _MOST_NOTES else []
    text = wrap("\n".join([*notes[:_MOST_NOTES], *more]), int(16 * figure.get_figwidth()))
    figure.set_figheight(figure.get_figheight() + 0.13 * (text.count("\n") + 2))
    figure.supxlabel(text, x=0.01, ha="left", fontsize=FONT_SIZE - 1.5, color=GREY)
