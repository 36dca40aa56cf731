"""Siemens' conventions: modules that are written for its scanners, and Open Recon and Gadgetron as clients."""

import json

import ismrmrd
import nibabel
import numpy as np
import pytest
import scipy.ndimage
from ismrmrd import xsd
from ismrmrd.serialization import ConfigFile

from protocol.mrd import siemens, xml
from scanner_sim import replay, scan
from tests.end_to_end.test_ismrmrd_peers import TRUTH, algorithm_of, header, lines, session
from tests.ismrmrd_server import Session, serving
from tests.plugins.files.siemens_style import image_of
from tests.scanner_sim.conformance.test_suite import failures, verdicts
from tests.support import error

SETTINGS = {"matrix": "48x41", "slices": 2, "noise": 0.002, "noise_correlation": 0, "centre_m": (0.02, -0.01, 0)}


def foreign(turns, keeps):
    class Foreign(Session):
        lines = ()

        def take(self, line):
            self.lines += (line,)
            if line.is_flag_set(ismrmrd.ACQ_LAST_IN_SLICE):
                self.say(image_of(self.lines, self.encoding, turns, keeps))
                self.lines = ()

    return Foreign


def error_in_space(path, reference):
    """Between two NIfTI files, at the places where they put their voxels."""
    ours, right = nibabel.load(path), nibabel.load(reference)
    to_ours = np.linalg.inv(ours.affine) @ right.affine
    return error(
        scipy.ndimage.affine_transform(ours.get_fdata(), to_ours.round(3), order=1, mode="nearest"), right.get_fdata()
    )


@pytest.mark.parametrize("turns", [True, False])
@pytest.mark.parametrize("way", ["address", "mrd", "foreign"])
def test_a_module_puts_the_object_where_it_is_whether_it_turns_k_space_or_not(way, turns, plugin_server, tmp_path):
    scan(server=plugin_server.address, out=tmp_path / "right.nii", **SETTINGS)
    with serving(foreign(turns, keeps=turns)) as address:
        options = {"algorithm": "siemens_style", "parameters": {"turns": turns, "keeps": turns}}
        result = scan(server=getattr(plugin_server, way, address), out=tmp_path / "a.nii", **options, **SETTINGS)
    assert error_in_space(tmp_path / "a.nii", tmp_path / "right.nii") < 0.02
    assert result.nrmse < 0.03
    assert not result.warnings


@pytest.mark.parametrize("turns", [True, False])
def test_so_it_does_with_twix_and_with_what_siemens_converter_made_of_it(turns, public_data, plugin_server, tmp_path):
    options = {
        "algorithm": "siemens_style",
        "parameters": {"turns": turns, "keeps": turns},
        "server": plugin_server.address,
    }
    twix, converted = public_data / "twix/gre.dat", tmp_path / "converted.h5"
    replay(twix, server=plugin_server.address, out=tmp_path / "right.nii", save_raw=converted)
    with ismrmrd.Dataset(str(converted)) as file:
        file.write_xml_header(file.read_xml_header().replace(b"Spinwire", b"SIEMENS"))
        for number in range(file.number_of_acquisitions()):
            line = file.read_acquisition(number)
            line.read_dir, line.phase_dir, line.slice_dir = (
                tuple(-np.array(d)) for d in (line.read_dir, line.phase_dir, line.slice_dir)
            )
            file.write_acquisition(line, number)
    for path in twix, converted:
        replay(path, out=tmp_path / "a.nii", force=True, **options)
        assert error_in_space(tmp_path / "a.nii", tmp_path / "right.nii") < 0.02


def test_a_module_that_only_claims_to_have_turned_is_found_out():
    with serving(foreign(turns=False, keeps=True)) as address:
        result = scan(server=address, **SETTINGS)
    assert "left and right are swapped" in result.warnings[0]
    assert result.nrmse < 0.03


def test_our_own_server_gets_the_header_back_as_it_was():
    document = header().toXML()
    renamed = siemens.AsSiemens(xml.parse_header(document)).header.mrd_xml
    assert xsd.CreateFromDocument(renamed).acquisitionSystemInformation.systemVendor == "SIEMENS"
    assert xml.parse_header(siemens.true_header(renamed)).vendor is None
    assert siemens.true_header(document) is None


