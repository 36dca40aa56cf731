"""Every format gives back the samples that were written, or one clear refusal."""

import tracemalloc

import numpy as np
import pytest

from protocol.errors import InputError
from protocol.records import TICK_S
from scanner_sim.readers import ReplaySettings, formats, open_file
from scanner_sim.readers.clock import NOMINAL_STEP_S, clocked
from tests import scans
from tests.raw_files import WRITERS, batches, mrd_header, read_kspace, write_cfl, write_hdf5, write_mrd
from tests.support import coil_images, to_kspace

KSPACE = to_kspace(coil_images((21, 26), coils=4))


@pytest.fixture(params=WRITERS)
def raw(request, tmp_path):
    path = tmp_path / f"Données 1 {request.param}"
    WRITERS[request.param](path, KSPACE)
    return path


def test_the_samples_come_back_exactly(raw, capfd):
    np.testing.assert_array_equal(read_kspace(raw), KSPACE)
    assert capfd.readouterr() == ("", "")


def test_the_content_decides_and_not_the_name(raw):
    # BART's samples have no mark, but its files are also named by their stem.
    path = raw.with_suffix("") if raw.suffix == ".cfl" else raw.rename(raw.with_name("misnamed.npy"))
    np.testing.assert_array_equal(read_kspace(path), KSPACE)


@pytest.mark.parametrize("fraction", [0.01, 0.5, 0.95])
def test_a_file_that_is_cut_off_is_refused_by_name(raw, fraction):
    raw.write_bytes(raw.read_bytes()[: int(raw.stat().st_size * fraction)])
    with pytest.raises(InputError, match="cut off") as refusal:
        read_kspace(raw)
    assert str(refusal.value).count(raw.name) == 1


@pytest.mark.parametrize("name", ["stream.mrd", "ve.dat", "vb.dat", "plain.npy", "packed.npz"])
def test_damage_gives_readouts_or_a_refusal_that_names_no_subject(name, tmp_path):
    path, random = tmp_path / name, np.random.default_rng(0)
    WRITERS[name](path, KSPACE[:1, :6, :4])
    whole, refusals = np.fromfile(path, np.uint8), []
    for _ in range(60):
        damaged, start = whole.copy(), random.choice(np.flatnonzero(whole)[:-8])
        damaged[start : start + 8] = random.integers(0, 256, 8)
        damaged.tofile(path)
        try:
            batches(open_file(path, {}))
        except InputError as error:
            refusals.append(str(error))
    assert refusals
    assert not any("Erika" in text for text in refusals)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no such file"),
        (b"", "empty"),
        (b"line,value\n1,2\n", "no format that is read"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"\x1f\x8b\x08\0", "gzip"),
    ],
)
def test_what_is_no_raw_file_is_named(content, cause, tmp_path):
    if content is not None:
        (tmp_path / "scan.h5").write_bytes(content)
    with pytest.raises(InputError, match=rf"scan\.h5: .*{cause}"):
        open_file(tmp_path / "scan.h5", {})


def test_half_of_a_bart_pair_is_named(tmp_path):
    write_cfl(tmp_path / "k", KSPACE)
    (tmp_path / "k.hdr").unlink()
    with pytest.raises(InputError, match=r"k\.hdr is missing"):
        open_file(tmp_path / "k.cfl", {})


def test_a_setting_of_another_format_is_refused(raw):
    with pytest.raises(InputError, match="matrix does not apply"):
        open_file(raw, {"matrix": "64"})


def test_one_of_several_mrd_groups_must_be_chosen(tmp_path):
    path = tmp_path / "two.h5"
    write_mrd(path, KSPACE, "first")
    write_mrd(path, 2 * KSPACE, "study/second")
    with pytest.raises(InputError, match="first, study/second; choose with the setting group"):
        open_file(path, {})
    np.testing.assert_array_equal(read_kspace(path, group="/study/second"), 2 * KSPACE)


def test_a_broken_header_is_refused_without_its_subject(tmp_path):
    write_mrd(tmp_path / "a.h5", KSPACE, header=mrd_header((21, 26)).replace("</patientName>", "&<"))
    with pytest.raises(InputError, match="not well-formed") as refusal:
        open_file(tmp_path / "a.h5", {})
    assert "Erika" not in str(refusal.value)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5", ".cfl"])
def test_a_long_series_needs_the_memory_of_a_few_frames(suffix, tmp_path):
    path, series = tmp_path / f"long{suffix}", np.ones((64, 8, 64, 64), np.complex64)
    writers = {".npy": np.save, ".npz": np.savez_compressed, ".h5": lambda path, array: write_hdf5(path, kspace=array)}
    writers.get(suffix, write_cfl)(path, series.T if suffix == ".cfl" else series)
    axes = "kx,ky,coil,slice" if suffix == ".cfl" else "slice,coil,ky,kx"
    tracemalloc.start()
    count = sum(len(block.readouts) for block in open_file(path, {"axes": axes}).blocks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 64 * 64
    assert peak < series.nbytes / 3


@pytest.mark.parametrize(
    ("stamps", "steps_s"),
    [
        ([100, 104, 104, 112], [4 * TICK_S, 0, 8 * TICK_S]),
        ([7, 7, 7, 7], [NOMINAL_STEP_S] * 3),
        ([34_559_998, 34_559_999, 3, 7], [TICK_S, NOMINAL_STEP_S, 4 * TICK_S]),  # midnight
        ([0, 900_000, 900_004, 900_008], [NOMINAL_STEP_S, 4 * TICK_S, 4 * TICK_S]),  # an earlier noise scan
    ],
)
def test_the_clock_follows_usable_time_stamps(stamps, steps_s):
    readouts = scans.lines(KSPACE, range(4), acquisition_time_stamp=stamps)
    blocks = clocked([readouts[:2], readouts[2:]], scans.header((21, 26)))
    np.testing.assert_allclose(np.diff(np.concatenate([block.end_s for block in blocks])), steps_s, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "content", "converter"),
    [
        ("P12345.7", b"\0\0\xc8\x41" + bytes(99), "ge_to_ismrmrd"),
        ("scan.raw", b"\3\0\0\0" + bytes(99), "philips_to_ismrmrd"),
        ("scan.dat", b"\0\0\xc8\x41" + bytes(30) + b"GE_MED_NMR", "GE P-file"),
        ("raw_001.data", bytes(99), "without its .list"),
        ("fid", bytes(4) + b"\1\0\0\0" + bytes(99), "acqp is missing"),
        ("rawdata.job0", bytes(99), "bruker_to_ismrmrd"),
        ("scan.bin", b'{"yardl":{', "binary form"),
    ],
)
def test_other_makers_files_are_refused_with_their_converter(name, content, converter, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=converter):
        open_file(tmp_path / name, {})


def test_the_formats_take_every_setting_and_no_unknown_one():
    taken = {name for kind in formats.FORMATS for name in kind.settings}
    assert taken == set(ReplaySettings.__annotations__)


def test_a_new_format_needs_only_its_row(raw, tmp_path, monkeypatch):
    source = open_file(raw, {})
    row = formats.Format("a toy", lambda file: file.start.startswith(b"\x03\0toy"), readouts=lambda *_: source)
    monkeypatch.setattr(formats, "FORMATS", (*formats.FORMATS, row))
    path = tmp_path / "scan.raw"  # named as Philips' files are, and starting as an MRD stream does
    path.write_bytes(b"\x03\0toy")
    assert open_file(path, {}).readout_count == source.readout_count
    with pytest.raises(InputError, match="group does not apply to a toy"):
        open_file(path, {"group": "dataset"})
