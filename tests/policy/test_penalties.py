"""A new penalty is one class, and penalties and solvers survive being saved."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit

import bayespolicy as bp
from bayespolicy._records import from_json, to_json
from bayespolicy.data.design import space_of
from bayespolicy.policy.penalties import Penalty, block_total
from bayespolicy.policy.problem import Geometry
from tests import support
from tests.validation import known


class ChiSquared(Penalty):
    """``Σ (π − reference)² / reference``."""

    def _cost(self, policy, reference):
        return jnp.sum((policy - reference) ** 2 / jnp.where(reference > 0, reference, 1), axis=-1)

    def _best_response(self, dual, reference, blocks):
        height = jnp.maximum(dual / 2, -1e9)
        above = jnp.maximum(height[..., None, :] - height[..., None], 0) * (blocks @ blocks.T)
        kept = reference * (jnp.sum(above * reference[..., None, :], axis=-1) < 1)
        threshold = (block_total(kept * height, blocks) - 1) / block_total(kept, blocks)
        return kept * (height - threshold)


DESIGN = bp.Design(known.LEVELS, {"b": {"0": 0.5, "1": 0.3, "2": 0.2}})
REFERENCE = space_of(DESIGN).cell_probabilities
SD = 0.2
DRAWS = support.spread_draws(known.MAIN, SD, pair=np.zeros((5, 5)))
STRENGTH = 0.15


@pytest.fixture(scope="module")
def fit():
    return bp.Fit.from_draws(support.utility_model, support.study(DESIGN, {"x": 0.6, "y": 0.4}), DRAWS)


@pytest.fixture(scope="module")
def result(fit):
    return bp.optimize(fit, ChiSquared(STRENGTH))


def best_by_scipy(mains):
    """The policy that maximises the mean objective of some ``[draw, group, level]`` part-worths."""
    utility = mains @ known.ONEHOT.T
    wins = expit(utility[..., None] - utility[..., None, :]) @ known.joint(DESIGN, REFERENCE)
    payoff = np.array([0.6, 0.4]) @ wins.mean(axis=0)

    def loss(policy):
        return STRENGTH * np.sum((policy - REFERENCE) ** 2 / REFERENCE) - known.joint(DESIGN, policy) @ payoff

    sums = {"type": "eq", "fun": lambda policy: policy @ space_of(DESIGN).cell_blocks - 1}
    return minimize(loss, REFERENCE, method="SLSQP", bounds=[(0, 1)] * 5, constraints=sums, tol=1e-14).x


def test_a_new_penalty_gives_its_optimum_and_delta_errors(result):
    table = result.summary()
    np.testing.assert_allclose(table["estimate"], best_by_scipy(known.MAIN[None]), atol=1e-6)
    steps = 0.02 * np.eye(10).reshape(10, 1, 2, 5)
    slopes = [(best_by_scipy(known.MAIN + step) - best_by_scipy(known.MAIN - step)) / 0.04 for step in steps]
    np.testing.assert_allclose(table["delta_se"], SD * np.linalg.norm(slopes, axis=0), rtol=2e-3)
    assert "mean_field_gap" not in result.diagnostics


def test_a_new_penalty_has_a_radius(fit):
    policy = bp.optimize(fit, ChiSquared(radius=0.05)).summary()["estimate"]
    assert np.sum((policy - REFERENCE) ** 2 / REFERENCE) == pytest.approx(0.05, rel=1e-6)


def test_a_new_penalty_is_saved_and_decided_on(fit, result, tmp_path):
    result.save(tmp_path / "result.nc")
    loaded = bp.load(tmp_path / "result.nc")
    assert "ChiSquared(0.15)" in repr(loaded)
    bayes = bp.decide(loaded, fit).summary()["bayes"]
    np.testing.assert_allclose(bayes, best_by_scipy(DRAWS["main"][0]), atol=1e-6)


@pytest.mark.slow
def test_a_new_penalty_is_tuned():
    data = known.study(400)
    tuning = bp.tune(data, bp.models.Logit("none", groups="group"), ChiSquared, strengths=[0.1, 5], folds=3)
    assert tuning.penalty == ChiSquared(0.1)
    departures = np.abs(tuning.summary("policy") - space_of(known.DESIGN).cell_probabilities).max(axis=1)
    assert departures[0.1] / departures[5] == pytest.approx(50, rel=0.2)


def test_a_subclass_gives_the_same_answer():
    class Mild(bp.KL):
        def __init__(self):
            super().__init__(0.2)

    result = bp.optimize(support.case_fit("average_kl"), Mild())
    expected = support.solve_case("average_kl")
    np.testing.assert_allclose(result.summary(), expected.summary(), atol=1e-12)
    assert result.diagnostics["mean_field_gap"] == pytest.approx(expected.diagnostics["mean_field_gap"])
    assert from_json(result.tree.attrs["question"]).options.penalty == Mild()


@pytest.mark.parametrize("penalty", [bp.KL(1), bp.L2(1), ChiSquared(1)], ids=repr)
@given(seed=st.integers(0, 10**6))
def test_the_best_response_is_best_and_inverts_the_dual(penalty, seed):
    rng = np.random.default_rng(seed)
    blocks = space_of(DESIGN).cell_blocks
    geometry = Geometry(np.array([[0.3, 0.7, 0.6, 0.0, 0.4]]), blocks, penalty)
    dual = rng.normal(0, 2, (1, 5))
    other = np.insert(rng.dirichlet([1, 1], 2).ravel(), 3, 0)[None]
    with jax.enable_x64():
        best = np.asarray(geometry.best_response(dual))
        gains = [np.sum(dual * policy) - float(geometry.cost(policy)[0]) for policy in (best, other)]
        np.testing.assert_allclose(geometry.best_response(geometry.dual(other)), other, atol=1e-12)
    np.testing.assert_allclose(best @ space_of(DESIGN).cell_blocks, 1)
    assert best.min() == best[0, 3] == 0
    assert gains[0] >= gains[1]


@dataclass(frozen=True)
class Weighted(bp.L2):
    weights: tuple = (1, 2)


@pytest.mark.parametrize(
    "setting",
    [bp.KL(0.05), bp.L2(radius=0.25), Weighted(0.1, (3, 4.5)), bp.Solver(7), bp.AscentDescent(5, rate=2)],
    ids=repr,
)
def test_the_saved_form_restores_a_setting(setting):
    assert from_json(to_json(setting)) == setting
