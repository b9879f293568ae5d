"""Find the encoding of a file's text."""

import codecs
import re
from contextlib import suppress

from bayespolicy._errors import InputError, listing, quoted
from bayespolicy.data.log import Log, Private

_CELL = re.compile(rb'[^,;\t\r\n"]+')
_PLAIN_WORDS = 10  # show the language, where more would drown the few labels that show the encoding
_CONFIDENT = 0.5


def checked_encoding(encoding: object) -> str | None:
    """A user's `encoding` under Python's own name for it."""
    if encoding is None:
        return None
    with suppress(LookupError, ValueError):
        if isinstance(encoding, str) and "a".encode(encoding):  # which only an encoding of text does
            return codecs.lookup(encoding).name
    raise InputError(f"`encoding` must name an encoding of text, such as 'cp1252', not {quoted(encoding)}.")


def encoding_of(data: bytes, stated: str | None, log: Log) -> str:
    """An encoding that decodes some text: the one that the user or the file has stated, or else a guess."""
    if stated is None and _is_utf8(data):
        return "utf-8"
    encoding = stated or _detected(data, log)
    if data.startswith(codecs.BOM_UTF8) and not encoding.startswith("utf-8"):
        raise InputError(f"The file says that it is UTF-8, not {encoding}. Leave `encoding` out.")
    try:
        data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        what = f"Line {line:,} of the file" if b"\n" in data else "The file"
        raise InputError(f"{what} is not {encoding} text. Pass the right `encoding`.") from None
    return encoding


def _is_utf8(data: bytes) -> bool:
    """UTF-16 would pass too, but for its zero bytes."""
    return b"\0" not in data and (data.isascii() or data.decode(errors="ignore").encode() == data)


def _detected(data: bytes, log: Log) -> str:
    """An older encoding does not say what it is, so the guess is shown."""
    import chardet

    cells = dict.fromkeys(match[0] for match in _CELL.finditer(data))
    labels = [cell for cell in cells if not cell.isascii()]
    words = [word for cell in cells if cell.isascii() for word in re.findall(rb"[A-Za-z]+", cell)]
    sample = data if b"\0" in data else b" ".join([*words[:_PLAIN_WORDS], *labels])
    guess = chardet.detect(sample, encoding_era=chardet.EncodingEra.MODERN_WEB, prefer_superset=True)
    if guess["encoding"] is None:
        raise InputError(
            "The file is not text. If it is an Excel, Stata, SPSS, R, Parquet or zip file, give it its usual "
            "extension."
        )
    encoding = codecs.lookup(guess["encoding"]).name
    if sample is data:
        return encoding
    if 2 * sum(map(_is_utf8, labels)) >= len(labels):
        raise InputError(
            "The file is UTF-8 text in part only, so one label could be read in two ways. It may have been "
            "joined from several files, or cut short. Save it again as UTF-8, or pass `encoding`."
        )
    shown = listing((label.decode(encoding, "replace")[:40] for label in labels), 3)
    log.note_or_warn(
        "encoding",
        f"The file is not UTF-8, and was read as {encoding}",
        Private(f", which gives {shown}"),
        ". If that looks wrong, pass the right `encoding`, or save it as UTF-8.",
        warn=encoding != "cp1252" and guess["confidence"] < _CONFIDENT,
    )
    return encoding
