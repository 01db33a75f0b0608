"""The report's figures as rows of text, under headings for people."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bncredit._core.checks import list_names
from bncredit._core.display import format_level, format_table, format_value
from bncredit.bayesnet.internal import direct_links
from bncredit.errors import ReliabilityWarning
from bncredit.report._headline import FirstScreen, answers
from bncredit.study import Pricing, RunResult

_HARDEST = 12
_MOST_ROWS, _MOST_LINKS = 400, 100
_WHY = {
    "capped": "to fit the issuer’s own PD",
    "raised": "to what the factors and any other links imply",
}
_MEASURES = {"mean": "Mean loss", "var": "VaR", "es": "ES"}
_MEASURE_HEADINGS = {"measure": "Measure", "model": "Model"}


class Table(NamedTuple):
    """Of each column, `numeric` says whether to align it right, and `named` if it holds issuers.

    `more` rows are not shown.
    """

    headings: list[str]
    numeric: list[bool]
    named: list[bool]
    rows: list[tuple[str, ...]]
    more: int


_NONE = Table([], [], [], [], 0)


def cautions(result: Pricing) -> list[str]:
    """What belongs beside the answer: doubts about it, and the gammas that had to be changed."""
    texts = [str(warning) for warning in result.warnings if isinstance(warning, ReliabilityWarning)]
    links = result.losses.calibration.reindex(columns=["model", "issuer", "adjustment"])
    names = result.losses.portfolio.issuers["book_name"]
    links["issuer"] = links["issuer"].map(names)
    if result.cascade is not None:
        cascade = result.cascade.links
        named = cascade["source"].map(names) + " → " + cascade["issuer"].map(names)
        links = pd.concat([cascade.assign(model=result.lead, issuer=named), links])
    changed = links[links["adjustment"] != "none"].groupby(["model", "adjustment"], sort=False)
    for (model, adjustment), issuers in changed["issuer"]:
        texts.append(
            f"{model}: gamma {adjustment} for {list_names(issuers, 8)}, {_WHY[adjustment]}"
        )
    return texts


def book_names(result: Pricing) -> dict[str, str]:
    """The book's spelling of each issuer that the tables know by another."""
    spellings = result.losses.portfolio.issuers["book_name"]
    return {name: spelling for name, spelling in spellings.items() if name != spelling}


def with_book_names(table: pd.DataFrame, result: Pricing) -> pd.DataFrame:
    """A table that names issuers ends with the book's names for them, if any differs."""
    names = result.losses.portfolio.issuers["book_name"]
    if "book_name" in table or (names == names.index).all():
        return table
    for column in ("issuer", "sovereign"):
        if column in table:
            table = table.assign(book_name=table[column].map(names))
            break
    return table.assign(source_book_name=table["source"].map(names)) if "source" in table else table


def market_tables(result: Pricing) -> dict[str, Any]:
    """The tables that tell nothing of the book."""
    edges = {"from": "From", "to": "To", "strength": "Strength", "direction": "Direction"}
    regime = result.regime_network
    return {
        "edges": _table(result.network.edges, edges),
        "links": None if regime is None else _table(direct_links(regime), edges),
        "held_out": _held_out(result.held_out),
        "left_out": _left_out(left_out(result)),
    }


