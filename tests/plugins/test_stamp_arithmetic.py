from random import Random

import pytest

from rsvpd.plugin import Metric
from rsvpd_stamp import packet
from rsvpd_stamp.estimate import Estimator

HALF_PAST_1970 = 500_000_000


def test_a_probe_is_as_rfc_8762_draws_it():
    assert packet.probe(7, HALF_PAST_1970) == bytes.fromhex(
        "00000007 83aa7e80 80000000 1601"
    ) + bytes(30)


def test_a_reflection_is_as_rfc_8762_draws_it_also_for_a_short_twamp_light_probe():
    probe = bytes.fromhex("00000007 01020304 05060708 8001")
    written = "00000007 83aa7e81 00000000 1601 0000 83aa7e80 80000000 00000007 01020304 05060708 8001 0000 fe 000000"
    assert packet.reflection(probe, HALF_PAST_1970, 254, 10**9) == bytes.fromhex(written)
    assert packet.read_reply(bytes.fromhex(written)[:41]) == (7, HALF_PAST_1970, 10**9)


def test_two_reflectors_do_not_bounce_a_packet_for_ever():
    ours = packet.reflection(packet.probe(1, 10**9), 10**9, 255, 10**9)
    theirs = packet.reflection(ours, 5, 255, 6)
    assert packet.is_probe(ours, 100 * 10**9) and not packet.is_probe(theirs, 2 * 10**9)


def exchange(estimator, one_way_us, busy_us=0, offset=37 * 10**9):
    received = one_way_us * 1000 + offset
    estimator.add_reply(0, received, received + busy_us * 1000, (2 * one_way_us + busy_us) * 1000)


def test_neither_the_reflectors_clock_nor_its_busyness_counts():
    estimator, random = Estimator(), Random(1)
    for _ in range(50):
        exchange(estimator, 5000, busy_us=random.randint(0, 50_000))
    assert estimator.values() == {Metric.LATENCY: 5000, Metric.JITTER: 0}


def test_an_outlier_is_ignored_and_a_step_is_followed_in_four_probes():
    estimator = Estimator()
    for delay in [5000] * 40 + [90_000] + [5000] * 5 + [9000] * 3:
        exchange(estimator, delay)
    assert estimator.values()[Metric.LATENCY] == 5000
    exchange(estimator, 9000)
    assert estimator.values()[Metric.LATENCY] == 9000


def test_the_loss_of_a_round_trip_is_split_between_its_directions():
    estimator = Estimator()
    assert estimator.values() == {}
    for index in range(100):
        estimator.add_outcome(lost=index < 19)
    assert estimator.values() == {Metric.LOSS: pytest.approx(10)}
