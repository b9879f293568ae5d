"""Tasks that were not drawn at random, and questionnaires whose versions are reused."""

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from tests.inference.studies import quiet_fit
from tests.readers.studies import read, table

LEVELS = dict.fromkeys("abcd", ("0", "1", "2"))
EVEN = bp.Design(LEVELS, {name: dict.fromkeys("012", 1 / 3) for name in LEVELS})


def with_holdout(respondents=200):
    frame = table(respondents, 5, levels=LEVELS)
    frame.loc[frame["task"] == 3, list(LEVELS)] = np.tile([list("2202"), list("0020")], (respondents, 1))
    return frame.assign(random=frame["task"] != 3)


@pytest.mark.parametrize("randomised", [None, "random"])
@pytest.mark.parametrize("design", [None, EVEN])
def test_a_holdout_counts_neither_for_the_design_nor_for_effects(design, randomised):
    frame = with_holdout()
    data = read(frame, design=design, randomised=randomised)
    others = read(frame[frame["random"]])
    assert (data.n_tasks, data.counts["not_randomised"], data.design) == (1000, 200, EVEN)
    pd.testing.assert_frame_equal(bp.amce(data), bp.amce(others))
    checked = bp.check(data)
    assert checked.design_kind == "independent draws"
    pd.testing.assert_frame_equal(checked.sides, bp.check(others).sides)
    back = data.take(np.arange(500)).to_frame()
    assert back.iloc[:, -1].tolist() == frame["random"][:1000].tolist()


def test_each_block_of_respondents_may_have_a_holdout_of_its_own():
    frame = table(200, 5, levels=LEVELS)
    holdouts = [list(x) for x in ("2202", "0020", "2222", "2120", "0200", "1222", "2011", "2102")]
    frame.loc[frame["task"] == 3, list(LEVELS)] = np.tile(holdouts, (50, 1))
    data = read(frame)
    assert (data.counts["not_randomised"], data.design) == (pytest.approx(200, abs=3), EVEN)
    expected = bp.amce(read(frame[frame["task"] != 3]))["estimate"]
    np.testing.assert_allclose(bp.amce(data)["estimate"], expected, atol=0.005)


def test_a_card_that_most_of_a_few_blocks_share_is_no_holdout():
    plan = table(4, 6, 1, levels=LEVELS)
    plan.loc[[0, 6, 12], list(LEVELS)] = "1"
    frame = pd.concat([plan.assign(id=plan["id"] + 4 * i) for i in range(15)])
    ratings = np.random.default_rng(0).integers(1, 8, len(frame))
    assert "not_randomised" not in read(frame.assign(chosen=ratings), factors=list(LEVELS)).counts


def test_a_column_overrules_the_guess_and_may_mark_what_the_design_forbids():
    assert "not_randomised" not in read(table(200, levels=LEVELS).assign(r=1), randomised="r").counts
    frame = with_holdout()
    frame.loc[frame["random"] & (frame["a"] == "2"), "b"] = "0"
    design = bp.Design(LEVELS, forbid=[{"a": "2", "b": ["1", "2"]}])
    assert read(frame, design=design).design.forbid == read(frame).design.forbid == design.forbid
    for marks in (frame["task"], 0, frame["random"].where(frame["id"] > 1)):
        with pytest.raises(bp.InputError, match="`randomised` needs 1 or 0"):
            read(frame.assign(random=marks), randomised="random")
    with pytest.raises(bp.InputError, match="None of these tasks was drawn at random"):
        bp.amce(read(frame).take(np.arange(1000) % 5 == 2))


@pytest.mark.slow
def test_a_holdout_trains_the_model_but_values_no_policy(tmp_path):
    frame = with_holdout()
    data, others = read(frame), read(frame[frame["random"]])
    model = bp.models.Logit("none")
    fit = quiet_fit(data, model, draws=8)
    assert (fit.summary()["delta_se"] < quiet_fit(others, model, draws=8).summary()["delta_se"]).any()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bp.amce(bp.load(tmp_path / "fit.nc").data), bp.amce(others))
    # Under so strong a penalty the policy is the design, and each random task has the weight 1.
    assert bp.cross_fit(data, model, bp.KL(1e4), folds=2, progress=False)["ess"].iloc[0] == pytest.approx(
        800, rel=1e-3
    )


@pytest.mark.parametrize("factors", ["abcd", "abcdefgh"])
def test_versions_that_were_each_fielded_twice_raise_no_alarm(factors):
    levels = dict.fromkeys(factors, ("0", "1", "2"))
    for seed in range(8):
        versions = table(80, 8, levels=levels, seed=seed)
        frame = pd.concat([versions.assign(id=versions["id"] + 80 * copy) for copy in range(3)])[:3600]
        assert read(frame, factors=list(factors)).design == read(versions, factors=list(factors)).design


@pytest.mark.parametrize("shares", [(0.5, 0.5), (0.8, 0.2), (0.95, 0.05)])
@pytest.mark.parametrize("tasks", [1, 3, 10])
def test_chance_makes_no_holdout_in_a_tiny_design(shares, tasks):
    frame = table(200, tasks, levels={"a": ["x"]})
    frame[["a", "b", "c"]] = np.random.default_rng(0).choice(["x", "y"], (len(frame), 3), p=shares)
    data = read(frame, factors=["a", "b", "c"])
    assert "not_randomised" not in data.counts
    assert data.design.probabilities["a"]["x"] == pytest.approx(shares[0], abs=0.04)
