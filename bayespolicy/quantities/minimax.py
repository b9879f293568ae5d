"""The two-player game."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from bayespolicy._progress import stage
from bayespolicy.inference.fit import Fit, require_fit
from bayespolicy.policy.penalties import Penalty
from bayespolicy.policy.solvers.settings import AscentDescent, Solver
from bayespolicy.quantities.arguments import refusing
from bayespolicy.quantities.optimize import finished
from bayespolicy.quantities.policies.certificates import certify_game, describe_play
from bayespolicy.quantities.policies.result import Result
from bayespolicy.questions.game import Game, game_question
from bayespolicy.questions.options import checked_options
from bayespolicy.uncertainty.engine import computing, solve_question


@refusing(
    {
        ("allow", "forbid"): "Give it to each Player.",
        ("opponent",): "Each player's opponent is the other. For a fixed one, use `optimize`.",
        ("among", "by", "assign"): "Say who votes with the Game's `voters`, `shares` and `turnout`.",
        ("margin", "budget", "reference", "with_none"): (
            "A game is played for the votes between two nominees, from the design and with no budget. "
            "Leave that out, or use `optimize`."
        ),
        ("strength", "radius"): "Give it to the penalty, as in KL(0.05) or KL(radius=0.5).",
        ("prob",): "Give it to the result's `summary`.",
    }
)
def minimax(
    fit: Fit,
    game: Game,
    penalty: Penalty | None = None,
    *,
    delta: str = "implicit",
    solver: Solver | AscentDescent | None = None,
    integration: str = "auto",
    progress: bool = True,
) -> Result:
    """Find the policies that two players settle on when each answers the other.

    The first player maximises, and the second minimises, the first one's share of the general election
    less the first one's penalty plus the second one's. ``result.diagnostics`` says whether the point is
    an equilibrium, and how much either player could still gain.

    Parameters
    ----------
    fit
        A model of choices. It should tell the game's `voters` apart.
    game
        The players and their institutions.
    penalty, delta, solver, integration, progress
        As in `optimize`.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), bp.models.Logit(groups="voter"), draws=200)
    >>> blue = bp.Player("Blue", allow={"party": ["Blue"]}, primary=bp.Primary({"Blue": 1}))
    >>> red = bp.Player("Red", allow={"party": ["Red"]}, primary=bp.Primary({"Red": 1}))
    >>> bp.minimax(fit, bp.Game(blue, red, voters="voter")).diagnostics["equilibrium"]
    True
    """
    require_fit(fit)
    options = checked_options(fit.data, penalty, solver, delta, integration, progress)
    with stage("Examining the model", progress):
        question, warnings = game_question(fit, game)
    names = [game.first.name, game.second.name]
    with computing(fit), stage("Checking the equilibrium", progress):
        solved = solve_question(fit, question, options, "Solving the game")
        extras = certify_game(solved, names) | describe_play(solved, names)
        has_primary = np.array([[primary is not None] for primary in question.contest.primaries])
        reach = question.reference + has_primary * question.contest.others
        settings = {"analysis": "minimax", "game": _described(game)}
        answers = {"": solved.answer}
        return finished(
            fit, question, warnings, answers, options, settings, players=names, reach=reach, extras=extras
        )


def _described(value: Any) -> Any:
    """A game as a result's settings. An empty `forbid` is left out, since the first release had none."""
    if not is_dataclass(value):
        return value
    described = {field.name: _described(getattr(value, field.name)) for field in fields(value)}
    return {name: each for name, each in described.items() if name != "forbid" or each}
