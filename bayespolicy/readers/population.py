"""A population's table of cells, which is opened as a study's own file is."""

import difflib
import os
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, quoted
from bayespolicy.data import limits
from bayespolicy.data.frame import Frame
from bayespolicy.data.labels import MISSING, find, fold
from bayespolicy.data.log import Log
from bayespolicy.data.numeric import values_of
from bayespolicy.readers.column import Column
from bayespolicy.readers.numeric import are_numbers
from bayespolicy.readers.table import Source, Table, open_table, without_repeated_headers
from bayespolicy.readers.thresholds import MOST

WEIGHT = "weight"
_GROUPED = re.compile(r"\d{1,3}(\.\d{3})?")  # a count, if a point marks thousands
_ROUNDING = 0.005  # of a total, where percentages were rounded


def require_table(population: object) -> None:
    """Refuse what could not be a population."""
    if not isinstance(population, pd.DataFrame | str | os.PathLike | Frame | None):
        raise InputError(
            "`population` must be a DataFrame or the path of a file, with a row for each cell and a column "
            f"for each covariate, not {quoted(population)}."
        )


def read_population(source: Source, sample: Frame, named: Sequence[str]) -> Frame:
    """Its distinct cells, in the sample's coding. A category that the sample lacks comes after the others.

    Only the sample's covariates, and the columns that a question has `named`, are kept.
    """
    with Log.about("population") as log:
        table = without_repeated_headers(open_table(source, [*sample.covariates, *named, WEIGHT], log), log)
        return _cells(table, sample, named, log)


def _cells(table: Table, sample: Frame, named: Sequence[str], log: Log) -> Frame:
    names = [name for name in dict.fromkeys([*sample.covariates, *named]) if name in table]
    if WEIGHT in names and WEIGHT in sample.covariates:
        raise InputError(f"{WEIGHT!r} is a cell's size here, and a covariate in the study. Rename that one.")
    used = {fold(name) for name in (*names, WEIGHT)}
    others = [table.at(i) for i, name in enumerate(table.names) if name and fold(name) not in used]
    _require_covariates(names, others, sample)
    if WEIGHT in table:
        weights = _weights(table[WEIGHT])
        _refuse_totals(table, weights, sample)
    else:
        _refuse_sizes(others)
        weights = np.ones(table.size)
    covariates = {}
    categories = {}
    for name in names:
        column = table[name].take(weights > 0).used()
        if name in sample.covariates and name not in sample.categories:
            covariates[name] = column.numbers("It is a number in the study, so make it one here.")
        else:
            covariates[name], categories[name] = _coded(column, sample.categories.get(name, ()), log)
    lacking = [name for name in sample.covariates if name not in names]
    unread = {name: [x.name for x in others if _could_recode(x, name, sample)] for name in lacking}
    rows = Frame(covariates, categories, weights[weights > 0] / weights.max(), tuple(names), unread)
    examples, cell = rows.distinct(names)
    return rows.take(examples, np.bincount(cell, rows.weights))


def _require_covariates(names: Sequence[str], others: Sequence[Column], sample: Frame) -> None:
    """A column that is left out is taken from the respondents, which would hide one under another name."""
    for name in (name for name in sample.covariates if name not in names):
        for close in (x.name for x in others if _may_hold(x, name, sample.categories.get(name, ()))):
            raise InputError(f"There is a column {close!r} but no {name!r}. Rename it, or leave it out.")
    if not any(name in sample.covariates for name in names):
        raise InputError(
            f"No column is one of the study's covariates, {listing(sample.covariates)}, so nothing says how "
            "these people differ from the sample. Rename the columns, or read the study with `covariates`."
        )


def _may_hold(column: Column, covariate: str, categories: Sequence[str]) -> bool:
    """Whether a column has nearly a covariate's name, or that name as a word, or only its categories."""
    name = fold(covariate)
    if difflib.get_close_matches(
        name, [fold(column.name), *re.split(r"[\W_]+", column.name.casefold())], cutoff=0.8
    ):
        return True
    labels = column.used().labels
    known = [*categories, *(x[0] for x in categories if x.isalpha())]  # F and M, for Female and Male
    return 0 < len(labels) <= len(categories) and all(find(x, known) for x in labels)


def _could_recode(column: Column, covariate: str, sample: Frame) -> bool:
    """Whether a column has no more labels than a covariate has categories or, for a number, has digits."""
    labels = column.used().labels
    if covariate in sample.categories:
        return 1 < len(labels) <= len(sample.categories[covariate])
    return len(labels) > 1 and all(re.search(r"\d", label) for label in labels)


def _weights(column: Column) -> np.ndarray:
    weights = _sizes(column.used())
    if (bad := ~(weights >= 0)).any():
        row = int(bad.argmax())
        what = "missing" if np.isnan(weights[row]) else f"negative ({weights[row]:g})"
        raise InputError(f"The {WEIGHT} is {what} in row {row + 1}. Give each cell a weight of 0 or more.")
    if not weights.any():
        raise InputError(f"Every {WEIGHT} is 0. Give at least one cell a positive weight.")
    return weights


def _sizes(column: Column) -> np.ndarray:
    """Text is read as a numeric factor's labels are, so it may have percent signs or marks of thousands."""
    remedy = "Write the weights as plain numbers, with no mark for thousands."
    if column.values is not None or column.stored:
        return column.numbers(remedy)
    column = column.emptied(column.gaps())
    if column.label_numbers() is not None and not all(map(_GROUPED.fullmatch, column.labels)):
        return column.numbers(remedy)
    try:
        return column.spread(values_of(WEIGHT, column.labels.tolist(), {}), np.nan)
    except InputError:
        column.numbers(remedy)  # it names any text that is no number
        marked = listing((x for x in column.labels if not x.isdigit()), 3)
        raise InputError(f"In {WEIGHT!r}, {marked} may hold decimals or thousands. {remedy}") from None


def _refuse_sizes(others: Sequence[Column]) -> None:
    """Rows count alike only if no other column could hold their sizes, as counts or percentages."""
    for column in others:
        labels = column.used().labels[: limits.LEVELS]
        if len(labels) > 1 and np.mean([are_numbers([label]) for label in labels]) > MOST:
            raise InputError(
                f"There is no column {WEIGHT!r}, but there is {column.name!r}. If it holds the cells' sizes, "
                f"rename it {WEIGHT!r}. If every row counts alike, add a column {WEIGHT!r} of ones."
            )


def _refuse_totals(table: Table, weights: np.ndarray, sample: Frame) -> None:
    """A first or last row that weighs as much as all the others, and describes nobody in the study."""
    for row in (0, table.size - 1) if table.size > 2 else ():
        cells = {name: table[name].label(row) for name in sample.covariates if name in table}
        odd = (
            name in sample.categories and not find(x, sample.categories[name]) for name, x in cells.items()
        )
        if np.isclose(2 * weights[row] / weights.sum(), 1, _ROUNDING) and ("" in cells.values() or any(odd)):
            raise InputError(
                f"Row {row + 1} has the sum of the other rows' weights, as a row of totals does. Take it "
                "out. If it is a cell, give it two rows of half that weight."
            )


def _coded(column: Column, known: tuple[str, ...], log: Log) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's category, and the `known` categories followed by any others."""
    column = column.sorted() if known else column.merged(log).sorted()
    if (empty := column.codes < 0).any():
        column = column.filled_with(MISSING, empty)
    new = [label for label, found in zip(column.labels, column.places(known), strict=True) if not found]
    categories = (*known, *new)
    return column.under(categories, "value", "covariates").codes, categories
