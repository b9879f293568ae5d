"""A study's log likelihood in each latent class, by task and by respondent. A plain program has one class."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, take
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.programs.distributions import respondent_log_prob
from bayespolicy.programs.program import ORDER, Params, Program
from bayespolicy.programs.tracing import unshared


def class_terms(
    program: Program, data: Conjoint, params: Params, scaled: bool = True, noise: Array | None = None
) -> tuple[Array, Array]:
    """For each latent class: the log density of every task's answers, and of each respondent's own sites.

    Continuous sites that `params` lacks come from `noise`, as in `Program.run`.
    """
    terms = program.model.class_terms(unshared(data.tasks), unshared(data.outcome), params)
    if terms is not None:
        return take(terms, params[ORDER]) if ORDER in params else terms

    def one(latent_class: Array | int) -> tuple[Array, Array]:
        outcome = None if program.discrete else data.outcome
        trace = program.run(params, data.tasks, noise, latent_class, outcome)
        own = [respondent_log_prob(trace[s.name], scaled) for s in (*program.continuous, *program.discrete)]
        pointwise = [program.log_likelihood(trace, data.outcome, scaled)]
        for site in program.observed:
            (pointwise if site.by_task else own).append(site.log_probs(trace, scaled).sum(axis=1))
        return reduce(jnp.add, pointwise), sum(own, jnp.zeros(data.n_respondents))

    if not program.discrete:
        pointwise, own = one(0)
        return pointwise[None], own[None]
    return jax.vmap(one)(jnp.arange(program.n_classes))


def class_log_joint(
    program: Program,
    data: Conjoint,
    params: Params,
    weights: Array | float = 1.0,
    scaled: bool = True,
    noise: Array | None = None,
) -> Array:
    """``[class, respondent]``: the log density of a respondent's own sites and answers together."""
    count = data.n_respondents
    pointwise, own = class_terms(program, data, params, scaled, noise)
    respondent = data.tasks.respondent
    if isinstance(respondent, np.ndarray):
        each = len(respondent) // count
        if np.array_equal(respondent, np.repeat(np.arange(count), each)):  # the usual order needs no scatter
            return own + (weights * pointwise).reshape(-1, count, each).sum(axis=-1)
    return own + jax.ops.segment_sum((weights * pointwise).T, respondent, count).T
