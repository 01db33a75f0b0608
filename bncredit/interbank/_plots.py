"""Plots of an interbank network, its losses and its rankings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter
from numpy.typing import NDArray

from bncredit._core.checks import counted
from bncredit._core.display import format_level
from bncredit._core.plotting import COLOURS, GREY, draw_heatmap, money_axis, new_figure, plain

MOST_BARS = 50
# The tail is drawn down to where this many scenarios lie beyond it.
_LEAST_BEYOND = 5


def plot_networks(networks: Mapping[str, pd.DataFrame], banks: pd.DataFrame) -> Figure:
    """Exposures as shares of the lender's capital, with the largest banks first."""
    order = banks["assets"].sort_values(ascending=False, kind="stable").index
    shares = {
        title: 100 * matrix.div(banks["capital"], axis=0).loc[order, order]
        for title, matrix in networks.items()
    }
    top = max(table.max(axis=None) for table in shares.values()) or 1.0
    side = float(np.clip(2 + 0.13 * len(banks), 4.5, 8))
    figure, grid = new_figure((side + 1) * len(shares), side, 1, len(shares), squeeze=False)
    for ax, (title, table) in zip(grid[0], shares.items(), strict=True):
        draw_heatmap(ax, table.where(table > 0), "Exposure (% of the lender's capital)", 0, top)
        ax.set(title=title, xlabel="Borrower", ylabel="Lender")
    return figure


def plot_tails(losses: pd.DataFrame) -> Figure:
    """The chance of exceeding each loss. The sparse networks are drawn thin, as one family."""
    figure, ax = new_figure()
    styles: dict[str, dict[str, Any]] = {
        "standard": {"color": "black", "linestyle": ":", "label": "no contagion"},
        "contagion": {"color": COLOURS[0], "linewidth": 2, "label": "contagion", "zorder": 3},
        "maximum-entropy": {"color": COLOURS[1], "linestyle": "--", "label": "maximum entropy"},
    }
    family = {"color": GREY, "linewidth": 0.5, "alpha": 0.6, "label": "each sparse network"}
    for name, values in losses.items():
        ax.plot(*_tail(values.to_numpy()), **styles.get(str(name), family))
        if name not in styles:
            family.pop("label", None)
    ax.set(title="Loss of the banking system", xlabel="Discounted loss", yscale="log")
    ax.set(ylabel="Probability of a larger loss", xlim=(0, None))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda chance, _: format_level(chance)))
    money_axis(ax.xaxis)
    ax.legend(frameon=False)
    return figure


def plot_ranking(ranking: pd.DataFrame) -> Figure:
    """PDRank beside the two cascades, in the order of the ranking."""
    titles = {
        "pd_rank": "PDRank (± 2 standard errors)",
        "furfine_loss": "Others' loss, Furfine",
        "debt_rank": "Others' capital lost, DebtRank",
    }
    columns = [name for name in titles if name in ranking]
    shown = ranking.head(MOST_BARS)
    height = 1.4 + 0.2 * len(shown)
    figure, axes = new_figure(3.4 * len(columns) + 1, height, 1, len(columns), sharey=True)
    for ax, name in zip(axes, columns, strict=True):
        errors = 2 * shown["std_error"] if name == "pd_rank" else None
        ax.barh(np.arange(len(shown)), shown[name], xerr=errors, color=COLOURS[0])
        ax.set(xlabel=titles[name], xlim=(0, None) if shown[name].any() else (0, 1))
        money_axis(ax.xaxis)
        ax.locator_params(axis="x", nbins=3)
    _name_bars(axes[0], shown.index)
    figure.suptitle(f"What each bank's default costs{_part(shown, ranking)}")
    return figure


def plot_impact(impacts: pd.DataFrame, beta: float) -> Figure:
    figure, ax = new_figure(6.5, 4.2)
    x = np.append(0, impacts["percent"])
    ax.plot(x, beta * x, color=GREY, linestyle="--", label="PDBeta x rise")
    ax.errorbar(
        impacts["percent"],
        impacts["pd_impact"],
        2 * impacts["std_error"],
        fmt="o",
        color=COLOURS[0],
        label="PDImpact (± 2 standard errors)",
    )
    ax.set(title="Sensitivity to all PDs", xlabel="Rise in every PD (%)", ylabel="Extra mean loss")
    money_axis(ax.yaxis)
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    return figure


def plot_cascade(banks: pd.DataFrame, name: str) -> Figure:
    shown = banks.nlargest(MOST_BARS, "distress")
    figure, ax = new_figure(7, 1.8 + 0.2 * len(shown))
    places = np.arange(len(shown))
    ax.barh(places, shown["distress"], color=COLOURS[5], label="added by the network")
    ax.barh(places, shown["shock"], color="black", label="shock")
    _name_bars(ax, shown.index)
    ax.set(title=f"{name} cascade{_part(shown, banks)}", xlabel="Capital lost")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _tail(losses: NDArray) -> tuple[NDArray, NDArray]:
    ordered, count = np.sort(losses), len(losses)
    top = max(int(np.count_nonzero(ordered)), 1)
    beyond = np.unique(np.geomspace(min(_LEAST_BEYOND, top), top, 400).round().astype(int))
    return ordered[count - beyond], beyond / count


def _name_bars(ax: Axes, names: pd.Index) -> None:
    ax.set_yticks(np.arange(len(names)), [plain(name) for name in names])
    ax.set(ylabel="Bank", ylim=(len(names) - 0.4, -0.6))


def _part(shown: pd.DataFrame, whole: pd.DataFrame) -> str:
    return (
        f": the first {len(shown)} of {counted(len(whole), 'bank')}"
        if len(shown) < len(whole)
        else ""
    )
