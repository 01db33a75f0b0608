"""Reading CDS spreads as vendors export them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from bncredit._core import limits
from bncredit._core.checks import as_list, check_choice, counted, file_key, list_names, name_key
from bncredit._core.display import format_value
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.spreads._columns import Header, Series, not_spreads
from bncredit.spreads._contracts import Choice, choose, merge
from bncredit.spreads._labels import Label, currency_of, file_label, parse_label, tenor_of, tier_of
from bncredit.spreads._layouts import read_sheet
from bncredit.spreads._panel import Day, Panel
from bncredit.spreads._quality import WEEK, working_week
from bncredit.tables.internal import (
    DUPLICATES,
    NO_DAY,
    Grid,
    Options,
    Sheets,
    Source,
    WrongTable,
    as_index,
    find_dated,
    fitting_sheets,
    header_key,
    join_series,
    load,
    make_options,
    options_in_force,
    pick_sheets,
)

Spreads: TypeAlias = Source | Sequence[Source] | Panel
UNITS = {"bp": 1, "percent": 100, "fraction": 10_000}
_SPELLINGS = {"bps": "bp", "basis-points": "bp", "%": "percent", "pct": "percent"}
_TABLE_FILE = re.compile(
    r"(?i)(?!readme|licen[sc]e).*\.(csv|tsv|txt|tab|dat|prn|xls[xmb]?|ods|parquet|pq|gz|zip)"
)
_SIDE = re.compile(r"(?:cds)?(?:bid|ask|offer|mid|recovery|recoveries)(?:rate|spread|price)?s?")
_ABOUT = re.compile(r"(5y)?(cds|spreads?|cdsspreads?|oas|asw|zspreads?)(5y|data|quotes)?")
_DEFAULT_SHEET = re.compile(r"(?i)(sheet|tabelle|feuil|hoja|foglio|planilha|blad|table|data) ?\d*")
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
    """Read spreads in any layout as one panel in basis points. Nothing is filled or cleaned.

    The options from `sheet` on settle what a file leaves open, and an error names the one that is
    needed.

    Parameters
    ----------
    spreads
        A file, a folder, a DataFrame or a list of them. A Panel passes through, narrowed by
        `start`, `end` and `issuers`.
    start, end, issuers
        The first and last dates, and the names, to keep.
    sheet
        A name, a number from 1, several, or "all".
    units
        "bp", "percent" or "fraction".
    tenor, tier, currency, clause, field
        Choose among a name's contracts. By default 5Y, senior, the most quoted currency and clause,
        and mid.
    duplicates
        Which of two different quotes for a day to take: "first", "last" or "mean".
    decimal, encoding, date_order
        As for `bncredit.tables.reading`.

    Returns
    -------
    Panel
        Date x issuer quotes, with any recovery rates.

    Notes
    -----
    A name with just one other tenor or tier keeps that, with a warning. A clause continues into its
    2014 version: CR into CR14. The quote is the mid of the best measure, else its spread, its last,
    or the mean of bid and ask. From best to worst, the measures are a CDS or plain spread,
    Z-spread, OAS, ASW, other bond spreads (G, I, T, discount margin), and a price or PX_LAST, which
    some vendors use for a CDS spread. Where others have a spread, an issuer with only a price is
    left out and named.

    In a wide table every column of numbers is an issuer, except a recovery rate (a fraction or per
    cent), an average, and a known interest rate or share index that `issuers` does not name. RF or
    UST may be a ticker, and is left out only if its level or unit is unlike the others'. A word
    among quotes is missing, with a warning, and a quote without a date is an error.

    Sheets are joined unasked if they are one for each name, tenor, tier, field or period. One
    called CDS or Spreads is preferred. Subfolders, and files in a folder that hold no time series,
    are skipped and named. Files whose names differ only by a year or a date are parts of one
    issuer. A file for each day must hold the date in its rows.

    Without a stated unit, the typical quote of all files (the median of the issuers' medians)
    decides. From 20 it is basis points. With a warning, 5 to 20 is basis points, 0.25 to 3 per
    cent, and 0.0002 to 0.06 a fraction. Any other is an error that asks for `units`.

    Examples
    --------
    >>> from bncredit.spreads import read_spreads
    >>> panel = read_spreads("data/spreads.csv", issuers=["Ruritania", "Snark Oil"])
    >>> panel.quotes.iloc[0].to_dict()
    {'Ruritania': 98.0, 'Snark Oil': 122.0}
    """
    issuers = [] if issuers is None else as_list(issuers)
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
        given = {"sheet": list(options.sheets), "units": units, "tenor": tenor, "tier": tier}
        given |= {"currency": currency, "clause": clause, "field": field, "decimal": decimal}
        given |= {"encoding": encoding, "date_order": date_order}
        given["duplicates"] = None if duplicates == "error" else duplicates
        spreads = replace(
            spreads,
            _sources=tuple(sources),
            _options={name: value for name, value in given.items() if value},
            _reading=tuple(options_in_force()),
        )
    panel = spreads.select(issuers, start=start, end=end)
    if not issuers and (gone := [n for n in spreads.issuers if n not in panel.quotes]):
        warn(DataWarning(f"left out for having no quotes in the period: {list_names(gone)}"))
    return panel


def read_index(source: Source) -> Panel:
    """A market index, whose unit does not matter unless a least size is set."""
    try:
        return _read([source], "market", Options(), {}, None, "error", [], strict=False)
    except InputError as error:
        if not re.search("`(field|tenor|duplicates)", str(error)):
            raise
        raise InputError(
            f"{error}. For that option to apply, give the file among the spreads, and the name "
            "of the index as `market`"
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
            f"{list_names(labels[name] for name in others)}. To keep one, choose with `issuers`"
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
            f'`units="{name}"` makes it {format_value(level * factor)} bp'
            for name, factor in UNITS.items()
        ]
        raise InputError(
            f"the unit of the spreads is unclear, as the typical quote is {level:.3g}: "
            + ", ".join(readings)
        )
    warn(
        DataWarning(
            f"the file gives no unit and the typical quote is {level:.3g}, which was read as "
            f'{level * UNITS[units]:.4g} bp (`units="{units}"`); set `units` if that is wrong'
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


def read_sources(
    sources: Sequence[Source], what: str, options: Options, wanted: dict[str, str]
) -> tuple[list[Series], list[Path]]:
    """The series of every source, and the files that gave them."""
    found: list[tuple[str, list[Series]]] = []
    files: dict[object, Path] = {}
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            default = getattr(source, "name", None) if isinstance(source, pd.Series) else None
            if isinstance(source, pd.Series):
                source = source.rename(what if default is None else default)
            found.append(
                ("", _read_source(load(source, what, options), str(default or what), wanted))
            )
            continue
        path = Path(source).expanduser()
        skipped, before = [], len(files)
        for file in folder_files(path) if path.is_dir() else [path]:
            if file_key(file) in files:
                continue
            try:
                stem = re.sub(r"(?i)\.(csv|tsv|txt)$", "", file.stem)
                found.append((stem, _read_source(load(file, what, options), stem, wanted)))
                files[file_key(file)] = file
            except WrongTable as error:
                if file == path:
                    raise
                skipped.append(str(error))
        if skipped and len(files) == before:
            raise InputError(f"no file in {path} holds spreads: {'; '.join(skipped[:3])}")
        for reason in skipped:
            warn(DataWarning(f"a file in {path.name} was skipped: {reason}"))
    return _name_after_files(found), list(files.values())


def _name_after_files(found: list[tuple[str, list[Series]]]) -> list[Series]:
    """A file's only series also goes by the file's name, and by that alone if its header is a
    word of the user's own for a spread, which other files use for other quotes."""
    alone: dict[str, list[tuple[str, list[Series]]]] = {}
    for stem, series in found:
        if stem and len(series) == 1 and series[0].named:
            alone.setdefault(name_key(series[0].label.name), []).append((stem, series))
    for group in alone.values():
        header = group[0][1][0]
        names = {name_key(file_label(stem).name) for stem, _ in group}
        rename = len(names) > 1 and _disagree([series[0] for _, series in group])
        if rename:
            warn(
                DataWarning(
                    f"{counted(len(group), 'file')} have different quotes under the header "
                    f"{header.text!r}, so each is named after its file"
                )
            )
        for stem, series in group:
            label = file_label(stem)
            if rename:
                series[0] = replace(series[0], label=label.over(series[0].label), text=stem)
            else:
                series[0] = replace(series[0], aliases=(*series[0].aliases, label.name))
    return [one for _, series in found for one in series]


def _disagree(group: list[Series]) -> bool:
    """Whether series of one contract have many days in common, and mostly differ on them."""
    if len({series.label for series in group}) > 1 or group[0].label.tenor:
        return False
    days = np.concatenate([series.days for series in group])
    quotes = pd.Series(np.concatenate([series.values for series in group])).groupby(days)
    shared = quotes.count() > 1
    return bool(shared.mean() > 0.2 and (quotes.nunique()[shared] > 1).mean() > 0.5)


def folder_files(path: Path) -> list[Path]:
    entries = sorted(entry for entry in path.iterdir() if not entry.name.startswith((".", "~$")))
    files = [entry for entry in entries if entry.is_file() and _TABLE_FILE.fullmatch(entry.name)]
    if not files:
        raise InputError(f"the folder {path} holds no CSV, TSV, Excel or Parquet file")
    limits.check_size(str(path), len(files), limits.DAYS, "files")
    limits.check_size(str(path), sum(f.stat().st_size for f in files), 10**10, "bytes")
    if others := sorted(entry.name for entry in set(entries) - set(files)):
        warn(DataWarning(f"in {path.name}, not read as a table: {list_names(others, 5)}"))
    return files


def _read_source(grids: list[Grid], stem: str, wanted: dict[str, str]) -> list[Series]:
    """The series of one file. Sheets are joined only where they are plainly parts of one panel."""
    file = Header(file_label(stem), stem)
    fitting = fitting_sheets(grids, lambda grid: find_dated(grid, "spreads"))
    options, names = grids[0].options, [grid.sheet for grid in grids]
    likely = pick_sheets(options.likely_sheets, names, names)
    chosen = [grid for grid in fitting if grid.sheet in likely] or fitting
    settled = bool(options.sheets) or chosen is not fitting
    if not settled:
        about = [g for g in chosen if _ABOUT.fullmatch(header_key(g.sheet))]
        chosen = about if len(about) == 1 and not _has_terms(chosen) else chosen
    sheets = [
        read_sheet(grid, _default(file, grid, len(chosen) > 1), wanted, _side(grid.sheet, stem))
        for grid in chosen
    ]
    if len(sheets) > 1 and not settled and not _belong_together(sheets):
        raise InputError(
            f"{grids[0].source} has time series on several sheets: "
            f"{list_names(grid.sheet for grid in chosen)}. Choose with `sheet`, which may be "
            'repeated, or join them with `sheet="all"`'
        )
    if len(grids) > 1 and not settled:
        used = list_names(repr(grid.sheet) for grid in chosen)
        warn(
            DataWarning(
                f"{grids[0].source}: read {used} of {counted(len(grids), 'sheet')} (`sheet`)"
            )
        )
    return [series for sheet in sheets for series in sheet]


def _side(*names: str) -> str:
    """The field of a sheet or file that is called Bid or Recovery, and nothing more."""
    return next((parse_label(n).field for n in names if _SIDE.fullmatch(header_key(n))), "")


def _has_terms(grids: list[Grid]) -> bool:
    return any(parse_label(grid.sheet).field == "recovery" for grid in grids)


def _default(file: Header, grid: Grid, several: bool) -> Header:
    """What the names of the file and the sheet say about series that do not say it themselves."""
    if not several or _DEFAULT_SHEET.fullmatch(grid.sheet):
        return file
    label = parse_label(grid.sheet)
    if not label.name or re.fullmatch(r"[\d\W]+", label.name):
        return Header(replace(label, name="", measure="").over(file.label), file.text)
    return Header(file_label(grid.sheet).over(replace(file.label, name="")), grid.sheet)


def _belong_together(sheets: list[list[Series]]) -> bool:
    """A sheet for each name, for each tenor or field, or for each period."""
    if not any(series.named for sheet in sheets for series in sheet):
        return True
    terms = [{replace(s.label, name="", scale=0, rest="") for s in sheet} for sheet in sheets]
    if all(len(found) == 1 for found in terms):
        distinct = set().union(*terms)
        if len(distinct) == len(sheets) and (Label() not in distinct or len(sheets) == 2):
            return True
    names = [{name_key(series.label.name) for series in sheet} for sheet in sheets]
    if all(len(found) == 1 for found in names) and len(set().union(*names)) == len(sheets):
        return True
    days = [np.unique(np.concatenate([series.days for series in sheet])) for sheet in sheets]
    apart = len(np.unique(np.concatenate(days))) == sum(map(len, days))
    return apart and bool(set.intersection(*names))
