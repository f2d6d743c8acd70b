"""A question as a user writes it, for `rsvpd path`."""

from functools import partial
from typing import Annotated, Any

from msgspec.structs import replace

from rsvpd.config.convert import FromText
from rsvpd.config.document import Invalid, under
from rsvpd.config.tunnel import Course
from rsvpd.config.values import (
    AffinityMasks,
    Bandwidth,
    DiversityKinds,
    Name,
    Place,
    Priority,
    diversity_of,
)
from rsvpd.metrics import NO_AFFINITIES, Metric
from rsvpd.paths import questions
from rsvpd.paths.graph import finish
from rsvpd.paths.report import answer_row
from rsvpd.paths.request import Diversity, PathRequest, Question
from rsvpd.paths.topology import Topology
from rsvpd.route import Hop
from rsvpd.units import parse_integer
from rsvpd.wire.rsvp.objects import LOWEST_PRIORITY

MOST_PATHS = 32


def _count(text: str) -> int:
    return 0 if text == "all" else parse_integer(text, 1, MOST_PATHS)


class PathQuery(Course, frozen=True, kw_only=True):
    source: Place
    to: tuple[Place, ...]
    via: tuple[Place, ...] = ()
    bandwidth: Bandwidth = 0
    priority: Priority = LOWEST_PRIORITY
    affinities: AffinityMasks = NO_AFFINITIES
    protected: bool = False
    count: Annotated[int, FromText(_count)] | None = None  # 0: all
    diverse: DiversityKinds = ()
    split: Annotated[int, FromText(partial(parse_integer, low=2, high=255))] | None = None
    split_least: Bandwidth = 0
    server: tuple[Name, ...] = ()
    at_once: bool = False

    def __post_init__(self) -> None:
        if not self.to:
            raise Invalid("needs a value", "to")
        several = self.count not in (None, 1) or bool(self.diverse)
        if sum((several, len(self.to) > 1, self.split is not None)) > 1:
            raise Invalid("ask for a tree, for several paths or for a split, but for one of them")
        if self.split and not self.bandwidth:
            raise Invalid("needs a bandwidth", "split")

    def answer(self, topology: Topology) -> dict[str, Any]:
        with under():
            question = self.question(topology)
        return answer_row(question, finish(questions.answer(topology, question)), topology)

    def question(self, topology: Topology) -> Question:
        """Raises ValueError for a name that the topology lacks."""
        resolve = partial(topology.directory.resolve, ipv6=self.ipv6 or ":" in self.to[0])
        request = PathRequest(
            source=resolve(self.source),
            to=resolve(self.to[0]),
            via=tuple(Hop(resolve(place), loose=True) for place in self.via),
            objectives=self.objective or (Metric.TE,),
            bounds=self.limits,
            bandwidth=self.bandwidth,
            priority=self.priority,
            affinities=self.affinities,
            exclude=self.exclusions(topology),
            bidirectional=self.bidirectional,
            protected=self.protected,
        )
        if len(self.to) > 1:
            leaves = dict.fromkeys(map(resolve, self.to))
            return Question(tuple(replace(request, to=leaf) for leaf in leaves), tree=True)
        count = (2 if self.diverse else 1) if self.count is None else self.count
        if count == 1:
            return Question(
                (request,), split=(self.split, self.split_least) if self.split else None
            )
        diversity = diversity_of(self.diverse) if self.diverse else Diversity.DISTINCT
        return Question((request,) * (count or 1), diversity, every=0 if count else MOST_PATHS)
