"""The exact and nodes rules: sums over a set of real profiles, for any program.

A `Support` turns a policy into weights on its profiles, and a `Match` turns the opponents' weights into each
profile's chance of winning, ``win(t | ...)``. Against fixed opponents, ``Q = Σ_t w(t) win(t | opponents)``,
and any margin multiplies each term.

In a primary, let ``h`` be the weights of whoever holds the nomination, at first the entrant's, and ``q`` the
field's. A round against ``n`` rivals is this, where the dots stand for ``n − 1`` more from the field::

    h(t) ← h(t) win(t | q, ...) + n q(t) win(t | h, ...)

The value of the game is then ``Σ_t h_first(t) win(t | h_second)``.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from bayespolicy._arrays import Array
from bayespolicy._compile import traced_once
from bayespolicy.policy.contest import Contest, Rule, State
from bayespolicy.policy.expectation.backfitting import Regressors, Sparse, backfitted
from bayespolicy.policy.expectation.links import convolution, duel_of
from bayespolicy.policy.expectation.matches import Dense, Match, logit_shares, wins_by_label
from bayespolicy.policy.expectation.support import Support

LARGEST_GRID = 1024
_FEW_AGENTS = 8


def is_dense(contest: Contest, profiles: int, agents: int, grid: int) -> bool:
    """Whether to tabulate all duels, rather than integrate by `gumbel_max`.

    A game reads the table at every step, with the agents summed out. Otherwise it is read once, and
    repays its making only for a few agents, or for utilities too far apart for a grid.
    """
    return profiles <= (
        3 * grid if contest.is_game or agents <= _FEW_AGENTS or grid == LARGEST_GRID else grid
    )


def pairwise_utility(table: dict[str, Array], onehot: Array) -> Array:
    """``[agent, profile]`` utilities of ``[profile, cell]`` profiles."""
    pairs = ((onehot @ table["pair"]) * onehot).sum(axis=-1) / 2 if "pair" in table else 0.0
    return table["main"] @ onehot.T + pairs


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ProfileSum(Rule):
    """The rule. Its predictions are a pairwise table, the profiles' utilities, or their meetings' scores."""

    supports: tuple[Support, ...]  # each side's; one if they are the same
    grid: int = field(metadata={"static": True})  # points of a grid of utilities; 0 without a utility
    linked: bool = field(default=False, metadata={"static": True})  # its predictions hold a link
    regressors: tuple[Regressors, ...] = ()  # each side's, for nodes without a utility

    def support(self, player: int) -> Support:
        """The profiles of a player, or of the opponent."""
        return self.supports[player % len(self.supports)]

    def tabulated(self, table: dict[str, Array], xp: Any) -> dict[str, Array]:
        """A pairwise table as utilities at the supports' profiles."""
        utilities = [pairwise_utility(table, xp.asarray(support.onehot)) for support in self.supports]
        rest = {name: values for name, values in table.items() if name not in ("main", "pair")}
        return {**rest, "utility": xp.stack(utilities)}

    def prepare(self, contest: Contest, predictions: dict[str, Array]) -> State:
        """Against fixed opponents, each profile's value; in a game, its three matches."""
        if "state" in predictions:  # `Search.prepared` has been here before
            return predictions["state"]
        if "main" in predictions:
            predictions = self.tabulated(predictions, jnp)
        general = self._match(contest, predictions, None)
        if not contest.is_game:
            own = self.support(0)
            opponents = [self.support(1).weights(cells) for cells in contest.others]
            if contest.lineups is None:
                wins = general.wins(opponents * contest.opponents)
            else:
                assert contest.cell_labels is not None
                labels = jnp.argmax(own.onehot @ contest.cell_labels, axis=1)
                wins = wins_by_label(general, jnp.stack(opponents), contest.lineups, labels)
            margins = 1.0 if contest.margin is None else own.onehot @ contest.margin
            return own.split(margins * wins)
        primaries = [
            (self._match(contest, predictions, player), self.support(player).weights(contest.others[player]))
            if primary
            else None
            for player, primary in enumerate(contest.primaries)
        ]
        return {"general": general, "primaries": primaries}

    @traced_once
    def against_opponent(self, contest: Contest, state: State, policy: Array) -> Array:
        return self.support(0).mean(policy, state)

    @traced_once
    def matchups(self, contest: Contest, state: State, policies: Array) -> Array:
        first, second = (self._nominee(contest, state, i, w) for i, w in enumerate(self._weights(policies)))
        return first @ jax.vmap(lambda part: state["general"].wins([part]))(second).T

    def nominees(self, contest: Contest, state: State, policies: Array) -> tuple[Array, Array]:
        marginals = list(policies)
        entrants = [jnp.ones(())] * 2
        for i, weights in enumerate(self._weights(policies)):
            if contest.primaries[i] is not None:
                parts = self._nominee(contest, state, i, weights)
                marginals[i] = parts.sum(axis=0) @ self.support(i).onehot
                entrants[i] = parts[0].sum()
        return jnp.stack(marginals), jnp.stack(entrants)

    def effective_nodes(self, policies: Array) -> Array:
        return jnp.stack([self.support(i).effective(policy) for i, policy in enumerate(policies)]).min()

    def footprint(self, contest: Contest, agents: int) -> int:
        size = len(self.support(0).onehot)
        matches = 3 if contest.is_game else 1
        lineups = 0 if contest.lineups is None else contest.lineups.members.size
        if self.regressors:
            return matches * size * (2 * (agents + lineups) + len(contest.others[0]) // 6)
        if not self.grid:
            return matches * size * agents * size**contest.opponents
        if contest.all_duels and is_dense(contest, size, agents, self.grid):
            return matches * size * size * agents
        points = (8 + lineups) * self.grid
        return matches * (agents * (8 * size + points) + (agents if self.linked else 10) * self.grid**2)

    def state_size(self, contest: Contest) -> int | None:
        return None if contest.is_game else len(self.support(0).onehot)

    def game_value(self, contest: Contest, state: State, weights: Array) -> Array:
        """``Q`` when the entrants are any ``[player, profile]`` mixtures. It is linear in each."""
        first, second = (self._nominee(contest, state, i, weights[i]).sum(axis=0) for i in range(2))
        return first @ state["general"].wins([second])

    def payoffs(self, contest: Contest, state: State, policies: Array) -> Array:
        """``[player, profile]``: what a player would gain by entering each pure profile instead."""
        weights = jnp.stack(self._weights(policies))
        if contest.is_game:
            gains = jax.grad(self.game_value, 2)(contest, state, weights) * jnp.array([[1.0], [-1.0]])
        else:
            gains = self.support(0).joined(state)[None]
        if self.regressors:  # one profile's few meetings are mostly noise, so keep the fitted part
            gains = jnp.stack([gain - self.support(i).split(gain).r for i, gain in enumerate(gains)])
        return gains - jnp.sum(weights * gains, axis=-1, keepdims=True)

    def _weights(self, policies: Array) -> list[Array]:
        return [self.support(i).weights(policy) for i, policy in enumerate(policies)]

    def _nominee(self, contest: Contest, state: State, player: int, entrant: Array) -> Array:
        """``[2, profile]`` weights of the nominee: when it is the entrant, and when it is a rival."""
        primary = contest.primaries[player]
        holder = entrant
        if primary is not None:
            match, rivals = state["primaries"][player]
            others = [rivals] * (primary.rivals - 1)
            survives = match.wins([rivals, *others])

            def next_round(_: int, held: tuple[Array, Array]) -> tuple[Array, Array]:
                entrant, holder = held
                arrives = primary.rivals * rivals * match.wins([holder, *others])
                return entrant * survives, holder * survives + arrives

            entrant, holder = jax.lax.fori_loop(0, primary.rounds, next_round, (entrant, holder))
        if self.regressors:  # a few meetings give each profile's chance only on average
            entrant, holder = entrant / holder.sum(), holder / holder.sum()
        return jnp.stack([entrant, holder - entrant])

    def _match(self, contest: Contest, predictions: dict[str, Array], player: int | None) -> Match:
        """The general contest, or a player's primary."""
        index = 0 if player is None else 1 + player
        sides = (0, 1) if player is None else (player, player)
        scale = 1.0 if player is None else contest.decisiveness[player]
        agents = predictions["weights"][index]
        if "scores" in predictions:
            held = sum(map(bool, contest.primaries[:index]))  # its place among the matches
            scores = scale * predictions["scores"][:, :, held if self.regressors else 0]
            if contest.link == "logit":
                is_pair = contest.opponents + contest.rivals + contest.none <= 1
                scores = jax.nn.sigmoid(scores) if is_pair else jax.nn.softmax(scores)[..., 0]
            wins = jnp.tensordot(agents, scores.mean(axis=0), 1)
            if not self.regressors:
                return Dense(wins)
            return backfitted(wins, contest.opponents, *(self.regressors[side] for side in sides))
        own, other = (predictions["utility"][side % len(self.supports)] for side in sides)
        duel = duel_of(contest, predictions, scale)
        if not contest.opponents and contest.is_duel:
            return Dense(agents @ duel.win(contest, own - contest.threshold(predictions)[:, None]))
        if contest.link == "identity" and not self.linked:
            return Sparse(contest.win(agents @ own), -agents @ other)
        primary = None if player is None else contest.primaries[player]
        two = contest.is_duel and (primary is None or primary.rivals == 1)
        if two and is_dense(contest, own.shape[1], len(agents), self.grid):
            return Dense(jnp.tensordot(agents, duel.win(contest, own[:, :, None] - other[:, None, :]), 1))
        if self.linked:
            return convolution(contest, duel, own, other, agents, self.grid)
        none = predictions["none"] if contest.none else None
        return logit_shares(scale * own, scale * other, none, agents, self.grid, contest.contestants)
