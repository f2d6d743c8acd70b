"""Hello (RFC 3209 5), by link or by node ID (RFC 4558), with the waiting of RFC 3473 9.3.

A neighbour that has never answered is not a dead one: it may not know Hello at all.
"""

from enum import StrEnum

from msgspec import Struct, field

from rsvpd.address import Address, ip_of, is_ipv6
from rsvpd.config.neighbors import HelloConfig
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.state.interface import Neighbor
from rsvpd.signaling.state.messages import Outgoing
from rsvpd.signaling.state.node import Node
from rsvpd.signaling.state.notices import LinkLost, NeighborMet, NeighborRestarted, NeighborSilent
from rsvpd.signaling.timers import NEVER
from rsvpd.units import MILLISECOND, MINUTE
from rsvpd.wire.ip import Datagram
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp.grammar import optional
from rsvpd.wire.rsvp.message import Message, MessageType
from rsvpd.wire.rsvp.objects import Capability, Class, HelloAck, HelloRequest, RestartCap

_MISSED = 3.5
_DEAD_FOR = MINUTE  # then its links are tried again, in case it has given up Hello
_LONGEST_WAIT = 60 * MINUTE  # for a restart, or for a recovery
_MOST_SESSIONS = 10_000


class State(StrEnum):
    UNANSWERED = "unanswered"
    UP = "up"
    RESTARTING = "restarting"
    DOWN = "down"


class Session(Struct, eq=False):
    address: Address
    by_node: bool
    instance: int
    neighbors: dict[Neighbor, None] = {}  # that it speaks for: one for each link
    state: State = State.UNANSWERED
    theirs: int = 0
    restart: RestartCap | None = None
    deadline: int = NEVER
    next_request: int = 0
    losses: int = 0
    settled: set[Neighbor] = field(default_factory=set)  # whose restart another session saw first

    @property
    def condition(self) -> State:
        """For the operator: one whose messages we refuse is not restarting."""
        refused = self.state is State.RESTARTING and any(it.key_error for it in self.neighbors)
        return State.DOWN if refused else self.state


