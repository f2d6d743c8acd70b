"""containerlab topologies, against containerlab's own schema."""

import json

import jsonschema
import pytest
import yaml

from tests.containers.manual import manuals_sidecar
from tests.support.command import ROOT, rsvpd
from tests.support.networks import lab, link

SCHEMA = ROOT.parent / "shared/containerlab/clab.schema.json"
LABS = [
    ROOT / "rsvpd/lab/demo.yaml",
    ROOT / "etc/network.yaml",
    *sorted(ROOT.glob("etc/*-lab.yaml")),
]


@pytest.fixture(scope="module")
def valid():
    if not SCHEMA.is_file():
        pytest.skip(f"containerlab's schema is not at {SCHEMA}")
    validator = jsonschema.Draft7Validator(json.loads(SCHEMA.read_text()))

    def check(file):
        data = yaml.safe_load(file.read_text())
        validator.validate(data)
        return data["topology"]

    return check


def export(folder, data, name="lab.yaml", status=0):
    (folder / name).write_text(yaml.safe_dump(data, sort_keys=False))
    return rsvpd("lab", "export", folder / name, "--containerlab", folder / "out", status=status)


def test_the_bundled_topology_and_the_images_configuration_are_valid(valid):
    assert len(valid(ROOT / "etc/containerlab/rsvpd.clab.yml")["nodes"]) == 4
    assert "valid configuration" in rsvpd("check", ROOT / "etc/containerlab/rsvpd.yaml")


@pytest.mark.parametrize("file", LABS, ids=lambda file: file.stem)
def test_every_bundled_lab_exports(valid, tmp_path, file):
    rsvpd("lab", "export", file, "--containerlab", tmp_path, "--image", "rsvpd:1")
    topology, source = valid(tmp_path / f"{file.stem}.clab.yml"), yaml.safe_load(file.read_text())
    assert topology["nodes"].keys() == set(source["routers"])
    assert topology["defaults"]["image"] == "rsvpd:1"
    ends = [[end.split(":")[0] for end in it["endpoints"]] for it in topology["links"]]
    assert ends == [it["ends"] for it in source["links"]]
    for node in topology["nodes"].values():
        assert all((tmp_path / bind.split(":")[0]).exists() for bind in node["binds"])
    config = tmp_path / ends[0][1] / "rsvpd/rsvpd.yaml"
    config.write_text(config.read_text().replace("/etc/rsvpd-topology", str(tmp_path / "topology")))
    assert "valid configuration" in rsvpd("check", config)


def test_addresses_routes_and_delays_are_those_of_the_lab(valid, tmp_path):
    export(tmp_path, lab(link("a-b", "8ms", loss="0.5%", mtu=9000), link("b-c", None, jitter=None)))
    topology = valid(tmp_path / "out/lab.clab.yml")
    assert topology["links"][0] == {"endpoints": ["a:eth1", "b:eth1"], "mtu": 9000}
    (netem,) = topology["nodes"]["b"]["exec"]
    assert "dev eth1" in netem and "delay 8000us 15us loss 0.5" in netem
    frr = (tmp_path / "out/a/frr.conf").read_text()
    assert "interface eth1\n ip address 198.51.1.1/30\n" in frr
    assert "ip route 192.0.2.3/32 198.51.1.2 eth1" in frr and "router ospf" not in frr


@pytest.mark.parametrize(("igp", "dropping"), [("isis", ["a"]), ("ospf", [])])
def test_only_a_level_1_router_drops_the_management_default(valid, tmp_path, igp, dropping):
    data = lab(link("a-b", area=1), link("b-c")) | {"igp": igp}
    data["routers"]["alone"] = {}
    export(tmp_path, data)
    nodes = valid(tmp_path / "out/lab.clab.yml")["nodes"]
    command = "ip route del default dev eth0"
    assert [name for name, it in nodes.items() if command in it.get("exec", ())] == dropping


def test_the_manuals_sidecar_is_valid(valid, tmp_path):
    (tmp_path / "lab.clab.yml").write_text(yaml.safe_dump(manuals_sidecar() | {"name": "lab"}))
    assert valid(tmp_path / "lab.clab.yml")["nodes"].keys() == {"r1", "r1-rsvpd"}


def test_awkward_names_become_distinct_nodes(valid, tmp_path):
    names = ["São Paulo", "S_o Paulo", "../up", "host", "東京"]
    export(tmp_path, {"routers": names}, "_my lab.yaml")
    nodes = valid(tmp_path / "out/my_lab.clab.yml")["nodes"]
    assert len(nodes) == len(names) and "host" not in nodes
    assert {it.name for it in (tmp_path / "out").iterdir() if it.is_dir()} == set(nodes)


def test_a_routers_secrets_go_to_it_alone(tmp_path):
    tls = {"certificate": "a.crt", "key": "a.key", "ca": "ca.crt"}
    data = lab(
        link("a-b"), a={"servers": {"far": {"protocol": "pcep", "address": "b", "tls": tls}}}
    )
    assert "cannot read" in export(tmp_path, data, status=2)
    assert not (tmp_path / "out").exists()
    for name in tls.values():
        (tmp_path / name).write_text(f"the text of {name}")
    export(tmp_path, data)
    own = tmp_path / "out/a/rsvpd"
    copied = yaml.safe_load((own / "rsvpd.yaml").read_text())["servers"]["far"]["tls"]
    assert (own / copied["key"]).read_text() == "the text of a.key"
    assert own.stat().st_mode & 0o077 == 0
    assert "servers" not in (tmp_path / "out/topology.yaml").read_text()


@pytest.mark.parametrize(
    ("igp", "first", "second", "said"),
    [
        ("ospf", {"area": "west"}, {}, "area: with ospf, an area is a number"),
        ("ospf", {"area": 1}, {"area": 2}, "routers.b: joins areas"),
        ("isis", {"area": 1}, {"area": 2}, "at most one area besides 0"),
        ("ospf", {"igp-metric": 70000}, {}, "from 1 to 65535"),
        ("isis", {"te-metric": 2**24}, {}, "te-metric: with isis"),
        ("isis", {"one-way": True}, {}, "no one-way links"),
    ],
)
def test_a_lab_that_its_igp_cannot_express_is_refused(tmp_path, igp, first, second, said):
    error = export(tmp_path, lab(("a-b", first), ("b-c", second)) | {"igp": igp}, status=2)
    assert said in error and "lab.yaml:" in error


def test_it_neither_overwrites_its_source_nor_trips_on_a_bad_folder(tmp_path):
    file = tmp_path / "topology.yaml"
    file.write_text("routers: [a]\n")
    assert "would overwrite" in rsvpd("lab", "export", file, "--containerlab", tmp_path, status=2)
    assert file.read_text() == "routers: [a]\n"
    assert "cannot write" in rsvpd("lab", "export", file, "--containerlab", file / "x", status=1)
