"""Keeping the spread among respondents when predictions are averaged over draws.

A sampled respondent is a vector ``z`` of standard normal numbers. To first order their predictions in a draw
are ``m + B′z``, so respondents differ with covariance ``B′B``. The mean over draws has ``B̄``, and::

    mean(B′B) = B̄′B̄ + mean((B − B̄)′(B − B̄))

It therefore lacks the second term: a little when correlations are uncertain, and everything when the sign or
rotation of ``B`` is not identified. We give it the loadings nearest to ``B̄`` that have both terms, by
orthogonal Procrustes analysis. What is not linear in ``z`` stays as it was averaged.
"""

from collections.abc import Iterable

import numpy as np

from bayespolicy._arrays import MEMORY, n_rows, take
from bayespolicy.policy.contest import Predictions
from bayespolicy.uncertainty.population import Population

_AGENT_AXES = {"main": 0, "none": 0, "rivals": 0, "pair": 0, "utility": 1, "scores": 1}
_LEAST_DRAWS = 16


def with_spread(
    population: Population, mean: Predictions, chunks: Iterable[Predictions], count: int
) -> Predictions:
    """The `mean` of `count` draws' predictions, which come in `chunks`, with the spread of those draws."""
    if not mean.keys() & _AGENT_AXES.keys():
        return mean
    loadings = _Loadings(population, mean)
    stride = -(-count // max(MEMORY // 16 // loadings.of_mean.size, _LEAST_DRAWS))
    some = (take(rows, i) for rows in chunks for i in range(0, n_rows(rows), stride))
    return loadings.restored([loadings.of(predictions) for predictions in some])


class _Loadings:
    """How predictions depend on the normal numbers behind sampled respondents."""

    def __init__(self, population: Population, mean: Predictions) -> None:
        self.mean = mean
        weights = np.asarray(population.shares).mean(axis=0)
        noise = np.asarray(population.rows.noise)
        self.noise = noise - np.average(noise, axis=0, weights=weights)  # [respondent, number]
        self.agents = (population.stages.shape[1], len(self.noise), population.classes.shape[1])
        self.axes = {
            name: axis
            for name, axis in _AGENT_AXES.items()
            if name in mean and mean[name].shape[axis] == population.size  # else all agents share it
        }
        self._regression = np.linalg.pinv(np.sqrt(weights)[:, None] * self.noise) * np.sqrt(weights)
        self.of_mean = self.of(mean)

    def of(self, predictions: Predictions) -> np.ndarray:
        """``[number, prediction]``, by least squares."""
        columns = [self._by_respondent(predictions, name).reshape(len(self.noise), -1) for name in self.axes]
        return self._regression @ np.concatenate(columns, axis=1)

    def restored(self, draws: list[np.ndarray]) -> Predictions:
        """The mean predictions with the spread of the draws, given the loadings of some."""
        departures = (np.array(draws) - self.of_mean) / np.sqrt(len(draws))
        _, sizes, directions = np.linalg.svd(np.vstack([self.of_mean, *departures]), full_matrices=False)
        root = (sizes[:, None] * directions)[: len(self.of_mean)]
        left, _, right = np.linalg.svd(self.of_mean @ root.T, full_matrices=False)
        shortfall = self.noise @ (left @ right @ root - self.of_mean)
        restored = {name: values.copy() for name, values in self.mean.items()}
        for name in self.axes:
            view = self._by_respondent(restored, name)
            part, shortfall = np.split(shortfall, [view[0].size], axis=1)
            view += part.reshape(view.shape)
        return restored

    def _by_respondent(self, predictions: Predictions, name: str) -> np.ndarray:
        """A view of one array, with the respondents along its first axis."""
        values = predictions[name]
        axis = self.axes[name]
        split = values.reshape(*values.shape[:axis], *self.agents, *values.shape[axis + 1 :])
        return np.moveaxis(split, axis + 1, 0)
