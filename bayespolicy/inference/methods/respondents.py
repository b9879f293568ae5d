"""Coordinates in which respondents' own variables hardly depend on the population's parameters.

In the non-centred form, respondent ``i``'s coefficients are ``m(θ) + A(θ) zᵢ``. Where their answers pin those
down, ``zᵢ`` must move whenever the shared ``θ`` does, and that slows a sampler. So it works on ``εᵢ``, which
is ``zᵢ`` standardised by a normal approximation to its posterior given ``θ``, as in Tan (2021).

The units are such that ``m = 0`` and ``A = I`` at one typical ``θ``. There, let ``cᵢ`` be the posterior mean,
``H`` the mean information in one respondent's answers, and ``TT′ = (I + H)⁻¹``. If all had that information,
``zᵢ`` would have the precision ``CC′ = I + A′HA``, and::

    zᵢ = (CC′)⁻¹ A′ ((I + H) cᵢ − Hm) + C′⁻¹ Q uᵢ

with a standard normal ``uᵢ`` and any rotation ``Q``. Ours orthogonalises ``C⁻¹ (I + A′H) T``, which holds the
coefficients still where the answers say much, and ``zᵢ`` where they say little. This is a partly non-centred
form (Papaspiliopoulos et al. 2007). ``m`` and ``A`` are read off the predictions for a few tasks.

A respondent's own information gives ``uᵢ`` the covariance ``Rᵢ²``, and to first order shifts its mean::

    uᵢ = Rᵢ εᵢ + 2 (Rᵢ − I) T′ ((A + A′ − 2I) cᵢ + m)

Given ``θ`` respondents are independent, so one product with the whole Hessian gives a column of everybody's
at once. The sampler sees the exact density, with this map's Jacobian, so the map decides only its speed.

A shared spread ``s`` that may be near 0 is a poor coordinate as a logarithm: the density's curvature in it
grows as ``s²``. So the sampler moves ``y``, with ``s = c log(1 + eʸ)`` and ``c`` a part of its mean.

References
----------
Papaspiliopoulos, Roberts and Sköld (2007). A general framework for the parametrization of hierarchical
models. Statistical Science 22(1), 59–73.

Tan (2021). Use of model reparametrization to improve variational Bayes. Journal of the Royal Statistical
Society B 83(1), 30–57.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.tree_util import Partial
from scipy.special import logsumexp

from bayespolicy._arrays import Array, batch_size, evenly_spaced
from bayespolicy._compile import jit, traced_once
from bayespolicy._errors import InputError
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.tasks import Tasks
from bayespolicy.inference.methods.curvature import definite
from bayespolicy.programs.density import Density
from bayespolicy.programs.distributions import mean_of
from bayespolicy.programs.tracing import Trace

_DRAWS = 4  # at which the Hessian is taken; more for each respondent's own, and for their mean
_STEP = 0.005  # of a finite difference, which must stand out from single precision's rounding
_SECANT = 0.1  # the change in a respondent's variable from which the predictions' slopes are found
_MOST_VARIABLES = 48  # of one respondent
_KNEE = 0.25  # c, over the mean of s

_Gradients = Callable[[np.ndarray], np.ndarray]  # of the log density, at [point, entry] points


class _Conditional(NamedTuple):
    """The map at one θ: ``zᵢ = meansᵢ + root Rᵢ (εᵢ + pullsᵢ)``."""

    means: Array
    pulls: Array
    root: Array
    log_determinant: Array  # of the root


class OwnMap(NamedTuple):
    """The map to the first entries of a density's vector, from whitened ones."""

    predict: dict[Any, Partial]  # `_predictions`, by the name of the array library that calls it
    reference: np.ndarray  # what that gives at the typical θ
    inverse: np.ndarray  # the pseudo-inverse of its slopes there
    information: np.ndarray  # H
    typical_root: np.ndarray  # T
    centres: np.ndarray  # cᵢ: [respondent, variable]
    roots: np.ndarray  # Rᵢ: [respondent, variable, variable]
    sites: tuple[np.ndarray, ...]  # the numbers of each site's variables
    spreads: np.ndarray  # [shared entry]: whether it is the logarithm of a positive number
    log_knees: np.ndarray  # [shared entry]: log c

    @property
    def size(self) -> int:
        """The number of all respondents' variables together."""
        return self.centres.size

    def place(self, point: Array, xp: Any) -> tuple[Array, Array]:
        """One point's position, and the log Jacobian but for a constant."""
        normal, shared = xp.split(point, [self.size])
        log_softplus = xp.log(xp.logaddexp(0, shared * self.spreads))
        log_slopes = self.spreads * (-xp.logaddexp(0, -shared) - log_softplus)
        shared = xp.where(self.spreads, self.log_knees + log_softplus, shared)
        given = self._given(shared, xp)
        spread = xp.einsum("rab,rb->ra", self.roots, normal.reshape(self.centres.shape) + given.pulls)
        position = self._joined(given.means + spread @ given.root.T, shared, xp)
        return position, len(spread) * given.log_determinant + log_slopes.sum()

    def points(self, positions: np.ndarray) -> np.ndarray:
        """The inverse of `place`, for ``[draw, entry]`` positions."""
        inverse = np.linalg.inv(self.roots.astype(float))
        points = positions.copy()
        for point in points:
            own, shared = self._parted(point)
            given = self._given(shared, np)
            spread = np.linalg.solve(given.root, (own - given.means).T).T
            point[: self.size] = (np.einsum("rab,rb->ra", inverse, spread) - given.pulls).ravel()
        shared = points[:, self.size :]
        softplus = np.exp(shared[:, self.spreads] - self.log_knees[self.spreads])
        shared[:, self.spreads] = softplus + np.log(-np.expm1(-softplus))
        return points

    def at_typical(self, position: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """The position with the same coefficients, but with the `typical` θ, where they are ``z`` itself."""
        own, shared = self._parted(position)
        stretch, mean = self._affine(shared, np)
        return self._joined(own @ stretch.T + mean, typical, np)

    def _parted(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A position's ``[respondent, variable]`` entries, and its shared ones."""
        count = len(self.centres)
        *parts, shared = np.split(position, np.cumsum([count * len(site) for site in self.sites]))
        return np.hstack([part.reshape(count, -1) for part in parts]), shared

    def _joined(self, own: Array, shared: Array, xp: Any) -> Any:
        parts = xp.split(own, np.cumsum([len(site) for site in self.sites])[:-1], axis=1)
        return xp.concatenate([*(part.ravel() for part in parts), shared])

    def _affine(self, shared: Array, xp: Any) -> tuple[Array, Array]:
        """``A`` and ``m``."""
        change = self.inverse @ (xp.asarray(self.predict[xp.__name__](shared)) - self.reference)
        return xp.eye(len(change)) + change[:, 1:], change[:, 0]

    def _given(self, shared: Array, xp: Any) -> _Conditional:
        A, m = self._affine(shared, xp)
        H, T = self.information, self.typical_root
        identity = np.eye(len(m))
        pull = A.T @ H
        # Cholesky factors throughout, since XLA's pivoting is slow.
        C = xp.linalg.cholesky(identity + pull @ A)
        solve = partial((scipy.linalg if xp is np else jax.scipy.linalg).solve_triangular, lower=True)
        inverse = solve(C, identity)
        near = inverse @ (identity + pull) @ T
        root = inverse.T @ solve(xp.linalg.cholesky(near.T @ near), near.T).T
        # The last column of each multiplies a constant.
        pulls = 2 * T.T @ xp.hstack([A + A.T - 2 * identity, m[:, None]])
        means = inverse.T @ inverse @ xp.hstack([A.T + pull, -pull @ m[:, None]]) - root @ pulls
        centres = xp.hstack([self.centres, np.ones((len(self.centres), 1))])
        return _Conditional(centres @ means.T, centres @ pulls.T, root, -xp.log(xp.diag(C)).sum())


def is_worth_mapping(density: Density) -> bool:
    """Whether respondents are independent, and say enough about their variables to repay the map's cost."""
    if not density.own or density.program.tied or density.program.obstacle:
        return False
    count, variables = density.own_columns.shape
    answers = density.data.n_tasks * max(density.data.n_alternatives - 1, 1) / count
    return variables <= min(2 * answers, _MOST_VARIABLES)


def identity_map(density: Density) -> OwnMap:
    """The map that only reorders respondents' entries."""
    count = density.data.n_respondents
    widths = [len(density.spans[name]) // count for name in density.own]
    width = sum(widths)
    predict = traced_once(partial(_predictions, density, widths))
    compiled = jit(predict)
    reference = np.asarray(compiled(np.zeros(density.size - width * count)))
    spreads = np.isin(np.arange(density.size), density.columns(density.logarithms))[width * count :]
    return OwnMap(
        {"jax.numpy": Partial(predict), "numpy": Partial(compiled)},
        reference,
        np.zeros((width, len(reference))),
        np.zeros((width, width)),
        np.eye(width),
        np.zeros((count, width)),
        np.tile(np.eye(width, dtype=np.float32), (count, 1, 1)),
        tuple(np.split(np.arange(width), np.cumsum(widths)[:-1])),
        spreads,
        np.zeros(len(spreads)),
    )


def fitted_map(
    identity: OwnMap, positions: np.ndarray, shared: int, gradients_under: Callable[[OwnMap], _Gradients]
) -> tuple[OwnMap, np.ndarray]:
    """The map for ``[draw, entry]`` positions, and the precision of the last `shared` entries under it."""
    count, width = identity.centres.shape
    entry = np.arange(positions.shape[1])

    def some(draws: int) -> np.ndarray:
        return positions[evenly_spaced(len(positions), draws)]

    def mean_products(own: OwnMap, at: np.ndarray, direction: np.ndarray, kept: slice) -> np.ndarray:
        """``[direction, kept entry]``: products with the negative Hessian, averaged over some positions.

        They are finite differences. Each entry belongs to one of the directions, or has −1.
        """
        points = own.points(at)
        gradients = gradients_under(own)
        here = gradients(points).mean(axis=0)

        def products(numbers: np.ndarray) -> np.ndarray:
            moved = points + _STEP * (direction == numbers[:, None, None])
            there = gradients(np.vstack(moved)).reshape(moved.shape).mean(axis=1)
            return (here - there)[:, kept] / _STEP

        numbers = np.arange(direction.max() + 1)
        batches = np.array_split(numbers, -(-len(numbers) // batch_size(16 * points.size)))
        return np.vstack(list(map(products, batches)))

    def blocks(own: OwnMap, at: np.ndarray) -> np.ndarray:
        rows = mean_products(own, at, np.where(entry < own.size, entry % width, -1), slice(own.size))
        return definite(rows.reshape(width, count, width).swapaxes(0, 1))

    # One chain near 0 would drag down a mean of logarithms, and make the other chains' A huge.
    thetas = positions[:, identity.size :]
    log_means = logsumexp(thetas, axis=0, b=1 / len(positions))
    typical = np.where(identity.spreads, log_means, thetas.mean(axis=0))
    reference = np.asarray(identity.predict["numpy"](typical))
    found = identity._replace(
        reference=reference,
        inverse=np.linalg.pinv(reference[:, 1:], 1e-6),
        log_knees=log_means + np.log(_KNEE),
    )
    # The curvature in z is I + A′HA, so it shows H only where A = I.
    moved = np.array([found.at_typical(position, typical) for position in some(_DRAWS)])
    spectrum, axes = np.linalg.eigh(blocks(found, moved).mean(axis=0))
    spectrum, axes = np.maximum(spectrum[::-1], 1), axes[:, ::-1]
    found = found._replace(information=axes * (spectrum - 1) @ axes.T, typical_root=axes / np.sqrt(spectrum))
    spectra, axes = np.linalg.eigh(blocks(found, some(3 * _DRAWS)))
    found = found._replace(
        roots=(axes / np.sqrt(np.maximum(spectra[:, None], 1e-10)) @ axes.mT).astype(np.float32)
    )
    # The gradient has the mean 0, and cancels most of a point's distance from the centre.
    points = found.points(np.array([found.at_typical(position, typical) for position in some(8 * _DRAWS)]))
    middle = (points + gradients_under(found)(points))[:, : found.size].mean(axis=0).reshape(count, width)
    found = found._replace(centres=np.einsum("rab,rb->ra", found.roots, middle) @ found.typical_root.T)
    by_entry = np.maximum(entry - (len(entry) - shared), -1)
    return found, mean_products(found, some(_DRAWS), by_entry, slice(-shared, None))


def _predictions(density: Density, widths: list[int], shared: Array) -> Array:
    """``[prediction, 1 + variable]``: a few, for a respondent whose variables are 0, and their slopes.

    The slopes come from copies of that respondent, in each of whom one variable has moved. A bounded variable
    gets no slope, and so is only whitened. A measured one is pinned down by its measures.
    """
    program = density.program
    copies = 1 + sum(widths)
    size = 8 + 3 * sum(widths) // max(density.data.n_alternatives - 1, 1)
    tasks = _put_to_copies(density.data, size, copies)
    params = density.constrain(jnp.append(jnp.zeros(density.size - len(shared)), shared))
    moves = np.split(_SECANT * np.eye(copies)[:, 1:], np.cumsum(widths)[:-1], axis=1)

    def run(held: Collection[str]) -> Trace:
        own = {
            name: params[name][0] + (name not in held) * move.reshape(copies, *params[name].shape[1:])
            for name, move in zip(density.own, moves, strict=True)
        }
        return program.run(params | own, tasks)

    score = program.score(run({*density.bounded, *program.measured}))
    found = [(score if score.ndim == 1 else jnp.where(tasks.available, score, 0)).reshape(copies, -1)]
    for measure in (site for site in program.observed if site.name in program.measures):
        with suppress(InputError):  # it has no mean
            site = run(density.bounded)[measure.name]
            found.append(measure.arranged(jnp.broadcast_arrays(mean_of(site["fn"]), site["value"])[0]))
    value, moved = jnp.split(jnp.nan_to_num(jnp.hstack(found), posinf=0, neginf=0), [1])
    return jnp.vstack([value, (moved - value) / _SECANT]).T


def _put_to_copies(data: Conjoint, size: int, copies: int) -> Tasks:
    """Some random tasks, put to each of several respondents who all have the first one's covariates."""
    tasks = data.tasks.take(np.tile(np.random.default_rng(0).integers(data.n_tasks, size=size), copies))
    covariates = {name: np.full_like(values, values[0]) for name, values in tasks.covariates.items()}
    respondent = np.repeat(np.arange(copies, dtype=np.int32), size)
    return replace(tasks, covariates=covariates, respondent=respondent, n_respondents=copies)
