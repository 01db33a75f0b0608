"""A network read as issuers that default or stay calm, with a portfolio's loss on each."""

from __future__ import annotations

import html
from collections.abc import Collection, Iterable, Mapping
from graphlib import TopologicalSorter
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import as_list, list_names, unknown_name
from bncredit._core.display import format_value
from bncredit._core.seeds import Seed, root_seed
from bncredit._core.warnings import warn
from bncredit.bayesnet import BayesianNetwork, Dag, QueryBatch, load_network
from bncredit.errors import DataWarning, InputError
from bncredit.losses import Portfolio, read_portfolio
from bncredit.settings import QuerySettings
from bncredit.spreads import Panel
from bncredit.tables.internal import Saved, Source

Model: TypeAlias = str | PathLike[str] | BayesianNetwork
Names: TypeAlias = str | Iterable[str]
PortfolioLike: TypeAlias = Source | Portfolio
JUMPS = "These are probabilities of a spread jump within days, which stands in for default."
FORCED = (
    "Learned directions are not causal: a graph with some arcs reversed fits as well, and would "
    "answer an intervention differently. `observed` is the answer if the states are merely seen."
)
FORCED_IN_MARKET = (
    "A forced state says nothing about the hidden market, through which most of an issuer's "
    "influence runs. So it moves the others far less than the same state observed."
)
REGIME_ADVICE = (
    "The regime network also carries what the market does as one: "
    "`bncredit learn SPREADS --estimator regime-network --to MODEL`."
)


class CreditModel:
    """A network, the states that stand for default, and the way to question it.

    Attributes
    ----------
    nodes
        Each issuer's position in the network, which may also have hidden nodes.
    evidence
        Issuer x state: the states that a defaulted source is given.
    event
        The states in which an issuer counts as following.
    calm
        The states that are neither.
    days
        How many days the network was learned on, if its file says so.
    """

    def __init__(self, model: Model, query: QuerySettings, seed: Seed = 0) -> None:
        self.network = network = load_network(model)
        self.nodes = np.flatnonzero([node not in network.hidden for node in network.nodes])
        self.issuers = pd.Index(network.nodes, name="issuer")[self.nodes]
        if len(self.issuers) < 2:
            raise InputError(
                f"the model must have at least 2 issuers; got {list_names(self.issuers)}"
            )
        self.options: dict[str, Any] = {
            "inference": query.inference,
            "draws": query.draws,
            "max_cells": query.max_cells,
            "seed": root_seed(seed),
        }
        self.event_states = event = as_list(query.event)
        evidence = as_list(query.evidence)
        self.evidence, self.event = self._mask("evidence", evidence), self._mask("event", event)
        self._open = network._model.open_sets(1)[0]
        self.calm = self._open[self.nodes] & ~self.evidence & ~self.event
        if not self.calm.any(axis=1).all():
            raise InputError(
                "evidence and event must leave a state for a calm day; they cover every state of "
                f"{list_names(self.issuers[~self.calm.any(axis=1)], 5)}"
            )
        days = _section(network, "learning").get("rows")
        self.days = days if isinstance(days, int) else None
        counts = _section(network, "drawup_counts")
        self.silent = [name for name in self.issuers if counts.get(name) == 0]
        self._spellings = _spellings(network, self.issuers)

    def match(self, names: Iterable[str]) -> dict[str, str]:
        """The model's name for each of `names` that is one of its names or vendor labels."""
        return self._spellings.match(names)

    def resolve(self, names: Names) -> list[str]:
        """As `match`, once each, with an error for a name that is neither."""
        given = [str(name) for name in as_list(names)]
        found = self.match(given)
        for name in given:
            if name in found:
                continue
            if _spellings(self.network, _section(self.network, "left_out")).match([name]):
                raise InputError(
                    f"{name} was left out when the model was learned, for having too few usable "
                    f'days. Learn it again with `keep="{name}"`, or `estimator="regime-network"`'
                )
            raise unknown_name(name, self.issuers, "issuer")
        return list(dict.fromkeys(found[name] for name in given))

    def check_sources(self, sources: Iterable[str]) -> None:
        """Refuse a source whose answers would come from the prior alone."""
        if silent := [name for name in sources if name in self.silent]:
            raise InputError(
                f"source {list_names(silent)} has no drawups, so nothing shows who follows it. "
                "Learn on a longer period or with a smaller multiple, or use another source"
            )

    def states(self, mask: NDArray[np.bool_], names: Iterable[str]) -> dict[str, list[str]]:
        """The labels of the states that `mask` marks, as the network takes evidence."""
        labels = self.network.states
        return {
            name: [labels[name][k] for k in np.flatnonzero(mask[self.issuers.get_loc(name)])]
            for name in names
        }

    def ask_sets(self, sets: NDArray[np.int64]) -> tuple[NDArray, NDArray, QueryBatch]:
        """Set x issuer probabilities and errors, given that each row's issuers default."""
        allowed = np.repeat(self._open[None], len(sets), axis=0)
        rows = np.arange(len(sets))[:, None]
        allowed[rows, self.nodes[sets]] = self.evidence[sets]
        batch = self.network.query_many(allowed, **self.options)
        probability, error = (part[:, self.nodes] for part in batch.of(self.event_states))
        probability[rows, sets], error[rows, sets] = 1, 0
        probability[batch.evidence_probability == 0] = np.nan
        return probability, error, batch

    def baseline(self) -> pd.Series:
        """Each issuer's probability when nothing is known."""
        answer = self.network.query(**self.options).of(self.event_states)
        return answer["probability"].set_axis(self.issuers).rename("baseline")

    def _mask(self, name: str, states: list[str | float]) -> NDArray[np.bool_]:
        try:
            return self.network._names.everywhere(states)[self.nodes]
        except InputError as error:
            raise InputError(
                f"{error}. Set evidence and event to the states that stand for default "
                f"in this model ({name} is now {list_names(states)})"
            ) from None


