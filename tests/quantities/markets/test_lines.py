"""The best lines, against enumeration."""

import itertools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import bayespolicy as bp
from tests import support
from tests.quantities.markets.known import (
    CHANCES,
    PRODUCTS,
    PROFILES,
    THETA,
    World,
    assert_agrees,
    by_laplace,
    from_draws,
    moments,
    table_of,
)

slow = pytest.mark.slow
MARGIN = bp.Margin({"price": 1, "wifi": {"Yes": -0.4}, "size": -0.1}, base=-0.5)


def margins(products):
    return products @ [0, 1, -0.4, -0.1] - 0.5


def beside(lines, products):
    return np.concatenate([lines, np.broadcast_to(products, (len(lines), *products.shape))], axis=1)


def profiles_in(table):
    """``[line, product, factor]``."""
    brand, price = table["brand"].map("ABC".index), table["price"].str[1:]
    products = np.column_stack([brand, price, table["wifi"] == "Yes", table["size"]]).astype(float)
    return products.reshape(len(table.index.unique(0)), -1, 4)


def assert_best(table, fit, lines, values):
    """`values` takes the parameters and some lines."""
    totals = table.xs(1, level="product")
    found = profiles_in(table)
    expected = np.sort(values(moments(fit)[0], lines))[::-1][: len(totals)]
    np.testing.assert_allclose(totals["estimate"], expected, atol=1e-6)
    assert_agrees(totals, fit, lambda theta: values(theta, found))
    draws = fit.draws["main"].reshape(-1, len(THETA))
    wins = [np.isclose(values(theta, found), values(theta, lines).max(), rtol=1e-10) for theta in draws]
    np.testing.assert_allclose(totals["probability_best"], np.mean(wins, axis=0))
    assert f"All {len(lines):,} allowed lines were enumerated" in table.attrs["note"]


@pytest.mark.parametrize(
    ("world", "own", "fitted"),
    [
        (World(), PRODUCTS[[0, 4]], from_draws),
        pytest.param(World(), PRODUCTS[:0], by_laplace, marks=slow),
        pytest.param(World(5, context=True), PRODUCTS[:1], from_draws, marks=slow),
    ],
)
def test_a_line_s_profit_counts_the_firm_s_own_products(world, own, fitted):
    fit = fitted(world)
    rival = PRODUCTS[1:2]
    rules = {"allow": {"brand": ["B", "C"]}, "forbid": [{"brand": "C", "wifi": "No"}]}
    table = bp.best_lines(fit, 2, 3, own=table_of(own), opponent=table_of(rival), margin=MARGIN, **rules)
    allowed = [
        p for p in PROFILES if p[0] > 0 and (p[0], p[2]) != (2, 0) and not (p == own).all(axis=1).any()
    ]

    def shares(theta, lines):
        return world.shares(theta, beside(beside(lines, own), rival), True)[:, :-2]

    def profits(theta, lines):
        return np.sum(shares(theta, lines) * margins(beside(lines, own)), axis=1)

    assert list(table.index) == list(itertools.product([1, 2, 3], [1, 2]))
    assert list(table.columns[:9]) == [
        *fit.data.design.factors,
        "share",
        *bp.best_profiles(fit, 1).columns[4:8],
    ]
    assert_best(table, fit, np.array(list(itertools.combinations(allowed, 2))), profits)
    np.testing.assert_allclose(table["share"], shares(moments(fit)[0], profiles_in(table))[:, :2].ravel())
    assert "edge of those tested in 'price' ($4, the highest)" in table.attrs["note"]
    if fitted is by_laplace:
        assert (table.loc[1, "debiased_low"] < table.loc[1, "debiased"]).all()


@slow
def test_a_line_s_share_against_random_opponents_or_none_alone():
    world = World()
    fit = from_draws(world)
    lines = np.array(list(itertools.combinations(PROFILES[PROFILES[:, 0] == 1], 2)))

    def against_the_design(theta, lines):
        wins = [world.shares(theta, beside(lines, met[None]), True)[:, :2].sum(axis=1) for met in PROFILES]
        return CHANCES @ wins

    assert_best(bp.best_lines(fit, 2, 2, allow={"brand": "B"}), fit, lines, against_the_design)
    alone = bp.best_lines(fit, 2, 2, allow={"brand": "B"}, opponent=table_of(PRODUCTS[:0]))
    assert_best(alone, fit, lines, lambda theta, lines: 1 - world.shares(theta, lines, True)[:, -1])


