"""A questionnaire's versions in one table, and the answers in another."""

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from bayespolicy.cli import main
from tests.conftest import ROOT
from tests.readers.studies import LEVELS, assert_same, read_fully, table

PLAN = table(20, width=3).rename(columns={"id": "Version"})[["Version", "task", "side", *LEVELS]]
PEOPLE = table(40, 1, 1)[["id", "member", "weight"]].assign(saw=np.arange(40) % 20 + 1)
LONG = PEOPLE.merge(PLAN, left_on="saw", right_on="Version")
LONG["rank"] = np.random.default_rng(0).random((120, 3)).argsort(axis=1).ravel() + 1
LONG["chosen"] = LONG["rank"] == 1


def by_task(name, values):
    return {f"{name}{t + 1}": np.asarray(values)[t::3] for t in range(3)}


ANSWERS = PEOPLE.assign(
    **by_task("Q", LONG["side"][LONG["rank"] == 1]), **by_task("W", LONG["side"][LONG["rank"] == 3])
)
OPTIONS = {"choices": ["Q1", "Q2", "Q3"], "version": "saw", "covariates": ["member"], "weights": "weight"}


def read(answers=ANSWERS, plan=PLAN, **options):
    return bp.read_answers(answers, plan, **OPTIONS | options)


def test_the_two_tables_give_the_study_of_their_join(tmp_path):
    expected = read_fully(LONG)
    assert_same(read(), expected)
    assert_same(read(ANSWERS[::-1], PLAN.sample(frac=1, random_state=0), respondent="id"), expected)
    assert_same(read(plan=PLAN.set_index(["Version", "task", "side"])), expected)
    assert_same(read(plan=PLAN.assign(task=PLAN.index // 3), design=expected.design), expected)
    assert_same(read(choices=["", "Q2", "Q3"]), read_fully(LONG.query("task > 1")))
    pasted = PLAN.astype(str)
    pasted.loc[::2, ["Version", "task", "side"]] += ".0"
    assert_same(read(plan=pasted), expected)
    PLAN.to_csv(tmp_path / "plan.csv", sep=";", encoding="cp1252")
    assert_same(read(ANSWERS.assign(saw=ANSWERS["saw"].map("{:03}".format)), tmp_path / "plan.csv"), expected)


def test_other_answers():
    both = [[f"Q{t}", f"W{t}"] for t in (1, 2, 3)]
    ends = LONG.assign(chosen=2 - LONG["rank"])
    assert_same(read(choices=both, coding="best-worst"), read_fully(ends, coding="best-worst"))
    each = [[f"R{t}_{j}" for j in (1, 2, 3)] for t in (1, 2, 3)]
    ranks = ANSWERS.join(pd.DataFrame(LONG["rank"].to_numpy().reshape(40, 9), columns=np.ravel(each)))
    assert_same(read(ranks, choices=each, coding="rank"), read_fully(LONG, outcome="rank", coding="rank"))
    takes = np.arange(120) % 4
    dual = read(ANSWERS.assign(**by_task("T", takes)), dual_response=dict.fromkeys(["T1", "T2", "T3"], 0))
    assert_same(dual, read_fully(LONG.assign(takes=np.repeat(takes, 3)), dual_response={"takes": 0}))


def test_none_with_a_row_or_without_and_tasks_that_are_not_random():
    expected = read_fully(LONG, none={"side": 3})
    assert_same(read(plan=PLAN.query("side < 3"), none=3), expected)
    data = read(plan=PLAN.assign(is_none=PLAN["side"] // 3, randomised=PLAN["task"] > 1))
    assert_same(data, expected)
    assert data.counts["not_randomised"] == 40


def test_other_responses_and_names_for_the_profiles():
    each = [[f"R{t}_{j}" for j in (1, 2, 3)] for t in (1, 2, 3)]
    ranks = LONG["rank"].to_numpy()
    answers = ANSWERS.join(pd.DataFrame(ranks.reshape(40, 9), columns=np.ravel(each)))
    data = read(answers, PLAN[::-1].assign(is_none=0), responses={"liking": each}, missing={"liking": [3]})
    np.testing.assert_array_equal(data.tasks.responses["liking"].ravel(), np.where(ranks < 3, ranks, np.nan))
    assert_same(data, read())
    modes = ["Rail", "Bus", "Car"]
    named = LONG.assign(mode=pd.Categorical.from_codes(LONG["side"] - 1, modes))
    assert_same(read(labels={"mode": modes}), read_fully(named, labels="mode"))


def test_the_fixed_tasks_of_version_0_come_last_or_are_left_out():
    plan = pd.concat([PLAN[:3].assign(Version=0, price=["0.5", "10", "10"]), PLAN])
    assert_same(read(plan=plan), read())
    data = read(plan=plan, choices=["Q1", "Q2", "Q3", "W1"])
    assert data.outcome[3::4].tolist() == (ANSWERS["W1"] - 1).tolist()
    assert (data.tasks.levels[3::4, :, 1] == [0, 2, 2]).all()
    assert data.counts["not_randomised"] == 40
    two = read(ANSWERS.assign(saw=ANSWERS["saw"] % 2 + 1), plan, choices=["Q1", "Q2", "Q3", "W1"], missing=[])
    assert two.counts["not_randomised"] == 40


def test_the_recipe_for_sawtooth(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    keys = [(0, 1), *((version, task) for version in range(1, 101) for task in (1, 2))]
    rows = pd.MultiIndex.from_tuples([(*key, concept) for key in keys for concept in (1, 2, 3)])
    plan = pd.DataFrame(rng.integers(1, 4, (len(rows), 2)), rows, ["Att 1 - Warranty", "Att 2 - Price"])
    plan.iloc[3:, 0] *= np.repeat(np.arange(200) % 2, 3)
    plan.rename_axis(["Version", "Task", "Concept"]).to_csv(tmp_path / "design.csv")
    answers = pd.DataFrame(rng.integers(1, 5, (150, 3)), columns=["CBC_Random1", "CBC_Random2", "CBC_Fixed1"])
    answers.assign(sys_CBCVersion_CBC=answers.index % 100 + 1).to_csv(tmp_path / "answers.csv", index=False)
    monkeypatch.chdir(tmp_path)
    recipe = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8").split("```")[1].removeprefix("py")
    data = eval(recipe)
    assert data.outcome.tolist() == (answers.to_numpy().ravel() - 1).tolist()
    assert data.design.numeric == {"Att 2 - Price": (10, 15, 20)}
    assert data.tasks.shown[:, 0].tolist() == [False, True, True] * 150
    assert data.tasks.is_none[:, 3].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"choices": ["Q1", "Q2"]}, "have 3 tasks, and `choices` has 2"),
        ({"choices": [["Q1", "W1"], ["Q2", "W2"], ["Q3", "W3"]]}, "one for each of 3 profiles"),
        ({"answers": ANSWERS.assign(saw=21)}, "Unknown version in 'saw': '21'"),
        ({"answers": ANSWERS.assign(Q1=4)}, "not the number of a profile"),
        ({"plan": PLAN.iloc[:, :3]}, "at least one factor"),
        ({"plan": PLAN.replace({"side": {1: "Rail", 2: "Bus", 3: "Car"}})}, "their order is not known"),
        ({"task": "task"}, "does not take 'task'"),
    ],
)
def test_tables_that_do_not_fit_together(options, message):
    with pytest.raises(bp.InputError, match=message):
        read(**options)


def test_a_study_file_names_both(tmp_path, capsys):
    ANSWERS.to_csv(tmp_path / "answers.csv")
    PLAN.to_csv(tmp_path / "plan.csv", index=False)
    (tmp_path / "study.toml").write_text('source = "answers.csv"\nquestionnaire = "plan.csv"')
    assert main(["check", tmp_path / "study.toml", "--choices", "Q1,Q2,Q3", "--version", "saw"]) == 0
    assert "120 choices among 3 alternatives from 40 respondents" in capsys.readouterr().out


def test_a_constant_column_is_no_factor_and_a_respondent_needs_a_version():
    assert_same(read(plan=PLAN.assign(remarks="checked")), read())
    with pytest.warns(bp.AnalysisWarning, match="Dropped 1 row with nothing in 'saw'"):
        data = read(ANSWERS.assign(saw=ANSWERS["saw"].mask(ANSWERS["id"] == 1)), respondent="id")
    assert data.counts["dropped_rows_without_id"] == 1
    assert_same(data, read(ANSWERS[1:], respondent="id"))
