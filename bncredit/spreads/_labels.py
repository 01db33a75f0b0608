"""Taking a vendor's label apart into the issuer, the contract and the field."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache

from bncredit.tables.internal import header_key, header_scale

MARKET_INDEX = re.compile(r"(?i)itra?xx|itrx|(?<![a-z])cdx(?![a-z])")
# Fields that give the quote, best first. Bid and ask together rank just after mid.
QUOTE_FIELDS = ("mid", "spread", "last", "bid", "ask", "open")
# What a column may measure, best first: a CDS's spread, then a bond's, then an unknown one.
_MEASURES = {
    "z-spread": r"z[ _.-]?(?:spread|sprd|spd)",
    "oas": r"oas|option[ _-]?adj(?:usted)?",
    "asw": r"asw|asset[ _-]?swap",
    "bond spread": r"[git][ _-]?(?:spread|sprd)|disc(?:ount)?[ _-]?(?:margin|mrgn)|stw"
    r"|(?:spread|sprd)[ _-]?(?:to|over|vs)[ _.-]*[a-z]+|(?:benchmark|bench)[ _-]?(?:spread|sprd)",
}
SPREAD_MEASURES = ("spread", *_MEASURES, "other spread")
_BOND_SPREAD = "|".join(_MEASURES.values())
# These are a spread only where the header is known to be a field: DM may be a ticker.
_FIELD_ONLY = {
    **dict.fromkeys(("dm", "stb"), "bond spread"),
    **dict.fromkeys(("creditspread", "risikoaufschlag", "riskpremium", "primaderiesgo"), "spread"),
}
_SPREAD_WORD = re.compile(r"(?i)spread|sprd|(?<![a-z])(cds|spd|prem|premium)(?![a-z])")
_PRICE_WORD = re.compile(r"(?i)price|prezzo|precio|prix|preis|kurs|clean|dirty|цена")
_FIELD_WORDS = {
    "recovery": "recovery recoveries recov recovrate rr realrecovery assumedrecovery recoveryrate "
    "cdsrealrecovery cdsassumedrecovery",
    "other": "high low change chg volume vol upfront probability pd yield benchmark rating depth "
    "ytm ytw yld oad convexity accrued dur cs01 "
    "coupon duration dv01 pv01 return count var variation hoch tief massimo minimo maximo haut bas "
    "maxima minima alto bajo zmiana fark maturity yuksek dusuk макс мин изм "
    "max min tertinggi terendah perubahan hoog laag högsta lägsta 高 低 涨跌幅 高値 安値 変化率 "
    "고가 저가 변동",
    "bid": "bid geld bidspread",
    "ask": "ask offer brief askspread",
    "mid": "mid midspread sm mitte",
    "open": "open eroffnung eroffn ouv ouverture apertura abertura acılıs откр otwarcie "
    "pembukaan öppen 开盘 始値 시가",
    "spread": "spread spreads parspread convspread cdsspread creditspread prem premium sprd",
    "last": "last close closing price value quote level px ultimo dernier zuletzt schluss kurs "
    "schlusskurs cierre cloture chiusura fechamento laatste wert valeur valor prezzo precio simdi "
    "prix preis ostatnio цена terakhir senaste 收盘 終値 종가",
}
_FIELDS = {header_key(w): field for field, words in _FIELD_WORDS.items() for w in words.split()}
_FILLER_WORDS = (
    "cds par conv conventional composite rate flat adj net in of bp bps pct percent basis points "
    "default implied real assumed quoted running daily primact trdprc usd eur obs "
    "clean dirty yas blp spd"
)
_FILLERS = frozenset(_FILLER_WORDS.split())
_TIERS = {
    **dict.fromkeys(("sr", "snr", "sen", "senior", "snrfor", "seniorunsecured"), "senior"),
    **dict.fromkeys(("sub", "subord", "subordinated", "sublt2", "lt2"), "subordinated"),
    **dict.fromkeys(("snrlac", "sla", "snp", "seniornonpreferred"), "non-preferred"),
    **dict.fromkeys(("secdom", "secured"), "secured"),
    **dict.fromkeys(("jrsubut2", "preft1"), "junior"),
}
_CURRENCIES = frozenset(
    ["USD", "EUR", "GBP", "JPY", "CHF", "AUD", "CAD", "SEK", "NOK", "DKK", "HKD", "SGD"]
)
_SYMBOLS = {"E": "EUR", "€": "EUR", "$": "USD", "U$": "USD", "US$": "USD", "£": "GBP", "Y": "JPY"}
_CLAUSE = re.compile(r"(CR|MM|MR|XR)(14)?|D14|D03")
_TENOR = re.compile(
    r"(?i)(\d{1,3}(?:\.\d+)?) ?-?(y|yrs?|years?|j|jahre?|ans?|anos?|años?|anni|yıllık"
    r"|m|mos?|mths?|months?|monate?|mois|meses|mesi)"
)
TURNED_TENOR = re.compile(r"(?i)(?<![^\W_])(y|yr|year|m|month)[ _]?(\d{1,2}|0\.5)(?![^\W_]|\.\d)")
_TOKEN = re.compile(
    rf"(?i)(?:{_BOND_SPREAD})(?![^\W_])|0[.,](?:25|50?|75)[ -]?(?:y|yrs?|years?)(?![^\W_])"
    r"|\d{1,2}[ -](?:y|yrs?|years?|jahre?|ans|anos|años|anni|yıllık"
    r"|mos?|mths?|months?|monate|mois|meses|mesi)(?![^\W_])"
    r"|U?S?\$|[€£%]|(?<![^\W_])(?:cds|spread|parspread|mid|bid|ask)(?=(?:0\.)?\d+[ym])|[^\W_]+"
)
_YELLOW_KEY = re.compile(
    r"(?i)([a-z]*\d[a-z\d]*?)(?:[ ._]+[a-z]{3,4})?[ ._]*(?:index|curncy|corp|comdty|govt)"
)
_RIC = re.compile(
    r"(?i)([A-Z\d]+?)([369]M|[123]0Y|15Y|\dY)(US|EU|JP|GB)([A-Z])([A-Z])=[A-Z]{0,3}(?:[ _.(]+(.*))?"
)
# A Refinitiv code's last two letters. These are inferred from quotes, not from the vendor's word.
_RIC_TIERS = {"A": "senior", "S": "subordinated"}
_RIC_CLAUSES = {"C": "CR", "M": "MM", "R": "MR", "X": "XR"}
_GLUED = re.compile(r"([A-Z]{2,}|[A-Za-z][a-z]+)([123]0[Yy]|[1-9][Yy]|6[Mm])")
_RIC_CURRENCIES = {"US": "USD", "EU": "EUR", "JP": "JPY", "GB": "GBP"}
_NOISE = re.compile(r"(?i)corp|curncy|index|[lr]\d|historical|data|cbin|cbgn|cman|msg1|generic")
_HISTORY = (
    r"historical|history|historische daten|données historiques|da[dt]os históricos( del?)?"
    r"|dati storici|data historis|dane historyczne( dla)?|geçmiş verileri|прошлые данные|bond yield"
)
_CLUTTER = re.compile(
    rf"(?i)^({_HISTORY})[\s_-]+|[\s_.-]+(\(\d\)|(19|20)\d\d([-_]?\d\d){{0,2}}|to|data(frame)?"
    rf"|(price )?({_HISTORY})|hist|export|daily|prices|quotes|csv)$"
)
# What parts a name from its terms. The point of "Inc. CDS" is not that of "ITALY.CDS".
_EDGES = re.compile(r"\.+$|[- _–:;,/|(\[]+$")


@dataclass(frozen=True)
class Label:
    """What a header says. Parts that it does not give are empty; `rest` is what nobody knows.

    `measure` is one of `SPREAD_MEASURES` or "price". Mid and PX_LAST may be either, and have none.
    """

    name: str = ""
    tenor: str = ""
    tier: str = ""
    currency: str = ""
    clause: str = ""
    field: str = ""
    scale: int = 0
    rest: str = ""
    measure: str = ""

    def over(self, other: "Label") -> "Label":
        """This label, with `other` filling in what it does not say."""
        return replace(other, **{part: value for part, value in vars(self).items() if value})


def tenor_of(text: str) -> str:
    """The tenor "5Y" for 5, 5y, 5 years, P5Y, Y5, 60 or 60M; "" if it is no tenor."""
    text = re.sub(r"^P(?=\d+[YM]$)", "", text).replace(",", ".")
    if turned := TURNED_TENOR.fullmatch(text):
        text = turned[2] + turned[1]
    if re.fullmatch(r"\d+(\.\d+)?", text):
        text += "m" if float(text) > 30 and float(text) % 12 == 0 else "y"
    match = _TENOR.fullmatch(text)
    if not match:
        return ""
    months = round(float(match[1]) * (1 if match[2][0] in "mM" else 12))
    return f"{months}M" if months % 12 else f"{months // 12}Y"


def measure_of(text: str) -> str:
    """What a field's name says that it measures, or ""."""
    for measure, pattern in _MEASURES.items():
        if re.search(rf"(?i)(?<![a-z])(?:{pattern})(?:spread|mid|bid|ask)?(?![a-z])", text):
            return measure
    if header_scale(text) == 10_000:
        return "spread"
    if _PRICE_WORD.search(text) and "spread" not in text.lower():
        return "price"
    return "spread" if _SPREAD_WORD.search(text) else ""


