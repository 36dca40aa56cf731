"""Outputs appear whole or not at all, and replace others only when that was asked for."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from protocol.errors import InputError, ScanError


def check_target(path: Path, force: bool, folder_of: str | None = None) -> None:
    """With `folder_of`, the output is a folder of files with that ending."""
    try:
        if folder_of and path.is_dir():
            taken = list(path.iterdir())
            # Replacing a folder removes what is in it, and --force must not delete unrelated files.
            if other := next((entry for entry in taken if entry.suffix != folder_of or entry.is_dir()), None):
                raise InputError(f"{path} holds {other.name}, which is no {folder_of} file; name another folder")
        elif path.exists() and (folder_of or not path.is_file()):
            raise InputError(f"{path} exists, and is not a {'folder' if folder_of else 'regular file'}")
        else:
            taken = [path] if path.exists() else []
        if taken and not force:
            raise InputError(f"{path} exists; --force overwrites it")
        parent = path.resolve().parent
        if not parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist")
        if not os.access(parent, os.W_OK):
            raise InputError(f"{path}: the folder {path.parent} is not writable")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path of the same name to write a file or a folder to, which becomes `path` if the block ends well.

    Files that are written beside it, such as BART's .hdr, move with it.
    """
    try:
        target = path.resolve()  # through a link, not over it
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".spinwire-") as folder:
            temporary = Path(folder) / path.name
            yield temporary
            for companion in set(temporary.parent.iterdir()) - {temporary}:
                companion.replace(path.with_name(companion.name).resolve())
            if temporary.is_dir() and target.is_dir():
                _swap_folder(temporary, target)
            else:
                temporary.replace(target)
    except OSError as error:
        raise ScanError(f"{path} cannot be written: {error.strerror or error}") from None


def _swap_folder(new: Path, target: Path) -> None:
    """No rename replaces a folder that holds files, so the old one moves aside first."""
    old = target.replace(new.with_name(f"{new.name}.old"))
    try:
        new.replace(target)
    except BaseException:
        old.replace(target)
        raise
