"""Rescaling any program's draws to the covariance that is clustered by respondent: see `sandwich`."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy.special import expit, logit

from bayespolicy._arrays import evenly_spaced
from bayespolicy._errors import InputError, WarningRecord, listing, quoted
from bayespolicy._progress import progress_bar, stage
from bayespolicy.inference.covariance.design_effect import design_effect_in_draws
from bayespolicy.inference.covariance.sandwich import Sandwich, respondent_warnings, student_factor
from bayespolicy.inference.methods.curvature import DENSE, Curvature, definite
from bayespolicy.inference.posterior import Posterior
from bayespolicy.programs.density import Density

_HESSIANS = 32  # draws over which the curvature is averaged, if there are few parameters
_SCORES = 48  # draws over which each half averages a respondent's score
_DRAWS_PER_PARAMETER = 4
_NEAR_BOUND = 0.3  # the posterior standard deviation of a logarithm or a logit
_TINY = 1e-300


def checked_robust(robust: object) -> bool | None:
    """A user's `robust`."""
    if not isinstance(robust, bool | np.bool_ | None):
        raise InputError(f"`robust` must be True, False or None, not {quoted(robust)}.")
    return None if robust is None else bool(robust)


def check_rescalable(density: Density, draws: int) -> None:
    """Refuse, before any sampling, a request that `clustered` could not meet."""
    respondent_warnings(density.data)
    if not _is_dense(density) and not density.smallest(draws // _DRAWS_PER_PARAMETER):
        raise InputError(
            f"{draws:,} draws are too few to rescale to the clustered covariance, which needs "
            f"{_DRAWS_PER_PARAMETER} for each shared parameter. Raise `draws`, or pass robust=False."
        )


def clustered(curvature: Curvature, posterior: Posterior, robust: bool | None, progress: bool) -> Posterior:
    """The posterior, rescaled if `robust`. If that is None, it is when a respondent's answers are alike."""
    density = curvature.density
    effect = None
    if robust is None:
        with stage("Comparing each respondent's answers", progress):
            effect = design_effect_in_draws(density.program, posterior, density.data)
    if not robust and effect is None:
        return posterior
    names = density.shared if _is_dense(density) else density.smallest(posterior.size // _DRAWS_PER_PARAMETER)
    notes = respondent_warnings(density.data)
    if left := [name for name in density.shared if name not in names]:
        text = (
            f"There are too few draws to rescale those of {listing(left)} to the clustered covariance, so "
            "their intervals may be too narrow. That needs "
            f"{_DRAWS_PER_PARAMETER * len(density.columns(density.shared)):,} draws."
        )
        notes.append(WarningRecord("partly_rescaled", text))
    if names:
        posterior = replace(_rescaled(curvature, posterior, names, progress), design_effect=effect)
    return replace(posterior, warnings=(*posterior.warnings, *notes))


def _is_dense(density: Density) -> bool:
    """Whether its curvature can be had as one matrix."""
    return not density.own and density.size <= DENSE


def _rescaled(curvature: Curvature, posterior: Posterior, names: list[str], progress: bool) -> Posterior:
    density = curvature.density
    with progress_bar("Clustering", None, progress, "steps") as bar:
        positions = density.positions(posterior.draws)
        flat = positions.reshape(posterior.size, -1)
        if _is_dense(density):
            # Chains may number a program's latent classes differently, and then share no curvature.
            apart = density.program.discrete and not density.program.model.class_sites
            for points in positions if apart else [flat]:
                _by_curvature(curvature, points, bar)
        else:
            _stretch(density, flat, names, _sandwich_of_draws(curvature, flat, names, bar))
        moved = density.draws(positions)
    return posterior.rescaled_to({**posterior.draws, **{name: moved[name] for name in density.shared}})


def _by_curvature(curvature: Curvature, points: np.ndarray, bar: Any) -> None:
    """Move draws, in place, with learned scales held as they are.

    A draw's distance from the centre is read off its gradient, as ``−A⁻¹ g``. For a Gaussian that is its
    distance from the mean; in a non-centred model it is the distance from the ridge, which the mean is
    not on. Scores taken at draws are larger than those at the mode by what leverage takes from them.
    """
    density = curvature.density
    names = [name for name in density.shared if name not in curvature.scales]
    columns = density.columns(names)
    count = min(len(points), int(np.clip(4000 // len(columns), 4, _HESSIANS)))
    prior, likelihood, products = np.zeros((3, len(columns), len(columns)))
    for point in points[evenly_spaced(len(points), count)]:
        derivatives = curvature.at(point, names)
        prior += derivatives.prior / count
        likelihood += derivatives.likelihood / count
        products += derivatives.scores @ derivatives.scores.T / count
        bar.update()
    root = np.linalg.cholesky(definite(prior + likelihood))
    sandwich = Sandwich(root, prior, lambda _: products, density.data, "auto", robust=True)
    gradients = np.array([density.value_and_gradient(point)[1][columns] for point in points])
    distances = -scipy.linalg.cho_solve((root, True), gradients.T).T
    points[:, columns] += sandwich.rescaled(distances) - distances


def _sandwich_of_draws(curvature: Curvature, points: np.ndarray, names: list[str], bar: Any) -> np.ndarray:
    """The clustered covariance of some sites, where the curvature cannot be had as one matrix.

    With respondents' own sites integrated out, ``A⁻¹`` is the draws' covariance, and a respondent's score is
    its mean over draws. Each side of the sandwich takes these from its own half, so their noise adds nothing.
    """
    density = curvature.density
    shared = density.columns(density.shared)
    columns = density.columns(names)
    sides = []
    for half in np.array_split(points, 2):
        centred = half[:, shared] - half[:, shared].mean(axis=0)
        directions = centred[:, columns - shared[0]].T @ centred / (len(half) - 1)
        scores = np.zeros((len(columns), density.data.n_respondents))
        prior = np.zeros_like(directions)
        chosen = evenly_spaced(len(half), _SCORES)
        for point in half[chosen]:
            derivatives = curvature.along(point, directions)
            scores += derivatives.scores / len(chosen)
            prior += derivatives.prior / len(chosen)
            bar.update()
        sides.append((directions, scores, prior))
    (_, scores, prior), (directions, other_scores, _) = sides
    return np.asarray(student_factor(density.data) * scores @ other_scores.T + prior @ directions.T)


def _stretch(density: Density, points: np.ndarray, names: list[str], wanted: np.ndarray) -> None:
    """Move some sites' draws to a covariance, in place. The other shared ones follow by their regression.

    The logarithm of a spread that may be near 0 has a long lower tail, and steps of that tail's size would
    carry its upper one to absurd spreads. So a spread or a probability moves on its own scale, by as many
    standard deviations, and is reflected at its bounds. If it may be near one, no normal approximation holds
    for the sandwich, and it is widened by Kish's factor for the weights.
    """
    shared = density.columns(density.shared)
    columns = density.columns(names)
    centred = points[:, shared] - points[:, shared].mean(axis=0)
    values = centred[:, columns - shared[0]]
    covariance = np.atleast_2d(np.cov(values.T))
    logs, logits = (np.isin(shared, density.columns(x)) for x in (density.logarithms, density.logits))
    near = ((logs | logits) & (centred.std(axis=0) > _NEAR_BOUND))[columns - shared[0]]
    kish = np.mean(density.weights**2) / np.mean(density.weights)
    wanted = np.where(near | near[:, None], kish * covariance, wanted)
    root = np.linalg.cholesky(definite(covariance))
    inverse = np.linalg.inv(root)
    spectrum, axes = np.linalg.eigh(inverse @ (wanted + wanted.T) @ inverse.T / 2)
    stretch = root @ (axes * np.sqrt(np.maximum(spectrum, 0))) @ axes.T @ inverse
    plain = points[:, shared]
    plain[:, logs], plain[:, logits] = np.exp(plain[:, logs]), expit(plain[:, logits])
    unit = np.maximum(plain.std(axis=0), _TINY) / np.maximum(centred.std(axis=0), _TINY)
    centred = (plain - plain.mean(axis=0)) / unit
    values = centred[:, columns - shared[0]]
    plain += unit * ((values @ stretch.T - values) @ np.linalg.lstsq(values, centred)[0])
    plain[:, logs] = np.log(np.abs(plain[:, logs]))
    plain[:, logits] = logit(np.abs((plain[:, logits] + 1) % 2 - 1))
    points[:, shared] = plain
