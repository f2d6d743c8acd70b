"""An SVEC: requests to be solved together, and what is asked of them all (RFC 5541 3.2)."""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.computation.pcep.attributes import Rules, check_known
from rsvpd.computation.pcep.requests import Asked
from rsvpd.metrics import Metric
from rsvpd.paths.request import Diversity, Itinerary
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.dialects import SET_METRICS, Dialect
from rsvpd.wire.pcep.errors import Rejection
from rsvpd.wire.pcep.objects import Class, MetricValue, Svec

MOST_IN_SET = 32
_DIVERSE = Diversity.LINK | Diversity.NODE | Diversity.SRLG


class RequestSet(Struct, eq=False):
    ids: dict[int, None]
    diversity: Diversity
    goal: list[bytes]  # as each of its requests would state it
    wanted: list[int]  # the METRIC types to report
    broken: bool = False  # one of its requests was refused

    @classmethod
    def read(cls, objects: Sequence[bytes], rules: Rules) -> "RequestSet":
        check_known(objects, rules)
        vector = Svec.decode(objects[0])
        if not 0 < len(vector.request_ids) <= MOST_IN_SET:
            raise Rejection(
                errors.UNSUPPORTED_PARAMETER, f"a set must have 1 to {MOST_IN_SET} requests"
            )
        goal, wanted = [raw for raw in objects if raw[0] == Class.OF], []
        for value in MetricValue.all_in(objects):
            metric = SET_METRICS.get(value.metric_type)
            if metric and not value.flags & MetricValue.BOUND:
                wanted += [value.metric_type] * bool(value.flags & MetricValue.COMPUTED)
                if number := rules.dialect.path_metrics.get(metric):
                    goal.append(replace(value, metric_type=number).encode())
            elif not metric:
                goal.append(value.encode())
            elif value.mandatory:
                raise Rejection(errors.UNSUPPORTED_CONSTRAINT, "a bound on a whole set")
        diversity = Diversity(vector.flags & _DIVERSE.value)
        return cls(dict.fromkeys(vector.request_ids), diversity, goal, list(dict.fromkeys(wanted)))

    def absorb(self, other: "RequestSet") -> None:
        """Sets that overlap become one, as diverse as either."""
        self.ids |= other.ids
        self.diversity |= other.diversity
        self.goal = self.goal or other.goal

    def totals(
        self, members: Sequence[Asked], paths: Sequence[Itinerary], dialect: Dialect
    ) -> list[bytes]:
        """The objects to lead a reply with."""
        objects = []
        for number in self.wanted:
            metric = SET_METRICS[number]
            values = [path.totals.get(metric, 0) for path in paths]
            if metric is Metric.HOPS:
                rates = (asked.question.requests[0].bandwidth / 8 for asked in members)
                values = [hops * rate for hops, rate in zip(values, rates, strict=True)]
            total = max(values) / 100 if metric is Metric.PEAK_LOAD else sum(values)
            objects.append(MetricValue(0, number, dialect.word(metric, total)).encode())
        vector = Svec(
            self.diversity.value, tail=b"".join(number.to_bytes(4) for number in self.ids)
        )
        return [vector.encode(), *objects] if objects else []
