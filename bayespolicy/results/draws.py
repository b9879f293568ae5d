"""A fit's draws as a tree for ArviZ, with their labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayespolicy.data.conjoint import Conjoint
from bayespolicy.inference.external import safe_name
from bayespolicy.inference.labels import DRAWN, Axis, Variable
from bayespolicy.results.fits import dataset_of
from bayespolicy.results.storage import unique_names


def arviz_tree(
    groups: Mapping[str, Mapping[str, np.ndarray]],
    stats: Mapping[str, np.ndarray],
    variables: Mapping[str, Variable],
    data: Conjoint,
    left_out: str | None,
) -> xr.DataTree:
    """Groups of ``[chain, draw, ...]`` draws under their labels. The log likelihood is by `left_out`."""
    shown = {name for arrays in groups.values() for name in arrays} | {"outcome"}
    axes = {name: variable.axes for name, variable in variables.items() if name in shown}
    names = dict(zip(axes, unique_names([*DRAWN, *map(safe_name, axes)])[len(DRAWN) :], strict=True))
    taken: dict[str, Axis | None] = dict.fromkeys([*DRAWN, *names.values()])
    # The outcome goes first, so that its dimension keeps its name.
    axes = {name: _distinct_axes(names[name], axes[name], taken) for name in ("outcome", *axes)}
    by_task = axes["outcome"]
    if data.outcome.ndim > 1:
        axes["outcome"] += _distinct_axes("outcome", (Axis(data.n_alternatives, "alternative"),), taken)
    datasets = {"observed_data": xr.Dataset({"outcome": _labelled(data.outcome, axes["outcome"])})}
    for group, arrays in groups.items():
        if group == "log_likelihood":
            ids = Axis(data.n_respondents, "respondent", tuple(data.respondent_ids.astype(str)))
            unit = (ids,) if left_out == "respondent" else by_task
            datasets[group] = xr.Dataset({"outcome": _labelled(_never_constant(arrays["outcome"]), unit)})
        elif group == "log_prior":
            totals = zip(unique_names(list(map(safe_name, arrays))), arrays.values(), strict=True)
            datasets[group] = xr.Dataset({name: _labelled(values, ()) for name, values in totals})
        else:
            datasets[group] = xr.Dataset(
                {names[n]: _labelled(arrays[n], axes[n]) for n in axes if n in arrays}
            )
    if stats:
        datasets["sample_stats"] = dataset_of(stats, DRAWN)
    return xr.DataTree.from_dict({"posterior": datasets.pop("posterior"), **datasets})


def _distinct_axes(site: str, axes: tuple[Axis, ...], taken: dict[str, Axis | None]) -> tuple[Axis, ...]:
    """A name for each axis that xarray can hold: no variable's, and no other axis's unless they are alike."""
    named: list[Axis] = []
    for index, axis in enumerate(axes):
        numbered = f"{site}_dim_{index}"
        wanted = (axis.name or numbered).replace("/", "_")
        repeated = any(wanted == earlier.name for earlier in named)
        for name in (f"other_{wanted}" if repeated else wanted, f"{wanted}_dim", numbered, f"{numbered}_"):
            candidate = axis._replace(name=name)
            if candidate not in named and taken.setdefault(name, candidate) == candidate:
                break
        named.append(candidate)
    return tuple(named)


def _labelled(values: np.ndarray, axes: tuple[Axis, ...]) -> xr.DataArray:
    leading = map(Axis, values.shape[: values.ndim - len(axes)], DRAWN)
    coords = {}
    for axis in (*leading, *axes):
        labels: list[Any] = list(axis.labels or range(axis.size))
        coords[axis.name] = unique_names(labels) if labels and isinstance(labels[0], str) else labels
    return xr.DataArray(values, coords, list(coords))


def _never_constant(values: np.ndarray) -> np.ndarray:
    """ArviZ 1.x cannot leave out a task whose log likelihood is the same in all draws, as that of two
    identical profiles is. So such entries are spread evenly over ±1e-9.
    """
    spread = np.linspace(-1e-9, 1e-9, values[..., 0].size).reshape(*values.shape[:2], 1)
    return values + spread * (np.ptp(values, axis=(0, 1)) < 1e-12)
