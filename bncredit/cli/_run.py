"""`run` and `demo`."""

from contextlib import suppress
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Argument, Option

from bncredit.cli._losses import (
    ByOption,
    CurvesOption,
    GuarantorOption,
    SellerOption,
    ShockOption,
    TransitionsOption,
    shocks_from,
)
from bncredit.cli._options import (
    BookOptions,
    PortfolioOptions,
    ReplicatesOption,
    ScenariosOption,
    SeedOption,
    SpreadOptions,
    WorkerOptions,
    panel_option,
)
from bncredit.cli._output import as_flags, say
from bncredit.cli._run_output import show_run
from bncredit.errors import InputError
from bncredit.settings import (
    DrawupSettings,
    FactorSettings,
    LossSettings,
    NetworkSettings,
    QuerySettings,
)

_GAMMAS, _FACTORS, _BOOK = "Gammas", "Factor model", "Your book"
_WHAT_IF, _MIGRATION = "What if, and where from", "Rating migration"
_TITLE = "a synthetic sovereign with 17 issuers"
_KEYWORDS = {
    "estimator": "estimators",
    "default": "defaults",
    "level": "levels",
    "issuer": "issuers",
}
# The options that stand on the command line. A run file's value gives way only to those.
typed: ContextVar[frozenset[str]] = ContextVar("typed", default=frozenset())


def _under(panel: str, annotation: Any) -> Any:
    """An option of `simulate`, listed under one of this command's headings."""
    option = copy(get_args(annotation)[1])
    option.rich_help_panel = panel
    return option


@dataclass(frozen=True)
class RunOptions:
    """What `run` adds to the options of its steps."""

    default: Annotated[
        list[str] | None,
        panel_option(_WHAT_IF, "Give the losses if this issuer defaults; repeatable.", "NAME"),
    ] = None
    shock_pd: Annotated[list[str] | None, _under(_WHAT_IF, ShockOption)] = None
    by: Annotated[list[str] | None, _under(_WHAT_IF, ByOption)] = None
    unquoted: Annotated[
        str,
        panel_option(
            _BOOK, "peers adds models in which unquoted issuers borrow a gamma.", "none|peers"
        ),
    ] = "none"
    unquoted_beta: Annotated[
        str, panel_option(_BOOK, "The beta of unquoted issuers.", "peers|basel|NUMBER")
    ] = "peers"
    links: Annotated[
        Path | None,
        panel_option(_BOOK, "Your own links: a table of source, issuer and gamma.", "FILE"),
    ] = None
    parent_from: Annotated[
        str | None,
        panel_option(_BOOK, "Let each subsidiary follow the parent in this column.", "COLUMN"),
    ] = None
    seller_from: Annotated[str | None, _under(_BOOK, SellerOption)] = None
    guarantor_from: Annotated[str | None, _under(_BOOK, GuarantorOption)] = None
    transitions: Annotated[Path | None, _under(_MIGRATION, TransitionsOption)] = None
    curves: Annotated[Path | None, _under(_MIGRATION, CurvesOption)] = None
    as_of: Annotated[
        str | None,
        panel_option(_MIGRATION, "Maturity dates count from this day.", "DATE", "the last quote's"),
    ] = None
    estimator: Annotated[
        list[str] | None,
        panel_option(
            _GAMMAS,
            "Any that `compare` lists, or module:Class; repeatable.",
            "NAME",
            "regime-network, bayesian-network, countryrank",
        ),
    ] = None
    refits: Annotated[int, panel_option(_GAMMAS, "For intervals and baselines; 0 skips both.")] = (
        199
    )
    confidence: Annotated[float, panel_option(_GAMMAS, "Of the intervals.")] = 0.95
    excess: Annotated[
        bool,
        Option(
            "--excess",
            help="Also simulate each estimator's excess over its no-link baseline.",
            rich_help_panel=_GAMMAS,
        ),
    ] = False
    factors: Annotated[
        Path | None,
        panel_option(_FACTORS, "Region and sector indices by date.", "FILE", "from the spreads"),
    ] = None
    factor_model: Annotated[
        str | None,
        panel_option(
            _FACTORS,
            "global, sector, region, region-sector, community or subcommunity.",
            "KIND",
            "as the portfolio's columns allow",
        ),
    ] = None
    importance_sampling: Annotated[
        bool | None,
        Option(
            "--importance-sampling/--no-importance-sampling",
            help="Draw most scenarios from the tail and weight them, or draw none so.",
            show_default="15% of them",
            rich_help_panel=LossSettings._panel,
        ),
    ] = None


