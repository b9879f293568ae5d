"""The integration check: working a claim out again under an independent rule, and fresh respondents.

If another rule changes a solution's outputs by ``d`` with the policy held, solving again under it would
change them by about ``chain @ d``, with the chain of `policy.sensitivity`. The larger is the error.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bayespolicy._arrays import take
from bayespolicy._compile import compiled
from bayespolicy._threads import side_by_side
from bayespolicy.policy.contest import Predictions
from bayespolicy.policy.kernels import Examination, Solutions, examine
from bayespolicy.policy.outputs import Values, flattened, named
from bayespolicy.quantities.policies.solution import DeltaMethod, PointEstimate
from bayespolicy.uncertainty.integration import EXACT, KINDS, NODES, Integrator, Plan, Setup
from bayespolicy.uncertainty.reweighting import multipliers

NOTICEABLE = 2.5  # times the tolerated error: a quarter of a standard error
VALUE_FLOOR = 2e-4  # in standard deviations of the outcome: tolerated whatever the standard error
POLICY_FLOOR = 1e-3
_SHARE = 0.1  # of a standard error: the error that is tolerated
_IN_DRAWS = 0.25  # of a posterior standard deviation: that tolerated in an extreme draw
_FEW_KINDS = 32  # a rule is checked on a sample of this many, if there are more
_REPLICATES = (8, 48)  # the least and the most fresh samples to which one is reweighted
_RECHECKS = 12  # further ones, which check that


class Subject(NamedTuple):
    """Some policies under one rule, and the means to find their named outputs under any."""

    setup: Setup
    policies: np.ndarray
    under: Callable[[Setup, Predictions], Any]

    def under_rough(self, setup: Setup) -> np.ndarray:
        """The flattened outputs at another set-up's rough estimate."""
        return flattened(self.under(setup, setup.predictor.estimate(rough=True)))


class Reruns(NamedTuple):
    """A subject's flattened outputs under the rules that check it first, which need no standard errors."""

    own: np.ndarray | None  # under its own rule, if the others have fewer respondents than it has
    others: list[np.ndarray]  # none if its rule is exact
    independent: Setup | None  # the rule that checks a table


class Claim(NamedTuple):
    """A subject's named outputs, and how far they may err. The other arrays are flattened."""

    subject: Subject
    outputs: Any
    chains: np.ndarray  # [way, output, output]: what a change in the outputs may lead to
    tolerance: np.ndarray
    margin: np.ndarray  # times the largest error among three replicates, which the rule's own seldom exceeds
    weights: np.ndarray  # [electorate, kind]
    weight_slopes: np.ndarray  # [output, electorate, kind]: the outputs' derivatives by those

    def shifts(self, own: np.ndarray, others: Iterable[np.ndarray]) -> np.ndarray:
        """``[other, way, output]``: how far each set of outputs would move our own."""
        return np.array([self.chains @ (other - own) for other in others])

    def sampling_error(self, own: np.ndarray, replicates: Iterable[np.ndarray]) -> np.ndarray:
        """From replicates that are as noisy as the rule."""
        return self.margin * np.abs(self.shifts(own, replicates)).max(axis=(0, 1))

    def excess(self, errors: np.ndarray) -> float:
        """The largest error, as a multiple of what is tolerated."""
        return float(np.max(np.nan_to_num(errors, nan=np.inf) / self.tolerance))


class IntegrationCheck(NamedTuple):
    """What the check found."""

    errors: Any  # named like the claim's outputs
    excess: float
    remaining: list[Plan]  # the plans still to try; none if the one that was checked is to be kept
    independent: Setup | None  # the rule that checked a table, if it had the same respondents


class ProfileView(NamedTuple):
    """A solution under a rule that has real profiles, from which certificates are read."""

    setup: Setup
    examination: Examination

    @property
    def payoffs(self) -> np.ndarray:
        """``[player, profile]``."""
        return np.asarray(self.examination.payoffs)


def rerun(subject: Subject, integrator: Integrator) -> Reruns:
    """Under fresh nodes or, for a table, under a rule over real profiles."""
    setup = subject.setup
    plan = setup.plan
    contest = setup.question.contest
    # A linear model's value needs only the mean utility, unless a nominee meets fresh rivals.
    linear = contest.link == "identity" and all(p is None or p.rounds == 1 for p in contest.primaries)
    if plan.enumerates or (not plan.has_profiles and linear and integrator.program.model.pairwise):
        return Reruns(None, [], None)
    few = plan.with_kinds(_FEW_KINDS)
    own = None
    if integrator.kinds > _FEW_KINDS:  # both rules then face the same few respondents
        own = subject.under_rough(integrator.setup(few, setup.near))
    if plan.nodes:
        replicates = (integrator.setup(few, setup.near, stream) for stream in (1, 2, 3))
        return Reruns(own, list(map(subject.under_rough, replicates)), None)
    other = integrator.setup(independent_plan(integrator, _FEW_KINDS), [subject.policies])
    return Reruns(own, [subject.under_rough(other)], other)


