"""Rivals, margins, budgets, rules and references, against enumeration, SLSQP and finite differences."""

from functools import cache

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import expit, logsumexp

import bayespolicy as bp
from tests import literal, slsqp, support

LEVELS = {"price": ["$1", "$2", "$4"], "zoom": ["No", "Yes"], "body": ["Card", "Plastic", "Metal"]}
DESIGN = bp.Design(LEVELS, {"body": {"Card": 0.5, "Plastic": 0.3, "Metal": 0.2}}, numeric=["price"])
PROFILES = slsqp.every_profile(DESIGN)
X = literal.profiles(DESIGN)
PRICE = X[:, :3] @ [1, 2, 4]
ASSIGNED = X[:, 5:] @ [0.5, 0.3, 0.2] / 6
THETA = np.array([-0.45, 0.6, 0.3, 0.8, -0.5, -0.4])
SD = 0.03
COSTS = {"zoom": {"Yes": 0.6}, "body": {"Plastic": 0.2, "Metal": 0.7}}
COST = X @ [0, 0, 0, 0, 0.6, 0, 0.2, 0.7]
MARGIN = bp.Margin({"price": 1, "zoom": {"Yes": -0.3}, "body": {"Metal": -0.2}}, base=-0.4)
MARGINS = PRICE - X @ [0, 0, 0, 0, 0.3, 0, 0, 0.2] - 0.4
RIVALS = pd.DataFrame(
    {"price": [1.5, "$4", 3], "zoom": ["No", "Yes", "Yes"], "body": ["Card", "Metal", "Card"]}, list("ABC")
)
RIVAL_LEVELS = literal.onehot(DESIGN, np.array([[0, 0, 0], [2, 1, 2], [1, 1, 0]]))
RULE = {"zoom": ["Yes"], "body": ["Card"]}
ALONE = [["price"], ["zoom"], ["body"]]
TIED = [["price"], ["zoom", "body"]]
CENTRE = {"price": {"$1": 0.6, "$2": 0.3, "$4": 0.1}}
EVERYTHING = {
    "opponent": RIVALS,
    "margin": MARGIN,
    "budget": bp.Budget(COSTS, 0.5),
    "forbid": [RULE],
    "reference": CENTRE,
}


def utility(theta, x, price):
    zoom, plastic, metal = x[..., 4], x[..., 6], x[..., 7]
    return theta[0] * price + zoom * (theta[1] + theta[4] * metal) + theta[2] * plastic + theta[3] * metal


def program(tasks, outcome=None):
    theta = numpyro.sample("main", dist.Normal(0, 1).expand(THETA.shape).to_event(1))
    worth = utility(theta, tasks.onehot, tasks.numeric["price"]) + theta[5] * tasks.is_none
    if worth.shape[1] > 1:
        return support.observe(tasks, worth[:, 0] - worth[:, 1] if worth.shape[1] == 2 else worth, outcome)
    with numpyro.plate("task", tasks.size):
        return numpyro.sample("outcome", dist.Normal(3 + worth[:, 0], 1.0), obs=outcome)


@cache
def fitted(alternatives=3):
    data = support.study(DESIGN, alternatives=alternatives, none=alternatives == 3, respondents=200)
    return bp.Fit.from_draws(program, data, support.spread_draws(THETA, SD))


def shares(theta=THETA, rivals=True, none=True, opponent=ASSIGNED):
    """Each profile's, against the rivals or against one opponent."""
    own = np.exp(utility(theta, X, PRICE))
    outside = none * np.exp(theta[5])
    if rivals:
        return own / (own + outside + np.exp(utility(theta, RIVAL_LEVELS, np.array([1.5, 4, 3]))).sum())
    return own[:, None] / (own[:, None] + own + outside) @ opponent


def ruled(kind="KL"):
    """The policies that `EVERYTHING` leaves."""
    weights = ASSIGNED * (X[:, :3] @ [0.6, 0.3, 0.1]) * ~slsqp.matching(PROFILES, [RULE])
    return slsqp.Policies(PROFILES, weights, TIED, kind)