def field_label(text: str) -> Label:
    """A header that is known to be a field, though it may have words that we do not know."""
    if measure := _FIELD_ONLY.get(header_key(text)):
        return Label(field="spread", measure=measure)
    label = parse_label(text)
    if not label.name:
        return label
    words = [part for token in _TOKEN.findall(text[:300]) for part in _split_camel(token)]
    label = _terms(words, text)
    if label.measure in SPREAD_MEASURES and label.field in ("", *QUOTE_FIELDS):
        measure = "other spread" if label.measure == "spread" else label.measure
        return replace(label, field=label.field or "spread", measure=measure, rest="")
    return Label(field="other", rest=text)


def tier_of(text: str) -> str:
    """The tier "senior" for SNRFOR, SR and the like; a tier that is not known stands for itself."""
    return _TIERS.get(header_key(text), text.lower())


def part_of(words: list[str]) -> str:
    """The part of a contract that every one of a column's words gives, or ""."""
    tests = {
        "tenor": all(map(tenor_of, words)),
        "tier": all(header_key(word) in _TIERS for word in words),
        "currency": all(word in _CURRENCIES for word in words),
        "clause": all(map(_CLAUSE.fullmatch, words)),
        "field": all(not (label := parse_label(word)).name and label.field for word in words),
    }
    return next((part for part, holds in tests.items() if holds), "")


