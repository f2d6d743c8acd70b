"""A message names the real cause."""

import pytest

from tests.scenarios.test_neighbors import KEYS
from tests.support.networks import Network, chain, link


def reason(net, **keys):
    net["a"].add_tunnel("t", to="c", **keys)
    net.run(1)
    return net["a"].tunnel("t")["error"]["text"]


def test_a_strict_hop_that_is_not_adjacent():
    said = reason(chain(), path=["c"])
    assert "c (192.0.2.3) is not a neighbour" in said and "loose" in said


def test_a_strict_hop_on_a_link_that_is_down():
    net = chain()
    net.set_link("a", "b", up=False)
    assert reason(net, path=["b"]) == "eth1, the link to b (192.0.2.2), is down"


def test_a_strict_hop_that_is_silent():
    net = chain()
    net.run(3)
    net.play("b").run(10)
    assert reason(net, path=["b"]) == "b (192.0.2.2) does not answer Hello on eth1"


@pytest.mark.parametrize("path", [["b"], []])
def test_a_neighbour_with_a_wrong_key(path):
    net = chain(**dict.fromkeys("abcd", {"authentication": KEYS}))
    net.run(3)
    assert net["a"].show("neighbors", "b")[0]["authenticated"]
    net["b"].reload(authentication={"keys": [{"id": 7, "secret": "mistyped"}]})
    net.run(10)
    (row,) = net["a"].show("neighbors", "b")
    assert (row["hello"], row["authenticated"]) == ("down", False)
    assert row["key_error"] == "its digest is wrong for key 7"
    assert "its digest is wrong for key 7" in reason(net, path=path)


def test_a_neighbour_that_has_said_nothing_is_not_authenticated():
    net = Network(link("a-b"), a={"authentication": KEYS}).play("b")
    net.run(3)
    assert not net["a"].show("neighbors")[0]["authenticated"]


def test_a_local_repair_is_told_with_its_bypass():
    net = Network(*map(link, ("a-b", "b-c", "c-d", "b-e", "e-d")))
    net["a"].add_tunnel("t", to="d", path=list("bcd"), protect="node")
    net.run(2)
    net.set_link("b", "c", up=False)
    net.run(1)
    told = [it["text"] for it in net["a"].tunnel("t")["history"] if it["kind"] == "reroute"]
    assert told == ["was rerouted on the way: a → b → (bypass) → d"]
