"""Quantiles of the distributions that are built on the gamma, which NumPyro can only draw by rejection.

If ``B`` is Beta(a, b), then ``y = logit B`` has a log density of ``a y − (a + b) log(1 + exp y)``, but for a
constant. That is tabulated once, and every respondent's quantile is read from the table. The others follow::

    Gamma(a, 1)     b exp(y), as b grows
    Dirichlet       independent gammas, over their sum
    Student's t     √ν sinh(y / 2), with a = b = ν / 2
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from bayespolicy._arrays import Array

TABULATED = dist.Beta | dist.Gamma | dist.Dirichlet | dist.StudentT
_POINTS = 257  # of the table, which then errs by about 1e-4 in probability
_TAIL = 1e-9  # the mass that it may leave out
_REACH = 6  # standard deviations, within which a normal has all but that
_LARGE = 1e10  # for b
_LOGITS = (-700, 36)  # beyond which a probability would be rounded to 0 or 1


def tabulated_quantiles(fn: Any, normal: Array) -> jax.Array:
    """The values of one of the `TABULATED` that stand where some standard normal numbers do in theirs."""
    if isinstance(fn, dist.Beta):
        return jax.nn.sigmoid(_logit_beta(fn.concentration1, fn.concentration0, normal).clip(*_LOGITS))
    if isinstance(fn, dist.StudentT):
        y = _logit_beta(fn.df / 2, fn.df / 2, normal)
        return fn.loc + fn.scale * jnp.sqrt(fn.df) * jnp.sinh(y / 2)
    gamma = jnp.exp((_logit_beta(fn.concentration, _LARGE, normal) + jnp.log(_LARGE)).clip(_LOGITS[0]))
    return gamma / (fn.rate if isinstance(fn, dist.Gamma) else gamma.sum(axis=-1, keepdims=True))


def _logit_beta(a: Any, b: Any, normal: Array) -> jax.Array:
    return jnp.vectorize(jnp.interp, signature="(),(k),(k)->()")(normal, *_table(a, b))


@partial(jnp.vectorize, signature="(),()->(k),(k)")
def _table(a: Any, b: Any) -> tuple[jax.Array, jax.Array]:
    """Normal quantiles, and those of ``y``. The grid widens towards the tails, which are exponential."""
    centre = jnp.log((a + 1) / (b + 1))
    scale = jnp.sqrt(1 / (a + 1) + 1 / (b + 1))
    left, right = (jnp.arcsinh(_REACH - jnp.log(_TAIL) / (rate * scale)) for rate in (a, b))
    t = jnp.linspace(-left, right, _POINTS)
    y = centre + scale * jnp.sinh(t)
    mass = jax.nn.softmax(a * y - (a + b) * jax.nn.softplus(y) + jnp.log(jnp.cosh(t)))
    below = jnp.cumsum(mass) - mass / 2  # the trapezoid rule
    return jax.scipy.special.ndtri(below.clip(_TAIL, 1 - _TAIL)), y
