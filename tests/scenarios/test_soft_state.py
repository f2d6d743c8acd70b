"""RFC 2205 and 3209, between rsvpd routers."""

from itertools import pairwise

import pytest

from tests.support import spec
from tests.support.networks import Network, chain, link, plain


def up(network, **keys):
    network["a"].add_tunnel("t", to="d", **keys)
    network.settle()
    return network


def test_labels_lead_from_the_ingress_to_the_egress():
    net = up(chain(), prefixes="203.0.113.0/24")
    sessions = [net[name].show("sessions")[0] for name in "abcd"]
    assert [it["role"] for it in sessions] == ["ingress", "transit", "transit", "egress"]
    assert [it["out_label"] for it in sessions[:-1]] == [it["in_label"] for it in sessions[1:]]
    assert (sessions[0]["in_label"], sessions[-1]["in_label"], sessions[-1]["out_label"]) == (
        None,
        3,
        None,
    )
    assert [hop["label"] for hop in net["a"].tunnel("t")["hops"][1:]] == [
        it["in_label"] for it in sessions[1:]
    ]
    assert net.follow("a", "203.0.113.7") == ["b", "c", "d"]


def test_explicit_null_is_advertised_on_request_and_popped():
    net = up(chain(d={"egress-label": "explicit-null"}), prefixes="203.0.113.0/24")
    assert net.sent("d", "c", spec.RESV)[0].label == 0
    assert net.follow("a", "203.0.113.7") == ["b", "c", "d"]


def test_a_path_keeps_its_addresses_and_router_alert_and_a_resv_goes_hop_by_hop():
    net = up(chain())
    paths = [p.datagram for p in net.packets if p.datagram.payload[1] == spec.PATH]
    resvs = [p.datagram for p in net.packets if p.datagram.payload[1] == spec.RESV]
    assert {(d.source & 0xFF, d.destination & 0xFF, d.router_alert) for d in paths} == {
        (1, 4, True)
    }
    assert [(d.ttl, d.payload[4]) for d in paths] == [(255, 255), (254, 254), (253, 253)]
    assert [(d.source & 0xFFFF, d.destination & 0xFFFF, d.router_alert) for d in resvs] == [
        (0x302, 0x301, False),
        (0x202, 0x201, False),
        (0x102, 0x101, False),
    ]


def test_refreshes_are_jittered_unchanged_and_keep_the_lsp_up_for_an_hour():
    net = up(chain(**plain()), record=["latency"])
    net.run(3600)
    assert net.story("a") == ["up"]
    for sender, receiver in ("a", "b"), ("b", "c"), ("c", "b"):
        packets = [p for p in net.packets if (p.sender, p.receiver) == (sender, receiver)]
        gaps = [(b.time_us - a.time_us) / 1e6 for a, b in pairwise(packets)]
        assert 15 <= min(gaps) < 18 and 42 < max(gaps) <= 45.1
        assert len({p.datagram.payload for p in packets}) == 1


def test_path_state_lives_five_and_a_quarter_periods_and_is_then_torn_down():
    net = up(chain(**plain()), bandwidth="10Mbps").play("a")
    net.run(156)
    assert net["b"].show("sessions") and net["d"].show("sessions")
    net.run(1)
    assert not any(net[name].show("sessions") or net[name].forwarding for name in "bcd")
    assert len(net.sent("c", "d", spec.PATH_TEAR)) == 1


def test_the_lifetime_follows_the_neighbours_period_not_ours():
    net = up(chain(a={"refresh-interval": "1s"})).play("a")
    net.run(5)
    assert not net["b"].show("sessions")


def test_a_silent_egress_takes_the_tunnel_down_until_it_returns():
    net = up(chain(**plain())).play("d")
    net.run(160)
    assert net["a"].tunnel("t")["state"] == "down"
    assert net.sent("c", "b", spec.RESV_TEAR)
    net["d"].start()
    net.run(70)
    assert net.route("a") == ["b", "c", "d"]


def test_deleting_a_tunnel_leaves_nothing():
    net = up(chain(), bandwidth="10Mbps", prefixes="203.0.113.0/24")
    assert not net.is_empty()
    net["a"].ask("tunnel-delete", name="t")
    net.settle()
    assert net.is_empty()


@pytest.mark.parametrize("leaver", "abcd")
def test_a_router_that_stops_tells_both_neighbours(leaver):
    net = up(chain())
    net[leaver].stop()
    net.run(0.1)
    assert all(
        row["state"] != "up"
        for name in "abcd"
        if name != leaver
        for row in net[name].show("sessions")
    )


@pytest.mark.parametrize("kind", [spec.PATH, spec.RESV])
def test_a_lost_first_message_costs_a_second_not_a_refresh_period(kind):
    net = chain(**plain())
    net.lose = lambda p: net.now < 100_000 and p.sender == "c" and p.datagram.payload[1] == kind
    up(net)
    assert net["a"].tunnel("t")["state"] == "signaling"
    net.run(0.3)
    assert net.route("a") == ["b", "c", "d"]


