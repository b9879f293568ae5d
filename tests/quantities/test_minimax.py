"""Games on small designs, against simulated elections and enumeration."""

import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import expit, logsumexp, rel_entr

import bayespolicy as bp
from bayespolicy.data.design import space_of
from tests import literal
from tests.support import case, case_fit, case_game, observe, solve_case, spread_draws, study, utility_model

SPEC = case("game_closed")
DESIGN = bp.Design(SPEC["levels"], SPEC["probabilities"])
GAME, PENALTY = case_game(SPEC), bp.KL(0.05)
X = literal.profiles(DESIGN)


@pytest.fixture(scope="module")
def closed():
    return solve_case("game_closed")


def halves(result, column="estimate", quantity="policy"):
    return result.summary(quantity)[column].to_numpy().reshape(2, -1)


@pytest.mark.slow
def test_swapping_the_players_gives_the_other_share(closed):
    swapped = bp.minimax(
        case_fit("game_closed"), replace(GAME, first=GAME.second, second=GAME.first), PENALTY
    )
    first, second = (result.summary("value").loc["optimum"] for result in (closed, swapped))
    assert second["estimate"] == pytest.approx(1 - first["estimate"], abs=1e-8)
    assert second["delta_se"] == pytest.approx(first["delta_se"], rel=1e-6)
    np.testing.assert_allclose(halves(swapped), halves(closed)[::-1], atol=1e-8)


@pytest.mark.slow
def test_a_symmetric_game_is_a_draw():
    game = bp.Game(*(bp.Player(name, primary=bp.Primary(None)) for name in "AB"))
    result = bp.minimax(case_fit("game_closed"), game, PENALTY)
    np.testing.assert_allclose(result.tree["posterior"]["value"], 0.5, atol=1e-8)
    np.testing.assert_allclose(*halves(result), atol=1e-8)


@pytest.mark.slow
def test_simulated_elections_agree():
    blue = bp.Primary({"blue": 1, "independent": 0.4}, field={"veteran": "Yes"}, rivals=2, decisiveness=2.5)
    red = bp.Primary({"red": 1}, rounds=2, decisiveness=0.5)
    players = replace(GAME.first, primary=blue), replace(GAME.second, primary=red)
    shares, turnout = {"blue": 2, "red": 5, "independent": 3}, {"blue": 0.9, "red": 0.6}
    result = bp.minimax(
        case_fit("game_closed"), bp.Game(*players, voters="group", shares=shares, turnout=turnout)
    )
    fields = halves(result, "reference").copy()
    fields[0, 9:11] = 0, 1
    share, nominees = literal.hold_elections(
        DESIGN,
        lambda levels: literal.utility(literal.onehot(DESIGN, levels), SPEC["main"], SPEC["pair"]),
        halves(result),
        fields,
        [(np.array([2, 0, 1.2]) / 3.2, 2, 1, 2.5), ([0, 1, 0], 1, 2, 0.5)],
        np.array([1.8, 3, 0]) / 4.8,
        size=150_000,
    )
    assert result.summary("value").loc["optimum", "estimate"] == pytest.approx(share, abs=2e-3)
    np.testing.assert_allclose(result.summary("nominee")["estimate"], nominees, atol=4e-3)


def payoff_matrix(references):
    """The closed-primary game between pure entrants."""
    utility = literal.utility(X, SPEC["main"], SPEC["pair"])
    wins, moves = expit(utility[:, :, None] - utility[:, None]), []
    for group, reference in enumerate(references):
        field = literal.joint(X, reference)
        moves.append(np.diag(wins[group] @ field) + (1 - wins[group]) * field)
    return moves[0] @ np.tensordot([0.4, 0.35, 0.25], wins, 1) @ moves[1].T


@pytest.mark.slow
def test_certificates_match_enumeration(closed):
    references = halves(closed, "reference")
    matrix, (first, second) = payoff_matrix(references), (literal.joint(X, p) for p in halves(closed))
    for name, payoff, own, reference in zip(
        ("Blue", "Red"), (matrix @ second, -first @ matrix), (first, second), references, strict=True
    ):
        found, prior = closed.diagnostics["players"][name], literal.joint(X, reference)
        best = np.where(prior > 0, payoff, -np.inf).argmax()
        assert list(found["best_profile"].items()) == [DESIGN.labels[i] for i in np.flatnonzero(X[best])]
        gibbs = 0.05 * logsumexp(payoff / 0.05, b=prior) - own @ payoff + 0.05 * rel_entr(own, prior).sum()
        assert found["full_exploitability"] == pytest.approx(gibbs, abs=1e-8)
        assert found["mean_field_gap"] + found["restricted_exploitability"] == pytest.approx(gibbs, abs=1e-8)
    assert closed.diagnostics["external_exploitability_method"] == "enumeration"


