"""What `run` and `demo` print."""

import math
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from bncredit._core.checks import counted, list_names
from bncredit.cli._losses import show_protection, show_shock, show_split
from bncredit.cli._output import say, show

if TYPE_CHECKING:
    import pandas as pd

    from bncredit.study import Pricing


def show_run(result: "Pricing", out: Path) -> None:
    """Print the answer, in tables that fit a narrow terminal."""
    level = result.contributions.level
    _show_losses(result)
    if not (named := "defaults" in result.losses.settings):
        _show_add_on(result)
        _show_links(result)
    if (shock := result.losses.shock) is not None:
        rows = shock.risk[shock.risk["level"].isna() | (shock.risk["level"] == level)]
        show_shock(replace(result.losses, shock=replace(shock, risk=rows)), result.lead)
    if (migration := result.losses.migration) is not None:
        shown = migration.split["model"].isin([result.losses.models[0], result.lead])
        show(migration.split[shown], "Loss on defaults and on rating changes", most=None)
    show_protection(result.losses, result.lead)
    for table in result.contributions.by.values():
        if named:  # the tail of a rare scenario is often the whole book
            rows = table.loc[table["model"] == result.lead, [table.columns[1], "mean"]]
            show(rows.sort_values("mean", ascending=False), "Mean loss in the scenario", most=20)
        else:
            show_split(table, level, result.lead)
    if named:
        say("From here on, the named defaults are not given.\n")
        _show_add_on(result)
        _show_links(result)
    _show_sovereigns(result)
    _show_unquoted(result, out)
    _show_hedges(result)
    if result.verdict:
        _paragraph(result.verdict)
    if len(result.losses.models) > 1:
        say("Gammas come from spread jumps: a proxy for default, not observed defaults.")
    say(f"Wrote {out / 'report.html'}, with the models and tables beside it.")


def _show_losses(result: "Pricing") -> None:
    import pandas as pd

    from bncredit._core.display import format_level, format_table

    level, settings = format_level(result.contributions.level), result.losses.settings
    rows = {
        "mean": "mean",
        "var": f"{level} VaR",
        "es": f"{level} ES",
        "es_std_error": "  Monte Carlo error",
        "es_range_lower": "  gamma range from",
        "es_range_upper": "  gamma range to",
    }
    losses = result.summary()[list(rows)].rename(columns=rows).T.dropna(how="all")
    means = result.risk[result.risk["measure"] == "mean"].set_index("model")
    if means["range_lower"].notna().any():
        ends = means[["range_lower", "range_upper"]].set_axis(list(rows.values())[-2:], axis=1)
        losses = pd.concat([losses[:1], ends.T, losses[1:]])
    table = format_table(losses.reset_index(drop=True)).set_axis(losses.index)
    table.loc["exposure covered"] = result.coverage.map("{:.1%}".format)
    title = f"Loss over {counted(settings['scenarios'], 'scenario')}"
    title += ", after the shock" * (result.losses.shock is not None)
    book_names = result.losses.portfolio.issuers["book_name"]
    if named := settings.get("defaults"):
        chances = result.losses.scenario.set_index("model")["probability"]
        table.loc["scenario's probability"] = chances.map("{:.3g}".format)
        title += f", given the default of {list_names(book_names[named])}"
    table = table[result._display_order].rename_axis("loss")
    proxied = {m.label: replace(m, proxied=False).label for m in result._models if m.proxied}
    _show_wide(table.drop(columns=list(proxied)), title)
    if proxied:
        table = table[[name for name in table if name in proxied]].rename(columns=proxied)
        _show_wide(table, "The same with gammas borrowed from peers (NAME-proxied)")
    if named:
        rates, lead = result.losses.default_rates, result.lead
        rates = rates[(rates["model"] == lead) & ~rates["issuer"].isin(named)].set_index("issuer")
        sizes = result.losses.portfolio.issuers["default_loss"]
        table = rates[["pd", "probability"]].set_axis(["PD", "PD in scenario"], axis=1)
        table["mean loss"] = rates["probability"] * sizes
        table = table.sort_values("mean loss", ascending=False, kind="stable")
        table = table.rename(index=book_names)
        show(table, f"Largest other losses in the scenario, under {lead}", most=8)


def _show_wide(table: "pd.DataFrame", title: str) -> None:
    """A long name is broken at its hyphen, so that five models fit in 80 columns."""
    show(table.rename(columns=lambda name: name.replace("-", "-\n", 1)), title)


