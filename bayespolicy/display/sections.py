"""The report's tables and charts, as text and positions that its templates lay out."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespolicy.results.formatting import Row, TextTable, decimals, interval, number, value_places
from bayespolicy.results.tables import ResultTables
from bayespolicy.uncertainty.estimates import wald_interval
from bayespolicy.uncertainty.winners import DEBIASED_FIGURES

_MOVES = 5
_LEAST_MOVE = 0.005
_OWN = "Before debiasing"
_DELTA = ["delta_low", "estimate", "delta_high"]
_POSTERIOR = ["posterior_low", "posterior_mean", "posterior_high"]


class ChartRow(NamedTuple):
    """A row of a chart that the browser draws, so that its text keeps its size on any screen."""

    heading: str
    label: str
    text: str
    marks: list[list[float | None]]  # each interval's low end, point and high end, in percent of the width
    tick: float | None  # what they are compared with


def quoted(figures: np.ndarray, places: int) -> str:
    """A figure with its interval if it has one, from the low end, the figure and the high end."""
    low, estimate, high = figures
    ends = f" ({interval(low, high, places)})" if np.isfinite([low, high]).all() else ""
    return number(estimate, places) + ends


def chart(keys: Sequence[Any], series: Sequence[pd.DataFrame], ticks: Any, places: int) -> list[ChartRow]:
    """Rows of ``(heading, label)``, from tables of low ends, points and high ends. The first is quoted."""
    values = np.stack([table.to_numpy(float) for table in series], axis=1)
    ticks = np.broadcast_to(ticks, len(values))
    everything = np.concatenate([[0], ticks, values.ravel()])
    least = np.nanmin(everything)
    span = np.nanmax(everything) - least or 1.0

    def placed(value: float) -> float | None:
        return round(2 + 96 * float(value - least) / span, 1) if np.isfinite(value) else None

    return [
        ChartRow(
            heading,
            label,
            quoted(marks[0], places),
            [list(map(placed, mark)) for mark in marks],
            placed(tick),
        )
        for (heading, label), marks, tick in zip(keys, values, ticks, strict=True)
    ]


def policy_charts(result: ResultTables, quantity: str) -> dict[str, list[ChartRow]]:
    """For each policy, both intervals of its levels; or, for nominees, theirs above the entrants'."""
    table = result.summary(quantity)
    series = [table[_DELTA], table[_POSTERIOR]]
    if quantity == "nominee":
        series = [table[_POSTERIOR], result.summary()[_POSTERIOR]]
    parts = result._parts or [""]
    labels = list(result.design.labels)
    rows = chart(labels * len(parts), series, table["reference"], 2)
    return {part: rows[i * len(labels) : (i + 1) * len(labels)] for i, part in enumerate(parts)}


def effects_chart(table: pd.DataFrame) -> list[ChartRow]:
    """A table of AMCEs."""
    rows = chart(list(table.index), [table[["low", "estimate", "high"]]], 0, decimals(table["se"]))
    is_baseline = (table["estimate"] == 0) & table["se"].isna()
    return [row._replace(text="baseline") if so else row for row, so in zip(rows, is_baseline, strict=True)]


def shares_chart(result: ResultTables, table: pd.DataFrame) -> list[ChartRow]:
    """The best profile, the rivals and any "none"."""
    names = ["Your best profile", *(f"Rival {name}" for name in result.settings["opponent_names"]), "None"]
    return chart([("", name) for name in names[: len(table)]], [table[_DELTA], table[_POSTERIOR]], np.nan, 3)


def figure_of(table: pd.DataFrame) -> list[str]:
    """Each row's estimate, with its Delta interval."""
    places = decimals(table["delta_se"])
    return [quoted(row, places) for row in table[_DELTA].to_numpy()]


def prices_grid(result: ResultTables, table: pd.DataFrame) -> TextTable:
    """A price curve over the levels of the price."""
    price = table.attrs["price"]
    labels = dict(zip(result.design.numeric[price], result.design.levels[price], strict=False))
    share = table.xs("share")
    columns = (
        [text.replace(" (", "\n(") for text in figure_of(each)] for each in (share, table.xs("profit"))
    )
    cells = zip(*columns, strict=True)
    rows = [Row(price, labels[value], each) for value, each in zip(share.index, cells, strict=True)]
    return TextTable(["share", "profit"], rows)


