"""The report's table, typed into and clicked in a real browser."""

import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from scipy import special

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")]
HOSTILE = '</td></script><img src=x onerror="document.title=1">'
NAMES = [HOSTILE, *(f"otu{j}" for j in range(1, 60))]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def report(fit, tmp_path_factory):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"ph": rng.normal(size=90), "site": list("abc") * 30})
    z = np.outer(frame.ph, rng.normal(size=60)) + np.outer(rng.normal(size=90), rng.normal(size=60))
    y = pd.DataFrame(rng.random(z.shape) < special.expit(z), columns=NAMES)
    taxonomy = pd.DataFrame(
        {"family": ["Alpha", "Beta", "Beta"] * 20, "genus": [f"G{j % 6}" for j in range(60)]}, NAMES
    )
    result, path = (
        fit(y, frame, k=1, taxonomy=taxonomy),
        tmp_path_factory.mktemp("page") / "report.html",
    )
    result.report(path)
    return result.discoveries(fdr=1), path.as_uri()


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)


def column(page, number):
    return page.locator(f"#species tbody tr:visible td:nth-child({number})").all_text_contents()


def test_searching_and_sorting(browser, report):
    (tests, address), page, events = report, browser.new_page(), []
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))
    page.on("pageerror", events.append)
    page.goto(address)
    assert len(column(page, 1)) == len(tests) == 120
    page.locator("#search").press_sequentially("ALPHA")  # a rank that the table does not show
    assert set(column(page, 1)) == set(NAMES[::3])
    page.select_option("#term", "ph")
    assert page.inner_text("#count") == "20 of 120 rows"
    want = tests[(tests.term == "ph") & tests.species.isin(NAMES[::3])].sort_values("estimate")
    page.get_by_role("button", name="Effect").click()
    assert column(page, 1) == want.species.tolist()
    page.keyboard.press("Enter")
    assert column(page, 1) == want.species.tolist()[::-1]
    page.fill("#search", "<img")
    assert column(page, 1) == [HOSTILE]
    assert page.title().startswith("FLAIR report")
    assert events == [address]


def test_it_reads_without_scripts(browser, report):
    page = browser.new_context(java_script_enabled=False).new_page()
    page.goto(report[1])
    assert len(column(page, 1)) == 120
    assert not page.is_visible("#search")
