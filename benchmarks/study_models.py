"""Coverage of the models beyond the regressions, on pairs of profiles from a small design.

Each model is fitted to studies simulated from a truth that it can represent. The true policy and value come
from enumerating all pairs of profiles, without the library.
"""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from runpy import run_path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy.special import expit, ndtr
from studies import Study, best_policy, debiased_scores, show

import bayespolicy as bp

LEVELS = (2, 2, 3, 3)
STRENGTH = 0.15
SPREAD = 0.6  # between respondents, of each level's part-worth
LAPSE = 0.25
WEIGHT_SPREAD = 0.7  # of the survey weights' logarithms. Kish's design effect is then 1.6
FIRST_CLUSTER = 0.6  # its share

DESIGN = bp.Design({f"x{i + 1}": range(size) for i, size in enumerate(LEVELS)})
PROFILES = np.eye(sum(LEVELS))[
    np.array(list(itertools.product(*map(range, LEVELS)))) + DESIGN.offsets[:-1]
].sum(axis=1)
MAIN = np.array([0.4, -0.4, 0.2, -0.2, -0.5, 0.1, 0.4, 0.3, 0.0, -0.3])
CLUSTERS = np.array([2 * MAIN, [-0.6, 0.6, 0.5, -0.5, 0.5, 0.0, -0.5, 0.4, -0.6, 0.2]])


class Cell(NamedTuple):
    """A truth, and how it is studied."""

    truth: Callable[..., None]
    wins: np.ndarray  # [profile, opponent]
    fitting: dict[str, Any]
    respondents: int
    tasks: int
    targets: dict[str, float]  # the least coverage of each quantity
    share: float = 1.0  # of the replications
    fit: Callable[..., bp.Fit] = bp.fit


def differences(utility: Any) -> Any:
    return utility[..., :, None] - utility[..., None, :]


def choose(utility: Any, outcome: Any) -> None:
    numpyro.sample("outcome", dist.Bernoulli(logits=utility[:, 0] - utility[:, 1]), obs=outcome)


def three_way(size: float) -> Cell:
    """Two three-way terms, which no pair of factors explains."""

    def utility(x: Any) -> Any:
        a, b, c, d = (x[..., i] - x[..., j] for i, j in ((0, 1), (2, 3), (4, 6), (7, 8)))
        return x @ MAIN + size * (a * b * c - b * c * d)

    def truth(tasks: bp.Tasks, outcome: Any = None) -> None:
        choose(utility(tasks.onehot), outcome)

    wins = expit(differences(utility(PROFILES)))
    return Cell(truth, wins, {"model": bp.models.Transformer()}, 600, 5, {"policy": 0.85})


def hierarchical() -> Cell:
    """Normal part-worths, integrated by Gauss-Hermite quadrature."""

    def truth(tasks: bp.Tasks, outcome: Any = None) -> None:
        with numpyro.plate("respondent", tasks.n_respondents):
            own = numpyro.sample("own", dist.Normal(MAIN, SPREAD).to_event(1))
        choose(jnp.einsum("tal,tl->ta", tasks.onehot, own[tasks.respondent]), outcome)

    sd = SPREAD * np.linalg.norm(PROFILES[:, None] - PROFILES, axis=-1)
    points, weights = np.polynomial.hermite_e.hermegauss(60)
    wins = expit(differences(PROFILES @ MAIN)[..., None] + sd[..., None] * points) @ weights / weights.sum()
    return Cell(truth, wins, {"model": bp.models.Hierarchical()}, 150, 10, {"policy": 0.92, "optimum": 0.92})


def weighted() -> Cell:
    """The same respondents, with survey weights that have nothing to do with their tastes."""

    def fit(data: bp.Conjoint, seed: int, **fitting: Any) -> bp.Fit:
        own = np.random.default_rng([seed, 1]).lognormal(0, WEIGHT_SPREAD, data.n_respondents)
        weights = own[data.tasks.respondent] / own.mean()
        return bp.fit(replace(data, weights=weights), seed=seed, **fitting)

    return hierarchical()._replace(fit=fit, share=0.5)


def mixture() -> Cell:
    """Two clusters, and one policy for both."""
    shares = np.array([FIRST_CLUSTER, 1 - FIRST_CLUSTER])

    def truth(tasks: bp.Tasks, outcome: Any = None) -> None:
        with numpyro.plate("respondent", tasks.n_respondents):
            cluster = numpyro.sample("cluster", dist.Categorical(shares))
        own = jnp.asarray(CLUSTERS)[cluster][tasks.respondent]
        choose(jnp.einsum("tal,tl->ta", tasks.onehot, own), outcome)

    wins = np.tensordot(shares, expit(differences(CLUSTERS @ PROFILES.T)), 1)
    return Cell(truth, wins, {"model": bp.models.Mixture(2)}, 200, 10, {"policy": 0.92, "optimum": 0.92})


