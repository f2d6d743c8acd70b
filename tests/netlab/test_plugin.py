"""The netlab plugin, by the files that `netlab create` writes. `make test-containers` runs them."""

import re

import pytest
import yaml

from rsvpd.config.tunnel import TunnelConfig
from rsvpd.config.values import QUANTITIES
from rsvpd.metrics import Metric
from tests.netlab.create import EXAMPLE, create, example
from tests.support.command import ROOT, rsvpd

SCHEMA = yaml.safe_load((EXAMPLE.parent / "rsvp/defaults.yml").read_text())["attributes"]
LAB = {"provider": "clab", "defaults.device": "frr", "module": ["ospf"], "plugin": ["rsvp"]}


def given(folder, node):
    """What a node's script tells FRRouting, and its rsvpd.yaml, which rsvpd must accept."""
    script = (folder / "node_files" / node / "rsvp").read_text()
    frr, own = re.findall(r"<<'CONFIG'\n(.*?)^CONFIG$", script, re.S | re.M)
    (folder / "rsvpd.yaml").write_text(own)
    assert "valid configuration" in rsvpd("check", folder / "rsvpd.yaml")
    return frr, yaml.safe_load(own)


def images(folder):
    nodes = yaml.safe_load((folder / "clab.yml").read_text())["topology"]["nodes"]
    return {name: it["image"] for name, it in nodes.items() if "start-router" in it.get("cmd", "")}


def between(*nodes, **keys):
    return {"interfaces": list(nodes), **keys}


@pytest.mark.parametrize(("igp", "section"), [("ospf", "ospf"), ("isis", "isis Gandalf")])
def test_the_example_gets_the_image_te_and_its_tunnel(tmp_path, igp, section):
    create(tmp_path, example() | {"module": [igp]})
    assert images(tmp_path) == dict.fromkeys(["chi", "nyc", "lon", "fra"], "rsvpd:latest")
    frr, own = given(tmp_path, "chi")
    assert re.findall("^router (.*)", frr, re.M) == [section]
    assert " mpls-te on\n mpls-te router-address 10.0.0.1\n" in frr
    assert own["router-id"] == "10.0.0.1" and own["topology"]["names"]["fra"] == "10.0.0.4"
    assert own["interfaces"] == {"eth1": {"bandwidth": "10Gbps", "latency": "5.7ms"}}
    assert own["tunnels"]["trading"] == {
        "to": "fra",
        "bandwidth": "1Gbps",
        "bounds": {"latency": "45ms"},
        "prefixes": ["10.0.0.4/32"],
    }


def test_a_mixed_lab_runs_rsvp_only_where_it_can_and_may(tmp_path):
    nodes = {
        "a": {"rsvp.settings": {"refresh_interval": "5s"}},
        "b": {"rsvp.image": "rsvpd:b"},
        "plain": {"rsvp": False},
        "bare": {"module": []},
        "other": {"device": "srlinux"},
        "pc": {"device": "linux"},
    }
    values = {"latency": "500us", "jitter": "0.1ms", "loss": "0.5%", "measure": True}
    links = [
        {"a": {"rsvp.latency": "2ms"}, "b": {}, "rsvp": {"latency": "1ms", "bandwidth": "1G"}},
        between("a", "b", bandwidth=100, rsvp={"te_metric": 7, "groups": [0, 4]}),
        between("a", "b", rsvp=values),
        between("a", "b", "other"),
        between("a", "b", rsvp=False),
        between("a", "b", ospf=False),
        between("a", "b", prefix={"ipv4": True}),
        between("a", "pc"),
        between("a"),
        between("b", "plain"),
        between("b", "bare"),
    ]
    settings = {"refresh-interval": "9s", "egress_label": "explicit-null"}
    everywhere = {"rsvp": {"image": "rsvpd:1", "settings": settings}}
    said = create(tmp_path, LAB | everywhere | {"nodes": nodes, "links": links})
    assert "eth7 of node a (a -> b) cannot run RSVP without an IPv4 address" in said
    assert images(tmp_path) == {"a": "rsvpd:1", "b": "rsvpd:b"}
    frr, own = given(tmp_path, "a")
    assert own["interfaces"] == {
        "eth1": {"bandwidth": "1G", "latency": "2ms"},
        "eth2": {"bandwidth": "100Mbps", "measure": "stamp"},
        "eth3": values | {"measure": "stamp"},
        "eth4": {"measure": "stamp"},
    }
    assert "interface eth2\n link-params\n  metric 7\n  admin-grp 0x11\n" in frr
    assert (own["refresh-interval"], own["egress-label"]) == ("5s", "explicit-null")
    _, own = given(tmp_path, "b")
    assert (own["interfaces"]["eth1"]["latency"], own["refresh-interval"]) == ("1ms", "9s")


