import pandas as pd
import pytest

from bncredit.report._charts import amount


def test_names_stay_text(odd_run):
    folder, _ = odd_run
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.count("</script>") == 2
    assert "<b>" not in page
    assert "&lt;/script&gt;&lt;b&gt;" in page
    assert "'=1+1" in set(pd.read_csv(folder / "contagion.csv")["issuer"])


@pytest.mark.parametrize("view", ["scripts", "no scripts", "print"])
def test_in_a_browser(odd_run, odd_names, visit, view):
    folder, result = odd_run
    page = visit(folder / "report.html", java_script_enabled=view != "no scripts")
    page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.emulate_media(media="print" if view == "print" else "screen")
    text = page.inner_text("body")

    assert page.locator(".chart:visible").count() == 5
    # The panel, or the regime network and the published one under each of two sovereigns
    assert page.locator(".network:visible").count() == (1 if view == "scripts" else 3)
    for es in result.summary()["es"]:
        assert f"{es:,.0f}" in text
    assert "proxy for default, not observed defaults" in text
    assert all(name in text for name in odd_names)
    assert all(" ".join(str(warning).split()) in text for warning in result.warnings)
    assert not {"nan", "None", "object", "method"} & set(text.split())


def test_a_still_network_shows_the_runs_gammas(odd_run, visit):
    folder, result = odd_run
    page = visit(folder / "report.html", java_script_enabled=False)
    hints = page.locator("[data-network=regime] .node title").all_text_contents()
    source = next(hint for hint in hints if hint.endswith("default")).removesuffix(": default")
    rows = (
        result.contagion.set_index(["estimator", "source"])
        .sort_index()
        .loc["regime-network", source]
    )
    assert {f"{row.issuer}: {row.gamma:.1%}" for row in rows.itertuples()} < set(hints)
    assert len(rows) == len(hints) - 1


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1_267_413_882, 4e6, "1.27bn"),
        (1_267_413_882, 1.2e8, "1.3bn"),
        (348_787, 53_694, "350k"),
        (-48_787, 530_694, "−50k"),
        (999_700, 0, "1.00m"),
        (0.012345, float("nan"), "0.0123"),
        (0, 5, "0"),
    ],
)
def test_amounts_keep_the_digits_that_their_errors_support(value, error, text):
    assert amount(value, error) == text
