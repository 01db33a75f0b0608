import pandas as pd

from bncredit.factors import find_communities, fit_factor_model


def labels(axis):
    return [tick.get_text() for tick in axis.get_ticklabels()]


def test_heat_maps_name_the_issuers_in_the_order_of_their_communities(planted):
    found = find_communities(planted.spreads, stability=False)
    names = labels(found.plot().axes[0].yaxis)
    assert sorted(names) == list(planted.spreads)
    assert found.membership.loc[names, "subcommunity"].is_monotonic_increasing


def test_users_text_is_not_read_as_mathematics(planted):
    spreads = planted.spreads.iloc[:, :6].rename(columns={"Name 01": r"$\oops$"})
    figure = fit_factor_model(spreads, pd.DataFrame({"sector": "$^$"}, spreads.columns)).plot()
    figure.draw_without_rendering()
    assert r"\$\oops\$" in labels(figure.axes[0].yaxis)


def test_a_market_without_communities_still_plots(planted):
    control = find_communities(planted.spreads.head(300), control=True)
    assert "No communities" in control.plot_composition().axes[0].texts[0].get_text()
    assert "no communities" in control.plot().axes[2].get_title()
    assert "no sample has communities" in control.by_window.plot().axes[2].get_title()
