"""Our server places what clients, played from hand-built bytes, report and delegate."""

import pytest

from tests.scenarios.test_pcep_server import BY_B, BY_C, BY_D, A, B, D, E, ask, client
from tests.support.networks import Network, link
from tests.support.pcep import *  # noqa: F403

ADMIN, UP = 0x08, 0x10
END = lsp(0), route()
LINK, NODE, SRLG, SHORTEST, STRICT = 1, 2, 4, 8, 16


def report(number, path, *rest, groups=(), flags=None, lsp_id=1):
    flags = ADMIN | DELEGATE | UP * bool(path) if flags is None else flags
    tlvs = identifiers(A, E, lsp_id, number) + tlv(17, b"t%d" % number)
    return lsp(number, flags, tlvs), *groups, route(*path), *rest


def updates(heard):
    return {it.lsp[0]: it.routes[0] for it in heard if it.kind == PCUPD}


def test_constraints_are_read_wherever_they_stand_and_repeated_as_they_were():
    peer = client(stateful=1)
    stated = lspa(3, 2, 1), bandwidth(8e6), metric(2), metric(12, 30_000.0, bound=True)
    stated += (metric(77, 5.0, p=False),)
    (update,) = peer.say(PCRPT, *report(1, BY_B, *stated, route(*BY_B, number=RRO)), *END)
    assert update.routes == [BY_D] and update.objects[3:] == list(stated)


def test_an_update_states_nothing_that_the_client_did_not_and_a_later_report_may_be_short():
    peer = client(stateful=1)
    (update,) = peer.say(PCRPT, *report(1, []), *END)
    assert [raw[0] for raw in update.objects] == [SRP, LSP, ERO]
    peer.say(PCRPT, *report(2, BY_C, metric(12, 20_000.0, bound=True)))
    assert updates(peer.say(PCRPT, *report(2, []))) == {2: BY_D}


def test_a_constraint_that_is_beyond_it_returns_the_delegation():
    peer = client(stateful=1)
    (update,) = peer.say(PCRPT, *report(1, BY_B, metric(77, 5.0, bound=True)), *END)
    assert not update.lsp[1] & DELEGATE and peer.net["b"].show("reported")[0]["state"] == "up"


@pytest.mark.parametrize("flags", [DELEGATE, REMOVE])
def test_a_report_with_lsp_id_0_clears_the_tunnels_lsps(flags):
    peer, wanted = client(stateful=1), (bandwidth(8e8), lspa())
    peer.say(PCRPT, *report(1, BY_D, bandwidth(9e8), flags=ADMIN | UP, lsp_id=7), *END)
    assert ask(*wanted, peer=peer).routes == [BY_C]
    assert not peer.say(PCRPT, *report(1, [], bandwidth(9e8), flags=flags, lsp_id=0))
    assert ask(*wanted, peer=peer).routes == [BY_D]


@pytest.mark.parametrize(("flags", "free"), [(0x01, False), (0x03, True)])
def test_a_link_that_a_bypass_goes_round_is_not_booked(flags, free):
    peer, (d, *rest) = client(stateful=1), BY_D
    recorded = obj(RRO, strict(d)[:-1] + bytes([flags]) + b"".join(map(strict, rest)), p=False)
    peer.say(PCRPT, *report(1, BY_D, recorded, bandwidth(9e8), flags=ADMIN | UP), *END)
    (reply,) = peer.say(PCREQ, rp(1), end_points(D, E), bandwidth(8e8), lspa())
    assert (reply.routes == [BY_D[1:]]) == free


def test_a_client_that_asks_for_itself_does_not_end_the_wait_after_a_refusal():
    peer, seen = client(stateful=1, keepalive=0), 0
    short = bandwidth(1e8), route(*BY_B, number=RRO), bandwidth(2e8)
    peer.say(PCRPT, *report(1, BY_B, *short), *END)
    while peer.net.now < 20e6:
        peer.net.run(0.1)
        for update in peer.of_kind(PCUPD)[seen:]:
            seen += 1
            peer.say(PCERR, srp(update.number(SRP)), error(24, 3))
            assert ask(lsp(1), bandwidth(1e8), peer=peer).routes == [BY_B]
            peer.say(PCRPT, *report(1, BY_B, *short, lsp_id=seen + 1))
    assert 2 <= seen <= 5


def test_an_lsp_that_cannot_grow_on_its_own_link_is_sent_round_it():
    peer = client(stateful=1, keepalive=0)
    short = bandwidth(1e8), route(*BY_B, number=RRO), bandwidth(2e8), metric(2)
    (update,) = peer.say(PCRPT, *report(1, BY_B, *short), *END)
    full_at_b = tlv(21, bytes([0, 12, 6, 1, 192, 0, 2, 2, 0, 1, 0, 2]))  # PathErr 1/2
    refusal = lsp(1, ADMIN | DELEGATE | UP, identifiers(A, E, 1, 1) + full_at_b)
    peer.say(PCRPT, srp(update.number(SRP)), refusal, route(*BY_B), *short)
    peer.net.run(2)
    assert [it.routes[0] for it in peer.of_kind(PCUPD)] == [BY_B, BY_D]


def test_pending_updates_are_booked_and_one_with_no_room_is_tried_again():
    peer, wide = client(stateful=1), bandwidth(6e8)
    five = [it for number in range(1, 6) for it in report(number, [], wide)]
    assert list(updates(peer.say(PCRPT, *five, *END)).values()) == [BY_D, BY_C, BY_C, BY_C]
    assert "600 Mbps" in peer.net["b"].show("reported", "t5")[0]["error"]
    peer.say(PCRPT, *report(1, [], flags=REMOVE))
    peer.net.run(3)
    assert updates(peer.heard)[5] == BY_D


