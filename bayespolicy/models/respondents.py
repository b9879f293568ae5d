"""Respondents' correlated effects, as `Hierarchical` and `respondent_effects` draw them.

Respondent ``r`` departs from the mean coefficients by ``diag(s) L z_r``, where ``z_r`` is standard normal,
each spread ``s`` is half-normal, and ``LL'`` is a correlation matrix with the LKJ(2) prior [1]_. Covariates
shift the mean by coefficients that share one learned scale.

References
----------
.. [1] Lewandowski, D., Kurowicka, D. and Joe, H. (2009). Generating random correlation matrices based on
   vines and extended onion method. Journal of Multivariate Analysis 100(9), 1989–2001.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayespolicy._arrays import Array
from bayespolicy.data.tasks import Tasks
from bayespolicy.models.builtin import WEAK
from bayespolicy.models.covariates import array_module

SPREAD = 1.5  # of the half-normal prior on each spread
SHIFT = 0.5  # of that on the scale of the covariates' shifts
_LANES = 8  # XLA's products are several times faster when a width is a multiple of this


class Correlated(NamedTuple):
    """One draw of the population and its respondents."""

    spread: Array  # s: [coefficient]
    root: Array  # L
    departures: Array  # [respondent, coefficient]


def sample_correlated(
    tasks: Tasks, width: int, sd: Any, sites: tuple[str, str, str], infer: dict[str, Any] | None = None
) -> Correlated:
    """Sample ``s``, ``L`` and ``z``, under the names in `sites`. `infer` annotates the first."""
    spread_site, root_site, own_site = sites
    spread = numpyro.sample(spread_site, dist.HalfNormal(sd).expand([width]).to_event(1), infer=infer)
    root = numpyro.sample(root_site, dist.LKJCholesky(width, 2.0)) if width > 1 else jnp.eye(1)
    with numpyro.plate("respondent", tasks.n_respondents):
        z = numpyro.sample(own_site, dist.Normal(0.0, 1.0).expand([width]).to_event(1))
    return Correlated(spread, root, spread * (z @ jnp.transpose(root)))


def sample_shifts(
    name: str, shape: tuple[int, int], constant: bool, infer: dict[str, Any] | None = None
) -> Array:
    """``[covariate's column, coefficient]``. With `constant`, the last coefficient is a constant."""
    raw = numpyro.sample(f"{name}_raw", dist.Normal(0.0, 1.0).expand(shape).to_event(2), infer=infer)
    return scaled_shifts(raw, numpyro.sample(f"{name}_scale", dist.HalfNormal(SHIFT)), constant)


def scaled_shifts(raw: Array, scale: Array, constant: bool) -> Array:
    """The constant's shifts are not shrunk with those of the many small effects."""
    is_constant = np.arange(raw.shape[-1]) == raw.shape[-1] - constant
    return raw * (scale * ~is_constant + WEAK * is_constant)


def sd_and_correlation(
    matrix: np.ndarray, spread: Array, root: Array | float, xp: Any
) -> tuple[Array, Array]:
    """Those of ``matrix @ coefficients`` over the respondents. Draws may be on leading axes."""
    loadings = matrix @ (spread[..., None] * root)
    sd = xp.linalg.norm(loadings, axis=-1)
    unit = loadings / xp.where(sd > 0, sd, 1)[..., None]
    return sd, unit @ unit.swapaxes(-1, -2)


def own_utility(tasks: Tasks, features: Array, coefficients: Array) -> Array:
    """``[task, alternative]`` utilities under ``[respondent, feature]`` coefficients."""
    if array_module(tasks) is np:
        counts = np.bincount(tasks.respondent, minlength=tasks.n_respondents)
        if counts.max() * len(counts) <= 3 * tasks.size:
            # One small matrix product for each respondent: several times faster than gathering their effects.
            rank = np.argsort(np.argsort(tasks.respondent, kind="stable"))
            slot = rank - (np.cumsum(counts) - counts)[tasks.respondent]
            width = features.shape[-1]
            padded = -(-width // _LANES) * _LANES if width > _LANES // 2 else width
            stacked = np.zeros((len(counts), padded, counts.max(), features.shape[1]))
            stacked[tasks.respondent, :width, slot] = features.swapaxes(1, 2)
            coefficients = jnp.pad(coefficients, ((0, 0), (0, padded - width)))
            utility = _products(coefficients, stacked.reshape(len(counts), padded, -1))
            utility = utility.reshape(-1, features.shape[1])
            rows = tasks.respondent * counts.max() + slot
            return utility if np.array_equal(rows, np.arange(len(utility))) else utility[rows]
    return jnp.einsum("taw,tw->ta", features, coefficients[tasks.respondent])


def _products(coefficients: Array, features: np.ndarray) -> Array:
    """Each respondent's coefficients times their ``[coefficient, column]`` matrix.

    In a fixed design, all who got one version of the questionnaire share one product.
    """
    versions: dict[bytes, list[int]] = {}
    for respondent, matrix in enumerate(features):
        versions.setdefault(matrix.tobytes(), []).append(respondent)
    groups = list(versions.values())
    most = max(map(len, groups))
    if most < _LANES or most * len(groups) > 2 * len(features):
        return jnp.einsum("rw,rwc->rc", coefficients, features)
    members = np.array([np.resize(group, most) for group in groups])
    products = jnp.einsum("vrw,vwc->vrc", coefficients[members], features[members[:, 0]])
    _, places = np.unique(members, return_index=True)
    return products.reshape(members.size, -1)[places]
