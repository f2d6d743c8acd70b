"""The forwarding process. It needs only the standard library, and ends when its input does.

IP packets for a tunnel come from the far end of a veth, in frames whose destination names the
tunnel; labelled frames come from each interface. TTL follows the uniform model (RFC 3443): a label
starts with the packet's TTL, and what is left is copied back when the label is popped.
"""

import errno
import fcntl
import json
import os
import select
import socket
import struct
import sys
import time
from collections import Counter
from contextlib import suppress
from typing import Any

_MPLS, _IPV4, _IPV6 = b"\x88\x47", b"\x08\x00", b"\x86\xdd"
_BOTTOM = 0x100
_EXPLICIT_NULLS = (0, 2)
_ETHERNET = 1
_ANY_ETHERTYPE = 3
_SOL_PACKET, _PACKET_STATISTICS, _PACKET_IGNORE_OUTGOING = 263, 6, 23
_SIOCSIFFLAGS = 0x8914
_MLD_ROUTERS = bytes.fromhex("333300000016")
_SEND_FAILURES = {errno.EMSGSIZE: "too-big", errno.ENETDOWN: "link-down", errno.ENXIO: "link-down"}
_REASONS = (  # each is told from the start, since a count that is missing means unknown
    *("unknown-label", "no-tunnel", "ttl-expired", "too-big", "no-neighbor"),
    *("link-down", "malformed", "send-failed", "overload"),
)
_NEW_NEIGHBOR, _GET_NEIGHBOR, _DESTINATION, _LINK_ADDRESS = 28, 30, 1, 2
_ARP_SECONDS = 1.0
_DISCARD_PORT = 9
_LONGEST = 2**16 + 64
_BATCH = 64
_NICENESS = 5


class Port:
    def __init__(self, name: str, index: int, ethertype: int = int.from_bytes(_MPLS)) -> None:
        self.name, self.index = name, index
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
        self.socket.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        self.socket.bind((name, ethertype))
        self.ethernet = self.socket.getsockname()[3] == _ETHERNET
        self.address: bytes = self.socket.getsockname()[4]
        self.neighbors: dict[str, Neighbor] = {}
        self.octets = 0

    def overflow(self) -> int:
        """The frames that found no room since it was last asked."""
        statistics = self.socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8)
        return int(struct.unpack("=II", statistics)[1])


class Neighbor:
    """A next hop. Its MAC address is the kernel's to find and ours to copy."""

    def __init__(self, port: Port, address: str) -> None:
        self.port, self.address = port, bytes.fromhex(address)
        self.header = b""
        self.checked = -_ARP_SECONDS

    def send(self, payload: bytes, now: float) -> str | None:
        """`payload` starts with the EtherType. Returns why it was dropped, if it was."""
        if now - self.checked >= _ARP_SECONDS or (not self.header and now - self.checked > 0.01):
            self._resolve(now)
        if not self.header:
            return "no-neighbor"
        try:
            self.port.octets += self.port.socket.send(self.header + payload)
        except OSError as error:
            return _SEND_FAILURES.get(error.errno or 0, "send-failed")
        return None

    def _resolve(self, now: float) -> None:
        self.checked, address = now, self.address
        family = socket.AF_INET if len(address) == 4 else socket.AF_INET6
        body = (
            struct.pack("=B3xi4xHH", family, self.port.index, 4 + len(address), _DESTINATION)
            + address
        )
        with suppress(OSError), socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as netlink:
            netlink.send(struct.pack("=IHH8x", 16 + len(body), _GET_NEIGHBOR, 1) + body)
            reply = netlink.recv(1024)
            found = reply.find(struct.pack("=HH", 10, _LINK_ADDRESS), 16 + len(body))
            if struct.unpack_from("=H", reply, 4)[0] == _NEW_NEIGHBOR and found > 0:
                self.header = reply[found + 4 : found + 10] + self.port.address
                return
        with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self.port.name.encode())
            probe.sendto(b"", (socket.inet_ntop(family, address), _DISCARD_PORT))  # makes it ask


class Entry:
    """Of a label or a tunnel. Its counts last while its way changes."""

    __slots__ = "labels", "neighbor", "octets", "packets"

    def __init__(self) -> None:
        self.neighbor: Neighbor | None = None
        self.labels: list[int] = []
        self.packets = self.octets = 0


