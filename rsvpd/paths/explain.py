"""Why there is no path. Each constraint is lifted in turn, and the search is asked again."""

import math
from collections.abc import Sequence
from typing import Any

from msgspec.structs import asdict, replace

from rsvpd.metrics import NO_AFFINITIES, Affinities, Bound, Metric
from rsvpd.paths.graph import Budget, Work
from rsvpd.paths.prune import needed_metrics
from rsvpd.paths.request import Cause, Fault, NoPath, PathRequest
from rsvpd.paths.solve import solve
from rsvpd.paths.topology import Link, Topology
from rsvpd.text import listing
from rsvpd.units import format_bandwidth

LIFTED: dict[str, dict[str, Any]] = {
    "affinities": {"affinities": NO_AFFINITIES},
    "exclusions": {
        "exclude": (),
        "avoid_routers": frozenset(),
        "avoid_links": frozenset(),
        "is_link": False,
    },
    "hops to pass": {"via": ()},
    "protection": {"protected": False},
    "way back": {"bidirectional": False},
    "lower layer's bounds": {"layer_bounds": ()},
}
_BEST = {
    Metric.LATENCY: "the fastest is",
    Metric.JITTER: "the steadiest has",
    Metric.HOPS: "the fewest hops are",
    Metric.TE: "the lowest TE metric is",
    Metric.IGP: "the lowest IGP metric is",
}


