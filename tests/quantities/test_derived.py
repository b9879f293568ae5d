"""`derive`, against finite differences of independent answers and against the draws."""

import io
import pickle
from functools import cache

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.special import softmax

import bayespolicy as bp
from bayespolicy.inference.fit import fitted_of
from tests import support

DESIGN = bp.Design({"brand": ["A", "B", "C"], "price": ["$1", "$2", "$4"]}, numeric=["price"])
TRUTH = np.array([0.5, -0.3, -0.6, 0.7])
BEFORE = pd.DataFrame({"brand": ["A", "B", "C"], "price": [2.0, 3.0, 1.5]}, ["ours", "big", "cheap"])
AFTER = BEFORE.assign(price=[1.8, 3.0, 1.5])
PROFILES = np.array([(brand, price) for brand in range(3) for price in (1, 2, 4)])


def utility(theta, brand, price, young):
    return (theta[0] + theta[3] * young) * (brand == 1) + theta[1] * (brand == 2) + theta[2] * price


def model(tasks, outcome=None):
    theta = numpyro.sample("main", dist.Normal(0, 2).expand([4]).to_event(1))
    found = utility(theta, tasks.levels[..., 0], tasks.numeric["price"], tasks.covariates["group"][:, None])
    support.observe(tasks, found[:, 0] - found[:, 1], outcome)


@cache
def fitted(kind="mode"):
    """With a mode and its covariance, or with draws alone."""
    data = bp.simulate(
        DESIGN, model, {"main": TRUTH}, respondents=800, covariates={"group": {"old": 0.5, "young": 0.5}}
    )
    fit = bp.fit(data, model, method="laplace", draws=400, covariance="model", progress=False)
    return fit if kind == "mode" else bp.Fit.from_draws(model, data, fit.draws)


@cache
def by_group(kind="mode"):
    return bp.optimize(fitted(kind), bp.KL(0.2), by="group", progress=False)


def assert_agrees(table, exact, kind):
    """With a function of the parameters: at the estimate, in every draw, and by its finite differences."""
    fit = fitted(kind)
    parameters = fit.summary()
    theta = parameters["estimate"].to_numpy()
    draws = fit.draws["main"].reshape(-1, 4)
    covariance = np.cov(draws.T) if kind == "draws" else fitted_of(fit).posterior.gaussian.covariance
    slopes = np.atleast_2d(approx_fprime(theta, exact, 1e-6))
    np.testing.assert_allclose(table["estimate"], np.atleast_1d(exact(theta)), atol=1e-7)
    np.testing.assert_allclose(table["delta_se"], np.diag(slopes @ covariance @ slopes.T) ** 0.5, rtol=1e-3)
    np.testing.assert_allclose(
        table["delta_high"] - table["estimate"], 1.959964 * table["delta_se"], rtol=1e-6
    )
    in_draws = np.array([np.atleast_1d(exact(draw)) for draw in draws])
    np.testing.assert_allclose(table["posterior_low"], np.quantile(in_draws, 0.025, axis=0), atol=1e-7)
    np.testing.assert_allclose(table["posterior_sd"], in_draws.std(axis=0, ddof=1), atol=1e-7)
    np.testing.assert_allclose(table["posterior_sd"], table["delta_se"], rtol=0.15)


@pytest.mark.parametrize("kind", ["mode", "draws"])
def test_the_change_between_two_markets(kind):
    fit = fitted(kind)
    young = np.mean(fit.data.tasks.covariates["group"])

    def shares(theta, products):
        each = [softmax(utility(theta, np.arange(3), products["price"].to_numpy(), g)) for g in (0, 1)]
        return (1 - young) * each[0] + young * each[1]

    before, after = bp.shares(fit, BEFORE), bp.shares(fit, AFTER)
    change = bp.derive(lambda new, old: new - old, after, before)
    assert list(change.index) == list(BEFORE.index)
    assert_agrees(change, lambda theta: shares(theta, AFTER) - shares(theta, BEFORE), kind)
    assert after.loc["ours", "delta_low"] < before.loc["ours", "delta_high"]  # though the two overlap,
    assert change.loc["ours", "delta_low"] > 0  # the change is sure


@pytest.mark.parametrize("kind", ["mode", "draws"])
def test_a_ratio_of_coefficients(kind):
    ratio = bp.derive(lambda b: -b["main", "0"] / b["main", "2"], fitted(kind).summary())
    assert list(ratio.index) == ["value"]
    assert_agrees(ratio, lambda theta: -theta[0] / theta[2], kind)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mode", "draws"])
