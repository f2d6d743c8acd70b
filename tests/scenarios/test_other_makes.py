"""What other makes of router send, and expect."""

import struct

import pytest

from tests.scenarios.test_neighbors import KEYS, answers, hello, signed
from tests.support import spec
from tests.support.networks import Network, link
from tests.support.spec import Lsp, loose, recorded, recorded_label, strict

A, B_IN, C_IN = "198.51.1.1", "198.51.1.2", "198.51.2.2"
NODE_ID, FAR = 0x20, "203.0.113.4"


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


@pytest.mark.parametrize("downstream", [None, [recorded("192.0.2.3", NODE_ID), recorded_label(16)]])
def test_label_recording_by_the_flag_alone_gets_an_rro_with_node_ids(downstream):
    """As some IOS releases ask for it (RFC 4561)."""
    net, lsp = between_strangers()
    net.say("a", "b", lsp.path(A, strict(B_IN), strict(C_IN)))
    net.say("c", "b", lsp.resv(C_IN, 16, rro=downstream))
    net.say("a", "b", Lsp("192.0.2.1", "192.0.2.2").path(A, strict(B_IN)))
    transit, egress = net.sent("b", "a", spec.RESV)
    own = recorded("192.0.2.2", NODE_ID)
    assert transit.body(spec.RRO) == b"".join(
        [own, recorded_label(transit.label), *(downstream or ())]
    )
    assert egress.body(spec.RRO) == own + recorded_label(3)


def protected_through_b(style=spec.SE, **routers):
    """With a second link from a to b, whose end at a is 198.51.3.1."""
    net = Network(link("a-b"), link("b-c"), link("a-b"), **routers).play("a", "c")
    lsp, flags = Lsp("192.0.2.1", "192.0.2.3", bps=600e6), 0x03 | 0x04 * (style == spec.SE)
    path = lsp.path(A, strict(B_IN), strict(C_IN), attribute=spec.session_attribute(flags=flags))
    return net, lsp, path, spec.session_attribute(flags=flags & ~1)


def backup_of(lsp, repairer):
    backup = Lsp(lsp.source, lsp.to, bps=lsp.bps)
    backup.sender = spec.sender(repairer, 1)
    return backup


@pytest.mark.parametrize("style", [spec.SE, spec.FF])
@pytest.mark.parametrize("repairer", ["198.51.3.1", "203.0.113.77"])
@pytest.mark.parametrize("router_alert", [False, True])
def test_a_backup_path_merges_however_it_came(style, repairer, router_alert):
    """RFC 4090 7.1.1."""
    net, lsp, path, attribute = protected_through_b(style)
    net.say("a", "b", path)
    net.say("c", "b", lsp.resv(C_IN, 16, style=style))
    label, backup = net.sent("b", "a", spec.RESV)[0].label, backup_of(lsp, repairer)
    data = backup.path(repairer, strict("192.0.2.2"), strict(C_IN), attribute=attribute)
    net.arrive("b", "eth3", repairer, "192.0.2.3", data, router_alert=router_alert)
    (row,) = net["b"].show("sessions")
    assert (row["in_label"], row["previous_hop"]) == (label, repairer)
    assert not net.sent("b", kind=spec.PATH_ERR)


def test_two_head_ends_that_share_a_session_are_not_merged():
    net, lsp, _, _ = protected_through_b()
    for source, name in ("192.0.2.1", b"one"), ("203.0.113.77", b"other"):
        lsp = Lsp(source, "192.0.2.3")
        lsp.session = spec.session("192.0.2.3", 1, "0.0.0.0")
        attribute = spec.session_attribute(name, flags=0x07)
        net.say("a", "b", lsp.path(A, strict(B_IN), strict(C_IN), attribute=attribute))
    assert len(net["b"].show("sessions")) == 2


