"""The state of one LSP at one router.

Its inputs are the Path heard, the route chosen, the Resv heard and a backup. Its bookings, its
labels and the messages that it sends follow from those, and only `lsr.reconcile` sets them.
"""

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address, Prefix
from rsvpd.config.router import Policy
from rsvpd.metrics import Bound, Recorded
from rsvpd.paths.request import FoundPath, PathRequest
from rsvpd.paths.topology import Link, LinkId
from rsvpd.route import Hop
from rsvpd.signaling.actions import NextHop
from rsvpd.signaling.state.bandwidth import Booking
from rsvpd.signaling.state.beyond import Crossing, Totals
from rsvpd.signaling.state.interface import Interface, Neighbor, nested
from rsvpd.signaling.state.messages import Arrival, Outgoing
from rsvpd.signaling.timers import NEVER
from rsvpd.wire.rsvp.envelope import is_older
from rsvpd.wire.rsvp.errors import Error, Refusal
from rsvpd.wire.rsvp.grammar import LspKey
from rsvpd.wire.rsvp.path import Path, PathOptions
from rsvpd.wire.rsvp.resv import Reservation


def lifetime(refresh_interval: int) -> int:
    """How long state lives without a refresh: (K + 0.5) × 1.5 × R, with K = 3 (RFC 2205 3.7)."""
    return refresh_interval * 21 // 4


class Fault(Struct, frozen=True):
    """Why an LSP failed, or what a router has to say about it."""

    error: Error | None  # None if no PathErr stands for it, as with a timeout
    node: Address
    reason: str | None = None  # known only where it happened
    objects: tuple[bytes, ...] = ()  # to carry in the PathErr
    spec: bytes | None = None  # the ERROR_SPEC that told of it, to pass on

    @classmethod
    def of(cls, refusal: Refusal, node: Address) -> "Fault":
        return cls(refusal.error, node, str(refusal), refusal.evidence)


class PathState(Struct, frozen=True, gc=False):
    """A Path that has passed the checks that need no route."""

    path: Path
    interface: Interface | None  # None at the ingress
    neighbor: Neighbor | None
    body: bytes  # as received, to recognise its refreshes
    stamp: int
    policy: Policy
    recording: tuple[Recorded, ...]
    next_hop: Hop | None = None  # of its ERO, or else its destination; None at either end
    beyond: bytes = b""  # the subobjects after that
    called: Address | None = None  # the last address by which the ERO named this router
    within: Prefix | None = None  # the group of routers that the way to a strict next hop may cross
    explicit: bool = True  # False: its ERO ends here, and IP routing takes over
    repairer: Address | None = None  # from a bypass: the sender that the point of repair goes by

    @property
    def key_upstream(self) -> LspKey:
        """As its previous hop knows it."""
        return replace(self.path.key, sender=self.repairer) if self.repairer else self.path.key

    def outdates(self, arrival: Arrival) -> bool:
        """Whether it has overtaken a message from its previous hop (RFC 2961 4.5)."""
        return self.neighbor is arrival.neighbor and is_older(arrival.stamp, self.stamp)


class Route(Struct, frozen=True, gc=False):
    """Where a router sends an LSP's Path, and what it asked to get there."""

    interface: Interface
    peer: Neighbor
    link: Link  # the first, as it was then
    request: PathRequest
    segment: FoundPath
    expanded: bool  # the segment is our own choice, for a loose hop
    hops: bytes  # the ERO subobjects that stand for the segment
    sender: Address | None = None  # on a bypass: the address that we go by as its sender
    granted: Reservation | None = None  # before a restart, if the LSP had left it for a bypass
    crossing: Crossing | None = None

    @property
    def takes_its_link(self) -> bool:
        """One that is on a bypass, or waits to get back onto it, books nothing."""
        return not (self.sender or self.granted)

    @property
    def bypass(self) -> NextHop | None:
        return self.interface.carrier if self.sender else None


class Expansion(Struct):
    """What a router recalls about a segment of its own choosing."""

    excluded: dict[LinkId, int] = {}  # links that failed it, and until when
    unmet: tuple[Bound, ...] = ()  # as last told to the head end
    suggested: tuple[LinkId, ...] = ()  # the better segment last told to the head end
    cranking_since: int | None = None  # when it began to try one border after another
    beyond: Totals | None = None  # as last recorded from the border on


