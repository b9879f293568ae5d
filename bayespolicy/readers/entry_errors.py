"""Data-entry errors that leave a table readable but change its numbers. Each gets a warning only."""

import re

import numpy as np

from bayespolicy._errors import listing
from bayespolicy.data import limits
from bayespolicy.data.labels import number_of
from bayespolicy.data.log import Log, counted
from bayespolicy.readers.column import Column
from bayespolicy.readers.inferring.repetition import equal_pairs
from bayespolicy.readers.numeric import MOST_LEVELS, are_numbers

_SPREADSHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!)")


def warn_of_one_level(column: Column, log: Log) -> None:
    """Warn of a factor that does not vary."""
    labels = column.labels
    if len(labels) == 1:
        log.warn(
            "one_level",
            f"The factor {column.name!r} has one level only, {labels[0]!r}, so it has no effect to estimate. "
            "Leave it out of `factors`.",
        )


def warn_of_levels(column: Column, log: Log) -> None:
    """Warn of inferred levels that are probably none."""
    labels = column.labels[: limits.LEVELS]
    warn_of_one_level(column, log)
    if len(labels) > MOST_LEVELS and are_numbers(column):
        log.note(
            f"The factor {column.name!r} has {len(column.labels):,} different numbers, and each is taken as "
            f"a level with an effect of its own. For one slope, pass numeric=[{column.name!r}]. To keep them "
            "as levels, list them in `design`."
        )
    numbers = [number_of(label) for label in labels]
    if twins := [x for x, n in zip(labels, numbers, strict=True) if np.isfinite(n) and numbers.count(n) > 1]:
        log.warn(
            "same_number",
            f"In {column.name!r}, {listing(twins, 4)} are kept as different levels, though they spell the "
            "same number. If they are one level, spell it in one way.",
        )
    if errors := list(filter(_SPREADSHEET_ERROR.fullmatch, labels)):
        log.warn(
            "spreadsheet_error",
            f"In {column.name!r}, {listing(errors)} is kept as a level, though it looks like a spreadsheet's "
            "error. If it is one, correct those cells, or list it in `missing`.",
        )


def warn_of_copies(shown: np.ndarray, outcome: np.ndarray, respondent: np.ndarray, log: Log) -> None:
    """Warn when respondents have the same task and answer twice, far more often than chance allows."""
    within = equal_pairs(respondent)
    again = equal_pairs(respondent, shown)
    between = len(shown) * (len(shown) - 1) / 2 - within
    chance = within * (equal_pairs(shown) - again) / between if between else np.inf
    if again <= 10 + 3 * chance:
        return
    copies = equal_pairs(respondent, shown, outcome)
    if copies > 0.95 * again - 2 * chance:  # people who are asked again do not all answer alike
        log.warn(
            "copied_rows",
            f"In {counted(int(copies), 'case')}, a respondent has the same profiles and answer twice, and "
            "both are counted. If rows were copied, as when a table is joined to itself, remove the copies.",
        )
