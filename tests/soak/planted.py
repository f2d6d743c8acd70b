"""Faults to plant, each by taking its mend out of the code, to show that the soak finds them.

`python -m tests.soak.planted` looks for the first seed that finds each.
"""

import inspect
import sys
import textwrap
from contextlib import contextmanager
from multiprocessing import Pool
from typing import NamedTuple

from rsvpd.lab.simulator import Simulation
from rsvpd.signaling.headend import crankback
from rsvpd.signaling.headend.setup import Setup
from rsvpd.signaling.headend.supervision import Supervision
from rsvpd.signaling.headend.tailend import TailEnd
from rsvpd.signaling.headend.tunnel import TunnelLsp
from rsvpd.signaling.lsr import admission, bidirectional, flowspec
from rsvpd.signaling.lsr.learning import Learning
from rsvpd.signaling.lsr.switching import Switching
from rsvpd.signaling.recovery.bypasses import Bypasses
from rsvpd.signaling.recovery.shutdown import Shutdown
from tests.soak.day import hunt


class Fault(NamedTuple):
    function: object
    mend: str
    instead: str
    said: str  # by the check that finds it
    seed: int

    @contextmanager
    def planted(self):
        source, sound = textwrap.dedent(inspect.getsource(self.function)), self.function.__code__
        assert source.count(self.mend) == 1, f"{self.function} has changed"
        made = {}
        source = source.replace(self.mend, self.instead).removeprefix("@property\n")
        exec(source, self.function.__globals__, made)
        self.function.__code__ = made[self.function.__name__].__code__
        try:
            yield
        finally:
            self.function.__code__ = sound

    def is_found_by(self, seed):
        with self.planted():
            return self.said in (hunt(seed) or "")


FAULTS = {
    "a larger TSPEC is not booked": Fault(
        admission.book,
        " and held.is_like(wanted)",
        "",
        "is booked for",
        1,
    ),
    "a new bound starts no recording": Fault(
        TunnelLsp.terms.fget, "wanted is not config", "False", "does not say so", 171
    ),
    "the egress keeps a dead LSP's label": Fault(
        TailEnd._route,
        "(was, wanted.name if wanted else None)",
        "(wanted.name if wanted else None if self._ways_back[was] else was,)",
        "on the way back",
        353,
    ),
    "the egress sends back by a trial LSP": Fault(
        TunnelLsp.terms.fget, "config.bidirectional and unchosen", "False", "on the way back", 10
    ),
    "the MTU leaves no room for a bypass's label": Fault(
        flowspec.payload_mtu, "(labels + bypassable)", "labels", "too big", 17
    ),
    "a merged FLOWSPEC has the larger LSP's packet size": Fault(
        flowspec.merged_flowspec,
        "min(sizes, default=largest.max_packet)",
        "largest.max_packet",
        "too big",
        216,
    ),
    "a detour's delay is taken for the link's": Fault(
        Learning._take_values, " and not near.flags & PROTECTION_IN_USE", "", "has not returned", 77
    ),
    "a head end overlooks a bypass in use": Fault(
        Supervision.lsp_reserved, "hop.flags & PROTECTION_IN_USE", "False", "stays on", 212
    ),
    "a bypass ignores exclusions": Fault(
        Bypasses._config, "lsp.options.exclusions", "()", "which it excludes", 39
    ),
    "a full way back is blamed on the next link": Fault(
        bidirectional.naming_way_back,
        "return (ExplicitRoute",
        "return () and (ExplicitRoute",
        "could be up",
        129,
    ),
    "min-bandwidth learns nothing from a refusal": Fault(
        crankback._ask_for_less, "not (least and", "not (False and", "could be up", 83
    ),
    "a server is not told of our own dead link": Fault(
        Setup._whole, "avoid_links=down", "avoid_links=frozenset()", "could be up", 192
    ),
    "a lab does not tell of link state": Fault(
        Simulation.flood,
        "self.states = states",
        "self.states = LinkStates()",
        "has not returned",
        25,
    ),
    "a clean stop tears down protected LSPs": Fault(
        Shutdown.leave, "self._hellos.say_goodbye()", "set()", "a clean stop", 119
    ),
    "a restart takes down a violating tunnel": Fault(
        Supervision._verify, " and not kept", "", "restarting", 7
    ),
    "a label leads astray": Fault(
        Switching.bind, "nested(via, out_label)", "nested(via, 99)", "the labels lead", 1
    ),
    "a label is not released": Fault(
        Switching.release, "if way.via and", "if False and", "left after teardown", 2
    ),
}


def first_seed(name):
    fault = FAULTS[name]
    seeds = fault.seed, *range(1, 2000)
    return name, next((it for it in seeds if fault.is_found_by(it) and not hunt(it)), None)


if __name__ == "__main__":
    with Pool() as pool:
        for name, seed in pool.imap_unordered(first_seed, sys.argv[1:] or FAULTS):
            print(f"{name}: {seed}", flush=True)
