"""Allocations and ties, which vary less than the choices that a model expects."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.models import Logit
from tests.inference.studies import quiet_fit
from tests.readers.test_answers import MARKET, WORTH, answered, read

POINTS = 10  # that each simulated respondent places, one at a time


def allocations(tasks=600):
    """One task for each respondent, so that nothing else calls for clustering."""
    return read(answered("allocation", 2, tasks).eval("id = task"), coding="allocation")


def test_intervals_have_the_spread_of_the_points_and_not_of_one_choice():
    data = allocations()
    own, table = (quiet_fit(data, Logit("none"), covariance=x).summary() for x in ("model", "auto"))
    for column in ("delta_se", "posterior_sd"):
        np.testing.assert_allclose(table[column], own["delta_se"] / POINTS**0.5, rtol=0.15)


@pytest.mark.slow
def test_draws_alone_give_the_debiased_value_that_the_mode_does():
    data = allocations()
    own = quiet_fit(data, Logit("none"), covariance="model")
    fits = [quiet_fit(data, Logit("none")), bp.Fit.from_draws(Logit("none"), data, own.draws), own]
    mode, drawn, cautious = (bp.optimize(x, bp.KL(0.3)).summary("debiased").loc["gain"] for x in fits)
    assert mode["optimism"] == pytest.approx(cautious["optimism"] / POINTS, rel=0.2)
    assert drawn["optimism"] == pytest.approx(mode["optimism"], rel=0.25)
    assert drawn["se"] == pytest.approx(mode["se"], rel=0.15)
    assert drawn["estimate"] == pytest.approx(mode["estimate"], abs=0.3 * mode["se"])


@pytest.mark.slow
def test_a_right_model_passes_its_check_though_some_answers_are_ties():
    data = read(answered("choice", 2, 1800))
    second_level = data.tasks.onehot[..., 1::2]
    assert data.design.factors == tuple(MARKET)
    chance = expit((second_level[:, 0] - second_level[:, 1]) @ WORTH)
    data = replace(data, outcome=np.random.default_rng(0).binomial(2, chance) / 2)
    table = quiet_fit(data, Logit("none"), draws=400).check()
    assert table.attrs["p_value"] > 0.05
    means = bp.marginal_means(data)["estimate"]
    np.testing.assert_allclose(table["observed"]["mean"], means)
