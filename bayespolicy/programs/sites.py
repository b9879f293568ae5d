"""A program's sites: whose each one is, and whether its shape and distribution keep the contract."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, listing
from bayespolicy.data import limits
from bayespolicy.data.tasks import Tasks
from bayespolicy.models.pieces import require_signs_kept
from bayespolicy.models.protocol import Model
from bayespolicy.programs import distributions
from bayespolicy.programs.tracing import Message, Trace, trace_model

_MORE_TASKS = 3  # in a second run, which shows what depends on the study's size
_MORE_RESPONDENTS = 2
_MOST_CLASSES = 4096
_T = TypeVar("_T")


class SiteFacts(NamedTuple):
    """What tracing shows of one site."""

    shape: tuple[int, ...]
    latent: bool  # a draw gives its value
    plates: Mapping[str, int]
    family: str = ""  # of a sample site's distribution
    discrete: bool = False
    categories: int = 0
    values: int = 0  # of one entry of a discrete site, if they can be listed
    is_observed: bool = False  # and not the outcome. Its `shape` is then that of its independent entries
    zero_sum: bool = False  # along its first axis
    is_module: bool = False  # a network's weights, registered as one numpyro.param
    own: bool = False  # its first axis runs over respondents
    owner: str = ""  # of an observed site's entries: "task" or "respondent", or nobody
    axis: int = 0  # that runs over those

    @property
    def classes(self) -> int:
        """The values that one respondent's discrete site can take."""
        return self.values ** math.prod(self.shape[1:])


def find_sites(model: Model, tasks: Tasks) -> dict[str, SiteFacts]:
    """Trace a program at two sizes, and refuse a site that has no value for new tasks or respondents."""
    larger = tasks.take(np.arange(tasks.size + _MORE_TASKS) % tasks.size)
    sites = _traced(model, tasks)
    if hidden := sorted(sites.keys() - _traced(model, tasks).keys()):
        raise InputError(
            f"The sites {listing(hidden, 4)} are missing when the program runs a second time, as those under "
            "jax.jit are. Call numpyro.sample outside the jitted function, and pass the value in."
        )
    resized = _traced(model, replace(larger, n_respondents=tasks.n_respondents + _MORE_RESPONDENTS))
    if unsteady := [name for name in sites.keys() ^ resized.keys() if {**sites, **resized}[name].latent]:
        raise InputError(
            f"The sites {listing(sorted(unsteady), 4)} come and go with the number of tasks or respondents. "
            "In place of a loop over respondents, use numpyro.plate('respondent', tasks.n_respondents)."
        )
    _check_outputs(sites, tasks)
    for name, site in sites.items():
        if site.latent:
            sites[name] = site._replace(own=_is_own(name, site, resized[name]))
        elif site.is_observed:
            sites[name] = _with_owner(name, site, resized.get(name, site), tasks)
    classes = math.prod(site.classes for site in sites.values() if site.own and site.discrete)
    remedy = "Give a respondent fewer Bernoulli and Categorical values, or use continuous ones."
    limits.enforce("Latent classes", classes, _MOST_CLASSES, remedy)
    return sites


def is_module(site: Message) -> bool:
    """Whether a site holds a tree of a network's weights, as those of `numpyro.contrib.module` do."""
    return site["type"] == "param" and not isinstance(site["value"], jax.Array | np.ndarray | Real)


def read_sites(model: Model, tasks: Tasks, outcome: Array | None, read: Callable[[Trace], _T]) -> _T:
    """What `read` finds in a trace in which nothing is computed, and arrays have only their shapes."""
    found = []

    def fill(site: Message) -> jax.Array | None:
        unset = site["type"] == "sample" and not site["is_observed"]
        return distributions.placeholder(site) if unset else None

    def run(tasks: Tasks, outcome: Array | None) -> None:
        found.append(read(trace_model(model, tasks, outcome, fill)))

    jax.eval_shape(run, tasks, outcome)
    return found[0]


def _traced(model: Model, tasks: Tasks) -> dict[str, SiteFacts]:
    def facts(trace: Trace) -> dict[str, SiteFacts]:
        require_signs_kept([site.get("infer") or {} for site in trace.values()])
        kinds = ("sample", "param", "deterministic")
        return {name: _facts(site) for name, site in trace.items() if site["type"] in kinds}

    return read_sites(model, tasks, None, facts)


