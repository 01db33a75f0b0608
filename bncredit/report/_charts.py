"""The report's pictures as inline SVG, with values on hover. They take plain tables and numbers.

Marks are placed in per cent of their box, and labels are ordinary text, so that a chart fits any
width and stays readable.
"""

import math
import textwrap
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache

import numpy as np
import pandas as pd
from markupsafe import Markup, escape
from numpy.typing import ArrayLike, NDArray

from bncredit._core.checks import counted
from bncredit._core.display import COLOURS, GREY, format_level, format_value
from bncredit._core.graph_layout import place_nodes, route_arc, trim_arc

MOST_ROWS = 60
_UNITS = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k"))
_DASHES = ("none", "7 3", "7 3 1 3", "2 3", "9 2 2 2 2 2")
_INK = "#1d2329"
# Brewer's YlOrBr, as in the plots. Loading Matplotlib for it would double the report's time.
_RAMP = "ffffe5 fff7bc fee391 fec44f fe9929 ec7014 cc4c02 993404 662506"
_TAIL_POINTS = 240
_INCH, _FONT, _LINE = 96, 12, 14  # in pixels
_GAP = np.array([0.3, 0.28])  # between boxes, in inches


def amount(value: float, error: float = 0.0) -> str:
    """Money such as 1.27bn: at most three digits, and none below the first digit of its error."""
    if not math.isfinite(value):
        return ""
    if value == 0:
        return "0"
    first = math.floor(math.log10(abs(value)))
    last = min(max(first - 2, math.floor(math.log10(error)) if error > 0 else first - 2), first)
    rounded = round(abs(value), -last)
    if rounded >= 10.0 ** (first + 1):
        last = max(last, first - 1)
    size, unit = next(((size, unit) for size, unit in _UNITS if rounded >= size), (1, ""))
    decimals = max(round(math.log10(size)) - last, 0)
    return f"{'−' * int(value < 0)}{rounded / size:,.{decimals}f}{unit}"


def amount_range(lower: float, upper: float, error: float = 0.0) -> str:
    """Two amounts, or one where the digits that they support cannot tell them apart."""
    low, high = amount(lower, error), amount(upper, error)
    return f"about {low}" if low == high else f"{low} to {high}"


@cache
def shades() -> list[tuple[str, str]]:
    """For each per cent from 0 to 100, a fill and the colour of text on it."""
    ramp = np.array(list(bytes.fromhex(_RAMP))).reshape(-1, 3)
    places, stops = np.linspace(0, 0.85, 101), np.linspace(0, 1, len(ramp))
    fills = np.column_stack([np.interp(places, stops, part) for part in ramp.T]).round()
    light = (fills / 255) ** 2.2 @ (0.2126, 0.7152, 0.0722) > 0.18
    pairs = zip(fills.astype(np.uint8), light, strict=True)
    return [(f"#{fill.tobytes().hex()}", "#000" if on else "#fff") for fill, on in pairs]


