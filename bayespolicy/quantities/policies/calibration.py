"""Putting the estimate among its draws, when respondents have variables of their own or a link is learned.

A latent class's share and its effects trade off along a curved ridge, and their means over draws lie off it.
So we weigh the draws' predictions ``u`` afresh, as little as gives the value and its gradient at the policy,
``F``, their posterior mean. With ``G`` the influence of ``F``, a Levenberg–Marquardt step [1]_ with the
damping ``λ`` adds to the estimate::

    Σ a_d u_d,    a = G′(GG′ + λ²I)⁻¹ (mean F(u_d) − F(estimate))

References
----------
.. [1] Marquardt, D. W. (1963). An algorithm for least-squares estimation of nonlinear parameters. Journal of
   the Society for Industrial and Applied Mathematics 11(2), 431–441.
"""

from collections.abc import Callable

import numpy as np

from bayespolicy._arrays import finite_rows, repeated, take
from bayespolicy.policy.contest import Predictions
from bayespolicy.policy.sensitivity import linearisation
from bayespolicy.quantities.policies.solution import PointEstimate, held, solve_estimate
from bayespolicy.questions.options import Options
from bayespolicy.uncertainty.predictions import CLOSE, Predictor

_ROUNDS = 2
_LINEARISATIONS = 8
_STEPS = 8  # under each
_PROGRESS = 0.8  # a step that leaves more of the shortfall than this calls for a new linearisation
_DAMPINGS = np.geomspace(1e-4, 1, 9)  # of the largest singular value of G


def calibrated(point: PointEstimate, options: Options) -> PointEstimate:
    """The same, or the solution at predictions that stand better for the draws."""
    if not point.setup.predictor.integrates_first:
        return point
    for _ in range(_ROUNDS):
        predictions = _matched(point)
        if predictions is point.predictions:
            break
        point = solve_estimate(point.setup, predictions, options, point.policies)
    return point


def _matched(point: PointEstimate) -> Predictions:
    draws = held(point)
    draws = draws[:, np.isfinite(draws).all(axis=0)]
    if draws.shape[1] < 2:
        return point.predictions
    mean = draws.mean(axis=1)
    spread = draws.std(axis=1)
    varies = spread > 1e-8 * np.abs(draws).max()
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=varies)

    def shortfalls(rows: Predictions) -> np.ndarray:
        """``[row, output]``, in standard deviations."""
        return scale * (mean - held(point, rows).T)

    def influence(at: Predictions) -> np.ndarray:
        pullback = point.setup.predictor.pullback(at)
        *_, partials = linearisation(point.search, at, point.policies, point.strength, pullback)
        return np.nan_to_num(scale[:, None] * partials.influence)

    return _levenberg_marquardt(point.setup.predictor, point.predictions, shortfalls, influence)


def _levenberg_marquardt(
    predictor: Predictor,
    estimate: Predictions,
    shortfalls: Callable[[Predictions], np.ndarray],
    influence: Callable[[Predictions], np.ndarray],
) -> Predictions:
    """Each step tries several dampings, and takes the best that leaves no share negative.

    The influence is dear, so it is worked out again only when the last one stops making good progress.
    """
    (shortfall,) = shortfalls(repeated(estimate, 1))
    if not np.abs(shortfall).max() > CLOSE:
        return estimate
    for _ in range(_LINEARISATIONS):
        left, singular, right = np.linalg.svd(influence(estimate), full_matrices=False)
        inverses = singular / np.maximum(singular**2 + (_DAMPINGS[:, None] * singular[0]) ** 2, 1e-300)
        for step in range(_STEPS):
            moves = _weighted_sums(predictor, (shortfall @ left * inverses) @ right)
            trials = {name: values + moves[name] for name, values in estimate.items()}
            found = shortfalls(trials)
            possible = trials["weights"].min(axis=(1, 2)) >= 0
            ratios = np.where(possible, np.linalg.norm(found, axis=1) / np.linalg.norm(shortfall), np.nan)
            if not (ratios < 1).any():
                if not step:
                    return estimate
                break
            best = np.nanargmin(ratios)
            estimate, shortfall = take(trials, best), found[best]
            if np.abs(shortfall).max() <= CLOSE / 10:
                return estimate
            if ratios[best] > _PROGRESS:
                break
        if np.abs(shortfall).max() <= CLOSE / 2:
            break
    return estimate


def _weighted_sums(predictor: Predictor, weights: np.ndarray) -> Predictions:
    """Of the draws' predictions, for ``[sum, draw]`` weights."""
    totals: Predictions = {}
    for chunk in predictor.chunks():
        own, weights = np.split(weights, [len(chunk["weights"])], axis=1)
        usable = finite_rows(chunk)
        for name, values in take(chunk, usable).items():
            totals[name] = totals.get(name, 0) + np.tensordot(own[:, usable], values, 1)
    return totals
