"""Which issuer of a book stands for each country. `link_portfolio` states the rules."""

from __future__ import annotations

import re
from collections.abc import Mapping

import pandas as pd

from bncredit._core.checks import counted, list_names, name_key
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.losses.internal import book_column, rename_rows
from bncredit.spreads import Panel
from bncredit.study._countries import by_country, country_key, is_code, is_country, plain_words

# A sector is read whole: "Real Estate", "Public Utilities" and "Local government" are neither.
_CENTRAL = re.compile(
    r"((central|national|federal|general|foreign|em|dm|emu|euro|and) )*"
    r"((governments?|govts?|gov|govies|sovereigns?|sov|sovs|treasury|treasuries|staat|staaten"
    r"|zentralstaat|staatsanleihen?|souverains?|etats?|soberanos?|gobierno|governo) ?)+"
    r"(bonds?|debt|issuers?|(and |or )?central banks?)?"
)
_MAY_BE_CENTRAL = re.compile(
    r"|states?|country|ssa|public( sector| administration| finance)?|offentliche[r]? (hand|sektor)"
    r"|(governments?|sovereigns?) (and )?(supra\w*|agenc\w+|public \w+)( .*)?"
)
_BELOW_THE_STATE = re.compile(
    r"\b(city|ville|stadt|comune|ciudad|region\w*|provinc\w+|land|freistaat|state of|canton|kanton"
    r"|county|municipal\w*|kommun\w*|comunidad|generalitat|junta|prefecture|metropolitan|council"
    r"|agency|agence|authority|bank|banque|banco|caisse|cassa|fund|kfw|rail\w*|post\w*|corp|inc"
    r"|ltd|plc|ag|sa|spa|nv|ab|gmbh)\b"
)
_LEAST_CODES = 3


def country_column(rows: pd.DataFrame, column: str) -> pd.Series:
    """Each position's country, as text."""
    countries = book_column(rows, column, "sovereign_from")
    if countries.isna().all():
        raise InputError(f"sovereign_from must name a column of countries; {column!r} is blank")
    # A column of numeric ISO codes is read as floats.
    text = "{:03.0f}".format if pd.api.types.is_numeric_dtype(countries) else str
    return countries.map(text, na_action="ignore").astype(object)


def link_sovereigns(
    rows: pd.DataFrame, countries: pd.Series, aliased: Mapping[str, str], panel: Panel
) -> pd.DataFrame:
    """Fill in the rows' `sovereign`, and return the table for `Portfolio.countries`."""
    issuers = _issuers(rows, countries, panel)
    # Deere is quoted as DE, so a name that the book holds as a company is no country.
    firms = issuers[issuers["state"].isna() & ~issuers["central"]]
    firm_names = set(firms["book_name"].map(name_key))
    quoted, tickers = _quoted_states([n for n in panel.issuers if n not in set(firms["quoted"])])

    chosen: list[tuple[str | None, ...]] = []
    renamed, absent = {}, dict[str, str]()
    for country in countries.dropna().unique():
        key = country_key(country)
        label = None if name_key(country) in firm_names else aliased.get(name_key(country))
        labels = [label] if label else quoted.get(key, [])
        names, evidence = _candidates(issuers, key, labels)
        unquoted = not names or pd.isna(issuers.at[names[0], "quoted"])
        if len(names) > 1 or (len(labels) > 1 and unquoted):
            raise InputError(
                f"country {country} could be any of {list_names(names[1:] and names or labels)}. "
                "Say which in the alias table, with the country as the issuer"
            )
        if not names:
            absent |= {country: labels[0]} if labels else {}
            chosen.append((country, None, None, None))
            continue
        (name,) = names
        if labels and unquoted:
            renamed[name_key(name)] = labels[0]
        elif unquoted and key in tickers:
            warn(
                DataWarning(
                    f"{name} is not matched to {tickers[key][0]} in the spreads, which may be a "
                    "company's ticker. If it is the state, say so in the alias table"
                )
            )
        if evidence == "sector" and not label:
            warn(
                DataWarning(
                    f"{name} stands for country {country}, as its only quoted issuer in a "
                    "government sector. Give the country an alias to confirm or change that"
                )
            )
        evidence = "alias" if label else evidence
        sovereign = renamed.get(name_key(name), name)
        chosen.append((country, sovereign, issuers.at[name, "book_name"], evidence))
    if absent:
        pairs = list_names(f"{name} (country {country})" for country, name in absent.items())
        raise InputError(
            f"the portfolio has no row for the sovereign {pairs}. Its default has to be simulated "
            "and its PD is not guessed: add a row with that name, exposure 0, an lgd and its pd "
            "or rating. If it is there under another name, give that an alias"
        )
    table = pd.DataFrame(chosen, columns=["country", "sovereign", "book_name", "evidence"])
    rename_rows(rows, renamed)
    _link(rows, countries, table.set_index("country")["sovereign"].dropna().to_dict())
    counts = rows["issuer"].map(name_key).groupby(countries).nunique()
    return table.assign(issuers=table["country"].map(counts))


