"""Respondents' variables are placed where SciPy's quantile functions put them."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from bayespolicy.programs.distributions import from_normal

NORMAL = np.linspace(-3.5, 3.5, 57)[:, None]
A = np.array([0.05, 0.3, 1.0, 4.0, 60.0, 900.0])
B = np.array([3.0, 0.4, 1.0, 300.0, 2.0, 700.0])


@pytest.fixture(autouse=True)
def in_double_precision():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda: dist.Beta(A, B), stats.beta(A, B)),
        (lambda: dist.Gamma(A, B), stats.gamma(A, scale=1 / B)),
        (lambda: dist.StudentT(A + 1, 2.0, B), stats.t(A + 1, 2.0, B)),
    ],
)
def test_each_value_has_its_normal_numbers_probability(ours, theirs):
    found = jax.jit(lambda: from_normal(ours(), NORMAL + 0 * A))()
    np.testing.assert_allclose(theirs.cdf(found), stats.norm.cdf(NORMAL + 0 * A), atol=2e-4)


def test_a_dirichlet_has_its_mean_and_variance():
    concentration = np.array([0.3, 2.0, 5.0])
    normal = stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random(4096))
    found = np.asarray(jax.jit(lambda: from_normal(dist.Dirichlet(concentration), normal))())
    np.testing.assert_allclose(found.mean(axis=0), stats.dirichlet(concentration).mean(), atol=3e-4)
    np.testing.assert_allclose(found.var(axis=0), stats.dirichlet(concentration).var(), atol=3e-4)


def test_the_mean_of_a_beta_has_its_derivative():
    normal = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    slope = jax.jit(jax.grad(lambda a: from_normal(dist.Beta(a, 3.0), normal).mean()))(2.0)
    assert slope == pytest.approx(3 / 5**2, rel=2e-3)
