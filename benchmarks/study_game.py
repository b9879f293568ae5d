"""The paper's game: two parties choose their candidate's gender, and face closed primaries."""

from functools import partial
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import expit, rel_entr
from studies import Study, scores, show

import bayespolicy as bp

SHARES = (0.2, 0.3, 0.5, 0.65, 0.8)
SIZES = (1000, 5000, 10_000)
STRENGTH = 0.05
# Logits for Republican and for Democratic voters: of a woman over a man, and of a Republican over a Democrat.
PRIMARY, GENERAL, LOYALTY = np.array([-0.5, 0.7]), np.array([-0.3, 0.4]), np.array([1.0, -1.0])

DESIGN = bp.Design({"party": ["R", "D"], "gender": ["Man", "Woman"]})
GAME = bp.Game(
    *(bp.Player(party, allow={"party": [party]}, primary=bp.Primary({party: 1})) for party in "RD"),
    voters="voter",
)


def voters(tasks: bp.Tasks, outcome: Any = None) -> None:
    group = tasks.covariates["voter"][:, None] == np.arange(2)
    party, woman = (tasks.levels[:, 0] - tasks.levels[:, 1]).T
    gender = (party == 0) * (group @ PRIMARY) + (party != 0) * (group @ GENERAL)
    numpyro.sample("outcome", dist.Bernoulli(logits=gender * woman - (group @ LOYALTY) * party), obs=outcome)


def equilibrium(share: float) -> dict[str, Any]:
    """Each party's chance of entering a woman, by a grid search that closes in to a step of 1e-6."""
    wins = np.array([share, 1 - share]) @ expit(LOYALTY[:, None] + GENERAL[:, None] * np.array([0, 1, -1]))

    def value(red: np.ndarray, blue: np.ndarray) -> np.ndarray:
        # A woman is nominated if entrant and rival both are women, or if the only one wins.
        red, blue = red / 2 + expit(PRIMARY[0]) / 2, blue / 2 + expit(PRIMARY[1]) / 2
        return wins[0] + red * (1 - blue) * (wins[1] - wins[0]) + (1 - red) * blue * (wins[2] - wins[0])

    best = np.array([0.5, 0.5])
    for reach in (0.5, 0.02, 0.0005):
        grids = np.clip(best[:, None] + np.linspace(-reach, reach, 1001), 0, 1)
        cost = STRENGTH * (rel_entr(grids, 0.5) + rel_entr(1 - grids, 0.5))
        objective = value(grids[0][:, None], grids[1]) - cost[0][:, None] + cost[1]
        best = grids[[0, 1], [objective.min(axis=1).argmax(), objective.max(axis=0).argmin()]]
    return {"policy": [[1, 0, 1 - best[0], best[0]], [0, 1, 1 - best[1], best[1]]], "optimum": value(*best)}


if __name__ == "__main__":
    study = Study(__doc__, replications=100, quick=30)
    sizes = SIZES[:1] if study.quick else SIZES
    runs = {
        share: study.run(
            f"game-{share}",
            DESIGN,
            voters,
            respondents=sizes,
            covariates={"voter": {"R": share, "D": 1 - share}},
            fitting={"model": bp.models.Logit("none", groups="voter", stages="party")},
            analysis=partial(bp.minimax, game=GAME, penalty=bp.KL(STRENGTH), progress=False),
            truth=equilibrium(share),
            seed=round(100 * share),
        )
        for share in (SHARES[1:2] if study.quick else SHARES)
    }
    cells = {
        (share, size): scores([run.sel(respondents=[size])], "policy")
        for share, run in runs.items()
        for size in sizes
    }
    pooled = {
        (size, quantity): scores([run.sel(respondents=[size]) for run in runs.values()], quantity)
        for size in sizes
        for quantity in ("policy", "optimum")
    }
    for (size, quantity), found in pooled.items():
        for interval in ("delta", "posterior"):
            study.require(f"n = {size}, {quantity}, {interval}", found[interval], 0.92)
    show("The policies in each cell", cells, ["Republican share", "n"])
    show("Over all shares", pooled, ["n", "quantity"])
    study.finish()
