"""Excel workbooks, with each cell as Excel shows it."""

import datetime
import io
import math
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from bayespolicy._errors import listing
from bayespolicy.data.labels import label_of, number_of
from bayespolicy.data.log import counted
from bayespolicy.readers.column import Column
from bayespolicy.readers.formats.number_formats import CellText, format_number, format_text, is_applied
from bayespolicy.readers.formats.opened import FileRequest, Opened, best_table, enforce_size, optional_package
from bayespolicy.readers.formats.text import HEADER_ROWS, find_header

_Cell = tuple[str | float, str]  # what is stored, and its number format
_EMPTY: _Cell = ("", "")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_SHORT_DATE = 14  # the built-in format that xlrd spells with a short year
_FEW_PERCENTAGES = 12  # so few describe groups, and more are measurements


class _Sheet(NamedTuple):
    rows: Callable[[], Iterator[list[_Cell]]]
    merged: Callable[[], Sequence[tuple[int, int, int, int]]]  # top, bottom, left and right, as in slices


def read_xlsx(data: bytes, request: FileRequest) -> Opened:
    """A workbook of Excel 2007 or later."""
    request.refuse_encoding("An .xlsx file")
    openpyxl = optional_package("openpyxl")
    unescape = optional_package("openpyxl.utils.escape").unescape
    enforce_size(sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()))
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)

    def content(cell: Any) -> _Cell:
        value = cell.value
        if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
            value = openpyxl.utils.datetime.to_excel(value, book.epoch)
        elif isinstance(value, str):  # ECMA-376 stores a carriage return as _x000D_
            value = unescape(value)
        return _cell(value, cell.number_format)

    def rows(sheet: Any) -> Iterator[list[_Cell]]:
        sheet.reset_dimensions()  # some programs write the wrong ones
        return ([content(cell) for cell in row] for row in sheet.iter_rows())

    def merged(sheet: Any) -> list[tuple[int, int, int, int]]:
        with sheet._get_source() as source:  # openpyxl gives them only if it holds every cell in memory
            spans = [openpyxl.utils.range_boundaries(ref.decode()) for ref in _MERGED.findall(source.read())]
        return [(top - 1, bottom, left - 1, right) for left, top, right, bottom in spans]

    sheets = {sheet.title: _Sheet(partial(rows, sheet), partial(merged, sheet)) for sheet in book.worksheets}
    return _table(sheets, book.epoch == openpyxl.utils.datetime.MAC_EPOCH, request)


def read_xls(data: bytes, request: FileRequest) -> Opened:
    """A workbook of Excel 2003 or earlier."""
    xlrd = optional_package("xlrd")
    book = xlrd.open_workbook(
        file_contents=data, formatting_info=True, logfile=io.StringIO(), encoding_override=request.encoding
    )
    if book.biff_version >= xlrd.biffh.BIFF_FIRST_UNICODE:
        request.refuse_encoding("A workbook of Excel 97 or later")

    def content(cell: Any) -> _Cell:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value], ""
        key = book.xf_list[cell.xf_index].format_key
        number_format = book.format_map[key].format_str if key in book.format_map else None
        if key == _SHORT_DATE:
            number_format = "m/d/yyyy"
        elif number_format is None and cell.ctype == xlrd.XL_CELL_DATE:  # built into one language's Excel
            number_format = "yyyy-mm-dd"
        return _cell(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value, number_format)

    def rows(sheet: Any) -> Iterator[list[_Cell]]:
        return ([content(cell) for cell in row] for row in sheet.get_rows())

    sheets = {sheet.name: _Sheet(partial(rows, sheet), sheet.merged_cells.copy) for sheet in book.sheets()}
    return _table(sheets, book.datemode == 1, request)


def _cell(value: Any, number_format: str | None) -> _Cell:
    if isinstance(value, bool):
        return str(value).upper(), ""
    if isinstance(value, int | float) and math.isfinite(value):
        return value, number_format or ""
    text = "" if value is None else label_of(value).replace("\r\n", "\n")
    return (text, number_format or "") if text else _EMPTY


