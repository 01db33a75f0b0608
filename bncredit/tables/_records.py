"""Tables with a header row: one record in each row, or a square matrix."""

from __future__ import annotations

import difflib
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from bncredit._core.checks import list_names, name_key
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables._cells import (
    BLANK,
    BROKEN,
    MISSING,
    NUMBER,
    TEXT,
    UNIT,
    Grid,
    WrongTable,
    header_key,
    read_numbers,
)
from bncredit.tables._dates import as_index, read_days
from bncredit.tables._headers import header_scale, read_header
from bncredit.tables._load import Source, load, one_sheet
from bncredit.tables._options import Sheets, make_options
from bncredit.tables._terms import is_term, settle_terms
from bncredit.tables._workbooks import refuse_errors

TOTAL = re.compile(
    r"(?i)((grand|sub|portfolio)[ -]?)?(totals?|totale|sum|summe|gesamt|totaal|average|mean)\W*"
)
# These may also be a name, so the row must add up.
_LIKE_TOTAL = re.compile(
    r"(?i)\b((sub)?total[se]?|totaal|sum|\w*summe|\w*gesamt\w*|portfolio|overall|all)\b"
)
_COMPANY = re.compile(r"(?i)\s(s\.?[ae]|inc|plc|ltd|corp|co|ag|nv|llc|energies|capital)\b")
_MOST_TOTALS = 1000
_NOTE = re.compile(r"(?i)[#*©(]|.*:|(source|note|end of|generated|exported|page|\d+ r[oe])")
_UNIT = re.compile(
    r"(?i)\s*[(\[].*[)\]]$|([\s_]+in)?[\s_]*%$|^%"
    r"|[\s_]+(in[\s_]+)?(pct|percent|bps?|(eur|usd|gbp|chf|[€$£])([\s_]*(k|mn?|mm|mio|bn))?)$"
)
# What a database puts around a header: "Total assets th EUR 2020", "Equity m USD Last avail. yr".
_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")
_TRIMMINGS = re.compile(
    r"(?i)^total[\s_]*|([\s_,]+(in|th|k|mn?|mm|mil|mio|bn|bil|thousands?|[mb]illions?|'?000s?"
    r"|[kmt]?(eur|usd|gbp|chf|jpy|cny|[sn][eo]k|dkk|lcu|[€$£])(k|mn?|bn)?|(fy ?)?(19|20)\d\d"
    r"|last avail\w*\.? y(ea)?r|%|\([^()]*\)|\[[^][]*\]))+$"
)
_HEADER_ROWS = 200
# What a portfolio's columns may be called, for every reader that may be given one.
# Earlier spellings win. Beside an obligor, Name is that of the bond or loan.
PORTFOLIO = {
    "issuer": (
        *("issuer name", "obligor", "obligor name", "reference entity", "borrower"),
        *("borrower name", "emittent", "émetteur", "emisor", "emittente", "name", "counterparty"),
        *("entity", "company", "ticker", "counterparty name", "entity name", "company name"),
        *("obligor id", "issuer id", "borrower id", "counterparty id"),
        *("customer", "customer name", "customer id", "client", "client name", "client id"),
        *("security name", "holding", "loan id", "loan number", "loan no", "facility id", "id"),
    ),
    "exposure": (
        *("ead", "exposure at default", "notional", "nominal", "amount", "market value"),
        *("exposure amount", "exposure value", "outstanding", "outstanding amount"),
        *("outstanding balance", "outstanding principal", "current balance", "principal balance"),
        *("balance", "principal", "principal amount", "loan amount", "notional value"),
        *("notional amount", "nominal value", "par value", "par amount", "face value"),
    ),
    "lgd": ("loss given default", "severity"),
    "recovery": ("recovery rate", "rr"),
    "pd": (
        *("probability of default", "default probability", "default prob", "pd 1y", "1y pd"),
        *("annual pd", "one year pd", "1 year pd", "pd 12m", "12m pd", "12 month pd"),
        *("prob default", "prob of default", "annual prob default", "annual default probability"),
        "annual probability of default",
    ),
    "rating": ("credit rating", "issuer rating", "grade", "s&p rating", "moody's rating"),
    "sovereign": ("sovereign issuer", "contagion source", "sovereign name", "parent sovereign"),
    "region": ("geography",),
    "sector": ("industry",),
    "beta": ("r squared", "rsq", "asset correlation"),
    "gamma": ("conditional pd", "countryrank"),
    "lgd_std": ("lgd sd", "lgd volatility", "lgd standard deviation"),
}
# These say less than a better spelling with trimmings, such as "EAD EUR m", so they come after it.
_LAST_RESORT = {
    *PORTFOLIO["issuer"][PORTFOLIO["issuer"].index("customer") :],
    *PORTFOLIO["exposure"][PORTFOLIO["exposure"].index("exposure amount") :],
}
_ROW_NUMBERS = ("", "unnamed0", "no", "nr", "row", "index", "loan")
_HORIZON = re.compile(
    r"(?i)(?<![a-z\d])(daily|weekly|monthly|quarterly|lifetime|cumulative|cum"
    r"|(?!1 ?-?y|12 ?-?m)\d+ ?-?(d|m|y|yrs?|days?|months?|years?))(?![a-z])"
)
_COUNTRY = re.compile(r".*(country|domicile)(of\w+|code|name|iso\d?)?|land|pays|pais|paese")
_USES = {"sovereign": "to link each issuer to its state", "region": "to group issuers by it"}


