"""Rescaling any program's draws to the covariance that is clustered by respondent: see `sandwich`."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from bayespolicy._errors import InputError, WarningRecord, listing
from bayespolicy._progress import progress_bar
from bayespolicy.inference.covariance.sandwich import Sandwich, respondent_warnings
from bayespolicy.inference.methods.curvature import DENSE, Curvature, definite
from bayespolicy.inference.posterior import Posterior

_HESSIANS = 32  # draws over which the curvature is averaged, if there are few parameters
_SCORES = 48  # draws over which each half averages a respondent's score
_DRAWS_PER_PARAMETER = 4


def check_rescalable(curvature: Curvature, draws: int) -> None:
    """Refuse, before any sampling, what `rescaled` could not do."""
    density = curvature.density
    respondent_warnings(density.data)
    if density.own and not density.smallest(draws // _DRAWS_PER_PARAMETER):
        raise InputError(
            f"{draws:,} draws are too few to rescale to the clustered covariance, which needs "
            f"{_DRAWS_PER_PARAMETER} for each shared parameter. Raise `draws`, or pass robust=False."
        )
    if not density.own and density.size > DENSE:
        raise InputError(
            f"The clustered covariance of {density.size:,} parameters is over the limit of {DENSE:,}. Use a "
            "smaller model, or pass robust=False."
        )


def rescaled(curvature: Curvature, posterior: Posterior, progress: bool) -> Posterior:
    """The posterior with its shared sites stretched or shrunk."""
    density = curvature.density
    with progress_bar("Clustering", None, progress, "steps") as bar:
        positions = density.positions(posterior.draws)
        notes = respondent_warnings(density.data)
        flat = positions.reshape(posterior.size, -1)
        if density.own:
            names = density.smallest(posterior.size // _DRAWS_PER_PARAMETER)
            flat[:, density.columns(names)] = _by_covariance(curvature, flat, names, bar)
            if len(names) < len(density.shared):
                left = [name for name in density.shared if name not in names]
                text = (
                    f"The draws of {listing(left)} were not rescaled to the clustered covariance, which "
                    f"needs {_DRAWS_PER_PARAMETER * len(density.columns(density.shared)):,} draws. The "
                    "others were."
                )
                notes.append(WarningRecord("partly_rescaled", text))
        else:
            # Chains may number a program's latent classes differently, and then share no curvature.
            apart = density.program.discrete and not density.program.model.class_sites
            for points in positions if apart else [flat]:
                _by_curvature(curvature, points, bar)
        posterior = posterior.rescaled_to(density.draws(positions))
    return replace(posterior, warnings=(*posterior.warnings, *notes))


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
    for point in points[np.linspace(0, len(points) - 1, count).astype(int)]:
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


def _by_covariance(curvature: Curvature, points: np.ndarray, names: list[str], bar: Any) -> np.ndarray:
    """Some sites' rescaled draws, where respondents have sites of their own.

    With those integrated out, ``A⁻¹`` is the draws' covariance, and a respondent's score is its mean over
    draws. Each side of the sandwich takes these from its own half, so that their noise adds nothing.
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
        chosen = np.unique(np.linspace(0, len(half) - 1, _SCORES).astype(int))
        for point in half[chosen]:
            derivatives = curvature.along(point, directions)
            scores += derivatives.scores / len(chosen)
            prior += derivatives.prior / len(chosen)
            bar.update()
        sides.append((directions, scores, prior))
    (_, scores, prior), (directions, other_scores, _) = sides
    wanted = scores @ other_scores.T + prior @ directions.T
    values = points[:, columns]
    centre = values.mean(axis=0)
    root = np.linalg.cholesky(definite(np.atleast_2d(np.cov(values.T))))
    inverse = np.linalg.inv(root)
    spectrum, axes = np.linalg.eigh(inverse @ (wanted + wanted.T) @ inverse.T / 2)
    stretch = root @ (axes * np.sqrt(np.maximum(spectrum, 0))) @ axes.T @ inverse
    return centre + (values - centre) @ stretch.T
