"""Probes: a tunnel carries traffic only where packets really pass, and within its real delay."""

import pytest
from msgspec.structs import replace

from rsvpd.signaling.events import Punted
from rsvpd.wire.ip import RSVP_PROTOCOL, UDP
from tests.soak.oracle import send
from tests.support.networks import Network, chain, ipv6, link, plain, two_areas

FAST = {"interval": "50ms", "multiplier": 3}
PREFIX = "203.0.113.0/24"
# a b c f is the best way and the IGP's, and a d e f the other.
LADDER = (
    *(link(it, loss="0%") for it in ("a-b", "b-c", "c-f")),
    *(link(it, "2ms", 20, loss="0%", **{"igp-metric": 20}) for it in ("a-d", "d-e", "e-f")),
)


def probed(net, to="f", head="a", **keys):
    net[head].add_tunnel("t", **{"to": to, "prefixes": PREFIX, "probe": FAST} | keys)
    net.run(2)
    return net


def way(net):
    return send(net, "a", PREFIX)


def outage(net, seconds):
    """In milliseconds."""
    dark = 0
    for _ in range(seconds * 200):
        net.run(0.005)
        dark += 5 * isinstance(way(net), str)
    return dark


def is_oam(packet):
    return packet.datagram.protocol != RSVP_PROTOCOL


def is_echo(packet):
    return packet.datagram.protocol == UDP and packet.datagram.payload[2:4] == (3503).to_bytes(2)


def lose_replies(net, egress="f"):
    """As from another make that answers no echo request."""
    net.lose = lambda it: it.sender == egress and is_echo(it)


@pytest.mark.parametrize("keys", [{}, {"standby": "link"}, {"protect": "link"}], ids=str)
@pytest.mark.parametrize("hole", ["ab", "bc"])
def test_traffic_leaves_a_black_hole_within_the_detection_time_and_200_ms(keys, hole):
    net = probed(Network(*LADDER), **keys)
    assert way(net) == list("abcf") and net["a"].tunnel("t")["forwarding"] == "verified"
    net.set_link(*hole, black_hole=True)
    assert 100 <= outage(net, 2) <= 150 + 200
    assert way(net) == list("adef")
    told = [it["text"] for it in net["a"].tunnel("t")["history"]]
    assert any(f"lost between {hole[0]} and {hole[1]}" in it for it in told)


def test_it_tries_the_black_hole_again_without_loss_and_returns_once_that_has_mended():
    net = probed(Network(*LADDER, a={"reoptimize": {"interval": "70s"}}), probe=True)
    net.set_link("b", "c", black_hole=True)
    net.run(60)
    assert outage(net, 30) == 0 and way(net) == list("adef") and "stay" in net.story("a")
    net.set_link("b", "c", black_hole=False)
    net.run(160)
    assert way(net) == list("abcf")


def test_a_new_lsp_gets_no_traffic_until_a_probe_has_passed():
    net = Network(*LADDER)
    net.set_link("b", "c", black_hole=True)
    net["a"].add_tunnel("t", to="f", prefixes=PREFIX, probe=FAST)
    ways = {str(net.run(0.005) or way(net)) for _ in range(400)}
    assert ways == {"there is no route", str(list("adef"))}


def test_with_no_other_path_it_is_down_and_its_routes_give_way_until_it_mends():
    net = probed(chain(), "d")
    net.set_link("b", "c", black_hole=True)
    for seconds in 0.4, 100:
        net.run(seconds)
        row = net["a"].tunnel("t")
        assert (row["state"], row["forwarding"], way(net)) == (
            "down",
            "broken",
            "there is no route",
        )
        assert "not forwarding, since its probes are lost between b and c" in row["error"]["text"]
    assert "beyond b" in net["a"].ask("traceroute", name="t")[-1]["problem"]
    net.set_link("b", "c", black_hole=False)
    net.run(0.3)
    assert way(net) == list("abcd") and net["a"].tunnel("t")["error"] is None
    net.run(5)
    assert len(net["b"].show("sessions")) == 1


