"""A source's columns, found by name and coded on first use."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, quoted, unknown
from bayespolicy.data.labels import as_list, fold, label_of, natural_order
from bayespolicy.data.log import LISTED_IDS, Log, Private, counted
from bayespolicy.readers.column import Column
from bayespolicy.readers.formats.encoding import checked_encoding
from bayespolicy.readers.formats.files import open_file
from bayespolicy.readers.formats.opened import FileRequest, Opened

_SMALLEST_GROUP = 3  # respondents
_MOST_GROUPS = 60  # where the respondents are not known, a column with more values is taken for their ids


class Table:
    """Named columns of one length."""

    def __init__(self, names: list[str], load: Callable[[int], Column]) -> None:
        self.names = names
        self.at = cache(load)  # a column by its position
        self._folded = [fold(name) for name in names]

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.at(0).codes)

    def __contains__(self, name: str) -> bool:
        return fold(name) in self._folded

    def __getitem__(self, name: str) -> Column:
        """A column, under the name by which it was asked for."""
        return replace(self.at(self.position(name)), name=name)

    def get(self, name: str | None) -> Column | None:
        """A column, if one is named."""
        return None if name is None else self[name]

    def position(self, name: str) -> int:
        """Where a column is. Case and spaces matter only to tell two columns apart."""
        found = [i for i, other in enumerate(self.names) if other == name.strip()]
        found = found or [i for i, other in enumerate(self._folded) if other == fold(name)]
        if not found:
            raise unknown("column", name, filter(None, self.names))
        if len(found) > 1:
            raise InputError(f"The table has {len(found)} columns named {name!r}. Rename all but one.")
        return found[0]

    def mapped(self, change: Callable[[Column], Column]) -> "Table":
        """The table with a change to each column."""
        return Table(self.names, lambda i: change(self.at(i)))

    def with_ids(self, names: Iterable[str]) -> "Table":
        """The table with some columns `Column.as_ids`."""
        places = set(map(self.position, names))
        return Table(self.names, lambda i: self.at(i).as_ids() if i in places else self.at(i))

    def grid(self, name: str, names: Sequence[Sequence[str]], blank: str = "") -> Column:
        """``[task, side, row]``: several columns as one. An empty name stands for the label `blank`."""
        columns = [self[x] if x else Column.filled(self.size, blank) for own in names for x in own]
        stacked = Column.stack(name, columns)
        return replace(stacked, codes=stacked.codes.reshape(len(names), -1, self.size))

    def beside(self, other: "Table") -> "Table":
        """The table, and then those of another's columns whose names it lacks."""
        places = [(self, i) for i in range(len(self.names))]
        places += [(other, i) for i, name in enumerate(other.names) if name not in self]
        return Table([table.names[i] for table, i in places], lambda j: places[j][0].at(places[j][1]))

    def take(self, rows: np.ndarray) -> "Table":
        """Some rows, in that order."""
        return self.mapped(lambda column: column.take(rows))

    def without(self, rows: np.ndarray) -> "Table":
        """The table less the rows of a mask."""
        return self.take(~rows) if rows.any() else self

    def throughout(self, test: Callable[[Column], np.ndarray]) -> np.ndarray:
        """The rows that pass a test in every column. It codes no more columns than it must."""
        rows = np.array(True)
        for i in range(len(self.names)):
            if rows.any():
                rows = rows & test(self.at(i))
        return rows

    def matching(self, conditions: object, what: str) -> np.ndarray:
        """The rows that meet all of ``{column: value or values}``."""
        if not isinstance(conditions, Mapping):
            raise InputError(f"`{what}` must be {{column: value}}, not {quoted(conditions)}.")
        mask = np.ones(self.size, dtype=bool)
        for name, wanted in conditions.items():
            column = self[str(name)].used()
            labels = cell_labels(wanted)
            if odd := [label for label in labels if not column.find(label)]:
                known = column.labels[natural_order(column.labels)]
                raise unknown(f"value of {column.name!r} in `{what}`", odd[0], known)
            mask &= column.holding(labels)
        if not mask.any():
            raise InputError(f"No row matches `{what}` = {dict(conditions)!r}. Loosen it.")
        return mask

    def where(self, conditions: Any, log: Log, respondent: str | None = None) -> "Table":
        """The rows that a reader's `where` keeps. Ids that it lists are passed on only as a count."""
        if unset(conditions):
            return self
        kept = self.take(self.matching(conditions, "where"))
        parts: list[str | Private] = []
        for name, wanted in conditions.items():
            labels = cell_labels(wanted)
            parts.append(f"{' and' if parts else 'where'} {name!r} is ")
            listed = " or ".join(map(repr, labels))
            if self._names_people(self[str(name)].used(), labels, respondent):
                log.counts[f"{LISTED_IDS}{name}"] = len(labels)
                parts.append(Private(listed, f"one of {counted(len(labels), 'listed value')}"))
            else:
                parts.append(listed)
        log.note(f"Kept {kept.size:,} of {counted(self.size, 'row')}, ", *parts, ".")
        return kept

    def _names_people(self, column: Column, labels: Sequence[str], respondent: str | None) -> bool:
        """Whether one of a column's labels is held by so few respondents as to pick them out."""
        if respondent is None and len(column.labels) > _MOST_GROUPS:
            return True
        people = np.arange(self.size) if respondent is None else self[respondent].codes
        listed = column.holding(labels)
        holders = pd.Series(people[listed]).groupby(column.codes[listed]).nunique()
        return bool(holders.min() < _SMALLEST_GROUP)

    def require_distinct(self, roles: Mapping[str, str], **lists: Iterable[str]) -> None:
        """Refuse one column in two roles, but for one id as respondent and task, or `profile` as a factor."""
        seen: dict[int, str] = {}
        for role, name in [*roles.items(), *((key, x) for key, names in lists.items() for x in names)]:
            other = seen.get(self.position(name))
            if other and {role, other} not in ({"respondent", "task"}, {"profile", "factors"}):
                where = f"twice in `{role}`" if role == other else f"in both `{other}` and `{role}`"
                raise InputError(f"Column {name!r} is named {where}. Give it one role.")
            seen[self.position(name)] = role


