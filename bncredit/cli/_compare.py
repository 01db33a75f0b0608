"""`bncredit compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bncredit._core.checks import counted
from bncredit.cli._options import (
    BookOptions,
    OutOption,
    ReplicatesOption,
    ScenariosOption,
    SeedOption,
    SpreadOptions,
    SpreadsArgument,
    ToOption,
    WorkerOptions,
)
from bncredit.cli._output import say, show, write_together
from bncredit.settings import DrawupSettings

if TYPE_CHECKING:
    pass


def compare(
    spreads: SpreadsArgument,
    reading: SpreadOptions,
    drawups: DrawupSettings,
    book: BookOptions,
    workers: WorkerOptions,
    estimator: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="One of the manual's estimators, such as regime-network or countryrank, or your "
            "own as module:Class. Repeat for several. base-rate always joins.",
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
    confidence: Annotated[float, Option(help="Of the intervals on differences.")] = 0.95,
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
) -> None:
    """Score contagion estimators on days that they have not seen.

    On each test day when a set of sources all have a drawup, each estimator says how likely every
    other issuer is to follow. --to writes the scores.
    """
    from bncredit._core.display import format_level
    from bncredit.study import compare

    panel = reading.read(spreads)
    with reading.applied():
        linked = book.linked(portfolio, panel)
    result = compare(
        panel,
        estimator or None,
        folds=folds,
        gap=gap,
        walk_forward=walk_forward,
        sizes=size or (1, 3),
        sets=sets,
        confidence=confidence,
        settings={"score": score, "replicates": replicates},
        portfolio=linked,
        scenarios=scenarios,
        truth=truth,
        seed=seed,
        drawup_settings=drawups,
    )
    written = write_together({to: result.scores}, out, result)

    for count, scores in result.scores.groupby("sources"):
        table = scores.drop(columns="sources").sort_values("brier", kind="stable")
        # Good estimators differ in the fourth decimal.
        for column in ("brier", "log_loss", "difference", "lower", "upper"):
            table[column] = table[column].map("{:.4f}".format)
        show(table, f"Out of sample, {counted(count, 'source')} (lower is better)")
        best, second = table["estimator"].iloc[:2]
        pairs = result.differences.set_index(["sources", "measure", "estimator", "reference"])
        lead, lower, upper = pairs.sort_index().loc[count, "brier", best, second]
        say(f"{best} less {second}: {lead:.4f}, with an interval of {lower:.4f} to {upper:.4f}.")
        say("")
    level = format_level(confidence)
    say(f"difference: the Brier score less the base rate's. Intervals are at {level}.")
    say("What is scored is who follows a spread jump: a proxy for default, not observed defaults.")
    say("")
    agreement = result.agreement.map("{:.2f}".format, na_action="ignore")
    numbers = range(1, len(agreement) + 1)
    agreement.index = agreement.index.map({n: f"{k} {n}" for k, n in enumerate(agreement, 1)})
    show(agreement.set_axis(numbers, axis=1), "Rank correlation of gammas (blank: all equal)")
    if result.errors is not None:
        show(result.errors, "Error against the true gammas")
    if result.risk is not None:
        for measure, title in (("var", "VaR"), ("es", "Expected shortfall")):
            rows = result.risk[result.risk["measure"] == measure]
            wide = rows.pivot(index="model", columns="level", values="value")
            show(wide.loc[rows["model"].unique()].rename(columns=format_level), title)
    for line in written:
        say(line)
