"""Unavailable alternatives and ties, in programs that know nothing of them."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import expit, log_softmax, ndtr

import bayespolicy as bp
from tests.programs.small import DESIGN, certain, lead, share_of_a, study

pytestmark = pytest.mark.slow


def among(masks=False):
    def model(tasks, outcome=None):
        utility = numpyro.sample("mu", dist.Normal()) * tasks.onehot[..., 0]
        logits = jnp.where(tasks.available, utility, -1e30) if masks else utility
        numpyro.deterministic("utility", utility)
        numpyro.sample("outcome", dist.Categorical(logits=logits), obs=outcome)

    return model


def padded(usual):
    """Two thirds of the tasks keep `usual` of their four alternatives."""
    data = bp.simulate(DESIGN, among(), {"mu": 1.0}, respondents=90, tasks=2, alternatives=4)
    available = np.arange(4) < np.where(np.arange(180) % 3, usual, 4)[:, None]
    tasks = replace(data.tasks, _available=available, levels=data.tasks.levels * available[..., None])
    return replace(data, tasks=tasks).take(available[np.arange(180), data.outcome])


def mode_of(log_likelihood):
    return minimize_scalar(lambda mu: mu**2 / 2 - log_likelihood(mu), tol=1e-10).x


def test_the_fit_is_of_the_available_alternatives():
    data = padded(3)

    def log_shares(mu):
        return log_softmax(np.where(data.tasks.available, mu * data.tasks.onehot[..., 0], -np.inf), axis=1)

    fit = bp.fit(data, among(), method="laplace", draws=4)
    mode = mode_of(lambda mu: log_shares(mu)[np.arange(data.n_tasks), data.outcome].sum())
    assert fit.summary()["estimate"].item() == pytest.approx(mode, abs=1e-6)
    right = np.mean([np.exp(log_shares(mu)) for mu in fit.draws["mu"].ravel()], axis=0)
    np.testing.assert_allclose(fit.predict(data), right)
    assert data.tasks.available[np.arange(data.n_tasks), fit.predictive(prior=True)].all()


@pytest.mark.parametrize("usual", [2, 3])
def test_the_value_is_against_the_commonest_number_of_opponents(usual):
    fit = certain(among(masks=True), padded(usual), mu=1.0)
    assert share_of_a(fit) == pytest.approx(np.e / (np.e + usual - 1))


def test_draws_of_a_program_that_did_not_mask_are_refused():
    with pytest.raises(bp.InputError, match=r"jnp.where\(tasks.available"):
        certain(among(), padded(3), mu=1.0)


def test_a_tie_is_half_of_each_outcome():
    def probit(tasks, outcome=None):
        chance = dist.Normal().cdf(numpyro.sample("mu", dist.Normal()) * lead(tasks))
        numpyro.sample("outcome", dist.Bernoulli(chance), obs=outcome)

    data = study()
    data = replace(data, outcome=np.where(np.arange(data.n_tasks) % 4, data.outcome, 0.5))

    def log_likelihood(mu):
        chance = ndtr(mu * lead(data.tasks))
        return np.sum(data.outcome * np.log(chance) + (1 - data.outcome) * np.log1p(-chance))

    fit = bp.fit(data, probit, method="laplace", draws=4)
    assert fit.summary()["estimate"].item() == pytest.approx(mode_of(log_likelihood), abs=1e-6)


def test_a_hidden_factor_drops_out_of_the_comparison():
    def both(tasks, outcome=None):
        logits = numpyro.sample("mu", dist.Normal()) * (lead(tasks) + lead(tasks, 2) + tasks.shown[:, 1])
        numpyro.sample("outcome", dist.Bernoulli(logits=logits), obs=outcome)

    data = study()
    shown = np.column_stack([np.ones(160, dtype=bool), np.arange(160) % 2 == 0])
    hidden = replace(data, tasks=replace(data.tasks, _shown=shown, levels=data.tasks.levels * shown[:, None]))
    right = expit(lead(data.tasks) + shown[:, 1] * (lead(data.tasks, 2) + 1))
    np.testing.assert_allclose(certain(both, hidden, mu=1.0).predict(hidden), right)
