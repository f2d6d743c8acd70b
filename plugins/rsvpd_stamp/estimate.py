"""Delay, variation and loss from replies. No two clocks are ever compared, so none need agree.

Delay and loss are those of a round trip, split evenly between the two directions.
"""

import math
from collections import deque
from itertools import islice
from statistics import fmean, median

from rsvpd.plugin import Metric

_WINDOW = 50  # replies
_LOSS_WINDOW = 300  # probes
_STEP = 4  # this many replies far to one side are a new delay, not noise
_NOISE = 100  # µs
_ENOUGH = 10


class Estimator:
    def __init__(self) -> None:
        self._delays: deque[float] = deque(maxlen=_WINDOW)
        self._variations: deque[float] = deque(maxlen=_WINDOW)
        self._losses: deque[bool] = deque(maxlen=_LOSS_WINDOW)
        self._forward: int | None = None

    def add_reply(self, left: int, received: int, returned: int, arrived: int) -> None:
        """Nanoseconds. The middle two are by the reflector's clock."""
        on_the_wire = (arrived - left) - (returned - received)
        if returned < received or on_the_wire < -_NOISE * 1000:  # a clock was stepped
            return
        self._delays.append(max(on_the_wire, 0) / 2000)
        forward = received - left  # it includes the clocks' offset, which cancels
        if self._forward is not None:
            self._variations.append(abs(forward - self._forward) / 1000)
        self._forward = forward
        self._follow_step()

    def add_outcome(self, *, lost: bool) -> None:
        self._losses.append(lost)

    def values(self) -> dict[Metric, float]:
        values = {}
        if len(self._delays) >= _STEP:
            values[Metric.LATENCY] = max(median(self._delays), 1)
        if len(self._variations) >= _ENOUGH:  # trimmed, so that a step is not taken for jitter
            trim = len(self._variations) // 10
            values[Metric.JITTER] = fmean(sorted(self._variations)[trim:-trim])
        if len(self._losses) >= _ENOUGH:
            values[Metric.LOSS] = 100 * (1 - math.sqrt(1 - fmean(self._losses)))
        return values

    def _follow_step(self) -> None:
        earlier = list(islice(self._delays, max(len(self._delays) - _STEP, 0)))
        if not earlier:
            return
        usual = median(earlier)
        margin = max(4 * median(abs(delay - usual) for delay in earlier), _NOISE)
        recent = list(self._delays)[-_STEP:]
        if min(recent) > usual + margin or max(recent) < usual - margin:
            self._delays = deque(recent, maxlen=_WINDOW)
