"""A portfolio: its positions, the issuers behind them and who infects whom, read from a table."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import (
    as_list,
    check_flag,
    check_number,
    list_names,
    name_key,
    resolve_names,
)
from bncredit._core.display import Result
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FactorModel
from bncredit.losses._holdings import merged_names, warn_of_holdings
from bncredit.losses._unused import warn_of_unused
from bncredit.tables import read_table
from bncredit.tables.internal import PORTFOLIO, aliases_of, one_spelling, options_in_force

TableLike: TypeAlias = pd.DataFrame | str | os.PathLike[str]
_SHARES = ("lgd", "recovery", "pd", "beta", "gamma", "lgd_std")
_HIGH_PD = 0.27  # above the rate of a CCC rating
_LABELS = ("sovereign", "region", "sector")
_GOVERNMENT = r"(?i)^\s*(?:central\s*)?(?:government|govt|sovereign)s?\s*$"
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
_OUTLOOK = (
    r"STABLE|STA|STB|POSITIVE|POS|NEGATIVE|NEG|DEVELOPING|DEV|EVOLVING|OUTLOOK|(?:CREDIT|RATING)?WATCH"
    r"|ON|(?:UNDER)?REVIEW|FOR|(?:UP|DOWN)(?:GRADE)?|CW[NPD]?|RW[NPE]|RUR[-+]?|NM|UR"
)
_SHORT_TERM = r"A-?[123]\+?|F[123]\+?|P-?[123]|NP|NR|--"
_RATING = re.compile(
    r"(?:\(P\))?(AAA|AA|A|BBB|BB|B|CCC/C|CCC|CC|C|BAA|BA|CAA|CA)"
    r"(?:-C)?([-+123]|\(?(?:HIGH|LOW|H|L)\)?)?"  # the notch
    # Unsolicited, structured, expected, preliminary and the like; watch marks; the outlook.
    r"(?:[(\[,;/]?(?:U|PI|SF|E|P|EXP|PRELIM|HYB|CR|-PD|\*[-+]?)[)\]]?|[.↑↓]"
    rf"|[-(\[,;:/]?(?:{_OUTLOOK})[)\]]?(?:/(?:{_SHORT_TERM}|B|C))?|/(?:A-[123]\+?|F[123]\+?|P-[123]|NP))"
    r"{0,8}"
)
_NOTCHES = {"+": "+", "1": "+", "H": "+", "-": "-", "3": "-", "L": "-"}
_UNRATED = ("NR", "WR", "WD", "UNRATED", "NOTRATED", "WITHDRAWN", "N.R.")
_DEFAULTED = ("D", "SD", "RD")
_PD_SLACK = 5
_DASHES = str.maketrans("\u2212\u2013\u2014", "---")


class PdAgainstRatingWarning(DataWarning):
    """A given PD is far from its rating's."""


