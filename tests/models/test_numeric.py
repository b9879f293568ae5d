"""Numeric factors in the built-in models: one slope on the exact values, whatever the unit."""

from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpyro import handlers
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.data.design import design_from_json, design_to_json, space_of
from bayespolicy.models.builtin import as_outcome_model
from bayespolicy.programs.contract import inspect_program

pytestmark = pytest.mark.slow

TASKS = 800
FAST = {"draws": 100, "progress": False}


def table(seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "task": np.arange(2 * TASKS) // 2,
            "price": rng.uniform(1, 5, 2 * TASKS),
            "brand": rng.choice(["A", "B"], 2 * TASKS),
            "size": rng.choice(["S", "L"], 2 * TASKS),
        }
    )
    utility = (frame["brand"] == "B") * (0.2 + 0.2 * frame["price"]) - 0.7 * frame["price"]
    noisy = utility + rng.gumbel(size=2 * TASKS)
    return frame.assign(chosen=(noisy == noisy.groupby(frame["task"]).transform("max")).astype(int))


def read(frame):
    factors = ["price", "brand", "size"]
    return bp.read(frame, outcome="chosen", task="task", factors=factors, numeric=["price"])


@pytest.fixture(scope="module")
def fit():
    return bp.fit(read(table()), bp.models.Logit("full"), **FAST)


def own_program(tasks, outcome=None):
    utility = numpyro.sample("slope", dist.Normal(0, 2)) * tasks.numeric["price"] ** 2
    bp.models.observe(tasks, utility, outcome)


def pieces(tasks, outcome=None):
    utility = bp.models.part_worths(tasks) + bp.models.interactions(tasks)
    bp.models.observe(tasks, utility + bp.models.respondent_effects(tasks, ["price"]), outcome)


def test_slopes_are_those_of_statsmodels_in_the_factors_own_unit(fit):
    frame = table()
    shares = list(fit.data.design.probabilities["price"].values())
    price = frame["price"] - np.dot(shares, fit.data.design.numeric["price"])
    brand = np.where(frame["brand"] == "B", 1, -1)
    size = np.where(frame["size"] == "S", 1, -1)
    x = np.column_stack([price, brand, size, price * brand, price * size, brand * size])
    expected = sm.Logit(frame["chosen"][::2].to_numpy(), x[::2] - x[1::2]).fit(disp=0)
    rows = [("main", "price: per unit"), ("main", "brand: B"), ("interaction", "price: per unit × brand: B")]
    summary = fit.summary().loc[rows]
    np.testing.assert_allclose(summary["estimate"], expected.params[[0, 1, 3]], rtol=1e-5)
    np.testing.assert_allclose(summary["delta_se"], expected.bse[[0, 1, 3]], rtol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        bp.models.Logit(),
        bp.models.Linear(),
        bp.models.Hierarchical(),
        bp.models.Mixture(2, interactions="shrunk"),
        replace(as_outcome_model(bp.models.Transformer(4, 1)), three_way=True).given,
        pieces,
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_model_reads_the_exact_values_and_ignores_their_unit(model):
    def prediction(tasks):
        trace = handlers.trace(handlers.seed(model, 0)).get_trace(tasks.take(np.arange(8)))
        return np.asarray(trace["outcome"]["fn"].mean)

    frame = table()
    tasks = read(frame).tasks
    with jax.enable_x64():
        rescaled = read(frame.assign(price=1e4 * frame["price"] / 3 + 17)).tasks
        np.testing.assert_allclose(prediction(rescaled), prediction(tasks), rtol=1e-8)
        np.testing.assert_array_equal(
            prediction(replace(tasks, levels=tasks.levels * [0, 1, 1])), prediction(tasks)
        )
        assert not np.allclose(prediction(replace(tasks, _exact=None)), prediction(tasks), rtol=1e-6)


def test_predictions_use_exact_values_whatever_levels_the_new_study_has():
    fit = bp.fit(read(table()), own_program, method="laplace", **FAST)
    slopes = fit.draws["slope"].reshape(-1, 1)
    frame = table(seed=1)
    squares = frame["price"].to_numpy().reshape(-1, 2) ** 2
    expected = expit(slopes * (squares[:, 0] - squares[:, 1])).mean(axis=0)
    np.testing.assert_allclose(fit.predict(read(frame)), expected, rtol=1e-9)
    with pytest.warns(bp.AnalysisWarning, match="outside the range"):
        fit.predict(read(frame.assign(price=2 * frame["price"])))

    grid = np.array(fit.data.design.numeric["price"])
    shares = list(fit.data.design.probabilities["price"].values())
    value = bp.evaluate(fit, {"price": grid[2]}).loc["value", "estimate"]
    slope = fit.summary().loc["slope", "estimate"].item()
    assert value == pytest.approx(expit(slope * (grid[2] ** 2 - grid**2)) @ shares, abs=1e-6)


def test_a_program_has_one_fingerprint_in_all_folds(fit):
    halves = [fit.data.take(np.arange(TASKS) % 2 == k) for k in (0, 1)]
    assert inspect_program(own_program, halves[0]) == inspect_program(own_program, halves[1])


def test_a_saved_fit_keeps_the_exact_values_and_an_older_release_refuses_it(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.data.tasks.numeric["price"], fit.data.tasks.numeric["price"])
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert tree.attrs["format_version"] == 4


def test_a_fit_keeps_its_slope_when_simulated_under_other_probabilities(fit):
    levels = fit.data.design.levels
    narrow = bp.Design(levels, {"price": {levels["price"][0]: 0.5, levels["price"][3]: 0.5}})
    data = bp.simulate(narrow, fit, respondents=4000)
    assert (
        space_of(design_from_json(design_to_json(data.design))).standardisation
        == space_of(fit.data.design).standardisation
    )
    gap = np.diff(data.tasks.numeric["price"], axis=1)[:, 0]
    chances = fit.predict(data)[gap > 0]
    assert data.outcome[gap > 0].mean() == pytest.approx(chances.mean(), abs=3 * 0.5 / len(chances) ** 0.5)
