"""`run` and `demo`."""

import textwrap
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bncredit._core.checks import counted
from bncredit.cli._options import (
    ReplicatesOption,
    ScenariosOption,
    SeedOption,
    SpreadOptions,
    SpreadsArgument,
    WorkerOptions,
    panel_option,
)
from bncredit.cli._output import as_flags, say, show
from bncredit.settings import (
    DrawupSettings,
    FactorSettings,
    LossSettings,
    NetworkSettings,
    QuerySettings,
)

if TYPE_CHECKING:
    from bncredit.study import RunResult

_GAMMAS, _FACTORS = "Gammas", "Factor model"
_TITLE = "a synthetic sovereign with 17 issuers"


@dataclass(frozen=True)
class RunOptions:
    """What `run` adds to the options of its steps. None leaves a default to the library."""

    estimator: Annotated[
        list[str] | None,
        panel_option(
            _GAMMAS,
            "Any that `compare` lists, or module:Class. Repeatable; the first leads the report.",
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

    def keywords(self) -> dict[str, Any]:
        given = {name: value for name, value in vars(self).items() if value not in (None, [])}
        return {"estimators" if name == "estimator" else name: given[name] for name in given}


def run(
    spreads: SpreadsArgument,
    portfolio: Annotated[
        Path,
        Option(
            metavar="FILE", help="A table of issuer, exposure, lgd, pd or rating, and sovereign."
        ),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the report and its tables.")],
    own: RunOptions,
    query: Annotated[QuerySettings, "inference", "draws", "max_cells"],
    calibration: FactorSettings,
    engine: LossSettings,
    network: NetworkSettings,
    drawups: DrawupSettings,
    reading: SpreadOptions,
    workers: WorkerOptions,
    seed: SeedOption = 0,
) -> None:
    """From spreads and a portfolio to a report: who follows a sovereign, and the tail loss."""
    from bncredit import study
    from bncredit._core.warnings import collect_warnings

    with reading.applied(), collect_warnings(forward=True) as found:
        result = study.run(
            reading.read(spreads),
            portfolio,
            drawup_settings=drawups,
            network_settings=network,
            query_settings=query,
            factor_settings=calibration,
            loss_settings=engine,
            seed=seed,
            **own.keywords(),
        )
    # The report also records how the spreads were read, which came before the job.
    settings = {"reading": vars(reading), **result.settings}
    result = replace(
        result, settings=settings, warnings=tuple(type(w)(as_flags(str(w))) for w in found)
    )
    result.save(out)
    show_run(result, out)


def show_run(result: "RunResult", out: Path) -> None:
    """Print the answer, in tables that fit a narrow terminal."""
    from bncredit._core.display import format_level

    count, models = result.losses.settings["scenarios"], result.losses.models
    level = format_level(result.contributions.level)
    rows = {
        "mean": "mean",
        "var": f"{level} VaR",
        "es": f"{level} ES",
        "es_std_error": "  Monte Carlo error",
        "es_range_lower": "  gamma range from",
        "es_range_upper": "  gamma range to",
    }
    losses = result.summary()[list(rows)].rename(columns=rows).T.dropna(how="all")
    show(losses.rename_axis("loss"), f"Loss over {counted(count, 'scenario')}")
    if len(hit := result.hardest_hit()):
        names = {"source": "sovereign", "gamma_used": "gamma", "conditional_loss": "mean loss"}
        table = hit[["source", "gamma_used", "adjustment", "conditional_loss"]].rename(
            columns=names
        )
        show(table, f"Hit hardest if their sovereign defaults, under {models[1]}", most=12)
    if result.estimators:
        say(textwrap.fill(result.verdict, 80, break_on_hyphens=False))
        say("Gammas come from spread jumps: a proxy for default, not observed defaults.")
    say(f"Wrote {out / 'report.html'}, with the models and tables beside it.")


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
