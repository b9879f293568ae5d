"""The Delta method's two kinds of covariance.

It gives some numbers the covariance ``G Σ G′``, and ``G`` is called their influence. If the fit has a
Gaussian, ``G`` holds their derivatives by parameter. If it has only draws, ``G`` holds their linearised
change in each of the ``n`` draws, and ``Σ = I / (n − 1)``.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayespolicy._arrays import batch_size, in_batches, thin_product

_ROWS = 1024  # of an influence, whose variances are found together


@dataclass(frozen=True, eq=False)
class Basis:
    """What the columns of an influence stand for. Only estimates on one basis can be combined."""

    origin: str  # the same for all the estimates of one fit, or of one loaded file
    name: str  # of the Delta method's covariance
    shape: tuple[int, int]  # the chains, and the draws in each
    fit: Any = field(default=None, kw_only=True, repr=False)  # the `Fitted` behind it, for planning a wave

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fit": None}  # a pickled table must hold nothing of a respondent

    @property
    def width(self) -> int:
        """The number of columns."""
        raise NotImplementedError

    def variance(self, influence: Any) -> np.ndarray:
        """``[entry]``."""
        raise NotImplementedError

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        """``[entry, entry]``."""
        raise NotImplementedError

    def standard_errors(self, influence: Any) -> np.ndarray:
        """``[entry]``."""
        return np.sqrt(np.maximum(self.variance(influence), 0))


@dataclass(frozen=True, eq=False)
class ParameterBasis(Basis):
    """Parameters with a known covariance."""

    matrix: np.ndarray = field(repr=False)  # Σ

    @property
    def width(self) -> int:
        return len(self.matrix)

    def variance(self, influence: Any) -> np.ndarray:
        def of(index: np.ndarray) -> np.ndarray:
            rows = influence[index]
            return (rows * thin_product(rows, self.matrix)).sum(axis=1)

        count = influence.shape[0]
        return in_batches(of, np.arange(count), min(count, batch_size(self.width, _ROWS)))

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        return thin_product(influence, thin_product(influence, self.matrix).T)


class DrawBasis(Basis):
    """The draws themselves. The column of one that failed is NaN."""

    @property
    def width(self) -> int:
        return self.shape[0] * self.shape[1]

    def variance(self, influence: np.ndarray) -> np.ndarray:
        return np.nansum(influence**2, axis=1) / self._freedom(np.isfinite(influence).sum(axis=1))

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        usable = np.isfinite(influence).astype(float)
        changes = np.nan_to_num(influence)
        return changes @ changes.T / self._freedom(usable @ usable.T)

    @staticmethod
    def _freedom(draws: np.ndarray) -> np.ndarray:
        return np.where(draws > 1, draws - 1, np.nan)
