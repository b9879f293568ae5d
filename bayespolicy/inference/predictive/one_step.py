"""One-step estimates: what linear functions of the parameters would be without the prior's shrinkage.

Let ``H`` be the information, ``Λ`` the prior precision, ``A = H + Λ``, ``s`` the score at the estimate and
``B`` the sum of the outer products of the respondents' scores. For a function ``g′θ``, one Newton step on
the likelihood alone moves the estimate by ``z′s``, with ``z = (H + εA)⁻¹ g``, and then::

    variance                             z′Bz + ε² z′Az
    covariance with a fitted output j′θ  j′A⁻¹Bz

With ``ε = 0`` this is the usual sandwich. A small ``ε`` leaves to the prior the directions of which the
data say next to nothing, and the second term of the variance is their posterior variance.

A fit with only draws has no Hessian. Its draws' predictions then serve as the columns of a regression (see
`tangent`), in whose `Coordinates` ``A`` is the identity. That needs them to be this study's posterior, which
`inference.identities` checks of those made elsewhere.

If earlier answers chose a wave's tasks, ``H`` depends on the noise in their score, and that step is biased.
So, as in online debiasing [3]_, each wave in turn takes a step of its own, by the same regression. It is for
a share of ``g`` that goes with the wave's precision, and for all that the waves before it left undetermined.
What the last leaves goes back to the first, whose answers the fit has used for it.

References
----------
.. [1] van der Vaart (1998), Asymptotic Statistics, section 5.7, "One-step estimators".
.. [2] Liang and Zeger (1986), "Longitudinal data analysis using generalized linear models", Biometrika 73.
.. [3] Deshpande, Javanmard and Mehrabi, "Online debiasing for adaptively collected high-dimensional data with
   applications to time series analysis", arXiv:1911.01040.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bayespolicy._arrays import thin_product
from bayespolicy.data.conjoint import Conjoint, randomised, wave_numbers
from bayespolicy.inference.covariance.sandwich import student_factor
from bayespolicy.inference.identities import sampled_density
from bayespolicy.inference.posterior import Gaussian, Posterior, usable_draws
from bayespolicy.inference.predictive.coordinates import Coordinates, among_draws, around_mode
from bayespolicy.inference.predictive.pointwise import shared_draws
from bayespolicy.inference.predictive.tangent import tangent_regression
from bayespolicy.programs.program import Program

_SPARSE = 0.125  # the share of some rows' entries that are not 0
_FEWEST_DRAWS = 100
_RIDGE = 1e-3  # ε
_RIDGE_OF_DRAWS = 1e-2  # larger, since a curved model's draws stray a little in every direction
# What sets respondents' spread is learned from how one person's answers agree, which the regression cannot
# see. It would take those directions for the prior's, and estimate them again with far more noise. So
# Tikhonov's filter, ``h / (h² + ε²)`` for each eigenvalue ``h``, drops those below ε and spares those above.
_RIDGE_OF_RESPONDENTS = 0.1
_USUAL_DRAWS = 600
_MOST_DRAWS = 4000  # for a model with too many parameters for the usual number
_FEWEST_IN_WAVE = 10  # respondents
_SHARE_OF_DRAWS = 0.4  # the most effective parameters for each draw


class OneStep(NamedTuple):
    """For each of some functions."""

    step: np.ndarray
    variance: np.ndarray
    left_to_prior: np.ndarray  # the share of its second term, at a small ε
    covariance: np.ndarray  # [fitted output, other function]
    from_answers: float  # the share of the fitted outputs' variance that another sample would show


# It takes the influence of the functions, of some fitted outputs, and of other functions.
OneStepEstimator = Callable[[np.ndarray, np.ndarray, np.ndarray], OneStep]


def one_step_estimator(
    program: Program, posterior: Posterior, data: Conjoint, robust: bool, unchecked: bool = False
) -> OneStepEstimator | str:
    """The one-step estimator of a fit, or why it has none. `unchecked` draws may not be its posterior."""
    studies = _waves(data)
    gaussian = posterior.gaussian
    if gaussian and (len(studies) == 1 or gaussian.information is None):
        return _from_gaussian(gaussian)
    draws = shared_draws(program, posterior.flat())

    def regressions(coordinates: Coordinates) -> list[_Wave]:
        return [_Wave(program, posterior, coordinates, each, each.n_tasks / data.n_tasks) for each in studies]

    if gaussian:
        coordinates: Coordinates = around_mode(gaussian, draws)
        return _from_regressions(regressions(coordinates), coordinates, _RIDGE, False, False)
    available = len(usable_draws(draws))
    if available < _FEWEST_DRAWS:
        return f"the fit has fewer than {_FEWEST_DRAWS} draws. Fit it again with more"
    if data.n_respondents < 2:
        return "its interval needs several respondents, and the study has one"
    # A posterior that allows for respondents is itself the covariance with any unbiased estimate.
    allows = robust or bool(program.continuous or program.discrete)
    if unchecked:
        density = sampled_density(program, posterior, data)
        if isinstance(density, str):
            return density
        allows |= density.data is not data  # so is an unweighted one, with a weighted estimate
    # Where each draw is run for many respondents, no more are taken than will do.
    fewest = _USUAL_DRAWS // 3 if program.continuous else _USUAL_DRAWS
    for limits in ((fewest, _USUAL_DRAWS), (_MOST_DRAWS, _MOST_DRAWS)):
        coordinates = among_draws(draws, *limits)
        try:
            waves = regressions(coordinates)
        except FloatingPointError:
            return "some draws predict NaN or infinity for the study's tasks. Check the model and the sampler"
        if all(wave.parameters <= _SHARE_OF_DRAWS * coordinates.size for wave in waves):
            return _from_regressions(waves, coordinates, _RIDGE_OF_DRAWS, allows, bool(program.continuous))
        if coordinates.size == available:
            return f"the model has too many parameters for {available:,} draws. Fit it again with more"
    return f"the model has too many parameters for {_MOST_DRAWS:,} draws, which is as many as can be used"


def _waves(data: Conjoint) -> list[Conjoint]:
    """Those whose tasks were mostly random, and then each wave's others. A few join the largest."""
    respondent = data.tasks.respondent
    designed = np.bincount(respondent, ~randomised(data)) > np.bincount(respondent) / 3
    wave = np.zeros(data.n_respondents, dtype=int)
    wave[respondent] = designed[respondent] * wave_numbers(data)
    sizes = np.bincount(wave)
    wave[sizes[wave] < _FEWEST_IN_WAVE] = sizes.argmax()
    return [data.take(wave[respondent] == each) for each in np.unique(wave)] if np.ptp(wave) else [data]


