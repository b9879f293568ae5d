import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayespolicy as bp
from bayespolicy.data.conjoint import tasks_among
from tests.readers.studies import LEVELS, assert_same, read, read_fully, table, with_warnings

FACTORS = list(LEVELS)


def test_reads_every_cell_where_it_belongs():
    frame = table()
    data = read_fully(frame)
    assert data.design.levels == {name: tuple(labels) for name, labels in LEVELS.items()}
    assert data.tasks.levels.dtype == data.tasks.respondent.dtype == np.int32
    assert data.tasks.covariates["member"].dtype == np.int32
    assert data.outcome.tolist() == frame["chosen"][::2].tolist()
    back = data.to_frame()
    for name in [*FACTORS, "member"]:
        assert back[name].tolist() == frame[name].tolist()
    np.testing.assert_allclose(back["weight"], frame["weight"] / frame["weight"].mean())
    assert_same(read_fully(back), data)


@given(st.integers(0, 10**6))
def test_row_order_and_the_numbering_of_tasks_change_nothing(seed):
    frame = table(respondents=12)
    shuffled = frame.assign(task="t" + (frame["id"] * 3 + frame["task"]).astype(str)).sample(
        frac=1, random_state=seed
    )
    assert_same(read_fully(shuffled), read_fully(frame))


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.astype(object),
        lambda f: f.astype(str),
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype(
            {"id": "category", "chosen": "category", "weight": "category", "union": "category"}
        ),
        lambda f: f.astype(
            {"chosen": bool, "id": float, "price": float, "weight": np.float32, "task": np.uint8}
        ),
        lambda f: f.astype({"chosen": "boolean", "price": np.float32}),
        lambda f: f.assign(chosen=np.where(f["chosen"], " yes", "NO")),
        lambda f: f.assign(experience=f["experience"].str.normalize("NFD")),
        lambda f: f.set_axis([0] * len(f)),
        lambda f: f.set_index(["id", "task"]),
        lambda f: f.rename(columns=lambda name: f" {name.upper()} "),
    ],
)
def test_any_types_give_the_same_study_and_are_left_alone(change):
    frame = change(table())
    before = frame.copy(deep=True)
    assert_same(read_fully(frame), read_fully(table()))
    pd.testing.assert_frame_equal(frame, before)


def test_an_id_is_the_same_with_a_decimal_point(tmp_path):
    frame = table()
    ids = ["id", "task", "side"]
    pasted = frame.astype(dict.fromkeys(ids, str))
    pasted.loc[::3, ids] += ".0"
    pasted.to_csv(tmp_path / "pasted.csv", index=False)
    assert_same(read_fully(tmp_path / "pasted.csv"), read_fully(frame))
    others = {"2": "01", "3": "1.1", "4": "1.10", "5": "1.000"}
    assert read_fully(frame.assign(id=frame["id"].astype(str).replace(others))).n_respondents == 30


def test_levels_follow_the_design_then_categories_then_natural_order():
    frame = table(levels={"pay": ["$9,000", "$10,000", "$110,000"], "change": ["-2", "-1", "0.25", "0.5"]})
    assert read(frame).design.levels == {
        "pay": ("$9,000", "$10,000", "$110,000"),
        "change": ("-2", "-1", "0.25", "0.5"),
    }
    frame["pay"] = pd.Categorical(frame["pay"], ["unused", "$110,000", "$9,000", "$10,000"])
    assert read(frame).design.levels["pay"] == ("$110,000", "$9,000", "$10,000")
    design = bp.Design({"change": ["0.50", 0.25, -1.0, -2], "pay": ["$10,000", "$9,000", "$110,000"]})
    data = read(frame, design=design)
    assert data.design is design
    assert data.to_frame()["change"].astype(float).tolist() == frame["change"].astype(float).tolist()


def test_faulty_tasks_are_counted_and_the_rest_kept():
    frame = table().astype({"chosen": float})
    frame.loc[[0, 1], "chosen"] = 0
    frame.loc[[2, 3], "chosen"] = 1
    frame.loc[[4, 5], "chosen"] = np.nan
    frame.loc[6, "price"] = ""
    frame.loc[9, "side"] = 1
    frame.loc[[10, 11], "weight"] = 0
    frame = pd.concat([frame.drop(12), frame.loc[[14]]])
    data, warned = with_warnings(read_fully, frame)
    reasons = "no_winner several_winners unanswered missing_level zero_weight "
    reasons += "repeated_profile missing_profile extra_profile"
    assert {key: n for key, n in data.counts.items() if "dropped" in key} == {
        f"dropped_{r}": 1 for r in reasons.split()
    }
    assert "no winner, such as task '1' of respondent '1'" in warned
    assert warned.count("Dropped") == repr(data).count("Dropped") == 8
    assert_same(data, read_fully(table().iloc[16:]))


