"""Calibration weights, by which a few sampled respondents stand for many.

Every draw is valued over the same sample, so its error is much the same in all. Fresh samples, each valued
at the estimate alone, measure that error ``d`` in every output. With ``G`` the outputs' derivatives by the
logarithm of each respondent's weight, the weights are multiplied by the ``1 + a`` that is nearest to 1 and
undoes it: the ridge form of the calibration estimator of survey sampling [1]_::

    a = G′ (GG′ + λI)⁻¹ d

References
----------
.. [1] Deville, J.-C. and Särndal, C.-E. (1992). Calibration estimators in survey sampling. Journal of the
   American Statistical Association 87(418), 376–382.
"""

import numpy as np

from bayespolicy.uncertainty.population import Population

_RIDGE = 0.05**2  # an output whose sampling error is far below a twentieth of its tolerance is left alone
_LEAST = 0.2  # of the multipliers


def multipliers(
    population: Population, weights: np.ndarray, slopes: np.ndarray, shortfall: np.ndarray
) -> np.ndarray:
    """``[electorate, respondent]``, from the agents' ``[electorate, agent]`` weights.

    The outputs' ``[output, electorate, agent]`` `slopes` by those, and their `shortfall`, are in tolerances.
    """
    by_agent = weights * (slopes - np.sum(weights * slopes, axis=-1, keepdims=True))  # weights sum to 1
    by_respondent = by_agent.reshape(
        *slopes.shape[:2], population.stages.shape[1], -1, population.classes.shape[1]
    )
    G = np.nan_to_num(by_respondent.sum(axis=(2, 4))).reshape(len(slopes), -1)
    a = G.T @ np.linalg.solve(G @ G.T + _RIDGE * np.eye(len(G)), np.nan_to_num(shortfall))
    return np.maximum(1 + a.reshape(len(weights), -1), _LEAST)
