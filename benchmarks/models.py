"""The richer outcome models on real studies. Name one part, so that its memory is measured alone.

transformer   Ono and Burden's presidential tasks, a fifth of respondents held out: log loss, time, memory
paper         the same for the gallery's paper_transformer.py, which also takes --steps and --draws
mixture       three clusters on the same tasks, fitted without party, against respondents' parties
hierarchical  the camera study (--camera FILE), trained on tasks 1 to 14: hit rate on tasks 15 and 16
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from runpy import run_path

import numpy as np
import pandas as pd
from yardstick import yardstick

import bayespolicy as bp

CAMERA_FACTORS = ["pixels", "zoom", "video", "swivel", "wifi", "price", "brand"]


class Clock:
    """Wall and CPU seconds from one step to the next."""

    def __init__(self) -> None:
        self.start = self.wall = time.perf_counter()
        self.cpu = time.process_time()

    def lap(self, step: str) -> float:
        """Print a step's times, and return the wall seconds of all steps so far."""
        wall, cpu = time.perf_counter(), time.process_time()
        print(f"{step}: {wall - self.wall:.0f} s, {cpu - self.cpu:.0f} CPU s", flush=True)
        self.wall, self.cpu = wall, cpu
        return wall - self.start


def transformer(options: argparse.Namespace) -> dict[str, bool]:
    """The built-in."""
    size = given(options, "width", "depth")
    return on_held_out(lambda data: bp.fit(data, bp.models.Transformer(**size), progress=False), not size)


def paper(options: argparse.Namespace) -> dict[str, bool]:
    """The gallery's."""
    fit = run_path(str(Path(__file__).parents[1] / "models" / "paper_transformer.py"))["fit"]
    size = given(options, "width", "depth", "steps", "draws")
    return on_held_out(lambda data: fit(data, **size), not size)


def given(options: argparse.Namespace, *names: str) -> dict[str, int]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def on_held_out(fitted: Callable[[bp.Conjoint], bp.Fit], default: bool) -> dict[str, bool]:
    """Fit and optimise within 300 yardsticks and 4 GB, with a held-out log loss of at most 0.690."""
    data, unit = bp.datasets.ono_burden(), yardstick()
    held = data.respondent_ids.astype(int)[data.tasks.respondent] % 5 == 0
    clock = Clock()
    fit = fitted(data.take(~held))
    clock.lap("fit")
    result = bp.optimize(fit, bp.KL(0.05), progress=False)
    taken = clock.lap("optimize") / unit
    print(result.summary("value").round(4).to_string())
    losses = [one.log_loss(data.take(held)) for one in (fit, bp.fit(data.take(~held), progress=False))]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    print(f"log loss {losses[0]:.4f} (Logit: {losses[1]:.4f})")
    print(f"{taken:.0f} yardsticks of {unit:.2f} s; {peak:.1f} GB")
    return {"log loss": losses[0] <= 0.69, "time": taken <= 300 or not default, "memory": peak <= 4}


def mixture(options: argparse.Namespace) -> dict[str, bool]:
    """Clusters differ in party, though the model is given none."""
    data, clock = bp.datasets.ono_burden(), Clock()
    fit = bp.fit(data, bp.models.Mixture(3), progress=False)
    clock.lap("fit")
    labels, index = data.groups("R_Partisanship")
    party = np.array(labels)[index[np.unique(data.tasks.respondent, return_index=True)[1]]]
    counts = fit.membership().groupby(party).sum().T
    table = counts.div(counts.sum(axis=1), axis=0).assign(share=counts.sum(axis=1) / data.n_respondents)
    policy = bp.optimize(fit, bp.KL(0.05), by="cluster", progress=False).summary().estimate
    clock.lap("optimize")
    for factor in ("Party.affiliation", "Position.on.abortion", "Position.on.immigrants"):
        first = data.design.levels[factor][0]
        table[f"policy: {first}"] = [policy[cluster, factor, first] for cluster in table.index]
    print(table.round(2).T.to_string())
    return {"clusters differ in party": bool(np.ptp(table["Democrat"]) > 0.15)}


def hierarchical(options: argparse.Namespace) -> dict[str, bool]:
    """A hit rate of at least 0.72 for known respondents."""
    if options.camera is None:
        sys.exit("Give --camera FILE: the camera study of the R package bayesm, with one row per profile.")
    roles = {"outcome": "choice", "respondent": "id", "task": "task", "profile": "alt"}
    data = bp.read(options.camera, factors=CAMERA_FACTORS, none={"is_none": 1}, **roles)
    late, clock = data.task_ids.astype(int) > 14, Clock()
    fit, test = bp.fit(data.take(~late), bp.models.Hierarchical(), progress=False), data.take(late)
    clock.lap("fit")
    rows = {
        who: {"hit rate": np.mean(fit.predict(test, who).argmax(axis=1) == test.outcome)}
        | {"log loss": fit.log_loss(test, who)}
        for who in ("known", "new")
    }
    print(pd.DataFrame(rows).round(3).to_string())
    clock.lap("predict")
    print(bp.optimize(fit, progress=False).summary("value").round(4).to_string())
    clock.lap("optimize")
    return {"hit rate": rows["known"]["hit rate"] >= 0.72}


if __name__ == "__main__":
    parts = {part.__name__: part for part in (transformer, paper, mixture, hierarchical)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--camera", help="the camera study's file")
    for setting in ("width", "depth", "steps", "draws"):
        parser.add_argument(f"--{setting}", type=int)
    arguments = parser.parse_args()
    missed = [target for target, met in parts[arguments.part](arguments).items() if not met]
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)