def test_the_difference_between_two_groups_policies(kind):
    def policy(theta, young):
        own = utility(theta, *PROFILES.T, young)
        wins = (1 / (1 + np.exp(own[None] - own[:, None]))).mean(axis=1).reshape(3, 3)
        price = np.full(3, 1 / 3)
        for _ in range(40):
            brand = softmax(wins @ price / 0.2)
            price = softmax(brand @ wins / 0.2)
        return np.concatenate([brand, price])

    gap = bp.derive(lambda p: p["young"] - p["old"], by_group(kind).summary())
    assert list(gap.index) == list(DESIGN.labels)
    assert_agrees(gap, lambda theta: policy(theta, 1) - policy(theta, 0), kind)


def every_table(kind):
    fit, result = fitted(kind), by_group(kind)
    return {
        "parameters": fit.summary(),
        "evaluate": bp.evaluate(fit, {"brand": "B"}),
        "shares": bp.shares(fit, BEFORE),
        "curve": bp.price_curve(fit, BEFORE, "price", prices=[1, 3], margin=bp.Margin({"price": 1}, -2)),
        "willingness": bp.willingness_to_pay(fit, "price"),
        "best": bp.best_profiles(fit, 3),
        "amce": bp.amce(fit),
        "means": bp.marginal_means(fit, by="group", versus="old"),
        "score": bp.score(result, pd.DataFrame({"brand": ["A"], "price": ["$1"]}, ["cheap"])),
        **{name: result.summary(name) for name in ("policy", "value", "overall")},
    }


@pytest.mark.arviz
@pytest.mark.parametrize("kind", ["mode", pytest.param("draws", marks=pytest.mark.slow)])
def test_every_table_keeps_what_its_own_columns_came_from(kind, tmp_path):
    tables = every_table(kind)
    for name, table in tables.items():
        again = bp.derive(lambda x: x, table)
        shown = table.rename(columns={"se": "delta_se"})
        for column in ("estimate", "delta_se", "posterior_mean", "posterior_sd"):
            np.testing.assert_allclose(again[column], shown[column].fillna(0), atol=1e-9, err_msg=name)
        (draws,) = table.to_arviz().posterior.data_vars.values()
        assert draws.shape == (*fitted(kind).draws["main"].shape[:2], len(table))
        np.testing.assert_allclose(draws.mean(["chain", "draw"]), table["posterior_mean"], atol=1e-12)
        table.save(tmp_path / "table.nc")
        loaded = bp.load(tmp_path / "table.nc")
        pd.testing.assert_frame_equal(loaded, table, check_index_type=False)
        assert loaded.attrs == table.attrs
        total = bp.derive(lambda x: x.sum(), table)
        pd.testing.assert_frame_equal(bp.derive(lambda x: x.sum(), loaded), total, atol=1e-7)
    # The same figure by two routes has no uncertainty of its own.
    none = bp.derive(
        lambda money, b: money["brand", "C"] + b["main", "1"] / b["main", "2"],
        tables["willingness"],
        tables["parameters"],
    )
    assert np.abs(none.to_numpy()).max() < 1e-6


def test_a_table_is_still_a_plain_dataframe_to_pandas():
    table = bp.shares(fitted(), BEFORE)
    plain = pd.DataFrame(table)
    assert table.to_csv() == plain.to_csv()
    assert repr(table) == repr(plain)
    file = io.BytesIO()
    table.to_parquet(file)
    assert file.tell() < 10_000
    pd.testing.assert_frame_equal(pd.read_parquet(file), plain)
    assert pd.concat([table, bp.shares(fitted(), AFTER)]).shape == (6, 8)
    assert list(table.to_arviz().posterior["row"].to_numpy()) == ["ours", "big", "cheap"]
    copy = pickle.loads(pickle.dumps(table))
    assert (bp.derive(lambda a, b: a - b, table, copy).to_numpy() == 0).all()


def test_a_loaded_result_goes_with_itself_alone(tmp_path):
    result = by_group()
    result.save(tmp_path / "result.nc")
    loaded = bp.load(tmp_path / "result.nc")

    def mixed(policy, value):
        return {"sum": policy["old", "brand", "A"] + value["young", "gain"]}

    fresh = bp.derive(mixed, result.summary(), result.summary("value"))
    pd.testing.assert_frame_equal(bp.derive(mixed, loaded.summary(), loaded.summary("value")), fresh)
    for other in (result.summary("value"), fitted().summary()):
        with pytest.raises(bp.InputError, match="from a file"):
            bp.derive(mixed, loaded.summary(), other)


