"""A primary under the moments rule, by Mehler's expansion.

A candidate is known only by each agent's standardised utility for it, ``s_k``. The density of
whoever holds the nomination, over that of its source (the entrant or the field), is held as a sum of one
function for each agent, ``Σ_l f_l(s_l)``. An agent's vote needs the mean of that sum given its own utility,
``r_k(s_k)``. For jointly normal utilities with the correlations ``ρ``, Mehler's expansion [1]_ gives::

    r_k(s) = Σ_l Σ_n ρ_kl^n c_ln He_n(s),     c_ln = E[f_l(s) He_n(s)] / n!

It is cut off after order 5. In a round the holder survives with the chance ``Σ_k S_k(s_k)``, and a rival
takes its place with the chance ``Σ_k A_k(s_k)``, where each term is an agent's weight times its vote. Then::

    f_k ← (S_k − E S_k) r_k + (Σ_l E S_l) f_k + A_k

So what an agent's own utility leaves unknown about the holder is taken to survive at that agent's mean rate.
In the first round, or with one agent, nothing is left unknown and this step is exact.

References
----------
.. [1] Kibble, W. F. (1945). An extension of a theorem of Mehler's on Hermite polynomials. Mathematical
   Proceedings of the Cambridge Philosophical Society 41(1), 12–15.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy.policy.contest import Contest, Format
from bayespolicy.policy.expectation import gumbel_max
from bayespolicy.policy.expectation.cumulants import HERMITE_ORDER, gauss_hermite
from bayespolicy.policy.expectation.links import Duel


class Candidates(NamedTuple):
    """Distributions of profiles, on ``[source, agent, point]`` Gauss–Hermite points.

    The sources are the entrant and the field. A further such pair is scored against the first, and is
    nobody's opponent.
    """

    utility: Array
    chance: Array
    correlation: Array  # ρ: [source, agent, agent]


class Nomination(NamedTuple):
    """The chance that the nominee comes from a source."""

    by_point: Array  # [source, agent, point]: and that an agent's utility for it is that point's
    total: Array  # [source]


def nomination(
    contest: Contest, grid: int, primary: Format | None, candidates: Candidates, omega: Array, duel: Duel
) -> Nomination:
    """Hold one player's primary. `omega` are the agents' weights in it, and `duel` holds its decisiveness."""
    chance = candidates.chance
    is_rival = np.resize([0.0, 1.0], len(chance))[:, None, None]
    entering = jnp.broadcast_to(1 - is_rival, chance.shape)
    if primary is None:
        return Nomination(chance * entering, entering[:, 0, 0])
    if primary == Format(rivals=1, rounds=1):  # each source meets only the other, so f is its votes
        met = 1 - np.arange(len(chance)) % 2
        wins = duel.win(contest, candidates.utility[..., None] - candidates.utility[met][:, :, None], 1)
        f = omega[:, None] * jnp.sum(wins * chance[met][:, :, None], axis=-1)
        return Nomination(chance * _given_each_agent(candidates, f), jnp.sum(chance * f, axis=(1, 2)))
    beats = _ballot(contest, grid, primary.rivals, duel, candidates.utility, chance[1])
    S = omega[:, None] * beats(chance[:2] * is_rival[:2])
    mean_S = jnp.sum(chance * S, axis=-1, keepdims=True)

    def next_round(_: int, held: tuple[Array, Array]) -> tuple[Array, Array]:
        f, r = held
        A = primary.rivals * omega[:, None] * is_rival * beats((chance * r)[:2])
        f = (S - mean_S) * r + mean_S.sum(axis=1, keepdims=True) * f + A
        return f, _given_each_agent(candidates, f)

    f, r = jax.lax.fori_loop(0, primary.rounds, next_round, (entering / chance.shape[1], entering))
    return Nomination(chance * r, jnp.sum(chance * f, axis=(1, 2)))


def _ballot(
    contest: Contest, grid: int, rivals: int, duel: Duel, utility: Array, field: Array
) -> Callable[[Array], Array]:
    """From one opponent's ``[2, agent, point]`` weights to each candidate's share of each agent's vote.

    Any other opponents come from the `field`.
    """
    if rivals == 1:
        wins = duel.win(contest, utility[:, None, :, :, None] - utility[None, :2, :, None, :], 2)
        return lambda opponent: jnp.sum(wins * opponent[:, :, None, :], axis=(1, 4))
    utility = duel.scale * utility
    z, weights = gumbel_max.grid(utility.min(axis=(0, 2)), utility.max(axis=(0, 2)), grid, 1 + rivals)
    density, cdf = jax.vmap(partial(gumbel_max.gumbel, z))(utility)
    weights *= jnp.einsum("kzp,kp->kz", cdf[1], field) ** (rivals - 1)

    def shares(opponent: Array) -> Array:
        return jnp.einsum("skzp,kz->skp", density, weights * jnp.einsum("skzp,skp->kz", cdf[:2], opponent))

    return shares


def _given_each_agent(candidates: Candidates, f: Array) -> Array:
    """``r_k`` at each point of each agent, by Mehler's expansion."""
    _, w, He = gauss_hermite(f.shape[-1])
    orders = range(1, HERMITE_ORDER + 1)
    c = f @ (w[:, None] * He[:, 1:] / [math.factorial(n) for n in orders])
    rho_n = jnp.stack([candidates.correlation**n for n in orders], axis=-1)
    series = jnp.sum(rho_n * c[:, None], axis=2) @ He[:, 1:].T
    series -= jnp.sum(candidates.chance * series, axis=-1, keepdims=True)  # every agent sees the same total
    return jnp.sum(candidates.chance * f, axis=(1, 2), keepdims=True) + series
