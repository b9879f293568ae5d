"""Laying out users' text."""

import re
import unicodedata


def paragraphs(text: object) -> list[str]:
    """A label's lines, without control characters. Survey tools mark their breaks with ``<br>``."""
    return [printable(line) for line in re.split(r"(?i)<br\s*/?>|\n", str(text))]


def printable(text: str) -> str:
    """Text with a space for each control character, other than a line's end."""
    return "".join(" " if c != "\n" and unicodedata.category(c) in ("Cc", "Cs") else c for c in text)
