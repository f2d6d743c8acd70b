"""Peeling a captured frame down to its IP packet, through link layers, labels and tunnels.

Each function takes one layer's bytes, and returns the next layer's function and its bytes.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from rsvpd.wire.mpls import LabelStack

Layer: TypeAlias = tuple[Callable[[bytes], "Layer"] | None, bytes]  # None: it is IP

_VLANS = 0x8100, 0x88A8, 0x9100
_MOST_LAYERS = 32


class Skipped(Exception):
    """Why a frame shows nothing. It reads on from "frames"."""


OTHER = "of other protocols"


def peel(layer: Layer, vlans: list[int]) -> bytes:
    """The IP packet. Raises `Skipped`; or IndexError or ValueError if the frame is cut short."""
    read, data = layer
    for _ in range(_MOST_LAYERS):
        if read is None:
            return data
        vlans += [int.from_bytes(data[:2]) & 0xFFF] * (read is _vlan)
        read, data = read(data)
    raise Skipped("with too many layers")


def _typed(data: bytes) -> Layer:
    """An EtherType, and what it names."""
    kind = data[0] << 8 | data[1]
    if kind <= 1500 and data[2:8] == b"\xaa\xaa\x03\0\0\0":  # 802.3, with SNAP
        return _typed, data[8:]
    if kind not in _ETHERTYPES:
        raise Skipped(OTHER)
    return _ETHERTYPES[kind], data[2:]


def _ethernet(data: bytes) -> Layer:
    return _typed, data[12:]


def _vlan(data: bytes) -> Layer:
    return _typed, data[2:]


def _mpls(data: bytes) -> Layer:
    """Nothing says what is under labels. A pseudowire's control word starts with 0 (RFC 4385)."""
    data = LabelStack.split(data)[1]
    if data[0] >> 4 in (4, 6):
        return None, data
    return _ethernet, data[4:] if data[:2] == bytes(2) and data[16:18] in _CARRIED else data


def _ppp(data: bytes) -> Layer:
    if data[0] in (0x0F, 0x8F):  # this link type may hold either
        return _cisco_hdlc, data
    data = data.removeprefix(b"\xff\x03")
    size = 2 - data[0] % 2  # the protocol may be compressed
    protocol = int.from_bytes(data[:size])
    if protocol not in (0x21, 0x57, 0x281, 0x283):
        raise Skipped("of PPP multilink, which cannot be read" if protocol == 0x3D else OTHER)
    return _mpls if protocol > 0xFF else None, data[size:]


def _cisco_hdlc(data: bytes) -> Layer:
    return _typed, data[2:]


def _frame_relay(data: bytes) -> Layer:
    """By RFC 2427, or with an EtherType as Cisco has it."""
    if data[2] != 3:
        return _typed, data[2:]
    data = data[3:].removeprefix(b"\0")
    if data[0] not in (0xCC, 0x8E, 0x80):
        raise Skipped(OTHER)
    return (_typed, data[4:]) if data[0] == 0x80 else (None, data[1:])


def _juniper(link: Callable[[bytes], Layer] | None, data: bytes) -> Layer:
    """Junos puts its own header first, and leaves out the link's on packets that it received."""
    if data[:3] != b"MGC":
        raise ValueError
    flags, data = data[3], data[4:]
    data = data[2 + int.from_bytes(data[:2]) :] if flags & 0x80 else data
    if flags & 0x02:
        return None if data[4] >> 4 in (4, 6) and max(data[:4]) in (2, 6) else _mpls, data[4:]
    if link is None:
        raise Skipped("of a Junos link type that cannot be read")
    return link, data


def _after(octets: int, read: Callable[[bytes], Layer] | None) -> Callable[[bytes], Layer]:
    return lambda data: (read, data[octets:])


def _cooked(data: bytes) -> Layer:
    """Linux's second form has the protocol first."""
    return _typed, data[:2] + data[20:]


def _gre(data: bytes) -> Layer:
    flags, kind = data[0], int.from_bytes(data[2:4])
    inner = data[4 + 4 * (flags & 0xB0).bit_count() :]
    if kind == 0x88BE:  # ERSPAN, whose first type has no sequence number and no header
        return _ethernet, inner[8:] if flags & 0x10 else inner
    if kind == 0x22EB:
        return _ethernet, inner[12 + 8 * (inner[11] & 1) :]
    if kind not in _ETHERTYPES and kind > 1500 and kind != 0x0806:
        raise Skipped(f"of GRE type {kind:#06x}, which cannot be read")
    return _typed, data[2:4] + inner


def _geneve(data: bytes) -> Layer:
    return _typed, data[2:4] + data[8 + 4 * (data[0] & 0x3F) :]


def _tzsp(data: bytes) -> Layer:
    """MikroTik's mirror: a header, tags up to the end tag, and an Ethernet frame."""
    if data[2:4] != b"\0\1":
        raise Skipped("of TZSP with no Ethernet")
    at = 4
    while data[at] != 1:
        at += 2 + data[at + 1] if data[at] else 1
    return _ethernet, data[at + 1 :]


_ETHERTYPES: dict[int, Callable[[bytes], Layer] | None] = {
    **dict.fromkeys((0x0800, 0x86DD)),
    **dict.fromkeys(_VLANS, _vlan),
    **dict.fromkeys((0x8847, 0x8848), _mpls),
    0x6558: _ethernet,
    0x8864: _after(6, _ppp),
}
_CARRIED = {it.to_bytes(2) for it in _ETHERTYPES}

LINK_TYPES: dict[int, Callable[[bytes], Layer] | None] = {
    **dict.fromkeys((12, 14, 101, 228, 229)),
    **dict.fromkeys((0, 108), _after(4, None)),
    **dict.fromkeys((9, 50), _ppp),
    **dict.fromkeys((104, 112), _cisco_hdlc),
    1: _ethernet,
    51: _after(6, _ppp),
    107: _frame_relay,
    113: _after(14, _typed),
    276: _cooked,
    204: _after(1, _ppp),  # these three start with a direction
    205: _after(1, _cisco_hdlc),
    206: _after(1, _frame_relay),
    **dict.fromkeys((130, 131, 135, 137, 167, 168), partial(_juniper, None)),
    **{
        178 + n: partial(_juniper, it)
        for n, it in enumerate((_ethernet, _ppp, _frame_relay, _cisco_hdlc))
    },
}
IN_IP: dict[int, Callable[[bytes], Layer] | None] = {4: None, 41: None, 47: _gre, 137: _mpls}
IN_UDP: dict[int, Callable[[bytes], Layer]] = {
    **dict.fromkeys((4789, 8472), _after(8, _ethernet)),  # VXLAN, and its port on Linux
    4754: _gre,
    6081: _geneve,
    6635: _mpls,
    37008: _tzsp,
}
