"""With DBQS_SCREENSHOTS set to a folder, these leave their screenshots there."""

import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from harness import wait_until

ZONES = ["north", "east", "south", "west"]
LOOKS = {
    "light": ("light", 1240),
    "dark": ("dark", 1240),
    "phone": ("light", 360),
}
expect.set_options(timeout=90_000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page()
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        page.unroute_all(behavior="ignoreErrors")
        browser.close()
        assert errors == []


def check_looks(page, name):
    backgrounds = set()
    for look, (scheme, width) in LOOKS.items():
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("() => document.documentElement.scrollWidth") <= width
        backgrounds.add(page.evaluate("() => getComputedStyle(document.body).backgroundColor"))
        if folder := os.environ.get("DBQS_SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{name}-{look}.png", full_page=True)
    assert len(backgrounds) == 2


def test_page_follows_epochs_and_failures_and_asks_only_its_own_server(blank, page):
    cluster = blank
    cluster.create([*ZONES, "north"], ["epoch_min=0s", "move_every=3"])
    origin, asked = f"http://{cluster.address(1)}/", []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(origin)
    verdict = page.locator("#verdict")
    expect(verdict).to_have_text("The data is safe, and the cluster can take 1 more failure.")
    expect(page.locator("#servers tr")).to_have_count(5)
    expect(page.locator("#zones li")).to_have_count(4)
    expect(page.locator("#servers tr", has_text="membership")).to_have_count(4)

    cluster.run("put", "-r", "docs", os.path.dirname(__file__))
    cluster.admin("grant", "partner", "--out", "partner.toml")
    expect(page.locator("#epochs li").first).to_contain_text("account partner is granted")
    cluster.admin("quota", "partner", "2GiB")
    expect(page.locator("#accounts li", has_text="partner")).to_contain_text("of 2")
    cluster.admin("add", "n6", "--address", cluster.address(6), "--zone=east", "--out=cluster/n6")
    cluster.start("n6")
    expect(page.locator("#epochs")).to_contain_text("n6 is active")
    expect(page.locator("#servers td.ok")).to_have_count(6)
    expect(verdict).to_contain_text("1 more failure")
    check_looks(page, "healthy")

    cluster.kill("n3")
    expect(verdict).to_have_text("The data is safe, but the cluster can take no more failures.")
    expect(page.locator("#servers tr").first).to_contain_text(re.compile("n3.*did not answer"))
    cluster.kill("n4")
    expect(verdict).to_contain_text("Some data cannot be read or written")
    cluster.kill("n1")
    expect(verdict).to_contain_text("This server does not answer")
    assert all(url.startswith(origin) for url in asked)


def test_what_a_liar_says_stays_text(cluster, page):
    markup = "<img src=x onerror=alert(1)><b>" + "x" * 80

    def lie(route):
        data = route.fetch().json()
        data["servers"][0] |= {"name": markup, "zone": markup, "condition": markup}
        data["servers"][0]["report"] |= {"ranges_pending": 12, "share_pending": 0.25}
        data["suspects"] = ["n3"]
        data["liars"] = [{"severity": "problem", "what": markup, "remedy": markup}]
        route.fulfill(json=data)

    page.route("**/dashboard/data", lie)
    page.goto(f"http://{cluster.address(1)}/")
    for panel in ("#liars", "#servers", "#zones", "#sync"):
        expect(page.locator(panel)).to_contain_text(markup)
    expect(page.locator("#sync")).to_contain_text("75% in place")
    expect(page.locator("#servers tr").first).to_contain_text("suspected liar")
    expect(page.locator("img")).to_have_count(0)
    check_looks(page, "liar")


def test_page_stays_usable_with_a_thousand_servers(blank, page):
    cluster = blank
    cluster.create(ZONES * 250, [], started=4)
    page.goto(f"http://{cluster.address(1)}/")
    expect(page.locator("#ring")).to_contain_text("of 1000 answer")
    expect(page.locator("#findings")).to_contain_text(re.compile(r"and 99\d more|and 98\d more"))
    rows = page.locator("#servers tr")
    expect(rows).to_have_count(50)
    check_looks(page, "thousand")
    page.click("#more")
    expect(rows).to_have_count(250)
    page.fill("#filter", "n987")
    expect(rows).to_have_count(1)


def test_first_row_shows_failures_fullness_and_traffic_with_charts(blank, page):
    cluster = blank
    cluster.create(ZONES)
    page.goto(f"http://{cluster.address(1)}/")
    expect(page.locator("#failures")).to_have_text("1 server")

    def has_forecast():
        cluster.run("put", f"docs/{os.urandom(4).hex()}", stdin=os.urandom(200_000))
        return "Full in about" in page.locator("#fill-note").inner_text()

    wait_until(has_forecast)
    expect(page.locator("#fill")).to_have_text(re.compile(r"\d% used"))
    lines = page.locator(".chart .line")
    expect(lines).to_have_count(5)
    assert all("L" in line.get_attribute("d") for line in lines.all()[:3])
    expect(page.locator("#traffic-chart .chart").first).not_to_have_attribute(
        "aria-label", re.compile("up to 0/s")
    )
    check_looks(page, "busy")

    cluster.kill("n4")
    expect(page.locator("#failures")).to_have_text("0 servers")
    metrics = page.request.get(f"http://{cluster.address(1)}/metrics/cluster").text()
    assert "dbqs_cluster_spare_failures 0\n" in metrics
    assert "dbqs_cluster_seconds_until_full " in metrics
