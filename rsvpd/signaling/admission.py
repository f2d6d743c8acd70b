"""The bandwidth of one interface, held at eight priorities (RFC 3209 4.7.3).

LSPs of one SE-style session form a share, which holds only as much as its largest member.
"""

from collections.abc import Hashable
from itertools import accumulate
from typing import Generic, TypeVar

from msgspec import Struct

Holder = TypeVar("Holder", bound=Hashable)


class Claim(Struct, frozen=True, gc=False):
    hold_priority: int
    bandwidth: int
    share: Hashable


class BandwidthPool(Generic[Holder]):
    def __init__(self) -> None:
        self.capacity: int | None = None  # None: everything is admitted
        self._held = [0] * 8
        self._shares: dict[Hashable, tuple[Claim, ...]] = {}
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
        claims = self._shares.get(share)
        own = (
            sum(amount for held_at, amount in _charges(claims) if held_at <= priority)
            if claims
            else 0
        )
        return max(self.capacity - sum(self._held[: priority + 1]) + own, 0)

    def reserve(self, holder: Holder, claim: Claim) -> None:
        """Book a claim, even beyond the capacity: the caller then preempts each `victim`."""
        self.release(holder)
        if claim.bandwidth:
            self._holders[claim.hold_priority][holder] = claim
            self._book(claim.share, (*self._shares.get(claim.share, ()), claim))

    def release(self, holder: Holder) -> None:
        for holders in self._holders:
            if holder in holders:
                claim = holders.pop(holder)
                self._book(
                    claim.share, tuple(it for it in self._shares[claim.share] if it is not claim)
                )

    def victim(self, priority: int, spared: Hashable) -> Holder | None:
        """While the pool is overbooked: the newest of the weakest holders below this priority."""
        if self.capacity is not None and self.reserved > self.capacity:
            for weaker in range(7, priority, -1):
                for holder, claim in reversed(self._holders[weaker].items()):
                    if claim.share != spared:
                        return holder
        return None

    def _book(self, share: Hashable, claims: tuple[Claim, ...]) -> None:
        for sign, booked in (-1, self._shares.pop(share, ())), (+1, claims):
            for priority, amount in _charges(booked) if booked else ():
                self._held[priority] += sign * amount
        if claims:
            self._shares[share] = claims


def _charges(claims: tuple[Claim, ...]) -> list[tuple[int, int]]:
    """What a share adds at each priority, beyond what it holds at stronger ones."""
    charges, largest = [], 0
    for priority, bandwidth in sorted([(it.hold_priority, it.bandwidth) for it in claims]):
        if bandwidth > largest:
            charges.append((priority, bandwidth - largest))
            largest = bandwidth
    return charges
