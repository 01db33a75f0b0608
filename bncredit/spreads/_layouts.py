"""From a sheet in any layout, wide or long, to its series and their labels."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bncredit._core import limits
from bncredit._core.checks import counted, list_names, name_key
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.spreads._columns import (
    ROLES,
    Header,
    Series,
    best_measures,
    read_headers,
    role_of,
    term,
)
from bncredit.spreads._labels import QUOTE_FIELDS, Label, file_label, parse_label, part_of
from bncredit.tables.internal import (
    BLANK,
    MISSING,
    NUMBER,
    TEXT,
    Dated,
    Grid,
    WrongTable,
    find_dated,
    header_key,
    read_numbers,
    refuse_errors,
    warn_of_errors,
)

# No panel's typical spread is above this, so 123,456 has three decimals.
_LARGEST = 10_000
_SUMMARY = re.compile(r"(?i)average|avg|mean|median|sum|grand total|mittelwert|moyenne")
_BESIDE_A_PRICE = re.compile(r"(?i)yield|yld|yt[mw]|coupon|upfront|accrued|clean|dirty")
Group = tuple[Header, np.ndarray | slice]
# These name the issuer only where nothing better does, and are no second name for it.
_VAGUE = ("country", "sovereign", "id", "series", "variable", "description")


def read_sheet(grid: Grid, default: Header, wanted: dict[str, str], side: str) -> list[Series]:
    """Every series of quotes or recoveries. `default` is what the file and sheet names say, and
    `side` the field, such as bid, if they say nothing else."""
    dated = find_dated(grid, "spreads")
    grid = dated.grid
    titles = grid.row(dated.head[-1]) if dated.head else [""] * grid.codes.shape[1]
    kinds = {column: dated.kind(column) for column in dated.columns}
    keys, alias_columns = key_columns(dated, titles, kinds)
    taken = {*keys.values(), *alias_columns}
    columns = [c for c, kind in kinds.items() if kind != TEXT and c not in taken]
    if not any(kinds[column] == NUMBER for column in columns):
        raise WrongTable(f"{grid.name} has no column of numbers beside its dates")
    headers = read_headers(dated, columns, "name" in keys)
    wide = any(header.label.name for header in headers)
    if wide:
        count = len({header.label.name for header in headers})
        limits.check_size(grid.name, count, limits.ISSUERS, "names")
        empty = [h.label.name for h, c in zip(headers, columns, strict=True) if kinds[c] == BLANK]
        full = {h.label.name for h, c in zip(headers, columns, strict=True) if kinds[c] == NUMBER}
        wordy = [
            titles[c] or f"column {c + 1}" for c in kinds if kinds[c] == TEXT and c not in taken
        ]
        _warn_of_columns(grid, [name for name in empty if name not in full], "no quotes")
        _warn_of_columns(grid, wordy, "text rather than numbers")
        blank = {c: h.text for h, c in zip(headers, columns, strict=True) if kinds[c] == BLANK}
        warn_of_errors(grid, dated.rows, list(blank), list(blank.values()))
    pairs = [(h, c) for h, c in zip(headers, columns, strict=True) if kinds[c] == NUMBER]
    unknown = {c: titles[c] for h, c in pairs if h.label.field == "other" and h.label.rest}
    pairs = _quote_columns(grid, pairs, titles, wanted.get("field"), wide or "field" in keys)
    if wide:
        pairs = _issuer_columns(grid, pairs)
    elif "name" not in keys:
        default = _title_name(dated, default)
        if len(pairs) == 1 and default.label.field in ("bid", "ask"):
            # In ITALY-bid.csv, a column called Value or Spread holds the bid.
            header, column = pairs[0]
            if header.label.field in ("last", "spread"):
                pairs = [(replace(header, label=replace(header.label, field="")), column)]
        unused = [unknown[c] for c in sorted(set(unknown) - {column for _, column in pairs})]
        _warn_of_columns(grid, unused, "neither a known field nor, it seems, another issuer")
    if not wide and not wanted.get("field") and "field" not in keys:
        _warn_of_doubt(grid, pairs, titles, unknown if "name" in keys else {})

    columns = [column for _, column in pairs]
    names = [header.text or "the value" for header, _ in pairs]
    warn_of_errors(grid, dated.rows, columns, names)
    values, scales = read_numbers(
        _without_words(dated, columns), dated.rows, columns, names, largest=_LARGEST
    )
    if wide and _is_one_range(values) and len({h.label.name for h, _ in pairs}) == len(pairs):
        warn(
            DataWarning(
                f"{grid.name}: {list_names(names)} were read as issuers, but move like one name's "
                "price, open, high and low. If they are, give them those headers"
            )
        )
    groups = row_groups(dated, keys, alias_columns)
    limits.check_size(grid.name, len(groups) * len(pairs), 50 * limits.ISSUERS, "series")
    spare, served = _spare_tenors(pairs, wanted.get("tenor") or "5Y", values, groups)
    found = []
    for n, (header, column) in enumerate(pairs):
        days = dated.days[dated.columns[column]]
        cells = grid.codes[dated.rows, column]
        faulty = grid.words.error[cells] > 0
        for (key, rows), has_tenor in zip(groups, served, strict=True):
            if has_tenor and n in spare:
                continue
            label = key.label.over(header.label)
            if header.label.field and "field" not in keys:
                # In the rows of "ALDER CDS", a column of prices or recoveries is still that.
                side_named = (
                    key.label.field in ("bid", "ask") and header.label.field in QUOTE_FIELDS
                )
                label = label if side_named else replace(label, field=header.label.field)
            own = key if key.label.name else header if header.label.name else default
            label = label.over(replace(default.label, field=side) if wide else default.label)
            quotes, stated = _in_basis_points(values[rows, n], scales[rows, n], label.scale, grid)
            if label.field != "other" and not np.isnan(quotes).all():
                text, named = own.text or label.name, own is not default
                at = np.flatnonzero(faulty[rows])
                texts = grid.words.take(cells[rows][at]) if len(at) else []
                errors = tuple(zip(days[rows][at].tolist(), texts, strict=True))
                title = titles[column]
                if "field" in keys:
                    title = grid.cell(dated.rows[rows][0], keys["field"])
                origin = (grid.name, named, "" if wide else titles[column], title, errors)
                found.append(Series(label, text, own.aliases, days[rows], quotes, stated, *origin))
    if not any(series.label.field != "recovery" or side == "recovery" for series in found):
        raise WrongTable(f"{grid.name} has no spreads; name their column with `field`")
    return best_measures(found, wanted.get("field", ""), grid.name)


def _warn_of_doubt(
    grid: Grid, pairs: list[tuple[Header, int]], titles: list[str], unknown: dict[int, str]
) -> None:
    """Where no header says spread, name the columns that were read and those that might be it."""
    quotes = {c: header.label for header, c in pairs if header.label.field != "recovery"}
    if any(label.tenor or label.measure not in ("", "price") for label in quotes.values()):
        return
    taken = list_names(titles[column] for column in quotes)
    if others := [title for column, title in unknown.items() if column not in quotes]:
        warn(
            DataWarning(
                f"{grid.name}: read {taken} as the spread, not {list_names(others)} (`field`)"
            )
        )
    elif any(label.measure for label in quotes.values()) and _BESIDE_A_PRICE.search(
        " ".join(titles)
    ):
        warn(DataWarning(f"{grid.name}: read {taken} as the spread, but it looks like a price"))


def _is_one_range(values: np.ndarray) -> bool:
    """Whether two of the first four columns closely enclose the other two on nearly every day."""
    if not (4 <= values.shape[1] <= 6 and len(values) >= 20):
        return False
    four = values[:, :4]
    high, low = four.max(axis=1), four.min(axis=1)
    bounds = [(four == edge[:, None]).mean(axis=0).max() for edge in (high, low)]
    return bool(min(bounds) > 0.95 and (high < 1.1 * low).mean() > 0.8 and (high > low).any())


def _spare_tenors(
    pairs: list[tuple[Header, int]], tenor: str, values: np.ndarray, groups: list[Group]
) -> tuple[list[int], list[bool]]:
    """The columns of other tenors, and the groups of rows that can do without them. Passing over
    them here saves most of the work on a folder of daily files with whole curves."""
    labels = [header.label for header, _ in pairs]
    asked = [n for n, label in enumerate(labels) if label.tenor == tenor]
    spare = [n for n, label in enumerate(labels) if label.tenor not in ("", tenor)]
    if len(groups) < 20 or not (asked and spare) or any(label.name for label in labels):
        return [], [False] * len(groups)
    others = ", ".join(dict.fromkeys(labels[n].tenor for n in spare))
    warn(DataWarning(f"took the {tenor} quotes, not {others} (`tenor`)"))
    held = ~np.isnan(values[:, asked]).all(axis=1)
    return spare, [bool(held[rows].any()) for _, rows in groups]


def _quote_columns(
    grid: Grid, pairs: list[tuple[Header, int]], titles: list[str], field: str | None, wide: bool
) -> list[tuple[Header, int]]:
    """The columns worth parsing. Where the headers are fields, some one must be a quote."""

    def as_quote(header: Header) -> Header:
        return replace(header, label=replace(header.label, field="mid", rest="", measure=""))

    recoveries = [(h, c) for h, c in pairs if h.label.field == "recovery"]
    if field and field.lower() not in QUOTE_FIELDS:
        asked = [(as_quote(h), c) for h, c in pairs if name_key(titles[c]) == name_key(field)]
        if asked:
            return asked + recoveries
    if wide and any(header.label.name for header, _ in pairs):
        kept = [(h, c) for h, c in pairs if h.label.field != "other"] or pairs
        names = {header.label.name for header, _ in kept}
        lost = [header.text for header, _ in pairs if header.label.name not in names]
        _warn_of_columns(grid, lost, "no spread, by the header")
        return kept
    quotes = [(h, c) for h, c in pairs if h.label.field in ("", *QUOTE_FIELDS)]
    if len(quotes) > 1 and not any(header.text for header, _ in quotes):
        raise WrongTable(f"{grid.name} has no header row; add one that names each issuer")
    # The market's own recovery comes before the one that a contract assumes.
    recoveries = [(h, c) for h, c in recoveries if "assum" not in titles[c].lower()] or recoveries
    if quotes:
        return quotes + recoveries
    unknown = [(h, c) for h, c in pairs if h.label.field == "other" and h.label.rest]
    if len(unknown) != 1:
        raise InputError(
            f"{grid.name}: which column holds the spread? Set `field` to one of "
            f"{list_names(titles[column] for _, column in unknown or pairs)}"
        )
    return [(as_quote(unknown[0][0]), unknown[0][1]), *recoveries]


def _issuer_columns(grid: Grid, pairs: list[tuple[Header, int]]) -> list[tuple[Header, int]]:
    """A wide table's columns without an average, and with a shared recovery for each issuer."""
    _warn_of_columns(grid, [h.text for h, _ in pairs if _SUMMARY.fullmatch(h.text)], "a summary")
    named = [(h, c) for h, c in pairs if h.label.name and not _SUMMARY.fullmatch(h.text)]
    shared = [
        (replace(header, label=replace(header.label, field="recovery", scale=0)), column)
        for recovery, column in pairs
        if not recovery.label.name
        for header, _ in named
    ]
    return named + shared


