"""The Integrated Services objects (RFC 2210): SENDER_TSPEC, FLOWSPEC and ADSPEC."""

import math
import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import ClassVar, Self

from rsvpd.wire.recurring import Recurring
from rsvpd.wire.rsvp.objects import Class, Object, bad_object, frame

GENERAL, GUARANTEED, CONTROLLED_LOAD, NULL_SERVICE = 1, 2, 5, 6

_HOP_COUNT, _BANDWIDTH, _LATENCY, _MTU, _TOKEN_BUCKET = 4, 6, 8, 10, 127
_BREAK_BIT = 0x80
_INDETERMINATE = 2**32 - 1  # RFC 2215 3.4
_FLOAT = struct.Struct("!f")
_WORD = struct.Struct("!I")
_BUCKET = struct.Struct("!fffII")
# RFC 2210 3.1 and 3.2.1: one service, whose one parameter is the token bucket.
_BUCKET_ONLY = frozenset(
    struct.pack("!2xHBxHBxH", 7, service, 6, _TOKEN_BUCKET, 5)
    for service in (GENERAL, CONTROLLED_LOAD)
)


@lru_cache(maxsize=1024)
def bits_per_second(rate: float) -> int:
    """Undo the rounding to a float32, so that 1.1 Gbps still fits a link of 1.1 Gbps."""
    for digits in (6, 7, 8):
        bits = float(f"{rate * 8:.{digits}g}")
        if bits < 2**64 and _FLOAT.pack(bits / 8) == _FLOAT.pack(rate):
            return round(bits)
    return round(rate * 8)


def rate_within(bits: int) -> float:
    """The largest float32 of octets a second that is read back as no more than this."""
    (word,) = _WORD.unpack(_FLOAT.pack(bits / 8))
    while bits_per_second(rate := _FLOAT.unpack(_WORD.pack(word))[0]) > bits:
        word -= 1
    return float(rate)


def _fragments(raw: bytes) -> Iterator[tuple[int, dict[int, int]]]:
    """The offset of each service's header, and of the value of each of its parameters."""
    if len(raw) < 8 or raw[4] >> 4 or int.from_bytes(raw[6:8]) * 4 != len(raw) - 8:
        raise bad_object(raw, "has a wrong version or overall length")
    start = 8
    while start < len(raw):
        end = start + 4 + int.from_bytes(raw[start + 2 : start + 4]) * 4
        if end > len(raw):
            raise bad_object(raw, f"is shorter than its service {raw[start]}")
        parameters = {}
        offset = start + 4
        while offset < end:
            words = int.from_bytes(raw[offset + 2 : offset + 4])
            if words >= (5 if raw[offset] == _TOKEN_BUCKET else 1):
                parameters[raw[offset]] = offset + 4
            offset += 4 + words * 4
        if offset > end:
            raise bad_object(raw, f"has a parameter that overruns service {raw[start]}")
        yield start, parameters
        start = end


class SenderTspec(Object, frozen=True):
    """A token bucket, in octets and seconds."""

    CLASS, C_TYPES = Class.SENDER_TSPEC, (2,)
    rate: float
    bucket: float = 1000.0
    peak: float = math.inf
    min_unit: int = 20
    max_packet: int = 1500
    service: int = GENERAL
    rspec: bytes = b""  # what follows the bucket, as in a guaranteed FLOWSPEC

    @property
    def sound(self) -> bool:
        return 0 <= self.rate < math.inf

    @property
    def bandwidth(self) -> int:
        return bits_per_second(self.rate)

    @classmethod
    def decode(cls, raw: bytes) -> Self:
        if len(raw) == 36 and raw[4:16] in _BUCKET_ONLY:
            rate, bucket, peak, smallest, largest = _BUCKET.unpack(raw[16:])
            return cls(rate, bucket, peak, smallest, largest, raw[8])
        for start, parameters in _fragments(raw):
            if offset := parameters.get(_TOKEN_BUCKET):
                rate, bucket, peak, smallest, largest = _BUCKET.unpack_from(raw, offset)
                rspec = raw[offset + _BUCKET.size :]
                return cls(rate, bucket, peak, smallest, largest, raw[start], rspec)
            if raw[start] == NULL_SERVICE:  # RFC 2997: a label, and no bandwidth
                return cls(0.0, service=NULL_SERVICE)
        raise bad_object(raw, "has no token bucket")

    def encode(self) -> bytes:
        words = 6 + len(self.rspec) // 4
        headers = struct.pack("!2xHBxHBxH", words + 1, self.service, words, _TOKEN_BUCKET, 5)
        bucket = _BUCKET.pack(self.rate, self.bucket, self.peak, self.min_unit, self.max_packet)
        return frame(self.CLASS, 2, headers + bucket + self.rspec)


