"""What each column holds, by its headers and values: a spread, a price, a rate or an index."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from bncredit._core.checks import list_names, name_key
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning
from bncredit.spreads._labels import (
    QUOTE_FIELDS,
    SPREAD_MEASURES,
    TURNED_TENOR,
    Label,
    currency_of,
    field_label,
    loose_label,
    measure_of,
    parse_label,
    tenor_of,
    tier_of,
)
from bncredit.tables.internal import DATE, DATE_HEADER, MISSING, NUMBER, Dated, header_key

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
_MARKET_WORDS = (
    r"risk ?free|risk ?less|rfr|r f|rf rate"
    r"|(interest|swap|policy|short|base|repo|ecb|fed|discount) ?rates?"
    r"|(eur|l|t|st|n|c|w)ibor\w*|eonia|estr|€str|sofr|sonia|saron|fed ?funds|effr|t ?bills?"
    r"|treasury|treasuries|bund|gilt|yield|ytm|dgs\d+|dtb\d|usgg\d+\w*|gdbr\d+|us000\dm|eur00\dm"
    r"|vix(cls)?|vstoxx|v2x|vdax|s ?p ?500|spx index|sx5e|(euro ?)?stoxx ?\d*|dax ?\d*|ftse ?\d+"
    r"|nikkei ?\d*|msci \w+|(eur|gbp) ?(usd|gbp|chf|jpy)|usd ?(eur|jpy|chf)|(fx|exchange) rate"
)
_QUALIFIER = (
    r"\d+ ?([dwmy]|yr|mo|years?|months?)?|us|usd|eur|euro|gbp|uk|german|rate|index|bond|govt|bill"
    r"|in|pct|bps?|close|last|price|px|level|overnight|curncy"
)
_MARKET = re.compile(rf"(({_QUALIFIER}) )*({_MARKET_WORDS})( ({_QUALIFIER}|{_MARKET_WORDS}))*")
# These are also tickers or a user's word for a spread, so the level has to bear them out.
_MAYBE_RATE = re.compile(
    rf"(({_QUALIFIER}) )*(rf|r|ir|ois|irs|ust|swap|zins|taux|(\w+ )*rate|(us|de|uk) ?\d+ ?y)"
    rf"( ?({_QUALIFIER}))*"
)


@dataclass(frozen=True)
class Header:
    """A column's label, the text that it came from, and the issuer's other names."""

    label: Label
    text: str
    aliases: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Series:
    """One column, or one issuer's rows of it. `stated` says that its unit is known, and then
    `values` are in basis points. `named` is False if only the file or sheet gave it a name.
    `column` is its header, where headers are fields rather than issuers, and `title` what the file
    calls its field in any layout. `errors` has the day and text of each spreadsheet error."""

    label: Label
    text: str
    aliases: tuple[str, ...]
    days: np.ndarray
    values: np.ndarray
    stated: bool
    origin: str
    named: bool = True
    column: str = ""
    title: str = ""
    errors: tuple[tuple[int, str], ...] = ()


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


def best_measures(found: list[Series], asked: str, sheet: str) -> list[Series]:
    """A sheet's series without those for which it has a better measure of the issuer's spread."""
    issuers: dict[str, list[Series]] = {}
    if len({series.label.measure for series in found if series.label.field != "recovery"}) > 1:
        for series in found:
            if series.label.field != "recovery":
                issuers.setdefault(name_key(series.label.name), []).append(series)
    kept = {name: _best(quotes, asked) for name, quotes in issuers.items()}
    lost = {s for name, quotes in issuers.items() for s in set(quotes) - set(kept[name])}
    # An issuer whose spread is blank must not fall back on the price.
    prices = {_kind(s) for s in lost if s.label.measure == "price" or not s.label.measure}
    lacking = [
        quotes
        for quotes in kept.values()
        if all(_kind(s) in prices and (s.column or s.label.measure) for s in quotes)
    ]
    lost.update(series for quotes in lacking for series in quotes)
    if lost:
        used = (s for quotes in kept.values() for s in quotes if s not in lost)
        taken = list_names(dict.fromkeys(s.title for s in used), 5)
        others = list_names(dict.fromkeys(s.title for s in found if s in lost), 5)
        warn(DataWarning(f"{sheet}: read {taken} as the spread, not {others} (`field`)"))
    if lacking:
        names = list_names(quotes[0].label.name for quotes in lacking)
        warn(DataWarning(f"{sheet}: left out for having a price but no spread: {names}"))
    return [
        replace(series, label=replace(series.label, measure="")) if series.label.measure else series
        for series in found
        if series not in lost
    ]


def _kind(series: Series) -> tuple[str, str, str]:
    return series.column, series.label.field, series.label.measure


def _best(quotes: list[Series], asked: str) -> list[Series]:
    """One issuer's quotes of the best measure. Those that state none, such as Mid, may be any."""
    if asked in QUOTE_FIELDS:
        quotes = [series for series in quotes if series.label.field == asked] or quotes
    by_measure: dict[str, list[Series]] = {}
    for series in quotes:
        by_measure.setdefault(series.label.measure, []).append(series)
    if asked not in QUOTE_FIELDS and (measure := measure_of(asked)) and measure in by_measure:
        return by_measure[measure]
    unstated = by_measure.get("", [])
    for measure in SPREAD_MEASURES:
        spreads = [s for s in by_measure.get(measure, ()) if not _is_width(s, quotes)]
        # A spread of a kind that we do not know gives way to Mid or 5Y, but not to PX_LAST.
        if spreads and not (measure == "other spread" and _has_quote(unstated)):
            return spreads + [s for s in unstated if measure == "spread" and _fits(s, spreads)]
    if any(not (series.label.field or series.column) for series in unstated):
        return unstated  # ALDER beside ALDER Price
    return unstated + by_measure.get("price", []) or quotes


