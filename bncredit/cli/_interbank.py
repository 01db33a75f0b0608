"""`bncredit interbank`."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bncredit._core.checks import counted
from bncredit.cli._options import (
    OutOption,
    ScenariosOption,
    SeedOption,
    TableOptions,
    ToOption,
    WorkerOptions,
)
from bncredit.cli._output import say, show, write_together
from bncredit.cli._rivals import number_or_path


def _network(text: str, **more: Any) -> Any:
    return Option(help=text, rich_help_panel="Banks and network", **more)


@dataclass(frozen=True)
class SystemOptions:
    exposures: Annotated[
        Path | None,
        _network(
            "A bank by bank exposure matrix. Without one it is reconstructed.", metavar="FILE"
        ),
    ] = None
    direction: Annotated[
        str | None,
        _network("Needed with --exposures: rows-lend (a row lists claims) or rows-owe (debts)."),
    ] = None
    default_pd: Annotated[float | None, _network("Yearly PD of banks without one.")] = None
    default_lgd: Annotated[float | None, _network("LGD of banks without one.")] = None
    reconstruction: Annotated[str, _network("sparse or maximum-entropy.")] = "sparse"
    networks: Annotated[int, _network("Sparse networks to draw.")] = 10
    attraction: Annotated[float, _network("How strongly large lenders attract borrowers.")] = 1.0
    loan_share: Annotated[float, _network("A loan, as a share of the borrower's debts.")] = 0.1
    balance: Annotated[
        str,
        _network(
            "If claims and debts differ in sum: shrink the larger, grow the smaller, or error."
        ),
    ] = "shrink"


def _sweep(text: str, metavar: str, default: str) -> Any:
    return Option(help=text, metavar=metavar, show_default=default, rich_help_panel="Sweep")


@dataclass(frozen=True)
class SweepOptions:
    sweep_correlation: Annotated[
        list[float] | None,
        _sweep(
            "Rerun at these correlations, and test for the strong-contagion regime.",
            "R ...",
            "with another sweep option, 0.1 0.3 0.5 0.7 0.9",
        ),
    ] = None
    sweep_capital: Annotated[
        list[float] | None, _sweep("Factors on every bank's capital.", "FACTOR ...", "1")
    ] = None
    collapse_share: Annotated[
        float | None,
        _sweep("In a collapse, banks with more than this share of assets fail.", "SHARE", "0.5"),
    ] = None


def interbank(
    banks: Annotated[
        Path,
        Argument(
            metavar="BANKS", help="Columns bank, assets, capital, pd, lgd and the interbank totals."
        ),
    ],
    system: SystemOptions,
    sweeping: SweepOptions,
    files: TableOptions,
    workers: WorkerOptions,
    years: Annotated[int, Option(help="Yearly steps.")] = 7,
    correlation: Annotated[
        str, Option(metavar="NUMBER|FILE", help="Asset correlation, or a bank by bank matrix.")
    ] = "0.5",
    update: Annotated[
        str, Option(help="How lost capital raises a PD: merton or linear.")
    ] = "merton",
    discount_rate: Annotated[float, Option(help="Yearly, such as 0.03.")] = 0.0,
    scenarios: ScenariosOption = 100_000,
    level: Annotated[
        list[float] | None,
        Option(help="A level of VaR and ES; repeatable.", show_default="0.99, 0.995, 0.999"),
    ] = None,
    rank: Annotated[bool, Option(help="PDRank, which is slow for hundreds of banks.")] = True,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """Simulate contagion among banks and rank them: PDRank, PDBeta, Furfine and DebtRank."""
    from bncredit._core.display import format_value
    from bncredit.interbank import analyse_interbank, read_banking_system, sweep_interbank

    shared: dict[str, Any] = {"years": years, "update": update, "discount_rate": discount_rate}
    shared |= {"scenarios": scenarios, "seed": seed} | ({"levels": level} if level else {})
    swept = {name: value for name, value in asdict(sweeping).items() if value not in (None, [])}
    with files.applied():
        read = read_banking_system(banks, seed=seed, **asdict(system))
        sweep = sweep_interbank(read, **swept, **shared) if swept else None
        result = analyse_interbank(
            read, correlation=number_or_path(correlation), rank=rank, **shared
        )
    folder = result._files() | (sweep._files() if sweep else {}) if out else None
    written = write_together({to: result.ranking}, out, folder)

    show(
        result.summary(), f"Loss by year {years}, {update} update, {counted(scenarios, 'scenario')}"
    )
    beta, error = (format_value(x) for x in (result.pd_beta.value, result.pd_beta.std_error))
    say(f"PDBeta: each 1% rise in all PDs adds {beta} to the mean loss (standard error {error}).\n")
    show(result.ranking, "Banks by systemic importance")
    if (leverage := result.system.leverage) > 1:
        say(
            f"The leverage matrix has an eigenvalue of {leverage:.3g}. Above 1, DebtRank amplifies "
            "any shock until banks fail, so it hardly tells them apart."
        )
    if sweep:
        say("")
        show(sweep.summary(), "Sweep with contagion (collapse: its probability)", most=None)
        say(sweep.verdict)
    for line in written:
        say(line)
