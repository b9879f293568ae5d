"""Putting a result's question to its fit again, from the settings that the result saved."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayespolicy._errors import InputError
from bayespolicy.inference.fit import Fit
from bayespolicy.policy.penalties import Penalty, at_strength
from bayespolicy.policy.solvers.settings import BaseSolver
from bayespolicy.quantities.policies.solution import DeltaMethod, PointEstimate
from bayespolicy.questions.game import Game, Player, Primary, game_question
from bayespolicy.questions.goal import Goal, saved_distribution
from bayespolicy.questions.options import Options
from bayespolicy.questions.people import group_electorates
from bayespolicy.questions.question import Question
from bayespolicy.results.tables import ResultTables
from bayespolicy.uncertainty.engine import checked_estimate, integrator_for
from bayespolicy.uncertainty.refinement import IntegrationCheck


def solved_again(result: ResultTables, fit: Fit) -> list[PointEstimate]:
    """The result's solutions at the estimate. A fit that does not give them is refused."""
    settings = result.settings
    wrong = InputError("`fit` is not the one that gave this result. Solve again from this fit.")
    origin = (result.design, settings["model"], settings["draws"], int(result.tree.attrs["seed"]))
    if (fit.data.design, fit._program.model.name, fit._posterior.size, fit.seed) != origin:
        raise wrong
    points = [point for group in strengths_of(result) for point, _, _ in solutions(result, fit, group, [1])]
    policies = np.concatenate([point.policies for point in points])
    if not np.allclose(policies, result._cells()[0], atol=0.01, equal_nan=True):
        raise wrong
    return points


def strengths_of(result: ResultTables) -> dict[str, float]:
    """The strength that each group's policy was solved at. Without groups, the one key is empty."""
    groups = result.diagnostics.get("groups", {"": result.diagnostics})
    return {group: diagnostics["strength"] for group, diagnostics in groups.items()}


def solutions(
    result: ResultTables, fit: Fit, group: str, multiples: Sequence[float]
) -> Iterator[tuple[PointEstimate, DeltaMethod, IntegrationCheck]]:
    """A group's solution at the estimate, at multiples of its strength. Call it inside `computing`."""
    settings = result.settings
    penalty = Penalty._from_saved(settings["penalty"])
    solver = BaseSolver._from_saved(settings["solver"])
    integrator = integrator_for(fit, saved_question(fit, settings, group))
    for multiple in multiples:
        options = Options(at_strength(penalty, multiple * strengths_of(result)[group]), solver)
        yield checked_estimate(integrator, options, integrator.ladder(settings["integration"]))


def saved_question(fit: Fit, settings: Mapping[str, Any], group: str) -> Question:
    """The question of a result with these settings, for one of its groups if it has any."""
    design = fit.data.design
    if "game" not in settings:
        question, _ = Goal.from_saved(design, settings).question(fit)
        if settings["by"] is None:
            return question
        groups = group_electorates(fit, settings["among"], settings["by"], settings.get("assign"))
        return replace(question, electorates=(groups[group],))

    def player(name: str, allow: Any, primary: Any, forbid: Any = ()) -> Player:
        primary = primary and Primary(**{**primary, "field": saved_distribution(design, primary["field"])})
        return Player(name, allow=allow, forbid=forbid, primary=primary)

    game = dict(settings["game"])
    return game_question(fit, Game(player(**game.pop("first")), player(**game.pop("second")), **game))[0]
