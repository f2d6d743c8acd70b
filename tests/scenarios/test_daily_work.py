"""Drain, soft preemption, `tunnel set`, secondary paths, auto-bandwidth, meshes and the like."""

import pytest

from rsvpd.config.document import Invalid
from rsvpd.config.network import NetworkFile
from rsvpd.display.page import Choice, render
from rsvpd.lab.simulator import Simulation
from tests.soak.oracle import send
from tests.support.networks import Network, Untold, chain, lab, link, two_areas

PREFIX, MBPS = "203.0.113.0/24", 10**6
# Three ways from a to z: by b, by c and by d, each dearer than the last.
WAYS = tuple(link(it, te=10 * n) for n, by in enumerate("bcd", 1) for it in (f"a-{by}", f"{by}-z"))


def with_tunnel(net, to="z", **keys):
    net["a"].add_tunnel("t", to=to, prefixes=PREFIX, **keys)
    net.run(2)
    return net


def way(net):
    passed = send(net, "a", PREFIX)
    return passed if isinstance(passed, str) else "".join(passed)


def losing_nothing(net):
    """From now on, at every packet that any router sends."""

    def look(packet):
        assert not isinstance(lost := send(net, "a", PREFIX), str), lost

    net.lose = look
    return net


def change(net, unset=(), **keys):
    return net["a"].ask("tunnel-set", name="t", tunnel=keys, unset=list(unset))[0]


def last_said(net):
    return net["a"].tunnel("t")["history"][-1]["text"]


@pytest.mark.parametrize("kind", [Network, Untold])
@pytest.mark.parametrize(
    "drained", [("b", None), ("b", "eth1"), ("b", "eth2"), ("a", "eth1"), ("z", "eth1")]
)
def test_a_drain_moves_lsps_away_turns_new_ones_away_and_lasts_until_undrain(drained, kind):
    router, interface = drained
    net = losing_nothing(with_tunnel(kind(*WAYS), bandwidth="1Mbps"))
    *progress, whole = net[router].ask("drain", name=interface)
    assert [it["remaining"] for it in progress] == [1, 0] and whole["moved"] == 1
    assert way(net) == "acz"
    net[router].stop(crash=True, keep_forwarding=True)
    net[router].start()
    net.run(200)
    net["a"].add_tunnel("new", to="z")
    net.run(0.5)
    assert net.route("a", "new") == net.route("a") == ["c", "z"]
    net[router].ask("undrain", name=interface)
    net.run(75)
    assert way(net) == "abz"


@pytest.mark.parametrize("drained", [("b", None), ("b", "eth1"), ("b", "eth2"), ("z", "eth1")])
def test_lsps_return_as_soon_as_the_igp_shows_that_a_drain_has_ended(drained):
    router, interface = drained
    net = losing_nothing(with_tunnel(Network(*WAYS), bandwidth="1Gbps"))
    net[router].ask("drain", name=interface)
    net.run(15)  # the full links that it left are free again, which is no such sign
    assert (way(net), net.story("a")) == ("acz", ["up", "notice", "move"])
    net[router].ask("undrain", name=interface)
    net.run(2)
    assert way(net) == "abz"


def test_reoptimize_asks_whether_a_drain_has_ended():
    net = losing_nothing(with_tunnel(Untold(*WAYS)))
    net["b"].ask("drain")
    for expected in "acz", "abz":
        net["a"].ask("tunnel-reoptimize", name="t")
        net.run(1)
        assert (way(net), net.error("a")) == (expected, None)
        net["b"].ask("undrain")


def test_reoptimize_does_not_forget_the_head_ends_own_drain():
    net = losing_nothing(with_tunnel(Network(*WAYS)))
    net["a"].ask("drain", name="eth1")
    net["a"].ask("tunnel-reoptimize", name="t")
    net.run(1)
    assert way(net) == "acz" and "retry" not in net.story("a")


def test_a_new_lsp_on_the_same_path_is_not_called_a_move():
    net = with_tunnel(Network(*WAYS))
    change(net, bandwidth="1Mbps")
    assert last_said(net) == "has a new LSP on the same path: a → b → z"
    assert change(net, path=["c"])["reroutes"] == 1 and last_said(net) == "moved to a → c → z"


def test_one_router_is_drained_straight_after_another():
    net = losing_nothing(with_tunnel(Network(*WAYS[:4])))
    assert net["b"].ask("drain")[-1]["remaining"] == 0
    assert net["c"].ask("drain")[-1]["remaining"] == 1 and way(net) == "acz"
    net["c"].ask("undrain")
    net["b"].ask("undrain")
    assert net["c"].ask("drain")[-1]["remaining"] == 0 and way(net) == "abz"


