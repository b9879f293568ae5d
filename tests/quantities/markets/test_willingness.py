"""Willingness to pay, against its definition solved by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import bayespolicy as bp
from bayespolicy.quantities.markets.roots import nearest_roots
from tests import support
from tests.quantities.markets.known import (
    CHANCES,
    DESIGN,
    PROFILES,
    THETA,
    World,
    assert_agrees,
    by_laplace,
    from_draws,
)

pytestmark = pytest.mark.slow

PAIRS = World(2, none=False)
COMPARED = {
    ("brand", "A"): (0, 0, 1),
    ("brand", "C"): (0, 2, 1),
    ("wifi", "Yes"): (2, 1, 0),
}
PER_UNIT = ("size", "per unit")


def by_definition(world, theta):
    def gap(rise, column, level, baseline):
        pairs = np.stack([PROFILES, PROFILES], axis=1)
        pairs[..., column] = [level, baseline]
        pairs[..., 1] = [2 + rise, 2]  # the mean price is 2
        return CHANCES @ world.shares(theta, pairs, False) @ [1, -1]

    def root(*compared):
        return brentq(gap, -1.999, 50, args=compared, xtol=1e-15)

    step = 1e-3  # from the mean size, which is 2
    slope = (root(3, 2 + step, 2) - root(3, 2 - step, 2)) / (2 * step)
    return np.array([*(root(*compared) for compared in COMPARED.values()), slope])


@pytest.mark.parametrize(
    ("world", "fitted"),
    [
        (World(), by_laplace),
        (World(), from_draws),
        (World(2, curved=True), by_laplace),
        (World(2, none=False, curved=True, context=True), from_draws),
        (World(3, context=True), from_draws),
    ],
)
def test_it_equalises_the_mean_shares(world, fitted):
    fit = fitted(world)
    table = bp.willingness_to_pay(fit, "price", baseline={"brand": "B"})
    assert table.loc[[("brand", "B"), ("wifi", "No")], "estimate"].eq(0).all()
    assert len(table) == 6
    assert_agrees(table.loc[[*COMPARED, PER_UNIT]], fit, lambda theta: by_definition(world, theta))


def test_a_price_that_may_not_matter_gives_unbounded_intervals():
    theta = THETA * [1, 1, 0.05, 1, 1, 1, 0, 1, 1]
    fit = bp.Fit.from_draws(
        World().model, World().data(), {"main": np.random.default_rng(0).normal(theta, 0.05, (1, 100, 9))}
    )
    with pytest.warns(bp.AnalysisWarning, match="unbounded interval"):
        row = bp.willingness_to_pay(fit, "price").loc[("wifi", "Yes")]
    assert list(row[["delta_low", "delta_high", "posterior_low", "posterior_high"]]) == [-np.inf, np.inf] * 2
    assert np.isfinite(row["estimate"])


def mixed(tasks, outcome=None):
    mean = numpyro.sample("main", dist.Normal(0, 1).expand([2]).to_event(1))
    with numpyro.plate("respondent", tasks.n_respondents):
        own = numpyro.sample("own", dist.Normal(mean, jnp.array([2.0, 0.7])).to_event(1))[tasks.respondent]
    utility = own[:, :1] * tasks.levels[..., 2] + own[:, 1:] * tasks.numeric["price"]
    support.observe(tasks, utility[:, 0] - utility[:, 1], outcome)


def test_normal_coefficients_give_the_ratio_of_their_means():
    fit = bp.Fit.from_draws(mixed, PAIRS.data(), support.spread_draws([0.9, -0.6], 0.01))
    with pytest.warns(bp.AnalysisWarning, match="'size: per unit' is NaN: the program does not read"):
        table = bp.willingness_to_pay(fit, "price")
    row = table.loc[("wifi", "Yes")]
    draws = fit.draws["main"][0]
    assert row["estimate"] == pytest.approx(1.5)
    assert row["posterior_mean"] == pytest.approx(np.mean(-draws[:, 0] / draws[:, 1]))
    assert row["delta_se"] == pytest.approx(0.01 * np.hypot(1, 1.5) / 0.6, rel=0.01)
    assert table.loc[("size", "per unit")].isna().all()


def test_a_restricted_design_compares_levels_where_both_can_occur():
    rules = [{"brand": "C", "wifi": "Yes"}]
    design = bp.Design(DESIGN.levels, forbid=rules, numeric=["price", "size"])
    theta = THETA * [1, 1, 1, 1, 1, 1, 0, 1, 1]
    data = support.study(design, {"old": 0.5, "young": 0.5})
    fit = bp.Fit.from_draws(PAIRS.model, data, support.spread_draws(theta, 0.01))
    table = bp.willingness_to_pay(fit, "price", baseline={"brand": "B"})
    assert table.loc[("brand", "C"), "estimate"] == pytest.approx((theta[1] - theta[0]) / -theta[2])
    assert table.loc[("wifi", "Yes"), "estimate"] == pytest.approx((theta[3] + theta[7] / 2) / -theta[2])


def test_a_level_that_is_not_offered_at_every_price_is_warned_of():
    rules = [{"wifi": "Yes", "price": DESIGN.levels["price"][0]}]
    design = bp.Design(DESIGN.levels, forbid=rules, numeric=["price", "size"])
    data = support.study(design, {"old": 0.5, "young": 0.5})
    fit = bp.Fit.from_draws(PAIRS.model, data, support.spread_draws(THETA, 0.01))
    with pytest.warns(bp.AnalysisWarning, match="some levels of 'wifi' only at some values of 'price'"):
        bp.willingness_to_pay(fit, "price")


@pytest.mark.parametrize("alternatives", [1, 2])
def test_a_linear_model_gives_the_ratio_of_its_coefficients(alternatives):
    def model(tasks, outcome=None):
        theta = numpyro.sample("main", dist.Normal(0, 1).expand([3]).to_event(1))
        utility = (
            theta[0] * tasks.levels[..., 2]
            + theta[1] * tasks.numeric["price"]
            + theta[2] * tasks.numeric["size"]
        )
        mean = 3 + utility[:, 0] if alternatives == 1 else 0.5 + utility[:, 0] - utility[:, 1]
        with numpyro.plate("task", tasks.size):
            numpyro.sample("outcome", dist.Normal(mean, 1), obs=outcome)

    data = support.study(DESIGN, alternatives=alternatives)
    fit = bp.Fit.from_draws(model, data, support.spread_draws([0.1, -0.05, 0.02], 0.001))
    table = bp.willingness_to_pay(fit, "price").loc[[("wifi", "Yes"), ("size", "per unit")]]
    np.testing.assert_allclose(table["estimate"], [2, 0.4])
    np.testing.assert_allclose(table["delta_se"], 0.02 * np.hypot(1, [2, 0.4]))


def test_a_price_that_is_not_read_as_a_number_is_refused():
    draws = support.spread_draws(np.zeros((1, 10)), 0.1, pair=np.zeros((10, 10)))
    fit = bp.Fit.from_draws(support.utility_model, support.study(DESIGN), draws)
    for price, message in [
        ("price", r"must read `tasks.numeric\['price'\]`"),
        ("wifi", "not a numeric"),
        ("cost", "Unknown factor"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            bp.willingness_to_pay(fit, price)


def test_the_root_nearest_to_zero_is_found():
    cases = [
        (lambda x: (x - 0.9) * (x + 0.8), -0.8),
        (lambda x: jnp.log(1.1 + x) + 5, np.exp(-5) - 1.1),
        (lambda x: jnp.sqrt(1 + x) + 1, np.nan),
        (lambda x: 1 - jnp.log(1 + 1e-12 + x) / 40 + jnp.maximum(x, 0), np.nan),
        (lambda x: x**2 + 1, np.nan),
        (lambda x: x - 1e4, 1e4),
        (lambda x: x, 0),
        (lambda x: x * np.nan, np.nan),
        (lambda x: (x - 2.5) * (x - 2.6), 2.5),  # two close together
        (lambda x: 1 - x / 9 - 3 * jnp.minimum(x, 0) ** 2, (-1 / 9 - np.sqrt(1 / 81 + 12)) / 6),  # uphill
        (lambda x: 1 - x / 9 - 2 * (x > 1.7), 1.7),  # a jump
        (lambda x: jnp.tanh(5 * (3 - x)), 3),
    ]

    def function(x):
        return jnp.stack([each(own) for (each, _), own in zip(cases, x, strict=True)])

    with jax.enable_x64():
        np.testing.assert_allclose(nearest_roots(function, len(cases)), [root for _, root in cases])


def test_shares_that_jump_past_each_other_have_no_delta_interval():
    def model(tasks, outcome=None):
        theta = numpyro.sample("main", dist.Normal(0, 1).expand([2]).to_event(1))
        price = tasks.numeric["price"]
        utility = theta[0] * tasks.levels[..., 0] - theta[1] * price - 2.0 * (price > 2.5)
        support.observe(tasks, utility[:, 0] - utility[:, 1], outcome)

    design = bp.Design({"brand": ["A", "B"], "price": [1, 3]}, numeric=["price"])
    fit = bp.Fit.from_draws(model, support.study(design), support.spread_draws([1.0, 0.5], 0.01))
    with pytest.warns(bp.AnalysisWarning, match="the shares jump past each other"):
        row = bp.willingness_to_pay(fit, "price").loc[("brand", "B")]
    np.testing.assert_allclose(row[["estimate", "posterior_low", "posterior_high"]], 0.5, atol=1e-6)
    assert np.isnan(row["delta_se"])


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.sampled_from([1e-4, 0.01, 1000]))
def test_an_amount_per_unit_scales_exactly_with_the_unit(unit):
    """The worth of size levels off, and depends on the price, so a whole unit more is not worth its slope."""

    def model(tasks, outcome=None):
        theta = numpyro.sample("main", dist.Normal(0, 1).expand([2]).to_event(1))
        size, price = tasks.numeric["size"] / unit, tasks.numeric["price"]
        utility = theta[0] * jnp.log(size) - theta[1] * price * (1 + size / 4)
        support.observe(tasks, utility[:, 0] - utility[:, 1], outcome)

    design = bp.Design(
        {"price": ["1", "3"], "size": [f"{unit:f}", f"{3 * unit:f}"]}, numeric=["price", "size"]
    )
    fit = bp.Fit.from_draws(model, support.study(design), support.spread_draws([2.0, 0.5], 0.01))
    row = bp.willingness_to_pay(fit, "price").loc[PER_UNIT]
    assert unit * row["estimate"] == pytest.approx((2.0 / 2 - 0.5 * 2 / 4) / (0.5 * 1.5), rel=1e-5)
    assert unit * row["delta_se"] == pytest.approx(0.01 * np.hypot(1 / 1.5, 2 / 0.5 / 1.5), rel=1e-3)
