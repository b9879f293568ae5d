"""The Bayesian Transformer of Jerzak, Chandra and Hazra (2026): a network alone, for pairs of profiles.

One encoder turns a profile's levels into a vector ``φ``. With a head ``h``, a full matchup matrix ``M`` and
its multiplier ``ω``, the log odds that ``a`` beats ``b`` are::

    h′(φ_a − φ_b) + ω (φ_a′ M φ_b − φ_b′ M φ_a)

`fit` puts an independent normal posterior on every weight, by minibatch variational inference. Such a
posterior is only an approximation, so check what it says against `bp.models.Logit`. The paper's size is
``fit(data, width=64, depth=8)``. It does not give its priors, its heads or its pooling: those are ours.

An independent posterior must pay to quieten every weight that adds noise, and in a large network it would
rather ignore the data (Coker, Bruinsma, Burt, Pan and Doshi-Velez 2022, PMLR 151, 5276–5333). So the gates'
prior narrows with the depth, and ``h`` reads only the first few entries of ``φ``, which every layer can fill.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import SVI, TraceMeanField_ELBO, init_to_uniform
from numpyro.infer.autoguide import AutoNormal

import bayespolicy as bp

HEAD_WIDTH = 16  # of one attention head
READ = 8  # the most entries that the utility reads
BATCH = 128  # tasks in one step of the fit
RATE = 0.03  # Adam's, at first


def weights(name: str, *shape: int) -> jax.Array:
    """A standard normal site."""
    return numpyro.sample(name, dist.Normal(0, 1).expand(shape).to_event(len(shape)))


def rms_norm(x: jax.Array) -> jax.Array:
    """Each vector over its root mean square."""
    return x * jax.lax.rsqrt(jnp.mean(x**2, axis=-1, keepdims=True) + 1e-6)


def block(tokens: jax.Array, layer: dict[str, jax.Array]) -> tuple[jax.Array, None]:
    """Self-attention and then a perceptron, each after an RMS norm and behind a learned gate."""
    by_head = (*tokens.shape[:-1], max(tokens.shape[-1] // HEAD_WIDTH, 1), -1)
    query, key, value = (jnp.reshape(rms_norm(tokens) @ each, by_head) for each in layer["attention"][:3])
    scores = jnp.einsum("...fhw,...ghw->...hfg", query, key) / query.shape[-1] ** 0.5
    attended = jnp.einsum("...hfg,...ghw->...fhw", jax.nn.softmax(scores), value).reshape(tokens.shape)
    tokens += layer["gate"][0] * attended @ layer["attention"][3]
    hidden = jax.nn.gelu(rms_norm(tokens) @ layer["up"])
    return tokens + layer["gate"][1] * hidden @ layer["down"], None


def encoded(tasks: bp.Tasks, embedding: jax.Array, layers: dict[str, jax.Array]) -> jax.Array:
    """``[task, alternative, width]``. A factor that a profile does not show has a token of zeros."""
    levels = tasks.levels + np.array(tasks.design.offsets[:-1])
    tokens = embedding[levels] * jnp.take_along_axis(tasks.onehot, levels, axis=-1)[..., None]
    is_deep = len(layers["gate"]) > 1  # a gradient over a whole study then has no room for every layer
    tokens, _ = jax.lax.scan(jax.checkpoint(block) if is_deep else block, tokens, layers)
    return rms_norm(tokens.mean(axis=-2))


@cache
def transformer(width: int = 8, depth: int = 1) -> Callable[..., None]:
    """The program, at one size. A numeric factor counts as its nearest level."""
    if width < 2 or depth < 1 or (width > HEAD_WIDTH and width % HEAD_WIDTH):
        raise bp.InputError(
            f"Give a `depth` from 1, and a `width` from 2 to {HEAD_WIDTH} or a multiple of that."
        )

    def paper_transformer(tasks: bp.Tasks, outcome: Any = None) -> None:
        if tasks.levels.shape[1] != 2 or tasks.offers_none:
            raise bp.InputError("This Transformer is for pairs of profiles. Use `bp.models.Transformer`.")
        embedding = weights("embedding", len(tasks.design.labels), width)
        layers = {
            "attention": weights("attention", depth, 4, width, width) / width**0.5,
            "up": weights("up", depth, width, 2 * width) / width**0.5,
            "down": weights("down", depth, 2 * width, width) / (2 * width) ** 0.5,
            "gate": weights("gate", depth, 2) / depth,
        }
        read = min(width, READ)
        head = weights("head", read) / read**0.5
        matchup = weights("multiplier") * weights("matchup", width, width) / width
        with numpyro.plate("task", tasks.size, subsample_size=min(BATCH, tasks.size)) as rows:
            some, answers = jax.tree.map(lambda values: jnp.asarray(values)[rows], (tasks, outcome))
            a, b = encoded(some, embedding, layers).swapaxes(0, 1)
            logits = (a - b)[:, :read] @ head + jnp.sum(a @ (matchup - matchup.T) * b, axis=-1)
            numpyro.sample("outcome", dist.Bernoulli(logits=logits), obs=answers)

    return paper_transformer


model = transformer()


@partial(jax.jit, static_argnums=(0, 1, 2))
def variational_draws(
    program: Callable[..., None], steps: int, draws: int, key: jax.Array, tasks: bp.Tasks, outcome: Any
) -> dict[str, jax.Array]:
    """Maximise the evidence lower bound with Adam, and draw from the guide."""
    guide = AutoNormal(program, init_loc_fn=init_to_uniform(radius=0.5), init_scale=0.1)
    svi = SVI(program, guide, optax.adam(optax.cosine_decay_schedule(RATE, steps)), TraceMeanField_ELBO())
    fitting, drawing = jax.random.split(key)
    found = svi.run(fitting, steps, tasks, outcome, progress_bar=False)
    return guide.sample_posterior(drawing, found.params, sample_shape=(1, draws))


def fit(
    data: bp.Conjoint, width: int = 8, depth: int = 1, *, steps: int = 3000, draws: int = 200, seed: int = 0
) -> bp.Fit:
    """The program with its variational posterior, which every question takes."""
    if data.weights is not None:
        raise bp.InputError("This fit takes no survey weights. Use `bp.models.Transformer`, which does.")
    program = transformer(width, depth)
    bp.check_model(program, data)
    drawn = variational_draws(program, steps, draws, jax.random.key(seed), data.tasks, data.outcome)
    return bp.Fit.from_draws(program, data, drawn, robust=False)
