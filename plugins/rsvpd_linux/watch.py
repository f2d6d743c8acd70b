"""Whether another program may have undone something of ours.

It only says when to look. The kernel sifts the news, so a BGP table's churn costs nothing.
"""

import ctypes
import socket
import struct
from contextlib import suppress

from rsvpd.plugin import ROUTE_PROTOCOL
from rsvpd_linux import rtnetlink
from rsvpd_linux.rtnetlink import Rtnetlink

LINKS, NEIGHBORS, FILTERS, LABELS = (1,), (3,), (4,), (27,)  # netlink's groups
ROUTES, RULES, SYSCTLS = (7, 11), (8, 19), (24, 25, 29)

_SO_ATTACH_FILTER = 26
_BYTE, _HALF, _WORD, _IF_EQUAL, _IF_ANY_BIT, _RETURN = 0x30, 0x28, 0x20, 0x15, 0x45, 0x06
_KIND, _FLAGS, _SENDER, _PROTOCOL = 4, 6, 12, 21  # places in a message
_BY_BGP = 186


class Watch:
    def __init__(self, netlink: Rtnetlink, groups: tuple[int, ...]) -> None:
        """What is done through `netlink` is no news."""
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        steps = _sieve(netlink.port)
        program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *it) for it in steps))
        sieve = struct.pack("HP", len(steps), ctypes.addressof(program))
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, sieve)
        self._socket.bind((0, sum(1 << group - 1 for group in groups)))
        self._heard = False
        self.close = self._socket.close

    def stirred(self) -> bool:
        """Whether the last call had news. The router has had time since to follow a link's loss."""
        heard, self._heard = self._heard, True
        news = 0
        with suppress(OSError):  # an overrun is news too
            try:
                while news < 4096 and self._socket.recv(1, socket.MSG_DONTWAIT):
                    news += 1
            except BlockingIOError:
                self._heard = bool(news)
        return heard


def _sieve(own_port: int) -> list[tuple[int, int, int, int]]:
    """Classic BPF, with the steps to skip if true and if false.

    Of routes it passes the removal of ours, and any replacement but BGP's.
    """
    half = socket.htons
    return [
        (_WORD, 0, 0, _SENDER),
        (_IF_EQUAL, 11, 0, socket.htonl(own_port)),
        (_HALF, 0, 0, _KIND),
        (_IF_EQUAL, 9, 0, half(rtnetlink.NEW_NEIGHBOR)),
        (_IF_EQUAL, 0, 2, half(rtnetlink.DELETE_ROUTE)),
        (_BYTE, 0, 0, _PROTOCOL),
        (_IF_EQUAL, 5, 6, ROUTE_PROTOCOL),
        (_IF_EQUAL, 0, 4, half(rtnetlink.NEW_ROUTE)),
        (_BYTE, 0, 0, _PROTOCOL),
        (_IF_EQUAL, 3, 0, _BY_BGP),
        (_HALF, 0, 0, _FLAGS),
        (_IF_ANY_BIT, 0, 1, half(rtnetlink.REPLACE)),
        (_RETURN, 0, 0, 2**32 - 1),
        (_RETURN, 0, 0, 0),
    ]
