"""Tests of how profiles were assigned. Each is built so that chance alone rarely trips it.

Counts ``n`` are held against expected counts ``m`` by Pearson's ``Σ (n − m)² / m``, over a design effect if
levels cluster by respondent or by task (Rao and Scott's first-order correction). Two factors are tested for
quasi-independence: ``m_ij = a_i b_j`` outside the forbidden cells (Goodman). Some cells are empty by chance
with probability ``exp(−Σ m)``, which is multiplied by the number of such sets that could have been picked.

References
----------
Goodman (1968). The analysis of cross-classified data: independence, quasi-independence, and interactions in
contingency tables with or without missing entries. Journal of the American Statistical Association 63,
1091-1131.

Rao and Scott (1981). The analysis of categorical data from complex sample surveys: chi-squared tests for
goodness of fit and independence in two-way tables. Journal of the American Statistical Association 76(374),
221-230.
"""

import copy
import itertools
import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from bayespolicy.data.blocks import Rule, allowed, fit_margins
from bayespolicy.readers.inferring.repetition import (
    correlation_within_tasks,
    distinct_if_cards,
    distinct_if_fixed,
    first_showings,
)
from bayespolicy.readers.thresholds import DECISIVE

ALPHA = 1e-3
_LEAST_EXPECTED = 5  # in every cell, for Pearson's statistic to be chi-squared
_TRIPLES_FACTORS = 25  # with more factors, only pairs are searched for empty cells
_SCREEN_ROWS = 20_000


class Statistic(NamedTuple):
    """A chi-squared statistic."""

    value: float
    df: float

    @classmethod
    def total(cls, parts: Collection["Statistic"]) -> "Statistic":
        """The sum of independent statistics."""
        return cls(sum(part.value for part in parts), sum(part.df for part in parts))

    @property
    def p(self) -> float:
        """Its p-value."""
        return float(chdtrc(self.df, self.value)) if self.df > 0 else 1.0


def _misfit(counts: np.ndarray, expected: np.ndarray) -> float:
    """Pearson's statistic, or the deviance where cells are sparse and that is smaller."""
    seen = counts[expected > 0]
    mean = expected[expected > 0]
    pearson = float(((seen - mean) ** 2 / mean).sum())
    if (mean >= _LEAST_EXPECTED).all():
        return pearson
    return min(pearson, float(2 * xlogy(seen, seen / mean).sum()))


def associated(one: np.ndarray, other: np.ndarray, alpha: float) -> bool:
    """Whether two columns of codes go together. An empty cell counts as a level."""
    rows, columns = (np.unique(codes, return_inverse=True)[1] for codes in (one, other))
    counts = np.zeros((rows.max() + 1, columns.max() + 1))
    np.add.at(counts, (rows, columns), 1)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(one)
    # A few fixed tasks cannot reach significance, though no two rows of the table share a level.
    repeating = counts.sum(axis=1) >= np.maximum(8, 3 * np.count_nonzero(counts, axis=1))
    apart = len(counts) > 1 and repeating.all() and np.count_nonzero(counts) == counts.shape[1]
    return apart or Statistic(_misfit(counts, expected), math.prod(n - 1 for n in counts.shape)).p < alpha


def looks_uniform(counts: np.ndarray) -> bool:
    """Whether chance explains the differences among some counts."""
    return looks_drawn(counts, np.ones(len(counts)))


def looks_drawn(counts: np.ndarray, weights: np.ndarray) -> bool:
    """Whether some counts could be of draws whose chances go with `weights`."""
    expected = counts.sum() * weights / (weights.sum() or 1)
    return Statistic(_misfit(counts, expected), int(np.count_nonzero(weights)) - 1).p >= ALPHA


