"""Speed on Ono and Burden's presidential tasks, in seconds and in yardsticks.

    python benchmarks/speed.py [ono_burden.csv]

Without a file, the study comes from `bp.datasets`.
"""

import compileall
import json
import sys
import tempfile
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import tomli_w
from measure import HEADER, Run, median_seconds, report, run_python
from yardstick import yardstick

import bayespolicy as bp
from bayespolicy.data.design import space_of
from bayespolicy.inference.fit import fitted_of
from bayespolicy.quantities.policies.solution import search_under
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.options import Options
from bayespolicy.uncertainty.engine import computing
from bayespolicy.uncertainty.integration import Integrator
from bayespolicy.uncertainty.plans import MOMENTS

PARTY, VOTERS = "Party.affiliation", "R_Partisanship"
ROLES = {"outcome": "selected", "respondent": "respondentIndex", "task": "task"}


def reading(folder: Path) -> dict[str, Any]:
    """The reader's arguments."""
    if len(sys.argv) < 2:
        data = bp.datasets.ono_burden()
        data.to_frame().to_csv(folder / "study.csv", index=False)
        return {"source": str(folder / "study.csv"), **ROLES, "factors": list(data.design.factors)}
    factors = [
        name for name in pd.read_csv(sys.argv[1], nrows=0).columns[3:17] if name != "Party.competition"
    ]
    return {
        "source": str(Path(sys.argv[1]).resolve()),
        **ROLES,
        "factors": factors,
        "where": {"Office": "President"},
    }


def command(folder: Path, name: str, study: dict[str, Any], *flags: str) -> Run:
    """The quicker of two runs of a whole command, outputs included. Any cache is filled by the first."""
    (folder / "study.toml").write_text(tomli_w.dumps(study | {"strength": 0.05}))
    arguments = ["-m", "bayespolicy", name, folder / "study.toml", "--out", folder / "out", "--quiet", *flags]
    return min(run_python(arguments, {"BAYESPOLICY_CACHE": str(folder / "cache")}) for _ in range(2))


def report_seconds(what: str, seconds: float, most: float | None, units: list[float]) -> None:
    """A time, also in the shorter of the yardsticks before and after it. `units` gains the latter."""
    units.append(yardstick(2))
    unit = min(units[-2:])
    report(f"{what}: {seconds:.3g} s", seconds / unit, most, f"yardsticks of {unit:.2f} s")


def optimize_seconds(fit: bp.Fit, repeats: int, debiased: bool = True) -> float:
    """The time of `optimize`, once compiled."""
    skipped = nullcontext() if debiased else patch.dict(vars(fitted_of(fit)), one_step="not timed")
    with skipped, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is no debiased value")
        return median_seconds(lambda: bp.optimize(fit, bp.KL(0.05), progress=False), repeats)


def player(party: str, group: str) -> dict[str, Any]:
    """One side of the closed-primary game."""
    return {"name": group, "allow": {PARTY: [party]}, "primary": {"turnout": {group: 1}}}


def rivalry(tasks: bp.Tasks, outcome: Any = None) -> None:
    """A program with no utility: a level's part-worth depends on the opponent's levels."""
    first, second = tasks.onehot[:, 0], tasks.onehot[:, 1]
    main = numpyro.sample("main", dist.Normal(0, 1).expand([first.shape[1]]).to_event(1))
    matchup = numpyro.sample("matchup", dist.Normal(0, 0.01).expand([first.shape[1]] * 2).to_event(2))
    logits = (first - second) @ main + jnp.sum((first @ (matchup - matchup.T)) * second, axis=-1)
    with numpyro.plate("task", tasks.size):
        numpyro.sample("outcome", dist.Bernoulli(logits=logits), obs=outcome)


def rivalry_fit(data: bp.Conjoint) -> bp.Fit:
    """Real main effects, with a simulated matchup table."""
    main = bp.fit(data, bp.models.Logit("none")).to_arviz().posterior["main"].to_numpy()
    rng, square = np.random.default_rng(0), (main.shape[-1],) * 2
    matchup = rng.normal(0, 0.005, square) + rng.normal(0, 0.005, (*main.shape[:2], *square))
    return bp.Fit.from_draws(rivalry, data, {"main": main, "matchup": matchup})