def test_spellings_are_merged_with_a_notice():
    frame = table()
    frame.loc[frame.index[frame["union"] == "Yes"][:3], "union"] = ["yes", "Y ES", "Ｙｅｓ"]
    with pytest.warns(bp.AnalysisWarning, match="merged .* into 'Yes'"):
        assert_same(read_fully(frame), read_fully(table()))


def test_a_stray_level_is_pointed_out():
    frame = table()
    frame.loc[0, "union"] = "Ye"
    frame.loc[0, "price"] = "10.0"
    data, warned = with_warnings(read_fully, frame)
    assert "'Ye' hardly ever occurs" in warned
    assert "merged '10.0' into '10'" in warned
    assert data.design.levels["price"] == tuple(LEVELS["price"])


def test_a_spreadsheet_error_is_no_quiet_level():
    frame = table(levels={"a": ["x", "#REF!"]})
    with pytest.raises(bp.InputError, match=r"'#REF!' looks like a spreadsheet's error.*`missing="):
        read(frame)
    assert read(frame, missing={"a": []}).design.levels["a"] == ("#REF!", "x")


def test_copied_rows_that_no_id_gives_away_are_refused():
    rated = table().assign(chosen=np.random.default_rng(0).integers(1, 8, 180))
    for frame, unnamed in ((table(), "task"), (rated, "profile")):
        with pytest.raises(bp.InputError, match="same profiles and answer twice"):
            read_fully(pd.concat([frame, frame]), **{unnamed: None})
        assert read_fully(pd.concat([frame, frame.assign(task=frame["task"] + 3)])).n_respondents == 30


@given(st.integers(0, 10**6), st.integers(2, 40))
def test_repeats_by_chance_are_no_copies(seed, respondents):
    frame = table(respondents, tasks=10, seed=seed, levels={"a": ["x", "y"]})
    rated = frame.assign(chosen=np.where(frame["a"] == "x", 3, 5) + frame["id"])
    assert "twice" not in with_warnings(read, rated, task=None, factors=["a"])[1]


def test_take():
    data = read_fully(table())
    part = data.take(np.arange(90) >= 84)
    assert part.outcome.tolist() == data.outcome[84:].tolist()
    assert (part.counts["tasks"], part.counts["respondents"]) == (6, 2)
    assert "Took 6 of the 90 tasks" in repr(part)
    for rows in (3, None, [90], [0.5], "a", [True, False]):
        with pytest.raises(bp.InputError, match="mask of the 90 tasks"):
            data.take(rows)


def test_more_alternatives_and_none():
    frame = table(width=4)
    frame["opt_out"] = frame["side"] == 4
    frame.loc[frame["opt_out"], FACTORS] = None
    data = read(frame, none={"opt_out": True})
    assert data.design.factors == tuple(FACTORS)
    assert data.outcome.tolist() == (frame["side"][frame["chosen"] == 1] - 1).tolist()
    assert data.tasks.is_none.sum(axis=0).tolist() == [0, 0, 0, 90]
    assert not data.tasks.onehot[:, 3].any()
    assert_same(read(data.to_frame(), none={"is_none": 1}), data)
    assert_same(read(frame, factors=FACTORS), data)
    assert_same(with_warnings(read, frame)[0], data)


def test_each_rated_profile_is_a_task():
    frame = table().assign(chosen=np.random.default_rng(0).integers(1, 8, 180))
    data = read_fully(frame)
    assert data.tasks.levels.shape == (180, 1, 5)
    assert data.outcome.dtype == float
    assert data.outcome.tolist() == frame["chosen"].tolist()
    assert_same(read_fully(data.to_frame()), data)
    assert_same(read_fully(frame, task=None, profile=None), data)


def test_separate_yes_no_answers_are_ratings_and_never_pass_as_choices():
    frame = table().assign(chosen=np.random.default_rng(0).integers(0, 2, 180))
    with pytest.raises(bp.InputError, match=r"tasks have no winner.*judged on its own"):
        read_fully(frame)
    with pytest.raises(bp.InputError, match=r'`task`.*`coding="rating"`'):
        read_fully(frame, task=None)
    assert read_fully(frame, task=None, coding="rating").n_alternatives == 1
    assert read_fully(frame.assign(id=frame.index), task=None).n_alternatives == 1
    assert read_fully(frame.assign(task=frame.index)).n_alternatives == 1


