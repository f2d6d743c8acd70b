"""Just enough rtnetlink, packed by hand: pyroute2 writes routes some 30 times slower.

The kernel answers a request before `send` returns, so nothing here waits.
"""

import os
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress

NEW_LINK, DELETE_LINK, GET_LINK = 16, 17, 18
NEW_ROUTE, DELETE_ROUTE, GET_ROUTE = 24, 25, 26
NEW_NEIGHBOR, DELETE_NEIGHBOR, GET_NEIGHBOR = 28, 29, 30
NEW_RULE, DELETE_RULE, GET_RULE = 32, 33, 34
NEW_QDISC, DELETE_QDISC, GET_QDISC = 36, 37, 38
NEW_FILTER, DELETE_FILTER, GET_FILTER = 44, 45, 46
GET_STATS = 94
LINK_NEWS, NEIGHBOR_NEWS = 0x1, 0x4
REPLACE, EXCLUSIVE, CREATE, DUMP = 0x100, 0x200, 0x400, 0x300

_HEADER = struct.Struct("=IHHII")
_REQUEST, _ACKNOWLEDGE = 0x1, 0x4
_ERROR, _DONE = 2, 3
_MOST_NEWS = 256
_SOL_NETLINK, _STRICT = 270, 12


def attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("=HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


def word(kind: int, value: int) -> bytes:
    return struct.pack("=HHI", 8, kind, value)


def text(kind: int, value: str) -> bytes:
    return attribute(kind, value.encode() + b"\0")


def attributes(data: bytes) -> dict[int, bytes]:
    found = {}
    while len(data) >= 4:
        length, kind = struct.unpack_from("=HH", data)
        found[kind & 0x3FFF] = data[4:length]
        data = data[max(length + -length % 4, 4) :]
    return found


class Rtnetlink:
    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.bind((0, 0))
        self.port: int = self._socket.getsockname()[0]

    def dump_matching(self, kind: int, header: bytes) -> list[bytes]:
        """The kernel sifts by the header's fields, which matters beside a full BGP table."""
        self._socket.setsockopt(_SOL_NETLINK, _STRICT, 1)
        try:
            return self.request(kind, DUMP, header)
        finally:
            self._socket.setsockopt(_SOL_NETLINK, _STRICT, 0)

    def request(self, kind: int, flags: int, body: bytes) -> list[bytes]:
        """The bodies of the replies. Raises OSError."""
        flags |= _REQUEST | _ACKNOWLEDGE
        self._socket.send(_HEADER.pack(_HEADER.size + len(body), kind, flags, 0, 0) + body)
        return list(self._replies())

    def request_all(self, kind: int, requests: Sequence[tuple[int, bytes]]) -> dict[int, OSError]:
        """Flags and bodies, in one system call. Only those that fail are answered, by index."""
        self._socket.send(
            b"".join(
                [
                    _HEADER.pack(_HEADER.size + len(body), kind, flags | _REQUEST, index, 0) + body
                    for index, (flags, body) in enumerate(requests)
                ]
            )
        )
        failures = {}
        with suppress(BlockingIOError):
            while reply := self._socket.recv(2**16, socket.MSG_DONTWAIT):
                number = -struct.unpack_from("=i", reply, _HEADER.size)[0]
                failures[_HEADER.unpack_from(reply)[3]] = OSError(number, os.strerror(number))
        return failures

    def close(self) -> None:
        self._socket.close()

    def _replies(self) -> Iterator[bytes]:
        while True:
            for kind, body in _messages(self._socket.recv(2**16)):
                if kind in (_ERROR, _DONE):
                    if number := -struct.unpack_from("=i", body)[0]:
                        raise OSError(number, os.strerror(number))
                    return
                yield body


class News:
    """What the kernel announces."""

    def __init__(self, groups: int) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.bind((0, groups))
        self.fileno, self.close = self._socket.fileno, self._socket.close

    def read(self) -> list[tuple[int, bytes]]:
        """The kinds and bodies that are waiting. Raises OSError if some were lost."""
        news: list[tuple[int, bytes]] = []
        with suppress(BlockingIOError):
            while len(news) < _MOST_NEWS:
                news += _messages(self._socket.recv(2**16, socket.MSG_DONTWAIT))
        return news


def _messages(data: bytes) -> Iterator[tuple[int, bytes]]:
    while data:
        length, kind, *_ = _HEADER.unpack_from(data)
        yield kind, data[_HEADER.size : length]
        data = data[length + -length % 4 :]
