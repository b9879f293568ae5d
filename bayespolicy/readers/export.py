"""The layout of a Qualtrics export: its header rows, responses, question texts and profiles."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayespolicy._errors import InputError
from bayespolicy.data import limits
from bayespolicy.data.labels import fold
from bayespolicy.data.log import Log, counted
from bayespolicy.readers.column import Column
from bayespolicy.readers.embedded import IN_TEXT, Place, find_fields, is_field, place_of
from bayespolicy.readers.table import Table
from bayespolicy.readers.thresholds import SOME

# Qualtrics's code for a kind of response is a sum of flags, of which these mark those that are not real.
_STATUS = {"surveypreview": 1, "surveytest": 2, "spam": 8}
_CHANNELS = {"preview": 1, "test": 2}
_NOT_REAL = {"previews": (1, "preview"), "tests": (2, "test response"), "spam": (8, "spam response")}
_LONGEST_NAME = 80


@dataclass(frozen=True)
class AnswerColumn:
    """An answer column, the task that it shows, and that task's profile on each side."""

    column: str
    task: int
    order: tuple[int, ...]


class Export:
    """The real responses of an export that meet `where`."""

    def __init__(self, table: Table, where: object, log: Log) -> None:
        self._fields = find_fields(table)
        self.tasks = sorted({place.task for place in self._fields})
        self._sides = sorted({place.side for place in self._fields if place.side is not None})
        self.width = len(self._sides)

        positions = list(self._fields.values())
        headers = _header_rows(table.at(positions[0]))
        others = sorted(set(range(len(table.names))) - set(positions))
        self.texts = {table.names[i]: table.at(i).label(0) for i in others if headers}
        if headers == table.size:
            raise InputError("The export has no responses. Export the survey again once it has some.")
        log.counts["rows"] = table.size - headers
        self.table = table.without(np.arange(table.size) < headers).where(where, log)
        self.table = self.table.without(
            ~self._real_responses(where if isinstance(where, Mapping) else {}, log)
        )

    def name(self, column: str) -> str:
        """A column's name as the export spells it."""
        return self.table.names[self.table.position(column)]

    def respondents(self) -> Column:
        """The response ids, or else the rows' numbers."""
        return self._standard("ResponseId") or Column.counting("row", np.arange(self.table.size))

    def question_at(self, position: int, column: str) -> AnswerColumn:
        """A column as the answer to the task that comes at a position."""
        if position >= len(self.tasks):
            raise InputError(
                f"The export has the profiles of {counted(len(self.tasks), 'task')}, which leaves none for "
                f"{column!r}. If it asks a task again, name it in `repeated` or `flipped`."
            )
        return AnswerColumn(column, self.tasks[position], tuple(range(self.width)))

    def require_answers(self, asked: int) -> None:
        """Refuse to match answers with tasks by position, unless every task is accounted for."""
        if asked < len(self.tasks):
            raise InputError(
                f"The export has the profiles of {counted(len(self.tasks) - asked, 'more task')} than you "
                "named answers for, and does not say which belong together. Put an empty name, '', in "
                "`choices` or `ratings` at the place of each task that has no answer or is not wanted."
            )

    def question(self, column: str) -> AnswerColumn | None:
        """What a column asks about, if its text shows all the profiles of one task."""
        shown = [place for _, place in _quoted(self.texts.get(column, "")) if place.side is not None]
        tasks = {place.task for place in shown}
        sides = list(dict.fromkeys(place.side for place in shown))
        if len(tasks) != 1 or set(sides) != self._sides_of(shown[0].task):
            return None
        sides += [side for side in self._sides if side not in sides]
        return AnswerColumn(column, tasks.pop(), tuple(map([*self._sides, None].index, sides)))

    def wording(self, column: str) -> str:
        """A question's text without the profiles."""
        return fold(IN_TEXT.sub(lambda m: "" if is_field(m[1]) else m[0], self.texts.get(column, "")))

    def profiles(self, tasks: Sequence[int], log: Log) -> dict[str, Column]:
        """Each factor's ``[task, side, respondent]`` levels, whatever row each respondent saw them in.

        A factor that a task hides is empty, and so is a profile that it lacks.
        """
        places = list(dict.fromkeys(Place(task, None, row) for task, _, row in self._fields if task in tasks))
        names = replace(Column.stack("factor names", self._factor_names(places, log)), ordered=False)
        names = names.merged(log).sorted()
        levels = Column.stack("", [self._levels(p._replace(side=j)) for p in places for j in self._sides])
        if not len(names.labels) or not len(levels.labels):
            raise InputError("The export's embedded data are empty. Export the responses that saw the tasks.")
        limits.enforce("Factors", len(names.labels), limits.FACTORS, "Check that `F-t-r` holds their names.")
        size = self.table.size
        # One factor more, the last, takes the rows that have no name.
        codes = np.full((len(tasks), len(names.labels) + 1, self.width, size), -1, dtype=np.int32)
        seen = np.zeros((len(tasks), len(names.labels) + 1, size), dtype=bool)
        unnamed = np.zeros((len(tasks), 1, 1, size), dtype=bool)
        everyone = np.arange(size)
        shown = levels.codes.reshape(-1, self.width, size)
        for (task, _, _), factor, level in zip(places, names.codes.reshape(-1, size), shown, strict=True):
            t = list(tasks).index(task)
            if (twice := seen[t, factor, everyone] & (factor >= 0)).any():
                raise InputError(
                    f"Task {task} shows the factor {names.labels[factor[twice][0]]!r} in two rows. Give each "
                    "factor a name of its own."
                )
            seen[t, factor, everyone] = True
            codes[t, factor, :, everyone] = level.T
            unnamed[t] |= (factor < 0) & (level >= 0).any(axis=0)
        codes = np.where(unnamed, -1, codes)  # that factor was shown, so the task is no partial profile
        return {
            name: Column(name, codes[:, f], levels.labels, rounded=levels.rounded)
            for f, name in enumerate(names.labels)
        }

    def _sides_of(self, task: int) -> set[int | None]:
        return {place.side for place in self._fields if place.task == task} - {None}

    def _levels(self, place: Place) -> Column:
        task, side, row = place
        if place in self._fields:
            # It holds several factors, whose number formats must stay apart.
            return replace(self.table.at(self._fields[place]), stored={})
        if side in self._sides_of(task) or len(self._sides_of(task)) < 2:
            raise InputError(
                f"The export has no column for task {task}, profile {side}, row {row}. Export all of the "
                "embedded data."
            )
        return Column.filled(self.table.size)

    def _factor_names(self, places: Sequence[Place], log: Log) -> list[Column]:
        """The factor in each row of each task. A row with no column for that has one factor, and its id."""
        ids = list(dict.fromkeys(place.row for place in places if place not in self._fields))
        titles = next((found for text in self.texts.values() if (found := _row_titles(text, ids))), {})
        if ids and not titles:
            log.note("The export does not name the factors, so they keep the ids that Qualtrics gave them.")
        fixed = {row: Column.filled(self.table.size, titles.get(row, row)) for row in ids}
        return [self.table.at(self._fields[p]) if p in self._fields else fixed[p.row] for p in places]

    def _standard(self, name: str) -> Column | None:
        """One of Qualtrics's own columns. A legacy export has their names in the second row."""
        for i, own in enumerate(self.table.names):
            if fold(name) in (fold(own), fold(self.texts.get(own, ""))):
                return self.table.at(i)
        return None

    def _real_responses(self, where: Mapping[object, object], log: Log) -> np.ndarray:
        """The rows that are no preview, test or spam, unless `where` has chosen by that."""
        chosen_by = {self.name(str(name)) for name in where}
        status = self._standard("Status")
        channel = self._standard("DistributionChannel")
        flags = np.zeros(self.table.size, dtype=int)
        if status is not None:
            flags |= _status_flags(status.used(), numbered=bool(self.texts or self._standard("ResponseId")))
        if channel is not None:
            flags |= channel.spread([_CHANNELS.get(fold(label), 0) for label in channel.labels], 0)
        if channel is not None and channel.name in chosen_by:
            flags &= ~sum(_CHANNELS.values())
        if status is not None and status.name in chosen_by:
            flags[:] = 0
        real = np.ones(self.table.size, dtype=bool)
        dropped = []
        for kind, (flag, noun) in _NOT_REAL.items():
            if count := int(np.count_nonzero(flags[real] & flag)):
                log.counts[f"dropped_{kind}"] = count
                dropped.append(counted(count, noun))
                real &= flags & flag == 0
        if dropped:
            marked = " and ".join(dropped)
            column = next(column.name for column in (status, channel) if column is not None)
            remedy = f"To read them, select them by {column!r} in `where`."
            if not real.any():
                raise InputError(f"The export holds nothing but {marked}. {remedy}")
            log.warn("dropped_responses", f"Dropped {marked}, as marked by Qualtrics. {remedy}")
        return real


