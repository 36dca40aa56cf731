"""Philips, Bruker and MRD version 2: constructed files against their objects, and public ones against the scanners."""

import datetime

import mrd
import nibabel
import numpy as np
import pytest

from protocol.data import Waveform
from protocol.errors import InputError
from protocol.mrd.schema import valid_header
from scanner_sim import replay
from scanner_sim.readers import open_file
from tests.raw_files import batches, write_hdf5
from tests.support import coil_images, error, rss, to_images, to_kspace

COILS = coil_images((21, 26), coils=3)
KSPACE = to_kspace(COILS)
COLUMNS = "mix dyn card echo loca chan extr1 extr2 ky kz n.a. aver sign rf grad enc rtop rr size offset"


def spectrum(images, k, axis, length, centre=0, sign=1):
    """A direct transform along one axis, of an image whose middle lies at `centre` in a FOV of `length` pixels."""
    places = centre + sign * (np.arange(images.shape[axis]) - images.shape[axis] // 2)
    return np.moveaxis(np.moveaxis(images, axis, -1) @ np.exp(-2j * np.pi * np.outer(places, k) / length), -1, axis)


def write_philips(folder, kx=(-26, 25), y_centre=-12, sense=1, extra=""):
    """Two bipolar echoes at two locations, with oversampling along x and y, and an image off the transform's centre."""
    length = 24 // sense
    ky, rows, data = np.arange(length) - length // 2, [], b""
    facts = {"0 0 0 X-resolution": 26, "0 0 0 Y-resolution": 21, "0 0 0 Y-direction SENSE factor": sense}
    facts |= {"0 0 0 kx_oversample_factor": 2, "0 0 0 ky_oversample_factor": 1.1429}
    for echo, location in np.ndindex(2, 2):
        centre = y_centre + 3 * location
        facts |= {
            f"0 {echo} {location} X_range": "13 -12" if echo else "-13 12",
            f"0 {echo} 0 kx_range": f"{kx[0]} {kx[1]}",
        }
        facts[f"0 {echo} {location} Y_range"] = f"{centre - 10} {centre + 10}"
        lines = spectrum(COILS * (1 + location), np.arange(kx[0], kx[1] + 1), -1, 52, sign=1 - 2 * echo)
        lines = spectrum(lines, ky, -2, length, centre).astype("<c8")
        for coil, line in np.ndindex(3, length):
            size = lines[coil, line].nbytes
            rows.append(
                f"  STD 0 0 0 {echo} {location} {4 + 2 * coil} 0 0 {ky[line]} 0 0 0 1 0 0 0 0 0 {size} {len(data)}"
            )
            data += lines[coil, line].tobytes()
    text = ["# === DATA DESCRIPTION FILE ===", *(f".  {name} : {value}" for name, value in facts.items())]
    text += [f"# typ {COLUMNS}", *rows, extra, "# === END OF DATA VECTOR INDEX ==="]
    (folder / "raw.list").write_text("\r\n".join(text))
    (folder / "raw.data").write_bytes(data)
    return folder / "raw.list"


def write_bruker(folder, lines, dtype="<i4", **parameters):
    """`lines` is (line, coil, sample)."""
    parameters = {"BYTORDA": "little" if dtype[0] == "<" else "big", "PVM_EncNReceivers": lines.shape[1]} | parameters
    words = (lines * 2e4 / np.abs(lines).max()).astype(np.complex64, order="C").view(np.float32).reshape(len(lines), -1)
    padding = 0 if parameters.get("GO_block_size") == "continuous" else -words.shape[1] % (1024 // int(dtype[2]))
    np.pad(words.round(), ((0, 0), (0, padding))).astype(dtype).tofile(folder / "fid")
    for name in ("acqp", "method"):
        text = "##TITLE=Parameter List\n##JCAMPDX=4.24\n"
        for key, value in parameters.items():
            if key.startswith(("PVM", "Method", "Echo")) == (name == "method"):
                listed = f"( {len(value)} )\n{' '.join(map(str, value))}" if np.ndim(value) else value
                text += f"##${key}={listed}\n"
        (folder / name).write_text(text + "##END=\n")
    return folder / "fid"


def plain_bruker(folder, **parameters):
    sizes = {"ACQ_dim": 2, "ACQ_size": [52, 21], "PVM_Fov": [26, 21], "PVM_Matrix": [26, 21]}
    return write_bruker(folder, KSPACE.swapaxes(0, 1), **sizes | parameters)


def write_mrd2(folder, items=None):
    space = mrd.EncodingSpaceType(
        matrix_size=mrd.MatrixSizeType(x=26, y=21, z=1), field_of_view_mm=mrd.FieldOfViewMm(x=260, y=210, z=5)
    )
    steps = mrd.EncodingLimitsType(kspace_encoding_step_1=mrd.LimitType(minimum=0, maximum=20, center=10))
    header = mrd.Header(
        subject_information=mrd.SubjectInformationType(
            patient_name="Erika", patient_birthdate=datetime.date(1964, 8, 12)
        ),
        measurement_information=mrd.MeasurementInformationType(patient_position=mrd.PatientPosition.F_FDL),
        encoding=[
            mrd.EncodingType(
                encoded_space=space, recon_space=space, encoding_limits=steps, trajectory=mrd.Trajectory.CARTESIAN
            )
        ],
        sequence_parameters=mrd.SequenceParametersType(t_r=[8], t_e=[3]),
    )
    if items is None:
        samples = np.array([[0, 127, 128, 2**32 - 1]], np.uint32)
        items = [mrd.StreamItem.WaveformUint32(mrd.WaveformUint32(sample_time_us=2500, data=samples))]
        for line in range(21):
            own = mrd.Acquisition(data=np.ascontiguousarray(KSPACE[:, line]))
            own.head.idx.kspace_encode_step_1, own.head.center_sample, own.head.sample_time_us = line, 13, 7.5
            own.head.acquisition_time_stamp, own.head.position[:] = 4 * line, (1, -2, 3)
            items.append(mrd.StreamItem.Acquisition(own))
    with mrd.BinaryMrdWriter(str(folder / "scan.bin")) as writer:
        writer.write_header(header)
        writer.write_data(items)
    return folder / "scan.bin"


def test_philips_echoes_and_locations_come_out_alike_in_magnitude_and_phase(server, tmp_path):
    write_philips(tmp_path)
    result = replay(tmp_path / "raw.data", server=server.address, parameters={"output": "complex"})
    assert not result.warnings
    assert error(result.images, np.array([1, 2, 1, 2])[:, None, None] * rss(COILS)) < 1e-3
    np.testing.assert_allclose(result.complex_images[2], result.complex_images[0], atol=0.01 * result.images.max())


def test_philips_partial_echoes_keep_their_centre(server, tmp_path):
    images = replay(write_philips(tmp_path, kx=(-14, 25)), algorithm="fft", server=server.address).images
    assert max(error(image, rss(COILS)) for image in images) < 0.05


def test_philips_sense_says_that_it_is_folded_and_epi_is_refused(tmp_path):
    source = open_file(write_philips(tmp_path, sense=2), {})
    assert source.header.encoding.recon.matrix == (26, 12, 1)
    assert "folded" in source.warnings[0]
    with pytest.raises(InputError, match="EPI or GraSE"):
        open_file(write_philips(tmp_path, extra="  PHX" + " 0" * 18 + " 8 0"), {})


@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"dtype": ">i2", "GO_raw_data_format": "GO_16BIT_SGN_INT", "GO_block_size": "continuous"},
        {"dtype": "<f4", "GO_raw_data_format": "GO_32BIT_FLOAT"},
    ],
)
def test_bruker_trains_slices_bipolar_echoes_and_repetitions(storage, server, tmp_path):
    ky, order = np.random.default_rng(0).permutation(42) - 21, [0, 1, 4, 5, 2, 3]
    # The object lies 4 mm along the phase gradient, against which the image's axis runs.
    echoes = [spectrum(spectrum(COILS, sign * (np.arange(26) - 13), -1, 26), ky, -2, 42, -4) for sign in (1, -1)]
    lines = [
        echoes[order[turn] % 2][:, 3 * shot + line] * (1 + order[turn] + 6 * repetition)
        for repetition, shot, turn, line in np.ndindex(2, 14, 6, 3)
    ]
    loops = {"ACQ_phase_factor": 3, "NI": 6, "NR": 2, "NSLICES": 3, "ACQ_n_echo_images": 2, "ACQ_obj_order": order}
    sizes = {"ACQ_dim": 2, "ACQ_size": [52, 42], "PVM_Fov": [26, 21], "PVM_Matrix": [26, 21], "PVM_AntiAlias": [1, 2]}
    more = {"PVM_EncSteps1": ky, "ACQ_phase1_offset": [4] * 3, "EchoAcqMode": "allEchoes"}
    write_bruker(tmp_path, np.array(lines), **loops, **sizes, **more, **storage)
    result = replay(tmp_path, server=server.address)
    brightness = np.arange(1, 13).reshape(2, 3, 2).swapaxes(1, 2).reshape(12, 1, 1)
    assert error(result.images, brightness * rss(COILS)) < 5e-3
    assert not result.warnings