def test_a_drain_names_what_could_not_move_and_that_goes_on_working():
    net = losing_nothing(with_tunnel(Network(*WAYS), path=["b", "z"]))
    whole = net["b"].ask("drain")[-1]
    assert [(it["name"], it["from_name"]) for it in whole["stuck"]] == [("t", "a")]
    net["a"].add_tunnel("new", to="z", path=["b", "z"])
    net.run(100)
    assert net.error("a", "new") == net.error("a") == (25, 8) and way(net) == "abz"
    net["b"].ask("undrain")
    net.run(100)
    assert net.error("a", "new") is net.error("a") is None and net["a"].tunnel("t")["moves"] <= 1


def test_a_drain_behind_an_abr_of_an_unnumbered_link_and_under_a_standby_and_a_bypass():
    net = losing_nothing(with_tunnel(two_areas(), "f"))
    assert net["d"].ask("drain")[-1]["remaining"] == 0 and way(net) == "abef"
    net = Network(link("a-b"), link("b-z", unnumbered=True), link("b-z", te=11), *WAYS[2:])
    losing_nothing(with_tunnel(net))
    assert net["b"].ask("drain", name="eth2")[-1]["remaining"] == 0 and way(net) == "abz"
    net = with_tunnel(Network(*WAYS), standby="node", protect="node")
    assert losing_nothing(net)["c"].ask("drain")[-1]["remaining"] == 0
    net.run(2)
    assert [it["router"] for it in net["a"].tunnel("t")["standby"]["hops"]] == list("adz")


@pytest.mark.parametrize("where", ["a", "b"])
def test_a_softly_preempted_lsp_moves_before_it_breaks(where):
    net = losing_nothing(with_tunnel(Network(*WAYS), bandwidth="700Mbps", soft_preemption=True))
    net[where].add_tunnel(
        "strong", to="z" if where == "b" else "b", bandwidth="700Mbps", setup_priority=1
    )
    net.run(2)
    assert way(net) == "acz" and net[where].tunnel("strong")["state"] == "up"
    assert "preempted" in net["a"].tunnel("t")["history"][1]["text"]


def test_one_that_cannot_move_forwards_with_no_bandwidth_until_its_time_is_up():
    net = with_tunnel(chain(), "d", bandwidth="700Mbps", soft_preemption=True)
    net["b"].add_tunnel("strong", to="c", bandwidth="600Mbps", setup_priority=1)
    net.run(29)
    assert way(net) == "abcd" and net.reserved("b")["eth2"] == 600 * MBPS
    assert net["b"].show("sessions", "t")[0]["preempted"]
    net.run(2)
    assert way(net) == "there is no route"


def test_of_equals_the_one_that_asked_for_no_time_is_preempted_first():
    net = chain()
    net["a"].add_tunnel("hard", to="d", bandwidth="400Mbps")
    with_tunnel(net, "d", bandwidth="400Mbps", soft_preemption=True)
    net["b"].add_tunnel("strong", to="c", bandwidth="500Mbps", setup_priority=1)
    net.run(40)
    assert net.story("a") == ["up"] and net["a"].tunnel("hard")["state"] == "down"


def test_tunnel_set_makes_before_it_breaks_and_is_stored():
    net = losing_nothing(with_tunnel(Network(*WAYS), bandwidth="600Mbps", bounds={"hops": 5}))
    assert change(net, bandwidth="900Mbps")["bandwidth_bps"] == 900 * MBPS and way(net) == "abz"
    change(net, path=["d"], bounds={"latency": "9ms"}, description="gold")
    net.run(1)
    net["a"].stop(crash=True, keep_forwarding=True)
    net["a"].start()
    net.run(5)
    row = net["a"].tunnel("t")
    assert (way(net), row["description"], len(row["bounds"]), row["moves"]) == ("adz", "gold", 2, 0)
    assert change(net, unset=["path", "bounds"])["bounds"] == [] and way(net) == "abz"


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({"bandwidth": "2Gbps"}, "2 Gbps"),
        ({"bounds": {"latency": "1ms"}, "on-violation": "down"}, "the fastest is 2 ms"),
        ({"path": ["b", "c"]}, "24/2"),
        ({"style": "ff", "bandwidth": "2Gbps", "probe": True}, "2 Gbps"),
    ],
)
def test_a_change_that_cannot_be_met_leaves_the_tunnel_as_it_was_and_says_why(keys, why):
    net = losing_nothing(with_tunnel(Network(*WAYS), bandwidth="1Mbps"))
    before = net["a"].tunnel("t")
    with pytest.raises(ValueError, match=f"t stays as it was: .*{why}"):
        change(net, **keys)
    net.run(1)
    net["a"].stop(crash=True, keep_forwarding=True)
    net["a"].start()
    net.run(40)
    after = net["a"].tunnel("t")
    assert all(before[it] == after[it] for it in before.keys() - {"history", "up_for_s"})


