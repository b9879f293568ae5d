"""The pieces, against the built-in models and against sums worked out in NumPy."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from scipy import stats
from scipy.special import expit, softmax

import bayespolicy as bp
from bayespolicy.models import (
    Hierarchical,
    Logit,
    factor_columns,
    interactions,
    observe,
    part_worths,
    respondent_effects,
)
from bayespolicy.models.builtin import as_outcome_model
from tests.inference.studies import DESIGN, study
from tests.models.studies import hiding, padded, random_parameters, ranked, run, with_tasks

PAIRS = study(respondents=6)
WITH_NONE = study(respondents=6, alternatives=3, none=True)
RATINGS = study(respondents=6, alternatives=1)
YES_OR_NO = with_tasks(RATINGS, PAIRS.outcome)
TIED = with_tasks(PAIRS, np.where(np.arange(30) % 4, PAIRS.outcome, 0.5))


def shrunk_logit(tasks, outcome=None):
    observe(tasks, part_worths(tasks, sd=1, shrink=True, name="main") + interactions(tasks), outcome)


def hierarchical(tasks, outcome=None):
    own = respondent_effects(tasks, covariates=["side", "age"], name="own")
    observe(tasks, part_worths(tasks, name="main") + own, outcome)


def traced(piece, data, *arguments, **settings):
    """Run a piece without computing anything."""
    return jax.eval_shape(lambda: handlers.seed(piece, 0)(data.tasks, *arguments, **settings))


@pytest.mark.parametrize("data", [TIED, hiding(padded(WITH_NONE), 1)], ids=["ties", "padded"])
def test_they_make_the_logit_and_show_what_predicts(data):
    params = random_parameters(Logit(), data)
    (ours,), (theirs,) = run(shrunk_logit, params, data), run(Logit(), params, data)
    assert ours["density"] == pytest.approx(theirs["density"], rel=1e-12)
    effects = as_outcome_model(Logit()).effects(data.tasks)
    for name in ("main", "interaction"):
        expected = effects[name].matrix @ params[f"{name}_raw"] * params[f"{name}_scale"]
        np.testing.assert_allclose(ours[name], expected, atol=1e-12)
    np.testing.assert_allclose(np.add.reduceat(ours["main"][:8], DESIGN.offsets[:-1]), 0, atol=1e-12)


def test_they_make_the_hierarchical_model_and_show_what_predicts():
    data, model = WITH_NONE, Hierarchical(["side", "age"])
    params = random_parameters(model, data)
    sites = {"spread": "sd_raw", "correlation": "correlation_raw", "respondent_raw": "raw"}
    sites |= {"covariate_raw": "shift_raw", "covariate_scale": "shift_scale"}
    renamed = {f"own_{sites[site]}" if site in sites else site: value for site, value in params.items()}
    (ours,), (theirs,) = run(hierarchical, renamed, data), run(model, params, data)
    assert ours["density"] == pytest.approx(theirs["density"], rel=1e-12)
    columns = np.concatenate([data.tasks.onehot, data.tasks.is_none[..., None]], axis=-1)
    own = (ours["main"] + ours["own"])[data.tasks.respondent]
    np.testing.assert_allclose(np.einsum("tal,tl->ta", columns, own), ours["utility"], atol=1e-10)
    effects = as_outcome_model(model).effects(data.tasks)
    draws = {site: value[None, None] for site, value in params.items()}
    np.testing.assert_allclose(ours["own_shift"].ravel(), effects["covariate"].derive(draws)[0, 0])
    root = effects["main"].matrix @ np.diag(params["spread"]) @ params["correlation"]
    np.testing.assert_allclose(ours["own_correlation"] * np.outer(*[ours["own_sd"]] * 2), root @ root.T)


def test_part_worths_of_some_factors_leave_the_rest_out():
    def model(tasks, outcome=None):
        observe(
            tasks, part_worths(tasks, ["c", "a"]) + part_worths(tasks, [], constant=True, name="out"), outcome
        )

    tasks = WITH_NONE.tasks
    (found,) = run(model, random_parameters(model, WITH_NONE), WITH_NONE)
    a, c = np.split(found["part_worth"], [2])
    expected = np.where(tasks.is_none, found["out"], a[tasks.levels[..., 0]] + c[tasks.levels[..., 2]])
    np.testing.assert_allclose(found["utility"], expected)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.integers(1, 4))
def test_any_design_gets_a_utility_for_each_alternative(sizes, alternatives):
    design = bp.Design({f"f{i}": list("abcd")[:size] for i, size in enumerate(sizes)})
    data = study(lambda tasks: np.zeros(tasks.is_none.shape), 3, 2, alternatives, design=design)
    for piece in (part_worths, interactions):
        assert traced(piece, data).shape == (6, alternatives)


def test_a_factors_columns_are_found_by_name():
    tasks = hiding(WITH_NONE, 1).tasks
    shown = tasks.shown[:, 1, None] & ~tasks.is_none
    np.testing.assert_array_equal(
        factor_columns(tasks, "b"), np.eye(3)[tasks.levels[..., 1]] * shown[..., None]
    )
    np.testing.assert_array_equal(factor_columns(tasks, "b", "3"), tasks.levels[..., 1] == 2)


def test_a_lapse_is_an_even_choice_among_the_possible_answers():
    rng, rate = np.random.default_rng(0), np.linspace(0, 1, 30)
    studies = [TIED, YES_OR_NO, padded(WITH_NONE), ranked(15)]
    utility = rng.normal(0, 3, (30, 4))

    def model(tasks, outcome=None):
        observe(tasks, utility[:, : tasks.levels.shape[1]], outcome, lapse=rate)

    pair, single, *several = (found["log likelihood"] for found in run(model, {}, *studies))
    for found, data, logits in (
        (pair, TIED, utility[:, 0] - utility[:, 1]),
        (single, YES_OR_NO, utility[:, 0]),
    ):
        chance = (1 - rate) * expit(logits) + rate / 2
        np.testing.assert_allclose(
            found, data.outcome * np.log(chance) + (1 - data.outcome) * np.log1p(-chance)
        )
    for found, data in zip(several, studies[2:], strict=True):
        available = data.tasks.available
        shares = softmax(np.where(available, utility[:, : data.n_alternatives], -np.inf), axis=1)
        chance = (1 - rate) * shares[np.arange(30), data.outcome] + rate / available.sum(axis=1)
        np.testing.assert_allclose(found, np.log(chance))


def test_a_rating_is_normal_around_its_utility():
    def model(tasks, outcome=None):
        observe(tasks, part_worths(tasks), outcome)

    params = random_parameters(model, RATINGS)
    (found,) = run(model, params, RATINGS)
    mean = RATINGS.tasks.onehot[:, 0] @ found["part_worth"][:-1] + found["part_worth"][-1]
    np.testing.assert_allclose(
        found["log likelihood"], stats.norm(mean, params["noise"]).logpdf(RATINGS.outcome)
    )


@pytest.mark.slow
def test_the_summary_shows_labelled_effects_and_no_contrasts():
    def model(tasks, outcome=None):
        utility = part_worths(tasks) + interactions(tasks, [("b", "a")], shrink=False)
        observe(tasks, utility + respondent_effects(tasks, "c", covariates="side"), outcome)

    one, other = (random_parameters(model, WITH_NONE, seed) for seed in (0, 1))
    draws = {site: np.stack([one[site], other[site]])[None] for site in one}
    table = bp.Fit.from_draws(model, WITH_NONE, draws).summary().estimate
    assert list(table["part_worth"].index) == [*(f"{f}: {label}" for f, label in DESIGN.labels), "(none)"]
    assert table["interaction"].index[1] == "a: x × b: 2"
    assert list(table["respondent_effect_sd"].index) == ["c: p", "c: q", "c: r"]
    assert all("side: " in term and "c: " in term for term in table["respondent_effect_shift"].index)
    assert all(term.count("c: ") == 2 for term in table["respondent_effect_correlation"].index)
    assert not [name for name, _ in table.index if "_raw" in name]


VARYING = replace(PAIRS, tasks=replace(PAIRS.tasks, covariates={"age": np.arange(30.0)}))
UTILITY = np.zeros((30, 2))


@pytest.mark.parametrize(
    ("message", "piece", "data", "arguments", "settings"),
    [
        ("Unknown factor: 'd'", part_worths, PAIRS, ["d"], {}),
        ("`factors` must list", part_worths, PAIRS, [["a", "a"]], {}),
        ("`sd` must be", part_worths, PAIRS, [], {"sd": -1}),
        ("`pairs` must be a list of pairs", interactions, PAIRS, [("a", "b")], {}),
        ("is taken", respondent_effects, PAIRS, [], {"name": "respondent"}),
        ("constant within respondents", respondent_effects, VARYING, [], {"covariates": "age"}),
        ("Unknown level", factor_columns, PAIRS, ["a", "z"], {}),
        (r"must be \[task, alternative\]", observe, WITH_NONE, [UTILITY[:, 0], None], {}),
        ("must be a probability", observe, PAIRS, [UTILITY, None], {"lapse": 5}),
        (r"lapse\[tasks.respondent\]", observe, PAIRS, [UTILITY, None], {"lapse": np.zeros(6)}),
        ("`lapse` is for choices", observe, RATINGS, [UTILITY[:, 0], None], {"lapse": 0.1}),
        ("`noise` is for ratings", observe, PAIRS, [UTILITY, None], {"noise": 1.0}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments(message, piece, data, arguments, settings):
    with pytest.raises(bp.InputError, match=message):
        traced(piece, data, *arguments, **settings)
