"""`bncredit learn`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from bncredit.cli._network_options import NetworkOptions
from bncredit.cli._options import OutOption, SeedOption, WorkerOptions
from bncredit.cli._output import say, show
from bncredit.cli._spread_options import DrawupOptions, SpreadOptions, SpreadsArgument


def learn(
    spreads: SpreadsArgument,
    reading: SpreadOptions,
    options: NetworkOptions,
    drawups: DrawupOptions,
    workers: WorkerOptions,
    to: Annotated[
        list[Path] | None,
        Option(
            metavar="MODEL",
            help="Write the model: .json, or .bif, .xmlbif or .net for other tools, or the graph "
            "alone as .graphml or .dot. Repeatable.",
        ),
    ] = None,
    edges: Annotated[
        Path | None, Option(metavar="FILE", help="Write from,to,strength,direction as CSV.")
    ] = None,
    out: OutOption = None,
    seed: SeedOption = 0,
) -> None:
    """Learn the Bayesian network of issuers' drawups, and save it for `stress`."""
    from bncredit.bayesnet._files import network_writer
    from bncredit.bayesnet._json import to_json
    from bncredit.study import _learn
    from bncredit.tables import atomic_file, write_csv, write_folder

    writers = {path: network_writer(path) for path in to or ()}
    with reading.applied():
        network = _learn.learn(
            reading.read(spreads), seed=seed, **options.keywords(), **drawups.keywords()
        )
    # No file takes its place until all are written.
    with ExitStack() as stack:
        for path, write in writers.items():
            stack.enter_context(atomic_file(path)).write_bytes(write(network).encode())
        if edges:
            write_csv(network.edges, stack.enter_context(atomic_file(edges)))
        if out:
            files = {"model.json": to_json(network), "edges.csv": network.edges}
            write_folder(out, files | {"network.png": network.plot()})

    record, dates, table = network.metadata["learning"], network.metadata["dates"], network.edges
    if len(table):
        show(table.dropna(axis="columns"))
    say(
        f"{len(table):,} arcs among {len(network.nodes):,} issuers, from {record['rows']:,} days, "
        f"{dates['start']} to {dates['end']}."
    )
    if record["replicates"]:
        say(
            f"strength: the share of {record['replicates']:,} replicates that join the pair; "
            f"kept from {record['threshold']:.3g}. direction: the share of those pointing this way."
        )
    joined = {*table["from"], *table["to"]}
    if alone := [name for name in network.nodes if name not in joined]:
        from bncredit._checks import list_names

        say(f"Without arcs, so that no stress moves them: {list_names(alone)}.")
    say("Arcs show whose spreads jump together. Their directions are not causal.")
    for path in filter(None, (*writers, edges, out)):
        say(f"Wrote {path}")
