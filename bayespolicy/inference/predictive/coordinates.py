"""The axes that whiten a Gaussian's precision, and points along them at which to run its program."""

from collections.abc import Iterable

import numpy as np

from bayespolicy.inference.posterior import Gaussian

_FLAT = 1e-11  # of the largest eigenvalue of a precision that has a unit diagonal


def precision_of(gaussian: Gaussian) -> np.ndarray:
    """``A``, the log posterior's negative Hessian."""
    if gaussian.information is None:  # the first releases did not save it
        return np.linalg.pinv(gaussian.covariance, hermitian=True)
    likelihood, prior, *_ = gaussian.information
    return np.asarray(likelihood + (np.diag(prior) if prior.ndim == 1 else prior))


def whitening(precision: np.ndarray) -> np.ndarray:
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


def stepped(gaussian: Gaussian, names: Iterable[str], steps: np.ndarray) -> dict[str, np.ndarray]:
    """``[step, ...]`` values of some sites: the estimate, moved by each of ``[step, entry]`` steps."""
    ends = np.cumsum([np.size(gaussian.estimate[site]) for site in gaussian.sites])
    moves = dict(zip(gaussian.sites, np.split(steps, ends[:-1], axis=1), strict=True))
    points = {}
    for name in (name for name in names if name in gaussian.estimate):
        values = np.repeat(np.asarray(gaussian.estimate[name])[None], len(steps), axis=0)
        points[name] = values + moves[name].reshape(values.shape) if name in moves else values
    return points
