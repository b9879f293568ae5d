"""What the pipeline hands on: numbers without labels, with their diagnostics and warnings."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bayespolicy._errors import WarningRecord
from bayespolicy.data.design import Design
from bayespolicy.policy.outputs import Outputs, flattened, named
from bayespolicy.policy.spending import SpendingLimit
from bayespolicy.quantities.evaluate import Means, PointValue
from bayespolicy.quantities.policies.calibration import CLOSE
from bayespolicy.quantities.policies.draws import SolvedDraws
from bayespolicy.quantities.policies.solution import DeltaMethod, PointEstimate
from bayespolicy.uncertainty.debiasing import Debiased
from bayespolicy.uncertainty.integration import Setup
from bayespolicy.uncertainty.predictions import centred
from bayespolicy.uncertainty.refinement import NOTICEABLE, POLICY_FLOOR, VALUE_FLOOR, IntegrationCheck

# Between the two kinds of interval.
DISAGREEMENTS = ("estimate_off_centre", "errors_disagree", "budget_in_doubt")
_SELDOM = 0.05  # of the draws
_FAR = 2.0  # posterior standard deviations, beyond which a mean of predictions stands for no draw
_FEW_NODES = 100
_FEW_DRAWS = 20  # too few to say anything of their spread
_MANY_DRAWS = 200  # enough to tell a ratio of standard errors of 1.2 from 1
_RATIO = 1.2  # of standard errors, at which a 95% interval covers 90%
_SHIFT = 0.4  # in posterior standard deviations, at which it covers 93%
_CHANCE = 3.0  # Monte Carlo errors of the draws, which are allowed on top of either
_MORE_STEPS = "Allow more steps with `solver=`, or raise the strength."


class FitFacts(NamedTuple):
    """What a result records of its fit, and what its warnings depend on."""

    design: Design
    shape: tuple[int, int]  # chains, and draws in each
    seed: int
    covariance_name: str
    covariance: Callable[[np.ndarray], np.ndarray]  # of outputs, from their influence
    clusters_only_delta: bool  # the Delta method allows for a respondent's answers being alike; draws do not
    settings: dict[str, Any]
    warnings: tuple[WarningRecord, ...]


class Answer(NamedTuple):
    """What was found for one question."""

    reference: np.ndarray  # [player, cell]
    estimate: Outputs
    influence: Outputs  # with one more axis, last
    draws: Outputs  # with one more axis, first
    debiased: Debiased
    stats: dict[str, np.ndarray]  # [draw]
    diagnostics: dict[str, Any]
    warnings: list[WarningRecord]


class Valuation(NamedTuple):
    """What was found for a fixed policy."""

    estimate: Means
    se: Means
    influence: Means
    draws: Means
    covariance: Callable[[np.ndarray], np.ndarray]
    diagnostics: dict[str, Any]
    warnings: list[WarningRecord]


def answer_from(
    facts: FitFacts,
    point: PointEstimate,
    radius: float | None,
    delta: DeltaMethod,
    draws: SolvedDraws,
    check: IntegrationCheck,
    error_in_draws: float,
    debiased: Debiased,
) -> Answer:
    """Gather the stages' findings."""
    setup = point.setup
    solutions = draws.solutions
    converged = point.search.converged(solutions)
    failed = np.isnan(solutions.residual)
    stats = {
        "converged": converged,
        "status": np.select([failed, converged], [2, 0], 1).astype(np.int8),
        "residual": solutions.residual,
        "steps": solutions.steps,
    }
    errors = check.errors.values
    diagnostics: dict[str, Any] = {
        "converged": float(converged.mean()),
        "failed": int(failed.sum()),
        "residual": float(np.nanmax([point.peaks.residual[0], *solutions.residual])),
        "solver": "closed form" if point.closed_form else point.search.algorithm.name,
        "strength": point.strength,
        "distance": point.distance,
        "integration": setup.plan.name,
        "integration_error": float(np.max([errors.optimum, errors.recommended, errors.gain])),
        "policy_integration_error": float(flattened([check.errors.policies, check.errors.nominees]).max()),
    }
    if point.closed_form or draws.closed_form.any():
        stats["closed_form"] = draws.closed_form
    if setup.plan.nodes:
        stats["effective_nodes"] = solutions.effective_nodes
        diagnostics["nodes"] = setup.plan.nodes
    if setup.population.sampled:
        diagnostics["sampled_respondents"] = setup.plan.kinds
    if setup.question.contest.is_game:
        stats["restricted_exploitability"] = draws.exploitability
    if (budget := setup.question.budget) is not None:
        stats["spending"] = budget.spending(solutions.policies[:, 0])
        diagnostics |= _budget_diagnostics(budget, point, delta, solutions.policies[~failed, 0])
    sizes = (
        f"{diagnostics['integration_error']:.2g} in the value and "
        f"{diagnostics['policy_integration_error']:.2g} in the policy. Allow for it, or raise the strength."
    )
    warnings = [
        *_solver_warnings(point, radius, delta, draws),
        *_integration_warnings(setup, check, sizes, error_in_draws),
        *_draw_warnings(setup, delta.outputs.values.recommended, solutions.values.recommended),
        *_budget_warnings(point, solutions.policies[~failed, 0]),
        *_width_warnings(facts, setup, delta, draws),
        *([debiased.warning] if debiased.warning else []),
    ]
    drawn = Outputs(solutions.policies, solutions.nominees, solutions.values)
    return Answer(
        setup.question.reference,
        delta.outputs,
        delta.influence,
        drawn,
        debiased,
        stats,
        diagnostics,
        warnings,
    )


