"""What the wide readers share: answers that name a side, and the way to one row per profile."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from bayespolicy._errors import InputError, listing
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.design import Design
from bayespolicy.data.labels import NO_NUMBER, YES_NO, find, fold, label_of, number_of
from bayespolicy.data.log import Log
from bayespolicy.data.numeric import Given
from bayespolicy.readers.assemble import Columns, assemble, blank_rows
from bayespolicy.readers.coding import OutcomeCoding, warn_if_unused
from bayespolicy.readers.column import Column
from bayespolicy.readers.layout import Rows, arrange
from bayespolicy.readers.table import cell_labels
from bayespolicy.readers.thresholds import FEW_TASKS

TIE = -2  # in place of a side
_NEITHER = "An answer for neither goes in `none`, and one for no preference in `tie`."
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth")
_NO_ANSWER = NO_NUMBER | {"-99"}  # Qualtrics writes -99 for a question that was seen and skipped


class Wide(NamedTuple):
    """Columns with one entry per task."""

    factors: Mapping[str, Sequence[Column]]  # one column for each side
    respondent: Column | None
    task: Column
    covariates: Sequence[Column]
    weights: Column | None
    numeric: Given


def winners(
    column: Column,
    width: int,
    answers: Any,
    none: Any,
    log: Log,
    *,
    tie: Any = None,
    coding: str | None = None,
) -> np.ndarray:
    """Each row's chosen side from 0, with `width` for "none", `TIE` for a tie and -1 for no answer."""
    OutcomeCoding(coding, tie, none)  # checks them
    if coding in ("rank", "rating") or (coding == "choice" and width != 2):
        raise InputError(
            f'`coding="{coding}"` needs an outcome column for each side. One column that names the chosen '
            'profile has `coding="position"`.'
        )
    if tie is not None and (width != 2 or none is not None):
        raise InputError('`tie` is for pairs without a "none" option. Empty those answers to leave them out.')
    column = column.used()
    meanings = [] if answers is None else _checked_answers(answers, width)
    special, what, side = (none, "none", width) if tie is None else (tie, "tie", TIE)
    apart = [] if special is None else cell_labels(special)
    if both := set(meanings) & set(apart):
        raise InputError(f"{listing(both)} is in both `answers` and `{what}`. Give it one meaning.")
    spellings = column.aliases()
    sides = np.full(len(spellings), -1)
    unexplained = []
    for i, names in enumerate(spellings):
        found = next(filter(None, (find(name, [*meanings, *apart]) for name in names)), None)
        if found:
            sides[i] = side if found[0] >= len(meanings) else found[0]
        elif fold(names[0]) not in _NO_ANSWER:
            unexplained.append(i)
    labels = list(column.labels[unexplained])
    if labels and answers is not None:
        raise InputError(
            f"{column.name!r} holds {listing(labels, 5)}, which is not among `answers`: {listing(meanings)}. "
            f"List what means the first, second, ... profile. {_NEITHER}"
        )
    if labels:
        sides[unexplained] = _evident_sides(column.name, labels, width, coding, log)
    chosen = column.spread(sides, side if "" in apart else -1)
    warn_if_unused(what, special, column.name, chosen == side, log)
    return chosen


def _checked_answers(answers: Any, width: int) -> list[str]:
    meanings = [] if isinstance(answers, Mapping | set | frozenset) else cell_labels(answers)
    if len(set(meanings) - {""}) != width or len(meanings) != width:
        raise InputError(
            f"`answers` must list {width} different answers, which mean the first, second, ... profile, not "
            f"{answers!r}."
        )
    return meanings


def _evident_sides(name: str, labels: Sequence[str], width: int, coding: str | None, log: Log) -> list[int]:
    """The side that each answer names, where it says so: 2, B, "Candidate B", second or right."""
    words = [fold(label) for label in labels]
    shared = takewhile(lambda chars: len(set(chars)) == 1, zip(*words, strict=False))
    stem = re.sub(r"[\d.]+$", "", "".join(chars[0] for chars in shared)) if len(words) > 1 else ""
    if len(words) == 1 and (ending := re.search(r"[\s_](\w)$", labels[0])):
        stem = words[0].removesuffix(fold(ending[1]))
    endings = [word.removeprefix(stem) for word in words]
    endings = [x if np.isnan(number_of(x)) else label_of(number_of(x)) for x in endings]
    schemes: list[Sequence[str]] = [
        [str(i + 1) for i in range(width)],
        [chr(ord("a") + i) for i in range(width)],
        _ORDINALS[:width],
        {2: ("left", "right"), 3: ("left", "middle", "right")}.get(width, ()),
    ]
    sides = next(([s.index(x) for x in endings] for s in schemes if set(endings) <= set(s)), None)
    marks = [YES_NO.get(word, number_of(word)) for word in words]
    if coding == "choice" and (width != 2 or not set(marks) <= {0, 1}):
        raise InputError(
            f'With `coding="choice"`, {name!r} must say with 1 or 0 whether the first profile won, but it '
            f"holds {listing(sorted(labels), 6)}. For answers that name the winner, pass "
            '`coding="position"`.'
        )
    if coding == "choice":
        sides = [1 - int(mark) for mark in marks]
    if sides is None:
        raise InputError(
            f"It is not clear which profile the answers {listing(sorted(labels), 6)} in {name!r} mean. List "
            "those for the first, second, ... profile in `answers`, or if they say whether the first of a "
            f'pair won, pass `coding="choice"`. {_NEITHER}'
        )
    meaning = ", ".join(
        f"{label!r} as profile {side + 1}" for side, label in sorted(zip(sides, labels, strict=True))
    )
    log.note(f"In {name!r}, read {meaning}. If that is wrong, pass `answers`.")
    return sides


