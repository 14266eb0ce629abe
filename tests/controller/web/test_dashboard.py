"""The page, in Chromium."""

from contextlib import ExitStack, contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.basics import need
from tests.support.staged import Staged

MARKUP = "<b>Köln</b><img src=x onerror=alert(1)>"
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=need("chromium"))


@contextmanager
def visit(browser, staged, width=1280, **options):
    """Fails if a script breaks, the security policy blocks something, or the page asks another host for anything."""
    page, faults = browser.new_page(viewport={"width": width, "height": 900}, **options), []
    page.set_default_timeout(120_000)
    page.on("pageerror", faults.append)
    page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
    page.on("request", lambda request: request.url.startswith(staged.url) or faults.append(request.url))
    page.goto(staged.url)
    yield page
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.close()
    assert faults == []


def test_the_page_shows_health_gain_and_cost_and_follows_the_fleet(browser, tmp_path):
    staged = Staged(tmp_path, services={"inspect": {"budget": "60/s"}}).record(12)
    with staged.served(), visit(browser, staged) as page:
        expect(page.locator("#verdict")).to_have_text("All is well")
        expect(page.locator("#gain")).to_contain_text("Relieves overload")
        expect(page.locator("#cost")).to_contain_text("on a budget of 60/s")
        expect(page.locator("#reason")).to_have_text(staged.views[0].reason)
        expect(page.locator("#graph .node")).to_have_count(4)
        flow = max(staged.virtual.site("north").flows, key=lambda flow: flow.rps)
        expect(page.locator("#graph .flow title").first).to_contain_text(f"north to {flow.to}")
        shares = f"{flow.to} {int(100 * flow.realised_share + 0.5)}% / {int(100 * flow.planned_share + 0.5)}%"
        expect(page.locator("#sites tr").nth(1)).to_contain_text(shares)
        north = staged.virtual.site("north")
        expect(page.locator("#sites tr").nth(1)).to_contain_text(f"{north.workers} at once · set to 4")
        expect(page.locator("#sites .limit").nth(1)).to_have_text(north.limited_by)
        expect(page.locator("#gain")).to_contain_text(f"p99 {1000 * staged.views[0].p99_s:.0f} ms")
        expect(page.locator("#spend-chart .scatterlayer .js-line")).to_have_count(2)
        charted = page.evaluate("document.getElementById('latency-chart').data[0].y")
        assert charted[-1] == pytest.approx(1000 * staged.views[0].latency_s)

        staged.world.sites["west"].service_state = "down"
        staged.advance(4)
        expect(page.locator("#concerns")).to_contain_text("the service is down at west")
        expect(page.locator("#graph .node.trouble")).to_have_count(1)


def test_the_page_says_when_its_data_is_stale_and_recovers(browser, tmp_path):
    staged = Staged(tmp_path).advance(6)
    with ExitStack() as stack:
        with staged.served():
            page = stack.enter_context(visit(browser, staged))
            expect(page.locator("#pulse")).to_have_text("live")
        expect(page.locator("#stale")).to_contain_text("The controller has not answered")
        expect(page.locator("#verdict")).to_have_text("Unknown")
        with staged.served():
            expect(page.locator("#stale")).to_be_hidden()
            staged.frozen_for_s = 40
            expect(page.locator("#stale")).to_contain_text("The last slot ended 40 s ago")


def test_on_a_phone_shadow_mode_is_labelled_a_prediction_and_names_stay_text(browser, tmp_path):
    names = {"north": MARKUP, "east": "W" * 64, "inspect": MARKUP}
    staged = Staged(tmp_path, {"north": 80, "east": 10}, names, shadow=True).record(12)
    with staged.served(), visit(browser, staged, width=360, color_scheme="dark") as page:
        expect(page.locator("#mode")).to_contain_text("Shadow mode: nothing is applied")
        for title in ("#gain-title", "#cost-title"):
            expect(page.locator(title)).to_contain_text("a prediction")
        expect(page.locator("#gain-figure")).to_contain_text("% lower")
        expect(page.locator("#spend-chart")).to_contain_text("predicted with steering")
        expect(page.locator("#sites .site").first).to_have_text(MARKUP)
        expect(page.locator("#services button")).to_have_text(MARKUP)
        expect(page.locator("img")).to_have_count(1)
        expect(page.locator("body")).to_have_css("background-color", "rgb(13, 18, 25)")
        page.locator("#theme").click()
        expect(page.locator("body")).to_have_css("background-color", "rgb(243, 245, 249)")


def test_among_100_sites_the_unwell_one_comes_first_and_any_can_be_found(browser, tmp_path):
    staged = Staged(tmp_path, {f"plant-{number}": 2 for number in range(100)})
    staged.world.sites["plant-77"].service_state = "down"
    with staged.advance(5).served(), visit(browser, staged) as page:
        expect(page.locator("#graph .node")).to_have_count(100)
        expect(page.locator("#graph .node.trouble .name")).to_have_text("plant-77")
        expect(page.locator("#sites .site").first).to_have_text("plant-77")
        page.locator("#filter").fill("PLANT-42")
        expect(page.locator("#sites .site")).to_have_text(["plant-42"])


@pytest.mark.parametrize("solver", ["exact", "hh", "il"])
def test_the_page_names_the_solver_in_force(browser, tmp_path, solver):
    with Staged(tmp_path, {}, solver=solver).served() as staged, visit(browser, staged, width=360) as page:
        expect(page.locator("#solver")).to_have_text(f"Solver: {solver}")
        expect(page.locator("#solver")).to_be_in_viewport(ratio=1)


def test_with_no_sites_the_page_says_so(browser, tmp_path):
    with Staged(tmp_path, {}).served() as staged, visit(browser, staged) as page:
        expect(page.locator("#concerns")).to_have_text("no site has reported yet")
        expect(page.locator("#gain")).to_be_hidden()
