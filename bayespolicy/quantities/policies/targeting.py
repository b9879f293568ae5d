"""What it brings to give each group its own policy.

With ``s_k`` the share of people in group ``k``, ``Q_k`` the value among them and ``Q`` that among all::

    value = Σ s_k Q_k(π_k)        lead = value − Q(π)

where ``π`` is the best single policy. Shares are known, unless they are those of latent classes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._errors import WarningRecord
from bayespolicy.inference.predictive.one_step import Unshrink
from bayespolicy.policy.contest import Predictions
from bayespolicy.programs.program import Params, Program
from bayespolicy.quantities.policies.diagnostics import DISAGREEMENTS, Answer
from bayespolicy.uncertainty.debiasing import Debiased, Linearised, debias_sums, withheld
from bayespolicy.uncertainty.population import Electorate, Population
from bayespolicy.uncertainty.predictions import Parameters, Predictor
from bayespolicy.uncertainty.surfaces import Surface


class Overall(NamedTuple):
    """The rows of ``summary("overall")``."""

    value: Any
    lead: Any


class Targeting(NamedTuple):
    """What was found for all groups together."""

    shares: np.ndarray  # [group]
    estimate: Overall
    influence: Overall
    draws: Overall
    debiased: Debiased
    warnings: list[WarningRecord]


class Shares(NamedTuple):
    """Of the people, in each group. Known ones have no influence and are the same in every draw."""

    estimate: np.ndarray  # [group]
    influence: np.ndarray  # [group, ·]
    draws: np.ndarray  # [draw, group]


def known_shares(groups: Sequence[Electorate]) -> Shares:
    """From the respondents' weights."""
    totals = np.array([group.tasks.sum() for group in groups])
    shares = totals / totals.sum()
    return Shares(shares, np.zeros((len(shares), 1)), shares[None])


def estimated_shares(
    program: Program, population: Population, parameters: Parameters, known: Shares
) -> Shares:
    """For groups that hold only some latent classes. `population` has an electorate for each group."""
    predictor = Predictor(parameters, _GroupShares(program, population, known.estimate), for_draws=True)
    estimate = predictor.estimate() if parameters.gaussian else None
    draws = np.concatenate([chunk["weights"] for chunk in predictor.chunks()])
    estimate = estimate or {"weights": np.nanmean(draws, axis=0)}
    influence = predictor.influence({"weights": np.eye(len(known.estimate))}, estimate)
    return Shares(estimate["weights"], influence, draws)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _GroupShares(Surface):
    """A surface whose only prediction is the ``weights`` of the groups."""

    respondents: Array  # [group]: the share of respondents in each, whatever their class

    def __call__(self, params: Params) -> Predictions:
        population = self.population
        chances = self.program.class_probabilities(params, population.rows)
        sizes = self.respondents * jnp.einsum("gr,rc,gc->g", population.shares, chances, population.classes)
        return {"weights": sizes / sizes.sum()}

    def _n_tasks(self) -> int:
        return len(self.population.types)


def targeting(
    answers: Sequence[Answer], linear: Sequence[Linearised], shares: Shares, unshrink: Unshrink | str
) -> Targeting:
    """From each group's answer, followed by that for everybody."""
    *groups, single = answers
    values = np.array([answer.estimate.values.optimum for answer in groups])
    slopes = np.stack([answer.influence.values.optimum for answer in groups])
    drawn = np.column_stack([answer.draws.values.optimum for answer in groups])
    through_shares = values @ shares.influence

    def overall(value: np.ndarray, of_single: np.ndarray) -> Overall:
        return Overall(value, value - of_single)

    if isinstance(unshrink, str) or any(answer.debiased.warning for answer in answers):
        debiased = withheld(
            "debiased_unavailable",
            "one of the policies that it compares has none. To learn whether targeting pays, use `cross_fit` "
            "among each group.",
        )
    else:
        weights = np.array([[*shares.estimate, 0], [*shares.estimate, -1]])
        debiased = debias_sums(linear, weights, through_shares, unshrink)
    warnings = [w.after("The best single policy: ") for w in single.warnings if w.code not in DISAGREEMENTS]
    if debiased.warning:
        warnings.append(debiased.warning.after("For all groups together: "))
    return Targeting(
        shares.estimate,
        overall(shares.estimate @ values, single.estimate.values.optimum),
        overall(shares.estimate @ slopes + through_shares, single.influence.values.optimum),
        overall(np.sum(shares.draws * drawn, axis=1), single.draws.values.optimum),
        debiased,
        warnings,
    )
