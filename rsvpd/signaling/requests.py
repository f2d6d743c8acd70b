"""What an LSP asks of the route to its next hop, as a path request."""

from collections.abc import Iterable, Mapping

from rsvpd.address import Address, is_ipv6
from rsvpd.config.router import Policy
from rsvpd.metrics import Metric
from rsvpd.paths.request import (
    InPlace,
    PathRequest,
)
from rsvpd.paths.topology import LinkId
from rsvpd.route import Exclusion, Hop
from rsvpd.signaling.node import Node
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.grammar import Path

_OBJECTIVES = {metric: (metric,) for metric in Metric}
_NOTHING: Mapping[LinkId, int] = {}


def check_objectives(objectives: Iterable[Metric], policy: Policy, node: Node) -> None:
    for objective in objectives:
        if objective in policy.deny_objectives:
            raise Refusal(node.codes.objective_denied, f"policy denies the {objective} objective")


def request_for(node: Node, path: Path, hop: Hop, elsewhere: Iterable[Address]) -> PathRequest:
    """State what an LSP asks of the route to a hop.

    `elsewhere` are routers that it has visited or will visit: to pass one would make a loop.
    """
    directory = node.ted.directory
    target, siblings = directory.router(hop.address), node.lsps.of_session(path.key.session)
    avoided = [it for it in elsewhere if directory.router(it) != target]
    if hop.host_bits or hop.address >> 130:
        avoided = [it for it in avoided if not directory.within(it, hop.prefix)]
    return PathRequest(
        source=node.router_id,
        ipv6=is_ipv6(path.key.sender),
        exclude=path.exclusions + hop.exclude + own_tunnels(node, path),
        bidirectional=path.bidirectional,
        to=hop.address,
        host_bits=hop.host_bits,
        objectives=_OBJECTIVES[hop.objective or Metric.TE],
        bounds=hop.bounds,
        bandwidth=path.tspec.bandwidth,
        priority=path.attribute.setup_priority,
        affinities=path.attribute.affinities,
        avoid_routers=frozenset(avoided),
        held=held_by(node, path) if siblings else _NOTHING,
        in_place=_in_place(node, path) if siblings else None,
    )


def own_tunnels(node: Node, path: Path) -> tuple[Exclusion, ...]:
    """A link could end up riding on itself."""
    if not path.link_end:
        return ()
    links = node.adjacencies.values()
    return tuple(Exclusion("link", it.addresses[0]) for it in links if it.offered)


def _in_place(node: Node, path: Path) -> InPlace | None:
    for lsp in reversed(node.lsps.of_session(path.key.session)):
        if lsp.route and (lsp.key == path.key or (path.shared and lsp.path.shared)):
            return InPlace(
                tuple(link.remote for link in lsp.route.segment.links), lsp.path.tspec.bandwidth
            )
    return None


def held_by(node: Node, path: Path) -> dict[LinkId, int]:
    """The bandwidth that an LSP holds, or would share with the others of its tunnel."""
    held: dict[LinkId, int] = {}
    for lsp in node.lsps.of_session(path.key.session):
        if lsp.route and (lsp.key == path.key or (path.shared and lsp.path.shared)):
            back = [it[::-1] for it in lsp.route.segment.link_ids if lsp.path.bidirectional]
            for link_id in *lsp.route.segment.link_ids, *back:
                held[link_id] = max(held.get(link_id, 0), lsp.path.tspec.bandwidth)
    return held
