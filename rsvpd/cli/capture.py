"""The RSVP, PCEP and MPLS echo messages in a pcap or pcapng file."""

import gzip
import os
import struct
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import dpkt
from msgspec.structs import replace

from rsvpd.address import unpack_address
from rsvpd.cli.flows import Captured, Flow
from rsvpd.config.document import ConfigError
from rsvpd.wire import echo
from rsvpd.wire.ip import RSVP_PROTOCOL
from rsvpd.wire.mpls import LabelStack
from rsvpd.wire.pcep.message import PORT

_IP = dpkt.ip.IP, dpkt.ip6.IP6
_FRAGMENT_HEADER = 44
_SECTION, _LONGEST_BLOCK = b"\n\r\r\n", 2**24
_MPLS = 0x8847


def _bare(frame: bytes) -> Any:
    return _IP[frame[0] >> 4 == 6](frame)


def _labelled(frame: bytes) -> Any:
    return _bare(LabelStack.split(frame)[1])


def _ppp(frame: bytes) -> Any:
    frame = frame.removeprefix(b"\xff\x03")
    read = _PPP_PROTOCOLS.get(int.from_bytes(frame[:2]))
    return read and read(frame[2:])


_PPP_PROTOCOLS = {0x0021: _bare, 0x0057: _bare, 0x0281: _labelled}


_LINK_LAYERS = {
    0: dpkt.loopback.Loopback,
    1: dpkt.ethernet.Ethernet,
    9: _ppp,
    113: dpkt.sll.SLL,
    276: dpkt.sll2.SLL2,
    **dict.fromkeys((12, 14, 101, 228, 229), _bare),
}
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


def read_capture(path: Path, port: int = PORT) -> Iterator[Captured]:
    """Raises `ConfigError` if the file is no capture. Later damage is reported as a problem."""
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
        unread: set[int] = set()
        fragments: dict[object, dict[int, Any]] = {}
        flows: dict[object, Flow] = {}
        number = 0
        try:
            for number, (link_type, time, frame) in enumerate(frames, 1):
                if link_type not in _LINK_LAYERS:
                    if link_type not in unread:
                        yield Captured(number, problem=f"cannot read link type {link_type}")
                    unread.add(link_type)
                    continue
                packet, vlans = _unwrap(_LINK_LAYERS[link_type], frame)
                if packet is None:
                    continue
                ends = unpack_address(packet.src), unpack_address(packet.dst)
                where = Captured(number, float(time), *ends, vlans)
                if isinstance(tcp := packet.data, dpkt.tcp.TCP) and port in (tcp.sport, tcp.dport):
                    key = *ends, tcp.sport, tcp.dport
                    if key not in flows or tcp.flags & dpkt.tcp.TH_SYN:
                        flows[key] = Flow(tcp.seq + bool(tcp.flags & dpkt.tcp.TH_SYN))
                    back = flows.get((*ends[::-1], tcp.dport, tcp.sport))
                    if back and tcp.flags & dpkt.tcp.TH_ACK:
                        yield from back.acknowledged(tcp.ack)
                    yield from flows[key].add(tcp.seq, tcp.data, replace(where, protocol="pcep"))
                elif isinstance(udp := packet.data, dpkt.udp.UDP):
                    if echo.PORT in (udp.sport, udp.dport):
                        yield replace(where, data=bytes(udp.data), protocol="mpls-echo")
                elif (
                    getattr(packet, "p", None) == RSVP_PROTOCOL
                    and (data := _reassemble(fragments, packet)) is not None
                ):
                    yield replace(where, data=data)
        except _DAMAGE:
            yield Captured(number + 1, problem="the file is damaged or cut off here")
        for flow in flows.values():
            yield from flow.finish()
        if cut := sum(flow.unfinished for flow in flows.values()):
            yield Captured(number, problem=f"{cut} TCP streams end in mid-message", protocol="pcep")
        if fragments:
            yield Captured(number, problem=f"{len(fragments)} fragmented messages lack a fragment")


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


def _unwrap(link_layer: Any, frame: bytes) -> tuple[Any, tuple[int, ...]]:
    try:
        layer = link_layer(frame)
        vlans = tuple(tag.id for tag in getattr(layer, "vlan_tags", ()))
        # dpkt looks beneath labels only on Ethernet, and then not for an IP header with options.
        if hasattr(layer, "mpls_labels") or getattr(layer, "ethtype", None) == _MPLS:
            layer = _labelled(frame[layer.__hdr_len__ + 4 * len(vlans) :])
    except _DAMAGE:
        return None, ()
    while isinstance(layer, dpkt.Packet) and not isinstance(layer, _IP):
        layer = layer.data
    return (layer if isinstance(layer, _IP) and layer.v in (4, 6) else None), vlans


def _reassemble(fragments: dict[object, dict[int, Any]], packet: Any) -> bytes | None:
    if isinstance(packet, dpkt.ip.IP):
        number, offset, more = packet.id, packet.offset, packet.mf
    elif header := packet.extension_hdrs.get(_FRAGMENT_HEADER):
        number, offset, more = header.id, header.frag_off, header.m_flag
    else:
        number = offset = more = 0
    if not (more or offset):
        return bytes(packet.data)
    key = packet.src, packet.dst, number
    pieces = fragments.setdefault(key, {})
    pieces[offset * 8] = bytes(packet.data), more
    data = b""
    while (piece := pieces.get(len(data))) and piece[0]:
        data += piece[0]
        if not piece[1]:
            del fragments[key]
            return bytes(data)
    return None
