"""The state of one LSP at one router, and the table that finds it."""

from collections.abc import Callable, Hashable, Iterator

from msgspec import Struct

from rsvpd.address import Address
from rsvpd.config.router import Policy
from rsvpd.metrics import Bound, Recorded
from rsvpd.paths.request import FoundPath, PathRequest
from rsvpd.paths.topology import LinkId
from rsvpd.signaling.actions import LabelRoute, NextHop
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.timers import NEVER
from rsvpd.wire.rsvp.errors import Error
from rsvpd.wire.rsvp.grammar import LspKey, Path, Reservation
from rsvpd.wire.rsvp.objects import EXPLICIT_NULL, IMPLICIT_NULL, Session

_LOST_REFRESHES = 3


def lifetime(refresh_interval: int) -> int:
    """How long state lives without a refresh (RFC 2205 3.7)."""
    return int((_LOST_REFRESHES + 0.5) * 1.5 * refresh_interval)


class Fault(Struct, frozen=True):
    """Why an LSP failed, or what a router has to say about it."""

    error: Error | None  # None if no PathErr stands for it, as with a timeout
    node: Address
    reason: str | None = None  # known only where it happened
    objects: tuple[bytes, ...] = ()  # to carry in the PathErr


class Route(Struct, frozen=True):
    """Where a router sends an LSP's Path, and what it asked to get there."""

    interface: Interface
    request: PathRequest
    segment: FoundPath
    expanded: bool  # the segment is our own choice, for a loose hop
    hops: tuple[bytes, ...]  # the ERO subobjects that stand for the segment

    @property
    def neighbor(self) -> Address:
        return self.segment.links[0].remote

    @property
    def local(self) -> Address:
        return self.segment.links[0].local

    def leads_to(self, interface: Interface, address: Address) -> bool:
        """Whether a message is from our next hop. With no third party, any address is its."""
        if interface is not self.interface:
            return False
        subnet = interface.subnet_of(self.neighbor)
        return address == self.neighbor or subnet is None or subnet.length >= 30


class Offer(Struct, frozen=True):
    """A Path that has passed the checks that need no route."""

    path: Path
    interface: Interface | None  # None at the ingress
    data: bytes  # as received
    policy: Policy
    recording: tuple[Recorded, ...]
    ahead: tuple[bytes, ...] = ()  # its ERO, less the hops that are ours
    beyond: tuple[bytes, ...] = ()  # the same, less the hop that we route to
    called: Address | None = None  # the last address by which the ERO named this router


class Owner(Struct, frozen=True):
    """How an LSP that starts here reaches its head end."""

    reserved: Callable[[], None]  # the reservation came, or what it records has changed
    warned: Callable[[Fault], None]  # a PathErr came that leaves the LSP in place
    failed: Callable[[Fault], None]  # the LSP is gone


class Lsp:
    """Path state and Resv state. Messages are kept as bytes, to recognise and to send refreshes."""

    __slots__ = (
        "avoid",
        "confirmed",
        "displaced",
        "entry",
        "in_label",
        "installed",
        "offer",
        "outdated",
        "owner",
        "path_expires",
        "patience",
        "received_resv",
        "refresh_at",
        "reservation",
        "resv_expires",
        "resv_lifetime",
        "route",
        "sent_path",
        "sent_resv",
        "suggested",
        "unmet",
    )

    def __init__(self, offer: Offer, owner: Owner | None = None) -> None:
        self.offer = offer
        self.owner = owner
        self.displaced: tuple[Offer, int] | None = None  # another previous hop's, and its expiry
        self.route: Route | None = None  # None at the egress, and during a repair
        self.reservation: Reservation | None = None
        self.received_resv: bytes | None = None
        self.sent_path: bytes | None = None
        self.sent_resv: bytes | None = None
        self.outdated = False  # the next refresh must build its messages anew
        self.in_label: int | None = None
        self.entry: LabelRoute | None = None
        self.installed = False
        self.confirmed = False
        self.path_expires = self.resv_expires = self.refresh_at = NEVER
        self.resv_lifetime = 0
        self.patience = 0  # how long the last unanswered Path was given
        self.avoid: tuple[tuple[LinkId, int], ...] = ()  # links that failed it, and until when
        self.unmet: tuple[Bound, ...] = ()  # as last told to the head end
        self.suggested: tuple[LinkId, ...] = ()  # the better segment last told to the head end

    @property
    def path(self) -> Path:
        return self.offer.path

    @property
    def key(self) -> LspKey:
        return self.offer.path.key

    @property
    def role(self) -> str:
        return "ingress" if self.owner else "transit" if self.offer.ahead else "egress"

    @property
    def egress(self) -> bool:
        return self.role == "egress"

    @property
    def deadline(self) -> int:
        return min(self.path_expires, self.resv_expires, self.refresh_at)

    @property
    def next_hop(self) -> NextHop | None:
        """Where its packets go. Label 0 is popped too: Cisco IOS sends it to mean 3."""
        if self.route is None or self.reservation is None:
            return None
        label = self.reservation.label
        popped = label in (EXPLICIT_NULL, IMPLICIT_NULL)
        return NextHop(self.route.interface.name, self.route.neighbor, None if popped else label)


def share_of(path: Path) -> Hashable:
    """What an LSP shares its bandwidth with: its session if that is SE, else nothing."""
    return path.key.session if path.shared else path.key


class LspTable:
    def __init__(self) -> None:
        self._sessions: dict[Session, tuple[Lsp, ...]] = {}
        self.by_path: dict[bytes, Lsp] = {}
        self.by_resv: dict[bytes, tuple[Lsp, ...]] = {}
        self.expanded: dict[Lsp, None] = {}

    def __iter__(self) -> Iterator[Lsp]:
        return (lsp for siblings in list(self._sessions.values()) for lsp in siblings)

    def __contains__(self, lsp: Lsp) -> bool:
        return lsp in self.of_session(lsp.key.session)

    def of_session(self, session: Session) -> tuple[Lsp, ...]:
        """The newest first."""
        return self._sessions.get(session, ())

    def get(self, key: LspKey) -> Lsp | None:
        for lsp in self.of_session(key.session):
            if lsp.key == key:
                return lsp
        return None

    def add(self, lsp: Lsp) -> None:
        session = lsp.key.session
        self._sessions[session] = (lsp, *self.of_session(session))
        self._index(lsp)

    def remove(self, lsp: Lsp) -> None:
        session = lsp.key.session
        self._sessions[session] = tuple(
            other for other in self._sessions[session] if other is not lsp
        )
        if not self._sessions[session]:
            del self._sessions[session]
        self._unindex(lsp)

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

    def remember_resv(self, data: bytes, lsps: tuple[Lsp, ...]) -> None:
        self.by_resv[data] = lsps
        for lsp in lsps:
            lsp.received_resv = data

    def forget_resv(self, lsp: Lsp) -> None:
        if lsp.received_resv:
            for sharer in self.by_resv.pop(lsp.received_resv):
                sharer.received_resv = None

    def _index(self, lsp: Lsp) -> None:
        if lsp.offer.interface:
            lsp.offer.interface.arriving[lsp] = None
            self.by_path[lsp.offer.data] = lsp

    def _unindex(self, lsp: Lsp) -> None:
        if lsp.offer.interface:
            del lsp.offer.interface.arriving[lsp]
            del self.by_path[lsp.offer.data]
