"""Contagion through a network of interbank exposures."""

from bncredit.interbank._analysis import InterbankResult, analyse_interbank
from bncredit.interbank._cascades import Cascade, debt_rank, furfine_cascade
from bncredit.interbank._model import PDModel
from bncredit.interbank._system import BankingSystem, read_banking_system
from bncredit.interbank._two_banks import two_bank_chain

__all__ = [
    "BankingSystem",
    "Cascade",
    "InterbankResult",
    "PDModel",
    "analyse_interbank",
    "debt_rank",
    "furfine_cascade",
    "read_banking_system",
    "two_bank_chain",
]