def _title_name(dated: Dated, default: Header) -> Header:
    """A file for one name may give it in a title row, as a vendor's label."""
    for row in dated.head[:-1]:
        for text in filter(None, dated.grid.row(row)):
            label = parse_label(re.sub(r"(?i)^(security|name|ticker|issuer) ?: ?", "", text))
            if not label.currency:
                label = file_label(text) if "=" in text else label
            if label.name and label.tenor and (label.tier or label.currency) and not label.rest:
                label = replace(label, measure="")
                return Header(label.over(default.label), text, (default.label.name, default.text))
    return default


def _without_words(dated: Dated, columns: list[int]) -> Grid:
    """Blank the cells that hold a word of the vendor's own for a missing quote."""
    grid = dated.grid
    block = np.ix_(dated.rows, np.array(columns, int))
    odd = np.unique(grid.codes[block][grid.kinds[block] == TEXT])
    words = dict(zip(odd.tolist(), grid.words.take(odd), strict=True))
    words = {code: word for code, word in words.items() if not re.search(r"\d|^=", word)}
    if not words:
        return grid
    codes = grid.codes.copy()
    hit = np.isin(codes[block], list(words))
    codes[block] = np.where(hit, 0, codes[block])
    listed = list_names((repr(word[:30]) for word in words.values()), 5)
    warn(DataWarning(f"{grid.name}: {listed} was read as missing (cells: {hit.sum():,})"))
    return replace(grid, codes=codes)


