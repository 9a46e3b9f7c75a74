"""Runs the application and its site under uvicorn."""

import logging
import signal
import socket
import sys
from contextlib import AbstractAsyncContextManager

import uvicorn

from bscontrol.api.access import Access
from bscontrol.api.app import create_app
from bscontrol.api.connections import Connection, in_turns
from bscontrol.config import Settings
from bscontrol.control.site import Site
from hw_drivers.bridge.endpoints import is_loopback

_GRACE_S = 3
_KEEP_ALIVE_S = 75
# How long a busy thread keeps the GIL from the event loop, which needs it back many times a round.
_SWITCH_S = 0.0005

log = logging.getLogger(__name__)


class _Server(uvicorn.Server):
    site: Site

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self.site.wind_down()  # or uvicorn would wait for rounds and streams, then cut them off
        await super().shutdown(sockets)


async def run_service(settings: Settings, opening: AbstractAsyncContextManager[Site]) -> None:
    """Serve until SIGINT or SIGTERM."""
    sys.setswitchinterval(_SWITCH_S)
    app = create_app(_access(settings))
    config = uvicorn.Config(
        in_turns(app),
        http=Connection,
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_S,
        timeout_graceful_shutdown=_GRACE_S,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
    )
    try:
        config.load()
    except OSError as error:
        raise OSError(f"cannot use tls_cert and tls_key: {error}") from None
    server = _Server(config)
    # Uvicorn raises the signal again on its way out, which must not end us before the site closes.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, server.handle_exit)
    # The port is taken first, so that a second service fails before it touches any board.
    with _listen(settings.host, settings.port) as listener:
        async with opening as site:
            app.state.site = server.site = site
            host = f"[{settings.host}]" if ":" in settings.host else settings.host
            scheme = "https" if settings.tls_cert else "http"
            log.info("listening", extra={"url": f"{scheme}://{host}:{listener.getsockname()[1]}"})
            await server.serve([listener])


def _access(settings: Settings) -> Access:
    return Access(
        settings.token.get_secret_value() if settings.token else None,
        settings.read_token.get_secret_value() if settings.read_token else None,
        is_loopback(settings.host),
        tuple(host.lower() for host in settings.allowed_hosts),
    )


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (")[0]
        raise OSError(f"cannot listen on {host}:{port}: {cause}; change --host or --port") from None
