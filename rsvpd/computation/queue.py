"""Where a server's work waits. It does one search at a time, the most urgent first."""

from collections.abc import Callable
from functools import partial
from heapq import heappop, heappush
from itertools import count
from typing import Any, TypeVar

from rsvpd.paths.graph import Work
from rsvpd.paths.topology import Topology
from rsvpd.signaling.state import Node

T = TypeVar("T")

MOST_WAITING = 1000


class ComputationQueue:
    def __init__(self, node: Node) -> None:
        self.node = node
        self._queue: list[tuple[int, int, Any, Callable[[Any], None], Callable[[], bool]]] = []
        self._serial = count()
        self._busy = False

    def __len__(self) -> int:
        return len(self._queue)

    def submit(
        self,
        search: Callable[[Topology], Work[T]],
        done: Callable[[T], None],
        *,
        urgency: int,
        wanted: Callable[[], bool],
    ) -> None:
        """Neither runs once the answer is no longer `wanted`."""
        heappush(self._queue, (-urgency, next(self._serial), search, done, wanted))
        self.node.defer(self._next)

    def _next(self) -> None:
        while self._queue and not self._busy:
            _, _, search, done, wanted = heappop(self._queue)
            if wanted():
                self._busy = True
                self.node.compute(search, partial(self._finished, done, wanted), background=True)

    def _finished(self, done: Callable[[T], None], wanted: Callable[[], bool], result: T) -> None:
        self._busy = False
        if wanted():
            done(result)
        self._next()
