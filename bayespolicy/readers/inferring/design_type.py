"""The type of a design: whether profiles were drawn independently, and if not, how they came about."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespolicy._errors import listing
from bayespolicy.data.conjoint import Conjoint, as_shown, randomised
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.log import counted
from bayespolicy.data.numeric import nearest
from bayespolicy.data.tasks import outcome_kind, status_quo
from bayespolicy.readers.inferring.evidence import associated
from bayespolicy.readers.inferring.repetition import (
    correlation_within_tasks,
    first_showings,
    never_ties,
    recur_unevenly,
)
from bayespolicy.readers.thresholds import DECISIVE

_MOST_TIERS = 8

Tier = list[np.ndarray]  # its levels of each factor


@dataclass(frozen=True)
class DesignType:
    """How a study's profiles came about. Several things may hold at once."""

    tasks: int = 0  # the distinct tasks of a fixed or blocked design
    cards: int = 0  # the distinct profiles, if they are a small set
    overlap: tuple[str, ...] = ()  # in words, the factors whose levels depend on one another within a task
    tiers: tuple[str, ...] = ()  # in words
    labelled_by: str | None = None
    observed: bool = False  # the tasks recur as a shop's offers do, so nobody seems to have assigned them

    @property
    def fixed(self) -> bool:
        """Whether a few tasks or cards were handed to many people."""
        return bool(self.tasks or self.cards)

    @property
    def dependent_rivals(self) -> bool:
        """Whether a profile's levels say something of the other profiles in its task."""
        return bool(self.tasks or self.overlap)

    @property
    def independent(self) -> bool:
        """Whether each profile is an independent draw from the study's design."""
        return not self.fixed and not self.overlap

    @property
    def description(self) -> str:
        """The type, as a noun phrase."""
        parts = ["independent draws"] if self.independent else []
        if self.observed:
            parts.append(f"{self.tasks:,} tasks that recur unevenly, more like purchases than a fixed design")
        elif self.tasks:
            parts.append(f"a fixed or blocked design of {counted(self.tasks, 'distinct task')}")
        elif self.cards:
            parts.append(f"a fixed set of {counted(self.cards, 'card')}")
        labels = [f"alternatives labelled by {self.labelled_by!r}"] if self.labelled_by else []
        return ", with ".join([*parts, *labels, *self.overlap, *self.tiers])


def design_type(data: Conjoint) -> DesignType:
    """A study's type of design. Its reader has counted the distinct tasks or cards, if they are few."""
    tasks = int(data.counts.get("distinct_tasks", 0))
    tiers = tiers_in(data.design)
    if count := int(data.counts.get("tiers_left_out", 0)):
        tiers += (f"{count} tiers that have too many combinations to be kept in the design",)
    rows = as_shown(data).rows
    rows = rows[randomised(data)[rows]] if randomised(data).any() else rows
    levels = shown_levels(data)[rows]
    label = data.design.labelled_by
    if outcome_kind(data.tasks).is_ranking and tasks == 1:
        # A card is meant to be held against the other cards.
        return DesignType(cards=int((levels[0] >= 0).any(axis=-1).sum()), tiers=tiers)
    by_factor = dict(zip(data.design.factors, np.moveaxis(levels, -1, 0), strict=True))
    cards = int(data.counts.get("distinct_cards", 0))
    if not tasks:
        new = first_showings(list(by_factor.values()), np.asarray(data.tasks.respondent)[rows])
        drawn = given_labels(data.design, levels[new])
        pivots = pivoted(data, rows[new], drawn)
        phrase = [f"levels that go with the status quo's ({listing(pivots)})"] * bool(pivots)
        return DesignType(0, cards, (*overlap_in(drawn), *phrase), tiers, label)
    # Copies of a few tasks prove no more than what holds in every one.
    overlap = overlap_in(
        {f: codes for f, codes in given_labels(data.design, levels).items() if never_ties(codes)}
    )
    observed = recur_unevenly(list(by_factor.values()), np.asarray(data.tasks.respondent)[rows])
    return DesignType(tasks, cards, overlap, tiers, label, observed)


def shown_levels(data: Conjoint) -> np.ndarray:
    """``[task, alternative, factor]`` levels, with -1 for "none", the unavailable and a factor not shown."""
    tasks = data.tasks
    real = np.asarray(tasks.available & ~tasks.is_none)
    return np.where(
        real[..., None] & np.asarray(tasks.shown)[:, None], space_of(data.design).held(tasks.levels), -1
    )


