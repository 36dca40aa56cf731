"""Bruker's Cartesian `fid`, from ParaVision 5 to 7, by the parameter files `acqp` and `method` beside it."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from protocol import limits
from protocol.data import GAMMA_HZ_PER_T
from protocol.errors import InputError, import_extra
from protocol.header import Space
from protocol.records import TICK_S
from scanner_sim.readers.settings import ReplaySettings
from scanner_sim.readers.vendors.lines import MOST_LINES, LineTable, line_source, strict_arithmetic
from scanner_sim.source import Source

_PARAMETER_FILES = ("acqp", "method")
_NUMBER_TYPES = {"GO_32BIT_SGN_INT": "i4", "GO_16BIT_SGN_INT": "i2", "GO_32BIT_FLOAT": "f4"}
_BLOCK_BYTES = 1024
_HIGHEST_GAIN = 1e9
_NOT_LINES = re.compile(r"epi|spiral|[uz]te|radial|spen", re.IGNORECASE)
_SUBJECT_TO_LPS = np.array([-1, -1, 1])
_POSITIONS = {"Head": "HF", "Foot": "FF", "Supine": "S", "Prone": "P", "Left": "DL", "Right": "DR"}


def is_bruker(path: Path) -> bool:
    """A scan's folder, or one of its three files."""
    folder = path if path.is_dir() else path.parent
    return (path.is_dir() or (path.name in ("fid", *_PARAMETER_FILES) and path.is_file())) and (
        folder / "fid"
    ).is_file()


class _Parameters:
    def __init__(self, folder: Path) -> None:
        jcampdx = import_extra("brukerapi.jcampdx", "bruker")
        self._files = []
        for path in (folder / name for name in _PARAMETER_FILES):
            if not path.is_file():
                raise InputError(f"Bruker's fid needs its parameter files beside it, and {path.name} is missing")
            limits.require_at_most(f"the size of {path.name} in bytes", path.stat().st_size, 16 * limits.MIB)
            if b"##END=" not in (text := path.read_bytes()):
                raise InputError(f"{path.name} is cut off: it does not end with ##END=")
            repeated = sum(int(count) for count in re.findall(rb"@(\d+)\*", text))  # run-length coded values
            limits.require_at_most(f"the number of values in {path.name}", repeated, MOST_LINES)
            self._files.append(jcampdx.JCAMPDX(path))

    def __contains__(self, name: str) -> bool:
        return any(name in file for file in self._files)

    def _value(self, name: str, default: Any) -> Any:
        value = next((file.get_value(name) for file in self._files if name in file), default)
        if value is None:
            raise InputError(f"neither acqp nor method has the parameter {name}")
        return value

    def numbers(self, name: str, default: Any = None) -> np.ndarray:
        return np.ravel(self._value(name, default)).astype(float)

    def count(self, name: str, default: int | None = 1) -> int:
        return max(int(self.numbers(name, default)[0]), 1)

    def text(self, name: str) -> str:
        return " ".join(map(str, np.ravel(self._value(name, "")))).strip("<>")


