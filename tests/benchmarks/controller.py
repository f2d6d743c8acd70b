"""A real server, and 50 clients that delegate 200 LSPs each and obey at once."""

import selectors
import time
from collections import Counter
from random import Random
from threading import Thread

import yaml

from rsvpd.daemon.client import ask
from tests.benchmarks.load import backbone
from tests.benchmarks.scale import longest_hold
from tests.support import pcep
from tests.support.labs import RealLab
from tests.support.networks import lab as lab_of
from tests.support.networks import link

WHERE = "a", 9947  # the server
CAPACITY, EACH, UP, WANTED = 8 * 10**9, 200, 0x10, 0x08 | pcep.DELEGATE


class Clients:
    def __init__(self, lab, routers):
        self.selector, self.routes, self.load = selectors.DefaultSelector(), {}, Counter()
        self.dead, self.fullest, self.updates, dice = set(), 0, 0, Random(1)
        self.lab, self.lsps, self.unsent = lab, {}, {}
        for head in routers:
            lab.sh("a", f"ip addr add {head} dev lo")
            tcp = lab.socket("a")
            tcp.bind((head, 0))
            tcp.connect(("127.0.0.1", 4189))
            tcp.setblocking(False)
            self.selector.register(tcp, selectors.EVENT_READ, bytearray())
            opening = pcep.open_object(keepalive=0, stateful=1)
            self.unsent[tcp] = pcep.message(pcep.OPEN, opening) + pcep.message(pcep.KEEPALIVE)
            for number in range(1, EACH + 1):
                to = dice.choice([it for it in routers if it != head])
                self.lsps[tcp, number] = [head, to, dice.randint(1, 20) * 10**6, 1]
                self.report((tcp, number), [])
            self.unsent[tcp] += pcep.message(pcep.PCRPT, pcep.lsp(0), pcep.route())

    def report(self, key, route, *srp):
        head, to, bps, lsp_id = self.lsps[key]
        self.lsps[key][3] = lsp_id = lsp_id + bool(route)
        old, self.routes[key] = self.routes.get(key, []), route
        self.load.update(dict.fromkeys({*route[:-1]} - {*old}, bps))
        self.fullest = max([self.fullest, *(self.load[it] for it in route[:-1])])
        self.load.subtract(dict.fromkeys({*old[:-1]} - {*route}, bps))
        tlvs = pcep.identifiers(head, to, lsp_id, key[1]) + pcep.tlv(17, b"t%d" % key[1])
        lsp = pcep.lsp(key[1], WANTED | UP * bool(route), tlvs)
        goal = pcep.lspa(), pcep.bandwidth(bps), pcep.metric(12, 20_000.0, bound=True)
        self.unsent[key[0]] += pcep.message(pcep.PCRPT, *srp, lsp, pcep.route(*route), *goal)

    def until_placed(self):
        began = time.monotonic()
        while not all(self.routes.values()) or any(self.unsent.values()):
            assert time.monotonic() - began < 300, "some are never placed"
            for tcp, data in self.unsent.items():
                self.unsent[tcp] = data[tcp.send(data) :] if data else data
            for ready, _ in self.selector.select(0.05):
                data = ready.fileobj.recv(2**16)
                assert data, "a session is lost"
                ready.data.extend(data)
                for update in (it for it in pcep.cut(ready.data) if it.kind == pcep.PCUPD):
                    route, self.updates = update.routes[0], self.updates + 1
                    route = route if self.dead.isdisjoint(route) else []
                    self.report(
                        (ready.fileobj, update.lsp[0]), route, pcep.srp(update.number(pcep.SRP))
                    )
        return time.monotonic() - began


def controller(folder):
    """10,000 delegated LSPs on germany50, through the failure of the busiest link."""
    routers, links = backbone("sndlib/germany50")
    for number, it in enumerate(links):
        it |= {
            "bandwidth": f"{CAPACITY}bps",
            "addresses": [f"10.1.{number}.{n}/30" for n in (1, 2)],
        }
    config = {"router-id": "192.0.2.100", "topology": {"path": "net.yaml"}, "dataplane": "none"}
    config |= {"control-socket": "pce.sock", "state-dir": "state", "http": "127.0.0.1:9947"}
    config["serve"] = {"pcep": {"listen": "127.0.0.1", "allow": "10.255.0.0/24"}}
    for name, data in ("pce", config), ("net", {"routers": routers, "links": links}):
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(data))
    (folder / "lab.yaml").write_text(yaml.safe_dump(lab_of(link("a-b"))))
    with RealLab.from_file(folder / "lab.yaml") as lab:
        daemon = lab.start("a", ["rsvpd", "run", "-c", str(folder / "pce.yaml")])
        assert any(b"is running" in (said := line) for line in daemon.stderr), said
        Thread(target=daemon.stderr.read, daemon=True).start()
        clients = Clients(lab, [it["router-id"] for it in routers.values()])
        longest_hold(clients, *WHERE)
        yield f"all placed from nothing in {clients.until_placed():.1f} s; {longest_hold(clients, *WHERE)}"
        busiest = int(clients.load.most_common(1)[0][0].split(".")[2])
        clients.dead = {f"10.1.{busiest}.{n}" for n in (1, 2)}
        hit = [key for key, route in clients.routes.items() if not clients.dead.isdisjoint(route)]
        began, before = time.monotonic(), clients.updates
        del links[busiest]
        (folder / "net.yaml").write_text(yaml.safe_dump({"routers": routers, "links": links}))
        list(ask(folder / "pce.sock", "reload"))
        for key in hit:
            clients.report(key, [])
        clients.until_placed()
        seconds, updates = time.monotonic() - began, clients.updates - before
        time.sleep(1)
        yield f"{len(hit):,} cut, and placed in {seconds:.1f} s by {updates:,} updates; {longest_hold(clients, *WHERE)}"
        sessions = [it["state"] for it in ask(folder / "pce.sock", "show", view="clients")]
        yield f"{sessions.count('up')} sessions are up; the fullest link ever had {CAPACITY - clients.fullest:,} bps to spare"
