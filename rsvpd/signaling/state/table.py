"""The LSPs of a router: by session, by interface, and by the messages that refresh them."""

from collections import defaultdict
from collections.abc import Iterator

from rsvpd.signaling.state.interface import Interface, Neighbor
from rsvpd.signaling.state.lsp import Direction, Lsp, PathState, ResvState, Route
from rsvpd.wire.rsvp.grammar import LspKey
from rsvpd.wire.rsvp.objects import Session


class LspTable:
    def __init__(self) -> None:
        self._sessions: dict[Session, tuple[Lsp, ...]] = {}
        self._arriving: defaultdict[Interface, dict[Lsp, None]] = defaultdict(dict)
        self._leaving: defaultdict[Interface, dict[Lsp, None]] = defaultdict(dict)
        self.by_path: dict[bytes, Lsp] = {}
        self.by_resv: dict[int, ResvState] = {}
        self.expanded: dict[Lsp, None] = {}  # in transit, on a segment of our choosing
        self.waiting: dict[LspKey, PathState] = {}  # for a route
        self.count = 0
        self.roles = {"ingress": 0, "transit": 0, "egress": 0}

    def __iter__(self) -> Iterator[Lsp]:
        return (lsp for siblings in list(self._sessions.values()) for lsp in siblings)

    def of_session(self, session: Session) -> tuple[Lsp, ...]:
        """The newest first."""
        return self._sessions.get(session, ())

    def get(self, key: LspKey) -> Lsp | None:
        for lsp in self._sessions.get(key.session, ()):
            if lsp.key == key:
                return lsp
        return None

    def sent_to(self, neighbor: Neighbor, key: LspKey) -> Lsp | None:
        """The LSP that a next hop knows by this key."""
        for lsp in self._sessions.get(key.session, ()):
            route, own = lsp.route, lsp.key
            named = (
                route and own.lsp_id == key.lsp_id and (route.sender or own.sender) == key.sender
            )
            if route and named and route.peer.is_heard_as(neighbor):
                return lsp
        return None

    def came_from(self, neighbor: Neighbor, key: LspKey) -> Lsp | None:
        """The LSP that a previous hop knows by this key."""
        for lsp in self.of_session(key.session):
            if lsp.path_state.neighbor is neighbor and lsp.path_state.key_upstream == key:
                return lsp
        return None

    def named_by(self, neighbor: Neighbor, session: Session) -> list[LspKey]:
        """The keys by which a previous hop knows the LSPs of a session."""
        states = [it for it in self.waiting.values() if it.path.key.session == session]
        for lsp in self.of_session(session):
            states += lsp.path_state, *(it.path_state for it in lsp.branches)
        return [it.key_upstream for it in states if it.neighbor is neighbor]

    def arriving(self, interface: Interface | None, neighbor: Neighbor | None = None) -> list[Lsp]:
        lsps = self._arriving.get(interface, {}) if interface else {}
        return [it for it in lsps if it.path_state.neighbor is neighbor] if neighbor else list(lsps)

    def leaving(self, interface: Interface | None, neighbor: Neighbor | None = None) -> list[Lsp]:
        lsps = self._leaving.get(interface, {}) if interface else {}
        return (
            [it for it in lsps if it.route and it.route.peer is neighbor] if neighbor else [*lsps]
        )

    def add(self, state: PathState, now: int) -> Lsp:
        key, ingress = state.path.key, state.neighbor is None
        egress = not ingress and state.next_hop is None
        lsp = Lsp(key, state, state.path.options, ingress, egress, Direction(), now)
        self._sessions[key.session] = (lsp, *self._sessions.get(key.session, ()))
        self.count += 1
        self.roles[lsp.role] += 1
        self._index(lsp)
        return lsp

    def remove(self, lsp: Lsp) -> None:
        lsp.alive = False
        if others := tuple([it for it in self._sessions.pop(lsp.key.session) if it is not lsp]):
            self._sessions[lsp.key.session] = others
        if self.waiting.get(lsp.key) is lsp.path_state:
            del self.waiting[lsp.key]
        self.count -= 1
        self.roles[lsp.role] -= 1
        self.set_route(lsp, None)
        self._unindex(lsp)

    def set_path_state(self, lsp: Lsp, state: PathState) -> None:
        self._unindex(lsp)
        lsp.path_state, lsp.options = state, state.path.options
        self._index(lsp)

    def set_route(self, lsp: Lsp, route: Route | None) -> None:
        """What one next hop has granted is void at another."""
        if old := lsp.route:
            _discard(self._leaving, old.interface, lsp)
            self.expanded.pop(lsp, None)
        if old and not (route and route.interface is old.interface and route.peer is old.peer):
            self.forget_resv(lsp)
            lsp.reservation, lsp.recovering, lsp.forward.preempted = None, False, False
        lsp.route = route
        if route:
            self._leaving[route.interface][lsp] = None
            if route.expanded and not lsp.ingress:
                self.expanded[lsp] = None

    def remember_resv(self, state: ResvState) -> None:
        self.by_resv[state.digest] = state
        if state.stamp:
            state.neighbor.heard[state.stamp] = state
        for lsp in state.lsps:
            lsp.resv_state = state

    def forget_resv(self, lsp: Lsp) -> None:
        """Its next Resv will be read in full."""
        if state := lsp.resv_state:
            self.by_resv.pop(state.digest, None)
            state.neighbor.heard.pop(state.stamp, None)
            for sharer in state.lsps:
                sharer.resv_state = None

    def _index(self, lsp: Lsp) -> None:
        state = lsp.path_state
        if state.interface and state.neighbor:
            self._arriving[state.interface][lsp] = None
            self.by_path[state.body] = lsp
            state.neighbor.lsps += 1
            if state.stamp:
                state.neighbor.heard[state.stamp] = lsp

    def _unindex(self, lsp: Lsp) -> None:
        state = lsp.path_state
        if state.interface and state.neighbor:
            _discard(self._arriving, state.interface, lsp)
            self.by_path.pop(state.body, None)
            state.neighbor.lsps -= 1
            state.neighbor.heard.pop(state.stamp, None)


def _discard(index: dict[Interface, dict[Lsp, None]], interface: Interface, lsp: Lsp) -> None:
    del index[interface][lsp]
    if not index[interface]:
        del index[interface]
