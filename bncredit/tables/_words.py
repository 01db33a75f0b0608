"""The distinct cells of a table, each classified and parsed once however often it occurs."""

import re
import unicodedata
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bncredit.tables._calendar import DATE_SHAPE, NO_DAY, parse_date

BLANK, MISSING, NUMBER, DATE, TEXT = range(5)
# The errors of a spreadsheet: a look-up without a match, and any other.
NOT_FOUND, BROKEN = 1, 2

_MISSING = (
    r"(?i)^(#(n/?[avd]|value|ref|div|num|name|nom|null|wert|bezug|zahl|valeur|valor|error|¡|¿|#).*"
    r"|\$\$\s*er.*|[-–—.?*_]+|n[./]?\s?[acdmsv]\.?|n/a .*|k\.\s?a\.?|nan|nat|<na>|null|none|nil|\\n"
    r"|missing|no data|no quote|not available|@na|retrieving.*|requesting.*|unable to .*"
    r"|access denied.*|the record could not be found.*)$"
)
_NOT_FOUND = r"(?i)^#(n/?[abdv]!?|н/д|i/t|δ/υ|yok|saknas!|puuttuu!|hiányzik|není_k_dispozici)$"
_BROKEN = (
    r"(?i)^(#[¡¿]?\pL[\pL\d/_. ]*[!?]|#(ref|div/0|value|name|num|error|getting_data)|#{3,}"
    r"|(err|error|fehler|erreur) ?: ?\d{3}|#n/a (requesting|invalid|.*limit|authori).*)$"
)
_PLAIN = r"^-?\d+(\.\d+)?$"
_MONEY = r"(?:US\$|R\$|[$€£¥₹]|EUR|USD|GBP|CHF|JPY)"
_UNIT = r"(?i)\s*(%|bps?|pbs?)$"
_EXPONENT = r"([eE][-+]?\d+)?$"
_GROUPED = r"[1-9]\d{0,2}(G\d{3})+|[1-9]\d?(G\d\d)+G\d{3}"
# East Asian keyboards type digits and Latin letters at full width.
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


class Words:
    """`text[0]` is the blank cell. `typed` holds the cells that were stored as numbers."""

    def __init__(self, text: pa.Array, typed: np.ndarray | None = None) -> None:
        written = _tidy(text.cast(pa.large_string()))
        typed = np.empty(0) if typed is None else typed
        self.text = pa.concat_arrays([written, pa.array(typed).cast(pa.large_string())])
        point, comma, scale = _parse_numbers(written)
        finite = np.where(np.isfinite(typed), typed, np.nan)
        # The value if the decimal mark is a point, and if it is a comma; NaN if impossible.
        self.point = np.concatenate([point, finite])
        self.comma = np.concatenate([comma, finite])
        # 100 for a cell that ends in %, 10,000 for bp, else 1.
        self.scale = np.concatenate([scale, np.ones(len(typed), np.int16)])
        self.kind = np.full(len(self.text), TEXT, np.int8)
        self.kind[~(np.isnan(self.point) & np.isnan(self.comma))] = NUMBER
        self.dates: dict[int, tuple[int, int, int]] = {}
        # NOT_FOUND or BROKEN for a spreadsheet's error in any language, which is also MISSING.
        self.error = np.zeros(len(self.text), np.int8)
        self._classify(np.flatnonzero(self.kind == TEXT))

    def _classify(self, others: np.ndarray) -> None:
        text = self.text.take(others)
        self.kind[others[_matches(text, _MISSING)]] = MISSING
        self.error[others[_matches(text, _BROKEN)]] = BROKEN
        self.error[others[_matches(text, _NOT_FOUND)]] = NOT_FOUND
        self.kind[self.error > 0] = MISSING
        self.kind[others[_matches(text, "^$")]] = BLANK
        likely = others[_matches(text, DATE_SHAPE)]
        for code, word in zip(likely.tolist(), self.take(likely), strict=True):
            days = parse_date(word)
            if max(days) > NO_DAY:
                self.dates[code] = days
                self.kind[code] = DATE

    def take(self, codes: np.ndarray) -> list[str]:
        """The text of each of these cells."""
        return self.text.take(codes).to_pylist()

    def __getitem__(self, code: int) -> str:
        return self.text[int(code)].as_py()

    @cached_property
    def needs_point(self) -> np.ndarray:
        """Which cells are numbers only if the decimal mark is a point."""
        return np.isnan(self.comma) & ~np.isnan(self.point)

    @cached_property
    def needs_comma(self) -> np.ndarray:
        """Which cells are numbers only if the decimal mark is a comma."""
        return np.isnan(self.point) & ~np.isnan(self.comma)


