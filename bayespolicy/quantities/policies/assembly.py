"""Attaching labels to answers: the tree of a result."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from bayespolicy._errors import WarningRecord, listing
from bayespolicy.data.design import Design, design_to_json, space_of
from bayespolicy.policy.outputs import flattened, named
from bayespolicy.quantities.policies.diagnostics import Answer, FitFacts
from bayespolicy.quantities.policies.targeting import Targeting
from bayespolicy.questions.question import Question
from bayespolicy.results.storage import as_json, header, seed_attribute, unique_names, warning_attributes

VALUE_ROWS = {"optimum": "value", "recommended": "recommended", "gain": "gain", "objective": "objective"}
"""The rows of ``summary("value")``, and the variable that holds each."""

OVERALL_ROWS = {"value": "overall_value", "lead": "lead"}
"""The same for ``summary("overall")``."""

DEBIASED_ROWS = ["value", "gain"]
_DEBIASED_COLUMNS = ("estimate", "se", "optimism")
# Older releases would ignore these settings.
_SINCE_FORMAT_3 = ("with_none", "margin", "budget", "forbid", "reference", "assign")
_EDGE = 1e-12  # a probability this close to 0 or 1 has lost its logit to rounding


_Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


class _Quantity(NamedTuple):
    """One variable, with entries ``[answer]`` or ``[answer, player, entry]``."""

    dims: tuple[str, ...]
    estimate: np.ndarray
    draws: np.ndarray  # draws first
    influence: np.ndarray  # its own axis last
    fixed: np.ndarray | None = None  # for probabilities: where they cannot move

    @property
    def still(self) -> np.ndarray:
        return np.zeros(self.estimate.shape, bool) if self.fixed is None else self.fixed

    @property
    def boundary(self) -> np.ndarray:
        return (self.fixed is not None) & ~self.still & (np.abs(self.estimate - 0.5) > 0.5 - _EDGE)


def level_coordinates(design: Design) -> dict[str, Any]:
    """One unique name for each level, as ArviZ needs, with its factor and label beside it."""
    factors, labels = zip(*design.labels, strict=True)
    names = unique_names([f"{factor}: {label}" for factor, label in design.labels])
    return {"level": names, "factor": ("level", list(factors)), "label": ("level", list(labels))}


def assemble(
    facts: FitFacts,
    study: Mapping[str, Any],
    question: Question,
    answers: Mapping[str, Answer],
    settings: Mapping[str, Any],
    players: Sequence[str] = (),
    reach: np.ndarray | None = None,
    extras: Mapping[str, xr.Dataset] | None = None,
    targeting: Targeting | None = None,
) -> xr.DataTree:
    """One answer, or one for each group. In a game, `reach` is positive on nominees' possible cells."""
    design = question.design
    chains, draws = facts.shape
    grouped = ("group",) if settings.get("by") is not None else ()
    coords = level_coordinates(design) | {"chain": np.arange(chains), "draw": np.arange(draws)}
    coords |= {"group": list(answers), "player": list(players), "cell": _cell_names(design)}
    coords |= {"target": DEBIASED_ROWS, "overall": list(OVERALL_ROWS)}
    reference = np.stack([answer.reference for answer in answers.values()])
    quantities = _quantities(design, list(answers.values()), reference, grouped, reach)
    if targeting is not None:
        parts = zip(targeting.estimate, targeting.draws, targeting.influence, strict=True)
        quantities |= {
            name: _Quantity((), *each) for name, each in zip(OVERALL_ROWS.values(), parts, strict=True)
        }
    coords |= _entry_coordinates(quantities, coords)
    stats: _Variables = {}
    for answer in answers.values():
        for name, values in answer.stats.items():
            each = [other.stats.get(name, np.zeros_like(values)) for other in answers.values()]
            stats[name] = (("chain", "draw", *grouped), np.stack(each, axis=1))
    variables: dict[str, _Variables] = {
        "posterior": {name: (("chain", "draw", *q.dims), q.draws) for name, q in quantities.items()},
        "delta": _delta(facts, quantities),
        "debiased": _debiased(list(answers.values()), grouped),
        "sample_stats": stats,
        "constant_data": {"reference": (quantities["policy"].dims, reference @ space_of(design).cell_levels)},
    }
    if targeting is not None:
        variables["constant_data"]["share"] = (grouped, targeting.shares)
        for column in _DEBIASED_COLUMNS:
            variables["debiased"][f"overall_{column}"] = (("overall",), getattr(targeting.debiased, column))
    groups = {name: _dataset(each, coords) for name, each in variables.items()}
    boundary = groups["delta"]["policy_boundary"].to_series()
    on_edge = [" | ".join(key) if isinstance(key, tuple) else key for key in boundary.index[boundary]]
    overall = targeting.warnings if targeting else []
    attributes = _attributes(facts, answers, settings, on_edge, overall) | _question_attributes(
        facts, question, settings
    )
    root = xr.Dataset(attrs=attributes | {"study": as_json(study)})
    return xr.DataTree.from_dict({"/": root, **groups, **(extras or {})})


