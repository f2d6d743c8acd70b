"""The topology from Debian's real zebra, ospfd and isisd."""

import os

import pytest
from msgspec.structs import replace

from rsvpd_frr import isis, ospf
from rsvpd_frr.release import Release
from tests.support.command import ROOT, rsvpd
from tests.support.frr import Frr, IgpLab, both_ways, need_frr
from tests.support.labs import until
from tests.support.networks import link

both = pytest.mark.parametrize("igp", ["ospf", "isis"])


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
    lab.converge()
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
def test_frr_starts_late_on_a_broadcast_link_and_then_a_router_dies(
    start, tmp_path_factory, igp, suite
):
    folders = {name: tmp_path_factory.mktemp(name) for name in "abc"}
    lab = start(link("a-s"), link("b-s"), link("c-s"))
    lab.sh("s", "ip link add switch up type bridge")
    for n, name in enumerate("abc", 1):
        lab.sh("s", f"ip address flush eth{n} && ip link set eth{n} master switch")
        lab.sh(name, "ip address flush eth1 && ip link set eth1 down && ip link set eth1 name lan")
        lab.sh(name, f"ip address add 203.0.113.{n}/24 dev lan && ip link set lan up")
        source = {"source": "frr", "vty-dir": str(folders[name]), "grace": "2s"}
        lab.edit(name, topology=source, interfaces={"lan": {"latency": f"{n}ms"}})
        lab.cli(name, "reload")
    until(lambda: "waiting for FRR" in lab.log("a"))
    frr = {name: Frr(lab, name, folder, suite) for name, folder in folders.items()}
    for n, name in enumerate("abc", 1):
        frr[name].start_zebra()
        frr[name].start(f"{igp}d", LAN[igp].format(n=n))

    def seen():
        rows = lab.show("a", "topology")
        return {(k["from"][-1], k["to"][-1], k["latency_us"]) for k in rows if k["state"] == "up"}

    until(lambda: seen() == {(n, m, 1000 * int(n)) for n in "123" for m in "123" if n != m})
    third = "a-rather-long-name-3" if igp == "isis" else "192.0.2.3"
    assert lab.add("a", to=third)["route"][-1] in ("203.0.113.3", "192.0.2.3")

    crashed = set()

    def seen_with_watchfrr():
        """isisd sometimes frees the dead router's TE link twice, and aborts."""
        for name in "ab" if igp == "isis" else "":
            if b"Received signal" in (log := frr[name].file("isisd", "log")).read_bytes():
                crashed.add(name)
                frr[name].kill("isisd")
                log.unlink()
                frr[name].start("isisd")
        return seen()

    frr["c"].kill(f"{igp}d")
    until(lambda: seen_with_watchfrr() == {("1", "2", 1000), ("2", "1", 2000)})
    if crashed != {"a", "b"}:  # or else nobody has kept its LSP
        until(
            lambda: (
                third
                in {it["from"] for it in lab.show("a", "topology") if it["state"] == "skipped"}
            )
        )


@both
def test_a_restart_of_frr_loses_neither_the_topology_nor_our_values(start_igp, igp):
    lab = start_igp(igp, link("a-b"), link("b-c"), b={"interfaces": {"eth2": {"latency": "8ms"}}})
    lab.converge()
    tunnel = lab.add("b", to="c", bandwidth="600Mbps")
    until(lambda: not has_room(lab, "a", "c", "401Mbps"))  # so its LSA is past the first number
    frr = lab.frr("b")
    daemons = f"{igp}d", "zebra", *["mgmtd"] * frr.managed
    for daemon in daemons:
        frr.kill(daemon)
    until(lambda: "keeping the last topology" in lab.log("b"))
    assert lab.links("b").keys() == both_ways("a-b", "b-c")
    until(lambda: ("b", "no far end advertises it") in lab.skipped("a"))
    assert "a-b" not in lab.links("a")

    lab.cli("b", "link", "set", "eth2", "--jitter", "77us")
    for daemon in reversed(daemons):
        frr.start(daemon)
    until(lambda: value(lab, "a", "b-c", "jitter_us") == 77 and "a-b" in lab.links("a"))
    assert value(lab, "a", "b-c", "latency_us") == 8000
    until(lambda: "unrsv-bw 7 5e+07" in frr.link_params("eth2"))
    assert lab.tunnel("b")["lsp_id"] == tunnel["lsp_id"]


