"""Putting a result's question to its fit again."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from bayespolicy._errors import AnalysisWarning, InputError
from bayespolicy._records import from_json
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.penalties import at_strength
from bayespolicy.quantities.policies.optimum import Optimum
from bayespolicy.quantities.policies.solution import PointEstimate
from bayespolicy.questions.request import Request, people_of
from bayespolicy.results.tables import ResultTables
from bayespolicy.uncertainty.engine import refined

_SAME_POLICY = 0.01


def request_of(result: ResultTables) -> Request:
    """What it was asked."""
    return from_json(result.tree.attrs["question"])


def fit_for(result: ResultTables, fit: Fitted) -> Fitted:
    """A fit, for the people whom a result is about."""
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):  # the result has them
        return people_of(request_of(result).aim).fit_for(fit)


def solved_again(result: ResultTables, fit: Fitted) -> list[PointEstimate]:
    """The result's solutions at the estimate. A fit that does not give them is refused."""
    settings = result.settings
    wrong = InputError("`fit` is not the one that gave this result. Solve again from this fit.")
    made = [settings[name] for name in ("model", "method", "robust", "draws")]
    if [fit.program.model.name, fit.method, fit.robust, fit.posterior.size] != made:
        raise wrong
    if (fit.data.design, fit.seed) != (result.design, int(result.tree.attrs["seed"])):
        raise wrong
    fit = fit_for(result, fit)
    points = [
        _under_rule(optimum_at(result, fit, group, 1), diagnostics["integration"])
        for group, diagnostics in _by_group(result).items()
    ]
    policies = np.concatenate([point.policies for point in points])
    if not np.allclose(policies, result._policies, atol=_SAME_POLICY, equal_nan=True):
        raise wrong
    return points


def _under_rule(problem: Optimum, rule: str) -> PointEstimate:
    """The result may have left a rule that serves at the estimate, because it failed in the draws."""
    ladder = problem.ladder()
    solution, check = refined(problem, ladder, None)
    if check.plan.name != rule and rule in [plan.name for plan in ladder[1:]]:
        solution, _ = refined(problem, ladder[1:], solution)
    return solution.point


def _by_group(result: ResultTables) -> dict[str, Any]:
    """Each group's diagnostics. Without groups, the one key is empty."""
    return dict(result.diagnostics.get("groups", {"": result.diagnostics}))


def strengths_of(result: ResultTables) -> dict[str, float]:
    """The strength that each group's policy was solved at. Without groups, the one key is empty."""
    return {group: diagnostics["strength"] for group, diagnostics in _by_group(result).items()}


def optimum_at(result: ResultTables, fit: Fitted, group: str, multiple: float) -> Optimum:
    """A group's problem, at a multiple of its strength. Call it inside `computing`."""
    request = request_of(result)
    penalty = at_strength(request.options.penalty, multiple * strengths_of(result)[group])
    options = replace(request.options, penalty=penalty, delta="implicit")
    return Optimum(fit, request.questions(fit)[group], options)
