"""The spellings of PCEP. The numbers of the service-aware metrics overlap, so none is guessed."""

import math
import struct
from collections.abc import Mapping

from msgspec import Struct

from rsvpd.metrics import Metric
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.errors import Error

PERFORMANCE = (Metric.LATENCY, Metric.JITTER, Metric.LOSS)
UTILIZATION_TYPES = {Metric.UTILIZATION: 1, Metric.RESERVED_UTILIZATION: 2}
# Over a set of paths (RFC 5541 5). The first is bandwidth times hops.
SET_METRICS = {4: Metric.HOPS, 5: Metric.PEAK_LOAD, 6: Metric.IGP, 7: Metric.TE}
MINIMUM_COST, CUMULATIVE_COST, SHORTEST_PATH_TREE = 1, 6, 7

_FLOAT = struct.Struct("!f")
_PATH = {Metric.IGP: 1, Metric.TE: 2, Metric.HOPS: 3}
_TREE = {Metric.IGP: 8, Metric.TE: 9, Metric.HOPS: 10}
_OBJECTIVES = {Metric.LOAD: 2, Metric.RESIDUAL_BANDWIDTH: 3, Metric.HOPS: 4, Metric.PEAK_LOAD: 5}
_SERVICE_OBJECTIVES = {Metric.LOSS: 9, Metric.UTILIZATION: 10, Metric.RESERVED_UTILIZATION: 11}
# A unit, and the most that fits
_INTEGERS = {
    Metric.LATENCY: (1.0, 2**24 - 1),
    Metric.JITTER: (1.0, 2**24 - 1),
    Metric.LOSS: (0.000003, 2**24 - 1),
    **dict.fromkeys(UTILIZATION_TYPES, (0.000000023, 2**32 - 1)),
}


class Dialect(Struct, frozen=True):
    name: str
    path_metrics: Mapping[Metric, int]
    tree_metrics: Mapping[Metric, int]
    objectives: Mapping[Metric, int]  # those that an OF code names by itself
    integers: Mapping[Metric, tuple[float, int]] = {}  # the others are floats
    has_utilization: bool = True
    layered: bool = False  # a repeated METRIC is the next lower layer's
    unknown_metric: Error = errors.UNKNOWN_TYPE
    # As OpenDaylight: a message is lost for an object that it does not expect where it stands,
    # and any METRIC's value is taken for a bound.
    narrow: bool = False

    def metric_of(self, metric_type: int, *, tree: bool = False) -> Metric | None:
        types = self.tree_metrics if tree else self.path_metrics
        return next((metric for metric, number in types.items() if number == metric_type), None)

    @property
    def objective_codes(self) -> list[int]:
        return sorted(
            (MINIMUM_COST, CUMULATIVE_COST, SHORTEST_PATH_TREE, *self.objectives.values())
        )

    def word(self, metric: Metric, value: float) -> bytes:
        if metric in self.integers:
            unit, most = self.integers[metric]
            return round(min(value / unit, most)).to_bytes(4)
        return _FLOAT.pack(value if value < 1e38 else math.inf)

    def value(self, metric: Metric, word: bytes, *, bound: bool = False) -> float:
        """A bound is read generously, so that a path equal to it passes in spite of rounding."""
        if metric in self.integers:
            unit, most = self.integers[metric]
            value = (int.from_bytes(word) & most) * unit
            return round(value) if unit == 1 else round(value + bound * unit / 2, 9)
        value = float(_FLOAT.unpack(word)[0])
        if metric.unit == "_percent" or not math.isfinite(value):
            return float(f"{value:.7g}")
        return round(value) if metric.unit else math.floor(value)


def _numbered(first: int, count: int = 3) -> dict[Metric, int]:
    return {metric: first + index for index, metric in enumerate(PERFORMANCE[:count])}


_PUBLISHED = _PATH | _numbered(12), _TREE | _numbered(15), _OBJECTIVES | _SERVICE_OBJECTIVES
DIALECTS = {
    dialect.name: dialect
    for dialect in (
        Dialect("rfc8233", *_PUBLISHED, unknown_metric=errors.UNSUPPORTED_PARAMETER),
        Dialect(
            "opendaylight",
            {Metric.IGP: 1, Metric.TE: 2, Metric.LATENCY: 12},
            {},
            {},
            has_utilization=False,
            narrow=True,
        ),
        Dialect("draft-07", *_PUBLISHED, _INTEGERS),
        Dialect(
            "draft-00",
            *(_PATH | _numbered(13), _TREE | _numbered(16, 2), _OBJECTIVES, _INTEGERS),
            has_utilization=False,
            layered=True,
        ),
    )
}
