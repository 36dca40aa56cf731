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
from tests.support import Server, accelerate, coil_images, error, rss, run, to_kspace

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
        (ConfigFile("Generic_Cartesian_Grappa_EPI.xml"), 2, "grappa"),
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


CHAIN = '<?xml version="1.0"?><gadgetronStreamConfiguration><gadget/></gadgetronStreamConfiguration>'
STOCK = {"options": "none", "customconfig": "", "freetext": "", "sendOriginal": "False"}


def test_gadgetrons_question_about_a_noise_scan_gets_a_bare_close(server):
    assert session(server, ConfigText(CHAIN)) == ([], [])
    assert "cannot be run here" in session(server, ConfigText(CHAIN), header(), *lines())[1][0]


def measurement(name, noise=None, coils=range(8)):
    document = header()
    needs = [xsd.measurementDependencyType(dependencyType="Noise", measurementID=noise)] if noise else []
    document.measurementInformation = xsd.measurementInformationType(
        measurementID=name, patientPosition=xsd.patientPositionType.HFS, measurementDependency=needs
    )
    labels = [xsd.coilLabelType(coilNumber=coil, coilName=f"H{coil}") for coil in coils]
    document.acquisitionSystemInformation = xsd.acquisitionSystemInformationType(coilLabel=labels)
    return document


def noise_lines(levels):
    """Orthogonal rows, so that the covariance is just the levels squared."""
    samples = np.exp(2j * np.pi * np.outer(np.arange(len(levels)), np.arange(64)) / 64) * levels[:, None]
    line = ismrmrd.Acquisition.from_array(samples.astype(np.complex64))
    line.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    return [line]


@pytest.mark.parametrize(("named", "coils"), [("9_8_16", range(8)), ("16", range(8)), ("16", range(8, 0, -1))])
def test_a_noise_scan_of_its_own_whitens_the_scan_that_names_it(server, named, coils):
    levels = np.arange(1.0, 10)
    had = range(max(coils) + 1)
    dependency = ConfigFile("default_measurement_dependencies.xml")
    assert session(server, dependency, measurement("9_8_16", coils=had), *noise_lines(levels[had])) == ([], [])
    (image,), texts = session(server, ConfigFile("default.xml"), measurement("9_8_17", named, coils), *lines())
    np.testing.assert_allclose(image.data[0, 0], rss(COILS / levels[coils][:, None, None]), atol=1e-4)
    assert not texts


def test_only_the_latest_noise_scans_are_kept(server):
    for name in range(33):
        session(
            server,
            ConfigFile("default_measurement_dependencies.xml"),
            measurement(f"n{name}"),
            *noise_lines(np.full(8, 2)),
        )
    for name, scale in ("n0", 1), ("n1", 0.5):
        (image,), texts = session(server, ConfigFile("default.xml"), measurement("scan", name), *lines())
        np.testing.assert_allclose(image.data[0, 0], scale * TRUTH, atol=1e-4)
        assert ("has not been sent" in "".join(texts)) == (scale == 1)


@pytest.mark.parametrize(
    ("config", "stock"),
    [
        ("invertcontrast", {}),
        ("openrecon", {"config": "invertcontrast"}),
        ("openrecon", {"config": "simplefft", "customconfig": "invertcontrast"}),
    ],
)
def test_the_python_servers_default_gives_what_its_dicom_tool_needs(server, config, stock):
    text = json.dumps({"version": "1.1.0", "parameters": STOCK | stock})
    (image,), texts = session(server, ConfigFile(config), header(), text, *lines())
    assert (image.data.dtype, texts) == (np.uint16, [])
    np.testing.assert_allclose(image.data[0, 0], 4095 * (TRUTH.max() - TRUTH) / np.ptp(TRUTH), atol=1)
    assert image.meta["ImageProcessingHistory"] == ["SPINWIRE", "FFT", "INVERTCONTRAST"]
    assert image.meta["Keep_image_geometry"] == "1"


def test_its_options_ask_for_complex_images_or_are_named_as_ignored(server):
    (image,), texts = session(
        server, ConfigFile("fft"), header(), json.dumps({"parameters": {"options": "complex"}}), *lines()
    )
    assert (image.data.dtype, texts) == (np.complex64, [])
    _, (text,) = session(server, ConfigFile("fft"), header(), json.dumps({"parameters": {"options": "rgb"}}), *lines())
    assert text.startswith("WARNING") and text.endswith("options\n")


def test_images_need_no_header_but_readouts_do(server):
    dummy, sent = header(), ismrmrd.Image.from_array(np.arange(12, dtype=np.int16).reshape(3, 4), transpose=False)
    dummy.toXML = lambda: "Dummy XML header"
    (image,), texts = session(server, ConfigFile("invertcontrast"), dummy, sent)
    assert (image.data.dtype, texts) == (np.int16, [])
    np.testing.assert_array_equal(image.data, 11 - sent.data)
    assert "not well-formed" in session(server, ConfigFile("fft"), dummy, *lines())[1][-1]
    assert "not well-formed" in session(server, ConfigFile("fft"), dummy, sent, *lines())[1][-1]


def test_null_takes_the_data_and_savedataonly_needs_a_place_for_them(server):
    assert session(server, ConfigFile("null"), header(), *lines()) == ([], [])
    assert "--save-raw" in session(server, ConfigFile("savedataonly"), header(), *lines())[1][0]


def test_a_server_with_integer_pixels_and_a_folder_for_raw_data(tmp_path):
    with Server("--mrd", "127.0.0.1:0", "--bits", "16", "--save-raw", tmp_path) as own:
        assert session(own, ConfigFile("savedataonly"), header(), *lines()) == ([], [])
        (saved,) = tmp_path.iterdir()
        (image,), _ = session(own, ConfigFile("default.xml"), header(), *lines())
        assert (image.data.dtype, image.data.max()) == (np.uint16, 65535)
        floats = scanner_sim.replay(saved, server=own.address, parameters={"bits": 0})
    np.testing.assert_allclose(floats.images[0], TRUTH, atol=1e-4)


def test_our_client_sends_config_text_and_reads_past_arrays(tmp_path):
    configs = []

    class WithArrays(Session):
        def send(self, pixels, line):
            configs.append(self.config)
            self.out.serialize(np.ones((3, 5), np.complex64))
            super().send(pixels, line)

    (tmp_path / "chain.xml").write_text(CHAIN)
    with serving(WithArrays) as address:
        assert len(scanner_sim.scan(matrix=32, server=address, algorithm=f"@{tmp_path}/chain.xml").images) == 1
    assert isinstance(configs[0], ConfigText)
    assert configs[0].strip() == CHAIN
