"""Wires the store, the links, the engine and the web server into the daemon."""

import asyncio
import gc
import socket
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from importlib import import_module
from ipaddress import ip_address
from pathlib import Path

import structlog
import uvicorn
from filelock import FileLock, Timeout

from gateway.app.sites import ports_for
from gateway.app.state_folder import DAEMON_LOCK
from gateway.engine.housekeeping import catch_up_audit, prune_traces
from gateway.engine.running.workers import ProcessWorker
from gateway.engine.service import Gateway
from gateway.errors import CommandFailedError, InputError
from gateway.methods.registry import method_modules
from gateway.monitor.monitor import keep_running
from gateway.site.schema import Server, Site
from gateway.store.store import Store
from gateway.web.app import create_app

HANDOVER = 10.0
"""Seconds to wait for an earlier daemon to finish with the state folder."""
log = structlog.get_logger()


class _WebServer(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals belong to the daemon, which keeps answering while it restores."""
        yield


def _listen(server: Server) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(server.host, server.port, type=socket.SOCK_STREAM)[0]
        if not ip_address(address[0]).is_loopback and not server.tls_certificate:
            raise InputError(f"server.host: {server.host} is not loopback, so it needs tls_certificate and tls_key")
        return socket.create_server(address, family=family)
    except OSError as error:
        raise CommandFailedError(f"cannot listen on {server.host}:{server.port}: {error.strerror}") from error


def _check_identity(certificate: Path, key: Path | None) -> None:
    try:
        # Without a password, OpenSSL would wait for one at the terminal.
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"server.tls_certificate and tls_key: {certificate} and {key} must be a PEM certificate and its key, "
            f"without a passphrase: {error.strerror}"
        ) from error


@contextmanager
def _sole_owner(state: Path) -> Iterator[None]:
    try:
        held = FileLock(state / DAEMON_LOCK).acquire(HANDOVER)
    except Timeout as error:
        raise CommandFailedError(f"another daemon is using the state folder {state}") from error
    with held:
        yield


async def run_daemon(site: Site, state: Path, stop: asyncio.Event) -> None:
    for module in method_modules():
        import_module(module)
    with closing(Store(state)) as store, _sole_owner(state):
        gateway = Gateway(site, store, ports_for(site), ProcessWorker, Path(tempfile.gettempdir()))
        gateway.recover()
        duties = (
            gateway.monitor.run,
            partial(catch_up_audit, store),
            partial(prune_traces, store, site.monitor.keep_traces),
        )
        background = [asyncio.create_task(keep_running(duty)) for duty in duties]
        try:
            await serve_web(gateway, stop)
        finally:
            for task in background:
                task.cancel()
            await gateway.close()
    log.info("stopped")


async def serve_web(gateway: Gateway, stop: asyncio.Event) -> None:
    server = gateway.site.server
    if server.tls_certificate:
        _check_identity(server.tls_certificate, server.tls_key)
    config = uvicorn.Config(
        create_app(gateway),
        log_config=None,
        access_log=False,
        lifespan="off",
        timeout_graceful_shutdown=2,
        server_header=False,
        # A client that could name its own address would escape the login throttle.
        proxy_headers=False,
        ssl_certfile=server.tls_certificate,
        ssl_keyfile=server.tls_key,
    )
    # A full collection over the libraries and a large site takes 0.2 s, which a fast session would miss samples for.
    gc.freeze()
    with _listen(server) as listener:
        web = _WebServer(config)
        serving = asyncio.create_task(web.serve([listener]))
        log.info("serving", site=gateway.site.name, port=listener.getsockname()[1], tls=config.is_ssl)
        await stop.wait()
        log.info("stopping", sessions=[job.journal.id for job in gateway.jobs.values()])
        await gateway.stop_all()
        web.should_exit = True
        await serving
