import ismrmrd
import numpy as np
import pydicom
import pypulseq as pp
import pytest

import scanner_sim
from protocol.data import Image, Waveform
from protocol.header import ScanHeader
from protocol.records import IMAGE_HEADER
from scanner_sim.emulator.emulation import emulate_preset
from scanner_sim.readers import open_file
from scanner_sim.run import runner
from scanner_sim.series import ImageSeries
from scanner_sim.source import Block
from scanner_sim.writers import write_images
from tests.pulseq_files import Writer
from tests.support import error

CINE = {"phantom": "heart", "matrix": 48, "coils": 4, "phases": 8, "tr_s": 0.006, "heartbeat_s": 0.4, "noise": 1e-3}


@pytest.mark.parametrize(
    ("preset", "settings"),
    [("gre", {}), ("gre", {"acceleration": 2, "slices": 2, "coils": 8}), ("bssfp", {"states": 40})],
)
def test_a_segmented_cine_shows_each_phase(server, preset, settings):
    result = scanner_sim.scan(preset, server=server.address, **CINE | settings)
    slices = settings.get("slices", 1)
    images, truth = result.images[::slices], result.truth[::slices]
    assert (len(images), result.warnings) == (8, [])
    moving = truth.std(axis=0) > 0.05 * truth.max()
    assert error(images[:, moving], truth[:, moving]) < 0.5 * error(
        truth.mean(0)[moving] + 0 * truth[:, moving], truth[:, moving]
    )


def order_of(items):
    """The waveforms' ids and stamps, among the readouts' numbers."""
    parts = [part for item in items for part in (item.in_order() if isinstance(item, Block) else [item])]
    return [
        entry
        for part in parts
        for entry in (
            [part.header[["waveform_id", "time_stamp"]].item()]
            if isinstance(part, Waveform)
            else part.readouts.headers["scan_counter"].tolist()
        )
    ]


def test_a_saved_cine_opens_in_ismrmrd_and_replays_as_it_was_sent(server, tmp_path):
    path = tmp_path / "cine.h5"
    result = scanner_sim.scan("gre", server=server.address, save_raw=path, **CINE)
    sent = scanner_sim.acquire("gre", **CINE).waveforms
    with ismrmrd.Dataset(path, mode="r") as file:
        stored = [file.read_waveform(index) for index in range(file.number_of_waveforms())]
    assert {(each.waveform_id, each.channels, each.sample_time_us) for each in stored} == {(0, 5, 2500), (2, 2, 20000)}
    assert all(np.array_equal(theirs.data, ours.data) for theirs, ours in zip(stored, sent, strict=True))
    assert order_of(open_file(path, {}).blocks()) == order_of(emulate_preset("gre", CINE).source.blocks())
    assert np.array_equal(scanner_sim.replay(path, server=server.address).images, result.images)


@pytest.mark.parametrize("faults", [{"disconnect": 100}, {"reorder": 0.3}])
def test_faults_of_the_link_leave_a_cine_as_it_is(server, faults):
    plain, spoilt = (scanner_sim.scan("gre", server=server.address, faults=each, **CINE) for each in ({}, faults))
    assert np.array_equal(plain.images, spoilt.images)


@pytest.mark.parametrize(
    ("phases", "meta", "expected_ms"),
    [((0, 1), {}, [10, 110]), ((0, 1), {"TriggerTime": ["33.5"]}, [33.5, 33.5]), ((0, 0), {}, [None, None])],
)
def test_dicom_has_a_cines_trigger_times(tmp_path, phases, meta, expected_ms):
    series = ImageSeries()
    for index, phase in enumerate(phases):
        header = np.zeros((), IMAGE_HEADER)
        header["phase"], header["repetition"], header["physiology_time_stamp"][0] = phase, index - phase, 4 + 40 * index
        series.add(Image(header, np.ones((1, 1, 8, 8), np.float32), meta))
    write_images(tmp_path / "a.dcm", series, ScanHeader.of_image((8, 8, 1), (8, 8, 1)), False)
    assert [pydicom.dcmread(file).get("TriggerTime") for file in sorted(tmp_path.glob("*/*.dcm"))] == expected_ms


def test_a_pulseq_file_waits_at_its_triggers_but_not_at_its_outputs(tmp_path):
    def since_r_wave(event):
        writer = Writer()
        for line in range(-4, 4):
            writer.add(event)
            writer.line(line, samples=8)
        raw = scanner_sim.acquire(writer.write(tmp_path), coils=1, noise=0, heartbeat_variation=0.1)
        headers = np.concatenate([batch.headers for batch in raw._source.batches()])
        return headers["acquisition_time_stamp"][-1] * 2.5e-3, headers["physiology_time_stamp"][:, 0], raw.waveforms

    end_s, ticks, waveforms = since_r_wave(pp.make_trigger("physio1", duration=0.02))
    assert 6 < end_s < 8
    assert set(ticks) <= {9, 10}
    assert waveforms
    end_s, _, waveforms = since_r_wave(pp.make_digital_output_pulse("osc0", duration=0.02))
    assert end_s < 0.3
    assert not waveforms


class GatingLink:
    """Stands for a server that keeps every readout, and returns three phases at the end."""

    done = steers = False

    def __init__(self, address, header, options, listener):
        self.listener = listener
        self.open = self.close = self.wait = lambda *_: None

    def send(self, item):
        pass

    def finish(self):
        for phase in range(3):
            header = np.zeros((), IMAGE_HEADER)
            header["phase"] = phase
            self.listener.images((Image(header, np.ones((1, 1, 16, 16), np.float32)),), "gated", None)
        self.done = True


def test_gated_images_draw_no_warning_and_get_no_wrong_truth(monkeypatch):
    monkeypatch.setattr(runner, "connect", GatingLink)
    scan = {"phantom": "heart", "matrix": 16, "coils": 1, "repetitions": 9, "server": "tcp://unused:1"}
    gated = scanner_sim.scan("gre", parameters={"gating": "cardiac", "phases": 3}, **scan)
    assert (gated.warnings, gated.truth, gated.nrmse) == ([], None, None)
    assert scanner_sim.scan("gre", **scan).warnings == ["the header announces 9 images, and only 3 came"]
