"""Users' programs and the richer models against the built-in `Logit`, each from a cold start.

Every row runs in a new process with no compilation cache, with 1,000 draws and all defaults. It is timed in
CPU seconds, from the study in memory to the result. Name some rows to run only those, and what they are
compared with. The default rows use Ono and Burden's presidential tasks. These others run only when named:

*_pieces             the same programs, built from the pieces under `bp.models`
Transformer_game     the game under a Transformer that has the respondents' party
camera, camera_x10   `Hierarchical` on tasks 1 to 14 of the camera study, and on ten copies of each respondent
mixed_logit          the gallery's mixed logit on the electricity study, against one estimate by xlogit

The last three need --data, a folder with camera.csv and electricity.csv. `mixed_logit` also needs the extra
"benchmarks".
"""

import argparse
import json
import runpy
import sys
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
from yardstick import yardstick

import bayespolicy as bp

CAMERA = ["pixels", "zoom", "video", "swivel", "wifi", "price", "brand"]
ELECTRICITY = ["pf", "cl", "loc", "wk", "tod", "seas"]
GIGABYTES = 2
CAMERA_TASKS = 14  # of each respondent's 16; the others are holdouts
CAMERA_YARDSTICKS = 30

Figures = dict[str, Any]


def timed(data: bp.Conjoint, model: Any, ask: Callable[..., Any] | None) -> Figures:
    """Fit, and put a question to the fit."""
    wall = time.perf_counter()
    start = time.process_time()
    fit = bp.fit(data, model, progress=False)
    fitted = time.process_time()
    if ask is not None:
        ask(fit, progress=False)
    figures = {
        "fit": fitted - start,
        "then": time.process_time() - fitted,
        "wall": time.perf_counter() - wall,
    }
    effective = fit.summary().get("ess", pd.Series([np.nan]))
    notes = {"method": fit.method, "warnings": " ".join(warning.code for warning in fit.warnings)}
    return figures | {"least ESS": effective.min(), "median ESS": effective.median()} | notes


def presidential(model: Any, _: Path) -> Figures:
    """The best policy against the design."""
    return timed(bp.datasets.ono_burden(), model, partial(bp.optimize, penalty=bp.KL(0.05)))


def party_game() -> bp.Game:
    """The game between the two parties, with closed primaries."""
    sides = [
        bp.Player(voters, allow={"Party.affiliation": [party]}, primary=bp.Primary({voters: 1}))
        for party, voters in (("Democratic Party", "Democrat"), ("Republican Party", "Republican"))
    ]
    return bp.Game(*sides, voters=user_programs.PARTY)


def by_party(model: Any, _: Path) -> Figures:
    """That game's equilibrium."""
    return timed(bp.datasets.ono_burden(), model, partial(bp.minimax, game=party_game(), penalty=bp.KL(0.05)))


def camera_study(copies: int, folder: Path) -> bp.Conjoint:
    """A copy of a respondent keeps their tasks and their answers."""
    rows = pd.read_csv(folder / "camera.csv", keep_default_na=False, na_values=[""])
    rows = rows[rows["task"] <= CAMERA_TASKS]
    rows = pd.concat([rows.assign(id=rows["id"] + 1000 * copy) for copy in range(copies)], ignore_index=True)
    roles = {"outcome": "choice", "respondent": "id", "task": "task", "profile": "alt"}
    return bp.read(rows, factors=CAMERA, none={"is_none": 1}, **roles)


def camera(copies: int, folder: Path) -> Figures:
    """The best policy under `Hierarchical`."""
    return timed(camera_study(copies, folder), bp.models.Hierarchical(), bp.optimize)


def mixed_logit(folder: Path) -> Figures:
    """The whole posterior."""
    roles = {"outcome": "choice", "respondent": "id", "task": "chid", "profile": "alt"}
    data = bp.read(folder / "electricity.csv", factors=ELECTRICITY, numeric=ELECTRICITY, **roles)
    return timed(
        data, runpy.run_path(str(Path(__file__).parents[1] / "models/mixed_logit.py"))["model"], None
    )