class Diagnosis:
    def __init__(self, topology: Topology, request: PathRequest, budget: Budget) -> None:
        self.topology, self.request, self.budget = topology, request, budget
        self.directory = topology.directory
        self.hard = tuple(bound for bound in request.bounds if not bound.best_effort)
        # A suggestion must work with the real objectives, so their values must be known.
        self.known = tuple(Bound(metric, math.inf) for metric in request.objectives)
        self.faults: list[Fault] = []
        self.findings: list[str] = []

    def verdict(self) -> Work[NoPath]:
        request = self.request
        if self.hard and (yield from self._ask(bounds=())):
            cause, wanted = Cause.BOUNDS, f" within {listing(self.hard)}"
            yield from self._blame_bounds()
            yield from self._blame_bandwidth(self.hard, "within the bounds the widest has")
        elif request.bandwidth and (yield from self._ask(bounds=(), bandwidth=0)):
            cause, wanted = Cause.BANDWIDTH, f" with {format_bandwidth(request.bandwidth)} free"
            yield from self._blame_bandwidth(self.hard, "the widest has")
            if not self.faults:
                yield from self._blame_bandwidth((), "the widest, which breaks the bounds, has")
        else:
            cause, wanted = Cause.NO_ROUTE, ""
            yield from self._blame_links()
        ends = f"from {self.directory.name(request.source)} to {self.directory.name(request.to)}"
        findings = "; ".join(self.findings) or "no links that are up connect them"
        return NoPath(cause, f"no path {ends}{wanted}: {findings}", tuple(self.faults))

    def _ask(self, **changes: Any) -> Work[tuple[Link, ...] | None]:
        return solve(self.topology, replace(self.request, **changes), self.budget)

    def _by(self, links: Sequence[Link]) -> str:
        between = [self.directory.name(link.target) for link in links[:-1]]
        return f"by {', '.join(between)}" if between else "direct"

    def _blame_bounds(self) -> Work[None]:
        metrics = list(dict.fromkeys(bound.metric for bound in self.hard))
        for metric in metrics:
            others = tuple(bound for bound in self.hard if bound.metric is not metric)
            if links := (yield from self._ask(objectives=(metric,), bounds=others + self.known)):
                nearest = self.request.total(links, metric)
                self.faults.append(Fault(metric, nearest))
                best = _BEST.get(metric, f"the lowest {metric} is")
                keeping = f"keeping {listing(others)}, " if others else ""
                self.findings.append(f"{keeping}{best} {metric.show(nearest)}, {self._by(links)}")
        # The path that comes nearest to all bounds shows what no single one does.
        softened = tuple(replace(bound, best_effort=True) for bound in self.hard)
        if not self.faults and (links := (yield from self._ask(bounds=softened))):
            missed = dict.fromkeys(bound.metric for bound in self.request.unmet(links))
            totals = {m: self.request.total(links, m) for m in missed if m in metrics}
            if totals and None not in totals.values():
                self.faults += [Fault(metric, total) for metric, total in totals.items()]
                values = listing(
                    f"{metric} {metric.show(total)}" for metric, total in totals.items()
                )
                self.findings.append(f"the nearest has {values}, {self._by(links)}")
        yield from self._blame_unknown(metrics)

    def _blame_unknown(self, metrics: Sequence[Metric]) -> Work[None]:
        """Name the links of unknown value on the cheapest path."""
        links = yield from self._ask(objectives=(Metric.TE,), bounds=())
        for metric in metrics:
            unknown = [link for link in links or () if self.request.value(link, metric) is None]
            if unknown:
                if not any(fault.constraint == metric for fault in self.faults):
                    self.faults.append(Fault(metric))
                names = listing(map(self.directory.link_name, unknown[:3]))
                more = f" and {len(unknown) - 3} more" if len(unknown) > 3 else ""
                self.findings.append(f"the {metric} of {names}{more} is unknown")

    def _blame_bandwidth(self, bounds: tuple[Bound, ...], lead: str) -> Work[None]:
        if not self.request.bandwidth:
            return
        asked: dict[str, Any] = {
            "objectives": (Metric.RESIDUAL_BANDWIDTH,),
            "bounds": bounds + self.known,
        }
        links = yield from self._ask(**asked, bandwidth=0)
        # The search widens only the way there, so a narrow way back is ruled out step by step.
        while links and self.request.bidirectional and self._width(links) < self.request.bandwidth:
            if not (
                wider := (yield from self._ask(**asked, bandwidth=int(self._width(links)) + 1))
            ):
                break
            links = wider
        if links:
            self.faults.append(Fault("bandwidth", width := self._width(links)))
            self.findings.append(f"{lead} {format_bandwidth(width)}, {self._by(links)}")

    def _width(self, links: Sequence[Link]) -> float:
        back = (self.topology.links.get(it.id[::-1]) for it in links if self.request.bidirectional)
        return min(map(self.request.available, (*links, *filter(None, back))))

    def _blame_links(self) -> Work[None]:
        yield from self._blame_unknown(needed_metrics(self.request))
        if self.faults:
            return
        bare: dict[str, Any] = {"objectives": (Metric.TE,), "bounds": (), "bandwidth": 0}
        if (yield from self._ask(**bare)):
            self.faults += [Fault("bandwidth"), *map(Fault, self.request.objectives)]
            self.findings.append("no path has both the bandwidth and known metrics")
            return
        asked = [
            name
            for name, lifted in LIFTED.items()
            if any(getattr(self.request, key) != value for key, value in lifted.items())
        ]
        del bare["bandwidth"]
        for name in asked:
            if links := (yield from self._ask(**bare, **LIFTED[name])):
                nearest = (yield from self._nearest_mask()) if name == "affinities" else None
                self.faults.append(Fault(name, nearest))
                rule = "rule" if name.endswith(("s", "pass")) else "rules"
                without = f"otherwise it would go {self._by(links)}"
                self.findings.append(f"the {name} {rule} out every path; {without}")
        everything = {key: value for name in asked for key, value in LIFTED[name].items()}
        if not self.faults and (links := (yield from self._ask(**bare, **everything, bandwidth=0))):
            names = listing(asked + ["bandwidth"] * bool(self.request.bandwidth))
            self.faults.append(Fault("together"))
            without = f"with no constraint it would go {self._by(links)}"
            self.findings.append(f"the {names} together rule out every path; {without}")

    def _nearest_mask(self) -> Work[int | None]:
        """If only one mask is set: one that works, and from which no bit can be put back."""
        masks = {name: mask for name, mask in asdict(self.request.affinities).items() if mask}
        if len(masks) != 1:
            return None
        ((name, wanted),) = masks.items()

        def works(mask: int) -> Work[tuple[Link, ...] | None]:
            return self._ask(affinities=Affinities(**{name: mask}))

        mask = 2**32 - 1 if name == "include_any" else 0
        if not (yield from works(mask)):
            return 0 if (yield from works(0)) else None
        for bit in (1 << shift for shift in range(32)):
            if (mask ^ wanted) & bit and (yield from works(mask ^ bit)):
                mask ^= bit
        return mask
