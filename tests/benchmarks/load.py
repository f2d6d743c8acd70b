"""A real transit router between two neighbours that the benchmark plays, on bare veth links."""

import os
import select
import signal
import socket
import struct
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from random import Random

import topohub
import yaml

from tests.benchmarks.promise import quiet_lab
from tests.support import spec
from tests.support.labs import until
from tests.support.networks import link

A, B_IN, B_OUT, C = "198.51.1.1", "198.51.1.2", "198.51.2.1", "198.51.2.2"
WINDOW = 512


def cpu(pid):
    return (
        sum(
            int(task.read_text().split()[0])
            for task in Path(f"/proc/{pid}/task").glob("*/schedstat")
        )
        / 1e9
    )


def memory(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def rewire(lab, near, far):
    """Replace a link by one veth pair, so that the lab's relay takes no part."""
    (cable,) = [it for it in lab.status()["links"] if it["ends"] == [near, far]]
    names = cable["interfaces"]
    lab.sh(far, f"ip link del {names[1]}")
    peer = f"peer name {names[1]} netns {lab.router(far)['pid']}"
    lab.sh(
        near,
        f"ip link del {names[0]}; ip link add {names[0]} index {7000 + int(names[0][3:])} type veth {peer}",
    )
    for router, name, address in zip((near, far), names, cable["addresses"], strict=True):
        lab.sh(router, f"ip addr add {address} dev {name}; ip link set {name} up")


def backbone(name, first=10):
    """A topohub graph as routers and links, with its first router called c."""
    graph, dice = topohub.get(name), Random(1)
    names = {node["id"]: f"r{index}" if index else "c" for index, node in enumerate(graph["nodes"])}
    routers = {
        it: {"router-id": f"10.255.{n // 250}.{n % 250 + 1}"} for n, it in enumerate(names.values())
    }
    links = [
        {
            "ends": [names[it["source"]], names[it["target"]]],
            "latency": f"{round(it['dist'] * 5) + 10}us",
            "jitter": "10us",
            "te-metric": dice.randint(1, 100),
        }
        for it in graph["edges"]
    ]
    return routers, links


def wider_topology(lab, folder, router):
    """Put 143 routers behind c. Returns their IDs."""
    routers, links = backbone("topozoo/TataNld")
    data = yaml.safe_load(lab.folder.topology.read_text())
    data = {
        "routers": routers
        | {name: {"router-id": it["router-id"]} for name, it in data["routers"].items()},
        "links": data["links"] + links,
    }
    (folder / "wide.yaml").write_text(yaml.safe_dump(data))
    lab.edit(router, topology={"source": "file", "path": str(folder / "wide.yaml")})
    lab.ask(router, "reload")
    return [it["router-id"] for name, it in routers.items() if name != "c"]


@contextmanager
def transit(folder, **keys):
    wide = {"bandwidth": "1000Gbps"}
    with quiet_lab(folder, link("a-b", **wide), link("b-c", **wide), b=keys) as lab:
        rewire(lab, "a", "b")
        rewire(lab, "b", "c")
        for router in "ac":
            lab.kill(router, signal.SIGTERM)
        lab.kill("b", signal.SIGTERM)
        lab.sh("b", f"ip route add default via {C}")
        lab.sh("c", f"ip route add default via {B_OUT}")
        lab.revive("b")
        until(lambda: {it["state"] for it in lab.show("b", "interfaces")} == {"up"})
        yield Neighbors(lab)


class Neighbors:
    """a sends Paths, c answers each with a Resv, and a counts those that come back."""

    def __init__(self, lab):
        self.lab, self.pid = lab, lab.revived["b"].pid
        self.a, self.c = (lab.socket(it, socket.AF_INET, socket.SOCK_RAW, 46) for it in "ac")
        for raw in self.a, self.c:
            raw.setsockopt(socket.SOL_SOCKET, 33, 2**27)
            raw.setblocking(False)
        self.a.setsockopt(socket.IPPROTO_IP, socket.IP_HDRINCL, 1)
        self.c.setsockopt(socket.IPPROTO_IP, 5, 1)
        self.paths, self.resvs, self.answered, self.up = [], {}, set(), set()
        self.flags = 0  # 1: with refresh reduction
        self.counts = dict.fromkeys(range(32), 0)
        self.hellos = None  # their times, once they are answered

    def prepare(self, count, targets=None):
        """They differ in name, bandwidth and route, with one to four hops on each side.

        With targets, each has a loose hop, a bound and all three metrics.
        """
        for number in range(len(self.paths) + 1, len(self.paths) + count + 1):
            source, to = (
                f"10.0.{number % 157}.{number // 60000 + 1}",
                targets[number % len(targets)] if targets else f"10.9.0.{number % 199 + 1}",
            )
            dice = Random(number)
            lsp = spec.Lsp(source, to, number % 60000, number % 60000, dice.randint(1, 5000) * 1e3)
            before, after = (
                [f"10.{side}.{hop}.{dice.randint(1, 20)}" for hop in range(dice.randint(0, 3))]
                for side in (1, 2)
            )
            ero, extra, samples = [spec.strict(it) for it in (C, *after, to)], [], []
            if targets:
                ero, extra = (
                    [spec.loose(to), spec.objective(8), spec.bound(4, 100 + number % 997 / 10)],
                    [spec.attributes(29, 30, 31)],
                )
                samples = [spec.metric(kind, 10) for kind in (spec.COST, spec.LATENCY, spec.JITTER)]
            path = lsp.path(
                A,
                spec.strict(B_IN),
                *ero,
                rro=[raw for it in (A, *before) for raw in (spec.recorded(it), *samples)],
                extra=extra,
                attribute=spec.session_attribute(b"tunnel-%d" % number),
                adspec=spec.adspec(1 + len(before), 1e9, 5 * dice.randint(1, 100), 1500),
            )
            labels = 16 + number, *(dice.randrange(16, 2**20) for _ in after), 3
            recorded = [
                raw
                for hop, label in zip((C, *after, to), labels, strict=True)
                for raw in (spec.recorded(hop), *samples, spec.recorded_label(label))
            ]
            resv = lsp.resv(C, 16 + number, rro=recorded)
            if self.flags:
                identifier = spec.obj(23, 1, struct.pack("!II", 0x01000001, number))
                path, resv = (
                    spec.message(it[1], identifier, it[8:], flags=1) for it in (path, resv)
                )
            self.paths.append(self._ip(source, to, path, b"\x94\x04\0\0"))
            self.resvs[lsp.session] = resv

    @staticmethod
    def _ip(source, to, data, options=b""):
        return (
            struct.pack(
                "!BB6xBB2x4s4s",
                0x45 + len(options) // 4,
                0xC0,
                data[4],
                46,
                spec.ip(source),
                spec.ip(to),
            )
            + options
            + data
        )

    def set_up(self, count, window=WINDOW):
        """The transit's CPU seconds for each of the next LSPs."""
        sent, before, deadline = len(self.up), cpu(self.pid), time.monotonic() + 300
        goal = sent + count
        while len(self.up) < goal:
            assert time.monotonic() < deadline, f"{goal - len(self.up)} LSPs never came up"
            while sent < goal and sent - len(self.up) < window:
                self.a.sendto(self.paths[sent], (B_IN, 0))
                sent += 1
            self.listen(0.002)
        return (cpu(self.pid) - before) / count

    def listen(self, seconds):
        time.sleep(seconds)
        for raw in select.select([self.a, self.c], [], [], 0)[0]:
            acks = []
            with suppress(BlockingIOError):
                for _ in range(4096):
                    packet = raw.recv(2**16)
                    for data in spec.unbundled(packet[(packet[0] & 15) * 4 :]):
                        self._hear(raw, data, acks)
            for start in range(0, len(acks), 100):
                self.say(raw, spec.message(spec.ACK, *acks[start : start + 100], flags=1))

    def say(self, raw, data):
        raw.sendto(*((self._ip(A, B_IN, data), (B_IN, 0)) if raw is self.a else (data, (B_OUT, 0))))

    def _hear(self, raw, data, acks):
        self.counts[data[1]] += 1
        body = data[8:]
        if body[2] == 23:
            acks.append(b"\0\x0c\x18\1\0" + body[5:12])
            body = body[12:]
        if data[1] == spec.PATH and body[:16] not in self.answered:
            self.answered.add(body[:16])
            self.say(
                raw,
                self.resvs[body[:16]]
                if self.resvs
                else spec.Lsp.of(spec.Seen(data)).resv(
                    C, 16, rro=[spec.recorded(C), spec.metric(spec.LATENCY, 9000)]
                ),
            )
        elif data[1] == spec.RESV:
            self.up.add(body[:16])
        elif data[1] == spec.HELLO and self.hellos is not None and body[3] == 1:
            self.hellos += [time.monotonic()] * (raw is self.a)
            self.say(
                raw,
                spec.message(
                    spec.HELLO, spec.obj(22, 2, b"\0\0\0\1" + body[4:8]), ttl=1, flags=self.flags
                ),
            )

    def hold(self, seconds):
        """Refresh every LSP each 30 s, spread evenly. Returns the transit's CPU seconds."""
        resvs, step = list(self.resvs.values()), 350 if self.flags else 1
        began, before, done = time.monotonic(), cpu(self.pid), 0
        while (passed := time.monotonic() - began) < seconds:
            while done < passed / 30 * len(resvs):
                at = done % len(resvs)
                if self.flags:
                    numbers = range(at + 1, min(at + step, len(resvs)) + 1)
                    for raw in self.a, self.c:
                        self.say(
                            raw,
                            spec.message(
                                spec.SREFRESH,
                                spec.obj(25, 1, struct.pack(f"!I{len(numbers)}I", 1, *numbers)),
                                flags=1,
                            ),
                        )
                else:
                    self.a.sendto(self.paths[at], (B_IN, 0))
                    self.say(self.c, resvs[at])
                done += min(step, len(resvs) - at)
            self.listen(0.02)
        return cpu(self.pid) - before

    def lsps(self):
        return sum(it["lsps_in"] for it in self.lab.show("b", "interfaces"))
