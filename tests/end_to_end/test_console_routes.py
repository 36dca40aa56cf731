"""The console over plain HTTP: what it shows, and which files it reads for whom."""

import io
import signal
import struct
import zipfile
from itertools import islice

import h5py
import numpy as np
import pytest

from protocol.data import GAMMA_HZ_PER_T
from protocol.errors import InputError
from scanner_sim.console import uploads
from scanner_sim.console.diagram import describe_diagram
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.sequences.presets import PRESETS
from tests.end_to_end.console import SMALL, Console
from tests.pulseq_files import gradient_echo
from tests.pulseq_twix import acquire
from tests.raw_files import WRITERS
from tests.support import coil_images, error, rss, run, to_kspace

IMAGES = coil_images((24, 32), coils=3)


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.fixture(scope="module")
def private(tmp_path_factory):
    """The console's working folder, with files that the page has not uploaded."""
    folder = tmp_path_factory.mktemp("private")
    np.save(folder / "secret.npy", rss(IMAGES))
    gradient_echo(range(-4, 4)).write(folder).rename(folder / "secret.seq")
    return folder


@pytest.fixture(scope="module")
def console(server, private):
    with Console("--server", server.address, cwd=private) as running:
        yield running


@pytest.mark.parametrize("preset", ["gre", "epi", "radial", "spiral"])
def test_every_preset_runs_with_no_page_watching_and_no_token(console, preset):
    state = console.finished({"preset": preset, "settings": SMALL | {"repetitions": "3"}})
    assert (state["status"], state["images"]) == ("done", 3)
    assert state["nrmse"] < 0.15
    for route in ("kspace", "image?view=error&slice=0&repetition=2", "download.npy"):
        assert console.ask(f"/api/runs/{state['number']}/{route}")[0] == 200
    kspace = console.picture(state, "kspace")
    assert np.unravel_index(kspace.argmax(), kspace.shape) == pytest.approx((16, 16), abs=1)
    assert (kspace > 0).mean() > 0.7


@pytest.mark.parametrize(
    ("preset", "settings", "flips_deg"),
    [
        ("gre", {"flip_angle_deg": 20}, [20]),
        ("tse", {"refocusing_deg": 150}, [90, *[150] * 16]),
        ("epi", {"b_value_s_per_mm2": 500}, [90, 180]),
        ("spiral", {"flip_angle_deg": 30}, [30]),
    ],
)
def test_the_rf_trace_has_the_flip_angles_and_lies_on_the_slice_gradient(preset, settings, flips_deg):
    diagram = describe_diagram(emulate_preset(preset, SMALL | settings).sequence.diagram)
    areas = [np.trapezoid(pulse["microtesla"], pulse["times_ms"]) * 1e-9 for pulse in diagram["rf"]]
    assert 360 * GAMMA_HZ_PER_T * np.array(areas) == pytest.approx(flips_deg, rel=0.01)
    assert [pulse["flip_deg"] for pulse in diagram["rf"]] == pytest.approx(flips_deg, rel=0.01)
    for pulse in diagram["rf"]:
        under = np.interp(pulse["times_ms"], diagram["times_ms"], diagram["mt_per_m"][2])
        assert under.min() == under.max() > 0