def given_labels(design: Design, levels: np.ndarray) -> dict[str, np.ndarray]:
    """Each factor's ``[task, alternative]`` levels, without whatever the labels explain.

    A factor of which each label has its own distribution is cut into halves of that distribution.
    """
    space = space_of(design)
    by_factor = {name: levels[..., f] for f, name in enumerate(design.factors) if f != space.label}
    for f in space.labels_own:
        ranks = pd.Series(levels[..., f].ravel() + np.random.default_rng(f).random(levels[..., f].size))
        ranks = ranks.where(ranks >= 0).groupby(np.ravel(space.labels_of(levels))).rank(pct=True)
        halves = np.where(ranks.isna(), -1, ranks > 0.5)
        by_factor[design.factors[f]] = halves.reshape(levels.shape[:2])
    return by_factor


def status_quo_levels(data: Conjoint) -> dict[str, np.ndarray]:
    """``[task]``, by factor: the level of a status quo that has its own, or the nearest."""
    grids = data.design.numeric
    return {
        f: nearest(grids[f], x) if f in grids else np.asarray(x) for f, x in status_quo(data.tasks).items()
    }


def pivoted(data: Conjoint, rows: np.ndarray, levels: dict[str, np.ndarray]) -> list[str]:
    """The factors whose ``[task, alternative]`` levels in some tasks go with the status quo's."""
    found = []
    for factor, own in status_quo_levels(data).items():
        task, place = np.nonzero(levels[factor] >= 0) if factor in levels else ((), ())
        if len(task) and associated(own[rows][task], levels[factor][task, place], DECISIVE):
            found.append(factor)
    return found


def overlap_in(levels: dict[str, np.ndarray]) -> tuple[str, ...]:
    """Phrases for the factors whose ``[task, alternative]`` levels tie more or less often than by chance."""
    found: dict[str, list[str]] = {}
    for name, codes in levels.items():
        correlation = correlation_within_tasks(codes)
        if correlation > 0:
            found.setdefault("tie more often than by chance", []).append(name)
        elif correlation < 0:
            how = "never tie" if never_ties(codes) else "tie less often than by chance"
            found.setdefault(how, []).append(name)
    return tuple(f"levels that {how} within a task ({listing(names)})" for how, names in found.items())


def joint_table(design: Design, factors: Sequence[int]) -> np.ndarray:
    """A design's probabilities of some factors of one block, with an axis for each."""
    block = space_of(design).block_of(factors[0])
    table = np.zeros([design.sizes[f] for f in factors])
    cells = np.array([block.column(f) for f in factors])
    np.add.at(table, tuple(cells), space_of(design).cell_probabilities[block.span] * (cells >= 0).all(axis=0))
    return table


def tiers_in(design: Design) -> tuple[str, ...]:
    """Phrases for the blocks that consist of tiers."""
    phrases = []
    for block in space_of(design).blocks:
        possible = joint_table(design, block.factors) > 0
        if tiers := find_tiers(possible):
            listed = sum(len(levels) for tier in tiers for levels in tier)
            ranges = "overlapping" if listed > sum(possible.shape) else "separate"
            phrases.append(f"{len(tiers)} tiers that have {ranges} ranges of {space_of(design).names(block)}")
    return tuple(phrases)


def find_tiers(possible: np.ndarray) -> list[Tier]:
    """The tiers of a mask with an axis for each factor, or none if it has another shape.

    A tier has all the combinations of its own ranges of levels. Tiers divide at least three factors.
    """
    axes = range(possible.ndim)
    neighbours = sum(possible.sum(axis, keepdims=True) for axis in axes)
    left = possible.copy()
    tiers: list[Tier] = []
    while left.any() and len(tiers) < _MOST_TIERS:
        # The combination with the fewest neighbours is the least likely to lie in two tiers.
        start = np.unravel_index(np.where(left, neighbours, np.inf).argmin(), left.shape)
        tier = [np.array([level]) for level in start]
        for axis in axes:
            tier[axis] = np.arange(possible.shape[axis])
            tier[axis] = np.flatnonzero(possible[np.ix_(*tier)].all(tuple(set(axes) - {axis})))
        left[np.ix_(*tier)] = False
        tiers.append(tier)
    ranges = np.array([[len(levels) for levels in tier] for tier in tiers])
    divided = (ranges < possible.shape).all(axis=0).sum()
    return tiers if not left.any() and divided > 2 and ((ranges > 1).sum(axis=1) >= 2).all() else []
