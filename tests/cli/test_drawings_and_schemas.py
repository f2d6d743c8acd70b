"""What is written for other programs to read: Graphviz, a browser, an editor."""

import json
import subprocess
from xml.etree import ElementTree

import jsonschema
import pytest
import yaml

from tests.support.command import ROOT, rsvpd
from tests.support.labs import need

ODD = ['a"] -- "x', "<script>&amp;", "back\\slash"]


@pytest.fixture
def words(tmp_path):
    links = [{"ends": ends, "latency": "2ms"} for ends in (ODD[:2], ODD[1:], [ODD[0], "spare"])]
    (tmp_path / "net.json").write_text(json.dumps({"routers": [*ODD, "spare"], "links": links}))
    return "path", ODD[0], ODD[2], "--topology", tmp_path / "net.json"


def texts(svg, within=""):
    return {it.text for it in ElementTree.fromstring(svg).iterfind(f".//{within}{{*}}text")}


def test_svg_marks_the_path_and_keeps_names_as_text(words):
    svg = rsvpd(*words, "--svg")
    assert texts(svg, "{*}g[@class='router passed']/") == set(ODD)
    assert texts(svg) == {*ODD, "spare", "2 ms"}


def test_a_path_is_labelled_by_its_own_link(tmp_path):
    links = [{"ends": ["a", "b"], "latency": it} for it in ("9ms", "1ms")]
    (tmp_path / "net.json").write_text(json.dumps({"routers": ["a", "b"], "links": links}))
    dot = rsvpd(
        "path", "a", "b", "--topology", tmp_path / "net.json", "--objective", "latency", "--dot"
    )
    assert 'label="1 ms"' in dot


def test_graphviz_reads_the_dot(words):
    need("dot")
    dot = rsvpd(*words, "--dot")
    drawn = subprocess.run(["dot", "-Tsvg"], input=dot, capture_output=True, text=True, check=True)
    assert texts(drawn.stdout) == {*ODD, "spare", "2 ms"} and dot.count("penwidth") == 2


@pytest.fixture(scope="module")
def schemas():
    found = {kind: json.loads(rsvpd("schema", kind)) for kind in ("configuration", "topology")}
    for schema in found.values():
        jsonschema.Draft7Validator.check_schema(schema)
    return {kind: jsonschema.Draft7Validator(schema) for kind, schema in found.items()}


def test_the_schemas_accept_every_example(schemas):
    for file in *ROOT.glob("etc/**/*.yaml"), ROOT / "rsvpd/lab/demo.yaml":
        data = yaml.safe_load(file.read_text())
        schemas["topology" if "routers" in data else "configuration"].validate(data)


@pytest.mark.parametrize(
    "wrong",
    [
        "tunels: {}",
        "interfaces: {eth1: {latency: 40}}",
        "tunnels: {t: {bandwidth: 1G}}",
        "tunnels: {t: {to: b, objective: fast}}",
        "tunnels: {t: {to: b, path: [{hop: a, lose: true}]}}",
        "serve: {pcep: {allow: [10.0.0.0/8], dialect: draft-99}}",
    ],
)
def test_the_schemas_refuse_a_mistake(schemas, wrong):
    keys = yaml.safe_load(wrong) | {"router-id": "192.0.2.1"}
    assert not schemas["configuration"].is_valid(keys)
    assert not schemas["topology"].is_valid({"routers": {"a": keys}})