@both
def test_the_example_lab_carries_pings_and_moves_when_a_link_slows(tmp_path, suite, igp):
    file = tmp_path / "igp-lab.yaml"
    file.write_text((ROOT / "etc/igp-lab.yaml").read_text().replace("igp: ospf", f"igp: {igp}"))

    def carried_by(*route):
        until(lambda: lab.tunnel("chi", "trading")["state"] == "up")
        until(lambda: lab.route("chi", "trading") == list(route))
        last = lab.capture(route[0], "eth2" if "lon" in route else "eth3")
        until(lambda: " 0% packet loss" in lab.sh("chi", "ping -c 2 -i 0.2 -W 1 192.0.2.9", None))
        return sum(frame[12:14] == b"\x88\x47" for frame in last.frames) >= 2

    with IgpLab.from_file(file, suite) as lab:
        assert carried_by("nyc", "lon", "fra")
        lab.set_link("lon", "fra", latency="20ms")
        assert carried_by("nyc", "par", "fra")
        assert not [it for it in lab.log("chi").splitlines() if "WARNING" in it and "FRR" in it]


@both
def test_a_link_that_was_silent_for_a_while_is_flooded_again(start_igp, igp):
    lab = start_igp(igp, link("a-b", bandwidth=None), link("b-c", bandwidth=None))
    lab.converge()
    ends = {"b": "eth2", "c": "eth1"}
    for router, name in ends.items():
        lab.sh(router, f"tc qdisc add dev {name} root pfifo limit 0")  # the carrier stays
    until(lambda: len(lab.links("a")) == 2)
    for router, name in ends.items():
        lab.sh(router, f"tc qdisc del dev {name} root")
    until(lambda: len(lab.links("a")) == 4 and value(lab, "a", "b-c", "jitter_us") == 10)


@both
def test_a_tunnel_keeps_off_a_link_in_a_group_that_it_excludes(start_igp, igp):
    lab = start_igp(igp, link("a-b"), link("b-d", groups=[3]), link("b-c"), link("c-d"))
    lab.converge()
    lab.add("a", to="d", affinities={"exclude-any": [3]})
    assert lab.route("a") == ["b", "c", "d"]


@both
def test_every_parameter_reads_the_same_from_the_text_and_the_json(start_igp, igp):
    lab = start_igp(igp, link("a-b", groups=[0, 31]))
    lab.edit("b", topology={"source": "frr", "vty-dir": "none"})  # so that it writes nothing
    lab.cli("b", "reload")
    frr = lab.frr("b")
    params = (
        "delay 3000 min 2000 max 4000",
        "packet-loss 2.5",
        "res-bw 1e8",
        "ava-bw 9e7",
        "use-bw 2e7",
    )
    frr.configure(["interface eth1", "link-params", *params, "unrsv-bw 7 12345678"])
    until(lambda: value(lab, "a", "b-a", "unreserved_bps") == [*[10**9] * 7, 98765600])
    until(lambda: value(lab, "a", "b-a", "reserved_utilization_percent") == 8)
    seen = lab.links("a")["b-a"]
    assert (seen["groups"], seen["latency_us"], seen["utilization_percent"]) == ([0, 31], 3000, 16)
    assert seen["loss_percent"] == (pytest.approx(2.5, abs=1e-5) if frr.managed else None)
    warnings = [it for it in lab.log("a").splitlines() if "WARNING" in it and "FRR" in it]
    assert len(warnings) == (not frr.managed)  # of the garbled loss

    if frr.managed:
        dialect, daemon = {"ospf": ospf, "isis": isis}[igp], f"{igp}d"
        release = Release.of(frr.ask(daemon, "show version"))

        def read(parse, commands):
            database = parse(release, *(frr.ask(daemon, it) for it in commands))
            return replace(database, reaches=set(database.reaches))

        until(
            lambda: read(dialect.parse_text, dialect.TEXT) == read(dialect.parse_json, dialect.JSON)
        )


def test_a_management_default_route_attracts_no_path_out_of_a_level_1_area(start_igp):
    lab = start_igp("isis", link("a-b", area=1), link("b-c"), link("c-d", area=2))
    lab.sh("a", "ip link add eth0 up type veth peer name far && ip link set far up")
    lab.sh("a", "ip address add 172.20.20.2/24 dev eth0 && ip route add default via 172.20.20.1")
    management = lab.capture("a", "eth0")
    lab.ask("a", "tunnel-add", name="t", tunnel={"to": "192.0.2.3"})
    until(lambda: lab.tunnel("a")["state"] == "up")
    assert "dev eth0" in lab.sh("a", "ip route get 192.0.2.3")
    assert not [it for it in management.frames if it[12:14] in (b"\x08\x00", b"\x08\x06")]