@strict_arithmetic()
def open_bruker(path: Path, settings: ReplaySettings) -> Source:
    folder = path if path.is_dir() else path.parent
    scan = _Parameters(folder)
    dimensions = scan.count("ACQ_dim", None)
    if dimensions not in (2, 3) or "Spectroscopic" in scan.text("ACQ_dim_desc"):
        raise InputError("this Bruker scan is spectroscopy or a profile, and holds no image")
    method = scan.text("Method").rpartition(":")[2]
    if (
        _NOT_LINES.search(method)
        or (folder / "traj").exists()
        or scan.text("ACQ_scan_size") == "ACQ_phase_factor_scans"
    ):
        raise InputError(f"only Cartesian lines are read, and not Bruker's {method[:40]}; try bruker_to_ismrmrd")

    def of_axes(name: str, in_2d: float, default: Any = None) -> np.ndarray:
        return np.append(scan.numbers(name, default)[:dimensions], [in_2d] * (3 - dimensions))

    fov_mm = of_axes("PVM_Fov", scan.numbers("ACQ_slice_thick", 1)[0])
    oversampling = of_axes("PVM_AntiAlias", 1, np.ones(3))
    recon = Space.checked(of_axes("PVM_Matrix", 1).astype(int).tolist(), (fov_mm / 1e3).tolist())
    return line_source(
        _table(scan, folder / "fid", dimensions, fov_mm * oversampling),
        recon,
        oversampling,
        vendor="Bruker",
        field_t=scan.numbers("BF1", 0)[0] * 1e6 / GAMMA_HZ_PER_T if scan.text("NUC1") == "1H" else None,
        tr_s=scan.numbers("ACQ_repetition_time", 0)[0] / 1e3 or None,
        te_s=(scan.numbers("EffectiveTE", scan.numbers("ACQ_echo_time", ())) / 1e3).tolist(),
        flip_angle_deg=scan.numbers("ACQ_flip_angle", 0)[0] or None,
        patient_position="".join(_POSITIONS.get(word, "") for word in scan.text("ACQ_patient_pos").split("_")) or None,
    )


