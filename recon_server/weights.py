"""Trained weights: versioned .npz files of numbers, which are never unpickled."""

import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from protocol import limits
from protocol.errors import InputError, ScanError, unknown_name

VERSION = 1
SUFFIX = ".npz"
SHIPPED = Path(__file__).with_name("default_weights.npz")

_MOST_BYTES = 16 * limits.MIB
# What NumPy and zipfile raise for a file that is cut off, encrypted, pickled or not theirs.
_DAMAGE = (OSError, ValueError, EOFError, RuntimeError, MemoryError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True)
class WeightStore:
    """Reads weights by name from `folder`. Only a local caller, with `allow_paths`, may give a path.

    The name "default" stands for the shipped weights, unless the folder has a file of that name.
    """

    folder: Path | None = None
    allow_paths: bool = False

    def __call__(self, name: str) -> Mapping[str, np.ndarray]:
        stored = self.folder.glob(f"*{SUFFIX}") if self.folder else ()
        files = {"default": SHIPPED} | {path.stem: path for path in stored}
        if self.allow_paths and name not in files:
            return _read(Path(name).expanduser(), name)
        if path := files.get(name) or files.get(name.removesuffix(SUFFIX)):
            return _read(path, name)
        raise InputError(
            f"{unknown_name('weights', name, files)}. A server takes no paths, only the names of the {SUFFIX} files "
            "in the folder that it was given by --weights or SPINWIRE_WEIGHTS",
            "weights",
        )


def write_weights(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """The file appears whole or not at all, since a running server may read it at any time."""
    unfinished = path.with_name(f".{path.name}.part")
    try:
        with unfinished.open("wb") as file:
            np.savez(file, **{"version": np.array(VERSION), **arrays})  # type: ignore[arg-type]
        unfinished.replace(path)
    except OSError as error:
        unfinished.unlink(missing_ok=True)
        raise ScanError(f"{path} cannot be written: {error.strerror or error}") from None


def _read(path: Path, name: str) -> dict[str, np.ndarray]:
    """Errors give `name`: a client is not told the server's paths."""

    def refusal(reason: str) -> InputError:
        return InputError(f"the weights {name[:200]!r} {reason}", "weights")

    arrays = None
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) <= _MOST_BYTES:
                arrays = {
                    member.removesuffix(".npy"): np.lib.format.read_array(archive.open(member), allow_pickle=False)
                    for member in archive.namelist()
                }
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or error
        raise refusal(f"cannot be read ({cause}); expected a {SUFFIX} file from `recon-server train`") from None
    if arrays is None:
        raise refusal(f"unpack to more than {_MOST_BYTES // limits.MIB} MiB; `recon-server train` writes a few kB")
    if not all(array.dtype.kind in "iufc" and np.isfinite(array).all() for array in arrays.values()):
        raise refusal("hold something other than finite numbers")
    version = arrays.pop("version", np.empty(0))
    if version.shape != ():
        raise refusal("have no format version; `recon-server train` writes one")
    if version != VERSION:
        raise refusal(f"are of format version {version}, and this Spinwire reads {VERSION}; upgrade it, or train again")
    return arrays