def _has_quote(quotes: list[Series]) -> bool:
    return any(s.label.tenor or s.label.field not in ("last", "open") for s in quotes)


def _level(series: Series) -> float:
    return float(np.nanmedian(series.values))


def _is_width(series: Series, quotes: list[Series]) -> bool:
    """Whether a column called Spread is the ask less the bid."""
    if series.label.measure != "spread" or series.label.field != "spread":
        return False
    levels = {s.label.field: _level(s) for s in quotes if s is not series}
    if "bid" in levels and "ask" in levels:
        return bool(np.isclose(_level(series), levels["ask"] - levels["bid"], rtol=0.25))
    mids = [_level(s) for s in quotes if s.label.field == "mid" and s.label.measure != "price"]
    return name_key(series.column) == "spread" and any(_level(series) < 0.15 * mid for mid in mids)


def _fits(series: Series, spreads: list[Series]) -> bool:
    """Whether quotes that state no measure are of another contract, or a mid of these sides."""
    terms = ("tenor", "tier", "currency", "clause", "rest")
    alike = [
        s for s in spreads if all(getattr(s.label, t) == getattr(series.label, t) for t in terms)
    ]
    if not series.label.field or (not alike and series.label.tenor):
        return True
    sides = {s.label.field: _level(s) for s in spreads}
    if len(sides) == 1 and {*sides, series.label.field} == {"bid", "ask"}:
        return True
    return sides.get("bid", np.inf) <= _level(series) <= sides.get("ask", -np.inf)


def _words(header: str) -> str:
    return " ".join(re.findall(r"€str|[^\W_]+", header[:60].lower()))


def market_series(names: Iterable[str]) -> list[str]:
    """The names that sound like an interest rate or an index, where no level can tell."""
    return [n for n in names if _MARKET.fullmatch(_words(n)) or _words(n) in ("rf", "mkt rf")]


def fields_by_series(names: list[str]) -> dict[str, dict[str, list[str]]]:
    """Headers such as "EURUSD Open" by the series that they name, if any, and then by field."""
    groups: dict[str, dict[str, list[str]]] = {}
    for name in names:
        bare = re.sub(r"^\d\w?\. ", "", name)  # "4. close"
        label = loose_label(bare) if parse_label(bare).name else parse_label(bare)
        fields = groups.setdefault(name_key(label.name + label.currency), {})
        fields.setdefault(label.field, []).append(name)
    if len(groups) == 2 and {"open", "other"} <= set(bare_fields := groups.get("", {})):
        # In "EUR/USD, Open, High, Low", the fields are those of the first column.
        key = max(groups)
        if not quote_columns(bare_fields) and set(groups[key]) == {""}:
            return {key: bare_fields | groups[key]}
    return groups


def quote_columns(fields: dict[str, list[str]]) -> list[str]:
    """The column that holds a series' level, or else its bid and ask."""
    closes = sorted(fields.get("last", []), key=lambda name: "clos" not in name.lower())
    sides = fields["bid"][:1] + fields["ask"][:1] if {"bid", "ask"} <= set(fields) else []
    unmarked = fields.get("", []) if len(fields.get("", [])) == 1 else []
    return (fields.get("mid") or closes or unmarked)[:1] or sides


def series_name(header: str) -> str:
    """A header without its field: "Europe" for "Europe Close"."""
    label = loose_label(header)
    return label.name if label.field == "last" and not parse_label(header).field else header


def closing_columns(names: list[str]) -> list[str]:
    """A table's series, less the open, high, low, volume and so on of any that has a close."""
    spare: list[str] = []
    for fields in fields_by_series(names).values():
        close = quote_columns(fields)
        if len(close) == 1 and {"open", "other"} & set(fields):
            spare += [name for group in fields.values() for name in group if name not in close]
    if spare:
        kept = list_names(name for name in names if name not in spare)
        warn(DataWarning(f"read the columns {kept}, not {list_names(spare)}"))
    return [name for name in names if name not in spare]


def not_spreads(issuers: dict[str, list[Series]]) -> list[str]:
    """Those of the supposed issuers that are interest rates, share indices and the like."""
    words = {name: _words(quotes[0].text) for name, quotes in issuers.items()}
    found = [name for name in issuers if _MARKET.fullmatch(words[name])]
    doubtful = [n for n in issuers if n not in found and _MAYBE_RATE.fullmatch(words[n])]
    peers = [quotes[0] for name, quotes in issuers.items() if name not in (*found, *doubtful)]
    if not peers:
        return []
    for name in doubtful:
        own = issuers[name][0]
        level, usual = _level(own), np.median([_level(peer) for peer in peers])
        own_unit = own.label.scale == 100 and not any(peer.label.scale == 100 for peer in peers)
        if own_unit or level < min(20, usual / 10) or (usual < 0.1 and level > 0.5):
            found.append(name)
        elif level < 20 or own.stated:
            warn(
                DataWarning(
                    f"{name} was read as an issuer. If it is an interest rate and no spread, "
                    "delete it or choose the others with `issuers`"
                )
            )
    return found
