"""`simulate` and `sensitivity`, and the options and tables that `run` shares with them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bncredit._core.checks import counted, list_names
from bncredit.cli._options import (
    LoadingsOption,
    OutOption,
    PortfolioArgument,
    PortfolioOptions,
    SeedOption,
    TableOptions,
    ToOption,
    WorkerOptions,
    factor_model_from,
)
from bncredit.cli._output import say, show, write_together
from bncredit.errors import InputError
from bncredit.settings import LossSettings

if TYPE_CHECKING:
    import pandas as pd

    from bncredit.losses import Contributions, LossResult

ShockOption = Annotated[
    list[str] | None,
    Option(
        "--shock-pd",
        metavar="NAME=PD",
        help="Raise this issuer's PD, to a number or a rating, and its followers'; repeatable.",
    ),
]
SellerOption = Annotated[
    str | None,
    Option(metavar="COLUMN", help="Who sold each short. It pays only if its seller survives."),
]
GuarantorOption = Annotated[
    str | None,
    Option(metavar="COLUMN", help="Who guarantees each long. It loses only if both default."),
]
ByOption = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="Split ES and VaR by this column of the book; repeatable."),
]
TransitionsOption = Annotated[
    Path | None,
    Option(metavar="FILE", help="A one-year transition matrix: adds losses on rating changes."),
]
CurvesOption = Annotated[
    Path | None,
    Option(metavar="FILE", help="Forward zero rates by rating, to value each coupon and maturity."),
]
AsOfOption = Annotated[
    str | None, Option(metavar="DATE", help="Maturity dates count from it.", show_default="today")
]


def shocks_from(texts: list[str] | None) -> dict[str, str] | None:
    """The keyword `shock_pd` from its NAME=PD flags."""
    shocks: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value:
            raise InputError(f"`shock_pd` must be NAME=PD, as in Italy=5% or Italy=B; got {text!r}")
        if shocks.setdefault(name, value) != value:
            raise InputError(f"`shock_pd` must name each issuer once; got {name} twice")
    return shocks or None


def simulate(
    portfolio: PortfolioArgument,
    engine: LossSettings,
    filling: PortfolioOptions,
    reading: TableOptions,
    workers: WorkerOptions,
    loadings: LoadingsOption = None,
    links: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of source, issuer and gamma: adds the model cascade."),
    ] = None,
    default: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Give every figure given this issuer's default; repeatable."),
    ] = None,
    shock_pd: ShockOption = None,
    seller_from: SellerOption = None,
    guarantor_from: GuarantorOption = None,
    transitions: TransitionsOption = None,
    curves: CurvesOption = None,
    as_of: AsOfOption = None,
    contributions: Annotated[
        bool,
        Option(
            "--contributions",
            help="Show Euler contributions, at the level nearest 99.9%. --out and --by imply it.",
        ),
    ] = False,
    by: ByOption = None,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """Simulate a portfolio's losses, with contagion if it has gammas or links: mean, VaR and ES."""
    from bncredit import losses

    terms = "maturity" if transitions or curves else None
    with reading.applied():
        model = factor_model_from(loadings)
        result = losses.simulate(
            filling.read(portfolio, uses=[seller_from, guarantor_from, terms, *(by or ())]),
            model,
            defaults=default,
            links=links,
            shock_pd=shocks_from(shock_pd),
            seller_from=seller_from,
            guarantor_from=guarantor_from,
            by=by,
            transitions=transitions,
            curves=curves,
            as_of=as_of,
            loss_settings=engine,
            seed=seed,
        )
    parts = result.contributions() if contributions or out or by else None
    written = write_together({to: result.risk}, out, result)

    named, last = result.settings.get("defaults", []), result.models[-1]
    given = f" given the default of {list_names(named)}" if named else ""
    if named:
        show(result.scenario, "Probability of the scenario")
        say(f"Every figure below is{given}, whose own losses it includes.\n")
    after = " after the shock" if result.shock else ""
    title = f"Loss{after}{given} over {counted(engine.scenarios, 'scenario')}, with 95% intervals"
    show(result.risk, title, most=None)
    capital = result.capital.pivot(index="level", columns="model", values="capital")
    show(capital[result.models], "Economic capital: VaR less the mean loss")
    if len(result.links):
        table = result.links.sort_values("shift", ascending=False, kind="stable")
        columns = ["source", "issuer", "gamma", "gamma_used", "adjustment", "gamma_implied"]
        show(table[columns], "Links of the cascade, strongest first", most=20)
    if named:
        rates = result.default_rates
        rates = rates[(rates["model"] == last) & ~rates["issuer"].isin(named)]
        rates = rates.sort_values("probability", ascending=False, kind="stable")
        title = f"Default probability{given}, {last} model"
        show(rates[["issuer", "pd", "probability", "std_error"]], title, most=20)
    show_migration(result)
    show_shock(result, last)
    show_protection(result, last)
    if parts is not None:
        _show_contributions(parts, last)
    for line in written:
        say(line)


