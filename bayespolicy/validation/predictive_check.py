"""A posterior predictive check [1]_ of each level's marginal mean, and of how respondents differ in it.

Each draw answers the study's tasks again, with respondents whose own variables are drawn anew, so that the
check tests their distribution too [2]_.

References
----------
.. [1] Gelman, Meng and Stern (1996). Posterior predictive assessment of model fitness via realized
   discrepancies. Statistica Sinica 6(4), 733–760.
.. [2] Marshall and Spiegelhalter (2007). Identifying outliers in Bayesian hierarchical models: a
   simulation-based approach. Bayesian Analysis 2(2), 409–444.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from bayespolicy._errors import require_prob
from bayespolicy._progress import stage
from bayespolicy.data.conjoint import Conjoint, as_shown, task_weights
from bayespolicy.data.tasks import outcome_kind
from bayespolicy.inference.derived import simulated_outcomes
from bayespolicy.inference.fitted import Fitted
from bayespolicy.questions.people import People

DECILES = np.arange(1, 10) / 10
STATISTICS = ["mean", "sd", *(f"{decile:.0%}" for decile in DECILES)]
_MOST_DRAWS = 1000
_ROUNDING = 1e-9


def predictive_check(
    fit: Fitted, by: str | Sequence[str] | None, prob: float, progress: bool
) -> pd.DataFrame:
    """The table of `Fit.check`."""
    tail = (1 - require_prob(prob)) / 2
    data = fit.data
    groups = {name: fit.frame.among(each.among) for name, each in People(by=by).split(fit).items()}
    posterior = fit.posterior.before_rescaling().thinned(_MOST_DRAWS)
    with stage("Simulating answers", progress):
        (replicates,) = simulated_outcomes(fit.program, posterior, data, False, fit.seed, anew=True)
    kind = outcome_kind(data.tasks)
    settled = data.outcome.copy()  # the model never ties, so a coin gives the answers its spread
    ties = kind.ties(data.outcome)
    settled[ties] = np.random.default_rng(fit.seed).integers(2, size=settled[ties].shape)
    outcomes = np.array([kind.per_profile(each).ravel() for each in (data.outcome, settled, *replicates)])
    with_ties, found = np.split(np.stack([_statistics(data, x, outcomes) for x in groups.values()], 1), [1])
    overall = _overall(found)
    found[0, :, 0] = with_ties[0, :, 0]
    listed = found[:, :, : len(STATISTICS)].reshape(len(found), -1)
    observed, simulated = listed[0], listed[1:]
    low, high = np.quantile(simulated, [tail, 1 - tail], axis=0)
    tails = [(side * (simulated - observed) > -_ROUNDING).mean(axis=0) for side in (-1, 1)]
    p_value = np.where(np.isnan(observed), np.nan, np.minimum(2 * np.minimum(*tails), 1))
    columns = {"observed": observed, "predicted": simulated.mean(axis=0), "low": low, "high": high}
    rows = [(group, name, *label) for group in groups for name in STATISTICS for label in data.design.labels]
    index = pd.MultiIndex.from_tuples(rows, names=["group", "statistic", "factor", "level"])
    table = pd.DataFrame(columns | {"p_value": p_value}, index if by else index.droplevel(0))
    table.attrs = {"quantity": "check", "prob": float(prob), "p_value": overall}
    return table


def _statistics(data: Conjoint, tasks: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """``[set of answers, statistic, level]`` for a mask of tasks. A ranking counts by its first place.

    After the `STATISTICS` come the shares of respondents up to each decile's median over the sets.
    """
    rows = np.intersect1d(np.flatnonzero(tasks), as_shown(data).rows)
    shown = data.tasks.take(rows)
    task, place, level = np.nonzero(shown.onehot * ~shown.is_none[..., None])  # a status quo is no profile
    profile = rows[task] * data.n_alternatives + place
    weights = task_weights(data)[rows[task]]
    found = np.full((len(outcomes), len(STATISTICS) + len(DECILES), len(data.design.labels)), np.nan)
    for one in np.unique(level[weights > 0]):
        holds = (level == one) & (weights > 0)
        _, respondent = np.unique(shown.respondent[task[holds]], return_inverse=True)
        totals = np.bincount(respondent, weights[holds])
        shares = (weights[holds] / totals[respondent], (respondent, np.arange(holds.sum())))
        own = outcomes[:, profile[holds]] @ sparse.csr_array(shares).T  # [set of answers, respondent]
        people = totals / np.bincount(respondent)
        centred = own - np.average(own, axis=1, weights=people, keepdims=True)
        found[:, 0, one] = np.average(own, axis=1, weights=totals)
        found[:, 1, one] = np.sqrt(np.average(centred**2, axis=1, weights=people))
        deciles = np.quantile(own, DECILES, axis=1, weights=people, method="inverted_cdf")
        below = [
            np.average(own < usual + _ROUNDING, axis=1, weights=people)
            for usual in np.median(deciles, axis=1)
        ]
        found[:, 2:, one] = np.vstack([deciles, below]).T
    return found


def _overall(found: np.ndarray) -> float:
    """The share of all the sets of answers that are, in some level, as far from the others as the first.

    The distance is Mahalanobis's, which sees a wrong shape where the mean and the spread are right. A decile
    jumps between the few values that a respondent's mean can take, so the shares stand in for it.
    """
    smooth = np.nan_to_num(np.delete(found, slice(2, len(STATISTICS)), axis=2))
    by_level = (smooth - smooth.mean(axis=0)).transpose(1, 3, 0, 2)  # [group, level, set, statistic]
    leverage = np.sum(by_level * np.linalg.pinv(by_level, _ROUNDING).mT, axis=-1)
    farthest = leverage.max(axis=(0, 1))
    return float(np.mean(farthest >= farthest[0] - _ROUNDING))
