"""Outputs appear whole or not at all, and replace others only when that was asked for."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from protocol.errors import InputError, ScanError


def check_target(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise InputError(f"{path} exists; --force overwrites it")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: the folder {path.parent} is not writable")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path of the same name to write to, which becomes `path` if the block ends well."""
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".spinwire-") as folder:
            temporary = Path(folder) / path.name
            yield temporary
            temporary.replace(path)
    except OSError as error:
        raise ScanError(f"{path} cannot be written: {error.strerror or error}") from None
