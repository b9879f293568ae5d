"""What the coverage studies share: their options, their tables and their verdicts."""

import argparse
import itertools
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize
from scipy.special import rel_entr, softmax

import bayespolicy as bp
from bayespolicy.validation.checkpoints import Store

QUICK_FLOOR = 0.75  # a quick run has few replications, so it catches only gross faults


class Study:
    """One command's options, and the targets that it has missed."""

    def __init__(self, description: str | None, replications: int, quick: int) -> None:
        parser = argparse.ArgumentParser(
            description=description, formatter_class=argparse.RawTextHelpFormatter
        )
        parser.add_argument("--quick", action="store_true", help="a small grid, for CI")
        parser.add_argument("--replications", type=int, help=f"in each cell; {replications} by default")
        parser.add_argument("--store", type=Path, help="a folder from which an interrupted run resumes")
        options = parser.parse_args()
        self.quick, self.store = options.quick, options.store
        self.replications = options.replications or (quick if self.quick else replications)
        self.misses: list[str] = []

    def run(
        self, cell: str, *truth: Any, fitting: Mapping[str, Any], share: float = 1, **options: Any
    ) -> xr.Dataset:
        """`bp.replicate`, with 400 draws a fit, a folder for each cell, and a `share` of the replications."""
        runs = bp.replicate(
            *truth,
            fitting={"draws": 400, **fitting},
            replications=max(2, round(share * self.replications)),
            store=self.store and self.store / cell,
            **options,
        )
        if runs["failed"].any():
            self.misses.append(f"{cell}: {int(runs['failed'].sum())} replications failed")
        return runs

    def repeat(
        self, cell: str, replication: Callable[[int], dict[str, float]], share: float = 1
    ) -> pd.DataFrame:
        """A row for each seed, for figures that `bp.replicate` does not score."""
        return pd.DataFrame(self.by_seed(cell, replication, share))

    def by_seed(self, cell: str, replication: Callable[[int], Any], share: float = 1) -> list[Any]:
        """What each seed gives, which must be plain data if it is to be stored."""
        store = Store(self.store and self.store / cell, {"cell": cell})
        keys = [(0, seed) for seed in range(max(2, round(share * self.replications)))]
        done = store.read(keys)
        for key in keys:
            if key not in done:
                done[key] = {"seed": key[1], "error": "", "warnings": [], "rows": replication(key[1])}
                store.write(key, done[key])
        return [done[key]["rows"] for key in keys]

    def require(self, name: str, coverage: float, least: float, most: float = 1.0) -> None:
        """Note a coverage that is off its target."""
        least, most = (QUICK_FLOOR, 1.0) if self.quick else (least, most)
        if not least <= coverage <= most:
            self.misses.append(f"{name}: {coverage:.3f} is outside {least} to {most}")

    def finish(self) -> None:
        """Exit with status 1 if anything was missed."""
        print("\n".join(f"MISSED {miss}" for miss in self.misses) or "All targets were met.")
        sys.exit(bool(self.misses))


def best_policy(levels: Sequence[int], payoff: np.ndarray, strength: float) -> dict[str, Any]:
    """The KL optimum and its value, by SciPy from several starts. `payoff` has every profile, in order."""
    profiles = np.array(list(itertools.product(*map(range, levels)))) + np.cumsum([0, *levels[:-1]])
    factor = np.repeat(np.arange(len(levels)), levels)

    def solution(logits: np.ndarray) -> tuple[np.ndarray, float]:
        policy = np.concatenate([softmax(logits[f == factor]) for f in range(len(levels))])
        return policy, policy[profiles].prod(axis=1) @ payoff

    def loss(logits: np.ndarray) -> float:
        policy, value = solution(logits)
        return strength * rel_entr(policy, 1 / np.repeat(levels, levels)).sum() - value

    starts = np.random.default_rng(0).normal(size=(5, len(factor)))
    best = min((minimize(loss, start, jac="3-point", tol=1e-10) for start in starts), key=lambda x: x.fun)
    return dict(zip(("policy", "optimum"), solution(best.x), strict=True))


def debiased_scores(row: pd.Series, truth: float) -> dict[str, float]:
    """One replication's figures for a row of ``summary("debiased")``. A NaN is counted, and not scored."""
    withheld = np.isnan(row["estimate"])
    return {
        "covered": np.nan if withheld else float(row["low"] <= truth <= row["high"]),
        "NaN": float(withheld),
        "bias": row["estimate"] - truth,
        "width": row["high"] - row["low"],
    }


def scores(runs: Iterable[xr.Dataset], quantity: str) -> dict[str, float]:
    """A quantity's figures, pooled over cells and entries. `error` is the larger Monte Carlo error."""
    cells = [
        run.isel(respondents=i, entry=(run["quantity"] == quantity).to_numpy())
        for run in runs
        for i in range(run.sizes["respondents"])
    ]
    covered = [cell["covered"].where(cell["error"] == "").mean("entry") for cell in cells]
    coverage = sum(each.mean("replication") for each in covered) / len(cells)
    variance = sum(each.var("replication", ddof=1) / each.count("replication") for each in covered)
    se = sum(cell["mean_se"].sel(interval="delta").mean() / cell["spread"].mean() for cell in cells)
    return {
        **{name: float(coverage.sel(interval=name)) for name in ("delta", "posterior")},
        "error": float(variance.max() ** 0.5 / len(cells)),
        "bias": float(sum(abs(cell["bias"]).mean() for cell in cells) / len(cells)),
        "rmse": float(sum(cell["rmse"].mean() for cell in cells) / len(cells)),
        "se/spread": float(se / len(cells)),
    }


def show(title: str, rows: Mapping[Any, Mapping[str, float]], names: list[str]) -> None:
    """Print a table."""
    table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=names))
    print(f"\n{title}\n{table.to_string(float_format='{:.4f}'.format)}\n", flush=True)
