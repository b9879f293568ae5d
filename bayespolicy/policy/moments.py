"""The moments rule, for utilities that are pairwise in the factors.

Under a factored policy the utility ``main·x + x'·pair·x / 2`` has an exact mean and variance. Its
distribution is taken as normal, corrected for the leading terms of its skewness and kurtosis, and
integrated by Gauss–Hermite. A linear model needs only the mean, so for it the rule is exact.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import hermite_e

from bayespolicy.data.tasks import Array
from bayespolicy.policy import race
from bayespolicy.policy.contest import Contest, State

_POINTS = 24
_GAME_POINTS = 10  # the general election takes their square
_ORDERS = 5  # of the Hermite series
_FLOOR = 1e-7  # added to a variance, so that a pure profile has a derivative


class Cumulants(NamedTuple):
    """Of each kind's utility, ``[kind]``."""

    mean: Array
    variance: Array
    third: Array
    fourth: Array

    def less(self, other: "Cumulants") -> "Cumulants":
        """Those of the difference from an independent utility."""
        return Cumulants(*(a + sign * b for a, b, sign in zip(self, other, (-1, 1, -1, 1), strict=True)))

    @property
    def sd(self) -> Array:
        """The standard deviation."""
        return jnp.sqrt(jnp.maximum(self.variance, 0) + _FLOOR)

    def atoms(self, count: int) -> tuple[Array, Array]:
        """``[kind, point]`` utilities and weights: a Gram–Charlier series on Gauss–Hermite points."""
        points, weights, hermite = _quadrature(count)
        sd = self.sd[..., None]
        skew, kurtosis = self.third[..., None] / sd**3, self.fourth[..., None] / sd**4
        shape = 1 + skew / 6 * hermite[:, 3] + kurtosis / 24 * hermite[:, 4]
        return self.mean[..., None] + sd * points, weights * shape


