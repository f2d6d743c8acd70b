"""The state of one LSP at one router, and the table that finds it."""

from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING
from zlib import crc32

from msgspec import Struct

from rsvpd.address import Address, Prefix, unnumbered
from rsvpd.config.router import Policy
from rsvpd.metrics import Bound, Recorded
from rsvpd.paths.request import FoundPath, PathRequest
from rsvpd.paths.topology import Link, LinkId
from rsvpd.signaling.actions import LabelRoute, NextHop
from rsvpd.signaling.admission import Claim
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.neighbor import Arrival, Neighbor, Outgoing
from rsvpd.signaling.timers import NEVER
from rsvpd.wire.rsvp.envelope import is_older
from rsvpd.wire.rsvp.errors import Error
from rsvpd.wire.rsvp.grammar import LspKey, Path, Reservation
from rsvpd.wire.rsvp.objects import Session

if TYPE_CHECKING:
    from rsvpd.signaling.tunnel import Tunnel

_LOST_REFRESHES = 3


def lifetime(refresh_interval: int) -> int:
    """How long state lives without a refresh (RFC 2205 3.7)."""
    return int((_LOST_REFRESHES + 0.5) * 1.5 * refresh_interval)


def token_of(key: LspKey) -> str:
    """An LSP's name in the state directory."""
    session = key.session
    ends = f"{key.sender:x} {session.destination:x} {session.extended_tunnel_id:x}"
    return f"{ends} {session.tunnel_id} {key.lsp_id}"


def link_end(router_id: Address, session: Session) -> Address:
    """Our end of the link that a tunnel is. It is the same in every life, and no interface's."""
    return unnumbered(router_id, crc32(session.encode()) | 2**31)


def session_in(token: str) -> str:
    return " ".join(token.split()[1:4])


class Kept(Struct, array_like=True, eq=False):
    """What an LSP had here before a restart."""

    label: int | None = None
    hops: str = ""  # of the segment that we chose, as an ERO in hexadecimal
    server: str | None = None
    interface: str = ""  # where it held bandwidth
    hold_priority: int = 0
    bandwidth: int = 0


class Fault(Struct, frozen=True):
    """Why an LSP failed, or what a router has to say about it."""

    error: Error | None  # None if no PathErr stands for it, as with a timeout
    node: Address
    reason: str | None = None  # known only where it happened
    objects: tuple[bytes, ...] = ()  # to carry in the PathErr


class Route(Struct, frozen=True, gc=False):
    """Where a router sends an LSP's Path, and what it asked to get there."""

    interface: Interface
    peer: Neighbor
    link: Link  # the first, as it was then
    request: PathRequest
    segment: FoundPath
    expanded: bool  # the segment is our own choice, for a loose hop
    hops: tuple[bytes, ...]  # the ERO subobjects that stand for the segment
    sender: Address | None = None  # on a bypass: the address that we go by as its sender


class Offer(Struct, frozen=True, gc=False):
    """A Path that has passed the checks that need no route."""

    path: Path
    interface: Interface | None  # None at the ingress
    neighbor: Neighbor | None
    data: bytes  # its body, as received
    policy: Policy
    recording: tuple[Recorded, ...]
    ahead: tuple[bytes, ...] = ()  # its ERO, less the hops that are ours
    beyond: tuple[bytes, ...] = ()  # the same, less the hop that we route to
    called: Address | None = None  # the last address by which the ERO named this router
    within: Prefix | None = None  # the group of routers that the way to a strict next hop may cross
    stamp: int = 0
    sender: Address | None = None  # from a bypass: the address that the point of repair goes by

    @property
    def known_as(self) -> tuple[Address, int]:
        """The sender and the LSP ID in its previous hop's messages."""
        return self.sender or self.path.key.sender, self.path.key.lsp_id


class Branch(Struct, eq=False):
    """Another previous hop of an LSP."""

    offer: Offer
    expires: int
    sent_resv: Outgoing | None = None


class Owner(Struct, frozen=True):
    """How an LSP that starts here reaches its head end."""

    reserved: Callable[[], None]  # the reservation came, or what it records has changed
    rerouted: Callable[[], None]  # its packets must go another way at once
    warned: Callable[[Fault], None]  # a PathErr came that leaves the LSP in place
    failed: Callable[[Fault], None]  # the LSP is gone


