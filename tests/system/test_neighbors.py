"""Neighbours on real sockets: our own, and real routers' captured messages."""

import signal
import socket

import dpkt
import pytest

from tests.support import spec
from tests.support.labs import assert_sound, tshark, until
from tests.support.networks import link, plain


def test_hello_summaries_bundles_and_keys_as_tshark_reads_them(start, tmp_path):
    quick = {
        "refresh-interval": "300ms",
        "hello": {"interval": "300ms"},
        "restart": {"restart-time": "0s"},
    }
    keyed = {"authentication": {"keys": [{"id": 5, "secret": "open sesame", "algorithm": "md5"}]}}
    lab = start(
        link("a-b"),
        link("b-c"),
        a=quick,
        b=quick | {"interfaces": {"eth2": keyed}},
        c=quick | keyed,
    )
    wires = [lab.capture("b", name) for name in ("eth1", "eth2")]
    until(lambda: [it["hello"] for it in lab.show("b", "neighbors")] == ["up", "up"])
    lab.edit("a", tunnels={f"t{n}": {"to": "c", "record": "latency"} for n in range(20)})
    lab.cli("a", "reload")
    until(lambda: [it["summarized"] for it in lab.show("b", "neighbors")] == [20, 20])
    lab.cli("b", "link", "set", "eth2", "--latency", "9ms")
    until(lambda: all(any(frame[35] == spec.SREFRESH for frame in it.frames) for it in wires))
    assert "sesame" not in lab.cli("b", "show", "neighbors") + lab.log("b")
    lab.kill("c", signal.SIGKILL)
    until(
        lambda: (
            lab.tunnel("a", "t0")["state"] == "down"
            and lab.show("b", "neighbors", "c")[0]["hello"] == "down"
        )
    )

    open_, signed = (wire.save(tmp_path / f"{index}.pcap") for index, wire in enumerate(wires))
    for file in open_, signed:
        assert_sound(file)
    assert {"1", "2", "12", "13", "15", "20"} <= {
        it for (row,) in tshark(open_, "rsvp", "rsvp.msg") for it in row.split(",")
    }
    assert not tshark(signed, "rsvp && !icmp && !rsvp.integrity")
    numbers = [
        int(it)
        for (it,) in tshark(
            signed,
            "!icmp && eth.src == " + tshark(signed, "rsvp.msg == 1", "eth.src")[0][0] + " && rsvp",
            "rsvp.integrity.sequence_number",
        )
    ]
    assert len(numbers) > 20 and numbers == sorted(set(numbers))


def test_interfaces_by_pattern_appear_late_and_are_renamed_and_the_id_comes_from_lo(start):
    lab = start(link("a-b"))
    lab.kill("a", signal.SIGTERM)
    lab.sh("a", "ip link set eth1 down; ip link set eth1 name clab7")
    lab.edit("a", **{"router-id": "auto", "interfaces": ["eth*"], "tunnels": {"t": {"to": "b"}}})
    lab.revive("a")
    assert not lab.show("a", "interfaces")
    lab.sh("a", "ip link set clab7 name eth9; ip link set eth9 up")
    until(lambda: lab.tunnel("a")["state"] == "up")
    assert [(it["from"], it["out_interface"]) for it in lab.show("a", "sessions")] == [
        ("192.0.2.1", "eth9")
    ]


def replay(lab, file, frames, sides):
    """Send these frames of a capture to b, each from the played router that owns its RSVP_HOP."""
    with file.open("rb") as stream:
        packets = [
            dpkt.ethernet.Ethernet(frame).data for _, frame in dpkt.pcap.UniversalReader(stream)
        ]
    for number in frames:
        packet = packets[number - 1]
        router, gateway = sides[socket.inet_ntoa(spec.Seen(bytes(packet.data)).body(spec.HOP)[:4])]
        with lab.socket(router, socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW) as raw:
            raw.sendto(bytes(packet), (gateway, 0))
        yield number, spec.Seen(bytes(packet.data))


def heard(wire, kind):
    """Ours, which alone have the flag for refresh reduction."""
    packets = (dpkt.ethernet.Ethernet(frame).data for frame in wire.frames)
    return [
        spec.Seen(bytes(it.data))
        for it in packets
        if getattr(it, "p", 0) == 46 and bytes(it.data)[:2] == bytes((0x11, kind))
    ]


