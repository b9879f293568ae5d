"""The design: factors, their levels, and how profiles were assigned."""

import copy
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bayespolicy.data.blocks import ABSENT
from bayespolicy.data.labels import as_list
from bayespolicy.data.log import counted
from bayespolicy.data.numeric import Numeric
from bayespolicy.data.space import Distribution, ProfileSpace


class Design:
    """Factors, their levels, and the probabilities with which profiles were assigned.

    Parameters
    ----------
    levels
        ``{factor: [labels]}``. Results follow this order.
    probabilities
        ``{factor: {label: probability}}``. A joint table, keyed by tuples, ties its factors into one
        block: ``{(factor, other): {(label, label): probability}}``. A label or combination that is
        left out has probability 0. A factor that is left out is uniform, until a reader finds
        that the data reject that.
    forbid
        Combinations that never occur, each ``{factor: [labels], other: [labels]}``. Their factors form
        one block.
    numeric
        The factors that are numbers, such as ``["price"]``. Labels such as ``$1,250``, ``20 €`` and ``10%``
        are read as 1250, 20 and 10. ``{"price": {"Free": 0}}`` gives the values of labels that are not
        numbers. A built-in model gives such a factor one slope.
    labelled_by
        The factor that names the alternatives, such as ``"mode"``. A task holds each of its levels, the
        labels, at most once. A joint table with it gives each label a distribution of its own, in which None
        says that a factor does not apply: ``{("mode", "wait"): {("Car", None): 0.5, ("Bus", 5): 0.5}}``.

    Attributes
    ----------
    levels : dict
        Each factor's labels.
    numeric : dict
        For each numeric factor, the values of its levels. A last level of ``"(not shown)"`` has none.
    labelled_by : str or None
    factors : tuple of str
    sizes : tuple of int
        The number of levels of each factor.
    labels : tuple of (factor, label)
        All levels side by side: the columns of ``tasks.onehot``.
    offsets : tuple of int
        The column at which each factor's levels start, and then the number of columns.
    forbid : tuple of dict
        The forbidden combinations, declared or found.
    n_profiles : int
        The number of allowed profiles.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> design = bp.Design(
    ...     {"job": ["Doctor", "Waiter"], "degree": ["No", "Yes"]},
    ...     forbid=[{"job": ["Doctor"], "degree": ["No"]}],
    ... )
    >>> design.n_profiles
    3
    """

    def __init__(
        self,
        levels: Mapping[str, Iterable[Any]],
        probabilities: Distribution | None = None,
        forbid: Sequence[Mapping[str, Any]] = (),
        numeric: Numeric | None = None,
        labelled_by: str | None = None,
    ) -> None:
        self._space = space = ProfileSpace(levels, probabilities, forbid, numeric, labelled_by)
        self.labelled_by = labelled_by
        self.levels = space.levels
        self.numeric = space.numeric
        self.factors = space.factors
        self.sizes = space.sizes
        self.offsets = space.offsets
        self.labels = space.labels
        self.forbid = space.forbid
        self.n_profiles = space.n_profiles

    @property
    def probabilities(self) -> dict[Any, dict[Any, float]]:
        """The assignment probabilities, in the form that the constructor takes."""
        return self._space.stated()

    def factor_index(self, factor: str) -> int:
        """The position of a factor."""
        return self._space.factor_index(factor)

    @cached_property
    def _json(self) -> str:
        tables = [
            [as_list(factors), [[as_list(labels), p] for labels, p in table.items()]]
            for factors, table in self.probabilities.items()
        ]
        space = self._space
        merged = self.labelled_by is not None and space.blocks is not space.unmerged.blocks
        optional = {
            "numeric": space.labelled_values,
            "standardisation": space.pinned,
            "labelled_by": self.labelled_by,
            "blocks": merged and [block.factors for block in space.blocks],
        }
        given = {name: entry for name, entry in optional.items() if entry}
        return json.dumps({"levels": self.levels, "tables": tables, "forbid": self.forbid, **given})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self._json == other._json

    def __hash__(self) -> int:
        return hash(self._json)

    def __repr__(self) -> str:
        space = self._space
        lines = [
            f"Design: {counted(len(self.factors), 'factor')}, {counted(len(self.labels), 'level')}, "
            f"{counted(self.n_profiles, 'profile')}"
        ]
        by_label = space.assigned.cells @ space.cell_levels
        for f, (factor, labels) in enumerate(self.levels.items()):
            own = slice(self.offsets[f], self.offsets[f + 1])
            title = f"  {factor}{' (numeric)' * (factor in self.numeric)}{' (labels)' * (f == space.label)}:"
            if self.labelled_by is None or f not in space.labels_own:
                lines.append(f"{title} {_listed(labels, space.marginals[own])}")
                continue
            lines.append(title)
            for name, shares in zip(self.levels[self.labelled_by], by_label[:, own], strict=True):
                used = _listed(list(itertools.compress(labels, shares)), shares[shares > 0])
                lines.append(f"    {name}: {used or 'does not apply'}")
        for block in self._space.blocks:
            if len(block.factors) > 1:
                whole = math.prod(self.sizes[f] for f in block.factors)
                allowed = (
                    (block.cells != ABSENT).all(axis=1) & space.possible[:, block.span].any(axis=0)
                ).sum()
                lines.append(f"  drawn together: {self._space.names(block)} ({allowed} of {whole} allowed)")
        return "\n".join(lines)


