"""A backbone's worth of LSPs on one core. Times are the daemon's CPU time, unless they say otherwise."""

import signal
import sys
import time
from itertools import permutations
from pathlib import Path
from random import Random
from statistics import median
from threading import Thread

import yaml

from rsvpd.config.network import NetworkFile
from rsvpd.daemon.client import ask
from rsvpd.lab.simulator import Simulation
from tests.benchmarks.load import backbone, cpu, memory, transit, wider_topology
from tests.support import spec
from tests.support.labs import RealLab, until

HOLD = 90  # s: three refresh periods


def verdict(value, most):
    return "met" if value <= most else "MISSED"


def relay_cost(folder):
    with transit(folder) as load:
        load.lab.kill("b", signal.SIGTERM)
        relay = load.lab.start("b", [sys.executable, str(Path(__file__).with_name("relay.py"))])
        relay.stdout.readline()
        load.pid = relay.pid
        load.prepare(30_000)
        return median(load.set_up(10_000) for _ in range(3))


def set_up_cost(folder, loose=False):
    with transit(folder) as load:
        load.prepare(10_000, wider_topology(load.lab, folder, "b") if loose else None)
        return load.set_up(10_000)


def setup(folder):
    """Transit set-up beside the bare relay, as the median of three fresh daemons; and memory."""
    trials = [
        (relay_cost(folder), set_up_cost(folder), set_up_cost(folder, loose=True)) for _ in range(3)
    ]
    floor, plain, loose = map(median, zip(*trials, strict=True))
    yield f"the relay: {floor * 1e6:.0f} µs for each LSP"
    yield f"strict: {plain * 1e6:.0f} µs, {plain / floor:.1f} times the relay; aim 4, {verdict(plain / floor, 4)}"
    yield f"loose, bounded and recorded: {loose * 1e6:.0f} µs, {loose / plain:.2f} times strict; aim 2, {verdict(loose / plain, 2)}"
    with transit(folder) as load:
        unscraped = memory(load.pid)
        longest_hold(load)
        idle = memory(load.pid)
        load.prepare(10_000)
        load.set_up(10_000)
        each = (memory(load.pid) - idle) / 10_000 / 1024
        yield f"idle: {unscraped / 2**20:.1f} MiB, and {idle / 2**20:.1f} once scraped; aim 45, {verdict(idle / 2**20, 45)}"
        yield f"each transit LSP: {each:.1f} KiB; aim 2, {verdict(each, 2)}"
        held = load.hold(60)
        assert load.lsps() == 10_000
        yield f"holding 10,000 for a minute with full refreshes: {held:.2f} s; aim 2, {verdict(held, 2)}"


def longest_hold(load, router="b", port=9946):
    """By the daemon's own account, since this was last asked."""
    page = load.lab.sh(
        router,
        f"{sys.executable} -c \"import urllib.request as u; print(u.urlopen('http://127.0.0.1:{port}/metrics').read().decode())\"",
    )
    buckets = [
        (float(it.split('"')[1]), float(it.split()[-1]))
        for it in page.splitlines()
        if it.startswith("rsvpd_event_loop_lag_seconds_bucket")
    ]
    before, load.buckets = getattr(load, "buckets", {}), dict(buckets)
    fresh = [(limit, count - before.get(limit, 0)) for limit, count in buckets]
    limit = next(limit for limit, count in fresh if count == fresh[-1][1])
    return f"the loop was held under {limit * 1000:.0f} ms; aim 50, {verdict(limit, 0.05)}"


def meanwhile(load, work):
    """Do something slow while the neighbours go on answering."""
    thread = Thread(target=work)
    began = time.monotonic()
    thread.start()
    while thread.is_alive():
        load.listen(0.02)
    return time.monotonic() - began


def hundred_thousand(folder):
    """100,000 LSPs with refresh reduction: setting up, holding, listing and scraping."""
    with transit(folder, http="127.0.0.1:9946") as load:
        load.flags, load.hellos = 1, []
        load.prepare(100_000)
        for raw in load.a, load.c:
            load.say(raw, spec.message(spec.ACK, flags=1))
        longest_hold(load)
        costs = [load.set_up(10_000) for _ in range(10)]
        yield f"the first 10,000: {costs[0] * 1e6:.0f} µs each; the last: {costs[-1] / costs[0]:.2f} times that; aim 1.3, {verdict(costs[-1] / costs[0], 1.3)}"
        yield f"meanwhile {longest_hold(load)}"
        share = load.hold(HOLD) / HOLD * 100
        assert load.lsps() == 100_000
        yield f"holding them for {HOLD} s: {share:.2f} % of a core; aim 2, {verdict(share, 2)}; {longest_hold(load)}"
        seconds = meanwhile(
            load,
            lambda: sum(1 for _ in ask(load.lab.router("b")["socket"], "show", view="sessions")),
        )
        yield f"`show sessions`: {seconds:.1f} s of wall time; {longest_hold(load)}"
        with load.lab.socket("b") as client:
            began = time.monotonic()
            client.connect(("127.0.0.1", 9946))
            client.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
            assert b"rsvpd_lsps" in client.makefile("rb").read()
            seconds = time.monotonic() - began
        yield f"a scrape: {seconds * 1000:.1f} ms of wall time; aim 50, {verdict(seconds, 0.05)}"
        yield f"Hello sessions lost: {sum(it['losses'] for it in load.lab.show('b', 'neighbors'))}"


