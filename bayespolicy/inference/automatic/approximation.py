"""A posterior that is normal given its hyperparameters, as a map from standard normal numbers.

Hyperparameters ``s`` multiply the coefficients ``x`` by ``m(s)``. The likelihood is taken as Gaussian in the
products ``b = m(s) x``, around one point ``b₀``, and their prior precision as ``Λ + Σⱼ (cⱼ(s) − 1) Λⱼ``. In
coordinates ``b = b₀ + V y``, the posterior precision at that point is ``I``, and ``Λⱼ`` is a diagonal ``Dⱼ``
on a block of its own and 0 on later blocks. Block by block, with ``d = 1 + (cⱼ − 1) Dⱼ``,

    yⱼ | s, earlier blocks ~ Normal((gⱼ + (cⱼ − 1) (hⱼ − Cⱼ y_earlier)) / d, 1 / d)

where ``g`` is the log posterior's gradient, ``hⱼ`` that of the part of the prior which ``cⱼ`` multiplies, and
``Cⱼ`` the rest of ``Λⱼ``'s rows. So a new ``s`` needs no new factorisation. `marginal` finds all these.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from bayespolicy._arrays import Array
from bayespolicy.inference.methods.target import Preconditioner, Target
from bayespolicy.programs.density import Density

_SCORES = np.arange(-3.0, 4.0)  # at which a hyperparameter's quantiles are matched to the normal's
_SHARPNESS = 3.0  # of the corners between them


class PriorBlock(NamedTuple):
    """The directions whose prior precision one hyperparameter sets."""

    spectrum: np.ndarray  # D
    gradient: np.ndarray  # g
    prior_gradient: np.ndarray  # h
    coupling: np.ndarray  # C: [direction, earlier direction]


class Effects(NamedTuple):
    """What some values of the hyperparameters do. Those of different ones add up."""

    log_multiplier: Array  # log m: [..., coefficient]
    log_precision: Array  # log c: [..., block]
    shift: Array  # of the standard normal numbers, which moves their 0 to the true conditional mode


class Conditional(NamedTuple):
    """The coefficients' normal distribution, given the hyperparameters' effects."""

    centre: np.ndarray  # b₀
    axes: np.ndarray  # V
    blocks: list[PriorBlock]  # the last holds all that no hyperparameter touches

    def place(self, normal: Array, effects: Effects, xp: Any = np) -> tuple[Array, Array]:
        """The coefficients for ``[..., entry]`` numbers, and the log Jacobian less that of ``V``."""
        normal = normal + effects.shift
        placed = normal[..., :0]
        log_jacobian = -effects.log_multiplier.sum(axis=-1)
        for index, block in enumerate(self.blocks):
            mean, precision = _moments(block, xp.exp(effects.log_precision[..., index, None]), placed)
            own = normal[..., placed.shape[-1] : placed.shape[-1] + len(block.spectrum)]
            placed = xp.concatenate([placed, mean + own / xp.sqrt(precision)], axis=-1)
            log_jacobian = log_jacobian - xp.log(precision).sum(axis=-1) / 2
        return (self.centre + placed @ self.axes.T) * xp.exp(-effects.log_multiplier), log_jacobian

    def pull_back(self, gradient: np.ndarray, effects: Effects) -> np.ndarray:
        """A gradient in the coefficients, as one in the standard normal numbers."""
        pulled = gradient * np.exp(-effects.log_multiplier) @ self.axes
        for block, growth in zip(self.blocks[::-1], np.expm1(effects.log_precision)[::-1], strict=True):
            first = block.coupling.shape[1]
            own = slice(first, first + len(block.spectrum))
            precision = 1 + growth * block.spectrum
            pulled[:first] -= growth * (pulled[own] / precision) @ block.coupling
            pulled[own] /= np.sqrt(precision)
        return pulled

    def standardised(self, coefficients: np.ndarray, effects: Effects) -> np.ndarray:
        """The inverse of `place`."""
        placed = np.linalg.solve(self.axes, (coefficients * np.exp(effects.log_multiplier) - self.centre).T).T
        parts = []
        for index, block in enumerate(self.blocks):
            first = block.coupling.shape[1]
            mean, precision = _moments(block, np.exp(effects.log_precision[:, [index]]), placed[:, :first])
            parts.append((placed[:, first : first + len(block.spectrum)] - mean) * np.sqrt(precision))
        return np.hstack(parts) - effects.shift


class Grid(NamedTuple):
    """One hyperparameter, on the unconstrained scale, with the others held still."""

    knots: np.ndarray
    effects: Effects  # [knot, ...]
    edges: np.ndarray  # of a histogram of its posterior
    mass: np.ndarray  # [cell]

    def effects_at(self, values: Array, xp: Any) -> Effects:
        """Linear between the knots. Beyond them the logarithms go on, and the shift stays."""
        cell = xp.clip((values[..., None] > self.knots).sum(axis=-1), 1, len(self.knots) - 1)
        along = ((values - self.knots[cell - 1]) / (self.knots[cell] - self.knots[cell - 1]))[..., None]
        shares = (along, along, xp.clip(along, 0, 1))
        return Effects(
            *(
                table[cell - 1] * (1 - share) + table[cell] * share
                for table, share in zip(self.effects, shares, strict=True)
            )
        )

    def quantiles(self, probabilities: Any) -> np.ndarray:
        """Those of the histogram."""
        return np.asarray(np.interp(probabilities, np.append(0, np.cumsum(self.mass)), self.edges))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """That of the histogram."""
        heights = np.pad(np.log(self.mass / np.diff(self.edges)), 1, constant_values=-np.inf)
        return heights[np.searchsorted(self.edges, values)]


class Approximation(NamedTuple):
    """The whole posterior around one mode. Its points hold standard normal numbers, then hyperparameters."""

    conditional: Conditional
    grids: list[Grid]
    order: np.ndarray  # from coefficients and then hyperparameters to the density's own vector
    log_volume: float  # log |V|

    def place(self, points: Array, xp: Any = np) -> tuple[Array, Array]:
        """The density's positions for ``[..., entry]`` points, and the log Jacobian."""
        normal, hyperparameters = xp.split(points, [len(self.conditional.centre)], axis=-1)
        coefficients, log_jacobian = self.conditional.place(normal, self._effects(hyperparameters, xp), xp)
        positions = xp.concatenate([coefficients, hyperparameters], axis=-1)[..., self.order]
        return positions, log_jacobian + self.log_volume

    def points(self, positions: np.ndarray) -> np.ndarray:
        """The inverse of `place`."""
        ordered = positions[:, np.argsort(self.order)]
        coefficients, hyperparameters = np.split(ordered, [len(self.conditional.centre)], axis=1)
        normal = self.conditional.standardised(coefficients, self._effects(hyperparameters, np))
        return np.hstack([normal, hyperparameters])

    @property
    def middle(self) -> np.ndarray:
        """The point with each hyperparameter at its median, and the coefficients at their mode."""
        return np.append(np.zeros(len(self.conditional.centre)), [grid.quantiles(0.5) for grid in self.grids])

    def axes_at(self, point: np.ndarray) -> np.ndarray:
        """``[coefficient, direction]``: a square root of the covariance, given a point's hyperparameters."""
        size = len(self.conditional.centre)
        effects = self._effects(point[size:], np)
        placed = self.conditional.place(np.eye(size + 1, size), effects)[0]
        return np.asarray(placed[:-1] - placed[-1]).T

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """``[count, entry]`` random points."""
        normal = rng.standard_normal((count, len(self.conditional.centre)))
        return np.column_stack([normal, *(grid.quantiles(rng.random(count)) for grid in self.grids)])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """That of `sample`, less a constant that depends only on the number of coefficients."""
        normal, hyperparameters = np.split(points, [len(self.conditional.centre)], axis=1)
        heights = (grid.log_density(x) for grid, x in zip(self.grids, hyperparameters.T, strict=True))
        return np.asarray(sum(heights, -np.square(normal).sum(axis=1) / 2))

    def target(self, density: Density) -> Target:
        """The exact posterior in coordinates where it is near standard normal, for HMC.

        The approximation decides only the sampler's speed.
        """
        size = len(self.conditional.centre)
        quantiles = np.reshape([grid.quantiles(ndtr(_SCORES)) for grid in self.grids], (-1, len(_SCORES)))

        def position_of(approximation: Approximation, normal: Array, xp: Any) -> tuple[Array, Array]:
            hyperparameters, slopes = _from_normal(quantiles, normal[..., size:], xp)
            points = xp.concatenate([normal[..., :size], hyperparameters], axis=-1)
            position, log_jacobian = approximation.place(points, xp)
            return position, log_jacobian + xp.log(slopes).sum(axis=-1)

        def log_density(approximation: Approximation, normal: Array) -> Array:
            position, log_jacobian = position_of(approximation, normal, jnp)
            return density(position) + log_jacobian

        def draws(normal: np.ndarray) -> dict[str, np.ndarray]:
            return density.draws(np.asarray(position_of(self, normal, np)[0]))

        identity = Preconditioner(np.zeros(density.size), np.ones(density.size), np.zeros((0, 0)))
        return Target(log_density, jax.device_put(self), identity, draws, None, False, integrated=True)

    def _effects(self, hyperparameters: Array, xp: Any) -> Effects:
        widths = (len(self.conditional.centre), len(self.conditional.blocks), len(self.conditional.centre))
        nothing = Effects(*(xp.zeros((*hyperparameters.shape[:-1], width)) for width in widths))
        each = [grid.effects_at(hyperparameters[..., k], xp) for k, grid in enumerate(self.grids)]
        return Effects(*(sum(others, zero) for zero, *others in zip(nothing, *each, strict=True)))


def _moments(block: PriorBlock, factor: Array, earlier: Array) -> tuple[Array, Array]:
    """A block's conditional mean and precision, where its prior precision is multiplied by `factor`."""
    precision = 1 + (factor - 1) * block.spectrum
    slope = block.gradient + (factor - 1) * (block.prior_gradient - earlier @ block.coupling.T)
    return slope / precision, precision


def _from_normal(quantiles: np.ndarray, normal: Array, xp: Any) -> tuple[Array, Array]:
    """Lines through ``[hyperparameter, score]`` quantiles, with rounded corners, and their slopes."""
    slopes = np.diff(quantiles)
    bends = np.diff(slopes)
    past = _SHARPNESS * (normal[..., None] - _SCORES[1:-1])
    ramps = xp.logaddexp(0, past)
    values = (
        quantiles[:, 0] + slopes[:, 0] * (normal - _SCORES[0]) + (bends * ramps).sum(axis=-1) / _SHARPNESS
    )
    return values, slopes[:, 0] + (bends * xp.exp(past - ramps)).sum(axis=-1)
