"""Find the encoding of a text file."""

import codecs
import math
import re
from contextlib import suppress

from bayespolicy._errors import InputError, listing, quoted
from bayespolicy.data.log import Log

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The double-byte code pages, commonest first: how many everyday characters each has, and their codes.
_EVERYDAY = {
    "gb18030": (3755, [(0xB0A1, 0xD7F9)]),
    "cp932": (3134, [(0x829F, 0x8396), (0x889F, 0x9872)]),
    "cp949": (2350, [(0xB0A1, 0xC8FE)]),
    "big5": (5401, [(0xA440, 0xC67E)]),
    "euc_jp": (3134, [(0xA4A1, 0xA5F6), (0xB0A1, 0xCFD3)]),
}
_CODE_PAGES = ["cp1252", *_EVERYDAY, *(f"cp125{i}" for i in "0134567")]
_WESTERN = re.compile(r"[\x00-\x7f\xa0À-ÿŒœ€£¥¢–—‘’“”„…•·°±²½¼¾«»ºª§µ©®™]*")


def checked_encoding(encoding: object) -> str | None:
    """A user's `encoding` under Python's own name for it."""
    if encoding is None:
        return None
    with suppress(LookupError, ValueError):
        if isinstance(encoding, str) and "a".encode(encoding):  # which only an encoding of text does
            return codecs.lookup(encoding).name
    raise InputError(
        f"`encoding` must name an encoding of text, such as 'utf-8', 'cp1252' or 'cp932', not "
        f"{quoted(encoding)}."
    )


def as_utf8(data: bytes, given: str | None, log: Log) -> bytes:
    """A text file as UTF-8, without a byte-order mark. Unless its encoding is `given`, it is worked out."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if given is not None:
        return _from_given(data, given, "utf-8" if data.startswith(codecs.BOM_UTF8) else encoding)
    if encoding is None and b"\0" in data[:1000]:
        even, odd = (data[start:1000:2].count(0) for start in (0, 1))
        if max(even, odd) > 5 * min(even, odd) and max(even, odd) > len(data[:1000]) / 10:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise InputError(
                f"The file starts as {encoding} text but is damaged. Save it as UTF-8."
            ) from None
    if 0 < data.count(b"\0") < len(data) / 1000:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(f"Line {line:,} of the file holds a zero byte, which is not text. Take it out.")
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
    except UnicodeDecodeError as error:
        return _from_code_page(data, data.count(b"\n", 0, start + error.start) + 1, log)
    return data


def _from_given(data: bytes, encoding: str, marked: str | None) -> bytes:
    if marked is not None and not encoding.startswith(marked):
        raise InputError(f"The file says that it is {marked}, not {encoding}. Leave `encoding` out.")
    try:
        text = data.decode(encoding)
        if "\0" not in text:
            return text.removeprefix("\ufeff").encode()
        line = text.count("\n", 0, text.index("\0")) + 1
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
    raise InputError(
        f"Line {line:,} of the file is not {encoding} text. Correct `encoding`, or leave it out to have it "
        "guessed."
    )


def _from_code_page(data: bytes, line: int, log: Log) -> bytes:
    """Text that is not UTF-8 does not say what it is, so the guess is shown. `line` is the first such."""
    from charset_normalizer import from_bytes

    first = re.search(rb"[\x80-\xff]", data)
    start = max(0, first.start() - 100) if first else 0
    pieces = re.split(rb'[,;\t\r\n"]+', data[start : start + 2**20])
    if len(data) > start + 2**20:
        pieces.pop()  # it may end inside a character
    cells = [cell for cell in dict.fromkeys(pieces) if not cell.isascii()]
    valid = [cell for cell in cells if cell.decode(errors="ignore").encode() == cell]
    chance = re.compile(rb"([\xc2-\xdf][\xa1-\xbf]){1,2}")  # many a Chinese or Korean word is UTF-8 too
    if 2 * sum(not chance.fullmatch(cell) for cell in valid) >= len(cells):
        raise InputError(
            f"The file is UTF-8 text in part only: line {line:,} is not. One label could then be read in two "
            "ways. It may have been joined from several files, or cut short. Save it again as UTF-8, or pass "
            "`encoding`."
        )
    sample = b"\n".join(cells[:2000])
    evident = _evident_code_page(sample)
    lone = _has_lone_accents(sample)
    by_letters = [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
    if len(sample) < 200:  # a short Cyrillic or Greek word may pass for rare double-byte characters
        by_letters.sort(key=lambda encoding: encoding in _EVERYDAY)
    guesses = [
        *([] if lone and re.search(rb"[A-Za-z]{2}", sample) else _double_byte_code_pages(sample)),
        *["cp1252"] * lone,
        *by_letters,
    ]
    for encoding in filter(None, [evident, *guesses, "cp1252"]):
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            shown = listing((cell.decode(encoding, "replace")[:40] for cell in cells), 3)
            log.note_or_warn(
                "encoding",
                f"The file is not UTF-8, and was read as {encoding}, which gives {shown}. If that looks "
                "wrong, pass the right `encoding`, or save it as UTF-8.",
                warn=encoding != evident,
            )
            return text.encode()
    raise InputError("The file's text encoding could not be recognised. Name it in `encoding`.")


def _evident_code_page(sample: bytes) -> str | None:
    with suppress(UnicodeDecodeError):
        if len(re.findall("[ぁ-ヶ]", sample.decode("cp932"))) > max(2, len(sample) / 20):  # kana
            return "cp932"
    if not _has_lone_accents(sample):
        return None
    if re.search(rb"[A-Za-z][\x81\x87-\x89\x8d-\x90\x9d\x9f]", sample):
        return "mac_roman"
    return "cp1252" if _WESTERN.fullmatch(sample.decode("cp1252", "replace")) else None


def _has_lone_accents(sample: bytes) -> bool:
    """Whether the bytes beyond ASCII mostly stand alone: too few to tell the language by."""
    runs = re.findall(rb"[\x80-\xff]+", sample)
    return sum(map(len, runs)) < 1.4 * len(runs)


def _double_byte_code_pages(sample: bytes) -> list[str]:
    """Those under which the text is mostly everyday characters, likeliest first.

    Nearly any such text decodes under several, and a few labels are too little for letter frequencies.
    """
    scores = {}
    for rank, (encoding, (size, spans)) in enumerate(_EVERYDAY.items()):
        with suppress(UnicodeError):
            letters = re.sub(r"[\x00-\x7f、。，（）：～％０-９]", "", sample.decode(encoding))
            codes = [int.from_bytes(c.encode(encoding)) for c in letters]
            everyday = sum(any(low <= code <= high for low, high in spans) for code in codes)
            if everyday > 0.7 * len(codes):
                scores[encoding] = -everyday * math.log(size) - 13 * (len(codes) - everyday) - 0.6 * rank
    return sorted(scores, key=scores.__getitem__, reverse=True)