def _from_gaussian(gaussian: Gaussian) -> OneStepEstimator | str:
    """From the fit's own matrices, if it kept them.

    ``B`` follows from ``Σ = A⁻¹ (B + Λ) A⁻¹``, and ``Az`` from ``(1 + ε) Az = g + Λz``.
    """
    if gaussian.information is None:
        return "the saved fit does not hold its information matrix. Fit the model again"
    likelihood, prior, score, bias = gaussian.information
    bias = np.broadcast_to(bias, score.shape)
    precision = likelihood + (np.diag(prior) if prior.ndim == 1 else prior)
    floor = 1e-12 * np.diag(precision)  # a constrained site has more entries than directions
    try:
        ridged = _Inverse(likelihood + _RIDGE * precision + np.diag(floor))
        whole = _Inverse(precision + np.diag(floor))
    except np.linalg.LinAlgError:
        return "without its priors, this model's likelihood has no peak. Fit it with method='hmc'"

    def times_prior(rows: np.ndarray) -> np.ndarray:
        return rows * prior if prior.ndim == 1 else rows @ prior

    def times_spread(rows: np.ndarray) -> np.ndarray:
        """By ``A⁻¹ (B + Λ) A⁻¹``."""
        return thin_product(rows, gaussian.covariance) - np.outer(rows @ bias, bias)

    def one_step(functions: np.ndarray, fitted: np.ndarray, others: np.ndarray) -> OneStep:
        z, z_of_others = np.split(ridged(np.vstack([functions, others])), [len(functions)])
        of_prior = times_prior(z)
        pulled = (functions + of_prior - floor * z) / (1 + _RIDGE)  # Az
        left = _RIDGE**2 * np.vecdot(z, pulled)
        variance = np.vecdot(pulled, times_spread(pulled)) - np.vecdot(z, of_prior) + left
        moved = whole(fitted)
        spread = times_spread(fitted) / (1 + _RIDGE)
        by_z = times_prior(spread - moved) - floor * spread
        covariance = thin_product(others, spread.T).T + by_z @ z_of_others.T
        total = np.vdot(moved, fitted)
        share = (total - np.vdot(moved, times_prior(moved) + floor * moved)) / max(total, 1e-300)
        return OneStep(z @ score, variance, left / np.maximum(variance, 1e-300), covariance, float(share))

    return one_step


