"""Forced choices by two latent classes of respondent, fitted by a probit mixture with one class too many.

The spare class's share and effects are then barely identified, although the population's predictions are.
The draws come from a Gibbs sampler, which is many times quicker here than HMC, through `Fit.from_draws`.
"""

import warnings
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr, ndtri, rel_entr, softmax
from studies import Study, show

import bayespolicy as bp

LEVELS = (2, 3, 3)
DESIGN = bp.Design({f"x{i + 1}": range(size) for i, size in enumerate(LEVELS)})
SHARES = np.array([0.65, 0.35, 0.0])
MAIN = np.array([[0, 0.6, 0, 0.3, -0.3, 0, 0.2, 0.4], [0, -0.5, 0, -0.2, 0.5, 0, 0.5, -0.1], [0] * 8])
RESPONDENTS, TASKS = 150, 6
STRENGTH = 0.1
PROFILES = np.indices(LEVELS).reshape(len(LEVELS), -1).T + DESIGN.offsets[:-1]
_UTILITY = MAIN[:, PROFILES].sum(axis=-1)
PAYOFF = SHARES @ ndtr(_UTILITY[:, :, None] - _UTILITY[:, None]).mean(axis=-1)


def three_classes(tasks: bp.Tasks, outcome: Any = None) -> None:
    main = numpyro.sample("main", dist.Normal(0, 1).expand(MAIN.shape).to_event(2))
    shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
    with numpyro.plate("respondent", tasks.n_respondents):
        member = numpyro.sample("member", dist.Categorical(shares))
    margin = ((tasks.onehot[:, 0] - tasks.onehot[:, 1]) * main[member][tasks.respondent]).sum(axis=-1)
    logits = jax.scipy.special.log_ndtr(margin) - jax.scipy.special.log_ndtr(-margin)
    with numpyro.plate("task", tasks.size):
        numpyro.sample("outcome", dist.Bernoulli(logits=logits), obs=outcome)


def gibbs(data: bp.Conjoint, seed: int, draws: int = 400, thin: int = 5) -> dict[str, np.ndarray]:
    """In turn: each respondent's class, the shares, each task's latent margin, and the classes' effects."""
    rng = np.random.default_rng(seed)
    lead = (data.tasks.onehot[:, 0] - data.tasks.onehot[:, 1]) * (2 * data.outcome - 1)[:, None]
    lead = lead.reshape(RESPONDENTS, TASKS, -1)
    grams = np.einsum("rta,rtb->rab", lead, lead)
    main = rng.normal(0, 0.3, MAIN.shape)
    shares = np.full(3, 1 / 3)
    kept = []
    for _ in range(thin * (draws + 60)):
        margins = lead @ main.T
        member = (log_ndtr(margins).sum(axis=1) + np.log(shares) + rng.gumbel(size=(RESPONDENTS, 3))).argmax(
            1
        )
        inside = np.eye(3)[member].T
        shares = rng.dirichlet(1 + inside.sum(axis=1))
        own = margins[np.arange(RESPONDENTS), :, member]
        latent = own - ndtri(rng.random(own.shape) * ndtr(own))
        covariance = np.linalg.inv(np.tensordot(inside, grams, 1) + np.eye(MAIN.shape[1]))
        mean = covariance @ (inside @ np.einsum("rta,rt->ra", lead, latent))[..., None]
        main = (mean + np.linalg.cholesky(covariance) @ rng.normal(size=mean.shape))[..., 0]
        kept.append((main, shares))
    mains, each = zip(*kept[-thin * draws :: thin], strict=True)
    return {"main": np.array(mains)[None], "shares": np.array(each)[None]}


def value(policy: np.ndarray) -> float:
    return float(policy[PROFILES].prod(axis=1) @ PAYOFF)


def true_policy() -> np.ndarray:
    def policy(logits: np.ndarray) -> np.ndarray:
        return np.concatenate([softmax(part) for part in np.split(logits, DESIGN.offsets[1:-1])])

    def loss(logits: np.ndarray) -> float:
        return STRENGTH * rel_entr(policy(logits), 1 / np.repeat(LEVELS, LEVELS)).sum() - value(
            policy(logits)
        )

    return policy(minimize(loss, np.zeros(sum(LEVELS)), jac="3-point", tol=1e-10).x)


def fitted(seed: int) -> bp.Fit:
    truth = {"main": MAIN, "shares": SHARES}
    data = bp.simulate(DESIGN, three_classes, truth, respondents=RESPONDENTS, tasks=TASKS, seed=seed)
    return bp.Fit.from_draws(three_classes, data, gibbs(data, seed))


def replication(fit: bp.Fit, best: np.ndarray) -> pd.DataFrame:
    """Each level and the optimum, beside its truth."""
    result = bp.optimize(fit, bp.KL(STRENGTH), progress=False)
    table = pd.concat([result.summary(), result.summary("value").loc[["optimum"]]], ignore_index=True)
    return table.assign(truth=[*best, value(best)], quantity=["policy"] * len(best) + ["optimum"])


def scored(tables: list[pd.DataFrame]) -> dict[tuple[str, str], dict[str, float]]:
    rows = {}
    for quantity, table in pd.concat(tables).groupby("quantity"):
        for kind, centre, se in (("delta", "estimate", "se"), ("posterior", "posterior_mean", "sd")):
            low, high = table[f"{kind}_low"], table[f"{kind}_high"]
            by_entry = table.groupby(level=0)
            rows[str(quantity), kind] = {
                "coverage": table["truth"].between(low, high).mean(),
                "width": (high - low).mean(),
                "se/spread": (by_entry[f"{kind}_{se}"].mean() / by_entry[centre].std()).mean(),
            }
    return rows


if __name__ == "__main__":
    study = Study(__doc__, replications=200, quick=6)
    warnings.simplefilter("ignore", bp.AnalysisWarning)
    best = true_policy()
    runs = study.by_seed("latent-classes", lambda seed: replication(fitted(seed), best).to_dict("list"))
    table = scored([pd.DataFrame(run) for run in runs])
    show("Three classes fitted to two", table, ["quantity", "interval"])
    for interval in ("delta", "posterior"):
        study.require(f"policy, {interval}", table["policy", interval]["coverage"], 0.92)
    study.finish()