class NetworkPicture:
    """A network laid out once, to be coloured many times. The script clones it for its panel."""

    def __init__(
        self, key: str, issuers: Sequence[str], links: pd.DataFrame, book_names: Mapping[str, str]
    ) -> None:
        self.key, self.issuers = key, issuers
        self.names = names = [book_names.get(name, name) for name in issuers]
        self.labels = [textwrap.wrap(name, 14, max_lines=3, placeholder="…") for name in names]
        sizes = [(max(map(_width, [*own, "default 100%"])), len(own) + 2) for own in self.labels]
        half = (np.array(sizes) * (_FONT, _LINE) + (12, 8)) / 2 / _INCH
        place = {name: number for number, name in enumerate(issuers)}
        pairs = [(place[a], place[b]) for a, b in zip(links["from"], links["to"], strict=True)]
        centres = place_nodes(len(issuers), pairs, 2 * half.max(axis=0) + _GAP) * (1, -1)
        reach, arcs = [centres - half, centres + half], []
        for (a, b), strength in zip(pairs, links["strength"], strict=True):
            points = route_arc(centres, half, a, b, twin=False)
            reach.append(np.array([0.25, 0.5, 0.25]) @ points)
            curve = trim_arc(points, half[a], half[b] + 0.07).ravel() * _INCH
            found = "" if np.isnan(strength) else f", in {strength:.0%} of replicates"
            arcs.append(
                _tag(
                    "path",
                    _tag("title", f"{names[a]} → {names[b]}{found}"),
                    d="M{:.0f} {:.0f}Q{:.0f} {:.0f} {:.0f} {:.0f}".format(*curve),
                    stroke_width=0.5 + 2 * strength**2 if found else 1.3,
                )
            )
        self.arcs = _tag("g", *arcs, class_="arcs")
        self.centres, self.half = (centres * _INCH).round(), (half * _INCH).round()
        extent = np.vstack(reach) * _INCH
        self.corner, self.size = extent.min(axis=0) - 8, np.ptp(extent, axis=0) + 16

    def draw(self, values: Iterable[float], marks: Mapping[str, str]) -> Markup:
        """Each issuer shaded by its probability, or as its mark says: default or calm."""
        boxes, colours = [], shades()
        parts = zip(self.labels, self.centres, self.half, values, strict=True)
        for name, title, (label, (x, y), (across, down), value) in zip(
            self.issuers, self.names, parts, strict=True
        ):
            state, known = marks.get(name, ""), math.isfinite(value)
            fill, ink = colours[round(100 * value)] if known else ("#f1f3f4", "#000")
            top = _LINE * (-0.2 - len(label) / 2)
            lines = [_tag("text", line, y=top + _LINE * n) for n, line in enumerate(label)]
            note, aside = (state, "") if state or not known else (f"{value:.0%}", "spread jump")
            boxes.append(
                _tag(
                    "g",
                    _tag("title", f"{title}: {state or f'{value:.1%}' * known}"),
                    _tag("rect", x=-across, y=-down, width=2 * across, height=2 * down, fill=fill),
                    *lines,
                    _tag("text", note, y=top + _LINE * len(label), class_="value"),
                    _tag("text", aside, y=top + _LINE * (len(label) + 1), class_="aside"),
                    class_="node",
                    data_node=name,
                    data_state=state,
                    fill=ink,
                    transform=f"translate({x:.0f} {y:.0f})",
                )
            )
        return _tag(
            "svg",
            self.arcs,
            _tag("g", class_="flows"),
            *boxes,
            class_="network",
            role="img",
            aria_label="The network",
            data_network=self.key,
            viewBox=" ".join(f"{number:.0f}" for number in (*self.corner, *self.size)),
            style=f"--width:{self.size[0]:.0f}px",
        )


def gammas(table: pd.DataFrame, confidence: float, models: Sequence[str]) -> Markup:
    """A row for each pair, and a mark for each estimator, in its colour among `models`."""
    names = list(table["estimator"].unique())
    shown = _largest(table[table["estimator"] == names[0]])
    pairs, rows = table.groupby(["source", "issuer"]), []
    for source, issuer in zip(shown["source"], shown["issuer"], strict=True):
        marks = []
        for one in pairs.get_group((source, issuer)).itertuples():
            y, place = 8 + 9 * names.index(one.estimator), models.index(one.estimator)
            text, parts = f"{one.estimator}: {one.gamma:.3f}", [_mark(place, one.gamma, y)]
            if not pd.isna(one.lower):
                text += f" ({one.lower:.2f} to {one.upper:.2f}), baseline {one.baseline:.2f}"
                parts += [_span(one.lower, one.upper, y), _mark("cross", one.baseline, y)]
            marks.append(_tag("g", _tag("title", text), *parts, color=_colour(place)))
        rows.append((f"{issuer} given {source}", marks))
    keys = [_key(name, _mark(models.index(name), 0.5, 6), models.index(name)) for name in names]
    if table["lower"].notna().any():
        keys.append(_key(f"{format_level(confidence)} interval", _span(0, 1, 6)))
        keys.append(_key("no-link baseline", _mark("cross", 0.5, 6)))
    return _rows(rows, 7 + 9 * len(names), {x / 5: f"{x / 5:g}" for x in range(6)}, keys)


