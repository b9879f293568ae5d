"""Reading draws that were made elsewhere: a dictionary, NumPyro's `MCMC`, or ArviZ data."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpyro.infer import MCMC

from bayespolicy._compile import double_precision
from bayespolicy._errors import InputError, listing
from bayespolicy._progress import stage
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.inference.covariance.design_effect import can_be_alike
from bayespolicy.inference.covariance.robust import check_rescalable, clustered
from bayespolicy.inference.covariance.sandwich import is_pseudo_likelihood
from bayespolicy.inference.identities import sampled_density
from bayespolicy.inference.labels import DRAWN, Variable, as_labels, variables_of
from bayespolicy.inference.methods.curvature import Curvature
from bayespolicy.inference.own_posterior import WEIGHTS_NOT_IN_DRAWS
from bayespolicy.inference.posterior import Labels, Posterior
from bayespolicy.programs.program import Program

_STATISTICS = {  # NumPyro's extra fields, and ArviZ's names for them
    "num_steps": "n_steps",
    "accept_prob": "acceptance_rate",
    "adapt_state.step_size": "step_size",
}


def read_draws(program: Program, data: Conjoint, source: Any, given: Labels) -> Posterior:
    """The draws of a program's latent sites, with what their source says of them."""
    if isinstance(source, MCMC):
        posterior = _from_mcmc(source)
    elif isinstance(source, xr.Dataset | xr.DataTree) or hasattr(source, "groups"):
        posterior = _from_arviz(source, variables_of(program, data, Labels()))
    else:
        posterior = Posterior(source)
    posterior = replace(posterior, draws=_checked(program, data, posterior.draws))
    stats = {
        name: np.array(values)
        for name, values in posterior.stats.items()
        if np.shape(values) == posterior.shape and np.asarray(values).dtype.kind in "fiub"
    }
    return replace(posterior, stats=stats, labels=_merged(posterior.labels, given))


def as_if_fitted(
    program: Program, posterior: Posterior, data: Conjoint, robust: bool | None, progress: bool
) -> tuple[Posterior, bool]:
    """Draws that are the study's posterior, rescaled where `fit` would; and whether they were."""
    may_need_it = is_pseudo_likelihood(data) or can_be_alike(data, program)
    if data.weights is None and not (may_need_it if robust is None else robust):
        return posterior, False
    with stage("Checking the draws against the study", progress):
        density = sampled_density(program, posterior, data)
    weighted = not isinstance(density, str) and density.data.weights is not None
    if data.weights is not None and not weighted:
        posterior = replace(posterior, warnings=(*posterior.warnings, WEIGHTS_NOT_IN_DRAWS))
    if isinstance(density, str):
        if robust:
            raise InputError(f"Only a posterior can be rescaled, and {density}. Leave `robust` out.")
        return posterior, False
    if robust is None and is_pseudo_likelihood(density.data):
        robust = True
    if robust:
        check_rescalable(density, posterior.size)
    with double_precision():
        posterior = clustered(Curvature(density), posterior, robust, progress)
    return posterior, robust or posterior.design_effect is not None


def _from_mcmc(mcmc: MCMC) -> Posterior:
    if mcmc.last_state is None:
        raise InputError("This MCMC has not been run. Call `mcmc.run(key, data.tasks, data.outcome)` first.")
    fields = mcmc.get_extra_fields(group_by_chain=True)
    stats = {_STATISTICS.get(name, name): values for name, values in fields.items()}
    if "potential_energy" in stats:
        stats["lp"] = -stats.pop("potential_energy")
    return Posterior(mcmc.get_samples(group_by_chain=True), stats=stats, markov=True)


