"""Whether a new LSP is worth moving to."""

from rsvpd.metrics import Metric
from rsvpd.signaling.headend.tunnel import TunnelLsp
from rsvpd.signaling.lsr.routes import present_state
from rsvpd.signaling.lsr.trace import Total
from rsvpd.signaling.state import Node


def is_worth_moving_to(node: Node, lsp: TunnelLsp) -> bool:
    tunnel = lsp.tunnel
    if tunnel.active and tunnel.must_move:
        in_vain = tunnel.may_stay or _is_only_measured_badly(tunnel.active)
        return not (in_vain and is_same_path(tunnel.active, lsp))
    return tunnel.must_move or _is_better(node, lsp)


def _is_only_measured_badly(active: TunnelLsp) -> bool:
    """A new LSP on the same path would seem better only until it had been measured."""
    sound = not (active.must_leave or active.is_black_hole or active.tunnel.outgrew(active))
    return sound and any(it.measured for it in active.violations)


def is_same_path(one: TunnelLsp, other: TunnelLsp) -> bool:
    """One's first segment may be shorter, if its hops are strict."""
    segments = (it.route.segment.link_ids if it.route else () for it in (one, other))
    alike = all(this == that for this, that in zip(*segments, strict=False))
    return len(other.routers) > 1 and one.routers == other.routers and alike


def _is_better(node: Node, lsp: TunnelLsp) -> bool:
    """A search may have been misled by an old topology, so the recorded values decide."""
    active = lsp.tunnel.active
    assert active
    if lsp.option != active.option:
        return lsp.option < active.option
    if lsp.bandwidth != active.bandwidth:
        return lsp.bandwidth > active.bandwidth
    old, new = active.audit(node), lsp.audit(node)
    if is_same_path(active, lsp):
        return False
    if lsp.paired and any(it in lsp.tunnel.path_troubles for it in lsp.tunnel.standby_slots):
        return True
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
    if len(lsp.legs) == 1 and lsp.config.style == "ff":  # its own booking may have barred its path
        pairs = [
            (m, _or_estimate(node, active, m, a), _or_estimate(node, lsp, m, b))
            for m, a, b in pairs
        ]
    gains = [
        metric.gain(was.value, now.value)
        for metric, was, now in pairs
        if was.value is not None and now.value is not None and not was.partial
    ]
    return sum(gains) > 0 or (not sum(gains) and len(gains) < len(pairs)) or not pairs


def _or_estimate(node: Node, lsp: TunnelLsp, metric: Metric, recorded: Total) -> Total:
    return Total(lsp.estimate(node, metric), False) if recorded.value is None else recorded


def _has_lapsed(node: Node, lsp: TunnelLsp) -> bool:
    """Whether a link of our own choosing has left the topology, or is now ruled out."""
    route = lsp.route
    chosen = route and route.expanded and not route.segment.server
    return bool(route and chosen and present_state(node, route) is None)
