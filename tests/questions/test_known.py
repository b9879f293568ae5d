"""`respondents="known"`: the study's own respondents, each with their own draws."""

from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import expit

import bayespolicy as bp
from tests.inference.studies import quiet_fit
from tests.questions import voters
from tests.questions.voters import DOVE, DUEL, HAWK, draws_of, own_fit

pytestmark = pytest.mark.slow


def wins(fit):
    """``[draw, respondent]``: a hawk's chance against a dove."""
    ideology = voters.respondents(fit.data)["ideology"].to_numpy()
    return expit(np.outer(voters.SLOPES, ideology) + fit.draws["own"][0])


def test_a_value_is_the_mean_over_their_own_draws():
    table = bp.evaluate(own_fit(), HAWK, opponent=DOVE, respondents="known")
    np.testing.assert_allclose(draws_of(table)[:, 0], wins(own_fit()).mean(axis=1), atol=1e-9)
    assert table["estimate"].item() == pytest.approx(wins(own_fit()).mean(), abs=1e-9)


def test_any_covariate_splits_them_and_a_population_reweights_them():
    north = (voters.respondents(own_fit().data)["region"] == "North").to_numpy()
    expected = np.column_stack([wins(own_fit())[:, rows].mean(axis=1) for rows in (north, ~north)])
    table = bp.shares(own_fit(), DUEL, by="region", respondents="known")
    np.testing.assert_allclose(draws_of(table)[:, ::2], expected, atol=1e-9)
    cells = pd.DataFrame({"region": ["North", "South"], "weight": [0.9, 0.1]})
    weighted = bp.shares(own_fit(), DUEL, population=cells, respondents="known")
    np.testing.assert_allclose(draws_of(weighted)[:, 0], expected @ [0.9, 0.1], atol=1e-9)
    with pytest.raises(bp.InputError, match="made of known respondents"):
        bp.shares(own_fit(), DUEL, population=pd.DataFrame({"ideology": [0.5]}), respondents="known")


def test_no_wave_is_planned_for_a_figure_that_is_partly_about_them():
    new, known = (bp.shares(own_fit(), DUEL, respondents=who) for who in ("new", "known"))
    wave = bp.questionnaire(own_fit().data.design, tasks=2, versions=5)
    with pytest.raises(bp.InputError, match="will not answer again"):
        bp.expected_errors(bp.derive(np.subtract, new, known), wave, respondents=100)


def test_a_policy_for_them_is_solved_in_each_draw():
    result = bp.optimize(own_fit(), bp.KL(0.3), opponent=DOVE, allow={"age": "Old"}, respondents="known")
    expected = expit((wins(own_fit()).mean(axis=1) - 0.5) / 0.3)
    np.testing.assert_allclose(draws_of(result.summary())[:, 0], expected, atol=1e-6)
    assert result.summary("debiased")["estimate"].isna().all()
    assert result.settings["respondents"] == "known"


def two_camps(tasks, outcome=None):
    taste = numpyro.sample("taste", dist.Normal(0, 2).expand([2]).to_event(1))
    with numpyro.plate("respondent", tasks.n_respondents):
        camp = numpyro.sample("camp", dist.Categorical(np.array([0.5, 0.5])))
    bp.models.observe(tasks, taste[camp][tasks.respondent, None] * voters.hawk(tasks), outcome)


def test_their_latent_classes_are_drawn_given_their_answers():
    fit = bp.Fit.from_draws(two_camps, voters.study(), {"taste": np.tile([-1.5, 1.5], (1, 400, 1))})
    left = (voters.respondents(fit.data)["party"] == "Left").to_numpy()
    chance = fit.membership()["2"].to_numpy()[left]
    low, high = expit([-1.5, 1.5])
    table = bp.shares(fit, DUEL, among={"party": "Left"}, respondents="known").loc["hawk"]
    assert table["estimate"] == pytest.approx(low + (high - low) * chance.mean(), abs=3e-4)
    spread = (high - low) * np.sqrt(chance @ (1 - chance)) / len(chance)
    assert table["posterior_sd"] == pytest.approx(spread, rel=0.12)


def centred(tasks, outcome=None):
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    with numpyro.plate("respondent", tasks.n_respondents):
        own = numpyro.sample("own", dist.Normal(0, 1))
    bp.models.observe(tasks, (slope + own - own.mean())[tasks.respondent, None] * voters.hawk(tasks), outcome)


def test_respondents_whose_variables_are_tied_keep_one_another():
    own = np.random.default_rng(0).normal(1, 1, (24, 30))
    fit = bp.Fit.from_draws(centred, voters.study(30), {"slope": voters.SLOPES[None], "own": own[None]})
    expected = expit(voters.SLOPES[:, None] + own - own.mean(axis=1, keepdims=True)).mean(axis=1)
    np.testing.assert_allclose(draws_of(bp.shares(fit, DUEL, respondents="known"))[:, 0], expected, atol=1e-9)


def test_a_fit_without_their_draws_is_refused():
    fit = bp.Fit.from_draws(voters.own_taste, voters.study(), {"slope": voters.SLOPES[None]})
    with pytest.raises(bp.InputError, match="no draws of 'own'"):
        bp.shares(fit, DUEL, respondents="known")


def own_mean(tasks, outcome=None):
    mean = numpyro.sample("mean", dist.Normal(0, 0.01))
    with numpyro.plate("respondent", tasks.n_respondents):
        own = numpyro.sample("own", dist.Normal(0, 1.5))
    bp.models.observe(tasks, (mean + own)[tasks.respondent, None] * voters.hawk(tasks), outcome)


def test_a_survey_weight_does_not_change_what_is_known_of_one_respondent():
    data = voters.study(60)
    weights = np.where(np.arange(60) % 3, 0.1, 2.8)
    fit = quiet_fit(replace(data, weights=weights[data.tasks.respondent]), own_mean, method="hmc")
    grid = np.linspace(-8, 8, 401)
    lead = voters.hawk(data.tasks) @ [1, -1] * (2 * data.outcome - 1)
    density = np.exp(-(grid**2) / 4.5) * expit(np.outer(lead, grid)).reshape(60, 4, -1).prod(axis=1)
    density /= density.sum(axis=1, keepdims=True)
    mean = density @ grid
    sd = np.sqrt(density @ grid**2 - mean**2)
    handed_back = bp.Fit.from_draws(own_mean, fit.data, fit.draws, robust=False)
    for each in (fit, handed_back):
        table = 2 * bp.utilities(each, by="respondent").xs("Hawk", level="level")
        np.testing.assert_allclose(table["posterior_mean"], mean, atol=0.2)
        np.testing.assert_allclose(table["posterior_sd"], sd, rtol=0.15)
