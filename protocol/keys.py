"""CURVE key files, in ZeroMQ's certificate format."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from protocol.errors import InputError

PUBLIC_SUFFIX, SECRET_SUFFIX = ".key", ".key_secret"

_Z85_KEY = rb"[0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40}"


@dataclass(frozen=True)
class KeyPair:
    """Each key is 40 characters of Z85."""

    public: bytes
    secret: bytes = field(repr=False)


def _read(path: Path, name: str, hint: str) -> bytes:
    try:
        text = path.read_bytes()
    except OSError as error:
        raise InputError(f"the key file {path} cannot be read: {error.strerror}") from None
    match = re.search(rb"^\s*%b\s*=\s*[\"'](%b)[\"']" % (name.encode(), _Z85_KEY), text, re.MULTILINE)
    if not match:
        raise InputError(f"{path} holds no {name}; {hint}")
    return match[1]


def read_public_key(path: Path) -> bytes:
    return _read(path, "public-key", "`recon-server keygen` makes key files")


def read_key_pair(path: Path) -> KeyPair:
    return KeyPair(read_public_key(path), _read(path, "secret-key", f"give the file that ends in {SECRET_SUFFIX}"))
