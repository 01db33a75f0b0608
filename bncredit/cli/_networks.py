"""`learn`, `convert` and `experiment`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bncredit._core.checks import counted
from bncredit.cli._compare import FormatsOption, check_formats
from bncredit.cli._options import (
    ModelArgument,
    OutOption,
    SeedOption,
    SpreadOptions,
    SpreadsArgument,
    ToOption,
    WorkerOptions,
    panel_option,
)
from bncredit.cli._output import say, show, write_together
from bncredit.settings import DrawupSettings, NetworkSettings, QuerySettings

if TYPE_CHECKING:
    from bncredit.bayesnet import BayesianNetwork
    from bncredit.study import Experiment

_grid_option = partial(panel_option, "Grid (repeat an option for each value)")
_MOST_COLUMNS = 8


def learn(
    spreads: SpreadsArgument,
    reading: SpreadOptions,
    options: NetworkSettings,
    drawups: DrawupSettings,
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
    from bncredit.bayesnet.internal import direct_links, network_writer

    writers = {path: network_writer(path) for path in to or ()}
    with reading.applied():
        network = study.learn(
            reading.read(spreads),
            estimator=estimator,
            seed=seed,
            network_settings=options,
            drawup_settings=drawups,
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
    from bncredit._core.checks import list_names
    from bncredit.bayesnet.internal import direct_links
    from bncredit.scenarios.internal import unlinked_pairs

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
    elif record.get("search") == "exact" and not record.get("missing_values"):
        say(
            f"One exact search on all days: no graph within the limits given has a higher "
            f"{record['score']} score. For strengths, add --replicates 100, which averages the "
            "best graphs of resamples."
        )
    if record.get("missing_values"):
        share = record["missing_values"] / (record["rows"] * issuers)
        say(
            f"EM learned from every quote. It takes the {record['missing_values']:,} that are "
            f"missing ({share:.1%}) to be missing at random."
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


def convert(
    model: ModelArgument,
    to: Annotated[
        list[Path],
        Option(
            metavar="FILE",
            help="A .json, .bif, .xmlbif, .net, .xdsl, .dsc or .uai file, or the graph alone as "
            ".graphml or .dot. Repeatable.",
        ),
    ],
) -> None:
    """Write a network in another format, for pgmpy, pyAgrum, bnlearn, GeNIe, Gephi or Graphviz."""
    from bncredit.bayesnet import load_network
    from bncredit.bayesnet.internal import network_writer

    network = load_network(model)
    say("\n".join(write_together({path: network_writer(path)(network) for path in to})))


@dataclass(frozen=True)
class Grid:
    score: Annotated[list[str] | None, _grid_option("As for `learn`.", "NAME", "bic")] = None
    search: Annotated[list[str] | None, _grid_option("As for `learn`.", "NAME", "hill-climb")] = (
        None
    )
    window: Annotated[list[int] | None, _grid_option("As for `drawups`.", "DAYS", "10")] = None
    lag: Annotated[list[int] | None, _grid_option("As for `drawups`.", "DAYS", "3")] = None
    multiple: Annotated[list[float] | None, _grid_option("As for `drawups`.", "N", "1.0")] = None
    min_size: Annotated[list[float] | None, _grid_option("As for `drawups`.", "BP", "0.0")] = None


def experiment(
    spreads: SpreadsArgument,
    grid: Grid,
    options: Annotated[NetworkSettings, "score", "search", "missing"],
    drawups: Annotated[DrawupSettings, "window", "lag", "multiple", "min_size"],
    reading: SpreadOptions,
    inference: QuerySettings,
    workers: WorkerOptions,
    rolling: Annotated[
        int | None, _grid_option("Repeat the grid on periods of this length.", "DAYS", "all days")
    ] = None,
    step: Annotated[
        int | None, _grid_option("Between the periods' starts.", "DAYS", "half a period")
    ] = None,
    breaks: Annotated[
        list[str] | None,
        Option(
            "--break",
            metavar="DATE",
            help="Test whether the links changed on this day, as YYYY-MM-DD. Repeatable.",
        ),
    ] = None,
    permutations: Annotated[
        int | None,
        Option(help="For --break, and the no-change band of --rolling.", show_default="199"),
    ] = None,
    folds: Annotated[
        int | None, Option(help="Give each cell its held-out likelihood, in this many folds.")
    ] = None,
    source: Annotated[
        list[str] | None,
        _grid_option("Show gammas given this issuer's default.", "NAME", "the mean over all"),
    ] = None,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
    formats: FormatsOption = None,
) -> None:
    """See how arcs and gammas move with the settings and the period, and test for a change.

    Without a grid option, it runs bic and bds by windows of 10, 15 and 20 days.
    """
    from bncredit import study
    from bncredit.tables.internal import in_formats

    check_formats(formats, out)
    with reading.applied():
        result = study.experiment(
            reading.read(spreads),
            rolling=rolling,
            step=step,
            sources=source or None,
            seed=seed,
            scores=grid.score or None,
            searches=grid.search or None,
            windows=grid.window or None,
            lags=grid.lag or None,
            multiples=grid.multiple or None,
            min_sizes=grid.min_size or None,
            breaks=breaks or None,
            permutations=permutations,
            folds=folds,
            network_settings=options,
            drawup_settings=drawups,
            query_settings=inference,
        )
    files = in_formats(result._files(), formats or ()) if out else None
    written = write_together({to: result.table}, out, files)
    _show_experiment(result)
    _show_change(result)
    for line in written:
        say(line)


def _show_experiment(result: "Experiment") -> None:
    gammas, summary = result.gammas, result.summary()
    if len(result.dags) > _MOST_COLUMNS:
        values = gammas.drop(columns="range")
        gammas = values.agg(["min", "mean", "max"], axis="columns").assign(range=gammas["range"])
    show(gammas.map("{:.3f}".format, "ignore"), f"Gamma, {result._given()}")
    layouts = {name: "{:.1f}" for name in summary if name.endswith("percent")}
    layouts |= {name: "{:.3f}" for name in summary.select_dtypes(float) if name not in layouts}
    texts = {name: summary[name].map(layout.format, "ignore") for name, layout in layouts.items()}
    show(summary.assign(**texts), "Cells", 200)
    say(f"gamma, countryrank: means over the issuers, {result._given()}.")
    if "shortfall" in summary:
        say("shortfall: how far one search on all days, unaveraged, scores below the best graph.")
    if "shd" in summary:
        say("shd: pairs joined or directed differently from the reference cell.")
        say("gamma_change: the mean absolute difference from it.")
    if "epsilon_percent" in summary:
        say("percent: such differences, relative. epsilon is the size that a rise must exceed.")
    if "held_out_likelihood" in summary:
        say("held_out_likelihood: higher is better, among cells of the same drawups and period.")
    if note := result._distance_note():
        say(note)


def _show_change(result: "Experiment") -> None:
    if result.change is None or result.link_changes is None or result.gamma_changes is None:
        return
    say("")
    show(result.change, "Did anything change?", None)
    say("links: the main test. jump_rate: how often spreads jump after a break, over before.\n")
    links = result.link_changes
    if len(changed := links[links[["p_value", "gamma_p_value"]].min(axis=1) <= 0.05]):
        show(changed, "Links with either p <= 0.05, corrected for their number", 30)
        say("Only p_value tests the link itself: gamma also moves with how often spreads jump.\n")
    pairs = result.gamma_changes
    moved = (pairs[["p_value", "excess_p_value"]] <= 0.05).groupby(pairs["estimator"], sort=False)
    counts = moved.sum().set_axis(["gamma", "beyond the rates"], axis="columns")
    show(counts, "Pairs that changed (p <= 0.05, corrected for their number)")
    p_values = result.change.set_index("statistic")["p_value"]
    main, market, issuers = p_values[["links", "jump_rate", "issuer_jump_rates"]]
    if main <= 0.05:
        say(f"The links changed, by more than the rate of jumps explains (p = {main:.3f}).")
    elif main > 0.05:
        say(f"These days show no change in the links beyond chance (p = {main:.3f}).")
    else:
        say("The links cannot be tested, since no issuer has drawups on both sides.")
    say(f"For a change in how often spreads jump, p = {market:.3f}; by issuer, p = {issuers:.3f}.")
    blocks = " and ".join(map(str, dict.fromkeys(result.breaks.values())))
    say(f"The p-values come from permuting blocks of days, of length {blocks}.")
