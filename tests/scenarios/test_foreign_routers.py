"""Router b between neighbours that the test plays, with bytes written out from the specs."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import spec
from tests.support.networks import Network, link
from tests.support.spec import Lsp, loose, obj, recorded, strict

A, B_IN, B_OUT, C = "198.51.1.1", "198.51.1.2", "198.51.2.1", "198.51.2.2"
B_ID, C_ID = "192.0.2.2", "192.0.2.3"
LSP = Lsp("192.0.2.1", C_ID)
TO_B = Lsp("192.0.2.1", B_ID)
THROUGH = strict(B_IN), strict(C)


def between(**b):
    return Network(link("a-b"), link("b-c", "2ms", 20), link("b-d"), b=b).play("a", "c", "d")


@pytest.fixture
def net():
    return between()


@pytest.fixture
def established(net):
    net.say("a", "b", LSP.path(A, *THROUGH))
    net.say("c", "b", LSP.resv(C, 77))
    net.packets.clear()
    return net


def refusal(net, path):
    net.say("a", "b", path)
    (error,) = net.sent("b")
    assert error.kind == spec.PATH_ERR and not net["b"].show("sessions")
    return error


def test_a_transit_path_and_resv_byte_for_byte():
    net = between(refresh_reduction=False)
    net.say(
        "a",
        "b",
        LSP.path(
            A, *THROUGH, rro=[recorded(A)], handle=0xBEEF, adspec=spec.adspec(1, 1e9, 5, 9000)
        ),
    )
    assert net.sent("b", "c")[0].data == LSP.path(
        B_OUT,
        strict(C),
        rro=[recorded(B_OUT), recorded(A)],
        ttl=254,
        handle=3,
        adspec=spec.adspec(2, 125e6, 2005, 1500),
    )
    net.say("c", "b", LSP.resv(C, 3, rro=[recorded(C), spec.recorded_label(3)]))
    assert net.sent("b", "a")[0].data == spec.message(
        spec.RESV,
        *(
            LSP.session,
            spec.rsvp_hop(B_IN, 0xBEEF),
            spec.time_values(),
            spec.word(spec.STYLE, spec.SE),
        ),
        *(spec.flowspec(), LSP.filter, spec.word(spec.LABEL, 100_000)),
        obj(
            spec.RRO,
            1,
            recorded(B_IN) + spec.recorded_label(100_000) + recorded(C) + spec.recorded_label(3),
        ),
    )


def test_a_refresh_triggers_nothing_and_a_change_goes_on_at_once(established):
    net = established
    net.say("a", "b", LSP.path(A, *THROUGH))
    net.say("c", "b", LSP.resv(C, 77))
    assert not net.packets
    net.say("a", "b", LSP.path(A, *THROUGH, attribute=spec.session_attribute(b"renamed")))
    assert b"renamed" in net.sent("b", "c", spec.PATH)[0].data


def test_a_new_label_from_downstream_changes_forwarding_but_not_our_label(established):
    established.say("c", "b", LSP.resv(C, 78))
    assert established["b"].forwarding[100_000].next_hop.labels == (78,)
    assert not established.sent("b", "a")


@pytest.mark.parametrize(("label", "sent"), [(0, (0,)), (3, ())])
def test_only_implicit_null_means_pop(established, label, sent):
    established.say("c", "b", LSP.resv(C, label))
    assert established["b"].forwarding[100_000].next_hop.labels == sent


def test_every_leading_hop_that_is_ours_is_stripped(net):
    net.say(
        "a", "b", LSP.path(A, strict(B_IN), strict(B_ID), strict(B_OUT), strict(C), strict(C_ID))
    )
    assert net.sent("b", "c")[0].body(spec.ERO) == strict(C) + strict(C_ID)


def test_a_strict_hop_may_be_a_neighbours_router_id_or_a_prefix(net):
    net.say("a", "b", LSP.path(A, strict(B_IN), strict(C_ID)))
    net.say("a", "b", Lsp("192.0.2.1", C_ID, 2).path(A, strict("198.51.1.0", 30), loose(C_ID, 32)))
    assert [path.body(spec.ERO) for path in net.sent("b", "c")] == [strict(C) + strict(C_ID)] * 2


@pytest.mark.parametrize(
    ("ero", "error"),
    [
        ([strict("198.51.9.9"), strict(C)], (24, 4)),
        ([strict(B_IN), strict("198.51.9.9")], (24, 2)),
        ([strict(B_IN), loose("203.0.113.1")], (24, 5)),
        ([strict(B_IN), bytes([40, 4, 0, 7])], (24, 1)),
        ([b""], (24, 1)),
    ],
)
def test_routing_problems(net, ero, error):
    assert refusal(net, LSP.path(A, *ero)).error == error


def test_a_bad_subobject_comes_back_with_the_rest_of_the_ero(net):
    rest = bytes([99, 4, 0, 0]) + strict(C)
    assert refusal(net, LSP.path(A, strict(B_IN), rest)).body(spec.ERO) == rest


def test_an_unknown_subobject_further_on_is_not_our_business(net):
    net.say("a", "b", LSP.path(A, *THROUGH, bytes([99, 4, 1, 2])))
    assert net.sent("b", "c")[0].body(spec.ERO) == strict(C) + bytes([99, 4, 1, 2])


def test_a_path_that_has_been_here_is_refused_and_the_lsp_that_it_loops_is_kept(established):
    net = established
    net.say(
        "d",
        "b",
        LSP.path("198.51.3.2", strict("198.51.3.1"), strict(C), rro=[recorded(B_OUT), recorded(A)]),
    )
    assert net.sent("b", "d")[0].error == (24, 7)
    assert net["b"].show("sessions")[0]["previous_hop"] == A


def test_a_resv_that_has_been_here_is_dropped(established):
    established.say("c", "b", LSP.resv(C, 99, rro=[recorded(C), recorded(B_IN)]))
    assert established.drops("b") == {"resv-loop": 1}
    assert established["b"].show("sessions")[0]["out_label"] == 77


def test_unknown_classes_are_refused_dropped_or_passed_on_by_their_top_bits(net):
    assert refusal(net, LSP.path(A, *THROUGH, extra=[obj(100, 9, b"nope")])).error == (
        13,
        100 << 8 | 9,
    )
    quiet, carried = obj(150, 1, b"drop"), obj(250, 1, b"keep")
    net.say("a", "b", LSP.path(A, *THROUGH, extra=[quiet, carried]))
    net.say("c", "b", LSP.resv(C, 3, extra=[quiet, carried]))
    net.say("c", "b", LSP.path_err(C_ID, 25, 3, extra=[quiet, carried]))
    net.run(50)
    net.say("a", "b", LSP.path_tear(A, extra=[quiet, carried]))
    onward = net.sent("b")[1:]
    assert {it.kind for it in onward} == {spec.PATH, spec.RESV, spec.PATH_ERR, spec.PATH_TEAR}
    assert all(carried in it.objects and quiet not in it.objects for it in onward)


def test_an_unknown_c_type_is_refused(net):
    assert refusal(net, LSP.path(A, *THROUGH, attribute=obj(207, 9, bytes(4)))).error == (
        14,
        207 << 8 | 9,
    )


def test_an_egress_refuses_a_payload_that_it_cannot_take(net):
    assert refusal(net, TO_B.path(A, strict(B_IN), l3pid=0x1234)).error == (24, 10)


def test_a_hop_without_rsvp_is_noticed(net):
    net.say("a", "b", LSP.path("198.51.9.9", *THROUGH), ttl=254)
    assert [row["value"] for row in net["b"].show("counters", "errors")] == [8]
    assert not net["b"].show("sessions")


def test_a_service_that_we_lack_gets_its_break_bit(net):
    net.say(
        "a",
        "b",
        LSP.path(A, *THROUGH, adspec=spec.adspec(1, 1e3, 0, 1500, bytes([2, 0, 0, 0, 5, 0, 0, 0]))),
    )
    assert net.sent("b", "c")[0].body(spec.ADSPEC)[-8:] == bytes([2, 0x80, 0, 0, 5, 0, 0, 0])


@pytest.mark.parametrize(
    ("resv", "error"),
    [
        (Lsp("192.0.2.1", C_ID, tunnel_id=9).resv(C, 77), (3, 0)),
        (Lsp("192.0.2.1", C_ID, lsp_id=9).resv(C, 77), (4, 0)),
        (LSP.resv(C, 77, style=0b10001), (6, 0)),
        (LSP.resv(C, 7), (24, 6)),
        (LSP.resv(C, 2**20), (24, 6)),
        (LSP.resv(C, 77, extra=[obj(100, 1, bytes(4))]), (13, 100 << 8 | 1)),
    ],
)
def test_a_bad_resv_gets_a_resv_err_and_changes_nothing(established, resv, error):
    before = established["b"].show("sessions")
    established.say("c", "b", resv)
    assert [(it.kind, it.error) for it in established.sent("b")] == [(spec.RESV_ERR, error)]
    assert established["b"].show("sessions") == before


def test_two_styles_in_one_session_conflict(established):
    second = Lsp("192.0.2.1", C_ID, lsp_id=2)
    established.say("a", "b", second.path(A, *THROUGH))
    established.say("c", "b", second.resv(C, 78, style=spec.FF))
    assert established.sent("b", "c", spec.RESV_ERR)[0].error == (5, spec.SE)


def test_se_reservations_of_one_session_share_a_resv(established):
    net, second = established, Lsp("192.0.2.1", C_ID, lsp_id=2)
    net.say("a", "b", second.path(A, *THROUGH))
    bindings = LSP.filter, spec.word(spec.LABEL, 77), second.filter, spec.word(spec.LABEL, 78)
    heading = LSP.session, spec.rsvp_hop(C), spec.time_values(), spec.word(spec.STYLE, spec.SE)
    net.say("c", "b", spec.message(spec.RESV, *heading, spec.flowspec(), *bindings))
    assert net.sent("b", "a")[0].classes[-7:] == [
        spec.FLOWSPEC,
        *[spec.FILTER, spec.LABEL, spec.RRO] * 2,
    ]
    net.say("a", "b", LSP.path_tear(A))
    net.run(46)
    assert (
        LSP.filter not in net.sent("b", "a")[1].objects
        and second.filter in net.sent("b", "a")[1].objects
    )


def test_errors_pass_without_touching_state_unless_it_was_removed(established):
    net = established
    net.say("c", "b", LSP.path_err(C_ID, 23, 1))
    net.say("a", "b", LSP.resv_err(A, "192.0.2.1", 1, 2))
    assert [(it.kind, it.error) for it in net.sent("b")] == [
        (spec.PATH_ERR, (23, 1)),
        (spec.RESV_ERR, (1, 2)),
    ]
    assert net["b"].forwarding
    net.say("c", "b", LSP.path_err(C_ID, 1, 2, flags=4))
    assert net.sent("b")[-1].state_removed and net.sent("b")[-1].body(spec.ERROR)[:4] == spec.ip(
        C_ID
    )
    assert not net["b"].show("sessions") and not net["b"].forwarding


def test_a_resv_tear_takes_the_label_and_leaves_the_path(established):
    established.say("c", "b", LSP.resv_tear(C))
    assert established.sent("b", "a")[0].classes == [
        1,
        spec.HOP,
        spec.STYLE,
        spec.FLOWSPEC,
        spec.FILTER,
    ]
    assert (
        established["b"].show("sessions")[0]["in_label"] is None and not established["b"].forwarding
    )


def test_only_the_lsps_own_neighbours_are_believed(established):
    net, stranger = established, "198.51.3.2"
    before = net["b"].show("sessions")
    for data in (
        LSP.path_tear(A),
        LSP.resv_tear(C),
        LSP.path_err(C_ID, 1, 2, 4),
        LSP.resv(stranger, 99),
    ):
        net.say("d", "b", data)
    assert net["b"].show("sessions") == before
    assert net.drops("b") == {"no-state": 3}


def test_a_refused_change_leaves_the_lsp_as_it_was(established):
    established.say("a", "b", Lsp("192.0.2.1", C_ID, bps=2e9).path(A, *THROUGH))
    (error,) = established.sent("b")
    assert (error.error, error.state_removed) == ((1, 2), False)
    assert established["b"].show("sessions")[0]["state"] == "up"


def test_a_changed_ero_tears_the_old_branch(established):
    established.say("a", "b", LSP.path(A, strict(B_IN), strict("198.51.3.2"), loose(C_ID)))
    assert [(p.receiver, p.datagram.payload[1]) for p in established.packets] == [
        ("c", spec.PATH_TEAR),
        ("d", spec.PATH),
    ]


GOOD = Lsp("192.0.2.1", C_ID, tunnel_id=5).path(A, *THROUGH)


def rebuilt(*objects):
    return spec.message(spec.PATH, *objects)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (GOOD[:6], "truncated"),
        (GOOD[:-4], "bad-length"),
        (b"\x20" + GOOD[1:], "bad-version"),
        (GOOD[:-1] + b"\x01", "bad-checksum"),
        (spec.message(99, LSP.session), "unknown-type"),
        (rebuilt(GOOD[8:], bytes([0, 0, 1, 7])), "bad-object"),
        (rebuilt(GOOD[8:], bytes([0, 64, 250, 1])), "bad-object"),
        (LSP.path(A, strict(B_IN), bytes([1, 0, 0, 0])), "bad-object"),
        (LSP.path(A, *THROUGH, rro=[bytes([1, 12, 0, 0])]), "bad-object"),
        (LSP.path(A, *THROUGH, refresh=0), "bad-object"),
        (LSP.path(A, *THROUGH, attribute=spec.session_attribute(setup=8)), "bad-object"),
        (LSP.path("224.0.0.1", *THROUGH), "bad-object"),
        (LSP.path(A, *THROUGH, ttl=1), "ttl-expired"),
        (rebuilt(GOOD[8:-36]), "missing-object"),
        (rebuilt(GOOD[24:]), "missing-object"),
    ],
)
def test_a_malformed_packet_is_counted_by_reason_and_changes_nothing(established, data, reason):
    before = established["b"].show("sessions")
    established.say("a", "b", data)
    assert established.drops("b") == {reason: 1}
    assert established["b"].show("sessions") == before and not established.packets


def test_a_message_without_a_checksum_is_accepted(net):
    net.say("a", "b", GOOD[:2] + bytes(2) + GOOD[4:])
    assert net.sent("b", "c", spec.PATH)


def test_a_flood_of_rubbish_is_counted_in_full_and_logged_in_part(net):
    for _ in range(100):
        net.say("a", "b", GOOD[:6])
    assert net.drops("b") == {"truncated": 100}
    assert sum(report.kind == "drop" for report in net["b"].reports) == 20


RICH = [
    LSP.path(
        *(A, strict(B_IN), loose(C_ID), spec.objective(8), spec.bound(4, 40.0)),
        rro=[recorded(A), spec.metric(spec.LATENCY, 5)],
        extra=[spec.attributes(29, 30), spec.attributes(31, number=67)],
        attribute=spec.session_attribute(masks=(1, 0, 0)),
        adspec=spec.adspec(1, 1e9, 5, 1500),
    ),
    LSP.resv(
        C, 77, rro=[recorded(C), spec.metric(spec.LATENCY, 0)], extra=[spec.word(spec.CONFIRM, 1)]
    ),
    TO_B.path(
        A,
        strict(B_IN),
        rro=[recorded(A)],
        adspec=spec.adspec(1, 1e9, 5, 1500),
        extra=[spec.attributes(30)],
    ),
    LSP.path_err(C_ID, 24, 5),
    LSP.resv_err(A, A, 25, 1),
    LSP.resv_tear(C),
    LSP.path_tear(A),
]


@settings(max_examples=400)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(RICH),
            st.dictionaries(st.integers(8, 250), st.integers(0, 255), max_size=3),
        ),
        max_size=6,
    )
)
def test_no_mutation_of_a_message_upsets_the_router_or_outlives_its_timeout(mutations):
    net = between()
    for original, changes in [(RICH[0], {}), (RICH[1], {}), *mutations]:
        data = bytearray(original)
        for offset, octet in changes.items():
            if offset < len(data) and not 40 <= offset < 44:  # the refresh period may be weeks
                data[offset] = octet
        struct.pack_into("!H", data, 2, 0)
        net.say(
            "a" if data[1] in (spec.PATH, spec.PATH_TEAR, spec.RESV_ERR) else "c", "b", bytes(data)
        )
        net["b"].show("sessions")
    net.run(200)
    assert not net["b"].show("sessions") and not net["b"].forwarding
    assert not any(net.reserved("b").values())


def test_what_vendors_put_in_a_tspec_a_name_and_a_refresh_period(net):
    """A rate and sizes of 0, an infinite peak, empty service blocks, FF style and 45 s."""
    for number, largest in enumerate((0, 2**31 - 1), 1):
        lsp = Lsp("192.0.2.1", B_ID, number)
        attribute = spec.session_attribute(
            b"odd-len", flags=0, masks=(0, 0, 0) if largest else None
        )
        path = lsp.path(
            A,
            strict(B_IN),
            attribute=attribute,
            refresh=45_000,
            adspec=spec.adspec(1, 1e9, 0, 1500, b"\x02\0\0\0\x05\0\0\0"),
        )
        objects = [
            spec.token_bucket(largest=largest) if it[2] == spec.TSPEC else it
            for it in spec.Seen(path).objects
        ]
        net.say("a", "b", spec.message(spec.PATH, *objects))
    net.run(230)
    assert [(it["name"], it["style"], it["state"]) for it in net["b"].show("sessions")] == [
        ("odd-len", "FF", "up")
    ] * 2


def head_end(**keys):
    net = Network(link("a-b"), link("b-c")).play("b", "c")
    for name in "t", "u":
        net["a"].add_tunnel(name, to="c", **keys)
    net.run(0.1)
    return net, net.sent("a", "b", spec.PATH)


@pytest.mark.parametrize(
    "pushed",
    [
        lambda node, label, *_: [recorded(node, 0x20), label],
        lambda node, label, inward, _: [recorded(node, 0x20), label, recorded(inward), label],
        lambda node, label, inward, out: [
            recorded(inward),
            label,
            recorded(node),
            label,
            recorded(out),
        ],
    ],
)
def test_addresses_are_not_hops(pushed):
    net, (path, _) = head_end()
    rro = pushed(B_ID, spec.recorded_label(40), B_IN, B_OUT) + pushed(
        C_ID, spec.recorded_label(3), C, C
    )
    net.say("b", "a", Lsp.of(path).resv(B_IN, 40, rro=rro))
    assert [(hop["router"], hop["label"]) for hop in net["a"].tunnel("t")["hops"][1:]] == [
        ("b", 40),
        ("c", 3),
    ]


def test_a_resv_may_record_though_its_path_did_not(established):
    established.say("c", "b", LSP.resv(C, 78, rro=[recorded(C)]))
    assert established["b"].show("sessions")[0]["out_label"] == 78


def test_a_head_end_sends_what_freertr_needs_and_takes_what_it_leaves():
    net, paths = head_end(bounds={"latency": "9ms"})
    assert len({path.body(spec.SENDER) for path in paths}) == 2
    assert all(
        {spec.ERO, spec.ADSPEC, spec.SESSION_ATTRIBUTE} <= set(path.classes)
        and path.data[2:4] != bytes(2)
        for path in paths
    )
    net.say("b", "a", Lsp.of(paths[0]).resv(B_IN, 40))
    net.run(100)  # it answers no Hello, and shows no refresh reduction
    tunnel = net["a"].tunnel("t")
    assert (tunnel["state"], tunnel["bounds"][0]["status"]) == ("up", "unverified")
    assert not net.sent("a", "b", spec.SREFRESH) and all(
        23 not in it.classes for it in net.sent("a")
    )
    net["a"].ask("tunnel-delete", name="t")
    assert {spec.TSPEC, spec.ADSPEC} <= set(net.sent("a", "b", spec.PATH_TEAR)[-1].classes)


def test_a_transit_and_an_egress_send_what_freertr_needs(net):
    adspec = spec.adspec(1, 1e9, 0, 1500)
    old, new, here = (
        Lsp("192.0.2.1", C_ID, 0),
        Lsp("192.0.2.1", C_ID, 0, 2),
        Lsp("192.0.2.1", B_ID, 0, 3),
    )
    for lsp in old, new:
        net.say("a", "b", lsp.path(A, *THROUGH, rro=[], adspec=adspec))
        net.say("c", "b", lsp.resv(C, 77))
    assert (
        net.sent("b", "a", spec.RESV)[-1].body(spec.FILTER) == new.filter[4:]
    )  # it reads only the first
    net.say("a", "b", here.path(A, strict(B_IN), rro=[], adspec=adspec))
    assert net.sent("b", "a", spec.RESV)[-1].body(spec.FLOWSPEC)[4] == 5
    net.say("c", "b", old.resv_tear(C), new.path_err(C_ID, 24, 5))
    assert spec.FLOWSPEC in net.sent("b", "a", spec.RESV_TEAR)[0].classes
    assert {spec.TSPEC, spec.ADSPEC} <= set(net.sent("b", "a", spec.PATH_ERR)[0].classes)
