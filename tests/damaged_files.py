"""A valid file for every parser, and ways to damage it. `make fuzz` runs them."""

import json
import random
import re
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import h5py
import nibabel
import numpy as np
import pypulseq as pp
import scipy.io

from protocol.errors import InputError, ProtocolError
from protocol.feedback import Feedback, Origin
from protocol.header import Multiband, Space
from protocol.mrd import feedback, siemens, stream, xml
from protocol.mrd.schema import valid_header
from recon_server.endpoints.mrd_config import Configuration
from recon_server.recipe import Recipe
from recon_server.training.scans import read_frames
from recon_server.weights import WeightStore
from scanner_sim.emulator.scan_file import read_scan_file
from scanner_sim.emulator.user_objects import tissue_maps
from scanner_sim.readers import open_file
from scanner_sim.requests import scan_request
from scanner_sim.sequences.presets import find_preset
from scanner_sim.sequences.pulseq import PulseqSequence, PulseqSettings
from scanner_sim.series import ImageSeries
from scanner_sim.source import Block
from scanner_sim.steering import ReceivedFeedback, Steering
from scanner_sim.writers import write_images
from tests import pulseq_files, scans, trajectories_3d
from tests.protocol.strategies import IMAGE
from tests.pulseq_files import one_long_adc
from tests.pulseq_twix import acquire
from tests.raw_files import WRITERS, twix_lines, twix_protocol, write_twix
from tests.scanner_sim.readers.test_vendors import plain_bruker, write_mrd2, write_philips
from tests.support import ROOT, with_noise

KSPACE = with_noise(np.zeros((2, 6, 8)), 1)

_NUMBER = re.compile(rb"-?\d[\d.e+-]*")
_NUMBERS = b"0 1 -1 2 3 0.5 -0.5 255 65536 999999 16000000 2147483648 1e-9 1e-300 1e18 1e300 nan inf".split()
_WORDS = [b"\xff" * 4, b"\xff" * 8, b"\0" * 4, b"\0" * 8, b"\xff\xff\xff\x7f", b"\0\0\0\x10", b"\1", b"\x80"]


def damaged_bytes(original, chance):
    """Mostly beside bytes that are not zero, since binary files are padded a lot."""
    data, used = bytearray(original), np.flatnonzero(np.frombuffer(original, np.uint8))
    for _ in range(chance.choice([1, 1, 2, 4])):
        start = int(chance.choice(used)) + chance.choice([0, 0, 1, 2, 3])
        patch = chance.choice([chance.choice(_WORDS), chance.randbytes(1), chance.randbytes(4)])
        data[start : start + len(patch)] = patch
    return bytes(data[: chance.randrange(len(data))] if chance.random() < 0.03 else data)


def damaged_text(original, chance):
    """Numbers made extreme, and lines lost, repeated or garbled. Each paragraph is as likely, however long."""
    paragraphs = [paragraph.split(b"\n") for paragraph in original.split(b"\n\n")]
    for _ in range(chance.choice([1, 1, 2, 4])):
        lines = chance.choice(paragraphs)
        index = chance.randrange(len(lines))
        if (numbers := list(_NUMBER.finditer(line := lines[index]))) and chance.random() < 0.8:
            found = chance.choice(numbers)
            lines[index] = line[: found.start()] + chance.choice(_NUMBERS) + line[found.end() :]
        else:
            lines[index] = chance.choice([b"", line + b"\n" + line, damaged_bytes(line + b" ", chance)])
    return b"\n\n".join(map(b"\n".join, paragraphs))


def damaged_either(original, chance):
    return chance.choice([damaged_bytes, damaged_text])(original, chance)


def damaged_json(original, chance):
    """Also with one value of another type, in a document of one value a line."""
    value = chance.choice([b"null", b"true", b"[]", b"[[1], {}]", b'{"a": {}}', b'""', b'"+"', b"NaN", b"9" * 400])
    found = chance.choice(list(re.finditer(rb'(?<=": )[^{,\n]+', original)))
    return chance.choice(
        [damaged_either(original, chance), original[: found.start()] + value + original[found.end() :]]
    )


