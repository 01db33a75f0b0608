"""`inspect` and `drawups`."""

from typing import Annotated

from typer import Option

from bncredit._core.checks import counted
from bncredit.cli._options import OutOption, SpreadOptions, SpreadsArgument, ToOption
from bncredit.cli._output import say, show, write_together
from bncredit.settings import DrawupSettings


def inspect(
    spreads: SpreadsArgument, options: SpreadOptions, to: ToOption = None, out: OutOption = None
) -> None:
    """Show how spreads are read and what is wrong with them; --to writes the panel as read."""
    from bncredit.spreads import inspect_spreads

    result = inspect_spreads(options.read(spreads))
    panel = result.panel
    written = write_together({to: panel.quotes}, out, result)
    dates = panel.quotes.index
    say(
        f"{counted(len(panel.issuers), 'issuer')}, {counted(len(dates), 'date')} from "
        f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}, {result.frequency}, "
        f"{counted(result.weekend_rows, 'weekend row')}"
        + ("" if panel.recovery is None else ", with recovery rates")
        + "\n"
    )
    show(result.issuers.drop(columns=["quotes", "longest_gap", "longest_stale"]), most=200)
    renamed = [(name, label) for name, label in panel.labels.items() if name != label]
    if renamed:
        import pandas as pd

        show(pd.DataFrame(renamed, columns=["issuer", "label"]), "Labels in the file", most=200)
    if len(result.findings):
        show(result.findings, "Findings", most=200)
    else:
        say("No findings.")
    for line in written:
        say(line)


def drawups(
    spreads: SpreadsArgument,
    options: SpreadOptions,
    rules: DrawupSettings,
    to: ToOption = None,
    out: OutOption = None,
    lag_encoding: Annotated[
        str,
        Option(
            metavar="published|own",
            help="With own, state 0.5 does not need another issuer's drawup that day.",
        ),
    ] = "published",
) -> None:
    """Find each issuer's drawups; --to writes a state of 0, 0.5 or 1 for each day."""
    from bncredit.spreads import find_drawups

    with options.applied():
        events = find_drawups(options.read(spreads), drawup_settings=rules)
    table, summary = events.states(lag_encoding), events.summary()
    summary["lagged"] = (table == "0.5").sum()
    written = write_together({to: table}, out, events._files(lag_encoding) if out else None)
    show(summary, most=200)
    whole = counted(events.complete.sum(), "has", "have")
    say(f"{counted(len(table), 'day')}, of which {whole} a state for every issuer.")
    if market := events.settings["market"]:
        say(
            f"The filter on {market} removed "
            f"{counted(events.settings['market_removed'], 'drawup')}."
        )
    for line in written:
        say(line)
