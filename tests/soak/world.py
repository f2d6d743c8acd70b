"""A random network and the tunnels that are asked of it, as they really are."""

from dataclasses import dataclass
from itertools import pairwise

from tests.support.networks import Network, Untold

MBPS = 10**6
REVIEW = 90  # s, as the `reoptimize.interval`
FOREIGN = "z"  # a head end of another make, on a link to a
SPARE = "203.0.113.251/32"
_CREATING = {"initiate": True, "templates": {"kept": {"prefixes": SPARE}}}


@dataclass
class Cable:
    latency: int  # µs. Values are spread widely, so that paths do not tie
    te: int
    bandwidth: int
    mtu: int
    srlg: int
    area: int
    unnumbered: bool
    up: bool = True

    def keys(self):
        values = {"latency": f"{self.latency}us", "bandwidth": f"{self.bandwidth}bps"}
        values |= {"te-metric": self.te, "jitter": "10us", "mtu": self.mtu, "srlgs": [self.srlg]}
        return values | {"area": self.area, "unnumbered": self.unnumbered}


class World:
    def __init__(self, dice, seed):
        self.dice = dice
        # It has probes and planned work. On other days the dice fall as they did when the seeds in `planted` were found.
        self.busy = seed % 12 in (2, 7, 8)
        self.names = names = "abcdefgh"[: dice.randint(4, 8)]
        self.told = dice.random() < 0.8  # of failures and reservations, as by an IGP
        self.server = dice.choice(names) if dice.random() < 0.35 else None
        self.preempting = dice.random() < 0.2
        edge = dice.randint(1, len(names) - 3) if dice.random() < 0.3 else None
        self.borders = names[edge : edge + dice.randint(1, 2)] if edge else ""
        chords = (sorted(dice.sample(names, 2)) for _ in range(dice.randint(2, 7)))
        pairs = sorted({*pairwise(names), *map(tuple, chords)})
        self.cables = {it: self._cable(it) for it in pairs if self._area(it) is not None}
        self.tunnels = {}  # (head, name): keys
        self.filed = set()  # those that are in their head's configuration
        self.settings = {name: self.router_keys() | self._roles(name) for name in names}
        links = [("-".join(pair), it.keys()) for pair, it in self.cables.items()]
        links.append((f"a-{FOREIGN}", {"area": self._area("ab"), "te-metric": 1}))
        self.net = (Network if self.told else Untold)(*links, seed=seed, **self.settings)
        self.net.tap = lambda packet: True
        self.net.play(FOREIGN)

    def _area(self, pair):
        """Area 1 lies before the border routers, and area 0 after them."""
        if not self.borders or min(pair) >= self.borders[0]:
            return 0
        return 1 if max(pair) <= self.borders[-1] else None

    def _cable(self, pair):
        dice = self.dice
        return Cable(
            latency=dice.randint(1000, 9000),
            te=dice.randint(100, 3000),
            bandwidth=dice.choice((10, 1000, 1000)) * MBPS,
            mtu=dice.choice((1500, 1500, 1500, 1400)),
            srlg=dice.randint(1, 12),
            area=self._area(pair),
            unnumbered=dice.random() < 0.1,
        )

    def _roles(self, name):
        keys = {"servers": {"pce": {"address": self.server} | _CREATING}} if self.server else {}
        if name == self.server:
            keys |= {"serve": {"pcep": {"allow": "0.0.0.0/0"}}, "topology": {"areas": "all"}}
        return keys

    def router_keys(self):
        dice = self.dice
        hello = {"interval": dice.choice(("0s", "9s", "9s")), "by": dice.choice(("link", "node"))}
        return {
            "refresh-reduction": dice.random() < 0.8,
            "hello": hello,
            "reoptimize": {"interval": f"{REVIEW}s"},
            "restart": {"restart-time": dice.choice(("0s", "20s", "20s"))},
        }

    def cable(self, one, other):
        return self.cables[min(one, other), max(one, other)]

    def seen_by(self, router):
        """The cables in a router's topology."""
        areas = {it.area for pair, it in self.cables.items() if router in pair}
        return {p for p, it in self.cables.items() if it.area in areas or router == self.server}

    def sees(self, router, other):
        return any(other in pair for pair in self.seen_by(router))

    def new_tunnel(self, head, number):
        dice = self.dice
        to, other, _ = dice.sample(sorted(set(self.names) - {head}), 3)
        keys = {"to": to, "prefixes": f"203.0.113.{number}/32"} | self.wishes(head, to)
        keys["style"] = dice.choice(("se", "se", "se", "ff"))
        chance = lambda odds: dice.random() < odds  # noqa: E731
        unnamed = False
        if self.server and chance(0.6):
            keys |= {"server": "pce", "fallback": dice.choice(("none", "local"))}
            keys |= {"delegate": chance(0.4)}
        elif not self.sees(head, to):
            keys["path"] = [{"hop": dice.choice(self.borders), "loose": True}]
            unnamed = number % 3  # and then the routers choose the border
        elif chance(0.1):
            keys["path"] = [{"hop": other, "loose": True}]
        if chance(0.25):
            keys["bidirectional"] = True
        elif chance(0.45):
            keys["protect"] = dice.choice(("link", "node"))
        if not (keys.get("path") or keys.get("delegate")) and chance(0.2):
            keys["standby"] = dice.choice(("link", "node"))
        elif keys.get("delegate") and number % 3 == 0:
            keys["standby"] = "link"
        if chance(0.1):
            keys["te-link"] = True
        elif self.preempting and chance(0.4):
            keys["setup-priority"] = 3
        if self.busy and chance(0.6):
            keys["probe"] = {"interval": "2s"}
        if self.busy:
            keys["soft-preemption"] = chance(0.5)
            keys["protect-bandwidth"] = "protect" in keys and chance(0.5)
        if unnamed:
            del keys["path"]
            keys |= {"standby": "link"} if number % 4 == 0 else {}
        return keys

    def wishes(self, head, to):
        """The keys that a change gives anew."""
        dice, between = self.dice, sorted(set(self.names) - {head, to})
        bandwidth = dice.choice((0, 1, 4, 7, 9))
        keys = {"bandwidth": f"{bandwidth}Mbps", "objective": dice.choice(("te", "latency"))}
        keys |= {"min-bandwidth": "1Mbps"} if bandwidth > 4 and dice.random() < 0.3 else {}
        if dice.random() < 0.35:
            keys["bounds"] = {"latency": f"{dice.randint(5, 25)}ms"}
            keys["on-violation"] = dice.choice(("keep", "keep", "down"))
        exclusions = (
            {},
            {"exclude": [dice.choice(between)]},
            {"exclude-srlg": [dice.randint(1, 12)]},
        )
        return keys | dice.choices(exclusions, (8, 2, 1))[0]