def test_wrong_keys_change_nothing():
    net = with_tunnel(Network(*WAYS))
    for keys in {"bandwith": "1M"}, {"hold-priority": 7, "setup-priority": 1}, {"path": ["nobody"]}:
        with pytest.raises(ValueError, match=r"bandwidth|weaker|nobody"):
            change(net, **keys)
    assert net.story("a") == ["up"]


def test_a_tunnel_is_shut_without_being_forgotten():
    net = with_tunnel(Network(*WAYS), standby="link", bandwidth="1Mbps")
    row = change(net, enabled=False)
    net["a"].stop()
    net["a"].start()
    net.run(100)
    assert (row["state"], row["enabled"], row["retry_in_s"]) == ("down", False, None)
    assert net.is_empty() and "enabled: false" in net["a"].tunnel("t")["error"]["text"]
    change(net, enabled=True)
    net.run(1)
    assert way(net) == "abz" and net["a"].tunnel("t")["standby"]["state"] == "up"


@pytest.mark.parametrize(("kind", "back_within"), [(Network, 11), (Untold, 33)])
def test_an_explicit_path_falls_back_on_any_path_and_returns(kind, back_within):
    net = with_tunnel(kind(*WAYS), path=["d", "z"], secondary=[{}])
    net.set_link("d", "z", up=False)
    net.run(0.1)
    assert way(net) == "abz" and last_said(net).endswith("on its secondary 1")
    losing_nothing(net).run(100)
    assert [it["state"] for it in net["a"].tunnel("t")["paths"]] == ["down", "up"]
    assert len(net["a"].tunnel("t")["history"]) < 8
    net.set_link("d", "z", up=True)
    net.run(back_within)
    assert way(net) == "adz" and net["a"].tunnel("t")["secondary"] is None


def test_secondaries_are_tried_in_order_and_a_standby_takes_over_at_once():
    secondary = [{"path": ["c"], "standby": True, "bandwidth": "1Mbps"}, {"exclude": "c"}]
    net = with_tunnel(Network(*WAYS), path=["b", "z"], bandwidth="5Mbps", secondary=secondary)
    assert net.reserved("a") == {"eth1": 5 * MBPS, "eth2": MBPS, "eth3": 0}
    net.set_link("a", "b", up=False)
    net.run(0)
    assert way(net) == "acz"
    net["a"].stop(crash=True, keep_forwarding=True)
    net["a"].start()
    losing_nothing(net).run(40)
    assert (net["a"].tunnel("t")["secondary"], net["a"].tunnel("t")["moves"]) == (1, 0)
    net.lose = lambda packet: False
    for by, up, expected in ("c", False, "adz"), ("c", True, "acz"), ("b", True, "abz"):
        net.set_link("a", by, up=up)
        net.run(12)
        assert way(net) == expected
    assert [it["state"] for it in net["a"].tunnel("t")["paths"]] == ["up", "standby", "idle"]


def test_when_every_path_fails_each_says_why():
    net = with_tunnel(Network(*WAYS), path=["b", "c"], secondary=[{"bandwidth": "9Gbps"}])
    assert "on its primary path, b" in (text := net["a"].tunnel("t")["error"]["text"])
    assert "on its secondary 1, no path" in text


def test_standby_is_short_for_a_diverse_secondary_and_goes_with_a_path():
    for keys in {"standby": "node"}, {"secondary": [{"standby": True, "diverse": "node"}]}:
        row = with_tunnel(Network(*WAYS), path=["b"], **keys)["a"].tunnel("t")
        assert [it["router"] for it in row["standby"]["hops"]] == list("acz")


def test_a_new_primary_does_not_send_the_traffic_by_the_standby_meanwhile():
    net = with_tunnel(Network(*WAYS), path=["b"], secondary=[{"path": ["c"], "standby": True}])
    assert change(losing_nothing(net), path=["d"])["moves"] == 1 and way(net) == "adz"


AUTO = {"interval": "100s", "min": "10Mbps", "max": "800Mbps", "threshold": "10%"}


