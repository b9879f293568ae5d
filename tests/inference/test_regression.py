"""The built-in regressions by Laplace, against statsmodels and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from statsmodels.discrete.conditional_models import ConditionalLogit

import bayespolicy as bp
from bayespolicy._arrays import MEMORY
from bayespolicy.data.conjoint import profile_outcomes, task_weights
from bayespolicy.inference.regression import likelihood
from bayespolicy.models import Linear, Logit
from bayespolicy.models.builtin import as_outcome_model
from tests.inference.studies import DESIGN, WORTH, additive, quiet_fit, study, weighted


def effect_coded(data):
    """Sum-to-zero columns for all main effects and pairs, made without the package; and their labels."""
    design, columns, labels = data.design, [], []
    for f, (factor, names) in enumerate(design.levels.items()):
        codes = np.vstack([np.eye(len(names) - 1), -np.ones(len(names) - 1)])[data.tasks.levels[..., f]]
        shown = ~data.tasks.is_none & data.tasks.shown[:, f, None]
        columns.append(np.moveaxis(codes * shown[..., None], -1, 0))
        labels.append([f"{factor}: {name}" for name in names[:-1]])
    table = {
        ("main", label): column for f in range(3) for label, column in zip(labels[f], columns[f], strict=True)
    }
    for f, g in ((0, 1), (0, 2), (1, 2)):
        for i, j in np.ndindex(len(labels[f]), len(labels[g])):
            table["interaction", f"{labels[f][i]} × {labels[g][j]}"] = columns[f][i] * columns[g][j]
    if data.tasks.offers_none:
        table["main", "(none)"] = 1.0 * data.tasks.is_none
    if data.n_alternatives == 1:
        table["main", "(intercept)"] = np.ones((data.n_tasks, 1))
    x = np.stack(list(table.values()), axis=-1)
    return list(table), x[:, 0] - x[:, 1] if data.n_alternatives == 2 else x[:, 0] if x.shape[1] == 1 else x


def assert_agrees(fit, labels, estimate, se):
    table = fit.summary().loc[labels]
    np.testing.assert_allclose(table.estimate, estimate, atol=1e-5)
    np.testing.assert_allclose(table.delta_se, se, rtol=1e-5)


def clustered(data):
    return {"cov_type": "cluster", "cov_kwds": {"groups": data.tasks.respondent, "use_correction": False}}


def small_sample(data):
    return np.sqrt(data.n_respondents / (data.n_respondents - 1))


def test_logit_agrees_with_statsmodels():
    data = study()
    labels, x = effect_coded(data)
    theirs = sm.Logit(data.outcome, x).fit(disp=0, **clustered(data))
    fit = quiet_fit(data, Logit("full"), covariance="cluster")
    assert_agrees(fit, labels, theirs.params, theirs.bse * small_sample(data))
    theirs = sm.Logit(data.outcome, x).fit(disp=0)
    assert_agrees(quiet_fit(data, Logit("full"), covariance="model"), labels, theirs.params, theirs.bse)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_weighted_logit_agrees_with_statsmodels_and_draws_are_rescaled():
    data = weighted(study())
    labels, x = effect_coded(data)
    theirs = sm.GLM(data.outcome, x, sm.families.Binomial(), var_weights=data.weights).fit(**clustered(data))
    fit = quiet_fit(data, Logit("full"), covariance="cluster", draws=4000)
    assert_agrees(fit, labels, theirs.params, theirs.bse * small_sample(data))
    np.testing.assert_allclose(fit.summary().posterior_sd, fit.summary().delta_se, rtol=0.05)
    plain = quiet_fit(data, Logit("full"), covariance="cluster", draws=4000, robust=False).summary()
    assert (plain.posterior_sd / plain.delta_se).mean() < 0.9


@pytest.mark.parametrize("alternatives", [1, 2])
@pytest.mark.parametrize("weigh", [lambda data: data, weighted])
def test_linear_agrees_with_statsmodels(alternatives, weigh):
    data = weigh(study(alternatives=alternatives))
    labels, x = effect_coded(data)
    regression = sm.WLS(data.outcome - 0.5 * (alternatives == 2), x, task_weights(data))
    theirs = regression.fit(**clustered(data))
    fit = quiet_fit(data, Linear("full"), covariance="cluster")
    assert_agrees(fit, labels, theirs.params, theirs.bse * small_sample(data))
    theirs = regression.fit()
    assert_agrees(quiet_fit(data, Linear("full"), covariance="model"), labels, theirs.params, theirs.bse)


@pytest.mark.parametrize("none", [False, True])
def test_more_alternatives_agree_with_statsmodels(none):
    data = study(respondents=60, alternatives=4, none=none)
    labels, x = effect_coded(data)
    model = ConditionalLogit(
        profile_outcomes(data).ravel(), np.vstack(x), groups=np.repeat(np.arange(len(x)), 4)
    )
    fit = quiet_fit(data, Logit("full"), covariance="model")
    theirs = model.fit(fit.summary().estimate[labels].to_numpy() + 0.01, method="newton")
    assert_agrees(fit, labels, theirs.params, theirs.bse)


@pytest.mark.parametrize("tasks", [3, 25])  # fewer tasks than coefficients, and more
def test_leverage_correction_is_bell_and_mccaffreys(tasks):
    data = study(respondents=30, tasks=tasks, alternatives=1)
    labels, x = effect_coded(data)
    bread = np.linalg.inv(x.T @ x)
    estimate = bread @ x.T @ data.outcome
    scores = []
    for rows in np.arange(len(x)).reshape(30, -1):
        root = scipy.linalg.sqrtm(np.eye(tasks) - x[rows] @ bread @ x[rows].T)
        scores.append(x[rows].T @ np.linalg.solve(root, data.outcome[rows] - x[rows] @ estimate))
    fit = quiet_fit(data, Linear("full"))
    assert fit.covariance == "cluster, leverage-corrected"
    assert_agrees(fit, labels, estimate, np.linalg.norm(np.array(scores) @ bread, axis=0))


def test_one_unweighted_task_each_needs_no_clustering():
    assert quiet_fit(study(tasks=1), Logit("none")).covariance == "model"
    assert quiet_fit(weighted(study(tasks=1)), Logit("none")).covariance == "cluster, leverage-corrected"


def test_a_design_matrix_in_chunks_changes_nothing():
    model, data = as_outcome_model(Logit(groups="side")).bind(weighted(study(alternatives=3)))
    whole, chunked = likelihood.Likelihood(model, data), likelihood.Likelihood(model, data, memory=0)
    assert whole.matrix() is not None
    assert chunked.matrix() is None
    point = np.random.default_rng(0).normal(0, 0.3, whole.size)
    root = np.linalg.cholesky(whole.expand(point).information + np.eye(whole.size))

    def figures(each):
        scores = each.task_scores(point, slice(0, 5), data.n_tasks)
        return *each.expand(point), *scores, *(each.score_products(point, 1.0, r) for r in (None, root))

    for one, other in zip(figures(whole), figures(chunked), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-9)


@pytest.mark.slow
def test_held_out_log_loss_on_ono_and_burden(presidential):
    data = presidential
    fold = data.respondent_ids.astype(int)[data.tasks.respondent] % 5
    for model, bound in ((Logit(), 0.6845), (Logit(groups="R_Partisanship"), 0.666)):
        fits = [quiet_fit(data.take(fold != k), model, draws=100, covariance="model") for k in range(5)]
        losses = [fit.log_loss(data.take(fold == k)) for k, fit in enumerate(fits)]
        assert np.average(losses, weights=np.bincount(fold)) <= bound


@pytest.mark.parametrize(
    ("model", "form"),
    [
        (Logit(groups="side", stages="a"), {}),
        (Logit("none"), {"alternatives": 3}),
        (Logit([("a", "c")]), {"alternatives": 4, "none": True}),
        (Linear(groups="side"), {"alternatives": 1}),
        (Linear("full"), {}),
    ],
)
@pytest.mark.parametrize("memory", [MEMORY, 0])
def test_the_slope_is_that_of_the_whole_expansion(model, form, memory):
    whole = likelihood.Likelihood(*as_outcome_model(model).bind(weighted(study(**form))), memory)
    coefficients = np.random.default_rng(0).normal(0, 0.3, whole.size)
    for quick, slow in zip(whole.slope(coefficients), whole.expand(coefficients), strict=False):
        np.testing.assert_allclose(quick, slow, atol=1e-9)


def test_separation_is_refused_without_a_prior_and_reported_with_one():
    data = study(lambda tasks: additive(tasks) + 50 * tasks.onehot[..., 0])
    with pytest.raises(bp.InputError, match=r"separation.*'a'"):
        quiet_fit(data, Logit("full"))
    with pytest.warns(bp.AnalysisWarning, match=r"'a'.*separation"):
        assert quiet_fit(data, Logit("none")).summary().estimate.abs().max() < 6


def test_a_factor_that_repeats_another_is_not_identified():
    data = study()
    data = replace(data, tasks=replace(data.tasks, levels=data.tasks.levels[..., [0, 1, 1]]))
    with pytest.raises(bp.InputError, match=r"do not identify.*interactions='shrunk'"):
        quiet_fit(data, Logit("full"))
    with pytest.warns(bp.AnalysisWarning, match="do not identify 2 of the 5"):
        quiet_fit(data, Logit("none"))


def test_a_level_never_seen_is_left_to_the_prior_and_says_so():
    data = study(respondents=400)
    data = data.take((data.tasks.levels[..., 2] < 2).all(axis=1))
    with pytest.warns(bp.AnalysisWarning, match=r"'c'.*prior alone"):
        table = quiet_fit(data, Logit("none")).summary().loc["main"]
    assert table.delta_se["c: r"] > 1 > 0.2 > table.delta_se["a: x"]
    with pytest.warns(bp.AnalysisWarning, match=r"'c'.*prior alone"):
        shrunk = quiet_fit(data).summary()
    # Under the default, that prior is the learned one: a level's share of two contrasts.
    prior_sd = shrunk.loc["main_scale", "estimate"].item() * (2 / 3) ** 0.5
    assert shrunk.loc["main"].delta_se["c: r"] == pytest.approx(prior_sd, rel=0.02)
    with pytest.raises(bp.InputError, match="do not identify"):
        quiet_fit(data, Linear())


def test_a_restricted_design_is_identified_without_a_penalty():
    design = bp.Design(DESIGN.levels, forbid=[{"b": ["1", "2"], "c": ["p"]}])
    data = study(design=design, alternatives=1)
    x = effect_coded(data)[1]
    fit = quiet_fit(data, Linear("full"), draws=4000)
    assert fit.draws["interaction_raw"].shape[-1] == 8 - 2
    np.testing.assert_allclose(fit.predict(data), x @ np.linalg.lstsq(x, data.outcome)[0], atol=0.006)


@pytest.mark.parametrize("model", [Logit(), Logit("full"), Linear()], ids=repr)
def test_a_factor_with_one_level_changes_nothing(model):
    data = study()
    levels = np.pad(data.tasks.levels, ((0, 0), (0, 0), (0, 1)))
    wider = replace(data.tasks, design=bp.Design({**DESIGN.levels, "d": ["only"]}), levels=levels)
    table, expected = quiet_fit(replace(data, tasks=wider), model).summary(), quiet_fit(data, model).summary()
    pd.testing.assert_frame_equal(table.loc[expected.index], expected)
    assert (table.loc["main", "d: only"] == 0).all()


def test_a_single_respondent():
    data = study(respondents=1, tasks=300)
    with pytest.warns(bp.AnalysisWarning, match="one respondent"):
        assert quiet_fit(data).covariance == "model"
    for options in ({"covariance": "cluster"}, {"robust": True}):
        with pytest.raises(bp.InputError, match="more than one respondent"):
            quiet_fit(data, **options)


def test_the_seed_fixes_the_draws():
    first, again, other = (quiet_fit(study(), seed=seed).draws["main_raw"] for seed in (3, 3, 4))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3), st.floats(-1e3, 1e3))
def test_the_units_and_order_of_ratings_do_not_matter(seed, unit, origin):
    data = study(respondents=40, alternatives=1)
    changed = replace(data, outcome=origin + unit * data.outcome).take(
        np.random.default_rng(seed).permutation(200)
    )
    first, second = (quiet_fit(d, draws=4).summary().loc["main"].iloc[:-1, :2] for d in (data, changed))
    np.testing.assert_allclose(second / unit, first, atol=1e-4)


def test_predictions_and_log_loss_are_posterior_means():
    data = weighted(study())
    fit = quiet_fit(data, Logit("none"), draws=60)
    basis = scipy.linalg.block_diag(*(scipy.linalg.helmert(size).T for size in DESIGN.sizes))
    worth = fit.draws["main_raw"].reshape(60, -1) @ basis.T
    chance = expit((data.tasks.onehot[:, 0] - data.tasks.onehot[:, 1]) @ worth.T).mean(axis=1)
    np.testing.assert_allclose(fit.predict(data), chance)
    expected = -np.average(np.log(np.where(data.outcome, chance, 1 - chance)), weights=data.weights)
    assert fit.log_loss(data) == pytest.approx(expected)
    assert np.abs(worth.mean(axis=0) - WORTH).max() < 0.25
    reversed_design = bp.Design({factor: labels[::-1] for factor, labels in reversed(DESIGN.levels.items())})
    levels = (np.array(DESIGN.sizes) - 1 - data.tasks.levels)[..., ::-1]
    recoded = replace(data, tasks=replace(data.tasks, design=reversed_design, levels=levels))
    np.testing.assert_allclose(fit.predict(recoded), chance)
    with pytest.raises(bp.InputError, match="'z', which the fitted study did not have"):
        fit.predict(study(design=bp.Design({**DESIGN.levels, "a": ["x", "z"]})))
    with pytest.raises(bp.InputError, match="tasks of 2 alternatives"):
        fit.predict(study(alternatives=3))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "gibbs"}, "Unknown method"),
        ({"draws": 10, "chains": 4}, "multiple of 4"),
        ({"warmup": 10}, "no warm-up"),
        ({"method": "svi", "warmup": 10}, "no warm-up"),
        ({"robust": "yes"}, "True, False or None"),
        ({"model": Logit}, "parentheses"),
        ({"model": Logit(groups="region")}, "not among the study's covariates"),
        ({"model": Logit([("a", "z")])}, "Unknown factor"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(bp.InputError, match=message):
        bp.fit(study(respondents=40), **settings)
