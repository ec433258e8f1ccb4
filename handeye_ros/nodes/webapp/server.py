"""The page's HTTP server: its files, one WebSocket for each open page, and the limits on both."""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import socket
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, Protocol

from aiohttp import WSMsgType, web

from handeye_ros.errors import HandEyeError
from handeye_ros.findings.finding import Finding
from handeye_ros.nodes.webapp.access import SERVICES, SETTINGS, Access, is_same_origin
from handeye_ros.nodes.webapp.feed import Answer, Client, Feed

#: Open pages, and other connections; a browser opens up to six.
MAX_CLIENTS, MAX_CONNECTIONS = 8, 64
#: Bytes in a message from a page. No request has a body.
MAX_MESSAGE = 1024
#: Seconds after which a page that neither reads nor answers a ping is dropped.
STALLED = 30.0
_TRY_AGAIN_LATER = 1013  # a WebSocket's close code
_TYPES = {'.html': 'text/html', '.css': 'text/css', '.js': 'text/javascript', '.svg': 'image/svg+xml'}
_HEADERS = {
    'Content-Security-Policy': (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    'Cache-Control': 'no-store',
    'Cross-Origin-Resource-Policy': 'same-origin',
    'Referrer-Policy': 'same-origin',
    'X-Content-Type-Options': 'nosniff',
}
#: The report has its script and style inline, so it runs in a sandbox, from which our origin is foreign.
_REPORT_POLICY = (
    "sandbox allow-scripts; default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    "script-src 'unsafe-inline'; frame-ancestors 'none'"
)
#: aiohttp logs a traceback for each malformed request, with which anybody could fill the operator's terminal.
_PROTOCOL_LOG = logging.getLogger(f'{__name__}.protocol')
_PROTOCOL_LOG.addHandler(logging.NullHandler())


class Calibration(Protocol):
    """What the page can do and fetch. Where there is no such thing, a method raises HandEyeError."""

    def call(self, service: str, answer: Answer) -> None: ...
    def set(self, values: dict[str, str], answer: Answer) -> None: ...
    def leave_out(self, key: int, left_out: bool, answer: Answer) -> None: ...
    async def thumbnail(self, key: int) -> bytes: ...
    def report(self, role: str) -> bytes: ...
    def download(self, name: str) -> bytes: ...
    def finding(self, error: Exception) -> Finding: ...


class Server:
    """Everything that changes the calibration comes over the WebSocket, whose Origin a browser always states."""

    def __init__(self, calibration: Calibration, feed: Feed, access: Access) -> None:
        self._calibration, self._feed, self._access = calibration, feed, access
        folder = Path(__file__).with_name('static')
        self._files = {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix in _TYPES}
        self._cookie = ''
        self._page_transports: set[Any] = set()

    async def start(self, listener: socket.socket) -> asyncio.AbstractServer:
        """Serve on a listening socket, for as long as the event loop runs."""
        self._cookie = f'handeye_{listener.getsockname()[1]}'
        app = web.Application(middlewares=[self._guard])
        app.router.add_get('/', self._file)
        app.router.add_get('/static/{name}', self._file)
        app.router.add_get('/socket', self._socket)
        app.router.add_get('/thumbnail/{key:[0-9]{1,18}}', self._thumbnail)
        app.router.add_get('/report', self._report)
        app.router.add_get('/report/{role:attempt}', self._report)
        app.router.add_get('/download/{name}', self._download)
        runner = web.AppRunner(app, access_log=None, logger=_PROTOCOL_LOG, lingering_time=1.0)
        await runner.setup()
        return await asyncio.get_running_loop().create_server(lambda: self._accept(runner.server), sock=listener)

    def _accept(self, server: Any) -> Any:
        """The oldest connections make room, so that idle ones can neither pile up nor lock the operator out."""
        transports = [each.transport for each in server.connections if each.transport]
        for transport in [each for each in transports if each not in self._page_transports][: 1 - MAX_CONNECTIONS]:
            transport.abort()
        return server()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Callable[[web.Request], Awaitable[Any]]) -> Any:
        host, token = request.headers.get('Host', ''), request.query.get('token', '')
        if not self._access.knows_host(host):
            return _refusal(403, 'This host name is not known here: open the address that web_node printed.')
        if 'Origin' in request.headers and not is_same_origin(request.headers['Origin'], host):
            return _refusal(403, 'Pages of other sites may not use this one.')
        if not self._access.accepts(token or request.cookies.get(self._cookie, '')):
            return _refusal(403, 'This page needs its token: open the whole address that web_node printed.')
        if request.body_exists:
            return _refusal(413, 'No request here has a body.')
        try:
            response = await handler(request)
        except web.HTTPException as error:
            return _refusal(error.status, error.reason)
        except ConnectionError:  # the page was closed in the middle of a handshake, a pong or a farewell
            return _refusal(400, 'The connection is closed.')
        except Exception as error:
            return _refusal(404 if isinstance(error, HandEyeError) else 500, self._calibration.finding(error).text)
        if token and self._access.token and not response.prepared:
            response.set_cookie(self._cookie, token, httponly=True, samesite='Strict')
        return response

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info.get('name', 'index.html')
        if name not in self._files:
            raise web.HTTPNotFound
        return _response(self._files[name], _TYPES[Path(name).suffix])

    async def _thumbnail(self, request: web.Request) -> web.Response:
        if jpeg := await self._calibration.thumbnail(int(request.match_info['key'])):
            return _response(jpeg, 'image/jpeg', {'Cache-Control': 'private, max-age=3600'})
        return web.Response(status=204, headers=_HEADERS)

    async def _report(self, request: web.Request) -> web.Response:
        report = self._calibration.report(request.match_info.get('role', 'standing'))
        return _response(report, 'text/html', {'Content-Security-Policy': _REPORT_POLICY})

    async def _download(self, request: web.Request) -> web.Response:
        data = self._calibration.download(request.match_info['name'])
        return _response(data, 'text/plain', {'Content-Disposition': 'attachment'})

    async def _socket(self, request: web.Request) -> web.WebSocketResponse:
        connection = web.WebSocketResponse(heartbeat=STALLED, max_msg_size=MAX_MESSAGE, compress=False, timeout=1.0)
        transport, client = request.transport, Client()
        await connection.prepare(request)
        if len(self._feed.clients) >= MAX_CLIENTS:
            await connection.close(code=_TRY_AGAIN_LATER)
            return connection
        self._feed.clients.add(client)
        self._page_transports.add(transport)
        sender = asyncio.create_task(self._send(connection, client, transport))
        try:
            async for message in connection:
                if message.type != WSMsgType.TEXT or not self._obey(message.data, client):
                    break
                await asyncio.sleep(0)  # a flood from one page must leave turns for the others
        finally:
            sender.cancel()
            self._feed.clients.remove(client)
            self._page_transports.remove(transport)
        return connection

    async def _send(self, connection: web.WebSocketResponse, client: Client, transport: Any) -> None:
        async def deliver(message: str | bytes) -> bool:
            """Before Python 3.12 this is a task of its own, whose error would be logged if we were cancelled first."""
            try:
                await (connection.send_str(message) if isinstance(message, str) else connection.send_bytes(message))
            except ConnectionError:
                return False
            return True

        with contextlib.suppress(asyncio.TimeoutError):
            while client in self._feed.clients and await asyncio.wait_for(
                deliver(await self._feed.next_for(client)), STALLED
            ):
                pass
        transport.abort()

    def _obey(self, text: str, client: Client) -> bool:
        """Carry out a page's message, and say whether it was one that the page sends."""
        try:
            message = json.loads(text)
        except (ValueError, RecursionError):
            return False
        match message:
            case ['image']:
                client.ask_for_image()
            case ['call', service] if service in SERVICES:
                self._calibration.call(service, client.answer_to(service))
            case ['set', dict(values)] if all(map(_is_setting, values.items())):
                self._calibration.set(values, client.answer_to('set'))
            case ['leave_out', int(key), bool(left_out)]:
                self._calibration.leave_out(key, left_out, client.answer_to(f'leave_out {key}'))
            case _:
                return False
        return True


def _is_setting(entry: tuple[str, Any]) -> bool:
    name, text = entry
    return name in SETTINGS and isinstance(text, str) and text.isprintable()


def _response(body: bytes, kind: str, headers: dict[str, str] | None = None, status: int = 200) -> web.Response:
    charset = None if kind == 'image/jpeg' else 'utf-8'
    return web.Response(
        status=status, body=body, content_type=kind, charset=charset, headers=_HEADERS | (headers or {})
    )


def _refusal(status: int, text: str) -> web.Response:
    response = _response(f'{text}\n'.encode('utf-8', 'replace'), 'text/plain', status=status)
    response.force_close()
    return response
