"""The best profiles, against enumeration."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.quantities.markets import ranking as best
from tests import support
from tests.quantities.markets.known import (
    CHANCES,
    PRODUCTS,
    PROFILES,
    World,
    assert_agrees,
    by_laplace,
    from_draws,
    moments,
    table_of,
)

slow = pytest.mark.slow
MARGIN = bp.Margin({"price": 1, "wifi": {"Yes": -0.4}, "size": -0.1}, base=-0.5)
BUDGET = bp.Budget({"wifi": {"Yes": 0.2}, "size": 0.1}, at_most=0.3)


def against_the_design(world, theta, profiles):
    opponents = world.alternatives - world.none - 1
    met = np.array(list(itertools.product(range(len(PROFILES)), repeat=opponents)))
    markets = np.empty((len(profiles), len(met), 1 + opponents, 4))
    markets[:, :, 0] = profiles[:, None]
    markets[:, :, 1:] = PROFILES[met]
    return world.shares(theta, markets, world.none)[..., 0] @ CHANCES[met].prod(axis=1)


def assert_ranks(table, fit, profiles, values):
    """`values` takes the parameters and some profiles."""
    top = np.argsort(-values(moments(fit)[0], profiles))[: len(table)]
    assert list(table.index) == list(range(1, len(table) + 1))
    assert list(table["brand"]) == list(table_of(profiles[top])["brand"])
    assert list(table["price"]) == [f"${price:g}" for price in profiles[top, 1]]
    assert_agrees(table, fit, lambda theta: values(theta, profiles[top]))
    draws = np.array([values(theta, profiles) for theta in fit.draws["main"].reshape(-1, 9)])
    np.testing.assert_allclose(table["probability_best"], (draws.argmax(axis=1) == top[:, None]).mean(axis=1))
    winners = draws.argmax(axis=1)
    assert table.attrs["optimism"] == pytest.approx(
        np.mean(draws.max(axis=1) - draws.mean(axis=0)[winners]), abs=1e-6
    )
    assert table.attrs["method"] == "enumerated"
    assert f"All {len(profiles)} allowed profiles were enumerated" in repr(table)


@pytest.mark.parametrize(
    ("world", "fitted"),
    [
        pytest.param(World(), by_laplace, marks=slow),
        (World(4), from_draws),
        pytest.param(World(2, none=False, context=True), from_draws, marks=slow),
    ],
)
def test_against_random_opponents(world, fitted):
    fit = fitted(world)
    assert_ranks(bp.best_profiles(fit, 4), fit, PROFILES, lambda *both: against_the_design(world, *both))


@slow
@pytest.mark.parametrize("world", [World(), World(4, context=True)])
def test_profit_against_rivals_under_constraints(world):
    fit = from_draws(world)
    table = bp.best_profiles(
        fit,
        3,
        opponent=table_of(PRODUCTS[:2]),
        allow={"brand": ["B", "C"]},
        forbid=[{"brand": "B", "price": "$4"}],
        among={"group": "young"},
        margin=MARGIN,
        budget=BUDGET,
    )
    brand, price, wifi, size = PROFILES.T
    allowed = PROFILES[(brand > 0) & ~((brand == 1) & (price == 4)) & (2 * wifi + size <= 3)]

    def profit(theta, profiles):
        markets = np.array([[profile, *PRODUCTS[:2]] for profile in profiles])
        return world.shares(theta, markets, True, {"young": 1})[:, 0] * (profiles @ [0, 1, -0.4, -0.1] - 0.5)

    assert_ranks(table, fit, allowed, profit)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "`n` must be"),
        ({"budget": bp.Budget({"size": 1}, 0.5)}, "Nothing meets the budget"),
        ({"forbid": [{"wifi": ["No", "Yes"], "size": ["1", "3"]}]}, "every combination"),
        ({"opponent": table_of(PRODUCTS).assign(brand="Z")}, "Unknown level of 'brand'"),
        ({"margin": {"price": 1}}, "must be bp.Margin"),
    ],
)
def test_bad_questions_are_refused(arguments, message):
    with pytest.raises(bp.InputError, match=message):
        bp.best_profiles(from_draws(World()), **arguments)


def rugged(tasks, outcome=None):
    main = numpyro.sample("main", dist.Normal(0, 1).expand([27]).to_event(1))
    pair = numpyro.sample("pair", dist.Normal(0, 1).expand([27, 27]).to_event(2))
    utility = tasks.onehot @ main + jnp.sum((tasks.onehot @ pair) * tasks.onehot, axis=-1)
    support.observe(tasks, utility[:, 0] - utility[:, 1], outcome)


@slow
@pytest.mark.parametrize("limit", [18, 6])
def test_the_search_finds_what_enumeration_does_under_strong_interactions(monkeypatch, limit):
    monkeypatch.setattr(best, "_MOST_LISTED", 0)
    rng = np.random.default_rng(limit)
    design = bp.Design({name: ["0", "1", "2"] for name in "abcdefghi"})
    pair = rng.normal(0, 0.1, (27, 27)) + rng.normal(0, 0.04, (1, 200, 27, 27))
    main = rng.normal(0, 0.05, (1, 200, 27))
    fit = bp.Fit.from_draws(rugged, support.study(design), {"main": main, "pair": pair})
    budget = bp.Budget({name: {"1": 1, "2": 2} for name in design.factors}, limit)
    table = bp.best_profiles(fit, opponent=dict.fromkeys(design.factors, "0"), budget=budget)

    levels = np.array(list(itertools.product(range(3), repeat=9)))
    levels = levels[levels.sum(axis=1) <= limit]
    onehot = np.eye(3)[levels].reshape(len(levels), -1)
    utility = np.array(
        [onehot @ m + ((onehot @ p) * onehot).sum(axis=1) for m, p in zip(main[0], pair[0], strict=True)]
    )
    utility -= utility[:, :1]
    top = np.argsort(-utility.mean(axis=0))[:10]
    assert table.attrs["method"] == "searched"
    assert table[list(design.factors)].astype(int).to_numpy().tolist() == levels[top].tolist()
    np.testing.assert_allclose(table["estimate"], expit(utility.mean(axis=0)[top]))
    chances = (utility.argmax(axis=1) == top[:, None]).mean(axis=1)
    assert chances.sum() < 0.9
    np.testing.assert_allclose(table["probability_best"], chances, atol=0.011)
    values = expit(utility)
    optimism = np.mean(values.max(axis=1) - values.mean(axis=0)[values.argmax(axis=1)])
    assert table.attrs["optimism"] == pytest.approx(optimism, rel=0.25)
