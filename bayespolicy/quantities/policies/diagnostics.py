"""A solved policy, with what the solver has to say of it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayespolicy._errors import WarningRecord
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.outputs import Outputs
from bayespolicy.policy.spending import SpendingLimit
from bayespolicy.quantities.policies.draws import SolvedDraws
from bayespolicy.quantities.policies.optimum import Optimum, Solution, integration_errors
from bayespolicy.questions.options import Options
from bayespolicy.questions.question import Question
from bayespolicy.uncertainty.debiasing import Debiased, Selection
from bayespolicy.uncertainty.engine import Answer, estimate
from bayespolicy.uncertainty.estimates import Estimates

_SELDOM = 0.05  # of the draws
_FEW_NODES = 100
_RADIUS_MISSED = 1e-3  # of the radius
_MORE_STEPS = "Allow more steps with `solver=`, or raise the strength."

Optimised = Answer[Solution, SolvedDraws]


class Solved(NamedTuple):
    """What a result keeps of one question's answer."""

    estimates: Estimates
    entries: Outputs  # the number of each output among those
    selection: Selection
    debiased: Debiased
    stats: dict[str, np.ndarray]  # [draw]
    diagnostics: dict[str, Any]
    warnings: list[WarningRecord]

    @property
    def optimum(self) -> Estimates:
        """The value of the best policy."""
        return self.estimates[self.entries.values.optimum]


def solve(
    fit: Fitted, question: Question, options: Options, label: str, progress: bool
) -> tuple[Optimised, Solved]:
    """The engine's answer, from which certificates are made, and the small part of it that is kept."""
    answer = estimate(Optimum(fit, question, options), label, progress)
    assert answer.selection is not None
    assert answer.debiased is not None
    point = answer.point.point
    solutions = answer.draws.solutions
    converged = point.search.converged(solutions)
    failed = np.isnan(solutions.residual)
    stats = {
        "converged": converged,
        "status": np.select([failed, converged], [2, 0], 1).astype(np.int8),
        "residual": solutions.residual,
        "steps": solutions.steps,
    }
    in_values, in_policies = integration_errors(answer.point, answer.check)
    diagnostics: dict[str, Any] = {
        "converged": float(converged.mean()),
        "failed": int(failed.sum()),
        "residual": float(np.nanmax([point.peaks.residual[0], *solutions.residual])),
        "solver": "closed form" if point.closed_form else point.search.algorithm.name,
        "strength": point.strength,
        "distance": point.distance,
        "integration": point.setup.plan.name,
        "integration_error": in_values,
        "policy_integration_error": in_policies,
    }
    warnings = [*_solver_warnings(answer, options.penalty.radius), *answer.warnings]
    if point.closed_form or answer.draws.closed_form.any():
        stats["closed_form"] = answer.draws.closed_form
    if point.setup.plan.nodes:
        stats["effective_nodes"] = solutions.effective_nodes
        diagnostics["nodes"] = point.setup.plan.nodes
    if answer.check.respondents:
        diagnostics["sampled_respondents"] = answer.check.respondents
    if question.contest.is_game:
        stats["restricted_exploitability"] = answer.draws.exploitability
    if question.budget is not None:
        drawn = solutions.policies[~failed, 0]
        stats["spending"] = question.budget.spending(solutions.policies[:, 0])
        diagnostics |= _budget_diagnostics(question.budget, answer.point, drawn)
        warnings += _budget_warnings(question.budget, point.policies[0], drawn)
    entries = answer.point.entries
    return answer, Solved(
        answer.estimates, entries, answer.selection, answer.debiased, stats, diagnostics, warnings
    )


def _budget_diagnostics(budget: SpendingLimit, solution: Solution, drawn: np.ndarray) -> dict[str, Any]:
    """The multiplier is the objective's slope by the limit. At the least possible limit it has none."""
    point = solution.point
    multiplier = float(solution.delta.sensitivity.examination.multiplier * point.strength / budget.unit)
    at_limit = budget.room(drawn) == 0
    return {
        "spending": float(budget.spending(point.policies[0])),
        "budget_binds": multiplier > 0,
        "budget_multiplier": multiplier if budget.leaves_room or not multiplier else np.nan,
        "draws_at_budget": float(at_limit.mean()) if len(drawn) else np.nan,
        "reference_spending": float(budget.spending(point.search.reference[0])),
    }


def _budget_warnings(budget: SpendingLimit, policy: np.ndarray, drawn: np.ndarray) -> Iterator[WarningRecord]:
    spent = budget.room(policy) == 0
    if len(drawn) and (otherwise := np.mean((budget.room(drawn) == 0) != spent)) > _SELDOM:
        yield WarningRecord(
            "budget_in_doubt",
            f"The budget {'binds' if spent else 'does not bind'} at the estimate, and the Delta method takes "
            f"that as known, but {otherwise:.0%} of the draws say otherwise. Rely on the posterior "
            "intervals.",
        )


def _solver_warnings(answer: Optimised, radius: float | None) -> Iterator[WarningRecord]:
    point = answer.point.point
    sensitivity = answer.point.delta.sensitivity
    draws = answer.draws
    residual = draws.solutions.residual
    if not sensitivity.settled:
        yield WarningRecord(
            "unrolling_unsettled",
            "The unrolled steps were too few for their derivative to settle. Use delta='implicit'.",
        )
    if not point.converged:
        yield WarningRecord(
            "estimate_not_converged",
            f"The solver did not converge at the estimate (residual {point.peaks.residual[0]:.2g}), so its "
            f"policy is not the answer and the Delta intervals do not hold. {_MORE_STEPS}",
        )
    if late := int((residual > point.search.solver.tolerance).sum()):
        yield WarningRecord(
            "draws_not_converged",
            f"{late:,} of {len(residual):,} draws did not converge (largest residual "
            f"{np.nanmax(residual):.2g}); summaries use their last step. {_MORE_STEPS}",
        )
    if draws.unsettled:
        yield WarningRecord(
            "many_optima",
            f"The objective has many local optima, and {draws.starts} starts may miss the best in some "
            "draws. Raise the strength, or shrink the interactions.",
        )
    if radius is not None and abs(point.distance / radius - 1) > _RADIUS_MISSED:
        yield WarningRecord(
            "radius_missed",
            f"The optimum jumps past the radius {radius:g} as the strength falls; this one lies at "
            f"{point.distance:.4g}. Give a strength instead.",
        )
    if (thin := np.mean(draws.solutions.effective_nodes < _FEW_NODES)) > _SELDOM:
        yield WarningRecord(
            "far_from_nodes",
            f"{thin:.0%} of the draws have their optimum far from the integration nodes, where the value is "
            "a pairwise approximation, so posterior intervals are approximate. Raise the strength.",
        )
    if not np.isfinite(sensitivity.chain).all():
        yield WarningRecord(
            "not_isolated",
            "The solution is not isolated, so the Delta method does not hold and gives NaN. Raise the "
            "strength.",
        )
