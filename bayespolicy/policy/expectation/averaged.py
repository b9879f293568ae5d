"""A rule whose value is the mean over draws, for the policy that is best on average."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from bayespolicy._arrays import Array
from bayespolicy.policy.contest import Contest, Rule, State


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Averaged(Rule):
    """Its predictions hold every draw's ``state``, from `kernels.prepare`."""

    rule: Rule

    def prepare(self, contest: Contest, predictions: dict[str, Array]) -> State:
        return predictions["state"]

    def against_opponent(self, contest: Contest, state: State, policy: Array) -> Array:
        return _mean(partial(self.rule.against_opponent, contest), state, policy)

    def matchups(self, contest: Contest, state: State, policies: Array) -> Array:
        return _mean(partial(self.rule.matchups, contest), state, policies)

    def nominees(self, contest: Contest, state: State, policies: Array) -> tuple[Array, Array]:
        return _mean(partial(self.rule.nominees, contest), state, policies)

    def effective_nodes(self, policies: Array) -> Array:
        return self.rule.effective_nodes(policies)

    def footprint(self, contest: Contest, agents: int) -> int:
        return self.rule.footprint(contest, agents)


def _mean(function: Callable[[State, Array], Any], states: State, policies: Array) -> Any:
    return jax.tree.map(partial(jnp.mean, axis=0), jax.vmap(function, (0, None))(states, policies))