def _listed(labels: Sequence[str], shares: np.ndarray) -> str:
    """Levels, with their shares unless those are equal."""
    even = np.allclose(shares, shares[:1])
    return " | ".join(name if even else f"{name} ({p:.3f})" for name, p in zip(labels, shares, strict=True))


def with_space(design: Design, space: ProfileSpace) -> Design:
    """The design, with a changed copy of its profiles' arrays."""
    changed = copy.copy(design)
    changed._space = space
    changed.n_profiles = space.n_profiles
    vars(changed).pop("_json", None)
    return changed


def space_of(design: Design) -> ProfileSpace:
    """A design's profiles as arrays."""
    return design._space


def revised(design: Design, numeric: Numeric, probabilities: Distribution | None = None) -> Design:
    """The design with these numeric factors, and some factors' probabilities as the data show them."""
    tables = {**design.probabilities, **(probabilities or {})}
    changed = Design(design.levels, tables, design.forbid, numeric, design.labelled_by)
    space_of(changed).declared = space_of(design).declared
    return changed


def narrowed(design: Design, kept: Sequence[int]) -> Design:
    """The design of some factors alone. They make whole blocks, and do not depend on any label."""
    space = space_of(design)
    levels = {design.factors[f]: design.levels[design.factors[f]] for f in kept}
    tables = {key: table for key, table in design.probabilities.items() if set(as_list(key)) <= levels.keys()}
    forbid = [rule for rule in design.forbid if rule.keys() <= levels.keys()]
    part = Design(levels, tables, forbid, {f: x for f, x in space.labelled_values.items() if f in levels})
    space_of(part).declared = frozenset(i for i, f in enumerate(kept) if f in space.declared)
    return part


def labelled(design: Design, factor: str, labels: Iterable[str]) -> Design:
    """The design as one whose alternatives a factor names. If it lacks that factor, it gets it last."""
    if design.labelled_by == factor:
        return design
    space = space_of(design)
    levels = {**design.levels, factor: design.levels.get(factor, labels)}
    changed = Design(levels, design.probabilities, design.forbid, space.labelled_values, factor)
    space_of(changed).declared = space.declared
    return changed


def standardised_as(design: Design, moments: Mapping[str, Sequence[float]]) -> Design:
    """The design with another's standardisation, so that coefficients fitted under that one hold."""
    pinned = {factor: (mean, sd) for factor, (mean, sd) in moments.items()}
    if not pinned or pinned == space_of(design).standardisation:
        return design
    space = copy.copy(space_of(design))
    space.pinned = space.standardisation = pinned
    return with_space(design, space)


def design_to_json(design: Design) -> str:
    """The design as text, which `design_from_json` reads back exactly."""
    return design._json


def design_from_json(text: str) -> Design:
    """Read what `design_to_json` wrote."""
    saved = json.loads(text)
    tables = {tuple(factors): {tuple(labels): p for labels, p in table} for factors, table in saved["tables"]}
    design = Design(saved["levels"], tables, saved["forbid"], saved.get("numeric"), saved.get("labelled_by"))
    if "blocks" in saved:
        design = with_space(design, space_of(design).merged(saved["blocks"]))
    design = standardised_as(design, saved.get("standardisation", {}))
    if design.labelled_by is not None:  # its tables would come back a rounding error away
        vars(design)["_json"] = text
    return design