class Hellos:
    def __init__(self, node: Node, delivery: Delivery) -> None:
        self.node, self._delivery = node, delivery
        self.sessions: dict[Neighbor | Address, Session] = {}
        self._down: set[str] = set()  # interfaces, when we last looked around
        self._own_instance = self._instance()  # for each neighbour, until it is lost

    def greet(self, met: NeighborMet) -> None:
        self._greet(met.neighbor)

    def look_around(self) -> None:
        """Meet those that the topology or a point-to-point subnet puts next to us, shortly."""
        self.node.timers.set(self, self.node.now + 1, self._meet)

    def by_neighbor(self) -> dict[Neighbor, Session]:
        """Of a neighbour's two sessions, the one that it answers."""
        sessions = sorted(self.sessions.values(), key=lambda it: it.state is not State.UNANSWERED)
        return {neighbor: it for it in sessions for neighbor in it.neighbors}

    def speaks_for_a_link(self, router: Address) -> bool:
        return bool(router in self.sessions and self.sessions[router].neighbors)

    def say_goodbye(self) -> set[Neighbor]:
        """An instance of 0 says that we are gone (RFC 3209 5.3). Returns those that are told."""
        sessions = [it for it in self.sessions.values() if it.state is State.UP]
        for session in sessions:
            for neighbor in session.neighbors:
                self._say(session, neighbor, HelloRequest(0, session.theirs))
        return {neighbor for it in sessions for neighbor in it.neighbors}

    def receive(self, neighbor: Neighbor, datagram: Datagram, message: Message) -> None:
        node, raw = self.node, message.first(Class.HELLO)
        if raw is None or raw[3] not in (1, 2):
            raise Malformed("missing-object", "a Hello has no HELLO")
        hello, restart, capability = (
            HelloRequest.decode(raw),
            optional(message, RestartCap),
            optional(message, Capability),
        )
        by_node = datagram.destination in (node.router_id, node.ipv6_address)
        directory = node.ted.directory
        owner = directory.owners.get(neighbor.address)
        its_own = not by_node or owner in (None, directory.router(datagram.source))
        near = neighbor.interface is not None and its_own
        if not (near or self.speaks_for_a_link(datagram.source)):
            if by_node and raw[3] == 1:  # no LSP depends on it, so it is only answered
                passing = self.sessions.get(datagram.source)
                passing = passing or Session(datagram.source, True, self._own_instance)
                self._say(passing, neighbor, HelloAck(passing.instance, hello.source_instance))
            return
        session = self._session(neighbor, datagram.source if by_node else None)
        if hello.source_instance == session.instance:
            raise Malformed("replayed", "a Hello is our own")
        if near and datagram.ttl == message.ttl:  # and not one that it has passed on
            session.neighbors[neighbor] = None
        restarted = session.theirs not in (0, hello.source_instance)
        answers_us = hello.destination_instance == session.instance or (
            raw[3] == 1 and not hello.destination_instance
        )
        if answers_us and not hello.source_instance:  # RFC 3209 5.3
            if session.state in (State.UP, State.RESTARTING):
                self._give_up(session, "has stopped")
            return
        if answers_us:
            session.restart = restart
            wants_paths = bool(capability and capability.flags & Capability.WANTS_RECOVERY_PATH)
            self._heard(session, hello.source_instance, restarted, wants_paths)
        if raw[3] == 1:
            self._say(session, neighbor, HelloAck(session.instance, hello.source_instance))

    def _meet(self, _: object) -> None:
        node = self.node
        known = [(it, link.remote) for link, it in node.ted.own_links() if it]
        known += [(it, far) for it in node.interfaces.values() for far in it.far_ends]
        for interface, address in known:
            if interface.up:
                far = interface.canonical(ip_of(address), node.ted.directory.router(address))
                self._greet(node.neighbor(interface, far), back=interface.name in self._down)
        self._down = {name for name, it in node.interfaces.items() if not it.up}
        for key, session in list(self.sessions.items()):
            session.neighbors = {it: None for it in session.neighbors if node.knows(it)}
            if session.neighbors or session.state is State.UP:
                self._plan(session)
            else:
                node.timers.cancel(self.sessions.pop(key))

    def _greet(self, neighbor: Neighbor, *, back: bool = False) -> None:
        """One whose link has just come back is asked at once, before it is taken for dead."""
        node, directory = self.node, self.node.ted.directory
        router = directory.owners.get(neighbor.address)
        if router and is_ipv6(neighbor.address):
            router = directory.ipv6.get(router) if node.ipv6_address else None
        router = router if self._config(neighbor).by == "node" else None
        if neighbor.local == node.address_like(neighbor.address):  # as on an unnumbered link
            router = router or neighbor.address
        session = self._session(neighbor, router)
        if neighbor not in session.neighbors or not session.next_request or back:
            session.neighbors[neighbor] = None
            self._request(session)

    def _session(self, neighbor: Neighbor, router: Address | None) -> Session:
        key = router or neighbor
        if key not in self.sessions:
            if len(self.sessions) >= _MOST_SESSIONS and router:
                raise Malformed("too-many-neighbors", "there are too many Hello sessions")
            self.sessions[key] = Session(
                router or neighbor.address, bool(router), self._own_instance
            )
        return self.sessions[key]

    def _instance(self) -> int:
        return self.node.random.randrange(1, 2**32)

    def _config(self, neighbor: Neighbor) -> HelloConfig:
        return (neighbor.interface and neighbor.interface.config.hello) or self.node.config.hello

    def _interval(self, session: Session) -> int:
        return min(filter(None, (self._config(it).interval for it in session.neighbors)), default=0)

    def _request(self, session: Session) -> None:
        if interval := self._interval(session):
            session.next_request = self.node.now + interval
            for neighbor in session.neighbors:
                theirs = session.theirs if session.state is State.UP else 0
                self._say(session, neighbor, HelloRequest(session.instance, theirs))
        self._plan(session)

    def _say(self, session: Session, neighbor: Neighbor, hello: HelloRequest) -> None:
        node, body = self.node, hello.encode()
        recovering = node.recovering_until > node.now and not node.lost_forwarding  # RFC 3473 9.1
        restart, staying = node.config.restart, bool(hello.source_instance)
        times = restart.restart_time * staying, restart.recovery_time * recovering * staying
        wanted = Capability.SENDS_RECOVERY_PATH | Capability.WANTS_RECOVERY_PATH * recovering
        body += (
            RestartCap(*(it // MILLISECOND for it in times)).encode() + Capability(wanted).encode()
        )
        ends = (
            (node.address_like(session.address), session.address)
            if session.by_node
            else (neighbor.local, neighbor.address)
        )
        if is_ipv6(session.address) == is_ipv6(neighbor.address):
            ttl = 255 if session.by_node else 1
            # Ahead of other messages, so that our first LSPs are not taken for our last life's.
            self._delivery.post(Outgoing(neighbor, MessageType.Hello, body, *ends, ttl), first=True)

    def _plan(self, session: Session) -> None:
        interval = self._interval(session)
        if not interval and session.state is State.UP:
            session.deadline = NEVER
        session.next_request = min(session.next_request, self.node.now + interval)
        self.node.timers.set(
            session, min(session.next_request if interval else NEVER, session.deadline), self._wake
        )

    def _wake(self, session: Session) -> None:
        if session.deadline <= self.node.now:
            self._silence(session)
        if session.next_request <= self.node.now:
            self._request(session)
        self._plan(session)

    def _heard(self, session: Session, instance: int, restarted: bool, wants_paths: bool) -> None:
        recovery = (
            min(session.restart.recovery_ms * MILLISECOND, _LONGEST_WAIT) if session.restart else 0
        )
        news = [it for it in session.neighbors if it not in session.settled] if restarted else []
        session.settled = set()
        for other in self.sessions.values() if news else ():
            if other is not session:  # RFC 4558 3: a link may have a session of each kind
                other.settled.update(it for it in news if it in other.neighbors)
        if news and recovery:
            self._report(session, "has restarted, and is being helped to recover")
            for neighbor in news:
                self.node.announce(NeighborRestarted(neighbor, recovery, wants_paths))
        elif news:
            self._lose(session, news, "has restarted")
        elif session.state is not State.UP:
            self._report(session, "is up", warning=False)
        session.theirs = instance
        self._enter(session, State.UP, int(self._interval(session) * _MISSED) or NEVER)

    def _silence(self, session: Session) -> None:
        for neighbor in list(session.neighbors) if session.by_node else ():
            if (link := self.sessions.get(neighbor)) and link.state is State.UP:
                del session.neighbors[neighbor]  # its link's own session knows better
        wait = (
            min(session.restart.restart_ms * MILLISECOND, _LONGEST_WAIT) if session.restart else 0
        )
        if session.state is State.DOWN:
            self._enter(session, State.UNANSWERED, NEVER)
        elif session.state is State.UP and wait:
            self._report(session, "is silent, and may be restarting")
            self._enter(session, State.RESTARTING, wait)
            for neighbor in session.neighbors:
                self.node.announce(NeighborSilent(neighbor, wait))
        else:
            self._give_up(session, "does not answer Hello")

    def _give_up(self, session: Session, why: str) -> None:
        session.instance, session.theirs = self._instance(), 0
        self._enter(session, State.DOWN, _DEAD_FOR)
        self._lose(session, list(session.neighbors), why)

    def _enter(self, session: Session, state: State, lasting: int) -> None:
        session.state, session.deadline = state, min(self.node.now + lasting, NEVER)
        for neighbor in session.neighbors:
            if neighbor.dead != (dead := state in (State.RESTARTING, State.DOWN)):
                neighbor.dead = dead
                self.node.topology_changed()
        self._plan(session)

    def _lose(self, session: Session, neighbors: list[Neighbor], why: str) -> None:
        session.losses += 1
        self.node.counters.neighbor_losses += 1
        self._report(session, why)
        for neighbor in neighbors:
            assert neighbor.interface
            who = self.node.ted.directory.introduce(neighbor.address)
            reason = self.node.ted.silence_of(neighbor, f"{who} {why}")
            self.node.announce(LinkLost(neighbor.interface, reason, neighbor))

    def _report(self, session: Session, what: str, *, warning: bool = True) -> None:
        who = self.node.ted.directory.introduce(session.address)
        text = f"the neighbour {who} {what}"
        for neighbor in session.neighbors if warning else ():
            text = self.node.ted.silence_of(neighbor, text)
        self.node.report_limited("neighbor", who, text, warning=warning)
