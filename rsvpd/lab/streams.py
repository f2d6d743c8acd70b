"""TCP for the simulator: streams that are reliable, and cut their bytes up anywhere."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import count
from random import Random
from typing import Protocol

from rsvpd.address import Address
from rsvpd.signaling import actions, events
from rsvpd.units import MILLISECOND

_DELAY = MILLISECOND


class Party(Protocol):
    def handle(self, event: events.Event) -> None: ...


End = tuple[Party, int]


class SimulatedStreams:
    def __init__(
        self,
        random: Random,
        after: Callable[[int, Callable[[], None]], None],
        server_at: Callable[[Address], Party | None],
    ) -> None:
        """`after` runs something once a delay has passed."""
        self._random, self._later, self._server_at = random, partial(after, _DELAY), server_at
        self._far: dict[End, End] = {}
        self._accepted = count(-1, -1)
        self._connecting: dict[End, object] = {}  # each with a mark of that one attempt
        self._lives: Counter[Party] = Counter()  # a restarted router uses its numbers again
        self.listeners: dict[Address, Party] = {}  # beside the routers that serve
        # Sees what is written, with its sender and receiver, and says whether it arrives.
        self.tap: Callable[[Party, Party, bytes], bool] = lambda sender, receiver, data: True

    def perform(self, router: Party, source: Address, action: actions.StreamAction) -> None:
        end = router, action.stream
        match action:
            case actions.Connect():
                attempt = self._connecting[end] = object()
                self._later(partial(self._arrive, end, attempt, source, action.address))
            case actions.Write():
                self.write(end, action.data)
            case actions.StartTls():
                self._tell(end, events.Secured(action.stream))
            case actions.HangUp():
                self.hang_up(end)

    def _arrive(self, end: End, attempt: object, source: Address, address: Address) -> None:
        if self._connecting.get(end) is attempt:
            del self._connecting[end]
            self.connect(end, source, address)

    def connect(self, end: End, source: Address, address: Address) -> None:
        if server := self.listeners.get(address) or self._server_at(address):
            far = server, next(self._accepted)
            self._far |= {end: far, far: end}
            self._tell(end, events.Connected(end[1]))
            self._tell(far, events.Accepted(far[1], source))
        else:
            self._tell(end, events.Disconnected(end[1], "connection refused"))

    def write(self, end: End, data: bytes) -> None:
        if (far := self._far.get(end)) and self.tap(end[0], far[0], data):
            cut = self._random.randrange(len(data))
            for piece in filter(None, (data[:cut], data[cut:])):
                self._tell(far, events.Received(far[1], piece))

    def hang_up(self, end: End) -> None:
        self._connecting.pop(end, None)
        if far := self._far.pop(end, None):
            del self._far[far]
            self._tell(far, events.Disconnected(far[1], "the peer closed the connection"))

    def reset(self, party: Party) -> None:
        self._lives[party] += 1
        for end in [end for end in (*self._far, *self._connecting) if end[0] is party]:
            self.hang_up(end)

    def _tell(self, end: End, event: events.Event) -> None:
        self._later(partial(self._deliver, end[0], self._lives[end[0]], event))

    def _deliver(self, party: Party, life: int, event: events.Event) -> None:
        if self._lives[party] == life:
            party.handle(event)
