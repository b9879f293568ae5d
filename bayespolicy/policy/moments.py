"""The moments rule, for utilities that are pairwise in the factors.

Under a factored policy the utility ``main·x + x'·pair·x / 2`` has an exact mean and variance. Its
distribution is taken as normal, corrected for the leading terms of its skewness and kurtosis, and
integrated by Gauss–Hermite. A linear model needs only the mean, so for it the rule is exact.
"""

import math
from dataclasses import dataclass, field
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
        sd = self.sd[:, None]
        skew, kurtosis = self.third[:, None] / sd**3, self.fourth[:, None] / sd**4
        shape = 1 + skew / 6 * hermite[:, 3] + kurtosis / 24 * hermite[:, 4]
        return self.mean[:, None] + sd * points, weights * shape


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Moments:
    """The rule. Its predictions are a pairwise table."""

    blocks: Array  # [cell, block]
    grid: int = field(metadata={"static": True})  # points of the race, when it is not a duel

    def prepare(self, contest: Contest, predictions: dict[str, Array]) -> State:
        """Add the moments of the opponent or the fields."""
        others = [self._moments(predictions, other, contest.is_game) for other in contest.others]
        state = {**predictions, "others": others}
        if contest.is_duel:
            return state
        opponent, none = others[0][0], predictions["none"]
        # Any profile's utility lies within this reach of the opponents' mean, near enough.
        reach = 4 * self._moments(predictions, self.blocks @ (1 / self.blocks.sum(axis=0)), False)[0].sd
        low, high = opponent.mean - reach - 2 * opponent.sd, opponent.mean + reach + 2 * opponent.sd
        if contest.none:
            low, high = jnp.minimum(low, none), jnp.maximum(high, none)
        points, weights = race.grid(low, high, self.grid)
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
        difference = own.less(state["others"][0][0]) if contest.opponents else own
        if contest.link == "identity":
            return weights @ contest.win(difference.mean)
        utility, chance = difference.atoms(_POINTS)
        return weights @ jnp.sum(chance * contest.win(utility), axis=-1)

    def nominate(self, contest: Contest, state: State, player: int, policy: Array) -> tuple[Array, Array]:
        """``[part, kind, point]`` utilities of the nominee and their weights.

        The chance of winning the primary, given one kind's utility, comes from Mehler's expansion in
        the correlation between that utility and each primary voter's margin.
        """
        entrant, covariance = self._moments(state, policy, True)
        if contest.primaries[player] is None:
            utility, chance = entrant.atoms(_GAME_POINTS)
            return jnp.stack([utility, utility]), jnp.stack([chance, 0 * chance])
        rival, rival_covariance = state["others"][player]
        margin, series = self._primary(contest, state, player, entrant, rival)
        both = Cumulants(*(jnp.stack(pair) for pair in zip(entrant, rival, strict=True)))
        utility, chance = jax.vmap(lambda part: part.atoms(_GAME_POINTS))(both)
        correlation = jnp.stack([covariance, -rival_covariance]) / both.sd[..., None] / margin.sd
        powers = jnp.stack([correlation**order for order in range(1, series.shape[1])], axis=-1)
        hermite = _quadrature(_GAME_POINTS)[2][:, 1 : series.shape[1]]
        swing = jnp.sum(powers * series[:, 1:], axis=2) @ hermite.T
        swing -= jnp.sum(chance * swing, axis=-1, keepdims=True)  # every kind sees the same nomination odds
        wins = series[:, 0].sum() + swing
        return utility, chance * (
            np.array([0.0, 1.0])[:, None, None] + np.array([1.0, -1.0])[:, None, None] * wins
        )

    def general(
        self, contest: Contest, state: State, first: tuple[Array, Array], second: tuple[Array, Array]
    ) -> Array:
        """See `Rule`."""
        wins = contest.win(first[0][:, None, :, :, None] - second[0][None, :, :, None, :])
        chance = first[1][:, None, :, :, None] * second[1][None, :, :, None, :]
        return jnp.sum(wins * chance * state["weights"][0][:, None, None], axis=(2, 3, 4))

    def marginals(self, contest: Contest, state: State, player: int, policy: Array) -> tuple[Array, Array]:
        """See `Rule`. The chance of winning given one cell is a derivative of the chance of winning."""
        if contest.primaries[player] is None:
            return policy, jnp.ones(())

        def nominated(both: Array) -> Array:
            entrant, rival = (self._moments(state, one, False)[0] for one in both)
            return self._primary(contest, state, player, entrant, rival)[1][:, 0].sum()

        both = jnp.stack([policy, contest.others[player]])
        chance, slope = jax.value_and_grad(nominated)(both)
        given_cell = chance + slope - (both * slope) @ self.blocks @ self.blocks.T
        return both[0] * given_cell[0] + both[1] * (1 - given_cell[1]), chance

    def effective_nodes(self, policies: Array) -> Array:
        """See `Rule`."""
        return jnp.asarray(jnp.inf)

    def footprint(self, contest: Contest, kinds: int) -> int:
        """See `Rule`."""
        each = 8 * kinds + 4 * _GAME_POINTS**2 if contest.is_game else _GAME_POINTS * max(self.grid, 8)
        return kinds * each + 4 * len(self.blocks) ** 2

    def _primary(
        self, contest: Contest, state: State, player: int, entrant: Cumulants, rival: Cumulants
    ) -> tuple[Cumulants, Array]:
        """Each kind's margin, and the ``[kind, order]`` weighted Hermite series of its vote."""
        margin = entrant.less(rival)
        utility, chance = margin.atoms(_POINTS)
        _, weights, hermite = _quadrature(_POINTS)
        vote = contest.win(contest.decisiveness[player] * utility)
        orders = np.arange(1, 6)
        higher = vote @ (weights[:, None] * hermite[:, orders] / [math.factorial(order) for order in orders])
        series = jnp.concatenate([jnp.sum(vote * chance, axis=-1, keepdims=True), higher], axis=-1)
        return margin, state["weights"][1 + player][:, None] * series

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
        covariance = weighted @ slope.T if joint else None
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


def _quadrature(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points and weights for a standard normal, and the first Hermite polynomials at those points."""
    points, weights = hermite_e.hermegauss(count)
    return points, weights / weights.sum(), hermite_e.hermevander(points, 5)
