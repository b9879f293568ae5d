"""What is being won, and what an expectation rule must offer to value it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from bayespolicy._arrays import Array

Predictions = dict[str, Any]  # arrays: those of one draw, or of many along a first axis
State = Any  # what a rule has worked out from one draw, ahead of any policy


class Format(NamedTuple):
    """The shape of a primary."""

    rivals: int
    rounds: int


class LineUps(NamedTuple):
    """Whom a profile meets in a labelled study: one of several sets of other labels."""

    members: Array  # [line-up, opponent]: the labels in each
    chances: Array  # [label, line-up]: of meeting each, for a profile of that label


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Contest:
    """One policy against fixed opponents, or a game of two.

    The agents' weights have one row for the (general) contest and, in a game, one for each primary.
    A lone policy meets `opponents` that are drawn from `others`, or `rivals` that are fixed products, and
    never both. With a `margin`, its value is the mean of margin × share. With `lineups`, each opponent is
    drawn from its own label's row of `others`.
    """

    others: Array  # [player, cell]: the opponent, or each player's field
    decisiveness: Array  # [player]
    link: str = field(metadata={"static": True})
    opponents: int = field(metadata={"static": True})
    none: bool = field(metadata={"static": True})  # a "none" option, or a yes-or-no answer, competes too
    primaries: tuple[Format | None, ...] = field(metadata={"static": True})  # empty unless it is a game
    rivals: int = field(default=0, metadata={"static": True})
    margin: Array | None = None  # [cell]: a profile's margin is the sum over its cells
    lineups: LineUps | None = None
    cell_labels: Array | None = None  # [cell, label]: one-hot, if there are line-ups

    @property
    def is_game(self) -> bool:
        """Whether there are two players."""
        return bool(self.primaries)

    @property
    def is_duel(self) -> bool:
        """Whether the outcome is a function of one utility, or of one difference."""
        return self.opponents + self.none <= 1

    @property
    def all_duels(self) -> bool:
        """Whether every contest, primaries included, is between two."""
        return self.is_duel and self.contestants <= 2

    @property
    def contestants(self) -> int:
        """The most that meet at once."""
        return 1 + max([self.opponents, *(primary.rivals for primary in self.primaries if primary)])

    def threshold(self, predictions: Predictions) -> Array:
        """``[agent]``: the utility of the one alternative that stands for all the fixed ones.

        Under a logit it is their inclusive value, ``log Σ exp(u)``. Without rivals, utilities are measured
        from it already.
        """
        if not self.rivals:
            return jnp.zeros(1)
        none = [predictions["none"][:, None]] if self.none else []
        return jax.nn.logsumexp(jnp.concatenate([predictions["rivals"], *none], axis=1), axis=1)

    def win(self, difference: Array) -> Array:
        """The mean outcome of a duel, from the difference in utility."""
        if self.link == "logit":
            return jax.nn.sigmoid(difference)
        return difference + 0.5 * (self.opponents + self.rivals + self.none)


class Rule:
    """A way to take expectations over profiles. A subclass is a registered dataclass."""

    def prepare(self, contest: Contest, predictions: Predictions) -> State:
        """Do the work that no policy changes."""
        raise NotImplementedError

    def against_opponent(self, contest: Contest, state: State, policy: Array) -> Array:
        """The value of a policy against the fixed opponents, with any margin."""
        raise NotImplementedError

    def matchups(self, contest: Contest, state: State, policies: Array) -> Array:
        """``[2, 2]``: the first player's share, split by whether each nominee is its entrant or a rival."""
        raise NotImplementedError

    def nominees(self, contest: Contest, state: State, policies: Array) -> tuple[Array, Array]:
        """The nominees' ``[player, cell]`` probabilities, and the chance that each is the entrant."""
        raise NotImplementedError

    def payoffs(self, contest: Contest, state: State, policies: Array) -> Array | None:
        """``[player, profile]``: each pure profile's gain over the policy; None if it has no profiles."""
        return None

    def state_size(self, contest: Contest) -> int | None:
        """The numbers in one draw's state, if preparing it is most of the work and so is done only once."""
        return None

    def effective_nodes(self, policies: Array) -> Array:
        """How many equally weighted profiles stand behind the value; infinite if none are sampled."""
        return jnp.asarray(jnp.inf)

    def footprint(self, contest: Contest, agents: int) -> int:
        """Roughly how many numbers one draw's solve holds at a time."""
        raise NotImplementedError


def value(rule: Rule, contest: Contest, state: State, policies: Array) -> Array:
    """``Q`` of ``[player, cell]`` policies."""
    if contest.is_game:
        return jnp.sum(rule.matchups(contest, state, policies))
    return rule.against_opponent(contest, state, policies[0])
