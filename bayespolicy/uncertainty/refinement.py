"""The check of an expectation rule: working some outputs out again under another, and for fresh respondents.

If another rule changes a solution's outputs by ``d`` with the policy held, solving again under it would
change them by about ``chain @ d``, with the chain of `policy.sensitivity`. The larger is the error.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from bayespolicy._arrays import MEMORY, take
from bayespolicy._threads import side_by_side
from bayespolicy.policy.contest import Predictions
from bayespolicy.uncertainty.integration import Integrator, Setup
from bayespolicy.uncertainty.plans import AGENTS, NODES, NOTICEABLE, VALUE_FLOOR, Check, Plan
from bayespolicy.uncertainty.reweighting import multipliers

_IN_DRAWS = 0.25  # of a posterior standard deviation: the error that is tolerated in an extreme draw
_EXTREME = 0.98  # the quantile of such a draw
_REPLICATES = (8, 48)  # the least and the most fresh samples to which one is first reweighted
_MOST_REPLICATES = 256  # if that is not enough
_RECHECKS = 12  # further ones, which check that


class Approximation(NamedTuple):
    """Some ``[output]`` numbers under one rule, how far they may err, and how to find them under another."""

    setup: Setup
    policies: np.ndarray  # [player, cell]: those that the outputs are about
    outputs: np.ndarray
    under: Callable[[Setup], np.ndarray]  # at another set-up's pilot estimate, with the policies held
    chains: np.ndarray  # [way, output, output]: what a change in the outputs may lead to
    tolerance: np.ndarray
    margin: np.ndarray  # times the largest error among three replicates, which the rule's own seldom exceeds
    by_weight: Callable[[], np.ndarray]  # [output, electorate, agent]: the outputs' derivatives

    def shifts(self, own: np.ndarray, others: Iterable[np.ndarray]) -> np.ndarray:
        """``[other, way, output]``: how far each set of outputs would move our own."""
        return np.array([self.chains @ (other - own) for other in others])

    def sampling_error(self, own: np.ndarray, replicates: Iterable[np.ndarray]) -> np.ndarray:
        """From replicates that are as noisy as the rule."""
        return self.margin * np.abs(self.shifts(own, replicates)).max(axis=(0, 1))

    def excess(self, errors: np.ndarray) -> float:
        """The largest error, as a multiple of what is tolerated."""
        return float(np.max(np.nan_to_num(errors, nan=np.inf) / self.tolerance))


class _RuleError(NamedTuple):
    errors: np.ndarray
    is_final: bool  # no finer rule could be shown to do better
    independent: Setup | None = None  # the rule that checked a table


def check_integration(
    found: Approximation, integrator: Integrator, finer: list[Plan]
) -> tuple[Check, Setup | None]:
    """Measure the error of a sum over profiles, and of any sample of respondents.

    If a table was checked by a rule over real profiles, with the same respondents, that rule is given too.
    """
    plan = found.setup.plan
    errors, is_final, independent = _rule_error(found, integrator)
    remaining = finer if found.excess(errors) > 1 and not is_final else []
    population = found.setup.population
    if sampled := population.sampled:
        sampling = _sample_errors(found, integrator)
        errors = errors + sampling
        excess = found.excess(sampling)
        if excess > 1 and not remaining and (better := _better_sample(found, integrator, excess)):
            remaining = [better, *(each.with_agents(better.agents) for each in finer)]
    check = Check(plan, errors, found.excess(errors), remaining, len(population.types) if sampled else 0)
    return check, independent if min(integrator.agents, plan.agents) <= integrator.checked_agents else None


def error_in_draws(
    setup: Setup, error: Callable[[Predictions, int], np.ndarray], values: np.ndarray, moved: np.ndarray
) -> float:
    """How much worse a table's rule is than at the estimate, in the draws that set the intervals' ends.

    Those are extreme in the first of the ``[draw, output]`` `values`, or in how far they `moved`. `error`
    takes a draw's table and its number. The result is 0 if it is small beside the values' spread.
    """
    usable = np.flatnonzero(np.isfinite(values).all(axis=1))
    if len(usable) < 2:
        return 0.0
    ends = [(values[:, 0], 1 - _EXTREME), (values[:, 0], _EXTREME), (moved, _EXTREME)]
    rows = np.unique([usable[np.argsort(by[usable])[round(at * (len(usable) - 1))]] for by, at in ends])
    tables = setup.predictor.predict(take(setup.predictor.draws, rows))
    errors = side_by_side(lambda i: error(take(tables, i), rows[i]), range(len(rows)))
    worst = max(np.abs(each).max() for each in errors)
    spread = values[usable].std(axis=0).max()
    tolerated = max(_IN_DRAWS * spread, NOTICEABLE * VALUE_FLOOR * setup.question.unit)
    return float(worst) if worst > tolerated else 0.0


def _rule_error(found: Approximation, integrator: Integrator) -> _RuleError:
    """By fresh nodes or, for a table, by a rule over real profiles."""
    setup = found.setup
    plan = setup.plan
    contest = setup.question.contest
    # A linear model's value needs only the mean utility, unless a nominee meets fresh rivals.
    linear = contest.link == "identity" and all(p is None or p.rounds == 1 for p in contest.primaries)
    if plan.enumerates or (not plan.has_profiles and linear and setup.question.program.model.pairwise):
        return _RuleError(np.zeros(len(found.outputs)), is_final=True)
    few = plan.with_agents(integrator.checked_agents)
    # Both rules must face the same few respondents.
    own = found.under(integrator.setup(few, setup.near)) if integrator.agents > few.agents else found.outputs
    if plan.nodes:
        replicates = (found.under(integrator.setup(few, setup.near, stream)) for stream in (1, 2, 3))
        return _RuleError(found.sampling_error(own, replicates), is_final=False)
    other = integrator.setup(integrator.independent_plan(few.agents), [integrator.centre(found.policies)])
    errors = np.abs(found.shifts(own, [found.under(other)])).max(axis=(0, 1))
    if found.excess(errors) <= 1 or other.plan.enumerates:
        return _RuleError(errors, False, other)
    # The nodes may be the ones at fault, so ask two larger sets.
    larger = other.plan._replace(nodes=4 * NODES.nodes)
    others = [integrator.setup(larger, [found.policies], stream) for stream in (1, 2)]
    first, second = found.shifts(own, map(found.under, others))
    errors = np.abs(first + second).max(axis=0) / 2
    noise = np.abs(first - second).max(axis=0) / 2
    return _RuleError(errors, found.excess(errors) <= 2 * found.excess(noise), others[0])


def _fresh_samples(found: Approximation, integrator: Integrator, first: int, count: int) -> list[np.ndarray]:
    """The outputs on independent samples of respondents. Draws share the rule's compiled predictions."""
    setup = found.setup
    for_draws = integrator.fit.posterior.gaussian is None
    people = range(first, first + count)
    return [
        found.under(integrator.setup(setup.plan, setup.near, people=i, for_draws=for_draws)) for i in people
    ]


