"""A frame whose readouts are still arriving."""

from dataclasses import replace

import numpy as np

from protocol import limits
from protocol.data import Waveform
from protocol.errors import InputError
from protocol.header import Encoding, ScanHeader
from protocol.records import LINE, PARTITION, READOUT_HEADER, Flag, flagged
from recon_server.assembly.assembled import AssembledFrame, Kspace
from recon_server.assembly.averages import merge_averages
from recon_server.assembly.cartesian import KspaceBuffer
from recon_server.assembly.coverage import Coverage
from recon_server.assembly.shots import ShotJoiner
from recon_server.numerics.sampling import calibration_region
from recon_server.readouts.prepared import Lines, Prepared, Shots
from recon_server.spaces import Z

_LEAST_CALIBRATION = 5


class OpenFrame:
    def __init__(self, scan: ScanHeader, first: Prepared, joiner: ShotJoiner, quota: int | None) -> None:
        self._scan, self._joiner, self._echo_train = scan, joiner, False
        self._encoding = encoding = scan.encodings[first.headers["encoding_space_ref"][0]]
        self._cartesian = isinstance(first.samples, Lines)
        self._averages_apart = encoding.trajectory == "epi" or scan.diffusion_counter is not None
        self._grids: dict[int, KspaceBuffer] = {}  # by average, where those are kept apart
        self._shots: list[Shots] = []
        self._headers = bytearray()  # joining many small arrays of records is slow
        self._waveforms: list[Waveform] = []
        self._whitened = first.whitened
        self.numbers: list[np.ndarray] = []
        stack = isinstance(first.samples, Shots) and _may_be_stack(encoding, first.samples)
        self.coverage = Coverage(encoding, self._cartesian, scan.diffusion_counter != "average", quota, stack)
        self.nbytes = self.coverage.nbytes
        self.phase_correction: list[np.ndarray] = []  # the numbers of those lines
        self.first_average = int(first.headers["idx"]["average"][0])
        self._announced = encoding.acceleration == (1, 1) or encoding.steps(Z).size == 1
        self._next_test = 0
        self._calibration_size: tuple[int, ...] = ()
        self.left_out = 0  # lines that lie outside the matrix
        self.halfway: int | None = None  # the number of the readout with which over half of the frame had come
        self._to_halfway = max(1, self.coverage.fewest // 2)

    def add(self, prepared: Prepared, phase_correction: list[np.ndarray]) -> None:
        samples, headers = prepared.samples, prepared.headers
        if isinstance(samples, Lines) != self._cartesian:
            raise InputError(f"readout {prepared.numbers[0]} mixes Cartesian and non-Cartesian readouts in one frame")
        self.coverage.add(headers)
        places = len(self._headers) // READOUT_HEADER.itemsize + np.arange(len(headers))
        self._headers += headers.tobytes()
        self.numbers.append(prepared.numbers)
        self.phase_correction += phase_correction
        self.nbytes += headers.nbytes + sum(numbers.nbytes for numbers in [prepared.numbers, *phase_correction])
        if 0 <= self._to_halfway < len(headers):
            self.halfway = int(prepared.numbers[self._to_halfway])
        self._to_halfway -= len(headers)
        self._echo_train |= prepared.echo_train
        if isinstance(samples, Shots):
            self._shots.append(samples)
            self.coverage.leaves_planes = self.coverage.leaves_planes or _moves_along_kz(samples)
            self.nbytes += samples.data.nbytes + samples.trajectory.nbytes
        elif isinstance(samples, Lines):
            averages = headers["idx"]["average"] * self._averages_apart
            for average in (distinct := set(averages.tolist())):
                members = averages == average if len(distinct) > 1 else slice(None)
                self.left_out += self._grid(average, samples).add(samples[members], headers[members], places[members])

    def add_waveform(self, waveform: Waveform) -> None:
        self._waveforms.append(waveform)
        self.nbytes += waveform.nbytes

    def _grid(self, average: int, lines: Lines) -> KspaceBuffer:
        if average not in self._grids:
            self._grids[average] = KspaceBuffer(self._encoding, lines)
            self.nbytes += self._grids[average].nbytes
            limits.require_at_most("a frame's size in bytes", self.nbytes, limits.SCAN_MEMORY_BYTES)
        return self._grids[average]

    def calibration_has_come(self, reference_bytes: int) -> Kspace | None:
        """A volume's lines so far, returned once, when its calibration data have stopped growing. Else None."""
        if self._announced or len(self._grids) != 1 or self.coverage.readouts < self._next_test:
            return None
        kspace = next(iter(self._grids.values())).so_far()
        lines = kspace.phase_plane
        self._next_test = self.coverage.readouts + len(lines) // self._encoding.acceleration[0] + 1  # a partition later
        centre = lines[calibration_region(lines)].shape
        before, self._calibration_size = self._calibration_size, (*centre, reference_bytes)
        self._announced = before == self._calibration_size and (min(centre) > _LEAST_CALIBRATION or reference_bytes > 0)
        return kspace if self._announced else None

    def close(self) -> AssembledFrame:
        headers = np.frombuffer(self._headers, READOUT_HEADER)
        if self._cartesian:
            averages = [grid.finish() for _, grid in sorted(self._grids.items())]
            kspace, *further = merge_averages(averages, diffusion=self._scan.diffusion_counter is not None)
        else:
            kspace, further = self._joiner(self._shots, headers), []
        return AssembledFrame(
            kspace if self._whitened else replace(kspace, noise_variance=None),
            self._scan,
            headers,
            np.concatenate(self.numbers),
            further_averages=tuple(further),
            waveforms=tuple(self._waveforms),
            missing=self.coverage.missing,
            alternating=self._echo_train and _lines_alternate(headers),
        )


def _moves_along_kz(shots: Shots) -> bool:
    """Density weights change along a shot too, but are never negative."""
    third = shots.trajectory[..., 2:3]
    return bool(third.size and ((third.min(axis=1) < 0) & (np.ptp(third, axis=1) > 0)).any())


def _may_be_stack(encoding: Encoding, first: Shots) -> bool:
    """For a header with no limits for the partitions: it has a depth, and the shot stays at one kz."""
    deep = encoding.recon.matrix[Z] > max(1, encoding.count("slice"))
    return deep and PARTITION not in encoding.limits and not np.diff(first.trajectory[0, :, 2:3], axis=0).any()


def _lines_alternate(headers: np.ndarray) -> bool:
    return len(np.unique((headers["idx"][LINE] % 2 == 1) ^ flagged(headers, Flag.REVERSE))) == 1
