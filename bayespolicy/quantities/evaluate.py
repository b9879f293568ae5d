"""The value of a fixed policy, which needs no penalty and no solver.

The value ``Q`` is linear in each block's probabilities. So with ``g = ∇Q(π)``, the mean outcome of the
profiles that hold cell ``c`` is ``Q + g_c − Σ π_b g_b``, summed over the cells ``b`` of its block.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, finite_rows
from bayespolicy._compile import compiled
from bayespolicy._progress import progress_bar
from bayespolicy.policy.batches import batch_size, joined, map_rows
from bayespolicy.policy.contest import Contest, Predictions, Rule
from bayespolicy.policy.kernels import jacobian
from bayespolicy.policy.outputs import flattened, named
from bayespolicy.policy.penalties import block_total
from bayespolicy.policy.sensitivity import jacobian_batch
from bayespolicy.uncertainty.integration import Integrator, Setup
from bayespolicy.uncertainty.predictions import require_finite
from bayespolicy.uncertainty.refinement import (
    Claim,
    Subject,
    error_in_draws,
    independent_plan,
    value_tolerance,
)


class Means(NamedTuple):
    """Mean outcomes under a policy."""

    value: Any
    contrasts: Any  # [contrast]


class FixedPolicy(NamedTuple):
    """A policy, and the sums of its cells' mean outcomes that are wanted beside its value."""

    cells: Array  # [cell]
    contrasts: Array  # [contrast, cell]
    blocks: Array

    def under(self, setup: Setup, predictions: Predictions) -> Means:
        """Its means for one set of predictions."""
        kernel = compiled(_means)
        return jax.device_get(kernel(None, (self, setup.rule, setup.question.contest), predictions))


class PointValue(NamedTuple):
    """A fixed policy at the estimate, with its uncertainty to first order."""

    setup: Setup
    predictions: Predictions
    means: Means
    influence: Means  # with one more axis, last
    se: Means
    weight_slopes: np.ndarray  # see `Claim`


def value_estimate(policy: FixedPolicy, setup: Setup, rough: bool = False) -> PointValue:
    """Value a policy at the estimate."""
    predictions = setup.predictor.estimate(rough)
    require_finite(predictions)
    kernel = compiled(_linearise, static=(2,))
    shared = (policy, setup.rule, setup.question.contest)
    batch = jacobian_batch(setup.rule, setup.footprint)
    means, (partials,) = jax.device_get(kernel(shared, predictions, batch))
    influence = setup.predictor.influence(partials, predictions, rough)
    se = setup.predictor.parameters.standard_errors(influence)
    return PointValue(
        setup, predictions, means, named(influence, means), named(se, means), partials["weights"]
    )


def value_claim(policy: FixedPolicy, point: PointValue) -> Claim:
    """A value, ready for checking."""
    tolerance = value_tolerance(point.setup, flattened(point.se))
    margin = flattened(Means(2.0, np.ones(len(policy.contrasts))))
    chains = np.eye(len(margin))[None]
    return Claim(
        Subject(point.setup, np.asarray(policy.cells)[None], policy.under),
        point.means,
        chains,
        tolerance,
        margin,
        point.predictions["weights"],
        point.weight_slopes,
    )


def value_draws(policy: FixedPolicy, setup: Setup, label: str, progress: bool) -> Means:
    """Value a policy in every draw. One that fails is NaN throughout."""
    shared = (policy, setup.rule, setup.question.contest)
    batch = batch_size(8 * setup.footprint)
    parts = []
    with progress_bar(label, setup.predictor.parameters.size, progress) as bar:
        for rows in setup.predictor.chunks():
            means = map_rows(_means, None, shared, rows, batch)
            usable = finite_rows(rows) & np.isfinite(np.column_stack(means)).all(axis=1)
            for values in means:
                values[~usable] = np.nan
            parts.append(means)
            bar.update(len(usable))
    return joined(parts)


def value_error_in_draws(
    policy: FixedPolicy, point: PointValue, draws: Means, integrator: Integrator, ready: Setup | None
) -> float:
    """`error_in_draws` for a fixed policy. `ready` is an independent rule, if one is at hand."""
    if not point.setup.approximates_logit:
        return 0.0
    near = [np.asarray(policy.cells)[None]]
    other = ready or integrator.setup(independent_plan(integrator, point.setup.plan.kinds), near)
    at_estimate = flattened(policy.under(other, other.tabulated(point.predictions)))
    changes = np.column_stack(draws) - flattened(point.means)

    def error(table: Predictions, row: int) -> np.ndarray:
        return flattened(policy.under(other, other.tabulated(table))) - at_estimate - changes[row]

    return error_in_draws(point.setup, error, changes, np.abs(changes).max(axis=1))


def _means(_: None, shared: tuple[FixedPolicy, Rule, Contest], predictions: Predictions) -> Means:
    policy, rule, contest = shared
    state = rule.prepare(contest, predictions)
    if not len(policy.contrasts):
        return Means(rule.against_opponent(contest, state, policy.cells), jnp.zeros(0))
    value, slope = jax.value_and_grad(rule.against_opponent, 2)(contest, state, policy.cells)
    return Means(value, policy.contrasts @ (value + slope - block_total(policy.cells * slope, policy.blocks)))


def _linearise(
    shared: tuple[FixedPolicy, Rule, Contest], predictions: Predictions, batch: int
) -> tuple[Means, tuple[Predictions]]:
    def outputs(predictions: Predictions) -> tuple[Array, Means]:
        means = _means(None, shared, predictions)
        return flattened(means, jnp), means

    return jacobian(outputs, (predictions,), batch)
