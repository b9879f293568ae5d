"""Estimates: numbers with their Delta-method derivatives and their posterior draws.

The derivatives are an influence ``G``, on the fit's `Basis`. By the chain rule, a function of the numbers
whose Jacobian is ``J`` has the influence ``J G``.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, logit, ndtri

from bayespolicy._errors import require_prob
from bayespolicy.inference.basis import Basis, ParameterBasis

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Estimates:
    """Some numbers, with both kinds of uncertainty."""

    value: np.ndarray  # [entry]
    influence: Any  # [entry, column], dense or sparse; NaN where the Delta method does not hold
    draws: np.ndarray  # [draw, entry]; NaN where a draw failed
    basis: Basis

    @classmethod
    def known(cls, value: np.ndarray, basis: Basis) -> "Estimates":
        """Numbers that have no uncertainty. One that is NaN is so throughout."""
        influence = np.outer(0 * value, np.ones(basis.width))
        return cls(value, influence, np.tile(value, (basis.shape[0] * basis.shape[1], 1)), basis)

    @classmethod
    def of_entries(
        cls, value: np.ndarray, covariance: np.ndarray, draws: np.ndarray, of: Basis
    ) -> "Estimates":
        """Numbers whose fit is gone, and which are now their own parameters."""
        basis = ParameterBasis(of.origin, of.name, of.shape, np.nan_to_num(covariance))
        influence = sparse.diags_array(np.where(np.isnan(np.diag(covariance)), np.nan, 1.0), format="csr")
        return cls(value, influence, draws, basis)

    @classmethod
    def joined(cls, parts: Sequence["Estimates"]) -> "Estimates":
        """Several of one origin, end to end. If any is about known respondents, so is the whole."""
        influences = [part.influence for part in parts]
        if any(map(sparse.issparse, influences)):
            influence = sparse.vstack(list(map(sparse.csr_array, influences)), format="csr")
        else:
            influence = np.vstack(influences)
        value = np.concatenate([part.value for part in parts])
        basis = min((part.basis for part in parts), key=lambda x: not x.fit or x.fit is x.fit.original)
        return cls(value, influence, np.hstack([part.draws for part in parts]), basis)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, entries: Any) -> "Estimates":
        index = np.arange(len(self))[entries].ravel()
        return Estimates(self.value[index], self.influence[index], self.draws[:, index], self.basis)

    def __sub__(self, other: "Estimates") -> "Estimates":
        return Estimates(
            self.value - other.value, self.influence - other.influence, self.draws - other.draws, self.basis
        )

    @cached_property
    def se(self) -> np.ndarray:
        """``[entry]``: the Delta method's standard errors."""
        return self.basis.standard_errors(self.influence)

    @property
    def covariance(self) -> np.ndarray:
        """``[entry, entry]``: the Delta method's."""
        covariance = self.basis.covariance(
            self.influence.toarray() if sparse.issparse(self.influence) else self.influence
        )
        return (covariance + covariance.T) / 2

    def through(self, jacobian: Any, value: np.ndarray, draws: np.ndarray) -> "Estimates":
        """A function of the numbers, from its ``[output, entry]`` Jacobian and its own value and draws.

        The product is sparse, so that an entry that has no derivative spoils only the outputs that use it.
        """
        return Estimates(value, sparse.csr_array(jacobian) @ self.influence, draws, self.basis)

    def linear(self, matrix: Any) -> "Estimates":
        """Sums of the numbers, with ``[output, entry]`` weights."""
        matrix = sparse.csr_array(matrix)
        return self.through(matrix, matrix @ self.value, (matrix @ self.draws.T).T)

    def scaled(self, factors: np.ndarray) -> "Estimates":
        """Each number times a known one."""
        return self.linear(sparse.diags_array(factors))

    def without_delta(self, entries: np.ndarray) -> "Estimates":
        """The same, but that the Delta method gives NaN for a mask of the entries."""
        if sparse.issparse(self.influence):  # it is by parameter, so one NaN spoils a whole row
            marks = sparse.csr_array(np.where(entries, np.nan, 0)[:, None]) @ sparse.eye_array(
                1, self.basis.width
            )
            return replace(self, influence=sparse.csr_array(self.influence + marks))
        return replace(self, influence=np.where(entries[:, None], np.nan, self.influence))

    def among(self, values: np.ndarray, entries: np.ndarray) -> "Estimates":
        """Known `values`, with these numbers in the place of a mask of them."""
        whole = Estimates.joined([self, Estimates.known(values[~entries], self.basis)])
        return whole[np.argsort(np.argsort(~entries, kind="stable"))]

    def columns(self, prob: float, whole: np.ndarray | bool = False) -> dict[str, np.ndarray]:
        """The summary columns. Draws that are NaN are passed over."""
        low, high = wald_interval(self.value, self.se, prob, whole)
        tail = (1 - prob) / 2
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # an entry with no usable draw is NaN
            quantile = np.nanquantile if np.isnan(self.draws).any() else np.quantile
            ends = quantile(self.draws, [tail, 1 - tail], axis=0)
            mean = np.nanmean(self.draws, axis=0)
            sd = np.nanstd(self.draws, axis=0, ddof=1)
        # Interpolating between minus infinities gives NaN, where minus infinity is meant.
        ends[np.isnan(ends) & np.isneginf(self.draws).any(axis=0)] = -np.inf
        return {
            "estimate": self.value,
            "delta_se": self.se,
            "delta_low": low,
            "delta_high": high,
            "posterior_mean": mean,
            "posterior_sd": sd,
            "posterior_low": ends[0],
            "posterior_high": ends[1],
        }


def wald_interval(value: np.ndarray, se: np.ndarray, prob: float, whole: Any = False) -> np.ndarray:
    """``[2, entry]`` ends, which for a share of a `whole` are found as in `shifted`."""
    return shifted(value, np.array([[1.0], [-1.0]]) * ndtri((1 - require_prob(prob)) / 2) * se, whole)


def shifted(value: Any, change: Any, whole: Any) -> np.ndarray:
    """`value` plus `change`. A share of a known `whole` moves on the logit scale, and so stays within it.

    The whole of a probability is 1, or True. That of a value that is no share is 0, or False.
    """
    with np.errstate(all="ignore"):
        share = np.divide(value, whole)
        curved = whole * expit(logit(share) + change / (value * (1 - share)))
        return np.where((change != 0) & (share > 0) & (share < 1), curved, value + change)


def centred(draws: np.ndarray) -> np.ndarray:
    """``[entry, draw]`` values less their mean. A draw that is not finite throughout becomes NaN."""
    usable = np.isfinite(draws).all(axis=0)
    mean = draws[:, usable].sum(axis=1, keepdims=True) / max(usable.sum(), 1)
    return np.where(usable, draws - mean, np.nan)


def is_step(jacobian: Any, draws: np.ndarray) -> np.ndarray:
    """Which outputs have no slope and yet vary. The Delta method would take them for certain."""
    return (abs(jacobian).sum(axis=1) == 0) & varies(draws)


def varies(draws: np.ndarray) -> np.ndarray:
    """Whether each entry of some ``[draw, ...]`` draws moves by more than rounding."""
    highest = np.fmax.reduce(draws, axis=0)
    lowest = np.fmin.reduce(draws, axis=0)
    with np.errstate(invalid="ignore"):
        return highest - lowest > _ROUNDING * np.maximum(np.maximum(highest, -lowest), 1e-3)
