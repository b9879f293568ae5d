"""Delimited text as people save it: find the encoding, the delimiter and the header."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from bayespolicy._errors import InputError, listing
from bayespolicy.data import limits
from bayespolicy.data.labels import fold, respelled
from bayespolicy.data.log import Log, counted

HEADER_ROWS = 50  # how far down a header is looked for

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp932", "gb18030", "cp949", "big5", "euc_jp", *(f"cp125{i}" for i in "0134567")]


class Header(NamedTuple):
    """The likeliest header among a table's first rows."""

    matches: int  # how many of the names asked for it holds
    width: int
    row: int


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> Header:
    """The first row with most of the `wanted` names, or failing that the first of the usual width."""
    names = {fold(name) for name in wanted}
    widths = [sum(bool(cell.strip()) for cell in row) for row in rows]
    matches = [len(names & {fold(cell) for cell in row}) for row in rows]
    usual = Counter(width for width in widths if width).most_common(1)
    if not usual:
        return Header(0, 0, 0)
    row = max(range(len(rows)), key=lambda i: (matches[i], 2 * widths[i] > usual[0][0], -i))
    return Header(matches[row], widths[row], row)


def read_text(data: bytes, wanted: Collection[str], log: Log) -> pd.DataFrame:
    """The cells of a delimited file, as text."""
    data = _as_utf8(data, log)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")
    lines = data[: 2**20].decode(errors="ignore").split("\n")
    samples = {delimiter: _first_records(lines, delimiter) for delimiter in ",\t;|"}
    headers = {delimiter: find_header(records, wanted) for delimiter, (records, _) in samples.items()}
    delimiter = max(headers, key=lambda d: headers[d][:2])
    header, (records, ends) = headers[delimiter], samples[delimiter]
    if not header.width:
        raise InputError("The file is empty. Give a table with a header row.")
    if above := sum(any(cell.strip() for cell in record) for record in records[: header.row]):
        log.note(f"Skipped {counted(above, 'line')} above the header.")
    names = records[header.row]
    limits.enforce("Columns", len(names), limits.COLUMNS, "Save only the columns that the study needs.")
    body = [record for record in records[header.row + 1 :] if any(record)]
    longer = bool(body) and all(len(record) == len(names) + 1 for record in body)
    if longer and any(record[-1] for record in body) and len({record[0] for record in body}) == len(body):
        names = ["", *names]  # R writes row names without a header

    stream = io.BytesIO(data)
    for _ in range(ends[header.row]):
        stream.readline()
    frame = _parse(stream, delimiter, len(names) + 1, ends[header.row])
    spilled = frame.pop(len(names))
    if any(text.strip() for text in spilled.cat.categories):
        row = frame.iloc[int((spilled.str.strip() != "").to_numpy().argmax())]
        raise _ragged(f"The row that starts with {listing(row.iloc[:3])}", delimiter)
    if delimiter != ",":
        for i in frame.columns:
            frame[i] = _with_decimal_points(frame[i], names[i], delimiter, log)
    return frame.set_axis(names, axis=1)


