"""Duels under any link: the mean outcome as an interpolated function of the difference in utility.

A model's predictions then hold ``link[agent, point]``: its score ``g(x)`` at each point ``x`` of a stretched
grid, whose unit is ``link_unit``. If a score gives the mean ``m``, the two orders of a pair average to::

    win(x) = (m(g(x)) + 1 − m(g(−x))) / 2

A single profile has ``win(x) = m(g(x))``. A primary's decisiveness multiplies ``g``, which is on the logit
scale, and not the utilities.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._interpolation import interpolated, pieces, stretched_position
from bayespolicy.policy.contest import Contest, Predictions


class Duel(NamedTuple):
    """``win``, for each agent."""

    scale: Array  # multiplies a difference in utility
    polynomials: Array | None  # [agent, interval, power]; None under the contest's own link

    def win(self, contest: Contest, difference: Array, axis: int = 0) -> Array:
        """The mean outcome at some differences, which have the agents along `axis`."""
        if self.polynomials is None:
            return contest.win(self.scale * difference)
        position = stretched_position(self.scale * difference, self.polynomials.shape[1] + 1)
        return jnp.moveaxis(interpolated(self.polynomials, jnp.moveaxis(position, axis, 0)), 0, axis)


def duel_of(contest: Contest, predictions: Predictions, decisiveness: Array | float = 1.0) -> Duel:
    """That of the general contest or, with its decisiveness, of a primary."""
    if "link" not in predictions:
        return Duel(jnp.asarray(decisiveness), None)
    mean = decisiveness * predictions["link"]
    if contest.link == "logit":
        mean = jax.nn.sigmoid(mean)
    if contest.opponents or contest.rivals:
        mean = (mean + 1 - mean[:, ::-1]) / 2
    return Duel(1 / jax.lax.stop_gradient(predictions["link_unit"][0]), pieces(mean))


class Convolution(NamedTuple):
    """A match under any link, in time linear in each side's profiles.

    Both utilities are interpolated on one even grid, between whose points ``win`` is tabulated.
    """

    own: Array  # [agent, profile]: positions on the grid
    other: Array
    table: Array  # [agent, point, point], times the agents' weights

    def wins(self, opponents: Sequence[Array]) -> Array:
        """See `matches.Dense`."""
        (weights,) = opponents
        onto_grid = jax.linear_transpose(lambda row: interpolated(pieces(row), self.other), self.table[:, 0])
        (at_points,) = onto_grid(jnp.broadcast_to(weights, self.other.shape))
        return interpolated(pieces(jnp.sum(self.table * at_points[:, None], axis=-1)), self.own).sum(axis=0)


def convolution(
    contest: Contest, duel: Duel, own: Array, other: Array, agents: Array, size: int
) -> Convolution:
    """From ``[agent, profile]`` utilities, and the agents' weights."""
    every = jax.lax.stop_gradient(jnp.concatenate([own, other], axis=1))
    step = jnp.maximum(jnp.ptp(every, axis=1, keepdims=True), 1e-3 / duel.scale) / (size - 2)
    low = every.min(axis=1, keepdims=True) - step / 2
    wins = agents[:, None] * duel.win(contest, step * np.arange(1 - size, size))
    apart = size - 1 + jnp.arange(size)[:, None] - jnp.arange(size)  # as a constant, it is slow to compile
    return Convolution((own - low) / step, (other - low) / step, wins[:, apart])
