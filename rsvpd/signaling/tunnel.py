"""A tunnel at its head end: the LSP that carries it, the one on its way, and what went wrong."""

from functools import partial

from msgspec import Struct, field
from msgspec.structs import replace

from rsvpd.address import Address, interface_id, is_ipv6
from rsvpd.config.tunnel import UNSIGNALLED, TunnelConfig
from rsvpd.metrics import NO_AFFINITIES, Metric
from rsvpd.paths.topology import LinkId
from rsvpd.route import Hop
from rsvpd.signaling.actions import TunnelRoute
from rsvpd.signaling.history import History
from rsvpd.signaling.lsp import Fault, Lsp, Route, link_end
from rsvpd.signaling.node import Node
from rsvpd.signaling.promise import Audit, Leg, Verdict
from rsvpd.signaling.recording import Trace, downstream_trace
from rsvpd.signaling.routing import present_state, recognized
from rsvpd.signaling.steering import Carrier
from rsvpd.signaling.timers import NEVER
from rsvpd.units import MILLISECOND
from rsvpd.wire.rsvp.exclude_route import encode_exclusion
from rsvpd.wire.rsvp.grammar import Path
from rsvpd.wire.rsvp.intserv import Adspec, SenderTspec
from rsvpd.wire.rsvp.message import Message, MessageType
from rsvpd.wire.rsvp.objects import (
    IMPLICIT_NULL,
    IPV4_L3PID,
    IPV6_L3PID,
    AdminStatus,
    ExcludeRoute,
    LabelRequest,
    LspAttributes,
    LspRequiredAttributes,
    Object,
    RecordRoute,
    RsvpHop,
    SenderTemplate,
    Session,
    SessionAttribute,
    TimeValues,
    TunnelInterfaceId,
    UpstreamLabel,
)
from rsvpd.wire.rsvp.record_route import PROTECTION_IN_USE

_LABEL_SIZE = 4
_LEAST_MTU = 68
_ANY_SIZE = 2**31 - 1
BYPASS = "bypass"  # as an origin
_SETBACKS = ("down", "retry", "stay")


class Trouble(Struct, frozen=True):
    fault: Fault
    text: str


class Remembered(Struct, array_like=True):
    """A tunnel's LSP, as the state directory has it."""

    tunnel_id: int
    lsp_id: int
    bandwidth: int
    fingerprint: int  # of its configuration
    segment: str  # as an ERO in hexadecimal, like the rest
    beyond: str
    server: str | None


class Attempt(Struct, eq=False):
    """One LSP of a tunnel, from the search for its first hop until it is torn down."""

    tunnel: "Tunnel"
    config: TunnelConfig  # as it was when the attempt began
    tunnel_id: int
    lsp_id: int
    bandwidth: int  # less than the configuration's, if it has taken a suggestion
    began: int
    shadows: "Attempt | None" = None  # the LSP that it is to stand by for
    legs: list[Leg] = []
    hops: list[Hop] = []  # as signalled, after the first segment
    route: Route | None = None
    lsp: Lsp | None = None
    routers: list[Address | None] = []  # as last recorded
    verdicts: list[Verdict] = []
    first_trace: Trace | None = None
    doomed: bool = False  # a router has said that it will not last
    failed: bool = False  # it is in use only until the standby's routes are in place
    fell_back: bool = False  # no server answered, so the search is our own
    bettered: bool = False  # a router has said that it knows a better segment
    before: "Remembered | None" = None  # it is the LSP of the last life
    record_route: bool = True  # until the RRO outgrows the MTU
    notice: Trouble | None = None
    up_since: int | None = None

    @property
    def violations(self) -> list[Verdict]:
        return [verdict for verdict in self.verdicts if verdict.violated]

    def audit(self, node: Node) -> Audit:
        assert self.lsp
        trace = downstream_trace(node, self.lsp)
        estimate = partial(self._estimate, node)
        return Audit(self.legs, trace, node.ted.directory, node.config.policy, estimate)

    def follow(self, node: Node, trace: Trace) -> bool:
        """Take the recorded route, and say whether it is another than before."""
        routers = [hop.address for hop in trace.hops]
        for index, hop in enumerate(trace.hops[:-1]):
            # A merge point is recorded by one address until it answers, and then by another.
            if hop.flags & PROTECTION_IN_USE and (merge_point := routers[index + 1]):
                routers[index + 1] = node.ted.directory.router(merge_point)
        before, self.routers = self.routers, routers
        return len(routers) > 1 and routers != before

    def recognize(self, node: Node) -> None:
        self.route = recognized(node, self.route)
        if self.lsp:
            self.lsp.route = recognized(node, self.lsp.route)

    def _estimate(self, node: Node, metric: Metric) -> float | None:
        """What the topology, or a server, says of the first segment."""
        if self.route and self.route.segment.server:
            return self.route.segment.totals.get(metric)
        segment = self.route and present_state(node, self.route)
        return self.route.request.total(segment.links, metric) if self.route and segment else None


