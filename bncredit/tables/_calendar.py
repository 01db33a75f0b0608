"""One cell as a date. A day is a count from 1970-01-01, as in NumPy."""

import re
import unicodedata
from datetime import date
from functools import lru_cache

import numpy as np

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
