"""Shares and price curves, against enumeration and finite differences."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, softmax

import bayespolicy as bp
from tests import support
from tests.quantities.markets.known import (
    DESIGN,
    PRODUCTS,
    PROFILES,
    World,
    assert_agrees,
    by_laplace,
    from_draws,
    table_of,
)

slow = pytest.mark.slow
PAIRS = World(2, none=False)
CONTEXT = World(4, context=True)


@pytest.mark.parametrize(
    ("world", "size", "none", "fitted"),
    [
        (World(), 5, True, from_draws),
        pytest.param(World(), 5, True, by_laplace, marks=slow),
        (CONTEXT, 3, True, from_draws),
        pytest.param(CONTEXT, 3, False, from_draws, marks=slow),
        pytest.param(World(), 1, True, from_draws, marks=slow),
        pytest.param(PAIRS, 3, False, from_draws, marks=slow),
        pytest.param(World(2, none=False, context=True), 2, False, from_draws, marks=slow),
    ],
)
def test_shares_agree_with_enumeration(world, size, none, fitted):
    fit = fitted(world)
    table = bp.shares(fit, table_of(PRODUCTS[:size]), with_none=none)
    assert list(table.index) == [*range(size), *["none"] * none]
    assert_agrees(table, fit, lambda theta: world.shares(theta, PRODUCTS[:size], none))


@slow
def test_products_that_only_ever_met_none_compete_as_in_a_logit():
    fit = from_draws(World(2))
    with pytest.warns(bp.AnalysisWarning, match="as in a logit"):
        table = bp.shares(fit, table_of(PRODUCTS[:3]))
    assert_agrees(table, fit, lambda theta: World(2).shares(theta, PRODUCTS[:3], True))


def test_a_subgroup_has_its_own_shares():
    fit = from_draws(World())
    table = bp.shares(fit, table_of(PRODUCTS), among={"group": "old"})
    assert_agrees(table, fit, lambda theta: World().shares(theta, PRODUCTS, True, {"old": 1}))


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.permutations("abc"))
def test_the_order_of_the_rows_changes_nothing(order):
    products = table_of(PRODUCTS[:3], list("abc"))
    table = bp.shares(from_draws(CONTEXT), products)
    pd.testing.assert_frame_equal(bp.shares(from_draws(CONTEXT), products.loc[order]).loc[table.index], table)


def test_a_model_without_a_utility_keeps_to_the_study_s_number_of_products():
    with pytest.raises(bp.InputError, match=r"3 products and none, and this market has 5.*has a utility"):
        bp.shares(from_draws(CONTEXT), table_of(PRODUCTS))


def test_a_product_cannot_take_the_name_of_none():
    with pytest.raises(bp.InputError, match="Rename"):
        bp.shares(from_draws(World()), table_of(PRODUCTS[:2], ["ours", "none"]))


def test_the_curve_moves_one_product_s_price():
    fit = from_draws(World())
    prices = np.array([1, 1.7, 3.9])
    margin = bp.Margin({"price": 1, "wifi": {"No": 0.1}}, base=-1.5)
    products = table_of(PRODUCTS[:2], ["theirs", "ours"])
    table = bp.price_curve(fit, products, "price", product="ours", prices=["$1.70", 3.9, 1], margin=margin)
    markets = np.tile(PRODUCTS[:2], (3, 1, 1))
    markets[:, 1, 1] = prices
    assert list(table.loc["share"].index) == list(prices)
    assert_agrees(table.loc["share"], fit, lambda theta: World().shares(theta, markets, True)[:, 1])
    assert_agrees(table.loc["profit"], fit, lambda t: World().shares(t, markets, True)[:, 1] * (prices - 1.4))
    assert (table["delta_low"] < table["estimate"]).all()
    with pytest.raises(bp.InputError, match="none between them"):
        bp.price_curve(fit, products, "price", margin=bp.Margin({"price": {"$2": 1}}))
    with pytest.raises(bp.InputError, match="not a numeric factor"):
        bp.price_curve(fit, products, "brand")


def test_a_product_that_meets_nothing_wins_every_choice_at_any_price():
    table = bp.price_curve(
        from_draws(World()), table_of(PRODUCTS[:1]), "price", prices=[1, 4], with_none=False
    )
    np.testing.assert_allclose(table[["estimate", "delta_se", "posterior_low"]], [[1, 0, 1]] * 2)


@slow
def test_the_curve_of_a_program_without_a_utility_runs_each_market():
    markets = np.tile(PRODUCTS[:3], (2, 1, 1))
    markets[:, 1, 1] = [1, 2.5]
    table = bp.price_curve(from_draws(CONTEXT), table_of(PRODUCTS[:3]), "price", product=1, prices=[1, 2.5])
    assert_agrees(table, from_draws(CONTEXT), lambda theta: CONTEXT.shares(theta, markets, True)[:, 1])


def own_taste(tasks, outcome=None):
    """Respondents differ in a normal taste for wifi, and in a class that sets the price's effect."""
    theta = numpyro.sample("main", dist.Normal(0, 1).expand([5]).to_event(1))
    with numpyro.plate("respondent", tasks.n_respondents):
        taste = numpyro.sample("taste", dist.Normal(theta[0], 2 + theta[1]))
        thrifty = numpyro.sample("thrifty", dist.Bernoulli(logits=theta[2]))
    slope = theta[3] + theta[4] * thrifty[tasks.respondent, None]
    utility = taste[tasks.respondent, None] * tasks.levels[..., 2] + slope * tasks.numeric["price"]
    support.observe(tasks, utility[:, 0] - utility[:, 1], outcome)


