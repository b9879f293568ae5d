"""What makes one respondent's answers alike, where a model treats them as independent.

Each answer has a standard normal error ``e``, with an entry for each alternative of a larger choice, and is
the model's own quantile at that error. So every task keeps the distribution that the model gives it, and a
refit has the same truth. But a respondent's errors share some tastes ``b ~ N(0, Ω)``: a Gaussian copula, ::

    e = X b + noise

where ``X`` holds the task's main effects. By Stein's lemma the residual ``r`` has the covariance ``A X Ω``
with ``b``, where ``A = Cov(answer, e)``. Two tasks of one respondent then have, to first order, ::

    E[r₁ r₂′] = A₁ X₁ Ω X₂′ A₂′

which gives ``Ω`` by the method of moments.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.special import log_ndtr, ndtri

from bayespolicy._arrays import Array, from_spectrum
from bayespolicy.data.conjoint import as_shown
from bayespolicy.data.tasks import Tasks, outcome_kind
from bayespolicy.inference.covariance.design_effect import TASKS, can_be_alike, design_effect
from bayespolicy.inference.fitted import Fitted
from bayespolicy.models.coding import main_features
from bayespolicy.programs.distributions import from_normal, is_binary, logits_of, unwrap

_MOST_SHARED = 0.98  # of an error's variance
_NODES = 40  # of Gauss-Hermite quadrature
_QUANTILES = 64  # draws of a rating that is not normal, among which its error picks one by rank
_EDGE = 1e-12


def features(tasks: Tasks) -> np.ndarray:
    """``[task, entry, feature]``: ``X``."""
    mains = np.asarray(main_features(tasks, np), dtype=float)
    if outcome_kind(tasks).is_scalar:
        predictor = outcome_kind(tasks).predictor(mains.swapaxes(1, 2))
        return np.asarray(predictor / np.sqrt(mains.shape[1]))[:, None]  # a pair's error is two profiles'
    offered = np.asarray(tasks.available)[..., None]
    return np.asarray(offered * (mains - mains.mean(axis=1, keepdims=True, where=offered)))


def sensitivity(mean: np.ndarray, sd: float | None) -> np.ndarray:
    """``[..., entry, entry]``: ``A``.

    In a larger choice the errors are taken to Gumbel's distribution. An alternative with the share ``p`` then
    wins with the probability ``Φ(e)^(1/p − 1)``, and the others lose in proportion to their shares.
    """
    if sd is not None:
        return np.full((*mean.shape, 1), sd)
    share = mean.clip(_EDGE, 1 - _EDGE)
    if mean.shape[-1] == 1:
        return np.asarray(np.exp(-(ndtri(share) ** 2) / 2) / np.sqrt(2 * np.pi))[..., None]
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    own = np.exp((1 / share - 1)[..., None] * log_ndtr(nodes)) @ (nodes * weights) / weights.sum()
    return np.asarray((np.eye(mean.shape[-1]) - share[..., None]) * (own / (1 - share))[..., None, :])


def estimated_tastes(fit: Fitted) -> np.ndarray | None:
    """``[feature, taste]``: a root of ``Ω``, if a respondent's answers are clearly alike."""
    if fit.prior_only or fit.program.obstacle or not can_be_alike(fit.data):
        return None
    rows = as_shown(fit.data).rows
    rows = rows[np.argsort(fit.data.tasks.respondent[rows], kind="stable")[:TASKS]]
    tasks = fit.data.tasks.take(rows)
    mean, residual, sd = fit.residuals
    slopes = sensitivity(mean[rows], sd) @ features(tasks)
    scores = np.einsum("tef,te->tf", slopes, residual[rows])
    if not scores.size or design_effect(scores, tasks.respondent) is None:
        return None
    whiten = from_spectrum(np.einsum("tef,teg->fg", slopes, slopes) / tasks.size, -0.5)
    scores = (scores - scores.mean(axis=0)) @ whiten
    own = np.split(scores, np.flatnonzero(np.diff(tasks.respondent)) + 1)
    crossed = np.stack([np.outer(each.sum(axis=0), each.sum(axis=0)) - each.T @ each for each in own])
    pairs = sum(len(each) * (len(each) - 1) for each in own)
    moments = _shrunk(crossed.sum(axis=0) / pairs, len(own) * crossed.var(axis=0) / pairs**2)
    spectrum, axes = np.linalg.eigh(moments)
    # Noise spreads the eigenvalues. So all are lowered alike, until the positive ones have the sum of all.
    lowered = (np.cumsum(spectrum[::-1]) - max(spectrum.sum(), 0)) / np.arange(1, len(spectrum) + 1)
    kept = (spectrum - lowered.max()).clip(0)
    return np.asarray(whiten @ (axes * np.sqrt(kept))[:, kept > 0])


