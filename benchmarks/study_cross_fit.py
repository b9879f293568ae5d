"""How often `cross_fit` covers the true gain, with no effects at all and with some."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import expit
from studies import Study, show

import bayespolicy as bp
from bayespolicy.questions.goal import Goal
from bayespolicy.validation.cross_fitting import interval_columns
from bayespolicy.validation.folds import learn_in_folds
from bayespolicy.validation.held_out import GAIN, VALUE, HeldOut

RESPONDENTS, TASKS = 200, 5
STRENGTHS = (0.01, 0.05, 0.2)
SMALL, WIDE = (2, 3, 3, 4), (2, 2, 3, 3, 3, 3, 3, 3, 4)
# The levels of each factor, the standard deviation of their true effects, the model's interactions, and the
# cell's share of the replications.
CELLS = [
    (SMALL, 0.0, "full", 1),
    (SMALL, 0.0, "shrunk", 1 / 2),
    (SMALL, 0.25, "shrunk", 1 / 2),
    (WIDE, 0.0, "full", 1 / 8),
]


def study_with(levels: tuple[int, ...], main: np.ndarray, seed: int) -> bp.Conjoint:
    def model(tasks: bp.Tasks, outcome: Any = None) -> None:
        utility = tasks.onehot @ main
        numpyro.sample("outcome", dist.Bernoulli(logits=utility[:, 0] - utility[:, 1]), obs=outcome)

    design = bp.Design({f"x{i + 1}": range(size) for i, size in enumerate(levels)})
    return bp.simulate(design, model, respondents=RESPONDENTS, tasks=TASKS, seed=seed)


def true_gain(levels: tuple[int, ...], main: np.ndarray, policy: np.ndarray) -> float:
    if not main.any():
        return 0.0
    profiles = np.indices(levels).reshape(len(levels), -1).T + np.cumsum([0, *levels[:-1]])
    utility = main[profiles].sum(axis=1)
    return policy[profiles].prod(axis=1) @ expit(utility[:, None] - utility).mean(axis=1) - 0.5


def replication(levels: tuple[int, ...], sd: float, interactions: str, seed: int) -> list[dict[str, float]]:
    """The steps of `cross_fit`, taken singly, since the truth is the gain of the folds' own policies."""
    main = np.random.default_rng(0).normal(0, sd, sum(levels))
    data, penalties = study_with(levels, main, seed), [bp.KL(strength) for strength in STRENGTHS]
    aim = Goal()
    found = learn_in_folds(data, bp.models.Logit(interactions), penalties, aim, 5, seed, {}, False)
    rows = []
    for learned in found.learned:
        truth = np.mean([true_gain(levels, main, one.policies[0]) for one in learned])
        held = HeldOut(found.sample, learned, GAIN)
        estimates = {"doubly robust": held.doubly_robust(), "ips": held.ips(), "snips": held.snips()}
        gain, se, low, high = interval_columns("gain", list(estimates.values()), found.sample, 0.95).values()
        covered = dict(zip(estimates, ((low <= truth) & (truth <= high)).tolist(), strict=True))
        effective = HeldOut(found.sample, learned, VALUE).effective_tasks()
        figures = {"truth": truth, "claim": held.model(), "ess": effective, "bias": gain[0] - truth}
        rows.append(covered | figures | {"se": se[0]})
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore", bp.AnalysisWarning)
    study, table = Study(__doc__, replications=200, quick=15), {}
    for levels, sd, interactions, share in CELLS[:1] if study.quick else CELLS:
        cell = f"cross-fit-{len(levels)}-{sd}-{interactions}"
        runs = study.by_seed(cell, partial(replication, levels, sd, interactions), share)
        for i, strength in enumerate(STRENGTHS):
            rows = [run[i] for run in runs]
            means = {name: np.mean([row[name] for row in rows]) for name in rows[0]}
            means["spread"] = np.std([row["bias"] for row in rows], ddof=1)
            table[len(levels), sd, interactions, strength] = means
            study.require(f"{cell}, KL({strength})", means["doubly robust"], 0.93)
    show("Coverage of the gain, and mean figures", table, ["factors", "effects", "model", "strength"])
    study.finish()