def labelled(labels: list[int], rest: int, packet: bytes) -> bytes:
    """`rest` is the last entry's class, bottom bit and TTL."""
    stack = (labels[-1] << 12 | rest).to_bytes(4)
    for label in labels[-2::-1]:
        stack = (label << 12 | rest & ~_BOTTOM).to_bytes(4) + stack
    return _MPLS + stack + packet


def popped(packet: bytes, bottom: int, ttl: int) -> bytes | None:
    """The EtherType and what was under a label, with no more than its TTL. None if that is junk."""
    if not bottom:
        whole = len(packet) >= 4
        return _MPLS + packet[:3] + bytes((min(ttl, packet[3]),)) + packet[4:] if whole else None
    if len(packet) >= 20 and packet[0] >> 4 == 4:
        ttl = min(ttl, packet[8])
        checksum = (int.from_bytes(packet[10:12]) + (packet[8] - ttl << 8)) % 0xFFFF  # RFC 1624
        return b"".join(
            (_IPV4, packet[:8], bytes((ttl, packet[9])), checksum.to_bytes(2), packet[12:])
        )
    if len(packet) >= 40 and packet[0] >> 4 == 6:
        return b"".join((_IPV6, packet[:7], bytes((min(ttl, packet[7]),)), packet[8:]))
    return None


# For each kind of packet that a tunnel takes: where its TTL is, and whether our label is the last.
_TTL_AND_BOTTOM = {_IPV4: (8, _BOTTOM), _IPV6: (7, _BOTTOM), _MPLS: (3, 0)}


