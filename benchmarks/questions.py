"""Questions one step away from the plain ones, each against its plain neighbour.

A model is fitted in one process and saved. Each question then runs in a new one, with no compilation cache,
and is timed in CPU seconds, without the loading. Name some rows to run only those.
"""

import argparse
import runpy
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import user_programs
from measure import parsed_with_rows, run_python
from programs import CAMERA, party_game

import bayespolicy as bp

GALLERY = Path(__file__).parents[1] / "models"


class Case(NamedTuple):
    """A study, a model of it, and a question to the fit."""

    study: Callable[[Path], bp.Conjoint]
    model: Any
    ask: Callable[..., Any]
    draws: int = 1000


def four_profiles(_: Path) -> bp.Conjoint:
    """Simulated pairs, of two factors with two levels each."""
    design = bp.Design({"a": ["x", "y"], "b": ["x", "y"]})
    truth = {"mean": 0.7, "total": 7.0, "part_worth_raw": np.array([1.0, -0.5])}
    return bp.simulate(design, user_programs.attention_from_beta, truth, respondents=200, tasks=8)


def many_levels(_: Path) -> bp.Conjoint:
    """Simulated pairs, of a price and two factors with 40 levels each."""
    levels = [f"level {i}" for i in range(40)]
    design = bp.Design({"a": levels, "b": levels, "price": [1, 2, 3, 4]}, numeric=["price"])
    truth = {"part_worth_raw": np.random.default_rng(0).normal(size=79)}
    return bp.simulate(design, user_programs.priced, truth, respondents=1000, tasks=10)


def presidential(_: Path) -> bp.Conjoint:
    """Ono and Burden's presidential tasks."""
    return bp.datasets.ono_burden()


def in_groups(count: int, folder: Path) -> bp.Conjoint:
    """Those tasks, with the respondents dealt into groups."""
    study = presidential(folder)
    rows = study.to_frame()
    rows["group"] = [f"group {i % count}" for i in pd.factorize(rows["respondentIndex"])[0]]
    roles = {"outcome": "selected", "respondent": "respondentIndex", "task": "task", "profile": "profile"}
    return bp.read(rows, factors=list(study.design.factors), covariates=["group"], **roles)


def camera(respondents: int, folder: Path) -> bp.Conjoint:
    """The first respondents of the camera study."""
    rows = pd.read_csv(folder / "camera.csv", keep_default_na=False, na_values=[""])
    rows = rows[pd.factorize(rows["id"])[0] < respondents]
    roles = {"outcome": "choice", "respondent": "id", "task": "task", "profile": "alt"}
    return bp.read(rows, factors=CAMERA, numeric=["price"], none={"is_none": 1}, **roles)


def market(fit: bp.Fit, size: int) -> pd.DataFrame:
    """Some random products."""
    rng = np.random.default_rng(0)
    design = fit.data.design
    return pd.DataFrame({name: rng.choice(x, size) for name, x in (design.levels | design.numeric).items()})


def shares(size: int, fit: bp.Fit, **options: Any) -> pd.DataFrame:
    return bp.shares(fit, market(fit, size), **options)


def price_curve(size: int, fit: bp.Fit, **options: Any) -> pd.DataFrame:
    return bp.price_curve(fit, market(fit, size), "price", product=0, **options)