def _quantities(
    design: Design,
    answers: Sequence[Answer],
    reference: np.ndarray,
    grouped: tuple[str, ...],
    reach: np.ndarray | None,
) -> dict[str, _Quantity]:
    estimate = jax.tree.map(lambda *each: np.stack(each), *(answer.estimate for answer in answers))
    influence = jax.tree.map(lambda *each: np.stack(each), *(answer.influence for answer in answers))
    draws = jax.tree.map(lambda *each: np.stack(each, axis=1), *(answer.draws for answer in answers))
    owners = grouped if reach is None else (*grouped, "player")
    blocks = space_of(design).cell_blocks

    def marginal(
        dim: str, support: np.ndarray, point: np.ndarray, drawn: np.ndarray, rows: np.ndarray
    ) -> _Quantity:
        lift = space_of(design).cell_levels if dim == "level" else np.eye(len(blocks))
        holding = (support > 0) @ lift
        possible = (support > 0) @ blocks @ (blocks.T @ lift > 0)
        fixed = np.broadcast_to((holding == 0) | (holding == possible), (*point.shape[:2], lift.shape[1]))
        point, drawn = (np.where(fixed, holding > 0, np.clip(cells @ lift, 0, 1)) for cells in (point, drawn))
        drawn[np.isnan(draws.values.optimum)] = np.nan
        return _Quantity((*owners, dim), point, drawn, lift.T @ rows, fixed)

    policies = (estimate.policies, draws.policies, influence.policies)
    quantities = {"policy": marginal("level", reference, *policies)}
    if reach is not None:
        quantities["nominee"] = marginal(
            "level", reach, estimate.nominees, draws.nominees, influence.nominees
        )
    if len(space_of(design).blocks) < len(design.factors):
        quantities["cell_policy"] = marginal("cell", reference, *policies)
    for row, name in VALUE_ROWS.items():
        parts = (getattr(outputs.values, row) for outputs in (estimate, draws, influence))
        quantities[name] = _Quantity(grouped, *parts)
    return quantities


def _delta(facts: FitFacts, quantities: Mapping[str, _Quantity]) -> _Variables:
    """The estimates, their standard errors, and the covariance of all their entries."""
    each = list(quantities.values())
    joint = facts.covariance(np.concatenate([q.influence.reshape(q.estimate.size, -1) for q in each]))
    for rows, fill in (
        (flattened([q.still for q in each]), 0.0),
        (flattened([q.boundary for q in each]), np.nan),
    ):
        joint[rows] = joint[:, rows] = fill
    errors = named(np.sqrt(np.maximum(np.diag(joint), 0)), [q.estimate for q in each])
    delta: _Variables = {}
    for name, quantity, se in zip(quantities, each, errors, strict=True):
        delta |= {name: (quantity.dims, quantity.estimate), f"{name}_se": (quantity.dims, se)}
        if quantity.fixed is not None:
            delta[f"{name}_boundary"] = (quantity.dims, quantity.boundary)
    return delta | {"covariance": (("entry", "other_entry"), (joint + joint.T) / 2)}


def _debiased(answers: Sequence[Answer], grouped: tuple[str, ...]) -> _Variables:
    def stacked(column: str) -> np.ndarray:
        return np.stack([getattr(answer.debiased, column) for answer in answers])

    return {column: ((*grouped, "target"), stacked(column)) for column in _DEBIASED_COLUMNS}


