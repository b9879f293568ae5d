"""Legitimate but unusual designs and posteriors, in which a shortcut could go wrong unnoticed."""

import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import expit, softmax

import bayespolicy as bp
from bayespolicy.data.design import space_of
from tests import literal
from tests.support import case, case_fit, case_game, observe, rating_model, spread_draws, study, utility_model

pytestmark = pytest.mark.filterwarnings("ignore:.*no debiased value:bayespolicy.AnalysisWarning")
SPEC = case("average_kl")
DESIGN = bp.Design(SPEC["levels"])


@pytest.mark.slow
def test_one_factor_that_varies():
    design, main = (
        bp.Design({"only": ["one"], "colour": ["blue", "green", "red"]}),
        np.array([[0, 0.4, 0, -0.7]]),
    )
    fit = bp.Fit.from_draws(utility_model, study(design), spread_draws(main, 0.03, pair=np.zeros((4, 4))))
    table = bp.optimize(fit, bp.KL(0.1)).summary()
    payoff = expit(main[0, 1:, None] - main[0, 1:]).mean(axis=1)
    np.testing.assert_allclose(table["estimate"], [1, *softmax(payoff / 0.1)], atol=1e-8)
    assert table["delta_se"].iloc[0] == 0


def rating_fit(main, pair):
    return bp.Fit.from_draws(
        rating_model, study(DESIGN, alternatives=1), {"main": main[None], "pair": pair[None]}
    )


@pytest.mark.slow
def test_an_additive_payoff_has_no_mean_field_gap_however_many_draws():
    main = SPEC["main"] + np.random.default_rng(0).normal(0, 0.3, (400, 1, 13))
    diagnostics = bp.optimize(rating_fit(main, np.zeros((400, 13, 13))), bp.KL(0.5)).diagnostics
    assert diagnostics["mean_field_gap"] == pytest.approx(0, abs=1e-12)


def test_an_interaction_that_few_draws_have_is_kept():
    main, pair = (
        SPEC["main"] + np.random.default_rng(0).normal(0, 0.01, (400, 1, 13)),
        np.zeros((400, 13, 13)),
    )
    pair[[5, 7, 140], 0, 9] = pair[[5, 7, 140], 9, 0] = 3.0
    result, x = bp.optimize(rating_fit(main, pair), bp.KL(1.0)), literal.profiles(DESIGN)
    expected = literal.joint(x, result.summary()["estimate"]) @ literal.utility(x, main[140], pair[140])[0]
    assert float(result.tree["posterior"]["recommended"][0, 140]) == pytest.approx(expected)


def test_late_draws_with_a_second_peak_find_it():
    main, pair = np.random.default_rng(0).normal(0, 0.01, (400, 1, 13)), np.zeros((400, 13, 13))
    main[:, 0, [9, 11]] += 0.3
    pair[390:, 10, 12] = pair[390:, 12, 10] = 2.0
    pair[390:, 9, 11] = pair[390:, 11, 9] = 0.6
    result, x = bp.optimize(rating_fit(main, pair), bp.KL(0.2)), literal.profiles(DESIGN)
    _, value = literal.best_policy(DESIGN, literal.utility(x, main[395], pair[395])[0], 0.2)
    assert float(result.tree["posterior"]["value"][0, 395]) == pytest.approx(value, abs=1e-6)


@pytest.mark.slow
def test_a_rule_that_fails_only_in_the_draws_is_left_for_a_finer_one():
    def model(tasks, outcome=None):
        utility = tasks.onehot @ numpyro.sample("main", dist.Normal(0, 1).expand([27]).to_event(1))
        observe(tasks, jnp.subtract(*utility.T), outcome)

    rng, design = np.random.default_rng(0), bp.Design({f"f{i}": ["a", "b", "c"] for i in range(9)})
    main = rng.normal(0, 0.15, 27) + rng.normal(0, 0.02, (1, 100, 27))
    main[0, :, 0] += 2.5 * np.concatenate(
        [half := rng.normal(size=50), -half]
    )  # a level that was hardly seen
    fit = bp.Fit.from_draws(model, study(design), {"main": main})
    result, exact = (bp.optimize(fit, bp.KL(0.05), integration=rule) for rule in ("auto", "exact"))
    assert result.diagnostics["integration"] == "exact"
    np.testing.assert_allclose(*(bp.decide(x, fit).summary()["bayes"] for x in (result, exact)), atol=1e-7)
    with pytest.warns(bp.AnalysisWarning, match="more extreme draws"):
        bp.optimize(fit, bp.KL(0.05), integration="moments")


def test_a_decisiveness_past_the_grid_is_refused():
    game = case_game(case("game_rivals_rounds"))
    first = replace(game.first, primary=replace(game.first.primary, decisiveness=1e4))
    with pytest.raises(bp.InputError, match="Lower `decisiveness`"):
        bp.minimax(case_fit("game_rivals_rounds"), replace(game, first=first))


def test_a_field_widens_only_the_factors_that_it_names():
    design = bp.Design({"party": ["D", "R"], "job": ["a", "b", "c"]}, forbid=[{"party": ["R"], "job": ["c"]}])
    reference = space_of(design).reference({"party": ["D"], "job": ["a"]})
    field = space_of(design).distribution({"job": {"a": 0.5, "b": 0.5}}, reference)
    np.testing.assert_allclose(field @ space_of(design).cell_levels, [1, 0, 0.5, 0.5, 0])


@pytest.mark.slow
def test_by_takes_only_the_groups_that_among_leaves():
    def model(tasks, outcome=None):
        main = numpyro.sample("main", dist.Normal(0, 1).expand([13]).to_event(1))
        sharpness = 1.0 + tasks.covariates["group"] + tasks.covariates["region"]
        observe(tasks, sharpness * ((tasks.onehot[:, 0] - tasks.onehot[:, 1]) @ main), outcome)

    data = case_fit("average_groups").data
    covariates = {**data.tasks.covariates, "region": (data.tasks.covariates["group"] > 0) * 1.0}
    data = replace(data, tasks=replace(data.tasks, covariates=covariates))
    fit = bp.Fit.from_draws(model, data, spread_draws(0.2 * np.array(SPEC["main"][0]), 0.01))
    result = bp.optimize(fit, bp.KL(0.2), by="group", among={"region": 1})
    assert list(result.summary("value").index.unique("group")) == ["red", "independent"]


def test_a_gain_that_is_only_noise_does_not_survive_debiasing():
    design = bp.Design({f"f{i}": list("abcde") for i in range(8)})
    fit = bp.fit(study(design, alternatives=1, respondents=400), bp.models.Linear("none"), draws=200)
    with warnings.catch_warnings(action="ignore", category=bp.AnalysisWarning):
        result = bp.optimize(fit)
    assert result.summary("value").loc["gain", "delta_low"] > 0  # the truth is 0
    gain = result.summary("debiased").loc["gain"]
    assert gain["low"] < 0 < gain["high"] or "debiased_untrusted" in [w.code for w in result.warnings]
