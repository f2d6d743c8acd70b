"""Crankback (RFC 4920): which link a fault is about, and for how long routes keep off it."""

from collections.abc import Mapping

from msgspec.structs import replace

from rsvpd.address import Prefix
from rsvpd.paths.request import Cause
from rsvpd.paths.topology import Link, LinkId
from rsvpd.route import Hop
from rsvpd.signaling.state import Fault, Node, Route
from rsvpd.signaling.state.notices import TedChanged
from rsvpd.units import MINUTE
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Code, Error
from rsvpd.wire.rsvp.nodes import encode_node, node_of
from rsvpd.wire.rsvp.objects import Class, ErrorSpec, ExplicitRoute

EXCLUDE_FOR = MINUTE

_LINK_ERRORS = (
    *(errors.PREEMPTED, errors.BAD_STRICT_NODE, errors.NO_ROUTE),
    *(errors.NO_LABEL, errors.BLOCKED_BY_EXCLUSION),
)


def _is_about_a_link(fault: Fault) -> bool:
    return bool(fault.error and (fault.error.code == Code.ADMISSION or fault.error in _LINK_ERRORS))


def error_for(node: Node, cause: Cause) -> Error | None:
    """For the two causes of a failed search that have an error of their own."""
    return {Cause.BOUNDS: node.codes.out_of_bounds, Cause.BANDWIDTH: errors.NO_BANDWIDTH}.get(cause)


def naming(fault: Fault, hop: Hop | None) -> Fault:
    """With the strict hop that failed, for a router that has a server's path and no topology."""
    ours = fault.reason and not fault.objects
    if hop and not hop.loose and ours and _is_about_a_link(fault):
        return replace(fault, objects=(ExplicitRoute((encode_node(hop.prefix),)).encode(),))
    return fault


def failed_link(node: Node, route: Route, fault: Fault) -> Link | None:
    """The link of our segment that a fault is about, if another link might do better."""
    router = node.ted.directory.router(fault.node)
    named = [node_of(it[4:]) for it in fault.objects if it[2] == Class.EXPLICIT_ROUTE and it[4:]]
    interface = ErrorSpec.interface_in(fault.spec) if fault.spec else None
    links = route.segment.links if _is_about_a_link(fault) else ()
    by_name = [it for it in links if Prefix.host(it.remote) in named or interface in it.id]
    return next(iter(by_name or [link for link in links if link.source == router]), None)


def exclude_until(node: Node, link: Link) -> int:
    """A link of our own that is down needs no memory: we will see it come back."""
    down = link.id in node.ted.source.links and link.id not in node.ted.topology().links
    return node.now if down and not node.config.servers else node.now + EXCLUDE_FOR


def still_excluded(node: Node, timed: Mapping[LinkId, int]) -> frozenset[LinkId]:
    return frozenset([link_id for link_id, until in timed.items() if until > node.now])


def excluded_links(node: Node, own: Mapping[LinkId, int]) -> frozenset[LinkId]:
    """The links that an LSP or tunnel still keeps off, and those that all do."""
    return still_excluded(node, own) | still_excluded(node, node.ted.under_maintenance)


def links_to_leave(node: Node, route: Route, request: Fault) -> frozenset[LinkId]:
    """What a reroute request names: an interface, or else a router (RFC 5710 2.1)."""
    router, taken = node.ted.directory.router(request.node), route.segment.links
    known = *node.ted.source.links.values(), *taken
    interface = ErrorSpec.interface_in(request.spec) if request.spec else None
    if interface is None and request.error != errors.NODE_MAINTENANCE and request.node != router:
        interface = request.node
    links = [it for it in known if interface in it.id]
    if not links and (interface or request.error == errors.LINK_MAINTENANCE):
        links = [it for it in taken if it.source == router]
    elif not links:
        links = [it for it in known if router in (it.source, it.target)]
    return frozenset(it.id for it in links)


def note_maintenance(node: Node, route: Route, request: Fault) -> None:
    """Other LSPs keep off it too, for a while (RFC 4736 6.3.2)."""
    links = links_to_leave(node, route, request)
    if not links <= excluded_links(node, {}):
        node.announce(TedChanged())
    known = node.ted.under_maintenance
    known |= {it: max(known.get(it, 0), node.now + EXCLUDE_FOR) for it in links}