@dataclass(frozen=True, repr=False, eq=False)
class Portfolio(Result):
    """A checked portfolio, as `read_portfolio` returns it.

    Attributes
    ----------
    issuers
        A row for each issuer, in the order of first appearance: net `exposure`, `lgd` (averaged by
        size of position), `default_loss` (the sum of exposure x lgd), `pd`, `sovereign`, `region`,
        `sector`, any other column of the input, and `book_name`. Blank is NaN.
    positions
        The input's rows, with one spelling for each issuer and `pd` filled in. `book_name` is the
        issuer as the book spelt it, before any merging, alias or matching.
    countries
        After linking with `sovereign_from`, a row for each `country`: the `sovereign` that stands
        for it or NaN, that issuer's `book_name`, the `evidence`, and how many `issuers` it has.

    Examples
    --------
    >>> from bncredit.losses import read_portfolio
    >>> book = read_portfolio("data/portfolio.csv")
    >>> book.issuers.loc["Ruritania", ["exposure", "lgd", "default_loss"]].to_dict()
    {'exposure': 2000000.0, 'lgd': 0.5, 'default_loss': 1000000.0}
    """

    issuers: pd.DataFrame
    positions: pd.DataFrame
    countries: pd.DataFrame | None = None
    # How to read it again: its file, the keywords of `read_portfolio` that were not at their
    # defaults, and those of each `reading` block around the call.
    _file: Path | None = None
    _options: Mapping[str, Any] = field(default_factory=dict)
    _reading: tuple[Mapping[str, Any], ...] = ()
    # The PDs that came from a rating or `default_pd`, by row. Linking may change their scale.
    _filled_pds: pd.Series | None = None

    @property
    def sources(self) -> list[str]:
        """The issuers that another names as its `sovereign`, in the portfolio's order."""
        names = self.issuers.index
        return names[names.isin(self.issuers["sovereign"].dropna())].tolist()

    def rename(self, mapping: Mapping[str, str]) -> Portfolio:
        """The same portfolio with issuers renamed, also where they stand as a `sovereign`."""
        issuers, positions = self.issuers.rename(index=dict(mapping)), self.positions.copy()
        if issuers.index.has_duplicates:
            clash = list_names(self.issuers.index[issuers.index.duplicated(keep=False)])
            raise InputError(f"{clash} would share a name; spell each issuer one way")
        columns = [(issuers, "sovereign"), (positions, "sovereign"), (positions, "issuer")]
        if (countries := self.countries) is not None:
            columns.append((countries := countries.copy(), "sovereign"))
        for table, column in columns:
            table[column] = table[column].map(lambda name: mapping.get(name, name)).astype(object)
        return replace(self, issuers=issuers, positions=positions, countries=countries)

    @property
    def _typed_pds(self) -> pd.Series:
        """For each issuer, whether the book gave its PD, and not a rating or `default_pd`."""
        rows, filled = self.positions, self._filled_pds
        known = filled is not None and filled.index.equals(rows.index)
        typed = rows["pd"] != (filled if known else np.nan)
        return typed.groupby(rows["issuer"]).all().reindex(self.issuers.index)

    def summary(self) -> pd.DataFrame:
        """The issuers, without columns that are blank throughout."""
        table = self.issuers.dropna(axis=1, how="all")
        same = "book_name" in table and (table["book_name"] == table.index).all()
        return table.drop(columns="book_name") if same else table


def book_column(rows: pd.DataFrame, column: str, option: str) -> pd.Series:
    """The column that the user names for `option`, by our name for it or the file's header."""
    headers = {header: name for name, header in rows.attrs.get("headers", {}).items()}
    headers = {name: name for name in rows.columns} | headers
    return rows[headers[resolve_names(column, headers, f"column for {option}")[0]]]


def named_issuers(book: Portfolio, column: str, option: str) -> NDArray[np.int64]:
    """For each position, the place in `book.issuers` of the issuer that `column` names, or -1 for
    a blank. A name is the book's own spelling, or else the one that the issuer has been given."""
    rows = book.positions
    names = book_column(rows, column, option).map(_as_name, na_action="ignore")
    own = pd.Series(book.issuers.index.get_indexer(rows["issuer"]), rows.index)
    places: dict[str, int] = {}
    for spelling in (rows["issuer"], rows.get("book_name", rows["issuer"])):
        keys = spelling.map(_id_key)
        unique = own.groupby(keys.to_numpy()).transform("nunique") == 1
        places |= dict(zip(keys[unique], own[unique], strict=True))
    keys = names.map(_id_key, na_action="ignore")
    if unknown := list(names[keys.notna() & ~keys.isin(list(places))].unique()):
        near = difflib.get_close_matches(_id_key(unknown[0]), places, n=1)
        guess = f" (did you mean {book.issuers.index[places[near[0]]]!r}?)" if near else ""
        raise InputError(
            f"`{option}`: column {column!r} names {list_names(map(repr, unknown))}, not an issuer "
            f"of the portfolio{guess}. Its default has to be simulated: add a row for it with "
            "exposure 0, an lgd and its pd or rating, or leave the cell blank"
        )
    return keys.map(places).astype(float).fillna(-1).to_numpy(np.int64)


