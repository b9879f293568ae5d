"""A fit as a tree, for saving and loading."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from bayespolicy._arrays import evenly_spaced, take
from bayespolicy._compile import double_precision, jit
from bayespolicy._errors import InputError
from bayespolicy.data.conjoint import Conjoint, randomised, repeats_of, wave_numbers
from bayespolicy.data.design import design_from_json, design_to_json
from bayespolicy.data.log import notes_from_json, notes_to_json
from bayespolicy.data.outcomes import kind_named
from bayespolicy.data.tasks import Tasks, optional_arrays, outcome_kind
from bayespolicy.inference.external import safe_name
from bayespolicy.inference.fitted import Fitted
from bayespolicy.inference.labels import DRAWN, as_labels
from bayespolicy.inference.posterior import Gaussian, Information, Posterior, usable_draws
from bayespolicy.inference.predictive.pointwise import shared_draws
from bayespolicy.models.builtin import as_outcome_model, program_from_json
from bayespolicy.models.protocol import Model
from bayespolicy.programs.contract import inspect_program
from bayespolicy.results.storage import (
    as_json,
    header,
    seed_attribute,
    unique_names,
    warning_attributes,
    warnings_of,
)

_REFERENCE = "witness"  # the file's name for the group of reference predictions


def fit_tree(fit: Fitted) -> xr.DataTree:
    """All that makes a fit, but a user's program."""
    data = fit.data
    tasks = data.tasks
    posterior = fit.posterior
    gaussian = posterior.gaussian
    study = {
        "levels": (("task", "alternative", "factor"), tasks.levels),
        "is_none": (("task", "alternative"), tasks.is_none),
        "respondent": ("task", tasks.respondent),
        "outcome": (("task", "alternative")[: data.outcome.ndim], data.outcome),
        "task_id": ("task", data.task_ids.astype(object)),
        "respondent_id": ("respondent_number", data.respondent_ids.astype(object)),
        "weights": ("task", data.weights),
        "available": (("task", "alternative"), optional_arrays(tasks).available),
        "shown": (("task", "factor"), optional_arrays(tasks).shown),
        "exact": (("task", "alternative", "numeric_factor"), optional_arrays(tasks).exact),
        "repeats": (("task", "asked_and_same"), repeats_of(data)),
        "randomised": ("task", None if randomised(data).all() else randomised(data)),
        "wave": ("task", waves if (waves := wave_numbers(data)).max() > 1 else None),
    }
    groups = {
        "posterior": dataset_of(posterior.draws, DRAWN),
        "sample_stats": dataset_of(posterior.stats, DRAWN),
        "fixed": dataset_of(posterior.fixed),
        "study": xr.Dataset(
            {name: (dims, values) for name, (dims, values) in study.items() if values is not None}
        ),
        "covariates": dataset_of(tasks.covariates, ("task",)),
        _REFERENCE: dataset_of(_references(fit)),
    }
    if tasks.responses:
        groups["responses"] = dataset_of(tasks.responses, ("task",))
    if posterior.unscaled:
        groups["unscaled"] = dataset_of(posterior.unscaled, DRAWN)
    if gaussian is not None:
        groups["estimate"] = dataset_of(gaussian.estimate)
        if gaussian.information is not None:
            groups["information"] = dataset_of(gaussian.information._asdict())
        groups["delta"] = xr.Dataset(
            {"covariance": (("entry", "other_entry"), gaussian.covariance)},
            attrs={"sites": json.dumps(gaussian.sites), "name": gaussian.name},
        )
    described = {
        "categories": tasks.categories,
        "offers_none": tasks.offers_none,
        "outcome_kind": outcome_kind(data.tasks).name,
        "outcome_fields": asdict(outcome_kind(data.tasks)),
    }
    attributes = header("fit") | {
        "seed": seed_attribute(fit.seed),
        "model": fit.program.model.to_json(),
        "settings": as_json({"model": fit.program.model.name, "method": fit.method, "robust": fit.robust}),
        "design_effect": as_json(posterior.design_effect),
        "method_reason": as_json(posterior.reason),
        "markov": int(posterior.markov),
        "labels": as_json({"dims": posterior.labels.dims, "coords": posterior.labels.coords}),
        "design": design_to_json(data.design),
        "study": as_json(
            {**described, "columns": data.columns, "counts": data.counts, **notes_to_json(data.notes)}
        ),
        **warning_attributes(posterior.warnings),
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


def fit_from_tree(tree: xr.DataTree, model: Model | None) -> Fitted:
    """The inverse of `fit_tree`. A program that predicts otherwise than the saved one is refused."""
    settings = json.loads(tree.attrs["settings"])
    data = _study(tree)
    if tree.attrs["model"]:
        saved = program_from_json(tree.attrs["model"])
        if model is not None and as_outcome_model(model).name not in (saved.name, settings["model"]):
            raise InputError(f"The file holds a fit of {saved!r}, not of {model!r}. Leave `model` out.")
        model = saved
    elif model is None:
        raise InputError(
            f"This is a fit of your own program {settings['model']!r}, and files hold no code. Pass it in "
            "again: load(path, model=...)."
        )
    elif settings["method"] != "from_draws":  # which leaves a program as it was sampled
        model, data = as_outcome_model(model).bind(data)
    program = inspect_program(model, data)
    posterior = _posterior(tree)
    fit = Fitted(program, data, posterior, settings["method"], settings["robust"], int(tree.attrs["seed"]))
    shapes = {name: values.shape[2:] for name, values in posterior.draws.items()}
    shapes |= {name: values.shape for name, values in posterior.fixed.items()}
    same_sites = all(shapes.get(site.name) == site.shape for site in program.sites)
    if not same_sites or not _agree(_references(fit), _arrays(tree[_REFERENCE])):
        raise InputError(
            f"This program does not predict as {settings['model']!r} did when the fit was saved. Pass that "
            "program unchanged, or fit this one afresh."
        )
    return fit


def _study(tree: xr.DataTree) -> Conjoint:
    described = json.loads(tree.attrs["study"])
    study = {str(name): variable.to_numpy() for name, variable in tree["study"].data_vars.items()}
    fields = described.get("outcome_fields", {"alternatives": study["levels"].shape[1]})
    tasks = Tasks(
        design_from_json(tree.attrs["design"]),
        study["levels"],
        study["is_none"],
        _arrays(tree["covariates"]),
        {name: tuple(labels) for name, labels in described["categories"].items()},
        study["respondent"],
        len(study["respondent_id"]),
        described["offers_none"],
        _declared_kind=kind_named(described["outcome_kind"], **fields),
        _available=study.get("available"),
        _shown=study.get("shown"),
        _exact=study.get("exact"),
        responses=_arrays(tree["responses"]) if "responses" in tree else {},
    )
    return Conjoint(
        tasks,
        study["outcome"],
        study["respondent_id"].astype(str),
        study["task_id"].astype(str),
        weights=study.get("weights"),
        columns=described["columns"],
        notes=notes_from_json(described),
        counts=described["counts"],
        _repeats=study.get("repeats"),
        _randomised=study.get("randomised"),
        _waves=study.get("wave"),
    )


def _posterior(tree: xr.DataTree) -> Posterior:
    gaussian = None
    if "delta" in tree:
        delta = tree["delta"]
        sites = tuple(json.loads(delta.attrs["sites"]))
        information = Information(**_arrays(tree["information"])) if "information" in tree else None
        gaussian = Gaussian(
            _arrays(tree["estimate"]),
            sites,
            delta["covariance"].to_numpy(),
            delta.attrs["name"],
            information,
        )
    draws, fixed, stats = (_arrays(tree[name]) for name in ("posterior", "fixed", "sample_stats"))
    markov = bool(tree.attrs["markov"])
    labels = json.loads(tree.attrs["labels"])
    labels = as_labels(labels["dims"], labels["coords"])
    unscaled = _arrays(tree["unscaled"]) if "unscaled" in tree else {}
    effect = json.loads(tree.attrs["design_effect"])
    reason = json.loads(tree.attrs["method_reason"])
    warnings = warnings_of(tree)
    return Posterior(draws, gaussian, fixed, stats, warnings, markov, labels, unscaled, effect, reason)


def _references(fit: Fitted) -> dict[str, np.ndarray]:
    """One draw's predictions for some tasks, by which a program is recognised."""
    program = fit.program
    size = fit.data.n_tasks
    tasks = fit.data.tasks.take(evenly_spaced(size, 64))
    draws = shared_draws(program, fit.posterior.flat())
    params = {**fit.posterior.fixed, **take(draws, usable_draws(draws)[0])}
    parts = {"predictions": program.reference_scores}
    if (program.continuous or program.discrete) and not program.model.keeps_contract:
        parts["respondents"] = program.reference_terms
    with double_precision():
        return {name: np.asarray(jit(part)(params, tasks)) for name, part in parts.items()}


def _agree(found: Mapping[str, np.ndarray], saved: Mapping[str, np.ndarray]) -> bool:
    same_shapes = all(name in found and found[name].shape == x.shape for name, x in saved.items())
    return same_shapes and all(np.allclose(found[n], x, atol=1e-6, equal_nan=True) for n, x in saved.items())


def dataset_of(arrays: Mapping[str, Any], leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Arrays under names that netCDF accepts, with their own names, in order, as an attribute."""
    safe = unique_names([*leading, *map(safe_name, arrays)])[len(leading) :]
    variables = {
        name: (
            (*leading, *(f"{name}_dim_{axis}" for axis in range(np.ndim(values) - len(leading)))),
            np.asarray(values),
        )
        for name, values in zip(safe, arrays.values(), strict=True)
    }
    dataset = xr.Dataset(variables, attrs={"names": json.dumps(dict(zip(arrays, safe, strict=True)))})
    return dataset.assign_coords(
        {dim: np.arange(size) for dim, size in dataset.sizes.items() if dim != "task"}
    )


def _arrays(node: Any) -> dict[str, np.ndarray]:
    return {name: node[safe].to_numpy() for name, safe in json.loads(node.attrs["names"]).items()}
