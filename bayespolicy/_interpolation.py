"""Piecewise Hermite interpolation of smooth functions, one for each row of a table.

At each point of an even grid, a function's first two derivatives are those of the polynomial through the
seven nearest points. Between two neighbours it is the quintic with their values and derivatives. So it has
two continuous derivatives, and an error of the sixth order in the step. Unlike a spline's, each piece
depends on nothing far away, where a function may be huge.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import comb

from bayespolicy._arrays import Array

_POWERS = 6
_STENCIL = 7
_HALF = _STENCIL // 2
_REACH = float(np.arcsinh(16))


def pieces(values: Array, xp: Any = jnp) -> Any:
    """``[row, interval, power]`` polynomials in the offset within an interval, from ``[row, point]``.

    Each end is first continued by the polynomial through its seven points, so that one stencil serves all.
    """
    before = np.vander(np.arange(-2 * _HALF, -_HALF), _STENCIL, increasing=True) @ _taylor()
    ends = values[:, :_STENCIL] @ before.T, values[:, -_STENCIL:] @ before[::-1, ::-1].T
    longer = xp.concatenate([ends[0], values, ends[1]], axis=1)
    intervals = values.shape[1] - 1
    return xp.stack([longer[:, i : i + intervals] for i in range(_STENCIL + 1)], axis=-1) @ _stencil()


def interpolated(polynomials: Array, position: Array, xp: Any = jnp) -> Array:
    """The `pieces` at ``[row, ...]`` positions, counted in steps. Past its ends a function is held level."""
    rows, intervals, _ = polynomials.shape
    position = xp.clip(position, 0, intervals)
    interval = xp.minimum(position.astype(np.int32), intervals - 1)
    offset = position - interval
    index = interval + intervals * np.arange(rows, dtype=np.int32).reshape(-1, *[1] * (position.ndim - 1))
    terms = xp.take(polynomials.reshape(-1, _POWERS), index, axis=0, mode="clip")
    return _horner(terms, offset)


def looked_up(values: Array, position: Array) -> Array:
    """The same for a few ``[row, position]``, without making every piece. It is level near the ends too."""
    position = jnp.clip(position, _HALF, values.shape[1] - _HALF - 2)
    interval = position.astype(np.int32)
    nearest = interval[..., None] + np.arange(-_HALF, _HALF + 2, dtype=np.int32)
    around = jnp.take_along_axis(values[:, None], nearest, axis=-1, mode="clip")
    return _horner(around @ _stencil(), position - interval)


def stretched_grid(size: int) -> np.ndarray:
    """Points from −16 to 16 whose inverse hyperbolic sines are even, so that they are closest near 0."""
    return np.sinh(np.linspace(-_REACH, _REACH, size))


def stretched_position(x: Array, size: int, xp: Any = jnp) -> Array:
    """Where some numbers lie on the `stretched_grid`, in steps."""
    x = xp.clip(x, -32, 32)
    return (xp.log(x + xp.sqrt(x * x + 1)) / _REACH + 1) * ((size - 1) / 2)


def _horner(terms: Array, offset: Array) -> Array:
    total = terms[..., -1]
    for power in reversed(range(_POWERS - 1)):
        total = total * offset + terms[..., power]
    return total


@cache
def _stencil() -> np.ndarray:
    """``[point, power]``: an interval's polynomial, from the four points on each side of its middle."""
    taylor = _taylor()[:3]
    at_points = np.vstack([np.pad(taylor, ((0, 0), (0, 1))), np.pad(taylor, ((0, 0), (1, 0)))])
    at_ends = np.vstack([np.eye(3, _POWERS), comb(np.arange(_POWERS), np.arange(3)[:, None])])
    return np.linalg.solve(at_ends, at_points).T


@cache
def _taylor() -> np.ndarray:
    """``[power, point]``: the polynomial through seven points, about the middle one."""
    return np.linalg.inv(np.vander(np.arange(-_HALF, _HALF + 1), increasing=True))
