"""The log likelihood of an answer that is made of logit choices, and its derivatives.

A choice among the alternatives ``A`` has the shares ``p = softmax(s·u)`` over ``A``, where ``u`` holds the
utilities, and the sign ``s`` is −1 if the worst was asked for. It gives each alternative the part ``yⱼ`` of
``n = ∑ yⱼ`` wins, and adds

    value        ∑ yⱼ log pⱼ
    gradient     s (y − n p)
    information  n (diag p − p p′)

References
----------
McFadden, D. (1974). Conditional logit analysis of qualitative choice behavior. In Zarembka, P. (ed.),
Frontiers in Econometrics.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import log_softmax

from bayespolicy._arrays import Array

UNAVAILABLE = -1e30  # a logit with the probability 0. Minus infinity would make gradients NaN.


class LogitChoice(NamedTuple):
    """One choice in each task."""

    chosen: Array  # [task, alternative]: y. A task without this choice has zeros.
    among: Array | bool = True  # [task, alternative]: those that compete, if they are available
    sign: int = 1


class LikelihoodTerms(NamedTuple):
    """Tasks' log likelihoods to second order in their predictors."""

    value: np.ndarray  # [..., task]
    residual: np.ndarray  # [..., task, choice, alternative]: the gradient
    variance: np.ndarray  # the same shape: n p, or the information of a lone predictor
    shares: np.ndarray | None = None  # the same shape: p, if there are several predictors


def choice_log_likelihood(choices: Sequence[LogitChoice], logits: Array) -> jax.Array:
    """``[...]``, in JAX, from ``[..., alternative]`` logits in which some may be `UNAVAILABLE`."""
    available = logits > UNAVAILABLE / 2
    total = jnp.zeros((), logits.dtype)
    for chosen, among, sign in choices:
        log_shares = jax.nn.log_softmax(jnp.where(available & among, sign * logits, UNAVAILABLE))
        total += jnp.sum(chosen * log_shares, axis=-1)
    return total


def choice_derivatives(
    choices: Sequence[LogitChoice], utility: np.ndarray, available: Array
) -> LikelihoodTerms:
    """In NumPy, at ``[..., task, alternative]`` utilities."""
    chosen = np.stack([choice.chosen for choice in choices], axis=1)
    competing = np.stack([available & choice.among for choice in choices], axis=1)
    signs = np.array([[choice.sign] for choice in choices])
    log_shares = log_softmax(np.where(competing, signs * utility[..., None, :], UNAVAILABLE), axis=-1)
    shares = np.exp(log_shares)
    expected = chosen.sum(axis=-1, keepdims=True) * shares
    return LikelihoodTerms(
        (chosen * log_shares).sum(axis=(-2, -1)), signs * (chosen - expected), expected, shares
    )