def currency_of(text: str) -> str:
    """The ISO code for a code or a vendor's symbol."""
    return _SYMBOLS.get(text.upper(), text.upper())


@lru_cache(maxsize=4096)
def parse_label(text: str) -> Label:
    """Split a label such as "ITALY CDS USD SR 5Y D14 Corp" or "Mid Spread".

    The name is what stands before the contract's terms, and is empty if there is nothing else.
    A label without such terms is all name.
    """
    if ric := _RIC.fullmatch(text):
        tenor, currency, tier, clause = (part.upper() for part in ric.groups()[1:5])
        tier, clause = _RIC_TIERS.get(tier, tier.lower()), _RIC_CLAUSES.get(clause, clause)
        contract = Label(ric[1], tenor, tier, _RIC_CURRENCIES[currency], clause)
        return contract.over(replace(_terms(_TOKEN.findall(ric[6] or ""), text), rest=""))
    if (glued := _GLUED.fullmatch(text)) and not _is_term(glued[1]):
        return Label(glued[1], tenor=glued[2].upper())
    if ticker := _YELLOW_KEY.fullmatch(text):
        return Label(ticker[1]) if not tenor_of(ticker[1]) or ticker[1].isdecimal() else Label(text)
    tokens = list(_TOKEN.finditer(text[:300]))
    words = [token[0] for token in tokens]
    if not words:
        return Label(text)
    split = [part for word in words for part in _split_camel(word)]
    named_3m = words[0].upper() == "3M" and any(map(_is_tenor, words[1:]))
    if all(_is_term(word) for word in split) and not named_3m:
        return _terms(split, text)

    first = 0
    while first < len(words) - 1 and _leads(words[first], bool(first)):
        first += 1
    stop = next((n for n in range(first + 1, len(words)) if _is_marker(words[n])), len(words))
    marked = first > 0 or stop < len(words)
    while stop > first + 1 and _trails(words[stop - 1], marked):
        stop -= 1
    if not first and stop == len(words):
        return Label(text)
    end = tokens[stop].start() if stop < len(words) else len(text)
    name = _EDGES.sub("", text[tokens[first].start() if first else 0 : end])
    return replace(_terms(words[:first] + words[stop:], text), name=name)


