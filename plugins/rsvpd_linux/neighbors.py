"""The kernel's ARP and ND tables, by rtnetlink."""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from rsvpd.plugin import Address, pack_address, unpack_address
from rsvpd_linux import rtnetlink
from rsvpd_linux.routes import family_of
from rsvpd_linux.rtnetlink import Rtnetlink, attribute, attributes

_HEADER = struct.Struct("=B3xiHBx")
_DESTINATION, _LINK_ADDRESS = 1, 2
_PERMANENT, _VALID, _USE = 0x80, 0xDE, 0x01
_WRITE = rtnetlink.CREATE | rtnetlink.REPLACE


class Neighbor(NamedTuple):
    interface: int
    address: Address
    mac: bytes | None  # None while it is not known
    permanent: bool

    @classmethod
    def read(cls, body: bytes) -> "Neighbor | None":
        family, index, state, _ = _HEADER.unpack_from(body)
        found = attributes(body[_HEADER.size :])
        if family not in (socket.AF_INET, socket.AF_INET6) or _DESTINATION not in found:
            return None
        mac = found.get(_LINK_ADDRESS) if state & _VALID else None
        return cls(index, unpack_address(found[_DESTINATION]), mac, state == _PERMANENT)


def dump(netlink: Rtnetlink) -> Iterator[Neighbor]:
    bodies = netlink.request(rtnetlink.GET_NEIGHBOR, rtnetlink.DUMP, _HEADER.pack(0, 0, 0, 0))
    return filter(None, map(Neighbor.read, bodies))


def resolve(netlink: Rtnetlink, interface: int, address: Address) -> bytes | None:
    """Its MAC address as known now. The kernel is made to ask, as if a packet were to go there."""
    known = None
    with suppress(OSError):
        (body,) = netlink.request(rtnetlink.GET_NEIGHBOR, 0, _about(interface, address))
        known = Neighbor.read(body)
    if not (known and known.permanent):  # using one would take away its permanence
        with suppress(OSError):
            netlink.request(rtnetlink.NEW_NEIGHBOR, _WRITE, _about(interface, address, flags=_USE))
    return known.mac if known else None


def fix(netlink: Rtnetlink, interface: int, address: Address, mac: bytes) -> None:
    entry = _about(interface, address, _PERMANENT) + attribute(_LINK_ADDRESS, mac)
    netlink.request(rtnetlink.NEW_NEIGHBOR, _WRITE, entry)


def forget(netlink: Rtnetlink, interface: int, address: Address) -> None:
    with suppress(OSError):  # it went with its interface
        netlink.request(rtnetlink.DELETE_NEIGHBOR, 0, _about(interface, address))


def _about(interface: int, address: Address, state: int = 0, flags: int = 0) -> bytes:
    header = _HEADER.pack(family_of(address), interface, state, flags)
    return header + attribute(_DESTINATION, pack_address(address))
