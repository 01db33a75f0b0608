"""The cascade: contagion along any acyclic graph of links, with every PD preserved."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from graphlib import CycleError

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bncredit._core.checks import list_names, name_key, unknown_name
from bncredit._core.warnings import warn
from bncredit.errors import ConvergenceError, DataWarning, InputError
from bncredit.losses._adjustments import NoGammaWarning, report_adjustments
from bncredit.losses._mechanisms import CascadeRule, far_threshold, finite, source_groups
from bncredit.losses._merton import MertonModel
from bncredit.losses._portfolio import TableLike
from bncredit.losses._quadrature import SourceStates, roots
from bncredit.tables import read_table
from bncredit.tables.internal import aliases_of

_COLUMNS = ["source", "issuer", "gamma", "priority"]
_REASONS = {
    "capped": "the issuer's PD cannot pay for gamma x PD(source) on all its links",
    "raised": "the factors and the other links imply more, and a link cannot protect an issuer",
}
_SOLVED = 1e-7  # the relative error at which Newton's method stops
_MET = 1e-5  # and that within which a gamma counts as met
_MOST_STEPS = 300
_MANY_GROUPS = 100


@dataclass(frozen=True, eq=False)
class Cascade:
    """Contagion along links: each holds its gamma, and each issuer keeps its PD.

    An issuer may have any number of sources. With X its latent value and D for default::

        D(j) = 1  if  X(j) < calm(j) + sum over j's sources i of shift(i, j) D(i)

    Taking sources first, the calm threshold and the shifts are solved so that P(D(j)) is the PD and
    P(D(j) | D(i)) is each link's gamma. With one source each, this is `TwoThreshold`.

    No shift is negative, so a gamma that the factors and the other links already exceed is
    *raised*. Gammas that the PD cannot pay for are *capped*, the last in `priority` first. Those of
    equal priority that are capped get equal shifts, which lowers the highest gammas most. Either
    gets a warning that names the links. `LossResult.links` has what each link got.

    With one factor and few loops, the solution is exact to about six digits. With more factors,
    quasi-random integration typically leaves 0.1% of error in a PD, and about 1% at most. The links
    into and above one issuer may tie at most 62 issuers together at once.

    Parameters
    ----------
    links
        A file or a DataFrame of `source`, `issuer` and `gamma`, without cycles. Its optional
        `priority` is 0 where blank, and a lower number has first claim on the issuer's PD. Other
        columns are ignored. The portfolio's `sovereign` and `gamma` are links too, of priority 0,
        unless the table has the same pair.
    strict
        Make it an error, not a warning, if a gamma has to be capped or raised.
    name
        Tells the warnings of several mechanisms apart. `simulate` fills it in.

    References
    ----------
    Anagnostou, I., Sourabh, S. and Kandhai, D. (2018). Incorporating contagion in portfolio credit
    risk models using network theory. Complexity. It has the case of one source.

    Examples
    --------
    >>> import pandas as pd
    >>> from bncredit.losses import Cascade, simulate
    >>> book = pd.DataFrame({"issuer": ["A", "B", "C"], "pd": [0.002, 0.004, 0.01]})
    >>> book = book.assign(exposure=100, lgd=0.5, beta=0.3)
    >>> links = pd.DataFrame({"source": ["A", "B"], "issuer": "C", "gamma": [0.5, 0.4]})
    >>> result = simulate(book, None, {"cascade": Cascade(links)}, scenarios=200_000)
    >>> result.links["gamma_used"].tolist()
    [0.5, 0.4]
    """

    links: TableLike | None = None
    _: KW_ONLY
    strict: bool = False
    name: str = ""

    preserves_pd = True

    def calibrate(self, model: MertonModel) -> CascadeRule:
        """Solve every calm threshold and shift. The rule's `links` lists them."""
        return self._calibrate(model, coarse=False)

    def _calibrate(self, model: MertonModel, coarse: bool) -> CascadeRule:
        """`coarse` trades accuracy for speed if there are many sets of sources, as refits may."""
        links = _all_links(self.links, model)
        (sources, issuers), (gamma, priority) = links.T[:2].astype(np.int64), links.T[2:]
        try:
            groups = source_groups(model, sources, issuers)
        except CycleError as error:
            cycle = " -> ".join(model.names[error.args[1]])
            raise InputError(
                f"links must not form a cycle; got {cycle}. Drop or turn one of these links. "
                "An issuer's `sovereign` counts as a link into it"
            ) from None
        calm, coarse = finite(model.thresholds), coarse and len(groups) > _MANY_GROUPS
        parents: dict[int, list[tuple[int, float]]] = {}
        shifts, used, implied = np.zeros((3, len(links)))
        for group in groups:
            followers, shared = issuers[group[:, 0]], sources[group[0]].tolist()
            law = SourceStates.of(model, calm, parents, shared, followers, coarse=coarse)
            calm[followers], shifts[group], used[group], implied[group] = _solve(
                law, followers, model.pds[shared], gamma[group], priority[group]
            )
            for issuer, row in zip(followers.tolist(), shifts[group].tolist(), strict=True):
                parents[issuer] = [pair for pair in zip(shared, row, strict=True) if pair[1] > 0]
        adjustment = np.select(
            [used < gamma * (1 - _MET), used > gamma * (1 + _MET)], list(_REASONS), "none"
        )
        names = model.names.to_numpy(object)
        columns = {
            "source": names[sources],
            "issuer": names[issuers],
            "gamma": gamma,
            "gamma_used": np.where(adjustment == "none", gamma, used),
            "adjustment": adjustment,
            "gamma_implied": implied,
            "shift": shifts,
            "priority": priority,
        }
        table = pd.DataFrame(columns)
        report_adjustments(table, "{} -> {}", _REASONS, self.name, self.strict)
        return CascadeRule(model, calm, sources, issuers, shifts, table)