class Backup(Struct, frozen=True):
    """Where an LSP would rejoin its path if the next hop failed."""

    merge_point: Address
    label: int
    record_route: bytes | None  # from there on
    round_node: bool
    bypass: Interface | None = None
    next_hop: NextHop | None = None  # through the bypass
    mtu: int = 0  # of the bypass
    guaranteed: bool = False  # the bypass has reserved the LSP's bandwidth
    left: tuple[Route, Reservation] | None = None  # what it had, once it is on the bypass


class Branch(Struct, eq=False):
    """Another previous hop of an LSP."""

    path_state: PathState
    expires: int
    sent_resv: Outgoing | None = None


class Direction(Struct, eq=False, gc=False):
    """What an LSP holds here for its packets one way."""

    booking: Booking | None = None
    label: int | None = None  # the incoming one
    via: NextHop | None = None  # these three are as the data plane has been told
    out_label: int | None = None
    backup: NextHop | None = None
    ticket: int = 0  # of the answer that the data plane owes
    stored: Route | None = None  # the route that the state directory has for it
    preempted: bool = False  # softly: it has no booking, and is to move

    @property
    def installed(self) -> bool:
        return self.label is not None and not self.ticket

    @property
    def next_hop(self) -> NextHop | None:
        return nested(self.via, self.out_label) if self.via and self.out_label is not None else None


class ResvState(Struct, eq=False, gc=False):
    """A Resv as it came, to recognise its refreshes."""

    neighbor: Neighbor
    digest: int  # a keyed 64-bit hash of its body, which is a fifth of the size
    stamp: int
    lsps: "tuple[Lsp, ...]"
    refresh_interval: int

    def refresh(self, now: int) -> None:
        for lsp in self.lsps:
            lsp.resv_expires = now + lifetime(self.refresh_interval)


class Lsp(Struct, eq=False, gc=False):
    """The collector is spared it, so removal breaks its cycles."""

    key: LspKey
    path_state: PathState
    options: PathOptions  # of that Path
    ingress: bool
    egress: bool
    forward: Direction
    since: int
    reverse: Direction | None = None
    alive: bool = True
    route: Route | None = None  # None at the egress, and during a repair
    expansion: Expansion | None = None
    reservation: Reservation | None = None
    resv_state: ResvState | None = None
    backup: Backup | None = None
    branches: tuple[Branch, ...] = ()
    sent_path: Outgoing | None = None
    sent_resv: Outgoing | None = None
    outdated: bool = False  # its messages must be built anew, when a refresh would be due
    recovering: bool = False  # its next hop has restarted
    confirmed: bool = False
    path_expires: int = NEVER
    resv_expires: int = NEVER  # with no reservation: when the wait for one ends
    refresh_at: int = NEVER
    patience: int = 0  # how long the last unanswered Path was given
    probes: int = 0  # that have reached the egress

    @property
    def path(self) -> Path:
        return self.path_state.path

    @property
    def role(self) -> str:
        return "ingress" if self.ingress else "egress" if self.egress else "transit"

    @property
    def on_bypass(self) -> bool:
        return bool(self.route and self.route.sender)

    @property
    def next_hop(self) -> NextHop | None:
        if self.route is None or self.reservation is None:
            return None
        return nested(self.route.interface.way_to(self.route.peer), self.reservation.label)

    @property
    def spare_hop(self) -> NextHop | None:
        """Where the data plane may send its packets by itself, if the next hop fails."""
        return self.backup.next_hop if self.backup and not self.on_bypass else None

    @property
    def may_come_by_bypass(self) -> bool:
        """If so, it stays when its previous hop is lost (RFC 4090 7.2)."""
        protectable = self.options.protected and not self.options.bidirectional
        return bool(protectable and self.reservation and not self.path_state.repairer)

    def way_of(self, label: int) -> Direction | None:
        return next((it for it in (self.forward, self.reverse) if it and it.label == label), None)

    def recall(self) -> Expansion:
        """Made only once there is something to recall."""
        self.expansion = self.expansion or Expansion()
        return self.expansion

    def refresh(self, now: int) -> None:
        self.path_expires = now + lifetime(self.options.refresh_interval)

    def heard_later_than(self, arrival: Arrival) -> bool:
        """Whether its Resv has overtaken a message from the next hop (RFC 2961 4.5)."""
        return self.resv_state is not None and is_older(arrival.stamp, self.resv_state.stamp)
