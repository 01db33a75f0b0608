"""Counterparty exposure of currency trades, under GBM or a regime-switching exchange rate."""

from bncredit.counterparty._analysis import ExposureAnalysis, analyse_exposure
from bncredit.counterparty._backtest import Backtest, backtest_rate_model
from bncredit.counterparty._exposure import ExposureResult, simulate_exposure
from bncredit.counterparty._fit import fit_rate_model
from bncredit.counterparty._model import RateModel
from bncredit.counterparty._options import garman_kohlhagen
from bncredit.counterparty._rates import read_rates

__all__ = [
    "Backtest",
    "ExposureAnalysis",
    "ExposureResult",
    "RateModel",
    "analyse_exposure",
    "backtest_rate_model",
    "fit_rate_model",
    "garman_kohlhagen",
    "read_rates",
    "simulate_exposure",
]