def test_a_bruker_slab_off_the_centre_with_a_partial_echo(server, tmp_path):
    volume, kz = COILS[:, None] * np.arange(1, 6)[:, None, None], [0, -1, 1, -2, 2]
    lines = spectrum(to_kspace(volume), kz, 1, 5, centre=2)[..., 4:].transpose(1, 2, 0, 3).reshape(-1, 3, 22)
    sizes = {"ACQ_dim": 3, "ACQ_size": [44, 21, 5], "PVM_Fov": [26, 21, 10], "PVM_Matrix": [26, 21, 5]}
    more = {"PVM_EncSteps2": kz, "ACQ_slice_offset": [4], "PVM_EncPft": [1.18, 1, 1], "PVM_EncPftOverscans": [9, 10, 2]}
    fid = write_bruker(tmp_path, lines, **sizes, **more)
    assert error(replay(fid, algorithm="fft", server=server.address).images, rss(volume)) < 0.02
    assert batches(open_file(fid, {}))[0].headers["center_sample"][0] == 9


def test_bruker_s_parallel_imaging_is_unfolded(server, tmp_path):
    coils = coil_images((48, 40), coils=6)
    ky = np.array([step for step in range(-24, 24) if step % 2 == 0 or abs(step) < 9])
    sizes = {"ACQ_dim": 2, "ACQ_size": [80, len(ky)], "PVM_Fov": [40, 48], "PVM_Matrix": [40, 48], "PVM_EncSteps1": ky}
    result = replay(write_bruker(tmp_path, to_kspace(coils)[:, ky + 24].swapaxes(0, 1), **sizes), server=server.address)
    assert error(result.images[0], rss(coils)) < 0.02
    assert not result.warnings


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [({"Method": "<Bruker:DtiEpi>"}, "not Bruker's DtiEpi"), ({"ACQ_dim": 1}, "spectroscopy"), ({"NR": 2}, "cut off")],
)
def test_other_bruker_scans_are_refused_with_their_cause(parameters, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        open_file(plain_bruker(tmp_path, **parameters), {})


def test_mrd2_gives_back_what_its_own_package_wrote(tmp_path):
    source = open_file(write_mrd2(tmp_path), {})
    waveform, block = source.blocks()
    assert isinstance(waveform, Waveform)
    assert (waveform.data.tolist(), waveform.header["sample_time_us"]) == ([[0, 127, 128, 2**32 - 1]], 2500)
    np.testing.assert_array_equal(block.readouts.data, KSPACE.swapaxes(0, 1))
    last, header = block.readouts.headers[-1], source.header
    assert (last["acquisition_time_stamp"], last["sample_time_us"], last["position"].tolist()) == (80, 7.5, [1, -2, 3])
    assert (header.tr_s, header.patient_position, header.encoding.recon.fov_m[0]) == (0.008, "FFDL", 0.26)
    assert "1964-08-12" in valid_header(header)


def test_mrd2_images_are_input_images(tmp_path):
    pixels = np.array([-32768, -1, 0, 64, 300, 32767], np.int16).reshape(1, 1, 2, 3)
    head = mrd.ImageHeader(image_type=mrd.ImageType.PHASE, slice=2, col_dir=np.array([0, 1, 0], np.float32))
    meta = {"WindowWidth": [mrd.ImageMetaValue.Int64(7)]}
    item = mrd.StreamItem.ImageInt16(mrd.ImageInt16(head=head, data=pixels, meta=meta))
    ((image,),) = (batch.images for batch in open_file(write_mrd2(tmp_path, [item]), {}).blocks())
    np.testing.assert_array_equal(image.data, pixels)
    assert (image.header["slice"], image.header["read_dir"].tolist(), image.meta) == (
        2,
        [0, 1, 0],
        {"WindowWidth": ["7"]},
    )


FILES = [(write_philips, "raw.list"), (write_philips, "raw.data"), (write_mrd2, "scan.bin")]
FILES += [(plain_bruker, name) for name in ("fid", "acqp", "method")]


@pytest.mark.parametrize(("write", "name"), FILES)
def test_each_file_that_is_cut_off_damaged_or_missing_gets_a_refusal(write, name, tmp_path):
    path, random = write(tmp_path), np.random.default_rng(0)
    whole = (tmp_path / name).read_bytes()
    for fraction in (0.05, 0.5, 0.9):
        (tmp_path / name).write_bytes(whole[: int(len(whole) * fraction)])
        with pytest.raises(InputError, match="cut off"):
            open_file(path, {})
    for place in random.integers(len(whole), size=25):
        (tmp_path / name).write_bytes(whole[:place] + random.bytes(2) + whole[place + 2 :])
        try:
            assert batches(open_file(path, {}))
        except InputError as refusal:
            assert "Erika" not in str(refusal)
    (tmp_path / name).unlink()
    with pytest.raises(InputError, match="missing|no such file"):  # noqa: RUF043
        open_file(path, {})


@pytest.mark.parametrize(
    "names", [("DownloadData.xml", "Acquisition"), ("Header.xml", "Acquisition"), ("Header", "Data")]
)
def test_a_scan_archive_is_refused_by_name_however_it_is_called(names, tmp_path):
    write_hdf5(tmp_path / "a.h5", **dict.fromkeys(names, np.zeros(9, np.uint8)))
    with pytest.raises(InputError, match="GE ScanArchive.*ge_to_ismrmrd"):  # noqa: RUF043
        open_file(tmp_path / "a.h5", {})


def test_the_public_philips_scan(public_data, server):
    result = replay(public_data / "vendors/philips/raw_000.list", server=server.address)
    assert error(result.images, np.load(public_data / "vendors/philips/raw_000.expected.npy")) < 0.02
    assert not result.warnings


def test_the_public_bruker_scan_lies_where_the_scanner_put_it(public_data, server, tmp_path):
    folder = public_data / "vendors/bruker"
    replay(folder, server=server.address, out=tmp_path / "a.nii")
    ours, theirs = nibabel.load(tmp_path / "a.nii"), np.fromfile(folder / "pdata/1/2dseq", "<i2").reshape(15, 128, 128)
    # From VisuCoreOrientation and VisuCorePosition.
    to_lps = np.array([[27 / 128, 0, 0, -14.9791], [0, 0, -1.25, 11.53317], [0, -27 / 128, 0, 21.02411], [0, 0, 0, 1]])
    indices = nibabel.affines.apply_affine(
        np.linalg.inv(ours.affine) @ np.diag([-1, -1, 1, 1]) @ to_lps, np.indices((128, 128, 15)).T
    )
    np.testing.assert_allclose(indices, indices.round(), atol=0.01)
    assert error(ours.get_fdata()[tuple(np.moveaxis(indices.round().astype(int), -1, 0))], theirs) < 1e-3


def test_the_public_mrd2_scan_whose_schema_is_no_release_s(public_data, server):
    path = public_data / "vendors/mrd2/low_field.mrd"
    readouts = batches(open_file(path, {}))[-1]
    # Its times are in nanoseconds: lines are 2 s apart, and samples 0.1 ms.
    assert readouts.headers[["acquisition_time_stamp", "sample_time_us"]][1].tolist() == (800, 100)
    kspace = readouts.data.reshape(10, 60, 60)
    result = replay(path, server=server.address)
    assert error(result.images, np.abs(to_images(kspace, (0, 1, 2)))) < 1e-3
    assert not result.warnings
