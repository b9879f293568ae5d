"""The same analyses on a GPU and on that machine's CPU, each in a new process with no compilation cache.

Each row fits a model and puts one question twice: the first call compiles, and the second does not. Times are
wall seconds. The last column is the gap between the two devices' values, in standard errors. The rows use
Ono and Burden's presidential tasks, but for `camera`, which needs --data, a folder with camera.csv.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import pandas as pd
import programs
import user_programs
from measure import parsed_with_rows, run_python
from questions import MINIMAX, OPTIMIZE

import bayespolicy as bp


class Row(NamedTuple):
    """A model and a question."""

    model: Any
    ask: Callable[..., Any] = OPTIMIZE
    draws: int = 1000


ROWS = {
    "1000_draws": Row(bp.models.Logit()),
    "100000_draws": Row(bp.models.Logit(), draws=100_000),
    "own_program": Row(user_programs.pairs),
    "game": Row(bp.models.Logit(groups=user_programs.PARTY), MINIMAX),
    "camera": Row(bp.models.Hierarchical(), bp.optimize),
}


def measured(name: str, folder: Path) -> dict[str, Any]:
    """One row, on JAX's default device."""
    model, ask, draws = ROWS[name]
    data = programs.camera_study(1, folder) if name == "camera" else bp.datasets.ono_burden()
    figures: dict[str, Any] = {"device": jax.devices()[0].device_kind}

    def timed(step: str, work: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        done = work()
        figures[step] = time.perf_counter() - start
        return done

    fit = timed("fit", lambda: bp.fit(data, model, draws=draws, progress=False))
    timed("first", lambda: ask(fit, progress=False))
    value = timed("again", lambda: ask(fit, progress=False)).summary("value").iloc[0]
    return figures | {"value": value["estimate"], "se": value["delta_se"]}


def main(names: list[str], folder: Path) -> None:
    """Print each row as it ends."""
    for name in names:
        table = {}
        for platform in ("cpu", "cuda"):
            environment = {"JAX_PLATFORMS": platform, "JAX_ENABLE_COMPILATION_CACHE": "false"}
            run = run_python([__file__, "--one", name, "--data", folder], environment)
            table[name, platform] = json.loads(run.output.splitlines()[-1])
        rows = pd.DataFrame.from_dict(table, orient="index")
        rows["gap"] = abs(rows["value"].diff()) / rows["se"]
        print(rows.to_string(float_format="{:.4g}".format, na_rep=""), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path(), help="the folder of camera.csv")
    parser.add_argument("--one", choices=ROWS, help="run one row in this process, and print it as JSON")
    options = parsed_with_rows(parser, ROWS)
    if options.one:
        warnings.simplefilter("ignore", bp.AnalysisWarning)
        print(json.dumps(measured(options.one, options.data)))
    else:
        main(options.rows or list(ROWS), options.data)
