"""Which country a name or a code means."""

from __future__ import annotations

import gettext
import re
import unicodedata
from collections.abc import Iterable
from functools import cache

_STATE_WORDS = (
    "and commonwealth fed federal federation federative gov government govt kingdom of rep "
    "republic sovereign state the treasury"
)
_LANGUAGES = "de es fr it nl pt sv da nb fi pl cs hu ro el tr ru ja zh_CN"
# In common use, but not in ISO 3166. EL and UK are the European Union's codes.
_OTHER_NAMES = {
    "AE": "UAE; Emirates",
    "BA": "Bosnia",
    "BN": "Brunei",
    "BY": "Weißrussland",
    "CD": "DR Congo; DRC; Congo, Dem. Rep.; Democratic Republic of the Congo; Congo-Kinshasa",
    "CG": "Congo; Congo-Brazzaville",
    "CH": "Confédération suisse",
    "CI": "Ivory Coast",
    "CN": "Mainland China; PRC; China, P.R.",
    "CV": "Cape Verde",
    "CZ": "Czech; Tschechei",
    "DE": "BRD",
    "EG": "Egypt, Arab Rep.",
    "GB": "UK; UK and NI; Britain; Great Britain; England; Scotland; Wales; Northern Ireland; "
    "Großbritannien; Grande-Bretagne; Gran Bretaña; Gran Bretagna; Grã-Bretanha; Angleterre; "
    "Groot-Brittannië; Inglaterra; Inghilterra; Storbritannien; Wielka Brytania",
    "GR": "EL; Hellas",
    "HK": "Hong Kong SAR; Hong Kong SAR, China; Hong Kong, China",
    "IE": "Eire",
    "KR": "Korea; S. Korea; Südkorea; Corée du Sud; Corea del Sur; Corea del Sud; Coreia do Sul; "
    "Zuid-Korea",
    "MK": "Macedonia",
    "MM": "Burma",
    "MO": "Macau; Macao SAR, China",
    "NL": "Holland; Holanda; Hollande; Olanda",
    "RU": "Russia; Russland; Russie; Rusia; Rusland",
    "SZ": "Swaziland",
    "TR": "Turkey; Türkei; Turquie; Turquía; Turchia; Turkije",
    "TW": "Chinese Taipei; Taiwan, China",
    "US": "America; EEUU; EE. UU.; EUA",
    "VE": "Venezuela, RB",
}
# Short forms that the market uses for the state itself.
_NO_TICKERS = ("mex", "uae", "uk", "us", "usa")


def plain_words(name: object, without: str = "") -> str:
    """A name's words in lower case, without accents, punctuation or the words in `without`."""
    letters = unicodedata.normalize("NFKD", str(name).casefold().replace(".", ""))
    words = re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))
    return " ".join([word for word in words if word not in without.split()] or words)


def country_key(name: object) -> str:
    """A country's two-letter code, in capitals, from any name or code. Other text stands for
    itself, in lower case. "Italy (IT)" and "IT - Italy" need both parts to agree."""
    codes, words = _country_codes(), _words(name)
    if words in codes:
        return codes[words]
    parts = {codes.get(_words(part)) for part in re.split(r" - |[(:/]", str(name))}
    return (parts.pop() if len(parts) == 1 else None) or words


def is_country(key: str) -> bool:
    """Whether a result of `country_key` is a country of ISO 3166."""
    return key.isupper()


def is_code(name: object) -> bool:
    """Whether a name is no more than a country's code, which may as well be a company's ticker."""
    words = plain_words(name)
    short = len(words) <= 3 and words.isascii() and words not in _NO_TICKERS
    return short and is_country(country_key(name))


def by_country(names: Iterable[str]) -> dict[str, list[str]]:
    """Names by the country that they would be. A code counts only if nothing spells it out."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(country_key(name), []).append(name)
    return {
        key: [name for name in group if len(name) > 3] or group for key, group in groups.items()
    }


def _words(name: object) -> str:
    """The same for "Korea, South" and "South Korea"."""
    return " ".join(sorted(plain_words(name, _STATE_WORDS).split()))


@cache
def _country_codes() -> dict[str, str]:
    import pycountry

    spoken = [
        gettext.translation("iso3166-1", pycountry.LOCALES_DIR, [language], fallback=True).gettext
        for language in _LANGUAGES.split()
    ]
    codes: dict[str, set[str]] = {}
    settled = {}
    for country in pycountry.countries:
        code, fields = country.alpha_2, dict(country)
        names = [fields[key] for key in ("name", "official_name", "common_name") if key in fields]
        for name in {translate(name) for translate in spoken for name in names}:
            codes.setdefault(_words(name), set()).add(code)
        others = filter(None, _OTHER_NAMES.get(code, "").split("; "))
        for name in (*names, code, country.alpha_3, country.numeric, *others):
            settled[_words(name)] = code
    return {name: min(group) for name, group in codes.items() if len(group) == 1} | settled
