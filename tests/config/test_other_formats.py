"""Topologies in other tools' formats, and values as people type them."""

import json
import re

import pytest
import yaml

from rsvpd.config.convert import load
from rsvpd.config.document import ConfigError, Invalid
from rsvpd.config.router import RouterConfig
from rsvpd.config.topologies import load_network
from tests.support.command import ROOT, rsvpd, rsvpd_json

GML = """Creator "a tool"
graph [ # two links, and a name twice
  node [ id 0 label "S&#227;o Paulo" Latitude 0 Longitude 0 graphics [ x 1 ] ]
  node [ id 1 label "x" Latitude 0.0 Longitude 90 ]
  node [ id 2 label "x" ]
  edge [ source 0 target 1 LinkLabel "OC-48c" ]
  edge [ source 0 target 1 LinkSpeedRaw 155000000.0 LinkLabel "1-2.5 Gb/s" LinkStatus "Planned" ]
  edge [ source 1 target 2 LinkLabel "2x10Gb/s" ]
  edge [ source 2 target 2 ]
]"""
GRAPHML = """<?xml version="1.0"?><graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="n" for="node" attr.name="label"/><key id="d" for="edge" attr.name="delay"/>
<key id="c" for="edge" attr.name="capacity"><default>1G</default></key>
<graph edgedefault="undirected"><node id="0"><data key="n">a</data></node><node id="b"/>
<edge source="0" target="b"><data key="d">2.5</data></edge></graph></graphml>"""
SNDLIB = "?SNDlib native format\nNODES (\n a ( 9 9 )\n b\n)\nLINKS (\n L ( a b ) 0 0 7 0 ( 155 1 622 2 )\n)\n"
CLAB = """name: x
topology:
  nodes: {a: {kind: linux}, b: }
  links:
    - {endpoints: ["a:ethernet-1/1", "b:eth7"], mtu: 9000, vars: {delay: 3ms}}
    - endpoints: [{node: a, interface: eth1}, {node: b, interface: GigabitEthernet0/0/0/0}]
    - endpoints: ["a:eth9", "host:x"]
    - {type: macvlan, endpoint: {node: a, interface: eth8}}
"""
NETLAB = """nodes: [a, r-1, c]
links:
  core:
    - a-r-1
    - {a: {ifindex: 5}, c: , bandwidth: 100, ospf.cost: 3, tc: {delay: 2ms}}
  rest:
    - {group: g, rsvp.te_metric: 9, members: [[a, c]]}
    - a-r-1-c
    - c
"""
NODE_LINK = {"nodes": [{"id": "a"}, {"id": "b"}], "links": [{"source": "a", "target": "b"}]}
NODE_LINK["links"][0] |= {"weight": 1.5, "capacity": 10**9, "delay": "40ms", "colour": "red"}


@pytest.fixture
def opened(tmp_path):
    def open_text(text, encoding="utf-8"):
        (tmp_path / "net").write_text(text, encoding)
        return load_network(tmp_path / "net")

    return open_text


def links(network):
    return [(*it.config.ends, it.config.stated()) for it in network.cables]


@pytest.mark.parametrize(
    ("text", "expected", "said"),
    [
        (
            GML,
            [
                ("São Paulo", "x#1", {"bandwidth": 2_488_320_000, "latency": 50_038}),
                ("São Paulo", "x#1", {"bandwidth": 155_000_000, "latency": 50_038}),
                ("x#1", "x#2", {"bandwidth": 20 * 10**9}),
            ],
            "GML: .*1 link with no latency; .*a bundle is one link.*ignored on links: LinkStatus",
        ),
        (
            GRAPHML,
            [("a", "b", {"bandwidth": 10**9, "latency": 2500})],
            "delay is taken to be in ms",
        ),
        (SNDLIB, [("a", "b", {"bandwidth": 622_000_000, "igp_metric": 7})], "largest module"),
        (
            CLAB,
            [("a", "b", {"latency": 3000}), ("a", "b", {})],
            "2 links to the host left out.*2 links with unlimited",
        ),
        (
            NETLAB,
            [
                ("a", "r-1", {}),
                ("a", "c", {"bandwidth": 10**8, "igp_metric": 3, "latency": 2000}),
                ("a", "c", {"te_metric": 9}),
                *((it, "lan-4", {}) for it in ("a", "r-1", "c")),
            ],
            "is the router lan-4; 1 stub link left out",
        ),
        (
            json.dumps(NODE_LINK),
            [("a", "b", {"bandwidth": 10**9, "igp_metric": 15, "latency": 40_000})],
            "in bps; weight is multiplied by 10|ignored on links: colour",
        ),
    ],
    ids=["gml", "graphml", "sndlib", "containerlab", "netlab", "node-link"],
)
def test_each_is_known_by_its_content_and_converts_to_the_same(
    opened, tmp_path, text, expected, said
):
    network = opened(text)
    assert links(network) == expected and re.search(said, network.remark)
    converted = rsvpd("convert", tmp_path / "net").replace(network.remark + "\n", "")
    again = opened(converted)
    assert again.remark is None and again.cables == network.cables


