"""`bncredit convert`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bncredit.cli._options import ModelArgument
from bncredit.cli._output import say, write_together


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
    from bncredit.bayesnet._files import network_writer

    network = load_network(model)
    say("\n".join(write_together({path: network_writer(path)(network) for path in to})))