def test_the_unrestricted_equilibrium_is_a_pair_of_gibbs_responses(closed):
    references = halves(closed, "reference")
    matrix, (first, second) = payoff_matrix(references), closed.tree["unrestricted"]["mixture"].to_numpy()
    response = literal.joint(X, references[0]) * np.exp(matrix @ second / 0.05)
    np.testing.assert_allclose(first, response / response.sum(), atol=1e-8)
    assert closed.diagnostics["unrestricted_value"] == pytest.approx(first @ matrix @ second)


def test_the_material_for_plots_is_consistent(closed):
    elections, value = closed.tree["elections"], closed.summary("value").loc["optimum", "estimate"]
    assert float((elections["chance"] * elections["share"]).sum()) == pytest.approx(value)
    assert closed.tree["convergence"]["residual"][-1] < 1e-9 < closed.tree["convergence"]["residual"][0]
    policy = closed.tree["delta"]["policy"]
    for level in closed.tree["responses"]["level"].to_numpy():
        curve = closed.tree["responses"]["response"].sel(player="Blue", level=level)
        response = np.interp(policy.sel(player="Red", level=level), curve["other"], curve)
        assert response == pytest.approx(float(policy.sel(player="Blue", level=level)), abs=2e-3)


@pytest.mark.slow
def test_the_papers_solver_reaches_the_same_point(closed):
    result = solve_case("game_closed", solver=bp.AscentDescent(steps=1200, rate=10.0, tolerance=1e-5))
    assert result.diagnostics["solver"] == "ascent-descent"
    np.testing.assert_allclose(halves(result), halves(closed), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [1e-4, 2e-3])
def test_a_cyclic_game_converges_at_small_strengths(strength):
    """Rock, paper, scissors with uneven stakes, where plain ascent-descent orbits."""
    design, stakes = (
        bp.Design({"hand": ["paper", "rock", "scissors"]}),
        np.array([[0, 1, -2], [-1, 0, 0.5], [2, -0.5, 0]]),
    )
    result = bp.minimax(matchup_fit(design, stakes), bp.Game(bp.Player("A"), bp.Player("B")), bp.KL(strength))
    edge = expit([0.5, 2, 1]) - 0.5
    np.testing.assert_allclose(halves(result), [edge / edge.sum()] * 2, atol=5 * strength)
    assert result.diagnostics["converged"] == 1
    assert result.diagnostics["equilibrium"]


@pytest.mark.slow
def test_draws_that_come_in_several_chunks_are_still_sampled_for_deviations_throughout():
    draws = spread_draws(SPEC["main"], SPEC["main_sd"], pair=SPEC["pair"])
    draws = {name: np.resize(values, (1, 1200, *values.shape[2:])) for name, values in draws.items()}
    fit = bp.Fit.from_draws(utility_model, study(DESIGN, SPEC["groups"]), draws)
    gains = (
        bp.minimax(fit, GAME, PENALTY).tree["sample_stats"]["restricted_exploitability"].to_numpy().ravel()
    )
    searched = np.flatnonzero(np.isfinite(gains))
    assert 1200 / 20 <= len(searched) <= 1200 / 4
    assert searched[0] < 50 < 1100 <= searched[-1]
    assert gains[searched].max() < 1e-9


def matchup_fit(design, stakes, features=lambda x: x):
    def model(tasks, outcome=None):
        x = features(tasks.onehot)
        main = numpyro.sample("main", dist.Normal(0, 1).expand([x.shape[-1]]).to_event(1))
        observe(tasks, (x[:, 0] - x[:, 1]) @ main + jnp.sum((x[:, 0] @ stakes) * x[:, 1], axis=-1), outcome)

    return bp.Fit.from_draws(model, study(design), spread_draws(np.zeros(len(stakes)), 0.01))


# The same cycle over whole profiles: it needs a mixture that independent factors cannot make.
TWO_BY_TWO = bp.Design({"a": ["0", "1"], "b": ["0", "1"]})
CYCLE = 3.0 * np.array([[0, 1, -1, 1], [-1, 0, 1, 1], [1, -1, 0, 1], [-1, -1, -1, 0]])