@cache
def solved(kind="KL", strength=0.04):
    return bp.optimize(fitted(), getattr(bp, kind)(strength), **EVERYTHING)


def assert_solves(result, policies, payoff, strength, *budget):
    cells, objective = policies.best(payoff, strength, *budget)
    np.testing.assert_allclose(result.summary()["estimate"], policies.marginals(cells), atol=1e-5)
    np.testing.assert_allclose(result.summary()["reference"], policies.marginals(policies.reference))
    value, baseline = (policies.joint(each) @ payoff for each in (cells, policies.reference))
    expected = [value, value, value - baseline, objective]
    np.testing.assert_allclose(result.summary("value")["estimate"], expected, atol=1e-5)
    assert result.diagnostics["converged"] == 1


@pytest.mark.parametrize(
    ("kind", "strength"), [("KL", 0.04), pytest.param("L2", 0.2, marks=pytest.mark.slow)]
)
def test_policy_errors_and_multiplier_are_those_of_slsqp(kind, strength):
    result, policies = solved(kind, strength), ruled(kind)
    assert_solves(result, policies, MARGINS * shares(), strength, COST, 0.5)

    def outputs(theta, at_most=0.5):
        payoff = MARGINS * shares(theta)
        cells, objective = policies.best(payoff, strength, COST, at_most, starts=1)
        return np.append(policies.marginals(cells), [policies.joint(cells) @ payoff, objective])

    slopes = [(outputs(THETA + step) - outputs(THETA - step)) / 0.01 for step in 0.005 * np.eye(len(THETA))]
    errors = [*result.summary()["delta_se"], *result.summary("value")["delta_se"][["optimum", "objective"]]]
    np.testing.assert_allclose(errors, SD * np.linalg.norm(slopes, axis=0), atol=1e-6, rtol=1e-3)
    found = result.diagnostics
    assert found["budget_binds"]
    assert found["spending"] == pytest.approx(0.5, abs=1e-12)
    slope = (outputs(THETA, 0.501) - outputs(THETA, 0.499))[-1] / 0.002
    assert found["budget_multiplier"] == pytest.approx(slope, rel=1e-3)


def test_every_draw_is_solved_within_the_budget():
    tree, policies = solved().tree, ruled()
    np.testing.assert_allclose(tree["sample_stats"]["spending"], 0.5, atol=1e-12)
    for draw, theta in enumerate(support.spread_draws(THETA, SD)["main"][0, :3]):
        cells, _ = policies.best(MARGINS * shares(theta), 0.04, COST, 0.5, starts=1)
        np.testing.assert_allclose(tree["posterior"]["policy"][0, draw], policies.marginals(cells), atol=1e-5)


@pytest.mark.parametrize(("at_most", "strength"), [(0.05, 0.04), (0.3, 0.01), (1.2, 0.04), (9, 0.04)])
def test_any_limit_is_kept_and_a_slack_one_has_no_multiplier(at_most, strength):
    result = bp.optimize(fitted(), bp.KL(strength), **EVERYTHING | {"budget": bp.Budget(COSTS, at_most)})
    assert_solves(result, ruled(), MARGINS * shares(), strength, COST, at_most)
    assert (
        result.diagnostics["budget_binds"] == (at_most < 1) == (result.diagnostics["budget_multiplier"] > 0)
    )


def test_a_budget_that_only_the_cheapest_levels_meet_gets_them():
    with pytest.warns(bp.AnalysisWarning, match="boundary"):
        result = bp.optimize(fitted(), bp.KL(0.04), **EVERYTHING | {"budget": bp.Budget(COSTS, 0)})
    cheapest = slsqp.Policies(PROFILES, (X[:, :3] @ [0.6, 0.3, 0.1]) * (COST == 0), ALONE)
    cells, _ = cheapest.best(MARGINS * shares(), 0.04)
    np.testing.assert_allclose(result.summary()["estimate"], cheapest.marginals(cells), atol=1e-6)
    assert result.diagnostics["converged"] == 1
    assert np.isnan(result.diagnostics["budget_multiplier"])


