"""The packets that the host hands us beside RSVP's own, each to its procedure."""

from rsvpd.address import is_loopback, is_unicast
from rsvpd.signaling.events import UNLABELLED, Punted
from rsvpd.signaling.oam.requests import Requests
from rsvpd.signaling.oam.responder import Request, Responder
from rsvpd.signaling.oam.undeliverable import Undeliverable
from rsvpd.signaling.state import LabelSpace, LspTable, Node
from rsvpd.wire import echo, icmp, udp
from rsvpd.wire.echo import Echo
from rsvpd.wire.ip import UDP, Datagram
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.mpls import ROUTER_ALERT, LabelStack

_NO_LABELS = LabelStack()


class Punts:
    def __init__(self, node: Node, lsps: LspTable, labels: LabelSpace, requests: Requests) -> None:
        self.node, self._requests = node, requests
        self._responder = Responder(node, lsps, labels)
        self._undeliverable = Undeliverable(node, labels)

    def receive(self, punted: Punted) -> None:
        try:
            if punted.labelled:
                self._take_labelled(punted, *LabelStack.split(punted.packet))
            else:
                self._take(punted, Datagram.decode(punted.packet))
        except Malformed as malformed:
            self.node.drop(punted.interface, malformed.reason, str(malformed))

    def _take_labelled(self, punted: Punted, stack: LabelStack, packet: bytes) -> None:
        if not packet or packet[0] >> 4 not in (4, 6):  # such as a pseudowire's frame
            return
        datagram = Datagram.decode(packet)
        for_us = (stack.ttl or 0) <= 1 or ROUTER_ALERT in stack.labels
        if for_us and datagram.protocol == UDP and echo.is_echo_address(datagram.destination):
            port, to, data = udp.unwrap(datagram)
            if to == echo.PORT:
                self._answer(punted, stack, datagram, port, Echo.decode(data))
                return
        interface = self.node.interfaces.get(punted.interface)
        if interface or punted.interface == UNLABELLED:
            self._undeliverable.answer(interface, stack, packet, datagram)

    def _take(self, punted: Punted, datagram: Datagram) -> None:
        if datagram.protocol != UDP:
            self._requests.returned(icmp.token_in(datagram), datagram.source, punted.time_us)
            return
        port, to, data = udp.unwrap(datagram)
        if to == echo.SELF_PING_PORT:
            self._requests.returned(int.from_bytes(data[:8]), datagram.source, punted.time_us)
        elif to == echo.PORT and (message := Echo.decode(data)).type == echo.REPLY:
            self._requests.answered(message, datagram.source, punted.time_us)
        elif to == echo.PORT:
            self._answer(punted, _NO_LABELS, datagram, port, message)

    def _answer(
        self, punted: Punted, stack: LabelStack, datagram: Datagram, port: int, message: Echo
    ) -> None:
        node, source = self.node, datagram.source
        interface = node.interfaces.get(punted.interface)
        by_an_lsp = punted.interface == UNLABELLED and echo.is_echo_address(datagram.destination)
        if not ((interface and interface.up) or by_an_lsp):
            raise Malformed("wrong-interface", "an echo request came where RSVP is not running")
        if message.type != echo.REQUEST:
            raise Malformed("unknown-type", f"an echo message of type {message.type} is no request")
        if is_loopback(source) or not is_unicast(source) or not port:
            raise Malformed("bad-object", "an echo request has no address or port to answer")
        node.counters.oam["received", "echo-request"] += 1
        self._responder.answer(Request(interface, stack, datagram, port, message, punted.time_us))
