"""Options that several commands share."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from copy import copy
from dataclasses import dataclass
from functools import partial
from inspect import Parameter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

from typer import Argument, BadParameter, Option

if TYPE_CHECKING:
    from bncredit.factors import FactorModel
    from bncredit.spreads import Panel

ModelArgument = Annotated[
    Path, Argument(metavar="MODEL", help="From `learn` or `run`, or a network file such as BIF.")
]
SeedOption = Annotated[int, Option("--seed", help="The same seed gives the same result.")]
ToOption = Annotated[
    Path | None, Option("--to", help="Write the table to this file: .csv, .tsv, .tex or .md.")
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
_DRAWUPS = "Drawups"
_CLEANING = "Cleaning"
SCORES = "bic, bds, bdeu, k2, aic or log-likelihood."
SEARCHES = "hill-climb or tabu; or pc, ges or chow-liu, which need far fewer replicates."
STATES = "published, or own, where state 0.5 does not need another issuer's drawup."
_PANEL = "Loss model"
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
        rich_help_panel=_PANEL,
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


network_option = partial(panel_option, "Network")
_inference_option = partial(panel_option, "Inference")


@dataclass(frozen=True)
class NetworkOptions:
    """The network options of `bncredit.study.learn`."""

    score: Annotated[str, network_option(SCORES, "NAME")] = "bic"
    search: Annotated[str, network_option(SEARCHES, "NAME")] = "hill-climb"
    replicates: Annotated[
        int, network_option("Bootstrap replicates; 0 is one search on all rows.")
    ] = 1000
    block: Annotated[
        int | None, network_option("Resample runs of this many days.", "DAYS", "single days")
    ] = None
    threshold: Annotated[
        str, network_option("The least strength of an arc, or data-driven.", "SHARE")
    ] = "0.5"
    max_parents: Annotated[
        int | None, network_option("The most parents of an issuer.", default="no limit")
    ] = None
    required: Annotated[
        Path | None, network_option("A table of from,to: arcs that must be present.", "FILE")
    ] = None
    forbidden: Annotated[
        Path | None, network_option("Arcs that must be absent; any is every issuer.", "FILE")
    ] = None
    start_arcs: Annotated[
        Path | None, network_option("Arcs, or a model, to start the search from.", "FILE")
    ] = None
    restarts: Annotated[int, network_option("Further climbs from a perturbed best graph.")] = 0
    perturb: Annotated[int, network_option("Random moves before each restart.")] = 10
    tabu: Annotated[int, network_option("Recent graphs that tabu search avoids.")] = 10
    prior_size: Annotated[
        float, network_option("Imaginary sample size of bds, bdeu and Dirichlet tables.")
    ] = 1.0
    significance: Annotated[float, network_option("The level of pc's tests.")] = 0.05
    cpt: Annotated[str, network_option("Tables by dirichlet or maximum-likelihood.", "METHOD")] = (
        "dirichlet"
    )
    lag_encoding: Annotated[str, network_option(STATES, "NAME")] = "published"

    def keywords(self) -> dict[str, Any]:
        """The keywords for `learn`."""
        return vars(self) | {"threshold": _number_if_possible(self.threshold)}


@dataclass(frozen=True)
class InferenceOptions:
    """The options that `stress` and `experiment` share."""

    inference: Annotated[str, _inference_option("exact, logic or likelihood.", "NAME")] = "exact"
    draws: Annotated[int, count_option("For whatever is sampled.", rich_help_panel="Inference")] = (
        400_000
    )
    max_cells: Annotated[
        int, _inference_option("Sample if exact inference needs larger tables.")
    ] = 10_000_000
    evidence: Annotated[
        list[str] | None, _inference_option("A defaulted issuer's state; repeatable.", "STATE", "1")
    ] = None
    event: Annotated[
        list[str] | None,
        _inference_option("A state that counts as following; repeatable.", "STATE", "0.5, 1"),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The keywords, less the lists that were not given."""
        return {name: value for name, value in vars(self).items() if value not in (None, [])}


def _number_if_possible(text: str) -> float | str:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return text


@dataclass(frozen=True)
class LossOptions:
    """Keywords that `bncredit.losses.simulate` and `sensitivity` both take."""

    scenarios: Annotated[int, count_option("Monte Carlo scenarios.", rich_help_panel=_PANEL)] = (
        1_000_000
    )
    level: Annotated[
        list[float] | None,
        Option(
            help="A confidence level of VaR and ES. Repeat for several.",
            show_default="0.99, 0.995, 0.999, 0.9999",
            rich_help_panel=_PANEL,
        ),
    ] = None
    importance_sampling: Annotated[
        bool,
        Option(
            "--importance-sampling",
            help="Draw bad scenarios more often and weight them, for a precise tail.",
            rich_help_panel=_PANEL,
        ),
    ] = False
    dof: Annotated[
        float | None,
        Option(
            help="Use a Student-t copula with these degrees of freedom.",
            show_default="Gaussian",
            rich_help_panel=_PANEL,
        ),
    ] = None
    lgd_concentration: Annotated[
        float | None,
        Option(
            help="Draw LGDs from beta distributions with this a + b; 3 is a wide spread.",
            show_default="fixed LGDs",
            rich_help_panel=_PANEL,
        ),
    ] = None
    strict: Annotated[
        bool,
        Option(
            "--strict", help="Stop if a gamma has to be capped or raised.", rich_help_panel=_PANEL
        ),
    ] = False

    def keywords(self) -> dict[str, Any]:
        """The options under the library's names."""
        levels = {"levels": self.level} if self.level else {}
        return {name: value for name, value in vars(self).items() if name != "level"} | levels


def factor_model_from(path: Path | None) -> "FactorModel | None":
    """The model that `--loadings` names."""
    from bncredit.losses import read_loadings

    return None if path is None else read_loadings(path)
