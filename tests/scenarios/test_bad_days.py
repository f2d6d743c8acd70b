"""A quick batch of `make soak`, and proof that its checks can fail."""

import pytest

from rsvpd.signaling import admission, headend, promise, switching
from rsvpd.signaling.actions import NextHop
from tests.support.hunt import hunt


@pytest.mark.parametrize("seed", range(1, 41))
def test_a_random_network_settles_in_order(seed):
    assert hunt(seed) is None


def wrong_label(self, lsp, binding, next_hop, then, bind=switching.Switching.bind):
    return bind(self, lsp, binding, NextHop(next_hop.interface, next_hop.address, (99,)), then)


@pytest.mark.parametrize(
    ("owner", "name", "fault", "said"),
    [
        (admission.BandwidthPool, "release", lambda *_: None, "reserved for"),
        (switching.Switching, "bind", wrong_label, "the labels of"),
        (switching.Switching, "release", lambda *_: None, "left after teardown"),
        (headend.HeadEnd, "_start", lambda *_: None, "could be up"),
        (promise.Verdict, "violated", False, "does not say so"),
    ],
)
def test_a_planted_fault_is_caught(monkeypatch, owner, name, fault, said):
    monkeypatch.setattr(owner, name, fault)
    assert any(said in (hunt(seed) or "") for seed in range(1, 200))