def check_integration(
    claim: Claim, reruns: Reruns, integrator: Integrator, plans: list[Plan]
) -> IntegrationCheck:
    """Measure the error of the first plan's sum over profiles, and of any sample of respondents."""
    errors, trusted, independent = _rule_errors(claim, reruns, integrator)
    remaining = plans[1:] if claim.excess(errors) > 1 and not trusted else []
    if claim.subject.setup.population.sampled:
        sampling = _sample_errors(claim, integrator)
        errors = errors + sampling
        excess = claim.excess(sampling)
        if excess > 1 and not remaining and (better := _better_sample(claim, integrator, excess)):
            remaining = [better, *(plan.with_kinds(better.kinds) for plan in plans[1:])]
    return IntegrationCheck(
        named(errors, claim.outputs),
        claim.excess(errors),
        remaining,
        independent if integrator.kinds <= _FEW_KINDS else None,
    )


def value_tolerance(setup: Setup, se: np.ndarray) -> np.ndarray:
    """The error that is tolerated in values with these standard errors."""
    return np.maximum(_SHARE * np.nan_to_num(se), VALUE_FLOOR * setup.question.unit)


def solution_subject(point: PointEstimate) -> Subject:
    """A point estimate's policies."""
    return Subject(point.setup, point.policies, lambda *under: examined(point, *under).outputs)


def solution_claim(point: PointEstimate, delta: DeltaMethod) -> Claim:
    """A point estimate, ready for checking."""
    outputs = delta.sensitivity.examination.outputs
    levels = np.nan_to_num(flattened([delta.se.policies, delta.se.nominees]))
    levels = np.maximum(_SHARE * np.maximum(levels, np.sqrt(np.mean(levels**2))), POLICY_FLOOR)
    values = np.full(len(outputs.values), value_tolerance(point.setup, delta.se.values.optimum))
    held = np.eye(len(levels) + len(values))
    named(held, outputs).policies[:] = 0
    chain = delta.sensitivity.chain
    return Claim(
        solution_subject(point),
        outputs,
        chains=np.stack([chain if np.isfinite(chain).all() else held, held]),
        tolerance=np.concatenate([levels, values]),
        margin=np.repeat([1, 2], [len(levels), len(values)]),  # the levels get theirs from being many
        weights=point.predictions["weights"],
        weight_slopes=delta.sensitivity.partials.by_weight,
    )


def examined(point: PointEstimate, setup: Setup, predictions: Predictions) -> Examination:
    """A point estimate's policies under another set-up."""
    problem = point.search.problem._replace(rule=setup.rule)
    kernel = compiled(examine)
    return jax.device_get(kernel(problem, predictions, point.policies, np.float64(point.strength)))


def view_on_profiles(
    point: PointEstimate, integrator: Integrator, near: Sequence[np.ndarray], ready: Setup | None = None
) -> ProfileView:
    """Look at the solution with its own respondents, and any nodes `near` some policies or `ready` there."""
    plan = point.setup.plan
    if plan.has_profiles:
        setup = integrator.setup(plan, near)
        return ProfileView(setup, examined(point, setup, setup.predictor.estimate()))
    setup = ready or integrator.setup(independent_plan(integrator, plan.kinds), near)
    return ProfileView(setup, examined(point, setup, setup.tabulated(point.predictions)))


def independent_plan(integrator: Integrator, kinds: int) -> Plan:
    """A rule over real profiles that one look can afford, with at most so many kinds, to check moments by."""
    count = min(integrator.kinds, kinds)
    linked = integrator.link is not None
    if integrator.exact_cost(count, linked) <= 2**16:
        return EXACT._replace(kinds=kinds, linked=linked)
    nodes = NODES.nodes if count <= 2 * _FEW_KINDS else NODES.nodes // 4
    return NODES._replace(nodes=nodes, kinds=kinds, linked=linked)


def solution_error_in_draws(
    point: PointEstimate, delta: DeltaMethod, draws: Solutions, view: ProfileView
) -> float:
    """`error_in_draws` for the value of the recommended policy, and of the reference."""

    def difference(theirs: Examination, ours: Values) -> np.ndarray:
        values = theirs.outputs.values
        return np.array([values.recommended - ours.recommended, values.reference - ours.reference])

    def error(table: Predictions, row: int) -> np.ndarray:
        theirs = examined(point, view.setup, view.setup.tabulated(table))
        return difference(theirs, take(draws.values, row)) - difference(
            view.examination, delta.outputs.values
        )

    moved = np.abs(draws.policies - point.policies).max(axis=(1, 2))
    return error_in_draws(point.setup, error, draws.values.recommended[:, None], moved)


