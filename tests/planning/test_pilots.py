"""Simulated studies are like the pilot that they come from."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from tests.planning import pilots
from tests.planning.pilots import DESIGN, pilot, price_error


def test_levels_that_never_tied_never_tie():
    table = pilots.independent(4000)
    apart = (table.iloc[::2].to_numpy() != table.iloc[1::2].to_numpy()).all(axis=1)
    fit = pilots.fitted(pilots.answered(table[apart.repeat(2)].head(800), 4))
    levels = bp.simulate(fit, respondents=500, tasks=6).tasks.levels
    assert (levels[:, 0] != levels[:, 1]).all()
    np.testing.assert_allclose(np.bincount(levels[..., 0].ravel()) / 6000, 1 / 3, atol=0.02)
    with pytest.warns(bp.AnalysisWarning, match="independent profiles"):
        bp.simulate(fit, alternatives=3)


def test_a_fixed_design_keeps_its_blocks():
    fit = pilots.fitted(pilots.answered(pd.concat([pilots.independent(32)] * 50, ignore_index=True), 8))
    data = bp.simulate(fit, respondents=60)
    blocks, counts = np.unique(data.tasks.levels.reshape(60, -1), axis=0, return_counts=True)
    assert np.array_equal(blocks, np.unique(fit.data.tasks.levels.reshape(100, -1), axis=0))
    assert counts.tolist() == [30, 30]
    assert data.counts["distinct_tasks"] == fit.data.counts["distinct_tasks"]


def test_pivoted_prices_stay_around_their_respondents_own():
    rng = np.random.default_rng(0)
    own = rng.uniform(2, 40, 100).repeat(16)
    table = pilots.independent(1600).assign(price=own + rng.choice([-1, 0, 1], 1600), usual=own)
    fit = pilots.fitted(pilots.answered(table, 8), covariates=["usual"])
    data = bp.simulate(fit, respondents=400)
    assert abs(data.tasks.numeric["price"] - data.tasks.covariates["usual"][:, None]).max() < 1.001
    assert price_error(bp.fit(data, pilots.MODEL, draws=100)) == pytest.approx(price_error(fit) / 2, rel=0.2)


@pytest.mark.parametrize("profiles", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_answers_are_as_alike_as_the_pilots_and_keep_its_estimate(profiles):
    fit = pilot(1.0, profiles)
    refit = bp.fit(bp.simulate(fit, respondents=5000), pilots.MODEL, draws=100)
    own, large = fit.summary(), refit.summary()
    np.testing.assert_allclose(2.5 * large["delta_se"], own["delta_se"], rtol=0.15)
    assert (abs(large["estimate"] - own["estimate"]) < 3.5 * large["delta_se"]).all()
    ignored = bp.fit(fit.data, pilots.MODEL, draws=100, covariance="model")
    assert price_error(fit) > 1.3 * price_error(ignored)
    assert "alike" not in bp.simulate(pilot()).notes[0]


def test_ratings_keep_their_respondents_own_means():
    rng = np.random.default_rng(0)
    table = pilots.independent(1500).assign(id=np.arange(1500) // 5, task=np.arange(1500) % 5)
    table["chosen"] = rng.normal(size=300).repeat(5) + rng.normal(size=1500)
    fit = pilots.fitted(table, bp.models.Linear("none"))
    ratings = bp.simulate(fit, respondents=3000).outcome.reshape(3000, 5)
    within = np.corrcoef(table["chosen"].to_numpy().reshape(300, 5).T)[np.triu_indices(5, 1)].mean()
    assert np.corrcoef(ratings.T)[np.triu_indices(5, 1)].mean() == pytest.approx(within, abs=0.05)
    assert ratings.std() == pytest.approx(table["chosen"].std(), rel=0.05)


def test_a_questionnaires_versions_are_handed_out_in_turn():
    wave = bp.questionnaire(DESIGN, tasks=4, versions=3)
    frame = bp.simulate(wave, pilot(), respondents=7).to_frame()
    assert frame["a"].tolist() == (wave["a"].tolist() * 3)[:56]
    with pytest.raises(bp.InputError, match="versions have 4 tasks of 2"):
        bp.simulate(wave, pilot(), tasks=5)


@pytest.mark.slow
def test_replicate_scores_a_table_under_a_questionnaire():
    wave = bp.questionnaire(DESIGN, tasks=8, versions=50)
    run = partial(bp.replicate, wave, pilot(), respondents=400, replications=2, fitting={"draws": 20})
    cell = run(analysis=bp.Fit.summary).sel(entry="parameters[main, price: per unit]", interval="delta")
    assert cell["truth"] == pytest.approx(pilot().summary().loc[("main", "price: per unit"), "estimate"])
    variance = np.linalg.inv(8 * pilots.information(pilots.columns(wave)))[-1, -1]
    assert cell["mean_se"].item() == pytest.approx(np.sqrt(variance), rel=0.1)
    with pytest.raises(bp.InputError, match="Give both the same"):
        run(analysis=bp.Fit.summary, prob=0.9)

    def effects(fit):
        return bp.marginal_means(fit.data)

    with pytest.raises(bp.InputError, match="Pass it as truth="):
        run(analysis=effects)
    truth = {effects(pilot()).attrs.get("quantity", "estimate"): np.full(8, 0.9)}
    assert (run(analysis=effects, truth=truth)["coverage"] == 0).all()


@pytest.mark.slow
def test_after_a_designed_wave_the_debiased_value_averages_those_of_the_two_waves():
    """Each wave's step undoes the shrinkage, and leads to that wave's own debiased value."""
    later = bp.simulate(bp.questionnaire(pilot(), tasks=8, versions=100), pilot(), respondents=200)
    fixed = {"allow": {"a": "y", "b": "Some", "price": 1}}
    fits = [bp.fit(data, draws=100) for data in (pilot().data, later)]
    apart = pd.concat([bp.optimize(fit, **fixed).summary("debiased").loc[["value"]] for fit in fits])
    both = bp.fit(bp.combine(pilot().data, later), draws=100)
    value = bp.optimize(both, **fixed).summary("debiased").loc["value"]
    assert value["se"] == pytest.approx((apart["se"] ** -2).sum() ** -0.5, rel=0.1)
    mean = np.average(apart["estimate"], weights=apart["se"] ** -2)
    assert value["estimate"] == pytest.approx(mean, abs=value["se"] / 4)
