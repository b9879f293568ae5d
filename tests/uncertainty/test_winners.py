"""The value of the candidate that came first, against known truths. The studies are simulated."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.inference.basis import ParameterBasis
from bayespolicy.uncertainty.estimates import Estimates
from bayespolicy.uncertainty.winners import DEBIASED_FIGURES, winner

UNSHRUNK = SimpleNamespace(one_step=lambda *_: SimpleNamespace(from_answers=1.0))
FACTORS = list("abcdef")
FIELD = np.array(list(itertools.product(range(4), repeat=6)))


def independent(values):
    size = len(values)
    basis = ParameterBasis("", "model", (1, 1), np.eye(size))
    return Estimates(np.sort(values)[::-1], np.eye(size), np.zeros((1, size)), basis)


@pytest.mark.parametrize("spread", [0, 1, 5])
def test_the_interval_covers_and_the_estimate_is_near_a_median(spread):
    rng = np.random.default_rng(spread)
    truth = spread * rng.normal(size=30)
    above = []
    for values in truth + rng.normal(size=(300, 30)):
        above.append(winner(UNSHRUNK, independent(values), 30, 0.8).figures > truth[values.argmax()])
    estimate, low, high = np.mean(above, axis=0)
    assert estimate == pytest.approx(0.5, abs=0.15)
    assert 0.8 <= high - low <= 0.97


def test_a_clear_winner_keeps_its_plain_interval():
    clear = winner(UNSHRUNK, independent([50.0, 0, 0]), 3, 0.95).figures
    np.testing.assert_allclose(clear, 50 + np.array([0, -1.96, 1.96]), atol=0.05)


@pytest.mark.parametrize("lead", [0, 1e-4, 0.01, 0.1, 1])
def test_a_near_tie_never_looks_surer_than_a_plain_estimate(lead):
    estimate, low, high = winner(UNSHRUNK, independent([0.0, -lead, -9]), 3, 0.95).figures
    assert min(estimate - low, high - estimate) > 1.959
    assert -3.2 < low < 0 < high


def test_without_the_one_step_estimator_it_is_nan_with_the_reason():
    found = winner(SimpleNamespace(one_step="too few draws"), independent([1.0, 0]), 2, 0.95)
    assert np.isnan(found.figures).all()
    assert found.note.endswith("There is no debiased value to allow for that: too few draws.")


def fitted(worths, seed):
    rng = np.random.default_rng(seed)
    levels = rng.integers(0, 4, (1500, 2, 6))
    won = (worths[np.arange(6), levels].sum(-1) + rng.gumbel(size=(1500, 2))).argmax(1)
    table = pd.DataFrame(levels.reshape(-1, 6).astype(str), columns=FACTORS)
    table = table.assign(task=table.index // 2, y=np.eye(2, dtype=int)[won].ravel())
    data = bp.read(table, outcome="y", task="task", design=bp.Design(dict.fromkeys(FACTORS, tuple("0123"))))
    return bp.fit(data, bp.models.Logit("none"), draws=100, progress=False)


@pytest.mark.slow
def test_the_best_of_many_nearly_level_profiles_is_not_flattered():
    worths = np.random.default_rng(5).normal(0, 0.04, (6, 4))
    field = worths[np.arange(6), FIELD].sum(-1)
    covered = []
    for seed in range(20):
        best = bp.best_profiles(fitted(worths, seed), 2, progress=False)
        top = best.iloc[0]
        truth = expit(worths[np.arange(6), top[FACTORS].astype(int)].sum() - field).mean()
        covered.append([top[f"{kind}_low"] <= truth <= top[f"{kind}_high"] for kind in ("debiased", "delta")])
    debiased, plain = np.sum(covered, axis=0)
    assert debiased >= 17
    assert plain <= 12
    assert list(best.columns[6:10]) == [*DEBIASED_FIGURES, "estimate"]
    assert best.loc[2, DEBIASED_FIGURES].isna().all()
    fit = fitted(worths, seed)
    np.testing.assert_allclose(
        bp.best_profiles(fit, 30).loc[1, DEBIASED_FIGURES].astype(float),
        top[DEBIASED_FIGURES].astype(float),
        atol=1e-3,
    )
    profit = bp.best_profiles(fit, 1, margin=bp.Margin({}, base=7))
    np.testing.assert_allclose(profit[DEBIASED_FIGURES], 7 * best[DEBIASED_FIGURES][:1], atol=1e-3)