@slow
def test_respondents_own_variables_are_integrated_out():
    centre = np.array([0.5, 0, 0.4, -0.2, -1])
    fit = bp.Fit.from_draws(own_taste, PAIRS.data(), support.spread_draws(centre, 0.05))
    points, weights = np.polynomial.hermite_e.hermegauss(60)

    def by_quadrature(theta):
        tastes = (theta[0] + (2 + theta[1]) * points)[:, None] * PRODUCTS[:3, 2]
        classes = [softmax(tastes + (theta[3] + theta[4] * k) * PRODUCTS[:3, 1], axis=1) for k in (0, 1)]
        return expit([-theta[2], theta[2]]) @ (weights / weights.sum() @ classes)

    draws = np.array([by_quadrature(theta) for theta in fit.draws["main"][0]])
    table = bp.shares(fit, table_of(PRODUCTS[:3]))
    np.testing.assert_allclose(table["posterior_mean"], draws.mean(axis=0), atol=2e-4)
    np.testing.assert_allclose(table["estimate"], by_quadrature(centre), atol=5e-4)
    np.testing.assert_allclose(table["delta_se"], draws.std(axis=0, ddof=1), rtol=0.01)


@slow
def test_the_built_in_logit_agrees_with_its_predictions_and_survey_weights():
    frame = by_laplace(PAIRS).data.to_frame()
    frame["weight"] = np.where(frame["group"] == "old", 7.0, 3.0)  # which makes the groups equal
    read = {"respondent": "respondent", "task": "task", "covariates": ["group"], "design": DESIGN}
    fit = bp.fit(bp.read(frame, outcome="outcome", weights="weight", **read), bp.models.Logit(groups="group"))
    products = table_of(PRODUCTS[:2])
    old, young = (bp.shares(fit, products, among={"group": group}) for group in ("old", "young"))
    np.testing.assert_allclose(bp.shares(fit, products)["estimate"], (old + young)["estimate"] / 2)
    ours, theirs = (
        {"brand": b, "price": p, "wifi": "No", "size": "1"} for b, p in (("A", "$1"), ("C", "$4"))
    )
    value = bp.evaluate(fit, ours, opponent=theirs)
    np.testing.assert_allclose(bp.shares(fit, pd.DataFrame([ours, theirs])).iloc[:1], value, atol=1e-6)


@slow
@pytest.mark.parametrize("lapse", [0.0, 0.2])
def test_a_study_with_several_kinds_of_task_predicts_for_each(lapse):
    def model(tasks, outcome=None):
        theta = numpyro.sample("main", dist.Normal(0, 1).expand([2]).to_event(1))
        utility = theta[0] * tasks.numeric["price"] + theta[1] * tasks.is_none
        bp.models.observe(tasks, utility, outcome, lapse=lapse or None)

    tasks = [[0, 0]] * 30 + [[0, 0, 1]] * 10  # most are pairs without "none"
    frame = table_of(PROFILES[np.random.default_rng(0).integers(36, size=90)])
    frame = frame.assign(task=np.repeat(range(40), list(map(len, tasks))), out=np.concatenate(tasks))
    frame["y"] = frame.groupby("task").cumcount() == frame["task"] % 2
    data = bp.read(frame, outcome="y", task="task", none={"out": 1}, design=DESIGN)
    fit = bp.Fit.from_draws(model, data, support.spread_draws([-0.5, -1], 0.001))
    for none in (True, False):
        utility = [*(-0.5 * PRODUCTS[[2, 1], 1]), *[-1] * none]
        expected = (1 - lapse) * softmax(utility) + lapse / len(utility)
        table = bp.shares(fit, table_of(PRODUCTS[[2, 1]]), with_none=none)
        np.testing.assert_allclose(table["estimate"], expected, atol=1e-6)
        own = table_of(PRODUCTS[2:3]).iloc[0].to_dict()
        value = bp.evaluate(fit, own, opponent=table_of(PRODUCTS[1:2]), with_none=None if none else False)
        assert value.loc["value", "estimate"] == pytest.approx(expected[0], abs=1e-6)


def test_ratings_have_no_shares():
    fit = bp.Fit.from_draws(
        support.rating_model,
        support.study(DESIGN, alternatives=1),
        support.spread_draws(np.zeros((1, 10)), 0.1, pair=np.zeros((10, 10))),
    )
    with pytest.raises(bp.InputError, match="`evaluate` gives a profile's mean rating"):
        bp.shares(fit, table_of(PRODUCTS[:2]))


def test_headers_in_another_case_and_an_empty_column_change_nothing():
    fit = from_draws(World())
    products = table_of(PRODUCTS)
    untidy = products.rename(columns=lambda name: f" {name.upper()}").assign(**{"Unnamed: 4": np.nan})
    pd.testing.assert_frame_equal(bp.shares(fit, untidy), bp.shares(fit, products))
