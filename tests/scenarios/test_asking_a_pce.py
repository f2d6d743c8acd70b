"""Our client with our server."""

from random import Random

import pytest

from tests.support.networks import BY_BORDER, TWO_AREAS, Network, link, two_areas

F, TARGET = "192.0.2.6", "203.0.113.1"
SERVING = {"serve": {"pcep": {"allow": "192.0.2.0/24"}}, "topology": {"areas": "all"}}
TRADING = {
    "to": F,
    "server": "pce",
    "objective": "latency",
    "bounds": {"latency": "40ms"},
    "prefixes": TARGET,
}


def blind(**keys):
    """a has no topology, and asks d."""
    head = {
        "topology": "none",
        "interfaces": {"eth1": {"latency": "5ms"}},
        "servers": {"pce": {"address": "192.0.2.4"}},
    }
    net = two_areas(a=head | {"tunnels": {"t": TRADING | keys}}, d=SERVING)
    net.settle()
    return net


@pytest.mark.parametrize("dialect", ["rfc8233", "draft-07", "draft-00"])
def test_a_path_by_pcep_is_the_servers_own(dialect):
    net = two_areas(
        a={"servers": {"pce": {"address": "d", "dialect": dialect}}},
        d=SERVING | {"serve": {"pcep": {"allow": "192.0.2.1", "dialect": dialect}}},
    )
    for more in (
        {},
        {"to": ["e", "f"]},
        {"source": "b", "diverse": "node", "bounds": {}},
        {"via": "e"},
        {"bounds": {"latency": "1ms"}, "best_effort": True},
    ):
        query = {
            "source": "a",
            "to": "f",
            "objective": "latency",
            "bounds": {"latency": "40ms"},
        } | more
        (told,), (own,) = net.ask("a", "path", **query, server="pce"), net.ask("d", "path", **query)
        assert (
            [(it["routers"], it["unmet"]) for it in told["paths"]]
            == [(it["routers"], it["unmet"]) for it in own["paths"]]
            != []
        )
        assert (
            told.get("tree", told["paths"][0]["metrics"])["latency_us"]
            == own.get("tree", own["paths"][0]["metrics"])["latency_us"]
        )


def test_a_head_end_with_no_topology_gets_a_bounded_tunnel():
    net = blind()
    assert (
        net.follow("a", TARGET) == ["b", "c", "f"]
        and net["a"].tunnel("t")["bounds"][0]["status"] == "met"
    )
    assert [(it["name"], it["latency_us"], it["routers"]) for it in net["d"].show("reported")] == [
        ("t", 25_000, ["b", "c", "f"])
    ]
    assert net["a"].show("servers")[0]["state"] == net["d"].show("clients")[0]["state"] == "up"


def test_no_path_says_which_constraint_failed():
    net = blind(bounds={"latency": "20ms"})
    assert net.error("a") == (24, 201)
    assert (
        net["a"]
        .tunnel("t")["error"]["text"]
        .endswith("latency ≤ 20 ms cannot be met, and the best is 25 ms")
    )


@pytest.mark.parametrize("delegate", [False, True])
def test_the_client_asks_again_when_a_recorded_value_breaks_a_bound(delegate):
    net = blind(delegate=delegate)
    net["c"].ask("link-set", name="eth2", values={"latency": "90ms"})  # the server does not know
    assert net.outage("a", TARGET, 1) == 0 and net.follow("a", TARGET) == ["b", "e", "f"]
    assert net.outage("a", TARGET, 1000) == 0 and net["a"].tunnel("t")["moves"] == 1


@pytest.mark.parametrize("delegate", [False, True])
def test_the_client_keeps_off_a_failed_link_that_the_server_does_not_know_of(delegate):
    net = blind(delegate=delegate)
    net.run(2)
    net.set_link("c", "f", up=False)
    net.settle()
    assert net.follow("a", TARGET) == ["b", "e", "f"]


@pytest.mark.parametrize(("delegate", "seconds"), [(True, 1), (False, 340)])
def test_a_better_path_is_sent_at_once_if_delegated_and_otherwise_asked_for_in_time(
    delegate, seconds
):
    net = blind(delegate=delegate)
    net.set_link("e", "f", latency="1ms")
    assert net.outage("a", TARGET, seconds) == 0 and net.follow("a", TARGET) == ["b", "e", "f"]
    assert [it["routers"] for it in net["d"].show("reported")] == [["b", "e", "f"]]


def test_servers_are_asked_by_preference_with_failover_and_then_fallback():
    servers = {"far": {"address": "d", "preference": 2}, "near": {"address": "e", "preference": 1}}
    net = two_areas(a={"servers": servers}, d=SERVING, e=SERVING)
    goal = {"to": "f", "path": BY_BORDER, "objective": "latency", "server": ["far", "near"]}

    def add(name, **keys):
        net["a"].add_tunnel(name, **goal | keys)
        net.run(5.5)
        return net["a"].tunnel(name)["state"], net["a"].tunnel(name)["server"]

    assert add("first") == ("up", "near")
    net.streams.tap = lambda sender, receiver, data: sender is not net["e"]
    assert add("second") == ("up", "far")
    net["d"].stop(crash=True)
    assert (add("third"), add("fourth", fallback="local")) == (("down", None), ("up", None))
    assert (
        net["a"].tunnel("third")["error"]["text"]
        == "near did not answer in 5 s; far is down: connection refused"
    )
    net["d"].start()
    net.run(40)
    assert net["a"].tunnel("third")["server"] == "far"