class UnusedColumnWarning(DataWarning):
    """A `column` that would change the result is not used."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


def read_table(
    source: Source,
    *,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    aliases: Mapping[str, Iterable[str]] | None = None,
    numbers: Sequence[str] = (),
    dates: Sequence[str] = (),
    what: str = "table",
    sheet: Sheets = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    r"""Read records from a CSV, TSV, Excel or Parquet file or a DataFrame.

    Blanks and words such as n.a. are NaN, and an error such as #REF! in a named column is refused.

    Parameters
    ----------
    source
        A file or a DataFrame, with any index.
    required, optional
        The named columns. Headers match them whatever their case, punctuation or unit in brackets,
        and take these names. An optional column that is absent stays absent. Any further column
        keeps its header, and is floats if every cell is a number.
    aliases
        Other headers for each name.
    numbers, dates
        Columns that become floats (45% is 0.45, as is 45 under "LGD (%)") and timestamps. The other
        named columns become text.
    what
        What messages call it.
    sheet, decimal, encoding, date_order
        As for `reading`.

    Returns
    -------
    pandas.DataFrame
        For messages, the index is the row number in the file, `attrs["source"]` the file's name and
        `attrs["headers"]` each named column's own header.

    Notes
    -----
    The content decides the format, not the suffix. A web page saved as .xls is refused. Separators
    are comma, semicolon, tab, bar or spaces, as found or as a `sep=` line says; whole lines that a
    spreadsheet put in one cell are split.

    Dates may be ISO, day or month first, with month names in 11 European languages, 2021年3月15日,
    20210315, 15032021, 150321, spreadsheet serials, the day counts of SAS, Stata and R (told apart
    by their weekdays, with a warning) or Unix time. A series may have columns for year, month and
    day. A timestamp keeps the day as written, in its own zone. Years 69 to 99 are 1969 to 1999. If
    a spreadsheet of another locale has swapped day and month in days 1 to 12 only, they are swapped
    back with a warning.

    A header may have Total before it, and a unit or a year after it: "Total assets th EUR 2020". Of
    several years, the latest is taken. A duplicated column matters only if it is used. Without a
    header for the first required column, a column of labels under a blank header stands in. A bad
    number or date, and a row with more cells than the header, are errors that give the row.

    Errors such as #REF!, #DIV/0! and Err:502 are recognised in any language, in workbooks and in
    text. So is an xlsx formula saved without its result, which is reported as #UNCALCULATED!.

    Examples
    --------
    >>> from pathlib import Path
    >>> from bncredit.tables import read_table
    >>> _ = Path("book.csv").write_text("Issuer;LGD (%)\nAcme;45\n")
    >>> read_table("book.csv", required=["issuer", "lgd"], numbers=["lgd"]).to_dict("index")
    {2: {'issuer': 'Acme', 'lgd': 0.45}}
    """
    names = list(dict.fromkeys([*required, *optional, *numbers, *dates, *(aliases or {})]))
    spellings = {name: [name, *(aliases or {}).get(name, ())] for name in names}

    def read(grid: Grid) -> pd.DataFrame:
        top, found = _find_header(grid, spellings, required, what)
        headers = grid.row(top)
        amounts = [c for c, name in found.items() if name in numbers and name in required]
        rows = body_rows(grid, top, what, max(found, default=0), amounts)
        refuse_errors(grid, np.array([top]), dict.fromkeys(range(len(headers)), "a header"))
        refuse_errors(grid, rows, found)
        _warn_of_rivals(grid, headers, rows, found, spellings, numbers)
        units = grid.row(top + 1) if _is_units(grid, top + 1) else [""] * len(headers)
        stated = [_with_unit(header, unit) for header, unit in zip(headers, units, strict=True)]
        table: dict[str, object] = {}
        for column, header in enumerate(headers):
            term = is_term(found.get(column, header))
            name = found.get(column, stated[column] if term else header)
            if column not in found:
                if not header and (required or not _has_labels(grid, rows, column)):
                    continue
                while name in table or name in spellings:
                    name += "_"
            if name in dates:
                table[name] = as_index(read_days(grid, rows, [column])[:, 0])
            elif name in numbers:
                table[name] = _numbers(grid, rows, column, stated[column])
                _warn_of_horizon(name, header)
            elif column in found:
                table[name] = _text(grid, rows, column, name in required, term)
            else:
                table[name] = _extra(grid, rows, column, stated[column], term)
        frame = pd.DataFrame(table, index=grid.lines[rows])
        frame.attrs["source"] = grid.name
        frame.attrs["headers"] = {name: stated[column] for column, name in found.items()}
        return frame

    options = make_options(sheet, decimal, encoding, date_order)
    return one_sheet(load(source, what, options), what, read)


def _with_unit(header: str, unit: str) -> str:
    """A header with the unit from the row below it, if that says anything."""
    unit = f"({unit.strip('()[]')})"
    heading = read_header(unit)
    return (
        f"{header} {unit}" if heading.divisor > 1 or heading.multiple or heading.period else header
    )


def _warn_of_horizon(name: str, header: str) -> None:
    if name in ("pd", "volatility") and _HORIZON.search(header):
        warn(DataWarning(f"column {header!r} is read as it stands, as the {name} over one year"))


def amount_factors(table: pd.DataFrame, columns: Sequence[str]) -> dict[str, float]:
    """What brings each of these columns of amounts to the unit of the first. Units that cannot
    be compared are an error."""
    headers = table.attrs["headers"]
    units = {
        name: read_header(headers[name])
        for name in columns
        if name in headers and (table[name].fillna(0) != 0).any()
    }
    if ratios := [headers[name] for name, unit in units.items() if unit.divisor > 1]:
        raise InputError(f"{table.attrs['source']} needs amounts, but {ratios[0]!r} is a ratio")
    first = read_header(headers[columns[0]]).multiple
    if first and not all(unit.multiple for unit in units.values()):
        raise InputError(
            f"the amounts of {table.attrs['source']} must be in one unit, or each state its own; "
            f"got {list_names(repr(headers[name]) for name in units)}"
        )
    return {name: (unit.multiple or 1) / (first or 1) for name, unit in units.items()}


def one_spelling(texts: pd.Series, *, labels: bool = False) -> pd.Series:
    """Each text as first written, of those that differ only in case or spacing. Among `labels`,
    one with a full stop at its end is the one without, if that occurs too."""
    first: dict[str, str] = {}
    distinct = texts.dropna().unique()
    spelt = {t: first.setdefault(name_key(t), " ".join(str(t).split())) for t in distinct}
    if labels:
        spelt = {t: first.get(name_key(t).rstrip("."), name) for t, name in spelt.items()}
    return texts.map(spelt).astype(object)


def aliases_of(*names: str) -> dict[str, tuple[str, ...]]:
    """The other spellings of these columns of a portfolio."""
    return {name: PORTFOLIO[name] for name in names}


def warn_of_country(header: str, absent: list[str], hint: str = "") -> None:
    """Name a column of countries, which could be any of the `absent` sovereign and region."""
    if absent and _COUNTRY.fullmatch(header_key(header)):
        uses = ", or ".join(f"{name} {_USES[name]}" for name in absent)
        warn(UnusedColumnWarning(f"column {header!r} is not used; rename it {uses}{hint}", header))


def read_matrix(
    source: Source,
    *,
    what: str = "matrix",
    sheet: Sheets = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a square matrix with names in its first row and first column.

    Columns are put in the order and spelling of the rows. Names are text as written, blanks are
    NaN, and totals are left out. A matrix of bare numbers gets the names "1", "2" and so on.

    Parameters
    ----------
    source
        A file or a DataFrame.
    what
        What messages call it.
    sheet, decimal, encoding
        As for `reading`.

    Returns
    -------
    pandas.DataFrame
        Floats, with the same names on both axes.

    Examples
    --------
    >>> from bncredit.tables import read_matrix
    >>> matrix = read_matrix("data/interbank-exposures.csv")
    >>> matrix.shape, float(matrix.loc["Bank 01", "Bank 02"])
    ((12, 12), 4697.0)
    """
    if isinstance(source, pd.DataFrame) and source.index.equals(source.columns):
        source = source.rename(index=str, columns=str)
    grids = load(source, what, make_options(sheet, decimal, encoding))
    return one_sheet(grids, what, lambda grid: _read(grid, what))


