"""/healthz and /metrics. Nothing that a client sent becomes a label."""

import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, get_args

from protocol.errors import import_extra
from protocol.messages import Status
from recon_server.endpoints.listening import address_of, listen
from recon_server.scans.services import Observer

_LATENCY_BUCKETS_S = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Metrics(Observer):
    def __init__(self) -> None:
        self._prometheus = prometheus = import_extra("prometheus_client", "metrics")
        self._registry = prometheus.CollectorRegistry()
        common = {"namespace": "spinwire", "registry": self._registry}
        self._active = prometheus.Gauge("scans_active", "Scans under way", **common)
        self._scans = prometheus.Counter("scans", "Scans that have ended", ["status"], **common)
        self._frames = prometheus.Counter("frames", "Frames whose images were sent", **common)
        self._queued = prometheus.Gauge("queue_depth", "Complete frames whose images are not yet sent", **common)
        self._latency = prometheus.Histogram(
            "frame_latency_seconds", "From a complete frame to its image", buckets=_LATENCY_BUCKETS_S, **common
        )
        for status in get_args(Status):
            self._scans.labels(status)

    def scan_opened(self) -> None:
        self._active.inc()

    def scan_ended(self, status: str) -> None:
        self._active.dec()
        self._scans.labels(status).inc()

    def frame_queued(self) -> None:
        self._queued.inc()

    def frame_left(self, latency_s: float | None) -> None:
        self._queued.dec()
        if latency_s is not None:
            self._frames.inc()
            self._latency.observe(latency_s)

    def exposition(self) -> tuple[bytes, str]:
        return self._prometheus.generate_latest(self._registry), self._prometheus.CONTENT_TYPE_LATEST


class _Server(ThreadingHTTPServer):
    def handle_error(self, request: Any, client_address: Any) -> None:
        """A probe that hangs up early is not worth a traceback."""


class HttpEndpoint:
    def __init__(self, host: str, port: int, metrics: Metrics, trouble: Callable[[], str | None]) -> None:
        """`trouble` says why the server cannot take a scan now."""

        class Handler(BaseHTTPRequestHandler):
            timeout = 10

            def do_GET(self) -> None:
                path, kind = self.path.partition("?")[0], "text/plain"
                if path == "/metrics":
                    status, (body, kind) = HTTPStatus.OK, metrics.exposition()
                elif path == "/healthz":
                    status = HTTPStatus.SERVICE_UNAVAILABLE if (cause := trouble()) else HTTPStatus.OK
                    body = f"down: {cause}\n".encode() if cause else b"ok\n"
                else:
                    status, body = HTTPStatus.NOT_FOUND, b"there is only /healthz and /metrics\n"
                self.send_response(status)
                self.send_header("Content-Type", kind)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, format: str, *args: Any) -> None:
                """Probes come every few seconds and would drown the scans' log."""

        self._server = _Server((host, port), Handler, bind_and_activate=False)
        self._server.socket.close()
        self._server.socket = listen(host, port)
        self.address = address_of(self._server.socket, "http")
        self.thread = threading.Thread(target=self._server.serve_forever, args=[0.2], name="http", daemon=True)

    def stop(self) -> None:
        self._server.shutdown()
        self._server.server_close()
