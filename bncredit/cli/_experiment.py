"""`bncredit experiment`."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from bncredit.cli._network_options import (
    SCORES,
    SEARCHES,
    InferenceOptions,
    NetworkOptions,
)
from bncredit.cli._options import OutOption, SeedOption, ToOption, WorkerOptions, panel_option
from bncredit.cli._output import say, show, write_together
from bncredit.cli._spread_options import DrawupOptions, SpreadOptions, SpreadsArgument

if TYPE_CHECKING:
    from bncredit.study import Experiment

_grid_option = partial(panel_option, "Grid (repeat an option for each value)")
_AXES = {"score": "scores", "search": "searches", "window": "windows", "lag": "lags"}
_MOST_COLUMNS = 8


@dataclass(frozen=True)
class GridNetworkOptions(NetworkOptions):
    """`learn`'s options, with several scores and searches."""

    score: Annotated[list[str] | None, _grid_option(SCORES, "NAME", "bic")] = None  # type: ignore[assignment]
    search: Annotated[list[str] | None, _grid_option(SEARCHES, "NAME", "hill-climb")] = None  # type: ignore[assignment]


@dataclass(frozen=True)
class GridDrawupOptions(DrawupOptions):
    """`drawups`' options, with several windows and lags."""

    window: Annotated[
        list[int] | None, _grid_option("Earlier days in the standard deviation.", "DAYS", "10")
    ] = None  # type: ignore[assignment]
    lag: Annotated[
        list[int] | None, _grid_option("Days in which another issuer may follow.", "DAYS", "3")
    ] = None  # type: ignore[assignment]


def experiment(
    spreads: SpreadsArgument,
    options: GridNetworkOptions,
    drawups: GridDrawupOptions,
    reading: SpreadOptions,
    inference: InferenceOptions,
    workers: WorkerOptions,
    rolling: Annotated[
        int | None, _grid_option("Repeat the grid on periods of this length.", "DAYS", "all days")
    ] = None,
    step: Annotated[
        int | None, _grid_option("Between the periods' starts.", "DAYS", "half a period")
    ] = None,
    source: Annotated[
        list[str] | None,
        _grid_option("Show gammas given this issuer's default.", "NAME", "the mean over all"),
    ] = None,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """See how arcs and gammas move with score, search, window, lag and period.

    Without a grid option, it runs bic and bds by windows of 10, 15 and 20 days.
    """
    from bncredit import study

    keywords = options.keywords() | drawups.keywords() | inference.keywords()
    keywords |= {plural: keywords.pop(name) or None for name, plural in _AXES.items()}
    with reading.applied():
        result = study.experiment(
            reading.read(spreads),
            rolling=rolling,
            step=step,
            sources=source or None,
            seed=seed,
            **keywords,
        )
    written = write_together({to: result.table}, out, _files(result) if out else None)
    _show(result)
    for line in written:
        say(line)


def _files(result: "Experiment") -> dict[str, Any]:
    files = {
        "experiment.csv": result.table,
        "cells.csv": result.cells,
        "gammas.csv": result.gammas,
        "cells.png": result.plot(),
        "edges.png": result.plot_edges(),
        "gammas.png": result.plot_gammas(),
    }
    return files | ({"difference.png": result.plot_difference()} if len(result.dags) > 1 else {})


def _show(result: "Experiment") -> None:
    gammas, summary = result.gammas, result.summary()
    if len(result.dags) > _MOST_COLUMNS:
        values = gammas.drop(columns="range")
        gammas = values.agg(["min", "mean", "max"], axis="columns").assign(range=gammas["range"])
    show(gammas.map("{:.3f}".format, "ignore"), f"Gamma, {result._given()}")
    layouts = {name: "{:.1f}" for name in summary if name.endswith("percent")}
    layouts |= {name: "{:.3f}" for name in summary.select_dtypes(float) if name not in layouts}
    texts = {name: summary[name].map(layout.format, "ignore") for name, layout in layouts.items()}
    show(summary.assign(**texts), "Cells", 200)
    say(f"gamma, countryrank: means over the issuers, {result._given()}.")
    if "shd" in summary:
        say("shd: pairs joined or directed differently from the reference cell.")
        say("gamma_change: the mean absolute difference from it.")
    if "epsilon_percent" in summary:
        say("percent: such differences, relative. epsilon is the size that a rise must exceed.")
