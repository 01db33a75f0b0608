"""A portfolio: its positions, the issuers behind them and who infects whom, read from a table."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import list_names, name_key
from bncredit._core.display import Result
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError
from bncredit.factors import FactorModel
from bncredit.tables import read_table
from bncredit.tables.internal import PORTFOLIO, aliases_of, warn_of_country

TableLike: TypeAlias = pd.DataFrame | str | os.PathLike[str]
_SHARES = ("lgd", "recovery", "pd", "beta", "gamma", "lgd_std")
_HIGH_PD = 0.27  # above the rate of a CCC rating
_LABELS = ("sovereign", "region", "sector")
# Words that betray one of our columns under a header that we do not know.
_HINTS = {
    "pd": r"\b(pd|edf)\b|prob\w* (of )?def|default (prob|rate|freq)",
    "beta": r"\b(beta|rho|r2|corr\w*)\b",
    "sovereign": "sovereign",
    "gamma": "gamma",
}
_UNITS = "(loan|obligor|borrower|name|account|contract|exposure|position|credit|issuer)s?"
_COUNT = (
    rf"(pool )?((number|num|no|nr|nb|n|count|anzahl) ?(of )?)?{_UNITS}( ?(count|number))?"
    r"( (in|per) .*)?|(number|count) (of|in) .*|(anzahl|nombre) .*|no|nr"
    r"|number|num|n|count|cnt|anzahl|nombre|multiplicity|pool (size|count)|granularity"
)
# Columns that would change the loss on default, were they applied.
_ADJUSTMENT = (
    r"\b(quantity|qty|units|ccf|conversion factor|undrawn|collateral|guarant\w+|hedged?"
    r"|(fx|exchange) rate|multiplier)\b"
)
_SHORT = r"(?i)short|s|sell|sold"
_GOVERNMENT = r"(?i)^\s*(?:central\s*)?(?:government|govt|sovereign)s?\s*$"
NO_EXPIRY = "every position lasts the whole year. Only the default risk charge lets them expire"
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


@dataclass(frozen=True, repr=False, eq=False)
class Portfolio(Result):
    """A checked portfolio, as `read_portfolio` returns it.

    Attributes
    ----------
    issuers
        A row for each issuer, in the order of first appearance: net `exposure`, `lgd` (averaged by
        size of position), `default_loss` (the sum of exposure x lgd), `pd`, `sovereign`, `region`,
        `sector`, and any other column of the input. Blank is NaN.
    positions
        The input's rows, with one spelling for each issuer and `pd` filled in.

    Examples
    --------
    >>> from bncredit.losses import read_portfolio
    >>> book = read_portfolio("data/portfolio.csv")
    >>> book.issuers.loc["Ruritania", ["exposure", "lgd", "default_loss"]].to_dict()
    {'exposure': 2000000.0, 'lgd': 0.5, 'default_loss': 1000000.0}
    """

    issuers: pd.DataFrame
    positions: pd.DataFrame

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
        for table, column in (
            (issuers, "sovereign"),
            (positions, "sovereign"),
            (positions, "issuer"),
        ):
            table[column] = table[column].map(lambda name: mapping.get(name, name)).astype(object)
        return Portfolio(issuers, positions)

    def summary(self) -> pd.DataFrame:
        """The issuers, without columns that are blank throughout."""
        return self.issuers.dropna(axis=1, how="all")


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


def read_portfolio(source: PortfolioLike, **options: Any) -> Portfolio:
    """Read and check a portfolio.

    Shares are fractions or carry a per cent sign. Rows whose issuers differ only in case or spacing
    are positions that default together.

    Parameters
    ----------
    source
        A file or a DataFrame; a `Portfolio` passes through. Needs `issuer`, `exposure` (negative
        for a short), `lgd` or `recovery`, and `pd` or `rating`. Takes `sovereign`, `region`,
        `sector`, `beta`, `gamma` and `lgd_std`, and keeps other columns.
    options
        For `bncredit.tables.read_table`, such as `sheet` and `decimal`.

    Returns
    -------
    Portfolio
        The positions, and their sums by issuer.

    Examples
    --------
    >>> from bncredit.losses import read_portfolio
    >>> book = read_portfolio("data/portfolio.csv")
    >>> len(book.issuers), book.issuers.loc["Brillig Bank", "sovereign"]
    (18, 'Ruritania')
    """
    if isinstance(source, Portfolio):
        return source
    return portfolio_of(read_positions(source, **options))


def portfolio_of(rows: pd.DataFrame) -> Portfolio:
    """Check the rows of `read_positions`, and gather them by issuer."""
    if rows.empty:
        raise InputError("portfolio must have at least one row; got none")
    _check_columns(rows)
    rows = rows.reindex(columns=list(dict.fromkeys([*rows.columns, "lgd", "pd", *_LABELS])))
    _require(rows, rows["issuer"].notna(), "issuer must not be blank")
    for column in ("issuer", *_LABELS):
        rows[column] = _one_spelling(rows[column])
    _check_numbers(rows)
    _warn_of_totals(rows)
    rows["sovereign"] = _sovereigns(rows)
    issuers = _issuers(rows)
    link_depths(source_positions(issuers), issuers.index)
    issuers["pd"] = _default_probabilities(rows, issuers)
    rows["pd"] = rows["issuer"].map(issuers["pd"])
    return Portfolio(issuers, rows)


def read_positions(source: TableLike, **options: Any) -> pd.DataFrame:
    """A portfolio's rows under their canonical headers, not yet checked."""
    return read_table(
        source,
        required=("issuer", "exposure"),
        optional=(*_SHARES, "rating", *_LABELS),
        aliases=PORTFOLIO,
        numbers=("exposure", *_SHARES),
        what="portfolio",
        **options,
    )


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


