"""A posterior in coordinates where it is close to standard normal: what HMC and SVI work on."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from bayespolicy._arrays import Array
from bayespolicy.inference.methods.curvature import DENSE, Curvature, definite
from bayespolicy.inference.methods.respondents import OwnMap, fitted_map, identity_map, is_worth_mapping
from bayespolicy.inference.posterior import Sampling

_DENSE_BESIDE_OWN = 200  # with respondents' own sites every gradient is dear, and the Hessian tells less
_LARGE = 10_000


class Preconditioner(NamedTuple):
    """A linear map from whitened coordinates: diagonal, and then dense in the last few entries.

    With ``x = centre + M z``, HMC on ``z`` is HMC on ``x`` with the inverse mass matrix ``M M′``.
    """

    centre: np.ndarray
    scale: np.ndarray
    axes: np.ndarray  # upper triangular
    own: OwnMap | None = None  # follows the linear map, and is not linear

    def place(self, whitened: Any, xp: Any = np) -> Any:
        """The positions of ``[..., entry]`` whitened points, in NumPy or, if it is linear, JAX."""
        points = self._linear(whitened, xp)
        own = self.own
        return points if own is None else np.apply_along_axis(lambda x: own.place(x, np)[0], -1, points)

    def place_one(self, whitened: Array) -> tuple[Array, Array | float]:
        """One point's position, and the log Jacobian but for a constant, in JAX."""
        point = self._linear(whitened, jnp)
        return (point, 0.0) if self.own is None else self.own.place(point, jnp)

    def whitened(self, positions: np.ndarray) -> np.ndarray:
        """The inverse of `place`."""
        if self.own is not None:
            positions = self.own.points(positions.reshape(-1, len(self.scale))).reshape(positions.shape)
        head, tail = np.split(positions - self.centre, [len(self.scale) - len(self.axes)], axis=-1)
        return np.concatenate([head, tail @ np.linalg.inv(self.axes).T], axis=-1) / self.scale

    def _linear(self, whitened: Any, xp: Any) -> Any:
        head, tail = xp.split(self.scale * whitened, [len(self.scale) - len(self.axes)], axis=-1)
        # With `tail @ axes.T`, XLA would copy the matrix in every gradient.
        return self.centre + xp.concatenate([head, xp.inner(tail, self.axes)], axis=-1)


# The log density's, at some [point, entry] points that a preconditioner has whitened.
Gradients = Callable[[Preconditioner, np.ndarray], np.ndarray]


class Target(NamedTuple):
    """A density over a vector, and a first guess at where its mass lies."""

    log_density: Callable[[Any, Array], Array]  # of `inputs` and a position
    inputs: Any  # arrays that are too large to compile in
    preconditioner: Preconditioner
    draws: Callable[[np.ndarray], dict[str, np.ndarray]]  # the sites at [chain, draw, entry] positions
    # A better preconditioner, for some [step, chain, entry] positions.
    adapted: Callable[[Preconditioner, np.ndarray, Gradients], Preconditioner] | None
    settled: bool  # whether the preconditioner comes from a mode of all the parameters
    trust: float = 1.0  # in the chains' spread, as against the curvature, when the two disagree
    integrated: bool = False  # whether its coordinates come from a Laplace fit with the scales integrated out

    @property
    def size(self) -> int:
        """The length of the vector."""
        return len(self.preconditioner.scale)

    @property
    def is_large(self) -> bool:
        """Whether sampling it takes minutes, as with the variables of thousands of respondents."""
        return self.size >= _LARGE


def program_target(curvature: Curvature, sampling: Sampling) -> Target:
    """Any program, whitened by its Laplace fit. Respondents' own sites enter no dense matrix."""
    density = curvature.density
    dense = density.smallest(_DENSE_BESIDE_OWN if density.own else DENSE)
    size = len(density.columns(dense))
    # Latent classes trade respondents along a curved ridge, whose spread would allow only tiny steps.
    mixture = bool(density.program.discrete) and not density.own
    rng = np.random.default_rng(sampling.seed)
    centre = density.start(rng, 0.1) if density.own else curvature.mode(sampling)

    def adapted(preconditioner: Preconditioner, positions: np.ndarray, _: Any = None) -> Preconditioner:
        some = positions[:: -max(len(positions) // 4, 1), :4][: 4 if mixture else 1].reshape(-1, density.size)
        axes = _axes(curvature.precision(list(some), dense)) if size else np.zeros((0, 0))
        scale = np.append(preconditioner.scale[: density.size - size], np.ones(size))
        return Preconditioner(preconditioner.centre, scale, axes)

    first = adapted(Preconditioner(centre, np.ones(density.size), np.zeros((0, 0))), centre[None, None])
    whole = len(dense) == len(density.spans) and not curvature.scales and not density.program.discrete
    return Target(
        lambda _, x: density(x),
        None,
        first,
        density.draws,
        None if whole else adapted,
        whole,
        0.5 if mixture else 1.0,
    )


def sampler_target(curvature: Curvature, sampling: Sampling) -> Target:
    """`program_target`, but with a map of respondents' own variables where that pays. A warm-up learns it."""
    density = curvature.density
    size = len(density.columns(density.smallest(_DENSE_BESIDE_OWN)))
    if not size or not is_worth_mapping(density):
        return program_target(curvature, sampling)
    identity = identity_map(density)
    own = identity.size
    plain = Preconditioner(np.zeros(density.size), np.ones(density.size), np.eye(size), identity)

    def adapted(preconditioner: Preconditioner, visited: np.ndarray, gradients: Gradients) -> Preconditioner:
        positions = visited.reshape(-1, density.size)
        found, precision = fitted_map(
            identity, positions, size, lambda m: partial(gradients, plain._replace(own=m))
        )
        centre = np.append(np.zeros(own), found.points(positions)[:, own:].mean(axis=0))
        scale = np.append(preconditioner.scale[:-size], np.ones(size))
        return Preconditioner(centre, scale, _axes(precision), found)

    first = plain._replace(centre=density.start(np.random.default_rng(sampling.seed), 0.1))
    return Target(lambda _, x: density(x), None, first, density.draws, adapted, False)


def _axes(precision: np.ndarray) -> np.ndarray:
    """An upper triangular square root of the covariance."""
    root = np.linalg.cholesky(definite(precision))
    return np.asarray(scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True).T)
