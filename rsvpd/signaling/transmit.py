"""How each message is built and addressed.

Path and PathTear keep the sender's source and the session's destination, with Router Alert.
ResvConf goes to the receiver, with Router Alert. The others go from neighbour to neighbour.
"""

from collections.abc import Iterable, Sequence

from rsvpd.address import Address
from rsvpd.metrics import Recorded
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.lsp import Fault, Lsp, Route
from rsvpd.signaling.node import Node
from rsvpd.signaling.recording import own_hop
from rsvpd.units import MILLISECOND
from rsvpd.wire.ip import Datagram, header_length
from rsvpd.wire.rsvp.errors import Error
from rsvpd.wire.rsvp.grammar import passes_on
from rsvpd.wire.rsvp.message import HEADER_LENGTH, MAX_LENGTH, Message, MessageType
from rsvpd.wire.rsvp.objects import (
    Class,
    ErrorSpec,
    ExplicitRoute,
    FilterSpec,
    Label,
    RecordRoute,
    ResvConfirm,
    RsvpHop,
    SessionAttribute,
    Style,
    TimeValues,
)

_BINDING_LENGTH = 20  # a FILTER_SPEC and a LABEL
_SENDER_DESCRIPTOR = (Class.SENDER_TEMPLATE, Class.SENDER_TSPEC, Class.ADSPEC)
_REBUILT = frozenset(
    (
        *(Class.SESSION, Class.RSVP_HOP, Class.TIME_VALUES, Class.EXPLICIT_ROUTE),
        *(Class.ADSPEC, Class.RECORD_ROUTE),
    )
)


def build_path(node: Node, lsp: Lsp, route: Route) -> tuple[Message, bool]:
    """The Path for the next hop, and whether its RRO had to be dropped to fit the MTU."""
    path, interface = lsp.path, route.interface
    objects = [
        path.key.session.encode(),
        RsvpHop(route.local, interface.handle).encode(),
        _time_values(node),
        ExplicitRoute(route.hops + lsp.offer.beyond).encode(),
        *(raw for raw in path.message.objects if raw[2] not in _REBUILT and passes_on(raw)),
    ]
    if path.adspec:
        secret = Recorded.LATENCY in lsp.offer.policy.deny_recording
        latency = None if secret else interface.link.latency
        objects.append(path.adspec.across(interface.link.bandwidth, latency, interface.mtu).raw)
    message = Message(MessageType.Path, tuple(objects), _path_ttl(lsp))
    if path.record_route is None:
        return message, False
    recorded = own_hop(lsp, route.local).encode(node.codes) + path.record_route
    if message.length + 4 + sum(map(len, recorded)) > _room(interface, router_alert=True):
        return message, True
    return Message(message.type, (*objects, RecordRoute(recorded).encode()), message.ttl), False


def build_resv(
    node: Node, lsps: Sequence[Lsp], confirm: ResvConfirm | None
) -> tuple[Message, bool]:
    """One Resv for LSPs of one previous hop, newest first, and whether its RRO was dropped."""
    interface, previous_hop = lsps[0].offer.interface, lsps[0].path.previous_hop
    reservations = [lsp.reservation for lsp in lsps if lsp.reservation]
    assert interface and len(reservations) == len(lsps)
    local = interface.address_toward(previous_hop.address)
    objects = [
        lsps[0].key.session.encode(),
        RsvpHop(local, previous_hop.handle).encode(),
        _time_values(node),
        *([confirm.encode()] if confirm else []),
        *dict.fromkeys(raw for reservation in reservations for raw in reservation.passengers),
        Style(reservations[0].style).encode(),
        max((it.flowspec for it in reservations), key=lambda flowspec: flowspec.rate).encode(),
    ]
    room = _room(interface, router_alert=False) - HEADER_LENGTH
    room -= sum(map(len, objects)) + _BINDING_LENGTH * len(lsps)
    too_large = False
    for lsp, reservation in zip(lsps, reservations, strict=True):
        assert lsp.in_label is not None
        objects += _filter_spec(lsp), Label(lsp.in_label).encode()
        if lsp.path.record_route is not None and reservation.record_route is not None:
            recorded = _resv_hop(node, lsp, local) + reservation.record_route
            if (length := 4 + sum(map(len, recorded))) <= room:
                objects.append(RecordRoute(recorded).encode())
                room -= length
            elif lsp is lsps[0]:  # an older LSP is on its way out, and need not complain
                too_large = True
    return Message(MessageType.Resv, tuple(objects)), too_large


def _resv_hop(node: Node, lsp: Lsp, local: Address) -> tuple[bytes, ...]:
    """Where a segment starts we go by the head end's name for us, so that it can find the place."""
    starts_segment = lsp.route and lsp.route.expanded
    address = lsp.offer.called if starts_segment and lsp.offer.called else local
    with_label = lsp.path.attribute.flags & SessionAttribute.LABEL_RECORDING
    return own_hop(lsp, address, lsp.in_label if with_label else None).encode(node.codes)


