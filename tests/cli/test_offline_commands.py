"""The commands that need no daemon and no privileges."""

import json

import networkx
import pytest

from tests.support import spec
from tests.support.command import ROOT, rsvpd, rsvpd_json

DEMO = ROOT / "rsvpd/lab/demo.yaml"


def path(*words, **options):
    return rsvpd("path", *words, "--topology", DEMO, **options)


def test_path_gives_routers_and_totals():
    answer = json.loads(
        path(
            "chi",
            "fra",
            "--objective",
            "latency",
            "--bound",
            "jitter=2ms",
            "--bandwidth",
            "1Gbps",
            "--json",
        )
    )
    (found,) = answer["paths"]
    assert (found["routers"], found["exact"], answer["reason"]) == (
        ["chi", "nyc", "lon", "fra"],
        True,
        None,
    )
    assert (
        found["metrics"].items()
        >= {
            "te": 140,
            "igp": 120,
            "hops": 3,
            "latency_us": 36_770,
            "jitter_us": 150,
            "loss_percent": None,
        }.items()
    )


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (
            "--bound latency=30ms",
            "no path from nyc to fra within latency ≤ 30 ms: the fastest is 31.04 ms, by lon",
        ),
        ("--bound latency=32ms --bound te=50", "keeping te ≤ 50, the fastest is 47.62 ms, by mia"),
        ("--bandwidth 20G", "with 20 Gbps free: the widest has 10 Gbps"),
        ("--objective loss", "the loss of nyc → mia and mia → fra is unknown"),
        ("--exclude lon,par --exclude-link mia,fra", "the exclusions rule out every path"),
        ("--include-any 3", "the affinities rule out every path"),
    ],
)
def test_path_names_the_constraint_at_fault(words, said):
    assert said in path("nyc", "fra", *words.split(), status=1)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("chi frx", 'did you mean "fra"?'),
        ("chi fra --bound latency=40", "needs a unit"),
        ("chi fra --bound latency", "is not METRIC=LIMIT"),
    ],
)
def test_path_refuses_bad_usage(words, said):
    assert said in path(*words.split(), status=2)


def test_path_reads_what_networkx_writes(tmp_path):
    graph = networkx.DiGraph()
    graph.add_edges_from(
        [("a", "b", {"dist": 100}), ("b", "c", {"dist": 100}), ("a", "c", {"dist": 900})]
    )
    (tmp_path / "g.json").write_text(json.dumps(networkx.node_link_data(graph)))
    (found,) = rsvpd_json(
        "path", "a", "c", "--objective", "latency", "--topology", tmp_path / "g.json"
    )["paths"]
    assert (found["routers"], found["metrics"]["latency_us"]) == (["a", "b", "c"], 1000)
    rsvpd("path", "c", "a", "--topology", tmp_path / "g.json", status=1)


@pytest.mark.parametrize("file", sorted((ROOT / "etc").rglob("*.yaml")), ids=lambda file: file.name)
def test_the_examples_are_valid(file):
    assert rsvpd_json("check", file).items() >= {"valid": True, "warnings": []}.items()


def test_check_says_where_a_file_is_wrong(tmp_path):
    (tmp_path / "r1.yaml").write_text("router-id: 192.0.2.1\ninterfaces:\n  eth1: {latency: 2}\n")
    assert (
        rsvpd("check", "r1.yaml", cwd=tmp_path, status=2)
        == 'r1.yaml:3: interfaces.eth1.latency: "2" needs a unit, such as 2ms\n'
    )
    assert "No such file" in rsvpd("check", tmp_path / "absent.yaml", status=2)


def test_decode_reads_hex_and_keeps_a_peers_text_as_text():
    ero = spec.loose("192.0.2.9"), spec.objective(8), spec.bound(4, 40)
    data = spec.Lsp("192.0.2.1", "192.0.2.9").path(
        "198.51.100.1", *ero, attribute=spec.session_attribute(b"\x1b[2J")
    )
    said = rsvpd("decode", "--hex", data.hex())
    assert "objective latency" in said and "bound latency ≤ 40.0 ms" in said
    assert "\\x1b[2J" in said and "\x1b" not in said
    message = rsvpd_json("decode", "--hex", data.hex())
    assert (message["protocol"], message["type"], message["objects"][0]["class"]) == (
        "rsvp",
        "Path",
        1,
    )
    assert "the header says" in rsvpd("decode", "--hex", data[:-4].hex(), status=1)


def test_decode_names_attribute_flags_and_the_payload():
    lsp = spec.Lsp("192.0.2.1", "192.0.2.9")
    data = lsp.path("198.51.100.1", extra=[spec.attributes(0, 7, 18, 25, 30)], l3pid=0x86DD)
    said = rsvpd("decode", "--hex", data.hex())
    assert "flags end-to-end-rerouting non-php lsi-d-s2e bit-25 record-latency" in said
    assert "l3pid ipv6" in said
    objects = {it["name"]: it for it in rsvpd_json("decode", "--hex", data.hex())["objects"]}
    assert objects["LSP_ATTRIBUTES"]["flags"] == [0, 7, 18, 25, 30]
    assert objects["LABEL_REQUEST"]["l3pid"] == 0x86DD


def test_decode_points_out_a_vlan_and_a_wrong_checksum(captures):
    said = rsvpd("decode", captures / "rsvp/tcpdump_hello_cap_badsum.pcap")
    assert "VLAN 57" in said and "wrong checksum 0x7d4d, should be 0x7d62" in said


def test_decode_refuses_what_is_no_capture():
    assert "not a pcap or pcapng file" in rsvpd("decode", DEMO, status=2)


def test_simulate_runs_a_lab_and_fails_if_a_tunnel_is_down():
    tunnels = rsvpd_json("lab", "simulate", DEMO, status=1)["routers"]["chi"]["tunnels"]
    assert {it["name"]: it["state"] for it in tunnels} == {
        "bulk": "up",
        "trading": "up",
        "wishful": "down",
    }


def test_without_a_daemon_the_error_says_what_to_do(tmp_path):
    assert "start it with `rsvpd run`" in rsvpd(
        "show", "tunnels", "--socket", tmp_path / "none", status=1
    )
