"""`bncredit fit-structural`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bncredit.cli._fit_options import (
    ConfidenceOption,
    SimulationOptions,
    number_or_path,
    show_simulation,
    simulation_files,
)
from bncredit.cli._loss_options import factor_model_from
from bncredit.cli._options import OutOption, SeedOption, ToOption, WorkerOptions
from bncredit.cli._output import say, show, write_together
from bncredit.cli._spread_options import CleaningOptions, SpreadOptions, TableOptions

if TYPE_CHECKING:
    from bncredit.spreads import Panel


def fit_structural(
    history: Annotated[
        list[Path],
        Argument(
            metavar="HISTORY",
            help="A table of PDs by date and issuer; with --from-spreads, files of CDS spreads.",
        ),
    ],
    parents: Annotated[
        Path,
        Option(
            metavar="FILE",
            help="A table of issuer and parent (or sovereign), or a learned model file.",
        ),
    ],
    simulation: SimulationOptions,
    files: SpreadOptions,
    cleaning: CleaningOptions,
    workers: WorkerOptions,
    from_spreads: Annotated[
        bool, Option("--from-spreads", help="Imply one-year PDs from CDS spreads.")
    ] = False,
    source: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Let only this issuer be a parent; repeatable."),
    ] = None,
    correlation: Annotated[
        str | None,
        Option(
            metavar="NUMBER|FILE",
            help="The asset correlation without contagion, or a matrix of them.",
            show_default="the mean among issuers without parents",
        ),
    ] = None,
    loadings: Annotated[
        Path | None,
        Option(metavar="FILE", help="Each issuer's factor loadings, in place of --correlation."),
    ] = None,
    criterion: Annotated[
        str,
        Option(
            metavar="efficient|published",
            help="How the moment condition is weighted. The published way is noisier.",
        ),
    ] = "efficient",
    replicates: Annotated[
        int, Option(help="Bootstrap replicates for errors and p-values; 0 for none.")
    ] = 200,
    confidence: ConfidenceOption = 0.95,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """Estimate how much of each issuer's value hangs on its parents', from PDs or CDS spreads."""
    from bncredit import losses
    from bncredit.errors import InputError

    if simulation.keywords() and simulation.portfolio is None:
        raise InputError("the simulation options need --portfolio; got none")
    with files.applied():
        fit = losses.fit_structural(
            _history(history, files, from_spreads),
            parents,
            correlation=None if correlation is None else number_or_path(correlation),
            factor_model=factor_model_from(loadings),
            sources=source or None,
            criterion=criterion,
            replicates=replicates,
            confidence=confidence,
            seed=seed,
            **({} if cleaning.keywords() == CleaningOptions().keywords() else cleaning.keywords()),
        )
        tails = None
        if simulation.portfolio is not None:
            tails = fit.simulate(simulation.portfolio, seed=seed, **simulation.keywords())
    folder = {}
    if out:
        tables = {"weights.csv": fit.weights, "children.csv": fit.children}
        folder = {**tables, "weights.png": fit.plot(), **simulation_files(tails)}
    written = write_together({to: fit.weights}, out, folder)

    intervals = f", with {100 * confidence:g}% intervals" if replicates else ""
    show(fit.weights.dropna(axis=1, how="all"), f"Weights on parents{intervals}")
    test = ", and test of no contagion" if replicates else ""
    show(fit.children.dropna(axis=1, how="all"), f"Fit of each child{test}")
    show_simulation(tails)
    for line in written:
        say(line)


def _history(paths: list[Path], files: SpreadOptions, from_spreads: bool) -> "Path | Panel":
    from bncredit.errors import InputError

    if from_spreads:
        return files.read(paths)
    if len(paths) > 1:
        raise InputError(f"a PD history must be one file; got {len(paths)}. Are these spreads?")
    general, unset = vars(TableOptions()), vars(SpreadOptions())
    for name, value in vars(files).items():
        if name not in general and (value or None) != unset[name]:
            raise InputError(f"--{name} chooses among spreads, so it needs --from-spreads")
    return paths[0]
