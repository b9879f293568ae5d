"""Looking for a posterior's other modes, which no check of draws around one mode can reveal."""

import numpy as np

from bayespolicy.inference.methods.ascent import climb
from bayespolicy.programs.density import Density

_SPREADS = (1.0, 2.0, 3.0, 4.5, 6.0)  # of the starts, on the unconstrained scale; each is also mirrored
_DEPTH = 15.0  # a mode whose log density is this far below the best is ignored
_DIP = 0.01  # in the log density between two points, that makes them two modes


def find_modes(
    density: Density, mode: np.ndarray, free: np.ndarray, axes: np.ndarray | None, rng: np.random.Generator
) -> list[np.ndarray]:
    """The modes that matter, the highest first, from a known one's mirror image and from scattered starts.

    The known mode stays the same object. Entries that are not `free` keep its values.
    """

    def height(position: np.ndarray) -> float:
        return density.value_and_gradient(position)[0]

    def apart(one: np.ndarray, other: np.ndarray) -> bool:
        between = min(height(one + share * (other - one)) for share in (0.1, 0.3, 0.5, 0.7, 0.9))
        return between < min(height(one), height(other)) - _DIP

    scattered = [rng.uniform(-spread, spread, len(free)) for spread in _SPREADS]
    starts = np.array([-mode[free], *scattered, *np.negative(scattered)])
    homes = [None] * len(starts) if axes is None else np.linalg.solve(axes, (mode[free] - starts).T).T
    modes = [mode]
    best = height(mode)
    for values, home in zip(starts, homes, strict=True):
        start = mode.copy()
        start[free] = values
        end = climb(density, start, free, axes, home)
        top = height(end)
        if top > best + _DEPTH or (top > best - _DEPTH and all(apart(end, other) for other in modes)):
            modes.append(end)
            best = max(best, top)
    return sorted((each for each in modes if height(each) > best - _DEPTH), key=height, reverse=True)
