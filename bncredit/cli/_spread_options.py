"""Options for reading tables and spreads, and for finding drawups."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from bncredit.cli._options import panel_option

if TYPE_CHECKING:
    from bncredit.spreads import Panel

SpreadsArgument = Annotated[
    list[Path],
    Argument(metavar="SPREADS", help="CDS spreads: CSV, Excel or Parquet files, or a folder."),
]
_FILES = "Reading files (only where a message asks; FILE=VALUE applies to one file)"
_SPREADS = "Choosing spreads"
_DRAWUPS = "Drawups"
_CLEANING = "Cleaning"


@dataclass(frozen=True)
class TableOptions:
    """What any input file may leave open. Every file read within `applied()` gets these."""

    sheet: Annotated[
        list[str] | None, panel_option(_FILES, "A sheet's name or number, or all.", "NAME")
    ] = None
    decimal: Annotated[
        list[str] | None, panel_option(_FILES, "The decimal mark.", "point|comma")
    ] = None
    date_order: Annotated[
        list[str] | None, panel_option(_FILES, "The order of day, month and year.", "dmy|mdy|ymd")
    ] = None
    encoding: Annotated[
        list[str] | None,
        panel_option(_FILES, "The code page of a file that is not Unicode.", "NAME"),
    ] = None

    def _by_file(self, option: str) -> dict[str | None, list[str]]:
        values: dict[str | None, list[str]] = {}
        for text in getattr(self, option) or ():
            file, _, value = text.partition("=")
            # A sheet may be called "PD=1", whereas a file has a suffix.
            if value and Path(file).suffix:
                values.setdefault(file, []).append(value)
            else:
                values.setdefault(None, []).append(text)
        return values

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put these options in force."""
        from bncredit.tables import reading

        with ExitStack() as stack:
            for option in ("sheet", "decimal", "date_order", "encoding"):
                for file, values in self._by_file(option).items():
                    setting: dict[str, Any] = {option: values if option == "sheet" else values[-1]}
                    stack.enter_context(reading(file, **setting))
            yield


@dataclass(frozen=True)
class SpreadOptions(TableOptions):
    """The options of every command that takes SPREADS."""

    start: Annotated[str | None, panel_option(_SPREADS, "The first day.", "DATE")] = None
    end: Annotated[str | None, panel_option(_SPREADS, "The last day.", "DATE")] = None
    issuer: Annotated[
        list[str] | None, panel_option(_SPREADS, "Use only this issuer; repeatable.", "NAME")
    ] = None
    units: Annotated[
        str | None,
        panel_option(_SPREADS, "The unit of quotes that state none.", "bp|percent|fraction"),
    ] = None
    tenor: Annotated[str | None, panel_option(_SPREADS, "The tenor.", "TERM", "5Y")] = None
    tier: Annotated[str | None, panel_option(_SPREADS, "The seniority.", "NAME", "senior")] = None
    currency: Annotated[
        str | None, panel_option(_SPREADS, "The currency.", "CODE", "the most quoted")
    ] = None
    clause: Annotated[
        str | None, panel_option(_SPREADS, "The restructuring clause.", "CODE", "the most quoted")
    ] = None
    field: Annotated[
        str | None,
        panel_option(_SPREADS, "mid, last, bid, ask, open or a header.", "NAME", "the spread"),
    ] = None
    duplicates: Annotated[
        str, panel_option(_SPREADS, "Of two quotes for a day: first, last or mean.", "RULE")
    ] = "error"

    def read(self, paths: Sequence[Path]) -> "Panel":
        """The panel in these files or folders."""
        from bncredit.spreads import read_spreads

        with self.applied():
            return read_spreads(
                list(paths),
                start=self.start,
                end=self.end,
                issuers=self.issuer,
                sheet=self._by_file("sheet").get(None),
                units=self.units,
                tenor=self.tenor,
                tier=self.tier,
                currency=self.currency,
                clause=self.clause,
                field=self.field,
                duplicates=self.duplicates,
            )


@dataclass(frozen=True)
class CleaningOptions:
    """The options of `clean_spreads`."""

    keep: Annotated[
        list[str] | None,
        panel_option(_CLEANING, "Never leave this issuer out; repeatable.", "NAME"),
    ] = None
    max_gap: Annotated[int, panel_option(_CLEANING, "The longest gap to fill, in days.")] = 5
    max_stale: Annotated[
        int, panel_option(_CLEANING, "The most days a quote may stay unchanged.")
    ] = 30
    spike: Annotated[
        float, panel_option(_CLEANING, "Remove one-day spikes by this factor; 0 keeps them.")
    ] = 2.0
    min_coverage: Annotated[
        float,
        panel_option(_CLEANING, "Drop issuers until the rest share this part of their usual days."),
    ] = 0.65

    def keywords(self) -> dict[str, Any]:
        """The options as keywords. `keep` is among them only if it was given."""
        return {name: value for name, value in vars(self).items() if name != "keep" or value}


@dataclass(frozen=True)
class DrawupOptions(CleaningOptions):
    """The options of `find_drawups`, its cleaning policy included."""

    window: Annotated[int, panel_option(_DRAWUPS, "Earlier days in the standard deviation.")] = 10
    lag: Annotated[int, panel_option(_DRAWUPS, "Days in which another issuer may follow.")] = 3
    multiple: Annotated[float, panel_option(_DRAWUPS, "Deviations that a rise must exceed.")] = 1.0
    min_size: Annotated[float, panel_option(_DRAWUPS, "The least rise, in basis points.")] = 0.0
    market: Annotated[
        str | None,
        panel_option(_DRAWUPS, "An index, whose drawups are filtered out.", "FILE|NAME"),
    ] = None
