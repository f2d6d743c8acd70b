"""Which objects each message needs, read into what signalling works with.

A reader raises `Malformed` for a message to drop in silence, and `Refusal` for one that
deserves an error (RFC 2205 appendix B). It reads everything before any state is touched.
"""

from collections.abc import Iterable, Set
from typing import NamedTuple, TypeVar

from msgspec import Struct

from rsvpd.address import Address, is_ipv6, unnumbered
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
from rsvpd.wire.rsvp.message import Message, type_name
from rsvpd.wire.rsvp.objects import (
    REGISTRY,
    Class,
    ExcludeRoute,
    ExplicitRoute,
    FastReroute,
    FilterSpec,
    Label,
    LabelRequest,
    LspAttributes,
    LspRequiredAttributes,
    Object,
    RecordRoute,
    ResvConfirm,
    RsvpHop,
    SenderTemplate,
    Session,
    SessionAttribute,
    Style,
    TimeValues,
    TunnelInterfaceId,
    UpstreamLabel,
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
_NO_ATTRIBUTE = SessionAttribute()


class LspKey(NamedTuple):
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
    return kind.decode(raw)


def _missing(message: Message, object_class: Class) -> Malformed:
    return Malformed("missing-object", f"a {type_name(message.type)} has no {object_class.name}")


def _unknown(code: Code, raw: bytes) -> Refusal:
    error = Error(code, raw[2] << 8 | raw[3])
    return Refusal(error, error.meaning)


def check_classes(message: Message, also: Set[tuple[int, int]] = frozenset()) -> None:
    """Refuse what RFC 2205 3.10 says must be understood. `also` are classes with their C-Types."""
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
    if raw[2] in _KNOWN:
        return raw[2] not in _FOR_ONE_HOP
    return raw[2] >= 0b1100_0000


def passengers(message: Message) -> tuple[bytes, ...]:
    """The objects that a router carries on unread when it builds a new message."""
    return tuple(
        raw for raw in message.objects if raw[2] >= 0b1100_0000 or raw[2] == Class.POLICY_DATA
    )


def sender_key(message: Message) -> LspKey:
    """The LSP that a Path, PathTear or PathErr is about."""
    session, sender = required(message, Session), required(message, SenderTemplate)
    return LspKey(session, sender.address, sender.lsp_id)


def link_end_in(objects: Iterable[bytes]) -> Address | None:
    for raw in objects:
        if raw[2] == Class.LSP_TUNNEL_INTERFACE_ID and (raw[3], len(raw)) == (1, 12):
            named = TunnelInterfaceId.decode(raw)
            return unnumbered(named.address, named.interface_id)
    return None


def _refresh_interval(message: Message) -> int:
    interval = required(message, TimeValues).refresh_ms * MILLISECOND
    if not interval:
        raise Malformed("bad-object", "TIME_VALUES has a refresh period of 0")
    return interval


class Path(Struct, frozen=True, gc=False):
    """A Path message (RFC 3209 3.1)."""

    message: Message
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

    @property
    def bidirectional(self) -> bool:
        return self.upstream_label is not None

    @property
    def protected(self) -> bool:
        return bool(self.fast_reroute or self.attribute.flags & SessionAttribute.LOCAL_PROTECTION)

    @property
    def shared(self) -> bool:
        return bool(self.attribute.flags & SessionAttribute.SE_STYLE)

    @classmethod
    def read(cls, message: Message) -> "Path":
        check_classes(message)
        ero, rro = optional(message, ExplicitRoute), optional(message, RecordRoute)
        xro, upstream = optional(message, ExcludeRoute), optional(message, UpstreamLabel)
        for route, error in (ero, BAD_ERO), (xro, XRO_TOO_COMPLEX):
            if route and len(route.subobjects) > MOST_SUBOBJECTS:
                raise Refusal(
                    error, f"its {route.CLASS.name} has over {MOST_SUBOBJECTS} subobjects"
                )
        path = cls(
            message,
            sender_key(message),
            required(message, RsvpHop),
            _refresh_interval(message),
            required(message, LabelRequest),
            required(message, SenderTspec),
            optional(message, SessionAttribute) or _NO_ATTRIBUTE,
            None if ero is None else ero.subobjects,
            None if rro is None else rro.subobjects,
            optional(message, Adspec),
            optional(message, LspAttributes),
            optional(message, LspRequiredAttributes),
            upstream.label if upstream else None,
            tuple(filter(None, map(read_exclusion, xro.subobjects))) if xro else (),
            optional(message, FastReroute),
            link_end_in(message.objects),
        )
        if is_ipv6(path.key.sender) != is_ipv6(path.key.session.destination):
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


def read_flows(message: Message) -> list[Flow]:
    """A FLOWSPEC holds for the filters after it; a LABEL and an RRO for the filter before."""
    session = required(message, Session)
    flows: list[Flow] = []
    flowspec = None
    for raw in message.objects:
        if raw[2] == Class.FLOWSPEC:
            flowspec = _decode(raw, Flowspec)
        elif raw[2] == Class.FILTER_SPEC:
            sender = _decode(raw, FilterSpec)
            flows.append(Flow(LspKey(session, sender.address, sender.lsp_id), flowspec))
        elif flows and raw[2] == Class.LABEL and flows[-1].label is None:
            flows[-1].label = _decode(raw, Label).label
        elif flows and raw[2] == Class.RECORD_ROUTE and flows[-1].record_route is None:
            flows[-1].record_route = _decode(raw, RecordRoute).subobjects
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
        check_classes(message)
        hop, interval = required(message, RsvpHop), _refresh_interval(message)
        style = required(message, Style).options & 0b11111
        if style not in (Style.FF, Style.SE):
            raise Refusal(Error(Code.UNKNOWN_STYLE), f"style {style:#x} is neither FF nor SE")
        reservations = {}
        carried = passengers(message)
        for flow in read_flows(message):
            if flow.flowspec is None or flow.label is None:
                raise _missing(message, Class.LABEL if flow.flowspec else Class.FLOWSPEC)
            if not flow.flowspec.sound:
                raise Refusal(BAD_FLOWSPEC, f"the FLOWSPEC has a rate of {flow.flowspec.rate}")
            reservations[flow.key] = Reservation(
                style, flow.flowspec, flow.label, flow.record_route, carried
            )
        return cls(hop, interval, optional(message, ResvConfirm), reservations)
