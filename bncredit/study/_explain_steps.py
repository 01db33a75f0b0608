"""Two runs on one list of issuers, what differs between them, and every mix of the two."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import orthogonal_procrustes

from bncredit._core.checks import name_key, resolve_names
from bncredit.errors import InputError
from bncredit.factors import FactorModel
from bncredit.losses import Portfolio
from bncredit.losses.internal import (
    STANDARD,
    DefaultModel,
    Exposures,
    Positions,
    merton_model,
    shock_targets,
)
from bncredit.study._proxies import with_beta
from bncredit.study._rerun import saved_specification
from bncredit.study._run_factors import extended
from bncredit.study._run_folder import SavedRun, load_run
from bncredit.study._run_gammas import PAIR
from bncredit.study._run_links import PRIORITY
from bncredit.study._run_losses import engine_options, given_defaults
from bncredit.study._run_models import loss_models
from bncredit.study._specification import Specification

CAUSES = ("positions", "pds", "lgds", "factors", "contagion", "settings")
OLD, NEW = 0, 1
_ROUNDING = 1e-9  # a smaller difference is no change
_DIGITS = 12  # beyond these, a loading or a gamma depends on the order of a sum
_LGD = ["lgd", "lgd_std"]


@dataclass(frozen=True, eq=False)
class PricedRun:
    """A run's folder, and the loss `model` that is to be explained."""

    folder: Path
    saved: SavedRun
    spec: Specification
    model: str

    @classmethod
    def of(cls, folder: str | os.PathLike[str], model: str | None) -> PricedRun:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(
                f"a run must be given as its folder; got {type(folder).__name__}. Save it first"
            )
        path = Path(folder).expanduser()
        saved = load_run(path)
        spec = saved_specification(path, saved)
        if spec.transitions is not None:
            raise InputError(
                f"{path} was priced with `transitions`, and only default losses can be explained. "
                "Run both books without it"
            )
        models = loss_models(spec, saved.book, saved.estimates)
        cascades = [label for label, each in models.items() if each.id.family == "cascade"]
        lead = [*cascades[-1:], *models, STANDARD][0]
        label = resolve_names(model or lead, [STANDARD, *models], f"model of {path}")
        return cls(path, saved, spec, label[0])

    @property
    def book(self) -> Portfolio:
        return self.saved.book.portfolio

    @cached_property
    def book_names(self) -> pd.Series:
        """By issuer, the first of the book's spellings in the alphabet."""
        rows = self.book.positions.sort_values("book_name", key=lambda names: names.astype(str))
        return rows.groupby("issuer")["book_name"].first().astype(str).astype(object)

    def figure(self, measure: str, level: float) -> tuple[float, float]:
        """The run's own value and its standard error, or NaN if it has none at that level."""
        path = self.folder / "risk.csv"
        try:
            risk = pd.read_csv(path, dtype={"model": str})
            rows = risk[(risk["model"] == self.model) & (risk["measure"] == measure)]
            rows = rows[rows["level"].isna() | np.isclose(rows["level"], level, rtol=1e-12, atol=0)]
            figures = rows[["value", "std_error"]].to_numpy(float)
        except (OSError, ValueError, LookupError, TypeError):
            raise InputError(
                f"{path} is missing or damaged. Write it again with: bncredit run --from "
                f"{self.folder} --out NEW"
            ) from None
        return tuple(figures[0]) if len(figures) else (np.nan, np.nan)

    def factor_model(self, book: Portfolio) -> FactorModel:
        estimates = self.saved.estimates
        fitted = extended(estimates.factor_model, estimates.unheld, estimates.groups, book)
        return with_beta(fitted, book, self.spec.unquoted_beta)

    def links(self, book: Portfolio) -> pd.DataFrame:
        """The model's links, as a cascade takes them: two thresholds are its case of one source."""
        links = pd.DataFrame(columns=[*PAIR, "gamma"])
        if self.model != STANDARD:
            saved = replace(self.saved.book, portfolio=book)
            model = loss_models(self.spec, saved, self.saved.estimates)[self.model]
            links = model.links
            if model.id.family == "contagion":
                links = book.issuers.rename(columns={"sovereign": "source"})[["source", "gamma"]]
                links = links.reset_index()
        links = links.reindex(columns=[*PAIR, "gamma", "kind"]).dropna(subset=[*PAIR, "gamma"])
        gamma = links["gamma"].astype(float).round(_DIGITS)
        priority = links["kind"].map(PRIORITY).astype(float).fillna(0)
        return links[PAIR].astype(object).assign(gamma=gamma, priority=priority)