def _budget_diagnostics(
    budget: SpendingLimit, point: PointEstimate, delta: DeltaMethod, drawn: np.ndarray
) -> dict[str, Any]:
    """The multiplier is the objective's slope by the limit. At the least possible limit it has none."""
    policy = point.policies[0]
    multiplier = float(delta.sensitivity.examination.multiplier * point.strength / budget.unit)
    at_limit = budget.room(drawn) == 0
    return {
        "spending": float(budget.spending(policy)),
        "budget_binds": multiplier > 0,
        "budget_multiplier": multiplier if budget.leaves_room or not multiplier else np.nan,
        "draws_at_budget": float(at_limit.mean()) if len(drawn) else np.nan,
        "reference_spending": float(budget.spending(point.search.reference[0])),
    }


def valuation_from(facts: FitFacts, point: PointValue, draws: Means, check: IntegrationCheck) -> Valuation:
    """Gather the stages' findings for a fixed policy."""
    setup = point.setup
    error = float(flattened(check.errors).max())
    table = np.column_stack(draws)
    if setup.predictor.integrates_first:
        point = _from_draws(point, table)
    warnings = [
        *_integration_warnings(setup, check, f"{error:.2g}. Allow for it."),
        *_draw_warnings(setup, point.means.value, draws.value),
    ]
    ratio = _ratio_of_errors(flattened(point.se), table, VALUE_FLOOR * setup.question.unit)
    usable = int(np.isfinite(draws.value).sum())
    if facts.clusters_only_delta and usable >= _MANY_DRAWS and ratio > _RATIO:
        warnings.append(_clustering_warning("The", ratio))
    else:
        warnings += _ratio_warnings("The", ratio, usable)
    if setup.predictor.parameters.gaussian is not None:  # routine in a small study, and plain in the one row
        warnings = [warning for warning in warnings if warning.code not in DISAGREEMENTS]
    diagnostics = {"integration": setup.plan.name, "integration_error": error}
    return Valuation(point.means, point.se, point.influence, draws, facts.covariance, diagnostics, warnings)


def _from_draws(point: PointValue, draws: np.ndarray) -> PointValue:
    """A fixed policy's ``[draw, output]`` means need no tangent, and `calibration` comes to their mean."""
    influence = centred(draws.T)
    se = point.setup.predictor.parameters.standard_errors(influence)
    means = flattened(point.means)
    usable = draws[np.isfinite(draws).all(axis=1)]
    if len(usable) and (np.abs(usable.mean(axis=0) - means) > CLOSE * se + 1e-12).any():
        means = usable.mean(axis=0)
    return point._replace(
        means=named(means, point.means), influence=named(influence, point.means), se=named(se, point.means)
    )


def _solver_warnings(
    point: PointEstimate, radius: float | None, delta: DeltaMethod, draws: SolvedDraws
) -> Iterator[WarningRecord]:
    residual = draws.solutions.residual
    if not delta.sensitivity.settled:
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
    if radius is not None and abs(point.distance / radius - 1) > 1e-3:
        yield WarningRecord(
            "radius_missed",
            f"The optimum jumps past the radius {radius:g} as the strength falls; this one lies at "
            f"{point.distance:.4g}. Give a strength instead.",
        )
    if (thin := np.mean(draws.solutions.effective_nodes < _FEW_NODES)) > 0.05:
        yield WarningRecord(
            "far_from_nodes",
            f"{thin:.0%} of the draws have their optimum far from the integration nodes, where the value is "
            "a pairwise approximation, so posterior intervals are approximate. Raise the strength.",
        )
    if not np.isfinite(delta.sensitivity.chain).all():
        yield WarningRecord(
            "not_isolated",
            "The solution is not isolated, so the Delta method does not hold and gives NaN. Raise the "
            "strength.",
        )


def _integration_warnings(
    setup: Setup, check: IntegrationCheck, sizes: str, error_in_draws: float = 0.0
) -> Iterator[WarningRecord]:
    if error_in_draws:
        yield WarningRecord(
            "integration_error",
            f"In the more extreme draws the integration error of the {setup.plan.name!r} method reaches "
            f"{error_in_draws:.2g}, so posterior intervals are approximate. Use integration='auto'.",
        )
    if check.excess > NOTICEABLE:
        people = f", over {setup.plan.kinds:,} sampled respondents" if setup.population.sampled else ""
        yield WarningRecord(
            "integration_error",
            f"The integration error ({setup.plan.name!r} method{people}) is not negligible beside the "
            f"standard errors: up to {sizes}",
        )