class Joined(NamedTuple):
    """A source that a reader has put together, with its record of opening the parts."""

    table: Table
    log: Log


Source: TypeAlias = pd.DataFrame | str | os.PathLike[str] | Joined


def cell_labels(values: Any) -> list[str]:
    """One value or several, as the labels that cells holding them have. None stands for an empty cell."""
    return ["" if pd.isna(x) is True else label_of(x) for x in as_list(values)]


def unset(conditions: object) -> bool:
    """Whether an argument such as `where` asks for nothing."""
    return conditions is None or (isinstance(conditions, Mapping) and not conditions)


def open_table(source: Source, wanted: Collection[str], log: Log, encoding: str | None = None) -> Table:
    """A DataFrame or a file, without its empty rows. The `wanted` names help to find the header."""
    if isinstance(source, Joined):
        log.extend(source.log)
        return source.table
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

    def coded(i: int) -> Column:
        column = Column.of(names[i], series[i][1], categories=not opened.is_text)
        return opened.details[i](column) if i in opened.details else column

    table = Table(names, coded)
    empty = table.throughout(lambda column: column.codes < 0)
    if empty.all():
        raise InputError("The table has no rows. Give one with data below its header.")
    log.counts["rows"] = int((~empty).sum())
    return table.without(empty)


def without_repeated_headers(table: Table, log: Log) -> Table:
    """Drop the headers left inside a table that was joined from several files."""
    header = table.throughout(
        lambda column: column.spread(
            [x.lstrip("\ufeff") == column.name for x in column.labels], not column.name
        )
    )
    if header.any():
        log.note(f"Skipped {counted(int(header.sum()), 'repeated header')}.")
    return table.without(header)
