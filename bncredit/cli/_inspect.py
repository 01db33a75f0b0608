"""`bncredit inspect`."""

from bncredit._checks import counted
from bncredit.cli._options import OutOption, ToOption
from bncredit.cli._output import say, show, write_together
from bncredit.cli._spread_options import SpreadOptions, SpreadsArgument


def inspect(
    spreads: SpreadsArgument, options: SpreadOptions, to: ToOption = None, out: OutOption = None
) -> None:
    """Show how spreads are read and what is wrong with them; --to writes the panel as read."""
    from bncredit.spreads import inspect_spreads

    result = inspect_spreads(options.read(spreads))
    panel = result.panel
    files = {}
    if out:
        files = {
            "spreads.csv": panel.quotes,
            "issuers.csv": result.issuers.assign(label=list(panel.labels.values())),
            "findings.csv": result.findings,
            "coverage.png": result.plot(),
        }
    written = write_together({to: panel.quotes}, out, files)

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
