"""A tunnel at its head end: its settings, its LSPs, and what went wrong."""

from collections.abc import Mapping
from contextlib import suppress
from enum import StrEnum
from functools import partial
from typing import TypeAlias

from msgspec import Struct, field
from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.config.tunnel import Hops, TunnelConfig
from rsvpd.metrics import Metric, Recorded
from rsvpd.paths.topology import Link, LinkId
from rsvpd.route import Exclusion, Hop
from rsvpd.signaling.headend.bounds import Audit, Leg, Verdict, legs_of
from rsvpd.signaling.headend.history import History
from rsvpd.signaling.headend.measurement import Forwarding, Measurement
from rsvpd.signaling.headend.states import (
    IN_USE,
    ON_ITS_WAY,
    POSTPONED,
    TRANSITIONS,
    State,
    Trigger,
)
from rsvpd.signaling.lsr.recording import downstream_trace
from rsvpd.signaling.lsr.routes import present_state
from rsvpd.signaling.lsr.trace import Trace
from rsvpd.signaling.state import Fault, Lsp, Node, Route
from rsvpd.signaling.state.beyond import Crossing
from rsvpd.signaling.timers import NEVER
from rsvpd.wire.rsvp.record_route import PROTECTION_IN_USE

# What a stateful server has set, in place of the settings of the primary (0) or a secondary
Directed: TypeAlias = Mapping[int, TunnelConfig]

_SETBACKS = ("down", "retry", "stay")


class Origin(StrEnum):
    CONFIG = "config"
    COMMAND = "command"
    MESH = "mesh"
    BYPASS = "bypass"
    SERVER = "server"


class Trouble(Struct, frozen=True):
    fault: Fault
    text: str


class StoredLsp(Struct, array_like=True):
    """A tunnel's LSP, as the state directory has it."""

    tunnel_id: int
    lsp_id: int
    bandwidth: int
    fingerprint: int  # of its configuration
    segment: str  # as an ERO in hexadecimal, like the rest
    beyond: str
    server: str | None
    outgrown: TunnelConfig | None = None  # its configuration, if another is written by now


class Terms(Struct, frozen=True):
    """What may change in an LSP's Path while it lives."""

    recorded: tuple[Recorded, ...] = ()
    record_route: bool = True
    locked_out: bool = False
    end_to_end: bool = False


