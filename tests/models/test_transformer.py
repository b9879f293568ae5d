import re
from dataclasses import replace

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import bayespolicy as bp
from bayespolicy._compile import jit
from bayespolicy.inference.fit import fitted_of
from bayespolicy.models import Linear, Logit, Transformer
from bayespolicy.models.three_way import n_three_way, three_way_features
from tests.inference.studies import (
    additive,
    assert_recovers,
    best_policy,
    every_profile,
    quiet_fit,
    shares_won,
    study,
)

pytestmark = pytest.mark.slow


def three_way(tasks):
    """No pair of factors explains any of the added term."""
    x = tasks.onehot
    return additive(tasks) + 1.5 * (x[..., 0] - x[..., 1]) * (x[..., 2] - x[..., 4]) * (x[..., 5] - x[..., 7])


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(study(three_way, 1000), Transformer(), draws=200)


def test_it_beats_logit_held_out_on_three_way_structure(fit):
    fresh = study(three_way, 400, seed=1)
    assert fit.log_loss(fresh) < quiet_fit(fit.data, Logit(), draws=200).log_loss(fresh) - 0.08


def test_the_random_features_span_the_three_way_interactions_and_nothing_else():
    profiles = every_profile(bp.Design({"a": list("xy"), "one": ["x"], "b": list("xyz"), "c": list("wxyz")}))
    features, x = three_way_features(profiles, np)[:, 0], profiles.onehot[:, 0]
    assert np.linalg.matrix_rank(features) == 1 * 2 * 3
    np.testing.assert_allclose(np.einsum("nk,ni,nj->kij", features, x, x), 0, atol=1e-12)
    assert np.mean(np.sum(features**2, axis=1)) == pytest.approx(1)
    assert n_three_way((3, 1, 4)) == 0


def test_it_is_about_as_unsure_as_a_saturated_logit_of_what_the_encoder_learned(fit):
    """Of the three-way part of the utility, which has four dimensions."""
    profiles, tasks = every_profile(), fit.data.tasks
    shown = np.eye(18)[np.ravel_multi_index(tuple(np.moveaxis(tasks.levels, -1, 0)), (2, 3, 3))]
    saturated = sm.Logit(fit.data.outcome, (shown[:, 0] - shown[:, 1])[:, 1:]).fit(disp=0)
    basis = np.linalg.svd(three_way_features(profiles, np)[:, 0])[0][:, :4]
    expected = np.linalg.eigvalsh(basis[1:].T @ saturated.cov_params() @ basis[1:]) ** 0.5
    pairs = np.concatenate([profiles.levels, 0 * profiles.levels], axis=1)
    against_first = replace(tasks.take(np.arange(18)), levels=pairs)

    def logits(draw):
        trace = fitted_of(fit).program.run({**fitted_of(fit).posterior.fixed, **draw}, against_first)
        return trace["outcome"]["fn"].logits

    with jax.enable_x64():
        draws = np.asarray(jit(jax.vmap(logits))(fitted_of(fit).posterior.flat()))
    found = np.linalg.eigvalsh(np.cov(draws @ basis, rowvar=False)) ** 0.5
    np.testing.assert_allclose(found, expected, rtol=0.3)


def test_a_held_scale_is_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = bp.load(tmp_path / "fit.nc")
    assert (
        fitted_of(again).posterior.fixed["three_way_scale"]
        == fitted_of(fit).posterior.fixed["three_way_scale"]
    )
    assert again.model == Transformer()
    np.testing.assert_allclose(again.predict(fit.data), fit.predict(fit.data))


def test_it_is_antisymmetric(fit):
    data = fit.data.take(np.arange(500))

    def shown(order):
        return fit.predict(replace(data, tasks=replace(data.tasks, levels=data.tasks.levels[:, order])))

    np.testing.assert_allclose(shown([0, 1]) + shown([1, 0]), 1, atol=1e-13)
    np.testing.assert_allclose(shown([0, 0]), 0.5, atol=1e-13)


def test_a_known_policy_is_recovered(fit):
    truth = best_policy(shares_won(three_way(every_profile())[:, 0]), 0.15)
    assert_recovers(bp.optimize(fit, bp.KL(0.15), progress=False).summary(), truth)


def test_the_bilinear_term_learns_a_cycle_that_no_utility_can():
    def cycle(tasks):
        lead = (tasks.levels[:, 0, 1] - tasks.levels[:, 1, 1] + 1) % 3 - 1
        return np.column_stack([1.5 * lead, 0 * lead])

    assert quiet_fit(study(cycle, 600), Transformer(), draws=100).log_loss(study(cycle, seed=1)) < 0.58


def test_on_pairwise_ratings_it_is_as_sure_as_linear_and_a_refit_compiles_nothing(caplog):
    quiet_fit(study(respondents=100, alternatives=1), Transformer(), draws=100)
    data = study(lambda tasks: 50 + additive(tasks), 300, alternatives=1, seed=1)
    with jax.log_compiles():
        ours, theirs = (quiet_fit(data, model, draws=400) for model in (Transformer(), Linear()))
        jit(lambda x: x)(0)
    assert "Compiling jit(<lambda>)" in caplog.text
    assert not re.search(r"Compiling jit\((_advance|_log_likelihood|network)\)", caplog.text)
    ours, theirs = (bp.optimize(fit, bp.L2(1.5), progress=False).summary() for fit in (ours, theirs))
    assert (np.abs(ours.estimate - theirs.estimate) < 0.3 * theirs.delta_se).all()
    np.testing.assert_allclose(ours.delta_se, theirs.delta_se, rtol=0.1)


def test_covariates_and_none():
    def utility(tasks):
        return additive(tasks) * (3 * tasks.covariates["side"][:, None] - 1) + 0.5 * tasks.is_none

    data = study(utility, 400, alternatives=3, none=True)
    fit = quiet_fit(data, Transformer(8, 1, ["side", "age"]), draws=100)
    truth = np.exp(utility(data.tasks))
    assert np.abs(fit.predict(data) - truth / truth.sum(axis=1, keepdims=True)).mean() < 0.035


@pytest.mark.exhaustive
def test_the_papers_size_runs_and_learns():
    data, fresh = study(three_way, 600), study(three_way, 100, seed=1)
    fit = quiet_fit(data, Transformer(width=64, depth=8), draws=48)
    assert fit.log_loss(fresh) < quiet_fit(data, Logit(), draws=48).log_loss(fresh) - 0.08
