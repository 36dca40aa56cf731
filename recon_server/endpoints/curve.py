"""CURVE on the ZeroMQ endpoint: making keys, and admitting only the listed clients."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

from protocol.errors import InputError
from protocol.keys import PUBLIC_SUFFIX, SECRET_SUFFIX, read_key_pair, read_public_key

_DOMAIN = "spinwire"

log = logging.getLogger(__name__)


def make_keys(stem: Path) -> tuple[Path, Path]:
    """Write a new pair that only its owner can read in full. Returns the public and the secret file."""
    public, secret = (stem.with_name(stem.name + suffix) for suffix in (PUBLIC_SUFFIX, SECRET_SUFFIX))
    if public.exists() or secret.exists():
        raise InputError(f"keys named {stem} exist, and are never overwritten")
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        os.close(os.open(secret, os.O_CREAT | os.O_EXCL, 0o600))
        zmq.auth.create_certificates(stem.parent, stem.name)
    except OSError as error:
        raise InputError(f"the keys {stem} cannot be written: {error.strerror}") from None
    return public, secret


class _AllowList:
    def __init__(self, location: Path) -> None:
        files = sorted(location.glob(f"*{PUBLIC_SUFFIX}")) if location.is_dir() else [location]
        self._keys = {read_public_key(file) for file in files}
        if not self._keys:
            raise InputError(f"{location} holds no client keys (*{PUBLIC_SUFFIX}), so nobody could connect")

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self._keys:
            log.info("refused a client whose key is not on the list")
        return key in self._keys


@contextmanager
def secured(router: zmq.Socket[bytes], key: Path, clients: Path) -> Iterator[None]:
    """While it lasts, `router` encrypts, and serves only the public keys in `clients`: a folder or a file."""
    pair, allowed = read_key_pair(key), _AllowList(clients)
    authenticator = ThreadAuthenticator(router.context)
    authenticator.start()
    try:
        authenticator.configure_curve_callback(_DOMAIN, allowed)
        router.curve_publickey, router.curve_secretkey, router.curve_server = pair.public, pair.secret, True
        # Without this, ZeroMQ would admit any key if the authenticator were ever gone.
        router.zap_domain, router.zap_enforce_domain = _DOMAIN.encode(), True
        yield
    finally:
        authenticator.stop()