def _status_flags(status: Column, numbered: bool) -> np.ndarray:
    """Each response's flags. Numbers count only beside Qualtrics's other columns, and if they can be its."""
    numbers = status.label_numbers()
    if numbers is None or not numbered:
        return status.spread([sum(_STATUS[x] for x in _STATUS if x in fold(y)) for y in status.labels], 0)
    both = sum(_CHANNELS.values())  # no response is a preview and a test
    possible = (numbers >= 0) & np.isin(numbers % (both + 1), range(both))
    is_own = status.spread(~possible, False).mean() > SOME  # as a user's column of that name may be
    return status.spread(np.where(possible & ~is_own, numbers, 0), 0)


def _quoted(text: str) -> list[tuple[re.Match[str], Place]]:
    """The conjoint's fields that a question's text shows."""
    return [(match, place) for match in IN_TEXT.finditer(text) if (place := place_of(match[1]))]


def _row_titles(text: str, ids: Sequence[str]) -> dict[str, str]:
    """The words before each row's first level in a question's text; nothing unless every row has its own."""

    def key(name: str) -> str:  # R and SPSS respell a column's name, but not a text
        return re.sub(r"^x(?=\d)|[\W_]", "", name.lower())

    quoted = _quoted(text)
    titles: dict[str, str] = {}
    end = 0
    for match, place in quoted:
        before = re.split(r"[\n\t]", text[end : match.start()].strip())[-1]
        if not end:  # the heading of the last profile may run into the first row's title
            before = re.split(rf"(?<=\w) {len({other.side for _, other in quoted})}(?!\d)", before)[-1]
        titles.setdefault(key(place.row), before.strip(" :"))
        end = match.end()
    found = {row: titles.get(key(row), "") for row in ids}
    usable = {fold(title) for title in found.values() if 0 < len(title) <= _LONGEST_NAME}
    return found if len(usable) == len(ids) else {}


def _header_rows(field: Column) -> int:
    """How many rows below the names are still header: the question texts, and Qualtrics's own ids."""
    labels = [field.label(row) for row in range(min(len(field.codes), 3))]
    is_header = [is_field(label) or "ImportId" in label for label in labels]
    return max((row + 1 for row, header in enumerate(is_header) if header), default=0)
