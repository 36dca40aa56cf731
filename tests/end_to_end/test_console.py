"""The console's page in a real browser."""

import io
import re
import shlex
import shutil
import zipfile
from contextlib import closing

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
from playwright.sync_api import expect, sync_playwright

import scanner_sim
from tests.end_to_end.console import SMALL, Console
from tests.pulseq_files import gradient_echo, repeated
from tests.pulseq_twix import TRUTH, acquire
from tests.raw_files import WRITERS
from tests.support import coil_images, error, rss, run, to_kspace, wait_until

OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
OFFLINE += ["--disable-component-update", "--disable-sync"]
PIXELS = "canvas => Array.from(canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data)"
PLUGIN = """
import recon_server

MIRROR = recon_server.ImageStep("mirror", "", lambda image, _: image.with_pixels(image.data[..., ::-1]))
"""
DROP = """files => {
  const dataTransfer = new DataTransfer();
  for (const [name, text] of files) dataTransfer.items.add(new File([text], name));
  for (const type of ["dragover", "drop"]) document.dispatchEvent(new DragEvent(type, { dataTransfer }));
}"""


@pytest.fixture(scope="module")
def console(tmp_path_factory):
    (plugin := tmp_path_factory.mktemp("plugin") / "mine.py").write_text(PLUGIN)
    with Console("--plugin", plugin) as running:
        yield running


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("needs chromium on PATH")
    with sync_playwright() as playwright, closing(playwright.chromium.launch(executable_path=path, args=OFFLINE)) as it:
        expect.set_options(timeout=90_000)
        yield it


@pytest.fixture
def page(browser, console):
    with browser.new_context(permissions=["clipboard-read", "clipboard-write"]) as context:
        page, errors, requested = context.new_page(), [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requested.append(request.url))
        page.goto(console.page)
        page.select_option("#setting-phantom", "head")
        yield page
    assert not errors
    assert all(each.startswith(console.url) for each in requested)


def fill(page, **settings):
    for name, value in settings.items():
        field = page.locator(f"#setting-{name}")
        field.evaluate("field => field.closest('details')?.setAttribute('open', '')")
        field.fill(str(value))


def channels(canvas):
    """(colour, y, x)"""
    pixels = np.array(canvas.evaluate(PIXELS), float).reshape(-1, int(canvas.get_attribute("width")), 4)
    return np.moveaxis(pixels[..., :3], -1, 0)


def green(canvas):
    return channels(canvas)[1]


def options(page, selector):
    return page.locator(f"{selector} option").all_text_contents()


def viewers(page):
    return page.locator(".viewer").nth(0), page.locator(".viewer").nth(1)


def wait_for_the_end(page):
    expect(page.locator("#status")).to_have_text(re.compile("done|failed|refused"))
    expect(page.locator("#start")).to_be_enabled()
    assert page.inner_text("#status") == "done", page.locator("[role=alert]").all_inner_texts()


def test_scan_look_compare_download_and_copy(page, tmp_path):
    first, second = viewers(page)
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
    before = green(canvas)
    page.reload()
    expect(second).to_contain_text("NRMSE")
    expect(page.locator("#start")).to_be_enabled()
    expect(first).to_contain_text("fft")
    assert (page.input_value("#setting-matrix"), page.input_value("#choice-algorithm")) == ("64", "grappa")
    np.testing.assert_array_equal(green(canvas), before)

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

    page.check("#views [value=magnitude]")
    expect(second).not_to_contain_text("error")
    with page.expect_download() as download:
        second.get_by_text("npy").click()
    second.get_by_text("Copy command").click()
    program, *arguments = shlex.split(page.evaluate("navigator.clipboard.readText()"))
    assert program == "scanner-sim"
    assert run("scanner_sim", *arguments, "--out", "again.npy", cwd=tmp_path).returncode == 0
    assert (tmp_path / "images.png").exists()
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


def test_a_scan_goes_on_through_a_reload_until_escape_and_its_images_stay(page):
    fill(page, **SMALL, repetitions=9999)
    page.click("#start")
    expect(page.locator(".viewer canvas").first).to_be_visible()
    page.reload()
    expect(page.locator(".viewer canvas").first).to_be_visible()
    page.keyboard.press("Escape")
    expect(page.locator("#status")).to_have_text("stopped")
    expect(page.locator(".viewer").first).to_contain_text("NRMSE")


