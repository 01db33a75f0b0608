"""Rows of a portfolio that are not the independent obligors that they seem to be."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bncredit._core.checks import list_names, name_key
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning

_COUPON = r"\d{1,2}(?:[.,]\d+| \d{1,2}/\d{1,2})? ?%"
_DAY = r"\d{1,4}[-/.](?:\d\d?|[a-z]{3})[-/.]\d{2,4}|\d\d/20\d\d|\d\d[a-z]{3}\d{2,4}"
# One of the words that follow the issuer's name in a security's.
_SECURITY = re.compile(
    r"[-\s,(/]+(?:[eg]?mtn|144 ?a|reg[- ]?s|frn|fxd|fixed|flt|float(?:ing|er)?|vrn|var|to|perp"
    r"|perpetual|sr|snr|senior|sub|subordinated|jr|(?:un)?sec(?:ured)?|notes?|bonds?|callable"
    r"|coco|at1|t2|tier [12]|tl ?[ab]?|term loan(?: [ab])?|rcf|revolver|pik|cds|pfd|\(the|the|/de"
    rf"|(?:{_COUPON}|due) (?:20)?\d\d|(?:\d\d?(?:[.,]\d+| \d/\d)? |due )?(?:{_DAY})|{_COUPON}"
    r"|\d\d?[.,]\d+ (?:20\d\d|perp))[.)]*$"
)
_LEGAL_FORMS = {
    **{
        form: form
        for form in [
            "ab",
            "ag",
            "asa",
            "bv",
            "gmbh",
            "kgaa",
            "llc",
            "lp",
            "nv",
            "oyj",
            "plc",
            "sa",
            "se",
            "spa",
        ]
    },
    **{"co": "co", "company": "co", "corp": "corp", "corporation": "corp", "inc": "inc"},
    **{"incorporated": "inc", "ltd": "ltd", "limited": "ltd", "aktiengesellschaft": "ag"},
}
_CASH = (
    r"(?i)(?:[a-z]{3} |net |petty )?(?:cash|kasse|liquidit[ye]|bankguthaben)"
    r"(?:\W+(?:[a-z]{3}|cash|or|equivalents?|collateral|balances?|account|derivatives|other))*\W*"
)
_ASSET_CLASS = r"(?i)sector|(asset|security|instrument)[ _]?(class|type)|type"


def warn_of_holdings(rows: pd.DataFrame) -> None:
    """Name likely duplicates, cash and subtotals, all of which are simulated as issuers."""
    if groups := _likely_duplicates(rows["issuer"].unique()):
        warn(
            DataWarning(
                f"probably one issuer, but simulated as several that default apart: "
                f"{_listed(groups)}. Set `merge_issuers`, or spell each issuer one way"
            )
        )
    cash = rows["issuer"].str.fullmatch(_CASH)
    for column in rows:
        if re.fullmatch(_ASSET_CLASS, column):
            cash |= rows[column].astype(str).str.fullmatch(_CASH, na=False)
    if cash.any():
        warn(
            DataWarning(
                f"{list_names(rows['issuer'][cash].unique())}: looks like cash, but is simulated "
                "as an issuer that can default. Delete the row, or name the bank that holds it"
            )
        )
    _warn_of_totals(rows)


def merged_names(names: pd.Series) -> dict[str, str]:
    """By `name_key`, the one name that each likely duplicate takes."""
    groups = _likely_duplicates(names.dropna().unique())
    if groups:
        warn(DataWarning(f"merged into one issuer, under the first name: {_listed(groups)}"))
    return {name_key(name): group[0] for group in groups for name in group}


def _likely_duplicates(names: Iterable[str]) -> list[list[str]]:
    """Groups of names for one issuer, shortest first. X plc and X Ltd are two companies."""
    stems: dict[str, dict[str, list[str]]] = {}
    for name in {name_key(name): name for name in names}.values():
        stem, form = _stem(name)
        stems.setdefault(stem, {}).setdefault(form, []).append(name)
    groups = []
    for forms in stems.values():
        if len(forms) == 2 and "" in forms:
            groups.append([name for spellings in forms.values() for name in spellings])
        else:
            groups += forms.values()
    return [sorted(group, key=lambda n: (len(n), n)) for group in groups if len(group) > 1]


def _stem(name: str) -> tuple[str, str]:
    """A name without the security's description, and apart from it the legal form."""
    text = unicodedata.normalize("NFKD", name.casefold()).strip()
    text = text if text.isascii() else "".join(c for c in text if not unicodedata.combining(c))
    while len(text) < 200 and (suffix := _SECURITY.search(text)) and suffix.start():
        text = text[: suffix.start()]
    words = re.findall(r"[^\s,&()/-]+", re.sub(r"(?<!\d)[.'’]", "", text.removeprefix("the ")))
    forms = []
    while len(words) > 1 and words[-1] in _LEGAL_FORMS:
        forms.append(_LEGAL_FORMS[words.pop()])
    return " ".join(word for word in words if word != "and") or name, " ".join(forms)


def _listed(groups: list[list[str]]) -> str:
    return list_names(
        (f"[{'; '.join(group[:6])}{'; ...' * (len(group) > 6)}]" for group in groups), 10
    )


def _warn_of_totals(rows: pd.DataFrame) -> None:
    """Name a row that may be the subtotal of some rows next to it, and so count them twice."""
    exposures = rows["exposure"].to_numpy()
    named = rows["issuer"].str.contains(r"(?i)total\b|\bsum(?:me)?\b|gesamt").to_numpy()
    doubtful = []
    for at in np.flatnonzero(named)[:1000].tolist():
        runs = [
            np.cumsum(run)[len(rows) > 2 :] for run in (exposures[:at][::-1], exposures[at + 1 :])
        ]
        if exposures[at] and any(np.isclose(sums, exposures[at]).any() for sums in runs):
            doubtful.append(at)
    # Under any name, the first or last row may be the sum of all the others.
    for at in {0, len(rows) - 1}.difference(doubtful):
        others = np.delete(exposures, at)
        source = (rows["sovereign"] == rows["issuer"].iloc[at]).any()
        if len(set(others[others > 0])) > 2 and np.isclose(others.sum(), exposures[at]):
            doubtful += [] if source or not exposures[at] else [at]
    if doubtful:
        warn(
            DataWarning(
                f"{list_names(rows['issuer'].iloc[sorted(doubtful)])}: read as an issuer, but the "
                "exposure is the sum of the rows above or below. Delete the row if it is a total"
            )
        )
