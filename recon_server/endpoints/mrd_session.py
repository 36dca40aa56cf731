"""One MRD client's session: from its config and header to a scan, or to one of the requests that need none."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

from protocol import limits
from protocol.data import Image, Images, Input, Readouts, Waveform
from protocol.errors import InputError, ScanInterruptedError, SpinwireError, printable
from protocol.header import ScanHeader
from protocol.messages import End, Notice, Open, Result, Sync, new_scan_id
from protocol.mrd import siemens, stream, xml
from recon_server.endpoints import mrd_config
from recon_server.endpoints.mrd_config import Configuration, is_json
from recon_server.endpoints.mrd_connection import MrdConnection
from recon_server.endpoints.mrd_noise import NoiseScans
from recon_server.images.headers import viewable
from recon_server.scans.saving import saving
from recon_server.scans.scan import Scan
from recon_server.scans.services import Services

_JSON_WAIT_S = 2.0
_USUAL_BITS = 12
_ORIGINALS_SERIES = 99  # as in python-ismrmrd-server

log = logging.getLogger(__name__)


class MrdSession:
    def __init__(self, connection: MrdConnection, services: Services, noise_scans: NoiseScans) -> None:
        self._connection, self._services, self._noise_scans = connection, services, noise_scans
        self._configuration = Configuration()
        self._unusable_header: InputError | None = None
        self._as_siemens = False  # our own client has dressed the scan up as Siemens'

    def serve(self) -> None:
        with closing(self._connection), suppress(ScanInterruptedError):
            try:
                if (header_xml := self._handshake()) is None:
                    # Gadgetron's client does this to query for a noise scan, and expects only a close in reply.
                    self._connection.reply(End("done"))
                elif self._configuration.without_images:
                    self._receive_without_images(header_xml)
                else:
                    self._reconstruct(header_xml)
            except SpinwireError as error:
                log.info("refused an MRD client: %s", printable(str(error)))
                self._connection.reply(End("invalid" if isinstance(error, InputError) else "failed", str(error)))

    def _handshake(self) -> str | None:
        """Read up to the first data, and return the header. None for a client that closes before it sends one."""
        connection, configuration = self._connection, self._configuration
        while not isinstance(item := connection.next(limits.SILENCE_S), stream.HeaderText):
            match item:
                case stream.Close():
                    return None
                case stream.ConfigName():
                    configuration.name = item.name
                case stream.ConfigText():
                    configuration.read_text(item.text)
                case stream.Text():
                    if is_json(item.text):
                        configuration.read_json(item.text)
                case _:
                    raise InputError("an MRD session needs a config and the header before any data")
        # JSON after the header may still replace the name, so even an unknown one waits a moment for it.
        while isinstance(
            text := connection.peek(limits.MRD_IDLE_S if configuration.known else _JSON_WAIT_S), stream.Text
        ):
            connection.next(0)
            if is_json(text.text):
                configuration.read_json(text.text)
        true_header = siemens.true_header(item.text)
        self._as_siemens = true_header is not None
        return true_header or item.text

    def _header(self, header_xml: str) -> ScanHeader:
        try:
            return xml.parse_header(header_xml)
        except InputError as error:
            # Images describe themselves, and clients send any text as the header of a file that has none.
            if not isinstance(image := self._connection.peek(0), Image):
                raise
            self._unusable_header = error
            return ScanHeader.of_image(image.data.shape[:0:-1], image.header["field_of_view"].tolist())

    def _reconstruct(self, header_xml: str) -> None:
        connection, header = self._connection, self._header(header_xml)
        if asks := self._configuration.wants_feedback:
            connection.offer_sync()
        algorithm, parameters, foreign = self._configuration.resolve()
        services = self._services
        if self._configuration.wants_integers and not isinstance(connection.peek(0), Image):  # which keeps its type
            stated = xml.user_number(header_xml, "BitsStored") or 0
            services = replace(services, bits=int(stated) if 8 <= stated <= 16 else services.bits or _USUAL_BITS)
        if self._configuration.variant_of:
            name = printable(self._configuration.name.strip())
            connection.reply(Notice(f"{name} runs as {algorithm}, without its further maps and filters", "info"))
        if self._configuration.wants_originals and isinstance(connection.peek(0), Readouts):
            connection.reply(Notice("sendOriginal returns input images, and this scan has readouts", "info"))
        if foreign:
            ignored = ", ".join(foreign)
            connection.reply(Notice(f"these parameters mean nothing to {algorithm} and were ignored: {ignored}"))
        request = Open(new_scan_id(), header, algorithm, parameters, feedback=asks)
        scan = Scan(request, services, connection.reply, connection.require_client)
        scan.run(self._noise_scans.ahead_of(self._data(), header_xml, connection.reply))

    def _receive_without_images(self, header_xml: str) -> None:
        name, folder = self._configuration.without_images, self._services.raw_folder
        items: Iterator[Input] = (item for item in self._data() if not isinstance(item, Sync))
        if name == mrd_config.SAVE and not folder:
            raise InputError(f"{name} needs a server that was started with --save-raw")
        with ExitStack() as stack:
            if folder:
                items = stack.enter_context(
                    closing(saving(items, Open(new_scan_id(), self._header(header_xml)), folder))
                )
            if name != mrd_config.NOISE_SCAN:
                deque(items, maxlen=0)
            elif not self._noise_scans.keep(header_xml, items):
                self._connection.reply(Notice("the measurement has no noise readouts, so nothing of it was kept"))
        log.info("took in a measurement for %s", name)
        self._connection.reply(End("done"))

    def _data(self) -> Iterator[Input | Sync]:
        while not isinstance(item := self._connection.next(limits.MRD_IDLE_S), stream.Close):
            if isinstance(item, Readouts) and self._unusable_header:
                raise self._unusable_header
            if isinstance(item, Readouts):
                yield siemens.negated(item) if self._as_siemens else item
            elif isinstance(item, Waveform):
                yield item
            elif isinstance(item, Image):
                if self._configuration.wants_originals:
                    original = viewable(item)
                    original.header["image_series_index"] = _ORIGINALS_SERIES
                    self._connection.reply(Result(0, (original,), "none"))
                yield Images((item,))
            elif isinstance(item, stream.Query):
                yield Sync(item.number)
            elif not isinstance(item, stream.Text):
                raise InputError(f"this server takes readouts and images, and cannot use a {type(item).__name__} here")