def test_interface_names_are_kept_as_far_as_linux_allows(opened):
    names = [[end.interface for end in it.ends] for it in opened(CLAB).cables]
    assert names == [["ethernet-1-1", "eth7"], ["eth1", "eth1"]]
    assert [it.ends[0].interface for it in opened(NETLAB).cables[:3]] == ["eth1", "eth5", "eth2"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("source,target,bandwidth,latency,srlgs\na,b,10G,2.5ms,1 2\n", "utf-8"),
        (
            "Links: 2026;;\r\n\r\nFrom;To;Capacity (Mbps);Delay;SRLG\r\na;b;10.000;2,5;1,2\r\n;;\r\nEnd",
            "utf-8-sig",
        ),
        ("source,target,speed,RTT (ms),srlg\na,b,4 x 2.5G,5,1 2\n", "utf-8"),
        ("source,target,speed (Gbps),delay,srlg\na,b,4x2.5,2.5,1 2\n", "utf-8"),
        ("source,target,speed,rtt,srlg\na,b,10x1GE,5ms,1 2\n", "utf-8"),
        ('src\tdst\tspeed_gbps\tdelay [µs]\tsrlg\n"a"\t b \t10\t2500\t1;2\n', "utf-16"),
    ],
)
def test_a_table_as_a_spreadsheet_saves_it(opened, text, encoding):
    values = {"bandwidth": 10**10, "latency": 2500, "srlgs": (1, 2)}
    assert links(opened(text, encoding)) == [("a", "b", values)]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("source,target,delay\na,b,2ms\nb,c,slow\n", r'net:3: delay: "slow".*\(read as CSV\)'),
        ("source,target,rtt\na,b,slow\n", 'net:2: rtt: "slow"'),
        ("source,target,speed\na,b,2x100\n", 'net:2: .*"100" needs a unit'),
        ("source;target;capacity\na;b;1,500\n", "net:2: .*has a comma"),
        ("source;target;capacity\na;b;10.000\n", "may have a point for thousands"),
        ("source,target,delay\na,b,2,5\n", "more cells than headings"),
        ("a,b\nb,c\n", "a CSV needs the headings source and target"),
        (GML.replace("target 2 L", "target 9 L"), r'net:8: a link ends at "9".*GML'),
        (GML[:-1], "ends within the . of line 2"),
        ("graph [" + " a [" * 40, "nested more than 32"),
        (GRAPHML.replace("<graph ", "<a>" * 40 + "<graph "), "nested more than 32"),
        ('<!DOCTYPE g [<!ENTITY e SYSTEM "secret">]><graphml>&e;</graphml>', "not expanded"),
        ("<gexf/>", "only GraphML"),
        (GRAPHML[:-5], "not valid XML"),
        (SNDLIB.replace("0 0 7", "7"), "net:7: expected a link.*SNDlib"),
        (CLAB.replace("b:eth7", "z:eth7"), r'links\[0\]: a link ends at "z".*containerlab'),
        (CLAB + "{{ range seq 2 }}", "net:9: this range has no end.*containerlab template"),
        (CLAB + "{{ end }}", "net:9: end belongs to no if"),
        (CLAB + "{{ add 1", "net:9: .. is never closed"),
        (CLAB + "{{ add 1 }}", "too many or too few"),
        (CLAB + "{{ rem 1 0 }}", "division by 0"),
        (CLAB + "{{ range .spines }}{{ end }}", ".spines has no value"),
        (CLAB + "{{ add 1 .count }}", ".count has no value"),
        (CLAB + "{{ if $typo }}{{ end }}", "typo is not defined"),
        (CLAB + "{{ .a = 1 }}", ".a is not defined"),
        (CLAB + "{{ .count }}", ".count has no value.*_vars file"),
        (CLAB + '{{ printf "%d" 1 }}', "printf is not understood"),
        (CLAB + "{{ if 1 }}" * 40, "nested more than 32"),
        (CLAB + "{{ range seq 9999 }}" + "#" * 9999 + "{{ end }}", "64 MiB once rendered"),
        (CLAB + "{{ $n := 2 }}{{ range seq 99 }}{{ $n = mul $n $n }}{{ end }}", "64 bits"),
        (CLAB + "{{ range seq 999999 }}{{ if or" + " 0" * 50 + " }}{{ end }}{{ end }}", "of work"),
        ("nodes: [a]\nlinks: [a-b]\n", '"b", which is no node.*netlab'),
        (json.dumps(NODE_LINK)[:-1] + ",}", "not valid JSON"),
        ("routers: [a, b]\nlinks: [{ends: [a, b], interfaces: [e1]}]", "a name for each end"),
        ("routers: {a: {coordinates: [91, 0]}}", "a latitude and a longitude"),
    ],
)
def test_an_error_names_the_place_the_cause_and_the_format(opened, text, said):
    with pytest.raises(ConfigError, match=said):
        opened(text)


