"""rsvpd's eBPF filters on interfaces, by cls_bpf on clsact: Linux 6.1 has no tcx.

A filter outlives the process that attached it. So every data plane starts by looking for them.
"""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

from rsvpd_linux import rtnetlink
from rsvpd_linux.rtnetlink import Rtnetlink, attribute, attributes, text, word

_HEADER = struct.Struct("=4xiIII")
_CLSACT, _CLSACT_HANDLE, _INGRESS, _EGRESS = 0xFFFFFFF1, 0xFFFF0000, 0xFFFFFFF2, 0xFFFFFFF3
_KIND, _OPTIONS = 1, 2
_PROGRAM_DESCRIPTOR, _NAME, _FLAGS, _PROGRAM_ID, _DIRECT_ACTION = 6, 7, 8, 11, 1
_PRIORITY, _HANDLE = 46, 1
_ON_OUR_QDISC, _ON_ANOTHERS = "rsvpd", "rsvpd-guest"  # the name says whose the qdisc is


def attach(netlink: Rtnetlink, interface: int, ethertype: int, program: int) -> None:
    """It replaces our former one, and no packet falls between them."""
    name = next((name for name, _ in _ours(netlink, interface)), _ON_ANOTHERS)
    with suppress(FileExistsError):
        flags = rtnetlink.CREATE | rtnetlink.EXCLUSIVE
        netlink.request(rtnetlink.NEW_QDISC, flags, _qdisc(interface) + text(_KIND, "clsact"))
        name = _ON_OUR_QDISC
    options = word(_PROGRAM_DESCRIPTOR, program) + text(_NAME, name) + word(_FLAGS, _DIRECT_ACTION)
    body = _HEADER.pack(interface, _HANDLE, _INGRESS, _PRIORITY << 16 | socket.htons(ethertype))
    body += text(_KIND, "bpf") + attribute(_OPTIONS, options)
    netlink.request(rtnetlink.NEW_FILTER, rtnetlink.CREATE | rtnetlink.REPLACE, body)


def detach(netlink: Rtnetlink, interface: int) -> None:
    with suppress(OSError):  # it went with its interface
        for name, _ in list(_ours(netlink, interface)):
            ours = _HEADER.pack(interface, 0, _INGRESS, _PRIORITY << 16)
            netlink.request(rtnetlink.DELETE_FILTER, 0, ours)
            others = any(_filters(netlink, interface, side) for side in (_INGRESS, _EGRESS))
            if name == _ON_OUR_QDISC and not others:
                netlink.request(rtnetlink.DELETE_QDISC, 0, _qdisc(interface))


def attached(netlink: Rtnetlink) -> dict[int, int]:
    """The ID of our program on each interface that has one."""
    try:
        qdiscs = netlink.request(rtnetlink.GET_QDISC, rtnetlink.DUMP, _HEADER.pack(0, 0, 0, 0))
    except OSError:  # this kernel has no tc
        return {}
    return {
        interface: program
        for interface, _, parent, _ in map(_HEADER.unpack_from, qdiscs)
        if parent == _CLSACT
        for _, program in _ours(netlink, interface)
    }


def detach_all(netlink: Rtnetlink) -> None:
    for interface in attached(netlink):
        detach(netlink, interface)


def _ours(netlink: Rtnetlink, interface: int) -> Iterator[tuple[str, int]]:
    for body in _filters(netlink, interface, _INGRESS):
        found = attributes(body[_HEADER.size :])
        options = attributes(found.get(_OPTIONS, b"")) if found.get(_KIND) == b"bpf\0" else {}
        name = options.get(_NAME, b"").rstrip(b"\0").decode(errors="replace")
        if name in (_ON_OUR_QDISC, _ON_ANOTHERS):
            yield name, struct.unpack("=I", options[_PROGRAM_ID])[0]


def _filters(netlink: Rtnetlink, interface: int, side: int) -> list[bytes]:
    body = _HEADER.pack(interface, 0, side, 0)
    return netlink.request(rtnetlink.GET_FILTER, rtnetlink.DUMP, body)


def _qdisc(interface: int) -> bytes:
    return _HEADER.pack(interface, _CLSACT_HANDLE, _CLSACT, 0)
