"""A tunnel does not stay down, or on a bad path, while a good one is free."""

import pytest

from tests.support.networks import Network, Untold, link

FAR = "203.0.113.4"


def ring(**routers):
    """a b c, with b d c as a slow way round."""
    return Untold(link("a-b"), link("b-c"), link("b-d", "10ms"), link("d-c", "10ms"), **routers)


def restart(router):
    router.stop(crash=True, keep_forwarding=True)
    router.start()


def test_a_bypasss_delay_is_not_taken_for_the_links():
    net = ring()
    net["a"].add_tunnel("t", to="c", protect="link", bounds={"latency": "10ms"}, prefixes=FAR)
    net.run(2)
    net.set_link("b", "c", up=False)
    net.run(2)
    net.set_link("b", "c", up=True)
    net.run(100)
    assert net.follow("a", FAR) == list("bc") and not net["a"].tunnel("t")["violating"]


def test_an_lsp_that_is_resumed_on_a_bypass_moves_off_it():
    net = ring(a={"tunnels": {"t": {"to": "c", "path": list("bc"), "protect": "link"}}})
    net.run(2)
    net.set_link("b", "c", up=False)
    net.run(2)
    restart(net["a"])
    net.run(10)
    net.set_link("b", "c", up=True)
    net.run(60)
    assert [it["repaired"] for it in net["b"].show("sessions", "t")] == [False]


def test_a_bypass_keeps_the_exclusions_of_its_lsp():
    net = Network(*map(link, ("a-b", "b-c", "b-d", "d-c")), link("b-e", te=50), link("e-c"))
    net["a"].add_tunnel("t", to="c", path=list("bc"), protect="link", exclude="d", prefixes=FAR)
    net.run(2)
    assert [it["protects"] for it in net["b"].show("bypasses")] == ["link"]
    net.set_link("b", "c", up=False)
    net.run(1)
    assert net.follow("a", FAR) == list("bec")


def test_a_bidirectional_tunnel_leaves_a_link_that_is_full_only_on_the_way_back():
    net = Untold(*map(link, ("a-b", "b-c", "c-e", "b-d", "d-c")))
    net["c"].add_tunnel("full", to="b", bandwidth="900Mbps")
    net.run(1)
    net["a"].add_tunnel("t", to="e", bidirectional=True, bandwidth="200Mbps")
    net.run(5)
    assert net.route("a") == list("bdce")


def test_a_bidirectional_tunnel_that_is_preempted_on_the_way_back_leaves_that_link():
    net = Untold(*map(link, ("a-b", "b-c", "c-e", "b-d", "d-c")))
    net["a"].add_tunnel("t", to="e", bidirectional=True, bandwidth="800Mbps")
    net.run(2)
    net["c"].add_tunnel("strong", to="b", path=["b"], bandwidth="700Mbps", setup_priority=1)
    net.run(3)
    assert net.route("a") == list("bdce")


def test_a_server_is_told_of_our_own_links_that_are_down():
    links = link("a-b"), link("b-d"), link("a-c", te=50), link("c-d")
    net = Untold(
        *links,
        a={"servers": {"pce": {"address": "d"}}},
        d={"serve": {"pcep": {"allow": "192.0.2.0/24"}}},
    )
    net.set_link("a", "b", up=False)
    net.run(2)
    net["a"].add_tunnel("t", to="d", server="pce")
    net.run(5)
    assert net.route("a") == list("cd")


def test_a_tunnel_that_is_kept_over_its_bound_is_kept_across_a_restart():
    tunnel = {"to": "c", "bounds": {"latency": "5ms"}, "prefixes": FAR}
    net = ring(a={"tunnels": {"t": tunnel}})
    net.run(2)
    net["b"].ask("link-set", name="eth2", values={"latency": "9ms"})
    net.run(2)
    restart(net["a"])
    assert net.outage("a", FAR, 40) == 0 and net["a"].tunnel("t")["violating"]


def core(**routers):
    """a b c f along the top, a d e f along the bottom, and two rungs."""
    top, bottom = ("a-b", "b-c", "c-f"), ("a-d", "d-e", "e-f")
    rungs = link("b-d", te=15), link("c-e", te=15)
    return Network(*map(link, top), *(link(it, te=20) for it in bottom), *rungs, **routers)


@pytest.mark.parametrize("style", ["se", "ff"])
@pytest.mark.parametrize("area", [1, 0])
def test_a_tunnel_takes_what_a_later_hop_has_left(style, area):
    net = Untold(link("a-b", area=1), link("b-c", bandwidth="10Mbps", area=area))
    net["b"].add_tunnel("other", to="c", bandwidth="4Mbps")
    net.run(0.1)
    asked = {"bandwidth": "9Mbps", "min_bandwidth": "1Mbps", "style": style}
    net["a"].add_tunnel("t", to="c", path=["b"], **asked)
    net.run(0.5)
    assert net.route("a") and 5_400_000 <= net["a"].tunnel("t")["bandwidth_bps"] <= 6_000_000


