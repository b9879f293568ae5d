"""Equilibrium prices and elasticities, against SciPy, pyblp and finite differences."""

import itertools
import warnings
from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit, softmax

import bayespolicy as bp
from tests import support
from tests.quantities.markets.known import (
    PRODUCTS,
    THETA,
    World,
    assert_agrees,
    by_laplace,
    from_draws,
    moments,
    table_of,
)

slow = pytest.mark.slow
NAMES = list("abc")
MARKET = table_of(PRODUCTS[:3], NAMES)
MARGIN = bp.Margin({"price": 0.9, "wifi": {"Yes": -0.3}}, base=0.1)
CONTEXT = World(4, context=True)


class Game:
    """A price game in NumPy. `shares` is a function of the parameters and the prices."""

    def __init__(self, shares, margins, firms, bounds):
        self.shares, self.margins, self.firms, self.bounds = shares, margins, firms, bounds

    def profits(self, theta, prices):
        return self.margins(prices) * self.shares(theta, prices)[: len(prices)]

    def best_response(self, theta, prices, firm):
        """The best of a grid, and then SciPy's climb from there."""

        def loss(own):
            moved = prices.copy()
            moved[firm] = own
            return -self.profits(theta, moved)[firm].sum()

        start = min(itertools.product(np.linspace(*self.bounds, 13), repeat=len(firm)), key=loss)
        settings = {"jac": "3-point", "bounds": [self.bounds] * len(firm), "tol": 1e-15}
        return optimize.minimize(loss, start, **settings).x

    def assert_nash(self, theta, prices):
        for firm in self.firms:
            np.testing.assert_allclose(prices[firm], self.best_response(theta, prices, firm), atol=1e-5)

    def outputs(self, theta, near):
        """At the root of the first-order conditions of the prices that lie inside the bounds."""
        inside = [(j, firm) for firm in self.firms for j in firm if self.bounds[0] < near[j] < self.bounds[1]]
        steps = np.eye(len(near))[[j for j, _ in inside]]

        def conditions(change):
            prices = near + change @ steps
            rises = [self.profits(theta, prices + h) - self.profits(theta, prices - h) for h in 1e-5 * steps]
            return [rise[firm].sum() / 2e-5 for rise, (_, firm) in zip(rises, inside, strict=True)]

        prices = near + optimize.root(conditions, np.zeros(len(inside))).x @ steps
        return np.concatenate([prices, self.shares(theta, prices)[: len(near)], self.profits(theta, prices)])

    def assert_table(self, table, theta, covariance):
        prices = table.loc["price", "estimate"].to_numpy()
        self.assert_nash(theta, prices)
        np.testing.assert_allclose(table["estimate"], self.outputs(theta, prices), atol=1e-5)
        steps = 1e-4 * np.eye(len(theta))
        slopes = np.array([self.outputs(theta + h, prices) - self.outputs(theta - h, prices) for h in steps])
        errors = np.sqrt(np.diag(slopes.T @ covariance @ slopes)) / 2e-4
        has_delta = table["delta_se"].notna()
        np.testing.assert_allclose(table["delta_se"][has_delta], errors[has_delta], rtol=0.01)


def world_game(world, firms, bounds=(1, 4), none=True):
    def shares(theta, prices):
        return world.shares(theta, np.column_stack([PRODUCTS[:3, 0], prices, PRODUCTS[:3, 2:]]), none)

    return Game(shares, lambda prices: 0.9 * prices - 0.3 * PRODUCTS[:3, 2] + 0.1, firms, bounds)


