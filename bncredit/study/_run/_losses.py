"""The loss models of a run, and how far their gammas' uncertainty moves them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bncredit._warn import collect_warnings, warn
from bncredit.errors import DataWarning
from bncredit.factors import FactorModel
from bncredit.losses import LossResult, Portfolio, TwoThreshold, simulate
from bncredit.study._book import linked_gammas
from bncredit.study._run._gammas import Estimate
from bncredit.study._uncertainty import risk_range

EXCESS = "-excess"


@dataclass(frozen=True)
class LossModels:
    book: Portfolio
    links: pd.Series
    factor_model: FactorModel
    estimates: dict[str, Estimate]
    excess: bool
    root: int
    options: dict[str, Any]

    def simulate(self) -> LossResult:
        """The standard model, each estimator's, and the portfolio's own gammas if it has any."""
        mechanisms = {name: TwoThreshold(gamma) for name, _, _, gamma in self._estimated()}
        own = self.book.issuers.get("gamma")
        if own is not None and own.notna().any():
            mechanisms["contagion"] = TwoThreshold()
        with collect_warnings(forward=False) as found:
            result = simulate(
                self.book, self.factor_model, mechanisms, seed=self.root, **self.options
            )
        for warning in found:
            # `match_portfolio` has named the issuers that have no estimate, and said why.
            lacking = isinstance(warning, DataWarning) and str(warning).startswith("no gamma for")
            if not lacking or "contagion" in mechanisms:
                warn(warning)
        return result

    def with_ranges(self, risk: pd.DataFrame) -> pd.DataFrame:
        """`risk` with `range_lower` and `range_upper`, which are NaN where there are no refits."""
        keys = ["model", "measure", "level"]
        # A resampled gamma may well need a cap that the estimate does not.
        options, ranges = self.options | {"strict": False}, []
        for name, one, is_excess, gamma in self._estimated():
            if one.intervals is None:
                continue
            with collect_warnings(forward=False):
                table = risk_range(
                    one.intervals,
                    self.book,
                    self.factor_model,
                    gamma=gamma,
                    excess=one.placebo if is_excess else None,
                    seed=self.root,
                    **options,
                ).table
            down, up = table["lower"] - table["value"], table["upper"] - table["value"]
            ranges.append(table[keys].assign(model=name, down=down, up=up))
        if not ranges:
            return risk.assign(range_lower=np.nan, range_upper=np.nan)
        # As distances from the value, since importance sampling gives the refits other scenarios.
        moves = risk[keys].merge(pd.concat(ranges), "left", keys)
        return risk.assign(
            range_lower=risk["value"] + moves["down"], range_upper=risk["value"] + moves["up"]
        )

    def _estimated(self) -> list[tuple[str, Estimate, bool, pd.Series]]:
        """For each model: its name, its estimate, whether it takes the excess, and its gammas."""
        models = []
        for is_excess in (False, True) if self.excess else (False,):
            for name, one in self.estimates.items():
                table = one.table.assign(gamma=one.table["excess"]) if is_excess else one.table
                gamma = linked_gammas(self.book, self.links, table)
                models.append((name + EXCESS * is_excess, one, is_excess, gamma))
        return models
