"""The checks on a Path that need no route, and the reading of its ERO up to the next hop."""

from rsvpd.address import Address, Prefix, as_number, autonomous_system, interface_id
from rsvpd.route import Exclusion, Hop
from rsvpd.signaling.lsr.bidirectional import check_upstream_label
from rsvpd.signaling.lsr.recording import agree_to_record
from rsvpd.signaling.state import Arrival, Interface, Node, PathState
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.explicit_route import take_hop
from rsvpd.wire.rsvp.objects import L3PIDS, LabelRequest
from rsvpd.wire.rsvp.path import Path


def examine(node: Node, arrival: Arrival, path: Path) -> PathState:
    """Raises `Refusal`."""
    options, interface = path.options, arrival.interface
    tunnelled = options.previous_hop.tlvs or not arrival.neighbor.interface
    if tunnelled and interface is not node.bypassed:
        interface = _named_interface(node, arrival, path)
    if loops(node, path):
        raise Refusal(errors.ROUTING_LOOP, "its Path has been here before")
    if options.label_request.generalized:
        _check_generalized(*options.label_request.generalized)
    if options.bidirectional:
        check_upstream_label(path, interface, arrival.neighbor)
    for exclusion in options.exclusions:
        if not exclusion.desired and _excludes_us(node, exclusion):
            raise Refusal(errors.LOCAL_NODE_EXCLUDED, "it excludes this router")
    recording = agree_to_record(options, interface.policy, node.codes)
    hop, beyond, called, within = _next_hop(node, path.objects.explicit_route, interface)
    destination, explicit = path.key.session.destination, hop is not None
    if destination not in node.addresses:
        hop = hop or Hop(destination, loose=True)
    elif hop:
        raise Refusal(errors.BAD_ERO, "the explicit route goes on past the destination")
    elif (l3pid := options.label_request.l3pid) not in L3PIDS:
        raise Refusal(errors.UNSUPPORTED_L3PID, f"cannot take L3PID {l3pid:#06x}")
    heard = path, interface, arrival.neighbor, arrival.body, arrival.stamp
    return PathState(*heard, interface.policy, recording, hop, beyond, called, within, explicit)


def loops(node: Node, path: Path) -> bool:
    """RFC 3209 4.4.4."""
    return path.key.sender in node.addresses or node.is_recorded_in(path.record_route)


def _named_interface(node: Node, arrival: Arrival, path: Path) -> Interface:
    """RFC 3477 4.1, RFC 4206 6.1.1."""
    named, interface = path.options.previous_hop.interface, arrival.interface
    if arrival.neighbor.interface and (named is None or interface.peer in (None, named)):
        return interface
    if named is None:
        raise Refusal(errors.NON_RSVP_HOP, "its previous hop is not a neighbour")
    for adjacency in node.adjacencies.values():
        if adjacency.peer == named and adjacency.subnet_of(arrival.neighbor.address):
            return adjacency
    raise Refusal(errors.UNKNOWN_INTERFACE, "it names a link that does not end here")


def _check_generalized(encoding: int, switching: int) -> None:
    """RFC 3473 2.1.1."""
    if encoding != LabelRequest.PACKET:
        raise Refusal(errors.BAD_ENCODING, f"it has encoding {encoding}, not packet")
    if not 0 <= switching - LabelRequest.PACKET < 4:
        raise Refusal(errors.BAD_SWITCHING_TYPE, f"it has switching type {switching}, not packet")


def _excludes_us(node: Node, exclusion: Exclusion) -> bool:
    what = exclusion.what
    if isinstance(what, Prefix):
        return exclusion.kind == "node" and node.is_in(what)
    return exclusion.kind == "as" and autonomous_system(what) in node.addresses


def _next_hop(
    node: Node, ero: bytes, arrival: Interface
) -> tuple[Hop | None, bytes, Address | None, Prefix | None]:
    """RFC 3209 4.3.4.1, as the last fields of `PathState`. An ERO may name us several times."""
    route = ero[4:]
    if ero and not route:
        raise Refusal(errors.BAD_ERO, "the explicit route is empty")
    hop = own = called = None
    rest = b""
    while route:
        hop, rest = take_hop(route, node.codes)
        if not (node.is_in(hop.prefix) if hop.host_bits else hop.address in node.addresses):
            break
        own, hop, route = hop, None, rest
        if not (own.host_bits or as_number(own.address)):
            called = own.address
    if own is None:
        if hop and not hop.loose:
            start = node.ted.directory.introduce(hop.address)
            raise Refusal(errors.BAD_INITIAL_SUBOBJECT, f"the explicit route starts at {start}")
        return hop, rest, None, None
    if interface_id(own.address) is not None:  # it may name the link to leave by (RFC 3477 4.2)
        for interface in *node.interfaces.values(), *node.adjacencies.values():
            if interface is not arrival and interface.peer and own.prefix in interface.addresses:
                return Hop(interface.peer), route, called, None
    return hop, rest, called, None if called == own.address else own.prefix