def _match(headers: list[str], spellings: dict[str, list[str]]) -> dict[str, list[int]]:
    """The columns that bear each name, under the first of its spellings that occurs."""
    exact, bare, *looser = _keys(headers)
    matches: dict[str, list[int]] = {}
    taken: set[int] = set()
    ranks = range(max(map(len, spellings.values()), default=0))
    tries = [(rank, keys) for rank in ranks for keys in (exact, bare)]
    tries += [(rank, keys) for keys in looser for rank in ranks]
    for last, (rank, keys) in itertools.product((False, True), tries):
        for name, words in spellings.items():
            weak = name in PORTFOLIO and rank < len(words) and words[rank] in _LAST_RESORT
            if name not in matches and rank < len(words) and weak == last:
                key = header_key(words[rank])
                if found := [c for c, k in enumerate(keys) if k == key and c not in taken]:
                    matches[name] = _latest(headers, found)
                    taken.update(found)
    return matches


def _keys(headers: list[str]) -> tuple[list[str], ...]:
    """Each header as it stands, without its unit, without a database's trimmings, and by name."""
    return (
        [header_key(header) for header in headers],
        [header_key(_UNIT.sub("", header)) for header in headers],
        [header_key(_TRIMMINGS.sub("", header[:200])) for header in headers],
        [_name_key(header) for header in headers],
    )


