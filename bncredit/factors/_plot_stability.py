"""The plot of how communities change from sample to sample."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from bncredit._plotting import COLOURS, draw_heatmap, new_figure

if TYPE_CHECKING:
    from bncredit.factors._stability import CommunityStability

_MOST_TICKS = 22


def plot_stability(result: "CommunityStability") -> Figure:
    figure, (left, middle, right) = new_figure(16, 5.6, columns=3, width_ratios=(3, 4, 5))
    samples = result.samples
    axis, x = str(samples.index.name).capitalize(), np.arange(len(samples))
    left.plot(x, samples["variation"], "o-", color=COLOURS[0], label="From the full sample")
    first = f"From {samples.index[0]}"
    left.plot(x, samples["variation_from_first"], "s--", color=COLOURS[1], label=first)
    empty = x[samples["communities"] == 0]
    if len(empty):
        left.plot(empty, np.full(len(empty), -0.04), "x", color="black", label="No communities")
    step = -(-len(x) // _MOST_TICKS)
    left.set_xticks(x[::step], samples.index[::step], rotation=90)
    left.set_yticks(np.linspace(0, 1, 6))
    left.set(title="Drift", xlabel=axis, ylabel="Variation of information", ylim=(-0.08, 1.22))
    left.legend(frameon=False, fontsize=8, loc="upper left")

    draw_heatmap(middle, result.variation, "Variation of information", 0, 1)
    middle.set(title="Distance between partitions", xlabel=axis)
    draw_heatmap(right, _clustered(result.co_occurrence), "Share of samples together", 0, 1)
    title = "Co-occurrence" if len(empty) < len(x) else "Co-occurrence: no sample has communities"
    right.set(title=title, xlabel="Issuers, by average linkage")
    return figure


def _clustered(share: pd.DataFrame) -> pd.DataFrame:
    distances = squareform(1 - share.fillna(0).to_numpy(), checks=False)
    order = hierarchy.leaves_list(hierarchy.linkage(distances, "average"))
    return share.iloc[order, order]
