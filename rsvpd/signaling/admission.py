"""The bandwidth of one interface, held at eight priorities (RFC 3209 4.7.3).

LSPs of one SE-style session form a share, which holds only as much as its largest member.
"""

from collections.abc import Hashable, Iterator
from itertools import accumulate
from typing import Generic, NamedTuple, TypeVar

Holder = TypeVar("Holder", bound=Hashable)


class Claim(NamedTuple):
    hold_priority: int
    bandwidth: int
    share: Hashable


class BandwidthPool(Generic[Holder]):
    def __init__(self) -> None:
        self.capacity: int | None = None  # None: everything is admitted
        self._held = [0] * 8
        self._shares: dict[Hashable, dict[Holder, Claim]] = {}
        self._holders: list[dict[Holder, Claim]] = [{} for _ in range(8)]

    @property
    def reserved(self) -> int:
        return sum(self._held)

    @property
    def unreserved(self) -> tuple[int, ...] | None:
        """What an LSP of each setup priority could have, by preempting if need be."""
        if self.capacity is None:
            return None
        return tuple(max(self.capacity - held, 0) for held in accumulate(self._held))

    def available(self, priority: int, share: Hashable) -> float:
        if self.capacity is None:
            return float("inf")
        own = sum(amount for held_at, amount in self._charges(share) if held_at <= priority)
        return max(self.capacity - sum(self._held[: priority + 1]) + own, 0)

    def reserve(self, holder: Holder, claim: Claim) -> None:
        """Book a claim, even beyond the capacity: the caller then preempts each `victim`."""
        self.release(holder)
        if claim.bandwidth:
            self._book(claim.share, -1)
            self._shares.setdefault(claim.share, {})[holder] = claim
            self._holders[claim.hold_priority][holder] = claim
            self._book(claim.share, +1)

    def release(self, holder: Holder) -> None:
        for holders in self._holders:
            if claim := holders.pop(holder, None):
                self._book(claim.share, -1)
                del self._shares[claim.share][holder]
                self._book(claim.share, +1)
                if not self._shares[claim.share]:
                    del self._shares[claim.share]

    def victim(self, priority: int, spared: Hashable) -> Holder | None:
        """While the pool is overbooked: the newest of the weakest holders below this priority."""
        if self.capacity is not None and self.reserved > self.capacity:
            for weaker in range(7, priority, -1):
                for holder, claim in reversed(self._holders[weaker].items()):
                    if claim.share != spared:
                        return holder
        return None

    def _charges(self, share: Hashable) -> Iterator[tuple[int, int]]:
        """What a share adds at each priority, beyond what it holds at stronger ones."""
        largest = 0
        claims = self._shares.get(share, {}).values()
        for priority, bandwidth in sorted(claim[:2] for claim in claims):
            if bandwidth > largest:
                yield priority, bandwidth - largest
                largest = bandwidth

    def _book(self, share: Hashable, sign: int) -> None:
        for priority, amount in self._charges(share):
            self._held[priority] += sign * amount
