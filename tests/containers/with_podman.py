"""The image: as a router, as a sidecar and under netlab. `make test-containers` runs this, as root."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from tests.containers.manual import manuals_sidecar
from tests.containers.podman import (
    DEBIAN,
    GATEWAY,
    build,
    container,
    deployed,
    inside,
    log,
    pings_through_tunnel,
    podman,
    shown,
    state,
)
from tests.netlab.create import create, example
from tests.support import labs
from tests.support.command import ROOT, rsvpd
from tests.support.labs import need, until

# a is only in level 1, so all that it knows of c is a default route to b. FRRouting leaks no
# routes into level 2, so c reaches a only by a tunnel.
TWO_LEVELS = {
    "igp": "isis",
    "routers": {name: {"router-id": f"192.0.2.{n}"} for n, name in enumerate("abc", 1)},
    "links": [{"ends": ["a", "b"], "area": 1}, {"ends": ["b", "c"]}],
}
TO_C = "rsvpd tunnel add t --to 192.0.2.3 --prefix 192.0.2.3/32"
TO_A = "rsvpd tunnel add t --to 192.0.2.1 --prefix 192.0.2.1/32 --hop 192.0.2.2,loose"

# As FRRouting's own image starts, under user and group numbers that are not Debian's.
OTHER_FRR = """
usermod -u 1234 frr && groupmod -g 1234 frr && groupmod -g 1235 frrvty && chown -R frr:frr /etc/frr
until [ -e /go ]; do sleep 0.1; done
. /usr/lib/frr/frrcommon.sh
exec /usr/lib/frr/watchfrr $(daemon_list)
"""


@pytest.fixture(scope="module", autouse=True)
def image(tmp_path_factory):
    need("podman", "runc", "ip", "nsenter", "unshare")
    if os.geteuid() or not DEBIAN.is_dir():
        pytest.skip(f"this needs root, and a Debian root in {DEBIAN}")
    build(tmp_path_factory.mktemp("base"))


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    monkeypatch.setattr(labs, "PATIENCE", 120)  # the image's OSPF has the usual timers


def exported(folder, lab):
    (folder / "lab.yaml").write_text(yaml.safe_dump(lab, sort_keys=False))
    rsvpd("lab", "export", folder / "lab.yaml", "--containerlab", folder / "out")
    return folder / "out/lab.clab.yml"


def topology_of(folder, nodes, **keys):
    file = folder / "own.clab.yml"
    file.write_text(yaml.safe_dump({"topology": {"nodes": nodes, **keys}}, sort_keys=False))
    return file


def links_of(node):
    return [it for it in shown(node, "topology") if it["state"] == "up"]


def starts(node):
    return log(node).count(" is running as ")


def processes(node):
    return inside(node, "ps -e -o comm=").split()


def route(node, tunnel):
    (found,) = [it for it in shown(node, "tunnels") if it["name"] == tunnel]
    return [hop["router"] for hop in found["hops"]]


# A whole router


def test_routers_with_only_addresses_carry_pings_through_a_tunnel():
    with deployed(ROOT / "etc/containerlab/rsvpd.clab.yml"):
        until(lambda: sum(it["latency_us"] is not None for it in links_of("chi")) == 8)
        inside(
            "chi",
            "rsvpd tunnel add t --to 192.0.2.9 --objective latency --prefix 192.0.2.9/32 --wait",
        )
        (tunnel,) = shown("chi", "tunnels")
        assert tunnel["state"] == "up" and tunnel["recorded"]["latency_us"] is not None
        until(lambda: any(pings_through_tunnel("chi", "192.0.2.9", f"chi:eth{n}") for n in "12"))


@pytest.mark.parametrize(
    ("name", "igp"), [("igp-lab", "ospf"), ("igp-lab", "isis"), ("pce-lab", None)]
)
def test_an_exported_lab_carries_pings_through_its_tunnel(tmp_path, name, igp):
    text = (ROOT / f"etc/{name}.yaml").read_text()
    lab = yaml.safe_load(text.replace("igp: ospf", f"igp: {igp}"))
    (tunnel,) = lab["routers"]["chi"]["tunnels"].values()
    tunnel["prefixes"] = ["192.0.2.9/32"]
    with deployed(exported(tmp_path, lab)):
        until(lambda: pings_through_tunnel("chi", "192.0.2.9", "chi:eth1"))
        wanted = f"proto {igp or 196} src 192.0.2.1"  # 196 marks FRR's static routes
        command = "ip route show 192.0.2.2"
        until(lambda: wanted in inside("chi", command).replace("proto static", "proto 196"))


def test_an_exported_level_1_router_follows_the_igps_default(tmp_path):
    with deployed(exported(tmp_path, TWO_LEVELS)):
        until(lambda: "proto isis" in inside("a", "ip route show default"))
        inside("c", TO_A)
        until(lambda: pings_through_tunnel("c", "-I 192.0.2.3 192.0.2.1", "c:eth1"))


def test_the_container_outlives_rsvpd_but_not_sigterm(tmp_path):
    file = tmp_path / "rsvpd.yaml"
    file.write_text("router-id: auto\ninterfaecs: [eth1]\ntopology: {source: frr}\n")
    (tmp_path / "frr.conf").write_text("interface lo\n ip address 192.0.2.1/32\nexit\n")
    binds = ["rsvpd.yaml:/etc/rsvpd/rsvpd.yaml", "frr.conf:/etc/frr/frr.conf"]
    with deployed(topology_of(tmp_path, {"r": {"binds": binds, "cmd": "start-router"}})):
        until(lambda: "rsvpd.yaml:2" in log("r"))
        time.sleep(5)  # in which a flood would show
        assert log("r").count("interfaecs") == 1 and not starts("r")
        inside("r", "vi -es -c %s/interfaecs/interfaces/ -c wq /etc/rsvpd/rsvpd.yaml")
        until(lambda: starts("r") == 1)

        inside("r", "rsvpd stop")
        until(lambda: starts("r") == 2)
        inside("r", f"bash -c 'kill -KILL {inside('r', 'ps -C rsvpd -o pid=').split()[0]}'")
        until(lambda: starts("r") == 3)
        podman("kill", "--signal=HUP", container("r"))
        until(lambda: "applied /etc/rsvpd/rsvpd.yaml" in log("r"))
        assert starts("r") == 3 and log("r").count("rsvpd ended") == 2

        podman("stop", "--time=0", container("r"))  # SIGKILL, which leaves every socket behind
        podman("start", container("r"))
        until(lambda: starts("r") == 4)
        assert "192.0.2.1/32" in inside("r", "vtysh -c 'show interface lo'")

        stops = log("r").count("INFO    stopped")
        podman("stop", "--time=30", container("r"))
        assert state("r", "ExitCode") == "0" and log("r").count("INFO    stopped") == stops + 1


def test_an_rsvpd_that_keeps_failing_is_started_ever_less_often(tmp_path):
    file, sound = tmp_path / "rsvpd.yaml", "router-id: 192.0.2.1\ninterfaces: [eth1]\n"
    file.write_text(f"{sound}http: 127.0.0.1:2601\n")  # zebra has that port
    keys = {"binds": ["rsvpd.yaml:/etc/rsvpd/rsvpd.yaml"]}
    keys["exec"] = ["ip address add 192.0.2.1/32 dev lo"]
    with deployed(topology_of(tmp_path, {"r": keys})):
        until(lambda: "status 1, and starts again in 4 s" in log("r"))
        file.write_text(sound)
        until(lambda: starts("r") == 1)


def test_sigterm_ends_a_container_that_waits_for_its_address(tmp_path):
    with deployed(topology_of(tmp_path, {"r": {}})):
        until(lambda: "waiting for an address" in log("r"))
        podman("stop", "--time=30", container("r"))
        assert state("r", "ExitCode") == "0"


# A sidecar


def test_sidecars_serve_another_frr_whichever_starts_or_restarts_first(tmp_path):
    out = exported(tmp_path, TWO_LEVELS)
    folder, nodes = out.parent, {}
    (folder / "other-frr").write_text(OTHER_FRR)
    for router in "abc":
        nodes |= manuals_sidecar(router)["topology"]["nodes"]
        nodes[router]["binds"].append("other-frr:/other-frr")
        nodes[router]["cmd"] = "bash /other-frr"
        (folder / router / "daemons").write_text("isisd=yes\nvtysh_enable=yes\n")
        (folder / "run" / router).mkdir(parents=True)
        (folder / "run" / router).chmod(0o777)
    links = yaml.safe_load(out.read_text())["topology"]["links"]

    def pings():
        return pings_through_tunnel("a", "-I 192.0.2.1 192.0.2.3", "a:eth1")

    def sockets():
        return {it.name: it.stat().st_ino for it in (folder / "run/b").glob("*.vty")}

    with deployed(topology_of(folder, nodes, links=links)):
        for router in "abc":
            until(lambda router=router: "first address on lo" in log(f"{router}-rsvpd"))
            assert not list((folder / "run" / router).iterdir())
            inside(router, "touch /go")
        until(lambda: len(links_of("b-rsvpd")) == 4 and len(links_of("a-rsvpd")) == 2)
        assert (folder / "run/b/zebra.vty").stat().st_gid == 1235

        # The management network's default beats the IGP's, and must not attract this Path.
        until(lambda: "0.0.0.0/0" in inside("a", "vtysh -c 'show ip route isis'"))
        assert GATEWAY in inside("a", "ip route get 192.0.2.3")
        inside("a-rsvpd", TO_C)
        inside("c-rsvpd", TO_A)
        until(pings)
        assert "mgmtd took" in inside("b-rsvpd", "rsvpd doctor")

        before = sockets()
        podman("restart", "--time=0", container("b-rsvpd"))
        until(lambda: starts("b-rsvpd") == 2 and len(links_of("b-rsvpd")) == 4)
        assert sockets() == before and "isisd.vty" in before
        until(pings)

        inside("b", "/usr/lib/frr/watchfrr.sh restart all")
        inside("b-rsvpd", "rsvpd link set eth1 --latency 7ms")
        until(lambda: 7000 in [it["latency_us"] for it in links_of("a-rsvpd")])
        until(pings)
        assert not [it for it in "abc" if {"watchfrr", "zebra"} & set(processes(f"{it}-rsvpd"))]


def test_a_sidecar_without_the_shared_folder_says_so_and_starts_no_frr(tmp_path):
    nodes = {
        "r": {"exec": ["ip address add 192.0.2.1/32 dev lo"]},
        "late": {"network-mode": "container:r", "cmd": "sleep 600"},
    }
    with deployed(topology_of(tmp_path, nodes)):
        until(lambda: starts("r"))
        said = inside("late", "timeout 3 start-router", check=False)
        assert "bind one folder to /run/frr in both containers" in said
        assert "zebra" not in processes("late")


# netlab


@pytest.mark.parametrize("igp", ["ospf", "isis"])
def test_what_netlab_creates_carries_pings_within_the_bound(tmp_path, igp):
    lab = example() | {"module": [igp]}
    lab["links"][1]["rsvp"] |= {"groups": [3], "te_metric": 4}
    del lab["links"][3]["rsvp"]["latency"]  # so it is measured
    shy = {"to": "chi", "prefixes": ["chi"], "affinities.exclude_any": [3]}
    lab["nodes"]["fra"] = {"rsvp.tunnels": {"shy": shy}}
    create(tmp_path, lab)

    def configure(node):
        for script in inside(node, "ls /etc/config").split():
            inside(node, f"/etc/config/{script}")

    with deployed(tmp_path / "clab.yml"):
        with ThreadPoolExecutor() as threads:
            list(threads.map(configure, lab["nodes"]))
        until(lambda: pings_through_tunnel("chi", "fra", "nyc:eth3"))
        assert route("chi", "trading") == ["chi", "nyc", "lon", "fra"]
        until(lambda: "dev eth2" in inside("nyc", "ip route show 10.0.0.4"))  # the IGP's way
        until(lambda: pings_through_tunnel("fra", "chi", "fra:eth2"))
        assert sorted(it["te_metric"] for it in links_of("chi"))[:3] == [4, 4, 10]
        assert {it["bandwidth_bps"] for it in links_of("chi")} == {10**10}

        configure("chi")  # as `netlab initial` does to a lab that is running
        until(lambda: pings_through_tunnel("chi", "fra", "nyc:eth3"))
