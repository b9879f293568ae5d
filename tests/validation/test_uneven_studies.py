"""Held-out values and effects, where only some of a study's tasks can give them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.models import Logit

DESIGN = bp.Design({"a": [0, 1], "b": [0, 1, 2], "c": [0, 1]})
FAVOURED = 0.25 + 0.5 * expit(2)  # the value of a level worth 2, which half of the opponents have


def table(respondents, sizes=(2,) * 6, seed=0):
    """Uniform profiles, in tasks of some sizes."""
    rng = np.random.default_rng(seed)
    task = np.repeat(np.arange(respondents * len(sizes)), np.tile(sizes, respondents))
    levels = {
        name: rng.integers(size, size=len(task)) for name, size in zip("abc", DESIGN.sizes, strict=True)
    }
    return pd.DataFrame({"id": task // len(sizes), "task": task, **levels})


def study(frame, utility, design=DESIGN, **options):
    liking = frame.eval(utility) + np.random.default_rng(len(frame)).gumbel(size=len(frame))
    frame = frame.assign(y=1 * (liking == liking.groupby(frame["task"]).transform("max")))
    roles = {"outcome": "y", "respondent": "id", "task": "task"}
    return bp.read(frame, **roles, factors=list("abc"), design=design, **options)


def held_out(data, model, **options):
    return bp.cross_fit(data, model, bp.KL(5.0), allow={"a": ["1"]}, folds=2, **options)


def waves_of_two_groups():
    skewed = table(400, seed=1).assign(group=1, b=lambda rows: rows["b"] * (rows.index % 3 > 0))
    frames = ((table(400).assign(group=0), DESIGN), (skewed, None))
    return bp.combine(*(study(x, "a + 0.5 * c", design, covariates=["group"]) for x, design in frames))


def test_a_wave_that_ties_two_factors_was_not_drawn_from_the_pilots_design():
    tied = bp.Design(DESIGN.levels, forbid=[{"a": "0", "c": "1"}, {"a": "1", "c": "0"}])
    pilot = study(table(600), "2 * c")
    both = bp.combine(pilot, study(table(600, seed=1).eval("c = a"), "2 * c", tied))
    pd.testing.assert_frame_equal(bp.marginal_means(both), bp.marginal_means(pilot), atol=1e-4)
    assert np.abs(bp.marginal_means(both)["estimate"]["a"] - 0.5).max() < 0.02


@pytest.mark.slow
def test_a_covariate_that_changes_keeps_its_shares_when_some_tasks_do_not_count():
    frame = table(1000, (2,) * 5 + (3,) * 3).assign(scene=lambda rows: 1 * (rows["task"] % 8 >= 4))
    data = study(frame, "a * (2 - 4 * scene)", covariates=["scene"])
    with pytest.warns(bp.AnalysisWarning, match="differ from the usual ones"):
        found = held_out(data, Logit("none")).drop("model")
    assert (np.abs(found["estimate"] - 0.5) < 3 * found["se"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayespolicy.AnalysisWarning")
def test_a_group_that_has_no_random_task_is_not_valued_by_the_others():
    with pytest.raises(bp.InputError, match="groups of 'group' that hold 50% of these people have none"):
        held_out(waves_of_two_groups(), Logit("none", groups="group"))


@pytest.mark.slow
def test_weights_alone_do_not_value_a_subset_that_contradicts_the_design():
    data = study(table(1000), "2 * a")
    subset = data.take(data.tasks.levels[..., 2].any(axis=1) | (np.arange(data.n_tasks) % 4 == 0))
    with pytest.warns(bp.AnalysisWarning, match="more or less often"):
        found = held_out(subset, Logit("none"))["estimate"]
    assert found[["ips", "snips"]].isna().all()
    assert found["doubly_robust"] == pytest.approx(FAVOURED, abs=0.02)


@pytest.mark.slow
def test_waves_that_each_determine_a_part_are_debiased_no_more_surely_than_one_study():
    data = waves_of_two_groups()
    fits = (
        bp.fit(x, Logit("none", groups="group"), draws=20) for x in (data, replace(data, _randomised=None))
    )
    waves, whole = (bp.optimize(fit, bp.KL(0.2)).summary("debiased").loc["value", "se"] for fit in fits)
    assert waves == pytest.approx(whole, rel=0.05)


@pytest.mark.parametrize("place", [-1, 9])
def test_a_repeat_that_is_not_random_counts_wherever_it_stands(place):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(30, size=(2400, 3)), columns=list("abc"))
    frame = frame.assign(id=frame.index // 8, task=frame.index // 2 % 4, random=1)
    frame["y"] = (frame.index + rng.integers(2, size=1200).repeat(2)) % 2
    again = frame.query("task == 0").assign(task=place, random=0)
    again["y"] ^= again["id"] % 5 == 0
    frame = pd.concat([frame, again]).sort_values(["id", "task"], kind="stable")
    data = bp.read(frame, outcome="y", respondent="id", task="task", factors=list("abc"), randomised="random")
    assert bp.amce(data, reliability=True).attrs["reliability"] == pytest.approx(0.8)
