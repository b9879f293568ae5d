"""The package's one error, its one warning, and the checks that word them."""

import difflib
import math
import os
import sys
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path

_PACKAGE = f"{Path(__file__).parent}{os.sep}"


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> try:
    ...     bp.Design({"party": []})
    ... except bp.InputError as error:
    ...     print(error)
    Factor 'party' has no levels. List at least one.
    """


class AnalysisWarning(UserWarning):
    """Something that bears on whether the numbers can be trusted.

    Attributes
    ----------
    code : str
        A short name for its cause, which stays the same when the wording changes. The entries of
        ``fit.warnings`` and ``result.warnings`` have one too.

    Examples
    --------
    >>> import warnings
    >>> import bayespolicy as bp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", bp.AnalysisWarning)  # stop at the first one
    """

    code: str = "unknown"


class WarningRecord(str):
    """A warning's text, which users read, with its `code`, by which programs know it."""

    code: str

    def __new__(cls, code: str, text: str) -> "WarningRecord":
        record = super().__new__(cls, text)
        record.code = code
        return record

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return WarningRecord, (self.code, str(self))

    def after(self, prefix: str) -> "WarningRecord":
        """The same warning, with some words before its text."""
        return WarningRecord(self.code, prefix + self)


def warn(code: str, text: str) -> None:
    """Raise an `AnalysisWarning` that points at the user's own line."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame = frame.f_back
        level += 1
    warning = AnalysisWarning(text)
    warning.code = code
    warnings.warn(warning, stacklevel=level)


def warn_all(records: Iterable[WarningRecord]) -> None:
    """Raise some recorded warnings. Each has its record as its one argument."""
    for record in records:
        warn(record.code, record)


def listing(values: Iterable[object], most: int = 12) -> str:
    """Quote some values for a message."""
    items = [repr(str(value)) for value in values]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest if items else "(none)"


def quoted(value: object) -> str:
    """A wrong argument, for a message. One that prints as a table is named by its type."""
    text = repr(value)
    return f"a {type(value).__name__}" if "\n" in text else text


def unknown(what: str, value: object, valid: Iterable[object]) -> InputError:
    """The error for a name that is not among the valid ones."""
    names = [str(name) for name in valid]
    close = difflib.get_close_matches(str(value), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close and close[0] != value else ""
    return InputError(f"Unknown {what}: {value!r}.{hint} Choose from {listing(names, 30)}.")


def require_choice(name: str, value: object, valid: Iterable[str]) -> None:
    """Refuse a value that is not one of the options."""
    options = list(valid)
    if not isinstance(value, str) or value not in options:
        raise unknown(name, value, options)


def require_count(name: str, value: object, least: int = 1) -> int:
    """Return a whole number of at least `least`, or refuse."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {quoted(value)}.")
    return int(value)


def require_positive(name: str, value: object, *, zero: bool = False) -> float:
    """Return a finite number above zero (or equal to it, if `zero`), or refuse."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        bound = "at least 0" if zero else "above 0"
        raise InputError(f"`{name}` must be a finite number {bound}, not {quoted(value)}.")
    return number


def require_prob(prob: object) -> float:
    """Return an interval's probability, or refuse."""
    if not isinstance(prob, Real) or not 0 < float(prob) < 1:
        raise InputError(f"`prob` must lie between 0 and 1, as in 0.95, not {quoted(prob)}.")
    return float(prob)
