"""Which objects each message needs, read into what signalling works with.

A reader raises `Malformed` for a message to drop in silence, and `Refusal` for one that
deserves an error (RFC 2205 appendix B). It reads everything before any state is touched.
"""

from collections.abc import Iterable, Set
from typing import Any, TypeVar

from msgspec import Struct

from rsvpd.address import Address, unnumbered
from rsvpd.route import Exclusion
from rsvpd.units import MILLISECOND
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp.errors import (
    BAD_ERO,
    BAD_FLOWSPEC,
    BAD_TSPEC,
    XRO_TOO_COMPLEX,
    Code,
    Error,
    Refusal,
)
from rsvpd.wire.rsvp.exclude_route import read_exclusion
from rsvpd.wire.rsvp.intserv import Adspec, Flowspec, SenderTspec
from rsvpd.wire.rsvp.message import Message, MessageType, split, type_name
from rsvpd.wire.rsvp.objects import (
    REGISTRY,
    Class,
    FastReroute,
    LabelRequest,
    LspAttributes,
    LspRequiredAttributes,
    Object,
    ResvConfirm,
    RsvpHop,
    SenderTemplate,
    Session,
    SessionAttribute,
    Style,
    TunnelInterfaceId,
    decoded,
)

T = TypeVar("T", bound=Object)

_KNOWN = frozenset(map(int, Class))
_UNREAD = Class.NULL, Class.INTEGRITY, Class.SCOPE, Class.POLICY_DATA, Class.CHALLENGE
_OPAQUE = frozenset((*_UNREAD, Class.MESSAGE_ID_LIST, Class.LSP_TUNNEL_INTERFACE_ID))
_FOR_ONE_HOP = frozenset(
    (
        Class.NULL,
        Class.INTEGRITY,
        Class.CHALLENGE,
        Class.RESTART_CAP,
        Class.CAPABILITY,
        *range(Class.HELLO, Class.UPSTREAM_LABEL + 1),
    )
)
MOST_SUBOBJECTS = 512
_UNDERSTOOD = frozenset(map(bytes, REGISTRY))
_PASSING = frozenset(
    it for it in range(256) if (it not in _FOR_ONE_HOP if it in _KNOWN else it >= 0b1100_0000)
)
_PASSENGERS = frozenset((Class.POLICY_DATA, *range(0b1100_0000, 256)))
_IN_PATH = (
    Class.SESSION,
    Class.SENDER_TEMPLATE,
    Class.RSVP_HOP,
    Class.TIME_VALUES,
    Class.LABEL_REQUEST,
    Class.SENDER_TSPEC,
)
_READ_IN_PATH = frozenset(
    (
        *_IN_PATH,
        Class.SESSION_ATTRIBUTE,
        Class.EXPLICIT_ROUTE,
        Class.RECORD_ROUTE,
        Class.ADSPEC,
        Class.LSP_ATTRIBUTES,
        Class.LSP_REQUIRED_ATTRIBUTES,
        Class.UPSTREAM_LABEL,
        Class.EXCLUDE_ROUTE,
        Class.FAST_REROUTE,
        Class.ADMIN_STATUS,
    )
)
_IN_RESV = Class.SESSION, Class.RSVP_HOP, Class.TIME_VALUES, Class.STYLE
_READ_IN_RESV = frozenset((*_IN_RESV, Class.RESV_CONFIRM))
_LINK_END, _FLOWSPEC, _FILTER_SPEC, _LABEL, _RECORD_ROUTE = map(
    int,
    (
        Class.LSP_TUNNEL_INTERFACE_ID,
        Class.FLOWSPEC,
        Class.FILTER_SPEC,
        Class.LABEL,
        Class.RECORD_ROUTE,
    ),
)
_NO_ATTRIBUTE = SessionAttribute()


class LspKey(Struct, frozen=True, gc=False):
    session: Session
    sender: Address
    lsp_id: int


def optional(message: Message, kind: type[T]) -> T | None:
    raw = message.first(kind.CLASS)
    return None if raw is None else _decode(raw, kind)


def required(message: Message, kind: type[T]) -> T:
    value = optional(message, kind)
    if value is None:
        raise _missing(message, kind.CLASS)
    return value


def _decode(raw: bytes, kind: type[T]) -> T:
    if raw[3] not in kind.C_TYPES:
        raise _unknown(Code.UNKNOWN_C_TYPE, raw)
    value: T = decoded(raw)
    return value