class _Inverse:
    """Multiplies rows by the inverse of a positive definite matrix.

    Each of many groups brings rows that are mostly 0, which only the inverse itself can skip.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        root = scipy.linalg.cholesky(matrix, check_finite=False)
        self._root = np.asfortranarray(root)  # or LAPACK would copy it in every call

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        if np.count_nonzero(rows) > _SPARSE * rows.size:
            return np.asarray(scipy.linalg.cho_solve((self._root, False), rows.T, check_finite=False).T)
        return thin_product(rows, self._whole)

    @cached_property
    def _whole(self) -> np.ndarray:
        upper, _ = scipy.linalg.lapack.dpotri(self._root)
        return np.asarray(upper.T + np.triu(upper, 1), order="C")


class _Wave:
    """The regression of a `share` of the fitted tasks, along the `axes` that make its ``H`` diagonal."""

    def __init__(
        self, program: Program, posterior: Posterior, coordinates: Coordinates, data: Conjoint, share: float
    ) -> None:
        information, scores = tangent_regression(program, posterior, coordinates.points, data)
        if not np.isfinite(information).all():
            raise FloatingPointError
        spectrum, self.axes = np.linalg.eigh(information / coordinates.spread**2)
        self.share = share
        self.spectrum = np.maximum(spectrum, 0)[:, None]  # the share of each direction that it determines
        self.parameters = np.sum(self.spectrum / (self.spectrum + 0.1 * share))  # their effective number
        scores = scores @ self.axes / coordinates.spread
        self.score = scores.sum(axis=0)
        # Residuals are smaller than errors by the parameters that were fitted.
        fitted = np.minimum(self.spectrum, 1).sum() / (data.n_tasks * max(data.n_alternatives - 1, 1))
        factor = student_factor(data) * len(scores) / (len(scores) - 1) / max(1 - fitted, 0.1)
        self.products = factor * scores.T @ scores  # B


def _from_regressions(
    waves: Sequence[_Wave], coordinates: Coordinates, ridge: float, allows: bool, has_own_variables: bool
) -> OneStepEstimator:
    """With `allows`, the posterior allows for respondents, so that ``H`` stands for ``B`` in covariances."""

    def ridged(wave: _Wave) -> np.ndarray:
        return 1 / (wave.spectrum + ridge * wave.share)

    def filtered(wave: _Wave) -> np.ndarray:
        return wave.spectrum / (wave.spectrum**2 + (_RIDGE_OF_RESPONDENTS * wave.share) ** 2)

    def solved(g: np.ndarray, moved: np.ndarray, inverse: Callable[[_Wave], np.ndarray]) -> OneStep:
        """For ``[coordinate, ·]`` functions and fitted outputs, with a regularised inverse of ``H``."""
        precisions = np.array([1 / max(np.sum((g[:, 0] @ w.axes) ** 2 @ ridged(w)), 1e-300) for w in waves])
        step = variance = covariance = answered = left = np.zeros(())
        turns = [*enumerate(precisions / precisions.sum()), *[(0, 0.0)] * (len(waves) > 1)]
        solutions = [np.zeros_like(g) for _ in waves]
        for number, weight in turns:
            wave = waves[number]
            wanted = wave.axes.T @ (weight * g + left)
            z = inverse(wave) * wanted
            solutions[number] += z
            left = wave.axes @ (wanted - wave.spectrum * z)
        for wave, z in zip(waves, solutions, strict=True):
            filled = wave.products @ z
            along = wave.axes.T @ moved
            step = step + wave.score @ z
            variance = variance + np.sum(z * filled, axis=0)
            covariance = covariance + along.T @ (wave.spectrum * z if allows else filled)
            answered = answered + np.sum(along**2 * np.minimum(wave.spectrum, 1))
        of_prior = np.sum(left**2, axis=0)
        variance = variance + of_prior
        share = float(answered / max(np.sum(moved**2), 1e-300))
        return OneStep(step, variance, of_prior / np.maximum(variance, 1e-300), covariance, share)

    def one_step(functions: np.ndarray, fitted: np.ndarray, others: np.ndarray) -> OneStep:
        every = np.vstack([functions, others])
        g, moved = (coordinates.of_influence(each).T for each in (every, fitted))
        offset = coordinates.offset(every)
        g[:, np.isnan(offset)] = np.nan
        found = solved(g, moved, ridged)
        if has_own_variables:
            found = solved(g, moved, filtered)._replace(left_to_prior=found.left_to_prior)
        else:  # the residuals are those of the points' mean, and the caller starts from that of all draws
            found = found._replace(step=found.step + offset)
        step, variance, left, covariance, share = found
        count = len(functions)
        return OneStep(step[:count], variance[:count], left[:count], covariance[:, count:], share)

    return one_step
