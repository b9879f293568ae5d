"""The distribution of an answer, with unavailable alternatives and ties.

The library applies both for every program. These distributions apply them too, so that a program means the
same under NumPyro's own samplers.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayespolicy._arrays import Array
from bayespolicy.data.outcomes import OutcomeKind
from bayespolicy.data.tasks import Tasks, optional_arrays, outcome_kind

UNAVAILABLE = -1e30  # a logit with the probability 0. Minus infinity would make gradients NaN.


class _WithTies(dist.Distribution):
    """A tie, 0.5, has half the log likelihood of each of the outcomes 0 and 1."""

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return value * super().log_prob(1) + (1 - value) * super().log_prob(0)


class _BernoulliWithTies(_WithTies, dist.BernoulliLogits):
    pass


class _NormalWithTies(_WithTies, dist.Normal):
    pass


def predictor_of(kind: OutcomeKind, utility: Array) -> Array:
    """One profile's utility, the difference between two, or the utilities of several as they are."""
    return kind.predictor(utility) if kind.is_scalar else utility


def logit_likelihood(tasks: Tasks, predictor: Array, outcome: Array | None) -> dist.Distribution:
    """The logit, from a ``[task, ...]`` `predictor_of`."""
    if _has_ties(tasks, outcome):
        return _BernoulliWithTies(predictor)
    return outcome_kind(tasks).distribution(
        predictor if outcome_kind(tasks).is_scalar else _masked(tasks, predictor)
    )


def normal_likelihood(tasks: Tasks, mean: Array, noise: Array, outcome: Array | None) -> dist.Distribution:
    """The model of a rating, or the linear probability model of a pair."""
    return (_NormalWithTies if _has_ties(tasks, outcome) else dist.Normal)(mean, noise)


def with_lapses(tasks: Tasks, predictor: Array, rate: Array) -> Array:
    """The predictor of ``(1 − rate) × the logit's share + rate / the number of possible answers``."""
    if outcome_kind(tasks).is_scalar:
        logits: Array = jnp.stack([predictor, jnp.zeros_like(predictor)], axis=-1)
        answers: Array | int = 2
    else:
        logits = _masked(tasks, predictor)
        answers = tasks.available.sum(axis=-1, keepdims=True)
    rate = jnp.asarray(rate, dtype=float)[..., None]
    mixed = jnp.logaddexp(_log(1 - rate) + jax.nn.log_softmax(logits), _log(rate / answers))
    return mixed[:, 0] - mixed[:, 1] if outcome_kind(tasks).is_scalar else mixed


def outcome_site(tasks: Tasks, likelihood: dist.Distribution, outcome: Array | None) -> None:
    """The site that every program ends with."""
    with numpyro.plate("task", tasks.size):
        numpyro.sample("outcome", likelihood, obs=outcome)


def _has_ties(tasks: Tasks, outcome: Array | None) -> bool:
    """A pair's outcomes are floats only then."""
    return outcome_kind(tasks).is_pair and outcome is not None and jnp.issubdtype(outcome.dtype, jnp.floating)


def _masked(tasks: Tasks, logits: Array) -> Array:
    if optional_arrays(tasks).available is None:
        return logits
    available = tasks.available.reshape(tasks.size, *(1,) * (logits.ndim - 2), -1)
    return jnp.where(available, logits, UNAVAILABLE)


def _log(probability: Array) -> Array:
    """Finite at 0, with a finite gradient, so that a rate may be exactly 0 or 1."""
    return jnp.log(jnp.maximum(probability, np.finfo(np.float32).tiny ** 0.5))
