"""What a head end concludes from an LSP that failed, so that the next one differs (RFC 4920)."""

from rsvpd.metrics import Metric
from rsvpd.signaling.headend.measurement import Suspect
from rsvpd.signaling.headend.states import IN_USE, ON_ITS_WAY
from rsvpd.signaling.headend.tunnel import TunnelLsp
from rsvpd.signaling.lsr.crankback import EXCLUDE_FOR, exclude_until, failed_link
from rsvpd.signaling.lsr.crossings import blame_border, give_up_on
from rsvpd.signaling.lsr.recording import recorded_as
from rsvpd.signaling.state import Fault, Node
from rsvpd.signaling.state.beyond import Crossing
from rsvpd.wire.rsvp.errors import BLOCKED_BY_EXCLUSION, NO_BANDWIDTH
from rsvpd.wire.rsvp.intserv import bits_per_second, rate_within

_MOST_FINDINGS = 8  # in one round, at one bandwidth
_STEP, _MOST_STEPS = 0.9, 24  # down to `min-bandwidth`


def crank_back(node: Node, lsp: TunnelLsp, fault: Fault) -> bool:
    """Take what a fault shows, and say whether another try would now differ."""
    findings = lsp.tunnel.round.findings
    if lsp is lsp.tunnel.pending:
        constrained = fault.error in (node.codes.out_of_bounds, BLOCKED_BY_EXCLUSION)
        lsp.tunnel.round.too_wide |= fault.error == NO_BANDWIDTH
        lsp.tunnel.round.ruled_out |= constrained and fault.node != node.router_id
    if suspect := exclude_probed(node, lsp):
        news = suspect not in findings and len(findings) < _MOST_FINDINGS
        findings.add(suspect)
        return news
    if lsp.crossing and crank_back_across(node, lsp, fault, findings):
        return True
    finding = (
        _exclude_failed(node, lsp, fault)
        or _maintenance(lsp, fault)
        or exclude_suspect(node, lsp)
        or _tighten(node, lsp)
        or _save(node, lsp, fault)
    )
    if finding is None or finding in findings or len(findings) >= _MOST_FINDINGS:
        return _ask_for_less(node, lsp)
    findings.add(finding)
    return True


def crank_back_across(node: Node, lsp: TunnelLsp, fault: Fault, findings: set[object]) -> bool:
    """For an LSP that we have handed to a border."""
    route, crossing = lsp.route, lsp.crossing
    if not (route and crossing):
        return False
    if blame_border(node, route, fault, answered=lsp.state not in ON_ITS_WAY):
        return True
    if lsp.state in ON_ITS_WAY and (fault.error, fault.node) == (
        node.codes.out_of_bounds,
        node.router_id,
    ):
        return _overshot(node, lsp, crossing, findings)
    finding = _exclude_failed(node, lsp, fault) if lsp.trial else None
    news = finding is not None and finding not in findings
    findings.add(finding)
    return news


def _overshot(node: Node, lsp: TunnelLsp, crossing: Crossing, findings: set[object]) -> bool:
    """A border learns from what is recorded, so it is tried until it gives one route twice."""
    if len(lsp.legs) > 1:  # a later hop of the user's may be to blame
        return False
    beyond, name = node.ted.beyond, node.ted.directory.name(crossing.border)
    if not lsp.violations:
        beyond.refuse(crossing, node.now, None, f"the route by {name} was not all recorded")
    elif (finding := (crossing.border, *lsp.routers)) in findings:
        give_up_on(node, crossing, f"{name} gives routes that break their bounds")
    else:
        findings.add(finding)
    return True


def _exclude_failed(node: Node, lsp: TunnelLsp, fault: Fault) -> object:
    """A link refused: keep off it for a while."""
    link = failed_link(node, lsp.route, fault) if lsp.route else None
    if link is None:
        return None
    news = lsp.tunnel.excluded.get(link.id, 0) <= node.now
    lsp.tunnel.excluded[link.id] = exclude_until(node, link)
    return link.id if news else None


def _maintenance(lsp: TunnelLsp, fault: Fault) -> object:
    """A drained router has turned it away. Each router that the PathErr passed has taken note."""
    turned_away = fault.error and fault.error.asks_to_reroute and lsp.state not in IN_USE
    return (fault.error, fault.node, fault.spec) if turned_away else None