@pytest.mark.parametrize(
    ("turns", "keeps", "expected"),
    [
        (True, True, {}),
        (False, False, {}),
        (False, True, {"geometry": "wrong geometry"}),
        (True, False, {"orientation": "flipped"}),
    ],
)
def test_check_judges_the_turn_as_a_scanner_would(turns, keeps, expected):
    assert failures(foreign(turns, keeps), ["orientation", "geometry", "odd-size"]) == expected


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"position": (0, 0, 0)}, "position is (0, 0, 0) mm"),
        ({"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}, "directions are off"),
        ({"field_of_view": (270, 240, 5)}, "field of view is (270, 240, 5) mm"),
    ],
)
def test_check_names_what_is_wrong_with_the_geometry(fields, words):
    class Misplaces(Session):
        def send(self, pixels, line):
            copied = {name: getattr(line, name) for name in ("position", "read_dir", "phase_dir", "slice_dir")}
            super().send(pixels, line, **copied | fields)

    with serving(Misplaces) as wrong, serving() as silent:
        (verdict,), (unstated,) = (verdicts(address, ["geometry"]) for address in (wrong, silent))
    assert words in verdict.finding.detail
    assert ";" not in verdict.finding.detail
    assert (unstated.finding, unstated.note) == (None, "the image states no position or directions or field of view")


def open_recon(server, items, document=None, **parameters):
    text = json.dumps({"version": "1.1.0", "parameters": parameters})
    return session(server, ConfigFile("openrecon"), document or header(2), text, *items)


def test_open_recon_gets_integers_from_any_algorithm_and_spells_parameters_its_way(server):
    (usual,), texts = open_recon(server, lines(acceleration=2), config="grappa", sendoriginal=False)
    assert (algorithm_of(usual), usual.data.dtype, usual.data.max(), texts) == ("grappa", np.uint16, 4095, [])
    (narrow,), texts = open_recon(server, lines(acceleration=2), config="grappa", kernelWidth=1)
    assert not texts
    assert error(narrow.data[0, 0], TRUTH) != error(usual.data[0, 0], TRUTH)
    assert "kernel_width=0" in open_recon(server, lines(acceleration=2), config="grappa", kernelwidth=0)[1][0]


def test_the_header_s_bits_stored_set_the_range(server):
    document = header()
    document.userParameters = xsd.userParametersType(
        userParameterLong=[xsd.userParameterLongType(name="BitsStored", value=16)]
    )
    (image,), _ = open_recon(server, lines(), document)
    assert (image.data.max(), image.meta["BitsStored"]) == (65535, "16")


@pytest.mark.parametrize("config", ["auto", "invertcontrast"])
def test_results_of_input_images_have_what_the_scanner_needs_and_a_window_that_fits(config, server):
    pixels = np.linspace(0, 0.004, 1200, dtype=np.float32).reshape(30, 40)
    sent = ismrmrd.Image.from_array(pixels, transpose=False, read_dir=(0, 1, 0), phase_dir=(0, 0, -1))
    (original, result), texts = open_recon(server, [sent], config=config, sendOriginal="True")
    assert (original.image_series_index, result.image_series_index, texts) == (99, 0, [])
    np.testing.assert_array_equal(original.data[0, 0], pixels)
    for meta in original.meta, result.meta:
        assert (meta["DataRole"], meta["Keep_image_geometry"]) == ("Image", "1")
        assert np.array([meta["ImageRowDir"], meta["ImageColumnDir"]], float).tolist() == [[0, 1, 0], [0, 0, -1]]
        assert (float(meta["WindowCenter"]), float(meta["WindowWidth"])) == pytest.approx((0.002, 0.004), rel=0.01)


@pytest.mark.parametrize(
    ("config", "algorithm"),
    [
        ("Generic_Cartesian_Grappa_SNR.xml", "grappa"),
        ("Generic_Cartesian_Spirit_SASHA.xml", "pruno"),
        ("default_short.xml", "pruno"),
    ],
)
def test_gadgetrons_variants_run_as_their_base_and_texts_end_their_line(config, algorithm, server):
    (image,), (text,) = session(server, ConfigFile(config), header(2), *lines(acceleration=2))
    assert algorithm_of(image) == algorithm
    assert error(image.data[0, 0], TRUTH) < 0.01
    assert text.startswith(f"INFO: {config} runs as") and text.endswith("filters\n")