def split(table: pd.DataFrame) -> Markup:
    """A bar for each pair: its gamma's three parts, one after another."""
    parts = {
        "baseline": ("Baseline: any day", "#bfc4c9"),
        "market": ("The common market", COLOURS[0]),
        "direct": ("Direct links", COLOURS[4]),
    }
    rows = []
    for one in _largest(table).to_dict("records"):
        bars, left = [], 0.0
        for part, (name, colour) in parts.items():
            text = f"{name}: {round(one[part], 3) + 0.0:.3f} of {one['gamma']:.3f}"
            bars.append(_bar(left, left + one[part], 4, 14, colour, text))
            left += one[part]
        rows.append((f"{one['issuer']} given {one['source']}", bars))
    keys = [_key(name, _bar(0, 1, 1, 10, colour, name)) for name, colour in parts.values()]
    return _rows(rows, 22, {x / 5: f"{x / 5:g}" for x in range(6)}, keys)


def contributions(
    table: pd.DataFrame, most: int, shown: Sequence[str], models: Sequence[str]
) -> Markup:
    """The largest contributions by issuer, with their 95% intervals.

    Each of the `shown` has a bar, in its colour among `models`.
    """
    table = table[table["model"].isin(shown)]
    sizes = table["value"].abs().groupby(table["issuer"], sort=False).max()
    issuers = sizes.sort_values(ascending=False, kind="stable").index[:most]
    table = table[table["issuer"].isin(issuers)].fillna({"std_error": 0})
    ends = table["value"].to_numpy() + np.outer((-1.96, 1.96), table["std_error"])
    low, width, ticks = _money_axis(min(table["value"].min(), 0), max(ends.max(), 0))
    rows = []
    for issuer in issuers:
        marks = []
        for one in table[table["issuer"] == issuer].itertuples():
            place, noise = models.index(one.model), 1.96 * one.std_error
            zero, end, *span = np.clip(
                (np.array([0, one.value, one.value - noise, one.value + noise]) - low) / width, 0, 1
            )
            text = f"{one.model}: {format_value(one.value)} ± {format_value(one.std_error)}"
            y = 8 + 10 * shown.index(one.model)
            marks.append(_bar(zero, end, y - 4.5, 9, _colour(place), text))
            marks += [_span(span[0], span[1], y), _mark(place, end, y)]
        rows.append((issuer, marks))
    # Shapes too, since some of the colours are close to a colour-blind eye.
    keys = [
        _key(name, _bar(0, 0.8, 1, 10, _colour(place), name) + _mark(place, 0.8, 6))
        for name, place in zip(shown, map(models.index, shown), strict=True)
    ]
    keys.append(_key("95% interval", _span(0, 1, 6)))
    return _rows(rows, 6 + 10 * len(shown), ticks, keys)


