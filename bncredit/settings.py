"""Settings that several jobs share. Each is declared once, for Python and the command line.

A job takes them as one object or as single keywords, which win where both are given:
`learn(spreads, network_settings=NetworkSettings(score="bds"))` is `learn(spreads, score="bds")`.
A value that no data could make right is refused when the object is made.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from bncredit._core.checks import as_list, check_choice, check_count, check_flag, check_number
from bncredit._core.keywords import Settings, setting
from bncredit.errors import InputError

__all__ = [
    "CleaningSettings",
    "DrawupSettings",
    "FactorSettings",
    "LossSettings",
    "NetworkSettings",
    "QuerySettings",
]

_States = str | float | Iterable[str | float]


def _count(minimum: int) -> partial[int]:
    return partial(check_count, minimum=minimum)


def _number(low: float, high: float = float("inf"), strict: bool = False) -> partial[float]:
    return partial(check_number, low=low, high=high, strict=strict)


def _choice(*choices: str) -> partial[str]:
    return partial(check_choice, choices=choices)


def _check_spike(name: str, factor: Any) -> None:
    if factor:
        check_number(name, factor, 1, strict=True)


def _check_score(name: str, score: Any) -> None:
    if isinstance(score, str) and ":" not in score:
        check_choice(name, score, ("bic", "bds", "bdeu", "k2", "aic", "log-likelihood"))


def _check_threshold(name: str, threshold: Any) -> None:
    if isinstance(threshold, str):
        check_choice(f"{name}, unless it is a number,", threshold, ["data-driven"])
    else:
        check_number(name, threshold, 1e-9, 1)


def _check_flag_or_share(name: str, value: Any) -> None:
    if not (isinstance(value, float) and 0 < value < 1):
        check_flag(name, value)


def _check_levels(name: str, levels: Any) -> None:
    if not [check_number("level", level, 0, 1, strict=True) for level in as_list(levels)]:
        raise InputError(f"{name} must have at least one level, such as 0.999; got none")


@dataclass(frozen=True, kw_only=True)
class CleaningSettings(Settings):
    """Which quotes and issuers are used. `spreads.clean_spreads` states the rules.

    Examples
    --------
    >>> from bncredit.spreads import clean_spreads
    >>> strict = CleaningSettings(max_gap=0, max_stale=10)
    >>> clean_spreads("data/spreads.csv", cleaning_settings=strict).policy
    {'max_gap': 0, 'max_stale': 10, 'spike': 2.0, 'min_coverage': 0.65}
    """

    _panel = "Cleaning"

    keep: str | Iterable[str] = setting(
        (), "Never leave this issuer out; repeatable.", "NAME", list[str]
    )
    max_gap: int = setting(5, "The longest gap to fill, in days.", check=_count(0))
    max_stale: int = setting(30, "The most days a quote may stay unchanged.", check=_count(1))
    spike: float = setting(
        2.0, "Remove one-day spikes by this factor; 0 keeps them.", check=_check_spike
    )
    min_coverage: float = setting(
        0.65,
        "Drop issuers until the rest share this part of their usual days.",
        check=_number(0, 1),
    )
    market: Any = setting(None, "An index, whose drawups are filtered out.", "FILE|NAME", str)


@dataclass(frozen=True, kw_only=True)
class DrawupSettings(CleaningSettings):
    """What counts as a drawup, with the cleaning that comes before.

    Examples
    --------
    >>> import bncredit
    >>> slow = DrawupSettings(window=20, lag=5)
    >>> bncredit.find_drawups("data/spreads.csv", drawup_settings=slow).lag
    5
    """

    _panel = "Drawups and cleaning"

    window: int = setting(10, "Earlier days in the standard deviation.", check=_count(1))
    lag: int = setting(3, "Days in which another issuer may follow.", check=_count(0))
    multiple: float = setting(1.0, "Deviations that a rise must exceed.", check=_number(0))
    min_size: float = setting(0.0, "The least rise, in basis points.", check=_number(0))


@dataclass(frozen=True, kw_only=True)
class NetworkSettings(Settings):
    """How the published network is learned. The regime network takes `replicates` and `block`.

    Arcs are a file or DataFrame of `from` and `to`, a list of pairs, or a network or its file.
    Only `learn` takes `missing`: `run` and `experiment` keep to the days that all issuers share.

    Examples
    --------
    >>> import bncredit
    >>> tree = NetworkSettings(max_parents=1, replicates=0)
    >>> len(bncredit.learn("data/spreads.csv", network_settings=tree).edges)
    17
    """

    _panel = "Network"

    score: Any = setting(
        "bic",
        "bic, bds, bdeu, k2, aic, log-likelihood, or your own module:Class.",
        "NAME",
        str,
        check=_check_score,
    )
    search: str = setting(
        "hill-climb",
        "hill-climb, tabu or exact; or pc, ges or chow-liu, which need far fewer replicates.",
        "NAME",
        check=_choice("hill-climb", "tabu", "exact", "pc", "ges", "chow-liu"),
    )
    replicates: int | None = setting(
        None,
        "Bootstrap replicates; 0 is one search on all rows.",
        shown="1000; 0 for exact search",
        check=_count(0),
    )
    block: int | None = setting(
        None, "Resample runs of this many days.", "DAYS", shown="single days", check=_count(1)
    )
    threshold: float | str = setting(
        0.5, "The least strength of an arc, or data-driven.", "SHARE", check=_check_threshold
    )
    max_parents: int | None = setting(
        None, "The most parents of an issuer.", shown="no limit", check=_count(0)
    )
    required: Any = setting(None, "A table of from,to: arcs that must be present.", "FILE", Path)
    forbidden: Any = setting(None, "Arcs that must be absent; any is every issuer.", "FILE", Path)
    start_arcs: Any = setting(None, "Arcs, or a model, to start the search from.", "FILE", Path)
    restarts: int = setting(0, "Further climbs from a perturbed best graph.", check=_count(0))
    perturb: int = setting(10, "Random moves before each restart.", check=_count(1))
    tabu: int = setting(10, "Recent graphs that tabu search avoids.", check=_count(0))
    prior_size: float = setting(
        1.0, "Imaginary sample size of bds, bdeu and Dirichlet tables.", check=_number(1e-6, 1e6)
    )
    significance: float = setting(
        0.05, "The level of pc's tests.", check=_number(0, 1, strict=True)
    )
    cpt: str = setting(
        "dirichlet",
        "Tables by dirichlet or maximum-likelihood.",
        "METHOD",
        check=_choice("dirichlet", "maximum-likelihood"),
    )
    lag_encoding: str = setting(
        "published",
        "published, or own, where state 0.5 does not need another issuer's drawup.",
        "NAME",
        check=_choice("published", "own"),
    )
    missing: str = setting(
        "drop",
        "drop the days that lack a quote, or em to learn from every quote.",
        "drop|em",
        check=_choice("drop", "em"),
    )


@dataclass(frozen=True, kw_only=True)
class QuerySettings(Settings):
    """Which states stand for default, and how a network is asked.

    Examples
    --------
    >>> import bncredit
    >>> network = bncredit.learn("data/spreads.csv", replicates=0)
    >>> sampled = QuerySettings(inference="logic", draws=10_000)
    >>> bncredit.stress(network, "Ruritania", query_settings=sampled).inference
    'logic'
    """

    _panel = "Inference"

    evidence: _States = setting("1", "A defaulted issuer's state; repeatable.", "STATE", list[str])
    event: _States = setting(
        ("0.5", "1"), "A state that counts as following; repeatable.", "STATE", list[str]
    )
    inference: str = setting(
        "exact",
        "exact, logic or likelihood.",
        "NAME",
        check=_choice("exact", "logic", "likelihood"),
    )
    draws: int = setting(400_000, "For whatever is sampled.", check=_count(1))
    max_cells: int = setting(
        10_000_000, "Sample if exact inference needs larger tables.", check=_count(1)
    )


@dataclass(frozen=True, kw_only=True)
class FactorSettings(Settings):
    """How a factor model is calibrated.

    Examples
    --------
    >>> from bncredit.factors import fit_factor_model
    >>> weekly = FactorSettings(frequency="weekly")
    >>> fit_factor_model("data/spreads.csv", factor_settings=weekly).kind
    'global'
    """

    _panel = "Factor model"

    index_values: str = setting(
        "auto",
        "What the indices hold.",
        "auto|levels|returns",
        check=_choice("auto", "levels", "returns"),
    )
    frequency: str | None = setting(
        None,
        "Of the returns: daily, two-daily, weekly, fortnightly or monthly.",
        "NAME",
        shown="monthly, if there are 24",
        check=_choice("daily", "two-daily", "weekly", "fortnightly", "monthly"),
    )
    min_group: int = setting(5, "The fewest issuers that make a factor.", check=_count(2))
    noise: str = setting(
        "marchenko-pastur",
        "For communities: marchenko-pastur, shuffled or residual.",
        "BOUND",
        check=_choice("marchenko-pastur", "shuffled", "residual"),
    )
    correlation: str = setting(
        "pearson",
        "pearson, or robust, which limits the weight of any one period in the betas.",
        "pearson|robust",
        check=_choice("pearson", "robust"),
    )


@dataclass(frozen=True, kw_only=True)
class LossSettings(Settings):
    """How losses are simulated.

    With `lgd_concentration`, an LGD has the variance lgd (1 - lgd) / (1 + lgd_concentration),
    unless its position gives `lgd_std`.

    Examples
    --------
    >>> import bncredit
    >>> quick = LossSettings(scenarios=10_000, levels=[0.99])
    >>> bncredit.simulate("data/portfolio-gamma.csv", loss_settings=quick).settings["levels"]
    [0.99]
    """

    _panel = "Loss model"

    scenarios: int = setting(1_000_000, "Monte Carlo scenarios.", check=_count(1))
    levels: Iterable[float] = setting(
        (0.99, 0.995, 0.999, 0.9999),
        "A confidence level of VaR and ES. Repeat for several.",
        kind=list[float],
        flag="level",
        check=_check_levels,
    )
    importance_sampling: bool | float = setting(
        False,
        "Draw bad scenarios more often and weight them, for a precise tail.",
        kind=bool,
        check=_check_flag_or_share,
    )
    dof: float | None = setting(
        None,
        "Use a Student-t copula with these degrees of freedom.",
        shown="Gaussian",
        check=_number(1, 1e6),
    )
    lgd_concentration: float | None = setting(
        None,
        "Draw LGDs from beta distributions with this a + b; 3 is a wide spread.",
        shown="fixed LGDs",
        check=_number(0, strict=True),
    )
    strict: bool = setting(False, "Stop if a gamma has to be capped or raised.", check=check_flag)
