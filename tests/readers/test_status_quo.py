"""The forms of `none`, and a status quo with levels of its own."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import softmax

import bayespolicy as bp
from tests.readers.studies import LEVELS, assert_same, read_fully, table, wide
from tests.readers.test_codings import read_wide
from tests.support import spread_draws

THETA = np.array([-0.05, 0.6, 1.0])  # the fee, a large clinic, and the status quo
ROLES = {"outcome": "y", "respondent": "id", "task": "task", "profile": "alt", "numeric": ["fee"]}
NEW = pd.DataFrame({"fee": [20, 40], "size": ["Large", "Small"]})


def clinics(people=40, tasks=10, steady=True):
    """Two new clinics, and each patient's own."""
    rng = np.random.default_rng(0)
    size = people * tasks
    fee, large = rng.choice([0, 20, 40, 80], (size, 3)), rng.integers(0, 2, (size, 3))
    if steady:
        fee[:, 2], large[:, 2] = (rng.choice(x, people).repeat(tasks) for x in ([10, 25, 70], [0, 1]))
    won = (THETA[0] * fee + THETA[1] * large + [0, 0, THETA[2]] + rng.gumbel(size=(size, 3))).argmax(axis=1)
    frame = pd.DataFrame({"fee": fee.ravel(), "size": np.take(["Small", "Large"], large.ravel())})
    rows = frame.index
    return frame.assign(id=rows // (3 * tasks), task=rows // 3, alt=rows % 3 + 1, y=np.eye(3)[won].ravel())


def read(frame, **options):
    return bp.read(frame, **ROLES | {"factors": ["fee", "size"], "none": {"alt": 3}} | options)


def program(tasks, outcome=None):
    theta = numpyro.sample("main", dist.Normal(0, 1).expand([3]).to_event(1))
    large = bp.models.factor_columns(tasks, "size", "Large")
    bp.models.observe(
        tasks, theta[0] * tasks.numeric["fee"] + theta[1] * large + theta[2] * tasks.is_none, outcome
    )


def utility(frame):
    return THETA[0] * frame["fee"].to_numpy() + THETA[1] * (frame["size"] == "Large").to_numpy()


def true_shares(present):
    new = np.tile(utility(NEW), (len(present), 1))
    return softmax(np.column_stack([new, utility(present) + THETA[2]]), axis=1).mean(axis=0)


@pytest.mark.parametrize("none", [4, "chosen_4", {"chosen_4": 1}])
@pytest.mark.parametrize("sides", [3, 4])
def test_none_among_the_outcome_columns_of_a_wide_table(none, sides):
    frame = table(width=4)
    frame.loc[frame["side"] == 4, list(LEVELS)] = "0"
    marks = [f"chosen_{side}" for side in (1, 2, 3, 4)]
    assert_same(read_wide(wide(frame), sides, outcome=marks, none=none), read_fully(frame, none={"side": 4}))


@pytest.mark.parametrize(("blank", "none"), [(np.nan, ""), (0, ""), (0, 0)])
@pytest.mark.parametrize("width", [1, 2])
def test_tasks_without_a_winner_chose_none(blank, none, width):
    whole = table(width=width + 1)
    whole.loc[whole["side"] > width, list(LEVELS)] = None
    expected = read_fully(whole, none={"side": width + 1})
    frame = whole[whole["side"] <= width]
    declined = frame.groupby(["id", "task"])["chosen"].transform("sum") == 0
    assert_same(
        read_fully(frame.assign(chosen=frame["chosen"].mask(declined, blank)), none={"chosen": none}),
        expected,
    )
    if width > 1:
        assert_same(read_wide(wide(frame), 2, outcome=["chosen_1", "chosen_2"], none=none), expected)


def test_forms_of_none_that_cannot_be():
    frame = table(width=3)
    marks = ["chosen_1", "chosen_2", "chosen_3"]
    with pytest.raises(bp.InputError, match="side in `none`"):
        read_wide(wide(frame), 3, outcome=marks, none=4)
    with pytest.raises(bp.InputError, match='Put that of "none" last'):
        read_wide(wide(frame), 2, outcome=marks, none=1)
    with pytest.raises(bp.InputError, match="needs rows or a side of its own"):
        read_fully(frame, coding="rank", none={"chosen": ""})
    with pytest.warns(bp.AnalysisWarning, match='a "none" option that nobody takes'):
        read_fully(frame, none={"chosen": ""})


@pytest.mark.parametrize("steady", [True, False])
def test_a_status_quo_keeps_its_own_levels(steady):
    frame = clinics(steady=steady)
    data = read(frame)
    assert data.design.levels["fee"] == ("0", "20", "40", "80")
    np.testing.assert_array_equal(data.tasks.numeric["fee"].ravel(), frame["fee"])
    np.testing.assert_array_equal(
        bp.models.factor_columns(data.tasks, "size", "Large").ravel(), frame["size"] == "Large"
    )
    assert_same(read(data.to_frame(), none={"is_none": 1}), data)
    rows = frame.pivot(index=["id", "task"], columns="alt")
    rows.columns = [f"{name}{alt}" for name, alt in rows.columns]
    rows = rows.assign(pick=rows[["y1", "y2", "y3"]].to_numpy().argmax(axis=1) + 1).reset_index()
    factors = {name: [f"{name}{alt}" for alt in (1, 2, 3)] for name in ("fee", "size")}
    for outcome in ("pick", ["y1", "y2", "y3"]):
        assert_same(
            bp.read_wide(rows, outcome=outcome, respondent="id", factors=factors, numeric="fee", none=3), data
        )


def test_an_unmarked_status_quo_of_each_respondent_is_found():
    assert_same(read(clinics(), none=None), read(clinics()))


def test_a_category_that_only_the_status_quo_has_is_never_drawn():
    frame = clinics()
    frame.loc[(frame["alt"] == 3) & (frame["id"] < 10), "size"] = "Tiny"
    data = read(frame)
    assert data.design.probabilities["size"]["Tiny"] == 0
    assert bp.models.factor_columns(data.tasks, "size", "Tiny").sum() == 100


def test_a_wave_cannot_bring_a_status_quo_that_the_pilot_has_no_level_for():
    frame = clinics()
    wave = frame.assign(size=frame["size"].mask((frame["alt"] == 3) & (frame["id"] < 10), "Tiny"))
    with pytest.raises(bp.InputError, match="'Tiny', which the first study did not have"):
        bp.combine(read(frame), read(wave))


def test_a_status_quo_without_a_row_takes_its_levels_from_covariates():
    frame = clinics()
    own = frame[frame["alt"] == 3].query("size == 'Small'").set_index("task")
    new = frame[(frame["alt"] < 3) & frame["task"].isin(own.index)]
    named = {
        "size (status quo)": "Small",
        "fee (status quo)": new["task"].map(own["fee"].map("${}".format)),
    }
    data = read(new.assign(**named), none={"y": ""}, covariates=list(named))
    expected = read(clinics()).take(own.index).tasks
    np.testing.assert_array_equal(data.tasks.onehot, expected.onehot)
    np.testing.assert_array_equal(data.tasks.numeric["fee"], expected.numeric["fee"])


def test_the_table_of_a_dual_response_keeps_its_status_quo():
    frame = clinics()
    own = frame[frame["alt"] == 3].set_index("task")
    new = frame[frame["alt"] < 3]
    named = {f"{factor} (status quo)": new["task"].map(own[factor]) for factor in ("fee", "size")}
    new = new.assign(**named, y=(new["alt"] + new["task"]) % 2, take=1 - new["task"].map(own["y"]))
    options = {"none": None, "dual_response": {"take": 0}, "covariates": list(named)}
    data = read(new, **options)
    again = read(data.to_frame(), **options)
    np.testing.assert_array_equal(again.outcome, data.outcome)
    np.testing.assert_array_equal(again.tasks.onehot, read(frame).tasks.onehot)
    np.testing.assert_array_equal(again.tasks.numeric["fee"].ravel(), frame["fee"])


@pytest.mark.slow
def test_a_line_may_meet_only_the_status_quo():
    fit = bp.Fit.from_draws(program, read(clinics()), spread_draws(THETA, 1e-4), robust=False)
    nobody = NEW.set_axis(["ours", "theirs"])[:0]
    line = bp.best_lines(fit, 1, 1, opponent=nobody, with_none={"fee": 25, "size": "Small"})
    assert line["estimate"].item() == pytest.approx(softmax([THETA[1], 25 * THETA[0] + THETA[2]])[0])


def test_a_status_quo_keeps_its_levels_where_the_label_before_it_is_not_offered():
    frame = clinics()
    frame = pd.concat([frame[frame["alt"] == 1].assign(alt=0, y=0).query("id % 2 == 0"), frame])
    frame["kind"] = frame["alt"].map({0: "Home", 1: "Public", 2: "Private"})
    frame["alt"] = frame["alt"].replace(3, 0.5)
    tasks = read(frame, labels="kind", none={"alt": 0.5}).tasks
    np.testing.assert_array_equal(tasks.numeric["fee"][tasks.is_none], frame.query("alt == 0.5")["fee"])


def test_gaps_in_a_status_quo():
    frame = clinics()
    with pytest.warns(bp.AnalysisWarning, match="1 task with an empty cell in the status quo"):
        assert read(frame.assign(fee=frame["fee"].mask(frame.index == 2))).n_tasks == 399
    with pytest.raises(bp.InputError, match="25% of its rows lack some"):
        read(frame.assign(fee=frame["fee"].mask((frame["alt"] == 3) & (frame["id"] < 10))))


def test_a_status_quo_keeps_a_level_that_its_lone_rival_does_not_show():
    frame = clinics().query("alt > 1").groupby("task").filter(lambda task: task["y"].any())
    frame["fee"] = frame["fee"].mask((frame["alt"] == 2) & (frame["task"] % 4 == 0))
    data = read(frame)
    assert data.design.levels["fee"][-1] == "(not shown)"
    np.testing.assert_array_equal(data.tasks.numeric["fee"].ravel(), frame["fee"].fillna(0))


@pytest.mark.slow
def test_each_person_meets_their_own_status_quo_unless_given_one():
    frame = clinics()
    present = frame[frame["alt"] == 3]
    fit = bp.Fit.from_draws(program, read(frame), spread_draws(THETA, 1e-4))
    np.testing.assert_allclose(bp.shares(fit, NEW)["estimate"], true_shares(present), atol=1e-9)
    given = true_shares(present.assign(fee=30))
    np.testing.assert_allclose(bp.shares(fit, NEW, with_none={"fee": 30})["estimate"], given, atol=1e-9)
    market = {"opponent": NEW[1:], "with_none": {"fee": 30}}
    assert bp.evaluate(fit, NEW.iloc[0].to_dict(), **market)["estimate"].item() == pytest.approx(given[0])
    with pytest.raises(bp.InputError, match="level of 'size' in `with_none`"):
        bp.shares(fit, NEW, with_none={"size": "Huge"})


@pytest.mark.slow
def test_a_built_in_model_recovers_the_slope_and_carries_the_status_quo_through(tmp_path):
    frame = clinics(400)
    fit = bp.fit(read(frame), bp.models.Logit("none"), draws=100)
    slope = fit.summary().loc[("main", "fee: per unit")]
    assert abs(slope["estimate"] - THETA[0]) < 3 * slope["delta_se"] < 0.005
    fit.save(tmp_path / "fit.nc")
    found = bp.shares(bp.load(tmp_path / "fit.nc"), NEW)
    np.testing.assert_allclose(found["estimate"], true_shares(frame[frame["alt"] == 3]), atol=0.03)
    assert set(bp.simulate(fit).tasks.numeric["fee"][:, 2]) == {10, 25, 70}
    market = {"with_none": {"fee": 70, "size": "Small"}}
    result = bp.optimize(fit, **market)
    value = result.summary("value").loc["recommended", "estimate"]
    assert bp.evaluate(fit, result.policy(), **market)["estimate"].item() == pytest.approx(value, abs=1e-6)
    assert value > bp.evaluate(fit, result.policy())["estimate"].item() + 0.1
    best = bp.best_profiles(fit, 1, **market)
    assert best["estimate"].item() == pytest.approx(
        bp.evaluate(fit, {"fee": 0, "size": "Large"}, **market)["estimate"].item(), abs=1e-6
    )
    assert "fee: 70" in str(result)
    with pytest.raises(bp.InputError, match="own status quo"):
        bp.cross_fit(fit.data, **market)


def test_a_check_of_the_marginal_means_leaves_out_the_status_quo():
    frame = clinics()
    fit = bp.Fit.from_draws(program, read(frame), spread_draws(THETA, 1e-4), robust=False)
    new = frame[frame["alt"] < 3]
    expected = [*new.groupby("fee")["y"].mean(), *new.groupby("size")["y"].mean()]
    np.testing.assert_allclose(fit.check()["observed"]["mean"], expected)


@pytest.mark.slow
def test_utilities_and_importance_leave_out_a_level_that_only_a_status_quo_has():
    def with_home(tasks, outcome=None):
        theta = numpyro.sample("main", dist.Normal(0, 1).expand([3]).to_event(1))
        large, home = (bp.models.factor_columns(tasks, "size", level) for level in ("Large", "Home"))
        bp.models.observe(tasks, theta[0] * tasks.numeric["fee"] + theta[1] * large - 5 * home, outcome)

    frame = clinics()
    frame.loc[(frame["alt"] == 3) & (frame["id"] < 15), "size"] = "Home"
    fit = bp.Fit.from_draws(with_home, read(frame), {"main": THETA[None, None]})
    np.testing.assert_allclose(bp.importance(fit)["estimate"], np.array([4, 0.6]) / 4.6)
    sizes = bp.utilities(fit).loc["size", "estimate"]
    assert sizes.to_dict() == pytest.approx({"Large": THETA[1] / 2, "Small": -THETA[1] / 2})


@pytest.mark.slow
def test_one_status_quo_for_everybody_leaves_tastes_that_go_with_their_own():
    frame = clinics()
    copied = frame.assign(had=frame["task"].map(frame[frame["alt"] == 3].set_index("task")["size"]))
    data = read(copied, covariates=["had"])
    found = [
        bp.shares(
            bp.fit(data, bp.models.Logit("none", groups=name), draws=40),
            NEW,
            by=name,
            with_none={"size": "Small"},
        )
        for name in ("size (status quo)", "had")
    ]
    np.testing.assert_allclose(found[0]["estimate"], found[1]["estimate"], atol=1e-6)


@pytest.mark.slow
def test_a_users_program_keeps_those_tastes_too():
    frame = clinics()
    copied = frame.assign(had=frame["task"].map(frame[frame["alt"] == 3].set_index("task")["fee"]))
    data = read(copied, covariates=["had"])

    def shares(name):
        def model(tasks, outcome=None):
            utility = bp.models.part_worths(tasks) + bp.models.respondent_effects(tasks, covariates=[name])
            bp.models.observe(tasks, utility, outcome)

        fit = bp.fit(data, model, prior_only=True, draws=40)
        return bp.shares(fit, NEW, with_none={"fee": 30})["estimate"]

    np.testing.assert_allclose(shares("fee (status quo)"), shares("had"), atol=1e-6)


@pytest.mark.slow
def test_people_who_are_loyal_to_their_status_quo_need_a_model_that_says_so(tmp_path):
    frame = clinics(200, 6)
    had = frame["task"].map(frame[frame["alt"] == 3].set_index("task")["size"])
    worth = (
        -0.03 * frame["fee"] + 1.5 * (frame["size"] == had) + np.random.default_rng(1).gumbel(size=len(had))
    )
    data = read(frame.assign(y=worth == worth.groupby(frame["task"]).transform("max")))
    name = "size (status quo)"
    alike, apart = (bp.fit(data, bp.models.Logit("none", groups=x), draws=40) for x in (None, name))
    with pytest.raises(bp.InputError, match="answer otherwise"):
        bp.shares(alike, NEW, by=name, with_none=False)
    census = pd.DataFrame({name: ["Large", "Small"], "weight": [9, 1]})
    with pytest.raises(bp.InputError, match="answer otherwise"):
        bp.simulator(alike, NEW, tmp_path / "market.html", population=census)
    found = bp.shares(apart, NEW, by=name, with_none=False)["estimate"]
    np.testing.assert_allclose(found, [*softmax([0.9, -1.2]), *softmax([-0.6, 0.3])], atol=0.05)


@pytest.mark.slow
def test_a_status_quo_keeps_its_numbers_when_they_are_the_models_groups():
    frame = clinics()
    data = read(
        frame.assign(had=frame["task"].map(frame[frame["alt"] == 3].set_index("task")["fee"])),
        covariates=["had"],
    )
    own, copy = (
        bp.fit(data, bp.models.Logit("none", groups=x), draws=40) for x in ("fee (status quo)", "had")
    )
    for with_none in (None, {"fee": 30}):
        found, expected = (bp.shares(fit, NEW, with_none=with_none)["estimate"] for fit in (own, copy))
        np.testing.assert_allclose(found, expected, atol=1e-6)
    np.testing.assert_allclose(own.predict(data), copy.predict(data), atol=1e-6)
    np.testing.assert_array_equal(own.data.to_frame()["fee"], frame["fee"])


def test_a_simulated_status_quo_has_the_levels_that_it_is_given():
    design = bp.Design({"fee": [20, 40], "size": ["Large", "Small"]}, numeric=["fee"])
    own = {"fee (status quo)": {25: 1}, "size (status quo)": {"Small": 1}}
    data = bp.simulate(design, program, {"main": THETA}, respondents=5, none=True, covariates=own)
    present = data.to_frame().query("is_none == 1")
    assert (set(present["fee"]), set(present["size"])) == ({25}, {"Small"})
    assert data.tasks.categories == {"size (status quo)": ("Large", "Small")}


@pytest.mark.slow
def test_holdout_tasks_with_and_without_the_status_quo():
    frame = clinics()
    fit = bp.Fit.from_draws(program, read(frame), {"main": THETA[None, None]})

    def check(held, constant=THETA[2], **options):
        truth = softmax(utility(held).reshape(-1, 3) + np.array([0, 0, constant]), axis=1)
        np.testing.assert_allclose(fit.predict(read(held, **options)), truth)

    check(frame, design=fit.data.design)
    check(frame, numeric=[])
    check(clinics(steady=False), 0, none=None)
    held = frame[frame["task"] % 10 == 0]
    with pytest.raises(bp.InputError, match=r"own 'fee', 'size', which the reader left out.*`take`"):
        check(held)
    own = {f"{name} (status quo)": held.groupby("task")[name].transform("last") for name in ("fee", "size")}
    check(held.assign(**own), covariates=list(own))


def test_a_status_quo_that_never_varied_in_the_fit_cannot_vary_in_a_prediction():
    frame = clinics()
    alike = frame.assign(size=frame["size"].mask(frame["alt"] == 3, "Home"))
    fit = bp.Fit.from_draws(program, read(alike), {"main": THETA[None, None]})
    with pytest.raises(bp.InputError, match="its own 'size', but in the fitted study"):
        fit.predict(read(frame))


@pytest.mark.parametrize("none", [{"alt": 3}, None])
def test_studies_whose_fixed_status_quos_differ_are_not_combined(none):
    def with_fee(fee, size="Small"):
        frame = clinics()
        frame.loc[frame["alt"] == 3, ["fee", "size"]] = [fee, size]
        return frame

    pilot, dearer = (read(with_fee(fee), none=none) for fee in (10, 70))
    both = bp.combine(pilot, read(with_fee(10), none=none))
    assert both.tasks.is_none.sum() == 800
    for first in (pilot, both):
        with pytest.raises(bp.InputError, match="fee = 10 in one study and 70 in another"):
            bp.combine(first, dearer)
    dollars = with_fee(10).assign(fee=lambda rows: "$" + rows["fee"].astype(str))
    for alike in (with_fee(np.nan, None), with_fee(10, None), dollars):
        assert bp.combine(pilot, read(alike)).n_tasks == 800
    with pytest.raises(bp.InputError, match="fee = 10 in one study and 70 in another"):
        bp.Fit.from_draws(program, pilot, spread_draws(THETA, 1e-4), robust=False).predict(dearer)
    table = pd.concat([with_fee(10), with_fee(70).eval("id = id + 40")])
    assert read(table, none=none).tasks.covariates["fee (status quo)"][[0, -1]].tolist() == [10, 70]
