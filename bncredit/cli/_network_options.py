"""The options of the commands that learn or question a network."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from bncredit.cli._options import count_option, panel_option

SCORES = "bic, bds, bdeu, k2, aic or log-likelihood."
SEARCHES = "hill-climb or tabu; or pc, ges or chow-liu, which need far fewer replicates."
STATES = "published, or own, where state 0.5 does not need another issuer's drawup."


network_option = partial(panel_option, "Network")
_inference_option = partial(panel_option, "Inference")


@dataclass(frozen=True)
class NetworkOptions:
    """The network options of `bncredit.study.learn`."""

    score: Annotated[str, network_option(SCORES, "NAME")] = "bic"
    search: Annotated[str, network_option(SEARCHES, "NAME")] = "hill-climb"
    replicates: Annotated[
        int, network_option("Bootstrap replicates; 0 is one search on all rows.")
    ] = 1000
    block: Annotated[
        int | None, network_option("Resample runs of this many days.", "DAYS", "single days")
    ] = None
    threshold: Annotated[
        str, network_option("The least strength of an arc, or data-driven.", "SHARE")
    ] = "0.5"
    max_parents: Annotated[
        int | None, network_option("The most parents of an issuer.", default="no limit")
    ] = None
    required: Annotated[
        Path | None, network_option("A table of from,to: arcs that must be present.", "FILE")
    ] = None
    forbidden: Annotated[
        Path | None, network_option("Arcs that must be absent; any is every issuer.", "FILE")
    ] = None
    start_arcs: Annotated[
        Path | None, network_option("Arcs, or a model, to start the search from.", "FILE")
    ] = None
    restarts: Annotated[int, network_option("Further climbs from a perturbed best graph.")] = 0
    perturb: Annotated[int, network_option("Random moves before each restart.")] = 10
    tabu: Annotated[int, network_option("Recent graphs that tabu search avoids.")] = 10
    prior_size: Annotated[
        float, network_option("Imaginary sample size of bds, bdeu and Dirichlet tables.")
    ] = 1.0
    significance: Annotated[float, network_option("The level of pc's tests.")] = 0.05
    cpt: Annotated[str, network_option("Tables by dirichlet or maximum-likelihood.", "METHOD")] = (
        "dirichlet"
    )
    lag_encoding: Annotated[str, network_option(STATES, "NAME")] = "published"

    def keywords(self) -> dict[str, Any]:
        """The keywords for `learn`."""
        return vars(self) | {"threshold": _number_if_possible(self.threshold)}


@dataclass(frozen=True)
class InferenceOptions:
    """The options that `stress` and `experiment` share."""

    inference: Annotated[str, _inference_option("exact, logic or likelihood.", "NAME")] = "exact"
    draws: Annotated[int, count_option("For whatever is sampled.", rich_help_panel="Inference")] = (
        400_000
    )
    max_cells: Annotated[
        int, _inference_option("Sample if exact inference needs larger tables.")
    ] = 10_000_000
    evidence: Annotated[
        list[str] | None, _inference_option("A defaulted issuer's state; repeatable.", "STATE", "1")
    ] = None
    event: Annotated[
        list[str] | None,
        _inference_option("A state that counts as following; repeatable.", "STATE", "0.5, 1"),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The keywords, less the lists that were not given."""
        return {name: value for name, value in vars(self).items() if value not in (None, [])}


def _number_if_possible(text: str) -> float | str:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return text