class Round(Struct):
    """What attempts in quick succession have learned. Each new lesson earns another at once."""

    lessons: set[object] = field(default_factory=set)
    spent: dict[tuple[int, Metric], int] = field(default_factory=dict)
    thrift: Metric | None = None


class Tunnel:
    def __init__(self, name: str, config: TunnelConfig, tunnel_id: int, origin: str) -> None:
        self.name = name
        self.config = config  # in force; a stateful server may have changed it
        self.written: TunnelConfig | None = config  # by the operator; None if a server made it
        self.delegated_to: str | None = None
        self.tunnel_id = tunnel_id
        self.origin = origin  # "config", "command", or the name of a server
        self.active: Attempt | None = None
        self.pending: Attempt | None = None
        self.standby: Attempt | None = None
        self.before: Remembered | None = None
        self.standby_failures = 0
        self.standby_trouble: str | None = None
        self.trouble: Trouble | None = None
        self.round = Round()
        self.failures = 0
        self.retry_at = NEVER
        self.avoid: dict[LinkId, int] = {}
        self.review_again = False  # something changed while an attempt was on its way
        self.routers: list[Address | None] = []  # of the LSP that was last taken down
        self.reroutes = 0  # changes of path: our own moves, and others' repairs
        self.moves = self.violations = 0
        self.history = History()

    @property
    def state(self) -> str:
        return "up" if self.active else "down" if self.trouble else "signaling"

    @property
    def condition(self) -> str:
        return "violating" if self.active and self.active.violations else self.state

    @property
    def must_move(self) -> bool:
        active = self.active
        return not active or active.doomed or bool(active.violations) or self.outgrew(active)

    @property
    def misses_a_bound(self) -> bool:
        """Best effort or not."""
        return bool(self.active and any(it.status == "exceeded" for it in self.active.verdicts))

    @property
    def steered(self) -> bool:
        return self.config != self.written

    @property
    def switching(self) -> bool:
        """Whether its routes have been pointed at the LSP that is on its way."""
        return bool(self.pending and self.pending.lsp and self.pending.lsp.reservation)

    def note(self, node: Node, kind: str, text: str, *, warning: bool = False) -> None:
        """Add to the history, and report what is not a repeat."""
        node.tunnel_changed(self)
        if self.history.add(node.now, kind, text, among=_SETBACKS if kind in _SETBACKS else ()):
            node.report(kind, self.name, f"{self.name} {text}", warning=warning)

    def outgrew(self, attempt: Attempt) -> bool:
        """Whether the configuration has changed in a way that takes a new LSP."""
        return self.config_of(attempt) != self.config

    def config_of(self, attempt: Attempt) -> TunnelConfig:
        """An LSP's configuration, with the keys that change without a new LSP as they are now."""
        return replace(attempt.config, **{key: getattr(self.config, key) for key in UNSIGNALLED})

    def path(self, node: Node, attempt: Attempt, destination: Address, flags: int = 0) -> Path:
        """The Path as it stands before this router, like any other, adds its own hop.

        Raises ValueError for what the topology or the host lacks.
        """
        sender = node.address_like(destination)
        if is_ipv6(sender) != is_ipv6(destination):
            raise ValueError("this router has no IPv6 address")
        config, codes = attempt.config, node.codes
        flags |= SessionAttribute.LABEL_RECORDING | SessionAttribute.SE_STYLE * (
            config.style == "se"
        )
        flags |= SessionAttribute.LOCAL_PROTECTION * (config.protect != "none")
        flags |= SessionAttribute.NODE_PROTECTION * (config.protect == "node")
        session = Session(destination, 0, attempt.tunnel_id, sender)
        generalized = (LabelRequest.PACKET, LabelRequest.PACKET) if config.bidirectional else None
        masks = None if config.affinities == NO_AFFINITIES else config.affinities
        objects: list[Object] = [
            session,
            RsvpHop(node.router_id, 0),
            TimeValues(node.config.refresh_interval // MILLISECOND),
            LabelRequest(IPV6_L3PID if is_ipv6(sender) else IPV4_L3PID, generalized),
            SessionAttribute(config.setup_priority, config.hold, flags, self.name.encode(), masks),
        ]
        if desired := [codes.flag(m) for m in config.recorded if m not in config.require_record]:
            objects.append(LspAttributes.of_flags(desired))
        if config.require_record:
            objects.append(
                LspRequiredAttributes.of_flags(list(map(codes.flag, config.require_record)))
            )
        if exclusions := config.exclusions(node.ted.source):
            objects.append(ExcludeRoute(tuple(map(encode_exclusion, exclusions))))
        if config.bidirectional and attempt is self.standby:
            objects.append(AdminStatus(AdminStatus.REFLECT | AdminStatus.LOCKOUT))
        if config.te_link:
            objects.append(
                TunnelInterfaceId(
                    node.router_id, interface_id(link_end(node.router_id, session)) or 0
                )
            )
        objects += (
            SenderTemplate(sender, attempt.lsp_id),
            SenderTspec(attempt.bandwidth / 8, max_packet=_ANY_SIZE),
            Adspec.EMPTY,
            *([RecordRoute(())] if attempt.record_route else []),
            *([UpstreamLabel(IMPLICIT_NULL)] if config.bidirectional else []),
        )
        return Path.read(Message(MessageType.Path, tuple(it.encode() for it in objects)))

    def carrier(self, lsp: Lsp | None = None) -> Carrier | None:
        """What it carries by this LSP, or would if it had one."""
        config = self.config
        if not config.carries_ip:
            return None
        route = TunnelRoute(self.name, interface=config.interface_name(self.name))
        carrier = Carrier(route, config.prefixes, config.autoroute or None, weight=config.weight)
        if lsp is None:
            return carrier
        return replace(
            carrier,
            route=replace(route, next_hop=lsp.next_hop, mtu=payload_mtu(lsp), backup=lsp.spare_hop),
            egress=lsp.key.session.destination,
            bandwidth=lsp.path.tspec.bandwidth,
        )


def payload_mtu(lsp: Lsp) -> int:
    """The largest IP packet that fits the whole path with its label (RFC 3209 2.6)."""
    interface = lsp.route.interface if lsp.route else lsp.offer.interface
    assert interface and lsp.reservation
    granted, way = lsp.reservation.flowspec.max_packet, lsp.next_hop or lsp.way_back
    outer = interface.carrier.labels if interface.carrier else ()  # its MTU allows for those
    overhead = _LABEL_SIZE * (len(way.labels) - len(outer)) if way else 0
    narrowest = (
        min(interface.mtu, granted) if granted >= _LEAST_MTU + _LABEL_SIZE else interface.mtu
    )
    return max(narrowest - overhead, _LEAST_MTU)
