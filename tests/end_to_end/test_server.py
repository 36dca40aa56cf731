"""The server as clients meet it: several at once, badly behaved ones, and what it tells of them."""

import re
import socket
import urllib.error
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest

import scanner_sim
from protocol import limits
from protocol.addresses import host_and_port
from protocol.mrd import stream
from scanner_sim import InputError, ScanError
from scanner_sim.links.interface import LinkOptions
from scanner_sim.links.zeromq_connection import list_algorithms
from tests.end_to_end.wire import raw_client
from tests.scans import header, lines, send
from tests.support import PLUGINS, Server, coil_images, fetch, rss, to_kspace, wait_until

IMAGES = coil_images((24, 31), coils=2)
KSPACE = to_kspace(IMAGES)
SMALL = {"matrix": 32, "coils": 2}


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    with Server("--mrd", "127.0.0.1:0", "--http", "127.0.0.1:0", "--save-raw", folder, paths=[PLUGINS]) as running:
        running.raw = folder
        yield running


def metric(server, name):
    return float(re.search(rf"^spinwire_{re.escape(name)} (\S+)$", fetch(f"{server.http}/metrics"), re.MULTILINE)[1])


def still_serves(server):
    return np.allclose(
        send(server.address, header((24, 31)), [lines(KSPACE)]).series.magnitudes(), rss(IMAGES), atol=1e-4
    )


def test_a_client_written_from_the_specification_gets_its_image_before_it_finishes(server):
    with raw_client(server.address) as client:
        client.open((24, 31))
        client.expect("accept")
        client.send_readouts(lines(KSPACE), first=0)
        result = client.expect("result")
        client.send("finish", readouts=24)
        assert client.expect("end")["status"] == "done"
    data = result["images"][0]["data"]
    image = np.frombuffer(result["frames"][data["$frame"]], "<f4").reshape(data["shape"])
    np.testing.assert_allclose(image[0, 0], rss(IMAGES), atol=1e-5)


def test_concurrent_scans_each_get_their_own_images(server):
    def scan(index):
        batches = [lines(KSPACE * (index + repetition), repetition=repetition) for repetition in range(1, 6)]
        return send([server.address, server.mrd][index % 2], header((24, 31)), batches).series.magnitudes()

    with ThreadPoolExecutor(8) as pool:
        for index, images in enumerate(pool.map(scan, range(8))):
            np.testing.assert_allclose(images, (index + np.arange(1, 6))[:, None, None] * rss(IMAGES), atol=1e-4)


def test_the_server_lists_its_algorithms_and_skips_a_broken_plug_in(watched):
    listed = list_algorithms(watched.address, LinkOptions())
    assert listed["slow"]["parameters"]["seconds"]["default"] == 0.02
    assert "misbehaving:NOT_THERE was skipped" in watched.log


@pytest.mark.parametrize("endpoint", ["address", "mrd"])
def test_a_failed_scan_costs_nothing_else(watched, endpoint):
    address = getattr(watched, endpoint)
    with pytest.raises(InputError, match=r"'grapa' \(did you mean 'grappa'\?\).*fft"):
        scanner_sim.scan(**SMALL, server=address, algorithm="grapa")
    with pytest.raises(InputError, match="kernel_width=99"):
        scanner_sim.scan(**SMALL, server=address, algorithm="grappa", parameters={"kernel_width": 99})
    with pytest.raises(ScanError, match="ZeroDivisionError"):
        scanner_sim.scan(**SMALL, server=address, algorithm="crashing", repetitions=50)
    assert still_serves(watched)


def test_an_array_is_no_parameter_of_a_scan(server):
    with pytest.raises(InputError, match="maps is an array"):
        send(server.address, header((24, 31)), [lines(KSPACE)], "sense", maps=IMAGES)


def test_garbage_is_answered_with_its_cause(server):
    with raw_client(server.address) as client:
        client.socket.send(b"\xc1\xc1")
        assert "not valid msgpack" in client.expect("end")["message"]
        client.open((24, 31))
        client.expect("accept")
        client.send("accept", credit_bytes=1)
        assert "may not send accept" in client.expect("end")["message"]
    with socket.create_connection(host_and_port(server.mrd, "mrd"), 10) as client:
        client.sendall(b"\xff" * 100)
        assert b"ERROR" in client.makefile("rb").read()
    assert still_serves(server)


