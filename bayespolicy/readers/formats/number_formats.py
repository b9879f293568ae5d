"""Excel's number formats: the text that a cell shows for the number that it stores.

A format has up to four sections, for positive numbers, negative ones, zero and text. Colours and padding are
left out. Names and separators are American. Formats with conditions, fractions or exponents are not applied.

References
----------
ECMA-376, Office Open XML File Formats, Part 1, sections 18.8.30 (numFmt) and 18.8.31 (numFmts).
Microsoft, [MS-OE376], on Part 4 section 3.8.30: where Excel departs from the standard's built-in formats.
"""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import ROUND_HALF_UP, Context, Decimal
from functools import lru_cache
from typing import NamedTuple

from bayespolicy.data.labels import label_of

# Built-in formats as the reading libraries spell them, and as Excel shows them.
_BUILT_IN = {
    "mm-dd-yy": "m/d/yyyy",
    "m/d/yy h:mm": "m/d/yyyy h:mm",
    r'_("$"* #,##0.00_)_("$"* \(#,##0.00\)_("$"* "-"??_)_(@_)': '"$" #,##0.00;"$" (#,##0.00);"$" -',
}
_NUMERAL = re.compile(r"general|[#0?][#0?,]*(?:\.[#0?]*,*)?|\.[#0?]+", re.I)
_TIME = re.compile(r"\[(?:h+|m+|s+)\]|am/pm|a/p|y+|m+|d+|h+|s+", re.I)
_TOKEN = re.compile(rf'"[^"]*"?|[\\_*].|\[[^\]]*\]|{_NUMERAL.pattern}|{_TIME.pattern}|.', re.I | re.S)
_SECONDS = {"h": 3600, "m": 60, "s": 1}
_MONTHS = "January February March April May June July August September October November December"
_DAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
_LAST_DAY = 2_950_000  # in the year 9976
_LEAP_DAY = 60  # the 1900 system counts 29 February 1900, a day that never was
_EXACTLY = Context(prec=700, rounding=ROUND_HALF_UP)  # room for any float


class CellText(NamedTuple):
    """A cell as it is shown, and as it is stored."""

    shown: str
    stored: str  # a plain number, or a date in ISO form
    is_whole: bool = True  # no digit and no sign is hidden


def is_applied(number_format: str) -> bool:
    """Whether each section is a date, or one number with some text around it."""
    for tokens in _sections(number_format):
        numerals = sum(bool(_NUMERAL.fullmatch(token)) for token in tokens)
        is_date_or_fraction = "/" in tokens or any(map(_TIME.fullmatch, tokens))
        if numerals + is_date_or_fraction > 1 or any(
            token.startswith(("[<", "[>", "[=")) for token in tokens
        ):
            return False
    return True


def format_text(text: str, number_format: str) -> str:
    """What a cell of text shows."""
    last = _sections(number_format)[-1]
    return (
        "".join(text if token == "@" else _literal(token) for token in last).strip() if "@" in last else text
    )


def format_number(value: float, number_format: str, date1904: bool = False) -> CellText:
    """What a cell shows for a number, which in a date's format counts days."""
    sections = [tokens for tokens in _sections(number_format)[:3] if "@" not in tokens] or [["General"]]
    place = 0 if value > 0 else 1 if value < 0 else 2
    place = place if place < len(sections) else 0
    tokens = sections[place]
    stored = label_of(value)
    is_date = any(map(_TIME.fullmatch, tokens))
    if is_date and 0 <= value < _LAST_DAY:
        origin = datetime(1904, 1, 1) if date1904 else datetime(1899, 12, 31 if value < _LEAP_DAY else 30)
        moment = origin + timedelta(milliseconds=round(value * 86_400_000))
        stored = str(moment.time() if value < 1 else moment)
        return CellText(_date(value, origin, tokens) if is_applied(number_format) else stored, stored)
    if is_date or not is_applied(number_format):
        return CellText(stored, stored)
    pattern = next(filter(_NUMERAL.fullmatch, tokens), None)
    number, is_whole = _numeral(abs(value), pattern, tokens.count("%")) if pattern else ("", False)
    text = " ".join("".join(number if token == pattern else _literal(token) for token in tokens).split())
    if value < 0 and place == 0 and re.search("[1-9]", text):
        text = f"-{text}"
    return CellText(text, stored, is_whole and (value >= 0 or re.search("[-−(]", text) is not None))