class Evidence:
    """The profiles of a study, as a sample from its design.

    `levels` has one ``[task, alternative]`` array per factor, with -1 for "none", padding and a hidden
    factor. A table counts the profiles that show all its factors.
    """

    def __init__(self, levels: Sequence[np.ndarray], sizes: Sequence[int], respondent: np.ndarray) -> None:
        self.sizes = tuple(sizes)
        tasks = distinct_if_fixed(levels, respondent)
        self.fixed_tasks = None if tasks is None else len(tasks)
        self.tasks = np.isin(np.arange(len(respondent)), [] if tasks is None else tasks)  # those that count
        if tasks is not None:
            levels = [codes[tasks] for codes in levels]
            respondent = np.arange(len(tasks))
        self._shown = levels, respondent
        if tasks is None:
            self.tasks = first_showings(levels, respondent)
            levels, respondent = [codes[self.tasks] for codes in levels], respondent[self.tasks]
        self.by_task = levels
        real = np.logical_or.reduce([codes >= 0 for codes in levels])
        self.levels = [codes[real].astype(np.int32, copy=False) for codes in levels]
        self.respondent = np.broadcast_to(respondent[:, None], real.shape)[real]
        self.size = int(real.sum())
        self._rivals = float((real.sum(axis=1) ** 2).sum() / max(self.size, 1) - 1)  # of the mean profile
        self._hidden = [bool((codes < 0).any()) for codes in self.levels]
        self._tables: dict[tuple[int, ...], np.ndarray] = {}

    def of_factors(self, factors: Sequence[int]) -> "Evidence":
        """What the same profiles say of some of the factors."""
        part = copy.copy(self)
        for name in ("sizes", "by_task", "levels", "_hidden"):
            setattr(part, name, [getattr(self, name)[f] for f in factors])
        part._tables = {}
        return part

    def of_cards(self, label: int | None) -> "Evidence | None":
        """The evidence of each distinct profile once, if they are a small set of cards."""
        levels, respondent = self._shown
        real = np.logical_or.reduce([codes >= 0 for codes in levels])
        profiles = [codes[real] for codes in levels]
        first = distinct_if_cards(profiles, respondent[real[:, 0]] if real.shape[1] == 1 else None)
        if first is None or (label is not None and not _some_label_has_cards(profiles, profiles[label])):
            return None
        return Evidence([codes[first, None] for codes in profiles], self.sizes, np.arange(len(first)))

    def table(self, factors: Sequence[int]) -> np.ndarray:
        """The counts of each combination of some factors' levels."""
        if tuple(factors) not in self._tables:
            self._tables[tuple(factors)] = self._count(factors, slice(None))
        return self._tables[tuple(factors)]

    def _count(self, factors: Sequence[int], rows: slice) -> np.ndarray:
        columns = [self.levels[f][rows] for f in factors]
        if any(self._hidden[f] for f in factors):
            shown = np.logical_and.reduce([codes >= 0 for codes in columns])
            columns = [codes[shown] for codes in columns]
        key = columns[0]
        for f, codes in zip(factors[1:], columns[1:], strict=True):
            key = key * self.sizes[f] + codes
        shape = [self.sizes[f] for f in factors]
        return np.bincount(key, minlength=math.prod(shape)).reshape(shape)

    @cached_property
    def clustering(self) -> list[float]:
        """How much more each factor varies between respondents than chance allows: 1 if it does not."""
        ratios = []
        for f, codes in enumerate(self.levels):
            rows = np.bincount(self.respondent[codes >= 0])
            totals = self.table([f])
            df = int((np.count_nonzero(rows) - 1) * (np.count_nonzero(totals) - 1))
            pearson = 0.0
            for level in np.flatnonzero(totals):
                counts = np.bincount(self.respondent[codes == level], minlength=len(rows))
                pearson += (counts**2 / np.maximum(rows, 1)).sum() * totals.sum() / totals[level]
            statistic = Statistic(pearson - totals.sum(), df)
            clear = statistic.p < DECISIVE and statistic.value > 1.1 * df
            ratios.append(statistic.value / df if clear else 1.0)
        return ratios

    @cached_property
    def _correlations(self) -> list[float]:
        """Each factor's, within tasks. The few tasks of a fixed design were chosen, and are no sample."""
        return [0.0 if self.fixed_tasks else correlation_within_tasks(codes) for codes in self.by_task]

    def _design_effect(self, factors: Sequence[int]) -> float:
        """How many profiles it takes to say as much of these factors' interaction as an independent one."""
        by_task = 1 + self._rivals * math.prod(self._correlations[f] for f in factors)
        return max(by_task, min(self.clustering[f] for f in factors))

    def fit(self, factors: Sequence[int], probabilities: np.ndarray) -> float:
        """The p-value of a joint table of probabilities."""
        counts = self.table(factors)
        parts = [part for size in (1, 2) for part in itertools.combinations(factors, size)]
        statistic = _misfit(counts, counts.sum() * probabilities) / max(map(self._design_effect, parts))
        p = Statistic(statistic, int(np.count_nonzero(probabilities)) - 1).p
        if len(factors) <= 2:
            return p
        # The test of a large table has little power against a wrong margin.
        axes = set(range(len(factors)))
        margins = (self.fit([f], probabilities.sum(tuple(axes - {a}))) for a, f in enumerate(factors))
        return min(p, len(factors) * min(margins))

    @cached_property
    def pairs(self) -> dict[tuple[int, int], np.ndarray]:
        """The table of each pair of factors."""
        return {(f, g): self.table([f, g]) for f, g in itertools.combinations(range(len(self.sizes)), 2)}

    def dependence(self, pair: tuple[int, int], rules: Sequence[Rule] = ()) -> Statistic:
        """How far two factors are from independent, outside the cells that `rules` forbid."""
        counts = self.pairs[pair]
        free = (counts.sum(1) > 0)[:, None] & (counts.sum(0) > 0)
        margins = free.any(1).sum() + free.any(0).sum() - 1
        free &= allowed(pair, self.sizes, rules)
        rows, cols = np.indices(counts.shape).reshape(2, -1)
        totals = [(rows, counts.sum(1)), (cols, counts.sum(0))]
        expected, _ = fit_margins(free.ravel().astype(float), totals, tolerance=1e-3, sweeps=500)
        inflation = self._design_effect(pair)
        return Statistic(_misfit(counts.ravel(), expected) / inflation, max(0, free.sum() - margins))

    def empty_rules(self, known: Sequence[Rule]) -> list[Rule]:
        """The empty cells of pairs and triples of factors that neither chance nor `known` rules explain."""
        rules = self.empty_pairs(known, ALPHA / 2)
        if len(self.sizes) <= _TRIPLES_FACTORS:
            for triple in itertools.combinations(range(len(self.sizes)), 3):
                rules += self._triple_rules(triple, known)
        return rules

    def empty_pairs(self, known: Sequence[Rule], alpha: float) -> list[Rule]:
        """The same for pairs alone, where chance would give any at all with probability `alpha` at most."""
        incomplete = [pair for pair, counts in self.pairs.items() if not counts.all()]
        return [
            rule for pair in incomplete for rule in self._rectangles(pair, known, alpha / len(self.pairs))
        ]

    def _rectangles(self, pair: tuple[int, int], known: Sequence[Rule], alpha: float) -> list[Rule]:
        """Restrictions come as rectangles, whose cells together can tell what no one of them could."""
        counts = self.pairs[pair]
        expected = self._unexplained(
            pair, np.outer(counts.sum(1), counts.sum(0)) / max(counts.sum(), 1), known
        )
        empty = counts == 0
        rules = []
        candidates = [(empty[:, row].all(1), row) for row in np.unique(empty, axis=0) if row.any()]
        candidates += [(col, empty[col].all(0)) for col in np.unique(empty.T, axis=0) if col.any()]
        while candidates:
            trimmed = [_trimmed(rows, cols, expected) for rows, cols in candidates]
            surprise = [
                expected[np.ix_(rows, cols)].sum() - _log_choose(rows) - _log_choose(cols)
                for rows, cols in trimmed
            ]
            best = int(np.argmax(surprise))
            if surprise[best] < -math.log(alpha):
                break
            rows, cols = trimmed[best]
            rules.append({pair[0]: np.flatnonzero(rows).tolist(), pair[1]: np.flatnonzero(cols).tolist()})
            expected[np.ix_(rows, cols)] = 0
            candidates = [c for c, s in zip(candidates, surprise, strict=True) if s > 0]
        return rules

    def _triple_rules(self, triple: tuple[int, ...], known: Sequence[Rule]) -> list[Rule]:
        cells = math.prod(self.sizes[f] for f in triple)
        threshold = math.log(2 * cells * math.comb(len(self.sizes), 3) / ALPHA)
        if cells > self.size or self._count(triple, slice(min(_SCREEN_ROWS, 40 * cells))).all():
            return []
        counts = self._count(triple, slice(None))
        two = [counts.sum(axis, keepdims=True) for axis in range(3)]
        one = [counts.sum(tuple({0, 1, 2} - {axis}), keepdims=True) for axis in range(3)]
        # The least that any account by pairs alone expects in a cell.
        accounts = [two[a] * one[a] / max(counts.sum(), 1) for a in range(3)]
        accounts += [two[a - 1] * two[a - 2] / np.maximum(one[a], 1) for a in range(3)]
        expected = self._unexplained(triple, np.minimum.reduce(accounts), known)
        found = np.argwhere((counts == 0) & (expected > threshold))
        return [{f: [int(level)] for f, level in zip(triple, cell, strict=True)} for cell in found]

    def _unexplained(self, factors: Sequence[int], expected: np.ndarray, known: Sequence[Rule]) -> np.ndarray:
        return expected * allowed(factors, self.sizes, known) / self._design_effect(factors)


def _some_label_has_cards(profiles: Sequence[np.ndarray], labels: np.ndarray) -> bool:
    """Labels with levels of their own always show few of all profiles, so each is judged alone."""
    by_label = ([codes[labels == label] for codes in profiles] for label in np.unique(labels))
    varying = ([codes for codes in own if np.ptp(codes)] for own in by_label)
    return any(own and distinct_if_cards(own, None) is not None for own in varying)


def _trimmed(rows: np.ndarray, cols: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A rectangle without the rare levels that chance could have added to it."""
    rows = rows & (expected[:, cols].sum(1) > math.log(20 * len(rows)))
    return rows, cols & (expected[rows].sum(0) > math.log(20 * len(cols)))


def _log_choose(mask: np.ndarray) -> float:
    """The price of picking `k` levels: the ways to pick them, times ``k (k + 1)`` for picking `k`."""
    k = max(int(mask.sum()), 1)
    return math.log(math.comb(len(mask), k) * k * (k + 1))
