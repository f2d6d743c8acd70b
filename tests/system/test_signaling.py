"""Signalling between real daemons, on raw sockets, read back by tshark."""

import json
import socket

import pytest

from tests.support import spec
from tests.support.command import rsvpd
from tests.support.labs import assert_sound, tshark, until
from tests.support.networks import BY_BORDER, TWO_AREAS, link

CHAIN = link("a-b"), link("b-c", "2ms", 20)


@pytest.mark.parametrize("profile", ["default", "draft"])
def test_a_bounded_tunnel_crosses_areas_and_every_hop_records(start, tmp_path, profile):
    lab = start(*TWO_AREAS, **{name: {"code-points": profile} for name in "abcdef"})
    wire = lab.capture("a", "eth1")
    said = lab.cli(
        "a",
        "tunnel",
        "add",
        "t",
        "--to",
        "f",
        "--hop",
        "b,loose",
        "--objective",
        "latency",
        "--bound",
        "latency=40ms",
        "--record",
        "cost,latency,jitter",
        "--wait",
    )
    assert said == "t is up: a → b → c → f, 25 ms\n"
    (tunnel,), (egress,) = lab.json("a", "show", "tunnels"), lab.json("f", "show", "sessions")
    assert tunnel["recorded"] == egress["recorded"]
    assert (
        tunnel["recorded"].items()
        >= {"cost": 110, "latency_us": 25_000, "jitter_us": 30, "partial": False}.items()
    )
    assert ["total", "110", "25", "ms", "30", "µs"] in map(
        str.split, lab.cli("a", "show", "tunnels", "t").splitlines()
    )

    lab.add("a", "plain", to="f", path=BY_BORDER, style="ff")
    lab.add("a", "wishful", to="f", path=BY_BORDER, bounds={"latency": "20ms"})
    lab.add("a", "modest", to="f", path=BY_BORDER, bounds={"latency": "20ms"}, best_effort=True)
    assert lab.route("a", "plain") == ["b", "d", "f"]
    assert (lab.error("a", "wishful"), lab.error("a", "modest")) == ((24, 201), (25, 200))

    file = wire.save(tmp_path / "a.pcap")
    assert_sound(file)
    assert tshark(file, "rsvp.msg == 1", "ip.src", "ip.dst", "ip.opt.type")[0] == [
        "192.0.2.1",
        "192.0.2.6",
        "148",
    ]
    assert ["24", "201"] in tshark(
        file, "rsvp.msg == 3", "rsvp.error.error_code", "rsvp.error_value"
    )
    first_resv = next(it for it in map(json.loads, decode(file, profile)) if it["type"] == "Resv")
    assert [
        it["latency_us"] for it in first_resv["objects"][-1]["subobjects"] if "latency_us" in it
    ] == [10_000, 10_000, 0]


def decode(file, profile="default"):
    return rsvpd("decode", file, "--code-points", profile, "--json").splitlines()


def test_tshark_reads_all_seven_messages(start, tmp_path):
    lab = start(*CHAIN, c={"confirm-reservations": True, "egress-label": "explicit-null"})
    wire = lab.capture("b", "eth2")
    lab.add("a", to="c", bandwidth="8Mbps", setup_priority=3, affinities={"exclude-any": 4})
    until(lambda: lab.show("c", "sessions")[0]["confirmed"])
    with lab.socket("c", socket.AF_INET, socket.SOCK_RAW, 46) as stranger:
        stranger.sendto(
            spec.Lsp("192.0.2.77", "192.0.2.3").resv("198.51.2.2", 16), ("198.51.2.1", 0)
        )
    lab.edit("c", policy={"deny-recording": "cost"})
    lab.cli("c", "reload")
    assert lab.add("a", "nosy", to="c", require_record="cost")["error"]["value"] == 105
    lab.add("a", "brief", to="c")
    lab.cli("a", "tunnel", "delete", "brief")
    until(lambda: len(lab.show("c", "sessions")) == 1)
    lab.sh("c", f"kill {lab.router('c')['pid']}")
    until(lambda: lab.tunnel("a")["state"] == "down")

    file = wire.save(tmp_path / "b.pcap")
    assert_sound(file)
    assert {row[0] for row in tshark(file, "rsvp.msg < 12", "rsvp.msg")} == set("1234567")
    fields = (
        "rsvp.session_attribute.name",
        "rsvp.session_attribute.setup_priority",
        "rsvp.tspec.token_bucket_rate",
    )
    assert tshark(file, "rsvp.msg == 1", *fields)[0] == ["t", "3", "1e+06"]
    assert tshark(file, "rsvp.msg == 2", "rsvp.label.label")[0] == ["0"]