def _issuers(rows: pd.DataFrame, countries: pd.Series, panel: Panel) -> pd.DataFrame:
    """For each issuer: its `home`, whether its sector is `central` government, its name as
    `quoted`, and the country whose `state` its name makes it."""
    table = rows.reindex(columns=["issuer", "book_name", "sector", "exposure"])
    keys = {country: country_key(country) for country in countries.dropna().unique()}
    table = table.assign(home=countries.map(keys)).dropna(subset="issuer")
    table = table.groupby(table["issuer"].map(name_key).to_numpy(), sort=False).first()
    table = table.set_index("issuer")
    sectors = table["sector"].astype(object).fillna("").map(plain_words)
    table["central"] = sectors.map(_CENTRAL.fullmatch).notna()
    table["quoted"] = table.index.map(panel.match(table.index))
    possible = table[table["central"] | sectors.map(_MAY_BE_CENTRAL.fullmatch).notna()]
    states, wanted = dict[str, str](), set(keys.values())
    for name, row in zip(possible.index, possible.itertuples(), strict=True):
        # The code that an alias gives a company is no evidence, unlike the book's own name.
        for spelling in [row.book_name] + [name] * (not is_code(name)):
            key = country_key(spelling)
            abroad = pd.notna(row.home) and row.home != key and is_country(row.home)
            plain = not is_code(spelling) or row.central or row.home == key or row.exposure == 0
            if key in wanted and plain and not abroad:
                states.setdefault(name, key)
            elif key in wanted and abroad:  # Georgia, in the United States
                table.at[name, "central"] = False
    return table.assign(state=table.index.map(states))


def _quoted_states(names: list[str]) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """By country, the spreads' names that mean its state, and the codes that may be tickers."""
    codes = [name for name in names if is_code(name)]
    coded = len(codes) >= _LEAST_CODES and len(codes) > len(names) / 2
    tickers = [] if coded else codes
    return by_country(name for name in names if name not in tickers), by_country(tickers)


def _candidates(issuers: pd.DataFrame, key: str, labels: list[str]) -> tuple[list[str], str]:
    """The book's issuers that may be a country's state, on the best evidence that any has."""
    if names := list(issuers.index[issuers["quoted"].isin(labels)]):
        return names, "name"
    if names := list(issuers.index[issuers["state"] == key]):
        return [n for n in names if len(issuers.at[n, "book_name"]) > 3] or names, "name"
    public = issuers[issuers["central"] & (issuers["home"] == key) & issuers["quoted"].notna()]
    spelt = {} if labels else public["book_name"].to_dict()
    return [n for n in spelt if not _BELOW_THE_STATE.search(plain_words(spelt[n]))], "sector"


def _link(rows: pd.DataFrame, countries: pd.Series, sovereigns: Mapping[str, str]) -> None:
    """Fill in `sovereign` for the issuers that have none, and name the countries without one."""
    given = rows.reindex(columns=["sovereign"])["sovereign"].astype(object)
    keys = rows["issuer"].map(name_key)
    is_state = keys.isin([name_key(name) for name in sovereigns.values()])
    free = ~is_state & given.isna().groupby(keys).transform("all")
    rows["sovereign"] = given.mask(free, countries.map(sovereigns))
    lost = free & rows["sovereign"].isna().groupby(keys).transform("all")
    if not lost.any():
        return
    counts = keys[lost].groupby(countries[lost].fillna("(blank)"), sort=False).nunique()
    share = rows["exposure"][lost].abs().sum() / (rows["exposure"].abs().sum() or 1)
    listed = list_names(f"{name} ({counted(count, 'issuer')})" for name, count in counts.items())
    message = (
        f"no sovereign in the portfolio or the spreads for country {listed}, "
        f"so {share:.1%} of gross exposure gets no contagion. Correct the country, add a row "
        "for its sovereign, or give the country an alias"
    )
    if not sovereigns:
        raise InputError(message)
    warn(DataWarning(message))
