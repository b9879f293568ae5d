"""The optimiser on published studies, against simulations that share none of its code."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayespolicy as bp
from tests import literal
from tests.support import observe

pytestmark = pytest.mark.slow

GAME = bp.Game(
    bp.Player(
        "Democrats", allow={"Party.affiliation": ["Democratic Party"]}, primary=bp.Primary({"Democrat": 1})
    ),
    bp.Player(
        "Republicans",
        allow={"Party.affiliation": ["Republican Party"]},
        primary=bp.Primary({"Republican": 1}),
    ),
    voters="R_Partisanship",
)
NO_PRIMARY = ([1.0], 0, 0, 1)


def test_the_average_case(presidential):
    fit = bp.fit(presidential)
    result = bp.optimize(fit, bp.KL(0.05))
    table, value = result.summary(), result.summary("value").loc["optimum"]
    sides = [table["estimate"], table["reference"]]
    share, _ = literal.hold_elections(
        fit.data.design,
        literal.regression_utilities(fit),
        sides,
        sides,
        [NO_PRIMARY] * 2,
        [1.0],
        size=1_500_000,
    )
    print(f"Q {value['estimate']:.5f}, simulated {share:.5f}")
    assert value["estimate"] == pytest.approx(share, abs=5e-4)
    assert result.diagnostics["converged"] == 1
    np.testing.assert_allclose(table["delta_se"], table["posterior_sd"], rtol=0.25)


@pytest.mark.exhaustive
def test_the_unpenalised_model_converges_and_is_warned_of(presidential):
    with pytest.warns(bp.AnalysisWarning):
        result = bp.optimize(bp.fit(presidential, bp.models.Logit("full")), bp.KL(0.01))
    assert "debiased_untrusted" in [warning.code for warning in result.warnings]
    assert result.diagnostics["converged"] >= 0.99


@pytest.mark.exhaustive
def test_a_program_gives_the_same_policy_without_its_utility(presidential):
    def program(record, position, matchup=0):
        def model(tasks, outcome=None):
            x = tasks.onehot
            main = numpyro.sample("main", dist.Normal(0, 1).expand([49]).to_event(1))
            pair = numpyro.sample("pair", dist.Normal(0, 1).expand([49, 49]).to_event(2))
            utility = x @ main + jnp.sum((x @ pair) * x, axis=-1) / 2
            if record:
                numpyro.deterministic("utility", utility)
            observe(
                tasks, utility[:, 0] - utility[:, 1] + position + matchup * x[:, 0, 0] * x[:, 1, 1], outcome
            )

        return model

    rng = np.random.default_rng(0)
    effects = bp.fit(presidential, bp.models.Logit("none"), draws=48).to_arviz().posterior["main"].to_numpy()
    half = rng.normal(0, 0.01, (49, 49)) + rng.normal(0, 0.005, (4, 12, 49, 49))
    draws = {"main": effects, "pair": half + half.swapaxes(-1, -2)}
    # Slight effects leave the answer as it is. That of position needs a link, and a matchup has no utility.
    fits = [
        bp.Fit.from_draws(program(*form), presidential, draws)
        for form in [(True, 0), (False, 0), (False, 1e-3), (False, 0, 1e-3)]
    ]
    recorded, inferred, linked, sampled = (bp.optimize(fit, bp.KL(0.05)) for fit in fits)
    assert [r.diagnostics["integration"] for r in (recorded, inferred, linked, sampled)] == [
        "moments",
        "moments",
        "moments",
        "nodes",
    ]
    for other in (inferred, linked, sampled):
        print(f"largest difference {np.abs(other.summary() - recorded.summary())['estimate'].max():.2g}")
        np.testing.assert_allclose(other.summary(), recorded.summary(), atol=0.005)


@pytest.fixture(scope="module")
def by_party(presidential):
    return bp.fit(presidential, bp.models.Logit(groups="R_Partisanship"))


def check_against_elections(fit, game, result):
    groups, index = fit.data.groups("R_Partisanship")
    primaries = []
    for primary in (game.first.primary, game.second.primary):
        voters = np.bincount(index) * [primary.turnout.get(group, 0) for group in groups]
        primaries.append((voters / voters.sum(), primary.rivals, primary.rounds, primary.decisiveness))
    entrants, fields = (
        result.summary()[column].to_numpy().reshape(2, -1) for column in ("estimate", "reference")
    )
    share, nominees = literal.hold_elections(
        fit.data.design,
        literal.regression_utilities(fit, "R_Partisanship"),
        entrants,
        fields,
        primaries,
        np.bincount(index) / len(index),
        size=600_000,
    )
    value = result.summary("value").loc["optimum", "estimate"]
    print(f"Q {value:.5f}, simulated {share:.5f}")
    assert value == pytest.approx(share, abs=1e-3)
    np.testing.assert_allclose(result.summary("nominee")["estimate"], nominees, atol=2.5e-3)
    assert result.diagnostics["converged"] >= 0.99
    assert result.diagnostics["restricted_exploitability"] < 1e-5


@pytest.mark.exhaustive
def test_several_rivals_and_rounds_need_no_nodes(by_party):
    first = replace(GAME.first, primary=bp.Primary({"Democrat": 1, "Independent": 0.5}, rounds=3))
    game = replace(
        GAME, first=first, second=replace(GAME.second, primary=bp.Primary({"Republican": 1}, rivals=2))
    )
    result = bp.minimax(by_party, game, bp.KL(0.05))
    assert result.diagnostics["integration"] == "moments"
    check_against_elections(by_party, game, result)


def test_closed_primaries(by_party, shared):
    result = bp.minimax(by_party, GAME, bp.KL(0.05))
    check_against_elections(by_party, GAME, result)
    assert result.diagnostics["external_exploitability_method"] == "search"
    with pytest.warns(bp.AnalysisWarning, match="leaves out 'Party.affiliation'|no column for 'Favorability"):
        scores = bp.score(result, shared / "reference" / "candidates_2016.csv")
    assert np.isfinite(scores.xs("divergence", level="quantity")).all(axis=None)
    trump = scores.loc["Donald Trump", "estimate"]
    assert trump["log probability: Democrats"] == -np.inf < trump["log probability: Republicans"]


def test_no_forbidden_immigrant_is_sampled(shared):
    with pytest.warns(bp.AnalysisWarning, match="Rating_Immigrant"):
        data = bp.read(
            shared / "immigration.csv", outcome="ChosenImmigrant", respondent="CaseID", task="contest_no"
        )
    sample, seen = bp.optimize(bp.fit(data, draws=100)).sample(100_000), data.to_frame()
    for tied in (["Education", "Job"], ["CountryOfOrigin", "ReasonForApplication"]):
        assert set(map(tuple, sample[tied].to_numpy())) <= set(map(tuple, seen[tied].to_numpy()))
