"""What the header rows say about each column of numbers."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from bncredit._warn import warn
from bncredit.errors import DataWarning
from bncredit.spreads._labels import (
    QUOTE_FIELDS,
    SPREAD_MEASURES,
    TURNED_TENOR,
    Label,
    currency_of,
    field_label,
    loose_label,
    parse_label,
    tenor_of,
    tier_of,
)
from bncredit.tables._date_columns import DATE_HEADER
from bncredit.tables._dated import Dated
from bncredit.tables._words import DATE, MISSING, NUMBER, header_key

# What a header, or the first cell of a header row, calls each part. Earlier spellings win.
_SPELLINGS = {
    "name": "issuer issuername ticker name shortname entity entityname referenceentity refentity "
    "obligor company companyname security securityname instrument symbol ric emittent emetteur "
    "emisor emittente firm bank counterparty sovereign country longname description series code "
    "mnemonic identifier issuerid entityid redcode red isin cusip lei gvkey permno id variable",
    "tenor": "tenor term maturity laufzeit tenoryears tenormonths termyears termmonths "
    "maturityyears maturitymonths maturite echeance plazo prazo scadenza",
    "tier": "tier seniority rank",
    "currency": "currency ccy curr crncy",
    "clause": "docclause clause restructuring restructuringclause restructuringtype doc",
    "field": "field datatype side quotetype measure",
    "scale": "unit units unitmeasure unitofmeasure",
}
ROLES = {role: words.split() for role, words in _SPELLINGS.items()}
_ROLE = {word: role for role, words in ROLES.items() for word in words}
_CURVE = {"0.5", "1", "2", "3", "4", "5", "7", "10", "15", "20", "30"}
# Words that are as likely to be a ticker as a field.
_WEAK = re.compile(r"[A-Z0-9]{1,5}")


@dataclass(frozen=True)
class Header:
    """A column's label, the text that it came from, and the issuer's other names."""

    label: Label
    text: str
    aliases: tuple[str, ...] = ()


def role_of(header: str) -> str:
    """The part of a label that a header stands for, or ""."""
    return _ROLE.get(header_key(header), "")


def term(role: str, text: str) -> Label:
    """A cell in a row or column that is known to hold tenors, tiers and so on."""
    if role == "tenor":
        return Label(tenor=tenor_of(text))
    if role == "tier":
        return Label(tier=tier_of(text))
    if role == "currency":
        return Label(currency=currency_of(text))
    if role == "clause":
        return Label(clause=text.upper())
    if role == "scale":
        return Label(scale=parse_label(text).scale)
    return field_label(text)


def read_headers(dated: Dated, columns: list[int], keyed: bool) -> list[Header]:
    """A header for each of `columns`. Its name is empty if the headers give only fields.

    `keyed` says that a column of the body names the issuers, so no header does.
    """
    grid = dated.grid
    labels = [Label() for _ in columns]
    name_rows: list[tuple[tuple[int, ...], list[str]]] = []
    titles = []
    # A series that the vendor lacks has #ERROR for a name but still a code, and must not count.
    quoted = (grid.kinds[dated.rows] == NUMBER).any(axis=0)[columns]
    for row in dated.head:
        cells, stub = _row(dated, row, columns)
        role = role_of(stub)
        last = row == dated.head[-1]
        if last:
            cells = _usual_tenors(cells, keyed or bool(name_rows) or _is_sloped(dated, columns))
        given = [cell for cell in cells if cell]
        if not last and _is_title(dated, row, role, len(columns)):
            titles.append(" ".join(filter(None, grid.row(row))))
        elif role and role != "name" and not (last and DATE_HEADER.fullmatch(header_key(stub))):
            found = [term(role, cell) if cell else Label() for cell in _spread(cells)]
            labels = [new.over(old) for new, old in zip(found, labels, strict=True)]
        elif given and (_are_terms(given, last, bool(name_rows)) or (keyed and last)):
            found = [term("field", cell) if cell else Label() for cell in _spread(cells, last)]
            labels = [new.over(old) for new, old in zip(found, labels, strict=True)]
        elif given and not keyed:
            # The row that starts with "Date" names issuers better than one of countries or codes.
            dates = DATE_HEADER.fullmatch(header_key(stub))
            spelling = header_key(stub) if role == "name" else "counterparty" if dates else ""
            rank = -ROLES["name"].index(spelling) if spelling else -99
            preferred = header_key(stub) in ("name", "issuer", "security", "ticker")
            distinct = len(set(compress(cells, quoted)) - {""})
            score = (distinct, preferred and header_key(stub) == "name", preferred, rank)
            name_rows.append(((*score, last), cells))

    title = Label(scale=_stated_scale(titles))
    if not name_rows:
        last_row = grid.row(dated.head[-1]) if dated.head else [""] * grid.codes.shape[1]
        pairs = zip(labels, columns, strict=True)
        return [Header(label.over(title), last_row[column]) for label, column in pairs]
    name_rows.sort(key=lambda entry: entry[0], reverse=True)
    names = name_rows[0][1]
    # A name over several fields or tenors is written once, in a merged cell.
    if len(set(labels)) > 1:
        names = _spread(names)
    others = [cells for score, cells in name_rows[1:] if score[0] == name_rows[0][0][0]]
    headers = []
    for n, label in enumerate(_name_labels(names)):
        aliases = tuple(cells[n] for cells in others if cells[n])
        if not names[n]:
            label = Label(aliases[0] if aliases else f"column {columns[n] + 1}")
            if not aliases and dated.kind(columns[n]) == NUMBER:
                warn(
                    DataWarning(f"{grid.name}: {label.name} has no header, and goes by its number")
                )
        if labels[n].field:
            label = replace(label, measure="")  # A CDS may have a price, too.
        headers.append(Header(labels[n].over(label).over(title), names[n], aliases))
    return headers


def _row(dated: Dated, row: int, columns: list[int]) -> tuple[list[str], str]:
    """A header row's cell over each column, and the cell over the dates."""
    grid = dated.grid
    kinds = grid.kinds[row]
    cells = [
        "" if kind == DATE or (kind == MISSING and not text.isalpha()) else text
        for text, kind in zip(grid.row(row), kinds, strict=True)
    ]
    cells = ["" if re.fullmatch(r"Unnamed: \d+(_level_\d)?", text) else text for text in cells]
    # pandas writes a flattened header of two levels as ('ITALY', 'PX_LAST').
    cells = [re.sub(r"^\('([^']*)', '([^']*)'\)$", r"\1 \2", text).strip() for text in cells]
    found = []
    for column in columns:
        # In a block for each ticker, the ticker often stands over the block's dates.
        corner = cells[dated.columns[column]] if len(dated.days) > 1 else ""
        if DATE_HEADER.fullmatch(header_key(re.sub(r"\.\d+$", "", corner))) or role_of(corner):
            corner = ""
        if corner and row == dated.head[-1] and cells[column] and not _name(cells[column]):
            found.append(f"{corner} {cells[column]}")
        else:
            found.append(cells[column] or corner)
    return found, cells[min(dated.days)]


