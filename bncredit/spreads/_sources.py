"""Which files, and which of their sheets, hold the spreads."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bncredit._checks import counted, file_key, list_names, name_key
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.spreads._headers import Header
from bncredit.spreads._labels import Label, file_label, parse_label
from bncredit.spreads._layout import Series, read_sheet
from bncredit.tables import _limits
from bncredit.tables._dated import find_dated
from bncredit.tables._grid import Grid, WrongTable
from bncredit.tables._load import Source, fitting_sheets, load
from bncredit.tables._options import Options
from bncredit.tables._typed import pick_sheets
from bncredit.tables._words import header_key

_TABLE_FILE = re.compile(
    r"(?i)(?!readme|licen[sc]e).*\.(csv|tsv|txt|tab|dat|prn|xls[xmb]?|ods|parquet|pq|gz|zip)"
)
_SIDE = re.compile(r"(?:cds)?(?:bid|ask|offer|mid|recovery|recoveries)(?:rate|spread|price)?s?")
_ABOUT = re.compile(r"(5y)?(cds|spreads?|cdsspreads?|oas|asw|zspreads?)(5y|data|quotes)?")
_DEFAULT_SHEET = re.compile(r"(?i)(sheet|tabelle|feuil|hoja|foglio|planilha|blad|table|data) ?\d*")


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
            found.append(("", _read(load(source, what, options), str(default or what), wanted)))
            continue
        path = Path(source).expanduser()
        skipped, before = [], len(files)
        for file in _folder(path) if path.is_dir() else [path]:
            if file_key(file) in files:
                continue
            try:
                stem = re.sub(r"(?i)\.(csv|tsv|txt)$", "", file.stem)
                found.append((stem, _read(load(file, what, options), stem, wanted)))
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


def _folder(path: Path) -> list[Path]:
    entries = sorted(entry for entry in path.iterdir() if not entry.name.startswith((".", "~$")))
    files = [entry for entry in entries if entry.is_file() and _TABLE_FILE.fullmatch(entry.name)]
    if not files:
        raise InputError(f"the folder {path} holds no CSV, TSV, Excel or Parquet file")
    _limits.check_limit(str(path), len(files), _limits.DAYS, "files")
    _limits.check_limit(str(path), sum(f.stat().st_size for f in files), 10**10, "bytes")
    if others := sorted(entry.name for entry in set(entries) - set(files)):
        warn(DataWarning(f"in {path.name}, not read as a table: {list_names(others, 5)}"))
    return files


def _read(grids: list[Grid], stem: str, wanted: dict[str, str]) -> list[Series]:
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
            f"{list_names(grid.sheet for grid in chosen)}. Choose with --sheet NAME, which may be "
            "repeated, or join them with --sheet all"
        )
    if len(grids) > 1 and not settled:
        used = list_names(repr(grid.sheet) for grid in chosen)
        warn(
            DataWarning(
                f"{grids[0].source}: read {used} of {counted(len(grids), 'sheet')} (--sheet)"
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
