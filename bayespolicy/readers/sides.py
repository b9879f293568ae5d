"""What the wide readers share: answers that name a side, and the way to one row per profile."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayespolicy._errors import InputError, listing, quoted, unknown
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.labels import NO_NUMBER, common_stem, find, fold, label_of, mark_of, number_of
from bayespolicy.data.log import Log
from bayespolicy.readers.assemble import assemble
from bayespolicy.readers.coding import OutcomeCoding, warn_if_unused
from bayespolicy.readers.column import Column
from bayespolicy.readers.layout import Rows
from bayespolicy.readers.request import Request, in_order
from bayespolicy.readers.table import Table, cell_labels
from bayespolicy.readers.thresholds import FEW_TASKS

TIE = -2  # in place of a side
_SURELY_PICKED = 30  # tasks for each side, in which an ordinary side wins at least once
_NEITHER = "An answer for neither goes in `none`, and one for no preference in `tie`."
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth")
_NO_ANSWER = NO_NUMBER | {"-99"}  # Qualtrics writes -99 for a question that was seen and skipped


class Wide(NamedTuple):
    """A table with one task or several in each row, and the ``[task, side, row]`` columns made of it."""

    table: Table
    respondent: Column | None  # [row]
    task: Column  # [task, row]
    factors: Sequence[Column]
    responses: Sequence[Column]
    second: Column | None
    available: Column | None = None

    @property
    def width(self) -> int:
        """The number of sides."""
        return int(self.factors[0].codes.shape[1])

    def choices(self, name: str, chosen: np.ndarray, none: Any, request: Request) -> Conjoint:
        """The study, from the ``[task, row]`` `winners`. If there is a `none`, it is the last side."""
        sides = list(range(self.width))
        if none is not None:
            declining = [j for j in sides if self._stands_for(none, j, chosen, request)][: self.width - 1]
            for j in declining:
                request.log.note(f"Side {j + 1} is the option that `none` names.")
            sides = [*(j for j in sides if j not in declining), *(declining[:1] or [self.width])]
            chosen = np.where(chosen == self.width, sides[-1], chosen)
        answer = chosen[:, None]
        marks = np.select([answer == TIE, answer < 0], [2, -1], answer == np.arange(self.width + 1)[:, None])
        outcome = Column(name, marks.astype(np.int32), np.array(["0", "1", "0.5"], dtype=object))
        return self.study(outcome, OutcomeCoding("choice"), request, sides, sides[-1:] * (none is not None))

    def study(
        self,
        outcome: Column,
        coding: OutcomeCoding,
        request: Request,
        sides: Sequence[int] = (),
        none: Sequence[int] = (),
    ) -> Conjoint:
        """The study of some `sides`, by default all. Those in `none` need have no column but the outcome."""
        sides = sides or range(outcome.codes.shape[1])
        place, task, row = np.indices((len(sides), *self.task.codes.shape)).reshape(3, -1)
        side = np.take(sides, place)

        def long(column: Column) -> Column:
            width = column.codes.shape[1]
            return column.take((task, side % width, row)).blanked(side >= width)

        factors = {column.name: long(column) for column in self.factors}
        label = factors.get(request.label or "")
        if names := side_names(request.given["labels"], self.width):
            if label is not None:
                raise InputError(f"{request.label!r} is in both `labels` and `factors`. Keep it in one.")
            label = Column(str(request.label), side, np.array(names, object), ordered=True)
            label = label.blanked(side >= self.width)
        elif request.label and label is None:
            raise unknown("factor in `labels`", request.label, factors)
        rows = Rows(
            self.table.take(row),
            long(outcome),
            coding,
            self.respondent and self.respondent.take(row),
            self.task.take((task, row)),
            Column.counting("profile", place),
            np.isin(side, none),
            list(factors.values()),
            list(map(long, self.responses)),
            label,
            self.available and long(self.available),
            self.second and self.second.take((task, 0, row)),
        )
        return assemble(rows, request)

    def _stands_for(self, none: Any, side: int, chosen: np.ndarray, request: Request) -> bool:
        """Whether a side that no answer picks is the option that `none` names."""
        names = side_names(request.given["labels"], self.width)
        fixed = all(np.count_nonzero(column.take(np.s_[:, side]).counts()) <= 1 for column in self.factors)
        enough = FEW_TASKS if fixed else np.inf if names else _SURELY_PICKED * self.width
        is_named = bool({str(side + 1), *names[side : side + 1]} & set(cell_labels(none)))
        return side not in chosen and (is_named or chosen.size >= enough)


def span_of(names: Sequence[str]) -> str:
    """A name for several columns, in a message."""
    return names[0] + (f" to {names[-1]}" if len(names) > 1 else "")


def side_names(labels: Any, width: int) -> list[str]:
    """The name that `labels` gives to each side, if it gives any."""
    if not isinstance(labels, Mapping):
        return []
    (given,) = labels.values()
    return _one_for_each_side(given, "labels", "names", width)


def _one_for_each_side(given: Any, what: str, noun: str, width: int) -> list[str]:
    labels = cell_labels(in_order(given, what))
    if len(set(map(fold, labels)) - {""}) != width or len(labels) != width:
        raise InputError(
            f"`{what}` must list {width} different {noun}, for the first, second, ... profile, not "
            f"{quoted(given)}."
        )
    return labels


def winners(
    column: Column, width: int, answers: Any, declared: OutcomeCoding, request: Request
) -> np.ndarray:
    """Each cell's chosen side from 0, with `width` for "none", `TIE` for a tie and -1 for no answer."""
    coding, tie, none, log = declared.name, declared.tie, declared.none, request.log
    if coding not in (None, "choice", "position") or (coding == "choice" and width != 2):
        raise InputError(
            f'`coding="{coding}"` needs an outcome column for each side. One column that names the chosen '
            'profile has `coding="position"`.'
        )
    if tie is not None and (width != 2 or none is not None):
        raise InputError('`tie` is for pairs without a "none" option. Empty those answers to leave them out.')
    column = column.used()
    meanings = [] if answers is None else _one_for_each_side(answers, "answers", "answers", width)
    special, what, side = (none, "none", width) if tie is None else (tie, "tie", TIE)
    apart = [] if special is None else cell_labels(special)
    if both := set(meanings) & set(apart):
        raise InputError(f"{listing(both)} is in both `answers` and `{what}`. Give it one meaning.")
    sides = np.full(len(column.labels), -1)
    unexplained = []
    for i, found in enumerate(column.places([*meanings, *apart])):
        if found:
            sides[i] = side if found[0] >= len(meanings) else found[0]
        elif fold(column.labels[i]) not in _NO_ANSWER:
            unexplained.append(i)
    labels = list(column.labels[unexplained])
    if labels and answers is not None:
        raise InputError(
            f"{column.name!r} holds {listing(labels, 5)}, which is not among `answers`: {listing(meanings)}. "
            f"List what means the first, second, ... profile. {_NEITHER}"
        )
    named = [find(label, side_names(request.given["labels"], width)) for label in labels]
    if labels and all(named) and coding != "choice":
        sides[unexplained] = [found[0] for found in named]
    elif labels:
        sides[unexplained] = _evident_sides(column.name, labels, width, coding, log)
    chosen = column.spread(sides, side if "" in apart else -1)
    warn_if_unused(what, special, column.name, chosen == side, log)
    return chosen


def _evident_sides(name: str, labels: Sequence[str], width: int, coding: str | None, log: Log) -> list[int]:
    """The side that each answer names, where it says so: 2, B, "Candidate B", second or right."""
    words = [fold(label) for label in labels]
    stem = re.sub(r"[\d.]+$", "", common_stem(words)) if len(words) > 1 else ""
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
    marks = list(map(mark_of, labels))
    if coding == "choice" and not set(marks) <= {0, 1}:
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
