"""NumPyro's No-U-Turn sampler, run a few steps at a time so that it shows progress and can be interrupted."""

from typing import Any

import jax
import numpy as np
from numpyro.infer import NUTS

from bayespolicy._errors import InputError
from bayespolicy._progress import progress_bar
from bayespolicy.inference.convergence import chain_warnings
from bayespolicy.inference.density import Density
from bayespolicy.inference.posterior import Posterior, Sampling

_WARMUP = 400
_ATTEMPTS = 20  # at a starting point with a finite density


def sample_nuts(density: Density, sampling: Sampling) -> Posterior:
    """Run the chains one after another."""
    warmup = _WARMUP if sampling.warmup is None else sampling.warmup
    kernel = NUTS(potential_fn=lambda position: -density(position), target_accept_prob=0.85)
    start = jax.jit(lambda key, position: kernel.init(key, warmup, position))

    @jax.jit
    def step(state: Any) -> tuple[Any, dict[str, Any], dict[str, Any]]:
        state = kernel.sample(state, (), {})
        stats = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
        }
        return state, density.constrain(state.z), stats

    rng, kept = np.random.default_rng(sampling.seed), []
    with progress_bar("NUTS", sampling.chains * (warmup + sampling.draws), sampling.progress) as bar:
        for _ in range(sampling.chains):
            state = _finite_start(start, density.size, rng)
            for i in range(warmup + sampling.draws):
                state, *draw = jax.block_until_ready(step(state))
                if i >= warmup:
                    kept.append(jax.device_get(draw))
                bar.update()
    shape = (sampling.chains, sampling.draws)
    draws, stats = jax.tree.map(lambda *rows: np.reshape(rows, (*shape, *rows[0].shape)), *kept)
    return Posterior(draws, stats=stats, warnings=chain_warnings(draws, stats["diverging"]))


def _finite_start(start: Any, size: int, rng: np.random.Generator) -> Any:
    for attempt in range(_ATTEMPTS):
        state = start(jax.random.key(rng.integers(2**31)), rng.uniform(-1, 1, size) * 0.7**attempt)
        if np.isfinite(state.potential_energy) and np.isfinite(state.z_grad).all():
            return state
    raise InputError(
        "The log density is not finite at any starting point. Check that the outcome lies in the support of "
        "the site 'outcome', and that the program's parameters are always valid."
    )