def whole_profiles(onehot):
    return onehot[..., [0, 0, 1, 1]] * onehot[..., [2, 3, 2, 3]]


@pytest.mark.slow
def test_one_late_draw_with_no_equilibrium_has_every_draw_searched():
    def model(tasks, outcome=None):
        x = whole_profiles(tasks.onehot)
        scale = numpyro.sample("scale", dist.HalfNormal(1))
        observe(tasks, scale * jnp.sum((x[:, 0] @ CYCLE) * x[:, 1], axis=-1), outcome)

    scales = np.linspace(1e-4, 2e-4, 1100)  # more than one chunk
    scales[1068] = 1
    fit = bp.Fit.from_draws(model, study(TWO_BY_TWO), {"scale": scales[None]})
    with warnings.catch_warnings(action="ignore"):
        result = bp.minimax(fit, bp.Game(bp.Player("A"), bp.Player("B")), bp.KL(0.005))
    gains = result.tree["sample_stats"]["restricted_exploitability"].to_numpy().ravel()
    assert result.diagnostics["equilibrium"]
    assert np.flatnonzero(~(gains < 1e-6)).tolist() == [1068]
    assert "no_equilibrium_in_draws" in [warning.code for warning in result.warnings]


@pytest.mark.slow
def test_a_game_with_no_factored_equilibrium_says_so():
    fit = matchup_fit(TWO_BY_TWO, CYCLE, whole_profiles)
    with warnings.catch_warnings(action="ignore"):
        result = bp.minimax(fit, bp.Game(bp.Player("A"), bp.Player("B")), bp.KL(0.005))
    assert not result.diagnostics["equilibrium"]
    assert result.diagnostics["restricted_exploitability"] > 0.01
    assert any("No equilibrium" in message for message in result.warnings)
    assert result.diagnostics["unrestricted_gap"] < 1e-8


@pytest.mark.slow
def test_primaries_and_the_general_election_use_their_own_stage():
    design = bp.Design({"party": ["Blue", "Red"], "tone": ["Calm", "Fiery"]})
    rng = np.random.default_rng(0)
    levels = space_of(design).sample(rng, (6000, 2))
    fire = np.where(levels[:, 0, 0] == levels[:, 1, 0], 1.0, -0.6) * (levels[:, 0, 1] - levels[:, 1, 1])
    data = replace(study(design, respondents=6000), outcome=(rng.random(6000) < expit(fire)) * 1)
    data = replace(data, tasks=replace(data.tasks, levels=levels))
    fit = bp.fit(data, bp.models.Logit("none", stages="party"), draws=40)
    game = bp.Game(*(bp.Player(name, primary=bp.Primary(None)) for name in "AB"))
    result = bp.minimax(fit, game, bp.KL(0.5))
    entrant = result.summary().loc[("A", "tone", "Fiery"), "estimate"]
    nominee = entrant * (1 + expit(1.0)) / 2 + (1 - entrant) * expit(1.0) / 2
    assert entrant < 0.48
    assert result.summary("nominee").loc[("A", "tone", "Fiery"), "estimate"] == pytest.approx(
        nominee, abs=0.015
    )


def changed(**primary):
    return replace(GAME, first=replace(GAME.first, primary=bp.Primary(**primary)))


@pytest.mark.parametrize(
    ("game", "message"),
    [
        (changed(turnout={"green": 1}), "'green'"),
        (changed(turnout={"blue": 0}), "Nobody votes in the primary of 'Blue'"),
        (replace(GAME, turnout={}), "Nobody votes in the general"),
        (replace(GAME, shares={"red": 1}), "Nobody votes in the primary"),
        (replace(GAME, voters="region"), "covariates"),
        (replace(GAME, second=bp.Player("Red", allow={"party": []})), "Player 'Red'.*no level"),
        (changed(turnout=None, field={"party": {"Blue": 2}}), "field"),
        ("a game", "bp.Game"),
    ],
)
def test_a_senseless_game_is_refused(game, message):
    with pytest.raises(bp.InputError, match=message):
        bp.minimax(case_fit("game_closed"), game)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bp.Game(GAME.first, GAME.first), "own name"),
        (lambda: bp.Game(GAME.first, GAME.second), "needs `voters`"),
        (lambda: bp.Primary({"blue": -1}), "at least 0"),
        (lambda: bp.Primary("blue"), "group: number"),
        (lambda: bp.Primary(None, rivals=0), "rivals"),
        (lambda: bp.minimax(case_fit("game_matchup"), changed(turnout=None, rivals=2)), "utility"),
        (
            lambda: bp.minimax(
                bp.fit(study(DESIGN, alternatives=1, respondents=60), bp.models.Linear("none")), GAME
            ),
            "rating",
        ),
    ],
)
def test_other_mistakes_are_named(make, message):
    with pytest.raises(bp.InputError, match=message):
        make()


