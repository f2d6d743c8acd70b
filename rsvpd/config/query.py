"""A question as a user writes it, for `rsvpd path`."""

from functools import partial
from typing import Annotated

from msgspec.structs import replace

from rsvpd.address import Prefix
from rsvpd.config.convert import FromText
from rsvpd.config.document import Invalid, under
from rsvpd.config.tunnel import Goal
from rsvpd.config.values import (
    AffinityMasks,
    Bandwidth,
    DiversityKinds,
    Name,
    Place,
    Priority,
    Word,
    diversity_of,
)
from rsvpd.metrics import NO_AFFINITIES, Metric
from rsvpd.paths.request import Diversity, PathRequest, Question
from rsvpd.paths.topology import Topology
from rsvpd.route import Exclusion, Hop
from rsvpd.units import parse_integer
from rsvpd.wire.rsvp.objects import LOWEST_PRIORITY

MOST_PATHS = 32


def _count(text: str) -> int:
    return 0 if text == "all" else parse_integer(text, 1, MOST_PATHS)


class PathQuery(Goal, frozen=True, kw_only=True):
    source: Place
    to: tuple[Place, ...]
    via: tuple[Place, ...] = ()
    bandwidth: Bandwidth = 0
    priority: Priority = LOWEST_PRIORITY
    affinities: AffinityMasks = NO_AFFINITIES
    exclude: tuple[Place, ...] = ()
    exclude_link: tuple[str, ...] = ()
    exclude_srlg: tuple[Word, ...] = ()
    exclude_as: tuple[Annotated[int, FromText(partial(parse_integer, low=1, high=65535))], ...] = ()
    bidirectional: bool = False
    protected: bool = False
    count: Annotated[int, FromText(_count)] | None = None  # 0: all
    diverse: DiversityKinds = ()
    split: Annotated[int, FromText(partial(parse_integer, low=2, high=255))] | None = None
    split_least: Bandwidth = 0
    server: tuple[Name, ...] = ()
    at_once: bool = False

    def __post_init__(self) -> None:
        several = self.count not in (None, 1) or bool(self.diverse)
        if sum((several, len(self.to) > 1, self.split is not None)) > 1:
            raise Invalid("ask for a tree, for several paths or for a split, but for one of them")
        if self.split and not self.bandwidth:
            raise Invalid("needs a bandwidth", "split")

    def question(self, topology: Topology) -> Question:
        """Raises ValueError for a name that the topology lacks."""
        resolve = topology.directory.resolve
        with under("exclude"):
            exclude = [Exclusion("node", Prefix.host(resolve(place))) for place in self.exclude]
        with under("exclude-link"):
            exclude += (it for text in self.exclude_link for it in _links(text, topology))
        exclude += (Exclusion("srlg", group) for group in self.exclude_srlg)
        exclude += (Exclusion("as", number) for number in self.exclude_as)
        request = PathRequest(
            source=resolve(self.source),
            to=resolve(self.to[0]),
            via=tuple(Hop(resolve(place), loose=True) for place in self.via),
            objectives=self.objective or (Metric.TE,),
            bounds=self.limits,
            bandwidth=self.bandwidth,
            priority=self.priority,
            affinities=self.affinities,
            exclude=tuple(exclude),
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


def _links(text: str, topology: Topology) -> list[Exclusion]:
    """The links between two routers, written A,B, or the one that has an address."""
    directory = topology.directory
    places = [directory.resolve(place.strip()) for place in text.split(",")]
    ends = set(map(directory.router, places))
    found = [link.remote for link in topology.links.values() if {link.source, link.target} == ends]
    if len(places) == 1 and places[0] not in directory.names:
        found = places
    if not found:
        raise Invalid(f'"{text}" is no link: give an address on it, or its ends as A,B')
    return [Exclusion("link", Prefix.host(address)) for address in found]