def test_we_stand_in_for_a_cisco_router(start, captures):
    lab = start(
        link("a-b", addresses=["172.16.150.9/30", "172.16.150.10/30"]),
        a={"router-id": "10.255.0.3"},
        b={"router-id": "10.255.0.7"},
    )
    lab.kill("a", signal.SIGTERM)
    wire = lab.capture("a", "eth1")
    sides = {"172.16.150.9": ("a", "172.16.150.10")}
    sent = dict(replay(lab, captures / "rsvp/iosv_frr_mbb.pcap", (1, 2, 4, 8, 12, 15), sides))
    until(lambda: len(heard(wire, spec.RESV)) >= 2)
    for path, resv in zip((sent[2], sent[4]), heard(wire, spec.RESV), strict=False):
        assert (resv.body(spec.FILTER), resv.body(spec.HOP)[4:], resv.label) == (
            path.body(spec.SENDER),
            path.body(spec.HOP)[4:],
            3,
        )
    assert [(it["role"], it["lsp_id"]) for it in lab.show("b", "sessions")] == [
        ("egress", 138),
        ("egress", 27),
    ]
    assert heard(wire, spec.RESV_ERR)[0].error[0] in (3, 4) and not heard(wire, spec.PATH_ERR)


@pytest.mark.parametrize(
    ("name", "frames"), [("freertr_p2p", (1, 3, 5, 7, 9)), ("freertr_association", (1, 3, 5))]
)
def test_we_stand_in_for_freertr_in_transit(start, captures, name, frames):
    lab = start(
        *(
            link(ends, addresses=[f"198.51.100.{n}/30", f"198.51.100.{n + 1}/30"])
            for ends, n in (("a-b", 1), ("b-c", 5))
        ),
        **plain("ac"),
        b={"hello": {"interval": "0s"}},  # or it would hold dead the two that stop
    )
    for router in "ac":
        lab.kill(router, signal.SIGTERM)
    up, down = lab.capture("a", "eth1"), lab.capture("c", "eth1")
    sides = {"198.51.100.1": ("a", "198.51.100.2"), "198.51.100.6": ("c", "198.51.100.5")}
    for _, sent in replay(lab, captures / f"rsvp/{name}.pcap", frames, sides):
        passed = until(lambda: heard(up if sent.kind == spec.RESV else down, sent.kind))[0]  # noqa: B023
        assert (
            set(sent.classes)
            >= set(passed.classes)
            >= {it for it in sent.classes if sent.kind != spec.PATH_TEAR}
        )
        assert sent.kind != spec.RESV or lab.show("b", "sessions")[0]["out_label"] == sent.label
    assert not lab.show("b", "sessions") and not lab.show("b", "counters", "drops")


def test_a_plain_intserv_path_and_a_bad_checksum_are_dropped_by_name(start, captures):
    lab = start(link("a-b"))
    for name in "intserv_path_resv_conf", "tcpdump_hello_cap_badsum":
        with (
            (captures / f"rsvp/{name}.pcap").open("rb") as stream,
            lab.socket("a", socket.AF_INET, socket.SOCK_RAW, 46) as raw,
        ):
            for _, frame in dpkt.pcap.UniversalReader(stream):
                raw.sendto(bytes(dpkt.ethernet.Ethernet(frame).data.data), ("198.51.1.2", 0))
    until(lambda: "bad-checksum" in lab.cli("b", "show", "counters", "drops"))
    assert not lab.show("b", "sessions") and "14/" in lab.cli("b", "show", "counters", "errors")


def test_a_flood_on_one_interface_does_not_starve_another(start):
    quick = {
        "refresh-interval": "1s",
        "hello": {"interval": "1s"},
        "restart": {"restart-time": "0s"},
    }
    lab = start(link("a-b"), link("b-c"), link("b-d"), **dict.fromkeys("abc", quick))
    lab.add("a", to="c")
    wire = lab.capture("b", "eth1")
    junk = spec.Lsp("192.0.2.4", "192.0.2.3").path("198.51.3.2", spec.strict("198.51.9.9"))
    with lab.socket("d", socket.AF_INET, socket.SOCK_RAW, 46) as raw:
        until(
            lambda: (
                [raw.sendto(junk, ("198.51.3.1", 0)) for _ in range(5000)]
                and len(heard(wire, spec.HELLO)) > 20
            )
        )
    assert [it["kind"] for it in lab.tunnel("a")["history"]] == ["up"]
    assert [it["losses"] for it in lab.show("b", "neighbors")[:2]] == [0, 0] and lab.log("b").count(
        "\n"
    ) < 100
