"""A head end's tunnels as PCEP knows them: a PLSP-ID for the primary, and for each standby."""

from itertools import count

from msgspec import Struct, to_builtins

from rsvpd.computation.pcep.associations import (
    Groups,
    operator_group,
    read_groups,
    standby_groups,
    write_groups,
)
from rsvpd.computation.pcep.client import PcepClient
from rsvpd.computation.pcep.session import Session
from rsvpd.config.tunnel import TunnelConfig
from rsvpd.signaling.headend.states import State
from rsvpd.signaling.headend.tunnel import Directed, Trouble, Tunnel, TunnelLsp
from rsvpd.signaling.state import Node
from rsvpd.wire.pcep.message import Message, MessageType
from rsvpd.wire.pcep.objects import LspIdentifiers, Srp


class Order(Struct):
    """An update, initiation or removal whose outcome is still to be told."""

    client: PcepClient
    srp: Srp
    before: TunnelConfig | None = None  # what a server had set until then
    creates: bool = False


class Told(Struct):
    """The last report to one server."""

    identifiers: LspIdentifiers
    flags: int
    status: str
    groups: Groups
    objects: list[bytes]
    error: bytes = b""  # as TLVs


class Binding(Struct, eq=False):
    tunnel: Tunnel
    slot: int  # 0, or the number of a secondary
    plsp_id: int
    name: str
    holder: str | None = None  # the server that it is delegated to
    groups: Groups = {}  # that a server has put it in
    order: Order | None = None
    ordered_in: Session | None = None
    declined: dict[str, int] = {}  # servers that gave it back, and until when
    told: dict[str, Told] = {}

    @property
    def lsp(self) -> TunnelLsp | None:
        """The one that is up on its path. A secondary that is no standby counts as primary."""
        tunnel, active = self.tunnel, self.tunnel.active
        if active and active.option * tunnel.options[active.option].standby == self.slot:
            return active
        standby = tunnel.standbys.get(self.slot)
        return standby if standby and standby.state in (State.STANDBY, State.INSTALLING) else None

    @property
    def config(self) -> TunnelConfig:
        return self.tunnel.options[self.slot].config

    @property
    def is_in_place(self) -> bool:
        """Whether its LSP is what was last asked for."""
        lsp = self.lsp
        return lsp is not None and self.tunnel.config_of(lsp) == self.config

    @property
    def trouble(self) -> Trouble | None:
        """Why it is not as asked, once the head end has stopped trying for now."""
        tunnel, lsp = self.tunnel, self.lsp
        if tunnel.pending or (lsp is None and self.slot in tunnel.standbys):
            return None
        own = None if self.is_in_place else tunnel.path_troubles.get(self.slot)
        return own or (tunnel.trouble if lsp is tunnel.active else None)

    @property
    def status(self) -> str:
        lsp, tunnel = self.lsp, self.tunnel
        if lsp is None:
            waiting = self.slot in tunnel.standbys if self.slot else tunnel.state == "signaling"
            return "going-up" if waiting else "down"
        if lsp.is_black_hole:
            return "down"
        return "active" if lsp is tunnel.active and tunnel.config.carries_ip else "up"


class _StoredPath(Struct):
    plsp_id: int
    name: str
    holder: str | None
    groups: str  # ASSOCIATION objects, in hexadecimal
    config: TunnelConfig | None


class Stored(Struct):
    """What a server has made or set of one tunnel, as the state directory has it."""

    creator: str | None
    config: TunnelConfig  # its own, at that time
    paths: dict[int, _StoredPath]


class Bindings:
    def __init__(self, node: Node) -> None:
        self.node = node
        self.of: dict[Tunnel, dict[int, Binding]] = {}
        self.by_id: dict[int, Binding] = {}
        self.by_name: dict[str, Binding] = {}
        self._ids = count()
        self._stored: dict[Tunnel, Stored] = {}

    def bind(self, tunnel: Tunnel, slot: int, name: str = "", plsp_id: int = 0) -> Binding:
        paths = self.of.setdefault(tunnel, {})
        if slot not in paths:
            while not plsp_id or plsp_id in self.by_id:
                plsp_id = next(self._ids) % 0xFFFFE + 1
            name = name or tunnel.name + f"/standby-{slot}" * bool(slot)
            paths[slot] = self.by_id[plsp_id] = Binding(tunnel, slot, plsp_id, name)
            self.by_name[name] = paths[slot]
        return paths[slot]

    def release(self, binding: Binding) -> None:
        del self.by_id[binding.plsp_id], self.of[binding.tunnel][binding.slot]
        if self.by_name.get(binding.name) is binding:
            del self.by_name[binding.name]
        self.node.timers.cancel(binding)
        if not self.of[binding.tunnel]:
            del self.of[binding.tunnel]

    def groups_of(self, binding: Binding) -> Groups:
        """With those that follow from the tunnel's own settings."""
        tunnel, own = binding.tunnel, self.node.router_id
        groups = {
            **binding.groups,
            **operator_group(None if binding.slot else tunnel.config.disjoint),
        }
        for slot, it in self.of[tunnel].items() if not tunnel.creator else ():
            if slot and binding.slot in (0, slot) and slot < len(tunnel.options):
                kinds = tunnel.options[slot].diverse
                groups |= standby_groups(own, it.plsp_id, kinds, protecting=it is binding)
        return groups

    def store(self, tunnel: Tunnel) -> None:
        paths, stored = self.of.get(tunnel), None
        if paths and (tunnel.directed or tunnel.creator):
            kept = {slot: self._path_of(it) for slot, it in paths.items()}
            stored = Stored(tunnel.creator, signalled(tunnel.config), kept)
        if stored != self._stored.pop(tunnel, None):
            self.node.remember("directed", tunnel.name, to_builtins(stored, str_keys=True))
        self._stored |= {tunnel: stored} if stored else {}

    def restore(self, tunnel: Tunnel, stored: Stored) -> Directed:
        """Raises `Rejection`, `Malformed` or ValueError for what is damaged."""
        self._stored[tunnel] = stored
        for slot, it in stored.paths.items():
            binding = self.bind(tunnel, slot, it.name, it.plsp_id)
            binding.holder = it.holder
            binding.groups = read_groups(Message.decode(bytes.fromhex(it.groups)).objects)
        return {slot: it.config for slot, it in stored.paths.items() if it.config}

    @staticmethod
    def _path_of(binding: Binding) -> _StoredPath:
        groups = Message(MessageType.PCRpt, tuple(write_groups(binding.groups))).encode().hex()
        config = binding.tunnel.directed.get(binding.slot)
        return _StoredPath(
            binding.plsp_id, binding.name, binding.holder, groups, config and signalled(config)
        )


def signalled(config: TunnelConfig) -> TunnelConfig:
    return config.with_keys_of(TunnelConfig(to=config.to))
