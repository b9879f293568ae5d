"""The parts of the expectation rules, on arrays, against enumeration."""

import itertools

import jax
import numpy as np
import pytest
from scipy.special import softmax

import bayespolicy as bp
from bayespolicy._compile import jit
from bayespolicy.data.design import space_of
from bayespolicy.policy.contest import Contest, Format
from bayespolicy.policy.expectation import gumbel_max
from bayespolicy.policy.expectation.backfitting import Regressors, backfitted, places_ahead
from bayespolicy.policy.expectation.cumulants import cumulants
from bayespolicy.policy.expectation.matches import logit_shares
from bayespolicy.policy.expectation.moments import Moments
from bayespolicy.uncertainty.nodes import draw_nodes
from tests import literal


@pytest.mark.parametrize("spread", [0.0, 1.0, 40.0])
@pytest.mark.parametrize("opponents", [1, 3])
def test_gumbel_max_quadrature_gives_logit_shares(spread, opponents):
    rng, kinds = np.random.default_rng(0), np.array([0.3, 0.7])
    own, other, none = (rng.random(shape) * spread for shape in [(2, 30), (2, 5), 2])
    own[1], other[1], none[1] = (values[1] / 3 - 100 for values in (own, other, none))
    weights, expected = rng.dirichlet(np.ones(5)), np.zeros(30)
    for met in map(list, itertools.product(range(5), repeat=opponents)):
        rest = np.broadcast_to(np.column_stack([other[:, met], none])[:, None], (2, 30, opponents + 1))
        shares = softmax(np.concatenate([own[..., None], rest], axis=-1), axis=-1)
        expected += weights[met].prod() * kinds @ shares[..., 0]
    size = gumbel_max.grid_size(spread, opponents + 1)

    def wins(own):
        return logit_shares(own, other, none, kinds, size, opponents + 1).wins([weights] * opponents)

    with jax.enable_x64():
        np.testing.assert_allclose(jit(wins)(own), expected, atol=2e-6)


@pytest.mark.parametrize("share", [0.001, 0.1])
def test_a_kind_that_outgrows_the_grid_is_squeezed_only_if_it_is_rare(share):
    rng = np.random.default_rng(0)
    kinds = np.array([1 - share, share])
    own, other = rng.random((2, 2, 30)) * np.array([[5], [100]])
    none = np.array([2.0, 60.0])
    met = np.stack(np.broadcast_arrays(own[:, :, None], other[:, None], none[:, None, None]))
    expected = kinds @ softmax(met, axis=0)[0].mean(axis=-1)

    def wins(own):
        return logit_shares(own, other, none, kinds, 96, 2).wins([np.full(30, 1 / 30)])

    with jax.enable_x64():
        found = jit(wins)(own)
    np.testing.assert_allclose(found, expected if share < 0.01 else np.nan, atol=5e-4)


@pytest.mark.parametrize("tables", [1, 2])
def test_the_cumulants_leave_out_only_what_they_say(tables):
    design, rng = bp.Design({"a": list("xy"), "b": list("xyz"), "c": list("wxyz")}), np.random.default_rng(0)
    x, blocks = literal.profiles(design), space_of(design).cell_blocks
    policy = np.concatenate([rng.dirichlet(np.ones(size)) for size in design.sizes])
    main, half = rng.normal(size=(2, 9)), rng.normal(size=(tables, 9, 9))
    chance, found = literal.joint(x, policy), jit(cumulants)

    def errors(size):
        pair = size * (half + half.mT) * (1 - blocks @ blocks.T)
        utility = main @ x.T + np.sum(x @ pair * x, axis=-1) / 2
        centred = utility - (utility @ chance)[:, None]
        m2, m3, m4 = (centred**power @ chance for power in (2, 3, 4))
        with jax.enable_x64():
            ours, covariance = jax.device_get(found(main, pair, blocks, policy))
        np.testing.assert_allclose(covariance, (centred * chance) @ centred.T)
        return np.abs(np.array(ours) - [utility @ chance, m2, m3, m4 - 3 * m2**2])

    np.testing.assert_allclose(errors(0), 0, atol=1e-12)
    np.testing.assert_allclose(errors(1)[:2], 0, atol=1e-12)
    np.testing.assert_allclose(np.log2(errors(2e-4)[2:] / errors(1e-4)[2:]), [[2, 2], [1, 1]], atol=0.02)


