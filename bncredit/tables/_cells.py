"""A sheet of cells, each distinct one classified and parsed once. Days count from 1970-01-01."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.tables._headers import header_scale
from bncredit.tables._options import Options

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
UNIT = re.compile(
    r"(?i)[(\[]?(in )?(%|pct|per ?cent|bps?|basis points|fraction|decimal|years?|text|[-–]|"
    r"months|weeks|(business )?days|thousands|[mb]illions|"
    r"(eur|usd|gbp|chf|jpy|[€$£¥])( ?(k|m|mn|mio|bn|'?000s?|thousands?|[mb]illions?))?)[)\]]?"
)
_NAMES = {".": "point", ",": "comma"}
NO_DAY = -(10**9)
ORDERS = ("dmy", "mdy", "ymd")
# A cheap test that every date passes, so that few other cells reach `parse_date`.
DATE_SHAPE = (
    r"\d[-/. 年년]+\d+[-/. 月월]+\d|[^ -@]{3}.*\d\d|\d.*[^ -@]{3}|^\d{4}[-/ ]?[MQ]?\d\d?$"
    r"|^\d\d?/\d{4}$|^Q\d|^\d{8}[T ]"
)
# English, German, French, Spanish, Italian, Portuguese, Dutch, Nordic, Polish, Turkish, Russian.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari styczen stycznia ocak января",
    "february februar fevrier febrero febbraio fevereiro februari luty lutego subat февраля",
    "march marz maerz mrz mars marzo marco maart mrt marts marzec marca mart марта",
    "april avril abril aprile kwiecien kwietnia nisan апреля",
    "may mai mayo maggio maio mei maj maja mayıs мая маи",
    "june juni juin junio giugno junho czerwiec czerwca haziran июня июнь",
    "july juli juillet julio luglio julho lipiec lipca temmuz июля июль",
    "august aout agosto augustus augusti sierpien sierpnia agustos августа",
    "september septembre septiembre settembre setembro wrzesien wrzesnia eylul сентября",
    "october oktober octobre octubre ottobre outubro pazdziernika ekim октября",
    "november novembre noviembre novembro listopada kasım ноября",
    "december dezember decembre diciembre dicembre dezembro desember grudzien grudnia aralık"
    " декабря",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_WEEKDAY = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son|lun|mardi|marte|mer|mie|jeu|jue|gio"
    r"|ven|vie|sab|dim|dom|(mo|di|mi|do|fr|sa|so)\b)[a-z]*\.?,? +"
)
_TIME = re.compile(
    r"(?:[t_:]|,? +)\d{1,2}[:h]\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|[a-z]{3,4})? ?"
    r"([-+]\d\d(:?\d\d)?)?( \(.*\))?(?=$| \d{4}$)|(?<=\d{4}) \d\d?(\.\d\d){1,2}$"
)
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|del|of)\b| [гr]\.?$|[年月日]|^x(?=\d)")
_PERIOD = re.compile(r"(\d{4})(?:[-/]|[- ]?(?=[mq]))([mq]?)(\d\d?)|(q?)(\d\d?)[-/ ](\d{4})")
_EPOCH = date(1970, 1, 1).toordinal()
_NONE = (NO_DAY, NO_DAY, NO_DAY)


class WrongTable(InputError):
    """The sheet is not the kind of table that was asked for, so another sheet may be."""


@dataclass(frozen=True, eq=False)
class Grid:
    """`codes[row, column]` points into `words`; `lines` numbers the rows as the user sees them.

    A text file also has its `separator`, and the `lengths` of its rows as written. A sheet
    of a `workbook` may start after a `margin` of empty columns.
    """

    codes: np.ndarray
    words: Words
    lines: np.ndarray
    source: str
    options: Options
    separator: str = ""
    sheet: str = ""
    turned: bool = False
    lengths: np.ndarray | None = None
    margin: int = 0

    @cached_property
    def kinds(self) -> np.ndarray:
        """BLANK, MISSING, NUMBER, DATE or TEXT for each cell."""
        return self.words.kind[self.codes]

    @property
    def name(self) -> str:
        """The file and sheet, for messages."""
        return f"{self.source}, sheet {self.sheet!r}" if self.sheet else self.source

    def row(self, row: int) -> list[str]:
        """The text of one row."""
        return self.words.take(self.codes[row])

    def cell(self, row: int, column: int) -> str:
        """The text of one cell."""
        return self.words[self.codes[row, column]]

    def where(self, row: int) -> str:
        """The place of a row, for messages."""
        return f"{self.name}, {'column' if self.turned else 'row'} {self.lines[row]}"

    def address(self, row: int, column: int) -> str:
        """A cell's place as a spreadsheet shows it, such as D2, in a sheet that is not turned."""
        return f"{column_letters(self.margin + column + 1)}{self.lines[row]}"

    def too_long(self, row: int) -> InputError:
        """The error for a row in which a separator has split a cell."""
        return InputError(
            f"{self.where(row)} has more cells than the header; put quotation marks around a "
            f"name or number that holds {self.separator!r}, or name the extra column"
        )

    def transposed(self) -> Grid:
        """The same sheet with rows and columns exchanged."""
        lines = np.arange(1, self.codes.shape[1] + 1)
        return replace(self, codes=self.codes.T, lines=lines, turned=not self.turned, lengths=None)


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


