"""Path Computation messages travel by IP routing, with no Router Alert, and are acknowledged."""

from collections.abc import Callable, Sequence

from rsvpd.address import Address
from rsvpd.signaling.node import Node
from rsvpd.signaling.reliable import acknowledgement
from rsvpd.wire.ip import Datagram
from rsvpd.wire.rsvp.message import MAX_LENGTH, Message, MessageType
from rsvpd.wire.rsvp.objects import Class


def post(
    node: Node,
    source: Address,
    to: Address,
    flag: int,
    objects: Sequence[bytes],
    acknowledged: Callable[[], None] | None = None,
) -> int:
    """Returns its number, to cancel it by. With a source of 0 the host picks one."""

    def transmit(identifier: bytes) -> None:
        _send(
            node,
            source,
            to,
            Message(node.codes.computation_message, (identifier, *objects), flags=flag),
        )

    return node.reliable.send(node.now, to, transmit, acknowledged)


def acknowledge(node: Node, datagram: Datagram, message: Message) -> None:
    if ack := acknowledgement(message.first(Class.MESSAGE_ID)):
        _send(node, datagram.destination, datagram.source, Message(MessageType.Ack, (ack,)))


def _send(node: Node, source: Address, to: Address, message: Message) -> None:
    if message.length <= MAX_LENGTH:
        node.send(None, to, Datagram(source, to, message.encode()))
    else:
        node.counters.drops["too-long"] += 1