def tails(curves: Mapping[str, pd.Series], levels: Sequence[float]) -> Markup:
    """Each model's probability of a larger loss, on a logarithmic scale."""
    # Above its first point a tail is a vertical line, or was not kept.
    kept = max(*(curve.iloc[0] for curve in curves.values()), 2 * (1 - levels[0]))
    top, bottom = min(max(10 * (1 - levels[0]), 0.1), 1, kept), (1 - levels[-1]) / 4
    shares = np.geomspace(top, bottom, _TAIL_POINTS)
    losses = {
        name: curve.index.to_numpy()[np.searchsorted(-curve.to_numpy(), -shares).clip(max=last)]
        for name, curve in curves.items()
        for last in [len(curve) - 1]
    }
    every = np.array(list(losses.values()))
    low, width, ticks = _money_axis(min(every.min(), 0), every.max())
    lines, keys = [], []
    for place, (name, values) in enumerate(losses.items()):
        style = {"stroke": _colour(place), "stroke_dasharray": _DASHES[place % len(_DASHES)]}
        path = _path(1000 * (values - low) / width, np.arange(_TAIL_POINTS))
        lines.append(_tag("path", d=path, stroke_width=2, **style))
        keys.append(_key(name, _tag("path", d="M0 6h26", stroke_width=2, **style)))
    for row in range(0, _TAIL_POINTS, 6):
        text = [f"Exceeded once in {1 / shares[row]:,.0f}:"]
        text += [f"{name} {amount(values[row])}" for name, values in losses.items()]
        hint = _tag("title", "\n".join(text))
        lines.append(_tag("rect", hint, y=row - 3, width=1000, height=6, class_="hover"))
    guides = []
    for level in levels:
        y = _share(math.log(top / (1 - level)) / math.log(top / bottom))
        guides.append(_tag("line", x2="100%", y1=y, y2=y, class_="grid"))
        guides.append(_tag("text", format_level(1 - level), x=-6, y=y, dy=4, text_anchor="end"))
        label = f"{format_level(level)} VaR"
        guides.append(_tag("text", label, x="100%", y=y, dy=-4, text_anchor="end"))
    plot = _tag(
        "svg", *_grid(ticks), *guides, _stretched(lines, 1000, _TAIL_POINTS - 1), height=320
    )
    return _legend(keys) + _tag("div", plot, _axis(ticks), class_="chart tails")


def spreads(quotes: pd.DataFrame, drawups: pd.DataFrame) -> Markup:
    """A small chart for each issuer, on its own scale. Days without a quote are shaded."""
    days = (quotes.index - quotes.index[0]).days.to_numpy()
    last, charts = max(days[-1], 1), []
    dates = {0.0: format_value(quotes.index[0]), 1.0: format_value(quotes.index[-1])}
    for name, column in quotes.items():
        values, known = column.to_numpy(float), column.dropna()
        low, high = known.min(), known.max()
        heights = np.rint(196 - 192 * (values - low) / (high - low or 1))
        gaps = np.ma.masked_invalid(values)
        parts = [
            _tag("rect", x=start, width=end - start, height=200, class_="gap")
            for gap in np.ma.clump_masked(gaps)
            for start, end in [(days[gap.start], days[min(gap.stop, len(days) - 1)])]
        ]
        line = "".join(_path(days[run], heights[run]) for run in np.ma.clump_unmasked(gaps))
        marked = quotes.index.isin(drawups.index[drawups[name] == 1])
        starts = zip(days[marked], heights[marked], strict=True)
        dots = "".join(f"M{x} {y:.0f}h.01" for x, y in starts if np.isfinite(y))
        parts += [_tag("path", d=line, class_="quotes"), _tag("path", d=dots, class_="drawups")]
        hint = "\n".join(
            f"{word} {format_value(known[day])} bp on {format_value(day)}"
            for word, day in (
                (("Lowest", known.idxmin()), ("Highest", known.idxmax()), ("Last", known.index[-1]))
                if len(known)
                else ()
            )
        )
        note = f" {counted(int(marked.sum()), 'drawup')}, {low:,.0f} to {high:,.0f} bp"
        heading = _tag("p", _tag("strong", name), note)
        plot = _tag("svg", _stretched(parts, last, 200), height=76)
        charts.append(_tag("div", heading, plot, _axis(dates), title=hint))
    keys = [
        _key("start of a drawup", _tag("path", d="M13 6h.01", class_="drawups")),
        _key("no usable quote", _tag("rect", width=26, height=12, class_="gap")),
    ]
    return _legend(keys) + _tag("div", *charts, class_="chart multiples")


def drawups(table: pd.DataFrame) -> Markup:
    """A row for each issuer with a tick at each drawup, for events that have no spreads."""
    rows = []
    for name, column in table.items():
        ticks = _tag(
            "path", d="".join(f"M{x} 1v8" for x in np.flatnonzero(column == 1)), stroke=GREY
        )
        rows.append((str(name), [_stretched([ticks], max(len(table) - 1, 1), 10)]))
    return _rows(rows, 18, {0: format_value(table.index[0]), 1: format_value(table.index[-1])}, [])


