"""STAMP test packets in unauthenticated mode, which TWAMP Light shares (RFC 8762 4.2, 4.3, 4.6).

Times are nanoseconds since 1970, modulo the 136 years of an NTP era.
"""

import struct
from typing import NamedTuple

PORT = 862
SIZE = 44

_PROBE = struct.Struct("!IQH")  # all that a TWAMP Light sender need send
_REPLY = struct.Struct("!IQH2xQ14s2xB")
_NTP_TO_1970 = 2_208_988_800
_SECOND = 10**9
_PTP_FORMAT = 0x4000
_ERROR_ESTIMATE = 22 << 8 | 1  # not synchronised, NTP format, good to about a millisecond


class Reply(NamedTuple):
    sequence: int  # the sender's
    received: int  # these two are by the reflector's clock
    sent: int


def _ntp(time: int) -> int:
    return ((time + _NTP_TO_1970 * _SECOND << 32) // _SECOND) % 2**64


def _time(stamp: int, error_estimate: int) -> int:
    if error_estimate & _PTP_FORMAT:  # RFC 8186
        return (stamp >> 32) * _SECOND + (stamp & 0xFFFFFFFF)
    return (stamp * _SECOND >> 32) - _NTP_TO_1970 * _SECOND


def probe(sequence: int, now: int) -> bytes:
    return _PROBE.pack(sequence, _ntp(now), _ERROR_ESTIMATE).ljust(SIZE, b"\0")


def is_probe(data: bytes, now: int) -> bool:
    """False also for a reflection of our own reply, which two reflectors would bounce for ever."""
    if len(data) < _REPLY.size:
        return len(data) >= _PROBE.size
    return not 0 <= _ntp(now) - int.from_bytes(data[28:36]) < 10 << 32


def reflection(data: bytes, received: int, ttl: int, now: int) -> bytes:
    """A stateless reply of the probe's size, with whatever followed its first 44 octets."""
    sequence, _, _ = _PROBE.unpack_from(data)
    reply = _REPLY.pack(
        sequence, _ntp(now), _ERROR_ESTIMATE, _ntp(received), data[: _PROBE.size], ttl
    )
    return reply.ljust(SIZE, b"\0") + data[SIZE:]


def read_reply(data: bytes) -> Reply | None:
    if len(data) < _REPLY.size:
        return None
    _, sent, error_estimate, received, echoed, _ = _REPLY.unpack_from(data)
    return Reply(
        int.from_bytes(echoed[:4]), _time(received, error_estimate), _time(sent, error_estimate)
    )