def best_grid(result: ResultTables, table: pd.DataFrame) -> TextTable:
    """The best profiles side by side, above their values."""
    places = decimals(table["delta_se"])
    rows = [
        Row("", factor, tuple(table[factor].fillna("does not apply"))) for factor in result.design.factors
    ]
    debiased, low, high = table[DEBIASED_FIGURES].iloc[0]
    others = ("",) * (len(table) - 1)
    rows.append(Row("Value", "debiased", (number(debiased, places), *others)))
    rows.append(Row("Value", "debiased 95%", (interval(low, high, places), *others)))
    rows.append(Row(_OWN, "estimate", tuple(number(value, places) for value in table["estimate"])))
    for name, (low, _, high) in {"Delta 95%": _DELTA, "posterior 95%": _POSTERIOR}.items():
        rows.append(Row(_OWN, name, tuple(interval(a, b, places) for a, b in table[[low, high]].to_numpy())))
    if table["probability_best"].notna().all():
        chances = tuple(f"{chance:.0%}" for chance in table["probability_best"])
        rows.append(Row(_OWN, "chance that it is the best of all", chances))
    return TextTable([f"No. {rank}" for rank in table.index], rows)


def players_grid(result: ResultTables) -> TextTable:
    """Each player's best single response to the other's policy."""
    players = result.diagnostics["players"]
    rows = [
        Row("", factor, tuple(player["best_profile"][factor] for player in players.values()))
        for factor in result.design.factors
    ]
    gains = tuple(number(player["external_exploitability"], 3) for player in players.values())
    return TextTable(list(players), [*rows, Row("Value", "gain in the player's share", gains)])


def raised_levels(result: ResultTables) -> dict[str, pd.DataFrame]:
    """For each policy, the summary of the levels that it raises most, with their `place` among all levels."""
    labels = pd.MultiIndex.from_tuples(result.design.labels)
    table = result.summary()
    found = {}
    for i, part in enumerate(result._parts or [""]):
        own = table.iloc[i * len(labels) : (i + 1) * len(labels)].set_axis(labels)
        own = own.assign(place=np.arange(len(labels)), rise=own["estimate"] - own["reference"])
        found[part] = own[own["rise"] >= _LEAST_MOVE].nlargest(_MOVES, "rise")
    return found


def strength_grids(result: ResultTables, tables: Mapping[str, pd.DataFrame]) -> dict[str, TextTable]:
    """For each group, its value and its most raised levels, at its own strength and at others."""
    raised = raised_levels(result)
    values = result.summary("value")
    debiased = result._debiased()
    grids = {}
    for group, others in tables.items():
        is_grouped = result._split == "group"
        strength = (result.diagnostics["groups"][group] if is_grouped else result.diagnostics)["strength"]
        own = values.loc[(group, "optimum") if is_grouped else "optimum"]
        policy = result.summary()["estimate"]
        table = others.copy()
        corrected = debiased.loc[(group, "value") if is_grouped else "value"]
        figures = [corrected["estimate"], corrected["se"], own["estimate"], own["delta_se"]]
        table.loc[1.0] = [*figures, *(policy.loc[group] if is_grouped else policy)]
        table = table.sort_index(ascending=False)
        value, value_se, estimate, se, *levels = table.to_numpy().T
        places = value_places(result, pd.Series(se))
        rows = [Row("", "strength", tuple(f"{multiple * strength:.3g}" for multiple in table.index))]
        for heading, name, kind, figure, error in [
            ("Value", "debiased", "debiased 95%", value, value_se),
            (_OWN, "estimate", "Delta 95%", estimate, se),
        ]:
            pairs = wald_interval(figure, error, 0.95, result._is_share).T
            rows.append(Row(heading, name, tuple(number(each, places) for each in figure)))
            rows.append(Row(heading, kind, tuple(interval(low, high, places) for low, high in pairs)))
        players = result._parts if result._split == "player" else [group]
        for player, drawn in zip(players, np.split(np.array(levels), len(players)), strict=True):
            heading = f"Probability for {player}" if result._split == "player" else "Probability"
            for (factor, level), place in raised[player]["place"].items():
                rows.append(Row(heading, f"{factor}: {level}", tuple(number(p, 2) for p in drawn[place])))
        names = {1: "more cautious", 0: "this result", -1: "bolder"}
        grids[group] = TextTable([names[np.sign(multiple - 1)] for multiple in table.index], rows)
    return grids
