"""Running a module that was written for python-ismrmrd-server, on either endpoint."""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from protocol.data import Image, Images, Input, Readouts
from protocol.errors import ScanError, SpinwireError, printable
from protocol.feedback import Feedback
from protocol.messages import Notice, Open, Result
from protocol.mrd import xml
from protocol.mrd.schema import valid_header
from protocol.mrd.siemens import AsSiemens
from protocol.records import IMAGE_HEADER
from recon_server.plugins.registry import MrdModule
from recon_server.readouts.gradients import with_trajectory

with warnings.catch_warnings():  # importing the package changes the process's warning filters
    import ismrmrd

log = logging.getLogger(__name__)


def run_module(
    module: MrdModule, request: Open, items: Iterable[Input], post: Callable[[Result | Notice | Feedback], None]
) -> None:
    connection = ModuleConnection(module.name, request, items, post)
    config = {"parameters": {"config": module.name} | request.parameters} if request.parameters else module.name
    module.process(connection, config, ismrmrd.xsd.CreateFromDocument(valid_header(connection.as_siemens.header)))
    if connection.failure:
        raise connection.failure


class ModuleConnection:
    """What `process` gets as its connection: `ismrmrd` objects to iterate over, then None, and ways to answer.

    It releases no readouts. A resume runs the module from the start, and the client drops the images that it has.
    """

    savedata, mrdFilePath = False, None  # noqa: N815  modules read them by these names

    def __init__(
        self, name: str, request: Open, items: Iterable[Input], post: Callable[[Result | Notice | Feedback], None]
    ) -> None:
        self._name, self._request, self._post = name, request, post
        self._items = (converted for item in items for converted in self._converted(item))
        self.failure: SpinwireError | None = None  # kept, since modules catch every exception
        self._sent = 0
        self.as_siemens = AsSiemens(request.header)
        self.is_exhausted = False

    def __iter__(self) -> Iterator[Any]:
        while not self.is_exhausted:
            yield self.next()

    def next(self) -> Any:
        try:
            item = next(self._items, None)
        except SpinwireError as error:
            self.failure, self.is_exhausted = self.failure or error, True
            raise
        self.is_exhausted = item is None
        return item

    __next__ = next

    def send_image(self, images: Any) -> None:
        for image in images if isinstance(images, list | tuple) else [images]:
            if isinstance(image, ismrmrd.Image):
                header = np.frombuffer(bytes(image.getHead()), IMAGE_HEADER).reshape(()).copy()
                own = Image(header, image.data.copy(), xml.parse_meta(image.attribute_string))
                self._sent += 1
                self._post(Result(self._sent, (self.as_siemens.received(own),), self._name))
            elif image is not None:
                raise ScanError(f"{self._name} sent a {type(image).__name__}; expected an ismrmrd.Image")

    def send_logging(self, level: str, contents: str) -> None:
        level, text = str(level).strip().upper(), str(contents).strip()
        if level.startswith(("ERROR", "CRITICAL")):
            log.error("scan %s: %s", self._request.scan, printable(text))
            # By custom the text is a traceback, whose last line has the cause.
            self.failure = self.failure or ScanError(f"{self._name} failed: {text.rpartition(chr(10))[2]}")
        elif level != "DEBUG":
            self._post(Notice(text, "warning" if level.startswith("WARN") else "info"))

    def send_text(self, contents: str) -> None:
        self._post(Notice(str(contents), "info"))

    def send_feedback(self, name: str, data: Any) -> None:
        """`data` is bytes, or a structure of ctypes, in the layout that a FIRE sequence expects."""
        self._post(Feedback(values={name: bytes(data)}))

    def send_acquisition(self, item: Any) -> None:
        self._post(Notice(f"{self._name} sent readouts or waveforms back, which were left out"))

    send_waveform = send_acquisition

    def send_close(self) -> None:
        """The session closes when `process` returns."""

    shutdown_close = send_close

    def _converted(self, item: Input) -> Iterator[Any]:
        if isinstance(item, Readouts):
            item = self.as_siemens.sent(with_trajectory(item, self._request.header))
            for index, header in enumerate(item.sized_headers()):
                acquisition = ismrmrd.Acquisition(header.tobytes())
                acquisition.data[:] = item.data[index]
                if item.trajectory is not None:
                    acquisition.traj[:] = item.trajectory[index]
                yield acquisition
        elif isinstance(item, Images):
            for own in item.images:
                image = ismrmrd.Image(own.sized_header().tobytes(), xml.format_meta(own.meta))
                image.data[:] = own.data
                yield image
        else:
            waveform = ismrmrd.Waveform(item.header.tobytes())
            waveform.data[:] = item.data
            yield waveform
