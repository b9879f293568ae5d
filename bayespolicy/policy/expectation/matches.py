"""Matches: linear maps from the opponents' weights to the chance that each profile wins.

`Dense` tabulates every meeting, and `LogitShares` integrates utilities. A program that has no utility can
only be run on a few meetings of each profile ``t`` with opponents ``u_j``. Backfitting [1]_, which refits
each term in turn to what the others leave, splits the results as::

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
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy.policy.expectation import gumbel_max
from bayespolicy.policy.expectation.links import Convolution
from bayespolicy.policy.expectation.support import Support

_SWEEPS = 3  # of backfitting
_DAMPING = 0.85  # of a step in the bilinear term
_RESULTS_PER_TERM = 6  # that the bilinear term needs for each entry of M


class Dense(NamedTuple):
    """Every profile meets every combination of opponents."""

    table: Array  # [profile, *opponent]

    def wins(self, opponents: Sequence[Array]) -> Array:
        """``[profile]``, given each opponent's weights on its profiles."""
        table = self.table
        for weights in opponents:
            table = table @ weights
        return table


class LogitShares(NamedTuple):
    """The integral of `gumbel_max`, for any number of opponents."""

    own: gumbel_max.Binned
    other: gumbel_max.Binned
    points: Array  # [kind, point]
    gumbel: gumbel_max.Gumbel  # [point, bin, power]
    weights: Array  # [kind, point]: of the kinds and the grid, times the chance of beating "none"

    def wins(self, opponents: Sequence[Array]) -> Array:
        """See `Dense`."""
        by_kind = self.own.values(self.by_bin(opponents))
        return jnp.ones(len(by_kind)) @ by_kind  # XLA would fuse a sum with the look-ups, in the wrong order

    def by_bin(self, opponents: Sequence[Array]) -> Array:
        """``[kind, bin, power]``: each kind's weight times the share won, as a polynomial in the offset."""
        density, cdf = self.gumbel
        beaten = self.weights
        for weights in opponents:
            beaten *= jnp.tensordot(self.other.totals(weights, len(cdf)), cdf, ((1, 2), (1, 2)))
        return jnp.tensordot(beaten, density, 1)


class Regressors(NamedTuple):
    """What `backfitted` regresses on, for one side's nodes. Single precision is several times faster."""

    basis: Array  # [feature, profile]: orthonormal, and spanning the control variates
    whitened: Array  # [profile, contrast]: uncorrelated over the profiles

    @classmethod
    def of(cls, support: Support) -> "Regressors":
        """From nodes that are held in NumPy."""
        control = support.control
        assert control is not None
        contrasts = support.onehot @ control.lift
        spectrum, axes = np.linalg.eigh(contrasts.T @ contrasts / len(contrasts))
        whitened = contrasts @ (axes * np.where(spectrum > 1e-4, np.maximum(spectrum, 1e-4) ** -0.5, 0))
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
        """See `Dense`."""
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


Match = Convolution | Dense | LogitShares | Sparse


def logit_shares(
    own: Array, other: Array, none: Array | None, kinds: Array, size: int, contestants: int
) -> LogitShares:
    """From ``[kind, profile]`` utilities, that of "none" if it competes, and the kinds' weights."""
    every = [own, other, *([] if none is None else [none[:, None]])]
    low = reduce(jnp.minimum, [utility.min(axis=1) for utility in every])
    high = reduce(jnp.maximum, [utility.max(axis=1) for utility in every])
    squeeze = gumbel_max.squeeze(high - low, kinds, size, contestants)
    width = jnp.max(squeeze * (high - low))  # one step serves all kinds
    z, weights = gumbel_max.grid(squeeze * low, squeeze * low + width, size, contestants)
    if none is not None:
        weights *= gumbel_max.cdf(z - (squeeze * none)[:, None])
    gumbel = gumbel_max.binned_gumbel(z[0, 1] - z[0, 0], size)
    weights = kinds[:, None] * weights
    z /= squeeze[:, None]
    return LogitShares(gumbel_max.binned(z, own), gumbel_max.binned(z, other), z, gumbel, weights)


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
            step = _DAMPING * _products(x, met, r) / r.size
            M += step
            r -= _bilinear(x, met, step)
    return Sparse(mean + f, h, (x, M, y) if bilinear else None, r, partners, inverse)


@jax.custom_vjp
def _products(x: Array, met: Array, r: Array) -> Array:
    """``Σ r x y'`` over all meetings, whose opponents have the ``[meeting, profile, contrast]`` ``y``."""
    return x.T @ sum(r[i, :, None] * met[i] for i in range(len(r)))


@jax.custom_vjp
def _bilinear(x: Array, met: Array, M: Array) -> Array:
    """``[meeting, profile]``: ``x'My``."""
    return jnp.sum((x @ M) * met, axis=-1)


def _transposing(function: Any, transpose: Any) -> None:
    """Each of those is the other's transpose. The ones that JAX derives are six times slower."""
    function.defvjp(
        lambda x, met, values: (function(x, met, values), (x, met)),
        lambda fixed, cotangent: (None, None, transpose(*fixed, cotangent)),
    )


_transposing(_products, _bilinear)
_transposing(_bilinear, _products)


@jax.custom_vjp
def _permuted(values: Array, orders: Array, inverse: Array) -> Array:
    """``values[orders]``. Its transpose reads them in the inverse orders, which is faster than a scatter."""
    return values[orders]


_permuted.defvjp(
    lambda values, orders, inverse: (values[orders], inverse),
    lambda inverse, cotangent: (sum(map(jnp.take, cotangent, inverse)), None, None),
)