@pytest.mark.parametrize(
    ("world", "theta"),
    [
        (World(), THETA),
        pytest.param(World(curved=True), 3.5 * THETA, marks=slow),  # so that demand is elastic
        pytest.param(CONTEXT, THETA, marks=slow),
    ],
)
def test_each_firm_plays_its_best_response(world, theta):
    fit = bp.Fit.from_draws(world.model, world.data(), support.spread_draws(theta, 0.05))
    asked = {"margin": MARGIN, "firms": {"a": "ours", "c": "ours"}, "bounds": (0.1, 4)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside the range")
        table = bp.price_equilibrium(fit, MARKET, "price", **asked)
    game = world_game(world, [[0, 2], [1]], (0.1, 4))
    assert list(table.index) == list(itertools.product(["price", "share", "profit"], NAMES))
    assert table["delta_se"].notna().all()
    game.assert_table(table, theta, 0.05**2 * np.eye(len(theta)))
    assert table.attrs["deviation_gain"] == 0
    draws = table.to_arviz().posterior["price_equilibrium"].to_numpy()[0]
    for row in (draws[:, 1].argmin(), draws[:, 1].argmax()):
        game.assert_nash(fit.draws["main"][0, row], draws[row, :3])
        np.testing.assert_allclose(
            draws[row], game.outputs(fit.draws["main"][0, row], draws[row, :3]), atol=1e-5
        )


def test_a_fixed_price_stays_and_one_at_a_bound_has_no_delta_interval():
    fit = from_draws(World())
    asked = {"margin": MARGIN, "firms": ["ours", "theirs", "ours"], "fixed": "b"}
    table = bp.price_equilibrium(fit, MARKET, "price", **asked, bounds={"a": ("$1", 2)})
    prices = table.loc["price"]
    assert list(prices["estimate"][:2]) == [2, 3.5]
    assert list(prices["delta_se"].isna()) == [True, False, False]
    assert prices.loc["b", "posterior_sd"] == prices.loc["b", "delta_se"] == 0
    assert "'a' is at a bound" in repr(table).replace("\n", " ")
    game = world_game(World(), [[0, 2]], (2, 4))
    near = prices["estimate"].to_numpy()
    np.testing.assert_allclose(table["estimate"], game.outputs(THETA, near), atol=1e-5)


@slow
def test_a_monopolist_with_no_outside_option_goes_to_the_bound():
    fit = from_draws(World())
    table = bp.price_equilibrium(fit, MARKET, "price", margin=MARGIN, firms=["one"] * 3, with_none=False)
    prices = table.loc["price", "estimate"].to_numpy()
    assert prices.max() == 4
    world_game(World(), [[0, 1, 2]], none=False).assert_nash(THETA, prices)


def test_each_group_is_a_market_of_its_own():
    asked = {"margin": MARGIN, "bounds": (1, 2.5)}
    table = bp.price_equilibrium(from_draws(World()), MARKET, "price", by="group", **asked)
    for group in ("old", "young"):
        alone = bp.price_equilibrium(from_draws(World()), MARKET, "price", among={"group": group}, **asked)
        np.testing.assert_allclose(table.loc[group], alone)
        assert f"{group}: {alone.attrs['note']}" in table.attrs["note"]


def test_a_feature_s_worth_in_equilibrium_profit_has_both_intervals():
    fit = from_draws(World())
    before = bp.price_equilibrium(fit, MARKET, "price", margin=MARGIN)
    after = bp.price_equilibrium(fit, MARKET.assign(size=3), "price", margin=MARGIN, firms="brand")
    worth = bp.derive(lambda new, old: new["profit", "a"] - old["profit", "a"], after, before).loc["value"]
    assert worth["estimate"] == pytest.approx((after - before).loc[("profit", "a"), "estimate"])
    assert worth["delta_se"] == pytest.approx(worth["posterior_sd"], rel=0.05)


@slow
def test_the_built_in_logit_agrees_with_best_responses():
    data = by_laplace(World()).data
    fit = bp.fit(data, bp.models.Logit("none"), draws=100)
    table = bp.price_equilibrium(fit, MARKET, "price", margin=MARGIN, firms=list("xyx"))
    # The logit's own arithmetic: utilities from the shares, and the slope from a second market.
    first = bp.shares(fit, MARKET)
    second = bp.shares(fit, MARKET.assign(price=[2.3, 3.5, 2]))

    def coefficients(old, new):
        utility = np.log(old.iloc[:3] / old["none"])
        return {**utility, "slope": np.log(new["a"] / new["none"]) - utility["a"]}

    fitted = bp.derive(coefficients, first, second)

    def shares(theta, prices):
        return softmax(np.append(theta[:3] + theta[3] * (prices - PRODUCTS[:3, 1]), 0))

    game = Game(shares, world_game(World(), []).margins, [[0, 2], [1]], (1, 4))
    game.assert_table(table, fitted["estimate"].to_numpy(), fitted._rows.estimates.covariance)


TWO_BRANDS = bp.Design({"brand": ["A", "B"], "price": [1, 4, 7, 10]}, numeric=["price"])
DUOPOLY = pd.DataFrame({"brand": ["A", "B"], "price": [2.0, 2.0]})
AT_COST = bp.Margin({"price": 1}, base=-1)


def two_classes(tasks, outcome=None):
    """Each class has a worth for each brand and a slope; the last number is the second class's log odds."""
    theta = numpyro.sample("main", dist.Normal(0, 3).expand([7]).to_event(1))
    with numpyro.plate("respondent", tasks.n_respondents):
        segment = numpyro.sample("segment", dist.Bernoulli(logits=theta[6]))
    own = theta[:6].reshape(2, 3)[segment[tasks.respondent]]
    utility = jnp.einsum("tal,tl->ta", tasks.onehot[..., :2], own[:, :2])
    bp.models.observe(tasks, utility + own[:, 2:] * tasks.numeric["price"], outcome)


def class_shares(theta, prices, brands=(0, 1)):
    each = [softmax(np.append(own[list(brands)] + own[2] * prices, 0)) for own in theta[:6].reshape(2, 3)]
    return expit([-theta[6], theta[6]]) @ each


@cache
def blank():
    return support.study(TWO_BRANDS, alternatives=3, none=True)


def classes_fit(theta):
    return bp.Fit.from_draws(two_classes, blank(), support.spread_draws(theta, 1e-3))


@slow
def test_a_program_with_two_classes_agrees_with_best_responses():
    theta = np.array([3, 2, -1.2, 1, 2.5, -0.5, -0.3])
    data = bp.simulate(classes_fit(theta), parameters={"main": theta}, respondents=1000, tasks=8)
    fit = bp.fit(data, two_classes, method="laplace", draws=100, progress=False)
    table = bp.price_equilibrium(fit, DUOPOLY, "price", margin=AT_COST)
    Game(class_shares, lambda prices: prices - 1, [[0], [1]], (1, 10)).assert_table(table, *moments(fit))


@slow
def test_a_firm_leaves_a_lower_peak_for_a_higher_one():
    theta = np.array([6, 6, -3, 6, -5, -0.6, -1.5])  # a few buyers of A would pay much more
    game = Game(class_shares, lambda prices: prices - 1, [[0], [1]], (1, 10))
    lower_peak = game.outputs(theta, np.array([1.7, 1.7]))[:2]
    assert lower_peak.max() < 2
    table = bp.price_equilibrium(
        classes_fit(theta), DUOPOLY.assign(price=lower_peak), "price", margin=AT_COST
    )
    assert table.loc[("price", 0), "estimate"] > 7
    game.assert_table(table, theta, 1e-6 * np.eye(7))


@slow
def test_twin_products_of_one_firm_part_to_serve_two_classes():
    theta = np.array([2, 0, -1.5, 2, 0, -0.35, -1])
    twins = DUOPOLY.assign(brand="A")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is more than one equilibrium")
        table = bp.price_equilibrium(classes_fit(theta), twins, "price", margin=AT_COST, firms="brand")
    game = Game(lambda *given: class_shares(*given, (0, 0)), lambda prices: prices - 1, [[0, 1]], (1, 10))
    prices = table.loc["price", "estimate"].to_numpy()
    best = game.best_response(theta, prices, [0, 1])
    np.testing.assert_allclose(np.sort(prices), np.sort(best), atol=1e-4)


@slow
def test_firms_that_cycle_have_no_equilibrium():
    theta = np.array([30, 30, -5, 5.5, -5, -0.6, -1.5])  # B undercuts A, which retreats to its loyal buyers
    game = Game(class_shares, lambda prices: prices - 1, [[0], [1]], (1, 10))
    prices, seen = np.array([2.0, 2.0]), []
    for firm in [[0], [1]] * 20:
        prices[firm] = game.best_response(theta, prices, firm)
        seen.append(prices[0])
    assert np.ptp(seen[-20:]) > 1
    with pytest.warns(bp.AnalysisWarning, match="No equilibrium was found"):
        table = bp.price_equilibrium(classes_fit(theta), DUOPOLY, "price", margin=AT_COST)
    assert table.isna().all(axis=None)
    assert table.attrs["deviation_gain"] > 0.01
    assert table.attrs["draws_solved"] == 0


def mixed_logit(tasks, outcome=None):
    theta = numpyro.sample("main", dist.Normal(0, 3).expand([5]).to_event(1))
    with numpyro.plate("respondent", tasks.n_respondents):
        slope = numpyro.sample("slope", dist.Normal(theta[2], theta[3]))[tasks.respondent, None]
        taste = numpyro.sample("taste", dist.Normal(theta[1], theta[4]))[tasks.respondent, None]
    utility = theta[0] * tasks.onehot[..., 0] + taste * tasks.onehot[..., 1] + slope * tasks.numeric["price"]
    bp.models.observe(tasks, utility, outcome)


@slow
def test_a_mixed_logit_agrees_with_pyblp():
    with warnings.catch_warnings(action="ignore"):
        import pyblp
    pyblp.options.verbose = False
    theta = np.array([3.0, 2.0, -1.0, 0.15, 0.8])
    market = pd.DataFrame({"brand": list("ABB"), "price": 3.0})
    fit = bp.Fit.from_draws(mixed_logit, blank(), support.spread_draws(theta, 1e-3))
    table = bp.price_equilibrium(fit, market, "price", margin=AT_COST, firms=[0, 0, 1])
    simulation = pyblp.Simulation(
        (pyblp.Formulation("0 + a + b + prices"), pyblp.Formulation("0 + prices + b")),
        pd.DataFrame({"market_ids": 0, "firm_ids": [0, 0, 1], "a": [1.0, 0, 0], "b": [0, 1.0, 1]}),
        beta=theta[:3],
        sigma=np.diag(theta[3:]),
        integration=pyblp.Integration("product", 15),
        xi=np.zeros(3),
    )
    solved = simulation.replace_endogenous(costs=np.ones(3)).product_data
    np.testing.assert_allclose(table.loc["price", "estimate"], solved.prices.ravel(), atol=1e-3)
    np.testing.assert_allclose(table.loc["share", "estimate"], solved.shares.ravel(), atol=2e-4)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"margin": bp.Margin({"wifi": {"Yes": -1}}, base=3)}, "must give 'price' an amount per unit"),
        ({"margin": bp.Margin({"price": {"$1": 1}})}, "must give 'price' an amount per unit"),
        ({"firms": {"d": "ours"}}, "Unknown product in `firms`: 'd'"),
        ({"firms": {"a": "b"}}, "'b' is a firm, and also a product that it leaves out"),
        ({"firms": ["ours", "theirs"]}, "one owner for each of the 3 products"),
        ({"fixed": ["d"]}, "Unknown product in `fixed`"),
        ({"fixed": NAMES}, "Every price is fixed"),
        ({"bounds": (3, 2)}, "lowest price first"),
        ({"bounds": (0, np.inf)}, "In `bounds`.*infinite"),
        ({"bounds": 3}, "lowest, highest"),
    ],
)
def test_bad_input_is_refused(asked, message):
    with pytest.raises(bp.InputError, match=message):
        bp.price_equilibrium(from_draws(World()), MARKET, "price", **{"margin": MARGIN} | asked)


