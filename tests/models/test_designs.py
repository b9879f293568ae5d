"""The built-in models allow for unavailable alternatives, ties and hidden factors without the library."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp

import bayespolicy as bp
from bayespolicy._compile import jit
from bayespolicy.models import Hierarchical, Linear, Logit, Mixture, Transformer
from bayespolicy.models.builtin import as_outcome_model
from bayespolicy.models.encoder import n_weights
from bayespolicy.models.regression import STAGE
from tests.inference.studies import contrasts, study
from tests.models.studies import hiding, padded, random_parameters, ranked, run, with_tasks

slow = pytest.mark.slow
CHOICES = [
    Logit(groups="side"),
    Hierarchical(),
    Mixture(2, ["age"]),
    pytest.param(Transformer(4, 1), marks=slow),
]


def name(model):
    return type(model).__name__


@pytest.mark.parametrize("model", CHOICES, ids=name)
def test_padding_changes_nothing(model):
    data = study(respondents=6, alternatives=3, none=True)
    plain, wide = run(model, random_parameters(model, data), data, padded(data))
    assert wide["density"] == pytest.approx(plain["density"], rel=1e-12)


@slow
@pytest.mark.parametrize("model", CHOICES, ids=name)
def test_draws_made_elsewhere_serve_a_padded_study(model):
    data = study(respondents=6, alternatives=3, none=True)
    draws = {site: value[None, None] for site, value in random_parameters(model, data).items()}
    plain, wide = (bp.Fit.from_draws(model, one, draws).predict(one) for one in (data, padded(data)))
    np.testing.assert_allclose(wide, np.pad(plain, ((0, 0), (0, 1))), atol=1e-12)


def test_a_ranking_has_the_probability_of_the_exploded_logit():
    data, model = ranked(), Mixture(2)
    params = random_parameters(model, data)
    profiles = contrasts(data.tasks)[::2]
    utility = np.einsum("raf,fk->rka", profiles, params["main_raw"])
    shares = log_softmax(params["membership_raw"][0])
    orders = np.array(list(itertools.permutations(range(3))))
    by_place = utility[..., orders]  # [respondent, cluster, order, place]
    ranking = log_softmax(by_place, axis=-1)[..., 0] + log_softmax(by_place[..., 1:], axis=-1)[..., 0]
    given = (orders[:, :2] == data.outcome.reshape(-1, 1, 2)).all(axis=-1)
    expected = logsumexp(shares + (ranking * given[:, None]).sum(axis=-1), axis=-1).sum()
    # A study in which nothing is left to choose has the prior's density.
    forced = with_tasks(data, _available=np.eye(3, dtype=bool)[data.outcome])
    found, prior = run(model, params, data, forced)
    assert found["density"] - prior["density"] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("model", [Logit(), Linear(), Hierarchical(), CHOICES[-1]], ids=name)
def test_a_tie_has_half_of_each_log_likelihood(model):
    data = study(respondents=6)
    studies = [with_tasks(data, np.where(np.arange(30) % 4, data.outcome, value)) for value in (0.5, 0, 1)]
    tied, lost, won = (found["density"] for found in run(model, random_parameters(model, data), *studies))
    assert tied == pytest.approx((lost + won) / 2, rel=1e-12)


def test_a_tie_has_half_of_each_log_likelihood_within_a_cluster():
    data, model = study(respondents=6), Mixture(2)
    params = random_parameters(model, data)
    outcome = np.where(np.arange(30) % 4, data.outcome, 0.5)
    logits = np.einsum("taf,fk,a->kt", contrasts(data.tasks), params["main_raw"], [1, -1])
    expected = outcome * logits - np.logaddexp(0, logits)
    pointwise = jit(lambda: as_outcome_model(model).class_terms(data.tasks, outcome, params)[0])()
    np.testing.assert_allclose(pointwise, expected, atol=1e-5)


def test_a_hidden_factor_has_the_mean_utility_of_its_levels():
    data, model = study(respondents=6), Logit(groups="side")
    hidden = hiding(data, 1)
    filled = [with_tasks(hiding(data, 1, level), _shown=None) for level in range(3)]
    found, *each = (one["utility"] for one in run(model, random_parameters(model, data), hidden, *filled))
    np.testing.assert_allclose(found, np.mean(each, axis=0), atol=1e-12)


def test_a_task_that_hides_the_factor_of_the_stages_is_not_a_primary():
    data, model = hiding(study(respondents=6), 0), Logit("none", stages="a")
    staged = [with_tasks(data, covariates={STAGE: np.full(30, stage)}) for stage in (0, 1)]
    found, general, primary = (
        one["utility"] for one in run(model, random_parameters(model, data), data, *staged)
    )
    assert np.abs(general - primary).max() > 0.1
    np.testing.assert_allclose(found[::2], (general + primary)[::2] / 2, atol=1e-12)
    shared = np.ptp(data.tasks.levels[..., :1], axis=1) == 0
    np.testing.assert_allclose(found[1::2], np.where(shared, primary, general)[1::2], atol=1e-12)


def test_the_transformer_does_not_read_a_hidden_factor_as_its_first_level():
    data, model = study(respondents=6), Transformer(4, 1)
    weights = np.random.default_rng(0).normal(size=n_weights(as_outcome_model(model).shape(data.tasks)))
    network = jit(lambda tasks: as_outcome_model(model).network(weights, tasks))
    hidden = hiding(data, 1).tasks
    found = network(hidden)
    first_level = network(replace(hidden, _shown=np.ones_like(hidden.shown)))
    np.testing.assert_array_equal(found, network(hiding(data, 1, 2).tasks))
    np.testing.assert_array_equal(found[1::2], first_level[1::2])
    assert np.abs(np.subtract(found, first_level))[::2].max(axis=(1, 2)).min() > 0.01
