"""The figures that a committee reads first, for the page and the workbook."""

from typing import Any, NamedTuple

import pandas as pd

from bncredit.study import AddOn, Pricing

# A choice of beta that moves ES by less than this share stays off the first screen.
_LARGE_EFFECT = 0.1

Row = dict[str, Any]


class FirstScreen(NamedTuple):
    """The first four are rows of `answers`, given any `named` defaults.

    `unborrowed` is the `lead` without its borrowed gammas, and `published` the first estimator's
    gammas for the same issuers as the lead. `add_on` and its `parts` are the lead's. `links` and
    `sovereigns` have the costliest first, and `hedges` the best. `betas` has the rows of
    `unquoted_betas`, without contagion and for the lead, of each choice that would move ES much.
    `shocked` are the new PDs of a shock. `unshocked` and `migration` have the headline's rows of
    the shock's risk and of the migration's split, for each model that is `compared`.
    """

    standard: Row
    lead: Row | None
    unborrowed: Row | None
    published: Row | None
    add_on: AddOn | None
    named: list[str]
    probability: float
    parts: list[Row]
    links: list[Row]
    sovereigns: list[Row]
    hedges: list[Row]
    betas: list[list[Row]]
    shocked: dict[str, float]
    unshocked: list[Row]
    migration: list[Row]

    @property
    def compared(self) -> list[Row]:
        """No contagion, then the cascade, then the published gammas."""
        return [row for row in (self.standard, self.lead, self.published) if row]


def first_screen(result: Pricing) -> FirstScreen:
    rows = {row["model"]: row for row in answers(result).to_dict("records")}
    standard, cascade = result.losses.models[0], result.cascade
    plain = cascade.add_on if cascade else result.add_on
    add_on, published = plain and (plain.proxied or plain), None
    if cascade and result.add_on and result.add_on.model != cascade.add_on.model:
        published = rows[(result.add_on.proxied or result.add_on).model]
    lead = add_on.model if add_on else standard
    models = [standard, lead, *([published["model"]] if published else [])]
    models = list(dict.fromkeys(models))
    hedges, shock, migration = (
        (cascade or result).hedges,
        result.losses.shock,
        result.losses.migration,
    )
    return FirstScreen(
        standard=rows[standard],
        lead=rows[lead] if add_on else None,
        unborrowed=rows[plain.model] if plain and plain.proxied else None,
        published=published,
        add_on=add_on,
        named=result.losses.settings.get("defaults", []),
        probability=result.losses.scenario.set_index("model")["probability"].get(lead, 1.0),
        parts=cascade.parts.to_dict("records") if cascade else [],
        links=cascade.links.query("cost > 0").to_dict("records") if cascade else [],
        sovereigns=sovereign_rows(result, lead, models),
        hedges=best_hedges(hedges),
        betas=_betas(result.unquoted_betas, list(dict.fromkeys([standard, lead]))),
        shocked=result.losses.settings.get("shock_pd", {}),
        unshocked=_headline_rows(shock.risk, result, models) if shock else [],
        migration=_headline_rows(migration.split, result, models) if migration else [],
    )


def answers(result: Pricing) -> pd.DataFrame:
    """For each model, in the order of reading: its figures with their errors, and its rise in ES.

    `value`, `error` and the range are of ES, or given named defaults of the mean.
    """
    table, risk = result.summary(), result.risk
    rows = risk[risk["level"].isna() | (risk["level"] == result.contributions.level)]
    errors = rows.pivot(index="model", columns="measure", values="std_error")
    total = result.contributions.total.set_index("model")
    headline = "mean" if result.losses.settings.get("defaults") else "es"
    ends = rows[rows["measure"] == headline].set_index("model")
    table = table.assign(
        value=ends["value"],
        error=ends["std_error"],
        mean_std_error=errors["mean"],
        var_std_error=errors["var"],
        rise=total["contagion"],
        rise_error=total["contagion_std_error"],
        range_lower=ends["range_lower"],
        range_upper=ends["range_upper"],
        ranged=ends["range_lower"].notna(),
    )
    return table.loc[result._display_order].reset_index()


def sovereign_rows(result: Pricing, lead: str, models: list[str]) -> list[Row]:
    """The lead's rows of `sovereign_losses`, costliest first, with those of `models` `by_model`."""
    rows = {(r["sovereign"], r["model"]): r for r in result.sovereign_losses.to_dict("records")}
    leading = [
        row | {"by_model": {name: rows[sovereign, name] for name in models}}
        for (sovereign, model), row in rows.items()
        if model == lead
    ]
    return sorted(leading, key=lambda row: -row["mean"])


def best_hedges(hedges: pd.DataFrame) -> list[Row]:
    return [row for row in hedges.to_dict("records") if row["fall"] > 0][:3]


def trust(result: Pricing) -> list[Row]:
    """For each estimator with a placebo: how its gammas for the portfolio's links stand to it."""
    linked = result.contagion[result.contagion["linked"].astype(bool)].dropna(subset="p_value")
    placebos, rows = getattr(result, "placebos", {}), []
    for name, links in linked.groupby("estimator", sort=False):
        significant, placebo = int((links["p_value"] <= 0.05).sum()), placebos.get(name)
        chance = placebo and placebo.chance_edges
        rows.append(
            {
                "estimator": name,
                "links": len(links),
                "significant": significant,
                "weak": 2 * significant < len(links),
                "gamma": links["gamma"].mean(),
                "baseline": links["baseline"].mean(),
                "edges": placebo and placebo.edges,
                "chance_edges": None if chance is None else chance.mean(),
            }
        )
    return rows


def _headline_rows(table: pd.DataFrame, result: Pricing, models: list[str]) -> list[Row]:
    """Those of ES, or given named defaults of the mean."""
    rows = table[(table["measure"] == "es") & (table["level"] == result.contributions.level)]
    if result.losses.settings.get("defaults"):
        rows = table[table["measure"] == "mean"]
    return rows.set_index("model", drop=False).loc[models].to_dict("records")


def _betas(table: pd.DataFrame, models: list[str]) -> list[list[Row]]:
    rows = {(row["unquoted_beta"], row["model"]): row for row in table.to_dict("records")}
    used = {model: row["es"] for (_, model), row in rows.items() if row["used"]}
    far = [
        choice
        for (choice, model), row in rows.items()
        if model in models and abs(row["es"] - used[model]) > _LARGE_EFFECT * abs(used[model])
    ]
    return [[rows[choice, model] for model in models] for choice in dict.fromkeys(far)]
