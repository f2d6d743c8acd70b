"""Our server as the controller of our head ends: standbys, disjoint groups and provisioning."""

import pytest

from rsvpd.config.topologies import load_network
from rsvpd.display.page import Choice, render
from rsvpd.lab.simulator import Simulation
from tests.support.command import ROOT
from tests.support.networks import Network, Untold, link

TARGET = "203.0.113.1"
# a and b each reach z by p, by q and by r, each dearer than the last.
WAYS = tuple(
    link(ends, latency, te)
    for by, latency, te in (("p", "1ms", 10), ("q", "9ms", 20), ("r", "2ms", 30))
    for ends in (f"a-{by}", f"b-{by}", f"{by}-z")
)
PCE = {"address": "z", "initiate": True, "templates": {"t": {"prefixes": TARGET}}}
DELEGATED = {"to": "z", "server": "pce", "delegate": True}


def serving(**tunnels):
    return {"pcep": {"allow": "192.0.2.0/24", "tunnels": tunnels}}


def network(kind=Network, pce=PCE, **tunnels):
    head = {"servers": {"pce": pce}}
    net = kind(*WAYS, a=head, b=head, z={"serve": serving(**tunnels)})
    net.run(3)
    return net


def known(net):
    rows = (it for it in net["z"].show("reported") if not it["name"].startswith("bypass"))
    return {it["name"]: "".join(it["routers"]) or it["error"] for it in rows}


def names(net, head):
    return [it["name"] for it in net[head].show("tunnels")]


def restart(net, name, **how):
    net[name].stop(**how or {"crash": True, "keep_forwarding": True})
    net[name].start()


@pytest.mark.parametrize("kind", [Network, Untold])
def test_a_delegated_tunnel_has_a_standby_before_and_after_each_move(kind):
    net = network(kind)
    net["a"].add_tunnel("t", **DELEGATED, standby="node", prefixes=TARGET, bandwidth="600Mbps")
    net.run(2)
    assert known(net) == {"t": "pz", "t/standby-1": "qz"}
    assert all(it["delegated"] for it in net["z"].show("reported"))
    net.set_link("r", "z", te_metric=1)
    net.set_link("a", "r", te_metric=1)
    assert net.outage("a", TARGET, 20) == 0 and known(net) == {"t": "rz", "t/standby-1": "pz"}
    net.set_link("r", "z", up=False)
    assert net.outage("a", TARGET, 40) == 0 and known(net) == {"t": "pz", "t/standby-1": "qz"}
    assert all(it["delegated"] for it in net["z"].show("reported"))


def test_tunnels_of_two_head_ends_are_kept_apart_each_within_its_bound():
    net, keys = network(), DELEGATED | {"disjoint": {"group": 1, "by": "node"}}
    net["a"].add_tunnel("t", **keys, prefixes=TARGET)
    net.run(1)
    net["b"].add_tunnel("u", **keys, bounds={"latency": "3ms"})  # only by p
    assert net.outage("a", TARGET, 10) == 0 and known(net) == {"t": "qz", "u": "pz"}
    net["b"].ask("tunnel-set", name="u", tunnel={"bounds": {"latency": "5ms"}})
    net.set_link("b", "p", up=False)
    net.run(30)
    assert known(net) == {"t": "pz", "u": "rz"}
    net["a"].add_tunnel("v", **keys, bounds={"latency": "5ms"})
    net["b"].add_tunnel("w", **keys, bounds={"latency": "3ms"})
    net.run(30)
    assert [known(net)[it] for it in "tuv"] == ["qz", "rz", "pz"]
    assert net["b"].tunnel("w")["state"] == "down"


@pytest.mark.parametrize("late", ["chi", "nyc"])
def test_the_example_lab_settles_on_the_same_paths_whichever_head_end_is_late(late):
    net = Simulation(load_network(ROOT / "etc/controller-lab.yaml"))
    net[late].stop(crash=True)
    net.run(3)
    net[late].start()
    net.run(5)
    paths = {it["name"]: it["routers"] for it in net["pce"].show("reported")}
    assert paths == {"gold-1": ["lon", "fra"], "gold-2": ["par", "fra"]}


def test_a_strict_group_that_has_no_room_says_so():
    net, keys = network(), DELEGATED | {"disjoint": 1, "bounds": {"latency": "3ms"}}
    net["a"].add_tunnel("t", **keys)
    net["b"].add_tunnel("u", **keys)
    net.run(30)
    down = [it for head in "ab" for it in net[head].show("tunnels") if it["state"] == "down"]
    assert ["disjointness cannot be had" in it["error"]["text"] for it in down] == [True]


