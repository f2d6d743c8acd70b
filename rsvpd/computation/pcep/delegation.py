"""The stateful PCC (RFC 8231): it reports tunnels, and says which server holds each.

When a tunnel of our own needs a path, it takes its delegation back, asks, and delegates again.
One that a server made stays that server's (RFC 8281 6), and reports the links that have failed it.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from rsvpd.computation.pcep.associations import NO_GROUPS, Groups, write_groups
from rsvpd.computation.pcep.attributes import write_hops
from rsvpd.computation.pcep.bindings import Binding, Bindings, Order, Told
from rsvpd.computation.pcep.client import PcepClient
from rsvpd.computation.pcep.reports import (
    error_tlvs,
    hops_in,
    identifiers_of,
    write_actual,
    write_intended,
)
from rsvpd.computation.servers import Servers
from rsvpd.config.servers import ServerConfig
from rsvpd.config.tunnel import TunnelConfig
from rsvpd.signaling.headend.headend import HeadEnd
from rsvpd.signaling.headend.tunnel import ReviewDue, Tunnel, TunnelChanged
from rsvpd.signaling.lsr.crankback import EXCLUDE_FOR, excluded_links
from rsvpd.signaling.state import Node
from rsvpd.signaling.timers import NEVER
from rsvpd.units import MINUTE
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.message import MessageType
from rsvpd.wire.pcep.objects import Association, Ero, Lsp, LspIdentifiers, Open, Srp, Tlv, tlv

_DECLINED_FOR = MINUTE


class Delegation:
    def __init__(self, node: Node, head_end: HeadEnd, servers: Servers) -> None:
        self.node = node
        self._head_end, self._servers = head_end, servers
        self.bindings = Bindings(node)

    def tunnel_changed(self, notice: TunnelChanged) -> None:
        tunnel = notice.tunnel
        if not self._servers.clients and tunnel not in self.bindings.of:
            return
        paths = self._bind(tunnel)
        for binding in paths:
            self._delegate(binding)
        for binding in paths:
            self._tell(binding)
        self.bindings.store(tunnel)
        if paths and tunnel.directed and not tunnel.creator:
            self._take_back(paths)

    def review_due(self, due: ReviewDue) -> None:
        """A tunnel that has settled for less goes on asking for the whole."""
        tunnel, active = due.tunnel, due.tunnel.active
        less = active and tunnel.config.min_bandwidth and active.bandwidth < tunnel.config.bandwidth
        if due.periodic and less and tunnel.directed:
            self._head_end.reoptimize(tunnel)

    def introduce(self, client: PcepClient, subject: tuple[str, int]) -> list[bytes]:
        """The objects that tie a request to its LSP (RFC 8231 6.4). Raises ValueError."""
        tunnel = self._head_end.tunnels.get(subject[0])
        binding = self.bindings.of.get(tunnel, {}).get(subject[1]) if tunnel else None
        if tunnel and tunnel.config.disjoint and not client.knows(Association.DISJOINT):
            raise ValueError("it does not offer disjoint associations (RFC 8800)")
        if not (binding and client.name in binding.told):
            return []
        named = Lsp.of(binding.plsp_id, 0, tail=tlv(Tlv.SYMBOLIC_NAME, binding.name.encode()))
        return [named.encode(), *write_groups(binding.told[client.name].groups)]

    # Sessions

    def session_up(self, client: PcepClient) -> None:
        session = client.session
        assert session
        self.node.timers.cancel((self, client.name))
        for binding in self.bindings.by_id.values():
            binding.told.pop(client.name, None)
            if binding.order and binding.order.client.name == client.name:
                binding.order = replace(
                    binding.order, srp=Srp(0, 0)
                )  # its ID was the last session's
            if binding.holder == client.name and not self._may_hold(client, binding):
                self.orphan(binding, self.node.now + client.config.state_timeout)
        if session.stateful:
            for tunnel in list(self._head_end.tunnels.values()):
                for binding in self._bind(tunnel):
                    self._delegate(binding)
                    self._report(binding, client, Lsp.SYNC)
                self.node.announce(TunnelChanged(tunnel))
            marker = Lsp(0, tail=LspIdentifiers().encode())
            session.send(MessageType.PCRpt, marker.encode(), Ero().encode())
        self.node.defer(self._head_end.retry_stranded)

    def session_down(self, client: PcepClient) -> None:
        self.await_return(client.name, client.config)

    def await_return(self, server: str, config: ServerConfig) -> None:
        """Its tunnels stay as they are, and stay its own for a while."""
        node = self.node
        flush_at = node.now + config.state_timeout

        def release(_: object) -> None:
            for binding in self.bindings.by_id.values():
                if binding.holder == server:
                    self.orphan(binding, flush_at)

        node.timers.set((self, server), node.now + config.redelegation_timeout, release)

    # Who holds a path

    def give_back(self, binding: Binding, order: Order) -> None:
        client = order.client
        again = NEVER if binding.tunnel.creator else self.node.now + _DECLINED_FOR
        binding.declined[client.name] = again
        self.orphan(binding, self.node.now + client.config.state_timeout)
        self.acknowledge(binding, order)

    def acknowledge(self, binding: Binding, order: Order) -> None:
        self._report(binding, order.client, srp=order.srp)

    def orphan(self, binding: Binding, flush_at: int) -> None:
        binding.holder = binding.order = None
        self.node.timers.set(binding, flush_at, self._flush)
        self.node.announce(TunnelChanged(binding.tunnel))

    def _flush(self, binding: Binding) -> None:
        """No server has taken it up, so what a server set goes (RFC 8231 5.7.2.2)."""
        if binding.tunnel.creator:
            self.remove(binding)
        elif binding.slot in binding.tunnel.directed:
            self.direct(binding, None, "has no server to hold it any more")
        self.node.announce(TunnelChanged(binding.tunnel))

    def remove(self, binding: Binding) -> None:
        """What a server made: a tunnel, or only its standby."""
        tunnel = binding.tunnel
        if binding.slot:
            kept = {n: it for n, it in tunnel.directed.items() if n != binding.slot}
            alone = replace(tunnel.config, secondary=())
            self._head_end.steer(tunnel, alone, kept, "is to have no standby")
            self._release(binding)
        else:
            self._head_end.delete(tunnel)
            self.tunnel_changed(TunnelChanged(tunnel))  # before the next order can name it

    def direct(self, binding: Binding, config: TunnelConfig | None, why: str) -> None:
        tunnel = binding.tunnel
        directed = {n: it for n, it in {**tunnel.directed, binding.slot: config}.items() if it}
        self._head_end.steer(tunnel, tunnel.config, directed, why)

    def _bind(self, tunnel: Tunnel) -> list[Binding]:
        """The primary first. Those that it no longer has are reported gone."""
        live = self._head_end.tunnels.get(tunnel.name) is tunnel
        slots = [n for n, it in enumerate(tunnel.options) if live and (it.standby or not n)]
        for slot, binding in reversed([*self.bindings.of.get(tunnel, {}).items()]):
            if slot not in slots:
                self._release(binding)
        return [self.bindings.bind(tunnel, slot) for slot in slots]

    def _may_hold(self, client: PcepClient, binding: Binding) -> bool:
        needs = Open.INSTANTIATE if binding.tunnel.creator else Open.UPDATE
        known = all(client.knows(it.kind) for it in self.bindings.groups_of(binding))
        # A server that knows nothing of the standby may have the primary: we keep them apart.
        alone = not (binding.slot or binding.tunnel.config.disjoint)
        return bool(client.session and client.session.can(needs)) and (known or alone)

    def _delegate(self, binding: Binding) -> None:
        tunnel = binding.tunnel
        if tunnel.creator:
            servers: Sequence[str] = (binding.holder or tunnel.creator,)
        elif not (tunnel.config.delegate and self._is_settled(binding)):
            servers = ()
        elif binding.slot:  # both go to one server (RFC 8745 4.2)
            servers = [it for it in (self.bindings.of[tunnel][0].holder,) if it]
        else:
            servers = tunnel.config.server
        if binding.holder not in servers:
            binding.holder = None
        for client in () if binding.holder else self._stateful(servers):
            willing = binding.declined.get(client.name, 0) <= self.node.now
            if willing and self._may_hold(client, binding):
                binding.holder = client.name
                self.node.timers.cancel(binding)
                break
        if not binding.slot:
            tunnel.delegated_to = binding.holder

    @staticmethod
    def _is_settled(binding: Binding) -> bool:
        """The head end has nothing to ask about it."""
        tunnel = binding.tunnel
        if binding.slot in tunnel.directed:
            return True
        busy = not binding.slot and (tunnel.pending or tunnel.must_move or tunnel.misses_a_bound)
        return binding.is_in_place and not busy

    def _take_back(self, paths: Sequence[Binding]) -> None:
        """A server's path has failed, so we look for another."""
        tunnel = paths[0].tunnel
        moving = tunnel.carrying is not tunnel.active or tunnel.state == "signaling"
        if moving or any(it.order for it in paths):
            return
        if tunnel.is_failing or tunnel.misses_a_bound or not paths[0].lsp:
            self._head_end.steer(tunnel, tunnel.config, {}, "takes its delegation back")
            return
        for binding in paths:
            if binding.slot in tunnel.directed and binding.trouble and not binding.is_in_place:
                self.direct(binding, None, "takes its delegation back")

    # Reports

    def _stateful(self, names: Sequence[str] | None = None) -> list[PcepClient]:
        clients = self._servers.in_order(list(self._servers.clients) if names is None else names)
        return [
            it
            for it in clients
            if isinstance(it, PcepClient) and it.up and it.session and it.session.stateful
        ]

    def _tell(self, binding: Binding) -> None:
        """Report it, and answer an order once its outcome is known."""
        order, trouble = binding.order, binding.trouble
        if binding.plsp_id not in self.bindings.by_id:
            return
        if (
            order
            and not (binding.is_in_place or trouble)
            and binding.slot in binding.tunnel.directed
        ):
            return
        binding.order = None
        failed = order and not binding.is_in_place
        if order and failed and (order.creates or order.client.config.dialect.narrow):
            order.client.refuse(order.srp, errors.SIGNALING_FAILED.encode(error_tlvs(trouble)))
            if order.creates:
                self.remove(binding)
                return
            order = replace(order, srp=Srp(0, 0))  # it would take a report for a success
        for client in self._stateful():
            self._report(
                binding, client, srp=order.srp if order and order.client is client else None
            )
        if (
            order
            and failed
            and (binding.lsp or binding.slot)
            and binding.slot in binding.tunnel.directed
        ):
            fallback = order.before or (binding.config if binding.tunnel.creator else None)
            self.direct(binding, fallback, "keeps the path that it had")

    def _release(self, binding: Binding) -> None:
        self.bindings.release(binding)
        for client in self._stateful():
            order = binding.order if binding.order and binding.order.client is client else None
            if told := binding.told.get(client.name):
                gone = Told(told.identifiers, told.flags | Lsp.REMOVE, "down", {}, [Ero().encode()])
                self._send(binding, client, gone, order.srp if order else None)
            elif order:  # it was never reported
                client.refuse(order.srp, errors.SIGNALING_FAILED.encode())

    def _report(
        self, binding: Binding, client: PcepClient, flags: int = 0, srp: Srp | None = None
    ) -> None:
        """Send what differs from the last report. An order is answered in any case."""
        last = binding.told.get(client.name)
        told = binding.told[client.name] = self._state_of(binding, client, last)
        if srp or not last or replace(told, error=told.error or last.error) != last:
            new = replace(told, flags=told.flags | flags)
            self._send(binding, client, new, srp, last.groups if last else {})
        if last and last.identifiers.lsp_id and last.identifiers != told.identifiers:
            gone = Told(last.identifiers, told.flags | Lsp.REMOVE, "down", {}, [Ero().encode()])
            self._send(binding, client, gone)

    def _state_of(self, binding: Binding, client: PcepClient, last: Told | None) -> Told:
        node, tunnel, lsp, dialect = self.node, binding.tunnel, binding.lsp, client.config.dialect
        held = binding.holder == client.name
        identifiers = identifiers_of(node, tunnel, lsp)
        if last and not lsp and tunnel.config.enabled:
            identifiers = replace(last.identifiers, tunnel_id=tunnel.tunnel_id)
        flags = Lsp.ADMINISTRATIVE * tunnel.config.enabled | Lsp.DELEGATE * held
        flags |= Lsp.CREATED * bool(tunnel.creator)
        groups = {
            k: it for k, it in self.bindings.groups_of(binding).items() if client.knows(k.kind)
        }
        failed = excluded_links(node, tunnel.excluded) if held and tunnel.creator else frozenset()
        if lsp and lsp.route and not tunnel.is_failing:
            failed -= {*lsp.route.segment.link_ids}
        if failed:  # the server must hear when they are pardoned
            timer = tunnel, "pardon"
            if timer not in node.timers:
                node.timers.set(timer, node.now + EXCLUDE_FOR, self._look_again)
        config = lsp.config if lsp else binding.config
        via = tunnel.config.options[binding.slot].config.path
        objects = write_actual(node, lsp, dialect)
        if binding.status == "going-up" and binding.slot in tunnel.directed:
            objects = [Ero(tail=write_hops(hops_in(node, config.path))).encode()]
        objects += write_intended(node, config, via, failed, dialect)
        return Told(
            identifiers, flags, binding.status, groups, objects, error_tlvs(binding.trouble)
        )

    def _look_again(self, timer: tuple[Tunnel, str]) -> None:
        self.node.announce(TunnelChanged(timer[0]))

    def _send(
        self,
        binding: Binding,
        client: PcepClient,
        told: Told,
        srp: Srp | None = None,
        before: Groups = NO_GROUPS,
    ) -> None:
        assert client.session
        name = tlv(Tlv.SYMBOLIC_NAME, binding.name.encode())
        tlvs = told.identifiers.encode() + name + told.error
        heading = srp, Lsp.of(binding.plsp_id, told.flags, told.status, tlvs)
        groups = write_groups(told.groups, before)
        objects = *(it.encode() for it in heading if it), *groups, *told.objects
        client.session.send(MessageType.PCRpt, *objects)