class Forwarder:
    _veth: Port  # from the first order on

    def __init__(self) -> None:
        self._ports: dict[str, Port] = {}
        self._by_descriptor: dict[int, Port] = {}
        self._entries: dict[int | bytes, Entry] = {}  # by a label, or by a tunnel's MAC
        self._drops = Counter(dict.fromkeys(_REASONS, 0))
        self._orders = b""
        self._poller = select.epoll()
        self._poller.register(sys.stdin, select.EPOLLIN)

    def run(self) -> None:
        while True:
            for descriptor, _ in self._poller.poll():
                if descriptor in self._by_descriptor:
                    self._receive(self._by_descriptor[descriptor])
                elif descriptor == sys.stdin.fileno() and not self._read_orders():
                    # With no carrier, the tunnels' routes give way while there is no daemon.
                    with suppress(OSError, AttributeError):
                        down = struct.pack("16sH22x", self._veth.name.encode(), 0)
                        fcntl.ioctl(self._veth.socket, _SIOCSIFFLAGS, down)
                    return

    # Packets. Each step returns why it dropped one.

    def _receive(self, port: Port) -> None:
        now, step = time.monotonic(), self._push if port is self._veth else self._switch
        for _ in range(_BATCH):
            try:
                frame = port.socket.recv(_LONGEST)
            except OSError:
                return
            ours = port is self._veth or frame[:6] == port.address
            if ours and (reason := step(frame, now)):
                self._drops[reason] += 1

    def _push(self, frame: bytes, now: float) -> str | None:
        entry = self._entries.get(frame[:6])
        if entry is None or entry.neighbor is None:
            return None if frame[:6] == _MLD_ROUTERS else "no-tunnel"  # those are Linux's own
        packet = frame[14:]
        place, bottom = _TTL_AND_BOTTOM.get(frame[12:14], (len(packet), 0))
        if place >= len(packet):
            return "malformed"
        labels = entry.labels
        payload = labelled(labels, bottom | packet[place], packet) if labels else frame[12:]
        return self._send(entry, payload, len(packet), now)

    def _switch(self, frame: bytes, now: float) -> str | None:
        if len(frame) < 22:
            return "malformed"
        top, inner = int.from_bytes(frame[14:18]), frame[18:]
        ttl = top & 0xFF
        while top >> 12 in _EXPLICIT_NULLS:  # RFC 4182: pop, and look again
            if not (payload := popped(inner, top & _BOTTOM, ttl)):
                return "malformed"
            if top & _BOTTOM:
                return self._deliver(payload)
            top, inner, ttl = int.from_bytes(payload[2:6]), payload[6:], payload[5]
        entry = self._entries.get(top >> 12)
        if entry is None:
            return "unknown-label"
        if ttl <= 1:
            return "ttl-expired"
        if entry.labels:
            payload = labelled(entry.labels, top & 0xF00 | ttl - 1, inner)
        elif not (payload := popped(inner, top & _BOTTOM, ttl - 1)):
            return "malformed"
        if (reason := self._send(entry, payload, len(inner) + 4, now)) == "too-big":
            self._deliver(frame[12:], self._punt)  # the daemon sees for itself what has no TTL left
        return reason

    def _send(self, entry: Entry, payload: bytes, octets: int, now: float) -> str | None:
        if reason := entry.neighbor.send(payload, now) if entry.neighbor else "no-tunnel":
            return reason
        entry.packets += 1
        entry.octets += octets
        return None

    def _deliver(self, payload: bytes, *ancillary: tuple[int, int, bytes]) -> str | None:
        try:
            self._veth.socket.sendmsg([self._to_host + payload], ancillary)
        except OSError:
            return "send-failed"
        return None

    # Orders: a line of JSON in, a line of JSON out

    def _read_orders(self) -> bool:
        data = os.read(sys.stdin.fileno(), 2**16)
        *lines, self._orders = (self._orders + data).split(b"\n")
        for line in lines:
            (reply,) = self.each([json.loads(line)])
            with suppress(BrokenPipeError):
                print(json.dumps(reply), flush=True)
        return bool(data)

    def each(self, orders: list[list[Any]]) -> list[dict[str, Any]]:
        replies = []
        for order, *arguments in orders:
            try:
                replies.append({"result": getattr(self, order)(*arguments)})
            except OSError as error:
                what = f"{error.filename}: " if error.filename else ""
                replies.append({"error": f"{what}{error.strerror or error}"})
        return replies

    def connect(self, veth: str, host_mac: str, punt_mark: int) -> None:
        """`host_mac` is that of the veth's other end, where Linux routes what arrives."""
        known = next((it for it in self._by_descriptor.values() if it.name == veth), None)
        if not known or known.index != socket.if_nametoindex(veth):
            self._veth = self._listen(Port(veth, socket.if_nametoindex(veth), _ANY_ETHERTYPE))
            if known:
                self._leave(known)
        self._punt = socket.SOL_SOCKET, socket.SO_MARK, struct.pack("I", punt_mark)
        self._to_host = bytes.fromhex(host_mac) + self._veth.address

    def attach(self, indexes: dict[str, int]) -> None:
        for port in list(self._ports.values()):
            if indexes.get(port.name) != port.index:
                self._leave(self._ports.pop(port.name))
            else:
                port.address = port.socket.getsockname()[4]
        for name in indexes.keys() - self._ports.keys():
            self._ports[name] = self._listen(Port(name, indexes[name]))

    def _listen(self, port: Port) -> Port:
        self._by_descriptor[port.socket.fileno()] = port
        self._poller.register(port.socket, select.EPOLLIN)
        return port

    def _leave(self, port: Port) -> None:
        del self._by_descriptor[port.socket.fileno()]
        self._drops["overload"] += port.overflow()
        port.socket.close()

    def set(self, match: int | str, hop: list[Any] | None) -> None:
        neighbor, labels = self._hop(*hop) if hop else (None, [])
        entry = self._entries.setdefault(_key(match), Entry())
        entry.neighbor, entry.labels = neighbor, labels

    def forget(self, match: int | str) -> None:
        self._entries.pop(_key(match), None)

    def traffic(self, matches: list[int | str]) -> list[tuple[int, int]]:
        entries = (self._entries.get(_key(it)) for it in matches)
        return [(it.packets, it.octets) if it else (0, 0) for it in entries]

    def drops(self) -> dict[str, int]:
        self._drops["overload"] += sum(it.overflow() for it in self._by_descriptor.values())
        return self._drops

    def octets(self, interface: str) -> int | None:
        return self._ports[interface].octets if interface in self._ports else None

    def _hop(self, interface: str, address: str, labels: list[int]) -> tuple[Neighbor, list[int]]:
        port = self._ports.get(interface)
        if port is None or not port.ethernet:
            raise OSError(f"{interface} is {'not Ethernet' if port else 'gone'}")
        return port.neighbors.setdefault(address, Neighbor(port, address)), labels


def _key(match: int | str) -> int | bytes:
    return bytes.fromhex(match) if isinstance(match, str) else match


if __name__ == "__main__":
    os.nice(_NICENESS)
    Forwarder().run()
