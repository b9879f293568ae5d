"""Running a program on its study in every draw, and the log likelihoods that model checks need."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, batch_size, in_batches, n_rows, take
from bayespolicy._compile import double_precision, jit
from bayespolicy._errors import InputError, listing, warn
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.tasks import Tasks
from bayespolicy.inference.posterior import Posterior
from bayespolicy.programs.classes import class_log_joint, class_terms
from bayespolicy.programs.density import Density
from bayespolicy.programs.dependencies import find_dependencies
from bayespolicy.programs.distributions import entry_weights
from bayespolicy.programs.fingerprints import run_once
from bayespolicy.programs.program import Params, Program
from bayespolicy.programs.quasirandom import normal_points
from bayespolicy.programs.tracing import unshared

_POINTS = 128  # at which a respondent's own variables are integrated out
_FEW_POINTS = 8  # effective ones


def draws_at_a_time(tasks: Tasks) -> int:
    """How many draws a program may be run for at once, on some tasks."""
    return batch_size(tasks.is_none.size * len(tasks.design.labels))


def over_draws(function: Callable[[Any], Any], draws: Any, data: Conjoint) -> Any:
    """Map a function over the first axis of `draws`, in batches that suit the study's size."""
    size = min(draws_at_a_time(data.tasks), n_rows(draws))
    with double_precision():
        return in_batches(jit(jax.vmap(function)), draws, size)


def shared_draws(program: Program, draws: Params) -> dict[str, Array]:
    """Draws without respondents' own sites."""
    own = {site.name for site in program.continuous}
    return {name: values for name, values in draws.items() if name not in own}


def first_draw(program: Program, posterior: Posterior) -> dict[str, Array]:
    """A value for every shared site, where any will do."""
    return {**posterior.fixed, **take(shared_draws(program, posterior.flat()), 0)}


def log_likelihood(program: Program, posterior: Posterior, data: Conjoint, by: str) -> np.ndarray:
    """``[chain, draw, task or respondent]``, unweighted and unscaled: the density of the outcomes left out.

    It is conditional on any other answers that the program observes, so that all models can be compared.
    """
    _warn_if_masked(program, posterior, data)
    if by == "respondent" and program.continuous:
        return _integrated(program, posterior, data).reshape(*posterior.shape, -1)
    respondent = data.tasks.respondent

    def one(params: Params) -> Array:
        params = {**posterior.fixed, **params}
        pointwise, _ = class_terms(replace(program, observed=()), data, params, scaled=False)
        if by == "task" and not program.discrete:
            return pointwise[0]
        joint = class_log_joint(program, data, params, scaled=False)
        whole = jax.nn.logsumexp(joint, axis=0)
        if by == "task":
            return whole[respondent] - jax.nn.logsumexp(joint[:, respondent] - pointwise, axis=0)
        outcomes = jax.ops.segment_sum(pointwise.T, respondent, data.n_respondents).T
        return whole - jax.nn.logsumexp(joint - outcomes, axis=0)

    return np.asarray(over_draws(one, posterior.flat(), data)).reshape(*posterior.shape, -1)


def respondent_densities(program: Program, posterior: Posterior, data: Conjoint) -> np.ndarray:
    """``[draw, respondent]``: the log density of their answers and own sites, which mirror images share."""

    def one(params: Params) -> Array:
        return jax.nn.logsumexp(class_log_joint(program, data, {**posterior.fixed, **params}), axis=0)

    return np.asarray(over_draws(one, posterior.flat(), data))


def likelihood_weights(program: Program, posterior: Posterior, data: Conjoint) -> np.ndarray:
    """``[task]``: how much a program's own `handlers.scale` and `handlers.mask` let each answer count."""

    def weights(params: Params, tasks: Tasks) -> Array:
        site = program.run(params, tasks, np.full(program.n_noise, 0.5))["outcome"]
        return entry_weights(site)

    if program.model.keeps_contract:
        return np.ones(data.n_tasks)
    with double_precision():
        return np.asarray(run_once(weights, first_draw(program, posterior), unshared(data.tasks)))


