"""The page, in a real browser."""

import json
import socket
import subprocess
from itertools import combinations

import networkx
import pytest
import topohub

from rsvpd.display.layout import BOX_HEIGHT, box_width, place
from tests.support.browser import chromium
from tests.support.command import RSVPD
from tests.support.labs import free_port, until
from tests.support.networks import link

MARKUP = '<img src=x onerror="alert(1)">'


@pytest.fixture
def browser(tmp_path):
    with chromium(tmp_path / "profile") as browser:
        yield browser


def test_a_labs_page_shows_a_tunnel_and_follows_it(start, browser):
    links = link("a-b", "2ms"), link("b-d", "6ms"), link("a-c", "4ms"), link("c-d", "8ms")
    lab = start(*links, http=f"127.0.0.1:{free_port()}", dataplane="userspace")
    lab.add("a", MARKUP, to="d", bandwidth="700M", objective="latency", bounds={"latency": "20ms"})
    lab.add("d", "hopeless", to="a", bounds={"latency": "1ms"})
    page = lab.status()["page"]
    browser.open(page)
    assert browser.texts("#tunnels a") == ["hopeless", MARKUP]
    assert "6 ms · 70%" in browser.texts("#map .value") and len(browser.texts("#map .busy")) == 2

    browser.run("document.querySelectorAll('#tunnels a')[1].click()")
    until(lambda: browser.texts("#map .passed text") == ["a", "b", "d"])
    assert {"b → d", "30%", "40%", "latency ≤ 20 ms"} <= set(browser.texts("#picked td"))
    assert browser.texts("#transit td")[:2] == [MARKUP, "b"]
    assert browser.texts("#transit td")[4:] == ["0", "0"]
    lab.set_link("b", "d", latency="30ms")
    until(lambda: browser.texts("#map .passed text") == ["a", "c", "d"])
    assert "moved to a → c → d, 12 ms" in browser.texts("#picked .history td")

    browser.run("document.querySelector('input').focus()")
    browser.call("Input.insertText", text="HOPE")
    until(lambda: browser.texts("#tunnels a") == ["hopeless"])
    lab.kill("b")
    until(lambda: "b does not answer" in browser.texts("#summary span"))
    assert not browser.texts("img") and not browser.heard("Runtime.exceptionThrown")
    assert not browser.heard("Log.entryAdded")
    asked = [it["request"] for it in browser.heard("Network.requestWillBeSent")]
    assert asked and all(
        it["url"].startswith((page, "data:")) and it["method"] == "GET" for it in asked
    )


def test_the_page_draws_standbys_and_bypasses_and_leaves_out_what_is_empty(start, browser):
    links = link("a-b"), link("b-d"), link("a-c", te=20), link("c-d"), link("b-e"), link("e-d")
    lab = start(*links, http=f"127.0.0.1:{free_port()}")
    lab.add("a", to="d", standby="node", protect="link")
    browser.open(lab.status()["page"] + "?tunnel=t")
    drawn = "[...document.querySelectorAll('#map .{}')].filter(it => getComputedStyle(it).strokeDasharray != 'none').length"
    until(lambda: [browser.run(drawn.format(it)) for it in ("standby", "bypass")] == [2, 5])
    assert browser.texts("#tunnels th") == ["Tunnel", "Ends", "State", "Cost", "Latency"]
    assert browser.texts("#tunnels td")[3:] == ["~20", "~2 ms"]
    assert str(lab.tunnel("a")["out_label"]) in browser.texts("#picked td")
    assert "secondary 1 (any): standby by c d" in browser.texts("#picked p")


def test_a_daemons_page_is_legible_with_143_routers_and_says_when_it_is_stale(tmp_path, browser):
    (tmp_path / "net.json").write_text(json.dumps(topohub.get("topozoo/TataNld")))
    port, serve = (
        free_port(),
        f"{{pcep: {{listen: 127.0.0.1, port: {free_port()}, allow: 127.0.0.1}}}}",
    )
    (tmp_path / "r.yaml").write_text(
        f"{{router-id: 192.0.2.1, topology: {{path: net.json, areas: all}}, control-socket: s, http: {port}, serve: {serve}}}"
    )
    with subprocess.Popen(
        [RSVPD, "run", "-c", tmp_path / "r.yaml"], stderr=subprocess.PIPE
    ) as daemon:
        try:
            assert any(b"is running" in line for line in daemon.stderr)
            with socket.create_connection(("127.0.0.1", port)):  # an idle client holds up nobody
                browser.open(f"http://localhost:{port}/")
            boxes = browser.run(
                "[...document.querySelectorAll('.router rect')].map(it => it.getBoundingClientRect().toJSON())"
            )
            assert len(boxes) == 143 and min(it["height"] for it in boxes) >= 14
            assert not [
                (a, b)
                for a, b in combinations(boxes, 2)
                if a["left"] < b["right"]
                and b["left"] < a["right"]
                and a["top"] < b["bottom"]
                and b["top"] < a["bottom"]
            ]
            shown = "[...document.querySelectorAll('.value')].filter(it => it.getBoundingClientRect().width).length"
            assert browser.run(shown) == 0
            for _ in range(4):
                browser.call(
                    "Input.dispatchMouseEvent",
                    type="mouseWheel",
                    x=400,
                    y=400,
                    deltaX=0,
                    deltaY=-100,
                )
            until(lambda: browser.run(shown) > 143)
        finally:
            daemon.terminate()
    until(lambda: browser.run("!document.getElementById('stale').hidden"))


@pytest.mark.parametrize("name", ["TataNld", "Uninett2010", "Uninett2011", "VtlWavenet2011"])
def test_routers_that_crowd_on_the_map_are_given_room(name):
    graph = networkx.node_link_graph(topohub.get(f"topozoo/{name}"), edges="edges")
    graph = networkx.relabel_nodes(graph, lambda it: f"{graph.nodes[it]['name']}-{it}")
    located = {router: (north, east) for router, (east, north) in graph.nodes(data="pos")}
    places, _ = place(frozenset(graph.edges), frozenset((it, *at) for it, at in located.items()))
    for a, b in combinations(places, 2):
        apart = places[a] - places[b]
        assert abs(apart.real) > (box_width(a) + box_width(b)) / 2 or abs(apart.imag) > BOX_HEIGHT
        if abs(northward := located[a][0] - located[b][0]) > 6:
            assert northward * apart.imag < 0
        if abs(eastward := located[a][1] - located[b][1]) > 8:
            assert eastward * apart.real > 0


def test_five_thousand_routers_are_placed_near_their_neighbours_and_none_overlaps():
    graph = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(70, 72))
    places, size = place(frozenset((f"r{a}", f"r{b}") for a, b in graph.edges))
    cells = {(it.real // box_width("r5000"), it.imag // BOX_HEIGHT) for it in places.values()}
    assert len(cells) == len(graph)
    lengths = [abs(places[f"r{a}"] - places[f"r{b}"]) for a, b in graph.edges]
    assert sum(lengths) / len(lengths) < size.real / 20
