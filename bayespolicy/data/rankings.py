"""Rankings as series of choices, and back: the exploded, or rank-ordered, logit.

With utilities u, the order 1, 2, ..., J has the probability

    product over j < J of  exp(u_j) / (exp(u_j) + exp(u_{j+1}) + ... + exp(u_J)),

so each place but the last is one choice among the alternatives that have no place yet.

References
----------
Beggs, S., Cardell, S. and Hausman, J. (1981). Assessing the potential demand for electric cars. Journal
of Econometrics.
"""

from collections.abc import Sequence

import numpy as np

from bayespolicy._arrays import Array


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


def gather(
    outcome: np.ndarray, available: np.ndarray, identity: Sequence[Array]
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `explode`: each ranking's first task, and its ranks, with NaN where there is none.

    The tasks of one ranking agree in every array of `identity`.
    """
    rows = np.arange(len(outcome))
    left = available.copy()
    left[rows, outcome] = False
    continues = (available[1:] == left[:-1]).all(axis=1)
    for values in identity:
        continues &= (np.diff(values, axis=0) == 0).all(axis=tuple(range(1, values.ndim)))
    begins = np.r_[True, ~continues]
    first = np.flatnonzero(begins)
    ranking = np.cumsum(begins) - 1
    place = rows - first[ranking] + 1
    ranks = np.full(available[first].shape, np.nan)
    ranks[ranking, outcome] = place
    task, last = np.nonzero(left & (left.sum(axis=1, keepdims=True) == 1))
    ranks[ranking[task], last] = place[task] + 1
    return first, ranks
