"""Distributions over a design's cells: the one that assigned its profiles, and those that users state.

In a labelled design the blocks are independent given the label. A policy that mixes labels needs blocks that
are independent outright, so it is sought in a design in which the label and whatever depends on it are
`merged`.
"""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bayespolicy._errors import InputError, listing, quoted
from bayespolicy.data import declared
from bayespolicy.data.blocks import ABSENT, Block, ByLabel, Table, rake
from bayespolicy.data.cells import Cells, product
from bayespolicy.data.labels import NOT_SHOWN, as_labels
from bayespolicy.data.numeric import Numeric

Distribution = Mapping[Any, Any]
"""``{factor: {label: probability}}``, or ``{(factor, other): {(label, label): probability}}``."""

_ROUNDING = 1e-9  # of a probability


class ProfileSpace(Cells):
    """What the package computes with, where users see a `Design`. `space_of` gives a design's."""

    def __init__(
        self,
        levels: Mapping[str, Iterable[Any]],
        probabilities: Distribution | None,
        forbid: Sequence[Mapping[str, Any]],
        numeric: Numeric | None,
        labelled_by: str | None = None,
    ) -> None:
        super().__init__(levels, probabilities, forbid, numeric, labelled_by)
        even = self.allowed / (self.allowed @ self.cell_blocks @ self.cell_blocks.T)
        self.assigned = ByLabel(np.full(len(even), 1 / len(even)), even)
        self.assigned = self._raked(self.assigned, self.tables, "probabilities")
        self.possible = self.allowed  # [label, cell]: the profiles to list, when all are
        if self.label is not None:
            self.possible = self.assigned.cells > 0
            self.allowed = self._askable()
        self.unmerged = self
        self.pinned: dict[str, tuple[float, float]] = {}  # another design's `standardisation`

    def labels_without(self, factor: str) -> list[int]:
        """The labels that are drawn, and to which a factor does not apply."""
        lacking = (self.assigned.shares > 0) & ~self.applies[:, self.factors.index(factor)]
        return [int(label) for label in np.flatnonzero(lacking)]

    @cached_property
    def cell_probabilities(self) -> np.ndarray:
        """``[cell]``: the probability with which each is assigned."""
        cells = self.assigned.pooled
        cells.flags.writeable = False
        return cells

    @property
    def n_profiles(self) -> int:
        """The number of those that are `possible`."""
        return sum(math.prod(map(int, counts)) for counts in self.possible @ self.cell_blocks)

    @property
    def labels_own(self) -> list[int]:
        """The factors, other than the label, whose distribution differs between labels."""
        differs = np.ptp(self.unmerged.assigned.cells, axis=0) > _ROUNDING
        blocks = (block for block in self.unmerged.blocks if differs[block.span].any())
        return sorted(f for block in blocks for f in block.factors if f != self.label)

    @property
    def marginals(self) -> np.ndarray:
        """``[level]``: the probability with which each is assigned, where its factor applies."""
        held, lacking = np.split(self.cell_probabilities @ self.cell_slots, [len(self.labels)])
        return held / np.repeat(1 - lacking, self.sizes)

    @cached_property
    def standardisation(self) -> dict[str, tuple[float, float]]:
        """Each numeric factor's mean and standard deviation under the design."""
        if self.pinned:
            return self.pinned
        moments = {}
        for factor, values in self.numeric.items():
            f = self.factor_index(factor)
            shares = self.marginals[self.offsets[f] :][: len(values)]
            shares = shares / shares.sum() if self.lacks_values(factor) else shares
            mean = float(shares @ values)
            varies = (shares > 0).sum() > 1
            sd = np.sqrt(shares @ (np.array(values) - mean) ** 2) if varies else np.std(values)
            moments[factor] = (mean, float(sd) or abs(mean) or 1.0)
        return moments

    def distribution(
        self, spec: Distribution | None, default: np.ndarray | None = None, what: str = "distribution"
    ) -> np.ndarray:
        """Cell probabilities for a user's distribution over profiles.

        A factor that is left out keeps `default` (the design's own), and a bare label stands for
        certainty. Inside a block, the default's joint table is raked to the marginals given, so the
        other factors keep their conditional distribution.
        """
        return self.by_label(spec, default, what).pooled

    def by_label(
        self, spec: Distribution | None, default: np.ndarray | None = None, what: str = "distribution"
    ) -> ByLabel:
        """`distribution` for each label. A table that names no label holds for all to which it applies."""
        tables = declared.checked_tables(self.levels, spec, what, self.numeric)
        return self._raked(self.assigned if default is None else self.split(default), tables, what)

    def split(self, cells: np.ndarray) -> ByLabel:
        """The ``[cell]`` probabilities of independent blocks, by label."""
        if self.label is None:
            return ByLabel(np.ones(1), cells[None])
        holds = self.cell_labels.T
        shares = holds @ cells
        given = np.where(holds.any(axis=0), holds * cells / np.where(shares > 0, shares, 1)[:, None], cells)
        return ByLabel(shares, np.where(shares[:, None] > 0, given, self.assigned.cells))

    def restricted(self, allow: Mapping[str, Any] | None) -> ByLabel:
        """The design, given that each factor of `allow` has one of those levels or does not apply.

        A factor that it does not name is shown.
        """
        if allow is not None and not isinstance(allow, Mapping):
            raise InputError(f"`allow` must map factors to lists of labels, not {quoted(allow)}.")
        cells = self.assigned.cells.copy()
        shown = {f: [x for x in own if x != NOT_SHOWN] for f, own in self.levels.items() if NOT_SHOWN in own}
        for factor, labels in {**shown, **(allow or {})}.items():
            f = self.factor_index(factor)
            block = self.block_of(f)
            kept = [self.level_index(factor, label) for label in as_labels(labels)]
            cells[:, block.span] *= np.isin(block.column(f), [*kept, ABSENT])
        totals = np.column_stack([cells[:, block.span].sum(axis=1) for block in self.blocks])
        shares = self.assigned.shares * totals.prod(axis=1)
        if not shares.any():
            named = (
                self.names(block) for block, own in zip(self.blocks, totals.T, strict=True) if not own.all()
            )
            raise InputError(
                f"`allow` leaves no level of {' with '.join(named)} that the design can assign. Allow at "
                "least one that occurs."
            )
        cells /= np.where(totals > 0, totals, 1) @ self.cell_blocks.T
        return ByLabel(shares / shares.sum(), np.where(shares[:, None] > 0, cells, self.assigned.cells))

    def reference(self, allow: Mapping[str, Any] | None) -> np.ndarray:
        """The design's cell probabilities, restricted to the levels in `allow` and renormalised."""
        return self.restricted(allow).pooled

    def stated(self) -> dict[Any, dict[Any, float]]:
        """The assignment probabilities, in the form that the constructor takes."""
        if self.label is None:
            return self.describe(self.cell_probabilities)
        space = self.unmerged
        shares, cells = space.assigned
        tables: dict[Any, dict[Any, float]] = {}
        for block in space.blocks:
            table = Table(block.factors, block.cells, space.cell_probabilities[block.span])
            if block.factors[0] in self.labels_own:
                joint = shares[:, None] * cells[:, block.span]
                label, cell = np.nonzero(joint)
                combinations = np.column_stack([label, block.cells[cell]])
                table = Table((self.label, *block.factors), combinations, joint[label, cell])
            tables |= self.named(table)
        return tables

    def draw_cells(
        self, uniforms: np.ndarray, cells: np.ndarray | None = None, labels: np.ndarray | None = None
    ) -> np.ndarray:
        """Turn ``[..., block]`` uniform numbers into each block's cell, numbered across all blocks.

        With ``[...]`` `labels`, each profile is drawn as the design draws those of its label.
        """
        drawn = np.empty(uniforms.shape, dtype=np.intp)
        if labels is not None:
            for label, own in enumerate(self.assigned.cells):
                drawn[labels == label] = self.draw_cells(uniforms[labels == label], own)
            return drawn
        cells = self.cell_probabilities if cells is None else cells
        for b, block in enumerate(self.blocks):
            edges = np.cumsum(cells[block.span])
            drawn[..., b] = block.span.start + np.searchsorted(edges / edges[-1], uniforms[..., b], "right")
        return drawn

    def sample(
        self, rng: np.random.Generator, shape: tuple[int, ...], cells: np.ndarray | None = None
    ) -> np.ndarray:
        """``[*shape, factor]`` level indices of random profiles, from `cells` or the design."""
        shares = self.assigned.shares
        labels = rng.choice(len(shares), shape, p=shares) if cells is None and len(shares) > 1 else None
        return self.levels_of(self.draw_cells(rng.random((*shape, len(self.blocks))), cells, labels))

    def merged(self, groups: Iterable[Sequence[int]]) -> "ProfileSpace":
        """The same distribution, with a block for each group of factors. A group holds whole blocks."""
        blocks: list[Block] = []
        members = []  # of each new block: [cell, old block], the old cells that each joins
        for group in groups:
            parts = [block for block in self.blocks if block.factors[0] in group]
            by_label = self.label in group and len(parts) > 1
            masks = self.possible if by_label else np.ones((1, len(self.cell_blocks)))
            options = [
                [part.span.start + np.flatnonzero(mask[part.span]) for part in parts] for mask in masks
            ]
            remedy = "Ask about one label at a time: name it in `allow`." * by_label
            count = sum(math.prod(map(len, option)) for option in options)
            declared.enforce_cells([self.factors[f] for f in group], count, remedy)
            joined = np.concatenate([product(option) for option in options])
            cells = np.hstack(
                [part.cells[own - part.span.start] for part, own in zip(parts, joined.T, strict=True)]
            )
            cells = cells[:, np.argsort([f for part in parts for f in part.factors])]
            order = np.lexsort(cells.T[::-1]) if len(parts) > 1 else np.arange(len(cells))
            start = blocks[-1].span.stop if blocks else 0
            blocks.append(Block(tuple(group), cells[order], slice(start, start + len(cells))))
            members.append(joined[order])

        def products(by_cell: np.ndarray) -> np.ndarray:
            return np.hstack([by_cell[:, own].prod(axis=-1) for own in members])

        space = copy.copy(self)
        for cached in ("cell_probabilities", "cell_slots", "cell_levels", "cell_blocks"):
            vars(space).pop(cached, None)
        space.blocks = tuple(blocks)
        space.assigned = ByLabel(self.assigned.shares, products(self.assigned.cells))
        space.allowed, space.possible = products(self.allowed) > 0, products(self.possible) > 0
        return space

    def _askable(self) -> np.ndarray:
        """A label takes any value of a numeric factor, but no category that only other labels have."""
        categories = np.repeat([factor not in self.numeric for factor in self.factors], self.sizes)
        shown = self.assigned.cells @ self.cell_levels > 0
        foreign = ~shown & shown.any(axis=0) & categories
        ranges = [{self.label, self.factor_index(factor)} for factor in self.numeric]
        fits = self._fitting(rule for rule in self.rules if set(rule) not in ranges)
        return np.asarray(fits & (foreign @ self.cell_levels.T == 0))

    def _raked(self, start: ByLabel, tables: Sequence[Table], what: str) -> ByLabel:
        """`start` fitted to `tables`, falling back on the design where it excludes a level asked for."""
        shares = self._label_shares(tables, what)
        shares = start.shares if shares is None else shares
        for table in tables:
            tied = set(table.factors) - {self.label}
            if not any(tied <= set(block.factors) for block in self.blocks):
                raise InputError(
                    f"`{what}` has a joint table for {listing(self.factors[f] for f in table.factors)}, "
                    "which the design draws independently. Give each factor its own probabilities."
                )
            for f in table.factors:
                if (table.column(f) != ABSENT).any() and not self.applies[shares > 0, f].any():
                    raise InputError(
                        f"`{what}` gives a level of {self.factors[f]!r}, which applies to none of its "
                        "labels. Leave it out."
                    )
        cells = np.array(start.cells)
        for label in np.flatnonzero(shares).tolist():
            given = [own for table in tables if (own := self._given(table, label)).factors]
            for block in self.blocks:
                if own_tables := [table for table in given if table.factors[0] in block.factors]:
                    cells[label, block.span] = self._fitted(block, cells[label], label, own_tables, what)
        return ByLabel(shares, cells)

    def _label_shares(self, tables: Sequence[Table], what: str) -> np.ndarray | None:
        """Those that some tables state, if any do."""
        if self.label is None:
            return None
        naming = [table for table in tables if self.label in table.factors]
        shares = [
            np.bincount(table.column(self.label).clip(0), table.chances, len(self.applies))
            for table in naming
        ]
        unnamed = any((table.column(self.label) == ABSENT).any() for table in naming)
        if unnamed or not np.allclose(shares, shares[:1], atol=1e-6):
            raise InputError(
                f"The tables of `{what}` do not agree on the probabilities of {self.factors[self.label]!r}. "
                "Give each label the same total in all that name it."
            )
        return shares[0] if shares else None

    def _given(self, table: Table, label: int) -> Table:
        """What a table says of the other factors of one label."""
        factors, combinations, chances = table
        if self.label is not None and self.label in factors:
            own = table.column(self.label) == label
            combinations, chances = combinations[own], chances[own] / chances[own].sum()
        # A level for a factor that does not apply is passed over, unless the table names this label.
        kept = [
            i
            for i, f in enumerate(factors)
            if f != self.label and (self.applies[label, f] or self.label in factors)
        ]
        return Table(tuple(factors[i] for i in kept), combinations[:, kept], chances)

    def _fitted(
        self, block: Block, start: np.ndarray, label: int, tables: Sequence[Table], what: str
    ) -> np.ndarray:
        """One label's probabilities of a block's cells."""
        start = start[block.span]
        raked = rake(block.factors, block.cells, start, tables)
        if raked is None:  # only the factors named may be widened
            named = {f for table in tables for f in table.factors}
            others = (block.column(f) for f in block.factors if f not in named)
            kept = np.all([np.isin(column, column[start > 0]) for column in others], axis=0)
            wider = (self.assigned.cells[label] + 1e-14) * self.allowed[label]
            raked = rake(block.factors, block.cells, wider[block.span] * kept, tables)
        if raked is None:
            whose = "" if self.label is None else f" for {self.labels[self.offsets[self.label] + label][1]!r}"
            raise InputError(
                f"`{what}` needs a forbidden combination of {self.names(block)}{whose}, or its tables for "
                "them disagree. Give probabilities that the allowed combinations can meet."
            )
        return raked
