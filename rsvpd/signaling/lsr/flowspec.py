"""What a reservation is for: its rate, and the largest packet that fits (RFC 2210, 3209 2.6)."""

from collections.abc import Sequence

from msgspec.structs import replace

from rsvpd.signaling.actions import NextHop
from rsvpd.signaling.state import Lsp
from rsvpd.wire.rsvp.intserv import Adspec, Flowspec, SenderTspec
from rsvpd.wire.rsvp.path import Path

_LABEL_SIZE, _LEAST_MTU = 4, 68


def asked_flowspec(path: Path) -> bytes:
    """An egress reserves what the sender asks."""
    tspec, adspec = SenderTspec.decode(path.objects.tspec), path.objects.adspec
    sizes = tspec.max_packet, Adspec(adspec).mtu if adspec else 0
    largest = min(filter(None, sizes), default=0)
    return Flowspec(tspec.rate, tspec.bucket, tspec.peak, tspec.min_unit, largest).encode()


def granted(lsp: Lsp) -> int:
    return Flowspec.decode(lsp.reservation.flowspec).bandwidth if lsp.reservation else 0


def merged_flowspec(lsps: Sequence[Lsp]) -> bytes:
    """The largest rate, and the smallest packet size (RFC 2211 8)."""
    flowspecs = [Flowspec.decode(it.reservation.flowspec) for it in lsps if it.reservation]
    largest = max(flowspecs, key=lambda it: it.rate)
    sizes = [size for lsp in lsps for size in _packet_sizes(lsp)]
    return replace(largest, max_packet=min(sizes, default=largest.max_packet)).encode()


def payload_mtu(lsp: Lsp, way: NextHop | None) -> int:
    """The largest IP packet that fits the whole path, with the labels that it gets on the way."""
    interface = lsp.route.interface if lsp.route else lsp.path_state.interface
    assert interface
    outer = interface.carrier.labels if interface.carrier else ()  # its MTU allows for those
    labels = len(way.labels) - len(outer) if way else 0
    bypassable = lsp.options.protected and not lsp.options.bidirectional
    narrowest = min([interface.mtu + _LABEL_SIZE * lsp.on_bypass, *_packet_sizes(lsp)])
    return max(narrowest - _LABEL_SIZE * (labels + bypassable), _LEAST_MTU)


def _packet_sizes(lsp: Lsp) -> list[int]:
    """Of the links downstream and of our bypass. The head end allows for one bypass label."""
    granted = Flowspec.decode(lsp.reservation.flowspec).max_packet if lsp.reservation else 0
    sizes = granted, lsp.backup.mtu + _LABEL_SIZE if lsp.backup else 0
    return [it for it in sizes if it >= _LEAST_MTU + _LABEL_SIZE]
