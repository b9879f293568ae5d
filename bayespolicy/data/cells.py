"""The profiles that a design allows, as arrays: its blocks and their cells.

A factor that does not apply to some label has one more cell, `ABSENT`.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, listing
from bayespolicy.data import declared
from bayespolicy.data.blocks import ABSENT, Block, Rule, Table, allowed, components
from bayespolicy.data.labels import NOT_SHOWN
from bayespolicy.data.numeric import Numeric


class Cells:
    """The factors, their blocks, and the allowed combinations of each."""

    def __init__(
        self,
        levels: Mapping[str, Iterable[Any]],
        probabilities: object,
        forbid: Sequence[Mapping[str, Any]],
        numeric: Numeric | None,
        labelled_by: str | None = None,
    ) -> None:
        self.levels = declared.checked_levels(levels)
        self.numeric = declared.checked_values(self.levels, numeric)
        self.factors = tuple(self.levels)
        self.sizes = tuple(len(labels) for labels in self.levels.values())
        self.offsets = tuple(itertools.accumulate(self.sizes, initial=0))
        self.labels = tuple((factor, label) for factor in self.factors for label in self.levels[factor])
        self.forbid = declared.checked_rules(self.levels, forbid, self.numeric)
        self.rules: list[Rule] = [
            {self.factor_index(f): [self.level_index(f, x) for x in rule[f]] for f in rule}
            for rule in self.forbid
        ]
        self.tables = declared.checked_tables(self.levels, probabilities, "probabilities", self.numeric)
        self.declared = frozenset(f for table in self.tables for f in table.factors)
        self.label = None if labelled_by is None else self.factor_index(labelled_by)
        if labelled_by in self.numeric:
            raise InputError(f"{labelled_by!r} names the alternatives, so it cannot be numeric. Choose one.")
        self.applies = self._applying(self.tables)  # [label, factor]
        self.blocks = self._find_blocks(self.tables)
        self.allowed = self._fitting(self.rules)  # [label, cell]: what may be asked about

    @cached_property
    def cell_slots(self) -> np.ndarray:
        """``[cell, level and then factor]``: 1 where a cell holds a level, or lacks a factor."""
        matrix = np.zeros((self.blocks[-1].span.stop, len(self.labels) + len(self.factors)))
        for block in self.blocks:
            rows = np.arange(block.span.start, block.span.stop)[:, None]
            held = block.cells + np.take(self.offsets, block.factors)
            matrix[rows, np.where(block.cells == ABSENT, np.add(block.factors, len(self.labels)), held)] = 1
        return matrix

    @cached_property
    def cell_levels(self) -> np.ndarray:
        """``[cell, level]``: 1 where a cell holds a level. It turns cell probabilities into marginals."""
        return np.ascontiguousarray(self.cell_slots[:, : len(self.labels)])

    @property
    def cell_labels(self) -> np.ndarray:
        """``[cell, label]``: 1 where a cell holds a label."""
        assert self.label is not None
        return self.cell_levels[:, self.offsets[self.label] : self.offsets[self.label + 1]]

    @cached_property
    def cell_blocks(self) -> np.ndarray:
        """``[cell, block]``: 1 where a cell belongs to a block."""
        return np.repeat(np.eye(len(self.blocks)), [len(block.cells) for block in self.blocks], axis=0)

    @property
    def cells_are_levels(self) -> bool:
        """Whether no factors are tied, and all apply to every label."""
        return len(self.blocks) == len(self.factors) and bool(self.applies.all())

    @property
    def universal(self) -> list[str]:
        """The factors that apply to every label."""
        return [factor for f, factor in enumerate(self.factors) if self.applies[:, f].all()]

    @property
    def labelled_values(self) -> dict[str, dict[str, float]]:
        """The numeric factors, in the form that the constructor takes."""
        return {f: dict(zip(self.levels[f], values, strict=False)) for f, values in self.numeric.items()}

    def lacks_values(self, factor: str) -> bool:
        """Whether a factor is numeric, and has the level `NOT_SHOWN` after those with values."""
        return factor in self.numeric and self.levels[factor][-1] == NOT_SHOWN

    def values_of(self, levels: Array) -> Array:
        """``[..., numeric factor]`` values of profiles given as ``[..., factor]`` level indices."""
        xp: Any = np if isinstance(levels, np.ndarray) else jnp
        columns = [xp.asarray((*x, 0.0))[levels[..., self.factor_index(f)]] for f, x in self.numeric.items()]
        values: Array = xp.stack(columns, axis=-1) if columns else xp.zeros((*levels.shape[:-1], 0))
        return values

    def factor_index(self, factor: str) -> int:
        """The position of a factor."""
        return declared.factor_index(self.levels, factor)

    def block_of(self, factor: int) -> Block:
        """The block that holds a factor."""
        return next(block for block in self.blocks if factor in block.factors)

    def level_index(self, factor: str, label: object) -> int:
        """The position of a level within its factor."""
        return declared.level_index(self.levels, factor, label, self.numeric)

    def labels_of(self, levels: Array) -> Array:
        """``[...]``: the labels of ``[..., factor]`` profiles; 0 in a design that has none."""
        return 0 * levels[..., 0] if self.label is None else levels[..., self.label]

    def applying(self, levels: Array) -> Array:
        """``[..., factor]``: whether each factor applies to some profiles."""
        xp: Any = np if isinstance(levels, np.ndarray) else jnp
        applies: Array = xp.asarray(self.applies)[self.labels_of(levels)]
        return applies

    def held(self, levels: Array) -> np.ndarray:
        """``[..., factor]`` level indices, with `ABSENT` where a factor does not apply."""
        levels = np.asarray(levels)
        return levels if self.applies.all() else np.where(self.applying(levels), levels, ABSENT)

    def all_cells(self, used: np.ndarray) -> np.ndarray:
        """``[profile, block]``: every profile that consists of the cells of a mask."""
        return product([block.span.start + np.flatnonzero(used[block.span]) for block in self.blocks])

    def levels_of(self, cells: np.ndarray) -> np.ndarray:
        """``[..., factor]`` level indices of ``[..., block]`` cells, with 0 where a factor does not apply."""
        levels = np.empty((*cells.shape[:-1], len(self.factors)), dtype=np.int32)
        for b, block in enumerate(self.blocks):
            levels[..., block.factors] = block.cells[cells[..., b] - block.span.start]
        return levels if self.applies.all() else levels.clip(0) * np.asarray(self.applying(levels))

    def cells_of(self, levels: np.ndarray) -> np.ndarray:
        """The inverse of `levels_of`, with -1 for a forbidden combination."""
        cells = np.empty((*levels.shape[:-1], len(self.blocks)), dtype=np.intp)
        levels = self.held(levels)
        for b, block in enumerate(self.blocks):
            known = self._keys(block.factors, block.cells)
            wanted = self._keys(block.factors, levels[..., block.factors])
            order = np.argsort(known)
            found = order[np.searchsorted(known[order], wanted).clip(max=len(known) - 1)]
            cells[..., b] = np.where(known[found] == wanted, block.span.start + found, -1)
        if self.label is None:
            return cells
        return np.where(self.allowed[levels[..., self.label, None], cells], cells, -1)

    def names(self, block: Block) -> str:
        """A block's factors, for a message."""
        return listing(self.factors[f] for f in block.factors)

    def named(self, table: Table) -> dict[Any, dict[Any, float]]:
        """A table as a user writes it."""
        names = tuple(self.factors[f] for f in table.factors)
        keys = [
            tuple(None if i == ABSENT else self.levels[name][i] for name, i in zip(names, cell, strict=True))
            for cell in table.combinations
        ]
        chances = dict(zip(keys, table.chances.tolist(), strict=True))
        return {names: chances} if len(names) > 1 else {names[0]: {key: p for (key,), p in chances.items()}}

    def describe(self, cells: np.ndarray) -> dict[Any, dict[Any, float]]:
        """Label cell probabilities: the inverse of `distribution`. Factors that do not apply go."""
        tables: dict[Any, dict[Any, float]] = {}
        for block in self.blocks:
            own = cells[block.span]
            listed = (block.cells != ABSENT).all(axis=1) | (own > 0)
            if (block.cells[own > 0] != ABSENT).any():
                tables |= self.named(Table(block.factors, block.cells[listed], own[listed]))
        return tables

    def _keys(self, factors: Sequence[int], levels: np.ndarray) -> np.ndarray:
        """A number for each combination of some factors' levels."""
        strides = np.cumprod([1, *(self.sizes[f] + 1 for f in factors[:-1])])
        return np.asarray(levels @ strides)

    def _applying(self, tables: Sequence[Table]) -> np.ndarray:
        labels = 1 if self.label is None else self.sizes[self.label]
        applies = np.ones((labels, len(self.factors)), dtype=bool)
        for table in tables:
            if self.label is not None and self.label in table.factors:
                entries, columns = np.nonzero(table.combinations == ABSENT)
                applies[table.column(self.label)[entries], np.take(table.factors, columns)] = False
        return applies

    def _find_blocks(self, tables: Sequence[Table]) -> tuple[Block, ...]:
        """A table or a rule ties its factors, but for the label."""
        ties = [set(tie) - {self.label} for tie in (*(table.factors for table in tables), *self.rules)]
        slots = np.add(self.sizes, ~self.applies.all(axis=0)).tolist()
        blocks = []
        start = 0
        for factors in components(len(self.factors), filter(None, ties)):
            names = [self.factors[f] for f in factors]
            declared.enforce_cells(names, math.prod(slots[f] for f in factors))
            cells = np.argwhere(allowed(factors, slots, self.rules)).astype(np.int32, order="C")
            if not len(cells):
                raise InputError(f"`forbid` rules out every combination of {listing(names)}. Allow one.")
            cells[cells == np.take(self.sizes, factors)] = ABSENT
            blocks.append(Block(factors, cells, slice(start, start + len(cells))))
            start += len(cells)
        return tuple(blocks)

    def _fitting(self, rules: Iterable[Rule]) -> np.ndarray:
        """``[label, cell]``: the cells that have a label's factors and no other label, and break no rule."""
        fits = np.ones((len(self.applies), len(self.cell_blocks)), dtype=bool)
        if self.label is None:
            return fits
        for block in self.blocks:
            fits[:, block.span] = ((block.cells != ABSENT) == self.applies[:, None, block.factors]).all(
                axis=-1
            )
        fits[:, self.block_of(self.label).span] = np.eye(len(fits))
        for rule in (rule for rule in rules if self.label in rule):
            named = [self.offsets[f] + level for f in rule if f != self.label for level in rule[f]]
            fits[rule[self.label]] &= self.cell_levels[:, named].sum(axis=1) < len(rule) - 1
        if len(empty := np.flatnonzero(~(fits @ self.cell_blocks).all(axis=1))):
            name = self.levels[self.factors[self.label]][empty[0]]
            raise InputError(f"`forbid` rules out every profile of {name!r}. Allow one, or drop that label.")
        return fits


def product(options: Sequence[np.ndarray]) -> np.ndarray:
    """``[combination, option]``: every way to take one entry of each."""
    return np.stack(np.meshgrid(*options, indexing="ij", copy=False), axis=-1).reshape(-1, len(options))
