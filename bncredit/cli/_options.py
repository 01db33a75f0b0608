"""Options that several commands share."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from copy import copy
from dataclasses import dataclass, fields
from inspect import Parameter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args, get_origin

from typer import Argument, BadParameter, Option

from bncredit._core.keywords import Settings
from bncredit.errors import InputError
from bncredit.settings import LossSettings

if TYPE_CHECKING:
    from bncredit.factors import FactorModel
    from bncredit.spreads import Panel

ModelArgument = Annotated[
    Path, Argument(metavar="MODEL", help="From `learn` or `run`, or a network file such as BIF.")
]
SeedOption = Annotated[int, Option("--seed", help="The same seed gives the same result.")]
ToOption = Annotated[
    Path | None,
    Option("--to", help="Write the table to this file: .csv, .tsv, .xlsx, .tex or .md."),
]
OutOption = Annotated[
    Path | None, Option("--out", help="Write every table and plot to this folder.")
]
ReplicatesOption = Annotated[
    int, Option("--replicates", help="Bootstrap replicates; 0 is one search on all rows.")
]
SpreadsArgument = Annotated[
    list[Path],
    Argument(metavar="SPREADS", help="CDS spreads: CSV, Excel or Parquet files, or a folder."),
]
_FILES = "Reading files (only where a message asks; FILE=VALUE applies to one file)"
_SPREADS = "Choosing spreads"
_BOOK = "Your book"
PortfolioArgument = Annotated[
    Path,
    Argument(
        metavar="PORTFOLIO",
        help="A table of issuer, exposure, lgd, pd or rating, and sovereign, beta and gamma.",
    ),
]
LoadingsOption = Annotated[
    Path | None,
    Option(
        "--loadings",
        metavar="FILE",
        help="A table of issuer and its loading on each independent factor, in place of beta.",
        rich_help_panel=LossSettings._panel,
    ),
]


def count_option(text: str, *names: str, **more: Any) -> Any:
    """An option for a large whole number, which may be written 1e6."""
    return Option(*names, help=text, parser=_count, metavar="COUNT", **more)


def is_count(parameter: Parameter) -> bool:
    """Whether an option takes whole numbers, other than the seed."""
    kind = (get_args(parameter.annotation) or [None])[0]
    return parameter.name != "seed" and kind in (int, int | None, list[int] | None)


def with_count_parser(parameter: Parameter) -> Parameter:
    """Let a count be written 1e6."""
    if not is_count(parameter):
        return parameter
    kind, option = get_args(parameter.annotation)
    option = copy(option)
    option.parser, option.metavar = _count, option.metavar or "COUNT"
    return parameter.replace(annotation=Annotated[kind, option])


def _count(text: str) -> int:
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        if (number := float(text)).is_integer():
            return int(number)
    raise BadParameter(f"must be a whole number, such as 1000000 or 1e6; got {text!r}")


ScenariosOption = Annotated[int, count_option("Monte Carlo scenarios.", "--scenarios")]


def panel_option(
    panel: str, text: str, metavar: str | None = None, default: str | bool = True
) -> Any:
    """An option that `--help` lists under the heading `panel`."""
    return Option(help=text, metavar=metavar, show_default=default, rich_help_panel=panel)


@dataclass(frozen=True)
class WorkerOptions:
    """A command that declares this group runs on the workers that it names."""

    jobs: Annotated[
        int | None,
        Option(help="Threads.", show_default="one per core", rich_help_panel="Workers"),
    ] = None
    scheduler: Annotated[
        str | None,
        Option(
            metavar="ADDRESS",
            help="A Dask scheduler to use in place of threads.",
            rich_help_panel="Workers",
        ),
    ] = None
    worker_wait: Annotated[
        float | None,
        panel_option("Workers", "How long to wait for a Dask worker.", "SECONDS", "3600"),
    ] = None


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


def _share(text: str) -> float:
    if isinstance(share := _number_if_possible(str(text)), str):
        raise BadParameter(f"must be a share, such as 0.45 or 45%; got {text!r}")
    return share


def _share_option(text: str) -> Any:
    return Option(help=text, parser=_share, metavar="SHARE", rich_help_panel=_BOOK)


@dataclass(frozen=True)
class PortfolioOptions:
    """The options of every command that reads a portfolio."""

    default_lgd: Annotated[
        float | None, _share_option("For positions with no lgd or recovery.")
    ] = None
    default_pd: Annotated[float | None, _share_option("For issuers with no pd or rating.")] = None
    merge_issuers: Annotated[
        bool,
        Option(
            "--merge-issuers",
            help="Make one issuer of names such as X CORP, X CORP MTN and X CORP 144A.",
            rich_help_panel=_BOOK,
        ),
    ] = False

    def keywords(self) -> dict[str, Any]:
        """Those that were given, for `read_portfolio` or `link_portfolio`."""
        return {
            n: value for n, value in vars(self).items() if not (value is None or value is False)
        }

    def read(self, portfolio: Path | None, uses: Sequence[str | None] = ()) -> Any:
        """The portfolio, or None without one. `uses` are the further columns that the job takes."""
        from bncredit.losses import read_portfolio

        _check_portfolio(portfolio, self.keywords())
        return portfolio and read_portfolio(portfolio, uses=uses, **self.keywords())


def _check_portfolio(portfolio: Path | None, given: dict[str, Any]) -> None:
    if given and portfolio is None:
        raise InputError(f"`{next(iter(given))}` needs --portfolio FILE")


@dataclass(frozen=True)
class AliasOptions:
    """For a command that joins a portfolio to spreads or to a network."""

    alias: Annotated[
        Path | None,
        panel_option(_BOOK, "A table of issuer and quoted_as, its name in the spreads.", "FILE"),
    ] = None

    def linked(self, portfolio: Path | None, spreads: Any, **options: Any) -> Any:
        """`portfolio` as these options and those of `PortfolioOptions.keywords` change it.
        Without any, the job reads it."""
        given = {name: value for name, value in vars(self).items() if value is not None} | options
        _check_portfolio(portfolio, given)
        if portfolio is None or not given:
            return portfolio
        from bncredit.study import link_portfolio

        return link_portfolio(portfolio, spreads, **given)


@dataclass(frozen=True)
class BookOptions(AliasOptions):
    """For one that also uses the portfolio's sovereign links."""

    sovereign_from: Annotated[
        str | None,
        panel_option(_BOOK, "Link issuers by this column of country names or ISO codes.", "COLUMN"),
    ] = None


