"""The paper's average-case study: coverage of the policy and its value, and the Max-AMCE comparison."""

import numpy as np
import xarray as xr
from binary_ratings import SIZES, World
from studies import Study, scores, show

import bayespolicy as bp

COMPARED = 20  # replications at each size whose data are made again for Max-AMCE


def against_max_amce(world: World, runs: xr.Dataset) -> dict[str, float]:
    """True values of the estimated policy and of Max-AMCE: whole, and each at the other's distance."""
    values = []
    for size in runs["respondents"].to_numpy():
        for number, seed in enumerate(runs["seed"].to_numpy()[:COMPARED]):
            data = bp.simulate(world.design, world, respondents=size, alternatives=1, seed=seed)
            corner = np.array([float("1" in level) for level in bp.max_amce(data).values()])
            policy = runs["estimate"].sel(respondents=size, replication=number).to_numpy()[1:-1:2]
            near = 0.5 + (corner - 0.5) * np.linalg.norm(policy - 0.5) / np.linalg.norm(corner - 0.5)
            values.append(world.value(np.array([0 * policy + 0.5, policy, near, corner])))
    reference, policy, near, corner = np.transpose(values)
    return {
        "reference": reference.mean(),
        "policy": policy.mean(),
        "Max-AMCE": corner.mean(),
        "Max-AMCE, equal distance": near.mean(),
        "best profile": world.value(world.best(0.0)),
        "policy wins": np.mean(policy > corner),
        "at equal distance": np.mean(policy > near),
        "largest error": np.std(values, axis=0, ddof=1).max() / np.sqrt(len(values)),
    }


if __name__ == "__main__":
    study = Study(__doc__, replications=200, quick=25)
    pooled, cells, compared = {}, {}, {}
    for factors in (5,) if study.quick else (5, 10, 20):
        world = World(factors)
        runs = study.run(
            f"average-{factors}",
            world.design,
            world,
            respondents=SIZES[:2] if study.quick else SIZES,
            fitting={"model": bp.models.Linear("full")},
            **world.options(),
        )
        for quantity in ("policy", "optimum"):
            pooled[factors, quantity] = found = scores([runs], quantity)
            for interval in ("delta", "posterior"):
                study.require(f"{factors} factors, {quantity}, {interval}", found[interval], 0.93, 0.97)
            for size in runs["respondents"].to_numpy():
                cells[factors, quantity, size] = scores([runs.sel(respondents=[size])], quantity)
        compared[factors, round(world.strength, 2)] = against_max_amce(world, runs)
    show("Each cell", cells, ["factors", "quantity", "n"])
    show("Over all sample sizes", pooled, ["factors", "quantity"])
    show("True values", compared, ["factors", "strength"])
    study.finish()
