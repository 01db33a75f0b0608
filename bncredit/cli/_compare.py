"""`bncredit compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bncredit._core.checks import check_choice, counted, list_names, resolve_names
from bncredit.cli._options import (
    BookOptions,
    OutOption,
    PortfolioOptions,
    ReplicatesOption,
    ScenariosOption,
    SeedOption,
    SpreadOptions,
    SpreadsArgument,
    ToOption,
    WorkerOptions,
)
from bncredit.cli._output import say, show, write_together
from bncredit.errors import InputError
from bncredit.settings import DrawupSettings

if TYPE_CHECKING:
    from bncredit.study import Comparison, League

_PROXY = "What is scored is who follows a spread jump: a proxy for default, not observed defaults."
FormatsOption = Annotated[
    list[str] | None,
    Option(
        "--format",
        metavar="tex|md|pdf|svg",
        help="With --out, also write the tables or the plots in this format. Repeatable.",
    ),
]


def check_formats(formats: list[str] | None, out: Path | None) -> None:
    for kind in formats or ():
        check_choice("--format", kind, ("tex", "md", "pdf", "svg"))
    if formats and not out:
        raise InputError("--format needs --out, the folder to write to")


def compare(
    spreads: SpreadsArgument,
    reading: SpreadOptions,
    drawups: DrawupSettings,
    book: BookOptions,
    filling: PortfolioOptions,
    workers: WorkerOptions,
    estimator: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="One of the manual's estimators, such as regime-network or countryrank, or your "
            "own as module:Class. Repeat for several. base-rate and a constant always join.",
            show_default="all built in",
        ),
    ] = None,
    folds: Annotated[int, Option(help="Contiguous test periods.")] = 5,
    gap: Annotated[
        int | None,
        Option(
            help="Days left out on each side of a test fold.",
            show_default="window + lag + 1, and any day that reaches further",
        ),
    ] = None,
    walk_forward: Annotated[
        bool, Option("--walk-forward", help="Train only on days before each test fold.")
    ] = False,
    size: Annotated[
        list[int] | None,
        Option(help="A number of sources that default together. Repeatable.", show_default="1, 3"),
    ] = None,
    sets: Annotated[int, Option(help="Random sets of sources for each size above 1.")] = 60,
    confidence: Annotated[
        float, Option(help="Of the intervals on differences, and the model confidence set.")
    ] = 0.95,
    block: Annotated[
        int | None,
        Option(
            metavar="DAYS",
            help="Consecutive days that the intervals' resamples draw together.",
            show_default="chosen from the data",
        ),
    ] = None,
    recalibrate: Annotated[
        bool,
        Option("--recalibrate", help="Rescale every estimator's forecasts on its training days."),
    ] = False,
    rolling: Annotated[
        int | None, Option(metavar="DAYS", help="Also score windows of this many test days.")
    ] = None,
    step: Annotated[
        int | None,
        Option(metavar="DAYS", help="Between the windows' starts.", show_default="a tenth of one"),
    ] = None,
    each: Annotated[
        bool,
        Option("--each", help="Take each of SPREADS as its own market, and give a league table."),
    ] = False,
    label: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="With --each, the markets' names, in their order. Repeatable.",
            show_default="the files' names",
        ),
    ] = None,
    score: Annotated[str, Option(help="The networks' score, such as bic or bds.")] = "bic",
    replicates: ReplicatesOption = 1000,
    portfolio: Annotated[
        Path | None, Option(metavar="FILE", help="Also give each estimator's VaR and ES.")
    ] = None,
    scenarios: ScenariosOption = 1_000_000,
    truth: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of source, issuer and true gamma, to measure errors."),
    ] = None,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
    formats: FormatsOption = None,
    column: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="A column of the scores that --to and --format write. Repeatable.",
            show_default="all",
        ),
    ] = None,
) -> None:
    """Score contagion estimators on days that they have not seen.

    On each test day when a set of sources all have a drawup, each estimator says how likely every
    other issuer is to follow. --to writes the scores, or with --each the league table.
    """
    from bncredit.study import compare, compare_markets
    from bncredit.study.internal import SCORE_COLUMNS, in_all_formats
    from bncredit.tables.internal import with_columns

    check_formats(formats, out)
    if column and not (to or formats):
        raise InputError("--column needs --to or --format, whose tables it shapes")
    if label and not each:
        raise InputError("--label needs --each; without it the files are joined into one market")
    if each and (portfolio or truth or book != BookOptions() or filling.keywords()):
        raise InputError("a portfolio or a truth belongs to one market, so leave out --each")
    if column and each and to:
        raise InputError("with --each, --to writes the whole league table, so leave out --column")
    resolve_names(column or (), [*SCORE_COLUMNS, *["market"] * each], "column")
    options: dict[str, Any] = {
        "folds": folds,
        "gap": gap,
        "walk_forward": walk_forward,
        "sizes": size or (1, 3),
        "sets": sets,
        "confidence": confidence,
        "block": block,
        "recalibrate": recalibrate,
        "rolling": rolling,
        "step": step,
        "settings": {"score": score, "replicates": replicates},
        "scenarios": scenarios,
        "truth": truth,
        "seed": seed,
        "drawup_settings": drawups,
    }
    result: Comparison | League
    linked = None
    if each:
        markets = {name: reading.read([path]) for name, path in _named(spreads, label).items()}
        result = compare_markets(markets, estimator or None, **options)
    else:
        panel = reading.read(spreads)
        with reading.applied():
            linked = book.linked(portfolio, panel, **filling.keywords())
        result = compare(panel, estimator or None, portfolio=linked, **options)
    files = in_all_formats(result._files(), formats or (), column or None) if out else None
    table = with_columns(result.summary(), column if column and to else None)
    written = write_together({to: table}, out, files)
    if book.sovereign_from and linked is not None:
        show(linked.countries, "The issuer that stands for each country")
    (_show_league if each else _show_comparison)(result, confidence)  # type: ignore[arg-type]
    for line in written:
        say(line)


def _named(paths: list[Path], labels: list[str] | None) -> dict[str, Path]:
    names = labels or [path.stem for path in paths]
    if len(names) != len(paths):
        raise InputError(
            f"--label must be given once for each of {counted(len(paths), 'market')}; "
            f"got {len(names)}"
        )
    if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(
            f"each market needs its own name; got {list_names(twice)} twice. Name them with --label"
        )
    return dict(zip(names, paths, strict=True))


def _show_league(result: "League", confidence: float) -> None:
    from bncredit._core.display import format_level

    for count, table in result.summary().groupby("sources"):
        title = f"Out-of-sample Brier score, {counted(count, 'source')} (lower is better)"
        show(table.drop(columns="sources"), title)
    say(f"*: in the market's {format_level(confidence)} model confidence set.")
    say(_PROXY)


def _show_comparison(result: "Comparison", confidence: float) -> None:
    from bncredit._core.display import format_level

    level = format_level(confidence)
    for count, scores in result.scores.groupby("sources"):
        table = scores.sort_values("brier", kind="stable")
        title = f"Out of sample, {counted(count, 'source')} (lower is better, but for the last two)"
        shown = table.loc[:, :"auc"].drop(columns="sources")
        show(shown.assign(over_constant=table["skill_over_constant"].map("{:z.1%}".format)), title)
        best, second = table["estimator"].iloc[:2]
        pairs = result.differences.set_index(["sources", "measure", "estimator", "reference"])
        lead, lower, upper = pairs.sort_index().loc[count, "brier", best, second]
        say(f"{best} less {second}: {lead:z.4f}, with an interval of {lower:z.4f} to {upper:z.4f}.")
        kept = list_names(table.loc[table["in_mcs"], "estimator"], len(table))
        say(f"The {level} model confidence set, of those that may be the best: {kept}.")
        say("")
    blocks = f"from blocks of {counted(result.settings['block'], 'day')}"
    say(f"difference: the Brier score less the base rate's. Intervals are at {level}, {blocks}.")
    say("over_constant: the share saved of the Brier score of one forecast for all issuers.")
    say(_PROXY)
    say("")
    agreement = result.agreement.map("{:.2f}".format, na_action="ignore")
    numbers = range(1, len(agreement) + 1)
    agreement.index = agreement.index.map({n: f"{k} {n}" for k, n in enumerate(agreement, 1)})
    show(agreement.set_axis(numbers, axis=1), "Rank correlation of gammas (blank: all equal)")
    if result.rolling is not None:
        rivals = result.rolling[result.rolling["estimator"] != "base-rate"]
        spread = rivals.groupby(["sources", "estimator"], sort=False)["skill"]
        title = "Share of the base rate's Brier score that is saved, over the windows"
        show(spread.agg(worst="min", median="median", best="max"), title)
    if result.errors is not None:
        show(result.errors, "Error against the true gammas")
    if result.risk is not None:
        for measure, title in (("var", "VaR"), ("es", "Expected shortfall")):
            rows = result.risk[result.risk["measure"] == measure]
            wide = rows.pivot(index="model", columns="level", values="value")
            show(wide.loc[rows["model"].unique()].rename(columns=format_level), title)
