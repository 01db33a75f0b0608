"""The plot of loss quantiles by book and factor model."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from bncredit._display import format_level
from bncredit._plotting import COLOURS, money_axis, new_figure, plain

if TYPE_CHECKING:
    from bncredit.study._drc import DefaultRiskCharge

_HATCHES = ("", "//", "..", "\\\\", "xx", "--")


def plot_quantiles(result: "DefaultRiskCharge") -> Figure:
    columns = min(len(result.books), 2)
    rows = -(-len(result.books) // columns)
    figure, axes = new_figure(2 + 4.8 * columns, 3.8 * rows, rows, columns, squeeze=False)
    quantiles = result.risk[result.risk["measure"] == "var"]
    width = 0.8 / len(result.comparison.models)
    for ax, (book, table) in zip(axes.flat, quantiles.groupby("book", sort=False), strict=False):
        for position, (model, own) in enumerate(table.groupby("model", sort=False)):
            ax.bar(
                np.arange(len(own)) - 0.4 + (position + 0.5) * width,
                own["value"],
                width,
                yerr=np.maximum([own["value"] - own["lower"], own["upper"] - own["value"]], 0),
                color=COLOURS[position],
                hatch=_HATCHES[position],
                edgecolor="white",
                error_kw={"linewidth": 1, "capsize": 2},
                label=model,
            )
        levels = table["level"].unique()
        ax.set_xticks(np.arange(len(levels)), [format_level(level) for level in levels])
        ax.set(title=plain(book), xlabel="Level", ylabel="VaR, with its 95% interval")
        money_axis(ax.yaxis)
    for ax in axes.flat[len(result.books) :]:
        ax.remove()
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right upper", frameon=False, title="Factor model")
    return figure
