"""What a header says: the column's name, and its unit."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

DAYS_IN_YEAR = 365.25
IN_A_YEAR = {
    "days": DAYS_IN_YEAR,
    "business days": DAYS_IN_YEAR * 5 / 7,
    "weeks": DAYS_IN_YEAR / 7,
    "months": 12.0,
    "quarters": 4.0,
    "years": 1.0,
}
_PERIODS = {
    "days": "d day days cd tage tagen jours dias giorni",
    "business days": "bd bdays workdays",
    "weeks": "w wk wks week weeks wochen semaines",
    "months": "m mo mos mth mths mnths month months monate monaten mois meses mesi",
    "quarters": "q qtr qtrs quarters",
    "years": "y yr yrs year years jahre jahren ans annees anos anni",
}
_MULTIPLES = {
    1e3: "k th thou thousand thousands tsd 000 000s 1000 1000s",
    1e6: "m mm mn mil mln mio mill million millions millionen",
    1e9: "b bn bil bln mrd billion billions milliarden",
}
PERIOD_OF = {word: period for period, words in _PERIODS.items() for word in words.split()}
_MULTIPLE_OF = {word: size for size, words in _MULTIPLES.items() for word in words.split()}
_CODES = [
    "eur",
    "usd",
    "gbp",
    "chf",
    "jpy",
    "cny",
    "sek",
    "nok",
    "dkk",
    "cad",
    "aud",
    "pln",
    "czk",
    "inr",
    "lcu",
]
_SIGNS = {"€": "eur", "$": "usd", "£": "gbp", "¥": "jpy", "euro": "eur", "euros": "eur"}
_JOINED = re.compile(rf"\b([kmt]?)({'|'.join(_CODES)})(k|mn?|mm|bn|)\b")
_BRACKETS = re.compile(r"\([^()]*\)|\[[^][]*\]")
_SHARE_WORDS = [
    "%",
    "‰",
    "pct",
    "percent",
    "per",
    "cent",
    "mille",
    "bp",
    "bps",
    "basis",
    "point",
    "points",
]
_FILLERS = ("in", "en", "of", "x", "calendar", "business", "working", "trading")


@dataclass(frozen=True)
class Heading:
    """A header's `name`, in lower-case words without its unit, and the unit.

    A share is divided by `divisor`. An amount is in units of `multiple` (0 if none is stated) of
    `currency`. A time is counted in `period`, a key of `IN_A_YEAR` or blank. "m" is both millions
    and months, since only the reader knows what the column holds.
    """

    name: str
    divisor: int = 1
    multiple: float = 0.0
    currency: str = ""
    period: str = ""


@lru_cache(maxsize=4096)
def read_header(header: object) -> Heading:
    """Split "Threshold (EUR m)", "maturity_months", "DaysToExpiry" or "PD in %"."""
    text = re.sub(r"(?<=[A-Za-z][a-z])(?=[A-Z])", " ", str(header)[:200]).replace("_", " ")
    text = unicodedata.normalize("NFKD", text.casefold())
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = re.sub(r"(?i)\blast avail\w*\.? y(ea)?r\b|\b(fy ?)?(19|20)\d\d\b", " ", text)
    text = _JOINED.sub(lambda m: f" {m[1].replace('t', 'k')} {m[2]} {m[3]} ", text)
    # In "PD (12 months)" the period is no unit.
    text = re.sub(
        r"(?<![\d,.'])([1-9]\d?)[ -](?=(day|week|month|y(ea)?r)s?\b|[dwmy]\b)", r"\1", text
    )
    words, units = _words(_BRACKETS.sub(" ", text)), _words(" ".join(_BRACKETS.findall(text)))
    while len(words) > 1 and (_is_unit(words[-1]) or words[-1] in _FILLERS):
        units.insert(0, words.pop())
    for at, word in enumerate(words[1:3], 1):  # "days to maturity", "business days left"
        if word in ("to", "left", "remaining") and words[at - 1] in PERIOD_OF:
            units, words = [*words[:at], *units], ["time", *words[at:]]
            break
    while len(words) > 1 and (words[0] in (*_CODES, "%") or words[1] in _CODES and words[0] == "k"):
        units.append(words.pop(0))
    period = next((PERIOD_OF[word] for word in units if word in PERIOD_OF), "")
    if period == "days" and {"business", "working", "trading"}.intersection(units):
        period = "business days"
    multiple = next((_MULTIPLE_OF[word] for word in units if word in _MULTIPLE_OF), 0.0)
    currency = next((word for word in units if word in _CODES), "")
    return Heading(" ".join(words), header_scale(str(header)), multiple, currency, period)


def header_scale(header: str) -> int:
    """100 if a header says per cent, 1,000 per mille, 10,000 basis points, and else 1."""
    # A unit may be followed by more, as in "PD (%) 1y", but BP is a company and 5% a coupon.
    for scale, unit in ((10_000, r"bps?|basis ?points?"), (100, r"pct|per ?cent(age)?|prozent")):
        last, bracketed = rf"(?<![a-z])({unit}) ?[)\]]?$", rf"[(\[](.*[ ,])?({unit})([ ,].*)?[)\]]"
        if header.lower() not in ("bp", "bps") and re.search(
            f"(?i){last}|{bracketed}", header[-200:]
        ):
            return scale
    if re.search(r"(?i)‰|per ?mille", header):
        return 1000
    return 100 if re.search(r"% ?[)\]]?$|(?<![\d ])\s*%|^\s*%", header[-200:]) else 1


def _words(text: str) -> list[str]:
    return [_SIGNS.get(word, word) for word in re.findall(r"[^\W_]+|[%‰€$£¥]", text)]


def _is_unit(word: str) -> bool:
    return word in PERIOD_OF or word in _MULTIPLE_OF or word in _CODES or word in _SHARE_WORDS
