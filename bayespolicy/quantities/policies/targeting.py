"""What it brings to give each group its own policy.

With ``s_k`` the share of people in group ``k``, ``Q_k`` the value among them and ``Q`` that among all::

    value = Σ s_k Q_k(π_k)        lead = value − Q(π)

where ``π`` is the best single policy. Shares are known, unless they are those of latent classes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._errors import WarningRecord
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.contest import Predictions
from bayespolicy.programs.program import Params
from bayespolicy.quantities.policies.diagnostics import Solved
from bayespolicy.questions.people import Electorate
from bayespolicy.questions.question import Question
from bayespolicy.uncertainty.agreement import DISAGREEMENTS
from bayespolicy.uncertainty.debiasing import Debiased, debias_sums, withheld
from bayespolicy.uncertainty.engine import estimate
from bayespolicy.uncertainty.estimates import Estimates
from bayespolicy.uncertainty.functions import SIZES, SampleAverage
from bayespolicy.uncertainty.population import Respondents, Sample
from bayespolicy.uncertainty.surfaces import Surface

_NO_LEAD = WarningRecord(
    "no_lead",
    "The groups were offered different labels, so their policies and the best single one meet different "
    "opponents, and there is no lead of one over the other. To get one, give `opponent` a table of rivals.",
)


class Targeting(NamedTuple):
    """What was found for all groups together."""

    shares: np.ndarray  # [group]
    overall: Estimates  # the value and the lead
    debiased: Debiased
    warnings: list[WarningRecord]


def targeting(
    fit: Fitted, whole: Question, questions: Sequence[Question], groups: Sequence[Solved], single: Solved
) -> Targeting:
    """From each group's answer, and that for everybody."""
    shares = _shares(fit, [question.electorates[0] for question in questions])
    values = Estimates.joined([group.optimum for group in groups])
    total = Estimates.joined([values, shares]).through(
        np.append(shares.value, values.value)[None],
        np.array([shares.value @ values.value]),
        np.sum(shares.draws * values.draws, axis=1, keepdims=True),
    )
    overall = Estimates.joined([total, single.optimum]).linear(np.array([[1, 0], [1, -1]]))
    answers = [*groups, single]
    if isinstance(fit.one_step, str) or any(answer.debiased.warning for answer in answers):
        debiased = withheld(
            "debiased_unavailable",
            "one of the policies that it compares has none. To learn whether targeting pays, use `cross_fit` "
            "among each group.",
        )
    else:
        weights = np.array([[*shares.value, 0], [*shares.value, -1]])
        selections = [answer.selection for answer in answers]
        debiased = debias_sums(selections, weights, values.value @ shares.influence, fit.one_step)
    warnings = [w.after("The best single policy: ") for w in single.warnings if w.code not in DISAGREEMENTS]
    if debiased.warning:
        warnings.append(debiased.warning.after("For all groups together: "))
    if not all(whole.meets_the_labels_of(question) for question in questions):
        kept = np.array([1, np.nan])
        overall = overall.scaled(kept)
        debiased = Debiased(debiased.estimate * kept, debiased.se * kept, debiased.optimism * kept)
        warnings.append(_NO_LEAD)
    return Targeting(shares.value, overall, debiased, warnings)


def _shares(fit: Fitted, electorates: Sequence[Electorate]) -> Estimates:
    totals = np.array([electorate.weights.sum() for electorate in electorates])
    if all(electorate.classes.all() for electorate in electorates):
        return Estimates.known(totals / totals.sum(), fit.basis)
    return estimate(_GroupSizes(Respondents(fit, electorates)), "Sizing the groups", progress=False).estimates


class _GroupSizes(SampleAverage):
    first = SIZES[0]

    def predictions(self, sample: Sample) -> Surface:
        totals = np.array([electorate.weights.sum() for electorate in self.respondents.electorates])
        return _GroupShares(self.fit.program, sample.population, totals)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _GroupShares(Surface):
    """For groups that hold only some latent classes. The population has an electorate for each group."""

    respondents: Array  # [group]: the weight of the respondents in each, whatever their class

    def outputs(self, predictions: Predictions) -> Array:
        return predictions["shares"]

    def __call__(self, params: Params) -> Predictions:
        population = self.population
        chances = self.program.class_probabilities(params, population.rows)
        sizes = self.respondents * jnp.einsum("gr,rc,gc->g", population.shares, chances, population.classes)
        return {"shares": sizes / sizes.sum()}

    def _n_tasks(self) -> int:
        return len(self.population.types)
