"""What the form offers: the settings that apply to a preset or a file, and what the scan is like."""

from collections.abc import Collection
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import Any

from protocol.errors import InputError
from protocol.header import Encoding
from protocol.records import PARTITION, Flag, flagged
from protocol.support.options import Options
from scanner_sim.console.orders import Order, array_names, built_in_phantoms, open_replay, read_sequence, takes_file
from scanner_sim.console.uploads import Uploads
from scanner_sim.emulator.user_objects import ENDINGS
from scanner_sim.progress import ScanCancelledError, awaited
from scanner_sim.readers import ReplaySettings
from scanner_sim.readers.files import reading
from scanner_sim.readers.formats import detect
from scanner_sim.sequences.presets import PRESETS, find_preset
from scanner_sim.sequences.pulseq import PulseqSettings
from scanner_sim.sequences.rotated import RotatedSettings
from scanner_sim.sequences.volume_pattern import VOLUME_SETTINGS, VolumePattern
from scanner_sim.signal.phantoms import PHANTOMS
from scanner_sim.signal.phantoms.ellipsoids import Ellipsoids
from scanner_sim.source import Source

DOWNLOADS = ("png", "gif", "npy", "nii.gz", "dcm", "h5")

_WRITTEN_BY = {"nii.gz": "nibabel", "dcm": "pydicom"}
_FILE_ENDINGS = {
    "phantom": ENDINGS,
    "field_map_hz": ENDINGS,
    "motion": (".txt", ".csv", ".tsv", ".npy"),
    "sequence": (".seq",),
    "trajectory": (".npy", ".npz", ".mat", ".cfl", ".h5"),
}
_BY_SAMPLING = {True: ["domain", "fftshift"], False: ["matrix", "trajectory_axes"]}  # if Cartesian or not


def preset_offers() -> dict[str, Any]:
    kinds = {name: find_preset(name).settings for name in PRESETS}
    return {
        "presets": {name: _schemas(kind, kind.model_fields) for name, kind in kinds.items()},
        "non_cartesian": [name for name, kind in kinds.items() if issubclass(kind, RotatedSettings)],
        "volume_settings": VOLUME_SETTINGS,
        "marker_phantoms": [name for name, make in PHANTOMS.items() if isinstance(make(0, 1), Ellipsoids)],
        "downloads": [ending for ending in DOWNLOADS if find_spec(_WRITTEN_BY.get(ending, "numpy"))],
    }


def file_offer(order: Order, uploads: Uploads) -> dict[str, Any]:
    """`scan` is None for a file that does not open with the order's settings. Starting it then tells why."""
    assert order.file is not None
    path = uploads.path(order.file)
    if not order.replays:
        scan = None
        with suppress(ScanCancelledError):
            sequence = awaited(partial(read_sequence, path))
            scan = _scan(sequence.header.encoding) if sequence else None
        return {"settings": _schemas(PulseqSettings, PulseqSettings.model_fields), "scan": scan}

    with reading(path):
        kind = detect(path)
    names, scan = set(kind.settings), None
    with suppress(InputError, ScanCancelledError):
        source = awaited(partial(open_replay, order, uploads))
        if source.image_count:
            scan = {"images": True}
        else:
            names.update(_undersampling_settings(source.header.encodings))
            scan = _scan(source.header.encoding, source)
    if not kind.arrays:
        if "sequence" in names and "sequence" not in order.settings:
            names.discard("fov_m")  # only a Pulseq scan takes it
        return {"settings": _schemas(ReplaySettings, names), "scan": scan}

    if scan:
        names.difference_update(_BY_SAMPLING[not scan["cartesian"]])
    schemas, arrays = _schemas(ReplaySettings, names), array_names(path)
    schemas["variable"]["examples"] = arrays
    schemas["trajectory"]["examples"] = arrays if len(arrays) > 1 else []
    return {"settings": schemas, "scan": scan}


def _schemas(kind: type[Options], names: Collection[str]) -> dict[str, Any]:
    """A setting that takes a file has `endings`, by which the page picks the uploads that it lists."""
    schemas = {name: schema for name, schema in kind.describe().items() if name in names}
    for name, schema in schemas.items():
        if takes_file(name, schema):
            schema["endings"] = _FILE_ENDINGS.get(name, ("",))
    if "phantom" in schemas:
        schemas["phantom"]["examples"] = built_in_phantoms()
    return schemas


def _scan(encoding: Encoding, replayed: Source | None = None) -> dict[str, Any]:
    cartesian = encoding.has_lines
    if replayed and encoding.trajectory == "other":  # some converters label Cartesian scans so
        imaging = (batch for batch in replayed.batches() if not flagged(batch.headers, Flag.NOT_IMAGING).all())
        cartesian = (first := next(imaging, None)) is not None and first.trajectory is None
    return {"cartesian": cartesian, "trajectory": encoding.trajectory, "echoes": encoding.count("contrast")}


def _undersampling_settings(encodings: tuple[Encoding, ...]) -> Collection[str]:
    """The undersampling settings that a file allows."""
    encoding = encodings[0]
    if len(encodings) > 1 or max(encoding.acceleration) > 1 or encoding.multiband or encoding.trajectory == "epi":
        return ()
    if encoding.trajectory != "cartesian":
        return ("acceleration",)
    return VolumePattern.model_fields.keys() - (("centre_lines",) if encoding.count(PARTITION) > 1 else VOLUME_SETTINGS)
