"""The checks on a Path that need no route, and the reading of its ERO up to the next hop."""

from rsvpd.address import Address, Prefix, as_number, autonomous_system, interface_id
from rsvpd.route import Exclusion, Hop
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.lsp import Offer
from rsvpd.signaling.neighbor import Neighbor
from rsvpd.signaling.node import Node
from rsvpd.signaling.recording import agree_to_record
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.explicit_route import encode_hops, take_hop
from rsvpd.wire.rsvp.grammar import Path
from rsvpd.wire.rsvp.nodes import node_of
from rsvpd.wire.rsvp.objects import NULL_LABELS, UNRESERVED_LABELS, LabelRequest
from rsvpd.wire.rsvp.record_route import recorded_addresses

_L3PIDS = (0x0800, 0x86DD, 0x8847)  # IPv4, IPv6, MPLS


def examine(
    node: Node, path: Path, interface: Interface, neighbor: Neighbor, data: bytes, stamp: int
) -> Offer:
    """Raises `Refusal`."""
    if loops(node, path):
        raise Refusal(errors.ROUTING_LOOP, "its Path has been here before")
    _check_labels(path, interface, neighbor)
    if path.exclusions and any(not it.desired and _excludes_us(node, it) for it in path.exclusions):
        raise Refusal(errors.LOCAL_NODE_EXCLUDED, "it excludes this router")
    policy = interface.config.policy.within(node.config.policy)
    recording = agree_to_record(path, policy, node.codes)
    ahead, called, within = _strip_own_hops(node, path.explicit_route, interface)
    destination, l3pid = path.key.session.destination, path.label_request.l3pid
    if destination in node.addresses:
        if ahead:
            raise Refusal(errors.BAD_ERO, "the explicit route goes on past the destination")
        if l3pid not in _L3PIDS:
            raise Refusal(errors.UNSUPPORTED_L3PID, f"cannot take L3PID {l3pid:#06x}")
        return Offer(path, interface, neighbor, data, policy, recording, stamp=stamp)
    ahead = ahead or encode_hops([Hop(destination, loose=True)], node.codes)
    _, beyond = take_hop(ahead, node.codes)
    return Offer(
        path, interface, neighbor, data, policy, recording, ahead, beyond, called, within, stamp
    )


def _check_labels(path: Path, interface: Interface, neighbor: Neighbor) -> None:
    """RFC 3473 2.1.1 and 3.1."""
    if generalized := path.label_request.generalized:
        encoding, switching = generalized
        if encoding != LabelRequest.PACKET:
            raise Refusal(errors.BAD_ENCODING, f"it has encoding {encoding}, not packet")
        if not 0 <= switching - LabelRequest.PACKET < 4:
            raise Refusal(
                errors.BAD_SWITCHING_TYPE, f"it has switching type {switching}, not packet"
            )
    if (label := path.upstream_label) is not None:
        if label not in UNRESERVED_LABELS and label not in NULL_LABELS:
            raise Refusal(errors.UNACCEPTABLE_LABEL, f"its upstream label {label} cannot be used")
        if not (neighbor.interface or interface.carrier):
            raise Refusal(errors.NO_LABEL, f"{interface.name} has no way back")


def _excludes_us(node: Node, exclusion: Exclusion) -> bool:
    what = autonomous_system(exclusion.what) if isinstance(exclusion.what, int) else None
    if exclusion.kind == "as":
        return what in node.addresses
    return (
        exclusion.kind == "node"
        and isinstance(exclusion.what, Prefix)
        and node.is_in(exclusion.what)
    )


def loops(node: Node, path: Path) -> bool:
    """RFC 3209 4.4.4."""
    visited = path.key.sender, *recorded_addresses(path.record_route or ())
    return not node.addresses.isdisjoint(visited)


def elsewhere(offer: Offer) -> list[Address]:
    """The routers before this one and after the next hop."""
    path = offer.path
    later = (node.address for node in map(node_of, offer.beyond) if node and not node.host_bits)
    earlier = recorded_addresses(path.record_route or ())
    return [
        path.key.sender,
        path.previous_hop.address,
        *earlier,
        *later,
        path.key.session.destination,
    ]


def _strip_own_hops(
    node: Node, route: tuple[bytes, ...] | None, arrival: Interface
) -> tuple[tuple[bytes, ...], Address | None, Prefix | None]:
    """An ERO may name us several times: by both ends of a link, and by router ID."""
    if route is None:
        return (), None, None
    if not route:
        raise Refusal(errors.BAD_ERO, "the explicit route is empty")
    called = within = last = None
    first = True
    while route:
        hop, rest = take_hop(route, node.codes)
        if not (node.is_in(hop.prefix) if hop.host_bits else hop.address in node.addresses):
            if first and not hop.loose:
                start = node.ted.directory.introduce(hop.address)
                raise Refusal(errors.BAD_INITIAL_SUBOBJECT, f"the explicit route starts at {start}")
            break
        route, first = rest, False
        group = hop.host_bits or as_number(hop.address)
        called, within, last = (
            called if group else hop.address,
            hop.prefix if group else None,
            hop.address,
        )
    if last and interface_id(last) is not None:  # it may name the link to leave by (RFC 3477 4.2)
        for interface in *node.interfaces.values(), *node.adjacencies.values():
            if (
                interface is not arrival
                and interface.peer
                and Prefix.host(last) in interface.addresses
            ):
                route = encode_hops([Hop(interface.peer)], node.codes) + route
    return route, called, within
