"""The solvers as users choose them."""

from dataclasses import dataclass

from bayespolicy._errors import require_count, require_positive
from bayespolicy.policy.setting import Setting
from bayespolicy.policy.solvers.steps import ASCENT_DESCENT, MIRROR_ASCENT, MIRROR_PROX, Algorithm


@dataclass(frozen=True, repr=False)
class BaseSolver(Setting):
    """Which algorithm to run, and how hard."""

    steps: int = 2000
    tolerance: float = 1e-9

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", require_count("steps", self.steps))
        object.__setattr__(self, "tolerance", require_positive("tolerance", self.tolerance))

    def _algorithm(self, is_game: bool) -> Algorithm:
        return MIRROR_PROX if is_game else MIRROR_ASCENT


class Solver(BaseSolver):
    """The default solver: mirror ascent for one policy, Mirror-Prox for a game, polished by Newton steps.

    Parameters
    ----------
    steps
        The most steps for any one draw.
    tolerance
        A draw has converged when a further full step would change no probability by more than this.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.Solver(steps=10_000)
    Solver(steps=10000, tolerance=1e-09)
    """


@dataclass(frozen=True, repr=False)
class AscentDescent(BaseSolver):
    """The paper's solver: a fixed number of simultaneous gradient steps on the logits, from the reference.

    It makes no search for a global optimum, and may cycle in a game. Results say whether it converged.
    With ``delta="unrolled"`` the Delta method describes the policy after exactly these steps.

    Parameters
    ----------
    steps
        The number of steps.
    tolerance
        The residual under which a draw counts as converged.
    rate
        The step size. It must be below about ``2 / strength``.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.AscentDescent(steps=2000).rate
    1.0
    """

    steps: int = 10_000
    tolerance: float = 1e-6
    rate: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "rate", require_positive("rate", self.rate))

    def _algorithm(self, is_game: bool) -> Algorithm:
        return ASCENT_DESCENT
