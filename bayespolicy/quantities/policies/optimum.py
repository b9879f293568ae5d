"""The best policy, or a game's equilibrium, as a quantity: a fixed point of the best response."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from bayespolicy._arrays import Array, take
from bayespolicy._compile import compiled
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.contest import Predictions
from bayespolicy.policy.kernels import Examination
from bayespolicy.policy.outputs import Outputs, Values, flattened, named
from bayespolicy.policy.problem import Geometry, signs_of
from bayespolicy.quantities.policies.calibration import calibrated
from bayespolicy.quantities.policies.correction import corrected
from bayespolicy.quantities.policies.draws import SolvedDraws, solve_draws
from bayespolicy.quantities.policies.solution import (
    DeltaMethod,
    PointEstimate,
    delta_method,
    examined,
    solve_estimate,
)
from bayespolicy.questions.options import Options
from bayespolicy.questions.question import Question
from bayespolicy.uncertainty.agreement import Compared
from bayespolicy.uncertainty.debiasing import Selection
from bayespolicy.uncertainty.engine import Quantity
from bayespolicy.uncertainty.estimates import Estimates
from bayespolicy.uncertainty.integration import Integrator, Setup
from bayespolicy.uncertainty.plans import POLICY_FLOOR, TOLERATED, Check, Plan, value_tolerance
from bayespolicy.uncertainty.refinement import Approximation, check_integration, error_in_draws

_RECENTRINGS = 4
_INSIDE = 0.05  # a probability this far from 0 and 1 is well inside


class ProfileView(NamedTuple):
    """A solution under a rule that has real profiles, from which certificates are read."""

    setup: Setup
    examination: Examination

    @property
    def payoffs(self) -> np.ndarray:
        """``[player, profile]``."""
        return np.asarray(self.examination.payoffs)


@dataclass(frozen=True)
class Solution:
    """The solution at the estimate, with its Delta method."""

    integrator: Integrator
    point: PointEstimate
    delta: DeltaMethod
    independent: Setup | None  # the rule over real profiles that checked it, if one is at hand

    @cached_property
    def profiles(self) -> ProfileView:
        """Under its own rule or, if that is a table, under one that has profiles near it."""
        if self.point.setup.plan.has_profiles:
            return ProfileView(self.point.setup, self.delta.sensitivity.examination)
        return self.view([self.point.policies], self.independent)

    def view(self, near: Sequence[np.ndarray], ready: Setup | None = None) -> ProfileView:
        """With its own respondents, and any nodes `near` some policies or `ready` there."""
        point = self.point
        plan = point.setup.plan
        if plan.has_profiles:
            setup = self.integrator.setup(plan, near)
            return ProfileView(setup, examined(point, setup, setup.predictor.estimate))
        setup = ready or self.integrator.setup(self.integrator.independent_plan(plan.agents), near)
        return ProfileView(setup, examined(point, setup, setup.tabulated(point.predictions)))

    def named(self, outputs: np.ndarray) -> Outputs:
        """``[output, ...]`` rows by name."""
        return named(outputs, self.delta.outputs)

    @property
    def entries(self) -> Outputs:
        """The number of each output."""
        return self.named(np.arange(len(self.delta.influence)))


class Optimum(Quantity[Solution, SolvedDraws]):
    """Its outputs are the flattened `Outputs`."""

    def __init__(self, fit: Fitted, question: Question, options: Options) -> None:
        self.fit = fit
        self.unit = question.unit
        self.options = options
        self.integrator = Integrator(fit, question)

    def ladder(self) -> list[Plan]:
        return self.integrator.ladder(self.options.integration)

    def trial(self, plans: Sequence[Plan], previous: Solution | None) -> tuple[Solution, Check]:
        """Sampled profiles are drawn again while the solution lies far from them."""
        plan, *finer = plans
        near = [] if previous is None else previous.point.contenders
        for _ in range(_RECENTRINGS):
            setup = self.integrator.setup(plan, near, for_draws=True)
            point = solve_estimate(
                setup, setup.predictor.pilot.estimate, self.options, near[0] if near else None
            )
            near = point.contenders
            if not point.strayed:
                break
        delta = delta_method(point, setup.predictor.pilot)
        found = self._approximation(point, delta)
        check, independent = check_integration(found, self.integrator, finer)
        point, check = corrected(point, found, check, self.integrator)
        return Solution(self.integrator, point, delta, independent), check

    def settled(self, solution: Solution) -> Solution:
        point = solution.point
        predictor = point.setup.predictor
        unrolled = self.options.delta == "unrolled"
        if predictor.pilot is not predictor or np.any(point.setup.correction.slope):
            point = solve_estimate(point.setup, predictor.estimate, self.options, point.policies)
            point = calibrated(point, self.options)
        elif not unrolled:
            return solution
        return replace(solution, point=point, delta=delta_method(point, predictor, unrolled))

    def in_draws(self, solution: Solution, label: str, progress: bool) -> SolvedDraws:
        return solve_draws(solution.point, label, progress)

    def error_in_draws(self, solution: Solution, draws: SolvedDraws) -> float:
        """In the value of the recommended policy, and of the reference."""
        point = solution.point
        if not point.setup.approximates_logit:
            return 0.0
        view = solution.profiles
        drawn = draws.solutions

        def difference(theirs: Examination, ours: Values) -> np.ndarray:
            values = theirs.outputs.values
            return np.array([values.recommended - ours.recommended, values.reference - ours.reference])

        at_estimate = difference(view.examination, solution.delta.outputs.values)

        def error(table: Predictions, row: int) -> np.ndarray:
            theirs = examined(point, view.setup, view.setup.tabulated(table))
            return difference(theirs, take(drawn.values, row)) - at_estimate

        moved = np.abs(drawn.policies - point.policies).max(axis=(1, 2))
        return error_in_draws(point.setup, error, drawn.values.recommended[:, None], moved)

    def estimates(self, solution: Solution, draws: SolvedDraws) -> Estimates:
        drawn = draws.solutions
        leaves = jax.tree.leaves(Outputs(drawn.policies, drawn.nominees, drawn.values))
        table = np.hstack([leaf.reshape(len(leaf), leaf[0].size) for leaf in leaves])
        return Estimates(flattened(solution.delta.outputs), solution.delta.influence, table, self.fit.basis)

    def selection(self, solution: Solution, estimates: Estimates) -> Selection:
        """The strength is taken as fixed, even if a radius set it."""
        point = solution.point
        entries = solution.entries
        values = estimates[np.array(entries.values)]
        plug_in, functions = values.value, values.influence
        if self.fit.posterior.gaussian is None:
            # The one-step estimate then regresses on the draws' own predictions, around their mean. So it
            # needs their own values too: a tangent would stray from them where the posterior is curved.
            plug_in = np.nanmean(values.draws, axis=0)
            changes = (values.draws - plug_in).T
            functions = np.where(np.isnan(changes), functions, changes)
        policy = estimates[entries.policies]
        return Selection(
            _value_and_gain(plug_in),
            _value_and_gain(functions),
            policy,
            gradient_influence(point, solution.delta.sensitivity.response_slope, policy.influence),
            is_isolated=point.converged and bool(np.isfinite(solution.delta.sensitivity.chain).all()),
            optima=len(point.peaks.residual),
        )

    def compared(self, solution: Solution, estimates: Estimates) -> Compared:
        entries = solution.entries
        inside = np.abs(solution.point.policies - 0.5) < 0.5 - _INSIDE
        return Compared(estimates[entries.values.recommended], estimates[entries.policies[inside]])

    def described_error(self, solution: Solution, check: Check) -> str:
        value, policy = integration_errors(solution, check)
        return (
            f"{value:.2g} in the value and {policy:.2g} in the policy. Allow for it, or raise the strength."
        )

    def _approximation(self, point: PointEstimate, delta: DeltaMethod) -> Approximation:
        outputs = delta.sensitivity.examination.outputs
        se = named(self.fit.basis.standard_errors(delta.influence), outputs)
        levels = np.nan_to_num(flattened([se.policies, se.nominees]))
        levels = np.maximum(TOLERATED * np.maximum(levels, np.sqrt(np.mean(levels**2))), POLICY_FLOOR)
        values = np.full(len(outputs.values), value_tolerance(se.values.optimum, self.unit))
        held = np.eye(len(levels) + len(values))
        named(held, outputs).policies[:] = 0
        chain = delta.sensitivity.chain
        return Approximation(
            point.setup,
            point.policies,
            flattened(outputs),
            under=lambda setup: flattened(examined(point, setup, setup.predictor.pilot.estimate).outputs),
            chains=np.stack([chain if np.isfinite(chain).all() else held, held]),
            tolerance=np.concatenate([levels, values]),
            margin=np.repeat([1, 2], [len(levels), len(values)]),  # the levels get theirs from being many
            by_weight=lambda: delta.sensitivity.partials.by_weight,
        )


def integration_errors(solution: Solution, check: Check) -> tuple[float, float]:
    """The largest in the values, and in the policies."""
    policies, nominees, values = solution.named(check.errors)
    in_values = np.max([values.optimum, values.recommended, values.gain])
    return float(in_values), float(flattened([policies, nominees]).max())


def _value_and_gain(rows: Any) -> np.ndarray:
    """Those of the recommended policy, from rows in the order of `Values`."""
    values = Values(*rows)
    return np.stack([values.recommended, values.recommended - values.reference])


def gradient_influence(point: PointEstimate, response_slope: np.ndarray, policy: np.ndarray) -> np.ndarray:
    """The ``M′`` of `debiasing`, along the directions in which the policy can move, from its own influence.

    The best response ``R`` satisfies ``strength · ∇cost(R) = ±∇Q``, and ``∂R/∂θ = (I − ∂R/∂π) dπ/dθ``.
    """
    response = policy - response_slope @ policy
    curvature = np.asarray(compiled(_cost_curvature)(point.search.problem.geometry, point.policies))
    signs = np.repeat(signs_of(point.policies), point.policies.shape[1])
    moves = point.policies.ravel() > 1e-25
    curvature = np.where(moves & moves[:, None], curvature.reshape(len(policy), -1), 0)
    return point.strength * signs[:, None] * curvature @ response


def _cost_curvature(geometry: Geometry, policies: Array) -> Array:
    return jax.jacfwd(geometry.dual)(policies)
