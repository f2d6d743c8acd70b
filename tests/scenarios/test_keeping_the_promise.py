"""Make-before-break, violations, reoptimisation, repair and reload."""

import pytest

from rsvpd.config.document import Invalid
from tests.support import spec
from tests.support.networks import BY_BORDER, TWO_AREAS, Network, Untold, chain, link, two_areas

TARGET = "203.0.113.1"
TRADING = {
    "to": "f",
    "path": BY_BORDER,
    "objective": "latency",
    "bounds": {"latency": "40ms"},
    "prefixes": f"{TARGET}/32",
}


def trading(net=None, **keys):
    net = net or two_areas()
    net["a"].add_tunnel("t", **TRADING | keys)
    net.run(2)
    return net


def push(net, router, interface, latency, **more):
    """Only this router knows, as with a measurement."""
    net[router].ask("link-set", name=interface, values={"latency": latency}, **more)


def run_unbroken(net, seconds):
    """Run, and check every millisecond that a packet would arrive."""
    for _ in range(round(seconds * 1000)):
        net.run(0.001)
        assert net.follow("a", TARGET)


def test_a_slowed_remote_link_moves_the_tunnel_with_no_gap():
    net = trading()
    old = net["a"].tunnel("t")["lsp_id"]
    push(net, "c", "eth2", "30ms")
    run_unbroken(net, 0.1)  # 15 ms for the news, and 66 ms there and back
    assert net.follow("a", TARGET) == net.route("a") == ["b", "e", "f"]
    run_unbroken(net, 1)
    assert [kind for kind in net.story("a") if kind != "notice"] == ["up", "violation", "move"]
    assert old not in [row["lsp_id"] for name in "abcef" for row in net[name].show("sessions")]


def test_what_an_rro_reports_corrects_the_topology_and_ages_out():
    net = trading()
    push(net, "c", "eth2", "30ms")
    net.run(200)

    def c_to_f():
        return next(
            (it["latency_us"], it["source"])
            for it in net["b"].show("topology", "f")
            if it["from"] == "c"
        )

    assert c_to_f() == (30_000, "recorded")
    net["a"].ask("tunnel-delete", name="t")
    net.run(110)
    assert c_to_f() == (10_000, "topology")


def test_a_value_that_has_aged_out_cannot_lure_the_tunnel_back():
    net = trading()
    push(net, "c", "eth2", "22ms")
    net.run(3600)
    assert net.route("a") == ["b", "e", "f"] and net["a"].tunnel("t")["moves"] == 1


def test_the_tunnel_returns_when_the_link_has_really_recovered():
    net = trading()
    push(net, "c", "eth2", "30ms", expire="100s")
    net.run(400)
    assert net.route("a") == ["b", "c", "f"] and net["a"].tunnel("t")["moves"] == 2


def test_with_no_better_path_the_tunnel_stays_up_and_shows_as_violating():
    net = trading()
    push(net, "a", "eth1", "25ms")
    run_unbroken(net, 2)
    tunnel = net["a"].tunnel("t")
    assert (tunnel["state"], tunnel["violating"], tunnel["bounds"][0]["status"]) == (
        "up",
        True,
        "exceeded",
    )
    assert "the recorded latency is 45 ms, over its bound of 40 ms" in tunnel["error"]["text"]
    push(net, "a", "eth1", "5ms")
    net.settle()
    tunnel = net["a"].tunnel("t")
    assert (tunnel["violating"], tunnel["error"], tunnel["moves"], net.story("a")[-1]) == (
        False,
        None,
        0,
        "recovery",
    )


def test_a_setting_takes_a_violating_tunnel_down_instead():
    net = trading(on_violation="down")
    push(net, "a", "eth1", "25ms")
    net.settle()
    assert (net["a"].tunnel("t")["state"], net.error("a")) == ("down", (24, 201))
    assert net.is_empty()
    push(net, "a", "eth1", "5ms")
    net.settle()
    assert net.route("a") == ["b", "c", "f"]


def test_a_hops_own_bound_is_watched_too():
    net = trading(
        bounds={},
        objective="te",
        path=[*BY_BORDER, {"hop": "f", "loose": True, "bounds": {"latency": "30ms"}}],
    )
    assert net.route("a") == ["b", "e", "f"]
    push(net, "e", "eth2", "17ms")
    run_unbroken(net, 0.2)
    assert net.route("a") == ["b", "c", "f"]


