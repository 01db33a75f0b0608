"""The panel of quotes that every reader gives and every model takes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bncredit._core.checks import as_list, name_key, unknown_name
from bncredit._core.display import Result
from bncredit.errors import InputError
from bncredit.spreads._labels import parse_label
from bncredit.tables.internal import NO_DAY, header_key, iso, number_as_day, parse_date

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Day = str | date | None


@dataclass(frozen=True, repr=False, eq=False)
class Panel(Result):
    """CDS spreads by date and issuer.

    Attributes
    ----------
    quotes
        Date x issuer in basis points, with NaN where there is no quote.
    recovery
        The same shape, as fractions, or None.
    labels, aliases
        Each issuer's label in the file, and its other names there.
    files
        The files that were read.
    policy, left_out, market
        On a panel from `clean_spreads`: the policy that it was cleaned under, what that left out
        (issuer, reason, start, end, days), and the market index if one was given.

    Examples
    --------
    >>> from bncredit.spreads import read_spreads
    >>> panel = read_spreads("data/spreads.csv")
    >>> panel.select("Ruritania", end="2015-01-07").quotes["Ruritania"].tolist()
    [98.0, 102.76, 103.3]
    """

    quotes: pd.DataFrame
    recovery: pd.DataFrame | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    aliases: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    files: tuple[Path, ...] = ()
    policy: Mapping[str, Any] | None = None
    left_out: pd.DataFrame | None = None
    market: pd.Series | None = None
    # The panel before issuers were picked from it, where a market index may still be found.
    _whole: "Panel | None" = None
    # The cleaned panel with the issuers that `min_coverage` left out, if it left out any.
    _every: "Panel | None" = None
    # The issuer, date and error of each quote that was a spreadsheet's error, such as #REF!.
    _errors: pd.DataFrame | None = None
    # How to read it again: the sources as given, the keywords of `read_spreads` that were not at
    # their defaults, and those of each `reading` block around the call.
    _sources: tuple[Any, ...] = ()
    _options: Mapping[str, Any] = field(default_factory=dict)
    _reading: tuple[Mapping[str, Any], ...] = ()

    @property
    def issuers(self) -> list[str]:
        """The issuers' short names, in the order of the columns."""
        return list(self.quotes.columns)

    def match(self, names: Iterable[str]) -> dict[str, str]:
        """The panel's name for each of `names` that fits exactly one issuer.

        A name may be the short name, the vendor's label or another name in the file, in any case,
        spacing or punctuation. Names that fit no issuer are left out.
        """
        issuers = dict.fromkeys(self.issuers)
        short: dict[str, set[str]] = {}
        other: dict[str, set[str]] = {}
        for issuer in issuers:
            short.setdefault(name_key(issuer), set()).add(issuer)
            for name in (issuer, self.labels.get(issuer, issuer), *self.aliases.get(issuer, ())):
                other.setdefault(_loose(name), set()).add(issuer)
        found = {}
        for name in names:
            fits = {name} if name in issuers else short.get(name_key(name))
            fits = fits or other.get(_loose(name)) or other.get(_loose(parse_label(str(name)).name))
            if fits and len(fits) == 1:
                (found[name],) = fits
        return found

    def select(
        self, issuers: str | Iterable[str] | None = None, *, start: Day = None, end: Day = None
    ) -> "Panel":
        """Some issuers, or the days from `start` to `end` inclusive. An end of "2015" or
        "2015-08" takes in the whole year or month. Issuers left without a quote are dropped."""
        names = [] if issuers is None else as_list(issuers)
        if not names and start is None and end is None:
            return self
        found = self.match(names)
        for name in names:
            if name not in found:
                near = [issuer for issuer in self.issuers if _loose(name) in _loose(issuer)]
                raise unknown_name(name, near or self.issuers, "issuer")
        first, last = _bound("start", start), _bound("end", end)
        quotes = self.quotes.loc[first:last, list(dict.fromkeys(found.values())) or self.issuers]
        empty = quotes.columns[quotes.isna().all()]
        if len(empty) == quotes.shape[1] or (names and len(empty)):
            dates = self.quotes[empty].dropna(how="all").index
            whose = f"{empty[0]} has" if names else "the spreads have"
            raise InputError(
                f"{whose} no quotes from {start or 'the start'} to {end or 'the end'}; set `start` "
                f"and `end` within {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"
            )
        quotes = quotes.drop(columns=empty).dropna(how="all")
        options = {**self._options, **({"issuers": names} if names else {})}
        for key, day, tighter in (("start", first, max), ("end", last, min)):
            if day is not None:
                options[key] = tighter(f"{day:%Y-%m-%d}", options.get(key, f"{day:%Y-%m-%d}"))
        return replace(self._with(quotes), _whole=self._whole or self, _options=options)

    def _with(self, quotes: pd.DataFrame) -> "Panel":
        """This panel with other quotes, for some of its issuers."""
        names = list(quotes.columns)
        return replace(
            self,
            quotes=quotes,
            _every=None,
            recovery=None if self.recovery is None else self.recovery.reindex_like(quotes),
            labels={name: self.labels.get(name, name) for name in names},
            aliases={name: self.aliases[name] for name in names if name in self.aliases},
        )

    def summary(self) -> pd.DataFrame:
        """For each issuer: its first and last date, its number of quotes and their median."""
        held = self.quotes.notna()
        return pd.DataFrame(
            {
                "start": held.idxmax(),
                "end": held[::-1].idxmax(),
                "quotes": held.sum(),
                "median_bp": self.quotes.median(),
            }
        ).rename_axis("issuer")

    def plot(self, issuers: str | Iterable[str] | None = None) -> "Figure":
        """Each issuer's spreads in a small chart of its own."""
        from bncredit.spreads._plots import plot_spreads

        return plot_spreads(self.select(issuers).quotes)


def _loose(name: object) -> str:
    return header_key(name) or name_key(name)


def _bound(name: str, value: Day) -> pd.Timestamp | None:
    if value is None:
        return None
    text = value.isoformat()[:10] if isinstance(value, date) else str(value).strip()
    days = set(parse_date(text)[:2]) - {NO_DAY}
    if text.isdecimal() and len(text) in (4, 8):
        days = {number_as_day(float(text))} - {NO_DAY}
    if len(days) != 1:
        raise InputError(f"{name} must be a date such as 2015-08-14; got {text!r}")
    day = pd.Timestamp(iso(days.pop()))
    if name == "end" and text in (f"{day:%Y}", f"{day:%Y-%m}"):
        return pd.Period(text).end_time.normalize()
    return day
