"""One series for each issuer, out of the tenors, tiers, currencies, clauses and fields on file."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bncredit._core.checks import counted, list_names, name_key
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.spreads._columns import Series
from bncredit.spreads._labels import QUOTE_FIELDS
from bncredit.tables.internal import one_a_day

_TERMS = ("tenor", "tier", "currency", "clause")
_DEFAULTS = {"tenor": "5Y", "tier": "senior"}
_REMEDY = "choose with `duplicates` first, last (in the order of the file) or mean"


@dataclass(frozen=True, eq=False)
class Choice:
    """An issuer's quotes, in pieces that may come from several files, and its recovery rates."""

    name: str
    quotes: list[Series]
    recovery: list[Series]


def choose(found: list[Series], wanted: dict[str, str], duplicates: str) -> list[Choice]:
    """Pick by `wanted` (tenor, tier, currency, clause, field), and say what was picked."""
    notes: dict[str, list[str]] = {}
    choices = []
    usual = any(series.label.tenor == "5Y" for series in found)
    for name, group in _by_issuer(found).items():
        quotes = [series for series in group if series.label.field != "recovery"]
        recovery = [series for series in group if series.label.field == "recovery"]

        def note(text: str, name: str = name) -> None:
            notes.setdefault(text, []).append(name)

        for part in _TERMS:
            asked = wanted.get(part, "")
            # One name with a curve but no 5Y point must not stop the reading of all the others.
            if part == "tenor" and usual and len({series.label.tenor for series in quotes}) > 1:
                asked = asked or "5Y"
            quotes = _narrow(name, quotes, part, asked, note)
            taken = {"", *(getattr(series.label, part) for series in quotes)}
            recovery = [s for s in recovery if getattr(s.label, part) in taken or len(taken) == 1]
        if quotes := _field(quotes, wanted.get("field", ""), duplicates, note):
            choices.append(Choice(name, quotes, recovery))
    if not choices:
        raise InputError("no issuer has such quotes: " + ("; ".join(notes) or "only recoveries"))
    for text, names in notes.items():
        whom = f"all {counted(len(names), 'issuer')}" if 3 < len(names) == len(choices) else None
        if text.startswith("left out") or not whom:
            whom = list_names(names, 10)
        warn(DataWarning(f"{whom}: {text}"))
    return choices


def _by_issuer(found: list[Series]) -> dict[str, list[Series]]:
    """Names that differ only in case or spacing are one issuer, unless that would mix quotes."""
    groups: dict[str, list[Series]] = {}
    for series in found:
        groups.setdefault(name_key(series.label.name), []).append(series)
    issuers: dict[str, list[Series]] = {}
    for group in groups.values():
        rests = {series.label.rest for series in group if series.label.field != "recovery"}
        for series in group:
            # Series 40 and 41 of an index differ only in words that are no known term.
            rest = series.label.rest if len(rests) > 1 else ""
            issuers.setdefault(f"{group[0].label.name} {rest}".strip(), []).append(series)
    return issuers


def _narrow(
    name: str, quotes: list[Series], part: str, asked: str, note: Callable[[str], None]
) -> list[Series]:
    sizes: dict[str, int] = {}
    for series in quotes:
        value = getattr(series.label, part)
        sizes[value] = sizes.get(value, 0) + int(np.isfinite(series.values).sum())
    stated = [value for value in sizes if value]
    if not stated:
        return quotes
    default = asked or _DEFAULTS.get(part)
    if default in sizes:
        best = default
    elif default and "" in sizes and (not asked or asked == _DEFAULTS.get(part)):
        best = ""
    elif asked:
        note(f"left out for having no {asked} quotes, only {', '.join(stated)} (--{part})")
        return []
    elif part == "tenor" and len(stated) > 1:
        raise InputError(f"{name} has no 5Y quotes; set `tenor` to one of {', '.join(stated)}")
    else:
        best = max(stated, key=lambda v: (sizes[v], v == "USD", v == "EUR", v.endswith("14"), v))
    chosen = [series for series in quotes if getattr(series.label, part) == best]
    if part == "clause" and not asked:
        chosen += _other_definitions(quotes, chosen, best)
    if best == default or not default:
        # A file that leaves the term out has the usual contract, and may cover other years.
        origins = {series.origin for series in chosen}
        chosen += [s for s in quotes if not getattr(s.label, part) and s.origin not in origins]
    taken = list(dict.fromkeys(getattr(series.label, part) for series in chosen))
    others = [value for value in stated if value not in taken]
    if others or len(taken) > 1 or (default and best != default):
        used = " and ".join(filter(None, taken)) or "unmarked"
        instead = f", not {', '.join(others)}" if others else ", the only ones on file"
        note(f"took the {used} quotes{instead} (--{part})")
    return chosen


