"""Putting a result's question to its fit again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bayespolicy._errors import InputError
from bayespolicy._records import from_json
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.penalties import at_strength
from bayespolicy.quantities.policies.optimum import Optimum, Solution
from bayespolicy.quantities.policies.solution import PointEstimate
from bayespolicy.questions.request import Request
from bayespolicy.results.tables import ResultTables
from bayespolicy.uncertainty.engine import refined
from bayespolicy.uncertainty.plans import Check

_SAME_POLICY = 0.01


def request_of(result: ResultTables) -> Request:
    """What it was asked."""
    return from_json(result.tree.attrs["question"])


def solved_again(result: ResultTables, fit: Fitted) -> list[PointEstimate]:
    """The result's solutions at the estimate. A fit that does not give them is refused."""
    settings = result.settings
    wrong = InputError("`fit` is not the one that gave this result. Solve again from this fit.")
    origin = (result.design, settings["model"], settings["draws"], int(result.tree.attrs["seed"]))
    if (fit.data.design, fit.program.model.name, fit.posterior.size, fit.seed) != origin:
        raise wrong
    points = [
        found.point for group in strengths_of(result) for found, _ in solutions(result, fit, group, [1])
    ]
    policies = np.concatenate([point.policies for point in points])
    if not np.allclose(policies, result._policies, atol=_SAME_POLICY, equal_nan=True):
        raise wrong
    return points


def strengths_of(result: ResultTables) -> dict[str, float]:
    """The strength that each group's policy was solved at. Without groups, the one key is empty."""
    groups = result.diagnostics.get("groups", {"": result.diagnostics})
    return {group: diagnostics["strength"] for group, diagnostics in groups.items()}


def solutions(
    result: ResultTables, fit: Fitted, group: str, multiples: Sequence[float]
) -> Iterator[tuple[Solution, Check]]:
    """A group's solution at the estimate, at multiples of its strength. Call it inside `computing`."""
    request = request_of(result)
    question = request.questions(fit)[group]
    for multiple in multiples:
        penalty = at_strength(request.options.penalty, multiple * strengths_of(result)[group])
        optimum = Optimum(fit, question, replace(request.options, penalty=penalty, delta="implicit"))
        yield refined(optimum, optimum.ladder(), None)
