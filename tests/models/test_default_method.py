"""Every argument of every piece, and every program of the gallery, fitted with no option.

Each fit must raise no warning, and predict its simulated study as the truth does.
"""

import ast
import inspect
from dataclasses import replace
from functools import cache

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.models import factor_columns, interactions, observe, part_worths, respondent_effects
from tests import journeys
from tests.conftest import ROOT
from tests.inference.studies import quiet_fit, study
from tests.models.test_gallery import program

DESIGN = bp.Design({"size": [1, 2], "price": [1, 2, 3]}, numeric=["size", "price"])


def utility(tasks):
    return tasks.onehot @ np.array([0, 0.8, 0.8, 0, -0.8])


@cache
def simulated(kind):
    """A study, and the true mean of each task's outcome."""
    if kind == "labelled":
        data = journeys.read(journeys.table(tasks=20))
        return data, journeys.known_fit().predict(data)
    alternatives = {"pairs": 2, "none": 3}.get(kind, 1)
    data = study(utility, 60, 8, alternatives, none=kind == "none", design=DESIGN)
    covariates = {**data.tasks.covariates, "age": (data.tasks.covariates["age"] - 50) / 15}
    data = replace(data, tasks=replace(data.tasks, covariates=covariates))
    true = utility(data.tasks)
    if kind == "pairs":
        return data, expit(true[:, 0] - true[:, 1])
    if kind == "none":
        return data, np.exp(true) / np.exp(true).sum(axis=1, keepdims=True)
    unit, centre = {"0 to 10": (1, 5), "0 to 100": (25, 40)}[kind]
    return replace(data, outcome=np.round(centre + unit * data.outcome)), centre + unit * true[:, 0]


def fixed_effects(tasks, outcome=None):
    utility = part_worths(tasks, ["size"], sd=1.0, shrink=True, constant=True, name="sizes")
    utility += numpyro.sample("cheap", dist.Normal(0, 2)) * factor_columns(tasks, "price", level="1")
    utility += numpyro.sample("dear", dist.Normal(0, 2)) * factor_columns(tasks, factor="price")[..., 2]
    utility += interactions(tasks, pairs=[("size", "price")], sd=0.2, shrink=False, name="pair")
    observe(tasks, utility, outcome, lapse=numpyro.sample("lapse", dist.Beta(1, 19)))


def own_effects(tasks, outcome=None):
    own = respondent_effects(
        tasks, factors=["size"], covariates=["side", "age"], sd=0.3, constant=True, name="own"
    )
    observe(tasks, part_worths(tasks, factors=["size", "price"], constant=True) + own, outcome)


def signed(tasks, outcome=None):
    own = respondent_effects(tasks, negative="price", positive="size")
    observe(tasks, own, outcome)


def labelled(tasks, outcome=None):
    own = respondent_effects(tasks, "minutes", by_label="minutes", sd=0.1)
    observe(tasks, part_worths(tasks, by_label="minutes") + own, outcome)


def defaults(tasks, outcome=None):
    observe(tasks, part_worths(tasks) + interactions(tasks), outcome)


def own_noise(tasks, outcome=None):
    noise = numpyro.sample("spread", dist.HalfNormal(2).expand([2]).to_event(1))[tasks.covariates["side"]]
    observe(tasks, part_worths(tasks), outcome, noise=noise)


PIECES = {
    fixed_effects: "none",
    own_effects: "none",
    signed: "pairs",
    labelled: "labelled",
    defaults: "0 to 100",
    own_noise: "0 to 10",
}
GALLERY = {path.stem: "pairs" for path in sorted((ROOT / "models").glob("*.py"))}
del GALLERY["paper_transformer"]  # it has a fit of its own
GALLERY |= {"nested": "none", "ordinal": "0 to 10"}


def test_the_programs_here_name_every_argument_of_every_piece():
    tree = ast.parse("".join(map(inspect.getsource, PIECES)))
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for piece in (part_worths, interactions, respondent_effects, factor_columns, observe):
        named = {
            word.arg for call in calls if ast.unparse(call.func) == piece.__name__ for word in call.keywords
        }
        parameters = inspect.signature(piece).parameters.values()
        assert {each.name for each in parameters if each.default is not each.empty} <= named


@pytest.mark.slow
@pytest.mark.parametrize("model", [*PIECES, *GALLERY], ids=lambda model: getattr(model, "__name__", model))
def test_the_default_method_predicts_as_the_truth_does(model):
    data, truth = simulated({**PIECES, **GALLERY}[model])
    fit = quiet_fit(data, program(model) if model in GALLERY else model)
    assert np.std(fit.predict(data) - truth) < 0.3 * np.std(truth - truth.mean(axis=0))
    assert np.mean(fit.predict(data) - truth) == pytest.approx(0, abs=0.15 * truth.std())