def test_a_long_preparation_is_shown_and_can_be_stopped(page, tmp_path):
    with page.expect_file_chooser() as chooser:
        page.click("#open")
    chooser.value.set_files(repeated(gradient_echo(range(-4, 4)).write(tmp_path), 1500))
    expect(page.locator("#status")).to_contain_text("%", timeout=120_000)
    page.click("#stop")
    expect(page.locator("#status")).to_have_text("stopped")
    expect(page.locator("#messages")).to_be_empty()


def test_settings_and_refusals_are_in_the_usual_units(page):
    rows = {"te_s": "TE ms", "fov_m": "FOV mm", "max_gradient_t_per_m": "Max gradient mT/m", "dwell_s": "Dwell time µs"}
    for name, words in rows.items():
        row = page.locator(f".field:has(#setting-{name})")
        assert " ".join(row.locator("label, .unit").all_text_contents()) == words
    assert [page.input_value(f"#setting-{name}") for name in rows] == ["", "256", "40", "5"]
    for te_ms, refusal in ((0.1, r"TE = 0\.1 ms .* is TE = \d\.\d+ ms"), (2000, "less than or equal to 1000 ms")):
        fill(page, **SMALL, te_s=te_ms)
        page.click("#start")
        expect(page.locator("#setting-te_s-message")).to_contain_text(re.compile(refusal))
    fill(page, te_s="4,5 ms", fov_m="240 x 220")
    page.click("#start")
    wait_for_the_end(page)
    assert "TE 4.5 ms" in page.inner_text("#protocol")
    assert {"te_s=0.0045", "fov_m=0.24 x 0.22"} < set(shlex.split(page.get_attribute(".actions button", "title")))


def test_epi_fills_k_space(page):
    page.select_option("#choice-preset", "epi")
    fill(page, **SMALL)
    page.uncheck("#real-time")
    page.click("#start")
    wait_for_the_end(page)
    kspace = channels(page.locator("#kspace")).sum(axis=0)
    assert (kspace > 0).mean() > 0.95
    assert np.unravel_index(kspace.argmax(), kspace.shape) == (16, 16)


def test_a_second_series_stands_beside_the_image_with_its_colour_bar(page):
    first, second = viewers(page)
    fill(page, matrix=48, acceleration=3)
    page.select_option("#choice-algorithm", "sense")
    page.check("#parameter-g_factor")
    page.click("#start")
    wait_for_the_end(page)
    expect(second).to_contain_text("sense: g-factor")
    assert first.locator(".bar div span").all_inner_texts() == ["1", "0.75", "0.5", "0.25", "0"]
    top, *_, bottom = map(float, second.locator(".bar div span").all_inner_texts())
    with page.expect_download() as download:
        second.get_by_text("npy").click()
    (g_factor,) = np.load(download.value.path())
    assert (bottom, top) == (1, pytest.approx(np.percentile(g_factor[g_factor > 0], 99), rel=0.1))
    assert np.corrcoef(green(second.locator("canvas")).ravel(), g_factor.clip(1, top).ravel())[0, 1] > 0.98


def test_a_field_map_keeps_its_sign_and_unit_at_every_echo(page):
    first, second = viewers(page)
    fill(page, **SMALL, echoes=2, off_resonance_hz=-40)
    page.select_option("#choice-step", "field-map")
    page.click("#start")
    wait_for_the_end(page)
    shown = green(first.locator("canvas"))
    page.press("#contrast", "ArrowRight")
    wait_until(lambda: not np.array_equal(green(first.locator("canvas")), shown))
    second.locator("canvas").hover()
    value, unit = second.locator(".probe").inner_text().replace("−", "-").split()[-2:]
    assert (float(value), unit) == (pytest.approx(-40, abs=3), "Hz")
    unit, top, _, middle, _, bottom = second.locator(".bar span").all_inner_texts()
    assert (unit, middle, bottom) == ("Hz", "0", f"−{top}")