@lru_cache(maxsize=512)
def _sections(number_format: str) -> list[list[str]]:
    sections: list[list[str]] = [[]]
    for token in _TOKEN.findall(_BUILT_IN.get(number_format, number_format) or "General"):
        if token == ";":
            sections.append([])
        else:
            sections[-1].append(token)
    return sections


def _literal(token: str) -> str:
    if token.startswith("[$"):  # a currency and its locale, as in [$€-407]
        return token[2:-1].partition("-")[0]
    if token[0] in "[_*":  # a colour, a gap as wide as a character, or a fill
        return " " if token == "* " else ""
    return token.strip('"') if token[0] == '"' else token[-1]


def _numeral(size: float, pattern: str, percent_signs: int) -> tuple[str, bool]:
    """A number in a pattern such as ``#,##0.00``, and whether it needed no rounding."""
    if pattern.lower() == "general":  # up to eleven characters, but all the digits of what may be an id
        text = label_of(round(size, max(10 - len(str(int(size))), 0)) if "e" not in str(size) else size)
        return text, text == label_of(size)
    thousands = len(pattern) - len(pattern.rstrip(","))
    before, point, after = pattern.rstrip(",").partition(".")
    exact = Decimal(size if isinstance(size, int) else f"{size:.15g}")  # Excel keeps 15 digits
    exact = exact.scaleb(2 * percent_signs - 3 * thousands, _EXACTLY)
    rounded = _EXACTLY.quantize(exact, Decimal(1).scaleb(-len(after)))
    whole, _, decimals = format(rounded, ",f" if "," in before else "f").partition(".")
    whole = whole.lstrip("0").zfill(before.count("0"))
    return whole + point + decimals.rstrip("0").ljust(after.count("0"), "0"), rounded == exact


def _date(days: float, origin: datetime, tokens: Sequence[str]) -> str:
    seconds = round(days * 86400)
    moment = origin + timedelta(seconds=seconds)
    codes = {i: token.lower() for i, token in enumerate(tokens) if _TIME.fullmatch(token)}
    twelve_hours = any("/" in code for code in codes.values())
    units = ["", *(code.strip("[]")[0] for code in codes.values()), ""]
    texts = [_literal(token) for token in tokens]
    for before, (i, code), after in zip(units, codes.items(), units[2:], strict=False):
        if code.startswith("["):  # time elapsed
            texts[i] = str(seconds // _SECONDS[code[1]]).zfill(len(code) - 2)
        elif "/" in code:
            texts[i] = tokens[i].split("/")[moment.hour // 12]
        else:
            texts[i] = _date_field(code, moment, before == "h" or after == "s", twelve_hours)
    return " ".join("".join(texts).split())


def _date_field(code: str, moment: datetime, beside_time: bool, twelve_hours: bool) -> str:
    """One of y, m, d, h and s. An m after hours or before seconds means minutes."""
    if code[0] == "y":
        return str(moment.year)[-2 if code in ("y", "yy") else 0 :]
    if code.startswith(("mmm", "ddd")):
        name = _MONTHS.split()[moment.month - 1] if code[0] == "m" else _DAYS.split()[moment.weekday()]
        return name[: {"mmm": 3, "ddd": 3, "mmmmm": 1}.get(code)]
    numbers = {
        "m": moment.minute if beside_time else moment.month,
        "d": moment.day,
        "h": (moment.hour - 1) % 12 + 1 if twelve_hours else moment.hour,
        "s": moment.second,
    }
    return str(numbers[code[0]]).zfill(min(len(code), 2))