def test_a_loose_hop_outside_the_topology_goes_to_the_expansion_server():
    asking = {"servers": {"pce": {"address": "c"}}, "expansion-server": "pce"}
    net = Network(link("x-a", area=2), *TWO_AREAS, a=asking, c=SERVING)
    net["x"].add_tunnel(
        "t",
        to="f",
        path=[{"hop": "a", "loose": True}],
        objective="latency",
        bounds={"latency": "35ms"},
    )
    net["x"].add_tunnel(
        "wishful", to="f", path=[{"hop": "a", "loose": True}], bounds={"latency": "9ms"}
    )
    net.settle()
    assert (net.route("x"), net.error("x", "wishful")) == (["a", "b", "c", "f"], (24, 201))
    net.set_link("b", "c", up=False)
    net.settle()
    assert net.route("x") == ["a", "b", "e", "f"]


def three_domains(random):
    """Each has a server, which knows only its own links. Neighbouring domains share two routers."""
    links = []
    for area, routers in enumerate(
        (["a", "p", "q", "m", "n"], ["m", "n", "r", "s", "u", "v"], ["u", "v", "w", "x", "z"]), 1
    ):
        pairs = [
            (x, y)
            for i, x in enumerate(routers)
            for y in routers[i + 1 :]
            if random.random() < 0.75 or y == routers[i + 1]
        ]
        for x, y in pairs:
            values = {
                "jitter": f"{random.randint(1, 99)}us",
                "loss": f"0.{random.randint(0, 9)}%",
                "utilization": f"{random.randint(1, 99)}%",
            }
            links.append(
                link(
                    f"{x}-{y}",
                    f"{random.randint(1, 20)}ms",
                    random.randint(1, 20),
                    area=area,
                    reserved=f"{random.randint(1, 900)}Mbps",
                    **values,
                )
            )

    def server(*peers, **keys):
        return {
            "servers": {it: {"address": it} for it in peers},
            "serve": {"pcep": {"allow": "192.0.2.0/24", "peers": list(peers)} | keys},
        }

    return Network(
        *links,
        a={"servers": {"p": {"address": "p"}}},
        q={"topology": {"areas": "all"}},
        p=server("r"),
        r=server("p", "w", borders=["m", "n", "u", "v"]),
        w=server("r"),
    )


@pytest.mark.parametrize("seed", range(8))
def test_three_domains_give_the_same_optimum_as_one_search_over_all(seed):
    random = Random(seed)
    net, found = three_domains(random), 0
    keys = {
        "te": "te",
        "latency": "latency_us",
        "jitter": "jitter_us",
        "loss": "loss_percent",
        "hops": "hops",
        "utilization": "utilization_percent",
        "load": "load_percent",
    }
    for _ in range(25):
        limits = {
            "latency": f"{random.randint(15, 50)}ms",
            "jitter": f"{random.randint(90, 250)}us",
            "loss": "1.5%",
            "utilization": "80%",
        }
        objective = random.choice(list(keys))
        query = {
            "source": "a",
            "to": "z",
            "objective": objective,
            "bandwidth": "150Mbps",
            "bounds": dict(random.sample(sorted(limits.items()), random.randint(0, 3))),
        }
        (chained,), (whole,) = (
            net.ask("a", "path", **query, server="p"),
            net.ask("q", "path", **query),
        )
        assert [it["metrics"][keys[objective]] for it in chained["paths"]] == pytest.approx(
            [it["metrics"][keys[objective]] for it in whole["paths"]]
        )
        found += len(whole["paths"])
    assert found > 5


def test_a_tunnel_crosses_three_domains_and_a_broken_chain_is_named():
    net = three_domains(Random(1))
    net["a"].add_tunnel("t", to="z", server="p", objective="latency")
    net.settle()
    (best,) = net.ask("q", "path", source="a", to="z", objective="latency")[0]["paths"]
    assert net["a"].tunnel("t")["recorded"]["latency_us"] == best["metrics"]["latency_us"]
    assert (
        "does not know"
        in net.ask("a", "path", source="a", to="203.0.113.9", server="p")[0]["reason"]
    )
    net["w"].stop()
    assert (
        net.ask("a", "path", source="a", to="z", server="p")[0]["reason"]
        == "p cannot reach the next domain's server"
    )


def test_a_server_keeps_to_the_exclusions_of_a_tunnel_that_it_updates():
    net = blind(delegate=True, exclude="192.0.2.3", bounds={})
    net.run(5)
    net.set_link("b", "e", latency="90ms")
    net.run(20)
    assert net.route("a") == ["198.51.1.2", "198.51.4.2", "198.51.5.2"]


def test_a_tunnel_that_serves_as_a_link_is_not_given_itself_as_its_path():
    own = SERVING | {"servers": {"pce": {"address": "a"}}}
    net = Network(link("a-b"), link("b-c"), a=own)
    for bandwidth in "2Mbps", "1Mbps":
        keys = {"to": "c", "server": "pce", "te-link": True, "objective": "hops"}
        net["a"].reload(tunnels={"t": keys | {"bandwidth": bandwidth}})
        net.run(5)
    assert net.route("a") == ["b", "c"] and "down" not in net.story("a")[-3:]