def read_links(source: TableLike) -> pd.DataFrame:
    """A table's `source`, `issuer`, `gamma` and `priority`, checked but for the names."""
    rows = source
    if not isinstance(rows, pd.DataFrame) or not _is_canonical(rows):
        options = {"numbers": _COLUMNS[2:], "aliases": aliases_of("issuer"), "what": "links"}
        rows = read_table(source, required=_COLUMNS[:3], **options)  # type: ignore[arg-type]
    rows = rows.reindex(columns=_COLUMNS)
    if (blank := rows["source"].isna().to_numpy() | rows["issuer"].isna().to_numpy()).any():
        raise InputError(
            f"each link needs a source and an issuer; not so in row {list_names(rows.index[blank])}"
        )
    gamma = rows["gamma"].to_numpy(float)
    if (bad := ~((gamma >= 0) & (gamma <= 1))).any():
        listed = (
            f"{'a blank' if pd.isna(value) else value} for {source} -> {issuer}"
            for source, issuer, value, _ in rows[bad].itertuples(index=False)
        )
        raise InputError(
            f"gamma must be between 0 and 1 (write 45% or 0.45); got {list_names(listed)}"
        )
    rows["priority"] = np.nan_to_num(rows["priority"].to_numpy(float))
    return rows


def _is_canonical(rows: pd.DataFrame) -> bool:
    """Whether it needs no reading, which would take as long as a small calibration."""
    if rows.empty or not set(_COLUMNS) <= set(rows.columns) or not rows.columns.is_unique:
        return rows.empty
    numbers = all(rows[name].dtype.kind in "if" for name in _COLUMNS[2:])
    return numbers and all(isinstance(cell, str) for end in _COLUMNS[:2] for cell in rows[end])


def _all_links(given: TableLike | None, model: MertonModel) -> NDArray[np.float64]:
    """Rows of source, issuer, gamma and priority: the table's links, then the portfolio's."""
    names = model.names.to_numpy(object)
    links = {} if given is None else _placed(read_links(given), names)
    book = model.portfolio.issuers
    gammas = book["gamma"].to_numpy(float) if "gamma" in book else np.full(len(names), np.nan)
    for issuer in np.flatnonzero(model.sources >= 0).tolist():
        links.setdefault((int(model.sources[issuer]), issuer), (gammas[issuer], 0.0))
    rows = np.array([(*pair, *values) for pair, values in links.items()]).reshape(-1, 4)
    (sources, issuers), absent = rows[:, :2].T.astype(int), np.isnan(rows[:, 2])
    if absent.any():
        listed = list_names(lacking := names[issuers[absent]])
        message = f"no gamma for {listed}, so the sovereign is no link of the cascade"
        warn(NoGammaWarning(message, lacking))
    safe = (model.pds[sources] == 0) & ~absent
    for source in dict.fromkeys(names[sources[safe]]):
        warn(DataWarning(f"{source} has a pd of 0, so it infects nobody"))
    return rows[~absent & ~safe]


def _placed(table: pd.DataFrame, names: NDArray) -> dict[tuple[int, int], tuple[float, float]]:
    """Each link's gamma and priority, by the places of its source and issuer among `names`."""
    places = {name_key(name): at for at, name in enumerate(names)}
    links: dict[tuple[int, int], tuple[float, float]] = {}
    unknown, twice = {}, []
    for source, issuer, *values in zip(*(table[name].tolist() for name in _COLUMNS), strict=True):
        pair = places.get(name_key(source), -1), places.get(name_key(issuer), -1)
        if -1 in pair:
            unknown[f"{source} -> {issuer}"] = source if pair[0] < 0 else issuer
        elif list(links.setdefault(pair, (values[0], values[1]))) != values:
            twice.append(f"{names[pair[0]]} -> {names[pair[1]]}")
    if unknown:
        first = unknown_name(next(iter(unknown.values())), names, "issuer")
        raise InputError(
            "links must join issuers of the portfolio, where one that is not held needs a row "
            f"with exposure 0, an lgd and its pd. Not so for {list_names(unknown)}: {first}"
        )
    if twice:
        raise InputError(
            f"a link must have one gamma and one priority; got several for {list_names(twice)}"
        )
    return links


