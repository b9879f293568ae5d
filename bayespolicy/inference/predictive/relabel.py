"""Undoing label switching among a program's latent classes.

Each draw's classes are permuted to lie nearest a pivot, which is then the mean of the permuted draws:
``order = argmax Σₖ pivot[k]·prediction[order[k]]``, a linear assignment problem.

References
----------
Stephens (2000), "Dealing with label switching in mixture models", JRSS B 62, 795–809.
"""

from dataclasses import replace

import numpy as np

from bayespolicy._arrays import Array, take
from bayespolicy.data.conjoint import Conjoint, population_weights
from bayespolicy.data.design import space_of
from bayespolicy.inference.posterior import Posterior
from bayespolicy.inference.predictive.pointwise import over_draws, shared_draws
from bayespolicy.programs.classes import class_terms
from bayespolicy.programs.program import Agent, Params, Program

_PROBES = 128  # random tasks, on which classes are compared
_MOST_ROUNDS = 20


def class_order(program: Program, posterior: Posterior, data: Conjoint) -> np.ndarray:
    """``[chain, draw, class]``: which of each draw's classes plays the part of class 0, 1, ...

    Classes are matched by what they predict, so this holds however a program parameterises them.
    The parts are numbered as in the first draw.
    """
    from scipy.optimize import linear_sum_assignment

    count = program.n_classes
    covariates = {name: np.full(count, data.tasks.covariates[name][0]) for name in program.outcome_covariates}
    agents = Agent(covariates, np.zeros((count, program.n_noise)), np.arange(count))
    levels = space_of(program.design).sample(np.random.default_rng(0), (_PROBES, len(program.layout)))

    def predict(params: Params) -> Array:
        scores = program.scores({**posterior.fixed, **params}, agents, levels)
        return scores if program.link == "identity" else program.outcome.probability(scores)

    predicted = over_draws(predict, shared_draws(program, posterior.flat()), data)
    predicted = np.nan_to_num(predicted.reshape(posterior.size, count, -1))
    pivot = predicted[0]
    order = np.zeros((posterior.size, count), dtype=np.int32)
    for _ in range(_MOST_ROUNDS):
        previous = order
        order = np.array([linear_sum_assignment(pivot @ draw.T, maximize=True)[1] for draw in predicted])
        pivot = np.take_along_axis(predicted, order[..., None], axis=1).mean(axis=0)
        if np.array_equal(order, previous):
            break
    return order[:, np.argsort(order[0])].reshape(*posterior.shape, count)


def relabelled(program: Program, posterior: Posterior, data: Conjoint) -> Posterior:
    """A built-in model's draws with their classes in one order, from the largest; a user's as they are."""
    sites = [site for site in program.model.class_sites if site in posterior.draws]
    if not sites:
        return posterior
    order = class_order(program, posterior, data)
    some = np.unique(np.linspace(0, posterior.size - 1, 50).astype(int))
    draws = take(posterior.flat(), some)
    weights = np.bincount(data.tasks.respondent, population_weights(data))
    shares = np.exp(over_draws(lambda params: class_terms(program, data, params)[1], draws, data)) @ weights
    shares = np.take_along_axis(shares, order.reshape(posterior.size, -1)[some], axis=1)
    order = order[..., np.argsort(-np.nansum(shares, axis=0))][..., None, :]
    moved = {site: np.take_along_axis(posterior.draws[site], order, axis=-1) for site in sites}
    return replace(posterior, draws={**posterior.draws, **moved})