@pytest.mark.parametrize(
    ("text", "values", "said"),
    [
        ('from,to,speed,description\na,b,STM-16,"x, y"\n', {"bandwidth": 2_488_320_000}, ""),
        (
            'from,to,speed,groups\na,b,"10,000",gold\n',
            {"bandwidth": 10**10, "groups": 1 << 31},
            "bits",
        ),
        ("from,to,speed\na,b,1000000\nb,c,400000\n", {"bandwidth": 10**12}, "in Mbps"),
        (
            "from,to,weight,distance (miles)\na,b,0.0004,10\n",
            {"igp_metric": 400, "latency": 80},
            "",
        ),
        (
            "META (\n unit = GBITPERSEC\n)\n" + SNDLIB,
            {"bandwidth": 622 * 10**9, "igp_metric": 7},
            "",
        ),
        (
            "nodes: [a, b]\nlinks: [{a: , b: , isis.metric: 5, ospf.cost: 9}]",
            {"igp_metric": 5},
            "second ospf",
        ),
        ("nodes: [a, b]\nlinks: [{a: , b: , disable: true, bandwidth: 1}, a-b]", {}, "is shut"),
        (
            CLAB.replace("eth1}", "eth1, vars: {metric: 9}}").replace('- {endpoints: ["a:e', "#"),
            {"igp_metric": 9},
            "",
        ),
    ],
)
def test_no_value_is_lost(opened, text, values, said):
    network = opened(text)
    assert network.cables[0].config.stated() == values and said in network.remark


def test_a_nodes_area_and_a_drawings_arrows(opened):
    assert opened("nodes: {a: {ospf.area: 1}, b: }\nlinks: [a-b]").cables[0].config.area == "1"
    directed = GRAPHML.replace("undirected", "directed")
    assert "1 link in one direction only" in opened(directed).remark
    drawn = directed.replace('attr.name="delay"', 'yfiles.type="edgegraphics"')
    assert not opened(drawn).cables[0].config.one_way


def test_our_own_file_is_never_taken_for_a_table(opened):
    assert opened("routers: [x, from, to, y]\n").remark is None


def test_a_capacity_is_honoured_and_an_estimate_is_marked_and_placed(opened, tmp_path):
    opened(GML)
    asked = "path", "São Paulo", "x#1", "--topology", tmp_path / "net"
    assert "~50.038 ms" in rsvpd(*asked) and "the widest has" in rsvpd(
        *asked, "--bandwidth", "400G", status=1
    )
    assert rsvpd_json(*asked)["paths"][0]["latency_estimated"]
    places = {"n": [60, 10], "s": [40, 10], "w": [50, 0], "e": [50, 20]}
    routers = {name: {"coordinates": it} for name, it in places.items()} | {"hub": {}}
    opened(yaml.safe_dump({"routers": routers, "links": [{"ends": ["hub", it]} for it in places]}))
    drawn = rsvpd("path", "n", "s", "--topology", tmp_path / "net", "--svg")
    at = {
        name: (float(x), float(y))
        for x, y, name in re.findall(r'<text x="(.*?)" y="(.*?)".*?>(.*?)<', drawn)
    }
    assert at["w"][0] < at["hub"][0] < at["e"][0] and at["n"][1] < at["hub"][1] < at["s"][1]