def _table(scan: _Parameters, fid: Path, dimensions: int, encoded_fov_mm: np.ndarray) -> LineTable:
    words, *sizes = scan.numbers("ACQ_size").astype(int).tolist()
    samples, steps, coils = words // 2, math.prod(sizes), scan.count("PVM_EncNReceivers")
    train, objects, repetitions = (scan.count(name) for name in ("ACQ_phase_factor", "NI", "NR"))
    slices, echoes = scan.count("NSLICES"), scan.count("ACQ_n_echo_images")
    if min(samples, *sizes) < 1 or steps % train or objects % (slices * echoes):
        raise InputError("the sizes in acqp contradict each other")
    limits.require_at_most("the number of lines", count := repetitions * objects * steps, MOST_LINES)
    read = _Samples(scan, fid, count, coils, samples)
    # The scanner's loops, from the outermost. It has summed the averages.
    repetition, shot, turn, echo_in_train = np.indices((repetitions, steps // train, objects, train)).reshape(4, -1)
    ky, kz = (own[shot * train + echo_in_train] for own in _encoding_steps(scan, sizes))
    slice_, within = np.divmod(scan.numbers("ACQ_obj_order", np.arange(objects)).astype(int)[turn], objects // slices)
    frame, echo = np.divmod(within, echoes)
    counters = {"repetition": repetition, "slice": slice_, "contrast": echo}
    counters["phase" if scan.text("PVM_MovieOnOff") == "On" else "set"] = frame
    mirrored, centres = np.zeros((count, 3), bool), np.zeros((count, 3))
    mirrored[:, 0] = (echo % 2 == 1) & (scan.text("EchoAcqMode") == "allEchoes")
    before = _samples_before_echo(scan, samples)
    first_kx = -np.where(mirrored[:, 0] & (2 * before != samples), samples - before, before)
    # The receiver's frequency centres the readout. Along the phase axes that is left to the reconstruction.
    unshifted = {1: scan.numbers("ACQ_phase1_offset", 0), 2: -scan.numbers("ACQ_slice_offset", 0)}
    for axis in range(1, dimensions):
        offsets_mm = np.resize(scan.numbers(f"PVM_EffPhase{axis}Offset", unshifted[axis]), slices)
        centres[:, axis] = -offsets_mm[slice_] / encoded_fov_mm[axis]
    fields: dict[str, Any] = {name: own[slice_] for name, own in _geometry(scan, slice_, slices).items()}
    fields["sample_time_us"] = 1e6 / (scan.numbers("SW_h", 0)[0] or np.inf)
    fields["acquisition_time_stamp"] = np.arange(count) / count * scan.numbers("PVM_ScanTime", 0)[0] / 1e3 / TICK_S
    k = np.column_stack([first_kx, ky, kz])
    return LineTable(counters, k, np.full(count, samples), mirrored, centres, fields, coils, read)


def _encoding_steps(scan: _Parameters, sizes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """ky and kz of one image's lines, in the order of acquisition."""
    count = math.prod(sizes)
    # A pattern that is no product of two lists, as for compressed sensing, is listed line by line.
    ky, kz = (scan.numbers(f"PVM_EncGenSteps{axis}", ()).astype(int) for axis in (1, 2))
    if len(ky) == count and len(kz) == count:
        return ky, kz
    lists = [scan.numbers(f"PVM_EncSteps{n}", np.arange(size) - size // 2) for n, size in enumerate(sizes, 1)]
    if math.prod(map(len, lists)) != count:
        raise InputError(f"acqp announces {count} lines an image, and method lists {math.prod(map(len, lists))}")
    ky, kz = np.meshgrid(lists[0], lists[1] if lists[1:] else [0])
    return ky.ravel().astype(int), kz.ravel().astype(int)


def _samples_before_echo(scan: _Parameters, samples: int) -> int:
    if "PVM_EncPft" in scan and scan.numbers("PVM_EncPft")[0] > 1:
        return int(scan.numbers("PVM_EncPftOverscans")[0])
    return int(samples * scan.numbers("PVM_EchoPosition", 50)[0] / 100 + 1e-6)


def _geometry(scan: _Parameters, slice_of_line: np.ndarray, slices: int) -> dict[str, np.ndarray]:
    """Fields of the readouts' headers, for each slice."""
    # The matrices are in the order of acquisition, and the offsets in that of the slices.
    turns = np.argsort(np.argsort(np.unique(slice_of_line, return_index=True)[1]))
    gradients = np.resize(scan.numbers("ACQ_grad_matrix", np.eye(3)), (slices, 3, 3))[turns] * _SUBJECT_TO_LPS
    offsets_mm = [np.resize(scan.numbers(f"ACQ_{axis}_offset", 0), slices) for axis in ("read", "phase1", "slice")]
    # In the plane, an inverse FFT runs against the gradients.
    read, phase, normal = gradients.swapaxes(0, 1)
    position = np.einsum("as,sac->sc", offsets_mm, gradients)
    return {"position": position, "read_dir": 0 - read, "phase_dir": 0 - phase, "slice_dir": normal}


class _Samples:
    """Reads lines of the fid. Each holds its channels one after the other, and may be padded to whole blocks."""

    def __init__(self, scan: _Parameters, fid: Path, lines: int, coils: int, samples: int) -> None:
        order = ">" if scan.text("BYTORDA") == "big" else "<"
        self._type = np.dtype(order + _NUMBER_TYPES.get(scan.text("GO_raw_data_format"), "i4"))
        self._fid, self._shape = fid, (coils, samples)
        self._line_bytes = 2 * coils * samples * self._type.itemsize
        if scan.text("GO_block_size") != "continuous":
            self._line_bytes += -self._line_bytes % _BLOCK_BYTES
        size, needed = fid.stat().st_size, lines * self._line_bytes
        if size != needed:
            problem = "is cut off, or its scan was stopped" if size < needed else "holds more than its image's lines"
            raise InputError(f"the fid {problem}: it has {size:,} bytes, and acqp announces {needed:,}")
        self._gains = np.resize(scan.numbers("PVM_EncChanScaling", 1), (coils, 1)).astype(np.float32)
        if not (np.abs(self._gains) < _HIGHEST_GAIN).all():
            raise InputError("method is damaged: PVM_EncChanScaling holds no usable factors")

    def __call__(self, rows: slice) -> np.ndarray:
        count, words = rows.stop - rows.start, self._line_bytes // self._type.itemsize
        stored = np.fromfile(self._fid, self._type, count * words, offset=rows.start * self._line_bytes)
        parts = stored.reshape(count, words)[:, : 2 * math.prod(self._shape)].astype(np.float32, order="C")
        return parts.view(np.complex64).reshape(count, *self._shape) * self._gains
