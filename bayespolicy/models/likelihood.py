"""The distribution of an answer, with unavailable alternatives and composite answers, such as ties.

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
from bayespolicy.data.choices import UNAVAILABLE
from bayespolicy.data.outcomes import OutcomeKind
from bayespolicy.data.tasks import Tasks, optional_arrays, outcome_kind


class SmoothBernoulli(dist.BernoulliLogits):
    """NumPyro's has the wrong derivatives at a logit of exactly 0, where a search for the mode starts."""

    def log_prob(self, value: Any) -> Array:
        """Minus infinity unless the value is 0 or 1."""
        possible = (value == 0) | (value == 1)
        return jax.nn.log_sigmoid(self.logits * (2.0 * value - 1)) + jnp.where(possible, 0, -jnp.inf)


class CompositeAnswers(dist.Distribution):
    """The likelihood of a kind's composite answers, given the distribution of its plain ones."""

    pytree_data_fields = ("plain",)
    pytree_aux_fields = ("kind",)

    def __init__(self, kind: OutcomeKind, plain: dist.Distribution) -> None:
        self.kind = kind
        self.plain = plain
        super().__init__(plain.batch_shape, () if kind.is_scalar else (kind.alternatives,))

    @property
    def support(self) -> Any:
        """Any numbers: the reader has checked them."""
        return dist.constraints.independent(dist.constraints.real, self.event_dim)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """``[task]``."""
        return self.kind.log_likelihood(self.plain, value)


def predictor_of(tasks: Tasks, utility: Array) -> Array:
    """One profile's utility, the difference between two, or the utilities of several as they are."""
    kind = outcome_kind(tasks)
    return kind.predictor(utility) if kind.is_scalar else utility


def answer_distribution(tasks: Tasks, predictor: Array, noise: Array | None, outcome: Array | None) -> Any:
    """The logit or, with `noise`, the linear model, at what `predictor_of` gives."""
    kind = outcome_kind(tasks)
    plain: dist.Distribution
    if noise is not None:
        plain = dist.Normal(kind.even + predictor, noise)
    elif kind.is_scalar:
        plain = SmoothBernoulli(predictor)
    else:
        plain = dist.CategoricalLogits(_masked(tasks, predictor))
    return CompositeAnswers(kind, plain) if outcome is not None and kind.is_composite(outcome) else plain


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


def outcome_site(tasks: Tasks, predictor: Array, noise: Array | None, outcome: Array | None) -> None:
    """The site that every program ends with."""
    with numpyro.plate("task", tasks.size):
        numpyro.sample("outcome", answer_distribution(tasks, predictor, noise, outcome), obs=outcome)


def _masked(tasks: Tasks, logits: Array) -> Array:
    if optional_arrays(tasks).available is None:
        return logits
    return jnp.where(tasks.available, logits, UNAVAILABLE)


def _log(probability: Array) -> Array:
    """Finite at 0, with a finite gradient, so that a rate may be exactly 0 or 1."""
    return jnp.log(jnp.maximum(probability, np.finfo(np.float32).tiny ** 0.5))
