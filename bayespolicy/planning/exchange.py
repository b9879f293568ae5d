"""Choosing tasks by exchange, as in Fedorov's algorithm, from candidates that evolve.

The criterion is ``tr(W Σ)``, where ``Σ`` is the covariance after the wave. A task with the row ``z`` lowers
it by ``z′ΣWΣz / (1 + z′Σz)``. With ``W = Σ⁻¹`` that orders tasks as ``det Σ`` does, which is D-efficiency.

Two tasks of one version, whose answers have the correlation ``ρ``, add ``2ρ z₁′ΣWΣz₂`` to the criterion, to
first order. A candidate pays for what it adds beyond the usual, so no version asks one thing over and over.

Each step takes one task out of each of a few versions, and gives their places to the best of them and of
some candidates. Each sweep over all tasks has new candidates, most of which are variations on those chosen.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from pandas.util import hash_array
from scipy.optimize import linear_sum_assignment

from bayespolicy._arrays import MEMORY, joined, take
from bayespolicy._progress import progress_bar
from bayespolicy.planning.candidates import Candidates
from bayespolicy.planning.information import Rows

_SWEEPS = 5
_STEPS = 40  # in a sweep, if there are tasks enough. The tasks of one step do not allow for one another
_CANDIDATES = (2048, 4096)  # the fewest and the most in a sweep
_RANDOM = 0.25  # of them
_WORK = 2**26  # multiplications that a step spends on comparing candidates, unless that leaves it too few
_SHORTLIST = (48, 4)  # candidates that are held against the versions: so many, and so many more for each
_REPEATED = 0.95  # of a gain is left, to the power of the squared times that a version shows its profiles


class Pool(NamedTuple):
    """Tasks with their rows."""

    levels: np.ndarray  # [task, profile, factor]
    profiles: np.ndarray  # [task, profile]: a hash of each, whose sum is the task's
    slopes: np.ndarray  # [task, set, answer, coordinate]
    loadings: np.ndarray  # [task, set, answer, taste]


def exchanged(
    versions: np.ndarray,
    free: np.ndarray,
    candidates: Candidates,
    rows_of: Callable[[np.ndarray], Rows],
    weights: np.ndarray | None,
    rng: np.random.Generator,
    progress: bool,
) -> np.ndarray:
    """Better tasks in the `free` places of some ``[version, task, profile, factor]`` levels.

    The rows must count all who answer a version. Without `weights`, the aim is D-efficiency.
    """
    multipliers = rng.integers(2**62, size=versions.shape[-1])

    def pool_of(levels: np.ndarray) -> Pool:
        profiles = hash_array((levels @ multipliers).ravel()).reshape(levels.shape[:2])
        return Pool(levels, profiles, *rows_of(levels))

    chosen = pool_of(np.concatenate(versions))
    slots = np.arange(free.size).reshape(free.shape)
    count = int(np.clip(2 * free.sum(), *_CANDIDATES))
    count = min(count, max(2 * MEMORY // chosen.slopes[0].size, _CANDIDATES[0] // 4))
    precision = np.eye(chosen.slopes.shape[-1]) + _information(chosen.slopes)
    with progress_bar("Choosing tasks", _SWEEPS, progress, "sweeps") as bar:
        for _ in range(_SWEEPS):
            fresh = candidates.random(int(_RANDOM * count), rng)
            varied = candidates.varied(chosen.levels[free.ravel()], count - len(fresh), rng)
            pool = pool_of(np.concatenate([fresh, varied]))
            for leaving in _steps(slots, free, rng):
                precision -= _information(chosen.slopes[leaving])
                covariance = np.linalg.inv(precision)
                gain = covariance if weights is None else covariance @ weights @ covariance
                rivals = joined(
                    [take(chosen, leaving), _shortlist(pool, len(leaving), covariance, gain, rng)]
                )
                others = slots[leaving // free.shape[1]]
                others = others[others != leaving[:, None]].reshape(len(leaving), free.shape[1] - 1)
                scores = _scores(rivals, take(chosen, others), covariance, gain)
                winners = linear_sum_assignment(scores, maximize=True)[1]
                for held, entering in zip(chosen, rivals, strict=True):
                    held[leaving] = entering[winners]
                precision += _information(chosen.slopes[leaving])
            bar.update()
    return chosen.levels.reshape(versions.shape)


def _shortlist(
    pool: Pool, places: int, covariance: np.ndarray, gain: np.ndarray, rng: np.random.Generator
) -> Pool:
    """The best distinct candidates for so many places, of as many as there is time to compare."""
    length = _SHORTLIST[0] + _SHORTLIST[1] * places
    compared = max(_WORK // (pool.slopes[0].size * len(gain)), 2 * length)
    if compared < len(pool.levels):
        pool = take(pool, rng.permutation(len(pool.levels))[:compared])
    best = np.argsort(-_gains(pool.slopes, covariance, gain)[0])
    _, first = np.unique(pool.profiles[best].sum(axis=1), return_index=True)
    found: Pool = take(pool, best[np.sort(first)[:length]])
    return found


def _steps(slots: np.ndarray, free: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """All the free places, some at a time, no two of which are in one version."""
    most = -(-int(free.sum()) // _STEPS)
    for position in rng.permutation(free.shape[1]):
        places = rng.permutation(slots[free[:, position], position])
        yield from (places[first : first + most] for first in range(0, len(places), most))


def _information(slopes: np.ndarray) -> np.ndarray:
    rows = slopes.reshape(-1, slopes.shape[-1])
    return np.asarray(rows.T @ rows)


def _gains(slopes: np.ndarray, covariance: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``[task]``, summed over each one's rows; and its slopes times ``ΣWΣ / (1 + z′Σz)``."""
    rows = slopes.reshape(-1, slopes.shape[-1])
    spread = rows @ covariance
    pulled = (spread if gain is covariance else rows @ gain) / (1 + np.vecdot(spread, rows))[:, None]
    return np.vecdot(pulled, rows).reshape(len(slopes), -1).sum(axis=1), pulled.reshape(slopes.shape)


def _scores(rivals: Pool, others: Pool, covariance: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """``[version, rival]``: what each would gain beside the ``[version, task]`` `others`."""
    gains, pulled = _gains(rivals.slopes, covariance, gain)
    overlap = np.zeros((len(others.levels), len(gains)))
    for each in range(pulled.shape[1]):  # a respondent has one set of covariates
        products = np.tensordot(others.slopes[:, :, each], pulled[:, each], (-1, -1))
        correlations = np.tensordot(others.loadings[:, :, each], rivals.loadings[:, each], (-1, -1))
        overlap += (products * correlations).sum(axis=(1, 2)).sum(axis=-1)
    usual = overlap.sum(axis=1, keepdims=True).clip(0) / (gains.sum() or 1)
    shown = others.profiles.reshape(len(overlap), others.profiles[0].size, 1)
    repeats = sum((shown == profiles).sum(axis=1) ** 2 for profiles in rivals.profiles.T)
    copies = (others.profiles.sum(axis=-1, keepdims=True) == rivals.profiles.sum(axis=-1)).sum(axis=1)
    scores = gains * _REPEATED**repeats - 2 * (overlap - usual * gains)
    return np.asarray(scores - copies * (1 + np.ptp(scores)))
