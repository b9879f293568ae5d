"""The kinds of Qualtrics export, and the responses in them that are not real."""

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from bayespolicy.data.conjoint import repeats_of
from tests.readers.studies import LEVELS, assert_same, export, read_fully, table, with_warnings
from tests.readers.test_layouts import read_qualtrics

IDS = {name: f"{i}f3c90aa-0b1c-4d2e-8f00-5e6d7c8b9a0{i}" for i, name in enumerate(LEVELS)}


def with_headers(body, **texts):
    headers = [{name: texts.get(name, name) for name in body}, {n: f'{{"ImportId":"{n}"}}' for n in body}]
    return pd.concat([pd.DataFrame(headers), body], ignore_index=True)


def responses(frame=None):
    return export(table() if frame is None else frame)[2:].reset_index(drop=True)


def block_with_ids():
    """The conjoint block where all respondents get the rows in one order."""
    body = responses()[["ResponseId", "member", "weight", "Q1", "Q2", "Q3"]]
    levels = {
        f"{IDS[name]}.{task}.{side}_CBCONJOINT": rows[name].to_numpy()
        for (task, side), rows in table().groupby(["task", "side"])
        for name in LEVELS
    }
    return body.assign(vers_CBCONJOINT="1", **levels)


@pytest.mark.parametrize("style", ["__js_F-", "X__js_F.", "js_F_"])
def test_fields_that_a_script_set(style):
    body = responses()
    fields = [name for name in body if name.startswith("F-")]
    body = body.rename(columns={name: style + name[2:].replace("-", style[-1]) for name in fields})
    declared = pd.DataFrame("", body.index, fields)
    for frame in (body, declared.join(body)):
        assert_same(read_qualtrics(with_headers(frame)), read_fully(table()))


def test_the_conjoint_block_with_rows_in_any_order():
    def renamed(name):
        _, task, *side, row = name.split("-")
        return f"feature{int(row) - 1}." + (f"{task}.{side[0]}_CBCONJOINT" if side else "DISPLAY_NAME")

    body = responses().rename(columns=lambda name: renamed(name) if name.startswith("F-") else name)
    body = body.loc[:, ~body.columns.duplicated()]
    assert_same(read_qualtrics(with_headers(body)), read_fully(table()))
    with pytest.raises(bp.InputError, match="No column names the factor"):
        read_qualtrics(body.drop(columns="feature0.DISPLAY_NAME"))


@pytest.mark.parametrize("gap", ["", "\n\t"])
def test_the_conjoint_block_takes_names_and_sides_from_the_question(gap):
    def text(task, sides):
        cells = {name: [f"[Field-{key}.{task}.{p}_CBCONJOINT]" for p in sides] for name, key in IDS.items()}
        return gap.join(["Which? Plan 1", "Plan 2", *(gap.join([name, *row]) for name, row in cells.items())])

    body = block_with_ids()
    body["Q2"] = body["Q2"].map({"Candidate A": "Candidate B", "Candidate B": "Candidate A"})
    frame = with_headers(body, Q1=text(1, (1, 2)), Q2=text(2, (2, 1)), Q3=text(3, (1, 2)))
    assert_same(read_qualtrics(frame), read_fully(table()))


def test_the_conjoint_block_without_names_keeps_the_ids():
    data = read_qualtrics(block_with_ids(), factors=list(IDS.values()))
    assert_same(data, read_fully(table().rename(columns=IDS), factors=list(IDS.values())))
    assert "keep the ids" in repr(data)


@pytest.mark.parametrize(
    "status",
    [
        [
            "Survey Preview",
            "Offline Survey Preview",
            "Survey Test",
            "Imported Spam",
            "Imported",
            "IP Address",
        ],
        [1, 17, 2, 12, 4, 0],
        [1, 33, 2, 136, 132, 36],
        [1, 17, 2, 8, -99, 0],
    ],
)
@pytest.mark.parametrize("column", ["Status", "V7"])
def test_previews_tests_and_spam_are_dropped_and_counted(status, column):
    frame = with_headers(responses().assign(**{column: status[:5] + status[5:] * 25}), V7="Status")
    with pytest.warns(bp.AnalysisWarning, match="2 previews and 1 test response and 1 spam"):
        data = read_qualtrics(frame)
    assert_same(data, read_fully(table().query("id > 4")))
    assert [data.counts[f"dropped_{kind}"] for kind in ("previews", "tests", "spam")] == [2, 1, 1]
    assert read_qualtrics(frame, where={column: status}).n_respondents == 30


def test_the_channel_marks_a_preview_and_a_status_of_ones_own_does_not():
    body = responses().assign(Status=[1, 2, 3] * 10, DistributionChannel=["preview"] + ["email"] * 29)
    with pytest.warns(bp.AnalysisWarning, match="Dropped 1 preview,"):
        assert read_qualtrics(body).n_respondents == 29
    with pytest.raises(bp.InputError, match="nothing but 30 test responses"):
        read_qualtrics(responses().assign(Status="Survey Test"))