@pytest.mark.parametrize("allowed", [False, True])
def test_unsigned_backup_paths_can_be_allowed_and_nothing_else_with_them(allowed):
    keys = KEYS | {"unsigned-backups": True} if allowed else KEYS
    net, lsp, path, attribute = protected_through_b(b={"authentication": keys})
    net.say("a", "b", signed(path, 1))
    net.say("c", "b", signed(lsp.resv(C_IN, 16), 1))
    backup, far = backup_of(lsp, "203.0.113.77"), "203.0.113.77"
    net.set_link("b", "eth1", up=False)
    data = backup.path(far, strict("192.0.2.2"), strict(C_IN), attribute=attribute)
    for message in data, Lsp(far, "192.0.2.2").path(far), lsp.path_tear(A):
        net.arrive("b", "eth3", far, "192.0.2.2", message)
    assert [it["previous_hop"] for it in net["b"].show("sessions")] == [far if allowed else A]
    assert net.drops("b") == {"unsigned": 3 - allowed}
    net.arrive("b", "eth3", far, "192.0.2.2", backup.path_tear(far))
    assert bool(net["b"].show("sessions")) != allowed


def if_id_error(node, code, value, interface):
    tlv = bytes((0, 1, 0, 8)) + spec.ip(interface)
    return spec.obj(spec.ERROR, 3, spec.ip(node) + struct.pack("!xBH", code, value) + tlv)


def answer_each_lsp(net, seconds, *errors):
    """b grants every LSP of a's, and then at once asks for it to go. Returns their Paths."""
    paths = {}
    for _ in range(seconds * 10):
        for path in net.sent("a", "b", spec.PATH):
            if path.body(spec.SENDER) not in paths:
                paths[path.body(spec.SENDER)], lsp = path, Lsp.of(path)
                net.say("b", "a", lsp.resv(B_IN, 16))
                for error in errors:
                    net.say("b", "a", spec.message(spec.PATH_ERR, lsp.session, error, lsp.sender))
        net.run(0.1)
    return list(paths.values())


@pytest.mark.parametrize("error", [(34, 0), (25, 8), (25, 7)])
@pytest.mark.parametrize("path", [[], ["b", "c"]])
def test_with_no_other_path_a_reroute_request_is_discarded(error, path):
    """RFC 5710 2.3."""
    net = Network(link("a-b"), link("b-c")).play("b")
    net["a"].add_tunnel("t", to="c", path=path)
    net.run(0.1)
    assert len(answer_each_lsp(net, 100, spec.error_spec("192.0.2.2", *error))) == 1
    assert net["a"].tunnel("t")["state"] == "up"


@pytest.mark.parametrize(("error", "flags"), [((1, 2), 0), ((2, 5), 4), ((24, 5), 4)])
def test_lsps_that_each_fail_at_once_are_tried_ever_more_slowly(error, flags):
    net = Network(link("a-b"), link("b-c")).play("b")
    net["a"].add_tunnel("t", to="c")
    net.run(0.1)
    assert len(answer_each_lsp(net, 60, spec.error_spec("192.0.2.2", *error, flags))) <= 9


@pytest.mark.parametrize(
    ("error", "second"),
    [
        (spec.error_spec("192.0.2.2", 34, 0), None),
        (if_id_error("192.0.2.2", 34, 0, "198.51.2.1"), "198.51.3.2"),
        (if_id_error("192.0.2.2", 25, 7, "198.51.2.1"), "198.51.3.2"),
        (if_id_error("192.0.2.3", 34, 0, C_IN), "198.51.3.2"),
    ],
)
def test_a_reroute_request_is_about_what_its_error_spec_names(error, second):
    links = link("a-b"), link("b-c"), link("b-c", te=20), link("a-d", te=90), link("d-c")
    net = Network(*links).play("b")
    net["a"].add_tunnel("t", to="c")
    net.run(0.1)
    lsp = Lsp.of(net.sent("a", "b", spec.PATH)[0])
    net.say("b", "a", lsp.resv(B_IN, 16))
    net.say("b", "a", spec.message(spec.PATH_ERR, lsp.session, error, lsp.sender))
    if second:
        assert strict(second) in net.sent("a", "b", spec.PATH)[-1].body(spec.ERO)
    else:
        assert net.route("a") == list("dc")


