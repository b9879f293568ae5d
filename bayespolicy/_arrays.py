"""The type of an array, the one budget for memory, and the two ways to run a function over rows within it.

Every batch has the same shape, so the function is compiled once: the last batch repeats its last row.
"""

import math
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray  # code that takes only one of the two names that one

MEMORY = 2**24  # numbers that one batch may hold: 128 MB. Every other bound on memory is a multiple of it
_ROUNDING = 1e-12
_NEIGHBOURS = 256  # rows of a thin product that are taken together
_LARGEST = 50  # larger batches fall out of the cache, and wait longer for their slowest row


def batch_size(footprint: int, largest: int = _LARGEST, shared: Any = None) -> int:
    """How many rows to take at a time, if each holds `footprint` numbers.

    A batch reads any `shared` arrays once for all its rows, so it may grow as large as those are.
    """
    return max(1, min(largest, max(MEMORY, n_numbers(shared)) // max(footprint, 1)))


def take(rows: Any, index: Any) -> Any:
    """Some rows of a tree of arrays."""
    return jax.tree.map(lambda values: values[index], rows)


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """The numbers of up to `most` among `count` rows, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def repeated(row: Any, count: int) -> Any:
    """One row of a tree of arrays as many, without copying it."""
    return jax.tree.map(lambda values: np.broadcast_to(values, (count, *np.shape(values))), row)


def joined(parts: Iterable[Any]) -> Any:
    """Several sets of rows as one."""
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)


def n_rows(rows: Any) -> int:
    """The length of a tree of arrays."""
    return len(jax.tree.leaves(rows)[0])


def n_numbers(arrays: Any) -> int:
    """How many a tree of arrays, or of their shapes, holds."""
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(arrays))


def finite_rows(rows: Any) -> np.ndarray:
    """``[row]``: whether a row of a tree of arrays is finite throughout."""
    leaves = jax.tree.leaves(rows)
    return np.all([np.isfinite(values.reshape(len(values), -1)).all(axis=1) for values in leaves], axis=0)


def from_spectrum(matrix: np.ndarray, power: float, least: float = 0.0) -> np.ndarray:
    """A power of some symmetric matrices, with eigenvalues raised to the `least`. Those at 0 stay so."""
    spectrum, axes = np.linalg.eigh(matrix)
    spectrum = spectrum.clip(least)
    kept = spectrum > _ROUNDING * spectrum[..., -1:]
    powers = kept * np.where(kept, spectrum, 1) ** power
    return np.asarray(axes * powers[..., None, :] @ axes.swapaxes(-1, -2))


def thin_product(rows: Any, matrix: np.ndarray) -> np.ndarray:
    """``rows @ matrix``, faster where neighbouring rows use few columns, as one group's derivatives do."""
    product = np.empty((rows.shape[0], matrix.shape[1]))
    for first in range(0, len(product), _NEIGHBOURS):
        some = rows[first : first + _NEIGHBOURS]
        used = np.flatnonzero(abs(some).sum(axis=0))
        is_thin = len(used) < len(matrix) // 2
        product[first : first + _NEIGHBOURS] = some[:, used] @ matrix[used] if is_thin else some @ matrix
    return product


def in_batches(
    function: Callable[[Any], Any], rows: Any, size: int, each: Callable[..., Iterable[Any]] = map
) -> Any:
    """Call a function on `size` rows at a time, and join its outputs along their first axis, in NumPy.

    The first batch runs alone, since it compiles. `each` runs the others, and may use threads.
    """

    def run(index: np.ndarray) -> Any:
        return jax.device_get(function(take(rows, index)))

    count = n_rows(rows)
    first, *others = padded(count, size)
    return _concatenated(chain([run(first)], each(run, others)), count)


def _concatenated(parts: Iterable[Any], count: int) -> Any:
    """The first `count` rows of some trees of arrays. Parts that are made one by one are never all held."""
    whole = None
    start = 0
    for part in parts:
        if whole is None:
            whole = jax.tree.map(lambda rows: np.empty((count, *rows.shape[1:]), rows.dtype), part)
        for target, rows in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[start : start + len(rows)] = rows[: count - start]
        start += len(rows)
    return whole


def in_traced_batches(function: Callable[[Any], Any], rows: Any, most: int) -> Any:
    """`in_batches` inside compiled code. `lax.map` would compile a second copy for the last rows."""
    count = n_rows(rows)
    batches = -(-count // most)
    if batches <= 1:
        return function(rows)
    results = jax.lax.map(function, take(rows, padded(count, -(-count // batches))))
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:count], results)


def padded(count: int, size: int) -> np.ndarray:
    """``[batch, size]``: the numbers of the rows."""
    return np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
