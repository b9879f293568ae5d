"""The plot of a tuning path."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayespolicy.display.style import FONT_SIZE, GREY, PALETTE, add_legend, dress, finish, new_figure, wrap

_NAMED = 6  # levels; the others are drawn in grey


def plot_tuning(table: pd.DataFrame, policy: pd.DataFrame, penalty: str) -> Figure:
    """Three panels over the strength, from the two tables of `Tuning.summary`."""
    figure = new_figure(8.5, 8)
    value, effective, levels = figure.subplots(3, sharex=True, height_ratios=(3, 2, 3))
    strengths = table.index.to_numpy()
    chosen = table.index[table["chosen"]][0]
    _plot_value(value, table)
    value.set_title(f"Chosen by the lower bound: {penalty}({chosen:g})", fontsize=FONT_SIZE + 1)
    effective.plot(strengths, table["ess"], color=PALETTE[0], marker=".")
    effective.set_yscale("log")
    dress(effective, ylabel="Effective number of tasks")

    levels.plot(strengths, policy.to_numpy(), color="#CFCFCF", linewidth=0.8)
    rise = (policy.loc[chosen] - policy.iloc[-1]) + 1e-3 * (policy.iloc[0] - policy.iloc[-1])
    named = rise.sort_values(ascending=False, kind="stable").index[: min(_NAMED, len(rise) // 2)]
    lines = [
        levels.plot(strengths, policy[k], color=c, marker=".")[0]
        for k, c in zip(named, PALETTE, strict=False)
    ]
    _legend(levels, lines, ["\n".join([": ".join(key[:-1]), key[-1]]) for key in named])
    levels.set(xscale="log", ylim=(-0.02, 1.02))
    dress(levels, f"Strength of the {penalty} penalty (smaller is bolder)", "Probability of each level")
    for ax in figure.axes:
        ax.axvline(chosen, color=GREY, linewidth=0.8)
    return finish(figure)


def _plot_value(ax: Axes, table: pd.DataFrame) -> None:
    is_game = "advantage" in table
    names = ["advantage", "advantage_low", "advantage_high"] if is_game else ["estimate", "low", "high"]
    strengths = table.index.to_numpy()
    estimate, low, high = table[names].to_numpy().T
    handles = [
        *ax.plot(strengths, estimate, color=PALETTE[0], marker="."),
        ax.fill_between(strengths, low, high, color=PALETTE[0], alpha=0.18, linewidth=0),
    ]
    steady = (table["chosen"] | (table["ess"] >= table["ess"].max() / 30)).to_numpy()
    shown = [low[steady], high[steady]]
    if not is_game:
        handles += ax.plot(strengths, table["model"], color=PALETTE[1], linestyle="--")
        shown.append(table["model"].to_numpy())
    labels = ["Held out (doubly robust)", "Its interval", "The model's own claim"]
    _legend(ax, handles, labels[: len(handles)])
    # The interval of a bold policy can be hundreds of times as wide as the rest.
    bottom, top = np.nanquantile(np.concatenate(shown), [0, 1])
    if top > bottom:
        ax.set_ylim(bottom - 0.15 * (top - bottom), top + 0.15 * (top - bottom))
    dress(ax, ylabel="Both players' advantage" if is_game else "Value")


def _legend(ax: Axes, handles: list, labels: list[str]) -> None:
    texts = [wrap(label, 36) for label in labels]
    add_legend(ax, handles, texts, loc="upper left", bbox_to_anchor=(1, 1), fontsize=FONT_SIZE - 1)
