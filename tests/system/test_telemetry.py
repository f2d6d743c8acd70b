"""Link values on real links. How near they come is for the benchmarks; these bounds are wide."""

import os
import signal
import socket
import time
from contextlib import suppress

from tests.support.labs import tshark, until
from tests.support.networks import link

FAST = {"stamp": {"interval": "20ms"}}
PROBE = bytes.fromhex("00000007 01020304 05060708 8001")  # all that TWAMP Light needs


def eth1(lab, router="a"):
    return lab.show(router, "interfaces", "eth1")[0]


def test_stamp_follows_the_links_real_delay_jitter_and_loss(start, tmp_path):
    lab = start(
        link("a-b", "10ms", measure=FAST),
        a={"damping": {it: {"interval": "100ms"} for it in ("latency", "jitter", "loss")}},
    )
    wire = lab.capture("a", "eth1")
    until(
        lambda: (
            eth1(lab)["sources"]["latency"]["source"] == "stamp"
            and 9_000 < eth1(lab)["latency_us"] < 15_000
        )
    )
    file = wire.save(tmp_path / "stamp.pcap")
    replies = tshark(
        file,
        "udp.srcport == 862",
        "twamp.test.seq_number",
        "twamp.test.sender_seq_number",
        "twamp.test.sender_ttl",
        options=("-d", "udp.port==862,twamp.test"),
    )
    assert replies and all(own == echoed and ttl == "255" for own, echoed, ttl in replies)
    lab.set_link("a", "b", latency="40ms", jitter="4ms", loss="10%")
    until(
        lambda: (
            (it := eth1(lab))
            and 35_000 < it["latency_us"] < 50_000
            and 2_000 < it["jitter_us"] < 8_000
            and 3 < (it["loss_percent"] or 0) < 20
        )
    )


def test_a_busy_reflector_is_not_a_slow_link_and_a_silent_one_is_stale(start):
    lab = start(link("a-b", "5ms", measure=FAST))
    reflector = lab.router("b")["pid"]
    until(lambda: eth1(lab)["sources"]["latency"]["source"] == "stamp")
    try:
        for _ in range(6):
            os.kill(reflector, signal.SIGSTOP)
            time.sleep(0.3)
            os.kill(reflector, signal.SIGCONT)
            time.sleep(0.03)
            assert eth1(lab)["latency_us"] < 20_000
        os.kill(reflector, signal.SIGSTOP)
        until(lambda: eth1(lab)["sources"]["latency"]["stale"])
        assert eth1(lab)["latency_us"] > 4_000 and "stale" in lab.cli("a", "show", "interfaces")
    finally:
        os.kill(reflector, signal.SIGCONT)


def replies_to(lab, source, count):
    with lab.socket("a", socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.bind((source, 0))
        udp.settimeout(1)
        for _ in range(count):
            udp.sendto(PROBE, ("198.51.1.2", 862))
            time.sleep(0.0005)
        replies = []
        with suppress(TimeoutError):
            while True:
                replies.append(udp.recv(100))
    return replies


def test_the_reflector_answers_twamp_light_from_neighbours_only_and_at_a_limited_rate(start):
    lab = start(link("a-b"), b={"interfaces": {"eth1": {"measure": "stamp"}}})
    (reply,) = until(lambda: replies_to(lab, "198.51.1.1", 1))
    assert reply[24:38] == PROBE
    assert not replies_to(lab, "192.0.2.1", 5)
    began = time.monotonic()
    answered = len(replies_to(lab, "198.51.1.1", 1000))
    assert 100 <= answered <= 100 * (int(time.monotonic() - began) + 1)


def test_a_pushed_value_reaches_both_ends_and_expires(start):
    lab = start(
        link("a-b"), link("b-c"), b={"interfaces": {"eth2": {"anomaly": {"latency": "4ms"}}}}
    )
    lab.add("a", to="c", record="latency")

    def totals():
        return {
            (it["recorded"]["latency_us"], *it["recorded"]["anomalous"])
            for it in (lab.tunnel("a"), *lab.show("c", "sessions"))
        }

    assert "command" in lab.cli("b", "link", "set", "eth2", "--latency", "5ms")
    until(lambda: totals() == {(6000, "latency")})
    until(lambda: any(it["latency_us"] == 5000 for it in lab.show("a", "topology", "c")))
    lab.cli("b", "link", "clear", "eth2")
    until(lambda: totals() == {(2000,)})
    assert (
        lab.json("b", "link", "set", "eth2", "--latency", "3ms", "--expire", "2s")["latency_us"]
        == 3000
    )
    until(lambda: lab.show("b", "interfaces", "eth2")[0]["latency_us"] == 1000)


def test_utilisation_tells_lsp_traffic_from_the_rest(start):
    lab = start(link("a-b", bandwidth="10Mbps"), link("b-c"), dataplane="auto")
    lab.add("a", to="c", prefixes="192.0.2.3")
    with lab.socket("a", socket.AF_INET, socket.SOCK_DGRAM) as udp:

        def load():
            for address in ("192.0.2.3", "192.0.2.2") * 10:
                udp.sendto(bytes(1000), (address, 9))
            return eth1(lab)

        until(
            lambda: (
                (it := load())["reserved_utilization_percent"]
                and it["utilization_percent"] > 1.5 * it["reserved_utilization_percent"] > 15
            )
        )
