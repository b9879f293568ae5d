"""The gallery's probit and nested logit, which have no utility on the logit scale, against their formulas."""

import runpy

import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy.special import logsumexp, ndtr, softmax

import bayespolicy as bp
from tests import support
from tests.conftest import ROOT

pytestmark = pytest.mark.slow

DESIGN = bp.Design({"brand": ["A", "B"], "price": ["$1", "$2", "$4"]}, numeric=["price"])
PRODUCTS = pd.DataFrame({"brand": list("AABB"), "price": [1, 3.5, 2, 4]})
DISSIMILARITY = 0.4


def program(name, member="model"):
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"))[member]


def certain(model, data, **more):
    """A fit with one value of the parameters, and the utilities that it gives to `PRODUCTS` and "none"."""
    raw = np.array([0.7, -0.6, -1.2][: 2 + data.tasks.offers_none])
    values = {"part_worth_raw": raw, **more}
    draws = {name: np.stack([value] * 4)[None] for name, value in values.items()}
    worths = handlers.trace(handlers.substitute(model, values)).get_trace(data.tasks, data.outcome)
    worths = np.asarray(worths["part_worth"]["value"], dtype=float)
    prices = PRODUCTS["price"].to_numpy() - np.mean([1, 2, 4])
    utility = worths[(PRODUCTS["brand"] == "B").to_numpy(int)] + worths[2] * prices
    return bp.Fit.from_draws(model, data, draws), utility, worths[-1]


def nested_shares(utility, nests):
    """The chance of each nest, times the chance within it."""
    shares = np.zeros(len(utility))
    inclusive = [DISSIMILARITY * logsumexp(utility[nest] / DISSIMILARITY) for nest in nests]
    for nest, chance in zip(nests, softmax(inclusive), strict=True):
        shares[nest] = chance * softmax(utility[nest] / DISSIMILARITY)
    return shares


def assert_shares(fit, size, expected, **options):
    np.testing.assert_allclose(bp.shares(fit, PRODUCTS[:size], **options)["estimate"], expected, atol=1e-6)


def test_the_probit_gives_shares_for_pairs_only():
    fit, utility, _ = certain(program("probit"), support.study(DESIGN))
    assert_shares(fit, 2, ndtr(np.array([1, -1]) * (utility[0] - utility[1])))
    with pytest.raises(bp.InputError, match="of 2 products, and this market has 3"):
        bp.shares(fit, PRODUCTS[:3])


def test_a_probit_of_one_product_against_none_warns_of_a_larger_market():
    fit, utility, none = certain(program("probit"), support.study(DESIGN, none=True))
    assert_shares(fit, 1, ndtr(np.array([1, -1]) * (utility[0] - none)))
    with pytest.warns(bp.AnalysisWarning, match="as in a logit"):
        bp.shares(fit, PRODUCTS[:2])
    with pytest.warns(bp.AnalysisWarning, match="as in a logit"):
        bp.best_profiles(fit, opponent=PRODUCTS[:1])
    with pytest.warns(bp.AnalysisWarning, match="as in a logit"):
        bp.evaluate(fit, {}, opponent=PRODUCTS[:1])


@pytest.mark.parametrize(("factor", "nests"), [(None, [[0, 1, 2]]), ("brand", [[0, 1], [2]])])
def test_the_nested_logit_gives_shares_for_any_number_of_products(factor, nests):
    data = support.study(DESIGN, alternatives=4, none=True)
    fit, utility, none = certain(program("nested", "nested")(factor), data, dissimilarity=DISSIMILARITY)
    assert_shares(fit, 3, nested_shares(np.append(utility[:3], none), [*nests, [3]]))
    assert_shares(fit, 3, nested_shares(utility[:3], nests), with_none=False)
    launch = [[0, 1], [2, 3]] if factor else [[0, 1, 2, 3]]
    expected = nested_shares(np.append(utility, none), [*launch, [4]])
    assert_shares(fit, 4, expected)
    assert_shares(fit, 2, nested_shares(utility[:2], [[0, 1]]), with_none=False)
    value = bp.evaluate(fit, {"brand": "A", "price": "$1"}, opponent=PRODUCTS[1:])
    assert value.loc["value", "estimate"] == pytest.approx(expected[0], abs=1e-6)


def test_a_nested_logit_that_met_one_product_at_a_time_forecasts_a_launch():
    data = support.study(DESIGN, none=True)
    fit, utility, none = certain(program("nested"), data, dissimilarity=DISSIMILARITY)
    assert_shares(fit, 4, nested_shares(np.append(utility, none), [[0, 1, 2, 3], [4]]))


def test_a_lean_towards_the_first_place_is_averaged_out_in_a_large_market():
    fit, utility, _ = certain(program("position"), support.study(DESIGN), lean=0.8)
    rows = [0, 1, 2, 3, 0, 1, 2]
    table = bp.shares(fit, PRODUCTS.iloc[rows].reset_index(drop=True))
    expected = softmax(utility[rows] + 0.8 * np.eye(7), axis=1).mean(axis=0)
    np.testing.assert_allclose(table["estimate"], expected, atol=1e-6)


def test_a_program_that_looks_for_none_in_a_fixed_place_is_refused_other_sizes():
    def model(tasks, outcome=None):
        third = np.arange(tasks.levels.shape[1]) == 2
        bp.models.observe(tasks, bp.models.part_worths(tasks) + third, outcome, lapse=0.2)

    fit, _, _ = certain(model, support.study(DESIGN, alternatives=3, none=True))
    with pytest.raises(bp.InputError, match="2 products and none, and this market has 4"):
        bp.shares(fit, PRODUCTS)


def test_a_utility_in_the_usual_task_does_not_override_the_study_s_other_tasks():
    tasks = [[0, 1]] * 30 + [[0, 0, 1]] * 10  # most set one product against "none"
    frame = pd.DataFrame(np.random.default_rng(0).integers([2, 3], size=(90, 2)), columns=["brand", "price"])
    frame = frame.apply(lambda column: np.array(DESIGN.levels[column.name])[column])
    frame = frame.assign(task=np.repeat(range(40), list(map(len, tasks))), out=np.concatenate(tasks))
    frame["y"] = frame.groupby("task").cumcount() == frame["task"] % 2
    data = bp.read(frame, outcome="y", task="task", none={"out": 1}, design=DESIGN)
    fit, utility, none = certain(program("nested"), data, dissimilarity=DISSIMILARITY)
    assert_shares(fit, 2, nested_shares(np.append(utility[:2], none), [[0, 1], [2]]))
    value = bp.evaluate(fit, {"brand": "A", "price": "$1"}, opponent=PRODUCTS[1:2])
    expected = nested_shares(np.append(utility[:2], none), [[0, 1], [2]])[0]
    assert value.loc["value", "estimate"] == pytest.approx(expected, abs=1e-6)
