"""What must hold once a network has settled.

It believes nothing that a router says of its paths. It sends packets through the forwarding tables,
and finds the best path by trying every one in the real network.
"""

from collections import Counter, defaultdict
from functools import cache
from itertools import combinations, dropwhile, pairwise, takewhile

import networkx

from rsvpd.address import Prefix
from tests.soak.world import FOREIGN, MBPS

THRESHOLD = 0.1  # of `reoptimize`
_prefix = cache(Prefix.parse)


def way_back(keys):
    return keys["prefixes"].replace("203.0.113.", "198.18.113.")


def send(net, source, address):
    """The routers that a packet of the route's full MTU passes, or why it is lost."""
    entry = net[source].forwarding.get(_prefix(address))
    if not entry:
        return "there is no route"
    size, passed, stack = entry.mtu, [source], []
    while len(passed) < 50:
        port, stack = (
            net[passed[-1]].ports[entry.next_hop.interface],
            [*entry.next_hop.labels, *stack],
        )
        if port.cable in net.down:
            return f"the labels lead by {passed} to a link that is down"
        if stack and net.impairments[port.cable].black_hole:
            return f"the labels lead by {passed} into a black hole"
        if size + 4 * len(stack) > net.network.cables[port.cable].config.mtu:
            return f"a full-size packet is too big after {passed}"
        passed.append(port.far.router)
        if not (stack := list(dropwhile((0, 2).__contains__, stack))):
            return passed
        if not (entry := net[port.far.router].forwarding.get(stack.pop(0))):
            break
    return f"the labels lead nowhere after {passed}"


def mbps(text):
    return int(text.removesuffix("Mbps")) * MBPS


class Tunnel:
    """One that was asked for, beside the real network."""

    def __init__(self, world, head, name, keys=None):
        self.world, self.head, self.name = world, head, name
        self.keys = keys or world.tunnels[head, name]
        self.to, self.both_ways = self.keys["to"], self.keys.get("bidirectional")
        self.bound = int(self.keys.get("bounds", {}).get("latency", "999ms")[:-2]) * 1000
        named = {"path", "server"} & {*self.keys}
        self.crosses = not (named or world.sees(head, self.to))  # by borders that routers choose
        self.metric = self.keys["objective"]

    def __str__(self):
        return f"{self.head} {self.name}"

    @property
    def row(self):
        return self.world.net[self.head].tunnel(self.name)

    def loss(self):
        """Why a packet would not arrive, one way or the other."""
        trips = [(self.head, self.keys["prefixes"], self.to, "")]
        trips += [(self.to, way_back(self.keys), self.head, " on the way back")] * bool(
            self.both_ways
        )
        for source, address, sink, which in trips:
            way = send(self.world.net, source, address)
            if isinstance(way, str) or way[-1] != sink:
                return f"{way}{which}" if isinstance(way, str) else f"the labels lead {way}{which}"
        return None

    def way(self):
        return send(self.world.net, self.head, self.keys["prefixes"])

    def total(self, way, metric):
        return sum(getattr(self.world.cable(*step), metric) for step in pairwise(way))

    def is_near(self, way, best):
        return self.total(way, self.metric) * (1 - THRESHOLD) <= self.total(best, self.metric)

    def is_excluded(self, way):
        srlgs = {self.world.cable(*step).srlg for step in pairwise(way)}
        return {*way} & {*self.keys.get("exclude", ())} or srlgs & {
            *self.keys.get("exclude-srlg", ())
        }

    def paths(self, bandwidth, free):
        """Those that it could be given, best first."""
        world = self.world

        def every(chooser, source, to):
            seen = world.cables if self.crosses else world.seen_by(chooser)
            graph = networkx.Graph([it for it in sorted(seen) if world.cables[it].up])
            graph.add_nodes_from(world.names)
            found = [it for it in networkx.all_simple_paths(graph, source, to) if fits(it)]
            return sorted(found, key=lambda it: self.total(it, self.metric))

        def fits(way):
            steps = [*pairwise(way), *(pairwise(way[::-1]) if self.both_ways else ())]
            return not self.is_excluded(way) and all(free[it] >= bandwidth for it in steps)

        if hops := self.keys.get("path"):  # no router sees it whole, so only the plain best counts
            hop = hops[0]["hop"]
            legs = every(self.head, self.head, hop)[:1] + every(hop, hop, self.to)[:1]
            found = [legs[0] + legs[1][1:]] if len(legs) == 2 else []
            found = [it for it in found if len(set(it)) == len(it)]
        else:
            found = every(world.server if "server" in self.keys else self.head, self.head, self.to)
        return [it for it in found if self.total(it, "latency") <= self.bound]

    def are_diverse(self, one, other):
        links = [set(map(frozenset, pairwise(it))) for it in (one, other)]
        shared = self.keys["standby"] == "node" and {*one[1:-1]} & {*other[1:-1]}
        return not (shared or links[0] & links[1])


