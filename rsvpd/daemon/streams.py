"""TCP for PCEP, with TCP-MD5 and TLS. The router says when TLS starts, in mid-stream."""

import asyncio
import errno
import logging
import os
import socket
import ssl
import struct
from collections import deque
from collections.abc import Callable, Mapping
from itertools import count
from pathlib import Path

from rsvpd.address import Address, Prefix, format_address, pack_address, parse_address
from rsvpd.config.document import Invalid, under
from rsvpd.config.router import RouterConfig
from rsvpd.config.servers import PcepService, Tls
from rsvpd.plugin import Unavailable
from rsvpd.signaling import actions, events

log = logging.getLogger("rsvpd")

Contexts = Mapping[str | None, ssl.SSLContext]  # by server; None is our own

_TCP_MD5SIG_EXT, _WITH_PREFIX, _IP_FREEBIND = 32, 1, 15
_MOST_UNSENT = 64 * 2**20  # to a peer that does not read
_SLICE = 4096  # read at one wake-up


def load_certificates(config: RouterConfig, folder: Path) -> Contexts:
    """Raises `Invalid`."""
    contexts: dict[str | None, ssl.SSLContext] = {}
    for name, server in config.servers.items():
        if server.tls:
            with under("servers", name, "tls"):
                contexts[name] = _context(ssl.PROTOCOL_TLS_CLIENT, server.tls, folder)
    if config.serve.pcep and config.serve.pcep.tls:
        with under("serve", "pcep", "tls"):
            contexts[None] = _context(ssl.PROTOCOL_TLS_SERVER, config.serve.pcep.tls, folder)
    return contexts


def _context(side: int, tls: Tls, folder: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(side)
    context.verify_mode, context.minimum_version = ssl.CERT_REQUIRED, ssl.TLSVersion.TLSv1_2
    for key in "ca", "certificate", "key":
        if not os.access(folder / getattr(tls, key), os.R_OK):
            raise Invalid(f"cannot read {folder / getattr(tls, key)}", key)
    try:
        context.load_verify_locations(folder / tls.ca)
    except OSError:
        raise Invalid("holds no certificate in PEM", "ca") from None
    try:
        context.load_cert_chain(folder / tls.certificate, folder / tls.key, password=b"")
    except OSError:
        raise Invalid("is not this certificate's key, in PEM and with no password", "key") from None
    return context


def _tcp_socket(keys: Mapping[Prefix, bytes], family_of: Address) -> socket.socket:
    family = socket.AF_INET if len(pack_address(family_of)) == 4 else socket.AF_INET6
    tcp = socket.socket(family, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    try:
        for prefix, key in keys.items():
            peer = struct.pack(
                "=H2x" if family == socket.AF_INET else "=H6x", family
            ) + pack_address(prefix.address)
            signature = struct.pack(
                "=128sBBH4x80s", peer, _WITH_PREFIX, prefix.length, len(key), key
            )
            tcp.setsockopt(socket.IPPROTO_TCP, _TCP_MD5SIG_EXT, signature)
    except OSError as error:
        tcp.close()
        raise OSError(error.errno, f"this kernel refuses TCP-MD5 ({error.strerror})") from None
    return tcp


class Streams:
    def __init__(self, handle: Callable[[events.Event], None]) -> None:
        self._deliver = handle
        self._arrived: deque[events.StreamEvent | events.Accepted] = deque()
        self._streams: dict[int, _Stream] = {}
        self._connecting: dict[int, asyncio.Task[None]] = {}
        self._accepted = count(-1, -1)
        self._listener: asyncio.Server | None = None
        self._listening: object = None

    async def configure(self, config: RouterConfig, contexts: Contexts) -> None:
        """Raises `Unavailable` if it cannot listen, and then the old listener stays."""
        service = config.serve.pcep
        wanted = service and (service.listen, service.port, service.md5_keys)
        if wanted != self._listening:
            old = self._listener
            self._listener = (
                await self._listen(service, alongside=old is not None) if service else None
            )
            self._listening = wanted
            if old:
                old.close()
        self._config, self._contexts = config, contexts

    def perform(self, action: actions.StreamAction) -> None:
        stream = self._streams.get(action.stream)
        if isinstance(action, actions.Connect):
            self._connecting[action.stream] = asyncio.create_task(self._connect(action))
        elif isinstance(action, actions.HangUp):
            if task := self._connecting.pop(action.stream, None):
                task.cancel()
            if stream:
                self._streams.pop(action.stream).hang_up()
        elif stream and isinstance(action, actions.Write):
            stream.write(action.data)
        elif stream and isinstance(action, actions.StartTls):
            stream.start_tls(self._contexts.get(stream.server), action.received)

    async def close(self) -> None:
        if self._listener:
            self._listener.close()
        await asyncio.sleep(0)  # for the transports to close their sockets

    def _handle(self, event: events.StreamEvent | events.Accepted) -> None:
        """Many peers may speak at once. Each waits its turn, and is not read meanwhile."""
        self._arrived.append(event)
        if stream := self._streams.get(event.stream):
            stream.hold(+1)
        if len(self._arrived) == 1:
            asyncio.get_running_loop().call_soon(self._deliver_next)

    def _deliver_next(self) -> None:
        event = self._arrived.popleft()
        if self._arrived:
            asyncio.get_running_loop().call_soon(self._deliver_next)
        if stream := self._streams.get(event.stream):
            stream.hold(-1)
        self._deliver(event)

    async def _listen(self, service: PcepService, *, alongside: bool) -> asyncio.Server:
        where = format_address(service.listen), service.port
        try:
            tcp = _tcp_socket(service.md5_keys, service.listen)
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, alongside)
            tcp.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)  # the address may come later
            for old in self._listener.sockets if self._listener else ():
                old.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            tcp.bind(where)
            return await asyncio.get_running_loop().create_server(
                lambda: self._new(next(self._accepted)), sock=tcp
            )
        except OSError as error:
            raise Unavailable(
                f"cannot serve PCEP on {where[0]} port {where[1]}: {error.strerror}"
            ) from None

    def _new(self, number: int, server: str | None = None, name: str | None = None) -> "_Stream":
        self._streams[number] = _Stream(number, self._handle, server, name)
        return self._streams[number]

    async def _connect(self, order: actions.Connect) -> None:
        loop, config = asyncio.get_running_loop(), self._config.servers[order.server]
        address, tcp = format_address(order.address), None
        name = (config.tls and config.tls.name) or address
        try:
            tcp = _tcp_socket(
                {Prefix.host(order.address): config.md5.octets} if config.md5 else {}, order.address
            )
            if order.source:
                tcp.bind((format_address(order.source), 0))
            await loop.sock_connect(tcp, (address, config.port))
            if tcp.getsockname() == tcp.getpeername():  # with no listener, TCP may meet itself
                raise OSError(errno.ECONNREFUSED, "")
            del self._connecting[order.stream]
            connected, tcp = tcp, None
            await loop.create_connection(
                lambda: self._new(order.stream, order.server, name), sock=connected
            )
        except OSError as error:
            self._connecting.pop(order.stream, None)
            reason = (
                error.strerror
                if "MD5" in str(error) or not error.errno
                else os.strerror(error.errno).lower()
            )
            self._handle(events.Disconnected(order.stream, str(reason)))
        finally:
            if tcp:
                tcp.close()


