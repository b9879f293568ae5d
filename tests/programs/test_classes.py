"""Respondents' totals in each latent class, against a plain loop, in whatever order the tasks come."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats
from scipy.special import expit, log_softmax

import bayespolicy as bp
from bayespolicy._compile import jit
from bayespolicy.models.builtin import as_outcome_model
from bayespolicy.programs.classes import class_log_joint
from bayespolicy.programs.contract import inspect_program
from tests.inference import studies
from tests.programs.small import choose, lead, study

DATA = study(respondents=8)
RNG = np.random.default_rng(0)
TABLE = RNG.uniform(0.5, 2, DATA.n_tasks)
ROWS = {
    "balanced": np.arange(32),
    "ragged and shuffled": RNG.permutation(np.delete(np.arange(32), [0, 1, 2, 9, 31])),
    "one busy respondent": np.r_[0:4, 4:32:4],
}


def attending(scale=1.0, shift=0.0):
    def model(tasks, outcome=None):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("respondent", tasks.n_respondents):
            attends = numpyro.sample("attends", dist.Bernoulli(0.8))
        weight, offset = (np.resize(x, tasks.size) if np.ndim(x) else x for x in (scale, shift))
        with handlers.scale(scale=weight):
            choose(mu * attends[tasks.respondent] * lead(tasks) + offset, outcome)

    return model


def totals(model, data, params, weights=1.0):
    program = inspect_program(model, data)
    with jax.enable_x64():
        found = jit(lambda: class_log_joint(program, data, params, weights))()
    return np.asarray(found)


def by_loop(data, pointwise, shares):
    each = [pointwise[:, data.tasks.respondent == i].sum(axis=1) for i in range(data.n_respondents)]
    return np.log(shares)[:, None] + np.transpose(each)


def answers(data, shift=0.0):
    return stats.bernoulli.logpmf(data.outcome, expit(np.outer([0, 0.7], lead(data.tasks)) + shift))


@pytest.mark.parametrize("shape", ROWS)
def test_weighted_totals_are_those_of_a_loop(shape):
    data = DATA.take(ROWS[shape])
    weights = TABLE[: data.n_tasks]
    found = totals(attending(), data, {"mu": 0.7}, weights)
    np.testing.assert_allclose(found, by_loop(data, weights * answers(data), [0.2, 0.8]), atol=1e-12)


@pytest.mark.parametrize("use", ["scale", "shift"])
def test_a_program_that_reads_a_table_of_its_own_keeps_the_order_of_its_tasks(use):
    found = totals(attending(**{use: TABLE}), DATA, {"mu": 0.7})
    pointwise = TABLE * answers(DATA) if use == "scale" else answers(DATA, TABLE)
    np.testing.assert_allclose(found, by_loop(DATA, pointwise, [0.2, 0.8]), atol=1e-12)


@pytest.mark.parametrize("alternatives", [3, 17])
def test_a_mixture_has_the_conditional_logit_in_each_cluster(alternatives):
    data = studies.study(respondents=6, alternatives=alternatives).take(np.arange(2, 29))
    model, data = as_outcome_model(bp.models.Mixture(2)).bind(data)
    features = studies.contrasts(data.tasks)
    worths = np.random.default_rng(1).normal(0, 2, (features.shape[-1], 2))
    found = totals(model, data, {"main_raw": worths, "membership_raw": np.log([[0.3, 0.7]])})
    pointwise = log_softmax(features @ worths, axis=1)[np.arange(data.n_tasks), data.outcome].T
    np.testing.assert_allclose(found, by_loop(data, pointwise, [0.3, 0.7]), atol=1e-10)
