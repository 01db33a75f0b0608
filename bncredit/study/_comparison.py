"""What `compare` returns."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bncredit._core.checks import check_choice, resolve_names
from bncredit._core.display import format_level
from bncredit._core.limits import check_product
from bncredit.contagion.internal import BASE, Record, by_size, constant_name
from bncredit.errors import InputError
from bncredit.tables import write_folder
from bncredit.tables.internal import Saved, in_formats, with_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names = str | Iterable[str]
SCORE_COLUMNS = (
    *("estimator", "sources", "brier", "log_loss", "predictions", "difference", "lower", "upper"),
    *("auc", "reliability", "resolution", "uncertainty", "mcs_p_value", "in_mcs"),
    "skill_over_constant",
)


class SavedScores(Saved):
    """A result of the command `compare`."""

    _kind = "compare"

    def save(
        self, folder: str | os.PathLike[str], *, formats: Names = (), columns: Names | None = None
    ) -> None:
        """Write CSV tables and PNG plots, and copies in any `formats`: tex, md, pdf or svg.

        The copies of the scores hold only `columns`, if those are given.
        """
        write_folder(folder, in_all_formats(self._files(), formats, columns), result=self._kind)


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(SavedScores):
    """Estimators side by side. A `sources` column holds the number of sources.

    The rows of the `constant` forecast come last. It has scores, and no gammas.

    Attributes
    ----------
    scores
        Out of sample: `estimator`, `sources`, `brier`, `log_loss`, `predictions`, and the Brier
        score's `difference` from the base rate's, with its interval `lower` to `upper`. Then
        `auc`, within folds; the Brier score as `reliability` - `resolution` + `uncertainty`; the
        model confidence set, as `mcs_p_value` and `in_mcs`; and `skill_over_constant`, the share of
        the constant forecast's Brier score that is saved. The log loss keeps forecasts within 0.001
        and 0.999. On few predictions, `reliability` and `resolution` are both overstated. An
        estimator leaves the set when its gap to another is large against that gap's own noise, so
        one can stay while another with a lower score leaves.
    differences
        Every two estimators: `estimator`, `sources`, `reference`, `measure` (brier, log_loss),
        `difference`, `lower`, `upper`. Below 0, `estimator` is the better.
    reliability
        By `estimator`, `sources` and tenth of forecast: the mean `probability`, the observed
        `frequency` and the number of `predictions`.
    gammas
        Fitted on all days: `estimator`, `source`, `issuer`, `gamma`.
    agreement
        Spearman correlations of those gammas. NaN if an estimator's are all equal.
    folds
        Each fold's `start`, `end`, `test_days` and `train_days`.
    risk
        With a portfolio, the risk table of the standard model and of each estimator.
    errors
        With a known truth: `estimator`, `sources`, `bias`, `mean_absolute_error` and
        `root_mean_square_error` of the gammas fitted on all days.
    settings
        The options used, with the `block` chosen, and each of the `estimators`' parameters.
    rolling
        If asked for: `estimator`, `sources`, `start`, `end`, `brier`, `log_loss`, `predictions`,
        `skill`, the share of the base rate's Brier score that is saved, and `skill_over_constant`.
    fold_scores
        The same, with `fold` in the place of the two dates.
    daily_scores
        `estimator`, `sources`, `date`, `brier`, `log_loss` and `predictions`, for each test day
        that has one. Weighted by `predictions`, the days average to `scores`.
    tuning
        With a parameter search: `estimator`, `fold`, `parameter` and the `value` chosen on that
        fold's training days. Fold 0 is the fit on all days.

    Examples
    --------
    >>> import bncredit
    >>> result = bncredit.compare("data/spreads.csv", "countryrank", sizes=1)
    >>> result.folds["test_days"].tolist()
    [260, 260, 260, 260, 260]
    """

    scores: pd.DataFrame
    differences: pd.DataFrame
    reliability: pd.DataFrame
    gammas: pd.DataFrame
    agreement: pd.DataFrame
    folds: pd.DataFrame
    risk: pd.DataFrame | None
    errors: pd.DataFrame | None
    settings: dict[str, Any]
    rolling: pd.DataFrame | None = None
    fold_scores: pd.DataFrame | None = None
    daily_scores: pd.DataFrame | None = None
    tuning: pd.DataFrame | None = None
    _records: Mapping[int, Record] = field(default_factory=dict)

    def summary(self) -> pd.DataFrame:
        """The scores."""
        return self.scores

    def forecasts(self, estimators: Names | None = None) -> pd.DataFrame:
        """Every held-out prediction of these estimators, by default of all, with its outcome.

        The columns are `estimator`, `sources`, `fold`, `date`, `source` (several are joined by
        " + "), `issuer`, `forecast` and `outcome`, which is 1 if the issuer followed.
        """
        known = list(self.scores["estimator"].unique())
        names = known if estimators is None else resolve_names(estimators, known, "estimator")
        predictions = sum(int(record.counts.sum()) for record in self._records.values())
        check_product(estimators=len(names), predictions=predictions, columns=8)
        return by_size(self._records, lambda record: pd.concat(record.predictions(names)))

    def league(self, reference: str = "constant") -> pd.DataFrame:
        """A compact table of text for `tables.write_table`, best first for each number of sources.

        It has the Brier score, starred if in the model confidence set, and its difference from that
        of `reference`, with the interval. LaTeX and Markdown show the best in bold.
        """
        name = resolve_names(reference, self.scores["estimator"], "estimator")[0]
        gaps = self.differences.query("reference == @name and measure == 'brier'")
        rows = self.scores[["estimator", "sources", "brier", "in_mcs"]].merge(gaps, how="left")
        rows = rows.sort_values(["sources", "brier"], kind="stable", ignore_index=True)
        level = format_level(self.settings["confidence"])
        brier, difference, lower, upper = (
            rows[column].map("{:z.4f}".format, "ignore").astype(object)
            for column in ("brier", "difference", "lower", "upper")
        )
        table = rows[["sources", "estimator"]].assign(
            brier=brier + np.where(rows["in_mcs"], "*", ""),
            difference=difference.fillna(""),
            interval=("[" + lower + ", " + upper + "]").fillna(""),
        )
        best = rows["brier"].round(12).groupby(rows["sources"]).rank(method="min") == 1
        table.attrs = {
            "bold": [
                (row, column) for row in rows.index[best] for column in ("estimator", "brier")
            ],
            "note": f"Out-of-sample Brier score, the lowest in bold, and its difference from "
            f"that of {name}, with a {level} block-bootstrap interval. "
            f"* In the {level} model confidence set.",
        }
        return table

    def plot(self, reference: str = "base-rate", *, measure: str = "brier") -> Figure:
        """Each estimator's `brier` or `log_loss` less the reference's, with intervals.

        For the Brier score, filled markers are the model confidence set.
        """
        from bncredit.study._plots import plot_differences

        check_choice("measure", measure, ("brier", "log_loss"))
        name = resolve_names(reference, self.scores["estimator"], "estimator")[0]
        return plot_differences(
            self.differences, self.scores, self.settings["confidence"], name, measure
        )

    def plot_reliability(self) -> Figure:
        """Observed frequency against forecast, a panel for each estimator."""
        from bncredit.study._plots import plot_reliability

        return plot_reliability(self.reliability)

    def plot_agreement(self) -> Figure:
        """The rank correlations between estimators."""
        from bncredit.study._plots import plot_agreement

        return plot_agreement(self.agreement)

    def plot_rolling(self) -> Figure:
        """Each estimator's gain on the base rate, window by window."""
        from bncredit.study._plots import plot_rolling

        if self.rolling is None:
            raise InputError("there are no windows to plot; give `rolling` to compare")
        return plot_rolling(self.rolling[self.rolling["estimator"] != BASE])

    @property
    def _constant(self) -> str:
        return constant_name(self._records)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            f"{name.replace('_', '-')}.csv": table
            for name, table in vars(self).items()
            if isinstance(table, pd.DataFrame)
        }

    def _files(self) -> dict[str, Any]:
        files: dict[str, Any] = dict(self._tables())
        files["league.csv"] = self.league(self._constant)
        files["settings.json"] = settings_json(self.settings)
        if self.rolling is not None:
            files["rolling.png"] = self.plot_rolling()
        return files | {
            "scores.png": self.plot(),
            "reliability.png": self.plot_reliability(),
            "agreement.png": self.plot_agreement(),
        }


def in_all_formats(
    files: Mapping[str, Any], formats: Names, columns: Names | None
) -> dict[str, Any]:
    """`files` with their copies. Those of the scores have only `columns`; the days get none."""
    printed = {name: content for name, content in files.items() if name != "daily-scores.csv"}
    printed["scores.csv"] = with_columns(files["scores.csv"], columns)
    return in_formats(printed, formats) | dict(files)


def settings_json(settings: Mapping[str, Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): plain(part) for key, part in value.items()}
        if isinstance(value, list | tuple):
            return [plain(part) for part in value]
        if isinstance(value, np.generic | np.ndarray):
            return plain(value.tolist())
        if isinstance(value, str | int | None) or (isinstance(value, float) and np.isfinite(value)):
            return value
        # An address in memory would make a rerun's file differ.
        return re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))

    return json.dumps(plain(settings), indent=2, ensure_ascii=False) + "\n"
