"""A run's workbook: a summary to read, then its tables to work with."""

import pandas as pd

from bncredit._core.checks import list_names
from bncredit._core.display import format_level
from bncredit.report import _tables
from bncredit.study import RunResult
from bncredit.tables.internal import Share, workbook


def results_workbook(result: RunResult, title: str) -> bytes:
    """The content of results.xlsx."""
    warned = [(type(warning).__name__, str(warning)) for warning in result.warnings]
    sheets = {
        "Summary": _summary(result, title),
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
        "Borrowed gammas": () if result.proxies is None else result.proxies.table,
        "Borrowing errors": () if result.proxies is None else result.proxies.errors,
        "Unquoted betas": result.unquoted_betas,
        "Unmatched": result.unmatched,
    }
    return workbook(sheets | {name: pd.DataFrame(own) for name, own in further.items() if len(own)})


def _summary(result: RunResult, title: str) -> pd.DataFrame:
    """The report's first screen, a figure to a row."""
    first, level = _tables.first_screen(result), format_level(result.contributions.level)
    given = f"Given the default of {list_names(first.named, 200)}" if first.named else None
    rows: list[tuple] = [("Title", None, None, None, title)] if title else []
    for one in filter(None, (first.standard, first.lead, first.proxied)):
        rows.append((f"{level} ES", one["model"], one["es"], one["es_std_error"], given))
        rows.append((f"{level} VaR", one["model"], one["var"], one["var_std_error"], given))
        rows.append(("Mean loss", one["model"], one["mean"], one["mean_std_error"], given))
    for add_on in filter(None, (first.add_on, first.add_on and first.add_on.proxied)):
        model = add_on.model
        rows += [
            ("Add-on to capital", model, add_on.value, add_on.std_error, "With no default given"),
            ("Add-on, share of capital", model, Share(add_on.share), None, "Capital: ES less mean"),
            ("Add-on, least", min(add_on.by_model, key=add_on.by_model.__getitem__), add_on.lower),
            ("Add-on, most", max(add_on.by_model, key=add_on.by_model.__getitem__), add_on.upper),
            ("Covered share of exposure", model, Share(add_on.coverage)),
        ]
    for one in first.sovereigns:
        figure = f"Mean loss given the default of {one['sovereign']}"
        rows.append((figure, one["model"], one["mean"], one["std_error"]))
    for one in first.hedges:
        note = f"For protection of {one['size']:,.0f}"
        note += "" if pd.isna(one["cost"]) else f", which costs {one['cost']:,.0f} a year"
        figure = f"Fall in ES from hedging {one['issuer']}"
        rows.append((figure, one["model"], one["fall"], one["std_error"], note))
    notes = ["Spread jumps are a proxy for default, not observed defaults.", result.verdict]
    for one in _tables.trust(result):
        notes.append(
            f"{one['estimator']}: links that stand out from chance: {one['significant']} of "
            f"{one['links']}."
        )
    notes += ["Read the sheet Warnings before using these figures."] * bool(result.warnings)
    rows += [("How far to trust this", None, None, None, note) for note in notes if note]
    columns = ["Figure", "Model", "Value", "Monte Carlo error", "Note"]
    return pd.DataFrame([(*row, None, None)[:5] for row in rows], columns=columns, dtype=object)


def _contributions(result: RunResult) -> pd.DataFrame:
    parts = result.contributions
    tables = {"issuer": parts.issuers, "sector": parts.sectors, "sovereign": parts.sovereigns}
    named = {by: table.rename(columns={by: "name"}) for by, table in tables.items()}
    return pd.concat(named, names=["by"]).reset_index("by").reset_index(drop=True)


def _quality(result: RunResult) -> pd.DataFrame:
    """A row for each issuer of the spreads, also one that was left out."""
    stretches = _tables.left_out(result).replace({"reason": {"issuer": "left out entirely"}})
    days = stretches.groupby(["issuer", "reason"])["days"].sum().unstack().add_prefix("days: ")
    used = result.events.summary()
    table = pd.concat([used.convert_dtypes(), days.astype("Int64")], axis=1)
    return table.rename_axis("issuer")


def _settings(result: RunResult) -> pd.DataFrame:
    steps = result.settings | {"versions": result.versions}
    rows = [
        (step, name, value if isinstance(value, int | float) else _tables.setting(value))
        for step, values in steps.items()
        for name, value in values.items()
    ]
    for role, file, digest in result.inputs.itertuples(index=False):
        rows += [("inputs", role, file), ("inputs", f"{role} SHA-256", digest)]
    return pd.DataFrame(rows, columns=["step", "setting", "value"], dtype=object)
