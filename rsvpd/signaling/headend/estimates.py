"""One-way delay and loss, from probes whose answers come back by IP.

A probe's round trip is the LSP's delay plus the way back. A packet that goes to the egress by IP
measures that way in both directions, and half of it is taken off. That needs no clock, but it
assumes that IP routing is symmetric. The egress also says when a probe arrived, by its own clock.
If that fits the round trips, the clocks nearly agree, and it is a second estimate which assumes
nothing of routing. The truth is taken to lie between the two.
"""

import math
from collections import deque

from msgspec import Struct

SAMPLES = 5  # of which the least counts, since a busy host only ever adds to a delay
_NOISE = 500  # µs: a packet leaves a little after its time is read
_LOSS_WINDOW = 500  # probes
_SIGMAS = 3


class Estimate(Struct, frozen=True, gc=False):
    value: float
    least: float  # that it may really be
    most: float
    rough: bool  # it is from only a few probes


class Delay:
    def __init__(self) -> None:
        self.round_trips: deque[int] = deque(maxlen=SAMPLES)
        self._by_clocks: deque[float] = deque(maxlen=SAMPLES)

    def add(self, round_trip: int, by_clocks: int | None) -> None:
        self.round_trips.append(round_trip)
        self._by_clocks.append(math.inf if by_clocks is None else by_clocks)

    @property
    def is_full(self) -> bool:
        return len(self.round_trips) == SAMPLES

    def clear(self) -> None:
        self.round_trips.clear()
        self._by_clocks.clear()

    def estimate(self, by_ip: int) -> Estimate:
        """`by_ip` is the round trip outside the LSP."""
        round_trip, value = min(self.round_trips), min(self._by_clocks)
        halved = max(round_trip - by_ip // 2, 0)
        if not max(round_trip - by_ip - _NOISE, 0) <= value <= round_trip:
            value = halved
        least = min(value, halved) - _NOISE if self.is_full else 0
        return Estimate(
            round(value, -2), max(least, 0), max(value, halved) + _NOISE, not self.is_full
        )


class Loss:
    """Of the last probes. An egress that counts them tells which way they were lost."""

    def __init__(self) -> None:
        self._marks: deque[tuple[int, int]] = deque()  # so many were sent, and so many arrived
        self._counted = False

    def add(self, sent: int, count: int | None) -> None:
        """A probe has been answered. `count` is the egress's."""
        marks = self._marks
        if marks and sent <= marks[-1][0]:
            return
        restarted = marks and count is not None and count <= marks[-1][1]
        if restarted or self._counted != (count is not None):
            marks.clear()
        self._counted = count is not None
        marks.append((sent, (marks[-1][1] + 1 if marks else 0) if count is None else count))
        while len(marks) > 2 and sent - marks[0][0] > _LOSS_WINDOW:
            marks.popleft()

    @property
    def last(self) -> int:
        return self._marks[-1][0] if self._marks else 0

    def clear(self) -> None:
        self._marks.clear()

    def estimate(self) -> Estimate | None:
        """In percent, with Wilson's interval."""
        if len(self._marks) < 2:
            return None
        (first, before), (last, arrived) = self._marks[0], self._marks[-1]
        sent = last - first
        enough = sent >= _LOSS_WINDOW // 5
        share, spread = max(1 - (arrived - before) / sent, 0), _SIGMAS**2 / sent
        middle, margin = share + spread / 2, math.sqrt(spread * (share * (1 - share) + spread / 4))
        least, most = (100 * (middle + it) / (1 + spread) for it in (-margin, margin))
        return Estimate(
            round(100 * share, int(enough)), least * bool(self._counted and share), most, not enough
        )
