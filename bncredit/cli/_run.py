"""`run` and `demo`."""

import math
import textwrap
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bncredit._core.checks import counted, list_names
from bncredit.cli._options import (
    BookOptions,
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

_GAMMAS, _FACTORS, _BOOK = "Gammas", "Factor model", "Your book"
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
    default: Annotated[
        list[str] | None,
        panel_option(_BOOK, "Give the losses if this issuer defaults; repeatable.", "NAME"),
    ] = None
    unquoted: Annotated[
        str,
        panel_option(
            _BOOK, "peers adds models in which unquoted issuers borrow a gamma.", "none|peers"
        ),
    ] = "none"
    unquoted_beta: Annotated[
        str, panel_option(_BOOK, "The beta of unquoted issuers.", "peers|basel|NUMBER")
    ] = "peers"

    def keywords(self) -> dict[str, Any]:
        given = {name: value for name, value in vars(self).items() if value not in (None, [])}
        with suppress(ValueError):
            given["unquoted_beta"] = float(self.unquoted_beta)
        plurals = {"estimator": "estimators", "default": "defaults"}
        return {plurals.get(name, name): value for name, value in given.items()}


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
    book: BookOptions,
    query: Annotated[QuerySettings, "inference", "draws", "max_cells"],
    calibration: FactorSettings,
    engine: LossSettings,
    network: Annotated[NetworkSettings, "missing"],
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
            **vars(book),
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
    models = result.losses.models
    _show_losses(result)
    if len(hit := result.hardest_hit()):
        names = {"source": "sovereign", "gamma_used": "gamma", "conditional_loss": "mean loss"}
        table = hit[["source", "gamma_used", "adjustment", "conditional_loss"]].rename(
            columns=names
        )
        show(table, f"Hit hardest if their sovereign defaults, under {models[1]}", most=12)
    _show_unquoted(result, out)
    _show_hedges(result)
    _show_add_on(result)
    if result.estimators:
        _paragraph(result.verdict)
        say("Gammas come from spread jumps: a proxy for default, not observed defaults.")
    say(f"Wrote {out / 'report.html'}, with the models and tables beside it.")


def _show_losses(result: "RunResult") -> None:
    import pandas as pd

    from bncredit._core.display import format_level, format_table

    level, settings = format_level(result.contributions.level), result.losses.settings
    rows = {
        "mean": "mean",
        "var": f"{level} VaR",
        "es": f"{level} ES",
        "es_std_error": "  Monte Carlo error",
        "es_range_lower": "  gamma range from",
        "es_range_upper": "  gamma range to",
    }
    losses = result.summary()[list(rows)].rename(columns=rows).T.dropna(how="all")
    means = result.risk[result.risk["measure"] == "mean"].set_index("model")
    if means["range_lower"].notna().any():
        ends = means[["range_lower", "range_upper"]].set_axis(list(rows.values())[-2:], axis=1)
        losses = pd.concat([losses[:1], ends.T, losses[1:]])
    table = format_table(losses.reset_index(drop=True)).set_axis(losses.index)
    table.loc["exposure covered"] = result.coverage.map("{:.1%}".format)
    title = f"Loss over {counted(settings['scenarios'], 'scenario')}"
    if named := settings.get("defaults"):
        chances = result.losses.scenario.set_index("model")["probability"]
        table.loc["scenario's probability"] = chances.map("{:.3g}".format)
        title += f", given the default of {list_names(named)}"
    proxied = [name for name in table if result.proxies and name.endswith("-proxied")]
    show(table.drop(columns=proxied).rename_axis("loss"), title)
    if proxied:
        table = table[proxied].rename(columns=lambda name: name.removesuffix("-proxied"))
        show(table.rename_axis("loss"), "The same with gammas borrowed from peers (NAME-proxied)")
    if named:
        rates, lead = result.losses.default_rates, result.losses.models[:2][-1]
        lead = f"{lead}-proxied" if proxied else lead
        rates = rates[(rates["model"] == lead) & ~rates["issuer"].isin(named)].set_index("issuer")
        sizes = result.losses.portfolio.issuers["default_loss"]
        table = rates[["pd", "probability"]].set_axis(["PD", "PD in scenario"], axis=1)
        table["mean loss"] = rates["probability"] * sizes
        table = table.sort_values("mean loss", ascending=False, kind="stable")
        show(table, f"Largest other losses in the scenario, under {lead}", most=8)


def _show_unquoted(result: "RunResult", out: Path) -> None:
    from bncredit._core.display import format_level

    if len(betas := result.unquoted_betas):
        names = betas["unquoted_beta"] + betas["used"].map({True: " (used)", False: ""})
        table = betas.pivot(index="unquoted_beta", columns="model", values="es")
        table = table.loc[betas["unquoted_beta"].unique(), betas["model"].unique()]
        table.insert(0, "mean beta", betas.groupby("unquoted_beta")["mean_beta"].first().round(2))
        level, count = format_level(betas["level"].iloc[0]), betas["issuers"].iloc[0]
        title = f"Unconditional {level} ES by the beta of {counted(count, 'unquoted issuer')}"
        show(table.set_axis(names.unique()).rename_axis("--unquoted-beta"), title)
    if result.proxies is not None and result.proxies.errors["names"].any():
        table = result.proxies.errors.set_index("estimator").round(3)
        table = table.rename(columns=lambda name: name.replace("_", " "))
        show(table, "Error of a borrowed gamma, with each quoted name left out in turn")
    if len(unmatched := result.unmatched):
        _paragraph(
            f"{counted(len(unmatched), 'issuer is', 'issuers are')} not in the spreads, "
            f"{unmatched['candidate'].count()} with a similar name there. Fill in quoted_as in a "
            f"copy of {out / 'unmatched.csv'} and pass it as --alias."
            + " --unquoted peers lends the rest a gamma."
            * (result.proxies is None)
        )
        say("")


def _show_hedges(result: "RunResult") -> None:
    from bncredit._core.display import format_level, format_value

    if len(hedges := result.hedges):
        names = {"fall": "fall in ES", "std_error": "its error", "spread": "spread, bp"}
        names |= {"cost": "cost a year", "fall_per_cost": "fall/cost"}
        table = hedges.set_index("issuer")[list(names)].rename(columns=names).head(3)
        size, level, model = hedges.iloc[0][["size", "level", "model"]]
        title = f"Best hedges of {format_value(size)} for {format_level(level)} ES, under {model}"
        show(table, title)


def _show_add_on(result: "RunResult") -> None:
    from bncredit._core.display import format_level, format_value

    add_on = result.add_on
    for one in filter(None, (add_on, add_on and add_on.proxied)):
        text = f"Contagion add-on to {format_level(one.level)} ES capital under {one.model}: "
        text += format_value(one.value) + f" ({one.share:+.1%})" * math.isfinite(one.share)
        text += f", with a Monte Carlo error of {format_value(one.std_error)} and "
        text += f"{one.coverage:.1%} of exposure covered."
        if len(one.by_model) > 1:
            text += f" Across estimators: {format_value(one.lower)} to {format_value(one.upper)}."
        _paragraph(text)
        say("")


def _paragraph(text: str) -> None:
    say(textwrap.fill(text, 80, break_on_hyphens=False, break_long_words=False))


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
