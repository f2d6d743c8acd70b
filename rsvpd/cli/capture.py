"""The RSVP messages in a pcap or pcapng file."""

import gzip
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import dpkt
from msgspec import Struct

from rsvpd.config.document import ConfigError
from rsvpd.wire.ip import RSVP_PROTOCOL

_LINK_LAYERS = {
    0: dpkt.loopback.Loopback,
    1: dpkt.ethernet.Ethernet,
    113: dpkt.sll.SLL,
    276: dpkt.sll2.SLL2,
    **dict.fromkeys((12, 14, 101, 228), dpkt.ip.IP),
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


class Captured(Struct):
    frame: int
    time: float = 0.0
    source: int = 0
    destination: int = 0
    vlans: tuple[int, ...] = ()
    data: bytes = b""
    problem: str | None = None  # instead of a message


def read_capture(path: Path) -> Iterator[Captured]:
    """Raises `ConfigError` if the file is no capture. Later damage is reported as a problem."""
    try:
        file: IO[bytes] = path.open("rb")
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    with file:
        try:
            zipped = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            reader = dpkt.pcap.UniversalReader(gzip.GzipFile(fileobj=file) if zipped else file)
        except _DAMAGE:
            raise ConfigError(f"{path}: not a pcap or pcapng file") from None
        if reader.datalink() not in _LINK_LAYERS:
            raise ConfigError(f"{path}: cannot read link type {reader.datalink()}")
        fragments: dict[object, dict[int, Any]] = {}
        number = 0
        try:
            for number, (time, frame) in enumerate(reader, 1):
                packet, vlans = _unwrap(_LINK_LAYERS[reader.datalink()], frame)
                if packet is not None and (data := _reassemble(fragments, packet)) is not None:
                    ends = int.from_bytes(packet.src), int.from_bytes(packet.dst)
                    yield Captured(number, float(time), *ends, vlans, data)
        except _DAMAGE:
            yield Captured(number + 1, problem="the file is damaged or cut off here")
        if fragments:
            yield Captured(number, problem=f"{len(fragments)} fragmented messages lack a fragment")


def _unwrap(link_layer: Any, frame: bytes) -> tuple[Any, tuple[int, ...]]:
    try:
        layer = link_layer(frame)
    except _DAMAGE:
        return None, ()
    vlans = tuple(tag.id for tag in getattr(layer, "vlan_tags", ()))
    while isinstance(layer, dpkt.Packet) and not isinstance(layer, dpkt.ip.IP):
        layer = layer.data
    is_rsvp = isinstance(layer, dpkt.ip.IP) and layer.v == 4 and layer.p == RSVP_PROTOCOL
    return (layer if is_rsvp else None), vlans


def _reassemble(fragments: dict[object, dict[int, Any]], packet: Any) -> bytes | None:
    if not (packet.mf or packet.offset):
        return bytes(packet.data)
    key = packet.src, packet.dst, packet.id
    pieces = fragments.setdefault(key, {})
    pieces[packet.offset * 8] = packet
    data = b""
    while (piece := pieces.get(len(data))) is not None and piece.data:
        data += bytes(piece.data)
        if not piece.mf:
            del fragments[key]
            return data
    return None