def _tag(tag: str, *content: object, **attributes: object) -> Markup:
    """An element. Whatever is not yet markup is escaped."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(_brief(value))}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{tag}{written}>{''.join(map(escape, content))}</{tag}>")


def _brief(value: object) -> object:
    return f"{round(value, 1):g}" if isinstance(value, float) else value


def _width(text: str) -> float:
    """In ems, on the generous side, since the reader's font is not known."""
    wide = sum(unicodedata.east_asian_width(letter) in "WF" or letter in "MWmw" for letter in text)
    return 0.56 * len(text) + 0.14 * sum(map(str.isupper, text)) + 0.44 * wide


def _share(x: float) -> str:
    return f"{100 * x:.2f}%"


def _colour(place: int) -> str:
    return COLOURS[place % len(COLOURS)]


def _largest(pairs: pd.DataFrame) -> pd.DataFrame:
    return pairs.nlargest(MOST_ROWS, "gamma").sort_values("source", kind="stable")


def _mark(shape: int | str, x: float, y: float) -> Markup:
    """One of the shapes that the page defines."""
    name = shape if isinstance(shape, str) else shape % 5
    return _tag("use", href=f"#shape-{name}", x=_share(x), y=y)


def _span(start: float, end: float, y: float) -> Markup:
    return _tag("line", x1=_share(start), x2=_share(end), y1=y, y2=y, stroke="currentColor")


def _bar(start: float, end: float, y: float, height: float, colour: str, text: str) -> Markup:
    x, width = _share(min(start, end)), _share(abs(end - start))
    return _tag("rect", _tag("title", text), x=x, y=y, width=width, height=height, fill=colour)


def _path(x: ArrayLike, y: ArrayLike) -> str:
    points: NDArray = np.rint(np.column_stack([x, y])).astype(int)
    steps = " ".join(map(str, np.diff(points, axis=0).ravel().tolist())).replace(" -", "-")
    return f"M{points[0, 0]} {points[0, 1]}l{steps or '0 0'}"


def _stretched(parts: Iterable[Markup], width: float, height: float) -> Markup:
    box = f"0 0 {width} {height}"
    return _tag("svg", *parts, viewBox=box, preserveAspectRatio="none", class_="stretched")


def _money_axis(low: float, high: float) -> tuple[float, float, dict[float, str]]:
    """Where the axis starts, its length, and its labels by their share of it."""
    high = high if high > low else low + 1
    steps = np.array([1, 2, 5, 10]) * 10.0 ** math.floor(math.log10((high - low) / 5))
    step = steps[np.argmax(steps >= (high - low) / 5)]
    ticks = step * np.arange(math.floor(low / step), math.ceil(high / step) + 1)
    width = ticks[-1] - ticks[0]
    labels = {(x - ticks[0]) / width: amount(x, 1.001 * (ticks[1] - ticks[0])) for x in ticks}
    return ticks[0], width, labels


def _grid(ticks: Collection[float]) -> list[Markup]:
    return [_tag("line", x1=_share(x), x2=_share(x), y2="100%", class_="grid") for x in ticks]


def _axis(ticks: Mapping[float, str]) -> Markup:
    labels = [_tag("text", text, x=_share(x), y=14) for x, text in ticks.items()]
    return _tag("svg", *labels, height=20, class_="axis")


def _key(text: str, sample: Markup, place: int | None = None) -> Markup:
    colour = _INK if place is None else _colour(place)
    return _tag("span", _tag("svg", sample, width=26, height=12, color=colour), " ", text)


def _legend(keys: Iterable[Markup]) -> Markup:
    return _tag("p", *keys, class_="legend")


def _rows(
    rows: Iterable[tuple[str, list[Markup]]],
    height: int,
    ticks: Mapping[float, str],
    keys: Iterable[Markup],
) -> Markup:
    lines = [
        _tag("div", _tag("span", label), _tag("svg", *_grid(ticks), *marks, height=height))
        for label, marks in rows
    ]
    foot = _tag("div", _tag("span"), _axis(ticks))
    return _legend(keys) + _tag("div", *lines, foot, class_="chart rows")
