"""`bncredit explain`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bncredit._core.checks import list_names
from bncredit.cli._options import OutOption, SeedOption, ToOption, WorkerOptions
from bncredit.cli._output import say, show, write_together

_MOST_CHANGES = 5


def explain(
    old: Annotated[Path, Argument(metavar="OLD", help="The earlier run's folder.")],
    new: Annotated[Path, Argument(metavar="NEW", help="The later run's folder.")],
    workers: WorkerOptions,
    model: Annotated[
        str | None,
        Option(metavar="NAME", help="A loss model of both runs.", show_default="the lead model"),
    ] = None,
    measure: Annotated[str, Option(metavar="NAME", help="es, var or mean.")] = "es",
    level: Annotated[
        float | None,
        Option(help="Of ES or VaR.", show_default="the new run's that is nearest to 0.999"),
    ] = None,
    scenarios: Annotated[
        int | None,
        Option(help="Shared by all steps.", show_default="50,000 to 400,000, by book size"),
    ] = None,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """Say why ES moved between two runs: positions, PDs, LGDs, factors, contagion or settings.

    All steps share their scenarios, and the causes add up to the total. --to writes the causes.
    --out adds the issuers and links behind them, a waterfall chart and a page that can be mailed.
    """
    from bncredit.study import explain

    result = explain(
        old, new, model=model, measure=measure, level=level, scenarios=scenarios, seed=seed
    )
    written = write_together({to: result.causes}, out, result)

    models = " and then ".join(result.runs["model"].dropna().unique())
    show(result.causes, f"Why {result._title} moved, under {models}")
    show(result.runs.drop(columns="model"), "On shared scenarios, beside the runs' own figures")
    say("gap: paired less own, in standard errors. Both estimate the same figure.\n")
    # PDs share these columns with gammas, whose three decimals would turn 0.0065 into 0.006.
    changes = result.changes.astype({"old": object, "new": object})
    for cause, rows in changes.groupby("cause", sort=False):
        shown = rows.head(_MOST_CHANGES).dropna(axis=1, how="all").columns.drop("cause")
        show(rows[shown], f"Behind {cause}, by the size of the issuer's part", _MOST_CHANGES)
    for kind in ("entered", "left"):
        if len(names := result.changes["issuer"][result.changes["change"] == kind]):
            say(f"{kind.capitalize()}: {list_names(names)}")
    for line in written:
        say(line)