def test_a_default_route_by_an_rsvp_interface_beats_the_management_networks(start):
    lab = start(link("a-b", area=1), link("b-c", area=0))
    lab.sh("a", "ip link add eth0 up type veth peer name far && ip link set far up")
    far = "203.0.113.3"  # which the topology has no route to
    lab.sh("c", f"ip address add {far} dev lo")
    lab.sh("b", f"ip route add {far} via 198.51.2.2")
    lab.sh("a", "ip route add default dev eth0")
    assert "routed by eth0, without RSVP" in lab.add("a", "lost", to=far)["error"]["text"]
    lab.sh("a", "ip route add default via 198.51.1.2 metric 20")
    assert lab.add("a", to=far)["state"] == "up"


def test_zebra_keeps_a_tunnels_route_that_changes(start_igp):
    tunnel = {"to": "b", "prefixes": ["203.0.113.0/24"]}
    links = link("a-b"), link("a-c", mtu=1400), link("c-b", mtu=1400)
    lab = start_igp("isis", *links, dataplane="userspace", a={"tunnels": {"t": tunnel}})

    def known(mtu):
        until(lambda: f"mtu {mtu}" in lab.sh("a", "ip route show 203.0.113.0/24"))
        lab.sh("a", f"ip route add 198.51.100.{mtu % 256} dev lo")  # zebra hears of this last
        until(lambda: f"100.{mtu % 256}/" in lab.frr("a").ask("zebra", "show ip route kernel"))
        return "203.0.113.0/24" in lab.frr("a").ask("zebra", "show ip route kernel")

    assert known(1500)
    lab.edit("a", tunnels={"t": tunnel | {"path": ["c"]}})
    lab.cli("a", "reload")
    assert known(1396)


@pytest.mark.parametrize("suite", ["trixie"])
def test_lab_up_waits_for_the_igp_or_says_what_is_missing(tmp_path, suite):
    env = os.environ | {
        "RSVPD_FRR_ROOT": str(need_frr(suite)),
        "RSVPD_LAB_DIR": str(tmp_path / "l"),
    }
    file = tmp_path / "w.yaml"

    def up(loss, status):
        links = f"[{{ends: [a, b]}}, {{ends: [b, c], loss: {loss}}}]"
        file.write_text(f"igp: isis\nrouters: {{a: , b: , c: }}\nlinks: {links}\n")
        try:
            said = rsvpd("lab", "up", file, "--http", "off", env=env, status=status)
            return said, rsvpd("lab", "exec", "a", "rsvpd", "show", "topology", env=env)
        finally:
            rsvpd("lab", "down", env=env)

    said, topology = up("0%", 0)
    assert "Waiting for isis: 3 of 3 know their links" in said and topology.count(" up ") == 4
    said, _ = up("100%", 1)
    assert "b → c is not known to a, b or c: the IGP on b lists no neighbour on eth2" in said


def test_a_lab_with_an_igp_and_no_frr_says_what_to_do(tmp_path):
    env = os.environ | {"RSVPD_FRR_ROOT": str(tmp_path), "RSVPD_LAB_DIR": str(tmp_path / "labs")}
    said = rsvpd("lab", "up", ROOT / "etc/igp-lab.yaml", status=1, env=env)
    assert "install the frr package, or set RSVPD_FRR_ROOT" in said


@pytest.mark.parametrize("igp", ["ospf", "isis"])
def test_set_link_changes_every_value_and_can_lower_the_bandwidth(start_igp, igp):
    lab = start_igp(igp, link("a-b"), link("b-c", bandwidth={"ospf": "1Gbps", "isis": None}[igp]))
    values = "--bandwidth 50M --te-metric 7 --igp-metric 8 --groups 1 --latency 3ms"
    set_link = "lab", "set-link", "--lab", lab.status()["name"], "b", "c"
    keys = "bandwidth_bps", "te_metric", "igp_metric", "latency_us"

    def both_show(*expected):
        seen = [lab.links("a").get(it, {}) for it in both_ways("b-c")]
        return {tuple(map(it.get, keys)) for it in seen} == {expected}

    assert "50 Mbps" in rsvpd(*set_link, *values.split())
    until(lambda: both_show(50 * 10**6, 7, 8, 3000))
    rsvpd(*set_link, "--latency", "4ms")
    rsvpd(*set_link, "--bandwidth", "40G")
    rsvpd(*set_link, "--te-metric", "9")
    until(lambda: both_show(40 * 10**9, 9, 8, 4000))
