"""A Resv message (RFC 3209 3.2), and the flow descriptors that its errors and tears share."""

from collections.abc import Callable
from itertools import compress
from operator import itemgetter
from typing import Any

from msgspec import Struct

from rsvpd.wire.recurring import Recurring
from rsvpd.wire.rsvp.errors import BAD_FLOWSPEC, Code, Error, Refusal
from rsvpd.wire.rsvp.grammar import (
    PASSENGERS,
    LspKey,
    check_present,
    check_shape,
    lsp_key,
    missing,
    refresh_period,
    required,
    shape_of,
)
from rsvpd.wire.rsvp.intserv import Flowspec
from rsvpd.wire.rsvp.message import Message, MessageType, split
from rsvpd.wire.rsvp.objects import Class, Label, ResvConfirm, RsvpHop, Session, Style, route_in

_HEADING = Class.SESSION, Class.RSVP_HOP, Class.TIME_VALUES, Class.STYLE


class Reservation(Struct, frozen=True, gc=False):
    """What a Resv grants to one LSP."""

    style: int
    flowspec: bytes  # the whole object
    label: int
    record_route: bytes | None  # its subobjects
    passengers: tuple[bytes, ...] = ()
    attributes: bytes = b""  # the LSP_ATTRIBUTES objects that followed its filter (RFC 6510 3.1)


class Resv(Struct, frozen=True, gc=False):
    refresh_interval: int
    confirm: ResvConfirm | None
    reservations: dict[LspKey, Reservation]

    @classmethod
    def read(cls, body: bytes) -> "Resv":
        objects = split(body)
        heading, flows, carried = _layout[shape_of(objects)]
        named, hop, time_values, style, confirm = heading((*objects, b""))
        interval, options = _read_heading[hop, time_values, style]
        session, passengers = Session.decode(named), tuple(compress(objects, carried))
        reservations = {}
        for flowspec, sender, label, recorded, *attributes in flows:
            if not (granted := Flowspec.decode(objects[flowspec])).sound:
                raise Refusal(BAD_FLOWSPEC, f"the FLOWSPEC has a rate of {granted.rate}")
            reservations[lsp_key(session, objects[sender])] = Reservation(
                options,
                objects[flowspec],
                Label.decode(objects[label]).label,
                route_in(objects[recorded]) if recorded >= 0 else None,
                passengers,
                b"".join([objects[it] for it in attributes]) if attributes else b"",
            )
        return cls(interval, ResvConfirm.decode(confirm) if confirm else None, reservations)


def filtered_keys(message: Message) -> list[LspKey]:
    """The LSPs that a ResvTear, ResvErr or ResvConf is about. `check_classes` has passed it."""
    session = required(message, Session)
    keys = [lsp_key(session, raw) for raw in message.objects if raw[2] == Class.FILTER_SPEC]
    if not keys:
        raise missing(message.type, Class.FILTER_SPEC)
    return keys


@Recurring
def _layout(shape: bytes) -> tuple[Callable[[Any], Any], list[list[int]], list[bool]]:
    """Where the heading lies, each flow, and the passengers. -1 is for an object that is absent.

    A FLOWSPEC holds for the filters after it; a LABEL, an RRO and LSP_ATTRIBUTES for the
    filter before.
    """
    check_shape(shape)
    classes = shape[::2]
    check_present(MessageType.Resv, classes, (*_HEADING, Class.FILTER_SPEC))
    flows: list[list[int]] = []
    flowspec, carried = -1, [it in PASSENGERS for it in classes]
    for index, number in enumerate(classes):
        if number == Class.FLOWSPEC:
            flowspec = index
        elif number == Class.FILTER_SPEC:
            flows.append([flowspec, index, -1, -1])
        elif flows and number in (Class.LABEL, Class.RECORD_ROUTE):
            place = 2 if number == Class.LABEL else 3
            flows[-1][place] = index if flows[-1][place] < 0 else flows[-1][place]
        elif flows and number == Class.LSP_ATTRIBUTES:
            flows[-1].append(index)
            carried[index] = False
    for flowspec, _, label, *_ in flows:
        if min(flowspec, label) < 0:
            raise missing(MessageType.Resv, Class.FLOWSPEC if flowspec < 0 else Class.LABEL)
    heading = itemgetter(*map(classes.find, (*_HEADING, Class.RESV_CONFIRM)))
    return heading, flows, carried


@Recurring
def _read_heading(hop: bytes, time_values: bytes, style: bytes) -> tuple[int, int]:
    RsvpHop.decode(hop)
    interval, options = refresh_period(time_values), Style.decode(style).options & 0b11111
    if options not in (Style.FF, Style.SE):
        raise Refusal(Error(Code.UNKNOWN_STYLE), f"style {options:#x} is neither FF nor SE")
    return interval, options
