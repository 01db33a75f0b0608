"""Figures, colours, labels and fonts. This loads Matplotlib, so import it on use."""

from __future__ import annotations

import io
import logging
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bncredit._core.checks import list_names
from bncredit._core.display import COLOURS as COLOURS
from bncredit._core.display import GREY as GREY
from bncredit._core.display import format_value
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning

# Lines and markers differ as well as colours, so that series survive a grey print.
LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
SEQUENTIAL = "YlOrBr"
DIVERGING = "RdBu_r"
# The usual sans-serif faces of Linux, Windows and macOS are tried before any other.
_PREFERRED = ("Noto Sans CJK", "Microsoft YaHei", "Yu Gothic", "PingFang", "Hiragino Sans")


class _Figure(Figure):
    """A figure outside pyplot's global state that still shows itself in Jupyter."""

    _reported = False

    def fit_fonts(self) -> None:
        """Find fonts for the users' names. Whatever measures or draws text calls this first."""
        for ax in self.axes:
            for axis in (ax.xaxis, ax.yaxis):
                if axis.units is not None:
                    axis.get_majorticklabels()  # categories become text only on demand
        if (missing := fit_fonts(self.findobj(Text))) and not self._reported:
            self._reported = True
            report_missing(missing)

    def draw(self, renderer: Any) -> None:
        self.fit_fonts()
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


class _Layout(ConstrainedLayoutEngine):
    def execute(self, fig: Any) -> Any:
        fig.fit_fonts()
        return super().execute(fig)


def new_figure(
    width: float = 8, height: float = 4.5, rows: int = 1, columns: int = 1, **grid: Any
) -> tuple[Figure, Any]:
    """A figure, in inches, and its axes as `Figure.subplots` returns them."""
    figure = _Figure(figsize=(width, height), layout=_Layout())
    FigureCanvasAgg(figure)
    axes = figure.subplots(rows, columns, **grid)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_axisbelow(True)
        ax.tick_params(labelsize=9)
    return figure, axes


def plain(text: object) -> str:
    """A user's text as a label: no mathematics between `$`, no hiding from a legend by `_`."""
    label = str(text).replace("$", r"\$")
    return " " + label if label.startswith("_") else label


def short(text: object, width: int = 32) -> str:
    """`plain`, cut to at most `width` characters."""
    label = str(text)
    return plain(label if len(label) <= width else label[: width - 1] + "…")


def series_style(position: int) -> dict[str, Any]:
    """The colour and dashes of a plot's n-th line."""
    return {"color": COLOURS[position % len(COLOURS)], "linestyle": LINES[position % len(LINES)]}


def money_axis(axis: Axis) -> None:
    """Label a linear axis with thousands separators, sparsely enough for long numbers."""
    axis.set_major_locator(MaxNLocator(5))
    axis.set_major_formatter(FuncFormatter(lambda value, _: format_value(value)))


def draw_heatmap(
    ax: Axes,
    table: pd.DataFrame,
    label: str,
    low: float | None = None,
    high: float | None = None,
    colours: str = SEQUENTIAL,
) -> None:
    """Draw a labelled matrix and its colour bar. An axis is named if its names fit."""
    values = table.to_numpy(float)
    image = ax.imshow(
        values, cmap=colours, vmin=low, vmax=high, aspect="auto", interpolation="nearest"
    )
    for axis, names, points in (
        (ax.xaxis, table.columns, 0.7 * ax.bbox.width * 72 / ax.figure.dpi),
        (ax.yaxis, table.index, 0.8 * ax.bbox.height * 72 / ax.figure.dpi),
    ):
        size = min(9.0, points / max(len(names), 1))
        if size >= 4.5:
            turn = 90 if axis is ax.xaxis else 0
            labels = [plain(name) for name in names]
            axis.set_ticks(np.arange(len(names)), labels, fontsize=size, rotation=turn)
        else:
            axis.set_ticks([])
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.7)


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
