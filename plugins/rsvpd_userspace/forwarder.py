"""The forwarding process. It needs only the standard library, and ends when its input does.

IP packets for a tunnel come from a TUN device; labelled frames from a packet socket on each
interface. TTL follows the uniform model (RFC 3443), as Linux does: a label starts with the
packet's TTL, and what is left is copied back when the label is popped.
"""

import fcntl
import json
import os
import select
import socket
import struct
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

TUN_NAME = "rsvpd0"

_MPLS, _IPV4, _IPV6 = b"\x88\x47", b"\x08\x00", b"\x86\xdd"
_BOTTOM = 0x100
_EXPLICIT_NULLS = (0, 2)
_ETHERNET = 1
_TUNSETIFF, _IFF_TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_SIOCSIFFLAGS, _SIOCSIFMTU = 0x8914, 0x8922
_NEW_NEIGHBOR, _GET_NEIGHBOR, _DESTINATION, _LINK_ADDRESS = 28, 30, 1, 2
_ARP_SECONDS = 1.0
_DISCARD_PORT = 9
_LONGEST = 65535
_BATCH = 64
_NICENESS = 5


class Port:
    def __init__(self, name: str, index: int) -> None:
        self.name, self.index = name, index
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
        self.socket.bind((name, int.from_bytes(_MPLS)))
        self.ethernet = self.socket.getsockname()[3] == _ETHERNET
        self.address: bytes = self.socket.getsockname()[4]
        self.neighbors: dict[str, Neighbor] = {}
        self.octets = 0


class Neighbor:
    """A next hop. Its MAC address is the kernel's to find and ours to copy."""

    def __init__(self, port: Port, address: str) -> None:
        self.port, self.address = port, bytes.fromhex(address)
        self.header = b""
        self.checked = -_ARP_SECONDS

    def send(self, payload: bytes, now: float) -> None:
        """`payload` starts with the EtherType. One that exceeds the MTU is dropped."""
        if now - self.checked >= _ARP_SECONDS or (not self.header and now - self.checked > 0.01):
            self._resolve(now)
        try:
            if self.header:
                self.port.octets += self.port.socket.send(self.header + payload)
        except OSError:
            pass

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


Hop = tuple[Neighbor, list[int]]


def labelled(labels: list[int], rest: int, packet: bytes) -> bytes:
    """`rest` is the last entry's class, bottom bit and TTL."""
    stack = (labels[-1] << 12 | rest).to_bytes(4)
    for label in labels[-2::-1]:
        stack = (label << 12 | rest & ~_BOTTOM).to_bytes(4) + stack
    return _MPLS + stack + packet


def with_ttl(packet: bytes, ttl: int) -> bytes | None:
    """The EtherType and the IP packet with a new TTL, or None if it is not IP."""
    if len(packet) >= 20 and packet[0] >> 4 == 4:
        checksum = (int.from_bytes(packet[10:12]) + (packet[8] - ttl << 8)) % 0xFFFF  # RFC 1624
        return b"".join(
            (_IPV4, packet[:8], bytes((ttl, packet[9])), checksum.to_bytes(2), packet[12:])
        )
    if len(packet) >= 40 and packet[0] >> 4 == 6:
        return b"".join((_IPV6, packet[:7], bytes((ttl,)), packet[8:]))
    return None


