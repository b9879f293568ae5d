"""Several studies as one, against one reading of all their rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.data.log import shared
from tests.readers.studies import LEVELS, assert_same, read_fully, table, with_warnings

PILOT = table(60)
WAVE = table(90, seed=1).eval("id = id + 60")
OPTIONS = {"numeric": ["price"], "weights": None}


def test_a_wave_in_another_coding_gives_the_study_of_all_rows():
    wave = WAVE.assign(member="Yes", union=pd.Categorical(WAVE["union"], ["Yes", "No"]))
    wave = wave.assign(code=wave["code"].mask(wave["task"] == 1))
    pilot = read_fully(PILOT, **OPTIONS)
    both = bp.combine(pilot, read_fully(wave, factors=list(LEVELS)[::-1], **OPTIONS))
    expected = read_fully(pd.concat([PILOT, wave]), **OPTIONS)
    assert_same(both, expected)
    assert both.design is pilot.design
    pd.testing.assert_frame_equal(bp.amce(both), bp.amce(expected))


def test_respondents_stay_distinct_and_keep_their_weights_and_their_privacy():
    pilot, _ = with_warnings(read_fully, PILOT[1:])
    three = bp.combine(pilot, read_fully(PILOT, weights=None), pilot)
    assert len(set(three.respondent_ids)) == three.n_respondents == 180
    assert three.respondent_ids[60] == "2/1"
    np.testing.assert_allclose(three.weights, np.r_[pilot.weights, np.ones(180), pilot.weights])
    assert three.counts["dropped_missing_profile"] == 2
    assert "of respondent '1'" in repr(three)
    assert "of respondent" not in " ".join(map(shared, three.notes))


def test_values_between_the_pilots_levels_are_kept():
    wave = read_fully(WAVE.replace({"price": {"10": "9"}}), **OPTIONS)
    both = bp.combine(read_fully(PILOT, **OPTIONS), wave)
    np.testing.assert_array_equal(both.tasks.numeric["price"][180:], wave.tasks.numeric["price"])
    assert both.design.numeric["price"] == (0.5, 1.25, 10)


@pytest.mark.parametrize(
    "wave",
    [
        WAVE.assign(union=np.where(WAVE.index % 9, "Yes", "No")),
        pd.concat([WAVE[:36].eval(f"id = id + {6 * k}") for k in range(15)]),
    ],
    ids=["other shares", "fixed tasks"],
)
def test_a_wave_from_another_design_counts_only_for_a_model(wave):
    pilot = read_fully(PILOT, weights=None)
    both = bp.combine(pilot, with_warnings(read_fully, wave, weights=None)[0])
    assert "Study 2 was not drawn from that design" in repr(both)
    pd.testing.assert_frame_equal(bp.amce(both), bp.amce(pilot))


def test_other_shares_show_though_so_few_tasks_are_possible_that_chance_repeats_them():
    def study(share, seed):
        rng = np.random.default_rng(seed)
        rows = pd.DataFrame({"a": rng.choice(["x", "y"], 600, p=[share, 1 - share]), "y": rng.random(600)})
        return bp.read(
            rows.assign(id=rows.index), outcome="y", respondent="id", factors=["a"], coding="rating"
        )

    assert "not drawn" in repr(bp.combine(study(0.5, 0), study(0.8, 1)))
    assert "not drawn" not in repr(bp.combine(study(0.5, 0), study(0.5, 1)))


def test_a_designed_waves_random_tasks_count():
    wave = read_fully(WAVE.eval("random = task == 1"), randomised="random", weights=None)
    expected = read_fully(pd.concat([PILOT, WAVE.query("task == 1")]), weights=None)
    pd.testing.assert_frame_equal(
        bp.amce(bp.combine(read_fully(PILOT, weights=None), wave)), bp.amce(expected)
    )


@pytest.mark.parametrize(
    ("wave", "options", "message"),
    [
        (table(width=3), {}, "same kind of answer"),
        (WAVE, {"covariates": []}, "'member' among their covariates"),
        (WAVE, {"factors": ["union"]}, "among their factors"),
        (WAVE.replace({"union": {"No": "Never"}}), {}, "'Never', which the first study did not have"),
    ],
)
def test_studies_that_differ_are_refused(wave, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.combine(read_fully(PILOT), read_fully(wave, **options))


def test_a_note_that_all_studies_share_is_given_once():
    pilot = read_fully(PILOT, **OPTIONS)
    assert bp.combine(pilot, pilot).notes[1:] == pilot.notes != ()


def test_a_response_is_empty_in_a_study_that_did_not_ask_for_it():
    wave = WAVE.assign(rating=WAVE.index % 7)
    both = bp.combine(read_fully(PILOT), read_fully(wave, responses=["rating"]))
    np.testing.assert_array_equal(both.tasks.responses["rating"].ravel(), pd.concat([PILOT, wave])["rating"])
    assert "Study 1 has no response 'rating'" in repr(both)


def test_ratings_may_be_more_spread_in_one_study():
    waves = [PILOT.assign(chosen=PILOT.index % 7), WAVE.assign(chosen=WAVE.index % 31)]
    both = bp.combine(*(read_fully(each, coding="rating", **OPTIONS) for each in waves))
    assert_same(both, read_fully(pd.concat(waves), coding="rating", **OPTIONS))


def test_copies_of_a_waves_few_random_tasks_do_not_narrow_the_intervals():
    rng = np.random.default_rng(0)
    slopes = dict(zip("abcdef", [1.0, 0.8, 0.6, 0.5, 0.4, 0.3], strict=True))
    design = bp.Design(dict.fromkeys(slopes, (0, 1)), {f: {0: 0.5, 1: 0.5} for f in slopes})
    beta = np.array([*slopes.values()])

    def study(levels):
        won = (levels @ beta + rng.gumbel(size=levels.shape[:2])).argmax(axis=1)
        frame = pd.DataFrame(levels.reshape(-1, 6), columns=[*slopes]).assign(y=np.eye(2)[won].ravel(), r=1)
        frame = frame.assign(id=frame.index // 4, task=frame.index // 2)
        roles = {"outcome": "y", "respondent": "id", "task": "task", "randomised": "r"}
        return with_warnings(bp.read, frame, **roles, design=design, labels=False)[0]

    own, other = rng.integers(2, size=(2, 100_000, 6))
    lead = ((own - other) @ beta)[:, None] - own * beta
    truth = (expit(lead + beta) - expit(lead)).mean(axis=0)
    errors = []
    for _ in range(8):
        wave = study(np.tile(rng.integers(2, size=(40, 2, 6)), (50, 1, 1)))
        effects = bp.amce(bp.combine(study(rng.integers(2, size=(800, 2, 6))), wave)).iloc[1::2]
        errors.append((effects["estimate"] - truth) / effects["se"])
    assert np.sqrt(np.mean(np.square(errors))) < 1.3  # it is 2 if every copy counts
