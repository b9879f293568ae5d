"""A penalised problem, for one policy or two.

A policy ``π`` is stationary when it is the penalty's best response to ``∇Q(π) / strength``. Solvers move the
argument of the best response, the dual variable, and so never meet a constraint.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy.policy.contest import Contest, Predictions, Rule, State, value
from bayespolicy.policy.penalties import Penalty, block_total
from bayespolicy.policy.spending import SpendingLimit


def signs_of(policies: Array) -> np.ndarray:
    """``[player]``: the direction in which each wants the objective to go."""
    return np.array([1.0, -1.0])[: len(policies)]


class OwnBlocks(NamedTuple):
    """The blocks across which one player's policy is independent."""

    holds: Array  # [cell, own cell]: 1 where a cell of the problem holds one of the player's own
    blocks: Array  # [own cell, own block]: one-hot

    def product(self, own: Array) -> Array:
        """``[cell]`` probabilities, from those of the own cells."""
        return jnp.prod(jnp.where(self.holds > 0, own, 1), axis=-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Geometry:
    """The allowed ``[player, cell]`` policies, and a penalty on them."""

    reference: Array  # [player, cell]; a cell at 0 is not allowed
    blocks: Array  # [cell, block]: one-hot
    penalty: Penalty = field(metadata={"static": True})  # at strength 1, so that all strengths share code
    budget: SpendingLimit | None = None  # of a lone policy

    def own_blocks(self, player: int) -> OwnBlocks:
        """Here they are the problem's."""
        return OwnBlocks(np.eye(len(self.blocks)), self.blocks)

    def factored(self, policy: Array) -> Array:
        """The policy that has these marginals, and is independent across each player's blocks."""
        return policy

    def cost(self, policy: Array) -> Array:
        """``[player]``."""
        return self.penalty._cost(policy, self.reference)

    def dual(self, policy: Array) -> Array:
        """A dual variable to which this policy is the best response."""
        return self.penalty._dual(policy, self.reference)

    def distance(self, policy: np.ndarray) -> np.ndarray:
        """``[player]``: how far a policy lies from the reference, as a penalty's `radius` measures it."""
        return self.penalty._distance(np.asarray(policy), np.asarray(self.reference))

    def best_response(self, dual: Array) -> Array:
        """The policy that maximises ``dual·policy − cost``, within any budget."""
        if self.budget is None:
            return self._unlimited_response(dual)
        # A constant in a block changes no response, but would swamp the multiplier with its rounding.
        dual -= jax.lax.stop_gradient(block_total(dual * self.reference, self.blocks))
        return self._unlimited_response(dual - self.multiplier(dual) * self.budget.amounts)

    def multiplier(self, dual: Array) -> Array:
        """The budget's Lagrange multiplier in that response; 0 if there is none, or it does not bind."""
        if self.budget is None:
            return jnp.zeros(())
        return self.budget.multiplier(self._unlimited_response, dual)

    def _unlimited_response(self, dual: Array) -> Array:
        dual = jnp.where(self.reference > 0, dual, -1e30)
        by_block = jnp.where(self.blocks.T > 0, jax.lax.stop_gradient(dual)[..., None, :], -jnp.inf)
        largest = by_block.max(axis=-1) @ self.blocks.T
        return self.penalty._best_response(dual - largest, self.reference, self.blocks)


class Correction(NamedTuple):
    """What is added to a rule's figures, so that near some policies they are those of a finer rule."""

    constant: Any  # ``Q`` gains this, and the slope times the policies
    slope: Array  # [player, cell]
    reference: Any  # the value of the reference, which is not near, gains this too
    nominees: Array  # [player, cell] in a game, else [0, cell]

    @classmethod
    def none(cls, reference: np.ndarray) -> "Correction":
        """Zeros, so that a real one needs no new compilation."""
        zeros = np.zeros(reference.shape)
        return cls(np.float64(0), zeros, np.float64(0), zeros if len(zeros) == 2 else zeros[:0])


class Problem(NamedTuple):
    """Everything but the draw and the strength. Its arrays may change without a new compilation."""

    rule: Rule
    contest: Contest
    geometry: Geometry
    correction: Correction

    def at(self, predictions: Predictions, strength: Array) -> "Objective":
        """The objective for one draw."""
        state = self.rule.prepare(self.contest, predictions)

        def of(policies: Array) -> Array:
            plain = value(self.rule, self.contest, state, self.geometry.factored(policies))
            return plain + self.correction.constant + jnp.sum(self.correction.slope * policies)

        return Objective(of, self.geometry, strength, state)

    def nominees(self, state: State, policies: Array) -> tuple[Array, Array]:
        """See `Rule`. Both are empty outside a game."""
        if not self.contest.is_game:
            return policies[:0], jnp.zeros(0)
        nominees, entrants = self.rule.nominees(self.contest, state, policies)
        return nominees + self.correction.nominees, entrants

    def footprint(self, predictions: Predictions) -> int:
        """Roughly how many numbers one evaluation passes over."""
        return self.rule.footprint(self.contest, predictions["weights"].shape[-1])


class Objective(NamedTuple):
    """``Q − penalty(first) + penalty(second)``, which the first player raises and the second lowers."""

    value: Callable[[Array], Array]
    geometry: Geometry
    strength: Array
    state: State = None

    def penalised(self, value: Array, policies: Array) -> Array:
        """The objective, given ``Q``."""
        return value - self.strength * (signs_of(policies) @ self.geometry.cost(policies))

    def target(self, policies: Array) -> tuple[Array, Array]:
        """``Q``, and the dual variable that each player's gradient at these policies calls for."""
        reference = self.geometry.reference
        value, gradient = jax.value_and_grad(self.value)(policies)
        gradient = jnp.where(reference > 0, gradient, 0)
        gradient -= block_total(gradient * reference, self.geometry.blocks)
        return value, signs_of(policies)[:, None] * gradient / self.strength

    def residual(self, policies: Array, target: Array) -> Array:
        """How far the policies are from stationary: the largest change in any probability."""
        change = jnp.abs(self.geometry.best_response(target) - policies).max()
        return jnp.where(jnp.isfinite(target).all(), change, jnp.nan)
