"""`bncredit drawups`."""

from typing import Annotated

from typer import Option

from bncredit._checks import counted
from bncredit.cli._options import OutOption, ToOption
from bncredit.cli._output import say, show, write_together
from bncredit.cli._spread_options import DrawupOptions, SpreadOptions, SpreadsArgument


def drawups(
    spreads: SpreadsArgument,
    options: SpreadOptions,
    rules: DrawupOptions,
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
        events = find_drawups(options.read(spreads), **rules.keywords())
    table, summary = events.states(lag_encoding), events.summary()
    summary["lagged"] = (table == "0.5").sum()
    assert events.panel is not None
    files = {}
    if out:
        files = {
            "states.csv": table,
            "issuers.csv": summary,
            "spreads.csv": events.panel.quotes,
            "left-out.csv": events.panel.left_out,
            "drawups.png": events.plot(),
        }
    written = write_together({to: table}, out, files)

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