def _draw_warnings(setup: Setup, estimate: float, draws: np.ndarray) -> Iterator[WarningRecord]:
    """From the value of one policy, at the estimate and in each draw."""
    usable = draws[np.isfinite(draws)]
    if failed := len(draws) - len(usable):
        yield WarningRecord(
            "failed_draws",
            f"{failed:,} of {len(draws):,} draws gave NaN, and summaries leave them out. Check the sampler, "
            "and tighten any prior that allows huge utilities.",
        )
    if len(usable) < _FEW_DRAWS:
        return
    shift = abs(usable.mean() - estimate)
    allowed = (_SHIFT + _CHANCE / np.sqrt(len(usable))) * usable.std()
    if shift > max(allowed, VALUE_FLOOR * setup.question.unit):
        averaged = setup.predictor.parameters.gaussian is None
        cause = "when the effects are very uncertain" + ", or a sign or a label is not identified" * averaged
        yield WarningRecord(
            "estimate_unlike_draws" if averaged and shift > _FAR * usable.std() else "estimate_off_centre",
            f"The policy's value is {estimate:.4g} at the estimate, but its posterior mean is "
            f"{usable.mean():.4g} (standard deviation {usable.std():.2g}). The estimate is unlike the draws, "
            f"as {cause}. Rely on the posterior columns, not on the estimate and its Delta intervals.",
        )


def _budget_warnings(point: PointEstimate, drawn: np.ndarray) -> Iterator[WarningRecord]:
    budget = point.setup.question.budget
    if budget is None or not len(drawn):
        return
    spent = budget.room(point.policies[0]) == 0
    if (otherwise := np.mean((budget.room(drawn) == 0) != spent)) > _SELDOM:
        yield WarningRecord(
            "budget_in_doubt",
            f"The budget {'binds' if spent else 'does not bind'} at the estimate, and the Delta method takes "
            f"that as known, but {otherwise:.0%} of the draws say otherwise. Rely on the posterior "
            "intervals.",
        )


def _width_warnings(
    facts: FitFacts, setup: Setup, delta: DeltaMethod, draws: SolvedDraws
) -> list[WarningRecord]:
    """At most one, if the Delta and posterior errors disagree."""
    solutions = draws.solutions
    usable = int(np.isfinite(solutions.residual).sum())
    inside = np.abs(delta.outputs.policies - 0.5) < 0.45
    levels = _ratio_of_errors(delta.se.policies[inside], solutions.policies[:, inside], POLICY_FLOOR)
    floor = VALUE_FLOOR * setup.question.unit
    value = _ratio_of_errors(delta.se.values.recommended[None], solutions.values.recommended[:, None], floor)
    # Curvature also parts the two for the policy, but hardly for the value of one that is held fixed.
    if facts.clusters_only_delta and usable >= _MANY_DRAWS and levels > _RATIO and value > (1 + _RATIO) / 2:
        return [_clustering_warning("The policy's", levels)]
    return _ratio_warnings("The policy's", levels, usable) or _ratio_warnings("The value's", value, usable)


def _ratio_of_errors(se: np.ndarray, draws: np.ndarray, floor: float) -> float:
    """The median ratio of Delta to posterior errors, from ``[draw, entry]``; NaN if it says nothing.

    Entries whose errors are both under `floor` are as good as fixed, and are left out.
    """
    usable = draws[np.isfinite(draws).all(axis=1)]
    if len(usable) < _FEW_DRAWS:
        return np.nan
    spread = usable.std(axis=0)
    ratios = (se / np.maximum(spread, 1e-300))[np.maximum(se, spread) > floor]
    return float(np.median(ratios)) if len(ratios) else np.nan


def _ratio_warnings(whose: str, ratio: float, draws: int) -> list[WarningRecord]:
    allowed = _RATIO * np.exp(_CHANCE / np.sqrt(2 * max(draws, 1)))
    text = (
        f"{whose} Delta standard errors are {ratio:.2g} times the posterior ones, which is more than chance. "
        "One of the two approximations is poor here: `compare_intervals` gives the likely cause, and the "
        "wider interval is the safer."
    )
    return [WarningRecord("errors_disagree", text)] if ratio > allowed or ratio < 1 / allowed else []


def _clustering_warning(whose: str, ratio: float) -> WarningRecord:
    return WarningRecord(
        "clustering",
        f"{whose} clustered standard errors are {ratio - 1:.0%} larger than the posterior ones, which take "
        "each respondent's answers as independent and so may be too narrow. Rely on the Delta intervals, or "
        "fit with robust=True.",
    )
