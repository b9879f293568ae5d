"""A cell that is empty for one profile of a task, while its rivals have a level."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.models import Hierarchical, Logit
from tests.inference.studies import quiet_fit
from tests.readers.studies import assert_same, read, read_fully, table, wide, with_warnings
from tests.readers.test_choice_sets import partial
from tests.readers.test_codings import read_wide

UNSHOWN = "(not shown)"
UNPRICED = pd.DataFrame({"job": ["Cook"], "price": UNSHOWN, "zoom": 0})


def with_gaps(frame, name, share, seed=5):
    return frame.assign(**{name: frame[name].mask(np.random.default_rng(seed).random(len(frame)) < share)})


@pytest.mark.parametrize("rated", [False, True])
def test_common_gaps_are_a_level(rated):
    frame = with_gaps(table(100), "code", 0.3)
    frame = frame.assign(chosen=np.arange(600) % 7) if rated else frame
    data = read_fully(frame)
    assert data.design.levels["code"] == ("05", "10%", "36", UNSHOWN)
    assert data.tasks.shown.all()
    assert_same(read_fully(data.to_frame().astype(str)), data)
    assert_same(read_wide(wide(frame), 2, outcome=["chosen_1", "chosen_2"]), data)
    filled = read_fully(frame.fillna("unknown"))
    np.testing.assert_allclose(bp.amce(data), bp.amce(filled))


def test_rare_gaps_are_dropped_even_beside_hidden_factors():
    for frame in (table(100), partial(table(100))[0]):
        data, warned = with_warnings(read_fully, with_gaps(frame, "code", 0.02))
        assert UNSHOWN not in data.design.levels["code"]
        assert "with an empty cell in 'code'" in warned


def test_none_and_what_was_not_offered_come_first():
    whole = table(100, width=4)
    frame = with_gaps(whole, "code", 0.2)
    absent = (frame["side"] == 3) & (frame["chosen"] == 0) & (frame["task"] == 1)
    frame.loc[absent | (frame["side"] == 4), ["experience", "price", "code", "union", "veteran"]] = None
    filled = frame[~absent].fillna({"code": UNSHOWN})
    assert_same(read_fully(frame, none={"side": 4}), read_fully(filled, none={"side": 4}))


def priced(tasks=4000):
    """Simulated pairs. A price costs 0.2 a unit from 20, and to hide it or the job is worth 1."""
    rng = np.random.default_rng(0)
    frame = table(tasks // 5, 5, levels={"job": ["Cook", "Nurse"], "price": [15.0, 20, 25], "zoom": [0, 1]})
    frame = with_gaps(with_gaps(frame, "price", 0.25), "job", 0.25, 6)
    utility = (4 - 0.2 * frame["price"]).fillna(1) + frame["job"].isna() + 0.5 * frame["zoom"]
    won = (utility.to_numpy().reshape(-1, 2) + rng.gumbel(size=(tasks, 2))).argmax(axis=1)
    return frame.assign(chosen=np.eye(2)[won].ravel())


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(read(priced(), numeric=["price"]), Logit("none"), draws=100)


def test_a_number_keeps_its_slope_and_gains_a_constant(fit):
    data = fit.data
    assert data.design.numeric["price"] == (15, 20, 25)
    assert not data.tasks.numeric["price"][data.tasks.levels[..., 1] == 3].any()
    assert_same(read(data.to_frame(), numeric=["price"]), data)
    main = fit.summary().loc["main"].loc[["price: per unit", f"price: {UNSHOWN}"]]
    assert (np.abs(main["estimate"] - [-0.2, 1]) < 3 * main["delta_se"]).all()
    assert main["delta_se"].max() < 0.1
    whole = priced(500).groupby(["id", "task"]).filter(lambda task: task["price"].notna().all())[:200]
    expected = fit.predict(read(priced(500), numeric=["price"]))[whole.index[::2] // 2]
    np.testing.assert_allclose(fit.predict(read(whole, numeric=["price"])), expected, atol=1e-10)


def test_a_product_that_shows_no_price_keeps_its_constant_as_the_others_prices_move(fit, tmp_path):
    market = pd.DataFrame({"job": "Cook", "price": [22, UNSHOWN], "zoom": 0})
    slope = fit.summary().loc[("main", "price: per unit"), "estimate"]
    lost = bp.shares(fit, market).loc[1, "estimate"]
    expected = slope * 22 * np.array([lost, 0, lost - 1, 0])
    np.testing.assert_allclose(bp.elasticities(fit, market, "price")["estimate"], expected)
    with pytest.raises(bp.InputError, match="takes a number for 'price'"):
        bp.simulator(fit, market, tmp_path / "market.html")


def test_no_rise_starts_from_a_price_that_is_not_shown(fit):
    with pytest.raises(bp.InputError, match="No profile that `allow` leaves has a value of 'price'"):
        bp.willingness_to_pay(fit, "price", allow={"price": UNSHOWN})


@pytest.mark.slow
def test_an_equilibrium_gives_no_price_to_a_product_that_shows_none(fit):
    market = pd.DataFrame({"job": [UNSHOWN, UNSHOWN, "Cook"], "price": [20, 20, UNSHOWN], "zoom": 0})
    margin = bp.Margin({"price": 1}, base=-12)
    found = bp.price_equilibrium(fit, market, "price", margin=margin, firms="job")["estimate"]
    assert np.isnan([found["price", 2], found["profit", 2]]).all()
    with pytest.raises(bp.InputError, match="'2' shows no 'price'"):
        bp.price_equilibrium(fit, market, "price", margin=margin, firms="zoom")
    shares = bp.shares(fit, market.assign(price=[*found["price"][:2], UNSHOWN]))["estimate"]
    np.testing.assert_allclose(found["share"], shares, atol=1e-6)
    slope = fit.summary().loc[("main", "price: per unit"), "estimate"]
    np.testing.assert_allclose(found["price"][:2], 12 - 1 / (slope * (1 - shares[:2])), rtol=1e-5)


def test_values_between_levels_and_a_declared_design():
    frame = priced(500).assign(price=lambda f: f["price"] + f.index / 1000)
    data = read(frame, numeric=["price"])
    np.testing.assert_allclose(data.tasks.numeric["price"].ravel(), frame["price"].fillna(0))
    assert_same(read(frame, design=data.design), data)
    assert_same(bp.combine(data.take(range(250)), data.take(range(250, 500))), data)
    with pytest.raises(bp.InputError, match="End its levels in `design`"):
        read(frame, design=bp.Design({"price": [15, 20, 25], "zoom": [0, 1]}, numeric=["price"]))


@pytest.mark.slow
def test_no_policy_or_best_profile_uses_it_unless_allowed(fit, tmp_path):
    margin = bp.Margin({"price": 1})
    result = bp.optimize(fit, margin=margin, progress=False)
    assert result.policy()["job"][UNSHOWN] == result.policy()["price"][UNSHOWN] == 0
    result.report(tmp_path / "report.html", progress=False)
    assert bp.max_amce(fit.data)["price"] == {"15": 1}
    best = bp.best_profiles(fit, 1, progress=False).iloc[0]
    assert UNSHOWN not in best.tolist()
    allow = {"job": ["Cook", UNSHOWN], "price": [25, UNSHOWN]}
    best = bp.best_profiles(fit, 1, allow=allow, progress=False).iloc[0]
    assert best[["job", "price"]].tolist() == [UNSHOWN] * 2
    market = pd.DataFrame({"job": "Cook", "price": [UNSHOWN, 22], "zoom": 0})
    shares = bp.shares(fit, market, progress=False).iloc[0]
    assert abs(shares["estimate"] - expit(1.4)) < 3 * shares["delta_se"]
    curve = bp.price_curve(fit, market[::-1], "price", progress=False)
    assert curve.index.get_level_values(-1)[[0, -1]].tolist() == [15, 25]
    amounts = bp.willingness_to_pay(fit, "price", allow={"zoom": 1}, progress=False)
    hidden = amounts.loc[("job", UNSHOWN)]
    assert abs(hidden["estimate"] - 1 / 0.2) < 3 * hidden["delta_se"]
    assert "NaN" not in amounts.attrs.get("note", "")
    worth = bp.willingness_to_pay(fit, "price", progress=False)
    for row, truth in ((("zoom", "1"), 2.5), (("job", UNSHOWN), 5)):
        assert abs(worth.loc[row, "estimate"] - truth) < 3 * worth.loc[row, "delta_se"]
    utilities = bp.utilities(fit, progress=False).loc["price"]
    gap = utilities.loc[UNSHOWN, "estimate"] - utilities.loc["20", "estimate"]
    assert gap == pytest.approx(fit.summary().loc[("main", f"price: {UNSHOWN}"), "estimate"], abs=0.01)
    again = quiet_fit(bp.simulate(fit), Logit("none"), draws=8).summary()
    assert (np.abs(again["estimate"] - fit.summary()["estimate"]) < 3.5 * again["delta_se"]).all()


@pytest.mark.slow
def test_the_sign_of_a_slope_leaves_the_constant_free():
    data = read(priced(600), numeric=["price"])
    fitted, _ = with_warnings(quiet_fit, data, Hierarchical(negative=["price"]), draws=40)
    market = pd.DataFrame({"job": "Cook", "price": [UNSHOWN, 20], "zoom": 0})
    shares, _ = with_warnings(bp.shares, fitted, market, progress=False)
    assert shares["estimate"].iloc[0] == pytest.approx(expit(1), abs=0.1)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit, margin: bp.evaluate(fit, {}, margin=margin),
        lambda fit, margin: bp.optimize(fit, margin=margin, allow={"price": [25, UNSHOWN]}),
        lambda fit, margin: bp.best_profiles(fit, margin=margin, allow={"price": [25, UNSHOWN]}),
        lambda fit, margin: bp.best_lines(fit, 1, own=UNPRICED, margin=margin),
        lambda fit, _: bp.best_profiles(fit, budget=bp.Budget({"price": 1}, 9), allow={"price": UNSHOWN}),
        lambda fit, _: bp.price_curve(
            fit, UNPRICED.assign(job=UNSHOWN, price=20), "price", margin=bp.Margin({"job": {"Cook": 5}})
        ),
    ],
)
def test_what_is_not_shown_has_no_amount(fit, ask):
    with pytest.raises(bp.InputError, match=r"no amount for '(price|job)' where it is '\(not shown\)'"):
        ask(fit, bp.Margin({"price": 1}, base=-12))


@pytest.mark.slow
def test_what_is_not_shown_has_the_amount_that_is_stated(fit):
    margin = bp.Margin({"price": {15: 15, 20: 20, 25: 25, UNSHOWN: 21}}, base=-12)
    share, profit = (bp.evaluate(fit, {"price": UNSHOWN}, margin=m)["estimate"] for m in (None, margin))
    np.testing.assert_allclose(profit, 9 * share)
    rival, allow = UNPRICED.assign(price=20), {"job": "Cook", "price": 25, "zoom": 0}
    line = bp.best_lines(fit, 1, own=UNPRICED, opponent=rival, allow=allow, margin=margin)
    shares = bp.shares(fit, pd.concat([rival.assign(price=25), UNPRICED, rival], ignore_index=True))
    np.testing.assert_allclose(line["estimate"], shares["estimate"] @ np.array([13, 9, 0]))
