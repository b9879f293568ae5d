"""The unit in which speed is measured: the paper's recipe, once, in plain jitted JAX.

One parameter vector of the presidential study's size (13 factors, 49 levels), 10,000 ascent steps, and
64 Gumbel-softmax pairs a step. Compilation is left out. Run this file to print it in seconds.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

SIZES = (2, 6, 4, 4, 4, 6, 2, 6, 2, 2, 3, 3, 5)
STEPS, PAIRS = 10_000, 64
STRENGTH, TEMPERATURE, RATE = 0.05, 0.5, 0.1

_FACTOR = np.repeat(np.eye(len(SIZES), dtype=np.float32), SIZES, axis=0)  # [level, factor]
_REFERENCE = _FACTOR @ (1 / _FACTOR.sum(axis=0))


def _softmax(logits: jax.Array) -> jax.Array:
    weights = jnp.exp(logits)
    return weights / (weights @ _FACTOR @ _FACTOR.T)


@jax.jit
def _recipe(main: jax.Array, pair: jax.Array, key: jax.Array) -> jax.Array:
    def objective(logits: jax.Array, key: jax.Array) -> jax.Array:
        noise = jax.random.gumbel(key, (2, PAIRS, len(main)), jnp.float32)
        profiles = _softmax((jnp.stack([logits, 0 * logits])[:, None] + noise) / TEMPERATURE)
        utility = profiles @ main + jnp.sum((profiles @ pair) * profiles, axis=-1) / 2
        policy = _softmax(logits)
        return jax.nn.sigmoid(utility[0] - utility[1]).mean() - STRENGTH * policy @ jnp.log(
            policy / _REFERENCE
        )

    def step(logits: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        return logits + RATE * jax.grad(objective)(logits, key), None

    return _softmax(jax.lax.scan(step, jnp.zeros_like(main), jax.random.split(key, STEPS))[0])


def yardstick(repeats: int = 3) -> float:
    """Seconds: the least of a few runs, which is the strictest unit."""
    rng = np.random.default_rng(0)
    pair = rng.normal(0, 0.01, (len(_FACTOR),) * 2) * (1 - _FACTOR @ _FACTOR.T)
    inputs = (np.float32(rng.normal(0, 0.1, len(_FACTOR))), np.float32(pair + pair.T), jax.random.key(0))
    assert np.isfinite(_recipe(*inputs)).all()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        _recipe(*inputs).block_until_ready()
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    print(f"One yardstick is {yardstick():.2f} s.")
