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
from bncredit._core.plotting import (
    COLOURS,
    GREY,
    draw_heatmap,
    money_axis,
    new_figure,
    plain,
    series_style,
)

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


def plot_sweep(risk: pd.DataFrame) -> Figure:
    """`risk` has one level of each measure."""
    levels = risk.groupby("measure")["level"].max().map(format_level)
    titles = {
        "mean": "Mean loss",
        "es": f"{levels['es']} ES",
        "collapse": f"Probability that over {levels['collapse']} of assets default",
    }
    standard = risk[(risk["model"] == "standard") & (risk["capital"] == risk["capital"].min())]
    lines = [
        (rows, {"label": f"capital x {factor:g}", **series_style(at)})
        for at, (factor, rows) in enumerate(risk.query("model == 'contagion'").groupby("capital"))
    ]
    lines.append((standard, {"label": "no contagion", "color": GREY, "linestyle": ":"}))
    figure, axes = new_figure(12, 4.2, 1, 3)
    for ax, (measure, title) in zip(axes, titles.items(), strict=True):
        for rows, style in lines:
            own = rows[rows["measure"] == measure]
            ax.errorbar(own["correlation"], own["value"], 2 * own["std_error"], marker=".", **style)
        ax.set(xlabel="Asset correlation", ylabel=title, ylim=(0, None))
        money_axis(ax.yaxis)
    axes[2].yaxis.set_major_formatter(PercentFormatter(1))
    figure.suptitle("Losses over correlation and capital (± 2 standard errors)")
    figure.legend(*axes[0].get_legend_handles_labels(), frameon=False, loc="outside right center")
    return figure


def plot_regimes(
    regimes: pd.DataFrame, correlations: tuple[float, float], edge: tuple[float, float, float]
) -> Figure:
    figure, ax = new_figure()
    for at, (name, rho) in enumerate(zip(("at_lowest", "at_highest"), correlations, strict=True)):
        ax.plot(regimes[name], marker=".", label=f"correlation {rho:g}", **series_style(at))
    if not np.isnan(edge[0]):
        label = f"strong contagion below {edge[0]:.3g} (95% interval)"
        ax.axvspan(edge[1], edge[2], color=GREY, alpha=0.3, label=label)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda factor, _: f"{factor:.3g}"))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="Capital, as a multiple of today's", ylabel="Probability of a collapse")
    ax.set(title="Where less correlation means more risk", ylim=(0, None))
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure


def plot_updates(updates: pd.DataFrame) -> Figure:
    order = updates.groupby("bank", sort=False)["volatility"].first().sort_values(kind="stable")
    figure, ax = new_figure(7, 5)
    for at, bank in enumerate(order.index[sorted({0, len(order) // 2, len(order) - 1})]):
        rows, colour = updates[updates["bank"] == bank], COLOURS[at]
        label = plain(f"Merton: {bank}, asset volatility {order[bank]:.2%}")
        ax.plot(rows["impact"], rows["merton"], "osD"[at], color=colour, markersize=3, label=label)
        ax.plot(rows["impact"], rows["linear"], color=colour, label=plain(f"Linear: {bank}"))
    ax.set(title="How lost capital raises a PD", xlabel="Impact (capital lost)", ylabel="Yearly PD")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False, fontsize=9, loc="upper left")
    return figure


def plot_default_correlations(matrix: pd.DataFrame) -> Figure:
    side = float(np.clip(2 + 0.13 * len(matrix), 5, 8))
    figure, ax = new_figure(side + 1.5, side)
    pairs = matrix.mask(np.eye(len(matrix), dtype=bool))
    draw_heatmap(ax, pairs, "Default correlation", min(0, pairs.min(axis=None)))
    ax.set(title="Implied correlation of first-year defaults", xlabel="Bank", ylabel="Bank")
    return figure


def plot_rank_against_size(table: pd.DataFrame) -> Figure:
    figure, ax = new_figure(7, 4.8)
    rows = table.sort_values("assets_x_pd")
    size = rows["assets_x_pd"]
    ax.plot(size, rows["fitted"], color=GREY, linestyle="--", label="least-squares line")
    label = "PDRank (± 2 standard errors)"
    ax.errorbar(
        size, rows["pd_rank"], 2 * rows["std_error"], fmt="o", color=COLOURS[0], label=label
    )
    for bank in rows["residual"].abs().nlargest(4).index:
        place = rows.loc[bank, ["assets_x_pd", "pd_rank"]]
        ax.annotate(plain(bank), place, (5, 4), textcoords="offset points", fontsize=9)
    ax.set(title="What size and PD leave unexplained", xlabel="Assets x PD", ylabel="PDRank")
    for axis in (ax.xaxis, ax.yaxis):
        money_axis(axis)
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