def compilations(fit: bp.Fit) -> int:
    """How many kernels another strength, opponent and subgroup compile."""
    bp.optimize(fit, bp.KL(0.05), progress=False)
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    bp.optimize(fit, bp.KL(0.1), progress=False)
    bp.optimize(fit, bp.KL(0.05), opponent={"Sex": {"Male": 0.8, "Female": 0.2}}, progress=False)
    bp.optimize(fit, bp.KL(0.05), among={VOTERS: "Democrat"}, progress=False)
    return sum("backend_compile" in event for event in events)


def inner_loop(fit: bp.Fit) -> tuple[float, float]:
    """GFLOP/s of the solver's steps, and of a large float64 matrix product."""
    design = fit.data.design
    with computing(fitted_of(fit)):
        question = Goal().question(fitted_of(fit))
        setup = Integrator(fitted_of(fit), question).setup(MOMENTS, for_draws=True)
        endless = bp.Solver()._with(tolerance=-1.0)
        search = search_under(setup, Options(bp.KL(0.05), endless))
        rows = next(setup.predictor.chunks())
        few, many = (median_seconds(lambda n=n: search.run(rows, search.reference, 0.05, n)) for n in (5, 25))
        matrix = jnp.ones((2000, 2000))
        product = median_seconds(lambda: (matrix @ matrix).block_until_ready())
    # A step multiplies the pair table by a [cell, block] matrix, forward and back, and passes over it about 8
    # times.
    cells, blocks = space_of(design).cell_blocks.shape
    flops = 4 * cells**2 * blocks + 4 * cells * blocks**2 + 16 * cells**2
    return 20 * len(rows["weights"]) * flops / (many - few) / 1e9, 2 * 2000**3 / product / 1e9


def main() -> None:
    """Print the table."""
    compileall.compile_dir(bp.__path__[0], quiet=1)  # as pip does, except in an editable install
    print(HEADER)
    units = [yardstick(2)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study = reading(folder)
        sides = {
            "first": player("Democratic Party", "Democrat"),
            "second": player("Republican Party", "Republican"),
        }
        game = study | {"groups": VOTERS, "game": {"voters": VOTERS, **sides}}
        for what, arguments, most, memory in [
            ("`bayespolicy optimize`, cold", ("optimize", study), 4.5, 1),
            ("`bayespolicy optimize`, cached", ("optimize", study, "--cache"), None, 1),
            ("`bayespolicy minimax`, cold", ("minimax", game), 10, 1.5),
        ]:
            run = command(folder, *arguments)
            report_seconds(what, run.seconds, most, units)
            report(f"{what}: memory", run.gigabytes, memory, "GB")
        print(run_python([Path(__file__).with_name("cold_start.py"), json.dumps(study)]).output, end="")
        data = bp.read(**study, covariates=[VOTERS])
    fit = bp.fit(data)
    report_seconds("`optimize`, compiled", optimize_seconds(fit, 3), None, units)
    report_seconds("The same, without the debiased value", optimize_seconds(fit, 3, False), 0.3, units)
    report_seconds(
        "The same, for a program with no utility", optimize_seconds(rivalry_fit(data), 1, False), 15, units
    )
    grouped = bp.fit(data, bp.models.Logit(groups=VOTERS))
    report("Another strength, opponent and subgroup", compilations(grouped), 0, "compilations")
    scripts = [
        "import jax, numpyro, pandas",
        "import bayespolicy",
        "from bayespolicy import read, fit, optimize",
    ]
    base, bare, used = (min(run_python(["-c", script]).seconds for _ in range(3)) for script in scripts)
    report("`import bayespolicy`, over importing jax, numpyro and pandas", bare / base, 1.2, "times")
    report("The same, with `read`, `fit` and `optimize` loaded", used / base, None, "times")
    solver, product = inner_loop(fit)
    report(
        f"The solver's steps, of the matrix-multiply rate ({product:.0f} GFLOP/s)",
        100 * solver / product,
        None,
        "%",
    )


if __name__ == "__main__":
    main()
