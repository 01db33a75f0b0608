"""`fit-defaults` and `fit-structural`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bncredit._core.checks import counted
from bncredit._core.warnings import warn
from bncredit.cli._options import (
    OutOption,
    PortfolioOptions,
    SeedOption,
    SpreadOptions,
    TableOptions,
    ToOption,
    WorkerOptions,
    count_option,
    factor_model_from,
)
from bncredit.cli._output import say, show, write_together
from bncredit.errors import DataWarning
from bncredit.settings import CleaningSettings

if TYPE_CHECKING:
    from bncredit.rivals import MechanismComparison
    from bncredit.spreads import Panel

_MODELS = ("roesch-winterfeldt", "davis-lo")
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


def fit_defaults(
    counts: Annotated[
        Path,
        Argument(
            metavar="COUNTS",
            help="A table of year, obligors and defaults, or firm histories of year, issuer, "
            "default and size; and any of rating, sector and infecting.",
        ),
    ],
    simulation: SimulationOptions,
    filling: PortfolioOptions,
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
            help="Make this share of each sector, its largest firms, the infectors of firm "
            "histories and of the portfolio.",
            show_default="the infecting column, else 0.2",
        ),
    ] = None,
    sweep_share: Annotated[
        list[float] | None,
        Option(metavar="SHARE ...", help="Refit firm histories at these infecting shares."),
    ] = None,
    sweep_confidence: Annotated[
        list[float] | None,
        Option(
            metavar="LEVEL ...",
            help="Also simulate at the upper ends of the contagion factor's intervals of these "
            "levels, such as 0.95 0.999.",
            rich_help_panel=PANEL,
        ),
    ] = None,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """Fit PDs, correlations and contagion to yearly default counts by maximum likelihood."""
    from bncredit import rivals
    from bncredit._core.checks import check_choice
    from bncredit.errors import InputError

    fitting = _given(common_correlation=common_correlation, contagion=contagion)
    fitting |= _given(infector_share=infector_share, sweep_share=sweep_share or None)
    simulating, bounds = simulation.keywords(), None
    simulate = simulate or simulation.portfolio is not None or bool(sweep_confidence)
    if simulating and not simulate:
        raise InputError("the simulation options need --portfolio or --simulate; got neither")
    fit: rivals.DefaultsFit | rivals.DavisLoFit
    if filling.default_pd is not None:
        warn(DataWarning("`default_pd` is not used: each issuer gets its rating's fitted PD"))
    with files.applied():
        book = _unrated_rows(simulation.portfolio, filling)
        if check_choice("model", model, _MODELS) == "roesch-winterfeldt":
            fit = rivals.fit_defaults(counts, confidence=confidence, **fitting)
            if infector_share is not None and fit._firms is None and not simulate:
                raise InputError("with counts, infector_share needs --portfolio or --simulate")
            if sweep_confidence:
                bounds = fit.simulate_bounds(
                    book, sweep_confidence=sweep_confidence, seed=seed, **simulating
                )
        elif fitting or sweep_confidence:
            raise InputError(
                "davis-lo takes no --common-correlation, --contagion, --infector-share or sweep"
            )
        else:
            fit = rivals.fit_davis_lo(counts, confidence=confidence)
        tails = fit.simulate(book, seed=seed, **simulating) if simulate else None

    plain = getattr(fit, "without_contagion", None)
    parts = [part._files() for part in (fit, tails, bounds) if part and out]
    folder = {name: content for part in parts for name, content in part.items()}
    written = write_together({to: fit.parameters}, out, folder)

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
    elif isinstance(fit, rivals.DefaultsFit) and contagion is None:
        size = "" if fit._firms is None or "size" in fit._firms else " and no firm has a size"
        say(f"No row is marked as infecting{size}, so no contagion factor was fitted.\n")
    if len(fit.tests):
        show(fit.tests, "Likelihood-ratio tests")
    if isinstance(fit, rivals.DefaultsFit) and len(fit.refits):
        rows = fit.refits.query("parameter == 'contagion factor'").reset_index(drop=True)
        show(rows.drop(columns=["parameter", "rating"]), "Contagion factor by infecting share")
    show_simulation(tails)
    if bounds:
        show(bounds.summary(), "Losses at the contagion factor's upper bounds")
    for line in written:
        say(line)


def _unrated_rows(portfolio: Path | None, filling: PortfolioOptions) -> Any:
    """The book with these options applied. It is no `Portfolio` yet: a fit gives it its PDs."""
    from bncredit.losses.internal import read_positions

    if portfolio is None:
        return filling.read(None)
    if not filling.keywords():
        return portfolio
    rows = read_positions(portfolio, **filling.keywords())
    if filling.default_lgd is not None:
        given = rows.reindex(columns=["lgd", "recovery"])
        rows["lgd"] = given["lgd"].fillna(1 - given["recovery"]).fillna(filling.default_lgd)
    return rows


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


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
    filling: PortfolioOptions,
    files: SpreadOptions,
    cleaning: Annotated[CleaningSettings, "market"],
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
    from bncredit import rivals
    from bncredit.errors import InputError

    if simulation.keywords() and simulation.portfolio is None:
        raise InputError("the simulation options need --portfolio; got none")
    with files.applied():
        book = filling.read(simulation.portfolio)
        fit = rivals.fit_structural(
            _history(history, files, from_spreads),
            parents,
            correlation=None if correlation is None else number_or_path(correlation),
            factor_model=factor_model_from(loadings),
            sources=source or None,
            criterion=criterion,
            replicates=replicates,
            confidence=confidence,
            seed=seed,
            **cleaning._changed(),
        )
        tails = None
        if book is not None:
            tails = fit.simulate(book, seed=seed, **simulation.keywords())
    folder = fit._files() | (tails._files() if tails else {}) if out else None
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


def number_or_path(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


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