class _Stream(asyncio.BufferedProtocol):
    def __init__(
        self,
        number: int,
        handle: Callable[[events.StreamEvent | events.Accepted], None],
        server: str | None,
        name: str | None,
    ) -> None:
        self.server = server  # None if we are
        self._number, self._handle, self._name = number, handle, name
        self._buffer = bytearray(_SLICE)
        self._tls: ssl.SSLObject | None = None
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._secured = False
        self._waiting = 0  # events that the router has yet to hear
        self._reason = "the peer closed the connection"

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        if self.server:
            self._handle(events.Connected(self._number))
        else:
            peer = transport.get_extra_info("peername") or ["0.0.0.0"]
            self._handle(events.Accepted(self._number, parse_address(peer[0])))

    def connection_lost(self, error: Exception | None) -> None:
        reason = (
            os.strerror(error.errno).lower()
            if isinstance(error, OSError) and error.errno
            else self._reason
        )
        self._handle(events.Disconnected(self._number, reason))

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        data = bytes(self._buffer[:nbytes])
        if self._tls:
            self._decrypt(data)
        else:
            self._handle(events.Received(self._number, data))

    def hold(self, more: int) -> None:
        self._waiting += more
        (self._transport.pause_reading if self._waiting else self._transport.resume_reading)()

    def write(self, data: bytes) -> None:
        if self._transport.is_closing():
            return
        if self._tls:
            self._tls.write(data)
        self._transport.write(self._outgoing.read() if self._tls else data)
        if self._transport.get_write_buffer_size() > _MOST_UNSENT:
            self._reason = "the peer does not read"
            self._transport.abort()

    def hang_up(self) -> None:
        if self._transport.get_write_buffer_size():
            asyncio.get_running_loop().call_later(5, self._transport.abort)
        self._transport.close()

    def start_tls(self, context: ssl.SSLContext | None, received: bytes) -> None:
        if context is None:  # a reload has taken it away
            self._transport.abort()
            return
        self._tls = context.wrap_bio(self._incoming, self._outgoing, not self.server, self._name)
        self._incoming.write(received)
        asyncio.get_running_loop().call_soon(self._decrypt, b"")

    def _decrypt(self, data: bytes) -> None:
        assert self._tls
        self._incoming.write(data)
        try:
            if not self._secured:
                self._tls.do_handshake()
                self._secured = True
                self._handle(events.Secured(self._number))
            while plain := self._tls.read(_SLICE):
                self._handle(events.Received(self._number, plain))
            failure = "the peer ended TLS"
        except ssl.SSLWantReadError:
            failure = None
        except ssl.SSLError as error:
            detail = getattr(error, "verify_message", None) or str(error.reason).lower().replace(
                "_", " "
            )
            failure = f"TLS failed: {detail}"
        if not self._transport.is_closing():
            self._transport.write(self._outgoing.read())
            if failure:
                self._reason = failure
                self._transport.close()
