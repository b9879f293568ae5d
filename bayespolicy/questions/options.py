"""How a question about policies is to be solved."""

from dataclasses import dataclass, field

from bayespolicy._errors import InputError, quoted, require_choice
from bayespolicy._records import Record
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.policy.penalties import KL, Penalty, usual_strength
from bayespolicy.policy.solvers.settings import BaseSolver, Solver
from bayespolicy.questions.question import outcome_sd


@dataclass(frozen=True)
class Options(Record):
    """The arguments that `optimize` and `minimax` share."""

    penalty: Penalty
    solver: BaseSolver = field(default_factory=Solver)
    delta: str = "implicit"
    integration: str = "auto"

    def __post_init__(self) -> None:
        require_choice("delta", self.delta, ("implicit", "unrolled"))
        require_choice("integration", self.integration, ("auto", "exact", "moments", "nodes"))
        if not isinstance(self.solver, BaseSolver):
            raise InputError(
                f"`solver` must be bp.Solver(...) or bp.AscentDescent(...), not {quoted(self.solver)}."
            )


def checked_penalty(penalty: object, data: Conjoint, scale: float = 1.0) -> Penalty:
    """The user's penalty, or the default, whose strength is multiplied by `scale`."""
    if penalty is None:
        return KL(usual_strength(KL) * outcome_sd(data) * scale)
    if not isinstance(penalty, Penalty):
        raise InputError(f"`penalty` must be bp.KL(strength) or bp.L2(strength), not {quoted(penalty)}.")
    return penalty
