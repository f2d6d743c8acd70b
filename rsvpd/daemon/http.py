"""Just enough HTTP for Prometheus and the page: GET and HEAD, one to a connection."""

import asyncio
import re
import socket
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import cache
from http import HTTPStatus
from typing import Any, TypeAlias
from urllib.parse import parse_qsl

from msgspec import Struct

from rsvpd.address import format_address, is_ipv6, is_loopback, parse_address
from rsvpd.config.values import Endpoint
from rsvpd.display.markup import asset
from rsvpd.plugin import Unavailable

_IP_FREEBIND = 15
_LONGEST_REQUEST = 16_384
_MOST_CLIENTS = 64
_REQUEST_SECONDS, _REPLY_SECONDS = 10, 60
_HEADERS = (
    "Connection: close",
    "Allow: GET, HEAD",
    "Cache-Control: no-store",
    "X-Content-Type-Options: nosniff",
    "Content-Security-Policy: default-src 'self'; img-src data:; frame-ancestors 'none'",
)
_ASSETS = {"/page.js": "text/javascript", "/page.css": "text/css", "/drawing.css": "text/css"}


class Response(Struct, frozen=True):
    text: str
    kind: str = "text/plain"
    status: HTTPStatus = HTTPStatus.OK


Route: TypeAlias = Callable[[Mapping[str, str]], Awaitable[Response]]  # given the query


def listen(endpoint: Endpoint) -> socket.socket:
    """Raises `Unavailable`."""
    try:
        tcp = socket.socket(socket.AF_INET6 if is_ipv6(endpoint.address) else socket.AF_INET)
        try:
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            tcp.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)  # the address may come later
            tcp.bind((format_address(endpoint.address), endpoint.port))
            tcp.listen()
        except OSError:
            tcp.close()
            raise
    except OSError as error:
        raise Unavailable(f"cannot serve HTTP on {endpoint}: {error.strerror}") from None
    return tcp


def endpoint_of(listener: socket.socket) -> Endpoint:
    host, port, *_ = listener.getsockname()
    return Endpoint(parse_address(host), port)


class HttpServer:
    def __init__(self, routes: Mapping[str, Route]) -> None:
        self._routes = routes
        self._server: asyncio.Server | None = None
        self._local = False
        self._clients: dict[asyncio.Task[Any], None] = {}

    async def start(self, listener: socket.socket) -> None:
        self._local = is_loopback(endpoint_of(listener).address)
        self._server = await asyncio.start_server(
            self._serve, sock=listener, limit=_LONGEST_REQUEST
        )

    def close(self) -> None:
        if self._server:
            self._server.close()
        for client in self._clients:
            client.cancel()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.current_task()
        assert task
        self._clients[task] = None
        if len(self._clients) > _MOST_CLIENTS:  # so that idle connections cannot keep out a scrape
            oldest = next(iter(self._clients))
            del self._clients[oldest]
            oldest.cancel()
        try:
            with suppress(OSError, EOFError, asyncio.CancelledError):
                try:
                    async with asyncio.timeout(_REQUEST_SECONDS):
                        head = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1")
                except asyncio.LimitOverrunError:
                    head = ""
                async with asyncio.timeout(_REPLY_SECONDS):
                    writer.write(_encode(await self._answer(head), head.startswith("HEAD ")))
                    writer.write_eof()
                    await writer.drain()
                    await reader.read(_LONGEST_REQUEST)  # closing on unread data would reset it
                    writer.close()
                    await writer.wait_closed()
        finally:
            self._clients.pop(task, None)
            writer.transport.abort()

    async def _answer(self, head: str) -> Response:
        request = re.match(r"(\S+) (/[^\s?]*)\??(\S*) HTTP/1\.[01]\r\n", head)
        if not request:
            return _refusal(HTTPStatus.BAD_REQUEST)
        method, path, query = request.groups()
        if method not in ("GET", "HEAD"):
            return _refusal(HTTPStatus.METHOD_NOT_ALLOWED)
        if self._local and _names_another_site(head):
            return Response(
                "on loopback, the Host must be localhost or an address\n",
                status=HTTPStatus.FORBIDDEN,
            )
        if path in _ASSETS:
            return _asset(path)
        if path not in self._routes:
            return _refusal(HTTPStatus.NOT_FOUND)
        return await self._routes[path](dict(parse_qsl(query)))


def _names_another_site(head: str) -> bool:
    """A web site could otherwise point its own name at loopback, and read us."""
    host = re.search(r"(?im)^host: *([^\s:]*)", head)
    return bool(host and "." in host[1] and not re.fullmatch(r"[\d.]+|.*\.localhost", host[1]))


@cache
def _asset(path: str) -> Response:
    return Response(asset(path[1:]), _ASSETS[path])


def _refusal(status: HTTPStatus) -> Response:
    return Response(f"{status.phrase}\n", status=status)


def _encode(response: Response, only_head: bool) -> bytes:
    body = response.text.encode()
    lines = (
        f"HTTP/1.1 {response.status.value} {response.status.phrase}",
        f"Content-Type: {response.kind}; charset=utf-8",
        f"Content-Length: {len(body)}",
        *_HEADERS,
    )
    return ("\r\n".join(lines) + "\r\n\r\n").encode() + (b"" if only_head else body)