OPTIMIZE = partial(bp.optimize, penalty=bp.KL(0.05))
MINIMAX = partial(bp.minimax, game=party_game(), penalty=bp.KL(0.05))
BY_GROUP = partial(OPTIMIZE, by="group")
PARTY = user_programs.PARTY
IN_MONEY = runpy.run_path(str(GALLERY / "wtp_space.py"))["model"]
CASES = {
    "logit_normal": Case(four_profiles, user_programs.attention_from_normal, OPTIMIZE, 100),
    "beta": Case(four_profiles, user_programs.attention_from_beta, OPTIMIZE, 100),
    "3_groups": Case(partial(in_groups, 3), bp.models.Logit("none", groups="group"), BY_GROUP),
    "50_groups": Case(partial(in_groups, 50), bp.models.Logit("none", groups="group"), BY_GROUP),
    "game": Case(presidential, bp.models.Logit(groups=PARTY), MINIMAX),
    "game_by_age": Case(presidential, user_programs.by_age, MINIMAX),
    "game_transformer": Case(presidential, bp.models.Transformer(covariates=[PARTY]), MINIMAX),
    "shares": Case(partial(camera, 150), bp.models.Hierarchical(), partial(shares, 50)),
    "price_curve": Case(partial(camera, 150), bp.models.Hierarchical(), partial(price_curve, 50)),
    "price_curve_100": Case(partial(camera, 150), bp.models.Hierarchical(), partial(price_curve, 100)),
    "many_levels": Case(many_levels, bp.models.Logit(), OPTIMIZE),
    "willingness": Case(many_levels, bp.models.Logit(), partial(bp.willingness_to_pay, price="price")),
    "hierarchical": Case(partial(camera, 120), bp.models.Hierarchical(), OPTIMIZE, 600),
    "wtp_space": Case(partial(camera, 120), IN_MONEY, OPTIMIZE, 600),
}
# Each row's case, the one that it is set against, and the most that their ratio may be.
ROWS = {
    "beta": ("logit_normal", 3),
    "50_groups": ("3_groups", 3),
    "game_by_age": ("game", 3),
    "game_transformer": ("game", 8),
    "price_curve": ("shares", 2),
    "price_curve_100": ("price_curve", 2),
    "willingness": ("many_levels", 2),
    "wtp_space": ("hierarchical", 3),
}


def fit_file(name: str, fits: Path) -> Path:
    """Cases with the same study and model share a fit."""
    key = repr(CASES[name]._replace(ask=None))
    return fits / f"{next(each for each, case in CASES.items() if repr(case._replace(ask=None)) == key)}.nc"


def fit_and_save(name: str, data: Path, fits: Path) -> None:
    case = CASES[name]
    bp.fit(case.study(data), case.model, draws=case.draws, progress=False).save(fit_file(name, fits))


def load_and_ask(name: str, fits: Path) -> float:
    case = CASES[name]
    fit = bp.load(fit_file(name, fits), model=case.model)
    start = time.process_time()
    case.ask(fit, progress=False)
    return time.process_time() - start


def main(rows: list[str], data: Path, fits: Path) -> list[str]:
    """Print the table, and return the rows that missed."""
    seconds: dict[str, float] = {}
    missed = []
    print("| Case | CPU seconds | Against | Ratio | At most |\n| --- | --- | --- | --- | --- |")
    for row in rows:
        against, most = ROWS[row]
        for name in (name for name in (against, row) if name not in seconds):
            command = [__file__, "--data", data, "--fits", fits]
            if not fit_file(name, fits).exists():
                run_python([*command, "--fit", name])
            run = run_python([*command, "--ask", name], {"JAX_ENABLE_COMPILATION_CACHE": "false"})
            seconds[name] = float(run.output.split()[-1])
        ratio = seconds[row] / seconds[against]
        missed += [row] * (ratio > most)
        print(
            f"| {row} | {seconds[row]:.1f} | {against}: {seconds[against]:.1f} | {ratio:.1f} | {most} |",
            flush=True,
        )
    return missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(), help="the folder that holds camera.csv")
    parser.add_argument("--fits", type=Path, help="a folder that keeps the fits from one run to the next")
    parser.add_argument("--fit", choices=CASES, help="only fit this case, into that folder")
    parser.add_argument("--ask", choices=CASES, help="only time this case's question, in this process")
    options = parsed_with_rows(parser, ROWS)
    if options.fit:
        warnings.simplefilter("ignore", bp.AnalysisWarning)
        fit_and_save(options.fit, options.data, options.fits)
    elif options.ask:
        print(load_and_ask(options.ask, options.fits))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            if misses := main(options.rows or list(ROWS), options.data, options.fits or Path(scratch)):
                sys.exit(f"Missed: {', '.join(misses)}")