def _from_arviz(source: Any, variables: Mapping[str, Variable]) -> Posterior:
    groups = {"posterior": source} if isinstance(source, xr.Dataset) else source
    if "posterior" not in groups:
        if not set(DRAWN) <= set(getattr(source, "dims", ())):
            raise InputError("The ArviZ data have no `posterior` group. Pass those that the sampler gave.")
        groups = {"posterior": source}  # that very group of a tree
    arrays = _by_draw(groups["posterior"])
    if not arrays:
        raise InputError("The ArviZ data need the dimensions 'chain' and 'draw'. Pass them unstacked.")
    draws = {}
    dims = {}
    coords: dict[str, list[Any]] = {}
    for name, variable in variables.items():
        array = arrays.get(name, arrays.get(safe_name(name)))
        if array is None:
            continue
        own = [axis.name for axis in variable.axes]
        if len(own) == len(array.dims[2:]) and set(own) == set(array.dims[2:]):
            array = array.transpose(*DRAWN, *own)
        draws[name] = array.to_numpy()
        if array.shape[2:] != variable.shape:
            continue
        labels = {dim: _labels(array, dim) for dim in array.dims[2:]}
        for axis, dim in zip(variable.axes, labels, strict=True):
            _require_same_order(name, axis.labels, labels[dim])
        dims[name] = [None if re.search(r"_dim_\d+$", dim) and not labels[dim] else dim for dim in labels]
        coords |= {dim: values for dim, values in labels.items() if values}
    stats = _by_draw(groups["sample_stats"]) if "sample_stats" in groups else {}
    return Posterior(draws, stats=stats, markov=True, labels=as_labels(dims, coords))


def safe_name(name: str) -> str:
    """A site's name as netCDF and xarray's trees accept it."""
    return "".join(c if c.isalnum() or c in "_.-" else "_" for c in name).lstrip(".-") or "_"


def _by_draw(group: Any) -> dict[str, Any]:
    arrays = {str(name): array for name, array in group.data_vars.items() if set(DRAWN) <= set(array.dims)}
    return {name: array.transpose(*DRAWN, ...) for name, array in arrays.items()}


def _labels(array: xr.DataArray, dim: str) -> list[Any]:
    """A dimension's labels; none if it is only numbered, or repeats one."""
    labels = array[dim].to_numpy().tolist()
    return [] if labels == list(range(len(labels))) or len(set(labels)) < len(labels) else labels


def _require_same_order(site: str, ours: tuple[Any, ...] | None, theirs: list[Any]) -> None:
    expected = [str(label) for label in ours or ()]
    found = [str(label) for label in theirs]
    if found != expected and sorted(found) == sorted(expected):
        raise InputError(
            f"The draws of {site!r} are labelled {listing(found, 4)}, but the program reads them in the "
            f"order {listing(expected, 4)}. Put them in that order with `.sel`, or correct their labels."
        )


def _merged(inherited: Labels, given: Labels) -> Labels:
    """The user's labels, and the source's for the other sites."""
    dims = {site: names for site, names in inherited.dims.items() if site not in given.dims}
    used = {name for names in (dims | dict(given.dims)).values() for name in names}
    coords = {dim: labels for dim, labels in inherited.coords.items() if dim in used}
    return Labels(dims | dict(given.dims), coords | dict(given.coords))


def _checked(program: Program, data: Conjoint, draws: Mapping[str, Any]) -> dict[str, np.ndarray]:
    if not isinstance(draws, Mapping):
        raise InputError(
            "`draws` must be NumPyro's MCMC, ArviZ data, or {site: array[chain, draw, ...]}, not "
            f"{type(draws).__name__}."
        )
    shapes = {site.name: site.shape for site in program.sites}
    missing = [name for name in shapes if name not in draws]
    if missing or not shapes:
        raise InputError(
            f"`draws` lacks the sites {listing(missing)}; it has {listing(draws)}. Give draws of every "
            "latent site, of which the program needs at least one."
        )
    shapes |= {s.name: (data.n_respondents, *s.shape) for s in program.continuous if s.name in draws}
    checked: dict[str, np.ndarray] = {}
    for name, shape in shapes.items():
        values = np.array(draws[name])
        leading = next(iter(checked.values()), values).shape[:2]
        if (
            values.dtype.kind not in "fiub"
            or values.ndim < 2
            or values.shape != (*leading, *shape)
            or 0 in leading
        ):
            raise InputError(
                f"The draws of {name!r} have shape {values.shape}, but must be numbers of shape "
                f"(chain, draw) + {shape}, with the same chains and draws for every site. For one chain, add "
                "an axis: values[None]."
            )
        checked[name] = values.astype(float) if values.dtype.kind == "f" else values
    return checked