def _table(sheets: Mapping[str, _Sheet], date1904: bool, request: FileRequest) -> Opened:
    """The sheet that has the wanted columns, from its header down."""

    def names(row: Sequence[_Cell]) -> list[str]:
        return [_text(cell, date1904).shown if isinstance(cell[0], int | float) else cell[0] for cell in row]

    def header(rows: Iterator[list[_Cell]]) -> Any:
        return find_header([names(row) for row in islice(rows, HEADER_ROWS)], request)

    matches = {name: header(sheet.rows()).matches for name, sheet in sheets.items()}
    sheet = sheets[best_table(matches, "sheet", request.log)]
    rows = list(sheet.rows())
    width = max(map(len, rows), default=0)
    rows = [row + [_EMPTY] * (width - len(row)) for row in rows]
    merged = [span for span in sheet.merged() if span[0] < len(rows) and span[2] < width]

    tops = [row.copy() for row in rows[:HEADER_ROWS]]  # a name may be merged over several rows of header
    for top, bottom, left, _ in merged:
        for row in tops[top + 1 : bottom]:
            row[left] = tops[top][left]
    start = header(iter(tops)).row
    if above := sum(any(cell != _EMPTY for cell in row) for row in rows[:start]):
        request.log.note(f"Skipped {counted(above, 'row')} above the header.")
    if filled := sum(_fill(rows, *span) for span in merged if span[0] > start):
        request.log.note(f"Gave {counted(filled, 'merged range')} their value in every cell.")
    formats = {code for row in rows for value, code in row if not isinstance(value, str)}
    if skipped := sorted(code for code in formats if not is_applied(code)):
        request.log.note(
            f"Cells in the number format {listing(skipped, 3)} are read as stored, not as shown."
        )

    columns = {}
    details = {}
    for position, cells in enumerate(zip(*rows[start + 1 :], strict=True)):
        columns[position], details[position] = _labelled(cells, date1904)
    frame = pd.DataFrame(columns, columns=range(width), dtype=object)
    return Opened(frame.set_axis(names(tops[start]) if tops else [], axis=1), is_text=True, details=details)


def _fill(rows: list[list[_Cell]], top: int, bottom: int, left: int, right: int) -> bool:
    """Give a merged range its first cell's value, unless it is a line of text across an empty row."""
    cell = rows[top][left]
    if right - left > 1 and sum(other != _EMPTY for other in rows[top]) <= 1:
        return False
    for row in rows[top:bottom]:
        row[left:right] = [cell] * len(row[left:right])
    return True


def _text(cell: _Cell, date1904: bool) -> CellText:
    value, number_format = cell
    if isinstance(value, str):
        return CellText(format_text(value, number_format), value)
    return format_number(value, number_format, date1904)


def _labelled(cells: Sequence[_Cell], date1904: bool) -> tuple[list[str], Callable[[Column], Column]]:
    """A column's labels, and what adds the rest to it.

    A label is what the cell shows, unless that would lose some of what it stores.
    """
    texts = {cell: _text(cell, date1904) for cell in set(cells)}
    meanings = Counter(shown for shown, _ in {text[:2] for text in texts.values()})
    labels = {}
    stored = {}
    rounded: dict[str, str] = {}
    for cell, text in texts.items():
        misleads = abs(number_of(text.shown) - number_of(text.stored)) > 0  # as 1500 does in thousands
        if text.shown and text.is_whole and meanings[text.shown] == 1 and not misleads:
            labels[cell] = text.shown
            stored[text.shown] = text.stored
        else:
            labels[cell] = text.stored
            rounded[text.stored] = min(text.shown or text.stored, rounded.get(text.stored, "\uffff"))
    stored, rounded = ({label: x for label, x in own.items() if label != x} for own in (stored, rounded))
    return [labels[cell] for cell in cells], partial(_with_formats, stored, rounded)


def _with_formats(stored: Mapping[str, str], rounded: Mapping[str, str], column: Column) -> Column:
    column = replace(column, stored=stored, rounded=rounded).in_one_format()
    are_groups = 0 < len(column.labels) <= _FEW_PERCENTAGES and all(x.endswith("%") for x in column.labels)
    return replace(column.sorted(), ordered=True) if are_groups else column
