"""A tunnel's objective and bounds: spread over its hops, then checked against what they recorded.

The head end finds the way to the first hop itself. Each later loose hop is sent what is left of
the tunnel's bounds. It cannot know beforehand what remote segments will spend, so if together
they spend too much, it signals again with each later bound less what the earlier ones recorded.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address, Prefix, as_number
from rsvpd.config.router import Policy
from rsvpd.config.tunnel import TunnelConfig
from rsvpd.metrics import Bound, Metric
from rsvpd.paths.topology import Directory
from rsvpd.route import Hop
from rsvpd.signaling.headend.measurement import Measurement
from rsvpd.signaling.lsr.recording import recorded_as
from rsvpd.signaling.lsr.trace import Total, Trace
from rsvpd.signaling.state import Route

Spent: TypeAlias = Mapping[tuple[int, Metric], int]  # by hop and metric, the first segment aside


class Leg(Struct, frozen=True):
    """One hop of a tunnel's path, with the tunnel's defaults applied."""

    address: Address
    loose: bool
    objectives: tuple[Metric, ...]  # empty if none was stated
    bounds: tuple[Bound, ...]  # its own


class Verdict(Struct, frozen=True):
    bound: Bound
    leg: Address | None  # None: the whole tunnel
    value: float | None
    status: Literal["met", "exceeded", "unverified"]
    back: bool = False  # of the way back
    measured: bool = False  # by probes, and not as recorded

    @property
    def violated(self) -> bool:
        return self.status == "exceeded" and not self.bound.best_effort

    @property
    def excess(self) -> float:
        return max((self.value or 0) - self.bound.limit, 0) / (self.bound.limit or 1)


def legs_of(
    config: TunnelConfig, directory: Directory, own: set[Address], thrift: Metric | None
) -> list[Leg]:
    """Raises ValueError for an unknown name. With `thrift`, earlier legs spend least of that."""
    default = () if config.objective == (Metric.TE,) else config.objective
    legs: list[Leg] = []
    for hop in config.hops:
        address = directory.resolve(hop.hop, config.is_ipv6)
        implied = len(legs) == len(config.path)
        if implied and legs and directory.router(address) == directory.router(legs[-1].address):
            break
        inherited = (thrift,) if thrift and len(legs) < len(config.hops) - 1 else default
        loose = hop.loose or as_number(address) is not None
        objectives = (hop.objective or inherited) if loose else ()
        legs.append(Leg(address, loose, objectives, hop.limits))
    while legs and legs[0].address in own:
        del legs[0]
    if not legs or directory.resolve(config.to, config.is_ipv6) in own:
        raise ValueError(f"{config.to} is this router")
    return legs


def remote_hops(config: TunnelConfig, legs: Sequence[Leg], first: Route, spent: Spent) -> list[Hop]:
    """The ERO after the first segment. A bound may come out negative: then nothing is left."""
    hops = []
    for index, leg in list(enumerate(legs))[1:]:
        bounds = list(leg.bounds)
        for bound in config.limits if leg.loose else ():
            used = first.segment.total(first.request, bound.metric) or 0
            left = bound.limit - used - spent.get((index, bound.metric), 0)
            bounds.append(replace(bound, limit=max(left, 0) if bound.best_effort else left))
        objective = leg.objectives[0] if leg.objectives else None
        hops.append(Hop(leg.address, leg.loose, objective, _tightest(bounds)))
    return hops


def _tightest(bounds: Sequence[Bound]) -> tuple[Bound, ...]:
    tightest: dict[tuple[Metric, bool], Bound] = {}
    for bound in bounds:
        kind = bound.metric, bound.best_effort
        if kind not in tightest or bound.limit < tightest[kind].limit:
            tightest[kind] = bound
    return tuple(tightest.values())


class Audit:
    """What an LSP recorded, cut into the legs that were asked for."""

    def __init__(
        self,
        legs: Sequence[Leg],
        trace: Trace,
        directory: Directory,
        policy: Policy,
        estimate: Callable[[Metric], float | None],
        measured: Measurement | None,
    ) -> None:
        """On the first leg, `estimate` stands in for what cannot be recorded, such as loss."""
        self._estimate, self._measured = estimate, measured
        self.legs, self.trace, self._policy = legs, trace, policy
        routers = [hop.address and directory.router(hop.address) for hop in trace.hops]
        # Where in the trace each leg starts, and where the last one ends. None if not found.
        self._cuts: list[int | None] = [0]
        start = 0
        for leg in legs[:-1]:
            node = Prefix.host(directory.router(leg.address))
            found = next(
                (i for i in range(start, len(routers)) if directory.within(routers[i] or 0, node)),
                None,
            )
            self._cuts.append(found)
            start = found or start
        self._cuts.append(len(routers) - 1)

    def total(self, metric: Metric, start: int | None = 0, end: int | None = -1) -> Total:
        """From one position in the trace to another; by default, all of it."""
        unknown = Total(None, True)
        if start is None or end is None or not self.trace.whole:
            return unknown
        if metric is Metric.HOPS:
            return Total(len(self.trace.hops[start:end]), False)
        recorded = recorded_as(metric, self._policy)
        if recorded:
            return self.trace.total(recorded, start, None if end == -1 else end)
        first_leg = start == 0 and (len(self.legs) == 1 or end == self._cuts[1])
        estimate = self._estimate(metric) if first_leg else None
        return Total(estimate, estimate is None)

    def of_leg(self, index: int, metric: Metric) -> Total:
        return self.total(metric, *self._cuts[index : index + 2])

    def verdicts(self, config: TunnelConfig) -> list[Verdict]:
        verdicts = list(map(self._end_to_end, config.limits))
        for bound in config.limits if config.bidirectional else ():
            if recorded := recorded_as(bound.metric, self._policy):
                verdicts.append(
                    replace(self._judge(bound, None, self.trace.back().total(recorded)), back=True)
                )
        for index, leg in enumerate(self.legs):
            verdicts += [
                self._judge(b, leg.address, self.of_leg(index, b.metric)) for b in leg.bounds
            ]
        return verdicts

    def _end_to_end(self, bound: Bound) -> Verdict:
        """The probes have the last word, unless even the record is over the bound."""
        recorded, found = self._judge(bound, None, self.total(bound.metric)), self._measured
        status = found and found.standing.get(bound.metric)
        if not (found and status) or recorded.status in (status, "exceeded"):
            return recorded
        estimate = found.estimate(bound.metric)
        return Verdict(bound, None, estimate.value if estimate else None, status, measured=True)

    def spent(self, metric: Metric) -> Spent:
        """For each remote loose leg, what remote legs before it and strict ones after took."""
        took = [int(self.of_leg(i, metric).value or 0) for i in range(len(self.legs))]
        return {
            (index, metric): sum(took[1:index])
            + sum(
                took[later] for later in range(index + 1, len(took)) if not self.legs[later].loose
            )
            for index, leg in enumerate(self.legs)
            if index and leg.loose
        }

    @staticmethod
    def _judge(bound: Bound, leg: Address | None, total: Total) -> Verdict:
        if total.value is not None and total.value > bound.limit:
            return Verdict(bound, leg, total.value, "exceeded")
        return Verdict(
            bound, leg, total.value, "unverified" if total.partial or total.at_least else "met"
        )
