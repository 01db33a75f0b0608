"""Telling spreads from the prices, rates and indices that are exported beside them."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bncredit._checks import list_names, name_key
from bncredit._warn import warn
from bncredit.errors import DataWarning
from bncredit.spreads._labels import (
    QUOTE_FIELDS,
    SPREAD_MEASURES,
    loose_label,
    measure_of,
    parse_label,
)

if TYPE_CHECKING:
    from bncredit.spreads._layout import Series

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


def best_measures(found: list["Series"], asked: str, sheet: str) -> list["Series"]:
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
        warn(DataWarning(f"{sheet}: read {taken} as the spread, not {others} (--field)"))
    if lacking:
        names = list_names(quotes[0].label.name for quotes in lacking)
        warn(DataWarning(f"{sheet}: left out for having a price but no spread: {names}"))
    return [
        replace(series, label=replace(series.label, measure="")) if series.label.measure else series
        for series in found
        if series not in lost
    ]


def _kind(series: "Series") -> tuple[str, str, str]:
    return series.column, series.label.field, series.label.measure


def _best(quotes: list["Series"], asked: str) -> list["Series"]:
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


def _has_quote(quotes: list["Series"]) -> bool:
    return any(s.label.tenor or s.label.field not in ("last", "open") for s in quotes)


def _level(series: "Series") -> float:
    return float(np.nanmedian(series.values))


def _is_width(series: "Series", quotes: list["Series"]) -> bool:
    """Whether a column called Spread is the ask less the bid."""
    if series.label.measure != "spread" or series.label.field != "spread":
        return False
    levels = {s.label.field: _level(s) for s in quotes if s is not series}
    if "bid" in levels and "ask" in levels:
        return bool(np.isclose(_level(series), levels["ask"] - levels["bid"], rtol=0.25))
    mids = [_level(s) for s in quotes if s.label.field == "mid" and s.label.measure != "price"]
    return name_key(series.column) == "spread" and any(_level(series) < 0.15 * mid for mid in mids)


def _fits(series: "Series", spreads: list["Series"]) -> bool:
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


def not_spreads(issuers: dict[str, list["Series"]]) -> list[str]:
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
                    "delete it or choose the others with --issuer"
                )
            )
    return found