def _solve(
    law: SourceStates, followers: NDArray, source_pds: NDArray, gamma: NDArray, priority: NDArray
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """The calm thresholds, and followers x sources: the shifts, and gamma with and without them."""
    model = law.model
    pds, calm = model.pds[followers], finite(model.thresholds[followers])
    bound = np.minimum(pds[:, None] / source_pds, 1)
    standard = np.repeat(calm[:, None], len(law.states), axis=1)
    implied = np.minimum(law.masses(followers, standard)[0] @ law.states / source_pds, bound)
    shifts, used = np.zeros(gamma.shape), implied.copy()
    moved = np.flatnonzero((np.minimum(gamma, bound) > implied * (1 + _MET)).any(axis=1))
    far = far_threshold(model, np.minimum(pds, source_pds.min()))
    if len(source_pds) == 1:
        used[moved] = np.minimum(gamma, bound)[moved]
        calm[moved], shifts[moved, 0] = _two_thresholds(
            law, followers[moved], source_pds[0], used[moved, 0], far[moved]
        )
    else:
        for at in moved:
            limits = _shift_limits(priority[at], 2 * far[at])
            targets = np.append(pds[at], np.minimum(gamma[at], bound[at]) * source_pds)
            calm[at], shifts[at], joint = _newton(law, followers[at], targets, limits)
            used[at] = np.minimum(joint / source_pds, bound[at])
    # The engine finds calm defaults among the standard model's.
    return np.minimum(calm, standard[:, 0]), shifts, used, implied


def _two_thresholds(
    law: SourceStates, followers: NDArray, source_pd: float, gamma: NDArray, far: NDArray
) -> tuple[NDArray, NDArray]:
    """With one source the two equations part, and all its followers are solved at once."""
    pds, standard = law.model.pds[followers], law.model.thresholds[followers]
    targets = np.column_stack([pds - gamma * source_pd, gamma * source_pd])
    lows = np.column_stack([-far, np.where(gamma < 1 - 1e-9, standard, far)])
    highs = np.column_stack([np.where(targets[:, 0] > 1e-9 * pds, standard, -far), far])
    calm, stressed = roots(
        lambda rows, thresholds: law.masses(followers[rows], thresholds),
        targets,
        np.array([1 - source_pd, source_pd]),
        standard[:, None],
        lows,
        highs,
    ).T
    return calm, stressed - calm


def _shift_limits(priority: NDArray, certain: float) -> NDArray:
    """A link can be outbid only by those before it: its limit exceeds all later links' together."""
    limits = np.zeros(len(priority))
    for level in np.unique(priority)[::-1]:
        limits[priority == level] = certain + limits.sum()
    return limits


def _newton(
    law: SourceStates, issuer: int, targets: NDArray, limits: NDArray
) -> tuple[float, NDArray, NDArray]:
    """One issuer's calm threshold and shifts, and its joint default probability with each source.

    `targets` are the PD and those probabilities. The errors in them are the gradient of a convex
    function of the thresholds, which an active-set Newton method minimises for shifts from 0 to
    `limits`. The calm threshold has no bound, so the PD holds whichever shifts end on theirs.
    """
    design, follower = np.column_stack([np.ones(len(law.states)), law.states]), np.array([issuer])
    low, high = np.append(-np.inf, 0 * limits), np.append(np.inf, limits)
    sizes = np.maximum(targets, 1e-6 * targets[0])

    def evaluate(x: NDArray) -> tuple[NDArray, NDArray]:
        mass, density = law.masses(follower, (design @ x)[None])
        return mass[0] @ design - targets, density[0]

    x = np.append(law.model.thresholds[issuer], 0 * limits)
    gradient, density = evaluate(x)
    reach = limits.min() / 8
    for _ in range(_MOST_STEPS):
        free = ~((x <= low) & (gradient > 0) | (x >= high) & (gradient < 0))
        error = np.abs(gradient / sizes)[free].max()
        if error < _SOLVED:
            break
        hessian = design.T * density @ design
        hessian += np.diag(
            1e-12 * hessian.diagonal() + 1e-9 * sizes / limits.min()
        )  # if it is flat
        while True:
            step = np.zeros(len(x))
            step[free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
            blocked = (x <= low) & (step < 0) | (x >= high) & (step > 0)
            if not blocked.any():
                break
            free &= ~blocked
        ends, moving = np.where(step > 0, high, low), step != 0
        room = np.divide(ends - x, step, out=np.full(len(x), np.inf), where=moving)
        length = longest = min(1, room.min(), reach / np.abs(step).max())
        slope, shortest = gradient @ step, 0.0
        for _ in range(40):  # bisection on the slope along the step
            trial = np.where(room <= length, ends, x + length * step)
            gradient, density = evaluate(trial)
            if gradient @ step > -0.1 * slope:
                longest = length
            elif length == longest or gradient @ step > 0.5 * slope:
                break
            else:
                shortest = length
            length = (shortest + longest) / 2
        reach = max(limits.min() / 8, 2 * np.abs(trial - x).max())
        x = trial
    if error > 1e-3:
        raise ConvergenceError(
            f"the thresholds of {law.model.names[issuer]} did not converge. Lower the gammas of "
            "the links into it, or leave one out"
        )
    return x[0], x[1:], (gradient + targets)[1:]
