"""The answer to an MPLS echo request, as egress or in transit (RFC 8029 4.4)."""

from collections import defaultdict

from msgspec import Struct

from rsvpd.address import Address, interface_id, ip_of, is_ipv6
from rsvpd.signaling.actions import NextHop, Send
from rsvpd.signaling.allowance import Allowance
from rsvpd.signaling.state import Interface, LabelSpace, Lsp, LspTable, Node
from rsvpd.wire import echo, udp
from rsvpd.wire.echo import Code, Echo, Mapping, Tlv
from rsvpd.wire.ip import NETWORK_CONTROL, UDP, Datagram
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.mpls import ROUTER_ALERT, LabelStack
from rsvpd.wire.rsvp.grammar import LspKey
from rsvpd.wire.rsvp.objects import NULL_LABELS

_POPPED = (*NULL_LABELS, ROUTER_ALERT)
_KNOWN = frozenset(Tlv)


class Request(Struct, gc=False):
    interface: Interface | None  # None if the data plane has hidden it
    stack: LabelStack
    datagram: Datagram
    port: int
    message: Echo
    time_us: int


class _Asked(Struct, gc=False):
    fecs: list[LspKey | int]  # the bottom first
    mapping_type: int
    mapping: Mapping | None


class _Answer(Struct, gc=False):
    code: int
    depth: int = 0
    tlvs: bytes = b""


