"""Listening on loopback, and turning away every request that does not come from the page's own link."""

import re
import secrets
import socket
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.routing import Mount
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from vinbatch.job.errors import RefusedError
from vinbatch.review.app import create_app
from vinbatch.review.session import ReviewSession

_ADDRESS = "127.0.0.1"
_LOCAL_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")  # an SSH tunnel may have any port
_MAX_BODY_BYTES = 4 << 20
_RESPONSE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; base-uri 'none';"
        " form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class RequestGuard:
    """Serves an application under `/TOKEN/`, to local host names and to its own pages only.

    The token is in the path because a cookie would also be sent to every other server on the machine.
    """

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app = Starlette(routes=[Mount(f"/{token}", app)])
        self._token = token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_RESPONSE_HEADERS)
            await send(message)

        await (self._refusal(scope) or self._app)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> PlainTextResponse | None:
        """Return the answer to a request that may not be served, or None."""
        headers = Headers(scope=scope)
        host = headers.get("host", "")
        if not _LOCAL_HOST.fullmatch(host) or headers.get("origin") not in (None, f"http://{host}"):
            return PlainTextResponse("This page is served only to itself, on 127.0.0.1 or localhost.", 403)
        token = scope["raw_path"].removeprefix(b"/").partition(b"/")[0]
        if not secrets.compare_digest(token, self._token):
            return PlainTextResponse("Open the whole link that `vinbatch review` printed.", 403)
        if "transfer-encoding" in headers or int(headers.get("content-length", 0)) > _MAX_BODY_BYTES:
            return PlainTextResponse("The request is too large, or does not state its length.", 413)
        return None


class ReviewServer:
    """A server on a socket that already listens. `link` opens its page."""

    def __init__(self, session: ReviewSession, listener: socket.socket) -> None:
        token = secrets.token_urlsafe(24)
        self.port: int = listener.getsockname()[1]
        self.link = f"http://{_ADDRESS}:{self.port}/{token}/"
        self._listener = listener
        app = RequestGuard(create_app(session), token)
        # Uvicorn's access log would hold the token.
        config = uvicorn.Config(
            app, lifespan="off", ws="none", log_config=None, access_log=False, proxy_headers=False
        )
        self._server = uvicorn.Server(config)

    def serve(self) -> None:
        """Answer requests until `stop` is called, or the main thread gets Ctrl-C."""
        self._server.run([self._listener])

    def stop(self) -> None:
        """Make `serve` return."""
        self._server.should_exit = True


@contextmanager
def open_server(target: Path, port: int = 0, run_flags: Sequence[str] = ()) -> Iterator[ReviewServer]:
    """Open a work directory or a source, and listen on a port of the loopback address; 0 is any free one."""
    with (
        _listen(port) as listener,
        TemporaryDirectory(prefix="vinbatch-review-") as scratch,
        closing(ReviewSession(target, Path(scratch), run_flags)) as session,
    ):
        yield ReviewServer(session, listener)


def _listen(port: int) -> socket.socket:
    """Return a socket that listens on the loopback address."""
    try:
        listener = socket.create_server((_ADDRESS, port))
    except OSError as error:
        raise RefusedError(f"port {port}: {error.strerror}; choose another --port") from None
    # Connections inherit this. Without it, a small answer waits 40 ms between its header and its body.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
