"""Both ends against peers that are written with the `ismrmrd` package alone."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import ismrmrd
import numpy as np
import pytest
from ismrmrd import xsd
from ismrmrd.serialization import ConfigFile, ConfigText, ProtocolDeserializer, ProtocolSerializer

import scanner_sim
from tests.ismrmrd_server import Session, serving
from tests.support import accelerate, coil_images, error, rss, run, to_kspace

COILS = coil_images((63, 80))
KSPACE, TRUTH = to_kspace(COILS), rss(COILS)


def header(acceleration=1):
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=80, y=63, z=1), fieldOfView_mm=xsd.fieldOfViewMm(x=240, y=189, z=5)
    )
    parallel = xsd.parallelImagingType(
        accelerationFactor=xsd.accelerationFactorType(kspace_encoding_step_1=acceleration, kspace_encoding_step_2=1),
        calibrationMode=xsd.calibrationModeType.EMBEDDED,
    )
    encoding = xsd.encodingType(
        encodedSpace=space,
        reconSpace=space,
        encodingLimits=xsd.encodingLimitsType(kspace_encoding_step_1=xsd.limitType(minimum=0, maximum=62, center=31)),
        trajectory=xsd.trajectoryType.CARTESIAN,
        parallelImaging=parallel if acceleration > 1 else None,
    )
    conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=127_000_000)
    return xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding])


def lines(kspace=KSPACE, acceleration=1, **counters):
    rows = np.flatnonzero(accelerate(kspace, acceleration).any(axis=(0, 2)))
    for row in rows:
        line = ismrmrd.Acquisition.from_array(np.ascontiguousarray(kspace[:, row]), center_sample=40)
        for name, value in (counters | {"kspace_encode_step_1": row}).items():
            setattr(line.idx, name, value)
        if (row - 31) % acceleration:
            line.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
        elif acceleration > 1 and -12 <= row - 31 < 12:
            line.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
        if row == rows[-1]:
            line.set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
        yield line


def session(server, *items):
    """The images and the texts that come back before the server's close."""
    host, port = server.mrd.removeprefix("mrd://").split(":")
    with (
        socket.create_connection((host, int(port)), timeout=60) as link,
        link.makefile("rb") as incoming,
        link.makefile("wb") as outgoing,
        ThreadPoolExecutor(1) as reader,
    ):
        reading = reader.submit(lambda: list(ProtocolDeserializer(incoming).deserialize()))
        with ProtocolSerializer(outgoing) as serializer:
            for item in items:
                serializer.serialize(item)
        replies = reading.result()
    return [r for r in replies if isinstance(r, ismrmrd.Image)], [r for r in replies if isinstance(r, str)]


def algorithm_of(image):
    return ismrmrd.Meta.deserialize(image.attribute_string)["Algorithm"]


def test_a_client_gets_each_image_with_its_counters_and_attributes(server):
    mirrored = to_kspace(COILS[:, ::-1])
    images, texts = session(server, ConfigFile("auto"), header(), *lines(), *lines(mirrored, repetition=1))
    assert texts == []
    assert [(image.repetition, image.image_type) for image in images] == [(n, ismrmrd.IMTYPE_MAGNITUDE) for n in (0, 1)]
    np.testing.assert_allclose([image.data[0, 0] for image in images], [TRUTH, TRUTH[::-1]], atol=1e-4)
    assert tuple(images[0].field_of_view) == (240, 189, 5)
    attributes = ismrmrd.Meta.deserialize(images[0].attribute_string)
    assert {"DataRole", "ImageRowDir", "ImageColumnDir", "WindowCenter", "WindowWidth"} <= attributes.keys()