def _shrunk(moments: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The covariances between tastes, less the share of their squares that is sampling variance."""
    between = ~np.eye(len(moments), dtype=bool)
    noise = variance[between].sum() / max(np.sum(moments[between] ** 2), _EDGE)
    return np.where(between, max(1 - noise, 0) * moments, moments)


def loadings(columns: np.ndarray, tastes: np.ndarray) -> np.ndarray:
    """``[..., entry, taste]``, from some tasks' `features`. Tastes never make up all of an error."""
    shared = min(columns.shape[-1], len(tastes))  # only one of them may have a constant, which comes last
    loads = columns[..., :shared] @ tastes[:shared]
    largest = np.linalg.eigvalsh(loads @ loads.swapaxes(-1, -2))[..., -1:, None]
    return np.asarray(loads / np.sqrt(np.maximum(largest / _MOST_SHARED, 1)))


class Errors(NamedTuple):
    """The errors of some tasks: ``shared + spread @ standard normal numbers``."""

    shared: Array  # [task, entry]
    spread: Array  # [task, entry, entry]

    @classmethod
    def drawn(cls, tasks: Tasks, tastes: np.ndarray, rng: np.random.Generator) -> "Errors":
        """For new respondents."""
        loads = loadings(features(tasks), tastes)
        own = rng.standard_normal((tasks.n_respondents, tastes.shape[1]))[tasks.respondent]
        left = np.eye(loads.shape[1]) - loads @ loads.swapaxes(1, 2)
        return cls(np.einsum("teb,tb->te", loads, own), np.linalg.cholesky(left))


@dataclass(frozen=True)
class AlikeAnswers:
    """A NumPyro distribution of plain answers, sampled through the copula."""

    site: Any
    errors: Errors
    is_scalar: bool

    @property
    def logits(self) -> jax.Array:
        """Those of the distribution."""
        return logits_of(self.site)

    def sample(self, key: jax.Array, shape: tuple[int, ...] = ()) -> Array:
        """``[*shape, task]``: answers by the same respondents."""
        key, other = jax.random.split(key)
        noise = jax.random.normal(key, (*shape, *self.errors.shared.shape))
        errors = self.errors.shared + jnp.einsum("tef,...tf->...te", self.errors.spread, noise)
        if not self.is_scalar:
            return jnp.argmax(self.logits - jnp.log(-jax.scipy.special.log_ndtr(errors)), axis=-1)
        uniform = jax.scipy.special.ndtr(errors[..., 0])
        if is_binary(self.site):
            return (uniform > jax.nn.sigmoid(-self.logits)).astype(int)
        if isinstance(unwrap(self.site), dist.Normal):
            return from_normal(self.site, errors[..., 0])
        ranked = jnp.sort(self.site.sample(other, (_QUANTILES,)), axis=0)
        return ranked[
            jnp.minimum(uniform * _QUANTILES, _QUANTILES - 1).astype(int), jnp.arange(len(ranked.T))
        ]
