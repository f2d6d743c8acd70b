"""What a user can ask of a tunnel."""

from typing import Annotated, Any, Literal, Self

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.config.convert import FromData, convert
from rsvpd.config.document import Invalid
from rsvpd.config.values import (
    AffinityMasks,
    Bandwidth,
    Bounds,
    DiversityKinds,
    Name,
    Network,
    Objectives,
    Place,
    Priority,
)
from rsvpd.metrics import NO_AFFINITIES, Bound, Metric, Recorded
from rsvpd.wire.rsvp.explicit_route import BOUND_TYPES, OBJECTIVE_CODES
from rsvpd.wire.rsvp.objects import LOWEST_PRIORITY

MAX_HOPS = 100

_RECORDED_AS = {
    Metric.TE: Recorded.COST,
    Metric.IGP: Recorded.COST,
    Metric.LATENCY: Recorded.LATENCY,
    Metric.JITTER: Recorded.JITTER,
}


class Goal(Struct, frozen=True, kw_only=True):
    """What a tunnel asks of its whole path, or a hop of the route to it."""

    objective: Objectives = ()
    bounds: Bounds = ()
    best_effort: bool = False

    @property
    def limits(self) -> tuple[Bound, ...]:
        return tuple(replace(bound, best_effort=self.best_effort) for bound in self.bounds)


class HopConfig(Goal, frozen=True, kw_only=True):
    hop: Place
    loose: bool = False

    def __post_init__(self) -> None:
        if self.objective and not self.loose:
            raise Invalid("a strict hop leaves no route to choose; add loose: true", "objective")


def _hop(data: Any) -> Any:
    return convert(data if isinstance(data, dict) else {"hop": data}, HopConfig)


class TunnelConfig(Goal, frozen=True, kw_only=True):
    to: Place
    bandwidth: Bandwidth = 0
    path: tuple[Annotated[HopConfig, FromData(_hop)], ...] = ()
    record: tuple[Recorded, ...] | None = None
    require_record: tuple[Recorded, ...] = ()
    prefixes: tuple[Network, ...] = ()
    setup_priority: Priority = LOWEST_PRIORITY
    hold_priority: Priority | None = None
    affinities: AffinityMasks = NO_AFFINITIES
    style: Literal["se", "ff"] = "se"
    on_violation: Literal["keep", "down"] = "keep"
    server: tuple[Name, ...] = ()
    at_once: bool = False  # ask all of them, and take the best answer
    fallback: Literal["none", "local"] = "none"
    delegate: bool = False
    min_bandwidth: Bandwidth | None = None  # it takes what is suggested, down to this
    standby: DiversityKinds = ()

    def __post_init__(self) -> None:
        if self.hold > self.setup_priority:
            problem = "is weaker than setup-priority, so two such tunnels would preempt in turn"
            raise Invalid(problem, "hold-priority")
        if len(self.path) > MAX_HOPS:
            raise Invalid(f"has more than {MAX_HOPS} hops", "path")
        if self.delegate and not self.server:
            raise Invalid("needs a server", "delegate")
        if self.standby and (self.path or self.delegate):
            raise Invalid(
                "goes with neither path nor delegate, which would fix the path", "standby"
            )
        if self.min_bandwidth is not None and not 0 < self.min_bandwidth <= self.bandwidth:
            raise Invalid("must be above 0 and at most the bandwidth", "min-bandwidth")
        local = not self.server or self.fallback == "local"  # a server finds the whole path
        for index, hop in list(enumerate(self.hops))[1:] if local else ():
            check_signalled(hop, hop, "path", index)
            if hop.loose:
                inherited = Goal(
                    objective=() if hop.objective else self.objective, bounds=self.bounds
                )
                check_signalled(inherited, hop)

    def checked(self) -> Self:
        """For a copy with changes, which is not checked as it is made."""
        self.__post_init__()
        return self

    @property
    def hold(self) -> int:
        return self.setup_priority if self.hold_priority is None else self.hold_priority

    @property
    def hops(self) -> tuple[HopConfig, ...]:
        """The path, with the destination as its implied last loose hop."""
        if self.path and self.path[-1].hop == self.to:
            return self.path
        return (*self.path, HopConfig(hop=self.to, loose=True))

    @property
    def recorded(self) -> tuple[Recorded, ...]:
        """What hops are asked to record. By default, what is needed to check the promise."""
        asked = self.record
        if asked is None:
            goals: tuple[Goal, ...] = (self, *self.path)
            named = {bound.metric for goal in goals for bound in goal.bounds}
            named |= {m for goal in goals for m in goal.objective} - {Metric.TE, Metric.IGP}
            asked = tuple(_RECORDED_AS[metric] for metric in named if metric in _RECORDED_AS)
        return tuple(metric for metric in Recorded if metric in asked + self.require_record)


def check_signalled(goal: Goal, hop: HopConfig, *keys: str | int) -> None:
    """What another router is to compute must have an ERO encoding."""
    problem = f"cannot be signalled in an ERO, and another router finds the route to {hop.hop}"
    if len(goal.objective) > 1 or not set(goal.objective) <= OBJECTIVE_CODES.keys():
        raise Invalid(f"{' with '.join(goal.objective)} {problem}", *keys, "objective")
    for bound in goal.bounds:
        if bound.metric not in BOUND_TYPES:
            raise Invalid(f"this bound {problem}", *keys, "bounds", bound.metric)
