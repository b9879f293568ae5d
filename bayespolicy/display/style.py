"""What all plots share: colours, safe text, and rows of estimates grouped by factor.

Pass every piece of a user's text through `wrap`, and call `finish` on a figure before returning it.
Nothing here touches pyplot or ``rcParams``.
"""

import io
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import wcwidth
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from wcwidth import width as display_width

from bayespolicy._errors import InputError
from bayespolicy._text import paragraphs
from bayespolicy.display.fonts import add_fallbacks, drawable

PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe and Ito
MARKERS = ("o", "s", "D", "^", "v", "P", "X", "*")
GREY = "#6B6B6B"
FONT_SIZE = 9
ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}  # a legend, over its axes

_LINE_INCHES = 0.15
_SCREEN_LINES = 50  # a taller plot has its scale at the top too
_MOST_INCHES = 200  # the tallest page that PDF allows


class Series(NamedTuple):
    """One point, and perhaps an interval, for each row. NaN draws nothing."""

    label: str
    estimate: Any
    low: Any = None
    high: Any = None
    backdrop: bool = False  # a grey tick in the middle of the row, for what the others are compared with


def wrap(text: object, width: int = 40) -> str:
    """A user's text as Matplotlib should get it: in lines of `width` columns, and never read as maths."""
    tidied = [" ".join(paragraph.split()) for paragraph in paragraphs(text)]
    lines = [line for paragraph in tidied for line in wcwidth.wrap(paragraph, width) or [""]]
    return drawable("\n".join(lines)).replace("$", r"\$")


def new_figure(width: float, height: float) -> Figure:
    """One of a size in inches."""
    return Figure(figsize=(width, min(height, _MOST_INCHES)), layout="constrained")


def new_axes(ax: Axes | None, width: float, height: float) -> tuple[Figure, Axes]:
    """The user's axes and their figure, or new ones of a size in inches."""
    if ax is None:
        figure = new_figure(width, height)
        return figure, figure.add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(f"`ax` must be one Matplotlib Axes, not {type(ax).__name__}. Pass one, or None.")
    owner: Any = ax.figure
    return owner.figure, ax  # a subfigure's `figure` is the whole figure


def finish(figure: Figure) -> Figure:
    """Give the figure's text the fonts that its glyphs need, and let a notebook show it."""
    if figure.canvas.manager is None:  # a notebook learns to show figures only when pyplot is first used
        vars(figure)["_repr_png_"] = partial(png, figure, dpi=100)
    add_fallbacks(figure)
    return figure


def png(figure: Figure, dpi: int = 150) -> bytes:
    """A figure as a PNG file, on white. The figure keeps that colour and resolution."""
    file = io.BytesIO()
    figure.set(dpi=dpi, facecolor="white")
    FigureCanvasAgg(figure).print_png(file)  # `savefig` would draw it all once more, to lay it out
    return file.getvalue()


def dress(
    ax: Axes, xlabel: str = "", ylabel: str = "", grid: Literal["both", "x"] | None = None, title: str = ""
) -> None:
    """Label axes, and give them the look that all plots share."""
    if title:
        ax.set_title(wrap(title, 55), fontsize=FONT_SIZE + 1)
    ax.set_xlabel(wrap(xlabel, 65), fontsize=FONT_SIZE)
    ax.set_ylabel(wrap(ylabel, 36), fontsize=FONT_SIZE)
    ax.tick_params(labelsize=FONT_SIZE)
    ax.spines[["top", "right"]].set_visible(False)
    if grid:
        ax.grid(axis=grid, color="#E3E3E3", linewidth=0.6)
        ax.set_axisbelow(True)


