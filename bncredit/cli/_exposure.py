"""`bncredit exposure`."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bncredit._core.checks import counted
from bncredit.cli._options import OutOption, SeedOption, TableOptions, WorkerOptions, count_option
from bncredit.cli._output import say, show, write_together

if TYPE_CHECKING:
    from bncredit.counterparty import ExposureAnalysis


def _in(panel: str, text: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, rich_help_panel=panel, **more)


@dataclass(frozen=True)
class RateOptions:
    currency: Annotated[str | None, _in("Rates", "The column, if there are several.")] = None
    invert: Annotated[
        bool, _in("Rates", "Quotes are foreign units for one domestic unit.", "--invert")
    ] = False
    start: Annotated[str | None, _in("Rates", "First date to use.", metavar="DATE")] = None
    end: Annotated[str | None, _in("Rates", "Last date to use: today.", metavar="DATE")] = None


@dataclass(frozen=True)
class FitOptions:
    states: Annotated[
        list[int] | None,
        _in(
            "Model",
            "1 is GBM; more is a hidden Markov model. Repeat it to choose by --criterion.",
            show_default="1",
        ),
    ] = None
    criterion: Annotated[str, _in("Model", "aic or bic.")] = "bic"
    window: Annotated[str, _in("Model", "History for each calibration.")] = "3y"
    starts: Annotated[int, _in("Model", "Random starts of each hidden Markov fit.")] = 5
    stressed: Annotated[
        bool, _in("Model", "Also calibrate to the most volatile window.", "--stressed")
    ] = False
    rolling_criteria: Annotated[
        bool,
        _in("Model", "AIC and BIC on windows that move by --recalibrate.", "--rolling-criteria"),
    ] = False


@dataclass(frozen=True)
class BacktestOptions:
    backtest: Annotated[bool, _in("Backtest", "Run the rolling backtest.", "--backtest")] = False
    horizons: Annotated[
        list[str] | None,
        _in("Backtest", "Repeatable.", "--horizon", show_default="1w, 2w, 1m, 3m"),
    ] = None
    recalibrate: Annotated[str, _in("Backtest", "Time between calibrations.")] = "3m"
    initial_state: Annotated[str, _in("Backtest", "filtered or most-probable.")] = "filtered"
    replicates: Annotated[int, _in("Backtest", "Simulated histories behind the bands.")] = 20_000


@dataclass(frozen=True)
class ValuationOptions:
    volatility: Annotated[float, _in("Valuation", "For options without their own.")] = 0.15
    domestic_rate: Annotated[float, _in("Valuation", "Yearly, continuously compounded.")] = 0.0
    foreign_rate: Annotated[float, _in("Valuation", "Yearly, continuously compounded.")] = 0.0
    alpha: Annotated[float, _in("Valuation", "EAD is alpha times effective EPE.")] = 1.4
    level: Annotated[float, _in("Valuation", "Of the potential future exposure.")] = 0.95
    scenarios: Annotated[
        int, count_option("Monte Carlo scenarios.", rich_help_panel="Valuation")
    ] = 100_000
    by_strike: Annotated[
        bool, _in("Valuation", "The exposure of one-year options against strike.", "--by-strike")
    ] = False
    strikes: Annotated[
        list[float] | None,
        _in(
            "Valuation",
            "For --by-strike. Repeatable.",
            "--strike",
            show_default="11 around the spot",
        ),
    ] = None


def exposure(
    rates: Annotated[Path, Argument(help="Daily exchange rates: dates, and a column a currency.")],
    quotes: RateOptions,
    fit: FitOptions,
    test: BacktestOptions,
    valuation: ValuationOptions,
    reading: TableOptions,
    workers: WorkerOptions,
    trades: Annotated[
        Path | None, Option(help="Columns issuer, type, notional, strike, maturity; any threshold.")
    ] = None,
    cone: Annotated[str, Option(help="How far ahead the percentile cone reaches.")] = "1y",
    paths: Annotated[int, Option(help="Scenario paths of the rate to write to --out.")] = 100,
    seed: SeedOption = 0,
    to: Annotated[
        Path | None, Option(help="Write each counterparty's EAD to this file, as portfolio rows.")
    ] = None,
    out: OutOption = None,
) -> None:
    """Fit and backtest a model of an exchange rate, and give the exposure of trades on it."""
    from bncredit._core.checks import check_count
    from bncredit.counterparty import analyse_exposure, read_rates
    from bncredit.errors import InputError

    if to and not trades:
        raise InputError("--to writes exposures, so it needs --trades; --out writes the rest")
    given = asdict(fit) | asdict(test) | asdict(valuation)
    options = {name: value for name, value in given.items() if value is not None}
    check_count("paths", paths)
    with reading.applied():
        history = read_rates(rates, **asdict(quotes))
        result = analyse_exposure(history, trades, seed=seed, **options)
    model = result.models[0]
    percentiles = model.cone(cone)
    files = result._files(cone, paths, seed) if out else None
    written = write_together({to: result.exposure.portfolio} if result.exposure else {}, out, files)

    if model.criteria is not None and len(model.criteria) > 1:
        show(model.criteria, f"Number of states, by lowest {fit.criterion.upper()}")
    for each in result.models:
        if each.rates is not None:
            first, last = each.rates.index[[0, -1]]
            show(each.summary(), f"{each.name} fitted from {first:%Y-%m-%d} to {last:%Y-%m-%d}")
    _show_windows(result)
    show(
        percentiles.iloc[[0, -1]].map("{:#.5g}".format),
        f"Percentiles of the rate under {model.name}",
    )
    if result.backtest:
        title = "Backtest: the probability that a correct model shows a smaller distance"
        show(result.backtest.summary(), title)
    if result.by_strike is not None:
        table = result.by_strike.pivot(index=["strike", "type"], columns="model", values="ead")
        table = table[result.by_strike["model"].unique()].rename_axis(columns=None)
        show(
            table.map("{:.3g}".format).rename(index="{:.5g}".format, level=0).reset_index(),
            "EAD of a bought one-year option on one foreign unit",
        )
    if result.exposure:
        show(result.exposure.summary(), f"Exposure over {counted(valuation.scenarios, 'scenario')}")
    for line in written:
        say(line)


def _show_windows(result: "ExposureAnalysis") -> None:
    if len(result.models[0].states) > 1:
        states = result.models[0].likeliest_path()["state"]
        stays = (states.diff() != 0).groupby(states).agg(days="size", stays="sum")
        show(stays, f"The likeliest path of states, which ends in state {states.iloc[-1]}")
    if result.stressed and result.windows is not None:
        start, end, _ = result.windows.loc[result.windows["volatility"].idxmax()]
        title = f"{result.stressed.name}-stressed fitted from {start:%Y-%m-%d} to {end:%Y-%m-%d}"
        show(result.stressed.summary(), title)
    if (table := result.rolling_criteria) is not None:
        criteria = table[["aic", "bic"]]
        best = criteria == criteria.groupby(table["end"]).transform("min")
        windows = counted(table["end"].nunique(), "rolling window")
        show(best.groupby(table["states"]).sum(), f"Times chosen in {windows}")