def send_downstream(node: Node, lsp: Lsp, route: Route, data: bytes) -> None:
    ends = lsp.key.sender, lsp.key.session.destination
    node.send(route.interface, route.neighbor, Datagram(*ends, data, data[4], router_alert=True))


def send_upstream(node: Node, lsp: Lsp, data: bytes) -> None:
    if lsp.offer.interface:
        _send_to(node, lsp.offer.interface, lsp.path.previous_hop.address, data)


def send_path_tear(node: Node, lsp: Lsp, route: Route, carried: Iterable[bytes] = ()) -> None:
    hop = RsvpHop(route.local, route.interface.handle).encode()
    descriptor = lsp.path.message.pick(*_SENDER_DESCRIPTOR)
    objects = lsp.key.session.encode(), hop, *carried, *descriptor
    if data := encode(
        node, route.interface, Message(MessageType.PathTear, objects, _path_ttl(lsp))
    ):
        send_downstream(node, lsp, route, data)


def send_path_err(
    node: Node, interface: Interface, to: Address, path: Message, fault: Fault, flags: int
) -> None:
    """`path` is the Path in error, which need not have been readable in full."""
    assert fault.error
    node.counters.count_error("sent", fault.error)
    spec = ErrorSpec(fault.node, flags, *fault.error).encode()
    objects = *path.pick(Class.SESSION), spec, *fault.objects, *path.pick(*_SENDER_DESCRIPTOR)
    _send_message(node, interface, to, Message(MessageType.PathErr, objects))


def send_resv_tear(node: Node, lsp: Lsp, carried: Iterable[bytes] = ()) -> None:
    interface, hop = lsp.offer.interface, lsp.path.previous_hop
    if interface and interface.up and lsp.sent_resv:
        resv = Message.decode(lsp.sent_resv)
        own = RsvpHop(interface.address_toward(hop.address), hop.handle).encode()
        descriptor = *resv.pick(Class.STYLE, Class.FLOWSPEC), _filter_spec(lsp)
        objects = lsp.key.session.encode(), own, *carried, *descriptor
        _send_message(node, interface, hop.address, Message(MessageType.ResvTear, objects))


def send_resv_err(
    node: Node,
    interface: Interface,
    to: Address,
    spec: ErrorSpec,
    session: bytes,
    flow: Iterable[bytes],
) -> None:
    node.counters.count_error("sent", Error(spec.code, spec.value))
    hop = RsvpHop(interface.address_toward(to), interface.handle).encode()
    objects = session, hop, spec.encode(), *flow
    _send_message(node, interface, to, Message(MessageType.ResvErr, objects))


def send_resv_conf(node: Node, lsp: Lsp, spec: ErrorSpec, receiver: ResvConfirm) -> None:
    if lsp.route:
        objects = lsp.key.session.encode(), spec.encode(), receiver.encode(), *flow_descriptor(lsp)
        if data := encode(node, lsp.route.interface, Message(MessageType.ResvConf, objects)):
            datagram = Datagram(lsp.route.local, receiver.address, data, router_alert=True)
            node.send(lsp.route.interface, lsp.route.neighbor, datagram)


def flow_descriptor(lsp: Lsp) -> tuple[bytes, ...]:
    assert lsp.reservation
    style, flowspec = Style(lsp.reservation.style), lsp.reservation.flowspec
    return style.encode(), flowspec.encode(), _filter_spec(lsp)


def encode(node: Node, interface: Interface, message: Message) -> bytes | None:
    if message.length <= MAX_LENGTH:
        return message.encode()
    node.drop(interface.name, "too-long", "the message to send would not fit in a datagram")
    return None


def _send_message(node: Node, interface: Interface, neighbor: Address, message: Message) -> None:
    if data := encode(node, interface, message):
        _send_to(node, interface, neighbor, data)


def _send_to(node: Node, interface: Interface, neighbor: Address, data: bytes) -> None:
    if interface.up:
        node.send(interface, neighbor, Datagram(interface.address_toward(neighbor), neighbor, data))


def _room(interface: Interface, *, router_alert: bool) -> int:
    return min(interface.mtu - header_length(router_alert), MAX_LENGTH)


def _time_values(node: Node) -> bytes:
    return TimeValues(node.refresh_interval // MILLISECOND).encode()


def _filter_spec(lsp: Lsp) -> bytes:
    return FilterSpec(lsp.key.sender, lsp.key.lsp_id).encode()


def _path_ttl(lsp: Lsp) -> int:
    return lsp.path.message.ttl - (lsp.owner is None)
