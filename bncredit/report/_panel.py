"""The scenario panel: the networks and the book as its script takes them, and the script itself."""

import base64
import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import networkx as nx
import numpy as np
from markupsafe import Markup

from bncredit.bayesnet import BayesianNetwork
from bncredit.bayesnet.internal import direct_links, state_label
from bncredit.losses import LossResult
from bncredit.losses.internal import CascadeRule
from bncredit.report._charts import NetworkPicture, shades
from bncredit.scenarios.internal import CreditModel, rare_share
from bncredit.settings import QuerySettings

_SCRIPTS = ("inference", "losses", "common", "jumps", "book", "board", "commands", "panel")
# Larger tables go in single precision, which moves a probability by about 1e-7.
_MOST_DOUBLES = 100_000
_BEYOND = {
    "migration": "rating migration",
    "seller_from": "sellers of protection who can fail",
    "guarantor_from": "guarantees",
}
_TITLES = {"regime": "Regime network", "published": "Published network", "model": "Network"}


class PanelNetwork:
    """A network of the panel. `key` names it in the address, and `file` in the command."""

    def __init__(
        self,
        key: str,
        file: str,
        network: BayesianNetwork,
        query: QuerySettings,
        book_names: Mapping[str, str],
    ) -> None:
        self.key, self.file, self.title = key, file, _TITLES[key]
        self.model = CreditModel(network, query)
        issuers = list(self.model.issuers)
        self.picture = NetworkPicture(key, issuers, direct_links(network), book_names)

    def given(self, sources: Sequence[str]) -> dict[str | None, Markup]:
        """The picture under each source's default alone, or under None if it has no such issuer."""
        issuers = self.model.issuers
        if not (known := [name for name in sources if name in issuers]):
            return {None: self.picture.draw(self.model.baseline(), {})}
        rows = self.model.ask_sets(issuers.get_indexer(known)[:, None])[0]
        return {
            name: self.picture.draw(row, {name: "default"})
            for name, row in zip(known, rows, strict=True)
        }

    def embedded(self) -> dict[str, Any]:
        """The `Model` of common.js."""
        model, network = self.model, self.model.network
        place = {name: number for number, name in enumerate(network.nodes)}
        events = dict(zip(model.issuers, map(_states, model.event), strict=True))
        values = np.concatenate([table.ravel() for table in network._model.tables])
        small = len(values) > _MOST_DOUBLES and values[values > 0].min() > 1e-30
        return {
            "key": self.key,
            "file": self.file,
            "days": model.days,
            "rare": rare_share(model),
            "issuers": [
                {"name": name, "node": place[name], "silent": name in model.silent}
                | {"default": _states(evidence), "calm": _states(calm)}
                for name, evidence, calm in zip(
                    model.issuers, model.evidence, model.calm, strict=True
                )
            ],
            "nodes": [
                {"arity": len(states), "event": events.get(name, [])}
                | {"parents": [place[parent] for parent in network.dag.parents(name)]}
                for name, states in network.states.items()
            ],
            "order": [place[name] for name in nx.topological_sort(network.dag.to_networkx())],
            "bits": 32 if small else 64,
            "tables": _packed(values, "<f4" if small else "<f8"),
        }


def embedded_book(losses: LossResult, lead: str, book_names: Mapping[str, str]) -> dict[str, Any]:
    """The `Book` of common.js, from a simulation with no default given.

    The script adds up losses on default. If the run's loss is more than that, as `beyond` says, the
    page gets no amounts, since they would contradict the run.
    """
    names = dict.fromkeys([lead, losses.models[0]])
    rules = {name: losses._plan.rules[name].as_cascade() for name in names}  # type: ignore[attr-defined]
    book = embedded_rules(rules)
    book["labels"] = [book_names.get(name, name) for name in book["names"]]
    book["beyond"] = [words for option, words in _BEYOND.items() if option in losses.settings]
    if book["beyond"]:
        book["losses"] = [0] * len(book["names"])
    if losses.shock is not None:
        shocked = losses.shock.pds.pivot(index="issuer", columns="model", values="pd_shocked")
        for rule in book["rules"]:
            rule["pds"] = shocked.loc[book["names"], rule["model"]].tolist()
    return book


def embedded_rules(rules: Mapping[str, CascadeRule]) -> dict[str, Any]:
    """The obligors and the rules of losses.js. The first rule has every link of the others."""
    lead = next(iter(rules.values()))
    model, order = lead.model, lead.order
    place, noise, dof = np.argsort(order).tolist(), model.noise_scale, model.dof
    losses = model.portfolio.issuers["default_loss"].to_numpy(float)
    slopes = model.loadings / noise[:, None]
    # Independent factors can be turned at will. The script takes most care over the first.
    sizes = np.sqrt(np.abs(losses))
    axes = np.linalg.svd(slopes * sizes[:, None], full_matrices=False)[2]
    return {
        "names": model.names[order].tolist(),
        "losses": losses[order].tolist(),
        "slopes": _packed(slopes[order] @ axes.T, "<f4"),
        "dof": dof,
        "logChi": math.log(2) + dof / 2 * math.log(dof / 2) - math.lgamma(dof / 2) if dof else 0,
        "rules": [
            {
                "model": name,
                "pds": model.pds[order].tolist(),
                "calm": (rule.calm / noise)[order].tolist(),
                "links": [
                    [place[source], place[issuer], shift / noise[issuer]]
                    for source, issuer, shift in zip(
                        rule.sources, rule.issuers, rule.shifts, strict=True
                    )
                    if shift > 0
                ],
            }
            for name, rule in rules.items()
        ],
    }


def panel(
    networks: Sequence[PanelNetwork],
    options: Sequence[str],
    opening: Mapping[str, str],
    *,
    book: dict[str, Any] | None = None,
    in_folder: bool = False,
) -> dict[str, Any]:
    """What the templates need for the panel.

    `options` end the command that gives the same scenario. `opening` has the marks of the scenario
    that is shown if the address holds none. `in_folder` says that the networks' files lie beside
    the page.
    """
    script = _script()
    return {
        "networks": networks,
        "script": Markup(script),
        "hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "scale": ", ".join(fill for fill, _ in shades()[::10]),
        "embedded": {
            "models": [network.embedded() for network in networks],
            "book": book,
            "inFolder": in_folder,
            "options": list(options),
            "opening": [[state, name] for name, state in opening.items()],
            "shades": [" ".join(pair) for pair in shades()],
        },
    }


def state_flags(query: QuerySettings) -> list[str]:
    """--evidence and --event, where they differ from their defaults."""
    flags = []
    for name in ("evidence", "event"):
        given, usual = (_labels(getattr(one, name)) for one in (query, QuerySettings()))
        flags += [word for state in given for word in (f"--{name}", state) if given != usual]
    return flags


def _script() -> str:
    """The source files as one module, since a page that stands alone cannot import."""
    folder = files("bncredit.report") / "scripts"
    text = "\n".join((folder / f"{name}.js").read_text(encoding="utf-8") for name in _SCRIPTS)
    return re.sub(r"^import [^;]*;\n|^export ", "", text, flags=re.M)


def _packed(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _states(mask: np.ndarray) -> list[int]:
    return np.flatnonzero(mask).tolist()


def _labels(states: Any) -> list[str]:
    return [state_label(state) for state in np.atleast_1d(np.array(states, dtype=object))]
