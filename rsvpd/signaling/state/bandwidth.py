"""The bandwidth of one interface, held at eight priorities (RFC 3209 4.7.3).

LSPs of one SE-style session form a share, which holds only as much as its largest member.
"""

import math
from collections.abc import Hashable
from itertools import accumulate
from operator import attrgetter

from msgspec import Struct
from msgspec.structs import astuple

_PRIORITY = attrgetter("hold_priority")


class Booking(Struct, frozen=True, eq=False, gc=False):
    pool: "BandwidthPool"
    hold_priority: int
    bandwidth: int
    share: Hashable
    holder: object
    soft: bool = False  # it asks for time to move

    @property
    def rank(self) -> int:
        """Of two that hold alike, the one that asks for no time goes first (RFC 5712 6.1)."""
        return 2 * self.hold_priority + (not self.soft)

    def is_like(self, other: "Booking") -> bool:
        return astuple(self) == astuple(other)


class BandwidthPool:
    def __init__(self, name: str) -> None:
        self.name = name
        self.capacity: int | None = None  # None: everything is admitted
        self.reserved = 0
        self._held = [0] * 8
        self._shares: dict[Hashable, tuple[Booking, ...]] = {}  # the strongest first
        self._bookings: list[dict[Booking, None]] = [{} for _ in range(16)]  # by rank

    @property
    def overbooked(self) -> bool:
        return self.capacity is not None and self.reserved > self.capacity

    @property
    def unreserved(self) -> tuple[int, ...] | None:
        """What an LSP of each setup priority could have, by preempting if need be."""
        if self.capacity is None:
            return None
        return tuple(max(self.capacity - held, 0) for held in accumulate(self._held))

    def admits(self, bandwidth: int, priority: int, share: Hashable = None) -> bool:
        roomy = self.capacity is None or self.reserved + bandwidth <= self.capacity
        return roomy or bandwidth <= self.available(priority, share)

    def available(self, priority: int, share: Hashable = None) -> float:
        if self.capacity is None:
            return math.inf
        own = [it.bandwidth for it in self._shares.get(share, ()) if it.hold_priority <= priority]
        return max(self.capacity - sum(self._held[: priority + 1]) + max(own, default=0), 0)

    def book(self, booking: Booking) -> None:
        """Even beyond the capacity: each `victim` is then preempted."""
        self._bookings[booking.rank][booking] = None
        members: tuple[Booking, ...] = (booking,)
        if others := self._shares.get(booking.share):
            self._charge(others, -1)
            members = tuple(sorted((*others, booking), key=_PRIORITY))
        self._shares[booking.share] = members
        self._charge(members, +1)

    def release(self, booking: Booking) -> None:
        """It may have been released already."""
        if self._bookings[booking.rank].pop(booking, self) is None:
            members = self._shares.pop(booking.share)
            self._charge(members, -1)
            if others := tuple([it for it in members if it is not booking]):
                self._shares[booking.share] = others
                self._charge(others, +1)

    def victim(self, priority: int, spared: object) -> Booking | None:
        """While the pool is overbooked: the newest of the weakest below this priority."""
        for weaker in range(15, 2 * priority + 1, -1) if self.overbooked else ():
            for booking in reversed(self._bookings[weaker]):
                if booking.share != spared:
                    return booking
        return None

    def _charge(self, share: tuple[Booking, ...], sign: int) -> None:
        """At each priority a share adds what it holds beyond its holdings at stronger ones."""
        largest = 0
        for booking in share:
            if booking.bandwidth > largest:
                self._held[booking.hold_priority] += sign * (booking.bandwidth - largest)
                largest = booking.bandwidth
        self.reserved += sign * largest
