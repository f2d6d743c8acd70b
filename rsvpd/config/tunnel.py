"""What a user can ask of a tunnel."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from typing import Annotated, Any, Literal, Self, TypeVar

from msgspec import Struct
from msgspec.structs import asdict, replace

from rsvpd.address import Prefix, format_address, is_ipv6
from rsvpd.config.convert import (
    BOOLEANS,
    FromData,
    FromText,
    choice,
    convert,
    fields_of,
    keyed,
    load,
    text_of,
)
from rsvpd.config.document import Invalid, canonical, under
from rsvpd.config.values import (
    AffinityMasks,
    Bandwidth,
    Bounds,
    DiversityKinds,
    ListenAddress,
    Name,
    Network,
    Objectives,
    Percent,
    Place,
    Priority,
    Timer,
    Word,
)
from rsvpd.metrics import NO_AFFINITIES, Bound, Metric, Recorded
from rsvpd.paths.prune import excluded_links
from rsvpd.paths.topology import LinkId, Topology
from rsvpd.route import Exclusion
from rsvpd.text import suggestion
from rsvpd.units import MILLISECOND, MINUTE, SECOND, parse_integer
from rsvpd.wire.rsvp.explicit_route import BOUND_TYPES, OBJECTIVE_CODES
from rsvpd.wire.rsvp.objects import LOWEST_PRIORITY

T = TypeVar("T")
Config = TypeVar("Config", bound="TunnelConfig")
MAX_HOPS = 100
MOST_TUNNELS = 0xFFFF  # on one head end, since a tunnel ID has 16 bits
MOST_GROUPS = 4000  # higher association IDs are made up as needed
# The keys of a tunnel that change without a new LSP.
UNSIGNALLED = (
    *("prefixes", "on_violation", "interface", "autoroute", "weight"),
    *("probe", "enabled", "description"),
)
_MERGED = "bounds", "affinities"  # `tunnel set` changes one of their entries, and keeps the rest
_MOST_SECONDARIES = 8

_LONGEST_INTERFACE = 15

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


class Course(Goal, frozen=True, kw_only=True):
    """What a tunnel and a question can both say of a whole path."""

    ipv6: bool = False  # routers' names stand for their IPv6 addresses
    bidirectional: bool = False
    exclude: tuple[Place, ...] = ()
    exclude_link: tuple[str, ...] = ()
    exclude_srlg: tuple[Word, ...] = ()
    exclude_as: tuple[Annotated[int, FromText(partial(parse_integer, low=1, high=65535))], ...] = ()

    def exclusions(self, topology: Topology) -> tuple[Exclusion, ...]:
        """Raises ValueError for a name that the topology lacks."""
        with under("exclude"):
            routers = [topology.directory.resolve(place) for place in self.exclude]
        with under("exclude-link"):
            links = [it for text in self.exclude_link for it in _links(text, topology)]
        return (
            *(Exclusion("node", Prefix.host(router)) for router in routers),
            *links,
            *(Exclusion("srlg", group) for group in self.exclude_srlg),
            *(Exclusion("as", number) for number in self.exclude_as),
        )

    def excluding(self, exclusions: Iterable[Exclusion], topology: Topology) -> Self:
        """With what an XRO rules out, as far as the topology has it."""
        links: set[LinkId] = set()
        for exclusion in exclusions:
            links |= set() if exclusion.desired else excluded_links(topology, exclusion)
        far_ends = tuple(format_address(remote) for _, remote in sorted(links))
        return replace(self, exclude_link=self.exclude_link + far_ends)


def _links(text: str, topology: Topology) -> list[Exclusion]:
    """The links between two routers, written A,B, or the one that has an address."""
    directory = topology.directory
    places = [directory.resolve(place.strip()) for place in text.split(",")]
    ends = set(map(directory.router, places))
    found = [link.remote for link in topology.links.values() if {link.source, link.target} == ends]
    if len(places) == 1 and places[0] not in directory.names:
        found = places
    if not found:
        raise Invalid(f'"{text}" is no link that this router sees: give an address on it')
    return [Exclusion("link", Prefix.host(address)) for address in found]


class IncomingConfig(Struct, frozen=True):
    """What the egress of a bidirectional tunnel does with the way back."""

    from_: Place
    prefixes: tuple[Network, ...] = ()
    te_link: bool = False


class HopConfig(Goal, frozen=True, kw_only=True):
    hop: Place
    loose: bool = False

    def __post_init__(self) -> None:
        if self.objective and not self.loose:
            raise Invalid("a strict hop leaves no route to choose; add loose: true", "objective")


def _hop(data: Any) -> Any:
    return convert(data if isinstance(data, dict) else {"hop": data}, HopConfig)


def _interface(data: Any) -> bool | str:
    if not (name := text_of(data)):
        raise ValueError("is empty; give true, false or a name")
    return BOOLEANS.get(name.lower(), name)


def _autoroute(data: Any) -> bool | str:
    word = text_of(data).lower()
    if word not in (*BOOLEANS, "egress"):
        raise ValueError(f'"{data}" is not true, false or egress')
    return word if word == "egress" else BOOLEANS[word] and "all"


class ProbeConfig(Struct, frozen=True):
    interval: Timer = SECOND
    multiplier: Annotated[int, FromText(partial(parse_integer, low=1, high=255))] = 3

    def __post_init__(self) -> None:
        if not 10 * MILLISECOND <= self.interval <= 60 * MINUTE:
            raise Invalid("must be from 10ms to 1h", "interval")

    @property
    def detection_time(self) -> int:
        return self.interval * self.multiplier


class AutoBandwidth(Struct, frozen=True):
    interval: Timer = 5 * MINUTE
    min: Bandwidth = 0
    max: Bandwidth | None = None
    threshold: Percent = 10.0
    overflow: Annotated[int, FromText(partial(parse_integer, high=1000))] = 3  # samples; 0: never

    def __post_init__(self) -> None:
        if self.interval < SECOND:
            raise Invalid("must be at least 1s", "interval")
        if self.max is not None and self.max < self.min:
            raise Invalid("is less than min", "max")

    def within(self, bandwidth: int) -> int:
        return max(bandwidth if self.max is None else min(bandwidth, self.max), self.min)


class DisjointConfig(Struct, frozen=True):
    """A group of tunnels, from any head ends, that a server keeps apart (RFC 8800)."""

    group: Annotated[int, FromText(partial(parse_integer, low=1, high=MOST_GROUPS))]
    by: DiversityKinds = ("link",)
    source: ListenAddress = 0  # part of the group's identity
    strict: bool = True
    shortest: bool = False  # it has its best path, and the others make way

    def __post_init__(self) -> None:
        if not self.by:
            raise Invalid("must name link, node or srlg", "by")


def _disjoint(data: Any) -> DisjointConfig:
    return load(data if isinstance(data, dict) else {"group": data}, DisjointConfig)


def _switch(kind: type[T]) -> Callable[[Any], T | None]:
    """Reads true as the defaults, false as none, and a mapping as itself."""

    def read(data: Any) -> T | None:
        if isinstance(data, dict):
            return load(data, kind)
        return kind() if convert(data, bool) else None

    return read


def check_new_interface(name: str) -> None:
    """By the rules of Linux. It would take a % for the place of a number."""
    advice = "give another, as in `interface: te1`"
    if len(name.encode()) > _LONGEST_INTERFACE:
        raise ValueError(f'"{name}" is longer than the 15 octets that Linux allows; {advice}')
    unfit = re.search(r"[\s/:%]", name) or b"\xa0" in name.encode() or not name.isprintable()
    if unfit or name in (".", "..", "all", "default"):
        raise ValueError(f'Linux refuses "{name}" as the name of an interface; {advice}')
    if re.match(r"rsvpd[\d-]", name):
        raise ValueError(f'"{name}" is like the names of the daemon\'s own interfaces; {advice}')


Hops = tuple[Annotated[HopConfig, FromData(_hop, str | HopConfig)], ...]


class SecondaryConfig(Struct, frozen=True, kw_only=True):
    """A path to fall back on. What it does not say is as for the tunnel, but for the hops."""

    path: Hops = ()
    standby: bool = False
    diverse: DiversityKinds | None = None  # from the LSP in use
    bandwidth: Bandwidth | None = None
    objective: Objectives | None = None
    bounds: Bounds | None = None
    best_effort: bool | None = None
    affinities: AffinityMasks | None = None
    exclude: tuple[Place, ...] | None = None
    exclude_link: tuple[str, ...] | None = None
    exclude_srlg: tuple[Word, ...] | None = None
    setup_priority: Priority | None = None
    hold_priority: Priority | None = None

    def __post_init__(self) -> None:
        if self.diverse and not self.standby:
            raise Invalid("needs standby: true, since the other LSP is gone otherwise", "diverse")


class PathOption(Struct, frozen=True):
    """The primary or a secondary, with all the settings that hold on it."""

    config: "TunnelConfig"
    standby: bool = False
    diverse: tuple[str, ...] = ()


class TunnelConfig(Course, frozen=True, kw_only=True):
    to: Place
    bandwidth: Bandwidth = 0
    path: Hops = ()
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
    protect: Literal["none", "link", "node"] = "none"
    te_link: bool = False
    interface: Annotated[bool | str, FromData(_interface, bool | str)] = False
    autoroute: Annotated[
        Literal[False, "egress", "all"], FromData(_autoroute, bool | Literal["egress"])
    ] = False
    weight: Annotated[int, FromText(partial(parse_integer, low=1, high=2**32 - 1))] | None = None
    probe: Annotated[ProbeConfig | None, FromData(_switch(ProbeConfig), bool | ProbeConfig)] = None

    secondary: tuple[SecondaryConfig, ...] = ()
    auto_bandwidth: Annotated[
        AutoBandwidth | None, FromData(_switch(AutoBandwidth), bool | AutoBandwidth)
    ] = None
    soft_preemption: bool = False
    protect_bandwidth: bool = False
    enabled: bool = True
    description: str | None = None
    disjoint: Annotated[DisjointConfig | None, FromData(_disjoint, str | DisjointConfig)] = None

    def __post_init__(self) -> None:
        if self.hold > self.setup_priority:
            problem = "is weaker than setup-priority, so two such tunnels would preempt in turn"
            raise Invalid(problem, "hold-priority")
        if self.te_link and self.hold_priority:
            raise Invalid("can only be 0 with te-link, for the LSPs in it", "hold-priority")
        if len(self.path) > MAX_HOPS:
            raise Invalid(f"has more than {MAX_HOPS} hops", "path")
        if any(is_ipv6(prefix.address) != self.is_ipv6 for prefix in self.prefixes):
            raise Invalid(
                f"must be {'IPv6' if self.is_ipv6 else 'IPv4'}, as the tunnel is", "prefixes"
            )
        if self.te_link and self.is_ipv6:
            raise Invalid(
                "is for IPv4 tunnels, since a link's ends are named by router ID", "te-link"
            )
        if self.bidirectional and self.protect != "none":
            raise Invalid("would leave the way back unprotected; use standby", "protect")
        self._check_server()
        if self.protect_bandwidth and self.protect == "none":
            raise Invalid("needs protect: link or node", "protect-bandwidth")
        if self.auto_bandwidth:
            self._check_auto_bandwidth()
        if len(self.secondary) > _MOST_SECONDARIES:
            raise Invalid(f"has more than {_MOST_SECONDARIES} paths", "secondary")
        for index, secondary in enumerate(self.secondary):
            with under("secondary", index):
                self._option(secondary).config.checked()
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

    def _check_server(self) -> None:
        if self.delegate and not self.server:
            raise Invalid("needs a server", "delegate")
        if self.disjoint and not self.delegate:
            raise Invalid("needs a server, and delegate: true, to keep tunnels apart", "disjoint")

    def _check_auto_bandwidth(self) -> None:
        for key in "min_bandwidth", "delegate", "te_link":
            if getattr(self, key):
                raise Invalid(f"does not go with {canonical(key)}", "auto-bandwidth")
        if not self.carries_ip:
            raise Invalid("needs traffic: prefixes, autoroute or interface", "auto-bandwidth")

    @property
    def options(self) -> tuple[PathOption, ...]:
        """The primary first, and then the secondaries. `standby` is short for the first one."""
        short = [SecondaryConfig(standby=True, diverse=self.standby)] if self.standby else []
        primary = PathOption(replace(self, secondary=()) if self.secondary else self)
        return primary, *map(self._option, (*short, *self.secondary))

    def _option(self, secondary: SecondaryConfig) -> PathOption:
        own = {key: it for key, it in asdict(secondary).items() if it is not None}
        diverse = own.pop("diverse", ("link",) * (secondary.standby and not secondary.path))
        standby = own.pop("standby")
        least = self.min_bandwidth and (min(self.min_bandwidth, own.get("bandwidth", inf)) or None)
        return PathOption(replace(self, secondary=(), min_bandwidth=least, **own), standby, diverse)

    def checked(self) -> Self:
        """For a copy with changes, which is not checked as it is made."""
        self.__post_init__()
        return self

    def with_keys_of(self, other: "TunnelConfig", keys: Iterable[str] = UNSIGNALLED) -> Self:
        return replace(self, **{key: getattr(other, key) for key in keys})

    def interface_name(self, tunnel: str) -> str | None:
        return tunnel if self.interface is True else self.interface or None

    @property
    def carries_ip(self) -> bool:
        return bool(self.prefixes or self.autoroute or self.interface)

    @property
    def is_ipv6(self) -> bool:
        return self.ipv6 or ":" in self.to

    @property
    def aim(self) -> Metric | None:
        """The one sum that it asks to be least. None for a plain tunnel, which asks nothing."""
        aims = self.objective or (Metric.TE,) * bool(self.bounds)
        return aims[0] if len(aims) == 1 and aims[0] in BOUND_TYPES else None

    @property
    def hold(self) -> int:
        if self.te_link:  # RFC 4206 6.3
            return 0
        return self.setup_priority if self.hold_priority is None else self.hold_priority

    @property
    def hops(self) -> tuple[HopConfig, ...]:
        """The path, with the destination as its implied last loose hop."""
        if self.path and self.path[-1].hop == self.to:
            return self.path
        return (*self.path, HopConfig(hop=self.to, loose=True))

    @property
    def recorded(self) -> tuple[Recorded, ...]:
        """What hops are asked to record. By default, what is needed to check the bounds."""
        asked = tuple(Recorded) if self.te_link and self.record is None else self.record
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


def edited(config: Config, keys: Any, unset: Iterable[str]) -> Config:
    """With some keys back at their defaults, and then others given anew."""
    known, changes = fields_of(type(config)), dict[str, Any]()
    for key in unset:
        with under("unset"):
            if (field := known[choice(key, known)]).required:
                raise ValueError(f"a tunnel needs its {key}")
        changes[field.name] = field.default
    bounds, affinities = (changes.get(it, getattr(config, it)) for it in _MERGED)
    for key, value in keyed(keys).items():
        if key not in known:
            raise Invalid(f"unknown key{suggestion(key, known)}", key)
        with under(key):
            changes[known[key].name] = new = convert(value, known[key].type)
        if key == "bounds":
            changes[key] = tuple({it.metric: it for it in (*bounds, *new)}.values())
        elif key == "affinities":
            tests = (it.replace("-", "_") for it in keyed(value))
            changes[key] = replace(affinities, **{it: getattr(new, it) for it in tests})
    return replace(config, **changes).checked()


def merged_keys(old: Any, keys: Any, unset: Iterable[str]) -> dict[str, Any]:
    """The same for keys as they were typed, which is how they are stored."""
    gone = set(map(canonical, unset))
    kept, new = {key: it for key, it in keyed(old).items() if key not in gone}, keyed(keys)
    return kept | new | {it: keyed(kept.get(it)) | keyed(new[it]) for it in _MERGED if it in new}
