"""The arguments that the analyses share, checked and with their defaults."""

from typing import NamedTuple

import numpy as np

from bayespolicy._errors import InputError, quoted, require_choice
from bayespolicy.data.conjoint import Conjoint, task_weights
from bayespolicy.data.tasks import outcome_kind, usual_layout
from bayespolicy.policy.penalties import KL, Penalty, usual_strength
from bayespolicy.policy.solvers.settings import BaseSolver, Solver


class Options(NamedTuple):
    """How a question is to be solved."""

    penalty: Penalty
    solver: BaseSolver = Solver()
    delta: str = "implicit"
    integration: str = "auto"
    progress: bool = True


def outcome_sd(data: Conjoint) -> float:
    """The standard deviation of a profile's outcome. For choices, in the usual task: 0.5 for pairs."""
    if outcome_kind(data.tasks).compares:  # one of them wins, or in a tie each wins half the time
        share = 1 / len(usual_layout(data.tasks))
        variance = share * (1 - share)
    else:
        variance = float(np.cov(data.outcome, aweights=task_weights(data), ddof=0))
    return float(f"{np.sqrt(variance):.12g}") or 1.0


def checked_penalty(penalty: object, data: Conjoint, scale: float = 1.0) -> Penalty:
    """The user's penalty, or the default, whose strength is multiplied by `scale`."""
    if penalty is None:
        return KL(usual_strength(KL) * outcome_sd(data) * scale)
    if not isinstance(penalty, Penalty):
        raise InputError(f"`penalty` must be bp.KL(strength) or bp.L2(strength), not {quoted(penalty)}.")
    return penalty


def checked_options(
    data: Conjoint,
    penalty: object,
    solver: object,
    delta: str,
    integration: str,
    progress: bool,
    scale: float = 1.0,
) -> Options:
    """The user's arguments to `optimize` or `minimax`."""
    require_choice("delta", delta, ("implicit", "unrolled"))
    if not isinstance(solver, BaseSolver | None):
        raise InputError(f"`solver` must be bp.Solver(...) or bp.AscentDescent(...), not {quoted(solver)}.")
    return Options(checked_penalty(penalty, data, scale), solver or Solver(), delta, integration, progress)
