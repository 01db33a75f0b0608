"""`communities` and `drc`."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bncredit._core.checks import counted
from bncredit.cli._options import (
    AliasOptions,
    OutOption,
    PortfolioOptions,
    ScenariosOption,
    SeedOption,
    SpreadOptions,
    SpreadsArgument,
    TableOptions,
    ToOption,
    WorkerOptions,
)
from bncredit.cli._output import say, show, write_together

if TYPE_CHECKING:
    from bncredit.factors import Communities, Prices
    from bncredit.spreads import Panel


def _cleaning(text: str, **more: Any) -> Any:
    return Option(help=text, rich_help_panel="Cleaning", **more)


@dataclass(frozen=True)
class MarketOptions(SpreadOptions):
    """Reading and cleaning for correlations, which need no days in common and keep every issuer."""

    market: Annotated[
        str | None, _cleaning("An index among the spreads, to leave out.", metavar="NAME")
    ] = None
    max_gap: Annotated[int, _cleaning("Fill gaps of up to this many days.")] = 5
    max_stale: Annotated[int, _cleaning("A quote unchanged for longer is missing.")] = 30
    spike: Annotated[float, _cleaning("The factor that marks a bad quote; 0 is off.")] = 2.0
    prices: Annotated[
        bool, Option("--prices", help="The files hold share prices, adjusted for splits.")
    ] = False

    def _read_prices(self, paths: Sequence[Path]) -> "Prices":
        from bncredit.errors import InputError
        from bncredit.factors import read_prices

        usable = ("prices", "start", "end", "issuer", *(f.name for f in fields(TableOptions)))
        for f in fields(self):
            if f.name not in usable and getattr(self, f.name) != f.default:
                raise InputError(f"--{f.name.replace('_', '-')} is for spreads, not for --prices")
        return read_prices(list(paths), issuers=self.issuer, start=self.start, end=self.end)

    def clean(self, paths: Sequence[Path]) -> "Panel | Prices":
        """The cleaned spreads, or the prices, in these files or folders."""
        from bncredit.spreads import clean_spreads

        if self.prices:
            return self._read_prices(paths)
        policy = {name: getattr(self, name) for name in ("market", "max_gap", "max_stale", "spike")}
        return clean_spreads(self.read(paths), min_coverage=0, **policy)


def communities(
    spreads: SpreadsArgument,
    reading: MarketOptions,
    workers: WorkerOptions,
    groups: Annotated[
        Path | None,
        Option(metavar="FILE", help="A portfolio, or any table of issuer, region and sector."),
    ] = None,
    frequency: Annotated[
        str, Option(help="Returns: daily, two-daily, weekly, fortnightly or monthly.")
    ] = "daily",
    depth: Annotated[int, Option(help="Levels to search; 2 finds subcommunities.")] = 2,
    noise: Annotated[
        str,
        Option(
            help="Where noise ends: marchenko-pastur (the formula), shuffled (also above what "
            "shuffled returns reach), or residual (finds weaker groups, and more false ones)."
        ),
    ] = "marchenko-pastur",
    coefficient: Annotated[
        str, Option(help="Of correlation: pearson, or spearman to blunt jumps and bad quotes.")
    ] = "pearson",
    shuffles: Annotated[int, Option(help="Shuffles behind the shuffled bound.")] = 20,
    restarts: Annotated[int, Option(help="Louvain searches for each split.")] = 10,
    stability: Annotated[
        bool, Option(help="Search again at each frequency and in each window.")
    ] = True,
    months: Annotated[int, Option(help="Months in a stability window.")] = 6,
    control: Annotated[
        bool,
        Option("--control", help="Shuffle each issuer's returns first: nothing should be found."),
    ] = False,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """Find groups of issuers that move together once the market and the noise are removed."""
    from bncredit.factors import find_communities

    with reading.applied():
        result = find_communities(
            reading.clean(spreads),
            groups,
            frequency=frequency,
            depth=depth,
            noise=noise,
            coefficient=coefficient,
            shuffles=shuffles,
            restarts=restarts,
            stability=stability,
            months=months,
            control=control,
            seed=seed,
        )
    written = write_together({to: result.membership}, out, result)

    _show_splits(result, noise)
    if result.count:
        _show_members(result)
    else:
        say(_why_none(result, noise))
    for stable in (result.by_frequency, result.by_window):
        if stable is not None:
            by = stable.samples.index.name
            show(stable.samples, f"Stability by {by}: variation 0 is the same, 1 unrelated")
    for line in written:
        say(line)


def _show_splits(result: "Communities", noise: str) -> None:
    evidence = result.splits.loc[:, :"noise_bound"].drop(columns="mp_lower")
    evidence = evidence.rename(columns=lambda name: name.removesuffix("_eigenvalue"))
    show(evidence, f"Eigenvalues against the formula and shuffled returns; the bound is {noise}")
    show(result.splits.loc[:, "group_modes":], "Eigenvalues above the bound, and what was found")


def _why_none(result: "Communities", noise: str) -> str:
    top = result.splits.iloc[0]
    if not (result.spectrum["part"] == "market").any():
        return "No communities: every eigenvalue is within the noise, so there is no market.\n"
    if top["group_modes"]:
        return "No communities: no split of the issuers raises the modularity.\n"
    hint = "" if noise == "residual" else " --noise residual looks for weaker groups."
    return (
        f"No communities: the second eigenvalue, {top['second_eigenvalue']:.3f}, is within the "
        f"noise bound of {top['noise_bound']:.3f}.{hint}\n"
    )


def _show_members(result: "Communities") -> None:
    from bncredit._core.checks import list_names

    finest = result.membership.filter(like="community").columns[-1]
    ordered = result.membership.sort_values("affinity", ascending=False, kind="stable")
    members = ordered.reset_index().groupby(finest)["issuer"]
    table = members.agg(issuers="size", members=lambda names: list_names(names, 15))
    show(table, f"{counted(result.count, 'community', 'communities')}, most typical members first")
    for label in ("sector", "region"):
        if label in result.membership:
            show(result.composition(label).T.rename_axis(label), f"Issuers by {label}")


def drc(
    spreads: SpreadsArgument,
    book: AliasOptions,
    filling: PortfolioOptions,
    reading: MarketOptions,
    workers: WorkerOptions,
    portfolio: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="A book of issuer, exposure, lgd, pd or rating, and any maturity. Repeatable.",
            show_default="two illustrative books",
        ),
    ] = None,
    groups: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of issuer, region and sector for the whole market."),
    ] = None,
    factor_model: Annotated[
        list[str] | None,
        Option(
            metavar="KIND",
            help="global, sector, region, region-sector, community or subcommunity. Repeatable.",
            show_default="all that the labels allow",
        ),
    ] = None,
    frequency: Annotated[
        str | None,
        Option(
            help="Returns: daily, two-daily, weekly, fortnightly or monthly.",
            show_default="monthly, if there are 24",
        ),
    ] = None,
    min_group: Annotated[int, Option(help="The fewest issuers that make a factor.")] = 5,
    noise: Annotated[
        str, Option(help="The noise bound for communities, as in `bncredit communities`.")
    ] = "marchenko-pastur",
    correlation: Annotated[
        str,
        Option(
            metavar="pearson|robust", help="robust limits any one period's weight in the betas."
        ),
    ] = "pearson",
    scenarios: ScenariosOption = 1_000_000,
    level: Annotated[
        list[float] | None,
        Option(help="A level to add to 0.999. Repeatable.", show_default="0.99, 0.995"),
    ] = None,
    importance_sampling: Annotated[
        bool, Option("--importance-sampling", help="Draw bad scenarios more often, with weights.")
    ] = False,
    as_of: Annotated[
        str | None,
        Option(metavar="DATE", help="Maturity dates count from it.", show_default="the last quote"),
    ] = None,
    stress_months: Annotated[
        int, Option(help="Months in the most stressed window; 0 looks for none.")
    ] = 36,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """Compare six factor models, and give the 99.9% default risk charge under each."""
    from bncredit.study import default_risk_charge

    levels: dict[str, Any] = {"levels": level} if level else {}
    with reading.applied():
        result = default_risk_charge(
            reading.clean(spreads),
            portfolio,
            alias=book.alias,
            groups=groups,
            factor_models=factor_model or None,
            frequency=frequency,
            min_group=min_group,
            noise=noise,
            correlation=correlation,
            scenarios=scenarios,
            importance_sampling=importance_sampling,
            as_of=as_of,
            stress_months=stress_months,
            seed=seed,
            **levels,
            **filling.keywords(),
        )
    written = write_together({to: result.charge}, out, result)

    fit = result.comparison.fit.round(4)
    show(fit.filter(regex="factors|r_squared"), f"Fit to {result.comparison.frequency} returns")
    show(fit.filter(like="error"), "Implied less empirical correlations")
    title = (
        f"Default risk charge: 99.9% VaR over {counted(scenarios, 'scenario')}, with 95% intervals"
    )
    show(result.charge.drop(columns="std_error"), title, most=None)
    if result.stressed is not None and result.windows is not None:
        worst = result.windows.loc[result.windows["volatility"].idxmax()]
        title = (
            f"In the most stressed window, {worst['start']:%Y-%m-%d} to {worst['end']:%Y-%m-%d}: "
            f"volatility x {worst['volatility']:.2f}, mean correlation {worst['correlation']:.2f}"
        )
        show(result.stressed.drop(columns=["std_error", "start", "end"]), title, most=None)
    for line in written:
        say(line)