def test_the_gibbs_policy_keeps_to_the_budget_too():
    policies, found = ruled(), solved().diagnostics
    weights, payoff = policies.joint(policies.reference), MARGINS * shares()
    dual = minimize_scalar(
        lambda price: 0.04 * logsumexp((payoff - price * (COST - 0.5)) / 0.04, b=weights), bounds=(0, 5)
    )
    assert found["gibbs_objective"] == pytest.approx(dual.fun, abs=1e-8)
    assert 0 < found["mean_field_gap"] <= found["mean_field_bound"]


def test_the_currency_changes_no_policy():
    def in_units_of(unit):
        amounts = {"price": unit, "zoom": {"Yes": -0.3 * unit}, "body": {"Metal": -0.2 * unit}}
        costs = {factor: {label: x / unit for label, x in table.items()} for factor, table in COSTS.items()}
        money = {"margin": bp.Margin(amounts, -0.4 * unit), "budget": bp.Budget(costs, 0.5 / unit)}
        return bp.optimize(fitted(), **EVERYTHING | money)

    dollars, policies = in_units_of(1), ruled()
    typical = np.sqrt(policies.joint(policies.reference) @ MARGINS**2)
    assert dollars.diagnostics["strength"] == pytest.approx(0.1 * np.sqrt(2 / 9) * typical)
    for unit in (1e-6, 1e9):
        other = in_units_of(unit)
        pd.testing.assert_frame_equal(other.summary(), dollars.summary(), atol=1e-8)
        pd.testing.assert_frame_equal(other.summary("value") / unit, dollars.summary("value"), atol=1e-8)


def test_a_profit_has_plain_intervals_and_is_called_profit():
    result = solved()
    row = result.summary("value").loc["optimum"]
    assert row["delta_high"] - row["estimate"] == pytest.approx(row["estimate"] - row["delta_low"])
    text = " ".join(str(result).split())
    for words in (
        "expected profit per choice",
        'a choice among 4 profiles and "none"',
        "Rival A price: 1.5; zoom: No; body: Card",
        "Margin base -0.4; price: 1 per unit; zoom: Yes (-0.3)",
        "Budget at most 0.5 on average; zoom: Yes (0.6)",
        "Forbidden zoom: Yes with body: Card",
        "Reference price: $1 (0.6)",
        "Budget binds; the policy spends 0.5",
    ):
        assert words in text


def test_the_policy_can_be_evaluated_sampled_and_scored():
    result = solved()
    table = bp.evaluate(fitted(), result.policy(), opponent=RIVALS, margin=MARGIN)
    np.testing.assert_allclose(table.loc["value"], result.summary("value").loc["recommended"], atol=1e-9)
    assert list(result.policy()) == ["price", ("zoom", "body")]
    assert not slsqp.matching(result.sample(500), [RULE]).any()
    scores = bp.score(result, PROFILES)["estimate"]
    cells, _ = ruled().best(MARGINS * shares(), 0.04, COST, 0.5)
    np.testing.assert_allclose(np.exp(scores), ruled().joint(cells), atol=1e-5)
    np.testing.assert_array_equal(bp.score(result, PROFILES.assign(price=PRICE))["estimate"], scores)


def test_a_saved_result_keeps_its_question_for_decide(tmp_path):
    solved().save(tmp_path / "result.nc")
    result = bp.load(tmp_path / "result.nc")
    assert (str(result), result.policy(), result.design) == (str(solved()), solved().policy(), DESIGN)
    draws = support.spread_draws(THETA, SD)["main"][0]
    cells, _ = ruled().best(MARGINS * np.mean([shares(theta) for theta in draws], axis=0), 0.04, COST, 0.5)
    decision = bp.decide(result, fitted())
    np.testing.assert_allclose(decision.summary()["bayes"], ruled().marginals(cells), atol=1e-5)
    assert list(decision.policy()) == list(result.policy())