def test_only_what_will_be_accepted_is_offered(page):
    assert "brain" in options(page, "#setting-phantom")
    assert "gridding" not in options(page, "#choice-algorithm")
    assert options(page, "#choice-step") == ["none", "invertcontrast", "track-motion", "mirror"]
    page.select_option("#choice-algorithm", "sense")
    assert page.locator("#parameter-maps").count() == 0
    assert "pocs" in options(page, "#choice-then")
    page.select_option("#choice-preset", "spiral")
    assert set(options(page, "#choice-algorithm")) == {
        "auto",
        "gridding",
        "cg-sense",
        "sparse",
        "spiral-interp",
        "sliding-window",
        "temporal",
    }
    page.select_option("#setting-design", "constant-angular")
    page.select_option("#choice-algorithm", "spiral-polar")
    expect(page.locator("#choice-then")).to_be_hidden()
    page.select_option("#choice-step", "mirror")
    fill(page, **SMALL)
    page.click("#start")
    wait_for_the_end(page)
    assert "--plugin" in page.get_attribute(".actions button", "title")


def test_a_dropped_pulseq_file_is_played(page, console, browser, tmp_path):
    files = [["my gre.seq", gradient_echo().write(tmp_path).read_text()]]
    fill(page, coils=2)
    page.evaluate(DROP, files)
    wait_for_the_end(page)
    assert page.inner_text("#played") == page.input_value("#choice-preset") == "my gre.seq"
    assert page.locator("#setting-matrix").count() == 0
    image, truth = (green(viewer.locator("canvas")) for viewer in viewers(page))
    assert error(image, truth) < 0.1
    red, _, blue = channels(page.locator("#gradients"))
    assert ((red > 240) & (blue > 170)).sum() > 100  # the RF trace

    assert "token" not in page.url
    with browser.new_page() as stranger:
        stranger.goto(console.url)
        expect(stranger.locator("#setting-matrix")).to_be_visible()
        assert "my gre.seq" not in options(stranger, "#choice-preset")
        stranger.evaluate(DROP, files)
        expect(stranger.locator("#messages")).to_contain_text("token")


def test_a_twix_file_is_opened_together_with_its_sequence(page, tmp_path):
    raw = acquire(gradient_echo(np.random.default_rng(0).permutation(32) - 16), tmp_path)
    with page.expect_file_chooser() as chooser:
        page.click("#open")
    chooser.value.set_files([tmp_path / "a.seq", raw])
    wait_for_the_end(page)
    assert page.input_value("#setting-sequence") == "a.seq"
    assert error(green(page.locator(".viewer canvas").first), TRUTH) < 0.02
    expect(page.locator("#gradients")).to_be_visible()


def test_the_real_time_settings_appear_where_they_apply(page):
    sampling, centre, block = (page.locator(f"#setting-{n}") for n in ("sampling", "centre_lines", "calibration_lines"))
    page.get_by_text("Undersampling", exact=True).click()
    expect(sampling.locator("option")).to_have_text(["lattice", "random"])
    expect(centre).to_be_hidden()
    sampling.select_option("random")
    expect(centre).to_be_visible()
    expect(block).to_be_hidden()
    fill(page, partitions=8)
    expect(sampling.locator("option")).to_have_text(["lattice", "elliptical", "poisson-disc"])
    expect(block).to_be_visible()

    page.select_option("#choice-preset", "radial-bssfp")
    expect(page.locator("#setting-tiny_golden_index")).to_be_visible()
    page.select_option("#setting-angles", "golden")
    expect(page.locator("#setting-tiny_golden_index")).to_be_hidden()


def test_dragging_and_turning_the_slice_steers_a_running_scan(page, console):
    page.select_option("#choice-preset", "epi")
    page.select_option("#setting-phantom", "heart")
    fill(page, matrix=32, coils=1, repetitions=3000)
    page.locator("#setting-motion").evaluate("field => field.closest('details').setAttribute('open', '')")
    page.select_option("#setting-motion", "random")
    with page.expect_response("**/api/runs") as started:
        page.click("#start")
    path, view = f"/api/runs/{started.value.json()['number']}", page.locator("#localizer-coronal")
    for trace in "ecg", "shift", "rotation":
        expect(page.locator(f"#trace-{trace}")).to_be_visible()
        assert np.ptp(np.nonzero(green(page.locator(f"#trace-{trace} canvas")))[0]) > 10
    assert green(view)[80:100, 90:130].mean() > 10  # the chest

    def drag(start, end):
        box = view.bounding_box()
        page.mouse.move(box["x"] + start[0] * box["width"], box["y"] + start[1] * box["height"])
        page.mouse.down()
        page.mouse.move(box["x"] + end[0] * box["width"], box["y"] + end[1] * box["height"], steps=4)
        page.mouse.up()

    def slices():
        return console.ask(path)[1]["slices"]

    drag((0.5, 0.5), (0.5, 0.4))  # up by 30 mm
    wait_until(lambda: slices()["centre_m"] == pytest.approx([0, 0, 0.03], abs=0.003))
    page.wait_for_timeout(300)
    drag((0.84, 0.4), (0.84, 0.74))  # the patient's left end goes down
    wait_until(lambda: slices()["read"] == pytest.approx([0.707, 0, -0.707], abs=0.05))
    view.press("ArrowRight")
    wait_until(lambda: slices()["centre_m"][0] == pytest.approx(0.002))
    steered = console.ask(path)[1]["images"]
    wait_until(lambda: console.ask(path)[1]["images"] > steered + 8)
    page.click("#stop")
    expect(page.locator("#status")).to_have_text("stopped")
    with io.BytesIO(console.request("GET", f"{path}/download.h5")[1]) as saved, h5py.File(saved) as file:
        headers = file["dataset/image_0/header"][:]
    assert headers["position"][[0, -1]] == pytest.approx(np.array([[0, 0, 0], slices()["centre_m"]]) * 1e3, abs=1e-3)
    assert headers["read_dir"][-1] == pytest.approx(slices()["read"], abs=1e-5)
    wait_until(lambda: "nrmse" in console.ask(path)[1])
    assert console.ask(path)[1]["nrmse"] < 0.05  # the truth went with the slice