def test_bandwidth_follows_the_peak_within_limits_and_past_a_threshold():
    net = losing_nothing(with_tunnel(Network(*WAYS), auto_bandwidth=AUTO | {"overflow": 0}))
    held = lambda: net["a"].tunnel("t")["bandwidth_bps"] // MBPS  # noqa: E731
    assert held() == 10
    for offered, expected in (200, 200), (215, 200), (5000, 800), (0, 10), (50, 50):
        net["a"].offer("t", offered * MBPS)
        net.run(210)
        assert held() == expected
    said = [it["text"] for it in net["a"].tunnel("t")["history"]]
    assert (
        "is resized from 10 Mbps to 200 Mbps: its traffic peaked at 200 Mbps in the last 100 s"
        in said
    )
    net["a"].stop(crash=True, keep_forwarding=True)
    net["a"].start()
    net.run(30)
    assert (held(), net["a"].tunnel("t")["moves"]) == (50, 0)


def test_an_overflow_raises_it_at_once_and_a_size_that_cannot_be_had_leaves_it_be():
    net = losing_nothing(with_tunnel(Network(*WAYS), auto_bandwidth=AUTO | {"max": "9Gbps"}))
    net["a"].offer("t", 300 * MBPS)
    net.run(41)
    assert net["a"].tunnel("t")["bandwidth_bps"] == 300 * MBPS
    net["a"].offer("t", 3000 * MBPS)
    net.run(60)
    row = net["a"].tunnel("t")
    assert (row["bandwidth_bps"], row["error"]) == (300 * MBPS, None)
    assert last_said(net).startswith("stays as it was: no path")


def names(net, router):
    return {it["name"]: it["state"] for it in net[router].show("tunnels")}


def test_one_line_gives_a_full_mesh_that_follows_the_topology():
    keys = {"defaults": {"meshes": {"full": {"to": "pe*", "autoroute": True}}}}
    links = link("pe1-p"), link("pe2-p"), link("pe3-p")
    net = Simulation(NetworkFile(lab(*links) | keys))
    net.run(1)
    assert names(net, "pe1") == {"full-pe2": "up", "full-pe3": "up"} and len(names(net, "p")) == 3
    with pytest.raises(ValueError, match="part of a mesh"):
        net["pe1"].ask("tunnel-delete", name="full-pe2")
    whole = net.network
    for network, expected in (NetworkFile(lab(*links[:2]) | keys), 1), (whole, 2):
        net.network = network
        net["pe1"].read_topology()
        net.network = whole
        net.run(12)
        assert len(names(net, "pe1")) == expected
    before = net["pe1"].tunnel("full-pe2")["lsp_id"]
    net["pe1"].stop(crash=True, keep_forwarding=True)
    net["pe1"].start()
    net.run(1)
    assert net["pe1"].tunnel("full-pe2")["lsp_id"] == before
    net["pe1"].reload(meshes={"full": {"to": "pe2", "bandwidth": "1Mbps"}})
    net.run(1)
    assert [(it["name"], it["bandwidth_bps"]) for it in net["pe1"].show("tunnels")] == [
        ("full-pe2", MBPS)
    ]


def test_a_mesh_reaches_into_other_areas_and_a_tunnel_of_the_same_name_takes_a_members_place():
    net = two_areas(
        a={"meshes": {"m": {}}, "tunnels": {"m-f": {"to": "f", "objective": "latency"}}}
    )
    net.run(3)
    assert set(names(net, "a").items()) == {(f"m-{it}", "up") for it in "bcdef"}
    assert net.route("a", "m-f") == list("bcf")


def test_a_bypass_reserves_what_its_lsps_ask_and_the_rro_says_which_it_covers():
    net = Network(link("a-b"), link("b-z"), link("b-c", bandwidth="500Mbps"), link("c-z"))
    flags = lambda name: net["a"].tunnel(name)["hops"][1]["protection"]  # noqa: E731
    net["a"].add_tunnel("plain", to="z", protect="link", bandwidth="100Mbps")
    for name, reserved in ("t", 200), ("u", 400), ("v", 500):
        net["a"].add_tunnel(
            name, to="z", protect="link", protect_bandwidth=True, bandwidth="200Mbps"
        )
        net.run(3)
        assert net.reserved("b")["eth3"] == reserved * MBPS
    assert [flags(it) for it in ("plain", "t", "u", "v")] == [
        ["available", *["bandwidth"] * it] for it in (0, 1, 1, 0)
    ]
    net["a"].ask("tunnel-delete", name="t")
    net.run(3)
    assert net.reserved("b")["eth3"] == 400 * MBPS and "bandwidth" in flags("v")
    for name in "u", "v", "plain":
        net["a"].ask("tunnel-delete", name=name)
    net.run(15)
    assert net.is_empty()