@pytest.mark.parametrize(
    ("config", "acceleration", "algorithm"),
    [
        (ConfigFile("default.xml"), 1, "fft"),
        (ConfigFile("simplefft"), 1, "fft"),
        (ConfigFile("Generic_Cartesian_FFT.xml"), 1, "fft"),
        (ConfigFile("epi.xml"), 1, "fft"),
        (ConfigFile("Generic_Cartesian_Grappa.xml"), 1, "grappa"),
        (ConfigFile("Generic_Cartesian_Grappa.xml"), 2, "grappa"),
        (ConfigText("grappa"), 2, "grappa"),
    ],
)
def test_the_usual_config_names_work(server, config, acceleration, algorithm):
    (image,), _ = session(server, config, header(acceleration), *lines(acceleration=acceleration))
    assert algorithm_of(image) == algorithm
    assert error(image.data[0, 0], TRUTH) < 0.01


@pytest.mark.parametrize("config", ["Generic_Spiral.xml", "Generic_CPU_Gridding_Recon.xml"])
def test_the_usual_gridding_configs_work(server, config):
    spiral = header()
    spiral.encoding[0].trajectory = xsd.trajectoryType.SPIRAL
    along = np.arange(300) / 300
    y, x = (np.arange(size) - size // 2 for size in TRUTH.shape)
    shots = []
    for shot in range(63):
        k = 0.5 * along * np.exp(2j * np.pi * (along + shot / 63))
        along_y, along_x = np.exp(-2j * np.pi * np.outer(k.imag, y)), np.exp(-2j * np.pi * np.outer(k.real, x))
        samples = ((along_y @ COILS) * along_x).sum(axis=-1).astype(np.complex64)
        shots.append(ismrmrd.Acquisition.from_array(samples, np.stack([k.real, k.imag], -1).astype(np.float32)))
        shots[-1].idx.kspace_encode_step_1 = shot
    (image,), _ = session(server, ConfigFile(config), spiral, *shots)
    assert algorithm_of(image) == "gridding"
    assert error(image.data[0, 0], TRUTH) < 0.03


def test_json_after_the_header_replaces_the_config_and_sets_parameters(server):
    text = json.dumps({"version": "1.1.0", "parameters": {"config": "fft", "output": "complex"}})
    (image,), _ = session(server, ConfigFile("openrecon"), header(), text, *lines())
    assert (algorithm_of(image), image.data.dtype) == ("fft", np.complex64)
    assert error(image.data[0, 0], TRUTH) < 1e-4


def test_strings_may_end_with_a_nul(server):
    ended = header()
    document = ended.toXML()
    ended.toXML = lambda: document + "\0"
    (image,), _ = session(server, ConfigText("simplefft\0"), ended, '{"parameters": {"output": "complex"}}\0', *lines())
    assert image.data.dtype == np.complex64
    assert error(image.data[0, 0], TRUTH) < 1e-4


def test_a_config_followed_by_close_is_answered_by_close(server):
    assert session(server, ConfigFile("default.xml")) == ([], [])


def test_an_unknown_config_is_an_error_and_no_fallback(server):
    images, (text,) = session(server, ConfigFile("nonesuch.xml"), header(), *lines())
    assert images == []
    assert "ERROR" in text
    assert "nonesuch.xml" in text
    assert "\0" not in text


def test_the_emulator_drives_another_server(tmp_path):
    configs = []

    class Recording(Session):
        def close(self):
            configs.append(self.config)
            super().close()

    settings = ["-s", "matrix=48x40", "-s", "slices=2", "-s", "noise=0.002", "-s", "noise_correlation=0"]
    with serving(Recording) as address:
        done = run("scanner_sim", "scan", "--server", address, "-a", "their.xml", "--json", *settings)
    summary = json.loads(done.stdout)
    assert (summary["images"], summary["shape"], configs) == (2, [40, 48], ["their.xml"])
    assert summary["nrmse"] < 0.02


def test_a_server_that_closes_with_no_images_is_a_failure():
    class Mute(Session):
        def send(self, pixels, line):
            pass

    with serving(Mute) as address, pytest.raises(scanner_sim.ScanError, match="without sending an image"):
        scanner_sim.scan(matrix=32, server=address)
