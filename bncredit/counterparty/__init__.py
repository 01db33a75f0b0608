"""Counterparty exposure of currency trades, under GBM or a regime-switching exchange rate."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.counterparty._analysis import ExposureAnalysis, analyse_exposure
    from bncredit.counterparty._backtest import Backtest, backtest_rate_model
    from bncredit.counterparty._exposure import ExposureResult, simulate_exposure
    from bncredit.counterparty._fit import fit_rate_model, read_rates
    from bncredit.counterparty._rate_model import RateModel
    from bncredit.counterparty._trades import garman_kohlhagen
else:
    __getattr__, __dir__ = on_first_use(__name__)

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
