"""Connections to a reconstruction server."""

from protocol.errors import InputError
from protocol.header import ScanHeader
from scanner_sim.links.interface import Link, LinkOptions, Listener
from scanner_sim.links.mrd import MrdLink
from scanner_sim.links.zeromq import ZeroMqLink


def connect(address: str, header: ScanHeader, options: LinkOptions, listener: Listener) -> Link:
    scheme, separator, rest = address.strip().partition("://")
    match separator and scheme.lower():
        case "tcp":
            return ZeroMqLink(f"tcp://{rest}", header, options, listener)
        case "mrd":
            return MrdLink(f"mrd://{rest}", header, options, listener)
    raise InputError(f"the server {address!r} is neither tcp://HOST:PORT (ZeroMQ) nor mrd://HOST:PORT", "server")
