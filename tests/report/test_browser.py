"""The page in headless Chromium, with the network off."""

import contextlib
import itertools
import json
import os
import re
import shutil
import time
from pathlib import Path

import pytest
import vl_convert
from playwright.sync_api import expect, sync_playwright

import pcapmp
from pcapmp.labels import clock_time
from pcapmp.report import words
from pcapmp.report.charts.axes import Axis, time_scale
from pcapmp.report.charts.drawing import BLUE, Plot
from pcapmp.report.charts.figures import specification
from tests.support import office
from tests.support.captures import EPOCH_NS
from tests.support.samples import analyzed

expect.set_options(timeout=30_000)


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
def opened(browser, result, path, **settings):
    """Fails on any request, dialog, error or warning of the page."""
    result.report(path)
    trouble = []
    with contextlib.closing(browser.new_context(offline=True, timezone_id="Asia/Tokyo", **settings)) as context:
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


def boxes(locator):
    return locator.evaluate_all("all => all.map(each => each.getBoundingClientRect().toJSON())")


def test_a_narrow_dark_page_cuts_nothing_off_and_overprints_nothing(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("pcapmp.report.page._CHARTED", 1)
    settings = {"viewport": {"width": 400, "height": 800}, "color_scheme": "dark"}
    with opened(browser, analyzed("mixed", by="flow"), tmp_path / "report.html", **settings) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 400
        shown = boxes(page.locator(".legend span, .chart svg"))
        assert len(shown) > 20 and all(0 <= box["left"] < box["right"] <= 400 for box in shown)
        assert page.locator(".role-legend").count() == 0
        numbers = boxes(page.locator(".chart").first.locator(".mark-text text[font-weight=bold]"))
        assert len(numbers) >= 2
        for one, other in itertools.combinations(numbers, 2):
            assert (
                abs(one["top"] - other["top"]) >= 12 or one["right"] <= other["left"] or other["right"] <= one["left"]
            )

        def brightness(selector, part):
            colour = page.locator(selector).first.evaluate(f"each => getComputedStyle(each).{part}")
            return max(map(int, re.findall(r"\d+", colour)[:3]))

        assert brightness("body", "backgroundColor") < 50
        assert min(brightness("p", "color"), brightness(".role-axis-label text", "fill")) > 200


def test_the_keyboard_reads_and_zooms_a_chart_and_a_resize_keeps_the_zoom(browser, tmp_path):
    result = analyzed("shaper")
    with opened(browser, result, tmp_path / "report.html") as page:
        for chart in page.locator(".chart").all()[:1] + page.locator("details .chart").all()[:2]:
            for _ in range(50):
                if not chart.evaluate("each => each === document.activeElement"):
                    page.keyboard.press("Tab")
            reading = chart.locator("..").locator(".reading")
            expect(reading).to_contain_text("read the values")
            ticks = chart.locator(".role-axis-label").first
            whole, said = ticks.text_content(), reading.text_content()
            for key in ("ArrowRight", "PageDown", "ArrowDown", "Home"):
                page.keyboard.press(key)
                expect(reading).not_to_have_text(said)
                said = reading.text_content()
                assert re.fullmatch(r"[\w ()]+: \d.+, [\w ()]+: \d.*", said)
            page.keyboard.press("0")
            expect(reading).to_be_empty()
            assert sorted(ticks.text_content()) == sorted(whole)  # ticks that came back are in another order
            page.keyboard.press("+")
            page.keyboard.press("ArrowRight")
            expect(reading).not_to_be_empty()
            assert sorted(ticks.text_content()) != sorted(whole)

        chart = page.locator(".chart").first
        ticks = chart.locator(".role-axis-label").first
        zoomed, width = ticks.text_content(), chart.locator("svg").get_attribute("width")
        page.set_viewport_size({"width": 700, "height": 800})
        expect(chart.locator("svg")).not_to_have_attribute("width", width)
        assert ticks.text_content() == zoomed

        chart.press("Home")
        first_ns = result.details["overview"]["time_ns"][0].as_py()
        expect(page.locator(".reading").first).to_contain_text(f"At: {clock_time(first_ns, digits=3)}")


def tooltips(times_ns):
    scale = time_scale(times_ns[0], times_ns[-1])
    plot = Plot(scale.axis, Axis("Count", "", 2), {"Dots": BLUE})
    dots = plot.points("Dots", scale.place(times_ns), [1] * len(times_ns))
    return json.dumps(
        vl_convert.vegalite_to_scenegraph(specification(plot.chart(dots.encode(text="x_text:N").mark_text())))
    )


def test_a_short_trace_is_told_in_the_tables_time_of_day(two_hours_east):
    times_ns = [EPOCH_NS + 39_125 * 10**6, EPOCH_NS + 41_375 * 10**6]
    drawing = tooltips(times_ns)
    assert all(f'"{each}"' in drawing for each in [*words.times(times_ns, 10**6), "00:14:00"])


def test_a_tooltip_follows_the_clock_into_summer_time(monkeypatch):
    with monkeypatch.context() as changed:
        changed.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        change_ns = 1_711_846_800 * 10**9
        times_ns = [change_ns - 10**15, change_ns - 10**9, change_ns, change_ns + 10**15]
        drawing, written = tooltips(times_ns), [clock_time(each, digits=3) for each in times_ns]
    time.tzset()
    assert written[1:3] == ["2024-03-31 01:59:59.000", "2024-03-31 03:00:00.000"]
    assert all(each in drawing for each in written)
