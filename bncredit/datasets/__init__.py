"""Seeded synthetic data with a known truth, and the ECB's exchange rates."""

from bncredit.datasets._communities import CommunityMarket, synthetic_communities
from bncredit.datasets._defaults import synthetic_default_counts
from bncredit.datasets._fx import ecb_rates, synthetic_rates
from bncredit.datasets._interbank import synthetic_banks
from bncredit.datasets._market import SyntheticMarket, synthetic_market
from bncredit.datasets._structural import SyntheticPDHistory, synthetic_pd_history

__all__ = [
    "CommunityMarket",
    "SyntheticMarket",
    "SyntheticPDHistory",
    "ecb_rates",
    "synthetic_banks",
    "synthetic_communities",
    "synthetic_default_counts",
    "synthetic_market",
    "synthetic_pd_history",
    "synthetic_rates",
]
