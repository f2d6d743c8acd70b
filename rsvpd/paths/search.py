"""The one path search."""

from msgspec.structs import replace

from rsvpd.address import Prefix
from rsvpd.paths.explain import Diagnosis
from rsvpd.paths.graph import Budget, Work, finish
from rsvpd.paths.request import Cause, FoundPath, NoPath, PathAnswer, PathRequest
from rsvpd.paths.solve import solve
from rsvpd.paths.topology import Topology

DEFAULT_BUDGET = 1_000_000
OUT_OF_BUDGET = "the search ran out of its work budget, so there may be an answer"


def find_path(topology: Topology, request: PathRequest, budget: int = DEFAULT_BUDGET) -> PathAnswer:
    """The best path, or the reason that there is none."""
    return finish(search(topology, request, budget))


def search(
    topology: Topology, request: PathRequest, budget: int = DEFAULT_BUDGET
) -> Work[PathAnswer]:
    """`find_path` in slices of a few milliseconds."""
    directory = topology.directory
    for end in Prefix.host(request.source), *(hop.prefix for hop in request.stops):
        if not topology.routers_at(end):
            reason = f"{directory.introduce(end.address)} is outside the topology"
            return NoPath(Cause.UNKNOWN_ROUTER, reason)
    spent = Budget(budget)
    links = yield from solve(topology, request, spent)
    if links is None and any(exclusion.desired for exclusion in request.exclude):
        return (yield from search(topology, request.unfussy, budget))
    if links is not None:
        return FoundPath(links, not spent.exhausted, request.unmet(links))
    verdict = yield from Diagnosis(topology, request, Budget(budget)).verdict()
    if spent.exhausted:
        return replace(verdict, reason=f"{verdict.reason}; {OUT_OF_BUDGET}", exact=False)
    return verdict


def improves(found: FoundPath, current: FoundPath, request: PathRequest, margin: float) -> bool:
    """Whether a path is worth moving to: it keeps more bounds, or is `margin` percent better."""
    if found.link_ids == current.link_ids:
        return False
    missed = request.unmet(current.links)
    hard_missed = any(not bound.best_effort for bound in missed)
    if hard_missed or len(missed) != len(found.unmet):
        return hard_missed or len(missed) > len(found.unmet)
    gain = 0.0
    for metric in [bound.metric for bound in missed] or request.objectives:
        old, new = request.total(current.links, metric), request.total(found.links, metric)
        if old is None or new is None:
            return new is not None
        gain += metric.gain(old, new)
    return gain > margin
