"""Loss tails, contributions to ES, and sensitivities."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from bncredit._core.checks import check_choice, check_count, counted
from bncredit._core.display import format_level
from bncredit._core.plotting import (
    COLOURS,
    GREY,
    MARKERS,
    money_axis,
    new_figure,
    plain,
    series_style,
    short,
)

_MOST_POINTS = 1500
_MOST_MODELS = 7
_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\")
_STUDY_TITLES = {
    "sovereign-rating": "Sovereign rating",
    "corporate-pd": "Corporate PDs",
    "gamma": "Gamma",
}


def plot_tails(tails: dict[str, pd.Series], levels: Sequence[float], condition: str = "") -> Figure:
    figure, ax = new_figure()
    top, bottom = min(max(10 * (1 - levels[0]), 0.1), 1), (1 - levels[-1]) / 4
    # Above its first point a tail is a vertical line, or was not kept.
    top = min(top, max(*(tail.iloc[0] for tail in tails.values()), 2 * (1 - levels[0])))
    for position, (model, tail) in enumerate(tails.items()):
        steps = np.searchsorted(-tail.to_numpy(), -np.geomspace(top, bottom, _MOST_POINTS))
        tail = tail.iloc[np.unique(steps)]
        style = {**series_style(position), "label": plain(model)}
        if position >= _MOST_MODELS:
            label = f"{len(tails) - position} more" if position == _MOST_MODELS else None
            style = {"color": GREY, "alpha": 0.3, "linewidth": 0.6, "zorder": 1, "label": label}
        heights = [top, *np.maximum(tail, bottom / 2)]
        ax.step([tail.index[0], *tail.index], heights, where="post", **style)
    for level in levels:
        ax.axhline(1 - level, color=GREY, linewidth=0.5, alpha=0.5, zorder=0)
        ax.annotate(
            f"{format_level(level)} VaR",
            (1, 1 - level),
            (3, 0),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            va="center",
            fontsize=8,
            color=GREY,
        )
    ax.set(yscale="log", ylim=(bottom, top), xlabel="Loss", ylabel="Probability of a larger loss")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: format_level(value)))
    ax.yaxis.set_minor_formatter(NullFormatter())
    money_axis(ax.xaxis)
    ax.set_title(f"Tail of the loss distribution{plain(condition)}")
    ax.legend(frameon=False, loc="best" if condition else "upper right")
    return figure


def plot_contributions(
    table: pd.DataFrame, level: float, by: str, most: int, condition: str = ""
) -> Figure:
    models = table["model"].unique()[: len(_HATCHES)]
    values = table.pivot(index=by, columns="model", values="value")[models]
    errors = table.pivot(index=by, columns="model", values="std_error")[models]
    order = values.abs().max(axis=1).sort_values(ascending=False, kind="stable").index
    shown = order[: check_count("most", most)]
    figure, ax = new_figure(8, 1.6 + len(shown) * (0.1 + 0.12 * len(models)))
    height = 0.8 / len(models)
    for position, model in enumerate(models):
        ax.barh(
            np.arange(len(shown)) + (position + 0.5) * height - 0.4,
            values.loc[shown, model],
            height,
            xerr=1.96 * errors.loc[shown, model],
            error_kw={"linewidth": 0.8},
            color=COLOURS[position],
            hatch=_HATCHES[position],
            edgecolor="white",
            linewidth=0,
            label=plain(model),
        )
    ax.set_yticks(np.arange(len(shown)), [short(name, 36) for name in shown])
    ax.set_ylim(len(shown) - 0.5, -0.5)
    ax.axvline(0, color=GREY, linewidth=0.8)
    money_axis(ax.xaxis)
    part = f": the largest {len(shown)} of {len(order):,}" if len(shown) < len(order) else ""
    ax.set_title(f"Contributions to {format_level(level)} ES by {by}{part}{plain(condition)}")
    ax.set_xlabel("Mean loss in the tail, with its 95% Monte Carlo interval")
    count = table["model"].nunique()
    title = f"The first {len(models)} of {counted(count, 'model')}" if len(models) < count else None
    figure.legend(title=title, frameon=False, loc="outside lower center", ncols=min(count, 3))
    return figure


def plot_sensitivity(table: pd.DataFrame, measure: str) -> Figure:
    table = table[table["measure"] == check_choice("measure", measure, ("var", "es"))]
    studies = table["study"].unique()
    figure, axes = new_figure(
        2.2 + 2.6 * len(studies), 4, 1, len(studies), sharey=True, squeeze=False
    )
    for ax, study in zip(axes[0], studies, strict=True):
        for position, (level, rows) in enumerate(table[table["study"] == study].groupby("level")):
            style = {**series_style(position), "marker": MARKERS[position % len(MARKERS)]}
            ax.plot(range(len(rows)), rows["impact"], label=format_level(level), **style)
        labels = [case.replace(" ", "\n") if len(rows) > 3 else case for case in rows["case"]]
        ax.set_xticks(range(len(rows)), labels, rotation=90 if len(rows) > 6 else 0)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.margins(x=0.15)
        ax.set_xlabel(_STUDY_TITLES[study])
    name = "VaR" if measure == "var" else "ES"
    axes[0, 0].set_ylabel(f"{name} with contagion less {name} without")
    money_axis(axes[0, 0].yaxis)
    figure.suptitle(f"Sensitivity of the contagion impact on {name}")
    entries = axes[0, 0].get_legend_handles_labels()
    figure.legend(*entries, title="Level", frameon=False, loc="outside right center")
    return figure
