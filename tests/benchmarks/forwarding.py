"""The data planes' rates, and what their counters cost."""

import socket
import sys
import time
from contextlib import ExitStack
from statistics import median
from threading import Thread
from types import SimpleNamespace

from tests.benchmarks.load import rewire
from tests.benchmarks.promise import quiet_lab
from tests.benchmarks.scale import longest_hold
from tests.support.labs import until
from tests.support.networks import link

BY_IP, BY_TUNNEL = "192.0.2.4", "203.0.113.4"
CHAIN = [link(ends, "0ms", jitter=None) for ends in ("a-b", "b-c", "c-d")]


def throughput(folder):
    """TCP through a push, a swap and a pop on plain veth links, beside IP forwarding with the same offloads."""
    with ExitStack() as stack:
        labs = {}
        for plane in "ebpf", "userspace":
            lab = labs[plane] = stack.enter_context(quiet_lab(folder, *CHAIN, dataplane=plane))
            for near, far in "ab", "bc", "cd":
                rewire(lab, near, far)
            for router, onward, back in ("a", 1, 0), ("b", 2, 1), ("c", 3, 2), ("d", 0, 3):
                lab.sh(
                    router, f"ip route replace {BY_IP} via 198.51.{onward}.2" if onward else "true"
                )
                lab.sh(router, f"ip route replace default via 198.51.{back}.1" if back else "true")
            lab.sh("d", f"ip addr add {BY_TUNNEL} dev lo")
            code = "from rsvpd_linux.links import turn_off_offloads as off; off('eth1')"
            lab.sh("a", f'{sys.executable} -c "{code}"')
            lab.add("a", to="d", prefixes=BY_TUNNEL)
            until(lambda lab=lab: lab.tunnel("a")["state"] == "up")
        ways = {"IP": (labs["ebpf"], BY_IP)} | {it: (lab, BY_TUNNEL) for it, lab in labs.items()}
        rounds = [{name: _rate(*way) for name, way in ways.items()} for _ in range(7)]
    for name in ways:
        yield f"{name}: {median(it[name] for it in rounds) / 1e6:.0f} Mbit/s"
    for other, aim in ("IP", 0.9), ("userspace", 5):
        ratios = [it["ebpf"] / it[other] for it in rounds]
        yield f"ebpf is {median(ratios):.2f} × {other} ({min(ratios):.2f} to {max(ratios):.2f}); aim {aim}, {'met' if median(ratios) >= aim else 'MISSED'}"


def _rate(lab, address):
    with lab.socket("d") as server, lab.socket("a") as client:
        server.bind((address, 0))
        server.listen()
        client.connect(server.getsockname())
        Thread(target=_pour, args=[client]).start()
        octets, began, room = 0, time.monotonic(), bytearray(2**20)
        with server.accept()[0] as connection:
            while count := connection.recv_into(room):
                octets += count
        return octets * 8 / (time.monotonic() - began)


def _pour(client):
    end, data = time.monotonic() + 2, bytes(2**18)
    while time.monotonic() < end:
        client.sendall(data)
    client.shutdown(socket.SHUT_WR)


def scrape(folder):
    """Five scrapes of a head end with 10,000 tunnels that each carry a prefix and are counted."""
    with quiet_lab(folder, link("b-c", "0ms", jitter=None), dataplane="ebpf") as lab:
        tunnels = {
            f"t{n}": {"to": "c", "prefixes": f"10.{n // 250}.{n % 250}.0/24"} for n in range(10_000)
        }
        lab.edit("b", tunnels=tunnels)
        began = time.monotonic()
        lab.ask("b", "reload")
        until(lambda: time.sleep(0.5) or lab.sh("b", "ip route show proto 46 | wc -l") == "10000\n")
        yield f"all routed in {time.monotonic() - began:.1f} s of wall time"
        time.sleep(5)
        load = SimpleNamespace(lab=lab)
        longest_hold(load)
        longest_hold(load)
        began = time.monotonic()
        for _ in range(5):
            yield longest_hold(load)  # which scrapes, and so tells of the scrape before
        yield f"each took {(time.monotonic() - began) / 5:.1f} s of wall time"