def add_legend(owner: Axes | Figure, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> Legend:
    """A legend in the look that all plots share. The labels must have been wrapped."""
    look: dict[str, Any] = {"frameon": False, "fontsize": FONT_SIZE, "title_fontsize": FONT_SIZE + 1}
    return owner.legend(handles, labels, **look | options)


def row_inches(rows: Sequence[tuple[str, str]], n_series: int) -> float:
    """The height that `plot_rows` needs, for laying out several panels."""
    return 1.2 + _LINE_INCHES * _layout(rows, n_series)[-1].bottom


def plot_rows(
    rows: Sequence[tuple[str, str]],
    series: Sequence[Series],
    *,
    ax: Axes | None = None,
    xlabel: str = "",
    title: str = "",
    line: float | None = None,
    legend: bool = True,
) -> Figure:
    """Points and intervals in rows of ``(factor, level)``, under a heading for each factor.

    `line` is where to draw a vertical rule. Labels are taken as written: this wraps them.
    """
    if not len(rows):
        raise InputError("There is nothing to plot. Keep at least one row.")
    n_series = sum(not one.backdrop for one in series)
    figure, ax = new_axes(ax, 7.5, row_inches(rows, n_series))
    slots = _layout(rows, n_series)
    middles = np.array([slot.middle for slot in slots if not slot.heading])
    handles = []
    drawn = 0
    for one in series:
        look: dict[str, Any] = {"color": GREY, "marker": "|", "markersize": 11, "zorder": 2}
        y = middles
        if not one.backdrop:
            marker = MARKERS[drawn % len(MARKERS)]
            look = {"color": PALETTE[drawn % len(PALETTE)], "marker": marker, "markersize": 4, "zorder": 3}
            y = middles + 0.55 * (drawn - (n_series - 1) / 2)
            drawn += 1
        if one.low is not None:
            low, high = np.array([one.low, one.high], dtype=float)
            known = np.isfinite(low) & np.isfinite(high)
            ax.hlines(y[known], low[known], high[known], color=look["color"], linewidth=1.3, zorder=3)
        handles += ax.plot(np.asarray(one.estimate, dtype=float), y, linestyle="none", **look)
    if line is not None:
        ax.axvline(line, color=GREY, linewidth=0.8, zorder=1)

    ax.set_yticks([slot.middle for slot in slots], [slot.text for slot in slots])
    for slot, tick in zip(slots, ax.get_yticklabels(), strict=True):
        if slot.heading:
            tick.set_fontweight("bold")
            ax.axhspan(slot.top + 0.15, slot.bottom - 0.15, color="#F0F0F0", linewidth=0, zorder=0)
    ax.set_ylim(slots[-1].bottom + 0.2, 0)
    dress(ax, xlabel, grid="x")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    is_tall = slots[-1].bottom > _SCREEN_LINES
    ax.tick_params(axis="x", labeltop=is_tall)
    legend_lines = 0
    if legend and len(series) > 1:
        labels = [wrap(one.label, 28) for one in series]
        longest = max(display_width(part) for label in labels for part in label.split("\n"))
        columns = max(1, min(len(labels), 64 // (longest + 6)))
        add_legend(ax, handles, labels, ncols=columns, borderaxespad=1.8 * is_tall, **ABOVE)
        legend_lines = -(-len(labels) // columns) * max(label.count("\n") + 1 for label in labels)
    if title:
        ax.set_title(wrap(title, 55), fontsize=FONT_SIZE + 1, pad=6 + 15 * (legend_lines + is_tall), y=1)
    return finish(figure)


class _Slot(NamedTuple):
    text: str
    heading: bool
    top: float  # in lines of text
    bottom: float

    @property
    def middle(self) -> float:
        return (self.top + self.bottom) / 2


def _layout(rows: Sequence[tuple[str, str]], n_series: int) -> list[_Slot]:
    slots: list[_Slot] = []

    def add(label: str, heading: bool, least: float) -> None:
        text = wrap(label)
        top = slots[-1].bottom if slots else 0.0
        slots.append(_Slot(text, heading, top, top + max(1.1 * text.count("\n") + 1.4, least)))

    previous = None
    for factor, level in rows:
        if factor and factor != previous:
            add(factor, True, 1.6)
        add(level, False, 0.55 * n_series + 0.6)
        previous = factor
    return slots
