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
    estimator: Annotated[
        str,
        Option(
            metavar="NAME",
            help="bayesian-network, as published, or regime-network, which adds a hidden market "
            "state and learns from every quote.",
        ),
    ] = "bayesian-network",
    to: Annotated[
        list[Path] | None,
        Option(
            metavar="MODEL",
            help="Write the model: .json, or .bif, .xmlbif, .net, .xdsl, .dsc or .uai for other "
            "tools, or the graph alone as .graphml or .dot. Repeatable.",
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
    from bncredit.contagion._regime_network import direct_links

    writers = {path: network_writer(path) for path in to or ()}
    with reading.applied():
        network = study.learn(
            reading.read(spreads),
            estimator=estimator,
            seed=seed,
            **options.keywords(),
            **drawups.keywords(),
        )
    files: dict[Path | None, Any] = {path: write(network) for path, write in writers.items()}
    folder = {}
    if out:
        model = network_writer("model.json")(network)
        folder = {
            "model.json": model,
            "edges.csv": direct_links(network),
            "network.png": network.plot(),
        }
    written = write_together(files | {edges: direct_links(network)}, out, folder)
    _show(network)
    for line in written if to or out else [*written, "Add --to MODEL to save it for `stress`."]:
        say(line)


def _show(network: "BayesianNetwork") -> None:
    from bncredit._checks import list_names
    from bncredit.contagion._regime_network import direct_links
    from bncredit.contagion._stress._reach import unlinked_pairs

    record, dates = network.metadata["learning"], network.metadata["dates"]
    table, issuers = direct_links(network), len(network.nodes) - len(network.hidden)
    if len(table):
        show(table.dropna(axis="columns"))
    say(
        f"{counted(len(table), 'arc')} among {counted(issuers, 'issuer')}, from "
        f"{counted(record['rows'], 'day')}, {dates['start']} to {dates['end']}."
    )
    if record["replicates"]:
        kept = f"; kept from {record['threshold']:.3g}" if "threshold" in record else ""
        say(
            "strength: the share of "
            f"{counted(record['replicates'], 'replicate that joins', 'replicates that join')} the "
            f"pair{kept}. direction: the share of those pointing this way."
        )
    if network.hidden:
        say(
            f"These are the links beyond the common market. The hidden node {network.hidden[0]} "
            "is also a parent of every issuer."
        )
    joined = {*network.edges["from"], *network.edges["to"]}
    if alone := [name for name in network.nodes if name not in joined]:
        say(f"Without arcs, so that no stress moves them: {list_names(alone)}.")
    if apart := unlinked_pairs(network.dag):
        pairs = len(network.nodes) * (len(network.nodes) - 1) // 2
        say(
            f"In {apart:,} of the {counted(pairs, 'pair')}, one's default leaves the other at its "
            "baseline. Weak links get no arc, so that is no proof of safety. "
            "--estimator regime-network also carries what the market does as one."
        )
    say("Arcs show whose spreads jump together. Their directions are not causal.")