def _in_basis_points(
    values: np.ndarray, scales: np.ndarray, stated: int, grid: Grid
) -> tuple[np.ndarray, bool]:
    held = ~np.isnan(values) & (values != 0)
    marked = scales[held] > 1
    if not marked.any():
        # A workbook stores a cell that shows 1.5% as 0.015, whatever its header says.
        shown = stated == 100 and not grid.separator and held.any() and values[held].max() < 0.5
        if not stated or shown:
            return values, False
    elif not stated and not marked.all():
        raise InputError(
            f"{grid.name}: the quote {values[held][~marked][0]:g} has no unit, unlike others in "
            "its column; write all of them the same way"
        )
    factor = 10_000 / np.where(scales > 1, scales, stated or 10_000)
    return np.where(factor == 1, values, np.round(values * factor, 10)), True


def _warn_of_columns(grid: Grid, names: list[str], why: str) -> None:
    if names:
        count = counted(len(names), "column")
        listed = list_names(dict.fromkeys(names), 10)
        warn(DataWarning(f"{grid.name}: {count} left out for holding {why}: {listed}"))


def key_columns(
    dated: Dated, titles: list[str], kinds: dict[int, int]
) -> tuple[dict[str, int], list[int]]:
    """The columns of a long table that say whose quote a row holds, and of which contract."""
    grid = dated.grid
    if len(dated.days) > 1:
        return {}, []
    days = next(iter(dated.days.values()))
    repeats = len(np.unique(days)) < 0.75 * len(days)
    keys: dict[str, int] = {}
    names = []
    for column, kind in kinds.items():
        role = role_of(titles[column])
        if kind == BLANK or (kind == NUMBER and not (role == "tenor" or (role and repeats))):
            continue
        if role == "name":
            names.append(column)
        elif role:
            keys.setdefault(role, column)
        elif repeats:
            words = grid.words.take(pd.unique(grid.codes[dated.rows, column])[:50])
            if part := part_of(words):
                keys.setdefault(part, column)
    spelling = {column: header_key(titles[column]) for column in names}
    names.sort(key=lambda c: (kinds[c] == NUMBER, ROLES["name"].index(spelling[c])))
    aliases = [column for column in names[1:] if spelling[column] not in _VAGUE]
    if repeats and (not names or spelling[names[0]] in _VAGUE):
        # Whatever its header, the column that tells a day's rows apart best names the issuer.
        free = [c for c in kinds if kinds[c] == TEXT and c not in (*keys.values(), *names)]
        known = [days, *(grid.codes[dated.rows, column] for column in keys.values())]

        def distinct(column: int | None) -> int:
            extra = [] if column is None else [grid.codes[dated.rows, column]]
            return int((~pd.MultiIndex.from_arrays(known + extra).duplicated()).sum())

        best = max([None, *names[:1], *free], key=distinct)
        names = names if best is None else [best]
    if names:
        keys["name"] = names[0]
    return keys, aliases