def _name_key(header: str) -> str:
    """A header's name alone, unless what was taken off is no unit: "Rating year", "Issuer B"."""
    heading = read_header(header)
    timed = is_term(header) or re.search("margin|mpor", heading.name)
    sound = timed or heading.currency or not (heading.period or re.search(r"(?i)[ _]b$", header))
    return header_key(heading.name) if sound else ""


def _latest(headers: list[str], columns: list[int]) -> list[int]:
    """Of columns that give one figure for several years, the last year's."""
    years = [max(_YEAR.findall(headers[column]), default="") for column in columns]
    if not all(years):
        return columns
    return [column for column, year in zip(columns, years, strict=True) if year == max(years)]


def _warn_of_rivals(
    grid: Grid,
    headers: list[str],
    rows: np.ndarray,
    found: dict[int, str],
    spellings: dict[str, list[str]],
    numbers: Sequence[str],
) -> None:
    """Say which column was taken where another could have been, and would make a difference."""
    forms = list(zip(*_keys(headers), strict=True))

    def content(column: int, name: str) -> np.ndarray:
        codes = grid.codes[rows, column]
        # A ticker beside a name changes nothing, as long as it groups the rows alike.
        return codes if name in numbers or name == "rating" else pd.factorize(codes)[0]

    for column, name in found.items():
        # A loan's or a security's own name is no rival to its obligor's.
        keys = {header_key(s) for s in spellings[name] if name != "issuer" or s not in _LAST_RESORT}
        rivals = [
            repr(headers[other])
            for other, form in enumerate(forms)
            if other not in found
            and keys.intersection(form)
            and (content(other, name) != content(column, name)).any()
        ]
        if rivals:
            warn(
                DataWarning(
                    f"took the column {headers[column]!r} as the {name}, not {list_names(rivals)}; "
                    "delete or rename it to take another"
                )
            )


