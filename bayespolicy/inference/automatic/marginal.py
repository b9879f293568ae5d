"""Laplace's approximation for any program, with its hyperparameters integrated out.

The joint mode of coefficients ``x`` and hyperparameters ``s`` is degenerate. So each hyperparameter's
posterior is tabulated on a grid, with the coefficients integrated out around their conditional mode ``x̂(s)``,

    p(s | data) ∝ p(x̂(s), s | data) / q(x̂(s) | s)

where ``q`` is the normal distribution of `approximation`. This is the first step of INLA, with one expansion
of the likelihood for the whole grid. Nothing here need be right for a given program: `importance` checks it.

References
----------
Rue, Martino and Chopin (2009). Approximate Bayesian inference for latent Gaussian models by using integrated
nested Laplace approximations. Journal of the Royal Statistical Society B 71(2), 319–392.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from bayespolicy.inference.automatic.approximation import (
    Approximation,
    Conditional,
    Effects,
    Grid,
    PriorBlock,
)
from bayespolicy.inference.automatic.probes import PosteriorProbes, multipliers
from bayespolicy.inference.methods.ascent import climb
from bayespolicy.inference.methods.curvature import definite

_ROUNDS = 6  # of expanding the likelihood and tabulating the hyperparameters
_DEPTH = 12.0  # a grid ends where the log density has fallen this far
_KNOTS = 60  # the most on each side
_FEWEST_KNOTS = 3
_SHORTEST_STEP = 0.01  # between knots
_GENTLE = 1 / 3  # of the fall that a step is allowed: after less, the next is twice as long
_DECREMENT = 0.2  # Newton's, squared, at which a conditional mode is near enough
_UNTOUCHED = 1e-6  # a log change in a prior precision that is only rounding
_NULL = 1e-10  # an eigenvalue that counts as 0
_CELLS = 512  # of a histogram
_TEMPER = 0.85  # the power of the density in a histogram, which is then a little too wide


def approximate(probes: PosteriorProbes, position: np.ndarray) -> Approximation | None:
    """The approximation around the mode above a position, or None if there is no sound one."""
    axes = None
    for _ in range(_ROUNDS):
        position = climb(probes.density, position, probes.others, axes)
        try:
            with np.errstate(all="ignore"):
                expansion = _Expansion(probes, position)
                walks = [expansion.walk(index) for index in range(len(probes.hyperparameters))]
        except np.linalg.LinAlgError:
            return None
        if any(len(knots) < _FEWEST_KNOTS for knots in walks):
            return None
        order = np.argsort(np.append(probes.others, probes.hyperparameters))
        found = Approximation(
            expansion.conditional, [_grid(knots) for knots in walks], order, expansion.volume
        )
        expanded = position[probes.hyperparameters]
        ranges = np.reshape([grid.quantiles([0.15, 0.85]) for grid in found.grids], (-1, 2))
        if ((ranges[:, 0] < expanded) & (expanded < ranges[:, 1])).all():
            return found if all(map(_reaches_both_tails, walks)) else None
        position = np.asarray(found.place(found.middle)[0])
        axes = found.axes_at(found.middle)
    return None


class _Knot(NamedTuple):
    value: float
    log_density: float
    effects: Effects


class _Prior(NamedTuple):
    """The part of the prior whose precision one hyperparameter multiplies."""

    precision: sparse.csr_array  # Λⱼ
    gradient: np.ndarray
    changes: np.ndarray  # [coefficient]: the size of the log change in its precision


class _Expansion:
    """The log posterior to second order in the coefficients, at one position."""

    def __init__(self, probes: PosteriorProbes, position: np.ndarray) -> None:
        self.probes = probes
        self.position = position
        self.slopes = probes.slopes(position[probes.hyperparameters]) if len(probes.hyperparameters) else None
        self.prior_gradient, self.prior = probes.prior(position)
        precision = probes.information(position) + self.prior
        if not np.isfinite(precision).all():
            raise np.linalg.LinAlgError
        try:
            root = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError:
            root = np.linalg.cholesky(definite(precision))
        self.volume = -float(np.log(np.diag(root)).sum())
        self.pivots: list[int] = []  # for each block, a coefficient whose prior precision shows its factor
        self.conditional = self._diagonalised(scipy.linalg.lapack.dtrtri(root, lower=1)[0].T)

    def walk(self, index: int) -> list[_Knot]:
        """Step one hyperparameter outwards in both directions, until its density has fallen far."""
        start = self.position[self.probes.hyperparameters[index]]
        knots = [self._knot(index, start, np.zeros(len(self.prior)))]
        for sign in (1, -1):
            last = knots[0]
            step = 0.25
            for _ in range(_KNOTS):
                knot = self._knot(index, last.value + sign * step, np.asarray(last.effects.shift))
                depth = max(each.log_density for each in knots) - last.log_density
                fall = last.log_density - knot.log_density
                if not fall < 1 + depth and step > _SHORTEST_STEP:
                    step /= 2
                    continue
                if not np.isfinite(fall):
                    break
                knots.append(last := knot)
                if depth + fall > _DEPTH:
                    break
                step = min(step * (2 if fall < _GENTLE * (1 + depth) else 1), 0.5 + depth / 4)
        return sorted(knots, key=lambda knot: knot.value)

    def _moved(self, index: int, value: float) -> tuple[np.ndarray, np.ndarray]:
        """The position with one hyperparameter changed and the products held still, and the multipliers."""
        probes = self.probes
        position = self.position.copy()
        position[probes.hyperparameters[index]] = value
        multiplier = multipliers(probes.slopes(position[probes.hyperparameters]), np.asarray(self.slopes))
        position[probes.others] /= multiplier
        return position, multiplier

    def _prior_set_by(self, index: int) -> _Prior:
        position, multiplier = self._moved(index, self.position[self.probes.hyperparameters[index]] + 0.5)
        gradient, precision = self.probes.prior(position)
        precision = precision / multiplier / multiplier[:, None]
        changes = np.nan_to_num(np.log(np.diag(precision) / np.diag(self.prior)), posinf=0, neginf=0)
        difference = sparse.csr_array(np.nan_to_num(precision - self.prior))
        return _Prior(difference, gradient / multiplier - self.prior_gradient, changes)

    def _diagonalised(self, axes: np.ndarray) -> Conditional:
        """Each hyperparameter takes the directions that it touches, among those that are left.

        Those that touch few go first, so that local scales go before a global one.
        """
        gradient = self.probes.density.value_and_gradient(self.position)[1][self.probes.others]
        priors = [self._prior_set_by(index) for index in range(len(self.probes.hyperparameters))]
        free = np.ones(len(axes), dtype=bool)
        blocks = []
        first = 0
        for prior in sorted(priors, key=lambda prior: np.sum(np.abs(prior.changes) > _UNTOUCHED)):
            changes = np.abs(prior.changes) * free
            if changes.max() < _UNTOUCHED or first == len(axes):
                continue
            free &= changes < _UNTOUCHED
            self.pivots.append(int(changes.argmax()))
            growth = np.expm1(prior.changes[self.pivots[-1]])
            rest = axes[:, first:]
            spectrum, rotation = np.linalg.eigh(rest.T @ (prior.precision @ rest) / growth)
            axes[:, first:] = rest @ rotation[:, ::-1]
            spectrum = np.minimum(spectrum[::-1][spectrum[::-1] > _NULL], 1)
            own = axes[:, first : first + len(spectrum)]
            coupling = (prior.precision @ own).T @ axes[:, :first] / growth
            blocks.append(PriorBlock(spectrum, gradient @ own, prior.gradient @ own / growth, coupling))
            first += len(spectrum)
        zeros = np.zeros(len(axes) - first)
        blocks.append(PriorBlock(zeros, gradient @ axes[:, first:], zeros, np.zeros((len(zeros), first))))
        return Conditional(self.position[self.probes.others], axes, blocks)

    def _knot(self, index: int, value: float, shift: np.ndarray) -> _Knot:
        """The marginal density at one value, after a few Newton steps towards the conditional mode."""
        position, multiplier = self._moved(index, value)
        factors = np.ones(len(self.pivots) + 1)
        if self.pivots:
            pivots = np.array(self.pivots)
            precision = np.diag(self.probes.prior(position, pivots)[1][:, pivots]) / multiplier[pivots] ** 2
            factors[:-1] = precision / self.prior[pivots, pivots]
        effects = Effects(np.log(multiplier), np.log(factors), shift)
        best = _Knot(value, -np.inf, effects)
        for _ in range(4):
            position[self.probes.others], log_jacobian = self.conditional.place(0 * shift, effects)
            height, gradient = self.probes.density.value_and_gradient(position)
            if not height + log_jacobian > best.log_density:
                break
            best = _Knot(value, float(height + log_jacobian), effects)
            step = self.conditional.pull_back(gradient[self.probes.others], effects)
            effects = effects._replace(shift=effects.shift + step)
            if step @ step < _DECREMENT:
                return _Knot(value, best.log_density + step @ step / 2, effects)
        return best


def _grid(knots: list[_Knot]) -> Grid:
    from scipy.interpolate import PchipInterpolator

    values = np.array([knot.value for knot in knots])
    heights = np.array([knot.log_density for knot in knots])
    edges = np.interp(np.linspace(0, len(knots) - 1, _CELLS + 1), np.arange(len(knots)), values)
    heights = PchipInterpolator(values, heights - heights.max())((edges[1:] + edges[:-1]) / 2)
    mass = np.exp(_TEMPER * np.maximum(heights, -100)) * np.diff(edges)
    effects = Effects(*map(np.array, zip(*(knot.effects for knot in knots), strict=True)))
    return Grid(values, effects, edges, mass / mass.sum())


def _reaches_both_tails(knots: list[_Knot]) -> bool:
    """No draw falls outside a grid, so importance weights cannot show what it leaves out."""
    top = max(knot.log_density for knot in knots)
    return top - max(knots[0].log_density, knots[-1].log_density) > _DEPTH / 2
