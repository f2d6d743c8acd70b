"""LSP ping, traceroute and an LSR's ICMP. What other makes send is written out from RFC 8029."""

import struct
from ipaddress import ip_address

import pytest
from msgspec.structs import replace

from rsvpd.signaling.events import Punted
from rsvpd.wire.ip import RSVP_PROTOCOL
from tests.support.networks import Network, chain, ipv6, link

A, D = "192.0.2.1", "192.0.2.4"


def octets(*addresses):
    return b"".join(ip_address(it).packed for it in addresses)


def tlv(kind, value):
    return struct.pack("!HH", kind, len(value)) + value + bytes(-len(value) % 4)


def stack(*labels, last=1):
    return b"".join(
        (label << 12 | 0x100 * (place == len(labels)) | last).to_bytes(4)
        for place, label in enumerate(labels, 1)
    )


def fec(tunnel):
    ids = (struct.pack("!2xH", tunnel[it]) for it in ("tunnel_id", "lsp_id"))
    return tlv(3, octets(D) + next(ids) + octets(A, A) + next(ids))


def detailed(address, *labels, form=1, flags=0):
    entries = tlv(2, stack(*labels, last=4)) if labels else b""
    ends = octets(address) + (octets(address) if form == 1 else bytes(4))
    return tlv(20, struct.pack("!HBB8s2xH", 1500, form, flags, ends, len(entries)) + entries)


def older(address, label):
    return tlv(2, struct.pack("!HBB8s4x", 1500, 1, 0, octets(address) * 2) + stack(label, last=4))


def ipv4(payload, source=A, to="127.0.0.1", protocol=17, flags=0):
    fields = 0x45, 20 + len(payload), flags, 1, protocol, octets(source, to)
    return struct.pack("!BxH2xHBB2x8s", *fields) + payload


def request(tlvs, mode=2, flags=0, **header):
    data = struct.pack("!HHBB2xIIQ8x", 1, flags, 1, mode, 7, 9, 1234) + tlvs
    return ipv4(struct.pack("!HHH2x", 4529, 3503, 8 + len(data)) + data, **header)


class Bench:
    """A tunnel from a to d, and a way to hand any packet to a router on it."""

    def __init__(self, **routers):
        self.net = net = chain(**routers)
        for name in "tu":
            net["a"].add_tunnel(name, to="d")
        net.settle()
        self.t, self.u = (net["a"].tunnel(it) for it in "tu")
        self.b, self.c = (it["label"] for it in self.t["hops"][1:3])

    def give(self, router, packet, labels=b"", interface="eth1"):
        net = self.net
        net.packets.clear()
        net[router].handle(Punted(interface, bool(labels), labels + packet, net.now))
        own = (it.datagram for it in net.packets if it.sender == router)
        return next((it for it in own if it.protocol != RSVP_PROTOCOL), None)

    def ask(self, router, labels, fecs, more=b"", **how):
        """The return code, its subcode and the TLVs."""
        asked = request(tlv(1, fecs) + more, **how)
        if reply := self.give(router, asked, stack(*labels)):
            assert reply.payload[:4] == struct.pack("!HH", 3503, 4529)
            assert reply.payload[16:32] == struct.pack("!IIQ", 7, 9, 1234)
            assert len(reply.packet()) <= len(asked) + 4 * len(labels)
            return reply.payload[14], reply.payload[15], reply.payload[40:]
        return None


@pytest.fixture
def it():
    return Bench()


def test_the_egress_says_so_and_only_for_its_own_lsps(it):
    assert it.ask("d", [], fec(it.t)) == it.ask("d", [0], fec(it.t)) == (3, 1, b"")
    assert it.ask("d", [], fec(it.t | {"tunnel_id": 99}))[:2] == (4, 1)
    assert it.ask("d", [], tlv(1, octets(D) + b"\x20"))[:2] == (4, 1)  # LDP's
    assert it.ask("c", [], fec(it.t))[:2] == (10, 1)  # its label came off too soon


def test_a_transit_router_gives_the_kind_of_mapping_that_was_asked(it):
    here, there = "198.51.1.2", "198.51.2.2"
    assert it.ask("b", [it.b], fec(it.t)) == (8, 1, b"")
    answers = (it.ask("b", [it.b], fec(it.t), kind(here, it.b)) for kind in (detailed, older))
    for (code, depth, tlvs), kind in zip(answers, (detailed, older), strict=True):
        wanted = kind(there, it.c)
        assert (code, depth, tlvs[:-2], tlvs[-1]) == (8, 1, wanted[:-2], 4)
        assert int.from_bytes(tlvs[-4:]) >> 12 == it.c
    assert int.from_bytes(it.ask("c", [it.c], fec(it.t), older(there, it.c))[2][-4:]) >> 12 == 3