def _first_records(lines: Sequence[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first records, and the line on which each ends."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    records, ends = [], []
    with suppress(csv.Error):
        for _, record in zip(range(HEADER_ROWS), reader, strict=False):
            records.append(record)
            ends.append(reader.line_num)
    return records, ends


def _parse(stream: io.BytesIO, delimiter: str, width: int, lines_above: int) -> pd.DataFrame:
    """Parse with one column to spare, so that a row with too many cells shows rather than shifts."""
    first = (delimiter.join('""' for _ in range(width)) + "\n").encode()  # pandas takes its width from this
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                io.BufferedReader(_Prefixed(first, stream)),
                sep=delimiter,
                header=None,
                names=range(width),
                dtype="category",
                na_filter=False,
                skipinitialspace=True,
            )
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise _ragged(f"Row {int(line[1]) - 1 + lines_above:,}", delimiter) from None
        raise InputError(
            f"The file is not a well-formed table ({str(error).strip()}). Look for a quotation mark that is "
            "never closed, or a file that was cut short."
        ) from None
    return frame.iloc[1:].copy()


class _Prefixed(io.RawIOBase):
    """Some bytes and then a stream, without a copy of the stream."""

    def __init__(self, prefix: bytes, rest: io.BytesIO) -> None:
        self._parts = (io.BytesIO(prefix), rest)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        return self._parts[0].readinto(buffer) or self._parts[1].readinto(buffer)


def _ragged(where: str, delimiter: str) -> InputError:
    return InputError(
        f"{where} has more cells than the header. Put quotation marks around any text that holds "
        f"{delimiter!r}, or name the extra column."
    )


def _with_decimal_points(series: pd.Series, name: str, delimiter: str, log: Log) -> pd.Series:
    labels = [label.strip() for label in series.cat.categories]
    if not any("," in label for label in labels):
        return series
    filled = [label or "NA" for label in labels]
    plain = respelled(filled, delimiter == ";")
    if plain is None or plain == [label.replace(",", "") for label in filled]:
        return series
    log.note(f"Read the commas in {name.strip()!r} as decimal points.")
    index, distinct = pd.factorize(
        pd.Index([new if old else "" for old, new in zip(labels, plain, strict=True)])
    )
    return pd.Series(pd.Categorical.from_codes(index[series.cat.codes], distinct), index=series.index)


def _as_utf8(data: bytes, log: Log) -> bytes:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:1000]:
        even, odd = data[:1000:2].count(0), data[1:1000:2].count(0)
        if max(even, odd) > 5 * min(even, odd) and max(even, odd) > len(data[:1000]) / 10:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise InputError(
                f"The file starts as {encoding} text but is damaged. Save it as UTF-8."
            ) from None
    if b"\0" in data:
        raise InputError(
            "The file is not text, nor of a known kind. Give CSV, TSV, Excel, Stata, SPSS, R data or Parquet "
            "under its usual extension."
        )
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        decoder = codecs.getincrementaldecoder("utf-8")()
        for start in range(0, len(data), 2**24):
            decoder.decode(data[start : start + 2**24], final=start + 2**24 >= len(data))
    except UnicodeDecodeError:
        return _from_code_page(data, log)
    return data


def _from_code_page(data: bytes, log: Log) -> bytes:
    """Text that is not UTF-8 does not say what it is, so the guess is shown."""
    from charset_normalizer import from_bytes

    first = re.search(rb"[\x80-\xff]", data)
    start = max(0, first.start() - 100) if first else 0
    pieces = re.split(rb'[,;\t\r\n"]+', data[start : start + 2**20])
    cells = [
        cell
        for cell in dict.fromkeys(pieces[: -1 if len(data) > start + 2**20 else None])
        if not cell.isascii()
    ]
    valid = [cell for cell in cells if cell.decode(errors="ignore").encode() == cell]
    if 2 * len(valid) >= len(cells):
        raise InputError(
            "The file is UTF-8 text in part only, so one label could be read in two ways. It may have been "
            "joined from several files, or cut short. Save it again as UTF-8."
        )
    sample = b"\n".join(cells[:2000])
    evident = _evident_code_page(sample)
    guesses = [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
    for encoding in filter(None, [evident, *guesses, "cp1252"]):
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            shown = listing((cell.decode(encoding, "replace")[:40] for cell in cells), 3)
            (log.note if encoding == evident else log.doubt)(
                f"The file is not UTF-8, and was read as {encoding}, which gives {shown}. If that looks "
                "wrong, save it as UTF-8."
            )
            return text.encode()
    raise InputError("The file's text encoding could not be recognised. Save it as UTF-8.")


def _evident_code_page(sample: bytes) -> str | None:
    with suppress(UnicodeDecodeError):
        if len(re.findall("[ぁ-ヶ]", sample.decode("cp932"))) > max(2, len(sample) / 20):  # kana
            return "cp932"
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < 1.4 * len(runs):  # lone accents and signs, too few to tell the language by
        mac = re.search(rb"[A-Za-z][\x81\x87-\x89\x8d-\x90\x9d\x9f]", sample)
        return "mac_roman" if mac else "cp1252"
    return None
