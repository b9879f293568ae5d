"""What the package reads from NumPyro's distributions, whichever way a program wrote them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError
from bayespolicy.data.choices import UNAVAILABLE
from bayespolicy.models.likelihood import SmoothBernoulli
from bayespolicy.programs.quantiles import TABULATED, tabulated_quantiles
from bayespolicy.programs.tracing import Message

_BERNOULLI = dist.BernoulliLogits | dist.BernoulliProbs
_CATEGORICAL = dist.CategoricalLogits | dist.CategoricalProbs
_WRAPPERS = dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution


def unwrap(fn: Any) -> Any:
    """A distribution without the wrappers that only reshape or mask it."""
    while isinstance(fn, _WRAPPERS):
        fn = fn.base_dist
    return fn


def mask_of(fn: Any) -> Array | bool:
    """Where `handlers.mask` lets the entries of a distribution count."""
    if not isinstance(fn, _WRAPPERS):
        return True
    own = _by_entry(fn, fn._mask) if isinstance(fn, dist.MaskedDistribution) else True
    return mask_of(fn.base_dist) & own


def _by_entry(fn: Any, values: Any) -> Any:
    """Values for a distribution's batch, with the axes that `.to_event()` took out of it."""
    axes = fn.event_dim - unwrap(fn).event_dim
    return jnp.reshape(values, jnp.shape(values) + (1,) * axes) if axes else values


def is_binary(fn: Any) -> bool:
    """Whether it is a Bernoulli, or a mixture of them."""
    return isinstance(unwrap(fn).support, type(dist.constraints.boolean))


def n_categories(fn: Any) -> int:
    """The width of a Categorical, or of a mixture of them; 0 for any other distribution."""
    fn = unwrap(fn)
    if isinstance(fn, dist.MixtureSameFamily):
        return n_categories(fn.component_distribution)
    if isinstance(fn, dist.MixtureGeneral):
        return min(map(n_categories, fn.component_distributions))
    return jnp.shape(fn.probs)[-1] if isinstance(fn, _CATEGORICAL) else 0


def logits_of(fn: Any) -> jax.Array:
    """The log odds of a binary distribution, or a categorical one's logits along a last axis."""
    base = unwrap(fn)
    width = n_categories(base)
    if isinstance(base, _BERNOULLI | _CATEGORICAL):
        logits = base.logits
    else:
        each = [base.log_prob(jnp.full(base.shape(), value)) for value in range(width or 2)]
        logits = jnp.stack(each, axis=-1) if width else each[1] - each[0]
    return jnp.broadcast_to(logits, (*fn.shape(), width) if width else fn.shape())


def bare(fn: Any) -> Any:
    """A distribution without its mask. A categorical one has `logits`, however it was written."""
    if n_categories(fn):
        return dist.CategoricalLogits(logits_of(fn), validate_args=False)
    if type(unwrap(fn)) is dist.BernoulliLogits:
        return SmoothBernoulli(logits_of(fn), validate_args=False)
    return unwrap(fn).expand(fn.batch_shape)


def mean_of(fn: Any) -> jax.Array:
    """The outcome's mean. A categorical distribution stands for the ratings 0, 1, 2, ..."""
    if width := n_categories(fn):
        return jax.nn.softmax(logits_of(fn)) @ jnp.arange(width)
    try:
        return jnp.broadcast_to(unwrap(fn).mean, fn.shape())
    except NotImplementedError:
        raise InputError(
            f"NumPyro gives no mean for the site 'outcome', a {type(unwrap(fn)).__name__}, and a policy's "
            "value is the mean rating. Use a distribution that has `.mean`, or subclass this one to add it."
        ) from None


def restricted(fn: Any, available: Array) -> Any:
    """A categorical distribution, given that the choice is among the available alternatives."""
    return dist.Categorical(logits=jnp.where(available, logits_of(fn), UNAVAILABLE)).mask(mask_of(fn))


def is_zero_sum_over_respondents(fn: Any) -> bool:
    """Whether a respondents' site is a ZeroSumNormal along its first axis, and so in no plate."""
    return isinstance(fn, dist.ZeroSumNormal) and not fn.batch_shape


def zero_sum(fn: Any, normal: Array) -> jax.Array:
    """Standard normal numbers as a draw from a ZeroSumNormal: centred along each of its axes, and scaled."""
    for axis in range(-fn.event_dim, 0):
        normal = normal - normal.mean(axis=axis, keepdims=True)
    return jnp.reshape(fn.scale, jnp.shape(fn.scale) + (1,) * fn.event_dim) * normal


def log_prob(site: Message, scaled: bool = True) -> jax.Array:
    """A sample site's log density, by default with any scale that the program put on it."""
    value = jnp.asarray(site["value"], dtype=int if n_categories(site["fn"]) else None)  # ratings are floats
    fn = site["fn"]
    if type(unwrap(fn)) is dist.BernoulliLogits and value.dtype.kind == "i" and not fn.event_shape:
        fn = bare(fn).mask(mask_of(fn))
    density = fn.log_prob(value)
    return site["scale"] * density if scaled and site["scale"] is not None else density


