"""How each message is built and addressed.

Path and PathTear keep the sender's source and the session's destination, with Router Alert.
ResvConf goes to the receiver, with Router Alert. The others go from neighbour to neighbour, as
does everything for a neighbour at the far end of a tunnel.
"""

from collections.abc import Iterable, Sequence
from operator import attrgetter

from msgspec.structs import replace

from rsvpd.address import Address, is_ipv6
from rsvpd.metrics import Recorded
from rsvpd.route import Hop
from rsvpd.signaling.delivery import direct, room_for
from rsvpd.signaling.lsp import Fault, Lsp, Route
from rsvpd.signaling.neighbor import Neighbor, Outgoing
from rsvpd.signaling.node import Node
from rsvpd.signaling.recording import push_own_hop
from rsvpd.units import MILLISECOND
from rsvpd.wire.rsvp.errors import Error
from rsvpd.wire.rsvp.explicit_route import encode_hops
from rsvpd.wire.rsvp.grammar import LspKey, Path, passes_on
from rsvpd.wire.rsvp.message import Message, MessageType, split
from rsvpd.wire.rsvp.nodes import node_of
from rsvpd.wire.rsvp.objects import (
    Class,
    ErrorSpec,
    ExplicitRoute,
    FilterSpec,
    Label,
    RecordRoute,
    RecoveryLabel,
    ResvConfirm,
    RsvpHop,
    SenderTemplate,
    SessionAttribute,
    Style,
    TimeValues,
    UpstreamLabel,
    encoded,
)

_SENDER_DESCRIPTOR = (Class.SENDER_TEMPLATE, Class.SENDER_TSPEC, Class.ADSPEC)
_REBUILT = frozenset(
    (
        *(Class.SESSION, Class.RSVP_HOP, Class.TIME_VALUES, Class.EXPLICIT_ROUTE),
        *(Class.ADSPEC, Class.RECORD_ROUTE),
    )
)
_CARRIED = frozenset(it for it in range(256) if it not in _REBUILT and passes_on(bytes((0, 0, it))))
_RATE = attrgetter("rate")
_PROTECTION = (
    SessionAttribute.LOCAL_PROTECTION
    | SessionAttribute.BANDWIDTH_PROTECTION
    | SessionAttribute.NODE_PROTECTION
)


def build_path(node: Node, lsp: Lsp, route: Route) -> tuple[Outgoing, bool]:
    """The Path for the next hop, and whether its RRO had to be dropped to fit the MTU."""
    path, interface = lsp.path, route.interface
    generalized = bool(path.label_request.generalized)
    onward = route.hops + lsp.offer.beyond
    carried = [raw for raw in split(path.body) if raw[2] in _CARRIED]
    if route.sender:
        onward, carried = (
            _from_merge_point(node, route, onward),
            _as_backup(path, route.sender, carried),
        )
    objects = [
        path.key.session.encode(),
        _own_hop(route),
        _time_values(node),
        ExplicitRoute(onward).encode(),
        *carried,
    ]
    if path.adspec:
        secret = Recorded.LATENCY in lsp.offer.policy.deny_recording
        latency = None if secret else interface.link.latency
        objects.append(path.adspec.across(interface.link.bandwidth, latency, interface.mtu).raw)
    labels = (
        RecoveryLabel(lsp.reservation.label).encode(generalized)
        if lsp.recovering and lsp.reservation
        else b""
    )
    if lsp.reverse and lsp.reverse.label is not None:
        labels += UpstreamLabel(lsp.reverse.label).encode(generalized)
    body, too_large = b"".join(objects), False
    if path.record_route is not None:
        recorded = RecordRoute(
            push_own_hop(node, lsp, interface, route.link.local, path.record_route)
        ).encode()
        too_large = len(body) + len(recorded) + len(labels) > _room(
            node, route.peer, router_alert=True
        )
        body += b"" if too_large else recorded
    return _downstream(
        route.peer, MessageType.Path, body + labels, path.key, _path_ttl(lsp)
    ), too_large


def _from_merge_point(node: Node, route: Route, onward: tuple[bytes, ...]) -> tuple[bytes, ...]:
    """RFC 4090 6.4.4. If the next hop was to choose the way, the ERO may not name it at all."""
    router = node.ted.directory.router
    routers = [it and router(it.address) for it in map(node_of, onward)]
    passed = router(route.link.remote), route.segment.links[0].target
    cut = max((index + 1 for index, it in enumerate(routers) if it in passed), default=0)
    while cut < len(onward) and routers[cut] is None:  # what was asked of the way there
        cut += 1
    return encode_hops([Hop(route.link.remote)], node.codes) + onward[cut:]


