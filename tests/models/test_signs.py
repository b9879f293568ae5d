"""Slopes that have one sign for everybody."""

import numpy as np
import pandas as pd
import pytest
from numpyro import handlers

import bayespolicy as bp
from bayespolicy.models import Hierarchical, interactions, observe, part_worths, respondent_effects
from tests.inference.studies import quiet_fit

pytestmark = pytest.mark.slow

DESIGN = bp.Design({"brand": ["A", "B"], "price": [1, 2, 3], "speed": [10, 30]}, numeric=["price", "speed"])
SIGNS = {"negative": ["price"], "positive": "speed"}
CORRELATION = np.array([[1, 0.5, -0.3], [0.5, 1, 0.4], [-0.3, 0.4, 1]])
TRUTH = {
    "main_raw": np.array([0.4, -0.3, -1.0]),
    "spread": np.array([0.5, 0.6, 0.4]),
    "correlation": np.linalg.cholesky(CORRELATION),
}


def pieces(tasks, outcome=None):
    own = respondent_effects(tasks, covariates=list(tasks.covariates), **SIGNS)
    observe(tasks, part_worths(tasks, "brand") + own, outcome)


@pytest.fixture(scope="module")
def data():
    """Each task is another respondent's."""
    return bp.simulate(
        DESIGN, bp.models.Logit("none"), {"main_raw": np.zeros(3)}, respondents=20_000, tasks=1
    )


def slopes(model, tasks, params):
    """``[task, factor]``: what one more unit adds, from the utilities of two profiles that differ by it."""
    found = []
    for step, unit in zip(np.eye(3, dtype=np.int32), [1, 1, 20], strict=True):
        levels = np.tile([step, 0 * step], (tasks.size, 1, 1))
        asked = bp.Tasks(
            DESIGN, levels, tasks.is_none, tasks.covariates, tasks.categories, tasks.respondent, tasks.size
        )
        trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), params)).get_trace(asked)
        found.append(-np.diff(trace["utility"]["value"])[:, 0] / unit)
    return np.transpose(found), trace


def test_the_summary_has_the_moments_of_the_slopes_themselves(data, tmp_path):
    model = Hierarchical(**SIGNS)
    own, _ = slopes(model, data.tasks, TRUTH)
    assert own[:, 1].max() < 0 < own[:, 2].min()
    draws = {name: np.stack([[value] * 4]) for name, value in TRUTH.items()}
    bp.Fit.from_draws(model, data.take(np.arange(50)), draws).save(tmp_path / "fit.nc")
    fit = bp.load(tmp_path / "fit.nc")
    assert repr(fit.model) == "Hierarchical(covariates=(), negative=('price',), positive=('speed',))"
    table = fit.summary()["estimate"]
    terms = ["price: per unit", "speed: per unit"]
    np.testing.assert_allclose(table["main"][terms], own.mean(axis=0)[1:], rtol=0.02)
    np.testing.assert_allclose(table["respondent_sd"][terms], own.std(axis=0)[1:], rtol=0.04)
    pairs = [f"brand: B ~ {terms[0]}", f"brand: B ~ {terms[1]}", " ~ ".join(terms)]
    correlations = np.corrcoef(own.T)[np.triu_indices(3, 1)]
    np.testing.assert_allclose(table["respondent_correlation"][pairs], correlations, atol=0.02)


def test_the_piece_records_the_mean_of_the_slopes(data):
    params = {"respondent_effect_sd_raw": TRUTH["spread"], "respondent_effect_mean_raw": np.array([0.2, -1])}
    own, trace = slopes(pieces, data.tasks, params)
    np.testing.assert_allclose(trace["respondent_effect_mean"]["value"][2:], own.mean(axis=0)[1:], rtol=0.02)
    np.testing.assert_allclose(trace["respondent_effect"]["value"][:, 2:], own[:, 1:], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("model", [Hierarchical(["age"], **SIGNS), pieces])
def test_no_covariate_overturns_a_sign(model):
    people = pd.DataFrame({"age": np.linspace(-3, 3, 50)})
    params = {"main_raw": np.zeros(3)}
    data = bp.simulate(DESIGN, bp.models.Logit("none"), params, respondents=200, tasks=1, covariates=people)
    shifts = {"covariate_raw": np.ones((1, 3)), "respondent_effect_shift_raw": np.ones((1, 3))}
    scales = {"covariate_scale": 1.0, "respondent_effect_shift_scale": 1.0}
    spreads = {"respondent_effect_sd_raw": TRUTH["spread"], "respondent_effect_mean_raw": np.zeros(2)}
    own, _ = slopes(model, data.tasks, TRUTH | shifts | scales | spreads)
    assert own[:, 1].max() < 0 < own[:, 2].min()
    assert np.polyfit(data.tasks.covariates["age"], np.log(-own[:, 1]), 1)[0] == pytest.approx(1, abs=0.1)


def adding(piece):
    return lambda tasks, outcome=None: observe(
        tasks, piece(tasks) + respondent_effects(tasks, negative="price"), outcome
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Hierarchical(negative="brand"), r"not a numeric factor.*numeric=\['brand'\]"),
        (Hierarchical(negative="prize"), "Did you mean 'price'"),
        (Hierarchical(negative="price", positive="price"), "in both"),
        (adding(part_worths), "another piece adds to that slope"),
        (adding(interactions), "another piece adds to that slope"),
        (adding(lambda tasks: respondent_effects(tasks, "brand", positive="speed")), "not among `factors`"),
    ],
)
def test_a_sign_that_cannot_be_kept_is_refused(data, model, message):
    with pytest.raises(bp.InputError, match=message):
        bp.fit(data.take(np.arange(50)), model)


def test_the_cameras_profit_has_a_peak(shared):
    roles = {"outcome": "choice", "respondent": "id", "task": "task", "profile": "alt"}
    data = bp.read(shared / "camera.csv", **roles, none={"is_none": 1}, numeric=["price"])
    fit = quiet_fit(data.take(data.tasks.respondent < 150), Hierarchical(negative=["price"]), draws=400)
    cameras = pd.DataFrame({name: [levels[-1]] * 2 for name, levels in data.design.levels.items()})
    cameras = cameras.assign(brand=["canon", "sony"], price=1.79)
    margin = bp.Margin({"price": 1}, base=-1)
    with pytest.warns(bp.AnalysisWarning, match="outside"):
        curve = bp.price_curve(fit, cameras, "price", prices=[1, 1.5, 2, 3, 6, 12], margin=margin)
    profit = curve.loc["profit", "estimate"]
    assert profit.idxmax() < 6
    assert profit[12] < profit[6] < profit.max()
