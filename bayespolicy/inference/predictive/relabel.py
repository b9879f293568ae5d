"""Undoing label switching among a program's latent classes.

Each draw's classes are permuted to lie nearest a pivot, which is then the mean of the permuted draws:
``order = argmax Σₖ pivot[k]·signature[order[k]]``, a linear assignment problem. A class's signature is what
it predicts, and each respondent's probability of being in it, less their mean so that size does not decide.
Classes that read different factors, as when one ignores the price, differ by definition, and never trade
places.

References
----------
Stephens (2000), "Dealing with label switching in mixture models", JRSS B 62, 795–809.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, evenly_spaced, joined, take
from bayespolicy.data.conjoint import Conjoint, population_weights, sample_frame
from bayespolicy.data.design import space_of
from bayespolicy.inference.posterior import Posterior
from bayespolicy.inference.predictive.membership import given_answers
from bayespolicy.inference.predictive.pointwise import over_draws, shared_draws
from bayespolicy.programs.classes import class_terms
from bayespolicy.programs.distributions import log_prob
from bayespolicy.programs.program import Agent, Params, Program

_PROBES = 128  # random tasks, on which classes are compared
_RESPONDENTS = 8  # who share those, since classes may be alike at some values of the covariates
_MEMBERS = 1000  # the most respondents whose probabilities are in a signature
_SIZING_DRAWS = 50  # from which the classes' shares are found
_CHANGED_DRAWS = 10  # which show the factors that a class reads
_MOST_ROUNDS = 20
_MOST_CANDIDATES = 256  # ways in which the sites' axes might run over the classes


def class_order(program: Program, posterior: Posterior, data: Conjoint) -> np.ndarray:
    """``[chain, draw, class]``: which of each draw's classes plays the part of class 0, 1, ...

    Classes are matched by their signatures, so this holds however a program parameterises them.
    The parts are numbered as in the first draw.
    """
    count = program.n_classes
    predicted, barred = _probed(program, posterior, data)
    signatures = np.concatenate([members(program, posterior, data), predicted], axis=-1)
    pivot = signatures[0]
    order = np.zeros((posterior.size, count), dtype=np.int32)
    for _ in range(_MOST_ROUNDS):
        previous = order
        order = np.array([_nearest(draw, pivot, barred) for draw in signatures])
        pivot = np.take_along_axis(signatures, order[..., None], axis=1).mean(axis=0)
        if np.array_equal(order, previous):
            break
    return order[:, np.argsort(order[0])].reshape(*posterior.shape, count)


def matching(
    program: Program, posterior: Posterior, data: Conjoint, order: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """``[class]``: which class, under a ``[draw, class]`` order, has each row of some `members`."""
    found = np.take_along_axis(members(program, posterior, data), order[..., None], axis=1).mean(axis=0)
    return _nearest(found, wanted, _probed(program, posterior, data)[1])


def renumbered(program: Program, posterior: Posterior, data: Conjoint, order: np.ndarray) -> Posterior | None:
    """The draws with their classes in another order, if they lie along axes of the sites."""
    if posterior.gaussian is not None:
        return None
    sites = [site for site in program.model.class_sites if site in posterior.draws]
    axes = dict.fromkeys(sites, 1) or _class_axes(program, posterior, data)
    if not axes:
        return None
    both = (posterior.draws, posterior.before_rescaling().draws)
    draws, unscaled = (_permuted(each, axes, order[None, None]) for each in both)
    return replace(posterior, draws=draws, unscaled={name: unscaled[name] for name in posterior.unscaled})


def _nearest(signatures: np.ndarray, pivot: np.ndarray, barred: np.ndarray) -> np.ndarray:
    from scipy.optimize import linear_sum_assignment

    return np.asarray(linear_sum_assignment(pivot @ signatures.T + barred, maximize=True)[1])


def members(program: Program, posterior: Posterior, data: Conjoint) -> np.ndarray:
    """``[draw, class, respondent]`` centred probabilities. Own variables without draws are held fixed."""
    noise = np.random.default_rng(0).normal(size=(data.n_respondents, program.n_noise))
    some = evenly_spaced(data.n_respondents, _MEMBERS)
    chances = given_answers(program, posterior.flat(), posterior.fixed, data, noise=noise, who=some)
    return np.nan_to_num(chances - chances.mean(axis=-1, keepdims=True))


def _probed(program: Program, posterior: Posterior, data: Conjoint) -> tuple[np.ndarray, np.ndarray]:
    """``[draw, class, probe]`` predictions, and ``[class, class]``: −∞ if two read other factors, else 0."""
    count = program.n_classes
    frame = sample_frame(data)
    examples, _ = frame.distinct(program.outcome_covariates)
    rows = examples[evenly_spaced(len(examples), _RESPONDENTS)]
    covariates = {name: frame.covariates[name][rows] for name in program.outcome_covariates}
    shape = (len(rows), _PROBES // len(rows), len(program.layout))
    levels = space_of(program.design).sample(np.random.default_rng(0), shape)

    def predict(row: tuple[Params, Array]) -> Array:
        """With one factor's levels taken from other tasks or, for −1, with none."""
        params, changed = row

        def of_one(own: Mapping[str, Array], tasks: Array) -> Array:
            alike = {name: jnp.full(count, value) for name, value in own.items()}
            agents = Agent(alike, np.zeros((count, program.n_noise)), np.arange(count))
            return program.scores({**posterior.fixed, **params}, agents, tasks)

        shown = jnp.where(np.arange(levels.shape[-1]) == changed, np.roll(levels, 1, axis=1), levels)
        scores = jax.vmap(of_one, out_axes=1)(covariates, shown)
        if program.link == "identity":  # on the scale of a choice, whose standard deviation is a half
            return scores / (2 * np.std(data.outcome) or 1)
        return program.outcome.probability(scores)

    some, factors = np.meshgrid(evenly_spaced(posterior.size, _CHANGED_DRAWS), np.arange(levels.shape[-1]))
    draws = take(shared_draws(program, posterior.flat()), np.append(np.arange(posterior.size), some))
    found = over_draws(predict, (draws, np.append(np.full(posterior.size, -1), factors)), data)
    plain, changed = np.split(np.nan_to_num(found.reshape(len(found), count, -1)), [posterior.size])
    moves = ~np.isclose(changed.reshape(plain[some].shape), plain[some], rtol=1e-10, atol=1e-12)
    reads = moves.any(axis=(1, 3)).T
    return plain, np.where((reads[:, None] == reads).all(axis=-1), 0, -np.inf)