def run(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the report and its tables.")],
    general: RunOptions,
    book: BookOptions,
    filling: PortfolioOptions,
    query: Annotated[QuerySettings, "inference", "draws", "max_cells"],
    calibration: FactorSettings,
    engine: Annotated[LossSettings, "importance_sampling"],
    network: Annotated[NetworkSettings, "missing"],
    drawups: DrawupSettings,
    reading: SpreadOptions,
    workers: WorkerOptions,
    spreads: Annotated[
        list[Path] | None,
        Argument(metavar="SPREADS", help="CDS spreads: CSV, Excel or Parquet files, or a folder."),
    ] = None,
    portfolio: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="A table of issuer, exposure, lgd, pd or rating, and sovereign."
        ),
    ] = None,
    config: Annotated[
        Path | None,
        Option(metavar="FILE", help="Repeat the run in this run.toml. Other flags override it."),
    ] = None,
    source: Annotated[
        Path | None,
        Option(
            "--from",
            metavar="DIR",
            help="Price the book on this run's estimates, with its settings.",
        ),
    ] = None,
    report_without_book: Annotated[
        bool,
        Option(
            "--report-without-book",
            help="Keep obligors out of report.html. The other files still hold them.",
        ),
    ] = False,
    seed: SeedOption = 0,
) -> None:
    """From spreads and a portfolio to a report: who follows a default, and the tail loss.

    Most runs need only: bncredit run SPREADS --portfolio FILE --out DIR
    """
    groups = (book, filling, query, calibration, engine, network, drawups, general, reading)
    options = _typed_options({"spreads": spreads, "portfolio": portfolio, "seed": seed}, groups)
    if "shock_pd" in options:
        options["shock_pd"] = shocks_from(options["shock_pd"])
    if config and source:
        raise InputError("give --config to repeat a run, or --from to price on one; not both")
    if not (config or source or (spreads and portfolio)):
        raise InputError(
            "run needs SPREADS and --portfolio FILE, or else --config FILE or --from DIR"
        )
    from bncredit import study
    from bncredit._core.warnings import kind_of
    from bncredit.study.internal import run_options

    if config:
        result = study.replay(config, **options)
    elif source:
        result = study.reprice(source, **options)
    else:
        result = run_options(options)
    warnings = tuple(kind_of(warning)(as_flags(str(warning))) for warning in result.warnings)
    replace(result, warnings=warnings).save(out, book=not report_without_book)
    show_run(result, out)


def _typed_options(options: dict[str, Any], groups: tuple[Any, ...]) -> dict[str, Any]:
    """The flags that were typed, as the library's keywords. The rest are left to it or to a
    file."""
    from bncredit.tables.internal import options_in_force

    for group in groups:
        options |= vars(group)
    flags = {_KEYWORDS.get(flag, flag) for flag in typed.get()}
    options = {_KEYWORDS.get(name, name): value for name, value in options.items()}
    options = {name: value for name, value in options.items() if name in flags}
    with suppress(KeyError, ValueError):
        options["unquoted_beta"] = float(options["unquoted_beta"])
    reading = groups[-1]
    for name in ("sheet", "decimal", "date_order", "encoding"):
        options.pop(name, None)
    if sheets := reading._by_file("sheet").get(None):
        options["sheet"] = sheets
    with reading.applied():
        return options | ({"reading": blocks} if (blocks := options_in_force()) else {})


def demo(
    workers: WorkerOptions,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the report.")] = Path("demo"),
    replicates: ReplicatesOption = 1000,
    scenarios: ScenariosOption = 1_000_000,
    refits: Annotated[int, Option(help="For intervals and baselines; 0 skips both.")] = 199,
    seed: SeedOption = 0,
) -> None:
    """Do what `run` does, on a synthetic sovereign with 17 issuers. Needs no files."""
    from bncredit.datasets import synthetic_market
    from bncredit.study import run

    market = synthetic_market(seed=seed)
    result = run(
        market.spreads,
        market.portfolio,
        factor_model="global",  # 18 issuers are too few to average by region and sector
        replicates=replicates,
        scenarios=scenarios,
        refits=refits,
        seed=seed,
    )
    result.save(out, title=_TITLE)
    say(f"The market is invented: {_TITLE}.\n")
    show_run(result, out)