DISOWNED = Owner(lambda: None, lambda: None, lambda fault: None, lambda fault: None)


class Binding(Struct, eq=False, gc=False):
    """An incoming label."""

    label: int | None = None
    entry: LabelRoute | None = None
    installed: bool = False
    backup: NextHop | None = None  # as the data plane has it


class Backup(Struct, frozen=True):
    """Where an LSP would rejoin its path if the next hop failed."""

    bypass: "Tunnel | None"
    address: Address
    label: int
    record_route: tuple[bytes, ...] | None  # from there on
    round_node: bool
    next_hop: NextHop | None = None  # through the bypass
    left: tuple[Route, Reservation] | None = None  # what it had, once it is on the bypass


class HeardResv(Struct, eq=False, gc=False):
    """A Resv as it came, to recognise its refreshes."""

    arrival: Arrival
    lsps: "tuple[Lsp, ...]"
    lifetime: int

    def refresh(self, now: int) -> None:
        for lsp in self.lsps:
            lsp.resv_expires = now + self.lifetime


class Lsp(Struct, eq=False, gc=False):
    """Path state and Resv state. The collector is spared it, so removal breaks its cycles."""

    offer: Offer
    owner: Owner | None
    forward: Binding
    reverse: Binding | None = None
    branches: tuple[Branch, ...] = ()
    route: Route | None = None  # None at the egress, and during a repair
    reservation: Reservation | None = None
    backup: Backup | None = None
    heard_resv: HeardResv | None = None
    sent_path: Outgoing | None = None
    sent_resv: Outgoing | None = None
    outdated: bool = False  # its messages must be built anew, when a refresh would be due
    recovering: bool = False  # its next hop has restarted
    confirmed: bool = False
    path_expires: int = NEVER
    resv_expires: int = NEVER
    refresh_at: int = NEVER
    patience: int = 0  # how long the last unanswered Path was given
    avoid: tuple[tuple[LinkId, int], ...] = ()  # links that failed it, and until when
    unmet: tuple[Bound, ...] = ()  # as last told to the head end
    suggested: tuple[LinkId, ...] = ()  # the better segment last told to the head end

    @property
    def path(self) -> Path:
        return self.offer.path

    @property
    def key(self) -> LspKey:
        return self.offer.path.key

    @property
    def name(self) -> str:
        return self.path.attribute.name.rstrip(b"\0").decode(errors="replace")

    @property
    def role(self) -> str:
        return "ingress" if self.owner else "transit" if self.offer.ahead else "egress"

    @property
    def egress(self) -> bool:
        return not (self.owner or self.offer.ahead)

    @property
    def next_hop(self) -> NextHop | None:
        if self.route is None or self.reservation is None:
            return None
        return self.route.interface.next_hop(self.route.peer, self.reservation.label)

    @property
    def spare_hop(self) -> NextHop | None:
        """Where the data plane may send its packets by itself, if the next hop fails."""
        return (
            self.backup.next_hop if self.backup and self.route and not self.route.sender else None
        )

    @property
    def way_back(self) -> NextHop | None:
        offer, label = self.offer, self.offer.path.upstream_label
        if label is None or not (offer.interface and offer.neighbor):
            return None
        return offer.interface.next_hop(offer.neighbor, label)

    def refresh(self, now: int) -> None:
        self.path_expires = now + lifetime(self.offer.path.refresh_interval)

    def heard_later_than(self, arrival: Arrival) -> bool:
        """Whether its Resv has overtaken a message from the next hop (RFC 2961 4.5)."""
        return bool(self.heard_resv and is_older(arrival.stamp, self.heard_resv.arrival.stamp))


def share_of(path: Path) -> Hashable:
    """What an LSP shares its bandwidth with: its session if that is SE, else nothing."""
    return path.key.session if path.shared else path.key


def claim_of(path: Path) -> Claim:
    return Claim(path.attribute.hold_priority, path.tspec.bandwidth, share_of(path))


