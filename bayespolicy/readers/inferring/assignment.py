"""Work out the design from the profiles shown, or hold a declared one against them."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayespolicy._errors import InputError, listing
from bayespolicy.data import limits
from bayespolicy.data.blocks import Rule, Table, allowed, components, fit_margins, rake
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.log import Log, counted
from bayespolicy.readers.inferring.design_type import find_tiers, joint_table, overlap_in
from bayespolicy.readers.inferring.evidence import ALPHA, Evidence, Statistic
from bayespolicy.readers.thresholds import LEAST_PROFILES

_CONTRADICTION = 1e-5  # an error stops the work, so it needs more evidence than a note
_HINT = 0.05  # empty cells this unlikely are pointed out, though not forbidden
_MOST_SEARCHED = 2_000_000  # combinations, in looking for tiers
_MOST_PERMUTED = 5  # factors, of which every order of drawing is tried
_MOST_LISTED = 4

Group = tuple[int, ...]


def settle(design: Design, evidence: Evidence, log: Log, *, given: bool) -> Design:
    """The design with the restrictions and probabilities that the data show. `given`: the user wrote it.

    The evidence must be `without_copies`.
    """
    if given and evidence.size < LEAST_PROFILES:
        return design
    search = _Search(design, evidence, log, given)
    if given:
        search.check_declared()
    rules = search.find_rules()
    probabilities: dict[Any, Any] = {}
    changed = len(rules) > len(search.known)
    for group in components(len(design.factors), [*search.ties, *search.together, *rules]):
        table, how = search.choose_table(group, rules)
        if (
            how
            or len(group) > 1
            or search.declared & set(group)
            or design.factors[group[0]] in design.numeric
        ):
            probabilities[tuple(design.factors[f] for f in group)] = {
                tuple(search.labels(f, [i])[0] for f, i in zip(group, cell, strict=True)): table[tuple(cell)]
                for cell in np.argwhere(table > 0)
            }
        if how:
            changed = True
            log.note_or_warn("uneven_assignment", how, warn=given and len(group) == 1)
        search.warn_if_determined(group, table)
    if not changed:
        return design
    found = [search.named(rule) for rule in rules[len(search.known) :]]
    return Design(design.levels, probabilities, [*design.forbid, *found], space_of(design).labelled_values)


def without_copies(design: Design, evidence: Evidence, log: Log) -> Evidence:
    """The evidence that counts, with a note if the profiles are not independent draws."""
    if evidence.fixed_tasks:
        log.counts["distinct_tasks"] = evidence.fixed_tasks
        log.note(
            f"The study repeats {counted(evidence.fixed_tasks, 'distinct task')}, so tests of its design "
            "count each once."
        )
    elif not design.labelled_by and (
        overlap := overlap_in(dict(zip(design.factors, evidence.by_task, strict=True)))
    ):
        log.note(f"A task's profiles were not drawn independently: it has {' and '.join(overlap)}.")
    cards = evidence.of_cards(space_of(design).label)
    if cards is None:
        return evidence
    log.counts["distinct_cards"] = cards.size
    log.note(
        f"The study repeats {counted(cards.size, 'card')}, so tests of its design count each once. A "
        "combination is not forbidden just because no card has it."
    )
    return cards


def warn_of_rare_levels(design: Design, factor: int, counts: np.ndarray, log: Log) -> None:
    """Point out the levels that occur so seldom as to look like slips."""
    name = design.factors[factor]
    rare = (counts > 0) & (counts < np.median(counts) / np.where(counts > 2, 50, 10))
    if rare.any():
        log.warn(
            "rare_level",
            f"In {name!r}, {listing(itertools.compress(design.levels[name], rare))} hardly ever occurs. If "
            "it is a typing error for another level, correct it.",
        )


@dataclass
class _Search:
    """One design against one study's evidence."""

    design: Design
    evidence: Evidence
    log: Log
    given: bool

    def __post_init__(self) -> None:
        self.declared = space_of(self.design).declared
        self.known = space_of(self.design).rules
        self.ties = [block.factors for block in space_of(self.design).blocks]
        self.together: list[Group] = []  # found to be drawn together, with no combination forbidden

    def names(self, factors: Iterable[int]) -> str:
        return listing(self.design.factors[f] for f in factors)

    def labels(self, factor: int, levels: Iterable[int]) -> list[str]:
        return [self.design.levels[self.design.factors[factor]][level] for level in levels]

    def named(self, rule: Rule) -> dict[str, list[str]]:
        return {self.design.factors[f]: self.labels(f, levels) for f, levels in rule.items()}

    def spelled(self, rule: Rule) -> str:
        return " with ".join(
            f"{factor!r} in [{listing(labels)}]" for factor, labels in self.named(rule).items()
        )

    def declared_parts(self, group: Iterable[int]) -> list[Group]:
        parts = (tuple(f for f in tie if f in self.declared and f in group) for tie in self.ties)
        return [part for part in parts if part]

    def check_declared(self) -> None:
        """Refuse probabilities that the data contradict, and levels that should have occurred."""
        evidence = self.evidence
        parts = self.declared_parts(self.declared)
        for part in parts:
            table = joint_table(self.design, part)
            p = evidence.fit(part, table) * len(parts)
            if p < ALPHA:
                shares = evidence.table(part) / max(evidence.table(part).sum(), 1)
                gaps = np.abs(shares - table) / np.sqrt(np.maximum(table, 1e-300))
                cell = np.unravel_index(gaps.argmax(), table.shape)
                labels = listing(self.labels(f, [i])[0] for f, i in zip(part, cell, strict=True))
                problem = (
                    f"the declared probabilities of {self.names(part)} (p = {p:.1g}): {labels} has a share "
                    f"of {shares[cell]:.3f}, not {table[cell]:.3f}. Correct `design`, or leave these "
                    "probabilities out to have them inferred."
                )
                if p < _CONTRADICTION:
                    raise InputError(f"The data contradict {problem}")
                self.log.warn("design_fits_badly", f"The data sit badly with {problem}")
        for f in sorted(set(range(len(self.design.factors))) - self.declared):
            expected = evidence.table([f]).sum() * joint_table(self.design, [f]) / evidence.clustering[f]
            absent = (evidence.table([f]) == 0) & (
                expected > math.log(len(self.design.labels) / _CONTRADICTION)
            )
            if absent.any():
                raise InputError(
                    f"`design` lists {listing(self.labels(f, np.flatnonzero(absent)))} for "
                    f"{self.names([f])}, which the data never show. Take it out of the design, or give it "
                    "probability 0."
                )

    def find_rules(self) -> list[Rule]:
        """The declared restrictions, then those found. It ties two that depend on each other alone."""
        size = len(self.design.factors)
        inside = [set(tie) for tie in self.ties if set(tie) <= self.declared]
        found = [r for r in self.evidence.empty_rules(self.known) if not any(set(r) <= tie for tie in inside)]
        statistics = {
            pair: self.evidence.dependence(pair, self.known + found) for pair in self.evidence.pairs
        }
        threshold = ALPHA / 2 / max(len(statistics), 1)
        dependent = {pair for pair, statistic in statistics.items() if statistic.p < threshold}

        for group in components(size, [*self.ties, *found]):
            if any(set(rule) <= set(group) for rule in found):
                derived = self._derived_in(group, found, dependent)
                found = [rule for rule in found if not derived & set(rule)]
                for f in derived:
                    statistics |= {pair: self.evidence.dependence(pair) for pair in statistics if f in pair}
        for rule in found:
            if set(rule) <= self.declared:
                raise InputError(
                    f"The data contradict `design`: {self.spelled(rule)} never occurs. Add that to `forbid`."
                )
        for factors in dict.fromkeys(tuple(rule) for rule in found):
            rules = [self.spelled(rule) for rule in found if tuple(rule) == factors]
            more = f"; and {len(rules) - _MOST_LISTED} more" if len(rules) > _MOST_LISTED else ""
            self.log.note_or_warn(
                "restriction_found",
                "Found a restriction, now forbidden in the design. Never shown: "
                f"{'; '.join(rules[:_MOST_LISTED])}{more}.",
                warn=self.given,
            )
        groups = components(size, [*self.ties, *found])
        apart = {pair: s for pair, s in statistics.items() if not any(set(pair) <= set(g) for g in groups)}
        partners = np.bincount([f for pair in dependent for f in pair], minlength=size)
        for pair in (pair for pair in apart if pair in dependent):
            alone = all((f,) in groups and partners[f] == 1 and f not in self.declared for f in pair)
            if alone and math.prod(self.design.sizes[f] for f in pair) <= limits.CELLS:
                self.together.append(pair)
        apart = {pair: s for pair, s in apart.items() if pair not in self.together}
        self._warn_of_dependence(apart, threshold)
        for rule in self.evidence.empty_pairs(self.known + found, _HINT):
            if not set(rule) <= self.declared and tuple(rule) not in dependent:
                self.log.note(
                    f"Never shown, though that may be chance: {self.spelled(rule)}. If it is forbidden, "
                    "declare that in `design`."
                )
        return self.known + found

    def _derived_in(self, group: Group, found: list[Rule], dependent: set[tuple[int, int]]) -> set[int]:
        """The factors whose empty cells come from being computed from others, not from a restriction."""
        fits = math.prod(self.design.sizes[f] for f in group) <= limits.CELLS
        if fits and any(
            self.evidence.fit(group, t) >= ALPHA for t, _ in self._simple(group, self.known + found)
        ):
            return set()
        tied = dependent | {tuple(sorted(rule)) for rule in self.known + found}
        derived = set()
        for f in group:
            partners = sorted(g for pair in dependent if f in pair for g in pair if g != f)
            if any(pair not in tied for pair in itertools.combinations(partners, 2)):
                derived.add(f)
        if not fits and not derived:
            sizes = self.design.sizes
            small = math.prod(sizes[f] for f in group) <= _MOST_SEARCHED
            if small and (tiers := find_tiers(allowed(group, sizes, self.known + found))):
                self.log.counts["tiers_left_out"] = len(tiers)
            self.log.warn(
                "block_too_large",
                f"Some combinations of {self.names(group)} never occur, but these factors have more than "
                f"{limits.CELLS:,} combinations, too many for one block. A policy may recommend profiles "
                "that were never shown. Leave one of them out.",
            )
            return set(group)
        return derived

    def _warn_of_dependence(self, statistics: dict[tuple[int, int], Statistic], threshold: float) -> None:
        size = len(self.design.factors)
        while statistics:
            own = [
                {g: s for pair, s in statistics.items() if f in pair for g in pair if g != f}
                for f in range(size)
            ]
            partners = [[g for g, s in tests.items() if s.p < threshold] for tests in own]
            totals = [Statistic.total(tests.values()) for tests in own]
            suspects = [f for f in range(size) if partners[f] or totals[f].p < ALPHA / 2 / size]
            if not suspects:
                return
            f = max(suspects, key=lambda f: (len(partners[f]), totals[f].value - totals[f].df))
            others = self.names(partners[f]) if partners[f] else "the other factors"
            remedy = "Leave one of the two out" if len(partners[f]) == 1 else "Leave it out"
            self.log.warn(
                "dependent_factor",
                f"{self.names([f])} depends on {others}: it may be derived rather than randomised. A "
                "factored policy sets each factor on its own, and so extrapolates to profiles that were "
                f"rarely or never shown. {remedy} of `factors`, or declare a joint table in `design`.",
            )
            statistics = {pair: s for pair, s in statistics.items() if f not in pair}

    def _simple(self, group: Group, rules: Sequence[Rule]) -> Iterator[tuple[np.ndarray, str]]:
        """The uniform table or equal tiers, then those with each factor uniform given the ones before it."""
        mask = allowed(group, self.design.sizes, rules)
        even = [(mask / mask.sum(), "uniform over the allowed combinations")]
        if len(tiers := _tier_tables(mask)):
            even.append(
                (tiers.mean(axis=0), f"one of {len(tiers)} equally likely tiers, then uniform within it")
            )
        counts = self.evidence.table(group)[mask]
        yield from sorted(even, key=lambda option: -round(counts @ np.log(option[0][mask]), 6))
        axes = tuple(range(len(group)))
        for order in itertools.permutations(axes) if len(group) <= _MOST_PERMUTED else (axes, axes[::-1]):
            table = np.ones(mask.shape)
            for step, axis in enumerate(order):
                possible = mask.any(axis=order[step + 1 :], keepdims=True)
                table = table * possible / np.maximum(possible.sum(axis, keepdims=True), 1)
            rest = self.names(group[axis] for axis in order[1:])
            yield table, f"{self.names([group[order[0]]])} uniform, then {rest} uniform given it"

    def choose_table(self, group: Group, rules: Sequence[Rule]) -> tuple[np.ndarray, str]:
        """The simplest joint table that the data accept, and a note if it is not the design's own."""
        evidence = self.evidence
        unchanged = group in self.ties and not any(set(r) <= set(group) for r in rules[len(self.known) :])
        if unchanged:
            own = joint_table(self.design, group)
            if set(group) <= self.declared or evidence.fit(group, own) >= ALPHA:
                return own, ""
        counts = evidence.table(group)
        observed = counts / max(counts.sum(), 1)
        if len(group) == 1:
            warn_of_rare_levels(self.design, group[0], counts, self.log)
            return observed, (
                f"The data reject uniform assignment of {self.names(group)} (p < {ALPHA}), so its observed "
                "shares are used."
            )
        options = [(self._with_declared(group, table), how) for table, how in self._simple(group, rules)]
        tested = [(evidence.fit(group, table), table, how) for table, how in options if table is not None]
        best = max(tested, key=lambda option: option[0], default=(0.0, observed, ""))
        p, table, how = tested[0] if tested and tested[0][0] >= ALPHA else best
        if p < ALPHA:
            estimated, how = self._estimated(group, allowed(group, self.design.sizes, rules))
            raked = self._with_declared(group, estimated)
            table = estimated if raked is None else raked
            how += f", since the data reject every simpler table (p < {ALPHA})"
        return table, f"{self.names(group)} are drawn together: {how}."

    def _estimated(self, group: Group, mask: np.ndarray) -> tuple[np.ndarray, str]:
        """A joint table from the counts. An allowed combination that chance left out keeps a share."""
        counts = self.evidence.table(group)
        if len(tiers := _tier_tables(mask)) and counts.any():
            shares = _tier_shares(tiers[:, mask], counts[mask])
            table = np.tensordot(shares, tiers, 1)
            if self.evidence.fit(group, table) >= ALPHA:
                listed = ", ".join(f"{share:.2f}" for share in shares)
                return table, f"one of {len(tiers)} tiers, with the shares {listed}, then uniform within it"
        if counts[mask].all():
            return counts / counts.sum(), "their observed joint shares"
        singles = [self.evidence.table([f]) / self.evidence.table([f]).sum() for f in group]
        margins = list(zip(np.indices(mask.shape).reshape(len(group), -1), singles, strict=True))
        smooth, _ = fit_margins(mask.ravel().astype(float), margins, tolerance=1e-10, sweeps=500)
        smooth = smooth.reshape(mask.shape) / smooth.sum()
        if self.evidence.fit(group, smooth) >= ALPHA:
            return smooth, "the most even table that has each factor's observed shares"
        padded = counts + smooth * mask.sum() / 2
        return (
            padded / padded.sum(),
            "their observed joint shares, with half a profile added to the mean cell",
        )

    def _with_declared(self, group: Group, table: np.ndarray) -> np.ndarray | None:
        """A table adjusted to whatever the user declared about its factors."""
        cells = np.indices(table.shape).reshape(len(group), -1).T
        margins = [Table.of(part, joint_table(self.design, part)) for part in self.declared_parts(group)]
        raked = rake(group, cells, table.ravel(), margins)
        return None if raked is None else raked.reshape(table.shape)

    def warn_if_determined(self, group: Group, table: np.ndarray) -> None:
        """Say when a factor can never change while the others in its block stay."""
        fixed = [f for axis, f in enumerate(group) if ((table > 0).sum(axis) <= 1).all()]
        if len(group) > 1 and fixed and not self.given and not self._slopes_suffice(group, table):
            self.log.warn(
                "determined_factor",
                f"{self.names(fixed[-1:])} is determined by "
                f"{self.names(f for f in group if f != fixed[-1])}, so their effects cannot be told apart. "
                "Leave it out of `factors`.",
            )

    def _slopes_suffice(self, group: Group, table: np.ndarray) -> bool:
        """Whether a block has numeric factors, and one slope for each leaves its effects identified."""
        names = [self.design.factors[f] for f in group]
        if not self.design.numeric.keys() & names:
            return False
        columns = []
        for name, levels in zip(names, np.nonzero(table), strict=True):
            if name in self.design.numeric:
                mean, sd = space_of(self.design).standardisation[name]
                columns.append((np.take((*self.design.numeric[name], mean), levels) - mean) / sd)
            else:
                columns += [levels == level for level in np.unique(levels)[1:]]
        matrix = np.column_stack([np.ones(np.count_nonzero(table)), *columns])
        return bool(np.linalg.matrix_rank(matrix, tol=1e-8) == matrix.shape[1])


def _tier_tables(mask: np.ndarray) -> np.ndarray:
    """``[tier, ...]``: the uniform table of each of a mask's tiers, if it has any."""
    tiers = find_tiers(mask)
    tables = np.zeros((len(tiers), *mask.shape))
    for table, tier in zip(tables, tiers, strict=True):
        table[np.ix_(*tier)] = 1 / math.prod(map(len, tier))
    return tables


def _tier_shares(tiers: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The likeliest mixture of ``[tier, cell]`` tables, by EM, with one more profile in each tier."""
    shares = np.full(len(tiers), 1 / len(tiers))
    for _ in range(200):
        shares = (shares * (tiers @ (counts / (shares @ tiers))) + 1) / (counts.sum() + len(tiers))
    return shares
