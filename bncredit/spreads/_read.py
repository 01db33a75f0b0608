"""Reading CDS spreads as vendors export them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from bncredit._checks import check_choice, list_names
from bncredit._display import format_value
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.spreads._contracts import Choice, choose, merge
from bncredit.spreads._labels import currency_of, tenor_of, tier_of
from bncredit.spreads._layout import Series
from bncredit.spreads._meaning import not_spreads
from bncredit.spreads._panel import Day, Panel
from bncredit.spreads._quality import WEEK, working_week
from bncredit.spreads._sources import read_sources
from bncredit.tables._calendar import NO_DAY
from bncredit.tables._dates import as_index
from bncredit.tables._load import Source
from bncredit.tables._options import Options, Sheets, make_options
from bncredit.tables._series import DUPLICATES, join_series

Spreads: TypeAlias = Source | Sequence[Source] | Panel
UNITS = {"bp": 1, "percent": 100, "fraction": 10_000}
_SPELLINGS = {"bps": "bp", "basis-points": "bp", "%": "percent", "pct": "percent"}
_SPELLINGS |= {"per-cent": "percent", "decimal": "fraction", "fractions": "fraction"}


def read_spreads(
    spreads: Spreads,
    *,
    start: Day = None,
    end: Day = None,
    issuers: str | Iterable[str] | None = None,
    sheet: Sheets = None,
    units: str | None = None,
    tenor: str | None = None,
    tier: str | None = None,
    currency: str | None = None,
    clause: str | None = None,
    field: str | None = None,
    duplicates: str = "error",
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
) -> Panel:
    """Read a file, a folder, a DataFrame or a list of them as one panel in basis points.

    Nothing is filled or cleaned. Where a name has several contracts, `tenor` (5Y), `tier`
    (senior), `currency` and `clause` (the most quoted) and `field` (mid) choose one. The other
    options settle what a file leaves open, and an error names the one that is needed: `sheet` (a
    name, a number from 1, several, or "all"), `units` ("bp", "percent" or "fraction"), `duplicates`
    ("first", "last" or "mean"), `decimal` ("point" or "comma"), `encoding` and `date_order` ("dmy",
    "mdy" or "ymd"). A Panel passes through, narrowed by `start`, `end` and `issuers`.
    """
    issuers = [issuers] if isinstance(issuers, str) else list(() if issuers is None else issuers)
    if not isinstance(spreads, Panel):
        if units is not None:
            units = check_choice("units", _SPELLINGS.get(str(units).lower(), units), UNITS)
        if tenor is not None and not tenor_of(str(tenor)):
            raise InputError(f"tenor must be a term such as 5Y or 6M; got {tenor!r}")
        wanted = {
            "tenor": tenor_of(str(tenor or "")),
            "tier": tier_of(tier or ""),
            "currency": currency_of(currency or ""),
            "clause": (clause or "").upper(),
            "field": (field or "").lower(),
        }
        check_choice("duplicates", duplicates, DUPLICATES)
        options = make_options(sheet, decimal, encoding, date_order)
        sources = list(spreads) if isinstance(spreads, list | tuple) else [spreads]
        if not sources:
            raise InputError("spreads must name at least one file or folder; got none")
        spreads = _read(sources, "spreads", options, wanted, units, duplicates, issuers)
    panel = spreads.select(issuers, start=start, end=end)
    if not issuers and (gone := [n for n in spreads.issuers if n not in panel.quotes]):
        warn(DataWarning(f"left out for having no quotes in the period: {list_names(gone)}"))
    return panel


def read_index(source: Source) -> Panel:
    """A market index, whose unit does not matter unless a least size is set."""
    try:
        return _read([source], "market", Options(), {}, None, "error", [], strict=False)
    except InputError as error:
        if not re.search("--(field|tenor|duplicates)", str(error)):
            raise
        raise InputError(
            f"{error}. For that option to apply, give the file among the spreads, and the name "
            "of the index as --market"
        ) from None


def _read(
    sources: list,
    what: str,
    options: Options,
    wanted: dict[str, str],
    units: str | None,
    duplicates: str,
    issuers: list[str],
    strict: bool = True,
) -> Panel:
    """The panel, less any series that is no spread unless `issuers` are to be picked from it."""
    found, files = read_sources(sources, what, options, wanted)
    choices = choose(found, wanted, duplicates)
    others = not_spreads({choice.name: choice.quotes for choice in choices}) if strict else []
    factor = UNITS[units or _guess_units([c for c in choices if c.name not in others], strict)]

    def in_bp(series: Series) -> Series:
        if series.stated or factor == 1:
            return series
        return replace(series, values=np.round(series.values * factor, 10))

    labels = {choice.name: choice.quotes[0].text for choice in choices}
    aliases = {
        c.name: tuple(dict.fromkeys(a for s in c.quotes for a in (s.text, *s.aliases)))
        for c in choices
    }
    known = Panel(pd.DataFrame(columns=list(labels)), labels=labels, aliases=aliases)
    needed = set(known.match(issuers).values()) or set(labels).difference(others)
    columns = {}
    for choice in choices:
        try:
            columns[choice.name] = merge([in_bp(series) for series in choice.quotes], duplicates)
        except InputError as error:
            if choice.name in needed:
                raise
            warn(DataWarning(f"not among the chosen issuers, and so passed over: {error}"))
    choices = [choice for choice in choices if choice.name in columns]
    quotes = join_series(list(columns), list(columns.values()), f"the {what} panel")
    if (week := working_week(quotes.index)) != WEEK:
        warn(
            DataWarning(
                f"the dates run from {week[:3]} to {week[-3:]}, which is taken as the working "
                "week. If the market's is Mon to Fri, a change of time zone has moved them by a day"
            )
        )
    recovery = _recovery(choices, quotes, duplicates)
    panel = Panel(quotes, recovery, labels, aliases, tuple(files), _errors=_errors(choices))
    if issuers or not others:
        return panel
    warn(
        DataWarning(
            "left out as no spread, but an interest rate, an index or the like: "
            f"{list_names(labels[name] for name in others)}. To keep one, choose with --issuer"
        )
    )
    return panel.select(name for name in columns if name not in others)


def _errors(choices: list[Choice]) -> pd.DataFrame | None:
    cells = [(c.name, *cell) for c in choices for series in c.quotes for cell in series.errors]
    table = pd.DataFrame(cells, columns=["issuer", "date", "error"])
    table = table[table["date"] != NO_DAY]
    return table.assign(date=as_index(table["date"].to_numpy())) if len(table) else None


def _guess_units(choices: list[Choice], strict: bool) -> str:
    """The only unit in which the typical quote is a likely spread."""
    bare = [s.values[s.values > 0] for c in choices for s in c.quotes if not s.stated]
    levels = [np.median(values) for values in bare if len(values)]
    level = float(np.median(levels)) if levels else 100.0
    if level >= 20:
        return "bp"
    units = "bp" if level >= 5 else "percent" if 0.25 <= level <= 3 else "fraction"
    if units == "fraction" and not 0.0002 <= level <= 0.06:
        if not strict:
            return "bp"
        readings = [
            f"--units {name} makes it {format_value(level * factor)} bp"
            for name, factor in UNITS.items()
        ]
        raise InputError(
            f"the unit of the spreads is unclear, as the typical quote is {level:.3g}: "
            + ", ".join(readings)
        )
    warn(
        DataWarning(
            f"the file gives no unit and the typical quote is {level:.3g}, which was read as "
            f"{level * UNITS[units]:.4g} bp (--units {units}); set --units if that is wrong"
        )
    )
    return units


def _recovery(choices: list[Choice], quotes: pd.DataFrame, duplicates: str) -> pd.DataFrame | None:
    columns, invalid = {}, []
    for choice in choices:
        if not choice.recovery:
            continue
        pieces = []
        for series in choice.recovery:
            divisor = 10_000 if series.stated else 100 if np.nanmedian(series.values) > 1 else 1
            rates = series.values / divisor
            if (bad := (rates < 0) | (rates >= 1)).any():
                invalid.append(choice.name)
            pieces.append(replace(series, values=np.where(bad, np.nan, rates)))
        # Each tenor may carry its own copy of the rate.
        columns[choice.name] = merge(pieces, "mean" if duplicates == "error" else duplicates)
    if invalid:
        names = list_names(dict.fromkeys(invalid))
        warn(DataWarning(f"recovery rates below 0, or of 100% or more, were ignored for {names}"))
    if not columns:
        return None
    return join_series(list(columns), list(columns.values()), "recovery").reindex_like(quotes)