def test_a_standby_in_a_black_hole_is_replaced():
    net = probed(Network(*LADDER, link("a-g", te=50), link("g-f", te=50)), standby="link")
    net.set_link("d", "e", black_hole=True)
    assert outage(net, 1) == 0
    assert [it["router"] for it in net["a"].tunnel("t")["standby"]["hops"]] == list("agf")


def test_two_head_ends_whose_answers_would_take_each_others_dead_tunnels_both_move():
    net = Network(*LADDER)
    for head, to in "af", "fa":
        net[head].add_tunnel("t", to=to, autoroute=True, probe=FAST)
    net.run(2)
    net.set_link("b", "c", black_hole=True)
    net.run(0.35)
    assert (net.route("a"), net.route("f")) == (list("def"), list("eda"))


def test_a_black_hole_in_another_area_is_kept_off_by_an_xro():
    net = probed(two_areas())
    assert way(net) == list("abdf")
    net.set_link("b", "d", black_hole=True)
    net.run(1)
    assert way(net) == list("abef")


def test_a_label_that_ends_at_the_wrong_router_is_a_black_hole_though_self_pings_return():
    net = probed(Network(*LADDER))
    ((label, entry),) = net["b"].forwarding.items()
    net["b"].forwarding[label] = replace(entry, next_hop=replace(entry.next_hop, labels=()))
    net.run(1)
    assert way(net)[-1] == "f" and "down" in net.story("a")


@pytest.mark.parametrize("pause", [0.03, 0.11, 0.16, 0.2, 0.45, 3])
@pytest.mark.parametrize("other_make", [False, True])
def test_a_broken_way_back_moves_nothing(pause, other_make):
    net = Network(*LADDER)
    if other_make:
        lose_replies(net)
    mended, before = net.lose, probed(net, standby="link", bounds={"loss": "1%"})["a"].tunnel("t")
    for _ in range(12):
        net.lose = lambda it: is_oam(it) and it.sender == "f"
        net.run(pause)
        assert pause < 1 or net["a"].tunnel("t")["forwarding"] == "unverified"
        net.lose = mended
        net.run(0.337)
    row = net["a"].tunnel("t")
    assert (row["lsp_id"], row["forwarding"]) == (before["lsp_id"], "verified")
    assert set(net.story("a")) <= {"up", "standby", "probe"}
    assert row["standby"]["lsp_id"] == before["standby"]["lsp_id"]


def test_an_egress_whose_daemon_is_away_still_returns_self_pings():
    net = probed(Network(*LADDER))
    net["f"].stop(crash=True, keep_forwarding=True)
    assert outage(net, 3) == 0
    net["f"].start()
    assert outage(net, 3) == 0 and net.story("a") == ["up"]


def test_an_egress_that_never_answers_is_unverified_and_carries_traffic():
    net = Network(*LADDER)
    net.lose = lambda it: is_oam(it) and it.sender == "f"
    row = probed(net)["a"].tunnel("t")
    assert (row["state"], row["forwarding"], row["measured"]) == ("up", "unverified", None)
    net.set_link("a", "b", te_metric=500)
    net.run(5)
    assert way(net) == list("adef")


def test_another_makes_egress_is_probed_by_self_ping():
    net = Network(*LADDER)
    lose_replies(net)
    probed(net, path=["d"]).packets.clear()
    net.run(1)
    assert not any(map(is_echo, net.packets))
    assert net["a"].tunnel("t")["measured"]["latency_us"] == 6000
    net.set_link("d", "e", black_hole=True)
    net.run(0.35)
    assert net["a"].tunnel("t")["forwarding"] == "broken"


@pytest.mark.parametrize("skew", [0, 7_000_000, -300_000])
def test_the_delay_is_one_way_whatever_the_clocks_say(skew, monkeypatch):
    net = Network(*LADDER)
    handle = net["f"].handle
    late = lambda it: replace(it, time_us=it.time_us + skew) if isinstance(it, Punted) else it  # noqa: E731
    monkeypatch.setattr(net["f"], "handle", lambda it: handle(late(it)))
    found = probed(net, path=["d"])["a"].tunnel("t")["measured"]
    assert (found["latency_us"], found["round_trip_us"], found["loss_percent"]) == (6000, 9000, 0)
    assert found["latency_error_us"] <= 600


