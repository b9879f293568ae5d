"""Numeric factors: the numbers that their labels stand for."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, listing, unknown
from bayespolicy.data.labels import as_labels, label_of, number_of

Numeric = str | Sequence[str] | Mapping[str, Mapping[Any, float] | None]
"""The names of the numeric factors, or ``{factor: {label: value}}``."""
Given = dict[str, dict[str, float]]  # for each numeric factor, the values that the user gave to labels

_NEARLY_THOUSANDS = 100  # beside a whole number this large, "1.250" may well be in the thousands
_PARTS = re.compile(r"(?P<before>\D*?)(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?)(?:[.,][-–])?(?P<after>\D*)", re.A)
_CURRENCY = re.compile(r"[A-Z]{0,3}¤|[A-Z]{3}|(?:Rs|Rp|RM|R|kr|Kr|Fr|zł|Kč|Ft)\.?|円|元|원")
_UNIT = re.compile(r"(?:[^\W\d]|[¤%‰°/.\" ])*")
_NOT_A_UNIT = re.compile(
    r"\b(?:k|mn|bn|thousand|million|billion|or|and|plus|more|less|over|under)\b|^¤ ?[mb]$"
)
_DECIMAL_POINT = re.compile(r"(\d+|[1-9]\d{0,2}((,\d\d)*,\d{3}|(,\d{3})+|([ ']\d{3})+))?(\.\d+)?")
_DECIMAL_COMMA = re.compile(r"(\d+|[1-9]\d{0,2}((\.\d{3})+|([ ']\d{3})+))?(,\d+)?")


class _Amount(NamedTuple):
    """A label that is a number with, perhaps, a unit."""

    with_point: float  # its value if the decimal mark is a point; NaN if it cannot be
    with_comma: float
    unit: str
    digits: str = ""
    ends_in_money: bool = False  # as amounts do where the comma marks decimals


def checked_numeric(numeric: Any, factors: Iterable[str] | None = None) -> Given:
    """The argument `numeric`, whose names must be among `factors` if those are known."""
    if not isinstance(numeric, Mapping):
        numeric = dict.fromkeys(as_labels(() if numeric is None else numeric))
    given: Given = {}
    for factor, values in numeric.items():
        if factors is not None and str(factor) not in factors:
            raise unknown("factor in `numeric`", factor, factors)
        if values is not None and not hasattr(values, "items"):
            raise InputError(
                f"`numeric` must list factors, or be {{factor: {{label: number}}}}, but it gives {values!r} "
                f"for {factor!r}."
            )
        given[str(factor)] = {}
        for label, value in () if values is None else values.items():
            if not is_number(value) or not math.isfinite(value):
                raise InputError(
                    f"`numeric` gives {value!r} for the label {label!r} of {factor!r}. Give a finite number."
                )
            given[str(factor)] |= dict.fromkeys((str(label), label_of(label)), float(value))
    return given


def is_number(value: object) -> bool:
    """Whether something is a number, and neither text nor a truth value."""
    return isinstance(value, Real) and not isinstance(value, bool)


def values_of(factor: str, labels: Sequence[str], given: Mapping[str, float]) -> np.ndarray:
    """The number that each of a factor's labels stands for, in the labels' own unit: ``10%`` is 10.

    Labels that `given` lacks are read together, with one unit and one decimal mark.
    """
    amounts = {label: _amount(label) for label in labels if label not in given}

    def refusal(problem: str, examples: Sequence[str]) -> InputError:
        return InputError(
            f"The factor {factor!r} is numeric, but {problem}. Correct the labels, or give their values, as "
            f"in numeric={{{factor!r}: {{{examples[0]!r}: ...}}}}."
        )

    readable = {label: amount for label, amount in amounts.items() if amount is not None}
    if unread := [label for label in amounts if label not in readable]:
        raise refusal(
            f"{listing(unread, 5)} {'is not a number' if len(unread) == 1 else 'are not numbers'}", unread
        )
    units = {amount.unit: label for label, amount in readable.items() if amount.with_point != 0}
    if any(_is_money(unit) and unit != "¢" for unit in units):
        units.pop("", None)
    if len(units) > 1:
        examples = list(units.values())
        raise refusal(f"{listing(examples, 5)} are not in one unit", examples)
    point = np.array([amount.with_point for amount in readable.values()])
    comma = np.array([amount.with_comma for amount in readable.values()])
    differing = [label for label, a in readable.items() if a.with_point != a.with_comma]
    if np.isnan(point).any() and np.isnan(comma).any():
        examples = [list(readable)[np.isnan(reading).argmax()] for reading in (point, comma)]
        raise refusal(f"{listing(examples)} do not have the same decimal mark", examples)
    if np.isnan(point).any() or np.isnan(comma).any() or not differing:
        values = comma if np.isnan(point).any() else point
    elif _is_ambiguous(list(readable.values())):
        example = readable[differing[0]]
        raise refusal(f"{differing[0]!r} may be {example.with_point:g} or {example.with_comma:g}", differing)
    else:
        values = point
    found = {**dict(zip(readable, values, strict=True)), **given}
    return np.array([found[label] for label in labels], dtype=float)


def nearest(grid: Sequence[float] | np.ndarray, values: Array) -> np.ndarray:
    """The index of the entry of `grid` that is nearest to each value. Midway, it is the lower one."""
    order = np.argsort(grid)
    rising = np.asarray(grid)[order]
    # The allowance keeps rounding, and so the unit, from deciding where a value midway goes.
    edges = rising[:-1] + np.diff(rising) * (0.5 + 1e-9)
    return order[np.searchsorted(edges, values)].astype(np.int32)


def _amount(label: str) -> _Amount | None:
    text = " ".join(unicodedata.normalize("NFKC", label).replace("−", "-").replace("’", "'").split())
    if any(unicodedata.category(c) == "No" for c in label.rstrip("²³")):  # such as ½
        return None
    text = text.rstrip("23") + label[-1] if re.search(r"[^\W\d][²³]$", label) else text
    parts = _PARTS.fullmatch(text)
    if parts is None:
        plain = number_of(text)  # with an exponent
        return _Amount(plain, math.nan, "") if math.isfinite(plain) else None
    before = parts["before"].replace(" ", "")
    after = parts["after"].strip()
    currency = re.sub("^[+-]|[+-]$", "", before, count=1)
    if (currency and not _is_money(currency)) or not _UNIT.fullmatch(_generic(after.rstrip("²³"))):
        return None
    if _NOT_A_UNIT.search(_generic(f"{currency} {after}").casefold()):
        return None
    sign = -1 if "-" in before else 1
    digits = parts["digits"]
    point = float(re.sub("[, ']", "", digits)) if _DECIMAL_POINT.fullmatch(digits) else math.nan
    comma = math.nan
    if _DECIMAL_COMMA.fullmatch(digits):
        comma = float(re.sub("[. ']", "", digits).replace(",", "."))
    if math.isnan(point) and math.isnan(comma):
        return None
    singular = re.sub(r"(?<=[a-z]{2})s\b| ", "", after)
    return _Amount(sign * point + 0.0, sign * comma + 0.0, currency + singular, digits, _is_money(after))


def _generic(text: str) -> str:
    """Text with one sign for every currency's."""
    return "".join("¤" if unicodedata.category(c) == "Sc" else c for c in text)


def _is_money(unit: str) -> bool:
    return bool(_CURRENCY.fullmatch(_generic(unit)))


def _is_ambiguous(amounts: Sequence[_Amount]) -> bool:
    """Whether to doubt the decimal point, when ``1,250``, ``1.250`` and the like fit either mark."""
    marked = [amount for amount in amounts if amount.with_point != amount.with_comma]
    whole = [abs(amount.with_point) for amount in amounts if amount.with_point == amount.with_comma != 0]
    if all("." not in amount.digits for amount in marked):
        return marked[0].ends_in_money and max(whole, default=0) < _NEARLY_THOUSANDS
    if marked[0].unit in ("$", "£", "US$", "USD") and not whole:
        return False
    padded = any(amount.digits.endswith("0") for amount in marked)
    return _is_money(marked[0].unit) or (bool(whole) and (padded or min(whole) >= _NEARLY_THOUSANDS))
