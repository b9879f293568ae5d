"""A match from a few meetings of each profile, for a program that has no utility.

Such a program can only be run on a few meetings of each profile ``t`` with opponents ``u_j``. Backfitting
[1]_, which refits each term in turn to what the others leave, splits the results as::

    win(t, u_1, ...) = f(t) + Σ_j h(u_j) + x(t)' M y(u_1) + r

``f`` and ``h`` are linear in the control variates of `support`, and ``x`` and ``y`` are whitened contrasts.
Those three terms are summed over all opponents. Only ``r`` is estimated from the meetings: as they are
random permutations of the ``n`` opponents, one with the weight ``w`` counts ``n w`` times.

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
    partners: Array | None = None  # [meeting, opponent, profile]
    inverse: Array | None = None  # of each of those permutations

    def wins(self, opponents: Sequence[Array]) -> Array:
        """See `matches.Dense`."""
        wins = self.own * opponents[0].sum() + sum(self.other @ weights for weights in opponents)
        if self.bilinear is not None:
            x, M, y = self.bilinear
            wins += x @ (M @ (opponents[0] @ y))
        if self.remainder is None or self.partners is None or self.inverse is None:
            return wins
        met = math.prod(
            len(weights) * _permuted(weights, self.partners[:, i], self.inverse[:, i])
            for i, weights in enumerate(opponents)
        )
        return wins + jnp.mean(self.remainder * met, axis=0)


def backfitted(wins: Array, partners: Array, own: Regressors, other: Regressors) -> Sparse:
    """From the ``[meeting, profile]`` results of a few meetings, in which `partners` permute the opponents.

    Whatever the fit misses stays in the remainder, so it need only be good, not converged.
    """
    x, y = own.whitened, other.whitened
    bilinear = partners.shape[1] == 1 and _RESULTS_PER_TERM * x.shape[1] ** 2 <= wins.size
    inverse = jnp.argsort(partners, axis=-1)
    mean = wins.mean()
    r = (wins - mean).astype(np.float32)
    f = h = M = jnp.zeros((), np.float32)
    for _ in range(_SWEEPS):
        step = own.fitted(r.mean(axis=0))
        f += step
        r -= step
        by_opponent = jnp.take_along_axis(r[:, None], inverse, axis=-1).mean(axis=(0, 1))
        step = other.fitted(by_opponent)
        h += step
        r -= step[partners].sum(axis=1)
        if bilinear:  # x and y are white, so a mean of products is nearly least squares
            met = y[partners[:, 0]]
            step = _DAMPING * x.T @ jnp.sum(r[..., None] * met, axis=0) / r.size  # the mean of r x y'
            M += step
            r -= jnp.sum((x @ step) * met, axis=-1)  # x'My
    return Sparse(mean + f, h, (x, M, y) if bilinear else None, r, partners, inverse)


@jax.custom_vjp
def _permuted(values: Array, orders: Array, inverse: Array) -> Array:
    """``values[orders]``. Its transpose reads them in the inverse orders, which is faster than a scatter."""
    return values[orders]


_permuted.defvjp(
    lambda values, orders, inverse: (values[orders], inverse),
    lambda inverse, cotangent: (sum(map(jnp.take, cotangent, inverse)), None, None),
)
