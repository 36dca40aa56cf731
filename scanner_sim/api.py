"""The functions for Python. `scan` and `replay` mirror the commands."""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from protocol.limits import RESUME_TIMEOUT_S
from scanner_sim import requests
from scanner_sim.requests import PathLike
from scanner_sim.run.result import ScanResult
from scanner_sim.run.runner import run_scan

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from protocol.data import Image
    from protocol.feedback import Feedback
    from protocol.header import ScanHeader
    from scanner_sim.live.readouts import Readout
    from scanner_sim.raw.data import RawData

# `object` stands for recon_server's Algorithm and ImageStep, which this side does not import.
Part = str | Callable[..., Any] | object
Paths = PathLike | Iterable[PathLike]


def scan(
    sequence: PathLike = "gre",
    *,
    algorithm: Part | Sequence[Part] | None = None,
    parameters: Mapping[str, Any] | None = None,
    plugins: Paths = (),
    server: str | None = None,
    pace: Literal["max", "real"] = "max",
    faults: Mapping[str, Any] | None = None,
    out: Paths = (),
    save_raw: PathLike | None = None,
    force: bool = False,
    timeout_s: float = RESUME_TIMEOUT_S,
    key: PathLike | None = None,
    server_key: PathLike | None = None,
    **settings: Any,
) -> ScanResult:
    """Play a preset, a scan file (.toml) or a Pulseq file (.seq), and have it reconstructed.

    A keyword is a setting, such as `matrix=128`, unless it is one of these:

        algorithm: a name or a chain, "auto" by default; your function, Algorithm or ImageStep; or a list of those.
        parameters: the algorithm's, as a dictionary.
        plugins: Python files whose algorithms and image steps can then be named.
        server: "tcp://HOST:PORT" or "mrd://HOST:PORT"; by default one is started for this scan.
        pace: "max" or "real".
        faults: a dictionary such as {"drop": 0.01}.
        out: a path, or several, for the images.
        save_raw: a path for the readouts, as MRD.
        force: overwrite outputs that exist.
        timeout_s: how long a lost or silent server is waited for.
        key, server_key: the files for a server with CURVE.

    Raises:
        InputError: a setting, parameter or file cannot be used.
        ScanError: the scan could not be finished. The images so far have been written to `out`.
    """
    return run_scan(*requests.scan_request(sequence, settings, _options(locals())))


def replay(
    file: "PathLike | RawData | ArrayLike",
    *,
    trajectory: "PathLike | ArrayLike | None" = None,
    shape: tuple[int, ...] | None = None,
    reference: "ArrayLike | None" = None,
    density: "ArrayLike | None" = None,
    algorithm: Part | Sequence[Part] | None = None,
    parameters: Mapping[str, Any] | None = None,
    plugins: Paths = (),
    server: str | None = None,
    pace: Literal["max", "real"] = "max",
    faults: Mapping[str, Any] | None = None,
    out: Paths = (),
    save_raw: PathLike | None = None,
    force: bool = False,
    timeout_s: float = RESUME_TIMEOUT_S,
    key: PathLike | None = None,
    server_key: PathLike | None = None,
    **settings: Any,
) -> ScanResult:
    """Send raw data to be reconstructed, or images to go through image steps.

    `file` is a raw file; MRD images, DICOM or NIfTI; what `acquire` returned; or k-space as an array, with the axes
    that `recon_server.reconstruct` takes and perhaps a first one for frames. `trajectory`, `shape`, `reference` and
    `density` go with an array, as they do there. `scanner-sim settings replay` lists the settings, such as `axes`
    and `acceleration`. The other keywords and the errors are those of `scan`.
    """
    arrays = {"trajectory": trajectory, "shape": shape, "reference": reference, "density": density}
    settings |= {name: value for name, value in arrays.items() if value is not None}
    return run_scan(*requests.replay_request(file, settings, _options(locals())))


def acquire(
    sequence: PathLike = "gre",
    *,
    faults: Mapping[str, Any] | None = None,
    save_raw: PathLike | None = None,
    force: bool = False,
    algorithm: Part | Sequence[Part] | None = None,
    parameters: Mapping[str, Any] | None = None,
    **settings: Any,
) -> "RawData":
    """Play a preset, a scan file (.toml) or a Pulseq file (.seq), and return its raw data. No server is started.

    A keyword is a setting, such as `matrix=128`, unless it is one of these:

        faults: those of acquisition, which are drop, spike and truncate.
        save_raw: a path for the readouts, as MRD.
        force: overwrite that file if it exists.
        algorithm, parameters: what `replay` uses for this data, unless it is told otherwise.

    Raises:
        InputError: a setting or file cannot be used.
    """
    return requests.acquire_raw(sequence, settings, _options(locals()))


def stream(
    readouts: "Iterable[Readout | tuple[ArrayLike, int]]",
    header: "ScanHeader | None" = None,
    *,
    on_feedback: "Callable[[Feedback], object] | None" = None,
    algorithm: Part | Sequence[Part] | None = None,
    parameters: Mapping[str, Any] | None = None,
    plugins: Paths = (),
    server: str | None = None,
    out: Paths = (),
    save_raw: PathLike | None = None,
    force: bool = False,
    timeout_s: float = RESUME_TIMEOUT_S,
    key: PathLike | None = None,
    server_key: PathLike | None = None,
    **settings: Any,
) -> "Generator[Image, None, None]":
    """Send readouts as your own code acquires them, and yield each image as it comes.

    `readouts` gives a `Readout` or a tuple (samples, line) at a time. It is iterated on another thread once the server
    is ready, and may block for any time. If it raises, the images so far are yielded, and then its error is raised.

    The settings describe the scan, unless a `header` does: `matrix`, `fov_m`, `readout_oversampling`, `slices`,
    `partitions`, `repetitions`, `averages`, `te_s`, `shots` for a non-Cartesian scan, and those of `scan` for geometry
    and undersampling. The other keywords and the errors are those of `scan`. Warnings come as Python's.

    `on_feedback` is called with each `Feedback` the moment it comes, on the link's thread, so it must be quick.

    Yields:
        Images, each with `data` as (channel, z, y, x), MRD's `header`, and `meta` attributes.
    """
    return requests.live_scan(readouts, header, settings, _options(locals())).images(on_feedback)


def _options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name in requests.OPTIONS}
