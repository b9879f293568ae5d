"""The moments rule: a value from the first four cumulants of a pairwise utility, without visiting a profile.

Agent ``k`` has the weight ``ω_k`` and the utility ``u_k``. Against one opponent, the value is::

    Q(π) = Σ_k ω_k E[win(u_k(t) − u_k(t'))],     t ~ π,  t' ~ the opponent

The two profiles are independent, so the cumulants of the difference follow from those of each. `cumulants`
states them and what they leave out, turns them into a Gram–Charlier density, integrates ``win`` against it by
Gauss–Hermite quadrature, and gives the references. A linear model needs only the mean, so against a fixed
opponent the rule is exact for it. ``win`` need not be the logistic function: `links` gives any other.

Against several opponents, each side's utility has such a density, and `gumbel_max` gives the share as a
function of the policy's utility. That is tabulated once for each draw. In a game, `primaries` first
reweights the densities by the chance of being nominated.

The share ``S`` is linear in each block of ``π``. So for a margin ``m = a'x``, with ``a`` centred within each
block as ``ã``, the covariance of margin and share is a directional derivative::

    E[m · win] = (a'π) S(π) + ∇S(π)'(π ã)
"""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, take
from bayespolicy._compile import traced_once
from bayespolicy._interpolation import looked_up
from bayespolicy.policy.contest import Contest, Rule, State
from bayespolicy.policy.expectation.cumulants import Cumulants, cumulants
from bayespolicy.policy.expectation.links import duel_of
from bayespolicy.policy.expectation.matches import logit_shares
from bayespolicy.policy.expectation.primaries import Candidates, Nomination, nomination

