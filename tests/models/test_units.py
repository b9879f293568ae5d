"""Answers do not depend on a numeric factor's unit, or on what a task's prices share. Data are simulated."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers

import bayespolicy as bp

pytestmark = pytest.mark.slow

TASKS = 600
QUIET = {"progress": False}
SLOPE = ("main", "price: per unit")


def houses(unit=1.0, pivot=0.0, seed=0):
    """The true slope is −0.12 a unit, and a garage is worth 5. Budgets have the deviation `pivot`."""
    rng = np.random.default_rng(0)
    price, garage = rng.choice([10, 15, 20, 25, 30], (TASKS, 2)), rng.integers(0, 2, (TASKS, 2))
    won = (-0.12 * price + 0.6 * garage + rng.gumbel(size=(TASKS, 2))).argmax(axis=1)
    budget = np.round(pivot * np.random.default_rng(seed).exponential(size=(TASKS, 1)))
    table = pd.DataFrame({"price": unit * (price + budget).ravel(), "garage": garage.ravel()})
    table = table.assign(y=np.eye(2, dtype=int)[won].ravel(), task=table.index // 2, id=table.index // 10)
    table["half"] = np.where(table["id"] % 2, "odd", "even")
    roles = {"outcome": "y", "respondent": "id", "task": "task", "covariates": ["half"]}
    return bp.read(table, **roles, factors=["price", "garage"], numeric=["price"])


def slopes(data, model):
    return bp.fit(data, model, draws=40, **QUIET).summary().loc[SLOPE, ["estimate", "delta_se"]].to_numpy()


@settings(max_examples=4)
@given(st.sampled_from([1e-4, 0.01, 3, 1e6]), st.sampled_from([0, 50, 1000, 1e5]), st.integers(0, 9))
def test_neither_the_unit_nor_a_constant_in_each_task_changes_an_additive_slope(unit, pivot, seed):
    model = bp.models.Logit("none", groups="half")
    np.testing.assert_allclose(unit * slopes(houses(unit, pivot, seed), model), slopes(houses(), model), 1e-3)


def test_the_default_model_does_not_shrink_the_slope_of_a_pivoted_design():
    estimate, se = slopes(houses(pivot=500), bp.models.Logit())
    unpenalised, its_se = slopes(houses(), bp.models.Logit("full"))
    assert abs(estimate - unpenalised) < se / 2 < 0.6 * its_se


def pieces(tasks, outcome=None):
    utility = bp.models.part_worths(tasks, shrink=True) + bp.models.respondent_effects(
        tasks, covariates="half"
    )
    bp.models.observe(tasks, utility, outcome)


def signed_pieces(tasks, outcome=None):
    utility = bp.models.respondent_effects(tasks, negative="price", covariates="half")
    bp.models.observe(tasks, utility, outcome)


@pytest.mark.parametrize(
    "model",
    [
        bp.models.Hierarchical(["half"]),
        bp.models.Hierarchical(["half"], negative=["price"]),
        bp.models.Mixture(2),
        pieces,
        signed_pieces,
    ],
    ids=["Hierarchical", "signed", "Mixture", "pieces", "signed pieces"],
)
def test_the_prior_of_an_additive_model_predicts_alike_however_the_prices_are_pivoted(model):
    def log_odds(data):
        with jax.enable_x64():
            return np.asarray(
                handlers.trace(handlers.seed(model, 0)).get_trace(data.tasks)["outcome"]["fn"].logits
            )

    np.testing.assert_allclose(log_odds(houses(0.01, 1000)), log_odds(houses()), atol=1e-7)


def test_the_sampler_of_a_regression_keeps_to_the_stretched_prior():
    model = bp.models.Logit(groups="half")

    def in_one_group(method):
        table = bp.fit(houses(pivot=500), model, method=method, **QUIET).summary()
        return bp.derive(lambda rows: rows[SLOPE] + rows["group", "odd | price: per unit"], table).iloc[0]

    laplace, hmc = in_one_group("laplace"), in_one_group("hmc")
    assert abs(hmc.posterior_mean - laplace.posterior_mean) < 0.25 * laplace.posterior_sd
    assert hmc.posterior_sd == pytest.approx(laplace.posterior_sd, rel=0.15)


def test_every_answer_follows_the_unit_and_the_worth_of_a_garage_ignores_the_pivot():
    def answers(unit, pivot=0):
        fit = bp.fit(houses(unit, pivot), bp.models.Logit("none"), draws=100, **QUIET)
        worth = bp.willingness_to_pay(fit, "price", **QUIET).loc[("garage", "1")] / unit
        if pivot:
            return [worth]
        shares = bp.shares(fit, pd.DataFrame({"price": [12 * unit, 21 * unit], "garage": [0, 1]}), **QUIET)
        result = bp.optimize(fit, bp.KL(0.1), **QUIET)
        return [worth, shares, result.summary(), result.summary("debiased")]

    plain = answers(1)
    assert plain[0]["delta_low"] < 5 < plain[0]["delta_high"]
    for ours, theirs in [*zip(plain, answers(1e-3), strict=True), (plain[0], *answers(1, 800))]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)
