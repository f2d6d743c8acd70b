"""Network devices, by rtnetlink."""

import ctypes
import fcntl
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from rsvpd.plugin import DEVICE_GROUP
from rsvpd_linux import rtnetlink
from rsvpd_linux.rtnetlink import Rtnetlink, attribute, attributes, text, word

ADDRESS, NAME, MTU, PARENT, ALIAS, PROTO_DOWN = 1, 3, 4, 5, 20, 39
UP, NO_ARP, RUNNING, LOWER_UP = 0x1, 0x80, 0x40, 0x10000

_HEADER = struct.Struct("=xxHiII")
_INFO, _STATS, _GROUP = 18, 23, 27
_KIND, _DATA = 1, 2
_VETH_PEER, _MACVLAN_MODE, _MACVLAN_PRIVATE = 1, 1, 1
_ETHERNET = 1
_SIOCETHTOOL, _SET_TX_CHECKSUM, _SET_TSO = 0x8946, 0x17, 0x1F


class Device(NamedTuple):
    number: int
    name: str
    flags: int
    mtu: int
    mac: bytes | None  # None unless it is Ethernet
    ours: bool
    alias: str
    sent: tuple[int, int]  # packets and octets

    @classmethod
    def read(cls, body: bytes) -> "Device":
        kind, index, flags, _ = _HEADER.unpack_from(body)
        found = attributes(body[_HEADER.size :])
        _, packets, _, octets = struct.unpack_from("=4Q", found.get(_STATS, bytes(32)))
        return cls(
            *(index, _text(found.get(NAME)), flags),
            mtu=struct.unpack("=I", found.get(MTU, bytes(4)))[0],
            mac=found.get(ADDRESS) if kind == _ETHERNET else None,
            ours=found.get(_GROUP) == struct.pack("=I", DEVICE_GROUP),
            alias=_text(found.get(ALIAS)),
            sent=(packets, octets),
        )


def _text(value: bytes | None) -> str:
    return (value or b"").rstrip(b"\0").decode(errors="replace")


def dump(netlink: Rtnetlink) -> Iterator[Device]:
    return map(Device.read, netlink.request(rtnetlink.GET_LINK, rtnetlink.DUMP, _header()))


def get(netlink: Rtnetlink, name: str) -> Device | None:
    try:
        (body,) = netlink.request(rtnetlink.GET_LINK, 0, _header() + text(NAME, name))
    except OSError:
        return None
    return Device.read(body)


def add_veth(netlink: Rtnetlink, name: str, peer: str, mtu: int) -> None:
    far = _header() + text(NAME, peer) + word(MTU, mtu) + word(_GROUP, DEVICE_GROUP)
    _add(netlink, name, "veth", attribute(_VETH_PEER, far), word(MTU, mtu))


def add_macvlan(netlink: Rtnetlink, name: str, parent: int, settings: bytes) -> None:
    mode = word(_MACVLAN_MODE, _MACVLAN_PRIVATE)
    _add(netlink, name, "macvlan", mode, word(PARENT, parent) + settings)


def _add(netlink: Rtnetlink, name: str, kind: str, data: bytes, settings: bytes) -> None:
    info = attribute(_INFO, text(_KIND, kind) + attribute(_DATA, data))
    body = _header() + text(NAME, name) + word(_GROUP, DEVICE_GROUP) + settings + info
    netlink.request(rtnetlink.NEW_LINK, rtnetlink.CREATE | rtnetlink.EXCLUSIVE, body)


def change(netlink: Rtnetlink, name: str, settings: bytes = b"", flags: int = 0) -> None:
    """`flags` are turned on."""
    netlink.request(rtnetlink.NEW_LINK, 0, _header(flags) + text(NAME, name) + settings)


def delete(name: str) -> None:
    """It takes tens of milliseconds, so it has a socket of its own and can run in a thread."""
    netlink = Rtnetlink()
    try:
        if (device := get(netlink, name)) and device.ours:
            netlink.request(rtnetlink.DELETE_LINK, 0, _header(index=device.number))
    finally:
        netlink.close()


def turn_off_offloads(name: str) -> None:
    """As `ethtool -K NAME tx off tso off`: what leaves by it is segmented and has its checksums."""
    with socket.socket() as control:
        for command in _SET_TSO, _SET_TX_CHECKSUM:
            order = (ctypes.c_uint32 * 2)(command, 0)
            request = struct.pack("16sP16x", name.encode(), ctypes.addressof(order))
            fcntl.ioctl(control, _SIOCETHTOOL, request)


def _header(flags: int = 0, index: int = 0) -> bytes:
    return _HEADER.pack(0, index, flags, flags)