def test_noise_never_makes_a_tunnel_flap():
    net = trading()
    for _ in range(600):
        net.set_link("b", "e", latency=f"{net.random.uniform(5.2, 6.8):.3f}ms")  # c's way is 20 ms
        net.run(1)
    assert net["a"].tunnel("t")["moves"] == 0
    net.set_link("b", "e", latency="5ms")
    net["a"].ask("tunnel-reoptimize", name="t")
    run_unbroken(net, 1)
    assert net.route("a") == ["b", "e", "f"]


def test_a_tunnel_that_has_just_moved_holds_still():
    net = trading()
    net.set_link("b", "e", latency="1ms")
    net.run(1)
    assert net.route("a") == ["b", "e", "f"]
    net.set_link("b", "e", latency="14ms")
    net.run(8)
    assert net.route("a") == ["b", "e", "f"]
    net.run(2)
    assert net.route("a") == ["b", "c", "f"]


def test_reoptimizing_with_nothing_better_keeps_the_lsp():
    net = trading()
    before = net["a"].tunnel("t")["lsp_id"]
    net["a"].ask("tunnel-reoptimize", name="t")
    run_unbroken(net, 1)
    assert net["a"].tunnel("t")["lsp_id"] == before and len(net["b"].show("sessions")) == 1


def test_the_head_end_moves_its_own_segment_when_the_topology_improves():
    net = Network(link("a-f", "10ms"), link("a-b", "9ms"), link("b-f", "9ms"))
    trading(net, path=[])
    net.set_link("b", "f", latency="0.5ms")
    net.run(5)
    assert net.route("a") == ["f"]  # 5 % is not worth a move
    net.set_link("a", "b", latency="1ms")
    run_unbroken(net, 0.5)
    assert net.route("a") == ["b", "f"]


def test_the_timer_asks_border_routers_to_look_again():
    net = Untold(*TWO_AREAS, a={"reoptimize": {"interval": "100s"}})
    net["b"].add_tunnel("hog", to="c", bandwidth="900Mbps")
    net.settle()
    trading(net, bandwidth="500Mbps")
    net["b"].ask("tunnel-delete", name="hog")
    net.run(80)
    assert net.route("a") == ["b", "e", "f"]
    net.run(40)
    assert any(
        path.body(spec.SESSION_ATTRIBUTE)[2] & 0x20 for path in net.sent("a", "b", spec.PATH)
    )
    assert [it.error for it in net.sent("b", "a", spec.PATH_ERR)] == [(25, 6)]
    assert net.route("a") == ["b", "c", "f"]


@pytest.mark.parametrize("ends", [("b", "c"), ("c", "f")])
def test_a_border_router_repairs_its_segment_at_once_under_the_same_goal(ends):
    net = trading(bandwidth="10Mbps")
    before = net["a"].tunnel("t")
    net.set_link(*ends, up=False)
    net.run(0.08)
    after = net["a"].tunnel("t")
    assert net.follow("a", TARGET) == net.route("a") == ["b", "e", "f"]
    assert (after["lsp_id"], after["out_label"]) == (before["lsp_id"], before["out_label"])
    assert (
        after["recorded"]["latency_us"]
        == net["f"].show("sessions")[0]["recorded"]["latency_us"]
        == 33_000
    )
    assert net.story("a") == ["up", "reroute"] and not net["c"].show("sessions")


def test_a_repair_that_cannot_keep_the_bound_is_refused():
    net = trading(bounds={"latency": "30ms"})
    net.set_link("b", "c", up=False)
    net.settle()
    assert net.error("a") == (24, 201) and net.is_empty()


def test_a_repair_with_only_best_effort_left_says_so():
    net = trading(bounds={"latency": "30ms"}, best_effort=True)
    net.set_link("b", "c", up=False)
    net.settle()
    assert (net.route("a"), net.error("a")) == (["b", "e", "f"], (25, 200))
    net.set_link("b", "c", up=True)
    net.settle()
    assert (net.route("a"), net.error("a")) == (["b", "c", "f"], None)


def test_a_segment_that_slows_past_a_best_effort_bound_is_reported_once():
    net = trading(Network(*TWO_AREAS[:3]), bounds={"latency": "30ms"}, best_effort=True)
    push(net, "c", "eth2", "30ms")
    net.run(200)
    assert [it.error for it in net.sent("b", "a", spec.PATH_ERR)] == [(25, 200)]


def test_a_border_router_routes_round_a_router_that_has_died_silently():
    net = trading().play("c")
    net.run(160)
    assert net.route("a") == ["b", "e", "f"] and "down" not in net.story("a")


def test_the_head_end_reroutes_at_once_when_a_link_of_its_own_segment_fails():
    net = trading(Network(link("a-b"), link("b-f"), link("a-c", "2ms"), link("c-f")), path=[])
    net.set_link("b", "f", up=False)
    net.run(0.01)
    assert net.follow("a", TARGET) == ["c", "f"]