def test_ip_routing_that_is_not_symmetric_widens_the_error_and_breaks_no_bound():
    net = Network(link("a-b"), link("b-d"), link("a-c", "20ms", 20), link("c-d", "20ms", 20))
    net["d"].way_to = lambda _: (net["d"].ports["eth2"].near, net["d"].ports["eth2"].far)
    row = probed(net, "d", bounds={"latency": "5ms"})["a"].tunnel("t")
    assert row["measured"]["latency_us"] == 2000 and row["measured"]["latency_error_us"] > 19_000
    assert net.story("a") == ["up"]


@pytest.mark.parametrize("liar", ["ab", "bc", "cf"])
def test_a_link_that_lies_about_its_latency_is_found_and_left(liar):
    net = probed(Network(*LADDER), bounds={"latency": "10ms"})
    net.set_link(*liar, latency="15ms", untold=True)
    assert outage(net, 1) == 0 and way(net) == list("adef")
    assert net.story("a") == ["up", "violation", "move"]
    assert "the measured latency is 17" in net["a"].tunnel("t")["history"][1]["text"]


def test_a_new_lsp_that_is_slower_than_it_records_never_gets_traffic():
    net = Network(*LADDER)
    net.set_link("b", "c", latency="15ms", untold=True)
    assert probed(net, bounds={"latency": "10ms"}).story("a") == ["retry", "up"]
    assert way(net) == list("adef")


def test_a_violation_with_no_way_out_is_shown_until_it_ends():
    net = probed(chain(), "d", bounds={"latency": "10ms"})
    for latency, violating in ("9ms", True), ("2ms", False):
        net.set_link("b", "c", latency=latency, untold=True)
        assert outage(net, 3) == 0 and net["a"].tunnel("t")["violating"] is violating


def test_probes_verify_a_bound_through_routers_that_record_nothing():
    net = chain(b={"policy": {"deny-recording": "latency"}})
    for probe, status in (False, "unverified"), (FAST, "met"), (False, "unverified"):
        net["a"].reload(tunnels={"t": {"to": "d", "bounds": {"latency": "9ms"}, "probe": probe}})
        net.run(1)
        assert net["a"].tunnel("t")["bounds"][0]["status"] == status
    assert net["a"].tunnel("t")["moves"] == 0


def test_loss_is_that_of_the_way_there_and_is_held_to_its_bound():
    net = probed(Network(*LADDER), probe=FAST | {"multiplier": 9}, bounds={"loss": "2%"})
    net.lose = lambda it: is_oam(it) and it.sender == "f" and net.random.random() < 0.2
    net.run(30)
    assert net["a"].tunnel("t")["measured"]["loss_percent"] == 0 and net.story("a") == ["up"]
    net.lose = lambda it: False
    net.set_link("b", "c", loss="15%", untold=True)
    net.run(15)
    assert way(net) == list("adef") and net.story("a") == ["up", "violation", "move"]


def test_ipv6():
    links, routers = ipv6(LADDER)
    net = probed(Network(*links, **routers), ipv6=True, prefixes="2001:db8:ff::/48")
    assert net["a"].tunnel("t")["measured"]["latency_us"] == 3000
    net.set_link("b", "c", black_hole=True)
    net.run(0.35)
    assert net.route("a") == list("def")


def test_a_deleted_tunnel_is_probed_no_more():
    net = probed(Network(*LADDER), standby="link")
    net["a"].ask("tunnel-delete", name="t")
    net.run(1)
    net.packets.clear()
    net.run(100)
    assert not any(map(is_oam, net.packets)) and net.is_empty()


@pytest.mark.parametrize("share", [0.3, 0.5, 0.7, 0.85])
def test_a_way_back_that_loses_some_packets_moves_nothing(share):
    net = Network(*LADDER)
    for name in "uv":
        net["a"].add_tunnel(name, to="f", probe=FAST)
    probed(net).lose = lambda it: is_oam(it) and it.sender == "f" and net.random.random() < share
    net.run(20)
    assert {kind for name in "tuv" for kind in net.story("a", name)} <= {"up", "probe"}


