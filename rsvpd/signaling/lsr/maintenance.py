"""What a drained router or link says to an LSP that would use it (RFC 5817 4.2)."""

from rsvpd.signaling.lsr.errors import about_link
from rsvpd.signaling.state import Fault, Node, PathState, Route
from rsvpd.wire.rsvp.errors import LINK_MAINTENANCE, NODE_MAINTENANCE


def objection(node: Node, state: PathState, route: Route | None) -> Fault | None:
    """An LSP that starts or ends at a drained router has nowhere else to go."""
    if not node.drained:
        return None
    if None in node.drained and state.neighbor and route:
        return Fault(NODE_MAINTENANCE, node.router_id, "this router is drained")
    for interface in state.interface, route.interface if route else None:
        if interface and interface.name in node.drained and interface.addresses:
            reason = f"{interface.name} is drained"
            return about_link(LINK_MAINTENANCE, interface, state.path.key.sender, reason)
    return None