# The numbers of Gauss–Hermite points.
_DUEL_POINTS = 24  # for the difference between two utilities
_OPPONENT_POINTS = 48  # for several opponents: their integral is raised to a power, and taken once a draw
_CANDIDATE_POINTS = 10  # for one side's utility, at every step of a solver; an election takes their square


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Moments(Rule):
    """The rule. Its predictions are a pairwise table."""

    blocks: Array  # [cell, block]
    grid: int = field(metadata={"static": True})  # points of the Gumbel-max quadrature; 0 if all are duels

    def prepare(self, contest: Contest, predictions: dict[str, Array]) -> State:
        """Add the cumulants of the opponent or the fields, and all of the integral that they fix."""
        state: State = {**predictions, "duel": duel_of(contest, predictions)}
        if contest.is_game:
            ballots = jax.vmap(partial(duel_of, contest, predictions))(contest.decisiveness)
            return {**state, "ballots": ballots, "fields": self._candidates(predictions, contest.others)}
        if not contest.opponents:
            zero = jnp.zeros(())
            return {**state, "opponent": Cumulants(contest.threshold(predictions), zero, zero, zero)}
        opponent = state["opponent"] = self._cumulants(predictions, contest.others[0])
        if contest.is_duel:
            return state
        # Any profile's utility lies within this reach of the opponents' mean, near enough.
        uniform = self.blocks @ (1 / self.blocks.sum(axis=0))
        reach = 4 * self._cumulants(predictions, uniform).sd + 2 * opponent.sd
        ends = opponent.k1[:, None] + reach[:, None] * np.array([-1, 1])
        utility, chance = opponent.gram_charlier(_OPPONENT_POINTS)
        utility = jnp.clip(utility, ends[:, :1], ends[:, 1:])
        none = predictions["none"] if contest.none else None
        match = logit_shares(ends, utility, none, predictions["weights"][0], self.grid, contest.contestants)
        by_bin = match.by_bin([chance] * contest.opponents)
        halfway = by_bin @ 0.5 ** np.arange(by_bin.shape[-1])
        shares = jnp.stack([by_bin[..., 0], halfway], axis=-1).reshape(len(by_bin), -1)
        return {**state, "points": match.points[:, :2], "shares": shares}

    @traced_once
    def against_opponent(self, contest: Contest, state: State, policy: Array) -> Array:
        share = partial(self._share, contest, state)
        if contest.margin is None:
            return share(policy)
        centred = contest.margin - (policy * contest.margin) @ self.blocks @ self.blocks.T
        mean, covariance = jax.jvp(share, (policy,), (policy * centred,))
        return (policy @ contest.margin) * mean + covariance

    @traced_once
    def matchups(self, contest: Contest, state: State, policies: Array) -> Array:
        entrants = self._candidates(state, policies)
        sources = jax.tree.map(lambda *parts: jnp.stack(parts, axis=1), entrants, state["fields"])
        utility = sources.utility
        chance = self._nominated(contest, state, sources).by_point
        # The axes are the first player's source, the second's, the agent, and the two nominees' points.
        difference = utility[0][:, None, :, :, None] - utility[1][None, :, :, None, :]
        wins = state["duel"].win(contest, difference, axis=2)
        meets = chance[0][:, None, :, :, None] * chance[1][None, :, :, None, :]
        return jnp.sum(wins * meets * state["weights"][0][:, None, None], axis=(2, 3, 4))

    @traced_once
    def nominees(self, contest: Contest, state: State, policies: Array) -> tuple[Array, Array]:
        """The nominees' cells, as a gradient.

        The chance ``P`` that a source supplies the nominee is linear in each block of its distribution
        ``π``. So the chance given one cell is ``P + ∂P/∂π``, once that gradient is centred in the block.
        """
        sources = jnp.stack([policies, contest.others])
        running, pull = jax.vjp(jax.vmap(partial(self._candidates, state)), sources)

        def nominated(scored: Candidates) -> tuple[Array, Array]:
            both = jax.tree.map(lambda *parts: jnp.concatenate(parts).swapaxes(0, 1), running, scored)
            chance = self._nominated(contest, state, both).total.T[len(sources) :]
            return chance.sum(), chance

        by_candidates, chance = jax.grad(nominated, has_aux=True)(running)
        (gradient,) = pull(by_candidates)
        given_cell = chance[..., None] + gradient - (sources * gradient) @ self.blocks @ self.blocks.T
        return jnp.sum(sources * given_cell, axis=0), chance[0]

    def footprint(self, contest: Contest, agents: int) -> int:
        each = _CANDIDATE_POINTS * max(self.grid, 8)
        if contest.is_game:
            each = 8 * agents + 4 * _CANDIDATE_POINTS * (_CANDIDATE_POINTS + self.grid)
        return agents * each + 4 * len(self.blocks) ** 2 + (0 if contest.is_duel else 10 * self.grid**2)

    def _share(self, contest: Contest, state: State, policy: Array) -> Array:
        own = self._cumulants(state, policy)
        omega = state["weights"][0]
        if not contest.is_duel:
            utility, chance = own.gram_charlier(_CANDIDATE_POINTS)
            first, second = jnp.split(state["points"], 2, axis=1)  # `shares` has two points to their step
            return jnp.sum(chance * looked_up(state["shares"], 2 * (utility - first) / (second - first)))
        difference = own.minus(state["opponent"])
        if contest.link == "identity" and "link" not in state:
            return omega @ contest.win(difference.k1)
        utility, chance = difference.gram_charlier(_DUEL_POINTS)
        return omega @ jnp.sum(chance * state["duel"].win(contest, utility), axis=-1)

    def _cumulants(self, table: State, policy: Array) -> Cumulants:
        return cumulants(table["main"], table.get("pair"), self.blocks, policy)[0]

    def _candidates(self, table: State, policies: Array) -> Candidates:
        """Those of each player's distribution."""
        return _candidates(table["main"], table.get("pair"), self.blocks, policies)

    def _nominated(self, contest: Contest, state: State, candidates: Candidates) -> Nomination:
        """The outcome of each player's primary, among ``[player, source, ...]`` candidates."""
        players = (candidates, state["weights"][1:], state["ballots"])
        first, second = (partial(nomination, contest, self.grid, form) for form in contest.primaries)
        if contest.primaries[0] == contest.primaries[1]:  # then half as much is compiled
            return jax.vmap(first)(*players)
        each = first(*take(players, 0)), second(*take(players, 1))
        return jax.tree.map(lambda *parts: jnp.stack(parts), *each)


@traced_once
def _candidates(main: Array, pair: Array | None, blocks: Array, policies: Array) -> Candidates:
    own, covariance = jax.vmap(partial(cumulants, main, pair, blocks))(policies)
    sd = own.sd
    return Candidates(*own.gram_charlier(_CANDIDATE_POINTS), covariance / sd[..., None] / sd[:, None])
