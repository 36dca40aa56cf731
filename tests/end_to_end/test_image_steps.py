"""Image steps on reconstructed and on input images, and integer pixels."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from protocol.data import Image, Images, rescaling
from protocol.header import ScanHeader
from protocol.records import IMAGE_HEADER
from recon_server import ImageStep, InputError, Options
from recon_server.images.outcome import Outcome
from recon_server.images.steps.running import ConfiguredStep, run_step
from scanner_sim import ScanError
from scanner_sim.links import connect
from scanner_sim.links.interface import LinkOptions
from scanner_sim.requests import replay_request, scan_request
from scanner_sim.run.recorder import Recorder, Watcher
from scanner_sim.run.runner import record_scan
from tests.scans import header, lines, send
from tests.support import coil_images, rss, to_kspace

COILS = coil_images((30, 36), coils=4)
INSIDE = rss(COILS) > 0.3 * rss(COILS).max()
FIELD_HZ = np.add.outer(np.linspace(-150, 90, 30), np.linspace(0, 60, 36))


def stack(recorder, series=0):
    return np.array([image.data[0, 0] for image in recorder.series.images(series)])


def echoes(times_s, **counters):
    scan = header((30, 36), counts={"contrast": len(times_s)}).model_copy(update={"te_s": times_s})
    # One side decays fast, so the coil that sees most changes with the echo. That must not move the phase.
    rate = np.linspace(250, 0, 36) + 2j * np.pi * FIELD_HZ
    spectra = [to_kspace(COILS * np.exp(-rate * time)) for time in times_s]
    return scan, [lines(kspace, contrast=index, **counters) for index, kspace in enumerate(spectra)]


def scanned(server, algorithm, preset="gre", faults=None, parameters=None, **settings):
    options = {"server": server.address, "algorithm": algorithm, "faults": faults, "parameters": parameters}
    return record_scan(*scan_request(preset, {"matrix": 32, "coils": 4} | settings, options))


@pytest.mark.parametrize("times_s", [(0.002, 0.004), (0.002, 0.004, 0.011), (0.001, 0.008, 0.010)])
def test_the_field_map_is_the_field(server, times_s):
    recorder = send(server.address, *echoes(times_s), "field-map")
    (field,) = recorder.series.images(1)
    assert np.abs(field.data[0, 0] - FIELD_HZ)[INSIDE].max() < 1
    assert not field.data[0, 0, 0].any()
    np.testing.assert_array_equal(stack(recorder, 2)[0], field.data[0, 0] != 0)
    assert (field.meta["SeriesDescription"], field.meta["Units"]) == (["field-map"], ["Hz"])
    assert field.meta["ImageProcessingHistory"] == ["SPINWIRE", "FFT", "FIELD-MAP"]
    plain = stack(send(server.address, *echoes(times_s)))
    assert stack(recorder).dtype == np.float32
    np.testing.assert_allclose(stack(recorder), plain, atol=1e-5)


@pytest.mark.parametrize("chain", ["auto+field-map", "grappa+field-map", "sense+field-map", "sparse+field-map"])
def test_the_field_map_of_an_accelerated_scan(server, chain):
    recorder = scanned(server, chain, matrix=48, echoes=3, off_resonance_hz=-35, acceleration=2, slices=2)
    assert len(recorder.series) == 6
    fields = stack(recorder, 1)
    assert [np.median(field[field != 0]) for field in fields] == pytest.approx([-35, -35], abs=1)


def test_the_field_in_a_real_phantom(server, public_data):
    options = {"server": server.address, "algorithm": "field-map"}
    recorder = record_scan(*replay_request(public_data / "twix_pulseq/three_echoes.dat", {}, options))
    first = stack(recorder)[0]
    low, high = np.percentile(stack(recorder, 1)[0][first > 0.2 * np.percentile(first, 99)], [5, 95])
    assert 50 < high - low < 70


@pytest.mark.parametrize(
    ("chain", "times_s", "message"),
    [
        ("field-map", (0.002,), "two or more echoes"),
        ("field-map", (0.002, 0.002), "a different echo time"),
        ("field-map+fft", (0.002, 0.004), "must come after fft"),
        ("auto+fft", (0.002, 0.004), "auto is not one"),
    ],
)
def test_what_gives_no_field_map_is_refused(server, chain, times_s, message):
    with pytest.raises(InputError, match=message):
        send(server.address, *echoes(times_s), chain)


def test_a_group_that_stays_short_is_named(server):
    scan, batches = echoes((0.002, 0.004, 0.006))
    assert "field-map got 2 of the 3 echoes of a group" in send(server.address, scan, batches[:2], "field-map").warnings


def test_steps_take_groups_and_keep_signs_and_types(plugin_server):
    settings = {"slices": 3, "repetitions": 4, "noise": 0.2}
    plain = stack(scanned(plugin_server, "fft", **settings)).reshape(4, 3, 32, 32)
    recorder = scanned(plugin_server, "fft+negated+summary+projection", **settings)
    np.testing.assert_allclose(stack(recorder), [(-plain).mean(axis=0).max(axis=0)], rtol=1e-5)
    change = stack(recorder, 1)
    assert change.dtype == np.int16
    np.testing.assert_array_equal(change, np.rint(100 * (plain[0] - plain[-1])))
    assert next(recorder.series.images(1)).meta["Count"] == ["4"]


def test_simultaneous_slices_make_one_group(plugin_server):
    settings = {"preset": "epi", "coils": 8, "slices": 4, "multiband": 2, "repetitions": 2}
    plain = stack(scanned(plugin_server, "auto", **settings)).reshape(2, 4, 32, 32)
    np.testing.assert_array_equal(stack(scanned(plugin_server, "projection", **settings)), plain.max(axis=1))


def streamed(address, scan_header, batches, algorithm, drop_after=None, **parameters):
    """With `drop_after`, the link drops once so many batches have been sent and their results have had time to come."""
    recorder = Recorder(Watcher())
    with closing(
        connect(address, scan_header, LinkOptions(algorithm=algorithm, parameters=parameters), recorder)
    ) as link:
        link.open()
        for count, batch in enumerate(batches, 1):
            link.send(batch)
            if count == drop_after:
                for _ in range(15):
                    link.wait(0.01)
                link.disconnect()
        link.finish()
        while not link.done:
            link.wait(0.05)
    return recorder


@pytest.mark.parametrize("drop_after", [3, 10, 17])
@pytest.mark.parametrize(
    ("chain", "parameters"), [("fft+field-map+projection", {}), ("summary", {}), ("field-map", {"bits": 12})]
)
def test_a_resumed_scan_gives_every_series_once(plugin_server, chain, parameters, drop_after):
    scan = header((30, 36), counts={"contrast": 2, "slice": 2, "repetition": 5}).model_copy(
        update={"te_s": (0.002, 0.004)}
    )
    batches = [
        replace(batch, data=batch.data * np.float32(1 + index - 0.1 * repetition))
        for repetition in range(5)
        for index in range(2)
        for batch in echoes(scan.te_s, repetition=repetition, slice=index)[1]
    ]
    whole, resumed = (
        streamed(plugin_server.address, scan, batches, chain, at, **parameters) for at in (None, drop_after)
    )
    assert not resumed.warnings
    assert resumed.series.series_indices == list(range(2 + ("field-map" in chain)))
    for series in resumed.series.series_indices:
        np.testing.assert_array_equal(stack(resumed, series), stack(whole, series))


def picture(pixels, series=3, **fields):
    record = np.zeros((), IMAGE_HEADER)
    for name, value in (fields | {"image_series_index": series}).items():
        record[name] = value
    return Image(record, pixels[None, None], {"Mine": ["kept"], "WindowCenter": ["1"], "WindowWidth": ["2"]})


@pytest.mark.parametrize(("endpoint", "drop_after"), [("mrd", None), ("address", None), ("address", 3)])
@pytest.mark.parametrize("dtype", [np.uint16, np.int16, np.float32, np.float64])
def test_input_images_are_inverted_as_a_series_in_their_own_type(server, endpoint, drop_after, dtype):
    lowest = 0 if dtype is np.uint16 else -32768
    pixels = np.linspace(lowest, 32767, 4 * 6 * 8).astype(dtype).reshape(4, 6, 8)
    batches = [Images((picture(each, slice=index),)) for index, each in enumerate(pixels)]
    scan = ScanHeader.of_image((8, 6, 1), (8, 6, 1))
    recorder = streamed(getattr(server, endpoint), scan, batches, "invertcontrast", drop_after)
    assert stack(recorder, 3).dtype == dtype
    np.testing.assert_allclose(stack(recorder, 3), 32767.0 + lowest - pixels)
    assert all(image.meta["Mine"] == ["kept"] and image.meta["WindowWidth"] != ["2"] for image in recorder.series)


def test_a_new_series_never_takes_the_index_of_an_input_series(plugin_server):
    batches = [Images((picture(np.full((2, 3), 7.0 * series), series),)) for series in (1, 2)]
    recorder = streamed(plugin_server.address, ScanHeader.of_image((3, 2, 1), (3, 2, 1)), batches, "summary")
    assert len(recorder.series.series_indices) == 4
    assert all(len(stack(recorder, index)) == 1 for index in recorder.series.series_indices)


@pytest.mark.parametrize(
    ("apply", "message"),
    [
        (lambda image, _: image.data, "returned ndarray; expected an Image"),
        (lambda image, _: None, "returned NoneType; expected an Image"),
        (lambda image, _: [image.data], "returned ndarray; expected an Image"),
        (lambda image, _: image.with_pixels(image.data[0, 0].T), r"shape \(3, 2\); expected \(y, x\) = \(2, 3\)"),
        (lambda image, _: image.with_pixels(image.data * np.nan), "NaN"),
    ],
)
def test_a_steps_wrong_answer_is_told_what_was_expected(apply, message):
    with pytest.raises(ScanError, match=message):
        run_step(ConfiguredStep(ImageStep("mine", "", apply), Options()), [Outcome((picture(np.ones((2, 3))),))])


@pytest.mark.parametrize("bits", [12, 16])
def test_integer_pixels_have_one_scale_that_fits_the_brightest_slice(server, bits):
    gains = np.array([[0.01, 1, 0.5], [0.01, 1.4, 0.5]])
    batches = [lines(to_kspace(COILS * gain), repetition=r, slice=s) for (r, s), gain in np.ndenumerate(gains)]
    recorder = send(server.address, header((30, 36), counts={"slice": 3, "repetition": 2}), batches, bits=bits)
    stored, expected = stack(recorder), np.multiply.outer(gains.ravel(), rss(COILS))
    assert stored.dtype == np.uint16
    assert 0.9 * 2**bits < stored.max() < 2**bits
    np.testing.assert_allclose(stored, expected * stored.max() / expected.max(), atol=1.01)
    assert not recorder.warnings


def test_integer_pixels_that_clip_say_so(server):
    batches = [lines(to_kspace(COILS * gain), repetition=index) for index, gain in enumerate([1, 3])]
    assert "clipped" in "".join(
        send(server.address, header((30, 36), counts={"repetition": 2}), batches, bits=12).warnings
    )


def test_an_integer_map_keeps_its_values_and_signs(server):
    (field,) = send(server.address, *echoes((0.002, 0.004)), "field-map", bits=12).series.images(1)
    slope, intercept = rescaling(field)
    assert field.data.dtype == np.uint16
    assert np.abs(field.data[0, 0] * slope + intercept - FIELD_HZ)[INSIDE].max() < 1


def test_a_group_too_large_for_one_message_comes_whole_and_once(server):
    pixels = np.arange(150 * 6, dtype=np.int16).reshape(150, 2, 3)
    batch = Images(tuple(picture(each, slice=index) for index, each in enumerate(pixels)))
    recorder = streamed(server.address, ScanHeader.of_image((3, 2, 1), (3, 2, 1)), [batch], "invertcontrast", 1)
    assert len(recorder.latencies_s) == 3  # one for each message
    np.testing.assert_array_equal(stack(recorder, 3), pixels.max() - pixels)
