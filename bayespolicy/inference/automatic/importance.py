"""Checking and correcting an approximation by importance sampling.

Draws from the approximation ``q`` get the weights ``w = p / q``, for the exact posterior ``p``. They are
worth ``(Σ w)² / Σ w²`` independent draws from ``p``. Pareto k is the shape of a generalised Pareto
distribution fitted to the largest weights. Above ``min(1 − 1 / log₁₀ S, 0.7)``, their tail is too heavy for
``S`` draws to be trusted. Below it, resampling by weight gives draws from ``p`` itself.

References
----------
Vehtari, Simpson, Gelman, Yao and Gabry (2024). Pareto smoothed importance sampling. Journal of Machine
Learning Research 25(72), 1–58.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from bayespolicy._compile import jit
from bayespolicy.inference.automatic.approximation import Approximation
from bayespolicy.programs.density import Density

_LARGEST_K = 0.7
_UNDERFLOW = 700  # a log weight this far below the largest is a weight of 0
_EQUAL = 1e-4  # log weights that differ by less have no tail but their rounding
_EFFICIENCY = 0.1  # effective draws for each one made, below which a sampler is the better buy
_DRAWS = 250  # that are added at a time


class ImportanceSample:
    """Weighted draws from the approximations around one mode or several. It starts with one batch."""

    def __init__(self, density: Density, parts: Sequence[Approximation], rng: np.random.Generator) -> None:
        self.parts = parts
        self.rng = rng
        self._log_posterior = jit(partial(jax.lax.map, density))
        masses = []
        for part in parts:
            position, log_jacobian = part.place(part.middle)
            height = density.value_and_gradient(np.asarray(position))[0]
            masses.append(height + log_jacobian - part.log_density(part.middle[None])[0])
        # Every mode gets some draws, in case its mass is underestimated.
        self.counts = np.ceil(_DRAWS * (0.9 * softmax(masses) + 0.1 / len(parts))).astype(int)
        self._seeds: list[int] = []  # of the batches, which are made again rather than kept
        self.log_weights = np.zeros(0)
        self._add_batch()

    @property
    def effective(self) -> float:
        """The effective sample size."""
        if not np.isfinite(self.log_weights).any():
            return 0.0
        return float(1 / np.square(softmax(self.log_weights)).sum())

    def extend(self, effective: int) -> bool:
        """Draw until so many are effective, and say whether they are, or too many were wasted."""
        while self.effective > _EFFICIENCY * len(self.log_weights):
            if self.effective >= effective:
                return True
            self._add_batch()
        return False

    def resampled(self, count: int) -> np.ndarray:
        """``[count, entry]`` positions in random order, by systematic resampling, which repeats few."""
        ends = np.cumsum(softmax(self.log_weights))
        chosen = np.searchsorted(ends, (np.arange(count) + self.rng.random()) / count * ends[-1])
        batch, row = np.divmod(chosen, self.counts.sum())
        positions = [self._batch(seed)[0][row[batch == index]] for index, seed in enumerate(self._seeds)]
        return self.rng.permutation(np.concatenate(positions))

    def _add_batch(self) -> None:
        self._seeds.append(int(self.rng.integers(2**62)))
        positions, log_proposal = self._batch(self._seeds[-1])
        log_weights = np.asarray(self._log_posterior(positions)) - log_proposal
        self.log_weights = np.append(self.log_weights, np.where(log_weights < np.inf, log_weights, -np.inf))

    def _batch(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Some positions, and the log density at each of the mixture of all the parts."""
        rng = np.random.default_rng(seed)
        points = [part.sample(count, rng) for part, count in zip(self.parts, self.counts, strict=True)]
        placed = [part.place(own) for part, own in zip(self.parts, points, strict=True)]
        positions = np.concatenate([position for position, _ in placed])
        if len(self.parts) == 1:
            return positions, self.parts[0].log_density(points[0]) - placed[0][1]
        densities = []
        for part, count in zip(self.parts, self.counts, strict=True):
            own = part.points(positions)
            densities.append(np.log(count) + part.log_density(own) - part.place(own)[1])
        return positions, logsumexp(densities, axis=0)


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' upper tail, as ArviZ estimates it; 0 if most share the largest weight."""
    from arviz_stats.base import array_stats  # slow to import

    largest, median = log_weights.max(), np.median(log_weights)
    if median <= largest - _UNDERFLOW:
        return np.inf
    if median > largest - _EQUAL:
        return 0.0
    return float(array_stats.psislw(-log_weights)[1])  # it takes log likelihoods, which it negates


def pareto_limit(draws: int) -> float:
    """The largest k at which so many draws can be trusted."""
    return min(1 - 1 / math.log10(draws), _LARGEST_K)