@pytest.mark.parametrize(("style", "vector"), [("se", spec.SE), ("ff", spec.FF)])
def test_the_style_is_the_one_that_the_head_end_asks_for(style, vector):
    net = up(chain(), style=style)
    assert {int.from_bytes(resv.body(spec.STYLE)) for resv in net.sent(kind=spec.RESV)} == {vector}
    assert net["b"].show("sessions")[0]["style"] == style.upper()


def test_adspec_composes_hops_bandwidth_latency_and_mtu():
    net = Network(
        link("a-b", "1ms"), link("b-c", "2ms", bandwidth="80Mbps", mtu=1400), link("c-d", "4ms")
    )
    up(net)
    assert spec.adspec(3, 10e6, 7000, 1400) in net.sent("c", "d", spec.PATH)[0].objects
    assert net["a"].tunnel("t")["mtu"] == 1396


def test_an_egress_can_ask_for_confirmation_once():
    net = up(chain(d={"confirm-reservations": True}))
    assert net["d"].show("sessions")[0]["confirmed"]
    net.run(100)
    assert [p.sender for p in net.packets if p.datagram.payload[1] == spec.RESV_CONF] == [
        "a",
        "b",
        "c",
    ]
    assert [spec.CONFIRM in resv.classes for resv in net.sent("b", "a", spec.RESV)][:2] == [
        True,
        False,
    ]


def test_an_rro_that_outgrows_the_mtu_is_dropped_and_the_tunnel_stays_up():
    names = "abcdefghij"
    net = Network(*(link(f"{a}-{b}", mtu=400) for a, b in pairwise(names)))
    net["a"].add_tunnel("t", to="j", record=["cost", "latency", "jitter"], bounds={"latency": "1s"})
    net.settle()
    assert (25, 1) in [error.error for error in net.sent("b", "a", spec.PATH_ERR)]
    assert spec.RRO not in net.sent("a", "b", spec.PATH)[-1].classes
    assert max(len(p.datagram.payload) for p in net.packets) <= 400 - 24
    tunnel = net["a"].tunnel("t")
    assert (tunnel["state"], tunnel["recorded"]["partial"], tunnel["recorded"]["latency_us"]) == (
        "up",
        True,
        None,
    )
    assert tunnel["bounds"][0]["status"] == "unverified"


def test_a_resv_rro_that_outgrows_the_mtu_is_reported_by_way_of_the_egress():
    names = "abcdefghij"
    net = Network(*(link(f"{a}-{b}", mtu=320 if a == "a" else 1500) for a, b in pairwise(names)))
    net["a"].add_tunnel("t", to="j", record=["cost", "latency", "jitter"])
    net.settle()
    assert net.sent("i", "j", spec.RESV_ERR)[0].error == (25, 1)
    assert net.sent("b", "a", spec.PATH_ERR)[0].error == (25, 2)
    assert spec.RRO not in net.sent("a", "b", spec.PATH)[-1].classes
    assert net["a"].tunnel("t")["state"] == "up"


def test_running_out_of_labels_is_a_path_error_and_a_freed_label_is_used_again():
    net = up(chain(b={"labels": "16-16"}))
    net["a"].add_tunnel("second", to="d")
    net.settle()
    assert net.error("a", "second") == (24, 9)
    net["a"].ask("tunnel-delete", name="t")
    net.run(3)
    assert net["a"].tunnel("second")["out_label"] == 16


def test_a_label_that_cannot_be_installed_is_never_advertised():
    net = chain()
    net["c"].install_error = "table full"
    up(net)
    assert not net.sent("c", "b", spec.RESV)
    assert net.error("a") == (24, 9)
    assert net.is_empty()


def test_a_tunnel_whose_routes_cannot_be_installed_is_not_up():
    net = chain()
    net["a"].install_error = "no TUN device"
    tunnel = up(net, prefixes="203.0.113.0/24")["a"].tunnel("t")
    assert tunnel["state"] == "down" and "no TUN device" in tunnel["error"]["text"]
    assert net.is_empty()


def test_a_thousand_quick_adds_and_deletes_leave_nothing():
    net = chain()
    for n in range(1000):
        net["a"].add_tunnel(
            f"t{n}", to="d", bandwidth="1Mbps", prefixes=f"10.{n // 256}.{n % 256}.0/24"
        )
        net.run(net.random.uniform(0, 0.02))
        net["a"].ask("tunnel-delete", name=f"t{n}")
    net.settle()
    assert net.is_empty()


def test_a_seed_replays_exactly():
    def run(seed):
        net = up(Network(link("a-b", loss="20%"), link("b-d", loss="20%"), seed=seed))
        net.run(300)
        return net.packets

    assert run(1) == run(1) != run(2)