def _name(text: str) -> str:
    return parse_label(text).name


def _is_title(dated: Dated, row: int, role: str, width: int) -> bool:
    """Whether a row is a remark on the whole sheet, such as "Period, Daily"."""
    if len(dated.days) > 1 and (dated.grid.kinds[row] > MISSING).sum() >= len(dated.days):
        return False
    cells = dated.grid.row(row)
    first = min(dated.days)
    count = sum(map(bool, cells))
    if role:
        return False
    if cells[first] and not DATE_HEADER.fullmatch(header_key(cells[first])):
        apart = dated.grid.lines[dated.head[-1]] - dated.grid.lines[row] > sum(
            other > row for other in dated.head
        )
        return count <= max(2, width / 2) or (apart and count <= width)
    return count == 1 and bool(cells[0])


def _is_sloped(dated: Dated, columns: list[int]) -> bool:
    """Whether the quotes of most days rise, or fall, from each column to the next."""
    if not 5 <= len(columns) <= 30:
        return False
    codes = dated.grid.codes[np.ix_(dated.rows, np.array(columns))]
    steps = np.diff(np.fmin(dated.grid.words.point[codes], dated.grid.words.comma[codes]), axis=1)
    return bool((~(steps < 0).any(axis=1) | ~(steps > 0).any(axis=1)).mean() > 0.5)


