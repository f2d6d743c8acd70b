"""The topology from Debian's real zebra, ospfd and isisd."""

import os
import signal
from contextlib import ExitStack

import pytest

from tests.support.command import ROOT, rsvpd
from tests.support.frr import Frr, IgpLab
from tests.support.labs import until
from tests.support.networks import link

both = pytest.mark.parametrize("igp", ["ospf", "isis"])


@pytest.fixture
def start_igp(tmp_path):
    with ExitStack() as labs:
        yield lambda *links, **keys: labs.enter_context(IgpLab.of(tmp_path, *links, **keys))


def both_ways(*links):
    return {*links, *(it[::-1] for it in links)}


def value(lab, router, ends, key):
    return lab.links(router).get(ends, {}).get(key)


def has_room(lab, router, to, bandwidth):
    return "no path" not in lab.sh(
        router, f"rsvpd path {router} {to} --bandwidth {bandwidth}", None
    )


@both
def test_a_head_end_two_hops_away_learns_of_a_slow_link_and_of_its_bookings(start_igp, igp):
    far = link("c-d", te=7, bandwidth="10Gbps", groups=[3], measure="stamp", **{"igp-metric": 999})
    lab = start_igp(igp, link("a-b", bandwidth=None), link("b-c", loss="0.001%"), far)
    until(lambda: lab.links("a").keys() == both_ways("a-b", "b-c", "c-d"))
    seen = lab.links("a")
    keys = "te_metric", "igp_metric", "bandwidth_bps", "groups"
    assert [seen["c-d"][key] for key in keys] == [7, 999, 10**10, [3]]
    assert (seen["b-c"]["latency_us"], seen["b-c"]["jitter_us"]) == (1000, 10)
    assert seen["a-b"]["bandwidth_bps"] is seen["b-a"]["bandwidth_bps"] is None
    assert value(lab, "b", "b-c", "loss_percent") == 0.001
    until(lambda: f"proto {igp} src 192.0.2.1" in lab.sh("a", "ip route show 192.0.2.4"))

    assert lab.add("b", to="c", bandwidth="600Mbps")["state"] == "up"
    lab.set_link("c", "d", latency="30ms")
    lab.set_link("a", "b", latency="4ms")  # not measured, so the lab tells FRR
    lab.cli("c", "link", "set", "eth2", "--utilization", "40%", "--reserved-utilization", "10%")
    until(lambda: value(lab, "a", "c-d", "latency_us") > 29_000)
    until(lambda: value(lab, "d", "a-b", "latency_us") == 4000)
    until(lambda: value(lab, "a", "c-d", "reserved_utilization_percent") == 10)
    assert value(lab, "a", "c-d", "utilization_percent") == 40
    assert value(lab, "a", "c-d", "source") == "topology"
    assert not lab.show("a", "sessions")
    until(lambda: not has_room(lab, "a", "d", "401Mbps"))
    assert has_room(lab, "a", "d", "400Mbps")
    assert "refused" not in lab.log("b") + lab.log("c")


@both
def test_each_router_sees_its_own_areas_and_a_link_that_returns(start_igp, igp):
    tunnel = {"to": "d", "objective": "latency", "path": [{"hop": "b", "loose": True}]}
    backbone = link("b-d", "9ms"), link("b-c", bandwidth=None), link("c-d", bandwidth=None)
    lab = start_igp(igp, link("a-b", area=1), *backbone, a={"tunnels": {"t": tunnel}})
    until(lambda: lab.links("b").keys() == both_ways("a-b", "b-c", "c-d", "b-d"))
    until(lambda: lab.links("d").keys() == both_ways("b-c", "c-d", "b-d"))
    until(lambda: lab.links("a").keys() == both_ways("a-b"))
    assert lab.add("a", "late", **tunnel)["state"] == "up"
    assert lab.route("a", "late") == ["b", "c", "d"]
    until(lambda: lab.tunnel("a")["state"] == "up")

    lab.set_link("c", "d", up=False)
    until(lambda: not lab.links("b").keys() & both_ways("c-d"))
    lab.set_link("c", "d", up=True)
    until(lambda: lab.links("b").keys() >= both_ways("c-d"))


LAN = {
    "ospf": """
router ospf
 ospf router-id 192.0.2.{n}
 timers throttle lsa all 0
 timers lsa min-arrival 0
 capability opaque
 mpls-te on
 mpls-te router-address 192.0.2.{n}
interface lan
 ip ospf hello-interval 1
 ip ospf dead-interval 3
 ip ospf retransmit-interval 1
 ip ospf area 0
""",
    "isis": """
hostname a-rather-long-name-{n}
router isis lan
 lsp-gen-interval 1
 is-type level-2-only
 net 49.0000.0000.0000.000{n}.00
 mpls-te on
 mpls-te router-address 192.0.2.{n}
interface lan
 ip router isis lan
 isis hello-interval 1
 isis hello-multiplier 3
 isis csnp-interval 1
 isis priority {n}
""",
}


