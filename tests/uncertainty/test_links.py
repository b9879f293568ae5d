"""Any link, found in a program and integrated by every rule, against enumeration of the program's formula."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import ndtr
from scipy import special

import bayespolicy as bp
from bayespolicy._compile import jit
from bayespolicy._interpolation import interpolated, pieces
from bayespolicy.data.design import space_of
from bayespolicy.data.products import Products
from bayespolicy.inference.fit import fitted_of
from bayespolicy.policy.contest import value
from bayespolicy.questions.elections import game_question
from bayespolicy.questions.goal import Goal
from bayespolicy.uncertainty.engine import computing
from bayespolicy.uncertainty.integration import Integrator
from bayespolicy.uncertainty.plans import EXACT, MOMENTS, NODES
from tests import literal, support

pytestmark = pytest.mark.slow

DESIGN = bp.Design({name: list("xyz"[: 2 + i % 2]) for i, name in enumerate("abcdefg")})
X = literal.profiles(DESIGN)
SHARES = {"old": 0.3, "young": 0.7}
_rng = np.random.default_rng(0)
MAIN = _rng.normal(0, 0.2, (2, 17))
_half = _rng.normal(0, 0.02, (17, 17)) * (1 - space_of(DESIGN).cell_blocks @ space_of(DESIGN).cell_blocks.T)
PAIR = _half + _half.T
POLICIES = np.hstack([_rng.dirichlet(np.full(size, 5), 2) for size in DESIGN.sizes])
REFERENCE = space_of(DESIGN).cell_probabilities
UTILITY = literal.utility(X, MAIN, PAIR)
LAPSE = np.array([0.1, 0.4])
SIGNS = np.array([1.0, -1.0])
CUTS = np.array([-1.0, 0.2, 0.5])


def probit(u, group):
    return dist.Bernoulli(probs=ndtr(u[:, 0] - u[:, 1]))


def overflowing_probit(u, group):
    p = ndtr(u[:, 0] - u[:, 1])
    return dist.Bernoulli(logits=jnp.log(p) - jnp.log1p(-p))


def lapse_and_lean(u, group):
    rate = jnp.asarray(LAPSE)[group, None]
    return dist.Bernoulli(probs=((1 - rate) * jax.nn.softmax(u + np.array([0.5, 0])) + rate / 2)[:, 0])


def lapse_in_logarithms(u, group):
    rate = jnp.asarray(LAPSE)[group, None]
    return dist.Bernoulli(
        logits=jnp.logaddexp(jnp.log1p(-rate) + jax.nn.log_softmax(u), jnp.log(rate / 2)) @ SIGNS
    )


def ordinal(u, group):
    return dist.OrderedLogistic(u[:, 0], CUTS)


def two_indices(u, group):
    return dist.Bernoulli(logits=(u[:, 0] - u[:, 1]) * (1 + u[:, 0] ** 2 + u[:, 1] ** 2))


def kinked(u, group):
    return dist.Bernoulli(probs=jnp.clip(0.5 + u[:, 0] - u[:, 1], 0.1, 0.9))


FIRST_WINS = {
    probit: special.ndtr,
    overflowing_probit: special.ndtr,
    lapse_and_lean: lambda x: (1 - LAPSE[:, None, None]) * special.expit(x + 0.5) + LAPSE[:, None, None] / 2,
    lapse_in_logarithms: lambda x: (1 - LAPSE[:, None, None]) * special.expit(x) + LAPSE[:, None, None] / 2,
}


@cache
def fitted(family):
    def model(tasks, outcome=None):
        likelihood = family(support.pairwise_utility(tasks), tasks.covariates["group"])
        with numpyro.plate("task", tasks.size):
            numpyro.sample("outcome", likelihood, obs=outcome)

    data = support.study(DESIGN, SHARES, alternatives=1 if family is ordinal else 2)
    if family is ordinal:
        frame = data.to_frame().assign(y=np.arange(20) % 4)
        data = bp.read(frame, outcome="y", respondent="id", task="task", covariates=["group"], design=DESIGN)
    return bp.Fit.from_draws(model, data, support.spread_draws(MAIN, 0.01, pair=PAIR))


def duels(family, voters, decisiveness=1.0):
    """``[profile, opponent]``, over both orders."""
    first = FIRST_WINS[family](UTILITY[:, :, None] - UTILITY[:, None])
    first = special.expit(decisiveness * special.logit(first))
    return np.tensordot(voters, first + 1 - first.swapaxes(1, 2), 1) / 2


def valued(fit, question, plan):
    policies = POLICIES[: len(question.reference)]

    def under(rule, contest, predictions):
        return value(rule, contest, rule.prepare(contest, predictions), policies)

    with computing(fitted_of(fit)):
        setup = Integrator(fitted_of(fit), question).setup(plan._replace(linked=True), [policies])
        return float(jit(under)(setup.rule, question.contest, setup.predictor.estimate))


def test_interpolation_is_exact_for_a_quintic_and_level_past_the_ends():
    quintic = np.polynomial.Polynomial([1, -2, 0.5, 0.1, -0.03, 0.002])
    position = np.linspace(-1, 9, 57)
    found = interpolated(pieces(quintic(np.arange(9.0))[None], np), position[None], np)
    np.testing.assert_allclose(found[0], quintic(position.clip(0, 8)), atol=1e-10)


def test_interpolated_pieces_join_with_two_derivatives():
    values = np.random.default_rng(0).random((1, 12))
    found = [np.polynomial.Polynomial(piece) for piece in pieces(values, np)[0]]
    for order in range(3):
        ends = [piece.deriv(order)(1) for piece in found[:-1]]
        np.testing.assert_allclose(ends, [piece.deriv(order)(0) for piece in found[1:]], atol=1e-9)


@pytest.mark.parametrize(
    ("family", "plan", "tolerance"),
    [
        (probit, MOMENTS, 1e-4),
        (lapse_and_lean, MOMENTS, 1e-4),
        (lapse_and_lean, EXACT, 1e-6),
        (lapse_in_logarithms, MOMENTS, 1e-4),
    ],
)
def test_the_value_of_a_pair_is_that_of_enumeration(family, plan, tolerance):
    fit = fitted(family)
    wins = duels(family, list(SHARES.values()))
    expected = literal.joint(X, POLICIES[0]) @ wins @ literal.joint(X, REFERENCE)
    found = valued(fit, Goal().question(fitted_of(fit)), plan)
    assert found == pytest.approx(expected, abs=tolerance)


def test_the_profit_against_one_rival_is_that_of_enumeration():
    fit = fitted(lapse_and_lean)
    margin = np.linspace(0, 0.3, 17)
    rival = Products.at(DESIGN, np.array([[0, 0, 0, 0, 0, 1, 1]], dtype=np.int32))
    question = Goal().question(fitted_of(fit))
    contest = replace(question.contest, opponents=0, rivals=1, margin=margin)
    shares = duels(lapse_and_lean, list(SHARES.values()))[:, 3]
    found = valued(fit, replace(question, contest=contest, rivals=rival), MOMENTS)
    assert found == pytest.approx(literal.joint(X, POLICIES[0]) @ (X @ margin * shares), abs=1e-4)


def test_a_link_may_differ_by_latent_class_and_by_respondent():
    def model(tasks, outcome=None):
        u = support.pairwise_utility(tasks)
        with numpyro.plate("respondent", tasks.n_respondents):
            attends = numpyro.sample("attends", dist.Bernoulli(0.8))[tasks.respondent]
            lean = numpyro.sample("lean", dist.Normal(0, 0.5))[tasks.respondent]
        first_wins = jnp.where(attends, ndtr(u[:, 0] - u[:, 1] + lean), 0.5)
        with numpyro.plate("task", tasks.size):
            numpyro.sample("outcome", dist.Bernoulli(probs=first_wins), obs=outcome)

    fit = bp.Fit.from_draws(model, fitted(probit).data, support.spread_draws(MAIN, 0.01, pair=PAIR))
    wins = 0.1 + 0.8 * special.ndtr((UTILITY[:, :, None] - UTILITY[:, None]) / np.hypot(1, 0.5))
    expected = list(SHARES.values()) @ (wins @ literal.joint(X, REFERENCE) @ literal.joint(X, POLICIES[0]))
    found = valued(fit, Goal().question(fitted_of(fit)), MOMENTS)
    assert found == pytest.approx(expected, abs=1e-3)  # the respondents are a sample


def test_the_mean_of_an_ordinal_rating_is_that_of_enumeration():
    fit = fitted(ordinal)
    ratings = list(SHARES.values()) @ special.expit(UTILITY[..., None] - CUTS).sum(axis=-1)
    found = valued(fit, Goal().question(fitted_of(fit)), MOMENTS)
    assert found == pytest.approx(literal.joint(X, POLICIES[0]) @ ratings, abs=1e-4)


@pytest.mark.parametrize(("plan", "tolerance"), [(MOMENTS, 2e-4), (EXACT, 1e-6), (NODES, 2e-4)])
def test_the_value_of_a_game_is_that_of_enumeration(plan, tolerance):
    fit = fitted(lapse_and_lean)
    first = bp.Player("first", primary=bp.Primary(turnout={"old": 1}, decisiveness=3))
    second = bp.Player("second", primary=bp.Primary(turnout={"young": 1}))
    field = literal.joint(X, REFERENCE)
    nominees = []
    for policy, voters, decisiveness in zip(POLICIES, np.eye(2), (3, 1), strict=True):
        wins = duels(lapse_and_lean, voters, decisiveness)
        entrant = literal.joint(X, policy)
        nominees.append(entrant * (wins @ field) + field * (wins @ entrant))
    expected = nominees[0] @ duels(lapse_and_lean, list(SHARES.values())) @ nominees[1]
    question = game_question(fitted_of(fit), bp.Game(first, second, voters="group"))
    assert valued(fit, question, plan) == pytest.approx(expected, abs=tolerance)


def test_a_probits_policy_is_that_of_enumeration_and_its_error_that_of_finite_differences():
    def payoff(main):
        u = literal.utility(X, main, PAIR)
        return list(SHARES.values()) @ (
            special.ndtr(u[:, :, None] - u[:, None]) @ literal.joint(X, REFERENCE)
        )

    result = bp.optimize(fitted(overflowing_probit), bp.KL(0.1), progress=False)
    policy, _ = literal.best_policy(DESIGN, payoff(MAIN), 0.1)
    steps = 1e-5 * np.eye(MAIN.size).reshape(-1, *MAIN.shape)
    slopes = (
        literal.joint(X, policy) @ np.transpose([payoff(MAIN + step) - payoff(MAIN) for step in steps]) / 1e-5
    )
    assert result.diagnostics["integration"] == "exact"  # with errors this small, moments fail their check
    np.testing.assert_allclose(result.summary()["estimate"], policy, atol=1e-5)
    se = result.summary("value").loc["recommended", "delta_se"]
    assert se == pytest.approx(0.01 * np.linalg.norm(slopes), rel=0.01)


@pytest.mark.parametrize("family", [two_indices, kinked])
def test_no_link_is_claimed_for_a_program_that_has_no_smooth_one(family):
    assert fitted(family)._fitted.structure.link is None


def test_no_link_is_claimed_if_its_mean_over_draws_would_be_another_model():
    def model(tasks, outcome=None):
        u = support.pairwise_utility(tasks)
        sign = numpyro.sample("sign", dist.Normal(0, 1))
        support.observe(tasks, sign * jnp.tanh(u[:, 0] - u[:, 1]), outcome)

    signs = np.resize([1.0, -1.0], (1, 8))
    draws = {"sign": signs, "main": signs[..., None, None] * MAIN, "pair": signs[..., None, None] * PAIR}
    assert bp.Fit.from_draws(model, fitted(probit).data, draws)._fitted.structure.link is None


def test_a_link_is_kept_when_the_part_worths_are_large_and_uncertain():
    def model(tasks, outcome=None):
        u = support.pairwise_utility(tasks)
        numpyro.sample("outcome", dist.Bernoulli(0.3 + 0.4 * jax.nn.sigmoid(u[:, 0] - u[:, 1])), obs=outcome)

    main = 5 * MAIN + np.random.default_rng(0).normal(0, 0.8, (1, 8, *MAIN.shape))
    draws = {"main": main, "pair": np.broadcast_to(PAIR, (1, 8, *PAIR.shape))}
    assert bp.Fit.from_draws(model, fitted(probit).data, draws)._fitted.structure.link.pairs == "shared"
