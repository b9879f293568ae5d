"""A small simulated electorate, programs of it with given draws, and their values in plain NumPy."""

from functools import cache

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.special import expit

import bayespolicy as bp

DESIGN = bp.Design({"stance": ["Hawk", "Dove"], "age": ["Young", "Old"]})
PEOPLE = pd.DataFrame(
    {
        "party": ["Left"] * 5 + ["Right"] * 5,
        "ideology": [-1.0] * 4 + [0.0] * 2 + [1.0] * 4,
        "region": ["North", "South"] * 5,
    }
)
HAWK, DOVE = {"stance": "Hawk", "age": "Old"}, {"stance": "Dove", "age": "Old"}
DUEL = pd.DataFrame([HAWK, DOVE], ["hawk", "dove"])
SLOPES = np.random.default_rng(0).normal(1.5, 0.1, 24)
SOUTH = np.random.default_rng(1).normal(0.4, 0.1, 24)


def hawk(tasks):
    return bp.models.factor_columns(tasks, "stance", "Hawk")


def by_ideology(tasks, outcome=None):
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    south = numpyro.sample("south", dist.Normal(0, 2))
    is_south = tasks.covariates["region"] == tasks.categories["region"].index("South")
    taste = slope * tasks.covariates["ideology"] + south * is_south
    bp.models.observe(tasks, taste[:, None] * hawk(tasks), outcome)


def own_taste(tasks, outcome=None):
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    with numpyro.plate("respondent", tasks.n_respondents):
        own = numpyro.sample("own", dist.Normal(0, 1))
    taste = slope * tasks.covariates["ideology"] + own[tasks.respondent]
    young = bp.models.factor_columns(tasks, "age", "Young")
    bp.models.observe(tasks, taste[:, None] * hawk(tasks) + 0.5 * young, outcome)


def in_classes(tasks, outcome=None):
    taste = numpyro.sample("taste", dist.Normal(0, 2).expand([2]).to_event(1))
    with numpyro.plate("respondent", tasks.n_respondents):
        segment = numpyro.sample("segment", dist.Categorical(logits=np.zeros(2)))
    bp.models.observe(tasks, taste[segment][tasks.respondent, None] * hawk(tasks), outcome)


@cache
def study(respondents=300):
    truth = {"slope": 1.5, "south": 0.4}
    return bp.simulate(DESIGN, by_ideology, truth, respondents=respondents, tasks=4, covariates=PEOPLE)


@cache
def ideology_fit():
    return bp.Fit.from_draws(by_ideology, study(), {"slope": SLOPES[None], "south": SOUTH[None]})


@cache
def own_fit():
    rng = np.random.default_rng(2)
    own = rng.normal(rng.normal(size=300), 0.5, (24, 300))
    return bp.Fit.from_draws(own_taste, study(), {"slope": SLOPES[None], "own": own[None]})


def respondents(data):
    """A row for each, in the study's order."""
    return data.to_frame().groupby("respondent", sort=False).first().loc[data.respondent_ids]


def hawk_wins(cells):
    """``[draw]``: under `ideology_fit`, against a dove, among some cells."""
    taste = np.outer(SLOPES, cells["ideology"]) + np.outer(SOUTH, cells["region"] == "South")
    return np.average(expit(taste), axis=1, weights=cells.get("weight"))


def draws_of(table):
    """``[draw, row]``."""
    (draws,) = table.to_arviz().posterior.data_vars.values()
    return draws.to_numpy().reshape(-1, len(table))