@pytest.mark.slow
def test_the_report_names_the_market(tmp_path):
    solved().report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "The rivals are the products named above" in page
    assert "at_most" in page
    assert "the experiment showed" not in page


@pytest.mark.slow
@pytest.mark.parametrize("rivals", [True, False])
def test_none_can_be_taken_out_of_the_market(rivals):
    table = bp.evaluate(fitted(), {"zoom": "Yes"}, opponent=RIVALS if rivals else None, with_none=False)
    expected = 2 * (ASSIGNED * X[:, 4]) @ shares(rivals=rivals, none=False)
    assert table.loc["value", "estimate"] == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("integration", "tolerance"), [("exact", 1e-5), ("moments", 5e-3), ("nodes", 5e-3)])
def test_rules_bind_the_policy_and_not_the_opponent(integration, tolerance):
    rules = [RULE, {"price": ["$1"], "body": ["Metal"]}]
    options = {"forbid": rules, "allow": {"price": ["$1", "$4"]}, "integration": integration}
    result = bp.optimize(fitted(2), bp.KL(0.1), **options)
    weights = ASSIGNED * ~slsqp.matching(PROFILES, rules) * (PRICE != 2)
    policies = slsqp.Policies(PROFILES, weights, [list(LEVELS)])
    cells, _ = policies.best(shares(rivals=False, none=False), 0.1)
    np.testing.assert_allclose(result.summary()["estimate"], policies.marginals(cells), atol=tolerance)


@pytest.mark.slow
def test_an_opponent_with_tied_factors_does_not_tie_the_policy():
    tied = ruled().joint(ruled().reference)
    table = pd.Series(tied).groupby([PROFILES["zoom"], PROFILES["body"]]).sum().to_dict()
    opponent = CENTRE | {("zoom", "body"): table}
    result = bp.optimize(fitted(2), bp.L2(0.4), opponent=opponent, budget=bp.Budget(COSTS, 0.5))
    policies = slsqp.Policies(PROFILES, ASSIGNED, ALONE, "L2")
    assert_solves(result, policies, shares(rivals=False, none=False, opponent=tied), 0.4, COST, 0.5)
    assert list(result.policy()) == list(LEVELS)
    assert bp.decide(result, fitted(2)).summary()["bayes"].notna().all()


@pytest.mark.slow
@pytest.mark.parametrize(("at_most", "solver"), [(0.4, "mirror ascent"), (2, "closed form")])
def test_the_closed_form_for_ratings_is_used_only_within_the_budget(at_most, solver):
    result = bp.optimize(fitted(1), bp.L2(3), budget=bp.Budget(COSTS, at_most), integration="moments")
    policies = slsqp.Policies(PROFILES, ASSIGNED, ALONE, "L2")
    assert_solves(result, policies, 3 + utility(THETA, X, PRICE), 3, COST, at_most)
    assert result.diagnostics["solver"] == solver


