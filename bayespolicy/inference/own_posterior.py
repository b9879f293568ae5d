"""Respondents' own variables, given their own answers, in a fit that has survey weights.

A respondent with the weight ``w`` counts as ``w`` people, so the sampler drew their variables from
``p(z | answers, θ)^w``, which is too narrow or too wide by ``√w``. Each draw is rescaled by that much, and
then takes a few steps of Hamiltonian Monte Carlo on ``p(z | answers, θ)`` itself. Given ``θ`` respondents are
independent, so all move at once and each accepts a step on their own.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._compile import double_precision
from bayespolicy._errors import InputError, WarningRecord
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.inference.posterior import Posterior
from bayespolicy.inference.predictive.pointwise import over_draws
from bayespolicy.programs.density import Density
from bayespolicy.programs.program import Program

WEIGHTS_NOT_IN_DRAWS = WarningRecord(  # of draws that were made elsewhere, which then need none of this
    "weights_not_in_draws",
    "The draws are taken as given: survey weights apply only to the population behind values. To "
    "weight the model too, fit it with `bp.fit`.",
)
_TRAJECTORIES = 4
_LEAPFROGS = 4
_STEPS = (0.1, 0.5)  # the range of step sizes, in posterior standard deviations


def unweighted_own(program: Program, posterior: Posterior, data: Conjoint, seed: int) -> Posterior:
    """The posterior, with its draws of the shared sites as they are."""
    if program.tied:
        raise InputError(
            "The program ties its respondents' own variables together, as centring does, so with survey "
            "weights no respondent has a posterior of their own. Leave the centring out, or the weights."
        )
    with double_precision():
        density = Density(program, data)
        positions = density.positions(posterior.draws).reshape(posterior.size, -1)
    places = density.own_columns
    centre = positions[:, places].mean(axis=0)
    spread = (positions[:, places] - centre) * np.sqrt(density.weights)[:, None]
    covariance = np.einsum("dra,drb->rab", spread, spread, optimize=True) / posterior.size
    identity = np.eye(places.shape[1])
    root = np.linalg.cholesky(covariance * (1 + identity * len(identity) / posterior.size) + 1e-12 * identity)

    def one(row: tuple[Array, Array, Array]) -> Array:
        position, start, draw = row

        def placed(white: Array) -> Array:
            own = centre + start + jnp.einsum("rab,rb->ra", root, white)
            return jnp.asarray(position).at[places].set(own)

        def log_density(white: Array) -> tuple[Array, Array]:
            each = density.parts(placed(white))[1] / density.weights
            return each.sum(), each

        return placed(_moved(jax.grad(log_density, has_aux=True), places.shape, jax.random.key(draw)))

    seeds = np.random.default_rng([seed, 7]).integers(2**62, size=posterior.size)
    moved = over_draws(one, (positions, spread, seeds), data)
    with double_precision():
        draws = density.draws(moved.reshape(*posterior.shape, -1))
    return replace(posterior, draws={**posterior.draws, **{name: draws[name] for name in density.own}})


def _moved(gradient: Callable[[Array], tuple[Array, Array]], shape: tuple[int, ...], key: Array) -> Array:
    """``[respondent, variable]``, from 0. `gradient` also gives each respondent's log density."""

    def trajectory(state: Any, key: Array) -> tuple[Any, None]:
        keys = jax.random.split(key, 3)
        momentum = jax.random.normal(keys[0], shape)
        step = jax.random.uniform(keys[1], (shape[0], 1), minval=_STEPS[0], maxval=_STEPS[1])

        def leapfrog(_: int, moving: tuple[Array, ...]) -> tuple[Array, ...]:
            point, slope, _height, momentum = moving
            momentum = momentum + step / 2 * slope
            point = point + step * momentum
            slope, height = gradient(point)
            return point, slope, height, momentum + step / 2 * slope

        *end, last = jax.lax.fori_loop(0, _LEAPFROGS, leapfrog, (*state, momentum))
        gain = end[2] - state[2] - jnp.sum(last**2 - momentum**2, axis=1) / 2
        accepted = jnp.log(jax.random.uniform(keys[2], gain.shape)) < gain
        return tuple(jnp.where(accepted, new.T, old.T).T for new, old in zip(end, state, strict=True)), None

    start = jnp.zeros(shape)
    (point, *_), _ = jax.lax.scan(trajectory, (start, *gradient(start)), jax.random.split(key, _TRAJECTORIES))
    return point
