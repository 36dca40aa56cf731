"""A scan on the terminal: progress and warnings on stderr, the result on stdout."""

import json
import re
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any

from protocol.data import Image, Readouts
from protocol.messages import Notice
from protocol.support.process import interrupted
from scanner_sim.progress import Activity, stoppable
from scanner_sim.run.recorder import Recorder, Watcher
from scanner_sim.run.result import ScanResult

if TYPE_CHECKING:
    from rich.progress import Progress


class _Messages(Watcher):
    """A warning about one frame waits for the scan's end, where it stands for all that are like it."""

    def __init__(self) -> None:
        self._recorder: Recorder | None = None
        self._shown: set[str] = set()

    def started(self, recorder: Recorder) -> None:
        self._recorder = recorder

    def noticed(self, notice: Notice) -> None:
        if notice.level != "warning" or not re.search(r"repetition \d", notice.text):
            self._show(notice)

    def close(self) -> None:
        for text in self._recorder.warnings if self._recorder else ():
            if text not in self._shown:
                self._show(Notice(text))

    def _show(self, notice: Notice) -> None:
        self._shown.add(notice.text)
        print(f"{'warning' if notice.level == 'warning' else 'note'}: {notice.text}", file=sys.stderr)


class _Bar(_Messages):
    def __init__(self, bar: "Progress", activity: Activity) -> None:
        super().__init__()
        self._bar, self._activity, self._images = bar, activity, 0
        self._task = bar.add_task("", total=None, images=0, activity=activity)

    def started(self, recorder: Recorder) -> None:
        super().started(recorder)
        self._bar.update(self._task, total=recorder.source.readout_count if recorder.source else None)

    def readouts_sent(self, readouts: Readouts, end_s: float) -> None:
        self._activity.clear()
        self._bar.advance(self._task, len(readouts))

    def image_received(self, image: Image, latency_s: float) -> None:
        self._images += 1
        self._bar.update(self._task, images=self._images)


@contextmanager
def progress() -> Iterator[Watcher]:
    """A terminal shows the readouts sent, and what is being prepared while none leave."""
    with stoppable(interrupted, activity := Activity()):
        if not sys.stderr.isatty():
            with closing(_Messages()) as messages:
                yield messages
            return
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

        counts = MofNCompleteColumn(), "readouts, {task.fields[images]} images"
        columns = BarColumn(), *counts, TimeElapsedColumn(), "{task.fields[activity]}"
        bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        with closing(_Bar(bar, activity)) as messages, bar:
            yield messages


def print_result(result: ScanResult, summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(summary))
        return
    sent = f"{result.readouts} in " if result.readouts else ""  # else the input was images
    rows = {
        "algorithm": result.algorithm,
        "images": f"{summary['images']} of {' x '.join(map(str, summary['shape']))}",
        "readouts" if result.readouts else "time": f"{sent}{result.seconds:.3f} s",
        "latency": f"{result.latency_ms['p50']:.1f} ms (p50), {result.latency_ms['p99']:.1f} ms (p99)",
        "NRMSE": "no truth"
        if result.nrmse is None
        else f"{result.nrmse:.4f}, background {result.background_error:.4f}",
    }
    for name, value in rows.items():
        print(f"{name:<10}{value}")