def burst(folder):
    """20,000 recording Paths at once, and then a new latency under them all."""
    with transit(
        folder,
        http="127.0.0.1:9946",
        serve={"pcep": {"allow": "0.0.0.0/0", "keepalive": "1s"}},
        servers={"own": {"address": "127.0.0.1", "keepalive": "1s"}},
    ) as load:
        load.hellos = []
        load.prepare(20_000, wider_topology(load.lab, folder, "b"))
        longest_hold(load)
        until(lambda: load.lab.show("b", "servers")[0]["state"] == "up")
        start = began = time.monotonic()
        load.set_up(20_000, window=20_000)
        yield f"all up in {time.monotonic() - began:.1f} s of wall time; {longest_hold(load)}"
        before, began = load.counts[spec.RESV], time.monotonic()
        load.lab.ask("b", "link-set", name="eth2", values={"latency": "2ms"})
        until(lambda: load.listen(0) or load.counts[spec.RESV] - before >= 20_000)
        yield f"all told in {time.monotonic() - began:.1f} s of wall time; {longest_hold(load)}"
        lost = (
            20_000 - load.lsps(),
            sum(it["losses"] for it in load.lab.show("b", "neighbors")),
            sum(it["for_s"] < time.monotonic() - start for it in load.lab.show("b", "servers")),
        )
        yield "lost: {} LSPs, {} Hello sessions, {} PCEP sessions".format(*lost)


def head_end(folder):
    """10,000 latency-bounded tunnels over 143 routers, with the first hop played."""
    with transit(folder) as load:
        load.prepare(10_000)
        each = load.set_up(10_000)
    with transit(folder) as load:
        lab, targets = load.lab, wider_topology(load.lab, folder, "b")
        load.resvs = None
        lab.edit(
            "b",
            tunnels={
                f"t{n}": {
                    "to": targets[n % len(targets)],
                    "bounds": {"latency": f"{60 + n % 400 / 10}ms"},
                }
                for n in range(10_000)
            },
        )
        before = cpu(load.pid)
        meanwhile(load, lambda: lab.ask("b", "reload"))
        until(lambda: load.listen(0.01) or len(load.answered) == 10_000)
        meanwhile(load, lambda: time.sleep(3))
        ratio = (cpu(load.pid) - before) / (each * 10_000)
        assert all(it["state"] == "up" for it in lab.show("b", "tunnels"))
        yield f"all up, reading the file included, for {ratio:.1f} times the transit's CPU; aim 10, {verdict(ratio, 10)}"
        for name, latency in ("eth1", "9ms"), ("eth2", "1.1ms"):
            searches, before = (
                sum(it["count"] for it in lab.show("b", "counters", "computations")),
                cpu(load.pid),
            )
            lab.ask("b", "link-set", name=name, values={"latency": latency})
            meanwhile(load, lambda: time.sleep(8))
            searches = (
                sum(it["count"] for it in lab.show("b", "counters", "computations")) - searches
            )
            yield f"a link that {'none' if name == 'eth1' else 'all'} of them use slows: {searches} searches, {cpu(load.pid) - before:.2f} s"
        lab.edit("b", tunnels={})
        longest_hold(load)
        meanwhile(load, lambda: lab.ask("b", "reload"))
        assert not lab.show("b", "tunnels")
        yield f"a reload removes them all: {longest_hold(load)}"


def mesh(folder):
    """germany50 as 50 real daemons, with a full mesh of 2,450 tunnels."""
    routers, links = backbone("sndlib/germany50")
    for near, far in permutations(routers, 2):
        routers[near].setdefault("tunnels", {})[far] = {"to": far, "objective": "latency"}
    (folder / "mesh.yaml").write_text(
        yaml.safe_dump({"routers": routers, "links": links, "defaults": {"dataplane": "none"}})
    )
    began = time.monotonic()
    lab = RealLab.from_file(folder / "mesh.yaml")
    try:
        for name in routers:
            until(lambda: all(it["state"] == "up" for it in lab.show(name, "tunnels")))  # noqa: B023
        seconds = time.monotonic() - began
        yield f"all up {seconds:.0f} s of wall time after `lab up` began; aim 60, {verdict(seconds, 60)}"
    finally:
        lab.down()


def simulator(folder):
    """500 routers and 20,000 tunnels, for a virtual minute."""
    routers, links = backbone("gabriel/500/0")
    dice, began, before = Random(1), time.process_time(), memory("self")
    for number in range(20_000):
        near, far = dice.sample(list(routers), 2)
        routers[near].setdefault("tunnels", {})[f"t{number}"] = {"to": far}
    simulation = Simulation(NetworkFile({"routers": routers, "links": links}))
    simulation.run(60)
    seconds, used = time.process_time() - began, (memory("self") - before) / 2**20
    up = sum(it["state"] == "up" for name in routers for it in simulation[name].show("tunnels"))
    hops = sum(it["lsps_out"] for name in routers for it in simulation[name].show("interfaces"))
    yield f"{up} up, of {hops / up:.1f} hops on average: {seconds:.0f} s and {used:.0f} MiB"
