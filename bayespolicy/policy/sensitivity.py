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

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from bayespolicy._arrays import batch_size, joined, take
from bayespolicy._compile import compiled
from bayespolicy.policy.contest import Predictions
from bayespolicy.policy.kernels import Examination, linearise, linearise_unrolled
from bayespolicy.policy.outputs import Values, named
from bayespolicy.policy.solvers.search import Search
from bayespolicy.policy.solvers.steps import Job

_MOST_UNROLLED = 2**15
_SINGULAR = 1e-9
_UNUSED = 1e-25  # the probability of a cell that cannot move
_REACHED = 1e-6  # steps that end this near the solution have found it


class Pullback(NamedTuple):
    """From derivatives by prediction, which could take gigabytes in all, to their much shorter influence."""

    influence: Callable[[Predictions], np.ndarray]  # [row, ·], from [row, ...] derivatives
    most_rows: int  # at a time

    def skipped(self) -> "Pullback":
        """One that gives an influence of no columns, at no cost."""
        return self._replace(influence=lambda partials: np.zeros((len(partials["weights"]), 0)))


class Partials(NamedTuple):
    """Derivatives of the flattened outputs, each with the other inputs held."""

    by_policy: np.ndarray  # [output, player and cell]
    by_weight: np.ndarray  # [output, electorate, agent]
    influence: np.ndarray  # [output, ·]: of all the predictions


class Sensitivity(NamedTuple):
    """The influence of the flattened outputs is ``chain @ partials.influence``."""

    examination: Examination
    partials: Partials
    chain: np.ndarray  # [output, output]
    by_target: np.ndarray  # the derivative of R by the dual variable
    settled: bool = True  # any unrolled steps were enough

    @property
    def influence(self) -> np.ndarray:
        """``[output, ·]``."""
        return np.asarray(self.chain @ self.partials.influence)

    @property
    def response_slope(self) -> np.ndarray:
        """``∂R/∂π``."""
        return self.partials.by_policy[: len(self.by_target)]

    def curvature(self, player: int) -> float:
        """Below 1 exactly when the player's policy is a strict local optimum."""
        cells = self.examination.outputs.policies.shape[1]
        own = slice(player * cells, (player + 1) * cells)
        return float(np.linalg.eigvals(self.response_slope[own, own]).real.max())


def implicit(
    search: Search, predictions: Predictions, policies: np.ndarray, strength: float, pullback: Pullback
) -> Sensitivity:
    """Differentiate the fixed point. The chain is NaN where the solution is not isolated."""
    size = policies.size
    examination, by_target, partials = linearisation(search, predictions, policies, strength, pullback)

    def through_response(rows: np.ndarray) -> np.ndarray:
        return np.concatenate([np.tensordot(by_target, rows[:size], 1), rows[size:]])

    # A cell that cannot move has no column worth keeping, and may have a huge one.
    by_policy = np.nan_to_num(partials.by_policy) * (policies.ravel() > _UNUSED)
    partials = jax.tree.map(through_response, partials._replace(by_policy=by_policy))
    named(partials.by_policy, examination.outputs).values.recommended[:] = 0  # that policy is held fixed
    response_slope, output_slope = np.split(partials.by_policy, [size])
    system = np.eye(size) - response_slope
    isolated = np.abs(np.linalg.eigvals(system)).min() > _SINGULAR
    chain = np.eye(len(by_policy))
    chain[:size, :size] = np.linalg.inv(system) if isolated else np.nan
    chain[size:, :size] = output_slope @ chain[:size, :size]
    return Sensitivity(examination, partials, chain, by_target)


def linearisation(
    search: Search, predictions: Predictions, policies: np.ndarray, strength: float, pullback: Pullback
) -> tuple[Examination, np.ndarray, Partials]:
    """The whole of `kernels.Linearisation` at given policies: its examination, `by_target`, and the rest."""
    kernel = compiled(linearise, static=(5,))
    batch = _batch(search, predictions)

    def of(rows: np.ndarray) -> tuple[Examination, np.ndarray, Partials]:
        found = kernel(search.problem, predictions, policies, np.float64(strength), rows, batch)
        examination, by_policy, by_prediction, by_target = jax.device_get(found)
        influence = pullback.influence(by_prediction)
        partials = Partials(by_policy.reshape(-1, policies.size), by_prediction["weights"], influence)
        return examination, by_target, partials

    groups = _groups(search, pullback.most_rows)
    examinations, by_target, parts = zip(*map(of, groups), strict=True)
    return examinations[0], by_target[0], take(joined(parts), _places(groups, *policies.shape))


def _groups(search: Search, most_rows: int) -> np.ndarray:
    """``[group, row]`` of the targets and values. In a game, each brings a row of the nominees with it."""
    rows = search.reference.size + len(Values._fields)
    count = -(-rows // max(most_rows // len(search.reference), 1))
    return np.arange(count * -(-rows // count)).reshape(count, -1)


def _places(groups: np.ndarray, players: int, cells: int) -> np.ndarray:
    """Where the targets, any nominees, and the values are among the joined rows of all groups."""
    by_group = np.arange(players * groups.size).reshape(len(groups), players, -1)
    places = by_group.swapaxes(0, 1).reshape(players, -1)
    size = players * cells
    return np.append(places[:, :size], places[0, size : size + len(Values._fields)])


def through_steps(
    search: Search,
    predictions: Predictions,
    policies: np.ndarray,
    strength: float,
    pullback: Pullback,
    local: Sensitivity,
) -> Sensitivity:
    """Differentiate the steps from the reference or, if they lead to another optimum, from the solution."""
    size = policies.size
    if search.algorithm.searches:
        rate, needed = _fastest_damping(search.algorithm.passes, local.response_slope)
        steps = min(needed, _MOST_UNROLLED)
    else:  # its own steps are of a fixed size and number
        rate = search.rate
        steps = needed = search.solver.steps
    batch = _batch(search, predictions)
    kernel = compiled(linearise_unrolled, static=(3, 4, 5))
    for start in (search.reference, policies):
        job = Job(start, np.float64(strength), 0, 0.0, np.ones(len(policies)), np.float64(rate))
        found = kernel(search.problem, predictions, job, search.algorithm, steps, batch)
        reached, (moved,) = jax.device_get(found)
        if np.abs(reached - policies).max() < _REACHED:
            break
    partials = local.partials._replace(
        by_weight=np.concatenate([moved["weights"], local.partials.by_weight[size:]]),
        influence=np.concatenate([pullback.influence(moved), local.partials.influence[size:]]),
    )
    chain = np.eye(len(local.chain))
    chain[size:, :size] = partials.by_policy[size:]
    return local._replace(partials=partials, chain=chain, settled=steps == needed)


def _fastest_damping(passes: int, response_slope: np.ndarray) -> tuple[float, int]:
    """The damping that contracts fastest, and the number of steps that it needs."""
    damping = np.geomspace(1e-5, 1, 200)[:, None]
    eigenvalues = np.append(np.linalg.eigvals(response_slope), 0)
    factor = np.ones(1)
    for _ in range(passes):
        factor = 1 - damping + damping * eigenvalues * factor
    contraction = np.abs(factor).max(axis=1)
    fastest = np.clip(contraction.min(), 0.1, 1 - 1e-12)
    return float(damping[contraction.argmin(), 0]), 1 << int(np.log2(40 / -np.log(fastest)) + 1)


def _batch(search: Search, predictions: Predictions) -> int:
    """How many rows of a Jacobian to take at a time."""
    return batch_size(4 * search.problem.footprint(predictions), largest=256, shared=search.problem.rule)
