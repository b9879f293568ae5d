"""`optimize` and `evaluate` on small designs, against enumeration."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, softmax

import bayespolicy as bp
from bayespolicy.data.design import space_of
from tests import literal
from tests.support import (
    case,
    case_fit,
    observe,
    pairwise_utility,
    rating_model,
    solve_case,
    spread_draws,
    study,
    utility_model,
)

SPEC = case("average_kl")
DESIGN = bp.Design(SPEC["levels"], SPEC["probabilities"])
X = literal.profiles(DESIGN)
P = literal.joint(X, space_of(DESIGN).cell_probabilities)
U = literal.utility(X, SPEC["main"], SPEC["pair"])[0]
DRAWS = spread_draws(SPEC["main"], 0.03, pair=SPEC["pair"])


def assert_solves(result, payoff, strength, design=DESIGN, atol=1e-5):
    policy, value = literal.best_policy(design, payoff, strength, starts=2)
    np.testing.assert_allclose(result.summary()["estimate"], policy, atol=atol)
    assert result.summary("value").loc["optimum", "estimate"] == pytest.approx(value, abs=atol)


@pytest.mark.slow
def test_each_draw_gets_its_own_global_optimum():
    spec = case("average_two_optima")
    mains = spec["main"] + 0.35 * np.random.default_rng(1).normal(size=(8, 1, 13))
    draws = {"main": mains[None], "pair": np.broadcast_to(spec["pair"], (1, 8, 13, 13))}
    result = bp.optimize(bp.Fit.from_draws(utility_model, study(DESIGN), draws), bp.KL(0.03))
    posterior, recommended = result.tree["posterior"], literal.joint(X, result.summary()["estimate"])
    for i, main in enumerate(mains):
        utility = literal.utility(X, main, spec["pair"])[0]
        payoff = expit(utility[:, None] - utility) @ P
        policy, value = literal.best_policy(DESIGN, payoff, 0.03, starts=6)
        np.testing.assert_allclose(posterior["policy"][0, i], policy, atol=2e-3)
        assert float(posterior["value"][0, i]) == pytest.approx(value, abs=2e-4)
        assert float(posterior["recommended"][0, i]) == pytest.approx(recommended @ payoff, abs=1e-9)


@pytest.mark.slow
def test_a_position_effect_is_averaged_over_both_orders():
    def model(tasks, outcome=None):
        utility = pairwise_utility(tasks)
        observe(tasks, utility[:, 0] - utility[:, 1] + 0.8, outcome)

    result = bp.optimize(bp.Fit.from_draws(model, study(DESIGN), DRAWS), bp.KL(0.1))
    margin = U[:, None] - U
    assert_solves(result, (expit(margin + 0.8) + expit(margin - 0.8)) / 2 @ P, 0.1)


@pytest.mark.parametrize("integration", ["exact", pytest.param("moments", marks=pytest.mark.slow)])
def test_three_alternatives_and_none(integration):
    def model(tasks, outcome=None):
        observe(tasks, pairwise_utility(tasks) + 0.7 * tasks.is_none, outcome)

    draws = spread_draws(SPEC["main"], 0.2, pair=SPEC["pair"])
    fit = bp.Fit.from_draws(model, study(DESIGN, alternatives=4, none=True), draws)
    rate = np.exp(U)
    share = rate[:, None, None] / (rate[:, None, None] + rate[:, None] + rate + np.exp(0.7))
    result = bp.optimize(fit, bp.KL(0.1), integration=integration)
    reported = result.diagnostics["policy_integration_error"]
    assert reported < 0.1 * result.summary()["delta_se"].mean()
    assert_solves(result, share @ P @ P, 0.1, atol=1e-5 + 1.1 * reported)


@pytest.mark.slow
@pytest.mark.parametrize("integration", ["exact", "nodes"])
def test_three_alternatives_without_a_utility(integration):
    design = bp.Design({"a": ["x", "y", "z"], "b": ["0", "1"], "c": ["0", "1"]})
    x, main, place = (
        literal.profiles(design),
        np.array([0.5, -0.3, 0.1, 0.4, 0, -0.2, 0.3]),
        np.array([0.6, 0, -0.4]),
    )

    def model(tasks, outcome=None):
        beta = numpyro.sample("main", dist.Normal(0, 1).expand([7]).to_event(1))
        observe(tasks, tasks.onehot @ beta + place, outcome)

    fit = bp.Fit.from_draws(model, study(design, alternatives=3), spread_draws(main, 0.2))
    triples = np.stack(np.meshgrid(*[x @ main] * 3, indexing="ij"), axis=-1)
    share = np.mean([softmax(triples + np.roll(place, -k), axis=-1)[..., 0] for k in range(3)], axis=0)
    result = bp.optimize(fit, bp.KL(0.1), integration=integration)
    assert_solves(result, share.mean(axis=(1, 2)), 0.1, design, atol=1e-5 if integration == "exact" else 2e-3)


@pytest.mark.slow
def test_respondents_own_variables_are_integrated_out():
    def model(tasks, outcome=None):
        with numpyro.plate("respondent", tasks.n_respondents):
            taste = numpyro.sample("taste", dist.Normal(0.0, 1.5))
        utility = pairwise_utility(tasks) + taste[tasks.respondent, None] * tasks.onehot[..., 0]
        observe(tasks, utility[:, 0] - utility[:, 1], outcome)

    points, weights = np.polynomial.hermite_e.hermegauss(40)
    utility = U + 1.5 * points[:, None] * X[:, 0]
    payoff = weights / weights.sum() @ (expit(utility[:, :, None] - utility[:, None]) @ P)
    result = bp.optimize(bp.Fit.from_draws(model, study(DESIGN), DRAWS), bp.KL(0.1))
    assert_solves(result, payoff, 0.1, atol=1e-3)
    assert 0 < result.diagnostics["integration_error"] < 1e-3


@pytest.mark.slow
def test_switched_labels_of_a_mixture_change_nothing():
    def model(tasks, outcome=None):
        main = numpyro.sample("main", dist.Normal(0, 1).expand([2, 13]).to_event(2))
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(2)))
        with numpyro.plate("respondent", tasks.n_respondents):
            cluster = numpyro.sample("cluster", dist.Categorical(shares))
        utility = jnp.einsum("tal,tl->ta", tasks.onehot, main[cluster[tasks.respondent]])
        observe(tasks, utility[:, 0] - utility[:, 1], outcome)

    mains = np.array(case("average_groups")["main"][:2])
    draws = {name: np.array(values) for name, values in spread_draws(mains, 0.01, shares=[0.7, 0.3]).items()}
    for values in draws.values():
        values[0, 1::2] = values[0, 1::2, ::-1].copy()
    fit = bp.Fit.from_draws(model, study(DESIGN), draws)
    payoffs = expit((mains @ X.T)[:, :, None] - (mains @ X.T)[:, None]) @ P
    assert_solves(bp.optimize(fit, bp.KL(0.1)), [0.7, 0.3] @ payoffs, 0.1)
    second = bp.optimize(fit, bp.KL(0.1), by="cluster").summary().loc["2", "estimate"]
    np.testing.assert_allclose(second, literal.best_policy(DESIGN, payoffs[1], 0.1, 2)[0], atol=1e-5)


def test_by_gives_each_group_what_among_does_and_their_joint_covariance():
    result = bp.optimize(case_fit("average_among"), bp.KL(0.1), by="group")
    np.testing.assert_allclose(result.summary().loc["red"], solve_case("average_among").summary(), atol=1e-8)
    assert list(result.summary("value").index.names) == ["group", "quantity"]
    covariance = result.tree["delta"]["covariance"]
    assert covariance.loc["value[red]", "value[red]"] == pytest.approx(0.00376176**2, rel=1e-3)
    assert covariance.loc["value[red]", "value[blue]"] == pytest.approx(0, abs=1e-12)


def test_values_average_over_weighted_respondents_each_counted_once():
    spec, data = case("average_groups"), case_fit("average_groups").data
    weights = np.array([3.0, 1.0, 0.5])[data.tasks.covariates["group"]]
    data = replace(data, weights=weights / weights.mean()).take(np.r_[np.arange(20), [0] * 9])
    with pytest.warns(bp.AnalysisWarning, match="weights"):
        fit = bp.Fit.from_draws(utility_model, data, case_fit("average_groups").draws)
    utility, shares = literal.utility(X, spec["main"], spec["pair"]), np.array([0.4 * 3, 0.35, 0.25 * 0.5])
    payoff = shares / shares.sum() @ (expit(utility[:, :, None] - utility[:, None]) @ P)
    assert_solves(bp.optimize(fit, bp.KL(0.1)), payoff, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("integration", ["exact", "moments"])
def test_a_restricted_design_is_optimised_over_allowed_combinations(integration):
    table = {("Blue", "None"): 0.1, ("Blue", "4 years"): 0.2, ("Blue", "12 years"): 0.2}
    table |= {("Red", "4 years"): 0.4, ("Red", "12 years"): 0.1}
    forbid = [{"party": ["Red"], "experience": ["None"]}]
    design = bp.Design(SPEC["levels"], {("party", "experience"): table}, forbid)
    draws = spread_draws(SPEC["main"], 0.2, pair=SPEC["pair"])
    result = bp.optimize(
        bp.Fit.from_draws(utility_model, study(design), draws), bp.KL(0.2), integration=integration
    )
    # The same problem, with the block written as one factor of five levels.
    rest = {name: labels for name, labels in SPEC["levels"].items() if name not in ("party", "experience")}
    flat = bp.Design({"both": range(5), **rest}, {"both": dict(enumerate(table.values()))})
    utility = U[(X[:, 1] * X[:, 2]) == 0]
    payoff = expit(utility[:, None] - utility) @ literal.joint(
        literal.profiles(flat), space_of(flat).cell_probabilities
    )
    policy, tolerance = literal.best_policy(flat, payoff, 0.2, 2)[0], 1e-5 if integration == "exact" else 3e-3
    np.testing.assert_allclose(
        list(result.policy()["party", "experience"].values()), policy[:5], atol=tolerance
    )
    assert result.summary().loc[("party", "Red"), "estimate"] == pytest.approx(
        policy[3:5].sum(), abs=tolerance
    )
    sample = result.sample(5000)
    assert not ((sample["party"] == "Red") & (sample["experience"] == "None")).any()
    assert (sample["party"] == "Red").mean() == pytest.approx(policy[3:5].sum(), abs=0.03)


@pytest.mark.slow
def test_a_model_and_its_non_centred_twin_agree():
    def twin(tasks, outcome=None):
        raw = numpyro.sample("raw", dist.Normal(0, 1).expand([1, 13]).to_event(2))
        main = raw * numpyro.sample("scale", dist.HalfNormal(1.0))
        x, pair = tasks.onehot, numpyro.sample("pair", dist.Normal(0, 1).expand([13, 13]).to_event(2))
        utility = x @ main[0] + jnp.sum((x @ pair) * x, axis=-1) / 2
        observe(tasks, utility[:, 0] - utility[:, 1], outcome)

    scale = np.exp(np.random.default_rng(0).normal(size=DRAWS["main"].shape[:2]))
    draws = {"raw": DRAWS["main"] / scale[..., None, None], "scale": scale, "pair": DRAWS["pair"]}
    result = bp.optimize(bp.Fit.from_draws(twin, study(DESIGN), draws), bp.KL(0.2))
    np.testing.assert_allclose(result.summary(), solve_case("average_kl").summary(), atol=1e-8)


def test_evaluate_matches_enumeration():
    policy, opponent = {"party": "Red", "priority": {"Health": 0.25, "Crime": 0.75}}, {"veteran": "Yes"}
    own, other = (literal.joint(X, space_of(DESIGN).distribution(spec)) for spec in (policy, opponent))
    utilities = [literal.utility(X, main, SPEC["pair"])[0] for main in DRAWS["main"][0]]
    values = [own @ expit(utility[:, None] - utility) @ other for utility in utilities]
    row = bp.evaluate(case_fit("average_kl"), policy, opponent=opponent).loc["value"]
    assert row["estimate"] == pytest.approx(own @ expit(U[:, None] - U) @ other, abs=1e-9)
    assert row["posterior_mean"] == pytest.approx(np.mean(values), abs=1e-9)
    assert row["delta_se"] == pytest.approx(np.std(values, ddof=1), rel=2e-3)


def test_evaluate_gives_the_recommended_row():
    result = solve_case("average_kl")
    row = bp.evaluate(case_fit("average_kl"), result.policy()).loc["value"]
    np.testing.assert_allclose(row, result.summary("value").loc["recommended"], atol=1e-8)


@pytest.mark.parametrize("penalty", [bp.KL(radius=0.7), bp.L2(radius=0.3)])
def test_radius(penalty):
    result = bp.optimize(case_fit("average_kl"), penalty)
    policy, reference = result.summary()["estimate"], result.summary()["reference"]
    kl, l2 = np.sum(policy * np.log(policy / reference)), np.linalg.norm(policy - reference)
    assert (kl if penalty.kind == "KL" else l2) == pytest.approx(penalty.radius, rel=1e-6)
    fixed = bp.optimize(case_fit("average_kl"), type(penalty)(result.diagnostics["strength"]))
    np.testing.assert_allclose(result.summary(), fixed.summary(), atol=1e-8)


@pytest.mark.parametrize("kind", [bp.KL, bp.L2])
def test_extreme_strengths(kind):
    fit, payoff = case_fit("average_kl"), expit(U[:, None] - U) @ P
    timid = bp.optimize(fit, kind(1e4))
    np.testing.assert_allclose(timid.summary()["estimate"], space_of(DESIGN).cell_probabilities, atol=2e-5)
    with pytest.warns(bp.AnalysisWarning, match="boundary"):
        bold = bp.optimize(fit, kind(1e-4))
    np.testing.assert_allclose(bold.summary()["estimate"], X[payoff.argmax()], atol=1e-6)
    assert timid.diagnostics["converged"] == bold.diagnostics["converged"] == 1


def test_a_nan_draw_is_counted_and_spoils_no_other():
    draws = {name: np.concatenate([np.nan * values[:, :1], values], axis=1) for name, values in DRAWS.items()}
    with pytest.warns(bp.AnalysisWarning, match="1 of 27 draws gave NaN"):
        result = bp.optimize(bp.Fit.from_draws(utility_model, study(DESIGN), draws), bp.KL(0.2))
    np.testing.assert_allclose(result.summary(), solve_case("average_kl").summary(), atol=1e-8)
    assert result.tree["sample_stats"]["status"].to_numpy().ravel().tolist() == [2] + [0] * 26
    assert result.diagnostics["failed"] == 1


def test_one_draw_has_no_standard_error():
    draws = {"main": np.array(SPEC["main"])[None, None], "pair": DRAWS["pair"][:, :1]}
    table = bp.optimize(bp.Fit.from_draws(utility_model, study(DESIGN), draws), bp.KL(0.2)).summary()
    np.testing.assert_allclose(table["estimate"], SPEC["expected"]["policy"], atol=1e-6)
    assert table[["delta_se", "delta_low", "posterior_sd"]].isna().all(axis=None)


def test_too_few_steps_are_reported():
    with pytest.warns(bp.AnalysisWarning, match="did not converge"):
        result = solve_case("average_kl_sharp", solver=bp.Solver(steps=1))
    assert result.diagnostics["converged"] < 0.5
    assert result.tree["sample_stats"]["steps"].max() == 1


def test_intervals_for_probabilities_are_on_the_logit_scale():
    value = solve_case("average_kl").summary("value", prob=0.8)
    optimum, gain = value.loc["optimum"], value.loc["gain"]
    reach = 1.2815515655 * optimum["delta_se"] / (optimum["estimate"] * (1 - optimum["estimate"]))
    assert optimum["delta_high"] == pytest.approx(
        expit(np.log(optimum["estimate"] / (1 - optimum["estimate"])) + reach)
    )
    assert gain["delta_high"] == pytest.approx(gain["estimate"] + 1.2815515655 * gain["delta_se"])


@pytest.mark.slow
def test_the_mean_field_bound_holds_where_it_applies():
    result = bp.optimize(bp.Fit.from_draws(rating_model, study(DESIGN, alternatives=1), DRAWS), bp.KL(1.0))
    assert_solves(result, U, 1.0)
    ranges = np.zeros((5, 5))
    for d, e in np.ndindex(5, 5):
        table = np.array(SPEC["pair"])[slice(*DESIGN.offsets[d : d + 2]), slice(*DESIGN.offsets[e : e + 2])]
        table = table - table.mean(axis=0) - table.mean(axis=1, keepdims=True) + table.mean()
        ranges[d, e] = max(np.ptp(table, axis=0).max(), np.ptp(table, axis=1).max())
    diagnostics = result.diagnostics
    assert diagnostics["mean_field_bound"] == pytest.approx(np.sum(ranges.sum(axis=1) ** 2) / 8)
    assert diagnostics["gibbs_objective"] == pytest.approx(np.log(P @ np.exp(U)))
    assert diagnostics["mean_field_bound_applies"]
    assert 0 < diagnostics["mean_field_gap"] < diagnostics["mean_field_bound"]
    assert not solve_case("average_kl").diagnostics["mean_field_bound_applies"]


@pytest.mark.slow
@given(st.permutations(range(4)), st.floats(0.02, 1))
def test_reordering_levels_reorders_the_answer(order, strength):
    index = np.r_[np.arange(5), 5 + np.array(order), np.arange(9, 13)]
    draws = {"main": DRAWS["main"][..., index], "pair": DRAWS["pair"][..., index, :][..., index]}
    fit = case_fit("average_kl")
    moved = bp.optimize(
        bp.Fit.from_draws(fit.model, fit.data, draws),
        bp.KL(strength),
    )
    np.testing.assert_allclose(
        moved.summary(), bp.optimize(fit, bp.KL(strength)).summary().iloc[index], atol=1e-7
    )


def test_another_strength_opponent_or_subgroup_compiles_nothing():
    fit, compiled = case_fit("average_among"), []
    bp.optimize(fit, bp.KL(0.1))

    def listener(event, *_, **__):
        compiled.extend([event] if "backend_compile" in event else [])

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        bp.optimize(
            fit, bp.KL(0.3), opponent={"party": "Red"}, among={"group": "blue"}, allow={"parent": ["No"]}
        )
        assert not compiled
        jax.jit(lambda x: x + 1)(1.0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": 0.05}, "bp.KL"),
        ({"penalty": bp.KL(radius=50)}, "smaller radius"),
        ({"allow": {"party": []}}, "no level of 'party'"),
        ({"allow": {"party": ["Green"]}}, "'Green'"),
        ({"opponent": {"party": {"Red": 0.4}}}, "sum to 0.4"),
        ({"among": {"age": 3}}, "covariates"),
        ({"among": {"group": "green"}}, "'green'"),
        ({"by": "group", "among": {"group": "all"}}, "both"),
        ({"delta": "exact"}, "implicit"),
        ({"solver": "newton"}, "bp.Solver"),
        ({"integration": "sobol"}, "nodes"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.optimize(case_fit("average_kl"), **options)


@pytest.mark.parametrize("options", [{"among": {"voter": "Blue"}}, {"by": "voter"}])
def test_a_covariate_that_the_model_ignores_is_refused(options):
    with pytest.raises(bp.InputError, match="ignores 'voter'"):
        bp.optimize(bp.fit(bp.datasets.candidates(), bp.models.Logit("none"), draws=8), **options)


@pytest.mark.parametrize(
    "arguments", [{}, {"strength": 0}, {"strength": float("nan")}, {"strength": 1, "radius": 1}]
)
def test_bad_penalties(arguments):
    with pytest.raises(bp.InputError, match="strength"):
        bp.KL(**arguments)