class Steps(NamedTuple):
    """The distinct `models`, `books` and `pairs` of the two. `places` has an axis for each cause,
    old then new, and gives each mix's place in `pairs`."""

    models: list[DefaultModel]
    books: list[Exposures]
    pairs: list[tuple[int, int]]
    places: NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class RunPair:
    """The old run and the new. Whatever is listed by run comes in that order."""

    runs: tuple[PricedRun, PricedRun]

    @cached_property
    def spellings(self) -> list[pd.Series]:
        """For each run, the common name of each of its issuers: the new book's, if it has one.

        Issuers are matched by the books' names, and those that are left by the spreads' names.
        """
        old, new = (run.book_names for run in self.runs)
        by_book = old.map(name_key).map(dict(zip(new.map(name_key), new, strict=True)))
        free = new[~new.isin(by_book)]
        by_spreads = old.index.map(name_key).map(
            dict(zip(free.index.map(name_key), free, strict=True))
        )
        matched = by_book.astype(object).fillna(pd.Series(by_spreads, old.index, object))
        return [matched.fillna(old), new]

    @cached_property
    def names(self) -> pd.Index:
        """The issuers of both books, in an order that neither book's rows affect."""
        names = {*self.spellings[OLD], *self.spellings[NEW]}
        return pd.Index(sorted(names, key=name_key), dtype=object, name="issuer")

    @cached_property
    def held(self) -> NDArray[np.bool_]:
        """Run x issuer."""
        return np.array([self.names.isin(spelling) for spelling in self.spellings])

    @cached_property
    def pds(self) -> list[NDArray[np.float64]]:
        """An issuer that is in one book alone has its PD there throughout."""
        old, new = (self._by_name(r, self.runs[r].book.issuers["pd"]) for r in (OLD, NEW))
        old = old.fillna(new)
        return [old.to_numpy(float), new.where(_differ(new.fillna(old), old, 0), old).to_numpy()]

    @cached_property
    def loadings(self) -> dict[tuple[int, int], NDArray[np.float64]]:
        """By the run of the factors and that of the PDs, which may set a beta.

        Independent factors are fixed only up to a rotation. Unless both runs have the same
        factors, the new are turned to lie as near as they can to the old (orthogonal Procrustes).
        """
        models = {key: self.runs[key[0]].factor_model(book) for key, book in self._books.items()}
        width = max(model.loadings.shape[1] for model in models.values())
        tables = {}
        for (run, rated), model in models.items():
            ordered = model.loadings.columns.sort_values(key=lambda names: names.astype(str))
            model = FactorModel(model.loadings[ordered], model.covariance)
            book = self.runs[run].book
            rows = pd.DataFrame(merton_model(book, model).loadings, book.issuers.index)
            rows = rows.reindex(columns=range(width), fill_value=0.0)
            tables[run, rated] = self._by_name(run, rows).to_numpy(float).round(_DIGITS)
        both, rotation = self.held.all(axis=0), np.eye(width)
        old, new = (models[run, run].covariance for run in (OLD, NEW))
        if both.any() and (old.shape != new.shape or _differ(new.reindex_like(old), old).any()):
            rotation = orthogonal_procrustes(tables[NEW, OLD][both], tables[OLD, OLD][both])[0]
        loadings = {}
        for rated in (OLD, NEW):
            ends = tables[OLD, rated], tables[NEW, rated] @ rotation
            for run in (OLD, NEW):
                loadings[run, rated] = np.where(self.held[run][:, None], ends[run], ends[1 - run])
        return loadings

    @cached_property
    def links(self) -> dict[tuple[int, int], pd.DataFrame]:
        """By the run of the links and that of the PDs, which direct them and choose peers."""
        tables = {}
        for (run, rated), book in self._books.items():
            links = self.runs[run].links(book)
            ends = {end: links[end].map(self.spellings[run]).astype(object) for end in PAIR}
            tables[run, rated] = links.assign(**ends).sort_values(PAIR, ignore_index=True)
        return tables

    @cached_property
    def positions(self) -> list[pd.DataFrame]:
        """Each run's positions, matched row for row. One that a run lacks has no exposure there,
        and the other run's LGD."""
        left = [self._positions(run) for run in (OLD, NEW)]
        pairs = []
        for shared in (["lgds", *_LGD], ["exposure", *_LGD], ["exposure"], _LGD, []):
            keys = ["issuer", "long", *shared]
            ranked = [
                rows.assign(rank=rows.groupby(keys).cumcount()).reset_index() for rows in left
            ]
            pairs.append(ranked[OLD].merge(ranked[NEW], on=[*keys, "rank"])[["index_x", "index_y"]])
            left = [rows.drop(pairs[-1].iloc[:, run]) for run, rows in enumerate(left)]
        matched, tables = pd.concat(pairs), []
        for run in (OLD, NEW):
            alone = [
                rows.assign(exposure=rows["exposure"] * (r == run)) for r, rows in enumerate(left)
            ]
            rows = pd.concat([self._positions(run).loc[matched.iloc[:, run]], *alone])
            tables.append(rows.assign(lgd_std=rows["lgd_std"].mask(rows["lgd_std"] < 0)))
        return [rows.drop(columns=["long", "lgds"]).reset_index(drop=True) for rows in tables]

    @cached_property
    def settings(self) -> list[dict[str, Any]]:
        """Those that change the law of the loss, as the seed and the scenarios do not."""
        settings = []
        for run, spelling in zip(self.runs, self.spellings, strict=True):
            spec, book, names = run.spec, run.saved.book, run.saved.estimates.names
            named = given_defaults(spec, book, names)
            shock = engine_options(spec, book, names).get("shock_pd")
            targets = shock_targets(merton_model(run.book), shock)
            settings.append(
                {
                    "dof": spec.loss_settings.dof,
                    "lgd_concentration": spec.loss_settings.lgd_concentration,
                    "defaults": sorted(spelling[named]),
                    "shock_pd": {spelling[name]: target for name, target in targets.items()},
                }
            )
        return settings

    def steps(self) -> Steps:
        """A cause that did not change adds no step."""
        models: list[DefaultModel] = []
        books: list[Exposures] = []
        model_of, book_of = {}, {}
        for held, rated, linked in product((OLD, NEW), repeat=3):
            links = self._mixed_links(held, rated, linked)
            for factors, chosen in product((OLD, NEW), repeat=2):
                given = (self.settings[chosen][key] for key in ("dof", "defaults", "shock_pd"))
                model = DefaultModel(self.pds[rated], self.loadings[factors, rated], links, *given)
                model_of[held, rated, factors, linked, chosen] = _place(model, models)
        for held, lgds, chosen in product((OLD, NEW), repeat=3):
            rows = self.positions[held].assign(**self.positions[lgds][_LGD])
            book = Exposures(rows, self.settings[chosen]["lgd_concentration"])
            book_of[held, lgds, chosen] = _place(book, books)
        pairs: dict[tuple[int, int], int] = {}
        places = np.empty((2,) * len(CAUSES), np.int64)
        for mix in np.ndindex(places.shape):
            held, rated, lgds, factors, linked, chosen = mix
            pair = model_of[held, rated, factors, linked, chosen], book_of[held, lgds, chosen]
            places[mix] = pairs.setdefault(pair, len(pairs))
        return Steps(models, books, list(pairs), places)

    def changes(self) -> pd.DataFrame:
        """By `cause`: each `change` to an `issuer`, or to its link from a `source`."""
        both, rows = self.held.all(axis=0), []

        def compare(cause: str, change: Any, values: Any, where: Any) -> None:
            table = {"cause": cause, "change": change, "issuer": self.names}
            rows.append(pd.DataFrame(table | {"old": values[OLD], "new": values[NEW]})[where])

        old, new = self.positions
        exposures = [self._total(table["exposure"]) for table in self.positions]
        moved = self._total(old["exposure"] != new["exposure"]) > 0
        kinds = np.select([~self.held[OLD], ~self.held[NEW]], ["entered", "left"], "exposure")
        compare("positions", kinds, np.where(self.held, exposures, np.nan), moved | ~both)
        moved = self._total(old["provider"].fillna("") != new["provider"].fillna("")) > 0
        compare("positions", "seller or guarantor", (np.nan, np.nan), moved)
        compare("pds", "pd", self.pds, self.pds[OLD] != self.pds[NEW])
        sizes = old["exposure"].abs() + new["exposure"].abs()
        for column in _LGD:
            sums = [self._total(sizes * table[column].fillna(0)) for table in self.positions]
            moved = self._total(_differ(old[column], new[column])) > 0
            compare("lgds", column, sums / (self._total(sizes) + 1e-300), moved)
        for cause, ends in (
            ("pds", [(OLD, OLD), (OLD, NEW)]),
            ("factors", [(OLD, NEW), (NEW, NEW)]),
        ):
            before, after = (self.loadings[end] for end in ends)
            betas = (before**2).sum(axis=1), (after**2).sum(axis=1)
            kinds = np.where(_differ(*betas), "beta", "mix of factors")
            compare(cause, kinds, betas, _differ(before, after).any(axis=1))

        # The links move with the PDs first, and then with the estimates.
        keys = (OLD, OLD), (OLD, NEW), (NEW, NEW)
        shared, alone = zip(*(self._split(self.links[key]) for key in keys), strict=True)
        rows.append(_link_changes("pds", shared[0], shared[1]))
        rows.append(_link_changes("contagion", shared[1], shared[2]))
        rows.append(_link_changes("positions", alone[0], alone[2]))
        rows.append(_setting_changes(*self.settings))
        table = pd.concat([part for part in rows if len(part)] or rows[:1], ignore_index=True)
        return table.reindex(columns=["cause", "change", "issuer", "source", "old", "new"])

    @cached_property
    def _books(self) -> dict[tuple[int, int], Portfolio]:
        """Each run's book with each run's PDs and ratings."""
        books = {}
        for run, rated in product((OLD, NEW), repeat=2):
            book = self.runs[run].book
            names = self.spellings[run][book.issuers.index]
            places = self.names.get_indexer(names)
            own, other = (
                self.runs[r].book.issuers.reindex(columns=["rating"])["rating"].astype(object)
                for r in (run, rated)
            )
            ratings = np.where(self.held[rated, places], self._by_name(rated, other)[names], own)
            issuers = book.issuers.assign(pd=self.pds[rated][places], rating=ratings)
            books[run, rated] = replace(book, issuers=issuers)
        return books

    def _by_name(self, run: int, values: Any) -> Any:
        return values.set_axis(self.spellings[run][values.index]).reindex(self.names)

    def _total(self, values: Any) -> NDArray:
        """By issuer, of a value for each matched position."""
        issuers = self.names.get_indexer(self.positions[OLD]["issuer"])
        return np.bincount(issuers, np.asarray(values, float), len(self.names))

    def _positions(self, run: int) -> pd.DataFrame:
        """The largest first. `lgds` lists all those of the issuer, and -1 is a blank `lgd_std`."""
        spec, book, spelling = self.runs[run].spec, self.runs[run].book, self.spellings[run]
        arrays = Positions.of(book, None, spec.seller_from, spec.guarantor_from)
        names = np.append(spelling[book.issuers.index].to_numpy(object), np.array([None]))
        rows = book.positions.reindex(columns=["exposure", *_LGD]).astype(float).fillna(-1)
        rows = rows.assign(issuer=names[arrays.issuers], provider=names[arrays.providers])
        rows = rows[rows["exposure"] != 0].round(dict.fromkeys(_LGD, _DIGITS))
        rows = rows.assign(long=rows["exposure"] > 0, size=-rows["exposure"].abs())
        rows = rows.sort_values(["issuer", "size", "long", *_LGD, "provider"], ignore_index=True)
        lgds = rows.groupby("issuer")["lgd"].agg(lambda values: str(sorted(values)))
        return rows.drop(columns="size").assign(lgds=rows["issuer"].map(lgds).astype(object))

    def _split(self, links: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The links between issuers of both books, and the others."""
        shared = links[PAIR].isin(self.names[self.held.all(axis=0)]).all(axis=1)
        return links[shared], links[~shared]

    def _mixed_links(self, held: int, rated: int, linked: int) -> pd.DataFrame:
        """Links between issuers of both books are of the run `linked`. The others come and go
        with their issuers, by the run `held`."""
        common, absent = self.names[self.held.all(axis=0)], self.names[~self.held[held]]
        shared = self._split(self.links[linked, rated])[0]
        present, other = self._split(self.links[held, rated])[1], self.links[1 - held, rated]
        # An absent issuer may follow, which affects nobody. So a new follower needs no second
        # calibration, whose rounding would move the others' thresholds.
        links = pd.concat([shared, present, other[other["issuer"].isin(absent)]])
        if held != linked:
            links = _acyclic(links, common, pd.Series(self.pds[rated], self.names))
        return links.sort_values(PAIR, ignore_index=True)


def _acyclic(links: pd.DataFrame, common: pd.Index, pds: pd.Series) -> pd.DataFrame:
    """Links of two runs may close a cycle through an issuer that one of them lacks. Then its link
    out turns round, and keeps the probability that both ends default."""
    links = links.reset_index(drop=True)
    while True:
        try:
            TopologicalSorter(links.groupby("issuer")["source"].agg(list).to_dict()).prepare()
            return links
        except CycleError as error:
            cycle = error.args[1]
        # Each turn leaves one link fewer into the common issuers, so this ends.
        source, issuer = next(
            (a, b)
            for a, b in zip(cycle, cycle[1:], strict=False)
            if a not in common and b in common
        )
        at = (links["source"] == source) & (links["issuer"] == issuer)
        gamma = links.loc[at, "gamma"] * pds[source] / max(pds[issuer], 1e-300)
        links.loc[at, "gamma"] = gamma.clip(upper=1)
        links.loc[at, PAIR] = issuer, source


def _differ(old: Any, new: Any, absolute: float = _ROUNDING) -> NDArray[np.bool_]:
    return ~np.isclose(old, new, rtol=_ROUNDING, atol=absolute, equal_nan=True)


def _place(item: Any, distinct: list[Any]) -> int:
    """Where an equal of `item` stands among the `distinct`, which it joins if it has none."""
    for place, other in enumerate(distinct):
        if all(map(_same, item, other)):
            return place
    distinct.append(item)
    return len(distinct) - 1


def _same(old: Any, new: Any) -> bool:
    if old is new:
        return True
    if isinstance(old, pd.DataFrame):
        return old.shape == new.shape and all(_same(old[name], new[name]) for name in old)
    if isinstance(old, pd.Series) and old.dtype.kind != "f":
        return old.fillna("").tolist() == new.fillna("").tolist()
    if isinstance(old, pd.Series | np.ndarray):
        return bool(np.allclose(old, new, rtol=0, atol=_ROUNDING, equal_nan=True))
    return bool(old == new)


def _link_changes(cause: str, old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """`old` and `new` become gammas. A link that turned is listed once, as it points now."""
    before, after = (set(map(tuple, links[PAIR].to_numpy())) for links in (old, new))
    turned = {pair for pair in after - before if pair[::-1] in before}
    ends = [pair[::-1] if pair[::-1] in turned else pair for pair in map(tuple, old[PAIR].values)]
    old = old.assign(
        **{end: pd.Series([p[n] for p in ends], old.index, object) for n, end in enumerate(PAIR)}
    )
    table = old.merge(new, "outer", PAIR).rename(columns={"gamma_x": "old", "gamma_y": "new"})
    kinds = {
        "link added": table["old"].isna(),
        "link dropped": table["new"].isna(),
        "link turned": np.array([tuple(pair) in turned for pair in table[PAIR].values], bool),
        "gamma": _differ(table["old"], table["new"]),
        "link priority": table["priority_x"] != table["priority_y"],
    }
    table = table.assign(cause=cause, change=np.select(list(kinds.values()), list(kinds), ""))
    return table[table["change"] != ""]


def _setting_changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> pd.DataFrame:
    def flat(settings: Mapping[str, Any]) -> dict[tuple[str, str | None], float | None]:
        values = {(key, None): settings[key] for key in ("dof", "lgd_concentration")}
        values |= {("given default", name): 1.0 for name in settings["defaults"]}
        return values | {("shock_pd", name): pd_ for name, pd_ in settings["shock_pd"].items()}

    before, after = flat(old), flat(new)
    rows = [(*key, before.get(key), after.get(key)) for key in before | after]
    table = pd.DataFrame(
        [row for row in rows if row[2] != row[3]], columns=["change", "issuer", "old", "new"]
    )
    return table.astype({"old": float, "new": float}).assign(cause="settings")