def test_admission_preemption_and_policy(start):
    lab = start(
        *CHAIN,
        b={
            "interfaces": {
                "eth2": {"bandwidth": "100Mbps"},
                "eth1": {"policy": {"deny-objectives": "jitter"}},
            }
        },
    )
    assert lab.add("a", "weak", to="c", bandwidth="80Mbps")["state"] == "up"
    lab.add("a", "late", to="c", bandwidth="80Mbps")
    lab.add("a", "picky", to="c", path=BY_BORDER, objective="jitter")
    assert (lab.error("a", "late"), lab.error("a", "picky")) == ((1, 2), (2, 108))
    assert lab.add("a", "strong", to="c", bandwidth="80Mbps", setup_priority=0)["state"] == "up"
    until(lambda: "PathErr 2/5" in lab.cli("a", "show", "tunnels", "weak"))
    assert lab.show("b", "interfaces", "eth2")[0]["reserved_bps"] == 80_000_000


def test_state_is_refreshed_and_times_out_when_a_router_is_killed(start):
    lab = start(*CHAIN, a={"refresh-interval": "200ms"})
    lab.add("a", to="c")
    until(lambda: any(it["count"] > 10 for it in lab.show("b", "counters", "messages")))
    assert lab.show("c", "sessions")
    lab.sh("a", f"kill -KILL {lab.router('a')['pid']}")
    until(lambda: not lab.show("c", "sessions"))


def test_a_message_over_the_mtu_is_fragmented_and_loses_its_rro(start, tmp_path):
    lab = start(link("a-b", mtu=200), link("b-c"))
    wire = lab.capture("a", "eth1")
    name = "long" * 40
    assert lab.add("a", name, to="c", record="latency")["recorded"]["partial"]
    assert lab.show("c", "sessions")[0]["name"] == name
    file = wire.save(tmp_path / "a.pcap")
    assert_sound(file)
    assert tshark(file, "ip.flags.mf == 1") and json.loads(decode(file)[0])["type"] == "Path"


def test_a_loose_hop_outside_the_topology_follows_the_kernels_routes(start):
    lab = start(link("a-b", area=1), link("b-c", area=2), link("c-d", area=3))
    lab.add("a", to="d")
    assert lab.route("a") == ["b", "c", "d"]


def test_a_path_is_intercepted_where_there_is_no_route_to_its_destination(start):
    lab = start(*CHAIN)
    lab.sh("b", "ip route flush table main scope global")
    assert lab.add("a", to="c")["state"] == "up"


def test_malformed_packets_are_counted_and_change_nothing(start):
    lab = start(*CHAIN)
    lab.add("a", to="c")
    before, good = (
        lab.show("b", "sessions"),
        spec.Lsp("192.0.2.1", "192.0.2.3", 9).path("198.51.1.1"),
    )
    with lab.socket("a", socket.AF_INET, socket.SOCK_RAW, 46) as raw:
        for data in (
            b"",
            good[:-4],
            b"\x20" + good[1:],
            good[:-1] + b"\x01",
            spec.message(1, spec.time_values()),
        ):
            raw.sendto(data, ("198.51.1.2", 0))
    expected = dict.fromkeys(
        ("truncated", "bad-length", "bad-version", "bad-checksum", "missing-object"), 1
    )
    until(
        lambda: {it["reason"]: it["count"] for it in lab.show("b", "counters", "drops")} == expected
    )
    assert lab.show("b", "sessions") == before
