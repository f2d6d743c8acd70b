"""Who sent a message: the neighbour on the link that it came by, or a distant router."""

import struct

from rsvpd.address import Address, is_ipv6, is_loopback, is_unicast, unpack_address
from rsvpd.signaling.neighbors.hello import Hellos
from rsvpd.signaling.state import Interface, Node
from rsvpd.wire.ip import Datagram
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp.envelope import Envelope
from rsvpd.wire.rsvp.message import MessageType
from rsvpd.wire.rsvp.objects import Class, Session

_HOP, _BUNDLE = int(Class.RSVP_HOP), int(MessageType.Bundle)
_SESSION, _OBJECT = Session.HEADER, struct.Struct("!HBB").unpack_from


class Senders:
    def __init__(self, node: Node, hellos: Hellos) -> None:
        self.node = node
        self._hellos = hellos

    def identify(
        self, interface: Interface, datagram: Datagram, envelope: Envelope
    ) -> tuple[Interface | None, Address]:
        """Its link, unless it is distant, and the address that we know it by."""
        address = self._named(interface, datagram, envelope)
        known = interface.neighbors.get(address)
        if known.on_subnet if known else interface.subnet_of(address):
            return interface, address
        if self._is_distant(interface, address, datagram, envelope):
            return None, address
        return interface, interface.canonical(address, self.node.ted.directory.router(address))

    def check_bundled(
        self,
        interface: Interface,
        datagram: Datagram,
        inner: Envelope,
        sender: tuple[Interface | None, Address],
    ) -> None:
        """Raises `Malformed` unless the message is from the Bundle's own sender."""
        named, (link, address) = self._named(interface, datagram, inner), sender
        if named == address:
            return
        router = self.node.ted.directory.router
        if link:
            near = not self._is_elsewhere(link, named)
            same = near and link.canonical(named, router(named)) == address
        else:
            same = router(named) == router(address)
        if not same:
            raise Malformed("bad-object", "a Bundle holds another router's message")

    def _named(self, interface: Interface, datagram: Datagram, envelope: Envelope) -> Address:
        """The address in its RSVP_HOP, or else its source (RFC 2961 4.5)."""
        body, address = envelope.body, datagram.source
        offset = 16 if body.startswith(_SESSION) else 0
        while offset < len(body) and envelope.type != _BUNDLE:
            size, number, c_type = _OBJECT(body, offset)
            if number == _HOP and size >= 12:
                address = unpack_address(
                    body[offset + 4 : offset + (20 if c_type in (2, 4) else 8)]
                )
                break
            offset += size & ~3 or len(body)
        if address not in interface.neighbors:
            own = is_loopback(address) or address in self.node.addresses
            if own or not is_unicast(address) or is_ipv6(address) != is_ipv6(datagram.source):
                raise Malformed("bad-object", "its sender's address is not another router's")
        return address

    def _is_distant(
        self, interface: Interface, address: Address, datagram: Datagram, envelope: Envelope
    ) -> bool:
        """An address off the link may yet be the neighbour's, such as its loopback.

        From the far end of a tunnel a message comes straight to us, or through the tunnel, and
        then its two TTLs may differ (RFC 4206 6.1, RFC 4090 6.4.3 and 7).
        """
        routed, elsewhere = datagram.ttl != envelope.ttl, self._is_elsewhere(interface, address)
        if envelope.type == MessageType.Hello:
            return (routed or elsewhere) and not self._hellos.speaks_for_a_link(address)
        straight = address == datagram.source and not datagram.router_alert
        expected = address in self.node.peers or envelope.type == MessageType.Path
        return elsewhere or (expected and (straight or routed))

    def _is_elsewhere(self, interface: Interface, address: Address) -> bool:
        """Whether the topology says that it is no router's on this link."""
        owners = self.node.ted.directory.owners
        near = [owners.get(it) for it in interface.neighbors if interface.subnet_of(it)]
        return bool(near) and all(near) and address in owners and owners[address] not in near