def _find_header(
    grid: Grid, spellings: dict[str, list[str]], required: Sequence[str], what: str
) -> tuple[int, dict[int, str]]:
    widths = (grid.kinds[:_HEADER_ROWS] != BLANK).sum(axis=1)
    if not widths.any():
        raise WrongTable(f"{grid.name} is empty")
    top = int(np.argmax(widths >= 0.6 * np.median(widths[widths > 0]) + 0.01))
    best: dict[str, list[int]] = {}
    for row in np.flatnonzero(widths).tolist():
        matches = _match(grid.row(row), spellings)
        if len(matches) > len(best):
            top, best = row, matches
        if best and len(best) >= len(required) and widths[top] == widths.max():
            break
    headers = grid.row(top)
    absent = [name for name in required if name not in best]
    below = np.arange(top + 1, len(grid.codes))
    if best and absent and absent == list(required[:1]):
        taken = {column for columns in best.values() for column in columns}
        if (column := _row_names(grid, headers, below, taken, absent[0])) is not None:
            best[absent.pop()] = [column]
    if absent:
        near = difflib.get_close_matches(absent[0], [header.lower() for header in headers], 1)
        raise WrongTable(
            f"{grid.name} must have {'a column' if len(absent) == 1 else 'columns'} "
            f"{list_names(absent)} to be the {what}; its columns are "
            f"{list_names(header[:40] for header in headers if header)}"
            + (f". If {near[0]!r} is the {absent[0]}, rename it" if near else "")
        )
    for name, columns in best.items():
        if (grid.codes[below][:, columns] != grid.codes[below][:, columns[:1]]).any():
            raise InputError(f"{grid.name} has {len(columns)} different {name} columns; keep one")
    return top, {columns[0]: name for name, columns in best.items()}


def _row_names(
    grid: Grid, headers: list[str], rows: np.ndarray, taken: set[int], name: str
) -> int | None:
    """The column that names the rows without saying so, as pandas and R write one."""
    free = [column for column in range(len(headers)) if column not in taken]
    unnamed = [c for c in free if re.fullmatch(r"(Unnamed: \d+)?", headers[c])]
    labels = [column for column in unnamed if _has_labels(grid, rows, column)]
    # A cell that a separator has split gives the last column a few labels, not all.
    full = [c for c in labels if (grid.kinds[rows, c] > NUMBER).mean() > 0.8]
    if 0 in labels or len(full) == 1:
        return 0 if 0 in labels else full[0]
    if name == "issuer" and 0 in free and header_key(headers[0]) in _ROW_NUMBERS:
        codes = grid.codes[rows[grid.kinds[rows, 0] > MISSING], 0]
        if len(codes) and len(set(codes.tolist())) == len(codes):
            warn(
                DataWarning(
                    f"{grid.name} has no column of issuers, so each row is an obligor of its own, "
                    "named by the first column"
                )
            )
            return 0
    return None