def entries_shape(site: Message) -> tuple[int, ...]:
    """That of an observed site's independent entries, whether a plate or `.to_event()` holds them."""
    shape = jnp.broadcast_shapes(site["fn"].shape(), jnp.shape(site["value"]))
    return shape[: len(shape) - unwrap(site["fn"]).event_dim]


def entry_values(site: Message) -> jax.Array:
    """``[*entry, number]``: what a site observes or, for a `numpyro.factor`, its log density."""
    base = unwrap(site["fn"])
    if isinstance(base, dist.Unit):
        return jnp.broadcast_to(base.log_factor, entries_shape(site))[..., None]
    shape = entries_shape(site)
    return jnp.broadcast_to(site["value"], shape + base.event_shape).reshape(*shape, -1)


def entry_weights(site: Message, scaled: bool = True) -> jax.Array:
    """How much each entry of an observed site counts. One that is empty (NaN) or masked does not."""
    fn = site["fn"]
    empty = jnp.isnan(site["value"]).any(axis=tuple(range(-unwrap(fn).event_dim, 0)))
    scale = _by_entry(fn, site["scale"]) if scaled and site["scale"] is not None else 1.0
    return jnp.broadcast_to((mask_of(fn) & ~empty) * scale, entries_shape(site))


def entry_log_probs(site: Message, scaled: bool = True) -> jax.Array:
    """The log density of each entry of an observed site, times its weight."""
    base = unwrap(site["fn"])
    weights = entry_weights(site, scaled)
    counts = (weights > 0).reshape(weights.shape + (1,) * base.event_dim)
    value = jnp.broadcast_to(site["value"], weights.shape + base.event_shape)
    value = jnp.where(counts, value, 1 if base.support is None else base.support.feasible_like(value))
    return jnp.where(weights > 0, weights * log_prob({"fn": base, "value": value}, scaled=False), 0)


def respondent_log_prob(site: Message, scaled: bool = True) -> jax.Array:
    """``[respondent]``: the log density of a respondents' site."""
    if is_zero_sum_over_respondents(site["fn"]):  # `Density` adds what this leaves out
        site = {**site, "fn": dist.Normal(0, site["fn"].scale)}
    return by_respondent(log_prob(site, scaled))


def by_respondent(values: Array) -> jax.Array:
    """The sum over all axes but the first."""
    return jnp.reshape(values, (len(values), -1)).sum(axis=1)


def placeholder(site: Message) -> jax.Array:
    """A value of the right shape and type for a sample site whose value does not matter."""
    fn = site["fn"]
    discrete = fn.support is not None and fn.support.is_discrete
    return jnp.zeros(fn.shape(site["kwargs"].get("sample_shape", ())), dtype=int if discrete else float)


def from_unconstrained(fn: Any, free: Array) -> tuple[Array, jax.Array]:
    """A respondents' site's value at any numbers of its shape, and each one's log Jacobian.

    A simplex has numbers to spare, which get a standard normal density.
    """
    transform = biject_to(fn.support)
    shape = transform.inverse_shape(fn.shape())
    used, spare = jnp.split(free.reshape(len(free), -1), [math.prod(shape[1:])], axis=1)
    value = transform(used.reshape(shape))
    log_jacobian = by_respondent(transform.log_abs_det_jacobian(used.reshape(shape), value))
    return value, log_jacobian - jnp.sum(spare**2, axis=1) / 2


def from_normal(fn: Any, normal: Array, as_saved: bool = False) -> Array:
    """Turn standard normal numbers into draws from `fn`, so that evenly spread numbers stay evenly spread.

    `as_saved` gives exactly the numbers by which a saved fit recognises its program.
    """
    base = unwrap(fn)
    if isinstance(base, dist.ZeroSumNormal) and not as_saved:
        return zero_sum(base, normal)
    if isinstance(base, TABULATED) and not as_saved:
        return tabulated_quantiles(base, normal)
    if isinstance(base, dist.Normal):
        return base.loc + base.scale * normal
    if isinstance(base, dist.MultivariateNormal):
        return base.loc + jnp.einsum("...ij,...j->...i", base.scale_tril, normal)
    if isinstance(base, dist.TransformedDistribution) and base.event_shape == base.base_dist.event_shape:
        # A plate expands the whole distribution, and not the one that it transforms.
        batch_shape = normal.shape[: normal.ndim - base.event_dim]
        value = from_normal(base.base_dist.expand(batch_shape), normal, as_saved)
        for transform in base.transforms:
            value = transform(value)
        return value
    try:
        return base.icdf(jax.scipy.special.ndtr(normal))
    except (NotImplementedError, ImportError):
        # No quantile function: each respondent's numbers seed an ordinary draw.
        seeds = seed_from(normal.reshape(len(normal), -1)[:, 0])
        return jax.vmap(lambda seed, row: fn.sample(jax.random.key(seed))[row])(seeds, jnp.arange(len(seeds)))


def seed_from(numbers: Array) -> jax.Array:
    """The bits of some floats, as seeds."""
    return jax.lax.bitcast_convert_type(numbers.astype(jnp.float32), jnp.uint32)