@dataclass(frozen=True)
class Target:
    name: str  # of the file that is damaged
    write: Callable
    read: Callable
    damage: Callable = damaged_bytes

    def cases(self, folder, seeds):
        """Each seed with the path of its damaged file. The whole one must be read without a complaint."""
        self.write(path := folder / self.name)
        self.read(path)
        original = path.read_bytes()
        for seed in seeds:
            path.write_bytes(self.damage(original, random.Random(seed)))
            yield seed, path

    def refuses(self, path):
        """Anything but a result or a refusal is a fault, and so is a warning of overflow or the like."""
        with warnings.catch_warnings(record=True, action="always", category=RuntimeWarning) as caught:
            try:
                self.read(path)
                refusal = None
            except (InputError, ProtocolError) as error:
                refusal = str(error)
        caught = [each for each in caught if issubclass(each.category, RuntimeWarning)]
        assert not caught, f"{caught[0].filename}:{caught[0].lineno}: {caught[0].message}"
        assert refusal != "" and "Erika" not in str(refusal), refusal
        return refusal is not None


def _raw(name):
    return lambda path: WRITERS[name](path, KSPACE)


def _replay(path, **settings):
    for _ in open_file(path, settings).blocks():
        pass


def _write_shots(path, save):
    points = np.exp(2j * np.pi * np.arange(6) / 12)[:, None] * np.linspace(-0.5, 0.5, 8)
    save(path, {"kspace": KSPACE, "traj": points, "dcf": abs(points), "shape": np.array([8, 8])})


def _write_chunked(path):
    with h5py.File(path, "w", libver="latest") as file:
        file.create_dataset("scan/kspace", data=KSPACE, chunks=(1, 3, 8), compression="gzip")


def _zipped(path):
    """Damage to the archive would hardly ever get past its checksum, so a member is damaged before it goes in."""
    with zipfile.ZipFile(archive := path.with_suffix(".npz"), "w", zipfile.ZIP_DEFLATED) as packed:
        packed.write(path, "kspace.npy")
    _replay(archive)


def _write_header(path):
    header = scans.header(
        (4, 6, 8),
        acceleration=(2, 2),
        calibration="separate",
        counts={"slice": 2, "repetition": 3},
        multiband=Multiband(factor=2, spacing_m=0.02, kz_step_per_m=25),
        trajectory="epi",
        trajectory_parameters={"rampUpTime": 100, "dwellTime": 2.5},
    )
    more = {"vendor": "Siemens", "patient_position": "HFS", "diffusion_counter": "repetition", "te_s": (0.01, 0.02)}
    path.write_text(xml.format_header(header.model_copy(update=more | {"tr_s": 1.0})).replace("><", ">\n<"))


def _read_header(path):
    valid_header(xml.parse_header(text := xml.decode_text(path.read_bytes())))
    siemens.true_header(text)


def _sequence(make):
    return lambda path: make().write(path.parent).rename(path)


def _play(path):
    PulseqSequence(path, PulseqSettings())


def _emulate(path):
    source, _ = scan_request(path, {"coils": 1}, {})
    for _ in source.blocks():
        pass


def _two_scans():
    """A reference scan and a spiral, with a soft delay."""
    writer = pulseq_files.gradient_echo(range(-5, 5), samples=8)
    writer.add(pp.make_soft_delay("TR", default_duration=0.04, offset=-0.01))
    return pulseq_files.spiral_shot(writer, size=8, points=150, turns=3)


def _write_volume(path):
    points = trajectories_3d.radial(8, 6)
    scipy.io.savemat(path, {"kspace": with_noise(np.zeros((2, *points.shape[:2])), 1), "traj": points})


def _write_multiband(path):
    keys = {"sSliceAcceleration.lMultiBandFactor": 2, "sSliceAcceleration.lFOVShiftFactor": 2}
    keys |= {f"axRawDataCorrectionFactor[0][{coil}].d{part}": 0.7 for coil in range(2) for part in ("Re", "Im")}
    flags = ["SLICE_ACCEL_REFSCAN", "RAWDATACORRECTION"]
    references = [line for index in range(2) for line in twix_lines(KSPACE, None, flags, 20 * index, Sli=index)]
    write_twix(path, (twix_protocol(4, 6) | keys, references + twix_lines(KSPACE)))


def _in_folder(write, main):
    """For a format of several files, of which `main` is the one to open."""
    return lambda path: write(path.parent), lambda path: _replay(path.with_name(main))


