"""Rankings as series of choices, and back: the exploded, or rank-ordered, logit.

With utilities u, the order 1, 2, ..., J has the probability

    product over j < J of  exp(u_j) / (exp(u_j) + exp(u_{j+1}) + ... + exp(u_J)),

so each place but the last is one choice among the alternatives that have no place yet.

References
----------
Beggs, S., Cardell, S. and Hausman, J. (1981). Assessing the potential demand for electric cars. Journal
of Econometrics.
"""

import numpy as np

from bayespolicy.data.tasks import Tasks, numeric_values


def with_unranked_last(ranks: np.ndarray, available: np.ndarray) -> np.ndarray:
    """``[ranking, alternative]`` ranks in which those that are NaN share the mean of the places left."""
    placed = (available & ~np.isnan(ranks)).sum(axis=1, keepdims=True)
    rest = (placed + 1 + available.sum(axis=1, keepdims=True)) / 2
    return np.where(np.isnan(ranks), rest, ranks) * available


def explode(ranks: np.ndarray, available: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each choice in some rankings: its ranking, and the masks of its winner and of what was left."""
    places = np.arange(1, ranks.shape[1])
    holders = ((ranks[:, None] == places[:, None]) & available[:, None]).sum(axis=2)
    ranking, step = np.nonzero((holders == 1) & (places < available.sum(axis=1, keepdims=True)))
    place = places[step, None]
    left = available[ranking] & (ranks[ranking] >= place)
    return ranking, left & (ranks[ranking] == place), left


def gather(tasks: Tasks, outcome: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `explode`: each ranking's first task, and its ranks, with NaN where there is none."""
    available = np.asarray(tasks.available)
    levels = np.asarray(tasks.levels)
    left = available.copy()
    left[np.arange(tasks.size), outcome] = False
    continues = (
        (available[1:] == left[:-1]).all(axis=1)
        & (levels[1:] == levels[:-1]).all(axis=(1, 2))
        & (np.diff(numeric_values(tasks), axis=0) == 0).all(axis=(1, 2))
        & (np.diff(tasks.respondent) == 0)
    )
    begins = np.r_[True, ~continues]
    first = np.flatnonzero(begins)
    ranking = np.cumsum(begins) - 1
    place = np.arange(tasks.size) - first[ranking] + 1
    ranks = np.full(available[first].shape, np.nan)
    ranks[ranking, outcome] = place
    task, last = np.nonzero(left & (left.sum(axis=1, keepdims=True) == 1))
    ranks[ranking[task], last] = place[task] + 1
    return first, ranks
