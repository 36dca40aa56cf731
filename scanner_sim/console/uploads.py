"""The files that the page has uploaded. They are the only ones that a scan of the console may read."""

import os
import re
import shutil
import struct
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from protocol import limits
from protocol.errors import InputError, ScanError, printable
from protocol.support.hdf5.reading import open_hdf5

MOST_FILES = 16
MOST_BYTES = 16384 * limits.MIB  # of all files together

_LONGEST_NAME_BYTES = 200
_MOST_IN_A_FOLDER = 100_000
_DESCRIBED_BY = {".cfl": ".hdr", ".data": ".list"}
_ENTRY = struct.Struct("<IQ")  # of a packed file: the lengths of its path and of its content, which follow


class Uploads:
    """One private folder, so that whatever a reader finds beside a file is an upload too."""

    def __init__(self) -> None:
        self._temporary = tempfile.TemporaryDirectory(prefix="spinwire-console-", ignore_cleanup_errors=True)
        self._folder = Path(self._temporary.name)
        self._sizes: dict[str, int] = {}  # by name, oldest first
        self._changing = threading.Lock()

    @property
    def names(self) -> list[str]:
        return list(self._sizes)

    def path(self, name: str, setting: str | None = None) -> Path:
        if name not in self._sizes:
            raise InputError(f"{printable(name, 80)} is not among the uploads; drop it on the page", setting)
        return self._folder / name

    def without_folder(self, message: str) -> str:
        """The user knows a file by its name, and not by where its copy is."""
        return re.sub(
            rf"{re.escape(tempfile.gettempdir() + os.sep)}spinwire-console-\w+{re.escape(os.sep)}", "", message
        )

    def snapshot(self) -> "Uploads":
        """Links to today's files. A scan reads its files again and again, while later uploads replace them."""
        kept = Uploads()
        with self._changing:
            for name in self._sizes:
                source, target = self._folder / name, kept._folder / name
                if source.is_dir():
                    shutil.copytree(source, target, copy_function=_link)
                else:
                    _link(source, target)
            kept._sizes = dict(self._sizes)
        return kept

    @contextmanager
    def receiving(self, name: str, size: int, is_folder: bool = False) -> Iterator[Callable[[bytes], int]]:
        """Yields the function that writes the file's bytes. One upload may be under way at a time.

        Once it is whole and accepted, it replaces a file of its name, and the oldest files make room for it.
        """
        _check_name(name)
        limits.require_at_most(f"the size of {name} in bytes", size, MOST_BYTES)
        if size > (free := shutil.disk_usage(self._folder).free) // 2:
            raise InputError(f"{name} has {size:,} bytes, and would take over half of the {free:,} that are free")
        unfinished, unpacked = self._folder / ".unfinished", self._folder / ".unpacked"
        try:
            with unfinished.open("wb") as file:
                yield file.write
            if is_folder:
                _unpack(unfinished, unpacked, name)
            else:
                _check_self_contained(unfinished, name)
            with self._changing:
                while (
                    name in self._sizes
                    or len(self._sizes) >= MOST_FILES
                    or sum(self._sizes.values()) + size > MOST_BYTES
                ):
                    self._drop(name if name in self._sizes else self.names[0])
                (unpacked if is_folder else unfinished).replace(self._folder / name)
                self._sizes[name] = size
        except OSError as error:
            raise ScanError(f"{name} cannot be kept in a temporary file: {error.strerror}") from None
        finally:
            _remove(unfinished)
            _remove(unpacked)

    def _drop(self, name: str) -> None:
        """Its description goes with it, or that would pass for a new file's."""
        path = self._folder / name
        for each in path, path.with_suffix(_DESCRIBED_BY.get(path.suffix.lower(), path.suffix)):
            self._sizes.pop(each.name, None)
            _remove(each)

    def close(self) -> None:
        self._temporary.cleanup()


def _link(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # some file systems have no links
        shutil.copyfile(source, target)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def _unpack(packed: Path, folder: Path, name: str) -> None:
    """The page sends a folder's files one after the other, each with its path inside that."""
    folder.mkdir()
    size, count = packed.stat().st_size, 0
    with packed.open("rb") as file:
        while entry := file.read(_ENTRY.size):
            limits.require_at_most(f"the number of files in {name}", count := count + 1, _MOST_IN_A_FOLDER)
            path_bytes, left = _ENTRY.unpack(entry.ljust(_ENTRY.size, b"\xff"))
            if file.tell() + path_bytes + left > size:
                raise InputError(f"the folder {name} came cut off")
            parts = file.read(path_bytes).decode(errors="replace").split("/")
            for part in parts:
                _check_name(part)
            (path := folder.joinpath(*parts)).parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as own:
                while left:
                    left -= own.write(file.read(min(left, limits.MIB)))
            _check_self_contained(path, "/".join([name, *parts]))


def _check_name(name: str) -> None:
    plain = name.isprintable() and name == name.strip() and set(name).isdisjoint("/\\:") and not name.startswith(".")
    if not (plain and 0 < len(name.encode()) <= _LONGEST_NAME_BYTES):
        raise InputError(
            f"a file cannot be uploaded as {name[:80]!r}: its name must have 1 to {_LONGEST_NAME_BYTES} bytes, "
            "no folder, no colon and no leading dot"
        )


def _check_self_contained(path: Path, name: str) -> None:
    import h5py

    if not h5py.is_hdf5(path):
        return
    try:
        with open_hdf5(path) as file:
            leads_outside = file.names_other_files()
    except InputError:
        raise InputError(f"{name} cannot be read as HDF5; it may be cut off or damaged") from None
    if leads_outside:
        raise InputError(f"{name} refers to other files, which the console does not read")
