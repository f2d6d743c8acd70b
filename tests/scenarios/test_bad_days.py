"""A quick batch of `make soak`, and proof that its checks can fail."""

import pytest

from rsvpd.signaling.headend import bounds, rounds
from rsvpd.signaling.lsr import switching
from rsvpd.signaling.state import bandwidth
from tests.soak.day import hunt


@pytest.mark.parametrize("seed", [*range(1, 41), 1394])
def test_a_random_network_settles_in_order(seed):
    assert hunt(seed) is None


def wrong_label(self, lsp, way, via, out_label, then, bind=switching.Switching.bind):
    return bind(self, lsp, way, via, 99, then)


@pytest.mark.parametrize(
    ("owner", "name", "fault", "said"),
    [
        (bandwidth.BandwidthPool, "release", lambda *_: None, "reserved for"),
        (switching.Switching, "bind", wrong_label, "the labels of"),
        (switching.Switching, "release", lambda *_: None, "left after teardown"),
        (rounds.Rounds, "start", lambda *_: None, "could be up"),
        (bounds.Verdict, "violated", False, "does not say so"),
    ],
)
def test_a_planted_fault_is_caught(monkeypatch, owner, name, fault, said):
    monkeypatch.setattr(owner, name, fault)
    assert any(said in (hunt(seed) or "") for seed in range(1, 200))
