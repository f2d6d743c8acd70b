"""Timers that share buckets, so that 100,000 LSPs need no more wake-ups than 100."""

from collections.abc import Callable, Hashable
from heapq import heappop, heappush
from typing import Any, TypeAlias, TypeVar

from rsvpd.units import MILLISECOND

K = TypeVar("K", bound=Hashable)
_Bucket: TypeAlias = dict[Any, Callable[[Any], None]]

NEVER = 2**62
_WIDTH = 10 * MILLISECOND


class Timers:
    """Each key has at most one timer. It fires at the end of its bucket, never early."""

    def __init__(self) -> None:
        self._buckets: dict[int, _Bucket] = {}
        self._ends: list[int] = []
        self._bucket_of: dict[Any, _Bucket] = {}

    def set(self, key: K, when: int, fire: Callable[[K], None], *, exact: bool = False) -> None:
        """With `exact`, it has a bucket of its own, in the next microsecond."""
        if old := self._bucket_of.pop(key, None):
            del old[key]
        if when >= NEVER:
            return
        end = when + 1 if exact else when + -when % _WIDTH
        if end not in self._buckets:
            self._buckets[end] = {}
            heappush(self._ends, end)
        bucket = self._bucket_of[key] = self._buckets[end]
        bucket[key] = fire

    def cancel(self, key: Hashable) -> None:
        if bucket := self._bucket_of.pop(key, None):
            del bucket[key]

    def __contains__(self, key: Hashable) -> bool:
        return key in self._bucket_of

    @property
    def next(self) -> int:
        while self._ends and not self._buckets[self._ends[0]]:
            del self._buckets[heappop(self._ends)]
        return self._ends[0] if self._ends else NEVER

    def fire(self, now: int, most: int) -> None:
        for _ in range(most):
            if self.next > now:
                return
            key, fire = self._buckets[self._ends[0]].popitem()
            del self._bucket_of[key]
            fire(key)