@pytest.mark.parametrize(
    ("groups", "by"), [("gold", "c"), ("0x1", "c"), (1, "b"), ("0x21", "d"), (["gold", 5], "d")]
)
def test_admin_groups_go_by_name_by_bit_and_by_mask(groups, by):
    colours = {"a-b": ["gold"], "a-c": "leased", "a-d": "0x2"}
    links = [(ends, keys | {"groups": colours.get(ends, [])}) for ends, keys in WAYS]
    net = Simulation(NetworkFile(lab(*links) | {"admin-groups": {"gold": 0, "leased": 5}}))
    assert way(with_tunnel(net, affinities={"exclude-any": groups})) == f"a{by}z"
    assert [it["group_names"] for it in net["a"].show("interfaces")] == [
        ["gold"],
        ["leased"],
        ["1"],
    ]
    with pytest.raises(Invalid, match='"golf" is not under admin-groups'):
        change(net, affinities={"include-any": "golf"})


def test_set_link_takes_every_value():
    net = with_tunnel(Network(*WAYS), affinities={"exclude-any": 3})
    for values, expected in (
        ({"te_metric": 100}, "acz"),
        ({"groups": [3], "bandwidth": "5M"}, "adz"),
    ):
        net.set_link("a", way(net)[1], **values)
        net.run(12)
        assert way(net) == expected
    assert net["a"].show("interfaces", "eth2")[0]["bandwidth_bps"] == 5 * MBPS


def test_a_bypass_that_is_too_late_to_be_used_reserves_nothing():
    net = Network(*WAYS[:4])
    net["c"].add_tunnel("filler", to="z", bandwidth="600Mbps", path=["z"])
    with_tunnel(net, bandwidth="600Mbps", protect="node", protect_bandwidth=True)
    net.set_link("a", "b", up=False)
    net.run(15)
    assert [it["in_use"] for it in net["a"].show("bypasses")] == [1]
    net["c"].ask("tunnel-delete", name="filler")
    assert net.outage("a", "203.0.113.1", 60) == 0 and net.route("a") == ["c", "z"]


def test_a_tunnel_that_is_asked_to_move_takes_no_worse_secondary_on_the_same_way():
    secondary = [{"path": ["c", "z"]}, {"bandwidth": "1Mbps"}]
    net = with_tunnel(Network(*WAYS[:4]), path=["b", "z"], bandwidth="5Mbps", secondary=secondary)
    net.set_link("a", "b", up=False)
    net.run(2)
    net["c"].ask("drain", timeout="1s")
    net["c"].ask("undrain")
    for _ in range(90):
        net.run(1)
        assert net["a"].tunnel("t")["secondary"] == 1


def test_a_tunnel_that_was_set_loses_nothing_by_a_restart_and_a_reload():
    keys = {"to": "z", "prefixes": PREFIX}
    net = Network(*WAYS, a={"tunnels": {"t": keys}})
    net.run(1)
    change(net, path=["d"])
    for up in False, True:  # so that its LSP is younger than the change
        net.set_link("a", "d", up=up)
        net.run(10)
    net["a"].stop(crash=True, keep_forwarding=True)
    net["a"].start()
    net["a"].reload(tunnels={"t": keys | {"path": ["c"]}})
    assert way(net) == "adz" and net.outage("a", "203.0.113.1", 40) == 0 and way(net) == "acz"


@pytest.mark.parametrize("unnumbered", [False, True])
def test_the_page_says_how_many_parallel_links_a_line_stands_for(unnumbered):
    net = Network(*[link("a-b", unnumbered=unnumbered)] * 2, link("b-c", "2ms"))

    def page():
        return render("a", net["a"].ask("glance", most=9), net["a"].show("topology"), Choice())

    assert ">2 links · 1 ms" in page() and ">2 ms" in page()
    net.set_link("a", "eth1", up=False)
    net.run(1)
    assert ">1 of 2 up · 1 ms" in page()


def test_a_drained_tail_end_can_still_be_reached_both_ways():
    back = {"incoming": {"t": {"from": "a", "prefixes": "198.18.113.0/24"}}}
    net = with_tunnel(Network(*WAYS, z=back), bidirectional=True, bandwidth="1Mbps")
    net["z"].ask("drain")
    net.run(2)
    net.set_link("b", "z", up=False)
    net.run(2)
    assert way(net) == "acz"
