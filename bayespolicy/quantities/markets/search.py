"""Local search among the profiles, or the lines of them, that are allowed.

A profile is a row of cells, one for each block. A line is searched for as one long profile, which holds those
of its products end to end in rising order.

A climb moves to the best profile that differs in one block, and where none is better, to the best that
differs in two. The second kind of move gets past most interactions, and trades one cost for another under a
budget. This is variable neighbourhood descent.

References
----------
Hansen and Mladenović (2001). Variable neighborhood search: principles and applications. European Journal of
Operational Research 130(3), 449-467.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from bayespolicy.data.amounts import Budget, cell_amounts, meets_budget
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.products import Products
from bayespolicy.quantities.profile_sets import count_profiles

Value = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From ``[profile]`` numbers of draws, in rising order, and ``[profile, block]`` cells, to their values."""

_MOST_DOUBLE_MOVES = 2048  # beyond this, each step tries a fresh sample of them
_AT_A_TIME = 128  # climbs, whose neighbours are held together


class Space:
    """The lines of `size` different profiles whose cells a reference allows, and that keep to any budget.

    None is among those ``[profile, block]`` that are `taken`, which are all different and all allowed.
    """

    def __init__(
        self,
        design: Design,
        reference: np.ndarray,
        budget: Budget | None,
        seed: int,
        size: int = 1,
        taken: Sequence[np.ndarray] | np.ndarray = (),
    ) -> None:
        self.design = design
        self.reference = reference
        self.budget = budget
        self.size = size
        self._rng = np.random.default_rng([seed, 5])
        self._blocks = space_of(design).blocks
        self._taken = np.reshape(taken, (-1, len(self._blocks)))
        self.width = size * len(self._blocks)
        cells = np.flatnonzero(reference)
        blocks = space_of(design).cell_blocks.argmax(axis=1)[cells]
        # A change puts one cell in one column, and a move makes two changes, or the same one twice.
        self._cell = np.tile(cells, size)
        self._column = np.add.outer(np.arange(0, self.width, len(self._blocks)), blocks).ravel()
        self._single = np.arange(len(self._cell)).repeat(2).reshape(-1, 2)

    @property
    def count(self) -> int:
        """How many there are, whatever they cost."""
        return math.comb(count_profiles(self.design, self.reference) - len(self._taken), self.size)

    def products(self, lines: np.ndarray) -> Products:
        """``[..., product]``, for ``[..., column]`` lines."""
        cells = lines.reshape(*lines.shape[:-1], self.size, len(self._blocks))
        return Products.at(self.design, space_of(self.design).levels_of(cells))

    def blank(self, count: int) -> Products:
        """So many lines, which need not be allowed."""
        return self.products(np.tile([block.span.start for block in self._blocks], (count, self.size)))

    def listed(self) -> np.ndarray:
        """All of them."""
        profiles = np.unique(space_of(self.design).all_cells(self.reference), axis=0)
        profiles = profiles[self._is_affordable(profiles) & ~self._is_taken(profiles)]
        lines = list(itertools.combinations(range(len(profiles)), self.size))
        return profiles[lines].reshape(-1, self.width)

    def random(self, count: int) -> np.ndarray:
        """Random ones."""
        products = self._random_profiles(count * self.size).reshape(count, self.size, -1)
        while (spare := self._is_spare(products := _in_order(products))).any():
            products[spare] = self._random_profiles(spare.sum())
        return products.reshape(count, -1)

    def neighbours(self, profiles: np.ndarray, double: bool) -> tuple[np.ndarray, np.ndarray]:
        """Whose neighbour each is, in rising order, and the profiles that differ in one block, or in two."""
        moves = self._double if double else self._single
        if double and len(moves) > _MOST_DOUBLE_MOVES:
            moves = moves[self._rng.choice(len(moves), _MOST_DOUBLE_MOVES, replace=False)]
        columns, cells = self._column[moves], self._cell[moves]
        source, move = np.nonzero((profiles[:, columns] != cells).all(axis=-1))
        found = profiles[source]
        np.put_along_axis(found, columns[move], cells[move], axis=1)
        products = _in_order(found.reshape(len(found), self.size, len(self._blocks)))
        kept = (self._is_affordable(products) & ~self._is_spare(products)).all(axis=1)
        return source[kept], products[kept].reshape(-1, self.width)

    def climb(
        self, value: Value, draws: np.ndarray, starts: np.ndarray, double: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where a climb from each start ends, in its own draw, and the value there."""
        profiles = starts.copy()
        heights = value(draws, profiles)

        def step(climbs: np.ndarray, double: bool) -> np.ndarray:
            """Move those that have a better neighbour, and say which they are."""
            moved = [climbs[:0]]
            for some in np.split(climbs, range(_AT_A_TIME, len(climbs), _AT_A_TIME)):
                source, found = self.neighbours(profiles[some], double)
                if len(found):
                    values = value(draws[some[source]], found)
                    best = best_of_each(source, values)
                    best = best[values[best] > heights[some[source[best]]] + 1e-12 * np.abs(values[best])]
                    moved.append(some[source[best]])
                    profiles[moved[-1]] = found[best]
                    heights[moved[-1]] = values[best]
            return np.concatenate(moved)

        unfinished = np.arange(len(profiles))
        while len(unfinished):
            moving = unfinished
            while len(moving):
                moving = step(moving, double=False)
            unfinished = step(unfinished, double=True) if double else moving
        return profiles, heights

    @cached_property
    def _double(self) -> np.ndarray:
        return np.argwhere(self._column[:, None] < self._column)

    def _random_profiles(self, count: int) -> np.ndarray:
        """One that is over the budget takes the cheapest cell of one block after another."""
        points = self._rng.random((count, len(self._blocks)))
        profiles = space_of(self.design).draw_cells(points, np.sign(self.reference))
        if self.budget is not None:
            costs = np.where(
                self.reference > 0, cell_amounts(self.budget, self.design, self.reference), np.inf
            )
            cheapest = np.array([block.span.start + costs[block.span].argmin() for block in self._blocks])
            for turn in self._rng.random(profiles.shape).argsort(axis=1).T:
                over = np.flatnonzero(~self._is_affordable(profiles))
                profiles[over, turn[over]] = cheapest[turn[over]]
        return profiles

    def _is_affordable(self, products: np.ndarray) -> np.ndarray:
        if self.budget is None:
            return np.ones(products.shape[:-1], dtype=bool)
        return meets_budget(self.budget, self.design, space_of(self.design).levels_of(products))

    def _is_taken(self, products: np.ndarray) -> np.ndarray:
        return np.asarray((products[..., None, :] == self._taken).all(axis=-1).any(axis=-1))

    def _is_spare(self, products: np.ndarray) -> np.ndarray:
        """``[line, product]``: whether each is taken, or repeats the one before it."""
        repeats = np.pad((products[:, 1:] == products[:, :-1]).all(axis=-1), ((0, 0), (1, 0)))
        return repeats | self._is_taken(products)


def _in_order(products: np.ndarray) -> np.ndarray:
    """``[line, product, block]`` cells, with each line's products in rising order."""
    if products.shape[1] == 1:
        return products
    order = np.lexsort(np.moveaxis(products, -1, 0)[::-1])
    return np.take_along_axis(products, order[..., None], axis=1)


def best_of_each(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The position of the largest value in each group."""
    order = np.lexsort((-values, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


class Scored:
    """Profiles with their values, each worked out once. The first of a profile's values ranks it."""

    def __init__(self, score: Callable[[np.ndarray], np.ndarray]) -> None:
        self._score = score  # from [profile, block] cells to [profile, value]
        self._rows: dict[bytes, int] = {}
        self._expanded: set[tuple[int, bool]] = set()
        self.profiles = np.zeros((0, 0), dtype=int)
        self.values = np.zeros((0, 0))

    def add(self, profiles: np.ndarray) -> np.ndarray:
        """Score those that are new, and give every one's row."""
        known = len(self._rows)
        rows = np.array([self._rows.setdefault(p.tobytes(), len(self._rows)) for p in profiles], dtype=int)
        numbers, first = np.unique(rows, return_index=True)
        if len(new := profiles[first[numbers >= known]]):
            values = self._score(new)
            self.profiles = np.concatenate([self.profiles, new]) if known else new
            self.values = np.concatenate([self.values, values]) if known else values
        return rows

    def holds(self, profile: np.ndarray) -> bool:
        """Whether a profile has been scored."""
        return profile.tobytes() in self._rows

    def top(self, count: int) -> np.ndarray:
        """The rows of the best, in order."""
        return np.argsort(-self.values[:, 0], kind="stable")[:count]

    def surround(self, space: Space, count: int, double: bool = False) -> None:
        """Add neighbours until the best `count` profiles have none that is unknown."""
        while rows := [row for row in self.top(count) if (row, double) not in self._expanded]:
            self._expanded.update((row, double) for row in rows)
            self.add(space.neighbours(self.profiles[rows], double)[1])
