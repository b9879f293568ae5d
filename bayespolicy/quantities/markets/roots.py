"""The root nearest to 0 of each of many functions, inside compiled code.

A walk goes out from 0, first on the side on which a function falls towards 0, and then on the other, as far
as any root that was found. It takes Newton's steps, but at most doubles its distance. Once it has passed a
root, or has left the function's domain, a step that would leave the bracket gives way to bisection. Two roots
that lie within one step of each other are not seen.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bayespolicy._arrays import Array

_FARTHEST = 2.0**20
_CLOSE = 1e-8  # a last step, or the width of a last bracket
_SMALL = 1e-6  # a last value. Beside the edge of a logarithm, steps are short even where it is not
_BESIDE_EDGE = 0.25  # a function that is rising this near the edge of its domain has no root there
_ZERO = 1e-14
_NEWTON_STEPS = 25  # after which a walk only doubles and bisects, and so must end


class _Walk(NamedTuple):
    """Its entries are distances from 0, with one for each function."""

    trial: Array
    inner: Array  # the function is still positive here
    outer: Array  # and here it is not
    crossed: Array  # there it is negative, and not NaN
    root: Array
    done: Array
    steps: Array


def with_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """A function's values and their derivatives, if each depends on one entry of `x` alone."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def nearest_roots(function: Callable[[Array], Array], size: int) -> Array:
    """``[entry]``, for a function of `size` separate entries of the order of 1. NaN where there is none."""
    start, slope = with_slope(function, jnp.zeros(size))
    downhill = jnp.where(start * slope > 0, -1.0, 1.0)

    def on_side(nearest: jax.Array, side: jax.Array) -> tuple[jax.Array, None]:
        limit = jnp.where(jnp.isfinite(start), jnp.fmin(jnp.abs(nearest), _FARTHEST), 0)
        newton = -side * start / slope
        first = jnp.where((newton > 0) & (newton < 1), newton, 1)
        found = _first_roots(lambda distance: jnp.sign(start) * function(side * distance), first, limit)
        return jnp.where(jnp.isnan(found), nearest, side * found), None

    at_zero = jnp.where(jnp.abs(start) < _ZERO, 0, jnp.nan * start)
    return jax.lax.scan(on_side, at_zero, jnp.stack([downhill, -downhill]))[0]


def _first_roots(function: Callable[[Array], Array], first: Array, limit: Array) -> Array:
    """Between 0, where the function is positive, and the `limit`."""

    def step(walk: _Walk) -> _Walk:
        value, slope = with_slope(function, walk.trial)
        inner = jnp.where(value > 0, walk.trial, walk.inner)
        outer = jnp.where(value > 0, walk.outer, walk.trial)
        crossed = jnp.where(value > 0, walk.crossed, value <= 0)
        newton = walk.trial - value / slope
        doubled = jnp.minimum(jnp.maximum(2 * inner, 1), limit)
        is_safe = (inner < newton) & (newton < jnp.minimum(outer, doubled)) & (walk.steps < _NEWTON_STEPS)
        trial = jnp.where(is_safe, newton, jnp.where(jnp.isfinite(outer), (inner + outer) / 2, doubled))
        settled = (jnp.abs(newton - walk.trial) < _CLOSE) & (jnp.abs(value) < _SMALL)
        closed = outer - inner < _CLOSE
        root = jnp.where(settled, newton, jnp.where(closed & crossed, outer, jnp.nan))
        escapes = ~crossed & (value > 0) & (slope > 0) & (outer - inner < _BESIDE_EDGE)
        done = walk.done | settled | closed | escapes | (inner >= limit)
        root = jnp.where(walk.done, walk.root, root)
        return _Walk(trial, inner, outer, crossed, root, done, walk.steps + 1)

    zeros = jnp.zeros_like(limit)
    walk = _Walk(
        jnp.minimum(first, limit),
        zeros,
        zeros + jnp.inf,
        zeros > 0,
        zeros * jnp.nan,
        limit == 0,
        jnp.array(0),
    )
    return jax.lax.while_loop(lambda walk: ~walk.done.all(), step, walk).root