def _entry_coordinates(quantities: Mapping[str, _Quantity], coords: Mapping[str, Any]) -> dict[str, Any]:
    """The labels of the covariance's rows."""
    entries = []
    for name, quantity in quantities.items():
        labels = itertools.product(*(coords[dim] for dim in quantity.dims))
        entries += [f"{name}[{', '.join(label)}]" if label else name for label in labels]
    owners = [name for name, quantity in quantities.items() for _ in range(quantity.estimate.size)]
    return {
        "entry": unique_names(entries),
        "other_entry": unique_names(entries),
        "quantity": ("entry", owners),
    }


def _dataset(variables: _Variables, coords: Mapping[str, Any]) -> xr.Dataset:
    """Variables in the shape of their dimensions, with only the coordinates that they use."""
    used = {dim for dims, _ in variables.values() for dim in dims}
    kept = {name: on for name, on in coords.items() if (on[0] if isinstance(on, tuple) else name) in used}
    shaped = {n: (dims, np.reshape(v, [len(coords[d]) for d in dims])) for n, (dims, v) in variables.items()}
    return xr.Dataset(shaped, kept)


def _cell_names(design: Design) -> list[str]:
    names = [
        " & ".join(": ".join(design.labels[i]) for i in np.flatnonzero(row))
        for row in space_of(design).cell_levels
    ]
    return unique_names(names)


def _attributes(
    facts: FitFacts,
    answers: Mapping[str, Answer],
    settings: Mapping[str, Any],
    on_edge: list[str],
    overall: Sequence[WarningRecord],
) -> dict[str, Any]:
    grouped = settings.get("by") is not None
    warnings = list(facts.warnings)
    for group, answer in answers.items():
        warnings += [warning.after(f"{group}: " if grouped else "") for warning in answer.warnings]
    warnings += overall
    if on_edge:
        text = (
            f"The policy is 0 or 1 for {listing(on_edge, 4)}. On that boundary the Delta method does not "
            "hold, so those entries are NaN: use the posterior intervals, or raise the strength."
        )
        warnings.append(WarningRecord("boundary", text))
    each = {group: answer.diagnostics for group, answer in answers.items()}
    diagnostics = _worst(list(each.values())) | {"groups": each} if grouped else next(iter(each.values()))
    return header("result") | {
        "seed": seed_attribute(facts.seed),
        "covariance": facts.covariance_name,
        "design": design_to_json(facts.design),
        "settings": as_json({**facts.settings, **settings}),
        "diagnostics": as_json({**diagnostics, "covariance": facts.covariance_name, "boundary": on_edge}),
        **warning_attributes(warnings),
    }


def _question_attributes(facts: FitFacts, question: Question, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The value's scale, and any blocks other than the study's."""
    attributes: dict[str, Any] = {
        "value_scale": "probability" if question.is_probability else "linear",
        "link": question.contest.link,
    }
    if question.design != facts.design:
        attributes["cell_design"] = design_to_json(question.design)
        attributes["policy_designs"] = as_json([design_to_json(own) for own in question.own_designs])
    players = [settings["game"][side] for side in ("first", "second")] if "game" in settings else []
    is_newer = any(given.get(name) is not None for given in (settings, *players) for name in _SINCE_FORMAT_3)
    if is_newer or question.rivals is not None or "cell_design" in attributes:
        attributes |= header("result", 3)
    return attributes


def _worst(each: list[dict[str, Any]]) -> dict[str, Any]:
    """The groups' diagnostics as one set: the least reassuring figure of each."""
    worst: dict[str, Any] = {}
    for key in dict.fromkeys(key for diagnostics in each for key in diagnostics):
        values = [diagnostics[key] for diagnostics in each if key in diagnostics]
        if isinstance(values[0], str):
            worst[key] = ", ".join(dict.fromkeys(values))
        elif key == "budget_binds":
            worst[key] = any(values)
        elif key not in ("gibbs_objective", "distance") and (key != "strength" or len(set(values)) == 1):
            worst[key] = min(values) if key == "converged" or isinstance(values[0], bool) else max(values)
    return worst
