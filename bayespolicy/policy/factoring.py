"""Policies that are independent across smaller blocks than those of the problem.

All sides of a problem share one set of cells. If one player ties two factors together, they form one block
for the other player too, whose policy must still draw them independently. It is then the product of its
marginals over its own blocks, which also bear its penalty. Its dual variable is the sum of theirs.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy.policy.problem import Geometry, OwnBlocks


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class ProductGeometry(Geometry):
    """A `Geometry` in which each player has blocks of its own. Its reference must be a product over them."""

    players: tuple[OwnBlocks, ...]

    def own_blocks(self, player: int) -> OwnBlocks:
        return self.players[player]

    def factored(self, policy: Array) -> Array:
        return jnp.stack([own.product(policy[i] @ own.holds) for i, own, _ in self._each()])

    def cost(self, policy: Array) -> Array:
        return jnp.concatenate([alone.cost(policy[i, None] @ own.holds) for i, own, alone in self._each()])

    def dual(self, policy: Array) -> Array:
        duals = [alone.dual(policy[i, None] @ own.holds) @ own.holds.T for i, own, alone in self._each()]
        return jnp.concatenate(duals)

    def distance(self, policy: np.ndarray) -> np.ndarray:
        return np.concatenate([alone.distance(policy[i, None] @ own.holds) for i, own, alone in self._each()])

    def _unlimited_response(self, dual: Array) -> Array:
        responses = []
        for i, own, alone in self._each():
            # Given one own cell, the mean of a sum over blocks is that cell's term plus a constant.
            weighted = jnp.where(self.reference[i] > 0, dual[i], 0) * self.reference[i]
            terms = weighted @ own.holds / jnp.where(alone.reference > 0, alone.reference, 1)
            responses.append(own.product(alone.best_response(terms)[0]))
        return jnp.stack(responses)

    def _each(self) -> Iterator[tuple[int, OwnBlocks, Geometry]]:
        """Each player's number, its blocks, and its geometry over them."""
        for i, own in enumerate(self.players):
            yield i, own, Geometry(self.reference[i, None] @ own.holds, own.blocks, self.penalty)
