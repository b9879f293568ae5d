"""The design: factors, their levels, and how profiles were assigned."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayespolicy._errors import InputError, listing, require_positive, unknown
from bayespolicy.data import limits

Distribution = Mapping[Any, Any]
"""``{factor: {label: probability}}``, or ``{(factor, other): {(label, label): probability}}``."""


class Block(NamedTuple):
    """Factors that are drawn together. A factor that is tied to no other is a block of its own."""

    factors: tuple[int, ...]
    cells: np.ndarray  # [cell, factor of the block]: the level indices of each allowed combination
    span: slice  # where its cells lie among all the design's cells


def as_labels(labels: object) -> list[str]:
    """One label or several, as a list of strings."""
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        return [str(labels)]
    return [str(label) for label in labels]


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

    Attributes
    ----------
    levels : dict
        Each factor's labels.
    factors : tuple of str
    sizes : tuple of int
        The number of levels of each factor.
    labels : tuple of (factor, label)
        All levels side by side: the columns of ``tasks.onehot``.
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
    ) -> None:
        self.levels = _checked_levels(levels)
        self.factors = tuple(self.levels)
        self.sizes = tuple(len(labels) for labels in self.levels.values())
        self.offsets = tuple(itertools.accumulate(self.sizes, initial=0))
        self.labels = tuple((factor, label) for factor in self.factors for label in self.levels[factor])
        self.forbid = tuple(self._checked_rule(rule) for rule in _as_rules(forbid))
        tables = self._tables(probabilities or {}, "probabilities")
        self.declared = frozenset(self.factors[f] for factors in tables for f in factors)
        self.blocks = self._find_blocks(tables)
        uniform = np.concatenate([np.full(len(b.cells), 1 / len(b.cells)) for b in self.blocks])
        self.cell_probabilities = self._raked(uniform, tables, "probabilities")
        self.cell_probabilities.flags.writeable = False
        self.n_profiles = math.prod(len(block.cells) for block in self.blocks)

    @property
    def probabilities(self) -> dict[Any, dict[Any, float]]:
        """The assignment probabilities, in the form that the constructor takes."""
        return self.describe(self.cell_probabilities)

    @cached_property
    def cell_levels(self) -> np.ndarray:
        """``[cell, level]``: 1 where a cell holds a level. It turns cell probabilities into marginals."""
        matrix = np.zeros((self.blocks[-1].span.stop, len(self.labels)))
        for block in self.blocks:
            rows = np.arange(block.span.start, block.span.stop)[:, None]
            matrix[rows, block.cells + np.take(self.offsets, block.factors)] = 1
        return matrix

    @cached_property
    def cell_blocks(self) -> np.ndarray:
        """``[cell, block]``: 1 where a cell belongs to a block."""
        return np.repeat(np.eye(len(self.blocks)), [len(block.cells) for block in self.blocks], axis=0)

    def factor_index(self, factor: str) -> int:
        """The position of a factor."""
        if factor not in self.factors:
            raise unknown("factor", factor, self.factors)
        return self.factors.index(factor)

    def level_index(self, factor: str, label: object) -> int:
        """The position of a level within its factor."""
        labels = self.levels[self.factors[self.factor_index(factor)]]
        if str(label) not in labels:
            raise unknown(f"level of {factor!r}", label, labels)
        return labels.index(str(label))

    def distribution(
        self, spec: Distribution | None, default: np.ndarray | None = None, what: str = "distribution"
    ) -> np.ndarray:
        """Cell probabilities for a user's distribution over profiles.

        A factor that is left out keeps `default` (the design's own), and a bare label stands for
        certainty. Inside a block, the default's joint table is raked to the marginals given, so the
        other factors keep their conditional distribution.
        """
        start = self.cell_probabilities if default is None else default
        return self._raked(start, self._tables({} if spec is None else spec, what), what)

    def reference(self, allow: Mapping[str, Any] | None) -> np.ndarray:
        """The design's cell probabilities, restricted to the levels in `allow` and renormalised."""
        if allow is not None and not isinstance(allow, Mapping):
            raise InputError(f"`allow` must map factors to lists of labels, not {allow!r}.")
        cells = self.cell_probabilities.copy()
        for factor, labels in (allow or {}).items():
            f = self.factor_index(factor)
            block = next(block for block in self.blocks if f in block.factors)
            kept = [self.level_index(factor, label) for label in as_labels(labels)]
            cells[block.span] *= np.isin(block.cells[:, block.factors.index(f)], kept)
        for block in self.blocks:
            if not cells[block.span].any():
                raise InputError(
                    f"`allow` leaves no level of {self._names(block)} that the design can assign. "
                    "Allow at least one that occurs."
                )
            cells[block.span] /= cells[block.span].sum()
        return cells

    def describe(self, cells: np.ndarray) -> dict[Any, dict[Any, float]]:
        """Label cell probabilities: the inverse of `distribution`."""
        tables: dict[Any, dict[Any, float]] = {}
        for block in self.blocks:
            names = tuple(self.factors[f] for f in block.factors)
            keys: list[Any] = [
                tuple(self.levels[name][i] for name, i in zip(names, cell, strict=True))
                for cell in block.cells
            ]
            if len(names) == 1:
                keys = [key[0] for key in keys]
            table = dict(zip(keys, cells[block.span].tolist(), strict=True))
            tables[names[0] if len(names) == 1 else names] = table
        return tables

    def draw_cells(self, uniforms: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """Turn ``[..., block]`` uniform numbers into each block's cell, numbered across all blocks."""
        cells = self.cell_probabilities if cells is None else cells
        drawn = np.empty(uniforms.shape, dtype=np.intp)
        for b, block in enumerate(self.blocks):
            edges = np.cumsum(cells[block.span])
            drawn[..., b] = block.span.start + np.searchsorted(edges / edges[-1], uniforms[..., b], "right")
        return drawn

    def levels_of(self, cells: np.ndarray) -> np.ndarray:
        """``[..., factor]`` level indices of profiles given as ``[..., block]`` cells."""
        levels = np.empty((*cells.shape[:-1], len(self.factors)), dtype=np.int32)
        for b, block in enumerate(self.blocks):
            levels[..., block.factors] = block.cells[cells[..., b] - block.span.start]
        return levels

    def cells_of(self, levels: np.ndarray) -> np.ndarray:
        """The inverse of `levels_of`, with -1 for a forbidden combination."""
        cells = np.empty((*levels.shape[:-1], len(self.blocks)), dtype=np.intp)
        for b, block in enumerate(self.blocks):
            lookup = np.full([self.sizes[f] for f in block.factors], -1)
            lookup[tuple(block.cells.T)] = np.arange(block.span.start, block.span.stop)
            cells[..., b] = lookup[tuple(levels[..., f] for f in block.factors)]
        return cells

    def sample(
        self, rng: np.random.Generator, shape: tuple[int, ...], cells: np.ndarray | None = None
    ) -> np.ndarray:
        """``[*shape, factor]`` level indices of random profiles, from `cells` or the design."""
        return self.levels_of(self.draw_cells(rng.random((*shape, len(self.blocks))), cells))

    def to_json(self) -> str:
        """The design as text, which `from_json` reads back exactly."""
        return self._json

    @classmethod
    def from_json(cls, text: str) -> "Design":
        """Read what `to_json` wrote."""
        saved = json.loads(text)
        tables = {
            tuple(factors): {tuple(labels): p for labels, p in table} for factors, table in saved["tables"]
        }
        return cls(saved["levels"], tables, saved["forbid"])

    @cached_property
    def _json(self) -> str:
        tables = [
            [as_labels(factors), [[as_labels(labels), p] for labels, p in table.items()]]
            for factors, table in self.probabilities.items()
        ]
        return json.dumps({"levels": self.levels, "tables": tables, "forbid": self.forbid})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self._json == other._json

    def __hash__(self) -> int:
        return hash(self._json)

    def __repr__(self) -> str:
        marginals = iter(self.cell_probabilities @ self.cell_levels)
        lines = [
            f"Design: {len(self.factors)} factors, {len(self.labels)} levels, {self.n_profiles:,} profiles"
        ]
        for factor, labels in self.levels.items():
            shares = list(itertools.islice(marginals, len(labels)))
            even = np.allclose(shares, shares[0])
            shown = [name if even else f"{name} ({p:.3f})" for name, p in zip(labels, shares, strict=True)]
            lines.append(f"  {factor}: {' | '.join(shown)}")
        for block in self.blocks:
            if len(block.factors) > 1:
                whole = math.prod(self.sizes[f] for f in block.factors)
                lines.append(
                    f"  drawn together: {self._names(block)} ({len(block.cells)} of {whole} allowed)"
                )
        return "\n".join(lines)

    def _names(self, block: Block) -> str:
        return listing(self.factors[f] for f in block.factors)

    def _checked_rule(self, rule: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
        if not isinstance(rule, Mapping) or len(rule) < 2:
            raise InputError(
                f"Each item of `forbid` must tie at least two factors, as {{factor: [labels], other: "
                f"[labels]}}, not {rule!r}. To drop a level, leave it out of `levels`."
            )
        for factor, labels in rule.items():
            for label in as_labels(labels):
                self.level_index(factor, label)
        return {factor: tuple(as_labels(labels)) for factor, labels in rule.items()}

    def _tables(self, spec: Distribution, what: str) -> dict[tuple[int, ...], np.ndarray]:
        """Each entry of a user's distribution as a dense table over its factors' levels."""
        if not isinstance(spec, Mapping):
            raise InputError(f"`{what}` must be {{factor: {{label: probability}}}}, not {spec!r}.")
        tables = {}
        for key, entries in spec.items():
            names = as_labels(key)
            factors = tuple(self.factor_index(name) for name in names)
            if len(set(factors)) < len(factors):
                raise InputError(f"`{what}` names a factor twice in {key!r}. Name each once.")
            self._enforce_cells(factors)
            table = np.zeros([self.sizes[f] for f in factors])
            for labels, p in entries.items() if hasattr(entries, "items") else [(entries, 1.0)]:
                if len(as_labels(labels)) != len(names):
                    raise InputError(
                        f"`{what}` gives {labels!r} for {key!r}. Give {{label: probability}}, with one label "
                        "for each factor named."
                    )
                cell = tuple(map(self.level_index, names, as_labels(labels)))
                table[cell] += require_positive(f"{what}[{key!r}][{labels!r}]", p, zero=True)
            if abs(table.sum() - 1) > 1e-6:
                raise InputError(
                    f"The probabilities of {key!r} in `{what}` sum to {table.sum():.7g}. Make them sum to 1."
                )
            tables[factors] = table if abs(table.sum() - 1) < 1e-12 else table / table.sum()
        return tables

    def _enforce_cells(self, factors: Iterable[int]) -> None:
        factors = list(factors)
        limits.enforce(
            f"Combinations of the tied factors {listing(self.factors[f] for f in factors)}",
            math.prod(self.sizes[f] for f in factors),
            limits.CELLS,
            "Merge levels, or leave one of these factors out.",
        )

    def _find_blocks(self, tables: Mapping[tuple[int, ...], np.ndarray]) -> tuple[Block, ...]:
        ties = [*tables, *(tuple(map(self.factor_index, rule)) for rule in self.forbid)]
        blocks, start = [], 0
        for factors in components(len(self.factors), ties):
            self._enforce_cells(factors)
            cells = np.array(list(np.ndindex(*(self.sizes[f] for f in factors))), dtype=np.int32)
            column = dict(zip((self.factors[f] for f in factors), cells.T, strict=True))
            allowed = np.ones(len(cells), dtype=bool)
            for rule in self.forbid:
                if set(rule) <= set(column):
                    hits = [np.isin(column[f], [self.level_index(f, x) for x in rule[f]]) for f in rule]
                    allowed &= ~np.all(hits, axis=0)
            if not allowed.any():
                raise InputError(f"`forbid` rules out every combination of {listing(column)}. Allow one.")
            blocks.append(Block(factors, cells[allowed], slice(start, start + int(allowed.sum()))))
            start = blocks[-1].span.stop
        return tuple(blocks)

    def _raked(
        self, start: np.ndarray, tables: Mapping[tuple[int, ...], np.ndarray], what: str
    ) -> np.ndarray:
        cells = np.array(start)
        for factors in tables:
            if not any(set(factors) <= set(block.factors) for block in self.blocks):
                raise InputError(
                    f"`{what}` has a joint table for {listing(self.factors[f] for f in factors)}, which the "
                    "design draws independently. Give each factor its own probabilities."
                )
        for block in self.blocks:
            margins = [
                (
                    np.ravel_multi_index([block.cells[:, block.factors.index(f)] for f in fs], t.shape),
                    t.ravel(),
                )
                for fs, t in tables.items()
                if fs[0] in block.factors
            ]
            if margins:
                raked = rake(cells[block.span], margins)
                if raked is None:
                    # The default excludes a level that is asked for. Only the factors named may be widened.
                    named = {f for factors in tables for f in factors}
                    columns = [
                        column
                        for f, column in zip(block.factors, block.cells.T, strict=True)
                        if f not in named
                    ]
                    kept = [np.isin(column, column[cells[block.span] > 0]) for column in columns]
                    assigned = getattr(self, "cell_probabilities", start)[block.span]
                    raked = rake((assigned + 1e-14) * np.all(kept, axis=0), margins)
                if raked is None:
                    raise InputError(
                        f"`{what}` needs a forbidden combination of {self._names(block)}, or its tables for "
                        "them disagree. Give probabilities that the allowed combinations can meet."
                    )
                cells[block.span] = raked
        return cells


def components(size: int, ties: Iterable[Iterable[int]]) -> list[tuple[int, ...]]:
    """The groups of factors that `ties` join, directly or through others."""
    groups = [{f} for f in range(size)]
    for tie in map(set, ties):
        groups = [g for g in groups if not g & tie] + [set().union(*(g for g in groups if g & tie))]
    return sorted(tuple(sorted(group)) for group in groups)


def rake(start: np.ndarray, margins: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray | None:
    """Iterative proportional fitting; None if the margins cannot all be met."""
    cells = start
    for _ in range(2000):
        for index, target in margins:
            total = np.bincount(index, cells, len(target))[index]
            cells = np.divide(cells, total, out=np.zeros_like(cells), where=total > 0) * target[index]
        if all(np.abs(np.bincount(i, cells, len(t)) - t).max() < 1e-10 for i, t in margins):
            return cells
    return None


def _as_rules(forbid: Any) -> list[Any]:
    return [forbid] if isinstance(forbid, Mapping | str) else list(forbid or ())


def _checked_levels(levels: Mapping[str, Iterable[Any]]) -> dict[str, tuple[str, ...]]:
    if not isinstance(levels, Mapping) or not levels:
        raise InputError("`levels` must map at least one factor to its labels, as {factor: [labels]}.")
    limits.enforce("Factors", len(levels), limits.FACTORS, "Name the factors of interest with `factors`.")
    checked = {}
    for factor, given in levels.items():
        labels = as_labels(given)
        if not labels:
            raise InputError(f"Factor {factor!r} has no levels. List at least one.")
        limits.enforce(
            f"Levels of {factor!r}", len(labels), limits.LEVELS, "Group its levels, or leave it out."
        )
        if len(set(labels)) < len(labels):
            twice = sorted({label for label in labels if labels.count(label) > 1})
            raise InputError(f"Factor {factor!r} lists {listing(twice)} twice. List each level once.")
        checked[str(factor)] = tuple(labels)
    return checked