def settings_flags(kind: type[Settings], without: Collection[str] = ()) -> list[Parameter]:
    """An option for each field of a class of `bncredit.settings`."""
    flags = []
    for field in fields(kind):
        notes: Any = field.metadata
        default: Any = field.default
        given: Any = notes["kind"] or (str if field.type == float | str else field.type)
        name, shown = notes["flag"] or field.name, notes["shown"] or True
        if get_origin(given) is list:
            shown = ", ".join(map(str, [default] if isinstance(default, str) else default)) or True
            default = None
        option = Option(
            *([f"--{name.replace('_', '-')}"] if given is bool else []),
            help=notes["text"],
            metavar=notes["metavar"],
            show_default=shown,
            rich_help_panel=kind._panel,
        )
        annotation = Annotated[given | None if default is None else given, option]  # type: ignore[valid-type]
        if field.name not in without:
            flags.append(
                Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
            )
    return flags


def settings_from(kind: type[Settings], values: dict[str, Any]) -> Settings:
    """The settings that the options of `settings_flags` were given."""
    chosen = {}
    for field in fields(kind):
        value = values.get(field.metadata["flag"] or field.name)
        if value not in (None, [], ()):
            chosen[field.name] = _number_if_possible(value) if field.type == float | str else value
    return kind(**chosen)


def _number_if_possible(text: str) -> float | str:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return text


def factor_model_from(path: Path | None) -> "FactorModel | None":
    """The model that `--loadings` names."""
    from bncredit.losses import read_loadings

    return None if path is None else read_loadings(path)