def _sample_errors(found: Approximation, integrator: Integrator) -> np.ndarray:
    """Those of a sample of respondents."""
    replicates = found.setup.plan.replicates
    if not replicates:
        return found.sampling_error(found.outputs, _fresh_samples(found, integrator, 1, 3))
    # It is as noisy as the mean to which it was reweighted, unless further samples show that it missed.
    shifts = found.shifts(found.outputs, _fresh_samples(found, integrator, 1 + replicates, _RECHECKS))
    sd = shifts.std(axis=0, ddof=1)
    missed = np.abs(shifts.mean(axis=0)) - 2 * sd / math.sqrt(_RECHECKS)
    return np.maximum(2 * found.margin * sd / math.sqrt(replicates), missed).max(axis=0)


def _better_sample(found: Approximation, integrator: Integrator, excess: float) -> Plan | None:
    """More respondents, or the same ones reweighted.

    A plain sample is the same for every question, so it is preferred while it is cheap and raises no warning.
    """
    setup = found.setup
    plan = setup.plan
    if plan.agents < AGENTS:
        return plan.with_agents(AGENTS)
    count = _replicates_needed(plan, excess)
    footprint = setup.rule.footprint(setup.question.contest, 4 * integrator.agents)
    if plan.agents == AGENTS and footprint <= (MEMORY // 16 if count else MEMORY):
        return plan.with_agents(4 * AGENTS)
    if not count or (plan.agents > AGENTS and excess <= NOTICEABLE):
        return None
    mean = np.mean(_fresh_samples(found, integrator, 1, count), axis=0)
    shortfall = (mean - found.outputs) / found.tolerance
    slopes = found.by_weight() / found.tolerance[:, None, None]
    further = multipliers(setup.population, setup.predictor.pilot.estimate["weights"], slopes, shortfall)
    return plan._replace(
        multipliers=further if plan.multipliers is None else plan.multipliers * further, replicates=count
    )


def _replicates_needed(plan: Plan, excess: float) -> int:
    """0 if reweighting will not do. Each costs one evaluation, where more respondents cost in every draw."""
    if not np.isfinite(excess):
        return 0
    if not plan.replicates:
        return int(np.clip(4 * excess**2, *_REPLICATES))
    count = math.ceil(2 * plan.replicates * excess**2)  # at least twice as many, so this ends
    return count if count <= _MOST_REPLICATES else 0
