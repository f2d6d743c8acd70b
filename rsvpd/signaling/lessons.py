"""What a head end concludes from an attempt: what to do otherwise, and whether to move."""

from rsvpd.metrics import Metric
from rsvpd.signaling.blame import avoid_until, blamed_link
from rsvpd.signaling.lsp import Fault
from rsvpd.signaling.node import Node
from rsvpd.signaling.recording import recorded_as
from rsvpd.signaling.routing import present_state
from rsvpd.signaling.tunnel import Attempt

_MOST_LESSONS = 8  # in one round


def learn(node: Node, attempt: Attempt, fault: Fault) -> bool:
    """Take what a fault teaches, and say whether another attempt would now differ."""
    lessons = attempt.tunnel.round.lessons
    lesson = (
        _avoid(node, attempt, fault)
        or suspect(node, attempt)
        or _tighten(node, attempt)
        or _save(node, attempt, fault)
    )
    if lesson is None or lesson in lessons or len(lessons) >= _MOST_LESSONS:
        return False
    lessons.add(lesson)
    return True


def _avoid(node: Node, attempt: Attempt, fault: Fault) -> object:
    """A link refused: keep off it for a while."""
    link = blamed_link(node, attempt.route, fault) if attempt.route else None
    if link is None:
        return None
    news = attempt.tunnel.avoid.get(link.id, 0) <= node.now
    attempt.tunnel.avoid[link.id] = avoid_until(node, link)
    return link.id if news else None


def suspect(node: Node, attempt: Attempt) -> object:
    """A server's path is over a bound, and the server may not know why: keep off the likely link.

    That is the one that has grown most since the LSP came up, or else the one that takes most.
    """
    route, tunnel = attempt.route, attempt.tunnel
    if not (route and route.segment.server and attempt.violations):
        return None
    metric = recorded_as(attempt.violations[0].bound.metric, node.config.policy)
    now, first, links = attempt.audit(node).trace, attempt.first_trace, route.segment.links
    if not (metric and first and len(now.hops) == len(first.hops) == len(links) + 1):
        return None

    def guilt(index: int) -> tuple[float, float]:
        value, was = (it.total(metric, index, index + 1).value or 0 for it in (now, first))
        return value - was, value

    link = links[max(range(len(links)), key=guilt)]
    if any(
        until > node.now
        for link_id, until in tunnel.avoid.items()
        if link_id in route.segment.link_ids
    ):
        return None
    tunnel.avoid[link.id] = avoid_until(node, link)
    return link.id


def _tighten(node: Node, attempt: Attempt) -> object:
    """The recorded total is over a bound: leave later legs only what earlier ones did not take."""
    if attempt is not attempt.tunnel.pending or not attempt.violations:
        return None
    audit = attempt.audit(node)
    for verdict in attempt.violations:
        if verdict.leg is None:
            attempt.tunnel.round.spent |= audit.spent(verdict.bound.metric)
    return tuple(attempt.routers)


def _save(node: Node, attempt: Attempt, fault: Fault) -> object:
    """Too little was left for a later leg: have earlier ones spend least of a bounded metric."""
    lessons = attempt.tunnel.round
    if fault.error != node.codes.out_of_bounds or not attempt.hops:
        return None
    aims = {leg.objectives or (Metric.TE,) for leg in attempt.legs[:-1] if leg.loose}
    for bound in attempt.config.bounds:
        if bound.metric not in lessons.lessons and aims - {(bound.metric,)}:
            lessons.thrift = bound.metric
            lessons.spent.clear()
            return bound.metric
    return None


def is_better(node: Node, attempt: Attempt) -> bool:
    """A search may have been misled by an old topology, so the recorded values decide."""
    active = attempt.tunnel.active
    assert active
    if attempt.bandwidth != active.bandwidth:
        return attempt.bandwidth > active.bandwidth
    old, new = active.audit(node), attempt.audit(node)
    segments = [it.route and it.route.segment.link_ids for it in (active, attempt)]
    if new.trace.whole and active.routers == attempt.routers and segments[0] == segments[1]:
        return False
    if _has_lapsed(node, active) and not _has_lapsed(node, attempt):
        return True
    excess = [sum(verdict.excess for verdict in it.verdicts) for it in (active, attempt)]
    if excess[0] != excess[1]:
        return excess[1] < excess[0]
    aims = {i: leg.objectives or (Metric.TE,) for i, leg in enumerate(attempt.legs) if leg.loose}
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


def _has_lapsed(node: Node, attempt: Attempt) -> bool:
    """Whether a link of our own choosing has left the topology, or is now ruled out."""
    route = attempt.route
    chosen = route and route.expanded and not route.segment.server
    return bool(route and chosen and present_state(node, route) is None)