def _as_name(cell: object) -> str:
    """A column of identifiers that are all digits is read as floats."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _id_key(name: object) -> str:
    key = name_key(name)
    return key.lstrip("0") if key.isdecimal() else key


def source_positions(issuers: pd.DataFrame) -> NDArray[np.int64]:
    """For each issuer the position of its `sovereign`, or -1."""
    return issuers.index.get_indexer(issuers["sovereign"].astype(object)).astype(np.int64)


def link_depths(sources: NDArray[np.int64], names: pd.Index) -> NDArray[np.int64]:
    """How many links lie above each issuer. A cycle is an error that lists it."""
    depths = np.where(sources < 0, 0, -1)
    for start in range(len(sources)):
        path: dict[int, None] = {}
        at = start
        while depths[at] < 0:
            if at in path:
                cycle = [*list(path)[list(path).index(at) :], at]
                raise InputError(
                    f"sovereign links must not form a cycle; got {' -> '.join(names[cycle])}. "
                    "Leave one of these issuers' sovereign blank"
                )
            path[at] = None
            at = int(sources[at])
        for step, issuer in enumerate(reversed(path), start=1):
            depths[issuer] = depths[at] + step
    return depths


PortfolioLike: TypeAlias = Portfolio | TableLike


def read_portfolio(
    source: PortfolioLike,
    *,
    default_lgd: float | None = None,
    default_pd: float | None = None,
    merge_issuers: bool = False,
    uses: str | Iterable[str | None] = (),
    **options: Any,
) -> Portfolio:
    """Read and check a portfolio.

    Shares are fractions or carry a per cent sign. Rows whose issuers differ only in case or spacing
    are positions that default together.

    Parameters
    ----------
    source
        A file or a DataFrame; a `Portfolio` passes through. Needs `issuer`, `exposure` (negative
        for a short), `lgd` or `recovery`, and `pd` or `rating`. Takes `sovereign`, `region`,
        `sector`, `beta`, `gamma` and `lgd_std`, and keeps other columns.
    default_lgd, default_pd
        For positions with neither an lgd nor a recovery, and for issuers with neither a pd nor a
        rating. NR and WR count as no rating.
    merge_issuers
        Make one issuer of names that differ only in punctuation, in how a legal form is written
        or in a security's description, such as "X CORP", "X Corporation" and "X CORP 144A". It
        takes the shortest of the names. Without this, a warning lists them.
    uses
        Further columns that the job will use, such as `parent`, so that no warning calls them
        unused.
    options
        For `bncredit.tables.read_table`, such as `sheet` and `decimal`.

    Returns
    -------
    Portfolio
        The positions, and their sums by issuer.

    Notes
    -----
    The issuer is the first there is of Issuer, Obligor, Borrower, Name, Counterparty, Ticker,
    Customer or a loan's ID, or else the row numbers. The exposure is the first of Exposure, EAD,
    Notional, Market value, Outstanding, Balance, Principal or Par value. Amounts are not rescaled:
    those under "EAD (EUR m)" stay in millions.

    A warning names each column that looks as if it should change the result and does not: a
    country, a maturity, a parent, guarantor or seller, a pool's count of loans, a quantity,
    collateral, a conversion factor, Long/Short, or several currencies.

    A pd is set beside its rating if it is above 1% and 5 times the rate of the next worse grade,
    or, from BB down, below a fifth of the rate of the next better one.

    Examples
    --------
    >>> from bncredit.losses import read_portfolio
    >>> book = read_portfolio("data/portfolio.csv")
    >>> len(book.issuers), book.issuers.loc["Brillig Bank", "sovereign"]
    (18, 'Ruritania')
    """
    if isinstance(source, Portfolio) and not merge_issuers:
        return source
    options |= {"default_lgd": default_lgd, "default_pd": default_pd}
    return portfolio_of(read_positions(source, merge_issuers=merge_issuers, **options), uses)


def read_positions(
    source: PortfolioLike,
    *,
    default_lgd: float | None = None,
    default_pd: float | None = None,
    merge_issuers: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """A portfolio's rows under their canonical headers, not yet checked. `attrs["origin"]` holds
    how they were read, for `portfolio_of`."""
    defaults = {"default_lgd": default_lgd, "default_pd": default_pd}
    given: dict[str, Any] = {
        name: check_number(name, share, 0, 1)
        for name, share in defaults.items()
        if share is not None
    }
    given |= {"merge_issuers": True} if check_flag("merge_issuers", merge_issuers) else {}
    if isinstance(source, Portfolio):
        rows, file, reading = source.positions.copy(), source._file, source._reading
        given = {**source._options, **given}
        rows["pd"] = rows["pd"].where(rows["issuer"].map(source._typed_pds))
    else:
        rows = read_table(
            source,
            required=("issuer", "exposure"),
            optional=(*_SHARES, "rating", *_LABELS),
            aliases=PORTFOLIO,
            numbers=("exposure", *_SHARES),
            what="portfolio",
            **options,
        )
        file = Path(source) if isinstance(source, str | os.PathLike) else None
        reading = tuple(options_in_force())
        given |= {name: value for name, value in options.items() if value is not None}
    spelt = rows.get("book_name", rows["issuer"]).map(_as_name, na_action="ignore").astype(object)
    rows["book_name"] = spelt.where(spelt.notna(), rows["issuer"].astype(object))
    if merge_issuers:
        rename_rows(rows, merged_names(rows["issuer"]))
    rows.attrs["origin"] = {"_file": file, "_options": given, "_reading": reading}
    return rows


def rename_rows(rows: pd.DataFrame, names: Mapping[str, str]) -> None:
    """Rename issuers in place, also where they stand as a `sovereign`. Keys are by `name_key`."""
    for column in rows.columns.intersection(["issuer", "sovereign"]):
        spelt = rows[column].map(lambda name: names.get(name_key(name), name), na_action="ignore")
        rows[column] = spelt.astype(object)


def portfolio_of(rows: pd.DataFrame, uses: str | Iterable[str | None] = ()) -> Portfolio:
    """Check the rows of `read_positions`, and gather them by issuer."""
    if rows.empty:
        raise InputError("portfolio must have at least one row; got none")
    origin = rows.attrs.pop("origin")
    default_lgd, default_pd = map(origin["_options"].get, ("default_lgd", "default_pd"))
    for name, other, default in (("lgd", "recovery", default_lgd), ("pd", "rating", default_pd)):
        if name not in rows and other not in rows and default is None:
            raise InputError(
                f"portfolio must have a column {name} or {other}; got "
                f"{list_names(rows.columns.drop('book_name'))}. Or set `default_{name}`"
            )
    warn_of_unused(rows, [column for column in as_list(uses) if column])
    columns = [*rows.columns.drop("book_name"), "lgd", "pd", *_LABELS, "book_name"]
    rows = rows.reindex(columns=list(dict.fromkeys(columns)))
    _require(rows, rows["issuer"].notna(), "issuer must not be blank")
    for column in ("issuer", *_LABELS):
        rows[column] = one_spelling(rows[column], labels=column in ("region", "sector"))
    _check_numbers(rows, default_lgd)
    rows["sovereign"] = _sovereigns(rows)
    warn_of_holdings(rows)
    issuers = _issuers(rows)
    link_depths(source_positions(issuers), issuers.index)
    _warn_of_pds_against_ratings(rows, issuers)
    filled = rows["issuer"].map(issuers["pd"]).isna()
    issuers["pd"] = _default_probabilities(rows, issuers, default_pd)
    rows["pd"] = rows["issuer"].map(issuers["pd"])
    return Portfolio(issuers, rows, _filled_pds=rows["pd"].where(filled), **origin)


def read_loadings(source: TableLike, **options: Any) -> FactorModel:
    """A factor model from a table of `issuer` and a loading on each independent factor.

    Parameters
    ----------
    source
        A file or a DataFrame. A blank is an error: write 0.
    options
        For `bncredit.tables.read_table`, such as `sheet` and `decimal`.

    Returns
    -------
    FactorModel
        An issuer's squared loadings add up to its beta.

    Examples
    --------
    >>> import pandas as pd
    >>> from bncredit.losses import read_loadings
    >>> table = pd.DataFrame({"issuer": ["A", "B"], "world": [0.6, 0.5], "oil": [0.0, 0.4]})
    >>> read_loadings(table).beta.round(2).to_dict()
    {'A': 0.36, 'B': 0.41}
    """
    names = aliases_of("issuer")
    rows = read_table(source, required=("issuer",), aliases=names, what="loadings", **options)
    _require(rows, rows["issuer"].notna(), "issuer must not be blank")
    return FactorModel.from_loadings(rows.set_index("issuer"))


def rating_pd(rating: str, *, sovereign: bool = False) -> float:
    """The historical one-year default rate of a rating's letter grade, floored at 3 bp.

    Parameters
    ----------
    rating
        Such as "BBB-" or "Baa3".
    sovereign
        Use the rates of sovereigns, not of companies.

    Returns
    -------
    float
        A probability.

    Examples
    --------
    >>> from bncredit.losses import rating_pd
    >>> round(rating_pd("BBB-"), 4), round(rating_pd("AAA"), 4)
    (0.0017, 0.0003)
    """
    return max(_RATES[letter_grade(rating)][bool(sovereign)], PD_FLOOR)


def _require(rows: pd.DataFrame, good: pd.Series, rule: str, column: str | None = None) -> None:
    if good.all():
        return
    found = []
    for number, row in rows[~good].head(5).iterrows():
        place = f"row {number}" if pd.isna(row["issuer"]) else f"{row['issuer']} (row {number})"
        value = "a blank" if column is None or pd.isna(row[column]) else f"{row[column]:g}"
        found.append(f"{value} for {place}")
    more = int((~good).sum()) - len(found)
    raise InputError(f"{rule}; got {', '.join(found)}" + (f" and {more} more" if more else ""))


def _check_numbers(rows: pd.DataFrame, default_lgd: float | None) -> None:
    _require(rows, np.isfinite(rows["exposure"]), "exposure must be a number", "exposure")
    _require(rows, rows["exposure"].abs() < 1e100, "exposure must be below 1e100", "exposure")
    for column in _SHARES:
        if column in rows:
            inside = rows[column].isna() | rows[column].between(0, 1)
            rule = f"{column} must be between 0 and 1 (write 45% or 0.45, not 45)"
            _require(rows, inside, rule, column)
    given = rows["pd"].dropna()
    if len(given) >= 3 and given.median() > _HIGH_PD:
        warn(
            DataWarning(
                f"the median pd is {given.median():.0%}. If the PDs are in per cent, write them "
                'with the sign or head the column "pd (%)"'
            )
        )
    if "recovery" in rows:
        apart = (rows["lgd"] + rows["recovery"] - 1).abs() > 0.011  # beyond rounding to 1%
        if apart.any():
            names = list_names(rows["issuer"][apart].unique())
            warn(DataWarning(f"lgd and recovery do not add up to 1 for {names}, so lgd is used"))
        rows["lgd"] = rows["lgd"].fillna(1 - rows["recovery"])
    if default_lgd is not None:
        _warn_of_default("lgd", default_lgd, rows["issuer"], rows["lgd"].isna())
        rows["lgd"] = rows["lgd"].fillna(default_lgd)
    _require(
        rows, rows["lgd"].notna(), "without `default_lgd`, every row needs an lgd or a recovery"
    )
    if "beta" in rows:
        _require(rows, rows["beta"] != 1, "beta must be below 1", "beta")
    if "lgd_std" in rows:
        variance = rows["lgd_std"].fillna(0) ** 2
        possible = (variance == 0) | (variance < rows["lgd"] * (1 - rows["lgd"]))
        _require(rows, possible, "lgd_std must be below sqrt(lgd x (1 - lgd))", "lgd_std")


def _sovereigns(rows: pd.DataFrame) -> pd.Series:
    known = {name_key(name): name for name in rows["issuer"].unique()}
    absent = [name for name in rows["sovereign"].dropna().unique() if name_key(name) not in known]
    if absent:
        near = difflib.get_close_matches(name_key(absent[0]), known, n=1)
        guess = f" (did you mean {known[near[0]]!r} for {absent[0]!r}?)" if near else ""
        raise InputError(
            f"unknown sovereign {list_names(map(repr, absent))}: not an issuer of the portfolio"
            f"{guess}. Its default has to be simulated: add a row for it with exposure 0, an lgd "
            "and its pd or rating, or leave the sovereign blank. If the column holds countries, "
            "`bncredit run --sovereign-from sovereign` finds their states"
        )
    links = rows["sovereign"].map(lambda name: known[name_key(name)], na_action="ignore")
    own = links.astype(object) == rows["issuer"]
    if own.any():
        names = list_names(rows["issuer"][own].unique())
        warn(DataWarning(f"an issuer cannot be its own sovereign, so read as blank for {names}"))
    return links.astype(object).mask(own)


def _issuers(rows: pd.DataFrame) -> pd.DataFrame:
    groups = rows.groupby("issuer", sort=False)
    for column in ("pd", "beta", "gamma", *_LABELS):
        if column in rows and (several := groups[column].nunique() > 1).any():
            name = several.idxmax()
            values = list_names(groups.get_group(name)[column].dropna().unique())
            raise InputError(
                f"rows of one issuer default together and must have one {column}; got {values} "
                f"for {name}. Make them agree, or fill in only one"
            )
    issuers = groups.first()
    size = rows["exposure"].abs()
    parts = {"exposure": rows["exposure"], "loss": rows["exposure"] * rows["lgd"]}
    sums = pd.DataFrame({**parts, "size": size, "sized": size * rows["lgd"]})
    sums = sums.groupby(rows["issuer"], sort=False).sum()
    mixed = (groups["lgd"].nunique() > 1) & (sums["size"] > 0)
    issuers["lgd"] = issuers["lgd"].mask(mixed, sums["sized"] / sums["size"])
    issuers["exposure"], issuers["default_loss"] = sums["exposure"], sums["loss"]
    for column in _LABELS:
        issuers[column] = issuers[column].astype(object).where(issuers[column].notna(), np.nan)
    first = ["exposure", "lgd", "default_loss", "pd", *_LABELS]
    return issuers[list(dict.fromkeys([*first, *issuers.columns]))]


def _warn_of_default(column: str, default: float, names: pd.Series, blank: pd.Series) -> None:
    """A default for a whole column is no news, but a gap in one may be."""
    if blank.any() and not blank.all():
        listed = list_names(names[blank].unique())
        warn(DataWarning(f"`default_{column}` gives the {column} of {default:g} to {listed}"))


def _warn_of_pds_against_ratings(rows: pd.DataFrame, issuers: pd.DataFrame) -> None:
    """Name each given PD that is far outside the rates of the grades next to its rating."""
    if "rating" not in rows:
        return
    rates = [max(corporate, PD_FLOOR) for corporate, _ in _RATES.values()]
    # Through the cycle, and for sovereigns, the best grades have no lower bound.
    lows = [0.0, 0.0, 0.0, 0.0, *(rate / _PD_SLACK for rate in rates[3:-1])]
    highs = [*(max(rate * _PD_SLACK, 0.01) for rate in rates[1:]), 1.0]
    pairs = rows[["issuer", "rating"]].assign(pd=rows["issuer"].map(issuers["pd"]))
    apart = []
    for name, rating, given in pairs.dropna().drop_duplicates().itertuples(index=False):
        if _rating_text(rating) in _DEFAULTED:
            low, high = rates[-1], 1.0
        elif _RATING.fullmatch(_rating_text(rating)):
            grade = GRADES.index(letter_grade(rating))
            low, high = lows[grade], highs[grade]
        else:
            continue  # an internal scale
        if not low <= given <= high:
            apart.append(f"{name} ({rating} beside {100 * given:.3g}%)")
    if apart:
        warn(
            PdAgainstRatingWarning(
                f"the pd is far from what the rating implies for {list_names(apart)}. The pd is "
                "used: check it, and whether it is a fraction or in per cent"
            )
        )


def _default_probabilities(
    rows: pd.DataFrame, issuers: pd.DataFrame, default_pd: float | None
) -> pd.Series:
    """A given pd, else the rate of the issuer's rating, else the default."""
    rated = rows[rows["issuer"].map(issuers["pd"]).isna()]
    if rated.empty:
        return issuers["pd"]
    rated = rated.reindex(columns=["issuer", "rating"])
    rated["rating"] = rated["rating"].mask(rated["rating"].map(_rating_text).isin(_UNRATED))
    has_rating = rated.groupby("issuer")["rating"].transform("count") > 0
    if default_pd is None:
        _require(rated, has_rating, "without `default_pd`, every issuer needs a pd or a rating")
    else:
        blank = rows["issuer"].isin(rated["issuer"][~has_rating])
        _warn_of_default("pd", default_pd, rows["issuer"], blank)
    sovereign = is_government(issuers)
    found: dict[str, float] = {}
    for number, name, rating in rated.dropna().itertuples():
        try:
            rate = rating_pd(rating, sovereign=sovereign[name])
        except InputError as error:
            raise InputError(f"{name} (row {number}): {error}") from None
        if found.setdefault(name, rate) != rate:
            raise InputError(
                f"rows of one issuer default together and must have one letter grade; got "
                f"several for {name}. Give the issuer's own rating, or its pd"
            )
    assumed = [name for name in found if sovereign[name] and pd.isna(issuers.at[name, "sector"])]
    if assumed:
        warn(
            DataWarning(
                f"{list_names(assumed)}: rating read on the sovereign scale, as a source of "
                "contagion without a sector. Give a sector or a pd to settle it"
            )
        )
    pds = issuers["pd"].fillna(pd.Series(found, dtype=float))
    return pds if default_pd is None else pds.fillna(default_pd)