def test_a_fec_that_does_not_match_its_label_is_an_error(it):
    assert it.ask("b", [it.b], fec(it.u))[:2] == (10, 1)
    assert it.ask("b", [it.b], fec(it.t | {"tunnel_id": 99}))[:2] == (4, 1)
    assert it.ask("b", [it.b + 50], fec(it.t))[:2] == (11, 1)
    assert it.ask("b", [it.b, 777], fec(it.t) + tlv(6, bytes(13)))[:2] == (8, 2)  # a VPN's on it


@pytest.mark.parametrize("told", [("198.51.2.1", 0), ("198.51.1.2", 5), ("198.51.3.2", 0)])
def test_a_request_that_came_otherwise_than_its_mapping_says_is_told_how(it, told):
    code, depth, tlvs = it.ask("b", [it.b], fec(it.t), detailed(told[0], it.b + told[1]))
    arrival = tlv(7, b"\1\0\0\0" + octets("198.51.1.2") * 2 + stack(it.b))
    assert (code, depth, tlvs) == (5, 1, arrival)


def test_a_sender_may_say_that_it_does_not_know_the_way(it):
    assert it.ask("b", [it.b], fec(it.u), detailed("224.0.0.2", form=2))[0] == 8
    assert it.ask("b", [it.b], fec(it.t), detailed("127.0.0.1", it.b, form=2))[0] == 6


def test_tlvs_that_are_unknown_broken_or_to_be_copied(it):
    strange, pad = tlv(99, b"what"), tlv(3, b"\2" + bytes(99))
    assert it.ask("d", [], fec(it.t), strange) == (2, 0, tlv(9, strange))
    assert it.ask("d", [], fec(it.t), tlv(40000, b"what") + pad) == (3, 1, pad)
    assert it.ask("d", [], fec(it.t), tlv(3, b"\1" + bytes(99))) == (3, 1, b"")
    for broken in b"", tlv(3, bytes(19)), fec(it.t)[:-4]:
        assert it.ask("d", [], broken) == (1, 0, b"")


def test_reply_modes_and_the_type_of_service(it):
    plain = tlv(1, fec(it.t))
    assert it.ask("d", [], fec(it.t), mode=1) is None
    assert it.give("d", request(plain, mode=3)).router_alert
    assert it.give("d", request(plain + tlv(10, b"\xb8\0\0\0"))).packet()[1] == 0xB8
    assert it.give("d", request(plain, flags=2), stack(1, last=9)) is None


def test_replies_are_limited_counted_and_only_for_rsvp_interfaces():
    it = Bench(d={"limits": {"echo-rate": 10}})
    assert sum(bool(it.ask("d", [], fec(it.t))) for _ in range(25)) == 10
    assert not it.give("d", request(tlv(1, fec(it.t))), interface="mgmt0")
    assert not it.give("c", request(tlv(1, fec(it.t)), source="224.0.0.1"))
    assert it.net.drops("d") == {"echo-rate-limited": 15, "wrong-interface": 1}
    counts = {row["type"]: row["count"] for row in it.net["d"].show("counters", "oam")}
    assert counts == {"echo-request": 25, "echo-reply": 10}


def test_time_exceeded_has_the_stack_and_goes_on_down_the_lsp(it):
    packet = ipv4(bytes(12), "10.1.1.1", "10.9.9.9")
    error = it.give("b", packet, stack(it.b, 777))
    assert it.net.packets[0].receiver == "c" and error.packet()[12:20] == octets(
        "198.51.1.2", "10.1.1.1"
    )
    assert (
        error.payload[:2] + error.payload[4:138]
        == b"\x0b\0\0\x20\0\0" + packet.ljust(128, b"\0") + b"\x20\0"
    )
    assert error.payload[140:] == b"\0\x0c\1\1" + stack(it.b, 777)
    assert (
        int.from_bytes(error.payload) % 0xFFFF == 0 == int.from_bytes(error.payload[136:]) % 0xFFFF
    )


def test_no_error_answers_an_error_a_later_fragment_or_a_flood(it):
    ends = "10.1.1.1", "10.9.9.9"
    assert not it.give("b", ipv4(b"\x0b" + bytes(11), *ends, protocol=1), stack(it.b))
    assert not it.give("b", ipv4(bytes(12), *ends, flags=8), stack(it.b))
    assert sum(bool(it.give("b", ipv4(bytes(12), *ends), stack(it.b))) for _ in range(300)) == 200
    assert it.net.drops("b") == {"icmp-rate-limited": 100}


def test_too_big_says_what_fits_beneath_the_labels(it):
    error = it.give("b", ipv4(bytes(1480), "10.1.1.1", D, flags=0x4000), stack(it.b, 777, last=9))
    assert (error.payload[:2], int.from_bytes(error.payload[6:8])) == (b"\3\4", 1492)


