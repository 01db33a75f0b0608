"""Installed fonts for the names that Matplotlib's own cannot draw, such as Chinese and Japanese."""

import logging
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, lru_cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from bncredit._checks import list_names
from bncredit._warn import warn
from bncredit.errors import DataWarning

# The usual sans-serif faces of Linux, Windows and macOS are tried before any other.
_PREFERRED = ("Noto Sans CJK", "Microsoft YaHei", "Yu Gothic", "PingFang", "Hiragino Sans")


def fit_fonts(texts: Iterable[Text]) -> set[str]:
    """Give each text fallback fonts for what its own lack. Return the characters that none has."""
    missing: set[str] = set()
    for text in texts:
        if text.get_text().isascii():
            continue
        families = list(text.get_fontfamily())
        lacking = {letter for letter in text.get_text() if letter.isprintable()}
        for family in families:
            lacking -= _letters(family)
        while lacking and (best := _widest(lacking)):
            families.append(best)
            _accept_any_weight(best)
            lacking -= _letters(best)
        text.set_fontfamily(families)
        missing |= lacking
    return missing


def report_missing(letters: set[str]) -> None:
    """Say what to install, in place of Matplotlib's warning for each character."""
    warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from", UserWarning, r"bncredit\.")
    warn(
        DataWarning(
            f"no installed font has {list_names(sorted(letters), 3)}, so plots show boxes for "
            "them. Install a font that does; for Chinese, Japanese and Korean, Noto Sans CJK "
            "(`apt install fonts-noto-cjk`)"
        )
    )


def _widest(letters: set[str]) -> str | None:
    """The first family that has all of `letters`, or else the one that has most."""
    best, most = None, 0
    for family in _families():
        if (count := len(letters & _letters(family))) > most:
            best, most = family, count
            if most == len(letters):
                break
    return best


@cache
def _accept_any_weight(family: str) -> None:
    """Many such fonts come in one weight, which Matplotlib would log for each size of text."""
    noise = re.compile(rf"Failed to find font weight \S+ for {re.escape(family)},")
    logging.getLogger(font_manager.__name__).addFilter(lambda r: not noise.search(r.getMessage()))


@cache
def _families() -> list[str]:
    manager = font_manager.fontManager
    # Matplotlib lists the system's fonts once, and so misses any that were installed since.
    for path in sorted(set(font_manager.findSystemFonts()) - {f.fname for f in manager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    # Last Resort has a box for every character, and the TeX fonts put symbols in letters' places.
    names = {f.name for f in manager.ttflist if f.style == "normal"}
    usable = (n for n in names if not n.startswith((".", "Last", "cm", "STIXNonUnicode")))
    return sorted(usable, key=lambda name: (not name.startswith(_PREFERRED), name))


@lru_cache(maxsize=1024)
def _letters(family: str) -> frozenset[str]:
    manager = font_manager.fontManager
    # `findfont` logs a complaint about each family that has no normal weight.
    faces = [face for face in manager.ttflist if face.name == family and face.style == "normal"]
    try:
        path = (
            faces[0].fname
            if faces
            else manager.findfont(font_manager.FontProperties(family=[family]))
        )
        return frozenset(map(chr, FT2Font(path).get_charmap()))
    except (OSError, RuntimeError, ValueError):
        return frozenset()