def _other_definitions(quotes: list[Series], chosen: list[Series], best: str) -> list[Series]:
    """CR became CR14 in September 2014: each continues the other outside its own dates."""
    days = np.concatenate([series.days[np.isfinite(series.values)] for series in chosen])
    more = []
    for series in quotes:
        clause = series.label.clause
        if clause != best and clause.removesuffix("14") == best.removesuffix("14"):
            outside = (series.days < days.min()) | (series.days > days.max())
            if np.isfinite(series.values[outside]).any():
                more.append(replace(series, values=np.where(outside, series.values, np.nan)))
    return more


def _field(
    quotes: list[Series], asked: str, duplicates: str, note: Callable[[str], None]
) -> list[Series]:
    """The best field in each file, unless bid, ask and mid lie in files of their own."""
    by_origin: dict[str, list[Series]] = {}
    sides = any(series.label.field in ("bid", "ask", "open") for series in quotes)
    for series in quotes:
        by_origin.setdefault(series.origin, []).append(series)
    if sides and any(len({s.label.field for s in part}) == 1 for part in by_origin.values()):
        by_origin = {"": quotes}
    return [s for part in by_origin.values() for s in _best_field(part, asked, duplicates, note)]


def _best_field(
    quotes: list[Series], asked: str, duplicates: str, note: Callable[[str], None]
) -> list[Series]:
    fields: dict[str, list[Series]] = {}
    for series in quotes:
        fields.setdefault(series.label.field, []).append(series)
    fields = {field: _one_column(group, note) for field, group in fields.items()}
    both_sides = "bid" in fields and "ask" in fields
    if asked and asked in fields:
        return fields[asked]
    if asked in QUOTE_FIELDS and "" not in fields and not (asked == "mid" and both_sides):
        note(f"left out for having no {asked} quotes, only {', '.join(fields)} (`field`)")
        return []
    if both_sides and "spread" in fields and _is_width(fields, duplicates):
        del fields["spread"]
    # A column called 5Y is a better guess than Price, and one called % a worse.
    rank = 2 if any(re.search(r"\d", series.column) for series in fields.get("", ())) else 3
    best = next(f for f in (*QUOTE_FIELDS[:rank], "", *QUOTE_FIELDS[rank:]) if f in fields)
    if both_sides and (best == "bid" or asked == "mid"):
        note("took the mean of bid and ask (`field`)")
        (bid_days, bid), (ask_days, ask) = (merge(fields[f], duplicates) for f in ("bid", "ask"))
        days, at_bid, at_ask = np.intersect1d(bid_days, ask_days, return_indices=True)
        mean = (bid[at_bid] + ask[at_ask]) / 2
        errors = tuple(cell for series in fields["bid"] + fields["ask"] for cell in series.errors)
        return [replace(fields["bid"][0], days=days, values=mean, errors=errors)]
    if others := [field or "unmarked" for field in fields if field != best]:
        note(f"took the {best or 'unmarked'} quotes, not {', '.join(others)} (`field`)")
    return fields[best]


def _is_width(fields: dict[str, list[Series]], duplicates: str) -> bool:
    """Whether the column called Spread is the ask less the bid."""
    bid, ask, spread = (merge(fields[f], duplicates)[1].mean() for f in ("bid", "ask", "spread"))
    return bool(np.isclose(spread, ask - bid, rtol=0.1))


def _one_column(quotes: list[Series], note: Callable[[str], None]) -> list[Series]:
    """Of a file's columns for one field and contract, the par spread or else the first."""
    first = quotes[0]
    headers = dict.fromkeys(s.column for s in quotes if s.label == first.label)
    if len(headers) < 2 or any(series.origin != first.origin for series in quotes):
        return quotes
    best = min(headers, key=lambda header: "par" not in header.lower())
    others = [header for header in headers if header != best]
    note(f"took the column {best}, not {', '.join(others)} (`field`)")
    return [series for series in quotes if series.column not in others]


def merge(pieces: list[Series], duplicates: str) -> tuple[np.ndarray, np.ndarray]:
    """The days and values of a series that may lie in several columns, sheets or files."""
    origins = list_names(dict.fromkeys(piece.origin for piece in pieces), 4)
    days = np.concatenate([piece.days for piece in pieces])
    values = np.concatenate([piece.values for piece in pieces])
    name = pieces[0].label.name + (" recovery" if pieces[0].label.field == "recovery" else "")
    remedy = _REMEDY
    if len({piece.origin for piece in pieces}) > 1 and ", sheet " in origins:
        remedy += ", or take one sheet with `sheet`"
    elif len(pieces) > 1 and not pieces[0].named:
        remedy += ", or name one column with `field`"
    elif not pieces[0].named:
        remedy += ". If the rows are of several issuers, call the column that names them issuer"
    elif len(pieces) == 1 and pieces[0].column:
        remedy += ". If a column tells contracts apart, call it tenor, tier, currency or clause"
    return one_a_day(days, values, duplicates, f"{origins}: {name}", remedy)
