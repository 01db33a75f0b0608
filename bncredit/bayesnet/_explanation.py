"""The most probable explanation, and marginal MAP by branch and bound.

One pass with maxima in place of sums gives the answer if it sums the other nodes out first, which
can make its tables huge. In any other order it gives a bound, since a choice may depend on them.
Nodes are then fixed in turn, for many partial answers at once, keeping those with the highest
bounds. The result is proved best if no bound that was let go lies above it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import list_names
from bncredit._core.display import Result
from bncredit._core.tasks import chunks
from bncredit._core.warnings import warn
from bncredit.bayesnet._data import position_of
from bncredit.bayesnet._exact import (
    Elimination,
    likeliest_states,
    log_bounds,
    log_probability,
    plan_elimination,
)
from bncredit.bayesnet._inference import BATCH_ALLOWANCE
from bncredit.bayesnet._model import Masks, Model, Names
from bncredit.errors import InputError, ReliabilityWarning

_TIE = 1e-10
# Up to this size, one pass that leaves the chosen nodes to last is quicker than a search.
_DIRECT = 200_000
_CELLS_IN_A_PASS = 1_000_000
# A pass with fewer cells than this for each bucket takes no less time, so more nodes are fixed.
_CHEAP = 8000
_WIDENING = 8


@dataclass(frozen=True, repr=False, eq=False)
class Explanation(Result):
    """The likeliest states of some nodes together. Of equally likely answers, it is one.

    Attributes
    ----------
    states
        Each node's state or, if the question gave it states, whether it is in one of them.
    probability
        Of all these together, given the evidence.
    bound
        No answer is likelier than this. It is above `probability` only if the search was cut short.

    Examples
    --------
    >>> from bncredit.bayesnet import BayesianNetwork, Dag
    >>> tables = {"A": [0.9, 0.1], "B": [[0.8, 0.2], [0.3, 0.7]]}
    >>> network = BayesianNetwork(Dag("AB", [("A", "B")]), {"A": [0, 1], "B": [0, 1]}, tables)
    >>> answer = network.most_probable({"B": 1})
    >>> answer.states, round(answer.probability, 2)
    ({'A': '0', 'B': '1'}, 0.72)
    """

    states: dict[str, str | bool]
    probability: float
    bound: float

    def summary(self) -> pd.DataFrame:
        """Each node's state, beside the probability of the whole."""
        table = pd.DataFrame(self.states.items(), columns=["node", "state"])
        return table.assign(joint_probability=self.probability)


def explain(
    model: Model, names: Names, evidence: Masks, over: Any, max_cells: int
) -> Explanation | None:
    """`BayesianNetwork.most_probable`, or None if the evidence is impossible."""
    asked = _asked(names, over)
    nodes = model.ancestors([*asked, *evidence])
    if all(inside is None for inside in asked.values()):
        # To sum over the one state of an observed node is to choose it.
        seen = [node for node, mask in evidence.items() if np.count_nonzero(mask) == 1]
        last = frozenset(nodes if len({*asked, *seen}) == len(nodes) else asked)
        room = max_cells if len(last) == len(nodes) else min(max_cells, _DIRECT)
        if plan := plan_elimination(model, nodes, room, last):
            choice, probability = likeliest_states(model, plan, evidence, last)
            if math.isnan(probability):
                return None
            return Explanation(_named(names, asked, choice), probability, probability)
    plan = plan_elimination(model, nodes, max_cells)
    if plan is None:
        raise InputError(
            "the likeliest states need exact inference, whose tables would be larger than "
            f"max_cells={max_cells:,}. Raise max_cells, or learn the network with fewer parents"
        )
    above = plan_elimination(model, model.ancestors(evidence), max_cells) or plan
    log_evidence = log_probability(model, above, evidence)
    if log_evidence == -np.inf:
        return None
    choice, value, bound = _search(model, plan, evidence, asked, max_cells)
    states = _named(names, asked, choice)
    answer = Explanation(states, *(math.exp(min(x - log_evidence, 0)) for x in (value, bound)))
    if bound > value:
        warn(
            ReliabilityWarning(
                f"the search for the likeliest states was cut short at max_cells={max_cells:,}. "
                f"The best found has probability {answer.probability:.3g}, and none has over "
                f"{answer.bound:.3g}. Raise max_cells to search further"
            )
        )
    return answer