def test_every_key_of_a_tunnel_reaches_rsvpd(tmp_path):
    shares = {"loss": "1%", "utilization": "80%", "reserved_utilization": "100%"}
    tunnels = {
        "routed": {
            "to": "c",
            "prefixes": ["pc", "office", "203.0.113.0/24", "198.51.100.1"],
            "path": ["b", {"hop": "c", "loose": True}],
            "bounds": {"te": 90, "igp": 90, "hops": 5, "latency": "1s", "jitter": "9 ms"},
            "best_effort": True,
            "objective": "latency",
            "protect": "node",
            "autoroute": True,
            "interface": "te1",
            "weight": 3,
        },
        "guarded": {
            "to": "10.0.0.3",
            "bandwidth": "2.5Gbps",
            "bounds": shares,
            "on_violation": "down",
            "exclude": "b",
            "affinities": {"exclude_any": 1, "include_any": [2, 3], "include_all": [0]},
            "setup_priority": 3,
            "hold_priority": 0,
            "standby": "link",
            "prefixes": ["office"],
            "autoroute": "egress",
            "interface": True,
        },
    }
    assert {key for it in tunnels.values() for key in it} == SCHEMA["_rsvp_tunnel"].keys()
    nodes = {"a": {"rsvp.tunnels": tunnels}, "b": {}, "c": {}, "pc": {"device": "linux"}}
    links = ["a-b", "b-c", between("c", "pc", prefix="office")]
    prefix = {"office": {"ipv4": "192.168.7.0/24"}}
    create(tmp_path, LAB | {"nodes": nodes, "links": links, "prefix": prefix})
    written = given(tmp_path, "a")[1]["tunnels"]
    assert all(written[name].keys() >= it.keys() for name, it in tunnels.items())
    carried = [(it["autoroute"], it["interface"]) for it in written.values()]
    assert set(carried) == {(True, "te1"), ("egress", True)}
    prefixes = ["192.168.7.4/32", "192.168.7.0/24", "203.0.113.0/24", "198.51.100.1/32"]
    assert written["routed"]["prefixes"] == prefixes


def test_the_plugin_knows_rsvpds_metrics_and_the_manual_knows_its_keys():
    tunnel = SCHEMA["_rsvp_tunnel"]
    assert set(tunnel["objective"]["valid_values"]) == set(Metric)
    assert {it.replace("_", "-") for it in tunnel["bounds"]} == set(QUANTITIES)
    assert tunnel.keys() <= set(TunnelConfig.__struct_fields__)
    manual = (ROOT / "docs/netlab.md").read_text()
    keys = [*tunnel, *SCHEMA["node"]["rsvp"], *SCHEMA["link"]["rsvp"]]
    assert not [it for it in keys if it[0] != "_" and not re.search(rf"`(rsvp\.)?{it}`", manual)]


def tunnels(**keys):
    return {"nodes": {"a": {"rsvp.tunnels": keys}, "b": {}, "off": {"rsvp": False}}}


# netlab reports all the errors of one stage together, so each run checks several.
MISTAKES = {
    "the form of a tunnel": (
        tunnels(
            s={"too": "b"},
            t={"to": "b", "bandwidth": 100, "bounds": {"latency": "fast"}, "objective": "speed"},
        ),
        "Mandatory attribute 'nodes.a.rsvp.tunnels.s.to' is missing",
        "attribute 'too' found in nodes.a.rsvp.tunnels.s",
        "tunnels.t.bandwidth' must be a bandwidth with a unit",
        "tunnels.t.bounds.latency' must be a time with a unit",
        "tunnels.t.objective has invalid value(s): speed",
    ),
    "the meaning of a tunnel": (
        tunnels(
            empty=None,
            lost={"to": "z", "path": ["y.1"], "exclude": ["x"], "prefixes": ["10.1.1.1/8"]},
            loop={"to": "a"},
            deaf={"to": "off"},
            weak={"to": "b", "setup_priority": 1, "hold_priority": 2},
            fixed={"to": "b", "path": ["b"], "standby": ["link"]},
        ),
        "tunnels.empty needs to",
        "tunnels.lost.to: z is neither a node nor an IPv4 address",
        "tunnels.lost.path: y.1 is neither",
        "tunnels.lost.exclude: x is neither",
        "10.1.1.1/8 is not a node, a named prefix or an IPv4 prefix",
        "tunnels.loop ends where it starts",
        "node off does not run rsvpd",
        "tunnels.weak.hold_priority cannot be weaker",
        "tunnels.fixed cannot have both standby and path",
    ),
    "the form of a link": (
        {"links": [between("a", "b", rsvp={"latency": 5, "loss": "101%", "groups": 32, "mtu": 1})]},
        "rsvp.latency' must be a time with a unit",
        "rsvp.loss' must be a percentage",
        "between 0 and 31",
        "attribute 'mtu' in links[1].rsvp",
    ),
    "what cannot run it": (
        {
            "nodes": {
                "a": {"image": "frr:mine"},
                "b": {"rsvp.settings.router_id": "192.0.2.1"},
                "c": {"device": "linux", "rsvp": True},
                "d": {"module": [], "rsvp.tunnels.t.to": "a"},
            },
            "links": [
                between("a", "b", prefix={"ipv4": True}, rsvp={"latency": "1ms"}),
                between("a", "c", rsvp={"latency": "1ms"}),
            ],
        },
        "node a has the image frr:mine",
        "cannot have rsvp.settings.router-id",
        "node c cannot run rsvpd without device frr",
        "node d cannot run rsvpd without ospf or isis",
        "eth1 of node a (a -> b) cannot run RSVP without an IPv4 address",
        "eth2 of node a (a -> c) cannot run RSVP without an IGP neighbor",
    ),
    "another provider": ({"provider": "external"}, "no node can run rsvpd"),
}


@pytest.mark.parametrize("kind", MISTAKES)
def test_a_mistake_is_named(tmp_path, kind):
    keys, *messages = MISTAKES[kind]
    said = create(tmp_path, LAB | {"nodes": ["a", "b"], "links": ["a-b"]} | keys, fails=True)
    assert not [it for it in messages if it not in said], said
    assert not (tmp_path / "clab.yml").exists()
