"""Finding plugins by their entry points, and keeping their failures to themselves."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import cache
from importlib.metadata import entry_points
from typing import Any

from rsvpd.plugin import Unavailable
from rsvpd.text import listing, suggestion

log = logging.getLogger("rsvpd")

_LONGEST_WAIT = 60


@cache
def find(kind: str, name: str, *built_in: str) -> Any:
    """A plugin's class. Raises ValueError."""
    points = {point.name: point for point in entry_points(group=f"rsvpd.{kind}")}
    if name not in points:
        names = [*built_in, *sorted(points)]
        raise ValueError(f'"{name}" is not {listing(names, "or")}{suggestion(name, names)}')
    try:
        return points[name].load()
    except Exception as error:
        raise ValueError(f'the {kind} plugin "{name}" does not load: {explain(error)}') from None


def explain(error: Exception) -> str:
    """A failure in one line. The traceback is for debugging only."""
    log.debug("a plugin failed", exc_info=error)
    if isinstance(error, Unavailable):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return f"{type(error).__name__}: {error}"


async def keep_running(name: str, run: Callable[[], Awaitable[None]]) -> None:
    """Start something again each time it fails, ever less eagerly."""
    wait = 1
    while True:
        try:
            await run()
        except Exception as error:
            log.warning("%s failed: %s; trying again in %d s", name, explain(error), wait)
            await asyncio.sleep(wait)
            wait = min(2 * wait, _LONGEST_WAIT)
        else:
            return
