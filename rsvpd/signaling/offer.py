"""The checks on a Path that need no route, and the reading of its ERO up to the next hop."""

from rsvpd.address import Address
from rsvpd.route import Hop
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.lsp import Offer
from rsvpd.signaling.node import Node
from rsvpd.signaling.recording import agree_to_record
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.explicit_route import encode_hops, node_of, take_hop
from rsvpd.wire.rsvp.grammar import Path
from rsvpd.wire.rsvp.record_route import recorded_addresses

_L3PIDS = (0x0800, 0x86DD, 0x8847)  # IPv4, IPv6, MPLS


def examine(node: Node, path: Path, interface: Interface, data: bytes) -> Offer:
    """Raises `Refusal`."""
    if loops(node, path):
        raise Refusal(errors.ROUTING_LOOP, "its Path has been here before")
    policy = interface.config.policy.within(node.config.policy)
    recording = agree_to_record(path, policy, node.codes)
    ahead, called = _strip_own_hops(node, path.explicit_route)
    destination = path.key.session.destination
    if destination in node.addresses:
        if ahead:
            raise Refusal(errors.BAD_ERO, "the explicit route goes on past the destination")
        if path.l3pid not in _L3PIDS:
            raise Refusal(errors.UNSUPPORTED_L3PID, f"cannot take L3PID {path.l3pid:#06x}")
        return Offer(path, interface, data, policy, recording)
    ahead = ahead or encode_hops([Hop(destination, loose=True)], node.codes)
    _, beyond = take_hop(ahead, node.codes)
    return Offer(path, interface, data, policy, recording, ahead, beyond, called)


def loops(node: Node, path: Path) -> bool:
    """RFC 3209 4.4.4."""
    visited = path.key.sender, *recorded_addresses(path.record_route or ())
    return not node.addresses.isdisjoint(visited)


def elsewhere(offer: Offer) -> list[Address]:
    """The routers before this one and after the next hop."""
    path = offer.path
    later = (node.address for node in map(node_of, offer.beyond) if node and node.length == 32)
    earlier = recorded_addresses(path.record_route or ())
    return [
        path.key.sender,
        path.previous_hop.address,
        *earlier,
        *later,
        path.key.session.destination,
    ]


def _strip_own_hops(
    node: Node, route: tuple[bytes, ...] | None
) -> tuple[tuple[bytes, ...], Address | None]:
    """An ERO may name us several times: by both ends of a link, and by router ID."""
    if route is None:
        return (), None
    if not route:
        raise Refusal(errors.BAD_ERO, "the explicit route is empty")
    called = None
    first = True
    while route:
        hop, rest = take_hop(route, node.codes)
        if not node.is_in(hop.prefix):
            if first and not hop.loose:
                start = node.ted.directory.introduce(hop.address)
                raise Refusal(errors.BAD_INITIAL_SUBOBJECT, f"the explicit route starts at {start}")
            break
        route, first = rest, False
        called = hop.address if hop.address in node.addresses else called
    return route, called
