"""What a procedure tells those that are built on it. `router.procedures` says who hears which."""

from msgspec import Struct

from rsvpd.signaling.state.bandwidth import BandwidthPool
from rsvpd.signaling.state.interface import Interface, Neighbor
from rsvpd.signaling.state.lsp import Fault, Lsp


class TedChanged(Struct, frozen=True):
    pass


class NeighborMet(Struct, frozen=True):
    neighbor: Neighbor


class NeighborSilent(Struct, frozen=True):
    """It may be restarting."""

    neighbor: Neighbor
    restart_time: int


class NeighborRestarted(Struct, frozen=True):
    """It has kept its forwarding state, and is to be helped."""

    neighbor: Neighbor
    recovery_time: int
    wants_recovery_path: bool


class LinkLost(Struct, frozen=True):
    """The whole interface, or one neighbour on it."""

    interface: Interface
    reason: str
    neighbor: Neighbor | None = None


class Overbooked(Struct, frozen=True):
    """LSPs that hold below the priority must give way, but for those of one share."""

    pool: BandwidthPool
    priority: int = -1
    spared: object = None


class LspNotice(Struct, frozen=True):
    lsp: Lsp


class LspReserved(LspNotice, frozen=True):
    """An LSP whose way we chose has its reservation, or what it records may have changed."""


class RecordConfirmed(LspNotice, frozen=True):
    """What it records has just come in a Resv, or has stood for another refresh period."""


class LspChanged(LspNotice, frozen=True):
    """Anything about an LSP that is protected, bidirectional or a link. It may be gone."""


class LspRerouted(LspNotice, frozen=True):
    """Its packets have another way out, or another backup."""


class LspTimedOut(LspNotice, frozen=True):
    """Its Path state or its Resv state."""


class LabelFailed(LspNotice, frozen=True):
    fault: Fault


class LspWarned(LspNotice, frozen=True):
    """At the ingress: a PathErr that leaves the LSP in place."""

    fault: Fault


class LspFailed(LspNotice, frozen=True):
    """At the ingress: the LSP is gone."""

    fault: Fault