def _has_labels(grid: Grid, rows: np.ndarray, column: int) -> bool:
    return bool((grid.kinds[rows, column] > NUMBER).any())


def _is_units(grid: Grid, row: int) -> bool:
    cells = list(filter(None, grid.row(row))) if row < len(grid.codes) - 1 else []
    return bool(cells) and all(map(UNIT.fullmatch, cells))


def body_rows(
    grid: Grid, top: int, what: str, last: int = 0, amounts: Sequence[int] = ()
) -> np.ndarray:
    """The rows below the header, without units, blank rows, repeated headers, totals and notes.
    They may reach beyond the header as far as the column `last`. A total must add up in one of the
    columns of `amounts`, if those are known: a PD may be the sum of two others by chance."""
    summed = list(amounts) or list(range(grid.codes.shape[1]))
    filled = grid.kinds != BLANK
    rows = np.arange(top + 1 + _is_units(grid, top + 1), len(filled))
    rows = rows[filled[rows].any(axis=1) & (grid.codes[rows] != grid.codes[top]).any(axis=1)]
    counts, firsts = filled.sum(axis=1), filled.argmax(axis=1)
    labels = grid.words.take(grid.codes[rows, firsts[rows]])
    wide = counts[top] > 1
    broken = grid.words.error[grid.codes[np.arange(len(filled)), firsts]] == BROKEN
    skipped = {
        row: label
        for row, label in zip(rows.tolist(), labels, strict=True)
        if wide and counts[row] == 1 and label.startswith("#") and not broken[row]
    }
    usual = np.median(counts[rows]) if len(rows) else 0
    for row, label in zip(rows[::-1].tolist(), labels[::-1], strict=True):
        apart = not filled[row - 1].any()
        wordy = not (grid.kinds[row] == NUMBER).any() and counts[row] < usual
        note = wide and wordy and (apart or _NOTE.match(label) or label.count(" ") > 4)
        # A company may be called Total: its row is as full as the others.
        total = TOTAL.fullmatch(label) and (
            counts[row] < usual or _adds_up(grid, rows, summed, row)
        )
        if len(rows) > 4 and (_LIKE_TOTAL.search(label) or firsts[row] > firsts[rows[0]]):
            total = total or _adds_up(grid, rows, summed, row, terms=4)
        if broken[row] or not (note or total or row in skipped):
            break
        skipped[row] = label
    skipped |= _inner_totals(grid, rows[~np.isin(rows, list(skipped))], list(amounts))
    if skipped:
        notes = (f"row {grid.lines[row]} ({skipped[row][:40]!r})" for row in sorted(skipped))
        warn(DataWarning(f"{grid.name}: skipped as a total or a note: {list_names(notes, 5)}"))
        rows = rows[~np.isin(rows, list(skipped))]
    if not len(rows):
        raise WrongTable(f"{grid.name} has a header but no rows, so it cannot be the {what}")
    width = max(np.flatnonzero(filled[top])[-1], last) + 1
    beyond = filled[rows, width:].any(axis=1)
    if grid.separator and beyond.any():
        raise grid.too_long(rows[beyond.argmax()])
    return rows