def booked(world):
    """By each direction of each link."""
    return {
        (name, world.net[name].ports[interface].far.router): bps
        for name in world.names
        for interface, bps in world.net.reserved(name).items()
        if interface in world.net[name].ports
    }


def unbooked(world):
    held = booked(world).items()
    return {step: world.cable(*step).bandwidth - bps for step, bps in held if FOREIGN not in step}


def snapshot(world):
    """Each tunnel's way, and what is booked."""
    return [Tunnel(world, *it).way() for it in world.tunnels], booked(world)


def check(world):
    check_bookings(world)
    held, free = booked(world), unbooked(world)
    assert min(free.values()) >= 0, f"a link is overbooked: {free}"
    carried = Counter()
    for key in world.tunnels:
        tunnel = Tunnel(world, *key)
        if tunnel.row["state"] == "up":
            check_up(tunnel, free, carried)
        else:
            check_down(tunnel, free)
    assert all(held[it] >= bps for it, bps in carried.items()), f"{carried} runs on {held}"


def check_down(tunnel, free):
    keys = tunnel.keys
    paths = tunnel.paths(mbps(keys.get("min-bandwidth", keys["bandwidth"])), free)
    assert not paths, f"{tunnel} could be up, by {paths[0]}: {tunnel.row['error']}"
    assert tunnel.way() == "there is no route", f"{tunnel} is down, and draws traffic"


def check_up(tunnel, free, carried):
    assert not tunnel.loss(), f"{tunnel} is up, but {tunnel.loss()}"
    world, row, way, keys = tunnel.world, tunnel.row, tunnel.way(), tunnel.keys
    latency, bandwidth = tunnel.total(way, "latency"), row["bandwidth_bps"]
    if latency > tunnel.bound:
        assert row["violating"], f"{tunnel} takes {latency} us, and does not say so"
        assert keys["on-violation"] == "keep", f"{tunnel} takes {latency} us, and stays up"
    bypassed = any("in-use" in hop["protection"] for hop in row["hops"])
    nested = any(it.get("te-link") for k, it in world.tunnels.items() if k[1] != tunnel.name)
    free = dict(free)
    for step in [*pairwise(way), *(pairwise(way[::-1]) if tunnel.both_ways else ())]:
        if not (bypassed or nested):  # then it has no booking of its own there
            carried[step] += bandwidth
            free[step] += bandwidth * (keys["style"] == "se")
    asked = mbps(keys["bandwidth"])
    paths = tunnel.paths(asked, free)
    if tunnel.is_excluded(way):
        assert not paths and row["error"], f"{tunnel} takes {way}, which it excludes"
    if not paths:
        return
    assert bandwidth == asked, f"{tunnel} has {bandwidth} bps, and could have {asked} by {paths[0]}"
    assert latency <= tunnel.bound, f"{tunnel} breaks its bound, and could keep it by {paths[0]}"
    if keys.get("standby"):
        pairs = [(way, it) for it in paths] if tunnel.crosses else combinations(paths, 2)
        pairs = [it for it in pairs if tunnel.are_diverse(*it)]
        assert not pairs or (row["standby"] or {}).get("state") == "up", (
            f"{tunnel} could have a standby: {pairs[0]}"
        )
        if not (tunnel.crosses or any(paths[0] in it for it in pairs)):
            return  # the best would leave it none
    if tunnel.crosses and keys["style"] == "ff" and asked:
        return  # its trials ask for no bandwidth
    if keys.get("delegate") and not world.told and not all(it.up for it in world.cables.values()):
        return  # its server cannot know which paths work
    for hop in keys.get(
        "path", ()
    ):  # a first leg that is near enough decides what the next may use
        taken, best = ([*takewhile(hop["hop"].__ne__, it), hop["hop"]] for it in (way, paths[0]))
        if hop["hop"] in way and taken != best and tunnel.is_near(taken, best):
            return
    assert tunnel.is_near(way, paths[0]), f"{tunnel} stays on {way}, not on the better {paths[0]}"


def leftovers(world):
    left = []
    for name in world.names:
        router = world.net[name]
        left += [(name, it) for it in (*router.show("sessions"), *router.forwarding)]
        left += [(name, table) for table, it in router.stored.items() if it and table != "life"]
    return left + [it for it in booked(world).items() if it[1]]


def check_bookings(world):
    for name in world.names:
        shares = defaultdict(int)
        for it in world.net[name].show("sessions"):
            share = it["from"], it["tunnel_id"], it["to"], it["shared"] or it["lsp_id"] + 2
            back = it["back_out_label"] is not None and it["in_interface"]
            for interface in it["out_interface"], back:
                shares[interface, share] = max(shares[interface, share], it["bandwidth_bps"])
        for interface, reserved in world.net.reserved(name).items():
            held = sum(bps for (on, _), bps in shares.items() if on == interface)
            assert reserved == held, f"{name} {interface} has {reserved} reserved for {held}"