def _as_backup(path: Path, sender: Address, objects: Iterable[bytes]) -> list[bytes]:
    """RFC 4090 6.4.3."""
    changed = {
        Class.SENDER_TEMPLATE: SenderTemplate(sender, path.key.lsp_id).encode(),
        Class.SESSION_ATTRIBUTE: replace(
            path.attribute, flags=path.attribute.flags & ~_PROTECTION
        ).encode(),
        Class.FAST_REROUTE: b"",
    }
    return [changed[Class(raw[2])] if raw[2] in changed else raw for raw in objects]


def build_resv(
    node: Node, lsps: Sequence[Lsp], confirm: ResvConfirm | None
) -> tuple[Outgoing, bool]:
    """One Resv for LSPs of one previous hop, newest first, and whether its RRO was dropped."""
    first = lsps[0]
    interface, neighbor = first.offer.interface, first.offer.neighbor
    reservations = [lsp.reservation for lsp in lsps if lsp.reservation]
    assert interface and neighbor and len(reservations) == len(lsps)
    local = interface.address_toward(neighbor.address)
    objects = [
        first.key.session.encode(),
        _answering_hop(first),
        _time_values(node),
        *([confirm.encode()] if confirm else []),
        *{raw: None for reservation in reservations for raw in reservation.passengers},
        encoded(Style(reservations[0].style)),
        encoded(max([it.flowspec for it in reservations], key=_RATE)),
    ]
    bindings = [_filter_spec(lsp) + _label(Label, lsp) for lsp in lsps]
    room = _room(node, neighbor, router_alert=False) - sum(map(len, objects + bindings))
    too_large = False
    for lsp, reservation, binding in zip(lsps, reservations, bindings, strict=True):
        objects.append(binding)
        if lsp.path.record_route is not None and reservation.record_route is not None:
            # Where a segment starts we go by the head end's name for us, so it finds the place.
            address = (lsp.route and lsp.route.expanded and lsp.offer.called) or local
            recorded = RecordRoute(
                push_own_hop(node, lsp, interface, address, reservation.record_route, in_resv=True)
            ).encode()
            if len(recorded) <= room:
                objects.append(recorded)
                room -= len(recorded)
            elif lsp is first:  # an older LSP is on its way out, and need not complain
                too_large = True
    return _upstream(
        neighbor, first.path.previous_hop.address, MessageType.Resv, objects
    ), too_large


def send_path_tear(node: Node, lsp: Lsp, route: Route, carried: Iterable[bytes] = ()) -> None:
    descriptor: Iterable[bytes] = lsp.path.message.pick(*_SENDER_DESCRIPTOR)
    if route.sender:
        descriptor = _as_backup(lsp.path, route.sender, descriptor)
    body = b"".join((lsp.key.session.encode(), _own_hop(route), *carried, *descriptor))
    node.delivery.send(_downstream(route.peer, MessageType.PathTear, body, lsp.key, _path_ttl(lsp)))


def tear_for(node: Node, neighbor: Neighbor, path: Path) -> None:
    """End an LSP that we have no state for, by the Path that its next hop has."""
    hop = RsvpHop(neighbor.local, path.previous_hop.handle, path.previous_hop.tlvs).encode()
    body = b"".join((path.key.session.encode(), hop, *path.message.pick(*_SENDER_DESCRIPTOR)))
    node.delivery.send(direct(neighbor, MessageType.PathTear, body))


def send_recovery_path(node: Node, lsp: Lsp) -> None:
    """RFC 5063 4.5.1."""
    assert lsp.offer.neighbor
    objects = [
        _answering_hop(lsp) if raw[2] == Class.RSVP_HOP else raw
        for raw in lsp.path.message.objects
        if raw[2] != Class.RECOVERY_LABEL
    ]
    objects.append(_label(RecoveryLabel, lsp))
    node.delivery.send(
        _upstream(
            lsp.offer.neighbor, lsp.path.previous_hop.address, MessageType.RecoveryPath, objects
        )
    )


