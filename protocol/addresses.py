"""Network addresses as users write them."""

import ipaddress
import re

from protocol.errors import InputError

_HOST_PORT = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_.*-]+)):([0-9]{1,5})/?")


def host_and_port(address: str, scheme: str = "") -> tuple[str, int]:
    """Split `SCHEME://HOST:PORT`, where the scheme may be left out."""
    prefix = f"{scheme}://" if scheme else ""
    match = _HOST_PORT.fullmatch(address.strip().removeprefix(prefix))
    if not match or int(match[3]) > 0xFFFF:
        raise InputError(f"{address!r} is not an address of the form {prefix}HOST:PORT")
    return match[1] or match[2], int(match[3])


def join(host: str, port: int, scheme: str) -> str:
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
