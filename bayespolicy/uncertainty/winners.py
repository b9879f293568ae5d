"""The true value of the candidate that came first, allowing for its having been picked on the same answers.

This is the hybrid interval of [1]_. Let ``e`` be the winner's error, in standard errors ``σ``. Had the
answers made it smaller by ``δ``, its lead over a rival ``j`` would have shrunk by ``δ s Cov(lead_j, winner)
/ σ``. Here ``s`` is the share of the variance that comes from the answers, and not from the prior. So the
leads say how far ``e`` could have fallen or risen with the same winner, and given that winner::

    e ~ Normal(0, 1), truncated to  [max(e − fall, −c), min(e + rise, c)]

Without ``c`` the interval would have no end in a near tie. It is Bonferroni's bound on the errors of all the
candidates at once, and spends a tenth of the probability of a miss. The estimate is the median.

In a very near tie that interval shrinks to a point at the bound, which would look sure and be wrong. So the
estimate is kept a plain interval's reach inside the bound, and each end at least that far from the estimate.
This only widens the interval.

References
----------
.. [1] Andrews, Kitagawa and McCloskey (2024), "Inference on winners", Quarterly Journal of Economics 139(1),
   305–358.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from bayespolicy.inference.fitted import Fitted
from bayespolicy.uncertainty.estimates import Estimates, shifted

DEBIASED_FIGURES = ["debiased", "debiased_low", "debiased_high"]
RIVALS = 12  # runners-up to pass on. The one that is nearest to winning is almost always among them
_FOR_THE_BOUND = 0.1
_TIE = 1e-7  # in standard errors
_NARROWEST = 1e-6  # truncation, in the same unit, that rounding leaves alone


class Winner(NamedTuple):
    """The figures of `DEBIASED_FIGURES`, or why they are NaN."""

    figures: np.ndarray
    reason: str | None = None

    @property
    def note(self) -> str:
        """What a reader must know of the figures."""
        flattered = "The top estimate is the largest of many noisy ones, which flatters it."
        if self.reason is not None:
            return f"{flattered} There is no debiased value to allow for that: {self.reason}."
        return f"{flattered} The debiased value allows for that, and the other figures do not."


def winner(fit: Fitted, values: Estimates, candidates: int, prob: float, whole: float = 0.0) -> Winner:
    """From the `values` of the best and of some runners-up, in order, out of so many `candidates`.

    If the value is a share times a known number, `whole` is that number, and the ends stay within it.
    """
    best, se = values.value[0], values.se[0]
    if isinstance(fit.one_step, str):
        return Winner(np.full(3, np.nan), fit.one_step)
    if not np.isfinite(se):
        return Winner(np.full(3, np.nan), "the value has no Delta-method error")
    if se == 0:
        return Winner(np.full(3, best))
    first = np.nan_to_num(values[0].influence)
    from_answers = min(fit.one_step(first, first, first).from_answers, 1.0)
    covariance = values.covariance[0]
    slopes = from_answers * (covariance[0] - covariance) / se**2
    errors = _hybrid((best - values.value) / se, slopes, candidates, prob)
    return Winner(shifted(best, -se * errors, whole))


def _hybrid(leads: np.ndarray, slopes: np.ndarray, candidates: int, prob: float) -> np.ndarray:
    """The winner's error that gives the median, the low end and the high end."""
    moves = np.abs(slopes) > _TIE  # a rival that the model cannot tell from the winner bounds nothing
    room = np.maximum(leads[moves] / np.abs(slopes[moves]), _NARROWEST)
    fall = room[slopes[moves] > 0].min(initial=np.inf)
    rise = room[slopes[moves] < 0].min(initial=np.inf)
    spent = _FOR_THE_BOUND * (1 - prob)
    bound = -ndtri(spent / 2 / candidates)

    def excess(error: float, quantile: float) -> float:
        low, high = max(error - fall, -bound), min(error + rise, bound)
        side = -1 if error > 0 else 1  # the nearer tail keeps its digits
        at_low, at_error, at_high = ndtr(side * np.array([low, error, high]))
        return float((at_error - at_low) / (at_high - at_low) - quantile)

    tail = (1 - prob - spent) / (1 - spent) / 2
    median, largest, smallest = (brentq(excess, -bound, bound, (q,)) for q in (0.5, 1 - tail, tail))
    reach = -ndtri((1 - prob) / 2)
    median = np.clip(median, reach - bound, bound - reach)
    return np.array([median, max(largest, median + reach), min(smallest, median - reach)])