def scan(page, preset=None, **settings):
    if preset:
        page.select_option("#choice-preset", preset)
    fill(page, **settings)
    page.uncheck("#real-time")
    with page.expect_response("**/api/runs"):
        page.click("#start")
    wait_for_the_end(page)


def choose(page, *paths):
    with page.expect_file_chooser() as chooser:
        page.click("#open")
    chooser.value.set_files(paths)


def replay(page, *paths):
    with page.expect_response("**/api/runs"):
        choose(page, *paths)
    wait_for_the_end(page)


def saved(page, viewer, ending):
    with page.expect_download() as download:
        viewer.get_by_text(ending, exact=True).click()
    return download.value


def refusal(page, name, text):
    fill(page, **{name: text})
    page.click("#start")
    expect(message := page.locator(f"#setting-{name}-message")).not_to_be_empty()
    expect(page.locator("#start")).to_be_enabled()
    return message.inner_text()


def test_each_preset_has_its_own_timings_and_its_whole_shot(page):
    scan(page, "tse", **SMALL, te_s=300, ti_s=2500)
    assert re.search(r"18 pulses, a delay of 2\.4\d s", page.get_attribute("#gradients", "aria-label"))
    expect(page.locator("#messages")).to_contain_text("TE = 300 ms is played as TE = 160 ms")
    red, _, blue = channels(page.locator("#gradients"))
    pulses = np.flatnonzero(((red > 200) & (blue > 140))[: len(red) // 12].any(axis=0))
    assert np.count_nonzero(np.diff(pulses) > 8) >= 16  # the delay leaves them room

    page.select_option("#choice-preset", "mprage")
    assert [page.input_value(f"#setting-{name}") for name in ("te_s", "ti_s", "matrix")] == ["", "900", "32"]
    scan(page, partitions=4, ti_s=2500)
    assert "5 pulses, a delay" in page.get_attribute("#gradients", "aria-label")
    page.select_option("#choice-preset", "tse")
    assert page.input_value("#setting-ti_s") == "2500"
    page.click("#reset")
    expect(page.locator("#setting-ti_s")).to_have_value("")
    expect(page.locator("#setting-matrix")).to_have_value("128")


def test_numbers_that_can_be_read_in_two_ways_are_asked_about(page):
    fill(page, **SMALL)
    assert "220.50, or 220 × 50" in refusal(page, "fov_m", "220,50")
    assert "220.5, or 220 × 5" in refusal(page, "fov_m", "220,5")
    assert "unit is" not in (too_wide := refusal(page, "fov_m", "2200")) and "1000 mm" in too_wide
    fill(page, fov_m="220,5 x 200")
    assert "2.5 or 2500 ms" in refusal(page, "te_s", "2,500")
    assert refusal(page, "te_s", "12abc") == "“12abc” is not a number of ms."
    assert not re.search(r"\d s\b|_s\b|seconds", refusal(page, "te_s", "3; 3,1"))
    scan(page, te_s="3,5; 7")
    assert "TE 3.5, 7 ms" in page.inner_text("#protocol")
    assert "fov_m=0.2205 x 0.2" in page.get_attribute(".actions button", "title")


def test_air_stays_dark_and_the_pixel_readout_follows_without_a_mouse(page):
    scan(page, **SMALL, slices=3, slice_thickness_m=100)
    first, _ = viewers(page)

    def value():
        return float(first.locator(".probe").inner_text().replace("−", "-").split()[-1])

    first.locator("canvas").press("ArrowRight")
    expect(first.locator(".probe")).to_contain_text("x 17, y 16")
    assert value() < 0.1
    page.press("#slice", "ArrowLeft")
    wait_until(lambda: value() > 0.2)
    first.locator("canvas").hover()
    page.mouse.wheel(0, 100)
    wait_until(lambda: value() < 0.1)


def test_an_earlier_image_stays_during_a_scan_and_the_series_plays_with_its_profile(page):
    page.select_option("#choice-preset", "epi")
    page.select_option("#setting-phantom", "heart")
    fill(page, **SMALL, repetitions=999, tr_s=60)
    page.click("#start")
    place = page.locator("#repetition + output")
    expect(place).to_have_text(re.compile(r"/([3-9]|\d\d+)$"))
    page.press("#repetition", "Home")
    count = int(place.inner_text().split("/")[1])
    wait_until(lambda: int(place.inner_text().split("/")[1]) > max(count + 3, 17))
    assert place.inner_text().startswith("1/")
    page.click("#stop")
    expect(page.locator("#status")).to_have_text("stopped")

    first, second = viewers(page)
    page.check("[value=profile]")
    expect(second).to_contain_text("the marked column")
    expect(first.locator(".mark.line")).to_be_visible()
    through_the_heart = green(second.locator("canvas"))
    assert through_the_heart.std(axis=1).max() > 8
    for _ in range(12):
        first.locator("canvas").press("ArrowLeft")
    wait_until(lambda: green(second.locator("canvas")).std(axis=1).max() < 4)  # the chest wall
    page.click("#play")
    expect(place).to_have_text(re.compile(r"^([3-9]|\d\d+)/"))
    page.get_by_text("Pause").click()
    expect(page.locator("#play")).to_have_text("Play")


def test_a_3d_trajectory_and_a_map_with_its_unit(page):
    scan(page, "radial-3d", matrix=12, coils=1)
    expect(page.locator("#kspace-axes")).to_contain_text("kz")
    expect(page.locator("#partition + output")).to_have_text("7/12")
    page.select_option("#choice-preset", "gre")
    fill(page, **SMALL, te_s="5; 15; 30")
    page.select_option("#choice-step", "t2-map")
    scan(page)
    assert viewers(page)[1].locator(".bar > span").inner_text() in ("s", "ms")


def test_a_reload_while_a_scan_is_prepared_waits_for_that_scan(page, console):
    scan(page, **SMALL)
    held = []
    page.route("**/api/runs", lambda route: held.append(route.request.post_data_json), times=1)
    fill(page, slices=2)
    page.click("#start")
    wait_until(lambda: page.inner_text("#status") == "preparing" and held)
    number = console.ask("/api/runs", held[0])[1]["number"]
    page.reload()
    expect(page.locator("#count")).to_have_text("2 of 2")
    assert console.ask(f"/api/runs/{number + 1}")[0] == 400  # it was not started twice


def test_a_narrow_window_shows_the_refused_field_and_then_the_image(page):
    page.set_viewport_size({"width": 420, "height": 640})
    refusal(page, "calibration_lines", "many")
    field, footer = (page.locator(each).bounding_box() for each in (".field:has(#setting-calibration_lines)", "footer"))
    assert 0 <= field["y"] <= footer["y"] - field["height"]
    scan(page, **SMALL, calibration_lines="")
    expect(page.locator(".viewer canvas").first).to_be_in_viewport(ratio=0.8)


def test_save_gives_what_the_panel_shows_and_says_when_it_cannot(page, console):
    scan(page, **SMALL, slices=2)
    first, second = viewers(page)
    (_, image) = np.load(saved(page, first, "npy").path())
    for view, low, high in ("phase", -np.pi, np.pi), ("error", 0, 0.1 * image.max()):
        page.check(f"[value={view}]")
        expect(second).to_contain_text(f": {view}")
        download = saved(page, second, "npy")
        values = np.load(download.path())
        assert view in download.suggested_filename
        assert low <= values.min() < low + 0.5 * (high - low)
        assert 0 < values.max() <= high
    with zipfile.ZipFile(saved(page, first, "dcm").path()) as archive:
        slices = [pydicom.dcmread(archive.open(name)) for name in sorted(archive.namelist()) if name[-1] != "/"]
    assert error(slices[1].pixel_array, image) < 0.01
    for _ in range(6):
        console.ask("/api/runs", {"settings": SMALL})
    first.get_by_text("png").click()
    expect(page.locator("#messages")).to_contain_text("no longer kept")


def test_dicom_files_and_folders_are_replayed_and_other_files_are_named(page, tmp_path):
    scanner_sim.scan(matrix=16, coils=1, slices=3, out=tmp_path / "series.dcm")
    (tmp_path / "notes.txt").write_text("x")
    replay(page, *(tmp_path / "series.dcm").iterdir(), tmp_path / "notes.txt")
    expect(page.locator("#count")).to_have_text("3 of 3")
    expect(page.locator("#messages")).to_contain_text("not used in this scan: notes.txt")
    session, data = page.context.new_cdp_session(page), {"items": [], "dragOperationsMask": 1}
    with page.expect_response("**/api/runs"):
        for kind in "dragEnter", "dragOver", "dragOver", "drop":
            drag = {"type": kind, "x": 600, "y": 400, "data": data | {"files": [str(tmp_path / "series.dcm")]}}
            session.send("Input.dispatchDragEvent", drag)
    wait_for_the_end(page)
    assert (page.inner_text("#played"), page.inner_text("#count")) == ("series.dcm", "3 of 3")


def test_later_uploads_spoil_neither_the_replay_on_screen_nor_a_chosen_phantom(page, console, tmp_path):
    images = coil_images((24, 32), coils=3)
    WRITERS["bart.cfl"](tmp_path / "scan.cfl", to_kspace(images))
    replay(page, tmp_path / "scan.hdr", tmp_path / "scan.cfl")
    choose(page, tmp_path / "scan.cfl")
    expect(page.locator("[role=alert]", has_text="scan.hdr").first).to_be_visible()
    assert error(np.load(saved(page, viewers(page)[0], "npy").path())[0], rss(images)) < 1e-3
    with page.expect_response("**/api/runs"):
        page.click("#compare")
    wait_for_the_end(page)

    nibabel.save(
        nibabel.Nifti1Image(rss(images).T[..., None].repeat(3, 2), np.diag([-8, -8, 8, 1])), tmp_path / "t1.nii"
    )
    page.select_option("#choice-preset", "gre")
    fill(page, **SMALL)
    replay(page, tmp_path / "t1.nii")
    assert page.input_value("#setting-phantom") == "t1.nii"
    for number in range(16):
        console.upload(f"{number}.npy", b"x")
    page.reload()
    page.click("#start")
    expect(page.locator("#setting-phantom-message")).to_contain_text("t1.nii")


def test_a_file_that_is_no_phantom_or_is_refused_blocks_nothing(page, tmp_path):
    nibabel.save(nibabel.Nifti1Image(np.ones((4, 4, 4, 9), np.float32), np.eye(4)), tmp_path / "bold.nii")
    choose(page, tmp_path / "bold.nii")
    expect(page.locator("#messages")).to_contain_text("To send it as images")
    scan(page, **SMALL)
    (tmp_path / "cut.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(99))
    choose(page, tmp_path / "cut.h5")
    expect(page.locator("#status")).to_have_text("refused")


def test_compare_offers_the_shown_scan_s_algorithms_and_each_part_of_a_chain_its_parameters(page):
    scan(page, matrix=32, coils=4, acceleration=2, calibration_lines=12, partial_fourier=0.8)
    page.select_option("#choice-preset", "spiral")
    page.select_option("#choice-algorithm", "gridding")
    expect(page.locator("#compare")).to_be_disabled()
    page.select_option("#choice-algorithm", "pruno")
    expect(page.locator("#start")).to_be_disabled()
    page.select_option("#choice-algorithm", "sparse")
    page.select_option("#choice-then", "pocs")
    page.get_by_label("Iterations (sparse)").fill("3")
    page.get_by_label("Iterations (pocs)").fill("4")
    page.click("#compare")
    expect(viewers(page)[1]).to_contain_text("NRMSE")
    command = viewers(page)[1].locator("button").get_attribute("title")
    assert {"gre", "sparse.iterations=3", "pocs.iterations=4"} < set(shlex.split(command))
