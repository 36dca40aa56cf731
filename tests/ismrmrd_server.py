"""A small, correct MRD server that owes nothing to Spinwire: it is written with the `ismrmrd` package alone."""

import socketserver
import threading
from contextlib import contextmanager, suppress

import ismrmrd
import numpy as np
from ismrmrd.serialization import ConfigFile, ConfigText, ProtocolDeserializer, ProtocolSerializer

from tests.support import rss, to_images


class Session(socketserver.StreamRequestHandler):
    """One scan. It neither whitens nor fills partial Fourier. A subclass replaces one step to get a fault."""

    wbufsize = -1
    disable_nagle_algorithm = True
    left_out = (
        ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
        ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
        ismrmrd.ACQ_IS_NAVIGATION_DATA,
    )

    def handle(self):
        self.out, self.frames = ProtocolSerializer(self.wfile), {}
        with suppress(EOFError, ValueError, ConnectionError):  # the client is gone
            for item in ProtocolDeserializer(self.rfile).deserialize():
                if isinstance(item, ConfigFile | ConfigText):
                    self.config = item
                elif isinstance(item, ismrmrd.xsd.ismrmrdHeader):
                    self.encoding = item.encoding[0]
                elif isinstance(item, ismrmrd.Acquisition) and not any(map(item.is_flag_set, self.left_out)):
                    self.take(item)
            self.close()

    def finish(self):
        with suppress(ConnectionError):  # flushing to a client that has gone
            super().finish()

    def take(self, line):
        size, key = self.encoding.encodedSpace.matrixSize, self.frame_of(line)
        kspace = self.frames.setdefault(key, np.zeros((line.active_channels, size.y, size.x), np.complex64))
        row, start = self.row(line), max(0, size.x // 2 - line.center_sample)
        if 0 <= row < size.y:
            samples = line.data[:, : size.x - start]
            kspace[:, row, start : start + samples.shape[1]] = samples
        if line.is_flag_set(ismrmrd.ACQ_LAST_IN_SLICE):
            self.send(self.combine(self.crop(self.transform(self.unfold(self.frames.pop(key))))), line)

    def frame_of(self, line):
        return line.idx.repetition, line.idx.slice

    def row(self, line):
        centre = self.encoding.encodingLimits.kspace_encoding_step_1.center
        return line.idx.kspace_encode_step_1 - centre + self.encoding.encodedSpace.matrixSize.y // 2

    def unfold(self, kspace):
        """GRAPPA for every second line: a sample from its six neighbours in the lines above and below."""
        if self.encoding.parallelImaging is None:
            return kspace
        neighbours = np.concatenate([np.roll(kspace, (y, x), (1, 2)) for y in (-1, 1) for x in (-1, 0, 1)])
        known = kspace.any(axis=(0, 2))
        trained = known & np.roll(known, 1) & np.roll(known, -1)
        sources, targets = (part[:, trained].reshape(len(part), -1).T for part in (neighbours, kspace))
        weights = np.linalg.lstsq(sources, targets, rcond=1e-4)[0]
        return np.where(known[:, None], kspace, np.tensordot(weights.T, neighbours, 1))

    def transform(self, kspace):
        return to_images(kspace)

    def crop(self, coils):
        width = self.encoding.reconSpace.matrixSize.x
        return coils[..., coils.shape[-1] // 2 - width // 2 :][..., :width]

    def combine(self, coils):
        return rss(coils).astype(np.float32)

    def send(self, pixels, line, **fields):
        """`pixels` is (y, x), (z, y, x) or (channel, z, y, x)."""
        fields = {"slice": line.idx.slice, "repetition": line.idx.repetition} | fields
        self.say(ismrmrd.Image.from_array(np.ascontiguousarray(pixels), transpose=False, **fields))

    def say(self, item):
        self.out.serialize(item)
        self.wfile.flush()

    def close(self):
        self.out.close()


@contextmanager
def serving(session=Session):
    """The address of a server that runs `session` for each client."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), session) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"mrd://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()