class LspTable:
    def __init__(self) -> None:
        self._sessions: dict[Session, tuple[Lsp, ...]] = {}
        self.by_path: dict[bytes, Lsp] = {}
        self.by_resv: dict[bytes, HeardResv] = {}
        self.count = 0
        self.roles = {"ingress": 0, "transit": 0, "egress": 0}
        self.expanded: dict[Lsp, None] = {}

    def __iter__(self) -> Iterator[Lsp]:
        return (lsp for siblings in list(self._sessions.values()) for lsp in siblings)

    def __contains__(self, lsp: Lsp) -> bool:
        return lsp in self.of_session(lsp.key.session)

    def of_session(self, session: Session) -> tuple[Lsp, ...]:
        """The newest first."""
        return self._sessions.get(session, ())

    def get(self, key: LspKey) -> Lsp | None:
        for lsp in self._sessions.get(key.session, ()):
            if lsp.offer.path.key == key:
                return lsp
        return None

    def sent_to(self, neighbor: Neighbor, key: LspKey) -> Lsp | None:
        """The LSP that a next hop knows by this key."""
        for lsp in self.of_session(key.session):
            route, own = lsp.route, lsp.offer.path.key
            if (
                route
                and route.peer.is_heard_as(neighbor)
                and (route.sender or own.sender, own.lsp_id) == (key.sender, key.lsp_id)
            ):
                return lsp
        return None

    def came_from(self, neighbor: Neighbor, key: LspKey) -> Lsp | None:
        """The LSP that a previous hop knows by this key."""
        for lsp in self.of_session(key.session):
            if lsp.offer.neighbor is neighbor and lsp.offer.known_as == (key.sender, key.lsp_id):
                return lsp
        return None

    def shared_with(self, neighbor: Neighbor) -> tuple[list[Lsp], list[Lsp]]:
        """Those that come from a neighbour on a link, and those that go to it."""
        interface = neighbor.interface
        assert interface
        return (
            [lsp for lsp in interface.arriving if lsp.offer.neighbor is neighbor],
            [lsp for lsp in interface.leaving if lsp.route and lsp.route.peer is neighbor],
        )

    def add(self, lsp: Lsp) -> None:
        self.count += 1
        session = lsp.key.session
        self._sessions[session] = (lsp, *self.of_session(session))
        self._index(lsp)

    def remove(self, lsp: Lsp) -> None:
        self.count -= 1
        session = lsp.key.session
        self._sessions[session] = tuple(
            other for other in self._sessions[session] if other is not lsp
        )
        if not self._sessions[session]:
            del self._sessions[session]
        self._unindex(lsp)
        lsp.owner = lsp.owner and DISOWNED

    def update(self, lsp: Lsp, offer: Offer) -> None:
        self._unindex(lsp)
        lsp.offer = offer
        self._index(lsp)

    def set_route(self, lsp: Lsp, route: Route | None) -> None:
        if lsp.route:
            lsp.route.interface.pool.release(lsp)
            del lsp.route.interface.leaving[lsp]
            self.expanded.pop(lsp, None)
        lsp.route = route
        if route:
            route.interface.leaving[lsp] = None
            if route.expanded and not lsp.owner:
                self.expanded[lsp] = None

    def remember_resv(self, heard: HeardResv) -> None:
        arrival = heard.arrival
        self.by_resv[arrival.body] = heard
        if arrival.stamp:
            arrival.neighbor.heard[arrival.stamp] = heard
        for lsp in heard.lsps:
            lsp.heard_resv = heard

    def forget_resv(self, lsp: Lsp) -> None:
        if heard := lsp.heard_resv:
            self.by_resv.pop(heard.arrival.body, None)
            heard.arrival.neighbor.heard.pop(heard.arrival.stamp, None)
            for sharer in heard.lsps:
                sharer.heard_resv = None

    def _index(self, lsp: Lsp) -> None:
        self.roles[lsp.role] += 1
        offer = lsp.offer
        if offer.interface and offer.neighbor:
            offer.interface.arriving[lsp] = None
            offer.neighbor.lsps += 1
            self.by_path[offer.data] = lsp
            if offer.stamp:
                offer.neighbor.heard[offer.stamp] = lsp

    def _unindex(self, lsp: Lsp) -> None:
        self.roles[lsp.role] -= 1
        offer = lsp.offer
        if offer.interface and offer.neighbor:
            del offer.interface.arriving[lsp]
            offer.neighbor.lsps -= 1
            self.by_path.pop(offer.data, None)
            offer.neighbor.heard.pop(offer.stamp, None)