def _warn_if_masked(program: Program, posterior: Posterior, data: Conjoint) -> None:
    mask = likelihood_weights(program, posterior, data) > 0
    if not mask.all():
        warn(
            "masked_tasks",
            f"The program masks {(~mask).sum():,} tasks, whose log likelihood is therefore 0. Compare it "
            "only with models that mask the same tasks.",
        )


def _integrated(program: Program, posterior: Posterior, data: Conjoint) -> np.ndarray:
    """Each respondent's likelihood with their own variables integrated out, by importance sampling.

    ``p(yᵢ | θ) ≈ mean over points z of p(yᵢ, z | θ) / q(z)``, with ``q`` normal.

    The points are spread a little wider than that respondent's draws, and are the same for every draw.
    """
    if program.tied:
        raise InputError(
            "The program ties its respondents' own variables together, as centring does, so one respondent "
            "cannot be left out. Use log_likelihood='task', or `log_loss` on held-out respondents."
        )
    inputs = find_dependencies(program, data.tasks, first_draw(program, posterior)).densities
    by_task = [site.name for site in program.observed if site.by_task]
    if personal := [name for name in by_task if inputs[name] & {("noise",), ("class",)}]:
        raise InputError(
            f"The answers in {listing(personal)} also inform respondents' own variables, so the outcomes "
            "have no likelihood by respondent. Use log_likelihood='task', or `log_loss` on held-out ones."
        )
    program = replace(program, observed=tuple(s for s in program.observed if s.name in program.measures))
    with double_precision():
        density = Density(program, replace(data, weights=None), scaled=False)
        positions = density.positions(posterior.draws).reshape(posterior.size, -1)
    places = density.own_columns
    count, size = places.shape
    own = positions[:, places].transpose(1, 0, 2)
    centre = own.mean(axis=1, keepdims=True)
    covariance = (own - centre).transpose(0, 2, 1) @ (own - centre) / posterior.size
    ridge = (size / posterior.size + 1e-6) * np.eye(size)
    root = np.linalg.cholesky(covariance * (1 + 0.5 / size**0.5 + ridge) + 1e-12 * np.eye(size))
    normal = normal_points(_POINTS, size, np.random.default_rng(0))
    points = np.empty((_POINTS, places.size))
    points[:, places] = (centre + normal @ root.transpose(0, 2, 1)).transpose(1, 0, 2)
    volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1) + size * np.log(2 * np.pi) / 2
    log_proposal = -(normal**2).sum(axis=1)[:, None] / 2 - volume

    def one(shared: Array) -> tuple[Array, Array]:
        ratios = jax.lax.map(lambda point: density.parts(jnp.append(point, shared))[1], points) - log_proposal
        effective = 1 / jnp.sum(jax.nn.softmax(ratios, axis=0) ** 2, axis=0)
        return jax.nn.logsumexp(ratios, axis=0) - np.log(_POINTS), effective

    values, effective = over_draws(one, positions[:, places.size :], data)
    rough = int((np.median(effective, axis=0) < _FEW_POINTS).sum())
    if rough:
        warn(
            "rough_log_likelihood",
            f"The log likelihood of {rough:,} of {count:,} respondents is rough: their own variables are "
            "hard to integrate out. Compare models by `log_loss` on held-out respondents as well.",
        )
    return np.asarray(values) - (_of_measures(program, posterior, data) if program.measures else 0)


def _of_measures(program: Program, posterior: Posterior, data: Conjoint) -> np.ndarray:
    """``[draw, respondent]``: the log density of their measures, with their own variables integrated out."""

    def one(params: Params) -> Array:
        run = partial(
            program.run_for_new, {**posterior.fixed, **params}, data.tasks, np.zeros(program.n_noise)
        )
        return jax.nn.logsumexp(jax.vmap(lambda k: run(k)[1])(jnp.arange(program.n_classes)), axis=0)

    return np.asarray(over_draws(one, shared_draws(program, posterior.flat()), data))