def test_head_ends_that_ask_at_once_are_not_given_the_same_bandwidth():
    net = network(Untold)
    for head, name in ("a", "t"), ("b", "u"), ("b", "v"):
        net[head].add_tunnel(name, **DELEGATED, bandwidth="600Mbps")
    net.run(0.5)
    assert sorted(known(net).values()) == ["pz", "qz", "rz"]
    assert "retry" not in net.story("a") + net.story("b", "u") + net.story("b", "v")


def test_a_tunnel_in_the_servers_file_is_created_changed_and_removed():
    keys = {"from": "a", "to": "z", "bandwidth": "123456789bps"}
    net = network(t=keys)
    assert net.follow("a", TARGET) == ["p", "z"] and net["a"].tunnel("t")["origin"] == "pce"
    changes = {"exclude": "p", "bounds": {"latency": "5ms"}, "protect": "link"}, {"path": ["q"]}
    for change, way in *zip(changes, ("rz", "qz"), strict=True), ({"bandwidth": "0"}, "pz"):
        net["z"].reload(serve=serving(t=keys | change))
        assert net.outage("a", TARGET, 5) == 0 and known(net) == {"t": way}
    row = net["a"].tunnel("t")
    assert (row["bounds"], row["excluded"], row["protect"]) == ([], [], "none")
    assert (row["bandwidth_bps"], row["moves"]) == (0, 3)
    for keys, at_a, at_b in ({"to": "b"}, ["t"], []), ({"from": "b", "to": "a"}, [], ["t"]):
        net["z"].reload(serve=serving(t={"from": "a"} | keys))
        net.run(2)
        assert (names(net, "a"), names(net, "b"), known(net)["t"][-1]) == (at_a, at_b, keys["to"])
    net["z"].reload(serve=serving())
    net.run(2)
    assert net.is_empty() and not known(net)


def test_by_command_it_lasts_and_is_brought_into_line_after_either_restarts():
    net = network(old={"from": "b", "to": "z"})
    net["z"].add_tunnel("t", from_="a", to="z", bandwidth="1Mbps", standby="link")
    net["z"].ask("tunnel-set", name="t", tunnel={"objective": "latency"})
    net.run(2)
    whole = {"t": "pz", "t/standby": "rz"}
    assert known(net) == whole | {"old": "pz"}
    for name in "az":
        restart(net, name)
        assert net.outage("a", TARGET, 200) == 0 and known(net) == whole | {"old": "pz"}
    assert net["a"].tunnel("t")["moves"] == 0
    net["b"].stop(crash=True, keep_forwarding=True)
    net["z"].reload(serve=serving())
    restart(net, "z")
    net["b"].start()
    restart(net, "a", crash=False)
    net.run(60)
    assert known(net) == whole and not names(net, "b") and net.follow("a", TARGET)
    net["z"].ask("tunnel-set", name="t", unset=["standby"])
    assert net.outage("a", TARGET, 2) == 0 and known(net) == {"t": "pz"}
    net["z"].ask("tunnel-set", name="t", tunnel={"standby": "node"})
    assert net.outage("a", TARGET, 2) == 0 and known(net) == whole
    net["z"].ask("tunnel-delete", name="t")
    restart(net, "z")
    net.run(200)
    assert not names(net, "a") and not known(net)


@pytest.mark.parametrize("kind", [Network, Untold])
@pytest.mark.parametrize("trouble", ["cut", "drain", "black hole", "slow"])
def test_a_provisioned_tunnel_is_moved_whether_or_not_the_topology_tells(kind, trouble):
    pce = PCE | {"templates": {"t": {"prefixes": TARGET, "probe": True}}}
    net = network(kind, pce, t={"from": "a", "to": "z", "bounds": {"latency": "30ms"}})
    if trouble == "drain":
        assert net["p"].ask("drain")[-1]["remaining"] == 0
    else:
        harm = {"cut": {"up": False}, "black hole": {"black_hole": True}}
        net.set_link(
            *"ap" if trouble == "black hole" else "pz",
            **harm.get(trouble, {"latency": "80ms", "untold": True}),
        )
        net.run(30)
    assert net.route("a") == ["q", "z"] and not net["a"].tunnel("t")["violating"]
    net.run(700)
    assert net.route("a") == ["q", "z"] and net["a"].tunnel("t")["moves"] <= 1


def test_provisioned_tunnels_are_disjoint_and_a_standby_carries_on():
    group = {"to": "z", "disjoint": {"group": 1, "by": "node"}}
    u = group | {"from": "b", "bounds": {"latency": "3ms"}}
    net = network(t=group | {"from": "a", "standby": "node"}, u=u)
    net.run(30)
    assert known(net) == {"t": "qz", "t/standby": "pz", "u": "pz"}
    net.set_link("q", "z", up=False)
    assert net.outage("a", TARGET, 30) == 0
    assert known(net) == {"t": "rz", "t/standby": "pz", "u": "pz"}


