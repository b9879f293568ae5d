"""What model checks need from every draw: log likelihoods, simulated outcomes, and who is in which class."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import handlers

from bayespolicy._compile import jit
from bayespolicy._errors import InputError, listing, unknown, warn
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.design import as_labels
from bayespolicy.data.tasks import Array
from bayespolicy.inference.density import Density, class_log_joint, class_terms
from bayespolicy.inference.posterior import Posterior
from bayespolicy.inference.program import ORDER, Kind, Params, Program
from bayespolicy.inference.quasirandom import normal_points

_ENTRIES = 2**24  # tasks times levels, over the draws of one batch
_POINTS = 128  # at which a respondent's own variables are integrated out
_FEW_POINTS = 8  # effective ones
_NOISE = "bayespolicy.noise"


def over_draws(function: Callable[[Any], Any], draws: Any, data: Conjoint) -> Any:
    """Map a function over the first axis of `draws`, in batches that suit the study's size."""
    count = len(jax.tree.leaves(draws)[0])
    size = int(np.clip(_ENTRIES // (data.tasks.is_none.size * len(data.design.labels)), 1, min(count, 50)))
    with jax.enable_x64():
        mapped = jit(jax.vmap(function))
        parts = [
            jax.device_get(mapped(jax.tree.map(lambda values, rows=rows: values[rows], draws)))
            for rows in np.resize(np.arange(count), (-(-count // size), size))
        ]
    return jax.tree.map(lambda *batches: np.concatenate(batches)[:count], *parts)


def log_likelihood(program: Program, posterior: Posterior, data: Conjoint, by: str) -> np.ndarray:
    """``[chain, draw, task or respondent]``, unweighted: the density of what would be left out."""
    if by == "respondent" and program.continuous:
        return _integrated(program, posterior, data).reshape(*posterior.shape, -1)
    respondent = data.tasks.respondent

    def one(params: Params) -> Array:
        params = {**posterior.fixed, **params}
        pointwise, own = class_terms(program, data, params)
        if by == "task" and not program.discrete:
            return pointwise[0]
        joint = own + jax.ops.segment_sum(pointwise.T, respondent, data.n_respondents).T
        whole = jax.nn.logsumexp(joint, axis=0)
        if by == "respondent":
            return whole
        return whole[respondent] - jax.nn.logsumexp(joint[:, respondent] - pointwise, axis=0)

    return np.asarray(over_draws(one, posterior.flat(), data)).reshape(*posterior.shape, -1)


def outcomes(program: Program, posterior: Posterior, data: Conjoint, prior: bool, seed: int) -> np.ndarray:
    """``[chain, draw, task]`` outcomes simulated for the study's own tasks and respondents."""

    def one(inputs: tuple[Params, Array]) -> Array:
        params, seed = inputs
        key, other = jax.random.split(jax.random.key(seed))
        if prior:
            seeded = handlers.seed(handlers.substitute(program.model, dict(posterior.fixed)), key)
            return handlers.trace(seeded).get_trace(data.tasks, None)["outcome"]["value"]
        params, classes = {**posterior.fixed, **params}, jnp.zeros((), dtype=int)
        if program.discrete:
            classes = jax.random.categorical(other, class_log_joint(program, data, params), axis=0)
        return program.run(params, data.tasks, latent_class=classes)["outcome"]["fn"].sample(key)

    seeds = np.random.default_rng([seed, prior]).integers(2**62, size=posterior.size)
    try:
        drawn = over_draws(one, ({} if prior else posterior.flat(), seeds), data)
    except NotImplementedError as error:
        raise InputError(
            "One of the program's distributions cannot be sampled, as an improper prior cannot. Replace it "
            "with one that can."
        ) from error
    return np.asarray(drawn).reshape(*posterior.shape, -1)


def membership(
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
        if given not in ("answers", "covariates"):
            raise unknown("`given`", given, ("answers", "covariates"))
        index = pd.Index(data.respondent_ids, name="respondent")
        first = np.unique(data.tasks.respondent, return_index=True)[1]
        covariates = {name: data.tasks.covariates[name][first] for name in program.class_covariates}
    else:
        index, covariates = _described(program, given)
    if isinstance(given, str) and given == "answers":

        def one(params: Params) -> Array:
            return jax.nn.softmax(class_log_joint(program, data, {**fixed, **params}), axis=0).T

    else:
        own = {site.name for site in program.continuous}
        draws = {name: values for name, values in draws.items() if name not in own}
        draws[_NOISE] = normal_points(len(draws[ORDER]), program.n_noise, np.random.default_rng(0))

        def one(params: Params) -> Array:
            noise = jnp.broadcast_to(params[_NOISE], (len(index), program.n_noise))
            kinds = Kind(covariates, noise, np.zeros(len(index), dtype=int))
            return program.class_probabilities({**fixed, **params}, kinds)

    name = " and ".join(site.name for site in program.discrete)
    columns = pd.Index([str(k + 1) for k in range(program.n_classes)], name=name)
    return pd.DataFrame(np.nanmean(over_draws(one, draws, data), axis=0), index, columns)


def _described(program: Program, given: Any) -> tuple[pd.Index, dict[str, np.ndarray]]:
    """Respondents who are described by their covariates, in the fitted study's coding."""
    if not isinstance(given, Mapping | pd.DataFrame):
        raise InputError(f"`given` must be 'answers', 'covariates', a DataFrame or a mapping, not {given!r}.")
    needed, categories = program.class_covariates, dict(program.categories)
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


def _integrated(program: Program, posterior: Posterior, data: Conjoint) -> np.ndarray:
    """Each respondent's likelihood with their own variables integrated out, by importance sampling.

    The points are spread a little wider than that respondent's draws, and are the same for every draw.
    """
    count = data.n_respondents
    with jax.enable_x64():
        density = Density(program, replace(data, weights=None))
        positions = density.positions(posterior.draws).reshape(posterior.size, -1)
    places = np.concatenate([density.spans[name].reshape(count, -1) for name in density.own], axis=1)
    size, own = places.shape[1], positions[:, places].transpose(1, 0, 2)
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
        return jax.nn.logsumexp(ratios, axis=0) - np.log(_POINTS), 1 / jnp.sum(
            jax.nn.softmax(ratios, 0) ** 2, 0
        )

    values, effective = over_draws(one, positions[:, places.size :], data)
    rough = int((np.median(effective, axis=0) < _FEW_POINTS).sum())
    if rough:
        warn(
            f"The log likelihood of {rough:,} of {count:,} respondents is rough: their own variables are "
            "hard to integrate out. Compare models by `log_loss` on held-out respondents as well."
        )
    return np.asarray(values)
