"""ICMP for a labelled packet whose TTL has run out, or that is too big (RFC 3032 2.3, 3.4, 3.5)."""

from itertools import dropwhile

from rsvpd.address import Address, ip_of, is_ipv6, is_loopback, is_unicast, parse_address
from rsvpd.signaling.actions import Send
from rsvpd.signaling.allowance import Allowance
from rsvpd.signaling.state import Interface, LabelSpace, Node
from rsvpd.wire import icmp
from rsvpd.wire.ip import Datagram
from rsvpd.wire.mpls import LabelStack
from rsvpd.wire.rsvp.objects import NULL_LABELS

_IPV4_MAPPED = parse_address("::ffff:0.0.0.0")


class Undeliverable:
    def __init__(self, node: Node, labels: LabelSpace) -> None:
        self.node, self._labels, self._allowance = node, labels, Allowance()

    def answer(
        self, interface: Interface | None, stack: LabelStack, packet: bytes, datagram: Datagram
    ) -> None:
        node, sender = self.node, datagram.source
        top, *beneath = [*dropwhile(NULL_LABELS.__contains__, stack.labels)] or [0]
        lsp = self._labels.owner(top)
        way = lsp and lsp.way_of(top)
        onward = way.next_hop if way else None
        if not (onward and _is_owed_an_error(packet, datagram)):
            return
        labels, out = (*onward.labels, *beneath), node.interfaces.get(onward.interface)
        source, room = self._source(interface, sender), (out.mtu if out else 0) - 4 * len(labels)
        if (stack.ttl or 0) <= 1:
            kind, error = "time-exceeded", icmp.time_exceeded(source, sender, packet, stack)
        elif 0 < room < len(packet) and not icmp.may_be_fragmented(packet):
            kind, error = "too-big", icmp.too_big(source, sender, packet, stack, room)
        else:
            return
        if not self._allowance.take(node.now, node.config.limits.icmp_rate):
            node.counters.drops["icmp-rate-limited"] += 1
            return
        node.counters.oam["sent", kind] += 1
        if sender in node.ted.directory.owners and not beneath:
            node.actions.append(Send(None, sender, error))
        else:  # the core may have no route to the sender, but the egress has one (2.3.2)
            node.actions.append(Send(onward.interface, onward.address, error, labels))

    def _source(self, interface: Interface | None, sender: Address) -> Address:
        node, ipv6 = self.node, is_ipv6(sender)
        own = (ip_of(it.address) for it in (interface.addresses if interface else ()))
        alike = (it for it in (*own, node.address_like(sender)) if is_ipv6(it) == ipv6)
        return next(alike, _IPV4_MAPPED | node.router_id)


def _is_owed_an_error(packet: bytes, datagram: Datagram) -> bool:
    between_hosts = is_unicast(datagram.source) and is_unicast(datagram.destination)
    return (
        between_hosts
        and not is_loopback(datagram.source)
        and icmp.may_draw_an_error(packet, datagram)
    )