def probit() -> Cell:
    """The gallery's probit."""

    def truth(tasks: bp.Tasks, outcome: Any = None) -> None:
        difference = (tasks.onehot[:, 0] - tasks.onehot[:, 1]) @ MAIN
        numpyro.sample("outcome", dist.Bernoulli(norm.cdf(difference)), obs=outcome)

    model = run_path(str(Path(__file__).parent.parent / "models" / "probit.py"))["model"]
    fitting = {"model": model, "method": "laplace"}
    return Cell(truth, ndtr(differences(PROFILES @ MAIN)), fitting, 200, 5, {"policy": 0.92})


def lapse() -> Cell:
    """Large effects and a lapse rate, which trade off against each other in the posterior."""

    def truth(tasks: bp.Tasks, outcome: Any = None) -> None:
        bp.models.observe(tasks, tasks.onehot @ (3 * MAIN), outcome, lapse=LAPSE)

    def model(tasks: bp.Tasks, outcome: Any = None) -> None:
        rate = numpyro.sample("lapse", dist.Beta(1, 9))
        bp.models.observe(tasks, bp.models.part_worths(tasks), outcome, lapse=rate)

    wins = LAPSE / 2 + (1 - LAPSE) * expit(differences(PROFILES @ (3 * MAIN)))
    return Cell(truth, wins, {"model": model, "method": "hmc"}, 300, 5, {"policy": 0.92, "optimum": 0.92}, 2)


def replication(cell: Cell, best: dict[str, Any], seed: int) -> dict[str, float]:
    """The share of each quantity's intervals that cover, and their mean width."""
    data = bp.simulate(DESIGN, cell.truth, respondents=cell.respondents, tasks=cell.tasks, seed=seed)
    fit = cell.fit(data, draws=400, **cell.fitting, seed=seed, progress=False)
    result = bp.optimize(fit, bp.KL(STRENGTH), progress=False)
    tables = {"policy": result.summary(), "optimum": result.summary("value").loc[["optimum"]]}
    figures = {}
    for (quantity, table), interval in itertools.product(tables.items(), ("delta", "posterior")):
        low = table[f"{interval}_low"]
        high = table[f"{interval}_high"]
        figures[f"{quantity} {interval}"] = float(np.mean((low <= best[quantity]) & (best[quantity] <= high)))
        figures[f"{quantity} {interval} width"] = float(np.mean(high - low))
    chances = np.prod(tables["policy"]["estimate"].to_numpy() ** PROFILES, axis=1)
    debiased = debiased_scores(result.summary("debiased").loc["value"], chances @ cell.wins.mean(axis=1))
    return figures | {f"debiased {name}": figure for name, figure in debiased.items()}


def measure(study: Study, name: str, cell: Cell) -> dict[tuple[str, str], dict[str, float]]:
    """One cell's rows of the table. `error` is the Monte Carlo standard error of the coverage."""
    best = best_policy(LEVELS, cell.wins.mean(axis=1), STRENGTH)
    runs = study.repeat(f"models-{name}", partial(replication, cell, best), cell.share)
    rows = {}
    for quantity, interval in itertools.product(best, ("delta", "posterior")):
        column = f"{quantity} {interval}"
        covered = runs[column]
        rows[name, column] = {
            "coverage": covered.mean(),
            "error": covered.sem(),
            "width": runs[f"{column} width"].mean(),
        }
        if quantity in cell.targets:
            study.require(f"{name}, {column}", covered.mean(), cell.targets[quantity])
    rows[name, "debiased value"] = {
        "coverage": runs["debiased covered"].mean(),
        "error": runs["debiased covered"].sem(),
        "width": runs["debiased width"].mean(),
        "NaN": runs["debiased NaN"].mean(),
    }
    return rows


CELLS = {
    "probit": probit,
    "lapse": lapse,
    "Transformer-small": partial(three_way, 0.15),
    "Transformer-large": partial(three_way, 0.6),
    "Mixture": mixture,
    "Hierarchical": hierarchical,
    "Hierarchical-weighted": weighted,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", bp.AnalysisWarning)
    study = Study(__doc__, replications=200, quick=3)
    table = {}
    for name in ["probit"] if study.quick else CELLS:
        table |= measure(study, name, CELLS[name]())
    show("Coverage and width of 95% intervals", table, ["model", "quantity"])
    study.finish()