def _show_links(result: "Pricing") -> None:
    if result.cascade is None:
        return
    parts = result.cascade.parts.set_index("part").rename(columns={"std_error": "its error"})
    parts["share"] = parts["share"].map("{:.0%}".format, na_action="ignore")
    show(parts.rename(columns={"value": "add-on"}), f"Where the add-on of {result.lead} comes from")
    names = {"gamma_used": "gamma", "gamma_implied": "by factors", "cost": "cost"}
    names |= {"cost_std_error": "its error"}
    if len(links := result.cascade.links.dropna(subset="cost").head(6)):
        links = _in_book_names(links, result)
        table = links[["source", "issuer", "kind", *names]].rename(columns=names)
        show(table, "Costliest links: the fall in ES without each")


def _show_sovereigns(result: "Pricing") -> None:
    if (countries := result.losses.portfolio.countries) is not None:
        table = countries.dropna(subset="sovereign").rename(columns={"book_name": "in the book"})
        show(table, "The issuer that stands for each country", most=None)
    if len(losses := _in_book_names(result.sovereign_losses, result)):
        # The hedges are those of the first estimator, with borrowed gammas if the lead has them.
        models = list(
            dict.fromkeys([result.losses.models[0], result.lead, *result.hedges["model"]])
        )
        table = losses.pivot(index="sovereign", columns="model", values="mean")[models]
        table = table.sort_values(result.lead, ascending=False, kind="stable")
        show(table, "Mean loss of the whole book if a sovereign defaults", most=None)


def _in_book_names(table: "pd.DataFrame", result: "Pricing") -> "pd.DataFrame":
    names = result.losses.portfolio.issuers["book_name"]
    columns = table.columns.intersection(["source", "issuer", "sovereign"])
    return table.assign(**{column: table[column].map(names) for column in columns})


def _show_unquoted(result: "Pricing", out: Path) -> None:
    from bncredit._core.display import format_level

    if len(betas := result.unquoted_betas):
        names = betas["unquoted_beta"] + betas["used"].map({True: " (used)", False: ""})
        table = betas.pivot(index="unquoted_beta", columns="model", values="es")
        table = table.loc[betas["unquoted_beta"].unique(), betas["model"].unique()]
        table.insert(0, "mean beta", betas.groupby("unquoted_beta")["mean_beta"].first().round(2))
        level, count = format_level(betas["level"].iloc[0]), betas["issuers"].iloc[0]
        title = f"Unconditional {level} ES by the beta of {counted(count, 'unquoted issuer')}"
        show(table.set_axis(names.unique()).rename_axis("--unquoted-beta"), title)
    if result.proxies is not None and result.proxies.errors["names"].any():
        table = result.proxies.errors.set_index("estimator").round(3)
        table = table.rename(columns=lambda name: name.replace("_", " "))
        show(table, "Error of a borrowed gamma, with each quoted name left out in turn")
    if len(unmatched := result.unmatched):
        _paragraph(
            f"{counted(len(unmatched), 'issuer is', 'issuers are')} not in the spreads, "
            f"{unmatched['candidate'].count()} with a similar name there. Fill in quoted_as in a "
            f"copy of {out / 'unmatched.csv'} and pass it as --alias."
            + " --unquoted peers lends the rest a gamma."
            * (result.proxies is None)
        )
        say("")


def _show_hedges(result: "Pricing") -> None:
    from bncredit._core.display import format_level, format_value

    if len(hedges := _in_book_names((result.cascade or result).hedges, result)):
        names = {"fall": "fall in ES", "std_error": "its error", "spread": "spread, bp"}
        names |= {"cost": "cost a year", "fall_per_cost": "fall/cost"}
        table = hedges.set_index("issuer")[list(names)].rename(columns=names).head(3)
        size, level, model = hedges.iloc[0][["size", "level", "model"]]
        title = f"Best hedges of {format_value(size)} for {format_level(level)} ES, under {model}"
        show(table, title)


def _show_add_on(result: "Pricing") -> None:
    from bncredit._core.display import format_level, format_value

    lead = result.cascade.add_on if result.cascade else result.add_on
    for add_on in filter(None, (lead, lead and lead.proxied)):
        text = f"Contagion add-on to {format_level(add_on.level)} ES capital under {add_on.model}: "
        text += format_value(add_on.value) + f" ({add_on.share:+.1%})" * math.isfinite(add_on.share)
        text += f", with a Monte Carlo error of {format_value(add_on.std_error)} and "
        text += f"{add_on.coverage:.1%} of exposure covered."
        if others := list(add_on.by_model.values())[1:]:
            ends = dict.fromkeys(map(format_value, (min(others), max(others))))
            text += " The published gammas, which count chance as contagion and link an issuer only"
            text += f" to its own sovereign, give {' to '.join(ends)}."
        _paragraph(text)
        say("")


def _paragraph(text: str) -> None:
    say(textwrap.fill(text, 80, break_on_hyphens=False, break_long_words=False))