def _write_bruker(folder):
    acqp = {"NI": 1, "NR": 1, "NSLICES": 1, "ACQ_phase_factor": 3, "ACQ_obj_order": [0], "ACQ_slice_thick": 1}
    acqp |= {"ACQ_grad_matrix": np.eye(3).ravel(), "ACQ_read_offset": [2], "ACQ_phase1_offset": [1], "SW_h": 5e4}
    acqp |= {"ACQ_repetition_time": [10], "ACQ_echo_time": [4], "ACQ_flip_angle": 30, "BF1": 400, "NUC1": "<1H>"}
    method = {"PVM_AntiAlias": [1, 1], "PVM_EncSteps1": range(-10, 11), "PVM_EncChanScaling": [1, 1, 1]}
    plain_bruker(folder, **acqp, **method, PVM_EchoPosition=50, PVM_ScanTime=210)


def _write_motion(path):
    rows = np.array([[0, 0, 0, 0, 0, 0, 0], [0.02, 0.004, -0.002, 0.001, 3, -2, 5], [1, 0, 0, 0.01, 0, 0, 9]])
    np.save(path, rows) if path.suffix == ".npy" else np.savetxt(path, rows, "%g", ",", header="t,l,p,s,a,b,c")


def _move(path):
    list(scan_request("gre", {"matrix": 8, "coils": 1, "motion": path}, {})[0].blocks())


def _write_feedback(path):
    origin = Origin(0, {"repetition": 0, "slice": 0}, ((0, 8),), ((2, 4),))
    (message,) = feedback.to_messages(Feedback(shift_m=(0, 0.01, 0), rotation_deg=(0, 5, 0), repeat=[2], frame=origin))
    path.write_text(json.dumps(json.loads(message.data), indent=0))


def _obey(path):
    """As it comes from a server that is not ours."""
    (message,), steering = feedback.to_messages(Feedback(stop=True)), Steering()
    given = feedback.from_message(stream.FireFeedback(message.name, path.read_bytes()))
    source, _ = scan_request("gre", {"matrix": 8, "coils": 1, "noise": 0, "repetitions": 3}, {})
    steering.expected, waiting = True, [ReceivedFeedback(given, 0.0, 0.0)]
    for item in source.steered(steering).blocks():
        if isinstance(item, Block):
            assert np.isfinite(item.readouts.data).all()
            while waiting:
                steering.hand_over(waiting.pop())


def _write_pair(path):
    acquire(pulseq_files.gradient_echo(range(-2, 2), samples=8), path.parent).rename(path.with_suffix(".dat"))
    path.with_name("a.seq").rename(path.with_suffix(".seq"))


def _read_scan_file(path):
    file = read_scan_file(path)
    find_preset(file.preset).settings.parse(file.settings, "setting")


def _read_config(path):
    configuration = Configuration()
    configuration.read_text(xml.decode_text(path.read_bytes()))
    if not configuration.without_images:
        algorithm, parameters, _ = configuration.resolve()
        Recipe.parse(algorithm, parameters, WeightStore())


def _write_text(text):
    return lambda path: path.write_text(text)


def _write_images(path):
    """In the format that the ending names; .mrd is a recorded stream."""
    image, header = IMAGE.with_pixels(abs(KSPACE[:1])), scans.header((6, 8))
    if path.suffix == ".mrd":
        path.write_bytes(b"".join(map(stream.encode, [header, image, image, stream.Close()])))
        return
    (series := ImageSeries()).add(image)
    write_images(written := path.with_stem("written"), series, header, force=False)
    (next(written.iterdir()) if written.is_dir() else written).rename(path)


def _write_labels(path):
    labels = np.arange(120, dtype=np.uint8).reshape(4, 5, 6) % 4
    np.save(path, labels) if path.suffix == ".npy" else nibabel.Nifti1Image(labels, np.eye(4)).to_filename(path)


def _read_phantom(path):
    tissue_maps(path, Space(matrix=(8, 8, 1), fov_m=(0.2, 0.2, 0.005)))


