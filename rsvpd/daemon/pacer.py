"""Long jobs give the event loop back."""

import asyncio
import gc
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from rsvpd.paths.graph import Work

T = TypeVar("T")

_SLICE_SECONDS = 0.005


@contextmanager
def uncollected() -> Iterator[None]:
    """For a job whose many objects would set off a search of the whole heap for cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Pacer:
    """Gives the loop back once a job has had its slice."""

    def __init__(self) -> None:
        self._since = time.monotonic()

    async def breathe(self) -> bool:
        """Returns whether it did."""
        if due := time.monotonic() - self._since > _SLICE_SECONDS:
            await asyncio.sleep(0)
            self._since = time.monotonic()
        return due

    async def gather(self, items: Iterable[T]) -> list[T]:
        gathered = []
        for item in items:
            gathered.append(item)
            await self.breathe()
        return gathered

    async def finish(self, work: Work[T]) -> T:
        while True:
            await self.breathe()
            try:
                next(work)
            except StopIteration as done:
                result: T = done.value
                return result
