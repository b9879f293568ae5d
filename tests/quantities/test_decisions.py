from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize
from scipy.special import expit, rel_entr, softmax

import bayespolicy as bp
from bayespolicy.data.design import space_of
from bayespolicy.inference.fit import fitted_of
from tests import support
from tests.validation import known

RNG = np.random.default_rng(0)
DATA = support.study(known.DESIGN, {"x": 0.6, "y": 0.4})
DRAWS = known.MAIN + RNG.normal(0, 0.7, (200, 2, 5))
PENALTY = bp.KL(0.1)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayespolicy.AnalysisWarning"),
]


def fit_of(main, pair=0.0, data=DATA):
    draws = {"main": main[None], "pair": np.broadcast_to(pair, (1, len(main), 5, 5))}
    return bp.Fit.from_draws(support.utility_model, data, draws)


def objectives(policy, shares=(0.6, 0.4), opponent=None):
    """In each draw."""
    utility = DRAWS @ known.ONEHOT.T
    wins = expit(utility[..., None] - utility[..., None, :]) @ (
        np.full(6, 1 / 6) if opponent is None else opponent
    )
    penalty = 0.1 * rel_entr(policy, space_of(known.DESIGN).cell_probabilities).sum()
    return wins @ known.joint(known.DESIGN, policy) @ np.array(shares) - penalty


def best_of(function):
    def policy(logits):
        return np.concatenate([softmax(logits[:2]), softmax(logits[2:])])

    return policy(minimize(lambda logits: -function(policy(logits)), np.zeros(5), tol=1e-10).x)


def test_decisions_agree_with_enumeration():
    fit, opponent = fit_of(DRAWS), known.joint(known.DESIGN, np.array([1, 0, 1 / 3, 1 / 3, 1 / 3]))
    result = bp.optimize(fit, PENALTY, opponent={"a": "0"})
    decision = bp.decide(result, fit)
    table, draws = decision.summary(), result.tree["posterior"]["policy"].to_numpy()[0]
    np.testing.assert_allclose(
        table["favoured"], (draws > space_of(known.DESIGN).cell_probabilities).mean(axis=0)
    )
    bayes = best_of(lambda policy: objectives(policy, opponent=opponent).mean())
    np.testing.assert_allclose(table["bayes"], bayes, atol=1e-5)
    assert np.abs(table["bayes"] - table["recommended"]).max() > 0.01
    assert decision.policy()["a"]["1"] == pytest.approx(bayes[1], abs=1e-5)
    best = np.array([objectives(policy, opponent=opponent)[i] for i, policy in enumerate(draws)])
    for name, row in decision.summary("regret", prob=0.8).iterrows():
        regret = best - objectives(table[name].to_numpy(), opponent=opponent)
        np.testing.assert_allclose(row, [regret.mean(), regret.std(ddof=1), *np.quantile(regret, [0.1, 0.9])])


def test_each_group_has_its_own_decision():
    fit = fit_of(DRAWS)
    decision = bp.decide(bp.optimize(fit, PENALTY, by="group"), fit)
    bayes = best_of(lambda policy: objectives(policy, shares=(0, 1)).mean())
    np.testing.assert_allclose(decision.summary().loc["y", "bayes"], bayes, atol=1e-5)
    regret = decision.summary("regret")["posterior_mean"]
    gap = objectives(bayes, (0, 1)) - objectives(
        decision.summary().loc["y", "recommended"].to_numpy(), (0, 1)
    )
    assert regret["y", "recommended"] - regret["y", "bayes"] == pytest.approx(gap.mean(), abs=1e-7)


def test_two_regrets_differ_by_what_one_set_of_values_makes_of_the_two_policies():
    """Values that are worked out again may be a little off, as they are under these other draws."""
    decision = bp.decide(bp.optimize(fit_of(1.002 * DRAWS), PENALTY), fit_of(DRAWS))
    table, regret = decision.summary(), decision.summary("regret")["posterior_mean"]
    gap = objectives(table["bayes"].to_numpy()) - objectives(table["recommended"].to_numpy())
    assert regret["recommended"] - regret["bayes"] == pytest.approx(gap.mean(), abs=1e-7)


def test_a_fit_whose_draws_were_rescaled_is_another_fit():
    plain, rescaled = (bp.Fit(replace(fitted_of(fit_of(DRAWS)), robust=each)) for each in (False, True))
    with pytest.raises(bp.InputError, match="not the one"):
        bp.decide(bp.optimize(plain, PENALTY), rescaled)


def test_the_results_own_solver_is_used():
    fit = fit_of(DRAWS)
    result = bp.optimize(fit, PENALTY, solver=bp.AscentDescent(steps=3, rate=2))

    def policy(logits):
        return np.concatenate([softmax(logits[:2]), softmax(logits[2:])])

    logits = np.zeros(5)
    for _ in range(3):
        logits += 2 * approx_fprime(logits, lambda logits: objectives(policy(logits)).mean(), 1e-7)
    np.testing.assert_allclose(bp.decide(result, fit).summary()["bayes"], policy(logits), atol=1e-6)


