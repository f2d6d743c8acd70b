"""A server's orders: to update a path (RFC 8231), or to make or remove one (RFC 8281).

An order becomes settings for the head end, which makes before it breaks. They are stored, so
that a restart changes nothing.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from msgspec import convert
from msgspec.structs import replace

from rsvpd.address import format_address
from rsvpd.computation.pcep.associations import ONE_FOR_N, Groups, protection_in, read_groups
from rsvpd.computation.pcep.attributes import (
    Rules,
    check_known,
    check_ordered,
    insisting,
    read_hops,
)
from rsvpd.computation.pcep.bindings import Binding, Order, Stored, signalled
from rsvpd.computation.pcep.client import PcepClient
from rsvpd.computation.pcep.delegation import Delegation
from rsvpd.computation.pcep.orders import ordered, read_end, read_name
from rsvpd.computation.pcep.reports import hops_of
from rsvpd.config.initiated import TEMPLATE_KEYS
from rsvpd.config.tunnel import SecondaryConfig, TunnelConfig
from rsvpd.route import Hop
from rsvpd.signaling.headend.headend import HeadEnd
from rsvpd.signaling.headend.tunnel import Directed, Origin, Tunnel, TunnelChanged
from rsvpd.signaling.state import Node
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.errors import Rejection
from rsvpd.wire.pcep.message import Message, MessageType, runs
from rsvpd.wire.pcep.objects import Association, Class, Ero, Lsp, Lspa, NoPath, Open, Srp, Tlv

MOST_INITIATED = 10_000
_STANDBY = (SecondaryConfig(standby=True, diverse=()),)  # its server keeps it apart
_NO_ATTRIBUTE = Class.SRP, Class.LSP, Class.END_POINTS, Class.ERO, Class.ASSOCIATION
_EXCLUSIONS = "exclude", "exclude_link", "exclude_srlg", "exclude_as"

Check: TypeAlias = Callable[[str, TunnelConfig], None]


class LspRequests:
    def __init__(self, node: Node, head_end: HeadEnd, delegation: Delegation, check: Check) -> None:
        """`check` raises ValueError for a tunnel that clashes with the router's others."""
        self.node, self._head_end, self._check = node, head_end, check
        self._delegation, self._bindings = delegation, delegation.bindings

    def obey(self, client: PcepClient, message: Message) -> None:
        session = client.session
        assert session
        if not session.stateful:
            session.fail(errors.UPDATE_NOT_STATEFUL)
            return
        stray, *orders = runs(message.objects, Class.SRP, Class.LSP)
        if stray or not orders:
            raise Rejection(errors.NO_SRP)
        for objects in orders:
            srp = Srp.first_in(objects)
            try:
                self._carry_out(client, message.type, objects)
            except Rejection as rejection:
                if client.config.dialect.narrow:
                    rejection.evidence = ()
                session.reject(rejection, *([Srp(srp.flags, srp.srp_id).encode()] if srp else []))

    def _carry_out(self, client: PcepClient, kind: int, objects: Sequence[bytes]) -> None:
        srp, lsp, update = Srp.first_in(objects), Lsp.first_in(objects), kind == MessageType.PCUpd
        if srp is None or lsp is None:
            raise Rejection(errors.NO_LSP if srp else errors.NO_SRP)
        if srp.number(Tlv.PATH_SETUP_TYPE) & 0xFF:
            raise Rejection(errors.UNSUPPORTED_SETUP_TYPE, "only RSVP-TE is signalled")
        objects = insisting(objects)  # an order is carried out in full (RFC 8231 6.2)
        check_known(objects, Rules(client.config.dialect))
        check_ordered(objects)
        order = Order(client, Srp(srp.flags, srp.srp_id))
        try:
            (self._update if update else self._initiate)(order, lsp, objects)
        except Malformed:
            raise
        except ValueError as error:
            unfit = errors.UNSUPPORTED_PARAMETER if update else errors.UNACCEPTABLE_INITIATE
            raise Rejection(unfit, str(error)) from None

    def _held(self, client: PcepClient, lsp: Lsp) -> Binding:
        binding = self._bindings.by_id.get(lsp.plsp_id)
        if binding is None:
            raise Rejection(errors.UNKNOWN_PLSP_ID, evidence=(lsp.encode(),))
        if binding.holder != client.name:
            raise Rejection(errors.NOT_DELEGATED, binding.name, (lsp.encode(),))
        return binding

    def _update(self, order: Order, lsp: Lsp, objects: Sequence[bytes]) -> None:
        if Ero.first_in(objects) is None:
            raise Rejection(errors.NO_ERO)
        binding = self._held(order.client, lsp)
        if not lsp.word & Lsp.DELEGATE:
            self._delegation.give_back(binding, order)
            return
        self._steer(order, binding, objects)
        if lsp.number(Tlv.NO_PATH_VECTOR) & NoPath.NOT_DISJOINT:
            text = f"is not disjoint from its group: {order.client.name} finds no such path"
            binding.tunnel.note(self.node, "notice", text, warning=True)

    def _steer(self, order: Order, binding: Binding, objects: Sequence[bytes]) -> None:
        """With an empty ERO, the path stays and only the attributes change."""
        tunnel, lsp, client = binding.tunnel, binding.lsp, order.client
        own, present = tunnel.config.options[binding.slot].config, binding.config
        # An order states exclusions and protection in full. What else it leaves out stays.
        base = present.with_keys_of(
            own, (*_EXCLUSIONS, *["protect"] * bool(Lspa.first_in(objects)))
        )
        if lsp and binding.is_in_place:
            base = replace(base, bandwidth=lsp.bandwidth, min_bandwidth=None)
        path, groups = _path_in(objects), self._joined(binding, objects)
        config = self._ordered(client, base, path, objects)
        if all(raw[0] in _NO_ATTRIBUTE for raw in objects) and not path:
            config = present
        elif lsp and binding.is_in_place and not path and config.path == present.path:
            same = config == replace(present, bandwidth=lsp.bandwidth, min_bandwidth=None)
            config = present if same else self._ordered(client, base, hops_of(lsp), objects)
        superseded = binding.order
        before = superseded.before if superseded else tunnel.directed.get(binding.slot)
        if superseded and superseded.creates:
            self._delegation.acknowledge(binding, superseded)
        self._hold(binding, replace(order, before=before), groups)
        if config != present or (path and binding.trouble and not lsp):
            what = "standby" if binding.slot else "path"
            self._delegation.direct(binding, config, f"has a new {what} from {client.name}")

    def _ordered(
        self, client: PcepClient, base: TunnelConfig, path: Sequence[Hop], objects: Sequence[bytes]
    ) -> TunnelConfig:
        return ordered(base, path, objects, client.config.dialect, self.node.ted.directory)

    def _joined(self, binding: Binding, objects: Sequence[bytes]) -> Groups:
        """A server may put an LSP in groups of its own, but not change ours, nor the LSP's role."""
        present = self._bindings.groups_of(binding)
        groups, ours = read_groups(objects, present), present.keys() - binding.groups.keys()
        for group in ours:
            if groups.get(group) != present[group]:
                raise Rejection(errors.ASSOCIATION_MISMATCH, f"{group} is the head end's own")
        added = {group: role for group, role in groups.items() if group not in ours}
        _check_protection(added)
        strange = protection_in(added, protecting=not binding.slot)
        if strange or (not binding.tunnel.creator and protection_in(added, protecting=False)):
            raise Rejection(errors.CANNOT_JOIN, f"{binding.name} cannot take that role")
        return added

    def _hold(self, binding: Binding, order: Order, groups: Groups) -> None:
        binding.holder, binding.ordered_in = order.client.name, order.client.session
        binding.order, binding.groups = order, groups
        self.node.timers.cancel(binding)
        self.node.announce(TunnelChanged(binding.tunnel))

    def _initiate(self, order: Order, lsp: Lsp, objects: Sequence[bytes]) -> None:
        client = order.client
        assert client.session
        if not client.session.can(Open.INSTANTIATE):
            raise Rejection(errors.UNACCEPTABLE_INITIATE, f"{client.name} may not initiate LSPs")
        if order.srp.flags & Srp.REMOVE:
            self._remove(order, lsp)
            return
        name = "" if lsp.plsp_id else read_name(lsp)
        binding = self._bindings.by_name.get(name) or self._bindings.by_id.get(lsp.plsp_id)
        if binding and _may_claim(client, binding):
            if name and self._end_of(objects) != binding.config.to:
                raise Rejection(errors.NAME_IN_USE, f"{name} goes elsewhere")
            self._steer(order, binding, objects)
        elif lsp.plsp_id:
            raise Rejection(errors.NONZERO_PLSP_ID)
        elif Ero.first_in(objects) is None:
            raise Rejection(errors.NO_ERO)
        elif binding or name in self._head_end.tunnels:
            raise Rejection(errors.NAME_IN_USE, name)
        else:
            groups = read_groups(objects)
            _check_protection(groups)
            create = self._protect if protection_in(groups, protecting=True) else self._create
            self._hold(create(client, name, objects), replace(order, creates=True), groups)

    def _end_of(self, objects: Sequence[bytes]) -> str:
        return format_address(read_end(self.node, _path_in(objects), objects))

    def _create(self, client: PcepClient, name: str, objects: Sequence[bytes]) -> Binding:
        tunnels = self._head_end.tunnels
        if len(tunnels) >= MOST_INITIATED and len(self._created()) >= MOST_INITIATED:
            raise Rejection(errors.INITIATE_LIMIT)
        own = TunnelConfig(to=self._end_of(objects))
        own = own.with_keys_of(client.config.template_for(name), TEMPLATE_KEYS)
        config = self._ordered(client, own, _path_in(objects), objects)
        self._check(name, own)
        tunnel = self._add(name, own, client.name)
        tunnel.directed = {0: config}
        tunnel.configure(own)
        return self._bindings.bind(tunnel, 0)

    def _add(self, name: str, config: TunnelConfig, creator: str) -> Tunnel:
        tunnel = self._head_end.add(name, config, Origin.SERVER)
        tunnel.creator = creator
        return tunnel

    def _protect(self, client: PcepClient, name: str, objects: Sequence[bytes]) -> Binding:
        """A protection LSP is a standby of the tunnel of its working LSP (RFC 8745 4.3)."""
        group = protection_in(read_groups(objects), protecting=True)[0]
        held = (it for it in self._bindings.by_id.values() if it.holder == client.name)
        working = next((it for it in held if group in it.groups and not it.slot), None)
        if working is None:
            raise Rejection(errors.CANNOT_JOIN, f"{group} has no working LSP that the server made")
        tunnel = working.tunnel
        if tunnel.config.secondary:
            raise Rejection(errors.ROLE_TAKEN, str(group))
        if self._end_of(objects) != tunnel.config.to:
            raise Rejection(errors.OTHER_TUNNEL, str(group))
        config = self._ordered(client, tunnel.config, _path_in(objects), objects)
        both, directed = replace(tunnel.config, secondary=_STANDBY), {**tunnel.directed, 1: config}
        self._head_end.steer(tunnel, both, directed, f"has a standby's path from {client.name}")
        return self._bindings.bind(tunnel, 1, name)

    def _remove(self, order: Order, lsp: Lsp) -> None:
        client = order.client
        if lsp.plsp_id:
            chosen = [self._held(client, lsp)]
            if not chosen[0].tunnel.creator:
                raise Rejection(errors.NOT_INITIATED, chosen[0].name)
        else:
            primaries = (self._bindings.bind(it, 0) for it in self._created())
            chosen = [it for it in primaries if it.holder == client.name]
        if not chosen:
            raise Rejection(errors.UNKNOWN_PLSP_ID, "it has made no LSP")
        for binding in chosen:
            binding.order = order
            self._delegation.remove(binding)

    def _created(self) -> list[Tunnel]:
        return [it for it in self._head_end.tunnels.values() if it.creator]

    # Templates, and the last life

    def follow_templates(self) -> None:
        def follow(tunnel: Tunnel) -> None:
            if self._head_end.tunnels.get(tunnel.name) is not tunnel:
                return
            try:
                own = self._templated(tunnel.name, tunnel.config, tunnel.creator)
                if own != tunnel.config:
                    self._check(tunnel.name, own)
                    directed = _rebased(tunnel.directed, tunnel.config, own)
                    self._head_end.steer(tunnel, own, directed, "has a new template")
            except ValueError as error:
                text = f"keeps its old template: {error}"
                tunnel.note(self.node, "change", text, warning=True)

        self.node.each(self._created(), follow)

    def _templated(self, name: str, config: TunnelConfig, creator: str | None) -> TunnelConfig:
        server = self.node.config.servers.get(creator or "")
        return config.with_keys_of(server.template_for(name), TEMPLATE_KEYS) if server else config

    def restore(self, entries: Mapping[str, Any]) -> None:
        """Before any LSP is signalled. Each server then has its timeouts in which to return."""
        node = self.node
        for name, entry in entries.items():
            try:
                self._restore(name, convert(entry, Stored, str_keys=True))
            except (ValueError, Rejection) as error:
                text = f"what a server had set of {name} is left out: {error}"
                node.report("restart", name, text, warning=True)
                node.remember("directed", name, None)
        for name, server in node.config.servers.items():
            self._delegation.await_return(name, server)

    def _restore(self, name: str, stored: Stored) -> None:
        node, tunnel = self.node, self._head_end.tunnels.get(name)
        names = (stored.creator,) if stored.creator else stored.config.server
        servers = [node.config.servers[it] for it in names if it in node.config.servers]
        if not servers or (stored.creator and not servers[0].initiate):
            raise ValueError("that server may no longer do so")
        if stored.creator and not tunnel:
            self._check(name, own := self._templated(name, stored.config, stored.creator))
            tunnel = self._add(name, own, stored.creator)
        elif not tunnel or signalled(tunnel.config) != stored.config:
            raise ValueError("the tunnel's own settings have changed")
        directed = self._bindings.restore(tunnel, stored)
        tunnel.directed = _rebased(directed, stored.config, signalled(tunnel.config))
        tunnel.configure(tunnel.config)
        for binding in self._bindings.of[tunnel].values():
            if binding.holder not in node.config.servers:
                self._delegation.orphan(binding, node.now + servers[0].state_timeout)


def _path_in(objects: Sequence[bytes]) -> tuple[Hop, ...]:
    return read_hops(Ero.first_in(objects) or Ero())


def _may_claim(client: PcepClient, binding: Binding) -> bool:
    """An orphan (RFC 8281 6), or one that went back to its server before that could claim it."""
    returned = binding.holder == client.name and binding.ordered_in is not client.session
    return bool(binding.tunnel.creator) and (binding.holder is None or returned)


def _check_protection(groups: Groups) -> None:
    for group, role in groups.items():
        if group.kind == Association.PROTECTION and role.protection_type not in (0, ONE_FOR_N):
            raise Rejection(errors.UNSUPPORTED_PROTECTION, "traffic takes one LSP at a time")


def _rebased(directed: Directed, old: TunnelConfig, new: TunnelConfig) -> Directed:
    changed = [key for key in TEMPLATE_KEYS if getattr(old, key) != getattr(new, key)]
    return {slot: it.with_keys_of(new, changed) for slot, it in directed.items()}
