"""Finding a game's equilibrium among factored policies, and the unrestricted one over whole profiles.

A player's restricted exploitability is the most that it gains, penalty included, by a factored deviation.
Over whole profiles the game is ``x′Mz − λ·c(x) + λ·c(z)``, which is concave in ``x`` and convex in ``z``, so
Mirror-Prox converges and the primal-dual gap certifies the answer.

References
----------
.. [1] Jerzak, Chandra and Hazra (2026), "MiniMax learning of interpretable factored stochastic policies from
   conjoint data, with uncertainty quantification", ICML. Theorem A.6 and Definition A.10.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, in_traced_batches, repeated, take
from bayespolicy.policy.contest import Predictions
from bayespolicy.policy.expectation.profiles import ProfileSum
from bayespolicy.policy.kernels import Solutions
from bayespolicy.policy.problem import Geometry, Objective, Problem, signs_of
from bayespolicy.policy.solvers.search import Search
from bayespolicy.policy.solvers.steps import Job, mirror_prox

EXPLOITABLE = 1e-6  # a gain above this means that a point is no equilibrium
_CANDIDATES = 4


class Unrestricted(NamedTuple):
    """The equilibrium when players may mix whole profiles freely."""

    mixtures: Array  # [player, profile]
    value: Array
    objective: Array
    gap: Array  # primal less dual


def equilibrium(search: Search, predictions: Predictions, strength: float) -> tuple[Solutions, np.ndarray]:
    """The least exploitable stationary point, as one row, with each player's restricted exploitability."""

    def gains_at(point: Solutions) -> np.ndarray:
        deviations = [search.peaks(predictions, strength, point.policies[0], player) for player in range(2)]
        heights = np.array([deviation.values.objective[0] for deviation in deviations])
        return np.maximum(signs_of(heights) * (heights - point.values.objective), 0)

    best = search.solve(repeated(predictions, 1), [search.reference], strength)
    gains = gains_at(best)
    if gains.max() <= EXPLOITABLE or not search.algorithm.searches or np.isnan(gains).any():
        return best, gains
    count = max(search.batch, 16)
    others = search.solve(repeated(predictions, count), [search.random_starts(count)], strength)
    others = search.distinct(others)
    for row in np.flatnonzero(search.converged(others))[:_CANDIDATES]:
        other = take(others, [row])
        theirs = gains_at(other)
        if theirs.max() < gains.max():
            best, gains = other, theirs
    return best, gains


def draw_gains(search: Search, rows: Predictions, points: Solutions, strength: float) -> np.ndarray:
    """``[row]``: the larger player's gain from a shorter search, for many draws."""
    gains = np.zeros(len(points.residual))
    for player, sign in enumerate((1, -1)):
        moves = np.arange(2)[:, None] == player
        starts = [np.where(moves, start, points.policies) for start in search.random_starts(2)]
        deviations = search.solve(rows, starts, strength, player)
        gains = np.maximum(gains, sign * (deviations.values.objective - points.values.objective))
    return gains


def unrestricted_equilibrium(problem: Problem, predictions: Predictions, strength: Array) -> Unrestricted:
    """The problem must be under the exact rule, where the game is a matrix."""
    rule = cast(ProfileSum, problem.rule)
    state = rule.prepare(problem.contest, predictions)
    onehot = rule.support(0).onehot

    def column(second: Array) -> Array:
        return jax.grad(lambda x: rule.game_value(problem.contest, state, jnp.stack([x, second])))(second)

    matrix = in_traced_batches(jax.vmap(column), jnp.eye(len(onehot)), 64).T
    reference = jnp.prod(jnp.where(onehot > 0, problem.geometry.reference[:, None], 1), axis=-1)
    geometry = Geometry(reference, np.ones((len(onehot), 1)), problem.geometry.penalty)  # as one block
    objective = Objective(lambda mixtures: mixtures[0] @ matrix @ mixtures[1], geometry, strength)
    mixtures = mirror_prox(objective, Job(reference, strength, 20_000, 1e-10, np.ones(2), 0.0)).policies
    value, target = objective.target(mixtures)
    responses = geometry.best_response(target)
    costs = geometry.cost(responses) - geometry.cost(mixtures)
    gap = strength * (jnp.sum(target * (responses - mixtures)) - jnp.sum(costs))
    return Unrestricted(mixtures, value, objective.penalised(value, mixtures), jnp.maximum(gap, 0))