def book_tables(result: Pricing, first: FirstScreen) -> dict[str, Any]:
    linked, parts = result.contagion["linked"].astype(bool), result.contributions
    spellings = pd.DataFrame(book_names(result).items(), columns=["quoted_as", "book_name"])
    models = [row["model"] for row in first.compared]
    countries = {"country": "Country", "sovereign": "Its sovereign", "evidence": "Evidence"}
    countries["issuers"] = "Issuers"
    capital = {"model": "Model", "level": "Level", "capital": "VaR less the mean"}
    capital["es_capital"] = "ES less the mean"
    return {
        "models": _models(result),
        "followers": _followers(result, first),
        "sovereigns": _sovereigns(first),
        "hedges": _hedges((result.cascade or result).hedges),
        **_cascade(result),
        **_shock(result, models),
        "migration": _migration(result),
        "protection": _protection(result),
        "splits": {name: _parts(table, name, models) for name, table in parts.by.items()},
        "countries": _table(pd.DataFrame(result.losses.portfolio.countries), countries),
        **_unquoted(result),
        "hardest": [_hardest(result, model) for model in models[1:]],
        "spellings": _table(spellings, {"book_name": "In the book", "quoted_as": "In the spreads"}),
        "linked": _gammas(result.contagion[linked]),
        "others": _gammas(result.contagion[~linked]),
        "risk": _risk(_in_order(result.risk, result)),
        "capital": _table(_in_order(result.losses.capital, result), capital),
        "parts": {
            "issuer": _parts(parts.issuers, "issuer", models),
            "sector": _parts(parts.sectors, "sector", models),
            "sovereign": _parts(parts.sovereigns, "sovereign", models),
        },
        "settings": {
            step: {name: setting(value) for name, value in values.items()}
            for step, values in result.settings.items()
        },
        "inputs": _table(result.inputs, {"role": "Input", "file": "File", "sha256": "SHA-256"}),
    }


def left_out(result: Pricing) -> pd.DataFrame:
    """What the cleaning did. Events of a user's own had none, and a repricing knows of none."""
    panel = result.events.panel if isinstance(result, RunResult) else None
    if panel is None or panel.left_out is None:
        return pd.DataFrame(columns=["issuer", "reason", "start", "end", "days"])
    return panel.left_out


def chance(share: float) -> str:
    """A probability in per cent, to three digits however small."""
    return f"{np.format_float_positional(100 * share, 3, fractional=False, trim='-')}%"


def setting(value: Any) -> str:
    """A value of `Pricing.settings` in words."""
    if isinstance(value, dict):
        value = [f"{name} {setting(item)}" for name, item in value.items()]
    if isinstance(value, list):
        return ", ".join(map(setting, value)) or "none"
    if isinstance(value, float):
        return f"{value:.10g}"
    return "not set" if value is None else format_value(value)


def _table(frame: pd.DataFrame, headings: dict[str, str], most: int = _MOST_ROWS) -> Table:
    """The columns named in `headings`, less those that are blank throughout."""
    shown = frame.head(most).reindex(columns=list(headings)).reset_index(drop=True)
    shown = shown.dropna(axis="columns", how="all")
    numeric = [shown[name].dtype.kind in "if" or name.endswith("_span") for name in shown]
    rows = list(format_table(shown).itertuples(index=False, name=None))
    named = [name in ("issuer", "source", "sovereign", "provider", "from", "to") for name in shown]
    return Table([headings[name] for name in shown], numeric, named, rows, len(frame) - len(shown))


def _in_order(table: pd.DataFrame, result: Pricing) -> pd.DataFrame:
    return table.sort_values(
        "model", key=lambda m: m.map(result._display_order.index), kind="stable"
    )


def _span(lower: pd.Series, upper: pd.Series, layout: str | None = None) -> list[str | None]:
    def text(number: float) -> str:
        return format(number, layout) if layout else format_value(number)

    ends = zip(lower, upper, strict=True)
    return [
        None if pd.isna(low) else " to ".join(dict.fromkeys([text(low), text(high)]))
        for low, high in ends
    ]


