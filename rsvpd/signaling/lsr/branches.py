"""An LSP's other previous hops: where a repair, or a bypass, rejoins its path (RFC 4090 7).

One previous hop is the LSP's own: its Path is the one that goes on. Any other is a branch. It may
be an orphan that will end, or the one that carries the packets, and this router cannot tell. So the
LSP lives for as long as any does.
"""

from functools import partial

from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.state import Lsp, LspTable, Neighbor, PathState
from rsvpd.signaling.state.lsp import Branch
from rsvpd.signaling.timers import Timers

_MOST_BRANCHES = 4


def branch_from(lsp: Lsp, neighbor: Neighbor | None) -> Branch | None:
    return next((it for it in lsp.branches if it.path_state.neighbor is neighbor), None)


class Branches:
    def __init__(self, timers: Timers, lsps: LspTable, delivery: Delivery) -> None:
        self._timers, self._lsps, self._delivery = timers, lsps, delivery

    def keep(self, lsp: Lsp, state: PathState, expires: int) -> None:
        branch = branch_from(lsp, state.neighbor)
        if branch is None:
            if len(lsp.branches) == _MOST_BRANCHES:
                self.drop(lsp, lsp.branches[0])
            branch = Branch(state, expires)
            lsp.branches += (branch,)
        branch.path_state, branch.expires = state, expires
        self._timers.set(branch, expires, partial(self.drop, lsp))

    def drop(self, lsp: Lsp, branch: Branch | None) -> None:
        if branch:
            self._delivery.drop(branch.sent_resv)
            self._timers.cancel(branch)
            lsp.branches = tuple(it for it in lsp.branches if it is not branch)

    def follow(self, lsp: Lsp, state: PathState) -> None:
        """Make this the LSP's own Path. If the last was another neighbour's, that is a branch."""
        old = lsp.path_state
        if old.neighbor is not state.neighbor:
            self.drop(lsp, branch_from(lsp, state.neighbor))
            if old.interface and old.interface.up:
                self.keep(lsp, old, lsp.path_expires)
        self._lsps.set_path_state(lsp, state)