def marks_of(name: str, sides: np.ndarray, width: int) -> list[Column]:
    """An outcome for each side: 1 for the winner, 0 for the others, and 0.5 in a tie."""
    labels = np.array(["0", "1", "0.5"], dtype=object)
    codes = (np.select([sides == TIE, sides < 0], [2, -1], sides == j) for j in range(width))
    return [Column(name, side.astype(np.int32), labels) for side in codes]


def _warn_of_one_sided(column: Column, sides: Sequence[int], size: int, log: Log) -> None:
    """Warn of a level that one of some sides never has, as when the columns are spelled differently."""
    column = column.merged(None)
    counts = np.array([column.take(np.arange(size) + side * size).counts() for side in sides])
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / max(counts.sum(), 1)
    lopsided = ((counts == 0) & (expected > FEW_TASKS)).any(axis=0)
    repeating = counts.sum(axis=1) >= np.maximum(8, 3 * (counts > 0).sum(axis=1))
    if repeating.sum() > 1 and ((counts > 0).sum(axis=0) <= 1).all():  # no two sides share a level
        lopsided[:] = True
    if lopsided.any():
        log.warn(
            "one_sided_level",
            f"In {column.name!r}, {listing(column.labels[lopsided], 4)} never occurs on one of the sides. "
            "Check that the sides' columns belong together and spell their levels alike. If each side is "
            "an alternative of its own, such as bus and rail, add a factor that names them.",
        )


def _names_the_sides(columns: Sequence[Column]) -> bool:
    labels = [tuple(column.used().labels) for column in columns]
    return all(len(own) == 1 for own in labels) and len(set(labels)) == len(labels)


def _is_fixed(wide: Wide, side: int) -> bool:
    return all(np.count_nonzero(columns[side].counts()) <= 1 for columns in wide.factors.values())


def _without_declined_side(wide: Wide, outcomes: Sequence[Column], log: Log) -> tuple[Wide, Sequence[Column]]:
    """Leave out a side that never changes and that no answer picks: it is the "none" option itself."""
    shown = len(next(iter(wide.factors.values())))
    if len(outcomes) == shown or shown == 1 or len(wide.task.codes) < FEW_TASKS:
        return wide, outcomes
    for j in range(shown):
        if _is_fixed(wide, j) and not (outcomes[j].codes == 1).any():
            log.note(f"Side {j + 1} is the same in every task, and is the option that `none` names.")
            factors = {name: [*sides[:j], *sides[j + 1 :]] for name, sides in wide.factors.items()}
            return wide._replace(factors=factors), [*outcomes[:j], *outcomes[j + 1 :]]
    return wide, outcomes


def lengthen(
    wide: Wide,
    outcomes: Sequence[Column],
    is_rating: bool | None,
    names: dict[str, str],
    design: Design | None,
    log: Log,
    *,
    coding: str | None = None,
    tie: Any = None,
) -> Conjoint:
    """The study. An outcome beyond the factors' sides is that of a "none" option.

    `is_rating` is what the reader knows of the outcomes, if anything. `coding` overrules it.
    """
    wide, outcomes = _without_declined_side(wide, outcomes, log)
    size = len(wide.task.codes)
    width = len(outcomes)
    shown = len(next(iter(wide.factors.values())))
    rows = np.tile(np.arange(size), width)
    side = np.repeat(np.arange(width), size)
    blank = [Column("", np.full(size, -1, dtype=np.int32), np.array([], dtype=object), True, np.array([]))]
    columns = Columns(
        [Column.stack(name, [*sides, *blank[: width - shown]]) for name, sides in wide.factors.items()],
        [column.take(rows) for column in wide.covariates],
        wide.weights and wide.weights.take(rows),
        names,
        sides_known=True,
        numeric=wide.numeric,
    )
    varying = [j for j in range(shown) if not _is_fixed(wide, j)]
    if varying and not any(map(_names_the_sides, wide.factors.values())):
        for column in columns.factors:
            _warn_of_one_sided(column, varying, size, log)
    table = Rows(
        Column.stack(outcomes[0].name, outcomes),
        wide.respondent and wide.respondent.take(rows),
        wide.task.take(rows),
        Column.counting("profile", side),
        is_none=side >= shown,
        is_blank=blank_rows(columns.factors),
    )
    declared = OutcomeCoding("choice" if is_rating is False else coding, tie)
    layout = arrange(table, declared, log, rated=bool(is_rating))
    return assemble(layout, columns, design, log)