def trace(net, name="t", **options):
    found = net["a"].ask("traceroute", name=name, **options)[-1]
    return [(hop["router"], hop["return_code"]) for hop in found["hops"]], found["problem"]


@pytest.mark.parametrize("keys", [{}, {"ipv6": True}], ids=str)
@pytest.mark.parametrize("null", ["implicit-null", "explicit-null"])
def test_ping_and_traceroute(keys, null):
    links = [link("a-b", "1ms", jitter=None), link("b-c", "2ms", jitter=None)]
    links, routers = ipv6(links, dual=True, c={"egress-label": null})
    net = Network(*links, **routers)
    net["a"].add_tunnel("t", to="c", record="latency", **keys)
    net.settle()
    pinged = net["a"].ask("ping", name="t", count=2, size=1496)[-1]
    assert [(it["router"], it["return_code"], it["rtt_us"]) for it in pinged["replies"]] == [
        ("c", 3, 6000)
    ] * 2
    assert max(len(it.datagram.packet()) for it in net.packets) == 1496
    found, hops = net["a"].ask("traceroute", name="t")[-1], net["a"].tunnel("t")["hops"][1:]
    same = "router", "address", "label"
    assert [[it[key] for key in same] for it in found["hops"]] == [
        [it[key] for key in same] for it in hops
    ]
    times = [(it["rtt_us"], it["recorded_latency_us"]) for it in found["hops"]]
    assert times == [(2000, 1000), (6000, 3000)] and not found["problem"]


def test_traceroute_names_where_packets_are_lost_or_go_astray(it):
    net = it.net
    net.set_link("b", "c", black_hole=True)
    assert net["a"].ask("ping", name="t", count=1)[-1]["received"] == 0
    hops, problem = trace(net)
    assert hops == [("b", 8), (None, None), (None, None)] and "between it and c" in problem
    net.set_link("b", "c", black_hole=False)
    entry = net["b"].forwarding[it.b]
    net["b"].forwarding[it.b] = replace(entry, next_hop=replace(entry.next_hop, labels=(123456,)))
    assert trace(net) == ([("b", 8), ("c", 11)], "c (192.0.2.3) says: no entry for the label")


def test_a_size_above_the_lsps_mtu_is_named():
    net = Network(link("a-b"), link("b-c", mtu=1400))
    net["a"].add_tunnel("t", to="c")
    net.settle()
    net.lose = lambda it: it.sender == "b" and len(it.datagram.payload) > 1400
    assert "MTU of 1396" in net["a"].ask("ping", name="t", size=1450, count=1)[-1]["problem"]
    assert "beyond b: the size is above" in trace(net, size=1450)[1]


def test_traceroute_goes_past_a_router_that_does_not_answer(it):
    it.net["b"].stop(crash=True, keep_forwarding=True)
    it.net.packets.clear()
    assert trace(it.net) == ([(None, None), ("c", 8), ("d", 3)], None)
    own = [k.datagram for k in it.net.packets if k.sender == "a"]
    validate = [k.payload[11] & 1 for k in own if k.protocol != RSVP_PROTOCOL]
    assert validate == [1, 0, 1]  # RFC 8029 4.8


def test_a_standby_a_bypass_and_a_repaired_lsp():
    net = Network(link("a-b"), link("b-d"), link("a-c", te=20), link("c-b"), link("c-d", te=50))
    net["a"].add_tunnel("t", to="d", protect="link", path=["b", "d"])
    net["a"].add_tunnel("s", to="d", standby="node")
    net.settle()
    assert trace(net, "s", standby=True) == ([("c", 8), ("d", 3)], None)
    assert trace(net, net["a"].show("bypasses")[0]["name"]) == ([("c", 8), ("b", 3)], None)
    net.set_link("a", "b", up=False)
    net.settle()
    assert trace(net) == ([("c", 8), ("b", 8), ("d", 3)], None)
    with pytest.raises(ValueError, match="t has no standby that is up"):
        trace(net, standby=True)
    with pytest.raises(ValueError, match="the size must be from 100 to 1492"):
        net["a"].ask("ping", name="t", size=9000)


def test_through_a_forwarding_adjacency_and_an_unnumbered_link():
    net = Network(link("a-b", unnumbered=True), link("b-c"), link("c-d"), link("d-e"))
    net["b"].add_tunnel("fa", to="e", te_link=True, bandwidth="1Mbps")
    net.settle()
    net["a"].add_tunnel("t", to="e", path=["b", "e"], probe=True)
    net.settle()
    assert net.route("a") == ["b", "e"] and net["a"].tunnel("t")["forwarding"] == "verified"
    assert trace(net) == ([("b", 8), ("c", 8), ("d", 8), ("e", 3)], None)
