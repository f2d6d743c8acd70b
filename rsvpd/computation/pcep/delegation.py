"""The stateful PCC (RFC 8231, 8281): it reports tunnels, delegates them, and obeys their server.

An update or an initiation is a new configuration for the head end, which makes before it breaks.
When a tunnel of our own needs a path, it takes its delegation back, asks, and delegates again.
"""

from collections.abc import Sequence
from itertools import count

from msgspec import Struct

from rsvpd.address import format_address
from rsvpd.computation.pcep.attributes import Rules, check_known, read_hops
from rsvpd.computation.pcep.client import PcepClient
from rsvpd.computation.pcep.reports import (
    UNACCEPTABLE,
    error_tlvs,
    identifiers_of,
    ordered,
    write_state,
)
from rsvpd.computation.servers import Servers
from rsvpd.config.tunnel import TunnelConfig
from rsvpd.signaling.headend.headend import HeadEnd
from rsvpd.signaling.headend.tunnel import Origin, Tunnel, TunnelChanged
from rsvpd.signaling.state import Node
from rsvpd.units import MINUTE
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.errors import Rejection
from rsvpd.wire.pcep.message import Message, MessageType, runs
from rsvpd.wire.pcep.objects import (
    PROCESS,
    Class,
    EndPoints,
    Ero,
    Lsp,
    LspIdentifiers,
    Open,
    Srp,
    Tlv,
    tlv,
)

MOST_INITIATED = 10_000
_DECLINED_FOR = MINUTE


class Order(Struct):
    """An update or an initiation whose outcome is still to be told."""

    client: PcepClient
    srp: Srp
    creates: bool = False


class Binding(Struct, eq=False):
    tunnel: Tunnel
    plsp_id: int
    holder: str | None = None  # the server that it is delegated to
    order: Order | None = None
    declined: dict[str, int] = {}  # servers that gave it back, and until when
    told: dict[str, tuple[LspIdentifiers, list[bytes]]] = {}  # the last report to each


