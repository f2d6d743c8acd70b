"""Which objects a message needs, may have, and passes on.

A reader raises `Malformed` for a message to drop in silence, and `Refusal` for one that
deserves an error (RFC 2205 appendix B). It reads everything before any state is touched.
"""

from collections.abc import Iterable, Set
from operator import itemgetter
from typing import TypeVar

from msgspec import Struct

from rsvpd.address import Address, unnumbered
from rsvpd.units import MILLISECOND
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp.errors import Code, Error, Refusal
from rsvpd.wire.rsvp.message import Message, bounded, type_name
from rsvpd.wire.rsvp.objects import (
    REGISTRY,
    Class,
    Object,
    SenderTemplate,
    Session,
    TimeValues,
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
PASSING = frozenset(  # the classes that may appear in the message that results from this one
    it for it in range(256) if (it not in _FOR_ONE_HOP if it in _KNOWN else it >= 0b1100_0000)
)
PASSENGERS = frozenset((Class.POLICY_DATA, *range(0b1100_0000, 256)))
_KIND = itemgetter(slice(2, 4))


class LspKey(Struct, frozen=True, gc=False):
    session: Session
    sender: Address
    lsp_id: int


def lsp_key(session: Session, sender: bytes) -> LspKey:
    """`sender` is a SENDER_TEMPLATE or a FILTER_SPEC."""
    template, usual = SenderTemplate.decode(sender), session.extended_tunnel_id
    # Equal numbers are two objects unless they are made one, and every LSP would keep both.
    return LspKey(
        session, usual if template.address == usual else template.address, template.lsp_id
    )


def sender_key(message: Message) -> LspKey:
    """The LSP that a PathTear or PathErr is about."""
    session, sender = required(message, Session), required(message, SenderTemplate)
    return LspKey(session, sender.address, sender.lsp_id)


def optional(message: Message, kind: type[T]) -> T | None:
    raw = message.first(kind.CLASS)
    if raw and raw[3] not in kind.C_TYPES:
        raise _unknown(Code.UNKNOWN_C_TYPE, raw[2], raw[3])
    value: T | None = decoded(raw) if raw else None
    return value


def required(message: Message, kind: type[T]) -> T:
    value = optional(message, kind)
    if value is None:
        raise missing(message.type, kind.CLASS)
    return value


def missing(message_type: int, object_class: Class) -> Malformed:
    return Malformed("missing-object", f"a {type_name(message_type)} has no {object_class.name}")


def _unknown(code: Code, number: int, c_type: int) -> Refusal:
    error = Error(code, number << 8 | c_type)
    return Refusal(error, error.meaning)


def shape_of(objects: tuple[bytes, ...]) -> bytes:
    """The class and C-Type of each. A router sends few shapes, so each is studied only once."""
    return b"".join(map(_KIND, bounded(objects)))


def check_classes(message: Message, also: Set[tuple[int, int]] = frozenset()) -> None:
    check_shape(shape_of(message.objects), also)


def check_shape(shape: bytes, also: Set[tuple[int, int]] = frozenset()) -> None:
    """Refuse what RFC 2205 3.10 says must be understood. `also` are classes with their C-Types."""
    for number, c_type in zip(shape[::2], shape[1::2], strict=True):
        if any(number == it for it, _ in also):
            if (number, c_type) not in also:
                raise _unknown(Code.UNKNOWN_C_TYPE, number, c_type)
        elif number not in _KNOWN:
            if number < 0b1000_0000:
                raise _unknown(Code.UNKNOWN_CLASS, number, c_type)
        elif number not in _OPAQUE and (number, c_type) not in REGISTRY:
            raise _unknown(Code.UNKNOWN_C_TYPE, number, c_type)


def check_present(message_type: int, classes: bytes, needed: Iterable[Class]) -> None:
    for object_class in needed:
        if object_class not in classes:
            raise missing(message_type, object_class)


def refresh_period(time_values: bytes) -> int:
    if milliseconds := TimeValues.decode(time_values).refresh_ms:
        return milliseconds * MILLISECOND
    raise Malformed("bad-object", "TIME_VALUES has a refresh period of 0")


def passengers(message: Message) -> tuple[bytes, ...]:
    """The objects that a router carries on unread when it builds a new message."""
    return tuple([raw for raw in message.objects if raw[2] in PASSENGERS])


def link_end_in(objects: Iterable[bytes]) -> Address | None:
    for raw in objects:
        if raw.startswith(TunnelInterfaceId.HEADER):
            named = TunnelInterfaceId.decode(raw)
            return unnumbered(named.address, named.interface_id)
    return None