class Flowspec(SenderTspec, frozen=True):
    CLASS = Class.FLOWSPEC
    service: int = CONTROLLED_LOAD


class Adspec(Object, frozen=True):
    """What the path so far offers. It stays bytes, since a hop changes only four words of it."""

    CLASS, C_TYPES = Class.ADSPEC, (2,)
    EMPTY: ClassVar["Adspec"]
    raw: bytes

    @classmethod
    def decode(cls, raw: bytes) -> Self:
        list(_fragments(raw))
        return cls(raw)

    def encode(self) -> bytes:
        return self.raw

    def _general(self, parameter: int, layout: struct.Struct = _WORD) -> float | None:
        for start, parameters in _fragments(self.raw):
            if self.raw[start] == GENERAL and parameter in parameters:
                value: float = layout.unpack_from(self.raw, parameters[parameter])[0]
                return value
        return None

    @property
    def mtu(self) -> int:
        return int(self._general(_MTU) or 0)

    def summary(self) -> dict[str, float | None]:
        latency = self._general(_LATENCY)
        return {
            "hops": self._general(_HOP_COUNT),
            "rate": self._general(_BANDWIDTH, _FLOAT),
            "latency_us": None if latency == _INDETERMINATE else latency,
            "mtu": self._general(_MTU),
        }


@Recurring
def adspec_across(adspec: bytes, bandwidth: int | None, latency: int | None, mtu: int) -> bytes:
    """Compose one more link into it, by the rules of RFC 2215."""
    raw = bytearray(adspec)
    rate = math.inf if bandwidth is None else bandwidth / 8
    delay = _INDETERMINATE if latency is None else latency
    for start, parameters in _fragments(adspec):
        if raw[start] not in (GENERAL, CONTROLLED_LOAD, NULL_SERVICE):
            raw[start + 1] |= _BREAK_BIT
            continue
        for parameter, offset in parameters.items():
            (word,) = _WORD.unpack_from(raw, offset)
            if parameter == _HOP_COUNT:
                _WORD.pack_into(raw, offset, min(word + 1, 255))
            elif parameter == _BANDWIDTH:
                _FLOAT.pack_into(raw, offset, min(rate, *_FLOAT.unpack_from(raw, offset)))
            elif parameter == _LATENCY:
                _WORD.pack_into(raw, offset, min(word + delay, _INDETERMINATE))
            elif parameter == _MTU:
                _WORD.pack_into(raw, offset, min(word, mtu))
    return bytes(raw)


Adspec.EMPTY = Adspec(
    frame(
        Class.ADSPEC,
        2,
        struct.pack("!2xHBxH", 10, GENERAL, 8)
        + struct.pack("!BxHI", _HOP_COUNT, 1, 0)
        + struct.pack("!BxHf", _BANDWIDTH, 1, math.inf)
        + struct.pack("!BxHI", _LATENCY, 1, 0)
        + struct.pack("!BxHI", _MTU, 1, 2**32 - 1)
        + struct.pack("!BxH", CONTROLLED_LOAD, 0),
    )
)
