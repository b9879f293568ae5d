"""A regression of the answers on the draws' predictions, which span the model's tangent space.

With ``c`` the centred predictions of one answer in all ``n`` draws, over ``√(n − 1)``, ``r`` its residual,
``w`` its weight and ``v`` its variance, the estimating equations of Liang and Zeger have

    information  H = ∑ w c c′ / v        score  s = ∑ w c r / v

They take answers as independent, and are unbiased whether or not they are. The answers are the outcomes, and
those of any other observed site that has a mean. A measure is no answer here, since predictions are given it.

References
----------
Liang and Zeger (1986). Longitudinal data analysis using generalized linear models. Biometrika 73(1), 13–22.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from bayespolicy._arrays import Array, n_rows, take
from bayespolicy._compile import double_precision
from bayespolicy._errors import InputError
from bayespolicy.data.conjoint import Conjoint, is_split, profile_outcomes, task_weights
from bayespolicy.data.tasks import Tasks, outcome_kind
from bayespolicy.inference.posterior import Posterior, usable_draws
from bayespolicy.inference.predictive.pointwise import likelihood_weights, shared_draws
from bayespolicy.inference.predictive.predict import CHUNK, distinct_tasks, draw_means, overall_means
from bayespolicy.programs.distributions import entry_weights, mean_of
from bayespolicy.programs.fingerprints import run_once
from bayespolicy.programs.program import Observed, Params, Program
from bayespolicy.programs.tracing import unshared

_MOST_CLUSTERS = 20_000  # more respondents are clustered in groups


class _Answers(NamedTuple):
    """Those of one site, as ``[task, entry]``. A respondent's are shared out among their tasks."""

    site: Observed | None  # None for the outcome
    values: np.ndarray
    weights: np.ndarray  # of the program's own masks and scales


def tangent_regression(
    program: Program, posterior: Posterior, draws: Params, data: Conjoint
) -> tuple[np.ndarray, np.ndarray]:
    """``H`` and the ``[respondent, draw]`` scores, for some `draws` of a posterior's shared sites."""
    outcomes = data.outcome[:, None] if outcome_kind(data.tasks).is_scalar else profile_outcomes(data)
    answers = _Answers(None, outcomes, likelihood_weights(program, posterior, data)[:, None])
    information, scores = _regression(program, posterior, draws, data, answers)
    for answers in _other_answers(program, {**posterior.fixed, **take(draws, 0)}, data):
        more_information, more_scores = _regression(program, posterior, draws, data, answers)
        information += more_information
        scores += more_scores
    return information, scores


def _other_answers(program: Program, params: Params, data: Conjoint) -> Iterator[_Answers]:
    """Those of each site that has a mean."""
    respondent = data.tasks.respondent
    for site in (each for each in program.observed if each.name not in program.measures):

        def read(params: Params, tasks: Tasks, site: Observed = site) -> list[Array]:
            found = program.run(params, tasks, np.full(program.n_noise, 0.5))[site.name]
            value, mean = jnp.broadcast_arrays(found["value"], mean_of(found["fn"]))
            weights = entry_weights(found)
            weights = weights.reshape(weights.shape + (1,) * (value.ndim - weights.ndim))
            return [site.arranged(x) for x in jnp.broadcast_arrays(value, mean, weights)]

        with suppress(InputError), double_precision():  # which `mean_of` raises
            values, means, weights = run_once(read, params, unshared(data.tasks))
            if weights.any() and np.isfinite(means).all():
                if not site.by_task:
                    values = values[respondent]
                    weights = (weights / np.bincount(respondent)[:, None])[respondent]
                yield _Answers(site, np.nan_to_num(values), weights)


def _regression(
    program: Program, posterior: Posterior, draws: Params, data: Conjoint, answers: _Answers
) -> tuple[np.ndarray, np.ndarray]:
    """Tasks that are alike, as a fixed design's are, are predicted once, and share their entries."""
    site = answers.site
    count = n_rows(draws)
    is_logit = site is None and program.link == "logit"
    weights = np.broadcast_to(task_weights(data)[:, None] * answers.weights, answers.values.shape)
    distinct, place = distinct_tasks(program, data.tasks) if site is None else (np.arange(data.n_tasks),) * 2
    # Respondents' own variables are integrated roughly for each draw, and finely for the residuals.
    fine = _fine_means(program, posterior, data.tasks, place, site) if program.continuous else None
    information = np.zeros((count, count))
    scores = np.zeros((min(data.n_respondents, _MOST_CLUSTERS), count))
    squares = expected = 0.0
    for first in range(0, len(distinct), CHUNK):
        some = slice(first, first + CHUNK)
        by_draw = draw_means(program, draws, posterior.fixed, data.tasks.take(distinct[some]), site)
        by_draw = by_draw.reshape(count, -1)  # [draw, entry]: each alternative of each distinct task
        centre = by_draw.mean(axis=0)
        columns = (by_draw - centre) / np.sqrt(count - 1)
        means = centre if fine is None else fine[some].ravel()
        variance = centre * (1 - centre) if outcome_kind(data.tasks).is_scalar else centre  # of a choice

        tasks = np.flatnonzero(place // CHUNK == first // CHUNK)
        entries = np.arange(len(centre)).reshape(len(distinct[some]), -1)[place[tasks] - first]
        residuals = answers.values[tasks] - means[entries]
        precision = weights[tasks] / (np.maximum(variance[entries], 1e-9) if is_logit else 1)
        clusters = np.broadcast_to(data.tasks.respondent[tasks, None] % len(scores), entries.shape)
        weighted = columns * np.sqrt(np.bincount(entries.ravel(), precision.ravel()))
        information += weighted @ weighted.T
        errors = ((precision * residuals).ravel(), (clusters.ravel(), entries.ravel()))
        scores += scipy.sparse.csr_array(errors, (len(scores), columns.shape[1])) @ columns.T
        squares += float(np.sum(weights[tasks] * residuals**2))
        expected += float(np.sum(weights[tasks] * ((means * (1 - means))[entries] if is_logit else 1)))
    # Split answers vary less than choices do, and draws that were rescaled know it.
    is_dispersed = is_split(data) and bool(posterior.unscaled) and posterior.gaussian is None
    noise = squares / expected if is_dispersed or not is_logit else 1.0
    return information / noise, scores / noise


def _fine_means(
    program: Program, posterior: Posterior, tasks: Tasks, place: np.ndarray, site: Observed | None
) -> np.ndarray:
    """``[distinct task, entry]``, over all the draws. One that recurs is run each time."""
    draws = shared_draws(program, posterior.flat())
    order = np.argsort(place, kind="stable")
    means = overall_means(program, take(draws, usable_draws(draws)), posterior.fixed, tasks.take(order), site)
    starts = np.flatnonzero(np.diff(place[order], prepend=-1))
    return np.add.reduceat(means.reshape(tasks.size, -1), starts) / np.bincount(place)[:, None]