def test_a_neighbour_sees_one_instance_however_its_hellos_come():
    """RFC 3209 5.3."""
    net = Network(link("a-b"), link("b-c")).play("a")
    request = spec.message(spec.HELLO, hello(9)[8:])
    net.bring("c", "b", "192.0.2.1", "192.0.2.2", request, 253)
    net.bring("a", "b", "192.0.2.1", "192.0.2.2", request, 255)
    net.bring("c", "b", "192.0.2.1", "192.0.2.2", request, 253)
    acks = [it.body(22) for it in net.sent("b", "a", spec.HELLO) if it.body(22)[7] == 9]
    assert len(acks) >= 2 and len(set(acks)) == 1


def test_lsp_attributes_stay_with_their_sender():
    """RFC 6510 3.1."""
    net, one = between_strangers()
    two, flows = Lsp("192.0.2.1", "192.0.2.3", lsp_id=2), []
    for lsp, bit in (one, 5), (two, 6):
        net.say("a", "b", lsp.path(A, strict(B_IN), strict(C_IN), rro=[recorded(A)]))
        flows += lsp.filter, spec.word(spec.LABEL, 16 + bit), spec.attributes(bit)
    heading = one.session, spec.rsvp_hop(C_IN), spec.time_values(), spec.word(spec.STYLE, spec.SE)
    net.say("c", "b", spec.message(spec.RESV, *heading, spec.flowspec(), *flows))
    objects = net.sent("b", "a", spec.RESV)[-1].objects
    assert [it[2] for it in objects] == [1, 3, 5, 8, 9, 10, 16, 197, 10, 16, 197]
    pairs = {(objects[at], objects[at + 2]) for at in (5, 8)}
    assert pairs == {(one.filter, spec.attributes(5)), (two.filter, spec.attributes(6))}


@pytest.mark.parametrize("ero", [(), (strict(B_IN),)])
def test_a_path_with_no_explicit_route_follows_ip_routing_at_every_hop(ero):
    """RFC 3209 4.3.4.1."""
    cheap = {"te": 90, "igp-metric": 1}
    links = link("b-c", **cheap), link("c-d", **cheap), link("d-e", **cheap)
    net = Network(link("a-b"), *links, link("b-e", te=1), link("c-e", te=1)).play("a")
    net.say("a", "b", Lsp("192.0.2.1", "192.0.2.5").path(A, *ero))
    assert all(net[name].show("sessions")[0]["state"] == "up" for name in "bcde")
    assert spec.ERO not in net.sent("b", "c", spec.PATH)[0].classes


@pytest.mark.parametrize("key", [{}, {"id": "any"}])
def test_a_key_may_match_any_id(key):
    keys = {"keys": [key | {"secret": "open sesame"}]}
    net = Network(link("a-b"), b={"authentication": keys}).play("a")
    path = Lsp("192.0.2.1", "192.0.2.2").path(A, strict(B_IN))
    net.say("a", "b", signed(path, 1, b"wrong", key=0x0A0102030405))
    assert not net["b"].show("sessions")
    net.say("a", "b", signed(path, 2, key=0x0A0102030405))
    assert net["b"].show("sessions") and net.drops("b") == {"bad-signature": 1}
    net.say("a", "b", spec.message(25, spec.obj(64, 1, (77).to_bytes(8) + b"a cookie")))
    assert net.sent("b", "a", 26)[0].body(4)[2:8] == (77).to_bytes(6)


@pytest.mark.parametrize("handshakes", [True, False])
def test_a_neighbour_that_restarts_with_lower_numbers_gets_in_again(handshakes):
    net, flags = Network(link("a-b"), b={"authentication": KEYS}).play("a"), 0x80 * handshakes
    path = Lsp("192.0.2.1", "192.0.2.2").path(A, strict(B_IN))
    net.say("a", "b", signed(hello(1), 5000, flags=flags), signed(path, 1, flags=flags))
    assert not net["b"].show("sessions") and net.drops("b") == {"replayed": 1}
    if handshakes:
        (challenge,) = net.sent("b", "a", 25)
        net.say("a", "b", signed(spec.message(26, *challenge.objects), 2, flags=flags))
    else:
        assert not net.sent("b", "a", 25)
        assert net["b"].ask("neighbor-clear", name="a") == [{"name": "a", "cleared": 1}]
    net.say("a", "b", signed(path, 3, flags=flags))
    assert net["b"].show("sessions")


