"""GRAPPA beside pygrappa: 256 x 256, 8 coils, R = 4, 24 calibration lines."""

from collections.abc import Iterator

from pygrappa import mdgrappa

from benchmarks.harness import Row, cartesian_frame, costs, emulated_kspace, faster, first_frame, later_frame, timed


def rows() -> Iterator[Row]:
    frame, full = cartesian_frame(emulated_kspace(acceleration=4)), cartesian_frame(emulated_kspace())
    calibration = frame.kspace[:, 116:140]

    def peer() -> object:
        return mdgrappa(frame.kspace, calibration, kernel_size=(5, 5), coil_axis=0)

    (peer_s,), (first_s,) = timed(peer, rounds=3), timed(first_frame(frame, "grappa"))
    yield faster("`grappa`, calibration and first frame", first_s, "pygrappa", peer_s, at_least=12)
    later_s, fft_s = timed(later_frame(frame, "grappa"), later_frame(full, "fft"), rounds=99)
    yield costs("`grappa`, a later frame", later_s, "an `fft` frame", fft_s, at_most=2.5)