def header_key(text: object) -> str:
    """A header without case, accents, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", str(text)).casefold())


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def _replace(text: pa.Array, *rules: tuple[str, str]) -> pa.Array:
    for pattern, replacement in rules:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _tidy(text: pa.Array) -> pa.Array:
    """Drop padding, invisible marks and the guards that keep a spreadsheet from running a cell."""
    odd = pa.array(~_matches(text, _PLAIN))
    words = text.filter(odd)
    if not pc.all(pc.string_is_ascii(words), min_count=0).as_py():
        composed = [unicodedata.normalize("NFC", w).translate(_NARROW) for w in words.to_pylist()]
        words = pa.array(composed, pa.large_string())
    words = _replace(
        words,
        ("[\ufeff\u200b\u200e\u200f\u2060\x1a]", ""),
        (r"[\s\p{Zs}]{2,}|[\t\r\n\xa0\x{2009}\x{202f}]", " "),
        (r"^ | $|^```\w*$", ""),
        ('^="(.*)"$', r"\1"),
        (r"^'('*[=+@-]|[\d.,/-]+$)", r"\1"),
    )
    return pc.replace_with_mask(text, odd, words)


def _parse_numbers(text: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    point, comma = np.full((2, len(text)), np.nan)
    scale = np.ones(len(text), np.int16)

    # Most cells are plain, and need none of the rewriting below.
    plain = _matches(text, _PLAIN)
    point[plain] = text.filter(plain).cast(pa.float64()).to_numpy()
    whole = plain & ~pc.match_substring(text, ".").to_numpy(zero_copy_only=False)
    comma[whole] = point[whole]
    grouped = _matches(text, r"^-?[1-9]\d{0,2}\.\d{3}$")
    comma[grouped] = np.round(point[grouped] * 1000)

    rest = np.flatnonzero(~plain & _matches(text, r"\d") & ~_matches(text, r"^\d+[-/]\w+[-/]"))
    if not len(rest):
        return point, comma, scale
    words = text.take(rest)
    scale[rest[_matches(words, r"%\)?$")]] = 100
    scale[rest[_matches(words, r"(?i)(bp|pb)s?\)?$")]] = 10_000
    words = _replace(
        words,
        ("[−–]", "-"),
        (rf"^([-+(]?) ?{_MONEY} ?| ?{_MONEY}(\)?)$", r"\1\2"),
        (r"^\((.*)\)$|^([\d.,' ]+)-$", r"-\1\2"),
        (_UNIT, ""),
        (r"^\+|^(-) ", r"\1"),
    )
    for values, mark, group in ((point, r"\.", "[, '’]"), (comma, ",", "[. '’]")):
        digits = rf"((\d+|{_GROUPED.replace('G', group)})({mark}\d*)?|{mark}\d+)"
        valid = _matches(words, f"^-?{digits}{_EXPONENT}")
        bare = _replace(words.filter(valid), (group, ""), (",", "."))
        values[rest[valid]] = bare.cast(pa.float64()).to_numpy()
        values[np.isinf(values)] = np.nan
    return point, comma, scale
