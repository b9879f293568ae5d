"""Coordinates in which what a fit knows is a standard normal, and in which anything can be linearised.

Each is a point at which the program is run, and a prediction's slopes are its departures from the mean over
the points. These are the fit's draws (see `DrawBasis`), which does not depend on how a program is
parameterised. With a Gaussian they are instead the corners of a tiny simplex about the mode, whose covariance
is a multiple of ``A⁻¹``, the inverse of the log posterior's negative Hessian.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.linalg

from bayespolicy._arrays import evenly_spaced, take
from bayespolicy.inference.posterior import Gaussian, usable_draws

_FLAT = 1e-11  # of the largest eigenvalue of a precision that has a unit diagonal
_DRAWS_FOR_EACH = 3  # number that varies among them


@dataclass(frozen=True)
class Coordinates:
    """Those of some draws."""

    points: dict[str, np.ndarray]  # [point, ...]
    columns: np.ndarray  # the draws that they are

    spread: ClassVar[float] = 1.0  # of the points, in posterior standard deviations

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.columns.shape[-1]

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """``[..., coordinate]``, from ``[point, ...]`` values. Any beyond the points' own are left out."""
        values = values[: self.size]
        return np.moveaxis(values - values.mean(axis=0), 0, -1) / (self.spread * np.sqrt(self.size - 1))

    def of_influence(self, influence: Any) -> np.ndarray:
        """``[entry, coordinate]``. A draw that failed counts as no change, unless all did."""
        changes = np.asarray(influence)[:, self.columns].T
        usable = np.isfinite(changes)
        return self.slopes(np.where(usable | ~usable.any(axis=0), changes, 0))

    def offset(self, influence: np.ndarray) -> np.ndarray:
        """``[entry]``: the mean over the points less that over all draws; NaN if a point's draw failed."""
        return np.asarray(influence[:, self.columns].mean(axis=1) - np.nanmean(influence, axis=1))


@dataclass(frozen=True)
class AroundMode(Coordinates):
    """Those of a Gaussian. Its `columns` are the ``[parameter, coordinate]`` axes."""

    spread = 1e-5

    def of_influence(self, influence: Any) -> np.ndarray:
        return np.asarray(influence @ self.columns)

    def offset(self, influence: np.ndarray) -> np.ndarray:
        return np.zeros(len(influence))


def among_draws(draws: Mapping[str, Any], fewest: int, most: int) -> Coordinates:
    """Evenly spaced ones: within these limits, a few for each number that varies."""
    usable = usable_draws(draws)
    varying = sum(np.any(values[usable] != values[usable[0]], axis=0).sum() for values in draws.values())
    count = min(len(usable), int(np.clip(_DRAWS_FOR_EACH * varying, fewest, most)))
    chosen = usable[evenly_spaced(len(usable), count)]
    return Coordinates(take(dict(draws), chosen), chosen)


def around_mode(gaussian: Gaussian, names: Iterable[str]) -> AroundMode:
    """With values for the sites of some `names`."""
    root = _whitening(precision_of(gaussian))
    axes = root @ scipy.linalg.helmert(root.shape[1] + 1)
    steps = AroundMode.spread * np.sqrt(root.shape[1]) * axes.T
    ends = np.cumsum([np.size(gaussian.estimate[site]) for site in gaussian.sites])
    moves = dict(zip(gaussian.sites, np.split(steps, ends[:-1], axis=1), strict=True))
    points = {}
    for name in (name for name in names if name in gaussian.estimate):
        values = np.repeat(np.asarray(gaussian.estimate[name])[None], len(steps), axis=0)
        points[name] = values + moves[name].reshape(values.shape) if name in moves else values
    return AroundMode(points, axes)


def precision_of(gaussian: Gaussian) -> np.ndarray:
    """``A``."""
    if gaussian.information is None:  # the first releases did not save it
        return np.linalg.pinv(gaussian.covariance, hermitian=True)
    likelihood, prior, *_ = gaussian.information
    return np.asarray(likelihood + (np.diag(prior) if prior.ndim == 1 else prior))


def _whitening(precision: np.ndarray) -> np.ndarray:
    """``R``, with ``R′AR = I``. It keeps to the directions in which a constrained site can move.

    The diagonal is made 1 first, since parameters may differ in size by many powers of ten.
    """
    scale = np.sqrt(np.diag(precision))
    scale[scale == 0] = 1
    spectrum, axes = np.linalg.eigh(precision / scale / scale[:, None])
    kept = spectrum > _FLAT * spectrum[-1]
    axes = axes / scale[:, None]
    fixed = np.linalg.qr(axes[:, ~kept])[0]
    root = axes[:, kept] / np.sqrt(spectrum[kept])
    return np.asarray(root - fixed @ (fixed.T @ root))