class TunnelLsp(Struct, eq=False):
    """One LSP of a tunnel, from the search for its first hop until it is torn down."""

    tunnel: "Tunnel"
    config: TunnelConfig  # as it was when this LSP began
    tunnel_id: int
    lsp_id: int
    bandwidth: int  # less than the configuration's, if it has taken a suggestion
    began: int
    option: int = 0  # 0 on the primary path, and else the number of its secondary
    slot: int = 0  # of the secondary that it is meant as a standby for
    diverse: tuple[str, ...] = ()  # what it then must not share with the LSP in use
    state: State = State.COMPUTING
    trial: bool = False  # it only looks for a better path across areas
    since: int | None = None  # borders that have refused since then are passed over
    avoided: tuple[Exclusion, ...] = ()  # links in other areas that have failed its tunnel's probes
    apart: tuple[Exclusion, ...] = ()  # from the LSP that it is a standby for, in other areas
    postponed: tuple[Trigger, ...] = ()
    legs: list[Leg] = []
    hops: list[Hop] = []  # as signalled, after the first segment
    route: Route | None = None
    lsp: Lsp | None = None
    signalled: Terms = Terms()
    routers: list[Address | None] = []  # as last recorded
    verdicts: list[Verdict] = []
    first_trace: Trace | None = None  # if a server gave the path
    paired: bool = False  # its path was chosen to leave room for a standby
    fell_back: bool = False  # no server answered, so the search is our own
    stored: StoredLsp | None = None  # it is the LSP of the last life
    record_route: bool = True  # until the RRO outgrows the MTU
    notice: Trouble | None = None
    reroute_request: Fault | None = None  # it still works, but has been asked to move
    up_since: int | None = None
    measurement: Measurement | None = None

    @property
    def wanted(self) -> TunnelConfig:
        """The settings of its path, as they are now."""
        return self.tunnel.options[self.option].config

    @property
    def dictated(self) -> bool:
        """A server has ordered every hop of it."""
        path = self.config.path
        directed = self.option in self.tunnel.directed or (self.stored and self.stored.server)
        return bool(directed and path and not (self.config.server or any(it.loose for it in path)))

    @property
    def is_standby(self) -> bool:
        return self.tunnel.standbys.get(self.slot) is self

    @property
    def forwarding(self) -> Forwarding | None:
        """None if its tunnel is not probed."""
        if not self.tunnel.config.probe:
            return None
        return self.measurement.forwarding if self.measurement else Forwarding.UNKNOWN

    @property
    def is_black_hole(self) -> bool:
        return self.forwarding is Forwarding.BROKEN

    @property
    def measured(self) -> Measurement | None:
        return self.measurement if self.tunnel.config.probe else None

    @property
    def must_leave(self) -> bool:
        return self.state in (State.LEAVING, State.BROKEN) or Trigger.MUST_LEAVE in self.postponed

    @property
    def resumed(self) -> bool:
        return bool(self.stored and self.route and self.route.hops.hex() == self.stored.segment)

    @property
    def crossing(self) -> Crossing | None:
        return self.route.crossing if self.route else None

    @property
    def surveyable(self) -> bool:
        """All of its way is ours and the borders' to choose, toward a least total."""
        return bool(self.crossing and len(self.legs) == 1 and self.config.aim)

    @property
    def violations(self) -> list[Verdict]:
        return [verdict for verdict in self.verdicts if verdict.violated]

    @property
    def terms(self) -> Terms:
        """It records what the tunnel's present bounds need, since it is judged by them."""
        config, wanted = self.config, self.wanted
        recorded = config.recorded
        if wanted is not config:
            recorded = tuple(it for it in Recorded if it in recorded + wanted.recorded)
        if self.surveyable and config.aim in (Metric.TE, Metric.IGP) and config.record is None:
            recorded = tuple(it for it in Recorded if it in (Recorded.COST, *recorded))
        # The egress must not send back by an LSP that may yet be turned down (RFC 4872 13).
        unchosen = self.state in (State.COMPUTING, State.SIGNALLING, State.VERIFYING, State.STANDBY)
        locked_out = config.bidirectional and unchosen and self.tunnel.active is not None
        # A standby takes over sooner than a border can find another way.
        covered = self.crossing and self is self.tunnel.active
        end_to_end = bool(covered and self.tunnel.ready_standby)
        return Terms(recorded, self.record_route, locked_out, end_to_end)

    def audit(self, node: Node) -> Audit:
        """By the tunnel's hops as they are now, which have the bounds that it is held to."""
        assert self.lsp
        legs = self.legs
        if self.tunnel.outgrew(self):
            with suppress(ValueError):
                legs = legs_of(self.wanted, node.ted.directory, node.addresses, None)
        trace, estimate = downstream_trace(node, self.lsp), partial(self.estimate, node)
        return Audit(legs, trace, node.ted.directory, node.config.policy, estimate, self.measured)

    def follow(self, node: Node, trace: Trace) -> bool:
        """Take the recorded route, and say whether it is another than before."""
        routers = [hop.address for hop in trace.hops]
        for index, hop in enumerate(trace.hops[:-1]):
            # A merge point is recorded by one address until it answers, and then by another.
            if hop.flags & PROTECTION_IN_USE and (merge_point := routers[index + 1]):
                routers[index + 1] = node.ted.directory.router(merge_point)
        before, self.routers = self.routers, routers
        return len(routers) > 1 and routers != before

    def estimate(self, node: Node, metric: Metric) -> float | None:
        """What the topology, or a server, says of the first segment."""
        if self.crossing:  # the segment is only a part of the first leg
            return None
        if self.route and self.route.segment.server:
            return self.route.segment.totals.get(metric)
        segment = self.route and present_state(node, self.route)
        return self.route.request.total(segment.links, metric) if self.route and segment else None