def show_migration(result: "LossResult") -> None:
    """The mean loss and ES, split into default and migration. Nothing without migration."""
    if result.migration is not None:
        show(result.migration.split, "Loss on defaults and on rating changes", most=None)


def show_shock(result: "LossResult", model: str) -> None:
    """The PDs that rise most under `model`, and all models' losses. Nothing without a shock."""
    if result.shock is None:
        return
    pds, risk = result.shock.pds, result.shock.risk
    pds = pds[pds["model"] == model].drop(columns="model").set_index("issuer")
    pds = pds.assign(rise=pds["pd_shocked"] - pds["pd"])
    pds = pds[pds["rise"] > 0].sort_values("rise", ascending=False, kind="stable")
    title = f"PDs that the shock raises, {model} model"
    show(pds.map("{:.3%}".format).reset_index(), title, most=20)
    risk = risk.loc[risk["measure"] != "var", "model":"change"]
    show(risk, "Loss before and after the shock, on the same scenarios", most=None)


def show_protection(result: "LossResult", model: str) -> None:
    """The largest hedges and guarantees, without contagion and under `model`, if there are any."""
    from bncredit._core.display import format_level

    table = result.protection()
    if table.empty:
        return
    table = table[table["model"].isin([result.models[0], model])]
    table = table.assign(size=-table["exposure"].abs()).sort_values(["size", "row"], kind="stable")
    names = result.portfolio.issuers["book_name"]
    table = table.assign(issuer=table["issuer"].map(names), provider=table["provider"].map(names))
    columns = ["kind", "issuer", "provider", "exposure", "model", "promised", "value"]
    title = (
        "Hedges and guarantees: the mean payout, promised and real, in all scenarios and in those "
        f"of the {format_level(table['level'].iloc[0])} ES"
    )
    show(table[[*columns, "failure_rate", "es_promised", "es_value"]], title, most=20)


def show_split(table: "pd.DataFrame", level: float, model: str) -> None:
    """One table of contributions, under headers that name the totals that they add up to."""
    from bncredit._core.display import format_level

    rows = table[table["model"] == model].sort_values("value", ascending=False, kind="stable")
    rows = rows[
        [table.columns[1], "value", "std_error", "share", "contagion", "var", "var_capital"]
    ]
    title = (
        f"Contributions to {format_level(level)} ES, {model} model: value adds up to ES, var to "
        "VaR, and var_capital to VaR less the mean"
    )
    show(rows, title, most=20)


def _show_contributions(parts: "Contributions", model: str) -> None:
    from bncredit._core.display import format_level

    title = f"{format_level(parts.level)} ES, and the part owed to contagion"
    show(parts.total.loc[:, :"contagion_std_error"], title)
    for kind, table in parts._tables().items():
        several = kind != "region" and (table["model"] == model).sum() > 1
        if several or kind == "issuer" or kind in parts.by:
            show_split(table, parts.level, model)


def sensitivity(
    portfolio: PortfolioArgument,
    engine: LossSettings,
    filling: PortfolioOptions,
    reading: TableOptions,
    workers: WorkerOptions,
    upgrade: Annotated[
        list[int] | None,
        Option(help="Letter grades to move sovereigns up; repeatable.", show_default="1, 2"),
    ] = None,
    pd_stress: Annotated[
        list[float] | None,
        Option(help="Relative change in corporate PDs; repeatable.", show_default="0.05, 0.1"),
    ] = None,
    gamma_stress: Annotated[
        list[float] | None,
        Option(help="Relative change in gammas; repeatable.", show_default="0.05, 0.1"),
    ] = None,
    gamma: Annotated[
        float | None,
        Option(help="One gamma for every linked issuer.", show_default="the gamma column"),
    ] = None,
    loadings: LoadingsOption = None,
    seed: SeedOption = 0,
    to: ToOption = None,
    out: OutOption = None,
) -> None:
    """See how the contagion impact moves with the sovereign's rating, corporate PDs and gamma."""
    from bncredit import losses

    changes = {"upgrades": upgrade, "pd_stresses": pd_stress, "gamma_stresses": gamma_stress}
    keywords: dict[str, Any] = {name: given for name, given in changes.items() if given}
    with reading.applied():
        model = factor_model_from(loadings)
        result = losses.sensitivity(
            filling.read(portfolio), model, gamma=gamma, loss_settings=engine, seed=seed, **keywords
        )
    written = write_together({to: result.table}, out, result)
    columns = ["study", "case", "level", "standard", "contagion", "impact", "relative_impact"]
    for measure, name in (("var", "VaR"), ("es", "ES")):
        rows = result.table.loc[result.table["measure"] == measure, columns]
        show(rows, f"{name} without and with contagion", most=None)
    for line in written:
        say(line)