def test_links_may_come_up_after_the_daemon():
    net = chain()
    net.set_link("a", "b", up=False)
    net["a"].add_tunnel("t", to="d")
    net.run(100)
    net.set_link("a", "b", up=True)
    net.run(0.2)
    assert net.route("a") == ["b", "c", "d"]


@pytest.mark.parametrize(
    "change",
    [
        {"bandwidth": "900Mbps"},
        {"objective": "te", "bounds": {}},
        {"style": "ff", "bandwidth": "1Mbps"},
        {"to": "c", "bandwidth": "1Mbps"},
    ],
)
def test_a_changed_tunnel_makes_before_it_breaks(change):
    before = TRADING | {"bandwidth": "800Mbps"}
    net = two_areas(a={"tunnels": {"t": before}})
    net.run(2)
    net["a"].reload(tunnels={"t": before | change})
    run_unbroken(net, 1)
    (session,) = net["b"].show("sessions")
    assert net.story("a") == ["up", "change", "move"]
    assert (
        net.reserved("a")["eth1"]
        == session["bandwidth_bps"]
        == net["a"].tunnel("t")["bandwidth_bps"]
    )


def test_a_change_that_cannot_be_had_leaves_the_old_lsp_in_place():
    net = two_areas(a={"tunnels": {"t": TRADING}})
    net.run(2)
    net["a"].reload(tunnels={"t": TRADING | {"bandwidth": "5Gbps"}})
    run_unbroken(net, 2)
    assert (net["a"].tunnel("t")["bandwidth_bps"], net.error("a")) == (0, (1, 2))


def test_a_reload_touches_only_what_changed():
    plain = {"to": "d"}
    net = chain(a={"tunnels": {"same": plain, "gone": plain, "rerouted": plain}})
    net["a"].add_tunnel("commanded", to="d")
    net.settle()
    before = {row["name"]: row["lsp_id"] for row in net["a"].show("tunnels")}
    net.packets.clear()
    net["a"].reload(
        tunnels={"same": plain, "rerouted": plain | {"prefixes": f"{TARGET}/32"}, "new": plain}
    )
    net.settle()
    after = {row["name"]: row["lsp_id"] for row in net["a"].show("tunnels")}
    assert after.pop("new") and before.pop("gone") and after == before
    assert [it.kind for it in net.sent("a")] == [spec.PATH_TEAR, spec.PATH]
    assert net.follow("a", TARGET) == ["b", "c", "d"]


def test_a_reloaded_policy_applies_to_lsps_that_are_up():
    net = chain()
    net["a"].add_tunnel("t", to="d", require_record="latency")
    net["a"].add_tunnel("asked", to="d", record="latency")
    net.settle()
    net["c"].reload(policy={"deny-recording": "latency"})
    net.settle()
    assert net.error("a") == (2, 106) and net["a"].tunnel("asked")["recorded"]["partial"]


def test_an_interface_that_is_taken_out_tears_its_lsps_down():
    net = chain()
    net["a"].add_tunnel("t", to="d")
    net.settle()
    net["c"].reload(interfaces={"eth1": {}})
    net.settle()
    assert net.is_empty()


def test_a_reload_that_needs_a_restart_is_refused_whole():
    net = chain()
    with pytest.raises(Invalid, match="router-id: can be changed only by a restart"):
        net["a"].reload(router_id="192.0.2.77", tunnels={"t": {"to": "d"}})
    assert not net["a"].show("tunnels")


@pytest.mark.parametrize("path", [[], BY_BORDER])
def test_a_tunnel_returns_to_a_link_that_has_come_back(path):
    links = [(ends, keys | {"area": 0}) for ends, keys in TWO_AREAS]
    net = trading(Network(*links), path=path)
    net.set_link("c", "f", up=False)
    net.run(5)
    assert net.route("a") == list("bef")
    net.set_link("c", "f", up=True)
    assert net.outage("a", TARGET, 10) == 0 and net.route("a") == list("bcf")


@pytest.mark.parametrize(("protect", "changes"), [("none", 1), ("node", 2)])
def test_each_change_of_path_is_counted_once(protect, changes):
    links = link("a-b"), link("b-c"), link("c-f"), link("b-d", "2ms"), link("d-f")
    net = trading(Network(*links), path=[], protect=protect)
    net.set_link("b", "c", up=False)
    net.run(5)
    assert net.route("a") == list("bdf") and net["a"].tunnel("t")["reroutes"] == changes