_CONFIG = {"version": "1.1.0", "parameters": {"config": "grappa", "options": "complex", "kernel_width": 3, "whiten": 1}}
_OPEN_RECON = {"parameters": {"config": "grappa", "kernelWidth": "3", "BitsStored": 12, "sendoriginal": False}}
_OLD_SEQUENCE = """[VERSION]\nmajor 1\nminor 3\nrevision 1\n\n[DEFINITIONS]\nFOV 256 256 5\n
[BLOCKS]\n1 0 1 0 0 0 0 0\n2 0 0 1 2 0 1 1\n3 1 0 0 0 0 0 0\n4 0 1 0 0 0 0 0\n5 0 0 1 2 0 1 2\n
[RF]\n1 250 1 2 0 0 0\n\n[GRADIENTS]\n2 9000 3 0\n\n[TRAP]\n1 20000 100 800 100 0\n\n[ADC]\n1 16 50000 100 0 0\n
[DELAYS]\n1 5000\n\n[EXTENSIONS]\n1 1 1 0\n2 2 1 1\n\nextension LABELINC 1\n1 1 LIN\n
extension ROTATIONS 2\n1 0.7071 0 0 0.7071\n\n[SHAPES]\n\nshape_id 1\nnum_samples 100\n1\n0\n0\n97\n
shape_id 2\nnum_samples 100\n0\n0\n98\n\nshape_id 3\nnum_samples 100\n0.02\n0.02\n48\n-0.02\n-0.02\n48\n"""

_TARGETS = [
    *(Target(name, _raw(name), _replay) for name in WRITERS),
    Target("sizes.hdr", _raw("bart.cfl"), _replay, damaged_text),
    Target("member.npy", lambda path: np.save(path, KSPACE), _zipped, damaged_either),
    Target("shots.mat", partial(_write_shots, save=scipy.io.savemat), _replay),
    Target("chunked.h5", _write_chunked, _replay),
    Target("protocol.dat", _raw("vb.dat"), _replay, damaged_text),
    Target("training.h5", _raw("mrd.h5"), lambda path: list(read_frames(path))),
    Target("training.npy", lambda path: np.save(path, KSPACE), lambda path: list(read_frames(path)), damaged_either),
    Target("header.xml", _write_header, _read_header, damaged_text),
    Target("old.seq", _write_text(_OLD_SEQUENCE), _play, damaged_text),
    Target(
        "gre.seq", _sequence(lambda: pulseq_files.gradient_echo(range(-2, 2), samples=8, echoes=2)), _play, damaged_text
    ),
    Target(
        "played.seq", _sequence(lambda: pulseq_files.gradient_echo(range(-2, 2), samples=8)), _emulate, damaged_text
    ),
    Target("epi.seq", _sequence(one_long_adc), _play, damaged_text),
    Target("two_scans.seq", _sequence(_two_scans), _play, damaged_text),
    Target("volume.mat", _write_volume, _replay),
    Target("multiband.dat", _write_multiband, _replay, damaged_either),
    Target("raw.list", *_in_folder(write_philips, "raw.list"), damaged_text),
    Target("raw.data", *_in_folder(write_philips, "raw.list")),
    Target("fid", *_in_folder(_write_bruker, "fid")),
    *(Target(name, *_in_folder(_write_bruker, "fid"), damaged_text) for name in ("acqp", "method")),
    Target("scan.bin", *_in_folder(write_mrd2, "scan.bin"), damaged_either),
    Target("motion.csv", _write_motion, _move, damaged_text),
    Target("motion.npy", _write_motion, _move, damaged_either),
    Target("feedback.json", _write_feedback, _obey, damaged_json),
    Target("openrecon.json", _write_text(json.dumps(_OPEN_RECON, indent=0)), _read_config, damaged_json),
    Target("paired.dat", _write_pair, _replay),
    Target("paired.seq", _write_pair, lambda path: _replay(path.with_suffix(".dat"), sequence=path.name), damaged_text),
    Target(
        "scan.toml",
        _write_text((ROOT / "examples/scan.toml").read_text()),
        _read_scan_file,
        damaged_either,
    ),
    Target("config.json", _write_text(json.dumps(_CONFIG, indent=0)), _read_config, damaged_json),
    *(Target(name, _write_images, _replay) for name in ("images.h5", "images.mrd", "image.dcm", "image.nii")),
    Target("phantom.nii", _write_labels, _read_phantom),
    Target("phantom.nii.gz", _write_labels, _read_phantom),
    Target("phantom.npy", _write_labels, _read_phantom, damaged_either),
]
TARGETS = {target.name: target for target in _TARGETS}