def _missing(message: Message, object_class: Class) -> Malformed:
    return Malformed("missing-object", f"a {type_name(message.type)} has no {object_class.name}")


def _unknown(code: Code, raw: bytes) -> Refusal:
    error = Error(code, raw[2] << 8 | raw[3])
    return Refusal(error, error.meaning)


def check_classes(message: Message, also: Set[tuple[int, int]] = frozenset()) -> None:
    """Refuse what RFC 2205 3.10 says must be understood. `also` are classes with their C-Types."""
    if _UNDERSTOOD.issuperset([raw[2:4] for raw in message.objects]):
        return
    for raw in message.objects:
        if also and any(raw[2] == number for number, _ in also):
            if (raw[2], raw[3]) not in also:
                raise _unknown(Code.UNKNOWN_C_TYPE, raw)
        elif raw[2] not in _KNOWN:
            if raw[2] < 0b1000_0000:
                raise _unknown(Code.UNKNOWN_CLASS, raw)
        elif raw[2] not in _OPAQUE and (raw[2], raw[3]) not in REGISTRY:
            raise _unknown(Code.UNKNOWN_C_TYPE, raw)


def passes_on(raw: bytes) -> bool:
    """Whether an object may appear in the message that results from the one it came in."""
    return raw[2] in _PASSING


def passengers(message: Message) -> tuple[bytes, ...]:
    """The objects that a router carries on unread when it builds a new message."""
    return tuple([raw for raw in message.objects if raw[2] in _PASSENGERS])


def sender_key(message: Message) -> LspKey:
    """The LSP that a Path, PathTear or PathErr is about."""
    session, sender = required(message, Session), required(message, SenderTemplate)
    return LspKey(session, sender.address, sender.lsp_id)


def link_end_in(objects: Iterable[bytes]) -> Address | None:
    for raw in objects:
        if raw[2] == _LINK_END and (raw[3], len(raw)) == (1, 12):
            named = TunnelInterfaceId.decode(raw)
            return unnumbered(named.address, named.interface_id)
    return None


def _read(message: Message, needed: tuple[Class, ...], wanted: Set[int]) -> dict[int, Any]:
    """The first object of each wanted class, as a value."""
    check_classes(message)
    found = {raw[2]: decoded(raw) for raw in reversed(message.objects) if raw[2] in wanted}
    for object_class in needed:
        if object_class not in found:
            raise _missing(message, object_class)
    if not found[Class.TIME_VALUES].refresh_ms:
        raise Malformed("bad-object", "TIME_VALUES has a refresh period of 0")
    return found


class Path(Struct, frozen=True, gc=False):
    """A Path message (RFC 3209 3.1)."""

    body: bytes
    ttl: int
    key: LspKey
    previous_hop: RsvpHop
    refresh_interval: int
    label_request: LabelRequest
    tspec: SenderTspec
    attribute: SessionAttribute
    explicit_route: tuple[bytes, ...] | None
    record_route: tuple[bytes, ...] | None
    adspec: Adspec | None
    attributes: LspAttributes | None
    required_attributes: LspRequiredAttributes | None
    upstream_label: int | None
    exclusions: tuple[Exclusion, ...]
    fast_reroute: FastReroute | None
    link_end: Address | None  # the ingress's, if the LSP is to be a link
    admin_status: int
    bidirectional: bool
    protected: bool

    @property
    def message(self) -> Message:
        return Message(MessageType.Path, split(self.body), self.ttl)

    @property
    def shared(self) -> bool:
        return bool(self.attribute.flags & SessionAttribute.SE_STYLE)

    @classmethod
    def read(cls, message: Message, body: bytes | None = None) -> "Path":
        """`body` is its objects, if they are joined already."""
        found = _read(message, _IN_PATH, _READ_IN_PATH)
        ero, rro, xro = (
            found.get(Class.EXPLICIT_ROUTE),
            found.get(Class.RECORD_ROUTE),
            found.get(Class.EXCLUDE_ROUTE),
        )
        for route, error in (ero, BAD_ERO), (xro, XRO_TOO_COMPLEX):
            if route and len(route.subobjects) > MOST_SUBOBJECTS:
                raise Refusal(
                    error, f"its {route.CLASS.name} has over {MOST_SUBOBJECTS} subobjects"
                )
        sender, upstream = found[Class.SENDER_TEMPLATE], found.get(Class.UPSTREAM_LABEL)
        attribute, fast_reroute = (
            found.get(Class.SESSION_ATTRIBUTE, _NO_ATTRIBUTE),
            found.get(Class.FAST_REROUTE),
        )
        path = cls(
            body or b"".join(message.objects),
            message.ttl,
            LspKey(found[Class.SESSION], sender.address, sender.lsp_id),
            found[Class.RSVP_HOP],
            found[Class.TIME_VALUES].refresh_ms * MILLISECOND,
            found[Class.LABEL_REQUEST],
            found[Class.SENDER_TSPEC],
            attribute,
            ero and ero.subobjects,
            rro and rro.subobjects,
            found.get(Class.ADSPEC),
            found.get(Class.LSP_ATTRIBUTES),
            found.get(Class.LSP_REQUIRED_ATTRIBUTES),
            upstream and upstream.label,
            tuple(filter(None, map(read_exclusion, xro.subobjects))) if xro else (),
            fast_reroute,
            link_end_in(message.objects),
            status.flags if (status := found.get(Class.ADMIN_STATUS)) else 0,
            upstream is not None,
            bool(fast_reroute or attribute.flags & SessionAttribute.LOCAL_PROTECTION),
        )
        if (sender.address ^ path.key.session.destination) >> 128:
            raise Malformed("bad-object", "SESSION and SENDER_TEMPLATE are of different families")
        if not path.tspec.sound:
            raise Refusal(BAD_TSPEC, f"the SENDER_TSPEC has a rate of {path.tspec.rate}")
        return path