@pytest.mark.slow
def test_a_radius_and_unrolled_steps_hold_under_a_budget():
    result = bp.optimize(
        fitted(), bp.KL(radius=solved().diagnostics["distance"]), delta="unrolled", **EVERYTHING
    )
    pd.testing.assert_frame_equal(result.summary(), solved().summary(), atol=1e-6)
    with pytest.raises(bp.InputError, match="the nearest that the policy gets"):
        bp.optimize(fitted(), bp.KL(radius=0.01), **EVERYTHING | {"budget": bp.Budget(COSTS, 0.05)})


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "strength"), [("KL", 0.15), ("L2", 0.6)])
def test_one_players_rule_leaves_the_other_independent(kind, strength):
    field = {"zoom": "Yes", "body": {"Card": 0.5, "Metal": 0.5}}
    game = bp.Game(bp.Player("A", forbid=[RULE], primary=bp.Primary(None, field)), bp.Player("B"))
    result = bp.minimax(fitted(2), game, getattr(bp, kind)(strength))
    first = slsqp.Policies(PROFILES, ASSIGNED * ~slsqp.matching(PROFILES, [RULE]), TIED, kind)
    second = slsqp.Policies(PROFILES, ASSIGNED, ALONE, kind)
    rivals = X[:, 4] * (1 - X[:, 6]) / 6

    def equilibrium(theta):
        wins = expit(np.subtract.outer(*[utility(theta, X, PRICE)] * 2))
        payoffs = (wins @ rivals)[:, None] * wins + (wins.T * rivals) @ wins
        reply = second.reference
        for _ in range(12):
            cells, _ = first.best(payoffs @ second.joint(reply), strength, starts=1)
            reply, _ = second.best(-first.joint(cells) @ payoffs, strength, starts=1)
        return np.append(first.marginals(cells), second.marginals(reply))

    np.testing.assert_allclose(result.summary()["estimate"], equilibrium(THETA), atol=1e-5)
    slopes = [(equilibrium(THETA + step) - equilibrium(THETA - step)) / 0.01 for step in 0.005 * np.eye(6)]
    np.testing.assert_allclose(result.summary()["delta_se"], SD * np.linalg.norm(slopes, axis=0), atol=3e-6)
    assert result.diagnostics["equilibrium"]
    assert list(result.policy("B")) == list(LEVELS)
    assert not slsqp.matching(result.sample(300).loc["A"], [RULE]).any()
    assert "never zoom: Yes with body: Card" in str(result)
    decided = bp.decide(result, fitted(2)).summary()
    np.testing.assert_allclose(decided["bayes"], decided["recommended"], atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": bp.Budget(COSTS, -0.1)}, "Nothing meets the budget"),
        ({"budget": bp.Budget(COSTS, 0.7), "allow": {"zoom": "Yes"}, "forbid": RULE}, "allowed costs 0.8"),
        ({"budget": 3}, "`budget` must be bp.Budget"),
        ({"margin": COSTS}, "`margin` must be bp.Margin"),
        ({"margin": bp.Margin({})}, "`margin` is 0 for every profile"),
        ({"forbid": [{"zoom": LEVELS["zoom"], "body": LEVELS["body"]}]}, "rules out every combination"),
        ({"forbid": [RULE], "allow": RULE}, "rules out every combination of 'zoom', 'body' that `allow`"),
        ({"forbid": [{"zoom": ["Yes"]}]}, "use `allow`"),
        ({"forbid": [{"zoom": ["Yes"], "body": ["Wood"]}]}, "Unknown level of 'body'"),
        ({"opponent": RIVALS.replace("Metal", "Wood")}, "Unknown level of 'body' in `opponent`"),
        ({"reference": {"body": {"Card": 0.5, "Metal": 0.5}}}, "`reference` leaves out 'body: Plastic'\\."),
        ({"reference": {"zoom": "No"}, "forbid": [RULE]}, "`reference` leaves out 'zoom: Yes'\\."),
        ({"with_none": "no"}, "`with_none` must be True, False or None"),
        ({"budget": bp.Budget(COSTS, 1), "solver": bp.AscentDescent()}, "cannot keep to a `budget`"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.optimize(fitted(), **options)


def test_a_rival_beyond_the_prices_shown_is_a_warning_of_the_result():
    with pytest.warns(bp.AnalysisWarning, match="outside the range") as raised:
        result = bp.optimize(fitted(), **EVERYTHING | {"opponent": RIVALS.assign(price=[1, 2, 5])})
    assert len(raised) == 1
    assert "outside_range" in [warning.code for warning in result.warnings]


def test_a_budget_that_binds_in_only_some_draws_is_a_warning_of_the_result():
    free = bp.optimize(fitted(), bp.KL(0.04), **EVERYTHING | {"budget": bp.Budget(COSTS, 9)})
    budget = bp.Budget(COSTS, free.diagnostics["spending"] - 1e-3)
    barely = bp.optimize(fitted(), bp.KL(0.04), **EVERYTHING | {"budget": budget})
    doubts = [
        [w.code for w in result.warnings].count("budget_in_doubt") for result in (free, barely, solved())
    ]
    assert doubts == [0, 1, 0]


@pytest.mark.slow
def test_a_logits_policy_and_its_errors_are_those_of_slsqp():
    data = bp.simulate(DESIGN, program, {"main": THETA}, respondents=20_000, tasks=1)
    fit = bp.fit(data, bp.models.Logit("none"), draws=50)
    effects = fit.summary().loc["main", "estimate"]
    named = [("zoom", "Yes", "No"), ("body", "Plastic", "Card"), ("body", "Metal", "Card")]
    theta = [effects["price: per unit"], *(effects[f"{f}: {a}"] - effects[f"{f}: {b}"] for f, a, b in named)]
    theta = np.array([*theta, 0, 0])
    result, policies = bp.optimize(fit, bp.KL(0.04), **EVERYTHING), ruled()
    assert_solves(result, policies, MARGINS * shares(theta, none=False), 0.04, COST, 0.5)

    def policy(theta):
        return policies.marginals(policies.best(MARGINS * shares(theta, none=False), 0.04, COST, 0.5, 1)[0])

    slopes = np.array([(policy(theta + h) - policy(theta - h)) / 0.01 for h in 0.005 * np.eye(6)[:4]])
    columns = np.dstack([data.tasks.numeric["price"], np.asarray(data.tasks.onehot)[..., [4, 6, 7]]])
    differences = columns[:, 0] - columns[:, 1]
    chance = expit(differences @ theta[:4])
    covariance = np.linalg.inv(differences.T * chance * (1 - chance) @ differences)
    errors = np.sqrt(np.diag(slopes.T @ covariance @ slopes))
    np.testing.assert_allclose(result.summary()["delta_se"], errors, rtol=0.005, atol=1e-6)


@cache
def candidates():
    return bp.fit(bp.datasets.candidates(300), bp.models.Logit(groups="voter"), draws=50)


@pytest.mark.slow
def test_each_group_keeps_to_the_constraints_as_it_would_alone():
    budget = bp.Budget({"experience": {"Governor": 1}}, 0.2)
    forbid = [{"party": "Blue", "taxes": "Cut"}]
    options = {"budget": budget, "forbid": forbid, "margin": bp.Margin({"taxes": {"Cut": -1}}, 4)}
    result = bp.optimize(candidates(), by="voter", **options)
    alone = bp.optimize(candidates(), among={"voter": "Red"}, **options)
    for quantity in ("policy", "value", "debiased"):
        np.testing.assert_allclose(result.summary(quantity).loc["Red"], alone.summary(quantity), atol=1e-7)
    assert result.policy("Blue")[("party", "taxes")][("Blue", "Cut")] == 0
    assert result.summary("overall").loc["lead", "estimate"] > 0
    assert result.summary("debiased").notna().all(axis=None)
    assert "Budget (Red)" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(("integration", "tolerance"), [("exact", 1e-7), ("nodes", 2e-3)])
def test_merging_blocks_for_the_opponent_alone_changes_nothing(integration, tolerance):
    design = candidates().data.design
    first, second = (design.probabilities[factor] for factor in ("taxes", "experience"))
    table = {(a, b): p * q for a, p in first.items() for b, q in second.items()}
    plain, merged = (
        bp.optimize(candidates(), bp.KL(0.1), opponent=opponent, integration=integration)
        for opponent in (None, {("taxes", "experience"): table})
    )
    for quantity in ("policy", "value", "debiased"):
        np.testing.assert_allclose(merged.summary(quantity), plain.summary(quantity), atol=tolerance)
    for key in ("distance", "mean_field_gap", "mean_field_bound"):
        assert merged.diagnostics[key] == pytest.approx(plain.diagnostics[key], rel=50 * tolerance)
