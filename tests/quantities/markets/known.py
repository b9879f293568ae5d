"""A small market whose model is written once for NumPyro and NumPy, and its answers by enumeration."""

import itertools
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.special import softmax

import bayespolicy as bp
from tests import support

DESIGN = bp.Design(
    {"brand": ["A", "B", "C"], "price": ["$1", "$2", "$4"], "wifi": ["No", "Yes"], "size": ["1", "3"]},
    {"brand": {"A": 0.5, "B": 0.3, "C": 0.2}, "price": {"$1": 0.5, "$2": 0.25, "$4": 0.25}},
    numeric=["price", "size"],
)
# A profile is its brand's number, its price, its wifi and its size.
PROFILES = np.array(list(itertools.product([0, 1, 2], [1, 2, 4], [0, 1], [1, 3])), dtype=float)
CHANCES = np.kron(np.kron([0.5, 0.3, 0.2], [0.5, 0.25, 0.25]), np.full(4, 0.25))
GROUPS = {"old": 0.3, "young": 0.7}
THETA = np.array([0.4, -0.3, -0.7, 0.6, 0.15, -0.5, 0.25, -0.37, 0.5])
SD = 0.05
PRODUCTS = np.array([[0, 1.3, 1, 1], [1, 3.5, 0, 2], [2, 2, 1, 3], [0, 4, 0, 1], [1, 1, 1, 3]])


class World(NamedTuple):
    alternatives: int = 3
    none: bool = True
    curved: bool = False  # utility falls with the logarithm of the price
    context: bool = False  # the first place is favoured, and so is a price below the next product's

    def utility(self, xp, theta, brand, price, wifi, size, young):
        cost = xp.log(price) if self.curved else price
        main = theta[0] * (brand == 1) + theta[1] * (brand == 2) + theta[3] * wifi + theta[4] * size
        return main + (theta[2] + theta[6] * young * (1 - wifi)) * cost + theta[7] * wifi * (brand == 1)

    def in_context(self, xp, theta, utility, price):
        """For ``[..., product]`` utilities."""
        first = np.arange(price.shape[-1]) == 0
        return utility + self.context * theta[8] * (first + xp.tanh(price.mean(-1, keepdims=True) - price))

    def model(self, tasks, outcome=None):
        theta = numpyro.sample("main", dist.Normal(0, 1).expand([len(THETA)]).to_event(1))
        real = self.alternatives - self.none
        levels = tasks.levels[:, :real]
        price = tasks.numeric["price"][:, :real]
        size = tasks.numeric["size"][:, :real]
        young = tasks.covariates["group"][:, None]
        utility = self.utility(jnp, theta, levels[..., 0], price, levels[..., 2], size, young)
        utility = self.in_context(jnp, theta, utility, price)
        utility = jnp.concatenate([utility, jnp.full((tasks.size, int(self.none)), theta[5])], axis=1)
        support.observe(tasks, utility[:, 0] - utility[:, 1] if self.alternatives == 2 else utility, outcome)

    def shares(self, theta, products, none, groups=GROUPS):
        """``[..., alternative]`` for ``[..., product, factor]`` markets, over all orders."""
        size = products.shape[-2]
        orders = list(itertools.permutations(range(size))) if self.context else [tuple(range(size))]
        total = 0
        for (group, weight), order in itertools.product(groups.items(), orders):
            shown = np.moveaxis(products[..., order, :], -1, 0)
            utility = self.in_context(np, theta, self.utility(np, theta, *shown, group == "young"), shown[1])
            utility = utility[..., np.argsort(order)]
            outside = np.full((*utility.shape[:-1], int(none)), theta[5])
            total += weight / len(orders) * softmax(np.concatenate([utility, outside], axis=-1), axis=-1)
        return total

    def data(self, respondents=20):
        return support.study(DESIGN, GROUPS, self.alternatives, respondents, self.none)


@cache
def from_draws(world):
    """Its draws have the mean `THETA`, and independent entries with the deviation `SD`."""
    return bp.Fit.from_draws(world.model, world.data(), support.spread_draws(THETA, SD))


@cache
def by_laplace(world):
    data = bp.simulate(from_draws(world), parameters={"main": THETA}, respondents=3000, tasks=1)
    return bp.fit(data, world.model, method="laplace", draws=100)


def moments(fit):
    """The parameters' estimate and covariance."""
    gaussian = fit._fitted.posterior.gaussian
    if gaussian is None:
        return THETA, SD**2 * np.eye(len(THETA))
    return np.asarray(gaussian.estimate["main"]), gaussian.covariance


def table_of(products, index=None):
    brand, price, wifi, size = np.asarray(products).T
    columns = {"brand": np.array(list("ABC"))[brand.astype(int)], "wifi": np.where(wifi, "Yes", "No")}
    return pd.DataFrame(columns | {"price": price, "size": size}, index)


def assert_agrees(table, fit, function):
    """With a function of the parameters: at the estimate, by finite differences, and in each draw."""
    theta, covariance = moments(fit)
    slopes = np.array([function(theta + h) - function(theta - h) for h in 1e-4 * np.eye(len(theta))]) / 2e-4
    np.testing.assert_allclose(table["estimate"], function(theta), atol=1e-6)
    np.testing.assert_allclose(table["delta_se"], np.sqrt(np.diag(slopes.T @ covariance @ slopes)), rtol=1e-4)
    draws = np.array([function(draw) for draw in fit.draws["main"].reshape(-1, len(theta))])
    np.testing.assert_allclose(table["posterior_mean"], draws.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(table["posterior_high"], np.quantile(draws, 0.975, axis=0), atol=1e-6)
    return draws
