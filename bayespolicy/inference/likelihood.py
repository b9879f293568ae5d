"""A built-in regression's likelihood, derivatives and scores, a chunk of tasks at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, log_expit, log_softmax

from bayespolicy.data.conjoint import Conjoint
from bayespolicy.models.regression import Regression

_CHUNK = 2**22  # entries of the design matrix built at once
_KEPT = 2**25  # a matrix up to this size is kept between passes


class Expansion(NamedTuple):
    """The log likelihood to second order. For `Linear`, that of unit noise."""

    value: float
    gradient: np.ndarray
    information: np.ndarray  # the negative Hessian


class _Chunk(NamedTuple):
    rows: np.ndarray
    features: np.ndarray  # [task, 1, coefficient] differences for a pair, else [task, alternative, ...]


class Likelihood:
    """The weighted likelihood of a regression. The whole design matrix is held only when it is small."""

    def __init__(self, model: Regression, data: Conjoint) -> None:
        self.model, self.data, self.weights = model, data, data._task_weights
        self.linear = model._gaussian
        self.size = sum(term.size for term in model._terms(data.tasks))
        # Chunks end where respondents do, so that each respondent's score is whole.
        order = np.argsort(data.tasks.respondent, kind="stable")
        starts = np.flatnonzero(np.diff(data.tasks.respondent[order], prepend=-1))
        length = max(_CHUNK // (self.size * data.n_alternatives), min(self.size, 2048))
        cuts = starts[np.unique(starts // length, return_index=True)[1]]
        self._rows = np.split(order, cuts[1:])
        self._kept: list[_Chunk] | None = None
        if data.n_tasks * self.size * max(data.n_alternatives - 1, 1) <= _KEPT:
            self._kept = list(self._chunks())

    def expand(self, coefficients: np.ndarray) -> Expansion:
        """One pass over the tasks."""
        value, gradient, information = 0.0, np.zeros(self.size), np.zeros((self.size, self.size))
        for chunk in self._chunks():
            log_likelihood, design, residual = self._working(chunk, coefficients)
            value += log_likelihood
            gradient += residual @ design
            information += design.T @ design
        return Expansion(value, gradient, information)

    def slope(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and gradient of `expand`, without the information, which is most of its work."""
        pointwise, gradient = self.gradients(coefficients[:, None], self.weights[:, None])
        return float(self.weights @ pointwise[:, 0]), gradient[:, 0]

    def score_products(self, coefficients: np.ndarray, noise: float, root: np.ndarray | None) -> np.ndarray:
        """The sum over respondents of the outer product of each one's score.

        Given `root`, the Cholesky factor of the posterior precision, each respondent's residuals are
        first inflated for their leverage, as Bell and McCaffrey proposed (CR2).
        """
        total = np.zeros((self.size, self.size))
        for chunk in self._chunks():
            _, design, residual = self._working(chunk, coefficients)
            design, residual = design / noise, residual / noise
            respondent = np.repeat(self.data.tasks.respondent[chunk.rows], chunk.features.shape[1])
            starts = np.flatnonzero(np.diff(respondent, prepend=-1))
            if root is not None:
                whitened = solve_triangular(root, design.T, lower=True, check_finite=False).T
                residual = _inflated(whitened, residual, starts)
            scores = np.add.reduceat(design * residual[:, None], starts)
            total += scores.T @ scores
        return total

    def gradients(self, coefficients: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For ``[coefficient, set]`` sets: tasks' log likelihoods, and the gradients under `weights`."""
        pointwise, gradient = np.empty_like(weights), np.zeros_like(coefficients)
        for chunk in self._chunks():
            flat = chunk.features.reshape(-1, self.size)
            predictor = (coefficients.T @ flat.T).reshape(-1, *chunk.features.shape[:2])
            log_likelihood, residual, _ = self._residuals(predictor, self.data.outcome[chunk.rows])
            pointwise[chunk.rows] = log_likelihood.T
            gradient += ((residual * weights[chunk.rows].T[..., None]).reshape(len(residual), -1) @ flat).T
        return pointwise, gradient

    def matrix(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The order of the tasks and their features, if the whole design matrix is held."""
        if self._kept is None:
            return None
        return np.concatenate(self._rows), np.concatenate([chunk.features for chunk in self._kept])

    def _chunks(self) -> Iterator[_Chunk]:
        if self._kept is not None:
            yield from self._kept
            return
        for rows in self._rows:
            features = self.model._features(self.data.tasks.take(rows))
            yield _Chunk(rows, features[:, :1] - features[:, 1:] if features.shape[1] == 2 else features)

    def _working(self, chunk: _Chunk, coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log likelihood, and the least-squares problem that has the same derivatives."""
        features, outcome, weights = chunk.features, self.data.outcome[chunk.rows], self.weights[chunk.rows]
        predictor = (features.reshape(-1, self.size) @ coefficients).reshape(features.shape[:2])
        pointwise, residual, variance = self._residuals(predictor, outcome)
        if features.shape[1] > 1:
            features = features - np.einsum("ta,tac->tc", variance, features)[:, None]
        spread, root_weight = np.sqrt(np.maximum(variance, 1e-200)), np.sqrt(weights)[:, None]
        design = (features * (spread * root_weight)[..., None]).reshape(-1, self.size)
        return float(weights @ pointwise), design, (residual * root_weight / spread).ravel()

    def _residuals(self, predictor: np.ndarray, outcome: np.ndarray) -> tuple[np.ndarray, ...]:
        """At ``[..., task, alternative]`` predictors: the log likelihood, its slope, and the variance."""
        if self.linear:
            residual = outcome[:, None] - predictor - 0.5 * (self.data.n_alternatives == 2)
            return -0.5 * residual[..., 0] ** 2, residual, np.ones_like(residual)
        if predictor.shape[-1] == 1:
            sign = 2.0 * outcome[:, None] - 1
            missed = expit(-sign * predictor)
            return log_expit(sign * predictor)[..., 0], sign * missed, missed * expit(sign * predictor)
        log_probability, chosen = log_softmax(predictor, axis=-1), np.eye(predictor.shape[-1])[outcome]
        probability = np.exp(log_probability)
        return (chosen * log_probability).sum(axis=-1), chosen - probability, probability


def _inflated(whitened: np.ndarray, residual: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Multiply each respondent's residuals by ``(I − leverage)^(−1/2)``."""
    inflated, sizes = residual.copy(), np.diff(starts, append=len(residual))
    for size in np.unique(sizes):
        rows = starts[sizes == size][:, None] + np.arange(size)
        block = whitened[rows]
        if size <= block.shape[-1]:
            leverage, axes = np.linalg.eigh(block @ block.transpose(0, 2, 1))
        else:
            axes, singular, _ = np.linalg.svd(block, full_matrices=False)
            leverage = singular**2
        # A direction that one respondent determines has no residual to inflate.
        growth = np.where(leverage < 1 - 1e-8, np.maximum(1 - leverage, 1e-8) ** -0.5, 0) - 1
        inflated[rows] += np.einsum(
            "rij,rj->ri", axes, growth * np.einsum("rij,ri->rj", axes, residual[rows])
        )
    return inflated
