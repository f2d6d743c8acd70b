"""Losses, reloads and notices at awkward moments."""

from itertools import pairwise

import pytest

from tests.support import spec
from tests.support.networks import BY_BORDER, Network, chain, link, two_areas

TARGET = "203.0.113.1"
TO_D = {"to": "d", "prefixes": TARGET}
TO_F = {"to": "f", "path": BY_BORDER, "prefixes": TARGET}


def with_tunnel(net, tunnel):
    net["a"].reload(tunnels={"t": tunnel})
    net.run(2)
    return net


def test_a_resv_lost_during_make_before_break_loses_no_packet():
    net = with_tunnel(chain(), TO_D | {"bandwidth": "100Mbps"})
    net.lose_one("b", spec.RESV)
    net["a"].reload(tunnels={"t": TO_D | {"bandwidth": "200Mbps"}})
    assert net.outage("a", TARGET, 60) == 0 and net["a"].tunnel("t")["moves"] == 1


def test_a_reload_can_move_a_prefix_from_one_tunnel_to_another():
    net = chain(a={"tunnels": {"t": {"to": "d"}, "u": {"to": "c", "prefixes": TARGET}}})
    net.run(2)
    net["a"].reload(tunnels={"t": TO_D, "u": {"to": "c"}})
    assert net.follow("a", TARGET) == ["b", "c", "d"]


@pytest.mark.parametrize("router", "abd")
def test_the_refresh_period_can_be_shortened_under_live_lsps(router):
    net = with_tunnel(chain(), TO_D)
    net[router].reload(refresh_interval="1s")
    assert net.outage("a", TARGET, 60) == 0


def test_the_refresh_period_grows_by_thirty_percent_at_a_time():
    net = with_tunnel(chain(a={"refresh-interval": "1s"}), TO_D)
    net["a"].reload(refresh_interval="30s")
    net.run(200)
    periods = [int.from_bytes(path.body(spec.TIME)) for path in net.sent("a", kind=spec.PATH)]
    assert periods[-1] == 30_000 and all(new <= 1.301 * old for old, new in pairwise(periods))


def test_a_reload_while_a_change_of_style_is_stuck_leaks_nothing():
    net = with_tunnel(chain(), TO_D | {"bandwidth": "300Mbps"})
    net["a"].reload(tunnels={"t": TO_D | {"style": "ff", "bandwidth": "800Mbps"}})
    net["a"].reload(refresh_interval="31s")
    net["a"].reload(tunnels={})
    net.settle()
    assert net.is_empty()


@pytest.mark.parametrize("dead", "bc")
@pytest.mark.parametrize("path", [[], [{"hop": "x", "loose": True}]])
def test_a_new_tunnel_finds_its_way_round_a_dead_router(dead, path):
    net = Network(*map(link, ("a-x", "x-b", "b-c", "c-d")), link("x-d", te=99)).play(dead)
    net["a"].add_tunnel("t", to="d", path=path)
    net.run(25)
    assert net.route("a") == ["x", "d"]


def test_taking_out_the_interface_that_an_lsp_arrives_on_tells_the_previous_hop():
    net = with_tunnel(two_areas(), TO_F)
    net["d"].reload(interfaces={"eth2": {}})
    net.settle()
    assert net.route("a") == ["b", "e", "f"]


@pytest.mark.parametrize("value", [7, 8])
def test_a_maintenance_notice_moves_the_tunnel_off_the_link_or_node(value):
    net = with_tunnel(two_areas(), TO_F)
    net.say("d", "b", spec.Lsp.of(net.sent("b", "d")[0]).path_err("198.51.5.1", 25, value))
    assert net.outage("a", TARGET, 2) == 0 and net.route("a") == ["b", "e", "f"]


def test_a_maintenance_notice_may_come_before_the_resv():
    net = with_tunnel(chain().play("b"), TO_D)
    lsp = spec.Lsp.of(net.sent("a")[0])
    net.say("b", "a", lsp.path_err("192.0.2.3", 25, 7))
    net.say("b", "a", lsp.resv("198.51.1.2", 100))
    net.run(40)
    assert net["a"].tunnel("t")["state"] == "up" and "stay" in net.story("a")


def test_news_of_a_better_segment_may_come_before_the_resv():
    net = two_areas()
    net["c"].ask("link-set", name="eth2", values={"latency": "200ms"})
    net.lose_one("b", spec.RESV)
    with_tunnel(net, TO_F | {"objective": "latency"})
    assert net.route("a") == ["b", "e", "f"]


@pytest.mark.parametrize(
    "goal",
    [
        {"objective": "latency", "bounds": {"latency": "30ms"}, "best-effort": True},
        {"path": [*BY_BORDER, {"hop": "f", "loose": True, "objective": "latency"}]},
    ],
)
def test_a_path_that_records_worse_is_never_moved_to(goal):
    net = with_tunnel(two_areas(), TO_F | goal)
    net["c"].ask("link-set", name="eth2", values={"latency": "200ms"})
    net.run(1800)
    assert net["a"].tunnel("t")["moves"] == 1


def test_an_lsp_that_is_refused_further_on_preempts_nobody():
    net = Network(
        link("a-b", area=1), link("b-c", area=0), link("c-d", bandwidth="100Mbps", area=0)
    )
    with_tunnel(net, {"to": "b", "bandwidth": "600Mbps", "prefixes": TARGET})
    net["a"].add_tunnel("u", to="d", path=BY_BORDER, bandwidth="600Mbps", setup_priority=1)
    assert net.outage("a", TARGET, 60) == 0 and net.error("a", "u") == (1, 2)


def test_two_rros_that_do_not_fit_one_resv_do_not_end_the_checking_of_bounds():
    net = Network(*(link(f"{x}-{y}") for x, y in pairwise("abcdefghijklmnopqrstu")))
    with_tunnel(
        net, {"to": "u", "record": ["cost", "latency", "jitter"], "bounds": {"latency": "30ms"}}
    )
    net["a"].ask("tunnel-reoptimize", name="t")
    net.run(60)
    assert net["a"].tunnel("t")["bounds"][0]["status"] == "met"


@pytest.mark.parametrize("seed", range(5))
def test_a_branch_orphaned_by_a_lost_tear_does_not_take_the_repaired_lsp_with_it(seed):
    links = *map(link, ("a-b", "b-c", "c-x", "x-e", "e-f")), link("b-d", te=30), link("d-e", te=30)
    net = with_tunnel(Network(*links, seed=seed), TO_F)
    net.lose_one("c", spec.PATH_TEAR)
    net.set_link("b", "c", up=False)
    net.settle()
    assert net.outage("a", TARGET, 280) == 0


def test_a_brief_spike_does_not_keep_a_strict_tunnel_down_until_it_ages_out():
    net = with_tunnel(chain(), TO_D | {"bounds": {"latency": "10ms"}, "on-violation": "down"})
    net["c"].ask("link-set", name="eth2", values={"latency": "20ms"}, expire="1s")
    assert 0 < net.outage("a", TARGET, 200) < 100


def test_a_bound_with_no_encoding_cannot_be_handed_to_ip_routing():
    net = with_tunnel(two_areas(), {"to": "f", "bounds": {"loss": "1%"}, "best-effort": True})
    assert net.error("a") == (24, 5)