def test_what_stands_in_the_way_is_named_and_nothing_is_created_without_leave():
    ends = {"from": "a", "to": "z"}
    net = network(pce={"address": "z"}, t=ends, u=ends | {"from": "p"})
    assert "initiate: true" in known(net)["t"] and known(net)["u"] == "p has no stateful session"
    assert not names(net, "a")
    net["a"].reload(servers={"pce": PCE}, tunnels={"t": {"to": "b"}})
    net["z"].add_tunnel("wide", **ends, bandwidth="2Gbps")
    net.run(3)
    assert known(net)["t"] == "a has a tunnel of its own by that name"
    assert "2 Gbps" in known(net)["wide"]
    net["a"].reload(tunnels={})
    net.run(3)
    assert known(net)["t"] == "pz"


@pytest.mark.parametrize(
    ("at", "keys", "said"),
    [
        ("z", {"autoroute": True}, "give it in a template"),
        ("z", {"from": "nobody"}, "nobody"),
        ("z", {"to": "a"}, "is its head end"),
        ("z", {"protect": "node"}, "can only be link"),
        ("b", {}, "has no serve.pcep"),
    ],
)
def test_a_wrong_tunnel_is_refused(at, keys, said):
    with pytest.raises(ValueError, match=said):
        network()[at].add_tunnel("t", **{"from": "a", "to": "z"} | keys)


def test_an_lsp_that_is_resuming_is_left_alone():
    net = network(t={"from": "a", "to": "z"})
    before = net["a"].tunnel("t")["lsp_id"]
    net.lose = lambda packet: True
    restart(net, "a")
    net.run(1)
    net.lose = lambda packet: False
    assert net["z"].show("reported")[0]["state"] == "going-up"
    assert net.outage("a", TARGET, 60) == 0 and net["a"].tunnel("t")["lsp_id"] == before


def test_an_ff_tunnel_gets_the_best_path_that_does_not_need_its_own_bandwidth():
    links = link("a-p"), link("p-z", te=90), link("p-q", te=200), link("q-z"), link("a-r", te=200)
    net = Untold(*links, link("r-z"), a={"servers": {"pce": PCE}}, z={"serve": serving()})
    net["a"].add_tunnel("t", **DELEGATED, style="ff", bandwidth="600Mbps")
    net.run(2)
    net.set_link("p", "q", te_metric=1)
    net.set_link("a", "r", te_metric=40)
    net.run(10)
    assert net.route("a") == ["r", "z"]


@pytest.mark.parametrize("trouble", ["drain", "slow", "cut"])
def test_a_creation_that_fails_is_tried_by_another_path(trouble):
    net = network(Untold)
    if trouble == "cut":
        net.set_link("p", "z", up=False)
    elif trouble == "slow":
        net["p"].ask("link-set", name="eth3", values={"latency": "50ms"})
    else:
        net["p"].ask("drain")
    net["z"].add_tunnel("t", from_="a", to="z", bounds={"latency": "30ms"})
    net.run(0.5)
    assert "says: " in known(net)["t"] and "PathErr 2" in known(net)["t"]
    net.run(10)
    assert known(net) == {"t": "qz"}


def test_a_provisioned_tunnel_is_shut_or_sent_elsewhere_by_command():
    net = network(t={"from": "a", "to": "z"})
    for keys, outcome in ({"to": "q"}, "q"), ({"enabled": False}, "it is shut"):
        assert net["z"].ask("tunnel-set", name="t", tunnel=keys)[0]["provisioned"] == "config"
        net.run(1)
        assert known(net) == {"t": outcome}


def test_the_servers_page_lists_and_draws_the_networks_lsps():
    net = network(t={"from": "a", "to": "z"}, u={"from": "p", "to": "z"})
    glances, links = net["z"].ask("glance", most=9), net["z"].show("topology")
    page = render("z", glances, links, Choice(router="a", tunnel="t"))
    assert "a → p → z" in page and "p has no stateful session" in page
    assert page.count('class="path"') == 2


def test_a_change_that_fails_on_the_same_path_is_tried_again():
    keys = {"from": "a", "to": "z"}
    net = network(t=keys)
    net.lose = lambda packet: packet.datagram.payload[1] == 1  # each Path
    net["z"].reload(serve=serving(t=keys | {"setup-priority": 3}))
    net.run(31)
    net.lose = lambda packet: False
    net.run(120)
    assert net["a"].tunnel("t")["setup_priority"] == 3


