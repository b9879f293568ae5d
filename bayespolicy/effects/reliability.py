"""The correction of paired choices for answers that flip at random (swapping error).

If each answer flips with probability ``τ``, two answers to one task agree with probability
``r = τ² + (1 − τ)²``, the intra-respondent reliability. So ``1 − 2τ = √(2r − 1)``, and::

    corrected = c + (estimate − c) / √(2r − 1)        ∂ corrected / ∂r = −(estimate − c) / (2r − 1)^(3/2)

where ``c`` is the estimate that coin tosses would give: 1/2 for a mean, and 0 for a difference. The error of
``r`` joins each respondent's score, so that the variance allows for it and for its covariance.

References
----------
Clayton, Horiuchi, Kaufman, King and Komisarchik. Correcting measurement error bias in conjoint survey
experiments. American Journal of Political Science, forthcoming. https://gking.harvard.edu/conjointE
"""

from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayespolicy._errors import InputError, quoted, warn
from bayespolicy.data.conjoint import Conjoint, describe_tasks, profile_outcomes, randomised, repeats_of
from bayespolicy.data.tasks import outcome_kind
from bayespolicy.effects.clustered import FEW_CLUSTERS, Estimates
from bayespolicy.effects.profiles import ProfileRows
from bayespolicy.readers.inferring.design_type import shown_levels
from bayespolicy.readers.inferring.repetition import profile_keys, row_keys, task_keys

CHANCE = 0.5  # the share that coin tosses win, and on which they agree
_CLEAR = 3  # standard errors between the agreement and chance, below which the Delta method is rough


class Repeats(NamedTuple):
    """For each task: the comparisons of two answers to it, and those in which the same profile won."""

    compared: np.ndarray
    agreed: np.ndarray

    @classmethod
    def of(cls, data: Conjoint) -> "Repeats":
        """Those that the reader set aside; or else the study's own, which go to a task's first showing."""
        if (repeats := repeats_of(data)) is not None:
            return cls(*repeats.T)
        levels = list(np.moveaxis(shown_levels(data), -1, 0))
        # Different numbers may share their nearest level.
        numbers = [np.unique(x, return_inverse=True)[1].reshape(x.shape) for x in data.tasks.numeric.values()]
        profiles = profile_keys([*levels, *numbers])
        keys = row_keys([np.asarray(data.tasks.respondent), task_keys(profiles)])
        won = profile_outcomes(data) == 1
        decided = won.any(axis=1) & (profiles[:, 0] != profiles[:, 1])
        lower_won = won[np.arange(len(won)), profiles.argmin(axis=1)]
        answers = np.bincount(keys, decided)
        for_lower = np.bincount(keys, decided & lower_won)
        first = np.unique(keys, return_index=True)[1]
        compared, agreed = np.zeros((2, data.n_tasks))
        compared[first] = answers * (answers - 1) / 2
        agreed[first] = compared[first] - for_lower * (answers - for_lower)
        return cls(compared, agreed)

    def on_random_tasks(self, data: Conjoint) -> "Repeats":
        """Effects see only those, so any other task's go to the first random one of its respondent."""
        respondent = data.tasks.respondent
        random = np.flatnonzero(randomised(data))
        first = np.unique(respondent, return_index=True)[1]
        first[respondent[random[::-1]]] = random[::-1]
        holder = np.where(randomised(data), np.arange(data.n_tasks), first[respondent])
        return Repeats(*(np.bincount(holder, counts, data.n_tasks) for counts in self))


class Agreement(NamedTuple):
    """The reliability ``r``, and each respondent's part in its error."""

    rate: float
    scores: np.ndarray

    def corrected(self, estimates: Estimates, chance: np.ndarray | float) -> Estimates:
        """Estimates without the flips. `chance` is what coin tosses would give."""
        scale = np.sqrt(2 * self.rate - 1)
        excess = estimates.values - chance
        rescaled = estimates._replace(values=chance + excess / scale, transform=estimates.transform / scale)
        derivative = -np.nan_to_num(excess)[:, None] / scale**3
        return rescaled.plus(
            Estimates(np.zeros(len(excess)), derivative, sparse.csr_array(self.scores[:, None]))
        )


def agreements(data: Conjoint, reliability: object, groups: dict[str, ProfileRows]) -> dict[str, Agreement]:
    """Each group's agreement under a user's `reliability`, or none if there is to be no correction."""
    if isinstance(reliability, bool | np.bool_):
        if not reliability:
            return {}
    elif not isinstance(reliability, Real) or not CHANCE < float(reliability) <= 1:
        raise InputError(
            "`reliability` must be True, False, or the share of repeated tasks in which the same profile is "
            f"chosen, above 0.5 and at most 1, not {quoted(reliability)}."
        )
    if not outcome_kind(data.tasks).is_pair or outcome_kind(data.tasks).is_shared_out:
        raise InputError(
            f"`reliability` corrects choices between two profiles, and the study has "
            f"{describe_tasks(data)}. Leave it out."
        )
    if not isinstance(reliability, bool | np.bool_):
        return dict.fromkeys(groups, Agreement(float(reliability), np.zeros(data.n_respondents)))
    if repeats_of(data) is None and data.counts.get("repeated_tasks"):
        raise InputError(
            "This study has kept only the overall agreement on its repeated tasks. Read it again, or give "
            f"`reliability={data.counts['reliability']:.3f}` to take that as known."
        )
    repeats = Repeats.of(data).on_random_tasks(data)
    return {name: _estimated(repeats, profiles, name) for name, profiles in groups.items()}


def _estimated(repeats: Repeats, profiles: ProfileRows, group: str) -> Agreement:
    tasks = profiles.take(np.unique(profiles.task, return_index=True)[1])
    compared, agreed = (
        np.bincount(tasks.respondent, tasks.weight * counts[tasks.task], tasks.n_respondents)
        for counts in repeats
    )
    where = f" in the group {group!r}" if group else ""
    remedy = "Give `reliability` a number, such as the whole study's agreement or a like study's."
    if not compared.any():
        raise InputError(
            f"Nobody{where} answered the same task twice, so there is no agreement to estimate. {remedy}"
        )
    rate = float(agreed.sum() / compared.sum())
    people = np.count_nonzero(compared)
    if rate <= CHANCE:
        raise InputError(
            f"The same profile was chosen again in only {rate:.1%} of the repeated tasks{where}, which is no "
            "better than chance, so nothing can be corrected. Check that a repeat with the sides swapped was "
            f"read as one. {remedy}"
        )
    scores = (agreed - rate * compared) / compared.sum()
    if people < FEW_CLUSTERS or rate - CHANCE < _CLEAR * np.linalg.norm(scores):
        warn(
            "reliability_uncertain",
            f"The agreement on repeated tasks{where} is {rate:.1%}, from {people:,} respondents. That is too "
            "uncertain for the correction: the corrected effects may be far too large, and their intervals "
            f"are rough. {remedy}",
        )
    return Agreement(rate, scores)