def test_less_is_asked_on_every_path_and_never_less_than_the_minimum():
    links = link("a-b"), link("b-d"), link("a-c", te=50), link("c-d")
    net = Untold(*links)
    net["b"].add_tunnel("full", to="d", bandwidth="1Gbps")
    net["c"].add_tunnel("half", to="d", bandwidth="500Mbps")
    net.run(0.1)
    net["a"].add_tunnel("greedy", to="d", bandwidth="900Mbps", min_bandwidth="600Mbps")
    net["a"].add_tunnel("t", to="d", bandwidth="900Mbps", min_bandwidth="100Mbps")
    net.run(0.5)
    assert net.route("a") == list("cd") and net["a"].tunnel("t")["bandwidth_bps"] >= 450e6
    assert net["a"].tunnel("greedy")["state"] == "down"


def test_a_lab_tells_every_router_of_a_link_that_goes_and_comes():
    net = core(a={"tunnels": {"t": {"to": "f", "exclude-link": "d,e"}}})
    net.run(2)
    for pair in "bc", "de":
        net.set_link(*pair, up=False)
    net.run(2)
    states = {it["from"] + it["to"]: it["state"] for it in net["f"].show("topology")}
    assert {it for it in states if states[it] != "up"} == {"bc", "cb", "de", "ed"}
    net.set_link("b", "c", up=True)
    net.run(15)
    assert net.route("a") == list("bcf")


def test_a_lab_tells_every_router_of_reservations():
    net = core()
    net["b"].add_tunnel("full", to="c", bandwidth="900Mbps")
    net.run(3)
    net["a"].add_tunnel("t", to="f", bandwidth="200Mbps")
    net.run(1)
    assert net.route("a") == list("def") and net.story("a") == ["up"]
    net["b"].ask("tunnel-delete", name="full")
    net.run(5)
    assert net.route("a") == list("bcf")


@pytest.mark.parametrize("path", [[], list("bcf")])
def test_a_clean_stop_puts_a_protected_lsp_on_its_bypass(path):
    net = core()
    net["a"].add_tunnel("t", to="f", protect="node", path=path, prefixes=FAR)
    net.run(3)
    net["c"].stop()
    assert net.outage("a", FAR, 200) == 0 and "down" not in net.story("a")
    assert "c" not in net.follow("a", FAR)
    assert len(net["f"].show("sessions", "t")) == 1


@pytest.mark.parametrize("hello", ["2s", "0s"])
def test_after_a_clean_stop_the_next_try_avoids_that_router(hello):
    net = core(**dict.fromkeys("abcdef", {"hello": {"interval": hello}}))
    net.set_link("b", "d", **{"te-metric": "90"})
    net.set_link("a", "d", **{"te-metric": "90"})
    net["a"].add_tunnel("t", to="f", prefixes=FAR)
    net.run(3)
    net["c"].stop()
    assert net.outage("a", FAR, 5) == 0 and net.route("a") == list("def")


@pytest.mark.parametrize("name", "abcf")
@pytest.mark.parametrize("broken", ["ab", "bc"])
@pytest.mark.parametrize("protect", ["link", "node"])
def test_a_restart_during_a_repair_loses_nothing(name, broken, protect):
    tunnel = {"to": "f", "path": list("bcf"), "protect": protect, "prefixes": FAR}
    net = core(a={"tunnels": {"t": tunnel}})
    net.run(3)
    net.set_link(*broken, up=False)
    net.run(3)
    restart(net[name])
    assert net.outage("a", FAR, 400) == 0 and net["a"].tunnel("t")["state"] == "up"
    net.set_link(*broken, up=True)
    assert net.outage("a", FAR, 100) == 0 and net.follow("a", FAR) == list("bcf")
    assert not any(it.stored.get("repairs") for it in net.routers.values())


def test_min_bandwidth_takes_what_is_left_both_ways():
    net = Network(link("a-b", bandwidth="10Mbps"))
    net["b"].add_tunnel("t", to="a", bandwidth="7Mbps")
    net.run(2)
    net["a"].add_tunnel("t", to="b", bandwidth="9Mbps", min_bandwidth="1Mbps", bidirectional=True)
    net.run(2)
    assert net["a"].tunnel("t")["bandwidth_bps"] == 3_000_000


