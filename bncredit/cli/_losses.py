"""`simulate` and `sensitivity`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bncredit._core.checks import counted, list_names
from bncredit.cli._options import (
    LoadingsOption,
    OutOption,
    PortfolioArgument,
    SeedOption,
    TableOptions,
    ToOption,
    WorkerOptions,
    factor_model_from,
)
from bncredit.cli._output import say, show, write_together
from bncredit.settings import LossSettings


def simulate(
    portfolio: PortfolioArgument,
    engine: LossSettings,
    reading: TableOptions,
    workers: WorkerOptions,
    loadings: LoadingsOption = None,
    links: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of source, issuer and gamma: adds the model cascade."),
    ] = None,
    default: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Give every figure given this issuer's default; repeatable."),
    ] = None,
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
    from bncredit._core.display import format_level

    with reading.applied():
        model = factor_model_from(loadings)
        result = losses.simulate(
            portfolio, model, defaults=default, links=links, loss_settings=engine, seed=seed
        )
    parts = result.contributions() if contributions or out else None
    written = write_together({to: result.risk}, out, result)

    named = result.settings.get("defaults", [])
    given = f" given the default of {list_names(named)}" if named else ""
    if named:
        show(result.scenario, "Probability of the scenario")
        say(f"Every figure below is{given}, whose own losses it includes.\n")
    show(
        result.risk,
        f"Loss{given} over {counted(engine.scenarios, 'scenario')}, with 95% intervals",
        most=None,
    )
    capital = result.capital.pivot(index="level", columns="model", values="capital")
    show(capital[result.models], "Economic capital: VaR less the mean loss")
    if named:
        rates = result.default_rates
        rates = rates[(rates["model"] == result.models[-1]) & ~rates["issuer"].isin(named)]
        rates = rates.sort_values("probability", ascending=False, kind="stable")
        title = f"Default probability{given}, {result.models[-1]} model"
        show(rates[["issuer", "pd", "probability", "std_error"]], title, most=20)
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


def sensitivity(
    portfolio: PortfolioArgument,
    engine: LossSettings,
    reading: TableOptions,
    workers: WorkerOptions,
    upgrade: Annotated[
        list[int] | None,
        Option(help="Letter grades to move sovereigns up; repeatable.", show_default="1, 2"),
    ] = None,
    pd_stress: Annotated[
        list[float] | None,
        Option(help="Relative change in corporate PDs; repeatable.", show_default="0.05, 0.1"),
    ] = None,
    gamma_stress: Annotated[
        list[float] | None,
        Option(help="Relative change in gammas; repeatable.", show_default="0.05, 0.1"),
    ] = None,
    gamma: Annotated[
        float | None,
        Option(help="One gamma for every linked issuer.", show_default="the gamma column"),
    ] = None,
    loadings: LoadingsOption = None,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """See how the contagion impact moves with the sovereign's rating, corporate PDs and gamma."""
    from bncredit import losses

    changes = {"upgrades": upgrade, "pd_stresses": pd_stress, "gamma_stresses": gamma_stress}
    keywords: dict[str, Any] = {name: given for name, given in changes.items() if given}
    with reading.applied():
        model = factor_model_from(loadings)
        result = losses.sensitivity(
            portfolio, model, gamma=gamma, loss_settings=engine, seed=seed, **keywords
        )
    written = write_together({to: result.table}, out, result)
    columns = ["study", "case", "level", "standard", "contagion", "impact", "relative_impact"]
    for measure, name in (("var", "VaR"), ("es", "ES")):
        rows = result.table.loc[result.table["measure"] == measure, columns]
        show(rows, f"{name} without and with contagion", most=None)
    for line in written:
        say(line)
