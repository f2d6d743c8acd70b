"""The router's one label space, and what is stored of each label for a restart."""

from msgspec import Struct

from rsvpd.signaling.state.lsp import Lsp
from rsvpd.wire.rsvp.errors import NO_LABEL, Refusal
from rsvpd.wire.rsvp.grammar import LspKey


class RecoveredState(Struct, array_like=True, gc=False):
    """What an LSP had here before a restart, as the state directory has it."""

    label: int | None = None
    hops: str = ""  # of the segment that we chose, as an ERO in hexadecimal
    server: str | None = None
    interface: str = ""  # where it held bandwidth
    hold_priority: int = 0
    bandwidth: int = 0


class LeftRoute(Struct, frozen=True, array_like=True):
    """The way that a PLR's LSP had taken, and what the next hop had granted."""

    interface: str
    neighbor: bytes
    hops: bytes
    label: int
    record_route: bytes | None
    flowspec: bytes | None = None  # it has the path's MTU


class StoredRepair(Struct, frozen=True, array_like=True):
    """An LSP's part in local repairs, as the state directory has it."""

    left: LeftRoute | None  # at the PLR
    path: bytes | None  # at the merge point: the body of the protected LSP's Path


def repair_token(key: LspKey) -> str:
    """Without the sender, which is another on a bypass."""
    return token_of(key).partition(" ")[2]


def token_of(key: LspKey) -> str:
    """An LSP's name in the state directory."""
    session = key.session
    return (
        f"{key.sender:x} {session.destination:x} {session.extended_tunnel_id:x}"
        f" {session.tunnel_id} {key.lsp_id}"
    )


class LabelSpace:
    """Labels go out in rotation, so a packet still in flight cannot meet its label reused."""

    def __init__(self, labels: range) -> None:
        self._labels = labels
        self._position = 0
        self._in_use: dict[int, Lsp | None] = {}  # None: it is kept for an LSP of the last life
        self.recovered: dict[str, RecoveredState] = {}  # by token, until their LSPs come back

    def claim(self, label: int) -> bool:
        """Take a given label, if it is ours to give and is free."""
        if free := label in self._labels and label not in self._in_use:
            self._in_use[label] = None
        return free

    def allocate(self, token: str, owner: Lsp) -> int:
        """An LSP gets the label that it had before a restart."""
        if self.recovered and (had := self.recovered.pop(token, None)) and had.label:
            self._in_use[had.label] = owner
            return had.label
        size = len(self._labels)
        while len(self._in_use) < size:
            label = self._labels[self._position]
            self._position = (self._position + 1) % size
            if label not in self._in_use:
                self._in_use[label] = owner
                return label
        raise Refusal(NO_LABEL, f"all {size} labels are in use")

    def owner(self, label: int) -> Lsp | None:
        return self._in_use.get(label)

    def is_reserved(self, label: int) -> bool:
        return label in self._in_use

    def free(self, label: int) -> None:
        self._in_use.pop(label, None)