def _models(result: Pricing) -> Table:
    rows, level = answers(result), format_level(result.contributions.level)
    if result.losses.settings.get("defaults"):
        of, base = "the mean", rows["mean"].iloc[0]
        rises = [
            f"{mean / base - 1:+.1%}" if base > 0 else format_value(mean - base)
            for mean in rows["mean"]
        ]
    else:
        of, base = "ES", rows["es"].iloc[0]
        rises = [
            f"{rise / base:+.1%} ± {error / base:.1%}" if base > 0 else format_value(rise)
            for rise, error in zip(rows["rise"], rows["rise_error"], strict=True)
        ]
    chances = result.losses.scenario.set_index("model")["probability"]
    rows = rows.assign(
        rise_span=[None, *rises[1:]],
        range_span=_span(rows["range_lower"], rows["range_upper"]),
        coverage_span=rows["coverage"].map("{:.1%}".format),
        chance_span=rows["model"].map(chances.map(chance)),
    )
    headings = {
        "model": "Model",
        "mean": "Mean loss",
        "var": f"{level} VaR",
        "es": f"{level} ES",
        "es_std_error": "Its Monte Carlo error",
        "rise_span": f"Rise in {of} with contagion",
        "range_span": f"Range of {of} over resampled gammas",
        "coverage_span": "Book covered",
        "chance_span": "Probability of the scenario",
    }
    return _table(rows, headings)


def _followers(result: Pricing, first: FirstScreen) -> Table:
    losses = result.losses
    rows = losses.default_rates[
        losses.default_rates["model"] == (first.lead or first.standard)["model"]
    ]
    rows = rows[~rows["issuer"].isin(first.named)]
    rows = rows.assign(
        loss=rows["probability"] * rows["issuer"].map(losses.portfolio.issuers["default_loss"]),
        pd_span=rows["pd"].map(chance),
        given_span=rows["probability"].map(chance),
    )
    headings = {"issuer": "Issuer", "loss": "Mean loss", "pd_span": "Own PD"}
    rows = rows.sort_values("loss", ascending=False, kind="stable")
    return _table(rows, headings | {"given_span": "PD in the scenario"}, _HARDEST)


def _sovereigns(first: FirstScreen) -> Table:
    """A row for each sovereign, and a column for each of the models that are compared."""
    rows, headings = pd.DataFrame(first.sovereigns), {"sovereign": "Sovereign", "pd_span": "Its PD"}
    headings["own_loss"] = "Loss on itself"
    for number, model in enumerate(row["model"] for row in first.compared if first.sovereigns):
        rows[f"mean {number}"] = [row["by_model"][model]["mean"] for row in first.sovereigns]
        headings[f"mean {number}"] = model
    return _table(rows.assign(pd_span=[chance(row["pd"]) for row in first.sovereigns]), headings)


def _cascade(result: Pricing) -> dict[str, Table]:
    ends = {"source": "If this defaults", "issuer": "This follows"}
    if result.cascade is None:
        return dict.fromkeys(["cascade", "absent"], _NONE)
    links = result.cascade.links
    links = links.assign(
        **{name: links[name].round(3) for name in ("gamma", "gamma_used", "gamma_implied")},
        interval_span=_span(links["lower"], links["upper"], ".2f"),
        adjustment=links["adjustment"].where(links["adjustment"] != "none"),
    )
    headings = ends | {"kind": "Kind", "gamma": "Gamma", "interval_span": "Interval"}
    headings |= {"gamma_implied": "By the factors alone", "gamma_used": "As used"}
    headings |= {"adjustment": "Adjusted", "cost": "Fall in ES without it"}
    return {
        "cascade": _table(links, headings | {"cost_std_error": "Its error"}, _MOST_LINKS),
        "absent": _table(result.cascade.absent, ends | {"gamma": "Gamma"}),
    }


def _shock(result: Pricing, models: list[str]) -> dict[str, Table]:
    if (shock := result.losses.shock) is None:
        return dict.fromkeys(["shock_risk", "shock_pds"], _NONE)
    risk = _with_measures(_in_order(shock.risk[shock.risk["model"].isin(models)], result))
    pds = shock.pds[
        (shock.pds["model"] == result.lead) & (shock.pds["pd_shocked"] > shock.pds["pd"])
    ]
    pds = pds.assign(pd_span=pds["pd"].map(chance), shocked_span=pds["pd_shocked"].map(chance))
    pds = pds.iloc[np.argsort(pds["pd"] - pds["pd_shocked"], kind="stable")]
    changes = {"unshocked": "Before", "shocked": "After", "change": "Change"}
    return {
        "shock_risk": _table(risk, _MEASURE_HEADINGS | changes),
        "shock_pds": _table(pds, {"issuer": "Issuer", "pd_span": "PD", "shocked_span": "After"}),
    }