class Round(Struct):
    """What LSPs tried in quick succession have shown. Each new finding earns another try."""

    began: int = 0
    option: int = 0  # the path that is being tried
    last: int = 0  # and the last that will be
    findings: set[object] = field(default_factory=set)
    spent: dict[tuple[int, Metric], int] = field(default_factory=dict)
    thrift: Metric | None = None
    bandwidth: int | None = None  # less than the tunnel's, since that was refused
    too_wide: bool = False  # at that bandwidth, some path has lacked only that
    ruled_out: bool = False  # by a bound or an XRO, says a router that may know a narrower path
    overtaken: bool = False  # by a change of the topology
    links: Mapping[LinkId, Link] = {}  # as they were when it began, while the tunnel must move


class Tunnel:
    def __init__(self, name: str, config: TunnelConfig, tunnel_id: int, origin: Origin) -> None:
        self.name, self.tunnel_id, self.origin = name, tunnel_id, origin
        self.sized: int | None = None  # its bandwidth, if auto-bandwidth has chosen one
        self.peak: int | None = None  # of its traffic in the present interval
        self.on_trial = False  # its settings will be taken back if no LSP can be had for them
        self.overridden = False  # by a command, so that a restart may find other settings
        self.directed: Directed = {}
        self.creator: str | None = None  # if a server made it
        self.delegated_to: str | None = None
        self.lsps: list[TunnelLsp] = []
        self.active: TunnelLsp | None = None  # these four follow from the states of those
        self.pending: TunnelLsp | None = None
        self.standbys: dict[int, TunnelLsp] = {}  # by slot
        self.trial: TunnelLsp | None = None
        self.stored: StoredLsp | None = None
        self.trouble: Trouble | None = None
        self.path_troubles: dict[int, Trouble] = {}  # why each option last failed
        self.round = Round()
        self.failures = self.standby_failures = 0
        self.brief_lives = 0  # of LSPs in a row that failed as soon as they were up
        self.retry_at = NEVER
        self.excluded: dict[LinkId, int] = {}  # links that failed it, and until when
        self.avoided: dict[Address, int] = {}  # the same in other areas, by their far ends
        self.disproved: dict[Hops, int] = {}  # paths with a strict hop over such a link
        self.routers: list[Address | None] = []  # of the LSP that was last taken down
        self.reroutes = 0  # changes of path: our own moves, and others' repairs
        self.moves = self.violations = self.black_holes = 0
        self.history = History()
        self.configure(config)

    def configure(self, config: TunnelConfig) -> None:
        self.config = config
        if limits := config.auto_bandwidth:
            bandwidth = limits.within(config.bandwidth if self.sized is None else self.sized)
            config = replace(config, bandwidth=bandwidth, auto_bandwidth=None)
        self.options = tuple(
            replace(it, config=self.directed[n].with_keys_of(config)) if n in self.directed else it
            for n, it in enumerate(config.options)
        )
        for lsp in self.lsps:
            if lsp is not self.active or lsp.option not in self.directed:
                last = len(self.options) - 1
                lsp.option = self.option_with(self.config_of(lsp), min(lsp.option, last))

    def option_with(self, config: TunnelConfig, otherwise: int = 0) -> int:
        """The first that has these settings. A standby that is only diverse has the primary's."""
        return next((n for n, it in enumerate(self.options) if it.config == config), otherwise)

    @property
    def distinct_options(self) -> list[int]:
        return [n for n, it in enumerate(self.options) if self.option_with(it.config) == n]

    def partner_of(self, option: int) -> tuple[str, ...]:
        """What it must not share with a standby that is found together with it."""
        config = self.options[option].config
        twins = (it.diverse for it in self.options if it.diverse and it.config == config)
        return () if config.path else next(twins, ())

    @property
    def standby_slots(self) -> list[int]:
        """A standby on the very path that is in use would protect nothing."""
        in_use = self.active and self.active.wanted
        options = enumerate(self.options)
        return [n for n, it in options if it.standby and (it.diverse or it.config != in_use)]

    @property
    def ready_standby(self) -> TunnelLsp | None:
        """The first that is fit to take over."""
        for _, it in sorted(self.standbys.items()):
            if it.state is State.STANDBY and it.lsp and it.lsp.alive and not self.outgrew(it):
                return it
        return None

    def add(self, lsp: TunnelLsp) -> None:
        self.lsps.append(lsp)
        self._assign_roles()

    def move(self, lsp: TunnelLsp, trigger: Trigger) -> None:
        if trigger in POSTPONED and lsp.state in ON_ITS_WAY:
            lsp.postponed = (*(it for it in lsp.postponed if it is not trigger), trigger)
        lsp.state = TRANSITIONS.get((lsp.state, trigger), lsp.state)
        if lsp.state in IN_USE:
            for postponed in lsp.postponed:
                lsp.state = TRANSITIONS.get((lsp.state, postponed), lsp.state)
            lsp.postponed = ()
        self._assign_roles()

    def _assign_roles(self) -> None:
        self.lsps = [it for it in self.lsps if it.state is not State.DOWN]
        self.active = self.pending = self.trial = None
        self.standbys = {}
        for lsp in self.lsps:
            if lsp.trial:
                self.trial = lsp
            elif lsp.state in IN_USE:
                self.active = lsp
            elif lsp.state is State.INSTALLING or (lsp.state in ON_ITS_WAY and not lsp.slot):
                self.pending = lsp
            elif lsp.state is not State.RETIRING:
                self.standbys[lsp.slot] = lsp

    @property
    def carrying(self) -> TunnelLsp | None:
        """The LSP that its traffic is to take."""
        installing = self.pending and self.pending.state is State.INSTALLING
        return self.pending if installing else self.active

    @property
    def state(self) -> str:
        if self.active:
            return "down" if self.active.is_black_hole else "up"
        return "down" if self.trouble else "signaling"

    @property
    def condition(self) -> str:
        violating = self.state == "up" and self.active and self.active.violations
        return "violating" if violating else self.state

    @property
    def is_failing(self) -> bool:
        active = self.active
        return not active or active.is_black_hole or active.must_leave or bool(active.violations)

    @property
    def must_move(self) -> bool:
        return self.is_failing or bool(self.active and self.outgrew(self.active))

    @property
    def may_stay(self) -> bool:
        """Whether its LSP is better than one through what is under maintenance (RFC 5710 2.3)."""
        active = self.active
        asked = (
            active and active.reroute_request and not (self.outgrew(active) or active.is_black_hole)
        )
        return bool(asked) or not self.must_move

    @property
    def misses_a_bound(self) -> bool:
        """Best effort or not."""
        return bool(self.active and any(it.status == "exceeded" for it in self.active.verdicts))

    def outgrew(self, lsp: TunnelLsp) -> bool:
        """Whether the configuration has changed in a way that takes a new LSP."""
        return lsp.config is not lsp.wanted and self.config_of(lsp) != lsp.wanted

    def config_of(self, lsp: TunnelLsp) -> TunnelConfig:
        """An LSP's configuration, with the keys that change without a new LSP as they are now."""
        return lsp.config.with_keys_of(self.config)

    def note(self, node: Node, kind: str, text: str, *, warning: bool = False) -> None:
        """Add to the history, and report what is not a repeat."""
        node.announce(TunnelChanged(self))
        if self.history.add(
            node.now, kind, text, among=_SETBACKS if kind in _SETBACKS else (kind,) * warning
        ):
            node.report(kind, self.name, f"{self.name} {text}", warning=warning)


# The head end's notices


class TunnelChanged(Struct, frozen=True):
    """It may be gone."""

    tunnel: Tunnel


class ReviewDue(Struct, frozen=True):
    tunnel: Tunnel
    periodic: bool = False


class SetupFailed(Struct, frozen=True):
    lsp: TunnelLsp
    fault: Fault | None  # None: its path is no better than the one in use


class RoutesInstalled(Struct, frozen=True):
    lsp: TunnelLsp


class Probed(Struct, frozen=True):
    """Its probes have news of its forwarding, or of its bounds."""

    lsp: TunnelLsp
    was: Forwarding


class ChangeRefused(Struct, frozen=True):
    tunnel: Tunnel
    reason: str
