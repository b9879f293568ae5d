"""The root nearest to 0 of each of many functions.

Steps of growing length go out on both sides until a function changes sign, and SciPy's bracketing solver
then closes in. Two roots that lie within one step of each other are not seen.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_root

_REACHES = (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, *4.0 ** np.arange(2, 11))
_ZERO = 1e-14


def nearest_roots(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], shape: tuple[int, int]
) -> np.ndarray:
    """``[row, column]`` roots, NaN where there is none. Arguments are expected to be of the order of 1.

    ``function(rows, x)`` gives the values of some rows' functions at their ``[row, column]`` arguments. Where
    it is not finite, as a logarithm beyond 0, the steps shorten so as to stay where it is.
    """
    count, width = shape
    sides = np.repeat([1.0, -1.0], count * width)

    def at(distance: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Entries number the sides, then the rows, then the columns."""
        rows, row = np.unique(entries // width, return_inverse=True)
        x = np.zeros((len(rows), width))
        x[row, entries % width] = sides[entries] * distance
        return function(rows % count, x)[row, entries % width]

    start = np.tile(function(np.arange(count), np.zeros(shape)).ravel(), 2)
    inner = np.zeros(len(sides))  # the sign is still the same here
    outer = np.where(np.abs(start) < _ZERO, 0.0, np.nan)  # and has changed here
    edge = np.full(len(sides), np.inf)  # the function is not finite here
    for reach in _REACHES:
        nearest = np.tile(np.fmin(*outer.reshape(2, -1)), 2)
        entries = np.flatnonzero(np.isfinite(start) & np.isnan(outer) & ~(inner >= nearest))
        if not len(entries):
            break
        trial = np.minimum(reach, (inner + edge)[entries] / 2)
        products = at(trial, entries) * np.sign(start[entries])
        for ends, reached in ((inner, products > 0), (outer, products <= 0), (edge, np.isnan(products))):
            ends[entries[reached]] = trial[reached]
    entries = np.flatnonzero(outer > 0)
    if len(entries):
        tolerances = {"xatol": 1e-11, "xrtol": 1e-11, "fatol": _ZERO}
        outer[entries] = find_root(
            at, (inner[entries], outer[entries]), args=(entries,), tolerances=tolerances
        ).x
    up, down = outer.reshape(2, *shape)
    return np.where(np.isnan(down) | (up <= down), up, -down)
