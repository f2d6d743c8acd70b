"""Answering a whole question: one path, several, a tree, or a bandwidth split over paths."""

from collections.abc import Sequence
from itertools import combinations

from msgspec.structs import replace

from rsvpd.metrics import Metric
from rsvpd.paths.graph import Budget, Work
from rsvpd.paths.request import (
    Answer,
    Cause,
    Diversity,
    Fault,
    FoundPath,
    Itinerary,
    NoPath,
    PathAnswer,
    PathRequest,
    Question,
)
from rsvpd.paths.search import DEFAULT_BUDGET, OUT_OF_BUDGET, search
from rsvpd.paths.solve import solve
from rsvpd.paths.together import Path, best_few, diverse, tree
from rsvpd.paths.topology import Topology
from rsvpd.text import counted
from rsvpd.units import format_bandwidth

_MOST_FOR_SUBSETS = 6


def answer(topology: Topology, question: Question, steps: int = DEFAULT_BUDGET) -> Work[Answer]:
    """A path for each request, or the reason that there is no such set."""
    requests, budget = question.requests, Budget(steps)
    if any(hop.objective or hop.bounds for hop in requests[0].via) and len(requests) == 1:
        return (yield from _leg_by_leg(topology, requests[0], steps))
    alone: list[PathAnswer] = []
    for index, request in enumerate(requests):
        same = index and request == requests[index - 1]
        alone.append(alone[-1] if same else (yield from search(topology, request, steps)))
    first = alone[0]
    if isinstance(first, NoPath) and question.split and first.cause is not Cause.UNKNOWN_ROUTER:
        return (yield from _split(topology, requests[0], *question.split, budget)) or first
    if len(requests) == 1 and not question.every:
        return first if isinstance(first, NoPath) else (first,)
    lost = {index: it for index, it in enumerate(alone) if isinstance(it, NoPath)}
    if lost and (question.tree or question.every or any(not it.faults for it in lost.values())):
        return _each_alone(lost, len(requests))

    unfussy = tuple(request.unfussy for request in requests)
    for asked in [requests] if unfussy == requests else [requests, unfussy]:
        paths = None if lost else (yield from _solve(topology, question, asked, budget))
        if paths:
            exact = not budget.exhausted and all(len(it.objectives) == 1 for it in requests)
            asking = asked * len(paths) if question.every else asked
            return tuple(
                FoundPath(p, exact, r.unmet(p)) for p, r in zip(paths, asking, strict=True)
            )
    verdict = NoPath(Cause.BOUNDS, "each leaf has a path within the bounds, but no tree has")
    if not question.tree:
        verdict = yield from _explain(topology, question, lost, Budget(steps))
    if budget.exhausted:
        return replace(verdict, reason=f"{verdict.reason}; {OUT_OF_BUDGET}", exact=False)
    return verdict


def tree_totals(question: Question, paths: Sequence[FoundPath]) -> dict[Metric, float]:
    """Costs are summed over its links (RFC 8306); the rest is the worst leaf's (RFC 8233)."""
    request, links = (
        question.requests[0],
        list({link: None for path in paths for link in path.links}),
    )
    totals = {}
    for metric in Metric:
        by_leaf = metric in (Metric.LATENCY, Metric.JITTER, Metric.LOSS)
        values = [
            request.total(it, metric) for it in ([p.links for p in paths] if by_leaf else [links])
        ]
        if None not in values:
            totals[metric] = max(value or 0 for value in values)
    return totals


def tell_tree(question: Question, paths: Sequence[FoundPath]) -> tuple[Itinerary, ...]:
    """Each leaf's path, with the totals of the whole tree."""
    totals = tree_totals(question, paths)
    return tuple(replace(it, totals=totals) for it in map(Itinerary.of, question.requests, paths))


def _solve(
    topology: Topology, question: Question, requests: Sequence[PathRequest], budget: Budget
) -> Work[list[Path] | None]:
    if question.tree:
        return (yield from tree(topology, requests, budget))
    if not question.every:
        return (yield from diverse(topology, requests, question.diversity, budget))
    if question.diversity == Diversity.DISTINCT:
        return (yield from best_few(topology, requests[0], question.every, budget))
    most: list[Path] = []
    while len(most) < question.every:
        more = [requests[0]] * (len(most) + 1)
        if not (paths := (yield from diverse(topology, more, question.diversity, budget))):
            break
        most = paths
    return most


def _each_alone(lost: dict[int, NoPath], asked: int) -> NoPath:
    faults = tuple(replace(f, index=index) for index, it in lost.items() for f in it.faults)
    reason = "; ".join(dict.fromkeys(it.reason for it in lost.values()))
    first = next(iter(lost.values()))
    return replace(first, reason=reason, faults=faults, found=asked - len(lost), failed=tuple(lost))