def maturity_columns(rows: pd.DataFrame) -> list[str]:
    """The headers that speak of when positions end, of columns that are not blank."""
    return [c for c in rows if re.search("(?i)matur|expir|tenor", c) and rows[c].notna().any()]


def _check_columns(rows: pd.DataFrame) -> None:
    for one, other in (("lgd", "recovery"), ("pd", "rating")):
        if one not in rows and other not in rows:
            raise InputError(
                f"portfolio must have a column {one} or {other}; got {list_names(rows.columns)}"
            )
    for column in maturity_columns(rows):
        warn(DataWarning(f"column {column!r} is not used, so {NO_EXPIRY}"))
    absent = [name for name in PORTFOLIO if name not in rows and len(name) > 3]
    places = [name for name in ("sovereign", "region") if name not in rows]
    for column in rows.columns.difference(list(PORTFOLIO), sort=False):
        key = name_key(column)
        words = " ".join(re.findall(r"[^\W\d_]+2?", re.sub("([a-z])([A-Z])", r"\1 \2", column)))
        words = words.lower()
        within = [n for n, hint in _HINTS.items() if n not in rows and re.search(hint, words)]
        if near := difflib.get_close_matches(key, absent, n=1, cutoff=0.85) or within:
            warn(DataWarning(f"column {column!r} is not used; rename it if it is the {near[0]}"))
        hint = f". `bncredit run --sovereign-from {column}` finds the states from names or codes"
        warn_of_country(column, places if "sovereign" in places else [], hint)
        _warn_of_amounts(rows[column], words)
        if key in ("currency", "ccy") and rows[column].nunique() > 1:
            warn(
                DataWarning(
                    f"exposures are added up as they stand, although {column!r} has "
                    f"{list_names(rows[column].dropna().unique())}. They must be in one currency"
                )
            )
        short = rows[column].astype(str).str.fullmatch(_SHORT, na=False) & (rows["exposure"] > 0)
        if short.any() and re.search("short|side|direction|position|sell", key):
            warn(
                DataWarning(
                    f"column {column!r} is not used, so {list_names(rows['issuer'][short])} "
                    "counts as long. A short needs a negative exposure"
                )
            )


def _warn_of_amounts(values: pd.Series, words: str) -> None:
    """Name a column of numbers that would multiply or adjust the exposures."""
    if values.dtype != float or not (values.fillna(0) != 0).any():
        return
    numbering = len(values) > 2 and (values.diff().iloc[1:] == 1).all()
    if re.fullmatch(_COUNT, words) and (values > 1).any() and not numbering:
        warn(
            DataWarning(
                f"column {values.name!r} is not used, so each row is one obligor with the exposure "
                "as written. If it counts the loans of a pool, give each loan a row and a name"
            )
        )
    elif re.search(_ADJUSTMENT, words) and (values != 1).any():
        warn(
            DataWarning(
                f"column {values.name!r} is not used: exposure and lgd must already allow for it"
            )
        )


def _warn_of_totals(rows: pd.DataFrame) -> None:
    """A subtotal that has an lgd and a pd would pass for an issuer, and double the exposure."""
    sums = rows["exposure"].cumsum().to_numpy()
    before = np.append(0, sums)
    named = np.flatnonzero(rows["issuer"].str.contains(r"(?i)total\b|\bsum(?:me)?\b"))
    found = [
        n
        for n in named.tolist()
        if n > 1 and np.isclose(before[n] - before[: n - 1], sums[n] - before[n]).any()
    ]
    if found:
        warn(
            DataWarning(
                f"{list_names(rows['issuer'].iloc[found])}: read as an issuer, but the exposure "
                "is the sum of the rows above. Delete the row if it is a subtotal"
            )
        )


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


def _one_spelling(names: pd.Series) -> pd.Series:
    """Each name as first written, of those that differ only in case or spacing."""
    first: dict[str, str] = {}
    spelt = {
        name: first.setdefault(name_key(name), " ".join(str(name).split()))
        for name in names.dropna().unique()
    }
    return names.map(spelt).astype(object)


def _check_numbers(rows: pd.DataFrame) -> None:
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
    _require(rows, rows["lgd"].notna(), "every row needs an lgd or a recovery")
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


def _default_probabilities(rows: pd.DataFrame, issuers: pd.DataFrame) -> pd.Series:
    """A given pd, else the rate of the issuer's rating."""
    rated = rows[rows["issuer"].map(issuers["pd"]).isna()]
    if rated.empty:
        return issuers["pd"]
    rated = rated.reindex(columns=["issuer", "rating"])
    has_rating = rated.groupby("issuer")["rating"].transform("count") > 0
    _require(rated, has_rating, "every issuer needs a pd or a rating")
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
    return issuers["pd"].fillna(pd.Series(found))


def is_government(issuers: pd.DataFrame) -> pd.Series:
    """Whose rating is read on the sovereign scale: by sector, else the tops of chains."""
    top = issuers.index.isin(issuers["sovereign"].dropna()) & issuers["sovereign"].isna()
    named = issuers["sector"].fillna("").astype(str).str.contains(_GOVERNMENT)
    return named | (top & issuers["sector"].isna())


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
