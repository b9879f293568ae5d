"""Whether one respondent's answers are alike, which makes a posterior that ignores it too narrow.

With ``s`` a task's score for some parameter, and ``cᵢ = (∑ s)² − ∑ s²`` over respondent ``i``'s tasks,

    design effect = 1 + ∑ cᵢ / ∑ s²        z = ∑ cᵢ / √(∑ cᵢ²)

The design effect is the ratio of the clustered variance to that of independent tasks. If they are
independent, each ``cᵢ`` has mean 0 and ``z`` is about standard normal. Both are taken for each parameter,
since people may differ on one factor only, and for all together. So that few respondents can show it, the
denominator of ``z`` is at most twice the ``√(2 ∑ (∑ s²)²)`` that independent tasks would give it.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from bayespolicy._arrays import Array, evenly_spaced, in_batches, repeated, take
from bayespolicy._compile import double_precision, jit
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.inference.covariance.sandwich import FEWEST_RESPONDENTS
from bayespolicy.inference.posterior import Posterior
from bayespolicy.inference.predictive.membership import drawn_classes, given_answers
from bayespolicy.inference.predictive.pointwise import shared_draws
from bayespolicy.programs.program import Params, Program

TASKS = 20_000  # about as many are looked at
_FALSE_ALARM = 0.05  # its chance; a needless rescaling does little harm
_LEAST_MEAN = 1.03  # design effect that matters, over all parameters
_LEAST_SINGLE = 1.2  # and for one of them
_DRAWS = (40, 400)  # the fewest and the most from which a program's scores are estimated
_PARAMETERS = 500
_ROUNDING = 1e-9  # of the largest score
_NEAR = 1e-4  # of the way to another draw, so that a log likelihood is linear along it


def can_be_alike(data: Conjoint, program: Program | None = None) -> bool:
    """Whether respondents give several answers, and are enough to cluster on."""
    several = data.n_tasks > data.n_respondents or bool(program and program.observed)
    return several and data.n_respondents >= FEWEST_RESPONDENTS


def design_effect(scores: np.ndarray, respondent: Array) -> float | None:
    """From ``[task, parameter]`` scores: the mean design effect, or else the largest, if it matters."""
    scores = scores - scores.mean(axis=0)
    size = np.linalg.norm(scores, axis=0)
    varies = size > _ROUNDING * size.max()
    if not varies.any():
        return None
    order = np.argsort(respondent, kind="stable")
    starts = np.flatnonzero(np.diff(respondent[order], prepend=-1))
    scores = scores[order][:, varies] / size[varies]
    squares = np.add.reduceat(scores**2, starts)
    crossed = np.add.reduceat(scores, starts) ** 2 - squares
    most = 2 * np.sqrt(2) * np.linalg.norm(squares, axis=0)
    together = (crossed.mean(axis=1, keepdims=True), most.mean(), _LEAST_MEAN)
    for products, bound, least in (together, (crossed, most, _LEAST_SINGLE)):
        excess = products.sum(axis=0)
        chance = -ndtri(_FALSE_ALARM / 2 / len(excess)) * np.minimum(np.linalg.norm(products, axis=0), bound)
        clear = (excess > chance) & (1 + excess > least)
        if clear.any():
            return 1 + float(excess[clear].max())
    return None


def design_effect_in_draws(program: Program, posterior: Posterior, data: Conjoint) -> float | None:
    """That of any program, if a respondent's answers are clearly more alike than it allows.

    The covariance over draws of an answer's log likelihood with a parameter is its influence on the
    parameter's posterior mean, which serves as its score. Respondents' own variables and latent classes are
    held at one draw from their posterior. If the model is right, the answers are then independent.
    """
    fewest, most = _DRAWS
    if posterior.size < fewest or not can_be_alike(data, program):
        return None
    first = take(posterior.flat(), 0)
    draws = take(shared_draws(program, posterior.flat()), evenly_spaced(posterior.size, most))
    if program.continuous or program.discrete:  # they suit only that draw, so pull the others close to it
        draws = {name: first[name] + _NEAR * (values - first[name]) for name, values in draws.items()}
    rows = np.argsort(data.tasks.respondent, kind="stable")[:TASKS]
    classes = np.zeros(data.n_respondents, dtype=int)
    if program.discrete:
        chances = given_answers(program, repeated(first, 1), {}, data)
        (classes,) = drawn_classes(chances, np.random.default_rng(0))
    respondents = np.unique(data.tasks.respondent[rows])

    def answers(params: Params) -> tuple[Array, Array]:
        """Each one's log likelihood, and its respondent."""
        trace = program.run({**first, **params}, data.tasks, latent_class=classes)
        terms = [program.log_likelihood(trace, data.outcome)[rows]]
        owners = [data.tasks.respondent[rows]]
        for site in program.observed:
            entries = site.log_probs(trace)[rows if site.by_task else respondents]
            terms.append(entries.ravel())
            owners.append(np.repeat(owners[0] if site.by_task else respondents, entries.shape[1]))
        return jnp.concatenate(terms), np.concatenate(owners)

    sites = sorted((values.reshape(len(values), -1) for values in draws.values()), key=np.size)
    values = np.hstack(sites)[:, :_PARAMETERS]
    standard = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-100)
    with double_precision():  # a draw at a time, since a program's arrays for many would not fit in the cache
        log_likelihoods, owners = in_batches(jit(partial(jax.lax.map, answers)), draws, fewest)
    scores = np.nan_to_num(log_likelihoods, posinf=0, neginf=0).T @ standard
    return design_effect(scores, owners[0])
