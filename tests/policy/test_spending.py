"""The best response within a budget, against its optimality conditions and finite differences."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayespolicy as bp
from bayespolicy._compile import compiled
from bayespolicy.policy.problem import Geometry
from bayespolicy.policy.spending import SpendingLimit
from tests.policy.test_penalties import ChiSquared

BLOCKS = np.repeat(np.eye(3), [2, 4, 3], axis=0)
REFERENCE = np.array([0.3, 0.7, 0.1, 0.0, 0.5, 0.4, 0.2, 0.2, 0.6])
PENALTIES = [bp.KL(1), bp.L2(1), ChiSquared(1)]


def responses(geometry, dual):
    """Within the budget; and with no budget, at the price that the multiplier sets."""
    multiplier = geometry.multiplier(dual)
    free = Geometry(geometry.reference, geometry.blocks, geometry.penalty)
    return (
        geometry.best_response(dual),
        free.best_response(dual - multiplier * geometry.budget.amounts),
        multiplier,
    )


def limited(penalty, amounts, share):
    """With a limit that lies this share of the way from the cheapest profile to the dearest."""
    each = [amounts[(column > 0) & (REFERENCE > 0)] for column in BLOCKS.T]
    at_most = sum(own.min() + share * np.ptp(own) for own in each)
    return Geometry(
        REFERENCE[None],
        BLOCKS,
        penalty,
        SpendingLimit.of(amounts, at_most, REFERENCE, BLOCKS),
    ), at_most


@pytest.mark.slow
@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
@settings(max_examples=100)
@given(
    seed=st.integers(0, 10**6),
    spread=st.sampled_from([0, 0.1, 3, 100, 1e5]),
    share=st.sampled_from([0, 1e-7, 0.01, 0.25, 0.5, 0.9, 1]),
    whole=st.booleans(),
)
def test_the_response_meets_the_karush_kuhn_tucker_conditions(penalty, seed, spread, share, whole):
    rng = np.random.default_rng(seed)
    amounts = rng.integers(-1, 2, 9) * 1.0 if whole else rng.lognormal(0, 2, 9)
    geometry, at_most = limited(penalty, amounts, share)
    with jax.enable_x64():
        found = compiled(responses)(geometry, spread * rng.normal(size=(1, 9)))
    (policy,), (priced,), multiplier = jax.device_get(found)
    np.testing.assert_allclose(policy, priced, atol=1e-8)
    room = (at_most - policy @ amounts) / geometry.budget.unit
    assert multiplier >= 0
    assert abs(room) < 1e-9 if multiplier else room > -1e-12


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_the_derivative_follows_the_multiplier(penalty):
    rng = np.random.default_rng(1)
    amounts, dual, direction = rng.uniform(size=9), *rng.normal(0, 0.2, (2, 1, 9))
    geometry, _ = limited(penalty, amounts, 0.35)

    def slope(geometry, dual, direction):
        return jax.jvp(geometry.best_response, (dual,), (direction,))[1]

    with jax.enable_x64():
        up, down = (compiled(responses)(geometry, dual + h * direction) for h in (1e-6, -1e-6))
        assert up[2] > 0
        found = compiled(slope)(geometry, dual, direction)
        np.testing.assert_allclose(found, (up[0] - down[0]) / 2e-6, atol=1e-8)