def test_limits_are_checked_before_anything_is_allocated(server):
    with raw_client(server.address) as client:
        client.open((limits.MATRIX + 1, 8))
        assert str(limits.MATRIX) in client.expect("end")["message"]
    with pytest.raises(InputError, match="a frame's size in bytes"):
        send(server.mrd, header((8192, 8192)), [lines(np.ones((64, 1, 4)))])
    with pytest.raises(InputError, match="the coil images' size"):
        send(server.address, header((24, 31), (8192, 8000)), [lines(np.ones((8, 24, 31)))])
    with pytest.raises(InputError, match="number of unfinished frames"):
        send(server.address, header((24, 31)), [lines(KSPACE, [0] * 5000, slice=np.arange(5000))])


def test_a_client_that_ignores_its_credit_is_stopped(server):
    with raw_client(server.address) as client:
        client.open((256, 256))
        client.expect("accept")
        batch = lines(np.ones((8, 256, 256)))
        for index in range(1, 12):  # readout 0 never comes, so nothing is taken in
            client.send_readouts(batch, first=256 * index)
        assert "credit" in client.expect("end")["message"]


def test_scans_beyond_the_limit_are_refused_and_abandoned_ones_are_freed():
    with Server("--http", "127.0.0.1:0") as running:
        with ExitStack() as stack:
            for index in range(limits.CONCURRENT_SCANS):
                client = stack.enter_context(raw_client(running.address))
                client.open((24, 31), scan=f"scan-{index}")
                client.expect("accept")
            with pytest.raises(ScanError, match="busy"):
                still_serves(running)
        wait_until(lambda: metric(running, "scans_active") == 0)
        assert still_serves(running)


def test_clients_that_never_read_hold_up_only_themselves(watched):
    # Small frames, zero-filled to large images, fill every buffer on the way back.
    frames = [lines(KSPACE, repetition=repetition) for repetition in range(60)]
    with raw_client(watched.address, rcvhwm=1, rcvbuf=4096) as deaf, socket.socket() as deaf_too:
        spaces = header((24, 31), (512, 512))
        deaf.send("open", scan="deaf", header=spaces.model_dump())
        deaf.expect("accept")
        for index, frame in enumerate(frames):
            deaf.send_readouts(frame, first=24 * index)
        deaf_too.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        deaf_too.connect(host_and_port(watched.mrd, "mrd"))
        deaf_too.sendall(b"".join(stream.encode(item) for item in [stream.ConfigName("fft"), spaces, *frames[:20]]))
        wait_until(lambda: metric(watched, "queue_depth") >= 8)
        assert still_serves(watched)
        assert metric(watched, "scans_active") >= 2
    wait_until(lambda: metric(watched, "scans_active") == metric(watched, "queue_depth") == 0)


def test_a_slow_server_drops_nothing_and_calibrates_once(watched, tmp_path):
    parameters = {"seconds": 0.05, "journal": str(tmp_path / "journal")}
    result = scanner_sim.scan(
        matrix=128, repetitions=16, server=watched.address, algorithm="slow", parameters=parameters
    )
    assert len(result.images) == 16
    assert result.nrmse < 0.02
    assert (tmp_path / "journal").read_text().count("calibrate") == 1


def test_health_and_metrics(watched):
    before = metric(watched, "frames_total"), metric(watched, 'scans_total{status="done"}')
    scanner_sim.scan(**SMALL, repetitions=3, server=watched.address)
    assert metric(watched, "frames_total") == metric(watched, "frame_latency_seconds_count") == before[0] + 3
    assert metric(watched, 'scans_total{status="done"}') == before[1] + 1
    assert fetch(f"{watched.http}/healthz") == "ok\n"
    with pytest.raises(urllib.error.HTTPError, match="404"):
        fetch(f"{watched.http}/other")


def test_logs_carry_the_scan_s_id_and_no_forged_line_or_subject(watched):
    with raw_client(watched.address) as client:
        client.open((24, 31), scan="traced", algorithm="fft\n2030 INFO forged \x1b[31m")
        client.expect("end")
    subject = "<ismrmrdHeader><subjectInformation><patientName>Doe^Jane</patientName></subjectInformation>"
    with pytest.raises(InputError, match="not well-formed") as refusal:
        send(watched.mrd, header((24, 31)).model_copy(update={"mrd_xml": subject}), [lines(KSPACE)])
    assert "scan traced invalid" in watched.log
    assert "\n2030" not in watched.log
    assert "\x1b" not in watched.log
    assert "Doe" not in watched.log + str(refusal.value) + fetch(f"{watched.http}/metrics")


@pytest.mark.parametrize("endpoint", ["address", "mrd"])
def test_raw_data_saved_by_the_server_replays_to_the_same_images(watched, endpoint):
    earlier = set(watched.raw.iterdir())
    result = scanner_sim.scan(**SMALL, slices=2, server=getattr(watched, endpoint))
    (saved,) = set(watched.raw.iterdir()) - earlier
    np.testing.assert_array_equal(scanner_sim.replay(saved, server=watched.address).images, result.images)
