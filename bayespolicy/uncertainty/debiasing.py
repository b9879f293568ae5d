"""The value of adopting the recommended policy, allowing for its having been chosen on the same answers.

The estimate ``Q(π̂, θ̂)`` errs twice. The prior shrinks ``θ̂``, which a one-step estimate ``θ̃`` undoes. And
``π̂`` leans towards the noise in ``θ̃``. With ``g = ∂Q/∂θ``, ``M = ∂g/∂π`` and ``K = Cov(π̂, θ̃) M``::

    value    = Q(π̂, θ̂) + g′(θ̃ − θ̂) − tr K
    variance = Var(g′θ̃) + tr K²

``tr K``, the optimism, comes from Stein's lemma, and the variance from its second-order form. In a game
``π`` stacks both policies, and for a sum over groups it stacks theirs. Both formulas need ``π̂`` to be a
continuous function of the answers.

References
----------
.. [1] Stein (1981), "Estimation of the mean of a multivariate normal distribution", Annals of Statistics 9.
.. [2] Bellec and Zhang, "Second order Stein: SURE for SURE and other applications in high-dimensional
   inference", arXiv:1811.04121.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayespolicy._arrays import finite_rows
from bayespolicy._errors import WarningRecord
from bayespolicy.inference.predictive.one_step import OneStep, OneStepEstimator
from bayespolicy.uncertainty.estimates import Estimates

_LEFT_TO_PRIOR = 0.25  # of the variance
_DRAWS_FOR_A_JUMP = 10
# These three are rules of thumb, whose coverage `benchmarks/study_debiased.py` measures.
_FADING = 3
_WIDER = 1.2  # the policy's spread, over that of the Delta method
_SMALL_MOVE = 0.3  # the length of a change in the policy's probabilities that is no jump
_REMEDY = "Use `cross_fit` for a value to report, since `recommended` tends to be too high."


class Debiased(NamedTuple):
    """The value, and then its gain over another."""

    estimate: np.ndarray
    se: np.ndarray
    optimism: np.ndarray
    warning: WarningRecord | None = None  # why they are NaN


class Selection(NamedTuple):
    """A chosen policy with its value and gain, to first order. Last axes are those of influence."""

    plug_in: np.ndarray  # [2]
    functions: np.ndarray  # [2, ·]: g′
    policy: Estimates  # π̂
    gradient: np.ndarray  # [cell, ·]: M′
    is_isolated: bool  # the solver found it, and it has no neighbours as good
    optima: int  # how many local ones were found


def debias(selection: Selection, one_step: OneStepEstimator | str) -> Debiased:
    """The value of one choice, and its gain over the reference."""
    if isinstance(one_step, str):
        return withheld("debiased_unavailable", f"{one_step}. {_REMEDY}")
    if not selection.is_isolated:
        return withheld("debiased_unavailable", f"the solver found no single solution. {_REMEDY}")
    found = one_step(selection.functions, selection.policy.influence, selection.gradient)
    debiased = _by_stein(selection.plug_in, found, np.ones((2, len(selection.policy))))
    if debiased.warning is None and _jumps(selection, found.from_answers):
        return withheld(
            "debiased_untrusted",
            "with slightly different answers, the policy could jump to quite another optimum. Raise the "
            f"strength, or shrink the interactions. {_REMEDY}",
        )
    return debiased


def debias_sums(
    parts: Sequence[Selection], weights: np.ndarray, through_weights: np.ndarray, one_step: OneStepEstimator
) -> Debiased:
    """Two sums of several policies' values, with ``[sum, part]`` weights.

    `through_weights` is the influence that the sums have because those weights are estimated.
    """
    plug_in = weights @ [part.plug_in[0] for part in parts]
    functions = weights @ np.stack([part.functions[0] for part in parts]) + through_weights
    policies = np.vstack([part.policy.influence for part in parts])
    found = one_step(functions, policies, np.vstack([part.gradient for part in parts]))
    return _by_stein(plug_in, found, np.repeat(weights, [len(part.policy) for part in parts], axis=1))


def withheld(code: str, reason: str) -> Debiased:
    """NaN, and why."""
    unknown = np.full(2, np.nan)
    return Debiased(unknown, unknown, unknown, WarningRecord(code, f"There is no debiased value: {reason}"))


def _by_stein(plug_in: np.ndarray, found: OneStep, weights: np.ndarray) -> Debiased:
    """`found` is for the two functions. Its others, the rows of ``M′``, count by ``[2, row]`` weights."""
    if not np.isfinite(found.variance).all():
        return withheld("debiased_unavailable", f"some of the draws that it needs gave NaN. {_REMEDY}")
    if (found.left_to_prior > _LEFT_TO_PRIOR).any():
        return withheld(
            "debiased_unavailable",
            "the study's tasks do not determine this value, which rests on the priors. Unless it is for "
            "people who had no respondent, raise the strength, or fit a model with fewer interactions.",
        )
    optimism = weights @ np.diag(found.covariance)
    second_order = np.maximum(np.vecdot(weights @ (found.covariance * found.covariance.T), weights), 0)
    se = np.sqrt(np.maximum(found.variance + second_order, 0))
    return Debiased(plug_in + found.step - optimism, se, optimism)


def _jumps(selection: Selection, from_answers: float) -> bool:
    """Whether another sample of answers might move the policy much farther than its derivative says.

    The solved draws show that for the whole posterior. Only the share `from_answers` of its variance would
    move the estimate, and the chance of reaching a jump falls off much faster than that share.
    """
    policy = selection.policy
    solved = policy.draws[finite_rows(policy.draws)]
    if len(solved) < _DRAWS_FOR_A_JUMP:
        return selection.optima > 1
    linear = np.sum(policy.se**2)
    beyond = (solved.var(axis=0, ddof=1).sum() - linear) * from_answers**_FADING
    return bool(beyond > _SMALL_MOVE**2 and linear + beyond > _WIDER**2 * linear)