def test_a_tunnel_with_a_standby_takes_the_best_path_though_another_pair_is_cheaper():
    costs = {"a-b": 10, "b-c": 10, "c-d": 10, "a-c": 30, "b-d": 30, "a-e": 50, "e-d": 50}
    net = Network(*(link(ends, te=cost) for ends, cost in costs.items()))
    net["a"].add_tunnel("t", to="d", standby="node")
    net.run(3)
    assert net.route("a") == list("bcd") and net["a"].tunnel("t")["standby"]["state"] == "up"


@pytest.mark.parametrize("narrow", ["a-c", "c-d"])
def test_min_bandwidth_leaves_a_wide_path_that_is_down_for_a_narrow_one(narrow):
    ends = "a-b", "b-d", "a-c", "c-d"
    net = Untold(*(link(it, bandwidth="10Mbps") for it in ends))
    net[narrow[0]].add_tunnel("other", to=narrow[2], path=[narrow[2]], bandwidth="5Mbps")
    net.set_link("b", "d", up=False)
    net["a"].add_tunnel("t", to="d", bandwidth="9Mbps", min_bandwidth="1Mbps")
    net.run(3)
    assert net.route("a") == list("cd") and 4.5e6 <= net["a"].tunnel("t")["bandwidth_bps"] <= 5e6


def test_what_its_own_tries_flood_does_not_hurry_a_tunnel_but_new_room_does():
    net = Network(link("a-b", "20ms"), link("b-c", "20ms"), link("c-d", bandwidth="10Mbps"))
    net["c"].add_tunnel("full", to="d", bandwidth="10Mbps")
    net.run(2)
    keys = {"bandwidth": "9Mbps", "min_bandwidth": "1Mbps", "path": [{"hop": "c", "loose": True}]}
    net["a"].add_tunnel("t", to="d", **keys)
    net.run(100)
    packets = []
    net.tap = lambda packet: packets.append(packet) or True
    net.run(100)
    assert len(packets) < 2000  # a round after each of the last would be 10,000
    net["c"].ask("tunnel-delete", name="full")
    net.run(4)
    assert net["a"].tunnel("t")["state"] == "up"


def test_the_way_back_follows_a_move_to_a_standby_that_is_older_than_the_lsp_in_use():
    links = link("a-b"), link("b-d"), link("a-c"), link("c-d")
    net = Network(*links, d={"incoming": {"t": {"from": "a", "prefixes": FAR}}})
    secondary = [{"path": ["c", "d"], "standby": True}]
    net["a"].add_tunnel("t", to="d", path=["b", "d"], secondary=secondary, bidirectional=True)
    net.run(2)
    net["a"].ask("tunnel-set", name="t", tunnel={"path": ["b"]})
    net.run(2)
    assert net.follow("d", FAR) == list("ba")
    ways = []
    net.tap = lambda packet: ways.append(net.follow("d", FAR)) or True
    net["b"].ask("drain")
    net.run(2)
    assert None not in ways and {*map(tuple, ways)} == {tuple("ba"), tuple("ca")}


def test_min_bandwidth_takes_a_narrow_first_leg_when_the_wide_one_blocks_the_second():
    net = Network(link("a-b", bandwidth="5Mbps"), *map(link, ("a-c", "b-c", "c-d", "d-e")))
    keys = {"path": [{"hop": "b", "loose": True}], "exclude": ["e"]}
    net["a"].add_tunnel("t", to="d", bandwidth="9Mbps", min_bandwidth="1Mbps", **keys)
    net.run(3)
    assert net.route("a") == list("bcd")


def test_a_server_is_asked_for_a_way_round_a_first_link_that_it_does_not_know_to_be_full():
    links = link("a-b", bandwidth="10Mbps"), link("b-d"), link("a-c", te=50), link("c-d")
    server = {"serve": {"pcep": {"allow": "0.0.0.0/0"}}}
    net = Untold(*links, a={"servers": {"pce": {"address": "c"}}}, c=server)
    net["b"].add_tunnel("full", to="a", bandwidth="9Mbps", bidirectional=True)
    net.run(2)
    net["a"].add_tunnel("t", to="d", bandwidth="9Mbps", server="pce", fallback="none")
    net.run(3)
    assert net.route("a") == list("cd")


def test_a_refused_change_does_not_free_what_a_restarted_router_has_set_aside():
    quiet = {"hello": {"interval": "0s"}}
    net = Untold(link("a-b"), link("b-c", bandwidth="10Mbps"), a=quiet, b=quiet, c=quiet)
    net["a"].add_tunnel("t", to="c", path=["b", "c"], bandwidth="7Mbps")
    net.run(2)
    restart(net["b"])
    with pytest.raises(ValueError, match="stays as it was"):
        net["a"].ask("tunnel-set", name="t", tunnel={"bandwidth": "20Mbps"})
    assert not net["b"].show("sessions")  # the old LSP's Path has not come again yet
    assert net.reserved("b")["eth2"] == 7_000_000
