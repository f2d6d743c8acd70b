"""What a legacy request, or a set of them, asks of the search."""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.computation.legacy.requests import CORRELATIONS, MOST_PATHS, Asked
from rsvpd.metrics import Metric
from rsvpd.paths.graph import Work
from rsvpd.paths.questions import answer
from rsvpd.paths.request import Cause, Diversity, Itinerary, NoPath, PathRequest, Question
from rsvpd.paths.topology import Topology
from rsvpd.route import Hop
from rsvpd.wire.rsvp.computation import ALL_PATHS


class Solved(Struct, frozen=True):
    path: Itinerary
    metric: Metric  # whose cost goes with it
    missed: bool  # a best-effort bound


def solve_one(asked: Asked, complete: bool, topology: Topology) -> Work[list[Solved] | NoPath]:
    """The paths for each metric that is asked."""
    number, solved = asked.number, []
    count = number.count if number else 1
    diversity = CORRELATIONS[number.correlation] | Diversity.DISTINCT if number else Diversity(0)
    for metric in asked.metrics:
        request = _request(asked, metric, topology)
        request, rest = (request, ()) if complete else _known_part(topology, request)
        if count > MOST_PATHS:
            question = Question((request,), diversity, every=MOST_PATHS)
        else:
            question = Question((request,) * count, diversity)
        found = yield from answer(topology, question)
        if isinstance(found, NoPath):
            return replace(found, found=0) if len(found.failed) == count else found
        if MOST_PATHS < count < ALL_PATHS:
            return NoPath(Cause.NO_ROUTE, f"at most {MOST_PATHS} paths are given", found=len(found))
        for path in found:
            told = Itinerary.of(request, path)
            solved.append(Solved(replace(told, hops=told.hops + rest), metric, bool(path.unmet)))
    return solved


def solve_set(
    members: Sequence[Asked], correlation: int, topology: Topology
) -> Work[list[Solved] | NoPath]:
    """A path for each member, by its first metric."""
    requests = tuple(_request(it, it.metrics[0], topology) for it in members)
    found = yield from answer(topology, Question(requests, CORRELATIONS[correlation]))
    if isinstance(found, NoPath):
        return found
    return [
        Solved(Itinerary.of(request, path), asked.metrics[0], bool(path.unmet))
        for asked, request, path in zip(members, requests, found, strict=True)
    ]


def _request(asked: Asked, metric: Metric, topology: Topology) -> PathRequest:
    request = asked.request if asked.by_function else replace(asked.request, objectives=(metric,))
    return request.placed_in(topology)


def _known_part(topology: Topology, request: PathRequest) -> tuple[PathRequest, tuple[Hop, ...]]:
    """A partial path goes as far as the topology does, and leaves the later hops as they came."""
    stops = request.stops
    known = next((i for i, hop in enumerate(stops) if not topology.routers_at(hop.prefix)), 0)
    if not known:
        return request, ()
    function = None if request.objectives[0] is Metric.TE else request.objectives[0]
    rest = (
        replace(hop, objective=hop.objective or function) if hop.loose else hop
        for hop in stops[known:]
    )
    last = stops[known - 1]
    return replace(request, to=last.address, host_bits=last.host_bits, via=stops[:known]), tuple(
        rest
    )
