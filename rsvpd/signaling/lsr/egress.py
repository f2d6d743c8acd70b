"""The reservation that an egress makes of a Path."""

from zlib import crc32

from rsvpd.address import Address, interface_id, unnumbered
from rsvpd.signaling.lsr.flowspec import asked_flowspec
from rsvpd.signaling.state import Lsp, Node
from rsvpd.wire.rsvp.objects import AdminStatus, Session, Style, TunnelInterfaceId
from rsvpd.wire.rsvp.resv import Reservation


def reservation_at_egress(node: Node, lsp: Lsp, label: int) -> Reservation:
    options = lsp.options
    carried = [link_end_object(node, lsp.key.session)] if options.link_end else []
    if options.admin_status & AdminStatus.REFLECT:  # RFC 3473 7.2
        carried.append(AdminStatus(options.admin_status & ~AdminStatus.REFLECT).encode())
    style = Style.SE if options.shared else Style.FF
    return Reservation(style, asked_flowspec(lsp.path), label, b"", tuple(carried))


def link_end(router_id: Address, session: Session) -> Address:
    """Our end of the link that a tunnel is. It is the same in every life, and no interface's."""
    return unnumbered(router_id, crc32(session.encode()) | 2**31)


def link_end_object(node: Node, session: Session) -> bytes:
    number = interface_id(link_end(node.router_id, session))
    return TunnelInterfaceId(node.router_id, number or 0).encode()