def test_a_path_tear_with_no_sender_ends_the_session_from_that_neighbour():
    """RFC 2205 3.1.5."""
    net, lsp = between_strangers()
    for it in lsp, Lsp("192.0.2.1", "192.0.2.3", lsp_id=2), Lsp("192.0.2.1", "192.0.2.3", 2):
        net.say("a", "b", it.path(A, strict(B_IN), strict(C_IN)))
    net.say("c", "b", spec.message(spec.PATH_TEAR, lsp.session, spec.rsvp_hop(C_IN)))
    assert len(net["b"].show("sessions")) == 3
    net.say("a", "b", spec.message(spec.PATH_TEAR, lsp.session, spec.rsvp_hop(A)))
    assert [it["tunnel_id"] for it in net["b"].show("sessions")] == [2]


def test_a_message_id_is_acknowledged_wherever_it_stands():
    net, lsp = between_strangers()
    identifier = spec.obj(23, 1, struct.pack("!II", 1 << 24 | 9, 41))
    net.say("a", "b", lsp.path(A, strict(B_IN), strict(C_IN), extra=[identifier]))
    assert answers(net) == [(1, 41)] and 23 not in net.sent("b", "c", spec.PATH)[0].classes


@pytest.mark.parametrize("kept", [True, False])
def test_the_recovery_time_is_zero_if_forwarding_was_lost(kept):
    """RFC 3473 9.1."""
    net = Network(link("a-b"), link("b-c"), a={"tunnels": {"t": {"to": "c", "prefixes": FAR}}})
    net.run(3)
    net["b"].stop(crash=True, keep_forwarding=kept)
    net.packets.clear()
    net["b"].start()
    net.run(2)
    times = {int.from_bytes(it.body(131)[4:]) for it in net.sent("b", "a", spec.HELLO)}
    assert times == {180_000 * kept} and net.follow("a", FAR) == list("bc")


def test_a_bypassed_lsps_path_goes_through_the_bypass():
    """RFC 4090 6.4.3. IP routing would take b x c."""
    slow = {"igp-metric": 90}
    detour = link("b-d", **slow), link("d-e", **slow), link("e-c", **slow)
    net = Network(link("a-b"), link("b-c"), *detour, link("b-x", te=90), link("x-c"))
    net["a"].add_tunnel("t", to="c", path=list("bc"), protect="link")
    net.run(2)
    net.packets.clear()
    net.set_link("b", "c", up=False)
    net.run(0.5)
    assert net.sent("e", "c", spec.PATH) and not net.sent("b", "x", spec.PATH)
    net["a"].ask("tunnel-delete", name="t")
    net.run(0.5)
    assert net.sent("e", "c", spec.PATH_TEAR) and not net["c"].show("sessions", "t")


@pytest.mark.parametrize("full", ["b-c", "c-d"])
def test_a_domains_edge_hides_its_inner_routers_in_errors_too(full):
    links = (link(it, bandwidth="1Mbps" if it == full else "1Gbps") for it in ("a-b", "b-c", "c-d"))
    edge = {"as": 2, "interfaces": {"eth1": {"hide-hops": "AS2"}}}
    net = Network(*links, b=edge, c={"as": 2}, d={"as": 2}).play("a")
    hops = strict(B_IN), strict(C_IN), strict("198.51.3.2")
    net.say("a", "b", Lsp("192.0.2.1", "192.0.2.4", bps=5e6).path(A, *hops))
    (error,) = net.sent("b", "a", spec.PATH_ERR)
    assert error.error == (1, 2) and error.body(spec.ERROR)[:4] == spec.ip("192.0.2.2")
    assert spec.ERO not in error.classes