def test_loss_with_no_way_out_is_one_violation_and_no_move():
    net = probed(Network(*LADDER[:3]), probe=FAST | {"multiplier": 20}, bounds={"loss": "1%"})
    net.set_link("b", "c", loss="20%", untold=True)
    net.run(30)
    row = net["a"].tunnel("t")
    assert (row["violating"], row["moves"], net.story("a").count("violation")) == (True, 0, 1)


def test_the_egresss_rate_limit_is_no_loss():
    net = probed(Network(*LADDER, f={"limits": {"echo-rate": 8}}), bounds={"loss": "1%"})
    net.run(10)
    assert net.drops("f")["echo-rate-limited"] > 100 and net.story("a") == ["up"]


def test_explicit_paths_that_have_just_failed_their_probes_are_passed_over_once():
    net = Network(
        *LADDER,
        link("a-g", "5ms", 50, **{"igp-metric": 1}),
        link("g-f", "5ms", 50, **{"igp-metric": 1}),
    )
    probed(net, path=["b", "c"], secondary=[{"path": ["d", "e"], "standby": True}, {}])
    net.set_link("b", "c", black_hole=True)
    net.run(4)
    assert way(net) == list("adef")
    net.set_link("d", "e", black_hole=True)
    assert outage(net, 3) <= 150 + 200 and way(net) == list("agf")
    net.set_link("b", "c", black_hole=False)
    net.set_link("g", "f", up=False)
    net.run(8)
    assert way(net) == list("abcf")


@pytest.mark.parametrize("hole", ["ab", "bc", "cd"])
def test_a_black_hole_on_a_strict_path_is_placed_though_nothing_is_recorded(hole):
    links = *map(link, ("a-b", "b-c", "c-d", "d-f")), link("a-e", te=99), link("e-f", te=99)
    net = Network(*links, **plain("abcdef")).strip_rros("a")
    row = probed(net, path=list("bcd"), secondary=[{}])["a"].tunnel("t")
    assert (row["route"], row["signalled_route"]) == ([], list("bcdf"))
    net.set_link(*hole, black_hole=True)
    net.run(1)
    assert f"lost between {hole[0]} and {hole[1]}" in net["a"].tunnel("t")["history"][1]["text"]
    assert way(net) == list("aef")


def test_a_reply_with_no_return_code_says_nothing_of_the_lsp():
    """freeRtr's come from 127.0.0.1."""
    net = Network(*LADDER)
    handle = net["a"].handle

    def blanked(event):
        if isinstance(event, Punted) and event.packet[22:24] == (3503).to_bytes(2):
            packet = bytearray(event.packet)
            packet[12:16], packet[34:36] = bytes([127, 0, 0, 1]), bytes(2)
            event = replace(event, packet=bytes(packet[:60]))
        return handle(event)

    net["a"].handle = blanked
    assert probed(net)["a"].tunnel("t")["forwarding"] == "verified"
    assert outage(net, 3) == 0 and net.story("a") == ["up"]
    assert net["a"].ask("traceroute", name="t")[-1]["problem"] == "127.0.0.1 says: no return code"


@pytest.mark.parametrize(("probe", "said"), [(FAST, "probes pass"), (False, "does not answer")])
def test_ping_and_traceroute_allow_for_an_egress_that_has_no_lsp_ping(probe, said):
    net = Network(*LADDER)
    lose_replies(net)
    probed(net, probe=probe)
    for command in "ping", "traceroute":
        problem = net["a"].ask(command, name="t", count=1)[-1]["problem"]
        assert said in problem and "LSP ping" in problem


def test_a_path_whose_probes_pass_again_is_no_longer_passed_over():
    net = Network(*LADDER, link("b-e", te=30))
    probed(net, path=["b"], secondary=[{"path": ["d"]}])
    for black_hole, seconds in (True, 2), (False, 35):
        net.set_link("a", "b", black_hole=black_hole)
        net.run(seconds)
    assert way(net) == list("abcf")
    net["c"].ask("drain")
    assert way(net) == list("abef")
