"""`bncredit simulate`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bncredit._checks import counted
from bncredit.cli._loss_options import (
    LoadingsOption,
    LossOptions,
    PortfolioArgument,
    factor_model_from,
)
from bncredit.cli._options import OutOption, SeedOption, ToOption, WorkerOptions
from bncredit.cli._output import say, show, write_together
from bncredit.cli._spread_options import TableOptions

if TYPE_CHECKING:
    from bncredit.losses import Contributions, LossResult


def simulate(
    portfolio: PortfolioArgument,
    engine: LossOptions,
    reading: TableOptions,
    workers: WorkerOptions,
    loadings: LoadingsOption = None,
    contributions: Annotated[
        bool,
        Option(
            "--contributions",
            help="Show who the ES is owed to, at the level nearest 99.9%. --out implies it.",
        ),
    ] = False,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """Simulate a portfolio's losses, with contagion if it has gammas: mean, VaR and ES."""
    from bncredit import losses
    from bncredit._display import format_level

    with reading.applied():
        model = factor_model_from(loadings)
        result = losses.simulate(portfolio, model, seed=seed, **engine.keywords())
    parts = result.contributions() if contributions or out else None
    written = write_together({to: result.risk}, out, _files(result, parts) if out and parts else {})

    show(
        result.risk,
        f"Loss over {counted(engine.scenarios, 'scenario')}, with 95% intervals",
        most=None,
    )
    capital = result.capital.pivot(index="level", columns="model", values="capital")
    show(capital[result.models], "Economic capital: VaR less the mean loss")
    if parts is not None:
        name = result.models[-1]
        level = format_level(parts.level)
        show(parts.total, f"{level} ES, and the part owed to contagion")
        title = f"Contributions to {level} ES, {name} model"
        for table in (parts.issuers, parts.sectors, parts.sovereigns):
            own = table[table["model"] == name].drop(columns="model")
            if len(own) > 1 or table is parts.issuers:
                show(own.sort_values("value", ascending=False, kind="stable"), title, most=20)
    for line in written:
        say(line)


def _files(result: "LossResult", parts: "Contributions") -> dict[str, Any]:
    return {
        "risk.csv": result.risk,
        "capital.csv": result.capital,
        "default-rates.csv": result.default_rates,
        "calibration.csv": result.calibration,
        "contributions-total.csv": parts.total,
        "contributions-issuer.csv": parts.issuers,
        "contributions-sector.csv": parts.sectors,
        "contributions-region.csv": parts.regions,
        "contributions-sovereign.csv": parts.sovereigns,
        "tails.png": result.plot(),
        "contributions.png": parts.plot(),
    }