class Delegation:
    def __init__(self, node: Node, head_end: HeadEnd, servers: Servers) -> None:
        self.node = node
        self._head_end, self._servers = head_end, servers
        self._bindings: dict[Tunnel, Binding] = {}
        self._by_id: dict[int, Binding] = {}
        self._ids = count()

    def tunnel_changed(self, notice: TunnelChanged) -> None:
        self._changed(notice.tunnel)

    def session_up(self, client: PcepClient) -> None:
        session = client.session
        assert session
        self.node.timers.cancel((self, client.name))
        for binding in self._bindings.values():
            needs = Open.UPDATE if binding.tunnel.written else Open.INSTANTIATE
            if binding.holder == client.name and not session.can(needs):
                self._orphan(binding, self.node.now + client.config.state_timeout)
        if session.stateful:
            for tunnel in list(self._head_end.tunnels.values()):
                binding = self._binding(tunnel)
                binding.told.pop(client.name, None)
                self._delegate(binding)
                self._report(binding, client, Lsp.SYNC)
                self._changed(tunnel)
            marker = Lsp(0, tail=LspIdentifiers().encode())
            session.send(MessageType.PCRpt, marker.encode(PROCESS), Ero().encode())
        self.node.defer(self._head_end.retry_stranded)

    def session_down(self, client: PcepClient) -> None:
        """Its tunnels stay as they are, and stay its own for a while."""
        node, config = self.node, client.config
        held = [binding for binding in self._bindings.values() if binding.holder == client.name]
        flush_at = node.now + config.state_timeout

        def release(_: object) -> None:
            for binding in held:
                if binding.holder == client.name:
                    self._orphan(binding, flush_at)

        node.timers.set((self, client.name), node.now + config.redelegation_timeout, release)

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
            srp, lsp = Srp.first_in(objects), Lsp.first_in(objects)
            try:
                if srp is None or lsp is None:
                    raise Rejection(errors.NO_LSP if srp else errors.NO_SRP)
                if srp.number(Tlv.PATH_SETUP_TYPE) & 0xFF:
                    raise Rejection(errors.UNSUPPORTED_SETUP_TYPE, "only RSVP-TE is signalled")
                check_known(objects, Rules(client.config.dialect))
                carry_out = self._update if message.type == MessageType.PCUpd else self._initiate
                carry_out(client, Srp(srp.flags, srp.srp_id), lsp, objects)
            except Rejection as rejection:
                session.reject(rejection, *([Srp(srp.flags, srp.srp_id).encode()] if srp else []))

    # Orders

    def _held(self, client: PcepClient, lsp: Lsp) -> Binding:
        binding = self._by_id.get(lsp.plsp_id)
        if binding is None:
            raise Rejection(errors.UNKNOWN_PLSP_ID, evidence=(lsp.encode(),))
        if binding.holder != client.name:
            raise Rejection(errors.NOT_DELEGATED, binding.tunnel.name, (lsp.encode(),))
        return binding

    def _update(self, client: PcepClient, srp: Srp, lsp: Lsp, objects: Sequence[bytes]) -> None:
        ero = Ero.first_in(objects)
        if ero is None:
            raise Rejection(errors.NO_ERO)
        binding = self._held(client, lsp)
        if lsp.word & Lsp.DELEGATE:
            self._steer(client, srp, binding, ero, objects)
        else:
            binding.declined[client.name] = self.node.now + _DECLINED_FOR
            self._orphan(binding, self.node.now + client.config.state_timeout, Order(client, srp))

    def _steer(
        self, client: PcepClient, srp: Srp, binding: Binding, ero: Ero, objects: Sequence[bytes]
    ) -> None:
        tunnel = binding.tunnel
        try:  # an empty ERO says that the server has no better path, and the LSP is kept
            config = (
                ordered(tunnel.config, ero, objects, client.config.dialect)
                if ero.tail
                else tunnel.config
            )
        except ValueError:
            self._report(binding, client, srp=srp, tlvs=tlv(Tlv.LSP_ERROR_CODE, UNACCEPTABLE))
            return
        binding.holder, binding.order = client.name, Order(client, srp)
        self.node.timers.cancel(binding)
        if config != tunnel.config:
            self._head_end.steer(tunnel, config, f"has a new path from {client.name}")
        self.node.announce(TunnelChanged(tunnel))

    def _initiate(self, client: PcepClient, srp: Srp, lsp: Lsp, objects: Sequence[bytes]) -> None:
        assert client.session
        if not client.session.can(Open.INSTANTIATE):
            raise Rejection(errors.UNACCEPTABLE_INITIATE, f"{client.name} may not initiate LSPs")
        if srp.flags & Srp.REMOVE:
            self._remove(client, srp, lsp)
            return
        name, ero = lsp.tlv(Tlv.SYMBOLIC_NAME), Ero.first_in(objects)
        tunnel = self._head_end.tunnels.get((name or b"").decode(errors="replace"))
        binding = self._by_id.get(lsp.plsp_id) if lsp.plsp_id else tunnel and self._binding(tunnel)
        if binding and binding.tunnel.written is None and binding.holder is None:  # an orphan
            self._steer(client, srp, binding, ero or Ero(), objects)
        elif lsp.plsp_id:
            raise Rejection(errors.NONZERO_PLSP_ID)
        elif not name:
            raise Rejection(errors.NO_NAME)
        elif ero is None:
            raise Rejection(errors.NO_ERO)
        elif tunnel:
            raise Rejection(errors.NAME_IN_USE, tunnel.name)
        else:
            binding = self._binding(self._create(client, name, ero, objects))
            binding.holder, binding.order = client.name, Order(client, srp, creates=True)

    def _create(
        self, client: PcepClient, name: bytes, ero: Ero, objects: Sequence[bytes]
    ) -> Tunnel:
        if sum(it.tunnel.written is None for it in self._by_id.values()) >= MOST_INITIATED:
            raise Rejection(errors.INITIATE_LIMIT)
        ends, hops = EndPoints.first_in(objects), read_hops(ero)
        source, to = ends.addresses[:2] if ends else (0, hops[-1].address if hops else 0)
        try:
            text = name.decode()
            if not text.isprintable() or len(name) > 200:
                raise ValueError("its name is not up to 200 printable characters")
            if (
                not to
                or to in self.node.addresses
                or (source and source not in self.node.addresses)
            ):
                raise ValueError("it does not go from this router to another")
            config = ordered(
                TunnelConfig(to=format_address(to)), ero, objects, client.config.dialect
            )
            tunnel = self._head_end.add(text, config, Origin.SERVER)
            tunnel.creator = client.name
            return tunnel
        except ValueError as error:
            raise Rejection(errors.UNACCEPTABLE_INITIATE, str(error)) from None

    def _remove(self, client: PcepClient, srp: Srp, lsp: Lsp) -> None:
        named = self._by_id.get(lsp.plsp_id)
        if named and named.tunnel.written and named.holder == client.name:
            raise Rejection(errors.NOT_INITIATED, named.tunnel.name)
        every = (
            it for it in self._by_id.values() if it.holder == client.name and not it.tunnel.written
        )
        for binding in [self._held(client, lsp)] if lsp.plsp_id else list(every):
            binding.order = Order(client, srp)
            self._head_end.delete(binding.tunnel)

    # Who holds a tunnel

    def _binding(self, tunnel: Tunnel) -> Binding:
        if tunnel not in self._bindings:
            plsp_id = next(
                it for number in self._ids if (it := number % 0xFFFFE + 1) not in self._by_id
            )
            self._bindings[tunnel] = self._by_id[plsp_id] = Binding(tunnel, plsp_id)
        return self._bindings[tunnel]

    def _delegate(self, binding: Binding) -> None:
        tunnel, written = binding.tunnel, binding.tunnel.written
        if written:
            settled = tunnel.steered or (
                not (tunnel.pending or tunnel.must_move or tunnel.misses_a_bound)
            )
            if not (written.delegate and settled) or binding.holder not in (None, *written.server):
                binding.holder = None
            if written.delegate and settled and not binding.holder:
                for client in self._stateful(written.server):
                    willing = binding.declined.get(client.name, 0) <= self.node.now
                    if willing and client.session and client.session.can(Open.UPDATE):
                        binding.holder = client.name
                        self.node.timers.cancel(binding)
                        break
        tunnel.delegated_to = binding.holder

    def _orphan(self, binding: Binding, flush_at: int, order: Order | None = None) -> None:
        binding.holder, binding.order = None, order
        self.node.timers.set(binding, flush_at, self._flush)
        self.node.announce(TunnelChanged(binding.tunnel))

    def _flush(self, binding: Binding) -> None:
        """No server has taken it up, so what a server set goes (RFC 8231 5.7.2.2)."""
        tunnel = binding.tunnel
        if tunnel.written is None:
            self._head_end.delete(tunnel)
        elif tunnel.steered:
            self._head_end.steer(tunnel, tunnel.written, "has no server to hold it any more")
        self.node.announce(TunnelChanged(tunnel))

    # Reports

    def _stateful(self, names: Sequence[str] | None = None) -> list[PcepClient]:
        clients = self._servers.in_order(list(self._servers.clients) if names is None else names)
        return [
            it
            for it in clients
            if isinstance(it, PcepClient) and it.up and it.session and it.session.stateful
        ]

    def _changed(self, tunnel: Tunnel) -> None:
        if self._head_end.tunnels.get(tunnel.name) is not tunnel:
            self._deleted(tunnel)
            return
        if not self._servers.clients and tunnel not in self._bindings:
            return
        binding = self._binding(tunnel)
        order, tlvs = binding.order, b""
        failed = tunnel.trouble is not None and not tunnel.pending
        if order and tunnel.must_move and tunnel.steered and not failed:
            order = None  # its outcome is not known yet
            if binding.order and binding.order.creates:
                return
        elif order:
            binding.order, tlvs = None, error_tlvs(tunnel) * bool(tunnel.active)
        if order and order.creates and failed:
            if session := order.client.session:
                session.send(
                    MessageType.PCErr,
                    order.srp.encode(),
                    errors.SIGNALING_FAILED.encode(error_tlvs(tunnel)),
                )
            self._head_end.delete(tunnel)
            return
        self._delegate(binding)
        for client in self._stateful():
            told = order and order.client is client
            self._report(
                binding, client, srp=order.srp if order and told else None, tlvs=tlvs * bool(told)
            )
        if tunnel.steered and (tunnel.must_move or tunnel.misses_a_bound) and not binding.order:
            self._recover(tunnel)

    def _recover(self, tunnel: Tunnel) -> None:
        """A server's path has failed: stay on the old one, or find another for ourselves."""
        active = tunnel.active
        if active and tunnel.outgrew(active) and not tunnel.pending:
            self._head_end.steer(tunnel, tunnel.config_of(active), "keeps the path that it had")
        elif tunnel.written and not (active and tunnel.outgrew(active)):
            self._head_end.steer(tunnel, tunnel.written, "takes its delegation back")

    def _deleted(self, tunnel: Tunnel) -> None:
        if binding := self._bindings.pop(tunnel, None):
            del self._by_id[binding.plsp_id]
            self.node.timers.cancel(binding)
            for client in self._stateful():
                order = binding.order if binding.order and binding.order.client is client else None
                if client.name in binding.told:
                    self._send(
                        binding,
                        client,
                        binding.told[client.name][0],
                        Lsp.REMOVE,
                        order.srp if order else None,
                    )

    def _report(
        self,
        binding: Binding,
        client: PcepClient,
        flags: int = 0,
        srp: Srp | None = None,
        tlvs: bytes = b"",
    ) -> None:
        """Send what differs from the last report. An order is answered in any case."""
        tunnel = binding.tunnel
        before, last = binding.told.get(client.name, (None, []))
        identifiers = identifiers_of(self.node, tunnel)
        if before and not tunnel.active:
            identifiers = before
        trouble = tlvs if tunnel.active else error_tlvs(tunnel)
        state = write_state(self.node, tunnel, client.config.dialect)
        report = [bytes((binding.holder == client.name,)), tunnel.state.encode(), *state]
        if srp or (identifiers, report) != (before, last):
            binding.told[client.name] = identifiers, report
            self._send(binding, client, identifiers, flags, srp, trouble, state)
        if before and before != identifiers and before.lsp_id:
            self._send(binding, client, before, Lsp.REMOVE)

    def _send(
        self,
        binding: Binding,
        client: PcepClient,
        identifiers: LspIdentifiers,
        flags: int,
        srp: Srp | None = None,
        tlvs: bytes = b"",
        state: Sequence[bytes] = (),
    ) -> None:
        assert client.session
        tunnel = binding.tunnel
        carrying = "active" if tunnel.config.carries_ip else "up"
        status = {"up": carrying, "signaling": "going-up"}.get(tunnel.state, "down")
        flags |= (
            Lsp.ADMINISTRATIVE
            | Lsp.DELEGATE * (binding.holder == client.name)
            | Lsp.CREATED * (tunnel.written is None)
        )
        tlvs = identifiers.encode() + tlv(Tlv.SYMBOLIC_NAME, tunnel.name.encode()) + tlvs
        lsp = Lsp.of(binding.plsp_id, flags, "down" if flags & Lsp.REMOVE else status, tlvs)
        heading = (it.encode(PROCESS) for it in (srp, lsp) if it)
        client.session.send(MessageType.PCRpt, *heading, *(state or [Ero().encode()]))