def error_in_draws(
    setup: Setup, error: Callable[[Predictions, int], np.ndarray], values: np.ndarray, moved: np.ndarray
) -> float:
    """How much worse a table's rule is than at the estimate, in the draws that set the intervals' ends.

    Those are extreme in the first of the ``[draw, output]`` `values`, or in how far they `moved`. `error`
    takes a draw's table and its number. The result is 0 if it is small beside the values' spread.
    """
    usable = np.flatnonzero(np.isfinite(values).all(axis=1))
    if not setup.approximates_logit or len(usable) < 2:
        return 0.0
    ends = [(values[:, 0], 0.02), (values[:, 0], 0.98), (moved, 0.98)]
    rows = np.unique([usable[np.argsort(by[usable])[round(at * (len(usable) - 1))]] for by, at in ends])
    tables = setup.predictor.predict(take(setup.predictor.parameters.draws, rows))
    errors = side_by_side(lambda i: error(take(tables, i), rows[i]), range(len(rows)))
    worst = max(np.abs(each).max() for each in errors)
    spread = values[usable].std(axis=0).max()
    tolerated = max(_IN_DRAWS * spread, NOTICEABLE * VALUE_FLOOR * setup.question.unit)
    return float(worst) if worst > tolerated else 0.0


def _fresh_samples(claim: Claim, integrator: Integrator, first: int, count: int) -> list[np.ndarray]:
    """The outputs on independent samples of respondents. Draws share the rule's compiled predictions."""
    setup = claim.subject.setup
    for_draws = integrator.parameters.gaussian is None
    people = range(first, first + count)
    samples = (integrator.setup(setup.plan, setup.near, people=i, for_draws=for_draws) for i in people)
    return list(map(claim.subject.under_rough, samples))


def _sample_errors(claim: Claim, integrator: Integrator) -> np.ndarray:
    """Those of a sample of respondents."""
    own = flattened(claim.outputs)
    replicates = claim.subject.setup.plan.replicates
    if not replicates:
        return claim.sampling_error(own, _fresh_samples(claim, integrator, 1, 3))
    # It is as noisy as the mean to which it was reweighted, unless further samples show that it missed.
    shifts = claim.shifts(own, _fresh_samples(claim, integrator, 1 + replicates, _RECHECKS))
    sd = shifts.std(axis=0, ddof=1)
    missed = np.abs(shifts.mean(axis=0)) - 2 * sd / math.sqrt(_RECHECKS)
    return np.maximum(2 * claim.margin * sd / math.sqrt(replicates), missed).max(axis=0)


def _better_sample(claim: Claim, integrator: Integrator, excess: float) -> Plan | None:
    """More respondents, or the same ones reweighted.

    A plain sample is the same for every question, so it is preferred while it is cheap and raises no warning.
    """
    setup = claim.subject.setup
    plan = setup.plan
    reweightable = not plan.replicates and np.isfinite(excess)
    footprint = setup.rule.footprint(setup.question.contest, 4 * integrator.kinds)
    if plan.kinds == KINDS and footprint <= (2**20 if reweightable else 2**24):
        return plan.with_kinds(4 * KINDS)
    if not reweightable or (plan.kinds > KINDS and excess <= NOTICEABLE):
        return None
    count = int(np.clip(4 * excess**2, *_REPLICATES))
    mean = np.mean(_fresh_samples(claim, integrator, 1, count), axis=0)
    shortfall = (mean - flattened(claim.outputs)) / claim.tolerance
    slopes = claim.weight_slopes / claim.tolerance[:, None, None]
    found = multipliers(setup.population, claim.weights, slopes, shortfall)
    return plan._replace(multipliers=found, replicates=count)


def _rule_errors(
    claim: Claim, reruns: Reruns, integrator: Integrator
) -> tuple[np.ndarray, bool, Setup | None]:
    """The errors, whether no finer rule could be shown to do better, and the rule that checked a table."""
    if not reruns.others:
        return np.zeros(len(claim.tolerance)), True, None
    own = flattened(claim.outputs) if reruns.own is None else reruns.own
    other = reruns.independent
    if other is None:
        return claim.sampling_error(own, reruns.others), False, None
    errors = np.abs(claim.shifts(own, reruns.others)).max(axis=(0, 1))
    if claim.excess(errors) <= 1 or other.plan.enumerates:
        return errors, False, other
    # The nodes may be the ones at fault, so ask two larger sets.
    larger = other.plan._replace(nodes=4 * NODES.nodes)
    others = [integrator.setup(larger, [claim.subject.policies], stream) for stream in (1, 2)]
    first, second = claim.shifts(own, map(claim.subject.under_rough, others))
    errors = np.abs(first + second).max(axis=0) / 2
    noise = np.abs(first - second).max(axis=0) / 2
    return errors, claim.excess(errors) <= 2 * claim.excess(noise), others[0]
