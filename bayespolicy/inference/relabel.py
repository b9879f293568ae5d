"""Undoing label switching among a program's latent classes."""

from functools import partial

import jax
import numpy as np

from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.tasks import Array
from bayespolicy.inference.posterior import Posterior
from bayespolicy.inference.program import Kind, Params, Program


def class_order(program: Program, posterior: Posterior, data: Conjoint) -> np.ndarray:
    """``[chain, draw, class]``: which of each draw's classes plays the part of class 0, 1, ...

    Classes are matched by what they predict, so this holds however a program parameterises them.
    The parts are numbered as in the first draw.
    """
    from scipy.optimize import linear_sum_assignment

    count = program.n_classes
    covariates = {name: np.full(count, data.tasks.covariates[name][0]) for name in program.outcome_covariates}
    kinds = Kind(covariates, np.zeros((count, program.n_noise)), np.arange(count))
    levels = program.design.sample(np.random.default_rng(0), (128, len(program.layout)))
    own = {site.name for site in program.continuous}
    draws = {name: values for name, values in posterior.flat().items() if name not in own}
    with jax.enable_x64():
        predicted = np.asarray(_predicted(program, draws, posterior.fixed, kinds, levels))
    predicted = np.nan_to_num(predicted.reshape(posterior.size, count, -1))
    pivot, order = predicted[0], np.zeros((posterior.size, count), dtype=np.int32)
    for _ in range(20):
        previous = order
        order = np.array([linear_sum_assignment(pivot @ draw.T, maximize=True)[1] for draw in predicted])
        pivot = np.take_along_axis(predicted, order[..., None], axis=1).mean(axis=0)
        if np.array_equal(order, previous):
            break
    return order[:, np.argsort(order[0])].reshape(*posterior.shape, count)


@partial(jax.jit, static_argnums=0)
def _predicted(program: Program, draws: Params, fixed: Params, kinds: Kind, levels: Array) -> Array:
    return jax.lax.map(lambda params: program.mean(program.scores({**fixed, **params}, kinds, levels)), draws)