def _section(network: BayesianNetwork, key: str) -> Mapping[str, Any]:
    """A part of the metadata. Other tools' files have none, and an edited one may be anything."""
    section = network.metadata.get(key)
    return section if isinstance(section, Mapping) else {}


def name_panel(network: BayesianNetwork) -> Panel:
    """A panel without quotes that has the model's issuers, and those left out of it."""
    issuers = [node for node in network.nodes if node not in network.hidden]
    return _spellings(network, dict.fromkeys([*issuers, *_section(network, "left_out")]))


def _spellings(network: BayesianNetwork, issuers: Iterable[str]) -> Panel:
    """A panel without quotes, so that names match here as they do in the spreads."""
    aliases = {
        name: tuple(map(str, others))
        for name, others in _section(network, "labels").items()
        if isinstance(others, list)
    }
    return Panel(pd.DataFrame(columns=list(issuers)), aliases=aliases)


def unmoved(dag: Dag, named: Collection[str], forced: Collection[str] = ()) -> list[str]:
    """The nodes that share no ancestor with those `named`, once the `forced` lose their parents."""
    lines = _lineages(dag, forced)
    reached = lines[[node in named for node in dag.nodes]].any(axis=0)
    return [node for node, line in zip(dag.nodes, lines, strict=True) if not line[reached].any()]


def unlinked_pairs(dag: Dag) -> int:
    """How many pairs of nodes are independent whatever the tables hold."""
    lines = _lineages(dag).astype(np.float32)
    return int((lines @ lines.T == 0).sum()) // 2


def _lineages(dag: Dag, cut: Collection[str] = ()) -> NDArray[np.bool_]:
    """Node x node: itself and its ancestors."""
    position = {node: number for number, node in enumerate(dag.nodes)}
    lines = np.eye(len(position), dtype=bool)
    for node in TopologicalSorter({node: dag.parents(node) for node in dag.nodes}).static_order():
        for parent in () if node in cut else dag.parents(node):
            lines[position[node]] |= lines[position[parent]]
    return lines


class Noted(Saved):
    """A result that shows its caveats under its table."""

    notes: tuple[str, ...]

    _kind = "stress"

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.notes])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + "".join(f"<p>{html.escape(n)}</p>" for n in self.notes)


def default_losses(
    model: CreditModel, portfolio: PortfolioLike | None
) -> tuple[pd.Series | None, tuple[str, ...]]:
    """Exposure x LGD for each of the model's issuers, 0 if not held, and the notes to show."""
    if portfolio is None:
        return None, (JUMPS,)
    book = read_portfolio(portfolio)
    issuers = book.rename(model.match(book.issuers.index)).issuers
    known, sizes = issuers.index.isin(model.issuers), issuers["default_loss"].abs()
    if not sizes[known].any():
        raise InputError(
            "the portfolio must have exposure to an issuer of the model; it holds "
            f"{list_names(issuers.index, 5)}, and the model has {list_names(model.issuers, 5)}"
        )
    if not known.all():
        warn(
            DataWarning(
                f"not in the model, so left out of every loss: {list_names(issuers.index[~known])} "
                f"({sizes[~known].sum() / sizes.sum():.1%} of the portfolio's gross exposure x LGD)"
                ". If the model has one under another name, rename it or give it an alias"
            )
        )
    losses = issuers["default_loss"].reindex(model.issuers, fill_value=0.0)
    usual = (issuers["default_loss"] * issuers["pd"])[known].sum()
    note = (
        "Losses count every such jump as a default, so they are far above real default losses: at "
        f"their own PDs these issuers' expected loss is {format_value(usual)}. Use them to compare "
        "scenarios, not as capital. They leave out issuers without quotes. For the whole book's "
        "loss given real defaults, use `bncredit run --default NAME`, or `bncredit simulate "
        "--default NAME` if the book holds its own gammas and betas."
    )
    return losses, (JUMPS, note)