def test_a_loaded_fit_is_the_same_fit(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc", model)
    assert (bp.derive(lambda a, b: a - b, loaded.summary(), fitted().summary())["delta_se"] == 0).all()


def test_what_cannot_be_combined_is_refused():
    table = fitted().summary()
    changed = fitted().summary()
    changed["estimate"] *= 100
    reordered = fitted().summary()
    reordered.index = reordered.index[::-1]
    for arguments, message in [
        ((lambda a, b: a - b, table, fitted("draws").summary()), "different fits"),
        ((abs, table.iloc[:2]), "keeps no draws"),
        ((abs, by_group().summary("debiased")), "keeps no draws"),
        ((abs, bp.amce(fitted().data)), "keeps no draws"),
        ((abs, changed), "were changed"),
        ((abs, reordered), "were changed"),
        ((abs,), "and then its tables"),
        ((table, abs), "and then its tables"),
        ((str, table), "must return a number"),
        ((lambda b: {"a": b}, table), "must return a number"),
        ((lambda b: b[b > table["estimate"].iloc[0] - 1e-3], table), "same rows"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            bp.derive(*arguments)


@pytest.mark.slow
def test_what_has_no_delta_interval_gets_none():
    table = fitted().summary()
    step = bp.derive(lambda b: b["main", "0"] > table["estimate"].iloc[0] - 0.01, table).iloc[0]
    assert np.isnan(step["delta_se"])
    assert step["posterior_mean"] == np.mean(
        fitted().draws["main"][..., 0] > table["estimate"].iloc[0] - 0.01
    )
    with pytest.warns(bp.AnalysisWarning, match="boundary"):
        policy = bp.optimize(fitted(), bp.L2(0.2), allow={"brand": ["A", "B"]}, progress=False).summary()
    found = bp.derive(
        lambda p: {"edge": p["price", "$4"], "free": p["brand", "A"], "fixed": p["brand", "C"]}, policy
    )
    assert np.isnan(found.loc["edge", "delta_se"])
    assert found.loc["free", "delta_se"] == pytest.approx(policy.loc[("brand", "A"), "delta_se"])
    assert found.loc["fixed", "delta_se"] == 0


def test_failed_draws_stay_failed():
    draws = fitted().draws["main"].copy()
    draws[0, :40] = np.nan
    fit = bp.Fit.from_draws(model, fitted().data, {"main": draws})
    with pytest.warns(bp.AnalysisWarning, match="40 of 400 draws"):
        table = bp.shares(fit, BEFORE)
    total = bp.derive(lambda shares: shares[["ours", "big"]].sum(), table).iloc[0]
    assert total["posterior_mean"] == pytest.approx(1 - table.loc["cheap", "posterior_mean"])
    assert total["delta_se"] == pytest.approx(table.loc["cheap", "delta_se"])
    with pytest.warns(bp.AnalysisWarning, match="`function` gave NaN"):
        bp.derive(lambda shares: np.log(shares["ours"] - table.loc["ours", "estimate"] + 1e-3), table)


def test_an_unbounded_interval_stays_unbounded():
    draws = fitted().draws["main"] - [0, 0, TRUTH[2], 0]  # price may not matter
    fit = bp.Fit.from_draws(model, fitted().data, {"main": draws * [1, 1, 3, 1] - [0, 0, 0.01, 0]})
    with pytest.warns(bp.AnalysisWarning):
        money = bp.willingness_to_pay(fit, "price")
    found = bp.derive(lambda m: {"gap": m["brand", "B"] - m["brand", "C"], "base": m["brand", "A"]}, money)
    assert list(found.loc["gap", ["delta_low", "posterior_high"]]) == [-np.inf, np.inf]
    assert list(found.loc["base", ["delta_low", "posterior_high"]]) == [0, 0]


@given(st.floats(1e-6, 1e6), st.floats(-10, 10), st.permutations(range(4)))
def test_units_and_the_order_of_rows_change_nothing(unit, shift, order):
    table = fitted("draws").summary()
    found = bp.derive(lambda b: unit * (b.iloc[list(order)] + shift), table, prob=0.8, progress=False)
    expected = fitted("draws").summary(0.8).loc[found.index]
    for column in ("delta_se", "posterior_sd"):
        np.testing.assert_allclose(found[column], unit * expected[column], rtol=1e-6)
    np.testing.assert_allclose(found["delta_low"] / unit - shift, expected["delta_low"], atol=1e-6)
