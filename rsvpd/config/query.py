"""A path request as a user writes it, for `rsvpd path`."""

from rsvpd.config.document import Invalid, under
from rsvpd.config.tunnel import Goal
from rsvpd.config.values import AffinityMasks, Bandwidth, Place, Priority, Word
from rsvpd.metrics import NO_AFFINITIES, Metric
from rsvpd.paths.request import PathRequest
from rsvpd.paths.topology import LinkId, Topology
from rsvpd.wire.rsvp.objects import LOWEST_PRIORITY


class PathQuery(Goal, frozen=True, kw_only=True):
    source: Place
    to: Place
    bandwidth: Bandwidth = 0
    priority: Priority = LOWEST_PRIORITY
    affinities: AffinityMasks = NO_AFFINITIES
    exclude: tuple[Place, ...] = ()
    exclude_link: tuple[str, ...] = ()
    exclude_srlg: tuple[Word, ...] = ()

    def request(self, topology: Topology) -> PathRequest:
        """Raises ValueError for a name that the topology lacks."""
        resolve = topology.directory.resolve
        with under("exclude"):
            routers = frozenset(map(resolve, self.exclude))
        with under("exclude-link"):
            links = frozenset(link for text in self.exclude_link for link in _links(text, topology))
        return PathRequest(
            source=resolve(self.source),
            to=resolve(self.to),
            objectives=self.objective or (Metric.TE,),
            bounds=self.limits,
            bandwidth=self.bandwidth,
            priority=self.priority,
            affinities=self.affinities,
            avoid_routers=routers,
            avoid_links=links,
            avoid_srlgs=frozenset(self.exclude_srlg),
        )


def _links(text: str, topology: Topology) -> list[LinkId]:
    """The links between two routers, written A,B, or the one that has an address."""
    directory = topology.directory
    places = [directory.resolve(place.strip()) for place in text.split(",")]
    if len(places) == 1:
        found = [link_id for link_id in topology.links if places[0] in link_id]
    else:
        ends = set(map(directory.router, places))
        found = [link.id for link in topology.links.values() if {link.source, link.target} == ends]
    if not found:
        raise Invalid(f'"{text}" is no link: give an address on it, or its ends as A,B')
    return found
