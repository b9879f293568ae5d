"""What an error in the parameters costs a policy.

A policy that is best for parameters that are off by ``δ`` falls short of the best penalised value by about
``½ δ′Wδ``. With ``C`` the penalty's curvature, ``B`` the slopes of the best response by the parameters, and
``S`` its slopes by the policy itself::

    W = B′ C (I − S)⁻¹ B

In a game each player has such a term, with the other's policy held, and their sum is the exploitability.
``W`` is averaged over the estimate and some draws, since a small pilot may misplace the best policy.
"""

import numpy as np

from bayespolicy._arrays import n_rows, take
from bayespolicy.inference.fitted import Fitted
from bayespolicy.inference.predictive.coordinates import Coordinates
from bayespolicy.quantities.policies.optimum import gradient_influence
from bayespolicy.quantities.policies.rebuilding import optimum_at, strengths_of
from bayespolicy.quantities.policies.solution import DeltaMethod, PointEstimate, delta_method, solve_estimate
from bayespolicy.results.tables import ResultTables
from bayespolicy.uncertainty.engine import refined

_DRAWS = 8
_HEAVIEST = 3  # times the median trace. A draw at which two optima merge would have all the weight


def regret_weights(result: ResultTables, fit: Fitted, coordinates: Coordinates) -> np.ndarray:
    """``W / 2``. Groups that have their own policies count by their shares. It needs `computing`."""
    groups = strengths_of(result)
    shares = np.ones(1) if "" in groups else result.tree["constant_data"]["share"].to_numpy()
    total = np.zeros((coordinates.size, coordinates.size))
    for group, share in zip(groups, shares, strict=True):
        problem = optimum_at(result, fit, group, 1)
        solution, _ = refined(problem, problem.ladder(), None)
        setup = solution.point.setup
        found = [_weights(solution.point, solution.delta, coordinates)]
        drawn = setup.predictor.predict(take(fit.pilot, np.arange(_DRAWS) * n_rows(fit.pilot) // _DRAWS))
        for draw in range(_DRAWS):
            point = solve_estimate(setup, take(drawn, draw), problem.options, solution.point.policies)
            if point.converged:
                found.append(_weights(point, delta_method(point, setup.predictor), coordinates))
        found = [each for each in found if np.isfinite(each).all() and np.trace(each) > 0]
        traces = np.array([np.trace(each) for each in found])
        for each, trace in zip(found, traces, strict=True):
            total += share * min(1, _HEAVIEST * np.median(traces) / trace) * each / len(found)
    return total / 2


def _weights(point: PointEstimate, delta: DeltaMethod, coordinates: Coordinates) -> np.ndarray:
    """``W`` at one solution; NaN if that is not isolated."""
    players, cells = point.policies.shape
    policy = coordinates.of_influence(delta.influence[: players * cells])
    slope = delta.sensitivity.response_slope
    gradient = gradient_influence(point, slope, policy)
    response = policy - slope @ policy
    total = np.zeros((coordinates.size, coordinates.size))
    for player in range(players):
        own = slice(player * cells, (player + 1) * cells)
        moves = np.linalg.pinv(np.eye(cells) - np.nan_to_num(slope[own, own])) @ response[own]
        total += (-1) ** player * gradient[own].T @ moves
    return (total + total.T) / 2
