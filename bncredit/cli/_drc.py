"""`bncredit drc`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bncredit._checks import counted
from bncredit.cli._communities import MarketOptions
from bncredit.cli._options import OutOption, ScenariosOption, SeedOption, ToOption, WorkerOptions
from bncredit.cli._output import say, show, write_together
from bncredit.cli._spread_options import SpreadsArgument

if TYPE_CHECKING:
    from bncredit.study import DefaultRiskCharge


def drc(
    spreads: SpreadsArgument,
    reading: MarketOptions,
    workers: WorkerOptions,
    portfolio: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="A book of issuer, exposure, lgd, and pd or rating. Repeat for several.",
            show_default="two illustrative books",
        ),
    ] = None,
    groups: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of issuer, region and sector for the whole market."),
    ] = None,
    factor_model: Annotated[
        list[str] | None,
        Option(
            metavar="KIND",
            help="global, sector, region, region-sector, community or subcommunity. Repeatable.",
            show_default="all that the labels allow",
        ),
    ] = None,
    frequency: Annotated[
        str | None,
        Option(
            help="Returns: daily, two-daily, weekly, fortnightly or monthly.",
            show_default="monthly, if there are 24",
        ),
    ] = None,
    min_group: Annotated[int, Option(help="The fewest issuers that make a factor.")] = 5,
    noise: Annotated[
        str, Option(help="The noise bound for communities, as in `bncredit communities`.")
    ] = "marchenko-pastur",
    scenarios: ScenariosOption = 1_000_000,
    level: Annotated[
        list[float] | None,
        Option(help="A level to add to 0.999. Repeatable.", show_default="0.99, 0.995"),
    ] = None,
    importance_sampling: Annotated[
        bool, Option("--importance-sampling", help="Draw bad scenarios more often, with weights.")
    ] = False,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """Compare six factor models, and give the 99.9% default risk charge under each."""
    from bncredit.study import default_risk_charge

    levels: dict[str, Any] = {"levels": level} if level else {}
    with reading.applied():
        result = default_risk_charge(
            reading.clean(spreads),
            portfolio,
            groups=groups,
            factor_models=factor_model or None,
            frequency=frequency,
            min_group=min_group,
            noise=noise,
            scenarios=scenarios,
            importance_sampling=importance_sampling,
            seed=seed,
            **levels,
        )
    written = write_together({to: result.charge}, out, _files(result) if out else None)

    fit = result.comparison.fit.round(4)
    show(fit.filter(regex="factors|r_squared"), f"Fit to {result.comparison.frequency} returns")
    show(fit.filter(like="error"), "Implied less empirical correlations")
    title = (
        f"Default risk charge: 99.9% VaR over {counted(scenarios, 'scenario')}, with 95% intervals"
    )
    show(result.charge.drop(columns="std_error"), title, most=None)
    for line in written:
        say(line)


def _files(result: "DefaultRiskCharge") -> dict[str, Any]:
    import pandas as pd

    comparison = result.comparison
    loadings = {
        (book, kind): model.independent_loadings
        for book, models in result.models.items()
        for kind, model in models.items()
    }
    return {
        "charge.csv": result.charge,
        "quantiles.csv": result.risk,
        "fit.csv": comparison.fit,
        "r-squared.csv": comparison.r_squared,
        "regressions.csv": comparison.regressions,
        **{f"loadings-{k}.csv": m.independent_loadings for k, m in comparison.models.items()},
        "book-loadings.csv": pd.concat(loadings, names=["book", "model"]).fillna(0),
        "fit.png": comparison.plot(),
        "quantiles.png": result.plot(),
    }
