"""The plots of how a game is played."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bayespolicy._errors import InputError, listing
from bayespolicy.display.panels import chosen, new_panels
from bayespolicy.display.style import ABOVE, FONT_SIZE, PALETTE, add_legend, dress, new_axes, wrap
from bayespolicy.results.tables import ResultTables

_WIDTH = 4.4  # inches, at which the text can still be read when a plot is shrunk to a phone's width


def plot_responses(result: ResultTables, ax: Axes | None, factors: Any = None) -> Figure:
    """Each player's best probability of a level, given the other's. They cross at the equilibrium."""
    curves = result.tree["responses"].to_dataset()
    names = result._parts
    held = [str(factor) for factor in curves["factor"].to_numpy()]
    wanted = held if factors is None else chosen("factor", factors, result.design.factors)
    if missing := [factor for factor in wanted if factor not in held]:
        raise InputError(f"There is no curve for {listing(missing)}. The game has them for {listing(held)}.")
    across = min(len(wanted), 2) if ax is None else 1
    columns = 52 // across  # of text
    height = 1.4 + _WIDTH / across * -(-len(wanted) // across)
    figure, axes = new_panels(ax, len(wanted), _WIDTH, height, across)
    other = curves["other"].to_numpy()
    for i, (panel, factor) in enumerate(zip(cycle(axes), wanted)):
        curve = curves.isel(level=held.index(factor))
        first, second = curve["response"].to_numpy()
        level = f"{factor}: {curve['label'].item()}"
        reported = result.tree["delta"]["policy"].sel(level=curve["level"].item()).to_numpy()
        handles = [
            *panel.plot(first, other, color=PALETTE[0]),
            *panel.plot(other, second, color=PALETTE[1], linestyle="--"),
            *panel.plot(*reported, "o", color="black", markersize=5),
        ]
        dress(panel, grid="both")
        if ax is not None or i + across >= len(wanted):
            panel.set_xlabel(wrap(f"Probability for {names[0]}", columns), fontsize=FONT_SIZE)
        if ax is not None or i % across == 0:
            panel.set_ylabel(wrap(f"Probability for {names[1]}", columns), fontsize=FONT_SIZE)
        panel.set(xlim=(0, 1), ylim=(0, 1), xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        if ax is None or len(wanted) == 1:
            panel.set_title(wrap(level, columns), fontsize=FONT_SIZE)
        else:
            handles[2].set_marker(f"${i + 1}$")
            handles[2].set(markersize=9, label=wrap(level))
    point = "Equilibrium" if result.diagnostics["equilibrium"] else "Reported point"
    labels = [f"Best response of {names[0]}", f"Best response of {names[1]}", point]
    if ax is None:
        title = "Best responses, for some levels that move much"
        texts = [wrap(label, 45) for label in labels]
        add_legend(figure, handles, texts, loc="outside upper center", title=title)
    else:
        points = [line for line in ax.lines if line.get_marker() != "None"][-len(wanted) :]
        texts = [*map(wrap, labels[:2]), *([point] if len(wanted) == 1 else (p.get_label() for p in points))]
        add_legend(ax, [*handles[:2], *points], texts, fontsize=FONT_SIZE - 1)
    return figure


def plot_convergence(result: ResultTables, ax: Axes | None) -> Figure:
    """The solver's residual at the estimate, step by step from the reference, and the value below it."""
    path = result.tree["convergence"]
    figure, axes = new_panels(ax, 2, _WIDTH, 4.4)
    for below in axes[1:]:
        below.plot(path["step"], path["value"], color=PALETTE[0], marker="o", markersize=3)
        below.ticklabel_format(axis="y", useOffset=False)
        dress(below, "Step", f"Share of {result._parts[0]}", "both")
        figure.suptitle(f"The path of the solver ({result.diagnostics['solver']})", fontsize=FONT_SIZE + 1)
    residual = np.maximum(path["residual"], np.finfo(float).eps)  # a logarithmic axis has no 0
    axes[0].semilogy(path["step"], residual, color=PALETTE[0], marker="o", markersize=3)
    dress(axes[0], "Step", "Residual", "both")
    for panel in axes:
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def plot_elections(result: ResultTables, ax: Axes | None) -> Figure:
    """How often each pair of nominees meets, and how the general election then divides."""
    elections = result.tree["elections"]
    names = result._parts
    chance, share = (elections[name].to_numpy().ravel() for name in ("chance", "share"))
    pairs = list(elections["chance"].to_series().index)
    met = np.flatnonzero(np.isfinite(share))
    notes = [
        wrap(
            f"{names[0]}: {pairs[i][0]}; {names[1]}: {pairs[i][1]}\n"
            f"{chance[i]:.1%} of elections; vote {share[i]:.1%} against {1 - share[i]:.1%}",
            54,
        )
        for i in met
    ]
    lines = 1 + max(note.count("\n") for note in notes)
    step = lines + 2.2  # a row's height in lines of text: its note, its bar and a gap
    figure, ax = new_axes(ax, _WIDTH, 1.3 + 0.17 * step * len(met))
    y = step * np.arange(len(met))
    won = chance[met] * share[met]
    hatched: dict[str, Any] = {"hatch": "//", "edgecolor": "white", "linewidth": 0}
    bars = [
        ax.barh(y, won, 1.2, color=PALETTE[0]),
        ax.barh(y, chance[met] - won, 1.2, left=won, color=PALETTE[1], **hatched),
    ]
    for middle, note in zip(y, notes, strict=True):
        ax.annotate(note, (0, middle - 0.6), (3, 2), textcoords="offset points", va="bottom", size=FONT_SIZE)
    ax.set(xlim=(0, min(1, 1.05 * chance.max())), ylim=(y[-1] + 1.2, -lines - 1.2), yticks=[])
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    dress(ax, "Share of general elections, at the estimate")
    labels = [wrap(f"Votes for {name}", 22) for name in names]
    add_legend(ax, bars, labels, ncols=2, title="General elections, by who won each primary", **ABOVE)
    return figure