def column_letters(number: int) -> str:
    """A spreadsheet's name for a column: A for 1, AA for 27."""
    letters = ""
    while number:
        number, letter = divmod(number - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return letters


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


def unit_scale(cell: str) -> int:
    """Like `header_scale`, for a cell in a row of units."""
    return header_scale(f"({cell})") if UNIT.fullmatch(cell) else 1


def read_numbers(
    grid: Grid,
    rows: np.ndarray,
    columns: Sequence[int],
    names: Sequence[str],
    *,
    largest: float = np.inf,
    context: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers as written (rows x columns), and the divisor that each one's % or bp implies.

    Blanks and missing-value words give NaN. A typical value above `largest` is implausible,
    which can settle whether 123,456 has three decimals. So can any cell of the `context` rows,
    which are by default those that are read.
    """
    words = grid.words
    codes = grid.codes[np.ix_(rows, np.array(columns, int))]
    kinds = words.kind[codes]
    _refuse(grid, rows, codes, names, kinds > NUMBER, "is not a number")
    points = words.needs_point[codes].sum(axis=0)
    commas = words.needs_comma[codes].sum(axis=0)
    values = words.point[codes]
    use_comma = commas > points
    silent = np.flatnonzero(points + commas == 0)
    doubtful = (values[:, silent] != words.comma[codes[:, silent]]) & (kinds[:, silent] == NUMBER)
    if doubtful.any():
        if bool(points.any()) != bool(commas.any()):
            mark = "," if commas.any() else "."
        else:
            row = rows[np.argwhere(doubtful)[0, 0]]
            body = rows if context is None else context
            mark = _settle(grid, body, row, codes[:, silent][doubtful], largest)
        use_comma[silent] = mark == ","
    values[:, use_comma] = words.comma[codes[:, use_comma]]
    clash = np.isnan(values) & (kinds > MISSING)
    _refuse(grid, rows, codes, names, clash, "has another decimal mark than the rest of its column")
    return values, words.scale[codes]


def _refuse(
    grid: Grid, rows: np.ndarray, codes: np.ndarray, names: Sequence[str], bad: np.ndarray, why: str
) -> None:
    if bad.any():
        row, column = divmod(int(bad.argmax()), bad.shape[1])
        raise InputError(
            f"{grid.where(rows[row])}: {names[column]} {grid.words[codes[row, column]][:60]!r} "
            f"{why}; correct the cell or leave it blank"
        )


def _settle(grid: Grid, rows: np.ndarray, row: int, doubtful: np.ndarray, largest: float) -> str:
    """The decimal mark of cells such as 1,234 in columns that do not show it."""
    words = grid.words
    if grid.options.decimal:
        return grid.options.decimal
    body = grid.codes[rows]
    points, commas = words.needs_point[body].any(), words.needs_comma[body].any()
    if points != commas:
        return "," if commas else "."
    as_point, as_comma = np.abs(words.point[doubtful]), np.abs(words.comma[doubtful])
    example = words[doubtful[0]]
    written = "," if "," in example else "."
    if np.median(np.maximum(as_point, as_comma)) > largest:
        return written
    if written == "." and grid.separator == ",":
        return "."
    if written == "," and grid.separator == "," and (as_point % 10 == 0).all():
        warn(
            DataWarning(
                f"{grid.name}: {example!r} was read as {as_point[0]:.0f}; "
                'if the comma is a decimal mark, set `decimal="comma"`'
            )
        )
        return "."
    other = "." if written == "," else ","
    small, large = sorted((as_point[0], as_comma[0]))
    raise InputError(
        f"{grid.where(row)}: {example!r} may be {small:g} or {large:.0f}, and no other cell tells. "
        f'Set `decimal="{_NAMES[written]}"` for the first '
        f'or `decimal="{_NAMES[other]}"` for the second'
    )


@lru_cache(maxsize=1 << 15)  # The files of a folder repeat each other's dates.
def parse_date(text: str) -> tuple[int, int, int]:
    """The day that `text` means in each of ORDERS, or NO_DAY. A time of day is ignored."""
    if len(text) > 60:
        return _NONE
    text = text.lower()
    if not text.isascii():
        text = re.sub("[년월일]", " ", text)
        letters = unicodedata.normalize("NFKD", text)
        text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    text = _WEEKDAY.sub("", _TIME.sub("", text))
    if period := _PERIOD.fullmatch(text):
        year, number = period[1] or period[6], int(period[3] or period[5])
        return (_day(year, 3 * number - 2 if "q" in text else number, "1"),) * 3
    text = _FILLER.sub(" ", text)
    if re.search(r"[^\w\s./,'-]", text):
        return _NONE
    parts = re.findall(r"[0-9]+|[^\W\d_]+", text)
    numbers = [part for part in parts if part.isdecimal()]
    names = [part for part in parts if not part.isdecimal()]
    if not names:
        if len(numbers) == 1 and len(numbers[0]) == 8:
            numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
        if len(numbers) != 3 or "," in text:
            return _NONE
        first, second, third = numbers
        year_first = _day(first, int(second), third)
        if len(first) == 4:
            return (year_first,) * 3
        return _day(third, int(second), first), _day(third, int(first), second), year_first
    month = _MONTHS.get(names[0])
    if month is None or len(names) > 1 or len(numbers) not in (1, 2):
        return _NONE
    if len(numbers) == 1:
        # "4-Apr" has no year, whereas "Apr-12" is how a spreadsheet shows a month.
        has_year = len(numbers[0]) == 4 or parts[0] == names[0]
        return (_day(numbers[0], month, "1"),) * 3 if has_year else _NONE
    first, second = numbers
    if len(first) == 4:
        return (_day(first, month, second),) * 3
    return (_day(second, month, first),) * 3


def _day(year: str, month: int, day: str) -> int:
    if len(year) not in (2, 4) or len(day) > 2:
        return NO_DAY
    full = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 69 else 1900)
    if not (1800 <= full <= 2200 and 1 <= month <= 12):
        return NO_DAY
    try:
        return date(full, month, int(day)).toordinal() - _EPOCH
    except ValueError:
        return NO_DAY


def numbers_as_days(numbers: np.ndarray) -> np.ndarray:
    """The day in each of ORDERS for a column's distinct numbers. Only all of them together tell
    ddmmyy from a serial, since a spreadsheet drops the leading zero."""
    plain = np.array([number_as_day(number) for number in numbers], int)
    usual = np.repeat(plain[:, None], 3, axis=1)
    if not len(numbers) or not ((numbers % 1 == 0) & (numbers > 10_100) & (numbers < 32e6)).all():
        return usual
    valid = (plain != NO_DAY).all()
    if valid and (len(numbers) <= 12 or numbers.min() >= 80_000):
        return usual
    long = numbers.min() > 1e6
    digits = [f"{int(number):0{8 if long else 6}}" for number in numbers]
    packed = np.array([parse_date(f"{text[:2]}/{text[2:4]}/{text[4:]}") for text in digits])
    fits = (packed != NO_DAY).all(axis=0)
    if not long:
        # Many six-digit numbers are some date, but only the right reading gives a run of days.
        fits &= len(numbers) > 2 and np.median(np.diff(np.sort(packed, axis=0), axis=0), 0) <= 7
    if valid:
        fits &= np.ptp(packed, axis=0) < np.ptp(plain) / 2
    return np.where(fits, packed, NO_DAY) if fits.any() else usual


def number_as_day(number: float) -> int:
    """A year, a spreadsheet serial, yyyymm(dd), with or without a time, or Unix time."""
    if np.isnan(number):
        return NO_DAY
    digits = str(int(number))
    if 10_000 <= number < 80_000:
        return int(number) - 25_569
    if number > 0 and number == int(number) and len(digits) in (4, 6, 8, 14):
        return _day(digits[:4], int(digits[4:6] or 1), digits[6:8] or "1")
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 < number / per_second < 4e9:
            return int(number / per_second // 86_400)
    return NO_DAY


def iso(day: int) -> str:
    """A day as YYYY-MM-DD."""
    return str(np.datetime64(int(day), "D"))
