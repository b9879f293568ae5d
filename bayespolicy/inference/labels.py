"""The names and labels of the axes of a program's sites.

An axis is named by the user's `dims`, or else by its plate or the site's ``infer={"event_dims": [...]}``.
It is labelled by the user's `coords`, or else by a site's ``infer={"coords": {...}}`` or by the study.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bayespolicy._compile import double_precision
from bayespolicy._errors import InputError, WarningRecord, listing, quoted, unknown
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.inference.posterior import Labels
from bayespolicy.programs.program import Program
from bayespolicy.programs.sites import read_sites
from bayespolicy.programs.tracing import Message, Trace, blamed_on_program

DRAWN = ("chain", "draw")
_MORE_RESPONDENTS = 101  # in a second trace with one more task, which shows the axes that grow with each


class Axis(NamedTuple):
    """One axis of a site."""

    size: int
    name: str | None = None
    labels: tuple[Any, ...] | None = None


class Variable(NamedTuple):
    """A site, or one of a built-in model's effects."""

    axes: tuple[Axis, ...]
    deterministic: bool = False
    grows_with: str | None = None  # "task" or "respondent"

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one draw."""
        return tuple(axis.size for axis in self.axes)

    @property
    def labelled(self) -> bool:
        """Whether it has axes, and all have labels."""
        return bool(self.axes) and all(axis.labels is not None for axis in self.axes)


def as_labels(dims: Any, coords: Any) -> Labels:
    """A user's `dims` and `coords`, in the form that is saved."""
    names = {
        site: tuple(name for name in _listed("dims", site, given) if name not in DRAWN)
        for site, given in _mapping("dims", dims, "{site: [dimension, ...]}").items()
    }
    for site, given in names.items():
        named = [name for name in given if name is not None]
        if not all(isinstance(name, str) and name for name in named) or len(set(named)) < len(named):
            raise InputError(f"`dims` must give each axis of {site!r} a name of its own, not {list(given)}.")
    labels = {}
    for dim, given in _mapping("coords", coords, "{dimension: labels}").items():
        values = [
            x.item() if isinstance(x, np.number | np.bool_) else x for x in _listed("coords", dim, given)
        ]
        numbers = all(isinstance(value, int | float) for value in values)
        labels[dim] = tuple(values if numbers else map(str, values))
        if len(set(labels[dim])) < len(values):
            raise InputError(f"`coords` repeats a label of {dim!r}. Give each entry its own.")
    return Labels(names, labels)


def label_warnings(program: Program, data: Conjoint, given: Labels) -> tuple[WarningRecord, ...]:
    """Refuse labels that do not fit the program, and name those that nothing uses."""
    if not given.dims and not given.coords:
        return ()
    used = {axis.name for variable in variables_of(program, data, given).values() for axis in variable.axes}
    unused = [dim for dim in given.coords if dim not in used]
    text = f"No site has the dimensions {listing(unused)}, so their `coords` are unused. Name them in `dims`."
    return (WarningRecord("unused_coords", text),) if unused else ()


def variables_of(program: Program, data: Conjoint, given: Labels, trace: bool = True) -> dict[str, Variable]:
    """The outcome, the latent and deterministic sites, and a built-in model's effects.

    Without a `trace`, which takes a moment, only the shared latent sites are known, and they have no labels.
    """
    untraced = {site.name: Variable(tuple(map(Axis, site.shape))) for site in program.sites}
    variables, declared = _traced(program, data) if trace else (untraced, [])
    for name, effect in program.model.effects(data.tasks).items():
        variables[name] = Variable((Axis(len(effect.labels), f"{name}_term", tuple(effect.labels)),))
    for name, dims in given.dims.items():
        if name not in variables:
            raise unknown("site in `dims`", name, variables)
        if len(dims) > len(variables[name].axes):
            raise InputError(
                f"`dims` names {len(dims)} axes of {name!r}, but one draw of it has the shape "
                f"{variables[name].shape}. Give one name for each axis."
            )
    known = _known_labels(data) if trace else []
    sizes: dict[str, int] = {}

    def described(site: str, index: int, axis: Axis) -> Axis:
        axis = _labelled(axis, site, declared, known)
        name = dict(enumerate(given.dims.get(site, ()))).get(index)
        if name is not None:
            renamed = _labelled(Axis(axis.size, name), site, declared, known)
            axis = Axis(axis.size, name, renamed.labels or axis.labels)
            if sizes.setdefault(name, axis.size) != axis.size:
                raise InputError(
                    f"`dims` gives the name {name!r} to axes of {sizes[name]} and of {axis.size} entries. "
                    "Use two names."
                )
        name = axis.name or f"{site}_dim_{index}"  # as ArviZ names an axis that has no name
        if name not in given.coords:
            return axis
        if len(given.coords[name]) != axis.size:
            raise InputError(
                f"`coords` has {len(given.coords[name])} labels for {name!r}, but that axis of {site!r} has "
                f"{axis.size} entries. Give one label for each."
            )
        return Axis(axis.size, name, given.coords[name])

    return {
        site: variable._replace(axes=tuple(described(site, *entry) for entry in enumerate(variable.axes)))
        for site, variable in variables.items()
    }


