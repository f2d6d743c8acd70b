"""`rsvpd drain` and `rsvpd tunnel set`, which wait for their outcome. None stands for a wait."""

from collections.abc import Callable, Iterator
from typing import Any

from msgspec import Struct

from rsvpd.config.values import Name, Timer
from rsvpd.router import computation_status, status
from rsvpd.router.router import Router
from rsvpd.router.rows import Row
from rsvpd.signaling import events
from rsvpd.units import SECOND

Handle = Callable[[events.Event], None]
_LOOK_EVERY = SECOND // 20
_MOST_NAMED = 100


class DrainQuery(Struct, frozen=True):
    name: str | None = None
    timeout: Timer = 10 * SECOND  # since the last LSP left


class SetQuery(Struct, frozen=True):
    name: Name
    tunnel: Any = None
    unset: tuple[str, ...] = ()


def drain(router: Router, handle: Handle, query: DrainQuery) -> Iterator[Row | None]:
    """A row each time that LSPs leave, and last the whole, with those that could not."""
    node = router.node
    handle(events.DrainSet(query.name, drained=True))
    at_first = fewest = len(left := router.drain.remaining(query.name))
    progress = node.now
    yield {"remaining": fewest}
    while left and node.now - progress < query.timeout:
        look = node.now + _LOOK_EVERY * (1 + len(left) // 1000)
        while node.now < look:
            yield None
            handle(events.TimePassed())
        if len(left := router.drain.remaining(query.name)) < fewest:
            fewest, progress = len(left), node.now
            yield {"remaining": fewest}
    stuck = [status.session(router, it) for it in left[:_MOST_NAMED]]
    ends = router.lsps.count - router.lsps.roles["transit"] if query.name is None else 0
    counts = {"moved": max(at_first - len(left), 0), "remaining": len(left), "ending_here": ends}
    yield {"interface": query.name, "drained": True, **counts, "stuck": stuck}


def set_tunnel(router: Router, handle: Handle, query: SetQuery) -> Iterator[Row | None]:
    """Raises ValueError if the tunnel stays as it was."""
    refusals: list[str | None] = []
    handle(events.TunnelSet(query.name, query.tunnel, query.unset, refusals.append))
    while not refusals:
        yield None
    if refusals[0]:
        raise ValueError(f"{query.name} stays as it was: {refusals[0]}")
    if router.provisions(query.name):
        yield next(
            it for it in computation_status.reported(router, query.name) if it["provisioned"]
        )
    else:
        yield from status.tunnels(router, query.name)
