"""`bncredit fit-defaults`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bncredit._checks import counted
from bncredit.cli._fit_options import (
    PANEL,
    ConfidenceOption,
    SimulationOptions,
    show_simulation,
    simulation_files,
)
from bncredit.cli._options import OutOption, SeedOption, ToOption, WorkerOptions
from bncredit.cli._output import say, show, write_together
from bncredit.cli._spread_options import TableOptions

_MODELS = ("roesch-winterfeldt", "davis-lo")


def fit_defaults(
    counts: Annotated[
        Path,
        Argument(
            metavar="COUNTS",
            help="A table of year, obligors and defaults, and any of rating, sector and infecting.",
        ),
    ],
    simulation: SimulationOptions,
    files: TableOptions,
    workers: WorkerOptions,
    model: Annotated[str, Option(metavar="|".join(_MODELS), help="The model to fit.")] = _MODELS[0],
    common_correlation: Annotated[
        bool | None,
        Option("--common-correlation", help="One asset correlation for all ratings."),
    ] = None,
    contagion: Annotated[
        bool | None,
        Option(help="Fit a contagion factor.", show_default="if any row is infecting"),
    ] = None,
    confidence: ConfidenceOption = 0.95,
    simulate: Annotated[
        bool,
        Option(
            "--simulate",
            help="Without --portfolio, simulate the last year's obligors, each with a loss of 1.",
            rich_help_panel=PANEL,
        ),
    ] = False,
    infector_share: Annotated[
        float | None,
        Option(
            help="Make this share of each sector, the largest by exposure, its infectors.",
            show_default="the infecting column, else 0.2",
            rich_help_panel=PANEL,
        ),
    ] = None,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """Fit PDs, correlations and contagion to yearly default counts by maximum likelihood."""
    from bncredit import losses
    from bncredit._checks import check_choice
    from bncredit.errors import InputError

    fitting = _given(common_correlation=common_correlation, contagion=contagion)
    simulating = simulation.keywords() | _given(infector_share=infector_share)
    simulate = simulate or simulation.portfolio is not None
    if simulating and not simulate:
        raise InputError("the simulation options need --portfolio or --simulate; got neither")
    fit: losses.DefaultsFit | losses.DavisLoFit
    with files.applied():
        if check_choice("model", model, _MODELS) == "roesch-winterfeldt":
            fit = losses.fit_defaults(counts, confidence=confidence, **fitting)
        elif fitting or infector_share is not None:
            raise InputError(
                "davis-lo takes no --common-correlation, --contagion or --infector-share"
            )
        else:
            fit = losses.fit_davis_lo(counts, confidence=confidence)
        tails = fit.simulate(simulation.portfolio, seed=seed, **simulating) if simulate else None

    plain = getattr(fit, "without_contagion", None)
    tables = {}
    if out:
        tables = {"parameters.csv": fit.parameters, "tests.csv": fit.tests, "fit.png": fit.plot()}
        if plain is not None:
            tables["parameters-without-contagion.csv"] = plain.parameters
        tables |= simulation_files(tails)
    written = write_together({to: fit.parameters}, out, tables)

    years = fit.counts["year"].nunique()
    show(
        fit.parameters,
        f"Fit to {counted(years, 'year')}, with {100 * confidence:g}% intervals",
        most=None,
    )
    say(f"Log-likelihood: {fit.log_likelihood:.3f}\n")
    if plain is not None:
        title = f"Refit without contagion (log-likelihood {plain.log_likelihood:.3f})"
        show(plain.parameters, title, most=None)
    elif isinstance(fit, losses.DefaultsFit) and contagion is None:
        say("No row is marked as infecting, so no contagion factor was fitted.\n")
    if len(fit.tests):
        show(fit.tests, "Likelihood-ratio tests")
    show_simulation(tails)
    for line in written:
        say(line)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
