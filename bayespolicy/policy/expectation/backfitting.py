"""A match from a few meetings of each profile, for a program that has no utility.

Such a program can only be run on a few meetings of each profile ``t`` with opponents ``u_j``. Backfitting
[1]_, which refits each term in turn to what the others leave, splits the results as::

    win(t, u_1, ...) = f(t) + Σ_j h(u_j) + x(t)' M y(u_1) + r

``f`` and ``h`` are linear in the control variates of `support`, and ``x`` and ``y`` are whitened contrasts.
Those three terms are summed over all opponents. Only ``r`` is estimated from the meetings. The ``n`` nodes
are in random order and each meets the one a few places ahead, so one with the weight ``w`` counts ``n w``
times.

References
----------
.. [1] Buja, A., Hastie, T. and Tibshirani, R. (1989). Linear smoothers and additive models. The Annals of
   Statistics 17(2), 453–510.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy.policy.expectation.support import Support

_MEETINGS = 2  # of each node
_SWEEPS = 3  # of backfitting
_DAMPING = 0.85  # of a step in the bilinear term
_RESULTS_PER_TERM = 6  # that the bilinear term needs for each entry of M
_FLAT = 1e-4  # a variance under which the nodes do not vary in a direction


class Regressors(NamedTuple):
    """What `backfitted` regresses on, for one side's nodes. Single precision is several times faster."""

    basis: Array  # [feature, profile]: orthonormal, and spanning the control variates
    whitened: Array  # [profile, contrast]: uncorrelated over the profiles

    @classmethod
    def of(cls, support: Support) -> "Regressors":
        """For some nodes."""
        support = jax.device_get(support)
        control = support.control
        assert control is not None
        contrasts = support.onehot @ control.lift
        spectrum, axes = np.linalg.eigh(contrasts.T @ contrasts / len(contrasts))
        whitened = contrasts @ (axes * np.where(spectrum > _FLAT, spectrum, np.inf) ** -0.5)
        basis = control.whitener.astype(np.float32) @ control.features.astype(np.float32)
        return cls(basis, whitened.astype(np.float32))

    def fitted(self, values: Array) -> Array:
        """The part of some values that the control variates explain."""
        return (self.basis @ values) @ self.basis


class Sparse(NamedTuple):
    """An additive model of the result, and a remainder that is seen in a few meetings."""

    own: Array  # f: [profile]
    other: Array  # h: [opponent's profile]
    bilinear: tuple[Array, Array, Array] | None = None  # x, M and y
    remainder: Array | None = None  # r: [meeting, profile]

    def wins(self, opponents: Sequence[Array]) -> Array:
        """See `matches.Dense`."""
        wins = self.own * opponents[0].sum() + sum(self.other @ weights for weights in opponents)
        if self.bilinear is not None:
            x, M, y = self.bilinear
            wins += x @ (M @ (opponents[0] @ y))
        if self.remainder is None:
            return wins
        for r, ahead in zip(self.remainder, places_ahead(len(opponents)), strict=True):
            counts = (len(w) * jnp.roll(w, -places) for w, places in zip(opponents, ahead, strict=True))
            wins += r * math.prod(counts) / _MEETINGS
        return wins


def places_ahead(opponents: int) -> np.ndarray:
    """``[meeting, opponent]``: node ``i`` meets node ``i`` plus this. As squares, no gaps recur in two."""
    return np.arange(1, _MEETINGS * opponents + 1).reshape(_MEETINGS, opponents) ** 2


def backfitted(wins: Array, opponents: int, own: Regressors, other: Regressors) -> Sparse:
    """From the ``[meeting, profile]`` results of the meetings that `places_ahead` sets.

    Whatever the fit misses stays in the remainder, so it need only be good, not converged.
    """
    ahead = places_ahead(opponents)

    def met(values: Array) -> Array:
        """``[meeting, profile, ...]``: the sum of some values of a profile's opponents."""
        return jnp.stack([sum(jnp.roll(values, -places, axis=0) for places in each) for each in ahead])

    x, y = own.whitened, other.whitened
    bilinear = opponents == 1 and _RESULTS_PER_TERM * x.shape[1] ** 2 <= wins.size
    mean = wins.mean()
    r = (wins - mean).astype(np.float32)
    f = h = M = jnp.zeros((), np.float32)
    for _ in range(_SWEEPS):
        step = own.fitted(r.mean(axis=0))
        f += step
        r -= step
        by_opponent = [jnp.roll(r[meeting], places) for (meeting, _), places in np.ndenumerate(ahead)]
        step = other.fitted(jnp.stack(by_opponent).mean(axis=0))
        h += step
        r -= met(step)
        if bilinear:  # x and y are white, so a mean of products is nearly least squares
            step = _DAMPING * x.T @ jnp.sum(r[..., None] * met(y), axis=0) / r.size  # the mean of r x y'
            M += step
            r -= jnp.sum((x @ step) * met(y), axis=-1)  # x'My
    return Sparse(mean + f, h, (x, M, y) if bilinear else None, r)
