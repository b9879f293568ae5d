"""The two-player game."""

from bayespolicy._progress import stage
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.policy.penalties import Penalty
from bayespolicy.policy.solvers.settings import AscentDescent, Solver
from bayespolicy.quantities.arguments import refusing
from bayespolicy.quantities.policies.assembly import assemble
from bayespolicy.quantities.policies.certificates import certify_game
from bayespolicy.quantities.policies.diagnostics import solve
from bayespolicy.quantities.policies.result import Result, finished
from bayespolicy.questions.elections import game_question
from bayespolicy.questions.game import Game
from bayespolicy.questions.options import Options, checked_penalty
from bayespolicy.questions.request import Request
from bayespolicy.uncertainty.engine import computing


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
    fitted = fitted_of(fit)
    penalty = checked_penalty(penalty, fit.data)
    request = Request(game, Options(penalty, Solver() if solver is None else solver, delta, integration))
    with stage("Examining the model", progress):
        question = game_question(fitted, game)
    with computing(fitted), stage("Checking the equilibrium", progress):
        answer, solved = solve(fitted, question, request.options, "Solving the game", progress)
        extras = certify_game(answer, solved, request.players)
        return finished(fitted, *assemble(fitted, request, question, {"": solved}, None, extras))
