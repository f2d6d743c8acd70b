"""Messages found in a capture, and PCEP's messages from the segments of a TCP stream."""

from collections.abc import Iterator
from heapq import heappop, heappush

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.wire.malformed import Malformed
from rsvpd.wire.pcep.message import TYPE_NAMES, MessageType, first_length
from rsvpd.wire.pcep.objects import CLASS_NAMES

_MOST_EARLY = 4096  # segments, before a missing one is given up


class Captured(Struct):
    frame: int
    time: float = 0.0
    source: int = 0
    destination: int = 0
    vlans: tuple[int, ...] = ()
    data: bytes = b""
    problem: str | None = None  # instead of a message
    protocol: str = "rsvp"


class Flow:
    """One direction of a TCP stream, whose segments may be repeated, out of order or missing."""

    def __init__(self, sequence: int) -> None:
        self._next = self._acknowledged = sequence
        self._early: list[tuple[int, int, bytes, Captured]] = []  # a heap
        self._stream = bytearray()
        self._opaque = self._lost = False

    @property
    def unfinished(self) -> bool:
        return not (self._opaque or self._lost) and bool(self._stream)

    def add(self, sequence: int, data: bytes, where: Captured) -> Iterator[Captured]:
        if data and not self._opaque:
            heappush(self._early, (self._unwrapped(sequence), where.frame, data, where))
            yield from self._advance(_MOST_EARLY)

    def acknowledged(self, sequence: int) -> Iterator[Captured]:
        """What the receiver has got will not be sent again, though the capture missed it."""
        self._acknowledged = max(self._acknowledged, self._unwrapped(sequence))
        return self._advance(_MOST_EARLY)

    def finish(self) -> Iterator[Captured]:
        return self._advance(0)

    def _unwrapped(self, sequence: int) -> int:
        return self._next + (sequence - self._next + 2**31) % 2**32 - 2**31

    def _advance(self, patience: int) -> Iterator[Captured]:
        while self._early and not self._opaque:
            start, _, data, where = self._early[0]
            if start > self._next:
                if start > self._acknowledged and len(self._early) <= patience:
                    return
                gap = f"{start - self._next} octets of the TCP stream are not in the capture"
                yield replace(where, problem=gap)
                self._next, self._stream, self._lost = start, bytearray(), True
            heappop(self._early)
            new = data[self._next - start :]
            self._stream += new
            self._next += len(new)
            yield from self._messages(where)

    def _messages(self, where: Captured) -> Iterator[Captured]:
        while not self._opaque and (not self._lost or self._find_start()):
            try:
                if not (length := first_length(self._stream)):
                    return
            except Malformed as problem:
                self._lost = True
                yield replace(where, problem=str(problem))
                continue
            yield replace(where, data=bytes(self._stream[:length]))
            self._opaque = self._stream[1] == MessageType.StartTLS
            del self._stream[:length]

    def _find_start(self) -> bool:
        """Drop all before the next message. It has a known type, and objects that fill it."""
        stream = self._stream
        while (at := stream.find(0x20)) >= 0:
            del stream[:at]
            if (whole := _starts_message(stream)) is not False:
                self._lost = not whole
                return bool(whole)
            del stream[:1]
        stream.clear()
        return False


def _starts_message(stream: bytearray) -> bool | None:
    """None if it is too soon to tell."""
    if len(stream) < 4:
        return None
    length, offset = int.from_bytes(stream[2:4]), 4
    bare = stream[1] in (MessageType.Keepalive, MessageType.StartTLS)
    if stream[1] not in TYPE_NAMES or length < 4 or (length == 4) != bare:
        return False
    while offset < length:
        if offset + 4 > len(stream):
            return None
        size = int.from_bytes(stream[offset + 2 : offset + 4])
        if size < 4 or size % 4 or (offset == 4 and stream[offset] not in CLASS_NAMES):
            return False
        offset += size
    return offset == length