def send_path_err(
    node: Node,
    neighbor: Neighbor,
    path: Message,
    fault: Fault,
    flags: int,
    sender: bytes | None = None,
) -> None:
    """`path` is the Path in error, which need not have been readable in full."""
    assert fault.error
    node.counters.count_error("sent", fault.error)
    spec = error_spec(node, neighbor, fault.node, flags, fault.error).encode()
    descriptor = list(path.pick(*_SENDER_DESCRIPTOR))
    descriptor[:1] = [sender] if sender else descriptor[:1]
    objects = *path.pick(Class.SESSION), spec, *fault.objects, *descriptor
    node.delivery.send(direct(neighbor, MessageType.PathErr, b"".join(objects)))


def error_spec(
    node: Node, neighbor: Neighbor, where: Address, flags: int, error: Error
) -> ErrorSpec:
    """We name ourselves in the family of the session."""
    if where == node.router_id and is_ipv6(neighbor.address):
        where = node.ipv6_address or neighbor.local
    return ErrorSpec(where, flags, *error)


def send_resv_tear(node: Node, lsp: Lsp, carried: Iterable[bytes] = ()) -> None:
    if resv := lsp.sent_resv:
        sent = Message(resv.type, split(resv.body))
        descriptor = *sent.pick(Class.STYLE, Class.FLOWSPEC), _filter_spec(lsp)
        objects = *sent.pick(Class.SESSION, Class.RSVP_HOP), *carried, *descriptor
        node.delivery.send(
            _upstream(resv.neighbor, resv.destination, MessageType.ResvTear, objects)
        )


def send_resv_err(
    node: Node, neighbor: Neighbor, spec: ErrorSpec, session: bytes, flow: Iterable[bytes]
) -> None:
    node.counters.count_error("sent", Error(spec.code, spec.value))
    hop = RsvpHop(neighbor.local, neighbor.interface.handle if neighbor.interface else 0).encode()
    node.delivery.send(
        direct(neighbor, MessageType.ResvErr, b"".join((session, hop, spec.encode(), *flow)))
    )


def send_resv_conf(node: Node, lsp: Lsp, spec: ErrorSpec, receiver: ResvConfirm) -> None:
    if lsp.route:
        body = b"".join(
            (lsp.key.session.encode(), spec.encode(), receiver.encode(), *flow_descriptor(lsp))
        )
        out = direct(lsp.route.peer, MessageType.ResvConf, body)
        if out.neighbor.interface and is_ipv6(receiver.address) == is_ipv6(out.source):
            out.destination, out.router_alert = receiver.address, True
        node.delivery.send(out)


def flow_descriptor(lsp: Lsp) -> tuple[bytes, ...]:
    assert lsp.reservation
    style, flowspec = Style(lsp.reservation.style), lsp.reservation.flowspec
    sender = (lsp.route and lsp.route.sender) or lsp.key.sender
    return style.encode(), flowspec.encode(), FilterSpec(sender, lsp.key.lsp_id).encode()


def _downstream(neighbor: Neighbor, kind: int, body: bytes, key: LspKey, ttl: int) -> Outgoing:
    if neighbor.interface is None:
        return Outgoing(neighbor, kind, body, neighbor.local, neighbor.address, ttl)
    return Outgoing(neighbor, kind, body, key.sender, key.session.destination, ttl, True)


def _upstream(neighbor: Neighbor, to: Address, kind: int, objects: Iterable[bytes]) -> Outgoing:
    return Outgoing(neighbor, kind, b"".join(objects), neighbor.local, to)


def _own_hop(route: Route) -> bytes:
    return encoded(RsvpHop.of(route.link.local, route.interface.handle))


def _answering_hop(lsp: Lsp) -> bytes:
    assert lsp.offer.neighbor
    theirs = lsp.path.previous_hop
    return encoded(RsvpHop(lsp.offer.neighbor.local, theirs.handle, theirs.tlvs))


def _room(node: Node, neighbor: Neighbor, *, router_alert: bool) -> int:
    wrapped = neighbor.capable or bool(node.integrity.keys_of(neighbor))
    return room_for(neighbor, router_alert=router_alert, wrapped=wrapped)


def _time_values(node: Node) -> bytes:
    return encoded(TimeValues(node.refresh_interval // MILLISECOND))


def _filter_spec(lsp: Lsp) -> bytes:
    return encoded(FilterSpec(lsp.offer.sender or lsp.key.sender, lsp.key.lsp_id))


def _label(kind: type[Label], lsp: Lsp) -> bytes:
    assert lsp.forward.label is not None
    return kind(lsp.forward.label).encode(bool(lsp.path.label_request.generalized))


def _path_ttl(lsp: Lsp) -> int:
    return lsp.path.ttl - (lsp.owner is None)
