"""The messages that follow from an LSP's state, and how each is addressed.

Path and PathTear keep the sender's source and the session's destination, with Router Alert.
ResvConf goes to the receiver, with Router Alert. The others go from neighbour to neighbour, as
does everything for a neighbour at the far end of a tunnel. On a bypass, those three go through it
(RFC 4090 6.4.3).
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from msgspec.structs import replace

from rsvpd.address import Address, Prefix, is_ipv6
from rsvpd.metrics import Recorded
from rsvpd.signaling.lsr.flowspec import merged_flowspec
from rsvpd.signaling.lsr.recording import protection_flags, push_own_hop
from rsvpd.signaling.state import Lsp, Node, Outgoing, Route, direct
from rsvpd.units import MILLISECOND
from rsvpd.wire.rsvp.intserv import adspec_across
from rsvpd.wire.rsvp.message import Message, MessageType, split
from rsvpd.wire.rsvp.nodes import encode_node, node_of
from rsvpd.wire.rsvp.objects import (
    Class,
    ErrorSpec,
    FilterSpec,
    Label,
    RecoveryLabel,
    ResvConfirm,
    RsvpHop,
    SenderTemplate,
    SessionAttribute,
    Style,
    TimeValues,
    UpstreamLabel,
    frame,
    split_route,
)
from rsvpd.wire.rsvp.record_route import NODE_ID, encode_label

SENDER_DESCRIPTOR = (Class.SENDER_TEMPLATE, Class.SENDER_TSPEC, Class.ADSPEC)

_ERO, _RRO = int(Class.EXPLICIT_ROUTE), int(Class.RECORD_ROUTE)
_PATH, _RESV = int(MessageType.Path), int(MessageType.Resv)
_STYLES = {it: Style(it).encode() for it in (Style.FF, Style.SE)}
_PROTECTION = (
    SessionAttribute.LOCAL_PROTECTION
    | SessionAttribute.BANDWIDTH_PROTECTION
    | SessionAttribute.NODE_PROTECTION
)


def path_message(node: Node, lsp: Lsp, route: Route, *, record: bool = True) -> Outgoing:
    """RFC 3209 3.1. Without `record` it has no RRO."""
    state, interface = lsp.path_state, route.interface
    heard = state.path.objects
    onward, carried = route.hops + state.beyond, heard.carried
    if route.sender:
        onward = _from_merge_point(node, route, onward)
        carried = _as_backup(lsp, route.sender, split(carried))
    heading = _own_heading(route.link.local, interface.handle, node.refresh_interval)
    body = heard.session + heading + (onward and frame(_ERO, 1, onward)) + carried
    if heard.adspec:
        denied = state.policy.deny_recording
        latency = None if denied and Recorded.LATENCY in denied else interface.link.latency
        body += adspec_across[heard.adspec, interface.link.bandwidth, latency, interface.mtu]
    if heard.record_route and record:
        recorded = push_own_hop(node, lsp, interface, route.link.local, heard.record_route[4:])
        body += frame(_RRO, 1, recorded)
    if lsp.recovering and lsp.reservation:
        body += _label(RecoveryLabel, lsp, lsp.reservation.label)
    if lsp.reverse:
        body += _label(UpstreamLabel, lsp, lsp.reverse.label)
    return _downstream(lsp, route, _PATH, body)


def resv_message(
    node: Node, lsps: Sequence[Lsp], recording: int, confirm: ResvConfirm | None = None
) -> Outgoing:
    """RFC 3209 3.2, for LSPs of one previous hop. Only the first so many have their RROs."""
    first = lsps[0]
    neighbor, reservation = first.path_state.neighbor, first.reservation
    assert neighbor and reservation
    hop = first.options.previous_hop
    flowspec, carried = reservation.flowspec, reservation.passengers
    if len(lsps) > 1 or first.backup:
        flowspec = merged_flowspec(lsps)
        carried = tuple(
            {raw: 0 for it in lsps if it.reservation for raw in it.reservation.passengers}
        )
    body = first.key.session.encode() + _answer_heading(neighbor.local, hop, node.refresh_interval)
    if confirm:
        body += confirm.encode()
    body += b"".join(carried) + _STYLES[reservation.style] + flowspec
    for lsp in lsps:
        body += _filter_and_label(node, lsp, recording > 0)
        recording -= 1
    return Outgoing(neighbor, _RESV, body, neighbor.local, hop.address)


def _filter_and_label(node: Node, lsp: Lsp, record: bool) -> bytes:
    state, options = lsp.path_state, lsp.options
    assert state.interface and state.neighbor and lsp.reservation
    label = _label(Label, lsp, lsp.forward.label)
    objects = _upstream_filter(lsp) + label + lsp.reservation.attributes
    recorded = lsp.reservation.record_route
    own = encode_label(label) if options.attribute.flags & SessionAttribute.LABEL_RECORDING else b""
    if record and own and not options.records_route:  # a PLR needs it all the same (RFC 4561 4)
        node_id, flags = node.address_like(lsp.key.sender), protection_flags(lsp) | NODE_ID
        pushed = push_own_hop(node, lsp, state.interface, node_id, recorded or b"", flags, own)
        return objects + frame(_RRO, 1, pushed)
    if recorded is None or not (record and options.records_route):
        return objects
    # Where a segment starts we go by the head end's name for us, so that it finds the place.
    called = state.called if lsp.route and lsp.route.expanded else None
    address = called or state.interface.address_toward(state.neighbor.address)
    pushed = push_own_hop(node, lsp, state.interface, address, recorded, protection_flags(lsp), own)
    return objects + frame(_RRO, 1, pushed)


def path_tear(lsp: Lsp, route: Route, carried: Iterable[bytes] = ()) -> Outgoing:
    descriptor = lsp.path.message.pick(*SENDER_DESCRIPTOR)
    sender = _as_backup(lsp, route.sender, descriptor) if route.sender else b"".join(descriptor)
    hop = RsvpHop.of(route.link.local, route.interface.handle).encode()
    body = b"".join((lsp.key.session.encode(), hop, *carried, sender))
    return _downstream(lsp, route, MessageType.PathTear, body)


def resv_tear(lsp: Lsp, resv: Outgoing, carried: Iterable[bytes] = ()) -> Outgoing:
    sent = Message(resv.type, split(resv.body))
    descriptor = *sent.pick(Class.STYLE, Class.FLOWSPEC), _upstream_filter(lsp)
    body = b"".join((*sent.pick(Class.SESSION, Class.RSVP_HOP), *carried, *descriptor))
    return Outgoing(resv.neighbor, MessageType.ResvTear, body, resv.source, resv.destination)


def resv_conf(lsp: Lsp, route: Route, spec: ErrorSpec, receiver: ResvConfirm) -> Outgoing:
    objects = lsp.key.session.encode(), spec.encode(), receiver.encode(), *flow_descriptor(lsp)
    out = direct(route.peer, MessageType.ResvConf, b"".join(objects))
    out.via = route.bypass
    if out.neighbor.interface and is_ipv6(receiver.address) == is_ipv6(out.source):
        out.destination, out.router_alert = receiver.address, True
    return out


def recovery_path(lsp: Lsp) -> Outgoing:
    """RFC 5063 4.5.1."""
    neighbor, theirs = lsp.path_state.neighbor, lsp.options.previous_hop
    assert neighbor
    hop = replace(theirs, address=neighbor.local).encode()
    objects = (it for it in lsp.path.message.objects if it[2] != Class.RECOVERY_LABEL)
    body = b"".join(hop if raw[2] == Class.RSVP_HOP else raw for raw in objects)
    body += _label(RecoveryLabel, lsp, lsp.forward.label)
    return Outgoing(neighbor, MessageType.RecoveryPath, body, neighbor.local, theirs.address)


def flow_descriptor(lsp: Lsp) -> tuple[bytes, ...]:
    """As the next hop knows it."""
    assert lsp.reservation
    sender = FilterSpec((lsp.route and lsp.route.sender) or lsp.key.sender, lsp.key.lsp_id)
    return _STYLES[lsp.reservation.style], lsp.reservation.flowspec, sender.encode()


def _from_merge_point(node: Node, route: Route, onward: bytes) -> bytes:
    """RFC 4090 6.4.4. If the next hop was to choose the way, the ERO may not name it at all."""
    router, subobjects = node.ted.directory.router, split_route(onward)
    routers = [it and router(it.address) for it in map(node_of, subobjects)]
    passed = router(route.link.remote), route.segment.links[0].target
    cut = max((index + 1 for index, it in enumerate(routers) if it in passed), default=0)
    while cut < len(routers) and routers[cut] is None:  # what was asked of the way there
        cut += 1
    return encode_node(Prefix.host(route.link.remote)) + b"".join(subobjects[cut:])


def _as_backup(lsp: Lsp, sender: Address, objects: Iterable[bytes]) -> bytes:
    """RFC 4090 6.4.3."""

    def changed(raw: bytes) -> bytes:
        if raw[2] == Class.SESSION_ATTRIBUTE:
            attribute = SessionAttribute.decode(lsp.path.objects.attribute)
            return replace(attribute, flags=attribute.flags & ~_PROTECTION).encode()
        if raw[2] == Class.SENDER_TEMPLATE:
            return SenderTemplate(sender, lsp.key.lsp_id).encode()
        return b"" if raw[2] == Class.FAST_REROUTE else raw

    return b"".join(map(changed, objects))


def _downstream(lsp: Lsp, route: Route, kind: int, body: bytes) -> Outgoing:
    neighbor, ttl = route.peer, lsp.path_state.path.ttl - (not lsp.ingress)
    if neighbor.interface is None:
        ends = neighbor.local, neighbor.address
        return Outgoing(neighbor, kind, body, *ends, ttl, via=route.bypass)
    return Outgoing(neighbor, kind, body, lsp.key.sender, lsp.key.session.destination, ttl, True)


@lru_cache(maxsize=1024)
def _own_heading(local: Address, handle: int, refresh_interval: int) -> bytes:
    return RsvpHop.of(local, handle).encode() + TimeValues(refresh_interval // MILLISECOND).encode()


@lru_cache(maxsize=1024)
def _answer_heading(local: Address, theirs: RsvpHop, refresh_interval: int) -> bytes:
    hop = replace(theirs, address=local)
    return hop.encode() + TimeValues(refresh_interval // MILLISECOND).encode()


def _upstream_filter(lsp: Lsp) -> bytes:
    return FilterSpec(lsp.path_state.repairer or lsp.key.sender, lsp.key.lsp_id).encode()


def _label(kind: type[Label], lsp: Lsp, label: int | None) -> bytes:
    assert label is not None
    return kind(label).encode(lsp.options.label_request.generalized is not None)
