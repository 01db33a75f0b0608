"""Seeded synthetic data with a known truth, and the ECB's exchange rates."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.datasets._book import SyntheticBook, synthetic_book
    from bncredit.datasets._communities import CommunityMarket, synthetic_communities
    from bncredit.datasets._defaults import (
        SyntheticPDHistory,
        synthetic_default_counts,
        synthetic_firm_histories,
        synthetic_pd_history,
    )
    from bncredit.datasets._fx import ecb_rates, synthetic_rates
    from bncredit.datasets._interbank import synthetic_banks
    from bncredit.datasets._market import SyntheticMarket, synthetic_market
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "CommunityMarket",
    "SyntheticBook",
    "SyntheticMarket",
    "SyntheticPDHistory",
    "ecb_rates",
    "synthetic_banks",
    "synthetic_book",
    "synthetic_communities",
    "synthetic_default_counts",
    "synthetic_firm_histories",
    "synthetic_market",
    "synthetic_pd_history",
    "synthetic_rates",
]