def nominee(utility, entrant, field, voters, primary, decisiveness):
    """The distribution over profiles after a primary of one or two rivals."""
    strength = np.exp(decisiveness * utility)
    if primary.rivals == 1:
        beats = np.tensordot(voters, strength[:, :, None] / (strength[:, :, None] + strength[:, None]), 1)
    else:
        total = strength[:, :, None, None] + strength[:, None, :, None] + strength[:, None, None]
        beats = np.tensordot(voters, (strength[:, :, None, None] / total) @ field, 1)
    holder = entrant
    for _ in range(primary.rounds):
        holder = holder * (beats @ field) + primary.rivals * field * (beats @ holder)
    return holder


@pytest.mark.slow
@pytest.mark.parametrize(
    "primaries", [(Format(1, 1),) * 2, (Format(2, 1), Format(1, 4)), (Format(2, 3), None)]
)
def test_moments_follow_a_primary(primaries):
    design, rng = bp.Design({f"f{i}": ["a", "b"] for i in range(7)}), np.random.default_rng(0)
    x, blocks = literal.profiles(design), space_of(design).cell_blocks
    # Effects of like size, so that seven factors make a utility that is near normal.
    main = np.kron(rng.choice([-1, 1], (3, 7)) * rng.uniform(0.15, 0.25, (3, 7)), [1, -1])
    half = rng.normal(0, 0.02, (14, 14))
    pair = (half + half.T) * (1 - blocks @ blocks.T)
    entrants, fields = rng.dirichlet([6, 6], (2, 2, 7)).reshape(2, 2, 14)
    weights, decisiveness = np.array([[0.4, 0.4, 0.2], [0.7, 0, 0.3], [0, 1, 0]]), np.array([1.0, 2.0])
    utility, held = literal.utility(x, main, pair), []
    for i, primary in enumerate(primaries):
        entrant, field = literal.joint(x, entrants[i]), literal.joint(x, fields[i])
        held.append(
            nominee(utility, entrant, field, weights[1 + i], primary, decisiveness[i]) if primary else entrant
        )
    share = (
        held[0]
        @ np.tensordot(weights[0], 1 / (1 + np.exp(utility[:, None] - utility[:, :, None])), 1)
        @ held[1]
    )

    def found(rule, contest, table):
        state = rule.prepare(contest, table)
        return rule.matchups(contest, state, entrants), rule.nominees(contest, state, entrants)[0]

    contest = Contest(fields, decisiveness, "logit", 1, False, primaries)
    with jax.enable_x64():
        table = {"main": main, "pair": pair[None], "weights": weights}
        matchups, nominees = jit(found)(Moments(blocks, 64), contest, table)
    # What is left is the normal approximation, at its roughest in so small a design.
    assert np.sum(np.asarray(matchups)) == pytest.approx(share, abs=1e-3)
    np.testing.assert_allclose(nominees, np.array(held) @ x, atol=1e-3)


@pytest.mark.parametrize("opponents", [1, 2])
def test_a_few_meetings_give_the_share_that_all_meetings_do(opponents):
    design = bp.Design({name: list("xyz") for name in "abcd"})
    rng = np.random.default_rng(0)
    even = space_of(design).cell_probabilities
    own, other = (draw_nodes(design, [(even, 1.0)], 2048, (side,))[1] for side in range(2))
    worth = rng.normal(0, 0.4, 12)
    policies = rng.dirichlet(np.full(3, 8), (2, 4)).reshape(2, 12)

    def win(first, others):
        return 1 / (1 + sum(np.exp(each - first) for each in others))

    met = [[np.roll(other.onehot @ worth, -places) for places in each] for each in places_ahead(opponents)]
    results = np.array([win(own.onehot @ worth, each) for each in met])

    def share(results, sides):
        match = backfitted(results, opponents, *sides)
        return own.weights(policies[0]) @ match.wins([other.weights(policies[1])] * opponents)

    x = literal.profiles(design)
    first, *others = np.meshgrid(*[x @ worth] * (1 + opponents), indexing="ij", sparse=True)
    exact = win(first, others)
    for policy in [policies[1]] * opponents + [policies[0]]:
        exact = exact @ literal.joint(x, policy)
    with jax.enable_x64():
        found = jit(share)(results, [Regressors.of(own), Regressors.of(other)])
    assert float(found) == pytest.approx(exact, abs=1e-3)
