"""One column of any source, as codes into its distinct labels, so that work on text is done once a label."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, unknown
from bayespolicy.data.labels import (
    NO_NUMBER,
    NOT_SHOWN,
    find,
    fold,
    label_of,
    natural_order,
    number_of,
    respelled,
)
from bayespolicy.data.log import Log, Private, counted
from bayespolicy.readers.thresholds import HUGE

_WHOLE = re.compile(r"^(-?\d+)[.,]0{1,2}$")  # 1.000 may be a thousand


@dataclass(frozen=True, eq=False)
class Column:
    """A column. Its labels are distinct and not empty."""

    name: str
    codes: np.ndarray  # int32 [row]: an index into `labels`, or -1 for an empty cell
    labels: np.ndarray  # of str
    ordered: bool = False  # the source gave categories, whose order is kept
    values: np.ndarray | None = None  # the number behind each label, where the source stores one
    # Of value labels: those that mean no answer, and those that might.
    non_answers: frozenset[str] = frozenset()
    beyond_scale: frozenset[str] = frozenset()
    codes_stated: bool = False  # `missing` says which of its values are codes, so nothing is asked
    # Of a spreadsheet, by label: what a formatted cell stores, and what a rounded one shows.
    stored: Mapping[str, str] = field(default_factory=dict)
    rounded: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, series: pd.Series, *, categories: bool = True) -> "Column":
        """Code a series. Without `categories`, a categorical type is only a way to store text."""
        categorical = isinstance(series.dtype, pd.CategoricalDtype)
        if categorical:
            codes = series.cat.codes.to_numpy()
            distinct = series.cat.categories
        else:
            try:
                codes, distinct = pd.factorize(series)
            except (TypeError, ValueError, NotImplementedError):  # cells that hold lists and the like
                codes, distinct = pd.factorize(series.astype(object).map(label_of, na_action="ignore"))
        found = np.asarray(distinct)
        if found.dtype.kind in "iuf" and not categorical:
            numbers = found if found.dtype in (np.float16, np.float32) else found.tolist()  # for 0.1 as 0.1
            labels = np.array([label_of(x) for x in numbers], object)
            values = labels.astype(float)
            return cls(name, codes.astype(np.int32), labels, False, values).emptied(np.isnan(values))
        texts = [label_of(value) for value in (found if found.dtype.kind in "fO" else distinct)]
        return cls(name, codes, found, categorical and categories).relabel(texts)

    @classmethod
    def stack(cls, name: str, columns: Sequence["Column"]) -> "Column":
        """Columns one below the other."""
        starts = np.cumsum([0, *(len(column.labels) for column in columns)])
        codes = [
            np.where(c.codes < 0, -1, c.codes + start) for c, start in zip(columns, starts, strict=False)
        ]
        labels = np.concatenate([column.labels for column in columns])
        known = [column.values for column in columns if column.values is not None]
        values = np.concatenate(known) if len(known) == len(columns) else None
        stacked = cls(
            name,
            np.concatenate(codes),
            labels,
            all(column.ordered for column in columns),
            values,
            frozenset(label for column in columns for label in column.non_answers),
            frozenset(label for column in columns for label in column.beyond_scale),
            any(column.codes_stated for column in columns),
            {label: text for column in columns for label, text in column.stored.items()},
            {label: text for column in columns for label, text in column.rounded.items()},
        )
        return stacked.relabel(labels).in_one_format()

    @classmethod
    def counting(cls, name: str, codes: np.ndarray) -> "Column":
        """Codes from 0 under the labels 1, 2, ..."""
        labels = np.array([str(i + 1) for i in range(codes.max(initial=-1) + 1)], dtype=object)
        return cls(name, codes.astype(np.int32), labels)

    @classmethod
    def filled(cls, size: int, label: str = "") -> "Column":
        """One label in every row, or nothing."""
        codes = np.full(size, 0 if label else -1, dtype=np.int32)
        return cls(
            "", codes, np.array([label] * bool(label), dtype=object), True, None if label else np.zeros(0)
        )

    def take(self, rows: Any) -> "Column":
        """Some rows, in that order."""
        return replace(self, codes=self.codes[rows])

    def blanked(self, mask: np.ndarray) -> "Column":
        """The column with some cells emptied."""
        return replace(self, codes=np.where(mask, -1, self.codes))

    def filled_with(self, label: str, rows: np.ndarray) -> "Column":
        """The column with a last label, which is no number, in some rows."""
        values = None if self.values is None else np.append(self.values, np.nan)
        codes = self.codes.copy()
        codes[rows] = len(self.labels)
        return replace(self, codes=codes, values=values).relabel([*self.labels, label])

    def spread(self, per_label: Any, empty: Any) -> np.ndarray:
        """A value for each row, from one for each label."""
        return np.append(np.asarray(per_label, dtype=np.asarray(empty).dtype), empty)[self.codes]

    def cells(self) -> np.ndarray:
        """Each row's text."""
        return self.spread(self.labels, np.array("", object))

    def label(self, row: Any) -> str:
        """One cell's text."""
        return "" if self.codes[row] < 0 else str(self.labels[self.codes[row]])

    def counts(self) -> np.ndarray:
        """How often each label occurs."""
        return np.bincount(self.codes.ravel() + 1, minlength=len(self.labels) + 1)[1:]

    def relabel(self, labels: Sequence[str] | np.ndarray) -> "Column":
        """The column under new labels: equal ones merge, and "" empties a cell."""
        index, distinct = pd.factorize(np.array([label or None for label in labels], dtype=object))
        values = None
        if self.values is not None:
            values = np.empty(len(distinct))
            values[index[index >= 0]] = self.values[index >= 0]
        return replace(self, codes=self.spread(index, np.int32(-1)), labels=distinct, values=values)

    def emptied(self, unwanted: np.ndarray) -> "Column":
        """The column without the labels of a mask, whose cells become empty."""
        return self._select(np.flatnonzero(~unwanted)) if unwanted.any() else self

    def gaps(self, levels: Sequence[str] = ()) -> np.ndarray:
        """The mask of labels that are the likes of "n/a", or R's "NA", and none of some known `levels`."""
        return np.array([x.casefold() in NO_NUMBER and not find(x, levels) for x in self.labels], bool)

    def used(self) -> "Column":
        """The column without labels that no row has."""
        return self.emptied(self.counts() == 0)

    def sorted(self) -> "Column":
        """The labels in use, in the order of the source's categories, of their numbers, or else natural."""
        column = self.used()
        if self.ordered and not self.stored:
            return column
        order = natural_order(column._stored_labels())
        if column.values is not None:
            order = order[np.argsort(column.values[order], kind="stable")]
        return column._select(order[np.argsort(column.labels[order] == NOT_SHOWN, kind="stable")])

    def aliases(self) -> list[list[str]]:
        """For each label, the ways in which a user may name it: itself, as shown, and as stored."""
        stored = self._stored_labels() if self.values is None else map(label_of, self.values)
        return [[x, self.rounded.get(x, x), plain] for x, plain in zip(self.labels, stored, strict=True)]

    def places(self, among: Sequence[str]) -> list[list[int]]:
        """For each label, where it is among a user's labels, under the first of its aliases that is there."""
        return [next(filter(None, (find(name, among) for name in names)), []) for names in self.aliases()]

    def under(self, declared: Sequence[str], noun: str, what: str) -> "Column":
        """The column under the labels that the argument `what` declares, which must include its own."""
        found = self.places(declared)
        for label in (label for label, places in zip(self.labels, found, strict=True) if len(places) != 1):
            error = unknown(f"{noun} of {self.name!r} in the data", label, declared)
            raise InputError(f"{error} Add it to `{what}`, or correct the data.")
        codes = self.spread([place for (place,) in found], np.int32(-1))
        return Column(self.name, codes, np.array(declared, dtype=object), ordered=True)

    def find(self, label: str) -> list[int]:
        """The codes that a user means by a label, in any spelling or by an alias. "" means an empty cell."""
        if fold(label) in self._spellings:
            return self._spellings[fold(label)]
        ways = zip(*self.aliases(), strict=True)
        return next(filter(None, (find(label, names) for names in ways)), [])

    def holding(self, labels: Sequence[str]) -> np.ndarray:
        """The rows that hold one of a user's labels."""
        return np.isin(self.codes, [code for label in labels for code in self.find(label)])

    def in_one_format(self) -> "Column":
        """A value that a spreadsheet shows in several ways under the commonest, unless their units differ."""
        if not self.stored:
            return self
        counts = self.counts()
        labels = self.labels.copy()
        for plain, same in _alike(self._stored_labels()).items():
            units = set(map(unit_of, labels[same])) - {""}
            if len(units) <= 1 or np.isnan(number_of(plain)):
                labels[same] = labels[same[counts[same].argmax()]]
        return self.relabel(labels)

    def as_ids(self) -> "Column":
        """With 1.0 as 1, as in a column of floats. But 01 and 1, or 1.1 and 1.10, may be two people."""
        return self.relabel([_WHOLE.sub(r"\1", label) for label in self.labels])

    def answered(self, log: Log) -> "Column":
        """The column as ratings or other numbers, without the codes for "Don't know" and the like."""
        if not self.non_answers | self.beyond_scale:
            return self
        column = self.used()
        if (odd := [x for x in column.labels if x in self.beyond_scale]) and not self.codes_stated:
            raise InputError(
                f"In {self.name!r}, {listing(odd, 5)} lies beyond the scale. If it means no answer, "
                f"pass `missing={odd}`. If it is a real value, pass `missing={{{self.name!r}: []}}`."
            )
        empty = np.array([label in self.non_answers for label in column.labels], bool)
        if empty.any():
            log.warn(
                "non_answers",
                f"In {self.name!r}, read ",
                Private(listing(column.labels[empty], 5), "some labels"),
                f" as no answer and not as a number, in {counted(column.counts()[empty].sum(), 'cell')}. To "
                "keep such a code, take its value label off.",
            )
        return column.emptied(empty)

    def merged(self, log: Log | None, key: Callable[[str], Any] = fold) -> "Column":
        """Labels that differ only by case or spaces, or by some other `key`, under their commonest spelling.

        Numbers that a spreadsheet shows rounded become what it shows.
        """
        column = self.used()._as_shown(log)
        counts = column.counts()
        labels = column.labels.copy()
        for same in (same for same in _alike(map(key, column.labels)).values() if len(same) > 1):
            same.sort(key=lambda i: (-counts[i], column.labels[i]))
            labels[same] = labels[same[0]]
            if log is not None:
                log.warn(
                    "merged_labels",
                    f"In {self.name!r}, merged ",
                    Private(f"{listing(column.labels[same[1:]])} into {labels[same[0]]!r}", "some labels"),
                    ": they differ only in spelling. Rename one if they are different things.",
                )
        return column.relabel(labels)

    def label_numbers(self) -> np.ndarray | None:
        """Each label as a number, with NaN for the likes of "NA"; None if some label is neither."""
        if self.values is not None:
            return np.where([label in self.non_answers for label in self.labels], np.nan, self.values)
        labels = self._stored_labels().tolist()
        if "_" not in "".join(labels):  # Python would read "1_2" as 12
            with suppress(ValueError):
                return self._stored_labels().astype(float)
        if any("," in label for label in labels):
            labels = respelled(labels, False) or labels
        numbers = np.array([number_of(label) for label in labels])
        unread = (labels[i].casefold() for i in np.flatnonzero(np.isnan(numbers)))
        return numbers if all(label in NO_NUMBER for label in unread) else None

    def numbers(self, remedy: str) -> np.ndarray:
        """Each row as a finite number or NaN, or else an error that ends with `remedy`."""
        column = self.used()
        numbers = column.label_numbers()
        if numbers is None:
            odd = [
                x for x in column._stored_labels() if np.isnan(number_of(x)) and x.casefold() not in NO_NUMBER
            ]
            if respelled(column.labels.tolist(), True):
                raise InputError(
                    f"Column {self.name!r} holds {listing(odd, 3)}, where the comma may mark decimals or "
                    "thousands. Write its numbers with a decimal point and no other mark."
                )
            raise InputError(f"Column {self.name!r} holds {listing(odd, 5)}, not a number. {remedy}")
        if len(huge := column.labels[np.abs(numbers) > HUGE]):
            raise InputError(
                f"Column {self.name!r} holds {listing(huge, 3)}. Give finite numbers of ordinary size."
            )
        return column.spread(numbers, np.nan)

    @cached_property
    def _spellings(self) -> dict[str, list[int]]:
        """The codes of each label, once case and spaces are set aside."""
        return _alike(map(fold, self.labels)) | {"": [-1]}

    def _stored_labels(self) -> np.ndarray:
        """The labels without a spreadsheet's number formats."""
        return np.array([self.stored.get(x, x) for x in self.labels], object) if self.stored else self.labels

    def _as_shown(self, log: Log | None) -> "Column":
        if not self.rounded:
            return self
        shown = [self.rounded.get(label, label) for label in self.labels]
        stored = self._stored_labels()
        behind = {text: stored[same] for text, same in _alike(shown).items()}
        for text, several in behind.items():
            noise = np.ptp([number_of(plain) for plain in several]) <= 1e-12 * abs(number_of(several[0]))
            if len(several) > 1 and not noise and log is not None:
                log.warn(
                    "merged_labels",
                    f"In {self.name!r}, merged values that Excel shows alike",
                    Private(f", such as {listing(several, 3)} as {text!r}"),
                    ". Change their number format if they are different things.",
                )
                break
        return replace(self, stored={text: min(plain) for text, plain in behind.items()}, rounded={}).relabel(
            shown
        )

    def _select(self, kept: np.ndarray) -> "Column":
        index = np.full(len(self.labels), -1)
        index[kept] = np.arange(len(kept))
        values = None if self.values is None else self.values[kept]
        return replace(self, codes=self.spread(index, np.int32(-1)), labels=self.labels[kept], values=values)


def unit_of(label: str) -> str:
    """What a spreadsheet's cell shows beside its number."""
    return re.sub(r"[-\d\s.,()]", "", label)


def _alike(keys: Iterable[str]) -> dict[str, list[int]]:
    """The places at which each key occurs."""
    places: dict[str, list[int]] = {}
    for i, key in enumerate(keys):
        places.setdefault(key, []).append(i)
    return places
