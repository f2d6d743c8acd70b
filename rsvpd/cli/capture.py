"""The RSVP, PCEP and MPLS echo messages in a pcap or pcapng file."""

import gzip
import os
import struct
import sys
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import dpkt
from msgspec.structs import replace

from rsvpd.address import unpack_address
from rsvpd.cli.flows import Captured, Flow
from rsvpd.cli.layers import IN_IP, IN_UDP, LINK_TYPES, OTHER, Layer, Skipped, peel
from rsvpd.config.document import ConfigError
from rsvpd.wire import echo
from rsvpd.wire.ip import RSVP_PROTOCOL, UDP
from rsvpd.wire.pcep.message import PORT

_TCP, _FRAGMENT_HEADER, _ESP = 6, 44, 50
_SECTION, _LONGEST_BLOCK = b"\n\r\r\n", 2**24
_MOST_TUNNELS = 8  # within each other
_DAMAGE = (
    dpkt.Error,
    ValueError,
    EOFError,
    OSError,
    struct.error,
    zlib.error,
    IndexError,
    MemoryError,
)


def read_capture(
    path: Path, port: int = PORT, skipped: Counter[str] | None = None
) -> Iterator[Captured]:
    """Raises `ConfigError` if the file is no capture. Later damage is reported as a problem.

    `skipped` counts the frames that show nothing, by why.
    """
    try:
        file = os.fdopen(sys.stdin.fileno(), "rb") if path == Path("-") else path.open("rb")
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    with file:
        try:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            frames = _frames(gzip.GzipFile(fileobj=file) if zipped else file)
        except _DAMAGE:
            raise ConfigError(f"{path}: not a pcap or pcapng file") from None
        dissector, number = _Dissector(port, Counter() if skipped is None else skipped), 0
        try:
            for number, (link_type, time, frame) in enumerate(frames, 1):
                yield from dissector.read(Captured(number, float(time)), link_type, frame)
        except _DAMAGE:
            yield Captured(number + 1, problem="the file is damaged or cut off here")
        yield from dissector.finish(number)


class _Dissector:
    def __init__(self, port: int, skipped: Counter[str]) -> None:
        self._port, self._skipped = port, skipped
        self._fragments: dict[tuple[Any, ...], dict[int, Any]] = {}
        self._flows: dict[object, Flow] = {}

    def read(self, where: Captured, link_type: int, frame: bytes) -> list[Captured]:
        if link_type not in LINK_TYPES:
            self._skipped[why := f"of link type {link_type}, which cannot be read"] += 1
            first = self._skipped[why] == 1
            return [replace(where, problem=f"cannot read link type {link_type}")] * first
        try:
            return self._within((LINK_TYPES[link_type], frame), where)
        except Skipped as why_not:
            self._skipped[str(why_not)] += 1
        except _DAMAGE:
            self._skipped["damaged or cut short"] += 1
        return []

    def finish(self, number: int) -> Iterator[Captured]:
        for flow in self._flows.values():
            yield from flow.finish()
        if cut := sum(flow.unfinished for flow in self._flows.values()):
            yield Captured(number, problem=f"{cut} TCP streams end in mid-message", protocol="pcep")
        if lacking := sum(key[-1] == RSVP_PROTOCOL for key in self._fragments):
            yield Captured(number, problem=f"{lacking} fragmented messages lack a fragment")
        others = (it for key, it in self._fragments.items() if key[-1] != RSVP_PROTOCOL)
        self._skipped += Counter(
            {"that are fragments of incomplete packets": sum(map(len, others))}
        )

    def _within(self, layer: Layer, where: Captured) -> list[Captured]:
        vlans: list[int] = []
        for _ in range(_MOST_TUNNELS):
            data = peel(layer, vlans)
            if data[0] >> 4 not in (4, 6):
                raise Skipped(OTHER)
            packet = (dpkt.ip6.IP6 if data[0] >> 4 == 6 else dpkt.ip.IP)(data)
            source, to = unpack_address(packet.src), unpack_address(packet.dst)
            where = replace(where, source=source, destination=to, vlans=tuple(vlans))
            protocol = getattr(packet, "p", _ESP)  # dpkt finds none beyond that header
            if protocol not in (RSVP_PROTOCOL, _TCP, UDP, *IN_IP):
                raise Skipped("encrypted by IPsec" if protocol == _ESP else OTHER)
            if (payload := _reassemble(self._fragments, packet, data)) is None:
                return []
            if protocol in IN_IP:
                layer = IN_IP[protocol], payload
            elif protocol == UDP and (port := int.from_bytes(payload[2:4])) in IN_UDP:
                layer = IN_UDP[port], payload[8:]
            else:
                return self._messages(protocol, payload, where)
        raise Skipped("with too many layers")

    def _messages(self, protocol: int, payload: bytes, where: Captured) -> list[Captured]:
        if protocol == RSVP_PROTOCOL:
            return [replace(where, data=payload)]
        ports = struct.unpack_from("!HH", payload)
        if protocol == UDP and echo.PORT in ports:
            return [replace(where, data=payload[8:], protocol="mpls-echo")]
        if protocol == UDP or self._port not in ports:
            raise Skipped(OTHER)
        tcp, ends = dpkt.tcp.TCP(payload), (where.source, where.destination)
        opening = bool(tcp.flags & dpkt.tcp.TH_SYN)
        if opening or (*ends, *ports) not in self._flows:
            self._flows[*ends, *ports] = Flow(tcp.seq + opening)
        back = self._flows.get((*ends[::-1], *ports[::-1]))
        found = list(back.acknowledged(tcp.ack)) if back and tcp.flags & dpkt.tcp.TH_ACK else []
        flow = self._flows[*ends, *ports]
        return [*found, *flow.add(tcp.seq, tcp.data, replace(where, protocol="pcep"))]