def test_public_samples_open():
    if not (folder := ROOT.parent / "shared/cases/topologies").is_dir():
        pytest.skip(f"{folder} is absent")
    found = {it.name: load_network(it) for it in folder.iterdir()}
    assert links(found["Abilene.gml"]) == links(found["Abilene.graphml"])
    assert len(found["frr01.clab.yml"].cables) == 6 and all(it.remark for it in found.values())


def test_values_as_they_are_typed():
    text = """{router-id: 192.0.2.1, description: edge, hello: off, reoptimize: {interval: 5m},
      interfaces: {a: {bandwidth: 10Gb, delay: 2ms, hello: 1s, description: x}, b: {bandwidth: 10GE}},
      authentication: {keys: [{secret: s, algorithm: HMAC-MD5}]},
      tunnels: {t: {to: 192.0.2.2, objective: delay, bounds: {delay: 9ms}}}}"""
    config = load(yaml.load(text, yaml.BaseLoader), RouterConfig)
    one, other, tunnel = *config.interfaces.values(), config.tunnels["t"]
    assert (one.bandwidth, other.bandwidth, one.latency) == (10**10, 10**10, 2000)
    assert (config.hello.interval, one.hello.interval, config.reoptimize.interval) == (
        0,
        10**6,
        3 * 10**8,
    )
    assert config.authentication.keys[0].algorithm == "md5"
    assert (tunnel.objective, str(tunnel.bounds[0])) == (("latency",), "latency ≤ 9 ms")
    for keys, said in (
        ({"bandwidth": "10GB"}, "bytes"),
        ({"delay": "1ms", "latency": "2ms"}, "twice"),
    ):
        with pytest.raises(Invalid, match=said):
            load({"router-id": "192.0.2.1", "interfaces": {"a": keys}}, RouterConfig)


TEMPLATE = """topology:
  nodes:
{{- range $name, $kind := .hubs }}
    {{ $name }}: {kind: {{ $kind }}}
{{- end }}
{{- range seq $.spokes.count }}
    {{ $.spokes.prefix }}{{ . }}:
{{- end }}
  links:
{{- /* The ports of the
hubs start at 10. */ -}}
{{- $port := 10 }}
{{- range $i := seq .spokes.count 1 }}
  {{- $port = add $port 1 }}
    - endpoints: ["s{{ $i }}:e1", "
  {{- if eq (rem $i 2) 0 }}even{{ else if and $.spare (gt $i 1) }}spare{{ else }}odd{{ end -}}
      :e{{ $port }}"]
{{- end }}
"""


def test_a_containerlab_template_is_rendered_with_the_variables_beside_it(tmp_path):
    (tmp_path / "x.clab.gotmpl").write_text(TEMPLATE)
    (tmp_path / "x.clab_vars.yaml").write_text(
        "hubs: {odd: a, even: b, spare: c}\nspokes: {count: 9, prefix: s}\nspare: true"
    )
    (tmp_path / "x.clab_vars.z.json").write_text('{"spokes": {"count": 3}}')
    network = load_network(tmp_path / "x.clab.gotmpl")
    assert [(*it.config.ends, it.config.interfaces[1]) for it in network.cables] == [
        ("s3", "spare", "e11"),
        ("s2", "even", "e12"),
        ("s1", "odd", "e13"),
    ]


def test_a_templates_unknown_block_is_refused_by_its_name(tmp_path):
    file = tmp_path / "x.clab.gotmpl"
    file.write_text("topology:\n  nodes:\n{{ with .a }}\n    a:\n{{ end }}\n")
    with pytest.raises(ConfigError, match=":3: with is not understood"):
        load_network(file)


def test_a_key_that_a_templates_variables_lack_is_false(opened):
    optional = '{{ if .spare.deep }}spare{{ else }}{{ or .name "b" }}{{ end }}'
    assert links(opened(CLAB.replace("b:eth7", f"{optional}:eth7"))) == links(opened(CLAB))