def is_government(issuers: pd.DataFrame) -> pd.Series:
    """Whose rating is read on the sovereign scale: by sector, else the tops of chains."""
    top = issuers.index.isin(issuers["sovereign"].dropna()) & issuers["sovereign"].isna()
    named = issuers["sector"].fillna("").astype(str).str.contains(_GOVERNMENT)
    return named | (top & issuers["sector"].isna())


def letter_grade(rating: str) -> str:
    """The grade of an S&P, Fitch, Moody's or DBRS rating: BBB for `BBB-` and for `Baa3`."""
    text = _rating_text(rating)
    match = _RATING.fullmatch(text)
    if match:
        letters = match.group(1).removesuffix("/C")
        return _SAME.get(letters, letters)
    if re.split(r"\W", text)[0].removesuffix("SF") in _DEFAULTED:
        raise InputError(f"rating {rating!r} is a default; give a pd of 1 or remove the row")
    raise InputError(f"rating must be like BBB- or Baa3; got {rating!r}. Give a pd in its place")


def notch(rating: str) -> str:
    """A rating as S&P spells it, without outlook or marks: BBB- for `Baa3` and `BBB (low)`."""
    grade = letter_grade(rating)
    letters, mark = _RATING.fullmatch(_rating_text(rating)).groups("")  # type: ignore[union-attr]
    if letters in ("CC", "CA", "C"):
        return letters.replace("A", "C")
    return grade + _NOTCHES.get(mark.strip("()")[:1], "") * (grade != "AAA")


def _rating_text(rating: object) -> str:
    return "".join(str(rating).split()).upper().translate(_DASHES)[:60]