def _migration(result: Pricing) -> Table:
    if result.losses.migration is None:
        return _NONE
    rows = _with_measures(_in_order(result.losses.migration.split, result))
    split = {"value": "Loss", "default": "Of it default", "migration": "Of it migration"}
    return _table(rows, _MEASURE_HEADINGS | split)


def _protection(result: Pricing) -> Table:
    if (rows := result.losses.protection()).empty:
        return _NONE
    rows = rows[rows["model"] == result.lead]
    headings = {"issuer": "On", "provider": "From", "kind": "Kind", "exposure": "Exposure"}
    headings |= {
        "promised": "Mean payout promised",
        "value": "Paid",
        "failure_rate": "Share unpaid",
    }
    return _table(
        rows, headings | {"es_promised": "Promised in the tail", "es_value": "Paid in it"}
    )


def _hedges(hedges: pd.DataFrame) -> Table:
    headings = {
        "issuer": "Protection on",
        "exposure": "Exposure held",
        "size": "Size",
        "fall": "Fall in ES",
        "std_error": "Monte Carlo error",
        "spread": "Spread (bp)",
        "quoted_on": "Quoted on",
        "cost": "Cost a year",
        "fall_per_cost": "Fall / cost",
    }
    return _table(hedges, headings)


def _unquoted(result: Pricing) -> dict[str, Table]:
    proxies, none, names = result.proxies, pd.DataFrame(), book_names(result)
    lent = none if proxies is None else proxies.table
    if len(lent):
        peers = lent["peers"].head(_MOST_ROWS).str.split("; ")
        lent = lent.assign(peers=peers.map(lambda row: "; ".join(names.get(n, n) for n in row)))
    betas = {"unquoted_beta": "Beta from", "used": "Used", "mean_beta": "Mean beta"}
    borrowed = {"issuer": "Issuer", "source": "Sovereign", "estimator": "Estimator"}
    borrowed |= {"gamma": "Gamma", "gamma_used": "As used", "basis": "Shared with peers"}
    errors = {"estimator": "Estimator", "names": "Names", "bias": "Bias"}
    errors |= {"mean_error": "Mean error", "worst_error": "Worst"}
    errors |= {"plain_error": "Mean error if all are peers"}
    return {
        "betas": _table(
            _in_order(result.unquoted_betas, result), betas | {"model": "Model", "es": "ES"}
        ),
        "proxies": _table(lent, borrowed | {"peers": "Peers"}),
        "proxy_errors": _table(none if proxies is None else proxies.errors, errors),
        "unmatched": _table(result.unmatched, {"issuer": "Issuer", "candidate": "Nearest name"}),
    }


def _hardest(result: Pricing, model: str) -> tuple[str, Table, str]:
    """The model, its table, and a file that has all of its rows."""
    table = result.hardest_hit(model).reset_index()
    estimates, file = result.contagion[result.contagion["estimator"] == model], "contagion.csv"
    if result.cascade and model == result.cascade.model:
        estimates, file = result.cascade.links, "links.csv"
    elif not table["issuer"].isin(estimates["issuer"]).all():
        file = "default-rates.csv"
    estimates = estimates.reindex(columns=["issuer", "source", "lower", "upper", "baseline"])
    table = table.merge(estimates, how="left", on=["issuer", "source"])
    adjusted = table["adjustment"].map(lambda word: "" if word == "none" else f"{word} to ")
    table = table.assign(
        pd_span=table["pd"].map(chance),
        implied_span=table["gamma_implied"].map("{:.3f}".format),
        used_span=[f"{a}{g:.3f}" for a, g in zip(adjusted, table["gamma_used"], strict=True)],
        interval_span=_span(table["lower"], table["upper"], ".2f"),
    )
    headings = {
        "issuer": "Issuer",
        "source": "Sovereign",
        "conditional_loss": "Mean loss if the sovereign defaults",
        "pd_span": "Own PD",
        "implied_span": "Follows without contagion",
        "used_span": "Follows with it (gamma)",
        "interval_span": "Interval of the estimate",
        "baseline": "No-link baseline",
    }
    return model, _table(table, headings, _HARDEST), file


