"""Penalties: what it costs to depart from the reference.

A penalty of strength ``λ`` is ``λ·c(π)``, with ``c`` strictly convex and least at the reference ``p``. Its
best response to a dual variable ``y`` maximises ``y·π − c(π)`` over each block's simplex::

    KL:  c = Σ π log(π / p)    π ∝ p·exp(y)
    L2:  c = Σ (π − p)²        π = max(p + y/2 − τ, 0)

The second is the Euclidean projection on the simplex, whose threshold ``τ`` makes each block sum to 1.

References
----------
.. [1] Beck and Teboulle (2003), "Mirror descent and nonlinear projected subgradient methods for convex
   optimization", Operations Research Letters 31(3), 167–175.
.. [2] Wang and Carreira-Perpiñán (2013), "Projection onto the probability simplex: An efficient algorithm
   with a simple proof, and an application", arXiv:1309.1541.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import rel_entr

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, require_positive
from bayespolicy.policy.setting import Setting

_TINY = 1e-300


def block_total(values: Array, blocks: Array) -> Array:
    """For each cell, the sum of some values over its block. `blocks` is ``[cell, block]`` one-hot."""
    return values @ blocks @ blocks.T


@dataclass(frozen=True, repr=False)
class Penalty(Setting):
    """A cost of departing from the reference. A subclass gives `_cost` and `_best_response`.

    Its methods ignore the strength, and take ``[player, cell]`` arrays. A cell whose reference is 0 is not
    allowed: it costs nothing, and gets probability 0.
    """

    strength: float | None = None
    radius: float | None = field(default=None, kw_only=True)

    _usual_strength: ClassVar[float] = 0.1  # in standard deviations of the outcome; `tune` centres on it

    def __post_init__(self) -> None:
        if (self.strength is None) == (self.radius is None):
            raise InputError(f"Give {self.kind} either a strength, as in {self.kind}(0.05), or a `radius`.")
        name = "strength" if self.radius is None else "radius"
        object.__setattr__(self, name, require_positive(name, getattr(self, name)))

    @property
    def kind(self) -> str:
        """The name of its class, such as ``"KL"`` or ``"L2"``."""
        return type(self).__name__

    def _cost(self, policy: Array, reference: Array) -> Array:
        """``[player]``."""
        raise NotImplementedError

    def _best_response(self, dual: Array, reference: Array, blocks: Array) -> Array:
        """The policy that maximises ``dual·policy − cost``, written so that JAX can differentiate it.

        In each block the largest `dual` is 0, and that of a cell that is not allowed is −1e30.
        """
        raise NotImplementedError

    def _dual(self, policy: Array, reference: Array) -> Array:
        """The inverse of `_best_response`, up to a constant in each block."""
        return jax.grad(lambda policy: self._cost(policy, reference).sum())(policy)

    def _distance(self, policy: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """``[player]``: what `radius` measures."""
        return np.asarray(self._cost(policy, reference))

    def _arguments(self) -> dict[str, str]:
        arguments = super()._arguments()
        del arguments["radius"]
        size = f"{self.strength:g}" if self.radius is None else f"radius={self.radius:g}"
        return arguments | {"strength": size}


class KL(Penalty):
    """The penalty ``strength × Σ π log(π / reference)``, over all levels of all factors.

    Parameters
    ----------
    strength
        The value that one nat of departure from the reference must bring. Smaller is bolder.
    radius
        Instead of a strength: the divergence, in nats, at which the estimate's policy is to lie (in a
        game, the farther player's). The strength that gives it is then held fixed over draws.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.KL(0.05), bp.KL(radius=1)
    (KL(0.05), KL(radius=1))
    """

    def _cost(self, policy: Array, reference: Array) -> Array:
        return jnp.sum(policy * self._dual(policy, reference), axis=-1)

    def _best_response(self, dual: Array, reference: Array, blocks: Array) -> Array:
        weight = reference * jnp.exp(dual)
        return weight / block_total(weight, blocks)

    def _dual(self, policy: Array, reference: Array) -> Array:
        return jnp.log(jnp.maximum(policy, _TINY) / jnp.maximum(reference, _TINY))

    def _distance(self, policy: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return rel_entr(policy, reference).sum(axis=-1)


class L2(Penalty):
    """The penalty ``strength × Σ (π − reference)²``. Unlike `KL`, it can set a level to exactly 0.

    Parameters
    ----------
    strength
        Smaller is bolder.
    radius
        Instead of a strength: the Euclidean distance from the reference at which the estimate's policy
        is to lie.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.L2(0.2)
    L2(0.2)
    """

    _usual_strength = 0.2

    def _cost(self, policy: Array, reference: Array) -> Array:
        return jnp.sum((policy - reference) ** 2, axis=-1)

    def _best_response(self, dual: Array, reference: Array, blocks: Array) -> Array:
        point = jnp.maximum(reference + dual / 2, -2)
        # A cell stays positive if lowering those above it to its height frees less than 1.
        height = jax.lax.stop_gradient(point)
        above = jnp.maximum(height[..., None, :] - height[..., None], 0) * (blocks @ blocks.T)
        kept = ((reference > 0) & (above.sum(axis=-1) < 1)) * 1.0
        count = block_total(kept, blocks)
        threshold = (block_total(kept * point, blocks) - 1) / count
        return jnp.where(count == 1, kept + 0 * point, jnp.maximum(kept * (point - threshold), 0))

    def _distance(self, policy: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return np.linalg.norm(policy - reference, axis=-1)


def at_strength(penalty: Penalty, strength: float) -> Penalty:
    """The same penalty with another strength, in place of its own strength or radius."""
    return penalty._with(strength=strength, radius=None)


def usual_strength(penalty: Penalty | type[Penalty]) -> float:
    """In standard deviations of the outcome."""
    return penalty._usual_strength
