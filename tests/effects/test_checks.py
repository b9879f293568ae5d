from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from tests import journeys
from tests.readers.studies import read, table

DATA = bp.datasets.candidates(respondents=800, tasks=6)
PARTY = DATA.tasks.levels[..., 0]


def flagged(data):
    found = bp.check(data)
    tests = pd.concat([found.balance, found.position, found.carryover])
    return tests.index[tests["p_adjusted"] < 0.001].tolist()


def with_logits(logits):
    return replace(DATA, outcome=(logits > np.random.default_rng(0).logistic(size=DATA.n_tasks)).astype(int))


def test_frequencies_and_sides():
    found = bp.check(DATA)
    assert found.frequencies.loc[("party", "Red")].tolist() == pytest.approx([PARTY.sum(), PARTY.mean(), 0.5])
    by_respondent = DATA.outcome.reshape(800, 6).mean(axis=1)
    expected = [by_respondent.mean(), by_respondent.std(ddof=1) / np.sqrt(800)]
    assert found.sides.loc[1, ["estimate", "se"]].tolist() == pytest.approx(expected)
    assert "Balance: none of 14 tests" in repr(found)


def test_each_fault_is_flagged_as_itself():
    gap = PARTY[:, 0] - PARTY[:, 1]
    assert flagged(with_logits(0.3)) == [("side", "(any)")]
    assert flagged(with_logits(PARTY[:, 0] - 0.5)) == [("side", "party")]
    assert flagged(with_logits(gap * (np.arange(DATA.n_tasks) % 6 < 3))) == [("task number", "party")]
    assert flagged(with_logits(np.roll(gap, 1))) == [("previous task", "party")]
    age = DATA.tasks.covariates["age"] + 8 * PARTY.sum(axis=1)
    assert flagged(replace(DATA, tasks=replace(DATA.tasks, covariates={"age": age}, categories={}))) == [
        ("age", "party")
    ]
    assert "! 'party' against previous task" in repr(bp.check(with_logits(np.roll(gap, 1))))


def test_p_values_are_uniform_when_nothing_is_wrong():
    checks = [bp.check(bp.datasets.candidates(200, 3, seed)) for seed in range(15)]
    for name in ("balance", "position", "carryover"):
        p = np.concatenate([getattr(found, name)["p"] for found in checks])
        assert p.mean() == pytest.approx(0.5, abs=0.08)
        assert (p < 0.05).mean() < 0.1


def test_what_cannot_be_tested_says_so():
    frame = table(respondents=5, tasks=1, width=1).assign(chosen=[1, 2, 3, 4, 5])
    text = repr(bp.check(read(frame, design=bp.Design({"union": ["No", "Yes"]}))))
    assert text.count("not tested") == 3


def test_a_side_is_named_by_the_label_that_always_holds_it():
    frame = journeys.table()
    printed = repr(bp.check(journeys.read(frame[::-1])))
    for side, mode in enumerate(journeys.MODES[::-1], 1):
        assert f"side {side} ({mode}) won {frame['chosen'][frame['mode'] == mode].mean():.3f}" in printed
    assert "side 1 won" in repr(bp.check(journeys.read(frame.sample(frac=1, random_state=0))))
