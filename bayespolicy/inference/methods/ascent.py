"""Finding the mode of a log posterior ``f``: by L-BFGS, or by damped Newton's method, whose step is

    x ← x + t A⁻¹ ∇f(x),    A = −∇²f(x)

The step length ``t`` is halved from 1 until ``f`` does not fall. A gradient costs far less than ``A``, so
one factorisation serves for as long as the steps shrink fast.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from bayespolicy.programs.density import Density

_REUSES = 12  # steps that may share one factorisation
_CONTRACTION = 1 / 3  # of the step, while they do
_HALVINGS = 30


class Peak(NamedTuple):
    """Where Newton's method stopped."""

    point: np.ndarray
    step: np.ndarray  # the one that was too small to take
    root: np.ndarray  # the lower Cholesky factor of the negative Hessian


def newton(
    point: np.ndarray,
    expand: Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]],
    value_and_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]],
    length: Callable[[np.ndarray, np.ndarray], float],
    tolerance: float,
    most: int,
) -> Peak | None:
    """Climb until the `length` of a step, given its gradient, is within `tolerance`.

    `expand` gives the value, the gradient and the negative Hessian. The answer is None if that is not
    positive definite, or if `most` factorisations are not enough.
    """
    for _ in range(most):
        value, gradient, precision = expand(point)
        try:
            root = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError:
            return None
        step = scipy.linalg.cho_solve((root.T, False), gradient, check_finite=False)
        if length(step, gradient) < tolerance:
            return Peak(point, step, root)
        for _ in range(_REUSES):
            floor = value - 1e-10 * abs(value)
            for _ in range(_HALVINGS):
                value, next_gradient = value_and_gradient(point + step)
                if value >= floor:
                    break
                step = step / 2
            point = point + step
            taken = length(step, gradient)
            gradient = next_gradient
            step = scipy.linalg.cho_solve((root.T, False), gradient, check_finite=False)
            if not tolerance / 2 <= length(step, gradient) <= _CONTRACTION * taken:
                break
    return None


def climb(
    density: Density,
    start: np.ndarray,
    free: np.ndarray,
    axes: np.ndarray | None = None,
    home: Any = None,
    steps: int = 300,
) -> np.ndarray:
    """The mode above a point, by L-BFGS in its `free` entries and along whitening `axes`, if there are any.

    `home` is a known mode, in whitened steps from the start. The search stops on coming close to it.
    """
    from scipy.optimize import minimize

    worst = -density.value_and_gradient(start)[0]

    def moved(step: np.ndarray) -> np.ndarray:
        position = start.copy()
        position[free] += step if axes is None else axes @ step
        return position

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density.value_and_gradient(moved(step))
        slope = gradient[free] if axes is None else gradient[free] @ axes
        # The line search cannot back away from an infinite value.
        return -value if np.isfinite(value) else worst + abs(worst) + 1, -slope

    def stop_at_home(step: np.ndarray) -> None:
        if home is not None and np.linalg.norm(step - home) < 1:
            raise StopIteration

    if not np.isfinite(worst):
        return start
    settings = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": steps}}
    return moved(minimize(objective, np.zeros(len(free)), callback=stop_at_home, **settings).x)