class Forwarder:
    def __init__(self) -> None:
        self._ports: dict[str, Port] = {}
        self._by_descriptor: dict[int, Port] = {}
        self._labels: dict[int, Hop] = {}
        # By the length of an address, then by host bits, fewest first
        self._prefixes: dict[int, dict[int, dict[int, Hop]]] = {4: {}, 16: {}}
        self._tun: int | None = None
        self._orders = b""
        self._poller = select.epoll()
        self._poller.register(sys.stdin, select.EPOLLIN)

    def run(self) -> None:
        while True:
            for descriptor, _ in self._poller.poll():
                if descriptor == sys.stdin.fileno():
                    if not self._read_orders():
                        return
                elif descriptor == self._tun:
                    self._from_tun(descriptor)
                elif descriptor in self._by_descriptor:
                    self._from_port(self._by_descriptor[descriptor])

    # Packets

    def _from_tun(self, tun: int) -> None:
        now = time.monotonic()
        for _ in range(_BATCH):
            try:
                packet = os.read(tun, _LONGEST)
            except BlockingIOError:
                return
            kind, address, ttl = (
                (_IPV4, packet[16:20], packet[8])
                if packet[0] >> 4 == 4
                else (_IPV6, packet[24:40], packet[7])
            )
            destination = int.from_bytes(address)
            for host_bits, hops in self._prefixes.get(len(address), {}).items():
                if hop := hops.get(destination >> host_bits):
                    neighbor, labels = hop
                    neighbor.send(
                        labelled(labels, _BOTTOM | ttl, packet) if labels else kind + packet, now
                    )
                    break

    def _from_port(self, port: Port) -> None:
        now = time.monotonic()
        for _ in range(_BATCH):
            try:
                frame = port.socket.recv(_LONGEST)
            except OSError:
                return
            if frame[:6] == port.address:
                self._switch(frame[14:], now)

    def _switch(self, packet: bytes, now: float) -> None:
        entry = int.from_bytes(packet[:4])
        ttl = entry & 0xFF
        while entry >> 12 in _EXPLICIT_NULLS and len(packet) > 4:  # RFC 4182: pop, and look again
            if entry & _BOTTOM:
                with suppress(OSError):
                    if inner := with_ttl(packet[4:], ttl):
                        os.write(self._open_tun(), inner[2:])
                return
            packet = packet[4:]
            entry = int.from_bytes(packet[:4])
        hop = self._labels.get(entry >> 12)
        if hop is None or ttl <= 1 or len(packet) < 8:
            return
        neighbor, labels = hop
        if labels:
            neighbor.send(labelled(labels, entry & 0xF00 | ttl - 1, packet[4:]), now)
        elif not entry & _BOTTOM:
            neighbor.send(_MPLS + packet[4:7] + bytes((ttl - 1,)) + packet[8:], now)
        elif inner := with_ttl(packet[4:], ttl - 1):
            neighbor.send(inner, now)

    def _open_tun(self) -> int:
        """Not before it is needed: a transit router works without one."""
        if self._tun is None:
            name = TUN_NAME.encode()
            with Path("/dev/net/tun").open("r+b", buffering=0) as tun, socket.socket() as control:
                fcntl.ioctl(tun, _TUNSETIFF, struct.pack("16sH22x", name, _IFF_TUN_WITHOUT_HEADER))
                for setting, value in (
                    ("ipv4/conf/{}/rp_filter", 0),
                    ("ipv6/conf/{}/addr_gen_mode", 1),
                ):
                    with suppress(OSError):
                        Path("/proc/sys/net", setting.format(TUN_NAME)).write_text(str(value))
                fcntl.ioctl(control, _SIOCSIFMTU, struct.pack("16si20x", name, _LONGEST))
                fcntl.ioctl(control, _SIOCSIFFLAGS, struct.pack("16sH22x", name, 1))
                self._tun = os.dup(tun.fileno())
            os.set_blocking(self._tun, False)
            self._poller.register(self._tun, select.EPOLLIN)
        return self._tun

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

    def attach(self, indexes: dict[str, int]) -> None:
        for port in list(self._ports.values()):
            if indexes.get(port.name) != port.index:
                del self._ports[port.name], self._by_descriptor[port.socket.fileno()]
                port.socket.close()
            else:
                port.address = port.socket.getsockname()[4]
        for name in indexes.keys() - self._ports.keys():
            port = self._ports[name] = Port(name, indexes[name])
            self._by_descriptor[port.socket.fileno()] = port
            self._poller.register(port.socket, select.EPOLLIN)

    def swap(self, label: int, hop: list[Any] | None) -> None:
        if hop:
            self._labels[label] = self._hop(*hop)
        else:
            self._labels.pop(label, None)

    def push(self, address: str, host_bits: int, hop: list[Any] | None) -> int | None:
        """Returns the index of the TUN device that the prefix must be routed to."""
        size, network = len(address) // 2, int(address, 16) >> host_bits
        if not hop:
            self._prefixes[size].get(host_bits, {}).pop(network, None)
            return None
        self._open_tun()
        if host_bits not in self._prefixes[size]:
            self._prefixes[size] = dict(sorted((self._prefixes[size] | {host_bits: {}}).items()))
        self._prefixes[size][host_bits][network] = self._hop(*hop)
        return socket.if_nametoindex(TUN_NAME)

    def octets(self, interface: str) -> int | None:
        return self._ports[interface].octets if interface in self._ports else None

    def _hop(self, interface: str, address: str, labels: list[int]) -> Hop:
        port = self._ports.get(interface)
        if port is None or not port.ethernet:
            raise OSError(f"{interface} is {'not Ethernet' if port else 'gone'}")
        return port.neighbors.setdefault(address, Neighbor(port, address)), labels


if __name__ == "__main__":
    os.nice(_NICENESS)
    Forwarder().run()
