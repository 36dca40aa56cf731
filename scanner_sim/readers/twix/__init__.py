"""Siemens raw data (.dat), from software VB to XA."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from protocol.data import Readouts, Waveform
from protocol.errors import InputError
from protocol.header import ScanHeader
from protocol.records import Flag, flagged
from scanner_sim.readers.clock import clocked
from scanner_sim.readers.relabelling import LATE_NOISE, noise_first, noise_is_late
from scanner_sim.readers.settings import ReplaySettings
from scanner_sim.readers.twix.header import Survey, scan_header
from scanner_sim.readers.twix.measurement import Measurement, find_measurements
from scanner_sim.source import Source

_GUESSED = (
    "the order of the lines is a guess: this Pulseq scan has no labels, so its readouts were taken as "
    "one line after the other; name its .seq file with the setting sequence"
)
_MAY_BE_TURNED = (
    "the image may be mirrored or turned by 180°: this Pulseq scan sets the label REV, and only its gradients show "
    "which way its readouts and lines run; name its .seq file with the setting sequence"
)
_LABELS_TRUSTED = "without the .seq file, the image's orientation rests on LIN counting up with the phase gradient"


def open_twix(path: Path, settings: ReplaySettings) -> Source:
    measurements = find_measurements(path)
    number = settings.measurement or len(measurements)
    if number > len(measurements):
        raise InputError(f"measurement={number}, but the file has only {len(measurements)}", "measurement")
    chosen, earlier = measurements[number - 1], measurements[: number - 1]
    pulseq = settings.sequence or chosen.protocol.is_pulseq
    settings.allow_only("measurement", "sequence", *["fov_m"] * bool(pulseq), content="this twix file")
    if settings.sequence:
        given = Path(settings.sequence).expanduser()
        return _by_sequence(chosen, earlier, given if given.exists() else path.parent / given, settings)
    survey = Survey(chosen.headers(), chosen.is_multiband)
    if not pulseq:
        return _by_counters(chosen, earlier, survey)
    from scanner_sim.readers.twix.pulseq import find_beside

    if (found := find_beside(path, chosen.protocol.sequence_hash)) is None:
        settings.allow_only("measurement", content="a twix file without its .seq file")
        source = _by_counters(chosen, earlier, survey)
        if not survey.labelled:
            return _warned(source, _GUESSED)
        if survey.imaging_flags & Flag.REVERSE:
            return _warned(source, _MAY_BE_TURNED)
        return replace(source, notes=(*source.notes, _LABELS_TRUSTED))
    try:
        source = _by_sequence(chosen, earlier, found, settings)
    except InputError as error:
        if not survey.labelled:
            raise
        return _warned(_by_counters(chosen, earlier, survey), f"only the labels were followed: {error}")
    return replace(source, notes=(*source.notes, f"the sequence is {found.name}, found beside the file by its hash"))


def _warned(source: Source, *warnings: str) -> Source:
    return replace(source, warnings=(*source.warnings, *warnings))


def _by_sequence(chosen: Measurement, earlier: list[Measurement], sequence: Path, settings: ReplaySettings) -> Source:
    from scanner_sim.readers.twix.pulseq import PulseqScan

    scan = PulseqScan(chosen, sequence, settings.fov_m)
    source = _with_noise(scan.header, scan.readouts, scan.readout_count, chosen, earlier)
    return _warned(replace(source, notes=(*source.notes, *scan.notes), sequence_file=sequence), *scan.warnings)


def _by_counters(chosen: Measurement, earlier: list[Measurement], survey: Survey) -> Source:
    def readouts() -> Iterator[Readouts]:
        for batch in chosen.readouts():
            survey.put_slices_in_order(batch.headers)
            yield batch

    return _with_noise(scan_header(chosen.protocol, survey), readouts, survey.readouts, chosen, earlier)


def _with_noise(
    header: ScanHeader,
    own: Callable[[], Iterator[Readouts]],
    count: int,
    chosen: Measurement,
    earlier: list[Measurement],
) -> Source:
    """The scanner records noise once for a set of coils, in an adjustment that it stores before the scan."""
    adjustment = None
    if earlier and not chosen.noise_readouts:
        adjustment = next((other for other in reversed(earlier) if other.noise_readouts), None)

    def readouts() -> Iterator[Readouts | Waveform]:
        for batch in adjustment.readouts() if adjustment else ():
            if (noise := flagged(batch.headers, Flag.NOISE)).any():
                yield batch[noise]
        yield from chosen.with_waveforms(own())

    late = noise_is_late(chosen.flags)
    return Source(
        header,
        lambda: clocked(noise_first(readouts) if late else readouts(), header),
        count + (adjustment.noise_readouts if adjustment else 0),
        warnings=chosen.warnings,
        notes=(LATE_NOISE,) * late,
    )
