"""What gets compiled: solving one draw, linearising the solution, and examining it under any rule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, in_traced_batches
from bayespolicy.policy.contest import Predictions, State
from bayespolicy.policy.outputs import Outputs, Values, flattened
from bayespolicy.policy.problem import Objective, Problem
from bayespolicy.policy.solvers.steps import Algorithm, Job


class Solutions(NamedTuple):
    """Solutions with all that is reported of them, one to a row."""

    policies: np.ndarray  # [row, player, cell]
    targets: np.ndarray  # the dual variables that the gradient at those calls for
    nominees: np.ndarray
    values: Values
    residual: np.ndarray
    steps: np.ndarray
    effective_nodes: np.ndarray


class Examination(NamedTuple):
    """Given policies as one rule sees them."""

    outputs: Outputs  # its policies are the best responses, which equal stationary policies
    targets: Array  # the dual variables to which they respond
    entrants: Array  # [player]: the chance that the entrant is nominated
    matchups: Array | None  # [part, part] in a game
    payoffs: Array | None  # [player, profile], under a rule that has profiles
    multiplier: Array  # of any budget, in the best responses


class Linearisation(NamedTuple):
    """Partial derivatives of some outputs, with the targets in the place of the best responses."""

    examination: Examination
    by_policy: Array  # [row, player, cell]
    by_prediction: Predictions  # [row, ...] for each array of the predictions
    by_target: Array  # of the best responses: [player and cell, player and cell]


def prepare(_: None, problem: Problem, predictions: Predictions) -> Predictions:
    """One draw's predictions, with the rule's state in their place."""
    return {"weights": predictions["weights"], "state": problem.rule.prepare(problem.contest, predictions)}


def solve(algorithm: Algorithm, shared: tuple[Problem, Array], row: tuple[Predictions, Job]) -> Solutions:
    """Solve one draw. `shared` also holds the recommended policies, which are valued as they are."""
    problem, recommended = shared
    predictions, job = row
    objective = problem.at(predictions, job.strength)
    policies, targets, optimum, residual, steps = algorithm.run(objective, job)
    nominees, _ = problem.nominees(objective.state, policies)
    held, baseline = jax.vmap(objective.value)(jnp.stack([recommended, problem.geometry.reference]))
    gain = optimum - baseline - problem.correction.reference
    values = Values(optimum, held, gain, objective.penalised(optimum, policies))
    effective = problem.rule.effective_nodes(policies)
    found: Any = (policies, targets, nominees, values, residual, steps, effective)
    return Solutions(*found)


def examine(problem: Problem, predictions: Predictions, policies: Array, strength: Array) -> Examination:
    """Look at given policies."""
    objective = problem.at(predictions, strength)
    nominated = problem.nominees(objective.state, policies)
    return _examination(
        problem, objective.state, policies, _contested(problem, objective, policies), nominated
    )


def _contested(problem: Problem, objective: Objective, policies: Array) -> tuple[Array, Values]:
    """The targets and the values."""
    optimum, target = objective.target(policies)
    gain = optimum - objective.value(objective.geometry.reference) - problem.correction.reference
    return target, Values(optimum, optimum, gain, objective.penalised(optimum, policies))


def _examination(
    problem: Problem,
    state: State,
    policies: Array,
    contested: tuple[Array, Values],
    nominated: tuple[Array, Array],
) -> Examination:
    """Those results, with the rest, which is never differentiated."""
    rule, contest, geometry, _ = problem
    target, values = contested
    nominees, entrants = nominated
    return Examination(
        outputs=Outputs(geometry.best_response(target), nominees, values),
        targets=target,
        entrants=entrants,
        matchups=rule.matchups(contest, state, policies) if contest.is_game else None,
        payoffs=rule.payoffs(contest, state, policies),
        multiplier=geometry.multiplier(target),
    )


def linearise(
    problem: Problem, predictions: Predictions, policies: Array, strength: Array, rows: Array, batch: int
) -> Linearisation:
    """`examine`, with the derivatives of some `rows` of the targets and values.

    In a game the same rows of the nominees follow. Those are taken apart, so that no row passes through both.
    """

    def contested(moved: Array, predictions: Predictions) -> tuple[Array, Any]:
        objective = problem.at(predictions, strength)
        found = _contested(problem, objective, moved)
        return flattened(found, jnp), (objective.state, found)

    def nominated(moved: Array, predictions: Predictions) -> tuple[Array, Any]:
        found = problem.nominees(problem.at(predictions, strength).state, moved)
        return found[0].ravel(), found

    (state, results), slopes = jacobian(contested, (policies, predictions), batch, rows)
    if problem.contest.is_game:
        nominations, of_nominees = jacobian(nominated, (policies, predictions), batch, rows)
        slopes = jax.tree.map(lambda *parts: jnp.concatenate(parts), slopes, of_nominees)
    else:
        nominations = problem.nominees(state, policies)
    examination = _examination(problem, state, policies, results, nominations)
    by_policy, by_prediction = slopes
    by_target = jax.jacfwd(problem.geometry.best_response)(examination.targets)
    return Linearisation(examination, by_policy, by_prediction, by_target.reshape(policies.size, -1))


def linearise_unrolled(
    problem: Problem, predictions: Predictions, job: Job, algorithm: Algorithm, steps: int, batch: int
) -> tuple[Array, tuple[Predictions]]:
    """The policies after some steps, and their derivatives by prediction through all those steps."""

    def policies(predictions: Predictions) -> tuple[Array, Array]:
        reached = algorithm.unrolled(problem.at(predictions, job.strength), job, steps)
        return reached.ravel(), reached

    return jacobian(policies, (predictions,), batch)


def jacobian(
    function: Callable[..., Any], inputs: tuple[Any, ...], batch: int, rows: Array | None = None
) -> tuple[Any, Any]:
    """A function's second output, and the Jacobian of its first, at most `batch` rows at a time.

    With `rows` it holds only those. One that is past the end is 0.
    """
    value, pull, extra = jax.vjp(function, *inputs, has_aux=True)
    picked = jnp.eye(len(value)) if rows is None else jax.nn.one_hot(rows, len(value))
    return extra, in_traced_batches(jax.vmap(pull), picked, batch)
