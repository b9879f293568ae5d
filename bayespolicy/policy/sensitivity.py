"""How a solution moves with the predictions: by implicit differentiation, or through the solver's steps.

A solution is a fixed point ``π = R(π, θ)`` of the best response ``R`` to the gradient, at predictions ``θ``.
By the implicit function theorem, for it and for any output ``f(π, θ)``::

    dπ/dθ = (I − ∂R/∂π)⁻¹ ∂R/∂θ        df/dθ = ∂f/∂π · dπ/dθ + ∂f/∂θ

References
----------
.. [1] Blondel et al. (2022), "Efficient and modular implicit differentiation", Advances in Neural
   Information Processing Systems 35. arXiv:2105.15183.
.. [2] Jerzak, Chandra and Hazra (2026), "MiniMax learning of interpretable factored stochastic policies from
   conjoint data, with uncertainty quantification", ICML. Theorem A.8 and Corollary A.9.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from bayespolicy._compile import compiled, is_light
from bayespolicy.policy.batches import batch_size
from bayespolicy.policy.contest import Predictions
from bayespolicy.policy.kernels import Examination, linearise, linearise_unrolled
from bayespolicy.policy.outputs import named
from bayespolicy.policy.solvers.search import Search
from bayespolicy.policy.solvers.steps import Job

_MOST_UNROLLED = 2**15
_SINGULAR = 1e-9


class Sensitivity(NamedTuple):
    """The derivative of the flattened outputs by the predictions is ``chain @ partials``."""

    examination: Examination
    partials: Predictions  # [output, ...] for each array of the predictions
    chain: np.ndarray  # [output, output]
    response_slope: np.ndarray  # ∂R/∂π
    by_target: np.ndarray  # the derivative of R by the dual variable
    output_slope: np.ndarray  # ∂f/∂π, for the nominees and values
    settled: bool = True  # any unrolled steps were enough

    def curvature(self, player: int) -> float:
        """Below 1 exactly when the player's policy is a strict local optimum."""
        cells = self.examination.outputs.policies.shape[1]
        own = slice(player * cells, (player + 1) * cells)
        return float(np.linalg.eigvals(self.response_slope[own, own]).real.max())


def implicit(search: Search, predictions: Predictions, policies: np.ndarray, strength: float) -> Sensitivity:
    """Differentiate the fixed point. The chain is NaN where the solution is not isolated."""
    size = policies.size
    examination, by_policy, partials, by_target = linearisation(search, predictions, policies, strength)

    def through_response(rows: np.ndarray) -> np.ndarray:
        return np.concatenate([np.tensordot(by_target, rows[:size], 1), rows[size:]])

    # A cell that cannot move has no column worth keeping, and may have a huge one.
    by_policy = np.nan_to_num(by_policy.reshape(len(by_policy), -1)) * (policies.ravel() > 1e-25)
    by_policy, partials = jax.tree.map(through_response, (by_policy, partials))
    named(by_policy, examination.outputs).values.recommended[:] = 0  # that policy is held fixed
    response_slope, output_slope = np.split(by_policy, [size])
    system = np.eye(size) - response_slope
    isolated = np.abs(np.linalg.eigvals(system)).min() > _SINGULAR
    chain = np.eye(len(by_policy))
    chain[:size, :size] = np.linalg.inv(system) if isolated else np.nan
    chain[size:, :size] = output_slope @ chain[:size, :size]
    return Sensitivity(examination, partials, chain, response_slope, by_target, output_slope)


def linearisation(search: Search, predictions: Predictions, policies: np.ndarray, strength: float) -> Any:
    """The `kernels.Linearisation` at given policies, in NumPy."""
    kernel, arguments = _linearising(search, predictions, policies, strength)
    return jax.device_get(kernel(*arguments))


def compile_implicit(search: Search, predictions: Predictions) -> Predictions:
    """Make `implicit` ready before there is a solution to give it, and give the shapes of its `partials`."""
    kernel, arguments = _linearising(search, predictions, search.reference, 1.0)
    return kernel.ahead(*arguments).by_prediction


def _linearising(
    search: Search, predictions: Predictions, policies: np.ndarray, strength: float
) -> tuple[Any, tuple[Any, ...]]:
    footprint = search.problem.footprint(predictions)
    kernel = compiled(linearise, is_light(footprint * policies.size), (4,))
    return kernel, (search.problem, predictions, policies, np.float64(strength), jacobian_batch(footprint))


def through_steps(
    search: Search, predictions: Predictions, policies: np.ndarray, strength: float, local: Sensitivity
) -> Sensitivity:
    """Differentiate the steps from the reference or, if they lead to another optimum, from the solution."""
    size = policies.size
    rate, needed = search.solver._unrolling(search.algorithm, local.response_slope)
    steps = min(needed, _MOST_UNROLLED) if search.solver._searches else needed
    batch = jacobian_batch(search.problem.footprint(predictions))
    kernel = compiled(linearise_unrolled, False, (3, 4, 5))
    for start in (search.reference, policies):
        job = Job(start, np.float64(strength), 0, 0.0, np.ones(len(policies)), np.float64(rate))
        found = kernel(search.problem, predictions, job, search.algorithm, steps, batch)
        reached, (moved,) = jax.device_get(found)
        if np.abs(reached - policies).max() < 1e-6:
            break
    partials = {name: np.concatenate([moved[name], rest[size:]]) for name, rest in local.partials.items()}
    chain = np.eye(len(local.chain))
    chain[size:, :size] = local.output_slope
    return local._replace(partials=partials, chain=chain, settled=steps == needed)


def jacobian_batch(footprint: int) -> int:
    """How many rows of a Jacobian to take at a time."""
    return batch_size(4 * footprint, largest=256)
