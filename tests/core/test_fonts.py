"""Names in scripts that Matplotlib's own font lacks. The test builds the font that it installs."""

import io
import warnings

import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, rcParams

from bncredit._core import plotting
from bncredit._core.graph_drawing import draw_graph
from bncredit._core.plotting import draw_heatmap, new_figure
from bncredit._core.warnings import collect_warnings

NAMES = ["中国 Bank", "トヨタ"]


@pytest.fixture
def installed(monkeypatch):
    """The system's font files: none at first, and none known to Matplotlib's cached list."""
    manager, files = font_manager.fontManager, []
    monkeypatch.setattr(manager, "ttflist", [f for f in manager.ttflist if "mpl-data" in f.fname])
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: files)
    caches = plotting._families, plotting._letters, manager._findfont_cached
    for cache in caches:
        cache.cache_clear()
    yield files
    for cache in caches:
        cache.cache_clear()


def build_font(path, letters):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((450, 800))
    pen.lineTo((900, 0))
    pen.closePath()
    glyphs = dict.fromkeys([".notdef", "wedge"], pen.glyph())
    font = FontBuilder(1000)
    font.setupGlyphOrder(list(glyphs))
    font.setupCharacterMap(dict.fromkeys(map(ord, letters), "wedge"))
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": path.stem, "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(path)
    return str(path)


def bars():
    figure, ax = new_figure(3, 2)
    ax.barh(NAMES, [1, 2])
    return figure


def heatmap():
    figure, ax = new_figure(3, 2)
    draw_heatmap(ax, pd.DataFrame(1.0, NAMES, NAMES), NAMES[0])
    ax.plot([0, 1], label=NAMES[1])
    ax.legend()
    ax.set_title(NAMES[0], fontweight="bold")
    return figure


def graph():
    return draw_graph(NAMES, {(NAMES[0], NAMES[1]): {}})


def save(figure):
    figure.savefig(io.BytesIO(), format="png")


@pytest.mark.parametrize("plot", [bars, heatmap, graph])
def test_installed_fonts_are_used(plot, installed, tmp_path, caplog):
    (tmp_path / "broken.ttf").write_text("no font")
    installed.append(str(tmp_path / "broken.ttf"))
    installed.append(build_font(tmp_path / "Han.ttf", "中国ト"))
    installed.append(build_font(tmp_path / "Kana.ttf", "ヨタ"))
    before = list(rcParams["font.family"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Matplotlib warns of each character that it cannot draw
        save(plot())
    assert rcParams["font.family"] == before and caplog.messages == []


def test_without_a_font_one_warning_says_what_to_install(installed):
    with warnings.catch_warnings(record=True) as others, collect_warnings(forward=False) as found:
        warnings.simplefilter("always")
        save(bars())
    assert len(found) == 1 and "Noto Sans CJK" in str(found[0]) and others == []
