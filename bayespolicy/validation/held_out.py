"""Off-policy estimates of the folds' policies' value, from the answers that they did not see.

With ``w`` the chance of a task's profiles under the policies over their chance under the design, and ``ŷ``
and ``Q̂`` the prediction and the value from the model that did not see the task::

    inverse propensity (IPS)   mean(w y)
    self-normalised (SNIPS)    mean(w y) / mean(w)
    doubly robust              mean(Q̂ + w (y − ŷ))

References
----------
Dudík, Langford and Li (2011). Doubly robust policy evaluation and learning. ICML. arXiv:1103.4601.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayespolicy.validation.importance import Side
from bayespolicy.validation.sample import Sample

# A contrast weighs the values of four pairings: [first side's policy or reference, second side's].
VALUE = np.array([[1.0, 0.0], [0.0, 0.0]])
GAIN = np.array([[1.0, 0.0], [0.0, -1.0]])
ADVANTAGE = np.array([[0.0, 1.0], [-1.0, 0.0]])  # what both players gain by leaving their references


class Learned(NamedTuple):
    """One fold's answer at one strength."""

    strength: float
    policies: np.ndarray  # [player, cell]
    values: np.ndarray  # [2, 2]: what the fold's model makes of each pairing
    sides: tuple[Side, Side]  # the second as opponents


class Estimate(NamedTuple):
    """A number and its standard error."""

    value: float
    se: float


class HeldOut:
    """The estimators of one contrast, for one policy in each fold."""

    def __init__(self, sample: Sample, learned: Sequence[Learned], contrast: np.ndarray) -> None:
        self.sample = sample
        self.contrast = contrast
        self.learned = learned
        self.own = (sample.fold, np.arange(len(sample.fold)))
        # [fold, first, second, task, alternative]: every fold's importance weights, on all tasks.
        self.pairings = np.stack([one.sides[0].ratios[:, None] * one.sides[1].ratios for one in learned])
        self.ratios = np.einsum("ab,kabtj->ktj", contrast, self.pairings)
        self.direct = np.array([np.sum(contrast * one.values) for one in learned])
        self.unseen = self._unseen()

    def model(self) -> float:
        """What the folds' models claim."""
        return float(self.sample.weights @ self.direct[self.sample.fold])

    def doubly_robust(self) -> Estimate:
        """The models' claim, corrected by the weighted residuals."""
        residuals = self.sample.residuals
        return self._mean(self.ratios * residuals, residuals, self.direct)

    def ips(self) -> Estimate:
        """The weighted outcomes."""
        return self._mean(self.ratios * self.sample.outcomes, self.sample.outcomes, 0 * self.direct)

    def snips(self) -> Estimate:
        """The weighted outcomes, with each pairing's weights scaled to mean 1."""
        weights = self.sample.weights
        outcomes = self.sample.outcomes
        scores = np.zeros_like(self.ratios)
        total = 0.0
        for first, second in np.argwhere(self.contrast):
            ratios = self.pairings[:, first, second]
            sign = self.contrast[first, second]
            mass = weights @ ratios[self.own].mean(axis=-1)
            if not mass > 0:
                return Estimate(np.nan, np.nan)
            value = weights @ (ratios[self.own] * outcomes).mean(axis=-1) / mass
            scores += sign * ratios * (outcomes - value) / mass
            total += sign * value
        return self._mean(scores, outcomes - weights @ outcomes.mean(axis=-1), np.full(len(scores), total))

    def effective_tasks(self) -> float:
        """Kish's effective number of tasks, allowing for large weights that did not happen to turn up."""
        weights = self.sample.weights * self.ratios[self.own].mean(axis=-1)
        return float(weights.sum() ** 2 / (weights @ weights + self.unseen * weights.sum() ** 2 + 1e-300))

    def _mean(self, scores: np.ndarray, weighed: np.ndarray, offsets: np.ndarray) -> Estimate:
        """The mean of each task's ``[fold, task, alternative]`` score under its own fold's policy.

        Each fold's answers shape the others' policies, so the folds' estimates are correlated. To second
        order, the covariance equals the part of the clustered variance that is due to noise in the policy:
        all of it when there are no effects, and none when the policy is certain. The jackknife over folds
        estimates that part. It may exceed the clustered variance, as it does when the folds' policies
        cancel and the estimate is most negative, but not what perfect correlation would give.
        """
        weights = self.sample.weights
        scores = scores.mean(axis=-1)
        held = scores[self.own] + offsets[self.sample.fold]
        value = float(weights @ held)
        within = self._clustered(held - value)
        moved = scores - scores.mean(axis=0)
        between = sum(self._clustered(each - weights @ each) for each in moved)
        unseen = self.unseen * float(weights @ (weighed**2).mean(axis=-1))
        return Estimate(value, float(np.sqrt(within + min(between, (len(scores) - 1) * within) + unseen)))

    def _clustered(self, deviations: np.ndarray) -> float:
        totals = np.bincount(self.sample.respondent, self.sample.weights * deviations)
        count = len(np.unique(self.sample.respondent[self.sample.weights > 0]))
        return float(totals @ totals * count / (count - 1))

    def _unseen(self) -> float:
        """The variance, for residuals of unit size, that the sample's weights fall short of.

        A bold policy puts its mass on profiles that were seldom shown or never, so that the sample's own
        variance is far too small. But the weights' second moment follows from the design.
        """
        sample = self.sample
        shortfall = 0.0
        places = sample.profiles.shape[1]
        for fold, one in enumerate(self.learned):
            first, second = one.sides
            rows = sample.fold == fold
            mix = first.mixtures.T @ self.contrast @ second.mixtures
            expected = np.sum(mix * (first.moments @ mix @ second.moments))
            ratios = np.einsum("ab,atj,btj->tj", mix, first.parts[:, rows], second.parts[:, rows])
            seen = (ratios**2).mean(axis=-1)
            shortfall += sample.weights[rows] ** 2 @ (expected - seen) / places
        return max(float(shortfall), 0.0)
