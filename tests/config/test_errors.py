"""A wrong file gets its name, the line, the key and what was expected."""

import pytest

from rsvpd.config.document import ConfigError
from rsvpd.config.topologies import load_network
from rsvpd.daemon.configuration import load_configuration
from rsvpd.daemon.sysctl import ProcSysctls

HEAD = "router-id: 192.0.2.1\ninterfaces: [eth1]\n"
TUNNEL = HEAD + "tunnels:\n  t:\n    to: 192.0.2.9\n"


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "r1.yaml").write_bytes(text.encode(encoding))
        return load_configuration(tmp_path / "r1.yaml", ProcSysctls()).config

    return load


@pytest.mark.parametrize(
    ("text", "error"),
    [
        (
            TUNNEL + "    bounds:\n      latency: 40\n",
            '7: tunnels.t.bounds.latency: "40" needs a unit, such as 40ms',
        ),
        (TUNNEL + "refresh-interval: 30\n", '6: refresh-interval: "30" needs a unit, such as 30s'),
        (
            TUNNEL + "hello: {interval: 3000}\n",
            '6: hello.interval: "3000" needs a unit, such as 3000ms',
        ),
        (
            TUNNEL + "    bandwidth: 1000000\n",
            '6: tunnels.t.bandwidth: "1000000" needs a unit, such as 1Mbps',
        ),
        (
            TUNNEL + "    bandwith: 1G\n",
            '6: tunnels.t.bandwith: unknown key; did you mean "bandwidth"?',
        ),
        (
            TUNNEL + "    bounds: {latency: 2,5 ms}\n",
            '6: tunnels.t.bounds.latency: "2,5 ms" has a comma',
        ),
        (
            TUNNEL + "    bounds: {te: 1,000,000, hops: 3}\n",
            '6: tunnels.t.bounds.te: "1,000,000"',
        ),
        (TUNNEL + "    bandwidth: 1,5G\n", '6: tunnels.t.bandwidth: "1,5G" has a comma'),
        (TUNNEL + "    bandwidth: 10MB/s\n", "reads as bytes"),
        (TUNNEL + "    objective: fast\n", '6: tunnels.t.objective: "fast" is not te, igp'),
        (TUNNEL + "    objective: [load, te]\n", "combines with no other"),
        (TUNNEL + "    to: 192.0.2.8\n", "6: tunnels.t.to: repeats the key of line 5"),
        (
            TUNNEL + "    path:\n      - {hop: nyc}\n",
            '7: tunnels.t.path[0].hop: "nyc" is neither an address nor a router',
        ),
        (TUNNEL + "    path: [{hop: 192.0.2.2, objective: igp}]\n", "add loose: true"),
        (TUNNEL + "    prefixes: [10.0.0.1/8]\n", "has host bits set; the network is 10.0.0.0/8"),
        (
            TUNNEL + "    setup-priority: 2\n    hold-priority: 5\n",
            "7: tunnels.t.hold-priority: is weaker",
        ),
        (TUNNEL + "\tbandwidth: 1G\n", "6: a tab"),
        (HEAD + "tunnels: {t: {to: 192.0.2.1}}\n", "3: tunnels.t.to: 192.0.2.1 is this router"),
        (HEAD + "tunnels: {t: {}}\n", "3: tunnels.t.to: is required"),
        (HEAD + "dataplane: kernal\n", 'did you mean "kernel"?'),
        (HEAD + "topology: {source: file, path: nowhere.yaml}\n", "3: topology.path: cannot find"),
        (HEAD + "refresh-interval: 0\n", "3: refresh-interval: must be from 100ms"),
        (
            HEAD + "code-points: {cost-subobject: 3}\n",
            "3: code-points: cost-subobject clashes with Label",
        ),
        (
            HEAD + "code-points: {profile: draft, jitter-flag: 11}\n",
            "jitter-flag clashes with cost-flag",
        ),
        (
            "router-id: 192.0.2.1\ninterfaces:\n  eth1: {measure: {stamp: {interval: 1us}}}\n",
            "3: interfaces.eth1.measure.stamp.interval: must be from 20ms",
        ),
        (
            "router-id: 192.0.2.256\ninterfaces: []\n",
            '1: router-id: "192.0.2.256" is not an IPv4 address',
        ),
        ("router-id: 192.0.2.1\n", "1: interfaces: is required"),
        ('router-id: "\\e[2J"\n', '"\\x1b[2J" is not an IPv4 address'),
        ("", "1: the file is empty"),
        ("- a\n", "1: expected lines of the form key: value"),
        ("a: " + "[" * 100 + "]" * 100, "nested more than 32 deep"),
    ],
)
def test_a_wrong_configuration(load, text, error):
    with pytest.raises(ConfigError, match=r"r1\.yaml:\d+: ") as raised:
        load(text)
    assert error in str(raised.value)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        (
            "routers: [chi, nyc]\nlinks:\n  - ends: [chi, nyk]\n",
            '3: links[0].ends: "nyk" is not under routers; did you mean "nyc"?',
        ),
        (
            "routers:\n  a: {router-id: 10.0.0.1}\n  b: {router-id: 10.0.0.1}\n",
            "3: routers.b.router-id: 10.0.0.1 is already the router ID of a",
        ),
        (
            "routers: [a, b]\nlinks:\n  - ends: [a, b]\n    addresses: [10.0.0.1/30, 10.0.0.5/30]\n",
            "4: links[0].addresses: expected an address for each end",
        ),
        (
            "routers:\n  a:\n    tunnels: {t: {to: c}}\n",
            '3: routers.a.tunnels.t.to: "c" is neither',
        ),
        (
            '{"nodes": [{"id": 1}], "edges": [{"source": 1, "target": 2}]}',
            "edges[0]: its source and target must be ids of nodes",
        ),
    ],
)
def test_a_wrong_topology(tmp_path, text, error):
    (tmp_path / "net.yaml").write_text(text)
    with pytest.raises(ConfigError, match=r"net\.yaml:") as raised:
        load_network(tmp_path / "net.yaml")
    assert error in str(raised.value)


CLEAN = TUNNEL + "    bandwidth: 10Gbps\n    bounds: {latency: 1.5ms}\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN + "    min-bandwidth: null\n    setup-priority: 7.0\n", "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace("1.5ms", "1500µs"), "cp1252"),
        (CLEAN.replace("router-id", "Router_ID").replace("10Gbps", "10 Gbit/s"), "utf-8"),
        (CLEAN.replace("10Gbps", "10G").replace("1.5ms", "1500 usec"), "utf-8"),
    ],
)
def test_other_spellings_mean_the_same(load, text, encoding):
    assert load(text, encoding) == load(CLEAN)


def test_names_stay_as_written(load):
    assert list(load(HEAD + "tunnels: {no: {to: 192.0.2.9}, 010: {to: 192.0.2.9}}").tunnels) == [
        "no",
        "010",
    ]


@pytest.mark.parametrize(
    "text", ["x: [" + "1," * 5_000_001 + "]", "x:\n" + "- 1\n" * 5_000_001], ids=len
)
def test_too_many_values_are_refused_without_being_parsed(load, monkeypatch, text):
    monkeypatch.delattr("yaml.parse")
    with pytest.raises(ConfigError, match="more than 5000000 values"):
        load(text)