def _inner_totals(grid: Grid, rows: np.ndarray, columns: list[int]) -> dict[int, str]:
    """Totals above or among the rows, with their labels. A company may be called Total, so they
    must add up: one to all other rows, or several that share out all other rows between them."""
    codes = grid.codes[rows]
    text = np.unique(codes[grid.kinds[rows] == TEXT])
    words = grid.words.take(text)
    named = [code for code, word in zip(text, words, strict=True) if _LIKE_TOTAL.search(word)]
    # The label is in one of the row's first two cells of text.
    is_named = np.isin(codes, named) & ((grid.kinds[rows] == TEXT).cumsum(axis=1) <= 2)
    marks = is_named.any(axis=1)
    if not marks.any() or marks.all() or marks.sum() > _MOST_TOTALS:
        return {}
    labels = {
        at: grid.words[codes[at, is_named[at].argmax()]] for at in np.flatnonzero(marks).tolist()
    }
    # A row with a company such as "Total SA" or "All Nippon" in it may be one of the parts.
    firm = np.array([bool(_COMPANY.search(labels.get(at, ""))) for at in range(len(rows))])
    marks &= ~firm
    totals: set[int] = set()
    for values in (grid.words.point[codes[:, columns]], grid.words.comma[codes[:, columns]]):
        for column in np.nan_to_num(values).T:
            parts = np.where(marks, 0, column)
            if np.count_nonzero(parts) < 2:
                continue
            grand = marks & _is_sum(column, parts.sum(), parts)
            if np.count_nonzero(parts) < 3:  # too few to tell "All Nippon" from "All countries"
                grand &= [not re.match(r"(?i)all ", labels.get(at, "")) for at in range(len(rows))]
            totals.update(np.flatnonzero(grand))
            if len(others := np.flatnonzero(marks & ~grand)) > 1:
                runs = np.array([run.sum() for run in np.split(parts, others)])
                for sums, rest in ((runs[1:], runs[0]), (runs[:-1], runs[-1])):
                    if not rest and _is_sum(column[others], sums, parts).all():
                        totals.update(others)
    return {int(rows[at]): labels[at] for at in totals}


