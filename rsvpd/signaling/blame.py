"""Which link a fault is about, and for how long routes keep off it."""

from collections.abc import Iterable

from msgspec.structs import replace

from rsvpd.address import Prefix
from rsvpd.paths.topology import Link, LinkId
from rsvpd.signaling.lsp import Fault, Route
from rsvpd.signaling.node import Node
from rsvpd.units import MINUTE
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Code
from rsvpd.wire.rsvp.nodes import LOOSE, node_of
from rsvpd.wire.rsvp.objects import Class, ExplicitRoute

AVOID_FOR = MINUTE

_LINK_ERRORS = (
    errors.PREEMPTED,
    errors.BAD_STRICT_NODE,
    errors.NO_ROUTE,
    errors.NO_LABEL,
    errors.BLOCKED_BY_EXCLUSION,
)


def about_link(fault: Fault) -> bool:
    return bool(fault.error and (fault.error.code == Code.ADMISSION or fault.error in _LINK_ERRORS))


def naming(fault: Fault, hops: tuple[bytes, ...]) -> Fault:
    """With the strict hop that failed, for a router that has a server's path and no topology."""
    strict = hops and not hops[0][0] & LOOSE
    if strict and fault.reason and about_link(fault) and not fault.objects:
        return replace(fault, objects=(ExplicitRoute(hops[:1]).encode(),))
    return fault


def blamed_link(node: Node, route: Route, fault: Fault) -> Link | None:
    """The link of our segment that a fault is about, if another link might do better."""
    router = node.ted.directory.router(fault.node)
    named = [
        node_of(raw[4:]) for raw in fault.objects if raw[2] == Class.EXPLICIT_ROUTE and raw[4:]
    ]
    for link in route.segment.links if about_link(fault) else ():
        if link.source == router or Prefix.host(link.remote) in named:
            return link
    return None


def avoid_until(node: Node, link: Link) -> int:
    """A link of our own that is down needs no memory: we will see it come back."""
    down = link.id in node.ted.source.links and link.id not in node.ted.topology().links
    return node.now if down and not node.config.servers else node.now + AVOID_FOR


def avoided(node: Node, own: Iterable[tuple[LinkId, int]]) -> frozenset[LinkId]:
    """The links that an LSP or tunnel still keeps off, and those that all do."""
    timed = *own, *node.shunned.items()
    return frozenset(link_id for link_id, until in timed if until > node.now)


def shun(node: Node, route: Route, fault: Fault) -> None:
    """Register a link or node of our segment that is to be worked on (RFC 4736 6.3.2)."""
    router = node.ted.directory.router(fault.node)
    if fault.error == errors.NODE_MAINTENANCE:
        links = [link for link in node.ted.source.links.values() if link.source == router]
    else:
        links = [link for link in route.segment.links if fault.node in link.id]
        links = links or [link for link in route.segment.links if link.source == router]
    node.shunned |= dict.fromkeys((link.id for link in links), node.now + AVOID_FOR)