@slow
def test_a_line_meets_every_pair_of_random_opponents():
    world = World(4)
    lines = np.array(list(itertools.combinations(PROFILES[(PROFILES[:, :2] == 1).all(axis=1)], 2)))
    met = np.array(list(itertools.product(PROFILES, repeat=2)))

    def against_the_design(theta, lines):
        markets = np.array(
            [np.concatenate([np.broadcast_to(line, met.shape), met], axis=1) for line in lines]
        )
        return world.shares(theta, markets, True)[..., :2].sum(axis=-1) @ np.kron(CHANCES, CHANCES)

    table = bp.best_lines(from_draws(world), 2, 2, allow={"brand": "B", "price": "$1"})
    assert_best(table, from_draws(world), lines, against_the_design)


@slow
def test_a_line_of_one_is_the_best_profile():
    fit = by_laplace(World())
    asked = {"opponent": table_of(PRODUCTS[:2]), "margin": MARGIN}
    lines, profiles = bp.best_lines(fit, 1, 3, **asked), bp.best_profiles(fit, 3, **asked)
    pd.testing.assert_frame_equal(lines.drop(columns="share").droplevel(1), profiles, check_frame_type=False)


@slow
def test_a_search_finds_the_line_that_enumeration_does():
    design = bp.Design({name: ["a", "b", "c"] for name in "stuvw"})

    def model(tasks, outcome=None):
        theta = numpyro.sample("main", dist.Normal(0, 1).expand([3, 15]).to_event(2))
        bp.models.observe(
            tasks, (tasks.onehot * theta[tasks.covariates["group"], None]).sum(axis=-1), outcome
        )

    groups = {"p": 0.5, "q": 0.3, "r": 0.2}
    theta = np.random.default_rng(1).normal(size=(3, 15))
    fit = bp.Fit.from_draws(model, support.study(design, groups), support.spread_draws(theta, 1e-4))
    profiles = np.array(list(itertools.product(range(3), repeat=5)))
    odds = np.exp(theta[:, profiles + np.arange(0, 15, 3)].sum(axis=-1))
    rivals = odds.argmax(axis=1)
    lines = np.array(list(itertools.combinations(range(len(profiles)), 3)))
    ours = odds[:, lines].sum(axis=-1)
    values = list(groups.values()) @ (ours / (ours + odds[:, rivals].sum(axis=1, keepdims=True)))
    table = bp.best_lines(
        fit, 3, 2, opponent=pd.DataFrame(np.array(list("abc"))[profiles[rivals]], columns=list("stuvw"))
    )
    assert table.attrs["method"] == "searched"
    np.testing.assert_allclose(table.xs(1, level="product")["estimate"], np.sort(values)[:-3:-1], atol=1e-9)


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (5, {}, "A line of 5 needs that many different products, but only 4 profiles are allowed"),
        (4, {"own": table_of(PRODUCTS[4:])}, "only 3 profiles are allowed beside those of `own`"),
        (0, {}, "`size` must be a whole number"),
        (2, {"own": table_of(PRODUCTS).drop(columns="wifi")}, "`own` has no column for 'wifi'"),
        (2, {"by": "group"}, "takes no `by`"),
    ],
)
def test_bad_input_is_refused(size, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.best_lines(from_draws(World()), size, allow={"brand": "B", "price": "$1"}, **options)


@pytest.mark.slow
def test_a_best_profile_at_the_edge_of_the_prices_says_so():
    fit = from_draws(World())
    asked = {"opponent": table_of(PRODUCTS[:2]), "allow": {"size": "1"}}
    assert (
        "edge of those tested in 'price' ($1, the lowest), so"
        in bp.best_profiles(fit, 1, **asked).attrs["note"]
    )
    inside = bp.best_profiles(fit, 1, **asked, margin=bp.Margin({"price": {"$2": 1}}))
    assert "edge" not in inside.attrs["note"]