def test_a_group_stays_apart_while_its_members_are_changed_one_by_one():
    net = network()
    for head, name in "at", "bu":
        net[head].add_tunnel(name, **DELEGATED, disjoint=1)
        net.run(1)
    for head, name in "at", "bu":
        net[head].ask("tunnel-set", name=name, tunnel={"disjoint": {"group": 1, "by": "node"}})
        net.run(400)
        assert known(net) == {"t": "pz", "u": "qz"}
    assert all(it["delegated"] for it in net["z"].show("reported"))


def test_a_primary_can_take_its_standbys_place():
    keys = {"from": "a", "to": "z", "bandwidth": "600Mbps", "standby": "link"}
    net = network(t=keys)
    net["z"].reload(serve=serving(t=keys | {"path": ["q"]}))
    assert net.outage("a", TARGET, 10) == 0 and known(net) == {"t": "qz", "t/standby": "pz"}


def test_a_member_makes_room_by_a_link_that_has_just_come_back():
    keys = {"to": "z", "disjoint": {"group": 1, "by": "node"}}
    net = network(t={"from": "a"} | keys, u={"from": "b"} | keys)
    net.set_link("a", "p", up=False)
    net.set_link("b", "q", up=False)
    net.run(70)
    assert known(net) == {"t": "qz", "u": "pz"}
    net.set_link("b", "p", up=False)
    net.run(2)
    net.set_link("b", "p", up=True)
    net.set_link("a", "q", up=False)
    net.run(15)
    assert known(net) == {"t": "rz", "u": "pz"}


def stays_apart(net, seconds):
    for _ in range(seconds * 10):
        net.run(0.1)
        ways = [
            {it["router"] for it in net[head].tunnel(name)["hops"]} for head, name in ("at", "bu")
        ]
        assert ways[0] & ways[1] <= {"z"}


@pytest.mark.parametrize("kind", [Network, Untold])
def test_a_strict_group_stays_apart_where_a_drain_leaves_room_for_only_one(kind):
    keys = {"to": "z", "disjoint": {"group": 1, "by": "node"}, "bounds": {"latency": "5ms"}}
    net = network(kind, t={"from": "a"} | keys, u={"from": "b"} | keys)  # q is too slow
    net.run(10)
    assert [it["name"] for it in net["p"].ask("drain")[-1]["stuck"]] == ["t"]
    stays_apart(net, 200)
    assert known(net) == {"t": "pz", "u": "rz"}


def test_a_new_member_does_not_take_a_path_until_its_holder_has_left():
    keys = {"to": "z", "disjoint": {"group": 1, "by": "node"}}
    net = network(t={"from": "a"} | keys)
    net.lose = lambda packet: packet.sender == "a" and packet.datagram.payload[1] == 1  # Paths
    net["z"].add_tunnel("u", from_="b", **keys, bounds={"latency": "3ms"})  # only by p
    net.run(20)
    assert net.route("a") == ["p", "z"] and not names(net, "b")
    net.lose = lambda packet: False
    net.run(30)
    assert known(net)["u"] == "pz" and known(net)["t"] in ("qz", "rz")


@pytest.mark.parametrize(("kind", "seconds"), [(Network, 3), (Untold, 62)])
def test_a_provisioned_tunnel_returns_soon_after_a_drain(kind, seconds):
    net = network(kind, t={"from": "a", "to": "z"})
    assert net["p"].ask("drain")[-1]["remaining"] == 0
    net.run(15)
    net["p"].ask("undrain")
    assert net.outage("a", TARGET, seconds) == 0 and known(net) == {"t": "pz"}


def test_the_server_does_not_call_down_what_it_cannot_see():
    net = network(t={"from": "a", "to": "z"})
    net["a"].stop(crash=True, keep_forwarding=True)
    net.run(1)
    assert [it["state"] for it in net["z"].show("reported")] == ["unknown"]


def test_a_drained_head_end_still_gets_paths_from_its_server():
    net = network(t={"from": "a", "to": "z", "bandwidth": "100Mbps"})
    net["a"].ask("drain")
    net.run(2)
    net.set_link("p", "z", up=False)
    net.run(2)
    assert known(net) == {"t": "qz"} and net.follow("a", TARGET)


def test_a_head_end_that_must_move_says_that_it_waits_for_its_server():
    net = network(t={"from": "a", "to": "z"})
    net["p"].ask("drain")
    (said,) = [it["text"] for it in net["a"].tunnel("t")["history"] if it["kind"] == "stay"]
    assert said.endswith("and it waits for a new path from pce")


def test_a_server_that_stops_says_so():
    net = network()
    net["z"].stop()
    said = [it.text for it in net["z"].reports if "is down" in it.text]
    assert len(said) == 2 and all("is stopping" in it for it in said)
