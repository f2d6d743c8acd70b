"""An engineer's planned work on a network that has settled. None of it may cost a packet."""

from itertools import pairwise

import networkx

from rsvpd.wire.ip import RSVP_PROTOCOL
from tests.soak import oracle
from tests.soak.world import MBPS, SPARE


def drain(day):
    net, world = day.net, day.world
    if not (tunnel := day.pick(lambda it: not it.loss())):
        return
    near, far = day.dice.choice(list(pairwise(tunnel.way())))
    interface = next(name for name, it in net[near].ports.items() if it.far.router == far)
    interface = interface if near == tunnel.head or day.dice.random() < 0.5 else None
    day.tell("drain", near, interface)
    watched = day.bystanders(tunnel)
    if any("setup-priority" in it for it in world.tunnels.values()):  # those that move may preempt
        watched = [it for it in watched if "setup-priority" in it.keys]
    shut = [
        it for pair, it in world.cables.items() if near in pair and (far in pair or not interface)
    ]
    for _ in range(2):  # room that comes free as the first gives up must serve the second
        before = oracle.unbooked(world)
        with day.watching(watched, f"draining {near} {interface}"):
            stuck = net[near].ask("drain", name=interface)[-1]["stuck"]
        free = oracle.unbooked(world)
        if (tunnel.head, tunnel.name) not in [(it["from_name"], it["name"]) for it in stuck]:
            break
        others = _paths_without(tunnel, shut, {it: min(before[it], free[it]) for it in free})
        assert not others, f"{tunnel} could leave {near} by {others}: {tunnel.row['error']}"
        if not _paths_without(tunnel, shut, free):
            break
    net[near].ask("undrain", name=interface)


def _paths_without(tunnel, cables, free):
    cables = [it for it in cables if it.up]
    for cable in cables:
        cable.up = False
    paths = tunnel.paths(oracle.mbps(tunnel.keys["bandwidth"]), free)
    for cable in cables:
        cable.up = True
    return paths


def set_keys(day):
    if not (tunnel := day.pick(lambda it: not it.loss())):
        return
    world, key = day.world, (tunnel.head, tunnel.name)
    keys = day.rewished(tunnel.head, tunnel.keys)
    day.tell("set", *key, keys)
    with day.watching(day.bystanders(tunnel), f"setting {tunnel}"):
        try:
            unset = [it for it in tunnel.keys if it not in keys]
            day.net[tunnel.head].ask("tunnel-set", name=tunnel.name, tunnel=keys, unset=unset)
        except ValueError as refusal:
            assert "stays as it was" in str(refusal), refusal
        else:
            world.tunnels[key] = keys
        day.net.run(1)


def shut(day):
    if tunnel := day.pick(lambda it: not it.keys.get("te-link")):
        for enabled in False, True:
            day.net[tunnel.head].ask("tunnel-set", name=tunnel.name, tunnel={"enabled": enabled})
            day.net.run(2)
            assert enabled or tunnel.way() == "there is no route", (
                f"{tunnel} is shut, and draws traffic"
            )


def _two_ways(day):
    """From a head end that sees them both, with no link in common."""
    world, head = day.world, day.dice.choice(day.world.names)
    graph = networkx.Graph([it for it in sorted(world.seen_by(head)) if world.cables[it].up])
    far = [it for it in sorted(graph) if head in graph and it != head]
    far = [it for it in far if networkx.edge_connectivity(graph, head, it) > 1]
    if not far:
        return None
    # networkx walks sets, and the order of a set of names differs from run to run.
    numbered = networkx.Graph(sorted(tuple(map(ord, it)) for it in graph.edges))
    ways = networkx.edge_disjoint_paths(numbered, ord(head), ord(day.dice.choice(far)))
    return [chr(it) for it in max(ways, key=len)]


def fall_back(day):
    net = day.net
    if not (way := _two_ways(day)):
        return
    keys = {"to": way[-1], "path": way[1:], "secondary": [{"standby": day.dice.random() < 0.5}]}
    day.tell("secondary", way[0], keys)
    net[way[0]].add_tunnel("spare", prefixes=SPARE, **keys)
    net.run(2)
    pair = day.dice.choice(list(pairwise(way)))
    for up in False, True:
        day.set_link(pair, up)
        net.run(40)
        taken = oracle.send(net, way[0], SPARE)
        rest, nested = iter(taken), any("te-link" in it for it in day.world.tunnels.values())
        # A strict hop may be reached through a tunnel that is a link.
        back = all(it in rest for it in way) if nested and up else taken == way
        assert taken[-1] == way[-1] and back == up, f"{pair} is {up}, and it goes {taken}"
    net[way[0]].ask("tunnel-delete", name="spare")