class _Voters(NamedTuple):
    """Those of one primary."""

    weights: Array  # [kind]; all 0 if there is no primary
    decisiveness: Array
    unopposed: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Moments:
    """The rule. Its predictions are a pairwise table."""

    blocks: Array  # [cell, block]
    grid: int = field(metadata={"static": True})  # points of the race, when it is not a duel

    def prepare(self, contest: Contest, predictions: dict[str, Array]) -> State:
        """Add the moments of the opponent or the fields."""
        if contest.is_game:
            return {
                **predictions,
                "fields": jax.vmap(lambda one: self._moments(predictions, one, True))(contest.others),
            }
        opponent, none = self._moments(predictions, contest.others[0], False)[0], predictions["none"]
        state = {**predictions, "opponent": opponent}
        if contest.is_duel:
            return state
        # Any profile's utility lies within this reach of the opponents' mean, near enough.
        reach = 4 * self._moments(predictions, self.blocks @ (1 / self.blocks.sum(axis=0)), False)[0].sd
        low, high = opponent.mean - reach - 2 * opponent.sd, opponent.mean + reach + 2 * opponent.sd
        if contest.none:
            low, high = jnp.minimum(low, none), jnp.maximum(high, none)
        points, weights = race.grid(low, high, self.grid, contest.contestants)
        utility, chance = opponent.atoms(2 * _POINTS)
        beaten = jnp.einsum("kzn,kn->kz", race.gumbel(points, utility)[1], chance) ** contest.opponents
        if contest.none:
            beaten *= race.gumbel(points, none[:, None])[1][..., 0]
        return {**state, "points": points, "beaten": weights * beaten}

    def against_opponent(self, contest: Contest, state: State, policy: Array) -> Array:
        """See `Rule`."""
        own, weights = self._moments(state, policy, False)[0], state["weights"][0]
        if not contest.is_duel:
            utility, chance = own.atoms(_GAME_POINTS)
            density = race.gumbel(state["points"], utility)[0]
            return weights @ jnp.einsum("kzn,kz,kn->k", density, state["beaten"], chance)
        difference = own.less(state["opponent"]) if contest.opponents else own
        if contest.link == "identity":
            return weights @ contest.win(difference.mean)
        utility, chance = difference.atoms(_POINTS)
        return weights @ jnp.sum(chance * contest.win(utility), axis=-1)

    def matchups(self, contest: Contest, state: State, policies: Array) -> Array:
        """See `Rule`."""
        nominee = partial(self._nominee, contest, state)
        utility, chance = jax.vmap(nominee)(policies, state["fields"], _voters(contest, state))
        wins = contest.win(utility[0][:, None, :, :, None] - utility[1][None, :, :, None, :])
        meets = chance[0][:, None, :, :, None] * chance[1][None, :, :, None, :]
        return jnp.sum(wins * meets * state["weights"][0][:, None, None], axis=(2, 3, 4))

    def nominees(self, contest: Contest, state: State, policies: Array) -> tuple[Array, Array]:
        """See `Rule`. The chance of winning given one cell is a derivative of the chance of winning."""

        def nominated(both: Array, voters: _Voters) -> Array:
            cumulants = jax.vmap(lambda one: self._moments(state, one, False)[0])(both)
            entrant, rival = (Cumulants(*(values[i] for values in cumulants)) for i in range(2))
            return _primary(contest, entrant.less(rival), voters)[0]

        both = jnp.stack([policies, contest.others], axis=1)
        chance, slope = jax.vmap(jax.value_and_grad(nominated))(both, _voters(contest, state))
        given_cell = chance[:, None, None] + slope - (both * slope) @ self.blocks @ self.blocks.T
        return policies * given_cell[:, 0] + contest.others * (1 - given_cell[:, 1]), chance

    def effective_nodes(self, policies: Array) -> Array:
        """See `Rule`."""
        return jnp.asarray(jnp.inf)

    def footprint(self, contest: Contest, kinds: int) -> int:
        """See `Rule`."""
        each = 8 * kinds + 4 * _GAME_POINTS**2 if contest.is_game else _GAME_POINTS * max(self.grid, 8)
        return kinds * each + 4 * len(self.blocks) ** 2

    def _nominee(
        self, contest: Contest, state: State, policy: Array, rivals: tuple[Cumulants, Array], voters: _Voters
    ) -> tuple[Array, Array]:
        """``[2, kind, point]`` utilities and weights of the nominee: the entrant's, and the rival's.

        The chance of winning the primary, given one kind's utility, comes from Mehler's expansion in
        the correlation between that utility and each primary voter's margin.
        """
        entrant, covariance = self._moments(state, policy, True)
        rival, rival_covariance = rivals
        margin = entrant.less(rival)
        nominated, series = _primary(contest, margin, voters)
        both = Cumulants(*(jnp.stack(pair) for pair in zip(entrant, rival, strict=True)))
        utility, chance = both.atoms(_GAME_POINTS)
        correlation = jnp.stack([covariance, -rival_covariance]) / both.sd[..., None] / margin.sd
        powers = jnp.stack([correlation**order for order in range(1, _ORDERS + 1)], axis=-1)
        swing = jnp.sum(powers * series, axis=2) @ _quadrature(_GAME_POINTS)[2][:, 1:].T
        swing -= jnp.sum(chance * swing, axis=-1, keepdims=True)  # every kind sees the same nomination odds
        part = np.array([0.0, 1.0])[:, None, None]
        return utility, chance * (part + (1 - 2 * part) * (nominated + swing))

    def _moments(self, table: dict[str, Array], policy: Array, joint: bool) -> tuple[Cumulants, Array]:
        """The cumulants under a policy and, if `joint`, the ``[kind, kind]`` covariance."""
        main, pair = table["main"], table.get("pair")
        pull = 0.0 if pair is None else pair @ policy
        slope = main + pull
        slope -= (slope * policy) @ self.blocks @ self.blocks.T
        weighted = slope * policy
        by_block = (weighted * slope) @ self.blocks
        variance, third = by_block.sum(axis=-1), jnp.sum(weighted * slope**2, axis=-1)
        fourth = jnp.sum(weighted * slope**3, axis=-1) - 3 * jnp.sum(by_block**2, axis=-1)
        covariance: Array = weighted @ slope.T if joint else None
        if pair is not None:
            # tr(GCGC) / 2, with C = diag(policy) less each block's outer product, never formed.
            spread = self.blocks * policy[:, None]
            half = pair @ spread
            terms = [(pair, jnp.outer(policy, policy) / 2), (half, -policy[:, None]), (spread.T @ half, 0.5)]
            variance += sum(jnp.sum(term * term * weight, axis=(1, 2)) for term, weight in terms)
            bent = weighted @ pair[0] if len(pair) == 1 else jnp.einsum("kc,kcd->kd", weighted, pair)
            third += 3 * jnp.sum(bent * weighted, axis=-1)
            if joint:
                covariance += sum(jnp.einsum("kcd,lcd->kl", term * weight, term) for term, weight in terms)
        return Cumulants((main + pull / 2) @ policy, variance, third, fourth), covariance


def _voters(contest: Contest, state: State) -> _Voters:
    """Both players' primaries, in a form that one vmapped program serves."""
    held = np.array([primary is not None for primary in contest.primaries]) * 1.0
    return _Voters(state["weights"][1:] * held[:, None], contest.decisiveness, 1 - held)


def _primary(contest: Contest, margin: Cumulants, voters: _Voters) -> tuple[Array, Array]:
    """The chance that the entrant wins, and each kind's weighted ``[kind, order]`` Hermite series of its
    vote.
    """
    utility, chance = margin.atoms(_POINTS)
    _, weights, hermite = _quadrature(_POINTS)
    vote = voters.weights[:, None] * contest.win(voters.decisiveness * utility)
    series = weights[:, None] * hermite[:, 1:] / [math.factorial(order + 1) for order in range(_ORDERS)]
    return voters.unopposed + jnp.sum(vote * chance), vote @ series


def _quadrature(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points and weights for a standard normal, and the first Hermite polynomials at those points."""
    points, weights = hermite_e.hermegauss(count)
    return points, weights / weights.sum(), hermite_e.hermevander(points, _ORDERS)