def _frames(file: Any) -> Iterator[tuple[int, float, bytes]]:
    """Each with its link type and time."""
    if file.peek(4)[:4] == _SECTION:
        return _pcapng(file)
    reader = dpkt.pcap.Reader(file)
    return ((reader.datalink(), time, frame) for time, frame in reader)


def _pcapng(file: IO[bytes]) -> Iterator[tuple[int, float, bytes]]:
    """dpkt's own reader takes every packet for the first interface's."""
    order, interfaces = "<", list[tuple[int, float]]()
    while block := file.read(12):
        if block[:4] == _SECTION:
            order, interfaces = "<" if block[8] == 0x4D else ">", []
        kind, length = struct.unpack_from(f"{order}II", block)
        block += file.read(max(min(length, _LONGEST_BLOCK) - 12, 0))
        if len(block) != length:
            raise EOFError
        if kind == 1:
            pcapng = dpkt.pcapng
            it = (
                pcapng.InterfaceDescriptionBlockLE
                if order == "<"
                else pcapng.InterfaceDescriptionBlock
            )(block)
            digits = next((o.data[0] for o in it.opts if o.code == pcapng.PCAPNG_OPT_IF_TSRESOL), 6)
            interfaces.append((it.linktype, (2.0 if digits & 0x80 else 10.0) ** (digits & 0x7F)))
        elif kind == 3:
            yield interfaces[0][0], 0.0, block[12:-4]
        elif kind == 6:
            index, high, low, size = struct.unpack_from(f"{order}IIII", block, 8)
            link_type, ticks = interfaces[index]
            yield link_type, (high << 32 | low) / ticks, block[28 : 28 + size]


def _reassemble(
    fragments: dict[tuple[Any, ...], dict[int, Any]], packet: Any, data: bytes
) -> bytes | None:
    """An IP packet's payload, once all of it has come."""
    if isinstance(packet, dpkt.ip.IP):
        number, offset, more = packet.id, packet.offset, packet.mf
        payload = data[4 * packet.hl : packet.len or None]
    else:
        header = packet.extension_hdrs.get(_FRAGMENT_HEADER)
        number, offset, more = (header.id, header.frag_off, header.m_flag) if header else (0, 0, 0)
        start = 40 + sum(it.length for it in packet.all_extension_headers)
        payload = data[start : 40 + packet.plen if packet.plen else None]
    if not (more or offset):
        return payload
    key = packet.src, packet.dst, number, packet.p
    pieces = fragments.setdefault(key, {})
    pieces[offset * 8] = payload, more
    whole = b""
    while (piece := pieces.get(len(whole))) and piece[0]:
        whole += piece[0]
        if not piece[1]:
            del fragments[key]
            return bytes(whole)
    return None
