"""How often `cross_fit` covers the true gain, when there are no effects at all and when there are some."""

import warnings
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import expit
from studies import Study, show

import bayespolicy as bp
from bayespolicy.analysis.cross_fitting import interval_columns
from bayespolicy.analysis.folds import Aim, learn_in_folds
from bayespolicy.analysis.held_out import GAIN, HeldOut
from bayespolicy.analysis.performance import Store

LEVELS = (2, 3, 3, 4, 4)
RESPONDENTS, TASKS = 200, 5
STRENGTHS = (0.01, 0.05, 0.2)
DESIGN = bp.Design({f"x{i + 1}": range(size) for i, size in enumerate(LEVELS)})
PROFILES = np.indices(LEVELS).reshape(len(LEVELS), -1).T + np.cumsum([0, *LEVELS[:-1]])
EFFECTS = {"none": np.zeros(sum(LEVELS)), "some": np.random.default_rng(0).normal(0, 0.25, sum(LEVELS))}


def model(tasks: bp.Tasks, outcome: Any = None) -> None:
    utility = tasks.onehot @ numpyro.sample("main", dist.Normal().expand([sum(LEVELS)]).to_event(1))
    numpyro.sample("outcome", dist.Bernoulli(logits=utility[:, 0] - utility[:, 1]), obs=outcome)


def replication(effects: str, interactions: str, seed: int) -> list[dict[str, float]]:
    """The steps of `cross_fit`, taken singly: the truth is that of the folds' own policies, by enumeration."""
    main = EFFECTS[effects]
    data = bp.simulate(DESIGN, model, {"main": main}, respondents=RESPONDENTS, tasks=TASKS, seed=seed)
    utility = main[PROFILES].sum(axis=1)
    gains = expit(utility[:, None] - utility).mean(axis=1) - 0.5
    fitted, penalties = bp.models.Logit(interactions), [bp.KL(strength) for strength in STRENGTHS]
    found = learn_in_folds(data, fitted, penalties, Aim(None, None, None, None), 5, seed, {}, False)
    rows = []
    for learned in found.learned:
        truth = np.mean([one.policies[0][PROFILES].prod(axis=1) @ gains for one in learned])
        held = HeldOut(found.sample, learned, GAIN)
        estimates = {"doubly robust": held.doubly_robust(), "ips": held.ips(), "snips": held.snips()}
        gain, se, low, high = interval_columns("gain", list(estimates.values()), found.sample, 0.95).values()
        covered = dict(zip(estimates, ((low <= truth) & (truth <= high)).tolist(), strict=True))
        rows.append(
            {**covered, "true gain": truth, "miss": gain[0] - truth, "se": se[0], "claim": held.model()}
        )
    return rows


def own_interval_covers(interactions: str, seed: int) -> bool:
    """Whether the Delta interval of `optimize` covers a gain of 0, when that is the truth."""
    data = bp.simulate(
        DESIGN, model, {"main": EFFECTS["none"]}, respondents=RESPONDENTS, tasks=TASKS, seed=seed
    )
    result = bp.optimize(bp.fit(data, bp.models.Logit(interactions), draws=100), progress=False)
    return bool(result.summary("value").loc["gain", "delta_low"] <= 0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bp.AnalysisWarning)
    study, table = Study(__doc__, replications=200, quick=20), {}
    cells = [("none", "full"), ("none", "shrunk"), ("some", "shrunk")]
    for effects, interactions in cells[:1] if study.quick else cells:
        store = Store(study.store and study.store / f"cross-fit-{effects}-{interactions}", {"at": STRENGTHS})
        keys = [(RESPONDENTS, seed) for seed in range(study.replications)]
        records = store.read(keys)
        for key in sorted(keys - records.keys()):
            rows = replication(effects, interactions, key[1])
            records[key] = {"seed": key[1], "error": "", "warnings": [], "rows": rows}
            store.write(key, records[key])
        for i, strength in enumerate(STRENGTHS):
            rows = [record["rows"][i] for record in records.values()]
            means = {name: np.mean([row[name] for row in rows]) for name in rows[0]}
            table[effects, interactions, strength] = means | {
                "spread": np.std([r["miss"] for r in rows], ddof=1)
            }
            study.require(f"{effects}, {interactions}, KL({strength})", means["doubly robust"], 0.93)
    show("Coverage of the gain, and means over replications", table, ["effects", "interactions", "strength"])
    own = np.mean([own_interval_covers("full", seed) for seed in range(min(study.replications, 50))])
    print(
        f"With no effects, the Delta interval of Logit('full') at KL(0.05) covers 0 in {own:.0%} of studies."
    )
    study.finish()
