"""Plots of one factor model and of several compared."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from bncredit._plotting import COLOURS, DIVERGING, GREY, draw_heatmap, new_figure, series_style

if TYPE_CHECKING:
    from bncredit.factors._comparison import FactorComparison
    from bncredit.factors._model import FactorModel


def plot_model(model: "FactorModel") -> Figure:
    height = float(np.clip(2.5 + 0.13 * len(model.loadings), 4.5, 9))
    figure, (left, right) = new_figure(2 * height + 1, height, columns=2, width_ratios=(2, 3))
    scaled = model.loadings * np.sqrt(np.diag(model.covariance))
    reach = max(1.0, float(scaled.abs().max(axis=None)))
    draw_heatmap(left, scaled, "Loading per standard deviation", -reach, reach, DIVERGING)
    left.set(title="Factor loadings", xlabel="Factor", ylabel="Issuer")
    draw_heatmap(right, model.correlation(), "Correlation", -1, 1, DIVERGING)
    right.set(title="Implied asset correlations", xlabel="Issuer")
    return figure


def plot_comparison(comparison: "FactorComparison") -> Figure:
    figure, (left, right) = new_figure(11, 4.4, columns=2)
    models = list(comparison.fit.index)
    shares = [comparison.r_squared[model].dropna() for model in models]
    rows = np.arange(len(models))
    left.boxplot(shares, positions=rows, whis=(0, 100), medianprops={"color": GREY})
    for column, marker, colour, label in (
        ("r_squared_mean", "o", COLOURS[0], "Mean"),
        ("r_squared_others", "X", COLOURS[1], "Mean, issuer left out of its factors"),
    ):
        left.plot(rows, comparison.fit[column], marker, color=colour, label=label)
    left.set_xticks(rows, models, rotation=25, ha="right")
    left.set(title="Variance explained, by issuer", ylabel="R-squared", ylim=(0, 1.1))
    left.legend(frameon=False, fontsize=8, ncols=2, loc="upper center")

    errors = comparison.errors
    if len(errors):
        reach = max(float(np.quantile(errors.abs(), 0.999)), 0.01)
        edges = np.linspace(-reach, reach, int(np.clip(len(errors) ** 0.5, 10, 60)))
        for position, model in enumerate(models):
            share = np.histogram(errors[model], edges)[0] / len(errors)
            middles = (edges[1:] + edges[:-1]) / 2
            # The dashes repeat after five lines, so the width tells the sixth from the first.
            style = series_style(position) | {"linewidth": 1.2 + 0.25 * position}
            right.plot(middles, 100 * share, label=model, **style)
        right.legend(frameon=False, fontsize=8)
    right.axvline(0, color=GREY, linewidth=0.7)
    right.set(
        title="Errors against empirical correlations",
        xlabel="Implied less empirical correlation",
        ylabel="Pairs of issuers (%)",
    )
    return figure
