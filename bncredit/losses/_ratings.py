"""One-year default probabilities by rating."""

import re

from bncredit.errors import InputError

PD_FLOOR = 0.0003

# Historical default rates by letter grade, from table 5.5 of Anagnostou's thesis.
_RATES = {  # corporates 1981-2018, sovereigns 1975-2018
    "AAA": (0.0, 0.0),
    "AA": (0.0002, 0.0),
    "A": (0.0006, 0.0),
    "BBB": (0.0017, 0.0),
    "BB": (0.0065, 0.0049),
    "B": (0.0344, 0.0282),
    "CCC": (0.2663, 0.4156),
}
GRADES = tuple(_RATES)

_SAME = {"BAA": "BBB", "BA": "BB", "CAA": "CCC", "CA": "CCC", "CC": "CCC", "C": "CCC"}
_RATING = re.compile(
    r"(?:\(P\))?(AAA|AA|A|BBB|BB|B|CCC/C|CCC|CC|C|BAA|BA|CAA|CA)"
    r"(?:[-+123]|\(?(?:HIGH|LOW|H|L)\)?)?"  # the notch
    r"(?:U|PI|\(SF\)|/?\*[-+]?)*"  # unsolicited, structured and watch marks
)
_DASHES = str.maketrans("\u2212\u2013\u2014", "---")


def letter_grade(rating: str) -> str:
    """The grade of an S&P, Fitch, Moody's or DBRS rating: BBB for `BBB-` and for `Baa3`."""
    text = "".join(str(rating).split()).upper().translate(_DASHES)
    match = _RATING.fullmatch(text)
    if match:
        letters = match.group(1).removesuffix("/C")
        return _SAME.get(letters, letters)
    if text in ("D", "SD", "RD"):
        raise InputError(f"rating {rating!r} is a default; give a pd of 1 or remove the row")
    raise InputError(f"rating must be like BBB- or Baa3; got {rating!r}. Give a pd in its place")


def rating_pd(rating: str, *, sovereign: bool = False) -> float:
    """The historical one-year default rate of a rating's letter grade, floored at 3 bp."""
    return max(_RATES[letter_grade(rating)][bool(sovereign)], PD_FLOOR)
