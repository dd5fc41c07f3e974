"""The page in headless Chromium, with the network off."""

import contextlib
import os
import re
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

import pcapmp
from pcapmp.labels import clock_time
from tests.support import office
from tests.support.captures import EPOCH_NS
from tests.support.samples import analyzed

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        names = ("chromium", "chromium-browser", "google-chrome")
        path = next(filter(None, map(shutil.which, names)), playwright.chromium.executable_path)
        if not Path(path).exists():
            pytest.skip("there is no Chromium: install it, or run playwright install chromium")
        # Chromium's sandbox refuses to start as root.
        sandbox = not hasattr(os, "geteuid") or os.geteuid() != 0
        with contextlib.closing(playwright.chromium.launch(executable_path=path, chromium_sandbox=sandbox)) as launched:
            yield launched


@contextlib.contextmanager
def opened(browser, result, path):
    """Fails on any request, dialog, error or warning of the page."""
    result.report(path)
    trouble = []
    with contextlib.closing(browser.new_context(offline=True, timezone_id="Asia/Tokyo")) as context:
        page = context.new_page()
        page.on("request", lambda request: request.url == path.as_uri() or trouble.append(request.url))
        page.on("console", lambda message: message.type in ("error", "warning") and trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.goto(path.as_uri())
        expect(page.locator(":is(section, details[open]) .chart:not([data-drawn])")).to_have_count(0)
        yield page
    assert trouble == []


def test_every_chart_is_drawn_and_zooms(browser, tmp_path):
    with opened(browser, analyzed("shaper"), tmp_path / "report.html") as page:
        charts = page.locator(".chart")
        assert charts.count() >= 5
        assert all(chart.locator(":is(.mark-line, .mark-rect) path").count() for chart in charts.all())
        ticks = charts.first.locator(".role-axis-label").first
        earliest = ticks.locator("text").first.text_content()
        charts.first.hover(position={"x": 400, "y": 60})
        page.keyboard.down("Control")
        page.mouse.wheel(0, -2000)
        page.keyboard.up("Control")
        expect(ticks).not_to_contain_text(earliest)
        charts.first.dblclick(position={"x": 400, "y": 60})
        expect(ticks).to_contain_text(earliest)


def test_labels_stay_text_and_can_be_searched(browser, labelled, odd_labels, tmp_path):
    with opened(browser, labelled, tmp_path / "report.html") as page:
        labels = page.locator("#findings tbody td:first-child")
        assert {f"customer={label}" for label in odd_labels} == set(labels.all_text_contents()[:3])
        page.fill("#findings input", "IMG")
        assert labels.all_text_contents() == [f"customer={odd_labels[1]}"]
        page.fill("#findings input", "customer 29")
        assert "customer=customer 29" in labels.all_text_contents()
        assert page.locator("img").count() == 0 and page.title() != "ran"
        last = page.locator("details").last
        assert last.locator("svg").count() == 0
        last.locator("summary").click()
        expect(last.locator(".chart").first.locator("svg")).to_have_count(1)


def test_the_worst_flows_sort_and_the_clock_is_the_writers(browser, office_pair, two_hours_east, tmp_path):
    with opened(browser, pcapmp.analyze(*office_pair), tmp_path / "report.html") as page:
        assert clock_time(EPOCH_NS + 15 * office.S, date=False) in page.locator(".chart").first.text_content()
        flows = page.locator("#flows tbody td:first-child")

        def sorted_by(heading):
            page.locator("#flows").get_by_role("button", name=re.compile(f"^{heading}")).click()
            return [int(flow.rpartition(":")[2]) for flow in flows.all_text_contents()]

        assert flows.first.text_content().endswith(f":{office.BLOCKED}")
        assert sorted_by("Data")[:2] == [office.BACKUP, office.CALL]  # by the figure, since "2 MB" is before "400 kB"
        assert sorted_by("Data")[0] == office.BLOCKED
        assert office.BLOCKED not in sorted_by("Worst delay") + sorted_by("Worst delay")  # it has none, so it is last
        assert sorted_by("Flow")[:3] == [office.BLOCKED, office.BACKUP, office.CALL]
        page.fill("#flows input", f":{office.CALL}")
        assert flows.count() == 1
