"""A Path message (RFC 3209 3.1), read for signalling.

A router holds one for each LSP, so a `Path` is little more than its bytes. What a previous hop
sends alike for many LSPs is one shared `PathOptions`, and the rest is cut out again when needed.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import compress
from operator import itemgetter
from typing import Any

from msgspec import Struct

from rsvpd.address import Address
from rsvpd.route import Exclusion
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.recurring import Recurring
from rsvpd.wire.rsvp.errors import BAD_ERO, BAD_TSPEC, XRO_TOO_COMPLEX, Error, Refusal
from rsvpd.wire.rsvp.exclude_route import read_exclusion
from rsvpd.wire.rsvp.grammar import (
    PASSING,
    LspKey,
    check_present,
    check_shape,
    link_end_in,
    lsp_key,
    refresh_period,
    shape_of,
)
from rsvpd.wire.rsvp.intserv import Adspec, SenderTspec
from rsvpd.wire.rsvp.message import Message, MessageType, split
from rsvpd.wire.rsvp.objects import (
    Class,
    FastReroute,
    LabelRequest,
    LspAttributes,
    LspRequiredAttributes,
    RsvpHop,
    Session,
    SessionAttribute,
    UpstreamLabel,
    decoded,
    route_in,
    split_route,
)

MOST_SUBOBJECTS = 512

_NEEDED = (
    *(Class.SESSION, Class.SENDER_TEMPLATE, Class.RSVP_HOP),
    *(Class.TIME_VALUES, Class.LABEL_REQUEST, Class.SENDER_TSPEC),
)
_OWN = (  # in the order of `PathObjects`
    *(Class.SESSION, Class.SENDER_TEMPLATE, Class.SENDER_TSPEC, Class.ADSPEC),
    *(Class.SESSION_ATTRIBUTE, Class.EXPLICIT_ROUTE, Class.RECORD_ROUTE, Class.UPSTREAM_LABEL),
)
_OPTIONS = (
    *(Class.RSVP_HOP, Class.TIME_VALUES, Class.LABEL_REQUEST, Class.EXCLUDE_ROUTE),
    *(Class.LSP_ATTRIBUTES, Class.LSP_REQUIRED_ATTRIBUTES, Class.FAST_REROUTE),
    *(Class.ADMIN_STATUS, Class.LSP_TUNNEL_INTERFACE_ID),
)
_REBUILT = (
    *(Class.SESSION, Class.RSVP_HOP, Class.TIME_VALUES),
    *(Class.EXPLICIT_ROUTE, Class.ADSPEC, Class.RECORD_ROUTE),
)
_adspecs = Recurring(Adspec.decode)


class PathObjects(Struct, frozen=True, gc=False):
    """The first object of each class, as bytes. One that is absent is empty."""

    session: bytes
    sender: bytes
    tspec: bytes
    adspec: bytes
    attribute: bytes
    explicit_route: bytes
    record_route: bytes
    upstream_label: bytes
    options: bytes  # all those that make the `PathOptions`
    carried: bytes  # all those that the next hop gets as they are


class PathOptions(Struct, frozen=True, gc=False, cache_hash=True):
    previous_hop: RsvpHop
    refresh_interval: int
    label_request: LabelRequest
    attribute: SessionAttribute  # without its name
    attributes: LspAttributes | None
    required_attributes: LspRequiredAttributes | None
    exclusions: tuple[Exclusion, ...]
    fast_reroute: FastReroute | None
    link_end: Address | None  # the ingress's, if the LSP is to be a link
    admin_status: int
    records_route: bool
    bidirectional: bool
    protected: bool
    shared: bool  # it asks for the SE style
    reevaluate: bool  # RFC 4736 5.1


class Path(Struct, frozen=True, gc=False):
    body: bytes
    ttl: int
    key: LspKey
    options: PathOptions
    bandwidth: int
    upstream_label: int | None

    @classmethod
    def read(cls, body: bytes, ttl: int = 255) -> "Path":
        objects = path_objects(body)
        if objects.explicit_route:
            _check_route(objects.explicit_route, BAD_ERO)
        if objects.record_route:
            route_in(objects.record_route)
        if objects.adspec:
            _ = _adspecs[objects.adspec]
        back = objects.upstream_label
        options = _read_options[
            objects.options,
            objects.attribute and SessionAttribute.nameless(objects.attribute),
            objects.record_route != b"",
            back != b"",
        ]
        key = lsp_key(Session.decode(objects.session), objects.sender)
        if objects.sender[3] != objects.session[3]:
            raise Malformed("bad-object", "SESSION and SENDER_TEMPLATE are of different families")
        if not (tspec := SenderTspec.decode(objects.tspec)).sound:
            raise Refusal(BAD_TSPEC, f"the SENDER_TSPEC has a rate of {tspec.rate}")
        label = UpstreamLabel.decode(back).label if back else None
        return cls(body, ttl, key, options, tspec.bandwidth, label)

    @property
    def message(self) -> Message:
        return Message(MessageType.Path, split(self.body), self.ttl)

    @property
    def objects(self) -> PathObjects:
        return path_objects(self.body)

    @property
    def name(self) -> str:
        attribute = self.objects.attribute
        name = SessionAttribute.decode(attribute).name if attribute else b""
        return name.rstrip(b"\0").decode(errors="replace")

    @property
    def record_route(self) -> bytes:
        return self.objects.record_route[4:]


@lru_cache(maxsize=16)  # a Path is read, examined and passed on in one go
def path_objects(body: bytes) -> PathObjects:
    objects = split(body)
    own, options, carried = _layout[shape_of(objects)]
    joined = b"".join(compress(objects, options)), b"".join(compress(objects, carried))
    return PathObjects(*own((*objects, b"")) + joined)


@Recurring
def _layout(shape: bytes) -> tuple[Callable[[Any], Any], list[bool], list[bool]]:
    """Where the fields of `PathObjects` lie. An object that is absent is looked for at the end."""
    check_shape(shape)
    classes = shape[::2]
    check_present(MessageType.Path, classes, _NEEDED)
    return (
        itemgetter(*map(classes.find, _OWN)),
        [it in _OPTIONS for it in classes],
        [it in PASSING and it not in _REBUILT for it in classes],
    )


@Recurring
def _read_options(
    joined: bytes, nameless: bytes, records_route: bool, bidirectional: bool
) -> PathOptions:
    objects = split(joined)
    first = {raw[2]: raw for raw in reversed(objects) if raw[2] != Class.LSP_TUNNEL_INTERFACE_ID}
    if Class.EXCLUDE_ROUTE in first:
        _check_route(first[Class.EXCLUDE_ROUTE], XRO_TOO_COMPLEX)
    found = {number: decoded(raw) for number, raw in first.items()}
    attribute = SessionAttribute.decode(nameless) if nameless else SessionAttribute()
    xro, status = found.get(Class.EXCLUDE_ROUTE), found.get(Class.ADMIN_STATUS)
    fast_reroute = found.get(Class.FAST_REROUTE)
    return PathOptions(
        found[Class.RSVP_HOP],
        refresh_period(first[Class.TIME_VALUES]),
        found[Class.LABEL_REQUEST],
        attribute,
        found.get(Class.LSP_ATTRIBUTES),
        found.get(Class.LSP_REQUIRED_ATTRIBUTES),
        tuple(filter(None, map(read_exclusion, xro.subobjects))) if xro else (),
        fast_reroute,
        link_end_in(objects),
        status.flags if status else 0,
        records_route,
        bidirectional,
        protected=bool(fast_reroute or attribute.flags & SessionAttribute.LOCAL_PROTECTION),
        shared=bool(attribute.flags & SessionAttribute.SE_STYLE),
        reevaluate=bool(attribute.flags & SessionAttribute.REEVALUATE),
    )


def _check_route(raw: bytes, error: Error) -> None:
    route = route_in(raw)
    if len(route) > 4 * MOST_SUBOBJECTS and len(split_route(route)) > MOST_SUBOBJECTS:
        raise Refusal(error, f"its {Class(raw[2]).name} has over {MOST_SUBOBJECTS} subobjects")
