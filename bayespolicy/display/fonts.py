"""Finding installed fonts for the characters that Matplotlib's own lacks."""

import re
from contextlib import suppress
from functools import cache

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from bayespolicy._errors import listing, warn

_PREFERRED_FONTS = ("Noto Sans CJK JP", "Hiragino Sans", "Yu Gothic", "Microsoft YaHei", "Noto Sans")
_fallbacks: list[str] = []  # the families that have been found to hold a glyph that the default lacks
_reported: list[str] = []  # the characters of the one warning about fonts


def add_fallbacks(figure: Figure) -> None:
    """Give a figure's text the fonts that `drawable` has found."""
    texts = figure.findobj(Text)
    if _fallbacks and not all(text.get_text().isascii() for text in texts):
        for text in texts:
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *_fallbacks])))


def drawable(text: str) -> str:
    """Find fonts for the text. A glyph that none has becomes a box: Matplotlib would warn at every draw."""
    if text.isascii():
        return text
    default = _glyphs(font_manager.findfont(font_manager.FontProperties(family=mpl.rcParams["font.family"])))
    lacking = [c for c in dict.fromkeys(text) if not c.isascii() and ord(c) not in default]
    families = {char: _family_with(char) for char in lacking}
    _fallbacks.extend(f for f in dict.fromkeys(families.values()) if f and f not in _fallbacks)
    missing = [char for char, family in families.items() if family is None]
    if missing and not _reported:
        _reported.extend(missing)
        warn(
            "missing_font",
            f"No installed font has the characters {listing(missing, 5)}, so plots show boxes for them. "
            "Tables and files are not affected. Install a font that has them, such as Noto Sans CJK.",
        )
    return text.translate({ord(char): "□" if ord("□") in default else "?" for char in missing})


@cache
def _glyphs(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # removed since Matplotlib listed it, or not scalable
        return frozenset()


@cache
def _families() -> dict[str, str]:
    """The file of each installed family's regular face."""
    manager = font_manager.fontManager
    # Matplotlib lists the fonts once, when first run, and so misses any that were installed later.
    for path in sorted(set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    return {
        font.name: font.fname
        for font in manager.ttflist
        if font.style == "normal" and font.weight in (400, "normal", "regular")
        if not re.search("Last ?Resort|Color Emoji|^cm|^STIX", font.name)
    }


@cache
def _family_with(char: str) -> str | None:
    """An installed family that has a glyph: one already in use, then a preferred one, then any."""
    families = _families()
    for name in dict.fromkeys([*_fallbacks, *_PREFERRED_FONTS, *sorted(families)]):
        if name in families and ord(char) in _glyphs(families[name]):
            return name
    return None