def resize(day):
    net = day.net
    if way := _two_ways(day):
        limits = {"interval": "20s", "max": "8Mbps"}
        net[way[0]].add_tunnel("spare", to=way[-1], prefixes=SPARE, auto_bandwidth=limits)
        spare = oracle.Tunnel(
            day.world, way[0], "spare", {"to": way[-1], "prefixes": SPARE, "objective": "te"}
        )
        net.run(1)
        with day.watching([spare], "auto-bandwidth"):
            for rate in 2 * MBPS, 0:
                possible = spare.paths(rate, oracle.unbooked(day.world))
                net[way[0]].offer("spare", rate)
                net.run(45)
                assert not possible or spare.row["bandwidth_bps"] == rate, spare.row["history"]
        net[way[0]].ask("tunnel-delete", name="spare")


def mesh(day):
    world, head = day.world, day.dice.choice(day.world.names)
    graph = networkx.Graph([pair for pair, it in world.cables.items() if it.up])
    day.file(head, meshes={"m": {"to": "[a-h]"}})
    day.net.run(70)
    up = {
        it["to"]
        for it in day.net[head].show("tunnels")
        if (it["origin"], it["state"]) == ("mesh", "up")
    }
    reached = networkx.descendants(graph, head) if head in graph else set()
    assert up == reached or len(graph.edges) < len(world.cables), f"{head}'s mesh reaches only {up}"
    day.file(head, meshes={})


def provision(day):
    """The server keeps two tunnels apart, through a failure and a restart."""
    net, world = day.net, day.world
    if not (
        world.server and all(it.up for it in world.cables.values()) and (way := _two_ways(day))
    ):
        return
    server, head, keys = net[world.server], way[0], {"to": way[-1], "disjoint": 1}
    day.tell("provision", head, keys)
    server.add_tunnel("kept", from_=head, **keys)
    net[head].add_tunnel("twin", server="pce", delegate=True, **keys)

    def settled():
        net.run(100)
        rows = [net[head].tunnel(it) for it in ("kept", "twin")]
        taken = oracle.send(net, head, SPARE)
        assert taken[-1] == way[-1], f"the server's tunnel has {taken}: {server.show('reported')}"
        twin = [it["router"] for it in rows[1]["hops"]]
        shared = {*map(frozenset, pairwise(taken))} & {*map(frozenset, pairwise(twin))}
        nested = any("te-link" in it for it in world.tunnels.values())
        assert nested or (twin and not shared), (
            f"{taken} is not apart from {twin}: {rows[1]['error']}"
        )
        return taken

    pair = day.dice.choice(list(pairwise(settled())))
    for up in False, True:
        day.set_link(pair, up)
        net.run(20)
    day.restart(day.dice.choice((head, world.server)))
    net.run(130)
    settled()
    server.ask("tunnel-delete", name="kept")
    net[head].ask("tunnel-delete", name="twin")


def repair_unheard(day):
    """A link flaps under a protected tunnel, and its PLR sends no PathErr, as some makes do."""
    if tunnel := day.pick(lambda it: it.keys.get("protect") and not it.loss()):
        pair = list(pairwise(tunnel.way()))[-1]
        day.net.tap = lambda packet: not _tells_of_repair(packet.datagram)
        day.net.flood = lambda states: None  # it is over before the IGP has told of it
        for up in False, True:
            day.set_link(pair, up)
            day.net.run(1)
        del day.net.flood
        day.net.run(200)
        day.net.tap = lambda packet: True
        repaired = any("in-use" in hop["protection"] for hop in tunnel.row["hops"])
        assert not repaired or tunnel.row["error"], f"{tunnel} stays on a bypass, unawares"


def _tells_of_repair(datagram):
    return datagram.protocol == RSVP_PROTOCOL and bytes([25, 0, 3]) in datagram.payload


CHORES = repair_unheard, drain, drain, set_keys, set_keys, shut, fall_back, resize, mesh
