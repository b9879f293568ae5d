"""Fixed rivals and margins under every expectation rule, against enumeration."""

import itertools
from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import softmax

import bayespolicy as bp
from bayespolicy._compile import jit
from bayespolicy.data.products import Products
from bayespolicy.inference.fit import fitted_of
from bayespolicy.policy.contest import value
from bayespolicy.quantities.policies.diagnostics import solve
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.options import Options
from bayespolicy.uncertainty.engine import computing
from bayespolicy.uncertainty.integration import Integrator
from bayespolicy.uncertainty.plans import EXACT, MOMENTS, NODES
from tests import literal, support

pytestmark = pytest.mark.slow

PRICES = np.array([1.0, 2.0, 4.0])
LEVELS = {"price": ["1", "2", "4"], "a": list("xy"), "b": list("xyz"), "c": list("xy"), "d": list("xy")}
DESIGN = bp.Design(LEVELS, numeric=["price"])
X = literal.profiles(DESIGN)
_rng = np.random.default_rng(0)
MAIN = _rng.normal(0, 0.3, (2, 12))
MARGIN = _rng.uniform(0, 1, 12)
POLICY = np.concatenate([_rng.dirichlet(np.full(size, 5)) for size in DESIGN.sizes])
RIVALS = Products(
    np.array([[0, 1, 2, 0, 1], [2, 0, 0, 1, 1], [1, 1, 1, 0, 0]], dtype=np.int32),
    np.array([[1.3], [3.5], [2.0]]),
)
SHARES = {"old": 0.3, "young": 0.7}


def logits(xp, worth, price, is_none, context):
    """With `context`, the first place is favoured, and so is a price below that of the next place."""
    utility = worth - 0.2 * price + 0.3 * is_none
    return utility + context * (
        0.5 * (np.arange(price.shape[-1]) == 0) + xp.tanh(xp.roll(price, 1, -1) - price)
    )


@cache
def fitted(context):
    def model(tasks, outcome=None):
        main = numpyro.sample("main", dist.Normal(0, 1).expand(MAIN.shape).to_event(2))
        worth = jnp.einsum("tal,tl->ta", tasks.onehot, main[tasks.covariates["group"]])
        support.observe(tasks, logits(jnp, worth, tasks.numeric["price"], tasks.is_none, context), outcome)

    data = support.study(DESIGN, SHARES, alternatives=4, none=True)
    return bp.Fit.from_draws(model, data, support.spread_draws(MAIN, 0.02))


def asked(fit, rivals, none):
    question = Goal().question(fitted_of(fit))
    contest = replace(question.contest, opponents=0, rivals=rivals, none=none, margin=MARGIN)
    products = Products(RIVALS.levels[:rivals], RIVALS.exact[:rivals])
    return replace(question, contest=contest, rivals=products)


def profits(rivals, none, context):
    """Each profile's margin times its share, over all orders of the products."""
    others = literal.onehot(DESIGN, RIVALS.levels[:rivals])
    shares = []
    for order in map(list, itertools.permutations(range(1 + rivals))):
        x = np.array([np.vstack([own, others])[order] for own in X])
        price = np.array([np.append(own[:3] @ PRICES, RIVALS.exact)[order] for own in X])
        x = np.pad(x, ((0, 0), (0, int(none)), (0, 0)))
        price = np.pad(price, ((0, 0), (0, int(none))))
        utility = logits(np, np.einsum("tal,gl->gta", x, MAIN), price, price == 0, context)
        shares.append(list(SHARES.values()) @ softmax(utility, axis=-1)[..., order.index(0)])
    return (X @ MARGIN) * np.mean(shares, axis=0)


def valued(fit, question, plan):
    with computing(fitted_of(fit)):
        setup = Integrator(fitted_of(fit), question).setup(plan, [POLICY[None]])
        state = jit(setup.rule.prepare)(question.contest, setup.predictor.estimate)
        return float(jit(value)(setup.rule, question.contest, state, POLICY[None]))


@pytest.mark.parametrize(
    ("plan", "rivals", "none", "context", "tolerance"),
    [
        (EXACT, 3, True, 0, 1e-10),
        (EXACT, 1, False, 0, 1e-10),
        (MOMENTS, 3, True, 0, 1e-4),
        (NODES, 3, True, 0, 1e-4),
        (EXACT, 2, True, 1, 1e-10),
        (NODES, 2, True, 1, 1e-4),
    ],
)
def test_profit_against_rivals_is_that_of_enumeration(plan, rivals, none, context, tolerance):
    fit = fitted(context)
    expected = literal.joint(X, POLICY) @ profits(rivals, none, context)
    assert valued(fit, asked(fit, rivals, none), plan) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(("integration", "tolerance"), [("exact", 1e-6), ("moments", 2e-3), ("nodes", 2e-3)])
def test_the_most_profitable_policy_and_its_payoffs_are_those_of_enumeration(integration, tolerance):
    fit = fitted(0)
    payoff = profits(3, True, 0)
    expected, _ = literal.best_policy(DESIGN, payoff, 0.2)
    options = Options(bp.KL(0.2), integration=integration)
    answer, _ = solve(fitted_of(fit), asked(fit, 3, True), options, "", progress=False)
    solved = answer.point
    np.testing.assert_allclose(solved.point.policies[0], expected, atol=tolerance)
    with computing(fitted_of(fit)):
        view = solved.profiles
    profiles = np.asarray(view.setup.profile_sum.support(0).onehot)
    gains = payoff[(profiles @ X.T).argmax(axis=1)] - literal.joint(X, solved.point.policies[0]) @ payoff
    np.testing.assert_allclose(view.payoffs[0], gains, atol=tolerance)


@pytest.mark.parametrize(("rivals", "none"), [(3, True), (2, False)])
def test_a_program_without_a_utility_is_refused_another_market_than_the_studys(rivals, none):
    fit = fitted(1)
    with pytest.raises(bp.InputError, match="3 profiles, with 'none'"):
        Integrator(fitted_of(fit), asked(fit, rivals, none))
