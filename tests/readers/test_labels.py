"""Labelled alternatives: finding them, what was offered, and the levels that each has."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayespolicy as bp
from bayespolicy.data.design import design_from_json, design_to_json
from bayespolicy.readers.products import product_table
from tests import journeys
from tests.journeys import FACTORS, MODES, by_mode, read, read_wide, table, wide
from tests.readers import studies
from tests.readers.studies import assert_same


def test_each_label_has_its_own_levels_and_factors():
    frame = table()
    data = read(frame)
    design = data.design
    assert (design.labelled_by, design.n_profiles, design.forbid) == ("mode", len(journeys.PROFILES), ())
    own = {(mode, str(x)): 1 / 3 / len(xs) for mode, xs in journeys.MINUTES.items() for x in xs}
    assert design.probabilities["mode", "minutes"] == pytest.approx(own)
    assert design.probabilities["mode", "wifi"]["Car", None] == pytest.approx(1 / 3)
    assert design.probabilities["fare"] == pytest.approx(dict.fromkeys(["20", "40", "60"], 1 / 3))
    assert "Car: does not apply" in repr(data)
    np.testing.assert_array_equal(data.tasks.onehot.sum(axis=-1), np.tile([4, 4, 3], (300, 1)))
    assert data.tasks.shown.all()
    pd.testing.assert_series_equal(data.to_frame()["wifi"].isna(), frame["wifi"].isna())
    assert design_from_json(design_to_json(design)) == design
    assert read(frame, design=design).design == design


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_every_way_to_lay_out_a_labelled_study_gives_the_same(seed):
    frame = table(seed=seed, offered=0.7)
    absent = frame["offered"] == 0
    data = read(frame, available="offered")
    np.testing.assert_array_equal(data.tasks.available.ravel(), ~absent)
    assert_same(read(frame[~absent]), data)
    assert_same(read(frame.sample(frac=1, random_state=seed), available="offered", profile="mode"), data)
    assert_same(read(frame[~absent], factors=FACTORS[1:], profile="mode"), data)
    assert_same(read(frame[~absent], factors=FACTORS[1:], labels="mode"), data)
    assert_same(read(data.to_frame(), outcome="chosen", profile="profile"), data)
    emptied = frame.assign(**frame[FACTORS[1:]].mask(absent))
    assert_same(read(emptied), data)
    assert_same(read_wide(wide(emptied)), data)
    zeros = wide(frame.assign(**frame[["minutes", "fare"]].mask(absent, 0)))
    offered = ["offered_Air", None, "offered_Car"]
    assert_same(read_wide(zeros, available=offered), data)
    assert_same(read_wide(zeros, available=offered, outcome=by_mode("chosen")), data)
    assert_same(read_wide(zeros.assign(pick=np.take(MODES, zeros["pick"] - 1)), available=offered), data)


def test_a_second_wave_is_known_to_come_from_the_same_design():
    waves = [read(table(400, seed=seed, offered=0.7), available="offered") for seed in (0, 1)]
    assert "not drawn" not in repr(bp.combine(*waves))


@pytest.mark.parametrize("numeric", [None, ["minutes", "fare"]])
def test_a_word_for_no_number_that_fills_a_label_means_that_the_factor_does_not_apply(numeric):
    frame = table()
    no_fare = frame["mode"] == "Car"
    expected = read(frame.assign(fare=frame["fare"].mask(no_fare)), numeric=numeric)
    assert expected.design.probabilities["mode", "fare"]["Car", None] == pytest.approx(1 / 3)
    assert_same(
        read(frame.assign(fare=frame["fare"].astype(str).mask(no_fare, "NA")), numeric=numeric), expected
    )


def test_a_label_is_among_the_inferred_factors():
    assert_same(read(table(200).drop(columns="offered"), factors=None), read(table(200)))
    only_air = table(200).drop(columns="offered").assign(wifi=lambda f: f["wifi"].where(f["mode"] == "Air"))
    assert read(only_air, factors=None, numeric=None).design.factors == tuple(FACTORS)


def test_sides_that_differ_are_never_read_as_alike():
    frame = table()
    with pytest.raises(bp.InputError, match=r"differ in their levels of 'minutes', 'wifi'.*`labels=\{"):
        read_wide(wide(frame), labels=None)
    with pytest.raises(bp.InputError, match='`labels="column"`'):
        read(frame, factors=["minutes", "fare"])
    assert read(frame, factors=["minutes", "fare"], labels=False).design.labelled_by is None
    numbered = read(frame.assign(alt=frame.index % 3 + 1), factors=FACTORS[1:], profile="alt")
    assert (numbered.design.labelled_by, numbered.design.levels["alt"]) == ("alt", ("1", "2", "3"))
    np.testing.assert_array_equal(numbered.tasks.onehot, read(frame).tasks.onehot)


def test_a_factor_whose_ranges_never_meet_is_not_the_label():
    frame = table().query("mode != 'Car'").groupby(["id", "task"]).filter(lambda task: task["chosen"].any())
    frame = frame.sample(frac=1, random_state=0)
    assert read(frame, factors=FACTORS[:3], numeric=None).design.labelled_by == "mode"


def test_exact_values_are_no_sign_of_labels():
    rng = np.random.default_rng(0)
    frame = studies.wide(studies.table(300)).assign(
        a=rng.integers(20, 400, 900), b=rng.integers(20, 400, 900)
    )
    data = bp.read_wide(frame, outcome="pick", factors={"time": ["a", "b"]}, numeric="time")
    assert data.design.labelled_by is None


def test_several_possible_labels_are_asked_about():
    frame = table()
    frame["colour"] = (
        np.random.default_rng(0).permuted(np.tile(["Red", "Tan", "Jet"], (300, 1)), axis=1).ravel()
    )
    factors = ["mode", "colour", "fare"]
    with pytest.raises(bp.InputError, match=r"Each of 'mode', 'colour' could name.*`labels`"):
        read(frame, factors=factors, numeric=None)
    for label in ("mode", "colour", False):
        assert read(frame, factors=factors, numeric=None, labels=label).design.labelled_by == (label or None)


def blocked(blocks, tasks, levels, seed=0, apart=()):
    """A few blocks of pairs, each handed to 20 people. The factors `apart` have two levels, and never tie."""
    plan = studies.table(blocks, tasks, seed=seed, levels=levels)
    for name in apart:
        plan[name] = plan[name].where(plan["side"] == 1, plan[name].shift().map({"x": "y", "y": "x"}))
    frame = pd.concat([plan.assign(id=plan["id"] + blocks * i) for i in range(20)], ignore_index=True)
    return frame.assign(chosen=studies.table(20 * blocks, tasks)["chosen"])


@pytest.mark.parametrize("seed", range(4))
def test_copies_of_a_few_tasks_do_not_make_the_sides_differ(seed):
    levels = dict.fromkeys("abc", ("x", "y"))
    frame = blocked(4, 6, levels, seed).assign(task=lambda rows: rows.index // 2)
    data, _ = studies.with_warnings(studies.read, frame, respondent=None, factors=list(levels))
    assert (data.design.factors, data.design.labelled_by) == (("a", "b", "c"), None)


def test_an_efficient_design_may_avoid_ties_in_several_factors():
    levels = {"a": ["x", "y"], "b": ["x", "y"], "c": ["x", "y", "z"], "d": ["x", "y", "z"]}
    data = studies.read(blocked(2, 12, levels, apart="ab"), factors=list(levels))
    assert (data.design.labelled_by, data.design.n_profiles) == (None, 36)


def test_a_label_is_found_in_any_order_where_no_factor_ever_ties():
    frame = table().sample(frac=1, random_state=0)
    frame["wifi"] = frame["wifi"].where(frame["mode"] == "Air")
    design = read(frame, factors=["mode", "wifi"], numeric=None).design
    assert (design.labelled_by, design.levels["wifi"]) == ("mode", ("No", "Yes"))


def test_each_label_keeps_its_range_in_a_design_of_a_few_tasks():
    frame = table(40, 6)
    step = (frame["task"] + frame.index % 3) % 3
    frame["minutes"] = 10 * step + frame["mode"].map({"Air": 10, "Bus": 20, "Car": 20})
    frame["fare"] = 20 * (1 + frame["task"] // 4)
    shares = read(frame, factors=FACTORS[:3], labels="mode").design.probabilities["mode", "minutes"]
    assert {minutes for mode, minutes in shares if mode == "Air"} == {"10", "20", "30"}


def test_a_label_without_factors_is_neither_a_card_nor_absent():
    frame = table(200)
    walking = frame[frame["mode"] == "Air"][["id", "task"]].assign(mode="Walk", chosen=0)[::2]
    frame.loc[:2, "chosen"], walking.loc[0, "chosen"] = 0, 1
    data = read(pd.concat([frame, walking]), factors=FACTORS[1:], labels="mode")
    assert data.tasks.available.sum() == len(frame) + len(walking)
    assert bp.check(data).design_kind.startswith("independent draws")


def test_answers_that_name_labels_follow_the_names_and_not_the_alphabet():
    frame = wide(table())
    names = ["Plan C", "Plan A", "Plan B"]
    data = read_wide(frame.assign(pick=np.take(names, frame["pick"] - 1)), labels={"mode": names})
    assert data.outcome.tolist() == (frame["pick"] - 1).tolist()


def test_a_factor_never_applies_to_a_label_whose_cells_are_empty():
    frame = table()
    assert_same(read(frame.assign(wifi=frame["wifi"].fillna("NA"))), read(frame))
    other = frame.assign(wifi=frame["wifi"].mask(frame["mode"] == "Bus"))
    with pytest.raises(bp.InputError, match="'wifi' is always empty for 'Bus', but the design has it apply"):
        read(other, design=read(frame).design)
    for pilot, wave in ((frame, other), (other, frame)):
        with pytest.raises(bp.InputError, match="'wifi' applies to other labels"):
            bp.combine(read(pilot), read(wave))


@pytest.mark.parametrize(
    ("names", "label"),
    [
        (["Left candidate", "Right candidate"], None),
        (["CandidateA", "CandidateB"], None),
        (["I", "II"], None),
        (["one", "two"], None),
        (["Pill", "Plan B"], "side"),
    ],
)
def test_words_that_only_count_the_profiles_are_no_labels(names, label):
    frame = studies.table()
    assert (
        studies.read_fully(frame.assign(side=np.take(names, frame["side"] - 1))).design.labelled_by == label
    )


def test_rows_that_are_sorted_by_the_answer_do_not_make_the_sides_differ():
    frame = studies.table(600, width=3)
    frame = frame[(frame["side"] < 3) | (frame["chosen"] == 1) | (frame["task"] > 1)]
    data = studies.read_fully(frame.sort_values(["id", "task", "chosen"]), profile=None)
    assert (data.n_tasks, data.design.labelled_by) == (1800, None)


def test_zeros_that_nobody_chose_need_available():
    frame = table(offered=0.7)
    zeros = wide(frame.assign(**frame[["minutes", "fare"]].mask(frame["offered"] == 0, 0)))
    with pytest.raises(bp.InputError, match=r"only zeros, and nobody chose it.*`available`"):
        read_wide(zeros)
    assert read_wide(zeros, available=[None] * 3).tasks.available.all()


def test_tasks_that_available_contradicts_or_leaves_no_choice():
    frame = table()
    first = frame.index < 3
    with pytest.warns(bp.AnalysisWarning, match="1 task with an answer that was not on offer"):
        assert read(frame.assign(offered=~first | (frame["chosen"] == 0)), available="offered").n_tasks == 299
    assert read(frame.assign(offered=~first | (frame["chosen"] == 1)), available="offered").n_tasks == 299
    with pytest.raises(bp.InputError, match="`available` rules out the answer"):
        read(frame.assign(offered=frame["mode"] != "Bus"), available="offered")
    rated = frame.assign(chosen=np.arange(900) % 7, offered=frame.index >= 10)
    assert read(rated, available="offered", labels="mode", coding="rating").n_tasks == 890


def test_a_combination_that_one_label_never_shows_is_not_drawn():
    frame = table(300)
    frame.loc[(frame["mode"] == "Bus") & (frame["fare"] == 20), "wifi"] = "No"
    joint = read(frame).design.probabilities["mode", "fare", "wifi"]
    assert ("Air", "20", "Yes") in joint
    assert ("Bus", "20", "Yes") not in joint


def test_each_label_keeps_its_few_values_as_levels():
    frame = table(300)
    frame["minutes"] = frame["mode"].map(MODES.index) * 100 + np.random.default_rng(0).integers(
        8, size=len(frame)
    )
    assert len(read(frame).design.levels["minutes"]) == 24


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"mode": ["Air", "Air", "Car"]}}, "3 different names"),
        ({"labels": {"fare": MODES}, "numeric": None}, "in both `labels` and `factors`"),
        ({"labels": MODES}, "a name for each side"),
        ({"labels": "route"}, "factor in `labels`"),
        ({"labels": "fare", "numeric": None}, "at most once"),
        ({"available": ["offered_Air"]}, "each of 3 sides"),
        ({"available": ["id", None, None], "respondent": None, "task": None}, "needs 1 or 0"),
        ({"factors": {"minutes": by_mode("minutes"), "fare": ["fare_Air"]}}, "with None where"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(bp.InputError, match=message):
        read_wide(wide(table()), **options)


def test_a_declared_design_is_held_against_each_label():
    frame = table()
    design = read(frame).design
    frame.loc[0, "minutes"] = 150
    with pytest.raises(bp.InputError, match="'mode' = 'Air' with 'minutes' = '150'"):
        read(frame, design=design)
    plain = bp.Design({name: design.levels[name] for name in FACTORS[1:]})
    assert read_wide(wide(table()), design=plain).design.factors == (*FACTORS[1:], "mode")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {("mode", "wifi"): {("Bus", "No"): 0.3, ("Car", None): 0.7}, "mode": {"Bus": 0.5, "Car": 0.5}},
            "agree",
        ),
        ({("mode", "wifi"): {("Bus", "No"): 0.5, ("Bus", None): 0.2, ("Car", None): 0.3}}, "applies to none"),
        ({"wifi": {None: 1}}, "forbidden combination"),
    ],
)
def test_bad_designs(tables, message):
    with pytest.raises(bp.InputError, match=message):
        bp.Design({"mode": ["Bus", "Car"], "wifi": ["No", "Yes"]}, tables, labelled_by="mode")


def test_effects_from_data_are_those_against_the_other_labels():
    frame = table(3000)
    data = read(frame)
    assert bp.check(data).position.empty
    means = bp.marginal_means(data)["estimate"]
    np.testing.assert_allclose(means["mode"], frame.groupby("mode")["chosen"].mean())
    np.testing.assert_allclose(means["wifi"], frame.groupby("wifi")["chosen"].mean())
    truth = journeys.PROFILES.assign(value=journeys.values())
    by_wifi = truth.groupby(["mode", "wifi"])["value"].mean().unstack()
    by_mode = truth.groupby("mode")["value"].mean()
    effects = bp.amce(data)
    for row, expected in {
        ("wifi", "Yes"): (by_wifi["Yes"] - by_wifi["No"]).mean(),
        ("mode", "Car"): by_mode["Car"] - by_mode["Air"],
    }.items():
        assert abs(effects.loc[row, "estimate"] - expected) < 3 * effects.loc[row, "se"] < 0.03
    best = truth.loc[truth["value"].idxmax()]
    assert bp.max_amce(data) == {name: {str(best[name]): 1.0} for name in FACTORS if pd.notna(best[name])}
    assert bp.max_amce(data, allow={"mode": "Bus"})["minutes"] == {"120": 1.0}


def swissmetro(shared, headway):
    frame = pd.read_csv(shared / "swissmetro.dat", sep="\t").query("PURPOSE in (1, 3) and CHOICE > 0")
    frame.loc[frame["GA"] == 1, ["TRAIN_CO", "SM_CO"]] = 0
    time, cost, offered = ([f"{mode}_{x}" for mode in ("TRAIN", "SM", "CAR")] for x in ("TT", "CO", "AV"))
    factors = {"time": time, "cost": cost} | ({"headway": ["TRAIN_HE", "SM_HE", None]} if headway else {})
    roles = {"outcome": "CHOICE", "respondent": "ID", "labels": {"mode": ["Train", "Metro", "Car"]}}
    return bp.read_wide(frame, **roles, factors=factors, numeric=list(factors), available=offered)


@pytest.mark.slow
def test_swissmetro_has_the_published_coefficients(shared):
    def flat(tasks, outcome=None):
        bp.models.observe(tasks, bp.models.part_worths(tasks, sd=1e3), outcome)

    found = bp.fit(swissmetro(shared, False), flat, method="laplace", draws=50).summary()["estimate"][
        "part_worth"
    ]
    constants = found[["mode: Train", "mode: Car"]] - found["mode: Metro"]
    slopes = 100 * found[["time: per unit", "cost: per unit"]]
    np.testing.assert_allclose([*constants, *slopes], [-0.7012, -0.1546, -1.2779, -1.0838], atol=1e-4)


@pytest.mark.slow
def test_the_default_model_gives_swissmetro_a_value_of_time_for_each_mode(shared):
    fit = bp.fit(swissmetro(shared, True), draws=200)
    tables = [bp.willingness_to_pay(fit, "cost", allow={"mode": mode}) for mode in ("Train", "Car")]
    train, car = (table.loc[("time", "per unit")] for table in tables)
    assert car["delta_high"] < 0
    assert car["estimate"] < train["delta_low"] < train["delta_high"] < 0


def test_a_slip_in_a_label_is_merged_or_pointed_out():
    frame = table()
    with pytest.warns(bp.AnalysisWarning, match="merged 'Air.' into 'Air'"):
        assert_same(read(frame.assign(mode=frame["mode"].mask(frame.index == 0, "Air."))), read(frame))
    for name, slip in (("mode", "Aire"), ("wifi", "Yse")):
        with pytest.warns(bp.AnalysisWarning, match=f"'{slip}' hardly ever occurs"):
            read(frame.assign(**{name: frame[name].mask(frame.index == 0, slip)}), labels="mode")


def test_a_winner_may_be_named_by_its_label():
    frame = table(offered=0.7).query("offered == 1")
    frame["mode"] = pd.Categorical(frame["mode"], MODES)
    numbered = frame.assign(mode=frame["mode"].cat.codes + 1)

    def with_winners(rows):
        winner = rows["mode"].astype(object).where(rows["chosen"] == 1)
        return rows.assign(chosen=winner.groupby([rows["id"], rows["task"]]).transform("first"))

    options = {"labels": "mode", "coding": "position"}
    assert_same(read(with_winners(frame)[::-1], **options), read(frame))
    assert_same(read(with_winners(numbered), **options), read(numbered))
    with pytest.raises(bp.InputError, match=r"count a task's rows.*`profile='mode'`"):
        read(with_winners(numbered)[::-1], **options)
    assert_same(read(with_winners(numbered)[::-1], profile="mode", **options), read(numbered))


@pytest.mark.parametrize("coding", ["rank", "best-worst", "allocation"])
def test_a_row_with_only_its_label_was_not_offered_whatever_the_answers(coding):
    frame = table(offered=0.7)
    absent = frame["offered"] == 0
    noise = pd.Series(np.random.default_rng(0).random(len(frame))).mask(absent)
    ranks = noise.groupby([frame["id"], frame["task"]]).rank()
    is_last = ranks == ranks.groupby([frame["id"], frame["task"]]).transform("max")
    frame["chosen"] = {"rank": ranks, "best-worst": 1 * (ranks == 1) - is_last, "allocation": ranks}[coding]
    emptied = frame.assign(**frame[FACTORS[1:]].mask(absent))
    assert_same(read(emptied, coding=coding), read(frame[~absent], coding=coding))
    with pytest.raises(bp.InputError, match="only zeros, and nobody chose it"):
        read(frame.assign(**frame[["minutes", "fare"]].mask(absent, 0)), coding=coding)


@pytest.mark.parametrize("coding", ["rank", "best-worst"])
def test_a_last_rank_counts_only_the_alternatives_on_offer(coding):
    frame = table(offered=0.4)
    absent = frame.pop("offered") == 0
    noise = pd.Series(np.random.default_rng(0).random(len(frame))).mask(absent)
    ranks = noise.groupby([frame["id"], frame["task"]]).rank()
    is_last = ranks == ranks.groupby([frame["id"], frame["task"]]).transform("max")
    marks = 1 * (ranks == 1) - is_last
    frame["chosen"] = ranks.where(marks != 0)
    emptied = frame.assign(**frame[FACTORS[1:]].mask(absent))
    for options in ({}, {"factors": None}):
        data = read(emptied, coding=coding, **options)
        np.testing.assert_array_equal(data.outcome.ravel(), marks)
        np.testing.assert_array_equal(data.tasks.available.ravel(), ~absent)
    with pytest.raises(bp.InputError, match=r"holds '2'.*last of those on offer"):
        read(frame, coding=coding)


def test_answers_may_name_labels_that_change_sides_and_a_refusal_says_how():
    shown = table(1, 4).assign(id=1, side=[1, 2, 3, 3, 1, 2, 2, 3, 1, 3, 2, 1])[
        ["id", "task", "side", *FACTORS]
    ]
    answers = pd.DataFrame([[1, "Air", "Air", "Stay home", "Car"]], columns=["saw", *"abcd"])
    asked = {"choices": list("abcd"), "version": "saw", "labels": "mode", "none": "Stay home"}
    assert bp.read_answers(answers, shown, **asked).outcome.tolist() == [0, 2, 3, 0]
    with pytest.raises(bp.InputError, match="those names as `labels`"):
        bp.read_answers(answers, shown, **asked | {"labels": None})
    long = shown.assign(chosen=answers.iloc[0, 1:].repeat(3).to_numpy())
    with pytest.raises(bp.InputError, match="also holds 'Stay home', which 'mode' does not"):
        read(long, labels="mode")
    with pytest.raises(bp.InputError, match='pass `coding="position"`'):
        read(long, labels="mode", none={"chosen": "Stay home"})


@pytest.mark.parametrize("gap", ["NA", "n/a", "-"])
def test_a_file_of_products_may_spell_out_what_does_not_apply(gap, tmp_path):
    path = tmp_path / "market.csv"
    path.write_text(f"mode,minutes,fare,wifi\nAir,50,40,Yes\nCar,90,20,{gap}\n")
    assert product_table(path, read(table()).design, "products")["wifi"].tolist() == ["Yes", None]