@both
def test_frr_starts_late_on_a_broadcast_link_and_then_a_router_dies(start, tmp_path_factory, igp):
    folders = {name: tmp_path_factory.mktemp(name) for name in "abc"}
    lab = start(link("a-s"), link("b-s"), link("c-s"))
    lab.sh("s", "ip link add switch up type bridge")
    for n, name in enumerate("abc", 1):
        lab.sh("s", f"ip address flush eth{n} && ip link set eth{n} master switch")
        lab.sh(name, "ip address flush eth1 && ip link set eth1 down && ip link set eth1 name lan")
        lab.sh(name, f"ip address add 203.0.113.{n}/24 dev lan && ip link set lan up")
        source = {"source": "frr", "vty-dir": str(folders[name])}
        lab.edit(name, topology=source, interfaces={"lan": {"latency": f"{n}ms"}})
        lab.cli(name, "reload")
    until(lambda: "waiting for FRR" in lab.log("a"))
    frr = {name: Frr(lab, name, folder) for name, folder in folders.items()}
    for n, name in enumerate("abc", 1):
        frr[name].start("zebra", "")
        frr[name].start(f"{igp}d", LAN[igp].format(n=n))

    def seen():
        rows = lab.show("a", "topology")
        return {(k["from"][-1], k["to"][-1], k["latency_us"]) for k in rows if k["state"] == "up"}

    until(lambda: seen() == {(n, m, 1000 * int(n)) for n in "123" for m in "123" if n != m})
    third = "a-rather-long-name-3" if igp == "isis" else "192.0.2.3"
    assert lab.add("a", to=third)["route"][-1] in ("203.0.113.3", "192.0.2.3")

    frr["c"].kill(f"{igp}d")
    until(lambda: seen() == {("1", "2", 1000), ("2", "1", 2000)})
    assert third in {it["from"] for it in lab.show("a", "topology") if it["state"] == "skipped"}


@both
def test_a_restart_of_frr_loses_neither_the_topology_nor_our_values(start_igp, igp):
    lab = start_igp(igp, link("a-b"), link("b-c"), b={"interfaces": {"eth2": {"latency": "8ms"}}})
    until(lambda: lab.links("b").keys() == both_ways("a-b", "b-c"))
    tunnel = lab.add("b", to="c", bandwidth="600Mbps")
    until(lambda: not has_room(lab, "a", "c", "401Mbps"))  # so its LSA is past the first number
    frr = lab.frr("b")
    for daemon in f"{igp}d", "zebra":
        frr.kill(daemon)
    until(lambda: "keeping the last topology" in lab.log("b"))
    assert lab.links("b").keys() == both_ways("a-b", "b-c")
    until(lambda: ("b", "no far end advertises it") in lab.skipped("a"))
    assert "a-b" not in lab.links("a")

    lab.cli("b", "link", "set", "eth2", "--jitter", "77us")
    for daemon in "zebra", f"{igp}d":
        frr.start(daemon)
    until(lambda: value(lab, "a", "b-c", "jitter_us") == 77 and "a-b" in lab.links("a"))
    assert value(lab, "a", "b-c", "latency_us") == 8000
    until(lambda: "unrsv-bw 7 5e+07" in frr.link_params("eth2"))
    assert lab.tunnel("b")["lsp_id"] == tunnel["lsp_id"]


def test_the_operators_values_return_when_rsvpd_has_no_more_to_say(start_igp):
    lab = start_igp("isis", link("a-b", bandwidth=None))
    frr = lab.frr("a")
    frr.configure("zebra", "interface eth1", "link-params", "delay 500 min 400 max 600")
    operators = frr.link_params("eth1")

    for bandwidth, octets in ("100Gbps", "1.25e+10"), ("8Mbps", "1e+06"):
        lab.edit("a", interfaces={"eth1": {"bandwidth": bandwidth, "latency": "9ms"}})
        lab.cli("a", "reload")
        ours = {
            "delay 9000",
            *(f"{key} {octets}" for key in ("max-bw", "max-rsv-bw", "unrsv-bw 0")),
        }
        until(lambda ours=ours: ours <= set(frr.link_params("eth1")))
    lab.edit("a", interfaces=["eth1"])
    lab.cli("a", "reload")
    until(lambda: frr.link_params("eth1") == operators)

    lab.cli("a", "link", "set", "eth1", "--latency", "7ms")
    until(lambda: "delay 7000" in frr.link_params("eth1"))
    assert "refused" not in lab.log("a")
    os.kill(lab.router("a")["pid"], signal.SIGTERM)
    until(lambda: lab.router("a")["pid"] is None)
    assert frr.link_params("eth1") == operators


def test_the_example_lab_brings_its_tunnel_up():
    with IgpLab.from_file(ROOT / "etc/igp-lab.yaml") as lab:
        until(lambda: lab.tunnel("chi", "trading")["state"] == "up")


def test_a_lab_with_an_igp_and_no_frr_says_what_to_do(tmp_path):
    env = os.environ | {"RSVPD_FRR_ROOT": str(tmp_path), "RSVPD_LAB_DIR": str(tmp_path / "labs")}
    said = rsvpd("lab", "up", ROOT / "etc/igp-lab.yaml", status=1, env=env)
    assert "install the frr package, or set RSVPD_FRR_ROOT" in said
