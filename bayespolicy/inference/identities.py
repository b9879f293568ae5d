"""Whether draws that were made elsewhere are a study's posterior, by Stein's identities.

With ``g`` the gradient of the log posterior at a draw ``x``, integration by parts gives, for any posterior,

    E[g] = 0        E[−(x − E x) g′] = I

The first fails for draws that lie elsewhere, as another study's do. For normal draws the second is their
covariance over the posterior's, so it fails for a prior's, and for any that were widened or narrowed. Each
coordinate is tested, and so is the mean of the diagonal, which no choice of coordinates changes.

A mean-field approximation meets all of those exactly, and errs only off the diagonal. So, with ``D`` the
second identity's error, ``tr D²`` is tested too. Its two factors come from different halves of the draws.

References
----------
Gorham and Mackey (2015). Measuring sample quality with Stein's method. Advances in Neural Information
Processing Systems 28.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from bayespolicy._compile import double_precision
from bayespolicy._errors import InputError, listing
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.inference.convergence import mixing
from bayespolicy.inference.posterior import Posterior
from bayespolicy.programs.density import Density
from bayespolicy.programs.program import Program

FEWEST_DRAWS = 40
_MOST_DRAWS = 2000
_FALSE_ALARM = 0.001
# What a good approximation may be out by, beyond chance: in standard deviations, and as a share of the
# variance, for one coordinate and on average.
_SHIFT = 0.25
_ONE_VARIANCE = 0.3
_MEAN_VARIANCE = 0.1
_DRAWS_FOR_EACH = 10  # coordinate that is whitened


def sampled_density(program: Program, posterior: Posterior, data: Conjoint) -> Density | str:
    """The density that some draws follow: the study's, or that without its weights. Or why there is none."""
    if posterior.size < FEWEST_DRAWS:
        return f"fewer than {FEWEST_DRAWS} draws cannot be checked against the study's posterior"
    if missing := [site.name for site in program.continuous if site.name not in posterior.draws]:
        return f"the draws cannot be checked against the study without those of {listing(missing)}"
    step = -(-posterior.size // _MOST_DRAWS)
    draws = {name: values[:, ::step] for name, values in posterior.draws.items()}
    with double_precision():
        for study in [data] if data.weights is None else [data, replace(data, weights=None)]:
            try:
                density = Density(program, study)
            except InputError:
                return "a numpyro.param or a shared discrete site keeps the draws from being checked"
            fault = _fault(density, density.positions(draws))
            if fault is None:
                return density
    return f"the draws {fault}, so they are not its posterior"


def _fault(density: Density, positions: np.ndarray) -> str | None:
    """How some ``[chain, draw, entry]`` positions break the identities, in the sites that are shared."""
    shared = density.columns(density.shared)
    flat = positions.reshape(-1, density.size)
    heights, gradients = zip(*map(density.value_and_gradient, flat), strict=True)
    x = flat[:, shared]
    if not np.isfinite(heights).all() or not np.ptp(x, axis=0).all():
        return "hold constants, or values that this study rules out"
    g = np.array(gradients)[:, shared]
    x, g = _whitened(x - x.mean(axis=0), g)
    variances = -x * g
    squared = 2 * _ONE_VARIANCE**2 + len(shared) * _MEAN_VARIANCE**2  # of one pair, and of all
    allowed = np.append(np.repeat([_SHIFT, _ONE_VARIANCE], len(shared)), [_MEAN_VARIANCE, squared])
    errors = np.column_stack(
        [g / g.std(axis=0), variances - 1, variances.mean(axis=1) - 1, _squared_errors(x, g)]
    )
    effective = np.fmin(mixing(errors.reshape(*positions.shape[:2], -1))[1], len(errors))
    chance = -ndtri(_FALSE_ALARM / 2 / len(allowed)) * errors.std(axis=0) / np.sqrt(effective)
    broken = ~(np.abs(errors.mean(axis=0)) <= allowed + chance)
    if broken[: len(shared)].any():
        return "lie away from where this study's answers put them"
    return "vary more or less than this study's answers allow" if broken.any() else None


def _squared_errors(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """``[draw]``: ``tr(D₁D₂)``, with ``D₁`` of one draw and ``D₂`` of the other half."""
    found = np.empty(len(x))
    is_early = np.arange(len(x)) < len(x) / 2
    x = np.where(is_early[:, None], x - x[is_early].mean(axis=0), x - x[~is_early].mean(axis=0))
    traces = -np.vecdot(x, g)
    for own, other in ((is_early, ~is_early), (~is_early, is_early)):
        products = np.mean((x[own] @ g[other].T) * (g[own] @ x[other].T), axis=1)
        found[own] = products - traces[own] - traces[other].mean()
    # Each product is in both halves' means, so their spread would understate the error by √2.
    return x.shape[1] + found.mean() + np.sqrt(2) * (found - found.mean())


def _whitened(x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centred draws and their gradients, with the last coordinates uncorrelated, which sharpens the test."""
    first = max(x.shape[1] - len(x) // _DRAWS_FOR_EACH, 0)
    axes, root = np.linalg.qr(x[:, first:])
    return np.hstack([x[:, :first], axes]), np.hstack([g[:, :first], g[:, first:] @ root.T])
