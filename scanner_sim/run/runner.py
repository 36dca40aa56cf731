"""One scan from start to end: source, faults, pacing, link and outputs."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from protocol.data import Batch, Images, Waveform
from protocol.errors import InputError, ScanError, SpinwireError, unknown_name
from protocol.header import Encoding, ScanHeader
from protocol.limits import RESUME_TIMEOUT_S
from protocol.messages import Notice
from protocol.records import FRAME_COUNTERS
from protocol.support.options import canonical_keys
from scanner_sim.links import connect
from scanner_sim.links.embedded import embedded_server
from scanner_sim.links.interface import CONNECT_TIMEOUT_S, Link, LinkOptions
from scanner_sim.run.faults import Faults
from scanner_sim.run.frame_log import Framing
from scanner_sim.run.pacing import Pacer, prefetched
from scanner_sim.run.raw_file import Save, check_raw_file, raw_file
from scanner_sim.run.recorder import Recorder, Watcher
from scanner_sim.run.result import ScanResult
from scanner_sim.source import Block, Item, Source
from scanner_sim.steering import Pause, Steering
from scanner_sim.writers import check_outputs, write_images

PACES = ("max", "real")


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    algorithm: str = "auto"
    parameters: Mapping[str, Any] = field(default_factory=dict)
    server: str | None = None  # None starts one for this scan
    pace: str = "max"
    faults: Faults = field(default_factory=Faults.model_construct)
    out: tuple[Path, ...] = ()
    save_raw: Path | None = None
    force: bool = False
    timeout_s: float = RESUME_TIMEOUT_S
    key: Path | None = None
    server_key: Path | None = None
    plugins: tuple[Path, ...] = ()
    own: Mapping[str, object] = field(default_factory=dict)  # the caller's functions, by their names in `algorithm`

    def __post_init__(self) -> None:
        if self.server and (self.plugins or self.own):
            raise InputError(
                "a server runs no code that a client sends: leave out the server, "
                "or start it with `recon-server serve --plugin FILE.py` and name the algorithm",
                "algorithm",
            )

    def for_link(self, asks_feedback: bool = False) -> LinkOptions:
        return LinkOptions(
            algorithm=self.algorithm,
            parameters=dict(self.parameters),
            # Nobody will restart a server that was started for this scan.
            timeout_s=self.timeout_s if self.server else min(self.timeout_s, 2 * CONNECT_TIMEOUT_S),
            key=self.key,
            server_key=self.server_key,
            asks_feedback=asks_feedback,
            duplicate=self.faults.duplicate,
            reorder=self.faults.reorder,
            seed=self.faults.seed,
        )


def run_scan(source: Source, options: RunOptions, watcher: Watcher | None = None) -> ScanResult:
    recorder = record_scan(source, options, watcher)
    for header in recorder.blank_images:
        # Without noise, an emulated slice beside the object is rightly blank.
        if (truth := recorder.truth(header) if recorder.truth else None) is None or truth.any():
            raise ScanError(f"the image of slice {header['slice']}, repetition {header['repetition']} is all zeros")
    return ScanResult(recorder, recorder.truth, partial(_again_with_phase, source, options))


def _again_with_phase(source: Source, options: RunOptions) -> ScanResult:
    """The same scan with complex images, at full pace and with no outputs."""
    if source.image_count:
        raise InputError("the input images are real, so there are no complex ones")
    if options.server:
        raise InputError(
            'the server sent no complex images; ask for them with parameters={"output": "complex"}', "output"
        )
    parameters = canonical_keys(options.parameters, "parameter") | {"output": "complex", "bits": 0}
    faults = options.faults.model_copy(update={"stall": 0, "disconnect": None})
    return run_scan(source, replace(options, parameters=parameters, faults=faults, pace="max", out=(), save_raw=None))


def record_scan(source: Source, options: RunOptions, watcher: Watcher | None = None) -> Recorder:
    """Run the scan and write its outputs. If it fails, the images so far are written all the same."""
    _check(options, source)
    steering = Steering()
    source = options.faults.spoil(source.steered(steering) if source.steered else source)
    framing = Framing.among(options.parameters)
    recorder = Recorder(watcher or Watcher(), source, framing, steering)
    for warning in source.warnings:
        recorder.notice(Notice(warning))
    for note in source.notes:
        recorder.notice(Notice(note, "info"))
    if not source.makes_images:
        recorder.readouts = save_readouts(source, options.save_raw)
        return recorder
    try:
        with ExitStack() as stack:
            address = options.server or stack.enter_context(embedded_server(plugins=options.plugins, own=options.own))
            for_link = options.for_link(asks_feedback=source.feedback is not None)
            link = stack.enter_context(closing(connect(address, source.header, for_link, recorder)))
            link.open()
            if link.steers and recorder.obeys:
                steering.expected, steering.shots_per_frame = True, framing.shots_per_frame
            _stream(
                source,
                options,
                link,
                recorder,
                stack.enter_context(raw_file(options.save_raw, source.header)),
            )
        if not len(recorder.series):
            raise ScanError("the server ended the scan without sending an image")
        if not (source.image_count or any(each.feedback.stop for each in recorder.received)):
            _count_images(recorder, source.header.encoding, framing)
        for warning in recorder.lateness.warnings(source.name):
            recorder.notice(Notice(warning))
    except (SpinwireError, KeyboardInterrupt) as error:
        if len(recorder.series) and options.out:
            try:
                _write(recorder, source.header, options)
                saved = f"the images so far ({len(recorder.series)}) are in {', '.join(map(str, options.out))}"
            except ScanError as further:
                saved = str(further)
            error.args = (f"{error}; {saved}" if str(error) else saved,)
        raise
    _write(recorder, source.header, options)
    return recorder


def save_readouts(source: Source, path: Path | None) -> int:
    """Save the readouts without a server. Returns their number."""
    count = 0
    with raw_file(path, source.header) as save:
        for item in _in_order(source.blocks()):
            if not isinstance(item, Pause | Notice):
                save(item.readouts if isinstance(item, Block) else item)
            count += len(item.readouts) if isinstance(item, Block) else 0
    return count


def _in_order(items: Iterable[Item], noticed: Callable[[Notice], None] | None = None) -> Iterator[Item]:
    """With each block cut where its waveforms belong."""
    for item in items:
        if not isinstance(item, Block):
            yield item
            continue
        if item.note and noticed:
            noticed(Notice(item.note, "info"))
        yield from item.in_order()


def _count_images(recorder: Recorder, encoding: Encoding, framing: Framing) -> None:
    announced = math.prod(map(encoding.count, FRAME_COUNTERS))
    sent = len(recorder.frames.sent) * (encoding.multiband.factor if encoding.multiband else 1)
    received = sent if recorder.stepped else len(recorder.series.slice_shapes())  # a step returns any number
    if any(each.feedback.repeat for each in recorder.received):  # a rejected frame needs no image
        received = sent
    if framing.shots_per_frame or framing.skip_late_frames or framing.gating:
        if sent < announced:
            recorder.notice(Notice(f"the header announces {announced} frames, and only {sent} were acquired"))
    elif received < announced:
        recorder.notice(Notice(f"the header announces {announced} images, and only {received} came"))


def _check(options: RunOptions, source: Source) -> None:
    if options.pace.lower() not in PACES:
        raise unknown_name("pace", options.pace, PACES, "pace")
    if not options.timeout_s > 0:
        raise InputError(f"the timeout is {options.timeout_s:g} s; it must be above 0")
    check_outputs(options.out, options.force)
    if options.save_raw:
        check_raw_file(options.save_raw, source, options.force)
        if options.save_raw.resolve() in [path.resolve() for path in options.out]:
            raise InputError(f"{options.save_raw} is named for both the raw data and the images")


def _write(recorder: Recorder, header: ScanHeader, options: RunOptions) -> None:
    """One output that cannot be written does not cost the others."""
    problems = []
    for path in options.out:
        try:
            for further in write_images(path, recorder.series, header, options.force)[1:]:
                recorder.notice(Notice(f"further images are in {further}", "info"))
        except SpinwireError as error:
            problems.append(str(error))
    if problems:
        raise ScanError("; ".join(problems))


def _stream(source: Source, options: RunOptions, link: Link, recorder: Recorder, save: Save) -> None:
    def wait(seconds: float) -> None:
        link.wait(seconds)
        recorder.waiting()

    real_time = options.pace.lower() == "real"
    faults, pacer = options.faults, Pacer(real_time, wait)
    recorder.real_clock_s = pacer.clock_s
    disconnect_at = math.inf if faults.disconnect is None else faults.disconnect
    stall_at = (source.readout_count or source.image_count) // 2 if faults.stall else math.inf

    def send(batch: Batch) -> None:
        nonlocal disconnect_at, stall_at
        waits, started_at = recorder.waits, time.perf_counter()
        link.send(batch)
        if recorder.waits > waits:
            recorder.lateness.blocked(time.perf_counter() - started_at)
        wait(0)
        if recorder.sent >= disconnect_at:
            disconnect_at = math.inf
            link.disconnect()
        if recorder.sent >= stall_at:
            stall_at = math.inf
            time.sleep(faults.stall)
            recorder.lateness.stalled(faults.stall)

    with closing(prefetched(source.blocks(), wait, pacer.rest_s, may_block=source.live, head_start=real_time)) as items:
        for item in _in_order(items, recorder.notice):
            if isinstance(item, Notice):
                recorder.notice(item)
            elif isinstance(item, Pause):
                if real_time and item.until_s is not None:
                    recorder.steering.early = not pacer.wait_until(item.until_s, recorder.steering.has_news)
                else:
                    link.sync()
            elif isinstance(item, Waveform):
                save(item)
                recorder.sending_waveform(item)
                link.send(item)
            elif isinstance(item, Images):
                save(item)
                recorder.sending_images(item)
                send(item)
            else:
                save(item.readouts)
                for batch in pacer.batches(item, [at - recorder.sent for at in (disconnect_at, stall_at)]):
                    recorder.sending(batch.readouts, float(batch.end_s[-1]), pacer.due_at(batch))
                    send(batch.readouts)
    link.finish()
    while not link.done:
        wait(0.05)
