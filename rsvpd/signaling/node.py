"""What the procedures of one router share: its state, its clock and its ways of speaking."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from itertools import count
from random import Random
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from rsvpd.address import IPV6, Address, Prefix, ip_of, is_ipv6, is_loopback
from rsvpd.config.neighbors import Authentication
from rsvpd.config.router import InterfaceConfig, RouterConfig
from rsvpd.paths.graph import Work
from rsvpd.paths.topology import LinkId, Topology
from rsvpd.signaling.actions import Action, Compute, Remember, Report
from rsvpd.signaling.counters import Counters
from rsvpd.signaling.delivery import Delivery
from rsvpd.signaling.events import Answer
from rsvpd.signaling.integrity import Integrity
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.labels import LabelSpace
from rsvpd.signaling.lsp import Kept, Lsp, LspTable
from rsvpd.signaling.neighbor import Neighbor
from rsvpd.signaling.ted import TeDatabase
from rsvpd.signaling.timers import Timers
from rsvpd.units import SECOND
from rsvpd.wire.codepoints import CodePoints
from rsvpd.wire.rsvp.grammar import LspKey

if TYPE_CHECKING:
    from rsvpd.signaling.tunnel import Tunnel

T = TypeVar("T")

_REPORTS_PER_WINDOW = 20
_BATCH = 32
_WINDOW = 10 * SECOND
MOST_NEIGHBORS = 1000  # on each interface, and as many distant ones


class Stream(Protocol):
    def connected(self) -> None: ...

    def secured(self) -> None: ...

    def received(self, data: bytes) -> None: ...

    def disconnected(self, reason: str) -> None: ...


class Node:
    def __init__(self, config: RouterConfig, now: int, random: Random) -> None:
        self.config = config
        self.now = now
        self.random = random
        self.router_id = config.router_id
        self.addresses = {config.router_id}
        self.has_router_id = False  # on one of the host's interfaces
        self.interfaces: dict[str, Interface] = {}
        self.adjacencies: dict[Hashable, Interface] = {}  # LSPs that serve as links
        self.bypassed = Interface("a bypass", InterfaceConfig())  # where repaired LSPs arrive
        self.peers: dict[Address, Neighbor] = {}  # the distant neighbours
        self.ipv6_address: Address | None = None
        self.ted = TeDatabase(config.router_id, self.interfaces, self.adjacencies)
        self.shunned: dict[LinkId, int] = {}  # links that are to be worked on, and until when
        self.refresh_interval = config.refresh_interval  # it follows the configuration's slowly
        self.lsps = LspTable()
        self.labels = LabelSpace(config.labels)
        self.timers = Timers()
        self.delivery = Delivery(self)
        self.integrity = Integrity(self)
        self.kept: dict[str, Kept] = {}  # from before a restart, until their LSPs come back
        self.booked: dict[str, list[tuple[Interface, Kept]]] = {}  # their bandwidth, by session
        self.recovering_until = self.settling_until = 0
        self.counters = Counters()
        self.actions: list[Action] = []
        self.streams: dict[int, Stream] = {}
        self.tunnel_watchers: list[Callable[[Tunnel], None]] = []
        self.lsp_watchers: list[Callable[[Lsp], None]] = []
        # The procedures that are built on this one fill these in.
        self.greet: Callable[[Neighbor], None] = lambda neighbor: None
        self.keys_of_peer: Callable[[Address], Authentication | None] = lambda address: None
        self.still_wanted: Callable[[LspKey], bool] = lambda key: False
        self._deferred: deque[Callable[[], None]] = deque()
        self._jobs: deque[Iterator[object]] = deque()
        self._worked = 0  # since the host last had its loop
        self._tickets = count(1)
        self._waiting: dict[int, Callable[[Any], None]] = {}
        self._windows: dict[str, tuple[int, int]] = {}

    @property
    def codes(self) -> CodePoints:
        return self.config.code_points

    def is_in(self, abstract_node: Prefix) -> bool:
        if not abstract_node.host_bits:
            return abstract_node.address in self.addresses
        return any(address in abstract_node for address in self.addresses)

    def address_like(self, address: Address) -> Address:
        """Our ID, or our IPv6 address if that one is IPv6 and we have one."""
        return (is_ipv6(address) and self.ipv6_address) or self.router_id

    def neighbor(self, interface: Interface | None, address: Address) -> Neighbor:
        table = interface.neighbors if interface else self.peers
        if address not in table:
            if len(table) >= MOST_NEIGHBORS:
                self._forget_idle(table)
            local = (
                ip_of(interface.address_toward(address))
                if interface
                else self.local_toward(address)
            )
            table[address] = Neighbor(interface, address, local)
            table[address].router = self.ted.directory.router(address)
            if interface:
                self.greet(table[address])
        return table[address]

    def peer(self, address: Address) -> Neighbor:
        return self.neighbor(None, address)

    def neighbors(self) -> list[Neighbor]:
        near = [it for interface in self.interfaces.values() for it in interface.neighbors.values()]
        return [*near, *self.peers.values()]

    def knows(self, neighbor: Neighbor) -> bool:
        interface = neighbor.interface
        return bool(
            interface
            and self.interfaces.get(interface.name) is interface
            and interface.neighbors.get(neighbor.address) is neighbor
        )

    def _forget_idle(self, table: dict[Address, Neighbor]) -> None:
        for neighbor in [it for it in table.values() if not (it.lsps or it.states or it.capable)]:
            del table[neighbor.address]
        self.ted.changed()

    def remember(self, table: str, key: str, value: Any) -> None:
        self.actions.append(Remember(table, key, value))

    def ticket(self, then: Callable[[Any], None]) -> int:
        """A number for an action. `then` gets the event that answers it."""
        ticket = next(self._tickets)
        self._waiting[ticket] = then
        return ticket

    def new_number(self) -> int:
        return next(self._tickets)

    def compute(
        self,
        search: Callable[[Topology], Work[T]],
        done: Callable[[T], None],
        *,
        background: bool = False,
    ) -> None:
        self.actions.append(
            Compute(self.ticket(lambda event: done(event.result)), search, background)
        )

    def source_toward(self, server: Address) -> Address | None:
        """Our ID, which is what servers allow, unless the host lacks it or the server is near."""
        near = is_loopback(server) or any(it.subnet_of(server) for it in self.interfaces.values())
        if is_ipv6(server):
            return None if near else self.ipv6_address
        return self.router_id if self.has_router_id and not near else None

    def local_toward(self, address: Address) -> Address:
        """The same for a packet whose header we write. With 0 the host picks an IPv4 address."""
        near = (
            ip_of(own.address) for it in self.interfaces.values() if (own := it.subnet_of(address))
        )
        return self.source_toward(address) or next(
            near, address if is_loopback(address) else address & IPV6
        )

    def lsp_changed(self, lsp: Lsp) -> None:
        """Only of those that ask for more than a one-way path."""
        path = lsp.offer.path
        if path.protected or path.bidirectional or path.link_end or lsp.backup:
            for watcher in self.lsp_watchers:
                self.defer(partial(watcher, lsp))

    def tunnel_changed(self, tunnel: "Tunnel") -> None:
        for watcher in self.tunnel_watchers:
            self.defer(partial(watcher, tunnel))

    def answered(self, answer: Answer) -> None:
        self._waiting.pop(answer.ticket)(answer)

    def defer(self, work: Callable[[], None]) -> None:
        """Run something once the procedure in hand has left the state whole."""
        self._deferred.append(work)

    def each(self, items: Iterable[T], work: Callable[[T], object]) -> None:
        """A long job, in turn with the others. The host gets its loop back between batches."""
        self._jobs.append(map(work, items))
        if len(self._jobs) == 1 and self._work not in self.timers:
            self._work()

    def _work(self) -> None:
        self.timers.set(self._work, self.now, lambda work: work(), exact=True)
        while self._jobs and self._worked < _BATCH:
            if next(self._jobs[0], self) is self:
                self._jobs.popleft()
            else:
                self._worked += 1
        if not self._jobs:
            self.timers.cancel(self._work)

    def settle(self) -> None:
        while self._deferred:
            self._deferred.popleft()()

    def finish(self) -> list[Action]:
        self._worked = 0
        self.delivery.flush()
        actions, self.actions = self.actions, []
        return actions

    def report(self, kind: str, subject: str, text: str, *, warning: bool = False) -> None:
        self.actions.append(Report(self.now, kind, subject, text, warning))

    def report_limited(self, kind: str, subject: str, text: str, *, warning: bool = True) -> None:
        """For what a peer can cause at will. The counters miss nothing."""
        start, reports = self._windows.get(kind, (self.now, 0))
        if self.now - start >= _WINDOW:
            start, reports = self.now, 0
        self._windows[kind] = start, reports + 1
        if reports < _REPORTS_PER_WINDOW:
            last = " (more of this kind are only counted for now)" * (
                reports == _REPORTS_PER_WINDOW - 1
            )
            self.report(kind, subject, text + last, warning=warning)

    def drop(self, interface: str, reason: str, detail: str) -> None:
        self.counters.drops[reason] += 1
        self.report_limited(
            "drop", interface, f"dropped a packet on {interface}: {detail} ({reason})"
        )

    def lsp_name(self, key: LspKey) -> str:
        name = self.ted.directory.name
        ends = f"{name(key.sender)} → {name(key.session.destination)}"
        return f"LSP {ends} (tunnel {key.session.tunnel_id}, ID {key.lsp_id})"