class Responder:
    def __init__(self, node: Node, lsps: LspTable, labels: LabelSpace) -> None:
        self.node, self._lsps, self._labels = node, lsps, labels
        self._allowances: defaultdict[str, Allowance] = defaultdict(Allowance)

    def answer(self, request: Request) -> None:
        message, tlvs = request.message, dict[int, bytes]()
        if message.flags & echo.ONLY_IF_EXPIRED and (request.stack.ttl or 0) > 1:
            return
        try:
            tlvs = dict(echo.tlvs_in(message.tlvs))
            answer = self._examine(request, tlvs)
        except Malformed:
            answer = _Answer(Code.MALFORMED)
        if not (answer and message.reply_mode in (echo.BY_UDP, echo.WITH_ROUTER_ALERT)):
            return
        # Only now, since a probe that is not answered must still count as having arrived.
        allowance = self._allowances[request.interface.name if request.interface else ""]
        if not allowance.take(self.node.now, rate := self.node.config.limits.echo_rate):
            raise Malformed("echo-rate-limited", f"over {rate} echo requests came in a second")
        self._reply(request, answer, tlvs)

    def _examine(self, request: Request, tlvs: dict[int, bytes]) -> _Answer | None:
        """None if it is not ours to answer."""
        if unknown := [it for it in tlvs.items() if it[0] < echo.OPTIONAL and it[0] not in _KNOWN]:
            errored = b"".join([echo.tlv(*it) for it in unknown])
            return _Answer(Code.NOT_UNDERSTOOD, 0, echo.tlv(Tlv.ERRORED_TLVS, errored))
        fecs = [echo.read_fec(*it) for it in echo.tlvs_in(tlvs.get(Tlv.TARGET_FEC_STACK, b""))]
        if not fecs:
            raise Malformed("missing-object", "it has no FEC")
        asked, labels = _Asked(fecs[::-1], *echo.mapping_in(tlvs)), request.stack.labels
        while labels and labels[0] in _POPPED:
            labels = labels[1:]
        if labels:
            answer = self._in_transit(request, asked, labels)
        else:
            answer = self._at_egress(request, asked, Tlv.PROBE_COUNT in tlvs)
        doubted = answer and answer.code in (Code.MAPPING_MISMATCH, Code.UPSTREAM_UNKNOWN)
        if answer and (doubted or (asked.mapping and asked.mapping.wants_stack)):
            answer.tlvs += self._arrival(request)
        return answer

    def _at_egress(self, request: Request, asked: _Asked, counts: bool) -> _Answer:
        """Steps 5 and 6. A data plane may have taken a null label off, so either kind will do."""
        if not self._came_as_told(request, asked.mapping, ()):
            return _Answer(Code.MAPPING_MISMATCH)
        fec = asked.fecs[0]
        lsp = self._lsps.get(fec) if isinstance(fec, LspKey) else None
        if lsp is None:
            return _Answer(Code.EGRESS if fec == echo.NIL_FEC else Code.NO_MAPPING, 1)
        if not (lsp.egress or (lsp.ingress and lsp.reverse)):
            return _Answer(Code.WRONG_LABEL, 1)
        if not counts:
            return _Answer(Code.EGRESS, 1)
        lsp.probes += echo.is_echo_address(request.datagram.destination)
        return _Answer(Code.EGRESS, 1, echo.tlv(Tlv.PROBE_COUNT, (lsp.probes % 2**32).to_bytes(4)))

    def _in_transit(
        self, request: Request, asked: _Asked, labels: tuple[int, ...]
    ) -> _Answer | None:
        """Steps 3 and 4."""
        node, depth, mapping = self.node, len(labels), asked.mapping
        lsp = self._labels.owner(labels[0])
        way = lsp and lsp.way_of(labels[0])
        if not (lsp and way and way.via):
            # The label may be another program's, or that of an LSP from before a restart.
            ours = labels[0] in node.config.labels or isinstance(asked.fecs[-1], LspKey)
            unknown = ours and not self._labels.is_reserved(labels[0])
            return _Answer(Code.NO_LABEL, depth) if unknown else None
        if not self._came_as_told(request, mapping, labels):
            return _Answer(Code.MAPPING_MISMATCH, depth)
        if not ((out := node.interfaces.get(way.via.interface)) and out.up):
            return _Answer(Code.NO_MPLS, depth)
        beneath = _beneath(labels, mapping)
        answer = _Answer(Code.SWITCHED, depth)
        if mapping:
            onward = downstream(node, way.via, way.out_label, beneath)
            answer.tlvs = onward.encode(asked.mapping_type)
        if mapping and mapping.router in echo.UNKNOWN_NEIGHBOR:
            answer.code = Code.UPSTREAM_UNKNOWN
        if code := self._check_fec(asked, lsp, len(beneath)):
            answer.code, answer.depth = code, len(beneath) + 1
        return answer

    def _check_fec(self, asked: _Asked, lsp: Lsp, index: int) -> Code | None:
        """4.4.1, whether or not the request asks for it."""
        mapping, fec = asked.mapping, asked.fecs[index] if index < len(asked.fecs) else None
        if fec in (None, lsp.key) or asked.fecs[-1] == echo.NIL_FEC:
            return None
        if mapping and mapping.router in echo.ALL_ROUTERS:
            return None
        if isinstance(fec, LspKey):
            return Code.WRONG_LABEL if self._lsps.get(fec) else Code.NO_MAPPING
        # With no mapping to show it, another protocol's FEC may have an implicit null beneath ours.
        return Code.NO_MAPPING if mapping else None

    def _came_as_told(
        self, request: Request, told: Mapping | None, labels: tuple[int, ...]
    ) -> bool:
        if told is None or told.router in echo.ALL_ROUTERS:
            return True
        if told.labels and _without_nulls(told.labels) != _without_nulls(labels):
            return False
        if told.router in echo.UNKNOWN_NEIGHBOR:
            return True
        link = request.interface if told.numbered else None
        by_that_link = not link or any(own.address == told.interface for own in link.addresses)
        return by_that_link and told.router in self.node.addresses

    def _arrival(self, request: Request) -> bytes:
        interface, source = request.interface, request.datagram.source
        own = interface.address_toward(source) if interface else self.node.address_like(source)
        number = interface_id(own) if interface else 0
        which = own if number is None else number
        return echo.interface_and_stack(ip_of(own), which, number is None, request.stack.data)

    def _reply(self, request: Request, answer: _Answer, tlvs: dict[int, bytes]) -> None:
        """4.5. It leaves out the FEC, and so is hardly larger than the request."""
        node, it, to = self.node, request.message, request.datagram.source
        pad, tos = tlvs.get(Tlv.PAD, b""), tlvs.get(Tlv.REPLY_TOS)
        body = answer.tlvs + (echo.tlv(Tlv.PAD, pad) if pad and pad[0] == echo.COPY_PAD else b"")
        which = it.handle, it.sequence, it.sent, echo.ntp_time(request.time_us)
        reply = Echo(0, echo.REPLY, it.reply_mode, answer.code, answer.depth, *which, body)
        source = self._source(request)
        payload = udp.wrap(source, to, (echo.PORT, request.port), reply.encode())
        alert, service = it.reply_mode == echo.WITH_ROUTER_ALERT, tos[0] if tos else NETWORK_CONTROL
        node.actions.append(Send(None, to, Datagram(source, to, payload, 255, alert, UDP, service)))
        node.counters.oam["sent", "echo-reply"] += 1

    def _source(self, request: Request) -> Address:
        node, asker = self.node, request.datagram.source
        if is_ipv6(source := node.address_like(asker)) != is_ipv6(asker):
            raise Malformed("wrong-interface", "this router has no IPv6 address to answer from")
        return source


def downstream(node: Node, via: NextHop, label: int | None, beneath: tuple[int, ...]) -> Mapping:
    """The mapping of packets that go this way with this label (3.4.2)."""
    labels = (*via.labels, *([] if label is None else [label]), *beneath)
    interface = node.interfaces.get(via.interface)
    mtu = interface.mtu if interface else 0
    if interface and interface.config.link_id and not is_ipv6(via.address):
        return Mapping(mtu, via.address, interface.config.link_id, labels, numbered=False)
    return Mapping(mtu, via.address, via.address, labels)


def _without_nulls(labels: tuple[int, ...]) -> list[int]:
    return [it for it in labels if it not in _POPPED]


def _beneath(labels: tuple[int, ...], told: Mapping | None) -> tuple[int, ...]:
    """What is under our label, with the implicit nulls that only a mapping shows."""
    if told and labels[0] in told.labels:
        return told.labels[told.labels.index(labels[0]) + 1 :]
    return labels[1:]
