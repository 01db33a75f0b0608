"""A block of scenarios as each model sees it, given that named issuers default."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.kernels import kernel
from bncredit.losses._draws import Defaults, Draw
from bncredit.losses._events import Event
from bncredit.losses._measures import Distribution
from bncredit.losses._merton import MertonModel

_LEAST_LOG = -200.0  # of a weight, whose square must not vanish


@dataclass(frozen=True)
class Given:
    """Each model's event. Weights are divided by a pilot's estimate of its probability."""

    names: list[str]
    events: dict[str, Event]
    log_scales: dict[Event, float]

    def draws(self, model: MertonModel, draw: Draw) -> dict[str, Draw]:
        """The block as each model sees it. Models with the same event share theirs."""
        by_event = {event: self._draw(model, draw, event) for event in self.log_scales}
        return {name: by_event[event] for name, event in self.events.items()}

    def probabilities(self, samples: Mapping[str, Distribution], scenarios: int) -> pd.DataFrame:
        """The mean weight is the probability of the event."""
        rows = []
        for name, sample in samples.items():
            scale, mean = math.exp(self.log_scales[self.events[name]]), sample.total / scenarios
            error = math.sqrt(max(sample.squares.sum() / scenarios - mean**2, 0) / scenarios)
            rows.append((name, "; ".join(self.names), min(scale * mean, 1.0), scale * error))
        return scenario_table(rows)

    def _draw(self, model: MertonModel, draw: Draw, event: Event) -> Draw:
        logs, states = event.sample(draw.common, draw.keys[3])
        issuers, places = np.array(event.issuers), np.full(len(model.names), -1)
        places[issuers] = np.arange(len(issuers))
        defaults = Defaults(*_overwrite(*draw.defaults, places, issuers, states))
        logs += np.log(draw.weights) - self.log_scales[event]
        return replace(draw, weights=np.exp(np.maximum(logs, _LEAST_LOG)), defaults=defaults)


def scenario_table(rows: Iterable[tuple] = ()) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=["model", "defaults", "probability", "std_error"])


@kernel()
def _overwrite(
    rows: NDArray, issuers: NDArray, places: NDArray, pinned: NDArray, states: NDArray
) -> tuple[NDArray, NDArray]:
    """The defaults with those of the `pinned` issuers, whose `places` are not -1, from `states`."""
    size = len(rows) + states.size + 1
    new_rows, new, used, at = np.empty(size, np.uint32), np.empty(size, np.uint32), 0, 0
    for row in range(len(states)):
        for place in range(len(pinned)):
            new_rows[used], new[used] = row, pinned[place]
            used += states[row, place]
        while at < len(rows) and rows[at] == row:
            new_rows[used], new[used] = row, issuers[at]
            used += places[issuers[at]] < 0
            at += 1
    return new_rows[:used], new[:used]