@pytest.mark.parametrize(
    ("width", "profile", "order"), [(2, None, []), (3, None, []), (2, "side", []), (2, "side", ["side"])]
)
def test_tasks_from_row_order(width, profile, order):
    frame = table(width=width)
    data = read_fully(frame.sort_values(order, kind="stable"), task=None, profile=profile)
    assert_same(data, read_fully(frame))
    assert "Without `task`" in repr(data)


@pytest.mark.parametrize("profile", [None, "side"])
def test_shuffled_choices_without_tasks_are_refused(profile):
    with pytest.raises(bp.InputError, match="forced choices"):
        read_fully(table().sample(frac=1, random_state=0), task=None, profile=profile)


def test_choices_with_a_row_id_as_task_are_doubted():
    with pytest.raises(bp.InputError, match="forced choices"):
        read_fully(table().assign(task=range(180)))


def test_without_respondent_each_task_is_its_own():
    frame = table()
    data = read_fully(frame.assign(task=frame.index // 2), respondent=None)
    assert data.tasks.respondent.tolist() == list(range(90))
    with pytest.raises(bp.InputError, match="`respondent` and `task`"):
        read_fully(frame, respondent=None)


def test_ratings_of_tasks_that_are_numbered_anew_need_their_respondents():
    rated = table().assign(chosen=np.random.default_rng(0).integers(1, 8, 180))
    with pytest.raises(bp.InputError, match=r"60 ratings.*`respondent`"):
        read(rated, respondent=None, profile=None, factors=FACTORS)
    assert read(rated, respondent="task", profile=None, factors=FACTORS).n_respondents == 3


def test_many_tasks_without_a_winner_are_dropped_only_if_they_are_said_to_be_skipped():
    frame = table().eval("chosen = chosen * (task > 1)")
    with pytest.raises(bp.InputError, match=r"30 of the 90 tasks.*`missing=\{'chosen': \[0\]\}`"):
        read_fully(frame)
    with pytest.warns(bp.AnalysisWarning, match="Dropped 30 tasks with no answer"):
        assert_same(read_fully(frame, missing={"chosen": [0]}), read_fully(frame.query("task > 1")))


def test_only_the_winner_marked():
    frame = table()
    assert_same(
        read_fully(frame.assign(chosen=frame["chosen"].where(frame["chosen"] == 1))), read_fully(frame)
    )


def test_where_takes_lists_and_numbers_read_as_text():
    frame = table()
    expected = read_fully(frame[frame["task"].isin([1, 3]) & (frame["member"] == "Yes")])
    for source, tasks in ((frame.astype(str), [1.0, 3]), (frame.astype({"task": float}), ("1", "3"))):
        assert_same(read_fully(source, where={"task": tasks, "member": "yes"}), expected)


def test_covariates():
    frame = table()
    frame["age"] = (frame["id"] + 20).astype(str).mask(frame["id"] == 1, "NA")
    frame["zip"] = "0" + (frame["id"] % 2).astype(str)
    frame["member"] = frame["member"].mask(frame["id"] == 2)
    data = read_fully(frame, covariates=["age", "zip", "member"])
    np.testing.assert_array_equal(data.tasks.covariates["age"][::3], [np.nan, *range(22, 51)])
    assert data.tasks.categories == {"zip": ("00", "01"), "member": ("No", "Yes", "(missing)")}
    assert tasks_among(data, {"member": "(missing)"}).nonzero()[0].tolist() == [3, 4, 5]
    assert "age (numeric), zip (2 categories)" in repr(data)
    assert "NaN, in 3 tasks" in repr(data)
    assert "'(missing)' in 3 tasks" in repr(data)


def test_a_covariate_of_many_amounts_is_no_quiet_category():
    frame = table().assign(income=lambda f: (f["id"] * 1000).map("${:,}".format))
    with pytest.warns(bp.AnalysisWarning, match="'income' is read as categories.*plain numbers"):
        read_fully(frame, covariates=["income"])
    assert read_fully(frame[:30], covariates=["income"]).tasks.categories["income"][0] == "$1,000"


@pytest.mark.parametrize("scale", [1e-200, 7, 1e90])
def test_the_scale_of_weights_does_not_matter(scale):
    frame = table()
    assert_same(read_fully(frame.assign(weight=frame["weight"] * scale)), read_fully(frame))


def first(frame, name, value):
    return frame.assign(**{name: frame[name].astype(object).mask(frame.index < 2, value)})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.assign(chosen=f["chosen"] + 1), {}, "coded '1', '2'"),
        (lambda f: f.assign(chosen=2 * f["chosen"] - 1), {}, "coded '-1', '1'"),
        (
            lambda f: f.assign(chosen=np.repeat(f["chosen"][::2].to_numpy() + 1, 2)),
            {},
            "number of the profile",
        ),
        (lambda f: first(f, "chosen", -99), {}, "also holds '-99'"),
        (lambda f: first(f, "chosen", "maybe"), {}, "'maybe'"),
        (lambda f: f.assign(chosen=0), {}, "no winner"),
        (lambda f: first(f, "weight", -1), {}, "negative .* task '1' of respondent '1'"),
        (lambda f: first(f, "weight", None), {}, "missing"),
        (lambda f: first(f, "weight", np.inf), {}, "finite"),
        (lambda f: f.assign(weight="1,250"), {}, "decimals or thousands"),
        (lambda f: f.assign(weight=0), {}, "weight of 0"),
        (lambda f: f.assign(weight=f["side"]), {}, "differs between the profiles"),
        (lambda f: f.assign(member=f["union"]), {}, "differs between the profiles"),
        (lambda f: pd.concat([f, f["union"]], axis=1), {}, "2 columns named 'union'"),
        (lambda f: f.iloc[:0], {}, "no rows"),
        (lambda f: f.to_numpy(), {}, "DataFrame or a path"),
        (lambda f: f, {"outcome": "chosn"}, "Did you mean 'chosen'"),
        (lambda f: f, {"factors": ["chosen"]}, "one role"),
        (lambda f: f, {"factors": ["union", "union"]}, "twice"),
        (lambda f: f, {"covariates": "union"}, "both a factor and a covariate"),
        (lambda f: f, {"where": {"member": "Maybe"}}, "Choose from 'No', 'Yes'"),
        (lambda f: f, {"where": {"member": {"Yes": True, "No": False}}}, "would be ignored"),
        (lambda f: f, {"where": "member"}, "must be"),
        (lambda f: f, {"design": bp.Design({"union": ["No", "Yes"]})}, "disagree"),
        (lambda f: f, {"factors": None, "design": bp.Design({"union": ["No", "Maybe"]})}, "'Yes'"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    with pytest.raises(bp.InputError, match=message):
        read_fully(change(table()), **options)


def test_limits():
    frame = table(respondents=50)
    with pytest.raises(bp.InputError, match="Levels of 'row': 300, over the limit"):
        read(frame.assign(row=frame.index), factors=["row"])
    with pytest.raises(bp.InputError, match="Factors: 101, over the limit"):
        read(frame, factors=[f"f{i}" for i in range(101)])


def test_inferred_factors_leave_out_what_was_not_randomised():
    frame, rng = table(respondents=300), np.random.default_rng(1)
    frame["row"] = frame.index
    frame["rating"] = np.repeat(rng.integers(1, 6, 300), 6) + rng.integers(0, 3, 1800)
    frame["liking"] = rng.binomial(6, 0.3 + 0.3 * frame["chosen"])
    frame["also_chosen"] = np.repeat(rng.integers(0, 2, 900), 2) ^ (frame["side"] - 1)
    frame["verdict"] = np.where(frame["chosen"], "won", "lost")
    frame["card"] = frame["price"] + frame["code"]
    frame["seconds"] = rng.exponential(size=1800).round(3)
    data, warned = with_warnings(read, frame, profile=None)
    assert data.design.factors == tuple(FACTORS)
    assert "Left out the column 'row'" in repr(data)
    assert "Left out the column 'side'" in repr(data)
    for name in ("rating", "liking", "also_chosen", "verdict", "card", "seconds"):
        assert f"Left out the column {name!r}" in warned


def test_a_tiny_study_with_a_design_reads_without_complaint():
    design = bp.Design(
        {"a": ["x", "y", "z"], "b": ["u", "v"]},
        {"a": {"x": 0.1, "y": 0.1, "z": 0.8}},
        [{"a": ["z"], "b": ["v"]}],
    )
    frame = pd.DataFrame({"t": np.arange(40) // 2, "y": [1, 0, 0, 1] * 10, "a": ["x", "y"] * 20, "b": "u"})
    for rows in (2, 40):
        assert bp.read(frame[:rows], outcome="y", task="t", design=design).design is design
