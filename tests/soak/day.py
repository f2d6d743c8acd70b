"""A random network has a bad day. When it has settled, everything must be in order.

Then come drills on the quiet network, each of which may lose no packet.
"""

import traceback
from contextlib import contextmanager
from itertools import pairwise
from random import Random

from rsvpd.address import format_address
from rsvpd.wire.ip import RSVP_PROTOCOL
from tests.soak import oracle
from tests.soak.chores import CHORES, provision
from tests.soak.oracle import Tunnel
from tests.soak.world import FOREIGN, MBPS, REVIEW, World
from tests.support import spec

WISHES = "bandwidth objective min-bandwidth bounds on-violation exclude exclude-srlg".split()  # noqa: SIM905


class Day:
    def __init__(self, seed, tell):
        self.dice = Random(seed)
        self.world = world = World(self.dice, seed)
        self.net, self._tell, self._numbers = world.net, tell, iter(range(1, 250))
        self.tell("cables", *world.cables.items(), "told", world.told, *world.settings.items())

    def tell(self, *words):
        self._tell(f"{self.net.now / 1e6:.6f}", *words)

    def run(self):
        self._bad_day()
        self._settle()
        oracle.check(self.world)
        drills = [self._reoptimize, self._replan, self._upgrade, self._resize_in_place]
        drills.append(self._flap_under_a_tunnel)
        if self.world.busy:
            self.dice.choice((self._black_hole, self._lie))()
            for chore in self.dice.sample(CHORES, 2):
                chore(self)
                self._settle()
                oracle.check(self.world)
        for drill in *self.dice.sample(drills, 3), self.dice.choice((self._cut, self._stop)):
            drill()
        for name in self.world.names:
            if not self.net[name].running:
                self._start(name)
                self.net.run(70)  # while others keep off it
        self.dice.choice((self._crowd_the_way_back, self._upgrade_in_violation))()
        provision(self)
        self._clear_up()

    def _bad_day(self):
        net, dice = self.net, self.dice
        loss = dice.choice((0, 0, 0.05, 0.3))
        net.tap = lambda packet: dice.random() >= loss
        net.copies = lambda: dice.choices(((0,), (0, 40_000), (300_000,)), (20, 1, 1))[0]
        odds = {self._add: 4, self._delete: 1, self._replace: 1, self._change: 3, self._flap: 4}
        odds |= {self._slow: 2, self._crash: 3, self._reload: 2, self._partition: 1}
        odds |= {self._restart_in_a_repair: 2}
        for trouble in [self._add] * 3 + dice.choices(
            [*odds], odds.values(), k=dice.randint(3, 15)
        ):
            trouble()
            net.run(dice.choice((0, 0.003, 0.02, 0.6, 5, 40)))
        net.tap, net.copies = (lambda packet: True), (lambda: (0,))
        down = [pair for pair, it in self.world.cables.items() if not it.up]
        for pair in down[dice.randint(0, 1) :]:
            self.set_link(pair, up=True)
        for name in self.world.names:
            if not net[name].running:
                self._start(name)

    def _settle(self):
        """Past the life of state and of a recovery, and then until nothing has moved for a while."""
        self.net.run(230)
        for _ in range(6):
            before = oracle.snapshot(self.world)
            self.net.run(1.25 * REVIEW)
            if before == oracle.snapshot(self.world):
                return
        raise AssertionError("it never settles")

    def _clear_up(self):
        net, world = self.net, self.world
        for key in list(world.tunnels):
            self._remove(*key)
        for _ in range(16):  # Hello's patience, a restart time, and the life of state
            net.run(15)
            if not (left := oracle.leftovers(world)):
                return
        raise AssertionError(f"something is left after teardown: {left}")

    # Troubles

    def _running(self):
        return self.dice.choice([it for it in self.world.names if self.net[it].running])

    def pick(self, wanted=lambda tunnel: True):
        tunnels = [Tunnel(self.world, *it) for it in self.world.tunnels if self.net[it[0]].running]
        return self.dice.choice([it for it in tunnels if wanted(it)] or [None])

    def file(self, router, **keys):
        """Edit a router's file and reload it, if it runs."""
        world = self.world
        world.settings[router] |= keys
        if self.net[router].running:
            own = {it[1]: world.tunnels[it] for it in world.tunnels if it[0] == router}
            incoming = {
                name: {"from": head, "prefixes": oracle.way_back(it)}
                for (head, name), it in world.tunnels.items()
                if it["to"] == router and it.get("bidirectional")
            }
            tunnels = {name: it for name, it in own.items() if (router, name) in world.filed}
            self.net[router].reload(**world.settings[router], tunnels=tunnels, incoming=incoming)

    def _add(self):
        head, number = self._running(), next(self._numbers)
        self._make(head, f"t{number}", self.world.new_tunnel(head, number))

    def _make(self, head, name, keys):
        self.tell("add", head, name, keys)
        self.world.tunnels[head, name] = keys
        if keys.get("bidirectional"):
            self.file(keys["to"])
        self.net[head].add_tunnel(name, **keys)

    def _remove(self, head, name):
        self.tell("delete", head, name)
        self.net[head].ask("tunnel-delete", name=name)
        keys = self.world.tunnels.pop((head, name))
        if (head, name) in self.world.filed:
            self.world.filed.remove((head, name))
            self.file(head)
        return keys

    def _delete(self):
        if tunnel := self.pick():
            self._remove(tunnel.head, tunnel.name)

    def _replace(self):
        """Under the same name, while the old one's messages are still on their way."""
        if tunnel := self.pick():
            for _ in range(2):
                keys = self._remove(tunnel.head, tunnel.name)
                self._make(tunnel.head, tunnel.name, self.rewished(tunnel.head, keys))
                self.net.run(self.dice.choice((0.002, 0.01)))

    def rewished(self, head, keys):
        wishes = self.world.wishes(head, keys["to"])
        if self.dice.random() < 0.5:  # only the bound, which needs no new path
            kept = {key: it for key, it in keys.items() if key not in ("bounds", "on-violation")}
            return kept | {key: wishes[key] for key in ("bounds", "on-violation") if key in wishes}
        return {key: it for key, it in keys.items() if key not in WISHES} | wishes

    def _change(self, tunnel=None, keys=None):
        if tunnel := tunnel or self.pick():
            key = tunnel.head, tunnel.name
            self.world.tunnels[key] = keys or self.rewished(tunnel.head, tunnel.keys)
            self.tell("change", *key, self.world.tunnels[key])
            self.world.filed.add(key)
            self.file(tunnel.head)

    def set_link(self, pair, up):
        self.tell("link", *pair, "up" if up else "down")
        self.world.cable(*pair).up = up
        self.net.set_link(*pair, up=up)

    def _flap(self):
        pair = self.dice.choice(list(self.world.cables))
        self.set_link(pair, up=not self.world.cables[pair].up)

    def _partition(self):
        side = self.dice.sample(self.world.names, 2)
        for pair in self.world.cables:
            if (pair[0] in side) != (pair[1] in side):
                self.set_link(pair, up=False)

    def _slow(self, pair=None, latency=None):
        pair = pair or self.dice.choice(list(self.world.cables))
        self.world.cables[pair].latency = latency = latency or self.dice.randint(1000, 20_000)
        self.tell("latency", *pair, latency)
        self.net.set_link(*pair, latency=f"{latency}us")

    def _start(self, name):
        self.tell("start", name)
        self.net[name].start()
        self.file(name)

    def _end(self, name, **how):
        self.tell("stop", name, how)
        self.net[name].stop(**how)

    def restart(self, name):
        self._end(name, crash=True, keep_forwarding=True)
        self._start(name)

    def _crash(self):
        dice, name = self.dice, self.dice.choice(self.world.names)
        if self.net[name].running:
            crash = dice.random() < 0.8
            self._end(name, crash=crash, keep_forwarding=crash and dice.random() < 0.6)
        if dice.random() < 0.6 or sum(self.net[it].running for it in self.world.names) < 2:
            self._start(name)

    def _restart_in_a_repair(self):
        self.net.run(1)
        if tunnel := self.pick(lambda it: it.keys.get("protect") and not it.loss()):
            way = tunnel.way()
            self.set_link(self.dice.choice(list(pairwise(way))), up=False)
            self.net.run(self.dice.choice((0.001, 0.01, 1)))
            if self.net[name := self.dice.choice(way)].running:
                self.restart(name)

    def _reload(self):
        name, keys = self._running(), self.world.router_keys()
        keys["egress-label"] = self.dice.choice(("implicit-null", "explicit-null"))
        keys["refresh-interval"] = self.dice.choice(("20s", "30s"))
        self.tell("reload", name, keys)
        self.file(name, **keys)

    # Drills

    def _carrying(self):
        return [it for key in self.world.tunnels if not (it := Tunnel(self.world, *key)).loss()]

    def _loses_nothing(self, tunnels, what, seconds=2):
        steps = [0.001] * 150 + [0.02] * 50 + [0.5] * 2 * (seconds - 1)
        for step in [0] + steps * bool(seconds):
            self.net.run(step)
            for it in tunnels:
                assert not it.loss(), f"{what} costs {it} packets: {it.loss()}"

    @contextmanager
    def watching(self, tunnels, what):
        """Each time that a router sends anything."""

        def look(packet):
            for it in tunnels if packet.datagram.protocol == RSVP_PROTOCOL else ():
                assert not it.loss(), f"{what} costs {it} packets: {it.loss()}"
            return True

        self.net.tap = look
        yield
        self.net.tap = lambda packet: True

    def bystanders(self, tunnel):
        """A stronger tunnel that moves, or a link that shrinks, may rightly cost others theirs."""
        return [tunnel] if {"setup-priority", "te-link"} & {*tunnel.keys} else self._carrying()

    def _reoptimize(self):
        if tunnel := self.pick(lambda it: not it.loss()):
            self.tell("reoptimize", tunnel)
            tunnels = self.bystanders(tunnel)
            self.net[tunnel.head].ask("tunnel-reoptimize", name=tunnel.name)
            self._loses_nothing(tunnels, f"reoptimising {tunnel}")

    def _replan(self):
        if tunnel := self.pick(lambda it: not it.loss()):
            keys, tunnels = self.rewished(tunnel.head, tunnel.keys), self.bystanders(tunnel)
            self._change(tunnel, keys | {"on-violation": "keep"})
            self._loses_nothing(tunnels, f"changing {tunnel}")

    def _upgrade_in_violation(self):
        if tunnel := self.pick(lambda it: it.keys.get("on-violation") == "keep" and not it.loss()):
            for pair in [it for it in self.world.cables if tunnel.to in it]:
                self._slow(pair, 30_000)
            self._upgrade(tunnel.head)

    def _crowd_the_way_back(self):
        """A link is filled in one direction, and then a tunnel is asked to run both ways."""
        world, (head, to) = self.world, self.dice.sample(self.world.names, 2)
        plain = {"objective": "te", "style": "se"}
        keys = plain | {"to": to, "bandwidth": "4Mbps", "bidirectional": True}
        tunnel = Tunnel(world, head, "both", keys | {"prefixes": "203.0.113.250/32"})
        best = next(iter(tunnel.paths(4 * MBPS, oracle.unbooked(world))), [])
        for near, far in [it for it in pairwise(best) if world.cable(*it).bandwidth < 100 * MBPS][
            :1
        ]:
            back = {"to": near, "path": [near], "bandwidth": "9Mbps", "min-bandwidth": "1Mbps"}
            self.net[far].add_tunnel("filler", **back)
            self.net.run(1)
            self._make(head, "both", tunnel.keys)
            self.net.run(10)
            if tunnel.row["state"] != "up":
                oracle.check_down(tunnel, oracle.unbooked(world))
            self.net[far].ask("tunnel-delete", name="filler")

    def _upgrade(self, name=None):
        name = name or self.dice.choice(self.world.names)
        if self.world.settings[name]["restart"]["restart-time"] != "0s":
            self.net.run(20)
            tunnels = self._carrying()
            self._end(name, crash=True, keep_forwarding=True)
            self.net.run(1)
            self._start(name)
            self._loses_nothing(tunnels, f"restarting {name}", 40)

    def _resize_in_place(self):
        """Under one LSP ID, as some makes do."""
        net, world = self.net, self.world
        far = self.dice.choice([pair[1] for pair in world.cables if pair[0] == "a"])
        before, cable = oracle.booked(world)["a", far], world.cable("a", far)
        if cable.up and cable.bandwidth > 100 * MBPS:
            ours, to = (format_address(net.network.router_ids[it]) for it in (FOREIGN, far))
            hop = format_address(net[FOREIGN].ports["eth1"].near.address.address)
            route = spec.strict("192.0.2.1"), spec.strict(to)
            for bps in self.dice.sample((100 * MBPS, 500 * MBPS, 800 * MBPS), 2):
                net.say(FOREIGN, "a", spec.Lsp(ours, to, bps=bps).path(hop, *route))
                grown = oracle.booked(world)["a", far] - before
                assert abs(grown - bps) < 50 * MBPS, f"{grown} is booked for an LSP of {bps}"
            net.say(FOREIGN, "a", spec.Lsp(ours, to).path_tear(hop))

    def _flap_under_a_tunnel(self):
        """Routers that are told of a link's return need not wait for their timers."""
        self.net.run(20)
        free = lambda it: it.keys["bandwidth"] == "0Mbps" and not {"server", "path"} & {*it.keys}  # noqa: E731
        tunnel = self.pick(lambda it: free(it) and not (it.loss() or it.row["error"]))
        if tunnel and self.world.told and not (tunnel.keys.get("standby") or tunnel.crosses):
            before, pair = tunnel.way(), self.dice.choice(list(pairwise(tunnel.way())))
            for up, seconds in (False, 2), (True, 25):
                self.set_link(pair, up=up)
                self.net.run(seconds)
            back = not tunnel.loss() and tunnel.is_near(tunnel.way(), before)
            assert back, f"{tunnel} has not returned to {before}: {tunnel.way()}"

    def _spoil(self, wanted, harm, cure, is_harmed):
        """A link under a probed tunnel goes bad, and no router is told."""
        net, world = self.net, self.world
        tunnel = self.pick(lambda it: "probe" in it.keys and not it.loss() and wanted(it))
        if not tunnel or any("te-link" in it for it in world.tunnels.values()):
            return
        pair = self.dice.choice(list(pairwise(tunnel.way())))
        self.tell("spoil", tunnel, *pair, harm)
        net.set_link(*pair, **harm)
        net.run(30)
        world.cable(*pair).up = False
        others = tunnel.paths(oracle.mbps(tunnel.keys["bandwidth"]), oracle.unbooked(world))
        world.cable(*pair).up = True
        row, way = tunnel.row, tunnel.way()
        if isinstance(way, str) or is_harmed(way, pair):
            said = way == "there is no route" if isinstance(way, str) else row["violating"]
            assert said, f"{tunnel} says nothing of {pair}: {way}"
            assert not others, f"{tunnel} could keep off {pair} by {others[0]}: {row['error']}"
        net.set_link(*pair, **cure(pair))
        self._settle()
        oracle.check(world)

    def _black_hole(self):
        cure = lambda pair: {"black_hole": False}  # noqa: E731
        self._spoil(lambda it: True, {"black_hole": True}, cure, lambda way, pair: False)

    def _lie(self):
        self._spoil(
            lambda it: "bounds" in it.keys and not it.row["violating"],
            {"latency": "80ms", "untold": True},
            lambda pair: {"latency": f"{self.world.cable(*pair).latency}us", "untold": True},
            lambda way, pair: pair in pairwise(way),
        )

    def _protected(self, kind):
        """A tunnel that says it is protected at a hop, and its way from that hop on."""
        self.net.run(20)
        if tunnel := self.pick(lambda it: it.keys.get("protect") and not it.loss()):
            hops, way = tunnel.row["hops"], tunnel.way()
            places = [place for place, it in enumerate(hops) if kind in it["protection"]]
            plain = [it["router"] for it in hops] == way and len(set(way)) == len(way)
            if places and plain and not any("in-use" in it["protection"] for it in hops):
                return tunnel, way[self.dice.choice(places) :]
        return None, None

    def _unpreempted(self, seconds):
        """After a failure, stronger tunnels may rightly take the place of one that is repaired."""
        return 0 if self.world.preempting else seconds

    def _cut(self):
        tunnel, way = self._protected("available")
        if tunnel and tunnel.keys.get("on-violation") != "down":
            self.set_link(way[:2], up=False)
            self.net.run(0)
            strayed = not (tunnel.loss() or tunnel.row["error"]) and tunnel.is_excluded(
                tunnel.way()
            )
            assert not strayed, f"a bypass takes {tunnel} by {tunnel.way()}, which it excludes"
            self._loses_nothing([tunnel], f"the loss of {way[:2]}", self._unpreempted(2))

    def _stop(self):
        tunnel, way = self._protected("node")
        hellos = {self.world.settings[it]["hello"]["interval"] for it in way[:2]} if way else ()
        if tunnel and tunnel.keys.get("on-violation") != "down" and hellos != {"0s"}:
            self._end(way[1])
            self.net.run(0.1)
            self._loses_nothing([tunnel], f"a clean stop of {way[1]}", self._unpreempted(5))


def hunt(seed, tell=lambda *words: None):
    """None, or what went wrong."""
    day = Day(seed, tell)
    try:
        day.run()
    except Exception as error:
        for name in day.world.names:
            for it in day.net[name].reports:
                tell(f"{it.time_us / 1e6:.6f}", f"{name}:", it.text)
        day.tell("the end")
        where = "" if str(error) and isinstance(error, AssertionError) else traceback.format_exc(-3)
        return f"seed {seed}: {error} {where}"
    return None
