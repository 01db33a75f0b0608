"""Which files, and which of their sheets, hold the spreads."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bncredit._checks import list_names, name_key
from bncredit._warn import warn
from bncredit.errors import DataWarning, InputError
from bncredit.spreads._headers import Header
from bncredit.spreads._labels import Label, file_label, parse_label
from bncredit.spreads._layout import Series, read_sheet
from bncredit.tables import _limits
from bncredit.tables._dated import find_dated
from bncredit.tables._grid import Grid
from bncredit.tables._load import Source, WrongTable, fitting_sheets, load
from bncredit.tables._options import Options
from bncredit.tables._typed import pick_sheets

_SUFFIXES = [
    ".csv",
    ".tsv",
    ".txt",
    ".tab",
    ".dat",
    ".prn",
    ".xlsx",
    ".xlsm",
    ".xlsb",
    ".xls",
    ".ods",
    ".parquet",
    ".pq",
    ".gz",
    ".zip",
]
_DEFAULT_SHEET = re.compile(r"(?i)(sheet|tabelle|feuil|hoja|foglio|planilha|blad|table|data) ?\d*")


def read_sources(
    sources: Sequence[Source], what: str, options: Options, field: str | None
) -> tuple[list[Series], list[Path]]:
    """The series of every source, and the files that gave them."""
    found: list[Series] = []
    files: dict[Path, Path] = {}
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            default = getattr(source, "name", None) if isinstance(source, pd.Series) else None
            if isinstance(source, pd.Series):
                source = source.rename(what if default is None else default)
            found += _read(load(source, what, options), str(default or what), field)
            continue
        path = Path(source).expanduser()
        skipped, before = [], len(files)
        for file in _folder(path) if path.is_dir() else [path]:
            if file.resolve() in files:
                continue
            try:
                stem = re.sub(r"(?i)\.(csv|tsv|txt)$", "", file.stem)
                found += _read(load(file, what, options), stem, field)
                files[file.resolve()] = file
            except WrongTable as error:
                if file == path:
                    raise
                skipped.append(str(error))
        if skipped and len(files) == before:
            raise InputError(f"no file in {path} holds spreads: {'; '.join(skipped[:3])}")
        for reason in skipped:
            warn(DataWarning(f"a file in {path.name} was skipped: {reason}"))
    return found, list(files.values())


def _folder(path: Path) -> list[Path]:
    entries = sorted(entry for entry in path.iterdir() if not entry.name.startswith((".", "~$")))
    files = [entry for entry in entries if entry.is_file() and entry.suffix.lower() in _SUFFIXES]
    if not files:
        raise InputError(f"the folder {path} holds no CSV, TSV, Excel or Parquet file")
    _limits.check_limit(str(path), len(files), _limits.DAYS, "files")
    _limits.check_limit(str(path), sum(f.stat().st_size for f in files), 10**10, "bytes")
    if inner := [entry.name for entry in entries if entry.is_dir()]:
        warn(DataWarning(f"the folders within {path.name} were not read: {list_names(inner, 5)}"))
    return files


def _read(grids: list[Grid], stem: str, field: str | None) -> list[Series]:
    """The series of one file. Sheets are joined only where they are plainly parts of one panel."""
    file = Header(file_label(stem), stem)
    fitting = fitting_sheets(grids, lambda grid: find_dated(grid, "spreads"))
    options, names = grids[0].options, [grid.sheet for grid in grids]
    likely = pick_sheets(options.likely_sheets, names, names)
    chosen = [grid for grid in fitting if grid.sheet in likely] or fitting
    settled = bool(options.sheets) or chosen is not fitting
    if not settled:
        about = [g for g in chosen if re.search(r"(?i)cds|spread", g.sheet)]
        chosen = about if len(about) == 1 and not _has_terms(chosen) else chosen
    sheets = [read_sheet(grid, _default(file, grid, len(chosen) > 1), field) for grid in chosen]
    if len(sheets) > 1 and not settled and not _belong_together(sheets):
        raise InputError(
            f"{grids[0].source} has time series on several sheets: "
            f"{list_names(grid.sheet for grid in chosen)}. Choose with --sheet NAME, which may be "
            "repeated, or join them with --sheet all"
        )
    if len(grids) > 1 and not settled:
        used = list_names(repr(grid.sheet) for grid in chosen)
        warn(DataWarning(f"{grids[0].source}: read {used} of {len(grids)} sheets (--sheet)"))
    return [series for sheet in sheets for series in sheet]


def _has_terms(grids: list[Grid]) -> bool:
    return any(parse_label(grid.sheet).field == "recovery" for grid in grids)


def _default(file: Header, grid: Grid, several: bool) -> Header:
    """What the names of the file and the sheet say about series that do not say it themselves."""
    if not several or _DEFAULT_SHEET.fullmatch(grid.sheet):
        return file
    label = parse_label(grid.sheet)
    if not label.name or re.fullmatch(r"[\d\W]+", label.name):
        return Header(replace(label, name="").over(file.label), file.text)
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
