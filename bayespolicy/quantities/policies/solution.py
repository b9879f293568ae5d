"""The point estimate: the solution at the estimate's predictions, under one rule, and its Delta method."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from bayespolicy._arrays import batch_size, finite_rows, repeated, take
from bayespolicy._compile import compiled
from bayespolicy._errors import InputError
from bayespolicy.policy.contest import Predictions
from bayespolicy.policy.kernels import Examination, Solutions, examine
from bayespolicy.policy.outputs import Outputs
from bayespolicy.policy.penalties import at_strength
from bayespolicy.policy.problem import Problem
from bayespolicy.policy.sensitivity import Sensitivity, implicit, through_steps
from bayespolicy.policy.solvers.equilibrium import equilibrium
from bayespolicy.policy.solvers.search import Search
from bayespolicy.questions.options import Options
from bayespolicy.uncertainty.estimates import centred
from bayespolicy.uncertainty.integration import Setup
from bayespolicy.uncertainty.predictions import KEPT, Predictor, require_finite


class PointEstimate(NamedTuple):
    """A solution at the estimate."""

    setup: Setup
    search: Search
    predictions: Predictions
    strength: float
    peaks: Solutions  # the local optima that were found, best first; a game has one row
    gains: np.ndarray | None = None  # in a game, each player's restricted exploitability
    closed_form: bool = False

    @property
    def policies(self) -> np.ndarray:
        """``[player, cell]``."""
        return self.peaks.policies[0]

    @property
    def converged(self) -> bool:
        """Whether the solver reached its tolerance."""
        return bool(self.search.converged(self.peaks)[0])

    @property
    def distance(self) -> float:
        """How far the farther policy lies from its reference, as `radius` measures it."""
        return float(self.search.problem.geometry.distance(self.policies).max())

    @property
    def contenders(self) -> list[np.ndarray]:
        """The best few peaks that lie well apart."""
        kept: list[np.ndarray] = []
        for policies in self.peaks.policies:
            if len(kept) < 3 and all(np.abs(policies - other).max() > 0.1 for other in kept):
                kept.append(policies)
        return kept

    @property
    def strayed(self) -> bool:
        """Whether it lies away from the rule's nodes, which should then be drawn again."""
        close = any(np.abs(self.policies - centre).max() < 0.05 for centre in self.setup.near)
        return bool(self.setup.plan.nodes) and not close

    def pieces(self, keep: bool = False) -> Iterator[tuple[Predictions, Predictions]]:
        """The draws' predictions, plain and `Search.prepared`, some twenty batches at a time.

        With `keep`, the next pass need not prepare them again.
        """
        predictor = self.setup.predictor
        size = 50 * -(-2 * self.search.batch // 5)
        state = self.setup.rule.state_size(self.setup.question.contest)
        keep = keep and state is not None and state * predictor.fit.posterior.size <= KEPT
        pieces = (
            take(chunk, slice(first, first + size))
            for chunk in predictor.chunks()
            for first in range(0, len(chunk["weights"]), size)
        )
        for number, rows in enumerate(pieces):
            prepared = self.setup.prepared.pop(number, None) or self.search.prepared(rows)
            if keep:
                self.setup.prepared[number] = prepared
            yield rows, prepared


class DeltaMethod(NamedTuple):
    """A point estimate's outputs, with their uncertainty to first order."""

    outputs: Outputs
    influence: np.ndarray  # [output, ·], in the order of `flattened`
    sensitivity: Sensitivity


def solve_estimate(
    setup: Setup, predictions: Predictions, options: Options, start: np.ndarray | None
) -> PointEstimate:
    """Solve for given predictions, first finding the strength if the penalty has a radius."""
    require_finite(predictions)
    penalty = options.penalty
    search = search_under(setup, options)
    row = repeated(predictions, 1)

    def at(strength: float) -> PointEstimate:
        given = (setup, search, predictions, strength)
        if setup.question.contest.is_game:
            return PointEstimate(*given, *equilibrium(search, predictions, strength))
        policy, valid = search.closed_form(row, strength)
        if valid[0]:
            return PointEstimate(*given, search.solve(row, [policy], strength), closed_form=True)
        return PointEstimate(*given, search.peaks(predictions, strength, start))

    if penalty.strength is not None:
        return at(penalty.strength)
    from scipy.optimize import brentq  # slow to import

    radius = penalty.radius
    assert radius is not None

    def excess(log_strength: float) -> float:
        return at(float(np.exp(log_strength))).distance - radius

    first = np.log(0.1 * setup.question.unit)
    direction = np.sign(excess(first))
    previous = first
    for step in range(1, 13):  # a factor of 3 each: about a millionfold either way
        trial = first + direction * step * np.log(3)
        miss = excess(trial)
        if np.sign(miss) != direction or not direction:
            return at(float(np.exp(brentq(excess, previous, trial, xtol=1e-8) if direction else first)))
        previous = trial
    raise InputError(
        f"No strength gives {penalty}: the {'nearest' if direction > 0 else 'farthest'} that the policy gets "
        f"is {miss + radius:.4g}. Choose a {'larger' if direction > 0 else 'smaller'} radius."
    )


def search_under(setup: Setup, options: Options) -> Search:
    """The penalised problem under a rule, with its solver."""
    question = setup.question
    geometry = question.geometry(at_strength(options.penalty, 1.0))
    problem = jax.device_put(Problem(setup.rule, question.contest, geometry, setup.correction))
    state = setup.rule.state_size(question.contest)
    batch = batch_size(4 * setup.footprint if state is None else 32 * state, shared=problem.rule)
    search = Search(problem, options.solver, batch, setup.seed)
    if question.budget is not None and not search.algorithm.keeps_budget:
        raise InputError(
            f"{options.solver} takes plain gradient steps, which cannot keep to a `budget`. Leave "
            "`solver` out."
        )
    return search


def delta_method(point: PointEstimate, predictor: Predictor, unrolled: bool = False) -> DeltaMethod:
    """Carry the parameters' uncertainty through the solution. `predictor` is the set-up's, or its pilot."""
    linear = not predictor.integrates_first
    pullback = predictor.pullback(point.predictions)
    if not (linear or unrolled):  # it would pass over all the draws for nothing
        pullback = pullback.skipped()
    solution = (point.search, point.predictions, point.policies, point.strength, pullback)
    local = implicit(*solution)
    sensitivity = through_steps(*solution, local) if unrolled else local
    outputs = sensitivity.examination.outputs._replace(policies=point.policies)
    if linear:
        influence = sensitivity.influence
    else:
        influence = local.chain @ _changes_in_draws(point, local)
        if unrolled:
            influence += sensitivity.influence - local.influence
    return DeltaMethod(outputs, influence, sensitivity)


def examined(point: PointEstimate, setup: Setup, predictions: Predictions) -> Examination:
    """A point estimate's policies under another set-up."""
    problem = point.search.problem._replace(rule=setup.rule, correction=jax.device_put(setup.correction))
    kernel = compiled(examine)
    return jax.device_get(kernel(problem, predictions, point.policies, np.float64(point.strength)))


def held(point: PointEstimate, rows: Predictions | None = None) -> np.ndarray:
    """``[output, row]``: the outputs of the estimate's policies, in every draw or in some given rows.

    In the place of the policies stand the dual variables that their gradient calls for.
    """
    parts = []
    for plain, prepared in point.pieces(keep=True) if rows is None else [(rows, rows)]:
        found = point.search.run(prepared, point.policies, point.strength, 0, recommended=point.policies)
        found.values.optimum[~finite_rows(plain)] = np.nan
        leaves = jax.tree.leaves(Outputs(found.targets, found.nominees, found.values))
        parts.append(np.concatenate([leaf.reshape(len(leaf), leaf[0].size).T for leaf in leaves]))
    return np.hstack(parts)


def _changes_in_draws(point: PointEstimate, local: Sensitivity) -> np.ndarray:
    """``[output, draw]`` at the estimate's policies, linear in each draw's value and its gradient."""
    targets, rest = np.split(centred(held(point)), [point.policies.size])
    return np.vstack([local.by_target @ targets, rest])
