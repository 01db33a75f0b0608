"""The comparison, step by step."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from math import comb
from typing import Any

import pandas as pd

from bncredit._checks import check_count, check_number, list_names
from bncredit._limits import check_limits, check_product
from bncredit._seeds import Seed, root_seed, stream
from bncredit.contagion import ESTIMATORS, BaseRate
from bncredit.contagion._protocol import check_events
from bncredit.datasets import SyntheticMarket
from bncredit.errors import InputError
from bncredit.factors import FactorModel, fit_factor_model
from bncredit.losses import Portfolio, TwoThreshold, simulate
from bncredit.losses._read import PortfolioLike
from bncredit.losses._simulate import check_scenarios
from bncredit.spreads import Events, find_drawups
from bncredit.spreads._read import Spreads
from bncredit.study._book import linked_gammas, match_portfolio
from bncredit.study._compare._fits import BASE, fit_all
from bncredit.study._compare._folds import Fold, default_gap, make_folds
from bncredit.study._compare._gammas import (
    Case,
    error_table,
    gamma_table,
    rank_agreement,
    true_gammas,
)
from bncredit.study._compare._result import Comparison
from bncredit.study._compare._scores import score_folds
from bncredit.study._estimators import Estimators, named_estimators


def compare(
    spreads: Spreads | Events | SyntheticMarket,
    estimators: Estimators | None = None,
    *,
    folds: int = 5,
    gap: int | None = None,
    walk_forward: bool = False,
    sizes: int | Iterable[int] = (1, 3),
    sets: int = 60,
    confidence: float = 0.95,
    settings: Mapping[str, Any] | None = None,
    portfolio: PortfolioLike | None = None,
    scenarios: int = 1_000_000,
    truth: Any = None,
    seed: Seed = 0,
    **drawup_options: Any,
) -> Comparison:
    """Score estimators out of sample, and set their gammas and tail losses side by side.

    On each test day when all of a set of sources have a drawup, each estimator gives every other
    issuer's probability of one within the lag. An unknown outcome is not scored.

    Args:
        spreads: Files, a DataFrame, a Panel, Events, or a synthetic market, which is its own truth.
        estimators: Names, "module:Class", classes or objects, or a dict of them by label. The
            default is all of `ESTIMATORS`. `base-rate` always joins.
        folds: Contiguous test periods. Each is predicted from the days outside it.
        gap: Days left out on each side of a test fold. The default is window + lag + 1, and any
            other day whose state depends on the fold's quotes.
        walk_forward: Cut the days into `folds` + 1 periods, and train only on earlier ones.
        sizes: The numbers of sources. Every issuer is tried alone.
        sets: How many random sets of sources to try at each larger size.
        settings: For `make_estimator`, such as `{"score": "bds"}`.
        portfolio: Also simulate its losses with each estimator's gammas.
        truth: A synthetic market, or a table of `source`, `issuer` and true `gamma`.
        drawup_options: Those of `find_drawups`.
    """
    root, scenarios = root_seed(seed), check_scenarios(scenarios)
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    check_limits({k: v for k, v in (settings or {}).items() if k != "states"})
    sets = check_count("sets", sets)
    listed = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    sizes = sorted({check_count("sizes", size) for size in listed})
    wanted = ESTIMATORS if estimators is None else estimators
    chosen = {BASE: BaseRate(), **named_estimators(wanted, {"seed": root, **(settings or {})})}
    if len(chosen) < 2:
        raise InputError(f"estimators must name at least one besides {BASE}; got none")
    if isinstance(spreads, SyntheticMarket):
        spreads, truth = spreads.spreads, spreads if truth is None else truth
    if isinstance(spreads, Events) and drawup_options:
        raise InputError(
            f"{list_names(drawup_options)} cannot change events that are already found"
        )
    events = spreads if isinstance(spreads, Events) else find_drawups(spreads, **drawup_options)
    check_events(events)
    issuers = list(events.issuers)
    splits = make_folds(events, folds, gap, bool(walk_forward))
    check_product(sets=sets, sizes=len(sizes), issuers=len(issuers), folds=len(splits))
    cases = source_sets(issuers, sizes, sets, root)
    known = None if truth is None else true_gammas(truth, events, cases)
    losses = None if portfolio is None else _prepare_losses(portfolio, events, root)

    held_out, full = fit_all(chosen, events, splits, cases, lenient=estimators is None)
    tables = score_folds(held_out, events, splits, cases, sizes, confidence, root)
    gammas = gamma_table(full, cases, issuers)
    return Comparison(
        *tables,
        gammas=gammas,
        agreement=rank_agreement(gammas),
        folds=_fold_table(events, splits),
        risk=None if losses is None else _risk(*losses, gammas, scenarios, root),
        errors=None if known is None else error_table(full, known, cases),
        settings={
            "folds": len(splits),
            "gap": default_gap(events) if gap is None else gap,
            "walk_forward": bool(walk_forward),
            "sizes": sizes,
            "sets": sets,
            "confidence": confidence,
            "seed": root,
        },
    )


def source_sets(issuers: list[str], sizes: list[int], sets: int, root: int) -> list[Case]:
    """Every issuer alone, which the other tables need too, then the larger sets."""
    cases: list[Case] = [(name,) for name in issuers]
    for size in sizes:
        if not 1 < size < len(issuers):
            continue
        rng, found = stream(root, 0, size), {}
        if comb(len(issuers), size) <= sets:
            found = dict.fromkeys(combinations(range(len(issuers)), size))
        while len(found) < min(sets, comb(len(issuers), size)):
            found[tuple(sorted(rng.choice(len(issuers), size, replace=False)))] = None
        cases += [tuple(issuers[k] for k in members) for members in found]
    return cases


def _fold_table(events: Events, splits: list[Fold]) -> pd.DataFrame:
    days = events.drawups.index
    return pd.DataFrame(
        [(days[f.test[0]], days[f.test[-1]], len(f.test), len(f.train)) for f in splits],
        pd.RangeIndex(1, len(splits) + 1, name="fold"),
        ["start", "end", "test_days", "train_days"],
    )


def _prepare_losses(
    portfolio: PortfolioLike, events: Events, root: int
) -> tuple[Portfolio, pd.Series, FactorModel | None]:
    """The portfolio under the spreads' names, its links, and any spreads' factor model."""
    book, links = match_portfolio(portfolio, events)
    if links.empty:
        raise InputError(
            "the portfolio must have an issuer that, like its sovereign, has spreads; "
            f"its sovereigns are {list_names(book.sources)}"
        )
    if events.panel is None:
        return book, links, None
    return book, links, fit_factor_model(events.panel, book.issuers, seed=root)


def _risk(
    book: Portfolio,
    links: pd.Series,
    model: FactorModel | None,
    gammas: pd.DataFrame,
    scenarios: int,
    root: int,
) -> pd.DataFrame:
    mechanisms = {
        str(name): TwoThreshold(linked_gammas(book, links, own))
        for name, own in gammas.groupby("estimator", sort=False)
    }
    return simulate(book, model, mechanisms, scenarios=scenarios, seed=root).risk
