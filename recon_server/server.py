"""The server process: its endpoints, and how it starts and stops."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import zmq

from protocol import addresses, limits
from protocol.errors import InputError, ScanError
from protocol.support.blas import single_threaded_blas
from protocol.support.process import ignore_further_hangups, stop_signals, tune_for_streaming
from recon_server.algorithms.parallel.pruno import direct
from recon_server.endpoints.zeromq import ZeroMqEndpoint
from recon_server.execution.interface import Executor
from recon_server.execution.local import LocalExecutor
from recon_server.plugins import registry
from recon_server.plugins.files import load_plugin
from recon_server.plugins.isolation import Workers
from recon_server.recipe import warm_up
from recon_server.scans.memory import MemoryBudget, budget_bytes
from recon_server.scans.services import BUSY, Observer, Services
from recon_server.weights import WeightStore

_PLUGINS_GRACE_S = 5.0  # for their frames in hand, when the server stops

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ServerConfig:
    bind: str
    mrd: str | None = None
    http: str | None = None
    cluster: str | None = None
    weights_folder: Path | None = None
    raw_folder: Path | None = None
    key: Path | None = None
    clients: Path | None = None
    insecure: bool = False
    plugins: tuple[Path, ...] = ()
    plugin_timeout_s: float = limits.PLUGIN_CALL_S
    keeps_worker_warm: bool = True  # or else the plug-in files run again only when a scan needs them
    memory: str | None = None
    bits: int = 0


class Endpoint(Protocol):
    address: str
    thread: threading.Thread

    def stop(self) -> None: ...


def serve(config: ServerConfig, announce: Callable[[str], None]) -> None:
    """Serve until SIGINT, SIGTERM or SIGHUP. Each endpoint's address is announced once all of them listen."""
    _check(config)
    workers = Workers(config.plugin_timeout_s, config.keeps_worker_warm)
    for path in config.plugins:
        load_plugin(path)
    if config.plugins:
        workers.warm_up()
    if config.mrd:  # MRD clients send data at once, so warming up later would add to the first scan's latency
        warm_up(registry.BUILT_IN)
    with ExitStack() as stack:
        stack.enter_context(single_threaded_blas)  # assembly calls it too, between the jobs
        services, endpoints = _open_endpoints(config, stack.enter_context(closing(workers)), stack)
        tune_for_streaming()
        signals: list[int] = []

        def note(received: int, _: object) -> None:
            ignore_further_hangups()
            signals.append(received)

        for number in (signal.SIGINT, *stop_signals()):
            signal.signal(number, note)
        for endpoint in endpoints:
            endpoint.thread.start()
            announce(endpoint.address)
        while not signals and _all_running(endpoints):
            time.sleep(0.1)
            services.tidy_up()
        failed = not signals
        log.info("stopping after the frames in hand")
        for endpoint in endpoints:
            endpoint.stop()
        stopped_at = time.monotonic()
        while any(e.thread.is_alive() for e in endpoints):
            if time.monotonic() > stopped_at + _PLUGINS_GRACE_S:
                workers.close()
            if len(signals) > 1 or time.monotonic() > stopped_at + limits.SILENCE_S:
                log.warning("stopped with frames unfinished")
                os._exit(1)  # a thread deep in an algorithm cannot be interrupted
            time.sleep(0.02)
    if failed:
        raise ScanError("an endpoint failed, so the server stopped")


def _check(config: ServerConfig) -> None:
    if (config.key is None) != (config.clients is None):
        raise InputError("--key and --clients go together: the server's secret key, and the clients' public ones")
    if not (config.insecure or config.key or addresses.is_loopback(addresses.host_and_port(config.bind, "tcp")[0])):
        raise InputError(f"{config.bind} is beyond loopback: give --key and --clients, or --insecure")
    if config.mrd and not (config.insecure or addresses.is_loopback(addresses.host_and_port(config.mrd, "mrd")[0])):
        raise InputError(f"{config.mrd} is beyond loopback, and MRD has no authentication: it needs --insecure")
    if config.bits not in (0, 12, 16):
        raise InputError(f"--bits is 12 or 16, not {config.bits}")
    if config.weights_folder and not config.weights_folder.is_dir():
        raise InputError(f"the weights folder {config.weights_folder} does not exist")
    if config.raw_folder:
        try:
            config.raw_folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"the folder {config.raw_folder} cannot be made: {error.strerror}") from None


def _open_endpoints(config: ServerConfig, workers: Workers, stack: ExitStack) -> tuple[Services, list[Endpoint]]:
    """What is not asked for is not imported, which keeps the start of a small scan short."""
    metrics = cluster = None
    if config.http:
        from recon_server.endpoints.http import HttpEndpoint, Metrics

        metrics = Metrics()
    memory, weights = MemoryBudget(budget_bytes(config.memory)), WeightStore(config.weights_folder)
    direct.FACTOR_BYTES = min(direct.FACTOR_BYTES, memory.total // 4)  # PRUNO's cache, which all scans share
    if config.cluster:
        from recon_server.execution.cluster import Cluster

        cluster = stack.enter_context(closing(Cluster(config.cluster)))
    new_executor: Callable[[], Executor] = cluster.executor if cluster else LocalExecutor
    services = Services(new_executor, memory, weights, config.raw_folder, metrics or Observer(), config.bits, workers)

    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    stack.callback(context.term)
    router = context.socket(zmq.ROUTER)
    stack.callback(router.close, 0)
    if config.key and config.clients:
        from recon_server.endpoints.curve import secured

        stack.enter_context(secured(router, config.key, config.clients))
    host, port = addresses.host_and_port(config.bind, "tcp")
    host = "127.0.0.1" if host.lower() == "localhost" else host  # ZeroMQ binds to no host names
    endpoints: list[Endpoint] = [ZeroMqEndpoint(router, addresses.join(host, port, "tcp"), services)]
    if config.mrd:
        from recon_server.endpoints.mrd import MrdEndpoint

        endpoints.append(MrdEndpoint(*addresses.host_and_port(config.mrd, "mrd"), services))
    if config.http and metrics:
        host, port = addresses.host_and_port(config.http, "http")

        def trouble() -> str | None:
            if not _all_running(endpoints):
                return "an endpoint has stopped"
            return (cluster.trouble if cluster else None) or (None if services.scan_slots.free else BUSY)

        endpoints.append(HttpEndpoint(host, port, metrics, trouble))
    return services, endpoints


def _all_running(endpoints: list[Endpoint]) -> bool:
    return all(endpoint.thread.is_alive() for endpoint in endpoints)
