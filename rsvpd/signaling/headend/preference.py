"""Whether a new LSP is worth moving to."""

from rsvpd.metrics import Metric
from rsvpd.signaling.headend.tunnel import TunnelLsp
from rsvpd.signaling.lsr.routing import present_state
from rsvpd.signaling.state import Node


def is_better(node: Node, lsp: TunnelLsp) -> bool:
    """A search may have been misled by an old topology, so the recorded values decide."""
    active = lsp.tunnel.active
    assert active
    if lsp.bandwidth != active.bandwidth:
        return lsp.bandwidth > active.bandwidth
    old, new = active.audit(node), lsp.audit(node)
    segments = [it.route and it.route.segment.link_ids for it in (active, lsp)]
    if new.trace.whole and active.routers == lsp.routers and segments[0] == segments[1]:
        return False
    if _has_lapsed(node, active) and not _has_lapsed(node, lsp):
        return True
    excess = [sum(verdict.excess for verdict in it.verdicts) for it in (active, lsp)]
    if excess[0] != excess[1]:
        return excess[1] < excess[0]
    aims = {i: leg.objectives or (Metric.TE,) for i, leg in enumerate(lsp.legs) if leg.loose}
    if len(kinds := set(aims.values())) == 1:
        pairs = [(metric, old.total(metric), new.total(metric)) for metric in kinds.pop()]
    else:
        pairs = [(m, old.of_leg(i, m), new.of_leg(i, m)) for i, ms in aims.items() for m in ms]
    gains = [
        metric.gain(was.value, now.value)
        for metric, was, now in pairs
        if was.value is not None and now.value is not None and not was.partial
    ]
    return sum(gains) > 0 or (not sum(gains) and len(gains) < len(pairs)) or not pairs


def _has_lapsed(node: Node, lsp: TunnelLsp) -> bool:
    """Whether a link of our own choosing has left the topology, or is now ruled out."""
    route = lsp.route
    chosen = route and route.expanded and not route.segment.server
    return bool(route and chosen and present_state(node, route) is None)
