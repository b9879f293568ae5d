"""Two-level models, as textbooks write them. The studies are simulated."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayespolicy as bp
from tests import support

DESIGN = bp.Design({"stance": ["Hawk", "Dove"], "age": ["Young", "Old"]})
STRETCHED = dist.transforms.AffineTransform(0.0, 2.0, dist.constraints.unit_interval)


@pytest.mark.parametrize(
    ("make", "right"),
    [
        (lambda: dist.InverseGamma(5.0, 4.0), stats.invgamma(5, scale=4)),
        (
            lambda: dist.FoldedDistribution(dist.StudentT(5.0)),
            stats.make_distribution(stats.t)(df=5).__abs__(),
        ),
        (lambda: dist.TransformedDistribution(dist.Beta(2.0, 2.0), STRETCHED), stats.beta(2, 2, scale=2)),
    ],
    ids=["inverse gamma", "half-t", "rescaled beta"],
)
@pytest.mark.slow
def test_a_respondents_site_may_have_a_transformed_distribution(make, right):
    def model(tasks, outcome=None):
        main = numpyro.sample("main", dist.Normal(0, 1).expand([1]).to_event(1))
        with numpyro.plate("respondent", tasks.n_respondents):
            scale = numpyro.sample("scale", make())
        utility = main * scale[tasks.respondent, None] * bp.models.factor_columns(tasks, "stance", "Hawk")
        bp.models.observe(tasks, utility, outcome)

    fit = bp.Fit.from_draws(model, support.study(DESIGN), support.spread_draws([1.5], 0.3))
    table = bp.shares(fit, pd.DataFrame({"stance": ["Hawk", "Dove"], "age": "Old"}))
    scales = np.linspace(0, 40, 40_001)[1:]
    shares = expit(fit.draws["main"][0] * scales) @ right.pdf(scales) * 1e-3
    error = table.attrs["integration_error"]
    assert 0 < error < 0.01
    assert table["posterior_mean"].iloc[0] == pytest.approx(shares.mean(), abs=4 * error + 1e-3)


def by_hand(tasks, outcome=None):
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    with numpyro.plate("respondent", tasks.n_respondents):
        z = numpyro.sample("z", dist.Normal())
    taste = slope * tasks.respondent_covariates["ideology"] + spread * z
    hawk = bp.models.factor_columns(tasks, "stance", "Hawk")
    bp.models.observe(tasks, taste[tasks.respondent, None] * hawk, outcome)


def from_pieces(tasks, outcome=None):
    utility = bp.models.respondent_effects(tasks, ["stance"], covariates=["ideology"])
    bp.models.observe(tasks, utility, outcome)


@pytest.mark.slow
@pytest.mark.parametrize("model", [by_hand, from_pieces])
def test_the_default_method_finds_how_a_taste_moves_with_a_respondents_covariate(model):
    people = pd.DataFrame({"ideology": np.linspace(-2, 2, 200)})
    truth = {"slope": 1.0, "spread": 0.7}
    data = bp.simulate(DESIGN, by_hand, truth, respondents=200, tasks=6, covariates=people)
    table = bp.fit(data, model, draws=400, progress=False).summary()
    if model is by_hand:
        slope = table.loc["slope", "estimate"].item()
    else:
        hawk, dove = table.loc["respondent_effect_shift", "estimate"]
        slope = hawk - dove
    assert slope == pytest.approx(1, abs=0.35)
