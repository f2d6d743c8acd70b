"""Crankback (RFC 4920): which link a fault is about, and for how long routes keep off it."""

from collections.abc import Mapping

from msgspec.structs import replace

from rsvpd.address import Prefix
from rsvpd.paths.topology import Link, LinkId
from rsvpd.route import Hop
from rsvpd.signaling.state import Fault, Node, Route
from rsvpd.units import MINUTE
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Code
from rsvpd.wire.rsvp.nodes import encode_node, node_of
from rsvpd.wire.rsvp.objects import Class, ExplicitRoute

EXCLUDE_FOR = MINUTE

_LINK_ERRORS = (
    *(errors.PREEMPTED, errors.BAD_STRICT_NODE, errors.NO_ROUTE),
    *(errors.NO_LABEL, errors.BLOCKED_BY_EXCLUSION),
)


def _is_about_a_link(fault: Fault) -> bool:
    return bool(fault.error and (fault.error.code == Code.ADMISSION or fault.error in _LINK_ERRORS))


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
    links = route.segment.links if _is_about_a_link(fault) else ()
    by_name = [link for link in links if Prefix.host(link.remote) in named]
    return next(iter(by_name or [link for link in links if link.source == router]), None)


def exclude_until(node: Node, link: Link) -> int:
    """A link of our own that is down needs no memory: we will see it come back."""
    down = link.id in node.ted.source.links and link.id not in node.ted.topology().links
    return node.now if down and not node.config.servers else node.now + EXCLUDE_FOR


def excluded_links(node: Node, own: Mapping[LinkId, int]) -> frozenset[LinkId]:
    """The links that an LSP or tunnel still keeps off, and those that all do."""
    timed = *own.items(), *node.ted.under_maintenance.items()
    return frozenset([link_id for link_id, until in timed if until > node.now])


def note_maintenance(node: Node, route: Route, fault: Fault) -> None:
    """Register a link or node of our segment that is to be worked on (RFC 4736 6.3.2)."""
    router = node.ted.directory.router(fault.node)
    if fault.error == errors.NODE_MAINTENANCE:
        links = [link for link in node.ted.source.links.values() if link.source == router]
    else:
        links = [link for link in route.segment.links if fault.node in link.id]
        links = links or [link for link in route.segment.links if link.source == router]
    node.ted.under_maintenance |= dict.fromkeys((it.id for it in links), node.now + EXCLUDE_FOR)
