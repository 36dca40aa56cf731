"""Opening a TCP port."""

import socket

from protocol import addresses
from protocol.errors import ScanError


def address_of(listener: socket.socket, scheme: str) -> str:
    host, port = listener.getsockname()[:2]
    return addresses.join(host, port, scheme)


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server(("" if host == "*" else host, port), family=family, backlog=128)
    except OSError as error:
        raise ScanError(f"cannot listen on {host}:{port}: {(error.strerror or '').partition(' (')[0]}") from None
