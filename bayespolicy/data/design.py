"""The design: factors, their levels, and how profiles were assigned."""

import copy
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bayespolicy.data.labels import as_labels
from bayespolicy.data.log import counted
from bayespolicy.data.space import Distribution, Numeric, ProfileSpace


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

    Attributes
    ----------
    levels : dict
        Each factor's labels.
    numeric : dict
        For each numeric factor, the values of its levels.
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
    ) -> None:
        self._space = space = ProfileSpace(levels, probabilities, forbid, numeric)
        self.levels = space.levels
        self.numeric = space.numeric
        self.factors = space.factors
        self.sizes = space.sizes
        self.offsets = space.offsets
        self.labels = space.labels
        self.forbid = space.forbid
        self.n_profiles = math.prod(len(block.cells) for block in space.blocks)

    @property
    def probabilities(self) -> dict[Any, dict[Any, float]]:
        """The assignment probabilities, in the form that the constructor takes."""
        return self._space.describe(self._space.cell_probabilities)

    def factor_index(self, factor: str) -> int:
        """The position of a factor."""
        return self._space.factor_index(factor)

    @cached_property
    def _json(self) -> str:
        tables = [
            [as_labels(factors), [[as_labels(labels), p] for labels, p in table.items()]]
            for factors, table in self.probabilities.items()
        ]
        optional = {"numeric": self._space.labelled_values, "standardisation": self._space.pinned}
        numeric = {name: entry for name, entry in optional.items() if entry}
        return json.dumps({"levels": self.levels, "tables": tables, "forbid": self.forbid, **numeric})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self._json == other._json

    def __hash__(self) -> int:
        return hash(self._json)

    def __repr__(self) -> str:
        marginals = iter(self._space.marginals)
        lines = [
            f"Design: {counted(len(self.factors), 'factor')}, {counted(len(self.labels), 'level')}, "
            f"{counted(self.n_profiles, 'profile')}"
        ]
        for factor, labels in self.levels.items():
            shares = list(itertools.islice(marginals, len(labels)))
            even = np.allclose(shares, shares[0])
            shown = [name if even else f"{name} ({p:.3f})" for name, p in zip(labels, shares, strict=True)]
            lines.append(f"  {factor}{' (numeric)' * (factor in self.numeric)}: {' | '.join(shown)}")
        for block in self._space.blocks:
            if len(block.factors) > 1:
                whole = math.prod(self.sizes[f] for f in block.factors)
                lines.append(
                    f"  drawn together: {self._space.names(block)} ({len(block.cells)} of {whole} allowed)"
                )
        return "\n".join(lines)


def space_of(design: Design) -> ProfileSpace:
    """A design's profiles as arrays."""
    return design._space


def revised(design: Design, numeric: Numeric, probabilities: Distribution | None = None) -> Design:
    """The design with these numeric factors, and some factors' probabilities as the data show them."""
    changed = Design(design.levels, {**design.probabilities, **(probabilities or {})}, design.forbid, numeric)
    space_of(changed).declared = space_of(design).declared
    return changed


def standardised_as(design: Design, moments: Mapping[str, Sequence[float]]) -> Design:
    """The design with another's standardisation, so that coefficients fitted under that one hold."""
    pinned = {factor: (mean, sd) for factor, (mean, sd) in moments.items()}
    if not pinned or pinned == space_of(design).standardisation:
        return design
    space = copy.copy(space_of(design))
    space.pinned = space.standardisation = pinned
    changed = copy.copy(design)
    changed._space = space
    vars(changed).pop("_json", None)
    return changed


def design_to_json(design: Design) -> str:
    """The design as text, which `design_from_json` reads back exactly."""
    return design._json


def design_from_json(text: str) -> Design:
    """Read what `design_to_json` wrote."""
    saved = json.loads(text)
    tables = {tuple(factors): {tuple(labels): p for labels, p in table} for factors, table in saved["tables"]}
    design = Design(saved["levels"], tables, saved["forbid"], saved.get("numeric"))
    return standardised_as(design, saved.get("standardisation", {}))
