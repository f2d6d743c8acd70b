"""What the router asks that takes a while: searches, and the kernel's routes."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from rsvpd.daemon.pacer import Pacer
from rsvpd.signaling import actions, events
from rsvpd.signaling.state import Node


class Questions:
    """One queue, answered in order."""

    def __init__(
        self,
        node: Node,
        find_route: Callable[[actions.FindRoute], Awaitable[events.RouteFound]],
        answered: Callable[[events.Event], None],
    ) -> None:
        self._node, self._find_route, self._answered = node, find_route, answered
        self._queue: asyncio.Queue[actions.Compute | actions.FindRoute] = asyncio.Queue()

    def put(self, question: actions.Compute | actions.FindRoute) -> None:
        self._queue.put_nowait(question)

    async def run(self) -> None:
        pacer = Pacer()
        while True:
            question = await self._queue.get()
            if isinstance(question, actions.FindRoute):
                self._answered(await self._find_route(question))
                continue
            began = time.monotonic()
            result = await pacer.finish(question.search(self._node.ted.topology()))
            kind = "served" if question.background else "local"
            self._node.counters.computing[kind].observe(time.monotonic() - began)
            self._answered(events.Computed(question.ticket, result))
