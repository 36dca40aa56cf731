"""Noise scans that come over a connection of their own, kept for the scans that name them as a dependency."""

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from xml.etree.ElementTree import Element

from protocol import limits
from protocol.data import Input, Readouts
from protocol.errors import InputError
from protocol.messages import Notice, Sync
from protocol.mrd.xml import parse_xml
from protocol.records import Flag, flagged

_KEPT_SCANS = 32
_KEPT_BYTES = 4 * limits.MIB  # of each: thousands of samples for every coil


@dataclass(frozen=True)
class _NoiseScan:
    batches: list[Readouts]
    coil_names: list[str]


class NoiseScans:
    """The most recent noise scans, by measurement id."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._scans: dict[str, _NoiseScan] = {}

    def keep(self, header_xml: str, items: Iterable[Input]) -> bool:
        """Store the noise readouts of a dependency measurement. Returns whether it had any."""
        root = parse_xml(header_xml.strip(), "the MRD header")
        if not (name := _measurement_id(root)):
            raise InputError("the noise scan's header has no measurementID, so no later scan could name it")
        batches: list[Readouts] = []
        room = _KEPT_BYTES
        for item in items:
            if isinstance(item, Readouts) and room > 0 and (noise := flagged(item.headers, Flag.NOISE)).any():
                batches.append(item[noise.nonzero()[0][: 1 + room * len(item) // item.nbytes]])
                room -= batches[-1].nbytes
        if batches:
            with self._lock:
                self._scans.pop(name, None)
                self._scans[name] = _NoiseScan(batches, _coil_names(root))
                for oldest in list(self._scans)[:-_KEPT_SCANS]:
                    del self._scans[oldest]
        return bool(batches)

    def ahead_of(
        self, items: Iterator[Input | Sync], header_xml: str, notify: Callable[[Notice], None]
    ) -> Iterator[Input | Sync]:
        """`items`, preceded by the noise scan that their header names, unless they begin with noise of their own."""
        for item in items:
            if isinstance(item, Readouts):
                noise = [] if item.headers["flags"][0] & Flag.NOISE else self._named_by(header_xml, notify)
                yield from chain(noise, [item], items)
            else:
                yield item

    def _named_by(self, header_xml: str, notify: Callable[[Notice], None]) -> list[Readouts]:
        root = parse_xml(header_xml.strip(), "the MRD header")
        names = [
            dependency.findtext("measurementID", "").strip()
            for dependency in root.iterfind("measurementInformation/measurementDependency")
            if dependency.findtext("dependencyType", "").strip().lower() == "noise"
        ]
        if not names:
            return []
        # Siemens' converter may give just the last part of the id. The rest is then that of the scan's own.
        in_full = f"{_measurement_id(root).rpartition('_')[0]}_{names[-1]}"
        with self._lock:
            scan = self._scans.get(names[-1]) or self._scans.get(in_full)
        if scan is None:
            notify(
                Notice("the noise scan that the header names has not been sent, so the coils are not whitened", "info")
            )
            return []
        wanted, had = _coil_names(root), scan.coil_names
        if not wanted or wanted == had or len(set(had)) != scan.batches[0].data.shape[1]:
            return scan.batches
        if not set(wanted) <= set(had):
            notify(Notice("the coils were not whitened: the noise scan was made with other coils"))
            return []
        order = [had.index(name) for name in wanted]
        return [replace(batch, data=batch.data[:, order]) for batch in scan.batches if batch.data.shape[1] == len(had)]


def _measurement_id(root: Element) -> str:
    return root.findtext("measurementInformation/measurementID", "").strip()


def _coil_names(root: Element) -> list[str]:
    return [label.findtext("coilName", "").strip() for label in root.iterfind("acquisitionSystemInformation/coilLabel")]
