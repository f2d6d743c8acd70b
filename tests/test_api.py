"""The Python interface, with values as programs have them. docs/python.md has the plain cases."""

from ipaddress import ip_address, ip_network

import pytest

from rsvpd.api import ControlError, Simulation, decode, find_paths, load_topology

LAB = {
    "routers": ("a", "b", "c"),
    "links": [{"ends": it, "latency": "1ms"} for it in (("a", "b"), ("b", "c"))],
}


def test_tuples_sets_and_address_objects_are_taken():
    assert len(find_paths(load_topology(LAB), "a", ("b", "c"))["paths"]) == 2
    lab = Simulation(LAB)
    lab["a"].add_tunnel("t", to=ip_address("198.18.0.3"), prefixes={ip_network("203.0.113.0/24")})
    lab.run(1)
    assert [it["prefixes"] for it in lab["a"].show("tunnels", state="up")] == [["203.0.113.0/24"]]


@pytest.mark.parametrize(
    "keys",
    [{"to": []}, {"to": "d"}, {"to": "c", "server": "pce"}, {"to": "c", "bounds": {"latency": 4}}],
)
def test_a_wrong_question_is_a_value_error(keys):
    with pytest.raises(ValueError):
        find_paths(load_topology(LAB), "a", **keys)


def test_other_mistakes():
    with pytest.raises(ControlError, match="no value to expire"):
        Simulation(LAB)["a"].set_link_values("eth1", expire="5s")
    with pytest.raises(ValueError, match="too few"):
        decode(b"\x10")