def _is_sum(totals: np.ndarray, sums: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Whether totals equal these sums of `parts`, which may have been rounded."""
    step = next((10.0**-d for d in range(3) if np.allclose(parts, parts.round(d), 0, 1e-9)), 0)
    slack = np.minimum(step * np.sqrt(np.count_nonzero(parts)), 1e-3 * np.abs(sums))
    return (totals != 0) & (np.abs(totals - sums) <= slack + 1e-9 * np.abs(sums))


def _adds_up(grid: Grid, rows: np.ndarray, columns: list[int], row: int, terms: int = 1) -> bool:
    """Whether some cell of a row is the sum of at least `terms` numbers above it, zeros aside."""
    above = grid.codes[rows[rows < row]][:, columns]
    for values in (grid.words.point, grid.words.comma):
        sums = np.nansum(values[above], axis=0)
        enough = (np.abs(values[above]) > 0).sum(axis=0) >= terms
        if len(above) > 1 and np.isclose(sums, values[grid.codes[row, columns]])[enough].any():
            return True
    return False


def _numbers(grid: Grid, rows: np.ndarray, column: int, header: str) -> np.ndarray:
    values, scales = read_numbers(grid, rows, [column], [header])
    values, scales, stated = values[:, 0], scales[:, 0], header_scale(header)
    # A workbook stores a cell that shows 45% as 0.45, whatever the header says.
    if stated == 100 and not grid.separator and (scales == 1).all() and not (abs(values) > 1).any():
        raise InputError(
            f"{grid.name}: {header!r} says per cent, but no value is above 1, so they may be "
            "fractions shown as per cent. Drop the % from the header if so, or else save as CSV"
        )
    return values / np.where(scales == 1, stated, scales)


def _text(grid: Grid, rows: np.ndarray, column: int, required: bool, term: bool) -> np.ndarray:
    text = np.array(grid.words.take(grid.codes[rows, column]), dtype=object)
    kinds = grid.kinds[rows, column]
    absent = kinds <= MISSING
    # NA is also a ticker, a country and a region.
    place = header_key(" ".join(grid.words.take(grid.codes[: rows[0], column])))
    if required or place.endswith(("region", "country")):
        absent &= ~np.array([word.isalpha() and word.isupper() for word in text])
    text[absent] = np.nan
    if term:
        settle_terms(grid, rows, column, text)
    return text


def _extra(grid: Grid, rows: np.ndarray, column: int, header: str, term: bool) -> np.ndarray:
    if grid.kinds[rows, column].max() == NUMBER:
        try:
            return _numbers(grid, rows, column, header)
        except InputError:
            pass  # Nobody asked for this column, so it may stay as it was written.
    return _text(grid, rows, column, False, term)


def _read(grid: Grid, what: str) -> pd.DataFrame:
    filled = grid.kinds != BLANK
    rows, columns = np.flatnonzero(filled.any(axis=1)), np.flatnonzero(filled.any(axis=0))
    if len(rows) < 2 or len(columns) < 2:
        raise WrongTable(f"{grid.name} is too small to be the {what}")
    block = np.ix_(rows, columns)
    bare = (grid.kinds[block] == NUMBER) | (grid.words.error[grid.codes[block]] > 0)
    if bare.all() and len(rows) == len(columns):
        names = [str(number + 1) for number in range(len(rows))]
        return _frame(grid, rows, columns.tolist(), names)

    # The names may stand last, under a blank header.
    first, last = ((grid.kinds[rows, column] > NUMBER).sum() for column in columns[[0, -1]])
    names_last = last > first and last >= len(rows) / 2
    widths = filled[:, columns[:-1] if names_last else columns[1:]].sum(axis=1)
    top = int(np.argmax(widths >= 0.75 * widths.max()))
    rows = body_rows(grid, top, what, columns[-1] if names_last else 0)
    side, *others = np.flatnonzero(filled[[top, *rows]].any(axis=0)).tolist()
    wordy = [column for column in others if (grid.kinds[rows, column] > NUMBER).all()]
    if wordy and not grid.cell(top, side) and wordy[0] == others[0]:
        side, *others = others  # Row numbers stand before the names.
    elif wordy and (grid.kinds[rows, side] <= NUMBER).all() and wordy[-1] == others[-1]:
        side, others = others[-1], [side, *others[:-1]]
    names_down = {name_key(grid.cell(row, side)) for row in rows.tolist()}
    if remarks := [c for c in wordy if c != side and name_key(grid.cell(top, c)) not in names_down]:
        headers = list_names(grid.cell(top, column) for column in remarks)
        warn(DataWarning(f"{grid.name}: left out for holding no numbers: {headers}"))
        others = [column for column in others if column not in remarks]
    refuse_errors(grid, np.array([top]), dict.fromkeys(others, "a name"))
    refuse_errors(grid, rows, {side: "a name"})
    across = _positions(grid, {column: (top, column) for column in others})
    down = _positions(grid, {row: (row, side) for row in rows.tolist()})
    for one, other in ((across, down), (down, across)):
        for key in [key for key in one if key not in other and TOTAL.fullmatch(key)]:
            del one[key]
    only_down = [grid.cell(row, side) for key, row in down.items() if key not in across]
    only_across = [grid.cell(top, column) for key, column in across.items() if key not in down]
    if only_down or only_across:
        raise WrongTable(
            f"{grid.name} must have the same names in its first row and first column to be the "
            f"{what}; only rows have {list_names(only_down, 5)}, "
            f"and only columns have {list_names(only_across, 5)}"
        )
    names = [grid.cell(row, side) for row in down.values()]
    return _frame(grid, np.array(list(down.values())), [across[key] for key in down], names)


def _positions(grid: Grid, cells: dict[int, tuple[int, int]]) -> dict[str, int]:
    """The position of each name, by a key under which 1 and 1.00 are equal."""
    found: dict[str, int] = {}
    for position, cell in cells.items():
        text = grid.cell(*cell)
        number = grid.words.point[grid.codes[cell]]
        key = name_key(text) if np.isnan(number) else repr(float(number))
        if not text:
            raise WrongTable(f"{grid.where(cell[0])} lacks a name in column {cell[1] + 1}")
        if key in found:
            raise InputError(f"{grid.where(cell[0])}: the name {text!r} occurs twice; keep one")
        found[key] = position
    return found


def _frame(grid: Grid, rows: np.ndarray, columns: list[int], names: list[str]) -> pd.DataFrame:
    headers = [f"column {name}" for name in names]
    refuse_errors(grid, rows, dict(zip(columns, headers, strict=True)))
    values, scales = read_numbers(grid, rows, columns, headers)
    return pd.DataFrame(values / scales, index=names, columns=names)