def _gammas(rows: pd.DataFrame) -> Table:
    rows = rows.sort_values(["source", "issuer"], kind="stable")
    rows = rows.assign(
        **{name: rows[name].astype(float).round(3) for name in ("gamma", "p_value")},
        interval_span=_span(rows["lower"], rows["upper"], ".2f"),
        excess_span=rows["excess"].map("{:.3f}".format, na_action="ignore"),
        adjustment=[
            f"{word} to {used:.3f}" if word in ("capped", "raised") else None
            for word, used in zip(rows["adjustment"], rows["gamma_used"], strict=True)
        ],
    )
    headings = {
        "issuer": "Issuer",
        "source": "Given",
        "estimator": "Estimator",
        "gamma": "Gamma",
        "interval_span": "Interval",
        "baseline": "Baseline",
        "p_value": "p-value",
        "excess_span": "Excess",
        "adjustment": "In the losses",
        "path": "Path",
    }
    return _table(rows, headings)


def _held_out(scores: pd.DataFrame) -> Table:
    rows = scores.assign(
        brier_span=scores["brier"].map("{:.4f}".format),
        skill_span=scores["skill"].map("{:+.1%}".format),
        constant_span=scores["skill_over_constant"].map("{:+.1%}".format),
    )
    headings = {"sources": "Sources", "estimator": "Estimator", "brier_span": "Brier score"}
    headings["constant_span"] = "Gain on a constant forecast"
    return _table(rows, headings | {"skill_span": "Gain on the base rate"})


def _with_measures(risk: pd.DataFrame) -> pd.DataFrame:
    """By `measure`, which becomes words such as 99.9% ES."""
    order = risk["measure"].map({name: place for place, name in enumerate(_MEASURES)})
    rows = risk.assign(order=order).sort_values(["order", "level"], kind="stable")
    pairs = zip(rows["level"], rows["measure"], strict=True)
    return rows.assign(
        measure=[f"{format_level(q)} {_MEASURES[name]}".strip() for q, name in pairs]
    )


def _risk(risk: pd.DataFrame) -> Table:
    rows = _with_measures(risk.assign(range_span=_span(risk["range_lower"], risk["range_upper"])))
    headings = _MEASURE_HEADINGS | {"value": "Loss", "std_error": "Monte Carlo error"}
    return _table(rows, headings | {"range_span": "Range over resampled gammas"})


def _parts(parts: pd.DataFrame, by: str, models: list[str]) -> Table:
    """A row for each part: its contribution in each model, and what contagion adds to it."""
    parts = parts[parts["model"].isin(models)]
    wide = parts.pivot(index=parts.columns[1], columns="model", values=["value", "contagion"])
    wide = wide.loc[wide["value"].abs().max(axis=1).sort_values(ascending=False).index]
    table, headings = {by: wide.index}, {by: by.capitalize()}
    for number, model in enumerate(models):
        table[f"value {number}"], headings[f"value {number}"] = wide["value", model], model
        if number:
            table[f"rise {number}"] = wide["contagion", model]
            headings[f"rise {number}"] = "of it contagion"
    return _table(pd.DataFrame(table), headings)


def _left_out(stretches: pd.DataFrame) -> Table:
    headings = {"issuer": "Issuer", "reason": "Reason", "start": "First", "end": "Last"}
    groups = stretches.groupby(["issuer", "reason"], sort=False, as_index=False)
    totals = groups.agg(start=("start", "min"), end=("end", "max"), days=("days", "sum"))
    totals["reason"] = totals["reason"].replace("issuer", "left out entirely")
    return _table(totals, headings | {"days": "Days"})
