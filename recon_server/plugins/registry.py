"""Every algorithm and image step by name: ours, those of other distributions, and those of `--plugin` files."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from protocol.errors import InputError, unknown_name
from recon_server.algorithms import across_time, auto, noncartesian, parallel, partial_fourier
from recon_server.algorithms.fft import FFT
from recon_server.algorithms.interface import Algorithm
from recon_server.algorithms.sparse import SPARSE
from recon_server.images.steps.fat_water import FAT_WATER
from recon_server.images.steps.field_map import FIELD_MAP
from recon_server.images.steps.interface import ImageStep
from recon_server.images.steps.inversion import INVERT_CONTRAST
from recon_server.images.steps.relaxation_maps import T1_MAP, T2_MAP
from recon_server.images.steps.track_motion import TRACK_MOTION

ENTRY_POINT_GROUP = "spinwire.algorithms"
BUILT_IN = (
    FFT,
    *parallel.ALGORITHMS,
    SPARSE,
    *partial_fourier.ALGORITHMS,
    *noncartesian.ALGORITHMS,
    *across_time.ALGORITHMS,
)
STEPS = (FIELD_MAP, FAT_WATER, T1_MAP, T2_MAP, INVERT_CONTRAST, TRACK_MOTION)
_RESERVED: dict[str, Algorithm | None] = {auto.NAME: None, **{algorithm.name: algorithm for algorithm in BUILT_IN}}

_loaded: set[str] = set()  # the names from files and entry points, which another process can load again

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MrdModule:
    """A module written for python-ismrmrd-server, which takes the whole scan and does everything itself."""

    name: str
    summary: str
    process: Callable[[Any, Any, Any], object]


Plugin = Algorithm | ImageStep | MrdModule


@cache
def everything() -> dict[str, Plugin]:
    from importlib.metadata import entry_points

    found: dict[str, Plugin] = {each.name: each for each in (*BUILT_IN, *STEPS)}
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            plugin = entry.load()
            if not isinstance(plugin, Algorithm | ImageStep):
                raise TypeError("it is neither a recon_server.Algorithm nor an ImageStep")
            _add(found, plugin.name, plugin)
            _loaded.add(plugin.name.lower())
        except (Exception, SystemExit) as error:  # one broken plug-in must not take the others down
            log.warning("the algorithm plug-in %s was skipped: %s", entry.value, error)
    return found


def algorithms() -> dict[str, Algorithm]:
    return {name: each for name, each in everything().items() if isinstance(each, Algorithm)}


def register(name: str, plugin: Plugin, loaded: bool = False) -> None:
    """Call it only before the server listens: the registry has no lock."""
    _add(everything(), name, plugin)
    if loaded:
        _loaded.add(name.lower())


def loaded_as(plugin: Plugin) -> str | None:
    """Its name, if it came from a file or an entry point."""
    return next((name for name in tuple(_loaded) if everything()[name] is plugin), None)


def _add(known: dict[str, Plugin], name: str, plugin: Plugin) -> None:
    # Our steps may be replaced: other servers' modules go by the same names, and nothing of ours depends on them.
    if name.lower() in (*known, auto.NAME) and known.get(name.lower()) not in STEPS:
        raise InputError(f"the name {name!r} is taken")
    if "+" in name or not name.strip():
        raise InputError(f"the name {name!r} is empty or holds a +, which joins a chain")
    known[name.lower()] = plugin


def lookup(name: str) -> Plugin | None:
    name = name.strip().lower()
    # No plug-in can take these names, so a plain scan need not search the installed distributions.
    if name in _RESERVED:
        return _RESERVED[name]
    return everything().get(name) or everything().get(name.replace("_", "-"))


def find(name: str) -> Plugin:
    if (plugin := lookup(name)) is None:
        raise unknown_name("algorithm", name.strip(), [auto.NAME, *everything()], "algorithm")
    return plugin
