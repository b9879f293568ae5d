"""Paired choices that flip at random, corrected with one repeated task for each respondent.

Every simulated respondent has part-worths of their own, prefers the profile with the larger sum, and gives
the other answer at a fixed rate. The truth is the effect on preferences, before any flip.
"""

import itertools
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr
from studies import Study, show

import bayespolicy as bp

SIZES = (2, 3, 3, 4)
TASKS = 6  # and then the first again, with the sides swapped
SPREAD = 0.5  # between respondents, of each part-worth
RESPONDENTS = (400, 1500)
FLIPS = (0.08, 0.15)  # agreements of 0.85 and 0.745

FACTORS = [f"x{f + 1}" for f in range(len(SIZES))]
OFFSETS = np.cumsum([0, *SIZES[:-1]])
PART_WORTHS = np.concatenate(
    [np.linspace(0, top, size) for top, size in zip((1.2, 0.8, -0.4, 0.2), SIZES, strict=True)]
)


def true_effects() -> dict[str, np.ndarray]:
    """By enumerating the pairs of profiles: a difference of utilities is normal over respondents."""
    profiles = np.array(list(itertools.product(*map(range, SIZES)))) + OFFSETS
    utility = PART_WORTHS[profiles].sum(axis=1)
    sd = SPREAD * np.sqrt(2 * (profiles[:, None] != profiles).sum(axis=-1))
    wins = ndtr((utility[:, None] - utility) / np.where(sd > 0, sd, 1)).mean(axis=1)
    means = np.array([wins[(profiles == level).any(axis=1)].mean() for level in range(sum(SIZES))])
    return {"marginal_means": means, "amce": means - np.repeat(means[OFFSETS], SIZES)}


def simulated(respondents: int, flip: float, rng: np.random.Generator) -> bp.Conjoint:
    levels = rng.integers(0, SIZES, (respondents, TASKS, 2, len(SIZES)))
    levels = np.concatenate([levels, levels[:, :1, ::-1]], axis=1)
    own = PART_WORTHS + SPREAD * rng.normal(size=(respondents, sum(SIZES)))
    utility = own[np.arange(respondents)[:, None, None, None], levels + OFFSETS].sum(axis=-1)
    gap = utility[..., 0] - utility[..., 1]
    first = np.where(gap == 0, rng.random(gap.shape) < 0.5, gap > 0) ^ (rng.random(gap.shape) < flip)
    table = pd.DataFrame(levels.reshape(-1, len(SIZES)), columns=FACTORS)
    table["id"] = table.index // (2 * (TASKS + 1))
    table["task"] = table.index // 2
    table["chosen"] = np.stack([first, ~first], axis=-1).ravel().astype(int)
    return bp.read(table, outcome="chosen", respondent="id", task="task", factors=FACTORS)


def coverage(data: bp.Conjoint, quantity: str, truth: np.ndarray) -> dict[str, float]:
    estimator = getattr(bp, quantity)
    corrected = estimator(data, reliability=True)
    tables = {
        "corrected": corrected,
        "agreement taken as known": estimator(data, reliability=corrected.attrs["reliability"]),
        "uncorrected": estimator(data),
    }
    return {
        name: ((table["low"] <= truth) & (truth <= table["high"]))[table["se"].notna()].mean()
        for name, table in tables.items()
    }


def replication(respondents: int, flip: float, truths: dict[str, np.ndarray], seed: int) -> dict[str, Any]:
    data = simulated(respondents, flip, np.random.default_rng(seed))
    return {quantity: coverage(data, quantity, truth) for quantity, truth in truths.items()}


if __name__ == "__main__":
    study = Study(__doc__, replications=400, quick=20)
    warnings.simplefilter("ignore", bp.AnalysisWarning)
    truths = true_effects()
    rows = {}
    for respondents, flip in itertools.product(RESPONDENTS[:1] if study.quick else RESPONDENTS, FLIPS):
        runs = study.by_seed(f"flips-{respondents}-{flip}", partial(replication, respondents, flip, truths))
        for quantity in truths:
            table = pd.DataFrame([run[quantity] for run in runs])
            rows[quantity, respondents, flip] = {**table.mean(), "error": table["corrected"].sem()}
            study.require(f"{quantity}, {respondents}, {flip}", table["corrected"].mean(), 0.93, 0.97)
    show("Coverage of 95% intervals", dict(sorted(rows.items())), ["quantity", "respondents", "flips"])
    study.finish()