def _asked(names: Names, over: Any) -> dict[int, NDArray[np.bool_] | None]:
    """The nodes to explain, each with the states in question or None for every one."""
    asked: dict[int, NDArray[np.bool_] | None]
    if isinstance(over, Mapping):
        asked = dict(names.masks(over, "over"))
        if whole := [
            names.nodes[n] for n, mask in asked.items() if mask is not None and mask.all()
        ]:
            raise InputError(f"over must leave out some state of {list_names(whole)}; got all")
    elif over is None:
        asked = {node: None for node, name in enumerate(names.nodes) if name not in names.hidden}
    else:
        several = over if pd.api.types.is_list_like(over) else [over]
        asked = {position_of(name, names.index): None for name in several}
    if not asked:
        raise InputError("over must name at least one node; got none")
    return asked


def _named(names: Names, asked: Mapping, choice: Mapping[int, int]) -> dict[str, str | bool]:
    return {
        names.nodes[node]: names.states[node][choice[node]] if inside is None else choice[node] == 1
        for node, inside in asked.items()
    }


def _search(
    model: Model,
    plan: Elimination,
    evidence: Masks,
    asked: Mapping[int, NDArray[np.bool_] | None],
    max_cells: int,
) -> tuple[dict[int, int], float, float]:
    """Each node's choice, its log probability with the evidence, and the bound on any other."""
    # Last eliminated first, so that the buckets of the open nodes are the same for all answers.
    order = [scope[0] for scope, _ in reversed(plan.buckets) if scope[0] in asked]
    options = {}  # (states, choice): the states that each choice allows
    for node, inside in asked.items():
        sides = np.eye(model.arity[node], dtype=bool) if inside is None else [~inside, inside]
        options[node] = (np.array(sides) & evidence.get(node, True)).T
    given = {node: mask[:, None] for node, mask in evidence.items()}
    at_once = max(1, min(_CELLS_IN_A_PASS, max_cells) // plan.cells)
    cheap = _CHEAP * len(plan.buckets) // plan.cells

    def bounds(answers: NDArray) -> NDArray:
        masks = {node: options[node][:, column] for node, column in zip(order, answers.T)}  # noqa: B905
        still_open = {node: asked[node] for node in order[answers.shape[1] :]}
        return log_bounds(model, plan, given | masks, still_open)

    branches = sum(option.shape[1] for option in options.values())
    widest = max(1, min(BATCH_ALLOWANCE * max_cells // plan.cells, 10 * max_cells) // branches)
    best, value, width = np.zeros(len(order), dtype=np.int16), -np.inf, min(_WIDENING, widest)
    while True:
        answers, let_go = np.zeros((1, 0), dtype=np.int16), -np.inf
        for node, following in zip(order, [*order[1:], None], strict=True):
            choices = np.flatnonzero(options[node].any(axis=0)).astype(np.int16)
            answers = np.column_stack(
                [answers.repeat(len(choices), axis=0), np.tile(choices, len(answers))]
            )
            if following is not None and len(answers) * options[following].shape[1] <= cheap:
                continue
            parts = chunks(len(answers), at_once)
            upper_bounds = np.concatenate(
                [bounds(answers[part.start : part.stop]) for part in parts]
            )
            ranked = np.argsort(-upper_bounds, kind="stable")[
                : np.count_nonzero(upper_bounds > value + _TIE)
            ]
            let_go = upper_bounds[ranked[width:]].max(initial=let_go)
            answers = answers[ranked[:width]]
            if not len(answers):
                break
        else:
            best, value = answers[0], float(upper_bounds[ranked[0]])
        if (proved := let_go <= value + _TIE) or width == widest:
            break
        width = min(width * _WIDENING, widest)
    if value == -np.inf:
        raise InputError(f"no possible answer was found within max_cells={max_cells:,}; raise it")
    return dict(zip(order, best.tolist(), strict=True)), value, value if proved else float(let_go)