@slow
def test_the_bounds_keep_to_the_prices_that_the_design_allows_a_product():
    design = bp.Design(TWO_BRANDS.levels, forbid=[{"brand": "A", "price": [7, 10]}], numeric=["price"])
    theta = np.array([4, 4, -0.4, 4, 4, -0.4, 0])
    data = support.study(design, alternatives=3, none=True)
    fit = bp.Fit.from_draws(two_classes, data, support.spread_draws(theta, 1e-3))
    assert bp.price_equilibrium(fit, DUOPOLY, "price", margin=AT_COST).loc[("price", 0), "estimate"] == 4
    with pytest.warns(bp.AnalysisWarning, match="The design forbids '0' at the equilibrium's 'price'"):
        bp.price_equilibrium(fit, DUOPOLY, "price", margin=bp.Margin({"price": 1}, -3), bounds=(1, 10))


@slow
def test_a_program_that_reads_only_the_price_s_levels_is_refused():
    def model(tasks, outcome=None):
        theta = numpyro.sample("main", dist.Normal(0, 1).expand([1]).to_event(1))
        bp.models.observe(tasks, theta * tasks.levels[..., 1], outcome)

    fit = bp.Fit.from_draws(model, blank(), support.spread_draws([-1], 0.1))
    with pytest.raises(bp.InputError, match=r"reads `tasks.numeric\['price'\]`"):
        bp.price_equilibrium(fit, DUOPOLY, "price", margin=AT_COST)
    with pytest.raises(bp.InputError, match="No share moves with 'price'"):
        bp.elasticities(fit, DUOPOLY, "price")