def test_ties_are_kept():
    body = responses()
    body.loc[:4, "Q2"] = "No preference"
    tied = table().astype({"chosen": float})
    tied.loc[(tied["id"] <= 5) & (tied["task"] == 2), "chosen"] = 0.5
    data = read_qualtrics(body, tie="No preference", coding="position")
    assert_same(data, read_fully(tied))
    assert "coding='position', tie='No preference'" in repr(data)


def test_ranks_for_each_profile():
    frame = table(width=3)
    ranks = np.random.default_rng(0).random((90, 3)).argsort(axis=1) + 1
    names = [[f"R{task}_{side}" for side in (1, 2, 3)] for task in (1, 2, 3)]
    body = responses(frame).join(pd.DataFrame(ranks.reshape(30, 9), columns=np.ravel(names)))
    data = read_qualtrics(body, choices=None, ratings=names, coding="rank")
    assert_same(data, read_fully(frame.assign(chosen=ranks.ravel()), coding="rank"))
    with pytest.raises(bp.InputError, match="go with `choices`"):
        read_qualtrics(body, choices=None, ratings=names, tie=0)


def test_partial_profiles_and_a_task_with_fewer_profiles():
    frame = table(width=3)
    frame.loc[(frame["task"] == 3) & (frame["side"] == 3), "chosen"] = 0
    frame.loc[(frame["task"] == 3) & (frame["side"] == 2), "chosen"] = 0
    frame.loc[(frame["task"] == 3) & (frame["side"] == 1), "chosen"] = 1
    frame = frame.query("task < 3 or side < 3")
    body = responses(frame)
    for person, hidden in enumerate(body["F-1-5"], 1):
        frame.loc[frame["id"] == person, hidden] = ""
    body = body.loc[:, ~body.columns.str.fullmatch("F-.*-5")]
    data, long = (with_warnings(*call)[0] for call in ((read_qualtrics, body), (read_fully, frame)))
    assert_same(data, long)
    assert (data.tasks.shown.sum(axis=1) == 4).all()
    assert data.tasks.available.sum(axis=1).tolist() == [3, 3, 2] * 30


def test_a_level_without_its_factor_is_no_partial_profile():
    body = responses()
    body.loc[0, "F-2-3"] = ""
    with pytest.warns(bp.AnalysisWarning, match="Dropped 1 task"):
        data = read_qualtrics(body)
    assert data.tasks.shown.all()


def test_a_period_after_a_factors_name_makes_no_new_factor():
    body = responses()
    body.loc[0, "F-1-1"] += "."
    with pytest.warns(bp.AnalysisWarning, match="merged"):
        assert_same(read_qualtrics(body), read_fully(table()))


def test_one_factor_under_two_names_is_asked_about():
    body = responses()
    body[:10] = body[:10].replace("union", "syndicat")
    with pytest.raises(bp.InputError, match=r"No respondent saw both 'syndicat' and 'union'.*`factors`"):
        read_qualtrics(body, factors=None)
    assert read_qualtrics(body, factors=["price", "union", "syndicat"]).n_tasks == 90


@pytest.mark.parametrize("factors", [None, list(LEVELS)])
def test_a_factors_name_that_is_misspelt_in_one_cell(factors):
    body = responses()
    whole = read_qualtrics(body, factors=factors)
    body.loc[0, "F-2-3"] = "unoin"
    with pytest.warns(bp.AnalysisWarning, match="'unoin', of 1 task, as a misspelling of 'union'"):
        assert_same(read_qualtrics(body, factors=factors), whole)


@pytest.mark.parametrize(("rows", "name"), [([0], "syndicat"), (slice(None), "unoin")])
def test_another_name_in_one_task_is_asked_about(rows, name):
    body = responses()
    names = [f"F-2-{row}" for row in range(1, 6)]
    body.loc[rows, names] = body.loc[rows, names].replace("union", name)
    with pytest.raises(bp.InputError, match=rf"No task shows both .*'{name}'.*`factors`"):
        read_qualtrics(body, factors=None)


def test_each_task_keeps_its_own_repeats():
    body = responses()
    other = body["Q2"].map({"Candidate A": "Candidate B", "Candidate B": "Candidate A"})
    body["again"] = other.where(body.index >= 10, body["Q2"])  # the first ten change their minds
    body.loc[29, "again"] = "Same"
    body.loc[0, "Q1"] = ""
    data, _ = with_warnings(read_qualtrics, body[::-1], flipped={"again": "Q2"}, tie="Same")
    second = data.task_ids == "2"
    assert repeats_of(data)[second].tolist() == [[1, 0]] * 10 + [[1, 1]] * 19 + [[0, 0]]
    assert not repeats_of(data)[~second].any()
    assert data.counts["reliability"] == 19 / 29


def test_an_exports_encoding(tmp_path):
    export(table()).to_csv(tmp_path / "export.csv", index=False, encoding="cp850")
    assert_same(read_qualtrics(tmp_path / "export.csv", encoding="cp850"), read_fully(table()))
