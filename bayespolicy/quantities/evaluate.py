"""The value of a fixed policy, which needs no penalty and no solver.

The value ``Q`` is linear in each block's probabilities. So with ``g = ∇Q(π)``, the mean outcome of the
profiles that hold cell ``c`` is ``Q + g_c − Σ π_b g_b``, summed over the cells ``b`` of its block.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayespolicy._arrays import Array
from bayespolicy._errors import require_prob
from bayespolicy._progress import stage
from bayespolicy.data.amounts import Margin
from bayespolicy.data.blocks import ByLabel
from bayespolicy.data.design import space_of
from bayespolicy.data.products import WithNone, unshown_warnings
from bayespolicy.data.restrictions import joint_factors, regrouped, widened
from bayespolicy.data.space import Distribution
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.contest import Contest, Predictions, Rule
from bayespolicy.policy.penalties import block_total
from bayespolicy.quantities.arguments import refusing
from bayespolicy.quantities.groups import for_people
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.market import Market, Opponent
from bayespolicy.questions.people import People, Population
from bayespolicy.questions.question import Question
from bayespolicy.results.estimate_table import EstimateTable, reported, summary_of
from bayespolicy.uncertainty.engine import estimate
from bayespolicy.uncertainty.functions import Evaluation, Function
from bayespolicy.uncertainty.integration import Integrator, Setup
from bayespolicy.uncertainty.plans import Check, Plan, value_tolerance
from bayespolicy.uncertainty.predictions import Functional, require_finite
from bayespolicy.uncertainty.refinement import Approximation, check_integration, error_in_draws


@refusing(
    {
        ("penalty", "reference", "allow", "forbid", "budget"): (
            "It values the policy as given, and chooses nothing. Leave that out, or give it to `optimize`."
        ),
        ("game",): (
            "It values one policy against a fixed opponent. Give the other player's as `opponent`, or use "
            "`minimax`."
        ),
    }
)
def evaluate(
    fit: Fit,
    policy: Distribution,
    *,
    opponent: Opponent | None = None,
    with_none: WithNone = None,
    margin: Margin | None = None,
    among: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    population: Population | None = None,
    respondents: str = "new",
    prob: float = 0.95,
    progress: bool = True,
) -> EstimateTable:
    """The value of a given policy or partial profile, with both intervals.

    Parameters
    ----------
    fit
        The fitted outcome model.
    policy
        ``{factor: {label: probability}}``, or ``{factor: label}`` for a level that is certain. A factor
        that is left out follows the design. Factors that are drawn together have one joint table, as in
        `Result.policy`.
    opponent, with_none, margin, among, by, population, respondents
        As in `optimize`. The opponent may be a partial profile too.
    prob
        The probability of the intervals.
    progress
        Show a progress bar on long steps.

    Returns
    -------
    DataFrame
        One row, ``"value"``, in the columns of `Result.summary`. With `by` each ``group`` has one.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), draws=200)
    >>> bp.evaluate(fit, {}).loc["value", "estimate"].round(3).item()
    0.5
    """
    require_prob(prob)
    market = Market.of(fitted_of(fit).data.design, opponent, with_none, margin)

    def table(fitted: Fitted, people: People) -> EstimateTable:
        design = regrouped(fitted.data.design, joint_factors(policy, market.distribution))
        given = space_of(design).by_label(policy, what="policy")
        with stage("Examining the model", progress):
            question = Goal(people, market).around(fitted, widened(design, given), given.pooled)
        warnings = (*question.warnings, *unshown_warnings(fitted.data.tasks, design, given))
        parts = ByLabel(*(by_label[given.shares > 0] for by_label in given))
        return value_table(fitted, replace(question, warnings=warnings), parts, prob, progress)

    return for_people(fit, People(among, by, None, population, respondents), table)


def value_table(
    fit: Fitted, question: Question, cells: np.ndarray | ByLabel, prob: float, progress: bool
) -> EstimateTable:
    """The table of `evaluate`, for a ``[cell]`` policy or one for each label."""
    answer = estimate(PolicyValue(fit, question, cells), "Evaluating", progress)
    summary = summary_of(
        answer.estimates, pd.Index(["value"], name="quantity"), prob, question.is_probability
    )
    facts = {"integration": answer.check.plan.name, "integration_error": answer.check.error}
    return reported(summary, answer.estimates, "value", prob, [*question.warnings, *answer.warnings], **facts)


@dataclass(frozen=True)
class _Valuation(Evaluation):
    setup: Setup
    independent: Setup | None  # the rule over real profiles that checked it, if one is at hand


class PolicyValue(Function[_Valuation]):
    """Its outputs are a policy's value, and any ``[contrast, cell]`` sums of its cells' mean outcomes.

    A policy that is given by label has contrasts with an entry for each label and cell. The question's
    reference only places the nodes. It must hold every cell that is used.
    """

    def __init__(
        self,
        fit: Fitted,
        question: Question,
        cells: np.ndarray | ByLabel,
        contrasts: np.ndarray | None = None,
    ) -> None:
        self.fit = fit
        self.unit = question.unit
        self.policy = cells if isinstance(cells, ByLabel) else ByLabel(np.ones(1), cells[None])
        self.near = list(self.policy.cells[:, None])
        self.contrasts = (
            np.zeros((0, self.policy.cells.size)) if contrasts is None else contrasts.astype(float)
        )
        self.integrator = Integrator(fit, question)

    def ladder(self) -> list[Plan]:
        return self.integrator.ladder("auto")

    def trial(self, plans: Sequence[Plan], previous: _Valuation | None) -> tuple[_Valuation, Check]:
        plan, *finer = plans
        setup = self.integrator.setup(plan, self.near, for_draws=True)
        functional = self._functional(setup)
        pilot = setup.predictor.pilot
        value, influence = pilot.linearised(functional)
        require_finite(value)
        approximation = Approximation(
            setup,
            self.policy.pooled[None],
            value,
            under=lambda other: other.predictor.pilot.at_estimate(self._functional(other)),
            chains=np.eye(len(value))[None],
            tolerance=value_tolerance(self.fit.basis.standard_errors(influence), self.unit),
            margin=np.append(2, np.ones(len(self.contrasts))),
            by_weight=lambda: functional.by_weight(pilot.estimate),
        )
        check, independent = check_integration(approximation, self.integrator, finer)
        return _Valuation(setup.predictor, functional, setup, independent), check

    def error_in_draws(self, point: _Valuation, draws: np.ndarray) -> float:
        setup = point.setup
        if not setup.approximates_logit:
            return 0.0
        plan = self.integrator.independent_plan(setup.plan.agents)
        other = point.independent or self.integrator.setup(plan, self.near)
        theirs = self._functional(other)
        at_estimate = theirs.at(other.tabulated(setup.predictor.estimate))
        changes = draws - point.functional.at(setup.predictor.estimate)

        def error(table: Predictions, row: int) -> np.ndarray:
            return theirs.at(other.tabulated(table)) - at_estimate - changes[row]

        return error_in_draws(setup, error, changes, np.abs(changes).max(axis=1))

    def _functional(self, setup: Setup) -> Functional:
        question = setup.question
        blocks = space_of(question.design).cell_blocks
        policy = _FixedPolicy(*self.policy, self.contrasts, blocks, setup.rule, question.contest)
        return Functional(_FixedPolicy.means, policy, setup.footprint)


class _FixedPolicy(NamedTuple):
    shares: Array
    cells: Array  # [label, cell]
    contrasts: Array
    blocks: Array
    rule: Rule
    contest: Contest

    def means(self, predictions: Predictions) -> Array:
        """NaN if any prediction is not finite, since a share would hide an infinite utility."""
        state = self.rule.prepare(self.contest, predictions)
        value_of = partial(self.rule.against_opponent, self.contest, state)
        if len(self.contrasts):
            values, slopes = jax.vmap(jax.value_and_grad(value_of))(self.cells)
            by_cell = values[:, None] + slopes - block_total(self.cells * slopes, self.blocks)
            means = jnp.append(self.shares @ values, self.contrasts @ by_cell.ravel())
        else:
            means = jnp.atleast_1d(self.shares @ jax.vmap(value_of)(self.cells))
        finite = jnp.array([jnp.isfinite(values).all() for values in predictions.values()]).all()
        return jnp.where(finite, means, jnp.nan)
