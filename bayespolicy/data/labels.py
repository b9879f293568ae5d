"""The rules for a cell's text: how it is written, compared, ordered and read as a number."""

import math
import re
import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Any

import numpy as np

from bayespolicy._errors import InputError

MISSING = "(missing)"
NOT_SHOWN = "(not shown)"  # the last level of a factor that some profiles leave empty. It has no value.
NO_NUMBER = frozenset({"na", "n/a", "nan", "#n/a", "null", "<na>", ".", "-"})  # missing, among numbers only
YES_NO = {
    **dict.fromkeys(("true", "t", "yes", "y", "chosen", "selected"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "notchosen", "notselected"), 0.0),
}

_LARGEST_INTEGER = 1e18  # that a label spells out
_NARROW = {ord("−"): ord("-"), **{0xFEE0 + code: code for code in range(0x21, 0x7F)}}  # full-width forms
_POSITION = re.compile(
    r"[a-z]|ii+|left|middle|right|top|bottom|first|second|third|one|two|three|links|rechts|gauche|droite"
)
_IGNORED = re.compile(r"(?<!\d) | (?!\d)|(?<=[^\W\d])\.$")
_BETWEEN_WORDS = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.I | re.A)
_DECIMAL_COMMA = re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?(e[+-]?\d+)?", re.I | re.A)
_THOUSANDS_COMMA = re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(,\d{3})+)(\.\d+)?", re.A)
_NUMBER_IN_TEXT = re.compile(r"((?:^-)?(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?)", re.A)


def as_list(values: Any) -> list[Any]:
    """One value or several, as a list. A set has no order, and gets the natural one."""
    if isinstance(values, Mapping):
        raise InputError(
            f"Give a label or a list of labels in place of {values!r}, whose values would be ignored."
        )
    if isinstance(values, str | bytes) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        return [values]
    items = list(values)
    unordered = isinstance(values, set | frozenset)
    return [items[i] for i in natural_order([str(item) for item in items])] if unordered else items


def as_labels(labels: object) -> list[str]:
    """One label or several, as a list of strings."""
    return [str(label) for label in as_list(labels)]


def label_of(value: Any) -> str:
    """A value as a label: trimmed, with its accents as they are typed, and with 36.0 as "36"."""
    if isinstance(value, str) and value.isascii():
        return str(value.strip())
    if (
        isinstance(value, float | np.floating)
        and abs(float(value)) < _LARGEST_INTEGER
        and value == int(value)
    ):
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    text = str(value).strip().encode(errors="replace").decode()  # a lone surrogate could not be saved
    return unicodedata.normalize("NFC", text)


def number_labels(values: np.ndarray) -> tuple[str, ...]:
    """Distinct numbers as people would write them: without rounding's noise, or else to six figures."""
    noise = 1e-14 * np.abs(np.nan_to_num(values)).max(initial=0)

    def short(value: float) -> float:
        if value == round(value, 0):
            return value
        if abs(value) < noise:
            return 0.0
        tidy = float(f"{value:.10g}")
        return tidy if math.isclose(tidy, value, rel_tol=1e-13) else float(f"{value:.6g}")

    rounded = np.array([short(value) for value in values.tolist()])
    _, index, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    distinct = np.where(counts[index] == 1, rounded, values) + 0.0  # which has no minus zero
    return tuple(MISSING if np.isnan(x) else np.format_float_positional(x, trim="-") for x in distinct)


def fold(label: str) -> str:
    """What is left of a label without its letter case, letter width, spaces and a word's final period."""
    text = unicodedata.normalize("NFC", label.translate(_NARROW)).casefold()
    return _IGNORED.sub("", " ".join(re.sub("[\u200b\ufeff]", "", text).split()))


def common_stem(labels: Sequence[str]) -> str:
    """The text with which all labels begin."""
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*labels, strict=False))
    return "".join(letters[0] for letters in shared)


def number_of(label: str) -> float:
    """The number that a label spells plainly, else NaN."""
    text = label.translate(_NARROW)
    return float(text) if _PLAIN.fullmatch(text) else math.nan


def mark_of(label: str) -> float:
    """1 or 0 for the likes of yes and no, and otherwise the number that a label spells, or NaN."""
    return YES_NO.get(fold(label), number_of(label))


def meaning(label: str) -> str | float:
    """What two labels share if they differ only in spelling: a number, or else the folded text."""
    return fold(label) if math.isnan(number_of(label)) else number_of(label)


def is_position(label: str) -> bool:
    """Whether a word gives a place among the profiles of a task, as B, left and second do."""
    return bool(_POSITION.fullmatch(fold(label)))


def are_names(labels: Iterable[str]) -> bool:
    """Whether some labels are words that do not count, as those of brands are."""

    def counts(label: str) -> bool:
        words = _BETWEEN_WORDS.split(label)
        return label[-1:].isdigit() or is_position(words[-1]) or (len(words[0]) > 1 and is_position(words[0]))

    return sum(map(counts, labels)) < 2  # one alone may be a name, as Plan B is


def respelled(labels: Sequence[str], decimal_comma: bool) -> list[str] | None:
    """Numbers that hold commas, spelled plainly; None unless all of them can be read in one way only.

    `decimal_comma` settles a column such as "1,250", which fits both ways.
    """
    texts = [re.sub(r"(?<=\d)[\s'’](?=\d{3})", "", label).translate(_NARROW) for label in labels]
    real = [text for text in texts if text.casefold() not in NO_NUMBER]
    decimal, thousands = (all(map(p.fullmatch, real)) for p in (_DECIMAL_COMMA, _THOUSANDS_COMMA))
    if decimal and (decimal_comma or not thousands):
        return [t if t.casefold() in NO_NUMBER else t.replace(".", "").replace(",", ".") for t in texts]
    return [text.replace(",", "") for text in texts] if thousands and not decimal else None


def natural_order(labels: Sequence[str] | np.ndarray) -> np.ndarray:
    """The order in which "2" precedes "10", and "task 2" precedes "task 10"."""
    with suppress(ValueError):
        numbers = np.array(labels, dtype=object).astype(float)
        order = np.argsort(numbers)
        if np.isfinite(numbers).all() and (numbers[order][1:] > numbers[order][:-1]).all():
            return order
    keys = [_natural_key(label) for label in labels]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def find(label: str, among: Sequence[str] | np.ndarray) -> list[int]:
    """Where a label is: as written, else but for case and spaces, else as the same number or truth value."""
    for key in (str, fold, _value):
        wanted = key(label)
        if found := [i for i, other in enumerate(among) if key(other) == wanted]:
            return found
    return []


def _value(label: str) -> float:
    if label.isdigit() and len(label) > sys.float_info.dig:  # an id, which a float would round
        return math.nan
    return YES_NO.get(fold(label), number_of((respelled([label], False) or [label])[0]))


def _natural_key(label: str) -> tuple[tuple[Any, ...], str]:
    parts: list[Any] = _NUMBER_IN_TEXT.split(label.casefold())
    parts[1::2] = [float(number.replace(",", "")) for number in parts[1::2]]
    return tuple(parts), label
