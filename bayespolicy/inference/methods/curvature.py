"""Derivatives of any program's density: Hessians, respondents' scores, learned scales and the mode."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, in_batches
from bayespolicy._compile import jit
from bayespolicy._progress import stage
from bayespolicy.inference.methods.ascent import climb
from bayespolicy.inference.posterior import Sampling
from bayespolicy.programs.classes import class_terms
from bayespolicy.programs.density import Density

DENSE = 2000  # the most parameters of a program whose Hessian is formed
_DIRECTIONS = 8  # at a time
_STARTS = (0.2,) * 8 + (1.0,) * 12  # their spreads. The wide ones reach clusterings that the others miss
_STEPS = 1000  # from each
_ROUNDING = 1e-8  # a relative change in a prior's curvature that is only rounding
_UNDONE = 1e-7  # of a step's effect on the likelihood: what may be left, to first order, if others undo it
_CURVED = 1e-5  # and what must be left, in all, if they do so along a curve


class Derivatives(NamedTuple):
    """Hessian-vector products and directional derivatives. The directions are the first axis of each."""

    prior: np.ndarray  # [direction, entry]: of minus the gradient of the log prior
    likelihood: np.ndarray  # the same for the rest of the density
    scores: np.ndarray  # [direction, respondent]: of each respondent's share
    sketch: np.ndarray  # [direction, sum]: of sums of the likelihood's terms, which tell parameters apart


class Curvature:
    """A density's second derivatives, all from one compiled function."""

    def __init__(self, density: Density) -> None:
        self.density = density
        self.starts: list[np.ndarray] = []  # of chains: see `around`
        self._shared = density.columns(density.shared)

        def gradients(position: Array) -> tuple[Array, ...]:
            (_, respondents), pull = jax.vjp(density.parts, position)
            prior = jax.grad(lambda x: density.walk(density.unravel(x)).log_prior)(position)
            likelihood = pull((0.0, jnp.ones_like(respondents)))[0]
            return -prior[self._shared], -likelihood[self._shared], respondents, self._sketch(position)

        self._along = jit(jax.vmap(lambda x, v: jax.jvp(gradients, (x,), (v,)), (None, 0), (None, 0)))

    def along(self, position: np.ndarray, directions: np.ndarray) -> Derivatives:
        """Derivatives along ``[direction, shared entry]``, with respondents' own sites held still."""

        def batch(shared: np.ndarray) -> tuple[Array, ...]:
            whole = np.zeros((_DIRECTIONS, self.density.size))
            whole[:, self._shared] = shared
            return self._along(position, whole)[1]

        return Derivatives(*in_batches(batch, directions, _DIRECTIONS))

    def at(self, position: np.ndarray, names: Sequence[str]) -> Derivatives:
        """Derivatives in some shared sites. The first two parts are then square: negative Hessians."""
        columns = self.density.columns(names) - self._shared[0]
        derivatives = self.along(position, 1.0 * (columns[:, None] == np.arange(len(self._shared))))
        return derivatives._replace(
            prior=derivatives.prior[:, columns], likelihood=derivatives.likelihood[:, columns]
        )

    def precision(self, positions: Sequence[np.ndarray], names: Sequence[str]) -> np.ndarray:
        """The negative Hessian of the log posterior in some sites, averaged over positions."""
        hessians = (self.at(position, names) for position in positions)
        return np.asarray(sum(part.prior + part.likelihood for part in hessians)) / len(positions)

    @cached_property
    def scales(self) -> list[str]:
        """The sites that set the spread of others, so that the joint mode says nothing about them."""
        density = self.density
        if suffix := density.program.model.scale_suffix:
            return [name for name in density.shared if name.endswith(suffix)]
        if len(density.shared) < 2:
            return []
        rng = np.random.default_rng(0)
        position = density.start(rng)
        found = []
        names = density.smallest(DENSE)
        sketch = dict(zip(density.columns(names), self.at(position, names).sketch, strict=True))
        for name in sorted(names, key=lambda name: name not in density.bounded):
            others = [other for other in names if other != name and other not in found]
            step = np.zeros(density.size)
            step[density.spans[name]] = rng.uniform(0.05, 0.1, len(density.spans[name]))
            if others and (
                self._sets_a_prior(position, step, others) or self._multiplies(position, step, others, sketch)
            ):
                found.append(name)
        return found

    def modes(self, sampling: Sampling) -> list[np.ndarray]:
        """Peaks from the highest down, with learned scales held still. Latent classes get many searches."""
        density = self.density
        rng = np.random.default_rng(sampling.seed)
        free = density.columns(name for name in density.spans if name not in self.scales)
        starts = np.array([density.start(rng, s) for s in _STARTS[: None if density.program.discrete else 1]])
        held = density.columns(self.scales)
        starts[:, held] = starts[0, held]
        with stage("Finding the mode", sampling.progress):
            ends = [climb(density, start, free, steps=_STEPS) for start in starts]
        return sorted(ends, key=lambda end: -density.value_and_gradient(end)[0])

    def mode(self, sampling: Sampling) -> np.ndarray:
        """The one that it is `around`, or else the highest."""
        return self.starts[0] if self.starts else self.modes(sampling)[0]

    def around(self, mode: np.ndarray) -> "Curvature":
        """The same, for chains that all start from one mode, and so number any latent classes alike."""
        other = copy.copy(self)
        other.starts = [mode]
        return other

    def _sets_a_prior(self, position: np.ndarray, step: np.ndarray, others: Sequence[str]) -> bool:
        """The centred form: the step changes the curvature of the other sites' prior."""
        direction = np.zeros(self.density.size)
        columns = self.density.columns(others)
        direction[columns] = np.random.default_rng(1).normal(size=len(columns))
        direction = direction[self._shared]
        before, after = (
            self.along(x, direction[None]).prior[0] @ direction for x in (position, position + step)
        )
        return bool(abs(after - before) > _ROUNDING * abs(before))

    def _multiplies(
        self, position: np.ndarray, step: np.ndarray, others: Sequence[str], sketch: dict[Any, np.ndarray]
    ) -> bool:
        """The non-centred form: the other sites can undo the step, but only along a curve."""
        moved = np.flatnonzero(step)
        columns = self.density.columns(others)
        change = step[moved] @ np.array([sketch[column] for column in moved])
        basis = np.array([sketch[column] for column in columns]).T
        undo = np.linalg.lstsq(basis, -change, rcond=1e-10)[0]
        size = np.linalg.norm(change)
        if not size or np.linalg.norm(basis @ undo + change) > _UNDONE * size:
            return False
        ridge = position + step
        ridge[columns] += undo
        still = np.zeros((_DIRECTIONS, self.density.size))
        before, after = (np.asarray(Derivatives(*self._along(x, still)[0]).sketch) for x in (position, ridge))
        return bool(np.linalg.norm(after - before) > _CURVED * size)

    def _sketch(self, position: Array) -> Array:
        density = self.density
        terms = class_terms(density.program, density.data, density.constrain(position))
        flat = jnp.concatenate([part.ravel() for part in terms])
        flat *= np.random.default_rng(0).normal(size=len(flat))  # or one sum's terms could always cancel
        count = 2 * min(len(self._shared), DENSE) + 50
        return jnp.pad(flat, (0, -len(flat) % count)).reshape(-1, count).sum(axis=0)


def definite(matrix: np.ndarray) -> np.ndarray:
    """Positive definite matrices near some symmetric ones: the same axes, and each eigenvalue's size."""
    matrix = np.nan_to_num(matrix + matrix.mT, posinf=0, neginf=0) / 2
    unit = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))[..., None]
    unit[unit == 0] = 1
    spectrum, axes = np.linalg.eigh(matrix / unit / unit.mT)
    return (axes * np.maximum(np.abs(spectrum), 1e-10)[..., None, :]) @ axes.mT * unit * unit.mT
