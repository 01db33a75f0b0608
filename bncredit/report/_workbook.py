"""A run's workbook: a summary to read, then its tables to work with."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from bncredit._core.checks import counted, list_names
from bncredit._core.display import format_level
from bncredit._core.warnings import kind_of
from bncredit.report import _tables
from bncredit.report._headline import Row, answers, best_hedges, first_screen, sovereign_rows, trust
from bncredit.study import AddOn, Pricing, RunResult
from bncredit.tables.internal import Share, workbook

_UNCONDITIONAL = "With no default given"


class Figure(NamedTuple):
    """A row of a summary. `issuer` is the one that the figure is about."""

    figure: str
    model: str | None = None
    value: float | None = None
    error: float | None = None
    note: str | None = None
    issuer: str | None = None


def results_workbook(result: Pricing, title: str) -> bytes:
    """The content of results.xlsx. Programs rely on places, so the cascade's sheets are last."""
    warned = [(kind_of(warning).__name__, str(warning)) for warning in result.warnings]
    heading = [Figure("Title", note=title)] if title else []
    cascade, doubts = result.cascade, _doubts(result)
    headline = _headline(result) if cascade else []
    # Whoever looks a figure up by its words must find the first estimator's alone.
    labels = {model.label for model in result._models if model.family == "cascade"}
    appended = [
        row._replace(figure=f"Cascade: {row.figure}") for row in headline if row.model in labels
    ]
    sheets = {
        "Summary": _figures([*heading, *_estimator_figures(result), *doubts, *appended], result),
        "Risk": result.risk,
        "Contagion": result.contagion,
        "Contributions": _contributions(result),
        "Data quality": _quality(result),
        "Warnings": pd.DataFrame(warned, columns=["kind", "message"]),
        "Settings": _settings(result),
    }
    further = {
        "Scenario": result.losses.scenario,
        "Sovereign losses": result.sovereign_losses,
        "Hedges": result.hedges,
        "Coverage": result.coverage,
        "Capital": result.losses.capital,
        "Default rates": result.losses.default_rates,
        "Held out": result.held_out,
        "Borrowed gammas": result.proxies and result.proxies.table,
        "Borrowing errors": result.proxies and result.proxies.errors,
        "Unquoted betas": result.unquoted_betas,
        "Unmatched": result.unmatched,
        "Headline": cascade
        and _figures([*heading, *headline, *doubts], result, in_book_names=True),
        "Links": cascade and cascade.links,
        "Cascade hedges": cascade and cascade.hedges,
        "Absent links": cascade and cascade.absent,
        "Countries": result.losses.portfolio.countries,
        "Splits": _splits(result),
    }
    for file, table in result.losses._scenario_files().items():
        further[file.removesuffix(".csv").replace("-", " ").capitalize()] = table
    sheets |= {name: pd.DataFrame(t) for name, t in further.items() if t is not None and len(t)}
    sheets = {name: _tables.with_book_names(table, result) for name, table in sheets.items()}
    return workbook(sheets, opening="Headline" if cascade else None)


def _headline(result: Pricing) -> list[Figure]:
    """The report's first screen: no contagion, the cascade, and then the published gammas."""
    first = first_screen(result)
    assert first.add_on is not None
    model, models = (
        first.add_on.model,
        (first.standard, first.lead, first.unborrowed, first.published),
    )
    rows = [*_measures(filter(None, models), result), *_add_on(first.add_on)]
    for part in first.parts:
        note = counted(part["links"], "link")
        rows.append(
            Figure(f"Add-on from {part['part']}", model, part["value"], part["std_error"], note)
        )
        rows.append(Figure(f"Share of the add-on from {part['part']}", model, Share(part["share"])))
    for beta in (row for choice in first.betas for row in choice):
        figure = f"ES with the unquoted issuers' beta at {beta['unquoted_beta']}"
        rows.append(Figure(figure, beta["model"], beta["es"], beta["std_error"], _UNCONDITIONAL))
    names = _tables.book_names(result)
    for link in first.links:
        source, issuer = (names.get(link[end], link[end]) for end in ("source", "issuer"))
        figure = f"Fall in ES without the link from {source} to {issuer}"
        rows.append(Figure(figure, model, link["cost"], link["cost_std_error"], link["kind"]))
    return [*rows, *_sovereigns(first.sovereigns), *_hedges(first.hedges)]


def _estimator_figures(result: Pricing) -> list[Figure]:
    """The same figures for the first estimator's gammas."""
    by_model = {row["model"]: row for row in answers(result).to_dict("records")}
    add_ons = list(filter(None, (result.add_on, result.add_on and result.add_on.proxied)))
    models = [result.losses.models[0], *(add_on.model for add_on in add_ons)]
    return [
        *_measures(map(by_model.__getitem__, models), result),
        *(row for add_on in add_ons for row in _add_on(add_on)),
        *_sovereigns(sovereign_rows(result, models[-1], [])),
        *_hedges(best_hedges(result.hedges)),
    ]


