"""The Transformer's encoder, as a function of one vector of standard normal weights."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, batch_size, in_traced_batches, n_numbers

if TYPE_CHECKING:
    from equinox import nn

RANK = 6  # of the bilinear term
_LARGEST_BATCH = 512  # profiles


class Shape(NamedTuple):
    """All that fixes an encoder's layers."""

    sizes: tuple[int, ...]  # each factor's tokens: its levels, or 1 if it is numeric
    covariates: int
    width: int
    depth: int
    numeric: tuple[int, ...] = ()  # the positions of the numeric factors


class _Layers(NamedTuple):
    """Equinox's modules. Saved fits depend on their order."""

    embedding: "nn.Embedding"  # the factors' tokens, and then a direction for each numeric one
    blocks: "tuple[tuple[nn.MultiheadAttention, nn.MLP], ...]"
    readout: "nn.MLP"  # joins a profile to its respondent's covariates
    projection: "nn.Linear"  # into the space of the bilinear term


def n_weights(shape: Shape) -> int:
    """The length of the vector of weights."""
    return n_numbers(_skeleton(shape)[0])


def encode(
    shape: Shape, weights: Array, levels: Array, values: Array, shown: Array | None, covariates: Array
) -> tuple[Array, Array]:
    """Each profile's representation, ``[task, alternative, width]``, and its projection to `RANK` numbers.

    Covariates join after the attention layers, so those run once for a profile, whoever judges it. A factor
    that is not `shown` has the mean of its levels' tokens, as it has the mean of their part-worths. A numeric
    factor's token moves along a line with its standardised value, which is among `values`.
    """
    import equinox as eqx  # slow to import

    layers = eqx.combine(_dealt(shape, weights), _skeleton(shape)[1])
    norm = eqx.nn.RMSNorm(shape.width, use_weight=False, use_bias=False)
    embedding, directions = jnp.split(layers.embedding.weight, [sum(shape.sizes)])
    has_levels = ~np.isin(np.arange(len(shape.sizes)), shape.numeric)
    profiles = levels * has_levels + np.cumsum([0, *shape.sizes[:-1]], dtype=np.int32)
    if shown is not None:
        means = jnp.stack([part.mean(axis=0) for part in jnp.split(embedding, np.cumsum(shape.sizes)[:-1])])
        profiles = jnp.where(shown[:, None], profiles, len(embedding) + np.arange(len(means)))
        embedding = jnp.concatenate([embedding, means])

    def pooled(described: tuple[Array, Array]) -> Array:
        profile, numbers = described
        tokens = embedding[profile]
        if shape.numeric:
            tokens = tokens.at[np.array(shape.numeric)].add(numbers[:, None] * directions)
        for attention, feed_forward in layers.blocks:
            normed = jax.vmap(norm)(tokens)
            tokens = tokens + attention(normed, normed, normed)
            tokens = tokens + jax.vmap(feed_forward)(jax.vmap(norm)(tokens))
        return norm(tokens.mean(axis=0))

    def represented(profile: jax.Array, covariates: Array) -> tuple[Array, Array]:
        state = norm(profile + layers.readout(jnp.concatenate([profile, covariates])))
        return state, layers.projection(state)

    profiles = profiles.reshape(-1, len(shape.sizes))
    described = (profiles, values.reshape(len(profiles), len(shape.numeric)).astype(embedding.dtype))
    factors = len(shape.sizes)
    size = batch_size(shape.depth * factors * (factors + 2 * shape.width), _LARGEST_BATCH)
    states = in_traced_batches(jax.vmap(pooled), described, size).reshape(*levels.shape[:2], shape.width)
    return jax.vmap(jax.vmap(represented, (0, None)))(states, covariates)


def _dealt(shape: Shape, weights: Array) -> Any:
    """The layers' arrays, each scaled so that a layer keeps the size of its input."""
    leaves, structure = jax.tree.flatten(_skeleton(shape)[0])
    parts = jnp.split(weights, np.cumsum([math.prod(leaf.shape) for leaf in leaves])[:-1])
    scales = [leaf.shape[1] ** -0.5 if len(leaf.shape) == 2 else 0.3 for leaf in leaves]
    scales[0] = 1.0  # the embedding
    filled = [scales[i] * parts[i].reshape(leaf.shape) for i, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, filled)


@lru_cache(maxsize=16)
def _skeleton(shape: Shape) -> tuple[Any, Any]:
    """The shapes of the layers' arrays, and all the rest of them."""
    import equinox as eqx

    width = shape.width
    heads = next(count for count in range(max(width // 16, 1), 0, -1) if width % count == 0)

    def build() -> _Layers:
        key = jax.random.key(0)  # only the shapes are kept

        def mlp(inputs: int) -> eqx.nn.MLP:
            return eqx.nn.MLP(inputs, width, 2 * width, 1, jax.nn.silu, key=key)

        block = (eqx.nn.MultiheadAttention(heads, width, inference=True, key=key), mlp(width))
        return _Layers(
            eqx.nn.Embedding(sum(shape.sizes) + len(shape.numeric), width, key=key),
            (block,) * shape.depth,
            mlp(width + shape.covariates),
            eqx.nn.Linear(width, RANK, use_bias=False, key=key),
        )

    return eqx.partition(eqx.filter_eval_shape(build), lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
