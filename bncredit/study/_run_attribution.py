"""Where the cascade's add-on comes from: by kind of link, and link by link."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bncredit.losses import Contributions, LossResult, Portfolio
from bncredit.losses.internal import STANDARD, simulate_variants
from bncredit.study._run_gammas import PAIR
from bncredit.study._run_models import LossModel

_MOST_COSTED = 10
_COLUMNS = [*PAIR, "gamma", "gamma_used", "adjustment", "kind", "lower", "upper", "gamma_implied"]


def attribute(
    model: LossModel,
    losses: LossResult,
    contributions: Contributions,
    scenarios: int,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`CascadeResult.links` and `parts`, from the cascade calibrated again with links switched off.

    A link is off at a gamma of 0. The others then keep their gammas, and every PD holds.
    """
    book, label, level = losses.portfolio, model.id.label, contributions.level
    used = losses.links[losses.links["model"] == label].drop(columns="gamma")
    links = model.links.merge(used.astype(dict.fromkeys(PAIR, object)), "left", PAIR)
    gamma = links["gamma"].to_numpy(float)
    part = np.where(links["source"] == links["issuer"].map(book.issuers["sovereign"]), 0, 1)
    part[links["kind"] == "borrowed"] = 2
    stakes = _stakes(links, book)
    costed = [link for link in np.argsort(-stakes, kind="stable")[:_MOST_COSTED] if stakes[link]]

    gammas = {f"up to {last}": np.where(part <= last, gamma, 0) for last in np.unique(part)}
    steps, numbers = [STANDARD, *gammas], np.arange(len(links))
    gammas |= {f"without {link}": np.where(numbers == link, 0, gamma) for link in costed}
    mechanisms = {name: model.mechanism(values) for name, values in gammas.items()}
    paired = simulate_variants(losses, mechanisms, scenarios)

    links[["cost", "cost_std_error"]] = np.nan
    for link in costed:
        cost = paired.es_difference(steps[-1], f"without {link}", level)
        links.loc[link, ["cost", "cost_std_error"]] = cost
    links = links.assign(stake=stakes).sort_values(
        ["cost", "stake", *PAIR], ascending=[False, False, True, True], ignore_index=True
    )

    rises = [paired.es_difference(*step, level) for step in zip(steps[1:], steps[:-1], strict=True)]
    names = np.array(["own sovereigns", "other links", "borrowed gammas"])
    parts = pd.DataFrame(rises, columns=["value", "std_error"])
    parts.insert(0, "links", np.unique(part, return_counts=True)[1])
    parts.insert(0, "part", names[np.unique(part)])
    # The largest part takes up the Monte Carlo difference from the headline, which has more
    # scenarios.
    total = contributions.total.set_index("model")
    add_on, error = total.loc[label, ["contagion", "contagion_std_error"]]
    others = parts.drop(largest := parts["value"].abs().idxmax())
    parts.loc[largest, "value"] = add_on - others["value"].sum()
    parts.loc[largest, "std_error"] = np.linalg.norm([error, *others["std_error"]])
    parts["share"] = parts["value"] / add_on if add_on > 0 else np.nan
    return links[[*_COLUMNS, "cost", "cost_std_error", "priority"]], parts


def _stakes(links: pd.DataFrame, book: Portfolio) -> np.ndarray:
    """A guess at each link's cost: the joint defaults that it adds, times the losses that they
    join."""
    issuers, active = book.issuers, links[links["shift"] > 0]
    follows = active["gamma_used"] * active["issuer"].map(issuers["default_loss"])
    reach = issuers["default_loss"].add(follows.groupby(active["source"]).sum(), fill_value=0).abs()
    added = (active["gamma_used"] - active["gamma_implied"]) * active["source"].map(issuers["pd"])
    stakes = added * active["source"].map(reach) * active["issuer"].map(reach)
    return stakes.reindex(links.index).fillna(0).clip(lower=0).to_numpy(float)