def by_xlogit(folder: Path) -> Figures:
    """One estimate of the same model, by simulated maximum likelihood."""
    from xlogit import MixedLogit

    rows = pd.read_csv(folder / "electricity.csv")
    roles = {"alts": rows["alt"], "ids": rows["chid"], "panels": rows["id"]}
    wall = time.perf_counter()
    start = time.process_time()
    normal = dict.fromkeys(ELECTRICITY, "n")
    MixedLogit().fit(
        rows[ELECTRICITY], rows["choice"], ELECTRICITY, randvars=normal, n_draws=1500, verbose=0, **roles
    )
    return {"fit": time.process_time() - start, "then": 0.0, "wall": time.perf_counter() - wall}


class Row(NamedTuple):
    """Some work, and the most that it may take as a multiple of another row."""

    work: Callable[[Path], Figures]
    against: str | None = None
    most: float | None = None


PRESIDENTIAL = {
    "Logit": Row(partial(presidential, bp.models.Logit())),
    "logit": Row(partial(presidential, user_programs.logit), "Logit", 2),
    "probit": Row(partial(presidential, user_programs.probit), "Logit", 2),
    "pairs": Row(partial(presidential, user_programs.pairs), "Logit", 5),
    "Mixture": Row(partial(presidential, bp.models.Mixture(3)), "Logit", 5),
    "Transformer": Row(partial(presidential, bp.models.Transformer()), "Logit", 4),
    "Logit_game": Row(partial(by_party, bp.models.Logit(groups=user_programs.PARTY))),
    "lapse_game": Row(partial(by_party, user_programs.lapse), "Logit_game", 3),
}
ROWS = PRESIDENTIAL | {
    "logit_pieces": Row(partial(presidential, user_programs.logit_from_pieces), "Logit", 2),
    "probit_pieces": Row(partial(presidential, user_programs.probit_from_pieces), "Logit", 2),
    "pairs_pieces": Row(partial(presidential, user_programs.pairs_from_pieces), "Logit", 5),
    "lapse_game_pieces": Row(partial(by_party, user_programs.lapse_from_pieces), "Logit_game", 3),
    "Transformer_game": Row(partial(by_party, bp.models.Transformer(covariates=[user_programs.PARTY]))),
    "camera": Row(partial(camera, 1)),
    "camera_x10": Row(partial(camera, 10), "camera", 10),
    "xlogit": Row(by_xlogit),
    "mixed_logit": Row(mixed_logit, "xlogit", 1),
}


def main(names: list[str], folder: Path) -> list[str]:
    """Print each row as it ends, and then the table. Return what was missed."""
    table: dict[str, Figures] = {}
    missed = []
    wanted = {*names, *(ROWS[name].against for name in names)}
    for name in (name for name in ROWS if name in wanted):
        run = run_python(
            [__file__, "--one", name, "--data", folder], {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        )
        figures = json.loads(run.output.splitlines()[-1])
        figures |= {"both": figures["fit"] + figures["then"], "GB": run.gigabytes}
        _, against, most = ROWS[name]
        if against is not None:
            figures |= {"ratio": figures["both"] / table[against]["both"], "at most": most}
            missed += [name] * (figures["ratio"] > most)
        if name == "camera":
            figures["yardsticks"] = figures["wall"] / yardstick()
            missed += [name] * (figures["yardsticks"] > CAMERA_YARDSTICKS)
        missed += [f"{name}'s memory"] * (run.gigabytes > GIGABYTES and name != "xlogit")
        table[name] = figures
        print(
            name,
            pd.Series(figures).map(lambda x: x if isinstance(x, str) else round(x, 2)).to_dict(),
            flush=True,
        )
    print(pd.DataFrame.from_dict(table, orient="index").round(2).to_string(na_rep=""))
    return missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path(), help="the folder of the other two studies")
    parser.add_argument(
        "--one", choices=ROWS, help="run one row in this process, and print its figures as JSON"
    )
    options = parsed_with_rows(parser, ROWS)
    if options.one:
        warnings.simplefilter("ignore", bp.AnalysisWarning)  # the table lists those of the fit
        print(json.dumps(ROWS[options.one].work(options.data)))
    elif misses := main(options.rows or list(PRESIDENTIAL), options.data):
        sys.exit(f"Missed: {', '.join(misses)}")
