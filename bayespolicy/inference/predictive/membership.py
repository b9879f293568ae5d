"""Who is in which latent class."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, listing, quoted, require_choice, unknown
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.labels import as_labels
from bayespolicy.inference.predictive.pointwise import over_draws, shared_draws
from bayespolicy.programs.classes import class_log_joint
from bayespolicy.programs.program import ORDER, Agent, Params, Program
from bayespolicy.programs.quasirandom import normal_points


def given_answers(
    program: Program,
    draws: Params,
    fixed: Params,
    data: Conjoint,
    count: bool = True,
    noise: Array | None = None,
    who: Array | slice = np.s_[:],
) -> np.ndarray:
    """``[draw, class, respondent]``: the probability of each latent class, given answers if those `count`.

    Respondents' own variables that the draws lack come from `noise`.
    """

    def one(params: Params) -> Array:
        joint = class_log_joint(program, data, {**fixed, **params}, float(count), noise=noise)
        return jax.nn.softmax(joint[:, who], axis=0)

    return np.asarray(over_draws(one, draws, data))


def drawn_classes(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """``[draw, respondent]``, from ``[draw, class, respondent]``, by a Latin hypercube over the draws."""
    draws, _, respondents = chances.shape
    strata = rng.permuted(np.tile(np.arange(draws)[:, None], respondents), axis=0)
    uniform = (strata + rng.random(strata.shape)) / draws
    return (chances.cumsum(axis=1)[:, :-1] < uniform[:, None]).sum(axis=1)


def membership_table(
    program: Program,
    draws: Params,
    fixed: Params,
    data: Conjoint,
    given: str | Mapping[str, Any] | pd.DataFrame,
) -> pd.DataFrame:
    """The table of `Fit.membership`, from draws that carry the order of their classes."""
    if not program.discrete:
        raise InputError("The model has no latent classes. Fit `models.Mixture()` to get memberships.")
    if isinstance(given, str):
        require_choice("`given`", given, ("answers", "covariates"))
        index = pd.Index(data.respondent_ids, name="respondent")
        first = np.unique(data.tasks.respondent, return_index=True)[1]
        covariates: Mapping[str, Array] = {
            name: data.tasks.covariates[name][first] for name in program.class_covariates
        }
    else:
        index, covariates = _described(program, given)

    def given_covariates(inputs: tuple[Params, Array]) -> Array:
        noise = jnp.broadcast_to(inputs[1], (len(index), program.n_noise))
        agents = Agent(covariates, noise, np.zeros(len(index), dtype=int))
        return program.class_probabilities({**fixed, **inputs[0]}, agents).T

    if isinstance(given, str) and given == "answers":
        chances = given_answers(program, draws, fixed, data)
    else:
        noise = normal_points(len(draws[ORDER]), program.n_noise, np.random.default_rng(0))
        chances = over_draws(given_covariates, (shared_draws(program, draws), noise), data)
    name = " and ".join(site.name for site in program.discrete)
    columns = pd.Index([str(k + 1) for k in range(program.n_classes)], name=name)
    return pd.DataFrame(np.nanmean(chances, axis=0).T, index, columns)


def _described(program: Program, given: Any) -> tuple[pd.Index, dict[str, np.ndarray]]:
    """Respondents who are described by their covariates, in the fitted study's coding."""
    if not isinstance(given, Mapping | pd.DataFrame):
        raise InputError(
            f"`given` must be 'answers', 'covariates', a DataFrame or a mapping, not {quoted(given)}."
        )
    needed = program.class_covariates
    categories = dict(program.categories)
    if (
        not needed
        or not set(needed) <= set(given)
        or (isinstance(given, Mapping) and set(given) != set(needed))
    ):
        raise InputError(
            f"Membership depends on the covariates {listing(needed)}, but {listing(given)} were given. Give "
            "those, or refit with others in the model's `covariates`."
        )
    try:
        table = pd.DataFrame(given, index=None if any(np.ndim(given[name]) for name in needed) else [0])
    except ValueError as error:
        raise InputError("Give each covariate one value, or lists of the same length.") from error
    covariates = {}
    for name in needed:
        if name in categories:
            labels = as_labels(table[name])
            for label in set(labels) - set(categories[name]):
                raise unknown(f"value of {name!r}", label, categories[name])
            covariates[name] = np.array([categories[name].index(label) for label in labels], dtype=np.int32)
        else:
            covariates[name] = pd.to_numeric(table[name], errors="coerce").to_numpy(float)
            if not np.isfinite(covariates[name]).all():
                raise InputError(
                    f"The covariate {name!r} must be a number for everybody, as it was in the fit."
                )
    return table.index, covariates
