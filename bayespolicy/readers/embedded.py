"""Where a Qualtrics export keeps the profiles: the names of its embedded data.

Scripts that randomise the profiles write ``F-t-r`` for the factor in row r of task t, and ``F-t-p-r`` for
profile p's level of it. Qualtrics's own conjoint block writes ``id.t.p_CBCONJOINT`` for a level. There
``id.DISPLAY_NAME`` holds the factor if respondents get the rows in different orders.
"""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from bayespolicy._errors import InputError, listing
from bayespolicy.readers.table import Table

# Other programs turn hyphens into dots, spaces or underscores. A script's fields may start with __js_.
_SCRIPTED = (
    r"(?P<style>(?:X?_*js_)?(?P<prefix>[A-Za-z]+)(?P<mark>[-._ ]))(?P<task>\d{1,3})(?P=mark)"
    r"(?:(?P<side>\d{1,3})(?P=mark))?(?P<row>\d{1,3})"
)
_BLOCK = r"(?P<row>[\w.@-]+?)[._](?P<task>\d{1,3})[._](?P<side>\d{1,3})_(?P<prefix>CBCONJOINT)"
_DISPLAY_NAME = re.compile(r"(.+)[._]DISPLAY_NAME(?:_CBCONJOINT)?", re.I)
_PATTERNS = [re.compile(pattern, re.A | re.I) for pattern in (_BLOCK, _SCRIPTED)]
IN_TEXT = re.compile(r"(?:\[|\$\{e://)?Field[-/]([\w.-]*\w)[\]}]?", re.A)  # as a question's text quotes one
HEADER_NAMES = ("F-1-1", "K-1-1", "vers_CBCONJOINT")  # some of which are likely to be in the header


class Place(NamedTuple):
    """What a field holds: a level, or without a side the name of a row's factor."""

    task: int
    side: int | None
    row: str


def place_of(name: str) -> Place | None:
    """What a field's name says, if it is one of a conjoint."""
    match = _match(name)
    if match is None:
        return None
    row = str(int(match["row"])) if match["row"].isdigit() else match["row"]
    return Place(int(match["task"]), int(match["side"]) if match["side"] else None, row)


def is_field(name: str) -> bool:
    """Whether a name is that of a factor's or a level's field."""
    return bool(_match(name) or _DISPLAY_NAME.fullmatch(name))


def find_fields(table: Table) -> dict[Place, int]:
    """The positions of the columns of the export's one conjoint: the factors' names, then the levels."""
    styles: dict[tuple[str, str], dict[int, Place]] = defaultdict(dict)
    for position, name in enumerate(table.names):
        if (match := _match(name)) and (place := place_of(name)):
            styles[match["prefix"].upper(), match.groupdict().get("style", "").upper()][position] = place
    found = [
        key for key, own in styles.items() if key[0] != "Q" and any(p.side is not None for p in own.values())
    ]
    found = [key for key in found if not key[1] or any(p.side is None for p in styles[key].values())] or found
    if not found:
        raise InputError(
            "The table has no columns such as 'F-1-1-1' or 'feature0.1.1_CBCONJOINT', which hold a "
            "conjoint's profiles. Export the survey with its embedded data, or use `read_wide`."
        )
    if len(prefixes := dict.fromkeys(prefix for prefix, _ in found)) > 1:
        raise InputError(
            f"The export holds several conjoints, under {listing(prefixes)}. Keep the columns of one."
        )
    # A survey may declare its fields both with __js_ and without, and fill only one set.
    key = max(found, key=lambda key: sum(np.count_nonzero(table.at(i).codes >= 0) for i in styles[key]))
    return _fields(table, styles[key], is_block=not key[1])


def _match(name: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(name) for pattern in _PATTERNS)), None)


def _fields(table: Table, places: dict[int, Place], is_block: bool) -> dict[Place, int]:
    if len(set(places.values())) < len(places):
        raise InputError("The export has two columns for the same field of embedded data. Keep one.")
    names = {place: position for position, place in places.items() if place.side is None}
    levels = {place: position for position, place in places.items() if place.side is not None}
    displayed = {m[1]: i for i, name in enumerate(table.names) if (m := _DISPLAY_NAME.fullmatch(name))}
    for (task, _, row), position in levels.items():
        has_own_factor = is_block and not re.fullmatch(r"feature\d+", row, re.I)
        if is_block and row in displayed:
            names[Place(task, None, row)] = displayed[row]
        elif (task, None, row) not in names and not has_own_factor:
            raise InputError(
                f"No column names the factor of {table.names[position]!r}. Export all of the embedded data, "
                "or use `read_wide`."
            )
    return names | levels
