"""What other makes of router send, and expect."""

from tests.support import spec
from tests.support.networks import Network, link
from tests.support.spec import Lsp, loose, recorded, recorded_label, strict

A, B_IN, C_IN = "198.51.1.1", "198.51.1.2", "198.51.2.2"
NODE_ID = 0x20


def between_strangers():
    links = link("a-b"), link("b-c"), link("b-d", te=50), link("d-c")
    return Network(*links).play("a", "c"), Lsp("192.0.2.1", "192.0.2.3")


def test_a_path_err_leaves_an_established_segment_in_place():
    """RFC 5711 2.2."""
    net, lsp = between_strangers()
    net.say("a", "b", lsp.path(A, strict(B_IN), loose("192.0.2.3")))
    net.say("c", "b", lsp.resv(C_IN, 16), lsp.path_err("192.0.2.2", 1, 2))
    assert [it.error for it in net.sent("b", "a", spec.PATH_ERR)] == [(1, 2)]
    assert not net.sent("b", "c", spec.PATH_TEAR) and net["b"].show("sessions")[0]["state"] == "up"


def test_an_if_id_error_spec_passes_with_its_tlvs():
    """RFC 3473 8.2."""
    net, lsp = between_strangers()
    net.say("a", "b", lsp.path(A, strict(B_IN), strict(C_IN)))
    body = spec.ip("192.0.2.3") + bytes((0, 25, 0, 7)) + bytes((0, 1, 0, 8)) + spec.ip(C_IN)
    error = spec.obj(spec.ERROR, 3, body)
    net.say("c", "b", spec.message(spec.PATH_ERR, lsp.session, error, lsp.sender))
    assert net.sent("b", "a", spec.PATH_ERR)[0].body(spec.ERROR) == body


def test_an_exrs_goes_on_with_a_loose_hop_that_is_outside_the_topology():
    """RFC 4874 4.2."""
    net = Network(link("a-b", area=1), link("b-c", area=1), link("c-d", area=0)).play("a", "c")
    exrs = bytes((33, 12, 0, 0, 1, 8)) + spec.ip("192.0.2.77") + bytes((32, 1))
    net.say("a", "b", Lsp("192.0.2.1", "192.0.2.4").path(A, strict(B_IN), exrs, loose("192.0.2.4")))
    onward = net.sent("b", "c", spec.PATH)[0].body(spec.ERO)
    assert onward == strict(C_IN) + exrs + loose("192.0.2.4")


def test_a_node_id_with_no_label_and_the_address_after_it_are_one_hop():
    """RFC 4561 3, as Junos records them."""
    net = Network(link("a-b")).play("b")
    net["a"].add_tunnel("t", to="203.0.113.9", path=["b", "203.0.113.9"], bounds={"hops": 4})
    net.run(0.1)
    hops = ("192.0.2.2", B_IN), ("203.0.113.8", "10.0.0.1"), ("203.0.113.9", "10.0.1.1")
    rro = [
        raw
        for node, address in hops
        for raw in (recorded(node, NODE_ID), recorded(address), recorded_label(16))
    ]
    net.say("b", "a", Lsp.of(net.sent("a", "b", spec.PATH)[0]).resv(B_IN, 16, rro=rro))
    assert len(net.route("a")) == 3


def test_an_excluded_srlg_has_its_reserved_field_clear():
    """RFC 4874 2.1."""
    net = Network(link("a-b"))
    net["a"].add_tunnel("t", to="b", exclude_srlg=7)
    net.run(0.1)
    assert net.sent("a", "b", spec.PATH)[0].body(232) == bytes((34, 8, 0, 0, 0, 7, 0, 0))