def relabelled(program: Program, posterior: Posterior, data: Conjoint) -> Posterior:
    """The draws with their classes in one order, which in a built-in model is from the largest."""
    sites = [site for site in program.model.class_sites if site in posterior.draws]
    if not sites:
        return _by_symmetry(program, posterior, data)
    order = class_order(program, posterior, data)
    some = evenly_spaced(posterior.size, _SIZING_DRAWS)
    draws = take(posterior.flat(), some)
    weights = np.bincount(data.tasks.respondent, population_weights(data))
    shares = np.exp(over_draws(lambda params: class_terms(program, data, params)[1], draws, data)) @ weights
    shares = np.take_along_axis(shares, order.reshape(posterior.size, -1)[some], axis=1)
    order = order[..., np.argsort(-np.nansum(shares, axis=0))]
    return replace(posterior, draws=_permuted(posterior.draws, dict.fromkeys(sites, 1), order))


def _by_symmetry(program: Program, posterior: Posterior, data: Conjoint) -> Posterior:
    """A user's chains, if their labels have switched and permuting some axes of the sites undoes that."""
    complete = all(site.name in posterior.draws for site in program.continuous)
    if not (program.discrete and posterior.markov and complete):
        return posterior
    order = class_order(program, posterior, data)
    axes = None if (order == order[0, 0]).all() else _class_axes(program, posterior, data)
    return replace(posterior, draws=_permuted(posterior.draws, axes, order)) if axes else posterior


def _class_axes(program: Program, posterior: Posterior, data: Conjoint) -> dict[str, int] | None:
    """By site, the axis whose permutation permutes the classes' log joint densities, priors included."""
    count = program.n_classes
    choices = [
        [(site.name, a) for a, size in enumerate(site.shape) if size == count] for site in program.sites
    ]
    every = itertools.islice(itertools.product(*([*own, None] for own in choices)), _MOST_CANDIDATES)
    candidates = [dict(filter(None, each)) for each in every]
    # A rotation and a swap make all permutations. The first order changes nothing.
    orders = np.array([[np.arange(count), np.roll(np.arange(count), 1), [1, 0, *range(2, count)]]])
    draw = {name: values[:1, :1].repeat(3, axis=1) for name, values in posterior.draws.items()}

    def densities(params: Params) -> Array:
        trace = program.run(params, data.tasks)
        prior = sum(log_prob(trace[site.name]).sum() for site in program.sites)
        pointwise, own = class_terms(program, data, params)
        return prior + pointwise.sum(axis=1) + own.sum(axis=1)

    tried = joined(take(_permuted(draw, axes, orders), 0) for axes in candidates)
    found = over_draws(densities, tried, data).reshape(len(candidates), 3, count)
    holds = np.isclose(found, found[0, 0][orders], rtol=1e-10, atol=0).all(axis=(1, 2))
    return candidates[holds.argmax()] if holds.any() else None


def _permuted(
    draws: Mapping[str, np.ndarray], axes: dict[str, int], order: np.ndarray
) -> dict[str, np.ndarray]:
    """``[chain, draw, ...]`` draws, with some sites' axes in a ``[chain, draw, class]`` order."""
    moved = {}
    for name, axis in axes.items():
        others = [2 + other for other in range(draws[name].ndim - 2) if other != axis]
        moved[name] = np.take_along_axis(draws[name], np.expand_dims(order, others), 2 + axis)
    return {**draws, **moved}