@pytest.mark.parametrize("slope", [0.4, -0.01])
def test_a_price_that_nobody_minds_is_refused(slope):
    theta = np.where(np.arange(len(THETA)) == 2, slope, 0)
    fit = bp.Fit.from_draws(World().model, World().data(), support.spread_draws(theta, 0.05))
    with pytest.raises(bp.InputError, match="does not show that anybody minds 'price'"):
        bp.price_equilibrium(fit, MARKET, "price", margin=MARGIN)


@pytest.mark.parametrize(
    ("world", "fitted"),
    [
        (World(), from_draws),
        pytest.param(World(curved=True), by_laplace, marks=slow),
        pytest.param(CONTEXT, from_draws, marks=slow),
    ],
)
def test_elasticities_agree_with_finite_differences(world, fitted):
    def elasticities(theta):
        markets = np.tile(PRODUCTS[:3], (2, 3, 1, 1))
        markets[..., 1] *= np.exp([1e-4 * np.eye(3), -1e-4 * np.eye(3)])
        up, down = np.log(world.shares(theta, markets, True)[..., :3])
        return (up - down).T.ravel() / 2e-4

    table = bp.elasticities(fitted(world), MARKET, "price")
    assert list(table.index) == list(itertools.product(NAMES, NAMES))
    assert_agrees(table, fitted(world), elasticities)
