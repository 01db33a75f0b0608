"""The scenario panel: the networks as its script takes them, and the script itself."""

import base64
import hashlib
import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import networkx as nx
import numpy as np
from markupsafe import Markup

from bncredit.bayesnet import BayesianNetwork
from bncredit.bayesnet.internal import direct_links, state_label
from bncredit.report._charts import NetworkPicture, shades
from bncredit.scenarios.internal import CreditModel, rare_share
from bncredit.settings import QuerySettings

_SCRIPTS = ("inference.js", "panel.js")
# Larger tables go in single precision, which moves a probability by about 1e-7.
_MOST_DOUBLES = 100_000
_TITLES = {"regime": "Regime network", "published": "Published network", "model": "Network"}


class PanelNetwork:
    """A network of the panel. `key` names it in the address, and `file` in the command."""

    def __init__(self, key: str, file: str, network: BayesianNetwork, query: QuerySettings) -> None:
        self.key, self.file, self.title = key, file, _TITLES[key]
        self.model = CreditModel(network, query)
        self.picture = NetworkPicture(key, list(self.model.issuers), direct_links(network))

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
        """The `Model` of panel.js."""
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
            "tables": base64.b64encode(values.astype("<f4" if small else "<f8").tobytes()).decode(),
        }


def panel(
    networks: Sequence[PanelNetwork],
    query: QuerySettings,
    run: Sequence[str],
    opening: Mapping[str, str],
) -> dict[str, Any]:
    """What the templates need for the panel.

    `run` is the command that gives the book's loss, without its defaults. `opening` has the marks
    of the scenario that is shown if the address holds none.
    """
    script = _script()
    return {
        "networks": networks,
        "script": Markup(script),
        "hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "scale": ", ".join(fill for fill, _ in shades()[::10]),
        "embedded": {
            "models": [network.embedded() for network in networks],
            "options": state_flags(query),
            "run": list(run),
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
    text = "\n".join((folder / name).read_text(encoding="utf-8") for name in _SCRIPTS)
    return re.sub(r"^import .*\n|^export ", "", text, flags=re.M)


def _states(mask: np.ndarray) -> list[int]:
    return np.flatnonzero(mask).tolist()


def _labels(states: Any) -> list[str]:
    return [state_label(state) for state in np.atleast_1d(np.array(states, dtype=object))]
