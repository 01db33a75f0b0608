"""The report's figures as rows of text, under headings for people."""

import math
from typing import Any, NamedTuple

import pandas as pd

from bncredit._core.checks import list_names
from bncredit._core.display import format_level, format_table, format_value
from bncredit.bayesnet.internal import direct_links
from bncredit.errors import ReliabilityWarning
from bncredit.study import RunResult

_HARDEST = 12
_MOST_ROWS = 400
_WHY = {"capped": "to fit the issuer’s own PD", "raised": "to what the factors alone imply"}
_MEASURES = {"mean": "Mean loss", "var": "VaR", "es": "ES"}


class Table(NamedTuple):
    """`numeric` says of each column whether to align it right. `more` rows are not shown."""

    headings: list[str]
    numeric: list[bool]
    rows: list[tuple[str, ...]]
    more: int


def answers(result: RunResult) -> list[dict[str, Any]]:
    """For each model: the headline figures, and the rise in ES over the standard model."""
    table = result.summary()
    total = result.contributions.total.set_index("model")
    standard = table["es"].iloc[0]
    base = standard if standard > 0 else math.nan
    table = table.assign(
        rise=total["contagion"],
        share=total["contagion"] / base,
        share_error=total["contagion_std_error"] / base,
        ranged=table["es_range_lower"].notna(),
    )
    return table.reset_index().to_dict("records")


def trust(result: RunResult) -> list[dict[str, Any]]:
    """For each estimator with a placebo: how its gammas for the portfolio's links stand to it."""
    linked = result.contagion[result.contagion["linked"].astype(bool)]
    found = []
    for name, placebo in result.placebos.items():
        own = linked[linked["estimator"] == name]
        chance, significant = placebo.chance_edges, int((own["p_value"] <= 0.05).sum())
        found.append(
            {
                "estimator": name,
                "links": len(own),
                "significant": significant,
                "weak": 2 * significant < len(own),
                "gamma": own["gamma"].mean(),
                "baseline": own["baseline"].mean(),
                "edges": placebo.edges,
                "chance_edges": None if chance is None else chance.mean(),
            }
        )
    return found


def cautions(result: RunResult) -> list[str]:
    """What belongs beside the answer: doubts about it, and the gammas that had to be changed."""
    texts = [str(warning) for warning in result.warnings if isinstance(warning, ReliabilityWarning)]
    links = result.losses.calibration.reindex(columns=["model", "issuer", "adjustment"])
    changed = links[links["adjustment"] != "none"].groupby(["model", "adjustment"], sort=False)
    for (model, adjustment), issuers in changed["issuer"]:
        texts.append(
            f"{model}: gamma {adjustment} for {list_names(issuers, 8)}, {_WHY[adjustment]}"
        )
    return texts


def tables(result: RunResult) -> dict[str, Any]:
    linked, parts = result.contagion["linked"].astype(bool), result.contributions
    edges = {"from": "From", "to": "To", "strength": "Strength", "direction": "Direction"}
    regime = result.regime_network
    capital = {"model": "Model", "level": "Level", "capital": "VaR less the mean"}
    return {
        "hardest": {model: _hardest(result, model) for model in result.losses.models[1:]},
        "edges": _table(result.network.edges, edges),
        "links": None if regime is None else _table(direct_links(regime), edges),
        "held_out": _held_out(result.held_out),
        "linked": _gammas(result.contagion[linked]),
        "others": _gammas(result.contagion[~linked]),
        "risk": _risk(result.risk),
        "capital": _table(result.losses.capital, capital | {"es_capital": "ES less the mean"}),
        "parts": {
            "issuer": _parts(parts.issuers, "issuer"),
            "sector": _parts(parts.sectors, "sector"),
            "sovereign": _parts(parts.sovereigns, "sovereign"),
        },
        "left_out": _left_out(left_out(result)),
        "settings": {
            step: {name: _setting(value) for name, value in values.items()}
            for step, values in result.settings.items()
        },
        "inputs": _table(result.inputs, {"role": "Input", "file": "File", "sha256": "SHA-256"}),
    }


def left_out(result: RunResult) -> pd.DataFrame:
    """What the cleaning did. Events of a user's own had none."""
    panel = result.events.panel
    if panel is None or panel.left_out is None:
        return pd.DataFrame(columns=["issuer", "reason", "start", "end", "days"])
    return panel.left_out


def _table(frame: pd.DataFrame, headings: dict[str, str], most: int = _MOST_ROWS) -> Table:
    """The columns named in `headings`, less those that are blank throughout."""
    shown = frame.head(most).reindex(columns=list(headings)).reset_index(drop=True)
    shown = shown.dropna(axis="columns", how="all")
    numeric = [shown[name].dtype.kind in "if" or name.endswith("_span") for name in shown]
    rows = list(format_table(shown).itertuples(index=False, name=None))
    return Table([headings[name] for name in shown], numeric, rows, len(frame) - len(shown))


def _span(lower: pd.Series, upper: pd.Series, layout: str | None = None) -> list[str | None]:
    def text(number: float) -> str:
        return format(number, layout) if layout else format_value(number)

    ends = zip(lower, upper, strict=True)
    return [None if pd.isna(low) else f"{text(low)} to {text(high)}" for low, high in ends]


def _hardest(result: RunResult, model: str) -> Table:
    table = result.hardest_hit(model).reset_index()
    own = result.contagion[result.contagion["estimator"] == model]
    table = table.merge(own[["issuer", "source", "lower", "upper", "baseline"]], how="left")
    adjusted = table["adjustment"].map(lambda word: "" if word == "none" else f"{word} to ")
    table = table.assign(
        pd_span=table["pd"].map(lambda share: f"{100 * share:.3g}%"),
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
    return _table(table, headings, _HARDEST)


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
    )
    headings = {"sources": "Sources", "estimator": "Estimator", "brier_span": "Brier score"}
    return _table(rows, headings | {"skill_span": "Gain on the base rate"})


def _risk(risk: pd.DataFrame) -> Table:
    order = risk["measure"].map({name: place for place, name in enumerate(_MEASURES)})
    rows = risk.assign(order=order).sort_values(["order", "level"], kind="stable")
    pairs = zip(rows["level"], rows["measure"], strict=True)
    rows = rows.assign(
        measure=[f"{format_level(level)} {_MEASURES[name]}".strip() for level, name in pairs],
        range_span=_span(rows["range_lower"], rows["range_upper"]),
    )
    headings = {
        "measure": "Measure",
        "model": "Model",
        "value": "Loss",
        "std_error": "Monte Carlo error",
        "range_span": "Range over resampled gammas",
    }
    return _table(rows, headings)


def _parts(parts: pd.DataFrame, by: str) -> Table:
    """A row for each part: its contribution in each model, and what contagion adds to it."""
    models = list(parts["model"].unique())
    wide = parts.pivot(index=by, columns="model", values=["value", "contagion"])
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


def _setting(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{name} {_setting(item)}" for name, item in value.items()]
    if isinstance(value, list):
        return ", ".join(map(_setting, value)) or "none"
    if isinstance(value, float):
        return f"{value:.10g}"
    return "not set" if value is None else format_value(value)