class Flow(Struct, gc=False):
    """One sender's part of a flow descriptor list."""

    key: LspKey
    flowspec: Flowspec | None
    label: int | None = None
    record_route: tuple[bytes, ...] | None = None


def read_flows(message: Message, session: Session | None = None) -> list[Flow]:
    """A FLOWSPEC holds for the filters after it; a LABEL and an RRO for the filter before.

    `check_classes` must have passed it.
    """
    session = session or required(message, Session)
    flows: list[Flow] = []
    flowspec = None
    for raw in message.objects:
        if (number := raw[2]) == _FLOWSPEC:
            flowspec = decoded(raw)
        elif number == _FILTER_SPEC:
            sender = decoded(raw)
            flows.append(Flow(LspKey(session, sender.address, sender.lsp_id), flowspec))
        elif number == _LABEL and flows and flows[-1].label is None:
            flows[-1].label = decoded(raw).label
        elif number == _RECORD_ROUTE and flows and flows[-1].record_route is None:
            flows[-1].record_route = decoded(raw).subobjects
    if not flows:
        raise _missing(message, Class.FILTER_SPEC)
    return flows


class Reservation(Struct, frozen=True, gc=False):
    """What a Resv grants to one LSP."""

    style: int
    flowspec: Flowspec
    label: int
    record_route: tuple[bytes, ...] | None
    passengers: tuple[bytes, ...] = ()


class Resv(Struct, frozen=True, gc=False):
    """A Resv message (RFC 3209 3.2)."""

    next_hop: RsvpHop
    refresh_interval: int
    confirm: ResvConfirm | None
    reservations: dict[LspKey, Reservation]

    @classmethod
    def read(cls, message: Message) -> "Resv":
        found = _read(message, _IN_RESV, _READ_IN_RESV)
        hop, interval = found[Class.RSVP_HOP], found[Class.TIME_VALUES].refresh_ms * MILLISECOND
        style = found[Class.STYLE].options & 0b11111
        if style not in (Style.FF, Style.SE):
            raise Refusal(Error(Code.UNKNOWN_STYLE), f"style {style:#x} is neither FF nor SE")
        reservations = {}
        carried = passengers(message)
        for flow in read_flows(message, found[Class.SESSION]):
            if flow.flowspec is None or flow.label is None:
                raise _missing(message, Class.LABEL if flow.flowspec else Class.FLOWSPEC)
            if not flow.flowspec.sound:
                raise Refusal(BAD_FLOWSPEC, f"the FLOWSPEC has a rate of {flow.flowspec.rate}")
            reservations[flow.key] = Reservation(
                style, flow.flowspec, flow.label, flow.record_route, carried
            )
        return cls(hop, interval, found.get(Class.RESV_CONFIRM), reservations)