def test_an_answer_about_a_reported_lsp_is_booked_too():
    peer, wide = client(stateful=1), (bandwidth(6e8), lspa())
    peer.say(PCRPT, *(it for n in (1, 2) for it in report(n, [], flags=ADMIN)), *END)
    assert [ask(lsp(n), *wide, peer=peer).routes for n in (1, 1, 2)] == [[BY_D], [BY_D], [BY_C]]


@pytest.mark.parametrize("how", ["report", "error", "silence"])
def test_an_lsp_that_stays_down_is_tried_again_less_and_less_often(how):
    peer, seen = client(stateful=1, keepalive=0), 0
    peer.say(PCRPT, *report(1, []), *END)
    while peer.net.now < 150e6:
        peer.net.run(0.5)
        for update in peer.of_kind(PCUPD)[seen:]:
            seen, about = seen + 1, srp(update.number(SRP))
            if how != "silence":
                peer.say(
                    *(
                        (PCERR, about, error(24, 3))
                        if how == "error"
                        else (PCRPT, about, *report(1, []))
                    )
                )
    assert seen in ((4, 5) if how == "silence" else (8, 9))


def ladder():
    """The two cheapest ways share c, and the third shares a risk with the first."""
    links = link("a-c", srlgs=[1]), link("c-e"), link("a-c", te=11), link("c-e", te=11)
    links += link("a-b", te=30, srlgs=[1]), link("b-e", te=30), link("a-d", te=90), link("d-e")
    net = Network(*links, b={"serve": {"pcep": {"allow": "192.0.2.0/24"}}})
    return Peer(net).connect(A, B).shake_hands(stateful=1, keepalive=0, tlvs=EVERY_ASSOCIATION)


def way(first):
    return [f"198.51.{first}.2", f"198.51.{first + 1}.2", E]


@pytest.mark.parametrize(("kind", "other"), [(LINK, 3), (NODE, 5), (NODE | SRLG, 7)])
def test_two_lsps_in_a_disjoint_group_are_kept_apart_and_only_one_moves(kind, other):
    peer, group = ladder(), [association(2, 1, kind | STRICT)]
    both = (it for number in (1, 2) for it in report(number, way(1), groups=group))
    assert list(updates(peer.say(PCRPT, *both, *END)).values()) == [way(other)]


def test_the_shortest_flag_says_which_stays_and_leaving_the_group_frees_the_other():
    peer = ladder()
    peer.say(PCRPT, *report(1, way(1), groups=[association(2, 1, NODE)]))
    heard = peer.say(PCRPT, *report(2, way(1), groups=[association(2, 1, NODE | SHORTEST)]), *END)
    assert updates(heard) == {1: way(5)}
    assert not peer.say(PCRPT, *report(1, way(5), lsp_id=2))
    left = report(2, way(1), groups=[association(2, 1, NODE, remove=True)])
    assert updates(peer.say(PCRPT, *left)) == {1: way(1)}


def test_the_shortest_member_gets_the_path_that_another_had_just_been_promised():
    peer, plain, first = ladder(), [association(2, 1, NODE)], [association(2, 1, NODE | SHORTEST)]
    assert updates(peer.say(PCRPT, *report(1, [], groups=plain), *END)) == {1: way(1)}
    assert updates(peer.say(PCRPT, *report(2, [], groups=first))) == {2: way(5)}
    both = *report(1, way(1), lsp_id=2), *report(2, way(5), lsp_id=2)
    assert updates(peer.say(PCRPT, *both)) == {1: way(5), 2: way(1)}


@pytest.mark.parametrize(("other", "moves"), [(5, {}), (7, {1: way(1), 2: way(5)})])
def test_a_small_gain_for_the_shortest_member_is_taken_only_with_a_large_one(other, moves):
    first = report(1, way(3), groups=[association(2, 1, NODE | SHORTEST)])  # 9 % from its best
    second = report(2, way(other), groups=[association(2, 1, NODE)])
    peer = ladder()
    peer.say(PCRPT, *first, *second, *END)
    peer.net.run(305)  # to the periodic review
    assert updates(peer.heard) == moves


@pytest.mark.parametrize("strict", [0, STRICT])
def test_a_group_that_cannot_be_had_is_relaxed_or_refused(strict):
    peer, group = ladder(), [association(2, 1, NODE | strict)]
    for number, first in enumerate((1, 5, 7), 1):
        peer.say(PCRPT, *report(number, way(first), groups=group))
    (heard,) = peer.say(PCRPT, *report(4, [], groups=group), *END)
    assert (heard.error, heard.routes) == (((26, 7), []) if strict else (None, [way(3)]))
    if strict:
        assert ask(lsp(4), *group, peer=peer).bodies(NO_PATH)[0][4:] == tlv(1, word(1 << 20))


@pytest.mark.parametrize(
    ("first", "second", "refusal"),
    [
        (association(2, 1, LINK), association(2, 1, NODE), (26, 6)),
        (association(1, 1, 0), association(1, 1, 1), (26, 9)),
        (association(2, 1, LINK), obj(ASSOCIATION, b"\0\0\0\0\0\3\0\1" + bytes(4)), (26, 1)),
    ],
)
def test_an_lsp_that_does_not_fit_its_group(first, second, refusal):
    peer = ladder()
    peer.say(PCRPT, *report(1, way(1), groups=[first]), *END)
    heard = peer.say(PCRPT, *report(2, way(1), groups=[second]))
    assert heard[0].error == refusal and not updates(heard).get(2) and not peer.closed
    assert ask(association(2, 9, LINK), peer=peer).error == (26, 4)
