"""A quick batch of `make soak`, and proof that its checks can fail."""

import pytest

from tests.soak.day import hunt
from tests.soak.planted import FAULTS

ONCE_BAD = {
    237: "a server's better path is refused while a link is down",
    394: "min-bandwidth, with a bound that no path keeps",
    572: "a server's better path is refused while a link lies",
    2372: "a restart and a reload come after `tunnel set`",
    8502: "a bound is added while the LSP is on a bypass",
    9290: "min-bandwidth, where only a narrow path in another area keeps the bound",
    20298: "a head end restarts on a bypass, with an RRO that is out of date",
    20623: "room for a drained LSP comes free only as the drain gives up",
    40950: "a server would have an LSP grow on a link that has no more room",
    50287: "a black hole beyond a loose hop mends",
    51011: "a head end asks for a standby after each order that fails",
    51212: "an idle bypass holds the room that a drained LSP needs",
    51271: "min-bandwidth, where only a narrow path keeps to the XRO",
    51281: "a server's path begins on a link that only the head end knows to be full",
    51294: "a router restarts while a tunnel's changes are refused, and another wants its room",
    51476: "an FF LSP is on a bypass when its link returns",
    62731: "a tail end restarts, and hears of a bidirectional standby before the LSP in use",
    62992: "a tunnel's refused tries change what is flooded",
}


@pytest.mark.parametrize("seed", [*range(1, 21), *ONCE_BAD])
def test_a_random_network_settles_in_order(seed):
    assert hunt(seed) is None


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_found(name):
    """If days have changed, `python -m tests.soak.planted` finds new seeds."""
    fault = FAULTS[name]
    assert fault.is_found_by(fault.seed) and hunt(fault.seed) is None
