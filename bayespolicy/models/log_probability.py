"""The log probability of a choice, in forms that are faster to differentiate than NumPyro's."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from bayespolicy._arrays import Array

_FEW_CATEGORIES = 8
_INTERLEAVED = 4  # columns, beyond which a loop that reads them all is no longer vectorised


def log_probability(fn: Any, value: Array) -> jax.Array:
    """``fn.log_prob(value)``, for any distribution."""
    if not jnp.issubdtype(value.dtype, jnp.integer):
        return fn.log_prob(value)
    if type(fn) is dist.BernoulliLogits:
        possible = (value == 0) | (value == 1)
        return _log_sigmoid(fn.logits * (2.0 * value - 1)) + jnp.where(possible, 0, -jnp.inf)
    plain = type(fn) is dist.CategoricalLogits and value.shape == fn.batch_shape
    if plain and fn.logits.shape[-1] <= _FEW_CATEGORIES:
        return _chosen_log_share(fn.logits, value)
    return fn.log_prob(value)


def log_share(logits: Sequence[Array], chosen: Array) -> jax.Array:
    """The log softmax of the chosen alternatives, from an array of logits for each alternative."""
    top = jax.lax.stop_gradient(reduce(jnp.maximum, logits))
    own = sum(jnp.where(chosen == j, each, 0) for j, each in enumerate(logits))
    return own - top - jnp.log(sum(jnp.exp(each - top) for each in logits))


@jax.custom_jvp
def _log_sigmoid(x: Array) -> jax.Array:
    return jnp.minimum(x, 0) - jnp.log1p(jnp.exp(-jnp.abs(x)))


@_log_sigmoid.defjvp
def _log_sigmoid_along(at: Any, along: Any) -> tuple[jax.Array, jax.Array]:
    """The value and the slope share one exponential."""
    (x,) = at
    odds = jnp.exp(-jnp.abs(x))
    return _log_sigmoid(x), along[0] * (jnp.where(x >= 0, odds, 1) / (1 + odds))


@jax.custom_jvp
def _chosen_log_share(logits: Array, chosen: Array) -> jax.Array:
    """The log softmax at the chosen entries, in a form that is several times faster to differentiate.

    XLA is slow to reduce a short last axis, and takes seconds to compile the gradient of a constant gather.
    """
    own = jnp.take_along_axis(logits, chosen[..., None], axis=-1)[..., 0]
    return jnp.where((chosen >= 0) & (chosen < logits.shape[-1]), own - _log_total(logits), -jnp.inf)


@_chosen_log_share.defjvp
def _chosen_log_share_along(at: Any, along: Any) -> tuple[jax.Array, jax.Array]:
    logits, chosen = at
    # With the alternatives first, XLA takes the exponentials in one vectorised loop of their own.
    weights = jnp.exp(jnp.moveaxis(logits, -1, 0) - _largest(logits))
    shares = jnp.moveaxis(weights, 0, -1) * (1 / weights.sum(axis=0))[..., None]
    slopes = (chosen[..., None] == jnp.arange(logits.shape[-1])) - shares
    return _chosen_log_share(logits, chosen), jnp.sum(slopes * along[0], axis=-1)


def _log_total(logits: Array) -> jax.Array:
    top = _largest(logits)
    return top + jnp.log(sum(jnp.exp(column - top) for column in jnp.unstack(logits, axis=-1)))


def _largest(logits: Array) -> jax.Array:
    if logits.shape[-1] > _INTERLEAVED:
        return jax.lax.stop_gradient(logits).max(axis=-1)
    return jax.lax.stop_gradient(reduce(jnp.maximum, jnp.unstack(logits, axis=-1)))
