"""What the commands of the rival models share: simulating with a fit, and its output."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bncredit._checks import counted
from bncredit.cli._options import count_option
from bncredit.cli._output import show

if TYPE_CHECKING:
    from bncredit.losses import MechanismComparison

PANEL = "Simulation"

ConfidenceOption = Annotated[float, Option("--confidence", help="The level of the intervals.")]


@dataclass(frozen=True)
class SimulationOptions:
    """The portfolio to simulate with what was fitted, and how."""

    portfolio: Annotated[
        Path | None,
        Option(metavar="FILE", help="Simulate this portfolio with the fit.", rich_help_panel=PANEL),
    ] = None
    scenarios: Annotated[
        int | None,
        count_option(
            "Monte Carlo scenarios.",
            show_default="200,000 from default counts, else 1,000,000",
            rich_help_panel=PANEL,
        ),
    ] = None
    level: Annotated[
        list[float] | None,
        Option(
            help="A confidence level of VaR, ES and CVaR. Repeat for several.",
            show_default="0.99, 0.995, 0.999, 0.9999",
            rich_help_panel=PANEL,
        ),
    ] = None
    importance_sampling: Annotated[
        bool,
        Option(
            "--importance-sampling",
            help="Draw bad scenarios more often and weight them, for a precise tail.",
            rich_help_panel=PANEL,
        ),
    ] = False

    def keywords(self) -> dict[str, Any]:
        """The engine's options that the user set, under the library's names."""
        given = {
            "scenarios": self.scenarios,
            "levels": self.level or None,
            "importance_sampling": self.importance_sampling or None,
        }
        return {name: value for name, value in given.items() if value is not None}


def number_or_path(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def simulation_files(losses: "MechanismComparison | None") -> dict[str, Any]:
    if losses is None:
        return {}
    return {
        "risk.csv": losses.simulation.risk,
        "tail-risk.csv": losses.tails,
        "tails.png": losses.plot(),
    }


def show_simulation(losses: "MechanismComparison | None") -> None:
    if losses is None:
        return
    run, tails = losses.simulation, losses.tails
    means = tails.drop_duplicates("model")[["model", "preserves_mean", "mean", "std"]]
    size = (
        f"{counted(len(run.portfolio.issuers), 'issuer')} over "
        f"{counted(run.settings['scenarios'], 'scenario')}"
    )
    show(means.reset_index(drop=True), f"Loss of {size}")
    tails = tails.drop(columns=means.columns[1:])
    tails.insert(3, "std_error", run.risk.query("measure == 'var'")["std_error"].to_numpy())
    show(tails, "Tails (std_error: of VaR; relative: less the mean)")
