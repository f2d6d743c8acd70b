"""What border routers have shown of the areas behind them (RFC 5152 4.1, RFC 4920).

We cannot see there, but each LSP that a border takes or refuses tells something. All LSPs with the
same goal share it, so a thousand need not each find out.
"""

import math
from collections.abc import Hashable, Mapping
from typing import TypeAlias

from msgspec import Struct

from rsvpd.address import Address
from rsvpd.metrics import Metric
from rsvpd.paths.request import PathRequest
from rsvpd.route import Hop
from rsvpd.units import MINUTE, SECOND
from rsvpd.wire.rsvp.errors import Error

Totals: TypeAlias = Mapping[Metric, float]

FRESH = 5 * SECOND  # for so long, one LSP's refusal holds for others
DOUBTED_FOR = 2 * MINUTE

_MOST_GOALS, _MOST_KEPT = 50_000, 8


class Crossing(Struct, frozen=True):
    """A segment ends at a border of our choosing, which is left the rest of the way."""

    border: Address
    request: PathRequest  # for the whole way
    hop: Hop  # as the border is asked
    chosen: int

    @property
    def limits(self) -> Totals:
        return {it.metric: it.limit for it in self.hop.bounds if not it.best_effort}

    @property
    def goal(self) -> Hashable:
        it = self.request
        return self.border, it.target, it.objectives, it.affinities, it.exclude, it.bidirectional


class Refused(Struct, frozen=True):
    limits: Totals
    bandwidth: int
    priority: int
    time: int
    error: Error | None
    text: str | None  # None: it found no route within the limits

    def holds_for(self, crossing: Crossing) -> bool:
        """It does for whatever asks as much or more."""
        asked = crossing.request
        weaker = asked.bandwidth >= self.bandwidth and asked.priority >= self.priority
        return weaker and _within(crossing.limits, self.limits)


class _Answers(Struct):
    refusals: list[Refused] = []
    # What LSPs have recorded from the border on. Each holds for bandwidths below its figure.
    totals: list[tuple[Totals, float]] = []


class Beyond:
    def __init__(self) -> None:
        self._answers: dict[Hashable, _Answers] = {}
        self._doubted: dict[Address, Refused] = {}  # they do not seem to know our subobjects

    def refusal(self, crossing: Crossing, since: int) -> Refused | None:
        refusals = self._answers.get(crossing.goal, _Answers()).refusals
        return next((it for it in refusals if it.time >= since and it.holds_for(crossing)), None)

    def doubt(self, border: Address, now: int) -> Refused | None:
        doubt = self._doubted.get(border)
        return doubt if doubt and doubt.time + DOUBTED_FOR > now else None

    def recorded(self, crossing: Crossing) -> list[Totals]:
        """Of the paths that it has found before, those that would do now."""
        known = self._answers.get(crossing.goal, _Answers()).totals
        bandwidth = crossing.request.bandwidth
        return [it for it, below in known if bandwidth < below and _within(it, crossing.limits)]

    def take(self, crossing: Crossing, totals: Totals) -> None:
        """It gives its best, so what looked better and would have done is not to be had."""
        answers, aim = self._about(crossing), crossing.request.objectives[0]
        self.forget(crossing, {aim: totals[aim] - 1} if aim in totals else None)
        bandwidth = crossing.request.bandwidth
        below = next((it for known, it in answers.totals if known == totals), 0)
        others = [it for it in answers.totals[-_MOST_KEPT:] if it[0] != totals]
        answers.totals = [*others, (totals, below if bandwidth < below else math.inf)]

    def forget(self, crossing: Crossing, within: Totals | None = None) -> None:
        """What would have done for this LSP. It may still do for one with less bandwidth."""
        answers, kept = self._about(crossing), []
        for totals, below in answers.totals:
            gone = _within(totals, crossing.limits) and _within(totals, within or {})
            if below := min(below, crossing.request.bandwidth) if gone else below:
                kept.append((totals, below))
        answers.totals = kept

    def refuse(
        self,
        crossing: Crossing,
        now: int,
        error: Error | None,
        text: str | None,
        *,
        doubt: bool = False,
    ) -> None:
        asked, answers = crossing.request, self._about(crossing)
        refused = Refused(crossing.limits, asked.bandwidth, asked.priority, now, error, text)
        answers.refusals = [refused, *answers.refusals[: 2 * _MOST_KEPT]]
        self.forget(crossing)
        if doubt:
            self._doubted[crossing.border] = refused

    def pardon(self, crossing: Crossing) -> None:
        """It has told of a better path, so what it refused before may work now."""
        self._about(crossing).refusals.clear()

    def _about(self, crossing: Crossing) -> _Answers:
        if len(self._answers) >= _MOST_GOALS:
            del self._answers[next(iter(self._answers))]
        return self._answers.setdefault(crossing.goal, _Answers())


def _within(totals: Totals, limits: Totals) -> bool:
    return all(totals.get(metric, math.inf) <= limit for metric, limit in limits.items())