def row_groups(dated: Dated, keys: dict[str, int], alias_columns: list[int]) -> list[Group]:
    """The rows of each issuer and contract, in the order of the file."""
    if not keys:
        return [(Header(Label(), ""), slice(None))]
    grid = dated.grid
    if not grid.turned:
        refuse_errors(grid, dated.rows, {column: role for role, column in keys.items()})
    codes = {role: grid.codes[dated.rows, column] for role, column in keys.items()}
    if "name" in codes:
        codes["name"] = _fill_down(dated, codes["name"])
    numbers = pd.DataFrame(codes).groupby(list(codes), sort=False).ngroup().to_numpy()
    limits.check_size(grid.name, int(numbers.max()), 50 * limits.ISSUERS, "series")
    order = np.argsort(numbers, kind="stable")
    groups: list[Group] = []
    title = grid.cell(dated.head[-1], keys["tenor"]) if dated.head and "tenor" in keys else ""
    in_months = "month" in title.lower()
    if "tenor" in codes:
        in_months |= "60" in grid.words.take(pd.unique(codes["tenor"]))
    for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        label, name = Label(), ""
        for role, column in codes.items():
            text = grid.words[column[rows[0]]]
            if role == "name":
                name = text
                parsed = replace(parse_label(text), measure="")
                label = label.over(parsed if parsed.name else Label(text))
            elif grid.words.kind[column[rows[0]]] > MISSING:
                unit = "M" if role == "tenor" and in_months and text.isdecimal() else ""
                label = term(role, text + unit).over(label)
        others = pd.unique(grid.codes[dated.rows[rows[[0, -1]]]][:, alias_columns].ravel())
        groups.append((Header(label, name, tuple(filter(None, grid.words.take(others)))), rows))
    return groups


def _fill_down(dated: Dated, codes: np.ndarray) -> np.ndarray:
    """A name that is written only on the first row of its block, as in a pivot table."""
    blank = dated.grid.words.kind[codes] == BLANK
    if blank.any() and (blank[0] or len(np.unique(codes[~blank])) < (~blank).sum()):
        where = dated.grid.where(dated.rows[blank.argmax()])
        raise InputError(f"{where} names no issuer; fill it in or delete the row")
    return codes[np.maximum.accumulate(np.where(blank, 0, np.arange(len(codes))))]
