"""The console as a process, in a real browser and over plain HTTP."""

import http.client
import json
import shlex
import shutil
import signal
import subprocess
from contextlib import closing, contextmanager

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import command, environment, run, wait_until

OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
OFFLINE += ["--disable-component-update", "--disable-sync"]
PIXELS = "canvas => Array.from(canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data)"
SMALL = {"matrix": "32", "coils": "2"}


@contextmanager
def console_process(*arguments):
    words = command("scanner_sim", "console", "--http", "127.0.0.1:0", *arguments)
    with subprocess.Popen(
        words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=environment()
    ) as process:
        try:
            yield process.stdout.readline().split()[-1]
        finally:
            process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()


@pytest.fixture(scope="module")
def url():
    with console_process() as address:
        yield address


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("needs chromium on PATH")
    with sync_playwright() as playwright, closing(playwright.chromium.launch(executable_path=path, args=OFFLINE)) as it:
        expect.set_options(timeout=90_000)
        yield it


@pytest.fixture
def page(browser, url):
    with browser.new_context(permissions=["clipboard-read", "clipboard-write"]) as context:
        page, errors, requested = context.new_page(), [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requested.append(request.url))
        page.goto(url)
        yield page
    assert not errors
    assert all(each.startswith(url) for each in requested)


def fill(page, **settings):
    for name, value in settings.items():
        page.fill(f"#setting-{name}", str(value))


def green(canvas):
    return np.array(canvas.evaluate(PIXELS)[1::4], float)


def ask(url, path, body=None, **headers):
    with closing(http.client.HTTPConnection(url.removeprefix("http://"), timeout=60)) as connection:
        connection.request("GET" if body is None else "POST", path, body and json.dumps(body), headers)
        response = connection.getresponse()
        return response.status, response.read()


def finished(url, order):
    number = json.loads(ask(url, "/api/runs", order)[1])["number"]
    wait_until(lambda: json.loads(ask(url, f"/api/runs/{number}")[1])["status"] != "running", 90)
    return json.loads(ask(url, f"/api/runs/{number}")[1])


def test_scan_look_compare_download_and_copy(page, tmp_path):
    first, second = page.locator(".viewer").nth(0), page.locator(".viewer").nth(1)
    fill(page, matrix=64, acceleration=2, calibration_lines=16, slices=2)
    page.select_option("#choice-algorithm", "fft")
    page.press("#setting-slices", "Enter")
    expect(second).to_contain_text("truth")
    expect(page.locator("#messages")).to_contain_text("aliased")
    expect(page.locator("#count")).to_have_text("2 of 2")
    assert all(green(page.locator(canvas)).std() > 5 for canvas in ("#kspace", "#gradients"))

    page.select_option("#choice-algorithm", "grappa")
    page.click("#compare")
    expect(second).to_contain_text("NRMSE")
    expect(page.locator("#start")).to_be_enabled()
    aliased, unfolded = (float(side.locator(".figures").inner_text().split()[1]) for side in (first, second))
    assert unfolded < aliased / 3

    canvas = second.locator("canvas")
    shown = [green(canvas)]
    assert shown[0].std() > 30
    for action in (
        lambda: page.press("#slice", "ArrowLeft"),
        lambda: page.press("#window", "End"),
        lambda: page.check("[value=phase]"),
        lambda: page.check("[value=error]"),
    ):
        action()
        wait_until(lambda: not np.array_equal(green(canvas), shown[-1]))
        shown.append(green(canvas))

    with page.expect_download() as download:
        second.get_by_text("npy").click()
    second.get_by_text("Copy command").click()
    program, *arguments = shlex.split(page.evaluate("navigator.clipboard.readText()"))
    assert program == "scanner-sim"
    assert run("scanner_sim", *arguments, "--out", tmp_path / "again.npy").returncode == 0
    np.testing.assert_array_equal(np.load(download.value.path()), np.load(tmp_path / "again.npy"))


def test_refusals_stand_beside_their_fields_as_text(page):
    fill(page, matrix="<b>big</b>")
    page.click("#start")
    expect(page.locator("#setting-matrix-message")).to_contain_text("<b>big</b>")
    expect(page.locator("#setting-matrix")).to_be_focused()
    fill(page, **SMALL)
    page.select_option("#choice-algorithm", "grappa")
    page.fill("#parameter-kernel_width", "99")
    page.click("#start")
    expect(page.locator("#parameter-kernel_width-message")).to_contain_text("less than or equal to 15")
    expect(page.locator("#setting-matrix-message")).to_be_empty()


def test_escape_stops_a_scan_and_its_images_stay(page):
    fill(page, **SMALL, repetitions=9999)
    page.click("#start")
    expect(page.locator(".viewer canvas").first).to_be_visible()
    page.keyboard.press("Escape")
    expect(page.locator("#status")).to_have_text("stopped")
    expect(page.locator(".viewer").first).to_contain_text("NRMSE")


@pytest.mark.parametrize("preset", ["gre", "epi", "radial", "spiral"])
def test_every_preset_runs_with_no_page_watching(url, preset):
    state = finished(url, {"preset": preset, "settings": SMALL | {"repetitions": "3"}})
    assert (state["status"], state["images"]) == ("done", 3)
    assert state["nrmse"] < 0.15


def test_an_mrd_server_can_be_operated(server):
    with console_process("--server", server.mrd) as address:
        assert json.loads(ask(address, "/api/form")[1])["algorithms"] is None
        assert finished(address, {"settings": SMALL, "algorithm": "simplefft"})["images"] == 1


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "elsewhere.invalid"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
)
def test_other_hosts_and_origins_are_refused(url, headers):
    assert ask(url, "/api/form", **headers)[0] == ask(url, "/api/runs", {"preset": "gre"}, **headers)[0] == 403


def test_bad_requests_get_a_message(url):
    for path, body in (("/api/runs", ["nonsense"]), ("/api/runs/999", None), ("/api/runs", {"preset": "/etc/x.toml"})):
        status, answer = ask(url, path, body)
        assert (status, bool(json.loads(answer)["message"])) == (400, True)


def test_the_console_stays_on_loopback():
    refused = run("scanner_sim", "console", "--http", "0.0.0.0:0")
    assert (refused.returncode, "loopback" in refused.stderr) == (2, True)