@pytest.mark.slow
def test_a_model_that_cannot_tell_voters_apart_is_warned_of():
    fit = bp.fit(study(DESIGN, SPEC["groups"], respondents=400), bp.models.Logit("none"), draws=20)
    with pytest.warns(bp.AnalysisWarning, match="cannot tell the groups of 'group' apart"):
        bp.minimax(fit, GAME)


PEOPLE = pd.DataFrame(
    {
        "name": ["One", "Two", "Three"],
        "side": ["left", "right", "left"],
        "party": ["Blue", "Red", "Blue"],
        "experience": ["None", "4 years|12 years", "12 years"],
        "priority": ["Health", "Crime", None],
        "veteran": ["No", "Yes", "No"],
        "parent": ["Yes", "Yes", "No"],
    }
)


def scored(result, **options):
    with pytest.warns(bp.AnalysisWarning, match="leaves out 'party'"):
        return bp.score(result, PEOPLE, **options)


def test_score_by_hand(closed):
    table = scored(closed)

    def without_party(policy):
        return policy[..., 3:5].mean(axis=-1) * policy[..., 7] * policy[..., 10] * policy[..., 12]

    blue, red = without_party(halves(closed))
    assert table.attrs["epsilon"] == pytest.approx(0.01 / 48)
    expected = [-np.inf, np.log(red), abs(np.log((blue + 0.01 / 48) / (red + 0.01 / 48)))]
    np.testing.assert_allclose(table.loc["Two", "estimate"], expected)
    drawn = np.log(without_party(closed.tree["posterior"]["policy"].to_numpy()[0, :, 1]))
    assert table.loc["Two"].loc["log probability: Red", "posterior_mean"] == pytest.approx(drawn.mean())
    # The draws are small steps along each axis, so their spread is a finite difference.
    finite = table[np.isfinite(table["estimate"])]
    np.testing.assert_allclose(finite["delta_se"], finite["posterior_sd"], rtol=0.03)
    assert table["delta_se"].isna().sum() == 3


def test_score_means_by_group(closed):
    each, means = scored(closed, epsilon=0.1)["estimate"], scored(closed, epsilon=0.1, by="side")["estimate"]
    np.testing.assert_allclose(means["left"], (each["One"] + each["Three"]) / 2)


def test_score_names_an_unknown_level(closed):
    with pytest.raises(bp.InputError, match="level of 'priority': 'Taxes'"):
        bp.score(closed, PEOPLE.assign(priority="Health|Taxes"))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.exhaustive)])
def test_the_search_finds_the_best_profiles_that_enumeration_does(seed):
    design = bp.Design({f"f{i}": list("abc") for i in range(9)})
    rng = np.random.default_rng(seed)
    pair = rng.normal(0, 0.1, (27, 27)) * (1 - np.kron(np.eye(9), np.ones((3, 3))))
    draws = {"main": rng.normal(0, 0.2, (2, 27)), "pair": pair + pair.T}
    draws = {name: values * rng.normal(1, 0.01, (1, 4, 1, 1)) for name, values in draws.items()}
    fit = bp.Fit.from_draws(utility_model, study(design, {"a": 0.5, "b": 0.5}), draws)
    game = bp.Game(*(bp.Player(name, primary=bp.Primary({name: 1})) for name in "ab"), voters="group")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.AnalysisWarning)
        searched, exact = (
            bp.minimax(fit, game, bp.KL(0.2), integration=rule).diagnostics for rule in ("moments", "exact")
        )
    assert searched["external_exploitability_method"] == "search"
    for name in "ab":
        ours, theirs = searched["players"][name], exact["players"][name]
        assert ours["best_profile"] == theirs["best_profile"]
        assert ours["external_exploitability"] == pytest.approx(theirs["external_exploitability"], abs=2e-3)