def exclude_probed(node: Node, lsp: TunnelLsp) -> Suspect | None:
    """Keep off the link where probes were lost or held up. In another area that takes an XRO."""
    tunnel, suspect = lsp.tunnel, lsp.measured and lsp.measured.suspect
    if not (suspect and lsp.route):
        return None
    ends = [node.ted.directory.router(it) for it in (suspect.near, suspect.far)]
    own = [it for it in lsp.route.segment.links if [it.source, it.target] == ends]
    if any(not it.loose and node.ted.directory.router(it.address) == ends[1] for it in lsp.legs):
        held = {path: until for path, until in tunnel.disproved.items() if until > node.now}
        tunnel.disproved = held | {lsp.config.path: node.now + EXCLUDE_FOR}
    # It may be in our topology all the same, if it came after a hop of the user's.
    for link in filter(None, own[:1] or node.ted.source.links_along((suspect.near, suspect.far))):
        tunnel.excluded[link.id] = node.now + EXCLUDE_FOR
    if not own:
        tunnel.avoided[suspect.far] = node.now + EXCLUDE_FOR
    return suspect


def exclude_suspect(node: Node, lsp: TunnelLsp) -> object:
    """A server's path is over a bound, and the server may not know why: keep off the likely link.

    That is the one that has grown most since the LSP came up, or else the one that takes most.
    """
    route, tunnel = lsp.route, lsp.tunnel
    if not (route and route.segment.server and lsp.violations):
        return None
    metric = recorded_as(lsp.violations[0].bound.metric, node.config.policy)
    now, first, links = lsp.audit(node).trace, lsp.first_trace, route.segment.links
    if not (metric and first and len(now.hops) == len(first.hops) == len(links) + 1):
        return None

    def guilt(index: int) -> tuple[float, float]:
        value, was = (it.total(metric, index, index + 1).value or 0 for it in (now, first))
        return value - was, value

    link = links[max(range(len(links)), key=guilt)]
    if any(tunnel.excluded.get(it, 0) > node.now for it in route.segment.link_ids):
        return None
    tunnel.excluded[link.id] = exclude_until(node, link)
    return link.id


def _tighten(node: Node, lsp: TunnelLsp) -> object:
    """The recorded total is over a bound: leave later legs only what earlier ones did not take."""
    if lsp is not lsp.tunnel.pending or not lsp.violations:
        return None
    audit = lsp.audit(node)
    for verdict in lsp.violations:
        if verdict.leg is None:
            lsp.tunnel.round.spent |= audit.spent(verdict.bound.metric)
    return tuple(lsp.routers)


def _save(node: Node, lsp: TunnelLsp, fault: Fault) -> object:
    """Too little was left for a later leg: have earlier ones spend least of a bounded metric."""
    found = lsp.tunnel.round
    if fault.error != node.codes.out_of_bounds or not lsp.hops:
        return None
    aims = {leg.objectives or (Metric.TE,) for leg in lsp.legs[:-1] if leg.loose}
    for bound in lsp.config.bounds:
        if bound.metric not in found.findings and aims - {(bound.metric,)}:
            found.thrift = bound.metric
            found.spent.clear()
            return bound.metric
    return None


def _ask_for_less(node: Node, lsp: TunnelLsp) -> bool:
    """Every path has refused, and a PathErr does not say how much is left: go down by steps."""
    tunnel, round_, least = lsp.tunnel, lsp.tunnel.round, lsp.config.min_bandwidth
    if not (least and (round_.too_wide or round_.ruled_out) and lsp is tunnel.pending):
        return False
    if not (lsp.route or (lsp.legs and node.ted.source.borders_to(lsp.legs[0].address))):
        return False  # our own search refused it, and has said how much is left
    step = min(_STEP, (least / lsp.config.bandwidth) ** (1 / _MOST_STEPS))
    less = max(bits_per_second(rate_within(int(lsp.bandwidth * step))), least)
    held = tunnel.active.bandwidth if tunnel.active and not tunnel.must_move else 0
    if not (round_.too_wide or held):  # one try shows whether any bandwidth would do
        less = least
    less = max(less, held)  # at what it holds, there may still be a better path
    if less >= lsp.bandwidth:
        return False
    for finding in [it for it in tunnel.excluded if it in round_.findings]:
        del tunnel.excluded[finding]
    round_.findings, round_.bandwidth = set(), less
    round_.too_wide = round_.ruled_out = False
    return True
