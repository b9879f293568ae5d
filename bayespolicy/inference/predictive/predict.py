"""Posterior predictions for a study's tasks."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from bayespolicy._arrays import Array, evenly_spaced, in_batches, n_rows, repeated, take
from bayespolicy._compile import compiled, double_precision
from bayespolicy._errors import InputError, listing, require_choice, warn_all
from bayespolicy._threads import side_by_side
from bayespolicy.data.conjoint import Conjoint, require_conjoint
from bayespolicy.data.design import space_of
from bayespolicy.data.products import exact_values, range_warnings
from bayespolicy.data.recoding import translated, under_design
from bayespolicy.data.status_quos import require_same_status_quo
from bayespolicy.data.tasks import STATUS_QUO, Tasks, outcome_kind, shows_factor, status_quo
from bayespolicy.inference.posterior import Posterior
from bayespolicy.inference.predictive.membership import given_answers
from bayespolicy.inference.predictive.pointwise import draws_at_a_time, first_draw, shared_draws
from bayespolicy.programs.dependencies import covariates_in, find_dependencies
from bayespolicy.programs.distributions import mean_of
from bayespolicy.programs.program import Observed, Params, Program
from bayespolicy.programs.quasirandom import normal_points
from bayespolicy.programs.tracing import Trace

_FITTED = "the fitted study"
CHUNK = 1024  # tasks
_SMALL_BATCH = 25  # draws, where each meets every task: a program with interactions then takes half as long
_FEW_RESPONDENTS = 64  # who show how predictions change from draw to draw
_HELD_OUT_SLACK = 0.05  # of a numeric factor's range, which held-out tasks often exceed by a little
_NEW_RESPONDENTS = 2000  # at least so many stand for a new respondent, over all draws


def predictions(
    program: Program, posterior: Posterior, fitted: Conjoint, data: Conjoint, respondents: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each task's posterior mean prediction, and the log of its outcome's posterior mean density."""
    require_conjoint(data)
    require_choice("respondents", respondents, ("new", "known"))
    program.require_route()
    require_same_status_quo(fitted, data, "Fit a study in which it differs between respondents.")
    used = _covariates_used(program, posterior, fitted)
    idle = _idle_status_quo(data.tasks, fitted.tasks, used)
    tasks = _recoded(data, program, used - idle)
    _require_no_tastes(program, posterior, tasks, fitted.tasks, used & idle)
    asked = {f: np.where(shows_factor(tasks, f), values, np.nan) for f, values in tasks.numeric.items()}
    labels = space_of(program.design).labels_of(tasks.levels)
    warn_all(range_warnings(fitted.tasks, asked, labels, _HELD_OUT_SLACK))
    draws: Params = posterior.flat()
    known = respondents == "known" and bool(program.continuous or program.discrete)
    membership = None
    if known:
        seats = _known_index(fitted, data)[tasks.respondent]
        tasks = replace(tasks, respondent=seats, n_respondents=fitted.n_respondents)
        if program.discrete:
            membership = given_answers(program, draws, posterior.fixed, fitted)
    else:
        draws = shared_draws(program, draws)
    rounds = 2 * -(-_NEW_RESPONDENTS // (2 * posterior.size)) if program.continuous and not known else 1
    which = np.repeat(np.arange(posterior.size), rounds)  # opposite points share a draw
    noise = normal_points(len(which), program.n_noise, np.random.default_rng(0))

    def predict_chunk(rows: tuple[Tasks, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        chunk, outcome = rows
        if not known:
            chunk = _put_to_new_respondents(program, chunk, used)

        def predict_batch(points: np.ndarray) -> tuple[Array, Array]:
            params, classes = take((draws, membership), which[points])
            predict = compiled(_predict, static=(0, 1))
            return predict(
                program, None, params, noise[points, None], classes, posterior.fixed, chunk, outcome
            )

        means, densities = in_batches(predict_batch, np.arange(len(which)), draws_at_a_time(chunk))
        return means.mean(axis=0), logsumexp(densities, axis=0) - np.log(len(which))

    with double_precision():
        return in_batches(predict_chunk, (tasks, data.outcome), CHUNK if known else _chunk(program, tasks))


def draw_means(
    program: Program, draws: Params, fixed: Params, tasks: Tasks, site: Observed | None = None
) -> np.ndarray:
    """``[draw, task, ...]`` means of the outcome or another `site`, for the same few new respondents."""
    few = _FEW_RESPONDENTS if program.continuous else 1
    size = max(_SMALL_BATCH // few, 1)  # draws
    noise = repeated(normal_points(few, program.n_noise, np.random.default_rng(0)), size)
    covariates = set(program.read_covariates if site is None else program.covariates)

    def predict_chunk(chunk: Tasks) -> np.ndarray:
        chunk = _put_to_new_respondents(program, chunk, covariates)

        def predict_batch(some: Params) -> Array:
            return compiled(_predict, static=(0, 1))(program, site, some, noise, None, fixed, chunk, None)[0]

        return np.asarray(in_batches(predict_batch, draws, size, side_by_side)).swapaxes(0, 1)

    with double_precision():
        return np.asarray(in_batches(predict_chunk, tasks, _chunk(program, tasks))).swapaxes(0, 1)


def overall_means(
    program: Program, draws: Params, fixed: Params, tasks: Tasks, site: Observed | None = None
) -> np.ndarray:
    """``[task, ...]``: the mean of `draw_means`, with errors that are independent from task to task.

    Each task meets a fresh pair of opposite respondents in each draw, so a sum over tasks has next to none.
    """
    numbers = np.arange(n_rows(draws))
    streams = itertools.count()

    def predict_chunk(chunk: Tasks) -> np.ndarray:
        chunk = replace(chunk, respondent=np.arange(chunk.size), n_respondents=chunk.size)
        stream = next(streams)

        def predict_batch(rows: np.ndarray) -> Array:
            rng = np.random.default_rng((stream, rows[0]))
            half = rng.standard_normal((_SMALL_BATCH, chunk.size, program.n_noise))
            noise = np.stack([half, -half], axis=1)
            predict = compiled(_predict, static=(0, 1))
            return predict(program, site, take(draws, rows), noise, None, fixed, chunk, None)[0]

        return np.mean(in_batches(predict_batch, numbers, _SMALL_BATCH, side_by_side), axis=0)

    with double_precision():
        return np.asarray(in_batches(predict_chunk, tasks, _chunk(program, tasks)))


def distinct_tasks(program: Program, tasks: Tasks) -> tuple[np.ndarray, np.ndarray]:
    """One of each set of tasks that a new respondent answers alike, and each task's place among those."""
    used = {name: tasks.covariates[name] for name in program.read_covariates}
    anonymous = replace(tasks, covariates=used, responses={}, respondent=np.zeros(tasks.size))
    columns = [np.reshape(values, (tasks.size, -1)) for values in jax.tree.leaves(anonymous)]
    _, first, place = np.unique(np.hstack(columns), axis=0, return_index=True, return_inverse=True)
    return first, place.ravel()


def _chunk(program: Program, tasks: Tasks) -> int:
    """One of two sizes, so that studies share compiled code."""
    return program.tied or (CHUNK if tasks.size > CHUNK // 4 else CHUNK // 4)


def _put_to_new_respondents(program: Program, tasks: Tasks, covariates: set[str]) -> Tasks:
    """Each task gets a respondent of its own, unless nothing tells them apart."""
    people = tasks.size if program.tied or covariates else 2
    return replace(tasks, respondent=np.arange(tasks.size) % people, n_respondents=people)


def _predict(
    program: Program,
    site: Observed | None,
    draws: Params,
    noise: Array,
    membership: Array | None,
    fixed: Params,
    tasks: Tasks,
    outcome: Array | None,
) -> tuple[Array, Array]:
    """``[draw, task, ...]`` means of the outcome or another `site`, and the outcome's log density.

    Both are averaged over the points of ``[draw, point, ...]`` `noise`, each for all respondents or for each.
    """

    def mean(trace: Trace) -> Array:
        if site is None:
            return program.mean(program.score(trace))
        found = trace[site.name]
        means = site.arranged(jnp.broadcast_arrays(mean_of(found["fn"]), found["value"])[0])
        return means if site.by_task else means[tasks.respondent]

    def one_point(params: Params, noise: Array, membership: Array | None) -> tuple[Array, Array]:
        noise = noise if noise.ndim > 1 else program.group_noise(noise)

        def one_class(latent_class: Array) -> tuple[Array, Array, Array]:
            trace, share = program.run_for_new({**fixed, **params}, tasks, noise, latent_class)
            density = jnp.zeros(tasks.size) if outcome is None else program.log_predictive(trace, outcome)
            return share, mean(trace), density

        shares, means, densities = jax.vmap(one_class)(jnp.arange(program.n_classes))
        shares = jax.nn.log_softmax(shares, axis=0) if membership is None else jnp.log(membership)
        shares = shares[:, tasks.respondent]
        mixed = jnp.einsum("ct,ct...->t...", jnp.exp(shares), means)
        return mixed, jax.nn.logsumexp(shares + densities, axis=0)

    means, densities = jax.vmap(jax.vmap(one_point, (None, 0, None)))(draws, noise, membership)
    return means.mean(axis=1), jax.nn.logsumexp(densities, axis=1) - np.log(noise.shape[1])


def _known_index(fitted: Conjoint, data: Conjoint) -> np.ndarray:
    position = {name: i for i, name in enumerate(fitted.respondent_ids.tolist())}
    strangers = [name for name in data.respondent_ids.tolist() if name not in position]
    if strangers:
        raise InputError(
            f"The fit has not seen the respondents {listing(strangers, 5)}. Predict for them with "
            "respondents='new'."
        )
    return np.array([position[name] for name in data.respondent_ids.tolist()], dtype=np.int32)


def _covariates_used(program: Program, posterior: Posterior, fitted: Conjoint) -> set[str]:
    """Those of the mean, and any that set only the outcome's spread."""
    used = set(program.read_covariates)
    if program.link == "logit" or used == set(program.covariates):
        return used
    found = find_dependencies(program, fitted.tasks, first_draw(program, posterior))
    return used.union(covariates_in(found.densities.get("outcome", set()), fitted.tasks))


def _idle_status_quo(tasks: Tasks, fitted: Tasks, used: set[str]) -> set[str]:
    """Its covariates that tasks lack, if none offers it. Otherwise both studies must hold the same ones."""
    ours, theirs = status_quo(tasks), status_quo(fitted)
    if not tasks.is_none.any():
        return set(map(STATUS_QUO.format, theirs)).difference(tasks.covariates)
    if lacking := [f for f in theirs if f not in ours and STATUS_QUO.format(f) in used]:
        raise InputError(
            f"The fit values the status quo's own {listing(lacking)}, which the reader left out of these "
            "data, since they do not show that each respondent has their own. Read them in one table with "
            "the fitted tasks and split it with `take`, or give those levels as `covariates` named "
            f"{listing(map(STATUS_QUO.format, lacking))}."
        )
    if extra := [f for f in ours if f not in theirs and f in fitted.design.factors]:
        raise InputError(
            f"The status quo of these data has its own {listing(extra)}, but in {_FITTED} that was part of "
            "its constant. Read both in one table and split it with `take`, and fit again."
        )
    return set()


def _require_no_tastes(
    program: Program, posterior: Posterior, tasks: Tasks, fitted: Tasks, lacking: set[str]
) -> None:
    """Refuse tasks without a status quo whose predictions move with its `lacking` covariates all the same."""
    if not lacking:
        return
    some = tasks.take(evenly_spaced(tasks.size, _FEW_RESPONDENTS))
    moved = {name: np.resize(np.unique(fitted.covariates[name])[::-1], some.size) for name in lacking}
    draws = take(shared_draws(program, posterior.flat()), [0])
    one, other = (
        draw_means(program, draws, posterior.fixed, replace(some, covariates={**some.covariates, **changed}))
        for changed in ({}, moved)
    )
    if not np.allclose(one, other, equal_nan=True):
        raise InputError(
            f"The model's tastes go with the status quo, but these data lack {listing(sorted(lacking))}. "
            "Give those as `covariates`, or read these tasks in one table with the fitted ones and split it "
            "with `take`."
        )


def _recoded(data: Conjoint, program: Program, used: set[str]) -> Tasks:
    """A study's tasks in the fitted study's coding, which may order or hold other labels."""
    tasks = data.tasks
    fitted = program.study_outcome
    if fitted.alternatives != data.n_alternatives or (tasks.offers_none and not program.offers_none):
        raise InputError(
            f"The model was fitted to tasks of {fitted.alternatives} alternatives, "
            f"{'with' if program.offers_none else 'without'} 'none'. Predict for tasks of the same form."
        )
    if data.outcome.ndim > 1 and outcome_kind(tasks).name != fitted.name:
        raise InputError(
            f"These answers are of the kind {outcome_kind(tasks).name!r}, and the fitted ones of the kind "
            f"{fitted.name!r}. Read both studies with the same `coding` and `dual_response`."
        )
    categories = dict(program.categories)
    covariates: dict[str, Array] = {
        name: np.zeros(data.n_tasks, np.int32 if name in categories else float) for name in program.covariates
    }
    needed = used.difference(program.optional_covariates)
    numeric = {STATUS_QUO.format(factor): factor for factor in program.design.numeric}
    for name in used:
        labels, index = data.groups(name)
        if name in categories:
            covariates[name] = translated(name, index, labels, categories[name], _FITTED)
        elif name in tasks.categories and name in numeric:
            covariates[name] = exact_values(program.design, numeric[name], labels)[index]
        elif name in tasks.categories or (name in needed and not np.isfinite(tasks.covariates[name]).all()):
            raise InputError(f"The covariate {name!r} must be a number in every task, as it was in the fit.")
        else:
            covariates[name] = tasks.covariates[name]
    return replace(
        under_design(program.unanswered(tasks), program.design, _FITTED),
        covariates=covariates,
        categories=categories,
        offers_none=program.offers_none,
        _declared_kind=fitted,
    )
