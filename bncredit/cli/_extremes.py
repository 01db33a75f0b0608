"""`bncredit extremes`."""

import math
from typing import Annotated, Any

from typer import Option

from bncredit._core.checks import counted
from bncredit.cli._options import (
    OutOption,
    SeedOption,
    SpreadOptions,
    SpreadsArgument,
    ToOption,
    WorkerOptions,
)
from bncredit.cli._output import say, show, write_together
from bncredit.settings import DrawupSettings


def extremes(
    spreads: SpreadsArgument,
    reading: SpreadOptions,
    drawups: DrawupSettings,
    workers: WorkerOptions,
    source: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Whose shocks. Repeatable.", show_default="every issuer"),
    ] = None,
    horizon: Annotated[int, Option(metavar="DAYS", help="The length of a rise.")] = 4,
    rarity: Annotated[
        list[float] | None,
        Option(
            metavar="Q",
            help="A shock is among an issuer's largest share Q of rises. Repeatable.",
            show_default="0.1, 0.025, 0.01, 0.001",
        ),
    ] = None,
    confidence: Annotated[float, Option(help="Of the intervals.")] = 0.95,
    backtest: Annotated[
        bool,
        Option("--backtest", help="Also score forecasts of who the largest shocks hit."),
    ] = False,
    estimator: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="For the backtest: a built-in estimator, or module:Class. Repeatable.",
            show_default="t-copula, gaussian, regime-network, bayesian-network, countryrank",
        ),
    ] = None,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """Show who follows a shock as it gets rarer, with a Student-t copula's fit.

    How often is each issuer's own rise among its largest share Q, on the days when the source's
    is? The fit carries on to rarities beyond the sample. --to writes every pair.
    """
    from bncredit._core.display import format_level
    from bncredit.study import extremes

    result = extremes(
        reading.read(spreads),
        source or None,
        horizon=horizon,
        confidence=confidence,
        backtest=backtest,
        estimators=estimator or None,
        seed=seed,
        drawup_settings=drawups,
        **({"rarities": rarity} if rarity else {}),
    )
    written = write_together({to: result.table}, out, result)

    table, summary, level = result.table.copy(), result.summary(), format_level(confidence)
    for rows in (table, summary):
        rows["rarity"] = rows["rarity"].map(format_level)
    if table["source"].nunique() == 1:
        closest = table.groupby("issuer", sort=False)["fitted"].transform("first")
        table = table.loc[closest.sort_values(ascending=False, kind="stable").index]
        title = f"Who follows {table['source'].iloc[0]}, with {level} intervals"
        show(table.drop(columns="source"), title, most=20 * table["rarity"].nunique())
    show(summary, f"Chance of following a {horizon}-day rise: the mean over issuers")
    say(f"fitted: a Student-t copula with {result.copula.dof_:.1f} degrees of freedom.")
    for rarity_shown, rows in table.dropna(subset="observed").groupby("rarity", sort=False):
        above, below = rows["fitted"] > rows["upper"], rows["fitted"] < rows["lower"]
        say(
            f"At {rarity_shown} it lies above the {level} interval for {above.sum():,} of "
            f"{counted(len(rows), 'pair')}, and below it for {below.sum():,}."
        )
    say("Unrelated issuers would follow as often as the rarity.")
    if result.backtest is not None:
        rarest = format_level(result.backtest["rarity"].iloc[0])
        say("")
        scores = result.backtest.drop(columns="rarity")
        show(scores.loc[:, :"brier"], f"Walk-forward, on the largest {rarest}")
        say(f"rank_correlation: of forecast and outcome across issuers, with a {level} interval.")
        say("top_hit: the share hit of the quarter ranked highest. all_hit: that of all issuers.")
        say("")
        _show_links(scores, level)
    for line in written:
        say(line)


def _show_links(scores: Any, level: str) -> None:
    row = scores.iloc[0]
    if not row["linked_cases"]:
        say("The regime network of the earlier days linked none of the pairs that were scored.")
        return
    columns = ["estimator", *scores.loc[:, "linked_forecast":]]
    show(scores[columns], "Pairs that the regime network had linked directly, and the others")
    cases = counted(row["linked_cases"], "case")
    text = f"Linked pairs were hit in {row['linked_hit']:.1%} of {cases}"
    text += f", and others in {row['other_hit']:.1%}."
    if not math.isnan(row["gap_lower"]):
        low, high = 100 * row["gap_lower"], 100 * row["gap_upper"]
        text += f" The gap's {level} interval is {low:.1f} to {high:.1f} points."
    say(text)
    if scores["estimator"].str.endswith("-excess").any():
        say("excess: gamma less what chance alone gives. The cascade uses it on linked pairs.")
