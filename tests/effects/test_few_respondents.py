"""An effect that rests on few respondents must not look sure. These simulated studies have no effects."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespolicy as bp
from tests.readers.studies import with_warnings


def ratings(seed, respondents=200, weights=1.0, stray=0):
    """Each respondent rates six profiles, and has a taste of their own for a zoom."""
    rng = np.random.default_rng(seed)
    person = np.arange(6 * respondents) // 6
    zoom = np.tile([0, 1], 3 * respondents)
    brand = rng.choice(["Bolt", "Core"], len(person)).astype(object)
    brand[: 6 * stray : 6] = "Acem"
    rating = rng.normal(size=respondents)[person] * (zoom - 0.5) + rng.normal(size=len(person))
    weight = np.broadcast_to(weights, respondents)[person]
    table = pd.DataFrame({"id": person, "zoom": zoom, "brand": brand, "rating": rating, "weight": weight})
    design = bp.Design({"zoom": ["0", "1"], "brand": sorted(set(brand))})
    with warnings.catch_warnings(action="ignore", category=bp.AnalysisWarning):
        return bp.read(table, outcome="rating", respondent="id", weights="weight", design=design)


@pytest.mark.parametrize("stray", [1, 3])
def test_a_stray_baseline_leaves_its_factor_without_errors_and_the_others_alone(stray):
    with pytest.warns(bp.AnalysisWarning, match="'brand: Bolt', 'brand: Core' rest on fewer than 5"):
        table = bp.amce(ratings(0, stray=stray))
    assert table.loc["brand", ["se", "low", "high"]].isna().all(axis=None)
    zoom = table.loc[("zoom", "1")]
    assert zoom["high"] - zoom["estimate"] == pytest.approx(stats.norm.ppf(0.975) * zoom["se"])


@pytest.mark.parametrize("effects", [bp.amce, bp.marginal_means])
def test_one_huge_weight_leaves_no_errors(effects):
    with pytest.warns(bp.AnalysisWarning, match="a few weights are huge"):
        assert effects(ratings(0, weights=np.r_[1234, np.ones(199)]))["se"].isna().all()


def test_the_effective_number_of_balanced_respondents_is_kishs():
    weights = np.r_[np.full(10, 30.0), np.ones(190)]
    row = bp.marginal_means(ratings(0, weights=weights)).loc[("zoom", "1")]
    effective = (weights**2).sum() ** 2 / (weights**4).sum()  # of the variances, which go by squared weights
    reach = stats.t.ppf(0.975, effective - 1) * np.sqrt(effective / (effective - 1))
    assert row["high"] - row["estimate"] == pytest.approx(reach * row["se"])


@pytest.mark.slow
def test_intervals_cover_when_six_respondents_carry_the_weight():
    weights = np.r_[np.full(6, 100.0), np.ones(54)]
    rows = [with_warnings(bp.amce, ratings(seed, 60, weights))[0].loc[("zoom", "1")] for seed in range(300)]
    table = pd.DataFrame(rows).dropna()
    assert len(table) > 250
    assert np.mean((table["low"] < 0) & (table["high"] > 0)) > 0.92
    assert np.mean(table["estimate"].abs() < 1.96 * table["se"]) < 0.9
