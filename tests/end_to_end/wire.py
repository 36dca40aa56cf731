"""A ZeroMQ client written from docs/reference/protocol.md alone, and a watcher that acts in the middle of a scan."""

from contextlib import contextmanager

import msgpack
import zmq

from scanner_sim.run.recorder import Watcher


class RawClient:
    def __init__(self, socket):
        self.socket = socket

    def send(self, kind, *frames, **fields):
        self.socket.send_multipart([msgpack.packb({"version": 1, "type": kind, **fields}), *frames])

    def open(self, shape, scan="raw", **fields):
        space = {"matrix": [shape[1], shape[0], 1], "fov_m": [0.2, 0.2, 0.005]}
        self.send("open", scan=scan, header={"encodings": [{"encoded": space, "recon": space}]}, **fields)

    def send_readouts(self, batch, first):
        headers = {"$frame": 1, "dtype": "readout_header", "shape": [len(batch)]}
        data = {"$frame": 2, "dtype": "complex64", "shape": batch.data.shape}
        self.send("readouts", batch.headers.tobytes(), batch.data.tobytes(), first=first, headers=headers, data=data)

    def expect(self, kind):
        """The next message of that type, with its frames."""
        while True:
            assert self.socket.poll(20_000), f"no {kind} came"
            frames = self.socket.recv_multipart()
            message = msgpack.unpackb(frames[0])
            if message["type"] == kind:
                return message | {"frames": frames}
            assert message["type"] != "end", message


@contextmanager
def raw_client(address, **options):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        for name, value in {"linger": 0, **options}.items():
            setattr(socket, name, value)
        socket.connect(address)
        yield RawClient(socket)


class When(Watcher):
    """Runs each action once, when so many readouts have been sent or images have come."""

    def __init__(self, readouts=None, images=None):
        self._by_readouts, self._by_images = dict(readouts or {}), dict(images or {})
        self.readouts = self.images = 0

    def readouts_sent(self, readouts, end_s):
        self.readouts += len(readouts)
        for count in [count for count in self._by_readouts if count <= self.readouts]:
            self._by_readouts.pop(count)()

    def image_received(self, image, latency_s):
        self.images += 1
        self._by_images.pop(self.images, lambda: None)()