def _known_labels(data: Conjoint) -> list[tuple[str, Sequence[Any]]]:
    """The dimensions that a study can label."""
    design = data.design
    general = {
        "level": [f"{factor}: {label}" for factor, label in design.labels],
        "factor": design.factors,
        "respondent": data.respondent_ids.astype(str).tolist(),
        "alternative": range(data.n_alternatives),
    }
    plurals = {f"{name}s": labels for name, labels in general.items()}
    return [*general.items(), *design.levels.items(), *data.tasks.categories.items(), *plurals.items()]


def _labelled(
    axis: Axis,
    site: str,
    declared: list[tuple[str, str, Sequence[Any]]],
    known: list[tuple[str, Sequence[Any]]],
) -> Axis:
    """An axis with the labels that go by its name, whatever `handlers.scope` put before that."""
    if axis.name is None or axis.labels is not None:
        return axis
    scope = site.rpartition("/")[0]
    nearest = sorted(declared, key=lambda entry: (entry[0] != site, entry[0].rpartition("/")[0] != scope))
    for name, labels in [*((dim, labels) for _, dim, labels in nearest), *known]:
        found = re.fullmatch(rf"(?:.*[/.])?((?:other_)?{re.escape(name)})", axis.name)
        if found and len(labels) == axis.size:
            return Axis(axis.size, found[1], tuple(labels))
    return axis


def _traced(program: Program, data: Conjoint) -> tuple[dict[str, Variable], list[tuple[str, str, Any]]]:
    """The sites with their own names for their axes, and the ``(site, dimension, labels)`` they declare."""
    latent = {site.name for site in (*program.sites, *program.continuous)}
    sites = _sites(program, data, np.arange(data.n_tasks), 0)
    larger = _sites(program, data, np.arange(data.n_tasks + 1) % data.n_tasks, _MORE_RESPONDENTS)
    variables = {}
    for name, site in sites.items():
        if name not in latent and site["type"] != "deterministic":
            continue
        shape = np.shape(site["value"])
        growth = np.subtract(np.shape(larger.get(name, site)["value"]), shape).astype(int)
        units = [{1: "task", _MORE_RESPONDENTS: "respondent"}.get(more) for more in growth.tolist()]
        names = [unit or own for unit, own in zip(units, _axis_names(site), strict=True)]
        grows_with = "task" if (growth % _MORE_RESPONDENTS).any() else "respondent" if growth.any() else None
        variables[name] = Variable(tuple(map(Axis, shape, names)), name not in latent, grows_with)
    variables["outcome"] = Variable((Axis(data.n_tasks, "task"),), grows_with="task")
    declared = [
        (name, dim, labels)
        for name, site in sites.items()
        for dim, labels in as_labels(None, site.get("infer", {}).get("coords")).coords.items()
    ]
    return variables, declared


def _sites(program: Program, data: Conjoint, rows: np.ndarray, more: int) -> Trace:
    """A trace's sites whose values are arrays, with only their shapes."""

    def arrays(trace: Trace) -> Trace:
        return {
            name: site | {"value": np.broadcast_to(0, np.shape(site["value"]))}
            for name, site in trace.items()
            if isinstance(site["value"], jax.Array | np.ndarray | np.generic | int | float)
        }

    tasks = replace(data.tasks.take(rows), n_respondents=data.n_respondents + more)
    outcome = None if program.discrete else program.observable(data.outcome[rows])
    with double_precision(), blamed_on_program():
        return read_sites(program.model, tasks, outcome, arrays)


def _axis_names(site: Message) -> list[str | None]:
    """Plates count from the right of the batch axes. A deterministic site does not say where those end."""
    shape = np.shape(site["value"])
    plates = site.get("cond_indep_stack", ())
    names: list[str | None] = [None] * len(shape)

    def holds(axis: int, plate: Any) -> bool:
        return axis >= 0 and shape[axis] == plate.size

    ends = [len(shape) - site["fn"].event_dim] if site["type"] == "sample" else range(len(shape) + 1)
    ends = [end for end in ends if all(holds(end + plate.dim, plate) for plate in plates)]
    if len(ends) == 1:  # a wrong label would be worse than none
        for plate in plates:
            names[ends[0] + plate.dim] = plate.name
    events = _listed("event_dims", site["name"], site.get("infer", {}).get("event_dims", ()))
    if 0 < len(events) <= len(shape):
        names[-len(events) :] = events
    return names


def _mapping(argument: str, value: Any, form: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping | None):
        raise InputError(f"`{argument}` must be {form}, not {quoted(value)}.")
    return value or {}


def _listed(argument: str, key: str, values: Any) -> list[Any]:
    if not isinstance(values, Iterable) or isinstance(values, set | frozenset):
        raise InputError(f"`{argument}` must give {key!r} a list, not {quoted(values)}.")
    if isinstance(values, str):
        return [values]
    return list(np.asarray(values) if hasattr(values, "ndim") else values)