def _usual_tenors(cells: list[str], likely: bool) -> list[str]:
    """Headers with the points of a curve, such as 1, 3, 5 or Y1, Y3, Y5, written as 1Y, 3Y, 5Y.

    `likely` says that something else names the issuers, or that the quotes look like a curve.
    """
    points = {cell.replace(",", ".") for cell in cells}
    short = {"0.5", "5"} <= points and all(map(tenor_of, points))
    if short or {"5", "10"} <= points <= _CURVE:
        return [f"{cell}Y" for cell in cells]
    turned = [found[0] for cell in cells if (found := TURNED_TENOR.search(cell))]
    tenors = set(map(tenor_of, turned))
    # Y1, Y2, Y3 and so on are as likely to be issuers.
    counting = tenors == {f"{n + 1}Y" for n in range(len(turned))}
    curve = (len(tenors) > 1 or len(turned) == len(cells)) and not counting
    if "5Y" in tenors and (likely or curve):
        return [TURNED_TENOR.sub(lambda found: tenor_of(found[0]), cell) for cell in cells]
    return cells


def _are_terms(cells: list[str], last: bool, below_names: bool) -> bool:
    """Whether a row holds fields or tenors rather than issuers, one of which may be called LOW."""
    terms = [cell for cell in cells if not _name(cell)]
    quotes = [
        cell
        for cell in terms
        if (label := parse_label(cell)).field in QUOTE_FIELDS or (label.tenor and not label.field)
    ]
    if len(terms) == len(cells):
        return bool(quotes) or below_names or not last or not _WEAK.fullmatch(cells[0])
    measures = {field_label(cell).measure for cell in cells}
    if any(parse_label(cell).measure == "price" for cell in terms) and measures & {
        *SPREAD_MEASURES
    }:
        return True
    named = [label for cell in cells if (label := parse_label(cell)).name]
    if any(label.tenor for label in named) and len(terms) < len(cells) / 2:
        return False
    if len(named) > len(terms) and all(label.field == "spread" for label in named):
        return False  # Among "F spread" and "H spread", "G spread" is an issuer's.
    strong = [cell for cell in quotes if not _WEAK.fullmatch(cell)]
    if len(terms) >= len(cells) / 2 and (strong or len(terms) > 1):
        return any(cell not in ("PX", "SM") for cell in quotes)
    return any(parse_label(cell).field != "last" for cell in strong) and len(cells) <= 12


def _spread(cells: list[str], alone: bool = False) -> list[str]:
    """Repeat each cell over the blanks to its right, as a merged cell means."""
    filled = list(cells)
    for n in range(1, 0 if alone else len(filled)):
        filled[n] = filled[n] or filled[n - 1]
    return filled


def _name_labels(texts: list[str]) -> list[Label]:
    """Parse a row of names. Last words such as Close or SUB are terms only if the row shows it."""
    strict = [label if (label := parse_label(text)).name else Label(text) for text in texts]
    loose = [loose_label(text) for text in texts]
    shared = Counter(label.name for label, _ in set(zip(loose, texts, strict=True)))
    everywhere = len(texts) > 1 and all(label.field for label in loose)
    labels = []
    for text, one, other in zip(texts, strict, loose, strict=True):
        borne_out = everywhere or shared[other.name] > 1 or "PX_" in text
        use = borne_out and len(other.name) < len(one.name)
        if re.fullmatch("recovery(rate)?", header_key(text)):
            one, use = Label(field="recovery"), False
        labels.append(replace(other, rest="") if use else one)
    return labels


def _stated_scale(titles: list[str]) -> int:
    text = " ".join(titles).lower()
    in_bp = re.search(r"\bbps?\b|basis ?p", text)
    in_percent = re.search(r"\bin (%|per ?cent|prozent)|\(%\)|units?\W+(%|per ?cent)", text)
    return 0 if bool(in_bp) == bool(in_percent) else 10_000 if in_bp else 100