def _explain(
    topology: Topology, question: Question, lost: dict[int, NoPath], budget: Budget
) -> Work[NoPath]:
    """How many of a set can be had, and what would let the others in."""
    requests, diversity = question.requests, question.diversity
    alike = all(request == requests[0] for request in requests)
    kept = yield from _largest_subset(topology, question, lost, alike, budget)
    failed = tuple(index for index in range(len(requests)) if index not in kept)
    widths = yield from _narrow(
        topology, question, range(len(requests)) if alike else failed, budget
    )
    faults = [Fault("bandwidth", width, index) for index, width in widths.items()]
    if lost:
        verdict = _each_alone(lost, len(requests))
        others = (fault for fault in verdict.faults if fault.constraint != "bandwidth")
        return replace(verdict, faults=(*faults, *others), found=len(kept), failed=failed)

    directory, first = topology.directory, requests[0]
    wanted = f"{len(requests)} {diversity} paths".replace("  ", " ")
    ends = f" from {directory.name(first.source)} to {directory.name(first.to)}" * alike
    reason = f"no {wanted}{ends}: at most {counted(len(kept), 'path')}"
    if widths:
        reason += f"; all would fit with {format_bandwidth(min(widths.values()))}"
    for weaker in diversity.weaker:
        if (yield from diverse(topology, requests, weaker, budget)):
            faults += [Fault("diversity", weaker.value, index) for index in failed]
            break
    cause = Cause.BANDWIDTH if widths else Cause.NO_ROUTE
    return NoPath(cause, reason, tuple(faults), found=len(kept), failed=failed)


def _largest_subset(
    topology: Topology, question: Question, lost: dict[int, NoPath], alike: bool, budget: Budget
) -> Work[Sequence[int]]:
    requests = question.requests
    possible = [index for index in range(len(requests)) if index not in lost]

    def fits(indexes: Sequence[int]) -> Work[list[Path] | None]:
        return diverse(topology, [requests[i] for i in indexes], question.diversity, budget)

    if not alike and len(possible) <= _MOST_FOR_SUBSETS:
        for size in range(min(len(possible), len(requests) - 1), 0, -1):
            for subset in combinations(possible, size):
                if (yield from fits(subset)):
                    return subset
    kept: list[int] = []
    for index in possible[: len(requests) - 1]:
        if (yield from fits([*kept, index])):
            kept.append(index)
        elif alike:
            break
    return kept


def _narrow(
    topology: Topology, question: Question, indexes: Sequence[int], budget: Budget
) -> Work[dict[int, int]]:
    """The most bandwidth that these requests could have, so that the whole set is found."""
    requests = list(question.requests)
    links = topology.links.values()
    groups = [indexes] if len(indexes) == len(requests) else [indexes, *([i] for i in indexes)]
    for group in groups:  # all together, then each by itself as far as it will go
        wanted = max(question.requests[index].bandwidth for index in group)
        free = {requests[index].available(link) for index in group for link in links}
        levels = sorted({wanted, *(int(level) for level in free if 0 < level < wanted)})
        best = None
        while levels:
            middle, trial = len(levels) // 2, list(requests)
            for index in group:
                width = min(levels[middle], question.requests[index].bandwidth)
                trial[index] = replace(requests[index], bandwidth=width)
            if (yield from diverse(topology, trial, question.diversity, budget)):
                best, levels = trial, levels[middle + 1 :]
            else:
                levels = levels[:middle]
        if best is None and group is indexes:
            return {}
        requests = best or requests
    return {i: requests[i].bandwidth for i in indexes if requests[i] != question.requests[i]}


def _leg_by_leg(topology: Topology, request: PathRequest, steps: int) -> Work[Answer]:
    """Hops with goals of their own are paths of their own, which must not cross."""
    legs, source, router = [], request.source, topology.directory.router
    for hop in request.stops:
        if router(hop.address) != router(source):
            leg = replace(
                request,
                source=source,
                to=hop.address,
                host_bits=hop.host_bits,
                via=() if hop.loose else (replace(hop, bounds=()),),
                objectives=(hop.objective,) if hop.objective else request.objectives,
                bounds=hop.bounds,
            )
            legs.append(leg)
        source = hop.address
    found = yield from answer(
        topology, Question(tuple(legs) or (replace(request, via=()),), Diversity.NODE), steps
    )
    if isinstance(found, NoPath):
        faults = tuple(replace(fault, index=0) for fault in found.faults)
        return replace(found, faults=faults, found=0, failed=())
    links = tuple(link for leg in found for link in leg.links)
    unmet = tuple(bound for leg in found for bound in leg.unmet)
    return (FoundPath(links, all(leg.exact for leg in found), unmet),)


def _split(
    topology: Topology, request: PathRequest, most: int, least: int, budget: Budget
) -> Work[tuple[FoundPath, ...]]:
    """Widest first, and failing that in equal parts. Neither is sure to find what exists."""
    parts: list[FoundPath] = []
    left, held = request.bandwidth, dict(request.held)
    while len(parts) < most and left >= max(least, 1):
        rest = replace(request, bandwidth=left, held=held)
        widest = replace(rest, bandwidth=max(least, 1), objectives=(Metric.RESIDUAL_BANDWIDTH,))
        if path := (yield from solve(topology, rest, budget)):
            return (*parts, FoundPath(path, False, bandwidth=left))
        if not (path := (yield from solve(topology, widest, budget))):
            break
        share = int(min(left - least, *map(rest.available, path)))
        if share < least:
            break
        parts.append(FoundPath(path, False, bandwidth=share))
        left -= share
        held |= {link.id: held.get(link.id, 0) - share for link in path}
    for count in range(2, min(most, _MOST_FOR_SUBSETS, request.bandwidth // max(least, 1)) + 1):
        part = replace(request, bandwidth=-(-request.bandwidth // count))
        if paths := (yield from diverse(topology, [part] * count, Diversity(0), budget)):
            return tuple(FoundPath(path, False, bandwidth=part.bandwidth) for path in paths)
    return ()
