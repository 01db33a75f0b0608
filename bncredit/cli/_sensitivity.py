"""`bncredit sensitivity`."""

from typing import Annotated, Any

from typer import Option

from bncredit.cli._loss_options import (
    LoadingsOption,
    LossOptions,
    PortfolioArgument,
    factor_model_from,
)
from bncredit.cli._options import OutOption, SeedOption, ToOption, WorkerOptions
from bncredit.cli._output import say, show, write_together
from bncredit.cli._spread_options import TableOptions


def sensitivity(
    portfolio: PortfolioArgument,
    engine: LossOptions,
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
    keywords = engine.keywords()
    keywords.update({name: given for name, given in changes.items() if given})
    with reading.applied():
        model = factor_model_from(loadings)
        result = losses.sensitivity(portfolio, model, gamma=gamma, seed=seed, **keywords)
    folder: dict[str, Any] = {
        "sensitivity.csv": result.table,
        "calibration.csv": result.calibration,
    }
    for measure in ("var", "es") if out else ():
        folder[f"sensitivity-{measure}.png"] = result.plot(measure)
    written = write_together({to: result.table}, out, folder)

    columns = ["study", "case", "level", "standard", "contagion", "impact", "relative_impact"]
    for measure, name in (("var", "VaR"), ("es", "ES")):
        rows = result.table.loc[result.table["measure"] == measure, columns]
        show(rows, f"{name} without and with contagion", most=None)
    for line in written:
        say(line)