def _facts(site: Message) -> SiteFacts:
    plates = {frame.name: frame.size for frame in site.get("cond_indep_stack", ())}
    if is_module(site):
        return SiteFacts((), False, plates, is_module=True)
    shape = tuple(getattr(site["value"], "shape", ()))
    if site["type"] != "sample":
        return SiteFacts(shape, site["type"] == "param", plates)
    base = distributions.unwrap(site["fn"])
    if site["is_observed"] and site["name"] != "outcome":
        return SiteFacts(distributions.entries_shape(site), False, plates, is_observed=True)
    latent = site["name"] != "outcome"
    discrete = latent and base.support.is_discrete
    listable = discrete and base.has_enumerate_support
    return SiteFacts(
        jnp.shape(site["value"]),
        latent,
        plates,
        family="Bernoulli" if distributions.is_binary(base) else type(base).__name__,
        discrete=discrete,
        categories=distributions.n_categories(base),
        values=len(base.enumerate_support(expand=False)) if listable else 0,
        zero_sum=distributions.is_zero_sum_over_respondents(site["fn"]),
    )


def _check_outputs(sites: Mapping[str, SiteFacts], tasks: Tasks) -> None:
    if "outcome" not in sites or not sites["outcome"].family:
        raise InputError(
            f"The program has no sample site named 'outcome'; its sites are {listing(sites)}. End it with "
            "numpyro.sample('outcome', ..., obs=outcome), outside handlers.scope and jax.jit, and "
            "without `obs_mask`."
        )
    wanted = {
        "outcome": ((tasks.size,), "one value per task"),
        "utility": (tasks.is_none.shape, "[task, alternative]"),
    }
    for name, (shape, meaning) in wanted.items():
        if name in sites and not sites[name].latent and sites[name].shape != shape:
            raise InputError(
                f"The site {name!r} has shape {sites[name].shape}, but must have shape {shape}: {meaning}."
            )


def _with_owner(name: str, site: SiteFacts, resized: SiteFacts, tasks: Tasks) -> SiteFacts:
    """An observed site belongs to the tasks or the respondents if one of its axes grows with their number."""
    owners = {
        (tasks.size, tasks.size + _MORE_TASKS): "task",
        (tasks.n_respondents, tasks.n_respondents + _MORE_RESPONDENTS): "respondent",
    }
    sizes = zip(site.shape, resized.shape, strict=False)
    growing = [(axis, owners.get(both)) for axis, both in enumerate(sizes) if both[0] != both[1]]
    if not growing:
        return site
    (axis, owner), *others = growing
    if others or owner is None:
        raise InputError(
            f"The observed site {name!r} has shape {site.shape}, so it is not clear whose answer each entry "
            "is. Give it one axis for the tasks or the respondents, as in [task, alternative]."
        )
    return site._replace(owner=owner, axis=axis)


def _is_own(name: str, site: SiteFacts, resized: SiteFacts) -> bool:
    """A plate runs over respondents if it grows with their number, whatever it is called."""
    growth = [resized.plates.get(plate, size) - size for plate, size in site.plates.items()]
    plated = "respondent" in site.plates or _MORE_RESPONDENTS in growth
    if not plated and resized.shape == site.shape:
        return False
    leads = bool(site.shape) and resized.shape == (site.shape[0] + _MORE_RESPONDENTS, *site.shape[1:])
    if not plated and not (site.zero_sum and leads):
        raise InputError(
            f"The size of the site {name!r} depends on the number of tasks or respondents, so it has no "
            "value for new ones. Put a respondent's own variable inside numpyro.plate('respondent', "
            "tasks.n_respondents), and integrate out a task's own: write a mixture by its `probs=`."
        )
    if not leads or not site.family:
        raise InputError(
            f"The site {name!r} has shape {site.shape}. Inside numpyro.plate('respondent', "
            "tasks.n_respondents) it must be a sample site with respondents on its first axis: use "
            ".to_event() for the other axes, or give that plate the leftmost `dim`, such as -2."
        )
    if site.discrete and not site.values:
        raise InputError(
            f"The discrete site {name!r}, a {site.family}, cannot be summed out. Give each respondent "
            "Bernoulli or Categorical values."
        )
    return True
