"""What the procedures of one router share: its state, its clock and its ways of speaking."""

from collections import Counter, deque
from collections.abc import Callable
from functools import partial
from itertools import count
from random import Random
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from rsvpd.address import Address, Prefix
from rsvpd.config.router import RouterConfig
from rsvpd.paths.graph import Work
from rsvpd.paths.topology import LinkId, Topology
from rsvpd.signaling.actions import Action, Compute, Report, Send
from rsvpd.signaling.events import Answer
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.labels import LabelSpace
from rsvpd.signaling.lsp import LspTable
from rsvpd.signaling.reliable import Reliable
from rsvpd.signaling.ted import TeDatabase
from rsvpd.signaling.timers import Timers
from rsvpd.units import SECOND
from rsvpd.wire.codepoints import CodePoints
from rsvpd.wire.ip import Datagram
from rsvpd.wire.rsvp.errors import Error
from rsvpd.wire.rsvp.grammar import LspKey

if TYPE_CHECKING:
    from rsvpd.signaling.tunnel import Tunnel

T = TypeVar("T")

_REPORTS_PER_WINDOW = 20
_WINDOW = 10 * SECOND
_MOST_ERROR_COUNTERS = 200


class Counters:
    def __init__(self) -> None:
        self.messages: Counter[tuple[str, int]] = Counter()
        self.errors: Counter[tuple[str, Error]] = Counter()
        self.pcep: Counter[tuple[str, str]] = Counter()
        self.drops: Counter[str] = Counter()
        self.computations: Counter[str] = Counter()

    def count_error(self, direction: str, error: Error) -> None:
        """A peer can invent error values without end, so past a limit they count as 0/0."""
        known = (direction, error) in self.errors or len(self.errors) < _MOST_ERROR_COUNTERS
        self.errors[direction, error if known else Error(0)] += 1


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
        self.ted = TeDatabase(config.router_id, self.interfaces)
        self.shunned: dict[LinkId, int] = {}  # links that are to be worked on, and until when
        self.refresh_interval = config.refresh_interval  # it follows the configuration's slowly
        self.lsps = LspTable()
        self.labels = LabelSpace(config.labels)
        self.timers = Timers()
        self.reliable = Reliable(self.timers, random)
        self.counters = Counters()
        self.actions: list[Action] = []
        self.streams: dict[int, Stream] = {}
        self.tunnel_watchers: list[Callable[[Tunnel], None]] = []
        self._deferred: deque[Callable[[], None]] = deque()
        self._tickets = count(1)
        self._waiting: dict[int, Callable[[Any], None]] = {}
        self._windows: dict[str, tuple[int, int]] = {}

    @property
    def codes(self) -> CodePoints:
        return self.config.code_points

    def is_in(self, abstract_node: Prefix) -> bool:
        return any(address in abstract_node for address in self.addresses)

    def send(self, interface: Interface | None, next_hop: Address, datagram: Datagram) -> None:
        if interface is None or interface.up:
            self.counters.messages["sent", datagram.payload[1]] += 1
            self.actions.append(Send(interface.name if interface else None, next_hop, datagram))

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
        near = server >> 24 == 127 or any(it.subnet_of(server) for it in self.interfaces.values())
        return self.router_id if self.has_router_id and not near else None

    def tunnel_changed(self, tunnel: "Tunnel") -> None:
        for watcher in self.tunnel_watchers:
            self.defer(partial(watcher, tunnel))

    def answered(self, answer: Answer) -> None:
        self._waiting.pop(answer.ticket)(answer)

    def defer(self, work: Callable[[], None]) -> None:
        """Run something once the procedure in hand has left the state whole."""
        self._deferred.append(work)

    def finish(self) -> list[Action]:
        while self._deferred:
            self._deferred.popleft()()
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
