"""Contagion through a network of interbank exposures."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.interbank._analysis import InterbankResult, analyse_interbank
    from bncredit.interbank._cascades import Cascade, debt_rank, furfine_cascade
    from bncredit.interbank._pd_model import PDModel, two_bank_chain
    from bncredit.interbank._sweep import InterbankSweep, sweep_interbank
    from bncredit.interbank._system import BankingSystem, read_banking_system
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "BankingSystem",
    "Cascade",
    "InterbankResult",
    "InterbankSweep",
    "PDModel",
    "analyse_interbank",
    "debt_rank",
    "furfine_cascade",
    "read_banking_system",
    "sweep_interbank",
    "two_bank_chain",
]
