"""What bncredit's other packages may use beyond the public names. Any release may change it."""

from typing import TYPE_CHECKING

from bncredit._core.lazy import on_first_use

if TYPE_CHECKING:
    from bncredit.losses._adjustments import GammaAdjustedWarning, NoGammaWarning
    from bncredit.losses._cascade import read_links
    from bncredit.losses._engine import STANDARD
    from bncredit.losses._expiry import as_of_day, expiring_risk, warn_of_expiring_longs, years_left
    from bncredit.losses._measures import Distribution, check_levels
    from bncredit.losses._mechanisms import CascadeRule
    from bncredit.losses._merton import basel_correlation, merton_model
    from bncredit.losses._paired import DefaultModel, Exposures, paired_risk
    from bncredit.losses._portfolio import (
        PD_FLOOR,
        PdAgainstRatingWarning,
        PortfolioLike,
        book_column,
        is_government,
        letter_grade,
        named_issuers,
        notch,
        portfolio_of,
        read_positions,
        rename_rows,
    )
    from bncredit.losses._severity import Positions
    from bncredit.losses._shock import shock_targets
    from bncredit.losses._simulate import check_scenarios
    from bncredit.losses._unused import time_left_column
    from bncredit.losses._valuation import rated_book
    from bncredit.losses._variants import Variants, mean_losses_given, simulate_variants
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "CascadeRule",
    "DefaultModel",
    "Distribution",
    "Exposures",
    "GammaAdjustedWarning",
    "NoGammaWarning",
    "PD_FLOOR",
    "PdAgainstRatingWarning",
    "PortfolioLike",
    "Positions",
    "STANDARD",
    "Variants",
    "as_of_day",
    "basel_correlation",
    "book_column",
    "check_levels",
    "check_scenarios",
    "expiring_risk",
    "is_government",
    "letter_grade",
    "mean_losses_given",
    "merton_model",
    "named_issuers",
    "notch",
    "paired_risk",
    "portfolio_of",
    "rated_book",
    "read_links",
    "read_positions",
    "rename_rows",
    "shock_targets",
    "simulate_variants",
    "time_left_column",
    "warn_of_expiring_longs",
    "years_left",
]
