"""A random network has a bad day. When it has settled, everything must be in order.

`python -m tests.support.hunt FIRST LAST` runs those seeds on every CPU.
"""

import sys
import traceback
from collections import defaultdict
from itertools import pairwise
from multiprocessing import Pool
from random import Random

import networkx

from tests.support.networks import Network, link

SETTLE = 420  # s: a reoptimisation interval, and the life of state


class Day:
    def __init__(self, seed):
        self.dice = dice = Random(seed)
        self.names = names = "abcdefg"[: dice.randint(4, 7)]
        pairs = {
            *pairwise(names),
            *(tuple(sorted(dice.sample(names, 2))) for _ in range(dice.randint(1, 5))),
        }
        self.latency = {pair: dice.randint(1, 9) for pair in sorted(pairs)}
        self.down = set()
        self.tunnels = {}  # (head, name): keys
        self.keys = {name: self._router() for name in names}
        links = [
            link("-".join(pair), f"{ms}ms", dice.randint(1, 30), unnumbered=dice.random() < 0.1)
            for pair, ms in self.latency.items()
        ]
        self.net = Network(*links, seed=seed, **self.keys)
        self.net.tap = lambda packet: True

    def _router(self):
        dice = self.dice
        return {
            "refresh-reduction": dice.random() < 0.8,
            "hello": {
                "interval": dice.choice(("0s", "9s", "9s")),
                "by": dice.choice(("link", "node")),
            },
            "restart": {"restart-time": dice.choice(("0s", "20s"))},
        }

    def run(self):
        net, dice = self.net, self.dice
        loss = dice.choice((0, 0.05, 0.3))
        net.tap = lambda packet: dice.random() >= loss
        net.copies = lambda: dice.choices(((0,), (0, 40_000), (300_000,)), (20, 1, 1))[0]
        troubles = (
            self._add,
            self._delete,
            self._flap,
            self._slow,
            self._crash,
            self._reload,
            self._partition,
        )
        for trouble in [self._add] * 3 + dice.choices(
            troubles, (4, 1, 4, 2, 3, 2, 1), k=dice.randint(3, 15)
        ):
            trouble()
            net.run(dice.choice((0, 0.003, 0.02, 0.6, 5, 40)))
        net.tap, net.copies = (lambda packet: True), (lambda: (0,))
        for pair in sorted(self.down)[dice.randint(0, 1) :]:
            self._set(pair, up=True)
        for router in net.routers.values():
            if not router.running:
                router.start()
        net.run(SETTLE)
        self.check()
        for head, name in self.tunnels:
            net[head].ask("tunnel-delete", name=name)
        net.run(200)
        assert net.is_empty(), "something is left after teardown"
        assert not any(
            table
            for it in net.routers.values()
            for name, table in it.stored.items()
            if name != "life"
        ), "something is left in a store"

    def _running(self):
        return self.dice.choice([name for name in self.names if self.net[name].running])

    def _add(self):
        dice, head = self.dice, self._running()
        to, *others = dice.sample(sorted(set(self.names) - {head}), 2)
        number = 1 + max((int(name[1:]) for _, name in self.tunnels), default=0)
        keys = {
            "to": to,
            "prefixes": f"203.0.113.{number}",
            "bandwidth": f"{dice.choice((0, 1, 7))}Mbps",
            "style": dice.choice(("se", "se", "ff")),
        }
        keys |= dice.choice(
            ({}, {"objective": "latency"}, {"bounds": {"latency": f"{dice.randint(5, 25)}ms"}})
        )
        keys |= dice.choice(
            (
                {},
                {},
                {"protect": "link"},
                {"protect": "node"},
                {"bidirectional": True},
                {"standby": "link"},
                {"te-link": True},
                {"path": [{"hop": others[0], "loose": True}]},
            )
        )
        self.net[head].add_tunnel(f"t{number}", **keys)
        self.tunnels[head, f"t{number}"] = keys

    def _delete(self):
        head = self._running()
        for key in [key for key in self.tunnels if key[0] == head][:1]:
            self.net[head].ask("tunnel-delete", name=key[1])
            del self.tunnels[key]

    def _set(self, pair, up):
        (self.down.discard if up else self.down.add)(pair)
        self.net.set_link(*pair, up=up)

    def _flap(self):
        pair = self.dice.choice(list(self.latency))
        self._set(pair, up=pair in self.down)

    def _partition(self):
        side = self.dice.sample(self.names, 2)
        for pair in self.latency:
            if (pair[0] in side) != (pair[1] in side):
                self._set(pair, up=False)

    def _slow(self):
        pair = self.dice.choice(list(self.latency))
        self.latency[pair] = self.dice.randint(1, 20)
        self.net.set_link(*pair, latency=f"{self.latency[pair]}ms")

    def _crash(self):
        router = self.net[self.dice.choice(self.names)]
        if router.running:
            crash = self.dice.random() < 0.8
            router.stop(crash=crash, keep_forwarding=crash and self.dice.random() < 0.6)
        if self.dice.random() < 0.6 or sum(it.running for it in self.net.routers.values()) < 2:
            router.start()

    def _reload(self):
        more = {
            "egress-label": self.dice.choice(("implicit-null", "explicit-null")),
            "refresh-interval": self.dice.choice(("20s", "30s")),
        }
        self.net[self._running()].reload(**self._router() | more)

    def check(self):
        graph = networkx.Graph(
            [(*pair, {"ms": ms}) for pair, ms in self.latency.items() if pair not in self.down]
        )
        graph.add_nodes_from(self.names)
        for (head, name), keys in self.tunnels.items():
            row, bound = (
                self.net[head].tunnel(name),
                int(keys.get("bounds", {}).get("latency", "999ms")[:-2]),
            )
            if row["state"] != "up":
                best = networkx.single_source_dijkstra_path_length(graph, head, weight="ms").get(
                    keys["to"], 1000
                )
                assert best > bound or "path" in keys, f"{head} {name} could be up: {row['error']}"
                continue
            way = self.net.follow(head, keys["prefixes"])
            assert way and way[-1] == keys["to"], f"the labels of {head} {name} lead {way}"
            took = sum(graph.edges[step]["ms"] for step in pairwise([head, *way]))
            assert took <= bound or row["violating"], (
                f"{head} {name} takes {took} ms, and does not say so"
            )
        for name in self.names:
            shares = defaultdict(int)
            for it in self.net[name].show("sessions"):
                share = it["from"], it["tunnel_id"], it["to"], it["shared"] or it["lsp_id"] + 2
                for interface in (
                    it["out_interface"],
                    it["back_out_label"] is not None and it["in_interface"],
                ):
                    shares[interface, share] = max(shares[interface, share], it["bandwidth_bps"])
            for interface, reserved in self.net.reserved(name).items():
                held = sum(bps for (on, _), bps in shares.items() if on == interface)
                assert reserved == held, f"{name} {interface} has {reserved} reserved for {held}"


def hunt(seed):
    """None, or what went wrong."""
    try:
        Day(seed).run()
    except Exception as error:
        where = "" if str(error) and isinstance(error, AssertionError) else traceback.format_exc(-3)
        return f"seed {seed}: {error} {where}"
    return None


if __name__ == "__main__":
    first, last = map(int, sys.argv[1:])
    failures = []
    with Pool() as pool:
        for done, failure in enumerate(pool.imap_unordered(hunt, range(first, last + 1)), 1):
            failures += [failure] if failure else []
            if failure or done % 500 == 0:
                print(failure or f"{done} seeds have run", flush=True)
    print(f"{len(failures)} of {last - first + 1} seeds failed")
    sys.exit(bool(failures))
