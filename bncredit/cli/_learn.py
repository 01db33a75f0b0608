"""`bncredit learn`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bncredit._checks import counted
from bncredit.cli._network_options import NetworkOptions
from bncredit.cli._options import OutOption, SeedOption, WorkerOptions
from bncredit.cli._output import say, show, write_together
from bncredit.cli._spread_options import DrawupOptions, SpreadOptions, SpreadsArgument

if TYPE_CHECKING:
    from bncredit.bayesnet import BayesianNetwork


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
        Path | None,
        Option(metavar="FILE", help="Write from,to,strength,direction: .csv, .tsv, .tex or .md."),
    ] = None,
    out: OutOption = None,
    seed: SeedOption = 0,
) -> None:
    """Learn the Bayesian network of issuers' drawups, and save it for `stress`."""
    from bncredit import study
    from bncredit.bayesnet._files import network_writer

    writers = {path: network_writer(path) for path in to or ()}
    with reading.applied():
        network = study.learn(
            reading.read(spreads), seed=seed, **options.keywords(), **drawups.keywords()
        )
    files: dict[Path | None, Any] = {path: write(network) for path, write in writers.items()}
    folder = {}
    if out:
        model = network_writer("model.json")(network)
        folder = {"model.json": model, "edges.csv": network.edges, "network.png": network.plot()}
    written = write_together(files | {edges: network.edges}, out, folder)
    _show(network)
    for line in written if to or out else [*written, "Add --to MODEL to save it for `stress`."]:
        say(line)


def _show(network: "BayesianNetwork") -> None:
    from bncredit._checks import list_names
    from bncredit.contagion._stress._reach import unlinked_pairs

    record, dates, table = network.metadata["learning"], network.metadata["dates"], network.edges
    if len(table):
        show(table.dropna(axis="columns"))
    say(
        f"{counted(len(table), 'arc')} among {counted(len(network.nodes), 'issuer')}, from "
        f"{counted(record['rows'], 'day')}, {dates['start']} to {dates['end']}."
    )
    if record["replicates"]:
        say(
            "strength: the share of "
            f"{counted(record['replicates'], 'replicate that joins', 'replicates that join')} the "
            f"pair; kept from {record['threshold']:.3g}. direction: the share of those pointing "
            "this way."
        )
    joined = {*table["from"], *table["to"]}
    if alone := [name for name in network.nodes if name not in joined]:
        say(f"Without arcs, so that no stress moves them: {list_names(alone)}.")
    if apart := unlinked_pairs(network.dag):
        pairs = len(network.nodes) * (len(network.nodes) - 1) // 2
        say(
            f"In {apart:,} of the {counted(pairs, 'pair')}, one's default leaves the other at its "
            "baseline. Weak links get no arc, so that is no proof of safety."
        )
    say("Arcs show whose spreads jump together. Their directions are not causal.")
