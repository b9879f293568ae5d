"""A few weighted respondents stand for many, where they can."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import expit

import bayespolicy as bp
from tests.questions.voters import DESIGN, hawk, respondents

pytestmark = pytest.mark.slow

SLOPES = np.random.default_rng(0).normal(1.0, 0.1, 24)
RNG = np.random.default_rng(1)
PEOPLE = pd.DataFrame({"income": RNG.normal(size=200), "party": ["Small"] * 6 + ["Large"] * 194})


def by_income(curve):
    def program(tasks, outcome=None):
        slope = numpyro.sample("slope", dist.Normal(0, 2))
        is_small = tasks.covariates["party"] == tasks.categories["party"].index("Small")
        taste = 0.5 + curve(slope, tasks.covariates["income"], jnp) - 3 * is_small
        bp.models.observe(tasks, taste[:, None] * hawk(tasks), outcome)

    return program


def own_taste(tasks, outcome=None):
    loading = numpyro.sample("slope", dist.Normal(0, 2))
    with numpyro.plate("respondent", tasks.n_respondents):
        own = numpyro.sample("own", dist.Normal(0, 1))
    bp.models.observe(tasks, (1 + loading * own[tasks.respondent])[:, None] * hawk(tasks), outcome)


def study():
    program = by_income(lambda slope, income, xp: slope * income)
    return bp.simulate(DESIGN, program, {"slope": 1.0}, respondents=400, tasks=2, covariates=PEOPLE)


def solved(fit):
    """The result, and a function from a hawk's chance of beating a dove to its policy's value."""
    result = bp.optimize(fit, bp.KL(0.1), integration="nodes", progress=False)
    share = result.summary().loc[("stance", "Hawk"), "estimate"]
    return result, lambda wins: 0.25 + (share * wins + (1 - share) * (1 - wins)) / 2


@pytest.mark.parametrize(
    ("curve", "are_few"),
    [
        pytest.param(lambda slope, income, xp: slope * income, True, id="smooth"),
        pytest.param(lambda slope, income, xp: xp.sin(300 * slope * income), False, id="rough"),
    ],
)
def test_every_draw_has_the_value_of_all_respondents(curve, are_few):
    data = study()
    result, value = solved(bp.Fit.from_draws(by_income(curve), data, {"slope": SLOPES[None]}))
    people = respondents(data)
    taste = 0.5 + curve(SLOPES[:, None], people["income"].to_numpy(float), np)
    wins = expit(taste - 3 * (people["party"] == "Small").to_numpy()).mean(axis=1)
    assert (result.diagnostics.get("sampled_respondents", np.inf) <= 32) == are_few
    np.testing.assert_allclose(result.tree["posterior"]["recommended"][0], value(wins), atol=5e-5)


def test_the_spread_of_a_variable_whose_sign_is_not_identified_is_kept():
    loadings = 1.5 * SLOPES * np.resize([1, -1], len(SLOPES))
    draws = {"slope": loadings[None], "own": np.zeros((1, len(SLOPES), 400))}
    result, value = solved(bp.Fit.from_draws(own_taste, study(), draws))
    points, weights = np.polynomial.hermite_e.hermegauss(60)
    wins = expit(1 + loadings[:, None] * points) @ weights / weights.sum()
    assert result.diagnostics["sampled_respondents"] <= 32
    np.testing.assert_allclose(result.tree["posterior"]["recommended"][0], value(wins), atol=1e-4)
    assert result.summary("value").loc["recommended", "estimate"] == pytest.approx(
        value(wins).mean(), abs=3e-4
    )
