"""A source's columns, found by name and coded on first use."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, quoted, unknown
from bayespolicy.data.labels import as_list, fold, label_of, natural_order
from bayespolicy.data.log import Log, counted
from bayespolicy.readers.column import Column
from bayespolicy.readers.formats.encoding import checked_encoding
from bayespolicy.readers.formats.files import open_file
from bayespolicy.readers.formats.opened import FileRequest, Opened

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]


class Table:
    """Named columns of one length."""

    def __init__(self, names: list[str], loaders: Sequence[Callable[[], Column]], size: int) -> None:
        self.names = names
        self.size = size
        self._loaders = loaders
        self._loaded: dict[int, Column] = {}
        self._folded = [fold(name) for name in names]

    def __contains__(self, name: str) -> bool:
        return fold(name) in self._folded

    def __getitem__(self, name: str) -> Column:
        """A column, under the name by which it was asked for."""
        return replace(self.at(self.position(name)), name=name)

    def position(self, name: str) -> int:
        """Where a column is. Case and spaces matter only to tell two columns apart."""
        found = [i for i, other in enumerate(self.names) if other == name.strip()]
        found = found or [i for i, other in enumerate(self._folded) if other == fold(name)]
        if not found:
            raise unknown("column", name, filter(None, self.names))
        if len(found) > 1:
            raise InputError(f"The table has {len(found)} columns named {name!r}. Rename all but one.")
        return found[0]

    def at(self, position: int) -> Column:
        """A column by its position."""
        if position not in self._loaded:
            self._loaded[position] = self._loaders[position]()
        return self._loaded[position]

    def take(self, rows: np.ndarray) -> "Table":
        """The rows of a mask."""
        return self if rows.all() else self.mapped(lambda column: column.take(rows), int(rows.sum()))

    def mapped(self, change: Callable[[Column], Column], size: int) -> "Table":
        """The table with a change to each column, which leaves it `size` rows."""
        loaders = [partial(lambda i: change(self.at(i)), i) for i in range(len(self.names))]
        return Table(self.names, loaders, size)

    def matching(self, conditions: object, what: str) -> np.ndarray:
        """The rows that meet all of ``{column: value or values}``."""
        if not isinstance(conditions, Mapping):
            raise InputError(f"`{what}` must be {{column: value}}, not {quoted(conditions)}.")
        mask = np.ones(self.size, dtype=bool)
        for name, wanted in conditions.items():
            column = self[str(name)].used()
            mask &= np.isin(column.codes, list(_codes_of(cell_labels(wanted), column, what)))
        if not mask.any():
            raise InputError(f"No row matches `{what}` = {dict(conditions)!r}. Loosen it.")
        return mask

    def where(self, conditions: object, log: Log) -> "Table":
        """The rows that a reader's `where` keeps."""
        if unset(conditions):
            return self
        kept = self.take(self.matching(conditions, "where"))
        asked: Any = conditions
        met = " and ".join(
            f"{name!r} is {' or '.join(map(repr, cell_labels(asked[name])))}" for name in asked
        )
        log.note(f"Kept {kept.size:,} of {counted(self.size, 'row')}, where {met}.")
        return kept

    def require_distinct(self, roles: Mapping[str, str], **lists: Iterable[str]) -> None:
        """Refuse one column in two roles, but for one id as respondent and task, or `profile` as a factor."""
        seen: dict[int, str] = {}
        for role, name in [*roles.items(), *((key, x) for key, names in lists.items() for x in names)]:
            other = seen.get(self.position(name))
            if other and {role, other} not in ({"respondent", "task"}, {"profile", "factors"}):
                where = f"twice in `{role}`" if role == other else f"in both `{other}` and `{role}`"
                raise InputError(f"Column {name!r} is named {where}. Give it one role.")
            seen[self.position(name)] = role


def cell_labels(values: Any) -> list[str]:
    """One value or several, as the labels that cells holding them have. None stands for an empty cell."""
    return ["" if pd.isna(x) is True else label_of(x) for x in as_list(values)]


def unset(conditions: object) -> bool:
    """Whether `where` or `none` asks for nothing."""
    return conditions is None or (isinstance(conditions, Mapping) and not conditions)


def _codes_of(labels: Iterable[str], column: Column, what: str) -> Iterator[int]:
    """The codes that stand for the labels that the user named."""
    spellings = {"": [-1], **column.spellings()}
    for label in labels:
        found = spellings.get(fold(label)) or column.find(label)
        if not found:
            known = column.labels[natural_order(column.labels)]
            raise unknown(f"value of {column.name!r} in `{what}`", label, known)
        yield from found


def column_name(value: object, what: str) -> str:
    """An argument that names one column."""
    if not isinstance(value, str | int | np.integer) or isinstance(value, bool):
        raise InputError(f"`{what}` must be the name of one column, not {quoted(value)}.")
    return str(value)


def named_roles(**roles: object) -> dict[str, str]:
    """The arguments that each name one column, less those left out."""
    return {role: column_name(name, role) for role, name in roles.items() if name is not None}


def column_names(value: object, what: str, *, ordered: bool = False) -> list[str]:
    """An argument that names any number of columns. `ordered`: their order tells sides or tasks apart."""
    if isinstance(value, Mapping):
        raise InputError(f"`{what}` must be a list of column names. Levels are declared with `design`.")
    if ordered and isinstance(value, set | frozenset):
        raise InputError(f"The order of `{what}` matters, and a set has none. Give a list.")
    names = [column_name(name, what) for name in ([] if value is None else as_list(value))]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"`{what}` lists {listing(twice)} twice. List each column once.")
    return names


def open_table(source: Source, wanted: Collection[str], log: Log, encoding: str | None = None) -> Table:
    """A DataFrame or a file, without its empty rows. The `wanted` names help to find the header."""
    if isinstance(source, pd.DataFrame):
        if encoding is not None:
            raise InputError("`encoding` is for a file, and `source` is a DataFrame. Leave it out.")
        opened = Opened(source)
    elif isinstance(source, str | os.PathLike):
        opened = open_file(
            Path(os.path.expanduser(source)), FileRequest(wanted, checked_encoding(encoding), log)
        )
    else:
        raise InputError(f"`source` must be a pandas DataFrame or a path, not {type(source).__name__}.")
    frame = opened.frame
    series = [(name, frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    series += [
        (name, pd.Series(frame.index.get_level_values(i)))
        for i, name in enumerate(frame.index.names)
        if name is not None and name not in list(frame.columns)
    ]
    names = [label_of(name) for name, _ in series]
    loaders = [partial(_coded, i, names[i], values, opened) for i, (_, values) in enumerate(series)]
    table = Table(names, loaders, len(frame))

    empty = np.ones(table.size, dtype=bool)
    for i in range(len(names)):
        if empty.any():
            empty &= table.at(i).codes < 0
    if empty.all():
        raise InputError("The table has no rows. Give one with data below its header.")
    log.counts["rows"] = int((~empty).sum())
    return table.take(~empty)


def without_repeated_headers(table: Table, log: Log) -> Table:
    """Drop the headers left inside a table that was joined from several files."""
    header = np.ones(table.size, dtype=bool)
    for i, name in enumerate(table.names):
        if header.any():
            column = table.at(i)
            header &= column.spread([label.lstrip("\ufeff") == name for label in column.labels], not name)
    if header.any():
        log.note(f"Skipped {counted(int(header.sum()), 'repeated header')}.")
    return table.take(~header)


def _coded(position: int, name: str, series: pd.Series, opened: Opened) -> Column:
    column = Column.of(name, series, categories=not opened.is_text)
    return opened.details[position](column) if position in opened.details else column