def test_a_result_alone_gives_what_it_can():
    result = bp.optimize(fit_of(DRAWS), PENALTY, allow={"a": ["1"]})
    decision = bp.decide(result)
    assert decision.summary()["favoured"].isna().tolist() == [True, True, False, False, False]
    assert list(decision.summary("regret").index) == ["recommended"]
    with pytest.raises(bp.InputError, match="needs the fit"):
        decision.policy()
    with pytest.raises(bp.InputError, match="not the one"):
        bp.decide(result, fit_of(-DRAWS))


def test_a_joint_opponent_survives_the_results_settings():
    design = bp.Design(known.LEVELS, forbid=[{"a": ["1"], "b": ["1"]}])
    fit = fit_of(np.tile(known.MAIN, (4, 1, 1)), data=support.study(design, {"x": 0.6, "y": 0.4}))
    result = bp.optimize(fit, PENALTY, opponent={("b", "a"): {("2", "1"): 0.9, ("1", "0"): 0.1}})
    np.testing.assert_allclose(
        bp.decide(result, fit).summary()["bayes"], result.summary()["estimate"], atol=1e-7
    )


def test_the_equilibrium_of_the_mean_game():
    fit, field = fit_of(DRAWS), np.full(6, 1 / 6)
    game = bp.Game(bp.Player("x", primary=bp.Primary({"x": 1})), bp.Player("y"), voters="group")
    result = bp.minimax(fit, game, PENALTY)
    decision = bp.decide(result, fit)
    first, second = decision.summary()["bayes"].to_numpy().reshape(2, 5)
    utility = DRAWS @ known.ONEHOT.T
    wins = expit(utility[..., None] - utility[..., None, :])

    def objective(first, second):
        entrant = known.joint(known.DESIGN, first)
        nominee = entrant * (wins[:, 0] @ field) + field * (wins[:, 0] @ entrant)
        share = np.einsum("dt,dgtu,g,u->d", nominee, wins, [0.6, 0.4], known.joint(known.DESIGN, second))
        penalties = rel_entr([first, second], space_of(known.DESIGN).cell_probabilities).sum(axis=1)
        return share.mean() - 0.1 * (penalties[0] - penalties[1])

    np.testing.assert_allclose(first, best_of(lambda policy: objective(policy, second)), atol=1e-5)
    np.testing.assert_allclose(second, best_of(lambda policy: -objective(first, policy)), atol=1e-5)
    with pytest.raises(bp.InputError, match="no one regret"):
        decision.summary("regret")
    table = bp.compare_intervals(result)
    assert table.index.names == ["quantity", "player", "factor", "level"]
    assert len(table) == 10 + 10 + 4
    assert len(bp.plot_intervals(table).axes) == 3


def causes(fit, penalty=PENALTY, quantity="policy"):
    return set(bp.compare_intervals(bp.optimize(fit, penalty)).loc[quantity, "cause"]) - {""}


def test_intervals_agree_when_the_posterior_is_narrow():
    result = bp.optimize(fit_of(known.MAIN + RNG.normal(0, 0.02, (1000, 2, 5))), PENALTY, allow={"a": ["1"]})
    table = bp.compare_intervals(result, prob=0.9)
    assert not table["disagree"].any()
    summary = result.summary(prob=0.9).drop(columns="reference")
    np.testing.assert_array_equal(table.loc["policy", summary.columns], summary)
    np.testing.assert_allclose(table["sd_ratio"].dropna(), 1, atol=0.03)
    assert len(bp.plot_intervals(table).axes) == 2


def test_optimism_is_named_for_the_optimum_and_not_for_the_recommended_policy():
    table = bp.compare_intervals(bp.optimize(fit_of(RNG.normal(0.0, 0.1, (1000, 2, 5))), PENALTY))
    assert table.loc[("value", "", "optimum"), "cause"] == "optimism"
    assert table.loc[("value", "", "recommended"), "cause"] != "optimism"
    assert "optimised afresh" in table.loc[("value", "", "optimum"), "advice"]


def test_a_boundary_is_named():
    assert causes(fit_of(known.MAIN + RNG.normal(0, 0.2, (200, 2, 5))), bp.L2(0.03)) == {"boundary"}


def test_several_optima_are_named():
    pair = np.zeros((5, 5))
    pair[[0, 1], [2, 3]] = pair[[2, 3], [0, 1]] = 3.0
    assert "several optima" in causes(fit_of(RNG.normal(0, 0.03, (200, 2, 5)), pair), bp.KL(0.05))


def test_skew_is_named():
    main = np.zeros((1000, 2, 5))
    main[..., 1] = 0.03 * RNG.exponential(size=(1000, 1))
    assert causes(fit_of(main)) == {"skew"}


def test_clustering_is_named_and_cured():
    once = known.study(300, tasks=1)
    data, model = once.take(np.repeat(np.arange(300), 6)), bp.models.Logit("none", groups="group")
    assert causes(bp.fit(data, model, robust=False), bp.KL(0.3)) == {"clustering"}
    assert not causes(bp.fit(data, model, robust=True), bp.KL(0.3))


def test_bad_input():
    for function in (bp.decide, bp.compare_intervals, bp.plot_intervals, bp.plot_replications):
        with pytest.raises(bp.InputError, match="must"):
            function(DATA)