def _measures(models: Iterable[Row], result: Pricing) -> list[Figure]:
    level, named = format_level(result.contributions.level), result.losses.settings.get("defaults")
    notes = [f"Given the default of {list_names(named, 200)}"] if named else []
    notes += ["After the shock to PDs"] * bool(result.losses.shock)
    given = ". ".join(notes + ["With rating migration"] * bool(result.losses.migration)) or None
    figures = {"es": f"{level} ES", "var": f"{level} VaR", "mean": "Mean loss"}
    return [
        Figure(figure, row["model"], row[measure], row[f"{measure}_std_error"], given)
        for row in models
        for measure, figure in figures.items()
    ]


def _add_on(add_on: AddOn) -> list[Figure]:
    model, by_model = add_on.model, add_on.by_model
    return [
        Figure("Add-on to capital", model, add_on.value, add_on.std_error, _UNCONDITIONAL),
        Figure(
            "Add-on, share of capital", model, Share(add_on.share), note="Capital: ES less mean"
        ),
        Figure("Add-on, least", min(by_model, key=by_model.__getitem__), add_on.lower),
        Figure("Add-on, most", max(by_model, key=by_model.__getitem__), add_on.upper),
        Figure("Covered share of exposure", model, Share(add_on.coverage)),
    ]


def _sovereigns(rows: list[Row]) -> list[Figure]:
    figure = "Mean loss given the default of"
    return [
        Figure(figure, r["model"], r["mean"], r["std_error"], None, r["sovereign"]) for r in rows
    ]


def _hedges(hedges: list[Row]) -> list[Figure]:
    rows = []
    for hedge in hedges:
        note = f"For protection of {hedge['size']:,.0f}"
        note += "" if pd.isna(hedge["cost"]) else f", which costs {hedge['cost']:,.0f} a year"
        fall = hedge["model"], hedge["fall"], hedge["std_error"]
        rows.append(Figure("Fall in ES from hedging", *fall, note, hedge["issuer"]))
    return rows


def _doubts(result: Pricing) -> list[Figure]:
    notes = ["Spread jumps are a proxy for default, not observed defaults.", result.verdict]
    for row in trust(result):
        notes.append(
            f"{row['estimator']}: links that stand out from chance: {row['significant']} of "
            f"{row['links']}."
        )
    notes += ["Read the sheet Warnings before using these figures."] * bool(result.warnings)
    return [Figure("How far to trust this", note=note) for note in notes if note]


def _figures(rows: list[Figure], result: Pricing, in_book_names: bool = False) -> pd.DataFrame:
    """A figure ends with its issuer's name. If that is the spreads', the book's has a column."""
    names, table = _tables.book_names(result), pd.DataFrame(rows, dtype=object)
    issuers = table.pop("issuer")
    spelt = [names.get(name, name) for name in issuers]
    pairs = zip(table["figure"], spelt if in_book_names else issuers, strict=True)
    table["figure"] = [" ".join(filter(None, pair)) for pair in pairs]
    table.columns = pd.Index(["Figure", "Model", "Value", "Monte Carlo error", "Note"])
    return table.assign(**{"Name in the book": spelt}) if names and not in_book_names else table


def _contributions(result: Pricing) -> pd.DataFrame:
    parts = result.contributions
    tables = {"issuer": parts.issuers, "sector": parts.sectors, "sovereign": parts.sovereigns}
    named = {by: table.rename(columns={by: "name"}) for by, table in tables.items()}
    table = pd.concat(named, names=["by"]).reset_index("by").reset_index(drop=True)
    cascades = [model.label for model in result._models if model.family == "cascade"]
    table = table.sort_values("model", key=lambda model: model.isin(cascades), kind="stable")
    if _tables.book_names(result):
        names = table["name"].map(result.losses.portfolio.issuers["book_name"])
        table["book_name"] = names.where(table["by"] != "sector")
    return table.reset_index(drop=True)


def _splits(result: Pricing) -> pd.DataFrame | None:
    """Contributions by the user's columns, whose names might not do for sheets."""
    tables = {
        by: t.rename(columns={t.columns[1]: "name"}) for by, t in result.contributions.by.items()
    }
    return (
        pd.concat(tables, names=["by"]).reset_index("by").reset_index(drop=True) if tables else None
    )


def _quality(result: Pricing) -> pd.DataFrame:
    """A row for each issuer of the spreads, also one that was left out."""
    if not isinstance(result, RunResult):
        counts = (result.regime_network or result.network).metadata["drawup_counts"]
        return pd.DataFrame(counts.items(), columns=["issuer", "drawups"])
    stretches = _tables.left_out(result).replace({"reason": {"issuer": "left out entirely"}})
    days = stretches.groupby(["issuer", "reason"])["days"].sum().unstack().add_prefix("days: ")
    used = result.events.summary()
    table = pd.concat([used.convert_dtypes(), days.astype("Int64")], axis=1)
    return table.rename_axis("issuer").reset_index()


def _settings(result: Pricing) -> pd.DataFrame:
    steps = result.settings | {"versions": result.versions}
    rows = [
        (step, name, value if isinstance(value, int | float) else _tables.setting(value))
        for step, values in steps.items()
        for name, value in values.items()
    ]
    for role, file, digest in result.inputs.itertuples(index=False):
        rows += [("inputs", role, file), ("inputs", f"{role} SHA-256", digest)]
    return pd.DataFrame(rows, columns=["step", "setting", "value"], dtype=object)