@pytest.mark.parametrize(
    ("preset", "settings"),
    [*((name, {}) for name in PRESETS), ("tse", {"ti_s": 2.0}), ("epi", {"b_value_s_per_mm2": 500})],
    ids=str,
)
def test_the_diagram_holds_every_pulse_of_a_shot(preset, settings):
    """The spins' timeline says what is played, and a gradient echo without one has a pulse for each shot."""
    sequence = emulate_preset(preset, {"matrix": 16} | settings).sequence
    (group,), shown = islice(sequence.readout_groups(), 1), sequence.diagram.pulses
    played = group.history.timeline.pulses if group.history else shown[:1]
    assert len(played) % len(shown) == 0
    assert [pulse.shape for pulse in played] == [pulse.shape for pulse in shown] * (len(played) // len(shown))
    assert len(shown) == {"tse": 17, "mprage": 65}.get(preset, 1) + bool(settings)
    first_s = [[pulse.centre_s for pulse in each[: len(shown)]] for each in (played, shown)]
    assert np.diff(first_s[0]) == pytest.approx(np.diff(first_s[1]))
    assert sequence.diagram.adc_s.max() <= sequence.diagram.times_s[-1] + 1e-9


def test_a_twix_file_gets_the_diagram_of_the_sequence_that_is_found_for_it(console, tmp_path):
    raw = acquire(gradient_echo(), tmp_path)
    for path in raw, tmp_path / "a.seq":
        console.upload(path.name, path.read_bytes())
    state = console.finished({"file": raw.name}, **console.token)
    assert (len(state["diagram"]["rf"]), any("by its hash" in note for note in state["notes"])) == (1, True)


def test_a_nifti_download_has_every_part_of_a_scan_in_three_planes(console, server, tmp_path):
    run("scanner_sim", "scan", "-s", "matrix=16", "-s", "slices=3", "--server", server.address, "-o", tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        headers = file["dataset/image_0/header"][:]
        for name, axis in ("read_dir", 0), ("phase_dir", 1), ("slice_dir", 2):
            headers[name] = np.roll(np.eye(3), axis, axis=1)
        file["dataset/image_0/header"][:], file["dataset/image_0/attributes"][:] = headers, ["<ismrmrdMeta/>"] * 3
    console.upload("planes.h5", (tmp_path / "a.h5").read_bytes())
    number = console.finished({"file": "planes.h5"}, **console.token)["number"]
    with zipfile.ZipFile(io.BytesIO(console.ask(f"/api/runs/{number}/download.nii.gz", **console.token)[1])) as archive:
        assert [name.endswith(".nii.gz") for name in archive.namelist()] == [True] * 3


@pytest.mark.parametrize(
    ("path", "size", "cause"), [(b"../up", 1, "cannot be uploaded"), (b"/top", 1, "cannot be"), (b"a", 9, "cut off")]
)
def test_a_folder_holds_only_its_own_whole_files(console, path, size, cause):
    packed = struct.pack("<IQ", len(path), size) + path + b"x"
    response, answer = console.request("PUT", "/api/files/folder?folder", packed, **console.token)
    assert (response.status, cause in answer.decode()) == (400, True)


def test_a_volume_s_partitions_and_echoes_and_its_pattern_in_k_space(console):
    pattern = {"partitions": "8", "acceleration": "2x2", "caipi_shift": "1", "calibration_lines": "0"}
    state = console.finished({"settings": SMALL | pattern | {"echoes": "2", "te_s": "0.02"}, "algorithm": "fft"})
    assert (state["series"][0]["partitions"], state["series"][0]["counters"]["contrast"]) == (8, [0, 1])
    kz, ky = np.indices((8, 32)) - np.array([4, 16])[:, None, None]
    np.testing.assert_array_equal(console.picture(state, "kspace") > 0, (ky % 2 == 0) & ((kz - ky // 2) % 2 == 0))
    first, later, other = (
        console.picture(state, f"image?view=truth&partition={partition}&contrast={echo}")
        for partition, echo in ((4, 0), (4, 1), (1, 0))
    )
    assert 0.5 < later.sum() / first.sum() < 0.995
    assert error(other, first) > 0.05
    assert console.ask(f"/api/runs/{state['number']}/image?partition=8")[0] == 400


@pytest.mark.parametrize("name", ["mrd.h5", "bart.cfl", "v5.mat"])
def test_an_uploaded_raw_file_is_replayed_for_the_token_s_holder_alone(console, tmp_path, name):
    WRITERS[name](tmp_path / name, to_kspace(IMAGES))
    assert all(console.upload(path.name, path.read_bytes())[0] == 200 for path in tmp_path.iterdir())
    state = console.finished({"file": name}, **console.token)
    assert error(console.picture(state, "image"), rss(IMAGES)) < 1e-3
    assert state["command"].startswith(f"scanner-sim replay {name} -a auto")

    routes = [
        f"/api/runs/{state['number']}{route}" for route in ("", "/description", "/image", "/kspace", "/download.npy")
    ]
    asked = [(route, None) for route in routes] + [(f"/api/files/{name}/offer", {"settings": {}})]
    asked += [("/api/runs", {"file": name}), ("/api/runs", {"again": state["number"]})]
    for headers in ({}, {"Authorization": "token wröng"}):
        assert {console.ask(*each, **headers)[0] for each in asked} == {403}
    assert console.upload("other.npy", b"x", Authorization="")[0] == 403
    assert console.ask("/api/form")[1]["files"] is None
    assert console.ask(f"{routes[-1]}?{console.page.partition('?')[2]}")[0] == 200


def test_downloaded_images_can_be_sent_through_an_image_step(console):
    scanned = console.finished({"settings": SMALL | {"slices": "2"}})
    console.upload("images.h5", console.ask(f"/api/runs/{scanned['number']}/download.h5")[1])
    offer = console.ask("/api/files/images.h5/offer", {"settings": {}}, **console.token)[1]
    assert (list(offer["settings"]), offer["scan"]) == (["group"], {"images": True})
    inverted = console.finished({"file": "images.h5", "algorithm": "auto+invertcontrast"}, **console.token)
    before, after = (console.picture(each, "image?slice=1").ravel() for each in (scanned, inverted))
    assert np.corrcoef(before, after)[0, 1] < -0.99


def test_an_uploaded_phantom_needs_the_token_too(console):
    console.upload("mine.npy", npy(rss(IMAGES)))
    order = {"settings": {"matrix": "32x24", "coils": "1", "coil_type": "uniform", "phantom": "mine.npy"}}
    assert console.ask("/api/runs", order)[0] == 400
    state = console.finished(order, **console.token)
    assert error(console.picture(state, "image"), rss(IMAGES)) < 0.05
    assert console.ask(f"/api/runs/{state['number']}/image")[0] == 403


def test_no_setting_may_name_a_path(console, private, tmp_path):
    WRITERS["ve.dat"](tmp_path / "ve.dat", to_kspace(IMAGES))
    console.upload("ve.dat", (tmp_path / "ve.dat").read_bytes())
    console.upload("lines.npy", npy(to_kspace(IMAGES)))
    console.upload("mine.seq", (private / "secret.seq").read_bytes())
    uses = [({"preset": "epi"}, name, "npy") for name in ("phantom", "Field-Map-Hz")]
    uses += [({"file": "mine.seq"}, name, "npy") for name in ("phantom", "field_map_hz")]
    uses += [({"file": "ve.dat"}, "sequence", "seq"), ({"file": "lines.npy"}, "trajectory", "npy")]
    for order, setting, ending in uses:
        name = f"secret.{ending}"
        for path in (name, f"{private / name}", f"'{private / name}'", f"../{name}", f"~/{name}", f"absent.{ending}"):
            status, answer = console.ask("/api/runs", order | {"settings": {setting: path}}, **console.token)
            assert (status, answer["field"]) == (400, setting.lower().replace("-", "_"))
            assert "reads no paths" in answer["message"]
    for order in ({"file": "secret.npy"}, {"file": str(private / "secret.seq")}, {"preset": "secret.seq"}):
        assert console.ask("/api/runs", order, **console.token)[0] == 400
    as_config_file = console.finished({"settings": SMALL, "algorithm": "@secret.seq"})
    assert "unknown algorithm '@secret.seq'" in as_config_file["error"]["message"]


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
def test_an_hdf5_file_that_names_another_is_refused(console, private, tmp_path, way):
    secret = str(private / "secret.npy")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if way == "link":
            file["deep/kspace"] = h5py.ExternalLink(secret, "/")
        elif way == "storage":
            file.create_dataset("kspace", (2, 8, 8), "c8", external=[(secret, 0, 1024)])
        else:
            layout = h5py.VirtualLayout((8, 8), "c8")
            layout[:] = h5py.VirtualSource(secret, "kspace", (8, 8))
            file.create_virtual_dataset("kspace", layout)
    status, answer = console.upload("a.h5", (tmp_path / "a.h5").read_bytes())
    assert (status, "refers to other files" in answer["message"]) == (400, True)
    assert "a.h5" not in console.ask("/api/form", **console.token)[1]["files"]


def test_bad_uploads_get_a_message_that_names_the_file_and_not_its_copy(console):
    for name in ("..", "../up.npy", "a\\b.npy", ".hidden", "x" * 300, "a\0b"):
        assert console.upload(name, b"x")[0] in (400, 405)
    assert "limit" in console.upload("big.dat", b"", **{"Content-Length": str(1 << 40)})[1]["message"]
    assert "length" in console.upload("endless.dat", iter([b"x"]))[1]["message"]
    assert console.upload("cut.h5", b"\x89HDF\r\n\x1a\n" + bytes(99))[1]["message"].startswith("cut.h5 cannot be read")
    for name in ("text.seq", "text.dat"):
        console.upload(name, b"no MRI here")
        assert console.ask("/api/runs", {"file": name}, **console.token)[1]["message"].startswith(name)


def test_a_replay_keeps_its_own_file_once_that_is_replaced(console):
    console.upload("twice.npy", npy(to_kspace(IMAGES)))
    number = console.finished({"file": "twice.npy"}, **console.token)["number"]
    console.upload("twice.npy", npy(to_kspace(IMAGES[:, ::-1])))
    assert error(console.picture(console.finished({"again": number}, **console.token), "image"), rss(IMAGES)) < 1e-3


def test_the_oldest_uploads_make_room(monkeypatch):
    monkeypatch.setattr(uploads, "MOST_BYTES", 100)
    store = uploads.Uploads()

    def add(name, size):
        with store.receiving(name, size) as write:
            write(bytes(size))
        return sorted(path.name for path in store.path(name).parent.iterdir())

    assert [len(add(f"{number}.npy", 1)) for number in range(18)][-3:] == [16, 16, 16]
    assert add("large.npy", 98) == ["16.npy", "17.npy", "large.npy"]
    with pytest.raises(InputError, match="limit"):
        add("larger.npy", 101)
    store.close()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP], ids=lambda stop: stop.name)
def test_an_mrd_server_can_be_operated_and_uploads_go_at_exit(server, tmp_path, stop):
    with Console("--server", server.mrd, TMPDIR=str(tmp_path)) as console:
        console.upload("a.npy", npy(to_kspace(IMAGES)))
        assert [path.parent.stat().st_mode & 0o777 for path in tmp_path.glob("*/a.npy")] == [0o700]
        if stop == signal.SIGINT:
            assert console.ask("/api/form")[1]["algorithms"] is None
            assert console.finished({"settings": SMALL, "algorithm": "simplefft"})["images"] == 1
        console.process.send_signal(stop)
        console.process.wait(60)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "elsewhere.invalid"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
)
def test_other_hosts_and_origins_are_refused(console, headers):
    assert console.ask("/api/form", **headers)[0] == console.ask("/api/runs", {"preset": "gre"}, **headers)[0] == 403


def test_bad_requests_get_a_message(console):
    for path, body in (("/api/runs", ["nonsense"]), ("/api/runs/999", None), ("/api/runs", {"preset": "scan.toml"})):
        status, answer = console.ask(path, body)
        assert (status, bool(answer["message"])) == (400, True)


def test_the_console_stays_on_loopback():
    refused = run("scanner_sim", "console", "--http", "0.0.0.0:0")
    assert (refused.returncode, "loopback" in refused.stderr) == (2, True)
