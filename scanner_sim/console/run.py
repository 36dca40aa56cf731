"""One scan of the console, on a thread of its own."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context
from functools import partial
from typing import Any

import numpy as np

from protocol.data import Image, Readouts, Waveform
from protocol.errors import InputError, SpinwireError
from protocol.records import FRAME_COUNTERS, PARTITION
from scanner_sim.console.diagram import describe_diagram
from scanner_sim.console.kspace import KspacePicture
from scanner_sim.console.orders import Order, ReadyScan
from scanner_sim.console.pictures import Pictures
from scanner_sim.console.steering import Drag, Localizer, Traces
from scanner_sim.progress import Activity, ScanCancelledError, awaited, stoppable
from scanner_sim.run.recorder import Recorder, Watcher
from scanner_sim.run.result import ScanResult
from scanner_sim.run.runner import RunOptions, record_scan
from scanner_sim.series import ImageSeries

log = logging.getLogger(__name__)

_TRUTH_AFTER_STOP_S = 0.4  # then a stopped scan says so, and its error follows later


class Run(Watcher):
    """It only records the latest state. Pictures are made when a page asks, so no page can slow the scan."""

    def __init__(
        self, number: int, order: Order, prepared: ReadyScan, options: RunOptions, reword: Callable[[str], str]
    ) -> None:
        """`reword` is applied to each message for the page."""
        self.number, self.order, self.prepared, self.source = number, order, prepared, prepared.source
        self.kspace, self._reword = KspacePicture(self.source.header), reword
        emulation, series = prepared.emulation, self.source.header.encoding.count("repetition") > 1
        steerable = series and emulation and emulation.settings.feedback and not emulation.flat
        self._localizer, self._traces = Localizer(emulation) if emulation and steerable else None, Traces(emulation)
        self.started(Recorder(Watcher()))
        self._stopped_at, self._activity = math.inf, Activity()
        self._accuracy: dict[str, Any] = {}
        self._superseded = threading.Event()
        self._ending: dict[str, Any] = {"status": "running"}
        self._clock_s, self._images = 0.0, 0
        self._latest: dict[str, int] | None = None
        self._thread = threading.Thread(target=self._scan, args=[options], name=f"run-{number}", daemon=True)
        self._thread.start()

    def _scan(self, options: RunOptions) -> None:
        ending: dict[str, Any] = {"status": "done"}
        try:
            try:
                with stoppable(self.cancelled, self._activity):
                    record_scan(self.source, options, self)
            except ScanCancelledError:
                ending = {"status": "stopped"}
            self.kspace.finish()
            if self._latest:
                self._accuracy = {"measuring": True}
                with suppress(ScanCancelledError), stoppable(self._overdue):
                    awaited(partial(Context().run, self._measure))  # in a context that Stop does not end
        except Exception as error:
            if not isinstance(error, SpinwireError):
                log.exception("scan %d failed unexpectedly", self.number)
            problem = {"message": self._reword(str(error)), "field": getattr(error, "field", None)}
            ending = {"status": "failed", "error": problem}
        self._ending = ending

    def _measure(self) -> None:
        accuracy = {}
        try:
            with stoppable(self._superseded.is_set, self._activity):
                accuracy["nrmse"] = ScanResult(self._recorder, self._recorder.truth).nrmse
        finally:
            self._accuracy = accuracy

    def started(self, recorder: Recorder) -> None:
        self._recorder, self.pictures = recorder, Pictures(recorder.series, recorder.truth)

    def readouts_sent(self, readouts: Readouts, end_s: float) -> None:
        self._clock_s = end_s
        self._activity.clear()
        self.kspace.add(readouts)

    def image_received(self, image: Image, latency_s: float) -> None:
        self.pictures.note(image)
        if image.header["image_series_index"] == self._recorder.series.main_index:
            self._latest = dict(zip(FRAME_COUNTERS, image.key, strict=True))
            self._images += 1

    def waveform_sent(self, waveform: Waveform) -> None:
        self._traces.add(waveform)

    def traces(self) -> dict[str, Any]:
        return self._traces.latest(self._recorder, self._clock_s)

    @property
    def localizer(self) -> Localizer:
        if not self._localizer:
            raise InputError("only an emulated series that obeys feedback can be steered")
        return self._localizer

    def steer(self, drag: Drag) -> dict[str, Any]:
        """Returns where the slices then are."""
        if self._ending["status"] == "running" and self._recorder.obeys:
            self._recorder.steer(self.localizer.feedback_for(drag, self._recorder))
        return self.localizer.slices(self._recorder)

    def cancelled(self) -> bool:
        return self._stopped_at < math.inf

    def _overdue(self) -> bool:
        return time.perf_counter() > self._stopped_at + _TRUTH_AFTER_STOP_S

    def stop(self) -> None:
        self._stopped_at = min(self._stopped_at, time.perf_counter())

    def join(self) -> None:
        self._superseded.set()
        self._thread.join()

    def description(self) -> dict[str, Any]:
        """The facts that stay the same throughout the scan."""
        header, diagram = self.source.header, self.prepared.diagram
        encoding = header.encoding
        return {
            "number": self.number,
            "name": self.order.file or self.order.preset,
            "readouts": self.source.readout_count,
            "frames": self.source.image_count or math.prod(map(encoding.count, FRAME_COUNTERS)),
            "slices": encoding.count("slice"),
            "repetitions": encoding.count("repetition"),
            "volume": encoding.count(PARTITION) > 1 and encoding.has_lines,
            "deep": encoding.recon.matrix[2] > 1,
            "matrix": encoding.recon.matrix,
            "fov_m": encoding.recon.fov_m[:2],
            "has_truth": self.source.truth is not None,
            "diagram": describe_diagram(diagram) if diagram else None,
            "localizer": self._localizer and self._localizer.description(),
        } | header.model_dump(include={"coils", "te_s", "tr_s"})

    def state(self) -> dict[str, Any]:
        ending, recorder = self._ending, self._recorder
        latencies_s = list(recorder.latencies_s)
        return (
            ending
            | self._accuracy
            | {
                "activity": str(self._activity) if ending["status"] == "running" else "",
                "clock_s": self._clock_s,
                "readouts": recorder.readouts,
                "images": self._images,
                "series": self.pictures.describe(),
                "latest": self._latest,
                "slices": self._localizer and self._localizer.slices(recorder),
                "algorithm": ", ".join(list(recorder.algorithms)),
                "seconds": recorder.seconds,
                "latency_ms": float(np.median(latencies_s)) * 1e3 if latencies_s else None,
                "compute_ms": float(np.median(recorder.compute_s[:])) * 1e3 if recorder.compute_s else None,
                "warnings": [self._reword(text) for text in recorder.warnings],
                "notes": [self._reword(text) for text in list(recorder.notes)],
            }
        )

    def finished_series(self) -> ImageSeries:
        if self._ending["status"] == "running" or not self._latest:
            raise InputError("there are no images to download yet")
        return self._recorder.series
