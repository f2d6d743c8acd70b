"""What an LSP asks of the route to its next hop, as a path request."""

from collections.abc import Iterable, Mapping
from itertools import pairwise

from rsvpd.address import Address, is_ipv6
from rsvpd.config.router import Policy
from rsvpd.metrics import Metric
from rsvpd.paths.request import InPlace, PathRequest
from rsvpd.paths.topology import LinkId
from rsvpd.route import Hop
from rsvpd.signaling.lsr.trace import routers_in
from rsvpd.signaling.state import Lsp, LspTable, Node, Route
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.path import Path
from rsvpd.wire.rsvp.record_route import PROTECTION_IN_USE

_OBJECTIVES = {None: (Metric.TE,)} | {metric: (metric,) for metric in Metric}
_NOTHING: Mapping[LinkId, int] = {}


def check_objectives(objectives: Iterable[Metric], policy: Policy, node: Node) -> None:
    for objective in objectives:
        if objective in policy.deny_objectives:
            raise Refusal(node.codes.objective_denied, f"policy denies the {objective} objective")


def request_for(
    node: Node, lsps: LspTable, path: Path, hop: Hop, elsewhere: Iterable[Address]
) -> PathRequest:
    """`elsewhere` are routers that it has visited or will visit: to pass one would make a loop."""
    directory, options = node.ted.directory, path.options
    target, sharers = directory.router(hop.address), _sharers(lsps, path)
    avoided = [it for it in elsewhere if directory.router(it) != target]
    if hop.host_bits or hop.address >> 130:
        avoided = [it for it in avoided if not directory.within(it, hop.prefix)]
    return PathRequest(
        source=node.router_id,
        to=hop.address,
        host_bits=hop.host_bits,
        ipv6=is_ipv6(path.key.sender),
        objectives=_OBJECTIVES[hop.objective],
        bounds=hop.bounds,
        bandwidth=path.bandwidth,
        priority=options.attribute.setup_priority,
        affinities=options.attribute.affinities,
        exclude=options.exclusions + hop.exclude,
        avoid_routers=frozenset(avoided),
        bidirectional=options.bidirectional,
        is_link=options.link_end is not None,
        held=held_by(node, lsps, path) if sharers else _NOTHING,
        in_place=_in_place(*sharers[-1]) if sharers else None,
    )


def held_by(node: Node, lsps: LspTable, path: Path) -> dict[LinkId, int]:
    """The bandwidth that an LSP holds, or would share with the others of its tunnel."""
    held: dict[LinkId, int] = {}
    for lsp, route in _sharers(lsps, path):
        used = {*route.segment.link_ids, *(_recorded_links(node, lsp) if path.bandwidth else ())}
        for link_id in *used, *(it[::-1] for it in used if lsp.options.bidirectional):
            held[link_id] = max(held.get(link_id, 0), lsp.path.bandwidth)
    return held


def _recorded_links(node: Node, lsp: Lsp) -> list[LinkId]:
    """Past our own segment, as far as we can see."""
    hops = routers_in(node, (lsp.reservation and lsp.reservation.record_route) or b"")
    steps = (it for it in pairwise(hops) if not it[0].flags & PROTECTION_IN_USE)
    links = (node.ted.link_between(near.address or 0, far.address or 0) for near, far in steps)
    return [it.id for it in links if it]


def _sharers(lsps: LspTable, path: Path) -> list[tuple[Lsp, Route]]:
    return [
        (lsp, lsp.route)
        for lsp in lsps.of_session(path.key.session)
        if lsp.route and (lsp.key == path.key or (path.options.shared and lsp.options.shared))
    ]


def _in_place(lsp: Lsp, route: Route) -> InPlace:
    return InPlace(tuple(link.remote for link in route.segment.links), lsp.path.bandwidth)
