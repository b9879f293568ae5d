"""The mean-field gap: what restricting a policy to independent factors costs, from pure profiles' payoffs.

The numbered results are those of the method's paper [1]_. Take a payoff ``u(t)``, the reference ``p`` and the
penalty ``KL(λ)``. The best of all distributions over profiles is the Gibbs policy ``σ ∝ p exp(u / λ)``, and
any policy ``π`` falls short of its objective by (Lemma A.1)::

    gap = λ KL(π ‖ σ) = λ (log E_π exp(v) − E_π v),     v = u / λ + log p − log π

If the payoff is pairwise, ``u = Σ u_d + Σ u_dd'``, then the best factored policy has (Theorem A.3)::

    gap ≤ Σ_d (Σ_d' Δ_dd')² / 8λ

``Δ_dd'`` is the most that changing one of the two factors moves ``u_dd'``, in the analysis of variance of
``u`` under ``p``. Here blocks take the place of factors.

Under a budget ``E a ≤ b``, the Gibbs policy must keep to it too. By Lagrange duality the gap is then the
least, over ``μ ≥ 0``, of ``λ (log E_π exp(v − μ (a − b)) − E_π v)``. The bound stands, as ``a`` is additive.

In a game, a player's full exploitability is the restricted one plus this gap (Corollary A.4). Without a
penalty, a best response is a pure profile (Proposition A.11), which `best_profile` finds.

References
----------
.. [1] Jerzak, C. T., Chandra, P. and Hazra, R. (2026). MiniMax learning of interpretable factored stochastic
   policies from conjoint data, with uncertainty quantification. ICML. Appendix A.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayespolicy.policy.expectation.support import Control, Support
from bayespolicy.policy.problem import Geometry

_PAIRWISE = 1e-5  # of a payoff's range: what may lie beyond pairs in one that counts as pairwise


class MeanField(NamedTuple):
    """A factored policy beside the Gibbs policy, which is the best of all under KL."""

    gap: float  # the Gibbs policy's objective less the factored one's
    bound: float  # Theorem A.3's bound on that gap, for the pairwise part of the payoff
    pairwise: bool  # whether that part is the whole payoff, as Theorem A.3 assumes


def best_profile(support: Support, payoff: np.ndarray, reference: np.ndarray) -> tuple[float, np.ndarray]:
    """The highest payoff of an allowed profile, and that profile's cells."""
    row = np.where(_allowed(support, reference), payoff, -np.inf).argmax()
    return max(float(payoff[row]), 0.0), np.flatnonzero(np.asarray(support.onehot)[row])


def pairwise_fit(support: Support, payoff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes' payoffs, regressed on their control variates: ``a`` and ``B`` in ``a'x + x'Bx``."""
    assert support.control is not None
    control = Control(*map(np.asarray, support.control))
    cells, products = np.split(control.coefficients(payoff), [len(control.lift)])
    return cells, np.asarray((control.left * products) @ control.right.T)


def mean_field(
    support: Support, payoff: np.ndarray, policy: np.ndarray, player: int, geometry: Geometry, strength: float
) -> MeanField:
    """Exact if the support holds every profile, and otherwise an importance-sampling estimate."""
    reference = np.asarray(geometry.reference[player])
    allowed = _allowed(support, reference)
    x = np.asarray(support.onehot)[allowed]
    u = payoff[allowed]
    log_expected = np.asarray(support.log_expected)[allowed]
    log_pi = x @ np.log(np.maximum(policy, 1e-300)) - log_expected
    log_p = x @ np.log(np.maximum(reference, 1e-300)) - log_expected
    v = u / strength + log_p - log_pi
    log_pi -= logsumexp(log_pi)
    log_gibbs = v + log_pi
    if (budget := geometry.budget) is not None:
        amounts = x @ np.asarray(budget.amounts)
        excess = amounts - np.exp(log_pi) @ amounts - max(budget.room(policy), 0)
        log_gibbs -= _gibbs_multiplier(log_gibbs, excess) * excess
    gap = strength * (logsumexp(log_gibbs) - np.exp(log_pi) @ v)

    holds, blocks = map(np.asarray, geometry.own_blocks(player))
    own = reference @ holds
    inverse = np.divide(1, own, out=np.zeros_like(own), where=own > 0)
    centre = np.eye(len(own)) - (blocks @ blocks.T) * own  # takes out each block's reference mean
    apart = (1 - blocks @ blocks.T) * np.outer(own > 0, own > 0)

    def interactions(totals: np.ndarray) -> np.ndarray:
        """``u_dd'``, from the ``[cell, cell]`` totals of probability × payoff, up to main effects."""
        return apart * (centre @ (apart * totals * np.outer(inverse, inverse)) @ centre.T)

    if support.control is None:
        x = x @ holds
        weighted = x * (np.exp(log_p) * u)[:, None]
        main = centre @ (weighted.sum(axis=0) * inverse)  # from the mean payoff, given one cell
        pair = interactions(weighted.T @ x)  # and given two
        rest = u - x @ main - np.einsum("nc,nc->n", x @ pair, x) / 2
    else:
        cells, half = pairwise_fit(support, payoff)
        joint = np.asarray(geometry.blocks)
        table = (half + half.T) * (1 - joint @ joint.T)
        main = cells + np.diag(half) + table @ reference
        shares = holds * reference[:, None]
        # Two own cells lie in different shared blocks, or interact through the main effects of one.
        pair = interactions(shares.T @ table @ shares + (shares.T * main) @ holds)
        rest = u - x @ cells - np.einsum("nc,nc->n", x @ half, x)
    known = support.control is None or len(own) == len(reference)
    pairwise = known and bool(np.ptp(rest) <= _PAIRWISE * max(np.ptp(u), 1e-300))
    bound = _bound(pair, blocks * (own > 0)[:, None], strength)
    return MeanField(max(float(gap), 0.0), bound, pairwise)


def _gibbs_multiplier(log_weights: np.ndarray, excess: np.ndarray) -> float:
    """The least ``μ ≥ 0`` at which the weights, times ``exp(−μ × excess)``, leave no mean excess."""
    from scipy.optimize import brentq  # slow to import

    def mean(multiplier: float) -> float:
        return float(softmax(log_weights - multiplier * excess) @ excess) - 1e-13

    if not mean(0.0) > 0:
        return 0.0
    enough = next((size for size in 4.0 ** np.arange(25) if mean(size) <= 0), None)
    return 0.0 if enough is None else float(brentq(mean, 0, enough))


def _allowed(support: Support, reference: np.ndarray) -> np.ndarray:
    return np.asarray(support.onehot) @ (reference == 0) == 0


def _bound(pair: np.ndarray, blocks: np.ndarray, strength: float) -> float:
    members = [np.flatnonzero(column) for column in blocks.T]
    swings = np.array([np.ptp(pair[cells], axis=0) for cells in members])  # [block that changes, cell]
    ranges = np.array([swings[:, cells].max(axis=1) for cells in members])
    delta = np.maximum(ranges, ranges.T)
    return float(np.sum(delta.sum(axis=1) ** 2) / (8 * strength))
