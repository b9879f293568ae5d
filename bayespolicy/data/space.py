"""A design's profiles as arrays: its blocks, their cells, and distributions over them."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, listing, quoted
from bayespolicy.data import declared
from bayespolicy.data.blocks import Block, Rule, Tables, allowed, components, rake
from bayespolicy.data.labels import as_labels

Distribution = Mapping[Any, Any]
"""``{factor: {label: probability}}``, or ``{(factor, other): {(label, label): probability}}``."""
Numeric = str | Sequence[str] | Mapping[str, Mapping[Any, float] | None]
"""The names of the numeric factors, or ``{factor: {label: value}}``."""


class ProfileSpace:
    """What the package computes with, where users see a `Design`. `space_of` gives a design's."""

    def __init__(
        self,
        levels: Mapping[str, Iterable[Any]],
        probabilities: Distribution | None,
        forbid: Sequence[Mapping[str, Any]],
        numeric: Numeric | None,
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
        tables = declared.checked_tables(self.levels, probabilities, "probabilities", self.numeric)
        self.declared = frozenset(f for factors in tables for f in factors)
        self.blocks = self._find_blocks(tables)
        uniform = np.concatenate([np.full(len(b.cells), 1 / len(b.cells)) for b in self.blocks])
        self.cell_probabilities = self._raked(uniform, tables, "probabilities", uniform)
        self.cell_probabilities.flags.writeable = False
        self.pinned: dict[str, tuple[float, float]] = {}  # another design's `standardisation`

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

    @property
    def marginals(self) -> np.ndarray:
        """``[level]``: the probability with which each is assigned."""
        return self.cell_probabilities @ self.cell_levels

    @cached_property
    def standardisation(self) -> dict[str, tuple[float, float]]:
        """Each numeric factor's mean and standard deviation under the design."""
        if self.pinned:
            return self.pinned
        moments = {}
        for factor, values in self.numeric.items():
            f = self.factor_index(factor)
            shares = self.marginals[self.offsets[f] : self.offsets[f + 1]]
            mean = float(shares @ values)
            varies = (shares > 0).sum() > 1
            sd = np.sqrt(shares @ (np.array(values) - mean) ** 2) if varies else np.std(values)
            moments[factor] = (mean, float(sd) or abs(mean) or 1.0)
        return moments

    @property
    def labelled_values(self) -> dict[str, dict[str, float]]:
        """The numeric factors, in the form that the constructor takes."""
        return {f: dict(zip(self.levels[f], values, strict=True)) for f, values in self.numeric.items()}

    def values_of(self, levels: Array) -> Array:
        """``[..., numeric factor]`` values of profiles given as ``[..., factor]`` level indices."""
        xp: Any = np if isinstance(levels, np.ndarray) else jnp
        columns = [xp.asarray(x)[levels[..., self.factor_index(f)]] for f, x in self.numeric.items()]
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

    def distribution(
        self, spec: Distribution | None, default: np.ndarray | None = None, what: str = "distribution"
    ) -> np.ndarray:
        """Cell probabilities for a user's distribution over profiles.

        A factor that is left out keeps `default` (the design's own), and a bare label stands for
        certainty. Inside a block, the default's joint table is raked to the marginals given, so the
        other factors keep their conditional distribution.
        """
        start = self.cell_probabilities if default is None else default
        tables = declared.checked_tables(self.levels, spec, what, self.numeric)
        return self._raked(start, tables, what, self.cell_probabilities)

    def reference(self, allow: Mapping[str, Any] | None) -> np.ndarray:
        """The design's cell probabilities, restricted to the levels in `allow` and renormalised."""
        if allow is not None and not isinstance(allow, Mapping):
            raise InputError(f"`allow` must map factors to lists of labels, not {quoted(allow)}.")
        cells = self.cell_probabilities.copy()
        for factor, labels in (allow or {}).items():
            f = self.factor_index(factor)
            block = self.block_of(f)
            kept = [self.level_index(factor, label) for label in as_labels(labels)]
            cells[block.span] *= np.isin(block.cells[:, block.factors.index(f)], kept)
        for block in self.blocks:
            if not cells[block.span].any():
                raise InputError(
                    f"`allow` leaves no level of {self.names(block)} that the design can assign. "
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

    def names(self, block: Block) -> str:
        """A block's factors, for a message."""
        return listing(self.factors[f] for f in block.factors)

    def _find_blocks(self, tables: Tables) -> tuple[Block, ...]:
        blocks = []
        start = 0
        for factors in components(len(self.factors), [*tables, *self.rules]):
            names = [self.factors[f] for f in factors]
            declared.enforce_cells(self.levels, names)
            cells = np.argwhere(allowed(factors, self.sizes, self.rules)).astype(np.int32, order="C")
            if not len(cells):
                raise InputError(f"`forbid` rules out every combination of {listing(names)}. Allow one.")
            blocks.append(Block(factors, cells, slice(start, start + len(cells))))
            start += len(cells)
        return tuple(blocks)

    def _raked(self, start: np.ndarray, tables: Tables, what: str, assigned: np.ndarray) -> np.ndarray:
        """`start` fitted to `tables`, falling back on `assigned` where it excludes a level asked for."""
        for factors in tables:
            if not any(set(factors) <= set(block.factors) for block in self.blocks):
                raise InputError(
                    f"`{what}` has a joint table for {listing(self.factors[f] for f in factors)}, which the "
                    "design draws independently. Give each factor its own probabilities."
                )
        cells = np.array(start)
        named = {f for factors in tables for f in factors}
        for block in (block for block in self.blocks if named & set(block.factors)):
            own = {factors: table for factors, table in tables.items() if factors[0] in block.factors}
            raked = rake(block.factors, block.cells, cells[block.span], own)
            if raked is None:  # only the factors named may be widened
                others = (c for f, c in zip(block.factors, block.cells.T, strict=True) if f not in named)
                kept = np.all([np.isin(column, column[cells[block.span] > 0]) for column in others], axis=0)
                raked = rake(block.factors, block.cells, (assigned[block.span] + 1e-14) * kept, own)
            if raked is None:
                raise InputError(
                    f"`{what}` needs a forbidden combination of {self.names(block)}, or its tables for "
                    "them disagree. Give probabilities that the allowed combinations can meet."
                )
            cells[block.span] = raked
        return cells