def _split_camel(word: str) -> list[str]:
    if _is_term(word):
        return [word]
    return re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+[yYmM]?", word) or [word]


def _is_tenor(word: str) -> bool:
    # Y5 and M6 may be names, so only a whole row of headers can tell.
    return not (word.isdecimal() or TURNED_TENOR.fullmatch(word)) and bool(tenor_of(word))


def _field_of(word: str) -> str:
    return (
        "spread" if re.fullmatch(_BOND_SPREAD, word.lower()) else _FIELDS.get(header_key(word), "")
    )


def _is_term(word: str) -> bool:
    key = header_key(word)
    known = bool(_field_of(word)) or key in _FILLERS or key in _TIERS or word == "%"
    return known or word in _CURRENCIES or _is_tenor(word) or bool(_CLAUSE.fullmatch(word))


def _is_marker(word: str) -> bool:
    return word.upper() in ("CDS", "CDSI") or (_is_tenor(word) and word.upper() != "3M")


def _leads(word: str, inside: bool) -> bool:
    """Whether a word before the name is a term, as in "CDS 5Y Italy" or "spread_ITALY"."""
    field = word.lower() in ("spread", "recovery") or word in ("bid", "ask", "mid")
    return _is_marker(word) or field or (inside and word == "USD")


def _trails(word: str, marked: bool) -> bool:
    """Whether a word after the name is a term. Alone, few are: "T Rowe Price" is a name."""
    key = header_key(word)
    if _field_of(word) in ("bid", "ask", "mid", "spread", "recovery") and len(key) > 2:
        return key not in ("prem", "premium", "geld", "brief", "mitte") or marked
    if key in ("bp", "bps") and (word.islower() or key == "bps") or word == "%":
        return True
    code = word.upper()
    return marked and (key in _TIERS or code in _CURRENCIES or bool(_CLAUSE.fullmatch(code)))


def loose_label(text: str) -> Label:
    """Like `parse_label`, but any known last words are terms: "ITALY PX_LAST", "BNP SUB".

    That is right only where the other headers of the file bear it out.
    """
    tokens = list(_TOKEN.finditer(text[:300]))
    stop = len(tokens)
    while stop > 1 and _is_term(tokens[stop - 1][0]):
        stop -= 1
    if stop == len(tokens):
        return Label(text)
    label = _terms([token[0] for token in tokens[stop:]], text)
    return replace(label, name=_EDGES.sub("", text[: tokens[stop].start()]))


def _terms(words: list[str], text: str) -> Label:
    parts: dict[str, str] = {}
    fields, rest = set(), []
    for word in words:
        key = header_key(word)
        if _is_tenor(word):
            parts["tenor"] = tenor_of(word)
        elif key in _TIERS:
            parts["tier"] = _TIERS[key]
        elif word.upper() in _CURRENCIES or word.upper() in _SYMBOLS:
            parts["currency"] = currency_of(word)
        elif _CLAUSE.fullmatch(word.upper()):
            parts["clause"] = word.upper()
        elif field := _field_of(word):
            fields.add(field)
        elif key and key not in _FILLERS and not _NOISE.fullmatch(word):
            rest.append(word)
    if {"bid", "ask"} <= fields and "mid" not in fields:
        fields = {"other"}  # The bid-ask spread is not a quote.
    field = next((field for field in _FIELD_WORDS if field in fields), "")
    if not field and not parts and "cds" in map(header_key, words):
        field = "spread"
    scale = header_scale(text) if header_scale(text) > 1 else 0
    if text.lower() in ("bp", "bps"):
        scale = 10_000
    parts["measure"] = measure_of(" ".join(words))
    return Label(**parts, field=field, scale=scale, rest=" ".join(rest))


def file_label(stem: str) -> Label:
    """The label in a file's or sheet's name, without years and words such as "export"."""
    stem = unicodedata.normalize("NFC", stem)
    while (shorter := _CLUTTER.sub("", stem)) != stem and shorter:
        stem = shorter
    label = parse_label(stem)
    return replace(
        label, name=label.name or stem, field=label.field if label.name else "", rest="", measure=""
    )
